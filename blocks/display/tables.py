"""Tables that read well in a terminal, a notebook and a spreadsheet."""

import base64
import csv
import html
import importlib
import io
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self
from unicodedata import east_asian_width

import numpy as np

from blocks.display.amounts import (
    DIGITS,
    Amount,
    Phrase,
    converted,
    marked_up,
    number_attributes,
    number_text,
)
from blocks.display.picture import Picture
from blocks.display.table_layout import converted_heading, with_arrays_spread, with_units_named
from blocks.graph.measures import DECLARED, system_name
from ceo.errors import Error, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from blocks.display.plots import Plot

MOST_ROWS = 60  # on a screen; a CSV file always has every row
MOST_ENTRIES = 8  # of an array, in one cell


class Precise(Amount):
    """A number that is shown with ten digits: a criterion, since two runs often differ only in those."""

    def __new__(cls, value: float, unit: str = "") -> Self:
        """The number itself is not changed."""
        return super().__new__(cls, value, unit, 10)


def cell_text(value: object, digits: int = DIGITS) -> str:
    """One cell as people read it."""
    if value is None:
        return ""
    if isinstance(value, np.ndarray):
        first = [cell_text(entry, digits) for entry in value.ravel()[:MOST_ENTRIES].tolist()]
        return ", ".join(first) + (f", ... ({value.size} in all)" if value.size > MOST_ENTRIES else "")
    if isinstance(value, float | np.floating):
        return number_text(float(value), value.digits or digits if isinstance(value, Amount) else digits)
    return str(value)


def _width(text: str) -> int:
    """In the cells of a terminal, where a Chinese character takes two."""
    return len(text) if text.isascii() else sum(1 + (east_asian_width(sign) in "WF") for sign in text)


def _cell_html(tag: str, value: object, digits: int, right: bool) -> str:
    attributes = f' style="text-align:{"right" if right else "left"}"'
    if isinstance(value, float | np.floating):
        attributes += number_attributes(value if isinstance(value, float) else float(value), digits)
    text = marked_up(value if isinstance(value, str) else cell_text(value, digits))
    return f"<{tag}{attributes}>{'&emsp;' * text.startswith('  ')}{text.removeprefix('  ')}</{tag}>"


def _csv_cell(value: object) -> object:
    # A spreadsheet would run such a text as a formula; the apostrophe keeps it text.
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


@dataclass(frozen=True, repr=False)
class Table:
    """A titled table of texts and numbers."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    digits: int = DIGITS  # that people are shown
    names_units: bool = False  # whether people are shown the units of its cells, which its headings lack

    def named(self) -> Self:
        """With those units in sight: each in its column's heading, or else in a further column."""
        if not self.names_units:
            return self
        columns, rows = with_units_named(self.columns, self.rows)
        return replace(self, columns=columns, rows=rows, names_units=False)

    def in_units(self, units: str) -> Self:
        """As "SI", "metric" or "US" shows it."""
        system = system_name(units)
        return self if system == DECLARED else self.named()._converted(system)

    def _converted(self, system: str) -> Self:
        title, note = (str(converted(text, system)) for text in (self.title, self.note))
        columns = [converted_heading(heading, system) for heading in self.columns]
        rows = [tuple(converted(cell, system) for cell in row) for row in self.rows]
        return replace(self, title=title, columns=columns, rows=rows, note=note)

    def spread(self) -> Self:
        """With a cell for each entry of an array: side by side if every row has a like one, or else below."""
        if not any(isinstance(cell, np.ndarray) for row in self.rows for cell in row):
            return self
        columns, rows = with_arrays_spread(self.columns, self.rows)
        return replace(self, columns=columns, rows=rows)

    def _shown(self, most: int) -> tuple[Sequence[Sequence[object]], list[bool], str]:
        """The rows to show, which columns hold numbers, and the note."""
        rows = self.rows[:most]
        numeric = [any(isinstance(row[i], numbers.Number) for row in rows) for i in range(len(self.columns))]
        hidden = len(self.rows) - len(rows)
        if not hidden:
            return rows, numeric, self.note
        more = f"... and {hidden} more rows."
        return rows, numeric, Phrase(more, " ", self.note) if self.note else more

    def _texts(self, rows: Sequence[Sequence[object]]) -> list[list[str]]:
        return [[cell_text(value, self.digits) for value in row] for row in rows]

    def narrowed(self, columns: Sequence[int]) -> "Table":
        """With only the first column and these."""
        rows = [[row[k] for k in (0, *columns)] for row in self.rows]
        return Table(self.title, [self.columns[k] for k in (0, *columns)], rows, self.note, self.digits)

    def fitting(self, width: int) -> list[range]:
        """The columns after the first, in runs that fit beside the first in lines of so many characters."""
        lines = [self.columns, *self._texts(self.rows)]
        first, *others = (max(map(len, column)) + 2 for column in zip(*lines, strict=True))
        runs, used = list[range](), width
        for k, size in enumerate(others, 1):
            if used + size > width:
                runs, used = [*runs, range(k, k)], first
            runs[-1], used = range(runs[-1].start, k + 1), used + size
        return runs

    def __repr__(self) -> str:
        return self.text()

    def text(self, most: int = MOST_ROWS) -> str:
        """The table for a terminal."""
        if self.names_units:
            return self.named().text(most)
        rows, numeric, note = self._shown(most)
        lines = [list(self.columns), *self._texts(rows)]
        widths = [max(_width(line[i]) for line in lines) for i in range(len(self.columns))]
        lines.insert(1, ["-" * width for width in widths])
        body = [
            "  ".join(
                (str.rjust if right else str.ljust)(text, width + len(text) - _width(text))
                for text, width, right in zip(line, widths, numeric, strict=True)
            ).rstrip()
            for line in lines
        ]
        return "\n".join(line for line in (self.title, *body, note) if line)

    def html(self, most: int = MOST_ROWS) -> str:
        """The table as HTML, with every text escaped."""
        if self.names_units:
            return self.named().html(most)
        rows, numeric, note = self._shown(most)

        def line(tag: str, row: Sequence[object]) -> str:
            cells = (
                _cell_html(tag, cell, self.digits, right) for cell, right in zip(row, numeric, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in rows)
        return (
            f"<table><caption>{marked_up(self.title)}</caption>"
            f"<thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"
            + (f"<p>{marked_up(note)}</p>" if note else "")
        )

    def csv(self) -> str:
        """Every row as CSV, with numbers at full precision and a cell for each entry of an array."""
        text, table = io.StringIO(), self.spread()
        csv.writer(text).writerows(
            [_csv_cell(value) for value in row] for row in (table.columns, *table.rows)
        )
        return text.getvalue()

    def to_pandas(self) -> Any:
        """Every row as a pandas DataFrame, with numbers at full precision."""
        try:
            pandas = importlib.import_module("pandas")
        except ImportError:
            raise Error(
                "`to_pandas` needs pandas. Install it with `pip install pandas`, or use `csv()`."
            ) from None
        plain = self._converted(DECLARED)
        return pandas.DataFrame([list(row) for row in plain.rows], columns=[*map(str, plain.columns)])

    def _repr_html_(self) -> str:
        return self.html()


def save_workbook(path: str | os.PathLike[str], tables: Iterable[Table], units: str = DECLARED) -> None:
    """Write tables to an .xlsx file, a sheet each."""
    from blocks.display.files import write_whole
    from blocks.display.workbook import FlatTable, workbook

    if not os.fspath(path).lower().endswith(".xlsx"):
        raise InputError(f"A workbook cannot be saved as {os.fspath(path)!r}. End the name in .xlsx.")
    shown = (table.named().spread().in_units(units) for table in tables if table.rows)
    write_whole(path, workbook([FlatTable(each.title, each.columns, each.rows, each.note) for each in shown]))


def _image(svg: bytes, title: str) -> str:
    return (
        f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    )


def figure_html(figure: "Figure") -> str:
    """A plot as an image that needs no other file."""
    from matplotlib.ticker import LogFormatter

    for axes in figure.axes:  # a name with two dollar signs is not a formula
        legend = axes.get_legend()
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *(legend.texts if legend else ())):
            text.set_parse_math(False)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":  # powers of ten would load the parser of formulas, which is slow
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(LogFormatter())
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        if engine := figure.get_layout_engine():  # left to `savefig`, it would draw the whole figure twice
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(data, format="svg", metadata={"Date": None})
    title = figure.get_suptitle() or next((axes.get_title() for axes in figure.axes), "") or "Plot"
    return _image(data.getvalue(), title)


class Tabular:
    """Shows an object as its tables in a terminal, and with its picture and its plots in a notebook."""

    def tables(self) -> list[Table]:
        """The tables that describe this object."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.tables()))

    def all_tables(self) -> list[Table]:
        """Its own tables, and those of any steady state that it holds."""
        return self.tables()

    def save_workbook(self, path: str | os.PathLike[str], units: str = DECLARED) -> None:
        """Save all its tables to an .xlsx file, a sheet each, as they are or in "SI", "metric" or "US"."""
        save_workbook(path, self.all_tables(), units)

    def plots(self) -> list["Plot"]:
        """Its plots, as far as they are made of lines. A report draws these in each system of units."""
        return []

    def figures(self) -> list["Figure"]:
        """Its plots, as figures of matplotlib's."""
        from blocks.display.plots import figure_of

        return [figure_of([plot]) for plot in self.plots()]

    def _picture(self) -> Picture | None:
        return None

    def _repr_html_(self) -> str:
        parts = [*(table.html() for table in self.tables()), *map(figure_html, self.figures())]
        with suppress(Error):  # a state with no derivatives still has its tables
            if picture := self._picture():
                parts.insert(0, _image(picture.svg().encode(), "The flowsheet"))
        return "".join(parts)
