"""From bytes to rows of text cells: encodings, separators and workbooks."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

import charset_normalizer

from ceo.errors import InputError
from flowtape.tga.numerals import is_number
from flowtape.tga.workbooks import MOST_ROWS, XLS, XLSX, sheets_of

LONGEST_LINE = 20_000  # characters
SPACES = " "
SEPARATORS = ("\t", ";", "|", ",", SPACES)  # ties go to the earlier
# Digits are the same in every code page, so the choice only decides whether the headings are understood.
# Left out are those, such as Big5 and GBK, in which a Western degree sign swallows the C after it.
ENCODINGS = [
    "ascii",  # only with this listed does the library prefer sound UTF-8 to any code page
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "latin_1",
    "cp1251",
    "gb2312",
    "shift_jis",
]


@dataclass(frozen=True)
class Sheet:
    """A text file or one sheet of a workbook. `rows[i]` holds the cells of `lines[i]`, line i + 1."""

    lines: list[str]
    rows: list[list[str]]
    separator: str
    name: str = ""


def sheets_in(content: bytes, encoding: str | None, sheet: str | None) -> list[Sheet]:
    """The sheets of a workbook, or a text file as one sheet."""
    if content.startswith((XLSX, XLS)):
        return _workbook(content, sheet)
    if sheet is not None:
        raise InputError("this is a text file, which has no sheets. Leave --sheet out.")
    text = _decoded(content, encoding)
    if text is None or "\0" in text.strip("\0"):
        raise InputError("this is a binary file. Export the run from its program as text, CSV or .xlsx.")
    if max(map(text.count, "\n\r\u2028")) > MOST_ROWS:
        raise InputError(f"it has more than the limit of {MOST_ROWS:,} lines. Thin the run.")
    return [_sheet_of(re.split(r"\r{0,3}\n|[\r\u2028]", re.sub("[\0\x1a\ufeff\u200b]", "", text)))]


def _decoded(content: bytes, encoding: str | None) -> str | None:
    if encoding is None:
        # A table of numbers is no prose, so no reading is turned down for looking odd.
        best = charset_normalizer.from_bytes(content, cp_isolation=ENCODINGS, threshold=1.0).best()
        return None if best is None else str(best)
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Give --encoding a name such as cp1252.") from None
    except UnicodeError as error:
        raise InputError(f"this is not {encoding} text ({error}). Name another --encoding.") from None


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line."""
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' in line and len(line) < csv.field_size_limit():
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(separator)]


def _sheet_of(lines: list[str], name: str = "") -> Sheet:
    if (longest := max(map(len, lines), default=0)) > LONGEST_LINE:
        raise InputError(
            f"a line has {longest:,} characters, and the limit is {LONGEST_LINE:,}. Give each row its own "
            "line."
        )
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // 200)]

    def merit(separator: str) -> tuple[bool, float]:
        """Of the rows with the usual count of numbers. A line of the header or the footer has no say."""
        rows = [[is_number(cell) for cell in split(line, separator) if cell] for line in sample]
        counts = Counter(sum(row) for row in rows if sum(row) > 1)
        usual = max(counts, key=lambda count: counts[count] * min(count, 5), default=0)
        # A number holds no tab, semicolon or bar, so one of those that parts most lines is the separator.
        plain = separator in SEPARATORS[:3] and usual > 2 and counts[usual] > len(sample) / 2
        return plain, sum(min(usual, 50) - 0.01 * row.count(False) for row in rows if sum(row) == usual > 0)

    separator = max(SEPARATORS, key=merit)
    return Sheet(lines, [split(line, separator) for line in lines], separator, name)


def _workbook(content: bytes, wanted: str | None) -> list[Sheet]:
    return [
        Sheet(["\t".join(row) for row in rows], rows, "\t", name)
        if any(any(row[1:]) for row in rows)
        else _sheet_of(["".join(row) for row in rows], name)  # a text file pasted into the first column
        for name, rows in sheets_of(content, wanted).items()
    ]
