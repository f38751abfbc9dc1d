"""Between the declared decisions and the variables of a search, which are logarithms where that was asked."""

import numpy as np
from numpy.typing import NDArray

from adjoint import Model
from ceo.aliases import Floats

INWARD = 4 * float(np.finfo(float).eps)  # so that rounding in exp(log(bound)) stays within the bound


def on_log_scale(model: Model) -> NDArray[np.bool_]:
    """Which entries of the flat vector were declared with `scale="log"`."""
    marked = np.zeros(model.x0.size, bool)
    for name, entry in model.decisions.items():
        marked[entry.span] = model.graph.decisions[name].log
    return marked


class Logarithms:
    """A change of variables. `lower` and `upper` are the bounds of the new ones."""

    def __init__(self, marked: NDArray[np.bool_], lower: Floats, upper: Floats) -> None:
        self.marked, self._declared = marked, (lower, upper)
        self.lower, self.upper = self.searched(lower), self.searched(upper)
        for bounds, inward in ((self.lower, INWARD), (self.upper, -INWARD)):
            moved = marked & np.isfinite(bounds) & (lower < upper)
            bounds[moved] += inward * np.maximum(abs(bounds[moved]), 1.0)

    def searched(self, x: Floats) -> Floats:
        """The variables for some decisions."""
        with np.errstate(divide="ignore"):
            return np.log(x, out=np.array(x, dtype=float), where=self.marked)

    def declared(self, u: Floats) -> Floats:
        """The decisions for some variables. One that is on its bound is exactly there."""
        lower, upper = self._declared
        with np.errstate(over="ignore"):
            x = np.where(u <= self.lower, lower, np.where(u >= self.upper, upper, np.exp(u)))
        return np.where(self.marked, x, u)

    def slopes(self, x: Floats) -> Floats:
        """The derivative of each decision by its variable."""
        return np.where(self.marked, x, 1.0)


def positive_start(model: Model, x: Floats) -> Floats:
    """A start within the bounds. An entry that would have no logarithm takes its declared value."""
    plant = model.compiled
    x = np.clip(x, plant.lower, plant.upper)
    return np.where(on_log_scale(model) & (x <= 0), np.clip(plant.x0, plant.lower, plant.upper), x)
