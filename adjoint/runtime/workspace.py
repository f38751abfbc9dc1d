"""The memory in which one thread runs a program, and the calls into machine code that work on it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from adjoint.native import loop_solver, sweeps
from adjoint.native.anderson import DEPTH, accelerate
from adjoint.native.records import (
    ADJOINTS,
    BAD_SLOPE,
    CONVERGED,
    PACKED,
    SECOND_ADJOINTS,
    TILE,
    Choice,
    Loop,
    Mixing,
    Plant,
    Query,
    SparseLU,
)
from adjoint.native.roots import FEW
from adjoint.plan.layout import Indices, indices
from adjoint.plan.loop import MINUS_ONE, LoopPattern
from adjoint.plan.program import Program
from adjoint.runtime.callbacks import Callbacks
from adjoint.runtime.notes import Notes
from adjoint.runtime.time_limit import check_time_limit
from ceo.aliases import Floats
from ceo.llvm.jit import vector_lanes
from ceo.routines.language import address_of, aligned
from ceo.routines.loader import EXPECTED, compiled
from ceo.routines.moves import copy_checked

_MANY_SLOTS = 2000  # fewer do not repay compiling a routine to copy them
_MOST_EARLIER_ROOTS, _ROOM_FOR_ROOTS = 32, 20_000  # of one loop; and the numbers in them
EXPECTED.extend([loop_solver.solve_loop, sweeps.evaluate])


def _copier(slots: Indices, lanes: int) -> int:
    together = lanes == 1 and len(slots) >= _MANY_SLOTS and (np.diff(slots) == 1).all()
    return compiled(copy_checked, vector_lanes()).address if together else 0


def new_query(x_slots: Indices, y_slots: Indices, by_slots: Indices | None = None, lanes: int = 1) -> Query:
    """A query that sets x, reads y, and differentiates the first output by `by_slots`, or by x."""
    by_slots = x_slots if by_slots is None else by_slots
    weights = aligned(len(y_slots), lanes)
    weights[:1] = 1.0
    return Query(
        x_count=len(x_slots), x_slots=x_slots, x_copier=_copier(x_slots, lanes),
        x=aligned(len(x_slots), lanes),
        y_count=len(y_slots), y_slots=y_slots, y=aligned(len(y_slots), lanes),
        weights=weights,
        by_count=len(by_slots), by_slots=by_slots, by_copier=_copier(by_slots, lanes),
        gradient=aligned(len(by_slots), lanes),
    )  # fmt: skip


NO_SLOTS = indices([])


class Workspace:
    """Values, adjoints, factors and the last solution. With several `lanes` it holds that many points.

    One that was borrowed goes back to its `pool` at the end of a `with`.
    """

    pool: list["Workspace"]
    criterion_query: Query  # of the plant's criterion by its free decisions

    def __init__(self, program: Program, lanes: int = 1, values: Floats | None = None) -> None:
        self.program, self.layout, self.lanes = program, program.layout, lanes
        size = self.layout.size
        arrays = [aligned(count, lanes) for count in (size, size, size, size, program.packed_size)]
        if values is None:
            arrays[0].T[...] = self.layout.initial
        else:
            arrays[0] = values
        arrays[PACKED][MINUS_ONE] = -1.0
        self.values, self.adjoints, self.tangents, _, self.packed = arrays
        self.notes = Notes(program, lanes)
        arrays.append(self.notes.addresses)
        self.callbacks = callbacks = Callbacks(program, arrays, lanes)
        # Machine code knows these functions by their ids, so they must be kept.
        self._handles = (
            callbacks.compile_or_run,
            callbacks.switch_to_nan_safe,
            callbacks.grow,
            callbacks.lay_tiles,
        )
        self.loops = [self._loop(k, pattern) for k, pattern in enumerate(program.loops)]
        addresses = np.array([array.ctypes.data for array in arrays], np.int64)
        second = addresses.copy()
        second[ADJOINTS] = second[SECOND_ADJOINTS]
        inlets = [slots for inlet in program.inlets for slots in inlet[1:]]
        self.native = Plant(
            size=size, values=self.values, adjoints=self.adjoints, tangents=self.tangents,
            second_adjoints=arrays[SECOND_ADJOINTS], packed=self.packed,
            arrays=addresses, arrays_for_second_sweep=second, kernels=callbacks.kernels,
            table=program.table, runs=program.run_table,
            parts=program.part_table, part_count=len(program.parts),
            loops=self.loops, loop_count=len(self.loops),
            watched=program.watched, watched_count=len(program.watched),
            cautions=program.cautions, caution_count=len(program.cautions),
            inlets=np.concatenate([NO_SLOTS, *inlets]), inlet_count=len(program.inlets),
            inlet_start=indices(np.cumsum([0, *map(len, inlets)])),
            singular=program.singular[1].slots, singular_values=program.singular[1].values,
            singular_count=len(program.singular[1].slots),
            required=program.required, required_count=len(program.required),
            compile_or_run=id(self._handles[0]), switch_to_nan_safe=id(self._handles[1]), epoch=1,
        )  # fmt: skip
        if self.loops:
            self._solve_loop = compiled(loop_solver.solve_loop, lanes)
            self.native.newton = self._solve_loop.address
        self._evaluate = compiled(sweeps.evaluate).raw if lanes == 1 else None
        self.holds: object = None  # the state whose values and factors are in place
        self.judges_stability = True  # not in a part of a loop, whose state is only a start for the whole
        self.altered = False  # whether its settings may differ from the declared ones
        # What is costly to make, and so is kept with the workspace.
        self.session_query: Query | None = None
        self.full_space: Workspace | None = None
        self.loop_parts: dict[tuple[str, int], Workspace] = {}
        self.sparse: tuple[object, Any] | None = None  # the patterns of one query, for `sparse_derivatives`

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.append(self)

    def _loop(self, number: int, pattern: LoopPattern) -> Loop:
        size, count, lanes = pattern.size, len(pattern.unknown), self.lanes
        room = 2 * len(pattern.row) + size

        def reals(length: int, *names: str) -> dict[str, Floats]:
            return {name: aligned(length, lanes) for name in names}

        def whole(length: int, *names: str) -> dict[str, Indices]:
            return {name: np.zeros(length, np.int32) for name in names}

        matrix = SparseLU(
            size=size, start=pattern.start, row=pattern.row, source=pattern.source, bulk=np.zeros(size),
            room=room, number=number,
            grow=id(self._handles[2]), lay_tiles=id(self._handles[3]),
            **reals(size + TILE, "weight", "inverse", "work"), **reals(room, "l_value", "u_value"),
            **whole(size + 1, "pivot_row", "pivot_of", "l_start", "u_start"),
            **whole(room, "l_row", "u_row"), **whole(4 * size, "stack"),
        )  # fmt: skip
        self.callbacks.matrices.append(matrix)
        marks = ("first_run", "last_run", "last_jacobian_run", "last_start_run")
        shared = (
            "specified", "variable", "result", "magnitude", "rounding", "unknown", "slot", "residual",
            "lower", "upper", "group_start", "closes", "has_holdups", "resumes", "idle",
            "border_slot", "border_column", "border_place", "lag_row", "lag_column", "lag_place", "lag_fixed",
            "has_rates", "has_starter", "linear",
        )  # fmt: skip
        width = len(pattern.inputs) + count
        earlier_room = min(_MOST_EARLIER_ROOTS, _ROOM_FOR_ROOTS // width) if count > FEW else 0
        choice = Choice(
            few=1 < count <= FEW and not pattern.has_black_box,
            earlier=aligned(earlier_room * width, lanes), earlier_room=earlier_room,
            may_prefer=pattern.may_prefer, is_rate=pattern.is_rate,
            **reals(count, "side", "left_side", "guess", "examined_root"),
            signed=np.zeros(count), absent=np.zeros(count), keep=np.ones(count),
            examined_inputs=aligned(len(pattern.inputs), lanes),
            examined_height=aligned(1, lanes), disc_row=pattern.disc_row, disc_weight=np.zeros(size),
        )  # fmt: skip
        mixing = Mixing()
        if pattern.resumes:
            both = count + len(pattern.inner)
            mixing = Mixing(
                accelerate=compiled(accelerate, lanes).address,
                inner=pattern.inner, inner_count=len(pattern.inner), **reals(count, "step"),
                **reals(both, "target", "mixed"), **reals(DEPTH * both, "moves"), **reals(DEPTH * count, "q"),
                **reals(DEPTH * DEPTH, "r"), **reals(DEPTH, "along", "weights"),
            )  # fmt: skip
        return Loop(
            inputs=pattern.inputs, input_count=len(pattern.inputs), border_count=len(pattern.border_slot),
            idle_count=len(pattern.idle), **reals(len(pattern.inputs), "solved_inputs"),
            **reals(1, "sign", "orientation"),
            lag_count=len(pattern.lag_row), **reals(len(pattern.lag_row), "holdup"),
            choice=choice, mixing=mixing, matrix=matrix, count=count, groups=len(pattern.group_start) - 1,
            **dict(zip(marks, self.program.loop_runs[number], strict=True)),
            **{name: getattr(pattern, name) for name in shared},
            **reals(size, "terms", "right_side", "step", "next_step", "noise"),
            **reals(count, "base", "scale", "solution", "offset"),
        )  # fmt: skip

    def waive(self, waiving: bool) -> None:
        """Pass over the requirements that a search may leave to its constraints, or check them again."""
        waived = len(self.program.waived) if waiving else 0
        self.native.required_count = len(self.program.required) - waived

    def forget(self) -> None:
        """Make the next solve start cold, from the guesses."""
        self.native.epoch += 1
        self.notes.clear()
        self.holds = None

    def evaluate(self, query: Query, flags: int, first_part: int = 0) -> int:
        """Run `sweeps.evaluate`, and return how it ended."""
        assert self._evaluate is not None
        status: int = self._evaluate(self.native.address, query.address, flags, first_part)
        if status == BAD_SLOPE:
            return self.retry_nan_safe(lambda: self.evaluate(query, flags & ~sweeps.SOLVE))
        return status

    def retry_nan_safe(self, sweep: Callable[[], int]) -> int:
        """Repeat a sweep that gave a NaN, on kernels in which zero times NaN is zero, unless in use."""
        return sweep() if self.callbacks.switch_to_nan_safe() else BAD_SLOPE

    def solve_loop(self, number: int, request: int) -> int:
        """Run `loop_solver.solve_loop` on one loop, and return how it ended."""
        check_time_limit()
        return int(self._solve_loop.raw(self.native.address, self.loops[number].address, request))

    def restore(self, values: Floats) -> bool:
        """Take over a solution, from any workspace of this layout, with factors to sweep on."""
        self.values.T[...] = values
        self.holds, self.altered = None, True
        for loop in self.loops:
            loop.multiple_root = 0
        statuses = [self.solve_loop(number, loop_solver.ACCEPT) for number in range(len(self.loops))]
        return all(status == CONVERGED for status in statuses)

    def start_at(self, by_wire: Floats) -> None:
        """Start warm from the values on the wires of a like plant, whose wires this one shares."""
        slots = self.program.slot_of[: len(by_wire)]
        # A wire may repeat another constant there than here.
        by_wire = np.where(self.layout.is_constant[slots], self.values[slots], by_wire)
        self.values[slots] = by_wire
        given = self.values.copy()
        for number, pattern in enumerate(self.program.loops):
            self.solve_loop(number, loop_solver.GUESS)  # for the signs of the guesses
            self.values.put(pattern.own_slots, given.take(pattern.own_slots))
            self.solve_loop(number, loop_solver.START_HERE)
        self.values[slots] = by_wire
        self.holds, self.altered = None, True

    def start_like(self, solved: "Workspace") -> None:
        """Take over another's solution, and what it has found out about the roots there."""
        self.forget()
        self.restore(solved.values)
        for loop, other in zip(self.loops, solved.loops, strict=True):
            own, known = loop.choice, other.choice
            examined = ("examined_inputs", "examined_root", "examined_height", "earlier")
            for name in ("side", "signed", "absent", "disc_weight", *examined):
                getattr(own, name).T[...] = getattr(known, name)
            own.has_sides, own.reach, own.winds = 1, known.reach, known.winds
            own.earlier_count = known.earlier_count

    @cached_property
    def _differentiate(self) -> Callable[..., int]:
        return compiled(sweeps.differentiate).raw

    def differentiate(self, query: Query, task: int, directions: Floats) -> Floats | None:
        """Run `sweeps.differentiate` for each row of the directions. None if a slope is not finite."""
        count = query.y_count if task == sweeps.BY_ROWS else len(directions)
        result = np.empty((count, query.y_count if task == sweeps.BY_COLUMNS else query.by_count))
        directions = np.ascontiguousarray(directions, dtype=float)
        addresses = address_of(directions, "Floats"), address_of(result, "Floats")

        def sweep() -> int:
            return self._differentiate(self.native.address, query.address, task, count, *addresses)

        return result if sweep() == CONVERGED or self.retry_nan_safe(sweep) == CONVERGED else None

    def nodes(self, parts: Sequence[int]) -> list[int]:
        """The nodes of some parts, in the order in which they are computed."""
        stretches = (self.program.parts[part] for part in parts)
        runs = (run for each in stretches for run in self.program.runs[each.first_run : each.last_run])
        return [node for run in runs for node in run.nodes]
