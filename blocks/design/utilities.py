"""What a plant buys to heat and to cool."""

from collections.abc import Sequence
from typing import NamedTuple

import ceo
from blocks.design.guards import number
from ceo.aliases import Scalar
from ceo.errors import InputError

HOURS = 8000.0  # of operation in a year
ELECTRICITY = 18.72  # $/GJ


class Utility(NamedTuple):
    """A source of heat if it `heats`, and else a sink. Any number may be a variable.

    It is supplied at T and returns at `T_out`, in K, or at T again if it condenses or boils. `price` is in
    $/GJ. `U` is its side's film coefficient with wall and fouling, in W/(m2 K). One that is `fired` needs a
    furnace in place of an exchanger.
    """

    name: str
    heats: bool
    T: Scalar
    price: Scalar
    T_out: Scalar = None
    U: Scalar = 2000.0
    fired: bool = False

    @property
    def cold_end(self) -> Scalar:
        """Its lowest temperature."""
        return self.T_out if self.heats and self.T_out is not None else self.T

    @property
    def warm_end(self) -> Scalar:
        """Its highest temperature."""
        return self.T if self.heats or self.T_out is None else self.T_out


# The prices are those of Turton's 5th edition, but for fired heat. That is assumed, and dearer than steam, so
# that a furnace is built only where steam is too cold. The coefficients are typical ones, from memory.
UTILITIES = (
    Utility("warming water", True, 303.15, 0.378, T_out=293.15),  # cooling water, as a source of heat
    Utility("LP steam", True, 433.15, 4.54, U=4000.0),
    Utility("MP steam", True, 457.15, 4.77, U=4000.0),
    Utility("HP steam", True, 527.15, 5.66, U=4000.0),
    Utility("fired heat", True, 1400.0, 7.0, fired=True),
    Utility("cooling water", False, 303.15, 0.378, T_out=313.15),
    Utility("chilled water", False, 278.15, 4.77, T_out=288.15),
    Utility("refrigerant at -20 C", False, 253.15, 8.49),
    Utility("refrigerant at -50 C", False, 223.15, 14.12),
)


def annual_cost(power: Scalar, price: Scalar, hours: Scalar = HOURS) -> Scalar:
    """In $ a year, of a flow of energy in W at a price in $/GJ."""
    return power * price * hours * 3600e-9


def checked_utilities(utilities: Sequence[Utility]) -> list[Utility]:
    """The same utilities with their numbers in SI units, if each makes sense and has its own name."""
    if not isinstance(utilities, list | tuple) or not all(isinstance(each, Utility) for each in utilities):
        raise InputError(
            f"utilities is {utilities!r}. Give a list such as [Utility('steam', heats=True, T=450, price=5)]."
        )
    found = {}
    for each in utilities:
        what = f"of the utility {each.name!r}"
        if each.name in found:
            raise InputError(f"There are two utilities named {each.name!r}. Give each its own name.")
        if not isinstance(each.heats, bool):
            raise InputError(f"`heats` {what} is {each.heats!r}. Give True, or False for one that cools.")
        found[each.name] = each = each._replace(
            T=number(f"T {what}", each.T, "K"),
            T_out=None if each.T_out is None else number(f"T_out {what}", each.T_out, "K"),
            price=number(f"The price {what}", each.price),
            U=number(f"U {what}", each.U, "W/m**2/K"),
        )
        for name, value in (("T", each.T), ("T_out", each.T_out), ("U", each.U)):
            if value is not None and not isinstance(value, ceo.Var) and value <= 0:
                raise InputError(f"{name} {what} is {value:g}. Give a number above zero, in SI units.")
        rise = each.warm_end - each.cold_end
        if not isinstance(rise, ceo.Var) and rise < 0:
            raise InputError(
                f"The utility {each.name!r} goes from {each.T:g} to {each.T_out:g} K, but one that "
                f"{'heats returns colder' if each.heats else 'cools returns warmer'}. Swap T and T_out."
            )
    return list(found.values())
