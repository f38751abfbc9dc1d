"""Small pieces of the page. Every text from outside is escaped here, or by the table or picture it is in."""

import html
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from blocks.display.amounts import Phrase, marked_up
from blocks.display.plots import Plot
from blocks.display.tables import Table, figure_html
from blocks.graph.measures import DECLARED, SYSTEMS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CELLS = 1_000_000  # of one table: about 70 MB of page


def _table(table: Table) -> str:
    if not table.rows:
        return note(Phrase(table.title, ". ", table.note))
    shown = table.named().spread()
    most = MOST_CELLS // max(len(shown.columns), 1)
    cut = note("The page cannot hold this table whole. `--workbook` saves every row.", "warning")
    return f'<div class="table">{shown.html(most)}{cut if len(shown.rows) > most else ""}</div>'


def tables(given: Iterable[Table]) -> str:
    """Tables side by side, as far as they fit."""
    shown = "".join(_table(table) for table in given if table.rows or table.note)
    return f'<div class="tables">{shown}</div>' if shown else ""


def in_each_system(make: Callable[[str], str]) -> str:
    """Something that the page's script cannot convert, made for each system of units. One is shown."""
    systems = defaultdict(list)
    for system in (DECLARED, *SYSTEMS):
        systems[make(system)].append(system)
    if len(systems) == 1:
        return next(iter(systems))
    return "".join(f'<div data-units="{" ".join(names)}">{each}</div>' for each, names in systems.items())


def _plot(plot: Plot) -> str:
    drawn: dict[tuple[str, ...], str] = {}

    def draw(system: str) -> str:
        shown = plot.in_units(system)
        words = (shown.title, shown.x.title, shown.y.title, *(line.label for line in shown.lines))
        if words not in drawn:
            drawn[words] = shown.svg()
        return drawn[words]

    return in_each_system(draw)


def plots(given: "Iterable[Plot | Figure]") -> str:
    """Plots side by side, as far as they fit. A figure of matplotlib's keeps the units that it has."""
    shown = "".join(_plot(each) if isinstance(each, Plot) else figure_html(each) for each in given)
    return f'<div class="plots">{shown}</div>' if shown else ""


def note(text: str, kind: str = "note") -> str:
    """A paragraph."""
    return f'<p class="{kind}">{marked_up(text)}</p>' if text else ""


def switch(name: str, label: str) -> str:
    """A box to tick, which sets the class `name` on the page."""
    return f'<label class="switch"><input type="checkbox" name="{name}"> {label}</label>'


def framed(svg: str) -> str:
    """Graphviz's SVG in a frame that can zoom, without its comments and its tooltips of node numbers."""
    bare = re.sub(r"<!--.*?-->\n?|<title>.*?</title>\n?", "", svg, flags=re.DOTALL)
    return f'<div class="picture graphviz">{bare}</div>'


def opens(panel: str) -> str:
    """The attributes of something that opens a panel."""
    return f' data-opens="{panel}" role="button" tabindex="0"'


def panel(key: str, title: str, body: str) -> str:
    """What a click shows."""
    return f'<template id="{key}"><h3>{html.escape(title)}</h3>{body}</template>\n'
