"""The full-space (equation-oriented) problem: a search converges the equations and the optimum together."""

from contextlib import suppress

import numpy as np

from adjoint.model import Model
from adjoint.native.loop_solver import GUESS
from adjoint.plan.program import Program
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.session import Session, Settings
from adjoint.state import State
from adjoint.steady.solve import converge
from ceo.aliases import Floats

_FEW_DECISIONS = 500  # their dense block costs little to form and to factorise
_AT_ROOT, _CLEAR_OF_ZERO = 1e-6, 1e-3  # a residual, and an unknown whose sign is no matter of rounding


class FullSpaceProblem(Session):
    """A session whose variables are the decisions and then the unknowns, and whose constraints are the user's
    and then the plant's equations. It starts from the steady state if there is one, else from the guesses."""

    strayed = False

    def __init__(self, model: Model, at: Settings = None) -> None:
        super().__init__(model, at)
        plant, closed = self.plant, self._space
        loops = plant.program.loops
        try:
            super().values(self.x0)
        except ConvergenceError:
            for number in range(len(loops)):
                closed.solve_loop(number, GUESS)
        self._unknowns, self._residuals, lower, upper = plant.loop_slots
        if closed.full_space is None:
            closed.full_space = Workspace(Program(plant.layout, closed=False))
        self._space = closed.full_space
        self._space.values[:] = closed.values
        self._query = new_query(
            np.append(plant.x_slots, self._unknowns), np.append(plant.y_slots, self._residuals)
        )
        self._solved, self._current = None, False
        self.x0 = closed.values[self._query.x_slots]
        # A bound that moves with a block's inputs is left to the closing solve.
        fixed, initial = plant.layout.is_constant, plant.layout.initial
        self.lower = np.append(self.lower, np.where(fixed[lower], initial[lower], -np.inf))
        self.upper = np.append(self.upper, np.where(fixed[upper], initial[upper], np.inf))
        zeros = np.zeros(len(self._residuals))
        self.constraint_lower = np.append(self.constraint_lower, zeros)
        self.constraint_upper = np.append(self.constraint_upper, zeros)
        self.names = [*self.names, *plant.loop_labels[0]]
        self.output_names = [*self.output_names, *plant.loop_labels[1]]

    def has_sparse_hessian(self, weights: Floats) -> bool:
        """Each unknown meets only its neighbours, so only many decisions can fill the Hessian."""
        return len(self.plant.x_slots) <= _FEW_DECISIONS or super().has_sparse_hessian(weights)

    def _has_changed_sides(self) -> bool:
        """Whether the last unknowns met their equations, and yet the closing solve reversed one of them."""
        reached, settled = self._space.values[self._unknowns], self._borrowed.values[self._unknowns]
        is_root = (abs(self._space.values[self._residuals]) <= _AT_ROOT).all()
        return bool(is_root and (reached * settled < -(_CLEAR_OF_ZERO**2)).any())

    def state(self, quiet: bool = False) -> State:
        """The steady state at the last decisions, converged from the last unknowns.

        Nothing held those to the signs of their guesses. If the guesses lead to a state that keeps more of
        them, that one is taken, and `strayed` is set.
        """
        self._at_solution()
        closed = self._borrowed
        reached = self._space.values[self._borrowed.program.slot_of[: len(self.plant.graph.tape)]]

        def flipped() -> int:
            converge(closed, new_query(NO_SLOTS, NO_SLOTS))
            sides = [loop.choice.left_side for loop in closed.loops]
            return int(np.count_nonzero(np.concatenate([NO_SLOTS, *sides])))

        closed.start_at(reached)
        self.strayed = False
        if own := flipped():
            closed.forget()
            with suppress(ConvergenceError):
                self.strayed = flipped() < own
            if not self.strayed:
                closed.start_at(reached)
                flipped()
        self.strayed |= self._has_changed_sides()
        return State(self.model, closed, quiet)
