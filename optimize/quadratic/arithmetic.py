"""The arithmetic of a working set, in machine code, for dense and sparse programmes alike.

Vectors list the variables and then the rows. A variable is an unknown of the KKT system when it is free, and
a row's multiplier when the row is held. `place` numbers those unknowns, and is -1 for the rest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ceo.aliases import Floats
from ceo.routines.array_routines import array_routine
from ceo.routines.language import Ints, routine
from optimize.core.rows import RowMatrix, add_rows, larger, row_product

NO_PULL = 1e-12  # a multiplier of the wrong sign that is this small releases no limit
CONTRADICTED = -1


class ProgramArrays(NamedTuple):
    """A `QuadraticProgram`. A shift goes on the diagonal of the first `own` of its n variables."""

    n: int
    own: int
    size: int  # of the variables and the rows
    hessian: RowMatrix
    gradient: Floats
    jacobian: RowMatrix
    lower: Floats
    upper: Floats


@routine
def _target(program: ProgramArrays, active_set: Floats, k: int) -> float:
    return float(program.upper[k] if active_set[k] > 0 else program.lower[k])


@routine
def _limited(program: ProgramArrays, d: Floats, k: int) -> float:
    """The quantity that a limit applies to."""
    if k < program.n:
        return float(d[k])
    return row_product(program.jacobian, k - program.n, d)


@routine
def _force(program: ProgramArrays, k: int) -> float:
    """The size of the multipliers that a variable can cause, by its curvature or by its slope."""
    entries, total = program.hessian.entries, 0.0
    for p in range(program.hessian.start[k], program.hessian.start[k + 1]):
        total += abs(entries[p])
    return float(total + abs(program.gradient[k]))


@array_routine
def greatest_force(program: ProgramArrays) -> float:
    """That of any variable."""
    found = 0.0
    for k in range(program.n):
        found = larger(found, _force(program, k))
    return found


@array_routine
def partition(
    program: ProgramArrays, active_set: Floats, place: Ints, softness: Floats, counts: Ints
) -> None:
    """Fill in `place`, and for each unknown the scale of its regularisation, which is 0 for a variable.

    The `counts` are of the free variables that take a shift, of all free ones, and of all unknowns.
    """
    n, count, shifted, force = program.n, 0, 0, 1.0
    for k in range(n):
        place[k] = -1
        if active_set[k] == 0:
            place[k], softness[count] = count, 0.0
            count, force = count + 1, larger(force, _force(program, k))
            if k < program.own:
                shifted = count
    counts[0], counts[1] = shifted, count
    start, column, entries = program.jacobian.start, program.jacobian.column, program.jacobian.entries
    for k in range(n, program.size):
        place[k] = -1
        if active_set[k] != 0:
            square = 0.0
            for p in range(start[k - n], start[k - n + 1]):
                if place[column[p]] >= 0:
                    square += entries[p] * entries[p]
            place[k], softness[count] = count, (1.0 if square < 1e-100 else square) / force
            count += 1
    counts[2] = count


@routine
def _spread_rows(rows: RowMatrix, own_place: Ints, place: Ints, count: int, matrix: Floats) -> None:
    start, column, entries = rows.start, rows.column, rows.entries
    for row in range(rows.height):
        if own_place[row] >= 0:
            for p in range(start[row], start[row + 1]):
                if place[column[p]] >= 0:
                    matrix[place[column[p]] * count + own_place[row]] = entries[p]


@array_routine
def assemble(program: ProgramArrays, place: Ints, count: int, diagonal: Floats, matrix: Floats) -> None:
    """Write the lower triangle of the unknowns' KKT matrix into zeros, by columns, and add a diagonal."""
    _spread_rows(program.hessian, place, place, count, matrix)
    _spread_rows(program.jacobian, place[program.n :], place, count, matrix)
    for k in range(count):
        matrix[k * count + k] += diagonal[k]


@array_routine
def negative_eigenvalues(count: int, factors: Floats, pivots: Ints) -> float:
    """Those of LAPACK's Bunch-Kaufman factors. A 2 by 2 pivot is marked twice, and has one of each sign."""
    found = 0.0
    for k in range(count):
        if pivots[k] < 0:
            found += 0.5
        elif factors[k * count + k] < 0:
            found += 1.0
    return found


@routine
def _slopes(program: ProgramArrays, solution: Floats, slopes: Floats) -> None:
    """The gradient of the Lagrangian, at a step and the multipliers of the rows."""
    for k in range(program.n):
        slopes[k] = program.gradient[k] + row_product(program.hessian, k, solution)
    add_rows(program.jacobian, solution[program.n :], slopes)


@array_routine
def begin_solution(
    program: ProgramArrays, active_set: Floats, place: Ints, near: Floats, solution: Floats, right: Floats
) -> None:
    """Start from the held bounds and the multipliers `near`, and find what the unknowns must make up."""
    n = program.n
    for k in range(n):
        solution[k] = _target(program, active_set, k) if place[k] < 0 else 0.0
    for k in range(n, program.size):
        solution[k] = near[k] if place[k] >= 0 else 0.0
    _slopes(program, solution, right)
    for k in range(n):
        if place[k] >= 0:
            right[place[k]] = -right[k]
    for k in range(n, program.size):
        if place[k] >= 0:
            right[place[k]] = _target(program, active_set, k) - row_product(program.jacobian, k - n, solution)


@array_routine
def end_solution(
    program: ProgramArrays, place: Ints, shift: float, change: Floats, solution: Floats, multipliers: Floats
) -> None:
    """Add the change of the unknowns. The step is then the head of `solution`, and has these multipliers."""
    n, held = program.n, 0
    for k in range(program.size):
        if place[k] >= 0:
            solution[k] += change[place[k]]
        elif k < n:
            held += 1
        multipliers[k] = solution[k]
    if held:
        _slopes(program, solution, multipliers)
    for k in range(n):
        damping = shift * solution[k] if k < program.own else 0.0
        multipliers[k] = -(multipliers[k] + damping) if place[k] < 0 else 0.0


@routine
def slack_of(length: float) -> float:
    """By how much rounding may carry a step past a limit."""
    return 1e-14 + 1e-9 * length


@array_routine
def exchange_limits(
    program: ProgramArrays, active_set: Floats, d: Floats, multipliers: Floats, following: Floats
) -> int:
    """Hold in `following` each limit that a step passes, and release each that pulls the wrong way.

    Returns the number of those changes, or CONTRADICTED if the step misses a held limit. If there are none,
    the slight multipliers of the wrong sign become zero.
    """
    n, lower, upper, length, changes = program.n, program.lower, program.upper, 0.0, 0
    for k in range(n):
        length = larger(length, abs(d[k]))
    slack = slack_of(length)
    if not slack < math.inf:
        return CONTRADICTED
    for k in range(program.size):
        limited = _limited(program, d, k)
        following[k] = active_set[k]
        if active_set[k] != 0 and not abs(limited - _target(program, active_set, k)) <= slack:
            return CONTRADICTED
        if limited - upper[k] > slack or lower[k] - limited > slack:
            following[k], changes = 1.0 if limited > upper[k] else -1.0, changes + 1
        elif lower[k] != upper[k] and -active_set[k] * multipliers[k] > NO_PULL:
            following[k], changes = 0.0, changes + 1
    if not changes:
        for k in range(program.size):
            if lower[k] != upper[k] and active_set[k] * multipliers[k] < 0:
                multipliers[k] = 0.0
    return changes


@array_routine
def curvature_along(hessian: RowMatrix, d: Floats) -> float:
    """d @ hessian @ d."""
    total = 0.0
    for k in range(hessian.height):
        total += d[k] * row_product(hessian, k, d)
    return total
