"""A loop that is cut at its recycles and its specifications, so that a pass solves each unit alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adjoint.native.loop_solver import ACCEPT, GUESS, RESIDUALS
from adjoint.native.records import CONVERGED, DOUBTFUL
from adjoint.native.sweeps import BY_ROWS, SOLVE
from adjoint.plan.layout import RECYCLE, SPECIFICATION, Indices, Layout, indices
from adjoint.plan.loop import LoopPattern
from adjoint.plan.program import Program
from adjoint.runtime import faults
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.workspace import Workspace, new_query
from ceo.aliases import Floats

_MOST_FACTORISATIONS = 25  # of a unit with a starter, in one pass: from a good start it needs a few
# The starts that may fail in a loop. Long columns get fewer: a tray has about 15 variables.
_LEAST_FAILURES, _MOST_FAILURES, _MOST_FAILED_VARIABLES = 5, 20, 5000

Rescue = Callable[[Workspace, int, int], None]  # converges a part that ended with a status, or raises


class Tears(NamedTuple):
    """The entries of the recycles at which a loop is cut. All but the `wires` are slots."""

    wires: Indices
    slots: Indices
    sources: Indices
    guesses: Indices
    groups: Indices  # a number that the entries with one unit share, such as the flows of a stream


def tears_of(space: Workspace, number: int) -> Tears:
    """The recycles inside units are torn only if there are no others, and no starter guesses them."""
    layout, slot_of, pattern = space.layout, space.program.slot_of, space.program.loops[number]
    own = set(pattern.slot.tolist())
    entries = []
    for inner in (False, True):
        for recycle in layout.graph.recycles.values():
            if recycle.inner != inner:
                continue
            for k, (wire, source) in enumerate(zip(recycle.wires, recycle.source or (), strict=True)):
                if slot_of[wire] in own:
                    slot = wire if wire in layout.guess_of else slot_of[wire]
                    group = recycle.wires[0] if k < recycle.form.alike.stop else wire
                    entries.append((wire, slot, source, slot_of[recycle.guess[k]], group))
        if entries or any(layout.recording(node).starter for node in pattern.nodes):
            break
    return Tears(*map(indices, indices(entries).reshape(-1, len(Tears._fields)).T))


def part_of_loop(
    space: Workspace, number: int, key: str, left_out: Callable[[int], bool], slot_of: Indices
) -> Workspace:
    """A workspace on the same values, for a loop without some of its nodes."""
    if (key, number) not in space.loop_parts:
        nodes = [node for node in space.program.loops[number].nodes if not left_out(node)]
        space.loop_parts[key, number] = Workspace(Program(space.layout, nodes, slot_of), values=space.values)
        space.loop_parts[key, number].judges_stability = False
    part = space.loop_parts[key, number]
    part.forget()
    return part


def specifications_of(layout: Layout, pattern: LoopPattern) -> list[int]:
    """The nodes of a loop that free a decision."""
    return [node for node in pattern.nodes if layout.recording(node) is SPECIFICATION]


class Pass(NamedTuple):
    """One pass through a loop, from the torn entries and then the freed decisions in `x`."""

    x: Floats
    image: Floats  # what comes back to the torn entries
    misses: Floats  # of the specifications
    remarks: dict[int, str]  # by the node of the starter, for each unit that gave only a first answer


class TornLoop:
    """The passes through one loop."""

    def __init__(self, space: Workspace, number: int, tears: Tears, rescue: Rescue) -> None:
        layout, pattern, values = space.layout, space.program.loops[number], space.values
        self.tears, self.count, self._rescue = tears, len(tears.wires), rescue
        slot_of = space.program.slot_of.copy()
        slot_of[tears.wires] = tears.slots
        freed = specifications_of(layout, pattern)
        cut = {node for node in layout.producer[tears.slots].tolist() if node >= 0}
        cut = {node for node in cut if layout.recording(node) is RECYCLE} | set(freed)
        self.space = part_of_loop(space, number, "torn", cut.__contains__, slot_of)
        rows = indices([slot_of[layout.row(node)[:6]] for node in freed]).reshape(-1, 6)
        measured, targets, seeds, lower, upper, decisions = rows.T
        self.slots = indices(np.append(tears.slots, decisions))
        self._query = new_query(self.slots, indices(np.hstack([slot_of[tears.sources], measured, targets])))
        self._guess_slots = np.append(tears.guesses, seeds)
        self.lower, self.upper = values[lower], values[upper]  # of the decisions
        self._failed_sizes: list[int] = []  # of the unit, for each start that failed
        self._has_recovered = False  # whether a later pass has solved every unit, which gives more hope

    @property
    def guesses(self) -> Floats:
        """The declared x. Where starters give some of it, the loop's guesses must have been made."""
        return np.asarray(self.space.values[self._guess_slots])

    def is_spent(self) -> bool:
        """Whether so many starts have failed that the loop is given up. Each costs as much as ten passes."""
        share = 0.5 if self._has_recovered else 1.0
        failures, variables = share * len(self._failed_sizes), share * sum(self._failed_sizes)
        return failures >= (_LEAST_FAILURES if variables >= _MOST_FAILED_VARIABLES else _MOST_FAILURES)

    def run(self, x: Floats) -> Pass:
        """Solve the units in turn, or raise.

        A column may not exist until its recycles have filled. Its starter's answer then goes on.
        """
        space, query, remarks = self.space, self._query, dict[int, str]()
        query.x[:] = x
        for loop, pattern in zip(space.loops, space.program.loops, strict=True):
            loop.iterations = 0
            if pattern.has_starter:
                loop.last_factorisation = loop.factorisations + _MOST_FACTORISATIONS
        space.callbacks.raised = None
        status = space.evaluate(query, SOLVE)
        while status != CONVERGED:
            part = space.native.failed_part
            number = space.program.parts[part].loop
            if number < 0:
                raise self._fault(part)
            if not space.program.loops[number].has_starter:
                self._rescue(space, part, status)
            elif not (status == DOUBTFUL and space.solve_loop(number, ACCEPT) == CONVERGED):
                remarks |= self._first_answer(part)
            status = space.evaluate(query, SOLVE, part + 1)
        self._has_recovered |= bool(self._failed_sizes) and not remarks
        image, misses = self._split(query.y)
        return Pass(x, image, misses, remarks)

    def _split(self, y: Floats) -> tuple[Floats, Floats]:
        """The rows of the torn entries, and those of the specifications less their targets."""
        measured, targets = np.split(y[self.count :], 2)
        return y[: self.count].copy(), measured - targets

    def _fault(self, part: int) -> ConvergenceError:
        space = self.space
        fault = faults.value_error(space, space.nodes([part])) or faults.raised_error(space)
        return fault or ConvergenceError("A unit gave no finite values.", faults.last_iterate(space))

    def _first_answer(self, part: int) -> dict[int, str]:
        space, number = self.space, self.space.program.parts[part].loop
        self._failed_sizes.append(space.program.loops[number].size)
        space.loops[number].solved_in = 0
        space.solve_loop(number, GUESS)
        if space.solve_loop(number, RESIDUALS) != CONVERGED:
            raise self._fault(part)
        starters = [
            node for node in space.program.loops[number].nodes if space.layout.recording(node).starter
        ]
        return {node: space.callbacks.remarks.get(node) or "" for node in starters}

    def slopes(self) -> Floats | None:
        """Those of the image and the misses by x, at a last pass that solved every unit; if finite."""
        rows = self.space.differentiate(self._query, BY_ROWS, np.empty(0))
        return None if rows is None else np.vstack(self._split(rows))
