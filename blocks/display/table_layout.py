"""Laying out the headings and rows of a table whose cells have units, or hold arrays."""

import numbers
from collections.abc import Sequence
from itertools import zip_longest
from typing import TypeAlias

import numpy as np

from blocks.display.amounts import Amount, Amounts, Phrase, UnitName, converted, entries, titled
from blocks.graph.ports import Form

Rows: TypeAlias = Sequence[Sequence[object]]


def _unit_of(cell: object) -> str | None:
    """None for a cell that holds no number."""
    if isinstance(cell, Amount | Amounts):
        return cell.unit
    return "" if isinstance(cell, numbers.Number | np.ndarray) else None


def with_units_named(given: Sequence[str], rows: Rows) -> tuple[Sequence[str], Rows]:
    """A column's one unit joins its heading. Several get a further column, which its neighbours may share."""
    headings, columns = list[str](), list[Sequence[object]]()
    named: list[str | None] = []  # the units in the last column, if that is one of units
    for k, heading in enumerate(given):
        cells = [row[k] for row in rows]
        units = [*map(_unit_of, cells)]
        kinds = {unit for unit in units if unit is not None}
        has_texts = any(isinstance(cell, str) for cell in cells)
        if (
            named
            and not has_texts
            and all(unit in (None, last) for unit, last in zip(units, named, strict=True))
        ):
            headings.insert(-1, heading)
            columns.insert(-1, cells)
        elif len(kinds) > 1:
            headings += heading, f"unit of {heading}" if "unit" in headings else "unit"
            columns += cells, [Phrase(UnitName(unit)) if unit else "" for unit in units]
            named = units
        else:
            headings.append(titled(heading, min(kinds, default="")))
            columns.append(cells)
            named = []
    return headings, list(zip(*columns, strict=True))


def _indexed(name: str, form: Form) -> list[str]:
    """A name for each entry of an array. In a heading such as "T, K" the index comes before the unit."""
    stem, *rest = name.parts if isinstance(name, Phrase) else [name]
    return [Phrase(label, *rest) for label in form.labels(str(stem))] if form.shape else [name]


def converted_heading(text: str, system: str) -> str:
    """As a system shows it. Its stem stays apart from its unit, so that an index can go between."""
    if not isinstance(text, Phrase):
        return text
    return Phrase(*(str(converted(Phrase(part), system)) for part in text.parts))


def _below_each_other(row: Sequence[object]) -> list[Sequence[object]]:
    """A row for each entry of the arrays in a row. Its texts are repeated."""
    arrays = [cell for cell in row if isinstance(cell, np.ndarray) and cell.ndim]
    if not arrays:
        return [row]
    form = Form(max(arrays, key=np.size).shape)
    columns: list[Sequence[object]] = [
        entries(cell)
        if isinstance(cell, np.ndarray)
        else [cell] * (form.size if isinstance(cell, str) else 1)
        for cell in row
    ]
    if isinstance(row[0], str):
        columns[0] = _indexed(row[0], form)
    return list(zip_longest(*columns))


def with_arrays_spread(headings: Sequence[str], rows: Rows) -> tuple[Sequence[str], Rows]:
    """The entries of arrays go side by side if every row has a like one, and else below each other."""
    shapes = [
        {getattr(row[k], "shape", ()) for row in rows if row[k] is not None} for k in range(len(headings))
    ]
    is_list = len(rows) == 1 and isinstance(rows[0][0], str)
    if is_list or any(len(own) > 1 for own in shapes):
        return headings, [line for row in rows for line in _below_each_other(row)]
    forms = [Form(next(iter(own), ())) for own in shapes]

    def side_by_side(row: Sequence[object]) -> list[object]:
        cells = list[object]()
        for cell, form in zip(row, forms, strict=True):
            cells += entries(cell) if isinstance(cell, np.ndarray) else [cell] * form.size
        return cells

    labels = [label for pair in zip(headings, forms, strict=True) for label in _indexed(*pair)]
    return labels, [*map(side_by_side, rows)]
