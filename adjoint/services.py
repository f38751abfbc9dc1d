"""What machine code asks of Python while it runs: a kernel, a block that is not a tape, more memory."""

import numpy as np

from adjoint.machine.newton import EPSILON
from adjoint.machine.records import (
    ADJOINTS,
    COUNT,
    CURVATURE,
    JACOBIAN,
    OFFSET,
    PACKED,
    REVERSE,
    ROLES,
    SECOND_ADJOINTS,
    START,
    STRIDE,
    TABLE,
    TANGENT,
    TANGENTS,
    VALUE,
    VALUES,
    Matrix,
)
from adjoint.opaque import Runner, Vector, runner_for
from adjoint.plan.kernels import kernel
from adjoint.plan.layout import Indices
from adjoint.plan.program import Program
from adjoint.plan.tiling import tiles_for
from blocks import FlowsheetError


class Services:
    """The Python side of one workspace."""

    def __init__(self, program: Program, arrays: list[Vector], lanes: int) -> None:
        self.program, self.arrays, self.lanes = program, arrays, lanes
        self.kernels = np.zeros(len(program.layout.types) * ROLES, np.int64)
        self.matrices: list[Matrix] = []
        self.careful = False
        self.raised: tuple[int, Exception] | None = None  # the last node whose runner raised, with what
        self.remarks: dict[int, str | None] = {}  # of starters, by node
        self._runners: dict[int, Runner] = {}

    def runner(self, kind: int) -> Runner:
        """The runner of a type that is not a tape."""
        if kind not in self._runners:
            layout = self.program.layout
            recording = layout.types[kind]
            varying = ~layout.is_constant[layout.wires[kind][:, : recording.input_count]].all(axis=0)
            self._runners[kind] = runner_for(recording.opaque, recording, np.flatnonzero(varying).tolist())
        return self._runners[kind]

    def take_care(self) -> float:
        """Switch to the kernels in which zero times NaN is zero. Returns 1 unless they were in use."""
        if self.careful:
            return 0.0
        self.careful = True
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

    def serve(self, run_number: float, role_number: float, second: float) -> float:
        """Compile a run's kernel and return -1; or run its blocks, and return 1 if one fails, else 0."""
        program, role = self.program, int(role_number)
        kind, nodes = program.runs[int(run_number)]
        recording, variant = program.layout.types[kind], program.variant(kind, role)
        if recording.opaque is None:
            if self.lanes > 1:
                variant = variant._replace(carried=(), lanes=self.lanes, batch=True)
            self.kernels[kind * ROLES + role] = kernel(
                recording, variant._replace(careful=self.careful)
            ).address
            return -1.0
        run = program.run_table[int(run_number)]
        table = program.table[run[TABLE] :][: run[COUNT] * recording.width].reshape(run[COUNT], -1)
        failed = False
        for k in range(len(nodes))[:: -1 if role == REVERSE else 1]:
            inputs, outputs = np.split(table[k], [recording.input_count])
            try:
                if role == JACOBIAN:
                    entries = self._packed(self.runner(kind), variant.active, inputs, outputs)
                    self.arrays[PACKED][run[OFFSET] + k :: run[STRIDE]][: len(entries)] = entries
                elif not self._run(self.runner(kind), role, inputs, outputs, bool(second)):
                    return 1.0
                self.remarks[nodes[k]] = self.runner(kind).remark
            except FlowsheetError as error:
                raise FlowsheetError(f"In {program.layout.title(nodes[k])}, {error}") from None
            except Exception as error:
                self.raised, failed = (nodes[k], error), True
                spoilt = {
                    REVERSE: (SECOND_ADJOINTS if second else ADJOINTS, inputs),
                    TANGENT: (TANGENTS, outputs),
                }
                spoilt |= {CURVATURE: (SECOND_ADJOINTS, inputs), JACOBIAN: (VALUES, outputs[:0])}
                array, slots = spoilt.get(role, (VALUES, outputs))
                self.arrays[array][slots] = np.nan
                if role in (VALUE, START, JACOBIAN):
                    break
        return float(failed and role in (VALUE, START, JACOBIAN))

    def _packed(self, runner: Runner, active: tuple[int, ...], inputs: Indices, outputs: Indices) -> Vector:
        """A Jacobian's entries and its rows' magnitudes, as a kernel would pack them."""
        x, y = self.arrays[VALUES][inputs], self.arrays[VALUES][outputs]
        slopes = runner.jacobian(x)[:, active]
        terms = np.abs(y) + np.nansum(np.abs(slopes * x[list(active)]), axis=1)
        return np.append(slopes, terms * max(1, runner.precision / (10 * EPSILON)))

    def _run(self, runner: Runner, role: int, inputs: Indices, outputs: Indices, second: bool) -> bool:
        values, adjoints, tangents, second_adjoints, _ = self.arrays
        x = values[inputs]
        if role in (VALUE, START):
            values[outputs] = runner.value(x) if np.isfinite(x).all() else np.nan
            return bool(np.isfinite(values[outputs]).all())
        if role == REVERSE:
            swept = second_adjoints if second else adjoints
            if swept[outputs].any():
                np.add.at(swept, inputs, runner.reverse(x, swept[outputs]))
        elif role == TANGENT:
            tangents[outputs] = runner.tangent(x, tangents[inputs]) if tangents[inputs].any() else 0.0
        elif adjoints[outputs].any() and tangents[inputs].any():
            np.add.at(second_adjoints, inputs, runner.hessian_vector(x, adjoints[outputs], tangents[inputs]))
        return True
