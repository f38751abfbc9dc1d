"""A right-hand side made ready for the stepper: its kernels, its sparsity, and its inputs in each segment."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjoint.dynamics.pace import paces, rates_with_terms
from adjoint.dynamics.radau import POINTS
from adjoint.dynamics.records import Call, Grid, Slopes
from adjoint.dynamics.rewrite import with_run_outs
from adjoint.dynamics.signatures import switch_signatures
from adjoint.dynamics.trajectory import Trajectory
from blocks.declare.dynamics import InitialValueProblem, Measured
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.bytecode.plan import Plan, Read, Write
from ceo.derivatives import sweeps
from ceo.derivatives.sparse_jacobian import jacobian
from ceo.kernels.kernel import Kernel
from ceo.routines.language import Ints, address_of
from ceo.tape.tape import Function

ATOL_SHARE = 1e-3  # the default atol, as a share of rtol times the size of the states
CLOCK, STATES_AT_POINTS, GIVEN, RESULTS = range(4)  # the arrays that kernels use


class Sparse(NamedTuple):
    """A kernel for the entries of a matrix, with the row and the column of each."""

    kernel: Kernel
    entries: Ints
    function: Function


def _pieces(table: Measured, starts: Floats) -> Floats:
    """For each start, the straight piece that follows it: its time, its value and its slope."""
    k = np.searchsorted(table.times, starts, side="right") - 1
    values = table.values.reshape(table.times.size, -1)
    slopes = (values[k + 1] - values[k]) / (table.times[k + 1] - table.times[k])[:, None]
    return np.hstack([np.broadcast_to(table.times[k, None], slopes.shape), values[k], slopes])


class Equations:
    """What all runs of one block type share.

    `function` maps t, the states and the given values to the rates and the algebraic residuals. It is
    the one `written` by the user, but that it lets a reactant run out.
    """

    def __init__(self, problem: InitialValueProblem, recording: Recording, active: Sequence[int]) -> None:
        self.problem, self.input_count = problem, recording.input_count
        rates, times = problem.rates, problem.times
        assert rates.function is not None
        self.differential = count = recording.inputs["y0"].form.size
        self.size = size = count + len(rates.unknown_columns)
        self.form = recording.inputs["y0"].form
        self.active = np.array(active, dtype=int)

        knots = [table.times for table in problem.tables.values()]
        self.stops = stops = np.unique(np.clip(np.concatenate([times, *knots]), times[0], times[-1]))
        self.interval = np.searchsorted(times, stops[:-1], side="right") - 1  # of each segment
        self.earliest, self.latest = np.nextafter(stops[:-1], np.inf), np.nextafter(stops[1:], -np.inf)
        self.segments = Grid(
            count=stops.size - 1,
            start=stops[:-1].copy(),
            length=np.diff(stops),
            segment=np.arange(stops.size - 1, dtype=np.int32),
            row=np.where(stops[1:] == times[self.interval + 1], self.interval + 1, -1).astype(np.int32),
        )

        columns, self.data, self.sources, self.fixed = self._lay_out_given(recording)
        whole = rates.function
        # Where the inputs of `function` lie in the row of `problem.rates`.
        self.columns = [*range(1 + count), *rates.unknown_columns, *columns]
        self._inputs = [
            *map(int, dict.fromkeys(np.searchsorted(whole.starts, self.columns, side="right") - 1))
        ]
        self.result_columns = [*rates.output_columns[:count], *rates.residual_columns]
        self.written, self.given_count = self.part(self.result_columns), len(columns)
        self.state_nodes = self.written.nodes_at(range(1, 1 + size))
        self.function = self.with_run_outs(self.written)
        varies = np.isin(np.arange(self.input_count + self.data.size), self.active)
        self.moving = np.flatnonzero(np.append(varies[self.sources].any(axis=0), varies[self.fixed]))
        self.moving_nodes = self.function.nodes_at(1 + size + self.moving)
        # An array moves as a whole, if any of its entries does.
        self.moving = np.array(self.function.columns_of(self.moving_nodes), int) - 1 - size

    def part(self, *columns: ArrayLike) -> Function:
        """Some runs of columns of the recorded row, as a function with the inputs of `function`."""
        whole = self.problem.rates.function
        assert whole is not None
        return whole.tape.extract(self._inputs, [node for run in columns for node in whole.nodes_at(run)])

    def with_run_outs(self, written: Function) -> Function:
        """A `part` that lets a reactant run out."""
        problem = self.problem
        atol = ATOL_SHARE * problem.rtol if problem.atol is None else float(problem.atol.max())
        return with_run_outs(written, self.state_nodes, problem.rtol, atol)

    def _lay_out_given(self, recording: Recording) -> tuple[list[int], Floats, Ints, Ints]:
        """The given values, those that vary first; the tables' data; and the sources of both kinds."""
        problem, segments = self.problem, self.interval.size
        varying: list[int] = []
        steady: list[int] = []
        data, sources, fixed = [np.empty(0)], [np.empty((segments, 0), int)], []
        for name, port in list(problem.rates.inputs.items())[2:]:
            nodes, size = range(port.start, port.span.stop), port.form.size
            if name in problem.tables:
                first = self.input_count + sum(part.size for part in data)
                data.append(_pieces(problem.tables[name], self.stops[:-1]).ravel())
                sources.append(first + np.arange(segments * size).reshape(segments, size))
                varying += nodes
            elif name in problem.controls:
                sources.append(recording.inputs[name].start + self.interval[:, None] * size + np.arange(size))
                varying += nodes
            else:
                fixed += list(range(recording.inputs[name].start, recording.inputs[name].span.stop))
                steady += nodes
        return (
            varying + steady,
            np.concatenate(data),
            np.hstack(sources).astype(np.int32),
            np.array(fixed, np.int32),
        )

    def sources_in(self, segments: list[int] | NDArray[np.integer]) -> Ints:
        """Where each given value comes from, in each of these segments."""
        return np.hstack([self.sources[segments], np.tile(self.fixed, (len(segments), 1))])

    def points(self, states: Trajectory, inputs: Floats, steps: NDArray[np.integer], share: Floats) -> Floats:
        """Those of `function`, at a share of each of these steps, as columns. `inputs` ends with `data`."""
        segments = states.segment[steps]
        t = states.start[steps] + share * states.length[steps]
        t = np.clip(t, self.earliest[segments], self.latest[segments])
        return np.vstack([t, states.within(steps, share).T, inputs[self.sources_in(segments)].T])

    def kernel(self, function: Function, in_order: bool = False) -> Kernel:
        """For a function of a point. Its inputs lie together, and so do its results if `in_order`."""
        starts, count, width = function.starts, function.input_count, function.starts[-1]
        given = range(1 + self.size, self.function.input_size)
        reads = [
            Read(CLOCK, 0),
            *(Read(GIVEN if k in given else STATES_AT_POINTS, k) for k in starts[1:count]),
        ]
        gaps = bytes(function.input_size) + bytes([not in_order]) * (width - function.input_size)
        plan = Plan(reads, [Write(RESULTS, k) for k in starts[count:-1]], width, gaps=gaps)
        return Kernel.of(function, plan)

    def _slopes(self, by: Sequence[int], *, with_noise: bool) -> Sparse:
        tape = self.function.tape.copy()
        rows, columns, nodes = jacobian(tape, self.function.outputs, by)
        if with_noise:
            nodes += sweeps.magnitudes(tape, nodes)
        function = tape.extract(range(self.function.input_count), nodes)
        return Sparse(self.kernel(function), np.column_stack([rows, columns]).astype(np.int32), function)

    @cached_property
    def rates(self) -> Kernel:
        """The right-hand side."""
        return self.kernel(self.function, in_order=True)

    @cached_property
    def signatures(self) -> Kernel | None:
        """The signatures that change at a switch."""
        function = switch_signatures(self.written, self.state_nodes)
        return None if function is None else self.kernel(function, in_order=True)

    @cached_property
    def paces(self) -> Kernel | None:
        """The paces at which it nears a pulse or a pole."""
        function = paces(self.written, self.state_nodes)
        return None if function is None else self.kernel(function, in_order=True)

    @cached_property
    def rates_with_terms(self) -> Kernel:
        """The right-hand side, and what gauges its rounding errors."""
        return self.kernel(rates_with_terms(self.function), in_order=True)

    @cached_property
    def guesses(self) -> Kernel:
        """Those of the algebraic states."""
        rates = self.problem.rates
        assert rates.function is not None and rates.start is not None
        tape, known = rates.start.tape.copy(), rates.start.input_count
        inputs = [k if k < known else tape.inputs_like(rates.function.tape, [k])[0] for k in self._inputs]
        return self.kernel(tape.extract(inputs, rates.start.nodes_at(rates.unknown_columns)), in_order=True)

    @cached_property
    def bounds(self) -> tuple[Floats, Kernel | None, Ints]:
        """All lower bounds and then all upper ones; a kernel for those that move; and their places."""
        rates, free = self.problem.rates, np.full(self.differential, np.inf)
        assert rates.function is not None
        values = np.concatenate([-free, rates.lower.values, free, rates.upper.values])
        fixed = np.full(self.differential, -1)
        columns = np.concatenate([fixed, rates.lower.columns, fixed, rates.upper.columns])
        places = np.flatnonzero(columns >= 0).astype(np.int32)
        function = rates.function.tape.extract(self._inputs, rates.function.nodes_at(columns[places]))
        return values, self.kernel(function) if places.size else None, places

    @cached_property
    def by_states(self) -> Sparse:
        """Its slopes by the states."""
        return self._slopes(self.state_nodes, with_noise=False)

    @cached_property
    def by_given(self) -> Sparse:
        """Its slopes by the given values that are not constants, followed by the sizes of their terms."""
        found = self._slopes(self.moving_nodes, with_noise=True)
        found.entries[:, 1] = self.moving[found.entries[:, 1]]
        return found

    def call(self, kernel: Kernel, places: ArrayLike, arrays: Sequence[Floats]) -> Call:
        """A kernel bound to its four arrays. `places` has each point's further inputs and results."""
        places = np.asarray(places)
        point = np.arange(len(places))[:, None]
        given = np.tile(np.arange(self.given_count), (len(places), 1))
        table = np.hstack([point, point * self.size + np.arange(self.size), given, places])
        return Call(
            kernel=kernel.address,
            width=table.shape[1],
            table=table.astype(np.int32),
            arrays=np.array([address_of(array, "Floats") for array in arrays], np.int64),
        )

    def slopes(self, arrays: Sequence[Floats], *, by_states: bool, transposed: bool) -> Slopes:
        """Room for a matrix of slopes, and the call that fills it from the three `arrays`."""
        kernel, entries, _ = self.by_states if by_states else self.by_given
        rows, columns = entries.T[:: -1 if transposed else 1]
        order, count = np.lexsort((columns, rows)), len(entries)
        places = np.arange(POINTS)[:, None] * count + np.argsort(order)
        if not by_states:  # every point writes its noise to one place, so that of the last stays
            places = np.hstack([places, np.tile(POINTS * count + np.argsort(order), (POINTS, 1))])
        values = np.zeros((POINTS + 1) * count + 1)
        height = self.given_count if transposed and not by_states else self.size
        return Slopes(
            call=self.call(kernel, places, [*arrays, values]),
            rows=height,
            entries=count,
            starts=np.searchsorted(rows[order], np.arange(height + 1)).astype(np.int32),
            columns=columns[order].astype(np.int32),
            values=values,
            noise=values[POINTS * count :],
        )
