"""The order in which a tape with arrays is computed: as few loops as can be, and what each must store."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ceo.nodes.routing import Route
from ceo.tape.tape import Tape


class Stage(NamedTuple):
    """Nodes that run in one loop over `length` entries; or, with a length of 0, one node that runs alone."""

    length: int
    nodes: list[int]


def window_start(tape: Tape, node: int) -> int | None:
    """Where a node begins in its argument, if it is just a stretch of that array and so needs no copy."""
    route, arguments = tape.operations[node], tape.arguments[node]
    if not isinstance(route, Route) or len(arguments) > 1 or arguments[0] not in tape.sizes:
        return None
    whole = len(route.targets) == route.size and np.array_equal(route.targets, np.arange(route.size))
    return int(route.entries[0]) if whole and (np.diff(route.entries) == 1).all() else None


def _is_total(tape: Tape, node: int) -> bool:
    """Whether a node is the sum of one whole array, which the loop that computes the array can keep."""
    route, arguments = tape.operations[node], tape.arguments[node]
    if not isinstance(route, Route) or route.size > 1 or len(arguments) > 1 or arguments[0] not in tape.sizes:
        return False
    return len(route.entries) == tape.size(arguments[0]) and bool((np.diff(route.entries) == 1).all())


def _loop_length(tape: Tape, node: int) -> int:
    """That of the loop that computes a node, or 0 if it runs alone."""
    if _is_total(tape, node):
        return tape.size(tape.arguments[node][0])
    return 0 if tape.operations[node].size else tape.sizes.get(node, 0)


def schedule(tape: Tape, nodes: Sequence[int]) -> list[Stage]:
    """Stages for the nodes that are computed. Each runs as early as it can, so that loops of one length fuse.

    A level holds nodes that run alone, and then its loops. What reads a loop's result from outside that loop
    waits for the next level.
    """
    level: dict[int, int] = {}
    lengths: dict[int, int] = {}
    alone: dict[int, list[Stage]] = defaultdict(list)
    loops: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for node in nodes:
        arguments = tape.arguments[node]
        if not arguments:
            continue
        length, level[node] = _loop_length(tape, node), 0
        for argument in arguments:
            joins_its_loop = length and argument in tape.sizes
            waits = argument in lengths and not joins_its_loop
            level[node] = max(level[node], level.get(argument, 0) + (1 if waits else 0))
        if length:
            lengths[node] = length
            loops[level[node]][length].append(node)
        else:
            alone[level[node]].append(Stage(0, [node]))
    levels = range(max(level.values(), default=-1) + 1)
    return [stage for k in levels for stage in (*alone[k], *(Stage(*loop) for loop in loops[k].items()))]
