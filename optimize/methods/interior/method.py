"""Newton's method on the KKT conditions of barrier problems, whose weight mu falls to zero.

It follows Wächter and Biegler, Mathematical Programming 106 (2006) 25, but keeps every bound exactly, and
ends by the same test of optimality as SQP.
"""

from itertools import islice

import numpy as np
from scipy.sparse import csr_array

from ceo.aliases import Floats
from ceo.routines.loader import compiled
from ceo.sparse_patterns import magnitudes, refilled
from optimize.core.driver import Monitor
from optimize.core.problem import Iterate, Problem, Termination, top
from optimize.core.result import Status
from optimize.core.rows import plus_rows
from optimize.core.scaling import LOOSE, Scaling
from optimize.methods.descent import termination
from optimize.methods.descent.hessians import exact_hessian
from optimize.methods.interior import iteration
from optimize.methods.interior.barrier_problem import (
    PUSH,
    BarrierProblem,
    pushed,
    variable_sizes,
)
from optimize.methods.interior.line_search import Filter, Landing, restoring_steps

FIRST_MU = 0.1
NEAR = 1e-6  # the scaled error below which the end is tested for
SATISFIED = 1e-2 * NEAR  # a residual that no step needs to lessen
TINY_STEP, SMALL_VIOLATION = 1e-14, 1e-4  # with both so small, a step is lost in rounding
MERIT_NOISE = 1e-9  # of the merit: a rise that the plant's own convergence may explain
MOST_IDLE = 12  # iterations near the end that bring no progress
SQUEEZED = 1e8  # a scaled multiplier
MOST_RESTORING = 200


def interior_point(
    problem: Problem, monitor: Monitor, relaxed: bool = False, *, tol: float = 1e-8
) -> Termination:
    """Minimise by a primal-dual interior-point method. If `relaxed`, each equality becomes a narrow band."""
    start = _inside(problem, problem.x0) or problem.first_iterate(problem.start(), True)
    return InteriorPoint(problem, monitor, tol, start, band=tol / 10 if relaxed else 0.0).run()


def _inside(problem: Problem, x: Floats) -> Iterate | None:
    """A point near x that is clear of the bounds."""
    sizes = variable_sizes(problem)
    for share in (PUSH, PUSH**2, PUSH**4):  # a plant may have no steady state far from its start
        moved = sizes * pushed(x / sizes, problem.lower / sizes, problem.upper / sizes, share)
        if found := problem.differentiate(problem.evaluate(moved), sparse=True):
            return found
    return None


class InteriorPoint:
    """One run."""

    def __init__(self, problem: Problem, monitor: Monitor, tol: float, here: Iterate, band: float) -> None:
        self.problem, self.monitor, self.tol = problem, monitor, tol
        self.scaling = Scaling(problem, *here)
        peaks = self.scaling.peaks  # the test of feasibility allows less to a constraint with slight slopes
        self.barrier = BarrierProblem(problem, here, band * np.where(peaks > 0, np.minimum(peaks, 1.0), 1.0))
        self.it = it = self.barrier.it
        self.filter = Filter(self.barrier)
        it.mu, it.z[:] = FIRST_MU, np.where(it.now.gaps < 1e-7, FIRST_MU / it.now.gaps, 1.0)
        self.floor = 1e-3 * tol  # of mu. It falls further if the active limits do not yet stand out
        self._find_slopes = compiled(iteration.find_slopes).raw
        self._lower_mu = compiled(iteration.lower_mu).raw
        self._newton_step = compiled(iteration.newton_step).raw
        self._move_multipliers = compiled(iteration.move_multipliers).raw

    @property
    def here(self) -> Iterate:
        """The present point."""
        return self.barrier.here

    def run(self) -> Termination:
        """Iterate until the optimality conditions hold, or until it is clear why they will not."""
        it, idle, least, first, tiny = self.it, 0, np.inf, True, False
        while True:
            self._find_slopes(it.address)
            # Where the constraints leave no interior, the multipliers grow with mu over the violation.
            squeezed = it.largest_y > SQUEEZED and it.largest_residual < NEAR
            error = self._next_barrier(tiny or squeezed)
            if error < NEAR or tiny or squeezed:
                idle, least = (0, error) if error < 0.5 * least else (idle + 1, least)
                if outcome := self._ending(last_chance=idle > MOST_IDLE):
                    return outcome
            self.monitor.record(self.here.point, error, note="interior-point")
            if message := self.scaling.runaway(self.here.point):
                feasible = self.scaling.feasible(self.here.point, self.tol, 1e-6)
                return (
                    Termination(self.here.point, Status.UNBOUNDED, message)
                    if feasible
                    else self._stalled(error)
                )
            hessian = self._hessian()
            if first and self.problem.m:
                self._estimate_multipliers(hessian)
                hessian = self._hessian()
            first = False
            self.barrier.load(hessian)
            tiny, stepped = self._step()
            if not stepped and (outcome := self._restore(error)):
                return outcome

    def _hessian(self) -> csr_array:
        barrier = self.barrier
        found = exact_hessian(
            self.problem, self.here.point, self.it.y * barrier.row_scales, False, barrier.weight
        )
        return csr_array((barrier.n, barrier.n)) if found is None else found

    def _estimate_multipliers(self, hessian: csr_array) -> None:
        """By least squares, unless they come out large. The Hessian gives only its pattern."""
        barrier, it = self.barrier, self.it
        barrier.load(refilled(hessian, 0.0 * hessian.data))
        if barrier.factorise(1.0, 0.0):
            it.right[:] = it.slope - barrier.gathered(barrier.sides * it.z)
            found = barrier.other_step(0.0).y
            if top(abs(found)) <= 1e3:
                it.y[:] = found
                self._find_slopes(it.address)

    def _next_barrier(self, anyway: bool) -> float:
        """Lower mu as far as the point allows, or at least once `anyway`. Returns the scaled error."""
        mu, floor = self.it.mu, self.floor * min(1.0, max(self.barrier.weight * self.scaling.unit, 1e-3))
        error: float = self._lower_mu(self.it.address, floor, anyway)
        if self.it.mu < mu:
            self.filter.pairs = []
        return error

    def _step(self) -> tuple[bool, bool]:
        """Take one step. Tells whether it was too short to measure, and whether there was any."""
        barrier, it = self.barrier, self.it
        if not self._newton_step(it.address, barrier.newton.address):
            return False, False
        landing, tiny = None, it.length < TINY_STEP and it.now.violation < SMALL_VIOLATION
        if not tiny:
            landing = self.filter.search()
            tiny = landing is None and it.largest_residual < SATISFIED  # the merit drowns in rounding
        if tiny:
            landing = self._unjudged_step()
        if landing is not None:
            self._move_multipliers(it.address, barrier.newton.address, landing.share, it.trial.address)
            barrier.accept(landing.here)
        elif tiny:
            self._move_multipliers(it.address, barrier.newton.address, barrier.newton.longest, it.now.address)
        return tiny, tiny or landing is not None

    def _unjudged_step(self) -> Landing | None:
        """Take a step whose gain cannot be measured, unless it clearly does harm."""
        barrier, now, trial = self.barrier, self.it.now, self.it.trial
        share, merit = barrier.newton.longest, barrier.merit(now)
        point = barrier.try_step(barrier.newton, share, may_shorten=False)
        if there := self.problem.differentiate(point, sparse=True):
            level = barrier.merit(trial) < merit + MERIT_NOISE * (1 + abs(merit))
            if level and trial.violation < 10 * now.violation + SATISFIED:
                return Landing(there, share)
        return None

    def _restore(self, error: float) -> Termination | None:
        """Lessen the violation alone, until the filter admits a point. Returns the end if it will not."""
        barrier, it, first = self.barrier, self.it, self.it.now.violation
        self.filter.add(first, barrier.merit(it.now))
        for count, _ in enumerate(islice(restoring_steps(barrier), MOST_RESTORING)):
            violation = it.now.violation
            admitted = self.filter.admits(violation, barrier.merit(it.now))
            if (admitted and violation <= (0.9 if count > 10 else 0.5) * first) or violation < 1e-9:
                it.y[:], it.z[:] = 0.0, np.minimum(it.mu / it.now.gaps, 1e3)
                self.filter.pairs = self.filter.pairs if admitted else []
                return None
            self.monitor.record(self.here.point, note="restoration")
        self.scaling.update(*self.here)
        if outcome := self._ending(last_chance=False, tol=LOOSE * self.tol):
            return outcome
        pull = barrier.pull()
        room = np.where(pull > 0, self.it.now.v - barrier.lower, barrier.upper - self.it.now.v)
        gain = abs(pull) @ np.minimum(room, np.maximum(abs(self.it.now.v), 1.0))
        level = (
            gain < 1e-2 * self.it.now.residuals @ self.it.now.residuals and not self.problem.failed_lately()
        )
        if level and not self.scaling.feasible(self.here.point, LOOSE * self.tol):
            return termination.infeasible(self.scaling, self.here.point, self.tol)
        return self._stalled(error)

    def _stalled(self, error: float) -> Termination:
        return termination.stalled(self.scaling, self.here.point, error, self.tol)

    def _ending(self, last_chance: bool, tol: float | None = None) -> Termination | None:
        """The optimum, if this is it: with variables put on the bounds that hold them, where that will do."""
        barrier, scaling, problem, n = self.barrier, self.scaling, self.problem, self.barrier.n
        tol = tol or (LOOSE * self.tol if last_chance else self.tol)
        scaling.update(*self.here)
        holding = self.it.z > self.it.now.gaps
        pressed = barrier.gathered(barrier.sides * holding)
        every = self.it.y * barrier.row_scales / barrier.weight
        multipliers = np.where(barrier.is_equality | (pressed[n:] * self.it.y < 0), every, 0.0)

        def error_at(here: Iterate | None, multipliers: Floats) -> float:
            if here is None or not scaling.feasible(here.point, tol, 1e-14 if tol == self.tol else 1e-12):
                return np.inf
            noise = 1e-14 * plus_rows(abs(here.gradient), abs(multipliers), magnitudes(here.jacobian))
            # The relaxed limits are for the test of feasibility to judge.
            point = here.point._replace(c=here.point.c - here.point.excess * barrier.free[n:])
            return scaling.optimality(point, here.slope(multipliers), multipliers, noise)

        if not (error := error_at(self.here, multipliers)) <= tol:
            if self.it.mu <= self.floor > 1e-6 * self.tol and tol == self.tol:
                self.floor /= 100
                return None
            # A constraint that is only just slack keeps a small multiplier, of the sign that its limit
            # allows.
            limits = np.where(every > 0, problem.constraint_upper, problem.constraint_lower)
            multipliers = np.where(np.isfinite(limits), every, 0.0)
            if self.it.mu > 1e-3 * self.tol or not (error := error_at(self.here, multipliers)) <= tol:
                return self._stalled(error) if last_chance else None
        here, sides = self.here, pressed[:n]
        if sides.any():
            x = np.where(sides > 0, problem.lower, np.where(sides < 0, problem.upper, here.point.x))
            x = np.where(abs(x - here.point.x) <= 1e-6 * scaling.variables, x, here.point.x)
            snapped = problem.differentiate(problem.evaluate(x), sparse=True)
            if snapped is not None and error_at(snapped, multipliers) <= tol:
                here = snapped
            elif top(self.it.z * self.it.now.gaps) > 1e-2 * self.tol and tol == self.tol:
                return None
        self.monitor.record(here.point, error, last=True, note="interior-point")
        exact = tol == self.tol
        message = termination.OPTIMAL if exact else termination.ROUNDED
        return Termination(here.point, Status.CONVERGED, message, multipliers, exact)
