"""The best sequence of distillation columns: the entry to the quick and the rigorous searches."""

import math
import numbers
import warnings
from collections.abc import Callable, Mapping

from adjoint import ConvergenceError, Model, State
from ceo.errors import InputError, listing, suggestion
from optimize.core.driver import Driver, Stop
from optimize.core.result import Status
from optimize.parallel.executors import Workers, as_executor
from optimize.synthesis.sequences.branch_and_bound import BranchAndBound
from optimize.synthesis.sequences.found_sequence import Ranked, SequenceResult
from optimize.synthesis.sequences.separation import Separation
from optimize.synthesis.sequences.sequence_search import SearchProgress, SequenceSearch, enumerate_all
from optimize.synthesis.sequences.shortcut import estimate_all
from optimize.synthesis.sequences.splits import (
    LETTERS,
    Cheapest,
    Split,
    all_splits,
    cost_table,
    count_sequences,
)

METHODS = ("branch-and-bound", "enumeration", "shortcut")
LISTED = 20  # sequences in a ranking, unless more are asked for


def synthesize_sequence(
    problem: Separation | Mapping[str, float],
    method: str = "branch-and-bound",
    *,
    keep: int = 1,
    gap: float = 2e-3,
    margin: float = 7e-3,
    time_limit: float | None = None,
    executor: Workers | None = None,
    callback: Callable[[SearchProgress], object] | None = None,
) -> SequenceResult:
    """Choose the sequence of columns, their trays and their operating points, for the least annual cost.

    "branch-and-bound" ends when no design can be better by more than the share `gap`. Its bounds are local
    minima, so each is lowered by the share `margin`. "enumeration" designs every sequence. "shortcut" is
    dynamic programming over shortcut columns; so is any method on a table of costs such as {"A/B": 15, ...}.

    The `keep` best sequences are designed in full. `callback` gets a `SearchProgress`, and stops the search
    by returning True. That and `time_limit`, in seconds, return the best design so far. Ctrl-C raises a
    KeyboardInterrupt whose `result` is that design.
    """
    if method not in METHODS:
        raise InputError(f"method = {method!r} is not known. {suggestion(method, METHODS)}")
    for name, value in {"gap": gap, "margin": margin}.items():
        if not (isinstance(value, numbers.Real) and 0 <= value < 1):
            raise InputError(f"{name} = {value!r} must be a share from 0 to 1. Give 0.01 for 1 %.")
    if not isinstance(keep, numbers.Integral) or keep < 1:
        raise InputError(f"keep = {keep!r} must be a whole number from 1 up.")
    driver = Driver(time_limit=time_limit, callback=callback)
    if isinstance(problem, Mapping):
        return _from_table(cost_table(problem), max(keep, LISTED))
    if not isinstance(problem, Separation):
        raise InputError(
            f'Give a Separation, or a table of costs such as {{"A/B": 15}}, not {type(problem).__name__}.'
        )
    search = SequenceSearch(problem, keep, executor and as_executor(executor), driver)

    def run() -> SequenceResult:
        search.estimates |= estimate_all(problem)
        if method == "shortcut":
            return _from_shortcuts(search)
        search.first_design()
        if method == "enumeration":
            enumerate_all(search)
        else:
            BranchAndBound(search, gap, margin).run()
        result = _from_search(search, method, None)
        if result.columns:
            result["state"] = state = _simulated(result)
            result["warnings"] = list(state.warnings) if state else []
        return result

    return driver.run(run, lambda stop: _from_search(search, method, stop))


def _cheapest_of(products: int) -> str:
    return (
        f"The cheapest of {count_sequences(products):,} sequences." if products > 2 else "The only sequence."
    )


def _ranking(costs: Mapping[Split, float], products: int, count: int) -> list[Ranked]:
    ranked = Cheapest(costs, count).ranked((0, products))
    return [Ranked(tuple(map(str, sequence)), cost, None) for cost, sequence in ranked]


def _from_table(costs: dict[Split, float], count: int) -> SequenceResult:
    products = max(split.end for split in costs)
    ranking, missing = _ranking(costs, products, count), [s for s in all_splits(products) if s not in costs]
    lacking = f" Left out, since the table has no cost for them: {listing(missing)}." if missing else ""
    message = _cheapest_of(products)
    if not ranking:
        message = f"No sequence of the splits in the table takes {LETTERS[:products]} apart."
    status = Status.CONVERGED if ranking else Status.INFEASIBLE
    known = {str(split): cost for split, cost in costs.items()}
    return SequenceResult.of(ranking, products, "table", status, message + lacking, split_costs=known)


def _from_shortcuts(search: SequenceSearch) -> SequenceResult:
    designs = {split: e.design for split, e in search.estimates.items() if e.design}
    costs = {split: design.cost for split, design in designs.items()}
    ranking = _ranking(costs, search.count, max(search.keep, LISTED))
    left_out = {str(split): e.reason for split, e in search.estimates.items() if not e.design}
    message = "The cheapest sequence of shortcut columns. Its trays and costs are estimates."
    return SequenceResult.of(
        ranking,
        search.count,
        "shortcut",
        Status.CONVERGED if ranking else Status.INFEASIBLE,
        (message if ranking else "No sequence was found.") + _left_out(left_out),
        problem=search.problem,
        columns=[designs[Split.parse(text)] for text in ranking[0].splits] if ranking else [],
        split_costs={str(split): cost for split, cost in costs.items()},
        left_out=left_out,
    )


def _left_out(reasons: Mapping[str, str]) -> str:
    if not reasons:
        return ""
    split, reason = next(iter(reasons.items()))
    return f" No column was found for {listing(reasons)}. {split}: {reason}"


def _from_search(search: SequenceSearch, method: str, stop: Stop | None) -> SequenceResult:
    best, last = search.best, search.progress()
    used = {split for sequence in search.sequence_designs for split in sequence}
    if method == "enumeration":
        doubtful = [failure.split for failure in search.failures.values() if not failure.infeasible]
    else:
        unsolved = [
            node for node in search.nodes.values() if node.fate == "unsolved" and node.bound < last.fun
        ]
        doubtful = [split for node in unsolved for split in node.chosen if split in search.failures]
    left_out = {
        str(split): failure.reason
        for split, failure in sorted(search.failures.items(), key=lambda entry: entry[0] not in doubtful)
        if split in doubtful or split not in used
    }
    status = Status.CONVERGED if best else Status.INFEASIBLE
    if doubtful:
        status = Status.STALLED
    if stop:
        status = stop.status
        message = stop.message + (" This is the best design so far." if best else " There is no design yet.")
    elif not best:
        message = "No sequence was found."
    elif doubtful:
        message = "This is the best of the sequences that could be solved; one of the others may be cheaper."
    else:
        message = _cheapest_of(search.count)
    if best and math.isfinite(last.gap):
        message += f" The gap is {100 * last.gap:.2g} %, to a bound that is local, not certified."
    crowded = [
        design.split
        for design in (best.designs if best else ())
        if any(n == most for n, most in zip(design.trays, search.estimates[design.split].most, strict=True))
    ]
    if crowded:
        message += f" A section of {listing(crowded)} has all the trays allowed: a higher max_trays may pay."
    return SequenceResult.of(
        _searched_ranking(search),
        search.count,
        method,
        status,
        message + _left_out(left_out),
        problem=search.problem,
        columns=list(best.designs) if best else [],
        bound=last.bound if math.isfinite(last.bound) else None,
        gap=last.gap if math.isfinite(last.gap) else None,
        nit=last.nodes,
        nfev=last.column_solves,
        history=[*search.driver.history, last],
        tree=list(search.nodes.values()),
        left_out=left_out,
    )


def _searched_ranking(search: SequenceSearch) -> list[Ranked]:
    """The designed sequences by their cost, then those that were pruned by their bound."""
    count = max(search.keep, LISTED)
    ranking = []
    for plant in sorted(search.sequence_designs.values(), key=lambda plant: plant.cost):
        node = search.nodes.get(plant.sequence)
        bound = min(node.bound, plant.cost) if node else None
        ranking.append(Ranked(tuple(map(str, plant.sequence)), plant.cost, bound))
    pruned = []
    for floor, sequence in Cheapest(search.floors, count + len(ranking)).ranked((0, search.count)):
        if sequence not in search.sequence_designs and math.isfinite(floor):
            starts = (sequence[:size] for size in range(len(sequence) + 1))
            bound = max([floor, *(search.nodes[start].bound for start in starts if start in search.nodes)])
            pruned.append((bound, tuple(map(str, sequence))))
    others = [Ranked(splits, None, bound) for bound, splits in sorted(pruned) if math.isfinite(bound)]
    return ranking + others[: max(count - len(ranking), 0)]


def _simulated(result: SequenceResult) -> State | None:
    """The winner solved afresh as one flowsheet of plain columns, which checks the search's figure."""
    try:
        state = Model(result.flowsheet()).simulate()
    except ConvergenceError as error:
        warnings.warn(f"The best design did not converge again from a cold start. {error}", stacklevel=3)
        return None
    if not math.isclose(state.criterion or 0.0, result.fun, rel_tol=1e-6):
        message = f"From a cold start the best design costs {state.criterion:.10g}, not {result.fun:.10g}."
        warnings.warn(f"{message} A column may have more than one steady state.", stacklevel=3)
    return state
