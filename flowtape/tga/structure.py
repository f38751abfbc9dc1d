"""Where a sheet's table lies: its headings, its rows of data, and the lines around them."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import groupby

from ceo.errors import InputError
from flowtape.tga.cells import SEPARATORS, SPACES, Sheet, split
from flowtape.tga.curve import QUANTITIES
from flowtape.tga.headings import Heading, heading
from flowtape.tga.numerals import is_number

MOST_FORMS = 5  # in which a report may repeat one run, such as mg and per cent
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/]{3})|//|[%!*])")  # but #N/A and #DIV/0! are cells
_LEAD_IN = re.compile(
    r"^ *(?:#+|//|[!*]|%(?= *[A-Za-z]{2}))? *(?:(?:columns?|fields|units?|names) *[:=])?", re.I
)
_LISTED = re.compile(r"\W*(?:sig|signal|col|column|channel)\s*#?(\d+)[\s:=,;.)\"-]+(.*[^\s,;\"])", re.I)
_MISSING = re.compile(r"|#.*|n/?a|[-+]?nan|[-+]?inf|null|none|err(or)?.*|[-?*.]+", re.I)


@dataclass
class TableLayout:
    """The table of one sheet. Rows are indices into the sheet."""

    headings: list[Heading]
    rows: list[int]
    names_listed: bool
    left_out: dict[str, list[int]] = field(default_factory=dict)


def _is_data(line: str, cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    if numbers < 2 or _COMMENT.match(line):
        return False
    return len(cells) <= 2 * numbers or sum(not _MISSING.fullmatch(cell) for cell in cells) <= 3 * numbers


def _filled_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if is_number(cell)), default=0)


def _spaced_cells(line: str, data_line: str) -> list[str]:
    """The headings of a space-aligned table, in which a heading may itself hold spaces."""
    ends = [match.end() for match in re.finditer(r"\S+", data_line)]
    patterns = (
        r'"[^"]*"|\S+(?: \S+)*',  # two spaces part headings
        r"\S+(?:\s+(?:[(\[][^)\]]*[)\]]|/\s*\S+))*",  # a unit belongs to the word before it
        r"[^\s)\]][^)\]]*[)\]]*",  # a unit ends a heading
        r"\S+",
    )
    for pattern in patterns:
        if len(cells := re.findall(pattern, line)) == len(ends):
            return cells
    for separator in SEPARATORS[:-1]:
        if len(cells := split(line, separator)) == len(ends):
            return cells
    # Some columns have no entry in this line, so each entry goes to the column that it stands over.
    cells = [""] * len(ends)
    for match in re.finditer(patterns[0], line):
        column = min(range(len(ends)), key=lambda i: abs(ends[i] - match.end()))
        if cells[column]:
            return []
        cells[column] = match[0]
    return cells


def _quantities(cells: list[str]) -> set[str]:
    return {found.quantity for found in map(heading, cells) if found.quantity}


def _is_units(cells: list[str]) -> bool:
    found = [heading(cell) for cell in cells if cell]
    return any(one.units for one in found) and sum(one.is_unit for one in found) > len(found) / 2


def _joined(rows: list[list[str]]) -> list[str]:
    return [" ".join(row[i] for row in rows if i < len(row)).strip() for i in range(max(map(len, rows)))]


def _headings_above(sheet: Sheet, gap: range, first_row: int) -> list[str]:
    """The headings in the lines of `gap`: a row of names, with its second line and its row of units."""
    rows = []
    for i in [i for i in gap if any(sheet.rows[i])][-12:]:
        line = _LEAD_IN.sub(lambda match: " " * len(match[0]), sheet.lines[i])
        if sheet.separator == SPACES:
            cells = _spaced_cells(line, sheet.lines[first_row])
        else:
            cells = max(
                (split(line, sep) for sep in (sheet.separator, *SEPARATORS[:-1])), key=_width_over_one
            )
        if sum(map(bool, cells)) > 1 and not any(map(is_number, cells)):
            rows.append(cells)
    names = [i for i, cells in enumerate(rows) if not _is_units(cells)]
    if not names:
        return rows[-1] if rows else []
    best = max(names, key=lambda i: (len(_quantities(rows[i])), i))
    taken = {best}
    for other in (best - 1, best + 1):
        if other in names and len(rows[other]) == len(rows[best]):
            both = _joined([rows[i] for i in sorted((best, other))])
            if _quantities(both) > _quantities(rows[best]):
                taken.add(other)
    units = [i for i in (*range(best + 1, len(rows)), best - 1) if i >= 0 and i not in names]
    return _joined([rows[i] for i in (*sorted(taken), *units[:1])])


def _width_over_one(cells: list[str]) -> bool:
    return len(cells) > 1


def _listed_names(lines: list[str]) -> list[str]:
    """Names that the header gives one to a line, such as `Sig2 Temperature (°C)`."""
    listed = {int(match[1]): match[2] for match in map(_LISTED.match, lines) if match}
    if len(listed) < 2 or max(listed) > 1000:
        return []
    return [listed.get(number, "") for number in range(min(1, *listed), max(listed) + 1)]


def _begins_table(names: list[str], above: list[str], width: int, short_and_late: bool) -> bool:
    """Whether the text before a run heads a table, and marks no mere step of the table `above`."""
    known, known_above, filled = len(_quantities(names)), len(_quantities(above)), sum(map(bool, names))
    if known_above < len(QUANTITIES) and (known > 1 or (any(names) and known_above < 2)):
        return True
    if known and filled >= width:  # a heading for each column, as over a heat flow
        return True
    return known == len(QUANTITIES) or (known_above == len(QUANTITIES) and short_and_late and filled > 2)


def find_layouts(sheet: Sheet) -> list[TableLayout]:
    """The longest table of a mass, or else of anything; then every other table that holds a whole curve.

    Tables under the same headings count as one.
    """
    is_data = list(map(_is_data, sheet.lines, sheet.rows))
    runs = [list(run) for data, run in groupby(range(len(is_data)), is_data.__getitem__) if data]
    if not runs:
        raise InputError(
            "no table of numbers was found. The file needs a column each for time, temperature and mass, "
            "parted by commas, semicolons, tabs or spaces."
        )
    longest = max(runs, key=len)
    listed = _listed_names(sheet.lines[: longest[0]])
    # A run with no headings of its own continues the table above it.
    tables: list[tuple[list[str], list[int]]] = []
    for previous, run in zip([[-1], *runs], runs, strict=False):
        gap = range(previous[-1] + 1, run[0])
        names = _headings_above(sheet, gap, run[0])
        if len(_quantities(listed)) > 1 and any(_LISTED.match(sheet.lines[i]) for i in gap):
            names = listed
        width = sum(map(is_number, sheet.rows[run[0]]))
        if not tables or _begins_table(names, tables[-1][0], width, len(run) <= 5 and run[0] > longest[0]):
            tables.append((names, []))
        tables[-1][1].extend(run)

    def merit(table: tuple[list[str], list[int]]) -> tuple[bool, int]:
        return {"temperature", "mass"} <= _quantities(table[0]) and len(table[1]) > 2, len(table[1])

    whole = [names for names, rows in tables if len(_quantities(names)) == len(QUANTITIES) and len(rows) > 2]
    tabled = {row for _, rows in tables if len(rows) > 5 for row in rows}
    kinds = dict.fromkeys(map(tuple, [max(tables, key=merit)[0], *whole]))
    if len(kinds) > MOST_FORMS:
        raise InputError(f"it holds {len(kinds)} tables with different headings. Save each run on its own.")
    layouts = []
    for kind in map(list, kinds):
        rows = [row for names, rows in tables if names == kind for row in rows]
        layout = TableLayout([*map(heading, kind)], rows, bool(listed) and kind == listed)
        _set_aside_misfits(sheet, layout, tabled)
        layouts.append(layout)
    return layouts


def _set_aside_misfits(sheet: Sheet, layout: TableLayout, tabled: set[int]) -> None:
    """Leave out the rows whose cells may not stand under their headings, and account for every other line."""
    cells = sheet.rows
    measure = len if sheet.separator == SPACES else _filled_width
    width = Counter(measure(cells[i]) for i in layout.rows).most_common(1)[0][0]
    numbered = sum(is_number(cells[i][0]) for i in layout.rows) > len(layout.rows) / 2
    in_table = set(layout.rows)
    first, last = layout.rows[0], layout.rows[-1]
    layout.rows = []
    for i, row in enumerate(cells):
        if not any(row):
            continue
        labelled = numbered and not is_number(row[0]) and not _MISSING.fullmatch(row[0])
        if i in tabled and i not in in_table:
            reason = "another table"
        elif i not in in_table or labelled:
            gappy = any(map(is_number, row)) and all(is_number(c) or _MISSING.fullmatch(c) for c in row[:3])
            if i >= first - 1 and _COMMENT.match(sheet.lines[i]):
                reason = "header" if i < first else "a comment"
            elif i >= first - 1 and gappy:
                reason = "an empty or error cell"
            elif i < first:
                reason = "header"
            else:
                reason = "footer" if i > last else "text between the data"
        elif _filled_width(row) > max(width, len(layout.headings)) or (
            sheet.separator == SPACES and len(row) < width
        ):
            reason = "more or fewer cells than the other rows"
        else:
            layout.rows.append(i)
            continue
        layout.left_out.setdefault(reason, []).append(i + 1)
