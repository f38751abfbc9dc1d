"""A problem as the interior-point method sees it: scaled, with equalities and bounds alone.

Its variables v are the problem's own, and then a slack for each constraint. The equations are c(x) - s = 0. A
variable or a slack whose two limits are equal is held.
"""

import numpy as np
from scipy.sparse import csr_array

from ceo.aliases import Floats
from ceo.routines.loader import compiled
from ceo.sparse_patterns import pattern_key
from optimize.core.problem import Iterate, Point, Problem, top
from optimize.core.rows import plus_rows, steepest
from optimize.linear.newton_system import NewtonSystem
from optimize.methods.interior import iteration
from optimize.methods.interior.iteration import BarrierIteration, BarrierPoint, BarrierStep

STEEPEST = 100.0  # a function whose slope at the start is greater is scaled down to this
TYPICAL = 10.0  # the median slope up to which a criterion of many terms is scaled
MANY_TERMS = 500
PUSH = 1e-2  # how far a start is moved from a bound, relative to the bound and to the range
RELAXATION = 1e-11  # of the limits of inequalities, so that two that meet still leave room
DAMPING = 1e-5  # times mu: a slope that keeps a variable with one bound from running off
FAR = 1e19  # a bound beyond this is none


class BarrierProblem:
    """The scales, the bounds, the Newton system and the present point of one run.

    Each equality may be missed by its `band`. `here` is the point `it.now`, in the user's units.
    """

    def __init__(self, problem: Problem, start: Iterate, band: Floats) -> None:
        self.problem, self.n, self.m = problem, problem.n, problem.m
        self.sizes = variable_sizes(problem)
        self.weight = _criterion_weight(abs(start.gradient * self.sizes), problem.least_slope)
        self.row_scales = np.clip(
            STEEPEST / np.maximum(steepest(start.jacobian, self.sizes), 1e-8), 1e-8, 1.0
        )
        self.factors = np.append(1 / self.sizes, self.row_scales)
        lower, upper = problem.floors * self.factors, problem.ceilings * self.factors
        self.is_equality = problem.constraint_lower == problem.constraint_upper
        loose = np.where(self.is_equality, band, RELAXATION) * self.row_scales
        lower[self.n :] -= loose
        upper[self.n :] += loose
        self.free = (lower < upper).astype(float)
        self.lower, self.upper = np.where(lower > -FAR, lower, -np.inf), np.where(upper < FAR, upper, np.inf)
        below, above = (np.flatnonzero(np.isfinite(side) * self.free) for side in (self.lower, self.upper))
        # Each bound: its variable, 1 if it is a lower one and else -1, and its value.
        self.bounded, self.sides = np.append(below, above), np.repeat([1.0, -1.0], [below.size, above.size])
        n, m, size, count = self.n, self.m, self.n + self.m, self.sides.size
        self.system = NewtonSystem(n, m, np.append(self.sizes * self.free[:n], self.row_scales))
        now, trial = (
            BarrierPoint(v=np.zeros(size), residuals=np.zeros(m), gaps=np.zeros(count)) for _ in range(2)
        )
        self.newton, self.other = (
            BarrierStep(v=np.zeros(size), residuals=np.zeros(m), y=np.zeros(m)) for _ in range(2)
        )
        self.it = BarrierIteration(
            n=n, m=m, weight=self.weight, x_sizes=self.sizes, row_scales=self.row_scales, free=self.free,
            damping=DAMPING * self.gathered(self.sides), x_lower=problem.lower, x_upper=problem.upper,
            bound_count=count, bounded=self.bounded.astype(np.int32), sides=self.sides,
            bounds=np.append(lower[below], upper[above]), now=now, trial=trial, z=np.zeros(count),
            **{name: np.zeros(n) for name in ("x", "gradient")},
            **{name: np.zeros(m) for name in ("y", "c", "give")},
            **{name: np.zeros(size) for name in ("slope", "dual", "diagonal", "right", "work")},
        )  # fmt: skip
        self._place_trial = compiled(iteration.place_trial).raw
        self._measure_trial = compiled(iteration.measure_trial).raw
        self._find_step = compiled(iteration.find_step).raw
        self._jacobian_pattern: object = None
        slacks = pushed(start.point.c * self.row_scales, self.lower[n:], self.upper[n:], PUSH)
        trial.v[:n], trial.v[n:] = start.point.x / self.sizes, slacks
        self._measure(start.point)
        self.accept(start)

    def gathered(self, by_bound: Floats) -> Floats:
        """For each variable, the sum over its bounds."""
        return np.bincount(self.bounded, by_bound, self.n + self.m).astype(float, copy=False)

    def _measure(self, point: Point) -> None:
        self.it.c[:] = point.c
        self._measure_trial(self.it.address, point.f)

    def try_step(self, step: BarrierStep, share: float, may_shorten: bool = True) -> Point | None:
        """Make `it.trial` the point at a share of a step. None where there are no values.

        If the caller `may_shorten` the step, a long one gets only a warm start.
        """
        self._place_trial(self.it.address, step.address, share)
        x = self.it.x.copy()
        point = self.problem.step_to(x, self.here.point) if may_shorten else self.problem.evaluate(x)
        if point is not None:
            self._measure(point)
        return point

    def accept(self, there: Iterate) -> None:
        """Move to the trial, whose derivatives these are."""
        it, jacobian, self.here = self.it, there.jacobian, there
        it.now, it.trial = it.trial, it.now
        if (pattern := pattern_key(jacobian)) != self._jacobian_pattern:
            it.jacobian_start = jacobian.indptr.astype(np.int32)
            it.jacobian_column = jacobian.indices.astype(np.int32)
            it.jacobian, self._jacobian_pattern = np.empty(jacobian.data.size), pattern
        it.gradient[:], it.jacobian[:] = there.gradient, jacobian.data

    def merit(self, point: BarrierPoint) -> float:
        """The barrier function."""
        return point.criterion + self.it.mu * point.barrier

    def pull(self) -> Floats:
        """The gradient of half the squared residuals, by all of v."""
        residuals = self.it.now.residuals
        by_x = plus_rows(np.zeros(self.n), residuals * self.row_scales, self.here.jacobian) * self.sizes
        return np.asarray(np.append(by_x, -residuals) * self.free)

    def load(self, hessian: csr_array) -> None:
        """Give the Newton system the matrices of the present point."""
        self.system.load(hessian, self.here.jacobian)
        self.it.matrix = self.system.factors.native

    def factorise(self, diagonal: Floats | float, softness: float) -> bool:
        """With a diagonal for all of v, and one for the equations. True if the inertia is a minimum's."""
        self.it.diagonal[:] = diagonal
        return bool(compiled(iteration.factorise)(self.it, 0.0, softness))

    def other_step(self, residuals: Floats | float) -> BarrierStep:
        """The step that cancels `it.right` and these residuals. Newton's own is kept."""
        self.other.residuals[:] = residuals
        self._find_step(self.it.address, self.other.address)
        return self.other


def _criterion_weight(slopes: Floats, least: float) -> float:
    """The scale of a criterion with these slopes at the start, whose steepest counts as `least` or more.

    A mean over many scenarios or cells has slight slopes, which the barrier and the shifts of the Hessian
    would swamp. It is scaled up towards their sum.
    """
    steepest_slope, felt = max(top(slopes), least), np.sort(slopes[slopes > 0])
    weight = (
        min(1.0, STEEPEST / steepest_slope) if steepest_slope > 1e-3 else 1e-3 / max(steepest_slope, 1e-10)
    )
    if felt.size < MANY_TERMS or top(slopes) < least:
        return weight
    return float(np.clip(TYPICAL / felt[felt.size // 2], weight, weight * felt.size))


def variable_sizes(problem: Problem) -> Floats:
    """1, unless a variable starts far larger or has a far smaller range. Powers of 2 add no rounding."""
    width = problem.upper - problem.lower
    sizes = np.minimum(np.maximum(abs(problem.x0) / 100, 1.0), np.where(width > 0, 100 * width, 1.0))
    return np.asarray(2.0 ** np.round(np.log2(sizes)))


def pushed(values: Floats, lower: Floats, upper: Floats, share: float) -> Floats:
    """Values that keep a share of the range, or of the bound's size, from each bound."""
    with np.errstate(invalid="ignore"):
        low, high = (
            side + sign * share * np.minimum(np.maximum(abs(side), 1.0), upper - lower)
            for side, sign in ((lower, 1), (upper, -1))
        )
    return np.asarray(np.fmin(np.fmax(values, low), high))
