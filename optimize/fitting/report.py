"""The result of a fit, as tables and plots."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from adjoint import State
from blocks.display.amounts import Amount, amount
from blocks.display.plots import Plot, figure_of
from blocks.display.tables import Precise, Table
from blocks.graph.measures import difference
from blocks.process.glossary import term_table
from ceo.aliases import Floats
from ceo.errors import InputError, listing, suggestion
from optimize.core.result import Result, Status
from optimize.fitting.data_plots import data_plots
from optimize.fitting.profile import LikelihoodProfile, ProfileWalk
from optimize.fitting.stages import FitEnd
from optimize.fitting.study import Study
from optimize.fitting.uncertainty import check_confidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IMPLAUSIBLE = 1e-3  # the chance of so large a χ², below which the stated errors are in doubt


def rounded(value: float, digits: int = 4, unit: str = "") -> float | None:
    """A cell that shows only the digits that mean something; None, a blank one, if it is not finite."""
    return Amount(value, unit, digits) if math.isfinite(value) else None


class LocalMinimum(NamedTuple):
    """One of the distinct ends of a fit from many starts."""

    fun: float
    runs: int  # that ended there
    x: Floats


@dataclass
class FitProvenance:
    """What a result needs to fit again. It is not among the result's keys."""

    study: Study | None = None


class FitResult(Result):
    """The result of `fit`. `fun` is the weighted sum of squares, or -2 ln(likelihood) if a sigma is fitted.

    The errors follow the order of `x`. They are NaN where they do not hold: for the parameters in
    `active_bounds`, and for all if the fit did not converge.
    """

    names: list[str]  # of the entries of `x`
    decisions: dict[str, Floats | float]
    active_bounds: dict[str, str]  # "lower" or "upper", for each parameter on a bound
    stderr: Floats
    covariance: Floats
    correlation: Floats
    dof: int  # degrees of freedom
    confidence: float
    intervals: Floats
    interval_valid: NDArray[np.bool_]
    undetermined: list[str]  # the parameters that the data do not fix
    states: list[State]  # one for each experiment, as in the next two
    observed: list[dict[str, Floats]]
    fitted: list[dict[str, Floats]]
    times: list[Floats | None]  # of the rows of those, if the experiment has its own
    sigma: str | None  # "known" or "fitted"
    sum_of_squares: float  # weighted, and over the variances
    log_likelihood: float
    starts: int  # that were tried
    optima: list[LocalMinimum]  # that they led to, best first

    @cached_property
    def provenance(self) -> FitProvenance:
        """The model and the measurements."""
        return FitProvenance()

    def summary(self) -> Table:
        """The outcome, the sum of squares and the work done."""
        total, note = self.sum_of_squares, self.remarks()
        rows: list[tuple[str, object]] = [
            ("status", self.status),
            ("standard deviations", self.sigma or "from the residuals"),
            ("chi-squared" if self.sigma else "sum of squares", Precise(total)),
            ("degrees of freedom", self.dof),
        ]
        if self.sigma is None:
            rows.append(
                ("residual deviation", rounded(math.sqrt(total / self.dof)) if self.dof > 0 else None)
            )
        elif self.sigma == "known" and self.dof > 0 and self.success:
            rows.append(("chance of a larger one", rounded(chance := float(chdtrc(self.dof, total)), 3)))
            if chance < IMPLAUSIBLE:
                note += (
                    f"\nThe residuals are {math.sqrt(total / self.dof):.3g} times as large as sigma says. "
                    "The model or sigma is wrong, and the errors are too small."
                )
        rows += [
            ("log likelihood", rounded(self.log_likelihood, 8)),
            ("iterations", self.nit),
            ("evaluations", self.nfev),
        ]
        return Table("Fit", ("quantity", "value"), rows, note)

    def _remark(self, i: int) -> str:
        name = self.names[i]
        if name in self.active_bounds:
            return f"on its {self.active_bounds[name]} bound: interval invalid"
        if name in self.undetermined:
            return "not determined by the data"
        if not self.interval_valid[i]:
            return "interval invalid: it meets a limit" if math.isfinite(self.stderr[i]) else "no interval"
        return "may be zero" if self.intervals[i].prod() < 0 else ""

    def tables(self) -> list[Table]:
        """The summary, the parameters with their errors and correlations, the constraints, and the minima."""
        terms, level = map(self._term, self.names), f"{100 * self.confidence:g} %"
        rows = [
            (
                term,
                amount(self.x[i], term.unit),
                rounded(self.stderr[i], 4, difference(term.unit)),
                rounded(low, 6, term.unit),
                rounded(high, 6, term.unit),
                self._remark(i),
            )
            for i, (term, (low, high)) in enumerate(zip(terms, self.intervals, strict=True))
        ]
        note = f"The other errors take {listing(self.active_bounds)} as known." if self.active_bounds else ""
        columns = ("name", "value", "standard error", f"{level} from", "to", "remark")
        summary, *constraints = super().tables()
        tables = [
            summary,
            term_table("Parameters", columns, rows, note),
            *self.correlation_tables(),
            *constraints,
        ]
        if self.starts > 1:
            failed = self.starts - sum(each.runs for each in self.optima)
            note = f"{failed} led to none." if failed else ""
            tables.append(
                self._optima_table(f"Minima from {self.starts} starts", self.names, self.optima, note)
            )
        return tables

    def correlation_tables(self, least: float = 0.0) -> list[Table]:
        """The pairs of parameters, from the most strongly correlated down to `least`."""
        names, correlation = [self._term(name).title for name in self.names], self.correlation
        pairs = np.argwhere(np.triu(abs(correlation) > least, 1))
        rows = sorted(((names[i], names[j], rounded(correlation[i, j], 6)) for i, j in pairs), key=_strength)
        note = f"These are the strongest of {len(rows)}." if len(rows) > 10 else ""
        return [Table("Correlations", ("parameter", "with", "correlation"), rows[:10], note)] if rows else []

    def criterion_name(self) -> str:
        """What `fun` is."""
        return "-2 ln(likelihood)" if self.get("sigma") == "fitted" else "sum of squares"

    def _data_plots(self) -> list[Plot]:
        return data_plots(
            self.observed, self.fitted, self.times, lambda k, port: self.states[k].glossary.terms(port)
        )

    def plots(self) -> list[Plot]:
        """The data with the fit, and the history of the search."""
        return [*self._data_plots(), *super().plots()]

    def figures(self) -> list[Figure]:
        """The same, as two figures of matplotlib's."""
        return [figure_of(plots) for plots in (self._data_plots(), super().plots()) if plots]

    def profile(self, name: str, confidence: float | None = None) -> LikelihoodProfile:
        """The profile likelihood of a decision, or of an entry such as "k[0]", with its `interval`.

        That holds where the linearised interval misleads: with few data, near a bound, or on a curved ridge.
        """
        study = self.provenance.study
        if study is None:
            raise InputError("Only a result of `optimize.fit` has profiles.")
        confidence = self.confidence if confidence is None else confidence
        check_confidence(confidence)
        entries = [each for each in self.names if each == name or each.startswith((f"{name}[", f"{name}."))]
        if len(entries) != 1:
            advice = f"Name one of {listing(entries)}." if entries else suggestion(name, self.names)
            raise InputError(f"A profile is that of one fitted number, and {name!r} is none. {advice}")
        k = self.names.index(entries[0])
        if study.lower[k] == study.upper[k]:
            raise InputError(f"{name!r} is held by equal bounds, so it has no profile. Widen them.")
        if not self.success:
            raise InputError(f"A profile needs a fit that has converged. {self.message}")
        if self.dof <= 0 and not study.is_absolute:
            raise InputError("No observation is left over to estimate the scatter from. Give `sigma`.")
        minima = [FitEnd(each.x, each.fun, Status.CONVERGED, "") for each in self.optima]
        with study.opened() as misses:
            misses.start_at(self.states)
            found = ProfileWalk(misses, k, minima, float(self.stderr[k]), self.dof, confidence).profile()
        return replace(found, unit=self._term(entries[0]).unit)


def _strength(row: tuple[str, str, float | None]) -> float:
    return -abs(row[2] or 0.0)
