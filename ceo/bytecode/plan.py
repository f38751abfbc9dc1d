"""What a kernel reads and writes. A kernel is the machine code of one tape, looped over many instances:

    kernel(count, table, arrays, offset, stride, listing)

`table` has a row of 32-bit indices for each instance, and `arrays` is a list of addresses of float arrays.
Each input is read from, and each output is written to, one array at the index in one column of the row.
A node that is an array has a column for each entry, from that one on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ceo.bytecode.virtual_machine import PACK_GROUP
from ceo.tape.tape import Function


class Read(NamedTuple):
    """Where an input comes from. It is `carried` if an earlier instance of the same call may write it.

    If it always is what the instance just before wrote at one column, it `follows` that column, and need
    not wait for memory.
    """

    array: int
    column: int
    carried: bool = False
    follows: int | None = None


class Write(NamedTuple):
    """Where an output goes: set or added at its index, or packed at offset + `packed_places`.

    "check" sets it too, and makes the kernel return 1 if it is not finite.
    """

    array: int
    column: int
    mode: Literal["set", "check", "add", "pack"] = "set"


@dataclass(frozen=True)
class Plan:
    """What a kernel reads and writes, and how it uses the vector lanes.

    Lanes hold neighbouring instances, or, in a `batch`, several points: every entry of the arrays is then
    a vector. In a tape with arrays they hold neighbouring entries. `gaps` has a byte for each column, which
    is 0 if its index always follows that of the column before; without it, no index is taken to.

    A kernel that `defers` is not `nan_safe`, but hands any instance that comes out NaN to the bytecode that
    it is given as a sixth argument.
    """

    reads: Sequence[Read]
    writes: Sequence[Write]
    row_length: int
    lanes: int = 1
    batch: bool = False
    nan_safe: bool = True
    gaps: bytes | None = None
    defers: bool = False


def gaps_in(table: NDArray[np.int32]) -> NDArray[np.bool_]:
    """For each column, whether its index in some row does not follow that of the column before."""
    return np.append(True, (np.diff(table, axis=1) != 1).any(axis=0))


def packed_places(count: int, length: int) -> tuple[np.ndarray, int]:
    """Where each of `count` instances has each of its `length` packed outputs; and the stride for that."""
    instance, stride = np.arange(count)[:, None], PACK_GROUP if count > 1 else 1
    first = instance // PACK_GROUP * (PACK_GROUP * length) + instance % PACK_GROUP
    return first + stride * np.arange(length), stride


def in_order(function: Function, points: int = 1) -> Plan:
    """The plan for a function whose row has an index into one array for each input and then each output.

    With several `points` it is that of a batch.
    """
    starts, count = function.starts, function.input_count
    reads, writes = [Read(0, k) for k in starts[:count]], [Write(0, k) for k in starts[count:-1]]
    return Plan(reads, writes, starts[-1], points, batch=points > 1)
