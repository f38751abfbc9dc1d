"""The cases of an optimised sweep, searched again from the optima of those beside them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from adjoint import Model
from optimize.cases.tasks import SearchAnswer
from optimize.core.driver import Driver
from optimize.strategy.record import SAME_OPTIMUM
from optimize.verdict.optimum import Optimum


def _neighbours(shape: tuple[int, ...], cases: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Each of these cases with each that is one step from it along an axis, by their flat indices."""
    for case in cases:
        for axis, length in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            place = case // stride % length
            yield from ((case, case + step * stride) for step in (-1, 1) if 0 <= place + step < length)


def _differ(one: Optimum, other: Optimum, held: Sequence[int]) -> bool:
    """Whether a search from the first could end elsewhere than the second has."""
    return not (other.success and np.array_equal(np.delete(one.x, held), np.delete(other.x, held)))


def _is_better(new: Optimum, old: Optimum, sense: int) -> bool:
    """Whether a result is an optimum where there was none, or another and better one."""
    if not (new.success and old.success):
        return new.success and old.status != "unbounded"
    fall = abs(old.history[0].fun - old.fun) if old.history else 0.0  # a criterion near zero has no size
    return bool(sense * (old.fun - new.fun) > SAME_OPTIMUM * max(abs(old.fun), 1e-3 * min(fall, 1.0)))


def better_optima(
    model: Model,
    shape: tuple[int, ...],
    results: Sequence[Optimum | None],
    base: Mapping[str, object],
    held: Sequence[int],
    search: Callable[[list[tuple[int, Mapping[str, object]]]], Iterator[tuple[int, SearchAnswer]]],
    driver: Driver,
) -> Iterator[tuple[int, SearchAnswer]]:
    """Each case that a neighbour's optimum leads to a better one, which is then handed on in turn.

    `search` takes cases with their starts, and yields the answers by their place in that list. A round ends
    before the next begins, so the order in which workers finish changes nothing.
    """
    best = {case: result for case, result in enumerate(results) if result is not None}
    fixed = {name: value for name, value in base.items() if name not in model.graph.decisions}
    fresh = set(best)
    while fresh:
        starts: list[tuple[int, Mapping[str, object]]] = [
            (case, fixed | best[source].decisions)
            for source, case in _neighbours(shape, sorted(fresh))
            if best[source].success and _differ(best[source], best[case], held)
        ]
        answers, fresh = {}, set()
        for index, answer in search(starts):
            answers[index] = answer
            driver.check_time()
        for index, (case, _) in enumerate(starts):
            if _is_better(answers[index].result, best[case], model.graph.sense):
                best[case] = answers[index].result
                fresh.add(case)
                yield case, answers[index]
