"""Which parameters matter most."""

import math

from adjoint import State
from blocks.display.amounts import amount
from blocks.display.tables import Table
from blocks.graph.measures import difference

LONGEST_BAR = 8  # characters
GAIN, LOSS = "█", "░"
ROUNDING_EFFECT = 1e-14  # of the criterion: all that a search leaves of a slope that is 0


def parameter_ranking(state: State) -> Table:
    """Each entry of each parameter, by what 1 % more of it would add to the criterion."""
    graph, glossary, values, prices = state.graph, state.glossary, state.wire_values(), state.prices.by_wire
    least, found = ROUNDING_EFFECT * abs(state.criterion or 0.0), []
    for name, entry in graph.parameters.items():
        for term, wire in zip(glossary.terms(name), entry.wires, strict=True):
            if prices is not None and math.isfinite(slope := float(prices[wire])):
                value = float(values[wire])
                effect = slope * abs(value) / 100
                found.append(
                    (term, value, 0.0, 0.0) if 0 < abs(effect) < least else (term, value, slope, effect)
                )
    found.sort(key=lambda row: -abs(row[3]))
    largest = max((abs(row[3]) for row in found), default=0.0) or 1.0
    rows = [
        (
            term.title,
            amount(value, term.unit),
            amount(slope, glossary.price_unit(term.unit)),
            amount(effect, difference(glossary.criterion.unit)),
            (GAIN if graph.sense * effect < 0 else LOSS) * round(LONGEST_BAR * abs(effect) / largest),
        )
        for term, value, slope, effect in found
    ]
    optimal = state.prices_include_constraints
    note = "The decisions follow, and the same limits stay active." if optimal else "The decisions are held."
    return Table(
        f"Parameters by their effect on the {'optimum' if optimal else 'criterion'}",
        ("parameter", "value", "slope", "effect of 1 % more", ""),
        rows,
        f"{note}\n{GAIN} is for the better, and {LOSS} for the worse." if rows else "",
        names_units=True,
    )
