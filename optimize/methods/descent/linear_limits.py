"""The linear constraints that hold at a point. Like the bounds, they hold at every trial point from there."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ceo.aliases import Floats
from optimize.core.problem import Iterate, Problem
from optimize.core.rows import scaled
from optimize.core.scaling import Scaling
from optimize.quadratic.active_set import solve_program
from optimize.quadratic.program import QuadraticProgram

HELD = 1e-9  # of a constraint's size: the excess that the rounding of a step may have left


def kept_rows(problem: Problem, scaling: Scaling, here: Iterate) -> NDArray[np.intp]:
    """The numbers of those constraints."""
    rows = problem.session.linear_constraints()
    return rows[abs(here.point.excess[rows]) <= HELD * scaling.constraints[rows]]


def within_linear_limits(problem: Problem, scaling: Scaling, here: Iterate, x: Floats) -> Floats:
    """The point nearest to x that keeps them, and the bounds."""
    rows, point, x = kept_rows(problem, scaling, here), here.point, problem.clip(x)
    if not rows.size:
        return x
    sizes, variables = scaling.constraints[rows], scaling.variables
    values = (point.c - point.excess)[rows]
    lower, upper = problem.constraint_lower[rows] - values, problem.constraint_upper[rows] - values
    changes = here.jacobian.dot(x - point.x)[rows]
    if (np.maximum(lower - changes, changes - upper) <= 1e-3 * HELD * sizes).all():
        return x
    dense = isinstance(here.jacobian, np.ndarray)
    program = QuadraticProgram(
        np.eye(problem.n) if dense else sparse.eye_array(problem.n, format="csr"),
        (point.x - x) / variables,
        scaled(here.jacobian[rows], 1 / sizes, variables),
        np.append((problem.lower - point.x) / variables, lower / sizes),
        np.append((problem.upper - point.x) / variables, upper / sizes),
    )
    step = solve_program(program, np.where(program.unequal, 0.0, 1.0), np.zeros(program.lower.size), 0.0, 0.0)
    return point.x if step is None else problem.clip(point.x + step.d * variables)
