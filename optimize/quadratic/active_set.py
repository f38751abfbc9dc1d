"""A local minimum of a quadratic programme that need not be convex.

Near an optimum the limits that bind stay the same from one step to the next, so the last set is tried first,
at the cost of one linear solve. Otherwise piqp finds a feasible point and a good set from a convex neighbour
of the programme, and the set is then corrected with the true Hessian.
"""

import numpy as np

from ceo.aliases import Floats
from optimize.core.rows import peak
from optimize.quadratic.arithmetic import CONTRADICTED, NO_PULL, exchange_limits, slack_of
from optimize.quadratic.interior import Step, solve_convex
from optimize.quadratic.program import QuadraticProgram
from optimize.quadratic.working_set import WorkingSetSystem


def solve_program(
    program: QuadraticProgram, active_set: Floats, near: Floats, damping: float, hint: float
) -> Step | None:
    """Solve from a guess of the active set and of the multipliers. None means that the limits conflict.

    At least `damping` is added to the Hessian's diagonal; `hint` is what convexity needed lately.
    """
    step = _exchange(program, active_set, near, damping, hint)
    if step is not None:
        return step
    convex = solve_convex(program, damping, hint)
    if convex is None:
        return None
    if not program.dense:
        step = _exchange(program, convex.active_set, convex.multipliers, damping, hint)
    return step or _descend(program, convex, damping, hint, rounds=25 if program.dense else 3)


def _wrong_pull(program: QuadraticProgram, active_set: Floats, multipliers: Floats) -> Floats:
    """For each held inequality, how hard the minimum pulls away from it."""
    return np.asarray(-active_set * multipliers * program.unequal)


def _exchange(
    program: QuadraticProgram, active_set: Floats, near: Floats, damping: float, hint: float
) -> Step | None:
    """Hold every limit that is passed and release every one that pulls, all at once, while that helps."""
    fewest, setbacks = active_set.size + 1, 0
    for _ in range(12):
        kkt = WorkingSetSystem(program, active_set)
        if not kkt.factor(damping, hint):
            return None
        d, multipliers = kkt.solve(near)
        following = np.empty(active_set.size)
        changes = exchange_limits(program.arrays, active_set, d, multipliers, following)
        if changes == CONTRADICTED and not program.dense:
            # A sparse solve errs in proportion to the change in the multipliers, which is now known.
            d, multipliers = kkt.solve(multipliers)
            changes = exchange_limits(program.arrays, active_set, d, multipliers, following)
        if changes == CONTRADICTED:
            return None
        if not changes:
            return Step(d, multipliers, active_set, kkt)
        setbacks += changes > 0.75 * fewest
        if setbacks > 1 + program.dense:
            return None
        active_set, hint, fewest = following, kkt.shift or hint, min(fewest, changes)
    return None


def _descend(program: QuadraticProgram, start: Step, damping: float, hint: float, rounds: int) -> Step:
    """The primal active-set method: every point is feasible and better than the last, so any will serve."""
    d, multipliers, active_set, _ = best = start
    for _ in range(rounds):
        kkt = WorkingSetSystem(program, active_set)
        if not kkt.factor(damping, hint):
            break
        damping = kkt.shift
        target, pulls = kkt.solve(multipliers)
        here, there, slack = program.limited(d), program.limited(target), slack_of(peak(target))
        pull = _wrong_pull(program, active_set, pulls)
        if not peak((there - np.where(active_set > 0, program.upper, program.lower))[kkt.held]) <= slack:
            # The held limits contradict each other; the one that is not needed pulls the wrong way.
            if not pull.max() > 0:
                break
            active_set = active_set.copy()
            active_set[pull.argmax()] = 0.0
            continue
        passed = (np.maximum(there - program.upper, program.lower - there) > slack).nonzero()[0]
        active_set = active_set.copy()
        if passed.size:
            towards = np.where(there[passed] > program.upper[passed], 1.0, -1.0)
            ends = np.where(towards > 0, program.upper[passed], program.lower[passed])
            room = np.maximum(towards * (ends - here[passed]), 0.0)
            shares = room / (room + abs(there[passed] - ends))
            first = shares.argmin()
            d = d + shares[first] * (target - d)
            active_set[passed[first]] = towards[first]
            best = Step(d, multipliers, active_set, kkt)
            continue
        d, worst = target, pull.argmax()
        if pull[worst] <= NO_PULL:
            return Step(d, np.where(pull > 0, 0.0, pulls), active_set, kkt)
        best = Step(d, multipliers, kkt.active_set, kkt)
        active_set[worst] = 0.0
    return best
