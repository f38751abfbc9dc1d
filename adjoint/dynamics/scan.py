"""Searching an attempt for a pulse or a pole between its points, wherever `pace.py` says one could hide."""

from __future__ import annotations

import math

from adjoint.dynamics.radau import POINTS, STAGES
from adjoint.dynamics.records import Integration
from adjoint.dynamics.shifted import substitute
from adjoint.dynamics.step import evaluate, rise, rise_slope
from adjoint.dynamics.switching import RESOLUTION, place_probe, tolerance_of
from ceo.routines.language import interrupted, largest, routine

# Pace times length, at both ends of a stretch that hides nothing. With a feature inside, it is 2 or more.
CALM = 1.5
FINE = 0.75  # the same for the stretches between probes, which must also land within a feature
NARROWEST = 1e-15  # of a step: the resolution of a share of it
WIDEST = 0.125  # of a step: its polynomial is all but straight over such a stretch
ROUNDING = 1e-14  # of a rate, relative to its terms
STALL = 0.5  # of a state's fastest rate in the step: a defect so large may stop the state, or turn it back
NARROW = 1e3  # a feature that is passed in less than one part in so many of the longest step
FINEST = 1e-13  # of the width of such a feature: what rounding leaves of the rates within it
FEW_STEPS = 0.1  # the shortest possible step, as a share of the narrowest feature that steps can follow
ALIKE = 4.0  # a ratio
PROBES_BETWEEN_SIGNALS = 1024


@routine
def pace_at(run: Integration, theta: float) -> float:
    """The greater of the two paces at a share of the attempt. Both are left in `run.paces`."""
    place_probe(run, run.attempt.h, theta)
    evaluate(run.pace_call, 0, 1)
    pace: float = max(run.paces[0], run.paces[1])
    return pace


@routine
def pace_of_chord(run: Integration, theta: float, reach: float) -> float:
    """The same with the states' mean slopes up to `reach`. Below its tolerance, a polynomial may wiggle."""
    h = run.attempt.h
    place_probe(run, h, theta)
    for i in range(run.size):
        run.probe[run.size + i] = rise(run.trial[5 * i :], reach) / (reach * h)
    evaluate(run.pace_call, 0, 1)
    pace: float = max(run.paces[0], run.paces[1])
    return pace


@routine
def tighten(run: Integration, pace: float) -> bool:
    """Lower the absolute tolerance of each state that is running into a narrow feature at its own zero.

    Such is S in S / (K + S). An error beyond K would leave it where its rate is quite another, for good.
    Returns whether the attempt's error is large beside such a state at the probe.
    """
    narrowness, too_loose = pace * run.longest, False
    resolved = pace * RESOLUTION * run.position < FEW_STEPS
    if narrowness > NARROW and resolved:
        for i in range(run.differential):
            state, slope = largest(run.probe[i]), largest(run.probe[run.size + i])
            nearing = -slope / (pace * state)  # about 1 if it is this state that sets the pace
            if nearing > 1 / ALIKE and nearing < ALIKE and abs(slope) * run.longest > run.steps.atol[i]:
                run.floors[i] = min(run.floors[i], max(run.rtol / narrowness, FINEST) * abs(state))
                error = largest(run.change[i] / run.weights[i])
                too_loose = too_loose or error > ALIKE * abs(state) * math.sqrt(run.rtol)
    return too_loose


@routine
def _may_stall(run: Integration, i: int, defect: float) -> bool:
    """Whether a defect could hold a state up. However narrow such a place is, the state may never pass it."""
    size, usual = run.size, 0.0
    for r in range(POINTS):
        rate = run.rates[r * size + i]
        usual = max(usual, STALL * largest(abs(rate)))
        if r >= STAGES:  # the defects that error control has seen and allowed
            slope = rise_slope(run.trial[5 * i :], run.shares[r]) / run.attempt.h
            usual = max(usual, 4 * largest(abs(rate - slope)))
    stalls: bool = defect > usual and defect * run.longest > tolerance_of(run, i)
    return stalls


@routine
def _is_off(run: Integration, width: float) -> bool:
    """Whether the polynomial misses the equations at the probe, which stands for this share of the step."""
    size, errors, by_states = run.size, run.spare, run.paces[1] > 0
    evaluate(run.terms_call, 0, 1)
    for i in range(size):
        defect = run.probed[i] - (run.probe[size + i] if i < run.differential else 0.0)
        excess = largest(abs(defect) - ROUNDING * run.probed[size + i])
        if not (math.isfinite(excess) and excess > 0):
            defect = 0.0
        elif by_states and i < run.differential and _may_stall(run, i, excess):
            run.change[i] = math.inf  # for the message
            return True
        g = errors[5 * i :]
        g[0], g[1], g[2], g[3], g[4] = defect * width, 0.0, 0.0, 0.0, 0.0
    substitute(run.factors, errors, run.shuffled)
    for i in range(size):
        if largest(abs(errors[5 * i]) * run.weights[i]) > 1:
            run.change[i] = math.inf
            return True
    return False


@routine
def hides_feature(run: Integration, reach: float, first: float, last: float) -> bool:
    """Walk up to `reach` in stretches that are calm, and test the polynomial at the end of each.

    `first` and `last` are the paces at the two ends.
    """
    h, theta, pace, probes = run.attempt.h, 0.0, first, 0
    fastest = max(first, last, pace_of_chord(run, 0.0, reach), pace_of_chord(run, reach, reach))
    if fastest * reach * h <= CALM:
        return False
    width, least = WIDEST, NARROWEST
    while True:
        width = max(min(2 * width, WIDEST, FINE / (pace * h + 1), reach - theta), least)
        following = pace_at(run, theta + width)
        while following * width * h > FINE and width > least:
            width = max(width / 2, least)
            following = pace_at(run, theta + width)
        # Rounding can hold a divisor at zero for a while, so stretches that cannot be made calm grow.
        least = 2 * least if max(pace, following) * width * h > FINE else NARROWEST
        theta, pace, probes = theta + width, following, probes + 1
        if theta >= reach - NARROWEST:
            return False
        if tighten(run, pace) or _is_off(run, width):
            return True
        if probes % PROBES_BETWEEN_SIGNALS == 0 and interrupted():
            return True
    return False
