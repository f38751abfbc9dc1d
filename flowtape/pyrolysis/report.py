"""The result of a pyrolysis fit: its errors, whether its channels are determined, its tables and its plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtri

from blocks.display.tables import Precise, Table
from blocks.thermo.data.standard_state import R
from ceo.aliases import Floats
from ceo.errors import plural
from flowtape.pyrolysis.kinetics import Kinetics
from flowtape.pyrolysis.mixture import ENERGY, ORDER, RATE, SHARE, Mixture, Runs
from flowtape.pyrolysis.model_free import ModelFree, has_several_rates, model_free
from flowtape.pyrolysis.plot import fit_figure
from flowtape.tga.curve import Curve
from optimize.core.problem import Termination
from optimize.core.result import Status
from optimize.fitting.report import FitResult, rounded
from optimize.fitting.uncertainty import quantile, uncertainty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ONE_RATE = (
    "The data have one heating rate, so E and k can be far off even where their errors are small: other "
    "kinetics fit such a curve about as well. Add runs at other rates."
)
FINEST = 1e-8  # no balance, nor the quadrature, resolves less of the mass than this
SYMBOLS = ("ln k", "E", "order", "share")


class PyrolysisFit(FitResult):
    """The result of `fit_pyrolysis`. `kinetics` holds the channels, in rising order of E.

    `x`, `stderr`, `intervals` and `correlation` list ln k, E, order and share of each channel in turn.
    `determined` is false when the data do not fix so many channels, and `cautions` says why. `fitted` and
    `residuals` have an array for each of `curves`, and `released` an array with a row for each channel.
    """

    kinetics: Kinetics
    determined: bool
    cautions: list[str]
    curves: list[Curve]
    residuals: list[Floats]
    released: list[Floats]
    total: float

    def summary(self) -> Table:
        """The outcome and the quality of the fit."""
        rows = [
            ("status", self["status"]),
            ("sum of squares", Precise(self["fun"])),
            ("rows", sum(map(len, self["residuals"]))),
            *(
                (
                    f"range of {curve.name}",
                    f"{curve.temperature.min():.1f} to {curve.temperature.max():.1f} K",
                )
                for curve in self["curves"]
            ),
            ("largest residual", rounded(max(abs(residuals).max() for residuals in self["residuals"]))),
            (
                f"total share, {'fitted' if self['total'] is None else 'fixed'}",
                rounded(self["kinetics"].share.sum(), 6),
            ),
        ]
        return Table("Fit", ("quantity", "value"), rows, note=self.remarks())

    def tables(self) -> list[Table]:
        """The summary, the channels with their standard errors, and the strongest correlations."""
        rows = []
        for i, k in enumerate(self["kinetics"].k):
            cells: list[object] = [i + 1, rounded(k, 6), self._error(4 * i, scale=k)]  # dk = k d(ln k)
            for j in range(4 * i, 4 * i + 4):
                cells += [rounded(self["x"][j], 7), self._error(j)]
            rows.append([*cells, rounded(self["kinetics"].E[i] * R / 1000, 5)])
        with_errors = (part for name in ("k, 1/s", "ln k", "E, K", "order", "share") for part in (name, "±"))
        columns = ("channel", *with_errors, "E, kJ/mol")
        note = "\n".join(["± is one standard error.", *self["cautions"]])
        return [self.summary(), Table("Channels", columns, rows, note)]

    def _error(self, parameter: int, scale: float = 1.0) -> str | float | None:
        """The cell for a standard error."""
        if self["names"][parameter] in self["active_bounds"]:
            return "bound"
        error = self["stderr"][parameter]
        return "unknown" if math.isinf(error) else rounded(scale * error, 2)

    def figures(self) -> list[Figure]:
        """For each curve: the data, the fit and the channels; their rates of loss; and the residuals."""
        return [fit_figure(self["curves"], self["released"], self["kinetics"].E, self.model_free())]

    def model_free(self) -> ModelFree | None:
        """Friedman's and Vyazovkin's energies against conversion, as a check. None for one heating rate."""
        return model_free(self["curves"])

    def rows(self) -> Table:
        """Each fitted row: the data, the fit, and the share of the mass that each channel has released."""
        channels = [f"released by channel {i + 1}" for i in range(self["kinetics"].k.size)]
        rows = [
            (curve.name, *numbers)
            for curve, fitted, released in zip(self["curves"], self["fitted"], self["released"], strict=True)
            for numbers in np.vstack([*curve, fitted, released]).T.tolist()
        ]
        return Table("Rows", ("file", "time, s", "temperature, K", "mass fraction", "fit", *channels), rows)


def describe(runs: Runs, outcome: Termination, with_fewer: float | None, rival: float | None) -> PyrolysisFit:
    """The result at a minimum, given the least sums with one channel less and at another minimum."""
    channels = outcome.point.x.reshape(-1, 4)
    channels = channels[np.argsort(channels[:, ENERGY])]
    mixture, count, x = Mixture(runs, channels), len(channels), channels.ravel()
    residuals = mixture.residuals(x)[: runs.loss.size]
    fun = float(residuals @ residuals)

    # From the variables of the search to ln k, E, order and share.
    values = channels.copy()
    values[:, RATE] += values[:, ENERGY] / runs.reference
    values[:, SHARE] = mixture.shares
    transform = np.eye(x.size)
    transform[RATE::4, ENERGY::4] = np.eye(count) / runs.reference
    transform[SHARE::4, SHARE::4] = mixture.share_slopes()
    free = (mixture.lower < x) & (x < mixture.upper)
    converged = outcome.status is Status.CONVERGED
    errors = uncertainty(mixture.slopes(), max(fun, FINEST**2 * residuals.size), free, transform)
    errors.stderr[~free] = np.nan

    names = np.array([f"{symbol}[{i}]" for i in range(count) for symbol in SYMBOLS])
    spread = errors.stderr.reshape(-1, 4)
    loose = np.isinf(spread)
    loose[:, ENERGY:] |= spread[:, ENERGY:] > values[:, ENERGY:] * [0.5, 1.0, 0.5]
    loose[:, RATE] |= loose[:, ENERGY]
    loose[values[:, SHARE] == 0] = True
    doubts = _doubts(loose, fun, errors.dof, with_fewer)
    message = outcome.message if not doubts else f"{outcome.message} {doubts}"
    if not converged:  # errors hold only at an optimum
        errors.stderr[:] = errors.covariance[:] = errors.correlation[:] = np.nan

    ends = np.cumsum([curve.time.size for curve in runs.curves])[:-1]
    released = np.split(mixture.shares[:, None] * mixture.converted, ends, axis=1)
    intervals = errors.intervals(values.ravel(), quantile(0.95, max(errors.dof, 1)))
    return PyrolysisFit(
        x=values.ravel(),
        fun=fun,
        status=outcome.status,
        message=message,
        names=names.tolist(),
        kinetics=Kinetics(np.exp(np.minimum(values[:, RATE], 700)), *values.T[1:]),
        total=runs.total,
        determined=not doubts,
        undetermined=names[loose.ravel()].tolist(),
        cautions=_cautions(channels, ~free.reshape(-1, 4), mixture, residuals, rival),
        confidence=0.95,
        intervals=intervals,
        interval_valid=np.isfinite(errors.stderr) & ~loose.ravel(),
        active_bounds={
            str(names[i]): "lower" if x[i] <= mixture.lower[i] else "upper" for i in np.flatnonzero(~free)
        },
        curves=runs.curves,
        released=released,
        fitted=[1 - part.sum(axis=0) for part in released],
        residuals=np.split(residuals, ends),
        **errors._asdict(),
    )


def _doubts(loose: np.ndarray, fun: float, dof: int, with_fewer: float | None) -> str:
    """Why the data do not determine this many channels; empty if they do."""
    count, reasons = len(loose), []
    if with_fewer is not None and dof > 0:
        gain = (with_fewer - fun) / 4 / max(fun / dof, FINEST**2)
        if gain < fdtri(4, dof, 0.999):  # the F test, strict because the new channel could go anywhere
            reasons.append(f"{count - 1} fit as well, with a sum of squares of {with_fewer:.4g}")
    for i in np.flatnonzero(loose.any(axis=1)):
        symbols = ", ".join(np.array(SYMBOLS)[loose[i]])
        reasons.append(f"channel {i + 1} is loose in {symbols}")
    if not reasons:
        return ""
    remedy = "Fit fewer, or add" if count > 1 else "Add"
    return (
        f"The data do not determine {count} {plural('channel', count)}: {'; '.join(reasons)}. "
        f"{remedy} curves at other heating rates."
    )


def _cautions(
    channels: np.ndarray, held: np.ndarray, mixture: Mixture, residuals: np.ndarray, rival: float | None
) -> list[str]:
    fun, cautions = residuals @ residuals, []
    noisy = fun > FINEST**2 * residuals.size
    if noisy and (likeness := residuals[1:] @ residuals[:-1] / fun) > 0.5:
        cautions.append(
            f"Neighbouring residuals are alike (correlation {likeness:.3f}), so the misfit is not noise "
            "and the true errors are larger than these."
        )
    if noisy and rival is not None and rival < 1.1 * fun:
        cautions.append(f"Another minimum, with other kinetics, is nearly as good: {rival:.6g}.")
    if not has_several_rates(mixture.runs.curves):
        cautions.append(ONE_RATE)
    least = mixture.runs.min_order
    resting = np.flatnonzero(held[:, ORDER] & (channels[:, ORDER] <= least) & (channels[:, SHARE] > 0))
    if noisy and resting.size and least > 0:
        cautions.append(
            f"The order of channel {', '.join(map(str, resting + 1))} rests on its bound of {least:g}. "
            "Try --min-order 0, or min_order=0 in Python."
        )
    held[:, ORDER] &= channels[:, ORDER] > least  # the least order is an answer, not a symptom
    for i in np.flatnonzero(held.any(axis=1) & (channels[:, SHARE] > 0)):
        symbols = ", ".join(np.array(SYMBOLS)[held[i]])
        cautions.append(
            f"Channel {i + 1} is at a limit in {symbols}: it may be following drift or a sudden step."
        )
    if mixture.shares.sum() > 1 + 1e-2:
        cautions.append("The shares add up to more than the sample. Widen the range, or fix the total.")
    return cautions
