"""The one entry to every search: the checks on a request, and its start."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from adjoint import Model, State
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.session import Settings
from ceo.aliases import Floats
from ceo.errors import InputError, listing, suggestion
from optimize.core.driver import Callback, Driver
from optimize.core.formulation import Formulation
from optimize.core.problem import NoStart
from optimize.core.restart import Restart
from optimize.core.result import Result
from optimize.strategy.attempts import opening
from optimize.strategy.catalogue import NEWTON, PATHS, check_constraints, check_options
from optimize.strategy.continuous import new_record, solve_continuous
from optimize.strategy.guesses import state_guesses
from optimize.strategy.logarithmic import solve_logarithmic
from optimize.strategy.record import SearchRoute, inputs_of
from optimize.strategy.running import run_attempts
from optimize.strategy.whole_design import solve_whole
from optimize.verdict.optimum import Optimum

Start: TypeAlias = Settings | State | Result


def solve(
    model: Model,
    method: str | None = None,
    *,
    start: Start = None,
    path: str | None = None,
    throughout: str | Sequence[str] = (),
    max_iterations: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Optimum:
    """Find the decisions that make a model's criterion best, within its bounds and constraints.

    With no `method`, it is "sqp" or "interior-point", by the problem's size, and the other if that one fails.
    `start` is a vector of decisions, a mapping from decisions and parameters to values, or an earlier result.
    On the "feasible" `path` the plant is converged at every trial point; on the "infeasible" one either
    of these two converges the plant and the optimum together. `time_limit` is in seconds. `callback` gets
    each iteration's `Progress`, and stops the search by returning True. Other options, such as `tol`, go to
    the method.

    On the infeasible path the states of `ode` blocks are found together with the controls, by collocation,
    and `start` may hold a guess for them, as {"run.y": guess}. The constraints on states that are named in
    `throughout` hold between the block's times too.

    Integer decisions come back whole, and no neighbouring whole design is better. With `gap`, a share such as
    0.001, the search branches until its bound is that near; by default it does a limited amount of branching.

    A search that fails returns a result whose `success` is false and whose `message` says why. Ctrl-C raises
    a KeyboardInterrupt whose `result` is the best point so far.
    """
    limits: dict[str, Any] = {
        "max_iterations": max_iterations,
        "time_limit": time_limit,
        "callback": callback,
    }
    check_request(model, method, {"path": path, **limits, **options})
    if throughout:
        options["throughout"] = _held_throughout(model, method, path, throughout)
    at = start if start is None or isinstance(start, np.ndarray) else starting_values(model, start)
    return solve_holding(model, method, at, (), path=path, **limits, **options)


def _held_throughout(
    model: Model, method: str | None, path: str | None, names: str | Sequence[str]
) -> tuple[str, ...]:
    from adjoint.collocation.transcription import check_throughout  # it loads the integrator

    if path == "feasible" or method not in NEWTON:
        raise InputError("`throughout` needs the infeasible path. Leave out `path` and `method`.")
    if not isinstance(names, str | list | tuple | set):
        raise InputError(f"throughout = {names!r} must be the name of a constraint, or a list of names.")
    checked = (names,) if isinstance(names, str) else tuple(sorted(set(map(str, names))))
    check_throughout(model, checked)
    return checked


def solve_holding(
    model: Model, method: str | None, at: Settings, held: Sequence[int], **options: Any
) -> Optimum:
    """Run a checked request, with the decision entries `held` at their starting values."""
    if any(model.graph.decisions[name].log for name in model.decisions):
        return solve_logarithmic(solve_holding, model, method, at, held, **options)
    if not model.compiled.has_integers:
        return solve_continuous(model, method, at, held, **options)
    if isinstance(at, Mapping):  # a search over integers shoots, and has no use for guessed states
        guesses = state_guesses(model, at)
        at = {name: value for name, value in at.items() if name not in guesses}
    limits = (options.pop(name, None) for name in ("max_iterations", "time_limit", "callback"))
    return solve_whole(model, method, at, held, Driver(*limits), **options)


def search(
    session: NonlinearProgram,
    method: str = "sqp",
    x0: Floats | None = None,
    multipliers: Floats | None = None,
    examined: bool = False,
    **options: Any,
) -> Optimum:
    """Like `solve`, on any object that behaves as a session. It is left at the result's point.

    With the `multipliers` of an earlier search, it begins with the limits that were active there.
    Its end is `examined` only on request, since most are steps of a search that checks its own result.
    """
    check_options(method, options)
    route = SearchRoute(Formulation(session, x0=x0), method)
    route.formulation.is_examined = examined
    if multipliers is not None:
        route.formulation.resume(multipliers)
    problem, record = route.formulation.problem, new_record(None, method, None, **options)
    check_constraints(method, problem.constraint_names())
    try:
        result = run_attempts(record, lambda record: opening(record, route))
    except NoStart as error:
        raise error.reason from error.reason.__cause__
    if len(record.tried) > 1:  # the best run may not have been the last
        session.values(result.x)
    return result


def starting_values(model: Model, start: Start) -> dict[str, object]:
    """A start of any kind as a checked mapping from names to values."""
    if isinstance(start, Optimum) and "decisions" in start:
        start = start.start_with({})
    elif isinstance(start, OptimizeResult):
        start = start.x
    elif isinstance(start, State):
        start = inputs_of(model, start)
    if start is None:
        return {}
    if not isinstance(start, Mapping):
        return dict(zip(model.names, model.compiled.vector(start).tolist(), strict=True))
    guesses = state_guesses(model, start)
    model.compiled.settings({name: value for name, value in start.items() if name not in guesses})
    return Restart(start, start.learnt) if isinstance(start, Restart) else dict(start)


def check_request(model: Model, method: str | None, options: Mapping[str, Any]) -> None:
    """Refuse, before any work, a search that cannot be run."""
    check_model(model)
    if model.compiled.has_integers:
        options = dict(options)
        gap = options.pop("gap", None)
        if gap is not None and not (isinstance(gap, numbers.Real) and 0 <= float(gap) < 1):
            raise InputError(f"gap = {gap!r} must be a share from 0 to 1. Give 0.01 for 1 %.")
    elif "gap" in options:
        raise InputError("`gap` is for integer decisions, and the model has none. Leave it out.")
    check_options(method, options)
    path = options.get("path")
    if path is not None and path not in PATHS:
        raise InputError(f"path = {path!r} is not known. {suggestion(path, PATHS)}")
    if path == "infeasible" and method not in NEWTON:
        raise InputError(f"The infeasible path needs the method 'sqp' or 'interior-point', not {method!r}.")
    if model.graph.criterion is None and not model.constraints:
        raise InputError(
            f"The flowsheet {model.graph.name!r} has no criterion. Call fs.minimize(...) or fs.maximize(...)."
        )
    if not model.x0.size:
        raise InputError(
            "The model has no free decision to search over. Declare one with Flowsheet.decision."
        )
    check_constraints(method, model.constraints)


def check_model(model: object) -> None:
    """Refuse anything but a compiled model."""
    if not isinstance(model, Model):
        raise InputError(
            f"A search needs a Model, not a {type(model).__name__}. Compile it: Model(flowsheet)."
        )


def check_continuous(model: Model, search: str) -> None:
    """Refuse integer decisions, for a search that would leave them fractional."""
    if integers := model.graph.integers:
        raise InputError(
            f"{search} cannot choose the integers {listing(integers)}. Put plain numbers in their place, or "
            "use solve."
        )
