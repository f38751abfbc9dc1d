"""The tape: a flat list of operations, each of which names earlier ones as its arguments.

A node is a scalar or a flat array. In an elementwise operation a scalar stands for an array of equal entries.
"""

import itertools
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ceo.digest import digest
from ceo.errors import RecordingError, TooLarge
from ceo.tape import operations as ops
from ceo.tape.operations import Operation
from ceo.tape.source_lines import Source, caller, quote, users_line

MOST_OPERATIONS = 1_000_000  # in one recording; a rigorous tray has a few thousand
MOST_ENTRIES = 20_000_000  # of one array, or of one Jacobian
MOST_ENTRIES_IN_ALL = 500_000_000  # of all the arrays of one recording


_serials = itertools.count()
_COMMUTATIVE = (ops.ADD, ops.MULTIPLY, ops.TIMES)
RECORDING: ContextVar["Tape | None"] = ContextVar("recording", default=None)  # of the running function


class Tape:
    """Operations in the order in which they run. Equal sub-expressions share one node.

    A tape with a `parent` records the body of an iteration, and may read the parent's nodes.
    """

    def __init__(self, name: str = "", *, traced: bool = True, parent: "Tape | None" = None) -> None:
        self.name = name
        self.operations: list[Operation] = []
        self.arguments: list[tuple[int, ...]] = []
        self.sources: list[Source | None] = []
        self.constants: dict[int, float] = {}
        self.sizes: dict[int, int] = {}  # of the nodes that are arrays
        self.shapes: dict[int, tuple[int, ...]] = {}  # of some of those, as the user's code saw them
        self.composites: dict[int, tuple[str, int]] = {}  # the call of the user's that a node is one part of
        self.has_arrays, self._entries = False, 0
        self.long = sys.maxsize  # the length from which the user's arrays stay arrays, and are not unrolled
        self.longest = 0  # of those arrays so far
        self.stays_long = False  # whether to refuse when the user's code would have NumPy unroll one
        self.side: Any = None  # a `SideTape`, if its arrays are recorded apart
        self.traced = traced  # whether to note the line behind each operation
        self.most = MOST_OPERATIONS if traced else sys.maxsize
        self.open = True
        self.parent = parent
        self.child: Tape | None = None  # the body that is being recorded inside this tape
        self.serial = next(_serials)  # a recording that began later lies inside one that is still open
        self.captured: dict[int, int] = {}  # the parent's node -> the input that stands for it here
        self.refusals: list[RecordingError] = []  # what its variables raised; the code may have caught it
        # What answers an `if` on a node, while the branches of a library's function are explored.
        self.chooser: Callable[[int], bool] | None = None
        self.array_entries: set[int] = set()  # a block's inputs and unknowns that come in arrays
        self.radicals: set[int] = set()  # nodes that may vanish with an `abs` or a root; see `radicals`
        self.hashed = False  # whether a variable has served as a key
        self.labels: set[tuple[object, ...]] = set()  # of the arrays that its variables have met by position
        self.shared: dict[object, Any] = {}  # results of calls; see `once_on_a_tape`
        self._known: dict[object, int] = {}

    def __len__(self) -> int:
        return len(self.operations)

    def __bool__(self) -> bool:
        return True  # even with no operation yet

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"refusals": [], "shared": {}}

    def refuse(self, error: RecordingError) -> RecordingError:
        """Note an error that is about to be raised, so that it counts even if it is caught."""
        if self.parent is not None:
            return self.parent.refuse(error)
        self.refusals.append(error)
        return error

    def raise_if_caught(self) -> None:
        """At the end of a recording, raise again the first error that its code caught."""
        if self.refusals:
            first = self.refusals[0]
            advice = (
                "The code caught this error and went on, so its tape may not be what it computes on numbers."
            )
            if self.side:
                advice += " Mend that line, and build the flowsheet anew."
            raise type(first)(f"{first} {advice}") from None

    def check_room(self, count: int) -> None:
        """Refuse to grow past the limit."""
        if len(self.operations) + count > self.most:
            raise RecordingError(
                f"{self.name} passes the limit of {self.most:,} values and operations, at {quote(caller())}. "
                "Write the part that repeats as a small block, and add that block many times."
            )

    def check_size(self, size: int, what: str = "An array") -> None:
        """Refuse an array that is too large, before it is made."""
        if size > MOST_ENTRIES:
            raise TooLarge(
                f"{what} of {size:,} entries passes the limit of {MOST_ENTRIES:,}, at {quote(users_line())}. "
                "Use a coarser grid, or slices or a `scipy.sparse` matrix in place of a dense one."
            )
        if self.traced and self._entries + size > MOST_ENTRIES_IN_ALL:
            raise TooLarge(
                f"The arrays of {self.name} pass the limit of {MOST_ENTRIES_IN_ALL:,} entries in all, at "
                f"{quote(users_line())}. Use a coarser grid, and `ode` for steps in time."
            )

    def size(self, node: int) -> int:
        """The number of scalars in a node."""
        return self.sizes.get(node, 1)

    def _note_size(self, node: int, size: int) -> None:
        self.has_arrays = True
        if size > 1:
            self.sizes[node], self._entries = size, self._entries + size

    def append(self, operation: Operation, arguments: tuple[int, ...], source: Source | None = None) -> int:
        """Add a node as it is."""
        if len(self.operations) >= self.most:
            self.check_room(1)
        if self.has_arrays or operation.size:
            size = operation.size or max(map(self.size, arguments), default=1)
            self.check_size(size)
            self._note_size(len(self.operations), size)
        self.operations.append(operation)
        self.arguments.append(arguments)
        self.sources.append(source)
        return len(self.operations) - 1

    def inputs(self, count: int) -> range:
        """Add `count` inputs."""
        self.check_room(count)
        first = len(self.operations)
        self.operations += [ops.INPUT] * count
        self.arguments += [()] * count
        self.sources += [None] * count
        return range(first, first + count)

    def inputs_like(self, tape: "Tape", nodes: Sequence[int]) -> range:
        """Add an input of the size of each of these nodes."""
        return self.sized_inputs([*map(tape.size, nodes)]) if tape.sizes else self.inputs(len(nodes))

    def sized_inputs(self, sizes: Sequence[int]) -> range:
        """Add an input of each of these sizes."""
        nodes = self.inputs(len(sizes))
        for node, size in zip(nodes, sizes, strict=True):
            if size > 1:
                self.check_size(size)
                self._note_size(node, size)
        return nodes

    def constants_in_a_row(self, values: Sequence[float]) -> range:
        """Add numbers as consecutive nodes, which they share with no others."""
        nodes = self.inputs(len(values))
        self.operations[nodes.start :] = [ops.CONSTANT] * len(values)
        self.constants.update(zip(nodes, values, strict=True))
        return nodes

    def constant(self, value: float) -> int:
        """The node of a number."""
        key = value if value and value == value else repr(value)  # 0.0 is not -0.0, and NaN is itself
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.append(ops.CONSTANT, ())
            self.constants[node] = value
        return node

    def apply(self, operation: Operation, arguments: tuple[int, ...]) -> int:
        """The node of an operation on earlier nodes."""
        if operation in _COMMUTATIVE and arguments[0] > arguments[1]:
            arguments = arguments[::-1]
        key = (operation, arguments)
        node = self._known.get(key)
        if node is None:
            node = None if operation.size or operation.hands_on else self._simplified(operation, arguments)
            if node is None:
                node = self.append(operation, arguments, caller() if self.traced else None)
            self._known[key] = node
        return node

    def _simplified(self, operation: Operation, arguments: tuple[int, ...]) -> int | None:
        """A node with the same value that costs less, if there is one."""
        if self.constants.keys().isdisjoint(arguments) and arguments[0] != arguments[-1]:
            return None
        numbers = [self.constants.get(argument) for argument in arguments]
        if None not in numbers:
            with np.errstate(all="ignore"):
                value = float(operation.value(*np.array(numbers)))
            return self.constant(value) if np.isfinite(value) else None  # a NaN keeps its address
        a, b = arguments[0], arguments[-1]
        if operation in _COMMUTATIVE:
            number, other = (numbers[0], b) if numbers[0] is not None else (numbers[1], a)
            if operation is ops.ADD:
                return other if number == 0 else None
            if number == 0:
                return self.constant(0.0)
            if number == 1:
                return other
            if number == -1:
                return self.apply(ops.NEGATIVE, (other,))
            if a == b and self.operations[a] is ops.SQRT:
                # The square of a root has a slope at zero, which the product of the two slopes has lost.
                (radicand,) = self.arguments[a]
                negative = self.apply(ops.LESS, (radicand, self.constant(0.0)))
                return self.apply(ops.WHERE, (negative, a, radicand))
        elif (operation is ops.SUBTRACT and numbers[1] == 0) or (operation is ops.DIVIDE and numbers[1] == 1):
            return a
        elif operation is ops.NEGATIVE and self.operations[a] is ops.NEGATIVE:
            return self.arguments[a][0]
        elif operation is ops.WHERE and numbers[0] is not None:
            return arguments[1 if numbers[0] else 2]
        elif operation is ops.POWER and numbers[1] is not None:
            return self._small_power(a, numbers[1])
        return None

    def _small_power(self, base: int, exponent: float) -> int | None:
        if exponent in (0, 1):
            return base if exponent else self.constant(1.0)
        if exponent == 0.5:
            return self.apply(ops.SQRT, (base,))
        if exponent in (2, 3, 4):
            halves = (exponent // 2, exponent - exponent // 2)
            return self.apply(
                ops.MULTIPLY, tuple(self.apply(ops.POWER, (base, self.constant(half))) for half in halves)
            )
        if exponent in (-1, -2):
            positive = self.apply(ops.POWER, (base, self.constant(-exponent)))
            return self.apply(ops.DIVIDE, (self.constant(1.0), positive))
        return None

    def needed(self, outputs: Iterable[int], stop: Iterable[int] = ()) -> list[int]:
        """The nodes that the outputs are computed from, in order. Nodes in `stop` count as leaves."""
        leaves = set(stop)
        seen = set(outputs)
        pending = list(seen - leaves)
        while pending:
            for argument in self.arguments[pending.pop()]:
                if argument not in seen:
                    seen.add(argument)
                    if argument not in leaves:
                        pending.append(argument)
        return sorted(seen)

    def extract(self, inputs: Sequence[int], outputs: Sequence[int]) -> "Function":
        """The outputs as a function of the inputs, on a tape of their own with no unused node."""
        tape = Tape(self.name, traced=False)
        moved = dict(zip(inputs, tape.inputs_like(self, inputs), strict=True))
        place, operations, constants = moved.__getitem__, self.operations, self.constants
        for node in self.needed(outputs, stop=inputs):
            if node in moved:
                continue
            if node in constants:
                moved[node] = tape.constant(constants[node])
            else:
                moved[node] = tape.append(
                    operations[node], tuple(map(place, self.arguments[node])), self.sources[node]
                )
        tape.shapes = {moved[node]: shape for node, shape in self.shapes.items() if node in moved}
        tape.composites = {moved[node]: call for node, call in self.composites.items() if node in moved}
        tape.open = False
        return Function(tape, len(inputs), tuple(moved[node] for node in outputs))

    def replay(self, function: "Function", inputs: Sequence[int]) -> list[int]:
        """Write a function that has no procedure onto this tape. Returns the nodes of its outputs."""
        source, nodes = function.tape, list(inputs)
        for node in range(function.input_count, len(source)):
            if node in source.constants:
                nodes.append(self.constant(source.constants[node]))
            else:
                arguments = tuple([nodes[k] for k in source.arguments[node]])
                nodes.append(self.apply(source.operations[node], arguments))
        return [nodes[node] for node in function.outputs]

    def copy(self) -> "Tape":
        """A tape with the same nodes, open for more, that notes no lines."""
        tape = Tape(self.name, traced=False)
        tape.operations, tape.arguments = self.operations.copy(), self.arguments.copy()
        tape.sources, tape.constants = self.sources.copy(), self.constants.copy()
        tape.sizes, tape.shapes, tape.has_arrays = self.sizes.copy(), self.shapes.copy(), self.has_arrays
        computed = itertools.compress(range(len(self)), self.arguments)
        tape._known = self._known | {(self.operations[node], self.arguments[node]): node for node in computed}
        return tape


@dataclass(frozen=True, eq=False)
class Function:
    """A finished tape. Its first `input_count` nodes are the inputs.

    The scalars of its inputs and then of its outputs make a flat row, in which each has a column.
    """

    tape: Tape
    input_count: int
    outputs: tuple[int, ...]

    @cached_property
    def ends(self) -> tuple[int, ...]:
        """The nodes of the row: the inputs, and then the outputs."""
        return (*range(self.input_count), *self.outputs)

    @cached_property
    def starts(self) -> list[int]:
        """The first column of each of the `ends`, and then the length of the row."""
        return [0, *itertools.accumulate(map(self.tape.size, self.ends))]

    @cached_property
    def offsets(self) -> list[int]:
        """Where each node begins among the scalars of all the nodes, and then their number."""
        return [0, *itertools.accumulate(map(self.tape.size, range(len(self.tape))))]

    @property
    def input_size(self) -> int:
        """The number of scalars that come in."""
        return self.starts[self.input_count]

    def locate(self, column: int) -> tuple[int, int]:
        """The node at a column of the row, and which of its entries that is."""
        place = bisect_right(self.starts, column) - 1
        return self.ends[place], column - self.starts[place]

    def places_at(self, columns: ArrayLike) -> list[int]:
        """Which of the `ends` hold some columns, in order and each once."""
        return list(np.unique(np.searchsorted(self.starts, columns, side="right") - 1).tolist())

    def nodes_at(self, columns: ArrayLike) -> list[int]:
        """The nodes that hold some columns."""
        return [self.ends[place] for place in self.places_at(columns)]

    def columns_of(self, places: Iterable[int]) -> list[int]:
        """All the columns of some of the `ends`."""
        columns: list[int] = []
        for place in places:
            columns += range(self.starts[place], self.starts[place + 1])
        return columns

    def inputs_behind(self) -> list[int]:
        """For each node, the inputs that it is computed from, as bits."""
        bits = [1 << node for node in range(self.input_count)]
        for arguments in self.tape.arguments[self.input_count :]:
            bits.append(reduce(or_, (bits[argument] for argument in arguments), 0))
        return bits

    @cached_property
    def fingerprint(self) -> str | None:
        """A digest of what it computes, for any process. None if a user's operation has a part in that."""
        tape = self.tape
        names = {operation: operation.fingerprint for operation in set(tape.operations)}
        if None in names.values():
            return None
        parts = ([*map(names.get, tape.operations)], tape.arguments, tape.constants, tape.sizes)
        return digest(repr((self.input_count, self.outputs, parts)))

    @cached_property
    def structure(self) -> tuple[object, ...]:
        """Equal for functions that compute the same thing in the same way, from the same lines."""
        tape = self.tape
        parts: tuple[Iterable[object], ...]
        numbers = map(repr, tape.constants.values())
        parts = (tape.operations, tape.arguments, tape.sources, numbers, tape.sizes.items())
        return (self.input_count, self.outputs, *(tuple(part) for part in parts))
