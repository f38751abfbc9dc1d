"""A program: the tables by which machine code runs the nodes of a layout."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from adjoint.native.records import CURVATURE, JACOBIAN, LEAN, REVERSE, ROUGH, START, TANGENT, VALUE
from adjoint.plan import schedule
from adjoint.plan.kernels import Variant, packing
from adjoint.plan.layout import Indices, Layout, indices
from adjoint.plan.loop import LoopPattern, Piece
from adjoint.plan.schedule import LOOP, Run
from adjoint.plan.tiering import starts_as_bytecode
from blocks.graph.stream import NO_FLOW
from ceo.aliases import Floats
from ceo.bytecode.plan import gaps_in, packed_places
from ceo.llvm.jit import vector_lanes
from ceo.nodes.procedures import Algorithm

_WORTH_LANES = 3.5  # instances in an average run
_DEAR_SWEEP = 1000  # the size of a tape beside whose sweep a look at its adjoints costs nothing


class Stretch(NamedTuple):
    """One part of a program: its runs, and the number of its loop or -1."""

    first_run: int
    last_run: int
    loop: int


class Inlet(NamedTuple):
    """An inlet that may be empty, of a block that divides by it: its slots, and the block's other inputs."""

    node: int
    flows: Indices
    others: Indices


class Singularities(NamedTuple):
    """Slots, each with a value at which an operation of some node has an infinite slope or a kink."""

    slots: Indices
    values: Floats
    nodes: Indices


class Program:
    """Parts in order, each a loop or a stretch of explicit nodes; their runs; and the runs' rows of slots.

    `nodes` restricts it to some nodes, which leaves the others' slots as they are. `slot_of` overrides the
    layout's. If not `closed`, unknowns are inputs and residuals are outputs, and there are no loops. If
    `seldom_run`, all that can start as bytecode does.
    """

    def __init__(
        self,
        layout: Layout,
        nodes: Sequence[int] | None = None,
        slot_of: Indices | None = None,
        closed: bool = True,
        seldom_run: bool = False,
    ) -> None:
        self.layout = layout
        self.slot_of = layout.slot_of if slot_of is None else slot_of
        self.lanes = vector_lanes()
        can_be_bytecode = [recording.size > 0 and not recording.has_arrays for recording in layout.types]
        self.bytecode = can_be_bytecode if seldom_run else starts_as_bytecode(layout)
        self.runs: list[Run] = []
        self.parts: list[Stretch] = []
        self.loops: list[LoopPattern] = []
        self.loop_runs: list[tuple[int, int, int, int]] = []
        self.packed_size = 8
        self._tables: list[Indices] = [indices([])]
        self._table_size = 0
        self._run_rows: list[tuple[int, ...]] = []
        self._carried: list[set[int]] = [set() for _ in layout.types]
        self._gaps: dict[int, np.ndarray] = {}  # of the types that have arrays
        self._links: dict[int, set[tuple[int, int]]] = {}
        self._run_lengths: dict[tuple[int, bool], list[int]] = {}
        self._ranks, self._kinds = layout.node_rank.tolist(), layout.node_type.tolist()

        self.included = included = np.zeros(len(layout.node_type), bool)
        included[slice(None) if nodes is None else list(nodes)] = True
        links = schedule.edges(layout, self.slot_of, included)
        if not closed:
            links = schedule.Edges(*(part[~links.free] for part in links))
        forced_edges = [edge for edge in layout.forced_edges if closed and included[list(edge)].all()]
        strong = schedule.strong_parts(len(included), links, forced_edges)
        implicit = np.array([closed and bool(recording.unknown_columns) for recording in layout.types], bool)
        looped = np.isin(strong, strong[included & implicit[layout.node_type]]) & included
        self._loop_of = np.concatenate([np.where(looped, strong, -1), [-1]])  # -1 for slots with no producer
        self._starters = np.array([recording.starter for recording in layout.types], bool)[layout.node_type]
        self._find_active_columns(included)
        self._lay_out_parts(np.flatnonzero(included & (looped | ~self._starters)), looped, links)

        self.table = np.concatenate(self._tables)
        self.most_loop_inputs = max((len(loop.inputs) for loop in self.loops), default=0)
        self.run_table = indices(self._run_rows)
        self.part_table = indices(self.parts)
        self.watched = self.slot_of[layout.watched if nodes is None else []]
        self.checks_requirements = closed and nodes is None  # they hold at solutions, not on the way there
        self.waived, self.cautions = self._waived(), self._checks(fatal=False)
        required = self._checks(fatal=True)
        self.required = np.append(required[~np.isin(required, self.waived)], self.waived)
        self.inlets = self._inlets() if nodes is None else []
        self.first_flows = indices([inlet.flows[0] for inlet in self.inlets])
        self.singular = {order: self._singular(order) for order in (1, 2)}
        del self._tables, self._run_rows, self._ranks, self._kinds

    def _checks(self, fatal: bool) -> Indices:
        """The slots that are zero where a `require`, or a `caution`, fails."""
        if not self.checks_requirements:
            return indices([])
        kinds = zip(self.layout.types, self.layout.wires, strict=True)
        found = [wires[:, c.auxiliary] for kind, wires in kinds for c in kind.checks if c.fatal == fatal]
        return indices(np.concatenate([[], *found]))

    def _singular(self, order: int) -> Singularities:
        """The points at which derivatives of an order are in doubt."""
        layout = self.layout
        glue = [
            (point.place, point.value, node) for node, point in layout.singular_glue if point.order <= order
        ]
        tables = [np.reshape(glue, (-1, 3))]
        for kind, wires, nodes in zip(layout.types, layout.wires, layout.nodes_of, strict=True):
            if points := [point for point in kind.singular if point.order <= order]:
                columns, values, _ = zip(*points, strict=True)
                parts = np.broadcast_arrays(wires[:, columns], values, nodes[:, None])
                tables.append(np.stack(parts, axis=-1).reshape(-1, 3))
        places, numbers, owners = np.concatenate(tables).T
        return Singularities(self.slot_of[indices(places)], numbers.copy(), indices(owners))

    def _waived(self) -> Indices:
        """The slots of the requirements that a search may leave to its constraints."""
        layout, found = self.layout, list[int]()
        waivable = [(kind, c) for kind, each in enumerate(layout.types) for c in each.checks if c.waivable]
        if waivable and self.checks_requirements:
            graph = layout.graph
            read = graph.tape.needed(wire for entry in graph.constraints.values() for wire in entry.wires)
            for kind, check in waivable:
                rows, first = layout.wires[kind], next(iter(layout.types[kind].inputs.values())).span
                covered = np.isin(rows[:, first], read) | layout.is_constant[rows[:, first]]
                found += rows[covered.all(axis=1), check.auxiliary].tolist()
        return indices(found)

    def _inlets(self) -> list[Inlet]:
        found = []
        for kind, recording in enumerate(self.layout.types):
            rows = self.slots(kind, self.layout.nodes_of[kind])
            for span in recording.inlets:
                others = [column for column in recording.read_columns if column not in span]
                constant = self.layout.is_constant[rows]
                never_empty = (constant & (abs(self.layout.initial[rows]) > NO_FLOW))[:, span].any(axis=1)
                for k in np.flatnonzero(~never_empty & ~constant[:, span].all(axis=1)):
                    found.append(Inlet(self.layout.nodes_of[kind][k], rows[k][span], rows[k][others]))
        return found

    def slots(self, kind: int, nodes: Sequence[int] | Indices) -> Indices:
        """The rows of slots of some nodes of one type."""
        return indices(self.slot_of[self.layout.wires[kind][self.layout.node_row[nodes]]])

    def _find_active_columns(self, included: np.ndarray) -> None:
        """For each type, the columns that each kind of derivative is needed by, in any of its instances."""
        layout = self.layout
        self.active: list[dict[int, tuple[int, ...]]] = []
        read_in_loop = np.zeros(layout.size, bool)
        for kind, recording in enumerate(layout.types):
            nodes = layout.nodes_of[kind][included[layout.nodes_of[kind]]]
            columns = indices([*recording.read_columns, *recording.unknown_columns])
            slots = self.slots(kind, nodes)[:, columns]
            own_loop = self._loop_of[nodes][:, None]
            in_loop = (self._loop_of[layout.producer[slots]] == own_loop) & (own_loop >= 0)
            read_in_loop[slots[in_loop]] = True
            varying = ~layout.is_constant[slots]
            # The adjoint of a loop's unknown is zero by construction, so nothing need be added to it.
            swept = varying & ~(in_loop & layout.is_unknown[slots])
            masks = {TANGENT: varying, CURVATURE: varying, JACOBIAN: in_loop, REVERSE: swept}
            self.active.append(
                {role: tuple(columns[mask.any(axis=0)].tolist()) for role, mask in masks.items()}
            )
        self._idle: dict[int, tuple[int, ...]] = {}
        resuming = [kind for kind, recording in enumerate(layout.types) if recording.resumed]
        used = read_in_loop
        if any((self._loop_of[layout.nodes_of[kind]] >= 0).any() for kind in resuming):
            used = read_in_loop | self._behind_outputs()
        for kind in resuming:
            nodes, outputs = layout.nodes_of[kind], layout.types[kind].output_columns
            slots = self.slots(kind, nodes[self._loop_of[nodes] >= 0])
            self.active[kind][ROUGH] = tuple(k for k in outputs if read_in_loop[slots[:, k]].any())
            self._idle[kind] = tuple(k for k in outputs if not used[slots[:, k]].any())

    def _behind_outputs(self) -> np.ndarray:
        """For each slot, whether the criterion or a constraint may depend on it."""
        layout = self.layout
        wires = [layout.criterion, *(w for each in layout.graph.constraints.values() for w in each.wires)]
        behind, slots = np.zeros(layout.size, bool), self.slot_of[wires]
        seen = {-1}
        while len(slots):
            behind[slots] = True
            nodes = set(layout.producer[slots].tolist()) - seen
            seen |= nodes
            rows = (layout.row(node)[layout.recording(node).read_columns] for node in nodes)
            slots = self.slot_of[np.concatenate([indices([]), *rows])]
        return behind

    def _lay_out_parts(self, nodes: np.ndarray, looped: np.ndarray, links: schedule.Edges) -> None:
        members: dict[int, list[int]] = {}
        nodes = nodes[np.argsort(self.layout.node_rank[nodes], kind="stable")]
        task_of = np.arange(len(looped))  # a loop is one task, named by its first node
        for node in nodes[looped[nodes]].tolist():
            group = members.setdefault(self._loop_of[node], [])
            group.append(node)
            task_of[node] = group[0]
        kinds = np.where(looped, LOOP, self.layout.node_type).tolist()
        wanted = np.zeros(len(looped), bool)
        wanted[nodes] = True
        source, target = task_of[links.source], task_of[links.target]
        across = (source != target) & wanted[links.source] & wanted[links.target]
        inner: dict[int, list[tuple[int, int]]] = {}
        within = (
            (source == target) & ~links.free & ~self._starters[links.source] & ~self._starters[links.target]
        )
        for pair in _distinct(links.source[within], links.target[within]):
            inner.setdefault(task_of[pair[0]], []).append(pair)
        tasks = nodes[task_of[nodes] == nodes].tolist()
        scratch = np.full(self.layout.size, -1, np.int32)
        order = schedule.in_runs(tasks, kinds, self._ranks, _distinct(source[across], target[across]))
        for is_loop, runs in groupby(order, key=lambda run: run.kind == LOOP):
            if is_loop:
                for task in (task for run in runs for task in run.nodes):
                    self._add_loop(members[self._loop_of[task]], inner.get(task, []), scratch)
            else:
                first = len(self.runs)
                for run in runs:
                    self._add_ordered_run(run)
                self.parts.append(Stretch(first, len(self.runs), loop=-1))

    def _add_run(self, run: Run, *tables: Indices, offset: int = 0, stride: int = 0) -> None:
        starts = []
        for table in tables:
            starts.append(self._table_size)
            self._tables.append(table.ravel())
            self._table_size += table.size
            if self.layout.types[run.kind].has_arrays:
                self._gaps[run.kind] = self._gaps.get(run.kind, False) | gaps_in(table)
        self.runs.append(run)
        blocks = len(run.nodes) if self.layout.is_block(run.nodes[0]) else 0
        recording = self.layout.types[run.kind]
        resumed, dear = recording.resumed, recording.size > _DEAR_SWEEP
        seeds = (recording.output_columns.start, recording.residual_columns.stop) if dear else (0, 0)
        flags = tables[0][:, [each.flag_column for each in resumed if each.flag_column is not None]]
        rare = (bool(resumed), self._table_size, flags.size)
        self._tables.append(flags.ravel())
        self._table_size += flags.size
        row = (run.kind, len(run.nodes), starts[0], starts[-1], offset, stride, blocks)
        self._run_rows.append((*row, *rare, recording.width, *seeds))

    def _add_ordered_run(self, run: Run) -> None:
        """A run for values and sweeps, in which a node may wait for an earlier one."""
        layout, slots = self.layout, self.slots(*run)
        self._run_lengths.setdefault((run.kind, False), []).append(len(run.nodes))
        if len(run.nodes) == 1 or layout.types[run.kind].has_arrays:
            tables = [slots, slots[::-1]] if len(slots) > 1 else [slots]  # the second is for reverse sweeps
            self._add_run(run, *tables)
            return
        inputs = slots[:, : layout.types[run.kind].input_count]
        waits = np.isin(layout.producer[inputs], run.nodes) & ~layout.is_unknown[inputs]
        self._carried[run.kind].update(np.flatnonzero(waits.any(axis=0)).tolist())
        links = {
            (taker, output)
            for taker, output in np.argwhere(inputs[1][:, None] == slots[0]).tolist()
            if waits[1, taker]
            and output >= inputs.shape[1]
            and np.array_equal(inputs[1:, taker], slots[:-1, output])
            and np.count_nonzero(inputs[1:] == inputs[1:, taker, None]) == len(slots) - 1
        }
        self._links[run.kind] = self._links.get(run.kind, links) & links
        self._add_run(run, slots, slots[::-1])

    def _add_loop(self, nodes: list[int], before: list[tuple[int, int]], scratch: Indices) -> None:
        layout, kinds = self.layout, self._kinds
        working = [node for node in nodes if not self._starters[node]]
        marks = [len(self.runs)]
        for run in schedule.in_runs(working, kinds, self._ranks, before):
            self._add_ordered_run(run)
        marks.append(len(self.runs))

        pieces = []
        for kind, group in groupby(sorted(working, key=kinds.__getitem__), key=kinds.__getitem__):
            run, recording = Run(kind, list(group)), layout.types[kind]
            pattern, length, linear = packing(recording, Variant(JACOBIAN, self.active[kind][JACOBIAN]))
            places, stride = packed_places(count := len(run.nodes), length)
            places, idle = self.packed_size + places, self._idle.get(kind, ())
            pieces.append(Piece(kind, recording, run.nodes, self.slots(*run), pattern, places, linear, idle))
            self._add_run(run, pieces[-1].slots, offset=self.packed_size, stride=stride)
            self._run_lengths.setdefault((kind, True), []).append(count)
            self.packed_size += stride * length * math.ceil(count / stride)
        marks.append(len(self.runs))

        for kind, group in groupby(nodes, key=kinds.__getitem__):
            run = Run(kind, list(group))
            self._add_run(run, self._start_slots(run))
        self.parts.append(Stretch(marks[0], marks[1], loop=len(self.loops)))
        self.loop_runs.append((marks[0], marks[1], marks[2], len(self.runs)))
        self.loops.append(LoopPattern(layout, pieces, nodes, scratch))

    def _start_slots(self, run: Run) -> Indices:
        """While guesses are made, a recycle whose source has none yet is read from its own guess."""
        layout, slots = self.layout, self.slots(*run)
        if not layout.guess_of:
            return slots
        guess = layout.guess_slot[layout.wires[run.kind][layout.node_row[run.nodes]]]
        source = layout.producer[slots]
        later = layout.node_rank[source] >= layout.node_rank[run.nodes][:, None]
        return np.where(
            (guess >= 0) & later & (self._loop_of[source] == self._loop_of[run.nodes[0]]), guess, slots
        )

    def variant(self, kind: int, role: int) -> Variant:
        """Which kernel serves a type in a role, for one point at a time."""
        idle = self._idle[kind] if role == LEAN else ()
        role = JACOBIAN if role == LEAN else role
        recording, carried = self.layout.types[kind], tuple(sorted(self._carried[kind]))
        lengths = self._run_lengths.get((kind, role == JACOBIAN), [1])
        # A lone instance's Jacobian is packed with no room for further lanes.
        alone = role == JACOBIAN and min(lengths) == 1
        lanes = self.lanes if np.mean(lengths) >= _WORTH_LANES and role != START and not alone else 1
        if role == JACOBIAN and max(lengths) <= lanes // 2:
            lanes //= 2
        operations = recording.function.tape.operations if recording.function else ()
        if role in (VALUE, ROUGH) and any(isinstance(operation, Algorithm) for operation in operations):
            # Its routine takes one lane at a time. One that resumes has nothing to do in the spare lanes.
            side_by_side = role == VALUE and recording.resumed and not carried and np.mean(lengths) >= lanes
            lanes = lanes if side_by_side else 1
        if lanes == 1 or role not in (VALUE, TANGENT, REVERSE):
            carried = ()
        elif carried and role == REVERSE:
            carried = tuple(recording.result_columns)
        return Variant(
            role,
            self.active[kind].get(role, ()),
            carried,
            lanes,
            links=tuple(sorted(self._links.get(kind, ()))),
            gaps=self._gaps[kind].tobytes() if kind in self._gaps else None,
            bytecode=self.bytecode[kind],
            idle=idle,
        )


def _distinct(source: np.ndarray, target: np.ndarray) -> list[tuple[int, int]]:
    keys = np.unique(source.astype(np.int64) << 32 | target)
    return list(zip((keys >> 32).tolist(), (keys & 0xFFFFFFFF).tolist(), strict=True))
