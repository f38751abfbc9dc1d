"""A quadratic programme with a chosen set of limits held: one symmetric linear system."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dsytrf, dsytrs
from scipy.sparse.linalg import splu

from optimize.problem import Matrix
from optimize.quadratic.program import Program
from optimize.result import Array

LEAST_SHIFT = 1e-10
# A soft spring in place of each row keeps the system regular when rows repeat one another.
DENSE_SOFTNESS, SPARSE_SOFTNESS = 1e-13, 1e-10


class Face:
    """The system [[H + shift I, A.T], [A, 0]] over the free variables and the held rows."""

    def __init__(self, program: Program, sides: Array) -> None:
        n = program.gradient.size
        self.program, self.sides, self.n = program, sides, n
        self.free = (sides[:n] == 0).nonzero()[0]
        self.rows = sides[n:].nonzero()[0]
        self.shift = 0.0
        hessian, held = program.hessian, program.jacobian
        if self.rows.size < held.shape[0]:
            held = held[self.rows]
        self._held = held
        if self.free.size < n:
            hessian, held = hessian[self.free][:, self.free], held[:, self.free]
        self.curvature = max(float(abs(hessian).max()), 1.0) if self.free.size else 1.0
        lengths = (held * held).sum(axis=1)
        lengths[lengths < 1e-100] = 1.0
        own = int(self.free.searchsorted(n - program.extra)) if program.extra else self.free.size
        self._system: DenseSystem | SparseSystem
        self._system = (DenseSystem if program.dense else SparseSystem)(
            hessian, held, lengths / self.curvature, own
        )

    def factor(self, least: float = 0.0, hint: float = 0.0) -> bool:
        """Factorise with a shift, from `least` up, that makes the Hessian positive definite on the face.

        `hint` is a shift that was needed lately. False means that no shift would do.
        """
        self.shift = least
        if self._system.factor(least):
            return True
        low, shift = least, max(2 * least, hint / 4 or 1e-4, LEAST_SHIFT)
        growth = 2.0 if hint else 10.0
        while not self._system.factor(shift):
            low, shift, growth = shift, shift * growth, min(growth * 2, 10.0)
            if not shift < 100 * self.curvature * self.n:
                return False
        while shift > 2 * low > 0 and self.program.dense:
            middle = (low * shift) ** 0.5
            low, shift = (low, middle) if self._system.factor(middle) else (middle, shift)
        # A shift that is barely enough would leave the matrix nearly singular, and the step huge.
        self.shift = 1.25 * shift
        return self._system.factor(self.shift)

    def solve(self, near: Array) -> tuple[Array, Array]:
        """The minimum on the face, and its multipliers: those nearest to `near` if they are not unique."""
        program, n, free, rows = self.program, self.n, self.free, self.rows
        targets = np.where(self.sides > 0, program.upper, program.lower)
        multipliers = np.zeros(self.sides.size)
        guess = near[n:][rows]
        slope, gap = program.gradient + guess @ self._held, targets[n:][rows]
        if free.size == n:
            solution = self._system.solve(np.concatenate((-slope, gap)))
            multipliers[n:][rows] = guess + solution[n:]
            return solution[:n], multipliers
        d = targets[:n]
        d[free] = 0.0
        slope = (slope + program.hessian @ d)[free]
        solution = self._system.solve(np.concatenate((-slope, gap - self._held @ d)))
        d[free] = solution[: free.size]
        multipliers[n:][rows] = held = guess + solution[free.size :]
        multipliers[:n] = -(program.gradient + program.hessian @ d + held @ self._held)
        if self.shift:
            multipliers[:n] -= program.damping(self.shift) * d
        multipliers[free] = 0.0
        return d, multipliers

    def response(self, force: Array, move: Array, refine: bool = True) -> Array:
        """How the minimum moves when `force` is taken from the gradient and the rows' limits `move`."""
        d = np.zeros(self.n)
        solution = self._system.solve(np.concatenate((force[self.free], move[self.rows])), refine)
        d[self.free] = solution[: self.free.size]
        return d

    def lowest_curvature(self, rounds: int) -> tuple[Array, float]:
        """The unit direction along the face in which the Hessian curves least, by inverse iteration."""
        d = np.cos(np.arange(self.n) * 2.4 + 0.3)  # any start that favours no direction
        still = np.zeros(self.sides.size - self.n)
        for _ in range(rounds):
            d = self.response(d, still, refine=False)
            d /= np.linalg.norm(d) or 1.0
        return d, float(d @ (self.program.hessian @ d))


class DenseSystem:
    """Bunch-Kaufman factors, whose pivots give the signs of the eigenvalues."""

    def __init__(self, hessian: Array, held: Array, softness: Array, shifted: int) -> None:
        m, n = held.shape
        self.shifted, self.m = shifted, m
        self.matrix = np.zeros((n + m, n + m))
        self.matrix[:n, :n] = hessian
        self.matrix[n:, :n] = held
        self.matrix.reshape(-1)[n * (n + m + 1) :: n + m + 1] = -DENSE_SOFTNESS * softness

    def factor(self, shift: float) -> bool:
        """Factorise, and say whether the point is a minimum: one negative eigenvalue for each row."""
        if not self.matrix.size:
            return True
        matrix = self.matrix
        if shift:
            matrix = matrix.copy()
            matrix.reshape(-1)[:: len(matrix) + 1][: self.shifted] += shift
        self.factors, self.pivots, singular = dsytrf(matrix, lower=1, lwork=32 * len(matrix))
        # Each 2 by 2 pivot, marked by two negative entries, has one eigenvalue of each sign.
        pivots = zip(self.pivots.tolist(), self.factors.diagonal().tolist(), strict=True)
        return not singular and sum(0.5 if mark < 0 else value < 0 for mark, value in pivots) == self.m

    def solve(self, right: Array, refine: bool = True) -> Array:
        """Solve with the last factors, which are stable enough to need no refining."""
        return dsytrs(self.factors, self.pivots, right, lower=1)[0] if right.size else right


class SparseSystem:
    """LU factors with diagonal pivots, which by Sylvester's law have the signs of the eigenvalues."""

    def __init__(self, hessian: Matrix, held: Matrix, softness: Array, shifted: int) -> None:
        self.m, self.n = held.shape
        self.softness, self.shifted = softness, shifted
        hessian, held = hessian.tocoo(), held.tocoo()
        size = self.n + self.m
        rows = np.concatenate((hessian.row, held.row + self.n, held.col, np.arange(size)))
        columns = np.concatenate((hessian.col, held.col, held.row + self.n, np.arange(size)))
        values = np.concatenate((hessian.data, held.data, held.data, np.zeros(size)))
        self.base = sparse.csc_array((values, (rows, columns)), shape=(size, size))
        counts = np.diff(self.base.indptr)
        self.diagonal = (self.base.indices == np.repeat(np.arange(size), counts)).nonzero()[0]
        # Minimum degree gives less fill, but takes quadratic time over a full row.
        self.order = "COLAMD" if size and counts.max() > 200 else "MMD_AT_PLUS_A"
        self.factors: Any = None

    def _matrix(self, softness: float) -> Matrix:
        matrix = self.base.copy()
        matrix.data[self.diagonal[: self.shifted]] += self.shift
        matrix.data[self.diagonal[self.n :]] -= softness * self.softness
        return matrix

    def factor(self, shift: float) -> bool:
        """Factorise, and say whether the point is a minimum: one negative eigenvalue for each row."""
        self.shift, self.pivoted = shift, False
        if not self.diagonal.size:
            return True
        matrix = self._matrix(SPARSE_SOFTNESS)
        matrix.data[self.diagonal[: self.n]] += LEAST_SHIFT  # a zero cannot be a pivot
        try:
            self.factors = splu(
                matrix,
                self.order,
                diag_pivot_thresh=0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # exactly singular
            return False
        return int((self.factors.U.diagonal() < 0).sum()) == self.m

    def solve(self, right: Array, refine: bool = True) -> Array:
        """Solve and refine; if the diagonal pivots have lost too many digits, pivot properly."""
        if not right.size:
            return right
        solution: Array = self.factors.solve(right)
        if not refine:
            return solution
        matrix = self._matrix(DENSE_SOFTNESS / 10)
        for _ in range(5):
            correction = self.factors.solve(right - matrix @ solution)
            solution += correction
            if abs(correction).max() <= 1e-8 * abs(solution).max():
                return solution
        if self.pivoted:
            return solution
        self.pivoted = True
        matrix.data[self.diagonal[: self.n]] += LEAST_SHIFT
        try:
            self.factors = splu(matrix, diag_pivot_thresh=0.1, relax=1, panel_size=1)
        except RuntimeError:
            return solution
        return self.solve(right)
