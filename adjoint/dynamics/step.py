"""One attempt at a step of the Radau method: predict, iterate, and estimate the error."""

from __future__ import annotations

import math

from adjoint.dynamics.radau import ALPHA1, ALPHA2, BETA1, BETA2, GAMMA, POINTS, STAGES
from adjoint.dynamics.records import (
    ADJOINT,
    DONE,
    NO_CONVERGENCE,
    NOT_FINITE,
    STATES,
    TANGENT,
    Call,
    Integration,
    Schedule,
)
from adjoint.dynamics.shifted import factorise, substitute
from ceo.aliases import Floats
from ceo.routines.language import Real, Reals, call, largest, routine, where

MOST_ITERATIONS = 12
NEWTON_SHARE = 1e-3  # of the tolerance; what Newton's method leaves is the main error of an accepted step
MEMORY = 1e-3  # derivatives that fade are followed down to this share of their largest magnitude
FLOOR_SHARE = 1e-2  # a derivative smaller than this share of the largest is held to an absolute tolerance
SUM_ROUNDING = 4e-15  # the error of a sum, relative to its terms, with room for its growth in extrapolation
INSIDE = 1e-13  # of a step; a state that leaves the zero of a root has a finite slope by then
TINY = 1e-250
MIDDLE = 2  # the stage whose Jacobian steers the iteration


@routine
def evaluate(kernel: Call, first: int, count: int) -> None:
    """Run a kernel at some points of the step."""
    call(kernel.kernel, count, kernel.table[first * kernel.width :], kernel.arrays, 0, 0)


@routine
def enter(schedule: Schedule, segment: int) -> None:
    """Take the controls and the pieces of the tables that hold in a segment."""
    for j in range(schedule.varying):
        schedule.current[j] = schedule.sources[segment * schedule.varying + j]
        schedule.given[j] = schedule.inputs[schedule.current[j]]


@routine
def dot(row: Floats, x0: Real, x1: Real, x2: Real, x3: Real, x4: Real) -> Real:
    """One row of a matrix of the method times five numbers."""
    total: Real = row[0] * x0 + row[1] * x1 + row[2] * x2 + row[3] * x3 + row[4] * x4
    return total


@routine
def transform(matrix: Floats, source: Reals, across: int, along: int, target: Reals, size: int) -> None:
    """For each state, multiply its five numbers in `source` by a matrix. They lie `along` apart."""
    for i in range(size):
        x, y = source[i * across :], target[5 * i :]
        x0, x1, x2, x3, x4 = x[0], x[along], x[2 * along], x[3 * along], x[4 * along]
        y[0], y[1] = dot(matrix, x0, x1, x2, x3, x4), dot(matrix[5:], x0, x1, x2, x3, x4)
        y[2], y[3] = dot(matrix[10:], x0, x1, x2, x3, x4), dot(matrix[15:], x0, x1, x2, x3, x4)
        y[4] = dot(matrix[20:], x0, x1, x2, x3, x4)


@routine
def rise(a: Reals, theta: float) -> Real:
    """How far a polynomial has moved from the start of its step."""
    mean_slope: Real = a[0] + theta * (a[1] + theta * (a[2] + theta * (a[3] + theta * a[4])))
    return theta * mean_slope


@routine
def rise_slope(a: Reals, theta: float) -> Real:
    """The slope of `rise`."""
    slope: Real = a[0] + theta * (2 * a[1] + theta * (3 * a[2] + theta * (4 * a[3] + theta * 5 * a[4])))
    return slope


@routine
def time_at(run: Integration, offset: float) -> float:
    """The time at an offset into the current piece, kept inside its segment."""
    segment = run.pieces.segment[run.piece]
    t: float = max(run.pieces.start[run.piece] + offset, run.schedule.earliest[segment])
    t = min(t, run.schedule.latest[segment])
    return t


@routine
def drop_infinities(run: Integration) -> None:
    """Take as 0 the infinite slope by a state that has run into a point such as the zero of a root.

    That is its slope just beyond, and its derivatives have faded on the way. One that starts there keeps it.
    """
    size, jacobian, noise = run.size, run.jacobian, run.forcing.noise
    for k in range(run.forcing.entries):
        noise[k] = noise[k] if math.isfinite(noise[k]) else 0.0
    for i in range(size):
        for k in range(jacobian.starts[i], jacobian.starts[i + 1]):
            state = i if run.kind == ADJOINT else jacobian.columns[k]
            for r in range(POINTS):
                slope = jacobian.values[r * jacobian.entries + k :]
                if (
                    abs(slope[0]) == math.inf
                    and run.along[r * size + state] != run.pieces.background[6 * state]
                ):
                    slope[0] = 0.0


@routine
def place_points(run: Integration, h: float) -> None:
    """Set the times of the points. For derivatives, find the states and the slopes there too."""
    size, piece, along = run.size, run.piece, run.along
    length = run.pieces.length[piece]
    for r in range(POINTS):
        offset = run.position + run.shares[r] * h
        offset = max(length - offset, 0.0) if run.kind == ADJOINT else offset
        run.clock[r] = time_at(run, offset)
        if run.kind != STATES:
            a, x = run.pieces.background[6 * size * piece :], max(offset / max(length, TINY), INSIDE)
            for i in range(size):
                along[r * size + i] = a[0] + x * (a[1] + x * (a[2] + x * (a[3] + x * (a[4] + x * a[5]))))
                a = a[6:]
    if run.kind != STATES:
        evaluate(run.jacobian.call, 0, POINTS)
        evaluate(run.forcing.call, 0, POINTS)
        if run.met_infinity:
            drop_infinities(run)


@routine
def force(run: Integration) -> None:
    """P dp at every point, and its rounding error. A slope that is not finite does no harm where dp is 0."""
    size, forcing, forced, current = run.size, run.forcing, run.forced, run.schedule.current
    for k in range((POINTS + 1) * size):
        forced[k] = 0.0
    for i in range(size):
        for k in range(forcing.starts[i], forcing.starts[i + 1]):
            direction = run.by_input[current[forcing.columns[k]]]
            if largest(abs(direction)) != 0:
                for r in range(POINTS):
                    forced[r * size + i] += forcing.values[r * forcing.entries + k] * direction
                forced[POINTS * size + i] += SUM_ROUNDING * forcing.noise[k] * abs(direction)


@routine
def find_rates(run: Integration, first: int, last: int) -> None:
    """The right-hand side at some of the points."""
    if run.kind == STATES:
        evaluate(run.rates_call, first, last - first)
        return
    size, starts, columns = run.size, run.jacobian.starts, run.jacobian.columns
    for r in range(first, last):
        values, x = run.jacobian.values[r * run.jacobian.entries :], run.points[r * size :]
        rates, forced = run.rates[r * size :], run.forced[r * size :]
        for i in range(size):
            total = forced[i]
            for k in range(starts[i], starts[i + 1]):
                entry = x[columns[k]]
                total += where(entry == 0, 0.0, values[k] * entry)  # as on a tape, zero wins over infinity
            rates[i] = total


@routine
def predict(run: Integration, ratio: float) -> None:
    """Continue the last polynomial over a step `ratio` times as long. With 0, stay at the start."""
    size, w, points, change, shares = run.size, run.w, run.points, run.change, run.shares
    for i in range(size):
        a = run.powers[5 * i :]
        end = rise(a, 1.0)
        for r in range(STAGES):
            move = rise(a, 1 + ratio * shares[r]) - end if ratio > 0 else 0.0
            change[5 * i + r], points[r * size + i] = move, w[i] + move
    transform(run.to_modes, change, 5, 1, run.modes, size)


@routine
def scattered(i: int) -> float:
    """Numbers between -1 and 1 that follow no pattern that a model would."""
    return 2 * (0.618034 * i - int(0.618034 * i)) - 1


@routine
def loosen(run: Integration) -> None:
    """Add to the tolerances what the algebraic equations leave uncertain: the rounding of their terms.

    Their adjoints have no scale of their own, so they take their tolerances from the other adjoints that way.
    """
    size, count, jacobian, spare, weights = run.size, run.differential, run.jacobian, run.spare, run.weights
    slopes, end = jacobian.values[MIDDLE * jacobian.entries :], run.points[4 * size :]
    for k in range(5 * count):
        spare[k] = 0.0
    for i in range(count, size):
        doubt = run.forced[POINTS * size + i]
        for k in range(jacobian.starts[i], jacobian.starts[i + 1]):
            j = jacobian.columns[k]
            own = 10 * SUM_ROUNDING * abs(end[j])
            if run.kind == ADJOINT and j < count:
                own += 1 / weights[j]
            doubt += own * (abs(slopes[k]) if math.isfinite(slopes[k]) else 0.0)
        g = spare[
            5 * i :
        ]  # with three patterns of signs, since the errors of two equations may cancel in one
        g[0], g[1], g[2], g[3], g[4] = doubt, doubt * scattered(i), doubt * scattered(7 * i + 3), 0.0, 0.0
    substitute(run.factors, spare, run.shuffled)
    for i in range(size):
        tolerance = 1 / weights[i]
        if run.kind == ADJOINT and i >= count:
            tolerance = run.rtol * max(abs(run.w[i]), abs(end[i])) + TINY
        weights[i] = 1 / (tolerance + max(abs(spare[5 * i]), abs(spare[5 * i + 1]), abs(spare[5 * i + 2])))


@routine
def weigh(run: Integration) -> None:
    """Set the tolerance of each state from its values at both ends of the step.

    Derivatives have no natural size, so their floors follow the largest of them, each lane on its own.
    """
    size, w, end, floors, rtol = run.size, run.w, run.points[4 * run.size :], run.floors, run.rtol
    magnitude: Real = 1.0
    if run.kind != STATES:
        magnitude = max(MEMORY * run.magnitude[1], TINY)
        for i in range(run.differential if run.kind == ADJOINT else size):
            magnitude = max(magnitude, max(abs(w[i]), abs(end[i])) * (rtol / floors[i]))
        run.magnitude[0] = magnitude
        magnitude *= FLOOR_SHARE
    for i in range(size):
        run.weights[i] = 1 / (rtol * max(abs(w[i]), abs(end[i])) + floors[i] * magnitude)
    if run.differential < size:
        loosen(run)


@routine
def correct(run: Integration, h: float) -> float:
    """Make one Newton step on the stages. Returns its size in tolerances."""
    size, modes, change, inverse = run.size, run.modes, run.change, 1 / h
    find_rates(run, 0, STAGES)
    transform(run.to_modes, run.rates, 1, size, change, size)
    total: Real = 0.0
    for i in range(size):
        m, g, rate = modes[5 * i :], change[5 * i :], inverse if i < run.differential else 0.0
        g[0] -= GAMMA * rate * m[0]
        g[1] = g[1] - rate * (ALPHA1 * m[1] - BETA1 * m[2])
        g[2] = g[2] - rate * (ALPHA1 * m[2] + BETA1 * m[1])
        g[3] = g[3] - rate * (ALPHA2 * m[3] - BETA2 * m[4])
        g[4] = g[4] - rate * (ALPHA2 * m[4] + BETA2 * m[3])
        total += abs(g[0])
    if not math.isfinite(largest(total)):
        return math.nan  # the points stay as they are, for the message
    substitute(run.factors, change, run.shuffled)
    for k in range(5 * size):
        modes[k] += change[k]
    transform(run.to_stages, modes, 5, 1, change, size)
    w, points = run.w, run.points
    for i in range(size):
        moved: Real = 0.0
        for r in range(STAGES):
            point = w[i] + change[5 * i + r]
            moved += abs(point - points[r * size + i])
            points[r * size + i] = point
        change[i] = moved / STAGES
    if run.iterations < 2:
        weigh(run)
    return norm(run, change)


@routine
def norm(run: Integration, errors: Reals) -> float:
    """The largest of the errors, in tolerances; NaN if one is not finite."""
    worst: Real = 0.0
    total: Real = 0.0
    weights = run.weights
    for i in range(run.size):
        errors[i] *= weights[i]
        worst, total = max(worst, errors[i]), total + errors[i]
    return largest(worst + 0 * total)


@routine
def solve_stages(run: Integration, h: float, ratio: float) -> int:
    """Find the stages of a step by Newton's method, with one Jacobian for all."""
    place_points(run, h)
    predict(run, ratio)
    if run.kind == STATES:
        evaluate(run.jacobian.call, MIDDLE, 1)
    elif run.kind == TANGENT:
        force(run)
    factorise(run.factors, run.jacobian.values[MIDDLE * run.jacobian.entries :], h)
    goal, previous = max(NEWTON_SHARE, SUM_ROUNDING / run.rtol), 0.0
    for iteration in range(MOST_ITERATIONS):
        run.iterations = iteration
        size = correct(run, h)
        if not math.isfinite(size):
            return NOT_FINITE
        if size < goal:
            return DONE
        if iteration > 0:
            contraction = size / previous
            if contraction > 0.7:  # a small step that does not shrink is rounding noise
                return DONE if size < 0.1 else NO_CONVERGENCE
            if size * contraction < goal * (1 - contraction):
                return DONE
        previous = size
    return NO_CONVERGENCE


@routine
def step_error(run: Integration, h: float) -> float:
    """The error of the polynomial over the whole step, in tolerances.

    Its defects at the two probes are passed through (mu/h - J)^-1. That multiplies them by about h for a
    slow state and by the relaxation time for a stiff one, which is the error that they cause in each.
    """
    size, trial, change, shares = run.size, run.trial, run.change, run.shares
    transform(run.to_powers, run.modes, 5, 1, trial, size)
    for r in range(STAGES, POINTS):
        for i in range(size):
            run.points[r * size + i] = run.w[i] + rise(trial[5 * i :], shares[r])
    find_rates(run, STAGES, POINTS)
    rates, noise, inverse = run.rates[STAGES * size :], run.forced[POINTS * size :], 1 / h
    for i in range(size):
        g, rate = change[5 * i :], inverse if i < run.differential else 0.0
        for r in range(2):
            defect = rates[r * size + i] - rate * rise_slope(trial[5 * i :], shares[STAGES + r])
            g[r] = defect - min(max(defect, -noise[i]), noise[i])
        g[2], g[3], g[4] = 0.0, 0.0, 0.0
    substitute(run.factors, change, run.shuffled)
    for i in range(size):
        change[i] = abs(change[5 * i]) + abs(change[5 * i + 1]) + abs(change[5 * i + 2])
    error = norm(run, change)
    if run.kind == ADJOINT and error <= 1:
        return max(integrate(run, h), error)
    return error


@routine
def integrate(run: Integration, h: float) -> float:
    """The integrals of P^T w over an adjoint step. Returns their error in tolerances."""
    size, forcing, g, rule = run.size, run.forcing, run.integrand, run.quadrature
    worst, points, entries = 0.0, run.points, forcing.entries
    for j in range(forcing.rows):
        for r in range(POINTS):
            g[r] = 0.0
        allowed: Real = TINY  # what the tolerances of w and the rounding of P leave uncertain anyway
        for k in range(forcing.starts[j], forcing.starts[j + 1]):
            i, slopes = forcing.columns[k], forcing.values[k:]
            for r in range(POINTS):
                g[r] += slopes[r * entries] * points[r * size + i]
            allowed += abs(slopes[MIDDLE * entries]) / run.weights[i]
            allowed += SUM_ROUNDING * forcing.noise[k] * abs(points[MIDDLE * size + i])
        g0, g1, g2, g3, g4 = g[0], g[1], g[2], g[3], g[4]
        run.gain[j] = h * dot(rule, g0, g1, g2, g3, g4)
        defect = abs(g[5] - dot(rule[5:], g0, g1, g2, g3, g4)) + abs(
            g[6] - dot(rule[10:], g0, g1, g2, g3, g4)
        )
        so_far = run.gathered[run.schedule.current[j]] + abs(run.gain[j])
        error = largest(defect / GAMMA / (allowed + run.rtol * so_far / h))
        if not math.isfinite(error):
            return math.nan
        worst = max(worst, error)
    return worst
