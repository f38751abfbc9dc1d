"""The tangent-plane test for a liquid, by successive substitution from several starts: one in each lane."""

from __future__ import annotations

import math

from blocks.thermo.phase_split.work import K_VALUES_IN_LANES, LIQUID, FlashWork
from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import run
from ceo.routines.language import LANES, Mask, Real, Reals, copy, everywhere, lane, routine, vectors, where

# Distances from the tangent plane. A rough trial within the first may yet prove unstable, so it is followed
# up.
DOUBTFUL, CLEARLY_UNSTABLE = 1e-5, -1e-6
# Near a plait point a trial creeps towards the plane. It gets more steps, until it is at least DOUBTFUL.
_USUAL_STEPS, _MOST_STEPS, _CREEPING = 200, 2000, 1e-3
_SAME_FORM = 0.1  # a trial liquid with a smaller `log_density_ratio` to the vapour may be that vapour
# How a trial stands. One that has FALLEN is becoming a phase that is there; a SETTLED one is another.
_GOING, _UNSTABLE, _FALLEN, _SETTLED = 0.0, 1.0, 2.0, 3.0


@routine
def add_trial(m: FlashWork, near_boiling: bool) -> None:
    """Queue a trial from x. One from a pure gas that is `near_boiling` may lead to a second."""
    copy(m.starts[m.trial_count * m.size :], m.x, m.size)
    m.near_boiling[m.trial_count] = near_boiling
    m.trial_count += 1


@routine
def _separation(m: FlashWork, split: Floats, w: Reals, ratio: Real) -> Real:
    """The square of the distance from the trial liquids to the nearest phase that is there."""
    nearest: Real = math.inf
    for k in range(3):
        if (k == 0 and split[LIQUID] > 0) or k == 1 or (k == 2 and split[m.second] > 0):
            phase = m.fractions[k * m.size :]
            apart: Real = 0.0
            for i in range(m.size):
                apart += (w[i] - phase[i]) * (w[i] - phase[i])
            if k == 1:
                apart = where(abs(ratio) < _SAME_FORM, apart, math.inf)
            nearest = min(nearest, apart)
    return nearest


@routine
def _converge(m: FlashWork, split: Floats) -> None:
    """Take the trials in the lanes to their ends, and set their `outcomes`."""
    size, fugacities, logs, amounts = m.size, m.fugacities, vectors(m.trial_logs), vectors(m.trial_amounts)
    w, log_k = vectors(m.lanes)[m.x_place :], vectors(m.lanes)[m.log_k_place :]
    state: Real = _GOING
    distance: Real = math.inf
    ratio: Real = 0.0
    log_sum: Real = 0.0
    last_apart: Real = 0.0
    share: Real = 1.0
    for count in range(_MOST_STEPS):
        run(m, K_VALUES_IN_LANES)
        going: Mask = state == _GOING
        if count == 0:
            copy(logs, log_k, size)
        else:
            now = -log_sum
            for i in range(size):
                now += w[i] * (log_k[i] - logs[i])
            if count > 2:
                share = where(now > distance + 1e-9, share / 2, share)  # it has overshot
            distance = where(going, now, distance)
        total: Real = 0.0
        for i in range(size):
            logs[i] = where(share == 1, log_k[i], logs[i] + share * (log_k[i] - logs[i]))
            amounts[i] = fugacities[i] * math.exp(-logs[i])
            total += amounts[i]
        log_sum, scale = math.log(total), 1 / total
        moved: Real = 0.0
        for i in range(size):
            new = amounts[i] * scale
            moved, w[i] = moved + (new - w[i]) * (new - w[i]), where(going, new, w[i])
        ratio = where(going, log_k[2 * size], ratio)
        apart = _separation(m, split, w, ratio)

        near = apart * where(distance > 1e-3, 1e-6, 1e-12)
        tolerance = where(distance > 1e-2, 1e-4 * min(distance, 0.1), near) * share * share
        creeping = (distance > DOUBTFUL) & (distance < _CREEPING)
        last_step = where(creeping, _MOST_STEPS - 1.0, _USUAL_STEPS - 1.0)
        outcome = where(((moved < tolerance) & (count > 0)) | (count >= last_step), _SETTLED, _GOING)
        falling = (apart < 1e-2) & (apart < 0.06 * last_apart) & (log_sum < 1e-3)
        outcome = where(apart > 1e-6, where(falling, _FALLEN, outcome), _FALLEN)
        unstable = (distance < CLEARLY_UNSTABLE) & ((distance < -1e-3) | (moved < 1e-4))
        state, last_apart = where(going, where(unstable, _UNSTABLE, outcome), state), apart
        if everywhere(state != _GOING):
            break
    outcomes = vectors(m.outcomes)
    outcomes[0], outcomes[1], outcomes[2] = state, distance, ratio


@routine
def _load(m: FlashWork, first: int, count: int) -> None:
    """Put so many trials in the lanes. Spare lanes repeat the last."""
    lanes = vectors(m.lanes)
    for i in range(2 + m.constant_count):
        lanes[i] = m.work[i]
    for i in range(m.size):
        lanes[m.x_place + m.size + i] = m.y[i]
    for k in range(LANES):
        start, x = m.starts[(first + min(k, count - 1)) * m.size :], m.lanes[m.x_place * LANES + k :]
        for i in range(m.size):
            x[i * LANES] = start[i]


@routine
def run_trials(m: FlashWork, split: Floats, limit: float) -> bool:
    """Whether a queued trial is clearly unstable, or settles nearer to the plane than `limit`.

    That is the first of the one kind, or else the nearest of the other. It is left in x, with its `distance`.
    """
    size, first, outcomes = m.size, 0, vectors(m.outcomes)
    m.distance = math.inf
    while first < m.trial_count:
        count = min(m.trial_count - first, LANES)
        _load(m, first, count)
        _converge(m, split)
        for k in range(count):
            state, distance = lane(outcomes[0], k), lane(outcomes[1], k)
            end = m.lanes[m.x_place * LANES + k :]
            for i in range(size):
                m.x[i] = end[i * LANES]
            if state == _UNSTABLE:
                m.distance = distance
                return True
            if state == _SETTLED and distance < min(limit, m.distance):
                m.distance = distance
                copy(m.suspect, m.x, size)
            # Near a gas's critical point its trial ends as a vapour, and a liquid may lie beyond that.
            if m.near_boiling[first + k] > 0 and lane(outcomes[2], k) < _SAME_FORM and split[LIQUID] > 0:
                for i in range(size):
                    m.x[i] = (m.fractions[i] + 2 * m.x[i]) / 3
                add_trial(m, False)
        first += count
    copy(m.x, m.suspect, size)
    return m.distance < limit
