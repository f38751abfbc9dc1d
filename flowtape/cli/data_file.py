"""A table of measurements: a row of headings, and then rows of numbers."""

import math
from collections.abc import Mapping

import numpy as np

from blocks.display.files import read_at_most
from ceo.aliases import Floats
from ceo.errors import InputError
from flowtape.tga.cells import SEPARATORS, SPACES, Sheet, sheets_in, split
from flowtape.tga.numerals import column_values, marks_shown
from flowtape.tga.reader import FILE_MB

GAPS = {"", "-", "na", "n/a", "#n/a", "nan", "<na>"}
LEFT_OUT = "-"


def _headings(line: str, separator: str) -> list[str]:
    """A separator inside brackets, as in run.y[:, 1], belongs to the name."""
    names: list[str] = []
    for cell in split(line, separator):
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += f"{separator} {cell}".replace("  ", " ")
        else:
            names.append(cell)
    return names


def _columns(sheet: Sheet, renamed: Mapping[str, str], decimal: str | None) -> dict[str, Floats]:
    lines = {
        number: line for number, line in enumerate(sheet.lines, 1) if line.strip(" \t,;") and line[0] != "#"
    }
    if len(lines) < 2:
        raise InputError("it needs a row of headings, and then rows of numbers.")
    top = lines.pop(min(lines))
    separator = next((each for each in SEPARATORS if len(_headings(top, each)) > 1), SPACES)
    headings = _headings(top, separator)
    rows = [split(line, separator) for line in lines.values()]
    for number, row in zip(lines, rows, strict=True):
        if any(row[len(headings) :]) or (separator == SPACES and len(row) < len(headings)):
            raise InputError(f"line {number} has {len(row)} cells, but there are {len(headings)} headings.")
        row += [""] * (len(headings) - len(row))
    cells: dict[str, list[str]] = {}
    for k, heading in enumerate(headings):
        name, column = renamed.get(heading, heading), [row[k] for row in rows]
        if name in cells:
            raise InputError(f"two columns are named {name!r}. Give replicates as further rows.")
        if name != LEFT_OUT and (name or any(column)):
            cells[name] = column
    marks = marks_shown([cell for column in cells.values() for cell in column])
    if decimal or separator == ",":
        marks = {"," if decimal == "comma" else "."}
    table = {name: np.array(column_values(column, list(lines), marks)) for name, column in cells.items()}
    for name, column in cells.items():
        for number, cell, value in zip(lines, column, table[name], strict=True):
            if math.isnan(value) and cell.lower() not in GAPS:
                raise InputError(
                    f"line {number}: {cell!r} under {name!r} is not a measurement. Leave the cell empty, or "
                    f'drop the column with --column "{name}={LEFT_OUT}".'
                )
    return table


def read_table(
    path: str, renamed: Mapping[str, str], decimal: str | None, encoding: str | None, sheet: str | None
) -> dict[str, Floats]:
    """The columns of a text file or a workbook by heading, or by the name that `renamed` has for it."""
    try:
        content = read_at_most(path, FILE_MB, "Export fewer rows or columns.")
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    try:
        sheets = [each for each in sheets_in(content, encoding, sheet) if any(map(str.strip, each.lines))]
        if len(sheets) != 1:
            raise InputError("it has several sheets. Name one with --sheet." if sheets else "it is empty.")
        return _columns(sheets[0], renamed, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
