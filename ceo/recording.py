"""Running a user's function on variables, and explaining what NumPy says when that goes wrong."""

import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ceo.errors import Error, RecordingError
from ceo.stand_in import with_second_try
from ceo.tape import Function, Tape, caller, is_ours, quote
from ceo.variable import node_on, plain, variables

_ARRAY_REMEDY = (
    "NumPy does not know that this array holds variables. Make it with `ceo.array([...])` in place of "
    "`np.array([...])`, or call the `ceo` function of the same name."
)
_SHAPE_REMEDY = "Check the shapes of the values that it is given."
# What NumPy's own message contains, and what the user can do.
_REMEDIES = {
    "has no callable": _ARRAY_REMEDY,
    "dtype('O')": _ARRAY_REMEDY,
    "not supported for the input types": _ARRAY_REMEDY,
    "has no attribute 'arctan2'": _ARRAY_REMEDY,
    "must be of integer (or boolean) type": "A variable cannot pick entries. Use `np.where`.",
    "only integers, slices": "A variable cannot be an index. Make the index a keyword-only parameter.",
    "could not be broadcast": _SHAPE_REMEDY,
    "mismatch in its core dimension": _SHAPE_REMEDY,
    "values to unpack": _SHAPE_REMEDY,
    "not aligned": _SHAPE_REMEDY,
    "too many indices": _SHAPE_REMEDY,
    "out of bounds for axis": _SHAPE_REMEDY,
    "'Var' object": "This value is a scalar. " + _SHAPE_REMEDY,
    "type 'Var'": "This value is a scalar. " + _SHAPE_REMEDY,
}


@contextmanager
def recording(name: str, shapes: str = "") -> Iterator[Tape]:
    """A fresh tape, closed on leaving, so that a variable kept beyond that is noticed.

    `shapes` describes the inputs, for errors that may come from them.
    """
    tape = Tape(name)
    try:
        with np.errstate(all="ignore"):  # a NaN is reported later, with its address, if it is used
            yield tape
    except Error as error:
        error.args = (f"In {name}: {error}",)
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        if isinstance(error.__cause__, RecordingError):  # NumPy wraps errors of its item assignment
            raise RecordingError(f"In {name}: {error.__cause__}") from None
        remedy = next((text for sign, text in _REMEDIES.items() if sign in str(error)), None)
        if remedy is None:
            error.add_note(f"This happened while {name} was being recorded.")
            raise
        if shapes and remedy.endswith(_SHAPE_REMEDY):
            remedy = f"{remedy[:-1]}: {shapes}."
        lines = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        source = next((line for line in reversed(lines) if not is_ours(line[0])), caller())
        raise RecordingError(f"In {name}, at {quote(source)}: {str(error).strip()}. {remedy}") from error
    finally:
        tape.open = False


def record(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], name: str = ""
) -> tuple[Function, tuple[int, ...]]:
    """Record a function of arrays with these shapes. Returns its flat form and the shape of its result."""

    def attempt(function: Callable[..., Any]) -> tuple[Function, tuple[int, ...]]:
        with recording(name or f"the function {getattr(function, '__name__', '')!r}") as tape:
            arguments = [variables(tape, tape.inputs(math.prod(shape)), shape) for shape in shapes]
            inputs = range(len(tape))
            result = plain(function(*arguments))
            return tape.extract(inputs, [node_on(tape, scalar) for scalar in result.flat]), result.shape

    return with_second_try(attempt, function)
