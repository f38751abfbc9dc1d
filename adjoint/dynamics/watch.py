"""Searching an attempt for the first place at which the condition of an event rises through zero.

Each entry of a condition is a *level*. It is *armed* while it is at or below zero, and *due* once it is armed
and above zero by more than its rounding error. So an event that falls on a stop comes just after it.
"""

from __future__ import annotations

import math

from adjoint.dynamics.records import Integration, Watch
from adjoint.dynamics.scan import FINE, PROBES_BETWEEN_SIGNALS, WIDEST
from adjoint.dynamics.step import evaluate, time_at
from adjoint.dynamics.switching import place_probe, probe_here
from ceo.routines.language import interrupted, largest, routine

ROUNDING, LEAST_ROUNDING = 4e-15, 1e-300  # of a level: relative to its terms, and absolute
REARMED = 0.25  # of the rounding error. Noise about one threshold would fire an event again and again
RESOLUTION = 4e-16  # of a time
TOGETHER = 2e-14  # of a time: levels that rise within this are due at once
MOST_TURNS = 64  # that are located in one step, for the switches within conditions. Noise makes many


@routine
def _rounding(watch: Watch, k: int) -> float:
    terms = watch.values[2 * watch.count + k]
    error: float = (ROUNDING * terms if math.isfinite(terms) else 0.0) + LEAST_ROUNDING
    return error


@routine
def _mark_due(watch: Watch) -> bool:
    """Whether a level is due at the probe. One that has no value counts too, so that it is reported."""
    found = False
    for k in range(watch.count):
        level = watch.values[k] - watch.offsets[k]
        watch.due[k] = 0
        if level != level or (watch.armed[k] != 0 and level > _rounding(watch, k)):
            watch.due[k], found = 1, True
    return found


@routine
def _pass_probe(run: Integration) -> None:
    """Note that nothing is due up to the probe."""
    watch = run.watch
    for k in range(watch.count):
        level, offset = watch.values[k], watch.offsets[k]
        watch.passed[k], watch.passed[watch.count + k] = level, watch.values[watch.count + k]
        if watch.armed[k] == 0 and level - offset <= REARMED * _rounding(watch, k):
            watch.armed[k], watch.offsets[k] = 1, 0.0
        elif (offset > 0 and level < -offset) or (offset < 0 and level > -offset):
            watch.offsets[k] = 0.0
    for k in range(4):
        watch.signatures[4 + k] = watch.signatures[k]
    watch.clear[0] = run.moment[0]
    for i in range(run.size):
        watch.clear[1 + i] = largest(run.probe[i])


@routine
def _look_here(run: Integration, t: float) -> None:
    probe_here(run, t)
    evaluate(run.watch.level_call, 0, 1)


@routine
def look_ahead(run: Integration) -> None:
    """Find the levels where the run stands, with the speeds that the differential states give them."""
    probe_here(run, run.moment[0])
    evaluate(run.probe_call, 0, 1)
    for i in range(run.differential):
        run.probe[run.size + i] = run.probed[i]
    evaluate(run.watch.level_call, 0, 1)


@routine
def arm(run: Integration) -> None:
    """At the start of a run. A level that is above zero already has not risen through it."""
    watch = run.watch
    _look_here(run, run.pieces.start[0])
    for k in range(watch.count):
        watch.armed[k], watch.offsets[k] = 0 if watch.values[k] > _rounding(watch, k) else 1, 0.0
        watch.fired_at[k] = -math.inf
    _pass_probe(run)


@routine
def is_due(run: Integration) -> bool:
    """Whether an event must fire where the run stands."""
    watch = run.watch
    _look_here(run, time_at(run, run.position))
    if _mark_due(watch):
        return True
    _pass_probe(run)
    for k in range(watch.count):
        watch.kept[k], watch.kept[watch.count + k] = float(watch.armed[k]), watch.offsets[k]
    return False


@routine
def take_back(watch: Watch) -> None:
    """Forget a search, since its attempt is not accepted."""
    for k in range(watch.count):
        watch.armed[k], watch.offsets[k] = int(watch.kept[k]), watch.kept[watch.count + k]


@routine
def _look(run: Integration, theta: float) -> float:
    """Find the levels at a share of the attempt. Returns the pace at which they near a pulse or a pole."""
    watch = run.watch
    place_probe(run, run.attempt.h, theta)
    evaluate(watch.level_call, 0, 1)
    if watch.signature_call.kernel != 0:
        evaluate(watch.signature_call, 0, 1)
    if watch.pace_call.kernel != 0:
        evaluate(watch.pace_call, 0, 1)
    pace: float = max(watch.paces[0], watch.paces[1])
    return pace


@routine
def _is_plain(watch: Watch, length: float, with_turns: bool) -> bool:
    """Whether the ends of the stretch up to the probe tell all: each level is monotone, or far from zero."""
    now, before = watch.signatures, watch.signatures[4:]
    if now[0] != before[0] or now[1] != before[1] or (with_turns and now[2] != before[2]):
        return False
    for k in range(watch.count):
        first, last = watch.passed[k] - watch.offsets[k], watch.values[k] - watch.offsets[k]
        change = last - first
        # A cubic strays from its chord by less than a quarter of this.
        bend = abs(watch.passed[watch.count + k] * length - change)
        bend += abs(watch.values[watch.count + k] * length - change)
        far = min(first, last) > bend or max(first, last) < -bend
        if not far and bend > abs(change) / 2 + _rounding(watch, k):
            return False
    return True


@routine
def _way_to_go(watch: Watch) -> float:
    """The share of the way from the last passed probe to this one at which a straight line becomes due."""
    share = 1.0
    for k in range(watch.count):
        if watch.due[k] != 0:
            below = watch.offsets[k] + _rounding(watch, k) - watch.passed[k]
            share = min(share, below / (watch.values[k] - watch.passed[k]))
    return share


@routine
def _locate(run: Integration, low: float, high: float, finest: float) -> float:
    """Narrow a stretch whose end, at the probe, is due: by probes around an estimate, or else by half."""
    estimate = low + _way_to_go(run.watch) * (high - low)
    while high - low > finest:
        width, aim = high - low, estimate
        doubt = max(0.1 * width * width, 0.4 * finest)
        for turn in range(3):
            middle = aim + (2 * turn - 1) * doubt if turn < 2 else (low + high) / 2
            if low < middle and middle < high and (turn < 2 or high - low > width / 2):
                _look(run, middle)
                if _mark_due(run.watch):
                    high, estimate = middle, low + _way_to_go(run.watch) * (middle - low)
                else:
                    low = middle
                    _pass_probe(run)
    return high


@routine
def find_event(run: Integration, reach: float) -> float:
    """The share of the attempt just past the first event. `reach` or more if there is none; -1 on Ctrl-C."""
    watch, h = run.watch, run.attempt.h
    scale: float = 1 + (abs(run.pieces.start[run.piece]) + run.position) / h
    finest, theta, probes, unresolved = RESOLUTION * scale, 0.0, 0, 0
    width, least, pace = WIDEST, finest, _look(run, 0.0)
    _pass_probe(run)
    while theta < reach:
        width = max(min(width, WIDEST, FINE / (pace * h + 1)), least)
        end = min(theta + width, reach)
        following, length = _look(run, end), (end - theta) * h
        plain = following * length <= 2 * FINE and _is_plain(watch, length, unresolved < MOST_TURNS)
        if not plain and width > least:
            width /= 2
            continue
        if _mark_due(watch):
            return _locate(run, theta, end, finest) + TOGETHER * scale
        _pass_probe(run)
        # Stretches that cannot be made plain grow, or noise would hold the search up.
        if plain:
            least = finest
        else:
            least, unresolved = 2 * least, unresolved + 1
        theta, pace, width, probes = end, following, 2 * width, probes + 1
        if probes % PROBES_BETWEEN_SIGNALS == 0 and interrupted():
            return -1.0
    return reach
