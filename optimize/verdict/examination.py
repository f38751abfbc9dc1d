"""The neighbourhood of a point: its sizes, its multipliers, its kinks, and the test of a better point.

Gradients are sampled until their convex hull shows that no direction leads down (Goldstein, 1977), or one is
found.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lstsq

from ceo.aliases import Floats, Matrix
from ceo.routines.array_routines import array_routine
from optimize.core.problem import Iterate, Point, Problem, top
from optimize.core.rows import larger, peak, row_magnitudes, scaled
from optimize.core.scaling import LOOSE
from optimize.quadratic.active_set import solve_program
from optimize.quadratic.kkt_matrix import Orders
from optimize.quadratic.program import QuadraticProgram
from optimize.quadratic.working_set import WorkingSetSystem

# Distances are in the sizes of the variables, and changes of the criterion in its `unit`.
RADIUS = 1e-7  # within which gradients count as those of one point
STATIONARY = 1e-4  # the least gradient in their hull; the criterion is then within about its square
JUMP = 1e-3  # between two of them: more than curvature or rounding gives over that radius
GAIN = 1e-7  # that makes a point better
NEAR = 100 * RADIUS  # a limit that is nearer counts as reached
DISTANCES = (0.5, 0.05, 5e-3, 2e-4)
MOST_MISSES = 16  # gradients in a row that show no further kink; each has an even chance to cross one
ROUNDING = 1e-13  # of the criterion: a smaller fall shows nothing


def irregular(size: int) -> Floats:
    """A direction in which no entry, and no plain sum or difference of entries, keeps its value."""
    return np.sin(np.arange(1.0, size + 1) ** 2)


def _least_squares(matrix: Floats, right: Floats) -> Floats:
    """The shortest best solution, by pivoted QR, which costs a fraction of the singular values."""
    cutoff = np.finfo(float).eps * max(matrix.shape)
    return np.asarray(lstsq(matrix, right, cutoff, check_finite=False, lapack_driver="gelsy")[0])


@array_routine
def _own_sizes(n: int, x: Floats, first: Floats, width: Floats, sizes: Floats) -> None:
    """A variable that is small all along, such as a rate constant, is measured by its own size."""
    for k in range(n):
        size = min(max(abs(x[k]), 1.0 if first[k] == 0 else min(abs(first[k]), 1.0)), width[k])
        sizes[k] = 1.0 if size == 0 else size


@array_routine
def _nearer_limits(
    count: int, values: Floats, floors: Floats, ceilings: Floats, sizes: Floats, gaps: Floats, away: Floats
) -> None:
    for k in range(count):
        below, above = values[k] - floors[k], ceilings[k] - values[k]
        gaps[k], away[k] = min(below, above) / sizes[k], -1.0 if above < below else 1.0


@array_routine
def _imbalance(
    count: int, values: Floats, floors: Floats, ceilings: Floats, sizes: Floats, slopes: Floats
) -> float:
    """The most that one quantity gains down its scaled slope, as far as its limit or by its size."""
    found = 0.0
    for k in range(count):
        room = values[k] - floors[k] if slopes[k] > 0 else ceilings[k] - values[k]
        found = larger(found, abs(slopes[k]) * min(abs(room) / sizes[k], 1.0))
    return found


class Examination:
    """The neighbourhood of one point. `first` is the criterion at the start of the search."""

    def __init__(
        self, problem: Problem, here: Iterate, multipliers: Floats | None, first: float, tol: float
    ) -> None:
        self.problem, self.here, self.point, self.first, self.tol = problem, here, here.point, first, tol
        x, f, width = here.point.x, here.point.f, problem.upper - problem.lower
        self.sizes = np.empty(x.size)
        _own_sizes(x.size, x, problem.first_x, width, self.sizes)
        self.unit = (
            max(abs(f), min(max(abs(first - f), problem.least_slope), 1.0))
            or min(peak(here.gradient * self.sizes), 1.0)
            or 1e-30
        )
        self._slope_scales = self.sizes / self.unit
        self.least_gain = max(GAIN, tol) * self.unit
        self.dense = isinstance(here.jacobian, np.ndarray)
        self.rows = row_magnitudes(here.jacobian, self.sizes, 1e-8)
        self.set_multipliers(np.zeros(problem.m) if multipliers is None else multipliers)
        # What `stationary` finds. The columns of `across` span the normals of the kinks and constraints that
        # hold the point, among the variables that no bound holds.
        self.kinked, self.descent = False, np.zeros(x.size)
        self.across, self.free = np.zeros((x.size, 0)), width > 0
        self.sides = [(1.0, here)]  # the shares in which the gradients balance
        self._orders: Orders = problem.orders
        # For the variables and then the constraints: the gap to the nearer limit, and the way off it.
        values, sizes = np.concatenate((x, here.point.c)), np.concatenate((self.sizes, self.rows))
        self._quantities = values.size, values, problem.floors, problem.ceilings, sizes
        self.gaps, self.away = np.empty(values.size), np.empty(values.size)
        _nearer_limits(*self._quantities, self.gaps, self.away)
        self.inward = self.away[: x.size]

    @cached_property
    def normals(self) -> Matrix:
        """The scaled Jacobian of the constraints."""
        return scaled(self.here.jacobian, 1 / self.rows, self.sizes)

    def set_multipliers(self, multipliers: Floats) -> None:
        """Take these, and with them the scaled `slope` of the Lagrangian."""
        self.multipliers, self.slope = multipliers, self.scaled(self.here.slope(multipliers))

    @property
    def kinks(self) -> Floats:
        """`across`, on a kink; at a smooth point no column."""
        return self.across if self.kinked else self.across[:, :0]

    def gradient_at(self, x: Floats) -> Floats | None:
        """That of the Lagrangian at a point nearby, if it has one."""
        problem = self.problem
        problem.session.go_back(self.point.bookmark)
        point = problem.evaluate(problem.clip(x))
        return point and problem.gradient(point, self.multipliers)

    def system(
        self, hessian: Matrix | None, normals: Matrix, free: NDArray[np.bool_], held: NDArray[np.bool_]
    ) -> WorkingSetSystem:
        """The KKT matrix of the free variables and the held constraints. With no Hessian it projects."""
        n, limits = free.size, np.zeros(free.size + held.size)
        if hessian is None:
            hessian = sparse.eye_array(n, format="csr")
        program = QuadraticProgram(hessian, np.zeros(n), normals, limits, limits, self._orders)
        return WorkingSetSystem(program, np.concatenate((~free, held), dtype=float))

    def is_balanced(self) -> bool:
        """Whether the multipliers prove the first-order conditions, by their signs and their balance."""
        slopes = np.concatenate((self.slope, self.multipliers * self.rows / -self.unit))
        return _imbalance(*self._quantities, slopes) <= max(STATIONARY, LOOSE * self.tol)

    def moved_to(self, point: Point) -> Examination | None:
        """The neighbourhood of another point of the same search, if there are derivatives there."""
        here = self.problem.differentiate(point)
        return here and Examination(self.problem, here, self.multipliers, self.first, self.tol)

    def feasible(self, point: Point, tol: float) -> bool:
        """Whether each constraint holds within a tolerance, or within its rounding."""
        return bool(
            (abs(point.excess) <= tol * np.minimum(self.rows, 1) + 1e-14 * (self.rows + abs(point.c))).all()
        )

    def is_better(self, trial: Point) -> bool:
        """Whether a point gains, and not by using up a tolerance: at a cusp the least violation buys much."""
        if not self.point.f - trial.f > self.least_gain:
            return False
        gain = self.point.f - trial.f - 2 * abs(self.multipliers) @ abs(trial.excess)
        further = np.maximum(abs(trial.excess) - abs(self.point.excess), 0.0)
        return bool(gain > self.least_gain) and self.feasible(trial._replace(excess=further), 1e-13)

    def better_along(self, d: Floats, distances: tuple[float, ...] = DISTANCES) -> Point | None:
        """A better point in a scaled direction, brought back onto the constraints."""
        if not np.count_nonzero(d):
            return None
        move = self.sizes * d / peak(d)
        for distance in distances:
            trial = self._moved(distance * move)
            # A variable that starts near zero may be far larger than it seems, so a steady fall is followed.
            fall = ROUNDING * abs(self.point.f)
            while trial is not None and not self.is_better(trial) and distance >= DISTANCES[0]:
                if not -self._promise(trial) > 2 * fall:
                    break
                fall, distance = -self._promise(trial), 4 * distance
                trial = self._moved(distance * move)
            if trial is not None and self.is_better(trial):
                return trial
        return None

    def better_towards_bounds(self) -> Point | None:
        """A better point inside the gap to a bound that counts as reached, as where a pole lies on it."""
        problem, x = self.problem, self.point.x
        pressed = (self.gaps[: problem.n] <= NEAR) & (self.slope * self.inward > 0)
        if not np.count_nonzero(pressed):
            return None
        declared = np.where(self.inward > 0, problem.session.lower, problem.session.upper)  # not drawn in
        move = np.where(pressed, declared - x, 0.0)
        if abs(self.slope * move / self.sizes).sum() * self.unit <= self.least_gain:
            return None
        problem.session.go_back(self.point.bookmark)
        if problem.evaluate(x + move) is None:  # the bound itself has no value
            trial = problem.evaluate(x + 0.999 * move)
        else:
            trial = self._moved(move)
        return trial if trial is not None and self.is_better(trial) else None

    def _promise(self, trial: Point) -> float:
        """The change in the Lagrangian, which is about that in the criterion once the constraints are met."""
        return float(trial.f + self.multipliers @ (trial.c - self.point.c) - self.point.f)

    def _moved(self, move: Floats) -> Point | None:
        """The point after a move. If it promises a gain, Newton's method brings it onto the constraints."""
        problem = self.problem
        problem.session.go_back(self.point.bookmark)
        trial = problem.evaluate(problem.clip(self.point.x + move))
        rows = problem.constraint_lower == problem.constraint_upper
        for _ in range(6):
            if trial is None or self.is_better(trial) or not trial.excess.any():
                break
            if not self._promise(trial) < -self.least_gain:
                break
            rows = rows | (trial.excess != 0)
            there = problem.differentiate(trial, not self.dense)
            if there is None:
                return None
            free = (trial.x > problem.lower) & (trial.x < problem.upper)
            normals, miss = scaled(there.jacobian, 1 / self.rows, self.sizes), -trial.excess / self.rows
            if self.dense:
                step = _least_squares(normals[rows] * free, miss[rows]) * free
            elif (kkt := self.system(None, normals, free, rows)).factor():
                step = kkt.response(np.zeros(problem.n), miss)
            else:
                return None
            trial = problem.evaluate(problem.clip(trial.x + step * self.sizes))
        return trial

    def _steepest(self, bundle: list[Iterate]) -> bool:
        """Find the direction that falls by every gradient, within the near limits. False if that fails."""
        problem, point, n, count = self.problem, self.point, self.problem.n, len(bundle)
        values, sizes = np.append(point.x, point.c), np.append(self.sizes, self.rows)
        rooms = [
            np.where(room > NEAR * sizes, np.inf, 0.0)
            for room in (values - problem.floors, problem.ceilings - values)
        ]
        near = np.flatnonzero(np.minimum(*rooms)[n:] == 0)
        normals = [each.jacobian[near] * self.sizes / self.rows[near, None] for each in bundle]
        # A constraint with a kink of its own has a row for each side. If it is an equality, only the way that
        # it pulls holds.
        split = np.max([abs(each - normals[0]).max(axis=1, initial=0) for each in normals], axis=0) > JUMP
        below, above, pull = rooms[0][n:][near], rooms[1][n:][near], self.multipliers[near]
        below = np.where(split & (pull > 0), np.inf, below)
        above = np.where(split & (pull < 0), np.inf, above)
        cuts = np.array([self.scaled(each.gradient) for each in bundle])
        jump = JUMP * max(1, 1e-2 * abs(cuts).max())
        self.kinked = bool(split.any() or np.ptp(cuts, axis=0).max() > jump)
        limits = np.vstack([normals[0], *(each[split] for each in normals[1:])])
        program = QuadraticProgram(
            np.diag(np.append(np.ones(n), 1e-9)),
            np.eye(1, n + 1, n)[0],
            np.block([[limits, np.zeros((len(limits), 1))], [cuts, -np.ones((count, 1))]]),
            np.concatenate(
                [-rooms[0][:n], [-np.inf], -below, np.tile(-below[split], count - 1), np.full(count, -np.inf)]
            ),
            np.concatenate(
                [rooms[1][:n], [np.inf], above, np.tile(above[split], count - 1), np.zeros(count)]
            ),
        )
        held = (program.lower == program.upper).astype(float)
        held[-1] = 1.0
        step = solve_program(program, held, np.zeros(held.size), 0.0, 0.0)
        if step is None:
            return False
        forces, shares = step.multipliers[n + 1 : -count], step.multipliers[-count:]
        fitted = np.zeros(problem.m)
        np.add.at(fitted, np.concatenate([near, np.tile(near[split], count - 1)]), forces)
        fitted *= self.unit / self.rows
        self.set_multipliers(np.where((fitted == 0) & self.kinked, self.multipliers, fitted))
        self.descent, free = step.d[:n], (step.multipliers[:n] == 0) & (problem.lower < problem.upper)
        self.sides = [(share, each) for share, each in zip(shares, bundle, strict=True) if share]
        sides = cuts[shares != 0]
        across = np.vstack([limits[forces != 0] / JUMP, (sides - sides[:1]) / jump]) * free
        _, lengths, axes = np.linalg.svd(across, full_matrices=False)
        self.across, self.free = axes[lengths > 1].T, free
        return True

    def stationary(self) -> bool:
        """Whether the hull of the gradients nearby holds zero. If not, `descent` leads down."""
        problem, bundle = self.problem, [self.here]
        for _ in range(4 * problem.n + 4):
            if not self._steepest(bundle):
                break
            d = self.descent
            if top(abs(d)) <= max(STATIONARY, LOOSE * self.tol):
                return True
            x = problem.clip(self.point.x + RADIUS * self.sizes * d / top(abs(d)))
            there = problem.differentiate(problem.evaluate(x))
            if there is None:
                break
            before, after = (self.scaled(each.slope(self.multipliers)) for each in (self.here, there))
            if after @ d < -0.5 * d @ d or np.array_equal(before, after):
                break
            bundle.append(there)
        return False

    def find_other_kinks(self) -> None:
        """Complete `across`. Two opposite sides may balance where many kinks meet, and show just one."""
        rng, misses = np.random.default_rng(0), 0
        least = JUMP * max(1.0, top(abs(self.slope)))
        while misses < MOST_MISSES and self.across.shape[1] < np.count_nonzero(self.free):
            move = RADIUS * self.sizes * self.free * rng.uniform(-1, 1, self.problem.n)
            other = self.gradient_at(self.point.x + move)
            misses += 1
            if other is None:
                continue
            jump = (self.scaled(other) - self.slope) * self.free
            jump -= self.across @ (jump @ self.across)
            if top(abs(jump)) > least:
                self.across, misses = np.column_stack((self.across, jump / np.linalg.norm(jump))), 0

    def scaled(self, slope: Floats) -> Floats:
        """A gradient in the criterion's unit for each size of a variable."""
        return np.asarray(slope * self._slope_scales)

    def jumps(self) -> bool:
        """Without the hull: whether the Lagrangian's gradient jumps close by, as it does off a tie."""
        for d in (-np.sign(self.slope), irregular(self.problem.n)):
            other = self.gradient_at(self.point.x + RADIUS * 1e-3 * self.sizes * d)
            if other is not None and top(abs(self.scaled(other) - self.slope)) > 100 * JUMP:
                return True
        return False
