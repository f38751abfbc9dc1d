"""The polynomials that a run leaves behind, as a function of time."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from adjoint.dynamics.records import Grid, Run
from ceo.native.language import Floats


class Trajectory:
    """A copy of the steps of a run. `powers` has the axes step, state, power and, for tangents, lane."""

    def __init__(self, run: Run) -> None:
        steps, count = run.steps, run.steps.count
        self.start, self.length = steps.start[:count].copy(), steps.length[:count].copy()
        self.segment, self.row = steps.segment[:count].copy(), steps.row[:count].copy()
        self.powers = run.kept[:count].copy()

    @cached_property
    def grid(self) -> Grid:
        """The steps, as the pieces of a run of derivatives."""
        return Grid(
            count=self.start.size, start=self.start, length=self.length, segment=self.segment, row=self.row
        )

    @cached_property
    def _by_power(self) -> Floats:
        return self.powers.swapaxes(1, 2).reshape(6 * self.start.size, -1)

    def within(self, steps: Any, share: Floats) -> Floats:
        """The values at a share of each of these steps, counted in the direction of the run."""
        powers = np.arange(6)
        rows = (share[:, None] ** powers).ravel(), (6 * steps[:, None] + powers).ravel()
        basis = csr_array((*rows, 6 * np.arange(steps.size + 1)), shape=(steps.size, 6 * self.start.size))
        values: Floats = basis @ self._by_power
        return values.reshape(steps.size, self.powers.shape[1], *self.powers.shape[3:])

    def step_at(self, times: Floats, *, backward: bool = False) -> Any:
        """The step that holds each of these times; -1 before the first."""
        position = np.searchsorted(self.start[:: -1 if backward else 1], times, side="right") - 1
        return np.minimum(self.start.size - 1 - position, self.start.size - 1) if backward else position

    def at(self, times: Floats, *, backward: bool = False) -> Floats:
        """The values at these times. They are zero before the first step."""
        found = self.step_at(times, backward=backward)
        steps = np.maximum(found, 0)
        share = np.clip((times - self.start[steps]) / self.length[steps], 0, 1)
        values = self.within(steps, 1 - share if backward else share)
        values[found < 0] = 0
        return values
