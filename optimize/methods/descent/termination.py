"""What a gradient search says about how it ended."""

import numpy as np

from ceo.aliases import Floats
from optimize.core.problem import Point, Problem, Termination
from optimize.core.result import Status
from optimize.core.scaling import Scaling

OPTIMAL = "The optimality conditions hold."
ROUNDED = "The optimality conditions hold as closely as rounding in the model allows."
DEGENERATE = (
    "The optimality conditions hold in Fritz John's weaker form: the active constraints' gradients "
    "are dependent here, so their multipliers mean nothing."
)


def violated(problem: Problem, point: Point, shares: Floats) -> str:
    """The constraints whose `shares` pass 1, worst first, each with its value and the limit it breaks."""
    names, worst = problem.constraint_names(), [i for i in np.argsort(-shares) if shares[i] > 1]
    texts = []
    for i in worst[:5]:
        lower, upper = problem.constraint_lower[i], problem.constraint_upper[i]
        wanted, limit = ("at most ", upper) if point.excess[i] > 0 else ("at least ", lower)
        if lower == upper:
            wanted = ""
        texts.append(f"{names[i]!r} is {point.c[i]:.9g} but must be {wanted}{limit:.9g}")
    return "; ".join(texts) + (f"; and {len(worst) - 5} more" if len(worst) > 5 else "")


def infeasible(scaling: Scaling, point: Point, tol: float) -> Termination:
    """The violation has a local minimum here."""
    listed = violated(scaling.problem, point, scaling.infeasibility(point, tol))
    message = (
        f"The problem is infeasible near this point, where no move lessens the violation: {listed}. "
        "Loosen these constraints or the bounds, or try other starts with multistart."
    )
    return Termination(point, Status.INFEASIBLE, message)


def stalled(scaling: Scaling, point: Point, error: float, tol: float) -> Termination:
    """No step helps, yet the point cannot be shown to be an optimum."""
    problem = scaling.problem
    message = f"The search stalled: no step improves on this point, yet its optimality error is {error:.2g}"
    listed = violated(problem, point, scaling.infeasibility(point, tol)) if problem.m else ""
    message += f", and {listed}. " if listed else ". "
    if problem.failed_lately():
        message += (
            f"Points close by have no steady state ({problem.failure}) "
            "Keep the search away from them with a bound or a constraint."
        )
    else:
        message += (
            "The usual causes are a kink (abs, minimum, maximum or where), which is better written as "
            "constraints, and noise in the model, which needs a larger tol."
        )
    return Termination(point, Status.STALLED, message)
