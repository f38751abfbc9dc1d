"""Finding a column's profile with no guesses, by Boston and Sullivan's inside-out method.

The outer loop fits simple models to the rigorous thermodynamics, and the inner loop solves the column on
them. It begins with a short column: the given one with its trays made poor. The efficiencies and the
specifications then move to their own values, in one step if that works and in smaller ones if not.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blocks.units.distillation.inner_loop import Goal, converge, errors_of
from blocks.units.distillation.profile import TRACE, Profile, Stages, balanced, normalized
from blocks.units.distillation.simple_models import Properties, SimpleModels, fit
from blocks.units.distillation.specifications import QUANTITIES, Cut, Ends, distillate_fraction
from ceo.native.language import Floats

TEMPERATURES = np.geomspace(15, 1500, 240)  # K; the column is looked for among these
SHORT = 4.0  # the equilibrium stages that the trays of the short column are worth
MOST_STEPS = 60  # on the way from the short column to the given one


@dataclass(frozen=True)
class Outcome:
    """The profile of the given trays that came nearest to the goal, and whether it meets it."""

    profile: Profile
    converged: bool = False  # whether it solves the column's equations, for some specifications
    reached: bool = False


@dataclass(frozen=True)
class Column:
    """A column to be started. `estimates` are rough ln K at the `TEMPERATURES`."""

    stages: Stages
    goal: Goal
    properties: Properties
    estimates: Floats

    def models(self, profile: Profile) -> SimpleModels:
        """The simple models that match the rigorous one at this profile."""
        return fit(self.properties, self.stages.P, profile)

    def ends(self, profile: Profile) -> Ends:
        """The products and duties of a profile."""
        return errors_of(self.stages, profile, self.models(profile)).ends

    def solve(self) -> Outcome:
        """Meet the goal, or get as near to it as the column can."""
        for short in (SHORT, SHORT / 8):
            share = min(1.0, short / max(self.stages.efficiency[1:-1].sum(), 1e-9))
            rough, plain = self._rough(self._weakened(share))
            start = self._inside_out(self._weakened(share), rough, plain, 1e-4)
            if start is not None:
                break
        else:
            return Outcome(rough)
        profile, reached = self._follow(start, share, self.goal)
        if not reached:
            # A specification may be out of reach of every shorter column, so try the trays first.
            profile, grown = self._follow(start, share, plain)
            if not grown:
                return Outcome(profile)
            profile, reached = self._follow(profile, 1.0, self.goal)
        if reached:
            profile = converge(self.stages, profile, self.models, self.goal, 1e-11, most=30) or profile
        return Outcome(profile, True, reached)

    def _weakened(self, share: float) -> Stages:
        efficiency = self.stages.efficiency.copy()
        efficiency[1:-1] *= share
        return replace(self.stages, efficiency=efficiency)

    def _inside_out(self, stages: Stages, profile: Profile, goal: Goal, tolerance: float) -> Profile | None:
        """A few outer loops, and then Newton's method on the rigorous model."""
        start, last = profile, np.inf
        for _ in range(4):
            models = self.models(profile)
            error = errors_of(stages, profile, models).largest(profile, goal)
            if error < 0.03 or not error < last:
                break
            last, start = error, profile
            inner = converge(stages, profile, partial(_simple, models), goal, 0.01)
            if inner is None:
                break
            profile = inner
        return converge(stages, profile if error < last else start, self.models, goal, tolerance)

    def _follow(self, profile: Profile, share: float, goal: Goal) -> tuple[Profile, bool]:
        """Go from a solution with this share of the efficiencies to the full ones and the goal."""
        first = goal.measure(errors_of(self._weakened(share), profile, self.models(profile)).ends)
        done, step = 0.0, 1.0
        for _ in range(MOST_STEPS):
            way = min(done + step, 1.0)
            stages = self._weakened(share + way * (1 - share))
            part = goal._replace(levels=first + way * (goal.levels - first))
            start = balanced(stages, profile.ln_K, profile.T, profile.L, profile.V)
            found = converge(stages, start, self.models, part, 1e-4)
            if found is None:
                step = (way - done) / 3
                if step < 1e-3:
                    break
            elif way == 1:
                return found, True
            else:
                profile, done, step = found, way, 2 * step
        return profile, False

    def _first_split(self, z: Floats, volatility: Floats) -> tuple[float, float]:
        """A distillate fraction and a reflux ratio, from the specifications as far as they tell."""
        names, targets, (light, heavy) = self.goal[:3]
        keys = [QUANTITIES[name].key for name in names]
        top = distillate_fraction(names, targets)
        if top is None and "light" in keys:
            top = np.clip(z[volatility >= volatility[light > 0].min()].sum(), 0.002, 0.98)
        elif top is None and "heavy" in keys:
            top = np.clip(z[volatility > volatility[heavy > 0].max()].sum(), 0.02, 0.998)
        elif top is None:
            top = 0.5
        return top, dict(zip(names, targets, strict=True)).get("reflux_ratio", max(2.0, 0.5 / top))

    def _rough(self, stages: Stages) -> tuple[Profile, Goal]:
        """A profile with constant molar overflow, and the reflux ratio and distillate fraction that it has."""
        z, count = stages.feed.sum(axis=0), len(stages.P)
        volatility = self.estimates[np.argmin(abs(self.estimates @ z))]
        top, ratio = self._first_split(z, volatility)
        profile = self._flash(z, top)
        models = self.models(profile)
        fed = stages.feed.sum(axis=1)
        latent = (models.H[0] - models.h[0]) @ z
        boiled = (stages.feed_enthalpy - stages.feed @ models.h[0]) / latent  # by each stage's feed
        boiled = np.nan_to_num(boiled[1:-1])
        # The first column must have vapour below a hot feed, whatever is asked of the last.
        ratio = max(ratio, 1.5 * np.cumsum(boiled).max(initial=0) / top - 1, 0.1)
        V = np.append(top, (ratio + 1) * top - np.append(0, np.cumsum(boiled)))
        L = np.maximum(np.append(V[1:], 0) + np.cumsum(fed) - top, 1e-3 * min(top, 1 - top))
        profile = profile._replace(L=L, V=V)
        for _ in range(4):
            profile = _shifted(stages, profile, models, top)
            T = 0.5 * (profile.T + models.saturation(normalized(profile.x)))
            profile = profile._replace(T=T, T_vapor=T, ln_K=models.at(T, T).ln_K)
            refitted = self.models(profile)
            models = refitted if np.isfinite(refitted.ln_K).all() else models
        names, cut = ("reflux_ratio", "distillate_fraction"), Cut.nearest(z, volatility, top)
        return _shifted(stages, profile, models, top), Goal(
            names, np.array([ratio, top]), self.goal.keys, cut
        )

    def _flash(self, z: Floats, top: float) -> Profile:
        """Every stage as a flash of the whole feed into the two products, on the rough K-values."""
        K = np.exp(np.clip(np.nan_to_num(self.estimates), -300, 300))
        excess = np.maximum.accumulate((z * (K - 1) / (1 + top * (K - 1))).sum(axis=1))
        T = np.interp(0, excess, TEMPERATURES)
        ln_K = np.array([np.interp(T, TEMPERATURES, column) for column in np.log(K).T])
        x = np.maximum(z / (1 + top * np.expm1(ln_K)), TRACE)
        ones = np.ones(len(self.stages.P))
        rows = (np.outer(ones, row) for row in (ln_K, x, x * np.exp(ln_K)))
        return Profile(next(rows), T * ones, ones, ones, *rows, T * ones)


def _simple(models: SimpleModels, profile: Profile) -> SimpleModels:
    return models.at(profile.T, profile.T_vapor)


def _shifted(stages: Stages, profile: Profile, models: SimpleModels, top: float) -> Profile:
    """Warm or cool all stages alike until the distillate is `top`: the scaling of the base stripping factor."""
    low, high = -0.4, 0.4
    for _ in range(14):
        middle = (low + high) / 2
        T = profile.T * np.exp(middle)
        trial = balanced(stages, models.at(T, T).ln_K, T, profile.L, profile.V)
        low, high = (middle, high) if trial.V[0] * trial.y[0].sum() < top else (low, middle)
    return trial
