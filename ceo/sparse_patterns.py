"""Sparse matrices that keep one pattern. SciPy's checks would cost more than filling in the values."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ceo.aliases import Floats, Matrix


def rows_of(matrix: csr_array) -> NDArray[np.int32]:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0], dtype=np.int32).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def refilled(pattern: csr_array, values: Floats) -> csr_array:
    """A matrix of its own, with the entries of another and new values."""
    matrix = sharing(pattern, values)
    matrix.indices, matrix.indptr = pattern.indices.copy(), pattern.indptr.copy()
    return matrix


def sharing(pattern: csr_array, values: Floats) -> csr_array:
    """As `refilled`, where neither matrix will have its pattern changed."""
    matrix = object.__new__(csr_array)
    matrix.__dict__ = vars(pattern) | {"data": values}
    return matrix


def pattern_key(matrix: csr_array) -> tuple[bytes, bytes]:
    """What is equal for two matrices that store the same entries."""
    return matrix.indptr.tobytes(), matrix.indices.tobytes()


def magnitudes(matrix: Matrix) -> Matrix:
    """The absolute values of a dense matrix, or of one that is stored by rows."""
    return abs(matrix) if isinstance(matrix, np.ndarray) else refilled(matrix, abs(matrix.data))
