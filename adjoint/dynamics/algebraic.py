"""The algebraic states at one instant: consistent values, bounds, and their adjoints as outputs."""

from __future__ import annotations

import math

from adjoint.dynamics.records import (
    DONE,
    NOT_FINITE,
    OUT_OF_BOUNDS,
    STATES,
    TANGENT,
    UNSOLVED,
    Call,
    Integration,
)
from adjoint.dynamics.shifted import factorise, substitute
from adjoint.dynamics.step import (
    MIDDLE,
    NEWTON_SHARE,
    enter,
    evaluate,
    find_rates,
    force,
    place_points,
    rise,
    scattered,
    time_at,
    weigh,
)
from adjoint.native.roots import side_of
from ceo.aliases import Floats
from ceo.routines.language import Real, largest, routine

INSTANT = 1e-100  # in a step this short the differential states stand still
MOST_ITERATIONS = 100
MOST_HALVINGS = 60
TO_BOUND = 0.99  # of the way, in one iteration
EARLIER = 1  # the point of a step that stands for the earlier side of a jump
CONTRACTION = 0.25  # of Newton's steps. One that shrinks them so is near its root, and stays with that root
LEAST_STRIDE = 1e-14  # of a blend; where none so short will do, the root has ended in a fold
MOST_STRIDES = 300
FURTHER, MOST_FURTHER = 100.0, 6  # a guess is multiplied by this, so often, in search of a root of its sign


@routine
def _blend(run: Integration, kernel: Call, values: Floats, count: int) -> None:
    """Mix what a kernel gives on the earlier side of a jump into what it gave at the middle point."""
    size = run.size
    for i in range(size):
        run.points[EARLIER * size + i] = (
            run.earlier[i] if i < run.differential else run.points[MIDDLE * size + i]
        )
    run.clock[EARLIER] = run.earlier_time
    enter(run.schedule, run.earlier_segment)
    evaluate(kernel, EARLIER, 1)
    enter(run.schedule, run.pieces.segment[run.piece])
    for k in range(count):
        later = run.blend * values[MIDDLE * count + k]
        values[MIDDLE * count + k] = later + (1 - run.blend) * values[EARLIER * count + k]


@routine
def _linearise(run: Integration) -> None:
    """Factorise the slopes of the algebraic equations at the middle point."""
    place_points(run, 0.0)
    if run.kind == STATES:
        evaluate(run.jacobian.call, MIDDLE, 1)
        if run.blend < 1:
            _blend(run, run.jacobian.call, run.jacobian.values, run.jacobian.entries)
        if run.bounds_call.kernel != 0:
            evaluate(run.bounds_call, MIDDLE, 1)
    elif run.kind == TANGENT:
        force(run)
    factorise(run.factors, run.jacobian.values[MIDDLE * run.jacobian.entries :], INSTANT)


@routine
def _newton_step(run: Integration) -> None:
    """Leave Newton's step from the middle point in the first mode of `change`."""
    find_rates(run, MIDDLE, MIDDLE + 1)
    if run.blend < 1:
        _blend(run, run.rates_call, run.flat_rates, run.size)
    for k in range(5 * run.size):
        run.change[k] = 0.0
    for i in range(run.differential, run.size):
        run.change[5 * i] = run.rates[MIDDLE * run.size + i]
    substitute(run.factors, run.change, run.shuffled)


@routine
def _length(run: Integration) -> float:
    """That of Newton's step, in tolerances."""
    total: Real = 0.0
    for i in range(run.differential, run.size):
        total += (run.change[5 * i] * run.weights[i]) * (run.change[5 * i] * run.weights[i])
    return math.sqrt(largest(total) / (run.size - run.differential))


@routine
def _is_singular(run: Integration) -> bool:
    """Whether factors with a stand-in for a pivot fail to solve a system."""
    size, count, jacobian, x = run.size, run.differential, run.jacobian, run.change
    slopes, wanted = jacobian.values[MIDDLE * jacobian.entries :], run.spare
    for k in range(5 * size):
        x[k] = 0.0
    for i in range(count, size):
        scale = 1e-200
        for k in range(jacobian.starts[i], jacobian.starts[i + 1]):
            scale = max(scale, abs(slopes[k]) if math.isfinite(slopes[k]) else 0.0)
        x[5 * i], wanted[i] = scale * (2 + scattered(i)), scale * (2 + scattered(i))
    substitute(run.factors, x, run.shuffled)
    for i in range(count, size):
        left = wanted[i]
        for k in range(jacobian.starts[i], jacobian.starts[i + 1]):
            left += (slopes[k] if math.isfinite(slopes[k]) else 0.0) * x[5 * jacobian.columns[k]]
        if not largest(abs(left / wanted[i])) < 1e-3:
            return True
    return False


@routine
def _descend(run: Integration, length: float, damped: bool) -> bool:
    """Take as much of Newton's step as makes the next one shorter (Deuflhard's test)."""
    size, w, point, step, damping = run.size, run.w, run.points[MIDDLE * run.size :], run.modes, 1.0
    for i in range(run.differential, size):
        step[i] = run.change[5 * i]
    for _ in range(MOST_HALVINGS if damped else 1):
        for i in range(run.differential, size):
            down, up = TO_BOUND * (run.bounds[i] - w[i]), TO_BOUND * (run.bounds[size + i] - w[i])
            point[i] = w[i] + min(max(damping * step[i], down), up)
        enough = length < 1 or run.kind != STATES
        if not enough:
            _newton_step(run)
            enough = _length(run) <= (1 - damping / 4 if damped else CONTRACTION) * length
        if enough:
            for i in range(run.differential, size):
                w[i] = point[i]
            return True
        damping /= 2
    return False


@routine
def solve_algebraic(run: Integration, damped: bool) -> int:
    """Newton's method on the algebraic states, from their values. Undamped, it finds only a root nearby."""
    size, previous = run.size, math.inf
    for iteration in range(MOST_ITERATIONS):
        for i in range(size):
            run.points[MIDDLE * size + i], run.points[4 * size + i] = run.w[i], run.w[i]
        if iteration == 0 or run.kind == STATES:
            _linearise(run)
        weigh(run)
        _newton_step(run)
        for i in range(run.differential, size):
            run.weights[i] = 1 / (1 / run.weights[i] + run.rtol * abs(run.change[5 * i]))
        length = _length(run)
        if not math.isfinite(length):
            return UNSOLVED if run.kind == STATES else NOT_FINITE
        if not _descend(run, length, damped):
            break
        if length < NEWTON_SHARE or max(length, previous) < 1:
            if run.kind == STATES and run.factors.weak and _is_singular(run):
                break
            return DONE
        previous = length
    return UNSOLVED


@routine
def orientation(run: Integration) -> float:
    """A number for the signs of the algebraic pivots, as last factorised. Neighbouring roots differ in it."""
    factors, signature = run.factors, 0.0
    for i in range(run.differential, run.size):
        if factors.values[5 * factors.diagonal[factors.rank[i]]] < 0:
            signature += 2 + scattered(i)
    return signature


@routine
def guess(run: Integration) -> None:
    """Set the algebraic states to their guesses."""
    for i in range(run.size):
        run.points[MIDDLE * run.size + i] = run.w[i]
    place_points(run, 0.0)
    evaluate(run.guess_call, MIDDLE, 1)


@routine
def settle(run: Integration) -> int:
    """Solve for the algebraic states at the run's position: from their values, or else from their guesses."""
    status = DONE
    if run.differential < run.size:
        for attempt in range(2):
            if attempt == 1 and run.kind == STATES:
                guess(run)
            elif attempt == 1:
                run.met_infinity = 1
            status = solve_algebraic(run, True)
            if status == DONE:
                run.orientation = orientation(run)
                break
    return status


@routine
def _has_flipped(run: Integration, i: int) -> bool:
    """Whether a state has left the sign of its guess, which `settle_at_start` keeps in `probe`."""
    side = side_of(run.probe[i], run.bounds[i], run.bounds[run.size + i])
    return largest(abs(run.probe[i])) > 0 and largest(side * run.w[i]) < 0


@routine
def settle_at_start(run: Integration) -> int:
    """Find the first algebraic states. As in a steady state, a root that keeps the guesses' signs is best."""
    size, count, guesses, best = run.size, run.differential, run.probe, run.earlier
    if count == size:
        return DONE
    guess(run)
    for i in range(count, size):
        guesses[i] = run.w[i]
    fewest, factor, sought = size + 1, 1.0, run.probed  # `sought` is 1 for the guesses that are multiplied
    for turn in range(MOST_FURTHER + 1):
        solved, flipped = solve_algebraic(run, True) == DONE, 0
        for i in range(count, size):
            if _has_flipped(run, i):
                flipped += 1
        if turn == 0 or (solved and flipped < fewest):
            fewest, run.orientation = flipped if solved else fewest, orientation(run)
            for i in range(count, size):
                best[i], sought[i] = run.w[i], 1.0 if _has_flipped(run, i) or not solved else 0.0
        if fewest == 0:
            break
        factor *= FURTHER
        for i in range(count, size):
            further = min(max(factor * guesses[i], run.bounds[i]), run.bounds[size + i])
            run.w[i] = further if largest(sought[i]) > 0 else best[i]
    for i in range(count, size):
        run.w[i] = best[i]
    return DONE if fewest <= size else UNSOLVED


@routine
def keep_earlier_side(run: Integration, segment: int, t: float) -> None:
    """Note where the run stands, just before a jump."""
    run.earlier_segment, run.earlier_time = segment, t
    for i in range(run.size):
        run.earlier[i] = run.w[i]


@routine
def settle_after_jump(run: Integration) -> int:
    """Follow the root as the equations change gradually from those before a jump to those after it."""
    reached, stride = 0.0, 1.0
    if run.differential < run.size:
        for _ in range(MOST_STRIDES):
            run.blend = min(reached + stride, 1.0)
            for i in range(run.differential, run.size):
                run.w[i] = run.earlier[i]
            if solve_algebraic(run, False) == DONE and orientation(run) == run.orientation:
                reached, stride = run.blend, 2 * stride
                if reached == 1:
                    return DONE
                for i in range(run.differential, run.size):
                    run.earlier[i] = run.w[i]
            elif stride > LEAST_STRIDE:
                stride /= 4
            else:
                break
    run.blend = 1.0
    for i in range(run.differential, run.size):
        run.w[i] = run.earlier[i]
    return settle(run)


@routine
def leaves_root(run: Integration, theta: float) -> bool:
    """Whether, by this share of it, the attempt has slipped on to another root where two come close."""
    size, jacobian = run.size, run.jacobian
    if run.differential == size:
        return False
    for i in range(size):
        run.points[EARLIER * size + i] = run.w[i] + rise(run.trial[5 * i :], theta)
    run.clock[EARLIER] = time_at(run, run.position + theta * run.attempt.h)
    evaluate(jacobian.call, EARLIER, 1)
    factorise(run.factors, jacobian.values[EARLIER * jacobian.entries :], INSTANT)
    run.attempt.orientation = orientation(run)
    changed: bool = run.attempt.orientation != run.orientation and not run.factors.weak
    return changed


@routine
def check_bounds(run: Integration) -> int:
    """Whether the algebraic states have kept within their bounds, at the end of a step."""
    if run.bounds_call.kernel != 0:
        evaluate(run.bounds_call, 4, 1)
    for i in range(run.differential, run.size):
        if largest(max(run.bounds[i] - run.w[i], run.w[i] - run.bounds[run.size + i]) * run.weights[i]) > 10:
            return OUT_OF_BOUNDS
    return DONE


@routine
def add_outputs(run: Integration, row: int) -> None:
    """Add the adjoints of one row of outputs. That of an algebraic state passes through its equations."""
    size, count, given, total = run.size, run.differential, run.rows[row * run.size :], 0.0
    for i in range(count):
        run.w[i] += given[i]
    for i in range(count, size):
        run.impulses[row * size + i], total = 0.0, total + largest(abs(given[i]))
    if total == 0:
        return
    point, forced, forcing = run.points[MIDDLE * size :], run.forced[MIDDLE * size :], run.forcing
    _linearise(run)
    for i in range(size):
        point[i], forced[i] = 0.0, given[i] if i >= count else 0.0
    for _ in range(3):  # the later ones make up for weak pivots
        _newton_step(run)
        for i in range(count, size):
            point[i] += run.change[5 * i]
    find_rates(run, MIDDLE, MIDDLE + 1)
    for i in range(count):
        run.w[i] += run.rates[MIDDLE * size + i]
    for i in range(count, size):
        run.impulses[row * size + i], forced[i] = point[i], 0.0
    for j in range(forcing.rows):
        for k in range(forcing.starts[j], forcing.starts[j + 1]):
            if forcing.columns[k] >= count:
                gain = forcing.values[MIDDLE * forcing.entries + k] * point[forcing.columns[k]]
                run.by_input[run.schedule.current[j]] += gain
