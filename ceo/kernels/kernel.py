"""Kernels that are ready to run: compiled, or as bytecode. See `plan` for how they are called."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ceo.bytecode import virtual_machine as machine
from ceo.bytecode.assembler import Bytecode, assemble
from ceo.bytecode.plan import Plan, Read, Write, in_order
from ceo.derivatives.sparse_jacobian import jacobian
from ceo.garbage import collector_paused
from ceo.host.cache import Level, remembered
from ceo.kernels.emitter import shows_every_nan
from ceo.kernels.kernel_writer import write_kernel
from ceo.kernels.promotion import KernelEntry, Promotion
from ceo.llvm.ir import Module
from ceo.llvm.jit import PLAIN, QUICK, ObjectCode, compile_module, link, target, vector_lanes
from ceo.loops.iteration import Iteration
from ceo.nodes.procedures import Algorithm, Callee
from ceo.routines.loader import address_of_routine
from ceo.tape.tape import Function

# Instructions past which good code would take seconds to make. More is spent on code that runs many times.
_LONG, _LONG_REPEATED = 6_000, 20_000
_LONG_IN_BACKGROUND = 60_000
_MOST_UNROLLED = 16  # columns of a Jacobian that an algorithm calls for; a wider one starts as bytecode
_KERNEL = ctypes.PYFUNCTYPE(*[ctypes.c_int64] * 7)


def kernel_code(function: Function, plan: Plan) -> ObjectCode:
    """Compile a tape."""
    module, tape = Module(linked_algorithm), function.tape
    length = write_kernel(module, function, plan)
    repeated = plan.lanes > 1 or tape.has_arrays or any(isinstance(op, Iteration) for op in tape.operations)
    return compile_module(module, QUICK if length > (_LONG_REPEATED if repeated else _LONG) else PLAIN)


def _linked_for_promotion(algorithm: Algorithm, *uses: str) -> machine.LinkedAlgorithm:
    """Whatever the uses, only what bytecode has compiled already, so that taking over compiles nothing."""
    return linked_algorithm(algorithm, "hot")


class Kernel:
    """The `address` to call, and the `listing` to give it as a sixth argument."""

    def __init__(self, code: ObjectCode | Bytecode) -> None:
        self._kept: list[object] = []
        if isinstance(code, ObjectCode):
            self._kept.append(linked := link(code))
            self.address, self.listing = linked.address("kernel"), 0
        else:
            self.address, self.listing = address_of_routine(machine.interpret, code.lanes), self._listed(code)
        self._length = code.length if isinstance(code, Bytecode) else 0

    @property
    def entry(self) -> KernelEntry:
        """For machine code to call it by, with no review."""
        return KernelEntry(self.address, self.listing)

    def promotion(self, recipe: str | None, source: Callable[[], tuple[Function, Plan]]) -> Promotion:
        """The way from this bytecode to the machine code of `source()`. It keeps the bytecode alive."""
        return Promotion(self.entry, self._length, recipe, partial(self._written, source))

    def _written(self, source: Callable[[], tuple[Function, Plan]]) -> tuple[Module, int]:
        module = Module(_linked_for_promotion)
        with collector_paused():
            function, plan = source()
            checked = any(write.mode == "check" for write in plan.writes)  # its verdict would be lost
            if plan.nan_safe and not checked and shows_every_nan(function.tape):
                plan = replace(plan, nan_safe=False, defers=True)
            length = write_kernel(module, function, plan)
        return module, QUICK if length > _LONG_IN_BACKGROUND else PLAIN

    @classmethod
    def of(cls, function: Function, plan: Plan) -> "Kernel":
        """The compiled kernel of a tape."""
        recipe = function.fingerprint and f"kernel {function.fingerprint} {plan} {target()}"
        code = partial(
            remembered, recipe, partial(kernel_code, function, plan), Level.DISK, ObjectCode.is_portable
        )
        return remembered(recipe, lambda: Kernel(code()), Level.MEMORY)  # it holds addresses, unlike its code

    def _listed(self, code: Bytecode) -> int:
        known: dict[int, tuple[int, int]] = {}
        for work in {id(step.work): step.work for step in code.steps}.values():
            if isinstance(work, Function):
                self._kept.append(kernel := Kernel.of(work, in_order(work, code.lanes)))
                known[id(work)] = kernel.address, 0
            elif isinstance(work, Algorithm):
                self._kept.append(algorithm := linked_algorithm(work, "hot"))
                known[id(work)] = address_of_routine(machine.algorithm_step, code.lanes), algorithm.address
            else:
                known[id(work)] = address_of_routine(work, code.lanes), 0
        steps = [(known[id(work)][0], rows, start, known[id(work)][1]) for work, rows, start in code.steps]
        listing = machine.Listing(
            interpreter=address_of_routine(machine.interpret, code.lanes),
            size=code.size, table=code.table, steps=np.array(steps, np.int64), step_count=len(steps),
            constants=code.constants, constant_slots=code.constant_slots, constant_count=len(code.constants),
            reads=code.reads, read_count=len(code.reads) // 3,
            writes=code.writes, write_count=len(code.writes) // 4, row_length=code.row_length,
        )  # fmt: skip
        self._kept.append(listing)
        return listing.address

    def __call__(
        self, table: NDArray[np.int32], arrays: Sequence[NDArray[np.float64]], stride: int = 0
    ) -> int:
        """Run on every row of the table."""
        return self.bound(table, arrays, stride)()

    def bound(
        self, table: NDArray[np.int32], arrays: Sequence[NDArray[np.float64]], stride: int = 0
    ) -> Callable[[], int]:
        """That run, for a caller that repeats it on the same arrays."""
        addresses = np.array([array.ctypes.data for array in arrays], dtype=np.int64)
        arguments = (len(table), table.ctypes.data, addresses.ctypes.data, 0, stride, self.listing)
        function = _KERNEL(self.address)

        # Machine code has only the addresses, so the function holds on to what lies there.
        def run(_alive: object = (self, table, arrays, addresses)) -> int:
            return int(function(*arguments)) if len(table) else 0

        return run


def _callee_source(callee: Callee) -> tuple[Function, Plan]:
    """A function with its Jacobian. Its row has inputs, outputs, and then the Jacobian."""
    function, by = callee.function, list(callee.by)
    inputs, count = function.input_count, len(function.outputs) * (1 + len(by))
    array, lanes = callee.lanes_at, vector_lanes() if callee.lanes_at else 1
    reads, writes = [Read(array, k) for k in range(inputs)], [Write(array, inputs + k) for k in range(count)]
    if by:
        tape = function.tape.copy()
        rows, columns, entries = jacobian(tape, function.outputs, by)
        dense = np.full((len(function.outputs), len(by)), tape.constant(0.0))
        dense[rows, columns] = entries
        function = tape.extract(range(inputs), [*function.outputs, *dense.ravel().tolist()])
    return function, Plan(reads, writes, inputs + count, lanes, lanes > 1, gaps=bytes(inputs + count))


def _callee_kernel(callee: Callee, compiled: bool) -> Kernel | Promotion:
    name, source = callee.function.fingerprint, partial(_callee_source, callee)
    recipe = name and f"callee {name} {callee.by} {callee.lanes_at} {compiled} {target()}"

    def make() -> Kernel | Promotion:
        if compiled:
            code = remembered(recipe, lambda: kernel_code(*source()), Level.DISK, ObjectCode.is_portable)
            return Kernel(code)
        return Kernel(remembered(recipe, lambda: assemble(*source()), Level.DISK)).promotion(recipe, source)

    return remembered(recipe, make, Level.MEMORY)


def linked_algorithm(algorithm: Algorithm, *uses: str) -> machine.LinkedAlgorithm:
    """An algorithm that is ready to run. Its functions with these `uses` are compiled at once."""
    kernels, made = np.zeros((len(algorithm.callees), 3), np.int64), dict[int, Kernel | Promotion]()

    def prepare(number: float) -> float:
        callee = algorithm.callees[k := int(number)]
        assert callee is not None
        if k not in made:
            made.setdefault(
                k, _callee_kernel(callee, callee.use in uses and len(callee.by) <= _MOST_UNROLLED)
            )
        elif isinstance(waiting := made[k], Promotion):
            waiting.review()
        address, *others = made[k].entry
        kernels[k, 1:] = others  # first, since another thread may be about to call
        kernels[k, 0] = address
        return 0.0

    memory = algorithm.memory
    linked = machine.LinkedAlgorithm(
        routine=address_of_routine(algorithm.routine, vector_lanes()),
        room=memory.room,
        state_words=memory.record.word_count,
        template=memory.template,
        kernels=kernels,
        prepare=id(prepare),
        columns=np.arange(memory.room, dtype=np.int32),
    )
    vars(linked)["function"] = prepare  # machine code knows it by its id, so it must be kept
    return linked
