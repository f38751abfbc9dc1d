"""A first profile with constant molar overflow, from the feeds and the specifications."""

from __future__ import annotations

import math

from blocks.thermo.data.standard_state import R
from blocks.units.distillation.goal import aim_at_cut, measure_afresh
from blocks.units.distillation.profile import balance, evaluate, evaluate_stage, set_stages
from blocks.units.distillation.specifications import SHARPEST
from blocks.units.distillation.work import (
    BOILUP,
    CONDENSER_DUTY,
    DRAW_SHARE,
    DUTY,
    ESTIMATE,
    FRACTION_COUNT,
    KIND_LENGTH,
    LIQUID_HEAT,
    PRESSURE_SHARE,
    PRODUCTS,
    RATIO,
    REBOILER_DUTY,
    REFLUX,
    TEMPERATURE_COUNT,
    TEMPERATURES,
    TRACE,
    VAPOR_HEAT,
    ColumnWork,
)
from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import run
from ceo.routines.language import clear, routine
from ceo.routines.short_arrays import clip, dot, sum_of

_LOG_SPACING = math.log(TEMPERATURES[1] / TEMPERATURES[0])
_LARGEST_LOG_K = 300.0  # its exponential is still a number
_LEAST_SLOPE = 10.0  # K, of ln K by -1 / T; that of a dissolved gas may be negative


@routine
def tabulate_estimates(m: ColumnWork) -> None:
    """Ask the model for rough K-values at all the temperatures, and at the mean pressure of the stages."""
    m.row[1] = sum_of(m.P, m.count) / m.count
    for j in range(TEMPERATURE_COUNT):
        m.row[0] = m.temperatures[j]
        run(m, ESTIMATE)
        for i in range(m.size):
            found = m.row[2 + i]
            log_k = clip(found, -_LARGEST_LOG_K, _LARGEST_LOG_K) if found == found else 0.0
            m.estimates[j * m.size + i], m.estimated_k[j * m.size + i] = log_k, math.exp(log_k)


@routine
def _estimate(m: ColumnWork, T: float) -> None:
    """Interpolate the `estimate` and its slope."""
    j = int(min(max(0.0, math.log(T / m.temperatures[0]) / _LOG_SPACING), TEMPERATURE_COUNT - 2))
    lower, inverse = m.estimates[j * m.size :], 1 / m.temperatures[j]
    span, log_share = inverse - 1 / m.temperatures[j + 1], math.log(m.pressure_share)
    for i in range(m.size):
        slope = (lower[m.size + i] - lower[i]) / span
        m.estimate[i] = lower[i] + slope * (inverse - 1 / T) - log_share
        m.estimate_slope[i] = max(slope, _LEAST_SLOPE)


@routine
def _flash_feed(m: ColumnWork, vapor: float, stages: int) -> None:
    """Fill the first stages with the whole feed, as it splits at a vapour fraction."""
    size, T, below = m.size, m.temperatures[TEMPERATURE_COUNT - 1], -math.inf
    for j in range(TEMPERATURE_COUNT):
        excess = 0.0  # Rachford and Rice's function
        for i in range(size):
            rise = m.estimated_k[j * size + i] / m.pressure_share - 1
            excess += m.z[i] * rise / (1 + vapor * rise)
        if excess > 0:
            T = m.temperatures[j]
            T -= (T - m.temperatures[max(j - 1, 0)]) * excess / (excess - below)
            break
        below = max(below, excess)
    _estimate(m, T)
    for k in range(stages):
        m.T[k], m.T_vapor[k] = T, T
        for i in range(size):
            at, K = k * size + i, math.exp(m.estimate[i])
            x = max(m.z[i] / (1 + vapor * (K - 1)), TRACE)
            m.log_k[at], m.x[at], m.y[at], m.y_equilibrium[at] = m.estimate[i], x, K * x, K * x


@routine
def _order_by_volatility(m: ColumnWork) -> None:
    """Set what is `lighter` than each component, at a temperature in the middle of the feed's range."""
    size, middle, least, log_share = m.size, 0, math.inf, math.log(m.pressure_share)
    for j in range(TEMPERATURE_COUNT):
        mean = abs(dot(m.estimates[j * size :], m.z, size) - log_share)
        if mean < least:
            middle, least = j, mean
    volatility = m.estimates[middle * size :]
    for i in range(size):
        m.lighter[i] = 0.0
        for other in range(size):
            m.lighter[i] += m.z[other] if volatility[other] > volatility[i] else 0.0


@routine
def _mixed_vapor(m: ColumnWork, enthalpy: float) -> float:
    """The vapour fraction of all the feeds together, which may be outside [0, 1]. Sets the `latent` heat."""
    size, enthalpies, fractions = m.size, m.enthalpies, m.vapor_fractions
    scalars, mixed = m.states[m.width + 3 * size :], fractions[0]
    for j in range(FRACTION_COUNT):
        _flash_feed(m, fractions[j], 1)
        evaluate_stage(m, 0, sum_of(m.P, m.count) / m.count)
        h, H = scalars[LIQUID_HEAT] / sum_of(m.x, size), scalars[VAPOR_HEAT] / sum_of(m.y, size)
        enthalpies[j] = (1 - fractions[j]) * h + fractions[j] * H
        if j == FRACTION_COUNT // 2:
            m.latent = R * dot(m.estimate_slope, m.z, size)
        if j > 0:
            enthalpies[j] = max(enthalpies[j], enthalpies[j - 1])
            passed = (enthalpy - enthalpies[j - 1]) / (enthalpies[j] - enthalpies[j - 1])
            mixed += (fractions[j] - fractions[j - 1]) * clip(passed, 0.0, 1.0)
    return float(
        mixed + (enthalpy - clip(enthalpy, enthalpies[0], enthalpies[FRACTION_COUNT - 1])) / m.latent
    )


@routine
def choose_kind(m: ColumnWork, kind: int) -> None:
    """Take the stages of a kind of column, and find what its draws take."""
    set_stages(m, kind, 0.0)
    m.pressure_share = m.kinds[kind * KIND_LENGTH + PRESSURE_SHARE]
    m.drawn = sum_of(m.liquid_draw, m.count) + sum_of(m.vapor_draw, m.count)
    _order_by_volatility(m)


@routine
def _set_vapor_made(m: ColumnWork) -> None:
    """Find the vapour that each stage's feed and heat bring."""
    share, boiled = m.kinds[m.kind * KIND_LENGTH + DRAW_SHARE], sum_of(m.boiled, m.count)
    mixed = _mixed_vapor(m, sum_of(m.heat, m.count) - share * sum_of(m.added, m.count))
    if m.heated < 2:  # mixing changes the vapour of an absorber's feeds, but by no more than they can supply
        least = -math.inf if m.has_reboiler else 0.3 * boiled  # a cold feed condenses a reboiler's vapour
        mixed = clip(mixed, least, 0.7 + 0.3 * boiled)
    more = mixed - boiled if math.isfinite(mixed) else 0.0
    for k in range(m.count):
        m.made[k] = m.boiled[k] + more * m.fed[k] + share * m.added[k] / m.latent


@routine
def _set_flows(m: ColumnWork, condensed: float, top: float) -> float:
    """Set L and V for so much vapour condensed at the top. Returns how much the reboiler must make."""
    rising, taken = condensed + top * (1 - m.condenses[0]), -top
    for k in range(m.count):
        m.V[k] = top if k == 0 else rising
        rising += m.vapor_draw[k] - m.made[k]
        taken += m.fed[k] - m.liquid_draw[k] - m.vapor_draw[k]
        m.L[k] = taken + rising if k < m.count - 1 else taken
    return float(rising)


@routine
def first_distillate(m: ColumnWork) -> float:
    """The distillate fraction that is specified, or else the one that a key suggests, or else NaN."""
    if math.isfinite(m.specified_top):
        return clip(m.specified_top, 1e-9, 1 - m.drawn - 1e-9)
    to_light, to_heavy = -math.inf, math.inf
    for i in range(m.size):
        if m.light[i] > 0:
            to_light = max(to_light, m.lighter[i] + m.z[i])
        if m.heavy[i] > 0:
            to_heavy = min(to_heavy, m.lighter[i])
    if m.heated == 2 and math.isfinite(to_light):
        return clip(to_light, 0.002, 0.98) * (1 - m.drawn)
    if m.heated == 2 and math.isfinite(to_heavy):
        return clip(to_heavy, 0.02, 0.998) * (1 - m.drawn)
    return math.nan


@routine
def _flow_residuals(m: ColumnWork, condensed: float, top: float, residuals: Floats) -> int:
    """Those that are linear in the flows: of an end with no duty, and of specifications. Returns how many."""
    boiled, ends, count = _set_flows(m, condensed, top), m.ends, 0
    clear(ends, m.end_count)  # only totals count, so the first component stands for all
    ends[PRODUCTS], ends[PRODUCTS + m.size], ends[PRODUCTS + 2 * m.size] = top, m.L[m.count - 1], m.drawn
    ends[REFLUX], ends[BOILUP] = m.L[0], m.V[m.count - 1]
    ends[CONDENSER_DUTY], ends[REBOILER_DUTY] = m.latent * condensed, m.latent * boiled
    if not m.has_condenser:
        residuals[count], count = condensed, count + 1
    if not m.has_reboiler:
        residuals[count], count = boiled, count + 1
    for j in range(m.heated):
        each = m.wanted[j]
        if each.kind == RATIO or each.kind == DUTY:
            residuals[count] = dot(each.a, ends, m.end_count) - each.target * dot(each.b, ends, m.end_count)
            count += 1
    return count


@routine
def first_flows(m: ColumnWork, top: float) -> None:
    """Set the vapour that is `condensed`; and the distillate, which is `top` unless that is NaN."""
    _set_vapor_made(m)
    base, by_condensed, by_top = m.flow_residuals, m.flow_residuals[2:], m.flow_residuals[4:]
    count = _flow_residuals(m, 0.0, 0.0, base)
    _flow_residuals(m, 1.0, 0.0, by_condensed)
    _flow_residuals(m, 0.0, 1.0, by_top)
    a, b = by_condensed[0] - base[0], by_top[0] - base[0]
    c, d = by_condensed[1] - base[1], by_top[1] - base[1]
    if not math.isfinite(top):
        most, made = 1 - m.drawn, clip(sum_of(m.made, m.count), 0.0, 1.0)
        if count == 2 and abs(a * d - b * c) > 1e-6 * (abs(a) + abs(b)) * (abs(c) + abs(d)):
            top = (c * base[0] - a * base[1]) / (a * d - b * c)
        elif m.heated != 1:
            top = most / 2
        elif m.has_condenser:
            top = most * made / 2
        else:
            top = most * (1 + 2 * made) / 3
        top = clip(top, 0.02 * most, 0.98 * most)
    m.top = top
    m.condensed = -(base[0] + b * top) / a if count > 0 else max(2 * top, 0.5) + top * m.condenses[0]


@routine
def _move_to(m: ColumnWork, k: int, T: float) -> None:
    """Change the temperature of a stage, and its K-values as the estimates would."""
    log_k = m.log_k[k * m.size :]
    _estimate(m, m.T[k])
    for i in range(m.size):
        log_k[i] -= m.estimate[i]
    _estimate(m, T)
    for i in range(m.size):
        log_k[i] += m.estimate[i]
    m.T[k] = T


@routine
def _bubble_point(m: ColumnWork, k: int) -> float:
    """That of a stage's liquid, within a factor of 2 of its temperature."""
    x, log_k, T = m.x[k * m.size :], m.log_k[k * m.size :], m.T[k]
    _estimate(m, T)
    shift = 0.0  # of -1 / T
    for _ in range(30):
        vapor, slope = 0.0, 0.0
        for i in range(m.size):
            y = x[i] * math.exp(log_k[i] + m.estimate_slope[i] * shift)
            vapor, slope = vapor + y, slope + y * m.estimate_slope[i]
        step = math.log(vapor / sum_of(x, m.size)) * vapor / slope
        shift = clip(shift - step, -1 / T, 0.5 / T)
        if not abs(step) > 1e-8:
            break
    return float(1 / (1 / T - shift))


@routine
def _shift_to_distillate(m: ColumnWork) -> None:
    """Warm or cool all stages alike until the distillate is `top`, which scales all stripping factors."""
    low, high, shift, before = -0.4, 0.4, 0.0, 0.0  # of ln T
    slope, miss_before = 30.0, 0.0  # of ln(D / B); secant steps correct it
    last = m.count - 1
    for steps in range(14):
        for k in range(m.count):
            _move_to(m, k, m.T[k] * math.exp(shift - before))
        balance(m)
        distillate, bottoms = m.V[0] * sum_of(m.y, m.size), m.L[last] * sum_of(m.x[last * m.size :], m.size)
        miss = math.log(distillate / m.top * (1 - m.drawn - m.top) / bottoms)
        if abs(miss) < 0.01:
            break
        if steps > 0:
            slope = (miss - miss_before) / (shift - before)
        if miss < 0:
            low = shift
        else:
            high = shift
        before, miss_before, shift = shift, miss, shift - miss / slope
        if not (low < shift and shift < high):
            shift = (low + high) / 2


@routine
def _sum_rates(m: ColumnWork) -> None:
    """Take the flows that the compositions add up to. That suits a wide boiling range."""
    balance(m)
    for _ in range(4):
        for k in range(m.count):
            m.L[k] *= math.sqrt(sum_of(m.x[k * m.size :], m.size))
            m.V[k] *= math.sqrt(sum_of(m.y[k * m.size :], m.size))
        balance(m)


@routine
def _set_positive_flows(m: ColumnWork, condensed: float) -> None:
    """The first column must have both phases everywhere."""
    top = m.top
    if m.heated == 2:
        _set_flows(m, 0.0, top)
        condensed = max(condensed, 0.1 * top - m.L[0])
        for k in range(1, m.count):
            condensed = max(condensed, 0.05 * top - 1.5 * min(m.L[k - 1], m.V[k]))
    _set_flows(m, condensed, top)
    least = 0.02 * min(top, 1 - m.drawn - top)
    for k in range(m.count):
        m.L[k], m.V[k] = max(m.L[k], least), max(m.V[k], least)


@routine
def _hold_flows(m: ColumnWork) -> None:
    """Make it the `held` goal to keep the flows of the profile. Its cut is that of `Cut.nearest`."""
    last = m.count - 1
    if m.heated > 0:
        m.held[0].target = m.L[0] / m.V[0] if m.has_condenser else m.V[last] / m.L[last]
    if m.heated == 2:
        for i in range(m.size):
            m.overhead[i] = m.lighter[i] + m.z[i] / 2 < m.top
        m.excess, m.least = m.top - dot(m.overhead, m.z, m.size), SHARPEST * min(m.top, 1 - m.top)
        aim_at_cut(m, m.held[1])
    measure_afresh(m, m.held)


@routine
def rough_profile(m: ColumnWork, more: float, by_bubble_points: bool) -> None:
    """Set a profile with about the `first_flows`, but `more` times the condensed vapour."""
    _set_positive_flows(m, more * m.condensed)
    _flash_feed(m, m.top, m.count)
    for _ in range(4):
        evaluate(m)
        for at in range(m.count * m.size):  # the model's own K-values, where it has two phases
            if math.isfinite(m.model_log_k[at]):
                m.log_k[at] = m.model_log_k[at]
        if by_bubble_points:
            _shift_to_distillate(m)
            for k in range(m.count):
                _move_to(m, k, (m.T[k] + _bubble_point(m, k)) / 2)
            balance(m)
        else:
            _sum_rates(m)
    if by_bubble_points:
        _shift_to_distillate(m)
    _hold_flows(m)
