"""Instructions for the nodes of a tape, on scalars or on vectors."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce

import numpy as np

from ceo.aliases import Floats
from ceo.arrays.lookup import Interval, Lookup
from ceo.bytecode.virtual_machine import run_routine
from ceo.digest import digest
from ceo.host.scipy_calls import special_function
from ceo.llvm import vector_math
from ceo.llvm.ir import FLOAT, INDEX, INT, Code, Type, Value
from ceo.llvm.jit import has_fused_multiply_add
from ceo.llvm.python_calls import call_python, lane_by_lane
from ceo.loops.iteration import Iteration
from ceo.nodes.decompositions import ScalarDecomposition
from ceo.nodes.procedures import Algorithm, Pick, Procedure
from ceo.recording.custom import UserOperation
from ceo.routines.language import Routine
from ceo.routines.loader import address_of_routine
from ceo.tape import operations as ops
from ceo.tape.operations import Operation
from ceo.tape.special_functions import SpecialFunction
from ceo.tape.tape import Function, Tape


def _extreme(a: Value, b: Value, first: Value) -> Value:
    return a.code.select(first | a.differs(a), a, b)  # a NaN on either side is passed on, as in NumPy


def _times(a: Value, b: Value) -> Value:
    code, mask = a.code, Type("i1", a.type.lanes)  # written out, since half of a derivative's nodes are this
    first, second = (code.emit(mask, f"fcmp une {factor}, zeroinitializer") for factor in (a, b))
    return code.emit(a.type, f"select {first & second}, {a * b}, {a.type} zeroinitializer")


def _dot(*factors: Value) -> Value:
    first, *others = (a * b for a, b in zip(factors, factors[len(factors) // 2 :], strict=False))
    return sum(others, first)


# Operations that are a few instructions. The others call the C library's function of the same name.
_INSTRUCTIONS: dict[Operation, Callable[..., Value]] = {
    ops.ADD: lambda a, b: a.code.emit(a.type, f"fadd contract {a}, {b.name}"),
    ops.SUBTRACT: lambda a, b: a - b,
    ops.MULTIPLY: lambda a, b: a * b,
    ops.DIVIDE: lambda a, b: a / b,
    ops.NEGATIVE: lambda x: -x,
    ops.TIMES: _times,
    ops.DOT: _dot,
    ops.SQRT: lambda x: x.code.intrinsic("sqrt", x),
    ops.FLOOR: lambda x: x.code.intrinsic("floor", x),
    ops.ABS: abs,
    ops.SIGN: lambda x: x.code.select(x > 0.0, 1.0, x.code.select(x < 0.0, -1.0, abs(x))),
    ops.MINIMUM: lambda a, b: _extreme(a, b, a < b),
    ops.MAXIMUM: lambda a, b: _extreme(a, b, a > b),
    ops.LESS: lambda a, b: a < b,
    ops.LESS_EQUAL: lambda a, b: a <= b,
    ops.EQUAL: lambda a, b: a.equals(b),
    ops.STOP_GRADIENT: lambda x: x,
    ops.COPY: lambda x: x,
    ops.INDETERMINATE: lambda a, test, x: a,
}
_LOGIC: dict[Operation, Callable[..., Value]] = {
    ops.AND: lambda a, b: a & b,
    ops.OR: lambda a, b: a | b,
    ops.NOT: lambda x: ~x,
}
_VECTOR_MATH: dict[Operation, Callable[..., Value]] = {
    ops.EXP: vector_math.exp,
    ops.LOG: vector_math.log,
    ops.POWER: vector_math.power,
    ops.TANH: vector_math.tanh,
    ops.COSH: vector_math.cosh,
}
_KEEP_NAN = {ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.DIVIDE, ops.NEGATIVE, ops.DOT, ops.ABS, ops.WHERE}
_MOST_INLINED = 64  # vector functions in one kernel; more are calls, which compile sooner


def _truth(value: Value) -> Value:
    return value if value.type.scalar == "i1" else value.differs(0.0)


def shows_every_nan(tape: Tape) -> bool:
    """Whether a tape has careful products, and any NaN that plain ones would give reaches its outputs.

    It must also be safe to run twice, which an algorithm with its notes is not.
    """
    after_product: set[int] = set()
    for node, (operation, arguments) in enumerate(zip(tape.operations, tape.arguments, strict=True)):
        if isinstance(operation, Procedure):
            return False
        if operation is ops.WHERE and arguments[0] in after_product:
            return False
        if operation in (ops.TIMES, ops.CHAIN):
            after_product.add(node)
        elif not after_product.isdisjoint(arguments[:1] if operation.hands_on else arguments):
            if not (operation in _KEEP_NAN or operation.hands_on):
                return False
            after_product.add(node)
    return bool(after_product)


class Emitter:
    """Writes the nodes of tapes into one function.

    Unless `nan_safe`, the chain rule uses the plain product, which is much cheaper. Its results are the same
    except for a NaN where the careful product has zero, so the caller can switch on seeing a NaN.
    """

    def __init__(self, code: Code, lanes: int, nan_safe: bool = True) -> None:
        self.code = code
        self.type = Type("double", lanes)
        self.nan_safe = nan_safe
        self._inlined = 0
        self._results: dict[tuple[int, int], Sequence[Value]] = {}  # of loops, by tape and node

    def number(self, tape: Tape, values: dict[int, Value], node: int) -> Value:
        """A node's value as floats. Comparisons are kept as masks until a number is needed."""
        return self.code.to(tape.constants[node] if node in tape.constants else values[node], self.type)

    def run(self, tape: Tape, values: dict[int, Value], nodes: Iterable[int]) -> None:
        """Add the values of the nodes to `values`, which holds their arguments."""

        def truth(node: int) -> Value:
            return _truth(values[node] if node in values else self.number(tape, values, node))

        for node in nodes:
            operation, arguments = tape.operations[node], tape.arguments[node]
            if not arguments:
                continue
            self.code.split_basic_block()
            if isinstance(operation, Pick):
                values[node] = self._results[id(tape), arguments[0]][operation.index]
            elif operation.hands_on:
                values[node] = self.number(tape, values, arguments[0])
            elif operation in _LOGIC:
                values[node] = _LOGIC[operation](*map(truth, arguments))
            elif operation is ops.WHERE:
                branches = [self.number(tape, values, argument) for argument in arguments[1:]]
                values[node] = self.code.select(truth(arguments[0]), *branches)
            else:
                numbers = [self.number(tape, values, argument) for argument in arguments]
                if isinstance(operation, Iteration):
                    self._results[id(tape), node] = self._loop(operation, numbers)
                elif isinstance(operation, Procedure):
                    self._results[id(tape), node] = self._procedure(operation, numbers)
                else:
                    values[node] = self.apply(operation, numbers)

    def inline(self, function: Function, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a whole function."""
        values = dict(enumerate(inputs))
        self.run(function.tape, values, range(len(function.tape)))
        return [self.number(function.tape, values, node) for node in function.outputs]

    def apply(self, operation: Operation, arguments: list[Value]) -> Value:
        """One operation on floats."""
        code = self.code
        if operation is ops.TIMES and not self.nan_safe:
            # Only the chain rule may fuse with a sum: in a value, a*b - a*b must be exactly 0.
            return code.emit(self.type, f"fmul contract {arguments[0]}, {arguments[1].name}")
        if operation is ops.CHAIN:
            return self._chain(arguments)
        if operation in _INSTRUCTIONS:
            return _INSTRUCTIONS[operation](*arguments)
        if isinstance(operation, Lookup):
            return self._lookup(operation.table, *arguments)
        if isinstance(operation, Interval):
            return self._interval(operation.table, *arguments)
        if isinstance(operation, UserOperation) and operation.body is not None:
            return self.inline(operation.body, arguments)[0]
        if isinstance(operation, SpecialFunction) and special_function(operation.name, len(arguments)):
            locate = partial(special_function, operation.name, len(arguments))
            call = partial(code.call_external, FLOAT, f"scipy.{operation.name}", locate)
            return lane_by_lane(code, self.type, lambda *x: call(*x, code.constant(0, INDEX)), arguments)
        if isinstance(operation, UserOperation | SpecialFunction):
            code.module.objects.append(operation.value)
            handle = code.constant(id(operation.value), INT)
            return lane_by_lane(code, self.type, partial(call_python, code, handle), arguments)
        in_lanes = self.type.lanes > 1 and (operation is not ops.POWER or has_fused_multiply_add())
        if in_lanes and operation in _VECTOR_MATH:
            return self._vector_function(operation, arguments)
        name = "pow" if operation is ops.POWER else operation.name
        return lane_by_lane(code, self.type, partial(code.call, FLOAT, name), arguments)

    def _chain(self, factors: list[Value]) -> Value:
        one, terms = self.code.constant(1.0, self.type).name, []
        for a, b in zip(factors, factors[len(factors) // 2 :], strict=False):
            if one in (a.name, b.name):
                terms.append(b if a.name == one else a)
            else:
                terms.append(self.apply(ops.TIMES, [a, b]))
        return reduce(_INSTRUCTIONS[ops.ADD], terms)

    def _entry(self, table: Floats, index: Value) -> Value:
        """table[index] in each lane. The index must be in range."""
        code, found = self.code, Value(self.code, self.type, "poison")
        start, whole = code.data(table), index.cast("fptosi", "i64")
        for lane in range(self.type.lanes):
            found = found.with_lane(lane, code.load(FLOAT, start, whole.lane(lane)))
        return found

    def _lookup(self, table: Floats, index: Value) -> Value:
        inside = (index >= 0.0) & (index < float(len(table)))
        return self.code.select(inside, self._entry(table, self.code.select(inside, index, 0.0)), math.nan)

    def _interval(self, knots: Floats, x: Value) -> Value:
        """Bisection. The knots are filled up to a power of 2 with NaNs, which no x passes."""
        code, steps = self.code, len(knots).bit_length()
        table = np.append(knots, np.full(2**steps - len(knots), np.nan))
        with code.repeat(code.constant(0.0, self.type), code.constant(2.0 ** (steps - 1), FLOAT)) as loop:
            count, step = loop.values
            count = code.select(self._entry(table, count + (step - 1.0)) <= x, count + step, count)
            loop.following, loop.again = (count, 0.5 * step), step > 1.0
        return count

    def _vector_function(self, operation: Operation, arguments: list[Value]) -> Value:
        self._inlined += 1
        if operation is not ops.POWER and self._inlined <= _MOST_INLINED:
            return _VECTOR_MATH[operation](*arguments)
        name = f"{operation.name}.{self.type.suffix}"
        if name not in self.code.module.definitions:
            body = Code(self.code.module, name, self.type, [self.type] * len(arguments))
            body.lines.append(f"ret {_VECTOR_MATH[operation](*body.parameters)}")
            body.finish("internal")
        return self.code.call(self.type, name, *arguments)

    def _loop(self, loop: Iteration, arguments: list[Value]) -> Sequence[Value]:
        """Lanes that are done keep their state while the others go on."""
        assert loop.body is not None
        code, size = self.code, len(loop.body.outputs) - 1
        nowhere = code.constant(0, Type("i1", self.type.lanes))
        with code.repeat(code.constant(0, INT), nowhere, *arguments[:size]) as repeat:
            count, finished, *state = repeat.values
            *following, done = self.inline(loop.body, [*state, *arguments[size:]])
            if self.type.lanes > 1:
                following = [code.select(finished, *pair) for pair in zip(state, following, strict=True)]
            count, finished = count + 1, finished | _truth(done)
            repeat.following = (count, finished, *following)
            repeat.again = (count < loop.max_iterations) & ~code.reduce("and", finished)
        return following

    def _call_routine(self, routine: Routine, *arguments: Value) -> None:
        locate = partial(address_of_routine, routine, 1)
        self.code.call_external(INT, f"routine.{routine.__name__}", locate, *arguments)

    def _linked(self, algorithm: Algorithm) -> Value:
        module = self.code.module
        if algorithm.fingerprint is None:
            module.objects.append(algorithm)
        name = digest(algorithm.fingerprint or id(algorithm))
        return self.code.linked(
            f"algorithm.{name}", partial(module.link_algorithm, algorithm, "hot", "usual")
        )

    def _procedure(self, procedure: Procedure, arguments: list[Value]) -> Sequence[Value]:
        """Call the routine of an `Algorithm` or a `ScalarDecomposition`, for one lane after another."""
        code, lanes, count = self.code, self.type.lanes, procedure.count
        given, results = code.allocate(FLOAT, len(arguments)), code.allocate(FLOAT, count * lanes)
        with code.repeat(code.constant(0, INT)) as loop:
            (lane,) = loop.values
            for k, argument in enumerate(arguments):
                code.split_basic_block()
                code.store(argument.lane(lane), given, k)
            own = code.address(FLOAT, results, lane * count)
            if isinstance(procedure, Algorithm):
                self._call_routine(run_routine, self._linked(procedure), given, own)
            else:
                assert isinstance(procedure, ScalarDecomposition)
                size = code.constant(math.isqrt(len(arguments)), INT)
                work = code.allocate(FLOAT, 2 * len(arguments))
                self._call_routine(procedure.routine, size, given, own, work)
            loop.following = (lane + 1,)
            loop.again = loop.following[0] < lanes
        found = [Value(code, self.type, "poison")] * count
        for k, place in np.ndindex(count, lanes):
            code.split_basic_block()
            found[k] = found[k].with_lane(place, code.load(FLOAT, results, place * count + k))
        return found
