"""The nodes of one type taken out of the plant, so that each can be run and swept on its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adjoint.native.records import REVERSE, TANGENT, VALUE
from adjoint.plan.kernels import Variant, kernel
from adjoint.plan.layout import indices
from adjoint.runtime.workspace import Workspace
from adjoint.steady.zero_flow import empty_inlets
from ceo.aliases import Floats
from ceo.errors import TooLarge
from ceo.kernels.kernel import Kernel

_WIDE, _SAMPLED = 200, 16  # arguments; of more, the first few are checked, and as many spread over all
_MOST_WORK = 20_000_000  # scalars in all the runs of one node


class BlockSlopes(NamedTuple):
    """The entries of the nodes' Jacobians that are not zero. Arguments are counted among the active ones."""

    nodes: np.ndarray
    results: np.ndarray
    arguments: np.ndarray
    values: Floats


class IsolatedBlocks:
    """A row for each node of a type, holding a copy of its scalars at the workspace's solution."""

    def __init__(self, space: Workspace, kind: int) -> None:
        layout, program = space.layout, space.program
        self.recording = recording = layout.types[kind]
        self.nodes = layout.nodes_of[kind]
        self.slots = program.slots(kind, self.nodes)
        self.active = program.active[kind][TANGENT]
        self.varying = ~layout.is_constant[self.slots[:, self.active]]
        # At an empty inlet a block's own derivatives depend on what would flow in, and none of them is used.
        self.empty = np.isin(self.nodes, [inlet.node for inlet in empty_inlets(space)])
        self.rows: Floats = space.values[self.slots]
        self._result_columns = indices(recording.result_columns)
        self.results = self.rows[:, self._result_columns]
        self._bytecode = space.program.bytecode[kind]
        self._kernels: dict[int, Kernel] = {}
        self.runner = None if recording.black_box is None else space.callbacks.runner(kind)
        self.precision = 2.2e-16 if self.runner is None else self.runner.precision
        self.evaluations = 0
        self._table = indices(np.arange(self.rows.size).reshape(self.rows.shape))
        self._lanes = program.lanes if len(self.nodes) > 8 else 1

    def scale(self, column: int) -> Floats:
        """The size by which to measure a step in one column."""
        size = np.abs(self.rows[:, column])
        return np.where(size > 0, size, 1.0)

    def moved(self, column: int, steps: Floats) -> Floats:
        """The results with one argument moved. They are NaN where a block cannot be run."""
        rows, count = self.rows.copy(), self.recording.input_count
        rows[:, column] += steps
        self.evaluations += len(rows)
        if self.runner is None:
            self._kernel(VALUE)(self._table, [rows])
        else:
            for row in rows:
                try:
                    row[self._result_columns] = self.runner.value(row[:count])
                except Exception:
                    row[self._result_columns] = np.nan
        return rows[:, self._result_columns]

    @property
    def is_wide(self) -> bool:
        """Whether only some of its arguments are checked."""
        return self.runner is None and len(self.active) > _WIDE

    def _joined(self, count: int, part: Callable[[int], Floats], axis: int) -> BlockSlopes:
        """The slopes from `count` runs, of which each gives a row (axis 1) or a column (axis 2)."""
        if count * self.rows.shape[1] > _MOST_WORK:
            raise TooLarge("A run for each of its arguments, or each of its results, would take too long.")
        found = []
        for k in range(count):
            nodes, others = np.nonzero(values := part(k))
            places = (np.full(len(nodes), k), others)
            found.append((nodes, *places[:: 1 if axis == 1 else -1], values[nodes, others]))
        return BlockSlopes(*map(np.concatenate, zip([np.empty(0, int)] * 4, *found, strict=True)))

    def usual_steps(self, column: int) -> Floats:
        """The steps of `by_differences` in one column."""
        return np.asarray(np.sqrt(self.precision) * np.maximum(self.scale(column), 1e-4))

    def by_differences(self) -> BlockSlopes:
        """The Jacobians, from one run for each argument."""

        def column(k: int) -> Floats:
            steps = self.usual_steps(self.active[k])
            return np.asarray((self.moved(self.active[k], steps) - self.results) / steps[:, None])

        return self._joined(len(self.active), column, 2)

    def by_sweeps(self) -> BlockSlopes:
        """The same Jacobians, from one reverse sweep for each result."""
        count, active = self.recording.input_count, indices(self.active)

        def row(k: int) -> Floats:
            adjoints = np.zeros_like(self.rows)
            adjoints[:, self._result_columns[k]] = 1.0
            self.evaluations += len(adjoints)
            if self.runner is None:
                self._kernel(REVERSE)(self._table, [self.rows, adjoints])
            else:
                for values, adjoint in zip(self.rows, adjoints, strict=True):
                    adjoint[:count] = self.runner.reverse(values[:count], adjoint[self._result_columns])
            return adjoints[:, active]

        return self._joined(len(self._result_columns), row, 1)

    def sample(self) -> tuple[list[int], Floats]:
        """Some of the active arguments, or all, and the slopes by those as [node, result, argument]."""
        if not self.is_wide:
            slopes, found = np.zeros((*self.results.shape, len(self.active))), self.by_sweeps()
            slopes[found[:3]] = found.values
            return list(range(len(self.active))), slopes
        spread = np.linspace(0, len(self.active) - 1, _SAMPLED).astype(int)
        chosen, columns = np.union1d(spread, range(min(_SAMPLED, len(self.active)))).tolist(), []
        for k in chosen:
            tangents = np.zeros_like(self.rows)
            tangents[:, self.active[k]] = 1.0
            self._kernel(TANGENT)(self._table, [self.rows, self.rows, tangents])
            columns.append(tangents[:, self._result_columns])
        return chosen, np.stack(columns, axis=-1)

    def _kernel(self, role: int) -> Kernel:
        if role not in self._kernels:
            gaps = bytes(self.recording.width) if self.recording.has_arrays else None
            variant = Variant(role, () if role == VALUE else self.active, lanes=self._lanes, gaps=gaps)
            self._kernels[role] = kernel(self.recording, variant._replace(bytecode=self._bytecode))
        return self._kernels[role]


def isolate(space: Workspace) -> list[IsolatedBlocks]:
    """Every type that has derivatives."""
    return [
        IsolatedBlocks(space, kind)
        for kind, recording in enumerate(space.layout.types)
        if not recording.starter
    ]
