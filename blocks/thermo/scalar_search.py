"""A safeguarded search for the zero of a rising function, inside a tape or on numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import ceo
from ceo import Var
from ceo.iteration import iterate
from ceo.variable import plain


def tied(value: Any, *others: Any) -> Any:
    """`value`, as a variable if any of the others holds one. A loop's start must hold a variable."""
    if isinstance(value, Var):
        return value
    anchor = next((entry for other in others for entry in plain(other).flat if isinstance(entry, Var)), None)
    return np.float64(value) if anchor is None else ceo.where(anchor < 0, value, value)


def clipped(value: Any, limit: Any) -> Any:
    """`value`, kept between -limit and limit."""
    return ceo.maximum(ceo.minimum(value, limit), -limit)


def find_zero(
    function: Callable[[Any], tuple[Any, Sequence[Any]]],
    start: Any,
    *,
    slope: Any,
    reach: Any,
    tolerance: float,
    blank: Sequence[Any] = (),
    most: int = 200,
) -> tuple[Any, Any, list[Any]]:
    """Secant steps of at most `reach`, with bisection once the zero is bracketed and they stop paying.

    `function(u)` returns its value and any by-products, shaped like `blank`; `slope` sizes the first step.
    Returns the last u tried, with its value and by-products. None of them has a derivative.
    """

    def step(u: Any, before: Any, value_before: Any, low: Any, high: Any, *_: Any) -> tuple[list[Any], Any]:
        value, products = function(u)
        low, high = ceo.where(value < 0, u, low), ceo.where(value > 0, u, high)
        secant = (value - value_before) / (u - before)  # NaN at the first step
        flat = ceo.where(u == before, slope, abs(value) / reach)
        following = u - clipped(value / ceo.where(secant > 0, secant, flat), reach)
        paying = (low < following) & (following < high) & (abs(value) < 0.5 * abs(value_before))
        following = ceo.where(paying | (high - low == np.inf), following, (low + high) / 2)
        going = (abs(value) > tolerance) & (abs(following - u) > 3e-16 * abs(u))
        return [following, u, value, low, high, *products], np.logical_not(going)

    with np.errstate(all="ignore"):
        _, u, value, _, _, *products = iterate(step, start, start, np.nan, -np.inf, np.inf, *blank, most=most)
    return u, value, products
