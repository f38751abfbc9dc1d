"""Where a derivative that is itself on a tape may have lost a term, to a zero times a root's infinite slope.

A plant's derivatives are held against their limits there. One inside a tape has no points nearby to ask.
"""

from collections.abc import Sequence

import numpy as np

from ceo.derivatives.sweeps import active_nodes, forward, partials
from ceo.nodes.routing import Numbers, total
from ceo.tape import operations as ops
from ceo.tape.singular_points import SINGULAR, singular_points
from ceo.tape.tape import Tape


def _any(tape: Tape, flags: int) -> int:
    """A scalar that is zero only if all the flags are. None is negative."""
    return total(tape, flags, tape.size(flags)) if flags in tape.sizes else flags


def _is_taken(tape: Tape, node: int, place: int, steep: set[int]) -> int:
    """Zero where an argument is cut off: by a choice, or by a factor of zero that is not itself `steep`."""
    operation, arguments = tape.operations[node], tape.arguments[node]
    if operation is ops.WHERE:
        return tape.apply(ops.NOT, arguments[:1]) if place == 2 else arguments[0]
    if operation in (ops.MINIMUM, ops.MAXIMUM):
        return tape.apply(ops.EQUAL, (arguments[place], node))
    if operation in (ops.MULTIPLY, ops.TIMES) and arguments[1 - place] not in steep:
        return arguments[1 - place]
    return tape.constant(1.0)


def _reached(
    tape: Tape, outputs: Sequence[int], inner: Sequence[int], roots: Sequence[int]
) -> dict[int, int]:
    """For the roots and all that they move, a flag that is zero where no output takes it."""
    steep = set(roots)
    for node in inner:
        if not steep.isdisjoint(tape.arguments[node]):
            steep.add(node)
    flags = dict.fromkeys(outputs, tape.constant(1.0))
    for node in reversed(inner):
        for place, argument in enumerate(tape.arguments[node]):
            if node in flags and argument in steep:
                flag = tape.apply(ops.AND, (flags[node], _is_taken(tape, node, place, steep)))
                operation = tape.operations[node]
                by_entry = ops.OPERATIONS.get(operation.name) is operation and argument in tape.sizes
                if not by_entry:
                    flag = _any(tape, flag)
                flags[argument] = tape.apply(ops.OR, (flags.get(argument, flag), flag))
    return flags


def infinite_slopes(tape: Tape, outputs: Sequence[int], inputs: Sequence[int]) -> int | None:
    """A scalar that is infinite if the inputs move a user's root off its zero, and an output takes that.

    Elsewhere it is zero. It is None if there is no such root.
    """
    inner, active = active_nodes(tape, outputs, inputs)
    points = [
        (node, point)
        for node in inner
        if tape.operations[node] in SINGULAR
        for point in singular_points(tape, [node])
        if point.order == 1
    ]
    if not points:
        return None
    random = np.random.default_rng(0)  # so that no two moves cancel
    directions = [
        tape.apply(Numbers(random.uniform(1, 2, tape.size(node))), ())
        if node in tape.sizes
        else tape.constant(random.uniform(1, 2))
        for node in inputs
    ]
    moves = forward(tape, [point.place for _, point in points], inputs, directions)
    reached = _reached(tape, outputs, inner, [node for node, _ in points])
    found = tape.constant(0.0)
    for (node, point), move in zip(points, moves, strict=True):
        flag = tape.apply(ops.EQUAL, (point.place, tape.constant(point.value)))
        flag = tape.apply(ops.AND, (tape.apply(ops.AND, (flag, move)), reached[node]))
        if slopes := partials(tape, node, active):
            _, slope = slopes[0]
            term = tape.apply(ops.TIMES, (flag, tape.apply(ops.ABS, (slope,))))
            found = tape.apply(ops.ADD, (found, _any(tape, term)))
    return tape.apply(ops.STOP_GRADIENT, (found,))
