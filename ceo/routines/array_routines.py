"""Routines that are called like NumPy's functions, and cost less than one of them.

They stand in for many small operations of NumPy. An `@array_routine` takes numbers, vectors, and named tuples
of those, which it reads like records. It runs as plain Python until the process has done enough such work to
repay compiling, so a small job never waits for LLVM. Both forms round alike, so nothing depends on that turn.
For the same reason it must not divide a plain Python number by zero, or take the root of a negative one.

What it writes to must be a contiguous vector of the annotated type. Other arrays are converted.
"""

import ctypes
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_void_p, py_object
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ceo.host.cache import Level, is_kept, remembered
from ceo.host.locks import PREPARING
from ceo.llvm import jit
from ceo.llvm.ir import BOOL, FLOAT, INDEX, INT, POINTER, VOID, Code, Module, Value
from ceo.routines.compiler import compile_into
from ceo.routines.language import Routine, record_like
from ceo.routines.loader import recipe_of

_Function = TypeVar("_Function", bound=Routine)

# Entries of the arguments, of which Python takes about 4,000 in a millisecond. It takes 15 ms to compile a
# routine and 1 ms to load one from the disk, and a search uses some thirty.
MOST_BEFORE_COMPILING, MOST_BEFORE_LOADING, MOST_IN_ONE_CALL = 150_000, 15_000, 2000
_interpreted = 0

_DTYPES: dict[str, np.dtype[Any]] = {"Floats": np.dtype(np.float64), "Ints": np.dtype(np.int32)}
# Words of NumPy's PyArrayObject after the head of every object. They are part of its stable binary interface.
_HEAD = object.__basicsize__ // 8
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _DTYPE, _FLAGS = -1, 0, 1, 2, 5, 6
_CONTIGUOUS = 1


class _Known(NamedTuple):
    """The objects that a routine's machine code needs."""

    convert: Callable[..., Any]  # calls it again, with arguments that it can take
    array: type = np.ndarray
    Floats: np.dtype[Any] = _DTYPES["Floats"]
    Ints: np.dtype[Any] = _DTYPES["Ints"]
    nothing: None = None


class _Method(ctypes.Structure):
    """CPython's PyMethodDef, for a function that takes its arguments as a tuple."""

    _fields_ = (("name", c_char_p), ("address", c_void_p), ("flags", c_int), ("doc", c_char_p))


_METH_VARARGS = 1


def _kinds(function: Routine) -> list[str]:
    return list(function.__annotations__.values())[:-1]


class _Entry:
    """Writes a built-in function of CPython, which calls the routine on the contents of its arguments."""

    def __init__(self, function: Routine) -> None:
        self.module = Module()
        inner = compile_into(self.module, function, 1, fused=False)
        self.code = code = Code(self.module, "from_objects", POINTER, [POINTER, POINTER])
        self.known, arguments = code.parameters
        self.unconverted, self.raised = code.fresh(), code.fresh()
        words = [
            self.contents(self.item(arguments, k), kind, function.__globals__)
            for k, kind in enumerate(_kinds(function))
        ]
        self.require(self.is_null(code.call(POINTER, "PyErr_Occurred")), self.raised)
        lengths = [each[1] for each in words if len(each) > 1] if jit.checks_indices() else []
        result = code.call(inner.result, inner.name, *lengths, *(each[0] for each in words))
        if jit.checks_indices():
            self.require(self.is_null(code.call(POINTER, "PyErr_Occurred")), self.raised)
        code.lines.append(f"ret {self.boxed(result)}")
        code.start(self.unconverted)
        again = code.call(POINTER, "PyObject_CallObject", self.known_object("convert"), arguments)
        code.lines.append(f"ret {again}")
        code.start(self.raised)
        code.lines.append("ret ptr null")
        code.finish()

    def boxed(self, result: Value) -> Value:
        if result.type == VOID:
            return self.code.call(POINTER, "Py_NewRef", self.known_object("nothing"))
        maker = "PyFloat_FromDouble" if result.type == FLOAT else "PyLong_FromLongLong"
        return self.code.call(POINTER, maker, result)

    def is_null(self, pointer: Value) -> Value:
        return self.code.emit(BOOL, f"icmp eq {pointer}, null")

    def require(self, condition: Value, otherwise: str) -> None:
        onward = self.code.fresh()
        self.code.branch(condition, onward, otherwise)
        self.code.start(onward)

    def item(self, items: Value, index: int) -> Value:
        found = self.code.call(POINTER, "PyTuple_GetItem", items, self.code.constant(index, INT))
        self.require(~self.is_null(found), self.raised)
        return found

    def known_object(self, name: str) -> Value:
        return self.code.load(POINTER, self.known, tuple.__basicsize__ // 8 + _Known._fields.index(name))

    def contents(self, given: Value, kind: str, names: dict[str, Any]) -> list[Value]:
        """An object as words: a number, an array's address and length, or a record's address."""
        code = self.code
        if kind == "int":
            return [code.call(INT, "PyLong_AsLongLong", given)]
        if kind == "float":
            return [code.call(FLOAT, "PyFloat_AsDouble", given)]
        if kind in _DTYPES:
            return self.vector(given, kind)
        record = record_like(names[kind])
        memory = code.allocate(INT, record.word_count)
        for k, field in enumerate(record.fields.values()):
            for offset, word in enumerate(self.contents(self.item(given, k), field.kind, record.names())):
                code.store(word, memory, field.index + offset)
        return [memory]

    def vector(self, array: Value, kind: str) -> list[Value]:
        code = self.code

        def holds(word: int, name: str) -> Value:
            wanted = self.known_object(name).cast("ptrtoint", "i64")
            return code.load(INT, array, _HEAD + word).equals(wanted)

        self.require(holds(_TYPE, "array"), self.unconverted)
        dimensions, flags = (code.load(INDEX, array, 2 * (_HEAD + word)) for word in (_DIMENSIONS, _FLAGS))
        is_vector = dimensions.equals(1) & (flags & _CONTIGUOUS).differs(0)
        self.require(holds(_DTYPE, kind) & is_vector, self.unconverted)
        shape = code.load(POINTER, array, _HEAD + _SHAPE)
        return [code.load(POINTER, array, _HEAD + _DATA), code.load(INT, shape)]


def _converted(given: Any, kind: str, names: dict[str, Any]) -> Any:
    """An argument as machine code needs it. An array that is so already keeps its memory."""
    if kind in _DTYPES:
        return np.ascontiguousarray(given, _DTYPES[kind]).ravel().view(_DTYPES[kind])
    if kind in ("int", "float"):
        return given
    record = record_like(names[kind])
    pairs = zip(given, record.fields.values(), strict=True)
    return names[kind]._make(_converted(each, field.kind, record.names()) for each, field in pairs)


def _entries(given: object) -> int:
    if isinstance(given, tuple):
        return sum(map(_entries, given))
    return given.size if isinstance(given, np.ndarray) else 0


def _recipe(function: Routine) -> str | None:
    recipe = recipe_of(function, 1)
    return recipe and f"{recipe} from objects {_HEAD} {tuple.__basicsize__}"


def _built_in(function: Routine, convert: Callable[..., Any]) -> Callable[..., Any]:
    with PREPARING:
        code = jit.link(
            remembered(
                _recipe(function),
                lambda: jit.compile_module(_Entry(function).module, jit.TIDY),
                Level.DISK,
            )
        )
    method = _Method(function.__name__.encode(), code.address("from_objects"), _METH_VARARGS, None)
    # The function reads its definition even as it is freed. At exit, a list of those could go first.
    ctypes.PYFUNCTYPE(None, py_object)(("Py_IncRef", ctypes.pythonapi))((method, code))
    new = ctypes.PYFUNCTYPE(py_object, c_void_p, py_object, c_void_p)(("PyCFunction_NewEx", ctypes.pythonapi))
    return cast(Callable[..., Any], new(ctypes.addressof(method), _Known(convert), None))


def array_routine(function: _Function) -> _Function:
    """Make a routine callable on arrays. Other routines cannot call it; they share a plain `@routine`."""
    result: Any = {"int": int, "float": float, "None": lambda _: None}[function.__annotations__["return"]]

    run: Callable[..., Any]
    is_on_disk = cache(lambda: is_kept(str(_recipe(function))))

    def convert(*arguments: Any) -> Any:
        pairs = zip(arguments, _kinds(function), strict=True)
        return run(*(_converted(given, kind, function.__globals__) for given, kind in pairs))

    def interpret(*arguments: Any) -> Any:
        global _interpreted
        nonlocal run
        entries = _entries(arguments)
        is_due = _interpreted > MOST_BEFORE_LOADING and (_interpreted > MOST_BEFORE_COMPILING or is_on_disk())
        if is_due or entries > MOST_IN_ONE_CALL:
            run = _built_in(function, convert)
            if function.__globals__.get(function.__name__) is call:  # its own module can skip the detour
                function.__globals__[function.__name__] = run
            return run(*arguments)
        _interpreted += entries
        with np.errstate(all="ignore"):
            return result(function(*arguments))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return run(*arguments)

    run = interpret
    return cast(_Function, call)
