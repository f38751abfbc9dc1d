"""What is known about a block type once it has been recorded for certain shapes and settings."""

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blocks.graph.ports import Port
from blocks.graph.stream import Fluid
from ceo.aliases import Floats
from ceo.digest import digest
from ceo.kernels.specialization import Resumed, resumed_in
from ceo.nodes.procedures import Procedure
from ceo.nodes.routing import Numbering
from ceo.tape import operations as ops
from ceo.tape.singular_points import SingularPoint
from ceo.tape.tape import Function

ALONG_A_RUN = "at t = {(t):.6g}, "  # begins the message of a check in the right-hand side of an ODE


class Check(NamedTuple):
    """A condition on a block's solution. Its auxiliary output is 0 where it fails."""

    message: str
    fatal: bool
    auxiliary: int
    quoted: dict[str, Port]
    waivable: bool = False  # see `require_unless_constrained`

    def worded(self, row: Floats) -> str:
        """The message, with the values that it quotes from an instance's row."""
        return self.message.format(
            **{name: port.form.numbers(row[port.span]) for name, port in self.quoted.items()}
        )


class UnknownBounds(NamedTuple):
    """One side of the unknowns: for each a number, unless it has the column of an auxiliary output."""

    values: Floats = np.empty(0)
    columns: Numbering = np.empty(0, int)  # -1 where the number holds


class StreamRole(Enum):
    """What a built-in block tells of the phases of streams."""

    FLASHES = auto()  # it finds those of its `feed`
    FLASHES_AT_ENTHALPY = auto()  # those of its `feed` at the T that it finds
    FLASHES_AT_FRACTION = auto()  # those of its `flows`
    DIVIDES = auto()  # each outlet is a portion of its `feed`
    LIQUID = auto()  # its `out` is one liquid


@dataclass(eq=False)
class Recording:
    """A block type as flat functions.

    An instance is a row of scalars: its inputs, then its own, which are its unknowns, outputs, residuals
    and auxiliary outputs, which have no derivative. All are numbered by their place in the row.

    `function` maps inputs and unknowns to all the rest. `start` maps inputs to the guesses of the
    unknowns and the outputs at those guesses. A block that is not a tape has `black_box` instead: a
    description that the package `adjoint` knows how to run. A `starter` runs only to provide guesses.
    """

    name: str
    inputs: dict[str, Port]
    outputs: dict[str, Port]
    unknowns: dict[str, Port] = field(default_factory=dict)
    equations: dict[str, Port] = field(default_factory=dict)
    function: Function | None = None
    start: Function | None = None
    lower: UnknownBounds = field(default_factory=UnknownBounds)
    upper: UnknownBounds = field(default_factory=UnknownBounds)
    checks: tuple[Check, ...] = ()
    # For each residual, the column of the unknown that it is the rate of, or -1.
    rates: Numbering = field(default_factory=lambda: np.empty(0, int))
    singular: tuple[SingularPoint, ...] = ()  # by column
    labels: set[tuple[object, ...]] = field(default_factory=set)  # that its variables have met by position
    typical: Floats | None = None  # its unknowns and outputs at the point where its tape was checked
    black_box: Any = None
    starter: bool = False
    stream_role: StreamRole | None = None
    # By port: the inlets that its code gives to a property model, and the outlets that it has from one.
    takes: dict[str, Fluid] = field(default_factory=dict)
    gives: dict[str, Fluid] = field(default_factory=dict)
    checked: bool = True  # whether an output that is not finite is a fault; in glue it may be unused
    kernels: dict[object, Any] = field(default_factory=dict)  # machine code, freed with the recording

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"kernels": {}, "takes": {}, "gives": {}}

    @cached_property
    def input_count(self) -> int:
        """The number of scalars that come in."""
        return sum(port.form.size for port in self.inputs.values())

    @cached_property
    def unknown_columns(self) -> range:
        """Where the unknowns lie in the row."""
        return range(self.input_count, self.input_count + len(self.rates))

    @cached_property
    def output_columns(self) -> range:
        """Where the outputs lie in the row."""
        first = self.unknown_columns.stop
        return range(first, first + sum(port.form.size for port in self.outputs.values()))

    @cached_property
    def residual_columns(self) -> range:
        """Where the residuals lie in the row."""
        return range(self.output_columns.stop, self.output_columns.stop + len(self.rates))

    @cached_property
    def width(self) -> int:
        """The length of the row."""
        if self.function is None:
            quoted = (port.span.stop for check in self.checks for port in check.quoted.values())
            return max(quoted, default=self.output_columns.stop)
        return self.function.starts[-1]

    @cached_property
    def size(self) -> int:
        """The number of arguments of all its operations, which is what compiling takes its time for."""
        return sum(map(len, self.function.tape.arguments)) if self.function else 0

    @cached_property
    def has_streams(self) -> bool:
        """Whether any port carries a `Stream`."""
        return any(port.form.stream for port in (*self.inputs.values(), *self.outputs.values()))

    @property
    def has_arrays(self) -> bool:
        """Whether its tape has nodes that are arrays."""
        return self.function is not None and self.function.tape.has_arrays

    @cached_property
    def read_columns(self) -> list[int]:
        """The inputs that the results depend on. Any others serve only guesses."""
        if self.function is None:
            return list(range(self.input_count))
        function = self.function
        read = (node for node in function.tape.needed(function.outputs) if node < function.input_count)
        return function.columns_of(node for node in read if function.starts[node] < self.input_count)

    @cached_property
    def resumed(self) -> list[Resumed]:
        """The algorithms, such as flashes, that go on from their last results when a plant runs it."""
        if self.function is None or self.has_arrays:
            return []
        return resumed_in(self.function)

    @cached_property
    def needs_nan_safety(self) -> bool:
        """Whether its tape has choices, which could hide a NaN or may well leave one in an unused branch."""
        operations = set(self.function.tape.operations if self.function else ())
        return any(op in (ops.WHERE, ops.TIMES, ops.CHAIN) or isinstance(op, Procedure) for op in operations)

    @cached_property
    def inlets(self) -> list[range]:
        """The columns of each stream's flows, or of each vector, if the block divides by all of them.

        That is how a composition is found, and at an empty inlet it leaves derivatives that are one-sided.
        """
        ports = [port for port in self.inputs.values() if len(port.form.shape) == 1]
        spans = [range(p.start, p.start + p.form.shape[0]) for p in ports if p.form.size > 1]
        if self.function is None or not spans:
            return []
        tape, behind = self.function.tape, self.function.inputs_behind()
        divisors = set()  # each as the inputs behind it
        for operation, arguments in zip(tape.operations, tape.arguments, strict=True):
            if operation is ops.DIVIDE or operation is ops.POWER:
                divisor = arguments[1] if operation is ops.DIVIDE else arguments[0]
                if divisor not in tape.sizes:
                    divisors.add(behind[divisor])
        whole = {span: sum(1 << node for node in self.function.nodes_at(span)) for span in spans}
        return [span for span, bits in whole.items() if any(read & bits == bits for read in divisors)]

    @cached_property
    def aliases(self) -> dict[int, int]:
        """The outputs that merely repeat an unknown, with that unknown. They need no storage of their own."""
        return self._repeating(self.unknown_columns)

    @cached_property
    def handed_on(self) -> dict[int, int]:
        """The outputs that merely repeat an input, with that input."""
        return self._repeating(range(self.input_count))

    def _repeating(self, columns: range) -> dict[int, int]:
        aliases: dict[int, int] = {}
        if (function := self.function) is not None:
            for place in function.places_at(self.output_columns):
                node = function.ends[place]
                if node < function.input_count and function.starts[node] in columns:
                    aliases.update(
                        zip(function.columns_of([place]), function.columns_of([node]), strict=True)
                    )
        return aliases

    @cached_property
    def result_columns(self) -> list[int]:
        """The outputs that are computed, and the residuals: all that has a derivative."""
        return [
            *(column for column in self.output_columns if column not in self.aliases),
            *self.residual_columns,
        ]

    @cached_property
    def structure(self) -> object:
        """Equal for recordings that can share their kernels."""
        if self.function is None or self.start is None:
            return id(self)
        ports = (self.inputs, self.outputs, self.unknowns, self.equations, self.checks)
        arrays = digest(*self.lower, *self.upper, self.rates)
        return (self.name, self.function.structure, self.start.structure, arrays, repr(ports), self.singular)

    @cached_property
    def fingerprint(self) -> str | None:
        """Equal, in any process, for recordings that have the same kernels. None if that cannot be told."""
        tapes = [each and each.fingerprint for each in (self.function, self.start)]
        columns = (self.unknown_columns, self.output_columns, self.residual_columns)
        return None if None in tapes else f"{tapes} {columns} {self.checked}"

    def label(self, column: int) -> str:
        """The name of a scalar of the row."""
        for ports in (self.inputs, self.unknowns, self.outputs, self.equations):
            for port in ports.values():
                if port.start <= column < port.span.stop:
                    return port.form.label(port.name, column - port.start)
        return f"auxiliary output {column}"
