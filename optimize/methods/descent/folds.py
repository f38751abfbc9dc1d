"""The signs that a search is creeping towards a fold, where its branch of steady states ends.

Beyond a fold there is no steady state, or only one on another branch. So steps are cut short time after time,
or the outputs jump, while the optimality error stays.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from ceo.aliases import Floats
from ceo.routines.array_routines import array_routine
from ceo.routines.language import routine
from optimize.core.problem import Iterate
from optimize.core.rows import RowMatrix, by_rows
from optimize.core.scaling import Scaling

RECENT, MOST_CUT = 8, 5  # iterations; and of those, how many may meet a point with no steady state
MOST_JUMPS = 2  # to another branch and back
JUMP = 5.0  # times the change that the slopes at either end of a step explain
LEAST_JUMP = 1e-3  # of an output's size


class _StepEnd(NamedTuple):
    x: Floats
    f: float
    c: Floats
    gradient: Floats
    jacobian: RowMatrix


@routine
def _explained(end: _StepEnd, other: _StepEnd, row: int) -> float:
    """How far a constraint may move by its slopes at one end of a step."""
    jacobian, total = end.jacobian, 0.0
    for p in range(jacobian.start[row], jacobian.start[row + 1]):
        total += abs(jacobian.entries[p] * (other.x[jacobian.column[p]] - end.x[jacobian.column[p]]))
    return total


@array_routine
def _has_jumped(here: _StepEnd, there: _StepEnd, criterion: float, constraints: Floats) -> int:
    """Whether an output has changed by far more than its slopes explain, given the sizes of the outputs."""
    before, after = 0.0, 0.0
    for k in range(here.jacobian.width):
        step = abs(there.x[k] - here.x[k])
        before, after = before + abs(here.gradient[k]) * step, after + abs(there.gradient[k]) * step
    if abs(there.f - here.f) > JUMP * max(before, after) + LEAST_JUMP * criterion:
        return 1
    for row in range(here.jacobian.height):
        explained = max(_explained(here, there, row), _explained(there, here, row))
        if abs(there.c[row] - here.c[row]) > JUMP * explained + LEAST_JUMP * constraints[row]:
            return 1
    return 0


def _step_end(end: Iterate) -> _StepEnd:
    return _StepEnd(*end.point[:3], end.gradient, by_rows(end.jacobian))


class FoldSigns:
    """Those of one run."""

    def __init__(self, failures: int) -> None:
        self._failures, self._jumps = failures, 0
        self._recent: deque[tuple[bool, float]] = deque(maxlen=RECENT)  # whether it was cut, and its error

    def note_step(self, here: Iterate, there: Iterate, scaling: Scaling) -> None:
        """Count an accepted step if it has landed on another branch."""
        self._jumps += _has_jumped(_step_end(here), _step_end(there), scaling.criterion, scaling.constraints)

    def are_clear(self, failures: int, error: float) -> bool:
        """After an iteration, with the count of all the points that have failed."""
        self._recent.append((failures > self._failures, error))
        self._failures = failures
        errors = [error for was_cut, error in self._recent if was_cut]
        return self._jumps >= MOST_JUMPS or (len(errors) >= MOST_CUT and error > errors[0] / 2)
