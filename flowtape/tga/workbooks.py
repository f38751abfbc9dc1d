"""The rows of a workbook's sheets, as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ceo.errors import InputError, suggestion

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how each kind begins
UNPACKED_MB = 100
MOST_SHEETS, MOST_COLUMNS, MOST_ROWS = 500, 2000, 1_100_000
MOST_CELLS = 100_000_000  # with those that are only formatted

Row = dict[int, str]  # the cells that hold anything, by column from 0


def _text(value: object, number_format: str) -> str:
    """A cell with all its digits, in the unit that its format shows."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split())
    # In the form 1.0e+00 no mark can be taken for a thousands separator.
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format):  # in quotes, the sign is only a label
        return f"{100 * value:.17e}%"
    digits = f"{value:.17e}" if isinstance(value, float) else str(value)
    return f"{digits}%" if "%" in number_format and "_%" not in number_format else digits


def _time_text(days: float, number_format: str) -> str:
    """A cell in a format of dates or times. A duration keeps the whole days that h:mm:ss hides."""
    from openpyxl.utils.datetime import from_excel

    if days < 366:
        return f"0:00:{86400 * days:09.6f}"
    if re.search("[:hH]", number_format):
        return str(from_excel(days))
    return f"{from_excel(days):%Y-%m-%d}"  # a date alone, as a spreadsheet may make of 1.5


def _check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"it has more than the limit of {MOST_ROWS:,} rows. Thin the run.")


def _new_sheets(content: bytes) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(part.file_size for part in archive.infolist()) > UNPACKED_MB * 10**6:
        raise InputError(
            f"it unpacks to more than the limit of {UNPACKED_MB} MB. Save the run alone, as CSV."
        )
    # Parsing so many rows would take far longer than counting their tags.
    _check_rows(
        sum(archive.read(name).count(b"<row") for name in archive.namelist() if name.endswith(".xml"))
    )
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    cells = 0

    def text(cell: Any) -> str:
        if isinstance(cell.value, datetime.date | datetime.time | datetime.timedelta):
            return _time_text(to_excel(cell.value, book.epoch), cell.number_format)
        return _text(cell.value, cell.number_format)

    def filled(row: tuple[Any, ...]) -> Row:
        nonlocal cells
        cells += len(row)
        if cells > MOST_CELLS:
            raise InputError(
                f"it has more than the limit of {MOST_CELLS:,} cells, with those that are only formatted. "
                "Save the run alone, as CSV."
            )
        return {cell.column - 1: text(cell) for cell in row if cell.value is not None}

    for page in book.worksheets:
        page.reset_dimensions()  # some writers declare a wrong size
        yield page.title, map(filled, page.iter_rows())


def _old_sheets(content: bytes) -> Iterator[tuple[str, Iterator[Row]]]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ragged_rows=True, on_demand=True, formatting_info=True
    )
    formats = {i: book.format_map[style.format_key].format_str or "" for i, style in enumerate(book.xf_list)}

    def text(cell: Any) -> str:
        if cell.ctype in (xlrd.XL_CELL_ERROR, xlrd.XL_CELL_BOOLEAN):
            return "#N/A"
        write = _time_text if cell.ctype == xlrd.XL_CELL_DATE else _text
        return write(cell.value, formats.get(cell.xf_index, ""))

    for page in book:
        yield page.name, ({i: text(c) for i, c in enumerate(row) if c.value != ""} for row in page.get_rows())


def _cells(row: Row) -> list[str]:
    width = max(row, default=-1) + 1
    if width > MOST_COLUMNS:
        raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns. Save the run alone.")
    return [row.get(column, "") for column in range(width)]


def sheets_of(content: bytes, wanted: str | None) -> dict[str, list[list[str]]]:
    """The rows of each sheet, or of the one that is wanted."""
    tables: dict[str, list[list[str]]] = {}
    count = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            for name, rows in (_new_sheets if content.startswith(XLSX) else _old_sheets)(content):
                tables[name] = []
                if wanted in (None, name):
                    for row in rows:
                        tables[name].append(_cells(row))
                        _check_rows(count := count + 1)
                if len(tables) > MOST_SHEETS:
                    raise InputError(
                        f"it has more than the limit of {MOST_SHEETS} sheets. Save the run alone."
                    )
    except InputError:
        raise
    except Exception as error:  # a damaged workbook shows as any of a dozen types
        reason = " ".join(str(error).split())[:100]
        raise InputError(f"this is not a readable workbook ({reason}). Save it as .xlsx or CSV.") from None
    if wanted is not None and wanted not in tables:
        raise InputError(f"there is no sheet {wanted!r}. {suggestion(wanted, tables)}")
    return {name: rows for name, rows in tables.items() if wanted in (None, name)}
