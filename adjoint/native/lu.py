"""Sparse LU: pivots are chosen once (Gilbert and Peierls), and later matrices reuse the pattern.

With several lanes, the first one chooses the pivots and all must do well on them.
"""

from __future__ import annotations

import math

from adjoint.native.records import FACTOR_TILES, SOLVE_TILES, SOLVE_TILES_TRANSPOSED, SparseLU
from ceo.routines.language import (
    LANES,
    Mask,
    Real,
    Reals,
    call,
    call_python,
    everywhere,
    lane,
    largest,
    routine,
    where,
)

KEEP_DIAGONAL = 0.05  # the diagonal, which the ordering expects, is the pivot if it is this share of the best
MOST_GROWTH = 1e4  # past this, pivots are stale
TILES_FROM_SIZE, TILES_FROM_REUSE = 64, 6  # laying tiles costs as much as several factorisations
CANCELLED = 4e-15  # a sum this small beside its terms is rounding error, and no pivot


@routine
def _reach(m: SparseLU, k: int) -> int:
    """Find the rows that column k fills, by depth-first search through L.

    They end up at the top of the stack, in an order fit for elimination. Returns where they begin.
    """
    path, cursor, seen = m.stack[m.size :], m.stack[2 * m.size :], m.stack[3 * m.size :]
    top = m.size
    for entry in range(m.start[k], m.start[k + 1]):
        depth = 0 if seen[m.row[entry]] != k else -1
        path[0] = m.row[entry]
        while depth >= 0:
            row = path[depth]
            pivot = m.pivot_of[row]
            if seen[row] != k:
                seen[row] = k
                cursor[depth] = m.l_start[max(pivot, 0)]
            if pivot >= 0 and cursor[depth] < m.l_start[pivot + 1]:
                below = m.l_row[cursor[depth]]
                cursor[depth] += 1
                if seen[below] != k:
                    depth += 1
                    path[depth] = below
            else:
                depth -= 1
                top -= 1
                m.stack[top] = row
    return top


@routine
def _parity(m: SparseLU) -> float:
    """The sign of the permutation of the rows."""
    sign = 1.0
    for k in range(m.size):
        m.stack[k] = m.pivot_row[k]
    for k in range(m.size):
        while m.stack[k] != k:
            other = m.stack[k]
            m.stack[k], m.stack[other] = m.stack[other], other
            sign = -sign
    return sign


@routine
def _choose_pivots(m: SparseLU, entries: Reals, keep_diagonal: float) -> bool:
    """Choose pivots, and work out the patterns of L and U. False if the matrix is singular."""
    work, bulk = m.work, m.bulk
    for row in range(m.size):
        m.pivot_of[row] = -1
        m.stack[3 * m.size + row] = -1
        work[row] = 0.0
    m.pivoted, m.reuses = 0, 0
    l_count, u_count = 0, 0
    for k in range(m.size):
        m.l_start[k], m.u_start[k] = l_count, u_count
        top = _reach(m, k)
        while max(l_count, u_count) + m.size - top > m.room:
            if not call_python(m.grow, m.number) > 0:
                return False
        for place in range(top, m.size):
            bulk[m.stack[place]] = 0.0
        for entry in range(m.start[k], m.start[k + 1]):
            value = entries[m.source[entry]]
            work[m.row[entry]] += where(math.isfinite(value), value, 0.0)
            bulk[m.row[entry]] += abs(lane(work[m.row[entry]], 0))
        best, best_size, diagonal_size = -1, 0.0, 0.0
        for place in range(top, m.size):
            row = m.stack[place]
            pivot = m.pivot_of[row]
            if pivot >= 0:
                m.u_row[u_count] = pivot
                u_count += 1
                for entry in range(m.l_start[pivot], m.l_start[pivot + 1]):
                    term = m.l_value[entry] * work[row]
                    work[m.l_row[entry]] -= term
                    bulk[m.l_row[entry]] += abs(lane(term, 0))
            elif abs(lane(work[row], 0)) > CANCELLED * bulk[row]:
                size = abs(lane(work[row] * m.weight[row], 0))
                if best < 0 or size > best_size:
                    best, best_size = row, size
                if row == k:
                    diagonal_size = size
        if best < 0:
            return False
        if diagonal_size > keep_diagonal * best_size:
            best = k
        m.pivot_row[k], m.pivot_of[best] = best, k
        inverse = 1.0 / work[best]
        for place in range(top, m.size):
            row = m.stack[place]
            if m.pivot_of[row] < 0:
                m.l_row[l_count], m.l_value[l_count] = row, work[row] * inverse
                l_count += 1
            work[row] = 0.0
        m.l_start[k + 1], m.u_start[k + 1] = l_count, u_count
    m.parity = _parity(m)
    m.pivoted = 1
    return True


@routine
def _refactor(m: SparseLU, entries: Reals) -> float:
    """Factorise on the pivots at hand. Returns the growth of the scaled factors, which is 1 at best."""
    work, weight, pivot_row, rows, source = m.work, m.weight, m.pivot_row, m.row, m.source
    l_start, l_row, l_value, u_row, u_value = m.l_start, m.l_row, m.l_value, m.u_row, m.u_value
    start, u_start, inverses = m.start, m.u_start, m.inverse
    growth: Real = 0.0
    spoilt: Real = 0.0  # NaN once a pivot has no inverse
    patched = False
    for k in range(m.size):
        column_size: Real = 0.0
        for entry in range(start[k], start[k + 1]):
            value, row = entries[source[entry]], rows[entry]
            if not everywhere(math.isfinite(value)):
                value, patched = where(math.isfinite(value), value, 0.0), True
            work[row] += value
            column_size = max(column_size, abs(value) * weight[row])
        u_size: Real = 0.0
        for entry in range(u_start[k], u_start[k + 1]):
            pivot = u_row[entry]
            row = pivot_row[pivot]
            value = work[row]
            work[row], u_value[entry] = 0.0, value
            u_size = max(u_size, abs(value) * weight[row])
            for below in range(l_start[pivot], l_start[pivot + 1]):
                work[l_row[below]] -= l_value[below] * value
        row = pivot_row[k]
        inverse = 1.0 / work[row]
        work[row], inverses[k] = 0.0, inverse
        spoilt += 0.0 * inverse
        l_size: Real = 0.0
        for entry in range(l_start[k], l_start[k + 1]):
            value = work[l_row[entry]] * inverse
            work[l_row[entry]], l_value[entry] = 0.0, value
            l_size = max(l_size, abs(value) * weight[l_row[entry]])
        growth = max(growth, max(l_size / weight[row], u_size / column_size))
    m.patched = patched
    return largest(growth + spoilt)


@routine
def factor(m: SparseLU, entries: Reals) -> bool:
    """Factorise, with new pivots if the old ones have gone stale. False if the matrix is singular."""
    m.reuses += 1
    if m.pivoted and m.reuses == TILES_FROM_REUSE and m.size >= TILES_FROM_SIZE and LANES == 1:
        m.tiled = call_python(m.lay_tiles, m.number) > 0
    if m.pivoted and m.tiled and call(m.tiles.run, m, FACTOR_TILES, entries, entries):
        m.patched = 0
        return True
    m.tiled = 0
    keep_diagonal = KEEP_DIAGONAL
    # The attempts: on the pivots at hand, on new ones that favour the diagonal, and on the largest.
    for attempt in range(0 if m.pivoted else 1, 3):
        if attempt > 0:
            if not _choose_pivots(m, entries, keep_diagonal):
                return False
            keep_diagonal = 1.0
        growth = _refactor(m, entries)
        if growth <= MOST_GROWTH:
            return True
    return growth <= MOST_GROWTH * MOST_GROWTH  # plain partial pivoting can do no better


@routine
def determinant_sign(m: SparseLU) -> Real:
    """The sign of the determinant."""
    negative: Mask = False
    inverse = m.inverse
    for k in range(m.size):
        negative = negative != (inverse[k] < 0.0)
    return where(negative, -m.parity, m.parity)


@routine
def log_abs_determinant(m: SparseLU) -> float:
    """The logarithm of the determinant's size in the first lane."""
    total = 0.0
    for k in range(m.size):
        total -= math.log(abs(lane(m.inverse[k], 0)))
    return total


@routine
def solve(m: SparseLU, b: Reals, x: Reals) -> None:
    """Solve M x = b. This leaves b zero.

    In a band each column waits for the one before. Its term is `handed` on in a register, here and in the
    transposed solve, since through memory it would take three times as long.
    """
    if m.tiled:
        call(m.tiles.run, m, SOLVE_TILES, b, x)
        return
    l_start, l_row, l_value, pivot_row = m.l_start, m.l_row, m.l_value, m.pivot_row
    u_start, u_row, u_value, inverse = m.u_start, m.u_row, m.u_value, m.inverse
    slope: Real = 0.0
    handed: Real = 0.0
    for k in range(m.size):
        row = pivot_row[k]
        value = b[row] - slope * handed
        b[row], x[k], slope, handed = 0.0, value, 0.0, 0.0
        for entry in range(l_start[k], l_start[k + 1]):
            if l_row[entry] == pivot_row[k + 1]:
                slope, handed = l_value[entry], value
            else:
                b[l_row[entry]] -= l_value[entry] * value
    for k in range(m.size - 1, -1, -1):
        rest = x[k] - slope * handed
        value = rest * inverse[k]
        x[k], slope, handed = value, 0.0, 0.0
        for entry in range(u_start[k], u_start[k + 1]):
            if u_row[entry] == k - 1:
                slope, handed = u_value[entry] * inverse[k], rest
            else:
                x[u_row[entry]] -= u_value[entry] * value


@routine
def solve_transposed(m: SparseLU, b: Reals, x: Reals) -> None:
    """Solve M' x = b. This overwrites b."""
    if m.tiled:
        call(m.tiles.run, m, SOLVE_TILES_TRANSPOSED, b, x)
        return
    l_start, l_row, l_value, pivot_row = m.l_start, m.l_row, m.l_value, m.pivot_row
    u_start, u_row, u_value, inverse = m.u_start, m.u_row, m.u_value, m.inverse
    handed: Real = 0.0
    for k in range(m.size):
        value = b[k]
        for entry in range(u_start[k], u_start[k + 1]):
            if u_row[entry] == k - 1:
                value -= u_value[entry] * inverse[k - 1] * handed
            else:
                value -= u_value[entry] * b[u_row[entry]]
        b[k], handed = value * inverse[k], value
    for k in range(m.size - 1, -1, -1):
        value = b[k]
        for entry in range(l_start[k], l_start[k + 1]):
            if l_row[entry] == pivot_row[k + 1]:
                value -= l_value[entry] * handed
            else:
                value -= l_value[entry] * x[l_row[entry]]
        x[pivot_row[k]], handed = value, value
