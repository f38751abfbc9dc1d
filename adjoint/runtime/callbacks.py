"""What machine code asks of Python while it runs: a kernel, a block that is not a tape, more memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adjoint.black_box.external import ExternalRunner
from adjoint.black_box.runner import Runner
from adjoint.native.records import (
    ADDRESS,
    COUNT,
    CURVATURE,
    JACOBIAN,
    KERNEL,
    OFFSET,
    PACKED,
    REVERSE,
    ROLES,
    START,
    TABLE,
    TANGENT,
    USUAL,
    VALUE,
    VALUES,
    SparseLU,
)
from adjoint.native.steps import EPSILON
from adjoint.plan.kernels import kernel, promotion
from adjoint.plan.program import Program
from adjoint.plan.tiering import starts_as_bytecode_in_batch
from adjoint.plan.tiling import tiles_for
from adjoint.runtime.time_limit import check_time_limit
from blocks import FlowsheetError
from blocks.declare.black_box import ExternalCode
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.bytecode.plan import packed_places
from ceo.kernels.promotion import Promotion


def _finite(numbers: Floats) -> bool:
    return bool(np.count_nonzero(np.isfinite(numbers)) == len(numbers))  # quicker than `.all()`


def runner_for(description: Any, recording: Recording, active: Sequence[int]) -> Runner:
    """The runner of a recording's `black_box` description. `active` are the inputs that are not constant."""
    if isinstance(description, ExternalCode):
        return ExternalRunner(description, recording, active)
    from adjoint.dynamics.runner import OdeRunner  # the integrator loads on first use

    return OdeRunner(description, recording, active)


class BlackBoxCall(NamedTuple):
    """One instance of a block that is not a tape: its slots, and where its Jacobian is packed."""

    node: int
    runner: Runner
    inputs: np.ndarray
    outputs: np.ndarray
    active: list[int]
    places: np.ndarray
    auxiliary: np.ndarray

    def packed(self, x: Floats, y: Floats) -> Floats:
        """The Jacobian's entries and its rows' magnitudes, as a kernel would pack them."""
        slopes = self.runner.jacobian(x)[:, self.active]
        terms = np.abs(y) + np.nansum(np.abs(slopes * x[self.active]), axis=1)
        return np.append(slopes, terms * max(1, self.runner.precision / (10 * EPSILON)))


class Callbacks:
    """The Python side of one workspace."""

    def __init__(self, program: Program, arrays: list[Floats], lanes: int) -> None:
        self.program, self.arrays, self.lanes = program, arrays, lanes
        self.kernels = np.zeros((len(program.layout.types), ROLES, KERNEL), np.int64)
        self.matrices: list[SparseLU] = []
        self.nan_safe = False
        self.raised: tuple[int, Exception] | None = None  # the last node whose runner raised, with what
        self.remarks: dict[int, str | None] = {}  # of starters, by node
        self._black_box_runs: dict[int, list[BlackBoxCall]] = {}
        self._promotions: dict[tuple[int, int], Promotion] = {}  # by type and role
        self._runners: dict[int, Runner] = {}

    def runner(self, kind: int) -> Runner:
        """The runner of a type that is not a tape."""
        if kind not in self._runners:
            layout = self.program.layout
            recording = layout.types[kind]
            varying = ~layout.is_constant[layout.wires[kind][:, : recording.input_count]].all(axis=0)
            self._runners[kind] = runner_for(recording.black_box, recording, np.flatnonzero(varying).tolist())
        return self._runners[kind]

    def switch_to_nan_safe(self) -> float:
        """Turn to the kernels in which zero times NaN is zero. Returns 1 unless they were in use."""
        if self.nan_safe:
            return 0.0
        self.nan_safe = True
        self.kernels[:] = 0
        return 1.0

    def grow(self, number: float) -> float:
        """Double the room for the factors of a loop."""
        matrix = self.matrices[int(number)]
        for name in ("l_row", "l_value", "u_row", "u_value"):
            setattr(matrix, name, np.concatenate([getattr(matrix, name)] * 2))
        matrix.room *= 2
        return 1.0

    def lay_tiles(self, number: float) -> float:
        """Give the factors of a loop tiles, if that pays. Returns whether it does."""
        matrix = self.matrices[int(number)]
        tiles = tiles_for(matrix)
        if tiles is not None:
            matrix.tiles = tiles
        return float(tiles is not None)

    def compile_or_run(self, run_number: float, role_number: float, second: float) -> float:
        """Make or review a run's kernel and return -1; or run its blocks, and return whether one fails."""
        program, entry, number = self.program, int(role_number), int(run_number)
        role = entry % USUAL
        calls = self._black_box_runs.get(number) or self._calls(number)
        if calls and self.lanes > 1:  # a starter: points that must start cold do so one at a time
            for call in calls:
                self.arrays[VALUES][call.outputs] = np.nan
            return 1.0
        if calls:
            return 0.0 if self._run_black_boxes(calls, role, second > 0) else 1.0
        kind = program.runs[number].kind
        if self.kernels[kind, entry, ADDRESS]:  # bytecode that is due for a review
            self._promotions[kind, entry].review()
            self.kernels[kind, entry] = self._promotions[kind, entry].entry
            return -1.0
        recording = program.layout.types[kind]
        variant = program.variant(kind, role)._replace(nan_safe=self.nan_safe, usual=entry >= USUAL)
        variant = variant._replace(noted=bool(recording.resumed) and role in (VALUE, START))
        if self.nan_safe and role == REVERSE:  # the sweep then looks at the adjoints of unknowns too
            variant = variant._replace(active=program.active[kind][TANGENT])
        if self.lanes > 1:
            bytecode = variant.bytecode or starts_as_bytecode_in_batch(recording)
            variant = variant._replace(carried=(), lanes=self.lanes, batch=True, bytecode=bytecode)
        if variant.bytecode:
            self._promotions[kind, entry] = promotion(recording, variant)
            self.kernels[kind, entry] = self._promotions[kind, entry].entry
        else:
            self.kernels[kind, entry] = kernel(recording, variant).entry
        return -1.0

    def _calls(self, number: int) -> list[BlackBoxCall]:
        """The instances of a run, if they are not tapes."""
        program = self.program
        (kind, nodes), run = program.runs[number], program.run_table[number].tolist()
        recording, active = program.layout.types[kind], list(program.active[kind][JACOBIAN])
        if recording.black_box is None:
            return []
        table = program.table[run[TABLE] :][: run[COUNT] * recording.width].reshape(run[COUNT], -1)
        ends = [recording.input_count, recording.output_columns.stop]
        inputs, outputs, auxiliary = np.split(table.astype(np.intp), ends, axis=1)
        places = run[OFFSET] + packed_places(len(nodes), outputs.shape[1] * (len(active) + 1))[0]
        self._black_box_runs[number] = [
            BlackBoxCall(node, self.runner(kind), inputs[k], outputs[k], active, places[k], auxiliary[k])
            for k, node in enumerate(nodes)
        ]
        return self._black_box_runs[number]

    def _run_black_boxes(self, calls: list[BlackBoxCall], role: int, second: bool) -> bool:
        """False as soon as a value fails. A derivative that fails leaves a NaN, which the sweep notices."""
        check_time_limit()
        values, adjoints, tangents, second_adjoints = self.arrays[:PACKED]
        swept = second_adjoints if second or role == CURVATURE else adjoints
        for call in reversed(calls) if role == REVERSE else calls:
            node, runner, inputs, outputs = call[:4]
            x = values[inputs]
            try:
                if role in (VALUE, START):
                    values[outputs] = y = runner.value(x) if _finite(x) else np.full(len(outputs), np.nan)
                    self.remarks[node] = runner.remark
                    if not _finite(y):
                        return False
                    if len(call.auxiliary):
                        values[call.auxiliary] = runner.auxiliary(x)
                elif role == JACOBIAN:
                    self.arrays[PACKED][call.places] = call.packed(x, values[outputs])
                elif role == TANGENT:
                    dx = tangents[inputs]
                    tangents[outputs] = runner.tangent(x, dx) if np.count_nonzero(dx) else 0.0
                elif role == REVERSE:
                    if np.count_nonzero(y_bar := swept[outputs]):
                        np.add.at(swept, inputs, runner.reverse(x, y_bar))
                else:
                    y_bar, dx = adjoints[outputs], tangents[inputs]
                    if np.count_nonzero(y_bar) and np.count_nonzero(dx):
                        np.add.at(swept, inputs, runner.hessian_vector(x, y_bar, dx))
            except FlowsheetError as error:
                raise FlowsheetError(f"In {self.program.layout.title(node)}, {error}") from None
            except Exception as error:
                self.raised = node, error
                if role in (REVERSE, CURVATURE):
                    swept[inputs] = np.nan
                elif role == TANGENT:
                    tangents[outputs] = np.nan
                else:
                    if role != JACOBIAN:
                        values[outputs] = np.nan
                    return False
        return True
