"""Many points in one call: side by side in vector lanes, and on every core."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from adjoint.native.records import CONVERGED, Query
from adjoint.native.sweeps import SOLVE, SWEEP, WATCH_INLETS, evaluate_rows
from adjoint.plan.layout import Indices, indices
from adjoint.runtime.compiled_plant import CompiledPlant
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.workspace import Workspace, new_query
from adjoint.steady import derivatives
from adjoint.steady.cautions import ByRow, FailedCaution, by_row, cautions, failed_cautions
from adjoint.steady.solve import converge
from ceo import InputError
from ceo.aliases import Floats
from ceo.routines.loader import compiled

_FEWEST_ROWS = 64  # fewer do not repay compiling for lanes
_MOST_SLOTS = 20_000  # a larger plant fills the lanes with its own blocks
_MOST_SLOTS_OF_BYTECODE = 250_000  # bytecode cannot, so only memory sets its limit: about 100 MB a thread
_NEIGHBOURS = 8  # rows that are left unsorted, since they share the lanes
_SLOTS_IN_CHUNK = 100_000
# Rows share the cost of their chunk's start: new pivots, every flash from cold, and the tests of its roots.
_FEWEST_IN_CHUNK, _ENOUGH_IN_CHUNK = 64, 256
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Batch:
    """A row for each point. Rows that failed are NaN, and `errors` has the reason by the row's number.

    `warnings` has, by the same number, the list of those that hold at the point.
    """

    values: Floats
    gradients: Floats
    errors: dict[int, ConvergenceError]
    warnings: ByRow = field(default_factory=ByRow)

    def complete(self) -> Self:
        """Raise unless every row converged."""
        if not self.errors:
            return self
        (row, error), *others = self.errors.items()
        numbers = ", ".join(str(number) for number, _ in others[:10])
        if len(others) > 10:
            numbers += ", ..."
        also = f" So did {len(others)} more: rows {numbers}." if others else ""
        raise type(error)(
            f"The point in row {row} failed.{also} `model.batch` returns the other rows.\n{error}", error.last
        ) from error


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _lanes(plant: CompiledPlant) -> int:
    """How many rows run side by side."""
    layout, program = plant.layout, plant.program
    most_slots = _MOST_SLOTS_OF_BYTECODE if any(program.bytecode) else _MOST_SLOTS
    scalar = all(kind.starter or (kind.black_box is None and not kind.has_arrays) for kind in layout.types)
    return program.lanes if scalar and layout.size <= most_slots else 1


def is_safe_in_threads(plant: CompiledPlant) -> bool:
    """Whether two threads may run the plant at once. Code that is not a tape may not allow it."""
    return all(kind.black_box is None for kind in plant.layout.types)


def is_shared_out(plant: CompiledPlant, count: int) -> bool:
    """Whether a batch of so many rows uses every core."""
    return count >= _FEWEST_ROWS and (_lanes(plant) > 1 or is_safe_in_threads(plant))


def _by_neighbourhood(points: Floats, rows: Indices) -> Indices:
    """The rows in the order of a k-d tree, so that each starts from the solution at a point close to it."""
    if len(rows) <= _NEIGHBOURS:
        return rows
    own = points[rows]
    rows = rows[own[:, (own.max(axis=0) - own.min(axis=0)).argmax()].argsort(kind="stable")]
    middle = _NEIGHBOURS * math.ceil(len(rows) / (2 * _NEIGHBOURS))  # no group of lanes lies on both sides
    return np.append(_by_neighbourhood(points, rows[:middle]), _by_neighbourhood(points, rows[middle:]))


class _Rows:
    """The points of a batch, and the ways to fill in their results."""

    def __init__(self, plant: CompiledPlant, points: Floats, query: Query, weights: Floats | None) -> None:
        gradient = weights is not None
        self.weights = np.empty((len(points), 0)) if weights is None else weights
        self.plant, self.points, self._query = plant, points, query
        self.flags = SOLVE | SWEEP | WATCH_INLETS if gradient else SOLVE
        widths = query.y_count, query.by_count if gradient else 0
        self.values, self.gradients = (np.empty((len(points), width)) for width in widths)
        self.errors: dict[int, ConvergenceError] = {}
        self.warnings: dict[int, Mapping[Any, str]] = {}  # by row and subject
        self._failed: dict[bytes, dict[str, FailedCaution]] = {}  # by the outcomes of all cautions
        self._queries: dict[Workspace, Query] = {}
        self._stopped = False

    def _query_for(self, space: Workspace) -> Query:
        if space not in self._queries:
            asked = self._query
            self._queries[space] = new_query(asked.x_slots, asked.y_slots, asked.by_slots, space.lanes)
        return self._queries[space]

    def alone(self, row: int, space: Workspace, query: Query) -> bool:
        """One row, with every fallback. Returns whether it converged."""
        query.x[:] = self.points[row]
        if self.flags & SWEEP:
            query.weights[:] = self.weights[row]
        try:
            if not converge(space, query, self.flags):
                query.gradient[:] = derivatives.gradient(space, query)
        except ConvergenceError as error:
            self.errors[row] = error.with_traceback(None)
            self.values[row] = self.gradients[row] = np.nan
            return False
        self.values[row], self.gradients[row] = query.y, query.gradient[: self.gradients.shape[1]]
        if space.native.cautioned:
            self.warnings[row] = cautions(space)
        return True

    def _word_warnings(self, rows: Indices, wide: Workspace) -> None:
        """Of the rows whose solutions are in the lanes."""
        program = self.plant.program
        for row, values in zip(rows.tolist(), wide.values.T, strict=False):
            pattern = values[program.cautions].tobytes()
            if pattern not in self._failed:
                self._failed[pattern] = failed_cautions(program, values)
            if failed := self._failed[pattern]:
                self.warnings[row] = {subject: each.worded(values) for subject, each in failed.items()}

    def _side_by_side(self, rows: Indices, solved: Workspace, lanes: int) -> Indices:
        """Run some rows in lanes. Returns those that are still to do, since one of their group failed."""
        statuses = np.full(len(rows), -1, np.int32)
        points, weights = self.points.take(rows, axis=0), self.weights.take(rows, axis=0)
        values, gradients = (np.empty((len(rows), each.shape[1])) for each in (self.values, self.gradients))
        with self.plant.borrow(lanes=lanes) as space:
            if solved.callbacks.nan_safe:
                space.callbacks.switch_to_nan_safe()
            space.start_like(solved)
            run, query, done = compiled(evaluate_rows, lanes), self._query_for(space), 0
            while done < len(rows) and not self._stopped:
                parts = (each[done:] for each in (points, weights, values, gradients, statuses))
                done += run(space.native, query, self.flags, len(rows) - done, *parts)
                if statuses[done - 1] == CONVERGED and space.native.cautioned:
                    self._word_warnings(rows[(done - 1) // lanes * lanes : done], space)
        self.values[rows], self.gradients[rows] = values, gradients
        return indices(rows[statuses != CONVERGED])

    def _one_by_one(self, rows: Indices, solved: Workspace) -> None:
        with self.plant.borrow() as space:
            space.start_like(solved)
            for row in rows.tolist():
                if self._stopped:
                    return
                self.alone(row, space, self._query_for(space))

    def _in_threads(self, task: Callable[[Indices], _Result], chunks: list[Indices]) -> list[_Result]:
        """The task's result for each chunk. This thread works too, and so answers Ctrl-C."""
        waiting, results = enumerate(chunks), dict[int, _Result]()

        def work() -> None:
            for number, chunk in waiting:
                if self._stopped:
                    return
                results[number] = task(chunk)

        helpers = min(_cores(), len(chunks)) - 1
        with ThreadPoolExecutor(max(helpers, 1)) as pool:
            try:
                running = [pool.submit(copy_context().run, work) for _ in range(helpers)]
                work()
                for future in running:
                    future.result()
            except BaseException:
                self._stopped = True
                raise
        return [results[number] for number in range(len(chunks))]

    def on_every_core(self, rows: Indices, solved: Workspace) -> None:
        """Each chunk of the rows starts from the same solution, whichever thread takes it."""
        plant, lanes = self.plant, _lanes(self.plant)
        if (
            plant.slow_to_compile and self.points.size
        ):  # a lighter plant is solved sooner than its rows are sorted
            spans = np.ptp(self.points, axis=0)
            rows = _by_neighbourhood(self.points / np.where(spans > 0, spans, 1.0), rows)
        share = min(math.ceil(len(rows) / (2 * _cores())), _ENOUGH_IN_CHUNK)
        size = lanes * math.ceil(max(_FEWEST_IN_CHUNK, share, _SLOTS_IN_CHUNK // plant.layout.size) / lanes)
        chunks = [rows[start : start + size] for start in range(0, len(rows), size)]
        if lanes > 1:
            left = self._in_threads(partial(self._side_by_side, solved=solved, lanes=lanes), chunks)
            chunks = [chunk for chunk in left if chunk.size]
        if is_safe_in_threads(plant):
            self._in_threads(partial(self._one_by_one, solved=solved), chunks)
        else:
            for chunk in chunks:
                self._one_by_one(chunk, solved)


def evaluate(
    plant: CompiledPlant,
    x: ArrayLike,
    gradient: bool,
    parameters: ArrayLike | None,
    outputs: Sequence[str] | None,
) -> Batch:
    """See `Model.batch`."""
    points, slots = np.atleast_2d(plant.vector(x, rows=True)), plant.x_slots
    if parameters is not None:
        if np.shape(parameters) != (len(points), len(plant.parameter_slots)):
            raise InputError(
                f"`parameters` has shape {np.shape(parameters)}. Give a row for each of the {len(points)} "
                f"points, with the {len(plant.parameter_slots)} entries of all the parameters."
            )
        points, slots = np.hstack([points, parameters]), np.append(slots, plant.parameter_slots)
    query = new_query(slots, plant.y_slots if outputs is None else plant.slots(outputs), plant.x_slots)
    weights = np.tile(query.weights, (len(points), 1)) if gradient else None
    return run_batch(plant, query, points, weights)


def run_batch(plant: CompiledPlant, query: Query, points: Floats, weights: Floats | None) -> Batch:
    """The query's outputs at each point and, given a row of weights for each, their weighted gradient.

    The query must set every free decision, and may set parameters.
    """
    points, slots = np.ascontiguousarray(points, dtype=float), query.x_slots
    if not np.isfinite(points).all():
        row, k = np.argwhere(~np.isfinite(points))[0]
        raise InputError(
            f"In row {row}, {plant.layout.label(slots[k])!r} is {points[row, k]}. Give a finite number."
        )
    rows, count = _Rows(plant, points, query, weights), len(points)
    with plant.borrow() as space:
        space.forget()
        space.altered = len(slots) > len(plant.x_slots)
        first = next((row for row in range(count) if rows.alone(row, space, query)), count) + 1
        if is_shared_out(plant, count):
            rows.on_every_core(indices(np.arange(first, count)), space)
        else:
            for row in range(first, count):
                rows.alone(row, space, query)
    return Batch(rows.values, rows.gradients, dict(sorted(rows.errors.items())), by_row(rows.warnings))
