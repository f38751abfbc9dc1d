"""Newton's method on all the equations of a flash at once (Michelsen, Fluid Phase Equilib. 158, 1999).

The equations are those of `flash_equations`, and their Jacobian comes from our own engine.
"""

from __future__ import annotations

import math

from blocks.thermo.phase_split.work import (
    K_VALUES,
    LEAST_LOG_DENSITY_RATIO,
    LIQUID,
    LOG_K,
    PAIR,
    PAIRED,
    SINGLE,
    SOUGHT,
    THREE,
    VAPOR,
    FlashWork,
    compositions,
    exponentiate,
    is_liquid_like,
    log_density_ratio,
)
from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import run
from ceo.routines.inversion import invert
from ceo.routines.language import LANES, clear, copy, routine
from ceo.routines.short_arrays import dot

_SETTLED = 3e-9  # a step this short is left to the tape, which takes it with the last Jacobian
_RESIDUAL_NOISE = 1e-13  # their rounding error. Within a smoothed transition it alone makes longer steps


@routine
def first_unknown(m: FlashWork) -> int:
    """Where the unknowns begin in a split."""
    return SOUGHT if m.sought >= 0 else LIQUID


@routine
def evaluate(m: FlashWork, split: Floats, equations: int) -> None:
    """Have the residuals at a split, and then their Jacobian, written to `residuals`."""
    copy(m.point, split, m.length)
    if m.sought >= 0:
        m.conditions[m.sought] = split[SOUGHT]
    run(m, equations)


@routine
def linearize(m: FlashWork, split: Floats) -> float:
    """Set the `inverse` and the `step` for the phases of a split. Returns the length of that step."""
    equations, end = SINGLE, LIQUID
    if split[m.second] > 0:
        equations, end = THREE, m.length
    elif split[PAIRED] > 0:
        equations, end = PAIR, m.second
    order = end - first_unknown(m)
    m.order, m.stride, length, miss = order, (order + LANES - 1) // LANES * LANES, 0.0, 0.0
    if order == 0:
        return 0.0
    evaluate(m, split, equations)
    residual = m.residuals
    clear(m.inverse, order * m.stride)
    for i in range(order):
        copy(m.inverse[i * m.stride :], residual[order + i * order :], order)
    invert(order, m.stride, m.inverse, m.step)
    for i in range(order):
        m.step[i] = -dot(m.inverse[i * m.stride :], residual, order)
        size = abs(m.step[i]) * (10 / split[SOUGHT] if i == 0 and m.sought >= 0 else 1.0)
        length, miss = length if size <= length else size, max(miss, abs(residual[i]))
        if size != size:
            return math.nan
    return 0.0 if miss < _RESIDUAL_NOISE and length < 1e-3 else length


@routine
def newton(m: FlashWork, split: Floats, most_steps: int) -> bool:
    """Move a split to the root with the same phases. It fails if one of them would vanish."""
    first, pressed = first_unknown(m), 0
    for _ in range(most_steps):
        length = linearize(m, split)
        spread = 0.0 if split[PAIRED] > 0 else 1.0
        if split[m.second] == 0:
            for i in range(m.size):
                spread += m.z[i] * split[LOG_K + i] * split[LOG_K + i]
        # Where the mixture boils in a narrow range, the next flash magnifies any error in the slope of T.
        if not length > _SETTLED * min(spread, 1.0):
            return length == length
        share = 1 / max(length / 2, 1.0)
        if m.order > 1:
            for k in range(3):
                place = m.second if k == 2 else LIQUID + k
                if place - first < m.order and split[place] + share * m.step[place - first] < -1e-9:
                    share, pressed = -0.9 * split[place] / m.step[place - first], pressed + 1
        if pressed > 1 or share <= 0:
            return False
        two_liquids = split[m.second] > 0
        for i in range(m.order):
            if first + i == SOUGHT and m.order > 1:  # ln K is nearly linear in ln T and ln P
                split[SOUGHT] *= math.exp(share * m.step[i] / split[SOUGHT])
            else:
                split[first + i] += share * m.step[i]
        split[LIQUID], split[VAPOR] = max(split[LIQUID], 0.0), max(split[VAPOR], 0.0)
        if two_liquids and not (split[m.second] > 0 and split[LIQUID] > 0):
            return False
    return False


@routine
def is_distinct(m: FlashWork, split: Floats) -> bool:
    """Whether no two phases of a root are one fluid, which would satisfy the equations too."""
    second = split[m.second :]
    if second[0] > 0 and dot(second[1:], second[1:], m.size) < 1e-6:
        return False
    if split[PAIRED] == 0:
        return True
    exponentiate(m, split[LOG_K:])
    compositions(m, split)
    run(m, K_VALUES)
    return log_density_ratio(m) > LEAST_LOG_DENSITY_RATIO and (m.can_demix == 0 or not is_liquid_like(m))
