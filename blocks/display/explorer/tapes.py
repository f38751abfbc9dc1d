"""Tapes in the form that `tapes.js` runs.

A plant has too many operations to write down their numbers. So the page gets each type's tape once, and runs
and sweeps it for the block that is opened. What its script cannot compute is given, block by block.
"""

import linecache
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from blocks.display.boxes import line_name, line_text
from blocks.display.dot import MOST_ENTRIES
from blocks.display.tape_diagram import operation_name
from ceo.aliases import Floats
from ceo.derivatives.sweeps import equations_of
from ceo.nodes.procedures import Pick
from ceo.nodes.roots import LaterUnknown, RootNode
from ceo.recording import interpreter
from ceo.tape import operations as ops
from ceo.tape.source_lines import Source
from ceo.tape.tape import Function

# The rows of the table in `tapes.js`.
IN_THE_SCRIPT = {
    *(ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.TIMES, ops.DIVIDE, ops.NEGATIVE, ops.DOT, ops.COPY),
    *(ops.EXP, ops.LOG, ops.SQRT, ops.ABS, ops.MINIMUM, ops.MAXIMUM, ops.WHERE, ops.STOP_GRADIENT),
    *(ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.AND, ops.OR, ops.NOT),
}
_DEFINITION = re.compile(r"\s*def (\w+)")


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _function_at(source: Source) -> str:
    """The name of the function that a line lies in."""
    lines = linecache.getlines(source[0])[: source[1]]
    depth = _indent(lines[-1]) if lines else 0
    for line in reversed(lines):
        if line.strip(" \t\n") and _indent(line) < depth and not line.lstrip().startswith((")", "#")):
            if found := _DEFINITION.match(line):
                return found[1]
            depth = _indent(line)
    return ""


class PackedTape:
    """The nodes that some outputs need, numbered anew. A root reads its parameters; a procedure, nothing."""

    def __init__(self, function: Function, outputs: list[int], library: "TapeLibrary") -> None:
        self.function, self._library, tape = function, library, function.tape
        needed, pending = {*range(function.input_count), *outputs}, list(outputs)
        while pending:
            node = pending.pop()
            root = tape.arguments[node][1:] if isinstance(tape.operations[node], LaterUnknown) else ()
            for argument in (*root, *self._arguments(node)):
                if argument not in needed:
                    needed.add(argument)
                    pending.append(argument)
        self.nodes = sorted(needed)
        self.number = {node: number for number, node in enumerate(self.nodes)}
        self._rules = {
            node: library.packed(equations_of(operation))
            for node in self.nodes
            if isinstance(operation := tape.operations[node], RootNode)
        }
        self.is_scalar: bool = not tape.has_arrays and all(rule.is_scalar for rule in self._rules.values())
        self._given = [
            node for node in self.nodes if tape.arguments[node] and tape.operations[node] not in IN_THE_SCRIPT
        ]
        self.has_procedures = any(isinstance(tape.operations[node], Pick) for node in needed) or bool(
            self._rules
        )
        self.index = len(library.outlines)
        library.outlines.append(
            {
                "scalar": self.is_scalar,
                "nodes": [self._node(node) for node in self.nodes],
                "outputs": [self.number[node] for node in outputs],
            }
        )

    def _arguments(self, node: int) -> tuple[int, ...]:
        operation, arguments = self.function.tape.operations[node], self.function.tape.arguments[node]
        if isinstance(operation, LaterUnknown):
            return self._arguments(arguments[1])
        if isinstance(operation, RootNode):
            count = len(operation.residuals.outputs)
            return arguments[count * (count + 1) :]
        return () if isinstance(operation, Pick) else arguments

    def _node(self, node: int) -> dict[str, Any]:
        tape, operation = self.function.tape, self.function.tape.operations[node]
        found: dict[str, Any] = {"size": tape.sizes[node]} if node in tape.sizes else {}
        if node < self.function.input_count:
            return found | {"kind": "input"}
        if node in tape.constants:
            return {"kind": "constant", "value": repr(float(tape.constants[node])).replace("inf", "Infinity")}
        found["name"] = operation_name(tape, node)
        found["args"] = [self.number[k] for k in self._arguments(node)]
        if isinstance(operation, LaterUnknown):
            first = tape.arguments[node][1]
            found |= {"kind": "root", "first": self.number[first], "index": operation.index}
            node = first
        elif isinstance(operation, RootNode):
            found |= {"kind": "root", "rule": self._rules[node].index, "index": 0}
        elif operation not in IN_THE_SCRIPT:
            found["kind"] = "given"
        found["line"] = self._library.line(
            tape.sources[node], "a root" if found.get("kind") == "root" else "arithmetic"
        )
        return found

    def _given_numbers(self, inputs: Any) -> Iterator[Any]:
        if not self._given:
            return
        tape, values = self.function.tape, interpreter.trace(self.function, inputs)
        for node in self._given:
            operation, arguments = tape.operations[node], [values[k] for k in tape.arguments[node]]
            if isinstance(operation, RootNode):
                count = len(operation.residuals.outputs)
                yield from arguments[: count * (count + 1)]  # the unknowns, and the inverse of their Jacobian
                yield from self._rules[node]._given_numbers(
                    arguments[:count] + arguments[count * (count + 1) :]
                )
            elif not isinstance(operation, LaterUnknown):
                yield values[node]
                if operation.partials is None:
                    yield from [0.0] * len(self._arguments(node))
                else:
                    yield from operation.partials(*arguments, values[node])

    def given(self, inputs: Floats) -> Floats:
        """For each row of inputs to a scalar tape: the values and slopes that the script cannot compute."""
        with np.errstate(all="ignore"):
            numbers = list(self._given_numbers(inputs.T))
        found = np.empty((len(inputs), len(numbers)))
        for column, number in enumerate(numbers):
            found[:, column] = number
        return found

    def figures(self, inputs: Floats, seeds: Floats | None) -> tuple[Floats, Floats | None]:
        """For a tape of arrays at one point: the first few values and adjoints of each node."""
        function, offsets = self.function, self.function.offsets
        kept = [k for node in self.nodes for k in range(offsets[node], offsets[node + 1])[:MOST_ENTRIES]]
        values = interpreter.trace(function, inputs)
        flat = interpreter.flattened(function, values, range(len(values)))[kept]
        return flat, None if seeds is None else interpreter.sweep(function, values, seeds)[kept]


class TapeLibrary:
    """The tapes and the lines of source of one page, each once."""

    def __init__(self) -> None:
        self.outlines: list[dict[str, Any]] = []
        self.lines: list[dict[str, str]] = []
        self._packed: dict[object, PackedTape] = {}
        self._lines: dict[Source | str, int] = {}

    def packed(self, function: Function, count: int | None = None) -> PackedTape:
        """A function, with only its first `count` outputs if that is given."""
        if (key := (function.structure, count)) not in self._packed:
            self._packed[key] = PackedTape(function, list(function.outputs[:count]), self)
        return self._packed[key]

    def line(self, source: Source | None, otherwise: str) -> int:
        """The number of a line of source. Operations that have none go by another name."""
        if (key := source or otherwise) not in self._lines:
            self._lines[key] = len(self.lines)
            within = _function_at(source) if source else ""
            self.lines.append(
                {
                    "name": line_name(source) if source else otherwise,
                    "text": line_text(source),
                    "function": within,
                }
            )
        return self._lines[key]
