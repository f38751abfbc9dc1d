"""A quadratic programme, and its enlargements by elastic slacks and by a low-rank Hessian."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ceo.aliases import Floats, Matrix
from optimize.core.rows import by_rows
from optimize.quadratic.arithmetic import ProgramArrays, curvature_along
from optimize.quadratic.kkt_matrix import Orders


class QuadraticProgram:
    """Minimise gradient @ d + d @ hessian @ d / 2 with lower <= (d, jacobian @ d) <= upper.

    Whatever goes with the limits lists the bounds first and then the rows: their multipliers, and their
    `active_set`, which are -1 for a limit held at its lower end, +1 at its upper end and 0 for one not held.
    """

    def __init__(
        self,
        hessian: Matrix,
        gradient: Floats,
        jacobian: Matrix,
        lower: Floats,
        upper: Floats,
        orders: Orders | None = None,
        extra: int = 0,
    ) -> None:
        self.dense = isinstance(jacobian, np.ndarray)
        if not self.dense:
            hessian, jacobian = hessian.tocsr(), jacobian.tocsr()
        self.hessian, self.gradient, self.jacobian = hessian, gradient, jacobian
        self.lower, self.upper = lower, upper
        self.orders = {} if orders is None else orders  # see `Orders`
        self.extra = extra  # the last variables, which are not the problem's own; damping leaves them alone
        n = gradient.size
        self.arrays = ProgramArrays(
            n, n - extra, lower.size, by_rows(hessian), gradient, by_rows(jacobian), lower, upper
        )

    @property
    def unequal(self) -> NDArray[np.bool_]:
        """Which limits are inequalities."""
        return np.asarray(self.lower != self.upper)

    def damping(self, shift: float) -> Floats:
        """What a shift adds to each entry of the Hessian's diagonal."""
        return np.where(np.arange(self.gradient.size) < self.gradient.size - self.extra, shift, 0.0)

    def limited(self, d: Floats) -> Floats:
        """The quantities that the limits apply to."""
        return np.concatenate((d, self.jacobian.dot(d)))

    def curvature(self, d: Floats) -> float:
        """d @ hessian @ d."""
        return curvature_along(self.arrays.hessian, d)

    def with_slacks(self, weight: float, hard: ArrayLike = ()) -> QuadraticProgram:
        """The elastic programme: each row but the `hard` ones may pass its limits, at `weight` per unit."""
        m, n = self.jacobian.shape
        least = 1e-12 * weight  # curvature enough to keep two free slacks of one row from being singular
        if self.dense:
            hessian = least * np.eye(n + 2 * m)
            hessian[:n, :n] = self.hessian
            jacobian = np.hstack((self.jacobian, np.eye(m), -np.eye(m)))
        else:
            hessian = sparse.block_diag((self.hessian, least * sparse.eye_array(2 * m)), format="csr")
            jacobian = sparse.hstack((self.jacobian, sparse.eye_array(m), -sparse.eye_array(m)), format="csr")
        return QuadraticProgram(
            hessian,
            np.concatenate((self.gradient, np.full(2 * m, weight))),
            jacobian,
            spliced(self.lower, n, np.zeros(2 * m)),
            spliced(self.upper, n, np.tile(np.where(np.isin(np.arange(m), hard), 0.0, np.inf), 2)),
            self.orders,
            self.extra + 2 * m,
        )

    def with_subspace(self, basis: Floats, within: Floats, outside: float) -> QuadraticProgram:
        """Give the sparse programme the Hessian `within` on an orthonormal basis, and `outside` elsewhere.

        That matrix is dense. With t = basis.T @ d as further variables, its quadratic form is
        outside * |d - basis @ t|^2 + t @ within @ t, which is sparse and plainly convex.
        """
        n, k = basis.shape
        across = sparse.csr_array(basis)
        hessian = [
            [outside * sparse.eye_array(n), -outside * across],
            [-outside * across.T, sparse.csr_array(within + outside * np.eye(k))],
        ]
        return QuadraticProgram(
            sparse.block_array(hessian, format="csr"),
            np.append(self.gradient, np.zeros(k)),
            sparse.block_array([[self.jacobian, None], [across.T, -sparse.eye_array(k)]], format="csr"),
            np.append(spliced(self.lower, n, np.full(k, -np.inf)), np.zeros(k)),
            np.append(spliced(self.upper, n, np.full(k, np.inf)), np.zeros(k)),
            self.orders,
            self.extra + k,
        )


def spliced(values: Floats, n: int, extra: Floats) -> Floats:
    """Put entries for further variables between those of the n bounds and those of the rows."""
    return np.concatenate((values[:n], extra, values[n:]))
