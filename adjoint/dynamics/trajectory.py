"""What a run leaves behind: its polynomials, as a function of time, and the record of its crossings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint.dynamics.records import RESET, SWITCH, Crossings, Grid, Integration
from ceo.aliases import Floats
from ceo.routines.language import Ints

_SPARE = 8  # steps or crossings: more than one attempt can add


class Trigger(NamedTuple):
    """A level of an event that has risen through zero."""

    level: int
    point: Floats  # of the right-hand side
    smooth: bool  # or else it jumped


class Firing(NamedTuple):
    """Resets whose time moves as one."""

    causes: list[Trigger]
    resets: list[tuple[int, Floats]]  # each event, with the point that its reset was given


def _enlarge(record: Grid | Crossings, arrays: dict[str, np.ndarray], factor: float) -> None:
    record.capacity = int(factor * record.capacity) + 16
    for name, array in arrays.items():
        array.resize((record.capacity, *array.shape[1:]), refcheck=False)  # in place: a copy doubles memory
        setattr(record, name, array)


class Trajectory:
    """Room for the steps of a run. `powers` has the axes step, state, power and, for tangents, lane."""

    def __init__(self, size: int, lane_shape: tuple[int, ...], capacity: int) -> None:
        self.atol = np.zeros(size)
        self.firings: dict[int, Firing] = {}  # by the step of their crossing
        self.event_times: dict[int, list[float]] = {}
        self._arrays: dict[str, np.ndarray] = {
            **{name: np.empty(capacity) for name in ("start", "length")},
            **{name: np.empty(capacity, np.int32) for name in ("segment", "row", "steep")},
            "powers": np.empty((capacity, size, 6, *lane_shape)),
        }
        self._crossed: dict[str, np.ndarray] = {
            **{name: np.empty(_SPARE, np.int32) for name in ("kind", "step")},
            "sides": np.empty((_SPARE, 2, 1 + size)),
        }
        self.crossings = Crossings(capacity=_SPARE, **self._crossed)
        self.grid = Grid(
            atol=self.atol,
            capacity=capacity,
            background=self._arrays["powers"],
            crossings=self.crossings,
            **self._arrays,
        )

    def grow(self, factor: float) -> None:
        """Make room for more steps or crossings, and keep those so far. No view of them may be in use."""
        if self.grid.count + _SPARE > self.grid.capacity:
            _enlarge(self.grid, self._arrays, factor)
            self.grid.background = self.grid.powers
        if self.crossings.count + _SPARE > self.crossings.capacity:
            _enlarge(self.crossings, self._crossed, factor)

    def add_instant(self, run: Integration) -> int:
        """Keep where a run of the states stands, as a step of no length. Returns its number."""
        grid, k = self.grid, self.grid.count
        self.grow(1.2)
        grid.start[k], grid.length[k] = run.pieces.start[run.piece] + run.position, 0.0
        grid.segment[k], grid.row[k], grid.steep[k] = run.pieces.segment[run.piece], -1, -1
        grid.powers[k] = 0.0
        grid.powers[k, :, 0], grid.count = run.w, k + 1
        return k

    def add_firing(self, run: Integration, firing: Firing, clear: Floats) -> None:
        """Record resets that the run has just made. `clear` is the last point at which nothing was due."""
        crossings, step, before = self.crossings, self.add_instant(run), firing.resets[0][1]
        k, after = crossings.count, np.append(before[0], run.w)
        if not firing.causes[0].smooth:  # a switch or a stop sets its time, and is then a part of it
            before = clear
            if k and crossings.kind[k - 1] == SWITCH and crossings.step[k - 1] == step - 1:
                k -= 1
        crossings.kind[k], crossings.step[k], crossings.sides[k] = RESET, step, (before[: after.size], after)
        crossings.count, self.firings[step] = k + 1, firing

    @property
    def start(self) -> Floats:
        """The earlier end of each step."""
        return self.grid.start[: self.grid.count]

    @property
    def length(self) -> Floats:
        """The length of each step."""
        return self.grid.length[: self.grid.count]

    @property
    def segment(self) -> Ints:
        """The segment of each step."""
        return self.grid.segment[: self.grid.count]

    @property
    def powers(self) -> Floats:
        """The coefficients of each step's polynomials."""
        return self.grid.powers[: self.grid.count]

    def within(self, steps: NDArray[np.integer], share: Floats) -> Floats:
        """The values at a share of each of these steps, counted in the direction of the run."""
        return np.asarray(np.einsum("kip,kp->ki", self.powers[steps], share[:, None] ** np.arange(6)))

    def step_at(self, times: Floats, *, backward: bool = False) -> NDArray[np.intp]:
        """The step that holds each of these times; -1 before the first."""
        position = np.searchsorted(self.start[:: -1 if backward else 1], times, side="right") - 1
        return np.minimum(self.start.size - 1 - position, self.start.size - 1) if backward else position

    def at(self, times: Floats, *, backward: bool = False) -> Floats:
        """The values at a few times within the run."""
        steps = self.step_at(times, backward=backward)
        shares = (times - self.start[steps]) / np.where(self.length[steps] > 0, self.length[steps], np.inf)
        return self.within(steps, 1 - shares if backward else shares)
