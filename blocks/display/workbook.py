"""Tables as the sheets of a workbook, in which every text stays a text."""

import io
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ceo.errors import InputError

MOST_ROWS, MOST_COLUMNS, LONGEST_NAME = 1_048_576, 16_384, 31  # of a sheet, in Excel
_WIDTHS = (12, 50)  # of a column, in characters
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_NAME = re.compile(r"[][:*?/\\'\s]+")


class FlatTable(NamedTuple):
    """A table with one number or text in each cell."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""


def _names(titles: Iterable[str]) -> Iterator[str]:
    taken = {"history"}  # Excel keeps this one for itself
    for title in titles:
        name = stem = _NOT_IN_NAME.sub(" ", _NOT_IN_XML.sub(" ", title)).strip()[:LONGEST_NAME] or "Table"
        count = 1
        while name.lower() in taken:
            count += 1
            name = f"{stem[: LONGEST_NAME - 1 - len(str(count))]} {count}"
        taken.add(name.lower())
        yield name


def _fill(sheet: Any, table: FlatTable) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(value: object) -> Any:
        if value is None or value == "":
            return None
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        # Given a float, openpyxl would write only 16 of its 17 digits.
        text = repr(float(value)) if isinstance(value, float) else _NOT_IN_XML.sub("\ufffd", str(value))
        made = WriteOnlyCell(sheet, text)
        made.data_type = "n" if is_number else "s"
        if not is_number and text.startswith(("=", "+", "-", "@")):
            made.quotePrefix = True  # so that it also stays a text when it is edited
        return made

    for k, heading in enumerate(table.columns):
        texts = [heading, *(text for row in table.rows[:200] if isinstance(text := row[k], str))]
        width = min(max(_WIDTHS[0], 2 + max(map(len, texts))), _WIDTHS[1])
        sheet.column_dimensions[get_column_letter(k + 1)].width = width
    sheet.freeze_panes = "B2"
    headings = [*map(cell, table.columns)]
    for heading in filter(None, headings):
        heading.font = Font(bold=True)
    sheet.append(headings)
    for row in table.rows:
        sheet.append([*map(cell, row)])


def workbook(tables: Sequence[FlatTable]) -> bytes:
    """An .xlsx file. Each sheet has only headings and rows; the last lists their whole titles and notes."""
    from openpyxl import Workbook

    for table in tables:
        if len(table.rows) >= MOST_ROWS or len(table.columns) > MOST_COLUMNS:
            raise InputError(
                f"The table {table.title!r} has {len(table.rows):,} rows and {len(table.columns):,} columns, "
                f"and a sheet holds {MOST_ROWS - 1:,} and {MOST_COLUMNS:,}. Save it as CSV."
            )
    *names, last = _names([*(table.title for table in tables), "Notes"])
    notes = [(name, table.title, table.note) for name, table in zip(names, tables, strict=True)]
    book, data = Workbook(write_only=True), io.BytesIO()
    for name, table in zip(names, tables, strict=True):
        _fill(book.create_sheet(name), table)
    _fill(book.create_sheet(last), FlatTable(last, ("sheet", "table", "note"), notes))
    book.save(data)
    return data.getvalue()
