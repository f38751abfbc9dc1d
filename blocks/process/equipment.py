"""Pieces of equipment, and the pipes between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from blocks.graph.equipment import Equipment, Kind
from blocks.graph.equipment_wires import wired
from blocks.graph.wiring import Graph, Wires
from blocks.thermo.component import Component
from blocks.thermo.model import PropertyModel

ARITHMETIC = "arithmetic"  # the type of what makes one stream of others outside any block


def declaration_of(graph: Graph, name: str) -> Equipment[Wires]:
    """What a block or a unit says of itself. Of one that says nothing, only its Streams are known."""
    return graph.equipment.get(name) or wired(graph, name, Equipment(Kind.OTHER))


class WiredModel(NamedTuple):
    """A property model, and the wires of the variables in it."""

    thermo: PropertyModel
    wires: Sequence[int]


@dataclass(eq=False)
class PlantItem:
    """A unit or a block that material passes through, or the arithmetic that makes one stream of others."""

    name: str
    type: str
    declared: Equipment[Wires]
    model: WiredModel | None = None
    derived: bool = False  # it has no outlets of its own: streams are made of what it computes
    inlets: dict[str, "Pipe"] = field(default_factory=dict)
    outlets: dict[str, "Pipe"] = field(default_factory=dict)


class Nozzle(NamedTuple):
    """Where a pipe meets a piece of equipment."""

    equipment: PlantItem
    port: str


@dataclass(eq=False)
class Pipe:
    """One stream. A feed has no `source`, and a product no `targets`.

    It is named after the port that it leaves, and a feed after the one that it enters. `receivers` are the
    other ports that take it, those of blocks that only read it included.
    """

    name: str
    value: Wires
    number: int = 0
    source: Nozzle | None = None
    targets: list[Nozzle] = field(default_factory=list)
    receivers: list[str] = field(default_factory=list)
    recycle: str = ""
    model: WiredModel | None = None

    @property
    def flows(self) -> Sequence[int]:
        """The wires of its flows."""
        return self.value.wires[:-2] if self.value.form.stream else self.value.wires

    @property
    def components(self) -> Sequence[Component]:
        """Those of its property model, if it has one."""
        return self.model.thermo.components if self.model else ()

    def leave(self, equipment: PlantItem, port: str) -> None:
        """Attach its start."""
        self.source, equipment.outlets[port] = Nozzle(equipment, port), self

    def enter(self, equipment: PlantItem, port: str) -> None:
        """Attach an end."""
        self.targets.append(Nozzle(equipment, port))
        equipment.inlets[port] = self


class Process(NamedTuple):
    """Equipment in the order declared, in which only a recycle leads back; and pipes by their numbers."""

    equipment: list[PlantItem]
    pipes: list[Pipe]

    @property
    def has_streams(self) -> bool:
        """Whether any pipe carries a `Stream`, without which a plant has no tables of them."""
        return any(pipe.value.form.stream for pipe in self.pipes)
