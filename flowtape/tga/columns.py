"""Choosing the columns of time, temperature and mass in a table, and their units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ceo.aliases import Floats
from ceo.errors import InputError, listing, suggestion
from flowtape.tga.cells import Sheet
from flowtape.tga.clocks import CLOCK, clock_unit, clock_values
from flowtape.tga.curve import QUANTITIES, Curve
from flowtape.tga.headings import RELATIVE, Heading, converted, heading
from flowtape.tga.mass import DRIFT
from flowtape.tga.numerals import column_values, is_number, marks_shown, value_of
from flowtape.tga.structure import TableLayout

COLDEST, HOTTEST = 100.0, 4000.0  # K; no thermobalance works outside these


@dataclass(frozen=True)
class Choices:
    """What the user settled."""

    columns: Mapping[str, str | int | None]
    units: Mapping[str, str | None]
    decimal: str | None
    heating_rate: float | None


class Readings(NamedTuple):
    """A curve whose mass is still the column as the file gives it, and where its rows come from."""

    curve: Curve
    lines: np.ndarray
    sheet: Sheet


class TableReader:
    """One table, on its way to readings."""

    def __init__(self, sheet: Sheet, layout: TableLayout, choices: Choices) -> None:
        self.sheet, self.layout, self.choices = sheet, layout, choices
        self.rows = [sheet.rows[i] for i in self.layout.rows]
        self.lines = np.array(self.layout.rows, dtype=int) + 1
        if len(self.rows) < 2:
            raise InputError("it has fewer than two rows of numbers. Export the whole run.")
        self.header = sheet.lines[: self.layout.rows[0]]
        self.notes: list[str] = []
        named = self.layout.headings
        width = max(len(named), *map(len, self.rows))
        self.headings = named + [heading("")] * (width - len(named))
        sample = self.rows[:: max(1, len(self.rows) // 300)]
        counts = [sum(i < len(row) and is_number(row[i]) for row in sample) for i in range(width)]
        self.numeric = [i for i, count in enumerate(counts) if count]
        self.filled = {i for i, count in enumerate(counts) if count > len(sample) / 10}
        self.clocks = {i for i in self.numeric if 2 * _clocks_among(sample, i) > counts[i]}
        self.marks = marks_shown([cell for row in sample for cell in row])
        # Headings that stop short of the numbers may stand over the wrong columns.
        self.shifted = bool(named) and any(count > len(sample) / 2 for count in counts[len(named) :])

    def cells(self, column: int) -> list[str]:
        """The text of a column, row by row."""
        return [row[column] if column < len(row) else "" for row in self.rows]

    def label(self, column: int) -> str:
        """What a message calls a column."""
        return self.headings[column].text or f"column {column + 1}"

    def values(self, column: int) -> Floats:
        """The numbers of a column, with NaN for a cell that has none."""
        cells = self.cells(column)
        if column in self.clocks:
            return clock_values(cells)
        marks = {self.choices.decimal} if self.choices.decimal else marks_shown(cells) or self.marks
        if not marks and not any("," in cell for row in self.rows for cell in row):
            marks = {"."} if self.sheet.separator != ";" else self._mark_of_temperature()
        values = np.array(column_values(cells, self.lines.tolist(), marks or self._mark_of_temperature()))
        signed = np.array([cell.endswith("%") for cell in cells])
        if not signed.any():
            return values
        # Where a per cent format stops short of some rows, their cells are fractions, and the curve leaps.
        rows = np.isfinite(values)
        borders = np.diff(signed[rows])
        rescaled = np.where(signed, values, 100 * values)
        return min(values, rescaled, key=lambda each: abs(np.diff(each[rows])[borders]).sum())

    def _mark_of_temperature(self) -> set[str]:
        """A mark in a temperature is a decimal mark if the value would otherwise be beyond any furnace."""
        columns = [i for i in self.numeric if self.headings[i].quantity == "temperature"]
        cells = [cell for column in columns for cell in self.cells(column)]
        return {
            mark
            for mark, other in (".,", ",.")
            if any(value_of(c, other) > HOTTEST for c in cells if mark in c)
        }

    def column(self, quantity: str) -> int:
        """The column that holds a quantity."""
        flag = f"--{quantity}-column"
        if (wanted := self.choices.columns[quantity]) is not None:
            return self._column_given(heading(str(wanted)).text, flag)
        if self.shifted:
            raise InputError(
                f"line {self.lines[0]} has more numbers than there are headings. If commas part both cells "
                f"and decimals, save the file with semicolons; otherwise give columns by number with {flag}."
            )
        headed = [i for i, title in enumerate(self.headings) if title.quantity == quantity]
        found = [i for i in headed if i in self.numeric]
        top = max((self.headings[i].rank for i in found), default=-np.inf)
        for i in headed:
            if i not in found and self.headings[i].rank > top:
                self._refuse_text(i, quantity, has_rival=bool(found))
        if not found:
            raise self._no_column(quantity)
        # One entry, or one that is repeated, is a fact about the run, such as the sample's weight.
        found = [i for i in found if i in self.filled] or found
        if quantity != "temperature":
            found = [i for i in found if len(set(self.cells(i))) > 1] or found
        top = max(self.headings[i].rank for i in found)
        best = self._one_of([i for i in found if self.headings[i].rank == top], quantity)
        if quantity == "mass":
            return next((i for i in found if self._is_share_without_offset(i, best)), best)
        return best

    def _refuse_text(self, column: int, quantity: str, *, has_rival: bool) -> None:
        """The column with the best heading has no numbers. Another may serve if it is empty, or of dates."""
        cells = self.cells(column)
        row = next((row for row, cell in enumerate(cells) if re.match(r"\W*\d", cell)), None)
        if not has_rival or (row is not None and quantity != "time"):
            raise InputError(
                f"the column {self.label(column)!r} holds no plain numbers: line {self.lines[row or 0]} has "
                f"{cells[row or 0]!r}. Give each cell a bare number, or choose with --{quantity}-column."
            )

    def _no_column(self, quantity: str) -> InputError:
        texts = [self.headings[i].text for i in self.numeric if self.headings[i].text]
        seen = f"The headings are {listing(texts, 12)}" if texts else "The columns have no headings"
        flags = [f"--{quantity}-column"] if texts else [f"--{each}-column" for each in QUANTITIES]
        remedy = f"Give its heading or number with {', '.join(flags)}"
        if quantity == "time":
            remedy += ", or the heating rate in K/min with --heating-rate"
        if not self.sheet.name and re.search(r"[^\x00-\x7f]{2}", "".join(texts)):
            remedy += ". If the headings are garbled, give --encoding"
        return InputError(f"no column of {quantity} was found. {seen}. {remedy}.")

    def _one_of(self, rivals: list[int], quantity: str) -> int:
        """One of the columns whose headings are equally good, if they say the same."""
        units = {i: self.headings[i].units.get(quantity) for i in rivals}
        if any(units[i] and i not in self.clocks for i in rivals):
            rivals = [i for i in rivals if i not in self.clocks]  # the time of day, beside that of the run
        # The one with a unit is taken, and a weighed mass before a per cent.
        best, *others = sorted(rivals, key=lambda i: (units[i] is None, units[i] in RELATIVE))
        if all(
            self._agree(quantity, best, i, offset=(units[i] in RELATIVE) != (units[best] in RELATIVE))
            for i in others
        ):
            return best
        named = ", ".join(f"{i + 1} ({self.label(i)!r})" for i in rivals)
        raise InputError(
            f"the columns {named} could each be the {quantity}. Choose one with --{quantity}-column."
        )

    def _is_share_without_offset(self, column: int, weighed: int) -> bool:
        """Whether a column in per cent shows that the readings of a weighed column have an offset."""
        title = self.headings[column]
        unit, weighed_unit = title.units.get("mass"), self.headings[weighed].units.get("mass")
        if unit not in RELATIVE or weighed_unit in RELATIVE or not title.is_plain:
            return False
        if title.sense == "conversion" or not self._agree("mass", weighed, column, offset=True):
            return False
        readings, shares = self.values(weighed), converted(self.values(column), unit)
        both = np.isfinite(readings + shares)
        lost, share_lost = np.ptp(readings[both]), np.ptp(shares[both])
        if abs(share_lost - 1) < DRIFT:  # it may be a conversion under another name
            return False
        return bool(abs(share_lost * readings[both][0] - lost) > DRIFT * lost)

    def _column_given(self, wanted: str, flag: str) -> int:
        texts = {i: self.headings[i].text for i in self.numeric}
        if wanted.isdecimal():
            if int(wanted) - 1 not in texts:
                numbers = ", ".join(str(i + 1) for i in texts)
                raise InputError(f"column {wanted} holds no numbers. Give {flag} one of {numbers}.")
            return int(wanted) - 1
        start = re.compile(re.escape(wanted) + r"(?!\w)", re.I)
        found = [i for i, text in texts.items() if text == wanted]
        found = found or [i for i, text in texts.items() if start.fullmatch(text)]
        found = found or [i for i, text in texts.items() if start.match(text)]
        if not found:
            raise InputError(f"{flag}: there is no column {wanted!r}. {suggestion(wanted, texts.values())}")
        if len(found) > 1:
            raise InputError(f"{wanted!r} fits the columns {[i + 1 for i in found]}. Give {flag} a number.")
        return found[0]

    def _agree(self, quantity: str, one: int, other: int, *, offset: bool = False) -> bool:
        a, b = (converted(self.values(i), self.headings[i].units.get(quantity)) for i in (one, other))
        both = np.isfinite(a + b)
        a, b = a[both], b[both]
        if offset and a.size:
            a, b = a - a.mean(), b - b.mean()
        if quantity == "mass" and b.any():
            b = b * (a @ b) / (b @ b)
        return bool(a.size and np.abs(a - b).max() <= (5e-3 if offset else 5e-4) * np.abs(a).max())

    def unit(self, quantity: str, column: int, values: Floats) -> str:
        """The unit of a column: that of its cells, the user's, the heading's, or the header's."""
        cells, title, given = self.cells(column), self.headings[column], self.choices.units[quantity]
        per_cent = any(cell.endswith("%") for cell in cells)
        if (column in self.clocks and quantity != "time") or (per_cent and quantity != "mass"):
            raise InputError(
                f"the {quantity} ({title.text!r}) is written as {'per cent' if per_cent else 'a time'}. "
                f"Give its cells the format of plain numbers, or choose another with --{quantity}-column."
            )
        if column in self.clocks:
            return clock_unit(cells, title.text, given)
        if per_cent:
            return "%"
        if given:
            return given
        if quantity == "mass" and title.sense == "conversion":
            return _unit_of_conversion(title, values)
        if unit := title.units.get(quantity):
            return unit
        for line in self.header:
            stated = (
                heading(line) if re.search(r"\bunits?\s*[:=,;\t]", line.replace("_", " "), re.I) else None
            )
            if stated and stated.named and stated.quantity == quantity and quantity in stated.units:
                return stated.units[quantity]
        if quantity == "mass":
            return ""
        if _is_pyris(self.headings):
            unit = "min" if quantity == "time" else "°C"
            self.notes.append(
                f"The {quantity} has no unit; {unit} was taken, as PerkinElmer's Pyris writes it."
            )
            return unit
        if quantity == "temperature" and np.nanmin(values) < COLDEST:
            self.notes.append(
                f"The temperature has no unit; °C was taken, as it falls to {np.nanmin(values):g}."
            )
            return "°C"
        raise InputError(
            f"the {quantity} ({self.label(column)!r}, from {np.nanmin(values):g} to {np.nanmax(values):g}) "
            f"has no unit. Give --{quantity}-unit {'s or min' if quantity == 'time' else 'C or K'}."
        )

    def readings(self) -> Readings:
        """The rows that are measurements."""
        # The mass comes first, since a file that lacks it is of no use whatever else is settled.
        wanted = ["mass", "temperature"] if self.choices.heating_rate else ["mass", "temperature", "time"]
        columns = {quantity: self.column(quantity) for quantity in wanted}
        if len(set(columns.values())) < len(columns):
            raise InputError(
                "one column was taken for two quantities. Give each its own with the column flags."
            )
        values = {quantity: self.values(column) for quantity, column in columns.items()}
        kept = self._usable(values)
        values = {quantity: column[kept] for quantity, column in values.items()}
        units = {quantity: self.unit(quantity, columns[quantity], values[quantity]) for quantity in wanted}
        taken = {quantity: (self.label(columns[quantity]), units[quantity]) for quantity in wanted[::-1]}
        if self.headings[columns["temperature"]].indirect:
            self.notes.append(f"{taken['temperature'][0]!r} may differ from the sample's own temperature.")

        T = converted(values["temperature"], units["temperature"])
        if (odd := np.flatnonzero((T < COLDEST) | (T > HOTTEST))).size:
            raise InputError(
                f"line {self.lines[kept][odd[0]]}: {values['temperature'][odd[0]]:g} {units['temperature']} "
                "is out of any furnace's range. Mend that line, or give --temperature-unit or --decimal."
            )
        if self.choices.heating_rate:
            time = (T - T[0]) * 60 / self.choices.heating_rate
            self.notes.append(
                f"Time was worked out from a heating rate of {self.choices.heating_rate:g} K/min."
            )
        else:
            time = converted(values["time"], units["time"])
        unused = [
            self.label(i)
            for i, title in enumerate(self.headings)
            if i not in columns.values() and (title.text or i in self.numeric)
        ]
        notes = tuple(self.notes)
        curve = Curve(time, T, values["mass"], "curve", taken, self.layout.left_out, notes, tuple(unused))
        return Readings(curve, self.lines[kept], self.sheet)

    def _usable(self, values: Mapping[str, Floats]) -> np.ndarray:
        """Which rows are measurements. The others are recorded as left out."""
        gaps = np.isnan(sum(values.values()))
        time = values.get("time", np.zeros(len(gaps)))
        # TA Instruments marks events, such as a change of gas, by rows with a negative time.
        interleaved = ((time[1:] < 0) & (time[:-1] >= 0)).any()
        markers = (time < 0) & ~gaps & (self.layout.names_listed or interleaved or values["mass"] == 0)
        for reason, rows in (("an empty or error cell", gaps), ("a marker with a negative time", markers)):
            if rows.any():
                earlier = self.layout.left_out.get(reason, [])
                self.layout.left_out[reason] = sorted(earlier + self.lines[rows].tolist())
        kept: np.ndarray = ~(gaps | markers)
        if kept.sum() < 2:
            raise InputError(
                "fewer than two rows have a time, a temperature and a mass. Check the column flags."
            )
        return kept


def _clocks_among(rows: list[list[str]], column: int) -> int:
    return sum(column < len(row) and bool(CLOCK.fullmatch(row[column])) for row in rows)


def _unit_of_conversion(title: Heading, values: Floats) -> str:
    """A conversion ends near 1 or near 100, which shows its unit."""
    unit = "%" if values.max() > 1.5 else "fraction"
    if title.units.get("mass", unit) != unit:
        raise InputError(
            f"the conversion {title.text!r} ends at {values.max():g}, which does not suit its unit. "
            "Give --mass-unit % or --mass-unit fraction."
        )
    return unit


def _is_pyris(headings: list[Heading]) -> bool:
    texts = {found.text.lower() for found in headings}
    return {"time", "unsubtracted weight", "sample temperature"} <= texts
