"""An ODE block in a plant: its value, its adjoint, its sensitivities and its second derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from adjoint.black_box.runner import Runner, RunnerError
from adjoint.dynamics.checks import Checks
from adjoint.dynamics.conditions import Events
from adjoint.dynamics.differences import differenced
from adjoint.dynamics.equations import ATOL_SHARE, Equations
from adjoint.dynamics.hessian import OdeHessian, is_smooth
from adjoint.dynamics.integrator import Integrator
from adjoint.dynamics.jumps import Jump
from adjoint.dynamics.point_function import PointFunction
from adjoint.dynamics.records import ADJOINT, STATES, TANGENT, Integration
from adjoint.dynamics.saltation import Saltation
from adjoint.dynamics.trajectory import Trajectory
from blocks.declare.dynamics import InitialValueProblem
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.llvm.jit import processor, vector_lanes
from ceo.routines.language import Ints

MOST_KEPT = 30_000_000  # numbers in the polynomials of all tangents; beyond, Hessians come from differences
LAG = 1e-11  # of each input: the last step of a loop is no longer, and leaves smooth derivatives as they are


@dataclass
class _Solution:
    """An integration of the states, and the derivatives found along it so far."""

    states: Trajectory
    auxiliary: Floats
    sweeps: int = 0
    jumps: list[Jump] | None = None
    jacobian: Floats | None = None
    tangents: list[Trajectory] | None = None  # kept for a Hessian
    hessian: tuple[bytes, Floats] | None = None  # with the adjoints of the outputs that it is for


def _rounded(x: Floats) -> bytes:
    """A key that close points nearly always share: the leading bits of each entry."""
    return (x.view(np.int64) >> 32).tobytes()


class _Type:
    """What the runners of one block type share."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.events = Events(equations, self._residuals) if equations.problem.events else None

    @cached_property
    def _residuals(self) -> PointFunction:
        return PointFunction(
            self.equations, self.equations.part(self.equations.problem.rates.residual_columns), None
        )

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.equations)

    @cached_property
    def saltation(self) -> Saltation:
        return Saltation(self.equations, self.events, self._residuals)

    @cached_property
    def is_smooth(self) -> bool:
        return self.events is None and is_smooth(self.equations)

    @cached_property
    def curvature(self) -> OdeHessian:
        return OdeHessian(self.equations)


class OdeRunner(Runner):
    """Integrates one block type, and remembers the last solutions for the sweeps that follow them."""

    def __init__(self, problem: InitialValueProblem, recording: Recording, active: Sequence[int]) -> None:
        self.lanes, self._recording = vector_lanes(), recording
        key = ("ode", tuple(active), processor()[0])
        if key not in recording.kernels:
            recording.kernels[key] = _Type(Equations(problem, recording, active))
        self.type: _Type = recording.kernels[key]
        self.problem, self.equations = problem, self.type.equations
        self.precision = max(problem.rtol / 100, 1e-14)
        self._solutions: dict[bytes, _Solution] = {}
        self._differentiated: dict[bytes, tuple[Floats, _Solution]] = {}  # by their rounded inputs
        self._remembered, self._most_remembered = 2, 1024  # the first grows to the number of instances
        self._states = Integrator(self.equations, STATES, events=self.type.events)
        # For each output, its place among the rows of all the states.
        places = np.arange(problem.times.size * self.equations.size).reshape(problem.times.size, -1)
        widths = [port.form.size // problem.times.size for port in recording.outputs.values()]
        self._places = np.concatenate([part.ravel() for part in np.split(places, np.cumsum(widths), axis=1)])
        self._restarts: Sequence[tuple[Floats, Floats]] = ()
        self._expects_hessian = False  # it does at the next point if there was one at the last

    @cached_property
    def _adjoint(self) -> Integrator:
        return self._integrator(ADJOINT, 1)

    @cached_property
    def _tangents(self) -> Integrator:
        return self._integrator(TANGENT, self.lanes)

    def _integrator(self, kind: int, lanes: int) -> Integrator:
        assert self._states.paired is not None
        integrator = Integrator(self.equations, kind, lanes)
        integrator.pair(self._states.paired)
        return integrator

    @cached_property
    def _neighbour(self) -> "OdeRunner":
        """A runner for the points of differences, which are not worth remembering."""
        runner = OdeRunner(self.problem, self._recording, self.equations.active.tolist())
        runner._most_remembered = 1
        return runner

    @cached_property
    def _groups(self) -> list[tuple[Ints, NDArray[np.intp], int]]:
        """The inputs that are not constants, a lane each: their numbers, their lanes and the first segment.

        Controls are grouped in order of time, so that a group's run can begin where its first one acts.
        """
        equations, groups = self.equations, []
        onset = np.zeros(equations.input_count + equations.data.size, int)
        for segment in reversed(range(len(equations.sources))):
            onset[equations.sources[segment]] = segment
        columns = equations.active[np.argsort(onset[equations.active], kind="stable")]
        for first in range(0, columns.size, self.lanes):
            group = columns[first : first + self.lanes]
            groups.append((group, np.arange(group.size), int(onset[group[0]])))
        return groups

    def value(self, x: Floats) -> Floats:
        """The states at the block's times."""
        problem, integrator, solutions, key = self.problem, self._states, self._solutions, x.tobytes()
        if key in solutions or len(solutions) >= self._remembered:
            states = solutions.pop(key if key in solutions else next(iter(solutions))).states
        else:
            states = integrator.trajectory(self.equations.segments.count + 64)
        if problem.atol is None:
            largest = max(map(abs, x[: self.equations.differential].tolist()))
            states.atol.fill(ATOL_SHARE * problem.rtol * min(largest or 1, 1))
        else:
            states.atol.fill(problem.atol.min())
            largest, states.atol[: problem.atol.size] = 1, problem.atol
        integrator.integrate(x, states, 0, self._breaks(x))
        if largest == 0 and 1e-200 < (peak := np.abs(states.powers).max()) < 1e-2:  # their size is known now
            states.atol[:] *= peak
            integrator.integrate(x, states, 0, self._breaks(x))
        auxiliary = self.type.checks.judge(x, states) if problem.rates.checks else x[:0]
        solutions[key] = _Solution(states, auxiliary)
        if self._differentiated:
            self._take_over_derivatives(x, solutions[key])
        return integrator.run.rows.take(self._places)

    def _take_over_derivatives(self, x: Floats, solution: _Solution) -> None:
        """A loop closes with a negligible step from where it took the Jacobian, and that still holds."""
        if (found := self._differentiated.pop(_rounded(x), None)) is None:
            return
        (origin, earlier), lag = found, min(LAG, self.precision)
        if (
            (x != origin).any()
            and (abs(x - origin) <= lag * abs(x)).all()
            and not solution.states.crossings.count
        ):
            solution.jacobian, solution.tangents, solution.sweeps = earlier.jacobian, earlier.tangents, 1

    def trajectory(self, x: Floats) -> Trajectory:
        """The steps of the run from these inputs."""
        if x.tobytes() not in self._solutions:
            self.value(x)
        return self._solutions[x.tobytes()].states

    @contextmanager
    def restarted(self, restarts: Sequence[tuple[Floats, Floats]]) -> Iterator[None]:
        """Within it, intervals begin at given rows of states: of (inputs, rows), the nearest inputs' rows."""
        self._restarts = restarts
        self._forget()
        try:
            yield
        finally:
            self._restarts = ()
            self._forget()

    def _forget(self) -> None:
        self._solutions.clear()
        self._differentiated.clear()

    def _breaks(self, x: Floats) -> list[tuple[int, Callable[[Integration], None]]]:
        if not self._restarts:
            return []

        def restart(y: Floats, run: Integration) -> None:
            run.w[: y.size] = y

        equations, (_, rows) = self.equations, min(self._restarts, key=lambda each: abs(each[0] - x).sum())
        segments = np.searchsorted(equations.stops, self.problem.times[1:-1]).tolist()
        starts = rows[1:-1, : equations.differential]
        return [(segment, partial(restart, y)) for segment, y in zip(segments, starts, strict=True)]

    def auxiliary(self, x: Floats) -> Floats:
        """The outcomes of the checks in the right-hand side."""
        return self._solutions[x.tobytes()].auxiliary

    def _solution(self, x: Floats) -> _Solution:
        """The solution at x, made ready for derivatives."""
        key = x.tobytes()
        if key not in self._solutions:
            self._remembered = min(self._remembered + 1, self._most_remembered)
            self.value(x)
        solution = self._solutions[key]
        if solution.jumps is None:
            states = solution.states
            solution.jumps = self.type.saltation.jumps(states, x) if states.crossings.count else []
        return solution

    def _steep_outputs(self, states: Trajectory) -> NDArray[np.bool_]:
        """The algebraic states at the times that lie within a hop. They have no derivative."""
        grid, steep = states.grid, np.zeros(self._states.run.rows.shape, bool)
        rows = grid.row[: grid.count][states.length == 0]
        steep[rows[rows >= 0], self.equations.differential :] = True
        steep[0, self.equations.differential :] = grid.steep[0] >= 0
        return steep.take(self._places)

    def _sweep_back(
        self, x: Floats, solution: _Solution, y_bar: Floats, into: Trajectory | None = None
    ) -> Floats:
        run, count = self._adjoint.run, self.equations.differential
        run.pieces, run.rows.reshape(-1)[self._places] = solution.states.grid, y_bar
        self._adjoint.integrate(x, into, 0, [(jump.step, jump.move_adjoint) for jump in solution.jumps or ()])
        x_bar = run.by_input[: x.size].copy()
        x_bar[:count] += run.w[:count]
        return x_bar

    def _sweep_forward(self, x: Floats, solution: _Solution, segment: int, into: Trajectory | None) -> Floats:
        """The moves of the outputs along the run's direction in each lane. None acts before `segment`."""
        run = self._tangents.run
        run.pieces = solution.states.grid
        first = int(solution.states.segment.searchsorted(segment)) if segment else 0
        breaks = [(jump.step, jump.move_tangents) for jump in solution.jumps or () if jump.step >= first]
        self._tangents.integrate(x, into, first, breaks)
        moves = run.rows.reshape(-1, self.lanes).take(self._places, axis=0)
        if solution.states.grid.hop_count:
            moves[self._steep_outputs(solution.states)] = np.nan
        return moves

    def _sensitivities(self, x: Floats, solution: _Solution, *, keep: bool = False) -> list[Trajectory]:
        """Find the Jacobian, with as many columns at a time as there are lanes."""
        jacobian, directions = np.zeros((x.size, self._states.run.rows.size)), self._tangents.run.by_input
        kept = (
            [self._tangents.trajectory(2 * solution.states.grid.count) for _ in self._groups] if keep else []
        )
        for k, (group, lanes, segment) in enumerate(self._groups):
            directions.fill(0)
            directions[group, lanes] = 1
            moves = self._sweep_forward(x, solution, segment, kept[k] if keep else None)
            jacobian[group] = moves.T[: group.size]
        solution.jacobian = jacobian.T
        return kept

    def jacobian(self, x: Floats) -> Floats:
        """Forward sensitivities. The columns of constant inputs are left zero."""
        solution = self._solution(x)
        if solution.jacobian is None:
            keep, self._expects_hessian = self._expects_hessian, False
            solution.tangents = self._sensitivities(x, solution, keep=keep)
            if self.type.is_smooth and not solution.states.crossings.count:
                if len(self._differentiated) >= self._remembered:
                    del self._differentiated[next(iter(self._differentiated))]
                self._differentiated[_rounded(x)] = x.copy(), solution
        assert solution.jacobian is not None
        return solution.jacobian

    def _prefers_jacobian(self, solution: _Solution, cost: float) -> bool:
        """Whether single sweeps at this point have cost as much as the whole Jacobian would."""
        solution.sweeps += 1
        if solution.jacobian is not None or self._expects_hessian:  # which needs the Jacobian anyway
            return True
        return bool(solution.sweeps * cost >= self.equations.active.size / self.lanes)

    def reverse(self, x: Floats, y_bar: Floats) -> Floats:
        """One adjoint run, whatever the number of inputs."""
        solution = self._solution(x)
        if solution.states.grid.hop_count:
            if y_bar[self._steep_outputs(solution.states)].any():
                raise RunnerError(
                    "an algebraic state is infinitely steep at a time at which it is used, as a flow "
                    "is where it turns round, so it has no derivative. Move that time a little."
                )
            return self._sweep_back(x, solution, y_bar)
        if solution.sweeps > 0 and self._prefers_jacobian(solution, 0.5):
            return y_bar @ self.jacobian(x)
        solution.sweeps = max(solution.sweeps, 1)
        try:
            return self._sweep_back(x, solution, y_bar)
        except RunnerError:
            # An infinite slope, as of the root of an absent component, that no input may reach.
            return y_bar @ self.jacobian(x)

    def along(self, x: Floats, y_bar: Floats | None, times: Floats) -> tuple[Floats, Floats | None]:
        """At times within intervals: the inputs of `problem.rates`, and the adjoints of its results."""
        equations, function = self.equations, self.problem.rates.function
        assert function is not None
        if y_bar is None:
            states, seeds = self.trajectory(x), None
        else:
            solution = self._solution(x)
            states, adjoint = solution.states, self._adjoint.trajectory(2 * solution.states.grid.count)
            self._sweep_back(x, solution, y_bar, adjoint)
            row = np.zeros((times.size, function.starts[-1]))
            row[:, equations.result_columns] = adjoint.at(times, backward=True)
            seeds = row[:, function.input_size :]
        sources = equations.sources_in(np.searchsorted(equations.stops[1:-1], times, side="right"))
        inputs = np.empty((times.size, function.input_size))
        inputs[:, equations.columns] = np.column_stack(
            [times, states.at(times), np.append(x, equations.data)[sources]]
        )
        return inputs, seeds

    def tangent(self, x: Floats, dx: Floats) -> Floats:
        """One tangent run, or a product with the Jacobian."""
        known = self._solutions.get(x.tobytes())
        if known is not None and known.jacobian is not None:
            return np.asarray(known.jacobian.dot(dx))
        solution = self._solution(x)
        if self._prefers_jacobian(solution, 4.0):
            return self.jacobian(x) @ dx
        self._tangents.run.by_input[: x.size] = dx[:, None]
        return self._sweep_forward(x, solution, 0, None)[:, 0].copy()

    def hessian_vector(self, x: Floats, y_bar: Floats, dx: Floats) -> Floats:
        """A product with the Hessian, which is found once. Kinks and events leave it to differences."""
        solution, key = self._solution(x), y_bar.tobytes()
        if solution.hessian is None or solution.hessian[0] != key:
            states = solution.states
            if (
                not self.type.is_smooth
                or states.grid.hop_count
                or (states.powers.size + x.size) * x.size > MOST_KEPT
            ):
                return self._by_differences(x, y_bar, dx)
            adjoint = self._adjoint.trajectory(2 * states.grid.count)
            self._sweep_back(x, solution, y_bar, adjoint)
            tangents = solution.tangents or self._sensitivities(x, solution, keep=True)
            solution.tangents, self._expects_hessian = None, True
            columns = np.concatenate([group for group, *_ in self._groups])
            hessian = np.zeros((x.size, x.size))
            hessian[np.ix_(columns, columns)] = self.type.curvature.hessian(
                x, states, adjoint, self._adjoint.run.impulses, tangents, columns
            )
            solution.hessian = key, hessian
        if not np.isfinite(solution.hessian[1]).all():  # as of c ** 1.5, where c has run out
            return self._by_differences(x, y_bar, dx)
        return solution.hessian[1] @ dx

    def _by_differences(self, x: Floats, y_bar: Floats, dx: Floats) -> Floats:
        # A sweep gives the constants adjoints too, and a Jacobian does not, so those must not be compared.
        is_active = np.isin(np.arange(x.size), self.equations.active)

        def gradient_at(point: Floats, runner: OdeRunner = self._neighbour) -> Floats:
            return np.where(is_active, runner.reverse(point, y_bar), 0.0)

        return differenced(gradient_at, x, dx, gradient_at(x, self), self.problem.rtol)
