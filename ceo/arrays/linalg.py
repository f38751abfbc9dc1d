"""Linear algebra on a tape.

A small system is unrolled, with pivots chosen by `where`, so that they follow the values at run time. A
larger one is one node, which LAPACK solves.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ceo.arrays.arithmetic import SPARSE, array, operand, zeros
from ceo.arrays.long_array import array_tape, handles_of, holds_variables, node_for, of_node, tape_in
from ceo.errors import RecordingError
from ceo.nodes.array_operations import Solve
from ceo.nodes.routing import Numbering
from ceo.tape.functions import where
from ceo.tape.source_lines import caller, quote
from ceo.tape.tape import Tape
from ceo.tape.variable import as_ndarray, innermost_tape

_DEPENDENT = 1e-12  # what is left of a column, beside the longest


def square(matrix: Any) -> Any:
    """A copy of a matrix, which must be square."""
    entries = array(matrix)
    if np.ndim(entries) != 2 or entries.shape[0] != entries.shape[1]:
        raise RecordingError(
            f"A square matrix is needed, not shape {np.shape(entries)}, at {quote(caller())}."
        )
    return entries


def _triangular(rows: Any) -> None:
    """Eliminate below the diagonal in place, with partial pivoting."""
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            larger = abs(rows[i, k]) > abs(rows[k, k])
            upper, lower = rows[k, k:].copy(), rows[i, k:].copy()
            rows[k, k:], rows[i, k:] = where(larger, lower, upper), where(larger, upper, lower)
        for i in range(k + 1, len(rows)):
            rows[i, k + 1 :] -= np.divide(rows[i, k], rows[k, k]) * rows[k, k + 1 :]


def _check_side(size: int, b: Any) -> None:
    if np.shape(b)[:1] != (size,):
        raise RecordingError(
            f"A matrix of shape {size, size} does not fit a right side of shape {np.shape(b)}, "
            f"at {quote(caller())}."
        )


def tape_for_node(size: int, *operands: Any) -> Tape | None:
    """The tape of the operands, if a system of this size is better one node than unrolled."""
    tape = tape_in(operands)
    return tape if tape and size * size >= tape.long and not tape.child else None


def solve_sparse(rows: Numbering, columns: Numbering, entries: Any, size: int, b: Any) -> Any:
    """As `solve`, for a matrix with these entries and no others."""
    _check_side(size, b := operand(b))
    if (tape := tape_for_node(size, entries, b)) is None or not len(rows):
        matrix = zeros((size, size))
        matrix[rows, columns] = entries
        return _eliminated(matrix, array(b))
    sides = handles_of(tape, b).reshape(size, -1).T
    operation = Solve(rows, columns, size, len(sides))
    tape.check_size(size * min(size, 2 * operation.below + operation.above + 1), "A factorised matrix")
    node = operation.on(array_tape(tape), [node_for(tape, handles_of(tape, entries)), node_for(tape, sides)])
    return of_node(tape, node, sides.shape).T.reshape(b.shape)


def solve(a: Any, b: Any) -> Any:
    """The x with a @ x = b."""
    if np.ndim(a := operand(a)) > 2 and np.ndim(b := operand(b)) == a.ndim:
        return np.stack([solve(*each) for each in zip(a, b, strict=True)])
    a, b = square(a), array(b)
    _check_side(len(a), b)
    if (tape := tape_for_node(len(a), a, b)) is None:
        return _eliminated(a, b)
    handles = handles_of(tape, a)
    rows, columns = np.nonzero(handles)
    # A dense matrix of numbers need not be factorised again and again.
    if not handles.imag.any() and len(rows) > SPARSE * handles.size:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(handles.real) @ b
    return solve_sparse(rows, columns, a[rows, columns], len(a), b)


def _eliminated(a: Any, b: Any) -> Any:
    size = len(a)
    rows = np.hstack([a, b.reshape(size, -1)])
    _triangular(rows)
    x = rows[:, size:]
    for k in reversed(range(size)):
        x[k] = (x[k] - rows[k, k + 1 : size] @ x[k + 1 :]) / rows[k, k] if k + 1 < size else x[k] / rows[k, k]
    if not innermost_tape(as_ndarray(rows).flat):
        x = as_ndarray(x).astype(float)
    return x.reshape(b.shape)


def inv(a: Any) -> Any:
    """The inverse of a matrix."""
    return solve(a, np.eye(len(a)))


def cholesky(a: Any, *, upper: bool = False) -> Any:
    """The triangular L with L @ L.T = a, or its transpose. It is NaN unless `a` is positive definite."""
    a = square(a).T if upper else square(a)
    lower = zeros(a.shape)
    for k in range(len(a)):
        column = a[k:, k] - lower[k:, :k] @ lower[k, :k] if k else a[:, 0]
        lower[k:, k] = column / np.sqrt(column[0])
    return lower.T if upper else lower


def lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, Any, int, Any]:
    """Least squares, by the modified Gram-Schmidt method if the matrix holds variables.

    The solution is then NaN where its columns are dependent, and so are the singular values everywhere.
    """
    a, b = array(a), array(b)
    if a.ndim != 2 or np.shape(b)[:1] != a.shape[:1]:
        raise RecordingError(
            f"Shapes {a.shape} and {np.shape(b)} do not fit in `lstsq`, at {quote(caller())}."
        )
    count = a.shape[1]
    if not holds_variables(a):
        numbers = np.asarray(a, float)
        _, _, rank, singular = np.linalg.lstsq(numbers, np.zeros(len(a)), rcond)
        x = np.linalg.pinv(numbers, rcond if rcond and rcond > 0 else max(a.shape) * np.finfo(float).eps) @ b
        misses = ((numbers @ x - b) ** 2).reshape(len(a), -1).sum(axis=0)
        if len(a) <= count or rank < count:  # NumPy then gives none
            misses = misses[:0]
        return x, misses, int(rank), singular
    if len(a) < count:
        raise RecordingError(
            f"`lstsq` of variables needs at least as many rows as columns, at {quote(caller())}."
        )
    rest = np.column_stack([a, b]).T.copy()
    triangle, size = zeros((count, len(rest))), np.max(np.sqrt((rest[:count] ** 2).sum(axis=1)))
    for k in range(count):
        length = np.sqrt(rest[k] @ rest[k])
        triangle[k, k] = length = where(length > _DEPENDENT * size, length, np.nan)
        triangle[k, k + 1 :] = shares = rest[k + 1 :] @ (unit := rest[k] / length)
        rest[k + 1 :] -= shares[:, None] * unit
    x = solve(triangle[:, :count], triangle[:, count:]).reshape(count, *b.shape[1:])
    if rcond is not None and rcond > _DEPENDENT:  # NumPy would drop a singular value where this is large
        condition = norm(triangle[:, :count]) * norm(inv(triangle[:, :count]))
        x = where(condition * rcond < 1, x, np.nan)
    misses = (rest[count:] ** 2).sum(axis=1) if len(a) > count else np.empty(0)
    return x, misses, count, np.full(count, np.nan)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """A vector norm, or the Frobenius norm of a matrix."""
    x = np.atleast_1d(array(x))
    if ord in (None, "fro") or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return np.sqrt((x * x).sum(axis=axis, keepdims=keepdims))
    if x.ndim > 1 and not isinstance(axis, int):
        raise RecordingError(f"The matrix norm {ord!r} cannot be recorded, at {quote(caller())}. Use 'fro'.")
    if ord == 0:
        return 1.0 * (x != 0).sum(axis=axis, keepdims=keepdims)
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), axis=axis, keepdims=keepdims)
    return (abs(x) ** ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)
