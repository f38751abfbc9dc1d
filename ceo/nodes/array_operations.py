"""The matrix product and the linear solve as nodes of a tape. The derivatives of each are more of its kind.

With `Route` and `Numbers` of `routing`, these are all the operations that do not act entry by entry. Matrices
lie row by row. On numbers, each argument and the result have a column for each point.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ceo.aliases import Floats
from ceo.nodes.routing import Numbering, Numbers, gathered, numbers, places_at, places_of, routed, spread
from ceo.nodes.sparse_entries import ByRows, TapeMatrix, check_count
from ceo.tape import operations as ops
from ceo.tape.tape import Tape


class MatrixOperation(ops.DataOperation):
    """An operation on two arrays, with its own rules for derivatives."""

    has_slopes = True
    argument_sizes: tuple[int, int]

    def on(self, tape: Tape, arguments: Sequence[int]) -> int:
        """Record it. An argument may be a scalar that stands for an array."""
        pairs = zip(arguments, self.argument_sizes, strict=True)
        return tape.apply(self, tuple(spread(tape, node, size) for node, size in pairs))

    def tangent(self, tape: Tape, node: int, which: int, move: int) -> int:
        """How the result moves when one argument does."""
        raise NotImplementedError

    def adjoint(self, tape: Tape, node: int, which: int, seed: int) -> int:
        """What the result's adjoint adds to that of one argument."""
        raise NotImplementedError

    def slopes(self, tape: Tape, node: int, which: int) -> TapeMatrix:
        """The Jacobian by one argument."""
        raise NotImplementedError


class Product(MatrixOperation):
    """The product of an m by k and a k by n matrix. One that is `flipped` is given as its transpose."""

    name = "matmul"

    def __init__(self, m: int, k: int, n: int, flipped: tuple[bool, bool] = (False, False)) -> None:
        self.m, self.k, self.n, self.flipped = m, k, n, flipped
        self.size, self.argument_sizes = m * n, (m * k, k * n)
        super().__init__([m, k, n, *flipped])

    def _matrix(self, which: int, flat: np.ndarray) -> np.ndarray:
        shape = (self.m, self.k, self.n)[which : which + 2]
        if self.flipped[which]:
            return flat.reshape(*flat.shape[:-1], *shape[::-1]).swapaxes(-1, -2)
        return flat.reshape(*flat.shape[:-1], *shape)

    def value(self, a: Floats, b: Floats) -> Floats:
        """The product at each point."""
        return np.asarray((self._matrix(0, a.T) @ self._matrix(1, b.T)).reshape(-1, self.size).T)

    def tangent(self, tape: Tape, node: int, which: int, move: int) -> int:
        """The product, with the move in place of its factor."""
        a, b = tape.arguments[node]
        return self.on(tape, (a, move) if which else (move, b))

    def adjoint(self, tape: Tape, node: int, which: int, seed: int) -> int:
        """seed @ b.T or a.T @ seed, or its transpose for a factor that is flipped."""
        (a, b), (flip_a, flip_b), m, k, n = tape.arguments[node], self.flipped, self.m, self.k, self.n
        if which == 0 and flip_a:
            return Product(k, n, m, (flip_b, True)).on(tape, (b, seed))
        if which == 0:
            return Product(m, n, k, (False, not flip_b)).on(tape, (seed, b))
        if flip_b:
            return Product(n, m, k, (True, flip_a)).on(tape, (seed, a))
        return Product(k, m, n, (not flip_a, False)).on(tape, (a, seed))

    def slopes(self, tape: Tape, node: int, which: int) -> TapeMatrix:
        """The other factor's entries, less those that are constant zeros."""
        check_count(tape, self.m * self.k * self.n)
        a, b = (self._matrix(k, np.arange(size)) for k, size in enumerate(self.argument_sizes))
        rows, *entries = (
            part.ravel()
            for part in np.broadcast_arrays(np.arange(self.size).reshape(-1, 1, self.n), a[..., None], b)
        )
        other = tape.arguments[node][1 - which]
        matrix = TapeMatrix(rows, entries[which], places_at(tape, other, entries[1 - which]))
        constants = tape.operations[other]
        if isinstance(constants, Numbers):
            return matrix.chosen(constants.values[entries[1 - which]] != 0)
        return matrix


class Solve(MatrixOperation):
    """The x with A @ x = b, for `count` right sides of length n. It is NaN if A is singular.

    The first argument holds the entries of A at `rows` and `columns`. The others are zero.
    """

    name = "solve"

    def __init__(self, rows: Numbering, columns: Numbering, n: int, count: int) -> None:
        self.rows, self.columns = rows.astype(np.int64), columns.astype(np.int64)
        self.n, self.count = n, count
        self.size, self.argument_sizes = n * count, (len(rows), n * count)
        self.below, self.above = (int(max(each.max(), 0)) for each in (rows - columns, columns - rows))
        self.banded = 2 * self.below + self.above + 1 < n
        super().__init__(self.rows, self.columns, [n, count])

    def value(self, entries: Floats, b: Floats) -> Floats:
        """The solutions at each point."""
        from scipy.linalg import solve_banded

        points = max(entries.shape[1], b.shape[1])
        result = np.full((self.size, points), np.nan)
        for k in range(points):
            matrix = np.zeros((self.below + self.above + 1 if self.banded else self.n, self.n))
            rows = self.above + self.rows - self.columns if self.banded else self.rows
            matrix[rows, self.columns] = entries[:, k % entries.shape[1]]
            sides = b[:, k % b.shape[1]].reshape(self.count, self.n).T
            with suppress(np.linalg.LinAlgError):
                if self.banded:
                    result[:, k] = solve_banded(
                        (self.below, self.above), matrix, sides, check_finite=False
                    ).T.ravel()
                else:
                    result[:, k] = np.linalg.solve(matrix, sides).T.ravel()
        return result

    def _in_each_side(self, within: Numbering) -> Numbering:
        return (np.arange(self.count)[:, None] * self.n + within).ravel()

    def _by_entries(self, tape: Tape, node: int) -> TapeMatrix:
        """The Jacobian of b - A @ x by the entries of A."""
        taken = places_at(tape, tape.apply(ops.NEGATIVE, (node,)), self._in_each_side(self.columns))
        return TapeMatrix(
            self._in_each_side(self.rows), np.tile(np.arange(len(self.rows)), self.count), taken
        )

    def tangent(self, tape: Tape, node: int, which: int, move: int) -> int:
        """A solve for the move of b - A @ x."""
        move = move if which else _times(tape, self._by_entries(tape, node), move, self.size)
        return self.on(tape, (tape.arguments[node][0], move))

    def adjoint(self, tape: Tape, node: int, which: int, seed: int) -> int:
        """A solve with the transpose of A."""
        by_b = Solve(self.columns, self.rows, self.n, self.count).on(tape, (tape.arguments[node][0], seed))
        return by_b if which else _times(tape, self._by_entries(tape, node).T, by_b, len(self.rows))

    def slopes(self, tape: Tape, node: int, which: int) -> TapeMatrix:
        """The inverse of A for each right side, times the Jacobian of b - A @ x."""
        n = self.n
        check_count(tape, n * self.size)
        identity = numbers(tape, np.eye(n).ravel())
        inverse = Solve(self.rows, self.columns, n, n).on(tape, (tape.arguments[node][0], identity))
        columns, rows = np.divmod(np.arange(n * n), n)
        places = np.tile(places_of(tape, inverse), self.count)
        by_b = TapeMatrix(self._in_each_side(rows), self._in_each_side(columns), places)
        return by_b if which else ByRows(self._by_entries(tape, node)).after(tape, by_b)


def _times(tape: Tape, matrix: TapeMatrix, vector: int, height: int) -> int:
    factors = gathered(tape, matrix.places), gathered(tape, places_at(tape, vector, matrix.columns))
    terms = places_of(tape, tape.apply(ops.TIMES, factors), len(matrix.rows))
    return routed(tape, [(terms, matrix.rows)], height)
