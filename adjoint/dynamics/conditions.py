"""The conditions and the resets of a block's events, as functions of a point of its right-hand side."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from adjoint.dynamics.equations import Equations
from adjoint.dynamics.pace import paces
from adjoint.dynamics.point_function import PointFunction
from adjoint.dynamics.records import Call, Watch
from adjoint.dynamics.signatures import switch_signatures
from blocks.declare.events import CONDITION, RESET
from ceo.aliases import Floats
from ceo.derivatives import sweeps
from ceo.kernels.kernel import Kernel
from ceo.nodes.routing import spread
from ceo.tape.tape import Function


class Events:
    """Those of one block type. The entries of all their conditions, in order, are the `levels`."""

    def __init__(self, equations: Equations, residuals: PointFunction) -> None:
        self.equations, count = equations, equations.problem.events
        self._residuals = residuals
        self.columns = [self._columns(CONDITION.format(k)) for k in range(count)]  # in the row of `rates`
        self.owners = np.arange(count).repeat([*map(len, self.columns)])  # the event of each level
        self._written = equations.part(np.concatenate(self.columns))
        self.levels = self._function_of(self._written)
        self.resets = [
            self._function_of(equations.part(self._columns(RESET.format(k)))) for k in range(count)
        ]
        reads = [self._function_of(equations.part(each)).reads_algebraic for each in self.columns]
        self.reads_algebraic = np.array(reads)[self.owners]

    def _columns(self, output: str) -> range:
        span = self.equations.problem.rates.outputs[output].span
        return range(span.start, span.stop)

    def _function_of(self, written: Function) -> PointFunction:
        return PointFunction(self.equations, self.equations.with_run_outs(written), self._residuals)

    def drift(self, rates: Floats) -> Floats:
        """The move of a point in a unit of time, as a column."""
        count, move = self.equations.differential, np.zeros((self.levels.moved.size, 1))
        move[0], move[1 : 1 + count, 0] = 1.0, rates[:count]
        return move

    @cached_property
    def _kernels(self) -> list[Kernel | None]:
        """The levels with their speeds and terms, their signatures, and their paces."""
        function, states = self.levels.function, self.equations.state_nodes
        tape, levels = function.tape.copy(), function.outputs
        slopes = tape.inputs_like(tape, states)
        speeds = sweeps.forward(tape, levels, [0, *states], [tape.constant(1.0), *slopes])
        speeds = [spread(tape, node, tape.size(like)) for node, like in zip(speeds, levels, strict=True)]
        results = [*levels, *speeds, *sweeps.magnitudes(tape, levels)]
        functions = (
            tape.extract([*range(function.input_count), *slopes], results),
            switch_signatures(self._written, states),
            paces(self._written, states),
        )
        return [None if each is None else self.equations.kernel(each, in_order=True) for each in functions]

    def watch(self, probed: Sequence[Floats]) -> Watch:
        """The memory in which a run watches the levels, at the probe in these three arrays."""
        count, size = self.owners.size, self.equations.size
        values, signatures, found_paces = np.zeros(3 * count), np.zeros(8), np.zeros(2)
        calls = []
        for kernel, results in zip(self._kernels, (values, signatures[:4], found_paces), strict=True):
            places = [[*range(size, 2 * size), *range(results.size)]]
            calls.append(
                Call() if kernel is None else self.equations.call(kernel, places, [*probed, results])
            )
        return Watch(
            count=count,
            **dict(zip(("level_call", "signature_call", "pace_call"), calls, strict=True)),
            values=values,
            signatures=signatures,
            paces=found_paces,
            armed=np.zeros(count, np.int32),
            due=np.zeros(count, np.int32),
            fired_at=np.zeros(count),
            offsets=np.zeros(count),
            passed=np.zeros(2 * count),
            kept=np.zeros(2 * count),
            clear=np.zeros(1 + size),
        )
