"""Refusing a stream that is taken twice, where the two branches meet again and so make matter.

A part takes a stream whole, or takes a portion of it: its flows scaled by arithmetic or by a user's block.
Portions alone may well add up to the stream, but nothing is left to take beside the whole.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from blocks.graph.errors import FlowsheetError
from blocks.graph.recording import Recording
from blocks.graph.tracing import UNLABELLED, Labels, Trace, joined, through
from blocks.graph.wiring import TEMPERATURE, Graph, Instance, Wires
from ceo.garbage import collector_paused
from ceo.tape import operations as ops


class _Part(NamedTuple):
    """Marks a value that holds the flow at a place of an outlet, or its TEMPERATURE."""

    outlet: str
    place: int
    whole: bool = True


def _holds(operation: ops.Operation, arguments: list[Labels]) -> Labels:
    """What a result holds. A sum holds the whole of its terms, and nothing holds what is taken away."""
    if operation in (ops.ADD, ops.COPY):
        return joined(arguments)
    if operation is ops.NEGATIVE:
        return UNLABELLED
    if operation in (ops.SUBTRACT, ops.DIVIDE):
        arguments = arguments[:1]
    elif operation is ops.WHERE:
        arguments = arguments[1:]
    return frozenset(part._replace(whole=False) for part in joined(arguments))


def _labels(outlet: str, value: Wires) -> list[Labels]:
    """For each wire of an outlet."""
    flows = [frozenset([_Part(outlet, place)]) for place in range(_size(value))]
    return [*flows, frozenset([_Part(outlet, TEMPERATURE)]), UNLABELLED] if value.form.stream else flows


def _size(value: Wires) -> int:
    return math.prod(value.form.shape)


def _is_whole(outlet: str, size: int, flows: Sequence[Labels], T: Labels) -> bool | None:
    """Whether a stream has the whole of an outlet, or a portion. None if it is only set in ratio to that."""
    parts = [{part for part in labels if part.outlet == outlet} for labels in flows]
    held = {next(iter(own)).place for own in parts if len({part.place for part in own}) == 1}
    if len(flows) == size:
        held |= {place for place, own in enumerate(parts) if any(part.place == place for part in own)}
    if not held.issuperset(range(size)):
        return None
    whole = any(part.whole and part.place != TEMPERATURE for own in parts for part in own)
    has_its_T = any(part.outlet == outlet and part.place == TEMPERATURE for part in T)
    return whole if has_its_T or (whole and size > 1) else None


class _Outlets(Trace):
    """Follows outlets through recycles, arithmetic, and the blocks that only compute."""

    def __init__(self, graph: Graph, outlets: Mapping[str, Wires]) -> None:
        super().__init__(graph)
        self._outlets = outlets
        self._outlet_of = {wire: name for name, value in outlets.items() for wire in value.wires}
        self._sources = {
            wire: source
            for recycle in graph.recycles.values()
            if not recycle.inner or recycle.form.stream
            for wire, source in zip(recycle.wires, recycle.source or (), strict=False)
        }

    def rule(self, operation: ops.Operation, arguments: list[Labels]) -> Labels:
        return _holds(operation, arguments)

    def own_labels(self, wire: int) -> Labels | None:
        if (name := self._outlet_of.get(wire)) is None:
            return None
        value = self._outlets[name]
        return _labels(name, value)[value.wires.index(wire)]

    def is_open(self, block: Instance) -> bool:
        return not _is_equipment(self.graph, block.name)

    def repeated(self, wire: int) -> int | None:
        return self._sources.get(wire)


def _is_equipment(graph: Graph, name: str) -> bool:
    """Whether a block is declared as equipment, or lies in a unit that is."""
    if "." in name and any(unit in graph.equipment for unit in graph.enclosing(name)):
        return True
    return name in graph.equipment


def _passed_on(recording: Recording) -> dict[str, bool]:
    """The inlets of an undeclared block that go on in its outlets, and for each whether it does so whole."""
    inlets = {name: port for name, port in recording.inputs.items() if port.form.stream}
    inputs = [UNLABELLED] * recording.input_count
    for name, port in inlets.items():
        inputs[port.span] = _labels(name, Wires(port.form, ()))
    row, found = through(recording, inputs, _holds), dict[str, bool]()
    for outlet in (row[port.span] for port in recording.outputs.values() if port.form.stream):
        for name, port in inlets.items():
            if (whole := _is_whole(name, port.form.shape[0], outlet[:-2], outlet[-2])) is not None:
                found[name] = whole or found.get(name, False)
    return found


class _Item(NamedTuple):
    """A part that streams pass through. Each inlet comes with whether the part uses it up."""

    name: str
    inlets: dict[str, tuple[Wires, bool]]
    outlets: dict[str, Wires]


def _items(graph: Graph) -> Iterator[_Item]:
    for name, declared in graph.equipment.items():
        if declared.outlets:
            yield _Item(
                name, {port: (value, True) for port, value in declared.inlets.items()}, declared.outlets
            )
    passed: dict[Recording, dict[str, bool]] = {}
    for name, block in graph.blocks.items():
        recording = block.recording
        if recording.has_streams and not _is_equipment(graph, name):
            if recording not in passed:
                passed[recording] = _passed_on(recording)
            if passed[recording]:
                inlets = {
                    port: (block.port(recording.inputs[port]), whole)
                    for port, whole in passed[recording].items()
                }
                outlets = {
                    port: block.port(each) for port, each in recording.outputs.items() if each.form.stream
                }
                yield _Item(name, inlets, outlets)


class _Branch(NamedTuple):
    """An outlet's way into an inlet. It `blends` if it is scaled and joined with another, as in a choice."""

    item: _Item
    port: str
    whole: bool
    blends: bool


def _branches(graph: Graph, items: Sequence[_Item]) -> dict[str, list[_Branch]]:
    """Where each outlet goes."""
    outlets = {f"{item.name}.{port}": value for item in items for port, value in item.outlets.items()}
    named = {tuple(value.wires): name for name, value in outlets.items()}
    trace, found = _Outlets(graph, outlets), defaultdict(list)
    for item in items:
        for port, (value, uses_up) in item.inlets.items():
            if name := named.get(tuple(value.wires)):
                taken = {name: True}
            else:
                labels = trace.on(value.wires)
                flows, T = (labels[:-2], labels[-2]) if value.form.stream else (labels, UNLABELLED)
                sources = sorted({part.outlet for part in joined(flows)})
                wholes = {name: _is_whole(name, _size(outlets[name]), flows, T) for name in sources}
                taken = {name: whole for name, whole in wholes.items() if whole is not None}
            for name, whole in taken.items():
                blends = (not whole and len(taken) > 1) or (not uses_up and len(item.inlets) > 1)
                found[name].append(_Branch(item, port, whole and uses_up, blends))
    return found


def _meeting(fork: str, branches: Mapping[str, list[_Branch]]) -> tuple[_Branch, _Branch, str] | None:
    """Two branches of an outlet, not both portions, and the first part that both of them reach."""
    first = [branch for branch in branches[fork] if not branch.blends]
    reached: dict[str, list[_Branch]] = defaultdict(list)
    frontier = [(branch, branch.item) for branch in first]
    for start, item in frontier:  # it grows as we go, so the nearest parts come first
        earlier = reached[item.name]
        if any(other is start for other in earlier):
            continue
        if other := next((other for other in earlier if other.whole or start.whole), None):
            return other, start, item.name
        earlier.append(start)
        for outlet in (f"{item.name}.{port}" for port in item.outlets):
            if outlet != fork:
                frontier += [(start, on.item) for on in branches.get(outlet, ()) if not on.blends]
    return None


def _has_no_fork(graph: Graph) -> bool:
    """A quick look, for plants of many thousand blocks: each result is read once at most."""
    reads = [wire for block in graph.blocks.values() for wire in block.inputs]
    reads += chain.from_iterable(graph.tape.arguments)
    reads += [wire for recycle in graph.recycles.values() for wire in recycle.source or ()]
    shared = {
        wire for wire, count in Counter(reads).items() if count > 1 and wire not in graph.tape.constants
    }
    settings = (*graph.decisions.values(), *graph.parameters.values())
    return not shared.difference(*(setting.wires for setting in settings))


@collector_paused()
def check_forks(graph: Graph) -> None:
    """Refuse a flowsheet in which a stream is counted twice."""
    if not graph.equipment and not any(block.recording.has_streams for block in graph.blocks.values()):
        return
    if _has_no_fork(graph):
        return
    branches = _branches(graph, list(_items(graph)))
    for fork, its in branches.items():
        if len(its) > 1 and any(branch.whole for branch in its) and (met := _meeting(fork, branches)):
            one, other = (f"{branch.item.name}.{branch.port}" for branch in met[:2])
            raise FlowsheetError(
                f"The stream {fork!r} goes both into {one!r} and into {other!r}, and the two meet again in "
                f"{met[2]!r}, so its matter would count twice. Divide it with `units.splitter`. If a block "
                "of yours only reads it, leave it out of the `inlets` of that block's `@Equipment`."
            )
