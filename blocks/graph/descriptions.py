"""The unit and the label that a user gives a value."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from blocks.graph.errors import FlowsheetError
from blocks.graph.measures import spelt
from blocks.graph.ports import Form

Words: TypeAlias = str | Sequence[str] | None  # one text, or one for each entry along the last axis
CRITERION = ""  # the key of its description, which no other value can have for a name


class Description(NamedTuple):
    """Each is one text for all the entries of a value, or a text for each along its last axis."""

    units: tuple[str, ...] = ("",)
    labels: tuple[str, ...] = ("",)
    # Whether it is a constraint whose bound is a variable, and which holds its value less that bound.
    less_bound: bool = False

    def unit(self, entry: int) -> str:
        """That of one flat entry."""
        return self.units[entry % len(self.units)]


def _texts(given: Words, form: Form, what: str) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return (given or "",)
    count = form.array_shape[-1] if form.shape else 0
    if isinstance(given, Sequence) and 0 < len(given) == count and all(isinstance(t, str) for t in given):
        return tuple(given)
    several = f", or a list of {count} texts" if count else ""
    raise FlowsheetError(f"{what} is {given!r}. Give a text{several}.")


def described(what: str, form: Form, unit: Words, label: Words) -> Description:
    """A checked description. `what` names the value in an error."""
    if form.stream and unit:
        raise FlowsheetError(f"{what} is a Stream, which is always in mol/s, K and Pa. Leave out `unit`.")
    units = _texts(unit, form, f"The unit of {what}")
    return Description(tuple(map(spelt, units)), _texts(label, form, f"The label of {what}"))
