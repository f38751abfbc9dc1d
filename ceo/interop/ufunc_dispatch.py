"""Answering NumPy's ufuncs on variables: from the table of operations, or with an error."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ceo.arrays.arithmetic import (
    accumulated,
    array,
    as_long,
    matmul,
    operand,
    reduced,
    summed_into,
)
from ceo.arrays.kinds import as_numbers, converted, kind_for, kind_of, with_kind
from ceo.arrays.long_array import (
    LongArray,
    array_tape,
    holds_variables,
    is_long,
    tape_in,
)
from ceo.errors import NumberWanted, RecordingError
from ceo.tape import operations as ops
from ceo.tape.foreign import has_own_arithmetic, labels_of
from ceo.tape.source_lines import quote, users_line
from ceo.tape.variable import (
    HOOKS,
    UFUNCS,
    Array,
    Var,
    as_ndarray,
    elementwise,
    refuse_bits,
    wrapped,
)

_IN_ANY_ORDER = {
    "add",
    "multiply",
    "maximum",
    "minimum",
    "fmax",
    "fmin",
    "logical_and",
    "logical_or",
    "logaddexp",
}


_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}
_UFUNC_OPTIONS = {  # those that we honour, by method. The last three change no value
    "__call__": {"where", "casting", "order", "subok"},
    "reduce": {"axis", "initial", "keepdims", "where"},
    "accumulate": {"axis"},
    "reduceat": {"axis"},
}


def unhonoured(name: str, option: str) -> RecordingError:
    """The error for an option that a tape cannot follow."""
    return RecordingError(
        f"The option `{option}` of `{name}` cannot be recorded, at {quote(users_line())}. Leave it out, or "
        "wrap the code in `blocks.external`."
    )


@functools.cache
def _kind_of_result(ufunc: np.ufunc, reduces: bool, kinds: tuple[str, ...]) -> str:
    """What NumPy makes of inputs of some kinds. Floats, where it takes none such."""
    samples: list[Any] = [np.ones((1, 1), {"b": bool, "i": int}.get(kind, float)) for kind in kinds]
    try:
        with np.errstate(all="ignore"):
            return kind_of(ufunc.reduce(samples[0]) if reduces else ufunc(*samples))
    except (TypeError, ValueError):
        return "f"


def ours_again(result: Any) -> Any:
    """What NumPy has made of our arrays of numbers, so that variables can be stored in it in turn."""
    return (
        array(result) if isinstance(result, np.ndarray) and result.dtype == float and result.ndim else result
    )


def _by_method(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """`reduce`, `accumulate` and the like."""
    function, values = UFUNCS[ufunc.__name__], operand(inputs[0])
    if method == "outer":
        other = operand(inputs[1])
        return elementwise(function, values.reshape(values.shape + (1,) * other.ndim), other)
    if method == "at" and function is ops.ADD and type(values) is LongArray:
        targets = np.arange(values.size).reshape(values.shape)[inputs[1]]
        values += summed_into(np.broadcast_to(array(inputs[2]), targets.shape), targets, values.shape)
        return None
    if method == "reduce" and ufunc.__name__ in _IN_ANY_ORDER and options.get("where", True) is not True:
        neutral = options.get("initial") if ufunc.identity is None else float(ufunc.identity)
        if neutral is None:
            raise ValueError(f"`{ufunc.__name__}` has no identity, so `where` needs an `initial` value")
        values = operand(elementwise(ops.WHERE, options.pop("where"), values, neutral))
        inputs = [wrapped(values)]
    freely = ufunc.__name__ in _IN_ANY_ORDER and method != "reduceat"
    if freely and method != "at" and (long := as_long([values], values.size)):
        tape, axis = array_tape(long[0]), options.get("axis", 0)
        first, title = len(tape), ufunc.__name__
        if method == "reduce":
            found = reduced(function, array(values), axis, options.get("keepdims", False))
        else:
            found, title = accumulated(function, values, axis), f"running {title}"
        tape.composites.update(dict.fromkeys(range(first, len(tape)), (title, first)))
        return elementwise(function, found, options["initial"]) if "initial" in options else found
    if method == "reduce" and ufunc.identity is not None:
        options.setdefault("initial", float(ufunc.identity))
    on_objects = np.frompyfunc(function, ufunc.nin, 1, identity=None)
    operands = [as_ndarray(each) if isinstance(each, Var | Array) else each for each in inputs]
    if method == "at" and type(values) is LongArray:
        on_objects.at(entries := operands[0].copy(), *operands[1:])
        values[...] = entries
        return None
    return getattr(on_objects, method)(*operands, **options)


def _left_to_owner(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Let pandas align its labels, or pint convert its units. Both can hold variables as objects."""
    tape = tape_in([x for x in inputs if isinstance(x, Array)])
    if tape is not None:
        tape.labels.update(labels for each in inputs for labels in labels_of(each))
    plain = [as_ndarray(each) if isinstance(each, Var | Array) else each for each in inputs]
    (out,) = options.pop("out", (None,))
    result = getattr(ufunc, method)(*plain, **options)
    if out is None:
        return wrapped(result)
    out[...] = as_ndarray(result)
    return out


def _product(ufunc: np.ufunc, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """`matmul` and its kin, which sum over an axis."""
    if ufunc is not np.matmul or options:
        return ufunc(*(as_ndarray(each).astype(object) for each in inputs), **options)
    return matmul(*inputs)


def _entry_by_entry(name: str, inputs: Sequence[Any], options: dict[str, Any], out: Any) -> Any:
    """A plain call of a ufunc that the table has."""
    result = elementwise(UFUNCS[name], *inputs)
    if "where" in options:
        return elementwise(ops.WHERE, options["where"], result, np.nan if out is None else out)
    return result


def _not_in_table(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """NumPy's own answer on numbers. On variables there is none."""
    if tape := tape_in(inputs):
        raise tape.refuse(
            RecordingError(
                f"`{ufunc.__name__}` is not an operation that a tape knows, at {quote(users_line())}. Write "
                "it with other functions, add it with `ceo.operation`, or wrap the code in `blocks.external`."
            )
        )
    return getattr(ufunc, method)(*map(as_numbers, inputs), **options)


def _ufunc_result(
    ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any], out: Any
) -> Any:
    name = ufunc.__name__
    makes_every_entry = method != "at" and options.get("where", True) is True
    if makes_every_entry and is_long(inputs) and not holds_variables(inputs):
        return ours_again(getattr(ufunc, method)(*as_numbers(inputs), **options))
    if name in ("matmul", "vecdot", "matvec", "vecmat"):
        return _product(ufunc, inputs, options)
    if name == "divmod" and method == "__call__" and out is None:
        return np.floor_divide(*inputs), np.remainder(*inputs)
    if name not in UFUNCS or (ufunc.nout > 1 and out is not None):
        return _not_in_table(ufunc, method, inputs, options)
    if others := options.keys() - _UFUNC_OPTIONS.get(method, set()):
        raise unhonoured(name, min(others))
    if method == "__call__":
        return _entry_by_entry(name, inputs, options, out)
    return _by_method(ufunc, method, inputs, options)


def _typed_result(
    ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any], out: Any
) -> Any:
    """The result of a ufunc, of the kind that NumPy would give it."""
    name, reduces = ufunc.__name__, method not in ("__call__", "outer")
    if name == "matmul" and hasattr(inputs[1], "tocoo"):  # a sparse matrix of SciPy's
        return inputs[1].__rmatmul__(inputs[0])
    count, dtype = 1 if reduces else len(inputs), options.pop("dtype", None)
    if dtype is None and reduces and out is not None and kind_of(out) == "i":
        dtype = int
    wanted = "O" if dtype is None else kind_for(dtype)
    compares = wanted == "b" and _kind_of_result(ufunc, False, ("f",) * ufunc.nin) == "b"
    if wanted != "O" and not compares:
        inputs = [*(converted(each, wanted) for each in inputs[:count]), *inputs[count:]]
        if "initial" in options:
            options["initial"] = converted(options["initial"], wanted)
    kinds = tuple(map(kind_of, inputs[:count]))
    if name in _BITWISE:
        for each, kind in zip(inputs, kinds, strict=False):
            if kind == "i" and holds_variables(each):
                refuse_bits([with_kind(np.ravel(each)[0], "i")])
            elif kind != "b" and type(each) is not LongArray:
                refuse_bits(as_ndarray(each).flat)
    result = wrapped(_ufunc_result(ufunc, method, inputs, options, out))
    if method == "at" or ufunc.nout > 1:
        return result
    kind = _kind_of_result(ufunc, reduces, kinds) if wanted == "O" else wanted
    if kind == "f" and "b" not in kinds:
        return result
    return converted(result, kind) if name == "reciprocal" else with_kind(result, kind)


def _call_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    if any(map(has_own_arithmetic, inputs)):
        return _left_to_owner(ufunc, method, inputs, options)
    out = options.pop("out", (None,))[0]
    target = inputs[0] if method == "at" else out
    if target is not None and operand(target).dtype != object:
        raise NumberWanted(
            f"Variables cannot be stored in an array of plain numbers, at {quote(users_line())}. "
            "Write `a = a + b` for `a += b`, or make the array with `ceo.zeros(n)` or `ceo.array([...])`."
        )
    result = _typed_result(ufunc, method, inputs, options, out)
    if out is None:
        return result
    if kind_of(out) != "f" and kind_of(result) not in ("b", kind_of(out)):
        raise RecordingError(
            f"The result of `{ufunc.__name__}` does not fit an array of truths or whole numbers, at "
            f"{quote(users_line())}. Write `a = a + b` for `a += b`, or make the array one of floats."
        )
    out[...] = result
    return out


HOOKS["ufunc"] = _call_ufunc
