"""What a port carries: a scalar, an array or a stream, and how each maps to a flat row of scalars."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from blocks.graph.errors import FlowsheetError
from blocks.graph.stream import Stream
from ceo import Var
from ceo.aliases import Floats, Scalar, Vector
from ceo.arrays.arithmetic import operand
from ceo.arrays.long_array import LongArray, handles_of, holds_variables, is_long, nodes_for, of_nodes
from ceo.tape.tape import Tape
from ceo.tape.variable import Array, as_ndarray, node_on, variables, wrapped

PortValues: TypeAlias = dict[str, Any]  # what a block returns: scalars, vectors and streams


class Form(NamedTuple):
    """The shape of an array, or of the flows of a stream."""

    shape: tuple[int, ...] = ()
    stream: bool = False

    @property
    def size(self) -> int:
        """The number of scalars. A stream's flows are followed by T and P."""
        return math.prod(self.shape) + 2 * self.stream

    @property
    def array_shape(self) -> tuple[int, ...]:
        """Its shape as an array of all its scalars."""
        return (self.size,) if self.stream else self.shape

    @property
    def alike(self) -> slice:
        """The scalars that are taken to share a unit: all those of an array, or the flows of a stream."""
        return slice(math.prod(self.shape))

    def __str__(self) -> str:
        if self.stream:
            return f"a Stream of {self.shape[0]} components"
        return f"an array of shape {self.shape}" if self.shape else "a scalar"

    def label(self, name: str, entry: int) -> str:
        """The name of one scalar, such as `out[2]` or `feed.T`."""
        if self.stream and entry < self.shape[0]:
            return f"{name}.flows[{entry}]"
        if self.stream:
            return f"{name}.T" if entry == self.shape[0] else f"{name}.P"
        return f"{name}[{', '.join(map(str, np.unravel_index(entry, self.shape)))}]" if self.shape else name

    def labels(self, name: str) -> list[str]:
        """The names of all the scalars."""
        if len(self.shape) == 1 and not self.stream:
            return [f"{name}[{entry}]" for entry in range(self.size)]
        return [self.label(name, entry) for entry in range(self.size)]

    def variables(self, tape: Tape, nodes: Sequence[int]) -> Any:
        """Nodes of a tape in this form."""
        if self.shape and not tape.side:
            tape.array_entries.update(nodes[self.alike])
        if self.stream:
            return Stream(variables(tape, nodes[:-2], self.shape), Var(tape, nodes[-2]), Var(tape, nodes[-1]))
        return of_nodes(tape, nodes, self.shape)

    def is_long(self, tape: Tape) -> bool:
        """Whether it stays an array on this tape."""
        return self.size >= tape.long and not self.stream

    def inputs(self, tape: Tape) -> range:
        """Add inputs of this form to a block's tape."""
        tape.check_room(self.size)
        return tape.sized_inputs([self.size]) if self.is_long(tape) else tape.inputs(self.size)

    def ordinary(self, name: str) -> list[float]:
        """Values at which most code can be run: 350 K for T, 1 bar for P, and else 1."""
        T, P = 350.0, 1e5
        if self.stream:
            return [1.0] * self.shape[0] + [T, P]
        return [{"T": T, "P": P}.get(name, 1.0)] * self.size

    def numbers(self, flat: Floats) -> Any:
        """A copy of flat numbers in this form."""
        if self.stream:
            return Stream(flat[:-2], float(flat[-2]), float(flat[-1]))
        return flat.reshape(self.shape).copy() if self.shape else float(flat[0])


SCALAR = Form()


class Port(NamedTuple):
    """A named part of a flat row of scalars."""

    name: str
    form: Form
    start: int

    @property
    def span(self) -> slice:
        """Where it lies in the row."""
        return slice(self.start, self.start + self.form.size)


class PortGroup:
    """All the outputs of a block, which are no value themselves."""

    __slots__ = ()


def lay_out(forms: Iterable[tuple[str, Form]], start: int = 0) -> dict[str, Port]:
    """Ports placed one after another."""
    ports = {}
    for name, form in forms:
        ports[name] = Port(name, form, start)
        start += form.size
    return ports


def flatten(value: object, what: str) -> tuple[Form, list[Scalar]]:
    """The form of a value and its scalars. `what` names the value in an error."""
    if isinstance(value, Var | float | int):
        return SCALAR, [value]
    if isinstance(value, Stream):
        return Form(value.flows.shape, True), [*value.flows.tolist(), value.T, value.P]
    if isinstance(value, PortGroup):
        raise FlowsheetError(f"{what} is given a whole block, {value!r}. Give one of its output ports.")
    array = as_ndarray(value)
    scalars: list[Scalar] = array.ravel().tolist()
    if array.dtype.kind not in "fiub" and not all(
        isinstance(s, Var) or hasattr(s, "__float__") for s in scalars
    ):
        raise FlowsheetError(
            f"{what} is {value!r}, but must be a number, a variable, an array of them or a Stream. "
            "Other Python values reach a block through keyword-only parameters, after a `*`."
        )
    return Form(array.shape), scalars


def form_of(value: object, what: str) -> Form:
    """As `flatten`, with no look at the entries of a long array or a plain one."""
    if is_long(value) or (type(value) is np.ndarray and value.dtype.kind in "fiub"):
        return Form(operand(value).shape)
    return flatten(value, what)[0]


def flat_numbers(value: object, what: str) -> np.ndarray:
    """A copy of the scalars of a value that holds no variable."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.flatten()
    return np.array(flatten(value, what)[1])


def nodes_of(tape: Tape, value: object, what: str) -> tuple[Form, list[int]]:
    """The form of a value and its nodes on a tape."""
    if type(value) is Var:  # the commonest cases first: a plant may have many thousand blocks
        return SCALAR, [node_on(tape, value)]
    entries = operand(value) if is_long(value) else value
    if isinstance(entries, np.ndarray) and entries.size >= tape.long and entries.dtype.kind in "fiubO":
        form, handles = Form(entries.shape), handles_of(tape, entries)
        if (spoilt := np.isnan(handles)).any():
            raise FlowsheetError(
                f"{what} holds NaN at {form.label('', int(spoilt.argmax()))}. Give a number."
            )
        return form, nodes_for(tape, handles)
    form, scalars = (
        (Form(value.shape), value.ravel().tolist()) if type(value) is Array else flatten(value, what)
    )
    for entry, scalar in enumerate(scalars):
        if isinstance(scalar, float) and math.isnan(scalar):
            place = f" at {form.label('', entry)}" if form.shape else ""
            raise FlowsheetError(f"{what} holds NaN{place}. Give a number.")
    return form, [node_on(tape, scalar) for scalar in scalars]


def spread(value: object, form: Form, what: str) -> Vector:
    """A value that has this form, or can be broadcast to it, as a flat array: of floats if it can be."""
    entries = operand(value) if is_long(value) or type(value) is np.ndarray else None
    if entries is None or not (type(entries) is LongArray or entries.dtype.kind in "fiub"):
        given, scalars = flatten(value, what)
        entries = as_ndarray(scalars).reshape(given.array_shape)
    else:
        given = Form(entries.shape)
    if given in (form, SCALAR) or not (given.stream or form.stream):
        with suppress(ValueError):
            flat = np.broadcast_to(entries, form.array_shape).ravel()
            return wrapped(flat) if holds_variables(entries) else np.array(flat, float)
    raise FlowsheetError(f"{what} is {given}, but must be {form}, or one number for all its entries.")


def numbers_in(flat: Vector, other: float) -> Floats:
    """The numbers of a flat array, with `other` for each variable."""
    if type(flat) is LongArray:
        return np.where(flat.handles.imag == 0, flat.handles.real, other)
    return np.array(
        [other if isinstance(x, Var) else x for x in flat] if flat.dtype == object else flat, float
    )


def limits(form: Form, lower: Vector, upper: Vector, what: str) -> tuple[Vector, Vector]:
    """Flat arrays of bounds. None is no bound, except that nothing in a stream is negative."""

    def side(value: object, default: float, word: str) -> Vector:
        if isinstance(value, list | tuple):
            value = [default if entry is None else entry for entry in value]
        return spread(default if value is None else value, form, f"The {word} bound of {what}")

    lows, highs = side(lower, 0.0 if form.stream else -math.inf, "lower"), side(upper, math.inf, "upper")
    if (crossed := ~(numbers_in(lows, -math.inf) <= numbers_in(highs, math.inf))).any():
        entry = int(crossed.argmax())
        raise FlowsheetError(
            f"The bounds of {form.label(what, entry)} leave no room: lower = {lows[entry]:g}, upper = "
            f"{highs[entry]:g}. The lower must not exceed the upper."
        )
    return lows, highs
