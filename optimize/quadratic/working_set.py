"""A quadratic programme with a working set of its limits held: one KKT system."""

import numpy as np
from numpy.typing import NDArray

from ceo.aliases import Floats
from ceo.routines.language import Ints
from optimize.quadratic import arithmetic
from optimize.quadratic.kkt_matrix import DensePart, SparsePart
from optimize.quadratic.program import QuadraticProgram

LEAST_SHIFT = 1e-10


class WorkingSetSystem:
    """The system [[H + shift I, A.T], [A, 0]] over the free variables and the held rows."""

    def __init__(self, program: QuadraticProgram, active_set: Floats) -> None:
        self.program, self.active_set, self.n = program, active_set, program.gradient.size
        size = active_set.size
        place, softness, counts = np.empty(size, np.int32), np.empty(size), np.empty(3, np.int32)
        arithmetic.partition(program.arrays, active_set, place, softness, counts)
        self._place: Ints = place
        self._shifted, free, self._count = counts.tolist()
        self.holds_rows: bool = self._count > free
        unknowns = program.arrays, place, free, softness[: self._count]
        self._part = DensePart(*unknowns) if program.dense else SparsePart(*unknowns, program.orders)
        self.shift = 0.0

    @property
    def held(self) -> NDArray[np.bool_]:
        """Which limits are in the working set."""
        return np.asarray(self.active_set != 0)

    def factor(self, least: float = 0.0, hint: float = 0.0) -> bool:
        """Factorise with a shift, from `least` up, that makes the reduced Hessian positive definite.

        `hint` is a shift that was needed lately. False means that no shift would do.
        """
        if self.is_minimum_with(least):
            return True
        low, shift = least, max(2 * least, hint / 4 or 1e-4, LEAST_SHIFT)
        growth, most = 2.0 if hint else 10.0, 100 * max(arithmetic.greatest_force(self.program.arrays), 1.0)
        while not self.is_minimum_with(shift):
            if not shift < min(most, 1e300):
                return False
            low, shift, growth = shift, shift * growth, min(growth * 2, 10.0)
        while shift > 2 * low > 0 and self.program.dense:
            middle = low**0.5 * shift**0.5
            low, shift = (low, middle) if self.is_minimum_with(middle) else (middle, shift)
        # A shift that is barely enough would leave the matrix nearly singular, and the step huge.
        return self.is_minimum_with(1.25 * shift)

    def is_minimum_with(self, shift: float) -> bool:
        """Factorise with this shift, and tell whether the reduced Hessian is then positive definite."""
        self.shift = shift
        return self._part.factor(shift, self._shifted)

    def solve(self, near: Floats) -> tuple[Floats, Floats]:
        """The minimum, and its multipliers: those nearest to `near` if they are not unique."""
        program, size = self.program.arrays, self.active_set.size
        solution, right, multipliers = np.empty(size), np.empty(size), np.empty(size)
        arithmetic.begin_solution(program, self.active_set, self._place, near, solution, right)
        change = self._part.solve(right[: self._count])
        arithmetic.end_solution(program, self._place, self.shift, change, solution, multipliers)
        return solution[: self.n], multipliers

    def response(self, force: Floats, move: Floats) -> Floats:
        """How the minimum moves when `force` is taken from the gradient and the rows' limits `move`."""
        solution, unknown = np.zeros(self.active_set.size), self._place >= 0
        solution[unknown] = self._part.solve(np.concatenate((force, move))[unknown])
        return solution[: self.n]

    def lowest_curvature(self, rounds: int) -> tuple[Floats, float]:
        """The unit direction in which the reduced Hessian curves least, by inverse iteration."""
        d = np.cos(np.arange(self.n) * 2.4 + 0.3)  # any start that favours no direction
        still = np.zeros(self.active_set.size - self.n)
        for _ in range(rounds):
            d = self.response(d, still)
            d /= d.dot(d) ** 0.5 or 1.0
        return d, self.program.curvature(d)
