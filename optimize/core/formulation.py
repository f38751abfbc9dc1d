"""The problem that a method is given for a model, and the way back from its points to the model's states."""

import math

import numpy as np

from adjoint import Model, State
from adjoint.full_space import FullSpaceProblem
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.session import Session
from ceo.aliases import Floats
from optimize.core.problem import Point, Problem, Termination
from optimize.core.restart import Learnt


class Formulation:
    """A problem whose first `n` variables and first `m` constraints are the user's.

    Those of lifted kinks come next, and then the unknowns and the equations of the infeasible path. If kinks
    are lifted, `unlifted` is a session of the user's own model. With no `model`, the program is all there is.
    """

    is_near = False  # whether it starts from, or close to, a solution that was found before
    loosest_tol = 1.0  # that a method may be given
    doubted = False  # whether it has ended at an optimum of its own that the user's plant does not confirm

    def __init__(
        self,
        program: NonlinearProgram,
        model: Model | None = None,
        unlifted: Session | None = None,
        x0: Floats | None = None,
    ) -> None:
        self.problem = Problem(program, x0)
        self.start = self.problem.x0
        self.model, self.unlifted = model, unlifted
        self.is_examined = model is not None  # whether the judge tests a method's claim
        self.is_full_space = isinstance(program, FullSpaceProblem)
        self.n = self.problem.n if model is None else model.x0.size
        self.m = self.problem.m if model is None else model.compiled.constraint_lower.size
        if unlifted is not None and not self.is_full_space:
            self.problem.lifted = slice(self.m, None), slice(self.n, None)

    @property
    def smooth_size(self) -> tuple[int, int]:
        """The numbers of variables and constraints with those of lifted kinks, and no others."""
        plant = self.problem.session.plant  # type: ignore[attr-defined]
        return plant.x0.size, plant.constraint_lower.size

    @property
    def session(self) -> NonlinearProgram:
        """The one that gave the last state."""
        return self.unlifted or self.problem.session

    def resume(self, multipliers: Floats, whole: bool = True) -> None:
        """Start from an earlier search's multipliers: all, if they are of a like problem, else the user's."""
        if whole and multipliers.size == self.problem.m:
            self.problem.first_multipliers, self.is_near = multipliers.copy(), True
        elif multipliers.size >= self.m:
            others = np.zeros(self.problem.m - self.m)
            self.problem.first_multipliers = np.append(multipliers[: self.m], others)

    def learnt(self, end: Termination) -> Learnt | None:
        """What a later search can start from."""
        return None if end.multipliers is None else Learnt(end.multipliers)

    def state_at(self, point: Point) -> State | None:
        """The user's plant, converged from a point. Raises `ConvergenceError` if that fails."""
        self.problem.visit(point)
        state = self.problem.session.state(quiet=True)
        if state is None or self.unlifted is None:
            return state
        self.unlifted.start_at(state.wire_values())
        self.unlifted.values(point.x[: self.n])
        return self.unlifted.state(quiet=True)

    def users_point(self, point: Point, state: State | None) -> Point:
        """A point in the user's terms, with the criterion and the constraints of `state` if there is one."""
        problem, f, c = self.problem, point.f, point.c.copy()
        if state is not None and self.model is not None:
            f = problem.sense * (state.criterion or 0.0)
            c[: self.m] = state.wire_values().take(self.model.compiled.constraint_wires)
        elif self.is_full_space:  # values at which the plant's equations do not hold mean nothing
            f, c = math.nan, np.full(problem.m, math.nan)
        return Point(point.x[: self.n], f, c[: self.m], problem.excess(c)[: self.m])
