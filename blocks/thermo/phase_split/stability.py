"""Which phases there are at a given T and P: the tangent-plane test, and the split that follows.

Michelsen, Fluid Phase Equilib. 9 (1982), parts I and II. A vapour and a liquid are sought first, from the
model's estimate of K. Then another liquid is sought, and if there is one, all the phases are solved together.
"""

from __future__ import annotations

import math

from blocks.thermo.phase_split.substitution import substitute, substitute_three
from blocks.thermo.phase_split.trials import CLEARLY_UNSTABLE, DOUBTFUL, add_trial, run_trials
from blocks.thermo.phase_split.work import (
    BUBBLE,
    CONVERGED,
    DEMIXES,
    DROP,
    ESTIMATE,
    K_VALUES,
    LIQUID,
    LOG_K,
    ONE_ROOT,
    PAIRED,
    SOUGHT,
    SURE_LIQUID,
    VAPOR,
    FlashWork,
    compositions,
    exponentiate,
    is_liquid_like,
    liquid_likeness,
    log_density_ratio,
    normalize,
)
from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import run
from ceo.routines.language import clear, copy, routine
from ceo.routines.short_arrays import dot

_MOST_PURE_TRIALS, _VAPOR_STEPS = 4, 8
_LEAST_ACTIVITY = 0.01  # a liquid rich in a component needs nearly 1; the estimate may be ten times too low
_BEYOND_ESTIMATE = 100.0  # Pa; an estimated vapour pressure below this may be off by powers of ten
_DENSE_GAS = -0.25  # ln of a fugacity coefficient: a saturated vapour's at 0.85 Tc. It is -0.44 at Tc
_NEAR_BOILING = 0.6  # the mean size of the estimated ln K
_CALLED_LIQUID = 0.7  # the `liquid_likeness` above which a fluid of one form has that name
_ALL_THREE = 7  # the bits of `count_phases`
_MOST_ADMISSIONS = 5  # of a new liquid, at one T and P
_SHIFT = 0.45  # of ln K: about where the two halves of a vapour that splits are found to lie


@routine
def _vapor_and_liquid(m: FlashWork, held: float, one_form: bool, likeness: float) -> None:
    """Let a trial from `start` improve on `found`. A fluid that has `one_form` gets both kinds of trial."""
    trial, found = m.trial, m.found
    while True:
        converged = substitute(m, held, True)
        if m.was_unstable and (m.trial_ratio == 0 or trial[VAPOR] * trial[LIQUID] == 0 or not converged):
            # A jump has lost the split that the test had proved. Plain steps only lower the Gibbs energy.
            converged = substitute(m, held, False)
        distinct = m.trial_ratio != 0 and not is_liquid_like(m)
        if trial[VAPOR] > 0 and trial[LIQUID] > 0 and distinct:
            copy(found, trial, m.length)
            found[CONVERGED], found[PAIRED] = converged, 1.0
            return
        found[CONVERGED] = converged and found[CONVERGED] > 0
        if distinct and trial[VAPOR] == 1 - held and not one_form:  # at the end of a smoothed transition
            found[VAPOR], found[LIQUID] = trial[VAPOR], trial[LIQUID]
        # Close to a boundary, the phase that is about to form tells which one this is.
        if (
            one_form
            and distinct
            and m.distance < 0.05
            and likeness < SURE_LIQUID
            and trial[VAPOR] * trial[LIQUID] == 0
        ):
            found[VAPOR] = trial[VAPOR] if m.trial_ratio > 0 else trial[LIQUID]
            found[LIQUID] = 1 - found[VAPOR]
        if held != BUBBLE or not one_form:
            return
        held = DROP


@routine
def tangent_plane(m: FlashWork, split: Floats) -> float:
    """Set the `fugacities` and the `fractions` of a split. Returns its G / RT, but for a constant."""
    size, second, energy = m.size, split[m.second :], 0.0
    exponentiate(m, split[LOG_K:])
    compositions(m, split)
    run(m, K_VALUES)
    for i in range(size):
        m.fractions[i], m.fractions[size + i] = m.x[i], m.y[i]
        m.fractions[2 * size + i] = m.x[i] * math.exp(second[1 + i]) if second[0] > 0 else m.x[i]
        m.fugacities[i] = m.x[i] * math.exp(m.log_k[i]) if split[LIQUID] > 0 else m.y[i]
        energy += m.z[i] * (math.log(m.fugacities[i] if m.z[i] > 0 else 1.0) + m.log_phi[i])
    return energy


@routine
def _find_activities(m: FlashWork) -> None:
    """Each component's fugacity over that of its pure liquid: from the estimate, where that is sound."""
    size, activity = m.size, m.activity
    for i in range(size):
        activity[i] = m.fugacities[i] * math.exp(m.log_phi[i])
    run(m, ESTIMATE)
    for i in range(size):
        m.volatility[i] = math.exp(m.log_k[i])
        activity[i] /= m.volatility[i]
    for i in range(size):
        if activity[i] > 0 and m.volatility[i] * m.conditions[1] < _BEYOND_ESTIMATE:
            clear(m.x, size)
            m.x[i] = 1.0
            run(m, K_VALUES)
            activity[i] = m.fugacities[i] * math.exp(-m.log_k[i])


@routine
def _is_nearly_critical(m: FlashWork) -> bool:
    """Whether the vapour is a dense gas whose components are near their own boiling points."""
    vapor, remoteness = m.fractions[m.size :], 0.0
    if dot(vapor, m.log_phi, m.size) > _DENSE_GAS:
        return False
    for i in range(m.size):
        remoteness += vapor[i] * abs(math.log(m.volatility[i])) if vapor[i] > 0 else 0.0
    return remoteness < _NEAR_BOILING


@routine
def _add_beside_vapor(m: FlashWork, split: Floats, shift: float) -> None:
    """A trial from the vapour, with its logarithms shifted by a share of the way to its liquid."""
    vapor = m.fractions[m.size :]
    for i in range(m.size):
        log_k = split[LOG_K + i] if split[PAIRED] > 0 else math.log(m.volatility[i])
        m.x[i] = vapor[i] * math.exp(-shift * log_k)
    normalize(m.x, m.size)
    add_trial(m, False)


@routine
def other_liquid(m: FlashWork, split: Floats, limit: float) -> bool:
    """Whether another liquid would form, after `tangent_plane`. Its composition is left in x.

    One trial is an ideal solution of what the present liquid is poor in. The others are pure: the components
    of the highest activity, since only they can be rich in a new liquid.
    """
    size, activity, m.trial_count = m.size, m.activity, 0
    if not m.can_demix:
        return False
    _find_activities(m)
    # Near its own critical point the vapour may split, into phases that no pure component leads to.
    if split[PAIRED] + split[VAPOR] > 0 and _is_nearly_critical(m):
        _add_beside_vapor(m, split, _SHIFT)
        if split[PAIRED] > 0:
            _add_beside_vapor(m, split, -_SHIFT)
    for i in range(size):
        rich = max(m.fractions[i], m.fractions[2 * size + i]) if split[LIQUID] > 0 else 0.0
        m.x[i] = activity[i] * (1 - rich) / (1 + m.volatility[i])
    if size > _MOST_PURE_TRIALS and normalize(m.x, size) > 0:
        add_trial(m, False)
    # With two liquids, the true vapour may have been left out.
    dense = split[m.second] > 0 and liquid_likeness(m) > 0
    for count in range(size if dense else min(size, _MOST_PURE_TRIALS)):
        pure = 0
        for i in range(size):
            pure = i if activity[i] > activity[pure] else pure
        if not activity[pure] > (_LEAST_ACTIVITY if count > 1 and not dense else 0.0):
            break
        activity[pure] = -1.0
        clear(m.x, size)
        m.x[pure] = 1.0
        add_trial(m, m.volatility[pure] > 0.5 and m.volatility[pure] < 2)
    return run_trials(m, split, limit)


@routine
def _exchange(m: FlashWork, one: int, other: int) -> None:
    size, logs, fractions = m.size, m.logs, m.fractions
    m.amount[one], m.amount[other] = m.amount[other], m.amount[one]
    for i in range(size):
        a, b = one * size + i, other * size + i
        logs[a], logs[b], fractions[a], fractions[b] = logs[b], logs[a], fractions[b], fractions[a]


@routine
def _compare(m: FlashWork, liquid: int, vapor: int) -> float:
    """Run the model on two of the phases. Returns their `log_density_ratio`."""
    copy(m.x, m.fractions[liquid * m.size :], m.size)
    copy(m.y, m.fractions[vapor * m.size :], m.size)
    run(m, K_VALUES)
    return log_density_ratio(m)


@routine
def _name_phases(m: FlashWork, split: Floats) -> None:
    """Write the phases as a split. A fluid with one form may have converged in the wrong place."""
    size, amount = m.size, m.amount
    if amount[0] == 0:
        _exchange(m, 0, 2)
    for k in range(0, 3, 2):  # the vapour's place is for the loosest
        if amount[k] > 0 and amount[1] + amount[2] > 0 and abs(_compare(m, k, k)) < ONE_ROOT:
            other = 1 if amount[1] > 0 else 2 - k
            movable = amount[other] > 0 and (other != 1 or abs(_compare(m, 1, 1)) < ONE_ROOT)
            if movable and _compare(m, other, k) > 0 and not is_liquid_like(m):
                _exchange(m, k, 1)
    if amount[0] == 0:
        _exchange(m, 0, 2)
    if amount[0] * amount[1] > 0 and amount[2] == 0 and abs(_compare(m, 1, 1)) < ONE_ROOT:
        _compare(m, 0, 1)
        if is_liquid_like(m):
            _exchange(m, 1, 2)
    clear(split, m.length)
    normalize(amount, 3)
    split[LIQUID], split[VAPOR], split[m.second] = amount[0], amount[1], amount[2]
    split[PAIRED] = amount[0] * amount[1] > 0
    for i in range(size):
        split[LOG_K + i] = m.logs[i] - m.logs[size + i] if split[PAIRED] > 0 else 0.0
        split[m.second + 1 + i] = m.logs[i] - m.logs[2 * size + i] if amount[2] > 0 else 0.0


@routine
def count_phases(m: FlashWork, split: Floats) -> int:
    """A bit for each phase that is there."""
    return int(split[LIQUID] > 0) + 2 * int(split[VAPOR] > 0) + 4 * int(split[m.second] > 0)


@routine
def _solve_together(m: FlashWork, result: Floats, new_vapor: bool) -> None:
    """From the `fractions` of three phases to a split. The vapour may start anew, from the estimated K."""
    if new_vapor:
        for i in range(m.size):
            m.fractions[m.size + i] = m.z[i] * m.volatility[i]
    normalize(m.fractions[m.size :], m.size)
    converged = substitute_three(m)
    _name_phases(m, result)
    result[CONVERGED] = converged


@routine
def _admit(m: FlashWork, split: Floats, result: Floats) -> None:
    """Solve for a split's phases together with the new one, x."""
    size, place, nearer = m.size, 2, 0.0
    if split[m.second] > 0:  # it is the vapour if it can be, or else replaces the liquid that is more like it
        for i in range(size):
            nearer += abs(m.x[i] - m.fractions[2 * size + i]) - abs(m.x[i] - m.fractions[i])
        copy(m.y, m.x, size)
        run(m, K_VALUES)
        if split[VAPOR] == 0 and abs(log_density_ratio(m)) < ONE_ROOT:
            place = 1
        elif nearer > 0:
            place = 0
    copy(m.fractions[place * size :], m.x, size)
    m.alive[0], m.alive[1], m.alive[2] = split[LIQUID] > 0, 1.0, 1.0
    _solve_together(m, result, split[VAPOR] == 0 and place != 1)
    if split[VAPOR] > 0 and result[VAPOR] == 0 and result[m.second] > 0:  # a liquid may have held its place
        m.alive[0], m.alive[1], m.alive[2] = 1.0, 1.0, 1.0
        _solve_together(m, result, True)


@routine
def vapor_distance(m: FlashWork) -> float:
    """How far a trial vapour ends above the tangent plane, after `tangent_plane`."""
    size, activity = m.size, m.activity
    for i in range(size):
        activity[i] = m.fugacities[i] * math.exp(m.log_phi[i])
    clear(m.log_phi, size)  # the trial starts as an ideal gas
    for _ in range(_VAPOR_STEPS):
        for i in range(size):
            m.y[i] = activity[i] * math.exp(-m.log_phi[i])
        normalize(m.y, size)
        run(m, K_VALUES)
    distance = 0.0
    for i in range(size):
        distance += m.y[i] * (math.log(m.y[i] / activity[i]) + m.log_phi[i]) if m.y[i] > 0 else 0.0
    return distance


@routine
def _hides_vapor(m: FlashWork, split: Floats) -> bool:
    """Whether a third liquid has the vapour's place in a split, and a true vapour would form beside it."""
    tangent_plane(m, split)
    return liquid_likeness(m) > 0 and vapor_distance(m) < CLEARLY_UNSTABLE


@routine
def find_phases(m: FlashWork, best: Floats, thorough: bool) -> None:
    """The stable phases, as the split `best`. Unless `thorough`, no second liquid is sought."""
    size, found = m.size, m.found
    copy(m.x, m.z, size)
    copy(m.y, m.z, size)
    run(m, K_VALUES)
    gap = dot(m.z, m.log_k, size)  # (G of z as a liquid - G of z as a vapour) / RT
    one_form, likeness = abs(log_density_ratio(m)) < ONE_ROOT, liquid_likeness(m)
    # Far from any phase boundary, the name of a supercritical fluid is a convention.
    is_liquid = likeness > _CALLED_LIQUID if one_form else gap <= 0
    clear(found, m.length)
    found[VAPOR], found[LIQUID], found[CONVERGED] = not is_liquid, is_liquid, math.isfinite(gap)

    run(m, ESTIMATE)
    copy(m.start, m.log_k, size)
    _vapor_and_liquid(m, BUBBLE if one_form or gap <= 0 else DROP, one_form, likeness)
    copy(best, found, m.length)

    admissions = _MOST_ADMISSIONS if thorough and m.can_demix else 0
    for count in range(admissions):
        energy = tangent_plane(m, best)
        if not other_liquid(m, best, DOUBTFUL if count == 0 or best[m.second] == 0 else CLEARLY_UNSTABLE):
            break
        unstable = m.distance < CLEARLY_UNSTABLE
        _admit(m, best, found)
        more = count_phases(m, found) == _ALL_THREE and count_phases(m, best) != _ALL_THREE
        if count == admissions - 1 or not (
            found[CONVERGED] > 0 and (more or tangent_plane(m, found) < energy - 1e-14)
        ):
            best[DEMIXES] = unstable and best[m.second] > 0
            best[CONVERGED] = best[CONVERGED] > 0 and not (unstable and best[m.second] == 0)
            break
        copy(best, found, m.length)
    if count_phases(m, best) == _ALL_THREE and _hides_vapor(m, best):
        best[DEMIXES] = 1.0
    best[SOUGHT] = m.conditions[max(m.sought, 0)]
