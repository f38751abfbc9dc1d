"""L D L' of a sparse symmetric matrix, in a fixed order and with no pivoting.

The matrix is equilibrated, and a small number is added to its diagonal: positive for the variables and
negative for the constraints. That makes any order safe (Vanderbei, Symmetric quasidefinite matrices, 1995),
and iterative refinement takes the number out again. Rows of L are found along the elimination tree (Liu,
1990).
"""

from __future__ import annotations

import math

from ceo.aliases import Floats
from ceo.routines.array_routines import array_routine
from ceo.routines.language import Ints, Record, copy, routine

REGULARIZATION = 1e-9  # beside entries of 1
EQUILIBRATIONS = 2
MOST_REFINEMENTS = 12
TOLERANCE = 1e-10


class Ldl(Record):
    """The upper triangle by columns, each ending in its diagonal entry; and its factors."""

    size: int
    start: Ints
    row: Ints
    entries: Floats
    sign: Floats  # that each pivot should have
    scale: Floats
    parent: Ints
    l_start: Ints
    l_end: Ints
    l_row: Ints
    l_value: Floats
    l_column: Ints  # the entries of L again, by rows, each row in an order in which it can be computed
    row_end: Ints
    inverse_pivot: Floats
    mark: Ints
    stack: Ints
    work: Floats
    trial: Floats
    place: Ints  # of each row of the old order
    own_diagonal: Floats  # in the old order
    negative: int  # how many eigenvalues should be
    tolerance: float  # of the right-hand side: the residual at which refining ends
    right: Floats
    found: Floats


@routine
def count_entries(m: Ldl) -> None:
    """Find the elimination tree, and leave in `l_end` how many entries each column of L has."""
    parent, mark = m.parent, m.mark
    for k in range(m.size):
        parent[k], mark[k], m.l_end[k] = -1, k, 0
        for p in range(m.start[k], m.start[k + 1] - 1):
            i = m.row[p]
            while mark[i] != k:
                if parent[i] < 0:
                    parent[i] = k
                m.l_end[i] += 1
                mark[i] = k
                i = parent[i]


@routine
def list_entries(m: Ldl) -> None:
    """Write the pattern of L, by columns and by rows."""
    mark, stack, count = m.mark, m.stack, 0
    for k in range(m.size):
        first, mark[k], m.l_end[k] = m.size, k, m.l_start[k]
        for p in range(m.start[k], m.start[k + 1] - 1):
            i, depth = m.row[p], 0
            while mark[i] != k:
                stack[depth], mark[i] = i, k
                i, depth = m.parent[i], depth + 1
            while depth > 0:
                first, depth = first - 1, depth - 1
                stack[first] = stack[depth]
        for place in range(first, m.size):
            i = stack[place]
            m.l_column[count], m.l_row[m.l_end[i]] = i, k
            m.l_end[i] += 1
            count += 1
        m.row_end[k] = count


@array_routine
def add_at(count: int, targets: Ints, values: Floats, entries: Floats) -> None:
    """Add each value to its target, unless that is negative."""
    for k in range(count):
        if targets[k] >= 0:
            entries[targets[k]] += values[k]


@array_routine
def read_diagonal(size: int, start: Ints, place: Ints, entries: Floats, diagonal: Floats) -> None:
    """In the old order."""
    for k in range(size):
        diagonal[k] = entries[start[place[k] + 1] - 1]


@routine
def _equilibrate(m: Ldl) -> None:
    """Ruiz's scaling, which brings the largest entry of each row near 1."""
    start, row, entries, scale, peak = m.start, m.row, m.entries, m.scale, m.work
    for k in range(m.size):
        scale[k] = 1.0
    for _ in range(EQUILIBRATIONS):
        for k in range(m.size):
            own, largest = scale[k], 0.0
            for p in range(start[k], start[k + 1]):
                i = row[p]
                size = abs(entries[p]) * own * scale[i]
                largest, peak[i] = max(largest, size), max(peak[i], size)
            peak[k] = largest  # later columns hold the rest of this row
        for k in range(m.size):
            scale[k] /= math.sqrt(peak[k]) if peak[k] > 1e-200 else 1.0
            peak[k] = 0.0


@routine
def _factorise(m: Ldl) -> int:
    """Returns the number of negative pivots, or -1 if one vanishes."""
    _equilibrate(m)
    start, row, entries, scale, work, inverse = m.start, m.row, m.entries, m.scale, m.work, m.inverse_pivot
    l_start, l_end, l_row, l_column, l_value = m.l_start, m.l_end, m.l_row, m.l_column, m.l_value
    first, negative = 0, 0
    for k in range(m.size):
        l_end[k], own, last = l_start[k], scale[k], start[k + 1] - 1
        for p in range(start[k], last):
            work[row[p]] = entries[p] * scale[row[p]] * own
        pivot = entries[last] * own * own + REGULARIZATION * m.sign[k]
        for place in range(first, m.row_end[k]):
            i = l_column[place]
            value, end = work[i], l_end[i]
            work[i] = 0.0
            for p in range(l_start[i], end):
                work[l_row[p]] -= l_value[p] * value
            entry = value * inverse[i]
            l_value[end], l_end[i] = entry, end + 1
            pivot -= entry * value
        if not abs(pivot) > 1e-5 * REGULARIZATION:
            return -1
        inverse[k], first = 1 / pivot, m.row_end[k]
        if pivot < 0:
            negative += 1
    return negative


@routine
def substitute(m: Ldl, x: Floats) -> None:
    """Solve in place with the factors, which still hold the small number."""
    l_start, l_row, l_value, scale, inverse = m.l_start, m.l_row, m.l_value, m.scale, m.inverse_pivot
    for k in range(m.size):
        x[k] *= scale[k]
    for k in range(m.size):
        value = x[k]
        for p in range(l_start[k], l_start[k + 1]):
            x[l_row[p]] -= l_value[p] * value
    for k in range(m.size - 1, -1, -1):
        value = x[k] * inverse[k]
        for p in range(l_start[k + 1] - 1, l_start[k] - 1, -1):  # the entry that was just found comes last
            value -= l_value[p] * x[l_row[p]]
        x[k] = value
    for k in range(m.size):
        x[k] *= scale[k]


@routine
def residual(m: Ldl, right: Floats, x: Floats) -> float:
    """Leaves it in `work`, and returns its length in the scaled rows."""
    start, row, entries, scale, left, total = m.start, m.row, m.entries, m.scale, m.work, 0.0
    for k in range(m.size):
        own, last = x[k], start[k + 1] - 1
        rest = right[k] - entries[last] * own
        for p in range(start[k], last):
            i, entry = row[p], entries[p]
            rest -= entry * x[i]
            left[i] -= entry * own
        left[k] = rest
    for k in range(m.size):
        total += (left[k] * scale[k]) * (left[k] * scale[k])
    return math.sqrt(total)


@routine
def _solve(m: Ldl, right: Floats, x: Floats) -> float:
    """Refine for as long as that helps. Returns the residual, relative to the right-hand side."""
    size, scale, work, trial, total = m.size, m.scale, m.work, m.trial, 0.0
    for k in range(size):
        x[k], work[k] = 0.0, right[k]
        total += (right[k] * scale[k]) * (right[k] * scale[k])
    whole = math.sqrt(total)
    error = whole
    for turn in range(MOST_REFINEMENTS):
        substitute(m, work)
        for k in range(size):
            trial[k] = x[k] + work[k]
        found = residual(m, right, trial)
        if turn > 0 and not found < 0.7 * error:
            break
        error = found
        copy(x, trial, size)
        if error <= m.tolerance * whole:
            break
    return error / (whole + 1e-300)


@routine
def is_minimum_with(m: Ldl, diagonal: Floats) -> int:
    """Factorise with a diagonal added, which is in the old order. 1 if the inertia is as it should be."""
    for k in range(m.size):
        m.entries[m.start[m.place[k] + 1] - 1] = m.own_diagonal[k] + diagonal[k]
    return 1 if _factorise(m) == m.negative else 0


@routine
def solve_in_old_order(m: Ldl, x: Floats) -> float:
    """Replace a right-hand side by the solution. Returns the relative residual."""
    for k in range(m.size):
        m.right[m.place[k]] = x[k]
    error = _solve(m, m.right, m.found)
    for k in range(m.size):
        x[k] = m.found[m.place[k]]
    return error
