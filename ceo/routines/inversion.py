"""The inverse of a small dense matrix: Gauss-Jordan elimination in place, with partial pivoting."""

from __future__ import annotations

from ceo.aliases import Floats
from ceo.routines.language import LANES, routine, vectors


@routine
def invert(size: int, stride: int, a: Floats, swaps: Floats) -> None:
    """Invert `a`, whose rows are `stride` apart. That is a multiple of LANES."""
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(a[i * stride + k]) > abs(a[best * stride + k]) else best
        row, other, swaps[k] = vectors(a[k * stride :]), vectors(a[best * stride :]), best
        scale = 1 / a[best * stride + k]
        for j in range(stride // LANES):
            other[j], row[j] = row[j], other[j] * scale
        for i in range(size):
            other, factor = vectors(a[i * stride :]), a[i * stride + k]
            if i != k and factor != 0:
                for j in range(stride // LANES):
                    other[j] -= factor * row[j]
                a[i * stride + k] = -factor * scale
        a[k * stride + k] = scale
    for k in range(size - 1, -1, -1):  # an exchange of rows is undone in the columns
        if swaps[k] != k:
            for i in range(size):
                entries = a[i * stride :]
                entries[k], entries[int(swaps[k])] = entries[int(swaps[k])], entries[k]
