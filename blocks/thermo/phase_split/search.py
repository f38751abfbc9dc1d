"""The tasks of a flash: at a given T and P, or for the T or P that meets a specification."""

from __future__ import annotations

import math

from blocks.thermo.phase_split.phase_newton import evaluate, is_distinct, linearize, newton
from blocks.thermo.phase_split.saturation import approach, follow_curve
from blocks.thermo.phase_split.stability import (
    count_phases,
    find_phases,
    other_liquid,
    tangent_plane,
)
from blocks.thermo.phase_split.trials import CLEARLY_UNSTABLE, DOUBTFUL
from blocks.thermo.phase_split.work import (
    AT_T,
    CONVERGED,
    DEMIXES,
    ESTIMATE,
    FOR_FRACTION,
    FOR_PROPERTY,
    GUESS,
    K_VALUES,
    LIQUID,
    LOG_K,
    PAIRED,
    SINGLE,
    SOUGHT,
    TARGET,
    TASK,
    VAPOR,
    FlashWork,
    compositions,
    exponentiate,
    liquid_likeness,
    normalize,
    secant_step,
    start_secant,
)
from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import run
from ceo.routines.language import clear, copy, routine

_MET = 1e-5  # of the scale; a search that misses by more has ended at a jump
_MOST_WORK = 300_000  # substitutions; a search that needs more is closing in on a critical point
_NEWTON_STEPS = 12  # from the right phases it takes far fewer
_HIGHEST_P = 1e9  # Pa
_MOST_POINTS = 200  # of a search along T or P; bisection reaches the last digit in fewer
_MOST_PROPOSALS = 8  # points that Newton's method may choose; after them it would only be cycling


@routine
def _miss(m: FlashWork, split: Floats) -> float:
    """By how much a split exceeds the specification. It rises with T, and falls with P."""
    aim = m.aim
    if aim[TASK] == FOR_FRACTION:
        if aim[TARGET] > 0 and aim[TARGET] < 1:
            return float(split[VAPOR] - aim[TARGET])
        is_past = split[VAPOR] > 0 if aim[TARGET] == 0 else split[LIQUID] == 0
        return 1.0 if is_past else -1.0  # at a boundary, only the side is known
    evaluate(m, split, SINGLE)
    return float(m.residuals[0])


@routine
def _add_first_bubble(m: FlashWork, split: Floats) -> None:
    """Pair the liquid of a split with a vapour, of which there is none yet."""
    exponentiate(m, split[LOG_K:])
    compositions(m, split)
    run(m, ESTIMATE)
    for count in range(3):
        for i in range(m.size):
            m.y[i] = (m.x[i] if count > 0 else m.z[i]) * math.exp(m.log_k[i])
        normalize(m.y, m.size)
        run(m, K_VALUES)
    copy(split[LOG_K:], m.log_k, m.size)
    split[PAIRED] = 1.0


@routine
def _drop_vanishing_phase(m: FlashWork, split: Floats) -> bool:
    """Leave out the vapour or the liquid of a pair, if Newton's method has been pressing it to zero."""
    if split[PAIRED] == 0 or split[m.second] > 0 or not min(split[VAPOR], split[LIQUID]) < 0.02:
        return False
    split[PAIRED], split[VAPOR], split[LIQUID] = 0.0, split[VAPOR] > 0.5, split[VAPOR] <= 0.5
    clear(split[LOG_K:], m.size)
    return True


@routine
def is_stable(m: FlashWork, split: Floats) -> bool:
    """Whether a root with a vapour and a liquid has no further phase."""
    energy, exact = tangent_plane(m, split), split[m.second] > 0 or m.aim[TASK] == FOR_FRACTION
    dense = liquid_likeness(m) > 0
    if other_liquid(m, split, CLEARLY_UNSTABLE if exact else DOUBTFUL):
        return False
    if dense:  # the true vapour may be a third phase
        find_phases(m, m.rival, True)
        return tangent_plane(m, m.rival) > energy - 1e-10
    return True


@routine
def _accept(m: FlashWork, best: Floats, root: Floats) -> bool:
    """Take the last result of Newton's method, whose `inverse` is still in place."""
    copy(best, root, m.length)
    m.at_root = 1
    return True


@routine
def _propose(m: FlashWork, best: Floats, may_boil: bool) -> bool:
    """Whether Newton's method, from the phases of `best`, meets the specification at a `candidate`."""
    candidate, for_property = m.candidate, m.aim[TASK] == FOR_PROPERTY
    copy(candidate, best, m.length)
    if may_boil:
        _add_first_bubble(m, candidate)  # the liquid may boil all at one temperature
    if not (best[CONVERGED] > 0 and (candidate[PAIRED] > 0 or for_property)):
        return False
    solved = newton(m, candidate, _NEWTON_STEPS)
    if not solved and for_property and _drop_vanishing_phase(m, candidate):
        solved = newton(m, candidate, _NEWTON_STEPS)
    return solved and is_distinct(m, candidate)


@routine
def confirms_candidate(m: FlashWork, best: Floats) -> bool:
    """Whether `best`, the TP flash at the `candidate`, has the same phases."""
    if not best[CONVERGED] > 0 or count_phases(m, best) != count_phases(m, m.candidate):
        return False
    return count_phases(m, best) < 3 or abs(_miss(m, best)) < _MET


@routine
def _direction(m: FlashWork) -> float:
    """1 if the miss rises with what is sought, which is T, and -1 for P."""
    return 1.0 if m.sought == 0 else -1.0


@routine
def _secant_point(m: FlashWork, u: float, miss: float) -> float:
    """The next u, by a secant step or by bisection. A mixture is far more sensitive to ln T than to ln P."""
    if m.sought == 0:
        return secant_step(m, u, miss, 15.0, 0.25)
    return secant_step(m, u, miss, 1.0, 2.0)


@routine
def _has_settled(u: float, following: float, miss: float) -> bool:
    """Whether the miss, or else the step, is down to rounding. So it is too with a NaN."""
    return not (abs(miss) > 1e-12 and abs(following - u) > 3e-16 * abs(u))


@routine
def _is_out_of_range(m: FlashWork, u: float, guess: float) -> bool:
    """Whether the search has gone too far from its guess for any model to hold."""
    if m.sought == 1:
        return abs(u - 1) > 30.0 or u < 1 - math.log(_HIGHEST_P / guess)
    return abs(u - 1) > (4.0 if m.aim[TASK] == FOR_PROPERTY else 2.0)


@routine
def _find_condition(m: FlashWork, best: Floats) -> bool:
    """The T or P that meets the specification, from that of `best`. Returns whether it was met.

    At each point a TP flash finds the phases, and Newton's method proposes a root with those. Where they are
    the wrong ones, a bracketing search chooses the next point. Its variable u is 1 + ln(T / guess), or
    1 - ln(P / guess): the offset makes its precision relative.
    """
    candidate, guess = m.candidate, best[SOUGHT]
    u, miss, at_candidate = 1.0, math.nan, False
    start_secant(m, u)
    for count in range(_MOST_POINTS):
        m.conditions[m.sought] = guess * math.exp(_direction(m) * (u - 1))
        thorough = count > 0 or m.can_demix == 0  # at the guess, a second liquid is not worth looking for
        find_phases(m, best, thorough)
        if at_candidate and confirms_candidate(m, best):
            candidate[DEMIXES] = best[DEMIXES]
            return _accept(m, best, candidate)

        following = u
        if thorough:  # only then is the miss sure enough to narrow the bracket
            miss = _miss(m, best)
            following = _secant_point(m, u, miss)

        may_boil = best[VAPOR] == 0 and m.high < math.inf and (at_candidate or count > 2)
        proposed = _propose(m, best, may_boil)
        if proposed and candidate[PAIRED] > 0 and is_stable(m, candidate):
            return _accept(m, best, candidate)

        root = 1 + _direction(m) * math.log(candidate[SOUGHT] / guess)
        at_candidate = proposed and m.low <= root and root <= m.high and count < _MOST_PROPOSALS
        if thorough and not at_candidate and _has_settled(u, following, miss):
            break
        u = root if at_candidate else following
        if _is_out_of_range(m, u, guess) or m.substitutions > _MOST_WORK:
            break
    return best[CONVERGED] > 0 and abs(miss) < _MET and m.aim[TASK] == FOR_PROPERTY


@routine
def _find_fraction(m: FlashWork, best: Floats) -> bool:
    """The T or P of a vapour fraction: with one liquid if that is stable, and else by the nested search."""
    aim, curve = m.aim, m.curve
    clear(curve, m.length)
    curve[SOUGHT], curve[VAPOR], curve[LIQUID], curve[PAIRED] = aim[GUESS], aim[TARGET], 1 - aim[TARGET], 1.0
    copy(best, curve, m.length)
    if follow_curve(m, curve) and is_stable(m, curve):
        return _accept(m, best, curve)
    approach(m, best, False, 1)
    highest = 700.0 if m.sought == 0 else 1e7
    best[SOUGHT] = min(max(best[SOUGHT], 100.0), highest)  # the estimate may be far off
    return _find_condition(m, best)


@routine
def search(m: FlashWork, result: Floats) -> None:
    """Carry out a task from no start. The result is a split, and the `inverse` is that of its equations."""
    task, length = m.aim[TASK], m.length
    clear(result, length)
    m.at_root, m.substitutions, result[SOUGHT] = 0, 0, m.aim[GUESS]
    if task == AT_T:
        find_phases(m, result, True)
    elif task == FOR_FRACTION:
        result[CONVERGED] = _find_fraction(m, result)
    else:
        result[CONVERGED] = _find_condition(m, result)

    copy(m.candidate, result, length)
    if result[CONVERGED] > 0 and (m.at_root or newton(m, m.candidate, 6)):
        copy(result[SOUGHT:], m.candidate[SOUGHT:], length - SOUGHT)
    elif not math.isfinite(linearize(m, result)):
        m.order = 0


@routine
def first_to_demix(m: FlashWork, given: Floats, result: Floats) -> int:
    """The number of the first liquid that would split, or -1.

    It is given what a flash is, with the count of the liquids for a target; and then T, P and x of each.
    """
    copy(m.work, given, m.given_count)
    size, split, result[0] = m.size, m.candidate, -1.0
    row = given[m.given_count :]
    clear(split, m.length)
    split[LIQUID] = 1.0
    for k in range(int(m.aim[TARGET])):
        copy(m.conditions, row, 2)
        copy(m.z, row[2:], size)
        tangent_plane(m, split)
        # A boiling liquid is on the plane of its vapour, and may be a hair above it.
        if other_liquid(m, split, CLEARLY_UNSTABLE) and m.distance < -1e-5:
            result[0] = k
            break
        row = row[2 + size :]
    return 0
