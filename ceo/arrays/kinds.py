"""NumPy's types on variables. A tape holds only floats, so each value carries the kind that it has in NumPy.

The kinds are NumPy's letters: "b" for masks, "i" for whole numbers and "f" for floats. The kind decides what
a sum means, and what a write stores.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ceo.aliases import Vector
from ceo.arrays.arithmetic import operand
from ceo.arrays.long_array import LongArray, holds_variables, tape_in
from ceo.errors import RecordingError
from ceo.tape.source_lines import quote, users_line
from ceo.tape.variable import (
    CASTS,
    HOOKS,
    Array,
    Truth,
    Var,
    Whole,
    WholeArray,
    as_ndarray,
    elementwise,
    wrapped,
)

_TRUTHS = (Truth, bool, np.bool_)
# A narrower type would round or overflow where a tape does not.
_LEAST_BYTES = {"b": 1, "i": 4, "f": 8, "O": 0}


def kind_of(value: Vector) -> str:
    """The kind of a number, a variable or an array."""
    if type(value) in (Var, float):
        return "f"
    if type(value) is Array and value.size and type(value.item(0)) in (Var, float):  # the commonest case
        return "f"
    if isinstance(value, (Whole, WholeArray)):
        return "i"
    entries = operand(value)
    if type(entries) is LongArray:
        if entries.is_whole:
            return "i"
        return "b" if entries.is_mask else "f"
    if entries.dtype != object:
        return str(entries.dtype.kind).replace("u", "i")
    if entries.size and all(isinstance(entry, _TRUTHS) for entry in entries.flat):
        return "b"
    return "f"


def kind_for(dtype: DTypeLike) -> str:
    """The kind of a type that the user asks for, which is refused unless a tape can stand for it."""
    wanted = np.dtype(dtype)
    if wanted.itemsize < _LEAST_BYTES.get(wanted.kind, np.inf):
        raise RecordingError(
            f"Variables cannot have the type {wanted}, at {quote(users_line())}. Use float, int or bool."
        )
    return wanted.kind


def _holds_truths(value: Vector) -> bool:
    if type(value) is LongArray:
        return any(value.logical_nodes())
    return any(issubclass(each, _TRUTHS) for each in set(map(type, as_ndarray(value).flat)))


def _as_mask(value: Vector) -> Vector:
    if type(value) is LongArray and holds_variables(value):
        return value if all(value.logical_nodes()) else elementwise(CASTS["b"], value)
    entries = as_ndarray(value)
    if all(issubclass(each, Truth) for each in set(map(type, entries.flat))):
        return value
    if (tape := tape_in(entries)) is None:
        return entries.astype(bool)[()]

    def truth(entry: Any) -> Any:
        if isinstance(entry, Var):
            return entry if isinstance(entry, Truth) else CASTS["b"](entry)
        return Truth(tape, tape.constant(float(bool(entry))))

    return wrapped(np.frompyfunc(truth, 1, 1)(entries))


def with_kind(value: Vector, kind: str) -> Vector:
    """A result, marked as of a kind. For "i" its entries must be whole already. A view stays a view."""
    if kind == "b":
        return _as_mask(value)
    if _holds_truths(value):
        value = elementwise(CASTS["f"], value)
    if kind != "i":
        return value
    if type(value) is LongArray:
        return LongArray(value.tape, value.handles, is_whole=True)
    if isinstance(value, Var):
        return Whole(value.tape, value.node)
    return value.view(WholeArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def converted(value: Vector, kind: str) -> Vector:
    """A value as NumPy would convert it to a kind."""
    if kind == "O":
        return value
    if isinstance(value, list | tuple):
        value = wrapped(operand(value))
    if kind == "i" and kind_of(value) == "f":
        value = elementwise(CASTS["i"], value)
    return with_kind(value, kind)


def stored(value: Vector, target: Vector) -> Vector:
    """A value as an array would store it."""
    kind = kind_of(target)
    if kind == "f" and (type(value) in (Var, float) or kind_of(value) != "b"):
        return value
    found = converted(value, kind)
    if kind == "b" and not holds_variables(found) and (tape := tape_in(target)):
        return np.frompyfunc(lambda truth: Truth(tape, tape.constant(float(truth))), 1, 1)(found)
    return found


def astype(entries: Vector, dtype: DTypeLike, copy: bool) -> Vector:
    """`entries.astype(dtype)`, for an array that holds variables."""
    kind = kind_for(dtype)
    if kind in ("O", kind_of(entries)):
        return entries.copy() if copy else entries
    return converted(elementwise(CASTS["f"], entries), kind)


def as_numbers(value: Any) -> Any:
    """Our arrays as NumPy's, each of its kind. A variable, if there is one, becomes just any number."""
    if type(value) in (list, tuple):
        return type(value)(map(as_numbers, value))
    if not (isinstance(value, Var) or (isinstance(value, np.ndarray) and value.dtype == object)):
        return np.asarray(value) if isinstance(value, Array) else value
    kind = kind_of(value)
    entries = operand(value)
    if type(entries) is LongArray:
        handles = entries.handles
        numbers = np.where(handles.imag != 0, handles.real + 1 if kind == "f" else 0.0, handles.real)
    else:
        flat = [(k + 1.0) * (kind == "f") if isinstance(x, Var) else x for k, x in enumerate(entries.flat)]
        numbers = np.reshape(flat, entries.shape)
    return numbers.astype({"b": bool, "i": int}[kind]) if kind != "f" else numbers


HOOKS.update(astype=astype, stored=stored)
