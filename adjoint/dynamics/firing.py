"""Firing the events that are due: their resets, in order, and the record that the derivatives use."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from adjoint.black_box.runner import RunnerError
from adjoint.dynamics.conditions import Events
from adjoint.dynamics.records import Integration
from adjoint.dynamics.trajectory import Firing, Trajectory, Trigger
from adjoint.dynamics.watch import LEAST_ROUNDING, REARMED, ROUNDING, TOGETHER
from blocks.declare.events import CONDITION, RESET
from ceo.aliases import Floats
from ceo.recording import interpreter
from ceo.tape.tape import Function

# An event fires without end if, at the rate of its last BURST firings, the whole run would hold EXCESS times
# as many of them as it may have steps.
BURST, EXCESS = 100, 10
REPEAT = 1e-9  # of the run: a level that fires again so soon, and then rises on, has outrun the rounding
LEEWAY = 100.0  # on an estimate of how far past zero a level is found

Mask = NDArray[np.bool_]


def _not_finite(what: str, function: Function, point: Floats, results: Floats) -> RunnerError:
    entry = int(np.argmax(np.isnan(results) if np.isnan(results).any() else np.isinf(results)))
    values = interpreter.trace(function, point)
    origin = interpreter.origin(function.tape, values, *function.locate(function.input_size + entry))
    return RunnerError(
        f"at t = {point[0]:.10g}, {what} is not finite, because "
        f"{interpreter.describe(function.tape, values, *origin)}. Guard that operation, with `ceo.maximum` "
        "for example."
    )


def _endless(event: int, t: float, evidence: str) -> RunnerError:
    return RunnerError(
        f"events[{event}] fires without end at t = {t:.10g}: {evidence}. Let its reset move the states "
        "clear of the condition, or bring them to rest, or end earlier. If so many firings are meant, raise "
        "max_steps."
    )


class Instant:
    """A time at which a run of the states has stopped for events.

    `settle` gives the run new differential states, solves for the algebraic ones, and finds the levels.
    """

    def __init__(
        self, events: Events, run: Integration, states: Trajectory, settle: Callable[[Floats], None]
    ) -> None:
        self.events, self.run, self.states, self.settle = events, run, states, settle
        watch, self.t = run.watch, float(run.moment[0])
        self.fired, found = watch.due != 0, watch.values[: watch.count].copy()
        settle(run.w[: run.differential].copy())
        self._look()
        self.first_point = self.point
        self.clear = watch.clear.copy()
        # The algebraic states are known only to the tolerance, and move a little when they are solved for.
        doubt = 2 * abs(self.levels - found) + run.rtol * (self.rounding / ROUNDING)
        self.doubt = np.where(events.reads_algebraic & np.isfinite(doubt), doubt, 0.0)
        overshoot = abs(self.speeds) * (self.t - self.clear[0] + ROUNDING * abs(self.t))
        self.near = LEEWAY * (overshoot + self.rounding) + self.doubt + abs(watch.offsets)
        self.smooth = self.fired & (abs(self.levels) <= self.near)  # the others have jumped over zero

    def _look(self) -> None:
        """Read the levels where the run has settled."""
        events, run = self.events, self.run
        self.point = point = np.concatenate([[self.t], run.w, run.schedule.given])
        self.levels, speeds, terms = run.watch.values.reshape(3, -1).copy()
        if (missing := np.isnan(self.levels)).any():
            what = CONDITION.format(events.owners[missing.argmax()])
            raise _not_finite(what, events.levels.function, point, self.levels)
        self.rounding = ROUNDING * np.where(np.isfinite(terms), terms, 0.0) + LEAST_ROUNDING
        if events.levels.reads_algebraic:  # whose slopes by time the run does not know
            speeds = events.levels.forward(point, events.drift(run.probe[1]))[:, 0]
        self.speeds = np.where(np.isfinite(speeds), speeds, 0.0)

    def _queue(self, levels: Mask, *, set_off: bool) -> list[tuple[int, list[int], bool]]:
        """The events of these levels, each with its own."""
        watch, owners = self.run.watch, self.events.owners
        watch.armed[levels], watch.offsets[levels] = 0, 0.0
        return [
            (event, np.flatnonzero(levels & (owners == event)).tolist(), set_off)
            for event in np.unique(owners[levels]).tolist()
        ]

    def fire(self) -> None:
        """Apply the resets in the order of the events. What one of them sets off comes straight after it."""
        pending, firing = deque(self._queue(self.fired, set_off=False)), None
        while pending:
            event, entries, set_off = pending.popleft()
            # A level that still stands at zero tells its own time. Any other shares that of the last firing.
            at_zero = (self.smooth & (abs(self.levels) <= self.near))[entries].all()
            if firing is None or (at_zero and not set_off):
                self._close(firing)
                self.states.add_instant(self.run)
                firing = Firing([], [])
            if not set_off:
                point = self.point if at_zero else self.first_point
                firing.causes.extend(Trigger(entry, point, bool(self.smooth[entry])) for entry in entries)
            firing.resets.append((event, self.point))
            self._reset(event)
            pending.extendleft(reversed(self._queue(self._take_sides(), set_off=True)))
        self._close(firing)
        self._refuse_escape()

    def _refuse_escape(self) -> None:
        """Firings that come ever sooner end when their resets drown in rounding. The run must not go on."""
        watch, times = self.run.watch, self.events.equations.problem.times
        elapsed = self.t - watch.fired_at
        watch.fired_at[self.fired] = self.t
        soon = elapsed < REPEAT * (times[-1] - times[0]) + LEEWAY * TOGETHER * abs(self.t)
        if (escapes := soon & self.smooth & (watch.armed == 0) & (abs(self.levels) <= self.near)).any():
            level = escapes.argmax()
            raise _endless(self.events.owners[level], self.t, f"twice within {elapsed[level]:.3g}")

    def _close(self, firing: Firing | None) -> None:
        if firing is not None:
            self.states.add_firing(self.run, firing, self.clear)

    def _reset(self, event: int) -> None:
        self._count(event)
        reset = self.events.resets[event]
        if not np.isfinite(states := reset.value(self.point)).all():
            raise _not_finite(RESET.format(event), reset.function, self.point, states)
        self.settle(states)
        self._look()

    def _count(self, event: int) -> None:
        problem, times = self.events.equations.problem, self.states.event_times.setdefault(event, [])
        times.append(self.t)
        brief = BURST * (problem.times[-1] - problem.times[0]) / (EXCESS * max(problem.max_steps, BURST**2))
        if len(times) > BURST and (elapsed := self.t - times[-1 - BURST]) < brief:
            raise _endless(event, self.t, f"{BURST} times within {elapsed:.3g}")

    def _take_sides(self) -> Mask:
        """Arm the levels after a reset. Returns those that it has lifted over zero."""
        watch = self.run.watch
        heights = self.levels - watch.offsets
        # A level that has fired and is still at zero lies on the side that it is heading for.
        at_zero = self.smooth & (abs(self.levels) <= self.near)
        rises = self.speeds > 0
        at_zero &= ~(rises & (self.levels < -2 * self.rounding - self.doubt))  # unless it was set back
        lifted = ~at_zero & (watch.armed != 0) & (heights > self.rounding)
        lowered = ~at_zero & (watch.armed == 0) & (heights <= REARMED * self.rounding)
        watch.armed[lowered], watch.offsets[lowered] = 1, 0.0
        below = np.minimum(self.levels - 2 * self.rounding - self.doubt, 0.0)
        above = np.maximum(self.levels + self.doubt, 0.0)
        watch.armed[at_zero], watch.offsets[at_zero] = ~rises[at_zero], np.where(rises, below, above)[at_zero]
        return np.asarray(lifted)
