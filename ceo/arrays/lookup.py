"""Constant tables that are read at a computed index, and arrays that are."""

from typing import Any

import numpy as np

from ceo.aliases import Floats
from ceo.arrays.arithmetic import array, operand
from ceo.arrays.kinds import as_numbers, kind_of, stored, with_kind
from ceo.arrays.long_array import (
    LongArray,
    array_tape,
    handles_of,
    holds_variables,
    node_for,
    of_node,
    tape_in,
)
from ceo.errors import RecordingError
from ceo.nodes.gathering import Gather
from ceo.tape import operations as ops
from ceo.tape.functions import where
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import Tape
from ceo.tape.variable import HOOKS, Array, as_ndarray, elementwise, node_on, wrapped

_FEW = 8  # indices, which cost less as comparisons with each place than as steps of a bisection


class Lookup(ops.DataOperation):
    """table[k] for a whole number k. It is NaN outside the table."""

    name = "table"

    def __init__(self, table: Floats) -> None:
        self.table = np.array(table, dtype=float).ravel()
        super().__init__(self.table)

    def value(self, k: Any) -> Any:
        """The entries."""
        inside = (k >= 0) & (k < len(self.table))
        return np.where(inside, self.table[np.where(inside, k, 0).astype(int)], np.nan)[()]


class Interval(ops.DataOperation):
    """How many of some rising knots are at most x, or 0 for a NaN.

    It is `seamless` if it chooses among pieces that meet, so that nothing jumps where it does.
    """

    name = "interval"

    def __init__(self, knots: Floats, seamless: bool) -> None:
        self.table, self.seamless = np.array(knots, dtype=float), seamless
        super().__init__(self.table, seamless)

    def value(self, x: Any) -> Any:
        """The counts."""
        return np.where(np.isnan(x), 0.0, np.searchsorted(self.table, x, side="right"))[()]


def _is_index(key: Any) -> bool:
    """Whether a key holds variables that count, as `argmax` gives them: ones that no slope reaches."""
    tape = tape_in(key)
    if tape is None or kind_of(key) == "b":
        return False
    if type(key) is LongArray:
        tape, pending = array_tape(tape), [node_for(tape, key.handles)]
    else:
        pending = [node_on(tape, scalar) for scalar in as_ndarray(key).flat]
    seen = set(pending)
    while pending:
        operation = tape.operations[node := pending.pop()]
        if operation is ops.INPUT:
            return False
        if operation.has_slopes:
            arguments = tape.arguments[node]
            following = set(arguments[1:] if operation is ops.WHERE else arguments) - seen
            pending += following
            seen |= following
    return True


def _tape_for_gathering(entries: Any, index: Any) -> Tape | None:
    """The tape of some variables, if to compare each index with each place would cost too much there."""
    tape = tape_in([entries, index])
    if tape is None or tape.child or len(entries) < tape.long or np.size(index) < _FEW:
        return None
    return tape


def _gathered(tape: Tape, entries: Any, flat: Any) -> Any:
    """The entries at flat places that are computed."""
    own = array_tape(tape)
    table, places = (node_for(tape, handles_of(tape, each)) for each in (entries, flat))
    node = Gather(np.size(flat), entries.size).on(own, (table, own.apply(ops.STOP_GRADIENT, (places,))))
    return of_node(tape, node, np.shape(flat))


def count_before(knots: Any, x: Any, before: ops.Operation) -> Any:
    """For how many of some rising knots, which are variables, `before(knot, x)` holds."""
    if _tape_for_gathering(knots, x) is None:
        return elementwise(before, knots, np.expand_dims(array(x), -1)).sum(axis=-1)
    count: Any = np.zeros(np.shape(x))
    for power in reversed(range(len(knots).bit_length())):  # by bisection
        more = count + 2.0**power
        more = where(more > len(knots), len(knots), more)
        count = elementwise(ops.WHERE, elementwise(before, picked(knots, more - 1), x), more, count)
    return count


def picked(entries: Any, index: Any) -> Any:
    """entries[index] along the first axis, for an index that is computed. Out of range it is NaN."""
    entries, count = operand(entries), len(entries)
    if not holds_variables(index):
        return wrapped(entries[np.asarray(index, float).astype(int)])
    index = elementwise(lambda k: ops.WHERE(k < 0, k + count, k), index)
    tape = _tape_for_gathering(entries, index)
    if tape or not holds_variables(entries):
        width = entries.size // count
        within = np.arange(width).reshape(entries.shape[1:])
        flat = np.add.outer(index * width, within) if entries.ndim > 1 else index
        if tape and holds_variables(entries):
            return _gathered(tape, entries, flat)
        return elementwise(Lookup(np.asarray(entries, float)), flat)
    chosen = np.equal.outer(index, np.arange(count)).reshape(
        *np.shape(index), count, *[1] * (entries.ndim - 1)
    )
    outside = elementwise(Lookup(np.zeros(count)), index)
    found = elementwise(ops.WHERE, chosen, entries, 0.0).sum(axis=np.ndim(index))
    return found + (
        np.reshape(outside, np.shape(index) + (1,) * (entries.ndim - 1)) if np.ndim(index) else outside
    )


def _pick(entries: Any, key: Any) -> Any:
    """Indexing that NumPy has refused. It is called while that error is being handled."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if any(kind_of(part) == "i" for part in parts if isinstance(part, Array)) and not holds_variables(parts):
        return entries[tuple(as_numbers(parts))]
    computed = [k for k, part in enumerate(parts) if tape_in(part)]
    others = [part for k, part in enumerate(parts) if k not in computed]
    if not computed:
        raise
    if (
        len(computed) > 1
        or not _is_index(parts[computed[0]])
        or not all(isinstance(p, slice | int) for p in others)
    ):
        raise RecordingError(
            f"A variable cannot pick entries, at {quote(users_line())}. Use `np.where`, or a keyword-only "
            "parameter."
        ) from None
    index, parts[computed[0]] = parts[computed[0]], slice(None)
    axis = sum(isinstance(part, slice) for part in parts[: computed[0]])
    found, count = picked(np.moveaxis(entries[tuple(parts)], axis, 0), index), np.ndim(index)
    found = with_kind(found, kind_of(entries))
    return np.moveaxis(found, range(count), range(axis, axis + count)) if count and axis else found


def _set_where(entries: Any, key: Any, value: Any) -> bool:
    """Carry out x[x < 0] = 0, and tell whether the key was such a mask."""
    if not (
        isinstance(key, np.ndarray)
        and key.dtype == object
        and key.shape == entries.shape
        and np.size(value) == 1
        and kind_of(key) != "i"
    ):
        if type(key) is not int and holds_variables(key):
            raise RecordingError(
                f"A variable cannot pick the entries to write to, at {quote(users_line())}. Write "
                "`y = np.where(condition, new, y)`, with arrays of the full length."
            )
        return False
    entries[...] = elementwise(ops.WHERE, key, as_ndarray(stored(value, entries)).item(), entries)
    return True


HOOKS.update({"pick": _pick, "set where": _set_where})
