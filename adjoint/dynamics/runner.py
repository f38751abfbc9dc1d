"""An ODE block in a plant: its value, its adjoint, its sensitivities and its second derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from adjoint.dynamics.curvature import Curvature, is_smooth
from adjoint.dynamics.equations import Equations
from adjoint.dynamics.records import ADJOINT, DONE, STATES, TANGENT, Run
from adjoint.dynamics.runs import SLACK, Integrator
from adjoint.dynamics.switches import Jump, Switches
from adjoint.dynamics.trajectory import Trajectory
from adjoint.errors import BlockError, RequirementError
from adjoint.opaque import Runner, Vector, runner_for
from blocks.dynamics import InitialValueProblem
from blocks.recording import Recording
from ceo.interpreter import evaluate
from ceo.native.jit import processor, vector_lanes

ATOL_SHARE = 1e-3  # the default atol, as a share of rtol times the size of the states
MOST_KEPT = 30_000_000  # numbers in the polynomials of all tangents; beyond, Hessians come from differences


@dataclass
class _Solution:
    """An integration of the states, and the derivatives found along it so far."""

    inputs: Vector  # those of the block, then the data of its tables
    states: Trajectory
    atol: Vector
    sweeps: int = 0
    scales: Vector | None = None
    jumps: list[Jump] | None = None
    jacobian: Vector | None = None
    tangents: list[Trajectory] | None = None  # kept for a Hessian
    hessian: tuple[bytes, Vector] | None = None  # with the adjoints of the outputs that it is for


class _Type:
    """What the runners of one block type share."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.equations)

    @cached_property
    def curvature(self) -> Curvature | None:
        return Curvature(self.equations) if is_smooth(self.equations) else None


class OdeRunner(Runner):
    """Integrates one block type, and remembers the last solutions for the sweeps that follow them."""

    def __init__(self, problem: InitialValueProblem, recording: Recording, active: Sequence[int]) -> None:
        self.lanes = vector_lanes()
        key = ("ode", tuple(active), processor()[0])
        if key not in recording.kernels:
            recording.kernels[key] = _Type(Equations(problem, recording, active))
        self.type: _Type = recording.kernels[key]
        self.problem, self.equations = problem, self.type.equations
        self.precision = max(problem.rtol / 100, 1e-14)
        self._solutions: dict[bytes, _Solution] = {}
        self._remembered = 2  # grows to the number of instances
        self._states = Integrator(self.equations, STATES)
        self._expects_hessian = False  # it does at the next point if there was one at the last

    @cached_property
    def _adjoint(self) -> Integrator:
        return Integrator(self.equations, ADJOINT)

    @cached_property
    def _tangents(self) -> Integrator:
        return Integrator(self.equations, TANGENT, self.lanes)

    @cached_property
    def _columns(self) -> tuple[Any, Any]:
        """The inputs that are not constants, in the order in which they begin to act, and that segment."""
        equations = self.equations
        onset = np.zeros(equations.input_count + equations.data.size, int)
        for segment in range(len(equations.sources) - 1, 0, -1):
            onset[equations.sources[segment]] = segment
        onset[equations.sources[0]] = 0
        columns = equations.active[np.argsort(onset[equations.active], kind="stable")]
        return columns, onset[columns]

    def value(self, x: Vector) -> Vector:
        """The states at the block's times."""
        problem, integrator, y0 = self.problem, self._states, x[: self.equations.size]

        def course(run: Run) -> int:
            run.w[:] = run.rows[0] = y0
            return integrator.march(0, run.pieces.count)

        def integrate(atol: Any) -> None:
            integrator.run.floors[:] = SLACK * atol
            integrator.integrate(x, course, keep=True)

        run, largest = integrator.run, float(np.abs(y0).max())
        integrate(ATOL_SHARE * problem.rtol * min(largest or 1, 1) if problem.atol is None else problem.atol)
        if problem.atol is None and largest == 0:  # only now is the size of the states known
            largest = np.abs(run.kept[: run.steps.count]).max()
            if 1e-200 < largest < 1e-2:
                integrate(ATOL_SHARE * problem.rtol * largest)
        solution = _Solution(run.schedule.inputs.copy(), Trajectory(run), run.floors / SLACK)
        self._check_requirements(solution)
        self._solutions.pop(x.tobytes(), None)
        while len(self._solutions) >= self._remembered:
            del self._solutions[next(iter(self._solutions))]
        self._solutions[x.tobytes()] = solution
        return run.rows.flatten()

    def _check_requirements(self, solution: _Solution) -> None:
        """Apply what the right-hand side declared with `require`, at the start and at the end of each step."""
        rates, states = self.problem.rates, solution.states
        checks = [check for check in rates.checks if check.fatal]
        if not checks or rates.function is None:
            return
        steps = np.append(0, np.arange(states.start.size))
        share = np.minimum(np.arange(steps.size), 1.0)
        times = states.start[steps] + share * states.length[steps]
        given = solution.inputs[self.equations.sources_in(states.segment[steps])]
        inputs = [times, *states.within(steps, share).T, *given.T[np.argsort(self.equations.given_nodes)]]
        row = inputs + [np.broadcast_to(result, times.shape) for result in evaluate(rates.function, inputs)]
        for check in checks:
            for k in np.flatnonzero(row[check.note] == 0)[:1]:
                numbers = np.array([values[k] for values in row])
                quoted = {name: port.form.numbers(numbers[port.span]) for name, port in check.quoted.items()}
                raise RequirementError(f"at t = {times[k]:.6g}, {check.message.format(**quoted)}")

    def _solution(self, x: Vector) -> _Solution:
        """The solution at x, made ready for derivatives."""
        key = x.tobytes()
        if key not in self._solutions:
            self._remembered = min(self._remembered + 1, 1024)
            self.value(x)
        solution = self._solutions[key]
        if solution.jumps is None:
            peaks = np.abs(solution.states.powers[:, :, :2]).max(axis=(0, 2))
            known = peaks > solution.atol  # the size of a state that never moves is anyone's guess
            peaks = (
                peaks if known.all() else np.where(known, peaks, peaks[known].min() if known.any() else 1.0)
            )
            solution.scales = np.maximum(peaks, solution.atol / self.problem.rtol)
            span = self.problem.times[-1] - self.problem.times[0]
            solution.jumps = self.type.switches.jumps(solution.states, solution.inputs, solution.atol / span)
        for jump in solution.jumps:
            if not (np.isfinite(jump.by_states).all() and np.isfinite(jump.by_given).all()):
                raise BlockError(
                    f"the rates jump at t = {jump.time:.10g}, at a switch that the states only touch, so there "
                    "is no derivative. Move the inputs a little, or smooth the switch."
                )
        return solution

    def _along(self, integrator: Integrator, solution: _Solution) -> Run:
        run, scales = integrator.run, solution.scales
        assert scales is not None
        run.pieces, run.background = solution.states.grid, solution.states.powers
        run.floors[:] = run.rtol / scales if run.kind == ADJOINT else run.rtol * scales
        return run

    def _sweep_back(self, x: Vector, solution: _Solution, y_bar: Vector, *, keep: bool = False) -> Vector:
        integrator, size = self._adjoint, self.equations.size

        def course(run: Run) -> int:
            run.w[:] = run.by_input[:] = run.gathered[:] = 0
            stop = run.pieces.count
            for jump in reversed(solution.jumps or ()):
                if (status := integrator.march(jump.step, stop)) != DONE:
                    return status
                stop, gain = jump.step, jump.change @ run.w
                run.w[:] += gain * jump.by_states
                np.add.at(run.by_input, jump.sources, gain * jump.by_given)
            return integrator.march(0, stop)

        run = self._along(integrator, solution)
        run.rows[...] = y_bar.reshape(-1, size)
        integrator.integrate(x, course, keep=keep)
        x_bar = run.by_input[: x.size].copy()
        x_bar[:size] += run.w + y_bar[:size]
        return x_bar

    def _sweep_forward(
        self, x: Vector, solution: _Solution, directions: Vector, segment: int, keep: bool
    ) -> Vector:
        """The moves of the outputs along a direction in each lane. None of them acts before `segment`."""
        integrator, size = self._tangents, self.equations.size

        def course(run: Run) -> int:
            run.rows[...] = 0
            run.w[:] = run.rows[0] = directions[:size]
            first = int(np.searchsorted(solution.states.segment, segment))
            for jump in [jump for jump in solution.jumps or () if jump.step >= first]:
                if (status := integrator.march(first, jump.step)) != DONE:
                    return status
                first, delay = jump.step, jump.by_states @ run.w + jump.by_given @ directions[jump.sources]
                run.w[:] += np.outer(jump.change, delay)
            return integrator.march(first, run.pieces.count)

        run = self._along(integrator, solution)
        run.by_input[: x.size] = directions
        integrator.integrate(x, course, keep=keep)
        return run.rows.reshape(-1, self.lanes)

    def _sensitivities(self, x: Vector, solution: _Solution, *, keep: bool = False) -> list[Trajectory]:
        """Find the Jacobian, with as many columns at a time as there are lanes."""
        columns, onsets = self._columns
        jacobian, kept = np.zeros((self._states.run.rows.size, x.size)), []
        for first in range(0, columns.size, self.lanes):
            group, directions = columns[first : first + self.lanes], np.zeros((x.size, self.lanes))
            directions[group, np.arange(group.size)] = 1
            moves = self._sweep_forward(x, solution, directions, onsets[first], keep)
            jacobian[:, group] = moves[:, : group.size]
            kept += [Trajectory(self._tangents.run)] if keep else []
        solution.jacobian = jacobian
        return kept

    def jacobian(self, x: Vector) -> Vector:
        """Forward sensitivities. The columns of constant inputs are left zero."""
        solution = self._solution(x)
        if solution.jacobian is None:
            keep, self._expects_hessian = self._expects_hessian, False
            solution.tangents = self._sensitivities(x, solution, keep=keep)
        assert solution.jacobian is not None
        return solution.jacobian

    def _prefers_jacobian(self, solution: _Solution, cost: float) -> bool:
        """Whether single sweeps at this point have cost as much as the whole Jacobian would."""
        solution.sweeps += 1
        return (
            solution.jacobian is not None or solution.sweeps * cost >= self.equations.active.size / self.lanes
        )

    def reverse(self, x: Vector, y_bar: Vector) -> Vector:
        """One adjoint run, whatever the number of inputs."""
        solution = self._solution(x)
        if solution.sweeps > 0 and self._prefers_jacobian(solution, 0.5):
            return y_bar @ self.jacobian(x)
        solution.sweeps = max(solution.sweeps, 1)
        return self._sweep_back(x, solution, y_bar)

    def tangent(self, x: Vector, dx: Vector) -> Vector:
        """One tangent run, or a product with the Jacobian."""
        solution = self._solution(x)
        if self._prefers_jacobian(solution, 4.0):
            return self.jacobian(x) @ dx
        return self._sweep_forward(x, solution, np.outer(dx, np.ones(self.lanes)), 0, False)[:, 0].copy()

    def hessian_vector(self, x: Vector, y_bar: Vector, dx: Vector) -> Vector:
        """A product with the Hessian, which is found once. Rates with kinks leave it to differences."""
        solution, (columns, _) = self._solution(x), self._columns
        if solution.hessian is None or solution.hessian[0] != y_bar.tobytes():
            if (
                self.type.curvature is None
                or (solution.states.powers.size + x.size) * columns.size > MOST_KEPT
            ):
                return super().hessian_vector(x, y_bar, dx)
            self._sweep_back(x, solution, y_bar, keep=True)
            adjoint = Trajectory(self._adjoint.run)
            tangents = solution.tangents or self._sensitivities(x, solution, keep=True)
            solution.tangents, self._expects_hessian = None, True
            hessian = self.type.curvature.hessian(
                solution.inputs, solution.states, adjoint, tangents, columns
            )
            solution.hessian = y_bar.tobytes(), hessian
        product = np.zeros(x.size)
        product[columns] = solution.hessian[1] @ dx[columns]
        return product


runner_for.register(InitialValueProblem, OdeRunner)
