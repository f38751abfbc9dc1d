"""Laying out what a block has declared as one row of scalars, with the functions that fill it."""

import numpy as np

from blocks.declare.declarations import Declared
from blocks.graph.ports import Form, Port, lay_out, nodes_of, numbers_in
from blocks.graph.recording import Check, Recording, UnknownBounds
from ceo.aliases import Vector
from ceo.nodes.procedures import is_resumable, is_settled
from ceo.nodes.routing import ENTRY, SHIFT
from ceo.tape.singular_points import in_columns, may_be_singular, singular_points
from ceo.tape.tape import Tape
from ceo.tape.variable import node_on

Parts = dict[str, tuple[Form, list[int]]]  # by name: the form and the nodes of each


class _Row:
    def __init__(self, tape: Tape) -> None:
        self.tape, self.width = tape, 0
        self.nodes: list[int] = []

    def add(self, nodes: list[int]) -> int:
        """Returns their first column."""
        first, self.width = self.width, self.width + sum(map(self.tape.size, nodes))
        self.nodes += nodes
        return first

    def add_ports(self, parts: Parts) -> dict[str, Port]:
        first = self.add([node for _, nodes in parts.values() for node in nodes])
        return lay_out(((name, form) for name, (form, _) in parts.items()), first)

    def add_bounds(self, sides: list[Vector]) -> UnknownBounds:
        """The bounds that are variables become auxiliary outputs."""
        values = np.concatenate([[], *(numbers_in(side, np.nan) for side in sides)])
        moving, first = np.isnan(values), self.width
        for side in sides:
            if side.dtype == object:
                self.add(nodes_of(self.tape, side[np.isnan(numbers_in(side, np.nan))], "A bound")[1])
        return UnknownBounds(
            np.where(moving, 0.0, values), np.where(moving, first + np.cumsum(moving) - 1, -1)
        )


def _settled(tape: Tape, results: list[int], leaves: list[int]) -> list[int]:
    """What the results take from iterations. As auxiliary outputs, it spares the derivatives a rerun.

    An algorithm that resumes keeps all its results there, since a loop may go on from them.
    """
    settled = {node for node, operation in enumerate(tape.operations) if is_settled(operation)}
    if not settled:
        return []
    kept = settled.intersection(tape.needed(results, stop=[*settled, *leaves]))
    if resumable := {node for node in settled if is_resumable(tape, node)}:
        kept.update(resumable.intersection(tape.needed(results, stop=leaves)))
    return sorted(kept)


def recording_of(name: str, declared: Declared, given: Parts, results: Parts) -> Recording:
    """The recording of a block that has run on the nodes `given`."""
    tape = declared.tape
    row = _Row(tape)
    inputs, known = row.add_ports(given), len(row.nodes)
    unknowns, leaves = row.add_ports(declared.unknowns), len(row.nodes)
    outputs = row.add_ports(results)
    start = tape.extract(row.nodes[:known], row.nodes[known:])
    first, equations = row.width, row.add_ports(declared.equations)
    differentiated = len(row.nodes)
    rates = np.full(row.width - first, -1)
    lower, upper = (row.add_bounds([sides[k] for sides in declared.bounds]) for k in (0, 1))
    checks = tuple(
        Check(
            message,
            fatal,
            row.add([node_on(tape, holds)]),
            row.add_ports({key: nodes_of(tape, value, key) for key, value in values.items()}),
            waivable,
        )
        for message, fatal, holds, values, waivable in declared.checks
    )
    singular = []
    if may_be_singular(tape):  # the arguments of roots become auxiliary outputs, for a sweep to look at
        results_behind = tape.needed(row.nodes[leaves:differentiated], stop=row.nodes[:leaves])
        singular = singular_points(tape, results_behind)
        row.add(sorted({point.place for point in singular}.difference(row.nodes)))
    row.add(_settled(tape, row.nodes[leaves:], row.nodes[:leaves]))
    function = tape.extract(row.nodes[:leaves], row.nodes[leaves:])
    for equation, places in declared.rates.items():
        first_columns = np.take(function.starts, np.searchsorted(row.nodes[:leaves], places >> SHIFT))
        rates[equations[equation].start - first :][: len(places)] = first_columns + (places & ENTRY)
    parts = (inputs, outputs, unknowns, equations, function, start, lower, upper, checks, rates)
    return Recording(name, *parts, in_columns(singular, row.nodes, function), labels=tape.labels)
