"""The IR of a kernel: the loop over instances around a tape."""

import numpy as np

from ceo.bytecode.plan import Plan, Read, Write
from ceo.bytecode.virtual_machine import PACK_GROUP, Listing
from ceo.kernels.array_emitter import ArrayEmitter
from ceo.kernels.emitter import Emitter
from ceo.llvm.ir import BOOL, CACHE_LINE, FLOAT, INDEX, INT, POINTER, VOID, Code, Module, Type, Value
from ceo.llvm.python_calls import allocate
from ceo.routines.moves import copy_checked, move_entries, move_run
from ceo.tape.tape import Function

_GROUPS_IN_CHUNK, _MOST_KEPT = 8, 64  # groups of lanes that are prepared at once, if they keep few values
_SUMS = 4  # in which outputs are added up, so that no addition waits for the one before


def write_kernel(module: Module, function: Function, plan: Plan) -> int:
    """Add the function `kernel` to a module. Returns its number of instructions."""
    writer = (_ArrayWriter if function.tape.has_arrays else _Writer)(module, function, plan)
    writer.write()
    return len(writer.code.lines)


class _Writer:
    """Writes the loop over instances around the tape."""

    def __init__(self, module: Module, function: Function, plan: Plan) -> None:
        self.function, self.tape, self.plan = function, function.tape, plan
        self.code = code = Code(module, "kernel", INT, [INT, POINTER, POINTER, INT, INT, POINTER])
        self.count, self.table, arrays, self.offset, self.stride, self.listing = code.parameters
        used = sorted({read.array for read in plan.reads} | {write.array for write in plan.writes})
        self.arrays = {array: code.load(POINTER, arrays, array) for array in used}
        self.nodes = self.tape.needed(function.outputs)
        self.entry = Type("double", plan.lanes if plan.batch else 1)
        self.one_by_one = Emitter(code, self.entry.lanes, plan.nan_safe)

    def write(self) -> None:
        code, zero = self.code, self.code.constant(0, INT)
        with code.repeat(zero, code.constant(0, Type("i1", self.entry.lanes))) as loop:
            instance, bad = loop.values
            if self.plan.lanes > 1 and not self.plan.batch:
                step, bad = self._chunk(instance, bad)
            else:
                step, bad = 1, self._instance(instance, {}, self.nodes, bad, packed=True)[0]
            loop.following = (instance + step, bad)
            loop.again = loop.following[0] < self.count
        code.lines.append(f"ret {code.to(code.reduce('or', bad), INT)}")
        code.finish()

    def _row(self, instance: Value) -> Value:
        return self.code.address(INDEX, self.table, instance * self.plan.row_length)

    def _read(self, row: Value, node: int) -> Value:
        read = self.plan.reads[node]
        return self.code.load(self.entry, self.arrays[read.array], self.code.load(INDEX, row, read.column))

    def _packed(self, write: Write, instance: Value) -> Value:
        length = self.function.starts[-1] - self.function.input_size
        instance = instance + instance // PACK_GROUP * (PACK_GROUP * (length - 1))
        position = self.stride * write.column + self.offset + instance
        return self.code.address(self.entry, self.arrays[write.array], position)

    def _instance(
        self, instance: Value, values: dict[int, Value], nodes: list[int], bad: Value, *, packed: bool
    ) -> tuple[Value, dict[int, Value]]:
        """Compute these nodes for one instance, and write its outputs. Also returns those, by column."""
        row, written = self._row(instance), dict[int, Value]()
        unread = (node for node in nodes if node < self.function.input_count and node not in values)
        values.update({node: self._read(row, node) for node in unread})
        self.one_by_one.run(self.tape, values, nodes)
        if self.plan.defers:
            self._defer_if_nan(instance, [values[node] for node in self.function.outputs if node in values])
        for node, write in zip(self.function.outputs, self.plan.writes, strict=True):
            if packed or write.mode != "pack":
                bad, value = self._write(
                    row, instance, self.one_by_one.number(self.tape, values, node), write, bad
                )
                if write.mode != "pack":
                    written[write.column] = value
        return bad, written

    def _defer_if_nan(self, instance: Value, outputs: list[Value]) -> None:
        """Leave this instance and the rest to the bytecode. Packed places count from the first instance."""
        if not outputs:
            return
        code, numbers = self.code, [self.code.to(each, Type("double", each.type.lanes)) for each in outputs]
        sums = [sum(numbers[k + _SUMS :: _SUMS], numbers[k]) for k in range(min(_SUMS, len(numbers)))]
        total, defer, onward = sum(sums[1:], sums[0]), code.fresh(), code.fresh()
        code.branch(code.reduce("or", total.differs(total)), defer, onward)
        code.start(defer)
        first = code.constant(0, INT) if self.plan.writes[0].mode == "pack" else instance
        interpreter = code.load(POINTER, self.listing, Listing.fields["interpreter"].index)
        arguments = ", ".join(map(str, [self.count - first, self._row(first), *code.parameters[2:]]))
        code.lines.append(f"ret {code.emit(INT, f'call i64 {interpreter.name}({arguments})')}")
        code.start(onward)

    def _write(
        self, row: Value, instance: Value, value: Value, write: Write, bad: Value
    ) -> tuple[Value, Value]:
        """Write one scalar. Returns `bad` with its check, and what is in memory now."""
        code = self.code
        if write.mode == "pack":
            address = self._packed(write, instance)
        else:
            address = code.address(self.entry, self.arrays[write.array], code.load(INDEX, row, write.column))
        stored = code.load(self.entry, address) + value if write.mode == "add" else value
        code.store(stored, address)
        if write.mode == "check":
            bad = bad | ~(abs(value) < np.inf)
        return bad, stored

    def _waiting(self) -> set[int]:
        """The nodes that must wait for the instance before."""
        waiting = {node for node, read in enumerate(self.plan.reads) if read.carried}
        for node in self.nodes:
            if not waiting.isdisjoint(self.tape.arguments[node]):
                waiting.add(node)
        return waiting

    def _chunk(self, first: Value, bad: Value) -> tuple[int, Value]:
        """Some groups of instances, one instance in each lane. Returns how many instances that is.

        What waits for no other instance is computed in vectors. Then a loop over the instances computes
        the rest and writes the outputs, in order.
        """
        code, tape, lanes = self.code, self.tape, self.plan.lanes
        waiting = self._waiting()
        late = [node for node in self.nodes if node in waiting]
        outputs = zip(self.function.outputs, self.plan.writes, strict=True)
        unpacked = [node for node, write in outputs if write.mode != "pack"]
        handed = {*unpacked, *(argument for node in late for argument in tape.arguments[node])}
        kept = sorted(handed - waiting - tape.constants.keys())
        groups = _GROUPS_IN_CHUNK if len(kept) <= _MOST_KEPT else 1
        room = code.allocate(Type("double", lanes), len(kept) * groups)
        width = code.intrinsic("smin", self.count - first, lanes * groups)
        with code.repeat(code.constant(0, INT)) as loop:
            (offset,) = loop.values
            vectors = self._group(first + offset, [node for node in self.nodes if node not in waiting], kept)
            for k, vector in enumerate(vectors):
                code.store(vector, code.address(FLOAT, room, offset), k * groups)
            loop.following = (offset + lanes,)
            loop.again = loop.following[0] < width
        if not unpacked:
            return lanes * groups, bad

        columns = {write.column for write in self.plan.writes}
        followers = [
            n for n in late if n < self.function.input_count and self.plan.reads[n].follows in columns
        ]
        first_reads = [self._read(self._row(first), node) for node in followers]
        with code.repeat(code.constant(0, INT), bad, *first_reads) as loop:
            offset, bad, *followed = loop.values
            start = code.address(FLOAT, room, offset)
            scalars = {node: code.load(FLOAT, start, k * lanes * groups) for k, node in enumerate(kept)}
            scalars.update(zip(followers, followed, strict=True))
            bad, written = self._instance(first + offset, scalars, late, bad, packed=False)
            loop.following = (offset + 1, bad, *(written[self.plan.reads[n].follows or 0] for n in followers))
            loop.again = loop.following[0] < width
        return lanes * groups, bad

    def _group(self, first: Value, nodes: list[int], wanted: list[int]) -> list[Value]:
        """Compute these nodes in vectors, write the packed outputs, and return the wanted nodes."""
        code, tape = self.code, self.tape
        vectors = Emitter(code, self.plan.lanes, self.plan.nan_safe)
        last = self.count - 1  # lanes past the end repeat the last instance
        rows = [self._row(code.intrinsic("smin", first + lane, last)) for lane in range(self.plan.lanes)]
        values = {node: self._gather(rows, node) for node in nodes if node < self.function.input_count}
        vectors.run(tape, values, nodes)
        if self.plan.defers and self.plan.writes[0].mode == "pack":
            self._defer_if_nan(first, [values[node] for node in self.function.outputs if node in values])
        for node, write in zip(self.function.outputs, self.plan.writes, strict=True):
            if write.mode == "pack":
                code.store(vectors.number(tape, values, node), self._packed(write, first))
        return [vectors.number(tape, values, node) for node in wanted]

    def _gather(self, rows: list[Value], node: int) -> Value:
        vector = Value(self.code, Type("double", len(rows)), "poison")
        for lane, row in enumerate(rows):
            vector = vector.with_lane(lane, self._read(row, node))
        return vector


class _ArrayWriter(_Writer):
    """The same for a tape with arrays, whose instances run one after another."""

    def write(self) -> None:
        code = self.code
        place = len(code.lines)
        code.lines.append("")  # for the size of the memory, once it is known
        memory = allocate(code, Value(code, INT, "%size"))
        code.return_if(memory.equals(0), 1)
        aligned = (memory + CACHE_LINE - 1) & -CACHE_LINE
        self.emitter = ArrayEmitter(code, self.tape, self.plan.nan_safe, aligned.cast("inttoptr", "ptr"))
        with code.repeat(code.constant(0, INT), code.constant(0, BOOL)) as loop:
            instance, bad = loop.values
            loop.following = (instance + 1, self._whole_instance(instance, bad))
            loop.again = loop.following[0] < self.count
        code.lines[place] = f"%size = add i64 0, {self.emitter.scratch_size}"
        code.call(VOID, "PyMem_RawFree", memory.cast("inttoptr", "ptr"))
        code.lines.append(f"ret {code.to(loop.following[1], INT)}")
        code.finish()

    def _in_place(self, row: Value, end: Read | Write, size: int) -> Value | None:
        """The address of an array whose entries lie together."""
        gaps = self.plan.gaps
        if gaps is None or gaps.find(1, end.column + 1, end.column + size) >= 0:
            return None
        return self.code.address(FLOAT, self.arrays[end.array], self.code.load(INDEX, row, end.column))

    def _whole_instance(self, instance: Value, bad: Value) -> Value:
        code, tape, emitter, row = self.code, self.tape, self.emitter, self._row(instance)
        inputs = [node for node in self.nodes if node < self.function.input_count]
        for node in inputs:
            read, size = self.plan.reads[node], tape.size(node)
            place = self._read(row, node) if size == 1 else self._in_place(row, read, size)
            if place is None:
                place, sources = emitter.room(size, node), code.address(INDEX, row, read.column)
                in_order = emitter.indices(np.arange(size))
                emitter.call(move_entries, place, in_order, self.arrays[read.array], sources, size, 0)
            emitter.values[node] = place
        outputs, added = [], {}
        for node, write in zip(self.function.outputs, self.plan.writes, strict=True):
            once = write.mode == "add" and node in tape.sizes and node not in added
            if once and (place := self._in_place(row, write, tape.size(node))):
                added[node] = place
            else:
                outputs.append((node, write))
        emitter.run(self.nodes, [node for node, _ in outputs], added)
        for node, write in outputs:
            code.split_basic_block()
            if node in tape.sizes:
                bad = bad | self._write_array(row, instance, node, write)
            else:
                bad = self._write(
                    row, instance, emitter.scalars.number(tape, emitter.values, node), write, bad
                )[0]
        return bad

    def _write_array(self, row: Value, instance: Value, node: int, write: Write) -> Value | bool:
        """Returns whether an entry that is to be checked is not finite."""
        emitter, size, add = self.emitter, self.tape.size(node), write.mode == "add"
        source = emitter.values[node]
        if write.mode == "pack":
            emitter.call(move_run, self._packed(write, instance), self.stride, source, 1, size, 0)
            return False
        place = self._in_place(row, write, size)
        if place is None:
            targets = self.code.address(INDEX, row, write.column)
            in_order = emitter.indices(np.arange(size))
            emitter.call(move_entries, self.arrays[write.array], targets, source, in_order, size, add)
        elif write.mode != "check":
            emitter.call(move_run, place, 1, source, 1, size, add)
        if write.mode != "check":
            return False
        return emitter.call(copy_checked, place or emitter.room(size), source, size).differs(0)
