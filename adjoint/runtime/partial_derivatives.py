"""The derivatives of every node by its own arguments, as sparse matrices over the plant's slots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adjoint.black_box.runner import RunnerError
from adjoint.native.records import JACOBIAN, PACKED, REVERSE, TANGENT
from adjoint.plan.kernels import HESSIAN, Variant, kernel, packing
from adjoint.plan.layout import Indices, indices
from adjoint.runtime.workspace import Workspace
from ceo.aliases import Floats
from ceo.bytecode.plan import gaps_in, packed_places


def _by_runner(space: Workspace, kind: int, variant: Variant, row: Indices) -> Floats:
    runner, active = space.callbacks.runner(kind), list(variant.active)
    inputs, outputs = np.split(row, [space.layout.types[kind].input_count])
    x = space.values[inputs]
    if variant.role == JACOBIAN:
        return runner.jacobian(x)[:, active]
    columns = np.array(
        [runner.hessian_vector(x, space.adjoints[outputs], unit) for unit in np.eye(len(x))[active]]
    )
    square = columns.reshape(len(active), len(x))[:, active]
    return np.asarray((square + square.T)[np.tril_indices(len(active))] / 2)


class _Part(NamedTuple):
    """The instances of one type, and where their numbers are packed."""

    kind: int
    nodes: Indices
    variant: Variant
    slots: Indices
    span: slice
    stride: int


class LocalMatrix:
    """One kind of derivative of all nodes. Its `rows` and `columns` are wires, and a place may come twice.

    For JACOBIAN it holds the slope of each output and residual by each wire that its node reads. For HESSIAN
    it is H, where H + H' is the Hessian of all results, weighted by the adjoints that are in place.
    """

    def __init__(self, space: Workspace, role: int) -> None:
        layout, program, parts, size = space.layout, space.program, list[_Part](), 0
        found = [(indices([]), indices([]), np.empty(0), np.empty(0, np.intp))]
        for kind, recording in enumerate(layout.types):
            nodes = layout.nodes_of[kind][program.included[layout.nodes_of[kind]]]
            if recording.starter or not len(nodes):
                continue
            variant = Variant(role, program.active[kind][TANGENT], bytecode=program.bytecode[kind])
            slots, stride = program.slots(kind, nodes), 0
            if recording.black_box is None:
                pattern, length, _ = packing(recording, variant)
                places, stride = packed_places(len(nodes), length)
                gaps = gaps_in(slots).tobytes() if recording.has_arrays else None
                variant = variant._replace(lanes=program.lanes if len(nodes) > 8 else 1, gaps=gaps)
                places, room = places[:, : len(pattern)], (len(nodes) + stride) * length
            else:
                lower = indices(variant.active)[np.column_stack(np.tril_indices(len(variant.active)))]
                pattern = packing(recording, variant).pattern if role == JACOBIAN else lower
                places = np.arange(len(nodes) * len(pattern)).reshape(len(nodes), -1)
                room = places.size
            first, second = pattern.T
            wires = layout.wires[kind][layout.node_row[nodes]]
            varying = ~(layout.is_constant[wires[:, first]] | layout.is_constant[wires[:, second]])
            shares = np.broadcast_to(np.where((first == second) & (role == HESSIAN), 0.5, 1.0), varying.shape)
            if varying.any():
                ends = wires[:, first][varying], wires[:, second][varying]
                found.append((*ends, shares[varying], size + places[varying].astype(np.intp)))
                parts.append(_Part(kind, nodes, variant, slots, slice(size, size + room), stride))
                size += room
        self.rows, self.columns, self._shares, self._taken = map(np.concatenate, zip(*found, strict=True))
        self._role = role
        self._packed, self._runs, self._black_boxes = np.empty(size), list[Callable[[], int]](), list[_Part]()
        for part in parts:
            recording = layout.types[part.kind]
            if recording.black_box is None:
                arrays = [*space.callbacks.arrays[:PACKED], self._packed[part.span]]
                self._runs.append(kernel(recording, part.variant).bound(part.slots, arrays, part.stride))
            else:
                self._black_boxes.append(part)

    def values(self, space: Workspace, out: Floats | None = None) -> Floats:
        """The entries at the present values."""
        for run in self._runs:
            run()
        for kind, nodes, variant, slots, span, _ in self._black_boxes:
            for node, row, packed in zip(
                nodes, slots, self._packed[span].reshape(len(nodes), -1), strict=True
            ):
                try:
                    packed[:] = _by_runner(space, kind, variant, row).ravel()
                except RunnerError as error:  # as in a sweep, it leaves a NaN and its reason
                    packed[:], space.callbacks.raised = np.nan, (int(node), error)
        entries = self._packed.take(self._taken, out=out, mode="clip")  # a mode that needs no buffer
        if self._role == HESSIAN:
            entries *= self._shares
        return entries


def local_entries(space: Workspace, role: int) -> tuple[Indices, Indices, Floats]:
    """The rows, the columns and the values of a `LocalMatrix` that is needed just once."""
    matrix = LocalMatrix(space, role)
    return matrix.rows, matrix.columns, matrix.values(space)


def read_adjoints(space: Workspace) -> Floats:
    """For each wire that shares an unknown's slot, the adjoint that its readers alone give it.

    The reverse kernels run once more, with a second half of the arrays in which no two wires share a place.
    """
    layout, program, size = space.layout, space.program, space.layout.size
    values = np.append(space.values, space.values[layout.slot_of])
    adjoints = np.append(space.adjoints, np.zeros(size))
    for kind, recording in enumerate(layout.types):
        count, rows = recording.input_count, layout.wires[kind].copy()
        if recording.starter or not layout.is_unknown[layout.slot_of[rows[:, recording.read_columns]]].any():
            continue
        rows[:, : recording.unknown_columns.stop] += size
        if recording.black_box is None:
            variant = program.variant(kind, REVERSE)._replace(active=program.active[kind][TANGENT], gaps=None)
            kernel(recording, variant)(rows, [values, adjoints])
        else:
            for inputs, outputs in zip(rows[:, :count], rows[:, recording.output_columns], strict=True):
                np.add.at(
                    adjoints, inputs, space.callbacks.runner(kind).reverse(values[inputs], adjoints[outputs])
                )
    return adjoints[size:]
