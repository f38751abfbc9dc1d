"""Level 2 as plain data: the blocks of a flowsheet and the wires between them.

A wire carries one scalar. Wires are the nodes of the flowsheet's own tape, whose inputs are the decisions,
parameters, recycles and the blocks' own scalars, and whose operations are the glue between blocks.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from blocks.graph.cost_sheet import CostSheet
from blocks.graph.descriptions import Description
from blocks.graph.equipment import Equipment
from blocks.graph.errors import FlowsheetError
from blocks.graph.indexing import TRAILING_INDEX, parsed_index
from blocks.graph.labels import LabelOrders
from blocks.graph.ports import Form, Port
from blocks.graph.recording import Recording
from blocks.graph.stream import Fluid
from ceo.aliases import Floats
from ceo.errors import listing, suggestion
from ceo.tape.tape import Tape


class Wires(NamedTuple):
    """The wires of one named value."""

    form: Form
    wires: Sequence[int]


class Instance(NamedTuple):
    """A block in a flowsheet: its input wires, and the first of its own, which are consecutive."""

    name: str
    recording: Recording
    inputs: list[int]
    first: int
    settings: dict[str, Any]

    @property
    def own_wires(self) -> range:
        """The wires that it computes."""
        return range(self.first, self.first + self.recording.width - len(self.inputs))

    def port(self, port: Port) -> Wires:
        """The wires of one of its ports."""
        if port.start < len(self.inputs):
            return Wires(port.form, self.inputs[port.span])
        first = self.first + port.start - len(self.inputs)
        return Wires(port.form, range(first, first + port.form.size))


class UnitType(NamedTuple):
    """What a unit was made from. Its ports that are not `outputs` are inputs."""

    name: str
    outputs: tuple[str, ...]
    built_in: bool
    models: Mapping[str, object] = {}  # the property model of each stream, if it has several


class Bounded(NamedTuple):
    """A decision or a parameter with its value, or a constraint."""

    form: Form
    wires: Sequence[int]
    lower: Floats
    upper: Floats
    value: Floats = np.empty(0)
    whole: bool = False  # whether it is an integer decision
    log: bool = False  # whether a search moves its logarithm


class Recycle(NamedTuple):
    """A stream that is used before it is computed. It is `inner` if it belongs to a unit."""

    form: Form
    wires: Sequence[int]
    guess: list[int]
    lower: list[float]
    upper: list[float]
    inner: bool
    source: list[int] | None = None


class Specification(NamedTuple):
    """A value that is held at its target by moving the wires `varied` of some decisions."""

    form: Form
    wires: Sequence[int]
    target: list[int]
    varied: list[int]


class Mark(NamedTuple):
    """Says that a wire is the flow at this place in a fluid, or its TEMPERATURE."""

    fluid: Fluid
    place: int


TEMPERATURE = -1


@dataclass
class Graph:
    """Everything that was declared, by name and in order."""

    name: str
    tape: Tape
    blocks: dict[str, Instance] = field(default_factory=dict)
    units: dict[str, dict[str, Wires]] = field(default_factory=dict)
    unit_types: dict[str, UnitType] = field(default_factory=dict)
    equipment: dict[str, Equipment[Wires]] = field(default_factory=dict)  # but for any inside another
    decisions: dict[str, Bounded] = field(default_factory=dict)
    parameters: dict[str, Bounded] = field(default_factory=dict)
    recycles: dict[str, Recycle] = field(default_factory=dict)
    constraints: dict[str, Bounded] = field(default_factory=dict)
    specifications: dict[str, Specification] = field(default_factory=dict)
    expressions: dict[str, Wires] = field(default_factory=dict)
    descriptions: dict[str, Description] = field(default_factory=dict)  # units and labels, by a value's name
    # The built-in parts whose ports have known units, each with its inputs, which its outputs may hide.
    built_in: dict[str, dict[str, Wires]] = field(default_factory=dict)
    costs: dict[int, CostSheet[int]] = field(default_factory=dict)  # one for each call of `costs`, in order
    marks: dict[int, Mark] = field(default_factory=dict)  # by wire, where a stream's fluid is first known
    # The same for plain numbers that enter a user's block, by the block's first wire and the column.
    marked_inputs: dict[tuple[int, int], Mark] = field(default_factory=dict)
    repeated: dict[int, int] = field(default_factory=dict)  # wires that are not computed: each is another's
    cascades: dict[str, tuple[Wires, Wires]] = field(default_factory=dict)  # heat targets: segments, dT_min
    # Copies of one constant, which are copies of another in the smooth form that a search works on.
    in_search: dict[int, int] = field(default_factory=dict)
    labels: LabelOrders = field(default_factory=LabelOrders)
    allows_unstable: bool = False  # whether a steady state may be one that the plant would leave
    criterion: int | None = None
    sense: int = 1  # 1 to minimise, -1 to maximise

    def copy(self) -> "Graph":
        """A snapshot, which later changes to the flowsheet do not reach."""
        tables: dict[str, Any] = {
            name: dict(part) for name, part in vars(self).items() if isinstance(part, dict)
        }
        return dataclasses.replace(self, tape=self.tape.copy(), **tables)

    @property
    def values(self) -> tuple[dict[str, Any], ...]:
        """The tables of the values that have a name of their own."""
        return (
            self.decisions,
            self.parameters,
            self.recycles,
            self.constraints,
            self.specifications,
            self.expressions,
        )

    @property
    def integers(self) -> list[str]:
        """The names of the decisions that take whole values."""
        return [name for name, entry in self.decisions.items() if entry.whole]

    def named_values(self) -> Iterator[tuple[str, str, Any]]:
        """Each entry of those tables, after its name and its kind."""
        kinds = ("decision", "parameter", "recycle", "constraint", "specification", "expression")
        for kind, table in zip(kinds, self.values, strict=True):
            yield from ((name, kind, entry) for name, entry in table.items())

    def ports(self, owner: str) -> dict[str, Wires]:
        """The ports of a block or a unit. An output hides an unknown or an input of the same name."""
        if owner in self.units:
            return self.units[owner]
        instance = self.blocks[owner]
        ports = instance.recording.inputs | instance.recording.unknowns | instance.recording.outputs
        return {name: instance.port(port) for name, port in ports.items()}

    def output_names(self, owner: str) -> Collection[str]:
        """Which ports of a block or a unit are outputs."""
        return self.unit_types[owner].outputs if owner in self.units else self.blocks[owner].recording.outputs

    def output_ports(self, owner: str) -> dict[str, Wires]:
        """The output ports of a block or a unit."""
        ports = self.ports(owner)
        return {port: ports[port] for port in self.output_names(owner)}

    def type_name(self, owner: str) -> str:
        """The name of the function that a block or a unit was made from."""
        return self.unit_types[owner].name if owner in self.units else self.blocks[owner].recording.name

    def inputs(self, owner: str) -> dict[str, Wires]:
        """The input ports of a block or a unit."""
        if block := self.blocks.get(owner):
            return {name: block.port(port) for name, port in block.recording.inputs.items()}
        return {
            port: value for port, value in self.units[owner].items() if port not in self.output_names(owner)
        }

    def enclosing(self, name: str) -> list[str]:
        """The units that a name lies in, the outermost first."""
        return [name[:cut] for cut, sign in enumerate(name) if sign == "." and name[:cut] in self.units]

    def outputs(self) -> Iterator[tuple[str, Wires]]:
        """Every output port of every block, as "block.port"."""
        for instance in self.blocks.values():
            if not instance.recording.starter:
                for port in instance.recording.outputs.values():
                    yield f"{instance.name}.{port.name}", instance.port(port)

    def find(self, name: str) -> Wires:
        """The wires of a named value, of "block.port", or of a part such as "run.y[:, 2]" or "feed.T"."""
        found = self.lookup(name) if isinstance(name, str) else None
        if found is not None:
            return found
        owners = [*self.blocks, *self.units]
        owner = str(name).rpartition(".")[0] or name
        if owner in owners:
            known = [f"{owner}.{port}" for port in self.ports(owner)]
        else:
            known = [key for table in self.values for key in table]
            known += [f"{unit}.{port}" for unit, ports in self.units.items() for port in ports]
            known += [key for key, _ in self.outputs()]
        raise UnknownName(
            f"The flowsheet {self.name!r} has no value named {name!r}. {suggestion(name, known)}"
        )

    def setting(self, name: str) -> tuple[str, list[int]]:
        """The decision or parameter that "T", "q[2]" or "feed.T" lies in, and which of its entries it is."""
        text = str(name)
        for owner in (text, *(text[:k] for k in reversed(range(len(text))) if text[k] in ".[")):
            if entry := self.decisions.get(owner) or self.parameters.get(owner):
                found = self.lookup(text)
                if found is None or not all(wire in entry.wires for wire in found.wires):
                    entries = listing(entry.form.labels(owner))
                    raise UnknownName(f"There is no {name!r}. {owner!r} is {entry.form}: {entries}.")
                return owner, [entry.wires.index(wire) for wire in found.wires]
        known = [*self.decisions, *self.parameters]
        raise UnknownName(
            f"{name!r} is not a decision or a parameter, so it cannot be set. {suggestion(name, known)}"
        )

    def lookup(self, name: str) -> Wires | None:
        """As `find`, but None if there is no such value."""
        for table in self.values:
            if name in table:
                return Wires(table[name].form, table[name].wires)
        for cut in reversed([k for k, character in enumerate(name) if character in ".["]):
            owner, rest = name[:cut], name[cut + 1 :]
            if (
                name[cut] == "."
                and (owner in self.blocks or owner in self.units)
                and rest in self.ports(owner)
            ):
                return self.ports(owner)[rest]
        index = TRAILING_INDEX.search(name)
        cut = index.start() if index else name.rfind(".")
        whole = self.lookup(name[:cut]) if cut > 0 else None
        return None if whole is None else _part(whole, name[cut:])


def _part(whole: Wires, suffix: str) -> Wires | None:
    form, wires = whole
    if form.stream:
        parts = {".flows": (form.shape, wires[:-2]), ".T": ((), wires[-2:-1]), ".P": ((), wires[-1:])}
        return Wires(Form(parts[suffix][0]), parts[suffix][1]) if suffix in parts else None
    try:
        index: Any = parsed_index(suffix)
        chosen = np.reshape(wires, form.shape)[index]
    except (ValueError, IndexError, TypeError):
        return None
    return Wires(Form(chosen.shape), chosen.ravel().tolist()) if chosen.size else None


class UnknownName(FlowsheetError, KeyError, AttributeError):
    """A name that the flowsheet does not have."""

    __str__ = Exception.__str__
