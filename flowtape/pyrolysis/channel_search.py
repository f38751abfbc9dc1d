"""`fit_pyrolysis`: from curves to the best set of channels."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from adjoint import ConvergenceError
from ceo.aliases import Floats
from ceo.errors import InputError
from flowtape.pyrolysis import starts
from flowtape.pyrolysis.kinetics import Kinetics, require_programme
from flowtape.pyrolysis.mixture import ORDER, UPPER, Mixture, Runs
from flowtape.pyrolysis.report import PyrolysisFit, describe
from flowtape.tga import Curve, read_tga
from optimize.core.driver import Callback, Driver, Monitor, Stop, seconds_until
from optimize.core.problem import Termination
from optimize.core.result import Progress, Status
from optimize.fitting.minimum import least_squares

MOST_CHANNELS = 12
LEAST_LOSS = 0.005  # of the mass; buoyancy and drift move a balance by less
EXACT = 1e-9  # residuals that are all this small leave nothing to find
SCOUTING_ROWS = 1200  # longer data are thinned while starts are compared
SCOUTING, SETTLING = (50, 1e-2), (1500, 1e-6)  # iterations and tolerance, to rank starts and to finish one
DISTINCT = 1.002  # minima whose sums are closer than this factor count as one
BEAM = 3  # minima kept for each number of channels

Source = Curve | str | os.PathLike[str]


def fit_pyrolysis(
    curves: Source | Sequence[Source],
    channels: int | None = None,
    *,
    total: float | None = None,
    min_order: float = 1.0,
    start: Kinetics | PyrolysisFit | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> PyrolysisFit:
    """Fit k, E, order and share of some channels to one curve, or to several that share their kinetics.

    `total` fixes the sum of the shares, and no order falls below `min_order`. With no `start`, channels are
    added one at a time from many starting points. With one, such as an earlier fit, the nearest minimum is
    found, which is far quicker. `callback` gets a `Progress` after each starting point, and stops the search
    by returning True. That and `time_limit` take effect once there is a fit with every channel.
    """
    driver = Driver(time_limit=time_limit, callback=callback)
    sources = [curves] if isinstance(curves, Curve | str | os.PathLike) else list(curves)
    if not sources or not all(isinstance(one, Curve | str | os.PathLike) for one in sources):
        raise InputError("Give a file's path or a Curve(time, temperature, mass), or a list of them.")
    measured = [one if isinstance(one, Curve) else read_tga(one) for one in sources]
    kinetics = start["kinetics"] if isinstance(start, PyrolysisFit) else start
    count = _checked_count(channels, kinetics)
    if total is not None and not (isinstance(total, numbers.Real) and 0 < float(total) <= 1):
        raise InputError(
            f"total = {total!r} is outside (0, 1]. Give the share that can be lost, such as 0.822."
        )
    if not (isinstance(min_order, numbers.Real) and 0 <= float(min_order) < UPPER[ORDER]):
        raise InputError(f"min_order = {min_order!r} is outside [0, {UPPER[ORDER]:g}). Give one such as 0.5.")
    for curve in measured:
        _require_loss(curve)
    rows = sum(curve.time.size - 1 for curve in measured)
    if rows <= 4 * count:
        raise InputError(
            f"{count} channels have {4 * count} parameters, but there are only {rows} rows after the first. "
            "Fit fewer channels, or widen the range."
        )
    with closing(Runs(measured, total, min_order=min_order)) as runs:
        search = _Search(runs, count, driver)
        first = None if kinetics is None else kinetics.variables(runs.reference)
        return driver.run(
            lambda: search.run(first), lambda stop: search.result(stop) if search.minima else None
        )


def _checked_count(channels: int | None, start: Kinetics | None) -> int:
    if start is not None and not isinstance(start, Kinetics):
        raise InputError(
            f"start is a {type(start).__name__}. Give an earlier fit, or Kinetics(k, E, order, share)."
        )
    if start is not None and channels not in (None, start.k.size):
        raise InputError(
            f"The start has {start.k.size} channels, but {channels} are asked for. Leave one out."
        )
    if start is not None and not start.share.any():
        raise InputError("Every share of the start is 0. Give shares that add up to about the loss.")
    count = channels if start is None else start.k.size
    if not isinstance(count, numbers.Integral) or not 1 <= count <= MOST_CHANNELS:
        raise InputError(
            f"channels = {count!r}: give a whole number from 1 to {MOST_CHANNELS}. Wood needs 3 or 4."
        )
    return int(count)


def _require_loss(curve: Curve) -> None:
    require_programme(curve)
    if abs(curve.mass[0] - 1) > 0.05:
        raise InputError(f"{curve.name}: the mass starts at {curve.mass[0]:g}. Divide it by its first value.")
    if curve.time[-1] == curve.time[0]:
        raise InputError(f"{curve.name}: every row has the time {curve.time[0]:g} s. Check --time-column.")
    # The third lowest row, and a noise taken from second differences, see past spikes and a smooth fall.
    lowest = np.sort(curve.mass)[min(2, curve.mass.size // 10)]
    noise = np.median(abs(np.diff(curve.mass, 2))) if curve.mass.size > 20 else 0.0
    if 1 - lowest < max(LEAST_LOSS, 4 * noise):
        _, T, mass = curve
        raise InputError(
            f"{curve.name} shows no mass loss: from {T.min():.0f} to {T.max():.0f} K the mass stays between "
            f"{100 * mass.min():.2f} and {100 * mass.max():.2f} % of its first value, so there are no "
            "kinetics to fit. Check the file, --mass-column and the range."
        )


def _thinned(curve: Curve, stride: int) -> Curve:
    size = curve.time.size
    rows = np.append(np.arange(0, size - 1, min(stride, 1 + size // 100)), size - 1)
    return replace(curve, time=curve.time[rows], temperature=curve.temperature[rows], mass=curve.mass[rows])


def _channels(outcome: Termination) -> Floats:
    return outcome.point.x.reshape(-1, 4)


def _best_distinct(outcomes: Iterable[Termination]) -> list[Termination]:
    best: list[Termination] = []
    for outcome in sorted(outcomes, key=lambda outcome: outcome.point.f):
        if not best or outcome.point.f > DISTINCT * best[-1].point.f:
            best.append(outcome)
    return best[:BEAM]


class _Search:
    """The descents of one fit, and what they found."""

    def __init__(self, runs: Runs, count: int, driver: Driver) -> None:
        self.runs, self.count, self.driver = runs, count, driver
        self.minima: list[Termination] = []  # with every channel, on every row
        self.with_fewer: float | None = None  # the least sum with one channel less
        self.nit = self.nfev = 0

    def descend(self, runs: Runs, start: Floats, *, scouting: bool = False) -> Termination:
        driver, whole = self.driver, runs is self.runs and len(start) == self.count and not scouting

        def noted(outcome: Termination, monitor: Monitor) -> Termination:
            self.nit += len(monitor.history) - 1
            self.nfev += monitor.problem.nfev
            if whole:
                self.minima.append(outcome)
            return outcome

        most, tol = SCOUTING if scouting else SETTLING
        left = seconds_until(driver.deadline) if whole or self.minima else None
        outcome = least_squares(
            Mixture(runs, start), noted, max_iterations=most, time_limit=left, tol=tol, scouting=not whole
        )
        least = min(outcome.point.f, driver.history[-1].fun if driver.history else math.inf)
        driver.log(
            Progress(self.nit, least, nfev=self.nfev, seconds=driver.seconds), may_stop=bool(self.minima)
        )
        return outcome

    def scout(self, runs: Runs, candidates: Iterable[Floats]) -> list[Termination]:
        found = []
        for start in candidates:
            try:
                found.append(self.descend(runs, start, scouting=True))
            except ConvergenceError:  # a start whose exposure overflows is not worth mending
                continue
        return _best_distinct(found)

    def run(self, start: Floats | None) -> PyrolysisFit:
        if start is not None and not starts.twins(start):
            self.descend(self.runs, start)
            return self.result()
        runs = rough = self.runs
        with ExitStack() as stack:
            if runs.loss.size > SCOUTING_ROWS:
                curves = [_thinned(curve, math.ceil(runs.loss.size / SCOUTING_ROWS)) for curve in runs.curves]
                rough = stack.enter_context(closing(Runs(curves, runs.total, runs.reference, runs.min_order)))
            if start is None:
                one = self.descend(rough, starts.single(rough), scouting=True)
                start = starts.copies(_channels(one), self.count)
            exact = self.settle(rough, starts.fanned(start)).point.f <= EXACT**2 * runs.loss.size
            if exact and (found := self.result())["determined"]:
                return found
            self.grow(rough)
        return self.result()

    def settle(self, rough: Runs, start: Floats) -> Termination:
        """The minimum on every row. Most of the way to it is made on the thinned rows."""
        if rough is not self.runs:
            start = _channels(self.descend(rough, start))
        return self.descend(self.runs, start)

    def grow(self, rough: Runs) -> None:
        """Add channels one at a time, keeping the few best minima at each count."""
        beam = self.scout(rough, [starts.single(rough, part) for part in (0.6, 0.2, 0.9)])
        for count in range(2, self.count + 1):
            if count == self.count:
                self.with_fewer = self.settle(rough, _channels(beam[0])).point.f
            beam = self.scout(
                rough, [more for one in beam for more in starts.with_one_more(rough, _channels(one))]
            )
        for outcome in beam:
            self.settle(rough, _channels(outcome))

    def result(self, stop: Stop | None = None) -> PyrolysisFit:
        # Of minima that are as good as each other, one that converged is preferred.
        best = min(
            self.minima, key=lambda one: one.point.f * (1 if one.status is Status.CONVERGED else 1.0001)
        )
        if stop:
            best = best._replace(status=stop.status, message=f"{stop.message} This is the best fit so far.")
        rivals = [
            one.point.f
            for one in self.minima
            if one.point.f > DISTINCT * best.point.f and one.status is Status.CONVERGED
        ]
        result = describe(self.runs, best, self.with_fewer, min(rivals, default=None))
        result.update(nit=self.nit, nfev=self.nfev, history=self.driver.history)
        return result
