"""The same search from many starts, to find the best of several local optima."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from adjoint import ConvergenceError, Model
from adjoint.session import Session
from blocks.declare.black_box import ExternalCode
from blocks.display.tables import Table
from ceo.aliases import Floats
from ceo.errors import Error, InputError
from optimize.cases.starts import check_count, latin_hypercubes
from optimize.cases.tasks import Columns, SearchTask, received, run_search, simulate_rows
from optimize.core.driver import FEASIBLE_ENOUGH, Callback, Driver, Stop
from optimize.core.result import Interrupted, Progress, Status
from optimize.parallel.executors import Workers, run_tasks
from optimize.strategy.solving import Start, check_request, starting_values
from optimize.verdict.optimum import Optimum


class CountedOptimum(Optimum):
    """One of the distinct optima of a multistart."""

    count: int  # of the runs that ended there


class BestOfMany(Optimum):
    """The best result of a multistart."""

    runs: list[Optimum]  # every start's result, in order and without its state
    optima: list[CountedOptimum]  # one for each distinct optimal criterion, best first

    def tables(self) -> list[Table]:
        """The best run's tables, and what the others found."""
        optima = [(each.fun, each.count, each.x) for each in self.optima]
        failures = [str(run.status) for run in self.runs if not run.success]
        counts = ", ".join(f"{failures.count(status)} {status}" for status in sorted(set(failures)))
        note = f"Runs without an optimum: {counts}." if failures else ""
        title = f"Optima from {len(self.runs)} starts"
        names = [limit.name for limit in self.get("decision_limits", ())]
        return [*super().tables(), self._optima_table(title, names, optima, note)]


def multistart(
    model: Model,
    starts: int | Iterable[Start] = 20,
    *,
    method: str | None = None,
    start: Start = None,
    seed: int = 0,
    executor: Workers | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> BestOfMany:
    """Search from many starts and return the best result, with all of them in its `runs`.

    `starts` lists starts as `solve` takes them, or is a count: then the first is `start` (by default the
    model's own) and the rest are spread over the bounds by `seed`. `start` also sets the parameters of all.
    `executor` is any `concurrent.futures.Executor` or Dask client, and does not change the results.
    `time_limit` covers all the runs. `callback` gets a `Progress` as each run ends, with the count of runs
    done and the best point so far. The other options are those of `solve`.
    """
    check_request(model, method, {**options, "time_limit": time_limit, "callback": callback})
    driver = Driver(time_limit=time_limit, callback=callback)
    base = starting_values(model, start)
    if isinstance(starts, numbers.Integral):
        check_count(int(starts))
    done: dict[int, Optimum] = {}

    def search() -> BestOfMany:
        runs = [
            SearchTask({**base, **starting_values(model, point)}, method, options, driver.deadline)
            for point in _points(model, starts, base, seed, executor, driver)
        ]
        try:
            for index, answer in run_tasks(run_search, model, runs, executor, driver.answer_timeout):
                done[index] = received(model, answer, method).result
                best, nfev = _ranked(model, done)[0], sum(run.nfev for run in done.values())
                row = Progress(len(done), best.fun, best.violation, math.nan, nfev, driver.seconds, best.x)
                driver.log(row, may_stop=len(done) < len(runs), timed=False)  # each run watches the clock
        except Interrupted as stop:
            done[len(runs)] = stop.result
            raise
        if any(run.status == Status.TIME_LIMIT for run in done.values()):
            driver.check_time()
        return _best(model, done)

    def so_far(stop: Stop) -> BestOfMany | None:
        if not done and stop.status is Status.INTERRUPTED:
            return None
        if not done:
            nothing = _best(model, {0: received(model, Error(stop.message), method).result})
            nothing.update(status=stop.status, runs=[])
            return nothing
        best = _best(model, done)
        message = f"{stop.message} This is the best run so far."
        if best.success and stop.status is not Status.INTERRUPTED:  # it is an optimum all the same
            best.message = f"{message} {best.message}"
        else:
            best.update(status=stop.status, success=False, message=message)
        return best

    return driver.run(search, so_far)


def _points(
    model: Model,
    starts: object,
    base: Mapping[str, object],
    seed: int,
    executor: Workers | None,
    driver: Driver,
) -> list[Start]:
    if isinstance(starts, numbers.Integral) and int(starts) >= 1:
        return [base, *_spread(model, base, int(starts) - 1, seed, executor, driver)]
    if isinstance(starts, Iterable) and not isinstance(starts, str | Mapping) and (points := list(starts)):
        return points
    raise InputError(f"starts = {starts!r} gives no start. Give a count, such as 20, or a list of starts.")


def _failing(model: Model, rows: Floats, executor: Workers | None, driver: Driver) -> set[int]:
    """The rows with no steady state. External code may end its process, so it is tried on a worker."""
    kinds = model.compiled.layout.types
    external = any(isinstance(kind.black_box, ExternalCode) and not kind.starter for kind in kinds)
    parts = simulate_rows(model, rows, len(rows), None, executor if external else None, driver)
    return {part.start + row for part, answer in parts for row in answer.errors}


def _spread(
    model: Model, base: Mapping[str, object], count: int, seed: int, executor: Workers | None, driver: Driver
) -> list[Floats]:
    """Latin hypercube points, with those that have a steady state first."""
    with Session(model, base) as session:
        samples = latin_hypercubes(model, session.x0, count, seed)
    parameters = np.tile(Columns(model).flat(base)[model.x0.size :], (count, 1))
    good: list[Floats] = []
    bad: list[Floats] = []
    for rows in itertools.islice(samples, 5):
        if len(good) >= count:
            break
        errors = _failing(model, np.hstack([rows, parameters]), executor, driver)
        for index, row in enumerate(rows):
            (bad if index in errors else good).append(row)
    return (good + bad)[:count]


def _ranked(model: Model, done: Mapping[int, Optimum]) -> list[Optimum]:
    """Optima by their criterion, then the other runs by their violation. The order of starts breaks ties."""

    def rank(index: int) -> tuple[bool, float, float, int]:
        run = done[index]
        violation = 0.0 if run.success or run.violation <= FEASIBLE_ENOUGH else run.violation
        return not run.success, violation, np.nan_to_num(model.graph.sense * run.fun), index

    return [done[index] for index in sorted(done, key=rank)]


def _best(model: Model, done: Mapping[int, Optimum]) -> BestOfMany:
    ranked = _ranked(model, done)
    found = [run for run in ranked if run.success]
    # Optima near zero differ by rounding only, which is relative to where the searches came from.
    floor = 1e-9 * min(1.0, max((abs(run.history[0].fun) for run in found), default=0.0))
    optima: list[CountedOptimum] = []
    for run in found:
        if not (optima and math.isclose(run.fun, optima[-1].fun, rel_tol=1e-6, abs_tol=floor)):
            optima.append(CountedOptimum(run, count=0))
            optima[-1].provenance.smooth = run.provenance.smooth
        optima[-1].count += 1
    best = BestOfMany(ranked[0], runs=[done[index] for index in sorted(done)], optima=optima)
    best.provenance.smooth, best.provenance.wires = ranked[0].provenance.smooth, ranked[0].provenance.wires
    for each in (best, *optima):
        each.provenance.model = model
    unbounded = [run for run in ranked if run.status == Status.UNBOUNDED]
    if found and unbounded:
        best.message += f" This optimum is only local, as from another start: {unbounded[0].message}"
    if best.state is None and "decisions" in best:
        try:
            with best.reopened() as session:
                state = session.state()
                state.refusal = ranked[0].provenance.refusal
                best.update(state=state, fun=state.criterion or 0.0)
                if best.success and (other := session.other_state()):
                    best.other_state = other
        except ConvergenceError as error:
            best.message += f" Its state could not be found again: {error}"
    for each in (best, *ranked):
        each.provenance.wires = None
    return best
