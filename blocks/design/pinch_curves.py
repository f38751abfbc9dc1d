"""The composite and grand composite curves of some streams, on numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from blocks.design.heat_cascade import ABOVE, BELOW, EMPTY, TIE, Segment, segments_of
from blocks.display.amounts import Amount, Phrase, quantity
from blocks.display.plots import BLACK, BLUE, RED, Line, Plot, PlotAxis, figure_of
from blocks.display.tables import Table, Tabular
from blocks.graph.measures import DECLARED, system_name
from ceo.aliases import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PINCHED = 1e-7  # of all the heat: what a search's tolerance leaves of the cascade at a pinch
SAME_T = 1e-3  # K: points closer than this are shown as one
STRAIGHT = 0.25  # K: a table leaves out the points that lie this close to a line between the others


def _deficits(segments: Segment, total: float) -> Floats:
    """Rows of T and the heat that is taken above it, from the top. A step has two rows."""
    low, high, _, bend = segments
    every = np.sort(np.concatenate([low, high, ((low + high) / 2)[bend != 0]]))[::-1]
    rows = []
    for T in every[np.diff(every, prepend=np.inf) < -TIE]:
        above, below = (segments.heat_above(T, side).sum() for side in (ABOVE, BELOW))
        rows.append((T, above))
        if abs(below - above) > EMPTY * total:
            rows.append((T, below))
    return np.reshape(rows, (-1, 2))


def _corners(curve: Floats) -> Floats:
    """The points without which a curve would be off by more than STRAIGHT, and its turning points."""
    if len(curve) < 3:
        return curve
    T, heat = curve.T
    changes = np.sign(np.diff(heat))
    if turns := np.flatnonzero(np.diff(changes)).tolist():
        cut = turns[0] + 1
    else:
        along = (heat - heat[0]) / (heat[-1] - heat[0]) if changes[0] else (T - T[0]) / (T[-1] - T[0])
        misses = abs(T - T[0] - along * (T[-1] - T[0]))
        if misses[cut := int(misses.argmax())] <= STRAIGHT:
            return curve[[0, -1]]
    return np.vstack([_corners(curve[: cut + 1])[:-1], _corners(curve[cut:])])


class PinchCurves(Tabular):
    """Heat targets as curves, each with rows of a temperature in K and heat in W.

    `hot` and `cold` are the composites, from their cold ends. `grand` is the heat that passes down each
    shifted temperature, from the top, and `pinches` are those where none passes. A problem that needs only
    heating or only cooling may have none.
    """

    def __init__(self, name: str, rows: Floats, dT_min: float) -> None:
        self.name, self.dT_min = name, dT_min
        total = abs(segments_of(rows).heat).sum()
        rows = rows[abs(segments_of(rows).heat) > EMPTY * total]
        segments = segments_of(rows)
        T, deficits = _deficits(segments.shifted(dT_min), total).T
        self.heating = float(deficits.max(initial=0.0))
        self.cooling = max(self.heating - float(segments.heat.sum()), 0.0)
        self.grand = np.column_stack([T, self.heating - deficits])
        self.hot = self._composite(segments_of(rows[segments.heat < 0]), 0.0, total)
        self.cold = self._composite(segments_of(rows[segments.heat > 0]), self.cooling, total)
        self.recovered = max(float(-segments.heat[segments.heat < 0].sum()) - self.cooling, 0.0)
        pinched = T[1:-1][self.grand[1:-1, 1] <= PINCHED * total]
        self.pinches: list[float] = pinched[np.diff(pinched, prepend=np.inf) < -SAME_T].tolist()

    @staticmethod
    def _composite(segments: Segment, start: float, total: float) -> Floats:
        T, above = _deficits(segments, total)[::-1].T
        return np.column_stack([T, start + abs(above[:1] - above)])

    def summary(self, units: str = DECLARED) -> Table:
        """The targets, and each pinch."""
        heats = {"least heating": self.heating, "least cooling": self.cooling, "recovered": self.recovered}
        rows = [(title, Amount(heat / 1e3, "kW")) for title, heat in heats.items()]
        rows.append(("least approach", Amount(self.dT_min, "ΔK")))
        for T in self.pinches:
            for side, shift in (("hot", self.dT_min / 2), ("cold", -self.dT_min / 2)):
                rows.append((f"pinch, {side} side", Amount(T + shift, "K")))
        return (
            Table(f"Heat targets of {self.name!r}", ("", "value"), rows, names_units=True)
            .named()
            .in_units(units)
        )

    def tables(self, units: str = DECLARED) -> list[Table]:
        """The targets, and the corners of the curves."""

        def points(curve: Floats) -> list[tuple[Amount, Amount]]:
            least = PINCHED * curve[:, 1].max(initial=0.0)
            return [
                (Amount(T, "K"), Amount(heat / 1e3 if heat > least else 0.0, "kW"))
                for T, heat in _corners(curve)
            ]

        composites = [(side, *point) for side in ("hot", "cold") for point in points(getattr(self, side))]
        curves = [
            Table(f"Composite curves of {self.name!r}", ("curve", "T", "heat"), composites),
            Table(f"Grand composite curve of {self.name!r}", ("shifted T", "heat"), points(self.grand)),
        ]
        return [
            self.summary(units),
            *(replace(table, names_units=True).named().in_units(units) for table in curves),
        ]

    def plots(self) -> list[Plot]:
        """The composites, and the grand composite, with each pinch marked."""
        composites = [
            Line(curve[:, 1] / 1e3, curve[:, 0], label, colour=colour)
            for curve, label, colour in ((self.hot, "hot", RED), (self.cold, "cold", BLUE))
        ]
        grand = [Line(self.grand[:, 1] / 1e3, self.grand[:, 0], colour=BLACK)]
        for k, T in enumerate(self.pinches):
            heat = np.interp(T - self.dT_min / 2 - SAME_T, *self.cold.T) if len(self.cold) else self.cooling
            sides, label = T + np.array([-0.5, 0.5]) * self.dT_min, "" if k else "pinch"
            composites.append(Line([heat / 1e3] * 2, sides, label, "points", BLACK))
            grand.append(Line([0.0], [T], label, "points", BLACK))
        heating, cooling = (quantity(each / 1e3, "kW", 4) for each in (self.heating, self.cooling))
        of = Phrase(f" of {self.name!r}: least heating ", heating, ", least cooling ", cooling)
        along = PlotAxis("heat", "kW", from_zero=True)
        return [
            Plot(Phrase("Composite curves", of), along, PlotAxis("T", "K"), composites),
            Plot(Phrase("Grand composite curve", of), along, PlotAxis("shifted T", "K"), grand),
        ]

    def figures(self, units: str = DECLARED) -> list[Figure]:
        """The same, as figures of matplotlib's."""
        return [figure_of([plot], system_name(units)) for plot in self.plots()]
