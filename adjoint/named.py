"""Reading an array of slots by name."""

from collections.abc import Iterator, Mapping
from typing import Any

from adjoint.opaque import Vector
from blocks.graph import Graph


class NamedValues(Mapping[str, Any]):
    """The value of every decision, parameter, recycle, constraint, specification and "block.port"."""

    def __init__(self, graph: Graph, by_wire: Vector) -> None:
        self._graph, self._by_wire = graph, by_wire

    def __getitem__(self, name: str) -> Any:
        form, wires = self._graph.find(name)
        return form.numbers(self._by_wire[list(wires)])

    def __iter__(self) -> Iterator[str]:
        graph = self._graph
        names = [name for table in graph.values for name in table]
        names += [name for name, _ in graph.outputs()]
        names += [
            f"{name}.{port}" for name, block in graph.blocks.items() for port in block.recording.unknowns
        ]
        names += [f"{name}.{port}" for name, ports in graph.units.items() for port in ports]
        return iter(dict.fromkeys(names))

    def __len__(self) -> int:
        return sum(1 for _ in self)
