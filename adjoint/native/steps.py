"""One step on a loop: its residuals, its factors, the step that they give, and the move along that.

Newton's method, pseudo-transient continuation and the test of a root are all made of these.
"""

from __future__ import annotations

import math

from adjoint.native.kernel_calls import run_forward
from adjoint.native.lu import factor, solve
from adjoint.native.records import (
    LEAN,
    VALUE,
    Loop,
    Plant,
)
from ceo.routines.language import (
    Mask,
    Real,
    Reals,
    call_python,
    everywhere,
    largest,
    routine,
    where,
)

EPSILON = 2.2e-16
NOISE_MARGIN = 100  # a value within so many times its rounding noise cannot be told from zero
HOLDUP = -1.0  # in place of a lag: see `linearise`
GROUP_SHARE = 0.01  # an entry is never measured more finely than this share of the largest in its array
NOISE_IN_SCALE = 1e8  # nor than so many times its noise, so that a step of noise alone is negligible
LEAST_TERMS = 1e-30  # of the loop's largest: a row whose terms all vanish is scaled by this
TO_BOUND = 0.1  # of its distance from a bound, which an unknown keeps if its step goes far beyond


@routine
def residuals(plant: Plant, loop: Loop) -> bool:
    """Run the loop's blocks. False if a value is not finite."""
    loop.untested = 0
    return run_forward(plant, loop.first_run, loop.last_run, VALUE)


@routine
def newton_step(plant: Plant, loop: Loop, step: Reals) -> None:
    """The step that the factors at hand give for the present residuals."""
    values, right_side, unknown, residual = plant.values, loop.right_side, loop.unknown, loop.residual
    offset = loop.offset
    for i in range(loop.count):
        right_side[unknown[i]] = offset[i] - values[residual[i]]
    solve(loop.matrix, right_side, step)


@routine
def has_finite_border(plant: Plant, loop: Loop) -> bool:
    """Whether the slopes of the outputs that the loop does not read are finite."""
    finite: Mask = True
    packed, border = plant.packed, loop.border_place
    for k in range(loop.border_count):
        finite &= math.isfinite(packed[border[k]])
    return everywhere(finite)


@routine
def linearise(plant: Plant, loop: Loop, lag: float) -> bool:
    """Factorise the Jacobian at the present values, and find how far rounding can move each variable.

    A positive `lag` adds so many times the holdup matrix. HOLDUP forms that matrix, and factorises it alone.
    """
    matrix, packed, terms, magnitude = loop.matrix, plant.packed, loop.terms, loop.magnitude
    weight, loop.factored, loop.lean = matrix.weight, 0, 1
    loop.factorisations += 1
    if loop.last_factorisation > 0 and loop.factorisations > loop.last_factorisation:
        return False
    while True:
        if not run_forward(plant, loop.last_run, loop.last_jacobian_run, LEAN):
            return False
        peak: Real = 1e-250
        for k in range(matrix.size):
            size = packed[magnitude[k]]
            size = where(math.isfinite(size), size, 0.0)
            terms[k], peak = size, max(peak, size)
        for k in range(matrix.size):
            weight[k] = 1.0 / (terms[k] + LEAST_TERMS * peak)
        if lag == HOLDUP:
            for i in range(loop.lag_count):
                place = loop.lag_place[i]
                own = where(math.isfinite(packed[place]), packed[place], 0.0)
                loop.holdup[i] = where(math.isfinite(loop.lag_fixed[i]), loop.lag_fixed[i], own)
                packed[place] = loop.holdup[i]
        elif lag != 0.0:
            for i in range(loop.lag_count):
                packed[loop.lag_place[i]] += lag * loop.holdup[i]
        matrix.patched = 1
        regular = factor(matrix, packed)
        matrix.patched = matrix.patched or not has_finite_border(plant, loop)
        if not (matrix.patched and call_python(plant.switch_to_nan_safe) > 0):
            break
    if not regular:
        return False
    right_side, rounding = loop.right_side, loop.rounding
    for k in range(matrix.size):
        right_side[k] = terms[k] * rounding[k]
    solve(matrix, loop.right_side, loop.noise)
    loop.factored = 1
    return True


@routine
def update_scaling(plant: Plant, loop: Loop) -> Real:
    """Note where the step starts, and scale each unknown by its own size and that of its array.

    Returns the size of the largest unknown.
    """
    values, unknown, base, scale = plant.values, loop.unknown, loop.base, loop.scale
    slot, step, noise = loop.slot, loop.step, loop.noise
    peak: Real = 0.0
    for group in range(loop.groups):
        group_size: Real = 0.0
        for i in range(loop.group_start[group], loop.group_start[group + 1]):
            value = values[slot[i]]
            size = max(abs(value), abs(value + step[unknown[i]]))
            base[i], scale[i] = value, size
            group_size, peak = max(group_size, size), max(peak, abs(value))
        for i in range(loop.group_start[group], loop.group_start[group + 1]):
            size = scale[i] + GROUP_SHARE * group_size + NOISE_IN_SCALE * abs(noise[unknown[i]])
            scale[i] = where(size > 1e-290, 1.0 / size, 0.0)
    return peak


@routine
def scaled_length(loop: Loop, step: Reals) -> float:
    """The root mean square of a step, in the sizes of the unknowns."""
    total: Real = 0.0
    unknown, scale = loop.unknown, loop.scale
    for i in range(loop.count):
        scaled = step[unknown[i]] * scale[i]
        total += scaled * scaled
    return math.sqrt(largest(total) / loop.count)


@routine
def move(plant: Plant, loop: Loop, damping: float) -> None:
    """Go along the step. An unknown that would cross a bound is turned back from it."""
    values, bases, step, unknown, slot = plant.values, loop.base, loop.step, loop.unknown, loop.slot
    lower, upper, keep_signs = loop.lower, loop.upper, loop.choice.keep_signs
    for i in range(loop.count):
        base, low, high = bases[i], values[lower[i]], values[upper[i]]
        if keep_signs:
            side = loop.choice.side[i] * loop.choice.keep[i]
            low, high = where(side > 0.0, max(low, 0.0), low), where(side < 0.0, min(high, 0.0), high)
        value = base + damping * step[unknown[i]]
        value = where(abs(value) < 16 * EPSILON * abs(base), 0.0, value)  # an absent flow is exactly absent
        if largest(max(low - value, value - high)) > 0.0:
            value = where(value < low, low + min(low - value, TO_BOUND * max(base - low, 0.0)), value)
            value = where(value > high, high - min(value - high, TO_BOUND * max(high - base, 0.0)), value)
        values[slot[i]] = value
