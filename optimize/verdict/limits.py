"""The decisions and the constraints at the end of a search, each beside its limits and its multiplier."""

from collections import UserList
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ceo.aliases import Floats
from optimize.core.problem import Point, Problem
from optimize.core.result import Limit


class LimitRows(UserList[Limit]):
    """A list that may be given as a function, which is called when it is first read.

    A loop of many searches seldom reads these rows, and would spend a twentieth of its time on them.
    """

    def __init__(self, rows: Iterable[Limit] | Callable[[], list[Limit]] = ()) -> None:
        self._make = rows if callable(rows) else list(rows).copy

    @cached_property
    def data(self) -> list[Limit]:  # type: ignore[override]
        """The rows."""
        return self._make()

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self.data,)

    def __copy__(self) -> "LimitRows":
        return LimitRows(self)


def active_bounds(problem: Problem, x: Floats) -> dict[int, str]:
    """The side of each of these leading variables that rests on a bound."""
    low, high = x <= problem.lower[: x.size], x >= problem.upper[: x.size]
    return {k: "lower" if low[k] else "upper" for k in (low | high).nonzero()[0].tolist()}


def decision_limits(problem: Problem, x: Floats, sides: dict[int, str], slope: Floats | None) -> LimitRows:
    """`sides` are the `active_bounds`, and `slope` holds their multipliers."""
    session = problem.session
    columns = x.copy(), session.lower.copy(), session.upper.copy()  # they may change before the rows are read
    return LimitRows(partial(_decision_rows, session.names, columns, sides, slope))


def _decision_rows(
    names: Sequence[str], columns: Iterable[Floats], sides: dict[int, str], slope: Floats | None
) -> list[Limit]:
    rows = [
        Limit._make((*row, "", 0.0)) for row in zip(names, *map(np.ndarray.tolist, columns), strict=False)
    ]
    for k, side in sides.items():
        rows[k] = rows[k]._replace(active=side, multiplier=None if slope is None else float(slope[k]))
    return rows


def constraint_limits(problem: Problem, point: Point, dual: Floats | None, met: bool) -> LimitRows:
    """Those of a point's constraints. If they are `met`, none counts as violated."""
    columns = point.c, problem.constraint_lower, problem.constraint_upper
    prices = [None] * point.c.size if dual is None else dual.tolist()
    return LimitRows(partial(_constraint_rows, problem.constraint_names(), columns, prices, met))


def _constraint_rows(
    names: Sequence[str], columns: Iterable[Floats], prices: Sequence[float | None], met: bool
) -> list[Limit]:
    limits = []
    for name, c, lower, upper, price in zip(names, *map(np.ndarray.tolist, columns), prices, strict=False):
        room, side = min(c - lower, upper - c), "lower" if c - lower < upper - c else "upper"
        if not met and room < -1e-8 * abs(c):
            side = "violated"
        elif lower == upper:
            side = "equality"
        elif not (price or room <= 1e-9 * abs(c)):
            side = ""
        limits.append(Limit(name, c, lower, upper, side, price))
    return limits
