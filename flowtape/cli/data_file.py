"""A table of measurements: a row of headings, and then rows of numbers."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from blocks.display.files import read_at_most
from ceo.aliases import Floats
from ceo.errors import InputError
from flowtape.tga.cells import SEPARATORS, SPACES, Sheet, sheets_in, split
from flowtape.tga.numerals import column_values, is_number, marks_shown
from flowtape.tga.reader import FILE_MB

GAPS = {"", "-", "na", "n/a", "#n/a", "nan", "<na>"}
LEFT_OUT = "-"
MOST_LINES_ABOVE = 100  # the headings
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b)")  # a row may begin with an error, such as #DIV/0!


class _Headings(NamedTuple):
    """A line read as headings, and how many of them name something."""

    number: int
    separator: str
    names: list[str]
    known: int


def _names(line: str, separator: str) -> list[str]:
    """A separator inside brackets, as in run.y[:, 1], belongs to the name."""
    names: list[str] = []
    for cell in split(line, separator):
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += f"{separator} {cell}".replace("  ", " ")
        else:
            names.append(cell)
    return names


def _headings(lines: Mapping[int, str], is_known: Callable[[str], bool]) -> _Headings | None:
    """The line with the most known names. A comment counts if it holds nothing else, as NumPy writes it."""
    found, comments = [], []
    for number, line in list(lines.items())[:MOST_LINES_ABOVE]:
        is_comment = _COMMENT.match(line)
        text = line[is_comment.end() :] if is_comment else line
        separator = next((each for each in SEPARATORS if len(_names(text, each)) > 1), SPACES)
        if is_known(text.strip()):  # a single column, whose heading may hold spaces
            separator = "\t"
        names = _names(text, separator)
        headings = _Headings(number, separator, names, sum(map(is_known, filter(None, names))))
        if not is_comment:
            found.append(headings)
        elif headings.known == len(names):
            comments.append(headings)
    if found and not any(map(is_number, found[0].names)):
        comments = []  # the first line is no row of data, so the headings are not in a comment
    return max([*found, *comments], key=lambda each: each.known, default=None)


def _cells(headings: _Headings, lines: Mapping[int, str], renamed: Mapping[str, str]) -> dict[str, list[str]]:
    """The columns that are kept, by name."""
    count = len(headings.names)
    rows = [split(line, headings.separator) for line in lines.values()]
    for number, row in zip(lines, rows, strict=True):
        if any(row[count:]) or (headings.separator == SPACES and len(row) < count):
            raise InputError(f"line {number} has {len(row)} cells, but there are {count} headings.")
        row += [""] * (count - len(row))
    cells: dict[str, list[str]] = {}
    for k, heading in enumerate(headings.names):
        name, column = renamed.get(heading, heading), [row[k] for row in rows]
        if name == LEFT_OUT or not (name or any(column)):
            continue
        if not name:
            raise InputError(f'column {k + 1} has no heading. Give it one, or drop it with --column "=-".')
        if name in cells:
            raise InputError(f"two columns are named {name!r}. Give replicates as further rows.")
        cells[name] = column
    return cells


def _values(name: str, column: list[str], lines: Mapping[int, str], marks: set[str]) -> Floats:
    values = np.array(column_values(column, list(lines), marks))
    for number, cell, value in zip(lines, column, values, strict=True):
        if math.isnan(value) and cell.lower() not in GAPS:
            raise InputError(
                f"line {number}: {cell!r} under {name!r} is not a measurement. Leave the cell empty, put # "
                f'before a line of units or remarks, or drop the column with --column "{name}={LEFT_OUT}".'
            )
    return np.where(["%" in cell for cell in column], values / 100, values)


class _TableFile:
    """One file, and what the user has said about it."""

    def __init__(
        self, path: str, renamed: Mapping[str, str], is_name: Callable[[str], bool], decimal: str | None
    ) -> None:
        self.path, self.renamed, self.is_name, self.decimal = path, renamed, is_name, decimal

    def _is_known(self, heading: str) -> bool:
        return heading in self.renamed or self.is_name(heading)

    def _chosen(self, sheets: list[Sheet]) -> tuple[_Headings, dict[int, str]]:
        """The headings and the lines of the one sheet that holds measurements."""
        tables = {}
        for sheet in sheets:
            lines = {number: line for number, line in enumerate(sheet.lines, 1) if line.strip(" \t,;")}
            if headings := _headings(lines, self._is_known):
                tables[sheet.name] = headings, lines
        if not tables:
            raise InputError("it is empty.")
        fitting = [name for name, (headings, _) in tables.items() if headings.known] or list(tables)
        if len(fitting) > 1:
            raise InputError("it has several sheets. Name one with --sheet.")
        if len(tables) > 1:
            warnings.warn(f"{self.path}: only the sheet {fitting[0]!r} is read.", stacklevel=1)
        return tables[fitting[0]]

    def _pass_title(self, number: int, line: str) -> None:
        """A line above the headings is left out, unless it may hold a measurement or a condition."""
        first = re.split(r"[\s,;=:]", line)[0].strip('"')
        place = f"line {number}, {line[:60]!r}, is above the headings"
        if is_number(first) or (first and self._is_known(first)):
            raise InputError(f"{place}. Give conditions as columns, or put # before it.")
        warnings.warn(f"{self.path}: {place}, and is left out.", stacklevel=1)

    def columns(self, sheets: list[Sheet]) -> dict[str, Floats]:
        """The numbers under each heading."""
        headings, lines = self._chosen(sheets)
        lines = {number: line for number, line in lines.items() if not _COMMENT.match(line)}
        for number, line in lines.items():
            if number < headings.number:
                self._pass_title(number, line.strip())
        rows = {number: line for number, line in lines.items() if number > headings.number}
        if not rows:
            raise InputError("it needs a row of headings, and then rows of numbers.")
        cells = _cells(headings, rows, self.renamed)
        if self.decimal or headings.separator == ",":
            marks = {"," if self.decimal == "comma" else "."}
        else:
            marks = marks_shown([cell for column in cells.values() for cell in column])
        table = {name: _values(name, column, rows, marks) for name, column in cells.items()}
        for name, values in table.items():
            if np.isnan(values).all():
                warnings.warn(f"{self.path}: the column {name!r} has no values.", stacklevel=1)
        return table


def read_table(
    path: str,
    renamed: Mapping[str, str],
    is_name: Callable[[str], bool],
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> dict[str, Floats]:
    """The columns of a text file or a workbook by heading, or by the name that `renamed` has for it.

    `is_name` tells which headings the model knows. A cell in per cent is a fraction.
    """
    try:
        content = read_at_most(path, FILE_MB, "Export fewer rows or columns.")
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    try:
        return _TableFile(path, renamed, is_name, decimal).columns(sheets_in(content, encoding, sheet))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
