"""The curvature of the Lagrangian along the limits and the kinks that hold a point, at any size.

A few directions get a difference of gradients each. For more, the inertia of the KKT matrix tells whether any
fails to curve upwards, or else Lanczos's method does, on such differences.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from adjoint.runtime.total_derivatives import identity
from ceo.aliases import Floats, Matrix
from optimize.core.problem import top
from optimize.core.rows import peak, scaled
from optimize.linear.kkt import principal_axes, tangent_space
from optimize.methods.descent.hessians import choose_hessian, exact_hessian, worth_trying_bfgs
from optimize.quadratic.program import QuadraticProgram
from optimize.verdict.examination import GAIN, Examination

# Steps are in the sizes of the variables, and curvatures in the criterion's unit over their squares.
STEP = 1e-5  # for differences of the gradient
FURTHER = 1e-3  # at which a curvature must still hold
FLAT = 1e-3  # a method that creeps up to an inflection stops where the curvature is below this
LEVEL = GAIN  # a curvature that changes the criterion by no gain over a variable's whole size
SAME_CURVATURE = 0.01  # relatively
FEW_DIRECTIONS = 12  # a gradient for each costs less than a Hessian and its factors
UNSEEN = 1e-7  # the share of a random vector that may lie in directions which Lanczos's method has missed
INVERSE_ITERATIONS = (2, 6, 30)  # the first leave a mixture of all soft directions, and the last the softest


class Face(NamedTuple):
    """The variables that may move, and the constraints that keep their values."""

    free: NDArray[np.bool_]
    held: NDArray[np.bool_]


class Shape(NamedTuple):
    """The Lagrangian on a face. With no `soft` direction it curves upwards in all."""

    soft: list[Floats]  # the last is the softest
    lowest: float  # the curvature of that one
    newton: Floats  # the step to the minimum, with every curvature taken as positive


@lru_cache(maxsize=16)
def _normal_numbers(count: int) -> Floats:
    """The same each time, and not to be changed."""
    return np.random.default_rng(0).normal(size=count)


class Curvature:
    """The second derivatives around one point."""

    def __init__(self, around: Examination) -> None:
        self.around, self.problem = around, around.problem
        self.slope = -around.descent if around.kinked else around.slope

    def on(self, face: Face) -> Shape:
        """The shape of the Lagrangian on a face."""
        around = self.around
        count = np.count_nonzero(face.free) - np.count_nonzero(face.held) - around.kinks.shape[1]
        if around.dense and count <= FEW_DIRECTIONS:
            return self._by_differences(face)
        if not around.kinked and self._hessian is not None and (shape := self._by_inertia(face)):
            return shape
        return self._by_lanczos(face)

    def _basis(self, face: Face) -> Floats:
        around = self.around
        basis = identity(self.problem.n)[:, face.free]
        if not (basis.size and (around.kinked or np.count_nonzero(face.held))):
            return basis
        normals = around.normals[face.held]
        if around.kinked:
            normals = np.concatenate((normals, around.kinks.T))
        return np.asarray(basis.dot(tangent_space(normals.dot(basis))))

    def _product(self, face: Face) -> Callable[[Floats], Floats]:
        """The Hessian times a unit vector. On a kink it is that of the mixture of the sides that balances."""
        around, problem = self.around, self.problem
        margin = np.minimum(STEP * around.sizes, (problem.upper - problem.lower) / 2) * face.free
        origins = []
        for share, side in around.sides:  # each is moved clear of the bounds, so that it can step either way
            x = np.minimum(np.maximum(side.point.x, problem.lower + margin), problem.upper - margin)
            moved = np.count_nonzero(x != side.point.x)
            gradient = around.gradient_at(x) if moved else side.slope(around.multipliers)
            origins.append((share, x, gradient))

        def product(d: Floats) -> Floats:
            change = np.zeros(problem.n)
            for share, x, gradient in origins:
                for step in (STEP, -STEP):  # the plant may have no steady state on one side
                    other = around.gradient_at(x + step * around.sizes * d)
                    if gradient is not None and other is not None:
                        change += share / step * (other - gradient)
                        break
            return around.scaled(change)

        return product

    def _by_differences(self, face: Face) -> Shape:
        basis = self._basis(face)
        if not basis.size:
            return Shape([], np.inf, np.zeros(self.problem.n))
        product = self._product(face)
        reduced = np.array([product(d) for d in basis.T]).dot(basis)
        curvatures, axes = principal_axes(reduced)
        directions = basis.dot(axes)
        soft = self._soft(curvatures, directions)
        mixtures = self._mixtures(soft, 4) if soft.shape[1] > 1 else []
        return Shape([*mixtures, *soft.T[::-1]], curvatures[0], self._newton(curvatures, directions))

    def _soft(self, curvatures: Floats, directions: Floats) -> Floats:
        """The directions that hardly curve upwards, or only very near: an inflection may have any scale."""
        around, soft = self.around, curvatures < FLAT
        if not (around.kinked or np.count_nonzero(soft) == soft.size):
            x = self.problem.moved(around.point.x, FURTHER, around.sizes * np.add.reduce(directions, 1))
            gradient = around.gradient_at(x)
            if gradient is None:
                return directions
            expected = curvatures * ((x - around.point.x) / around.sizes).dot(directions)
            soft |= abs((around.scaled(gradient) - self.slope).dot(directions) - expected) > abs(expected) / 2
        return directions[:, soft]

    def _mixtures(self, directions: Floats, count: int) -> list[Floats]:
        """Some directions in the span of these: one that leaves the bounds, and others at random."""
        shares = _normal_numbers(count * directions.shape[1]).reshape(count, -1)
        return [directions @ (self.around.inward @ directions), *(shares @ directions.T)]

    def _newton(self, curvatures: Floats, directions: Floats) -> Floats:
        return np.asarray(directions.dot(self.slope.dot(directions) / -np.maximum(abs(curvatures), LEVEL)))

    @cached_property
    def _hessian(self) -> Matrix | None:
        """The scaled Hessian, if it is exact and costs little."""
        around, problem = self.around, self.problem
        if not problem.gave_hessian and (
            worth_trying_bfgs(problem) or choose_hessian(problem, around.point, "auto")[0] != "exact"
        ):
            return None
        hessian = exact_hessian(problem, around.point, around.multipliers, around.dense)
        return None if hessian is None else scaled(hessian, around.sizes / around.unit, around.sizes)

    def _random_start(self) -> Floats:
        """A vector with a part in every direction, which points away from the bounds."""
        start = _normal_numbers(self.problem.n)
        return np.where(self.around.gaps[: self.problem.n] < STEP, abs(start) * self.around.inward, start)

    def _by_inertia(self, face: Face) -> Shape | None:
        """None if the matrix has no factors."""
        kkt, still = self.around.system(self._hessian, self.around.normals, *face), np.zeros(self.problem.m)
        if kkt.is_minimum_with(-LEVEL):
            newton, mild = (kkt.response(force, still) for force in (-self.slope, self._random_start()))
            doubtful = [d for d in (newton, mild) if not self._is_quadratic_along(d, kkt.program)]
            return Shape(doubtful, LEVEL, newton)
        if not kkt.factor(LEVEL):
            return None
        soft, d = [], self._random_start()
        for count in range(INVERSE_ITERATIONS[-1]):
            d = kkt.response(d, still)
            d /= np.linalg.norm(d) or 1.0
            if count + 1 in INVERSE_ITERATIONS:
                soft.append(d)
        newton = kkt.response(-self.slope, still)
        # With so small a shift, the flattest directions crowd out an inflection.
        if kkt.shift < FLAT and kkt.is_minimum_with(FLAT):
            soft[0] = kkt.response(kkt.response(self._random_start(), still), still)
        return Shape(soft, kkt.program.curvature(d), newton)

    def _is_quadratic_along(self, d: Floats, program: QuadraticProgram) -> bool:
        """Whether the curvature holds a little way off. Just short of an inflection it does not."""
        around, length = self.around, peak(d)
        if not length:
            return True
        x = self.problem.moved(around.point.x, STEP / length, d * around.sizes)
        d, gradient = (x - around.point.x) / around.sizes, around.gradient_at(x)
        expected = program.curvature(d)
        return gradient is not None and bool(
            abs((around.scaled(gradient) - self.slope).dot(d) - expected) <= SAME_CURVATURE * abs(expected)
        )

    def _is_level(self, face: Face) -> bool:
        """Whether the slope is too slight to gain anything where the Lagrangian curves upwards."""
        slope = self.slope[face.free]
        return bool(slope @ slope < FLAT * GAIN)

    def _projection(self, face: Face) -> Callable[[Floats], Floats]:
        around = self.around
        if not (face.held.any() or around.kinks.size):
            return lambda d: d * face.free
        if around.dense:
            basis = self._basis(face)
            return lambda d: basis @ (d @ basis)
        kkt, still = around.system(None, around.normals, *face), np.zeros(self.problem.m)
        kkt.factor()
        return lambda d: kkt.response(d, still)

    def _by_lanczos(self, face: Face) -> Shape:
        product, project = self._product(face), self._projection(face)
        curvatures, directions = _ritz_pairs(product, project, self._random_start())
        soft = self._soft(curvatures, directions)
        mixtures = self._mixtures(soft, 2) if soft.shape[1] > 1 else []
        newton = np.zeros(self.problem.n)
        if not self._is_level(face):
            newton = self._newton(*_ritz_pairs(product, project, self.slope))
        return Shape([*mixtures, *soft.T[:1]], curvatures.min(initial=np.inf), newton)


def _ritz_pairs(
    product: Callable[[Floats], Floats], project: Callable[[Floats], Floats], start: Floats
) -> tuple[Floats, Floats]:
    """Curvatures and their directions by Lanczos's method, which goes on until it has the lowest."""
    vectors, diagonal, beside = np.empty((FEW_DIRECTIONS, start.size)), list[float](), list[float]()
    following = project(start)
    length = float(np.linalg.norm(following))
    if not length > UNSEEN * np.linalg.norm(start):
        return np.empty(0), np.empty((start.size, 0))
    for count in range(1, start.size + 1):
        if count > len(vectors):
            vectors = np.concatenate((vectors, np.empty_like(vectors)))
        vector = vectors[count - 1] = following / length
        following = product(vector)
        diagonal.append(float(vector @ following))
        whole = top(abs(following))
        for _ in range(2):  # once leaves too much of the earlier vectors
            following = project(following - (vectors[:count] @ following) @ vectors[:count])
        length = float(np.linalg.norm(following))
        if length <= 1e-12 * whole or count == start.size:
            break
        due = count % (1 + count // 20) == 0  # the test costs the square of the count
        if due and _unseen_share(diagonal, beside, length) < UNSEEN:
            break
        beside.append(length)
    curvatures, axes = eigh_tridiagonal(diagonal, beside)
    return curvatures, vectors[: len(diagonal)].T @ axes


def _unseen_share(diagonal: list[float], beside: list[float], length: float) -> float:
    """A bound on the part of the start that lies in directions which curve clearly less than those found.

    It is the residual of conjugate gradients on the shifted matrix, which no step can lessen in a direction
    whose curvature is below the shift.
    """
    curvatures = eigvalsh_tridiagonal(diagonal, beside)
    shift = min(curvatures[0] - max(abs(curvatures[0]) / 2, LEVEL), FLAT)
    return float(np.exp(np.log([*beside, length]).sum() - np.log(curvatures - shift).sum()))
