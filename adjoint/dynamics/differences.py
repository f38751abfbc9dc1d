"""Second derivatives across kinks, switches and events, from differences of the exact gradient."""

from collections.abc import Callable

import numpy as np

from adjoint.black_box.runner import RunnerError
from ceo.aliases import Floats

# Of a central difference: how far those on its two sides may part. Its error is at most half of that, and
# about the square where the gradient is smooth.
LOPSIDED = 2e-3
SHRINK, TRIES = 6.0, 5  # the step is divided by this until the difference is sound
NOISE = 3.0  # of a gradient, in units of rtol
# A step is a share of its input. So one that is only near zero, as at a bound, is raised to the first
# of these floors at which the gradient has moved by less than this share.
FLOORS, UNMOVED = np.array([1e-6, 1e-9, 1e-12]), 1e-4


def _clear_of_zero(
    gradient_at: Callable[[Floats], Floats], x: Floats, dx: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """A point with the same gradient, or nearly, at which no step drowns in rounding; and that gradient."""
    for k in np.flatnonzero((dx != 0) & (x != 0) & (abs(x) < FLOORS[0])):
        for floor in FLOORS[abs(x[k]) < FLOORS]:
            lifted = x.copy()
            lifted[k] = np.copysign(floor, x[k])
            there = gradient_at(lifted)
            if np.allclose(there, gradient, rtol=UNMOVED, atol=0):
                x, gradient = lifted, there
                break
    return x, gradient


def differenced(
    gradient_at: Callable[[Floats], Floats], x: Floats, dx: Floats, gradient: Floats, rtol: float
) -> Floats:
    """How the gradient, which is `gradient` at x, moves along dx."""
    x, gradient = _clear_of_zero(gradient_at, x, dx, gradient)
    sizes = np.where(x == 0, 1.0, abs(x))

    def size_of(slopes: Floats) -> float:
        return float(np.nan_to_num(abs(slopes) * sizes, posinf=0.0).max())

    step, longer = (rtol / 100) ** (1 / 3) / np.max(abs(dx) / sizes), None
    for _ in range(TRIES):
        ahead, behind = gradient_at(x + step * dx), gradient_at(x - step * dx)
        change, lopsided = ahead - behind, size_of(ahead + behind - 2 * gradient)
        # Exactly where the curvature changes the sides never agree, but their mean stays the same.
        unsteady = lopsided if longer is None else size_of(change - longer / SHRINK)
        if min(lopsided, unsteady) <= LOPSIDED * size_of(change) + NOISE * rtol * size_of(gradient):
            return np.asarray(change / (2 * step))
        step, longer = step / SHRINK, change
    raise RunnerError(
        "the gradient jumps at or very near these inputs, as it does where a switch or an event meets "
        "another or one of the times, so there is no second derivative. Move the inputs a little."
    )
