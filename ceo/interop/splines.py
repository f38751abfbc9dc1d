"""SciPy's interpolants on variables.

Each is a polynomial between its knots, whatever its class and options. So it is sampled in every cell of its
grid, and the polynomials are tabulated. The cells beyond the ends tell how it extrapolates, or that it
refuses.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ceo.aliases import Floats
from ceo.arrays.lookup import Interval, Lookup
from ceo.errors import RecordingError
from ceo.tape import operations as ops
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import MOST_ENTRIES
from ceo.tape.variable import elementwise

_AGREEMENT = 1e-9  # with the interpolant between the samples, beside its largest value in the cell
_NEGLIGIBLE = 1e-14  # likewise; a coefficient this small is a zero


class Axis(NamedTuple):
    """The knots along one argument, and the degree between them."""

    knots: Floats
    degree: int
    periodic: bool = False


class Piecewise:
    """An interpolant as tables. `sample` takes a flat array for each axis, and gives a row for each point."""

    def __init__(self, axes: Sequence[Axis], sample: Callable[..., Any]) -> None:
        self.axes = [axis._replace(knots=np.unique(np.asarray(axis.knots, float))) for axis in axes]
        self._sample = sample
        # The outer cells are as wide as their neighbours.
        self.edges = [np.r_[2 * k[0] - k[1], k, 2 * k[-1] - k[-2]] for k, _, _ in self.axes]
        if np.prod([len(k) * (degree + 2.0) for k, degree, _ in self.axes]) > MOST_ENTRIES:
            raise RecordingError(f"A table is too large to record, at {quote(users_line())}. Thin it out.")
        nodes = [np.cos(np.pi * (np.arange(axis.degree + 1) + 0.5) / (axis.degree + 1)) for axis in self.axes]
        values = self._on_grid(nodes)
        coefficients = self._transformed(
            values, [np.linalg.inv(np.vander(u, increasing=True)) for u in nodes]
        )
        powers = tuple(range(1, 2 * len(axes), 2))
        size = abs(values).max(axis=powers, keepdims=True)
        coefficients[abs(coefficients) < _NEGLIGIBLE * size] = 0.0
        between = np.array([0.37])  # any place in a cell that is none of the samples
        rows = [np.vander(between, len(u), increasing=True) for u in nodes]
        misses = abs(self._transformed(coefficients, rows) - self._on_grid([between] * len(axes)))
        if (misses > _AGREEMENT * size).any():
            raise RecordingError(
                f"This interpolant is no polynomial between its knots, at {quote(users_line())}. Choose "
                "another method, such as 'cubic', or wrap it in `blocks.external`."
            )
        self.shape = values.shape[2 * len(axes) :]
        # Its axes are the powers, the cells and the results.
        self.coefficients = np.moveaxis(coefficients, powers, range(len(axes)))

    def _on_grid(self, nodes: Sequence[Floats]) -> Floats:
        """Samples at these places in each cell, from -1 to 1. Each axis becomes two: cells and places."""
        points = [
            (e[:-1, None] + np.diff(e)[:, None] * (u + 1) / 2).ravel()
            for e, u in zip(self.edges, nodes, strict=True)
        ]
        grid = [each.ravel() for each in np.meshgrid(*points, indexing="ij")]
        try:
            values = None if self.axes[0].periodic else np.asarray(self._sample(*grid), float)
        except ValueError:  # it refuses to extrapolate
            values = None
        if values is None:
            inside = np.all(
                [(k[0] < x) & (x < k[-1]) for (k, _, _), x in zip(self.axes, grid, strict=True)], axis=0
            )
            found = np.asarray(self._sample(*(x[inside] for x in grid)), float)
            values = np.full((len(inside), *found.shape[1:]), np.nan)
            values[inside] = found
        counts = [count for e, u in zip(self.edges, nodes, strict=True) for count in (len(e) - 1, len(u))]
        return values.reshape(*counts, *values.shape[1:])

    @staticmethod
    def _transformed(values: Floats, matrices: Sequence[Floats]) -> Floats:
        for k, matrix in enumerate(matrices):
            values = np.moveaxis(np.tensordot(matrix, values, (1, 2 * k + 1)), 0, 2 * k + 1)
        return values

    def _interval(self, k: int, on_knots: Floats | None) -> Interval:
        """Which cell a point lies in. A point on a knot goes to the side whose value it has there."""
        knots, to_left = self.axes[k].knots, np.arange(len(self.axes[k].knots)) == len(self.axes[k].knots) - 1
        cells = np.moveaxis(self.coefficients, (k, len(self.axes) + k), (0, 1))
        signs = (-1.0) ** np.arange(len(cells))
        left, right = (np.tensordot(s, cells, 1).reshape(len(knots) + 1, -1) for s in (abs(signs), signs))
        jumps = (abs(left[:-1] - right[1:]) > _AGREEMENT * np.nanmax(abs(left), initial=0.0)).any(axis=1)
        if on_knots is not None:
            nearer = abs(left[:-1] - on_knots).max(axis=1) < abs(right[1:] - on_knots).max(axis=1)
            to_left = np.where(jumps, nearer, to_left)
        return Interval(np.where(to_left, np.nextafter(knots, np.inf), knots), seamless=not jumps.any())

    def __call__(self, *arguments: Any) -> Any:
        """The values, with the shape of the arguments followed by that of the results."""
        knots = self.axes[0].knots
        on_knots = np.reshape(self._sample(knots), (len(knots), -1)) if len(self.axes) == 1 else None
        intervals = [self._interval(k, on_knots) for k in range(len(self.axes))]
        tables = self.coefficients.reshape(*self.coefficients.shape[: 2 * len(self.axes)], -1)

        def value(*point: Any, result: int) -> Any:
            cell, shares = 0.0, []
            for x, (knots, _, periodic), edges, interval in zip(
                point, self.axes, self.edges, intervals, strict=True
            ):
                if periodic:
                    period = knots[-1] - knots[0]
                    x = x - period * ops.FLOOR((x - knots[0]) / period)
                    k = ops.MINIMUM(ops.MAXIMUM(interval(x), 1.0), len(knots) - 1.0)
                else:
                    k = interval(x)
                shares.append((x - Lookup((edges[1:] + edges[:-1]) / 2)(k)) * Lookup(2 / np.diff(edges))(k))
                cell = cell * (len(edges) - 1) + k

            def horner(table: Floats, depth: int) -> Any:
                if depth == len(shares):
                    return Lookup(table)(cell)
                total = horner(table[-1], depth + 1)
                for part in table[-2::-1]:
                    total = total * shares[depth] + horner(part, depth + 1)
                return total

            return horner(tables[..., result], 0)

        def exact_at_ends(*point: Any, result: int) -> Any:
            """A step function may have, on its last knot, a value that it has on neither side."""
            found = value(*point, result=result)
            if on_knots is not None and not self.axes[0].periodic:
                for knot, own in zip(knots[[0, -1]], on_knots[[0, -1], result], strict=True):
                    if abs(value(knot, result=result) - own) > _AGREEMENT * abs(on_knots).max():
                        found = ops.WHERE(ops.EQUAL(point[0], knot), own, found)
            return found

        found = [elementwise(partial(exact_at_ends, result=k), *arguments) for k in range(tables.shape[-1])]
        return np.stack(found, axis=-1).reshape(np.shape(found[0]) + self.shape) if self.shape else found[0]
