"""From the crossings that a run of the states has recorded to the jumps of its derivatives."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint.black_box.runner import RunnerError
from adjoint.dynamics.conditions import Events
from adjoint.dynamics.consistency import consistent
from adjoint.dynamics.equations import Equations
from adjoint.dynamics.jumps import Entries, Jump
from adjoint.dynamics.point_function import PointFunction
from adjoint.dynamics.records import CROWDED, HOP, RESET, SUDDEN, SWITCH
from adjoint.dynamics.switches import POINT_ROUNDING, Passage, Switches, grouped, least_moves
from adjoint.dynamics.trajectory import Trajectory, Trigger
from ceo.aliases import Floats
from ceo.routines.language import Ints

_FAR = 1e-7  # of a step: so far from a switch, branches that meet have clearly parted
_BISECTIONS = 36
_MOVE, _SMOOTH = "Move the inputs a little.", "Smooth the switch."
_NOTHING = Entries.of(np.empty(0))

Steps = NDArray[np.integer]


class _Sides(NamedTuple):
    """The points just before a crossing and just after it, with their rates."""

    step: int
    before: Floats
    after: Floats
    arriving: Floats
    leaving: Floats


def _refusal(sides: _Sides, reason: str, remedy: str, what: str = "the rates jump") -> RunnerError:
    return RunnerError(f"{what} at t = {sides.after[0]:.10g}, {reason}, so there is no derivative. {remedy}")


class Saltation:
    """What the runs of one block type share."""

    def __init__(self, equations: Equations, events: Events | None, residuals: PointFunction) -> None:
        self.equations, self.events, self._residuals = equations, events, residuals
        self.function = PointFunction(equations, equations.function, None)
        self.switches = Switches(equations, residuals)
        self._with_condition: dict[int, Switches] = {}

    @cached_property
    def states(self) -> PointFunction:
        """The states themselves, as levels."""
        written, nodes = self.equations.written, self.equations.state_nodes
        return PointFunction(
            self.equations, written.tape.extract(range(written.input_count), nodes), self._residuals
        )

    def switches_of(self, event: int) -> Switches:
        """Those of the rates, and of an event's condition."""
        assert self.events is not None
        if event not in self._with_condition:
            self._with_condition[event] = Switches(
                self.equations, self._residuals, self.events.columns[event]
            )
        return self._with_condition[event]

    def jumps(self, states: Trajectory, x: Floats) -> list[Jump]:
        """Those along a trajectory, in order, but for those that stay put or are too small."""
        kinds, found = states.crossings.kind[: states.crossings.count], list[Jump]()
        moves = self.switches.movable.any()
        if not moves and (kinds == SWITCH).all():
            return found
        path = _Path(self, states, x)
        with np.errstate(all="ignore"):
            for sides in path.each(SUDDEN):
                path.refuse_unexplained(sides)
            if moves:
                found += path.at_switches()
                found += path.in_crowded_steps()
            found += map(path.over_hop, path.each(HOP))
            if self.events is not None:
                found += path.at_events(self.events)
        return sorted(found, key=lambda jump: jump.step)


class _Path:
    """One trajectory, with the inputs that it was run for."""

    def __init__(self, saltation: Saltation, states: Trajectory, x: Floats) -> None:
        self.saltation, self.switches, self.states = saltation, saltation.switches, states
        self.equations = equations = saltation.equations
        self.inputs, self.span = np.append(x, equations.data), equations.stops[-1] - equations.stops[0]
        self.negligible = states.atol[: equations.differential] / self.span  # of a change in a rate
        self._sources: dict[int, Ints] = {}  # by segment: of the given values that move

    @cached_property
    def _peaks(self) -> Floats:
        starts = self.states.powers[:, : self.equations.differential, 0]
        return np.asarray(np.maximum(starts.max(axis=0), -starts.min(axis=0)))

    def _grouped(self, passages: list[Passage], point: Floats) -> list[list[Passage]]:
        if len(passages) < 2:
            return [passages] if passages else []
        sizes = np.append(self._peaks, abs(point[1 + self.equations.size + self.equations.moving]))
        return grouped(passages, np.where(sizes == 0, 1.0, sizes))

    def _rates(self, points: Floats) -> Floats:
        return self.saltation.function.value(points)[: self.equations.differential]

    def _at(self, steps: Steps, shares: Floats) -> Floats:
        return self.equations.points(self.states, self.inputs, steps, shares)

    def _recorded(self, kind: int) -> Iterator[tuple[Steps, Floats, Floats]]:
        """The steps and both sides of these crossings, in chunks.

        Both sides have the later controls, since what falls on a stop is taken to come just after it.
        """
        crossings = self.states.crossings
        chosen = np.flatnonzero(crossings.kind[: crossings.count] == kind)
        for part in self.switches.levels.chunks(chosen.size):
            steps, sides = crossings.step[chosen[part]], crossings.sides[chosen[part]]
            given = self.inputs[self.equations.sources_in(self.states.segment[steps])]
            yield steps, np.hstack([sides[:, 0], given]).T, np.hstack([sides[:, 1], given]).T

    def each(self, kind: int) -> Iterator[_Sides]:
        """The crossings of one kind."""
        for steps, before, after in self._recorded(kind):
            arriving, leaving = self._rates(before), self._rates(after)
            yield from map(_Sides, steps.tolist(), before.T, after.T, arriving.T, leaving.T)

    def _jump(
        self, step: int, change: Entries, delay: Entries, resets: Sequence[tuple[PointFunction, Floats]] = ()
    ) -> Jump:
        equations, segment, (places, values) = self.equations, int(self.states.grid.segment[step]), delay
        if segment not in self._sources:
            self._sources[segment] = equations.sources_in([segment])[0, equations.moving]
        sources, cut = self._sources[segment], places.searchsorted(equations.differential)
        by_inputs = Entries(sources[places[cut:] - equations.differential], values[cut:])
        return Jump(step, change, Entries(places[:cut], values[:cut]), by_inputs, sources, resets)

    def _delays(self, levels: PointFunction, entries: list[int], points: list[Floats]) -> Iterator[Entries]:
        """Those of the times at which these entries of the levels pass these points."""
        for part in levels.chunks(len(entries)):
            columns = np.column_stack(points[part])
            passing = levels.passing(columns, np.array(entries[part]), self._rates(columns))
            yield from map(Entries.of, passing.delays.T)

    def at_switches(self) -> Iterator[Jump]:
        """The jumps where the stepper has ended a step at a switch."""
        for steps, before, after in self._recorded(SWITCH):
            around = np.column_stack([np.maximum(steps - 1, 0), steps])
            yield from self._between(before, after, around, np.tile([1 - _FAR, _FAR], (steps.size, 1)))

    def in_crowded_steps(self) -> Iterator[Jump]:
        """Among so many changes of side, the stepper may have passed one that matters. Each is located."""
        switches, chunks = self.switches, self.switches.levels.chunks
        for crowded, *_ in self._recorded(CROWDED):
            first, last = (self._at(crowded, np.full(crowded.size, share)) for share in (0.0, 1.0))
            entries, places = (switches.thrown(first, last) & switches.movable[:, None]).nonzero()
            found = np.column_stack([crowded[places], np.zeros(places.size)])  # a step, and a share of it
            for part in chunks(len(found)):
                found[part, 1] = self._last_shares(crowded[places[part]], entries[part])
            found = np.unique(found, axis=0)
            for part in chunks(len(found)):
                steps, shares = found[part, :1].astype(int).repeat(2, axis=1), found[part, 1:]
                before, after = map(self._at, steps.T, (shares + np.array([0, 2.0**-_BISECTIONS])).T)
                yield from self._between(before, after, steps, (shares + np.array([-_FAR, _FAR])).clip(0, 1))

    def _last_shares(self, steps: Steps, entries: Steps) -> Floats:
        """For each of these switches, the last share of its step at which it is on its first side."""
        own, low = (entries, np.arange(entries.size)), np.zeros(entries.size)
        first = self.switches.outcomes(self._at(steps, low))[own]
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
            low += width * (self.switches.outcomes(self._at(steps, low + width))[own] == first)
        return low

    def _between(self, before: Floats, after: Floats, steps: Steps, shares: Floats) -> Iterator[Jump]:
        """The jumps between pairs of points. A row of steps and shares gives a pair that is further apart."""
        if self.equations.differential < self.equations.size:
            before, after = (
                np.column_stack([consistent(self.equations, point) for point in side.T])
                for side in (before, after)
            )
        arriving, leaving = self._rates(before), self._rates(after)
        changes = arriving - leaving
        finite = np.asarray(np.isfinite(changes).all(axis=0))
        changes[abs(changes) <= self.negligible[:, None] + 1e-12 * abs(arriving)] = 0.0
        moves = np.asarray(self.switches.thrown(before, after)[self.switches.movable].any(axis=0))
        for k, passages in enumerate(self.switches.passages(before, after, arriving)):
            sides = _Sides(int(steps[k, 1]), before[:, k], after[:, k], arriving[:, k], leaving[:, k])
            if not finite[k]:
                raise _refusal(sides, "where they have no value just beside the switch", _SMOOTH)
            if moves[k]:
                groups = self._grouped(passages, sides.before)
                yield from self._across(sides, groups, changes[:, k], (steps[k], shares[k]))

    def _across(
        self, sides: _Sides, groups: list[list[Passage]], change: Floats, wider: tuple[Steps, Floats]
    ) -> Iterator[Jump]:
        """The jumps at one place: one for each set of switches that move together."""
        equations, delays = self.equations, [group[0].delay for group in groups]
        timely = [np.isfinite(delay.values).all() for delay in delays]
        # Branches that meet differ more further out, even at the steep end of a root. With one plain switch,
        # what is left at that end still counts: it stops the derivatives of a reactant that runs out.
        if timely != [True]:
            points = self._at(*wider)
            points[1 + equations.size :] = sides.after[1 + equations.size :, None]
            parted = np.subtract(*(self._rates(consistent(equations, point)) for point in points.T))
            with_terms = self.saltation.function.with_terms(np.column_stack([sides.before, sides.after]))
            terms = with_terms[equations.size :][: change.size]
            rounding = POINT_ROUNDING * np.nan_to_num(terms, posinf=0.0).max(axis=1)
            change[(abs(parted) > 3 * abs(change)) | (abs(change) <= rounding)] = 0.0
        if not groups and change.any():
            raise _refusal(sides, "at a switch whose level does not pass smoothly", _SMOOTH)
        changes = self._apart(sides, groups, change) if len(groups) > 1 else [Entries.of(change)]
        for delay, is_timely, own in zip(delays, timely, changes, strict=False):
            if own.values.size and not is_timely:
                remedy = "Move the inputs a little, or smooth the switch."
                raise _refusal(sides, "at a switch that the states only touch", remedy)
            if own.values.size and delay.values.size:
                yield self._jump(sides.step, own, delay)

    def _apart(self, sides: _Sides, groups: list[list[Passage]], whole: Floats) -> list[Entries]:
        """The change that each group makes alone. They must add up, or their order would matter."""
        _, before, after, arriving, leaving = sides
        outcomes_at, moved = self.switches.outcomes, self.switches.levels.moved
        members = [passage for group in groups for passage in group]
        entries, owners = [each.entry for each in members], np.arange(len(groups)).repeat([*map(len, groups)])
        sizes = np.append(self.span, np.where(after == 0, 1.0, abs(after))[moved[1:]])
        move_for = least_moves([each.gradient for each in members], sizes)
        reach = 10 * (after[0] - before[0]) + 1e-10 * self.span
        outcomes = outcomes_at(np.column_stack([before, after]))[entries]
        changes, found, left, largest = [], True, whole.copy(), np.zeros(whole.size)
        least = self.negligible + 1e-12 * abs(arriving) + 1e-7 * abs(leaving)
        for k in range(len(groups)):
            point = after.copy()
            point[moved] += move_for(np.where(owners == k, -reach, reach))
            point = consistent(self.equations, point)
            found &= np.array_equal(outcomes_at(point)[entries], np.where(owners == k, *outcomes.T))
            change = self._rates(point) - leaving
            change[abs(change) <= least] = 0.0
            left, largest = left - change, np.maximum(largest, abs(change))
            changes.append(Entries.of(change))
        allowed = least + 1e-7 * largest
        if not (found and (abs(left) <= allowed).all()):
            raise _refusal(sides, "where switches coincide whose order matters", _MOVE)
        large = [abs(values) > allowed[places] for places, values in changes]
        return [Entries(places[k], values[k]) for (places, values), k in zip(changes, large, strict=True)]

    def refuse_unexplained(self, sides: _Sides) -> None:
        """A jump with no watched switch in it, as of a very steep tanh, must not move with the inputs."""
        equations, (_, before, after, arriving, leaving) = self.equations, sides
        if self.switches.thrown(before[:, None], after[:, None]).any():
            return
        gaps, width = abs(leaving - arriving), after - before
        worst = np.argmax(gaps / (np.maximum(abs(arriving), abs(leaving)) + 1e-300))

        def gap(first: Floats, second: Floats) -> float:
            return float(abs(self._rates(second) - self._rates(first))[worst])

        if gap(before - 8 * width, after + 8 * width) > 3 * gaps[worst]:  # a ramp, which began at a kink
            return
        free = np.append(1 + np.arange(equations.differential), 1 + equations.size + equations.moving)
        for turn in (1.0, 2.4):
            move = np.zeros(before.size)
            move[free] = 1e-3 * np.cos(turn * free) * np.where(before[free], before[free], 1e-3)
            if not gap(before + move, after + move) > gaps[worst] / 2:
                reason = "at a time that moves with the inputs and that no comparison tells"
                raise _refusal(sides, reason, "Write the switch with `ceo.where`, or make it less steep.")

    def over_hop(self, sides: _Sides) -> Jump:
        """For derivatives, a hop is a jump of the rates. Its level is the steep state."""
        grid, (step, before, after, arriving, leaving) = self.states.grid, sides
        # Where the hop starts at a stop, the infinite slope may lie just there.
        side = after if before[0] <= self.equations.earliest[grid.segment[step]] else before
        (delay,) = self._delays(self.saltation.states, [grid.steep[step]], [side])
        return self._jump(step, Entries.of(arriving - leaving), delay)

    def at_events(self, events: Events) -> Iterator[Jump]:
        """One jump for each firing."""
        smooth = [cause for firing in self.states.firings.values() for cause in firing.causes if cause.smooth]
        delays = self._delays(events.levels, [each.level for each in smooth], [each.point for each in smooth])
        for sides in self.each(RESET):
            passages = []
            for cause in self.states.firings[sides.step].causes:
                if cause.smooth:
                    passages.append(Passage(cause.level, next(delays), _NOTHING))
                else:
                    passages += self._throwing(events, cause, sides)
            yield self._through_resets(events, sides, passages)

    def _through_resets(self, events: Events, sides: _Sides, passages: list[Passage]) -> Jump:
        firing, count = self.states.firings[sides.step], self.equations.differential
        what = f"events[{firing.resets[0][0]}] fires"
        if not np.isfinite(passages[0].delay.values).all():
            remedy = "Let it fire a little sooner."
            raise _refusal(sides, "where its condition only touches zero", remedy, what)
        if len(self._grouped(passages, sides.before)) > 1:
            raise _refusal(sides, "for several reasons at once whose order matters", _MOVE, what)
        resets, move = [(events.resets[k], point) for k, point in firing.resets], events.drift(sides.arriving)
        for reset, point in resets:
            move[1 : 1 + count] = reset.forward(point, move)
        change = Entries.of(move[1 : 1 + count, 0] - sides.leaving)
        return self._jump(sides.step, change, passages[0].delay, resets)

    def _throwing(self, events: Events, cause: Trigger, sides: _Sides) -> list[Passage]:
        """What sets the time of a level that jumps: a switch, or a stop."""
        event, before, after = int(events.owners[cause.level]), sides.before[:, None], cause.point[:, None]
        switches = self.saltation.switches_of(event)
        if switches.thrown(before, after)[switches.runs_out].any():  # a root comes to rest as it reaches zero
            return [Passage(cause.level, Entries.of(np.full(1, np.nan)), _NOTHING)]
        if passages := switches.passages(before, after, sides.arriving[:, None])[0]:
            return passages
        if cause.point[0] <= self.equations.earliest[self.states.segment[sides.step]]:
            return [Passage(cause.level, _NOTHING, _NOTHING)]
        reason = "where its condition jumps at a time that no comparison tells"
        remedy = "Write a condition that passes through zero smoothly."
        raise _refusal(sides, reason, remedy, f"events[{event}] fires")
