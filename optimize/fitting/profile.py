"""The profile likelihood of one decision: the best fit of all the others, at each of its values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from adjoint import ConvergenceError
from blocks.display.amounts import Amount, Phrase, amount
from blocks.display.plots import BLACK, RED, Line, Plot, PlotAxis
from blocks.display.tables import Table, Tabular
from ceo.aliases import Floats
from optimize.core.driver import Driver
from optimize.core.result import Status
from optimize.fitting.levenberg_marquardt import NOISE
from optimize.fitting.likelihood import standardised
from optimize.fitting.stages import FitEnd, LocalFit
from optimize.fitting.study import Misses

# A height is the square root of the deviance over that of the interval's ends, so a parabola becomes a V.
RISE, TOP = 0.3, 1.15  # in one step, and at the end of a walk
FAR = 1e7  # times a value's size: a walk that never rises ends there, before rounding makes it seem to
FARTHEST = 1e40  # the same on a log scale, for a value that the model does not feel at all
LONGEST_LOG_STEP = math.log(100)
SHORTEST = 1e-5  # of the first step: how near a walk comes to values at which nothing fits
GAIN = 1e-5  # of the deviance; a refit that gains less has found the same minimum
ITERATIONS, TOL = 300, 1e-6  # of a refit; the error of its deviance is about the square of that
SHOWN = 30  # times a value's size: how much of an open walk a plot with a linear axis shows
MOST_OTHER_MINIMA, MOST_ROUNDS, MOST_STEPS = 5, 20, 200

ENDS = {
    "bound": "The data do not limit {name!r} from {side}: the interval ends at its bound.",
    "open": "The data do not limit {name!r} from {side}: the fit is still as good at {last:.6g}.",
    "edge": "No fit was found with {name!r} {side} {last:.6g}, for the constraints or because the model "
    "has no solution. The interval is cut off there, and not by the data.",
    "unconverged": "A fit did not converge near the end {last:.6g}, so the interval may be wider.",
}


@dataclass(repr=False)
class LikelihoodProfile(Tabular):
    """How much worse the best fit gets when one decision is held at each of `values`.

    `deviance` is the rise of -2 ln(likelihood), or with no sigma that of the sum of squares over the residual
    variance. `interval` spans the values at which it is below `threshold`. `ends` says what sets each end:
    "data"; "bound"; "open", if nothing does; "edge", if no fit exists beyond; or "unconverged".
    """

    name: str
    estimate: float
    interval: tuple[float, float]
    ends: tuple[str, str]
    confidence: float
    threshold: float
    values: Floats
    deviance: Floats
    x: Floats  # all the decisions, with a row for each value
    stderr: float  # the linearised one, for comparison
    is_log: bool
    note: str
    unit: str = ""

    def tables(self) -> list[Table]:
        """The interval, and what sets its ends."""
        return [interval_table([self])]

    def plots(self) -> list[Plot]:
        """The profile and its interval, beside the parabola of the linearised model."""
        top, (first, last) = 1.7 * self.threshold, self.values[[0, -1]]
        log = bool(first > 0 and last > 10 * first and (self.is_log or last > 1e3 * first))
        if "open" in self.ends and not log:  # the walk has gone on for decades
            reach = SHOWN * max(abs(self.estimate), abs(np.diff(self.values)).min(initial=math.inf))
            first, last = max(first, self.estimate - reach), min(last, self.estimate + reach)
        shown = (self.deviance <= top) & (self.values >= first) & (self.values <= last)
        lines = [
            Line(
                np.where(shown, self.values, np.nan),
                self.deviance.clip(max=top),
                "profile",
                "line and points",
            )
        ]
        if 0 < self.stderr < math.inf:
            grid = np.clip(
                self.estimate + self.stderr * math.sqrt(top) * np.linspace(-1, 1, 201), first, last
            )
            lines.append(
                Line(grid, ((grid - self.estimate) / self.stderr) ** 2, "linearised", "dotted", BLACK)
            )
        interval = f"{100 * self.confidence:g} % interval"
        lines.append(Line(np.clip(self.interval, first, last), [self.threshold] * 2, interval, colour=RED))
        low, high = (
            Phrase(Amount(end, self.unit, 4), "" if kind == "data" else f" ({kind})")
            for end, kind in zip(self.interval, self.ends, strict=True)
        )
        title = Phrase(f"Profile of {self.name}: ", low, " to ", high)
        return [Plot(title, PlotAxis(self.name, self.unit, log), PlotAxis("deviance", from_zero=True), lines)]


def interval_table(profiles: Sequence[LikelihoodProfile]) -> Table:
    """A row for each profile."""
    rows = [
        (each.name, *(amount(value, each.unit) for value in (each.estimate, *each.interval)), *each.ends)
        for each in profiles
    ]
    columns = ("name", "value", f"{100 * profiles[0].confidence:g} % from", "to", "low end", "high end")
    note = "\n".join(each.note for each in profiles if each.note)
    return Table("Profile likelihood", columns, rows, note, names_units=True)


class ProfileWalk:
    """The fits with the decision `k` held, by its position: its value, or its logarithm on a log scale."""

    def __init__(
        self, misses: Misses, k: int, minima: list[FitEnd], stderr: float, dof: int, confidence: float
    ) -> None:
        self.misses, self.study, self.k = misses, misses.study, k
        self.best, self.stderr, self.dof, self.confidence = minima[0], stderr, dof, confidence
        self.minima = minima[: 1 + MOST_OTHER_MINIMA]
        study, value = self.study, float(self.best.x[k])
        self.reach = math.sqrt(study.threshold(k, self.best.x, dof, confidence))
        self.is_log = bool(study.is_log[k] or study.is_deviation[k]) and value > 0
        self.bounds = {-1: self._position(study.lower[k]), 1: self._position(study.upper[k])}
        self.centre = self._position(value)
        self.first_step, self.far = self._lengths(value)
        self.points = {self.centre: self.best}
        self._tried: set[tuple[float, bytes]] = set()
        self._edges: dict[int, float] = {}  # for each side, the position from which no step succeeded

    def _lengths(self, value: float) -> tuple[float, float]:
        """Those of the first step and of the longest walk. A value on a plateau is no measure of either."""
        _, of_model, of_log_sigma = standardised(self.misses, self.best.x)
        information = self._deviance(self.best.fun + float(np.sum((of_model + of_log_sigma)[:, self.k] ** 2)))
        felt = information**-0.5 if information > 0 else math.inf  # the error if all else were known
        # Data that are met exactly leave an error too small to step by.
        step = RISE * self.reach * (self.stderr if self.stderr > NOISE * abs(value) else felt)
        if self.is_log:
            return min(step / value, 1.0), math.log(min(FAR * max(felt / value, 1.0), FARTHEST))
        size = max(abs(value), felt if felt < math.inf else 0.0) or 1.0
        # A step of the whole size would land on 0, where many models are singular.
        return min(step, 0.7 * size, (self.bounds[1] - self.bounds[-1]) / 4), FAR * size

    def _position(self, value: float) -> float:
        if not self.is_log:
            return float(value)
        return math.log(value) if value > 0 else -math.inf

    def _value(self, position: float) -> float:
        for side, bound in ((-1, self.study.lower), (1, self.study.upper)):
            if position == self.bounds[side]:
                return float(bound[self.k])
        return math.exp(position) if self.is_log else position

    def _deviance(self, fun: float) -> float:
        if self.study.is_absolute:
            return fun - self.best.fun
        total = max(self.best.fun, NOISE**2 * float(self.study.data @ self.study.data), 1e-300)
        return (fun - self.best.fun) * self.dof / total

    def _height(self, position: float) -> float:
        return math.sqrt(max(self._deviance(self.points[position].fun), 0.0)) / self.reach

    def _fitted(self, start: Floats, held: float | None) -> FitEnd | None:
        lower, upper = self.study.lower.copy(), self.study.upper.copy()
        if held is not None:
            lower[self.k] = upper[self.k] = held
        try:
            end = LocalFit(self.misses, lower, upper, Driver(ITERATIONS), None, TOL).minimum(start)
        except ConvergenceError:
            return None
        if end.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return end if math.isfinite(end.fun) and not end.rank[0] else None

    def _refit(self, position: float, starts: Iterable[Floats]) -> bool:
        """Keep the best fit at a position. Returns whether one of these starts has bettered it."""
        gained = False
        for start in starts:
            if (key := (position, start.tobytes())) in self._tried:
                continue
            self._tried.add(key)
            if (end := self._fitted(start, self._value(position))) is None:
                continue
            old = self.points.get(position)
            gain = math.inf if old is None else self._deviance(old.fun) - self._deviance(end.fun)
            if gain > GAIN or (gain > -GAIN and old and end.rank[1] < old.rank[1]):
                self.points[position], gained = end, gained or gain > GAIN
        return gained

    def _on_line(self, position: float, near: float, other: float) -> Floats:
        """A start on the line through two fits, which follows a ridge."""
        a, b, share = self.points[near].x, self.points[other].x, (position - near) / (other - near)
        with np.errstate(all="ignore"):
            geometric = (self.study.is_log | self.study.is_deviation) & (a > 0) & (b > 0)
            start = np.where(geometric, a * (b / a) ** share, a + share * (b - a))
        return np.where((self.study.lower < start) & (start < self.study.upper), start, a)

    def _visit(self, position: float, near: float, other: float | None) -> bool:
        """Fit at a new position. A value is only ruled out once the other starts have failed too."""
        if other is not None:
            self._refit(position, [self._on_line(position, near, other)])
        if position not in self.points or self._height(position) > 1:
            self._refit(position, [self.points[near].x, *(each.x for each in self.minima)])
        return position in self.points

    def _outwards(self, side: int) -> list[float]:
        return sorted(self.points, reverse=side < 0)

    def _walk(self, side: int) -> None:
        step, has_failed = self.first_step, False
        for _ in range(MOST_STEPS):
            *before, last = self._outwards(side)
            room = side * (self.bounds[side] - last)
            if self._height(last) > TOP or room <= 0 or side * (last - self.centre) > self.far:
                return
            if step < SHORTEST * self.first_step or self._edges.get(side) == last:
                break
            position = self.bounds[side] if step >= room else last + side * step
            if position == last:
                break
            if not self._visit(position, last, before[-1] if before else None):
                step, has_failed = min(step, room) / 2, True
                continue
            rise = self._height(position) - self._height(last)
            if not has_failed:
                step *= max(RISE / max(rise, RISE / 3), 0.5)
            if self.is_log:
                step = min(step, LONGEST_LOG_STEP)
            has_failed = False
        self._edges[side] = self._outwards(side)[-1]

    def _smooth(self) -> bool:
        """Start each fit from its neighbours', so that none stays in a worse minimum than theirs."""
        gained = False
        for side in (1, -1):
            for position, following in itertools.pairwise(self._outwards(side)):
                source = self.points[position]
                # On the way out, each fit has started from the one before it.
                if gained or side * (position - self.centre) < 0:
                    gained |= self._refit(following, [source.x])
        return gained

    def _recentre(self) -> bool:
        """Take a better minimum than the fit's as the new zero, if the walk has met one."""
        lowest = min(self.points.values(), key=lambda end: end.fun)
        if self._deviance(lowest.fun) > -100 * GAIN:
            return False
        freed = self._fitted(lowest.x, None)
        self.best = freed if freed and freed.fun < lowest.fun else lowest
        if math.isfinite(position := self._position(self.best.x[self.k])):
            self.points[position] = self.best
        return True

    def _end(self, side: int) -> tuple[float, str, float]:
        """An end of the interval, what sets it, and the last value that was tried."""
        ordered = self._outwards(side)
        inner = max(k for k, position in enumerate(ordered) if self._height(position) <= 1)
        inside = ordered[inner]
        if inside == ordered[-1]:
            last, bound = self._value(inside), self._value(self.bounds[side])
            if side * (self.bounds[side] - inside) <= 10 * SHORTEST * self.first_step:
                return bound, "bound", last
            if self._edges.get(side) == inside:
                return last, "edge", last
            return bound, "bound" if math.isfinite(bound) else "open", last
        outside = ordered[inner + 1]

        def excess(position: float) -> float:
            found = position in self.points or self._visit(position, inside, outside)
            return self._height(position) - 1 if found else 1.0

        root = brentq(
            excess, inside, outside, xtol=1e-7 * min(abs(outside - inside), self.first_step), disp=False
        )
        beyond = next(p for p in self._outwards(side) if side * (p - root) >= 0 and self._height(p) >= 1)
        converged = self.points[beyond].status is Status.CONVERGED
        return self._value(root), "data" if converged else "unconverged", self._value(root)

    def _join_other_minima(self) -> None:
        """One that fits well enough belongs to the interval, even if a hill lies between."""
        for minimum in self.minima[1:]:
            position = self._position(minimum.x[self.k])
            if self._deviance(minimum.fun) <= self.reach**2 and math.isfinite(position):
                self.points.setdefault(position, minimum)
                for between in np.linspace(self.centre, position, 9)[1:-1].tolist():
                    self._refit(between, [self.best.x, minimum.x])

    def profile(self) -> LikelihoodProfile:
        """Walk both ways, until no start betters a fit, and find the ends."""
        fitted, name = self.best, self.study.names[self.k]
        self._join_other_minima()
        for _ in range(MOST_ROUNDS):
            self._walk(-1)
            self._walk(1)
            has_gained, has_moved = self._smooth(), self._recentre()
            if not (has_gained or has_moved):
                break
        found = [self._end(-1), self._end(1)]
        notes = [
            ENDS[kind].format(name=name, side=side, last=last)
            for (_, kind, last), side in zip(found, ("below", "above"), strict=True)
            if kind in ENDS
        ]
        (low, low_kind, _), (high, high_kind, _) = found
        positions = self._outwards(1)
        values = np.array([self._value(position) for position in positions])
        deviance = np.array([self._deviance(self.points[position].fun) for position in positions])
        if (deviance[(low < values) & (values < high)] > 1.01 * self.reach**2).any():
            notes.append(
                "The interval spans several minima, and some values between them fit worse than its ends."
            )
        if self.best is not fitted:
            notes.append(
                f"The fit was only a local minimum: {self.best.fun:.9g} is better than its {fitted.fun:.9g}. "
                "The profile is measured from the better one. Fit again with "
                "start=profile.x[profile.deviance.argmin()]."
            )
        return LikelihoodProfile(
            name,
            float(self.best.x[self.k]),
            (low, high),
            (low_kind, high_kind),
            self.confidence,
            self.reach**2,
            values,
            deviance,
            np.array([self.points[position].x for position in positions]),
            self.stderr if self.best is fitted else math.nan,
            self.is_log,
            " ".join(notes),
        )
