"""One local fit, in stages that share a log and a budget.

Levenberg–Marquardt comes first, on logarithms and then as declared. It alternates with the closed form of
the standard deviations. SQP on the whole likelihood follows only where that is not yet the answer.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from adjoint import ConvergenceError
from ceo.aliases import Floats
from ceo.errors import listing
from optimize.core.driver import FEASIBLE_ENOUGH, Callback, Driver, seconds_until
from optimize.core.problem import Termination, top
from optimize.core.result import Interrupted, Progress, Status
from optimize.fitting.levenberg_marquardt import NOISE
from optimize.fitting.likelihood import Likelihood, LogarithmicSquares, WeightedSquares
from optimize.fitting.minimum import least_squares
from optimize.fitting.study import KNOWN, Misses
from optimize.strategy.solving import search

CUT_SHORT = (Status.TIME_LIMIT, Status.STOPPED, Status.INTERRUPTED)
MOST_ROUNDS = 50  # of alternation; it gains a digit or more in each, unless a port has few observations
SETTLED = 1e-7  # the relative change of a standard deviation in a round
SCOUTING = 200  # iterations for a stage that only prepares another; without its constraints a fit may drift


class FitEnd(NamedTuple):
    """Where a fit ended, in the declared decisions."""

    x: Floats
    fun: float
    status: Status
    message: str
    violation: float = 0.0
    dual: Floats | None = None  # the constraints' multipliers, if any is active

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Less is better."""
        if self.status is Status.CONVERGED:
            return 0.0, False, self.fun
        return self.violation if self.violation > FEASIBLE_ENOUGH else 0.0, True, self.fun


class LocalFit:
    """The way from one start to a minimum, within some bounds."""

    def __init__(
        self,
        misses: Misses,
        lower: Floats,
        upper: Floats,
        limits: Driver,
        callback: Callback | None,
        tol: float,
    ) -> None:
        self.misses, self.study, self.lower, self.upper = misses, misses.study, lower, upper
        self.limits, self.callback, self.tol = limits, callback, tol
        self.history: list[Progress] = []
        self.nfev, self.method = 0, "levenberg-marquardt"
        self._asked_to_stop = False
        self._last_x: Any = None  # that of the log's last row

    def _options(self, program: WeightedSquares | Likelihood, offset: float, most: float) -> dict[str, Any]:
        """The limits of a stage, and a callback that makes its rows those of the whole fit."""
        left = self.limits.max_iterations - max(len(self.history) - 1, 0)
        start = program.declared(program.x0)
        # A stage that starts elsewhere than the last ended, as at new deviations, has taken a step.
        has_moved = bool(self.history) and left > 0 and not np.allclose(start, self._last_x, SETTLED, 0)

        if has_moved:
            left -= 1

        def log(row: Progress) -> bool:
            if row.iteration or has_moved or not self.history:
                assert row.x is not None
                row = Progress(
                    len(self.history),
                    row.fun + offset,
                    row.violation,
                    row.optimality,
                    self.nfev + row.nfev,
                    self.limits.seconds,
                    program.declared(row.x),
                    row.note,
                )
                self.history.append(row)
                self._last_x = row.x
                answer = self.callback and self.callback(row)
                self._asked_to_stop |= answer is True or answer is np.True_
            return self._asked_to_stop

        return {
            "max_iterations": int(min(most, left, sys.maxsize)),
            "time_limit": seconds_until(self.limits.deadline),
            "callback": log,
            "tol": self.tol,
        }

    def _squares(self, kind: type[WeightedSquares], x: Floats, scouting: bool) -> FitEnd:
        squares, offset = kind(self.misses, x, self.lower, self.upper), self.study.offset(x)
        if (squares.lower == squares.upper).all():
            return FitEnd(
                x, float(squares.values(x)[0]) + offset, Status.CONVERGED, "The likelihood is at its maximum."
            )

        def report(end: Termination, monitor: Any) -> FitEnd:
            self.nfev += monitor.nfev
            return FitEnd(squares.declared(end.point.x), end.point.f + offset, end.status, end.message)

        is_preparatory = kind is LogarithmicSquares or self.study.constrained
        options = self._options(squares, offset, SCOUTING if is_preparatory else math.inf)
        try:
            return least_squares(squares, report, scouting=scouting, **options)
        except Interrupted as stop:
            end: FitEnd = stop.result
            return end

    def _best_deviations(self, x: Floats) -> Floats:
        """Each fitted standard deviation as the root mean square of its residuals."""
        study, fitted = self.study, self.study.deviation != KNOWN
        sums = np.bincount(study.deviation[fitted], self.misses.at(x)[fitted] ** 2, x.size)
        return np.where(
            study.is_deviation,
            np.clip(np.sqrt(sums / np.maximum(study.counts, 1)), self.lower, self.upper),
            x,
        )

    def _alternate(self, x: Floats) -> FitEnd:
        study, is_settled = self.study, False
        sizes = np.array([top(abs(study.data[study.deviation == k])) for k in range(x.size)])
        for _ in range(MOST_ROUNDS):
            end = self._squares(WeightedSquares, x, scouting=not is_settled)
            if end.status not in (Status.CONVERGED, Status.STALLED):
                return end
            x = self._best_deviations(end.x)
            if (vanishing := study.is_deviation & (x <= NOISE * sizes) & (self.lower == 0)).any():
                return end._replace(
                    status=Status.UNBOUNDED,
                    message=f"The data of {listing(np.array(study.names)[vanishing])} are met exactly, so "
                    "the likelihood has no maximum. Give that a positive lower bound, or add measurements.",
                )
            was_settled, is_settled = is_settled, np.allclose(x, end.x, rtol=SETTLED, atol=0)
            if is_settled and was_settled:
                if end.status is Status.CONVERGED:
                    return end._replace(message="The likelihood is at its maximum.")
                return end
        return end._replace(status=Status.STALLED, message="The standard deviations do not settle.")

    def _whole(self, x: Floats) -> FitEnd:
        program = Likelihood(self.misses, x, self.lower, self.upper)
        if (self.lower == self.upper).all():
            fun, violation = float(program.values(x)[0]), self._violation(x)
            return FitEnd(
                x, fun, Status.INFEASIBLE if violation > FEASIBLE_ENOUGH else Status.CONVERGED, "", violation
            )
        try:
            found = search(program, examined=True, **self._options(program, 0.0, math.inf))
        except Interrupted as stop:
            found = stop.result
        self.nfev, self.method = self.nfev + found.nfev, found.method
        return FitEnd(
            program.declared(found.x), found.fun, found.status, found.message, found.violation, found.dual
        )

    def _violation(self, x: Floats) -> float:
        self.misses.at(x)
        values = self.misses.constraints
        return top(abs(values - np.clip(values, self.study.constraint_lower, self.study.constraint_upper)))

    def _is_final(self, end: FitEnd) -> bool:
        """Whether least squares has answered the whole question."""
        if end.status in CUT_SHORT or len(self.history) > self.limits.max_iterations:
            return True
        if end.violation:
            return False
        if end.status is not Status.CONVERGED:
            return end.status is Status.UNBOUNDED or not (
                self.study.constrained or self.study.fits_deviations
            )
        self.misses.at(end.x)
        return not (self.study.fits_deviations and self.misses.slopes()[0][:, self.study.is_deviation].any())

    def minimum(self, start: Floats) -> FitEnd:
        """Raises `ConvergenceError` if the model has no values at the start."""
        end = self._minimum(np.clip(start, self.lower, self.upper))
        if end.status is Status.ITERATION_LIMIT:  # a stage knows only of the iterations that were left to it
            advice = "start again from this result, or raise max_iterations. This is the best point so far."
            return end._replace(
                message=f"No optimum within {self.limits.max_iterations} iterations: {advice}"
            )
        return end

    def _minimum(self, start: Floats) -> FitEnd:
        study = self.study
        x = start = np.where(study.is_deviation & (start <= 0), np.clip(1.0, self.lower, self.upper), start)
        end = None
        if (study.is_log & ~study.is_deviation & (self.lower < self.upper)).any():
            end = self._squares(LogarithmicSquares, x, scouting=True)
            x = end.x
        if end is None or end.status not in CUT_SHORT:
            if study.fits_deviations:
                end = self._alternate(x)
            else:
                end = self._squares(WeightedSquares, x, scouting=False)
        if study.constrained:
            end = end._replace(violation=self._violation(end.x))
        if self._is_final(end):
            return end
        # Least squares has solved another problem, which may have led it away from the right minimum.
        ends = []
        for x in (end.x, start):
            try:
                ends.append(self._whole(x))
            except ConvergenceError:
                continue
            if ends[-1].status in CUT_SHORT:
                return min(ends, key=lambda each: each.rank)._replace(
                    status=ends[-1].status, message=ends[-1].message
                )
        if not ends:
            return end._replace(
                status=Status.STALLED, message="The likelihood has no derivative here. Start elsewhere."
            )
        return min(ends, key=lambda each: each.rank)
