"""The result of a coordination, as tables and plots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks import Stream
from blocks.display.amounts import amount
from blocks.display.plots import Line, Plot, PlotAxis
from blocks.display.tables import Table
from blocks.graph.measures import difference, per
from blocks.graph.ports import flatten
from blocks.process.glossary import Term, term_table
from ceo.aliases import Floats
from optimize.core.result import Result

MOST_CURVES = 10  # in a legend
_KINDS = {"Controls": "decisions", "Streams": "streams", "Prices": "prices"}


class _Curve(NamedTuple):
    """A quantity that is held over each interval between `times`."""

    label: str
    unit: str
    times: Floats
    values: Floats


class Coordination(Result):
    """The result of `coordinate`. Beside the fields of every `Result` it has these.

    `decisions`, `streams` and `prices` map names to values; a price is the gain in the criterion for each
    unit that a consumer gets on top of what its producer gives, per unit of time if the stream varies in
    time. `mismatch` is what each consumer takes less what it is given, and `violation` the largest of these
    relative to the stream's size. `times` holds the ends of the intervals of each value that varies in time,
    `routes` the producer and the consumer of each stream, and `parts` each subsystem's share of the
    criterion. `nit` counts the price updates, and `nfev` the rounds in which all subsystems were solved.
    """

    decisions: dict[str, Floats | float]
    parameters: dict[str, Floats | float | Stream]
    streams: dict[str, Floats | float | Stream]
    prices: dict[str, Floats | float | Stream]
    mismatch: dict[str, Floats | float | Stream]
    times: dict[str, Floats]
    routes: dict[str, tuple[str, str]]
    parts: dict[str, float]

    def summary(self) -> Table:
        """The outcome, the criterion and the work done."""
        rows = [
            ("method", self["method"]),
            ("status", self["status"]),
            self._criterion().row(self["fun"]),
            ("relative mismatch", self["violation"]),
            ("price updates", self["nit"]),
            ("rounds of subproblems", self["nfev"]),
        ]
        return Table("Coordination", ("quantity", "value"), rows, note=self.remarks())

    def _terms(self, key: str, name: str) -> list[Term]:
        """Those of the entries of one value. Prices and mismatches have units that follow from its own."""
        form, glossary = flatten(self[key][name], name)[0], self._glossary()
        terms = (
            glossary.terms_or_plain(name, form) if glossary else [Term(own, own) for own in form.labels(name)]
        )
        if key == "prices":
            unit = self._criterion().unit
            unit = per(unit, "time") if unit and name in self["times"] else unit
            return [term._replace(unit=per(unit, term.unit)) for term in terms]
        return [term._replace(unit=difference(term.unit)) for term in terms] if key == "mismatch" else terms

    def _curves(self, key: str) -> list[_Curve]:
        """Each quantity of a kind that varies in time."""
        curves = []
        for name, value in self[key].items():
            if name in self["times"]:
                terms = self._terms(key, name)
                for k, column in enumerate(np.reshape(value, (len(value), -1)).T):
                    label = name if np.ndim(value) == 1 else f"{name}[:, {k}]"
                    if np.isfinite(column).any():
                        curves.append(_Curve(label, terms[k].unit, self["times"][name], column))
        return curves

    def _steady(self, key: str) -> dict[str, tuple[Term, float]]:
        return {
            term.name: (term, amount(x, term.unit))
            for name, value in self[key].items()
            if name not in self["times"]
            for term, x in zip(self._terms(key, name), flatten(value, name)[1], strict=True)
            if x == x
        }

    def tables(self) -> list[Table]:
        """The summary, the subsystems, and the decisions, streams and prices, by interval where they vary."""
        tables = [self.summary()]
        if self["parts"]:
            unit = difference(self._criterion().unit)
            shares = [(name, amount(share, unit)) for name, share in self["parts"].items()]
            tables.append(Table("Subsystems", ("name", "share of the criterion"), shares, names_units=True))
        if decisions := self._steady("decisions"):
            tables.append(term_table("Decisions", ("name", "value"), list(decisions.values())))
        streams, prices, mismatch = map(self._steady, ("streams", "prices", "mismatch"))
        if streams:
            rows = [(*row, prices[name][1], mismatch[name][1]) for name, row in streams.items()]
            tables.append(
                term_table("Streams between the subsystems", ("name", "value", "price", "mismatch"), rows)
            )
        for title, key in _KINDS.items():
            by_grid: dict[tuple[float, ...], dict[str, list[float]]] = {}
            for label, unit, times, values in self._curves(key):
                by_grid.setdefault(tuple(times.tolist()), {})[label] = [amount(each, unit) for each in values]
            for grid, columns in by_grid.items():
                lines = list(zip(grid, grid[1:], *columns.values(), strict=False))
                tables.append(Table(f"{title} over time", ("from", "to", *columns), lines, names_units=True))
        return tables

    def plots(self) -> list[Plot]:
        """Controls, streams and prices over time, a plot for each unit; and the history of the mismatch."""
        history, plots = self["history"], []
        if not history:
            return []
        for title, key in _KINDS.items():
            curves = self._curves(key)
            for unit in dict.fromkeys(curve.unit for curve in curves):
                own = [curve for curve in curves if curve.unit == unit]
                lines = [
                    Line(
                        times,
                        np.append(values, values[-1]),
                        label if len(own) <= MOST_CURVES else "",
                        "steps",
                    )
                    for label, _, times, values in own
                ]
                plots.append(Plot(title, PlotAxis("time"), PlotAxis(key, unit), lines))
        gaps = [max(row.violation, 1e-16) for row in history]
        line = Line([row.iteration for row in history], gaps, style="line and points")
        axes = PlotAxis("price update", whole=True), PlotAxis("largest, relative", log=True)
        return [*plots, Plot("Mismatch of the streams", *axes, [line])]
