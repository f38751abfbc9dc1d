"""The warnings that hold at a steady state."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from adjoint.plan.layout import Indices
from adjoint.plan.program import Program
from adjoint.runtime.compiled_plant import CompiledPlant
from adjoint.runtime.workspace import Workspace
from adjoint.steady.diagnosis import loop_title
from blocks.graph.errors import RangeWarning
from blocks.graph.recording import ALONG_A_RUN, Check
from ceo.aliases import Floats
from ceo.errors import listing


def unstable_loops(space: Workspace) -> dict[object, str]:
    """A text for each loop that start-up would not bring to its present state."""
    texts: dict[object, str] = {}
    for number, (loop, pattern) in enumerate(zip(space.loops, space.program.loops, strict=True)):
        if loop.choice.unstable:
            flipped, signs = pattern.slot[loop.choice.left_side != 0], ""
            if loop.choice.flipped and len(flipped):
                signs = f" In it {listing(map(space.layout.label, flipped))} lost the sign of the guess."
            texts[number] = (
                f"The steady state of {loop_title(space, pattern)} is unstable: a plant that starts up "
                f"from the guesses would not reach it.{signs} Check that all that is fed has a way out."
            )
    return texts


class FailedCaution(NamedTuple):
    """A caution that fails: the slots of the first block where it does, and the text around its message."""

    check: Check
    slots: Indices
    before: str
    after: str

    def worded(self, values: Floats) -> str:
        """Its text, at any solution where the same cautions fail."""
        return f"{self.before}{self.check.worded(values[self.slots])}{self.after}"


def failed_cautions(program: Program, values: Floats) -> dict[str, FailedCaution]:
    """Those of the blocks at a solution, by their messages."""
    found, layout = dict[str, FailedCaution](), program.layout
    for kind, recording in enumerate(layout.types):
        for check in recording.checks:
            if check.fatal:
                continue
            failing = layout.nodes_of[kind][values[layout.wires[kind][:, check.auxiliary]] == 0]
            subject = check.message.removeprefix(ALONG_A_RUN)
            if len(failing) and subject not in found:
                others = listing((layout.origins[node] for node in failing[1:]), 3)
                before, after = f"In {layout.title(failing[0])}: ", f" So too in {others}." if others else ""
                found[subject] = FailedCaution(check, program.slot_of[layout.row(failing[0])], before, after)
    return found


def cautions(space: Workspace) -> dict[object, str]:
    """Each warning at the present solution, by what it is about. Of like blocks, the first is named."""
    texts = unstable_loops(space)
    for message, failed in failed_cautions(space.program, space.values).items():
        texts[message] = failed.worded(space.values)
    return texts


def announce(plant: CompiledPlant, texts: dict[object, str], stacklevel: int) -> None:
    """Give Python's warning for those that the model has not given before."""
    for subject, text in texts.items():
        if subject not in plant.warned:
            plant.warned.add(subject)
            warnings.warn(text, RangeWarning, stacklevel=stacklevel + 1)


def announce_for_value(plant: CompiledPlant, space: Workspace) -> None:
    """The same for a bare number, which has no other way to carry them. Asked again, it is quick."""
    failing = space.native.cautioned, np.packbits(space.values[space.program.cautions] == 0).tobytes()
    if failing not in plant.warned:
        plant.warned.add(failing)
        announce(plant, cautions(space), 4)


class ByRow(dict[int, list[str]]):
    """Warnings by the number of the row. A row with none is left out, and gives an empty list."""

    subjects: dict[object, str]  # of a batch: one row's text for each, as `announce` takes them

    def __missing__(self, row: int) -> list[str]:
        return []


def by_row(found: Mapping[int, Mapping[Any, str]]) -> ByRow:
    """The warnings of a batch, from each row's texts by their subjects."""
    rows = ByRow((row, list(found[row].values())) for row in sorted(found))
    rows.subjects = {}
    for row in rows:
        for subject in found[row].keys() - rows.subjects.keys():
            rows.subjects[subject] = f"Row {row}: {found[row][subject]}"
    return rows
