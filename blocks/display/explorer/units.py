"""The units of the explorer's numbers, and what its script needs to show them in each system."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from blocks.graph.measures import DECLARED, SYSTEMS, measure, per
from blocks.graph.wire_units import WireUnits


class Naming(Protocol):
    """What a plant's values are called, and their units. A `Glossary` has them."""

    units: WireUnits

    def terms(self, name: str) -> Sequence[Any]:
        """For each entry of a named value or a port, its `title` and its `unit`."""


class UnitTable:
    """Numbers for the units of values. Each comes with that of its adjoint."""

    def __init__(self, of_criterion: str) -> None:
        self._of_criterion = of_criterion
        self._numbers: dict[tuple[str, str], int] = {("", ""): 0}

    def _of_adjoint(self, unit: str) -> str:
        return "" if unit == self._of_criterion else per(self._of_criterion, unit)

    def numbers(self, units: Iterable[str], dimensionless: bool = False) -> list[int]:
        """With no known unit a value is shown as computed. So is its adjoint, unless `dimensionless`."""
        pairs = ((unit, self._of_adjoint(unit) if unit or dimensionless else "") for unit in units)
        return [self._numbers.setdefault(pair, len(self._numbers)) for pair in pairs]

    def outline(self) -> list[dict[str, Any]] | None:
        """By number and system, the label, size and zero of both units. None if no unit is known."""
        table = [
            {
                system: {"value": measure(value, system), "adjoint": measure(adjoint, system)}
                for system in (DECLARED, *SYSTEMS)
            }
            for value, adjoint in self._numbers
        ]
        return table if len(table) > 1 else None
