"""Second derivatives of an integration, from its adjoint and its tangents.

With w the adjoint, and V the tangents of the states and of the given values, the Hessian of the weighted
outputs is the integral of V^T H V, where H is the Hessian of w @ f. All three are known as polynomials.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from adjoint.dynamics.equations import Equations
from adjoint.dynamics.trajectory import Trajectory
from ceo import derivatives
from ceo import operations as ops
from ceo.interpreter import evaluate
from ceo.native.language import Floats, Ints

_KINKS = {ops.ABS, ops.MINIMUM, ops.MAXIMUM, ops.WHERE, ops.SIGN, ops.FLOOR, ops.LESS, ops.LESS_EQUAL}
_NODES, _WEIGHTS = leggauss(3)
_CHUNK = 500_000  # numbers in the tangents at the points that are taken together


def is_smooth(equations: Equations) -> bool:
    """Whether the integral is all there is. Each crossing of a kink would add a term to it."""
    function = equations.function
    moving = [*range(1, 1 + equations.size), *(1 + equations.size + equations.moving).tolist()]
    tape = function.tape
    active = derivatives.active_nodes(tape, range(len(tape)), moving)[1]
    return not any(
        operation in _KINKS and not active.isdisjoint(arguments[:1] if operation is ops.WHERE else arguments)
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


class Curvature:
    """The entries of H that are not always zero, as a tape."""

    def __init__(self, equations: Equations) -> None:
        self.equations, function, size = equations, equations.function, equations.size
        tape = function.tape.copy()
        adjoints = tape.inputs(size)
        moving = [*range(1, 1 + size), *(1 + size + equations.moving).tolist()]
        gradient = derivatives.reverse(tape, function.outputs, adjoints, moving)
        found = [entry for entry in derivatives.jacobian(tape, gradient, moving) if entry[0] <= entry[1]]
        self.entries = [(row, column) for row, column, _ in found]
        self.function = tape.extract([*range(function.input_count), *adjoints], [node for *_, node in found])

    def hessian(
        self,
        x: Floats,
        states: Trajectory,
        adjoint: Trajectory,
        tangents: Sequence[Trajectory],
        columns: Ints,
    ) -> Floats:
        """The Hessian by the inputs `columns`, whose tangents lie in the lanes of `tangents`, in order."""
        equations, size, count = self.equations, self.equations.size, len(columns)
        edges = _panels(equations.stops, [states, *tangents], adjoint)
        widths = np.diff(edges)[:, None]
        all_times = (edges[:-1, None] + widths * (_NODES + 1) / 2).ravel()
        all_weights = (widths * _WEIGHTS / 2).ravel()
        inputs = np.append(x, equations.data)
        rows = sorted({row for row, _ in self.entries})
        half = np.zeros((count, count))
        chunk = max(16, _CHUNK // ((size + equations.moving.size) * count))
        for first in range(0, all_times.size if self.entries else 0, chunk):
            times, weights = all_times[first : first + chunk], all_weights[first : first + chunk]
            segments = np.searchsorted(equations.stops[1:-1], times, side="right")
            sources = equations.sources_in(segments)
            point = [times, *states.at(times).T, *inputs[sources].T, *adjoint.at(times, backward=True).T]
            moves = np.empty((size + equations.moving.size, times.size, count))
            moves[:size] = np.concatenate([run.at(times) for run in tangents], axis=2)[..., :count].swapaxes(
                0, 1
            )
            moves[size:] = sources.T[equations.moving, :, None] == columns
            bent = {row: np.zeros((times.size, count)) for row in rows}
            for (row, column), entry in zip(self.entries, evaluate(self.function, point), strict=True):
                bent[row] += (weights * entry / (1 + (row == column)))[:, None] * moves[column]
            for row in rows:
                half += moves[row].T @ bent[row]
        return half + half.T
