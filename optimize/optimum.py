"""The end of a search in the user's terms: names, signs, multipliers and active limits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from adjoint import ConvergenceError, Model
from adjoint.session import Session
from ceo.errors import InputError
from optimize.problem import Outcome, Problem
from optimize.result import Array, Limit, Progress, Result, Status

if TYPE_CHECKING:
    from optimize.sensitivity import Sensitivities


class Optimum(Result):
    """The result of `solve`. Beside the fields of every `Result` it has these.

    `decisions` (also those that a specification freed) and `parameters` map names to values,
    and `violation` is that of the worst constraint.
    `active_bounds` maps each decision entry that rests on a bound to "lower" or "upper". `decision_limits` and
    `constraint_limits` list every entry with its limits and its multiplier; `dual` holds the latter's, flat.
    """

    def sensitivities(self) -> Sensitivities:
        """How the optimal criterion and decisions change with each parameter."""
        from optimize.sensitivity import sensitivities

        model = vars(self).get("model")
        if model is None or not self["success"] or self.get("dual") is None:
            raise InputError(
                "Sensitivities need an optimum with multipliers, from solve with a gradient method. "
                f"This search ended as {str(self['status'])!r}: {self['message']}"
            )
        return sensitivities(model, self)

    @contextmanager
    def reopened(self) -> Iterator[Session]:
        """A session converged at this result's point."""
        with Session(vars(self)["model"], self["decisions"] | self["parameters"]) as session:
            criterion = float(session.values(self["x"])[0])
            if self["success"] and not math.isclose(criterion, self["fun"], rel_tol=1e-5, abs_tol=1e-7):
                raise ConvergenceError(
                    f"The plant has more than one steady state here: the criterion was {self['fun']:.9g} in the "
                    f"search, and is {criterion:.9g} from the guesses. Give guesses nearer to the state you want."
                )
            yield session

    def attach(self, model: Model | None) -> None:
        """Remember the model that was searched. It is no key, so it stays out of whatever lists them."""
        vars(self)["model"] = model


def by_name(entries: Mapping[str, Any], flat: Array) -> dict[str, Any]:
    """Cut a flat vector into the named scalars and arrays of a model's table."""
    return {
        name: flat[entry.span].reshape(entry.shape).copy() if entry.shape else float(flat[entry.span][0])
        for name, entry in entries.items()
    }


def describe(
    problem: Problem, model: Model | None, method: str, outcome: Outcome, history: list[Progress]
) -> Optimum:
    """The result of a search, with the session left at its point."""
    point, status, message, multipliers = outcome
    session = problem.session
    # On the infeasible path the plant's own unknowns and equations follow the user's.
    n = problem.n if model is None else model.x0.size
    m = problem.m if model is None else sum(math.prod(entry.shape) for entry in model.constraints.values())
    x, lower, upper = point.x[:n], problem.lower[:n], problem.upper[:n]
    at_lower, at_upper = x <= lower, x >= upper
    prices = np.full(n, None)
    dual = None if multipliers is None else 0.0 - problem.sense * multipliers[:m]
    if multipliers is not None and (at_lower | at_upper).any():
        slope = problem.gradient(point, multipliers)
        if slope is not None:
            prices = problem.sense * slope[:n] * (at_lower | at_upper)
    sides = np.where(at_lower, "lower", np.where(at_upper, "upper", ""))
    decisions = _limits(session.names[:n], x, lower, upper, sides, prices)

    c, lower, upper = point.c[:m], problem.constraint_lower[:m], problem.constraint_upper[:m]
    sides = np.where(c - lower < upper - c, "lower", "upper").astype(object)
    touching = np.minimum(c - lower, upper - c) <= 1e-9 * abs(c)
    sides[~touching if dual is None else ~touching & (dual == 0)] = ""
    sides[lower == upper] = "equality"
    if status != Status.CONVERGED:
        sides[abs(point.excess[:m]) > 1e-8 * abs(c)] = "violated"
    names = problem.constraint_names()[:m]
    constraints = _limits(names, c, lower, upper, sides, np.full(m, None) if dual is None else dual)

    result = Optimum(
        x=x.copy(),
        fun=problem.sense * point.f,
        status=status,
        message=message,
        method=method,
        nit=max(len(history) - 1, 0),
        nfev=problem.nfev,
        history=history if n == problem.n else [row._replace(x=np.array(row.x)[:n]) for row in history],
        violation=point.violation,
        dual=dual,
        active_bounds={limit.name: limit.active for limit in decisions if limit.active},
        decision_limits=decisions,
        constraint_limits=constraints,
        decisions={limit.name: limit.value for limit in decisions},
        parameters={},
    )
    if dual is not None:
        result["multipliers"] = (
            dict(zip(names, dual.tolist(), strict=True))
            if model is None
            else by_name(model.constraints, dual)
        )
    try:
        problem.visit(point)
        result["state"] = session.state() if hasattr(session, "state") else None
    except ConvergenceError as error:
        if status == Status.CONVERGED:
            result.update(status=Status.STALLED, success=False)
        result["message"] += f" The plant has no steady state at these decisions: {error}"
    if model is not None and (state := result["state"]) is not None:
        result["decisions"] = {name: state[name] for name in model.graph.decisions}
        result["parameters"] = {name: state[name] for name in model.parameters}
    result.attach(model)
    return result


def _limits(names: Sequence[str], *columns: Any) -> list[Limit]:
    return [Limit(*row) for row in zip(names, *(column.tolist() for column in columns), strict=True)]
