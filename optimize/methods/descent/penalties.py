"""Constraints folded into the criterion, for BFGS: augmented Lagrangian, exterior penalty and barrier."""

import math

import numpy as np

from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core.driver import Monitor
from optimize.core.problem import Iterate, Point, Problem, Termination
from optimize.core.result import Status
from optimize.core.scaling import Scaling
from optimize.methods.descent import termination
from optimize.methods.descent.bfgs import Descent, bfgs
from optimize.methods.descent.hessians import MOST_FOR_DENSE, slope_noise
from optimize.methods.descent.subproblem import fitted_multipliers

ROUNDS = 40  # of minimising and then tightening
STIFFEST = 1e14  # relative to the first penalty; beyond it the criterion is lost in rounding


def augmented_lagrangian(problem: Problem, monitor: Monitor, *, tol: float = 1e-8) -> Termination:
    """Minimise by the method of multipliers: a finite penalty about limits that are shifted each round."""
    return Penalty.minimize(problem, monitor, tol, shifting=True)


def penalty(problem: Problem, monitor: Monitor, *, tol: float = 1e-8) -> Termination:
    """Minimise with an ever stiffer quadratic penalty. The optimum is approached from outside the limits."""
    return Penalty.minimize(problem, monitor, tol, shifting=False)


def barrier(problem: Problem, monitor: Monitor, *, tol: float = 1e-8) -> Termination:
    """Minimise behind an ever thinner logarithmic barrier. Once inside the inequalities it stays inside."""
    return Barrier.minimize(problem, monitor, tol, shifting=True)


class Penalty:
    """Rounds of BFGS on f + sum(stiffness * excess**2) / 2, the excess being that of c + shift."""

    def __init__(self, problem: Problem, monitor: Monitor, tol: float, shifting: bool) -> None:
        self.problem, self.monitor, self.tol, self.shifting = problem, monitor, tol, shifting
        self.sparse = problem.n + problem.m > MOST_FOR_DENSE
        self.here = problem.first_iterate(problem.start(), self.sparse)
        self.scaling = Scaling(problem, *self.here)
        self.descent = Descent(self.scaling, "auto")
        self.stiffness = 10 * self.scaling.criterion / self.scaling.constraints**2
        self.shift, self.growth, self.distance = np.zeros(problem.m), 1.0, math.inf
        monitor.record(self.here.point)

    @classmethod
    def minimize(cls, problem: Problem, monitor: Monitor, tol: float, shifting: bool) -> Termination:
        """Run the method, which with no constraint is plain BFGS."""
        return cls(problem, monitor, tol, shifting).run() if problem.m else bfgs(problem, monitor, tol=tol)

    def objective(self, point: Point) -> tuple[float, Floats, float]:
        """The penalised criterion, and the weights of c and f in its gradient."""
        excess = self.problem.excess(point.c + self.shift)
        pull = self.stiffness * excess
        return point.f + float(pull @ excess) / 2, pull, 1.0

    def tighten(self, point: Point) -> None:
        """Prepare the next round."""
        excess = self.problem.excess(point.c + self.shift)
        distance = float(abs((excess - self.shift) / self.scaling.constraints).max())
        if self.shifting:
            self.shift = excess
        if distance > 1e-3 * self.tol and (not self.shifting or distance > self.distance / 10):
            self.stiffen(10.0)
        self.distance = distance

    def stiffen(self, factor: float) -> None:
        """Raise the penalty, and keep the multipliers that the shifts stand for."""
        self.stiffness = self.stiffness * factor
        self.shift = self.shift / factor
        self.growth = self.growth * factor

    def run(self) -> Termination:
        """Minimise and tighten by turns, until the true problem's optimality conditions hold."""
        scaling, tol = self.scaling, self.tol
        error, fallback = math.inf, None
        for turn in range(ROUNDS):
            point = self._minimise(max(0.1 ** (turn + 2), tol / 10))
            if (message := scaling.runaway(point)) and scaling.feasible(point, tol, 1e-6):
                return Termination(point, Status.UNBOUNDED, message)
            if self._strayed(point) and self.growth < STIFFEST:  # the criterion outran the penalty: go back
                self.stiffen(10.0)
                scaling.follow(self.here.point)
                self.descent = Descent(scaling, "auto")
                continue
            self.here = self.problem.differentiate(point, self.sparse) or self.here
            scaling.update(*self.here)
            multipliers, error = self._certify(self.here)
            point = self.here.point
            if error <= tol and scaling.feasible(point, tol):
                return Termination(point, Status.CONVERGED, termination.OPTIMAL, multipliers, exact=True)
            if scaling.feasible(point, 100 * tol, tol / 100):
                slope = self.here.slope(multipliers)
                noise = slope_noise(self.problem, point, multipliers, slope)
                if scaling.optimality(point, slope, multipliers, noise) <= 100 * tol:
                    if fallback is not None and turn >= fallback[0] + 3:
                        break
                    outcome = Termination(point, Status.CONVERGED, termination.ROUNDED, multipliers)
                    fallback = (fallback[0] if fallback else turn, outcome)
            if self.growth >= STIFFEST:
                break
            self.tighten(point)
        if fallback is not None:
            return fallback[1]
        point = self.here.point
        if (
            self.growth >= STIFFEST
            and not scaling.feasible(point, tol, 1e-6)
            and not self.problem.failed_lately()
        ):
            return termination.infeasible(scaling, point, tol)
        return termination.stalled(scaling, point, error, tol)

    def _strayed(self, point: Point) -> bool:
        """Whether the constraints are much further away than when the round began."""
        sizes = self.scaling.constraints
        far = abs(point.excess / sizes).max() > 10 * max(abs(self.here.point.excess / sizes).max(), 1.0)
        return bool(far) and not self.scaling.feasible(point, self.tol, 1e-6)

    def _minimise(self, tolerance: float) -> Point:
        descent = self.descent
        if not descent.aim(self.objective, self.here.point):
            return self.here.point
        while not (self.scaling.runaway(descent.here.point) or self._strayed(descent.here.point)):
            if descent.error() > tolerance:
                if not descent.step():
                    break
            elif not (descent.memory.fresh and descent.probe(self.tol)):
                break
            self.scaling.follow(descent.here.point)
            self.monitor.record(descent.here.point, descent.error())
        return descent.here.point

    def _certify(self, here: Iterate) -> tuple[Floats, float]:
        """The multipliers that fit best, and their error. A stiff penalty's own are mostly rounding."""
        estimate = self.objective(here.point)[1]
        fitted = fitted_multipliers(self.scaling, here)
        candidates = [estimate] if fitted is None else [fitted, estimate]
        errors = [self.scaling.optimality(here.point, here.slope(each), each) for each in candidates]
        best = int(errors[-1] < errors[0])
        return candidates[best], errors[best]


class Barrier(Penalty):
    """Inequalities add -height * log(room) to f. Equalities have no inside, and keep a penalty."""

    def run(self) -> Termination:
        """Find a point strictly inside the inequalities, and go on from there."""
        problem = self.problem
        self.equal = problem.constraint_lower == problem.constraint_upper
        self.stiffness = self.stiffness * self.equal
        self.height = 0.01 * self.scaling.criterion
        for margin in (1e-2, 1e-4, 1e-6, 1e-9):
            if self._inside(self.here.point):
                break
            self._enter(margin)
        point = self.here.point
        if self._inside(point):
            self.descent = Descent(self.scaling, "auto")
            return super().run()
        if self.scaling.feasible(point._replace(excess=point.excess * ~self.equal), self.tol, 1e-6):
            raise InputError(
                "The inequalities leave no room inside them, which the barrier method needs. "
                "Write a pair that pins one value with equals=, or use the method 'sqp'."
            )
        return termination.infeasible(self.scaling, point, self.tol)

    def _room(self, point: Point) -> Floats:
        """The distance to each lower limit and to each upper one; infinite for an equality."""
        room = np.array([point.c - self.problem.constraint_lower, self.problem.constraint_upper - point.c])
        return np.where(self.equal, np.inf, room)

    def _inside(self, point: Point) -> bool:
        return bool((self._room(point) > 0).all())

    def _enter(self, margin: float) -> None:
        """Minimise the violation of limits drawn in by a relative margin, until inside the true ones."""
        problem, sizes, unit = self.problem, self.scaling.constraints, self.scaling.criterion
        inset = margin * np.minimum(sizes, problem.constraint_upper - problem.constraint_lower)

        def violation(point: Point) -> tuple[float, Floats, float]:
            short = np.maximum(inset - self._room(point), 0.0) / sizes
            return unit * float((short**2).sum()) / 2, unit * (short[1] - short[0]) / sizes, 0.0

        descent = self.descent
        if descent.aim(violation, self.here.point):
            while not self._inside(descent.here.point) and (descent.step() or descent.probe(self.tol)):
                self.monitor.record(descent.here.point)
            self.here = problem.differentiate(descent.here.point, self.sparse) or self.here
            self.scaling.update(*self.here)

    def objective(self, point: Point) -> tuple[float, Floats, float]:
        """The criterion with the barrier and the equalities' penalty; infinite outside."""
        value, pull, _ = super().objective(point)
        room = self._room(point)
        if not (room > 0).all():
            return math.inf, pull, 1.0
        logarithms = float(np.log(room[np.isfinite(room)]).sum())
        return value - self.height * logarithms, pull + self.height * (1 / room[1] - 1 / room[0]), 1.0

    def tighten(self, point: Point) -> None:
        """Lower the barrier, and shift the equalities' penalty."""
        super().tighten(point)
        self.height = max(self.height / 10, 0.1 * self.tol * self.scaling.unit)
