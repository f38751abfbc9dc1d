"""Functions of a point of a right-hand side, such as levels and resets, with their slopes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint.dynamics.consistency import algebraic_slopes
from adjoint.dynamics.equations import Equations
from adjoint.dynamics.pace import rates_with_terms
from ceo.aliases import Floats
from ceo.derivatives import sweeps
from ceo.kernels.evaluator import Evaluator
from ceo.nodes.routing import spread
from ceo.tape.tape import Function

_CHUNK = 200_000  # numbers in the points that are taken together


class Passing(NamedTuple):
    """A column for each level that passes a threshold."""

    written: Floats  # its slopes by a move, with the algebraic states held
    slopes: Floats  # and with them following
    speeds: Floats
    delays: Floats  # the slopes of the time of passing, by the differential states and the given values


class PointFunction:
    """A function of a point, with its slopes as the algebraic states follow their equations.

    A *move* has entries for the time, for all the states, and for the given values that are not constants.
    """

    def __init__(self, equations: Equations, function: Function, residuals: "PointFunction | None") -> None:
        self.equations, self.function, self.value = equations, function, Evaluator(function)
        self._by = [0, *equations.state_nodes, *equations.moving_nodes]
        self.moved = np.append(
            np.arange(1 + equations.size), 1 + equations.size + equations.moving
        )  # in a point
        self._algebraic = slice(1 + equations.differential, 1 + equations.size)
        unknowns = function.nodes_at(np.arange(1 + equations.differential, 1 + equations.size))
        self.reads_algebraic = not set(unknowns).isdisjoint(function.tape.needed(function.outputs))
        self._residuals = residuals if self.reads_algebraic else None

    @cached_property
    def with_terms(self) -> Evaluator:
        """The results, and then the sizes of their terms."""
        return Evaluator(rates_with_terms(self.function))

    @cached_property
    def _forward(self) -> Evaluator:
        tape, outputs = self.function.tape.copy(), self.function.outputs
        moves = tape.inputs_like(tape, self._by)
        found = sweeps.forward(tape, outputs, self._by, moves)
        found = [spread(tape, node, tape.size(like)) for node, like in zip(found, outputs, strict=True)]
        return Evaluator(tape.extract([*range(self.function.input_count), *moves], found))

    @cached_property
    def _reverse(self) -> Evaluator:
        tape, outputs = self.function.tape.copy(), self.function.outputs
        weights = tape.inputs_like(tape, outputs)
        found = sweeps.reverse(tape, outputs, weights, self._by)
        found = [spread(tape, node, tape.size(like)) for node, like in zip(found, self._by, strict=True)]
        return Evaluator(tape.extract([*range(self.function.input_count), *weights], found))

    def _solve(self, point: Floats, terms: Floats, *, transposed: bool) -> Floats:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(algebraic_slopes(self.equations, point))
        except RuntimeError:  # singular
            return terms * np.nan
        return np.asarray(factors.solve(-terms, "T" if transposed else "N"))

    def forward(self, point: Floats, moves: Floats) -> Floats:
        """How the results change with each column of `moves`, whose algebraic entries are zero."""
        if self._residuals is not None:
            moves = moves.copy()
            terms = self._residuals.forward(point, moves)
            moves[self._algebraic] = self._solve(point, terms, transposed=False)
        return self._forward(np.vstack([point[:, None].repeat(moves.shape[1], axis=1), moves]))

    def _follow(self, point: Floats, slopes: Floats) -> Floats:
        """Slopes as they are written, turned into those with the algebraic states following."""
        if self._residuals is None or not slopes[self._algebraic].any():
            return slopes
        multipliers = self._solve(point, slopes[self._algebraic], transposed=True)
        return slopes + self._residuals.reverse(point, multipliers)

    def reverse(self, point: Floats, weights: Floats) -> Floats:
        """The transpose of `forward`."""
        return self._follow(point, self._reverse(np.append(point, weights)))

    def chunks(self, count: int) -> list[slice]:
        """So many points, in runs that are small enough to be taken together."""
        step = max(1, _CHUNK // int(self.function.starts[-1]))
        return [slice(first, first + step) for first in range(0, count, step)]

    def passing(self, points: Floats, entries: NDArray[np.integer], rates: Floats) -> Passing:
        """How one entry of the results passes each of these points. They and their rates are columns."""
        equations, function = self.equations, self.function
        chosen = np.arange(function.starts[-1] - function.input_size)[:, None] == entries
        written = slopes = self._reverse(np.vstack([points, chosen]))
        if self._residuals is not None:
            slopes = np.column_stack([*map(self._follow, points.T, written.T)])
        states = slopes[1 : 1 + equations.differential]
        speeds = slopes[0] + (states * rates).sum(axis=0)
        free = np.vstack([states, slopes[1 + equations.size :]])
        return Passing(written, slopes, speeds, np.where(free == 0, 0.0, -free / speeds))
