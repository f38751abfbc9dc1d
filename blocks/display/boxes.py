"""A flowsheet as boxes and links: its blocks, its named values, and the lines of arithmetic between them."""

import linecache
import os
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blocks.declare.samples import REPEAT
from blocks.graph.ports import SCALAR, Form
from blocks.graph.wiring import Graph, Wires
from ceo.authorship import is_built_in_model
from ceo.nodes.side_tape import SubtapeCall
from ceo.tape.operations import COPY
from ceo.tape.source_lines import Source

PARTS = ("block", "unit")
SETTINGS = ("decision", "parameter")
GOALS = ("criterion", "constraint", "specification")
RESULT, INTERMEDIATE = "result", "intermediate values"  # the ports of a formula that have no name
Scopes = tuple[str, ...]
_ASSIGNMENT = re.compile(r"([^\W\d]\w*)\s*[-+*/]?=(?!=|.*\.add\()")  # of a number, and not of a block


@dataclass(eq=False)
class Box:
    """A block, a formula, an outlet of a unit, or a named value. A formula is arithmetic between blocks."""

    kind: str  # one of PARTS, SETTINGS or GOALS; "formula", "outlet", or "recycle" if it is not connected
    name: str
    type: str = ""  # equal for repeats; of a formula, its line of source
    scopes: Scopes = ()  # the units and the scenarios that it lies in, the outermost first
    outputs: dict[str, Wires] = field(default_factory=dict)
    value: Wires | None = None  # of a setting or a goal
    steps: list[int] = field(default_factory=list)  # the wires of a formula's operations

    def label(self, port: str) -> str:
        """What to call one of its outputs."""
        if self.kind == "formula":
            return self.name if port in (RESULT, INTERMEDIATE) else port
        return f"{self.name}.{port}" if self.kind in PARTS else self.name


class Link(NamedTuple):
    """All that a box reads of one port. `recycle` names the recycle that it passes through."""

    source: Box
    port: str
    head: Box
    recycle: str
    places: NDArray[np.intp]  # in `BoxesAndLinks.reads`


def line_text(source: Source | None) -> str:
    """A line of source without its comment, if its file can still be read."""
    return linecache.getline(*source).strip().partition("  # ")[0] if source else ""


def line_name(source: Source | None) -> str:
    """A line's place, as `expand` takes it."""
    return f"{os.path.basename(source[0])}:{source[1]}" if source else "arithmetic"


def in_a_row(wires: Sequence[int]) -> Wires:
    """Some wires as a scalar or a flat array."""
    return Wires(SCALAR if len(wires) == 1 else Form((len(wires),)), wires)


def _prefixes(name: str) -> list[str]:
    return [name[:cut] for cut, sign in enumerate(name) if sign == "."]


def _common(first: Scopes, second: Scopes) -> Scopes:
    return first if first == second else tuple(a for a, b in zip(first, second, strict=False) if a == b)


class BoxesAndLinks:
    """The boxes of a flowsheet with every unit open, in the order in which they are computed, and the links.

    `reads` has a wire for each input of each reader: a block, an operation between blocks, or a goal.
    `first_read` gives where those of a reader begin, by the block's name, the operation's wire, or the box.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.first_read: dict[Hashable, int] = {}
        self._reads: list[int] = []
        self._readers: list[Box | None] = []  # for each read; None where it serves only as a guess
        self._ranks: dict[Box, int] = {}
        self._blocks = [each for each in graph.blocks.values() if not each.recording.starter]
        shared = Counter(prefix for each in self._blocks for prefix in _prefixes(each.name))
        self._scopes = {name for name, count in shared.items() if count > 1 and name not in graph.blocks}
        self._scopes |= graph.units.keys()

        self._add_settings()
        self._add_blocks()
        self._add_outlets()
        self._add_goals()
        self.copied = self._originals()
        # Arithmetic is placed in time by the blocks and the outlets between which it was recorded.
        self._markers = [box for box in self._ranks if box.kind in ("block", "outlet")]
        self._markers.sort(key=self._ranks.__getitem__)
        self._add_formulas()
        self.reads = np.array(self._reads, np.intp)
        self.boxes = sorted(self._ranks, key=self._ranks.__getitem__)
        self._follow_recycles()
        self._name_results()
        self.links = self._links()

    def scopes_of(self, name: str) -> Scopes:
        """The units and the scenarios that a name lies in."""
        return tuple(prefix for prefix in _prefixes(name) if prefix in self._scopes)

    def _add(self, box: Box, rank: int) -> Box:
        self._ranks[box] = rank
        return box

    def _read(self, key: Hashable, box: Box | None, wires: Sequence[int]) -> None:
        self.first_read[key] = len(self._reads)
        self._reads += wires
        self._readers += [box] * len(wires)

    def _add_settings(self) -> None:
        graph = self.graph
        loose = {name: entry for name, entry in graph.recycles.items() if entry.source is None}
        for kind, table in (
            ("decision", graph.decisions),
            ("parameter", graph.parameters),
            ("recycle", loose),
        ):
            for name, entry in table.items():
                value = Wires(entry.form, entry.wires)
                self._add(Box(kind, name, "", self.scopes_of(name), {"": value}, value), -1)

    def _add_blocks(self) -> None:
        for instance in self._blocks:
            name, recording = instance.name, instance.recording
            ports = recording.unknowns | recording.outputs
            outputs = {key: instance.port(port) for key, port in ports.items()}
            box = self._add(Box("block", name, recording.name, self.scopes_of(name), outputs), instance.first)
            self._read(name, None, instance.inputs)
            for column in recording.read_columns:
                self._readers[self.first_read[name] + column] = box

    def _add_outlets(self) -> None:
        """The outputs of a unit are copies, on wires of their own."""
        graph = self.graph
        for unit in graph.units:
            for port, value in graph.output_ports(unit).items():
                if value.wires:
                    name = f"{unit}.{port}"
                    box = Box("outlet", name, port, (*self.scopes_of(unit), unit), {port: value}, value)
                    self._add(box, value.wires[0])
                    for wire in value.wires:
                        self._read(wire, box, graph.tape.arguments[wire])

    def _add_goals(self) -> None:
        graph, last = self.graph, len(self.graph.tape)
        for name, limit in graph.constraints.items():
            box = Box("constraint", name, "", self.scopes_of(name), value=Wires(limit.form, limit.wires))
            self._read(self._add(box, last), box, limit.wires)
        for name, held in graph.specifications.items():
            box = Box("specification", name, "", self.scopes_of(name), value=Wires(held.form, held.wires))
            self._read(self._add(box, last), box, [*held.wires, *held.target])
        if graph.criterion is not None:
            word = "minimise" if graph.sense > 0 else "maximise"
            box = Box("criterion", "criterion", word, value=Wires(SCALAR, [graph.criterion]))
            self._read(self._add(box, last), box, [graph.criterion])

    def _originals(self) -> NDArray[np.intp]:
        """For each wire, itself; but a copy that we made, as of a feed, gives way to what it copies."""
        tape = self.graph.tape
        originals = np.arange(len(tape))
        for wire, operation in enumerate(tape.operations):
            if operation is COPY and tape.sources[wire] is None and wire not in self.first_read:
                originals[wire] = originals[tape.arguments[wire][0]]
        return originals

    def _epoch(self, wire: int) -> int:
        """How many blocks and outlets were there before it."""
        return bisect_right(self._markers, wire, key=self._ranks.__getitem__)

    def _in_scenario(self, scopes: Scopes, epoch: int) -> Scopes:
        """What follows the last block of a scenario is still its own, though only their summary reads it."""
        before = self._markers[epoch - 1].scopes if epoch else ()
        for depth, scope in enumerate(before):
            summary = scope.rpartition(" ")[0]
            is_scenario = summary in self.graph.units and self.graph.type_name(summary) == REPEAT
            if is_scenario and scopes[depth:] == (summary,):
                return before[: depth + 1]
        return scopes

    def _recorded_in(self, epoch: int) -> Scopes:
        """The unit that was being added at that time, after those round it."""
        if not 0 < epoch < len(self._markers):
            return ()
        scopes = _common(self._markers[epoch - 1].scopes, self._markers[epoch].scopes)
        while scopes and scopes[-1] not in self.graph.units:
            scopes = scopes[:-1]
        return scopes

    def _operations(self) -> dict[int, Scopes]:
        """The arithmetic that is used, from last to first. Each lies in the unit that all its readers do."""
        graph, arguments = self.graph, self.graph.tape.arguments
        places: dict[int, Scopes] = {}
        first_epoch = {
            scope: epoch for epoch, box in reversed([*enumerate(self._markers)]) for scope in box.scopes
        }
        entering = defaultdict(list)
        for unit in graph.units:
            for value in graph.inputs(unit).values():
                for wire in value.wires:
                    entering[wire].append(unit)

        def reach(wire: int, scopes: Scopes) -> None:
            if arguments[wire] and wire not in self.first_read:
                places[wire] = _common(places.get(wire, scopes), scopes)

        for wire, reader in zip(self._reads, self._readers, strict=True):
            if reader is not None:
                reach(wire, reader.scopes)
        for name, recycle in graph.recycles.items():
            for wire in recycle.source or ():
                reach(wire, self.scopes_of(name))
        found = {}
        for wire in range(max(places, default=-1), -1, -1):
            if (scopes := places.get(wire)) is not None:
                epoch = self._epoch(wire)
                scopes = self._in_scenario(scopes, epoch)
                source = graph.tape.sources[wire]
                is_ours = source is not None and is_built_in_model(source[0])
                for depth, scope in enumerate(scopes):
                    is_earlier = epoch < first_epoch.get(scope, 0)
                    if scope in entering.get(wire, ()) or (is_earlier and not is_ours):
                        scopes = scopes[:depth]
                        break
                if is_ours:  # an analysis, such as `pinch`, is also read past its outlets
                    scopes = max(scopes, self._recorded_in(epoch), key=len)
                if self.copied[wire] == wire:
                    found[wire] = scopes
                for argument in arguments[wire]:
                    reach(argument, scopes)
        return found

    def _add_formulas(self) -> None:
        """One for each of the user's lines between two blocks. Ours join the line that called them."""
        tape, formulas, names = self.graph.tape, dict[Hashable, Box](), Counter[str]()
        caller: dict[int, Hashable] = {}  # the key of a wire's readers; None if they have several
        for wire, scopes in self._operations().items():
            first = tape.arguments[wire][0]
            call = first if isinstance(tape.operations[first], SubtapeCall) else wire
            source, epoch = tape.sources[call], self._epoch(wire)
            key: Hashable
            if isinstance(tape.operations[call], SubtapeCall):
                key = call
            elif source and not is_built_in_model(source[0]):
                key = (scopes, epoch, source)
            else:
                inherited = caller.get(wire)
                key = inherited if isinstance(inherited, tuple) and inherited[1] == epoch else (scopes, epoch)
            if key not in formulas:
                box = Box("formula", line_name(source), line_text(source) or "arithmetic", scopes)
                formulas[key] = self._add(box, wire)
            formulas[key].steps.append(wire)
            for argument in self.copied[list(tape.arguments[wire])].tolist():
                caller[argument] = key if caller.get(argument, key) == key else None
        for box in reversed(formulas.values()):
            box.steps.reverse()
            names[box.name] += 1
            if names[box.name] > 1:
                box.name += f" #{names[box.name]}"
            for wire in box.steps:
                self._read(wire, box, tape.arguments[wire])

    def _follow_recycles(self) -> None:
        """For each wire, the one whose value it has, and the number of the recycle between them or -1."""
        self.behind = np.arange(len(self.graph.tape))
        self._recycle_of = np.full(len(self.behind), -1)
        for number, recycle in enumerate(self.graph.recycles.values()):
            if recycle.source is not None:
                self.behind[list(recycle.wires)] = recycle.source
                self._recycle_of[list(recycle.wires)] = number
        self.behind, self._recycle_of = self.copied[self.behind[self.copied]], self._recycle_of[self.copied]
        for _ in range(len(self.graph.recycles).bit_length()):  # one recycle may feed another
            self.behind = self.behind[self.behind]
        numbers = {box: number for number, box in enumerate(self.boxes)}
        self._heads = np.array([-1 if box is None else numbers[box] for box in self._readers], np.intp)

    def _name_results(self) -> None:
        """A formula's outputs are what is read elsewhere: its variable, and steps that others share."""
        tape = self.graph.tape
        maker = np.full(len(self.behind), -1)
        for number, box in enumerate(self.boxes):
            maker[box.steps] = number
        self._is_inner = (maker[self.reads] == self._heads) & (self._heads >= 0)
        is_read = np.zeros(len(self.behind), bool)
        is_read[self.behind[self.reads[~self._is_inner & (self._heads >= 0)]]] = True
        for box in self.boxes:
            if box.kind == "formula":
                wires = [wire for wire in box.steps if is_read[wire]] or box.steps[-1:]
                shared = set()
                if not isinstance(tape.operations[box.steps[0]], SubtapeCall):
                    shared = {argument for step in box.steps for argument in tape.arguments[step]}
                assigned = _ASSIGNMENT.match(box.type)
                results = {
                    assigned[1] if assigned else RESULT: [wire for wire in wires if wire not in shared]
                }
                results[INTERMEDIATE] = [wire for wire in wires if wire in shared]
                box.outputs = {port: in_a_row(own) for port, own in results.items() if own}

    def _links(self) -> list[Link]:
        self.ports = [(box, port) for box in self.boxes for port in box.outputs]
        self.port_of = np.full(len(self.behind), -1)  # for each wire, its number among those
        for number, (box, port) in enumerate(self.ports):
            self.port_of[list(box.outputs[port].wires)] = number
        origins = self.port_of[self.behind[self.reads]]
        places = np.flatnonzero((origins >= 0) & (self._heads >= 0) & ~self._is_inner)
        keys = np.stack([self._recycle_of[self.reads], origins, self._heads])[:, places]
        order = np.lexsort(keys)
        keys, places, recycles = keys[:, order], places[order], [*self.graph.recycles, ""]
        starts = np.flatnonzero(np.diff(keys, prepend=-2).any(axis=0))
        links = [
            Link(self.ports[origin][0], self.ports[origin][1], self.boxes[head], recycles[recycle], own)
            for (recycle, origin, head), own in zip(
                keys[:, starts].T.tolist(), np.split(places, starts[1:]), strict=False
            )
        ]
        return links + list(self._freeing())

    def _freeing(self) -> Iterable[Link]:
        """A link with no wires, from each specification to each decision that it varies."""
        for box in self.boxes:
            if box.kind == "specification":
                varied = self.port_of[self.graph.specifications[box.name].varied]
                for number in np.unique(varied).tolist():
                    yield Link(box, "varies", self.ports[number][0], "", np.empty(0, np.intp))
