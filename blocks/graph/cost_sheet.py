"""What a flowsheet remembers of its costs, so that a state can show them."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")
Other = TypeVar("Other")


class CostLine(NamedTuple, Generic[Value]):
    """One way to build an item, or its use of one utility.

    The first has `size`, `diameter`, `count`, `weight`, `capital` and `base` among its values, and the second
    `load` and `bill`. `sizes` is the range of the correlation, in `unit`.
    """

    item: str
    values: dict[str, Value]
    kind: str = ""
    material: str = ""
    unit: str = ""
    sizes: tuple[float, float] = (0.0, 0.0)
    note: str = ""
    utility: str = ""


class CostSheet(NamedTuple, Generic[Value]):
    """The lines and the totals. `seen` is all the equipment that there was, and `pipework` has no lines."""

    lines: list[CostLine[Value]]
    totals: dict[str, Value]
    pipework: tuple[str, ...]
    seen: tuple[str, ...]
    scenario: str  # in which the costs were declared; empty if in none

    def mapped(self, read: Callable[[Value], Other]) -> "CostSheet[Other]":
        """The same sheet, with `read` applied to every value."""

        def each(values: dict[str, Value]) -> dict[str, Other]:
            return {key: read(value) for key, value in values.items()}

        lines = [CostLine(line.item, each(line.values), *line[2:]) for line in self.lines]
        return CostSheet(lines, each(self.totals), self.pipework, self.seen, self.scenario)

    def values(self) -> list[Value]:
        """All that it holds."""
        return [*self.totals.values(), *(value for line in self.lines for value in line.values.values())]
