"""Derivatives where a user's root or `abs` is at its zero, held against their limits from nearby.

There a sweep lets a zero win over an infinite slope, and gives a kink no curvature. That is right if a
`where` or an absent component made the zero, and wrong for sqrt(x) * sqrt(x). No sweep can tell which, as the
factors may lie blocks apart. So all variables are moved by tiny steps, and the exact derivatives there
decide: the sweep's result stands, or gives way to the limit, or is refused.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint.native.records import Query
from adjoint.runtime import faults
from adjoint.runtime.errors import BlockError, ConvergenceError
from adjoint.runtime.live_roots import has_live_root
from adjoint.runtime.workspace import Workspace
from adjoint.steady.zero_flow import inward, put_back
from ceo.aliases import Floats

Flags = NDArray[np.bool_]

_STEPS = (1e-12, 1e-11, 1e-10)  # of each variable's size
_SAME = 1e-7  # the relative difference between two limits that are taken for one
# The error of a derivative, beside the outputs over the variables. A black box may use differences.
_NOISE, _BLACK_BOX_NOISE = 1e-12, 1e-7


@lru_cache(maxsize=4)
def _irregular(count: int, seed: int) -> Floats:
    """Factors between 1 and 2, not to be changed, so that no two moves cancel."""
    return np.random.default_rng(seed).uniform(1, 2, count)


class _Limit(NamedTuple):
    """Some derivatives at the smallest step, and extrapolated to none. That is NaN where they diverge."""

    nearest: Floats
    value: Floats

    def confirms(self, swept: Floats, noise: float) -> Flags:
        """Where the derivatives are at those of the sweep, or are heading for them."""
        arrived = abs(self.nearest - swept) <= _SAME * abs(swept) + noise
        return np.asarray(arrived | (abs(self.value - swept) <= abs(self.value - self.nearest) / 2))


def _extrapolated(found: Floats, noise: float) -> _Limit:
    """By Aitken's rule, since the error falls as some unknown power of the step."""
    first, second = np.diff(found, axis=0)
    with np.errstate(all="ignore"):
        aitken = np.where(abs(first) < abs(second), found[0] - first * first / (second - first), np.nan)
    return _Limit(found[0], np.where(abs(first) <= _NOISE * abs(found[0]) + noise, found[0], aitken))


class _Neighbourhood:
    """The points about a solution."""

    def __init__(self, space: Workspace, query: Query, order: int, derive: Callable[[], Floats]) -> None:
        self.space, self.slots, self.order, self.derive = space, query.by_slots, order, derive

    def singular(self) -> Flags:
        """Which of the plant's singular points the present values are at."""
        slots, values, _ = self.space.program.singular[self.order]
        return np.asarray(self.space.values[slots] == values)

    def left_along(self, direction: Floats) -> Flags | None:
        """The singular points that a step leaves, or None if the plant fails there."""
        before = self.singular()
        try:
            with put_back(self.space) as move:
                move(self.slots, _STEPS[-1] * direction)
                return before & ~self.singular()
        except ConvergenceError:
            return None

    def way_in(self, direction: Floats) -> tuple[Floats, Flags | None]:
        """The direction, with signs at which the plant has a solution; and the points that it leaves."""
        for whole in (direction, -direction):
            if (left := self.left_along(whole)) is not None:
                return whole, left
        found = np.zeros_like(direction)
        for k in np.flatnonzero(direction):
            for step in (direction[k], -direction[k], 0.0):
                found[k] = step
                if not step or self.left_along(found) is not None:
                    break
        return found, self.left_along(found)

    def along(self, direction: Floats) -> Floats | None:
        """The derivatives at each step, or None if the plant fails there."""
        found = []
        try:
            with put_back(self.space) as move:
                for step in _STEPS:
                    move(self.slots, step * direction)
                    found.append(self.derive())
        except ConvergenceError:
            return None
        return np.array(found)

    def limit(self, directions: list[Floats], noise: float, known: list[Floats]) -> Floats:
        """The mean of the limits along some directions, where skewing those does not change it; else NaN."""
        skew = _irregular(len(self.slots), 1) / 2
        again = [found for each in directions if (found := self.along(skew * each)) is not None]
        if len(again) < len(known):
            return np.full(known[0][0].shape, np.nan)
        first, second = (
            np.mean([_extrapolated(found, noise).value for found in sides], axis=0)
            for sides in (known, again)
        )
        return np.where(abs(first - second) <= _SAME * abs(first) + noise, first, np.nan)


def is_singular(space: Workspace, order: int) -> bool:
    """Whether the derivatives of an order are in doubt at the present values."""
    slots, values, _ = space.program.singular[order]
    return len(slots) > 0 and bool((space.values[slots] == values).any())


def confirmed(
    space: Workspace, query: Query, order: int, derive: Callable[[], Floats], openers: Floats | None = None
) -> Floats:
    """What `derive` gives, which are derivatives of this order, with limits for any that a sweep gets wrong.

    Variables with a step in `openers` stay where they are: `derive` takes their limits itself.
    """
    swept = derive()
    if not is_singular(space, order) or not swept.size:
        return swept
    around = _Neighbourhood(space, query, order, derive)
    sizes = inward(space, query, np.zeros(query.by_count))
    direction = sizes * _irregular(query.by_count, 0)
    settled = np.zeros(swept.shape, bool)
    if openers is not None:
        direction[openers != 0] = 0.0
        settled[..., openers != 0] = True
        if order == 2:
            settled[openers != 0] = True
    direction, left = around.way_in(direction)
    if left is None or not left.any():  # as for an absent component, which no variable brings in
        return swept
    owners = space.program.singular[order].nodes[left].tolist()
    # Terms as large as the outputs may cancel in a derivative. Their rounding is the last thing to be blamed.
    share = _BLACK_BOX_NOISE if any(kind.black_box for kind in space.layout.types) else _NOISE
    output_size = abs(space.values[query.y_slots] * query.weights).max(initial=0.0)
    least = float(_NOISE * abs(swept).max())
    most = float(share * (abs(swept).max() + output_size / abs(sizes).max() ** order))
    near, result = around.along(direction), np.where(settled, swept, np.nan)
    for noise in (least, most):
        if near is not None:
            result = np.where(
                np.isnan(result) & _extrapolated(near, noise).confirms(swept, noise), swept, result
            )
        if not np.isnan(result).any():
            break
        if not has_live_root(space, query.y_slots, set(owners), order):
            result = swept
        elif near is not None:
            result = np.where(np.isnan(result), _decided(around, swept, near, direction, noise), result)
    if np.isnan(result).any():
        raise _no_limit(space, owners[0])
    derive()  # for the adjoints that it leaves in place
    return result


def _decided(around: _Neighbourhood, swept: Floats, near: Floats, direction: Floats, noise: float) -> Floats:
    """Derivatives that the `near` side did not confirm: each as its limit, as the sweep gave it, or NaN."""
    lower, upper = around.space.layout.setting_bounds(around.slots)
    x = around.space.values[around.slots]
    at_bound = bool(((x <= lower) | (x >= upper)).any())
    far = None if at_bound else around.along(-direction)
    if far is None:  # only one side counts
        result = around.limit([direction], noise, [near])
        far = around.along(-direction) if at_bound else None
    else:
        result = around.limit([direction, -direction], noise, [near, far])
    if far is not None:  # a `where` takes the slope of one side, and a kink has the mean of both
        for found in (far, (near + far) / 2):
            agrees = _extrapolated(found, noise).confirms(swept, noise)
            if at_bound:  # a limit from inside comes first
                agrees &= np.isnan(result)
            result = np.where(agrees, swept, result)
    return result


def _no_limit(space: Workspace, node: int) -> BlockError:
    return BlockError(
        f"The derivative does not exist at this point. In {space.layout.title(node)}: a "
        "root or an `abs` is at a point where it has no slope, and from nearby the derivative has no single "
        "finite limit. Move off the point with a small positive bound, or smooth the function there.",
        faults.last_iterate(space),
    )
