"""The rule by which a root is taken for the plant's steady state, however it was found.

A root is *direct* if the equations have no fold on the straight way to it from the guesses. One equation has
at most one direct root, and start-up ends there. So a direct root that keeps the sign of every guess is taken
at once, whether it came from the guesses, from the last solution or from a neighbour in a batch. Any other is
left to `adjoint.steady.branches`, which starts from the guesses and remembers nothing.

What was found at a point also serves within a `reach` of it, for a root that Newton's method follows there
smoothly. A root that is not direct has no reach, so its loop is solved from the guesses every time. So is a
loop of a FEW unknowns, whose way is examined every time too, unless it calls an integrator or external code:
its reach spares only the search for others.
"""

from __future__ import annotations

import math

from adjoint.native.lu import determinant_sign
from adjoint.native.records import Loop, Plant
from adjoint.native.steps import NOISE_MARGIN, linearise, newton_step, residuals
from ceo.routines.language import Mask, Real, Reals, clear, copy, everywhere, largest, routine, where

NEARBY = 0.05  # of each input: the reach of a direct root
# A loop with many unknowns is dear to examine, and its inputs often magnify the move of a decision.
# One or another of those unknowns is always slow or moves far, so only both together are a sign of a jump.
MANY, NEARBY_OF_MANY = 50, 0.15
MOST_MOVE = 0.25  # of the largest unknown in its array; a root that has moved further may have jumped
FEW, MOST_DRIFT = 8, 0.5  # with so few unknowns, such a change of ln|determinant| may herald a fold
UNEXAMINED = -1.0  # the reach of a root that a search has followed, or that was put in place
OTHER_STATE = 1e-4  # of an unknown: two solves of one root agree far better
VANISHED = 1e-12  # of its guess
STATIONS = 8  # on the way from the guesses to a root
VALLEY = 2.0  # a dip in ln|determinant| this deep may hide a narrow fold, or two whose signs cancel
CLIFF = 12.0  # a rise in it this steep, from a root with a zero to the first station, marks a multiple root
BACKWARDS = -1e-6  # a scaled step along the way; a shorter one is rounding
KEPT, SIGNED, FLIPPED = range(3)  # no sign has changed; only those that have had to; others too
HAD_TO_CHANGE, EITHER_SIGN = 1.0, 2.0  # in `Choice.signed`; FLIPPED less these gives SIGNED and KEPT


@routine
def side_of(guess: Real, lower: Real, upper: Real) -> Real:
    """The sign that an unknown should keep, or 0 if it has a bound on the other side of zero."""
    side = where(guess < 0.0, -1.0, where(guess >= 0.0, 1.0, 0.0))
    bound = where(guess < 0.0, upper, -lower)
    return where((bound > 0.0) & (bound < 1e300), 0.0, side)


@routine
def note_guesses(plant: Plant, loop: Loop) -> None:
    """Take the present values as the guesses. With no solution to go on from, forget all that was learnt."""
    values, choice = plant.values, loop.choice
    for i in range(loop.count):
        if loop.solved_in != plant.epoch:
            choice.signed[i], choice.absent[i] = 0.0, 0.0
        choice.guess[i] = values[loop.slot[i]]
        side = side_of(choice.guess[i], values[loop.lower[i]], values[loop.upper[i]])
        choice.side[i] = where(choice.signed[i] == EITHER_SIGN, 0.0, side * choice.may_prefer[i])
    choice.has_sides = 1


@routine
def signs(plant: Plant, loop: Loop) -> int:
    """KEPT, SIGNED or FLIPPED, for the root at hand. Marks the unknowns that have left their side."""
    choice = loop.choice
    worst: Real = 0.0
    for i in range(loop.count):
        noise = NOISE_MARGIN * abs(loop.noise[loop.unknown[i]])
        flipped = choice.side[i] * plant.values[loop.slot[i]] < -noise
        choice.left_side[i] = where(flipped, 1.0, 0.0)
        worst = max(worst, where(flipped, FLIPPED - choice.signed[i], 0.0))
    return int(largest(worst))


@routine
def washed_out(plant: Plant, loop: Loop) -> bool:
    """Whether an unknown that was guessed otherwise is zero, and is not yet known to have to be.

    Where a branch with none of it meets one with some, the determinant changes its sign.
    """
    choice, sign = loop.choice, determinant_sign(loop.matrix)
    found: Real = 0.0
    for i in range(loop.count):
        gone = abs(plant.values[loop.slot[i]]) < VANISHED * abs(choice.guess[i] * choice.side[i])
        found = where(gone & (choice.is_rate[i] == 0.0) & (sign != choice.absent[i]), 1.0, found)
    return largest(found) > 0.0


@routine
def _is_within(plant: Plant, loop: Loop, examined: Reals, reach: float) -> Mask:
    near: Mask = reach >= 0.0
    inputs = loop.inputs
    for i in range(loop.input_count):
        near &= abs(plant.values[inputs[i]] - examined[i]) <= reach * abs(examined[i])
    return near


@routine
def is_near(plant: Plant, loop: Loop, reach: float) -> bool:
    """Whether every input lies within this share of its value where the root was last examined."""
    return everywhere(_is_within(plant, loop, loop.choice.examined_inputs, reach))


@routine
def _log_determinant(loop: Loop) -> Real:
    total: Real = 0.0
    for k in range(loop.matrix.size):
        total -= math.log(abs(loop.matrix.inverse[k]))
    return total


@routine
def _has_stayed_near(loop: Loop, examined: Reals) -> Mask:
    """Whether the solution at hand is too close to an examined root to have jumped."""
    choice = loop.choice
    same: Mask = True
    for group in range(loop.groups):
        move: Real = 0.0
        scale: Real = math.inf
        for i in range(loop.group_start[group], loop.group_start[group + 1]):
            # The guesses of a starter would move along with the root.
            move = max(move, choice.may_prefer[i] * abs(loop.solution[i] - examined[i]))
            scale = where(loop.scale[i] > 0.0, min(scale, loop.scale[i]), scale)
        same &= (move == 0.0) | (move * scale <= MOST_MOVE)
    return same


@routine
def is_examined_root(plant: Plant, loop: Loop) -> bool:
    """Whether a warm start has come smoothly to a root within the reach of one that was examined."""
    choice = loop.choice
    same = _has_stayed_near(loop, choice.examined_root)
    if loop.count <= FEW:
        same &= abs(_log_determinant(loop) - choice.examined_height[0]) <= MOST_DRIFT
    if loop.count > MANY:
        same |= loop.rough == 0
    else:
        same &= loop.rough == 0
    same &= _is_within(plant, loop, choice.examined_inputs, choice.reach)
    if loop.rough or not choice.reach > 0.0:
        choice.earlier_count = 0
    for k in range(min(choice.earlier_count, choice.earlier_room)):
        if everywhere(same):
            break
        row = choice.earlier[k * (loop.input_count + loop.count) :]
        same |= _is_within(plant, loop, row, choice.reach) & _has_stayed_near(loop, row[loop.input_count :])
    return everywhere(same)


@routine
def _keep_examined_root(loop: Loop) -> None:
    """Add the last one to the earlier ones, if the solution at hand lies on their branch."""
    choice = loop.choice
    if loop.rough or not choice.reach > 0.0 or choice.earlier_room == 0:
        choice.earlier_count = 0
        return
    row = choice.earlier[choice.earlier_count % choice.earlier_room * (loop.input_count + loop.count) :]
    copy(row, choice.examined_inputs, loop.input_count)
    copy(row[loop.input_count :], choice.examined_root, loop.count)
    choice.earlier_count += 1


@routine
def discs_are_stable(plant: Plant, loop: Loop) -> bool:
    """Whether Gershgorin's discs of the Jacobian at hand prove that no eigenvalue grows.

    The weights that make the discs small come from `adjoint.steady.stability`. The proof holds for any.
    """
    choice, matrix, edge = loop.choice, loop.matrix, loop.next_step
    clear(edge, matrix.size)
    for column in range(matrix.size):
        weight = choice.disc_weight[column]
        for k in range(matrix.start[column], matrix.start[column + 1]):
            entry, row = plant.packed[matrix.source[k]], matrix.row[k]
            if row == choice.disc_row[column]:
                edge[row] += weight * entry
            else:
                edge[row] += abs(weight * entry)
    stable: Mask = True
    for row in range(matrix.size):
        stable &= edge[row] < 0.0
    return everywhere(stable)


@routine
def _linearise_on_way(plant: Plant, loop: Loop, share: float) -> bool:
    """Go this share of the way from the solution back to the guesses."""
    for i in range(loop.count):
        root = loop.solution[i]
        way = loop.choice.guess[i] - root
        plant.values[loop.slot[i]] = root + share * where(math.isfinite(way), way, 0.0)
    return residuals(plant, loop) and linearise(plant, loop, 0.0)


@routine
def _steps_back(plant: Plant, loop: Loop) -> Mask:
    """Whether Newton's step from here heads for some root on the side of the guesses.

    With one unknown that proves another root. With more, the way may just wind: see `Choice.winds`.
    """
    newton_step(plant, loop, loop.next_step)
    along: Real = 0.0
    for i in range(loop.count):
        way = loop.solution[i] - plant.values[loop.slot[i]]
        scale = loop.scale[i] / (1.0 + loop.scale[i] * abs(way))
        along += (way * scale) * (loop.next_step[loop.unknown[i]] * scale)
    return along < BACKWARDS


@routine
def _has_noisy_zero(loop: Loop) -> Mask:
    found: Mask = False
    for i in range(loop.count):
        found |= abs(loop.solution[i]) < NOISE_MARGIN * abs(loop.noise[loop.unknown[i]])
    return found


@routine
def _way_is_clear(plant: Plant, loop: Loop, proving: bool) -> bool:
    """Whether no fold lies between the solution and the guesses, nor if `proving` an unstable point."""
    highest = _log_determinant(loop)
    cliff = where(_has_noisy_zero(loop), highest + CLIFF, math.inf)
    floor: Real = math.inf  # the lowest that a station has lain, of those well below an earlier one
    for station in range(1, STATIONS + 1):
        if not _linearise_on_way(plant, loop, station / STATIONS):
            return station == STATIONS  # an empty stream has no fractions, so many a guess has no Jacobian
        height = _log_determinant(loop)
        folded = (determinant_sign(loop.matrix) != loop.sign[0]) | (height > min(floor + VALLEY, cliff))
        if not loop.choice.winds:
            folded |= _steps_back(plant, loop)
        if largest(where(folded, 1.0, 0.0)) > 0.0:
            return False
        if proving and not discs_are_stable(plant, loop):
            return False
        floor = where(height < highest - VALLEY, min(floor, height), floor)
        highest = max(highest, height)
        cliff = math.inf
    return True


@routine
def is_still_direct(plant: Plant, loop: Loop) -> bool:
    """Whether the solution at hand is direct. Its reach stays as it is."""
    return _way_is_clear(plant, loop, False) and _linearise_on_way(plant, loop, 0.0)


@routine
def _reach(plant: Plant, loop: Loop) -> float:
    """The usual reach, unless inputs within it put the guesses beyond a fold."""
    usual = NEARBY_OF_MANY if loop.count > MANY else NEARBY
    reach, values = usual, plant.values
    for side in range(-1, 2, 2):
        for i in range(loop.input_count):
            values[loop.inputs[i]] = loop.solved_inputs[i] * (1.0 + side * usual)
        regular = _linearise_on_way(plant, loop, 1.0)
        if regular and not everywhere(determinant_sign(loop.matrix) == loop.sign[0]):
            reach = 0.0
    for i in range(loop.input_count):
        values[loop.inputs[i]] = loop.solved_inputs[i]
    return reach


@routine
def examine(plant: Plant, loop: Loop, proving: bool) -> bool:
    """Whether the solution at hand is direct, and if `proving` also stable all the way. Sets its reach."""
    choice = loop.choice
    _keep_examined_root(loop)
    copy(choice.examined_inputs, loop.solved_inputs, loop.input_count)
    copy(choice.examined_root, loop.solution, loop.count)
    choice.reach, choice.examined_height[0] = 0.0, _log_determinant(loop)
    if proving and not discs_are_stable(plant, loop):
        return False
    direct = _way_is_clear(plant, loop, proving)
    if direct:
        choice.reach = _reach(plant, loop)
    if not _linearise_on_way(plant, loop, 0.0):
        return False
    return direct
