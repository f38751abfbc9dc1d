"""A search over logarithms: the model that it works on, and its result in the declared terms."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from adjoint import ConvergenceError, Model, State
from adjoint.session import Session, Settings
from blocks.graph.wiring import Wires
from ceo.aliases import Floats
from ceo.errors import InputError
from ceo.tape import operations as ops
from optimize.core.driver import FEASIBLE_ENOUGH, Callback, Driver, seconds_until
from optimize.core.logarithms import Logarithms, on_log_scale, positive_start
from optimize.core.problem import Problem
from optimize.core.restart import Restart
from optimize.core.result import Interrupted, Progress, Result
from optimize.strategy.guesses import state_guesses
from optimize.verdict.optimum import Optimum

NUDGE = 0.01  # of the logarithms, to see how the slopes change
DECADE = float(np.log(10))
MOST_DECADES = 300  # a float has no more
GAIN = 1e-7  # of the criterion; a smaller change may be noise


def _logarithmic_model(model: Model, scale: Logarithms) -> Model:
    """The same plant on the same wires, in which each such decision k is exp of a new one, "log(k)"."""
    graph, plant = model.graph.copy(), model.compiled
    tape, place = graph.tape, {wire: k for k, wire in enumerate(plant.x_slots.tolist())}
    start = scale.searched(plant.x0)
    graph.decisions = {}
    for name, entry in model.graph.decisions.items():
        if not entry.log:
            graph.decisions[name] = entry
            continue
        wires = list(entry.wires)
        lower, upper, value = entry.lower.copy(), entry.upper.copy(), entry.value.copy()
        for k, wire in enumerate(entry.wires):
            if wire in place:  # one that a specification has freed is no variable of the search
                (wires[k],) = tape.inputs(1)
                tape.operations[wire], tape.arguments[wire] = ops.EXP, (wires[k],)
                lower[k], upper[k], value[k] = (
                    each[place[wire]] for each in (scale.lower, scale.upper, start)
                )
        graph.decisions[f"log({name})"] = entry._replace(
            wires=wires, lower=lower, upper=upper, value=value, log=False
        )
        graph.expressions[name] = Wires(entry.form, entry.wires)
    return Model.of_graph(graph)


class _LogSearch:
    """One request, on the model of logarithms."""

    def __init__(self, model: Model) -> None:
        plant = model.compiled
        self.model, self.scale = model, Logarithms(on_log_scale(model), plant.lower, plant.upper)
        if "logarithms" not in plant.derived:
            plant.derived["logarithms"] = _logarithmic_model(model, self.scale)
        self.searched: Model = plant.derived["logarithms"]

    def start(self, at: Settings, held: Sequence[int]) -> Settings:
        """A start in the names and the variables of that model."""
        model, graph = self.model, self.model.graph
        guesses = state_guesses(model, at) if isinstance(at, Mapping) else {}
        given = {name: at[name] for name in at if name not in guesses} if isinstance(at, Mapping) else at
        values = model.compiled.layout.initial.copy()
        slots, numbers = model.compiled.settings(given)
        values[slots] = numbers
        x = values[model.compiled.x_slots]
        for k in held:
            if self.scale.marked[k] and x[k] <= 0:
                raise InputError(f"{model.names[k]!r} is on a log scale, so it cannot be held at {x[k]:g}.")
        free = self.scale.marked.copy()
        free[list(held)] = False
        values[model.compiled.x_slots] = self.scale.searched(np.where(free, positive_start(model, x), x))
        start: dict[str, object] = dict(guesses)
        names = [*self.searched.graph.decisions, *graph.parameters]
        for name, entry in zip(names, [*graph.decisions.values(), *graph.parameters.values()], strict=True):
            start[name] = entry.form.numbers(values[model.compiled.layout.setting_slots(entry.wires)])
        return Restart(start, at.learnt) if isinstance(at, Restart) else start

    def off_plateau(self, result: Optimum, held: Sequence[int]) -> Settings:
        """A better start, if a decision is so small that the search saw no gain in raising it.

        There the slope by its logarithm is tiny, but grows as the decision does. At an optimum it would turn.
        """
        with suppress(ConvergenceError), result.reopened() as session:
            problem = Problem(session)
            free = self.scale.marked & (problem.upper > result.x + NUDGE)
            free[list(held)] = False
            multipliers = np.zeros(problem.m) if result.dual is None else -problem.sense * result.dual
            here, near = problem.evaluate(result.x), problem.evaluate(result.x + NUDGE * free)
            if here is None or near is None:
                return None
            next_slope, slope = (problem.gradient(point, multipliers) for point in (near, here))
            if slope is None or next_slope is None:
                return None
            for k in np.flatnonzero(free & (2 * slope < next_slope) & (next_slope < slope)):
                x = result.x.copy()
                for _ in range(MOST_DECADES):
                    x[k] = min(x[k] + DECADE, problem.upper[k])
                    if (point := problem.evaluate(x.copy())) is None:
                        break
                    change = point.f - here.f + multipliers @ (point.c - here.c)
                    if change < -GAIN * abs(here.f):
                        return result.start_with(dict(zip(self.searched.names, x.tolist(), strict=True)))
                    if (
                        change > GAIN * abs(here.f)
                        or point.violation > FEASIBLE_ENOUGH
                        or x[k] == problem.upper[k]
                    ):
                        break
        return None

    def _declared_x(self, u: Floats) -> Floats:
        """Variables that follow the decisions, such as those of lifted kinks, stay as they are."""
        n = self.scale.marked.size
        return np.append(self.scale.declared(u[:n]), u[n:])

    def row(self, row: Progress) -> Progress:
        """A row of the log, with the declared decisions."""
        return row if row.x is None else row._replace(x=self._declared_x(row.x))

    def _declare_limits(self, result: Result) -> None:
        plant, limits = self.model.compiled, result.get("decision_limits", [])
        result.x = x = self._declared_x(result.x)
        if not limits:
            return
        for k in np.flatnonzero(self.scale.marked):
            limit, value = limits[k], float(x[k])
            bounds = (value, value) if limit.lower == limit.upper else (plant.lower[k], plant.upper[k])
            limits[k] = limit._replace(
                name=plant.names[k],
                value=value,
                lower=float(bounds[0]),
                upper=float(bounds[1]),
                multiplier=limit.multiplier and limit.multiplier / value,
            )

    def _declared_state(self, state: State, x: Floats) -> State:
        """The user's own model at the same steady state."""
        with Session(self.model) as session:
            session.start_at(state.wire_values())
            session.values(x)
            own = session.state(quiet=True)
        own.refusal = state.refusal
        for text in state.warnings:
            if text not in own.warnings:
                own.add_warning(text, text)
        return own

    def declared(self, result: Optimum) -> Optimum:
        """A result of the search, as that of the user's model."""
        provenance = result.provenance
        self._declare_limits(result)
        if provenance.smooth is not None:
            self._declare_limits(provenance.smooth)
        limits = result.get("decision_limits", [])
        result.active_bounds = {limit.name: limit.active for limit in limits if limit.active}
        result.history, provenance.model = [self.row(row) for row in result.history], self.model
        collocation = provenance.learnt and provenance.learnt.collocation
        if not (collocation and collocation.in_pieces):  # a whole run would not find those states again
            for key in ("state", "other_state"):
                if result.get(key) is not None:
                    with suppress(ConvergenceError):
                        result[key] = self._declared_state(result[key], result.x)
        if result.state is None:
            result.decisions = dict(zip(self.model.names, result.x.tolist(), strict=True))
        else:
            result.decisions = {
                name: result.state[name] if entry.log else result.decisions[name]
                for name, entry in self.model.graph.decisions.items()
            }
        return result


def solve_logarithmic(
    solve: Callable[..., Optimum],
    model: Model,
    method: str | None,
    at: Settings,
    held: Sequence[int],
    callback: Callback | None = None,
    **options: Any,
) -> Optimum:
    """What `solve` finds when it moves the logarithms of the decisions that ask for it."""
    search = _LogSearch(model)
    limits = Driver(options.pop("max_iterations", None), options.pop("time_limit", None), callback)
    start, nfev = search.start(at, held), 0
    earlier: list[Progress] = []

    def numbered(row: Progress) -> Progress:
        return row._replace(iteration=row.iteration + len(earlier), nfev=row.nfev + nfev)

    if callback is not None:
        options["callback"] = lambda row: callback(search.row(numbered(row)))
    while True:
        if limits.max_iterations < np.inf:
            options["max_iterations"] = max(limits.max_iterations - len(earlier), 0)
        if limits.deadline < np.inf:
            options["time_limit"] = seconds_until(limits.deadline)
        try:
            result = solve(search.searched, method, start, held, **options)
        except Interrupted as stop:
            raise Interrupted(search.declared(stop.result)) from None
        if earlier:
            history = [*earlier, *map(numbered, result.history)]
            result.update(history=history, nit=len(history) - 1, nfev=result.nfev + nfev)
        is_stuck = bool(earlier) and result.fun == earlier[-1].fun
        if not result.success or is_stuck or (start := search.off_plateau(result, held)) is None:
            return search.declared(result)
        earlier, nfev = result.history, result.nfev
