"""The arithmetic of an interior-point iteration, in machine code. In NumPy it would cost more than the plant.

The variables v are the problem's own and then a slack for each constraint, all scaled. `y` holds the
multipliers of the equations, and `z` those of the bounds.
"""

from __future__ import annotations

import math

from ceo.aliases import Floats
from ceo.routines.language import Ints, Record, routine
from optimize.linear.ldl import TOLERANCE, Ldl, is_minimum_with, solve_in_old_order

SOLVED = 10.0  # times mu: the error at which one barrier problem gives way to the next
CENTRED = 1e10  # the factor by which a bound's multiplier may stray from mu over its distance
INEXACT = 1e-5  # times mu: the relative residual that a step may keep, since its barrier is not the last
MOST_SHIFT = 1e30


class BarrierPoint(Record):
    """A point with its scaled variables, residuals and distances from the bounds."""

    v: Floats
    residuals: Floats
    gaps: Floats
    violation: float  # the 1-norm of the residuals
    criterion: float  # scaled
    barrier: float  # the term that mu multiplies


class BarrierStep(Record):
    """The moves of v and of y that cancel the iteration's `right` side and some `residuals`."""

    residuals: Floats
    v: Floats
    y: Floats
    longest: float  # the part of it that keeps clear of the bounds


class BarrierIteration(Record):
    """A barrier problem, and where its search stands."""

    n: int
    m: int
    weight: float  # of the criterion
    x_sizes: Floats
    row_scales: Floats
    free: Floats  # 0 for an entry of v that is held, and else 1
    damping: Floats
    x_lower: Floats
    x_upper: Floats
    # Each bound: its variable, 1 if it is a lower one and else -1, and its value.
    bound_count: int
    bounded: Ints
    sides: Floats
    bounds: Floats

    now: BarrierPoint
    y: Floats
    z: Floats
    mu: float
    gradient: Floats  # unscaled, as is the Jacobian
    jacobian_start: Ints
    jacobian_column: Ints
    jacobian: Floats
    slope: Floats  # of the criterion, by v
    dual: Floats  # of the Lagrangian without the bounds
    largest_y: float
    largest_residual: float

    trial: BarrierPoint
    x: Floats  # of the trial, unscaled
    c: Floats

    matrix: Ldl
    diagonal: Floats  # for all of v
    give: Floats  # of each slack, which is eliminated
    shift: float  # the last of the Hessian that was needed
    right: Floats
    descent: float  # the merit's slope along Newton's step
    length: float  # of that step, relative to v
    work: Floats


@routine
def find_slopes(it: BarrierIteration) -> None:
    """Fill in `slope` and `dual`, and the largest multiplier and residual."""
    n, dual = it.n, it.dual
    for k in range(n):
        dual[k] = 0.0
    it.largest_y, it.largest_residual = 0.0, 0.0
    for row in range(it.m):
        weight = it.y[row] * it.row_scales[row]
        for p in range(it.jacobian_start[row], it.jacobian_start[row + 1]):
            dual[it.jacobian_column[p]] += it.jacobian[p] * weight
        dual[n + row] = -it.y[row] * it.free[n + row]
        it.largest_y = max(it.largest_y, abs(it.y[row]))
        it.largest_residual = max(it.largest_residual, abs(it.now.residuals[row]))
    for k in range(n):
        scale = it.x_sizes[k] * it.free[k]
        it.slope[k] = it.weight * it.gradient[k] * scale
        dual[k] = it.slope[k] + dual[k] * scale


@routine
def lower_mu(it: BarrierIteration, floor: float, anyway: int) -> float:
    """Go on to the next barrier problems, as far as the point solves these. Returns the scaled error."""
    left, total, least, most = it.work, 0.0, math.inf, 0.0
    for k in range(it.n + it.m):
        left[k] = it.dual[k] + it.mu * it.damping[k]
    for row in range(it.m):
        total += abs(it.y[row])
    for b in range(it.bound_count):
        left[it.bounded[b]] -= it.sides[b] * it.z[b]
        total += min(it.z[b], 1e3)
        product = it.now.gaps[b] * it.z[b]
        least, most = min(least, product), max(most, product)
    size, rest = max(1.0, total / (100 * (it.m + it.bound_count) + 1)), it.largest_residual
    for k in range(it.n + it.m):
        rest = max(rest, abs(left[k]) / size)
    while it.mu > floor:
        if not anyway and max(rest, max(most - it.mu, it.mu - least) / size) > SOLVED * it.mu:
            break
        it.mu, anyway = max(floor, min(it.mu / 5, it.mu * math.sqrt(it.mu))), 0
    return max(rest, most / size)


@routine
def factorise(it: BarrierIteration, shift: float, softness: float) -> int:
    """With `diagonal` and a shift for v, and a softness for the equations. 1 if that gives a minimum."""
    n = it.n
    for k in range(n):
        it.work[k] = it.diagonal[k] + shift + (1 - it.free[k])
    for row in range(it.m):
        it.give[row] = it.free[n + row] / max(it.diagonal[n + row] + shift, 1e-20)
        it.work[n + row] = -it.give[row] - softness
    return is_minimum_with(it.matrix, it.work)


@routine
def find_step(it: BarrierIteration, step: BarrierStep) -> float:
    """Solve with the last factors. Returns the relative error of that."""
    n, work = it.n, it.work
    for k in range(n):
        work[k] = -it.right[k] * it.free[k]
    for row in range(it.m):
        work[n + row] = -(step.residuals[row] + it.give[row] * it.right[n + row])
    it.matrix.tolerance = max(TOLERANCE, INEXACT * it.mu)
    error = solve_in_old_order(it.matrix, work)
    for k in range(n):
        step.v[k] = work[k]
    for row in range(it.m):
        step.y[row] = work[n + row]
        step.v[n + row] = it.give[row] * (work[n + row] - it.right[n + row])
    keep = max(0.99, 1 - it.mu)
    taken = keep
    for b in range(it.bound_count):
        taken = max(taken, -it.sides[b] * step.v[it.bounded[b]] / it.now.gaps[b])
    step.longest = keep / taken
    return error


@routine
def _shifted_step(it: BarrierIteration, step: BarrierStep) -> int:
    """Shift the Hessian until the matrix has the inertia of a minimum. 0 if no shift will do."""
    shift, softness = 0.0, 0.0
    while shift < MOST_SHIFT:
        if factorise(it, shift, softness):
            error = find_step(it, step)
            if error < 1e-5 or (softness > 0 and error < 1e-2):
                if shift > 0:
                    it.shift = shift
                return 1
            if softness == 0:  # the constraints may depend on each other
                softness = 1e-8 * math.sqrt(math.sqrt(it.mu))
                continue
        if shift > 0:
            shift *= 8.0 if it.shift > 0 else 100.0
        else:
            shift = max(it.shift / 3, 1e-20) if it.shift > 0 else 1e-4
    return 0


@routine
def newton_step(it: BarrierIteration, step: BarrierStep) -> int:
    """Find Newton's step on the barrier problem, with its `descent` and `length`. 0 if there is none."""
    now, push = it.now, it.right
    for k in range(it.n + it.m):
        push[k], it.diagonal[k] = it.damping[k], 0.0
    for b in range(it.bound_count):
        push[it.bounded[b]] -= it.sides[b] / now.gaps[b]
        it.diagonal[it.bounded[b]] += it.z[b] / now.gaps[b]
    for k in range(it.n + it.m):
        it.right[k] = it.dual[k] + it.mu * push[k]
    for row in range(it.m):
        step.residuals[row] = now.residuals[row]
    if not _shifted_step(it, step):
        return 0
    descent, length = 0.0, 0.0
    for k in range(it.n + it.m):
        descent += (it.slope[k] + it.mu * it.damping[k]) * step.v[k]
        length = max(length, abs(step.v[k]) / (1 + abs(now.v[k])))
    for b in range(it.bound_count):
        descent -= it.mu * it.sides[b] / now.gaps[b] * step.v[it.bounded[b]]
    it.descent, it.length = descent, length
    return 1


@routine
def place_trial(it: BarrierIteration, step: BarrierStep, share: float) -> None:
    """Put the trial at a share of a step, and give its `x`."""
    for k in range(it.n + it.m):
        it.trial.v[k] = it.now.v[k] + share * step.v[k]
    for k in range(it.n):
        it.x[k] = min(max(it.trial.v[k] * it.x_sizes[k], it.x_lower[k]), it.x_upper[k])


@routine
def measure_trial(it: BarrierIteration, f: float) -> None:
    """Complete the trial from its criterion and `c`."""
    trial, violation, barrier = it.trial, 0.0, 0.0
    for row in range(it.m):
        trial.residuals[row] = it.c[row] * it.row_scales[row] - trial.v[it.n + row]
        violation += abs(trial.residuals[row])
    for k in range(it.n + it.m):
        barrier += it.damping[k] * trial.v[k]
    for b in range(it.bound_count):
        gap = it.sides[b] * (trial.v[it.bounded[b]] - it.bounds[b])
        trial.gaps[b] = max(gap, 1e-17 * abs(it.bounds[b]) + 1e-100)
        barrier -= math.log(trial.gaps[b])
    trial.violation, trial.criterion, trial.barrier = violation, it.weight * f, barrier


@routine
def _bound_move(it: BarrierIteration, step: BarrierStep, b: int) -> float:
    return float((it.mu - it.z[b] * it.sides[b] * step.v[it.bounded[b]]) / it.now.gaps[b] - it.z[b])


@routine
def move_multipliers(it: BarrierIteration, step: BarrierStep, share: float, reached: BarrierPoint) -> None:
    """Move y by a share of a step from `now`, and z as far as keeps it positive."""
    for row in range(it.m):
        it.y[row] += share * step.y[row]
    keep = max(0.99, 1 - it.mu)
    taken = keep
    for b in range(it.bound_count):
        taken = max(taken, -_bound_move(it, step, b) / it.z[b])
    for b in range(it.bound_count):
        moved, centre = it.z[b] + keep / taken * _bound_move(it, step, b), it.mu / reached.gaps[b]
        it.z[b] = min(max(moved, centre / CENTRED), centre * CENTRED)
