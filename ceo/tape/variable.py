"""Variables and arrays of them: they look like numbers and write what happens to them on a tape."""

import dis
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ceo.authorship import Author, author_of
from ceo.errors import Escaped, IndexWanted, NumberWanted, RecordingError
from ceo.tape import operations as ops
from ceo.tape.foreign import in_si, is_quantity, refuse_masked
from ceo.tape.operations import Operation, Traced
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import Tape

UFUNCS: dict[str, Callable[..., Any]] = {}  # NumPy's by name, as they act on variables; see `numpy_ufuncs`
HOOKS: dict[str, Callable[..., Any]] = {}  # what acts on arrays; filled by `ceo.arrays` and `ceo.interop`

LOGICAL = {ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.AND, ops.OR, ops.NOT}
RADICALS = {ops.ABS, ops.SQRT, ops.CBRT, ops.POWER}  # whose slope at zero may be infinite, or have no sign
CASTS: dict[str, Callable[[Any], Any]] = {  # what `astype` does, by the kind of the type
    "f": lambda x: x * 1.0,
    "i": lambda x: ops.SIGN(x) * ops.FLOOR(ops.ABS(x)),
    "b": lambda x: ops.NOT(ops.NOT(x)),
}
AS_FUNCTIONS = ("argmax", "argmin", "argsort", "dot", "mean", "round", "std", "var")  # methods of arrays
_KEEPING_WHOLE = {ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.NEGATIVE, ops.ABS}
_SUBSCRIPTS = {dis.opmap.get("BINARY_SUBSCR", dis.opmap["BINARY_OP"]), dis.opmap["STORE_SUBSCR"]}
_FLOATS = (float, np.float64)
_NUMBERS = (float, int, np.floating, np.integer, np.bool_)


def _binary(operation: Operation, *, swap: bool = False) -> Callable[["Var", Any], Any]:
    def method(self: "Var", other: Any) -> Any:
        arguments = (other, self) if swap else (self, other)
        if isinstance(other, (Var, *_NUMBERS)):
            return self.record(operation, arguments)
        if isinstance(other, np.ndarray | list | tuple):
            return elementwise(operation, *arguments)
        return NotImplemented

    return method


def refuse_bits(scalars: Iterable[Any]) -> None:
    """Refuse `&`, `|`, `^` and `~` on anything but truths. On whole numbers NumPy would act bit by bit."""
    for scalar in scalars:
        if not isinstance(scalar, Var):
            fits = scalar in (0, 1)
        elif isinstance(scalar, Truth) or not scalar.tape.side:
            fits = not isinstance(scalar, Whole)
        else:  # a block's output may be a truth
            fits = scalar.tape.operations[scalar.node] in (ops.INPUT, ops.COPY)
        if not fits:
            raise RecordingError(
                f"`&`, `|`, `^` and `~` take only comparisons of variables, at {quote(users_line())}. "
                "Write `k != 0` for a number that stands for a truth, and `k % 2` for its last bit."
            )


def _logical(operation: Operation) -> Callable[["Var", Any], Any]:
    def method(self: "Var", other: Any) -> Any:
        refuse_bits([self, *as_ndarray(other).flat] if isinstance(other, (Var, *_NUMBERS)) else [self])
        return _binary(operation)(self, other)

    return method


def _by_ufunc(name: str, *, swap: bool = False) -> Callable[[Any, Any], Any]:
    return lambda self, other: elementwise(UFUNCS[name], *((other, self) if swap else (self, other)))


def _users_frame() -> FrameType | None:
    """The frame that called the method that asks, if it runs a user's code."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return frame if frame and author_of(frame) is Author.USER else None


def no_number() -> NumberWanted:
    """The error for a variable that is asked for its number."""
    return NumberWanted(
        f"A variable is turned into a plain number at {quote(users_line())}, which would drop its "
        "derivative. Use `ceo.exp` or `np.exp` in place of `math.exp`, leave out `float(...)`, and "
        "collect variables with `ceo.array([...])` or in `ceo.zeros(n)`, not in `np.zeros(n)`. Make a "
        "count or an index a keyword-only parameter. Wrap code that cannot be recorded in "
        "`blocks.external`."
    )


class Dispatched:
    """What NumPy's functions hand to `numpy_dispatch`."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return HOOKS["ufunc"](ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return HOOKS["function"](function, arguments, options)


class Var(Dispatched, Traced):
    """A scalar on a tape. It takes Python's operators and NumPy's functions."""

    __slots__ = ("node", "tape")
    tape: Tape
    node: int
    shape: tuple[int, ...] = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape = tape
        self.node = node

    def record(self, operation: Operation, arguments: Sequence[Any]) -> "Var":
        """Write an operation on the innermost tape among its arguments."""
        tape, nodes = self.tape, []
        for argument in arguments:  # the commonest cases first: this is half of the time of a recording
            if type(argument) is Var and argument.tape is tape and tape.open:
                nodes.append(argument.node)
            elif type(argument) in _FLOATS and len(arguments) == 2 and tape.open:
                nodes.append(tape.constant(float(argument)))
            else:
                tape = innermost_tape(arguments) or tape
                nodes = [node_on(tape, each) for each in arguments]
                break
        if tape.radicals or operation in RADICALS:
            node = HOOKS["radicals"](tape, operation, tuple(nodes))
        else:
            node = tape.apply(operation, tuple(nodes))
        if operation in LOGICAL:
            return Truth(tape, node)
        if tape.operations[node] in LOGICAL and tape.traced:  # 1.0 * mask is a float, and no mask
            node = tape.apply(ops.WHERE, (node, tape.constant(1.0), tape.constant(0.0)))
        return Var(tape, node)

    __add__, __radd__ = _binary(ops.ADD), _binary(ops.ADD, swap=True)
    __sub__, __rsub__ = _binary(ops.SUBTRACT), _binary(ops.SUBTRACT, swap=True)
    __mul__, __rmul__ = _binary(ops.MULTIPLY), _binary(ops.MULTIPLY, swap=True)
    __truediv__, __rtruediv__ = _binary(ops.DIVIDE), _binary(ops.DIVIDE, swap=True)
    __pow__, __rpow__ = _binary(ops.POWER), _binary(ops.POWER, swap=True)
    __lt__, __gt__ = _binary(ops.LESS), _binary(ops.LESS, swap=True)
    __le__, __ge__ = _binary(ops.LESS_EQUAL), _binary(ops.LESS_EQUAL, swap=True)
    __and__ = __rand__ = _logical(ops.AND)
    __or__ = __ror__ = _logical(ops.OR)
    __mod__, __rmod__ = _by_ufunc("remainder"), _by_ufunc("remainder", swap=True)
    __floordiv__, __rfloordiv__ = _by_ufunc("floor_divide"), _by_ufunc("floor_divide", swap=True)

    def __hash__(self) -> int:
        # A number would find the entry for its value, so the tape's check tries likely keys.
        self.tape.hashed = True
        return object.__hash__(self)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return other // self, other % self

    def __eq__(self, other: Any) -> Any:
        return _binary(ops.EQUAL)(self, other)

    def __ne__(self, other: Any) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __neg__(self) -> "Var":
        return self.record(ops.NEGATIVE, (self,))

    def __pos__(self) -> "Var":
        return self

    def __abs__(self) -> "Var":
        return self.record(ops.ABS, (self,))

    def __invert__(self) -> "Var":
        refuse_bits([self])
        return self.record(ops.NOT, (self,))

    def __bool__(self) -> bool:
        if self.node in self.tape.constants:
            return bool(self.tape.constants[self.node])
        if self.tape.chooser is not None:
            return self.tape.chooser(self.node)
        raise self.tape.refuse(
            NumberWanted(
                f"Python branches on a variable at {quote(users_line())}. A tape is recorded once and must "
                "hold both branches: write `ceo.where(condition, a, b)` for `a if condition else b`, "
                "`ceo.maximum` and `ceo.minimum` for `max` and `min`, and `&`, `|`, `~` for `and`, `or`, "
                "`not`. To compare a list of variables, make it with `ceo.array([...])`. Sorting and SciPy's "
                "solvers branch too: declare a root with `unknown` and `equation`, or wrap the code in "
                "`blocks.external`."
            )
        )

    def _refuse_number(self, *_: object) -> NoReturn:
        raise self.tape.refuse(no_number())

    __float__ = __int__ = __complex__ = __round__ = __trunc__ = _refuse_number

    def __index__(self) -> NoReturn:
        raise no_number()  # which does not count if it is caught: Python and NumPy ask this of anything

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"Var({self.tape.operations[self.node].name} #{self.node})"

    def __deepcopy__(self, memo: object) -> "Var":
        return self

    def sum(self, *arguments: Any, **options: Any) -> Any:
        """As for a NumPy scalar."""
        return wrapped(as_ndarray(self).reshape(1)).sum(*arguments, **options)

    def copy(self, *_: object, **__: object) -> "Var":
        """The variable itself."""
        return self

    def astype(self, dtype: Any) -> Any:
        """As for a NumPy scalar."""
        return HOOKS["astype"](self, dtype, False)

    item = conjugate = copy
    real = T = property(copy)
    imag = 0.0


numbers.Number.register(Var)  # for `np.isscalar`


class Truth(Var):
    """The outcome of a comparison. It is 0 or 1, but in an array it adds up as NumPy's booleans do."""

    __slots__ = ()

    def record(self, operation: Operation, arguments: Sequence[Any]) -> Var:
        """The product of two truths is one too."""
        if operation is ops.MULTIPLY and all(isinstance(argument, Truth) for argument in arguments):
            operation = ops.AND
        return super().record(operation, arguments)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return np.add(as_ndarray(self).view(Array), other)
        if isinstance(other, np.bool_):
            return ops.OR(self, other)
        if not (isinstance(other, Truth) and _users_frame()):
            return super().__add__(other)
        if any(not x.tape.array_entries.isdisjoint(x.tape.needed([x.node])) for x in (self, other)):
            return ops.OR(self, other)  # on numbers, one of the two would be NumPy's
        if self.tape.side:
            raise RecordingError(  # in a block, the check tells which is meant
                f"Two comparisons are added at {quote(users_line())}. That is a count in Python, and an "
                "`or` in NumPy. Write `1.0 * a + b` for the one, or `a | b` for the other."
            )
        return super().__add__(other)


class Whole(Var):
    """A variable that would be an integer in NumPy, such as a count or an index."""

    __slots__ = ()

    def record(self, operation: Operation, arguments: Sequence[Any]) -> Var:
        """Sums and products of whole numbers are whole."""
        found = super().record(operation, arguments)
        whole = all(isinstance(argument, Whole | Truth | int | np.integer) for argument in arguments)
        return Whole(found.tape, found.node) if whole and operation in _KEEPING_WHOLE else found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """NumPy asks this of an index, just before it would raise an error that names no remedy."""
        frame = _users_frame()
        if frame and frame.f_code.co_code[frame.f_lasti] in _SUBSCRIPTS:
            raise IndexWanted(
                f"A variable cannot pick entries of a plain array, at {quote(users_line())}. Make the "
                "array with `ceo.array([...])`."
            )
        holder = np.empty((), object)
        holder[()] = Var(self.tape, self.node)
        return holder


def _by_function(name: str) -> Any:
    return lambda self, *arguments, **options: getattr(np, name)(self, *arguments, **options)


class Array(Dispatched, np.ndarray[Any, np.dtype[np.object_]]):
    """A NumPy array that may hold variables. Comparisons, `where` and `linalg` on it are recorded."""

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except IndexError:
            return HOOKS["pick"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not HOOKS["set where"](self, key, value):
            super().__setitem__(key, HOOKS["stored"](value, self))

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        """Variables stay floats, with the values that the type would give them."""
        if innermost_tape(self.flat):
            return HOOKS["astype"](self, dtype, options.get("copy", True))
        if np.dtype(dtype).kind != "O":
            return np.asarray(self).astype(dtype, *arguments, **options)
        return super().astype(dtype, *arguments, **options)

    # NumPy's own forms of these would branch, or pass our hooks by.
    argmax, argmin, argsort, dot, mean, round, std, var = map(_by_function, AS_FUNCTIONS)

    def sort(self, *arguments: Any, **options: Any) -> None:
        """Sort in place."""
        self[...] = np.sort(self, *arguments, **options)

    def conjugate(self) -> Any:
        """The array itself, which is real."""
        return self

    conj = conjugate

    def fill(self, value: Any) -> None:
        """Set every entry."""
        self[...] = value

    def put(self, indices: Any, values: Any, mode: Any = "raise") -> None:
        """Set some entries."""
        super().put(indices, HOOKS["stored"](values, self), mode)


class WholeArray(Array):
    """An array that would hold integers in NumPy. Its views and copies are of this class too."""

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return Whole(found.tape, found.node) if isinstance(found, Var) else found


def innermost_tape(scalars: Iterable[Any]) -> Tape | None:
    """The most deeply nested tape among the variables, if there is any variable."""
    tape = None
    for scalar in scalars:
        if isinstance(scalar, Var) and (tape is None or scalar.tape.serial > tape.serial):
            tape = scalar.tape
    return tape


def node_on(tape: Tape, scalar: Any) -> int:
    """The node that stands for a variable or a number on this tape."""
    if not isinstance(scalar, Var):
        if isinstance(scalar, np.ndarray) and scalar.ndim == 0:
            return node_on(tape, as_ndarray(scalar).item())
        if is_quantity(scalar):
            return node_on(tape, in_si(scalar))
        if isinstance(scalar, str | bytes | complex) or not hasattr(scalar, "__float__"):
            raise RecordingError(f"{scalar!r} is not a real number or a variable, at {quote(users_line())}.")
        return tape.constant(float(scalar))
    if scalar.tape is tape and tape.open:
        return scalar.node
    if tape.parent is None or not tape.open:
        error = Escaped(
            f"A variable has escaped from its recording: it belongs to {scalar.tape.name} and is used "
            f"outside it, at {quote(users_line())}. Do not keep variables in globals or closures; pass "
            "values into a block through its input ports, and out through the dict that it returns."
        )
        error.variable = scalar
        raise error
    outer = node_on(tape.parent, scalar)
    if outer not in tape.captured:
        tape.captured[outer] = tape.inputs(1)[0]
    return tape.captured[outer]


def variables(tape: Tape, nodes: Iterable[int], shape: tuple[int, ...]) -> Any:
    """The nodes as one variable, or as an array of that shape."""
    scalars = [Var(tape, node) for node in nodes]
    return np.fromiter(scalars, object, len(scalars)).reshape(shape).view(Array) if shape else scalars[0]


def as_ndarray(value: Any) -> NDArray[Any]:
    """Any number, variable or nesting of them as an ordinary array, on which NumPy calls no hook of ours."""
    if type(value) is Array:
        return np.asarray(value)
    refuse_masked(value)
    try:
        return np.asarray(in_si(value))
    except ValueError as error:
        raise RecordingError(
            f"Entries of different shapes do not make an array, at {quote(users_line())}. "
            "Join arrays and scalars with `np.hstack`."
        ) from error


def wrapped(result: Any) -> Any:
    """Mark NumPy's arrays of objects as ours, so that what is done to them next is recorded too."""
    if issubclass(type(result), np.ndarray) and result.dtype == object:
        return result.view(Array) if result.ndim else result.item()
    if type(result) in (list, tuple):
        return type(result)(map(wrapped, result))
    return result


def elementwise(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of scalars to numbers, variables or arrays of either, with broadcasting."""
    if all(isinstance(argument, (Var, *_NUMBERS)) for argument in arguments):
        return function(*arguments)
    return HOOKS["elementwise"](function, arguments)
