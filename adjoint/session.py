"""A session: a workspace that one search keeps, with the outputs it reads and their derivatives."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from adjoint.native.records import Query
from adjoint.native.roots import OTHER_STATE
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.runtime.compiled_plant import Compiled
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.faults import broken, last_iterate
from adjoint.runtime.workspace import new_query
from adjoint.state import State
from adjoint.steady import derivatives
from adjoint.steady.branches import note_unstable_states
from adjoint.steady.cautions import unstable_loops
from adjoint.steady.restart import refuse_unstable, start_from
from adjoint.steady.solve import converge
from adjoint.steady.zero_flow import inward_steps
from ceo import InputError
from ceo.aliases import Floats

# Values by name, or the free decisions in order.
Settings: TypeAlias = Mapping[str, object] | ArrayLike | None

_FEW_ENTRIES = 100  # in a typical column of a Hessian that is worth treating as sparse
_SPARSE_SHARE = 0.2  # of a Hessian's entries


class Session(NonlinearProgram):
    """Outputs of a model as a function of its free decisions. Values keep the user's sign.

    `at` sets the start and the parameters. The outputs are the criterion and then the constraints, unless
    others are named. Derivatives and the state are those of the last point that converged. Unless told
    otherwise a session starts `cold`, from the guesses, so that its results do not depend on history.
    From there it follows its branch of steady states, from the last point at which derivatives were taken.
    """

    def __init__(
        self, model: Compiled, at: Settings = None, outputs: Sequence[str] | None = None, *, cold: bool = True
    ) -> None:
        self.model, self.plant = model, model.compiled
        plant = self.plant
        self.names, self._outputs = plant.names, outputs
        y_slots = plant.y_slots if outputs is None else plant.slots(outputs)
        self._space = self._borrowed = plant.borrow()
        self._space.holds = None
        if cold:
            self._space.forget()
        self._space.native.follow = cold
        self._space.waive(outputs is None)
        self._anchor: tuple[Floats, int] | None = None  # that point's solution, and the restarts until then
        self._physical = False  # whether a solution has been one that start-up reaches
        self._space.values[plant.x_slots] = plant.x0
        query = self._space.session_query
        if query is None or query.y_slots.tobytes() != y_slots.tobytes():
            query = self._space.session_query = new_query(plant.x_slots, y_slots)
        self._query = query
        self._with_parameters: Query | None = None
        self._solved: Floats | None = None  # the last point that converged
        self._current = False  # whether the workspace still holds it
        self._prefers_sparse = False  # whether dense matrices cost less as sparse ones than by sweeps
        self.set(at)
        self.x0: Floats = self._space.values[plant.x_slots]
        self.lower, self.upper = plant.lower.copy(), plant.upper.copy()
        self.constraint_lower, self.constraint_upper = plant.constraint_lower, plant.constraint_upper
        self.sense, self.slow_to_compile = plant.graph.sense, plant.slow_to_compile
        self.has_loops, self.is_smooth = bool(plant.program.loops), plant.is_smooth
        self.exact_hessian = all(
            kind.black_box is None or kind.starter or self._space.callbacks.runner(k).exact_hessian
            for k, kind in enumerate(plant.layout.types)
        )

    @cached_property
    def output_names(self) -> Sequence[str]:  # type: ignore[override]
        """The name of each output. A search reads them only to report."""
        if self._outputs is None:
            return self.plant.output_names
        return [label for name in self._outputs for label in self.plant.find(name)[0].labels(name)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hand the workspace back to the model. The session cannot be used afterwards."""
        if "_borrowed" in vars(self):
            self._borrowed.native.follow = 0
            self._borrowed.waive(False)
            self._borrowed.__exit__()
            del self._borrowed, self._space

    def set(self, at: Settings) -> None:
        """Change parameters, by name."""
        slots, numbers = self.plant.settings(at)
        if len(slots):
            self._space.values[slots] = numbers
            self._space.altered, self._space.holds, self._current = True, None, False
            self._anchor = None

    def start_at(self, by_wire: Floats) -> None:
        """Take the parameters, and the next warm start, from a state of this plant or a like one."""
        self._space.start_at(by_wire[: len(self.plant.graph.tape)])
        self._anchor, self._current = None, False

    def state_from(self, earlier: object) -> State:
        """The steady state at `x0` that a cold session reaches from an earlier one, which it then forgets."""
        try:
            start_from(self._space, earlier)
            self.values(self.x0)
            refuse_unstable(self._space)
            return State(self.model, self._space)
        finally:
            self._space.forget()

    def values(self, x: Floats) -> Floats:
        """Converge at x, and return the outputs."""
        space, query, self._current = self._space, self._query, False
        if self._anchor is not None and self._anchor[1] != space.native.restarts:
            space.restore(self._anchor[0])  # a trial point that was not taken may have been on another branch
            self._anchor = self._anchor[0], space.native.restarts
        query.x[:] = x
        converge(space, query)
        if not (
            space.native.cautioned
            and any(loop.choice.unstable and loop.choice.flipped for loop in space.loops)
        ):
            self._physical = True
        elif self._physical:  # a search must not profit from the negative flows of a recycle that runs away
            raise ConvergenceError(" ".join(unstable_loops(space).values()), last_iterate(space))
        self._solved, self._current = query.x.copy(), True
        return query.y.copy()

    def set_warm_only(self, on: bool) -> None:
        """While this is on, `values` raises `OutOfReach` where it would start cold or try a fallback."""
        self._space.native.warm_only = on

    def bookmark(self) -> tuple[Floats, int] | None:
        """The present solution, and how often a solve has had the chance to leave its branch until now."""
        return (self._space.values.copy(), self._space.native.restarts) if self._space.loops else None

    def go_back(self, bookmark: tuple[Floats, int] | None) -> None:
        """Have the next `values` start on the branch of an earlier solution."""
        self._anchor = bookmark

    def wires_at(self, bookmark: Any) -> Floats:
        """The value on each wire at an earlier solution, as `start_at` takes them."""
        return np.asarray(bookmark[0][self._space.program.slot_of[: len(self.plant.graph.tape)]])

    def on_wires(self, wires: Any) -> Floats:
        """The values that the last solve left on some wires, even if it failed further on."""
        return np.asarray(self._space.values.take(self._space.program.slot_of.take(wires)))

    def linear_constraints(self) -> NDArray[np.intp]:
        """The numbers of the user's constraints that are linear in the decisions."""
        return self.plant.linear_constraints if self._outputs is None else super().linear_constraints()

    def openings(self) -> Floats | None:
        """For each variable that would let flow into an empty stream, its size with the sign that does."""
        return inward_steps(self._space, self._at_solution())

    def waived_fault(self) -> str | None:
        """The message of a requirement that was left to the constraints, if it fails at the last point."""
        space = self._borrowed
        if space.values[space.program.waived].all():
            return None
        space.waive(False)
        nodes = space.layout.producer[space.program.waived].tolist()
        text = next(broken(space, nodes, fatal=True))[-1]
        space.waive(True)
        return text

    def other_state(self) -> State | None:
        """The steady state that the guesses lead to at the last point, if that is not the present one."""
        space = self._borrowed
        if all(pattern.linear for pattern in space.program.loops):
            return None
        self._at_solution()
        own, slots = space.values.copy(), space.layout.is_unknown
        self._current, self._anchor = False, (own, -1)
        space.forget()
        try:
            converge(space, self.plant.no_query)
        except ConvergenceError:
            return None
        scale = 1e-6 * abs(own[slots]).max() + abs(own[slots])
        apart = (abs(space.values[slots] - own[slots]) > OTHER_STATE * scale).any()
        return State(self.model, space, quiet=True) if apart else None

    def _at_solution(self, parameters: bool = False) -> Query:
        """Return to the last point that converged, if a later one failed or the parameters changed."""
        if not self._current:
            if self._solved is None:
                raise InputError("No point has converged yet. Call `values` first.")
            self.values(self._solved)
        self._anchor = self.bookmark()
        if not parameters:
            return self._query
        if self._with_parameters is None:
            slots = np.append(self._query.x_slots, self.plant.parameter_slots)
            self._with_parameters = new_query(self._query.x_slots, self._query.y_slots, slots)
        return self._with_parameters

    def _weighted(self, weights: Floats, parameters: bool = False) -> Query:
        query = self._at_solution(parameters)
        query.weights[:] = weights
        return query

    def gradient(self, weights: Floats, parameters: bool = False) -> Floats:
        """The gradient of weights @ outputs, from one reverse sweep."""
        return derivatives.gradient(self._space, self._weighted(weights, parameters))

    def jacobian(self, parameters: bool = False) -> Floats:
        """Outputs by variables, and then by parameters if asked."""
        if self._prefers_sparse and not parameters:
            return np.asarray(self.sparse_jacobian().toarray())
        return derivatives.jacobian(self._space, self._at_solution(parameters))

    def tangent(self, direction: Floats, parameters: bool = False) -> Floats:
        """The Jacobian times a vector, from one forward sweep."""
        return derivatives.tangent(self._space, self._at_solution(parameters), direction)

    def hessian_vector(self, weights: Floats, direction: Floats, parameters: bool = False) -> Floats:
        """The Hessian of weights @ outputs, times a vector."""
        return derivatives.hessian_vector(self._space, self._weighted(weights, parameters), direction)

    def hessian(self, weights: Floats, parameters: bool = False) -> Floats:
        """The Hessian of weights @ outputs."""
        if self._prefers_sparse and not parameters:
            return np.asarray(self.sparse_hessian(weights).toarray())
        return derivatives.hessian(self._space, self._weighted(weights, parameters))

    def sparse_jacobian(self) -> csr_array:
        """As `jacobian`. Its cost follows the entries that are not zero, unless much enters one loop."""
        return derivatives.sparse_jacobian(self._space, self._at_solution())

    def sparse_hessian(self, weights: Floats) -> csr_array:
        """As `hessian`, with both triangles."""
        hessian = derivatives.sparse_hessian(self._space, self._weighted(weights))
        self._prefers_sparse = hessian.data.size < _SPARSE_SHARE * hessian.shape[0] ** 2
        return hessian

    def has_sparse_hessian(self, weights: Floats) -> bool:
        """Whether a few sample columns are nearly empty."""
        size = self.x0.size
        columns = (np.eye(1, size, int(share * size))[0] for share in (0.13, 0.47, 0.83))
        counts = [np.count_nonzero(self.hessian_vector(weights, column)) for column in columns]
        return bool(np.median(counts) <= min(_FEW_ENTRIES, size / 8))

    def state(self, quiet: bool = False) -> State:
        """The state at the last point that converged. If `quiet`, its warnings are not Python's too."""
        self._at_solution()
        if self._space.native.follow:
            note_unstable_states(self._space)
        return State(self.model, self._space, quiet)
