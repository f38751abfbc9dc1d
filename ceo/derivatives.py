"""Derivatives of a tape. Each is written onto the tape as more operations, so one emitter compiles all."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ceo import operations as ops
from ceo.tape import Tape
from ceo.variable import Var, node_on


def active_nodes(tape: Tape, outputs: Iterable[int], inputs: Iterable[int]) -> tuple[list[int], set[int]]:
    """The operations through which the inputs affect the outputs, in order; and those with the inputs."""
    active = set(inputs)
    inner = []
    for node in tape.needed(outputs, stop=active):
        if (
            node not in active
            and tape.operations[node].partials is not None
            and not active.isdisjoint(tape.arguments[node])
        ):
            active.add(node)
            inner.append(node)
    return inner, active


def partials(tape: Tape, node: int, active: set[int] | None = None) -> Iterator[tuple[int, int]]:
    """Each (active) argument of a node with the node of the partial derivative by it."""
    rule = tape.operations[node].partials
    if rule is None:
        return
    arguments = tape.arguments[node]
    slopes: Sequence[Any] = rule(*(Var(tape, index) for index in (*arguments, node)))
    for argument, slope in zip(arguments, slopes, strict=True):
        if active is None or argument in active:
            slope_node = node_on(tape, slope)
            if tape.constants.get(slope_node) != 0:
                yield argument, slope_node


def _accumulate(tape: Tape, sums: dict[int, int], key: int, a: int, b: int) -> None:
    """sums[key] += a * b"""
    term = tape.apply(ops.TIMES, (a, b))
    sums[key] = tape.apply(ops.ADD, (sums[key], term)) if key in sums else term


def reverse(tape: Tape, outputs: Sequence[int], seeds: Sequence[int], inputs: Sequence[int]) -> list[int]:
    """The reverse sweep: the derivative of sum(seeds * outputs) by each input."""
    inner, active = active_nodes(tape, outputs, inputs)
    adjoints: dict[int, int] = {}
    for output, seed in zip(outputs, seeds, strict=True):
        _accumulate(tape, adjoints, output, seed, tape.constant(1.0))
    for node in reversed(inner):
        if node in adjoints:
            for argument, slope in partials(tape, node, active):
                _accumulate(tape, adjoints, argument, adjoints[node], slope)
    return [adjoints.get(node, tape.constant(0.0)) for node in inputs]


def forward(
    tape: Tape, outputs: Sequence[int], inputs: Sequence[int], directions: Sequence[int]
) -> list[int]:
    """The forward sweep: how each output moves when the inputs move along the directions."""
    inner, active = active_nodes(tape, outputs, inputs)
    tangents = dict(zip(inputs, directions, strict=True))
    for node in inner:
        for argument, slope in partials(tape, node, active):
            if argument in tangents:
                _accumulate(tape, tangents, node, tangents[argument], slope)
    return [tangents.get(node, tape.constant(0.0)) for node in outputs]


def jacobian(tape: Tape, outputs: Sequence[int], inputs: Sequence[int]) -> list[tuple[int, int, int]]:
    """The entries of the Jacobian that are not always zero, as (output, input, node), row by row.

    Inner nodes leave the graph of partials one at a time, first the one that costs the fewest products
    (Markowitz's rule). That is as cheap as the better of the two sweeps, or cheaper.
    """
    inner, active = active_nodes(tape, outputs, inputs)
    into: dict[int, dict[int, int]] = {node: {} for node in inner}
    out_of: dict[int, set[int]] = {node: set() for node in active}
    one = tape.constant(1.0)
    for node in inner:
        for argument, slope in partials(tape, node, active):
            _accumulate(tape, into[node], argument, slope, one)
            out_of[argument].add(node)
    for row, output in enumerate(outputs):  # rows are vertices too, numbered -1, -2, ...
        into[~row] = {output: one} if output in active else {}
        out_of.get(output, set()).add(~row)

    def cost(node: int) -> int:
        return len(into[node]) * len(out_of[node])

    queue = [(cost(node), -node) for node in inner]
    heapq.heapify(queue)
    while queue:
        expected, key = heapq.heappop(queue)
        node = -key
        if cost(node) > expected:
            heapq.heappush(queue, (cost(node), key))
            continue
        sources, users = into.pop(node), out_of.pop(node)
        for user in sorted(users):
            outer = into[user].pop(node)
            for source, slope in sources.items():
                _accumulate(tape, into[user], source, outer, slope)
        for source in sources:
            out_of[source] |= users
            out_of[source].remove(node)
    column = {node: k for k, node in enumerate(inputs)}
    return [
        (row, column[source], node)
        for row in range(len(outputs))
        for source, node in sorted(into[~row].items())
    ]


def magnitudes(tape: Tape, outputs: Sequence[int]) -> list[int]:
    """The size of the terms behind each output. Times the machine precision, it gauges the rounding error."""
    sizes: dict[int, Any] = {}  # only where terms may have cancelled; elsewhere the size is the value's own

    def size(node: int) -> Any:
        return sizes[node] if node in sizes else abs(Var(tape, node))

    for node in tape.needed(outputs):
        operation, arguments = tape.operations[node], tape.arguments[node]
        if operation in (ops.ADD, ops.SUBTRACT):
            sizes[node] = size(arguments[0]) + size(arguments[1])
        elif operation is ops.WHERE:
            sizes[node] = ops.WHERE(Var(tape, arguments[0]), size(arguments[1]), size(arguments[2]))
        elif operation in (ops.MULTIPLY, ops.TIMES, ops.DIVIDE, ops.NEGATIVE, ops.COPY):
            terms = list(partials(tape, node, {k for k in arguments if k in sizes}))
            if terms:
                sizes[node] = sum(ops.TIMES(abs(Var(tape, slope)), sizes[k]) for k, slope in terms)
        elif arguments and operation.partials is not None:
            terms = list(partials(tape, node, {k for k in arguments if k not in tape.constants}))
            sizes[node] = size(node) + sum(ops.TIMES(abs(Var(tape, slope)), size(k)) for k, slope in terms)
    return [size(output).node for output in outputs]
