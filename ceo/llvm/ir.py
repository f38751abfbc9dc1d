"""LLVM IR as text, written through values that take Python's operators.

Text is several times quicker to produce than a tree of `llvmlite.ir` objects.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ceo.digest import digest


class Type(NamedTuple):
    """A scalar type of LLVM, or a vector of `lanes` of them."""

    scalar: str
    lanes: int = 1

    def __str__(self) -> str:
        return _spelling(self)

    @property
    def suffix(self) -> str:
        """How the type appears in the name of an intrinsic."""
        return (f"v{self.lanes}" if self.lanes > 1 else "") + self.scalar.replace("double", "f64")


@cache
def _spelling(type: Type) -> str:
    return type.scalar if type.lanes == 1 else f"<{type.lanes} x {type.scalar}>"


FLOAT, INT, INDEX, BOOL, POINTER, VOID = map(Type, ("double", "i64", "i32", "i1", "ptr", "void"))


LONGEST_BLOCK = 1500  # instructions
CACHE_LINE = 64  # bytes


def _arithmetic(
    on_floats: str, on_integers: str, *, swap: bool = False
) -> Callable[["Value", "Operand"], "Value"]:
    def method(self: "Value", other: "Operand") -> "Value":
        if isinstance(other, Value) and other.type == self.type:
            a, b = self, other
        else:
            a, b = self.code.alike(self, other)
        if swap:
            a, b = b, a
        instruction = on_floats if a.type.scalar == "double" else on_integers
        result = Type("i1", a.type.lanes) if "cmp" in instruction else a.type
        return self.code.emit(result, f"{instruction} {a}, {b.name}")

    return method


class Value:
    """The result of an instruction, or a constant. Scalars spread over lanes as NumPy would broadcast."""

    __slots__ = ("code", "name", "type")

    def __init__(self, code: "Code", type: Type, name: str) -> None:
        self.code, self.type, self.name = code, type, name

    def __str__(self) -> str:
        return f"{_spelling(self.type)} {self.name}"

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", swap=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swap=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __mod__ = _arithmetic("", "sdiv"), _arithmetic("", "srem")  # for counts, which are >= 0
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __and__, __or__ = _arithmetic("", "and"), _arithmetic("", "or")
    __lt__, __le__ = _arithmetic("fcmp olt", "icmp slt"), _arithmetic("fcmp ole", "icmp sle")
    __gt__, __ge__ = _arithmetic("fcmp ogt", "icmp sgt"), _arithmetic("fcmp oge", "icmp sge")
    equals, differs = _arithmetic("fcmp oeq", "icmp eq"), _arithmetic("fcmp une", "icmp ne")

    def __neg__(self) -> "Value":
        return self.code.emit(self.type, f"fneg {self}") if self.type.scalar == "double" else 0 - self

    def __invert__(self) -> "Value":
        return self.code.emit(self.type, f"xor {self}, {self.code.constant(1, self.type).name}")

    def __abs__(self) -> "Value":
        if self.type.scalar == "double":
            return self.code.intrinsic("fabs", self)
        return self.code.select(self < 0, -self, self)

    def cast(self, instruction: str, scalar: str) -> "Value":
        """Convert each lane to another scalar type."""
        type = Type(scalar, self.type.lanes)
        return self.code.emit(type, f"{instruction} {self} to {type}")

    def lane(self, index: "Operand") -> "Value":
        """One lane of a vector. A scalar is the same in every lane."""
        if self.type.lanes == 1:
            return self
        return self.code.emit(Type(self.type.scalar), f"extractelement {self}, {self.code.to(index, INT)}")

    def with_lane(self, index: "Operand", scalar: "Value") -> "Value":
        """This vector with one lane replaced."""
        if self.type.lanes == 1:
            return scalar
        return self.code.emit(self.type, f"insertelement {self}, {scalar}, {self.code.to(index, INT)}")


Operand: TypeAlias = Value | float


class Module:
    """The functions of one unit of compilation, and the Python objects whose addresses they hold."""

    def __init__(self, link_algorithm: Any = None) -> None:
        self.link_algorithm = link_algorithm  # what makes an algorithm that the code calls ready to run
        self.definitions: dict[str, str] = {}
        self.objects: list[object] = []
        # What it uses from outside, by names that tell their contents: constant arrays, or functions
        # that give an address or an object with one.
        self.symbols: dict[str, np.ndarray | Callable[[], object]] = {}

    def __str__(self) -> str:
        return "\n".join(self.definitions.values())


class Code:
    """One function that is being written."""

    def __init__(self, module: Module, name: str, result: Type, parameters: Sequence[Type]) -> None:
        self.module, self.name, self.result = module, name, result
        self.parameters = [Value(self, type, f"%p{k}") for k, type in enumerate(parameters)]
        self.lines: list[str] = []
        self.block = "entry"
        self._stack: list[str] = []
        self._count = self._block_start = 0

    def fresh(self, prefix: str = "b") -> str:
        """A new name for a value or a block."""
        self._count += 1
        return f"{prefix}{self._count}"

    def emit(self, type: Type, instruction: str) -> Value:
        """Append an instruction."""
        self._count += 1
        name = f"%v{self._count}"
        self.lines.append(instruction if type == VOID else f"{name} = {instruction}")
        return Value(self, type, name)

    def constant(self, number: float, type: Type) -> Value:
        """A number, in every lane of the type."""
        text = "0x" + struct.pack(">d", number).hex() if type.scalar == "double" else str(int(number))
        return Value(self, type, text if type.lanes == 1 else f"splat ({type.scalar} {text})")

    def to(self, value: Operand, type: Type) -> Value:
        """Widen a number or a value to the type: a truth to an integer to a float, a scalar to a vector."""
        if isinstance(value, Value) and value.type == type:
            return value
        if not isinstance(value, Value):
            if isinstance(value, float) and type.scalar != "double":
                raise TypeError(f"{value} does not fit {type}")
            return self.constant(value, type)
        if value.type.scalar != type.scalar:
            steps = {
                "i1i64": "zext",
                "i32i64": "sext",
                "i64i32": "trunc",
                "i1double": "uitofp",
                "i64double": "sitofp",
            }
            if value.type.scalar + type.scalar not in steps:
                raise TypeError(f"{value.type} does not fit {type}")
            value = value.cast(steps[value.type.scalar + type.scalar], type.scalar)
        if value.type.lanes != type.lanes:
            if value.type.lanes > 1:
                raise TypeError(f"{value.type} does not fit {type}")
            first = Value(self, type, "poison").with_lane(0, value)
            zeros = f"{Type('i32', type.lanes)} zeroinitializer"
            value = self.emit(type, f"shufflevector {first}, {type} poison, {zeros}")
        return value

    def alike(self, *values: Operand) -> list[Value]:
        """Numbers and values in the narrowest type that holds them all."""
        types = [type_of(value) for value in values]
        if types.count(types[0]) == len(types):
            return [self.to(value, types[0]) for value in values]
        scalar = next(s for s in ("double", "i64", "i1") if any(type.scalar == s for type in types))
        return [self.to(value, Type(scalar, max(type.lanes for type in types))) for value in values]

    def select(self, condition: Value, a: Operand, b: Operand) -> Value:
        """`a` where the condition holds and `b` elsewhere."""
        a, b = self.alike(a, b)
        type = Type(a.type.scalar, max(a.type.lanes, condition.type.lanes))
        return self.emit(type, f"select {condition}, {self.to(a, type)}, {self.to(b, type)}")

    def call(self, result: Type, name: str, *arguments: Value) -> Value:
        """Call a function, which is declared if the module does not define it."""
        types = ", ".join(str(argument.type) for argument in arguments)
        self.module.definitions.setdefault(name, f"declare {result} @{name}({types})")
        return self.emit(result, f"call {result} @{name}({', '.join(map(str, arguments))})")

    def call_external(self, result: Type, name: str, locate: Callable[[], int], *arguments: Value) -> Value:
        """Call machine code outside the module. `locate` gives its address, in this process or another."""
        self.module.symbols[name] = locate
        return self.call(result, name, *arguments)

    def data(self, array: np.ndarray) -> Value:
        """The address of an array that never changes."""
        name = f"data.{digest(array)}"
        self.module.symbols[name] = array
        self.module.definitions[name] = f"@{name} = external constant i8"
        return Value(self, POINTER, f"@{name}")

    def linked(self, name: str, link: Callable[[], object]) -> Value:
        """The `address` of what `link` makes when this code is loaded. The name must tell its contents."""
        self.module.symbols[name] = link
        self.module.definitions[name] = f"@{name} = external constant i8"
        return Value(self, POINTER, f"@{name}")

    def intrinsic(self, name: str, *arguments: Operand) -> Value:
        """Call one of LLVM's functions whose arguments and result have one type."""
        values = self.alike(*arguments)
        return self.call(values[0].type, f"llvm.{name}.{values[0].type.suffix}", *values)

    def reduce(self, name: str, value: Value) -> Value:
        """Combine the lanes of a vector."""
        if value.type.lanes == 1:
            return value
        return self.call(Type(value.type.scalar), f"llvm.vector.reduce.{name}.{value.type.suffix}", value)

    def allocate(self, type: Type, count: int = 1) -> Value:
        """Room on the stack."""
        name = self.fresh("%s")
        self._stack.append(f"{name} = alloca {type}, i64 {count}, align {8 * type.lanes}")
        return Value(self, POINTER, name)

    def address(self, type: Type, base: Value, index: Operand) -> Value:
        """The address of base[index]."""
        return self.emit(POINTER, f"getelementptr {type}, {base}, {self.to(index, INT)}")

    def load(self, type: Type, base: Value, index: Operand | None = None, tag: str = "") -> Value:
        """base[index]"""
        address = base if index is None else self.address(type, base, index)
        value = self.emit(type, f"load {type}, {address}, align {_alignment(type)}{tag}")
        return self.to(value, INT) if type == INDEX else value

    def store(self, value: Value, base: Value, index: Operand | None = None, tag: str = "") -> None:
        """base[index] = value"""
        address = base if index is None else self.address(value.type, base, index)
        self.lines.append(f"store {value}, {address}, align {_alignment(value.type)}{tag}")

    def start(self, block: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{block}:")
        self.block, self._block_start = block, len(self.lines)

    def split_basic_block(self) -> None:
        """End a basic block that has grown long, since LLVM's time grows with the square of its length.

        A branch that is never taken keeps LLVM from joining the pieces again. It needs a first parameter
        that is a count.
        """
        if len(self.lines) - self._block_start > LONGEST_BLOCK:
            self.return_if(self.parameters[0].equals(-self._count), 0)

    def return_if(self, condition: Value, result: int) -> None:
        """Leave the function if a condition holds."""
        stop, onward = self.fresh(), self.fresh()
        self.branch(condition, stop, onward)
        self.start(stop)
        self.lines.append(f"ret {self.constant(result, self.result)}")
        self.start(onward)

    def jump(self, block: str) -> None:
        """End the block with a jump."""
        self.lines.append(f"br label %{block}")

    def branch(self, condition: Value, then: str, otherwise: str) -> None:
        """End the block with a choice."""
        self.lines.append(f"br {condition}, label %{then}, label %{otherwise}")

    @contextmanager
    def repeat(self, *first: Value) -> Iterator["Repeat"]:
        """A loop that runs at least once, and carries values from one pass to the next."""
        entry, body, after = self.block, self.fresh(), self.fresh()
        self.jump(body)
        self.start(body)
        place = len(self.lines)
        self.lines.append("")
        loop = Repeat([Value(self, value.type, self.fresh("%v")) for value in first])
        yield loop
        self.lines[place] = "\n".join(
            f"{now.name} = phi {now.type} [{old.name}, %{entry}], [{new.name}, %{self.block}]"
            for now, old, new in zip(loop.values, first, loop.following, strict=True)
        )
        self.branch(loop.again, body, after)
        self.start(after)

    def finish(self, linkage: str = "", attributes: str = "") -> None:
        """Put the function in its module. It also gets the attributes #0, which `jit` defines."""
        head = f"define {linkage} {self.result} @{self.name}({', '.join(map(str, self.parameters))})"
        self.module.definitions[self.name] = "\n".join(
            [f"{head} {attributes} #0 {{", "entry:", *self._stack, *self.lines, "}"]
        )


class Repeat:
    """The values that a loop carries. Its body sets `following` and `again`."""

    following: Sequence[Value]
    again: Value

    def __init__(self, values: list[Value]) -> None:
        self.values = values


def type_of(value: Operand) -> Type:
    """The type of a value, or the natural type of a Python number."""
    if isinstance(value, Value):
        return value.type
    if isinstance(value, bool):
        return BOOL
    return INT if isinstance(value, int) else FLOAT


def _alignment(type: Type) -> int:
    return {"i1": 1, "i32": 4}.get(type.scalar, 8)
