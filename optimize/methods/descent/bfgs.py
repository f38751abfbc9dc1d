"""BFGS within bounds: quasi-Newton steps in the free variables, and a Wolfe line search."""

import math
from collections.abc import Callable

import numpy as np

from ceo.aliases import Floats
from optimize.core.driver import Monitor
from optimize.core.problem import Point, Problem, Termination, top
from optimize.core.result import Status
from optimize.core.rows import scaled
from optimize.core.scaling import CLOSEST, Scaling
from optimize.methods.descent import termination
from optimize.methods.descent.hessians import FullMemory, LimitedMemory, slope_noise
from optimize.methods.descent.wolfe import Sample, wolfe
from optimize.quadratic.active_set import solve_program
from optimize.quadratic.program import QuadraticProgram

MOST_FOR_FULL_MEMORY = 200  # variables; beyond this a step's dense solve costs more than it saves
NO_MULTIPLIERS = np.zeros(0)

# At a point: the value to minimise, and the weights of c and of f whose weighted sum has the same gradient.
Objective = Callable[[Point], tuple[float, Floats, float]]


def bfgs(problem: Problem, monitor: Monitor, *, tol: float = 1e-8, hessian: str = "auto") -> Termination:
    """Minimise by BFGS. `hessian` is "bfgs", "limited-memory", or "auto" to choose by the problem's size."""
    first = problem.first_iterate(problem.start(), sparse=False)
    scaling = Scaling(problem, first.point, first.gradient)
    descent = Descent(scaling, hessian)
    descent.aim(
        lambda point: (point.f, NO_MULTIPLIERS, 1.0), Sample(first.point, first.point.f, first.gradient)
    )
    while True:
        point, _, gradient = descent.here
        scaling.update(point, gradient)
        error = descent.error()
        if error <= tol and not (descent.memory.fresh and descent.probe(tol)):
            monitor.record(point, error, last=True)
            return Termination(point, Status.CONVERGED, termination.OPTIMAL, NO_MULTIPLIERS, exact=True)
        monitor.record(point, error)
        if message := scaling.runaway(point):
            return Termination(point, Status.UNBOUNDED, message)
        if error > tol and not descent.step():
            noise = slope_noise(problem, point, NO_MULTIPLIERS, gradient)
            if scaling.optimality(point, gradient, NO_MULTIPLIERS, noise) <= 100 * tol:
                return Termination(point, Status.CONVERGED, termination.ROUNDED, NO_MULTIPLIERS)
            return termination.stalled(scaling, point, error, tol)


class Descent:
    """The steps of BFGS on any function of a problem's outputs. What it has learnt outlives each `aim`."""

    here: Sample

    def __init__(self, scaling: Scaling, hessian: str) -> None:
        self.problem, self.scaling = scaling.problem, scaling
        full = hessian == "bfgs" or (hessian == "auto" and self.problem.n <= MOST_FOR_FULL_MEMORY)
        self._new_memory: type[FullMemory | LimitedMemory] = FullMemory if full else LimitedMemory
        self.memory = self._new_memory(scaling)

    def aim(self, objective: Objective, start: Sample | Point) -> bool:
        """Minimise this function from now on. False means that it has no gradient at the start."""
        self.objective, self._idle, self._least_error = objective, 0, math.inf
        self.radius = 2.0  # of the first trial, relative to the variables' sizes
        found = start if isinstance(start, Sample) else self._at(start, math.inf)
        if isinstance(found, Sample):
            self.here = found
        return isinstance(found, Sample)

    def error(self) -> float:
        """The optimality error of the present function."""
        return self.scaling.optimality(self.here.point, self.here.gradient, NO_MULTIPLIERS)

    def step(self) -> bool:
        """Move on. False means that no step gains anything, even after forgetting the curvature."""
        if self._idle > 20 or self.radius < CLOSEST:
            return False
        here, there = self.here, self._search()
        if there is None and not self.memory.fresh:
            self.memory = self._new_memory(self.scaling)
            there = self._search()
        if there is None:
            return False
        self.memory.learn(there.point.x - here.point.x, there.gradient - here.gradient)
        self.here, self._idle = there, self._idle + 1
        if there.value < here.value - 1e-13 * abs(here.value):
            self._idle, self._least_error = 0, math.inf
        elif (error := self.error()) < 0.9 * self._least_error:
            self._idle, self._least_error = 0, error
        return True

    def probe(self, tol: float) -> bool:
        """Move to a better point close by, if there is one: a start with no slope may be a maximum."""
        problem, here = self.problem, self.here
        offset = problem.nudged(here.point.x, 0.02) - here.point.x
        for pattern in (1, -1, (-1.0) ** np.arange(problem.n)):
            found = self._sample(here.point.x + pattern * offset, here.value - tol * self.scaling.unit)
            if isinstance(found, Sample):
                self.here = found
                return True
        return False

    def _at(self, point: Point, ceiling: float) -> Sample | float:
        value, multipliers, criterion = self.objective(point)
        if not value <= ceiling or math.isinf(value):
            return value if value < math.inf else math.inf
        gradient = self.problem.gradient(point, multipliers, criterion)
        return math.inf if gradient is None else Sample(point, value, gradient)

    def _sample(self, x: Floats, ceiling: float) -> Sample | float:
        point = self.problem.step_to(self.problem.clip(x), self.here.point)
        found = math.inf if point is None else self._at(point, ceiling)
        if found == math.inf and self.problem.retreat(self.problem.clip(x), self.here.point.x):
            return self._sample(x, ceiling)
        return found

    def _search(self) -> Sample | None:
        x, gradient = self.here.point.x, self.here.gradient
        down, up = self.problem.lower - x, self.problem.upper - x
        d = self._direction(gradient, down, up)
        if not gradient @ d < 0:
            return None
        room = np.where(d > 0, up, down)[d != 0] / d[d != 0]
        length = float(abs(d / self.scaling.variables).max())
        first = min(1.0, min(0.2 if self.memory.fresh else 2.0, self.radius) / length)
        # The last factor lands a step that ends on a bound exactly on it, whatever the rounding.
        longest = min(float(room.min()) * (1 + 1e-14), 1e4 / length)
        failures = self.problem.failures
        there = wolfe(self._sample, self.here, d, first, longest, self.scaling.noise_level(self.here.value))
        # Failed points are the costly ones, so after one the next step starts where this one ended.
        if self.problem.failures == failures:
            self.radius = min(4 * self.radius, 2.0)
        elif there is not None:
            self.radius = 2 * top(abs(there.point.x - x) / self.scaling.variables)
        return there

    def _within_bounds(self, gradient: Floats, down: Floats, up: Floats) -> Floats | None:
        """The minimum of the full quadratic model within the bounds."""
        assert isinstance(self.memory, FullMemory)
        sizes, criterion = self.scaling.variables, self.scaling.criterion
        hessian, no_rows = scaled(self.memory.matrix, sizes / criterion, sizes), np.zeros((0, sizes.size))
        program = QuadraticProgram(hessian, gradient * sizes / criterion, no_rows, down / sizes, up / sizes)
        held = np.where(gradient > 0, -1.0 * (down == 0), 1.0 * (up == 0))
        step = solve_program(program, np.where(down == up, 1.0, held), np.zeros(sizes.size), 0.0, 0.0)
        return None if step is None else np.clip(step.d * sizes, down, up)

    def _direction(self, gradient: Floats, down: Floats, up: Floats) -> Floats:
        """A step downhill. Variables that press on a bound, or would cross it, go to it and stay there."""
        onto = np.where(gradient > 0, down, up)
        free, fixed = (onto != 0), np.zeros(gradient.size)
        for _ in range(6):
            d = fixed + self.memory.newton_step(gradient, free)
            crossing = free & ((d < down) | (d > up))
            pressing = crossing & (d * gradient < 0)
            blocked = crossing & (np.where(d < 0, down, up) == 0)
            if not (pressing | blocked).any():
                break
            if (
                isinstance(self.memory, FullMemory)
                and (exact := self._within_bounds(gradient, down, up)) is not None
            ):
                return exact
            fixed[pressing] = onto[pressing]
            free = free & ~(pressing | blocked)
        clipped = np.clip(d, down, up)
        if gradient @ clipped < 0.1 * (gradient @ d):
            return clipped
        return np.where(clipped == 0, 0.0, d)
