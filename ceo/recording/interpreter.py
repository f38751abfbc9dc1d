"""The plain NumPy interpreter of a tape: the reference for the machine code, and the finder of NaNs."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ceo.aliases import Floats
from ceo.derivatives import sweeps
from ceo.nodes.roots import LaterUnknown, RootNode, nodes_of_root
from ceo.nodes.routing import Route
from ceo.tape import operations as ops
from ceo.tape.source_lines import quote
from ceo.tape.tape import Function, Tape


def _array_operation(tape: Tape, node: int, arguments: list[Any], points: tuple[int, ...]) -> Any:
    """The value of an operation that is not elementwise. It takes and gives a column for each point."""
    sizes = map(tape.size, tape.arguments[node])
    columns = [np.reshape(value, (size, -1)) for value, size in zip(arguments, sizes, strict=True)]
    result = tape.operations[node].value(*columns)
    result = result.reshape(-1, *(points if result.shape[1] > 1 else (1,) * len(points)))
    return result if node in tape.sizes else result[0]


def trace(function: Function, inputs: Iterable[Any]) -> list[Any]:
    """The value of every node, from the flat inputs. If those are arrays, they give many points at once.

    The entries of a node that is an array run along its first axis.
    """
    tape, points = function.tape, ()
    if tape.has_arrays:
        flat = inputs if isinstance(inputs, np.ndarray) else np.array(np.broadcast_arrays(*inputs), float)
        spans = map(slice, function.starts[: function.input_count], function.starts[1:])
        values: list[Any] = [
            flat[span] if k in tape.sizes else flat[span.start] for k, span in enumerate(spans)
        ]
        points = flat.shape[1:]
    else:
        values = [np.asarray(value, dtype=float)[()] for value in inputs]
    with np.errstate(all="ignore"):
        for node in range(function.input_count, len(tape)):
            operation, arguments = tape.operations[node], [values[k] for k in tape.arguments[node]]
            if node in tape.constants:
                values.append(np.float64(tape.constants[node]))
            elif operation.size:
                values.append(_array_operation(tape, node, arguments, points))
            else:
                values.append(operation.value(*arguments))
    return values


def flattened(function: Function, values: Sequence[Any], nodes: Sequence[int]) -> Floats:
    """The scalars of some nodes, one after another. Further axes are those of the points."""
    tape = function.tape
    shapes = {np.shape(_at(tape, values, node, 0)) for node in range(function.input_count)}
    flat, first = np.empty((sum(map(tape.size, nodes)), *np.broadcast_shapes(*shapes))), 0
    for node in nodes:
        size = tape.size(node)
        flat[first : first + size] = np.nan if isinstance(values[node], list) else values[node]  # of a loop
        first += size
    return flat


def evaluate(function: Function, inputs: Iterable[Any]) -> Floats:
    """The flat outputs of a function."""
    return flattened(function, trace(function, inputs), function.outputs)


def _pulled_back(tape: Tape, node: int, values: Sequence[Any], adjoint: Floats) -> list[Floats]:
    """What the adjoint of an array operation, or of a root's unknowns, adds to those of its arguments."""
    own, arguments = Tape(traced=False), tape.arguments[node]
    inputs = own.inputs_like(tape, arguments)
    results = [own.apply(tape.operations[node], tuple(inputs))]
    if isinstance(tape.operations[node], RootNode):
        results = nodes_of_root(own, results[0]).unknowns
    seeds = own.inputs_like(own, results)
    slopes = sweeps.reverse(own, results, seeds, inputs)
    function = own.extract([*inputs, *seeds], slopes)
    found = trace(function, np.hstack([*(values[k] for k in arguments), adjoint]))
    return [found[output] for output in function.outputs]


def sweep(function: Function, values: Sequence[Any], seeds: Any) -> Floats:
    """The adjoints at one point, from the values of `trace` and the flat seeds of the outputs.

    Those of each node begin at its place in `function.offsets`.
    """
    tape, offsets = function.tape, function.offsets
    adjoints = np.zeros(offsets[-1])
    seeds = np.append(seeds, np.zeros(function.starts[-1]))  # the last outputs may have none

    later: dict[tuple[int, int], float] = {}  # the adjoints of unknowns, by root and index

    def of(node: int) -> Floats:
        return adjoints[offsets[node] : offsets[node + 1]]

    for node, start in zip(function.outputs, function.starts[function.input_count :], strict=False):
        of(node)[:] += seeds[start - function.input_size :][: tape.size(node)]
    with np.errstate(all="ignore"):
        for node in reversed(range(len(tape))):
            operation, arguments = tape.operations[node], tape.arguments[node]
            adjoint = of(node)
            if isinstance(operation, LaterUnknown):  # its root comes next, and acts for it
                later[arguments[1], operation.index] = adjoint[0]
                continue
            if isinstance(operation, RootNode):
                others = range(1, len(operation.residuals.outputs))
                adjoint = np.append(adjoint, [later.get((node, index), 0.0) for index in others])
            if not operation.has_slopes or not adjoint.any():
                continue
            if operation.partials is None:
                terms = _pulled_back(tape, node, values, adjoint)
            else:
                slopes = operation.partials(*(values[k] for k in (*arguments, node)))
                terms = [ops.TIMES(of(node), slope) for slope in slopes]
            for argument, term in zip(arguments, terms, strict=True):
                of(argument)[:] += term if argument in tape.sizes else term.sum()
    return adjoints


def _at(tape: Tape, values: Any, node: int, entry: int) -> Any:
    return values[node][entry] if node in tape.sizes else values[node]


def _behind(tape: Tape, values: Any, node: int, entry: int) -> Iterable[tuple[int, Any]]:
    """The arguments of one entry of a node, each with those of its own entries that matter."""
    operation, arguments = tape.operations[node], tape.arguments[node]
    if isinstance(operation, Route):
        return zip(
            arguments, (entries[targets == entry] for entries, targets in operation.pairs()), strict=True
        )
    if operation.hands_on:
        arguments = arguments[:1]
    if operation is ops.WHERE:  # the branch not taken is not to blame
        arguments = (arguments[1 if _at(tape, values, arguments[0], entry) != 0 else 2],)
    if operation.size:
        return ((k, np.arange(tape.size(k))) for k in arguments)
    return ((k, [entry if k in tape.sizes else 0]) for k in arguments)


def origin(tape: Tape, values: Any, node: int, entry: int = 0) -> tuple[int, int]:
    """Follow a scalar that is not finite back to the first node and entry on its way that is not finite."""
    while True:
        for argument, entries in _behind(tape, values, node, entry):
            flat = np.ravel(values[argument])
            spoilt = ~np.isfinite(flat[entries] if argument in tape.sizes else flat)
            if len(entries) and spoilt.any():
                node, entry = argument, int(entries[spoilt.argmax()]) if argument in tape.sizes else 0
                break
        else:
            return node, entry


def describe(tape: Tape, values: Any, node: int, entry: int = 0) -> str:
    """An operation with its arguments, its result, its index and its line, for an error message."""
    operation = tape.operations[node]
    if not tape.arguments[node]:
        return f"the constant {_at(tape, values, node, entry)} is used"
    result = _at(tape, values, node, entry)
    result = result if np.ndim(result) == 0 else "no finite result"
    place = f" at {quote(tape.sources[node])}" if tape.sources[node] else ""
    if operation.size:
        what = {"route": "a sum", "solve": "a linear solve, whose matrix may be singular,"}
        return f"{what.get(operation.name, operation.name)} gives {result}{place}"
    if math.prod(shape := tape.shapes.get(node, ())) == tape.size(node) > 1:
        place = f" for the entry [{', '.join(map(str, np.unravel_index(entry, shape)))}]{place}"
    if operation.name == "table":
        return f"a table is read outside its range{place}"
    arguments = ", ".join(f"{float(_at(tape, values, k, entry)):.10g}" for k in tape.arguments[node][:6])
    return f"{operation.name}({arguments}) gives {result}{place}"
