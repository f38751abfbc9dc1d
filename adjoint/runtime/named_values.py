"""Reading an array of slots by name."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from blocks.graph.fluids import Fluids
from blocks.graph.wiring import Graph
from ceo.aliases import Floats


class NamedValues(Mapping[str, Any]):
    """The value of every name, such as a decision, a recycle, an expression or "block.port"."""

    def __init__(self, graph: Graph, by_wire: Floats) -> None:
        self.graph, self._by_wire = graph, by_wire

    def __getitem__(self, name: str) -> Any:
        form, wires = self.graph.find(name)
        value = form.numbers(self._by_wire.take(wires))
        if not form.stream:
            return value
        fluid = self._fluids.on(wires)
        if variables := fluid.model and fluid.model.variables_inside():
            numbers = self._by_wire[[variable.node for variable in variables]]
            fluid.model = fluid.model.with_variables(numbers.tolist())
        return value.of(fluid)

    def wire_values(self) -> Floats:
        """The value on every wire of the graph."""
        return self._by_wire.copy()

    @cached_property
    def _fluids(self) -> Fluids:
        return Fluids(self.graph)

    def __iter__(self) -> Iterator[str]:
        graph = self.graph
        names = [name for table in graph.values for name in table]
        names += [name for name, _ in graph.outputs()]
        names += [
            f"{name}.{port}" for name, block in graph.blocks.items() for port in block.recording.unknowns
        ]
        names += [f"{name}.{port}" for name, ports in graph.units.items() for port in ports]
        return iter(dict.fromkeys(names))

    def __len__(self) -> int:
        return sum(1 for _ in self)
