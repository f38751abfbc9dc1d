"""Numbers as files spell them: either decimal mark, grouped thousands and per cent signs."""

import math
import re
import unicodedata
from collections.abc import Sequence

from ceo.errors import InputError
from flowtape.tga.clocks import CLOCK

_TAIL = r"(?:[eEdD][-+]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_TAIL}",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DASHES = str.maketrans("\u2212\u2013", "--")
_NO_READING = {-999.0, -9999.0, -99999.0}  # what loggers write for a missing value


def _bare(cell: str) -> str:
    """The cell without the apostrophe or ="..." that keeps it text in a spreadsheet, or a per cent sign."""
    if not cell.isascii() and not re.search("[²³¹⁰-⁹]", cell):  # 10³ must not become 103
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.lstrip("='\"").rstrip("%\"' ")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, or a clock time."""
    text = _bare(cell)
    return bool(_SPELLINGS["."].fullmatch(text) or _SPELLINGS[","].fullmatch(text) or CLOCK.fullmatch(text))


def value_of(cell: str, mark: str) -> float:
    """The cell's value under one decimal mark; NaN if it has none."""
    text = _bare(cell)
    if _SPELLINGS[mark].fullmatch(text):
        digits = re.sub(rf"[^-+\deEdD{mark}]", "", text).replace(",", ".")
        value = float(digits.lower().replace("d", "e"))
        return value if math.isfinite(value) and value not in _NO_READING else math.nan
    return math.nan


def marks_shown(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell proves, by being a number under that mark alone."""
    fitting = ([mark for mark in ".," if _SPELLINGS[mark].fullmatch(_bare(cell))] for cell in cells)
    return {marks[0] for marks in fitting if len(marks) == 1}


def column_values(cells: Sequence[str], lines: Sequence[int], marks: set[str]) -> list[float]:
    """A column's values, where `marks` holds the decimal marks that it may use."""
    if len(marks) != 1:
        for cell, line in zip(cells, lines, strict=True):
            if abs(value_of(cell, ".") - value_of(cell, ",")) > 0:
                raise _unclear(cell, line)
    mark = "," if marks == {","} else "."
    other = "." if mark == "," else ","
    values: list[float] = []
    for cell, line in zip(cells, lines, strict=True):
        value = value_of(cell, mark)
        if other in cell and mark not in cell:
            rival = value_of(cell, other)
            if math.isnan(value) and not math.isnan(rival):
                if len(marks) == 1:
                    raise InputError(
                        f"line {line}: {cell!r} does not have the decimal mark {mark!r}. Check --decimal."
                    )
                value = rival
            elif values and abs(rival - values[-1]) < 0.01 * abs(value - values[-1]):
                raise _unclear(cell, line)  # grouped thousands would be a leap from the row before
        values.append(value)
    return values


def _unclear(cell: str, line: int) -> InputError:
    return InputError(
        f"line {line}: {cell!r} may mean {value_of(cell, '.'):g} or {value_of(cell, ','):g}. "
        "Use one decimal mark throughout, and name it with --decimal point or --decimal comma."
    )
