"""A nonlinear program seen as a minimisation: its points, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from adjoint import ConvergenceError
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.runtime.errors import OutOfReach
from ceo.aliases import Floats, Matrix
from ceo.routines.array_routines import array_routine
from ceo.sparse_patterns import pattern_key, sharing
from optimize.core.result import Status
from optimize.core.rows import is_finite, peak, plus_rows

START_NUDGES = (1e-6, 1e-2)  # of each variable's size: first off a singular point, then well clear of it
# Of a variable's size. A step that is no longer gets every means of convergence, so that a search can pass
# the end of a branch of steady states, and says that a point has none only if that is so.
SHORT_STEP = 0.01
RECENT = 30  # evaluations: about two line searches that fail


def top(values: Floats) -> float:
    """The largest entry of a vector, NaN if there is one, or 0 if it is empty. Far quicker than max."""
    return float(values[values.argmax()]) if values.size else 0.0


@array_routine
def _excess(count: int, c: Floats, lower: Floats, upper: Floats, excess: Floats) -> None:
    for k in range(count):
        excess[k] = c[k] - min(max(c[k], lower[k]), upper[k])


@array_routine
def _move(
    count: int, x: Floats, share: float, d: Floats, lower: Floats, upper: Floats, found: Floats
) -> None:
    for k in range(count):
        found[k] = min(max(x[k] + share * d[k], lower[k]), upper[k])


@array_routine
def _is_short_step(count: int, x: Floats, origin: Floats, lower: Floats, upper: Floats) -> int:
    for k in range(count):
        if not abs(x[k] - origin[k]) <= SHORT_STEP * min(max(abs(origin[k]), 1.0), upper[k] - lower[k]):
            return 0
    return 1


@lru_cache(maxsize=4)
def _later_rows(key: tuple[bytes, bytes], shape: tuple[int, int], index_type: np.dtype[Any]) -> csr_array:
    """The pattern of a sparse matrix without its first row."""
    starts, indices = (np.frombuffer(each, index_type) for each in key)
    end = starts[1]
    return csr_array((np.zeros(indices.size - end), indices[end:].copy(), starts[1:] - end), shape=shape)


class Point(NamedTuple):
    """A point that has a steady state, in the user's units."""

    x: Floats
    f: float  # the criterion, with the sign that makes less better
    c: Floats  # the constraints' values
    excess: Floats  # how far each lies above its upper limit (positive) or below its lower one (negative)
    bookmark: object = None  # by which the session returns to the same steady state, if there are several

    @property
    def violation(self) -> float:
        """The worst excess."""
        return peak(self.excess)


class Iterate(NamedTuple):
    """A point with the gradient of f and the Jacobian of c."""

    point: Point
    gradient: Floats
    jacobian: Matrix

    def slope(self, multipliers: Floats) -> Floats:
        """The gradient of the Lagrangian f + multipliers @ c."""
        return plus_rows(self.gradient, multipliers, self.jacobian)


class Termination(NamedTuple):
    """What a method hands back. `multipliers` are those of the Lagrangian f + multipliers @ c."""

    point: Point
    status: Status
    message: str
    multipliers: Floats | None = None
    exact: bool = False  # whether the KKT conditions hold with no allowance for noise or a cusp


class NoStart(ConvergenceError):
    """The start, and the points near it, have no values or no derivatives. `reason` is the plant's error."""

    def __init__(self, message: str, reason: ConvergenceError | None) -> None:
        self.reason = reason or ConvergenceError(message)
        super().__init__(str(self.reason), self.reason.last)


class Problem:
    """Minimise f(x) with lower <= x <= upper and constraint_lower <= c(x) <= constraint_upper."""

    def __init__(self, session: NonlinearProgram, x0: Floats | None = None) -> None:
        self.session = session
        self.sense = float(session.sense)
        self.constraint_lower, self.constraint_upper = session.constraint_lower, session.constraint_upper
        # The limits of the variables and then of the constraints. The bounds are views of them.
        self.floors = np.concatenate((session.lower, self.constraint_lower), dtype=float)
        self.ceilings = np.concatenate((session.upper, self.constraint_upper), dtype=float)
        self.lower, self.upper = self.floors[: len(session.lower)], self.ceilings[: len(session.upper)]
        self.x0 = self.clip(np.asarray(session.x0 if x0 is None else x0, dtype=float))
        self.first_x = self.x0  # later attempts move `x0`
        self.gave_hessian = False  # whether second derivatives are compiled, and were worth their cost
        self.first_curvature: Floats | None = None  # a BFGS matrix for the next run of SQP to start from
        self.first_multipliers: Floats | None = None  # for that run too; they show its active set
        self.orders: dict[int, Any] = {}  # of the sparse KKT matrices, which are costly to find
        self.least_slope = 0.0  # of the criterion over a variable's size, if a start's may be far too small
        self.is_sparse = False  # whether sparse matrices are known to pay, at any size
        self.curvature: Floats | None = None  # that which SQP has learnt
        self.n, self.m = self.x0.size, self.constraint_lower.size
        self.lifted: tuple[slice, slice] | None = None  # the constraints and the variables of lifted kinks
        self.drawn_in: Floats | None = None  # which variables have had a bound moved by `retreat`
        self.leaves_folds = False  # whether SQP ends its turn at the signs of a fold
        self.met_fold = False  # whether it has done so
        self.nfev = self.failures = 0
        self.check_time: Callable[[], None] | None = None  # that of the search's monitor
        self.failure: ConvergenceError | None = None  # why the last failed point failed
        self._failed_at = -math.inf
        self._out_of_reach = False  # whether the last point was given up because its step was long
        self._pattern: Matrix = None  # of the last sparse Jacobian
        self._pattern_key: object = None
        self._current: Point | None = None
        self._last_iterate: Iterate | None = None
        self._last_was_sparse = False

    def restart_at(self, point: Point) -> None:
        """Make a point the start of the next run of a method."""
        self.visit(point)
        self.x0 = point.x

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the bounds."""
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))

    def moved(self, x: Floats, share: float, d: Floats) -> Floats:
        """That nearest to x + share * d."""
        found = np.empty(self.n)
        _move(self.n, x, share, d, self.lower, self.upper, found)
        return found

    def excess(self, c: Floats) -> Floats:
        """The signed distance of constraint values from their limits."""
        excess = np.empty(self.m)
        _excess(self.m, c, self.constraint_lower, self.constraint_upper, excess)
        return excess

    def step_to(self, x: Floats, origin: Point) -> Point | None:
        """As `evaluate`, for a caller that answers None with a shorter step.

        That costs far less than a cold start and the fallbacks, so a long step gets only a warm start.
        """
        if not self.session.has_loops or _is_short_step(self.n, x, origin.x, self.lower, self.upper):
            return self.evaluate(x)
        self.session.set_warm_only(True)
        try:
            return self.evaluate(x)
        finally:
            self.session.set_warm_only(False)

    def evaluate(self, x: Floats) -> Point | None:
        """The point at `x`, or None where the plant has no steady state."""
        if self.nfev and self.check_time:
            self.check_time()
        self.nfev += 1
        self._current, self._out_of_reach = None, False
        if not is_finite(x):
            return None
        try:
            outputs = np.array(self.session.values(x), float)
        except OutOfReach:
            self._out_of_reach, self.failures = True, self.failures + 1
            return None
        except ConvergenceError as error:
            self.failure, self._failed_at, self.failures = error, self.nfev, self.failures + 1
            return None
        if not is_finite(outputs):
            return None
        c = outputs[1:]
        self._current = Point(x, self.sense * outputs.item(0), c, self.excess(c), self.session.bookmark())
        return self._current

    def retreat(self, x: Floats, origin: Floats) -> bool:
        """After a failure at `x`, push in a little the bounds that the step from `origin` has reached.

        Costs such as size**0.6 and terms such as x log x have no slope on the bound itself, yet the optimum
        may lie against it. False means that there is no such bound left to move.
        """
        reached = [(x <= self.lower) & (origin > x), (x >= self.upper) & (origin < x)]
        moved = np.zeros(self.n) if self.drawn_in is None else self.drawn_in
        low, high = (each & (moved == 0) for each in reached)
        if self._out_of_reach or not (low | high).any():
            return False
        bound_push = np.minimum(np.maximum(1e-15 * abs(x), 1e-24 * abs(origin - x)), abs(origin - x))
        self.lower[low] += bound_push[low]
        self.upper[high] -= bound_push[high]
        self.drawn_in = moved + (low | high)
        return True

    def failed_lately(self) -> bool:
        """Whether one of the last few points tried had no steady state."""
        return self.nfev - self._failed_at < RECENT

    def start(self) -> Point:
        """The starting point, moved a little into the bounds if it has no steady state itself."""
        if self._current is not None and self._current.x is self.x0:  # asked for again
            return self._current
        point = self.evaluate(self.x0)
        failure = self.failure
        for share in START_NUDGES:
            point = point or self.evaluate(self.nudged(self.x0, share))
        if point is None:
            raise NoStart("The criterion or a constraint is not finite at the start.", reason=failure)
        return point

    def nudged(self, x: Floats, share: float) -> Floats:
        """A point near `x`, off the bounds and off any symmetry between the variables."""
        irregular = (np.arange(1, self.n + 1) * 0.6180339887) % 1  # the golden ratio never repeats
        sizes = np.minimum(np.maximum(abs(x), 1), self.upper - self.lower)
        move = share * sizes * (0.5 + irregular) / 2
        return self.clip(np.where(x + move < self.upper, x + move, x - move))

    def visit(self, point: Point) -> None:
        """Bring the session to a point met before, so that derivatives are taken there."""
        if point is not self._current:
            self._current = None
            self.session.go_back(point.bookmark)
            self.session.values(point.x)
            self._current = point

    def weights(self, multipliers: Floats, criterion: float = 1.0) -> Floats:
        """The weight of each output in criterion * f + multipliers @ c."""
        weights = np.empty(self.m + 1)
        weights[0], weights[1:] = self.sense * criterion, multipliers
        return weights

    def gradient(self, point: Point, multipliers: Floats, criterion: float = 1.0) -> Floats | None:
        """The gradient of criterion * f + multipliers @ c by one reverse sweep; None if there is none."""
        try:
            self.visit(point)
            gradient = np.array(self.session.gradient(self.weights(multipliers, criterion)))
        except ConvergenceError as error:
            self.failure = error
            return None
        return gradient if is_finite(gradient) else None

    def first_iterate(self, start: Point, sparse: bool) -> Iterate:
        """The start with its derivatives, moved a little if they are not finite there."""
        here = self.differentiate(start, sparse)
        failure = self.failure
        for share in START_NUDGES:
            here = here or self.differentiate(self.evaluate(self.nudged(start.x, share)), sparse)
        if here is None:
            raise NoStart("The derivatives are not finite at the start, or near it.", reason=failure)
        return here

    def differentiate(self, point: Point | None, sparse: bool = False) -> Iterate | None:
        """A point with its first derivatives, or None where there are none."""
        if point is None:
            return None
        last = self._last_iterate
        if last is not None and last.point is point is self._current and sparse == self._last_was_sparse:
            return last
        try:
            self.visit(point)
            rows: Matrix = self.session.sparse_jacobian() if sparse else np.array(self.session.jacobian())
        except ConvergenceError as error:
            self.failure = error
            return None
        if not is_finite(rows.data if sparse else rows.ravel()):
            return None
        first, others = self._split(rows) if sparse else (rows[0], rows[1:])
        self._last_iterate, self._last_was_sparse = Iterate(point, self.sense * first, others), sparse
        return self._last_iterate

    def _split(self, rows: Matrix) -> tuple[Floats, Matrix]:
        """The first row of a sparse matrix, and the others."""
        first, end = np.zeros(self.n), int(rows.indptr[1])
        first[rows.indices[:end]] = rows.data[:end]
        if (key := pattern_key(rows)) != self._pattern_key:
            self._pattern = _later_rows(key, (self.m, self.n), rows.indices.dtype)
            self._pattern_key = key
        return first, sharing(self._pattern, rows.data[end:].copy())

    def constraint_names(self) -> Sequence[str]:
        """The name of each constraint entry."""
        names: Sequence[str] = self.session.output_names
        return names[len(names) - self.m :]
