"""Reading the plant that a flowsheet holds so far, and adding calculations beside it."""

import dataclasses
from collections.abc import Callable
from itertools import count
from typing import NamedTuple, TypeVar

import ceo
from blocks.declare.parts import Unit
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.graph.wiring import Graph, Wires
from blocks.process.piping import process_of
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import ATMOSPHERE
from blocks.units.common.phase_blocks import phases
from ceo.aliases import Scalar, Vector
from ceo.tape.operations import COPY
from ceo.tape.variable import Var

Result = TypeVar("Result")


class PlantPiece(NamedTuple):
    """A piece of equipment, with variables for its values."""

    name: str
    declared: Equipment[Vector]
    thermo: PropertyModel | None
    ports: PortValues
    models: dict[str, PropertyModel]  # of its inlets and outlets, where they are known

    @property
    def streams_in(self) -> dict[str, Stream]:
        """The inlets that are more than plain flows, by their ports."""
        return {port: each for port, each in self.declared.inlets.items() if isinstance(each, Stream)}

    @property
    def streams_out(self) -> dict[str, Stream]:
        """The same of the outlets."""
        return {port: each for port, each in self.declared.outlets.items() if isinstance(each, Stream)}

    @property
    def inlets(self) -> list[Stream]:
        """The `streams_in`, in order."""
        return list(self.streams_in.values())

    @property
    def outlets(self) -> list[Stream]:
        """The `streams_out`, in order."""
        return list(self.streams_out.values())

    @property
    def outlet_pressure(self) -> Scalar:
        """That of its first outlet."""
        return self.outlets[0].P if self.outlets else ATMOSPHERE

    @property
    def highest_pressure(self) -> Scalar:
        """Of all its streams. It is a choice and no `maximum`, which a search would try to lift."""
        highest = self.outlet_pressure
        for each in (*self.inlets, *self.outlets[1:]):
            highest = ceo.where(highest < each.P, each.P, highest)
        return highest


def pieces_of(fs: Flowsheet) -> list[PlantPiece]:
    """All that is declared as equipment or that streams pass through, in the order in which it was added."""
    graph = fs.declared

    def variables(value: Wires) -> Vector:
        found = value.form.variables(graph.tape, value.wires)
        mark = graph.marks.get(value.wires[0]) if value.form.stream else None
        return found.of(mark.fluid) if mark else found

    declared, models = dict[str, Equipment[Wires]](), dict[str, PropertyModel]()
    piped: dict[str, dict[str, PropertyModel]] = {}
    if (process := process_of(graph)).has_streams:
        for item in process.equipment:
            if not item.derived:
                declared[item.name] = item.declared
                ends = item.outlets | item.inlets
                piped[item.name] = {port: pipe.model.thermo for port, pipe in ends.items() if pipe.model}
                if item.model:
                    models[item.name] = item.model.thermo
                elif piped[item.name]:
                    models[item.name] = next(iter(piped[item.name].values()))
    return [
        PlantPiece(
            name,
            each.mapped(variables),
            models.get(name),
            {port: variables(value) for port, value in graph.ports(name).items()},
            piped.get(name, {}),
        )
        for name, each in (declared | graph.equipment).items()
        if each.kind is not Kind.ANALYZER and not fs.in_other_scenario(name)
    ]


def fixed_value(graph: Graph, value: Scalar) -> float | None:
    """The number that a variable always has, if it is a constant."""
    if not isinstance(value, Var):
        return float(value)
    return graph.tape.constants.get(origin(graph, value))


def origin(graph: Graph, value: Var) -> int:
    """The wire that a variable merely repeats."""
    node = value.node
    while graph.tape.operations[node] is COPY:
        (node,) = graph.tape.arguments[node]
    return node


def vapor_fraction_of(fs: Flowsheet, name: str, stream: Stream, thermo: PropertyModel | None) -> Scalar:
    """Add the block that finds it. A stream with no model counts as a liquid."""
    if thermo is None:
        return 0.0
    return fs.add(f"{name} phases", phases, feed=stream, thermo=thermo).vapor_fraction


def analysis(
    fs: Flowsheet,
    name: str,
    function: Callable[[], Result],
    outputs: Callable[[Result], PortValues] | None = None,
) -> Result:
    """Call a function that adds blocks to `fs`, and gather those in a unit that is no part of the process."""
    if not isinstance(fs, Flowsheet):
        raise FlowsheetError(f"`{name}` takes the Flowsheet, not {type(fs).__name__}.")
    results = []

    def gather(fs: Flowsheet) -> PortValues:
        results.append(function())
        return outputs(results[0]) if outputs else {}

    parts = (*fs.declared.units, *fs.declared.blocks)
    taken = {key.rpartition(".")[2] for key in parts if not fs.in_other_scenario(key)}
    names = (name if k == 1 else f"{name} {k}" for k in count(1))
    gather.__name__ = name
    unit = Equipment[Vector](Kind.ANALYZER, inlets=(), outlets=())(Unit(gather, skip=1))
    added, result = fs.add(next(each for each in names if each not in taken), unit), results[0]
    if outputs and dataclasses.is_dataclass(result) and not isinstance(result, type):
        # What is read from a port gives that port its shadow price.
        ports = {port: getattr(added, port) for port in outputs(result) if port in vars(result)}
        return dataclasses.replace(result, **ports)
    return result
