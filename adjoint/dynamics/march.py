"""A whole run: its start, and the loop over its pieces and their steps."""

from __future__ import annotations

import math

from adjoint.dynamics.algebraic import (
    add_outputs,
    keep_earlier_side,
    settle,
    settle_after_jump,
    settle_at_start,
)
from adjoint.dynamics.judging import control_error, judge_states, try_hop
from adjoint.dynamics.records import (
    ADJOINT,
    BEGIN,
    DONE,
    EVENT,
    FINISH,
    RESUME,
    SETTLE,
    STATES,
    TOO_FAST,
    UNDER_WAY,
    Integration,
)
from adjoint.dynamics.step import enter
from adjoint.dynamics.stepping import (
    SLACK,
    attempt_step,
    count_attempt,
)
from adjoint.dynamics.switching import (
    arrive,
)
from adjoint.dynamics.watch import arm, is_due, look_ahead
from ceo.routines.language import LANES, routine

FIRST_SHARE = 0.1  # of the longest step
CRAWL = 1e-8  # of a step of the states
MOST_CRAWLING = 2000  # derivatives that take so many steps this short are lost


@routine
def set_floors(run: Integration) -> None:
    """Measure derivatives against the size of each state along its trajectory."""
    size, pieces, floors, least = run.size, run.pieces, run.floors, math.inf
    for i in range(size):
        peak = 0.0
        for k in range(pieces.count):
            a = pieces.background[6 * (k * size + i) :]
            peak = max(peak, abs(a[0]), abs(a[1]))
        floors[i], least = peak, min(least, peak if peak > pieces.atol[i] else math.inf)
    for i in range(size):
        if floors[i] <= pieces.atol[i]:  # the size of a state that never moves is anyone's guess
            floors[i] = least if least < math.inf else 1.0
        scale = max(floors[i], SLACK * pieces.atol[i] / run.rtol)
        floors[i] = run.rtol / scale if run.kind == ADJOINT else run.rtol * scale


@routine
def begin(run: Integration) -> None:
    """Forget the last run, and take the initial values."""
    size, schedule = run.size, run.schedule
    run.steps.count, run.previous, run.after_stop, run.h = 0, 0.0, 0.0, FIRST_SHARE * run.longest
    run.steps_left = run.most_steps + run.pieces.count
    run.magnitude[0], run.magnitude[1], run.met_infinity = 0.0, 0.0, 0
    run.steps.hop_count, run.leaving, run.widest = 0, 0, 0.0
    for i in range(size):
        run.w[i] = 0.0
    for j in range(schedule.count):
        schedule.given[j] = schedule.inputs[schedule.current[j]]
    if run.kind == STATES:
        run.steps.crossings.count = 0
        for i in range(size):
            run.floors[i] = SLACK * run.steps.atol[i]
        for i in range(run.differential):
            run.w[i] = schedule.inputs[i]
        return
    set_floors(run)
    run.steps_left *= 4
    if run.kind == ADJOINT:
        for j in range(schedule.input_count):
            run.by_input[j], run.gathered[j] = 0.0, 0.0
    else:
        for k in range(size * schedule.row_count):
            run.rows[k] = 0.0
        for i in range(run.differential):
            run.w[i] = run.by_input[i]


@routine
def cross(run: Integration) -> int:
    """Step from one end of the current piece to the other."""
    status, crawled = UNDER_WAY, 0
    while status == UNDER_WAY:
        status = count_attempt(run)
        if status != DONE:
            return status
        if LANES == 1 and run.leaving:
            arrive(run)
        if LANES == 1 and run.watch.count > 0 and is_due(run):
            return EVENT
        if run.kind != STATES and run.h < CRAWL * run.pieces.length[run.piece]:
            crawled += 1
        if crawled > MOST_CRAWLING:
            return TOO_FAST
        attempt_step(run)
        if LANES == 1 and run.kind == STATES:
            status = judge_states(run)
            if status == UNDER_WAY and not run.attempt.error <= 1:
                status = try_hop(run)
        else:
            status = control_error(run)
    return status


@routine
def write_row(run: Integration, row: int) -> None:
    """Give out the values at one of the block's times."""
    for i in range(run.size):
        run.rows[row * run.size + i] = run.w[i]


@routine
def march(run: Integration, first: int, stop: int, duties: int) -> int:
    """Integrate over the pieces from `first` up to `stop`, or down them in an adjoint run."""
    pieces, schedule, segment = run.pieces, run.schedule, -1
    if LANES == 1 and duties & SETTLE:
        status = settle_after_jump(run)
        look_ahead(run)
        return status
    if duties & BEGIN:
        begin(run)
        if run.kind != ADJOINT:
            run.piece, run.position, segment = first, 0.0, pieces.segment[first]
            enter(schedule, segment)
            status = DONE
            if LANES == 1 and run.kind == STATES:
                status = settle_at_start(run)
                if run.watch.count > 0:
                    arm(run)
            elif pieces.steep[first] < 0:
                status = settle(run)
            if status != DONE:
                return status
            if first == 0:
                write_row(run, 0)
    if duties & RESUME:
        status = cross(run)
        if status != DONE:
            return status
        if pieces.row[run.piece] >= 0:
            write_row(run, pieces.row[run.piece])
        first, segment = run.piece + 1, pieces.segment[run.piece]
    for turn in range(first, stop):
        run.aim, run.rejected = 0.0, 0
        run.piece, run.position = first + stop - 1 - turn if run.kind == ADJOINT else turn, 0.0
        row, stirred = pieces.row[run.piece], pieces.segment[run.piece] != segment
        jumps = LANES == 1 and run.kind == STATES and stirred
        if jumps:
            keep_earlier_side(run, segment, run.clock[4])
        if stirred:
            segment = pieces.segment[run.piece]
            enter(schedule, segment)
            if run.kind == STATES and run.restarts and run.after_stop > 0:
                run.h = min(run.h, 2 * run.after_stop)  # a new control stirs up what the last one did
            run.previous, run.after_stop = 0.0 if run.restarts else run.previous, 0.0
        if run.kind == ADJOINT and row >= 0:
            add_outputs(run, row)
            run.previous, stirred = 0.0, True
        status = DONE
        if pieces.length[run.piece] == 0:  # a hop or a side of an event: a jump carries the derivatives
            segment, run.previous = -1, 0.0
        else:
            if jumps:
                status = settle_after_jump(run)
            elif stirred:
                status = settle(run)
            if status == DONE:
                status = cross(run)
        if status != DONE:
            return status
        if run.kind != ADJOINT and row >= 0:
            write_row(run, row)
    if duties & FINISH and run.kind == ADJOINT:
        add_outputs(run, 0)
    return DONE
