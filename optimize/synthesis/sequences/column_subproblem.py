"""One rigorous column on a given feed, as a problem for the integer search."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from adjoint import ConvergenceError
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.plan.layout import indices
from adjoint.session import Session
from ceo.aliases import Floats
from optimize.integers.boxes import BoxMinimum, IntegerBox
from optimize.integers.tree import IntegerSearch
from optimize.strategy.box_search import BoxSearch
from optimize.synthesis.sequences.costing import SCALARS, Design, Trays, unpacked
from optimize.synthesis.sequences.shortcut import Estimate
from optimize.synthesis.sequences.splits import Split

# Times Fenske's trays, whose mean volatility may be out by this much. Between the two the solver decides.
HOPELESS, NEAR_TOTAL_REFLUX = 0.8, 1.25


class Relaxed(NamedTuple):
    """A local minimum of a column's cost, with trays that need not be whole."""

    cost: float
    trays: Floats  # of each section
    P: float
    products: tuple[Floats, Floats]

    def rounded(self) -> Trays:
        """The nearest whole counts."""
        return round(self.trays[0]), round(self.trays[1])


class Closed(NamedTuple):
    """What branching on a column's tray counts has shown."""

    bound: float
    trays: Trays
    nodes: int


class ColumnSubproblem(NonlinearProgram):
    """A column whose products have prices: what a mol/s more of each component costs further downstream.

    Its variables are the trays of each section and the pressure. `count` is called before every solve.
    """

    names = ("rectifying trays", "stripping trays", "P")
    has_loops = slow_to_compile = True

    def __init__(
        self,
        session: Session,
        split: Split,
        estimate: Estimate,
        pressures: tuple[float, float],
        feed: Floats,
        count: Callable[[], None],
    ) -> None:
        self.session, self.split, self.estimate, self.feed = session, split, estimate, feed
        self._count = count
        P = estimate.design.column.P if estimate.design else math.sqrt(math.prod(pressures))
        self.x0 = np.array([*estimate.start, P], dtype=float)
        self.lower, self.upper = np.array([1.0, 1.0, pressures[0]]), np.array([*estimate.most, pressures[1]])
        self._box = IntegerBox(self.lower[:2].copy(), self.upper[:2].copy())
        self._boxes = BoxSearch(self, indices([0, 1]))
        self._outputs: dict[bytes, Floats] = {}  # by the point; they do not depend on the prices
        self._point, self._is_solved = self.x0, False  # the last that had values, and if the session is there
        self.set_prices(np.zeros((2, feed.size)))

    def set_prices(self, prices: Floats) -> None:
        """Price the distillate and the bottoms, and begin the search anew."""
        self._prices = prices
        # Of the outputs: the cost, the scalars of a `Column`, and the products.
        self._weights = np.concatenate([[1.0], np.zeros(SCALARS), *prices])
        self._search = IntegerSearch(self._boxes, self._box)

    def _solve(self, x: Floats) -> None:
        self._is_solved = False
        if x[0] + x[1] < HOPELESS * self.estimate.fewest:  # the solver is slow to give up on it
            raise ConvergenceError("The column has too few trays.")
        self._count()
        self._outputs[x.tobytes()] = self.session.values(np.concatenate([x, self.feed]))
        self._is_solved = True

    def values(self, x: Floats, /) -> Floats:
        """The cost of the column and of its products."""
        if x.tobytes() in self._outputs:
            self._is_solved &= np.array_equal(x, self._point)
        else:
            self._solve(x)
        self._point = x.copy()
        return np.array([self._weights @ self._outputs[x.tobytes()]])

    def set_warm_only(self, on: bool) -> None:
        """As a session's."""
        self.session.set_warm_only(on)

    def _slopes(self) -> Floats:
        if not self._is_solved:
            self._solve(self._point)
        return self.session.gradient(self._weights)

    def jacobian(self) -> Floats:
        """The slopes of that cost."""
        return self._slopes()[None, : self.x0.size]

    def feed_prices(self, design: Design) -> Floats:
        """Its slope with each component of the feed, from one reverse sweep."""
        self.values(np.array([*design.trays, design.column.P], dtype=float))
        return self._slopes()[self.x0.size :]

    @property
    def failure(self) -> str:
        """Why the last column that was not found failed."""
        return self._boxes.failure.headline if self._boxes.failure else ""

    def _described(self, found: BoxMinimum | None) -> Design | None:
        if found is None or found.violation:
            return None
        outputs, (rectifying, stripping) = self._outputs[found.x.tobytes()], found.counts
        self.x0 = found.x
        return Design(self.split, (int(rectifying), int(stripping)), float(outputs[0]), unpacked(outputs[1:]))

    def _starts(self, start: Trays) -> Iterator[Floats]:
        """The start; then more trays; then fewer, as a loose split with too many needs negative reflux."""
        first, most = np.array(start, dtype=float), self._box.upper
        yield from (first, (first + most + 1) // 2, most, (first + 1) // 2, (first + 3) // 4)

    def design(self, start: Trays) -> Design | None:
        """The column with these trays at its best pressure, or else with others that work, if any do."""
        if self.lacks_trays():
            return None
        found = (self._described(self._search.design(trays)) for trays in self._starts(start))
        return next(filter(None, found), None)

    def best_design(self, start: Trays) -> Design | None:
        """A column that no neighbour improves, with the cost of its products."""
        if self.design(start) is None:
            return None
        self._search.descend()
        return self._described(self._search.best)

    def lacks_trays(self) -> bool:
        """Whether even the most trays give no column, and are near Fenske's minimum."""
        if sum(self.estimate.most) >= NEAR_TOTAL_REFLUX * self.estimate.fewest:
            return False
        return self.estimate.fewest > 0 and bool(self._search.design(self._box.upper).violation)

    def relax(self, near: Relaxed | None = None) -> Relaxed | None:
        """A local minimum over all the trays allowed, or None if no column was found."""
        if self.lacks_trays():
            return None
        if near is not None:
            self.x0 = np.append(near.trays, near.P)
        found: BoxMinimum | None = self._search.relaxed()
        if found is not None and not found.settled:
            # SQP can stall at zero reflux. A minimum over whole trays is a local bound too.
            found = self._search.best if self.best_design(self.estimate.start) else None
        if found is None:
            return None
        products = unpacked(self._outputs[found.x.tobytes()][1:])[-2:]
        return Relaxed(found.f, found.counts, float(found.x[2]), products)

    def close(self, design: Design, slack: float) -> Closed:
        """Raise the bound on the column's own cost to within `slack` of its best design."""
        search, self.x0 = self._search, np.array([*design.trays, design.column.P], dtype=float)
        search.relaxed(search.design(self.x0[:2]))
        search.branch(lambda cost: cost - slack)
        paid = float((self._prices * design.column[-2:]).sum())
        return Closed(search.bound - paid, (self._described(search.best) or design).trays, search.nodes)
