"""The step of SQP: the problem's quadratic model at one point, made elastic when its limits conflict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ceo.aliases import Floats, Matrix
from ceo.routines.array_routines import array_routine
from optimize.core.problem import Iterate, Point, Problem
from optimize.core.rows import larger, peak, scaled
from optimize.core.scaling import Scaling
from optimize.methods.descent.linear_limits import kept_rows
from optimize.quadratic.active_set import solve_program
from optimize.quadratic.interior import Step
from optimize.quadratic.kkt_matrix import Orders
from optimize.quadratic.program import QuadraticProgram, spliced
from optimize.quadratic.working_set import WorkingSetSystem

# The price of violation in elastic mode, with the criterion and each constraint scaled to slope 1.
FIRST_WEIGHT, HIGHEST_WEIGHT = 1e2, 1e10
ON_LIMIT = 1e-7  # of its value: how near to a limit an earlier search may have left a quantity


class Direction(NamedTuple):
    """A step and the multipliers that go with it, in the user's units."""

    d: Floats
    multipliers: Floats
    length: float  # of its longest entry, relative to that variable's size
    curvature: float  # d @ hessian @ d
    left: Floats | None  # in elastic mode, the violation of each linearised constraint after the step
    kkt: WorkingSetSystem | None


@array_routine
def _rooms(
    n: int,
    m: int,
    x: Floats,
    c: Floats,
    variables: Floats,
    constraints: Floats,
    limits: Floats,
    rooms: Floats,
) -> None:
    """The scaled distances from a point to one side of its limits."""
    for k in range(n):
        rooms[k] = (limits[k] - x[k]) / variables[k]
    for k in range(m):
        rooms[n + k] = (limits[n + k] - c[k]) / constraints[k]


@array_routine
def _unscaled_step(n: int, d: Floats, active_set: Floats, sizes: Floats, move: Floats) -> float:
    """Returns the longest entry of d."""
    length = 0.0
    for k in range(n):
        # A little beyond a held bound, so that clipping lands on it exactly whatever the rounding.
        move[k] = d[k] * sizes[k] * (1.0 if active_set[k] == 0 else 1 + 1e-15)
        length = larger(length, abs(d[k]))
    return length


@array_routine
def _limits_reached(count: int, values: Floats, floors: Floats, ceilings: Floats, sides: Floats) -> None:
    for k in range(count):
        near = ON_LIMIT * abs(values[k])
        sides[k] = float(abs(values[k] - ceilings[k]) <= near) - float(abs(values[k] - floors[k]) <= near)


class Subproblem:
    """Scales each quadratic model and solves it, starting from what the last one showed."""

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self.problem, self.scaling = problem, scaling
        self.active_set = (problem.floors == problem.ceilings).astype(float)
        self.elastic_weight = FIRST_WEIGHT
        self.elastic = False
        self.shift = 0.0  # added to the last Hessian's diagonal
        self._hint = 0.0
        self._orders: Orders = problem.orders

    def hold(self, point: Point, multipliers: Floats) -> None:
        """Begin with the limits that a point is on, or for constraints with those that have multipliers."""
        problem, values = self.problem, np.concatenate((point.x, point.c))
        sides = np.empty(values.size)
        _limits_reached(values.size, values, problem.floors, problem.ceilings, sides)
        if np.count_nonzero(multipliers):
            sides[problem.n :] = np.sign(multipliers)
        exists = np.isfinite(np.where(sides > 0, problem.ceilings, problem.floors))
        self.active_set = np.where(problem.floors == problem.ceilings, 1.0, sides * exists)

    def solve(
        self,
        here: Iterate,
        hessian: Matrix | tuple[Floats, Floats, float] | None,
        multipliers: Floats,
        damping: float,
    ) -> Direction | None:
        """The step from a point. `hessian` is a matrix, a scaled subspace, or None for the identity."""
        point, gradient, jacobian = here
        n, m, scaling = self.problem.n, self.problem.m, self.scaling
        variables, constraints, criterion = scaling.variables, scaling.constraints, scaling.criterion
        subspace = hessian if isinstance(hessian, tuple) else None
        weighed, natural = variables / criterion, constraints / criterion
        if hessian is None or subspace:
            curvature = np.eye(n) if isinstance(jacobian, np.ndarray) else sparse.eye_array(n, format="csr")
        else:
            curvature = scaled(hessian, weighed, variables)
        rows = scaled(jacobian, np.reciprocal(constraints), variables)
        lower, upper = np.empty(n + m), np.empty(n + m)
        _rooms(n, m, point.x, point.c, variables, constraints, self.problem.floors, lower)
        _rooms(n, m, point.x, point.c, variables, constraints, self.problem.ceilings, upper)
        program = QuadraticProgram(curvature, gradient * weighed, rows, lower, upper, self._orders)
        active_set, near = self.active_set, np.zeros(n + m)
        near[n:] = multipliers * natural
        if subspace:
            program, k = program.with_subspace(*subspace), len(subspace[1])
            active_set = np.append(spliced(active_set, n, np.zeros(k)), np.ones(k))
            near = np.append(spliced(near, n, np.zeros(k)), np.zeros(k))
        wide = program.gradient.size

        step = None if self.elastic else solve_program(program, active_set, near, damping, self._hint)
        left = None
        if m and (step is None or peak(step.multipliers[wide:]) > 100 * self.elastic_weight):
            step, left = self._solve_elastic(here, program, active_set, near, damping)
        if step is None:
            return None
        self.elastic = left is not None
        first_row = step.d.size
        self.active_set = step.active_set
        if first_row > n:
            self.active_set = np.concatenate(
                (step.active_set[:n], step.active_set[first_row : first_row + m])
            )
        self.shift = step.kkt.shift if step.kkt else damping
        self._hint = self.shift or self._hint
        move = np.empty(n)
        length = _unscaled_step(n, step.d, step.active_set, variables, move)
        return Direction(
            move,
            step.multipliers[first_row : first_row + m] / natural,
            length,
            program.curvature(step.d) * criterion,
            None if left is None else left[:m] * constraints,
            step.kkt,
        )

    def _solve_elastic(
        self, here: Iterate, program: QuadraticProgram, active_set: Floats, near: Floats, damping: float
    ) -> tuple[Step | None, Floats | None]:
        """Pay for violation instead of forbidding it, at a price that rises until the steps reduce it."""
        m, n = program.jacobian.shape
        kept = kept_rows(self.problem, self.scaling, here)
        for limits in (program.lower, program.upper):  # so that standing still meets them, despite rounding
            limits[n + kept] += here.point.excess[kept] / self.scaling.constraints[kept]
        below, above = program.lower[n:] > 0, program.upper[n:] < 0
        now = program.lower[n:][below].sum() - program.upper[n:][above].sum()
        below[kept] = above[kept] = False
        active_set = spliced(
            active_set, n, np.where(np.concatenate((below, above)) & self.elastic, 0.0, -1.0)
        )
        near = spliced(np.clip(near, -self.elastic_weight, self.elastic_weight), n, np.zeros(2 * m))
        elastic = program.with_slacks(self.elastic_weight, kept)
        step = solve_program(elastic, active_set, near, damping, self._hint)
        if step is None:
            return None, None
        slacks = np.where(step.active_set[n : n + 2 * m] == 0, np.maximum(step.d[n:], 0.0), 0.0)
        left = slacks[:m] + slacks[m:]
        if not left.any():
            return step, None
        if left.sum() > 0.9 * now:
            self.elastic_weight = min(10 * self.elastic_weight, HIGHEST_WEIGHT)
        return step, left

    def downhill(self, direction: Direction, reach: float) -> Direction:
        """The step, carried on by up to `reach` along the direction in which the Hessian curves down."""
        kkt, n = direction.kkt, self.problem.n
        if kkt is None or kkt.n > n:
            return direction
        bend, curvature = kkt.lowest_curvature(12)
        if not curvature < -1e-9:
            return direction
        program, d = kkt.program, direction.d / self.scaling.variables
        bend /= abs(bend).max() * (-1 if bend @ (program.gradient + program.hessian @ d) > 0 else 1)
        rate, here = program.limited(bend), program.limited(d)
        room = (np.where(rate > 0, program.upper, program.lower) - here) / rate
        reach = max(float(room[(kkt.active_set == 0) & (rate != 0)].min(initial=reach)), 0.0)
        d += reach * bend
        return direction._replace(d=d * self.scaling.variables, length=float(abs(d).max()))

    def correction(self, direction: Direction, error: Floats) -> Floats | None:
        """The move that takes `error`, their departure from their tangents, out of the held constraints."""
        kkt = direction.kkt
        if kkt is None or not kkt.holds_rows:
            return None
        move = np.zeros(kkt.active_set.size - kkt.n)
        move[: error.size] = -error / self.scaling.constraints
        return np.asarray(kkt.response(np.zeros(kkt.n), move)[: self.problem.n] * self.scaling.variables)


def fitted_multipliers(scaling: Scaling, here: Iterate) -> Floats | None:
    """The multipliers that fit a point best, from a programme that knows nothing of how it was reached."""
    direction = Subproblem(scaling.problem, scaling).solve(here, None, np.zeros(scaling.problem.m), 0.0)
    return None if direction is None else direction.multipliers


def without_idle_limits(direction: Direction) -> Direction:
    """The same step on a working set without the inequalities that bear no force: they can hide a saddle."""
    kkt = direction.kkt
    if kkt is None or not np.count_nonzero(kkt.held & kkt.program.unequal):
        return direction
    idle = kkt.held & kkt.program.unequal & (abs(kkt.solve(np.zeros(kkt.active_set.size))[1]) < 1e-8)
    if not idle.any():
        return direction
    wider = WorkingSetSystem(kkt.program, kkt.active_set * ~idle)
    return direction._replace(kkt=wider) if wider.factor() else direction
