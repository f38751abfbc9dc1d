"""Sparse rows of the total Jacobian of a plant, each by a sweep over what it reaches."""

from __future__ import annotations

from ceo.aliases import Floats
from ceo.routines.language import Ints, Record, routine


class Chain(Record):
    """The local slopes by rows, with the loops eliminated, and room to search that graph."""

    start: Ints
    column: Ints
    slope: Floats
    variable: Ints  # of each slot, or -1
    seen: Ints
    path: Ints
    cursor: Ints
    order: Ints
    adjoint: Floats


@routine
def _reach(chain: Chain, slot: int) -> int:
    """List the slots that one depends on, each after its own arguments. Returns how many there are."""
    count, depth = 0, 0
    chain.path[0], chain.cursor[0], chain.seen[slot] = slot, chain.start[slot], 1
    while depth >= 0:
        slot = chain.path[depth]
        if chain.cursor[depth] < chain.start[slot + 1]:
            argument = chain.column[chain.cursor[depth]]
            chain.cursor[depth] += 1
            if not chain.seen[argument]:
                depth += 1
                chain.path[depth], chain.cursor[depth] = argument, chain.start[argument]
                chain.seen[argument] = 1
        else:
            chain.order[count] = slot
            count, depth = count + 1, depth - 1
    return count


class Rows(Record):
    """The rows of some slots. What each reaches is searched for once, as far as there is room to keep it."""

    count: int
    slots: Ints
    start: Ints
    columns: Ints  # in the order in which the sweep meets them
    reach_start: Ints
    reach: Ints
    kept: int  # how many rows have their reach
    place: Ints  # of each entry among the values
    values: Floats


@routine
def find_pattern(chain: Chain, rows: Rows, room: int, reach_room: int) -> int:
    """Write the columns and the reaches, as far as there is room. Returns the length of all reaches."""
    size, length = 0, 0
    rows.kept = 0
    for row in range(rows.count):
        reached = _reach(chain, rows.slots[row])
        for place in range(reached - 1, -1, -1):
            slot = chain.order[place]
            chain.seen[slot] = 0
            if length + reached <= reach_room:
                rows.reach[length + place] = slot
            if chain.variable[slot] >= 0:
                if size < room:
                    rows.columns[size] = chain.variable[slot]
                size += 1
        length += reached
        rows.start[row + 1] = size
        if length <= reach_room:
            rows.kept, rows.reach_start[row + 1] = row + 1, length
    return length


@routine
def fill_rows(chain: Chain, rows: Rows) -> None:
    """Write the values."""
    size, adjoints, start, column, slope = 0, chain.adjoint, chain.start, chain.column, chain.slope
    variable, values, places = chain.variable, rows.values, rows.place
    for row in range(rows.count):
        if row < rows.kept:
            order = rows.reach[rows.reach_start[row] :]
            reached = rows.reach_start[row + 1] - rows.reach_start[row]
        else:
            order = chain.order
            reached = _reach(chain, rows.slots[row])
            for place in range(reached):
                chain.seen[order[place]] = 0
        adjoints[rows.slots[row]] = 1.0
        for place in range(reached - 1, -1, -1):
            slot = order[place]
            adjoint = adjoints[slot]
            adjoints[slot] = 0.0
            if adjoint != 0.0:
                for entry in range(start[slot], start[slot + 1]):
                    if slope[entry] != 0.0:  # zero times infinity is zero
                        adjoints[column[entry]] += adjoint * slope[entry]
            if variable[slot] >= 0:
                values[places[size]] = adjoint
                size += 1


class Sandwich(Record):
    """The products of Z' W Z: for each entry of W its two rows of Z, and where each product is added."""

    count: int
    first: Ints
    second: Ints
    start: Ints  # of each row of Z
    target: Ints
    weights: Floats
    slopes: Floats  # the entries of Z
    size: int
    result: Floats


@routine
def sandwich(plan: Sandwich) -> None:
    """Add up the products. As on a tape, a weight of zero wins over a slope that is not finite."""
    start, target, weights, slopes, result = plan.start, plan.target, plan.weights, plan.slopes, plan.result
    for k in range(plan.size):
        result[k] = 0.0
    for k in range(plan.count):
        low, high, weight = start[plan.second[k]], start[plan.second[k] + 1], weights[k]
        for p in range(start[plan.first[k]], start[plan.first[k] + 1]):
            if weight != 0.0:
                factor = weight * slopes[p]
                for q in range(low, high):
                    result[target[q - low]] += factor * slopes[q]
            target = target[high - low :]
