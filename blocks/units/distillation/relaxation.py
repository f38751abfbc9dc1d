"""Taking a cascade from a profile that solves a simpler one to its own, as a start-up would.

The feeds, the reactions, the condenser and the specifications all move from those of the simpler cascade to
their own. Where Newton's method cannot follow, each stage is given a holdup, so that a step is one of
Euler's implicit method in time. The holdup then shrinks to nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blocks.units.distillation.cascade_equations import DRUM, STAGE, CascadeEquations
from blocks.units.distillation.mesh import StageData
from blocks.units.distillation.properties import LATENT_HEAT, slope_places
from blocks.units.distillation.work import LIQUID_FLOW, LIQUID_HEAT, STAGE_T, VAPOR_FLOW, VAPOR_HEAT, VAPOR_T
from ceo.aliases import Floats

_ON_THE_WAY, _AT_THE_END = 1e-2, 1e-8  # the tolerances, of a step's length
_T_REACH, _FRACTION_REACH = 12.0, 0.25  # K, and of a mole fraction: a step of length 1, which is the longest
_HOPELESS = 30.0  # the length of a step
_MOST_NEWTON_STEPS = 10
# The factor on the next stride, by the Newton steps that the last one took.
_EASE = {1: 4.0, 2: 3.0, 3: 2.2, 4: 1.6, 5: 1.3, 6: 1.1}
_LEAST_KEPT, _LEAST_FLOW_KEPT = 0.01, 0.2  # of a mole fraction and of a flow, in one step
_TRACE = 1e-14
# Holdups over the time step, in feed rates: the least that is worth a step, the first, and the most.
_LEAST_LAG, _FIRST_LAG, _MOST_LAG = 1e-6, 0.01, 3e3
_LEAST_STRIDE = 2e-4  # as a share of the way
_MILD_REACTION = 0.1  # of the feed: what may react at once


class Profile(NamedTuple):
    """A flat `StageState` for each stage, and what is adjusted at the top and at the bottom.

    Those `handles` are the duties, but for a drum, whose handle is the share of reflux.
    """

    states: Floats
    handles: Floats


class Load(NamedTuple):
    """What enters each stage, for one mole of feed. `data` has a `StageData` for each."""

    feeds: Floats
    data: Floats


class Goal(NamedTuple):
    """`levels` are 0 where the specifications hold, and must take complex numbers.

    Specifications of flows and duties are `operable`: a plant could start up under them.
    """

    levels: Callable[[Profile], Any]
    operable: bool = True


NO_GOAL = Goal(lambda _: np.zeros(0))


@dataclass(frozen=True)
class StagedUnit:
    """The stages to solve. `free` tells which handles there are."""

    equations: CascadeEquations
    constants: Floats  # of the property model
    load: Load
    free: tuple[bool, bool] = (False, False)
    holdups: Floats | None = None
    rate_constants: Floats | None = None
    cooling: float | None = None  # of a drum, which is then stage 0
    extracts: bool = False  # both flows are liquids
    held_T: float | None = None

    @cached_property
    def size(self) -> int:
        """The number of components."""
        return int(self.load.feeds.shape[1])

    def stage_rows(self, states: Floats, load: Load, reacting: float) -> tuple[Floats, Floats]:
        """The residuals of all stages, and their slopes by the stage above, their own and the one below."""
        (count, width), places = states.shape, slope_places(self.size)
        padded = np.vstack([np.zeros(width), states, np.zeros(width)])
        given = [np.hstack([padded[:-2], states, padded[2:]])[:, places], load.feeds, load.data]
        given.append(np.zeros((count, 1)) if self.holdups is None else reacting * self.holdups[:, None])
        if self.rate_constants is not None:
            given.append(np.tile(self.rate_constants.ravel(), (count, 1)))
        first = 0 if self.cooling is None else 1  # a drum is no stage
        residuals, slopes = np.zeros((count, width)), np.zeros((count, width, 3 * width))
        found = self.equations.evaluate(STAGE, np.hstack(given)[first:], self.constants)
        residuals[first:], slopes[first:, :, places] = found
        return residuals, slopes

    def drum_row(self, vapor: Floats, reflux_share: float) -> tuple[Floats, Floats]:
        """The flat `DrumState` that a vapour gives, and its slopes by both."""
        row = np.array([*vapor, reflux_share, StageData(*self.load.data[0]).P, self.cooling])
        values, slopes = self.equations.evaluate(DRUM, row[None], self.constants)
        return values[0], slopes[0]


class Relaxation:
    """One passage from a `start`, which solves the cascade under `first_load` with no reaction.

    With no `first_load` it solves the cascade itself, and only the specifications move.
    """

    def __init__(self, cascade: StagedUnit, start: Profile, first_load: Load | None, goal: Goal) -> None:
        self.cascade, self.start, self.first_load, self.goal = cascade, start, first_load, goal
        self.profile, self.steps = start, 0
        self._first_levels = goal.levels(start)
        self._scalars = 3 * cascade.size  # where they begin in a state
        self._steepness = 0.0
        if first_load is not None and cascade.holdups is not None:
            balances = [
                cascade.stage_rows(start.states, first_load, on)[0][:, : cascade.size] for on in (0, 1)
            ]
            self._steepness = float(np.log1p(np.abs(balances[1] - balances[0]).max(1).sum() / _MILD_REACTION))

    def run(self, most_steps: int) -> bool:
        """Whether the `profile` reaches the goal within about so many steps of Newton's method."""
        done, stride, lag = 0.0, 1.0, 0.0
        while self.steps < most_steps:
            way, before = min(done + stride, 1.0), self.steps
            is_last = way == 1 and lag == 0
            found = self._newton(way, lag, _AT_THE_END if is_last else _ON_THE_WAY)
            if found is not None:
                self.profile, done = found, way
                if is_last:
                    return True
                ease = _EASE.get(self.steps - before, 1.0)
                stride, lag = stride * ease, lag / ease**2
                lag = lag if lag >= _LEAST_LAG else 0.0
                continue
            stride = (way - done) / 3 if done < 1 else 1.0
            if self.goal.operable:
                lag = max(5 * lag, _FIRST_LAG if done < 1 else 10 * _LEAST_LAG)
            if lag > _MOST_LAG or stride < _LEAST_STRIDE:
                break
        return False

    def _newton(self, way: float, lag: float, tolerance: float) -> Profile | None:
        profile, load = self.profile, self._load(way, lag)
        before = np.inf
        for count in range(_MOST_NEWTON_STEPS):
            self.steps += 1
            try:
                step = self._step(profile, load, way)
            except np.linalg.LinAlgError:
                return None
            length = self._length(profile, step)
            if not length < _HOPELESS or (count > 2 and length > before):
                return None
            before = length
            profile = self._moved(profile, step, 1 / max(length, 1.0))
            if length < tolerance:
                return profile if self._keeps_sides(profile) else None
        return None

    def _load(self, way: float, lag: float) -> Load:
        """That of a point on the way. A holdup feeds the last profile, and draws off the present one."""
        cascade, size, states = self.cascade, self.cascade.size, self.profile.states
        first = self.first_load or cascade.load
        feeds, data = (a + way * (b - a) for a, b in zip(first, cascade.load, strict=True))
        given, scalars = StageData(*data.T), states[:, self._scalars :]
        feeds += lag * states[:, :size]
        given.heat[:] += lag * scalars[:, LIQUID_HEAT]
        given.liquid_draw[:] += lag
        if cascade.extracts:
            feeds += lag * states[:, size : 2 * size]
            given.heat[:] += lag * scalars[:, VAPOR_HEAT]
            given.vapor_draw[:] += lag
        return Load(feeds, data)

    def _step(self, profile: Profile, load: Load, way: float) -> Profile:
        cascade, (states, handles), width = self.cascade, profile, profile.states.shape[1]
        built = 1.0 if self.first_load is None else way
        # A fast reaction changes the profile about evenly by the logarithm of its holdup.
        reacting = np.expm1(self._steepness * built) / np.expm1(self._steepness) if self._steepness else built
        residuals, slopes = cascade.stage_rows(states, load, reacting)
        by_handles = np.zeros((2, *states.shape))
        by_handles[1, -1, -1] = 1.0
        if cascade.cooling is None:
            by_handles[0, 0, -1] = -1.0
        residuals += np.tensordot(handles, by_handles, 1)
        if cascade.cooling is not None:
            places = slope_places(cascade.size)[-cascade.size - 3 :]
            drum, by = cascade.drum_row(states[1, places - 2 * width], handles[0])
            residuals[0] = built * drum + (1 - built) * self.start.states[0] - states[0]
            slopes[0, :, width : 2 * width] = -np.eye(width)
            slopes[0][:, places], by_handles[0, 0] = built * by[:, :-1], built * by[:, -1]
        if cascade.held_T is not None:
            T = self._scalars + STAGE_T
            residuals[:, -1], slopes[:, -1] = states[:, T] - cascade.held_T, np.eye(3 * width)[width + T]

        free = np.flatnonzero(cascade.free)
        moves = _solve_stages(slopes, -np.stack([residuals, *by_handles[free]], -1), np.abs(states) + _TRACE)
        moves_of_handles = np.vstack([np.zeros(2), np.eye(2)[free]])
        # The complex step gives each level's slope along each move, to the last digit.
        along = [
            self.goal.levels(Profile(states + 1e-100j * move, handles + 1e-100j * of_handles)).imag * 1e100
            for move, of_handles in zip(moves, moves_of_handles, strict=True)
        ]
        weights = np.ones(len(moves))
        if len(free):
            miss = self.goal.levels(profile) - (1 - way) * self._first_levels
            weights[1:] = np.linalg.solve(np.transpose(along[1:]), -miss - along[0])
        return Profile(np.tensordot(weights, moves, 1), weights @ moves_of_handles)

    def _length(self, profile: Profile, step: Profile) -> float:
        """1 for a step as long as the linear model can be trusted."""
        scalars, change = profile.states[:, self._scalars :], step.states[:, self._scalars :]
        flows = [LIQUID_FLOW, VAPOR_FLOW]
        lengths = [
            np.abs(step.states[:, : self._scalars]).max() / _FRACTION_REACH,
            np.abs(change[:, STAGE_T]).max() / _T_REACH,
            (np.abs(change[:, flows]) / (scalars[:, flows] + _TRACE)).max(),
        ]
        return float(np.max(lengths))

    def _moved(self, profile: Profile, step: Profile, share: float) -> Profile:
        """Amounts stay positive, and a share of reflux below 1."""
        kept = np.full(profile.states.shape[1], _LEAST_KEPT)
        kept[[self._scalars + LIQUID_FLOW, self._scalars + VAPOR_FLOW]] = _LEAST_FLOW_KEPT
        states, handles = (old + share * change for old, change in zip(profile, step, strict=True))
        amounts = np.ones(len(kept), bool)
        amounts[[self._scalars + place for place in (VAPOR_T, LIQUID_HEAT, VAPOR_HEAT)]] = False
        states[:, amounts] = np.maximum(states, kept * profile.states)[:, amounts]
        if self.cascade.cooling is not None:
            old = profile.handles[0]
            handles[0] = np.clip(handles[0], _LEAST_FLOW_KEPT * old, 1 - _LEAST_FLOW_KEPT * (1 - old))
        return Profile(states, handles)

    def _keeps_sides(self, profile: Profile) -> bool:
        """Whether the liquids of an extractor still differ as they did. Two that are one solve it too."""
        if not self.cascade.extracts:
            return True
        size = self.cascade.size
        now, before = (
            each.states[:, size : 2 * size] - each.states[:, :size] for each in (profile, self.profile)
        )
        return bool(((now * before).sum(axis=1) > 0.1 * (before * before).sum(axis=1)).all())


def _solve_stages(slopes: Floats, right_sides: Floats, sizes: Floats) -> Floats:
    """Solve a block-tridiagonal system. Rows are weighed by their terms, so traces keep their digits."""
    from scipy.linalg import solve_banded

    count, width = sizes.shape
    padded = np.vstack([np.zeros(width), np.minimum(sizes, LATENT_HEAT), np.zeros(width)])
    terms = np.abs(slopes) @ np.hstack([padded[:-2], padded[1:-1], padded[2:]])[:, :, None]
    weights = 1 / (terms + 1e-300)
    reach, (stage, row, column) = 2 * width - 1, np.ogrid[:count, :width, : 3 * width]
    bands = np.zeros((2 * reach + 1, (count + 2) * width))
    bands[reach + row + width - column, stage * width + column] = slopes * weights
    sides = (right_sides * weights).reshape(count * width, -1)
    found = solve_banded((reach, reach), bands[:, width:-width], sides, check_finite=False)
    return np.asarray(found.T.reshape(-1, count, width))
