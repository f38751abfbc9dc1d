"""The one result type of every search, and the record of its progress."""

from __future__ import annotations

import enum
import math
from collections.abc import Mapping, MutableSequence, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from scipy.optimize import OptimizeResult

from adjoint import State
from blocks import process
from blocks.display.amounts import amount, titled
from blocks.display.tables import Precise, Table, Tabular
from blocks.graph.measures import difference, per
from ceo.aliases import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from blocks.display.plots import Plot
    from blocks.process.glossary import Glossary, Term


class Status(enum.StrEnum):
    """How a search ended. Code branches on this; people read the result's `message`."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration-limit"
    TIME_LIMIT = "time-limit"
    STOPPED = "stopped"  # by the callback
    INTERRUPTED = "interrupted"
    FAILED = "failed"  # one of many cases raised an error


class Progress(NamedTuple):
    """One iteration of a search: what a callback receives, and a row of `history`."""

    iteration: int
    fun: float  # the criterion, with the user's sign
    violation: float = 0.0  # of the worst constraint, in its own units
    optimality: float = math.nan  # relative error in the optimality conditions; NaN without gradients
    nfev: int = 0
    seconds: float = 0.0
    x: Floats | None = None
    note: str = ""  # the kind of step, where it is not a plain one
    attempt: str = ""  # the name of the attempt of `solve` that took it


class Limit(NamedTuple):
    """One entry of a decision or a constraint at the end of a search."""

    name: str
    value: float
    lower: float
    upper: float
    active: str  # "lower", "upper", "equality", "violated" or ""
    multiplier: float | None


class Result(Tabular, OptimizeResult):  # type: ignore[misc]
    """How a search ended and what it found. As in SciPy, each field is also a key."""

    x: Floats  # the free decisions
    fun: float  # the criterion, with the user's sign
    status: Status
    success: bool  # whether `status` is "converged"
    message: str
    method: str
    nit: int  # iterations
    nfev: int  # evaluations
    state: State | None  # the plant at `x`
    warnings: list[str]  # those that hold there
    violation: float  # of the worst constraint, in its own units
    # By constraint: the change in the optimal criterion per unit rise of its limit.
    multipliers: dict[str, Floats | float]
    dual: Floats | None  # the same as one vector, or None if there are no multipliers
    decision_limits: MutableSequence[Limit]
    constraint_limits: MutableSequence[Limit]
    history: list[Progress]

    def __init__(self, fields: Mapping[str, object] | None = None, /, **more: object) -> None:
        super().__init__(nit=0, nfev=0, message="", state=None, multipliers={}, history=[])
        self.update(fields or {}, **more)
        if "warnings" not in self:
            self.warnings = list(self.state.warnings) if self.state is not None else []
        if "status" in self:
            self.success = self.status == Status.CONVERGED

    def __missing__(self, key: str) -> NoReturn:
        raise KeyError(
            f"{key!r} is not a field of the result. Values of the plant are in `result.state[...]`."
        )

    def summary(self) -> Table:
        """The outcome, the criterion and the work done."""
        labels = {
            "method": "method",
            "status": "status",
            "fun": "criterion",
            "bound": "local bound",
            "designs": "whole designs tried",
            "violation": "worst violation",
            "nit": "iterations",
            "nfev": "evaluations",
        }
        rows = [(label, self[key]) for key, label in labels.items() if self.get(key) is not None]
        rows = [
            self._criterion().row(value, label) if label in ("criterion", "local bound") else (label, value)
            for label, value in rows
        ]
        if self.get("violation") and self.get("constraint_limits"):
            worst = max(
                self.constraint_limits, key=lambda each: max(each.lower - each.value, each.value - each.upper)
            )
            unit = difference(self._term(worst.name).unit)
            place = [label for label, _ in rows].index("worst violation")
            rows[place] = titled("worst violation", unit), amount(self.violation, unit)
        return Table("Search", ("quantity", "value"), rows, note=self.remarks())

    def _glossary(self) -> Glossary | None:
        return None if self.state is None else self.state.glossary

    def _term(self, name: str) -> Term:
        """That of an entry of a decision or a constraint."""
        glossary = self._glossary()
        return glossary.term(name) if glossary else process.glossary.Term(name, name)

    def criterion_name(self) -> str:
        """What `fun` is, unless it is the criterion of the flowsheet."""
        return ""

    def _criterion(self) -> Term:
        glossary, name = self._glossary(), self.criterion_name()
        return (
            glossary.criterion
            if glossary and not name
            else process.glossary.Term("criterion", "criterion", name)
        )

    def remarks(self) -> str:
        """The message, and then each warning."""
        return "\n".join([self.message, *(f"Warning: {text}" for text in self.warnings)])

    def tables(self) -> list[Table]:
        """The summary, then the decisions and the constraints beside their limits."""
        tables = [self.summary()]
        for title, key in (("Decisions", "decision_limits"), ("Constraints", "constraint_limits")):
            if self.get(key):
                rows = [_shown(limit, self._term(limit.name), self._criterion()) for limit in self[key]]
                tables.append(process.glossary.term_table(title, Limit._fields, rows))
        return tables

    def _optima_table(
        self, title: str, names: list[str], optima: Sequence[tuple[float, int, Floats]], note: str
    ) -> Table:
        """The criterion, the runs and the decisions of each. With units, each decision has a column."""
        terms, unit = [*map(self._term, names)], self._criterion().unit
        units = [term.unit for term in terms]
        columns = [term.title for term in terms] if any(units) else ["decisions"]
        rows = [
            (Precise(fun, unit), runs, *(map(amount, x.tolist(), units) if any(units) else [x]))
            for fun, runs, x in optima
        ]
        return Table(title, ("criterion", "runs", *columns), rows, note, names_units=True)

    def all_tables(self) -> list[Table]:
        """Its own tables, and those of its steady state."""
        return with_those_of(self.state, self.tables())

    def plots(self) -> list[Plot]:
        """The criterion and the errors against the iteration."""
        from blocks.display.plots import Line, Plot, PlotAxis

        if not self.history:
            return []
        along, iterations = PlotAxis("iteration", whole=True), [row.iteration for row in self.history]
        criterion = PlotAxis(self._criterion().label or "criterion", self._criterion().unit)
        values = Line(iterations, [row.fun for row in self.history], style="line and points")
        errors = {
            "worst violation": np.array([row.violation for row in self.history]),
            "optimality error": np.array([row.optimality for row in self.history]),
        }
        lines = [
            Line(iterations, np.where(row > 0, row, np.nan), label, "line and points")
            for label, row in errors.items()
            if (row > 0).any()
        ]
        plots = [Plot("History of the search", along, criterion, [values])]
        if lines:
            plots.append(
                Plot("Errors of the search", along, PlotAxis("in the model's own units", log=True), lines)
            )
        return plots

    def figures(self) -> list[Figure]:
        """Its plots, as one figure of matplotlib's."""
        from blocks.display.plots import figure_of

        return [figure_of(plots)] if (plots := self.plots()) else []


def with_those_of(state: State | None, tables: list[Table]) -> list[Table]:
    """Some tables, and then all the others that a state has."""
    titles = {table.title for table in tables}
    return tables + [
        table for table in ([] if state is None else state.all_tables()) if table.title not in titles
    ]


def _shown(limit: Limit, term: Term, criterion: Term) -> tuple[Term, *tuple[object, ...]]:
    """A row, with absent limits left blank."""
    _, value, lower, upper, active, multiplier = limit
    low, high = (amount(each if math.isfinite(each) else None, term.unit) for each in (lower, upper))
    price = amount(multiplier if active else None, per(criterion.unit, term.unit))
    return term, amount(value, term.unit), low, high, active, price


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `result` holds the best that was found until then."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[type[Interrupted], tuple[object]]:
        return Interrupted, (self.result,)
