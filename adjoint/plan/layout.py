"""Where every scalar of a plant lives, and every piece of work as a node of one kind.

All values lie in one array of slots. A wire has the slot of its own number, unless it only repeats an
unknown: then it shares that unknown's slot. Blocks, glue operations, the entries of recycles and those of
specifications all become nodes: a recording, and a row of wires.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain, compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blocks import FlowsheetError, block, equation, unknown
from blocks.graph.ports import SCALAR, Form, lay_out
from blocks.graph.recording import Recording
from blocks.graph.wiring import Graph
from ceo.aliases import Floats, Scalar
from ceo.errors import listing
from ceo.nodes.procedures import Pick, result_count
from ceo.nodes.roots import LaterUnknown, RootNode, nodes_of_root
from ceo.nodes.side_tape import SubtapeCall
from ceo.tape import operations as ops
from ceo.tape.operations import Operation
from ceo.tape.singular_points import SINGULAR, SingularPoint, singular_points
from ceo.tape.source_lines import quote
from ceo.tape.tape import Function, Tape

Indices = NDArray[np.int32]
# Of a node: a block's name; (name, entry) of a recycle or a specification; or a wire of glue.
Origin = str | tuple[str, int] | int


def indices(values: ArrayLike) -> Indices:
    """Slots, wires or nodes as the machine code wants them."""
    return np.ascontiguousarray(values, dtype=np.int32)


def _recycle(source: Scalar, guess: Scalar, lower: Scalar, upper: Scalar) -> dict[str, Scalar]:
    value = unknown("value", guess, lower, upper)
    equation("mismatch", source - value, rate_of=value)
    return {}


def _specification(
    value: Scalar, target: Scalar, guess: Scalar, lower: Scalar, upper: Scalar
) -> dict[str, Scalar]:
    unknown("decision", guess, lower, upper)
    equation("miss", value - target)
    return {}


def _on_scalars(function: Callable[..., dict[str, Scalar]]) -> Recording:
    part = block(function)
    return part.record(part.name, dict.fromkeys(part.inputs, SCALAR), {})


# A recycle and a specification are implicit blocks of one unknown.
RECYCLE, SPECIFICATION = _on_scalars(_recycle), _on_scalars(_specification)


def _as_block_type(name: str, function: Function, singular: tuple[SingularPoint, ...] = ()) -> Recording:
    sizes = [Form((size,) if size > 1 else ()) for size in map(function.tape.size, function.ends)]
    inputs = lay_out((f"argument {k + 1}", form) for k, form in enumerate(sizes[: function.input_count]))
    results = ((f"result {k + 1}", form) for k, form in enumerate(sizes[function.input_count :]))
    return Recording(
        name,
        inputs,
        lay_out(results, function.input_size),
        function=function,
        start=function,
        singular=singular,
        checked=False,
    )


def _glue(operation: Operation, count: int, picks: Sequence[Operation] = ()) -> Recording:
    """One operation as a block type, so that any amount of glue needs only a few kernels."""
    tape = Tape(operation.name, traced=False)
    inputs = tape.inputs(count)
    node = tape.append(operation, tuple(inputs))
    if isinstance(operation, RootNode):
        results = nodes_of_root(tape, node).unknowns
    else:
        results = [tape.append(pick, (node,)) for pick in picks] or [node]
    return _as_block_type(operation.name, tape.extract(inputs, results))


_shared_glue = cache(_glue)


class Layout:
    """The slots and the nodes of a plant."""

    def __init__(self, graph: Graph) -> None:
        loose = [name for name, recycle in graph.recycles.items() if recycle.source is None]
        if loose:
            raise FlowsheetError(
                f"The recycle {listing(loose)} is never connected, so nothing determines it. "
                "Close it with `fs.connect(output, recycle)`."
            )
        self.graph = graph
        self.size = len(graph.tape)
        self._numbers = dict(graph.tape.constants)
        self._extra_constants: dict[float, int] = {}
        self._rows: dict[Recording, list[list[int]]] = {}
        self._nodes: list[tuple[Recording, int, int]] = []  # each with its row among its kind, and its rank
        self.origins: list[Any] = []  # an `Origin` for each node
        self.alias: dict[int, int] = {}
        self.guess_of: dict[int, int] = {}  # for a recycle's wire that shares an unknown's slot
        self.seed_of: dict[int, int] = {}  # for a freed decision's wire: the slot of its first guess
        self.specified: dict[str, list[int]] = {}  # the residuals of each specification
        self.singular_glue: list[tuple[int, SingularPoint]] = []  # each after its node, and by wire
        self._from_starter: set[int] = set()

        self._add_blocks()
        self._add_recycles()
        self._add_specifications()
        self.criterion = self.constant(0.0) if graph.criterion is None else graph.criterion
        self.watched = [self.criterion, *(w for entry in graph.constraints.values() for w in entry.wires)]
        self.watched += [w for ports in graph.units.values() for port in ports.values() for w in port.wires]
        self._add_glue()
        self._freeze()
        self.forced_edges = _starter_edges(self)

    def _allocate(self, count: int) -> range:
        self.size += count
        return range(self.size - count, self.size)

    def constant(self, value: float) -> int:
        """The slot of a number."""
        if value not in self._extra_constants:
            (slot,) = self._allocate(1)
            self._extra_constants[value], self._numbers[slot] = slot, value
        return self._extra_constants[value]

    def _constants(self, values: Floats) -> Indices:
        numbers, places = np.unique(values, return_inverse=True)
        return indices([*map(self.constant, numbers.tolist())])[places]

    def _add(
        self,
        recording: Recording,
        inputs: Sequence[int],
        first: int,
        rank: int,
        origin: Origin,
    ) -> None:
        rows = self._rows.setdefault(recording, [])
        self._nodes.append((recording, len(rows), rank))
        rows.append([*inputs, first])
        self.origins.append(origin)

    def _add_blocks(self) -> None:
        for name, recording, inputs, first, _ in self.graph.blocks.values():
            if recording.width == recording.input_count or first in self.graph.repeated:
                continue
            # An excerpt of a block has the name of that block, and takes its turn.
            self._add(recording, inputs, first, self.graph.blocks[name].first, name)
            shift = first - recording.input_count
            self.alias.update(
                (output + shift, repeated + shift) for output, repeated in recording.aliases.items()
            )
            if recording.starter:
                self._from_starter.update(range(first, recording.width + shift))

    def _add_implicit(self, recording: Recording, inputs: Sequence[int], wire: int, origin: Origin) -> int:
        own = self._allocate(recording.width - recording.input_count)
        self._add(recording, inputs, own.start, wire, origin)
        self.alias[wire] = own.start
        return own.start

    def _add_recycles(self) -> None:
        if not self.graph.recycles:
            return
        graph, of_unknown = self.graph, dict(self.alias)
        given = {
            wire for table in (graph.decisions, graph.parameters) for e in table.values() for wire in e.wires
        }
        given -= {wire for entry in graph.specifications.values() for wire in entry.varied}
        for name, recycle in graph.recycles.items():
            entries = zip(
                recycle.wires, recycle.source or (), recycle.guess, recycle.lower, recycle.upper, strict=True
            )
            for entry, (wire, source, guess, low, high) in enumerate(entries):
                at_hand = guess in self._numbers or guess in given or guess in self._from_starter
                unbounded = high == np.inf and (low == -np.inf or (recycle.form.stream and low == 0))
                if source in of_unknown and at_hand and unbounded:  # that unknown already cuts the loop
                    self.alias[wire], self.guess_of[wire] = of_unknown[source], guess
                else:
                    inputs = (source, guess, self.constant(low), self.constant(high))
                    self._add_implicit(RECYCLE, inputs, wire, (name, entry))

    def _add_specifications(self) -> None:
        for name, specification in self.graph.specifications.items():
            self.specified[name] = []
            for entry, wire in enumerate(specification.varied):
                decision = next(d for d in self.graph.decisions.values() if wire in d.wires)
                k = decision.wires.index(wire)
                (self.seed_of[wire],) = self._allocate(1)
                inputs = (specification.wires[entry], specification.target[entry], self.seed_of[wire])
                bounds = (self.constant(decision.lower[k]), self.constant(decision.upper[k]))
                first = self._add_implicit(SPECIFICATION, (*inputs, *bounds), wire, (name, entry))
                self.specified[name].append(first + 1)

    def _add_glue(self) -> None:
        tape = self.graph.tape
        operations, count = tape.operations, len(tape)
        used = {*self.watched, *(w for rows in self._rows.values() for row in rows for w in row[:-1])}
        used.update(*(instance.inputs for instance in self.graph.blocks.values()))
        used.update(*(value.wires for each in self.graph.equipment.values() for value in each.values()))
        used.update(*(sheet.values() for sheet in self.graph.costs.values()))
        used.update(*(entry.wires for entry in self.graph.expressions.values()))
        own: dict[object, Recording] = {}
        for wire in tape.needed(used.intersection(compress(range(count), tape.arguments))):
            operation, arguments = operations[wire], tape.arguments[wire]
            if not arguments or isinstance(operation, Pick | LaterUnknown) or wire in self.graph.repeated:
                continue
            results = result_count(operation)  # these follow it on the tape
            if ops.OPERATIONS.get(operation.name) is operation:
                recording = _shared_glue(operation, len(arguments))
                if operation in SINGULAR:
                    self.singular_glue += [(len(self._nodes), p) for p in singular_points(tape, [wire])]
            elif isinstance(operation, SubtapeCall) and operation.body is not None:
                recording = own.setdefault(
                    operation.body.structure,
                    _as_block_type(operation.name, operation.body, operation.singular),
                )
            else:
                picks = operations[wire + 1 : wire + 1 + results]
                recording = own.get(operation) or own.setdefault(
                    operation, _glue(operation, len(arguments), picks)
                )
            self._add(recording, arguments, wire + 1 if results else wire, wire, wire)

    def _freeze(self) -> None:
        """Turn the lists into arrays."""
        self.types = list(self._rows)
        self.limits = [
            [self._constants(side.values) for side in (kind.lower, kind.upper)] for kind in self.types
        ]
        number = {recording: k for k, recording in enumerate(self.types)}
        self.node_type = indices([number[node[0]] for node in self._nodes])
        self.node_row = indices([node[1] for node in self._nodes])
        self.node_rank = indices([node[2] for node in self._nodes])  # the order of declaration
        self.wires: list[Indices] = []
        self.producer = np.full(self.size, -1, np.int32)
        self.is_unknown = np.zeros(self.size, bool)
        self.nodes_of: list[Indices] = []
        for kind, recording in enumerate(self.types):
            rows = indices(self._rows[recording])
            own = indices(rows[:, -1:] + np.arange(recording.width - recording.input_count))
            self.wires.append(np.hstack([rows[:, :-1], own]))
            self.nodes_of.append(indices(np.flatnonzero(self.node_type == kind)))
            self.producer[own] = self.nodes_of[kind][:, None]
            self.is_unknown[own[:, : len(recording.unknown_columns)]] = True
        self.slot_of = np.arange(self.size, dtype=np.int32)
        self.slot_of[list(self.alias)] = list(self.alias.values())
        self.slot_of[list(self.graph.repeated)] = self.slot_of[list(self.graph.repeated.values())]
        self.guess_slot = np.full(self.size, -1, np.int32)
        self.guess_slot[list(self.guess_of)] = list(self.guess_of.values())
        self.initial = np.zeros(self.size)
        self.initial[list(self._numbers)] = list(self._numbers.values())
        self.is_constant = np.zeros(self.size, bool)
        self.is_constant[list(self._numbers)] = True
        settings = [*self.graph.decisions.values(), *self.graph.parameters.values()]
        self.all_setting_slots = self.setting_slots([*chain.from_iterable(entry.wires for entry in settings)])
        self.initial[self.all_setting_slots] = np.concatenate([[], *(entry.value for entry in settings)])
        del self._rows, self._nodes, self._numbers

    def setting_slots(self, wires: Sequence[int]) -> Indices:
        """Where to put values for decisions or parameters. For a freed decision that is its first guess."""
        return indices([self.seed_of.get(wire, wire) for wire in wires] if self.seed_of else wires)

    def setting_bounds(self, slots: Indices) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of the decisions in these slots. Other slots have none."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for entry in self.graph.decisions.values():
            lower[entry.wires], upper[entry.wires] = entry.lower, entry.upper
        return lower[slots], upper[slots]

    def recording(self, node: int) -> Recording:
        """The type of a node."""
        return self.types[int(self.node_type[node])]

    def row(self, node: int) -> Indices:
        """The wires of a node."""
        return indices(self.wires[self.node_type[node]][self.node_row[node]])

    def is_block(self, node: int) -> bool:
        """Whether a node is a block of the user's, and not glue, a recycle or a specification."""
        return isinstance(self.origins[node], str)

    def title(self, node: int) -> str:
        """What to call a node in a message."""
        origin = self.origins[node]
        if isinstance(origin, str):
            return f"block {origin!r}"
        if isinstance(origin, tuple):
            return f"{'recycle' if self.recording(node) is RECYCLE else 'specification'} {origin[0]!r}"
        return f"the arithmetic at {quote(self.graph.tape.sources[origin])}"

    def label(self, slot: int) -> str:
        """The name of the scalar in a slot."""
        graph, node = self.graph, self.producer[slot]
        if node < 0:
            wire = next((wire for wire, seed in self.seed_of.items() if seed == slot), slot)
            for name, entry in (graph.decisions | graph.parameters | graph.recycles).items():
                if wire in entry.wires:
                    return str(entry.form.label(name, entry.wires.index(wire)))
            return f"the number {self.initial[slot]:g}"
        origin, recording = self.origins[node], self.recording(node)
        if isinstance(origin, str):
            column = recording.input_count + slot - self.row(node)[recording.input_count]
            return f"{origin}.{recording.label(column)}"
        if not isinstance(origin, tuple):
            return self.title(node)
        name, k = origin
        if recording is RECYCLE:
            return graph.recycles[name].form.label(name, k)
        if self.is_unknown[slot]:
            return self.label(graph.specifications[name].varied[k])
        return graph.specifications[name].form.label(name, k)


def _starter_edges(layout: Layout) -> list[tuple[int, int]]:
    """Each starter with each implicit node that takes guesses from it. They must share a loop."""
    starter_of = np.full(layout.size, -1)
    for recording, wires, nodes in zip(layout.types, layout.wires, layout.nodes_of, strict=True):
        if recording.starter:
            starter_of[wires[:, recording.input_count :]] = nodes[:, None]
    if starter_of.max() < 0:
        return []

    def refuse(starter: int, user: str) -> FlowsheetError:
        return FlowsheetError(
            f"The outputs of the starter {layout.origins[starter]!r} have no derivative and serve only as "
            f"guesses, but {user} computes with one. Use it in `guess=` alone."
        )

    forced_edges = [
        (starter_of[guess], layout.producer[layout.slot_of[wire]]) for wire, guess in layout.guess_of.items()
    ]
    for node in np.argsort(layout.node_rank).tolist():
        recording, row = layout.recording(node), layout.row(node)
        starters = starter_of[row[: recording.input_count]]
        if starters.max(initial=-1) < 0:
            continue
        if not recording.checked:
            starter_of[row[recording.input_count :]] = starters.max()
        elif not recording.starter:
            for column in recording.read_columns:
                if starters[column] >= 0:
                    raise refuse(starters[column], layout.title(node))
        forced_edges += [(starter, node) for starter in set(starters.tolist())]
    for starter in starter_of[layout.slot_of[layout.watched]]:
        if starter >= 0:
            raise refuse(starter, "the criterion, a constraint or a unit's port")
    return [(int(starter), int(node)) for starter, node in forced_edges if starter >= 0]
