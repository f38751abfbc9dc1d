"""The plain NumPy interpreter of a tape: the reference for the machine code, and the finder of NaNs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ceo import operations as ops
from ceo.tape import Function, Tape, quote


def trace(function: Function, inputs: Iterable[Any]) -> list[Any]:
    """The value of every node. Inputs that are arrays of one shape give many points at once."""
    tape = function.tape
    values: list[Any] = [np.asarray(value, dtype=float)[()] for value in inputs]
    with np.errstate(all="ignore"):
        for node in range(function.input_count, len(tape)):
            if node in tape.constants:
                values.append(np.float64(tape.constants[node]))
            else:
                values.append(tape.operations[node].value(*(values[k] for k in tape.arguments[node])))
    return values


def evaluate(function: Function, inputs: Iterable[Any]) -> list[Any]:
    """The outputs of a function."""
    values = trace(function, inputs)
    return [values[node] for node in function.outputs]


def sweep(function: Function, values: Sequence[Any], seeds: Iterable[float]) -> NDArray[np.float64]:
    """The adjoint of every node at one point, from the values of `trace` and a seed for each output."""
    tape = function.tape
    adjoints = np.zeros(len(tape))
    np.add.at(adjoints, list(function.outputs), list(seeds))
    with np.errstate(all="ignore"):
        for node in reversed(range(len(tape))):
            rule, arguments = tape.operations[node].partials, tape.arguments[node]
            if rule is not None and adjoints[node] != 0:
                for argument, slope in zip(
                    arguments, rule(*(values[k] for k in (*arguments, node))), strict=True
                ):
                    adjoints[argument] += ops.TIMES(adjoints[node], slope)
    return adjoints


def origin(tape: Tape, values: Any, node: int) -> int:
    """Follow a value that is not finite back to the first node on its way that is not finite."""
    while True:
        arguments: Sequence[int] = tape.arguments[node]
        if tape.operations[node] is ops.WHERE:  # the branch not taken is not to blame
            arguments = [arguments[1 if values[arguments[0]] != 0 else 2]]
        culprit = next((k for k in arguments if not np.all(np.isfinite(values[k]))), None)
        if culprit is None:
            return node
        node = culprit


def describe(tape: Tape, values: Any, node: int) -> str:
    """An operation with its arguments, its result and its line, for an error message."""
    if node in tape.constants:
        return f"the constant {tape.constants[node]} is used"
    arguments = ", ".join(f"{float(values[k]):.10g}" for k in tape.arguments[node][:6])
    result = values[node] if np.ndim(values[node]) == 0 else "no finite result"
    place = f" at {quote(tape.sources[node])}" if tape.sources[node] else ""
    return f"{tape.operations[node].name}({arguments}) gives {result}{place}"
