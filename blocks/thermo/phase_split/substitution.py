"""Successive substitution: K-values from compositions, and compositions from K-values, in turn."""

from __future__ import annotations

import math

from blocks.thermo.phase_split.rachford_rice import multiphase_rachford_rice, rachford_rice
from blocks.thermo.phase_split.work import (
    DROP,
    FREE,
    K_VALUES,
    LIQUID,
    LOG_K,
    VAPOR,
    FlashWork,
    compositions,
    exponentiate,
    log_density_ratio,
    smoothing_width,
)
from ceo.bytecode.virtual_machine import run
from ceo.routines.language import clear, copy, routine
from ceo.routines.short_arrays import dot

UNSTABLE = 1e-13  # a tangent-plane distance below minus this is no rounding error
MOST_SUBSTITUTIONS = 100_000  # close to a critical point it takes thousands


@routine
def _extrapolation(m: FlashWork, size: int, count: int, error: float, length: float) -> float:
    """How many more times to take the last change: the dominant eigenvalue method (Crowe and Nishio, 1975).

    Near a critical point, long jumps stir up the fast modes and may cycle, so later ones are short. Nor may a
    jump reach the trivial solution, which is sqrt(length) away.
    """
    ratio = error / dot(m.last_change, m.change, size)
    if count < 20:
        m.damping = 0.0
    elif ratio < -0.9 and count % 10 == 0:  # strong attraction between components makes it swing
        m.damping = (m.damping + 1) / 2
    lag = max(1 - ratio, 1e-4 if count < 100 else 1e-2)
    steady = ratio < 1 + lag and abs(ratio - m.last_ratio) < 0.1 * lag
    m.last_ratio = math.nan if steady else ratio
    copy(m.last_change, m.change, size)
    jump = min(ratio / lag, 0.3 * math.sqrt(length / error)) if steady else 0.0
    return (1 - m.damping) * jump - m.damping


@routine
def substitute(m: FlashWork, held: float, may_jump: bool) -> bool:
    """Successive substitution on `trial`, for a vapour and a liquid (Michelsen, 1982).

    With the vapour fraction `held` at BUBBLE or DROP this is the stability test. Once the new phase lowers
    the Gibbs energy, the fraction is FREE, and follows the material balance. Returns whether it converged.
    """
    size, split, logs, new, change = m.size, m.trial, m.trial[LOG_K:], m.log_k, m.change
    width, m.last_ratio, m.was_unstable = 0.0, math.nan, 0
    clear(split, m.length)
    copy(logs, m.start, size)
    clear(m.last_change, size)
    for count in range(MOST_SUBSTITUTIONS):
        m.substitutions += 1
        exponentiate(m, logs)
        split[VAPOR], split[LIQUID] = held, 1 - held
        if held == FREE:
            rachford_rice(m, width, split)
        compositions(m, split)
        run(m, K_VALUES)
        for i in range(size):
            change[i] = new[i] - logs[i]
        width, error, length = smoothing_width(m), dot(change, change, size), dot(new, new, size)
        if held == DROP:
            m.distance = dot(m.x, change, size) - math.log(m.sum_x) - width
        else:
            m.distance = -dot(m.y, change, size) - math.log(m.sum_y)
        trivial = length < 1e-8 and abs(log_density_ratio(m)) < 1e-3
        m.trial_ratio = 0.0 if trivial else log_density_ratio(m)

        released = held != FREE and m.distance < -UNSTABLE
        swapped = held == FREE and log_density_ratio(m) < -1e-6  # the denser phase is in the vapour's place
        settled = error < 1e-20 + (0.0 if held == FREE else 1e-6 * max(m.distance, 0.0))
        # A trial phase whose root comes and goes never settles, but stays far above the tangent plane.
        hopeless = held != FREE and count > 50 and m.distance > (0.1 if count < 1000 else 1e-3)
        converged = (trivial or settled or hopeless) and not (released or swapped)
        if converged or error != error:
            copy(logs, new, size)
            return converged

        jump = _extrapolation(m, size, count, error, length if may_jump else 0.0)
        for i in range(size):
            logs[i] = -new[i] if swapped else new[i] + jump * change[i]
        if released:
            held, m.last_ratio, m.was_unstable = FREE, math.nan, 1
    return False


@routine
def _update(m: FlashWork) -> float:
    """Set the change in each phase's fugacity coefficients, and join two phases that have become one.

    Returns the square of the least distance between two.
    """
    size, nearest = m.size, math.inf
    clear(m.change, 3 * size)
    copy(m.y, m.fractions[size:], size)
    for k in range(0, 3, 2):
        if m.alive[k] > 0:
            copy(m.x, m.fractions[k * size :], size)
            run(m, K_VALUES)
            for i in range(size):
                m.change[k * size + i] = m.log_k[i] + m.log_phi[i] - m.logs[k * size + i]
                m.change[size + i] = (m.log_phi[i] - m.logs[size + i]) * m.alive[1]
            ratio = log_density_ratio(m)
            apart = dot(m.log_k, m.log_k, size) + ratio * ratio if m.alive[1] > 0 else math.inf
            if apart < 1e-7:
                m.amount[k], m.amount[1], m.alive[1] = m.amount[k] + m.amount[1], 0.0, 0.0
            else:
                nearest = min(nearest, apart)
    apart = 0.0 if m.alive[0] * m.alive[2] > 0 else math.inf
    for i in range(size):
        gap = m.logs[i] + m.change[i] - m.logs[2 * size + i] - m.change[2 * size + i]
        apart += gap * gap
    if apart < 1e-7:
        m.amount[0], m.amount[2], m.alive[2] = m.amount[0] + m.amount[2], 0.0, 0.0
    return min(nearest, apart)


@routine
def substitute_three(m: FlashWork) -> bool:
    """Successive substitution from the `fractions` of up to three phases. Returns whether it converged.

    A phase whose amount falls to zero goes on as a stability test (Michelsen, Comput. Chem. Eng. 18, 1994).
    """
    size, m.last_ratio = m.size, math.nan
    clear(m.logs, 3 * size)
    clear(m.last_change, 3 * size)
    for k in range(3):
        m.amount[k] = m.alive[k] / (m.alive[0] + m.alive[1] + m.alive[2])
    for count in range(MOST_SUBSTITUTIONS // 10):
        nearest, error = _update(m), 0.0
        for k in range(3):
            own, gap = m.change[k * size :], max(1 - m.sums[k], 0.0) if m.amount[k] == 0 else 0.0
            # A trial phase may never settle, and never come near the plane.
            if m.alive[k] == 0 or (count > 50 and gap > 0.1):
                clear(own, size)
            error += dot(own, own, size) * (1e-14 if gap > 1e-2 else 1.0)
        jump = _extrapolation(m, 3 * size, count, dot(m.change, m.change, 3 * size), nearest)
        m.substitutions += 10
        for i in range(3 * size):
            m.logs[i] += (1 + jump) * m.change[i]
        multiphase_rachford_rice(m)
        if not error > 1e-21 and count > 0:
            return error == error
    return False
