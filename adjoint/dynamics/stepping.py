"""Attempting, accepting and rejecting steps, and choosing their lengths."""

from __future__ import annotations

import math

from adjoint.dynamics.algebraic import (
    check_bounds,
    solve_algebraic,
)
from adjoint.dynamics.records import (
    ADJOINT,
    CROWDED,
    DONE,
    FULL,
    INTERRUPTED,
    NOT_FINITE,
    OUT_OF_BOUNDS,
    STATES,
    TOO_FAST,
    TOO_MANY_STEPS,
    UNDER_WAY,
    UNSOLVED,
    Integration,
)
from adjoint.dynamics.step import rise, solve_stages, step_error, time_at
from adjoint.dynamics.switching import (
    RESOLUTION,
    leave_side,
    record,
)
from ceo.routines.language import LANES, interrupted, routine

# The error estimate is that of the polynomial inside a step, of order 5. At the ends of steps the order is 9,
# so this multiple of the tolerances still leaves the results within them.
SLACK = 3.0
WORK_BETWEEN_SIGNALS = 50_000  # entries of the factors: some milliseconds
SHORTEST = 1e-100  # of a segment
REACH = 1.2  # a step is lengthened by up to this factor to end its piece, which spares a tiny last one
LEAST_CUT = 0.8  # of a rejected step; below 1 / REACH, or the same attempt could come again
SAFETY, MOST_GROWTH, RETREAT = 0.85, 8.0, 0.3  # of a step's length: a margin, a cap, and a cut on failure
SLOW_NEWTON = 7  # iterations; a longer step would not converge
MOST_CROSSINGS = 4  # that one attempt can add to the record, or begin to


@routine
def time_left(run: Integration) -> float:
    """Up to the end of the current piece."""
    left: float = run.pieces.length[run.piece] - run.position
    return left


@routine
def count_attempt(run: Integration) -> int:
    """Count one attempt against the limits, and check for Ctrl-C now and then."""
    if run.steps.capacity > 0 and run.steps.count + 2 > run.steps.capacity:  # a switch, and a hop after it
        return FULL
    if run.kind == STATES and run.steps.crossings.count + MOST_CROSSINGS > run.steps.crossings.capacity:
        return FULL
    run.steps_left -= 1
    if run.steps_left < 0:
        return TOO_MANY_STEPS
    run.work += run.factors.starts[run.size] + run.forcing.entries + 20
    if run.work > WORK_BETWEEN_SIGNALS:
        run.work = 0
        if interrupted():
            return INTERRUPTED
    return DONE


@routine
def attempt_step(run: Integration) -> None:
    """Choose the length of the next attempt, solve its stages, and estimate its error."""
    attempt, left = run.attempt, time_left(run)
    attempt.aimed, attempt.last, attempt.crowded = run.aim > 0, 0, 0
    if attempt.aimed:
        h = run.aim
    elif left <= REACH * run.h:
        h, attempt.last = left, 1
    else:
        h = min(run.h, left / 2)
    attempt.h, attempt.error, run.aim = h, math.inf, 0.0
    attempt.failure = solve_stages(run, h, h / run.previous if h < 3 * run.previous else 0.0)
    if attempt.failure == DONE:
        attempt.error = step_error(run, h)
        attempt.failure = TOO_FAST if math.isfinite(attempt.error) else NOT_FINITE
    attempt.solved = attempt.failure == TOO_FAST
    if attempt.failure == NOT_FINITE:
        run.met_infinity = 1


@routine
def accept(run: Integration, h: float, last: bool) -> None:
    """Move to the end of the step that was attempted."""
    size, pieces, piece = run.size, run.pieces, run.piece
    steps, k = run.steps, run.steps.count
    if steps.capacity > 0:
        offset = pieces.length[piece] - run.position - h if run.kind == ADJOINT else run.position
        steps.start[k], steps.length[k] = pieces.start[piece] + offset, h
        steps.segment[k], steps.row[k] = pieces.segment[piece], pieces.row[piece] if last else -1
        steps.steep[k] = -1
        if run.attempt.crowded:
            record(run, CROWDED, k)
        steps.count += 1
        for i in range(size):
            a, kept = run.trial[5 * i :], steps.powers[6 * (k * size + i) :]
            kept[0], kept[1], kept[2], kept[3], kept[4], kept[5] = run.w[i], a[0], a[1], a[2], a[3], a[4]
    for i in range(size):
        run.w[i] = run.points[4 * size + i]
    run.powers, run.trial = run.trial, run.powers
    run.magnitude[1] = max(run.magnitude[1], run.magnitude[0])
    run.position += h
    if run.kind == ADJOINT:
        for j in range(run.forcing.rows):
            run.by_input[run.schedule.current[j]] += run.gain[j]
            run.gathered[run.schedule.current[j]] += abs(run.gain[j])


@routine
def accept_part(run: Integration, share: float, last: bool) -> None:
    """Move along the polynomial of the attempt, by a share of it."""
    for i in range(run.size):
        a, scale = run.trial[5 * i :], 1.0
        run.points[4 * run.size + i] = run.w[i] + rise(a, share)
        for k in range(5):
            scale *= share
            a[k] *= scale
    accept(run, share * run.attempt.h, last)
    run.clock[4] = time_at(run, run.position)


@routine
def growth_for(error: float) -> float:
    """The factor for a step's length that would bring its error a little within the tolerance."""
    return float(SAFETY * max(error, 1e-12) ** (-1 / 6))  # the error goes with the sixth power of h


@routine
def lengthen(run: Integration, least: float) -> None:
    """Choose the next step after one that was accepted. A recent failure, or slow Newton steps, hold it."""
    h, growth = run.attempt.h, growth_for(run.attempt.error)
    wanted = h * min(max(growth, 0.5), 1.0 if run.rejected or run.iterations >= SLOW_NEWTON else MOST_GROWTH)
    run.h = max(wanted, run.h) if h < run.h and growth > 1 else wanted
    run.h = min(max(run.h, least), run.longest)
    if run.after_stop == 0:
        run.after_stop = run.h
    run.previous, run.widest, run.rejected = h, max(run.widest, h), 0


@routine
def shortest_step(run: Integration) -> float:
    """The length below which a step would be lost in the rounding of the time."""
    return max(RESOLUTION * run.position, SHORTEST * run.pieces.length[run.piece])


@routine
def advance(run: Integration, least: float) -> int:
    """Accept the attempt, and choose the next step, of at least this length."""
    if LANES == 1 and run.attempt.last:
        leave_side(run, 1.0)
    accept(run, run.attempt.h, run.attempt.last != 0)
    lengthen(run, least)
    run.orientation = run.attempt.orientation
    if run.kind == STATES and check_bounds(run) != DONE:
        return OUT_OF_BOUNDS
    return DONE if run.attempt.last else UNDER_WAY


@routine
def give_up(run: Integration) -> int:
    """No step is short enough. If that may be the doing of `tighten`, undo it first."""
    status = run.attempt.failure
    if run.kind == STATES:
        for i in range(run.differential):
            if run.floors[i] < SLACK * run.steps.atol[i]:
                run.floors[i], status = SLACK * run.steps.atol[i], UNDER_WAY
    run.h = 2 * run.attempt.h
    return status


@routine
def reject(run: Integration) -> int:
    """Choose a shorter attempt, or give up if there is none."""
    attempt = run.attempt
    if attempt.h <= shortest_step(run):
        return give_up(run)
    # No step mends a start that is off. The derivatives of algebraic states jump at every kink.
    if not run.rejected and run.differential < run.size:
        if LANES == 1:
            leave_side(run, 0.0)
        if solve_algebraic(run, True) == UNSOLVED:
            return UNSOLVED
    if attempt.solved:
        run.h = attempt.h * min(max(growth_for(attempt.error), 0.1), LEAST_CUT)
    else:
        run.h, run.previous = attempt.h * RETREAT, 0.0
    if run.rejected:  # a second failure shows that the error is not in its asymptotic range
        run.h = min(run.h, RETREAT * attempt.h)
    run.rejected = 1
    return UNDER_WAY
