"""Finding where the equations of a loop change sign, between the bounds of their unknowns."""

import numpy as np
from numpy.typing import NDArray

from adjoint.native.loop_solver import RESIDUALS
from adjoint.runtime.workspace import Workspace
from ceo.aliases import Floats

_HALVINGS = 60
_FURTHEST = 1e15  # of the guess, or of 1: as far as a side with no bound is searched
# The shares of the way to a bound. They crowd at both ends, since a concentration may span many decades.
_SHARES = np.r_[np.logspace(-30, -1, 59), np.linspace(0.15, 0.85, 15), 1 - np.logspace(-1, -15, 15), 1]


def bisected(space: Workspace, number: int, start: Floats, moving: NDArray[np.bool_]) -> Floats:
    """The start, with each unknown that is `moving` at the nearest change of sign of its own equation."""
    pattern, values = space.program.loops[number], space.values

    def signs_at(z: Floats) -> Floats:
        values[pattern.slot], values[pattern.residual] = z, np.nan
        space.solve_loop(number, RESIDUALS)
        return np.asarray(np.sign(values[pattern.residual]))

    first = signs_at(start)
    far = _FURTHEST * np.maximum(abs(start), 1.0)
    ends = np.maximum(values[pattern.lower], -far), np.minimum(values[pattern.upper], far)
    seeking = moving.copy()
    inner, outer, inner_sign = start, start, first
    last = [(start, first), (start, first)]  # on each side, the last value that had a sign
    for share in _SHARES:
        for side, end in enumerate(ends):
            z = np.where(seeking, start + share * (end - start), inner)
            sign, (before, sign_before) = signs_at(z), last[side]
            found = seeking & (sign * sign_before <= 0)
            inner, outer = np.where(found, before, inner), np.where(found, z, outer)
            inner_sign = np.where(found, sign_before, inner_sign)
            last[side] = np.where(np.isnan(sign), before, z), np.where(np.isnan(sign), sign_before, sign)
            seeking &= ~found
        if not seeking.any():
            break
    if np.array_equal(inner, outer):  # no sign has changed
        return inner.copy()
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        same = signs_at(middle) == inner_sign
        inner, outer = np.where(same, middle, inner), np.where(same, outer, middle)
    return np.asarray((inner + outer) / 2)
