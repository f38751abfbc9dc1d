"""The Hessian of the Lagrangian: exact, or learnt from the change in its gradient along each step."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from adjoint import ConvergenceError
from ceo.aliases import Floats, Matrix
from optimize.core.problem import Point, Problem
from optimize.core.rows import is_finite
from optimize.core.scaling import Scaling

MEMORY = 12  # steps that the limited-memory form remembers
FEW = 50  # variables; BFGS needs about an iteration for each
MOST_BFGS_ITERATIONS = 150  # after these the exact Hessian is worth its compilation
FEWEST_BFGS_ITERATIONS = 20
MOST_FOR_DENSE = 150  # variables and constraints; beyond this, sparsity is worth looking for
MOST_FOR_FULL = 500  # variables; beyond this, a full Hessian costs too much to form and to factorise


def choose_hessian(problem: Problem, start: Point, asked: str) -> tuple[str, bool]:
    """The kind of Hessian for SQP, and whether its matrices should be dense."""
    exact = asked == "exact" or (asked == "auto" and problem.session.exact_hessian)
    small = problem.n + problem.m <= MOST_FOR_DENSE
    if exact and not small and (problem.is_sparse or has_sparse_hessian(problem, start)):
        return "exact", False
    if asked == "limited-memory" or (asked == "auto" and problem.n > MOST_FOR_FULL):
        return "limited-memory", False
    return "exact" if exact else "bfgs", problem.m <= MOST_FOR_FULL


def worth_trying_bfgs(problem: Problem) -> bool:
    """Whether BFGS is likely to finish sooner than the exact Hessian would compile."""
    return problem.n <= FEW and problem.session.slow_to_compile


def bfgs_turn(problem: Problem, kind: str) -> float:
    """The iterations that BFGS gets before the exact Hessian takes over, given the `kind` that suits."""
    session = problem.session
    if kind == "exact":
        return MOST_BFGS_ITERATIONS if worth_trying_bfgs(problem) else 0
    if kind == "bfgs" and session.is_smooth and not session.slow_to_compile:
        # The Hessians of ODE blocks are integrals. A few cost as much as this turn, which often suffices.
        return max(FEWEST_BFGS_ITERATIONS, problem.n / 2)
    return math.inf


def exact_hessian(
    problem: Problem, point: Point, multipliers: Floats, dense: bool, criterion: float = 1.0
) -> Matrix | None:
    """The Hessian of criterion * f + multipliers @ c, or None where it is not finite."""
    session, weights = problem.session, problem.weights(multipliers, criterion)
    try:
        problem.visit(point)
        hessian: Matrix = session.hessian(weights) if dense else session.sparse_hessian(weights)
    except ConvergenceError:
        return None
    problem.gave_hessian = True
    return hessian if is_finite(hessian.ravel() if dense else hessian.data) else None


def has_sparse_hessian(problem: Problem, point: Point) -> bool:
    """Whether the Hessian at a point looks sparse."""
    try:
        problem.visit(point)
        return problem.session.has_sparse_hessian(problem.weights(np.cos(np.arange(problem.m))))
    except ConvergenceError:
        return False


def slope_noise(problem: Problem, point: Point, multipliers: Floats, slope: Floats) -> Floats:
    """How much the Lagrangian's gradient changes when the variables change in their last few digits."""
    noise = np.zeros(problem.n)
    for turn in (1.0, 2.4):
        move = 1e-12 * point.x * np.sign(np.cos(turn * np.arange(problem.n)))
        near = problem.evaluate(problem.clip(point.x + move))
        other = None if near is None else problem.gradient(near, multipliers)
        if other is not None:
            noise = np.maximum(noise, abs(other - slope))
    return noise


def _damped(step: Floats, change: Floats, predicted: Floats) -> Floats:
    """Powell's blend of the gradient's change with the predicted one, which keeps the curvature positive."""
    found, expected = step @ change, step @ predicted
    if found >= 0.2 * expected:
        return change
    share = 0.8 * expected / (expected - found)
    return np.asarray(share * change + (1 - share) * predicted)


class FullMemory:
    """The damped BFGS matrix, in the user's units."""

    def __init__(self, scaling: Scaling) -> None:
        self.matrix = np.diag(scaling.criterion / scaling.variables**2)
        self.fresh = True

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in one step and the change of the gradient along it."""
        predicted = self.matrix @ step
        expected, found = float(step @ predicted), float(step @ change)
        if not expected > 0:
            return
        if found > 0 and (self.fresh or found < expected):
            # Shrinking mends a matrix that is too stiff far sooner than the update alone would.
            factor = max(found / expected, 1e-3) if self.fresh else max(found / expected, 0.5) ** 0.5
            self.matrix *= factor
            predicted *= factor
            expected *= factor
        self.fresh = False
        change = _damped(step, change, predicted)
        self.matrix += np.outer(change, change / (step @ change)) - np.outer(predicted, predicted / expected)

    def newton_step(self, gradient: Floats, free: NDArray[np.bool_]) -> Floats:
        """The step to the minimum of the model in the `free` variables; zero if rounding has spoilt it."""
        d = np.zeros(gradient.size)
        if free.any():
            _, step, failed = dposv(self.matrix[free][:, free], -gradient[free])
            d[free] = 0.0 if failed else step
        return d


class LimitedMemory:
    """The BFGS matrix of the last few steps, never formed: storage and work are linear in the variables."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=MEMORY)

    @property
    def fresh(self) -> bool:
        """Whether nothing has been learnt yet."""
        return not self.pairs

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in one step and the change of the gradient along it, if that shows positive curvature."""
        sizes = self.scaling.variables
        if step @ change > 1e-10 * np.linalg.norm(step / sizes) * np.linalg.norm(change * sizes):
            self.pairs.append((step, change))
        elif self.pairs:
            self.pairs.popleft()

    def subspace(self) -> tuple[Floats, Floats, float]:
        """The scaled matrix as an orthonormal basis, the matrix on it, and its one eigenvalue elsewhere."""
        sizes, criterion = self.scaling.variables, self.scaling.criterion
        steps = np.array([step / sizes for step, _ in self.pairs])
        changes = np.array([change * sizes / criterion for _, change in self.pairs])
        outside = float(changes[-1] @ changes[-1] / (steps[-1] @ changes[-1]))
        basis = np.linalg.qr(np.vstack((steps, changes)).T)[0]
        within = outside * np.eye(basis.shape[1])
        for step, change in zip(steps @ basis, changes @ basis, strict=True):
            predicted = within @ step
            within += np.outer(change, change) / (step @ change)
            within -= np.outer(predicted, predicted) / (step @ predicted)
        return basis, within, outside

    def newton_step(self, gradient: Floats, free: NDArray[np.bool_]) -> Floats:
        """The step to the minimum of the model in the `free` variables, by the two-loop recursion."""
        metric = free * self.scaling.variables**2
        pairs = self.pairs if free.all() else [(step * free, change * free) for step, change in self.pairs]
        usable = [(step, change, along) for step, change in pairs if (along := step @ change) > 0]
        d, shares = -gradient * free, []
        for step, change, along in reversed(usable):
            shares.append(step @ d / along)
            d -= shares[-1] * change
        if usable:
            _, change, along = usable[-1]
            d *= metric * (along / (change @ (metric * change)))
        else:
            d *= metric / self.scaling.criterion
        for (step, change, along), share in zip(usable, reversed(shares), strict=True):
            d += (share - change @ d / along) * step
        return np.asarray(d)
