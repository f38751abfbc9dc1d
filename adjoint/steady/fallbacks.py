"""Where Newton's method fails on a loop, the methods here take turns to find it a better start.

Newton's method always finishes, so every solution passes the same test.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adjoint.native.loop_solver import CONVERGE, GUESS, RESIDUALS
from adjoint.native.records import (
    BOLD,
    CAUTIOUS,
    CONVERGED,
    DOUBTFUL,
    HELD_FIRST,
    NOT_FINITE,
    PATIENT,
    STALLED,
    UNPROVEN,
    Query,
)
from adjoint.native.sweeps import SOLVE
from adjoint.plan.layout import SPECIFICATION
from adjoint.runtime import faults
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.acceleration import Anderson, Broyden
from adjoint.steady.bisection import bisected
from adjoint.steady.branches import Branches, nudged
from adjoint.steady.diagnosis import loop_error, unstable_error
from adjoint.steady.passes import Tears, TornLoop, part_of_loop, tears_of
from adjoint.steady.start_up import MOST_TORN, StartUp
from ceo import InputError
from ceo.aliases import Floats

_MOST_PASSES = 128
_BRIEF_FINISH = 20  # factorisations, from a pass of a start-up that has not settled
_MOST_BISECTED = 12  # unknowns that are each tried alone
_MOST_STEPS, _SHORTEST_STEP = 60, 2e-4  # of a continuation

Converge = Callable[[Workspace, Query], object]


class FallbackSolver:
    """The fallbacks for one loop."""

    def __init__(self, space: Workspace, part: int, status: int, converge: Converge) -> None:
        self._converge = converge  # for parts of the loop, which have their own fallbacks
        self.space, self.layout, self.values, self.part = space, space.layout, space.values, part
        self.number = space.program.parts[part].loop
        self.pattern, self.loop = space.program.loops[self.number], space.loops[self.number]
        self.slots = self.pattern.slot
        self.status, self.start = status, self.values[self.slots]
        self.inner_error: ConvergenceError | None = None
        self.by_units: StartUp | None = None
        self.branches = Branches(space, self.number)

    def run(self) -> None:
        """Converge the loop, or raise."""
        if self.status == UNPROVEN and self._is_stable_or_replaced():
            return
        self._find_root()
        mode = self.branches.conclude(self.start)
        if self.branches.by_start_up and self.loop.method == METHODS.index("newton"):
            self.loop.method = METHODS.index("pseudo-transient")
        if mode is not None and self.space.judges_stability and not self.layout.graph.allows_unstable:
            self.loop.solved_in = 0
            raise unstable_error(self.space, self.pattern, mode)

    def _is_stable_or_replaced(self) -> bool:
        """Keep the root at hand if it is stable. Otherwise start from the guesses, as a new model does."""
        if self.branches.growing_mode() is None:
            return True
        self.loop.solved_in = 0
        self.status = self.space.solve_loop(self.number, CONVERGE)
        self.start = self.values[self.slots]
        return self.status == CONVERGED

    def _find_root(self) -> None:
        space = self.space
        if self.status == HELD_FIRST and self._hold_specifications():
            return
        if self.status == DOUBTFUL and self._settle_doubtful_root():
            return
        last_values, last_step, raised = self.values.copy(), self.loop.step.copy(), space.callbacks.raised
        self._refuse_bad_inputs()
        if not self.pattern.specified:
            self.start = self._guesses()
        tried = ["newton"]
        for fallback in FALLBACKS:
            if not (fallback.from_guesses and self._guesses_are_hopeless()) and fallback.applies(self):
                if fallback.solve(self):
                    self.loop.method = METHODS.index(fallback.name)
                    return
                tried.append(fallback.name)
        # The error describes where Newton's method ended, not where the last fallback did.
        self.values[:], self.loop.step[:] = last_values, last_step
        space.callbacks.raised = raised or space.callbacks.raised
        raise self._error(tried)

    def _guesses_are_hopeless(self) -> bool:
        """Whether all methods have just failed from them, or some unit failed on pass after pass."""
        tried_before = self.space.native.continuing == self.number + 1
        return tried_before or (self.by_units is not None and self.by_units.torn.is_spent())

    def _guesses(self) -> Floats:
        self.space.solve_loop(self.number, GUESS)
        return np.asarray(self.values[self.slots])

    def _settle_doubtful_root(self) -> bool:
        root = self.values[self.slots]
        self.start = self._guesses()
        self.values[self.slots] = root
        return self.branches.settle(self.start) is not None

    def _error(self, tried: list[str]) -> ConvergenceError:
        space = self.space
        if self.status == NOT_FINITE:
            fault = faults.value_error(space, space.nodes([self.part])) or faults.raised_error(space)
            if fault is not None:
                return fault
        return loop_error(space, self.pattern, self.status, tried, self.by_units, self.inner_error)

    def _refuse_bad_inputs(self) -> None:
        """A broken requirement that depends on nothing inside the loop is the cause, and no method helps."""
        nodes = self.space.nodes([self.part])
        computed = nodes[:1] if self.status == NOT_FINITE else nodes  # a NaN has kept the rest from running
        for node, check, _ in faults.broken(self.space, computed, fatal=True):
            function = self.layout.recording(node).function
            if function is None:  # an ODE block, whose checks depend on all its inputs
                continue
            needed = function.tape.needed([function.locate(check.auxiliary)[0]])
            columns = function.columns_of(k for k in needed if k < function.input_count)
            slots = self.space.program.slot_of[self.layout.row(node)[columns]]
            if not np.isin(slots, self.pattern.own_slots).any():
                raise faults.requirement_error(self.space, [node])  # type: ignore[misc]

    def _newton_from(self, start: Floats, mode: int = CAUTIOUS) -> bool:
        self.last_status = status = self.branches.newton(start, mode)
        return status == CONVERGED or (status == DOUBTFUL and self.branches.settle(start) is not None)

    def bold_newton(self) -> bool:
        """Accept steps that raise the error for a while, to get out of a valley that has no root."""
        return self._newton_from(self.start, BOLD)

    def has_no_specification(self) -> bool:
        """Whether the loop can be started up: a freed decision follows no physical process."""
        return not self.pattern.specified

    def start_up(self) -> bool:
        """Follow a start-up from the guesses, by pseudo-transient continuation."""
        root = self.branches.start_up(self.start)
        return root is not None and (root.rank == (0, False) or self.branches.settle(self.start) is not None)

    def _hold_specifications(self) -> bool:
        """Converge with the freed decisions held at their guesses, and then free them.

        Held, a plant of columns may have no steady state, and is slow to show it. So it gets no fallbacks.
        """
        space, layout = self.space, self.layout
        held = part_of_loop(
            space,
            self.number,
            "held",
            lambda node: layout.recording(node) is SPECIFICATION,
            space.program.slot_of,
        )
        nothing = new_query(NO_SLOTS, NO_SLOTS)
        if self._has_columns_in_recycles() and held.evaluate(nothing, SOLVE) != CONVERGED:
            self.status = STALLED
            return False
        try:
            self._converge(held, nothing)
            self.start = self.values[self.slots]
            self.loop.iterations += sum(loop.iterations for loop in held.loops)
        except ConvergenceError as error:
            self.inner_error = error
        found, self.status = self._newton_from(self.start), self.last_status
        return found

    @cached_property
    def _tears(self) -> Tears:
        return tears_of(self.space, self.number)

    def _has_columns_in_recycles(self) -> bool:
        return any(self.layout.recording(node).starter for node in self.pattern.nodes) and self.has_tears()

    @cached_property
    def _torn(self) -> TornLoop:
        def rescue(space: Workspace, part: int, status: int) -> None:
            FallbackSolver(space, part, status, self._converge).run()

        return TornLoop(self.space, self.number, self._tears, rescue)

    def _restarted(self) -> TornLoop:
        self._torn.space.forget()
        self.space.solve_loop(self.number, GUESS)
        return self._torn

    def _starts(self, torn: TornLoop) -> list[Floats]:
        """The guesses, and where to go if no pass can be made from those.

        A search, or a start from an earlier state, first goes on from the last solution.
        """
        recycles, decisions = np.split(torn.guesses, [torn.count])
        starts = [torn.guesses, *(np.append(nudged(recycles, share), decisions) for share in (1e-3, 1.0))]
        if self.space.native.follow and self.was_solved():
            solution = np.full(self.layout.size, np.nan)
            solution[self.slots] = self.loop.solution
            last = solution[self.space.program.slot_of[torn.slots]]
            starts.insert(0, np.where(np.isfinite(last), last, torn.guesses))
        return starts

    def has_units_to_start(self) -> bool:
        """Whether the loop has specifications, or recycles through units that have starters."""
        if not (self.pattern.specified or self._has_columns_in_recycles()):
            return False
        return len(self._tears.wires) <= MOST_TORN

    def start_up_by_units(self) -> bool:
        """Follow a start-up of the recycles, with every unit solved at every step."""

        def finish(settled: bool) -> bool:
            start = self.values[self.slots]
            if settled:
                return self._newton_from(start)
            with self.branches.at_most(_BRIEF_FINISH):
                return self.branches.newton(start) == CONVERGED

        torn = self._restarted()
        self.by_units = StartUp(torn, finish)
        found = self.by_units.run(self._starts(torn))
        self.loop.iterations += self.by_units.passes
        self.inner_error = self.by_units.error or self.inner_error
        if found and not self.pattern.has_holdups:
            self.branches.settled = True  # it is the root that start-up reaches
        return found

    def has_tears(self) -> bool:
        """Whether there are recycles to tear."""
        return len(self._tears.wires) > 0

    def substitute(self, accelerator: type[Anderson | Broyden] = Anderson) -> bool:
        """Pass through the loop with the freed decisions held, and try Newton's method now and then."""
        torn = self._restarted()
        x, decisions = np.split(torn.guesses, [torn.count])
        retreats = [nudged(x, 1.0), nudged(x, 1e-3)]  # where to go if a pass fails
        propose = accelerator()
        for count in range(1, _MOST_PASSES + 1):
            try:
                image = torn.run(np.append(x, decisions)).image
            except (ConvergenceError, InputError) as error:
                if not retreats or count > _MOST_PASSES // 4:
                    return False
                if count == 1 and isinstance(error, ConvergenceError):
                    self.inner_error = error
                x, propose = retreats.pop(), accelerator()
                continue
            self.loop.iterations += 1
            settled = np.allclose(image, x, rtol=1e-9, atol=0)
            due = settled or count.bit_count() == 1  # after 1, 2, 4, ... passes
            if due and self._newton_from(self.values[self.slots]):
                return True
            if settled or not np.isfinite(image).all() or torn.is_spent():
                return False
            following = propose(x, image)
            # An extrapolation must not change a sign that a pass has kept: flows stay flows.
            following = np.where((following * image < 0) & (x * image >= 0), 0.1 * image, following)
            x, retreats = following, [image]
        return False

    def nudge(self) -> bool:
        """Start a little off the guesses, and then further off, clear of zeros and of the bounds."""
        low, high = self.values[self.pattern.lower], self.values[self.pattern.upper]
        jitter = np.random.default_rng(1).uniform(-1, 1, len(low))
        for share, change in ((1e-3, 0.01), (1.0, 0.3)):
            start = nudged(self.start, share) * (1 + change * jitter)
            margin = change * np.where(np.isfinite(high - low), high - low, np.abs(start))
            start = np.select([start <= low, start >= high], [low + margin, high - margin], start)
            if self._newton_from(start):
                return True
        return False

    def can_be_bisected(self) -> bool:
        """Whether there is a bound, or else only plain equations, which may be tried at any values."""
        if np.isfinite(self.values[[self.pattern.lower, self.pattern.upper]]).any():
            return True
        recordings = map(self.layout.recording, self.pattern.nodes)
        return not self.pattern.is_recycle.any() and all(each.black_box is None for each in recordings)

    def bisect(self) -> bool:
        """Start where each equation changes sign between its unknown's bounds: all at once, then singly."""
        count = len(self.start)
        singly = np.eye(count, dtype=bool) if 1 < count <= _MOST_BISECTED else ()
        start = self.start
        for moving in (np.ones(count, bool), *singly):
            found = bisected(self.space, self.number, start, moving)
            if not np.array_equal(found, start) and self._newton_from(found):
                return True
            if not moving.all():
                start = found
        return False

    def is_outside_search(self) -> bool:
        """Whether a state with no derivatives is of use."""
        return not self.space.native.follow

    def approach_multiple_root(self) -> bool:
        """Go on while the Jacobian vanishes, as it does where no pipe of a ring has any flow."""
        for start in (self.start, nudged(self.start, 1.0) * np.linspace(1.01, 1.1, len(self.start))):
            start = np.clip(start, self.values[self.pattern.lower], self.values[self.pattern.upper])
            if self.branches.newton(start, PATIENT) in (CONVERGED, DOUBTFUL) and self.loop.multiple_root:
                self.loop.solved_in = self.loop.choice.unstable = 0
                return True
        return False

    def _follow(self, start: Floats, move_to: Callable[[float], None]) -> bool:
        """Follow a solution as a problem changes from 0, where `start` solves it, to 1."""
        loop = self.loop
        kept = loop.solution.copy(), loop.solved_inputs.copy(), loop.solved_in, loop.sign[0]
        reached, step, slope = 0.0, 0.25, np.zeros_like(start)
        low, high = self.values[self.pattern.lower], self.values[self.pattern.upper]
        try:
            for _ in range(_MOST_STEPS):
                step = min(step, 1 - reached)
                move_to(reached + step)
                predicted = start + step * slope
                predicted = np.where((predicted > low) & (predicted < high), predicted, start)
                if self.branches.newton(predicted) in (CONVERGED, DOUBTFUL):
                    slope, start = (self.values[self.slots] - start) / step, self.values[self.slots]
                    reached, step = reached + step, 2 * step
                elif (step := step / 4) < _SHORTEST_STEP:
                    break
                if reached == 1:
                    return self.branches.settle(self.start) is not None
        finally:
            move_to(1.0)
            if reached < 1:  # the points on the way solve other problems
                loop.solution[:], loop.solved_inputs[:], loop.solved_in, loop.sign[0] = kept
        return False

    def was_solved(self) -> bool:
        """Whether the loop has a solution, at other inputs."""
        return self.loop.solved_in == self.space.native.epoch

    def continue_from_last(self) -> bool:
        """Move the loop's inputs from where it last converged to where they are."""
        inputs = self.pattern.inputs
        before, wanted = self.loop.solved_inputs.copy(), self.values[inputs]

        def move_to(share: float) -> None:
            self.values[inputs] = wanted if share == 1 else before + share * (wanted - before)

        return self._follow(self.loop.solution.copy(), move_to)

    def starts_finite(self) -> bool:
        """Whether the residuals at the start are finite. They are left in place."""
        self.values[self.slots] = self.start
        return self.space.solve_loop(self.number, RESIDUALS) == CONVERGED

    def homotopy(self) -> bool:
        """Take the residuals at the start off the equations, and put them back little by little."""
        residuals = self.values[self.pattern.residual]

        def move_to(share: float) -> None:
            self.loop.offset[:] = (1 - share) * residuals

        return self._follow(self.start, move_to)


class Fallback(NamedTuple):
    """A way to converge a loop. Its name shows in `state.method`, and under "Tried" in an error."""

    name: str
    solve: Callable[[FallbackSolver], bool]
    applies: Callable[[FallbackSolver], bool] = lambda solver: True
    from_guesses: bool = True


# In the order in which they are tried. The tests hold, for each row, a plant that no other row converges,
# except that bisection solves any single equation that changes sign.
FALLBACKS = (
    Fallback("start-up", FallbackSolver.start_up_by_units, applies=FallbackSolver.has_units_to_start),
    Fallback("substitution", FallbackSolver.substitute, applies=FallbackSolver.has_tears),
    Fallback("pseudo-transient", FallbackSolver.start_up, applies=FallbackSolver.has_no_specification),
    Fallback("bold newton", FallbackSolver.bold_newton),
    Fallback("nudged guesses", FallbackSolver.nudge),
    Fallback("broyden", lambda solver: solver.substitute(Broyden), applies=FallbackSolver.has_tears),
    Fallback(
        "continuation",
        FallbackSolver.continue_from_last,
        applies=FallbackSolver.was_solved,
        from_guesses=False,
    ),
    Fallback("homotopy", FallbackSolver.homotopy, applies=FallbackSolver.starts_finite),
    Fallback("bisection", FallbackSolver.bisect, applies=FallbackSolver.can_be_bisected),
    Fallback(
        "multiple root", FallbackSolver.approach_multiple_root, applies=FallbackSolver.is_outside_search
    ),
)
METHODS = ("newton", *(fallback.name for fallback in FALLBACKS))  # `Loop.method` is an index of this
