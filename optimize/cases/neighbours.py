"""Which cases of an optimised sweep lie side by side, and when one's optimum betters another's."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from optimize.strategy.record import SAME_OPTIMUM
from optimize.verdict.optimum import Optimum


def neighbours(shape: tuple[int, ...], cases: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Each of these cases with each that is one step from it along an axis, by their flat indices."""
    for case in cases:
        for axis, length in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            place = case // stride % length
            yield from ((case, case + step * stride) for step in (-1, 1) if 0 <= place + step < length)


def differ(one: Optimum, other: Optimum, held: Sequence[int]) -> bool:
    """Whether a search from the first could end elsewhere than the second has."""
    return not (other.success and np.array_equal(np.delete(one.x, held), np.delete(other.x, held)))


def is_better(new: Optimum, old: Optimum, sense: int) -> bool:
    """Whether a result is an optimum where there was none, or another and better one."""
    if not (new.success and old.success):
        return new.success and old.status != "unbounded"
    fall = abs(old.history[0].fun - old.fun) if old.history else 0.0  # a criterion near zero has no size
    return bool(sense * (old.fun - new.fun) > SAME_OPTIMUM * max(abs(old.fun), 1e-3 * min(fall, 1.0)))
