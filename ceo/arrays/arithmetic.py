"""Arithmetic on arrays of variables. Long ones make array nodes, and short ones are unrolled into scalars."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ceo.arrays.long_array import (
    Handles,
    LongArray,
    array_tape,
    handles_of,
    handles_of_node,
    is_long,
    node_for,
    of_handles,
    of_node,
    places_for,
    scalar_count,
    tape_in,
)
from ceo.nodes.array_operations import Product
from ceo.nodes.routing import Numbering, routed
from ceo.tape import operations as ops
from ceo.tape.tape import RECORDING, Tape
from ceo.tape.variable import HOOKS, Array, Var, as_ndarray, elementwise, node_on, wrapped

SPARSE = 0.25  # a matrix with a smaller share of entries that are not constant zeros is multiplied by those
_LEAST_PRODUCT = 4  # times the length of a long array, in multiplications; fewer do not repay a call of BLAS
_LEAST_PART = 0.25  # likewise, for a part of a long array, which lies in memory already
_KINKS, _MOST_KINKS = (ops.ABS, ops.MAXIMUM, ops.MINIMUM), 5000  # between blocks, a search lifts scalar kinks
_MANY = 50  # objects, from which it pays to look whether all are numbers


def operand(value: Any) -> Any:
    """Any number, variable or nesting of them as a long array or an ordinary one."""
    if type(value) is LongArray:
        return value
    if is_long(value) and (tape := tape_in(value)):
        return LongArray(tape, handles_of(tape, value))
    return as_ndarray(value)


def array(entries: Any) -> Any:
    """An array of variables and numbers that takes all of NumPy, comparisons and `linalg` included."""
    entries, tape = operand(entries), RECORDING.get()
    if type(entries) is LongArray:
        return entries.copy()
    if tape and entries.dtype.kind in "fiub" and entries.size >= tape.long and not tape.child:
        return LongArray(tape, handles_of(tape, entries))
    return wrapped(entries.astype(object))


def zeros(shape: int | tuple[int, ...]) -> Any:
    """An array of zeros in which variables can be stored."""
    numbers = np.broadcast_to(0.0, shape)
    return array(numbers) if numbers.ndim else np.full((), 0.0, dtype=object).view(Array)


@contextmanager
def long_from(tape: Tape, length: int) -> Iterator[None]:
    """For a while, unroll only the arrays that are shorter than this."""
    before, tape.long = tape.long, length
    try:
        yield
    finally:
        tape.long = before


def scalars_only(tape: Tape) -> AbstractContextManager[None]:
    """Unroll all arithmetic on a tape for a while."""
    return long_from(tape, sys.maxsize)


def as_long(operands: Sequence[Any], work: int, least: float = 1) -> tuple[Tape, list[Handles]] | None:
    """The tape and the handles of some operands, if so many operations are worth an array node.

    They are not if most of the variables are separate scalars, each of which has its own code already.
    """
    tape = tape_in(operands) if work > 1 else None
    if tape is None or work < (_LEAST_PART if is_long(operands) else least) * tape.long or tape.child:
        return None
    handles = [handles_of(tape, each) for each in operands]
    return (tape, handles) if 2 * sum(scalar_count(tape, each) for each in handles) <= work else None


def _on_long(function: Callable[..., Any], tape: Tape, handles: list[Handles], shape: tuple[int, ...]) -> Any:
    tape.check_size(size := math.prod(shape))
    if function is ops.WHERE and not handles[0].imag.any():
        return of_handles(tape, np.where(handles[0] != 0, *handles[1:]))
    wide, computed = np.broadcast_arrays(*handles), np.zeros(shape, bool)
    for each in handles:
        computed |= each.imag != 0
    if function is ops.MULTIPLY:
        computed &= (handles[0] != 0) & (handles[1] != 0)
    if 2 * np.count_nonzero(computed) < size:  # the numbers stay numbers, so that zeros keep a matrix sparse
        result = of_handles(tape, _laid_out_like(wide, np.zeros(shape, complex)))
        result[...] = function(*(each.real for each in wide))
        if computed.any():
            result[computed] = elementwise(function, *(of_handles(tape, each[computed]) for each in wide))
        return result
    own = array_tape(tape)
    nodes = [
        node_for(tape, each if each.size == 1 else spread) for each, spread in zip(handles, wide, strict=True)
    ]
    first, node = len(own), node_on(own, function(*(Var(own, node) for node in nodes)))
    own.shapes.update(dict.fromkeys(range(first, len(own)), shape))
    return of_handles(tape, _laid_out_like(wide, handles_of_node(tape, node, shape)))


def _laid_out_like(operands: Sequence[Handles], handles: Handles) -> Handles:
    """A result in the order in memory that NumPy would give it, which decides what is a view of it."""
    if handles.ndim < 2:
        return handles
    result = np.nditer(
        [*operands, None], ["zerosize_ok"], op_dtypes=[complex] * (len(operands) + 1)
    ).operands[-1]
    result[...] = handles
    return result


def _elementwise(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    operands = [*map(operand, arguments)]
    if all(each.dtype != object for each in operands):
        return function(*(each.astype(float) for each in operands))
    try:
        given = {each.shape for each in operands} - {()}
        shape = given.pop() if len(given) == 1 else np.broadcast_shapes(*given)
    except ValueError:
        shapes = " ".join(str(each.shape) for each in operands)
        raise ValueError(f"operands could not be broadcast together with shapes {shapes}") from None
    size = math.prod(shape)
    found = as_long(operands, size)
    if found and not (found[0].side and function in _KINKS and size <= _MOST_KINKS):
        return _on_long(function, *found, shape)
    entries = [*map(as_ndarray, operands)]
    if size >= _MANY and all(type(x) is float for each in entries if each.dtype == object for x in each.flat):
        return array(np.broadcast_to(function(*(each.astype(float) for each in entries)), shape))
    return wrapped(np.frompyfunc(function, len(entries), 1)(*entries))


def summed_into(values: Any, targets: Numbering, shape: tuple[int, ...]) -> Any:
    """An array of this shape with the sum of the values that go to each of its flat entries."""
    values, size = operand(values), math.prod(shape)
    if (found := as_long([values], values.size)) is None:
        result = np.full(size, 0.0, dtype=object)
        np.add.at(result, np.ravel(targets), as_ndarray(values).ravel())
        return wrapped(result.reshape(shape))
    tape, (handles,) = found
    return of_node(
        tape, routed(array_tape(tape), [(places_for(tape, handles), np.ravel(targets))], size), shape
    )


def reduced(function: Callable[..., Any], values: Any, axis: Any, keepdims: bool) -> Any:
    """Combine the entries along some axes, with a function for which their order does not matter."""
    axes = normalize_axis_tuple(range(values.ndim) if axis is None else axis, values.ndim)
    kept = tuple(1 if k in axes else length for k, length in enumerate(values.shape))
    shape = kept if keepdims else tuple(length for k, length in enumerate(kept) if k not in axes)
    if function is ops.ADD:
        return summed_into(
            values, np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), values.shape), shape
        )
    rows = np.moveaxis(values, axes, range(len(axes))).reshape(-1, math.prod(kept))
    while half := len(rows) // 2:  # one half with the other, so that the code grows only with log n
        joined = elementwise(function, rows[:half], rows[half : 2 * half])
        rows = np.concatenate([joined, rows[2 * half :]]) if len(rows) % 2 else joined
    return rows.reshape(shape)[()]


def accumulated(function: Callable[..., Any], values: Any, axis: int) -> Any:
    """The running sums, or the like, in log n steps of doubling reach (Hillis and Steele, 1986)."""
    axis = normalize_axis_index(axis, values.ndim)
    rows, reach = np.moveaxis(array(values), axis, 0), 1
    while reach < len(rows):
        rows = np.concatenate([rows[:reach], elementwise(function, rows[:-reach], rows[reach:])])
        reach *= 2
    return np.moveaxis(rows, 0, axis)


def sparse_product(rows: Numbering, columns: Numbering, entries: Any, height: int, b: Any) -> Any:
    """A @ b, for a matrix with these entries and a vector or a matrix b."""
    width = math.prod(b.shape[1:])
    terms = elementwise(ops.MULTIPLY, entries.reshape(-1, 1), b.reshape(len(b), width)[columns])
    return summed_into(
        terms, rows[:, None].astype(np.int64) * width + np.arange(width), (height, *b.shape[1:])
    )


def _by_nonzeros(tape: Tape, a: Handles, b: Handles) -> Any:
    rows, columns = np.nonzero(a)
    return sparse_product(rows, columns, of_handles(tape, a[rows, columns]), len(a), of_handles(tape, b))


def _matrix_product(tape: Tape, a: Handles, b: Handles) -> Any:
    if np.count_nonzero(a) < SPARSE * a.size:
        return _by_nonzeros(tape, a, b)
    if np.count_nonzero(b) < SPARSE * b.size:
        return _by_nonzeros(tape, b.T, a.T).T
    # A transposed view is taken as it lies.
    flipped = [not each.flags.c_contiguous and each.flags.f_contiguous for each in (a, b)]
    nodes = [node_for(tape, each.T if flip else each) for each, flip in zip((a, b), flipped, strict=True)]
    product = Product(*a.shape, b.shape[1], (flipped[0], flipped[1]))  # type: ignore[call-arg]
    return of_node(tape, product.on(array_tape(tape), nodes), (len(a), b.shape[1]))


def matmul(a: Any, b: Any) -> Any:
    """a @ b, as in NumPy."""
    a, b = operand(a), operand(b)
    inner = b.shape[-2:][:1]
    if not (a.ndim and b.ndim) or a.shape[-1:] != inner:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not fit")
    if (found := as_long([a, b], a.size * (b.shape[-1] if b.ndim > 1 else 1), _LEAST_PRODUCT)) is None:
        return wrapped(np.matmul(as_ndarray(a).astype(object), as_ndarray(b).astype(object)))
    tape, (left, right) = found
    left, right = left[None] if a.ndim == 1 else left, right[:, None] if b.ndim == 1 else right
    if not (left.imag.any() or right.imag.any()):
        result = of_handles(tape, (left.real @ right.real).astype(complex))
    elif left.ndim == right.ndim == 2 and left.size + right.size > 2 * inner[0]:
        result = _matrix_product(tape, left, right)
    else:  # one sum of products, which fuses with what comes before; or a stack of matrices
        terms = elementwise(
            ops.MULTIPLY, of_handles(tape, left[..., None]), of_handles(tape, right[..., None, :, :])
        )
        result = reduced(ops.ADD, terms, -2, keepdims=False)
    shape = (*result.shape[:-2], *a.shape[-2:-1], *b.shape[1:][-1:])
    return result.reshape(shape)[()]


HOOKS["elementwise"] = _elementwise
