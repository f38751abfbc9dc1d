"""The polynomials that a run leaves behind, as a function of time."""

from functools import cached_property
from typing import Any

import numpy as np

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

    def within(self, steps: Any, share: Floats) -> Floats:
        """The values at a share of each of these steps, counted in the direction of the run."""
        powers = self.powers[steps]
        share = share.reshape(-1, *[1] * (powers.ndim - 2))
        values: Floats = powers[:, :, 5]
        for power in range(4, -1, -1):
            values = values * share + powers[:, :, power]
        return values

    def at(self, times: Floats, *, backward: bool = False) -> Floats:
        """The values at these times. They are zero before the first step."""
        order = np.arange(self.start.size)[:: -1 if backward else 1]
        position = np.searchsorted(self.start[order], times, side="right") - 1
        steps = order[np.maximum(position, 0)]
        share = np.clip((times - self.start[steps]) / self.length[steps], 0, 1)
        values = self.within(steps, 1 - share if backward else share)
        values[position < 0] = 0
        return values
