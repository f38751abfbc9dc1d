"""One run of a thermobalance, with the record of how it was read."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from blocks.display.tables import Table, Tabular
from ceo.aliases import Floats
from ceo.errors import InputError, listing, plural

QUANTITIES = ("time", "temperature", "mass")


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Tabular):
    """Time in s, sample temperature in K, and mass as a fraction of the first row. It unpacks in that order.

    `columns` gives the heading and unit taken for each quantity, `left_out` the line numbers that were not
    used, by reason, `unused_columns` the other columns, and `notes` whatever else the reader decided.
    """

    time: Floats
    temperature: Floats
    mass: Floats
    name: str = "curve"
    columns: dict[str, tuple[str, str]] = field(default_factory=dict)
    left_out: dict[str, list[int]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    unused_columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for quantity in QUANTITIES:
            try:
                values = np.asarray(getattr(self, quantity), dtype=float)
            except (TypeError, ValueError) as error:
                raise InputError(f"{self.name}: {quantity} must hold numbers ({error}).") from None
            if values.ndim != 1 or not values.size or values.shape != np.shape(self.time):
                raise InputError(
                    f"{self.name}: {quantity} has shape {values.shape}. "
                    "Give time, temperature and mass as rows of numbers, all of one length."
                )
            if not np.isfinite(values).all():
                row = np.argmin(np.isfinite(values))
                raise InputError(f"{self.name}: {quantity}[{row}] is {values[row]}. Leave that row out.")
            object.__setattr__(self, quantity, values)

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.time, self.temperature, self.mass))

    def between(self, lowest: float | None = None, highest: float | None = None) -> "Curve":
        """The stretch between two temperatures in K, with mass as a fraction of its own first row.

        A stretch is unbroken in time: it ends before the run leaves the range for good, and a later
        pass through the range, on cooling, is not part of it.
        """
        T = self.temperature
        low, high = -np.inf if lowest is None else lowest, np.inf if highest is None else highest
        rows = np.flatnonzero((low <= T) & (high >= T))
        if rows.size:
            wobble = 5.0  # K; noise takes a thermocouple back and forth across a limit
            gone = (high + wobble < T) | (low - wobble > T)
            gone[: rows[0]] = False
            rows = rows[rows < np.argmax(gone)] if gone.any() else rows
        if rows.size < 2:
            raise InputError(
                f"{self.name}: fewer than two rows lie between {low:g} and {high:g} K. The run covers "
                f"{T.min():.1f} to {T.max():.1f} K; give --from and --to in kelvin, or as 150C, the lower "
                "first."
            )
        kept = slice(rows[0], rows[-1] + 1)
        if self.mass[rows[0]] <= 0:
            raise InputError(f"{self.name}: no mass is left at {T[rows[0]]:.1f} K. Give a lower --from.")
        mass = self.mass[kept] / self.mass[rows[0]]
        return replace(self, time=self.time[kept], temperature=T[kept], mass=mass)

    def tables(self) -> list[Table]:
        """The columns taken, their end values and what was left out."""
        rows = [
            (label, *self.columns.get(quantity, ("", "")), values[0], values[-1])
            for quantity, label, values in zip(
                QUANTITIES, ("time, s", "temperature, K", "mass fraction"), self, strict=True
            )
        ]
        remarks = [f"Left out, {why}: {_line_ranges(lines)}." for why, lines in self.left_out.items()]
        if self.unused_columns:
            remarks.append(f"Columns not used: {listing(self.unused_columns, 12)}.")
        columns = ("quantity", "column", "unit in file", "first", "last")
        return [
            Table(f"{self.name}: {self.time.size} rows", columns, rows, "\n".join([*remarks, *self.notes]))
        ]


def _line_ranges(lines: list[int], most: int = 6) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1) + 1)
    texts = [f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:most]]
    more = f", ... ({len(lines)} in all)" if len(runs) > most else ""
    return f"{plural('line', len(lines))} {', '.join(texts)}{more}"
