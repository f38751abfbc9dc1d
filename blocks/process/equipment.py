"""Pieces of equipment, and the pipes between them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blocks.graph.wiring import Wires

# The kind of equipment, by the words in the name of its type or else in its own. The first that fits counts.
KINDS = {
    "tank reactor": "stirred cstr",
    "tube reactor": "plug pfr tubular",
    "reactor": "reactor converter reformer",
    "column": "column tower stripper absorber scrubber",
    "exchanger": "exchanger recuperator economizer economiser",
    "heater": "heater furnace boiler reboiler evaporator preheater",
    "cooler": "cooler condenser chiller intercooler",
    "decanter": "decanter settler",
    "drum": "flash drum",
    "separator": "separator membrane filter",
    "mixer": "mixer",
    "splitter": "splitter purge",
    "pump": "pump",
    "compressor": "compressor blower",
    "turbine": "turbine expander",
    "valve": "valve throttle",
    "circulation": "circulation",
}
OTHER, ARITHMETIC = "other", "arithmetic"


def kind_of(*names: str) -> str:
    """What the first of these names that says anything suggests."""
    for name in names:
        words = set(re.findall("[a-z]+", name.lower()))
        for kind, its in KINDS.items():
            if not words.isdisjoint(its.split()):
                return kind
    return OTHER


@dataclass(eq=False)
class Equipment:
    """A unit or a block that material passes through, or the arithmetic that makes one stream of others."""

    name: str
    type: str
    kind: str
    ports: dict[str, Wires] = field(default_factory=dict)
    built_in: bool = False
    derived: bool = False  # it has no stream ports: the T and P of its outlets are set outside it
    model: tuple[Any, Sequence[int]] | None = None  # its property model, and the wires of the variables in it
    column: Any = None  # the `ColumnLayout` of a rigorous column
    inlets: dict[str, "Pipe"] = field(default_factory=dict)
    outlets: dict[str, "Pipe"] = field(default_factory=dict)

    @property
    def reacts(self) -> bool:
        """Whether it makes and uses up components."""
        return self.kind.endswith("reactor")


class Nozzle(NamedTuple):
    """Where a pipe meets a piece of equipment."""

    equipment: Equipment
    port: str


@dataclass(eq=False)
class Pipe:
    """One stream. A feed has no `source`, and a product no `targets`.

    It is named after the port that it leaves, and a feed after the one that it enters. `receivers` are the
    other ports that take it, those of blocks that only look at it included.
    """

    name: str
    value: Wires
    number: int = 0
    source: Nozzle | None = None
    targets: list[Nozzle] = field(default_factory=list)
    receivers: list[str] = field(default_factory=list)
    recycle: str = ""
    model: tuple[Any, Sequence[int]] | None = None

    @property
    def flows(self) -> Sequence[int]:
        """The wires of its flows."""
        return self.value.wires[: -2 if self.value.form.stream else None]

    @property
    def components(self) -> Sequence[Any]:
        """Those of its property model, if it has one."""
        return self.model[0].components if self.model else ()

    def leave(self, equipment: Equipment, port: str) -> None:
        """Attach its start."""
        self.source, equipment.outlets[port] = Nozzle(equipment, port), self

    def enter(self, equipment: Equipment, port: str) -> None:
        """Attach an end."""
        self.targets.append(Nozzle(equipment, port))
        equipment.inlets[port] = self


class Process(NamedTuple):
    """Equipment in the order declared, in which only a recycle leads back; and pipes by their numbers."""

    equipment: list[Equipment]
    pipes: list[Pipe]
