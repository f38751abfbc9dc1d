"""Passing an instant at which an algebraic state is continuous but infinitely steep.

Such is a flow q with q |q| = dp, as dp changes sign. No polynomial follows it there. So the run hops over a
stretch that is too short to matter to the differential states, and solves the equations afresh beyond it.
"""

from __future__ import annotations

from adjoint.dynamics.algebraic import keep_earlier_side, orientation, solve_algebraic
from adjoint.dynamics.records import DONE, Integration
from adjoint.dynamics.scan import CALM, pace_at
from adjoint.dynamics.step import MIDDLE
from adjoint.dynamics.switching import signatures_at, tolerance_of
from ceo.routines.language import largest, routine

HALVINGS = 12
# Of a state's change over a hop, the share in the steepest of those halves. A smooth state leaves 2^-12
# there, a square root 2^-6, and a jump to another root all of it.
LEAST_SHARE, MOST_SHARE = 2.0**-10, 0.4
HOP_ERROR = 0.1  # in tolerances


@routine
def _solve_at(run: Integration, origin: float, offset: float) -> bool:
    """Move the differential states along their first rates, and solve for the algebraic ones."""
    run.position = origin + offset
    for i in range(run.differential):
        run.w[i] = run.earlier[i] + offset * run.probed[i]
    return solve_algebraic(run, True) == DONE


@routine
def _is_steep(run: Integration, origin: float, length: float, state: int) -> bool:
    """Whether a state, which now stands at the end of the hop, has an infinite slope in it but no jump."""
    low, high, left, right = 0.0, length, largest(run.earlier[state]), largest(run.w[state])
    whole = abs(right - left)
    for _ in range(HALVINGS):
        for i in range(run.differential, run.size):
            run.w[i] = run.earlier[i] + run.trial[5 * i]
        if not _solve_at(run, origin, (low + high) / 2):
            return False
        middle = largest(run.w[state])
        if abs(middle - left) > abs(right - middle):
            high, right = (low + high) / 2, middle
        else:
            low, left = (low + high) / 2, middle
    return abs(right - left) > LEAST_SHARE * whole and abs(right - left) < MOST_SHARE * whole


@routine
def _steep_state(run: Integration, length: float) -> int:
    """Try a hop, and leave its straight line as the attempt's polynomial. -1 if it does not serve."""
    size, origin, rates = run.size, run.position, run.rates[MIDDLE * run.size :]
    if solve_algebraic(run, True) != DONE:
        return -1
    for i in range(size):
        run.probed[i] = rates[i]
    if not _solve_at(run, origin, length):
        return -1
    state, most = -1, 1.0
    for i in range(size):
        change = run.w[i] - run.earlier[i]
        if i < run.differential:
            error = length * (rates[i] - run.probed[i]) / 2  # of Euler's rule, against the trapezoid
            if not largest(abs(error)) <= HOP_ERROR * tolerance_of(run, i):
                return -1
            change += error
        elif largest(abs(change)) > most * tolerance_of(run, i):
            state, most = i, largest(abs(change)) / tolerance_of(run, i)
        a = run.trial[5 * i :]
        a[0], a[1], a[2], a[3], a[4] = change, 0.0, 0.0, 0.0, 0.0
    run.attempt.orientation = orientation(run)
    if state < 0 or not _is_steep(run, origin, length, state):
        return -1
    return state


@routine
def _is_uneventful(run: Integration) -> bool:
    """Whether the hop holds no pulse, and no switch that follows the clock."""
    if run.pace_call.kernel != 0:
        for end in range(2):
            pace_at(run, float(end))
            if run.paces[0] * run.attempt.h > CALM:
                return False
    if run.signature_call.kernel == 0:
        return True
    signatures_at(run, run.attempt.h, 0.0)
    first = run.signatures[0]
    signatures_at(run, run.attempt.h, 1.0)
    same: bool = run.signatures[0] == first
    return same


@routine
def attempt_hop(run: Integration, length: float) -> int:
    """Make a hop the attempt. Returns the state that is infinitely steep in it, or -1 if there is none."""
    origin = run.position
    keep_earlier_side(run, run.earlier_segment, run.earlier_time)
    state = _steep_state(run, length)
    run.position, run.attempt.h = origin, length
    for i in range(run.size):
        run.w[i] = run.earlier[i]
    if state < 0 or not _is_uneventful(run):
        return -1
    for i in range(run.size):
        run.points[4 * run.size + i] = run.w[i] + run.trial[5 * i]
    return state
