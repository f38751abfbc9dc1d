"""The line search of SQP: backtracking on the exact penalty function, with second-order corrections."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ceo.aliases import Floats
from ceo.routines.array_routines import array_routine
from optimize.core.problem import Iterate, Point
from optimize.core.rows import peak
from optimize.core.scaling import CLOSEST, TERM_ROUNDING
from optimize.methods.descent.linear_limits import within_linear_limits
from optimize.methods.descent.subproblem import Direction, Subproblem

ARMIJO = 1e-4  # of the predicted fall, which a step must achieve
CLEAR_GAIN = 100.0  # times the rounding of the merit
HIDDEN_RISE = 1e-3  # of the criterion's size: the most that a step may lose behind a lifted kink


class Move(NamedTuple):
    """An accepted step."""

    there: Iterate
    share: float  # of the full step
    gained: bool  # whether the merit fell by clearly more than its rounding


@array_routine
def _follow_multipliers(
    count: int, multipliers: Floats, criterion: float, sizes: Floats, weights: Floats
) -> None:
    """Powell's rule lets a weight fall again, but slowly enough that the search does not cycle."""
    for k in range(count):
        natural = criterion / sizes[k]
        needed = 1.3 * abs(multipliers[k]) + 1e-6 * natural
        weights[k] = max(needed, min((needed + weights[k]) / 2, 100 * (needed + natural)))


@array_routine
def _weighed(count: int, weights: Floats, values: Floats) -> float:
    """weights @ abs(values)."""
    total = 0.0
    for k in range(count):
        total += weights[k] * abs(values[k])
    return total


class MeritSearch:
    """Chooses how much of each step to take, and from that how bold the next step may be.

    The merit is f + weights @ |excess|. `radius` limits the first trial, relative to the variables' sizes.
    `damping` goes on the Hessian's diagonal, and turns the steps downhill after the model has proved poor.
    """

    def __init__(
        self, subproblem: Subproblem, differentiate: Callable[[Point | None], Iterate | None]
    ) -> None:
        self.subproblem, self.differentiate = subproblem, differentiate
        self.problem, self.scaling = subproblem.problem, subproblem.scaling
        self.weights = np.zeros(self.problem.m)
        self.radius, self.damping = 2.0, 0.0
        self._record: Point | None = None
        self.cut = False  # whether the model misjudged the last step badly

    def search(self, here: Iterate, direction: Direction) -> Move | None:
        """The first acceptable point along the step, or None."""
        point, scaling = here.point, self.scaling
        fall = self._set_weights(here, direction)
        weights, m = self.weights, self.problem.m
        merit = point.f + _weighed(m, weights, point.excess)
        terms = _weighed(m, weights, scaling.constraints) + _weighed(m, weights, point.c)
        noise = TERM_ROUNDING * (abs(point.f) + terms)
        noise_level = scaling.noise_level(noise * 10 / TERM_ROUNDING)
        if not (fall >= -noise_level and direction.length < math.inf):
            return None
        inverse = np.reciprocal(scaling.constraints)
        violation = _weighed(m, inverse, point.excess)
        if self.problem.lifted:
            prices = self._kink_prices(here, *self.problem.lifted)
            worst = point.f + peak(prices * point.excess) + HIDDEN_RISE * scaling.criterion

        def change(trial: Point | None) -> float:
            # A constraint with a small weight must not be left far behind for a gain in the criterion.
            if trial is None or _weighed(m, inverse, trial.excess) > max(1.0, 2 * violation):
                return math.inf
            if (
                self.problem.lifted
                and (hidden := peak(prices * trial.excess)) > HIDDEN_RISE * scaling.criterion
                and trial.f + hidden > worst
            ):
                return math.inf
            return trial.f + _weighed(m, weights, trial.excess) - merit

        share = first = min(1.0, self.radius / (direction.length or 1.0))
        wall = False  # whether the last refusal was for want of a steady state
        while True:
            wanted = noise_level if share == 1 and fall <= noise_level else noise - ARMIJO * share * fall
            x = self.problem.moved(point.x, share, direction.d)
            trial = self.problem.step_to(x, point)
            plain, failed = change(trial), trial is None
            rise = plain
            if rise > wanted and trial is not None and self.problem.m:
                # Along a curved constraint even a good step adds violation (the Maratos effect).
                tangent = point.c + share * (here.jacobian.dot(direction.d))
                for _ in range(2):
                    last = rise
                    trial = self.corrected(here, trial, tangent, direction, share * direction.length)
                    rise = change(trial)
                    if trial is None or rise <= wanted or rise > last / 2:
                        break
            if rise <= wanted and (there := self.differentiate(trial)) is not None:
                self._adapt(direction, share, first, fall, violation)
                self.cut = share < 0.2 * first and not wall
                if wall:  # failed points are the costly ones, so the next step starts where this one ended
                    self.radius = 2 * share * direction.length
                return Move(there, share, self._gained(point, there.point, merit, rise, noise))
            wall = failed or rise <= wanted
            if wall and self.problem.retreat(x, point.x):
                wall = False
                continue
            bend = plain + share * fall
            share *= min(max(share * fall / (2 * bend), 0.2), 0.5) if bend > 0 else 0.5
            if wall and share * direction.length < CLOSEST < first * direction.length:
                self.radius = 0.0
                return None
            if share * direction.length < 1e-14 or share < 1e-8 * first:
                return None

    def _kink_prices(self, here: Iterate, rows: slice, columns: slice) -> Floats:
        """What a violation of each side of a lifted kink adds to the user's criterion.

        A side that has no multiplier yet has almost no weight, and would let a step climb a cliff for free.
        """
        prices, slopes = np.zeros(self.problem.m), np.zeros(self.problem.n)
        slopes[columns] = here.gradient[columns]
        prices[rows] = abs(here.jacobian.dot(slopes))[rows]
        return prices

    def _gained(self, start: Point, end: Point, merit: float, rise: float, noise: float) -> bool:
        """Measured from the last gain, so that undoing a rise within the noise counts for nothing."""
        record = self._record or start
        ahead = 0.0 if record is start else merit - record.f - float(self.weights.dot(abs(record.excess)))
        gained = ahead + rise < -CLEAR_GAIN * noise
        self._record = end if gained else record
        return gained

    def corrected(
        self, here: Iterate, trial: Point, tangent: Floats, direction: Direction, most: float
    ) -> Point | None:
        """A trial point from `here`, brought back to where the held constraints have the values `tangent`."""
        move = self.subproblem.correction(direction, trial.c - tangent)
        if move is None or not 1e-14 < peak(move / self.scaling.variables) < most:
            return None
        x = within_linear_limits(self.problem, self.scaling, here, trial.x + move)
        return self.problem.step_to(x, trial)

    def _set_weights(self, here: Iterate, direction: Direction) -> float:
        """Weigh the violations so that the step goes downhill, and return the fall that it predicts."""
        criterion, sizes, excess = self.scaling.criterion, self.scaling.constraints, here.point.excess
        slope = float(here.gradient.dot(direction.d))
        if direction.left is not None:
            natural = criterion / sizes
            self.weights = (abs(direction.multipliers) / natural).max() * natural
            return float(self.weights @ (abs(excess) - direction.left)) - slope
        _follow_multipliers(sizes.size, direction.multipliers, criterion, sizes, self.weights)
        cure = _weighed(sizes.size, self.weights, excess)
        if 0 < 0.9 * cure < slope < 1e3 * cure:
            self.weights *= 2 * slope / cure
            return slope
        return cure - slope

    def _adapt(self, direction: Direction, share: float, first: float, fall: float, violation: float) -> None:
        step_length = share * direction.length
        self.radius = (
            min(max(self.radius, 3 * step_length), 1e3) if share == first else max(4 * step_length, 0.5)
        )
        # A step that is long because the constraints are far away says nothing against the Hessian.
        if share < 0.2 and (share < first or violation < 0.1):
            square = float(((direction.d / self.scaling.variables) ** 2).sum())
            bend = abs(direction.curvature) / self.scaling.criterion / square + self.subproblem.shift
            self.damping = max(4 * self.damping, 0.2 * bend / share)
        elif share == first:
            self.damping = self.damping / 10 if self.damping > 1e-10 else 0.0
        else:
            self.damping /= 2

    def distrust(self) -> None:
        """Damp the next step strongly, after one that failed."""
        self.damping = max(100 * self.damping, 10 * self.subproblem.shift, 1e-2)
