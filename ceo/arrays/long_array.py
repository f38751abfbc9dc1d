"""A long array of variables, which holds no Python object for each entry.

It keeps one *handle* for each: a complex number that is a plain number if its imaginary part is 0, and
otherwise names an entry (the real part) of a node (the imaginary part, less 1). So NumPy itself does every
slice, view, join and write in place, on handles, and checks every index. Only arithmetic reaches the tape.

It is no true NumPy array, so some rare code treats it otherwise; a block's check finds that, and has it
unrolled. The code between blocks cannot be run again, so there the user holds true arrays of objects, and
only the nodes are long.
"""

import functools
import inspect
import itertools
import traceback
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from ceo.authorship import Author, author_of
from ceo.errors import NumberWanted
from ceo.garbage import collector_paused
from ceo.nodes.routing import SHIFT, Numbers, Places, distinct, gathered, numbers, places_of, spread
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import Tape
from ceo.tape.variable import (
    HOOKS,
    LOGICAL,
    Array,
    Dispatched,
    Truth,
    Var,
    as_ndarray,
    innermost_tape,
    no_number,
    node_on,
    variables,
)

Handles = NDArray[np.complex128]
_MOVING = {
    "reshape",
    "ravel",
    "flatten",
    "transpose",
    "swapaxes",
    "squeeze",
    "copy",
    "take",
    "repeat",
    "diagonal",
}
_REDUCING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_REDUCING |= {"any": np.logical_or, "all": np.logical_and}


def array_tape(tape: Tape) -> Tape:
    """The tape on which the array operations of a tape are recorded: itself, or its side tape."""
    found: Tape = tape.side or tape
    return found


def scalar_nodes(tape: Tape, places: Places) -> list[int]:
    """A scalar node of a tape for each of some places on its `array_tape`."""
    if tape.side:
        return list(tape.side.wires_at(places))
    return [gathered(tape, places[k : k + 1]) for k in range(len(places))]


class EntryVar(Var):
    """One entry of an array node. It gets a node of its own only if scalar arithmetic asks for that."""

    __slots__ = ("handle",)

    def __init__(self, tape: Tape, handle: complex) -> None:
        self.tape, self.handle = tape, handle

    def __getattr__(self, name: str) -> int:
        if name != "node":
            raise AttributeError(f"'Var' object has no attribute {name!r}", name=name, obj=self)
        (self.node,) = scalar_nodes(self.tape, _places(np.array([self.handle])))
        return self.node


class _TruthEntry(EntryVar, Truth):
    __slots__ = ()


def _places(handles: Handles) -> Places:
    return np.asarray((handles.imag.astype(np.int64) - 1) << SHIFT | handles.real.astype(np.int64))


def _scalar(tape: Tape, handle: complex) -> Var | float:
    if not handle.imag:
        return handle.real
    if array_tape(tape).operations[int(handle.imag) - 1] in LOGICAL:
        return _TruthEntry(tape, handle)
    return EntryVar(tape, handle)


def _objects(tape: Tape, handles: Handles) -> Any:
    """An array with an object for each handle, in the same order in memory."""
    entries, flat = np.empty_like(handles, dtype=object), handles.ravel()
    alike = flat.size > 1 and flat[0].imag != 0 and (flat.imag == flat[0].imag).all()
    scalars = map(type(_scalar(tape, flat[0])) if alike else _scalar, itertools.repeat(tape), flat.tolist())
    with collector_paused():
        entries[...] = np.fromiter(scalars, object, flat.size).reshape(handles.shape)
    return entries.view(Array)


def _handle(tape: Tape, scalar: Var | float) -> complex:
    if type(scalar) is float:
        return scalar
    if isinstance(scalar, EntryVar) and scalar.tape is tape and tape.open:
        return scalar.handle
    node = node_on(tape, scalar)
    if node in tape.constants:
        return tape.constants[node]
    return complex(0, node_on(array_tape(tape), Var(tape, node)) + 1)


def is_long(value: Any) -> bool:
    """Whether a value is a long array, or a list with one in it."""
    return type(value) is LongArray or (type(value) in (list, tuple) and any(map(is_long, value)))


def tape_in(value: Any) -> Tape | None:
    """The innermost tape of the variables and the long arrays in some arguments, however they are nested."""
    if type(value) is LongArray:
        return value.tape
    if isinstance(value, (list, tuple)):
        found = None
        for tape in map(tape_in, value):
            if tape is not None and (found is None or tape.serial > found.serial):
                found = tape
        return found
    return innermost_tape(value.flat if isinstance(value, np.ndarray) and value.dtype == object else [value])


def holds_variables(value: Any) -> bool:
    """Whether there is any variable in some arguments, however they are nested."""
    if isinstance(value, (list, tuple)):
        return any(map(holds_variables, value))
    if type(value) is LongArray:
        return bool(value.handles.imag.any())
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(isinstance, value.flat, itertools.repeat(Var)))
    return isinstance(value, Var)


def handles_of(tape: Tape, value: Any) -> Handles:
    """The handles of any array or scalar. Those of a long array are its own, so a write reaches it."""
    if type(value) is LongArray:
        if value.tape is tape and tape.open:
            return value.handles
        value = value.unrolled()  # its variables have escaped, and will say so
    elif is_long(value):
        return np.stack([handles_of(tape, part) for part in value])
    entries = as_ndarray(value)
    tape.check_size(entries.size)
    if entries.dtype.kind in "fiub":
        return entries.astype(complex)
    handles, scalars = np.empty_like(entries, dtype=complex), entries.ravel().tolist()
    are_entries = set(map(type, scalars)) <= {EntryVar, _TruthEntry}
    if are_entries and tape.open and set(map(attrgetter("tape"), scalars)) == {tape}:
        found = map(attrgetter("handle"), scalars)
    else:
        found = map(functools.partial(_handle, tape), scalars)
    handles[...] = np.fromiter(found, complex, entries.size).reshape(entries.shape)
    return handles


def places_for(tape: Tape, handles: Handles) -> Places:
    """The places of some handles, as a flat array. Their numbers become one more node."""
    flat = handles.ravel()
    with np.errstate(invalid="ignore"):
        places, plain = _places(flat), flat.imag == 0
    if count := int(np.count_nonzero(plain)):
        places[plain] = places_of(array_tape(tape), numbers(array_tape(tape), flat.real[plain]), count)
    return places


def node_for(tape: Tape, handles: Handles) -> int:
    """A node of the `array_tape` with these handles. It is a scalar if they are all one."""
    return gathered(array_tape(tape), places_for(tape, handles))


def of_handles(tape: Tape, handles: Any) -> Any:
    """What NumPy has made of some handles, as variables again: a long array, a scalar, or a list of such."""
    if type(handles) in (list, tuple):
        return type(handles)(of_handles(tape, part) for part in handles)
    if isinstance(handles, complex):
        return _scalar(tape, complex(handles))
    if not (isinstance(handles, np.ndarray) and handles.dtype == complex):
        return handles
    return _objects(tape, handles) if tape.side else LongArray(tape, handles)


def handles_of_node(tape: Tape, node: int, shape: tuple[int, ...]) -> Handles:
    """The handles, in a shape, of a node of the `array_tape`."""
    own, handles = array_tape(tape), np.empty(shape, complex)
    if isinstance(operation := own.operations[node], Numbers):
        handles[...] = operation.values.reshape(shape)
    elif node in own.constants:
        handles[...] = own.constants[node]
    else:
        handles.real = np.arange(handles.size).reshape(shape) if node in own.sizes else 0
        handles.imag = node + 1
    return handles


def of_node(tape: Tape, node: int, shape: tuple[int, ...]) -> Any:
    """The same as variables."""
    return of_handles(tape, handles_of_node(tape, node, shape)[()])


def of_nodes(tape: Tape, nodes: Sequence[int], shape: tuple[int, ...]) -> Any:
    """The inverse of `nodes_for`, in a shape."""
    if tape.side and len(nodes) >= tape.long and not all(map(tape.constants.__contains__, nodes)):
        wires = np.arange(nodes.start, nodes.stop) if isinstance(nodes, range) else np.array(nodes)
        return of_node(tape, tape.side.array_of(wires), shape)
    if nodes and nodes[0] in tape.sizes:
        return of_node(tape, nodes[0], shape)
    return variables(tape, nodes, shape)


def nodes_for(tape: Tape, handles: Handles) -> list[int]:
    """The nodes of many handles: one array, or on a flowsheet a wire for each scalar."""
    handles = handles.ravel()
    if not tape.side:
        return [spread(tape, node_for(tape, handles), handles.size)]
    wires, plain = np.empty(handles.size, np.int64), handles.imag == 0
    wires[plain] = tape.constants_in_a_row(handles.real[plain].tolist())
    if not plain.all():
        wires[~plain] = scalar_nodes(tape, _places(handles[~plain]))
    return list(wires.tolist())


def scalar_count(tape: Tape, handles: Handles) -> int:
    """How many different variables among the handles are scalars on the tape already."""
    nodes = distinct(handles.imag.ravel().astype(np.int64) - 1).tolist()
    return sum(node >= 0 and node not in array_tape(tape).sizes for node in nodes)


class LongArray(Dispatched, NDArrayOperatorsMixin):
    """An array of variables and numbers that behaves as a NumPy array of objects would."""

    __slots__ = ("handles", "is_whole", "tape")
    dtype = np.dtype(object)

    def __init__(self, tape: Tape, handles: Handles, is_whole: bool = False) -> None:
        tape.check_size(handles.size)
        self.tape, self.handles, self.is_whole = tape, handles, is_whole
        tape.longest = max(tape.longest, handles.size)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Array  # for code that asks `isinstance(x, np.ndarray)`, which holds for a short array too

    def __reduce__(self) -> tuple[Any, ...]:
        return LongArray, (self.tape, self.handles, self.is_whole)

    shape = property(
        lambda self: self.handles.shape, lambda self, shape: setattr(self.handles, "shape", shape)
    )
    ndim = property(lambda self: self.handles.ndim)
    size = property(lambda self: self.handles.size)
    T = property(lambda self: self.transpose())
    real = property(lambda self: self)

    def logical_nodes(self) -> Iterator[bool]:
        """For the nodes of its variables, whether each is the outcome of a comparison."""
        operations, nodes = array_tape(self.tape).operations, self.handles.imag
        for some in (nodes.flat[:1], nodes):  # the first alone often settles a question
            for node in distinct(some[some != 0].astype(int)).tolist():
                yield operations[node - 1] in LOGICAL

    @property
    def is_mask(self) -> bool:
        """Whether its variables are the outcomes of comparisons, and it has some."""
        return next(self.logical_nodes(), False) and all(self.logical_nodes())

    def _moved(self, handles: Any) -> Any:
        """Some of its entries, which keep their kind."""
        found = of_handles(self.tape, handles)
        if type(found) is LongArray:
            found.is_whole = self.is_whole
        return found

    def unrolled(self) -> Any:
        """A copy with an object for each entry. It cannot be written to, since that would be lost."""
        entries = _objects(self.tape, self.handles)
        entries.flags.writeable = False
        return entries

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if dtype not in (None, object) and holds_variables(self):
            raise self.tape.refuse(no_number())
        if self.tape.stays_long and _is_called_by_user():
            raise self.tape.refuse(NumberWanted(f"NumPy would unroll an array, at {quote(users_line())}."))
        plain = dtype is not None and np.dtype(dtype).kind != "O"
        entries = self.handles.real.astype(dtype) if plain else np.array(self.unrolled())
        entries.flags.writeable = bool(copy)
        return entries

    def __len__(self) -> int:
        return len(self.handles)

    def __iter__(self) -> Iterator[Any]:
        return (of_handles(self.tape, handles) for handles in self.handles)

    def __getitem__(self, key: Any) -> Any:
        try:
            return self._moved(self.handles[_plain_key(key)])
        except IndexError:
            return HOOKS["pick"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not HOOKS["set where"](self, key, value):
            self.handles[_plain_key(key)] = handles_of(self.tape, HOOKS["stored"](value, self))[()]

    def __bool__(self) -> bool:
        return bool(self.unrolled())

    def __float__(self) -> NoReturn:
        raise self.tape.refuse(no_number())

    def __copy__(self, *_: object) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __repr__(self) -> str:
        return f"Array(variables of shape {self.shape})"

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        """Variables stay floats, with the values that the type would give them."""
        if holds_variables(self):
            return HOOKS["astype"](self, dtype, options.get("copy", True))
        if np.dtype(dtype) not in (float, object):
            return self.handles.real.astype(dtype, *arguments, **options)
        return self if options.get("copy") is False else self.copy()

    conj = conjugate = Array.conjugate

    def fill(self, value: Any) -> None:
        """Set every entry."""
        self[...] = value

    def sort(self, *arguments: Any, **options: Any) -> None:
        """Sort in place."""
        self[...] = np.sort(self, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self.__slots__ or not hasattr(Array, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        if name in _MOVING:
            return lambda *given, **options: self._moved(getattr(self.handles, name)(*given, **options))
        if name in _REDUCING:
            return lambda axis=None, *given, **options: _REDUCING[name].reduce(self, axis, *given, **options)
        if callable(getattr(np, name, None)) and name not in ("resize", "partition", "dtype"):
            return functools.partial(getattr(np, name), self)
        return getattr(self.unrolled(), name)


def _plain_key(key: Any) -> Any:
    """An index in which a long array, which NumPy would unroll to look at, is refused at once."""
    if is_long(key):
        raise IndexError("arrays used as indices must be of integer (or boolean) type")
    return key


def _is_called_by_user() -> bool:
    """Whether the function that asks was called from a user's line."""
    _, _, (frame, _) = itertools.islice(traceback.walk_stack(inspect.currentframe()), 3)
    return author_of(frame) is Author.USER
