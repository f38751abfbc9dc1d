"""The sizes of a problem's variables and functions, and the optimality conditions measured in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ceo.aliases import Floats, Matrix
from ceo.routines.array_routines import array_routine
from optimize.core.problem import Point, Problem, top
from optimize.core.rows import RowMatrix, by_rows, larger, peak, row_steepest

TERM_ROUNDING = 1e-14  # what rounding leaves of a computed quantity, relative to its largest term
CLOSEST = 1e-7  # how near, relatively, a search goes to the edge of the region that has a steady state
LOOSE = 100  # times `tol`: what is accepted once rounding stops all progress
HUGE = 1e20  # a variable or a criterion this many times its first size has run away


class _Ranges(NamedTuple):
    """The n variables' bounds as they were declared, and the limits of the m constraints."""

    n: int
    m: int
    lower: Floats
    upper: Floats
    constraint_lower: Floats
    constraint_upper: Floats


@array_routine
def _least_sizes(
    x: Floats, f: float, c: Floats, excess: Floats, gradient: Floats, jacobian: RowMatrix, least: Floats
) -> None:
    """1 for each variable, or less if it starts small and every function feels so small a change."""
    value, start, column, entries = abs(f), jacobian.start, jacobian.column, jacobian.entries
    for k in range(jacobian.width):
        value = max(value, abs(gradient[k] * x[k]))
    for k in range(jacobian.width):
        least[k] = value / abs(gradient[k]) if gradient[k] != 0 else 0.0
    for row in range(jacobian.height):
        value = max(abs(c[row]), abs(excess[row]), row_steepest(jacobian, row, x))
        for p in range(start[row], start[row + 1]):
            if least[column[p]] < 1 and entries[p] != 0:
                least[column[p]] = max(least[column[p]], value / abs(entries[p]))
    for k in range(jacobian.width):
        if not (least[k] > 0 and least[k] < 1 and x[k] != 0):
            least[k] = 1.0


@array_routine
def _variable_sizes(n: int, x: Floats, least: Floats, width: Floats, sizes: Floats) -> None:
    for k in range(n):
        sizes[k] = min(max(abs(x[k]), least[k]), width[k])


@array_routine
def _constraint_sizes(
    jacobian: RowMatrix, variables: Floats, excess: Floats, peaks: Floats, sizes: Floats
) -> None:
    for row in range(jacobian.height):
        size = max(row_steepest(jacobian, row, variables), 1e-2 * abs(excess[row]))
        peaks[row], sizes[row] = max(peaks[row], size), 1.0 if size < 1e-100 else size


@array_routine
def _gain_by_moving(ranges: _Ranges, x: Floats, slope: Floats, sizes: Floats, reach: Floats) -> float:
    gain = 0.0
    for k in range(ranges.n):
        room = x[k] - ranges.lower[k] if slope[k] > 0 else ranges.upper[k] - x[k]
        gain = larger(gain, abs(slope[k]) * min(room, max(sizes[k], reach[k])))
    return gain


@array_routine
def _gain_by_releasing(
    ranges: _Ranges, c: Floats, multipliers: Floats, sizes: Floats, relative: float
) -> float:
    gain = 0.0
    for k in range(ranges.m):
        if multipliers[k] != 0:
            limit = ranges.constraint_upper[k] if multipliers[k] > 0 else ranges.constraint_lower[k]
            apart = abs(limit - c[k]) - relative * (sizes[k] + abs(c[k]))
            gain = larger(gain, abs(multipliers[k]) * apart)
    return gain


@array_routine
def _over_allowed(
    m: int,
    c: Floats,
    excess: Floats,
    peaks: Floats,
    sizes: Floats,
    tol: float,
    relative: float,
    shares: Floats,
) -> None:
    for k in range(m):
        shares[k] = abs(excess[k]) / (tol * min(peaks[k], 1.0) + relative * (sizes[k] + abs(c[k])))


class Scaling:
    """Typical sizes, which follow the search so that a poor start does not loosen the tolerances.

    `variables` and `constraints` hold a size for each entry. `criterion` is the size of the criterion's
    slopes, and `unit` is the change in it that the optimality error is relative to.
    """

    def __init__(self, problem: Problem, point: Point, gradient: Floats, jacobian: Matrix = None) -> None:
        self.problem = problem
        self.width = problem.upper - problem.lower
        self.width[self.width == 0] = 1.0
        limits = (
            problem.session.lower,
            problem.session.upper,
            problem.constraint_lower,
            problem.constraint_upper,
        )
        self._ranges, self.least = _Ranges(problem.n, problem.m, *limits), np.empty(problem.n)
        rows = by_rows(np.empty((0, problem.n)) if jacobian is None else jacobian)
        _least_sizes(point.x, point.f, point.c, point.excess, gradient, rows, self.least)
        self.reach = np.sqrt(self.least)  # a variable that merely starts near zero must not hide its slope
        self.first = point
        self.steepest, self.criterion = problem.least_slope, 0.0
        self.constraints, self.peaks = np.zeros(problem.m), np.zeros(problem.m)
        self.update(point, gradient, jacobian)

    def follow(self, point: Point) -> None:
        """Take the variables' sizes at a new point."""
        self.variables = np.empty(point.x.size)
        _variable_sizes(point.x.size, point.x, self.least, self.width, self.variables)

    def update(self, point: Point, gradient: Floats, jacobian: Matrix = None, steady: bool = False) -> None:
        """Take the sizes at a new point.

        While a violation is being minimised it needs a `steady` measure: the criterion then keeps its size,
        and so do the constraints until theirs are far out of date.
        """
        self.follow(point)
        slopes, problem = gradient * self.variables, self.problem
        # A derivative that is all but infinite on a bound says nothing of the rest.
        if problem.drawn_in is not None:
            room = np.minimum(point.x - problem.lower, problem.upper - point.x)
            slopes = np.where(problem.drawn_in, abs(gradient) * np.minimum(room, self.variables), slopes)
        slope, value = peak(slopes), abs(point.f)
        self.steepest = max(self.steepest, slope)
        self.unit = max(min(self.steepest, max(value, 1.0)), 1e-6 * value, 1e-4 * slope) or 1.0
        outrun = steady and slope > 10 * self.criterion and point.f < self.first.f
        if not steady or outrun:  # a criterion that falls ever faster would outweigh any violation
            self.criterion = max(slope, min(self.unit, self.steepest) if self.steepest else self.unit)
        if self.problem.m:
            sizes = np.empty(problem.m)
            _constraint_sizes(by_rows(jacobian), self.variables, point.excess, self.peaks, sizes)
            if not steady or top(abs(np.log10(sizes / self.constraints))) > 1:
                self.constraints = sizes

    def noise_level(self, value: float) -> float:
        """A change in the criterion that cancellation inside the model may hide."""
        return 1e-10 * abs(value) + min(TERM_ROUNDING * self.steepest, 1e-9 * self.unit)

    def infeasibility(self, point: Point, tolerance: float, relative: float = TERM_ROUNDING) -> Floats:
        """Each constraint's violation over what is allowed, so that more than 1 is too much."""
        shares = np.empty(point.c.size)
        _over_allowed(
            shares.size, point.c, point.excess, self.peaks, self.constraints, tolerance, relative, shares
        )
        return shares

    def feasible(self, point: Point, tolerance: float, relative: float = TERM_ROUNDING) -> bool:
        """Whether every constraint holds to the tolerance, plus a `relative` part of its size."""
        return top(self.infeasibility(point, tolerance, relative)) <= 1

    def optimality(
        self,
        point: Point,
        slope: Floats,
        multipliers: Floats,
        noise: Floats | None = None,
        relative: float = TERM_ROUNDING,
    ) -> float:
        """The relative gain, to first order, from moving one variable or releasing one constraint.

        `slope` is the gradient of the Lagrangian, and `noise` is how much of it rounding can explain;
        the constraints' values are then taken to have a `relative` error too.
        """
        if noise is None:
            relative = 0.0
        else:
            slope = np.copysign(np.maximum(abs(slope) - noise, 0.0), slope)
        gain = _gain_by_moving(self._ranges, point.x, slope, self.variables, self.reach)
        if multipliers.size:
            gain = max(
                gain, _gain_by_releasing(self._ranges, point.c, multipliers, self.constraints, relative)
            )
        return gain / self.unit

    def runaway(self, point: Point) -> str | None:
        """A message, if the criterion has been improving without limit."""
        first, names = self.first, self.problem.session.names
        if point.f > -HUGE * max(1.0, abs(first.f)) and peak(point.x) < HUGE:
            return None
        growth = abs(point.x) / np.maximum(abs(first.x), 1.0)
        if point.f >= first.f or (growth.max() < HUGE and point.f > -HUGE * max(1.0, abs(first.f))):
            return None
        worst = int(growth.argmax())
        return (
            f"The problem is unbounded: the criterion reached {self.problem.sense * point.f:.3g} with "
            f"{names[worst]!r} at {point.x[worst]:.3g}. Add the missing bound or constraint, "
            "or check the criterion's sign."
        )
