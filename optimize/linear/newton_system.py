"""The KKT matrix [H + D, J'; J, -E] of an interior-point step, with its order and its factors."""

import numpy as np
from scipy.sparse import csr_array

from ceo.aliases import Floats
from ceo.sparse_patterns import pattern_key, rows_of
from optimize.linear.sparse_ldl import OrderedPattern, SparseLdl, ordered_pattern


class NewtonSystem:
    """The pattern is that of all the matrices so far. It is worked out again only if it grows."""

    factors: SparseLdl

    def __init__(self, n: int, m: int, scales: Floats | None = None) -> None:
        """Each row and column of the whole matrix is multiplied by its scale."""
        self._scales = np.ones(n + m) if scales is None else scales
        self.n, self.m, self.size = n, m, n + m
        self._pattern: OrderedPattern | None = None
        self._loaded: object = None  # the patterns of the last two matrices

    def _locate(self, hessian: csr_array, jacobian: csr_array) -> None:
        rows = np.append(rows_of(hessian), self.n + rows_of(jacobian))
        columns = np.append(hessian.indices, jacobian.indices)
        self._entry_scales, lower = self._scales.take(rows) * self._scales.take(columns), rows >= columns
        rows, columns = rows[lower], columns[lower]
        pattern = self._pattern
        targets = None if pattern is None else pattern.find(rows, columns)
        if targets is None:
            count = rows.size
            if pattern is not None:
                earlier_rows, earlier_columns = pattern.entries()
                rows, columns = np.append(rows, earlier_rows), np.append(columns, earlier_columns)
            self._pattern = pattern = ordered_pattern(rows, columns, self.size)
            self.factors = SparseLdl(pattern.start, pattern.row, pattern.place, self.n)
            targets = pattern.targets[:count]
        self._targets = np.full(lower.size, -1, np.int32)
        self._targets[lower] = targets

    def load(self, hessian: csr_array, jacobian: csr_array) -> None:
        """Take H and J."""
        patterns = pattern_key(hessian), pattern_key(jacobian)
        if patterns != self._loaded:
            self._locate(hessian, jacobian)
            self._loaded = patterns
        entries = np.concatenate((hessian.data, jacobian.data), dtype=float)
        entries *= self._entry_scales
        self.factors.load(self._targets, entries)

    def factorise(self, diagonal: Floats) -> bool:
        """Add a diagonal, and tell whether the inertia is that of a minimum."""
        return self.factors.factorise(diagonal)

    def solve(self, right: Floats) -> tuple[Floats, float]:
        """The solution, and its relative residual."""
        return self.factors.solve(right)
