"""Numbers and texts that know their units, so that a table, a plot or a page can show them in any system."""

import html
import math
from typing import NamedTuple, Self

import numpy as np

from blocks.graph.measures import DECLARED, measure
from ceo.aliases import Floats, Vector

DIGITS = 6


def number_text(value: float, digits: int = DIGITS) -> str:
    """A number with no exponent while that is short. A purity such as 0.9999997 does not become 1."""
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:.0f}"
    if 0.999 < value < 1 - 1e-9:
        digits = max(digits, 1 - math.floor(math.log10(1 - value)))
    return f"{value + 0.0:.{digits}g}"


class Amount(float):
    """A number in a `unit`. With `digits`, people are shown so many in place of the usual."""

    unit: str
    digits: int | None

    def __new__(cls, value: float, unit: str = "", digits: int | None = None) -> Self:
        """The number itself is not changed."""
        amount = super().__new__(cls, value)
        amount.unit, amount.digits = unit, digits
        return amount


class Amounts(np.ndarray):
    """An array in one cell of a table, all in one `unit`."""

    unit = ""


def amount(value: Vector, unit: str) -> Vector:
    """A number or an array as a cell in a unit. One that is missing stays None."""
    if value is None or not unit:
        return value
    if not np.ndim(value):
        return Amount(value, unit)
    cell = np.array(value, float).view(Amounts)
    cell.unit = unit
    return cell


class UnitName(NamedTuple):
    """Stands in a phrase for the name of a unit."""

    unit: str


class Phrase(str):
    """A text of words, numbers and names of units. As a string, it has the units as they were given."""

    parts: tuple[str | Amount | UnitName, ...]

    def __new__(cls, *parts: str | Amount | UnitName) -> Self:
        """Phrases among the parts are taken apart."""
        flat = tuple(each for part in parts for each in (part.parts if isinstance(part, Phrase) else [part]))
        phrase = super().__new__(cls, "".join(_part_text(part, DECLARED) for part in flat))
        phrase.parts = flat
        return phrase


def _part_text(part: str | Amount | UnitName, system: str) -> str:
    if isinstance(part, Amount):
        return number_text(measure(part.unit, system).of(part), part.digits or DIGITS)
    return measure(part.unit, system).label if isinstance(part, UnitName) else str(part)


def titled(title: str, unit: str) -> str:
    """A heading such as "T, K"."""
    return Phrase(title, ", ", UnitName(unit)) if unit else title


def quantity(value: float, unit: str, digits: int | None = None) -> Phrase:
    """A number with its unit, such as "305 K"."""
    number = Amount(value, unit, digits)
    return Phrase(number, " ", UnitName(unit)) if unit else Phrase(number)


def joined(separator: str, texts: list[str]) -> Phrase:
    """As `str.join`, for phrases."""
    return Phrase(*[part for text in texts for part in (separator, text)][1:])


def entries(values: Floats) -> list[float]:
    """The flat entries of an array, each with its unit if it has one."""
    numbers: list[float] = values.ravel().tolist()
    return [Amount(each, values.unit) for each in numbers] if isinstance(values, Amounts) else numbers


def converted(cell: object, system: str) -> object:
    """A cell as a system shows it. It then no longer knows its units."""
    if isinstance(cell, Amount):
        value = float(measure(cell.unit, system).of(cell))
        return Amount(value, "", cell.digits) if cell.digits else value
    if isinstance(cell, Amounts):
        return measure(cell.unit, system).of(np.asarray(cell))
    if isinstance(cell, Phrase):
        return "".join(_part_text(part, system) for part in cell.parts)
    return cell


def number_attributes(value: float, digits: int = DIGITS) -> str:
    """What a page's script needs to convert the number that an element holds, or to give all its digits."""
    unit, digits = (value.unit, value.digits or digits) if isinstance(value, Amount) else ("", digits)
    attributes = f' data-value="{float(value)!r}"'
    if unit:
        attributes += f' data-unit="{html.escape(unit)}"'
    return attributes + (f' data-digits="{digits}"' if unit and digits != DIGITS else "")


def marked_up(text: str, tag: str = "span") -> str:
    """A text as HTML, in which a page's script can change the numbers and the units. In SVG, give "tspan"."""
    pieces = []
    for part in text.parts if isinstance(text, Phrase) else [text]:
        piece = html.escape(_part_text(part, DECLARED))
        if isinstance(part, Amount):
            piece = f"<{tag}{number_attributes(part)}>{piece}</{tag}>"
        elif isinstance(part, UnitName):
            piece = f'<{tag} data-unit="{html.escape(part.unit)}">{piece}</{tag}>'
        pieces.append(piece)
    return "".join(pieces)
