"""A stream on its way into a part: a feed gets wires of its own, and its property model may change."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from typing import Any

from blocks.declare.parts import Block, Unit
from blocks.graph.fluids import Fluids
from blocks.graph.outputs import Outputs
from blocks.graph.ports import flatten
from blocks.graph.stream import Fluid, Stream
from blocks.graph.wiring import Graph, Wires
from ceo import Var, array
from ceo.tape.operations import COPY


class Inlets:
    """`add_block` takes a whole name, a block type, its inputs and its settings."""

    def __init__(
        self,
        graph: Graph,
        fluids: Fluids,
        add_block: Callable[[str, Block, dict[str, Any], dict[str, Any]], None],
    ) -> None:
        self._graph, self._fluids, self._add_block = graph, fluids, add_block
        self._settings: list[int] = []  # where the wires of each decision and parameter start and stop

    def note_setting(self, wires: range) -> None:
        """Learn the wires of a decision or a parameter."""
        self._settings += wires.start, wires.stop

    def _is_shared(self, wire: int) -> bool:
        """Whether it is a setting, or arithmetic. Whatever else reads those adds to their price."""
        tape = self._graph.tape
        if tape.arguments[wire]:
            return tape.operations[wire] is not COPY
        return bisect_right(self._settings, wire) % 2 == 1

    def separate_feeds(
        self, unit: Unit, ports: dict[str, Any], wires: dict[str, Wires], settings: Mapping[str, Any]
    ) -> None:
        """Give a unit's feeds wires of their own, in `ports` and `wires`.

        A feed's price is then what it is worth inside the plant, as for any other stream. That of the
        parameter behind it is net of its purchase.
        """
        if not (unit.built_in or unit.equipment):
            return
        plain = {*(unit.equipment.inlets if unit.equipment else ())}
        if unit.built_in:  # a column takes plain flows too
            trays = settings.get("feed_tray")
            plain |= {"feed", *(trays if isinstance(trays, Mapping) else ())}
        for port, given in wires.items():
            if (given.form.stream or port in plain) and any(map(self._is_shared, given.wires)):
                ports[port], wires[port] = self._copied(ports[port], given)

    def _copied(self, feed: Any, given: Wires) -> tuple[Any, Wires]:
        tape, (form, scalars), own = self._graph.tape, flatten(feed, "A feed"), list(given.wires)
        for entry, wire in enumerate(given.wires):
            if self._is_shared(wire):
                own[entry] = tape.append(COPY, (wire,))
                scalars[entry] = Var(tape, own[entry])
        if form.stream:
            copy = Stream(scalars[:-2], *scalars[-2:]).of(Fluid(feed.components, feed.maker))
            vars(copy).update(labels=feed.labels)
        else:
            copy = array(scalars).reshape(form.shape) if form.shape else scalars[0]
        return copy, Wires(form, own)

    def received(self, stream: Stream, taker: Fluid, name: str, what: str) -> Stream:
        """A stream, checked against the fluid that it is taken for, and with its T as that one reads it."""
        maker = self._fluids.hold(stream, taker, what)
        if maker is None:
            return stream
        # A plant with no property model need not load this.
        from blocks.thermo.handover import handover, handover_inputs

        inputs = handover_inputs(stream, taker.components, maker, taker.model)
        if inputs is None:
            return stream
        name = f"{name} handover"
        self._add_block(name, handover, *handover.bind(name, inputs))
        T = Outputs(self._graph, name).T
        self._fluids.mark_temperature(T.node, taker)
        return Stream(stream.flows, T, stream.P).of(taker)

    def handed_over(self, name: str, ports: dict[str, Any], takers: dict[str, Fluid]) -> dict[str, Stream]:
        """Those of a part's inlets that another model made, as `received` gives them."""
        feeds = {
            port: self.received(ports[port], taker, f"{name}.{port}", f"The input {port!r} of {name!r}")
            for port, taker in takers.items()
        }
        return {port: feed for port, feed in feeds.items() if feed is not ports[port]}
