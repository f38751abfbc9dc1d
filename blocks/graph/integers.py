"""Integer decisions: the checks on their declaration, and the values that arithmetic on them can take."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import spread
from blocks.graph.wiring import Bounded, Graph
from ceo.aliases import Floats, Scalar
from ceo.errors import listing
from ceo.tape.variable import node_on

MOST_COMBINATIONS = 2_000_000  # of the integers in one expression, which is evaluated at all of them


def checked_integer(name: str, entry: Bounded) -> Bounded:
    """The declaration of an integer, with its bounds drawn in to whole numbers."""
    lower, upper = np.ceil(entry.lower) + 0.0, np.floor(entry.upper)  # adding 0 clears the sign of -0.0
    for k, label in enumerate(entry.form.labels(name)):
        bounds = f"lower = {entry.lower[k]:g}, upper = {entry.upper[k]:g}"
        if not math.isfinite(lower[k] - upper[k]):
            raise FlowsheetError(
                f"The integer {label!r} needs both bounds, but has {bounds}. Give finite ones, as in "
                f"fs.integer({name!r}, 20, lower=5, upper=60)."
            )
        if lower[k] > upper[k]:
            raise FlowsheetError(f"The integer {label!r} has no whole number within {bounds}. Widen them.")
        if entry.value[k] % 1 or not lower[k] <= entry.value[k] <= upper[k]:
            raise FlowsheetError(
                f"The integer {label!r} starts at {entry.value[k]:g}. Give a whole number from "
                f"{lower[k]:g} to {upper[k]:g}."
            )
    return entry._replace(lower=lower, upper=upper, whole=True)


def fraction_among(graph: Graph, values: Mapping[str, object]) -> str | None:
    """A sentence on the first integer that these settings, by name, make fractional."""
    for name, value in values.items():
        if graph.integers and graph.setting(name)[0] in graph.integers:
            numbers = spread(value, graph.find(name).form, f"The value for {name!r}")
            if (fractions := numbers[numbers % 1 != 0]).size:
                return f"{name!r} is an integer, but is set to {fractions[0]:.12g}."
    return None


def with_ints(graph: Graph, values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by name, with `int` for the type of the integers that are whole."""
    typed = dict(values)
    for name in graph.integers:
        if name in values and not np.any(values[name] % 1):
            whole = np.asarray(values[name]).astype(int)
            typed[name] = whole if whole.ndim else whole.item()
    return typed


def at_every_design(graph: Graph, values: Sequence[Scalar], what: str) -> list[Floats]:
    """Some arithmetic on integer decisions, for all their combinations. The declared one comes first."""
    tape = graph.tape
    wanted = [node_on(tape, value) for value in values]
    nodes = set(tape.needed(wanted))
    choices = {
        wire: np.append(start, np.arange(low, min(high, low + MOST_COMBINATIONS) + 1))
        for entry in map(graph.decisions.__getitem__, graph.integers)
        for wire, start, low, high in zip(entry.wires, entry.value, entry.lower, entry.upper, strict=True)
        if wire in nodes
    }
    if any(not tape.arguments[node] and node not in choices and node not in tape.constants for node in nodes):
        raise FlowsheetError(
            f"{what} depends on a value that need not be whole, or has no bounds. Give a whole number, or "
            "an `fs.integer`, or arithmetic on those. Integers: "
            f"{listing(graph.integers) or 'none'}."
        )
    if math.prod(map(len, choices.values())) > MOST_COMBINATIONS:
        raise FlowsheetError(
            f"{what} depends on integers with over {MOST_COMBINATIONS:,} combinations. Narrow their bounds."
        )
    grids = np.meshgrid(*choices.values(), indexing="ij", sparse=True)
    found = dict(zip(choices, grids, strict=True))
    with np.errstate(all="ignore"):
        for node in sorted(nodes - set(choices)):
            if node in tape.constants:
                found[node] = np.array(tape.constants[node])
            else:
                found[node] = tape.operations[node].value(*(found[each] for each in tape.arguments[node]))
    return [each.ravel() for each in np.broadcast_arrays(*(found[node] for node in wanted))]
