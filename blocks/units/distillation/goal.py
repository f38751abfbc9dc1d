"""The specifications as the starter follows them. A goal is a list with one for each heated end."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from blocks.units.distillation.specifications import PRODUCT_RATES, QUANTITIES, TEMPERATURE_WEIGHT, Ends, Keys
from blocks.units.distillation.work import (
    CUT,
    DUTY,
    ONE,
    PRODUCTS,
    RATIO,
    SHARE,
    TEMPERATURE,
    ColumnWork,
    LinearSpecification,
)
from ceo.aliases import Floats
from ceo.routines.language import routine
from ceo.routines.short_arrays import dot

_KINDS = {"share": SHARE, "ratio": RATIO, "duty": DUTY, "temperature": TEMPERATURE}
_ASINH_OF_ONE = math.asinh(1)


def unpacked_ends(flat: Floats) -> Ends:
    """The ends that a routine holds as one array."""
    reflux, boilup, condenser_duty, reboiler_duty, top_T, bottom_T = flat[:ONE]
    distillate, bottoms, sides = flat[PRODUCTS:].reshape(3, -1)
    return Ends(distillate, bottoms, reflux, boilup, condenser_duty, reboiler_duty, sides, top_T, bottom_T)


@lru_cache(256)
def _linear_terms(name: str, *rows: tuple[float, ...]) -> Floats:
    """The weights of the flat ends in both terms of a quantity, read off at unit vectors."""
    keys, terms = Keys(*map(np.array, rows)), QUANTITIES[name].terms
    weights = np.array([terms(unpacked_ends(unit), keys) for unit in np.eye(PRODUCTS + 3 * len(keys.light))])
    constant = weights[ONE].copy()
    weights -= constant
    weights[ONE] = constant
    return weights.T


def specification(name: str, target: float, keys: Keys) -> LinearSpecification:
    """A row of `QUANTITIES`, for the routines. A product's rate gets its terms from `aim_at_cut`."""
    quantity = QUANTITIES[name]
    a, b = np.array(_linear_terms(name, *(tuple(np.ravel(row).tolist()) for row in keys)), order="C")
    kind = CUT if name in PRODUCT_RATES else _KINDS[quantity.kind]
    return LinearSpecification(kind=kind, target=target, a=a, b=b)


@routine
def aim_at_cut(m: ColumnWork, rate: LinearSpecification) -> None:
    """Give a product's rate the terms of the present cut, as `Cut.terms` has them."""
    size, a, b = m.size, rate.a[PRODUCTS:], rate.b[PRODUCTS:]
    for i in range(size):
        a[i], a[size + i], a[2 * size + i] = 1 - m.overhead[i], 0.0, 0.0
        b[i], b[size + i], b[2 * size + i] = 0.0, m.overhead[i], m.overhead[i]
    rate.a[ONE], rate.b[ONE], rate.least = max(-m.excess, 0.0), max(m.excess, 0.0), m.least


@routine
def measure(m: ColumnWork, goal: list[LinearSpecification]) -> float:
    """Set each specification's `miss` at the present ends, and its slopes. Returns the sum of the misses."""
    total = 0.0
    for j in range(m.heated):
        each = goal[j]
        a, b = dot(each.a, m.ends, m.end_count), dot(each.b, m.ends, m.end_count)
        if each.kind == CUT and min(a, b) < each.least:
            a, b = a + each.least * each.lowered, b + each.least * (1 - each.lowered)
        ratio = a / b if each.kind == CUT else a / b / each.target
        if each.kind == DUTY:  # which may be negative on the way, so its level is an inverse hyperbolic sine
            root = math.sqrt(1 + ratio * ratio)
            level = math.copysign(math.log(abs(ratio) + root), ratio) - _ASINH_OF_ONE
            each.by_a, each.by_b = 1 / (b * each.target * root), -ratio / (b * root)
        else:
            weight = TEMPERATURE_WEIGHT if each.kind == TEMPERATURE else 1.0
            level = weight * math.log(ratio * (1 - each.target) if each.kind == SHARE else ratio)
            each.by_a, each.by_b = weight / a, -weight / b
        each.miss = level - each.aim
        total += abs(each.miss)
    return total


@routine
def measure_afresh(m: ColumnWork, goal: list[LinearSpecification]) -> float:
    """As `measure`, against the targets themselves. A continuation begins at these levels."""
    for j in range(m.heated):
        goal[j].aim, goal[j].lowered = 0.0, 0
    total = measure(m, goal)
    for j in range(m.heated):
        goal[j].first_level = goal[j].miss
    return total


@routine
def ease(m: ColumnWork, goal: list[LinearSpecification], arrived: bool) -> None:
    """Have a sharp cut moved the other way, if the present ends show that it has not: a pinch may hold it."""
    for j in range(m.heated):
        each = goal[j]
        if each.kind == CUT:
            a, b = dot(each.a, m.ends, m.end_count), dot(each.b, m.ends, m.end_count)
            moved = arrived or (max(a, b) > each.least and each.least > 3 * min(a, b))
            each.lowered = a < b if moved else not each.lowered
