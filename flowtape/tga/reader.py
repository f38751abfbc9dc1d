"""`read_tga`: from the tables of a thermogravimetric file to its one run."""

import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from blocks.display.files import read_at_most
from ceo.errors import InputError, listing, plural
from flowtape.tga.cells import Sheet, sheets_in
from flowtape.tga.columns import Choices, Readings, TableReader
from flowtape.tga.curve import QUANTITIES, Curve
from flowtape.tga.header import stated_mass
from flowtape.tga.headings import UNITS, heading
from flowtape.tga.mass import MassFacts, with_mass_fraction
from flowtape.tga.structure import find_layouts

_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
FILE_MB = 40
SUMMARY_ROWS = 5  # a table of results, such as onsets and residues, has no more


def read_tga(
    path: str | os.PathLike[str],
    *,
    time_column: str | int | None = None,
    temperature_column: str | int | None = None,
    mass_column: str | int | None = None,
    time_unit: str | None = None,
    temperature_unit: str | None = None,
    mass_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    heating_rate: float | None = None,
    sample_mass: float | None = None,
    rise: str | None = None,
) -> Curve:
    """Read a thermobalance's text or Excel file: `time` (s), `temperature` (K), `mass` (of the first row).

    Columns and units are found from the headings. Printing the curve shows which were taken and what
    was left out. The keywords settle what a file leaves open; each is also a flag of `flowtape fit`.
    A column is given by its heading, or by its number counted from 1. `decimal` is "point" or "comma".
    `heating_rate` (K/min) stands in for a time column. `sample_mass` (mg) is the mass in the first row.
    `rise` is "loss" or "gain", for a column of mass that rises.
    """
    if decimal is not None and decimal not in _DECIMAL_MARKS:
        raise InputError(f"decimal = {decimal!r} is not a decimal mark. Give 'point' or 'comma'.")
    if rise not in (None, "loss", "gain"):
        raise InputError(f"rise = {rise!r} is unknown. Give 'loss' or 'gain'.")
    for label, amount in (("heating rate", heating_rate), ("sample mass", sample_mass)):
        if amount is not None and not 0 < amount < np.inf:
            raise InputError(f"The {label} is {amount}. Give a number above zero.")
    units = map(_unit_given, QUANTITIES, (time_unit, temperature_unit, mass_unit))
    choices = Choices(
        dict(zip(QUANTITIES, (time_column, temperature_column, mass_column), strict=True)),
        dict(zip(QUANTITIES, units, strict=True)),
        _DECIMAL_MARKS.get(decimal or ""),
        heating_rate,
    )
    try:
        content = read_at_most(path, FILE_MB, "Export fewer rows or columns.")
    except OSError as error:
        raise InputError(f"{os.fspath(path)}: cannot be read: {error.strerror}. Check the path.") from None
    try:
        sheets = sheets_in(content, encoding, sheet)
        tables, notes = _tables_in(sheets, choices)
        sample = MassFacts(stated_mass(_text_around(tables, sheets)), sample_mass, rise)
        curve = _one_run(tables, sample, several_sheets=len(sheets) > 1)
        return replace(curve, name=Path(path).name, notes=(*curve.notes, *notes, *_doubts(curve)))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _unit_given(quantity: str, text: str | None) -> str | None:
    if text is None:
        return None
    if unit := heading(text).units.get(quantity):
        return unit
    known = [unit for unit, (measured, *_) in UNITS.items() if measured == quantity]
    raise InputError(f"{text!r} is not a unit of {quantity}. Give one of {listing(known)}.")


def _tables_in(sheets: list[Sheet], choices: Choices) -> tuple[list[Readings], list[str]]:
    """The tables that hold a curve, and a note on each sheet of other things."""
    tables: list[Readings] = []
    failures: list[tuple[int, int, str]] = []  # the quantities that a sheet has headings for, its rows, why
    for sheet in sheets:
        quantities = rows = 0
        try:
            for layout in find_layouts(sheet):
                quantities = len({title.quantity for title in layout.headings} - {None})
                rows = len(layout.rows)
                tables.append(TableReader(sheet, layout, choices).readings())
        except InputError as error:
            if len(sheets) == 1:
                raise InputError(f"sheet {sheet.name!r}: {error}" if sheet.name else str(error)) from None
            failures.append((quantities, rows, f"sheet {sheet.name!r}: {error}"))
    quantities, rows, likeliest = max(failures, default=(0, 0, "the workbook has no sheets."))
    if not tables:
        raise InputError(likeliest)
    if quantities == len(QUANTITIES) and rows > SUMMARY_ROWS:  # it may be a step of the run, or the run meant
        raise InputError(f"{likeliest} To read another sheet alone, give --sheet.")
    return tables, [f"Left out {why}" for *_, why in failures]


def _text_around(tables: list[Readings], sheets: list[Sheet]) -> list[str]:
    """The header and footer of the first table, and the sheets that hold no curve."""
    _, lines, sheet = tables[0]
    with_curves = {table.sheet.name for table in tables}
    elsewhere = [line for other in sheets if other.name not in with_curves for line in other.lines]
    return [*sheet.lines[: lines[0] - 1], *sheet.lines[lines[-1] :], *elsewhere]


def _one_run(tables: list[Readings], sample: MassFacts, *, several_sheets: bool) -> Curve:
    """The run of some tables. A workbook may hold it a step to a sheet, and a report may give it twice."""
    steps, notes = tables[:1], []
    for table in tables[1:]:
        if _repeats(steps[-1], table, sample):
            place = f" of {table.sheet.name!r}" if several_sheets else ""
            notes.append(f"The table at line {table.lines[0]}{place} repeats the run, and was left out.")
        elif table.sheet is steps[-1].sheet:
            raise InputError(
                f"it holds tables with different headings; one begins at line {table.lines[0]}. "
                "Save each run in a file of its own, under one row of headings."
            )
        else:
            steps.append(table)
    curve = _joined(steps) if several_sheets else steps[0].curve
    curve = with_mass_fraction(curve, np.concatenate([step.lines for step in steps]), sample)
    return replace(curve, notes=(*curve.notes, *notes))


def _repeats(one: Readings, other: Readings, sample: MassFacts) -> bool:
    """Whether two tables give the same curve in different units of mass."""
    a, b = one.curve, other.curve
    if a.columns["mass"][1] == b.columns["mass"][1] or a.time.size != b.time.size:
        return False
    if not np.allclose(a.time, b.time, rtol=1e-3, atol=0.5):
        return False
    a, b = with_mass_fraction(a, one.lines, sample), with_mass_fraction(b, other.lines, sample)
    return np.allclose(a.temperature, b.temperature, atol=0.1) and np.allclose(a.mass, b.mass, atol=1e-3)


def _joined(steps: list[Readings]) -> Curve:
    """The curves of some sheets, end to end."""
    names, curves = [step.sheet.name for step in steps], [step.curve for step in steps]
    if any(a.time[-1] > b.time[0] or a.columns != b.columns for a, b in pairwise(curves)):
        raise InputError(f"the sheets {listing(names)} each hold a curve. Choose one with --sheet.")
    notes = [f"Read from {plural('sheet', len(names))} {listing(names)}."]
    notes += dict.fromkeys(note for curve in curves for note in curve.notes)
    left_out = {
        f"{why} of {name!r}": lines
        for name, curve in zip(names, curves, strict=True)
        for why, lines in curve.left_out.items()
    }
    unused = dict.fromkeys(label for curve in curves for label in curve.unused_columns)
    time, temperature, mass = map(np.concatenate, zip(*curves, strict=True))
    return Curve(time, temperature, mass, "curve", curves[0].columns, left_out, tuple(notes), tuple(unused))


def _doubts(curve: Curve) -> list[str]:
    """A note on whatever would spoil a fit."""
    notes = []
    if (back := np.flatnonzero(np.diff(curve.time) < 0)).size:
        before, after = curve.time[back[0] : back[0] + 2]
        notes.append(f"Time goes back from {before:g} to {after:g} s after data row {back[0] + 1}.")
    if curve.mass.min() > 0.999:
        notes.append("The curve shows no mass loss.")
    return notes
