"""What the text around a table says of the sample's mass."""

import math
import re
from collections.abc import Iterable

from flowtape.tga.headings import RELATIVE, UNITS, heading, names_the_weighing
from flowtape.tga.numerals import value_of

_NUMBER = r"(?P<number>\d(?:[\d.,]{0,20}\d)?(?:[eE][-+]?\d+)?)"
_LABELLED = re.compile(rf"(?P<label>\D{{1,80}}){_NUMBER}(?P<unit>\W{{0,20}}[^\W\d]{{0,10}})")
_AFTER_THE_NAME = re.compile(rf"[^=:\t]{{1,80}}, {_NUMBER} mg\s*$")  # as in Mettler's reports


def stated_mass(lines: Iterable[str]) -> float | None:
    """The sample's mass in mg. A line that names the sample counts before one that says only "Weight"."""
    found = []
    for line in lines:
        if (match := _LABELLED.match(line)) and (certainty := names_the_weighing(match["label"])):
            unit = heading(match["unit"]).units.get("mass") or heading(match["label"]).units.get("mass")
            if unit and unit not in RELATIVE:
                found.append((certainty, _amount(match["number"]) * UNITS[unit][1]))
        elif match := _AFTER_THE_NAME.match(line):
            found.append((2, _amount(match["number"])))
    weighed = [(certainty, mass) for certainty, mass in found if mass > 0]
    return max(weighed, key=lambda pair: pair[0])[1] if weighed else None


def _amount(number: str) -> float:
    """The last mark is the decimal one, whichever the table below uses."""
    value = value_of(number, "," if number.rfind(",") > number.rfind(".") else ".")
    return 0.0 if math.isnan(value) else value
