"""Pseudo-transient continuation (Kelley and Keyes, 1998): starting a loop up from its guesses.

The unknowns follow `holdup @ dz/dt = -residuals` by linearly implicit Euler steps. The row of a recycle, or
of an equation that is declared as a rate, has a plain lag for its holdup. Any other row has its Jacobian at
the start, so neither the sign nor the scale of an equation matters. A step is kept short enough to be nearly
linear, and never so long that it would damp a mode that grows. So the path ignites where the plant would, and
is driven away from an unstable state.
"""

from __future__ import annotations

import math

from adjoint.native.lu import determinant_sign, solve
from adjoint.native.records import CONVERGED, INTERRUPTED, ITERATION_LIMIT, SINGULAR, STALLED, Loop, Plant
from adjoint.native.steps import (
    HOLDUP,
    linearise,
    move,
    newton_step,
    residuals,
    scaled_length,
    update_scaling,
)
from ceo.routines.language import clear, interrupted, largest, routine

# Steps, in units of the lag. With the longest, the step is Newton's for any mode that is not nearly neutral.
FIRST_STEP, SHORTEST_STEP, LONGEST_STEP = 0.05, 1e-14, 1e7
MOST_STEPS = 600  # refused ones included
GROW, REFUSE = 0.08, 0.25  # the correction that a step would need, beside the step
LONGER, SHORTER = 3.0, 0.25  # what becomes of the step then
NEGLIGIBLE = 1e-9  # a scaled correction; below this it is rounding


@routine
def take_holdup(plant: Plant, loop: Loop) -> int:
    """Form the holdup matrix at the present values."""
    if not (residuals(plant, loop) and linearise(plant, loop, HOLDUP)):
        return SINGULAR
    loop.orientation[0] = determinant_sign(loop.matrix)
    return CONVERGED


@routine
def _oriented(plant: Plant, loop: Loop, lag: float) -> bool:
    return linearise(plant, loop, lag) and largest(determinant_sign(loop.matrix) * loop.orientation[0]) > 0.0


@routine
def _correction(plant: Plant, loop: Loop, lag: float) -> float:
    """The length of a second Newton step on the implicit Euler equations, after the first."""
    right_side = loop.right_side
    for i in range(loop.count):
        right_side[loop.unknown[i]] = -plant.values[loop.residual[i]]
    for i in range(loop.lag_count):
        right_side[loop.lag_row[i]] -= lag * loop.holdup[i] * loop.step[loop.lag_column[i]]
    solve(loop.matrix, right_side, loop.next_step)
    clear(right_side, loop.matrix.size)
    return scaled_length(loop, loop.next_step)


@routine
def start_up(plant: Plant, loop: Loop) -> int:
    """March from the present values until Newton's method can finish."""
    dt = FIRST_STEP
    for _ in range(MOST_STEPS):
        if loop.longest_lag_step > 0.0:
            dt = min(dt, loop.longest_lag_step)
        if interrupted():
            return INTERRUPTED
        if dt < SHORTEST_STEP or not residuals(plant, loop):
            return STALLED
        if dt > LONGEST_STEP:
            return CONVERGED
        moved = False
        if _oriented(plant, loop, 1.0 / dt):
            newton_step(plant, loop, loop.step)
            update_scaling(plant, loop)
            length = scaled_length(loop, loop.step)
            move(plant, loop, 1.0)
            error = math.inf
            if residuals(plant, loop):
                error = _correction(plant, loop, 1.0 / dt)
            moved = error <= REFUSE * length + NEGLIGIBLE
            if moved:
                loop.iterations += 1
                if error <= GROW * length + NEGLIGIBLE:
                    dt *= LONGER
            else:
                move(plant, loop, 0.0)
        if not moved:
            dt *= SHORTER
    return ITERATION_LIMIT
