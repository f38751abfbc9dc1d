"""A plant simulated, or optimised, over a range of values of some decisions and parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjoint import Model
from adjoint.steady.batch import is_shared_out
from adjoint.steady.cautions import ByRow
from blocks.display.amounts import Phrase, amount, quantity, titled
from blocks.display.plots import Line, Plot, PlotAxis
from blocks.display.tables import Table, Tabular
from blocks.graph.integers import fraction_among
from blocks.process.glossary import Glossary, Term, as_one
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from optimize.cases.neighbours import better_optima
from optimize.cases.tasks import Columns, SearchAnswer, SearchTask, received, run_search, simulate_rows
from optimize.core.driver import Callback, Driver, Stop
from optimize.core.result import Progress
from optimize.parallel.executors import Shared, Workers, run_tasks
from optimize.strategy.solving import Start, check_model, check_request, starting_values
from optimize.verdict.optimum import Optimum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CASES = 10_000_000
_FEWEST_IN_BATCH = 128  # cases: enough for the lanes of two cores, and few enough to heed a time limit
MOST_LINES = 8  # in a plot over a grid
NOT_RUN = "The sweep was stopped before this case."
NOT_COMPARED = "Some cases may have a better optimum, which their neighbours would have led to."


@dataclass(repr=False)
class Sweep(Tabular):
    """What a sweep found. `sweep[name]` is an array with the sweep's `shape`, and then that of the value.

    `inputs` has the values that were set, and `outputs` those that were found. Where `success` is false the
    outputs are NaN, and `errors` gives the reason by the case's flat index, and `warnings` the list of those
    that hold at it. When the cases were optimised, `results` has each one's result, without its state. A
    stream is given as its flows, then T and P.
    """

    shape: tuple[int, ...]
    inputs: dict[str, Floats]
    outputs: dict[str, Floats]
    errors: dict[int, str]
    results: list[Optimum | None] = field(default_factory=list)
    warnings: ByRow = field(default_factory=ByRow)
    note: str = ""  # if it was stopped before each search had started from its neighbours
    terms: dict[str, list[Term]] = field(default_factory=dict)  # the names and units of each one's entries

    def __getitem__(self, name: str) -> Floats:
        found = self.outputs | self.inputs
        if name not in found:
            raise InputError(f"The sweep has no {name!r}, only {listing(found)}. Name it in `outputs`.")
        return found[name]

    @property
    def success(self) -> NDArray[np.bool_]:
        """For each case, whether it was solved."""
        solved = np.ones(math.prod(self.shape), dtype=bool)
        solved[list(self.errors)] = False
        return solved.reshape(self.shape)

    def _columns(self, named: Mapping[str, Floats]) -> list[tuple[Term, Floats]]:
        """One for each value, or for each of its entries if their names or units differ."""
        columns = []
        for name, values in named.items():
            cases = values.reshape(math.prod(self.shape), *values.shape[len(self.shape) :])
            if whole := as_one(name, self.terms[name]):
                columns.append((whole, cases))
            else:
                columns += zip(self.terms[name], cases.reshape(len(cases), -1).T, strict=True)
        return columns

    def tables(self) -> list[Table]:
        """A row for each case."""
        count, given, found = math.prod(self.shape), self._columns(self.inputs), self._columns(self.outputs)
        columns = [
            [amount(cell, term.unit) for cell in cells] if term.unit else cells
            for term, cells in given + found
        ]
        rows: list[list[object]] = [list(row) for row in zip(*columns, strict=True)]
        headings, note = [term.title for term, _ in given + found], self.note
        if self.errors:
            headings.append("failure")
            note = f"{len(self.errors)} of {count} cases have no result. {note}".strip()
            for index, row in enumerate(rows):
                if index in self.errors:
                    row[len(given) :] = [None] * len(found)
                row.append(self.errors.get(index, "").partition("\n")[0])
        if self.warnings:
            headings.append("warnings")
            for index, row in enumerate(rows):
                row.append(" ".join(self.warnings[index]))
        return [Table("Sweep", headings, rows, note, names_units=True)]

    def _scalars(self, named: Mapping[str, Floats]) -> list[tuple[PlotAxis, Floats]]:
        scalars = [
            (self.terms[name][0], values) for name, values in named.items() if values.shape == self.shape
        ]
        return [(PlotAxis(term.label or term.title, term.unit), values) for term, values in scalars]

    def plots(self) -> list[Plot]:
        """Each scalar output over the first input. In a grid of two, each line holds the second."""
        inputs, plots = self._scalars(self.inputs), []
        if not len(self.shape) <= min(len(inputs), 2):
            return []
        along, x = inputs[0]
        for axis, y in self._scalars(self.outputs):
            if len(self.shape) == 1:
                lines = [Line(x, y, style="line and points")]
            else:
                (other, held), last = inputs[1], self.shape[1] - 1
                lines = [
                    Line(
                        x[:, k],
                        y[:, k],
                        Phrase(f"{other.title} = ", quantity(held[0, k], other.unit)),
                        "line and points",
                    )
                    for k in np.unique(np.linspace(0, last, MOST_LINES).round().astype(int))
                ]
            plots.append(Plot(f"{axis.title} over {along.title}", along, axis, lines))
        return plots

    def figures(self) -> list[Figure]:
        """Each scalar output: a curve over one input, or a map over a grid of two."""
        from matplotlib.figure import Figure

        inputs, figures = self._scalars(self.inputs), []
        if not len(self.shape) == len(inputs) == 2:
            return super().figures()
        (across, x), (up, y) = inputs
        for axis, values in self._scalars(self.outputs):
            figures.append(Figure(figsize=(5.5, 3.8), layout="constrained"))
            panel = figures[-1].subplots()
            figures[-1].colorbar(panel.pcolormesh(x, y, values)).set_label(
                titled(*axis[:2]), parse_math=False
            )
            panel.set_xlabel(titled(*across[:2]), parse_math=False)
            panel.set_ylabel(titled(*up[:2]), parse_math=False)
        return figures


def sweep(
    model: Model,
    values: Mapping[str, Iterable[ArrayLike]],
    *,
    grid: bool = True,
    optimize: bool = False,
    neighbours: bool = True,
    outputs: Sequence[str] = (),
    start: Start = None,
    executor: Workers | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Sweep:
    """Simulate the plant at many values of the decisions and parameters named, or `optimize` it at each.

    The cases are every combination of the values or, without `grid`, the lists read side by side. Whatever is
    not named comes from `start`, or else from the model. The criterion and the constraints are kept, and the
    further `outputs` named. A search holds the swept decisions, keeps the others too, and takes the options
    of `solve`. Each case is also searched from the optima of its `neighbours`, and keeps the best.
    `executor`, `time_limit` and `callback` are as for `multistart`. A failed case loses no other.
    """
    method = options.pop("method", None) if optimize else None
    if optimize:
        check_request(model, method, options)
    elif options:
        raise InputError(f"A sweep has no option {listing(options)}. Those of a search need optimize=True.")
    check_model(model)
    driver = Driver(time_limit=time_limit, callback=callback)
    base, columns = starting_values(model, start), Columns(model)
    shape, inputs = _cases(columns, values, grid)
    count, graph = math.prod(shape), model.graph
    _check_whole(model, {} if optimize else base, inputs)
    names = [] if graph.criterion is None else ["criterion"]
    names += graph.constraints
    if optimize:
        names += graph.decisions
    names += [outputs] if isinstance(outputs, str) else outputs
    forms = {name: model.compiled.find(name)[0] for name in names if name not in inputs}
    if not forms:
        raise InputError("The flowsheet has no criterion or constraint. Name what to keep with `outputs`.")

    found = np.full((count, sum(form.size for form in forms.values())), np.nan)
    errors: dict[int, str] = {}
    warnings = ByRow()
    waiting = set(range(count))
    results: list[Optimum | None] = [None] * count if optimize else []

    held, shared = columns.decisions_among(inputs), Shared(model)

    def answers(starts: Iterable[tuple[int, Mapping[str, object]]]) -> Iterator[tuple[int, SearchAnswer]]:
        """The searches of some cases, each from its start, in the order in which they end."""
        runs = (
            SearchTask(
                {name: at[name] for name in at if name not in inputs}
                | {name: rows[case] for name, rows in inputs.items()},
                method,
                options,
                driver.deadline,
                held,
                list(forms),
            )
            for case, at in starts
        )
        for index, answer in run_tasks(run_search, shared, runs, executor, driver.answer_timeout):
            yield index, received(model, answer, method)

    def keep(case: int, result: Optimum) -> None:
        results[case] = result
        warnings.pop(case, None)
        if result.warnings:
            warnings[case] = result.warnings

    def searched() -> Iterator[tuple[slice, Floats | float, dict[int, str]]]:
        for case, (result, values) in answers((case, base) for case in range(count)):
            keep(case, result)
            yield slice(case, case + 1), values, {} if result.success else {0: result.message}

    def from_neighbours() -> None:
        for case, (result, values) in better_optima(model, shape, results, base, held, answers, driver):
            keep(case, result)
            found[case] = values
            errors.pop(case, None)

    def simulated() -> Iterator[tuple[slice, Floats | float, dict[int, str]]]:
        rows = np.tile(columns.flat(base), (count, 1))
        for name, each in inputs.items():
            rows[:, columns.of(name)] = each.reshape(count, -1)
        # The parts do not depend on the workers, so neither do the results.
        fewest = _FEWEST_IN_BATCH if is_shared_out(model.compiled, count) else 8
        size = min(max(count // 16, fewest), 4096)
        for part, answer in simulate_rows(model, rows, size, list(forms), executor, driver):
            warnings.update({part.start + row: texts for row, texts in answer.warnings.items()})
            yield part, answer.values, answer.errors

    def gathered(stop: Stop | None = None) -> Sweep:
        if stop:
            errors.update(dict.fromkeys(waiting, f"{NOT_RUN} {stop.message}"))
        ends = np.cumsum([form.size for form in forms.values()])
        kept = {
            name: found[:, end - form.size : end].reshape(*shape, *((-1,) if form.stream else form.shape))
            for (name, form), end in zip(forms.items(), ends, strict=True)
        }
        given = {name: rows.reshape(*shape, *rows.shape[1:]) for name, rows in inputs.items()}
        note = f"{stop.message} {NOT_COMPARED}" if stop and optimize and neighbours else ""
        glossary = Glossary(graph)
        terms = {name: glossary.terms(name) for name in given | kept if name != "criterion"}
        terms["criterion"] = [glossary.criterion]
        return Sweep(
            shape,
            given,
            kept,
            dict(sorted(errors.items())),
            results,
            ByRow(sorted(warnings.items())),
            note,
            terms,
        )

    def search() -> Sweep:
        for part, rows, failures in searched() if optimize else simulated():
            found[part] = rows
            errors.update({part.start + row: text for row, text in failures.items()})
            waiting.difference_update(range(part.start, part.stop))
            last = float(found[part.stop - 1, 0]) if "criterion" in forms else math.nan
            driver.log(Progress(count - len(waiting), last, seconds=driver.seconds))
        if optimize and neighbours:
            from_neighbours()
        return gathered()

    return driver.run(search, gathered)


def _check_whole(model: Model, base: Mapping[str, object], inputs: Mapping[str, Floats]) -> None:
    """Refuse cases in which an integer is not whole."""
    graph = model.graph
    settings = [{name: value} for name, value in base.items() if name not in inputs]
    for name, rows in inputs.items():
        if graph.setting(name)[0] in graph.integers:
            settings += [{name: row} for row in np.unique(rows, axis=0)]
    for each in settings:
        if fraction := fraction_among(graph, each):
            raise InputError(f"{fraction} Give whole numbers, such as range(10, 31).")


def _cases(
    columns: Columns, values: Mapping[str, Iterable[ArrayLike]], grid: bool
) -> tuple[tuple[int, ...], dict[str, Floats]]:
    """The shape of the sweep, and each name's value in every case."""
    if not isinstance(values, Mapping) or not values:
        raise InputError(
            f"{values!r} names nothing to sweep. Give a mapping, such as {{'T': [340, 350, 360]}}."
        )
    lists = {name: columns.listed(name, given) for name, given in values.items()}
    for first, second in itertools.combinations(lists, 2):
        if set(columns.of(first)) & set(columns.of(second)):
            raise InputError(f"{first!r} and {second!r} set the same value. Sweep only one of them.")
    lengths = tuple(len(each) for each in lists.values())
    if not grid:
        if len(set(lengths)) > 1:
            raise InputError(
                f"Without a grid the lists must be equally long, but {listing(lists)} have {lengths}."
            )
        return lengths[:1], lists
    if math.prod(lengths) > MOST_CASES:
        raise InputError(
            f"The grid has {math.prod(lengths):,} cases, and the limit is {MOST_CASES:,}. "
            "Give fewer values, or pass grid=False to read the lists side by side."
        )
    places = np.indices(lengths).reshape(len(lengths), -1)
    return lengths, {name: each[place] for (name, each), place in zip(lists.items(), places, strict=True)}
