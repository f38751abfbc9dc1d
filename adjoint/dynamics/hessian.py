"""Second derivatives of an integration, from its adjoint and its tangents.

With w the adjoint, and V the tangents of the states and of the given values, the Hessian of the weighted
outputs is the integral of V^T H V, where H is the Hessian of w @ f. All three are known as polynomials. An
algebraic state that is an output adds one such term at its time, with the multipliers of the residuals for w.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.sparse import csr_array

from adjoint.dynamics.equations import Equations
from adjoint.dynamics.step import rise
from adjoint.dynamics.trajectory import Trajectory
from ceo.aliases import Floats
from ceo.arrays.lookup import Interval
from ceo.derivatives import sweeps
from ceo.derivatives.sparse_jacobian import jacobian
from ceo.recording.interpreter import evaluate
from ceo.routines.language import Ints, Reals, routine
from ceo.routines.loader import compiled
from ceo.tape import operations as ops

_KINKS = {ops.ABS, ops.MINIMUM, ops.MAXIMUM, ops.WHERE, ops.SIGN, ops.FLOOR, ops.LESS, ops.LESS_EQUAL}
_NODES, _WEIGHTS = leggauss(3)
_CHUNK = 200_000  # numbers in the tangents at the points that are taken together


def is_smooth(equations: Equations) -> bool:
    """Whether the integral is all there is. Each crossing of a kink would add a term to it."""
    tape = equations.written.tape
    active = sweeps.active_nodes(tape, range(len(tape)), equations.state_nodes + equations.moving_nodes)[1]
    return not any(
        (operation in _KINKS or isinstance(operation, Interval))
        and not active.isdisjoint(arguments[:1] if operation is ops.WHERE else arguments)
        for operation, arguments in zip(tape.operations, tape.arguments, strict=True)
    )


def _panels(stops: Floats, forward: Sequence[Trajectory], adjoint: Trajectory) -> Floats:
    """Times that include the stops, and lie everywhere as close as the steps of the finest run."""
    edges = np.unique(np.concatenate([stops, adjoint.start, *(run.start for run in forward)]))
    middles = (edges[:-1] + edges[1:]) / 2
    shortest = adjoint.length[adjoint.step_at(middles, backward=True)]
    for run in forward:
        steps = run.step_at(middles)
        shortest = np.where(steps < 0, shortest, np.minimum(shortest, run.length[steps]))
    passed = np.append(0, np.cumsum(np.diff(edges) / shortest))
    return np.union1d(np.interp(np.arange(passed[-1]), passed, edges), stops)


@routine
def _evaluate(
    powers: Reals, size: int, steps: Ints, shares: Floats, states: Ints, into: Reals, layout: Ints
) -> None:
    """The polynomials of some states at shares of some steps. A step of -1 gives nothing."""
    points, count, first, by_point, by_state = layout[0], layout[1], layout[2], layout[3], layout[4]
    for k in range(points):
        if steps[k] >= 0:
            for i in range(count):
                a = powers[6 * (steps[k] * size + states[i]) :]
                into[first + k * by_point + i * by_state] = a[0] + rise(a[1:], shares[k])


def _sample(
    runs: Sequence[Trajectory], times: Floats, states: Ints, width: int, *, backward: bool = False
) -> Floats:
    """For each time, `width` rows that begin with these states, and a column for each lane of each run."""
    size, _, *lane_shape = runs[0].powers.shape[1:]
    lanes = math.prod(lane_shape)
    values, evaluate_run = np.zeros((times.size, width, len(runs) * lanes)), compiled(_evaluate, lanes)
    for k, run in enumerate(runs):
        steps = run.step_at(times, backward=backward).astype(np.int32)
        shares = np.clip((times - run.start[steps]) / run.length[steps], 0, 1)
        layout = np.array([times.size, states.size, k, width * len(runs), len(runs)], np.int32)
        evaluate_run(run.powers, size, steps, 1 - shares if backward else shares, states, values, layout)
    return values


class OdeHessian:
    """The entries of H that are not always zero, as a tape."""

    def __init__(self, equations: Equations) -> None:
        self.equations, function, size = equations, equations.function, equations.size
        tape = function.tape.copy()
        adjoints = tape.inputs_like(tape, function.outputs)
        moving = equations.state_nodes + equations.moving_nodes
        gradient = sweeps.reverse(tape, function.outputs, adjoints, moving)
        rows, columns, nodes = jacobian(tape, gradient, moving, lower_triangle=True)
        involved, places = np.unique(np.column_stack([rows, columns]), return_inverse=True)
        self.states = involved[involved < size].astype(np.int32)
        self.given = equations.moving[involved[involved >= size] - size]
        self.places = places.reshape(-1, 2)  # of each entry, among the states and the given values involved
        self.shares = np.where(rows == columns, 0.5, 1.0)
        self.function = tape.extract([*range(function.input_count), *adjoints], nodes)

    def hessian(
        self,
        x: Floats,
        states: Trajectory,
        adjoint: Trajectory,
        impulses: Floats,
        tangents: Sequence[Trajectory],
        columns: Ints,
    ) -> Floats:
        """The Hessian by the inputs `columns`, whose tangents lie in the lanes of `tangents`, in order."""
        equations, count = self.equations, len(columns)
        half = np.zeros((count, count))
        if not self.shares.size:
            return half
        edges = _panels(equations.stops, [states, *tangents], adjoint)
        widths = np.diff(edges)[:, None]
        times = (edges[:-1, None] + widths * (_NODES + 1) / 2).ravel()
        weights = (widths * _WEIGHTS / 2).ravel()
        every = np.arange(equations.size, dtype=np.int32)
        w = _sample([adjoint], times, every, every.size, backward=True)[:, :, 0]
        if (rows := impulses.any(axis=1)).any():
            instants = np.append(equations.earliest[0], equations.latest[equations.segments.row >= 0])[rows]
            order = np.argsort(times := np.append(times, instants))
            times, weights = times[order], np.append(weights, np.ones(instants.size))[order]
            w = np.vstack([w, impulses[rows]])[order]
        sources = equations.sources_in(np.searchsorted(equations.stops[1:-1], times, side="right"))
        y = _sample([states], times, every, every.size)[:, :, 0]
        point = [times, *y.T, *np.append(x, equations.data)[sources].T, *w.T]
        values = (weights * evaluate(self.function, point)).T * self.shares

        width = self.states.size + self.given.size
        chunk = max(8, _CHUNK // (width * count))
        for first in range(0, times.size, chunk):
            part = slice(first, first + chunk)
            points = times[part].size
            # A tangent is zero until its control acts, so the early points need few columns.
            begun = [run for run in tangents if run.start[0] <= times[part][-1]] or tangents[:1]
            moves = _sample(begun, times[part], self.states, width)
            used = min(moves.shape[2], count)
            moves[:, self.states.size :, :used] = sources[part][:, self.given, None] == columns[:used]
            moves = moves.reshape(points * width, -1)
            places = (width * np.arange(points)[:, None, None] + self.places).reshape(-1, 2).T
            bends = csr_array((values[part].ravel(), tuple(places)), shape=(points * width, points * width))
            half[:used, :used] += (moves.T @ (bends @ moves))[:used, :used]
        return half + half.T
