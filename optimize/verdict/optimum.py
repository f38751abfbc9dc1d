"""The end of a search in the user's terms: names, signs, multipliers and active limits."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from adjoint import ConvergenceError, Model, State
from adjoint.runtime.compiled_plant import by_name
from adjoint.session import Session
from adjoint.value_tables import freed_decisions
from blocks import Stream
from blocks.display.tables import Table
from blocks.process.glossary import Glossary
from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core import lifting
from optimize.core.driver import Monitor
from optimize.core.problem import Point
from optimize.core.restart import Learnt, Restart
from optimize.core.result import Result, Status, with_those_of
from optimize.verdict.judge import Verdict
from optimize.verdict.limits import active_bounds, constraint_limits, decision_limits
from optimize.verdict.sensitivity import Sensitivities, sensitivities


@dataclass
class Provenance:
    """What a result needs to take up its plant again. None of it is among the result's keys."""

    model: Model | None = None
    smooth: Result | None = None  # the optimum of the model's smooth form, if kinks were lifted
    wires: Floats | None = None  # the values of a state that a worker did not send
    priced: State | None = None
    refusal: str = ""  # why its state has no derivatives, if it has none
    learnt: Learnt | None = None  # for a search that starts from this one


class Optimum(Result):
    """The result of `solve`."""

    decisions: dict[str, Floats | float]  # with those that a specification freed
    parameters: dict[str, Floats | float | Stream]
    active_bounds: dict[str, str]  # "lower" or "upper", for each decision entry on a bound
    other_state: State  # present only if the guesses lead to another steady state than `state`
    # These are present only with integer decisions. The first two are None if no bound is known.
    bound: float | None  # no relaxation that may hold a better design was better than this
    gap: float | None  # between it and `fun`, as a share
    nodes: int  # ranges of the integers that were relaxed
    designs: int  # whole designs that were tried

    @cached_property
    def provenance(self) -> Provenance:
        """The model that was searched, and what else the methods below need."""
        return Provenance()

    def start_with(self, values: Mapping[str, object]) -> Restart:
        """This result as a `start` with some decisions, parameters or guesses changed.

        A search from it keeps the multipliers, the active limits and any mesh, as from the result itself.
        """
        return Restart({**self.decisions, **self.parameters, **values}, self.provenance.learnt)

    def sensitivities(self) -> Sensitivities:
        """How the optimal criterion and decisions change with each parameter."""
        model, smooth = self.provenance.model, self.provenance.smooth
        if model is None or not self.success or self.dual is None:
            raise InputError(
                "Sensitivities need an optimum with multipliers, from solve with a gradient method. "
                f"This search ended as {str(self.status)!r}: {self.message}"
            )
        if refusal := self.provenance.refusal:
            raise ConvergenceError(refusal)
        if not model.parameters:
            return Sensitivities({}, {name: {} for name in model.decisions}, "The model has no parameters.")
        with self.reopened() as session:
            if smooth is None:
                found = sensitivities(session, self)
            else:
                with self._smooth_session(session.state(quiet=True), smooth) as inner:
                    found = sensitivities(inner, smooth)
                if found.decisions:
                    del found.decisions[lifting.NAME]
        glossary = Glossary(model.graph)
        terms = {name: glossary.terms(name) for name in model.parameters}
        for name, entry in model.decisions.items():
            terms[name] = [*map(glossary.term, model.compiled.names[entry.span])]
        return replace(found, terms=terms | {"criterion": [glossary.criterion]})

    def priced_state(self) -> State:
        """`state`, with shadow prices that include the active constraints if this is an optimum."""
        state, provenance = self.state, self.provenance
        if state is None:
            raise InputError(f"This result has no state. {self.message}")
        if not self.success or self.dual is None or state.criterion is None:
            return state
        if provenance.priced is not None:
            return provenance.priced
        if provenance.smooth is None:
            provenance.priced = state.with_constraints(self.dual, None)
        else:
            with self._smooth_session(state, provenance.smooth) as inner:
                provenance.priced = state.with_constraints(provenance.smooth["dual"], inner.state(quiet=True))
        return provenance.priced

    def adjoint(self, name: str) -> Floats | float | Stream:
        """A shadow price: what one more unit of a value adds to the optimum, constraints included."""
        if not self.success or (self.dual is None and self.constraint_limits):
            raise InputError(
                "A shadow price needs an optimum with multipliers, from a gradient method. "
                f"This search ended as {str(self.status)!r}: {self.message}"
            )
        price: Floats | float | Stream = self.priced_state().adjoint(name)
        return price

    def tables(self) -> list[Table]:
        """The tables of every result, and the decisions that specifications have moved."""
        if self.state is None:
            return super().tables()
        state = self.state
        return super().tables() + freed_decisions(
            state.glossary, state.model.compiled.layout, state.wire_values()
        )

    def all_tables(self) -> list[Table]:
        """Also those of its state, with the shadow prices of the optimum."""
        return with_those_of(None if self.state is None else self.priced_state(), self.tables())

    @contextmanager
    def reopened(self) -> Iterator[Session]:
        """A session converged at this result's point."""
        assert self.provenance.model is not None
        with Session(self.provenance.model, self.decisions | self.parameters) as session:
            wires = self.provenance.wires if self.state is None else self.state.wire_values()
            if wires is not None:  # the search may have reached a state that the guesses do not lead to
                session.start_at(wires)
            criterion = float(session.values(self.x)[0])
            if not math.isclose(criterion, self.fun, rel_tol=1e-5, abs_tol=1e-7):
                raise ConvergenceError(
                    f"The plant has more than one steady state here: the criterion was {self.fun:.9g} "
                    f"in the search, and is {criterion:.9g} from the guesses. Give nearer guesses."
                )
            yield session

    @contextmanager
    def _smooth_session(self, state: State, smooth: Result) -> Iterator[Session]:
        """A session of the model's smooth form, converged at its optimum."""
        assert self.provenance.model is not None
        lifted = lifting.lift(self.provenance.model, state)
        assert lifted is not None
        with Session(lifted.model) as session:
            session.start_at(state.wire_values())
            session.values(smooth.x)
            yield session


def describe(verdict: Verdict, method: str, monitor: Monitor, note: str) -> Optimum:
    """A verdict as a result. `note` says how the search came to its path or its start."""
    model, state, point = verdict.formulation.model, verdict.state, verdict.point
    result = Optimum(
        _with_limits(verdict, point),
        fun=verdict.formulation.problem.sense * point.f,
        status=verdict.status,
        message=f"{verdict.end.message} {note}".strip(),
        method=method,
        nit=max(len(monitor.history) - 1, 0),
        nfev=monitor.nfev,
        state=state,
        warnings=[] if state is None else list(state.warnings),
        history=monitor.history,
        violation=point.violation,
    )
    if model is None or state is None:
        result.decisions = {limit.name: limit.value for limit in result.decision_limits}
        result.parameters = {}
    else:
        result.decisions = model.compiled.decisions_in(state.wire_values())
        result.parameters = {name: state[name] for name in model.parameters}
    if result.dual is not None and model is not None:
        result.multipliers = by_name(model.constraints, result.dual)
    elif result.dual is not None:
        result.multipliers = dict(
            zip(verdict.formulation.problem.constraint_names(), result.dual.tolist(), strict=True)
        )
    result.provenance.model = model
    result.provenance.refusal = "" if state is None else state.refusal
    result.provenance.learnt = verdict.formulation.learnt(verdict.end)
    if verdict.formulation.unlifted is not None:
        result.provenance.smooth = _smooth_optimum(verdict)
    if verdict.other_state is not None:
        assert state is not None
        result.other_state = verdict.other_state
        state.add_warning(
            "other state",
            "The plant has more than one steady state at these decisions. The search followed the one with "
            f"the criterion {result.fun:.9g}. Started from the guesses, it reaches one with "
            f"{verdict.other_state.criterion or 0:.9g}, which is in `other_state`.",
        )
        result.warnings = list(state.warnings)
    if state is not None:
        state.announce(stacklevel=2)
    return result


def _smooth_optimum(verdict: Verdict) -> Result:
    """The optimum with the variables and constraints of the lifted kinks, but none of the infeasible path."""
    (x, f, c, excess, _), (n, m) = verdict.end.point, verdict.formulation.smooth_size
    return Result(_with_limits(verdict, Point(x[:n], f, c[:m], excess[:m])))


def _with_limits(verdict: Verdict, point: Point) -> dict[str, object]:
    """A point's leading variables and constraints, beside their limits and with their multipliers."""
    problem, multipliers = verdict.formulation.problem, verdict.end.multipliers
    dual = slope = None
    if multipliers is not None:
        dual = 0.0 - problem.sense * multipliers[: point.c.size]
        slope = None if verdict.slope is None else problem.sense * verdict.slope
    sides, met = active_bounds(problem, point.x), verdict.status is Status.CONVERGED
    return {
        "x": point.x.copy(),
        "dual": dual,
        "active_bounds": {problem.session.names[k]: side for k, side in sides.items()},
        "decision_limits": decision_limits(problem, point.x, sides, slope),
        "constraint_limits": constraint_limits(problem, point, dual, met),
    }
