"""Answering NumPy's functions on variables: by a form of ours, by its own code, or with an error."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from ceo.arrays.arithmetic import (
    array,
    scalars_only,
)
from ceo.arrays.kinds import as_numbers, converted, kind_for, kind_of, stored, with_kind
from ceo.arrays.long_array import (
    LongArray,
    handles_of,
    holds_variables,
    is_long,
    of_handles,
    tape_in,
)
from ceo.authorship import Author, author
from ceo.errors import Error, NumberWanted, RecordingError
from ceo.host.private_names import undispatched
from ceo.interop.call_check import check_call
from ceo.interop.ufunc_dispatch import ours_again, unhonoured
from ceo.tape.source_lines import caller, quote, users_line
from ceo.tape.tape import Tape
from ceo.tape.variable import (
    AS_FUNCTIONS,
    HOOKS,
    Array,
    Truth,
    Var,
    Whole,
    no_number,
    wrapped,
)

FUNCTIONS: dict[str, Callable[..., Any]] = {}  # NumPy's functions that have a form of ours, by name
# These fail only if the array that they write to is plain.
_WRITERS = {"copyto", "put", "putmask", "place", "fill_diagonal", "put_along_axis", "insert", "pad"}


_signature = functools.cache(inspect.signature)
# These only move entries, so on a long array NumPy does them with its handles. With each are the places
# of the arguments that hold entries.
_JOINERS = ("block", "column_stack", "concatenate", "dstack", "hstack", "stack", "vstack")
_MOVERS: dict[str, tuple[int, ...]] = dict.fromkeys((
    *_JOINERS, "array_split", "broadcast_to", "copy", "delete", "diag", "diagflat", "diagonal", "empty_like",
    "expand_dims", "flip", "fliplr", "flipud", "hsplit", "matrix_transpose", "moveaxis", "ndim", "ones_like",
    "pad", "ravel", "repeat", "reshape", "resize", "roll", "rot90", "shape", "size", "sliding_window_view",
    "split", "squeeze", "swapaxes", "take_along_axis", "tile", "transpose", "tril", "triu", "vsplit",
    "zeros_like",
), (0,))  # fmt: skip
_MOVERS |= dict.fromkeys(("append", "copyto", "fill_diagonal"), (0, 1))
_MOVERS |= dict.fromkeys(("insert", "place", "put", "putmask", "put_along_axis"), (0, 2))
_MOVERS |= dict.fromkeys(
    ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid"), tuple(range(32))
)
_BY_METHOD = {"sum", "prod", "max", "min", "amax", "amin", "any", "all"}  # NumPy's code just calls the method
_BLANKS = {"empty_like", "ones_like", "zeros_like"}
_INDEXERS = {"argmax", "argmin", "argsort", "searchsorted"}
_CUTTING = {"pad", "full_like", "piecewise"}  # they cut what they are given to their first argument's type
_SUMMING = {"cumprod", "cumsum", "mean", "nansum", "std", "trace", "var"}  # in the type that `dtype` names
_answering: ContextVar[bool] = ContextVar("answering", default=False)  # a call that is checked as a whole


def _on_numbers(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    return function(*as_numbers(arguments), **{key: as_numbers(x) for key, x in options.items()})


def _moved(function: Any, tape: Tape, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """A function that only moves entries, done on handles."""
    name = function.__name__

    def handles(value: Any, nested: bool) -> Any:
        if nested and isinstance(value, list | tuple):
            return type(value)(handles(part, name == "block") for part in value)
        return handles_of(tape, value)

    if name in _WRITERS - {"insert", "pad"} and type(arguments[0]) is not LongArray:
        return function(arguments[0], *_unrolled(arguments[1:]), **options)
    given = [handles(x, name in _JOINERS) if k in _MOVERS[name] else x for k, x in enumerate(arguments)]
    options = {
        key: handles_of(tape, x) if key in ("values", "constant_values") else x for key, x in options.items()
    }
    if options.get("dtype", float) in (None, float, object):
        options.pop("dtype", None)
    if name in ("diag", "diagflat") and given[0].ndim == 1:
        tape.check_size(given[0].size ** 2)
    found = function(*given, **options)
    if name == "empty_like":
        found[...] = 0
    return of_handles(tape, found[()] if type(found) is np.ndarray else found)


def _unrolled(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unrolled, value))
    return value.unrolled() if type(value) is LongArray else value


def _our_form(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> Callable[..., Any] | None:
    """That of a function, unless it lacks an option that is given. NumPy's own code may then do."""
    with suppress(KeyError, TypeError):
        _signature(FUNCTIONS[name]).bind(*arguments, **options)
        return FUNCTIONS[name]
    return None


@functools.cache
def _name_of(function: Any) -> str:
    """Its name in our tables. Some of `np.linalg` share a name with another function, and not its meaning."""
    name = function.__name__
    return str(name if getattr(np, name, getattr(np.linalg, name, None)) is function else f"other {name}")


def _only_moves(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> bool:
    """Whether a call can be done on handles."""
    if name not in _MOVERS:
        return False
    steering = [x for k, x in enumerate(arguments) if k not in _MOVERS[name]]
    steering += [x for key, x in options.items() if key not in ("values", "constant_values")]
    if is_long(steering) or "reflect_type" in options or options.get("casting") == "unsafe":
        return False
    if name != "pad":
        return True
    mode = options.get("mode", arguments[2] if len(arguments) > 2 else "constant")
    return mode in ("constant", "edge", "wrap", "reflect", "symmetric")


def _answer(function: Any, tape: Tape | None, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    name, everything = _name_of(function), [*arguments, *options.values()]
    if name in _BLANKS and "dtype" in options:
        blank = _on_numbers(np.ones_like if name == "ones_like" else np.zeros_like, arguments, options)
        if blank.dtype == bool or not blank.ndim:
            return blank
        return with_kind(array(1.0 * blank), kind_of(blank))
    if name == "empty_like" and len(everything) == 1 and kind_of(arguments[0]) == "b":
        return arguments[0].copy("K")  # which can hold variables, as `np.roll` needs
    if name.endswith("_like") and kind_of(arguments[0]) == "b" and not holds_variables(everything[1:]):
        return _on_numbers(function, arguments, options)
    if (ours := _our_form(name, arguments, options)) and (
        holds_variables(everything) or name in ("full_like", "copyto")
    ):
        return ours(*arguments, **options)
    if ours:
        return ours_again(_on_numbers(function, arguments, options))
    if name in AS_FUNCTIONS and name in FUNCTIONS:  # NumPy's own code would call the method, and that this
        raise NotImplementedError
    if tape is None or not is_long(everything) or name in _BY_METHOD or name.startswith("other"):
        return wrapped(undispatched(function)(*arguments, **options))
    if _only_moves(name, arguments, options):
        return _moved(function, tape, arguments, options)
    with scalars_only(tape):
        return function(*_unrolled(arguments), **{key: _unrolled(x) for key, x in options.items()})


def _holds_other_kinds(value: Any) -> bool:
    """Whether there are masks, or whole variables, among some arguments."""
    if type(value) in (list, tuple):
        return any(map(_holds_other_kinds, value))
    if isinstance(value, np.ndarray):
        return kind_of(value) == "b" or (value.dtype == object and kind_of(value) == "i")
    return isinstance(value, Truth | Whole)


def _may_not_be_floats(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> bool:
    if name == "where":
        return _holds_other_kinds(arguments[1:]) or "f" not in map(kind_of, arguments[1:])
    if name == "piecewise":
        return _holds_other_kinds(arguments[:1])
    return name in _INDEXERS or "dtype" in options or _holds_other_kinds([arguments, list(options.values())])


def _like(result: Any, sample: Any, cut: bool) -> Any:
    """A result with the kinds of NumPy's own."""
    if type(result) in (list, tuple):
        return type(result)(_like(*pair, cut) for pair in zip(result, sample, strict=True))
    if not isinstance(result, Var | Array) or not (holds_variables(result) or kind_of(sample) == "i"):
        return result
    return (converted if cut else with_kind)(result, kind_of(sample))


def _typed_answer(function: Any, tape: Tape | None, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """The answer, of the kind that NumPy would give it."""
    name, own, given = _name_of(function), dict(options), list(arguments)
    if options.get("dtype") is not None and holds_variables(arguments):
        kind = kind_for(options["dtype"])
        if name in ("mean", "std", "var") and kind in "bi":
            raise unhonoured(name, "dtype")
        if name in _SUMMING:
            given[0] = converted(given[0], kind)
            del own["dtype"]
        elif name in _JOINERS and kind == "f":
            del own["dtype"]
    if name in _WRITERS - {"pad"} and len(given) > _MOVERS[name][1]:
        given[_MOVERS[name][1]] = stored(given[_MOVERS[name][1]], given[0])
    result = _answer(function, tape, given, own)
    if name in _BY_METHOD or not isinstance(result, Var | Array | list | tuple) or name == "shape":
        return result
    if not _may_not_be_floats(name, arguments, options):
        return result
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            sample = _on_numbers(function, arguments, options)
    except (TypeError, ValueError, IndexError, ArithmeticError):  # NumPy takes no such arguments
        return result
    return _like(result, sample, cut=name in _CUTTING)


@functools.cache
def _by_keyword(function: Any) -> tuple[int, list[str]]:
    """The place of a function's `dtype` or `out`, and the names of its parameters from there on."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # older NumPy gives none for its compiled functions
        return 0, []
    names = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    first = next((k for k, name in enumerate(names) if name in ("dtype", "out")), len(names))
    return first, names[first:]


def _call_function(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    first, names = _by_keyword(function) if len(arguments) > 1 else (0, [])
    if names:
        arguments, options = arguments[:first], dict(zip(names, arguments[first:], strict=False)) | options
    if "dtype" in options and options["dtype"] is None:
        del options["dtype"]
    if (out := options.pop("out", None)) is not None:
        if "where" in options and function is np.clip:
            raise unhonoured("clip", "where")
        out[...] = _call_function(function, arguments, options)
        return out
    tape = tape_in([arguments, list(options.values())])
    name = _name_of(function)
    computes = name not in _MOVERS and name not in _BY_METHOD and name != "where"  # more than one operation
    if tape is None or not tape.side or not computes or _answering.get():
        return _explained_answer(function, tape, arguments, options)
    token = _answering.set(True)
    try:
        with np.errstate(all="ignore"):  # as in a block
            result = _explained_answer(function, tape, arguments, options)
        if author(caller()[0]) is not Author.BUILT_IN:
            check_call(tape, function, arguments, options)
        return result
    finally:
        _answering.reset(token)


def _explained_answer(
    function: Any, tape: Tape | None, arguments: Sequence[Any], options: dict[str, Any]
) -> Any:
    known = len(tape.refusals) if tape else 0
    try:
        return _typed_answer(function, tape, arguments, options)
    except (TypeError, ValueError, AttributeError, IndexError, NotImplementedError) as error:
        # Our arrays may hold only numbers.
        if tape is None or not holds_variables([*arguments, *options.values()]):
            return _on_numbers(function, arguments, options)
        if isinstance(error, Error) and not isinstance(error, NumberWanted):
            raise
        if isinstance(error, ValueError | IndexError):  # a mistake of shape is NumPy's to report
            _on_numbers(function, arguments, options)
        del tape.refusals[known:]
        if function.__name__ in _WRITERS:
            raise tape.refuse(no_number()) from None
        raise tape.refuse(
            RecordingError(
                f"`{function.__module__}.{function.__name__}` cannot be recorded with these arguments, at "
                f"{quote(users_line())}. Write it out with arithmetic, `np.where` and `np.linalg.solve`, or "
                "wrap the code in `blocks.external`."
            )
        ) from error


HOOKS["function"] = _call_function
