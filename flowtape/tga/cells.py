"""From bytes to rows of text cells: encodings, separators and workbooks."""

import codecs
import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from ceo.errors import InputError, suggestion
from flowtape.tga.numerals import is_number

SPACES = " "
SEPARATORS = ("\t", ";", "|", ",", SPACES)  # ties go to the earlier
# Digits are the same in all of these, so the choice only decides whether the headings are understood.
CODE_PAGES = ("latin-1", "cp1251", "gb18030", "shift_jis", "mac_roman")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Sheet:
    """A text file or one sheet of a workbook. `rows[i]` holds the cells of `lines[i]`, line i + 1."""

    lines: list[str]
    rows: list[list[str]]
    separator: str
    name: str = ""


def readings(content: bytes, encoding: str | None, sheet: str | None) -> Iterator[list[Sheet]]:
    """The sheets of a file: once, or once for each code page that an unmarked text may be in."""
    if content.startswith(b"PK\x03\x04"):
        yield _workbook(content, sheet)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old Excel workbook (.xls). Save it as .xlsx or as CSV.")
    elif sheet is not None:
        raise InputError("this is a text file, which has no sheets. Leave --sheet out.")
    else:
        for text in _texts(content, encoding):
            if "\0" in text.strip("\0"):
                raise InputError(
                    "this is a binary file. Export the run from its program as text, CSV or .xlsx."
                )
            yield [_sheet_of(re.split(r"\r*\n|[\r\u2028]", re.sub("[\0\x1a\ufeff\u200b]", "", text)))]


def _texts(content: bytes, encoding: str | None) -> Iterator[str]:
    if encoding is None:
        encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[0:2000:2], content[1:2000:2]
        if max(even.count(0), odd.count(0)) > 0.8 * len(even):
            encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Give --encoding a name such as cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"this is not {encoding} text ({error}). Name another --encoding.") from None
        content = content.removeprefix(codecs.BOM_UTF8)
        yield from (content.decode(page, errors="replace") for page in CODE_PAGES)
    else:
        yield text


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line."""
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' in line and len(line) < csv.field_size_limit():
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in line.split(separator)]


def _sheet_of(lines: list[str], name: str = "") -> Sheet:
    filled = [line for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // 200)]

    def merit(separator: str) -> float:
        rows = ([is_number(cell) for cell in split(line, separator) if cell] for line in sample)
        return sum(sum(row) - 0.01 * row.count(False) for row in rows if sum(row) > 1)

    separator = max(SEPARATORS, key=merit)
    return Sheet(lines, [split(line, separator) for line in lines], separator, name)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # in this form no mark can be taken for a thousands separator
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else " ".join(str(value).split())


def _workbook(content: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    tables = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for page in openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True
            ).worksheets:
                page.reset_dimensions()  # some writers declare a wrong size
                tables[page.title] = [list(map(_cell_text, row)) for row in page.iter_rows(values_only=True)]
    except Exception as error:  # a damaged archive shows as any of a dozen types
        raise InputError(
            f"this is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    if wanted is not None and wanted not in tables:
        raise InputError(f"there is no sheet {wanted!r}. {suggestion(wanted, tables)}")
    return [
        Sheet(["\t".join(row) for row in rows], rows, "\t", name)
        if any(any(row[1:]) for row in rows)
        else _sheet_of(["".join(row) for row in rows], name)  # a text file pasted into the first column
        for name, rows in tables.items()
        if wanted in (None, name)
    ]
