"""Plots of lines, as small SVG pictures in any system of units, or as figures of matplotlib's.

Importing matplotlib takes longer than most commands do, so a report draws its own.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blocks.display.amounts import converted, titled
from blocks.display.picture import printable
from blocks.graph.measures import DECLARED, measure
from ceo.aliases import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RED, BLUE, BLACK = "#d62728", "#1f77b4", "#1f2933"
# Tableau's ten colours.
COLOURS = (BLUE, "#ff7f0e", "#2ca02c", RED, "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf")
WIDTH, HEIGHT, LINE, LETTER = 372, 200, 16, 6.8  # pixels: of a picture, of its frame, of a line and a letter
MOST_DOTS = 40  # on a line; more would hide it
_MARGIN = 0.04  # of an axis, beyond its data
_FLAT = 1e-9  # of their size: values that differ by less are drawn as equal


class PlotAxis(NamedTuple):
    """With `whole`, its ticks are whole numbers. With `downward`, it runs from the top."""

    title: str
    unit: str = ""
    log: bool = False
    whole: bool = False
    downward: bool = False
    from_zero: bool = False


class Line(NamedTuple):
    """Points in the units of the axes. "steps" hold each y until the next x; "points" are not joined."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""  # one with none is left out of the legend
    style: Literal["line", "dotted", "steps", "points", "line and points"] = "line"
    colour: str = ""


@dataclass(frozen=True)
class Plot:
    """Its title and its labels may be phrases, whose units then follow those of the axes."""

    title: str
    x: PlotAxis
    y: PlotAxis
    lines: Sequence[Line]

    def in_units(self, system: str) -> Plot:
        """With numbers and texts as a system shows them, and a colour for each line."""
        across, up = measure(self.x.unit, system), measure(self.y.unit, system)
        lines = [
            Line(
                across.of(np.asarray(line.x, float)),
                up.of(np.asarray(line.y, float)),
                str(converted(line.label, system)),
                line.style,
                line.colour or COLOURS[k % len(COLOURS)],
            )
            for k, line in enumerate(self.lines)
        ]
        x, y = (
            axis._replace(title=str(converted(titled(axis.title, axis.unit), system)), unit="")
            for axis in (self.x, self.y)
        )
        return replace(self, title=str(converted(self.title, system)), x=x, y=y, lines=lines)

    def svg(self, system: str = DECLARED) -> str:
        """The picture."""
        return _Drawing(self.in_units(system)).svg()


def figure_of(plots: Sequence[Plot], system: str = DECLARED) -> Figure:
    """One figure of matplotlib's, with up to three plots abreast."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    across = min(len(plots), 3)
    down = math.ceil(len(plots) / across)
    figure = Figure(figsize=(4.4 * across, 3.5 * down), layout="constrained")
    formats = {"dotted": ":", "points": "o", "line and points": ".-"}
    for place, given in enumerate(plots, 1):
        axes, plot = figure.add_subplot(down, across, place), given.in_units(system)
        axes.set_title(plot.title, parse_math=False, fontsize="medium", wrap=True)
        for x, y, label, style, colour in plot.lines:
            steps = "steps-post" if style == "steps" else "default"
            axes.plot(x, y, formats.get(style, "-"), label=label, color=colour, drawstyle=steps)
        axes.set(xscale="log" if plot.x.log else "linear", yscale="log" if plot.y.log else "linear")
        for own, axis in ((axes.xaxis, plot.x), (axes.yaxis, plot.y)):
            own.set_label_text(axis.title, parse_math=False)
            own.set_inverted(axis.downward)
            if axis.whole:
                own.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(alpha=0.3)
        if any(line.label for line in plot.lines):
            for text in axes.legend(frameon=False, fontsize="small").texts:
                text.set_parse_math(False)
    return figure


def _drawable(axis: PlotAxis, values: ArrayLike) -> Floats:
    """Values along an axis, or their logarithms. NaN where there is none."""
    with np.errstate(all="ignore"):
        found = np.log10(values) if axis.log else np.asarray(values, float)
    return np.where(np.isfinite(found), found, np.nan)


class _Scale:
    """The range of an axis, and its ticks."""

    def __init__(self, axis: PlotAxis, data: Sequence[ArrayLike], most_ticks: int) -> None:
        self._axis = axis
        values = np.concatenate([[0.0] * axis.from_zero, *(_drawable(axis, each) for each in data)])
        values = values[~np.isnan(values)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        if axis.log:
            low, high = math.floor(low), math.ceil(high)
        if high - low <= _FLAT * max(abs(low), abs(high), 1e-290):
            room = 1.0 if axis.log or axis.whole else 0.05 * abs(high) or 1.0
            low, high = low - room, high + room
        self._low, self._high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self.ticks = self._ticks(most_ticks)

    def _ticks(self, most: int) -> dict[float, str]:
        """By their share of the way along."""
        least = (self._high - self._low) / most
        power = math.floor(math.log10(least))
        step = next(each * 10.0**power for each in (1, 2, 5, 10) if each * 10.0**power >= least)
        step = max(step, 1.0) if self._axis.whole or self._axis.log else step
        places = step * np.arange(math.ceil(self._low / step), math.floor(self._high / step) + 1) + 0.0
        if self._axis.log:
            texts = [f"{10.0**place:g}" if abs(place) < 4 else f"1e{place:.0f}" for place in places]
        else:
            largest, last = abs(places).max(initial=step), math.floor(math.log10(step) + 1e-9)
            if largest < 1e8 and last > -6:
                texts = [f"{place:.{max(0, -last)}f}" for place in places]
            else:
                digits = math.floor(math.log10(largest)) - last
                texts = [f"{place:.{digits}e}" if place else "0" for place in places]
        return dict(zip(self._share(places).tolist(), texts, strict=True))

    def _share(self, places: Floats) -> Floats:
        share = (places - self._low) / (self._high - self._low)
        return 1 - share if self._axis.downward else share

    def shares(self, values: ArrayLike) -> Floats:
        """How far along the axis some values lie, from 0 to 1."""
        return self._share(_drawable(self._axis, values))


def _text(text: str, x: float, y: float, more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}"{more}>{html.escape(printable(text))}</text>'


def _shortened(text: str, letters: int) -> str:
    """Cut in the middle, since a unit stands at the end."""
    return text if len(text) <= letters else f"{text[: letters // 2]}…{text[1 - letters // 2 :]}"


class _Drawing:
    """A plot whose units are settled, laid out in pixels."""

    def __init__(self, plot: Plot) -> None:
        self._plot = plot
        self._title = textwrap.wrap(plot.title, int(WIDTH / LETTER) - 6, max_lines=3, placeholder="…")
        self._y = _Scale(plot.y, [line.y for line in plot.lines], 7)
        self._left = 2 * LINE + LETTER * max(map(len, self._y.ticks.values()), default=0)
        self._top, self._width = LINE * (len(self._title) + 0.7), WIDTH - self._left - 24
        for most in (7, 5, 3, 2):
            self._x = _Scale(plot.x, [line.x for line in plot.lines], most)
            if LETTER * sum(len(text) + 2 for text in self._x.ticks.values()) < self._width:
                break

    def _frame(self) -> Iterator[str]:
        left, top, bottom = self._left, self._top, self._top + HEIGHT
        for k, line in enumerate(self._title):
            yield _text(line, WIDTH / 2, LINE * (k + 0.9), ' font-weight="600"')
        grid = ""
        for share, label in self._x.ticks.items():
            x, half = left + share * self._width, LETTER * len(label) / 2
            grid += f"M{x:.1f} {top:.1f}v{HEIGHT}"
            yield _text(label, min(x, WIDTH - half), bottom + LINE)
        for share, label in self._y.ticks.items():
            grid += f"M{left:.1f} {bottom - share * HEIGHT:.1f}h{self._width:.1f}"
            yield _text(label, left - 5, bottom - share * HEIGHT + 4, ' text-anchor="end"')
        yield f'<path d="{grid}" stroke="#e4e9ee"/>'
        yield f'<path d="M{left:.1f} {top:.1f}v{HEIGHT}h{self._width:.1f}" stroke="#7b8794" fill="none"/>'
        yield _text(_shortened(self._plot.x.title, 52), WIDTH / 2, bottom + 2.1 * LINE)
        turned = ' transform="rotate(-90)"'
        yield _text(_shortened(self._plot.y.title, 36), -top - HEIGHT / 2, LINE - 2, turned)

    def _line(self, line: Line) -> str:
        x = self._left + self._width * self._x.shares(line.x)
        y = self._top + HEIGHT * (1 - self._y.shares(line.y))
        if line.style == "steps":
            x, y = np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]
        points = np.column_stack([x, y]).round(1)
        known = ~np.isnan(x + y)
        joins = known & np.append(False, known[:-1])
        return _stroke(line, points[known], joins[known])

    def _legend(self, top: float) -> tuple[list[str], float]:
        """Its parts, and where it ends."""
        parts, x, y = [], float(WIDTH), top
        for line in self._plot.lines:
            if line.label:
                label = _shortened(line.label, 46)
                if x + (room := 34 + LETTER * len(label)) > WIDTH:
                    x, y = 12.0, y + LINE
                ends = [[x + 9, y - 4]] if line.style == "points" else [[x, y - 4], [x + 18, y - 4]]
                sample = line._replace(style="line") if line.style == "line and points" else line
                parts.append(_stroke(sample, np.round(ends, 1), np.arange(len(ends)) > 0))
                parts.append(_text(label, x + 23, y, ' text-anchor="start"'))
                x += room
        return parts, y

    def svg(self) -> str:
        legend, bottom = self._legend(self._top + HEIGHT + 2.3 * LINE)
        height, title = math.ceil(bottom + 8), html.escape(printable(self._plot.title))
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" class="plot" role="img" aria-label="{title}" '
            f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" fill="{BLACK}" font-size="12" '
            'font-family="Helvetica, Arial, Liberation Sans, sans-serif" text-anchor="middle">'
            f'<rect width="{WIDTH}" height="{height}" fill="white"/>'
            f"{''.join([*self._frame(), *map(self._line, self._plot.lines), *legend])}</svg>"
        )


def _stroke(line: Line, points: Floats, joins: NDArray[np.bool_]) -> str:
    """A line through some pixels, each of which may be joined to the one before."""
    is_new = ~joins | np.diff(points, axis=0, prepend=np.nan).any(axis=1)
    points, joins = points[is_new], joins[is_new]
    places = [f"{x:g} {y:g}" for x, y in points.tolist()]
    pen = f'stroke="{line.colour}" fill="none" stroke-linecap="round" stroke-linejoin="round"'
    parts = ""
    if line.style != "points":
        path = "".join(("L" if joined else "M") + place for place, joined in zip(places, joins, strict=True))
        dashes = ' stroke-dasharray="1 4"' if line.style == "dotted" else ""
        parts = f'<path d="{path}" stroke-width="1.6" {pen}{dashes}/>'
    is_dot = ~joins & ~np.append(joins[1:], False)[: len(joins)]  # a point that stands alone
    is_dot |= line.style == "points" or (line.style == "line and points" and len(places) <= MOST_DOTS)
    if dots := "".join(f"M{place}h0" for place, shown in zip(places, is_dot, strict=True) if shown):
        parts += f'<path d="{dots}" stroke-width="{6.5 if line.style == "points" else 4.5}" {pen}/>'
    return parts
