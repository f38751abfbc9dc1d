"""Searching the polynomial of an attempt for the first switch, and recording what a run crosses."""

from __future__ import annotations

import math

from adjoint.dynamics.radau import STAGES
from adjoint.dynamics.records import SUDDEN, SWITCH, Integration
from adjoint.dynamics.step import MIDDLE, evaluate, rise, rise_slope, time_at
from ceo.aliases import Floats
from ceo.routines.language import largest, routine

MARGIN = 1e-12  # of a step, on each side of a switch: those that pass at once are passed together
RESOLUTION = 1e-15  # of a time
IMMINENT = 1e-8  # of the longest step
WIDER = 100.0  # of the bracket of a switch: where branches that meet have clearly parted
MOST_WIDENINGS = 6  # of a bracket, each to twice its width
SUDDEN_HALVINGS = 7  # a change in the rates that stays whole through so many is a jump


@routine
def place_probe(run: Integration, h: float, theta: float) -> None:
    """Set the probe to the time, the states and their slopes at a share of the attempt."""
    run.moment[0] = time_at(run, run.position + theta * h)
    for i in range(run.size):
        a = run.trial[5 * i :]
        run.probe[i], run.probe[run.size + i] = run.w[i] + rise(a, theta), rise_slope(a, theta) / h


@routine
def signatures_at(run: Integration, h: float, theta: float) -> None:
    """Find the signatures at a share of the attempt."""
    place_probe(run, h, theta)
    evaluate(run.signature_call, 0, 1)


@routine
def probe_here(run: Integration, t: float) -> None:
    """Set the probe to where the run stands."""
    run.moment[0] = t
    for i in range(run.size):
        run.probe[i], run.probe[run.size + i] = run.w[i], 0.0


@routine
def keep_side(run: Integration, side: int) -> None:
    """Take the probe as the side before the next crossing, for 0, or as that after it, for 1."""
    crossings = run.steps.crossings
    point = crossings.sides[(2 * crossings.count + side) * (1 + run.size) :]
    point[0] = run.moment[0]
    for i in range(run.size):
        point[1 + i] = largest(run.probe[i])


@routine
def record(run: Integration, kind: int, step: int) -> None:
    """Add the crossing whose sides have been kept."""
    crossings = run.steps.crossings
    crossings.kind[crossings.count], crossings.step[crossings.count] = kind, step
    crossings.count += 1


@routine
def _has_switched(now: Floats, then: Floats) -> bool:
    switched: bool = now[0] != then[0] or now[1] != then[1] or now[3] < then[3]
    return switched


@routine
def leave_side(run: Integration, theta: float) -> None:
    """The run is about to move at once from this share of the attempt, and may land beyond a switch."""
    if run.signature_call.kernel != 0:
        signatures_at(run, run.attempt.h, theta)
        keep_side(run, 0)
        for k in range(4):
            run.signatures[8 + k] = run.signatures[k]
        run.leaving = 1


@routine
def arrive(run: Integration) -> None:
    """Record a switch, if there is one between the side that was left and where the run stands."""
    probe_here(run, time_at(run, run.position))
    evaluate(run.signature_call, 0, 1)
    if _has_switched(run.signatures, run.signatures[8:]):
        keep_side(run, 1)
        record(run, SWITCH, run.steps.count)
    run.leaving = 0


@routine
def _has_changed(run: Integration, h: float, theta: float) -> bool:
    """Whether a level has passed its threshold, or turned, since the signatures were kept."""
    signatures_at(run, h, theta)
    now, kept = run.signatures, run.signatures[4:]
    changed: bool = _has_switched(now, kept) or now[2] != kept[2]
    return changed


@routine
def _keep_rates(run: Integration, h: float, theta: float, place: int) -> None:
    place_probe(run, h, theta)
    evaluate(run.probe_call, 0, 1)
    for i in range(run.size):
        run.probed[place * run.size + i] = run.probed[i]


@routine
def _reach_rates(run: Integration, h: float) -> None:
    """Widen the bracket until the rates have a value after it. Rounding may hold d in d / abs(d) at 0."""
    for _ in range(MOST_WIDENINGS):
        _keep_rates(run, h, run.after, 1)
        total = 0.0
        for i in range(run.size):
            total += largest(run.probed[i])
        if math.isfinite(total):
            return
        run.after += run.after - run.before


@routine
def tolerance_of(run: Integration, i: int) -> float:
    """That of a state at the start of the step, and no less than the user asked for."""
    return largest(run.rtol * abs(run.w[i]) + max(run.floors[i], run.steps.atol[i]))


@routine
def _gap(run: Integration, i: int) -> float:
    """Between the two kept values of a rate or a residual; 0 if rounding explains it."""
    jacobian, terms = run.jacobian, 0.0
    for k in range(jacobian.starts[i], jacobian.starts[i + 1]):
        term = largest(abs(jacobian.values[MIDDLE * jacobian.entries + k] * run.probe[jacobian.columns[k]]))
        if math.isfinite(term):
            terms += term
    gap = largest(abs(run.probed[run.size + i] - run.probed[2 * run.size + i]))
    return 0.0 if gap <= 1e-10 * terms else gap


@routine
def _rates_jump(run: Integration, h: float) -> bool:
    """Whether the switch at hand matters. Where the branches meet, error control is enough."""
    _keep_rates(run, h, max(run.before, 0.0), 1)
    _keep_rates(run, h, run.after, 2)
    gaps, slight = run.spare, False
    for i in range(run.size):
        allowed = 1e-3 * tolerance_of(run, i) / max(h, run.widest) if i < run.differential else 0.0
        gap = _gap(run, i)
        if not gap <= allowed:
            return True
        gaps[i] = gap if gap * run.longest > 0.1 * run.steps.atol[i] else 0.0
        slight = slight or largest(gaps[i]) > 0
    if not slight:
        return False
    # A jump that the states hardly feel may still be all there is to a derivative.
    further = WIDER * (run.after - run.before)
    _keep_rates(run, h, run.before - further, 1)
    _keep_rates(run, h, run.after + further, 2)
    jumps = False
    for i in range(run.differential):
        jumps = jumps or _gap(run, i) < 3 * largest(gaps[i])
    return jumps


@routine
def find_switch(run: Integration, h: float, reach: float, most: int) -> bool:
    """Bracket the first switch within `reach` of the attempt, past `most` changes that do not matter."""
    margin = MARGIN + 4 * RESOLUTION * (abs(run.pieces.start[run.piece]) + run.position) / h
    low, now, kept = 0.0, run.signatures, run.signatures[4:]
    signatures_at(run, h, low)
    for _ in range(most + 1):
        kept[0], kept[1], kept[2], kept[3] = now[0], now[1], now[2], now[3]
        origin, high = low, -1.0
        for r in range(STAGES):
            if _has_changed(run, h, origin + (reach - origin) * run.shares[r]):
                high = origin + (reach - origin) * run.shares[r]
                break
            low = origin + (reach - origin) * run.shares[r]
        if high < 0:
            return False
        while high - low > margin:
            if _has_changed(run, h, (low + high) / 2):
                high = (low + high) / 2
            else:
                low = (low + high) / 2
        run.before, run.after = low - margin, high + margin
        _reach_rates(run, h)
        signatures_at(run, h, run.after)
        if now[0] != kept[0] or now[3] < kept[3] or (now[1] != kept[1] and _rates_jump(run, h)):
            return True
        low = run.after
        if low >= reach:
            return False
    if low < 1:
        kept[0], kept[1], kept[3] = now[0], now[1], now[3]
        signatures_at(run, h, 1.0)
        run.attempt.crowded = _has_switched(now, kept)
    return False


@routine
def is_at_hand(run: Integration) -> bool:
    """Whether the switch lies so near the start that even a failed attempt can carry the states over it."""
    for i in range(run.differential):
        if not largest(abs(rise(run.trial[5 * i :], run.after))) <= 0.1 * tolerance_of(run, i):
            return False
    # A root that is down to rounding can come no nearer to its zero.
    runs_out = run.signatures[3] < run.signatures[7] and run.after * run.attempt.h <= IMMINENT * run.longest
    near: bool = run.before <= 0 or runs_out
    return near


@routine
def note_sudden_change(run: Integration, h: float) -> None:
    """Error control has made this step very short. Record it if the rates jump inside it."""
    _keep_rates(run, h, 0.0, 1)
    _keep_rates(run, h, 1.0, 2)
    worst, most, size = -1, 1e3, run.size
    for i in range(run.differential):
        effect = _gap(run, i) * run.widest / tolerance_of(run, i)
        if effect > most:
            worst, most = i, effect
    if worst < 0:
        return
    low, high = 0.0, 1.0
    left, right = largest(run.probed[size + worst]), largest(run.probed[2 * size + worst])
    whole = abs(right - left)
    for _ in range(SUDDEN_HALVINGS):
        _keep_rates(run, h, (low + high) / 2, 1)
        middle = largest(run.probed[worst])
        if abs(middle - left) > abs(right - middle):
            high, right = (low + high) / 2, middle
        else:
            low, left = (low + high) / 2, middle
        if not abs(right - left) > whole / 2:
            return
    place_probe(run, h, low)
    keep_side(run, 0)
    place_probe(run, h, high)
    keep_side(run, 1)
    record(run, SUDDEN, run.steps.count)
