"""Starting from an earlier state, of the same model or of one with like names."""

from collections.abc import Iterator, Sequence

import numpy as np

from adjoint.native.roots import UNEXAMINED
from adjoint.runtime.named_values import NamedValues
from adjoint.runtime.workspace import Workspace
from adjoint.steady.diagnosis import unstable_error
from adjoint.steady.stability import Linearised
from blocks.graph.wiring import Graph
from ceo import InputError
from ceo.aliases import Floats


def _named_unknowns(graph: Graph) -> Iterator[tuple[tuple[str, ...], Sequence[int]]]:
    """The wires of all that a loop may solve for, each under a key that other plants can share."""
    for name, block in graph.blocks.items():
        shift = block.first - block.recording.input_count
        for key, port in block.recording.unknowns.items():
            yield ("block", name, key), range(port.start + shift, port.start + shift + port.form.size)
    for name, decision in graph.decisions.items():
        yield ("decision", name), decision.wires
    for name, recycle in graph.recycles.items():
        yield ("recycle", name), recycle.wires


def _by_slot(space: Workspace, earlier: NamedValues) -> Floats:
    """The earlier value of each unknown that has a namesake of its size, and NaN in all other slots."""
    found, theirs = np.full(space.layout.size, np.nan), dict(_named_unknowns(earlier.graph))
    values = earlier.wire_values()
    for key, wires in _named_unknowns(space.layout.graph):
        if len(theirs.get(key, ())) == len(wires):
            found[space.program.slot_of[list(wires)]] = values[list(theirs[key])]
    return found


def start_from(space: Workspace, earlier: object) -> None:
    """Make an earlier state the last solution of each loop, as far as it names the loop's unknowns."""
    if not isinstance(earlier, NamedValues):
        raise InputError(
            f"start is of type {type(earlier).__name__}. Give a state, as `simulate` returns it, or the "
            "`state` of a search's result. Decisions and parameters are set by the first argument."
        )
    found = _by_slot(space, earlier)
    known = [np.isfinite(found[pattern.slot]).any() for pattern in space.program.loops]
    if known and not any(known):
        raise InputError(
            f"start is a state of {earlier.graph.name!r}, which shares no recycle and no unknown with "
            f"{space.layout.graph.name!r}. They are matched by name and size."
        )
    inputs = np.full(space.layout.size, np.nan)  # those of another plant give no way to continue along
    if earlier.graph is space.layout.graph:
        inputs[:] = space.values
        count = len(earlier.graph.tape)
        inputs[space.program.slot_of[:count]] = earlier.wire_values()[:count]
    for loop, pattern, is_known in zip(space.loops, space.program.loops, known, strict=True):
        if is_known:
            loop.solution[:], loop.solved_inputs[:] = found[pattern.slot], inputs[pattern.inputs]
            loop.solved_in, loop.factored, loop.sign[0] = space.native.epoch, 0, 0.0
            choice = loop.choice
            choice.guess[:], choice.signed[:], choice.absent[:] = loop.solution, 0.0, 0.0
            choice.side[:] = pattern.may_prefer * (loop.solution >= 0)  # a flow must stay one
            choice.has_sides, choice.unstable, choice.reach = 1, 0, UNEXAMINED


def refuse_unstable(space: Workspace) -> None:
    """A start near an unstable state leads to it. That is an error, as it is from the guesses."""
    for number, (loop, pattern) in enumerate(zip(space.loops, space.program.loops, strict=True)):
        if pattern.has_holdups and not loop.multiple_root and not space.layout.graph.allows_unstable:
            mode = Linearised(space, number).growing_mode()
            if mode is not None:
                raise unstable_error(space, pattern, mode)
