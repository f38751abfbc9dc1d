"""The vocabulary of routines: the small part of Python in which our native loops are written.

A `@routine` is an ordinary function with annotated parameters. It may use `if`, `while`, `for ... in range`,
`break`, `continue`, `return`, arithmetic, `abs`, `min`, `max`, `int`, `float`, `math.sqrt` and its like,
indexing, slices, fields of records, constants of its module, other routines, and the functions below. A
variable keeps the type of its first value, or of its annotation. No index counts from the end, and only the
tests check them (see `index_checks`). `a if test else b` runs both sides, so a call that changes anything, or
an index that may be out of range, belongs under `if`.

`Real` is one number for each lane. A routine compiled for several lanes works on several points at once.
"""

import ctypes
import inspect
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ceo.aliases import Floats

Real: TypeAlias = float
Mask: TypeAlias = bool  # a truth for each lane
Reals: TypeAlias = Floats
Ints: TypeAlias = NDArray[np.int32]
Addresses: TypeAlias = NDArray[np.int64]
LANES = 1  # in machine code, the number of lanes
Routine: TypeAlias = Callable[..., object]  # a function that is marked as one

_Function = TypeVar("_Function", bound=Routine)
_DTYPES = {
    "Reals": np.dtype(np.float64),
    "Floats": np.dtype(np.float64),
    "Ints": np.dtype(np.int32),
    "Addresses": np.dtype(np.int64),
}


def routine(function: _Function) -> _Function:
    """Mark a function as one that can be compiled. Its module needs `from __future__ import annotations`."""
    function.__dict__["is_routine"] = True
    return function


def light_routine(function: _Function) -> _Function:
    """A long routine that does little of the work. With those it calls, it compiles soon into slower code.

    It should leave its heavy parts to routines that are compiled apart, and `call` their addresses.
    """
    function.__dict__["is_light"] = True
    return routine(function)


def where(condition: Mask, a: Real, b: Real) -> Real:
    """Choose lane by lane."""
    return a if condition else b


def everywhere(condition: Mask) -> bool:
    """Whether a condition holds in every lane."""
    return condition


def largest(x: Real) -> float:
    """The largest of the lanes, or NaN if one is NaN."""
    return x


def total(x: Real) -> float:
    """The sum of the lanes."""
    return x


def lane(x: Real, index: int) -> float:
    """One lane."""
    return x


def with_lane(x: Real, index: int, value: float) -> Real:
    """`x` with one lane replaced."""
    return value


def vectors(array: Floats) -> Reals:
    """The same memory, with as many numbers to an entry as there are lanes."""
    return array


def allocate(count: int) -> int:
    """The address of new memory for so many floats, and a cache line more. 0 if there is none."""
    raise NotImplementedError("Only machine code can allocate.")


def release(address: int) -> None:
    """Give back what `allocate` gave."""
    raise NotImplementedError("Only machine code can allocate.")


def at(address: int) -> Any:
    """What lies at an address. Assign it to a name whose annotation says what that is."""
    raise NotImplementedError("Only machine code can follow an address.")


def clear(array: Reals, count: int) -> None:
    """Set the first entries of an array of floats to zero."""
    array[:count] = 0.0


def copy(target: Reals, source: Reals, count: int) -> None:
    """Copy the first entries of one array of floats to another."""
    target[:count] = source[:count]


def call(address: int, *arguments: Any) -> int:
    """Call machine code, such as a kernel, with integers and arrays, for an integer."""
    raise NotImplementedError("Only machine code can call an address.")


def call_python(handle: int, *arguments: float) -> float:
    """Call the Python object whose `id` is `handle`, for a float. The result is NaN if it raised."""
    raise NotImplementedError("Only machine code can call a handle.")


def interrupted() -> bool:
    """Whether Ctrl-C was pressed or a call to Python raised. The routine should then return at once."""
    return False


def aligned(count: int, lanes: int) -> Reals:
    """Zeros for `count` entries of `lanes` numbers, starting on a cache line if vectors may read them."""
    if lanes == 1 and count < 1000:
        return np.zeros(count)
    spare = np.zeros(count * lanes + 8)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + count * lanes].reshape((count, lanes)[: 1 + (lanes > 1)])


def address_of(value: Any, kind: str) -> int:
    """Where an array or a record lies in memory."""
    if isinstance(value, Record):
        return value.address
    flags = value.flags
    if value.dtype != _DTYPES.get(kind, np.int64) or not flags.c_contiguous:
        raise TypeError(f"{kind} cannot hold an array of {value.dtype}, or one with gaps.")
    if value.size and flags.writeable:  # several times as quick
        return ctypes.addressof(ctypes.c_char.from_buffer(value))
    return int(value.__array_interface__["data"][0])


class _Size(NamedTuple):
    factors: tuple[int | str, ...]
    over: str | None


def sized(*factors: int | str, over: str | None = None) -> Any:
    """Declare the length of a record's floats, as a product of numbers and of its integers: see `Memory`.

    The array follows those before it, unless it lies `over` one of them and begins where that does.
    """
    return _Size(factors, over)


class _Field:
    """A field of a record that holds another. It has no `__get__`, so reading it is a plain look-up."""

    words = 1

    def __init__(self, name: str, index: int, kind: str) -> None:
        self.name, self.index, self.kind = name, index, kind

    def __set__(self, record: "Record", value: Any) -> None:
        vars(record)[self.name] = value  # also keeps the memory alive
        record._words["int"][self.index] = value.address


class _Array(_Field):
    """A field that holds an array or a list of records: its address, and then its length."""

    words = 2

    def __set__(self, record: "Record", value: Any) -> None:
        vars(record)[self.name] = value
        if self.kind.startswith("list["):
            value = vars(record)[f"_{self.name}"] = np.array([item.address for item in value], np.int64)
        words = record._words["int"]
        words[self.index], words[self.index + 1] = address_of(value, self.kind), value.size


class _Number(_Field):
    """A field that Python and machine code both read and write."""

    def __get__(self, record: "Record | None", owner: type) -> Any:
        return self if record is None else record._words[self.kind][self.index]

    def __set__(self, record: "Record", value: Any) -> None:
        record._words[self.kind][self.index] = int(value) if self.kind == "int" else float(value)


class Record:
    """Data shared with routines. Annotate fields as `int`, `float`, an array type, a record or a list of
    records. Numbers start as zero. Machine code may change numbers and the contents of arrays."""

    fields: ClassVar[dict[str, _Field]] = {}
    sizes: ClassVar[dict[str, _Size]] = {}
    word_count: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        cls.fields = dict(cls.fields)
        cls.sizes = cls.sizes | {name: size for name, size in vars(cls).items() if isinstance(size, _Size)}
        for name, kind in inspect.get_annotations(cls).items():
            if kind in ("int", "float"):
                field: _Field = _Number(name, cls.word_count, kind)
            elif kind in _DTYPES or kind.startswith("list["):
                field = _Array(name, cls.word_count, kind)
            else:
                field = _Field(name, cls.word_count, kind)
            cls.fields[name] = field
            cls.word_count += field.words
            setattr(cls, name, field)

    @classmethod
    def names(cls) -> dict[str, Any]:
        """Those that its annotations may use."""
        return vars(sys.modules[cls.__module__])

    def __init__(self, **values: Any) -> None:
        words = np.zeros(self.word_count, np.int64)
        self._words: dict[str, Any] = {"int": words.data, "float": words.view(np.float64).data}
        self.address = address_of(words, "Addresses")
        for name, value in values.items():
            self.fields[name].__set__(self, value)


@cache
def record_like(kind: type) -> type[Record]:
    """A record as it is, or for a named tuple the record with the same fields."""
    if issubclass(kind, Record):
        return kind
    texts = {name: each.__forward_arg__ for name, each in kind.__annotations__.items()}
    return type(kind.__name__, (Record,), {"__annotations__": texts, "__module__": kind.__module__})
