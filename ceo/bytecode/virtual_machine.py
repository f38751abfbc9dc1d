"""The routines that run bytecode, and algorithms. Compiled once, they serve every tape.

Bytecode keeps each node of a tape in one slot of a block of memory. A step does one operation for many nodes:
it is a kernel, or one of the routines here, whose table has a row of slots for each node. Compiled for
several lanes, they run that many points of a batch at once.
"""

from __future__ import annotations

import math

from ceo.aliases import Floats
from ceo.llvm.ir import CACHE_LINE
from ceo.routines.language import (
    LANES,
    Addresses,
    Ints,
    Real,
    Reals,
    Record,
    allocate,
    at,
    call,
    call_python,
    everywhere,
    release,
    routine,
    where,
)

PACK_GROUP = 8  # instances whose packed outputs lie together, so that memory is written in order
NO_REVIEW = 2**62  # a credit that is never spent
SET, CHECK, ADD, PACK = range(4)  # how an output is written


class Listing(Record):
    """Bytecode that is ready to run."""

    interpreter: int  # the address of `interpret`
    size: int  # of its memory
    table: Ints
    steps: Addresses  # for each: its code, its number of rows, where they start in `table`, and its record
    step_count: int
    constants: Floats
    constant_slots: Ints
    constant_count: int
    reads: Ints  # for each: a slot, an array and a column
    read_count: int
    writes: Ints  # likewise, and then how
    write_count: int
    row_length: int


@routine
def interpret(count: int, rows: Ints, arrays: list[Reals], offset: int, stride: int, code: Listing) -> int:
    """Do what a kernel would."""
    address, bad = allocate(code.size * LANES + CACHE_LINE), 0
    if address == 0:
        return 1
    start = (address + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    memory: Addresses = at(start)  # to its steps it is a list of one array, which lies a cache line further
    v: Reals = at(start + CACHE_LINE)
    memory[0], v = start + CACHE_LINE, v[: code.size]
    for k in range(code.constant_count):
        v[code.constant_slots[k]] = code.constants[k]
    for instance in range(count):
        row, read, step, write = rows[instance * code.row_length :], code.reads, code.steps, code.writes
        for _ in range(code.read_count):
            v[read[0]], read = arrays[read[1]][row[read[2]]], read[3:]
        for _ in range(code.step_count):
            call(step[0], step[1], code.table[step[2] :], memory, step[3], 0)
            step = step[4:]
        packed = offset + instance + instance // PACK_GROUP * PACK_GROUP * (code.write_count - 1)
        for _ in range(code.write_count):
            value, array = v[write[0]], arrays[write[1]]
            if write[3] == PACK:
                array[packed + stride * write[2]] = value
            elif write[3] == ADD:
                array[row[write[2]]] += value
            else:
                array[row[write[2]]] = value
                if write[3] == CHECK and not everywhere(math.isfinite(value)):
                    bad = 1
            write = write[4:]
    release(address)
    return bad


@routine
def dot_products(count: int, row: Ints, memory: list[Reals]) -> int:
    """A row is the result, the number of terms, and then both vectors."""
    v = memory[0]
    for _ in range(count):
        terms = row[1]
        even: Real = 0.0  # two sums, so that neither waits for the other
        odd: Real = 0.0
        for k in range(2, 1 + terms, 2):
            even += v[row[k]] * v[row[k + terms]]
            odd += v[row[k + 1]] * v[row[k + 1 + terms]]
        last = v[row[1 + terms]] * v[row[1 + 2 * terms]]
        v[row[0]], row = even + odd + (last if terms % 2 else 0.0), row[2 + 2 * terms :]
    return 0


@routine
def chains(count: int, row: Ints, memory: list[Reals]) -> int:
    """The same for `CHAIN`, in which zero wins over infinity and NaN."""
    v = memory[0]
    for _ in range(count):
        terms = row[1]
        total: Real = 0.0
        for k in range(2, 2 + terms):
            total += v[row[k]] * v[row[k + terms]]
        if not everywhere(total == total):
            total = 0.0
            for k in range(2, 2 + terms):
                a, b = v[row[k]], v[row[k + terms]]
                total += where((a != 0.0) & (b != 0.0), a * b, 0.0)
        v[row[0]], row = total, row[2 + 2 * terms :]
    return 0


class LinkedAlgorithm(Record):
    """An algorithm that is ready to run. Each of its functions is made ready when it is first called."""

    routine: int
    room: int  # floats
    state_words: int  # the size of its record
    template: Addresses  # as in `Memory`
    kernels: Addresses  # for each function its kernel, or 0; its `Listing` if it has one; and its credit
    prepare: int  # Python's function that fills those in, and reviews a kernel whose credit is spent
    columns: Ints  # 0, 1, 2, ...


class Caller(Record):
    """What the record of an algorithm begins with."""

    work: Floats  # all its arrays. As the first field, it makes the record a list of one array
    algorithm: LinkedAlgorithm


@routine
def run(state: Caller, number: int) -> None:
    """Call one of an algorithm's functions. It reads the start of `work`, and writes after what it read."""
    algorithm = state.algorithm
    kernel = algorithm.kernels[3 * number :]
    credit = kernel[2]
    if credit < NO_REVIEW:  # threads share the table, so a kernel that needs no count leaves it alone
        kernel[2] = credit - 1
    if kernel[0] == 0 or credit <= 0:
        call_python(algorithm.prepare, number)
    if kernel[0] != 0:
        call(kernel[0], 1, algorithm.columns, state, 0, 0, kernel[1])
    else:  # an exception is pending, and the algorithm runs out on NaNs
        for k in range(algorithm.room):
            state.work[k] = math.nan


@routine
def run_routine(algorithm: LinkedAlgorithm, given: Floats, results: Floats) -> int:
    """Give an algorithm its memory, and run it."""
    count, template = algorithm.state_words, algorithm.template
    address = allocate(count + algorithm.room)
    if address != 0:
        words: Addresses = at(address)
        work: Floats = at(address + 8 * count)
        for k in range(count):
            words[k] = template[k] + template[count + k] * (address + 8 * count)
        state: Caller = at(address)
        state.work, state.algorithm = work[: algorithm.room], algorithm
        call(algorithm.routine, state, given, results)
        release(address)
    return 0


@routine
def algorithm_step(count: int, row: Ints, memory: list[Floats], algorithm: LinkedAlgorithm) -> int:
    """Run an algorithm for one lane after another.

    The row has the numbers of arguments and of wanted results, and a slot from which there is room for all.
    Then it has the slot of each argument, and the index and the slot of each wanted result.
    """
    v, arguments, picks = memory[0], row[3:], row[3 + row[0] :]
    given = v[row[2] * LANES :]
    results = given[row[0] :]
    for lane in range(LANES):
        for k in range(row[0]):
            given[k] = v[arguments[k] * LANES + lane]
        run_routine(algorithm, given, results)
        for k in range(row[1]):
            v[picks[2 * k + 1] * LANES + lane] = results[picks[2 * k]]
    return 0
