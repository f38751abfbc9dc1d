"""Derivatives at the zero of a *radical*: `abs`, a root, or a power below 1.

There the chain rule meets a zero and a slope that is infinite or has no sign, and lets the zero win. That is
right unless radicals made the zero too, as in abs(x) * abs(x) or sqrt(x) * sqrt(y). So these are looked for
while a user's code is recorded. At the zero, a product of radicals of one base is given the derivatives of
the power that it equals. Any other such product has none there, which is an error if one is used.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ceo.nodes.routing import Route
from ceo.tape import operations as ops
from ceo.tape.operations import Operation
from ceo.tape.source_lines import called_by_user
from ceo.tape.tape import Tape
from ceo.tape.variable import HOOKS, RADICALS

_TERMS = 6  # of a series at zero, which makes its derivatives exact up to the eleventh
_ODD = range(1, 2 * _TERMS, 2)
# f(x) as a series in x * x, and g(x) / x likewise.
_EVEN_SERIES = {
    ops.COS: [(-1) ** k / math.factorial(2 * k) for k in range(_TERMS)],
    ops.COSH: [1 / math.factorial(2 * k) for k in range(_TERMS)],
}
_TAN = [1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925]
_ODD_SERIES = {
    ops.SIN: [(-1) ** (k // 2) / math.factorial(k) for k in _ODD],
    ops.SINH: [1 / math.factorial(k) for k in _ODD],
    ops.TAN: _TAN,
    ops.TANH: [(-1) ** k * factor for k, factor in enumerate(_TAN)],
    ops.ATAN: [(-1) ** (k // 2) / k for k in _ODD],
    ops.ERF: [(-1) ** (k // 2) * 2 / math.sqrt(math.pi) / (k * math.factorial(k // 2)) for k in _ODD],
}
_LINEAR = (ops.ADD, ops.SUBTRACT, ops.NEGATIVE, ops.MULTIPLY, ops.DIVIDE, ops.MAXIMUM, ops.MINIMUM)
_KEEPING_ZERO = {*_LINEAR, *_ODD_SERIES, ops.ABS, ops.WHERE, ops.EXPM1, ops.LOG1P, ops.ASIN, ops.ASINH}
_MOST_FOLLOWED = 32  # nodes behind a factor in which its radicals are looked for
_DEEPEST = 12  # operations behind a node, in which its factors are looked for
_HIGHEST_POWER = 16  # that is written as a product
_ROUNDING = 1e-12  # in a sum of exponents


class _Radical(NamedTuple):
    """coefficient * base ** order, or with `absolute` the same of |base|."""

    base: int
    order: float
    absolute: bool = False
    coefficient: float = 1.0


class _Recorder:
    """Records operations on a tape, whose `radicals` are the nodes that may vanish with one."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def plain(self, operation: Operation, *arguments: int) -> int:
        return self.tape.apply(operation, arguments)

    def is_zero(self, node: int) -> int:
        return self.plain(ops.EQUAL, node, self.tape.constant(0.0))

    def followed(self, node: int) -> bool:
        tape = self.tape
        if isinstance(tape.operations[node], Route):
            return not tape.radicals.isdisjoint(tape.arguments[node])
        return node in tape.radicals

    def unrouted(self, node: int) -> int:
        """An equal node that computes a slice of an array from the slices of its arguments, if it can."""
        tape, route = self.tape, self.tape.operations[node]
        if not isinstance(route, Route) or route.adds or len(route.targets) < route.size:
            return node
        whole, *others = map(self.unrouted, tape.arguments[node])
        if others or whole not in tape.radicals or tape.operations[whole].size:
            return node
        parts = tuple(route.on(tape, [k]) if k in tape.sizes else k for k in tape.arguments[whole])
        tape.radicals.add(sliced := tape.apply(tape.operations[whole], parts))
        return sliced

    def as_radical(self, node: int) -> _Radical | None:
        """A radical with a constant order, with constant factors taken out of its base."""
        tape = self.tape
        operation, base = tape.operations[node], tape.arguments[node][0]
        orders = {ops.ABS: 1.0, ops.SQRT: 0.5, ops.POWER: tape.constants.get(tape.arguments[node][-1])}
        order, scale = orders.get(operation), 1.0
        if order is None or order <= 0:
            return None
        absolute = operation is ops.ABS
        while tape.operations[base] in (ops.MULTIPLY, ops.DIVIDE, ops.NEGATIVE):
            inner, a, b = tape.operations[base], tape.arguments[base][0], tape.arguments[base][-1]
            if inner is ops.MULTIPLY and a in tape.constants:
                a, b = b, a
            number = -1.0 if inner is ops.NEGATIVE else tape.constants.get(b, 0.0)
            if number == 0 or (number < 0 and not absolute):
                break
            base, scale = a, scale / abs(number) if inner is ops.DIVIDE else scale * abs(number)
        if absolute and tape.operations[base] is ops.SUBTRACT:
            base = self.plain(ops.SUBTRACT, *sorted(tape.arguments[base]))
        return _Radical(base, order, absolute, scale**order)

    def is_never_negative(self, node: int, depth: int = 0) -> bool:
        """Whether a node is made of squares and positive constants."""
        tape = self.tape
        operation, arguments = tape.operations[node], tape.arguments[node]
        if node in tape.constants:
            return tape.constants[node] >= 0
        if operation in (ops.ABS, ops.EXP) or (operation is ops.MULTIPLY and arguments[0] == arguments[1]):
            return True
        keeps_sign = operation in (ops.ADD, ops.MULTIPLY, ops.DIVIDE) or isinstance(operation, Route)
        return (
            keeps_sign and depth < _DEEPEST and all(self.is_never_negative(k, depth + 1) for k in arguments)
        )

    def factored(self, node: int, depth: int = 0) -> dict[tuple[int, bool], tuple[_Radical, list[int]]]:
        """The radicals that are factors of a node, by base and kind, each with the way down to it."""
        if not self.followed(node) or depth > _DEEPEST:
            return {}
        node = self.unrouted(node)
        operation, arguments = self.tape.operations[node], self.tape.arguments[node]
        if radical := self.as_radical(node):
            return {(radical.base, radical.absolute): (radical, [node])}
        if operation not in (ops.MULTIPLY, ops.DIVIDE, ops.NEGATIVE, *_ODD_SERIES):
            return {}
        found = {}
        for argument in dict.fromkeys(arguments) if operation is ops.MULTIPLY else arguments[:1]:
            for key, (radical, way) in self.factored(argument, depth + 1).items():
                found[key] = radical, [node, *way]
        return found

    def cofactor(self, radical: _Radical, way: Sequence[int]) -> int:
        """The first node of a way over the radical at its end, near zero."""
        if len(way) == 1:
            return self.tape.constant(radical.coefficient)
        operation, inner = self.tape.operations[way[0]], self.cofactor(radical, way[1:])
        if operation in _ODD_SERIES:
            return self.apply(ops.MULTIPLY, inner, self.series(_ODD_SERIES[operation], way[1]))
        arguments = [self.unrouted(k) if self.followed(k) else k for k in self.tape.arguments[way[0]]]
        arguments[arguments.index(way[1])] = inner
        return self.apply(operation, *arguments)

    def series(self, factors: Sequence[float], x: int) -> int:
        square, value = self.apply(ops.MULTIPLY, x, x), self.tape.constant(0.0)
        for factor in reversed(factors):
            value = self.plain(
                ops.ADD, self.plain(ops.MULTIPLY, value, square), self.tape.constant(float(factor))
            )
        return value

    def steep(self, node: int) -> list[tuple[int, int]]:
        """The base and the node of the order of each root behind a node."""
        tape, pending, seen, found = self.tape, [node], set[int](), []
        while pending and len(seen) < _MOST_FOLLOWED:
            if (each := self.unrouted(pending.pop())) in seen or each not in tape.radicals:
                continue
            seen.add(each)
            operation, arguments = tape.operations[each], tape.arguments[each]
            if operation in RADICALS and operation is not ops.ABS:
                found.append((arguments[0], self.order_of(operation, arguments)))
            pending += filter(self.followed, arguments)
        return found

    def order_of(self, operation: Operation, arguments: Sequence[int]) -> int:
        if operation is ops.POWER:
            return arguments[1]
        return self.tape.constant(0.5 if operation is ops.SQRT else 1 / 3)

    def with_no_slope(self, node: int, base: int, order: int, *conditions: int) -> int:
        """A node with no slope by `base`, where that is 0, the conditions hold, and the order is up to 1."""
        slow = self.plain(ops.LESS_EQUAL, order, self.tape.constant(1 + _ROUNDING))
        if self.tape.constants.get(slow) == 0:
            return node
        holds = reduce(lambda a, b: self.plain(ops.AND, a, b), conditions, self.is_zero(base))
        holds = holds if slow in self.tape.constants else self.plain(ops.AND, holds, slow)
        return self.plain(ops.INDETERMINATE, node, holds, base)

    def power_of(self, radical: _Radical, order: float) -> int:
        base, whole = radical.base, round(order)
        order = float(whole) if abs(order - whole) < _ROUNDING else order
        if radical.absolute and order % 2:
            base = self.apply(ops.ABS, base)
        return self.apply(ops.POWER, base, self.tape.constant(order))

    def product(self, a: int, b: int) -> int:
        """a * b, where both may vanish with a radical."""
        tape, left, right = self.tape, self.factored(a), self.factored(b)
        if a == b and tape.operations[a] is ops.ABS:
            return self.apply(ops.MULTIPLY, *tape.arguments[a] * 2)
        node = self.plain(ops.MULTIPLY, a, b)
        if common := left.keys() & right.keys():
            key = min(common)  # the cofactors' product takes the next
            radical, other = left[key][0], right[key][0]
            rest = self.apply(ops.MULTIPLY, self.cofactor(*left[key]), self.cofactor(*right[key]))
            power = self.power_of(radical, radical.order + other.order)
            if a != b or tape.operations[a] is not ops.SQRT:  # the tape itself knows that square
                tape.radicals.add(node)
                at_zero = self.is_zero(radical.base) if rest in tape.constants else self.is_zero(node)
                node = self.plain(ops.WHERE, at_zero, self.apply(ops.MULTIPLY, rest, power), node)
            if self.followed(rest) or self.followed(power):
                tape.radicals.add(node)
            return node
        tape.radicals.add(node)
        if others := self.steep(b):
            any_zero = reduce(lambda p, q: self.plain(ops.OR, p, q), [self.is_zero(k) for k, _ in others])
            least = reduce(lambda p, q: self.plain(ops.MINIMUM, p, q), [order for _, order in others])
            for base, order in self.steep(a):
                conditions = any_zero, self.is_zero(a), self.is_zero(b)
                node = self.with_no_slope(node, base, self.plain(ops.ADD, order, least), *conditions)
        tape.radicals.add(node)
        return node

    def power(self, a: int, b: int) -> int:
        """a ** b, for an `a` that may vanish with a radical, and an exponent that may be over 1."""
        tape, exponent = self.tape, self.tape.constants.get(b)
        factors = self.factored(a) if exponent and exponent != 2 else {}  # a square is a product, below
        for radical, way in factors.values():
            order = radical.order * tape.constants[b]
            if not radical.absolute and abs(order - round(order)) < _ROUNDING:
                rest = self.apply(ops.POWER, self.cofactor(radical, way), b)
                node = self.plain(ops.POWER, a, b)
                at_zero = self.apply(ops.MULTIPLY, rest, self.power_of(radical, order))
                return self.plain(ops.WHERE, self.is_zero(node), at_zero, node)
        if exponent is not None and exponent in range(2, _HIGHEST_POWER + 1):
            half = self.apply(ops.POWER, a, tape.constant(exponent // 2))
            node = self.apply(ops.MULTIPLY, half, half)
            return self.apply(ops.MULTIPLY, node, a) if exponent % 2 else node
        node = self.plain(ops.POWER, a, b)
        for base, order in self.steep(a):
            node = self.with_no_slope(node, base, self.plain(ops.MULTIPLY, order, b), self.is_zero(a))
        if exponent is None:
            square = self.plain(ops.AND, self.is_zero(a), self.plain(ops.EQUAL, b, tape.constant(2.0)))
            node = self.plain(ops.WHERE, square, self.apply(ops.MULTIPLY, a, a), node)
        tape.radicals.add(node)
        return node

    def root(self, operation: Operation, arguments: Sequence[int]) -> int:
        """A root. That of a product has no slope where several factors vanish, as in sqrt(x * y)."""
        tape, pending, factors = self.tape, [arguments[0]], list[int]()
        tape.radicals.add(node := self.plain(operation, *arguments))
        while pending and len(factors) < _HIGHEST_POWER:
            each = pending.pop()
            if tape.operations[each] is ops.MULTIPLY:
                pending += tape.arguments[each]
            elif tape.operations[each] in (ops.DIVIDE, ops.NEGATIVE):
                pending.append(tape.arguments[each][0])
            elif each not in tape.constants:
                factors.append(each)
        is_abs = operation is ops.SQRT and len(factors) == 2 and factors[0] == factors[1]
        if len(factors) > 1 and not is_abs:
            zeros = reduce(lambda p, q: self.plain(ops.ADD, p, q), map(self.is_zero, factors))
            order = self.plain(ops.MULTIPLY, zeros, self.order_of(operation, arguments))
            several = self.plain(ops.LESS, tape.constant(1.0), zeros)
            for factor in dict.fromkeys(factors):
                tape.radicals.add(node := self.with_no_slope(node, factor, order, several))
        return node

    def apply(self, operation: Operation, *arguments: int) -> int:
        """The node of an operation."""
        tape, followed = self.tape, [*map(self.followed, arguments)]
        exponent = tape.constants.get(arguments[-1]) if operation is ops.POWER else None
        if exponent is not None and (exponent <= 0 or exponent == 1):
            return self.plain(operation, *arguments)
        if operation is ops.POWER and followed[0] and (exponent is None or exponent > 1):
            return self.power(*arguments)
        if exponent == 0.5:
            return self.apply(ops.SQRT, arguments[0])
        if operation is ops.ABS and self.is_never_negative(arguments[0]):
            return arguments[0]
        if operation is ops.SQRT and tape.operations[arguments[0]] is ops.MULTIPLY:
            a, b = tape.arguments[arguments[0]]
            if a == b:
                return self.apply(ops.ABS, a)
        if operation is ops.ABS:
            followed.append(True)
        elif operation in RADICALS and arguments[0] not in tape.constants and (exponent or 0) < 1:
            return self.root(operation, arguments)
        elif operation is ops.MULTIPLY and all(followed):
            return self.product(*arguments)
        elif operation is ops.DIVIDE:
            followed.pop()  # a quotient does not vanish with its denominator
        elif operation in (ops.ADD, ops.SUBTRACT) and any(map(tape.constants.get, arguments)):
            followed.clear()
        node = self.plain(operation, *arguments)
        if operation in _EVEN_SERIES and followed[0]:
            near_zero = self.series(_EVEN_SERIES[operation], arguments[0])
            return self.plain(ops.WHERE, self.is_zero(arguments[0]), near_zero, node)
        if any(followed) and operation in _KEEPING_ZERO and tape.arguments[node]:
            tape.radicals.add(node)
        return node


def _apply(tape: Tape, operation: Operation, arguments: tuple[int, ...]) -> int:
    recorder = _Recorder(tape)
    if tape.traced and (
        any(map(recorder.followed, arguments)) or (operation in RADICALS and called_by_user())
    ):
        return recorder.apply(operation, *arguments)
    return tape.apply(operation, arguments)


HOOKS["radicals"] = _apply
