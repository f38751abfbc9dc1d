"""What becomes of an attempt: it may hold a switch or an event, hide a pulse, or miss the tolerances."""

from __future__ import annotations

import math

from adjoint.dynamics.algebraic import (
    check_bounds,
    keep_earlier_side,
    leaves_root,
    settle_after_jump,
)
from adjoint.dynamics.hop import attempt_hop
from adjoint.dynamics.records import (
    ADJOINT,
    DONE,
    HOP,
    INTERRUPTED,
    OUT_OF_BOUNDS,
    STATES,
    UNDER_WAY,
    Integration,
)
from adjoint.dynamics.scan import CALM, hides_feature, pace_at, tighten
from adjoint.dynamics.step import integrate, rise, time_at, transform
from adjoint.dynamics.stepping import (
    LEAST_CUT,
    RETREAT,
    SAFETY,
    accept,
    accept_part,
    advance,
    give_up,
    reject,
    shortest_step,
    time_left,
)
from adjoint.dynamics.switching import (
    arrive,
    find_switch,
    is_at_hand,
    keep_side,
    leave_side,
    note_sudden_change,
    place_probe,
    record,
)
from adjoint.dynamics.watch import find_event, take_back
from ceo.routines.language import LANES, interrupted, routine, where

FINEST = 1e-12  # of a step of the states: how closely derivatives locate a kink
STRETCH = 5e-3  # a step that ends this near a switch is stretched to it. Its polynomial is at its best there
SHORT_OF_SWITCH = 1 - STRETCH / 2  # of the way to a switch: where a step aims, to be stretched from there
SHORT_SHARE = 1e-3  # of the widest step so far; one below that may hold a jump
# Changes of signature that are passed over in an attempt that succeeded, or failed. Noise makes many.
FEW_CHANGES, MANY_CHANGES = 4, 64
BRIEF = 1e-8  # of the longest step. So short a step is refused only for a defect that has been seen
HOP_BELOW, HOP_STEPS = 1e-7, 32  # once steps of this share of the longest fail, a hop of so many is tried
NEAR_START, NEAR_END = 1e-3, 0.99  # shares of a step. In between, its polynomial is too rough for an event


@routine
def stop_at_event(run: Integration, reach: float) -> int:
    """DONE if a good attempt holds no event before `reach`. Else end the step there, or aim at it."""
    share = find_event(run, reach)
    if share < 0:
        return INTERRUPTED
    if share >= reach:
        return DONE
    if share > NEAR_START and share < NEAR_END:
        take_back(run.watch)
        run.aim = share * (1 + STRETCH / 2) * run.attempt.h
        return UNDER_WAY
    accept_part(run, share, False)
    run.previous, run.aim, run.rejected = 0.0, 0.0, 0
    return UNDER_WAY if check_bounds(run) == DONE else OUT_OF_BOUNDS


@routine
def pass_switch(run: Integration, at_hand: bool) -> int:
    """Accept the attempt up to its switch, where the bounds must still hold, and restart just beyond."""
    h, left = run.attempt.h, time_left(run)
    last = run.after * h >= left
    after = min(run.after, left / h)
    before, beyond = after / 2 if at_hand else min(run.before, after), run.probe
    segment = run.pieces.segment[run.piece]
    leave_side(run, 0.0 if at_hand else before)
    keep_earlier_side(run, segment, time_at(run, run.position))
    for i in range(run.size):
        a = run.trial[5 * i :]
        moves = i < run.differential or not at_hand
        beyond[i] = run.w[i] + (rise(a, after) if moves else 0.0)
        if at_hand:
            for k in range(5):
                a[k] *= 0.0
    accept_part(run, before, last)
    if not at_hand and check_bounds(run) != DONE:
        return OUT_OF_BOUNDS
    if not at_hand:
        keep_earlier_side(run, segment, run.clock[4])
    for i in range(run.size):
        run.w[i] = beyond[i]
    run.position += (after - before) * h
    run.previous, run.rejected = 0.0, 0
    if last:
        return DONE
    status = settle_after_jump(run)
    return UNDER_WAY if status == DONE else status


@routine
def form_unconverged_polynomial(run: Integration) -> None:
    """The polynomial of an attempt whose stages were not found. It still shows a switch in time."""
    transform(run.to_powers, run.modes, 5, 1, run.trial, run.size)
    for k in range(5 * run.size):
        run.trial[k] = where(math.isfinite(run.trial[k]), run.trial[k], 0.0)


@routine
def meets_switch(run: Integration) -> bool:
    """Whether a switch lies within the attempt, or a little beyond a good one."""
    attempt = run.attempt
    if run.signature_call.kernel == 0:
        return False
    if not attempt.solved:
        form_unconverged_polynomial(run)
    reach, most = 1.0, MANY_CHANGES
    if attempt.error <= 1:
        reach, most = 2.0 if attempt.aimed else 1 + STRETCH, FEW_CHANGES
    return find_switch(run, attempt.h, min(reach, time_left(run) / attempt.h), most)


@routine
def control_error(run: Integration) -> int:
    """Accept or reject an attempt that holds no switch."""
    attempt = run.attempt
    if attempt.error <= 1:
        if LANES == 1 and run.watch.count > 0:
            status = stop_at_event(run, 1.0)
            if status != DONE:
                return status
        if LANES == 1 and run.kind == STATES and attempt.h < SHORT_SHARE * run.widest:
            note_sudden_change(run, attempt.h)
        return advance(run, shortest_step(run))
    # A derivative that a kink starts from zero never meets a relative tolerance across that kink.
    if run.kind != STATES and attempt.solved and attempt.h <= FINEST * run.pieces.length[run.piece]:
        if run.kind == ADJOINT:
            integrate(run, attempt.h)  # which `step_error` leaves out of a step that fails
        return advance(run, 2 * attempt.h)
    return reject(run)


@routine
def approach_switch(run: Integration) -> int:
    """Pass the switch if the attempt ends or starts at it. Else aim the next attempt just short of it."""
    attempt, good = run.attempt, run.attempt.error <= 1
    if good and abs(run.after - 1) <= STRETCH:
        if run.watch.count > 0 and run.before > 0:
            status = stop_at_event(run, min(run.before, time_left(run) / attempt.h))
            if status != DONE:
                return status
        return pass_switch(run, run.before <= 0)
    if is_at_hand(run):
        return pass_switch(run, True)
    if good and run.after > 1:
        run.aim = SHORT_OF_SWITCH * (run.before - 1) * attempt.h
        return control_error(run)
    # A step that holds a switch is never accepted.
    run.aim = SHORT_OF_SWITCH * run.before * attempt.h
    if run.aim > 0:
        if not good:  # the estimate may be far too short
            run.h = min(run.h, attempt.h / 2)
        return UNDER_WAY
    attempt.error = max(attempt.error, 2.0)  # so that the next attempt is shorter
    return reject(run)


@routine
def safe_share(run: Integration, reach: float) -> float:
    """1 if a good attempt, up to `reach`, passes no pulse and no pole. Else the share of it to try next."""
    h = run.attempt.h
    if run.pace_call.kernel == 0 or reach <= 0:
        return 1.0
    first = pace_at(run, 0.0)
    limiting = run.paces[0]
    if tighten(run, first):
        return RETREAT
    last = pace_at(run, reach)
    limiting = max(limiting, run.paces[0])
    if limiting * reach * h > CALM and h > BRIEF * run.longest:
        return min(max(SAFETY * CALM / (limiting * h), RETREAT / 2), LEAST_CUT)
    return RETREAT if hides_feature(run, reach, first, last) else 1.0


@routine
def judge_states(run: Integration) -> int:
    """Accept or reject an attempt of the states, which must pass nothing that its points have not seen."""
    attempt, switches, share = run.attempt, meets_switch(run), 1.0
    if attempt.error <= 1:
        reach = run.before if switches and run.after <= 1 + STRETCH else 1.0
        share = safe_share(run, reach)
        if share == 1 and reach >= SHORT_OF_SWITCH - STRETCH and leaves_root(run, min(reach, 1.0)):
            share = RETREAT if attempt.h > BRIEF * run.longest else 1.0
    if share < 1:
        if interrupted():
            return INTERRUPTED
        run.h, run.rejected = share * attempt.h, 1
        if attempt.h <= shortest_step(run):
            return give_up(run)
        return UNDER_WAY
    if switches:
        return approach_switch(run)
    return control_error(run)


@routine
def try_hop(run: Integration) -> int:
    """After a failure, hop if an algebraic state is about to become infinitely steep."""
    if run.differential == run.size or run.attempt.h > HOP_BELOW * run.longest:
        return UNDER_WAY
    if run.leaving:
        arrive(run)
    steps, k, left = run.steps, run.steps.count, time_left(run)
    length = min(HOP_STEPS * run.attempt.h, left)
    state = attempt_hop(run, length)
    if state < 0:
        return UNDER_WAY
    place_probe(run, length, 0.0)
    keep_side(run, 0)
    place_probe(run, length, 1.0)
    keep_side(run, 1)
    record(run, HOP, k)
    run.attempt.crowded = 0
    accept(run, length, length == left)
    steps.length[k], steps.steep[k] = 0.0, state
    steps.hop_count += 1
    run.orientation, run.previous, run.aim, run.rejected = run.attempt.orientation, 0.0, 0.0, 0
    return DONE if length == left else UNDER_WAY
