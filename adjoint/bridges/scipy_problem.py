"""A plant as the arguments of `scipy.optimize.minimize`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from adjoint.bridges.flat_function import FlatFunction
from adjoint.runtime.compiled_plant import CompiledPlant
from ceo.aliases import Floats
from ceo.errors import InputError, listing


def _check_searchable(plant: CompiledPlant) -> None:
    plant.require_criterion()
    if not len(plant.x_slots):
        raise InputError(f"{plant.graph.name!r} has no free decision. Declare one with `fs.decision`.")
    if integers := [plant.names[k] for k in plant.integer_places if plant.lower[k] < plant.upper[k]]:
        raise InputError(
            f"`scipy.optimize.minimize` would return fractions for the integers {listing(integers)}. "
            "Use `optimize.solve`, or declare them as decisions or parameters."
        )


def minimize_keywords(plant: CompiledPlant, hessian: bool) -> dict[str, Any]:
    """See `Model.nlp`."""
    from scipy.optimize import BFGS, Bounds, NonlinearConstraint

    _check_searchable(plant)
    function = FlatFunction(plant, plant.x_slots, plant.y_slots)
    criterion = plant.graph.sense * np.eye(1, function.output_size)[0]  # as weights of the outputs

    def shared(compute: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """SciPy asks for the criterion and for each kind of constraint in turn, at the same point."""
        cached = lru_cache(maxsize=1)(lambda key: compute(np.frombuffer(key)))
        return lambda x: cached(plant.vector(x).tobytes())

    values, jacobian = shared(lambda x: function.product(False, x)), shared(function.jacobian)

    def constraint(chosen: Any) -> Any:
        rows = 1 + np.flatnonzero(chosen)

        def curvature(x: Floats, multipliers: Floats) -> Floats:
            weights = np.zeros(function.output_size)
            weights[rows] = multipliers
            return function.hessian(plant.vector(x), weights)

        return NonlinearConstraint(
            lambda x: values(x)[rows],
            lower[chosen],
            upper[chosen],
            jac=lambda x: jacobian(x)[rows],
            hess=curvature if hessian else BFGS(),
        )

    lower, upper = plant.constraint_lower, plant.constraint_upper
    kinds = lower == upper, (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))  # apart, for SLSQP
    bounded = np.isfinite(plant.lower).any() or np.isfinite(plant.upper).any()
    keywords = {
        "fun": lambda x: plant.graph.sense * float(values(x)[0]),
        "x0": plant.x0,
        "jac": lambda x: function.product(True, plant.vector(x), criterion),
        # With `keep_feasible`, "trust-constr" would call a start that lies on a bound optimal.
        "bounds": Bounds(plant.lower.copy(), plant.upper.copy()) if bounded else None,
        "constraints": [constraint(chosen) for chosen in kinds if chosen.any()],
    }
    if hessian:
        keywords["hess"] = lambda x: function.hessian(plant.vector(x), criterion)
    return keywords
