"""What a crossing does to the derivatives.

If it comes later by dt, the states arrive with f- dt more, and leave with f+ dt less. So a tangent gains
(f- - f+) dt. At an event, the tangent and the move f- dt first pass through the resets. The adjoint takes the
transpose of all that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint.dynamics.point_function import PointFunction
from adjoint.dynamics.records import Integration
from ceo.aliases import Floats
from ceo.routines.language import Ints


class Entries(NamedTuple):
    """A vector by its entries that are not zero. With a switch in each of many cells, they are few."""

    places: NDArray[np.integer]
    values: Floats

    @classmethod
    def of(cls, vector: Floats) -> "Entries":
        """Those of a dense vector."""
        (places,) = vector.nonzero()
        return cls(places, vector[places])

    def dense(self, size: int) -> Floats:
        """With its zeros."""
        return np.bincount(self.places, self.values, size).astype(float)

    def dot(self, vectors: Floats) -> Floats:
        """Its product with a vector, or with each column of a matrix."""
        return np.asarray(self.values @ vectors[self.places])


class Jump(NamedTuple):
    """A jump at the start of a step. Its time moves by `by_states @ w + by_inputs @ dp`."""

    step: int
    change: Entries  # of the states after it, for each unit of time by which it comes later
    by_states: Entries
    by_inputs: Entries
    sources: Ints  # of the given values that move
    resets: Sequence[tuple[PointFunction, Floats]]  # each with its point

    def move_tangents(self, run: Integration) -> None:
        """Carry a tangent run across the jump."""
        w, count = run.w, run.differential
        delay = self.by_states.dot(w) + self.by_inputs.dot(run.by_input)
        for reset, point in self.resets:
            move = [np.zeros_like(delay), w[:count], np.zeros_like(w[count:]), run.by_input[self.sources]]
            w[:count] = reset.forward(point, np.vstack(move))
        w[self.change.places] += np.outer(self.change.values, delay)

    def move_adjoint(self, run: Integration) -> None:
        """Carry an adjoint run back across the jump."""
        w, count = run.w, run.differential
        gain = self.change.dot(w)
        for reset, point in reversed(self.resets):
            slopes = reset.reverse(point, w[:count])
            w[:count] = slopes[1 : 1 + count]
            np.add.at(run.by_input, self.sources, slopes[1 + run.size :])
        w[self.by_states.places] += gain * self.by_states.values
        np.add.at(run.by_input, self.by_inputs.places, gain * self.by_inputs.values)
