"""Laying tiles over the pattern of a matrix's factors, where that pays."""

import numpy as np

from adjoint.machine.records import TILE, Matrix, Tiles
from adjoint.machine.tiles import on_tiles
from adjoint.plan.layout import indices
from ceo.native.language import aligned
from ceo.native.routines import compiled

_MOST_BYTES = 1_500_000  # beyond the processor's own cache, the compact scalar factors are quicker
_LEAST_FILL = 0.2  # the share of the tiles' entries that the factors must use


def tiles_for(matrix: Matrix) -> Tiles | None:
    """Tiles for the present pivots, or None if the factors are too scattered or too large."""
    if 8 * int(matrix.l_start[-1] + matrix.u_start[-1]) > _MOST_BYTES:
        return None
    size, count = matrix.size, -(-matrix.size // TILE)
    numbers = np.arange(size, dtype=np.int64)

    def entries(start: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[: start[size]], np.repeat(numbers, np.diff(start))

    def keys(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.asarray(column // TILE * count + row // TILE)

    l_row, l_column = entries(matrix.l_start, matrix.l_row)
    parts = [
        keys(matrix.pivot_of[l_row], l_column),
        keys(*entries(matrix.u_start, matrix.u_row)),
        keys(numbers, numbers),
    ]
    used = np.unique(np.concatenate(parts))
    if len(used) * TILE**2 * 8 > _MOST_BYTES:
        return None
    row, column = entries(matrix.start, matrix.pivot_of[matrix.row])
    target = (np.searchsorted(used, keys(row, column)) * TILE + column % TILE) * TILE + row % TILE
    # Tiles are filled by plain stores, which cannot add up two entries of one place.
    if sum(map(len, parts)) < _LEAST_FILL * len(used) * TILE**2 or (np.diff(target) == 0).any():
        return None
    vectors, weight, work = aligned(len(used) * TILE, TILE), aligned(count, TILE), aligned(count, TILE)
    weight[-1] = 1.0
    return Tiles(
        run=compiled(on_tiles, TILE).address, count=count, row=indices(used % count), target=indices(target),
        start=indices(np.searchsorted(used, np.arange(count + 1) * count)),
        diagonal=indices(np.searchsorted(used, np.arange(count) * (count + 1))),
        vectors=vectors, numbers=vectors, weight_vectors=weight, weight=weight, work_vectors=work, work=work,
        inverse=matrix.inverse, row_weight=matrix.weight, tile_at=np.full(count, -1, np.int32),
        limit=np.zeros(TILE), ramp=np.arange(TILE, dtype=float),
    )  # fmt: skip
