"""Which switches lie between the two sides of a crossing, and how their times move.

Where a level g(t, y, p) passes its threshold, the time moves by dt = -(g_y w + g_p dp) / (g_t + g_y f-).
Only a level that passes smoothly sets the time: one that jumps has been thrown by another switch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bmat, csr_array, identity

from adjoint.dynamics.equations import Equations
from adjoint.dynamics.jumps import Entries
from adjoint.dynamics.point_function import PointFunction
from adjoint.dynamics.signatures import watched
from ceo.aliases import Floats
from ceo.derivatives import sweeps
from ceo.kernels.evaluator import Evaluator

TOGETHER = 1e-6  # switches whose times move alike, to this share, are one
POINT_ROUNDING = 1e-13  # the relative error of the time, the states and the inputs at a switch


class Passage(NamedTuple):
    """A level that passes its threshold smoothly."""

    entry: int
    delay: Entries  # by the differential states, and then by the given values that move
    gradient: Entries  # by a move, in units of time


def grouped(passages: list[Passage], sizes: Floats) -> list[list[Passage]]:
    """Sets of passages whose times move alike, when the entries of a delay have these sizes."""
    # Equal delays have equal sums with these weights, which spares comparing each with all the others.
    weights, sums = sizes * np.linspace(0.5, 1, sizes.size), np.empty(len(passages))
    groups: list[list[Passage]] = []
    for passage in passages:
        delay = passage.delay.dense(sizes.size)
        slack, sums[len(groups)] = TOGETHER * (abs(delay) @ sizes), delay @ weights
        for k in np.flatnonzero(abs(sums[: len(groups)] - sums[len(groups)]) <= slack):
            if abs(delay - groups[k][0].delay.dense(sizes.size)) @ sizes <= slack:
                groups[k].append(passage)
                break
        else:
            groups.append([passage])
    return groups


class Switches:
    """Those of one block type. Points are the columns of the arrays that it is given."""

    def __init__(self, equations: Equations, residuals: PointFunction, condition: Sequence[int] = ()) -> None:
        """With the columns of an event's `condition`, the switches in that count too."""
        function = equations.part(equations.result_columns, condition) if condition else equations.written
        self.equations, tape, inputs = equations, function.tape.copy(), range(function.input_count)
        found = watched(tape, equations.state_nodes)
        levels = [each.level for each in found]
        sizes = np.array([tape.size(each.outcome) for each in found], int)
        active = sweeps.active_nodes(tape, levels, equations.state_nodes + equations.moving_nodes)[1]
        # Whether each entry may move: a level with no slope may still follow a state in steps.
        self.movable = np.array([each.level in active or not each.timed for each in found], bool).repeat(
            sizes
        )
        self.runs_out = np.array([each.runs_out for each in found], bool).repeat(sizes)
        self.outcomes = Evaluator(tape.extract(inputs, [each.outcome for each in found]))
        self.levels = PointFunction(equations, tape.extract(inputs, levels), residuals)

    def thrown(self, before: Floats, after: Floats) -> NDArray[np.bool_]:
        """Which switches are passed between each pair of points."""
        if not self.movable.size:
            return np.zeros((0, before.shape[1]), bool)
        first, last = self.outcomes(before), self.outcomes(after)
        leaves_zero = self.runs_out[:, None] & (last > first)
        return np.asarray((first != last) & np.isfinite(first + last) & ~leaves_zero)

    def passages(self, before: Floats, after: Floats, rates: Floats) -> list[list[Passage]]:
        """For each pair of close points, those between them. `rates` are those at the first."""
        equations, count = self.equations, self.equations.differential
        found: list[list[Passage]] = [[] for _ in before.T]
        places, entries = self.thrown(before, after).T.nonzero()
        if not places.size:
            return found
        levels, terms = np.split(self.levels.with_terms(before), 2)
        gaps = abs(self.levels.value(after) - levels) - POINT_ROUNDING * np.nan_to_num(terms, posinf=0.0)
        doubt = POINT_ROUNDING * abs(before[self.levels.moved])
        doubt[1 + count : 1 + equations.size] *= 100 * equations.problem.rtol / POINT_ROUNDING
        doubt[: 1 + count] += 100 * abs(after - before)[: 1 + count]
        for part in self.levels.chunks(places.size):
            place, entry = places[part], entries[part]
            written, slopes, speeds, delays = self.levels.passing(before[:, place], entry, rates[:, place])
            jumps = gaps[entry, place] > np.nansum((abs(written) + abs(slopes)) * doubt[:, place], axis=0)
            gradients = np.nan_to_num(written / speeds)
            for k in np.flatnonzero(~jumps).tolist():
                found[place[k]].append(
                    Passage(entry[k], Entries.of(delays[:, k]), Entries.of(gradients[:, k]))
                )
        return found


def least_moves(gradients: list[Entries], sizes: Floats) -> Callable[[Floats], Floats]:
    """A function for the least move of a point, relative to `sizes`, that shifts these levels as told."""
    from scipy.sparse.linalg import splu

    scaled = [values * sizes[places] for places, values in gradients]
    lengths = np.array([abs(values).max(initial=1e-300) for values in scaled])
    values = np.concatenate([values / length for values, length in zip(scaled, lengths, strict=True)])
    starts = np.cumsum([0, *map(len, scaled)])
    places = np.concatenate([each.places for each in gradients])
    slopes = csr_array((values, places, starts), shape=(len(gradients), sizes.size))
    damping = TOGETHER**2 * identity(len(gradients))  # the gradients within a group are parallel
    factors = splu(bmat([[identity(sizes.size), slopes.T], [slopes, -damping]], format="csc"))
    return lambda shifts: sizes * factors.solve(np.append(0 * sizes, shifts / lengths))[: sizes.size]
