"""Where Newton's method starts on a loop: from the last solution, or from the guesses.

The start decides only how soon the root is found. Whether it is taken is for `roots` to say, and one that is
not is DOUBTFUL. Linear equations have only one root. A search keeps to its own branch.
"""

from __future__ import annotations

from adjoint.native.kernel_calls import run_forward
from adjoint.native.lu import determinant_sign
from adjoint.native.newton import newton
from adjoint.native.records import (
    BRIEF,
    CAUTIOUS,
    CONVERGED,
    DOUBTFUL,
    FOLLOW,
    HELD_FIRST,
    INTERRUPTED,
    NOT_FINITE,
    SINGULAR,
    START,
    UNPROVEN,
    WARM,
    Loop,
    Plant,
)
from adjoint.native.roots import (
    FLIPPED,
    KEPT,
    NEARBY,
    UNEXAMINED,
    discs_are_stable,
    examine,
    is_examined_root,
    is_near,
    is_still_direct,
    note_guesses,
    signs,
    washed_out,
)
from adjoint.native.steps import HOLDUP, linearise, residuals
from ceo.routines.language import LANES, copy, everywhere, largest, routine, where

# What `solve_loop` is asked to do, beside Newton's method from the present values in one of its modes.
CONVERGE, GUESS, RESIDUALS, ACCEPT, EXAMINE, START_HERE = range(6, 12)


@routine
def _remember(plant: Plant, loop: Loop, examined: bool) -> int:
    """Make the solution at hand the next warm start."""
    for i in range(loop.count):
        loop.solution[i] = plant.values[loop.slot[i]]
    for i in range(loop.input_count):
        loop.solved_inputs[i] = plant.values[loop.inputs[i]]
    if examined:
        copy(loop.choice.examined_inputs, loop.solved_inputs, loop.input_count)
        loop.choice.winds = 0
    if examined or plant.follow:
        loop.choice.reach = UNEXAMINED
    loop.solved_in, loop.sign[0] = plant.epoch, determinant_sign(loop.matrix)
    return CONVERGED


@routine
def _put_solution_in_place(plant: Plant, loop: Loop) -> None:
    for i in range(loop.count):
        plant.values[loop.slot[i]] = loop.solution[i]


@routine
def _orient(plant: Plant, loop: Loop) -> None:
    """Where rows are rates, the holdup matrix tells the sign of a stable state. Otherwise the start does."""
    loop.orientation[0] = 0.0
    if loop.has_rates:
        if linearise(plant, loop, HOLDUP):
            loop.orientation[0] = determinant_sign(loop.matrix)
        loop.matrix.pivoted = 0


@routine
def _guess(plant: Plant, loop: Loop) -> None:
    for run in range(loop.last_jacobian_run, loop.last_start_run):
        run_forward(plant, run, run + 1, START)  # a NaN matters only if it is still there in the residuals
    note_guesses(plant, loop)


@routine
def _start_here(plant: Plant, loop: Loop) -> None:
    choice = loop.choice
    for i in range(loop.count):
        loop.solution[i] = plant.values[loop.slot[i]]
        choice.signed[i] = largest(where(choice.side[i] * loop.solution[i] < 0.0, 1.0, 0.0))
    loop.solved_in, loop.factored, loop.sign[0] = plant.epoch, 0, 0.0
    choice.unstable, choice.reach = 0, UNEXAMINED


@routine
def _from_here(plant: Plant, loop: Loop, mode: int) -> int:
    """Newton's method from the present values, with a verdict on its root."""
    if not residuals(plant, loop):
        return NOT_FINITE
    _orient(plant, loop)
    status = newton(plant, loop, mode)
    if status != CONVERGED:
        loop.factored = 0
        return status
    changed = signs(plant, loop)
    strayed = loop.folds or washed_out(plant, loop)
    if not loop.linear and (changed == FLIPPED or (strayed and not loop.specified)):
        return DOUBTFUL
    loop.choice.flipped, loop.choice.unstable = changed != KEPT, loop.folds > 0 and loop.has_rates
    return _remember(plant, loop, True)


@routine
def _from_last_solution(plant: Plant, loop: Loop, mode: int) -> int:
    """A warm start. It fails where it has crossed a fold, or has changed a sign."""
    _put_solution_in_place(plant, loop)
    loop.orientation[0] = loop.sign[0]
    status = newton(plant, loop, mode)
    plant.restarts += loop.rough
    if status == CONVERGED:
        changed = signs(plant, loop)
        doubted = changed == FLIPPED or (loop.choice.unstable and not is_near(plant, loop, NEARBY))
        if (loop.linear and not loop.has_rates) or (not loop.folds and (loop.linear or not doubted)):
            loop.choice.flipped = changed != KEPT
            return _remember(plant, loop, False)
    loop.factored = 0
    return INTERRUPTED if status == INTERRUPTED else DOUBTFUL


@routine
def _converges_keeping_signs(plant: Plant, loop: Loop) -> bool:
    loop.choice.keep_signs, loop.orientation[0] = 1, 0.0
    status = newton(plant, loop, BRIEF)
    loop.choice.keep_signs = 0
    return status == CONVERGED


@routine
def _try_to_keep_signs(plant: Plant, loop: Loop) -> int:
    """Look briefly for a root with no sign changed: from the solution's mirror image, then the guesses."""
    if LANES > 1:  # one lane may have such a root where another has none
        return DOUBTFUL
    for i in range(loop.count):
        value = loop.solution[i]
        plant.values[loop.slot[i]] = where(loop.choice.side[i] * value < 0.0, -value, value)
    if _converges_keeping_signs(plant, loop):
        return DOUBTFUL
    loop.matrix.pivoted = 0
    _guess(plant, loop)
    if _converges_keeping_signs(plant, loop):
        return DOUBTFUL
    _put_solution_in_place(plant, loop)
    loop.orientation[0] = 0.0
    status = newton(plant, loop, CAUTIOUS)
    if status != CONVERGED:
        return status
    return _remember(plant, loop, True)


@routine
def _is_taken(plant: Plant, loop: Loop) -> bool:
    """Whether the solution at hand needs no search for another."""
    if loop.choice.unstable or (not loop.linear and (signs(plant, loop) != KEPT or washed_out(plant, loop))):
        return False
    return examine(plant, loop, loop.has_holdups != 0)


@routine
def _from_guesses(plant: Plant, loop: Loop) -> int:
    plant.restarts += 1
    loop.matrix.pivoted = 0
    _guess(plant, loop)
    if loop.specified:
        return HELD_FIRST
    status = _from_here(plant, loop, CAUTIOUS)
    if status != CONVERGED or (not loop.has_holdups and (loop.linear or loop.has_starter)):
        return status
    return CONVERGED if _is_taken(plant, loop) else DOUBTFUL


@routine
def _stable_or_unproven(plant: Plant, loop: Loop) -> int:
    """The verdict on the examined root, which may have lost its stability since."""
    if not loop.has_holdups or is_near(plant, loop, 0.0) or discs_are_stable(plant, loop):
        return CONVERGED
    return UNPROVEN


@routine
def _from_guesses_again(plant: Plant, loop: Loop) -> int:
    """A new model's steps and its test of the way. If they give the examined root, no other is sought."""
    _guess(plant, loop)
    loop.orientation[0] = loop.sign[0]
    status = newton(plant, loop, CAUTIOUS)
    if status == CONVERGED and everywhere(determinant_sign(loop.matrix) == loop.sign[0]):
        changed = signs(plant, loop)
        loop.choice.flipped, loop.rough = changed != KEPT, 0
        _remember(plant, loop, False)
        doubted = changed == FLIPPED or washed_out(plant, loop)
        if not doubted and is_examined_root(plant, loop) and is_still_direct(plant, loop):
            return _stable_or_unproven(plant, loop)
    loop.factored = 0
    return INTERRUPTED if status == INTERRUPTED else DOUBTFUL


@routine
def _follow(plant: Plant, loop: Loop) -> int:
    """Keep to the branch of the last solution, for as long as it goes on."""
    status = _from_last_solution(plant, loop, FOLLOW)
    if status == DOUBTFUL and not plant.warm_only:
        return _from_guesses(plant, loop)
    if status == CONVERGED and loop.choice.flipped and not loop.linear and not is_near(plant, loop, NEARBY):
        return _try_to_keep_signs(plant, loop)
    return status


@routine
def _as_if_new(plant: Plant, loop: Loop) -> int:
    """A warm start, whose root counts only if it is the one that a new model would take."""
    # The way of a specified loop begins where the freed decisions are held. Several unknowns may have a fold
    # beside the straight way; if they are few, it costs little to see where Newton's method goes each time.
    needs_guesses = loop.specified != 0 or loop.choice.few != 0
    if needs_guesses and not is_near(plant, loop, loop.choice.reach):
        return DOUBTFUL
    if needs_guesses and not (loop.specified or loop.linear or is_near(plant, loop, 0.0)):
        return _from_guesses_again(plant, loop)
    status = _from_last_solution(plant, loop, FOLLOW if loop.choice.reach > 0.0 else WARM)
    if status != CONVERGED:
        return status
    if is_examined_root(plant, loop):
        return _stable_or_unproven(plant, loop)
    if needs_guesses:
        return DOUBTFUL
    loop.solved_in, loop.choice.winds = 0, 0
    _guess(plant, loop)
    _put_solution_in_place(plant, loop)
    loop.solved_in = plant.epoch
    return CONVERGED if _is_taken(plant, loop) else DOUBTFUL


@routine
def _converge(plant: Plant, loop: Loop) -> int:
    loop.iterations, loop.method = 0, 0
    if loop.solved_in == plant.epoch and loop.choice.has_sides:
        # A starter's loop, such as a column, is slow to start cold and has no fold that it could step over.
        if plant.follow or loop.has_starter or (loop.linear and not loop.has_holdups):
            return _follow(plant, loop)
        status = _as_if_new(plant, loop)
        if status != DOUBTFUL:
            return status
        if not plant.continuing:
            loop.solved_in = 0
    return _from_guesses(plant, loop)


@routine
def solve_loop(plant: Plant, loop: Loop, request: int) -> int:
    """CONVERGE tries the last solution as the start, and then the guesses. GUESS only sets the guesses, and
    RESIDUALS only computes those. ACCEPT takes the present values as the solution, and factorises there.
    EXAMINE finds the reach of that solution, and is DOUBTFUL unless it is direct. START_HERE makes the
    present values the next warm start."""
    if request == CONVERGE:
        return _converge(plant, loop)
    if request == EXAMINE:
        return CONVERGED if examine(plant, loop, False) else DOUBTFUL
    if request == GUESS:
        loop.matrix.pivoted = 0
        _guess(plant, loop)
        return CONVERGED
    if request == START_HERE:
        _start_here(plant, loop)
        return CONVERGED
    if request == RESIDUALS:
        return CONVERGED if residuals(plant, loop) else NOT_FINITE
    if request != ACCEPT:
        return _from_here(plant, loop, request)
    _orient(plant, loop)
    if not linearise(plant, loop, 0.0):
        return SINGULAR
    loop.choice.unstable = largest(-determinant_sign(loop.matrix) * loop.orientation[0]) > 0.0
    loop.choice.flipped = signs(plant, loop) != KEPT
    return _remember(plant, loop, True)
