"""From a column of readings to the fraction of the sample that is left.

The column may hold the mass, the mass plus an offset of the balance, its change, its loss, or a conversion.
"""

from dataclasses import dataclass, replace

import numpy as np

from ceo.aliases import Floats
from ceo.errors import InputError
from flowtape.tga.curve import Curve
from flowtape.tga.headings import RELATIVE, converted, heading

DRIFT = 0.03  # of the sample. Buoyancy and drift move a balance by less
MOISTURE = 0.1  # of the sample. Less is lost between the weighing and the run
BOILING = 373.0  # K; a run that starts colder has not yet lost half of its sample


@dataclass(frozen=True)
class MassFacts:
    """The sample's mass in mg as the file states it and as the user gives it, and what a rise means."""

    stated: float | None
    given: float | None
    rise: str | None

    @property
    def mass(self) -> float | None:
        """The user's word counts before the file's."""
        return self.given or self.stated


def with_mass_fraction(curve: Curve, lines: np.ndarray, sample: MassFacts) -> Curve:
    """The curve with its readings turned into fractions of the first mass, and with notes on how."""
    column = _MassColumn(curve, sample)
    mass = column.mass()
    if (odd := np.flatnonzero((abs(mass) > 10 * mass[0]) | (mass < -MOISTURE * mass[0]))).size:
        row = odd[0]
        if odd.size <= mass.size // 10 and mass[0] > 0 and odd[-1] < mass.size - 1:
            remedy = "Mend that line, or choose another column with --mass-column"
        elif column.unit in RELATIVE:
            remedy = "Check --mass-unit, and that no per cent format has made its cells 100 times too large"
        else:
            remedy = "If the balance has an offset, give the sample's mass in mg with --sample-mass"
        raise InputError(
            f"line {lines[row]}: no sample has the mass that {column.label!r} gives: {curve.mass[row]:g}, "
            f"in a run that starts from {curve.mass[0]:g}. {remedy}."
        )
    return replace(curve, mass=mass / mass[0], notes=(*curve.notes, *column.notes))


class _MassColumn:
    """The readings, and what their heading and the sample's mass say of them."""

    def __init__(self, curve: Curve, sample: MassFacts) -> None:
        self.label, self.unit = curve.columns["mass"]
        self.title, self.sample = heading(self.label), sample
        self.values = converted(curve.mass, self.unit)
        self.first = curve.mass[0]  # in the file's unit, for messages
        self.starts_cold = curve.temperature[0] < BOILING
        self.notes: list[str] = []
        if sample.given and sample.stated and abs(sample.given / sample.stated - 1) > 0.01:
            self.notes.append(
                f"The file gives a sample of {sample.stated:g} mg; {sample.given:g} mg was taken, as asked."
            )

    def mass(self) -> Floats:
        """The mass on the balance, in any unit."""
        values, sense = self.values, self.title.sense
        rises = values[-1] > values[0]
        # In a long run two rows must lie near zero, since one may be a slip.
        start = values[: 2 if values.size > 10 else 1]
        from_zero = abs(start).max() < 0.2 * np.percentile(abs(values), 95, method="higher")
        partway = self.unit in RELATIVE and not self.title.named and values[0] < 1 - MOISTURE
        # Some programs head the mass itself "Mass loss/%". It then starts at 100.
        from_whole = self.unit in RELATIVE and abs(values[0] - 1) < MOISTURE
        counts_up = bool(sense) or partway or self.sample.rise == "loss"
        if from_zero or (rises and counts_up and not from_whole):
            return self._from_change(rises)
        if self.unit in RELATIVE:
            return self._from_share()
        if self.sample.mass:
            return self._against_sample(self.sample.mass)
        if values[0] <= 0 or (sense == "change" and self.unit):
            raise InputError(
                f"{self.label!r} starts at {self.first:g}, so it is a change of mass from an offset of the "
                "balance. Give the sample's mass in mg with --sample-mass."
            )
        return values

    def _from_change(self, rises: bool) -> Floats:
        whole = 1.0 if self.unit in RELATIVE else self.sample.mass
        if not self.unit and self.title.sense != "loss" and rises and abs(self.values[-1] - 1) < DRIFT:
            self.unit, whole = "fraction", 1.0  # only a conversion goes from 0 to 1
        if not self.unit or not whole:
            lacking = "the sample's mass with --sample-mass" if self.unit else "its unit with --mass-unit"
            raise InputError(
                f"{self.label!r} starts at {self.first:g}, so it is a change of mass. Give {lacking}."
            )
        lost = rises and self._rise_is_loss((self.values[-1] - self.values[0]) / whole)
        change = -self.values if lost else self.values
        if self.title.sense == "conversion":
            self.notes.append(
                f"{self.label!r} was read as a conversion, so shares are of the mass that can be lost."
            )
        else:
            source = "the whole sample" if self.unit in RELATIVE else f"a sample of {whole:g} mg"
            kind = "loss" if lost else "change"
            self.notes.append(f"{self.label!r} was read as the {kind} of mass of {source}.")
        # A change that starts below zero may be mass that was lost before the first row. Or it is an offset.
        offset = change[0] > 0 or change.min() < -(1 + DRIFT) * whole
        if self.unit not in RELATIVE:
            offset = offset or self.sample.given or (self.starts_cold and change[0] < -MOISTURE * whole)
        return whole + change - change[0] if offset else whole + change

    def _rise_is_loss(self, rise: float) -> bool:
        """Whether a column that rises by this share of the sample counts what has gone."""
        if self.sample.rise:
            return self.sample.rise == "loss"
        if self.title.sense in ("conversion", "loss", "gain"):
            return self.title.sense != "gain"
        if rise < DRIFT or rise > 1 + MOISTURE:
            return False
        says_nothing = not (self.title.named or self.title.sense)
        if self.unit in RELATIVE and (says_nothing or abs(self.values[-1] - 1) < DRIFT):
            return True  # a conversion, under a name such as X
        raise InputError(
            f"{self.label!r} rises by {100 * rise:.3g} % of the sample, which may be a loss or conversion "
            "that counts upwards, or a gain of mass. Give --rise loss or --rise gain."
        )

    def _from_share(self) -> Floats:
        if self.values[0] > 1 + MOISTURE and self.unit == "%":
            self.notes.append(f"{self.label!r} starts at {self.first:g} %, and was divided by that.")
        if self.values[0] < 0:
            self.notes.append(f"{self.label!r} was read as the change of mass of the whole sample.")
            return 1 + self.values
        return self.values

    def _against_sample(self, weight: float) -> Floats:
        """Readings in mg, or in no unit, which may include an offset of the balance."""
        values, first, given = self.values, self.values[0], self.sample.given
        moved: Floats = weight + values - first
        fits = moved.min() > -MOISTURE * weight
        mismatch = abs(first / weight - 1)
        start = f"{first:g} mg" if self.unit else f"{first:g}"
        conflict = f"readings start at {start}, but the sample weighs {weight:g} mg"
        if not self.unit and mismatch > DRIFT:
            # What they start from in g, in µg, as a fraction and in per cent.
            nearest = min(abs(first / usual - 1) for usual in (weight / 1e3, weight * 1e3, 1, 100))
            if nearest < DRIFT / 3 or (nearest < MOISTURE and not fits):
                if fits:
                    self.notes.append(f"The {conflict}. If they are mg with an offset, give --mass-unit mg.")
                return values
            if nearest < MOISTURE:
                raise InputError(
                    f"the {conflict}. They may have an offset. Give their unit with --mass-unit."
                )
        if mismatch <= DRIFT and not given:
            return values
        # A run that starts lighter may have been cut, or dried. One that is heavier, or passes zero, has not.
        passes_zero = values.min() < -MOISTURE * abs(first)
        if fits and (given or first > (1 + MOISTURE) * weight or passes_zero or self.title.sense == "change"):
            if mismatch > DRIFT:
                self.notes.append(f"The {conflict}, so they were read as its change of mass, in mg.")
            return moved
        if not fits and (given or first <= 0):
            raise InputError(
                f"the {conflict}, and loses more than that. Check --sample-mass and --mass-unit."
            )
        if first < weight / 2 and self.starts_cold:
            raise InputError(
                f"the {conflict}. Either the balance has an offset, or that weight is wrong. "
                "Give the true mass in the first row, in mg, with --sample-mass."
            )
        self.notes.append(
            f"The {conflict}. They were taken as they are; if they have an offset, give --sample-mass."
        )
        return values
