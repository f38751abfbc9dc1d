"""Bounded least squares: Levenberg–Marquardt in a trust region, with second-order corrections.

The scaling and the radius follow Moré (1978). A step that the linear model overrates is bent along the
valley with the residuals found at its end, which does the work of geodesic acceleration (Transtrum and
Sethna 2012) with no further derivative.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from adjoint.nonlinear_program import NonlinearProgram
from ceo.aliases import Floats
from optimize.core.driver import Monitor
from optimize.core.problem import Point, Problem, Termination
from optimize.core.result import Status

EPSILON = float(np.finfo(float).eps)
NOISE = 1e-7  # relative error that a model's values may have; an integration's is about its tolerance
# Below this share of the sum, a gain is lost in the sum's noise, and steps go on while the slopes improve.
POLISH = 1e-11
STALE = 1e3  # a scale that is so many times its column's present length hides that variable
BENDS = 3  # corrections of one step, at an evaluation each
SHARPEST_BEND = 0.5  # of the step's length; a larger correction is not one of second order


class Squares(NonlinearProgram):
    """A sum of squares. A subclass gives `residuals` and `slopes`."""

    output_names = ("sum of squares",)
    # Variables in one unit share one scale. A step would otherwise fling those that hardly matter far away.
    alike: NDArray[np.bool_] | None = None
    longest_step: Floats | float = math.inf  # of each variable

    def __init__(self, x0: Floats, lower: Floats, upper: Floats, names: Sequence[str], data: Floats) -> None:
        self.x0, self.lower, self.upper, self.names = x0, lower, upper, names
        self.data_norm = float(np.linalg.norm(data))
        self.last_residuals = data

    def residuals(self, x: Floats) -> Floats:
        """The weighted differences, model less data."""
        raise NotImplementedError

    def slopes(self) -> Floats:
        """The Jacobian of the residuals at the last `x`."""
        raise NotImplementedError

    def is_exact(self, total: float) -> bool:
        """Whether a sum of squares is no more than the model's own errors give. None is less than zero."""
        return math.sqrt(total) <= NOISE * self.data_norm

    def noise(self, total: float) -> float:
        """A change in a sum of squares that the model's own errors may explain."""
        length = math.sqrt(total)
        return min(NOISE * length * max(self.data_norm, length), 1e-3 * total)

    def values(self, x: Floats) -> Floats:
        """The sum of squares, as the one output."""
        r = self.last_residuals = self.residuals(x)
        return np.array([r @ r])

    def jacobian(self) -> Floats:
        """The gradient of the sum, as one row."""
        return 2 * self.last_residuals[None] @ self.slopes()


@lru_cache(maxsize=4)
def _upper_triangle(n: int) -> Floats:
    return np.triu(np.ones((n, n + 1)))


class _Subproblem:
    """Least |target + R p|² + damping |p|² over the free variables, by the singular values of R."""

    def __init__(self, R: Floats, free: NDArray[np.bool_]) -> None:
        self.free = free
        U, s, Vt, _ = lapack.dgesvd(R * free, full_matrices=0)
        rank = np.count_nonzero(s > 8 * EPSILON * s[0])
        self.U: Floats = U[:, :rank]
        self.s: Floats = s[:rank]
        self.V: Floats = Vt[:rank].T * free[:, None]
        self.damping = 0.0

    def damp(self, target: Floats, radius: float) -> None:
        """Set the least damping that keeps the step within about `radius`."""
        pull, squares = self.s * (target @ self.U), self.s * self.s
        self.damping = 0.0
        for _ in range(40):  # Newton's method on 1/length, which is nearly linear in the damping
            shifted = squares + self.damping
            parts = pull / shifted
            length = math.sqrt(parts @ parts)
            if length <= 1.1 * radius:
                break
            self.damping += (length / radius - 1) * length**2 / float(parts @ (parts / shifted))

    def step(self, target: Floats) -> Floats:
        """The step at the present damping."""
        return self.V @ ((target @ self.U) * self.s / (-self.damping - self.s * self.s))


class _Linearisation:
    """The residuals near a point, in variables scaled by `scale` and reduced by a QR factorisation."""

    def __init__(self, problem: Problem, point: Point, r: Floats, J: Floats, scale: Floats) -> None:
        self.problem, self.point, self.r, self.J, self.scale = problem, point, r, J, scale
        (m, n), x = J.shape, point.x
        both = np.zeros((max(m, n + 1), n + 1), order="F")
        both[:m, :n], both[:m, n] = J, r
        self._reflectors, self._tau, *_ = lapack.dgeqrf(both, overwrite_a=1)
        upper = self._reflectors[:n] * _upper_triangle(n)
        self.R, self.target = upper[:, :n] / scale, upper[:, n]
        self.gradient = self.target @ self.R
        longest = cast(Squares, problem.session).longest_step
        self.lower, self.upper = (
            np.maximum(problem.lower, x - longest),
            np.minimum(problem.upper, x + longest),
        )
        self.least, self.most = (self.lower - x) * scale, (self.upper - x) * scale
        self.whole = _Subproblem(self.R, np.where(self.gradient > 0, self.least, self.most) != 0)
        reachable = self.target @ self.whole.U
        self.promise = float(reachable @ reachable)  # the fall that a Gauss–Newton step predicts

    def reduced(self, residuals: Floats) -> Floats:
        """The part of a residual vector that a step can change."""
        column = np.zeros((len(self._reflectors), 1))
        column[: residuals.size, 0] = residuals
        product: Floats = lapack.dormqr("L", "T", self._reflectors, self._tau, column, 64)[0]
        return product[: self.scale.size, 0]

    def step(self, radius: float) -> tuple[Floats, _Subproblem]:
        """A step within the radius and the bounds: each variable that meets its bound stays there."""
        sub, target = self.whole, self.target
        reached = held = np.zeros(self.scale.size)
        while True:
            sub.damp(target, radius)
            step = held + sub.step(target)
            inside = np.minimum(np.maximum(step, self.least), self.most)
            crossing = np.flatnonzero(inside != step)
            if not crossing.size or not math.isfinite(step.sum()):
                return step, sub
            shares = (inside - reached)[crossing] / (step - reached)[crossing]
            first = crossing[shares == shares.min()]
            reached = np.clip(reached + shares.min() * (step - reached), self.least, self.most)
            free = sub.free.copy()
            free[first], reached[first] = False, inside[first]
            held = np.where(free, 0.0, reached)
            sub, target = _Subproblem(self.R, free), self.target + self.R @ held

    def predicted_fall(self, step: Floats) -> float:
        """By how much the linear model says that a step lowers the sum."""
        change = self.R @ step
        return -float(change @ (2 * self.target + change))

    def trial(self, step: Floats) -> Point | None:
        """The point at the end of a step."""
        x = self.point.x + step / self.scale
        problem = self.problem
        x = np.where(step >= self.most, self.upper, problem.clip(x))
        return problem.step_to(np.where(step <= self.least, self.lower, x), self.point)


def _bent_trial(
    local: _Linearisation, step: Floats, sub: _Subproblem, wanted: float
) -> tuple[Point, Floats] | None:
    """The end of a step with its residuals. While the sum there is above `wanted`, the step is bent."""
    squares = cast(Squares, local.problem.session)
    best, bent = None, step
    for _ in range(1 + BENDS):
        point = local.trial(bent)
        if point is None or (best and point.f >= best[0].f):
            break
        best = point, squares.last_residuals
        if point.f <= wanted:
            break
        bend = sub.step(local.reduced(best[1]) - local.target - local.R @ bent)
        if bend @ bend > SHARPEST_BEND**2 * (step @ step):
            break
        bent = np.minimum(np.maximum(step + bend, local.least), local.most)
    return best


def _advance(local: _Linearisation, radius: float, least_fall: float) -> tuple[Point, Floats, float] | None:
    """A better point, its residuals and the next radius; None if the radius shrinks to nothing first."""
    f = local.point.f
    while True:
        step, sub = local.step(radius)
        fall, length = local.predicted_fall(step), math.sqrt(step @ step)
        if not fall > least_fall:
            return None
        slack = 100 * POLISH * f if local.promise <= POLISH * f and not sub.damping else 0.0
        found = _bent_trial(local, step, sub, f - 0.75 * fall + slack)
        ratio = (f - found[0].f + slack) / fall if found else -1.0
        if ratio < 0.25:
            radius = min(radius, length) * (0.5 if ratio > 0 else 0.3)
        elif ratio > 0.75:
            radius = max(radius, 2 * length)
        if found and ratio > 1e-4:
            return *found, radius


def marquardt(problem: Problem, monitor: Monitor, *, tol: float = 1e-8) -> Termination:
    """Minimise a `Squares`, until a step could remove no more than `tol` of the residuals' length."""
    squares = cast(Squares, problem.session)
    point = problem.start()
    r = squares.last_residuals
    rounding = (8 * EPSILON * squares.data_norm) ** 2
    radius, promise, last_start = math.nan, math.inf, point.f
    while True:
        problem.visit(point)
        J = squares.slopes()
        norms = np.sqrt(np.einsum("ij,ij->j", J, J))
        if not math.isfinite(norms.sum()):
            name = squares.names[int(np.argmin(np.isfinite(norms)))]
            monitor.record(point, last=True)
            return Termination(
                point, Status.STALLED, f"The slope with {name!r} is not finite. Start elsewhere."
            )
        if math.isnan(radius):
            largest_norms, largest_x = norms, abs(point.x)
        largest_norms, largest_x = (np.maximum(largest_norms, norms), np.maximum(largest_x, abs(point.x)))
        # The floor keeps a variable that hardly matters here from being flung far away.
        floor = 0.1 * math.sqrt(point.f) / np.where(largest_x > 0, largest_x, np.inf)
        scale = np.maximum(largest_norms, floor)
        if squares.alike is not None:
            scale[squares.alike] = scale[squares.alike].max(initial=0.0)
        local = _Linearisation(problem, point, r, J, np.where(scale > 0, scale, 1.0))
        if math.isnan(radius):
            radius = max(float(np.linalg.norm(point.x * scale)), 0.5 * math.sqrt(point.f))
        negligible = tol**2 * point.f + rounding
        done = local.promise <= negligible or promise <= local.promise <= POLISH * point.f
        promise = local.promise
        monitor.record(point, math.sqrt(promise / point.f) if point.f else 0.0, last=done)
        if not done and (advanced := _advance(local, radius, 0.1 * negligible)):
            point, r, radius = advanced
            continue
        claim = _claim(local, norms)
        stale = (scale > STALE * np.maximum(norms, floor)).any() and not squares.is_exact(point.f)
        if (claim.status is Status.CONVERGED and not stale) or point.f >= 0.99 * last_start:
            return claim
        radius, promise, last_start = math.nan, math.inf, point.f  # the scales of a far start may be to blame


def _claim(local: _Linearisation, norms: Floats) -> Termination:
    """No step helps any more. That is an optimum only if the slopes say so too."""
    problem, point = local.problem, local.point
    squares = cast(Squares, problem.session)
    if point.f > 0 and not norms.any():
        message = "No parameter changes the fitted values at this point. Give other starting values."
        return Termination(point, Status.STALLED, message)
    gains = (local.gradient * local.scale * local.whole.free / np.where(norms > 0, norms, 1.0)) ** 2
    if gains.max() <= squares.noise(point.f) or squares.is_exact(point.f):
        return Termination(point, Status.CONVERGED, "The sum of squares is at a minimum.", exact=True)
    reason = f"Nearby, {problem.failure}" if problem.failure else "The model may have a kink or noise here."
    return Termination(
        point,
        Status.STALLED,
        f"No step lowers the sum of squares, though it slopes with {squares.names[int(gains.argmax())]!r}. "
        f"Bound that parameter, or start elsewhere. {reason}",
    )
