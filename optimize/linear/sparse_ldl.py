"""The one sparse solver of KKT systems: an order for a symmetric matrix, and its factors in that order."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ceo.aliases import Floats
from ceo.routines.language import Ints, address_of
from ceo.routines.loader import compiled
from optimize.linear import ldl

STALLED = 1e-8  # a relative residual that refinement would have passed if it worked
MOST_KEPT = 200_000  # entries of a pattern whose order is kept, which takes some megabytes
KRYLOV_STEPS = 20  # each one mends about one eigenvalue that is smaller than the regularisation


def _fill_reducing_order(rows: Ints, columns: Ints, size: int) -> Ints:
    """The place of each row in the minimum-degree order, from the entries of one triangle.

    Rows that are nearly full would make that slow, and simply come last.
    """
    full = np.bincount(np.append(rows, columns), minlength=size) > max(10 * np.sqrt(size), 50)
    kept, every = ~(full[rows] | full[columns]), np.arange(size)
    ends = (
        np.concatenate([rows[kept], columns[kept], every]),
        np.concatenate([columns[kept], rows[kept], every]),
    )
    entries = np.append(np.ones(2 * kept.sum()), np.full(size, 4.0 * size))
    # SciPy gives this order only with SuperLU's factors, so it gets a matrix that needs no pivoting.
    pattern = csc_array((entries, ends), shape=(size, size))
    factors = splu(
        pattern, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    parts = connected_components(pattern, directed=False)[1]  # such as scenarios: each stays in the cache
    return np.argsort(np.lexsort((factors.perm_c, parts, full))).astype(np.int32)


class OrderedPattern(NamedTuple):
    """The upper triangle of a symmetric matrix in a new order, by columns, with its whole diagonal."""

    place: Ints  # of each old row
    start: Ints
    row: Ints
    column: Ints
    targets: Ints  # where each of the entries that it was made from has gone

    @classmethod
    def of(cls, rows: Ints, columns: Ints, place: Ints) -> OrderedPattern:
        """From entries of either triangle in the old order. One may come twice."""
        size = place.size
        diagonal = np.arange(size) * (size + 1)
        keys, targets = np.unique(np.append(_keys(rows, columns, place), diagonal), return_inverse=True)
        column, row = (each.astype(np.int32) for each in np.divmod(keys, size))
        start = np.searchsorted(column, np.arange(size + 1)).astype(np.int32)
        return cls(place, start, row, column, targets[: rows.size].astype(np.int32))

    def entries(self) -> tuple[Ints, Ints]:
        """Its rows and columns in the old order."""
        old = np.argsort(self.place).astype(np.int32)
        return old[self.row], old[self.column]

    def find(self, rows: Ints, columns: Ints) -> Ints | None:
        """Where some entries of the old order lie, or None if it lacks one."""
        own = self.column.astype(np.int64) * self.place.size + self.row
        keys = _keys(rows, columns, self.place)
        places = np.searchsorted(own, keys)
        return places.astype(np.int32) if np.array_equal(own[places], keys) else None


def _keys(rows: Ints, columns: Ints, place: Ints) -> NDArray[np.int64]:
    rows, columns = place[rows], place[columns]
    return np.asarray(np.maximum(rows, columns).astype(np.int64) * place.size + np.minimum(rows, columns))


def ordered_pattern(rows: Ints, columns: Ints, size: int) -> OrderedPattern:
    """Some entries in an order with little fill. A model that is solved again finds its patterns kept."""
    analyse = _analysed if rows.size <= MOST_KEPT else _analysed.__wrapped__
    return analyse(rows.astype(np.int32).tobytes(), columns.astype(np.int32).tobytes(), size)


@lru_cache(maxsize=8)
def _analysed(row_bytes: bytes, column_bytes: bytes, size: int) -> OrderedPattern:
    rows, columns = np.frombuffer(row_bytes, np.int32), np.frombuffer(column_bytes, np.int32)
    return OrderedPattern.of(rows, columns, _fill_reducing_order(rows, columns, size))


class SparseLdl:
    """A symmetric matrix that should have `positive` positive eigenvalues, those of its first rows.

    `start` and `row` are as in an `OrderedPattern`. Vectors come and go in the old order.
    """

    def __init__(self, start: Ints, row: Ints, place: Ints, positive: int) -> None:
        size = place.size
        sign = np.ones(size)
        sign[place[positive:]] = -1.0
        self.native = matrix = ldl.Ldl(
            size=size,
            start=start.astype(np.int32),
            row=row.astype(np.int32),
            entries=np.empty(row.size),
            sign=sign,
            place=place.astype(np.int32),
            negative=size - positive,
            tolerance=ldl.TOLERANCE,
            **{name: np.zeros(size, np.int32) for name in ("parent", "l_end", "mark", "stack", "row_end")},
            **{
                name: np.zeros(size)
                for name in ("scale", "inverse_pivot", "work", "trial", "own_diagonal", "right", "found")
            },
        )
        compiled(ldl.count_entries)(matrix)
        matrix.l_start = np.append(0, np.cumsum(matrix.l_end)).astype(np.int32)
        matrix.l_row = np.empty(matrix.l_start[-1] + 1, np.int32)
        matrix.l_value = np.zeros(matrix.l_start[-1] + 1)
        matrix.l_column = np.empty(matrix.l_start[-1] + 1, np.int32)
        compiled(ldl.list_entries)(matrix)
        self._factorise, self._solve = compiled(ldl.is_minimum_with).raw, compiled(ldl.solve_in_old_order).raw

    @classmethod
    def of(cls, triangle: coo_array, positive: int) -> SparseLdl:
        """The matrix that has this upper or lower triangle."""
        pattern = ordered_pattern(triangle.row, triangle.col, triangle.shape[0])
        matrix = cls(pattern.start, pattern.row, pattern.place, positive)
        matrix.load(pattern.targets, triangle.data)
        return matrix

    def load(self, targets: Ints, *parts: Floats) -> None:
        """Take values that add up to its entries. `targets` has the place of each in turn, or else -1."""
        matrix = self.native
        matrix.entries[:] = 0.0
        for values in parts:
            ldl.add_at(values.size, targets, values, matrix.entries)
            targets = targets[values.size :]
        ldl.read_diagonal(matrix.size, matrix.start, matrix.place, matrix.entries, matrix.own_diagonal)

    def factorise(self, diagonal: Floats) -> bool:
        """Add a diagonal, and tell whether the inertia is as it should be."""
        return bool(self._factorise(self.native.address, address_of(diagonal, "Floats")))

    def solve(self, right: Floats) -> tuple[Floats, float]:
        """The solution, and its relative residual."""
        solution = np.array(right, dtype=float)
        return solution, float(self._solve(self.native.address, address_of(solution, "Floats")))

    def solve_closely(self, right: Floats) -> Floats:
        """The solution, also of a matrix so ill-conditioned that refinement stalls, as on a fine grid.

        GMRES then carries on, with the factors as its preconditioner (Arioli and others, 2007).
        """
        solution, error = self.solve(right)
        if not STALLED < error < np.inf:
            return solution
        matrix, size = self.native, right.size
        substitute, residual = compiled(ldl.substitute), compiled(ldl.residual)

        def preconditioned(scaled: Floats) -> Floats:
            move = scaled / matrix.scale
            substitute(matrix, move)
            return move

        def product(scaled: Floats) -> Floats:
            residual(matrix, np.zeros(size), preconditioned(scaled))
            return -matrix.work * matrix.scale

        before = residual(matrix, matrix.right, matrix.found)
        left, operator = matrix.work * matrix.scale, LinearOperator((size, size), product, dtype=float)
        scaled, _ = gmres(operator, left, rtol=ldl.TOLERANCE / error, restart=KRYLOV_STEPS, maxiter=1)
        closer = matrix.found + preconditioned(scaled)
        return closer[matrix.place] if residual(matrix, matrix.right, closer) < before else solution
