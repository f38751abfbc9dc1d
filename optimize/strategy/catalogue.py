"""The table of methods, and the checks on their options."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from ceo.errors import InputError, listing, suggestion
from optimize.core.driver import Driver, check_tolerance
from optimize.core.problem import Termination
from optimize.methods.descent.bfgs import bfgs
from optimize.methods.descent.penalties import augmented_lagrangian, barrier, penalty
from optimize.methods.descent.sqp import sqp
from optimize.methods.direct.searches import coordinate_descent, hooke_jeeves, rosenbrock
from optimize.methods.interior.method import interior_point


class Method(NamedTuple):
    """A search. The keyword-only parameters of `run(problem, monitor)` are its options."""

    run: Callable[..., Termination]
    max_iterations: int
    constraints: bool = True  # whether it can meet constraints; every method keeps to the bounds


METHODS = {
    "sqp": Method(sqp, max_iterations=1000),
    "interior-point": Method(interior_point, max_iterations=3000),
    "bfgs": Method(bfgs, max_iterations=10_000, constraints=False),
    "augmented-lagrangian": Method(augmented_lagrangian, max_iterations=10_000),
    "penalty": Method(penalty, max_iterations=10_000),
    "barrier": Method(barrier, max_iterations=10_000),
    "hooke-jeeves": Method(hooke_jeeves, max_iterations=10_000, constraints=False),
    "coordinate": Method(coordinate_descent, max_iterations=50_000, constraints=False),
    "rosenbrock": Method(rosenbrock, max_iterations=10_000, constraints=False),
}
AUTOMATIC = Method(sqp, max_iterations=2000)  # with no method named, the options are those of SQP
# The methods that gain from smooth forms, and can take the infeasible path.
NEWTON = (None, "sqp", "interior-point")
PATHS = ("feasible", "infeasible")
HESSIANS = ("auto", "exact", "bfgs", "limited-memory")
COMMON_OPTIONS = ("start", "path", "max_iterations", "time_limit", "callback")


def method_named(name: str | None) -> Method:
    """A row of the table."""
    return AUTOMATIC if name is None else METHODS[name]


def check_constraints(method: str | None, constraints: Collection[str]) -> None:
    """Refuse constraints for a method that cannot meet them."""
    if constraints and not method_named(method).constraints:
        able = [name for name, row in METHODS.items() if row.constraints]
        raise InputError(
            f"The method {method!r} keeps to bounds only, but there are constraints: {listing(constraints)}. "
            f"Use one of {listing(able)}, or meet an equality with Flowsheet.specify."
        )


@functools.cache
def _options_of(run: Callable[..., Termination]) -> tuple[str, ...]:
    parameters = inspect.signature(run).parameters.values()
    return tuple(each.name for each in parameters if each.kind is each.KEYWORD_ONLY) + COMMON_OPTIONS


def check_options(method: str | None, options: Mapping[str, Any]) -> None:
    """Refuse an unknown method or option, and a value that makes no sense."""
    if method is not None and (not isinstance(method, str) or method not in METHODS):
        raise InputError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
    known = _options_of(method_named(method).run)
    for name in options:
        if name not in known:
            meant = {"x0": "start", "maxiter": "max_iterations"}.get(name, name)  # SciPy's names
            raise InputError(
                f"The method {method or 'sqp'!r} has no option {name!r}. {suggestion(meant, known)}"
            )
    if "tol" in options:
        check_tolerance(options["tol"])
    Driver(options.get("max_iterations"), options.get("time_limit"), options.get("callback"))
    kinds = [kind for kind in HESSIANS if kind != "exact" or method in NEWTON]
    if options.get("hessian", "auto") not in kinds:
        wrong = options["hessian"]
        raise InputError(
            f"The method {method or 'sqp'!r} has no hessian = {wrong!r}. {suggestion(wrong, kinds)}"
        )
