"""Determinants, eigenvalues and the exponential of a matrix, on a tape."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import NamedTuple

import numpy as np

from ceo.aliases import Matrix, Scalar, Vector
from ceo.arrays.arithmetic import array, long_from, operand
from ceo.arrays.linalg import solve, square, tape_for_node
from ceo.arrays.long_array import array_tape, handles_of, holds_variables, node_for, of_node, tape_in
from ceo.errors import RecordingError
from ceo.nodes.decompositions import ArrayDecomposition, LogDeterminant, append_decomposition, eigenvalues_of
from ceo.nodes.routing import spread
from ceo.routines.decompositions import triangulation
from ceo.tape import operations as ops
from ceo.tape.functions import stop_gradient, where
from ceo.tape.source_lines import caller, quote
from ceo.tape.tape import Tape
from ceo.tape.variable import as_ndarray, node_on, variables

# The last rows of a determinant are expanded by minors, with no division by a pivot. A matrix that lacks
# more ranks than this has no derivative but zero up to this order.
_EXPANDED = 4
# Padé's approximant of degree 13 is exact to rounding up to a norm of 5.4 (Higham, 2005). Its derivatives
# need a smaller one.
_PADE = [math.comb(13, k) / math.perm(26, k) for k in range(14)]
_PADE_NORM = 3.0
_MOST_SQUARINGS = 44  # beyond them, rounding has taken nearly every digit


class SlogdetResult(NamedTuple):
    """As NumPy's."""

    sign: Scalar
    logabsdet: Scalar


def _for_stacks(function: Callable[[Matrix], Vector]) -> Callable[[Matrix], Vector]:
    """A function of one square matrix, made to take a stack of them too."""

    @wraps(function)
    def stacked(a: Matrix) -> Vector:
        if np.ndim(a := operand(a)) > 2:
            return np.stack([array(stacked(each)) for each in a])
        return function(square(a))

    return stacked


def _node(tape: Tape, a: Matrix) -> int:
    return spread(array_tape(tape), node_for(tape, handles_of(tape, a)), a.size)


def _triangulated(a: Matrix) -> tuple[Matrix, Vector]:
    """A matrix with the same determinant everywhere, and triangular here; and which pivots are not zero."""
    n, tape = len(a), tape_in(a)
    assert tape is not None
    count = 2 * n * n + n
    if tape_for_node(n, a):
        node = array_tape(tape).apply(ArrayDecomposition(triangulation, count), (_node(tape, a),))
        found = of_node(tape, node, (count,))
    else:
        entries = tuple(node_on(tape, entry) for entry in as_ndarray(a).flat)
        found = variables(tape, append_decomposition(tape, triangulation, entries, count), (count,))
    left, right = found[: 2 * n * n].reshape(2, n, n)
    return left @ (a @ right), found[2 * n * n :]


def _eliminated(a: Matrix, regular: Vector, count: int) -> tuple[Vector, Matrix]:
    """The first `count` pivots of a matrix from `_triangulated`, and what is left of it after them."""
    if not count:
        return np.zeros(0), a
    head = a[:count, :count] + np.diag(1 - regular[:count])  # so that all that follows is finite
    pivots = head.diagonal().copy()
    if (tape := tape_for_node(len(a), a)) is not None:
        own = array_tape(tape)
        change = LogDeterminant(count, 1).on(own, (own.constant(0.0), _node(tape, head)))
        pivots = stop_gradient(pivots) * np.exp(of_node(tape, change, (1,)) / count)
        rest = a[count:, count:]
        if count < len(a):
            rest = rest - a[count:, :count] @ solve(head, a[:count, count:])
    else:
        rest = a.copy()
        rest[:count, :count] = head
        for k in range(count):
            pivots[k] = rest[0, 0]
            rest = rest[1:, 1:] - (rest[1:, :1] / rest[0, 0]) * rest[:1, 1:]
    return pivots * regular[:count], rest


def _by_minors(a: Matrix) -> Scalar:
    """Laplace's expansion, from the last row upwards."""
    if not len(a):
        return 1.0
    minors = a[-1]
    places: dict[tuple[int, ...], int] = {(j,): j for j in range(len(a))}
    for size in range(2, len(a) + 1):
        choices = list(itertools.combinations(range(len(a)), size))
        others = [[places[columns[:k] + columns[k + 1 :]] for k in range(size)] for columns in choices]
        terms = a[-size][np.array(choices)] * minors[np.array(others)] * (-1.0) ** np.arange(size)
        minors, places = terms.sum(axis=1), {columns: k for k, columns in enumerate(choices)}
    return minors[0]


@contextmanager
def _in_one_form(a: Matrix) -> Iterator[None]:
    """Keep even the small parts of a large matrix as arrays: a mixture with scalars is slow to compile."""
    tape = tape_for_node(len(a), a)
    with long_from(tape, 2) if tape else nullcontext():
        yield


@_for_stacks
def det(a: Matrix) -> Scalar:
    """The determinant. A singular matrix keeps its derivatives."""
    if not holds_variables(a):
        return np.linalg.det(np.asarray(a, float))
    if len(a) <= 2:
        return _by_minors(a)
    with _in_one_form(a):
        pivots, rest = _eliminated(*_triangulated(a), max(len(a) - _EXPANDED, 0))
        return np.prod(pivots) * _by_minors(rest)


@_for_stacks
def _sign_and_logarithm(a: Matrix) -> Vector:
    if not holds_variables(a):
        return np.array(np.linalg.slogdet(np.asarray(a, float)))
    pivots = _eliminated(*_triangulated(a), len(a))[0] if len(a) > 1 else a[0]
    return array([np.prod(np.sign(pivots)), np.sum(np.log(pivots * np.sign(pivots)))])


def slogdet(a: Matrix) -> SlogdetResult:
    """The sign of the determinant, and the logarithm of its size."""
    return SlogdetResult(*np.moveaxis(_sign_and_logarithm(a), -1, 0))


def eigvalsh(a: Matrix, UPLO: str = "L") -> Vector:
    """The rising eigenvalues of the symmetric matrix that has the lower ("L") or upper triangle of `a`."""
    if UPLO.upper() not in ("L", "U"):
        raise ValueError("UPLO argument must be 'L' or 'U'")
    return _eigenvalues(a if UPLO.upper() == "L" else np.swapaxes(array(a), -1, -2))


@_for_stacks
def _eigenvalues(a: Matrix) -> Vector:
    tape = tape_in(a)
    if tape is None or not holds_variables(a):
        return np.linalg.eigvalsh(np.asarray(a, float))
    if len(a) == 1:
        return a[0]
    if tape.long == sys.maxsize or tape.child:
        raise RecordingError(
            "`eigvalsh` cannot be recorded in a property model, or with code whose arrays are unrolled, "
            f"at {quote(caller())}. Compute the eigenvalues in a block of their own."
        )
    rows, columns = np.indices(a.shape)
    symmetric = a[np.maximum(rows, columns), np.minimum(rows, columns)]
    return of_node(tape, eigenvalues_of(array_tape(tape), _node(tape, symmetric)), (len(a),))


@_for_stacks
def expm(a: Matrix) -> Matrix:
    """The exponential, by scaling and squaring. How often it is squared follows the values at run time."""
    norm = stop_gradient(np.max(abs(a).sum(axis=0)))
    squarings = ops.MAXIMUM(ops.FLOOR(ops.LOG(norm / _PADE_NORM) / math.log(2)) + 1, 0.0)
    a = a * where(squarings <= _MOST_SQUARINGS, 0.5**squarings, math.nan)
    second = a @ a
    powers = [np.eye(len(a)), second, fourth := second @ second, sixth := fourth @ second]

    def polynomial(factors: list[float]) -> Matrix:
        low = sum(factor * power for factor, power in zip(factors[:4], powers, strict=True))
        return low + sixth @ sum(
            factor * power for factor, power in zip(factors[4:], powers[1:], strict=True)
        )

    even, odd = polynomial(_PADE[::2]), a @ polynomial(_PADE[1::2])
    result = solve(even - odd, even + odd)
    for k in range(_MOST_SQUARINGS):
        # Once it is done, zeros are squared in its place, which cannot overflow.
        factor = where(k < squarings, result, 0.0)
        result = where(k < squarings, factor @ factor, result)
    return result
