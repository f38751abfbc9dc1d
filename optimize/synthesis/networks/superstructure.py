"""The linear programmes over the split fractions of a network.

After Kafarov, Perov, Bobrov, Suzdalevich and Dmitriev (1974): each inlet is a sum of fractions of the
sources.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import ceo
from ceo.aliases import Floats, Matrix

PRECISION = 1e-9  # asked of the linear programmes, relative to each inlet's entry
_SOLVED, _INFEASIBLE = 0, 2  # statuses of SciPy's `linprog` and `milp`
DISTINCT = 1e-6  # structures whose scaled fractions differ by less are the same


class Superstructure:
    """All the ways to feed the inlets from the sources, with fractions[source, inlet] within its bounds.

    Rows are scaled by the entry wanted and fractions by the most that the inlet could take, so a trace
    component, an enthalpy flow and a practically endless feed are all met to the same relative precision.
    """

    def __init__(self, sources: Floats, inlets: Floats, lower: Floats, upper: Floats) -> None:
        self.sources, self.inlets, self.lower, self.upper = sources, inlets, lower, upper
        self.shape = len(sources), len(inlets)
        usual = abs(inlets).max(axis=0)
        usual = np.where(usual > 0, usual, abs(sources).max(axis=0))
        # What is left of an entry that should be zero, after rounding, is no size to measure against.
        self.sizes = np.where(abs(inlets) > 1e-12 * usual, abs(inlets), np.where(usual > 0, usual, 1))
        self.scale = 1 / np.maximum((abs(sources)[:, None] / self.sizes).max(axis=2), 1).ravel()
        columns = sparse.diags_array(self.scale)
        mixing = sparse.vstack(
            [sparse.kron(sparse.coo_array(sources.T), row[None]) for row in np.eye(len(inlets))]
        )
        self.mixing = sparse.csr_array(sparse.diags_array(1 / self.sizes.ravel()) @ mixing @ columns)
        self.sharing = sparse.csr_array(
            sparse.kron(sparse.eye_array(len(sources)), np.ones((1, len(inlets)))) @ columns
        )
        self.wanted = (inlets / self.sizes).ravel()
        self.bounds = np.column_stack([lower.ravel(), upper.ravel()]) / self.scale[:, None]

    def fractions(self, scaled: Floats) -> Floats:
        """The table of fractions, cleared of the solver's rounding."""
        scaled = np.where(abs(scaled) < 1e-3 * PRECISION, 0, scaled)
        return np.asarray(np.clip((scaled * self.scale).reshape(self.shape), self.lower, self.upper))

    def misses(self, fractions: Floats) -> Floats:
        """For each inlet, the worst relative gap between an entry received and the one wanted."""
        return np.asarray((abs(fractions.T @ self.sources - self.inlets) / self.sizes).max(axis=1))

    def nearest(self, allowed: Floats, weights: Floats | float = 1.0) -> Floats | None:
        """The fractions of least weighted miss, if each inlet can be met to within what it is `allowed`."""
        entries, rows = self.inlets.shape[1], self.wanted.size
        slack = np.column_stack([np.zeros(rows), np.repeat(allowed, entries)])
        price = np.repeat(np.broadcast_to(weights, len(self.inlets)), entries)
        identity = sparse.eye_array(rows)
        scaled = _linear(
            np.concatenate([np.zeros(self.scale.size), price, price]),
            sparse.hstack([self.sharing, sparse.csr_array((len(self.sources), 2 * rows))]),
            np.ones(len(self.sources)),
            sparse.hstack([self.mixing, identity, -identity]),
            self.wanted,
            np.vstack([self.bounds, slack, slack]),
        )
        return None if scaled is None else self.fractions(scaled[: self.scale.size])

    def settle(self, fractions: Floats) -> None:
        """Aim from now on at what these fractions deliver, which removes rounding in the data."""
        self.wanted = self.mixing @ (fractions.ravel() / self.scale)

    def cheapest(
        self, prices: Floats, *, used: ArrayLike = True, cap: tuple[Floats, float] | None = None
    ) -> Floats | None:
        """The cheapest fractions in the pipes `used`. `cap` is other prices and their greatest total."""
        limits, most = self.sharing, np.ones(len(self.sources))
        if cap is not None:
            row = cap[0].ravel() * self.scale
            size = abs(row).max() or 1.0
            limits = sparse.vstack([limits, row[None] / size])
            most = np.append(most, cap[1] / size + PRECISION)
        objective = prices.ravel() * self.scale
        bounds = np.where(np.reshape(used, (-1, 1)), self.bounds, 0)
        scaled = _linear(
            objective / (abs(objective).max() or 1), limits, most, self.mixing, self.wanted, bounds
        )
        return None if scaled is None else self.fractions(scaled)

    def corners(self, count: int, cap: tuple[Floats, float] | None = None) -> list[Floats]:
        """The two ends of the set of structures in each of `count` irregular directions."""
        directions = np.random.default_rng(0).normal(size=(count, self.scale.size)) / self.scale
        ends = (self.cheapest(sign * direction, cap=cap) for direction in directions for sign in (1, -1))
        return [end for end in ends if end is not None]

    def is_single(self, fractions: Floats, cap: tuple[Floats, float] | None = None) -> bool:
        """Whether these fractions are the only ones. A convex set with no width at all is one point."""
        return all(
            (abs(end - fractions).ravel() <= DISTINCT * self.scale).all() for end in self.corners(2, cap)
        )

    def fewest_pipes(self, prices: Floats, time_limit: float | None) -> tuple[Floats | None, bool]:
        """The fractions with the fewest pipes, cheapest in those pipes; and whether the count is proved."""
        size, identity = self.scale.size, sparse.eye_array(self.scale.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.maximum(self.wanted.reshape(self.inlets.shape) * self.sizes, 0) / self.sources[:, None]
        # An entry that no source has less than none of cannot be overshot and made good again.
        limiting = (self.sources >= 0).all(axis=0) & (self.sources[:, None] > 0)
        most = np.where(limiting, room, np.inf).min(axis=2).ravel() / self.scale * (1 + DISTINCT)
        most = np.maximum(np.minimum(most, self.bounds[:, 1]), self.bounds[:, 0])

        def on_fractions(matrix: Matrix, low: ArrayLike, high: ArrayLike) -> LinearConstraint:
            return LinearConstraint(sparse.hstack([matrix, sparse.csr_array(matrix.shape)]), low, high)

        constraints = [
            on_fractions(self.mixing, self.wanted, self.wanted),
            on_fractions(self.sharing, -np.inf, 1),
            LinearConstraint(sparse.hstack([identity, -sparse.diags_array(most)]), -np.inf, 0),
        ]
        laid = np.repeat([0.0, 1.0], size)
        bounds = Bounds(np.append(self.bounds[:, 0], self.lower.ravel() > 0), np.append(most, np.ones(size)))
        options = {} if time_limit is None else {"time_limit": time_limit}
        while True:
            answer = milp(laid, integrality=laid, bounds=bounds, constraints=constraints, options=options)
            if answer.x is None:
                return None, False
            used = answer.x[size:] > 0.5
            fractions = self.cheapest(prices, used=used)
            if fractions is not None or answer.status != _SOLVED:
                return fractions, answer.status == _SOLVED
            # The integer solver's looser tolerance let a trickle through a pipe that it did not count.
            constraints.append(LinearConstraint(np.append(np.zeros(size), ~used), 1, np.inf))


def _linear(
    prices: Floats, limits: Matrix, most: Floats, rows: Matrix, wanted: Floats, bounds: Floats
) -> Floats | None:
    """The solution of a linear programme, or None if it has none."""
    for presolve in (False, True):  # presolve can misjudge dependent rows, so it is the second resort
        options = {"primal_feasibility_tolerance": PRECISION, "presolve": presolve}
        answer = linprog(prices, limits, most, rows, wanted, bounds, options=options)
        if answer.status == _SOLVED:
            return np.asarray(answer.x)
        if answer.status == _INFEASIBLE:
            return None
    raise ceo.Error(
        f"The linear programme of the network failed: {answer.message} "
        "Give the entries in units that make their sizes more alike."
    )
