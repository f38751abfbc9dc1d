"""Which method suits a problem, when none is named."""

import numpy as np

from adjoint.full_space import FullSpaceProblem
from optimize.core.problem import Problem
from optimize.linear.newton_system import NewtonSystem
from optimize.methods.descent.hessians import MOST_FOR_FULL, exact_hessian, has_sparse_hessian

LARGE = 50  # variables; with more, finding the active set costs SQP more than its fewer iterations save


def _has_every_tray(problem: Problem) -> bool:
    """Whether coupled columns are on the infeasible path, where SQP creeps among thousands of bounds."""
    session = problem.session
    return isinstance(session, FullSpaceProblem) and session.plant.has_columns_in_recycles


def allows_interior_point(problem: Problem, hessian: str) -> bool:
    """Whether the exact Hessian, which that method needs, is to be had at a fair price."""
    session = problem.session
    costly = session.slow_to_compile and session.has_loops and not _has_every_tray(problem)
    return hessian in ("auto", "exact") and session.exact_hessian and not costly


def suits_interior_point(problem: Problem) -> bool:
    """Whether that method is likely to be quicker than SQP."""
    if _has_every_tray(problem):
        return True
    if problem.n <= LARGE or problem.session.has_loops:
        return False
    if not problem.m and problem.n > MOST_FOR_FULL and not has_sparse_hessian(problem, problem.start()):
        return False
    return not _is_convex_quadratic(problem)


def _is_convex_quadratic(problem: Problem) -> bool:
    """Whether two points share their constraints' slopes and a convex Hessian. SQP then needs one step."""
    points = (problem.evaluate(x) for x in (problem.x0, problem.nudged(problem.x0, 0.1)))
    one, other = (problem.differentiate(point, sparse=True) for point in points)
    if one is None or other is None or not np.array_equal(one.jacobian.data, other.jacobian.data):
        return False
    # The trapezoid rule is exact for a quadratic's gradient, and costs less than two Hessians.
    terms = (one.gradient + other.gradient) / 2 * (other.point.x - one.point.x)
    ends = np.array([one.point.f, -other.point.f])
    if abs(terms.sum() + ends.sum()) > 1e-9 * (abs(terms).sum() + abs(ends).sum()):
        return False
    first, second = (exact_hessian(problem, each.point, np.zeros(problem.m), False) for each in (other, one))
    if first is None or second is None or not np.array_equal(first.data, second.data):
        return False
    system = NewtonSystem(problem.n, 0)
    system.load(first, one.jacobian[:0])
    return system.factorise(np.zeros(problem.n))
