"""Products with a matrix that may be dense or sparse, and other passes over vectors, in machine code.

A search makes hundreds of these on short vectors, where NumPy's calls cost far more than their arithmetic.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ceo.aliases import Floats, Matrix
from ceo.routines.array_routines import array_routine
from ceo.routines.language import Ints, routine
from ceo.sparse_patterns import sharing


class RowMatrix(NamedTuple):
    """A matrix as routines read it: the entries of row i are those from start[i] to start[i + 1]."""

    height: int
    width: int
    start: Ints
    column: Ints
    entries: Floats


@lru_cache(maxsize=8)
def _full_pattern(height: int, width: int) -> tuple[Ints, Ints]:
    return np.arange(height + 1, dtype=np.int32) * width, np.tile(np.arange(width, dtype=np.int32), height)


def by_rows(matrix: Matrix) -> RowMatrix:
    """A dense matrix, or a sparse one that is stored by rows."""
    height, width = matrix.shape
    if isinstance(matrix, np.ndarray):
        start, column = _full_pattern(height, width)
        return tuple.__new__(RowMatrix, (height, width, start, column, matrix.ravel()))  # twice as quick
    return tuple.__new__(RowMatrix, (height, width, matrix.indptr, matrix.indices, matrix.data))


@routine
def larger(a: float, b: float) -> float:
    """As `max`, but a NaN wins from either side."""
    return a if (a >= b) | (a != a) else b


@routine
def row_product(matrix: RowMatrix, row: int, vector: Floats) -> float:
    """One entry of `matrix @ vector`."""
    column, entries, total = matrix.column, matrix.entries, 0.0
    for p in range(matrix.start[row], matrix.start[row + 1]):
        total += entries[p] * vector[column[p]]
    return total


@routine
def row_magnitude(matrix: RowMatrix, row: int, sizes: Floats) -> float:
    """One entry of `abs(matrix) @ sizes`."""
    column, entries, total = matrix.column, matrix.entries, 0.0
    for p in range(matrix.start[row], matrix.start[row + 1]):
        total += abs(entries[p]) * sizes[column[p]]
    return total


@routine
def row_steepest(matrix: RowMatrix, row: int, sizes: Floats) -> float:
    """The largest slope of a row, per size of the variables."""
    column, entries, found = matrix.column, matrix.entries, 0.0
    for p in range(matrix.start[row], matrix.start[row + 1]):
        found = max(found, abs(entries[p] * sizes[column[p]]))
    return found


@routine
def add_rows(matrix: RowMatrix, weights: Floats, total: Floats) -> None:
    """Add `weights @ matrix` to a total."""
    start, column, entries = matrix.start, matrix.column, matrix.entries
    for row in range(matrix.height):
        weight = weights[row]
        for p in range(start[row], start[row + 1]):
            total[column[p]] += weight * entries[p]


@array_routine
def _add_rows(matrix: RowMatrix, weights: Floats, total: Floats) -> None:
    add_rows(matrix, weights, total)


def plus_rows(vector: Floats, weights: Floats, matrix: Matrix) -> Floats:
    """`vector + weights @ matrix`."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(vector + weights.dot(matrix))
    total = vector.astype(float)
    _add_rows(by_rows(matrix), weights, total)
    return total


@array_routine
def _scale(matrix: RowMatrix, rows: Floats, columns: Floats, found: Floats) -> None:
    start, column, entries = matrix.start, matrix.column, matrix.entries
    for row in range(matrix.height):
        for p in range(start[row], start[row + 1]):
            found[p] = entries[p] * columns[column[p]] * rows[row]


def scaled(matrix: Matrix, rows: Floats, columns: Floats) -> Matrix:
    """A matrix with its rows and columns multiplied by the factors given."""
    given = by_rows(matrix)
    entries = np.empty(given.entries.size)
    _scale(given, rows, columns, entries)
    return entries.reshape(matrix.shape) if isinstance(matrix, np.ndarray) else sharing(matrix, entries)


@array_routine
def _steepest(matrix: RowMatrix, sizes: Floats, found: Floats) -> None:
    for row in range(matrix.height):
        found[row] = row_steepest(matrix, row, sizes)


def steepest(jacobian: Matrix, sizes: Floats) -> Floats:
    """Each row's largest slope, per size of the variables."""
    found = np.empty(jacobian.shape[0])
    _steepest(by_rows(jacobian), sizes, found)
    return found


@array_routine
def _row_magnitudes(matrix: RowMatrix, sizes: Floats, least: float, found: Floats) -> None:
    for row in range(matrix.height):
        found[row] = max(row_magnitude(matrix, row, sizes), least)


def row_magnitudes(matrix: Matrix, sizes: Floats, least: float) -> Floats:
    """`abs(matrix) @ sizes`, with no entry below the `least`."""
    found = np.empty(matrix.shape[0])
    _row_magnitudes(by_rows(matrix), sizes, least, found)
    return found


@array_routine
def _largest_magnitude(count: int, values: Floats) -> float:
    found = 0.0
    for k in range(count):
        if not abs(values[k]) <= found:
            found = abs(values[k])
            if found != found:
                break
    return found


def peak(values: Floats) -> float:
    """The largest absolute value in a vector, NaN if there is one, or 0 if it is empty."""
    return _largest_magnitude(values.size, values)


def is_finite(values: Floats) -> bool:
    """Whether every entry of a vector is."""
    return _largest_magnitude(values.size, values) < math.inf
