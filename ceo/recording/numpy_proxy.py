"""A second try for code whose own arrays cannot hold variables.

`np.array([x, 1.0])` and `np.zeros(3)` give NumPy no hook to call us by. Where recording fails for that
reason, a copy of the function runs with a proxy for NumPy whose arrays are ours. It also stands in for those
of SciPy's functions that have a form of ours. NumPy itself and the user's module are never changed, so other
threads see nothing.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ceo.arrays.arithmetic import array, zeros
from ceo.arrays.kinds import astype, kind_of, with_kind
from ceo.arrays.long_array import holds_variables
from ceo.authorship import Author, author_of
from ceo.errors import RecordingError
from ceo.tape.variable import Array, Var, wrapped

STAND_INS: dict[str, Callable[..., Any]] = {}  # for SciPy's functions, by full name; see `scipy_support`
LIBRARIES: dict[str, Callable[..., Any]] = {}  # what calls any function of a package; see `correlations`
_CONVERTERS = (np.array, np.asarray, np.asanyarray)
_MAKERS = {np.zeros: 0.0, np.empty: 0.0, np.ones: 1.0, np.zeros_like: 0.0, np.empty_like: 0.0}
_FILLED = (
    np.array,
    np.full,
    np.eye,
    np.identity,
    np.ones_like,
    np.full_like,
    np.linspace,
    np.arange,
    np.diag,
)


def _holds_variable(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object)
    return isinstance(value, Var) or (isinstance(value, list | tuple) and any(map(_holds_variable, value)))


def _ours(value: Any) -> Any:
    """A list or an array with variables in it as our array. Parts of different shapes stay a list."""
    if not _holds_variable(value):
        return value
    if isinstance(value, np.ndarray):
        return value if isinstance(value, Array) else wrapped(value)  # a view, so that a write reaches it
    try:
        return array(value)
    except RecordingError:
        return [_ours(part) for part in value]


def _of_type(value: Any, rest: Sequence[Any], options: dict[str, Any]) -> Any:
    """A new array, of the `dtype` that is the first of the `rest` of the arguments, or an option."""
    dtype = rest[0] if rest else options.get("dtype")
    if dtype is None:
        return with_kind(value, kind_of(value))
    return astype(value, dtype, copy=False)


def _stand_in(function: Any) -> Callable[..., Any] | None:
    if not isinstance(function, FunctionType):
        return None
    module = function.__module__ or ""
    if (package := module.partition(".")[0]) in LIBRARIES:
        return partial(LIBRARIES[package], function)
    return STAND_INS.get(f"{module.partition('._')[0]}.{function.__name__}")


class _Proxy:
    """NumPy, or one of its modules, ufuncs or functions."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        acts = isinstance(found, ModuleType) or (callable(found) and not isinstance(found, type))
        return _Proxy(found) if acts else found

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        real = self._real
        if stand_in := _stand_in(real):
            if holds_variables([arguments, list(options.values())]):
                return stand_in(*arguments, **options)
            return real(*arguments, **options)
        if real in _CONVERTERS and arguments and _holds_variable(arguments[0]):
            keeps = real is not np.array or options.get("copy", True) is not True
            found = (
                _ours(arguments[0]) if keeps and isinstance(arguments[0], np.ndarray) else array(arguments[0])
            )
            found = _of_type(found, arguments[1:], options)
            extra = options.get("ndmin", 0) - np.ndim(found)
            return np.reshape(found, (1,) * extra + np.shape(found)) if extra > 0 else found
        if real in (np.full, np.full_like) and len(arguments) > 1 and _holds_variable(arguments[1]):
            filled = zeros(arguments[0] if real is np.full else np.shape(arguments[0]))
            filled[...] = arguments[1]
            return _of_type(filled, arguments[2:], options)
        result = real(*map(_ours, arguments), **options)
        made = real in _MAKERS or real in _FILLED
        if made and isinstance(result, np.ndarray) and result.dtype in (float, object) and result.ndim:
            return array(np.broadcast_to(_MAKERS[real], result.shape) if real in _MAKERS else result)
        return result if isinstance(result, Array) else wrapped(result)


def _is_proxied(value: object) -> bool:
    if isinstance(value, ModuleType):
        return (
            value in (np, np.linalg)
            or value.__name__.partition(".")[0] in LIBRARIES
            or any(name.startswith(value.__name__ + ".") for name in STAND_INS)
        )
    return any(value is maker for maker in (*_CONVERTERS, *_MAKERS)) or _stand_in(value) is not None


def _rebound(value: Any, done: dict[int, Any], tables: bool) -> Any:
    """The proxy for NumPy; a copy of a function that sees the proxy; or the value itself."""
    if _is_proxied(value):
        return _Proxy(value)
    if tables and type(value) is np.ndarray and value.dtype == float and value.ndim:
        return value.astype(object).view(Array)
    if not isinstance(value, FunctionType):
        return value
    if id(value) not in done:
        library = author_of(value) is not Author.USER
        new = id(value.__globals__) not in done
        names = done.setdefault(
            id(value.__globals__), value.__globals__ if library else dict(value.__globals__)
        )
        cells = tuple(CellType() for _ in value.__closure__ or ())
        copy = done[id(value)] = FunctionType(
            value.__code__, names, value.__name__, value.__defaults__, cells
        )
        copy.__kwdefaults__ = value.__kwdefaults__
        for cell, original in zip(cells, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell has no value yet
                cell.cell_contents = _rebound(original.cell_contents, done, tables)
        if new and not library:
            names.update({name: _rebound(entry, done, tables) for name, entry in value.__globals__.items()})
    return done[id(value)]


def rebound(function: Callable[..., Any], tables: bool) -> Any:
    """A copy of a function that sees the proxy. With `tables`, the arrays that it sees are ours too."""
    return _rebound(function, {}, tables)
