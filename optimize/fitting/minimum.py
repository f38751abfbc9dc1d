"""The run of a fit: Levenberg–Marquardt, until its end passes the examination that every search gets."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ceo.aliases import Floats
from optimize.core.driver import Callback, Monitor, Stop
from optimize.core.problem import Point, Problem, Termination
from optimize.core.result import Status
from optimize.fitting.levenberg_marquardt import NOISE, Squares, marquardt
from optimize.verdict.certificate import examine

_Found = TypeVar("_Found")

UNFELT = 1e-6  # a singular value of the unit columns: its square is lost in the rounding of the sum
INVOLVED = 0.1  # an entry of such a singular vector
SHRINKINGS = (0.5, 0.1, 1e-3)  # of the parameters on a plateau, where an exponential has all but vanished
REFITS = 2  # Gauss–Newton steps; the first is exact for a parameter that counts linearly


def least_squares(
    squares: Squares,
    report: Callable[[Termination, Monitor], _Found],
    x0: Floats | None = None,
    *,
    max_iterations: int = 2000,
    time_limit: float | None = None,
    callback: Callback | None = None,
    tol: float = 1e-8,
    scouting: bool = False,
) -> _Found:
    """Run the method under a driver, and report how it ended.

    The end of a `scouting` run is only the start of another, and is not examined.
    """
    monitor, problem = Monitor(max_iterations, time_limit, callback), Problem(squares, x0)
    monitor.watch(problem, problem.n)

    def search() -> _Found:
        method = marquardt if scouting else _to_examined_minimum
        with monitor.searching():
            end = method(problem, monitor, tol=tol)
        return report(end, monitor)

    def so_far(stop: Stop) -> _Found | None:
        end = monitor.stopped_at(stop)
        return None if end is None else report(end, monitor)

    return monitor.run(search, so_far)


def _to_examined_minimum(problem: Problem, monitor: Monitor, *, tol: float) -> Termination:
    """The linear model of the residuals sees no saddle, no kink and no way off a plateau."""
    squares = cast(Squares, problem.session)
    while True:
        claim = marquardt(problem, monitor, tol=tol)
        total = claim.point.f
        if claim.status is not Status.CONVERGED or squares.is_exact(total):
            return claim
        unfelt = _unfelt(problem, claim.point)
        least_gain = max(tol * total, squares.noise(total))
        found = examine(problem, monitor, claim, total, least_gain / total)
        if isinstance(found, Termination):
            better = _off_plateau(problem, claim.point, unfelt, total - least_gain)
            if better is None:
                return found
            found = better
        monitor.check_iterations()
        problem.restart_at(found)


def _unfelt(problem: Problem, point: Point) -> NDArray[np.bool_]:
    """The parameters that can move, alone or together, with next to no change in the residuals."""
    problem.visit(point)
    slopes = cast(Squares, problem.session).slopes()
    norms = np.linalg.norm(slopes, axis=0)
    free = (problem.lower < point.x) & (point.x < problem.upper) & (point.x != 0)
    unfelt = free & (norms * abs(point.x) < NOISE * math.sqrt(point.f))
    felt = free & ~unfelt
    columns = slopes[:, felt] / norms[felt]
    squared, axes = np.linalg.eigh(columns.T @ columns)
    unfelt[felt] = (abs(axes[:, squared < UNFELT**2]) > INVOLVED).any(axis=1)
    return np.asarray(unfelt)


def _off_plateau(problem: Problem, point: Point, unfelt: NDArray[np.bool_], wanted: float) -> Point | None:
    """A sum below `wanted`, with one of these parameters far smaller and the others fitted to it.

    No straight step follows a valley such as that of a factor and its exponent.
    """
    squares = cast(Squares, problem.session)
    for index, factor in itertools.product(np.flatnonzero(unfelt), SHRINKINGS):
        x, others = point.x.copy(), problem.lower < problem.upper
        x[index], others[index] = factor * x[index], False
        trial = problem.evaluate(problem.clip(x))
        for _ in range(REFITS):
            if trial is None or trial.f < wanted:
                break
            slopes = squares.slopes() * others
            if not np.isfinite(slopes).all():
                break
            scale = np.where(slopes.any(axis=0), abs(slopes).max(axis=0), np.inf)
            step = np.linalg.lstsq(slopes / scale, -squares.last_residuals)[0] / scale
            trial = problem.evaluate(problem.clip(trial.x + step))
        if trial is not None and trial.f < wanted:
            return trial
    return None
