"""Damped Newton on one loop.

Progress is judged by the size of the next Newton step, not of the residual (Deuflhard's natural
monotonicity), so the scaling of the equations does not matter. Factors are kept while they still shrink the
step quickly. A solution is accepted only on fresh factors, when the step of every unknown is negligible
beside that unknown or lies within its rounding noise, and when that noise is itself small.
"""

from __future__ import annotations

import math

from adjoint.native.kernel_calls import run_forward
from adjoint.native.lu import determinant_sign, log_abs_determinant
from adjoint.native.records import (
    BOLD,
    BRIEF,
    CONVERGED,
    FOLLOW,
    INTERRUPTED,
    ITERATION_LIMIT,
    NOT_FINITE,
    OTHER_BRANCH,
    PATIENT,
    ROUGH,
    SINGULAR,
    STALLED,
    UNDETERMINED,
    WARM,
    Loop,
    Plant,
)
from adjoint.native.steps import (
    EPSILON,
    NOISE_MARGIN,
    linearise,
    move,
    newton_step,
    residuals,
    scaled_length,
    update_scaling,
)
from ceo.routines.language import (
    Mask,
    Real,
    call,
    copy,
    everywhere,
    interrupted,
    largest,
    routine,
    where,
)

# Of the last step, beside its unknown. That step is still taken, so this bounds only how far the Jacobian
# behind the gradient lags. In a large loop, or one of flashes, the last two digits would cost a tenth of
# the time.
TOLERANCE, LARGE_TOLERANCE, LARGE = 1e-12, 1e-10, 1000
MOST_NOISE = 1e-5  # beside an unknown; with more, the equations do not determine it
KEEP_FACTORS = 0.2  # while each step is at most this share of the one before
SMOOTH = 0.5  # and while it is at most this share, the root is the one nearby (Kantorovich)
LEAST_DAMPING, LEAST_BRIEF_DAMPING = 1e-4, 0.1
MOST_FACTORISATIONS = 100
MOST_WARM_FACTORISATIONS = 15
MOST_PATIENT_FACTORISATIONS = 500  # at a root of order five each gains only a tenth of a digit
MOST_RESIDUAL = 1e-6  # beside the terms of its equation; a larger one with a negligible step is a pole
MOST_GAP = 1e-7  # between a recycle and its source, beside their value
DUST = 1e-11  # beside the loop's largest term: what rounding there may leave in a value that is zero
BOLD_GROWTH = 30.0  # by how much a bold step may lengthen the next one
LOCAL_STEP = 1e-7  # a scaled step this short is in Newton's quadratic range, or in the noise
ROUGH_STEP = 1e-3  # a shorter step reaches no other branch, however slowly it converges
HALVING = 0.3  # a fall in ln|determinant| for each step; at a double root it is ln 2
HALVINGS_OF_MULTIPLE = 3  # so many in a row show a multiple root
QUICK_SOLVE = 4  # factorisations; the determinant is watched only after more
# Steps, as multiples of what may be left. The determinant is watched below the first. A step below the second
# is accepted once the steps no longer halve, since the noise is only estimated.
NEARLY_NEGLIGIBLE, STAGNANT = 1e5, 1000.0
MOST_HOLDS = 4  # factorisations with held phases; a solve that needs more may swing between two sets
WORK_BETWEEN_SIGNALS = 200_000  # variables visited between checks for Ctrl-C; a few milliseconds


@routine
def _tolerance(loop: Loop) -> float:
    return LARGE_TOLERANCE if loop.matrix.size > LARGE or loop.resumes else TOLERANCE


@routine
def _residuals_on_way(plant: Plant, loop: Loop) -> bool:
    """The same at a point that is only passed, where each flash holds its phases and takes one step."""
    loop.untested = 1
    return run_forward(plant, loop.first_run, loop.last_run, ROUGH)


@routine
def _test_phases(plant: Plant, loop: Loop) -> bool:
    """Run the blocks in full. If that lengthens the next step, a phase has come or gone on the way here."""
    if not residuals(plant, loop):
        return False
    newton_step(plant, loop, loop.next_step)
    if scaled_length(loop, loop.next_step) > 2 * loop.next_length:
        loop.holding = 0
        loop.rough = loop.rough or scaled_length(loop, loop.next_step) > ROUGH_STEP
    return True


@routine
def _error(loop: Loop, peak: Real) -> float:
    """The largest step of an unknown, as a multiple of what may be left."""
    worst: Real = 0.0
    finite: Mask = True
    unknown, base, noise, step = loop.unknown, loop.base, loop.noise, loop.step
    tolerance, floor = _tolerance(loop), 1e-32 * peak + 1e-300
    for i in range(loop.count):
        allowed = tolerance * abs(base[i]) + NOISE_MARGIN * abs(noise[unknown[i]]) + floor
        error = abs(step[unknown[i]]) / allowed
        worst = max(worst, error)
        finite &= error >= 0.0
    return largest(worst) if everywhere(finite) else math.inf


@routine
def _verdict(plant: Plant, loop: Loop, peak: Real) -> int:
    """Whether a point at which the steps have become negligible is a solution.

    Every unknown must stand clear of its noise, or be a zero whose noise is that of other terms: that tells
    a solution from a runaway recycle, whose residual drowns in rounding. And the residuals must be small,
    since steps also shrink near a pole. At a multiple root half the digits are noise, so there a zero need
    only be small beside the `peak` of the unknowns.
    """
    terms: Real = 1.0
    for k in range(loop.matrix.size):
        terms = max(terms, loop.terms[k])
    clear_of_noise: Mask = True
    met: Mask = True
    values, unknown, residual, dust = plant.values, loop.unknown, loop.residual, DUST * terms
    noise, base, offset, sizes = loop.noise, loop.base, loop.offset, loop.terms
    for i in range(loop.count):
        size = max(abs(base[i]), loop.multiple_root * peak)
        clear_of_noise &= abs(noise[unknown[i]]) <= max(MOST_NOISE * size, dust)
        met &= abs(values[residual[i]] - offset[i]) <= max(MOST_RESIDUAL * sizes[unknown[i]], dust)
    if not everywhere(clear_of_noise):
        return UNDETERMINED
    return CONVERGED if everywhere(met) else STALLED


@routine
def _is_closed(plant: Plant, loop: Loop, peak: Real) -> bool:
    """Whether each recycle meets its source. A steep slope makes any step negligible, and may end at a kink.

    The temperature of a pure fluid that boils is such a case.
    """
    closed: Mask = True
    for i in range(loop.count):
        if loop.closes[i] != 0.0:
            rounding = abs(loop.noise[loop.unknown[i]]) + EPSILON * (peak + 50 * loop.terms[loop.unknown[i]])
            allowed = MOST_GAP * abs(loop.base[i]) + 10 * rounding
            closed &= abs(plant.values[loop.residual[i]] - loop.offset[i]) <= allowed
    return everywhere(closed)


@routine
def _damped_move(plant: Plant, loop: Loop, length: float, mode: int, fresh: bool) -> float:
    """Move as far as makes the next step shorter. Returns the damping, or 0 with the start restored."""
    damping, least = 1.0, 1.0  # where a whole step on old factors fails, new ones serve better than damping
    if fresh:
        least = LEAST_BRIEF_DAMPING if mode == BRIEF else LEAST_DAMPING
    while damping >= least:
        move(plant, loop, damping)
        if residuals(plant, loop):
            newton_step(plant, loop, loop.next_step)
            loop.next_length = scaled_length(loop, loop.next_step)
            limit = BOLD_GROWTH if mode == BOLD and fresh else 1.0 - 0.25 * damping
            if loop.next_length <= limit * length or loop.next_length < LOCAL_STEP:
                return damping
        damping *= 0.5
    move(plant, loop, 0.0)
    residuals(plant, loop)
    return 0.0


@routine
def _descend(plant: Plant, loop: Loop, mode: int, fresh: bool) -> int:
    """Take the step at hand, and more with the same factors for as long as they serve well."""
    length = scaled_length(loop, loop.step)
    while True:
        damping = _damped_move(plant, loop, length, mode, fresh)
        if damping == 0.0:
            return STALLED if fresh else CONVERGED
        loop.iterations += 1
        rate = loop.next_length / length
        if (damping < 1.0 or rate > SMOOTH) and length > ROUGH_STEP:
            loop.rough = 1
        if damping < 1.0 or not rate < KEEP_FACTORS:
            return CONVERGED
        base, values, slot = loop.base, plant.values, loop.slot
        for i in range(loop.count):
            base[i] = values[slot[i]]
        copy(loop.step, loop.next_step, loop.matrix.size)
        length, fresh = loop.next_length, False
        if rate * length < 0.1 * _tolerance(loop):  # the step after this one will be negligible
            move(plant, loop, 1.0)
            return CONVERGED if residuals(plant, loop) else NOT_FINITE


@routine
def _descend_holding(plant: Plant, loop: Loop) -> bool:
    """Step the loop and its flashes as one, on the factors at hand. False if not even one step serves.

    The flashes lag one step behind, so the steps shrink unsteadily. Each is held to a bound that halves.
    """
    bound = scaled_length(loop, loop.step)
    length, earlier, taken = bound, math.inf, 0
    base, values, slot = loop.base, plant.values, loop.slot
    while True:
        call(loop.mixing.accelerate, plant, loop, taken)
        move(plant, loop, 1.0)
        loop.next_length, loop.untested = bound + LOCAL_STEP, 1
        if length * math.sqrt(min(length / earlier, 1.0)) < 0.3 * TOLERANCE and taken > 1:
            return True
        following = math.inf
        if _residuals_on_way(plant, loop):
            newton_step(plant, loop, loop.next_step)
            following = scaled_length(loop, loop.next_step)
        if not following <= SMOOTH * bound + LOCAL_STEP:
            move(plant, loop, 0.0)
            return taken > 0
        loop.iterations, taken = loop.iterations + 1, taken + 1
        for i in range(loop.count):
            base[i] = values[slot[i]]
        copy(loop.step, loop.next_step, loop.matrix.size)
        if following < LOCAL_STEP and (following >= SMOOTH * earlier or following < 0.1 * TOLERANCE):
            return True
        length, earlier, bound = following, length, SMOOTH * bound


@routine
def newton(plant: Plant, loop: Loop, mode: int) -> int:
    """Iterate from the present values, and count the determinants that go against the loop's orientation.

    An orientation of 0 is taken from the first determinant.
    """
    loop.folds, loop.rough, loop.multiple_root = 0, 0, 0
    refresh = mode > FOLLOW or not loop.factored
    loop.holding = loop.resumes and mode <= FOLLOW
    if not ((loop.holding and not refresh and _residuals_on_way(plant, loop)) or residuals(plant, loop)):
        return NOT_FINITE
    factorisations, last_error = 0, math.inf
    peak: Real = 0.0
    log_determinant, shrinking = -math.inf, 0
    most = MOST_WARM_FACTORISATIONS if mode <= BRIEF else MOST_FACTORISATIONS
    if mode == PATIENT:
        most = MOST_PATIENT_FACTORISATIONS
    while True:
        plant.work += loop.matrix.size + 50
        if plant.work > WORK_BETWEEN_SIGNALS:
            plant.work = 0
            if interrupted():
                return INTERRUPTED
        if refresh:
            factorisations += 1
            if factorisations > most:
                return ITERATION_LIMIT
            if loop.untested and not _test_phases(plant, loop):
                return NOT_FINITE
            loop.holding = loop.holding and factorisations < MOST_HOLDS
            if not linearise(plant, loop, 0.0):
                return SINGULAR
            sign = determinant_sign(loop.matrix)
            loop.orientation[0] = where(loop.orientation[0] == 0.0, sign, loop.orientation[0])
            if largest(-sign * loop.orientation[0]) > 0.0:
                loop.folds += 1
        if mode == WARM and (loop.rough or loop.folds):
            return OTHER_BRANCH
        newton_step(plant, loop, loop.step)
        peak = max(update_scaling(plant, loop), peak)
        fresh = refresh
        if fresh:
            error = _error(loop, peak)
            if error < NEARLY_NEGLIGIBLE and factorisations > QUICK_SOLVE:
                # At a multiple root the Jacobian shrinks with the error, and no slope can be trusted.
                previous, log_determinant = log_determinant, log_abs_determinant(loop.matrix)
                shrinking = shrinking + 1 if log_determinant < previous - HALVING else 0
                if shrinking == HALVINGS_OF_MULTIPLE:
                    if mode != PATIENT:
                        return SINGULAR
                    loop.multiple_root = 1
            if error <= 1.0 or (error <= STAGNANT and error > 0.5 * last_error):
                move(plant, loop, 1.0)
                if not residuals(plant, loop):
                    return NOT_FINITE
                status = _verdict(plant, loop, peak)
                if status != CONVERGED or _is_closed(plant, loop, peak):
                    return status
                last_error, loop.rough = math.inf, 1
                continue
            last_error = error
        refresh = True
        if loop.holding and (_descend_holding(plant, loop) or not fresh):
            continue
        if loop.holding and not residuals(plant, loop):
            return NOT_FINITE
        loop.holding = 0  # the held phases may be what bars the way
        status = _descend(plant, loop, mode, fresh)
        if status != CONVERGED:
            return status
