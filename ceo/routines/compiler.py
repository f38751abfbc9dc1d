"""The compiler of routines (see `ceo.routines.language`): from Python's syntax tree to IR."""

import ast
import linecache
import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from ceo.llvm import python_calls, vector_math
from ceo.llvm.ir import (
    BOOL,
    FLOAT,
    INDEX,
    INT,
    POINTER,
    VOID,
    Code,
    Module,
    Operand,
    Type,
    Value,
    type_of,
)
from ceo.llvm.jit import checks_indices
from ceo.routines import language
from ceo.routines.index_checks import UNKNOWN_LENGTH, IndexChecks
from ceo.routines.language import Record, Routine, record_like

_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod, ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Lt: operator.lt,
    ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Eq: Value.equals,
    ast.NotEq: Value.differs,
    ast.Div: lambda a, b: a.code.to(a, Type("double", a.type.lanes)) / b,
    ast.Pow: lambda a, b: a.code.intrinsic("pow", a, b),
}  # fmt: skip
_FUSED: dict[type, str] = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul"}
_MATH = {math.sqrt: "sqrt", math.exp: "exp", math.log: "log", math.fabs: "fabs", math.copysign: "copysign"}
_VECTOR_MATH: dict[object, Callable[[Value], Value]] = {math.exp: vector_math.exp, math.log: vector_math.log}
_UNROLLED = 8  # passes of a loop with a constant count and one assignment
_SHORT = 4  # statements; a routine no longer than this, and with no loop, is inlined


class _Kind(NamedTuple):
    """What a pointer points to: entries of a type, or of another kind; or the fields of a record."""

    entry: "Type | _Kind | None" = None
    record: type[Record] | None = None


class _Pointer(NamedTuple):
    value: Value
    kind: _Kind
    length: Value | None = None  # the scalars from there on, if that is known and indices are checked

    @property
    def lanes(self) -> int:
        """The scalars in one entry."""
        return self.kind.entry.lanes if isinstance(self.kind.entry, Type) else 1


class _Place(NamedTuple):
    """A variable, an entry or a field. One that holds an array may have a place for its length."""

    address: Value
    kind: Type | _Kind
    length: Value | None = None


@cache
def _built_in_kinds(lanes: int) -> dict[str, Type | _Kind]:
    real = Type("double", lanes)
    return {
        "int": INT, "float": FLOAT, "bool": BOOL, "None": VOID, "Real": real,
        "Mask": Type("i1", lanes), "Reals": _Kind(real),
        "Floats": _Kind(FLOAT), "Ints": _Kind(INDEX), "Addresses": _Kind(INT),
    }  # fmt: skip


def _kind(annotation: str, names: dict[str, type], lanes: int) -> Type | _Kind:
    if annotation.startswith("list["):
        return _Kind(_kind(annotation[5:-1], names, lanes))
    known = _built_in_kinds(lanes)
    return known[annotation] if annotation in known else _Kind(record=record_like(names[annotation]))


def machine_type(kind: Type | _Kind) -> Type:
    """How a value of a kind is passed."""
    return POINTER if isinstance(kind, _Kind) else kind


def has_length(kind: Type | _Kind) -> bool:
    """Whether a value of a kind travels with a length. Those of a routine's parameters are passed first."""
    return isinstance(kind, _Kind) and kind.entry is not None and checks_indices()


def signature(function: Routine, lanes: int) -> list[Type | _Kind]:
    """The kinds of the parameters, then of the result."""
    return [_kind(text, function.__globals__, lanes) for text in function.__annotations__.values()]


def symbol_of(function: Routine) -> str:
    """A routine's name in machine code."""
    return f"{function.__module__}.{function.__name__}"


def _syntax_tree(function: Routine) -> ast.FunctionDef:
    """A routine is at the top of its module, so it ends where the indentation does.

    `inspect.getsource` would find that with a tokenizer, and take half as long as all the rest.
    """
    code = function.__code__
    lines = linecache.getlines(code.co_filename, function.__globals__)
    end = max(line or 0 for _, _, line in code.co_lines())
    while end < len(lines) and lines[end][:1].isspace():
        end += 1
    (tree,) = ast.parse("".join(lines[code.co_firstlineno - 1 : end])).body
    assert isinstance(tree, ast.FunctionDef)
    return tree


class _Compiler:
    """Compiles one routine, and those it calls."""

    def __init__(self, module: Module, function: Routine, lanes: int, fused: bool) -> None:
        self.function, self.lanes, self.fused = function, lanes, fused
        *kinds, result = signature(function, lanes)
        types = [INT] * sum(map(has_length, kinds)) + [*map(machine_type, kinds)]
        self.code = Code(module, symbol_of(function), machine_type(result), types)
        self.checks = IndexChecks(self.code) if checks_indices() else None
        self.variables: dict[str, _Place] = {}
        self.loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        self.has_loop, self.line = False, 0
        module.definitions[self.code.name] = ""
        lengths, values = iter(self.code.parameters), self.code.parameters[len(types) - len(kinds) :]
        for name, kind, value in zip(function.__annotations__, kinds, values, strict=False):
            place = self.declare(name, kind)
            self.code.store(value, place.address)
            if place.length:
                self.code.store(next(lengths), place.length)
        tree = _syntax_tree(function)
        self.statements(tree.body)
        self.code.lines.append("ret void" if result == VOID else "unreachable")
        if self.checks:
            self.checks.finish()
        short = len(tree.body) <= _SHORT and not self.has_loop
        self.code.finish("internal", "alwaysinline" if short else "")

    def declare(self, name: str, kind: Type | _Kind) -> _Place:
        length = self.code.allocate(INT) if has_length(kind) else None
        self.variables[name] = _Place(self.code.allocate(machine_type(kind)), kind, length)
        return self.variables[name]

    def statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            self.line = line = self.function.__code__.co_firstlineno + statement.lineno - 1
            try:
                self.statement(statement)
            except (TypeError, KeyError, AttributeError) as error:
                raise SyntaxError(f"{symbol_of(self.function)}, line {line}: {error!r}") from error

    def statement(self, node: ast.stmt) -> None:
        code = self.code
        match node:
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(value):
                self.expression(value)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for each, result in zip(targets, [*map(self.expression, values)], strict=True):
                    self.assign(each, result)
            case ast.Assign([target], value):
                self.assign(target, self.expression(value))
            case ast.AnnAssign(ast.Name(name), annotation, ast.expr() as value):
                kind = _kind(ast.unparse(annotation), self.function.__globals__, self.lanes)
                self.write(self.declare(name, kind), self.expression(value))
            case ast.AugAssign(target, op, value):
                operand, place = self.expression(value), self.place(target)
                self.write(place, self.binary(op, self.read(place), operand))
            case ast.If(test, body, otherwise):
                self.choose(
                    self.truth(test), lambda: self.statements(body), lambda: self.statements(otherwise)
                )
            case ast.While(test, body, []):
                self.loop(lambda: self.truth(test), body, lambda: None)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits), body, []):
                self.count(name, [self.expression(limit) for limit in limits], body)
            case ast.Break() | ast.Continue():
                following, after = self.loops[-1]
                code.jump(after if isinstance(node, ast.Break) else following)
                code.start(code.fresh())
            case ast.Return(value):
                code.lines.append(
                    f"ret {code.to(self.expression(value), code.result)}" if value else "ret void"
                )
                code.start(code.fresh())
            case _:
                raise TypeError(f"a routine cannot hold `{ast.unparse(node)}`")

    def choose(self, test: Value, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        code = self.code
        labels = [code.fresh() for _ in range(3)]
        code.branch(test, *labels[:2])
        for label, write in zip(labels, (then, otherwise), strict=False):
            code.start(label)
            write()
            code.jump(labels[2])
        code.start(labels[2])

    def loop(self, test: Callable[[], Value], body: list[ast.stmt], advance: Callable[[], None]) -> None:
        code = self.code
        self.has_loop = True
        head, inside, following, after = (code.fresh() for _ in range(4))
        code.jump(head)
        code.start(head)
        code.branch(test(), inside, after)
        code.start(inside)
        self.loops.append((following, after))
        self.statements(body)
        self.loops.pop()
        code.jump(following)
        code.start(following)
        advance()
        code.jump(head)
        code.start(after)

    def count(self, name: str, limits: list[Value | int], body: list[ast.stmt]) -> None:
        """`for name in range(*limits)`. A step that is not a constant must be positive."""
        for node in ast.walk(ast.Module(body, [])):
            if isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Store):
                raise TypeError(f"`{name}` counts this loop, so its body cannot set it")
        start, stop = limits[:2] if len(limits) > 1 else (0, limits[0])
        step = limits[2] if len(limits) > 2 else 1
        self.assign(ast.Name(name), start)
        one_assignment = len(body) == 1 and isinstance(body[0], ast.Assign | ast.AugAssign)
        if one_assignment and len(limits) == 1 and isinstance(stop, int) and stop <= _UNROLLED:
            for number in range(stop):
                self.assign(ast.Name(name), number)
                self.statements(body)
            return
        counter = self.variables[name]
        compare = operator.gt if isinstance(step, int) and step < 0 else operator.lt
        self.loop(
            lambda: compare(self.read(counter), stop),
            body,
            lambda: self.write(counter, self.read(counter) + step),
        )

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name) and target.id not in self.variables:
            self.declare(target.id, value.kind if isinstance(value, _Pointer) else type_of(value))
        self.write(self.place(target), value)

    def place(self, node: ast.expr) -> _Place:
        match node:
            case ast.Name(name):
                return self.variables[name]
            case ast.Subscript(array, index):
                base, offset = self.expression(array), self.code.to(self.expression(index), INT)
                self.check(base, offset)
                entry = base.kind.entry
                return _Place(self.code.address(machine_type(entry), base.value, offset), entry)
            case ast.Attribute(owner, name):
                base = self.expression(owner)
                field = base.kind.record.fields[name]
                kind = _kind(field.kind, base.kind.record.names(), self.lanes)
                address = self.code.address(INT, base.value, field.index)
                return _Place(address, kind, self.code.address(INT, address, 1) if has_length(kind) else None)
        raise TypeError(f"cannot assign to `{ast.unparse(node)}`")

    def slice(self, array: _Pointer, lower: ast.expr | None, upper: ast.expr | None) -> _Pointer:
        """`array[lower:upper]`. Its end matters only to the checks of indices."""
        assert array.kind.entry is not None
        code = self.code
        start = code.to(self.expression(lower) if lower else 0, INT)
        address = code.address(machine_type(array.kind.entry), array.value, start)
        if not self.checks:
            return _Pointer(address, array.kind)
        end = self.length(array)
        if upper:
            end = code.intrinsic("smin", end, self.expression(upper) * array.lanes)
        length = code.intrinsic("smax", end - start * array.lanes, 0)
        return _Pointer(address, array.kind, code.select(start < 0, 0, length))

    def length(self, array: _Pointer) -> Value:
        return array.length or self.code.constant(UNKNOWN_LENGTH, INT)

    def check(self, array: _Pointer, index: Value) -> None:
        if self.checks:
            length = self.length(array)
            self.checks.require(index, length // array.lanes if array.lanes > 1 else length, self.line)

    def read(self, place: _Place) -> Any:
        value = self.code.load(machine_type(place.kind), place.address)
        if isinstance(place.kind, Type):
            return value
        return _Pointer(value, place.kind, place.length and self.code.load(INT, place.length))

    def write(self, place: _Place, value: Any) -> None:
        self.code.store(self.convert(value, place.kind), place.address)
        if place.length:
            self.code.store(self.length(value), place.length)

    def fill(self, count: Value, target: _Pointer, source: _Pointer | None = None) -> Value:
        """`copy`, or without a source `clear`."""
        code = self.code
        if self.checks:
            self.choose(count.differs(0), lambda: self.check_all(count, target, source), lambda: None)
        size, volatile = count * (8 * target.lanes), code.constant(False, BOOL)
        if source:
            return code.call(VOID, "llvm.memmove.p0.p0.i64", target.value, source.value, size, volatile)
        zero = code.constant(0, Type("i8"))
        return code.call(VOID, "llvm.memset.p0.i64", target.value, zero, size, volatile)

    def check_all(self, count: Value, *arrays: _Pointer | None) -> None:
        for array in filter(None, arrays):
            self.check(array, count - 1)

    def convert(self, value: Any, kind: Type | _Kind) -> Value:
        if not isinstance(kind, _Kind):
            return self.code.to(value, kind)
        if isinstance(value, _Pointer):
            extends = kind.record and value.kind.record and issubclass(value.kind.record, kind.record)
            if extends or value.kind in (kind, _Kind()):
                return value.value
        raise TypeError(f"{kind} is needed")

    def truth(self, node: ast.expr) -> Value:
        (value,) = self.code.alike(self.expression(node))
        if value.type.lanes > 1:
            raise TypeError("lanes may differ: test `largest(...)` or choose with `where`")
        return value if value.type == BOOL else value.differs(0)

    def short_circuit(self, logic: ast.boolop, first: ast.expr, rest: ast.expr) -> Value:
        """`first or rest`, or `first and rest`. The rest runs only if the first leaves the result open."""
        code, is_or = self.code, isinstance(logic, ast.Or)
        result = code.allocate(BOOL)

        def settle() -> None:
            code.store(code.constant(is_or, BOOL), result)

        def go_on() -> None:
            code.store(self.truth(rest), result)

        if is_or:
            self.choose(self.truth(first), settle, go_on)
        else:
            self.choose(self.truth(first), go_on, settle)
        return code.load(BOOL, result)

    def binary(self, op: ast.AST, a: Operand, b: Operand) -> Value:
        a, b = self.code.alike(a, b)
        if self.fused and a.type.scalar == "double" and type(op) in _FUSED:
            return self.code.emit(a.type, f"{_FUSED[type(op)]} contract {a}, {b.name}")
        return _OPERATORS[type(op)](a, b)

    def expression(self, node: ast.expr) -> Any:
        code = self.code
        match node:
            case ast.Constant(value):
                return value
            case ast.Name("LANES"):
                return self.lanes
            case ast.Name(name) if name not in self.variables:
                return eval(name, self.function.__globals__)
            case ast.Attribute(ast.Name(name), attribute) if name not in self.variables:
                return getattr(self.function.__globals__[name], attribute)
            case ast.Subscript(array, ast.Slice(lower, upper, None)):
                return self.slice(self.expression(array), lower, upper)
            case ast.Name() | ast.Subscript() | ast.Attribute():
                return self.read(self.place(node))
            case ast.BinOp(a, op, b):
                return self.binary(op, self.expression(a), self.expression(b))
            case ast.Compare(a, [comparison], [b]):
                return self.binary(comparison, self.expression(a), self.expression(b))
            case ast.UnaryOp(ast.USub(), operand):
                return -self.expression(operand)
            case ast.UnaryOp(ast.Not(), operand):
                return ~self.truth(operand)
            case ast.IfExp(test, a, b):  # both sides are evaluated
                return code.select(self.truth(test), self.expression(a), self.expression(b))
            case ast.BoolOp(logic, [first, *others]):
                rest = others[0] if len(others) == 1 else ast.BoolOp(logic, others)
                return self.short_circuit(logic, first, rest)
            case ast.Call(function, arguments, []):
                return self.call(self.expression(function), [*map(self.expression, arguments)])
        raise TypeError(f"a routine cannot hold `{ast.unparse(node)}`")

    def call(self, function: Routine, arguments: list[Any]) -> Any:
        code = self.code
        if getattr(function, "is_routine", False):
            if symbol_of(function) not in code.module.definitions:
                _Compiler(code.module, function, self.lanes, self.fused)
            *kinds, result = signature(function, self.lanes)
            if len(kinds) != len(arguments):
                raise TypeError(f"{function.__name__} takes {len(kinds)} arguments")
            values = [*map(self.convert, arguments, kinds)]
            lengths = [self.length(a) for a, kind in zip(arguments, kinds, strict=True) if has_length(kind)]
            return code.call(machine_type(result), symbol_of(function), *lengths, *values)
        values = [a.value if isinstance(a, _Pointer) else code.alike(a)[0] for a in arguments]
        if function in (language.clear, language.copy):
            return self.fill(values[-1], *arguments[:-1])
        if function is language.vectors:
            return _Pointer(values[0], _Kind(Type("double", self.lanes)), arguments[0].length)
        if function is language.at:
            return _Pointer(values[0].cast("inttoptr", "ptr"), _Kind())
        if function in _VECTOR_MATH and values[0].type.lanes > 1:
            return _VECTOR_MATH[function](values[0])
        if function in _MATH:
            return code.intrinsic(_MATH[function], *values)
        if function in (min, max):  # as in Python, a NaN is kept if it comes first and dropped otherwise
            best = values[0]
            for value in values[1:]:
                best = code.select(value > best if function is max else value < best, value, best)
            return best
        return _BUILT_IN[function](code, *values)


def _call_address(code: Code, address: Value, *arguments: Value) -> Value:
    return code.emit(
        INT, f"call i64 {address.cast('inttoptr', 'ptr').name}({', '.join(map(str, arguments))})"
    )


def sum_of_lanes(code: Code, x: Value) -> Value:
    """The sum of a vector's lanes."""
    while x.type.lanes > 1:  # by halves, since LLVM's own sum adds the lanes one after another
        half, lanes = Type("double", x.type.lanes // 2), x.type.lanes
        if half.lanes == 1:
            return x.lane(0) + x.lane(1)
        picks = (", ".join(f"i32 {k}" for k in range(first, first + half.lanes)) for first in (0, lanes // 2))
        low, high = (
            code.emit(half, f"shufflevector {x}, {x}, <{half.lanes} x i32> <{pick}>") for pick in picks
        )
        x = low + high
    return x


_BUILT_IN: dict[object, Callable[..., Value]] = {
    abs: lambda code, x: abs(x),
    float: lambda code, x: code.to(x, FLOAT),
    int: lambda code, x: x.cast("fptosi", "i64") if x.type == FLOAT else code.to(x, INT),
    math.isfinite: lambda code, x: abs(x) < math.inf,
    language.where: Code.select,
    language.largest: lambda code, x: code.reduce("fmaximum", x),
    language.everywhere: lambda code, mask: code.reduce("and", mask),
    language.total: sum_of_lanes,
    language.lane: lambda code, x, index: x.lane(index),
    language.with_lane: lambda code, x, index, value: x.with_lane(index, code.to(value, FLOAT)),
    language.allocate: python_calls.allocate,
    language.release: lambda code, address: code.call(VOID, "PyMem_RawFree", address.cast("inttoptr", "ptr")),
    language.call: _call_address,
    language.call_python: python_calls.call_python,
    language.interrupted: python_calls.interrupted,
}


def compile_into(module: Module, function: Routine, lanes: int, fused: bool = True) -> Code:
    """Add a routine to a module. Unless products may be `fused` with sums, it rounds as Python does."""
    return _Compiler(module, function, lanes, fused).code


def module_of(function: Routine, lanes: int) -> Module:
    """The IR of a routine, with an entry for Python and one for machine code."""
    module = Module()
    inner = compile_into(module, function, lanes)
    length_count = sum(map(has_length, signature(function, lanes)[:-1]))
    types = [parameter.type for parameter in inner.parameters]

    def leave(outer: Code, result: Value) -> None:
        outer.lines.append("ret void" if result.type == VOID else f"ret {result}")
        outer.finish()

    outer = Code(module, "from_python", inner.result, types)
    thread = outer.call(POINTER, "PyEval_SaveThread")
    result = outer.call(inner.result, inner.name, *outer.parameters)
    outer.call(VOID, "PyEval_RestoreThread", thread)
    leave(outer, result)

    outer = Code(module, "from_machine", inner.result, types[length_count:])
    lengths = [outer.constant(UNKNOWN_LENGTH, INT)] * length_count
    leave(outer, outer.call(inner.result, inner.name, *lengths, *outer.parameters))
    return module
