"""What the text around a table says of the sample's mass."""

import math
import re
from collections.abc import Iterable, Iterator

from flowtape.tga.headings import RELATIVE, UNITS, heading, names_the_weighing
from flowtape.tga.numerals import value_of

_NUMBER = r"(?P<number>\.?\d(?:[\d.,]{0,20}\d)?(?:[eE][-+]?\d+)?)"
# A number, perhaps its uncertainty, and the word after it.
_AMOUNT = re.compile(rf"(?<![\w.-]){_NUMBER}(?: ?± ?[\d.,]+)?(?=(?P<unit>\W{{0,20}}[^\W\d]{{0,10}}))")
_AFTER_THE_NAME = re.compile(rf"[^=:\t]{{1,80}}, {_NUMBER} mg\s*$")  # as in Mettler's reports
LONGEST_LABEL = 200  # characters


def stated_mass(lines: Iterable[str]) -> float | None:
    """The sample's mass in mg. A line that names the sample counts before one that says only "Weight"."""
    found = [pair for line in lines for pair in _masses_in(line) if min(pair) > 0]
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _masses_in(line: str) -> Iterator[tuple[int, float]]:
    """Each mass in mg, after how surely it is the sample's."""
    if match := _AFTER_THE_NAME.match(line):
        yield 2, _amount(match["number"])
    for match in _AMOUNT.finditer(line[:LONGEST_LABEL]):
        label = line[: match.start()]
        if not re.search(r"[^\W\d]{2}|m0", label):  # a row of another table
            return
        unit = heading(match["unit"]).units.get("mass")
        if not unit and not _AMOUNT.search(label):
            unit = heading(label).units.get("mass")
        if unit and unit not in RELATIVE:
            yield names_the_weighing(label), _amount(match["number"]) * UNITS[unit][1]


def _amount(number: str) -> float:
    """The last mark is the decimal one, whichever the table below uses."""
    value = value_of(number, "," if number.rfind(",") > number.rfind(".") else ".")
    return 0.0 if math.isnan(value) else value
