"""The problem in which states and controls are found together, and the integrator has the last word."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from adjoint.collocation import confirmation
from adjoint.collocation.integrated import IntegratedPlant
from adjoint.collocation.transcription import Mesh, Transcription
from adjoint.full_space import FullSpaceProblem
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.runtime.errors import ConvergenceError
from adjoint.session import Session
from adjoint.state import State
from ceo.aliases import Floats

DRIFT = 100  # tolerances: what the intervals' errors may add up to, if the plant does not amplify them
LOST = 1e4  # tolerances: a run that strays further has other derivatives too


class Confirmation(NamedTuple):
    """What the integrator makes of a point."""

    holds: bool
    finer: Mesh | None = None  # on which it may hold
    in_pieces: bool = False  # whether only each interval holds, since a whole run amplifies their errors
    is_lost: bool = False  # whether such a run ends up elsewhere


class CollocatedProblem(NonlinearProgram):
    """The variables are the decisions, the states at the points, and the unknowns of any loops.

    `states` has those of each block to start from. The session that it opens closes with `sessions`.
    """

    confirmation = Confirmation(holds=False)  # at the point of the last `state`

    def __init__(
        self,
        integrated: IntegratedPlant,
        transcription: Transcription,
        at: Mapping[str, object],
        states: Sequence[Floats],
        sessions: ExitStack,
    ) -> None:
        self.integrated, self.transcription, self.plant = integrated, transcription, integrated.plant
        model = transcription.model
        start = {
            each.name: rows[each.free] for each, rows in zip(transcription.elements, states, strict=True)
        }
        inner: Session
        if model.compiled.program.loops:
            inner = sessions.enter_context(FullSpaceProblem(model, {**at, **start}))
            self.x0 = inner.x0
        else:
            inner = sessions.enter_context(Session(model, at))
            self.x0 = np.concatenate([integrated.x0, *start.values()])
        self._inner = inner
        self.lower, self.upper, self.names, self.sense = inner.lower, inner.upper, inner.names, inner.sense
        self.constraint_lower, self.constraint_upper = inner.constraint_lower, inner.constraint_upper
        self.output_names, self.is_smooth = inner.output_names, inner.is_smooth
        self.exact_hessian = inner.exact_hessian
        self._x, self._outputs = self.x0, np.empty(0)

    def values(self, x: Floats, /) -> Floats:
        """The criterion, the user's constraints, and then the equations."""
        self._outputs, self._x = self._inner.values(x), x
        return self._outputs

    def jacobian(self) -> Floats:
        """The gradient of each output, one to a row."""
        return self._inner.jacobian()

    def gradient(self, weights: Floats, /) -> Floats:
        """The gradient of `weights @ outputs`."""
        return self._inner.gradient(weights)

    def hessian(self, weights: Floats, /) -> Floats:
        """The Hessian of `weights @ outputs`."""
        return self._inner.hessian(weights)

    def sparse_jacobian(self) -> csr_array:
        """As `jacobian`."""
        return self._inner.sparse_jacobian()

    def sparse_hessian(self, weights: Floats, /) -> csr_array:
        """As `hessian`, with both triangles."""
        return self._inner.sparse_hessian(weights)

    def has_sparse_hessian(self, weights: Floats, /) -> bool:
        """Each point meets only its own states and controls."""
        return True

    def waived_fault(self) -> str | None:
        """That of the integrated plant."""
        return self.integrated.waived_fault()

    def other_state(self) -> State | None:
        """That of the integrated plant, if a whole run is to be trusted."""
        return None if self.confirmation.in_pieces else self.integrated.other_state()

    def on_wires(self, wires: Any) -> Floats:
        """The values at the last point."""
        return self._inner.on_wires(wires)

    def states(self) -> list[Floats]:
        """Those of each block at the last point, with a row for each collocation point."""
        return [self.on_wires(each.wires) for each in self.transcription.elements]

    def state(self, quiet: bool = False) -> State:
        """The user's plant, integrated at the last decisions. It sets `confirmation`."""
        plant, blocks, x = self.integrated, self.transcription.elements, self._x[: self.integrated.x0.size]
        self.confirmation, states = Confirmation(holds=False), self.states()
        if plant.has_loops:
            plant.start_at(self.on_wires(np.arange(len(self.plant.graph.tape))))
        drift = max(each.max() for each in self._misses(states)) if plant.succeeds(x) else np.inf
        if drift <= 1:
            self.confirmation = Confirmation(holds=True)
            if self.transcription.limits:
                self.confirmation = self._judged([np.zeros(each.at_times.size - 1) for each in blocks])
            return plant.state(quiet)
        inputs = [self.on_wires(each.run.block.inputs) for each in blocks]
        rows = [values[each.at_times] for each, values in zip(blocks, states, strict=True)]
        with plant.restarted([each.run for each in blocks], inputs, rows):
            if plant.succeeds(x):
                self.confirmation = self._judged(self._misses(states))
            if self.confirmation.holds and drift > DRIFT:
                self.confirmation = self.confirmation._replace(in_pieces=True, is_lost=drift > LOST)
                return plant.state(quiet)
        try:
            plant.values(x)
        except ConvergenceError:
            self.confirmation = self.confirmation._replace(holds=False)
            raise
        return plant.state(quiet)

    def _misses(self, states: Sequence[Floats]) -> list[Floats]:
        found, constraints = [], self.transcription.model.constraints
        for elements, values in zip(self.transcription.elements, states, strict=True):
            residuals = np.zeros(values.shape)
            residuals[elements.free] = self._outputs[1:][constraints[elements.equations_name].span]
            found.append(confirmation.misses(self.integrated, elements, values, residuals))
        return found

    def _judged(self, misses: Sequence[Floats]) -> Confirmation:
        """By the misses of each block's intervals, and by the limits between the points."""
        blocks = self.transcription.elements
        parts = [confirmation.splits(each, confirmation.ORDER) for each in misses]
        for limit in self.transcription.limits:
            own = parts[blocks.index(limit.elements)]
            overshoots = confirmation.overshoots(self.integrated, limit)
            np.maximum(own, confirmation.splits(overshoots, confirmation.LIMIT_ORDER), out=own)
        if all((each == 1).all() for each in parts):
            return Confirmation(holds=True)
        return Confirmation(False, confirmation.refined(self.transcription.mesh, blocks, parts))
