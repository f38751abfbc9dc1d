"""Tables that read well in a terminal, a notebook and a spreadsheet."""

import base64
import csv
import html
import importlib
import io
import math
import numbers
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

import numpy as np

from blocks.display.picture import Picture
from ceo.errors import Error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 60  # on a screen; a CSV file always has every row
MOST_ENTRIES = 8  # of an array, in one cell
DIGITS = 6


class Precise(float):
    """A number that is shown with ten digits: a criterion, since two runs often differ only in those."""


def number_text(value: float, digits: int = DIGITS) -> str:
    """A number with no exponent while that is short. A purity such as 0.9999997 does not become 1."""
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:.0f}"
    if 0.999 < value < 1 - 1e-9:
        digits = max(digits, 1 - math.floor(math.log10(1 - value)))
    return f"{value + 0.0:.{digits}g}"


def cell_text(value: object, digits: int = DIGITS) -> str:
    """One cell as people read it."""
    if value is None:
        return ""
    if isinstance(value, np.ndarray):
        entries = [cell_text(entry, digits) for entry in value.ravel()[:MOST_ENTRIES].tolist()]
        return ", ".join(entries) + (f", ... ({value.size} in all)" if value.size > MOST_ENTRIES else "")
    if isinstance(value, float | np.floating):
        return number_text(float(value), 10 if isinstance(value, Precise) else digits)
    return str(value)


def _width(text: str) -> int:
    """In the cells of a terminal, where a Chinese character takes two."""
    return len(text) if text.isascii() else sum(1 + (east_asian_width(sign) in "WF") for sign in text)


def _indented(text: str) -> str:
    return "&emsp;" * text.startswith("  ") + html.escape(text.removeprefix("  "))


def _csv_cell(value: object) -> object:
    if isinstance(value, np.ndarray):
        value = " ".join(map(repr, value.ravel().tolist()))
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

    def _shown(self, most: int) -> tuple[list[list[str]], list[bool], str]:
        """The cells to show, which columns hold numbers, and the note."""
        rows = self.rows[:most]
        numeric = [any(isinstance(row[i], numbers.Number) for row in rows) for i in range(len(self.columns))]
        hidden = len(self.rows) - len(rows)
        note = f"... and {hidden} more rows. {self.note}".strip() if hidden else self.note
        return [[cell_text(value, self.digits) for value in row] for row in rows], numeric, note

    def narrowed(self, columns: Sequence[int]) -> "Table":
        """With only the first column and these."""
        headings, *rows = ([row[k] for k in (0, *columns)] for row in (self.columns, *self.rows))
        return Table(self.title, [*map(str, headings)], rows, self.note, self.digits)

    def fitting(self, width: int) -> list[range]:
        """The columns after the first, in runs that fit beside the first in lines of so many characters."""
        lines = [self.columns, *self._shown(len(self.rows))[0]]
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
        cells, numeric, note = self._shown(most)
        lines = [list(self.columns), *cells]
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
        cells, numeric, note = self._shown(most)

        def line(tag: str, texts: Sequence[str]) -> str:
            return "".join(
                f'<{tag} style="text-align:{"right" if right else "left"}">{_indented(text)}</{tag}>'
                for text, right in zip(texts, numeric, strict=True)
            )

        body = "".join(f"<tr>{line('td', row)}</tr>" for row in cells)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead><tr>{line('th', self.columns)}</tr></thead><tbody>{body}</tbody></table>"
            + (f"<p>{html.escape(note)}</p>" if note else "")
        )

    def csv(self) -> str:
        """Every row as CSV, with numbers at full precision."""
        text = io.StringIO()
        csv.writer(text).writerows([_csv_cell(value) for value in row] for row in (self.columns, *self.rows))
        return text.getvalue()

    def to_pandas(self) -> Any:
        """Every row as a pandas DataFrame, with numbers at full precision."""
        try:
            pandas = importlib.import_module("pandas")
        except ImportError:
            raise Error(
                "`to_pandas` needs pandas. Install it with `pip install pandas`, or use `csv()`."
            ) from None
        return pandas.DataFrame([list(row) for row in self.rows], columns=list(self.columns))

    def _repr_html_(self) -> str:
        return self.html()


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

    def figures(self) -> list["Figure"]:
        """Its plots."""
        return []

    def _picture(self) -> Picture | None:
        return None

    def _repr_html_(self) -> str:
        parts = [*(table.html() for table in self.tables()), *map(figure_html, self.figures())]
        with suppress(Error):  # a state with no derivatives still has its tables
            if picture := self._picture():
                parts.insert(0, _image(picture.svg().encode(), "The flowsheet"))
        return "".join(parts)
