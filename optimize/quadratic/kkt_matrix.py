"""The KKT matrix [[H, J.T], [J, 0]] of a programme, and factors that tell its parts' inertia."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsytrf, dsytrs

from ceo.aliases import Floats
from ceo.routines.array_routines import array_routine
from ceo.routines.language import Ints
from optimize.core.rows import RowMatrix
from optimize.linear.sparse_ldl import OrderedPattern, SparseLdl, ordered_pattern
from optimize.quadratic.arithmetic import ProgramArrays, assemble, negative_eigenvalues

# A small negative diagonal for each row keeps the matrix regular when rows repeat one another.
REGULARISATION = 1e-13
KEPT_PARTS = 4  # the steps and the verdict may each have their own
MORE_ENTRIES = 1.02  # a pattern that has grown by this factor is ordered afresh


class DensePart:
    """Bunch-Kaufman factors, whose pivots give the signs of the eigenvalues.

    `place` numbers its rows and columns, of which the first `free` belong to variables.
    """

    def __init__(self, program: ProgramArrays, place: Ints, free: int, softness: Floats) -> None:
        self._program, self._place, self._free = program, place, free
        self._diagonal = -REGULARISATION * softness

    def factor(self, shift: float, shifted: int) -> bool:
        """Factorise with a shift on the first variables. True means one negative eigenvalue for each row."""
        if not (count := self._diagonal.size):
            return True
        self._diagonal[:shifted], entries = shift, np.zeros(count * count)
        assemble(self._program, self._place, count, self._diagonal, entries)
        self.factors, self.pivots, singular = dsytrf(entries.reshape(count, count).T, 1, 32 * count, True)
        negative = negative_eigenvalues(count, self.factors.ravel("F"), self.pivots)
        return not singular and negative == count - self._free

    def solve(self, right: Floats) -> Floats:
        """Solve with the last factors, which are stable enough to need no refining."""
        return dsytrs(self.factors, self.pivots, right, 1)[0] if right.size else right


class _PartPattern(NamedTuple):
    """The arguments of a `SparseLdl` for some rows and columns, and where the entries of H and J go in it."""

    key: bytes
    start: Ints
    row: Ints
    place: Ints
    targets: Ints
    idle: list[SparseLdl]  # matrices of this pattern that no part uses any more


def _key(program: ProgramArrays) -> list[bytes]:
    hessian, jacobian = program.hessian, program.jacobian
    return [each.tobytes() for each in (hessian.start, hessian.column, jacobian.start, jacobian.column)]


def _rows(matrix: RowMatrix) -> Ints:
    return np.arange(matrix.height, dtype=np.int32).repeat(np.diff(matrix.start))


@array_routine
def _restrict(
    size: int, start: Ints, row: Ints, number: Ints, new_start: Ints, new_row: Ints, moved: Ints
) -> int:
    """Keep the rows and columns of a triangle whose `number` is not negative, and number them afresh.

    `moved` gets the new place of each entry that stays. Returns how many those are.
    """
    columns, count = 0, 0
    for k in range(size):
        if number[k] >= 0:
            number[k] = columns
            for p in range(start[k], start[k + 1]):
                if number[row[p]] >= 0:
                    new_row[count], moved[p] = number[row[p]], count
                    count += 1
            columns += 1
            new_start[columns] = count
    return count


class SparseStructure:
    """Where the entries of H and J lie in the ordered matrix. Programmes with one pattern share it."""

    def __init__(self, program: ProgramArrays, earlier: SparseStructure | None) -> None:
        self.key = _key(program)
        rows = np.append(_rows(program.hessian), _rows(program.jacobian) + program.n)
        columns = np.append(program.hessian.column, program.jacobian.column)
        lower = rows >= columns
        rows, columns = rows[lower], columns[lower]
        self._ordered_for: int = rows.size  # the entries that there were when the order was found
        if earlier is None or rows.size > MORE_ENTRIES * earlier._ordered_for:
            self.pattern: OrderedPattern = ordered_pattern(rows, columns, program.size)
        else:
            self.pattern = OrderedPattern.of(rows, columns, earlier.pattern.place)
            self._ordered_for = earlier._ordered_for
        self._targets = np.full(lower.size, -1, np.int32)
        self._targets[lower] = self.pattern.targets
        self._recent: tuple[_PartPattern, ...] = ()

    def part(self, place: Ints) -> _PartPattern:
        """The last few are kept, since near an optimum the working set stays the same."""
        key = place.tobytes()
        for part in self._recent:
            if part.key == key:
                return part
        pattern = self.pattern
        chosen, number = pattern.place[place >= 0], np.full(place.size, -1, np.int32)
        number[chosen] = 0
        start, row = np.zeros(chosen.size + 1, np.int32), np.empty(pattern.row.size, np.int32)
        moved = np.full(pattern.row.size + 1, -1, np.int32)  # the last is for entries that have no target
        count = _restrict(place.size, pattern.start, pattern.row, number, start, row, moved)
        part = _PartPattern(key, start, row[:count], number.take(chosen), moved.take(self._targets), [])
        self._recent = (part, *self._recent[: KEPT_PARTS - 1])
        return part


# The last structure of each size, since finding an order costs as much as several factorisations.
Orders = dict[int, SparseStructure]


class SparsePart:
    """L D L' factors, whose pivots by Sylvester's law have the signs of the eigenvalues."""

    def __init__(
        self, program: ProgramArrays, place: Ints, free: int, softness: Floats, orders: Orders
    ) -> None:
        structure = orders.get(program.size)
        if structure is None or structure.key != _key(program):
            structure = orders[program.size] = SparseStructure(program, structure)
        pattern = structure.part(place)
        try:
            self.matrix = pattern.idle.pop()
        except IndexError:
            self.matrix = SparseLdl(pattern.start, pattern.row, pattern.place, free)
        weakref.finalize(self, pattern.idle.append, self.matrix)
        self.matrix.load(pattern.targets, program.hessian.entries, program.jacobian.entries)
        self.diagonal = -REGULARISATION / 10 * softness

    def factor(self, shift: float, shifted: int) -> bool:
        """Factorise with a shift on the first variables. True means one negative eigenvalue for each row."""
        self.diagonal[:shifted] = shift
        return self.matrix.factorise(self.diagonal)

    def solve(self, right: Floats) -> Floats:
        """Solve with the last factors."""
        return self.matrix.solve_closely(right)
