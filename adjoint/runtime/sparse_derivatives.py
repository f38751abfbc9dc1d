"""Sparse total derivatives of a plant. Each pattern is worked out once, and keeps its zeros."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from adjoint.native.records import JACOBIAN, Query
from adjoint.native.sparse_rows import Chain, Rows, Sandwich, fill_rows, find_pattern, sandwich
from adjoint.plan.kernels import HESSIAN
from adjoint.plan.layout import Indices, indices
from adjoint.runtime.faults import slope_error
from adjoint.runtime.loop_slopes import LoopSlopes
from adjoint.runtime.partial_derivatives import LocalMatrix
from adjoint.runtime.workspace import Workspace
from ceo.aliases import Floats
from ceo.routines.loader import compiled
from ceo.sparse_patterns import refilled

MOST_REACHED = 10_000_000  # slots that are kept of what all rows reach; further rows search again each time
MOST_PRODUCTS = 10_000_000  # in Z' W Z, whose places are kept; with more, SciPy multiplies the matrices


class _Rows:
    """The slopes of some slots by the variables."""

    def __init__(self, chain: Chain, slots: Indices, width: int) -> None:
        count = len(slots)
        self._chain, self.shape, self.start = chain, (count, width), np.zeros(count + 1, np.int32)
        self._rows = rows = Rows(count=count, slots=slots, start=self.start, reach_start=self.start.copy())
        room = reach_room = 2 * len(chain.column) + count
        while True:
            rows.columns, rows.reach = np.empty(room, np.int32), np.empty(reach_room, np.int32)
            reached = min(compiled(find_pattern)(chain, rows, room, reach_room), MOST_REACHED)
            size = int(self.start[-1])
            if size <= room and reached <= reach_room:
                break
            room, reach_room = size, reached
        order = np.argsort(np.repeat(np.arange(count), np.diff(self.start)) * width + rows.columns[:size])
        self.columns = rows.columns[order]
        rows.place, rows.values = np.empty(size, np.int32), np.zeros(size)
        rows.place[order] = np.arange(size)
        self.values, self._fill = rows.values, compiled(fill_rows).raw
        self._pattern = csr_array((np.zeros(size), self.columns, self.start.copy()), shape=self.shape)

    def update(self) -> None:
        """Find `values` from the slopes that the chain holds."""
        self._fill(self._chain.address, self._rows.address)

    def matrix(self) -> csr_array:
        """Those values with their pattern."""
        self.update()
        return refilled(self._pattern, self.values.copy())


class _Curvature:
    """Z' W Z, where W holds the nodes' own Hessians, and Z the slopes of their arguments."""

    def __init__(self, space: Workspace, chain: Chain, width: int) -> None:
        self.local = LocalMatrix(space, HESSIAN)
        slots, places = np.unique(
            space.program.slot_of[np.append(self.local.rows, self.local.columns)], return_inverse=True
        )
        self.slopes, self.ends = _Rows(chain, indices(slots), width), places.reshape(2, -1).astype(np.int32)
        start, columns = self.slopes.start, self.slopes.columns.astype(np.int64)
        left, right = np.diff(start).astype(np.int64)[self.ends]
        self.plan = None
        if (counts := left * right).sum() > MOST_PRODUCTS:
            return
        entry = np.repeat(np.arange(counts.size), counts)
        a, b = np.divmod(np.arange(entry.size) - (np.cumsum(counts) - counts)[entry], right[entry])
        a, b = columns[start[self.ends[0, entry]] + a], columns[start[self.ends[1, entry]] + b]
        lower, targets = np.unique(np.maximum(a, b) * width + np.minimum(a, b), return_inverse=True)
        rows, columns = np.divmod(lower, width)
        keys, first = np.unique(np.append(lower, columns * width + rows), return_index=True)
        self.sources, self.shares = first % max(lower.size, 1), 1.0 + (keys // width == keys % width)
        pattern = indices(keys % width), indices(np.searchsorted(keys, np.arange(width + 1) * width))
        self.pattern = csr_array((np.zeros(keys.size), *pattern), shape=(width, width))
        first_ends, second_ends = self.ends.copy()
        self.plan = Sandwich(
            count=counts.size,
            first=first_ends,
            second=second_ends,
            start=start,
            target=indices(targets),
            weights=np.zeros(counts.size),
            slopes=self.slopes.values,
            size=lower.size,
            result=np.zeros(lower.size + 1),
        )
        self._sandwich = compiled(sandwich).raw

    def matrix(self, space: Workspace) -> csr_array:
        if self.plan is None:
            weights, height = self.local.values(space), self.slopes.shape[0]
            local = csr_array((weights, tuple(self.ends)), shape=(height, height))
            slopes = self.slopes.matrix()
            local.eliminate_zeros()
            half = slopes.T @ local @ slopes
            return csr_array(half + half.T).sorted_indices()
        self.local.values(space, out=self.plan.weights)
        self.slopes.update()
        self._sandwich(self.plan.address)
        entries = self.plan.result.take(self.sources)
        entries *= self.shares
        return refilled(self.pattern, entries)


class SparseDerivatives:
    """Those of one workspace's query."""

    def __init__(self, space: Workspace, query: Query) -> None:
        self._space, self._outputs, self._width = space, query.y_slots.copy(), query.by_count
        self._local, size = LocalMatrix(space, JACOBIAN), space.layout.size
        rows, columns = self._local.rows, space.program.slot_of[self._local.columns]
        self._loops = LoopSlopes(space.program, rows, columns) if space.loops else None
        if self._loops is not None:
            rows, columns = self._loops.rows, self._loops.columns
        self._order = np.argsort(rows, kind="stable")
        self._chain = Chain(
            start=indices(np.searchsorted(rows[self._order], np.arange(size + 1))),
            column=indices(columns[self._order]),
            slope=np.zeros(self._order.size),
            variable=np.full(size, -1, np.int32),
            adjoint=np.zeros(size),
            **{name: np.zeros(size, np.int32) for name in ("seen", "path", "cursor", "order")},
        )
        self._chain.variable[query.by_slots] = np.arange(query.by_count)
        self._linearised_at = b""

    @cached_property
    def _rows(self) -> _Rows:
        return _Rows(self._chain, self._outputs, self._width)

    @cached_property
    def _curvature(self) -> _Curvature:
        return _Curvature(self._space, self._chain, self._width)

    def _linearise(self) -> bool:
        """False if the slopes through some loop cannot be trusted."""
        if (point := self._space.values.tobytes()) != self._linearised_at:
            slopes: Floats | None = self._local.values(self._space)
            if self._loops is not None and slopes is not None:
                slopes = self._loops.values(slopes)
            if slopes is None:
                return False
            slopes.take(self._order, out=self._chain.slope, mode="clip")  # a mode that needs no buffer
            self._linearised_at = point
        return True

    def _checked(self, matrix: csr_array) -> csr_array:
        if np.count_nonzero(np.isfinite(matrix.data)) < matrix.data.size:
            raise slope_error(self._space)
        return matrix

    def jacobian(self) -> csr_array | None:
        """The outputs by the variables. None if a loop is singular, or all but."""
        return self._checked(self._rows.matrix()) if self._linearise() else None

    def hessian(self) -> csr_array | None:
        """Under the adjoints that are in place, with both triangles. None as for `jacobian`."""
        return self._checked(self._curvature.matrix(self._space)) if self._linearise() else None


def sparse_derivatives(space: Workspace, query: Query) -> SparseDerivatives:
    """Those of the last query are kept with the workspace."""
    key = query.y_slots.tobytes(), query.by_slots.tobytes()
    if space.sparse is None or space.sparse[0] != key:
        space.sparse = key, SparseDerivatives(space, query)
    found: SparseDerivatives = space.sparse[1]
    return found
