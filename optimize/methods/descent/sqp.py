"""Sequential quadratic programming: Newton's method on the optimality (KKT) conditions, made safe."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceo.aliases import Floats, Matrix
from optimize.core.driver import Monitor, TurnOver
from optimize.core.problem import Iterate, Point, Problem, Termination, top
from optimize.core.result import Status
from optimize.core.rows import peak
from optimize.core.scaling import CLOSEST, LOOSE, TERM_ROUNDING, Scaling
from optimize.methods.descent import termination
from optimize.methods.descent.bfgs import bfgs
from optimize.methods.descent.folds import FoldSigns
from optimize.methods.descent.hessians import (
    FullMemory,
    LimitedMemory,
    bfgs_turn,
    choose_hessian,
    exact_hessian,
    slope_noise,
)
from optimize.methods.descent.linear_limits import within_linear_limits
from optimize.methods.descent.merit import MeritSearch, Move
from optimize.methods.descent.subproblem import (
    HIGHEST_WEIGHT,
    Direction,
    Subproblem,
    fitted_multipliers,
    without_idle_limits,
)

MOST_IDLE = 10  # iterations without a measurable gain before the search has stalled
MOST_POOR_STEPS = 8  # hard cuts in close succession, which show a kink
NO_STEP = 1e-9  # of the variables' sizes; the error that is left with so short a step may be rounding
SADDLE_PROBES = (0.5, -0.5, 0.05, -0.05, 0.005, -0.005)  # of the variables' sizes


def sqp(problem: Problem, monitor: Monitor, *, tol: float = 1e-8, hessian: str = "auto") -> Termination:
    """Minimise by SQP. `hessian` is "exact", "bfgs", "limited-memory", or "auto" to choose among them."""
    start = problem.start()
    kind, dense = choose_hessian(problem, start, hessian)
    if kind == "limited-memory" and not problem.m:
        return bfgs(problem, monitor, tol=tol, hessian=kind)
    turn = bfgs_turn(problem, kind) if hessian == "auto" else math.inf
    kind = "bfgs" if 0 < turn < math.inf else kind
    return SQP(problem, monitor, tol, kind, problem.first_iterate(start, not dense), turn).run()


class _SolvedModel(NamedTuple):
    """The quadratic model at a point, with its step if it has one, and the point's optimality error."""

    hessian: Matrix
    direction: Direction | None
    multipliers: Floats
    error: float


class SQP:
    """One run of SQP from one start."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        tol: float,
        kind: str,
        here: Iterate,
        turn: float,
    ) -> None:
        self.turn, self.exact_in_reserve = turn, 0 < turn < math.inf  # for when BFGS does not finish in it
        self.problem, self.monitor, self.tol, self.kind, self.here = problem, monitor, tol, kind, here
        self.dense = isinstance(here.jacobian, np.ndarray)
        self.multipliers = np.zeros(problem.m)
        # An optimality error, and the iterations that have not halved it.
        self.mark, self.since_mark = math.inf, 0
        self.saddles = 0  # that were left
        self.hessian_renewed = False  # with the final multipliers, for the test of curvature
        self.fold_signs = FoldSigns(problem.failures) if problem.leaves_folds else None
        self._begin(Scaling(problem, *here))
        if problem.first_multipliers is not None:
            self.multipliers, problem.first_multipliers = problem.first_multipliers, None
            self.subproblem.hold(here.point, self.multipliers)
        known, problem.first_curvature = problem.first_curvature, None
        if isinstance(self.memory, FullMemory) and known is not None and len(known) == problem.n:
            self.memory.matrix, self.memory.fresh = known.copy(), False
            problem.curvature = known

    def _begin(self, scaling: Scaling) -> None:
        """Start on these scales, with nothing learnt."""
        problem, self.scaling = self.problem, scaling
        self.subproblem = Subproblem(problem, scaling)
        self.line = MeritSearch(self.subproblem, lambda point: problem.differentiate(point, not self.dense))
        self.memory = self._new_memory()
        if self.memory is not None:
            self.line.radius = 0.5  # a first step on no curvature at all should not leave the neighbourhood
        self.idle, self.least_error = 0, math.inf  # iterations since the last gain, and the error there
        self.local_phase = False
        self.poor_steps = 0.0  # a fading count of steps that had to be cut hard
        self.indefinite_steps = 0  # full steps in a row on an indefinite Hessian
        self.step_length = 0.0  # of the last step

    def run(self) -> Termination:
        """Iterate until the optimality conditions hold, or until it is clear why they will not."""
        while (end := self._iterate()) is None:
            pass
        return end

    def _iterate(self) -> Termination | None:
        """Solve the quadratic model at the present point, and end there or step on."""
        point, scaling = self.here.point, self.scaling
        if self.local_phase:  # Newton's method has all but arrived, so spare one more Hessian if it has
            error = scaling.optimality(point, self.here.slope(self.multipliers), self.multipliers)
            if error <= self.tol and scaling.feasible(point, self.tol):
                return self._converged(error, self.multipliers)
        model = self._solve_model()
        if model.error <= self.tol and scaling.feasible(point, self.tol):
            return self._at_stationary_point(model)
        self.monitor.record(point, model.error, note=self._note())
        if self.fold_signs and self.fold_signs.are_clear(self.problem.failures, model.error):
            self.problem.leaves_folds, self.problem.met_fold = False, True
            raise TurnOver
        if scaling.runaway(point) and (end := self._unbounded(model.direction)):
            return end
        if self._locally_infeasible(model.direction):
            return termination.infeasible(scaling, point, self.tol)
        if self._rescale(model.error):
            return None
        return self._step_on(model)

    def _solve_model(self) -> _SolvedModel:
        hessian = self._hessian()
        direction = self.subproblem.solve(self.here, hessian, self.multipliers, self.line.damping)
        multipliers = self.multipliers if direction is None else direction.multipliers
        error = self.scaling.optimality(self.here.point, self.here.slope(multipliers), multipliers)
        if error > self.tol and direction is not None and direction.length < NO_STEP:
            error = self._error_beyond_rounding(hessian, multipliers, TERM_ROUNDING)
        return _SolvedModel(hessian, direction, multipliers, error)

    def _at_stationary_point(self, model: _SolvedModel) -> Termination | None:
        """The first-order conditions hold. That is the end, unless the point is a saddle."""
        if self.memory is None and not self.hessian_renewed and self._stale(model.multipliers):
            self.multipliers, self.hessian_renewed = model.multipliers, True
            return None
        better = self._leave_saddle(model.direction)
        if better is None:
            return self._converged(model.error, model.multipliers)
        self.monitor.record(self.here.point, model.error, note="saddle")
        self._advance(Move(better, 1.0, True), model.multipliers)
        return None

    def _step_on(self, model: _SolvedModel) -> Termination | None:
        """Search along the model's step. Returns the end, if steps have ceased to gain."""
        move = None if model.direction is None else self._line_search(model.direction)
        if move is not None and (move.gained or model.error < 0.9 * self.least_error):
            self.idle, self.least_error = 0, model.error
        else:
            self.idle += 1
        if self.idle >= 2 and (end := self._converged_within_noise(model)):
            return end
        if self.exact_in_reserve:
            self._give_up_bfgs_if_slow()
        if self.idle >= MOST_IDLE or self.line.radius < CLOSEST:
            if self._locally_infeasible(model.direction, stalled=True):
                return termination.infeasible(self.scaling, self.here.point, self.tol)
            return termination.stalled(self.scaling, self.here.point, model.error, self.tol)
        if move is not None:
            self._advance(move, model.multipliers)
            return None
        self.line.distrust()
        self.multipliers = model.multipliers
        if self.idle >= 2:
            self.memory = self._new_memory()
        return None

    def _give_up_bfgs_if_slow(self) -> None:
        if self.idle >= MOST_IDLE or len(self.monitor.history) > self.turn:
            self.kind, self.memory, self.exact_in_reserve = "exact", None, False
            self.idle, self.poor_steps, self.line.damping = 0, 0.0, 0.0

    def _converged(self, error: float, multipliers: Floats) -> Termination:
        self.monitor.record(self.here.point, error, last=True)
        return Termination(self.here.point, Status.CONVERGED, termination.OPTIMAL, multipliers, exact=True)

    def _note(self) -> str:
        """What this iteration needs beyond a plain Newton step, for the log."""
        words = "elastic " if self.subproblem.elastic else ""
        words += "shifted " if self.subproblem.shift else ""
        return words + self.kind if self.memory else words.rstrip()

    def _rescale(self, error: float) -> bool:
        """Begin again if a quasi-Newton search creeps, and a variable has proved far finer than it seemed.

        A variable with no slope at the start, such as the rate constant of a later reaction, hides its size.
        """
        self.since_mark += 1
        if error < 0.5 * self.mark:
            self.mark, self.since_mark = error, 0
        if self.memory is None or self.since_mark < MOST_IDLE:
            return False
        self.mark, self.since_mark = error, 0
        scaling = Scaling(self.problem, *self.here)
        if not (scaling.variables < 0.01 * self.scaling.variables).any():
            return False
        self._begin(scaling)
        return True

    def _new_memory(self) -> FullMemory | LimitedMemory | None:
        if self.kind == "exact":
            return None
        return FullMemory(self.scaling) if self.kind == "bfgs" else LimitedMemory(self.scaling)

    def _hessian(self) -> Matrix:
        if self.memory is None:
            return exact_hessian(self.problem, self.here.point, self.multipliers, self.dense)
        if isinstance(self.memory, FullMemory):
            return self.memory.matrix if self.dense else sparse.csr_array(self.memory.matrix)
        return None if self.memory.fresh else self.memory.subspace()

    def _line_search(self, direction: Direction) -> Move | None:
        shifted = self.subproblem.shift > self.line.damping
        if shifted and self.indefinite_steps >= 2:
            # Shifted Newton steps creep along a ridge; the way down from it is the negative curvature.
            direction = self.subproblem.downhill(direction, max(2 * self.step_length, 1e-3))
        move = self.line.search(self.here, direction)
        self.indefinite_steps = (
            self.indefinite_steps + 1 if shifted and move is not None and move.share == 1 else 0
        )
        self.poor_steps = self.poor_steps + 1 if move is None or self.line.cut else 0.9 * self.poor_steps
        if self.poor_steps > MOST_POOR_STEPS and self.memory is None and self.dense:
            # The exact Hessian cannot see a kink; BFGS learns it as a sharp curve and slides along it.
            self.kind, self.line.damping = "bfgs", 0.0
            self.memory = self._new_memory()
        newton = self.memory is None and not self.subproblem.shift and move is not None and move.share == 1
        self.local_phase = newton and direction.length < min(1e-3, 0.1 * self.step_length)
        self.step_length = 0.0 if move is None else move.share * direction.length
        return move

    def _advance(self, move: Move, multipliers: Floats) -> None:
        here, there, elastic = self.here, move.there, self.subproblem.elastic
        if self.fold_signs:
            self.fold_signs.note_step(here, there, self.scaling)
        if self.memory is not None:
            change = there.slope(multipliers) - here.slope(multipliers)
            self.memory.learn(there.point.x - here.point.x, change)
        if isinstance(self.memory, FullMemory):
            self.problem.curvature = self.memory.matrix
        if move.share < 1 and not elastic:
            multipliers = self.multipliers + move.share * (multipliers - self.multipliers)
        self.here, self.multipliers = there, multipliers
        self.scaling.update(*there, steady=elastic)

    def _error_beyond_rounding(self, hessian: Matrix, multipliers: Floats, relative: float) -> float:
        """The optimality error, less what errors of the `relative` size in each term could explain."""
        here = self.here
        slope = here.slope(multipliers)
        noise = relative * (abs(here.gradient) + abs(multipliers) @ abs(here.jacobian))
        if self.memory is None and hessian is not None:
            noise += min(relative, 1e-12) * (abs(hessian) @ abs(here.point.x))
        elif relative > TERM_ROUNDING:
            noise += slope_noise(self.problem, here.point, multipliers, slope)
        return self.scaling.optimality(here.point, slope, multipliers, noise, relative)

    def _converged_within_noise(self, model: _SolvedModel) -> Termination | None:
        """Success, if the search has stopped gaining only because it has reached the optimum."""
        hessian, direction, multipliers, _ = model
        point, scaling, loose = self.here.point, self.scaling, LOOSE * self.tol
        if not scaling.feasible(point, loose, 1e-12):
            return None
        if self._error_beyond_rounding(hessian, multipliers, 1e-12) <= loose:
            return Termination(point, Status.CONVERGED, termination.ROUNDED, multipliers)
        # An indefinite programme may have offered a distant minimum of its own, and that one's multipliers.
        if self.problem.m:
            fitted = fitted_multipliers(scaling, self.here)
            if fitted is not None and scaling.optimality(point, self.here.slope(fitted), fitted) <= loose:
                return Termination(point, Status.CONVERGED, termination.ROUNDED, fitted)
        # On a cusp the steps shrink to nothing while the multipliers grow without limit.
        pull = (abs(multipliers) * scaling.constraints).max(initial=0.0) / scaling.criterion
        cusp = direction is not None and direction.length < 1e-4 and pull > 1e7 and self.line.damping < 1e-3
        if cusp and scaling.optimality(point, self.here.slope(multipliers), multipliers) <= self.tol * pull:
            return Termination(point, Status.CONVERGED, termination.DEGENERATE)
        return None

    def _unbounded(self, direction: Direction | None) -> Termination | None:
        """The verdict, if a point that has run away is still as good once it meets the constraints."""
        point: Point | None = self.here.point
        for _ in range(10):
            if point is None or not (message := self.scaling.runaway(point)):
                break
            if self.scaling.feasible(point, self.tol, 1e-6):
                return Termination(point, Status.UNBOUNDED, message)
            point = direction and self.line.corrected(
                self.here, point, point.c - point.excess, direction, 1.0
            )
        return None

    def _stale(self, multipliers: Floats) -> bool:
        """Whether the Hessian was formed with multipliers too different to tell a minimum from a saddle."""
        return (
            peak((multipliers - self.multipliers) * self.scaling.constraints) > 1e-3 * self.scaling.criterion
        )

    def _locally_infeasible(self, direction: Direction | None, stalled: bool = False) -> bool:
        """Whether the violation has a minimum here: even the highest price on it buys no reduction."""
        if direction is None or direction.left is None:
            return False
        if not (stalled or self.subproblem.elastic_weight >= HIGHEST_WEIGHT):
            return False
        point, scaling, multipliers = self.here.point, self.scaling, direction.multipliers
        before, after = (
            float(each.dot(1 / scaling.constraints)) for each in (abs(point.excess), direction.left)
        )
        if not stalled and after < (1 - 1e-7) * before:
            return False
        # A step can also be short because it is damped, so the violation's own slope must be small too.
        slope = scaling.optimality(point, self.here.slope(multipliers), multipliers[:0]) * scaling.unit
        level = slope <= 1e-4 * top(abs(multipliers) * scaling.constraints)
        return level and not scaling.feasible(point, self.tol, 1e-9) and not self.problem.failed_lately()

    def _leave_saddle(self, direction: Direction | None) -> Iterate | None:
        """A better point near one where the first-order conditions hold but the criterion curves down."""
        if direction is not None and self.memory is None:
            direction = without_idle_limits(direction)
        if direction is None or direction.kkt is None:
            return None
        problem, scaling, point = self.problem, self.scaling, self.here.point
        exact, d = self.memory is None, None
        # Before any step a quasi-Newton matrix is the identity, and this is a mere probe.
        if direction.kkt.shift if self.memory is None else self.memory.fresh:
            bend, curvature = direction.kkt.lowest_curvature(60)
            d = None if exact and curvature > -1e-7 else bend[: problem.n] * scaling.variables
        if d is None and direction.length > 1e-6:  # a long step for no slope: flat, perhaps an inflection
            d = direction.d / direction.length
        if d is None:
            return None
        weights = 2 * abs(direction.multipliers) + 1e-3 * scaling.criterion / scaling.constraints
        wanted = point.f + weights @ abs(point.excess) - self.tol * scaling.unit
        # A constraint with no multiplier has next to no weight. Breaking it may lead somewhere, or only back.
        leeway = math.inf if self.saddles < 2 else 1e-2
        if d.any():
            for share in SADDLE_PROBES:
                x = within_linear_limits(problem, scaling, self.here, point.x + share * d)
                trial: Point | None = problem.evaluate(x)
                for _ in range(3):
                    if (
                        trial is not None
                        and trial.f + weights @ abs(trial.excess) < wanted
                        and top(abs(trial.excess) / scaling.constraints) <= leeway * share**2
                    ):
                        self.saddles += 1
                        return problem.differentiate(trial, not self.dense)
                    trial = trial and self.line.corrected(self.here, trial, point.c, direction, abs(share))
        return None
