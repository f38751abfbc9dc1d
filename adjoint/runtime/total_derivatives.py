"""Total derivatives at a solution, as dense matrices."""

from functools import lru_cache

import numpy as np

from adjoint.native.records import Query
from adjoint.native.sweeps import BY_COLUMNS, BY_ROWS, CURVATURES
from adjoint.runtime.faults import slope_error
from adjoint.runtime.workspace import Workspace
from ceo import InputError
from ceo.aliases import Floats

_ROWS_AT_ONCE = 256  # of a large Hessian, so that it needs little memory beside its own


@lru_cache(maxsize=8)
def _small_identity(size: int) -> Floats:
    return np.eye(size)


def identity(size: int) -> Floats:
    """Unit directions, not to be changed. A small set is made once, since a search asks at every step."""
    return _small_identity(size) if size <= 100 else np.eye(size)


def along(space: Workspace, query: Query, task: int, directions: Floats) -> Floats:
    """The rows of `sweeps.differentiate`, or an error that names the slope that does not exist."""
    result = space.differentiate(query, task, directions)
    if result is None:
        raise slope_error(space)
    return result


def jacobian(space: Workspace, query: Query) -> Floats:
    """The query's outputs by its variables, in the direction that takes fewer sweeps."""
    if query.y_count <= query.by_count:
        return along(space, query, BY_ROWS, identity(1))  # it reads no directions
    return along(space, query, BY_COLUMNS, identity(query.by_count)).T


def curvatures(space: Workspace, query: Query) -> Floats:
    """The derivative of the gradient whose adjoints are in place, with a row for each variable."""
    size = query.by_count
    if size <= _ROWS_AT_ONCE:
        return along(space, query, CURVATURES, identity(size))
    try:
        result = np.empty((size, size))
    except MemoryError:
        raise InputError(
            f"The Hessian of {size:,} variables takes {8e-9 * size**2:,.1f} GB as a dense matrix, which is "
            "more memory than there is. `model.hessian_vector(x, direction)` gives its product with a "
            "vector, and `solve` does not need it."
        ) from None
    for first in range(0, size, _ROWS_AT_ONCE):
        rows = result[first : first + _ROWS_AT_ONCE]
        rows[:] = along(space, query, CURVATURES, np.eye(len(rows), size, first))
    return result


def symmetrised(matrix: Floats) -> Floats:
    """The mean of a matrix and its transpose. A large one is changed in its own memory."""
    if len(matrix) <= _ROWS_AT_ONCE:
        return np.asarray((matrix + matrix.T) / 2)
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        band = slice(first, first + _ROWS_AT_ONCE)
        mean = (matrix[band, first:] + matrix[first:, band].T) / 2
        matrix[band, first:], matrix[first:, band] = mean, mean.T
    return matrix
