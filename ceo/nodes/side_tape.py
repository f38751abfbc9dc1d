"""Array arithmetic beside a tape whose every node must be a scalar, as a flowsheet's wires are.

It is recorded on a second tape. When the first needs an entry, all that leads to it becomes one `SubtapeCall`
there.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ceo.nodes.procedures import Pick, Procedure
from ceo.nodes.routing import ENTRY, SHIFT, Numbering, Places, distinct
from ceo.tape.singular_points import SingularPoint, in_columns, singular_points
from ceo.tape.source_lines import caller
from ceo.tape.tape import Function, Tape


@dataclass(frozen=True, eq=False, repr=False)
class SubtapeCall(Procedure):
    """A call of a sub-tape. The arguments are its flat inputs, and its flat outputs are the next nodes."""

    body: Function | None = None
    singular: tuple[SingularPoint, ...] = ()  # by the body's columns


_RESULT = Pick("result", np.asarray)


class SideTape(Tape):
    """The arrays of a flowsheet. It reads the scalars of that tape as the body of an iteration would."""

    parent: Tape

    def __init__(self, parent: Tape) -> None:
        super().__init__(parent.name, parent=parent)
        self._wires: dict[int, Numbering] = {}  # for each node that the parent has the scalars of
        self._captures = 0

    def array_of(self, wires: Numbering) -> int:
        """A node that stands for some of the parent's."""
        (node,) = self.sized_inputs([len(wires)])
        self._wires[node] = wires
        return node

    def wires_at(self, places: Places) -> list[int]:
        """The parent's nodes for some scalars of this tape."""
        for outer, node in itertools.islice(self.captured.items(), self._captures, None):
            self._wires[node] = np.array([outer])
        self._captures = len(self.captured)
        nodes = (distinct(places >> SHIFT) if len(places) > 1 else places >> SHIFT).tolist()
        if missing := [node for node in nodes if node not in self._wires]:
            self._call(missing)
        if len(nodes) == 1:
            return list(self._wires[nodes[0]][places & ENTRY].tolist())
        starts = np.cumsum([0, *map(self.size, nodes)])[np.searchsorted(nodes, places >> SHIFT)]
        return list(np.concatenate([self._wires[node] for node in nodes])[starts + (places & ENTRY)].tolist())

    def _call(self, outputs: list[int]) -> None:
        parent, needed = self.parent, self.needed(outputs, stop=self._wires)
        singular = singular_points(self, (k for k in needed if k not in self._wires))
        source = self.sources[outputs[-1]]
        outputs = outputs + sorted(
            {p.place for p in singular if p.place not in self._wires}.difference(outputs)
        )
        inputs = [k for k in self.needed(outputs, stop=self._wires) if k in self._wires]
        body = self.extract(inputs, outputs)
        arguments = tuple(np.concatenate([self._wires[node] for node in inputs]).tolist())
        operation = SubtapeCall(
            "arrays",
            np.asarray,
            None,
            sum(map(self.size, outputs)),
            body,
            in_columns(singular, inputs + outputs, body),
        )
        call = parent.append(operation, arguments, source)
        for node in outputs:
            wires = _results(parent, call, self.size(node))
            self._wires[node] = np.arange(wires.start, wires.stop)


def _results(tape: Tape, call: int, count: int) -> range:
    """The nodes of the next outputs of a `SubtapeCall`."""
    wires = tape.inputs(count)
    tape.operations[wires.start :], tape.arguments[wires.start :] = [_RESULT] * count, [(call,)] * count
    return wires


def append_call(tape: Tape, name: str, body: Function, arguments: tuple[int, ...]) -> range:
    """Record a function of scalars as one node of a tape that has a side tape. Returns its results."""
    count = len(body.outputs)
    call = tape.append(SubtapeCall(name, np.asarray, None, count, body), arguments, caller())
    return _results(tape, call, count)
