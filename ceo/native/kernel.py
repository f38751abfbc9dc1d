"""A kernel: the machine code of one tape, looped over many instances.

    kernel(count, table, arrays, offset, stride)

`table` has a row of 32-bit indices for each instance, and `arrays` is a list of addresses of float arrays.
Each input is read from, and each output is written to, one array at the index in one column of the row.
"""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ceo.iteration import Loop
from ceo.native.emitter import Emitter
from ceo.native.ir import FLOAT, INDEX, INT, POINTER, Code, Module, Type, Value
from ceo.native.jit import PLAIN, QUICK, compile_module
from ceo.tape import Function

# Instructions past which good code would take seconds to make. More is spent on code that runs many times.
_LONG, _LONG_REPEATED = 6_000, 20_000


class Read(NamedTuple):
    """Where an input comes from. It is `carried` if an earlier instance of the same call may write it."""

    array: int
    column: int
    carried: bool = False


class Write(NamedTuple):
    """Where an output goes: set or added at its index, or packed at offset + column * stride + instance.

    "check" sets it too, and makes the kernel return 1 if it is not finite.
    """

    array: int
    column: int
    mode: Literal["set", "check", "add", "pack"] = "set"


@dataclass(frozen=True)
class Plan:
    """What a kernel reads and writes, and how it uses the vector lanes.

    Lanes hold neighbouring instances, or, in a `batch`, several points: every entry of the arrays is then
    a vector. Packed outputs need a stride that is a multiple of the lanes.
    """

    reads: Sequence[Read]
    writes: Sequence[Write]
    row_length: int
    lanes: int = 1
    batch: bool = False
    careful: bool = True


class Kernel:
    """Compiled code and its address."""

    def __init__(self, function: Function, plan: Plan) -> None:
        module = Module()
        writer = _Writer(module, function, plan)
        writer.write()
        repeated = plan.lanes > 1 or any(
            isinstance(operation, Loop) for operation in function.tape.operations
        )
        too_long = len(writer.code.lines) > (_LONG_REPEATED if repeated else _LONG)
        self._code = compile_module(module, QUICK if too_long else PLAIN)
        self.address = self._code.address("kernel")

    def __call__(
        self, table: NDArray[np.int32], arrays: Sequence[NDArray[np.float64]], stride: int = 0
    ) -> int:
        """Run on every row of the table."""
        addresses = np.array([array.ctypes.data for array in arrays], dtype=np.int64)
        call = ctypes.PYFUNCTYPE(*[ctypes.c_int64] * 6)(self.address)
        return int(call(len(table), table.ctypes.data, addresses.ctypes.data, 0, stride)) if len(table) else 0


class _Writer:
    """Writes the loop over instances around the tape."""

    def __init__(self, module: Module, function: Function, plan: Plan) -> None:
        self.function, self.tape, self.plan = function, function.tape, plan
        self.code = code = Code(module, "kernel", INT, [INT, POINTER, POINTER, INT, INT])
        self.count, self.table, arrays, self.offset, self.stride = code.parameters
        used = sorted({read.array for read in plan.reads} | {write.array for write in plan.writes})
        self.arrays = {array: code.load(POINTER, arrays, array) for array in used}
        self.nodes = self.tape.needed(function.outputs)
        self.entry = Type("double", plan.lanes if plan.batch else 1)
        self.one_by_one = Emitter(code, self.entry.lanes, plan.careful)

    def write(self) -> None:
        code, zero = self.code, self.code.constant(0, INT)
        side_by_side = self.plan.lanes > 1 and not self.plan.batch
        with code.repeat(zero, code.constant(0, Type("i1", self.entry.lanes))) as loop:
            instance, bad = loop.values
            if side_by_side:
                bad = self._group(instance, bad)
            else:
                bad = self._instance(instance, {}, self.nodes, bad, packed=True)
            loop.following = (instance + (self.plan.lanes if side_by_side else 1), bad)
            loop.again = loop.following[0] < self.count
        code.lines.append(f"ret {code.to(code.reduce('or', bad), INT)}")
        code.finish()

    def _row(self, instance: Value) -> Value:
        return self.code.address(INDEX, self.table, instance * self.plan.row_length)

    def _read(self, row: Value, node: int) -> Value:
        read = self.plan.reads[node]
        return self.code.load(self.entry, self.arrays[read.array], self.code.load(INDEX, row, read.column))

    def _packed(self, write: Write, instance: Value) -> Value:
        position = self.stride * write.column + self.offset + instance
        return self.code.address(self.entry, self.arrays[write.array], position)

    def _instance(
        self, instance: Value, values: dict[int, Value], nodes: list[int], bad: Value, *, packed: bool
    ) -> Value:
        """Compute these nodes for one instance, and write its outputs."""
        code, row = self.code, self._row(instance)
        values.update({node: self._read(row, node) for node in nodes if node < self.function.input_count})
        self.one_by_one.run(self.tape, values, nodes)
        for node, write in zip(self.function.outputs, self.plan.writes, strict=True):
            if write.mode == "pack":
                if packed:
                    code.store(self.one_by_one.number(self.tape, values, node), self._packed(write, instance))
                continue
            value = self.one_by_one.number(self.tape, values, node)
            address = code.address(self.entry, self.arrays[write.array], code.load(INDEX, row, write.column))
            code.store(code.load(self.entry, address) + value if write.mode == "add" else value, address)
            if write.mode == "check":
                bad = bad | ~(abs(value) < np.inf)
        return bad

    def _waiting(self) -> set[int]:
        """The nodes that must wait for the instance before."""
        waiting = {node for node, read in enumerate(self.plan.reads) if read.carried}
        for node in self.nodes:
            if not waiting.isdisjoint(self.tape.arguments[node]):
                waiting.add(node)
        return waiting

    def _group(self, first: Value, bad: Value) -> Value:
        """One instance in each lane. What waits for no other instance is computed in vectors, once;
        then a loop over the lanes computes the rest and writes the outputs, in order."""
        code, tape, lanes = self.code, self.tape, self.plan.lanes
        vectors = Emitter(code, lanes, self.plan.careful)
        waiting = self._waiting()
        early = [node for node in self.nodes if node not in waiting]
        late = [node for node in self.nodes if node in waiting]
        last = self.count - 1  # lanes past the end repeat the last instance
        rows = [self._row(code.intrinsic("smin", first + lane, last)) for lane in range(lanes)]
        values = {node: self._gather(rows, node) for node in early if node < self.function.input_count}
        vectors.run(tape, values, early)

        handed = {argument for node in late for argument in tape.arguments[node]}
        for node, write in zip(self.function.outputs, self.plan.writes, strict=True):
            if write.mode == "pack":
                code.store(vectors.number(tape, values, node), self._packed(write, first))
            else:
                handed.add(node)
        if all(write.mode == "pack" for write in self.plan.writes):
            return bad
        kept = sorted(handed - waiting - tape.constants.keys())
        room = code.allocate(vectors.type, len(kept))
        for k, node in enumerate(kept):
            code.store(vectors.number(tape, values, node), room, k)
        width = code.intrinsic("smin", self.count - first, lanes)
        with code.repeat(code.constant(0, INT), bad) as loop:
            lane, bad = loop.values
            start = code.address(FLOAT, room, lane)
            scalars = {node: code.load(FLOAT, start, k * lanes) for k, node in enumerate(kept)}
            bad = self._instance(first + lane, scalars, late, bad, packed=False)
            loop.following = (lane + 1, bad)
            loop.again = loop.following[0] < width
        return bad

    def _gather(self, rows: list[Value], node: int) -> Value:
        vector = Value(self.code, Type("double", len(rows)), "poison")
        for lane, row in enumerate(rows):
            vector = vector.with_lane(lane, self._read(row, node))
        return vector
