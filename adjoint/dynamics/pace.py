"""How fast a right-hand side nears a pulse or a pole, read from its tape.

Sums and products of slow terms are slow. A narrow feature arises where the argument of some other operation
sweeps through the range in which that operation bends, or through its pole. The *pace* of an argument is its
speed over its distance from there. While pace times step is about 1 or less, the step's points see it all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from adjoint.dynamics.rewrite import downstream, with_bodies
from ceo import Var
from ceo.arrays.lookup import Interval, Lookup
from ceo.derivatives import sweeps
from ceo.nodes.routing import total
from ceo.recording.custom import UserOperation
from ceo.tape import operations as ops
from ceo.tape.special_functions import JV, YV, SpecialFunction
from ceo.tape.tape import Function, Tape

_BENDS = (ops.EXP, ops.EXPM1, ops.TANH, ops.SINH, ops.COSH, ops.ASINH, ops.ATAN, ops.ERF, ops.ERFC)  # near 0
_WAVES = (ops.SIN, ops.COS, ops.TAN, JV, YV)
_ROOTS = (ops.SQRT, ops.CBRT, ops.LOG, ops.LOG10)
_FOLDS = (ops.ABS, ops.MINIMUM, ops.MAXIMUM, *_WAVES)  # they can turn an argument that only rises
_MILD_POWER = 8  # a step's points follow a positive power up to this
_LOST = 1e-12  # of the terms of a divisor: nearer to zero than this, it is rounding
_VAST = 1e60  # a divisor beyond this, as in the tail of 1 / (1 + exp(x)), is far from any pole
_ORDER = 8  # of the norm that stands for the largest of an array's paces
_FASTEST = 1e30  # so that this norm cannot overflow


class _Argument(NamedTuple):
    node: int
    distance: Var  # from where its operation does something that a step could miss
    sharp: bool  # whether that is a single point, which may prove harmless, and not a range


def _to_second_knot(x: Var, interval: Interval) -> Var:
    """The distance within which a table has at most one corner on each side."""
    knots, k = np.concatenate([[-_VAST] * 2, interval.table, [_VAST] * 2]), interval(x)
    distance: Var = ops.MINIMUM(x - Lookup(knots)(k), Lookup(knots)(k + 3) - x)
    return distance


def _arguments(tape: Tape, states: Sequence[int], changing: set[int]) -> Iterator[_Argument]:
    """Those to watch. Kinks in time are left out, since the stepper stops at them."""
    moved = downstream(tape, states)
    rows = list(enumerate(zip(tape.operations, tape.arguments, strict=True)))
    folds = [
        node
        for node, (operation, arguments) in rows
        if node in moved and (operation in _FOLDS or (operation is ops.MULTIPLY and len(set(arguments)) == 1))
    ]
    folded = downstream(tape, folds)
    for node, (operation, arguments) in rows:
        if node not in changing or not arguments:
            continue
        first, last = Var(tape, arguments[0]), Var(tape, arguments[-1])
        if operation in _WAVES:
            yield _Argument(last.node, Var(tape, tape.constant(1.0)), False)
        elif operation in _BENDS or isinstance(operation, SpecialFunction | UserOperation):
            yield _Argument(last.node, 1 + abs(last), False)
        elif operation is ops.DIVIDE or (operation in _ROOTS and node not in moved):
            yield _Argument(last.node, abs(last), True)
        elif operation is ops.ATAN2:
            for side in (first, last):
                yield _Argument(side.node, abs(first) + abs(last), True)
        elif operation is ops.POWER:
            if first.node in moved and 0 <= tape.constants.get(last.node, -1) <= _MILD_POWER:
                continue
            is_mild = ops.AND(ops.LESS_EQUAL(0.0, last), ops.LESS_EQUAL(last, _MILD_POWER))
            far = ops.WHERE(is_mild, _VAST, 0.0) if first.node in moved and last.node not in changing else 0.0
            exponent = last * ops.LOG(abs(first))
            yield _Argument(first.node, abs(first) + far, True)
            yield _Argument(exponent.node, 1 + abs(exponent) + far, first.node in changing)
        elif isinstance(operation, Interval) and node in moved:
            yield _Argument(first.node, _to_second_knot(first, operation), True)
        elif operation in (ops.MINIMUM, ops.MAXIMUM) and not folded.isdisjoint(arguments):
            yield _Argument((first - last).node, abs(first - last), True)


def _largest(tape: Tape, paces: Sequence[Var]) -> int:
    """The largest entry of any of these, or a little more. NaN counts as 0."""
    largest = Var(tape, tape.constant(0.0))
    for pace in paces:
        pace = ops.WHERE(ops.LESS(0.0, pace), ops.MINIMUM(pace, _FASTEST), 0.0)
        if (size := tape.size(pace.node)) > 1:
            powers = (pace ** (_ORDER // 2)) ** 2
            pace = Var(tape, total(tape, powers.node, size)) ** (1 / _ORDER)
        largest = ops.MAXIMUM(largest, pace)
    return largest.node


def paces(function: Function, states: Sequence[int]) -> Function | None:
    """Two paces, from the inputs and the states' slopes by time; None if there is nothing to watch.

    The first limits the step, so that derivatives too see a pulse, though its height be 0. The second is
    that of the states towards sharp points, such as the zero of a divisor. It only tells where to look.
    """
    tape = with_bodies(function).tape.copy()
    found = list(_arguments(tape, states, downstream(tape, [0, *states])))
    changing, moved = downstream(tape, [0, *states]), downstream(tape, states)
    if not (found := [each for each in found if each.node in changing]):
        return None
    nodes, slopes = [each.node for each in found], tape.inputs_like(tape, states)
    speeds = sweeps.forward(tape, nodes, [0, *states], [tape.constant(1.0), *slopes])
    limiting, telling = list[Var](), list[Var]()
    for each, speed, terms in zip(found, speeds, sweeps.magnitudes(tape, nodes), strict=True):
        distance = each.distance + _LOST * Var(tape, terms) if each.sharp else each.distance
        pace = ops.WHERE(ops.LESS(distance, _VAST), abs(Var(tape, speed)) / distance, 0.0)
        (telling if each.sharp and each.node in moved else limiting).append(pace)
    return tape.extract(
        [*range(function.input_count), *slopes], [_largest(tape, limiting), _largest(tape, telling)]
    )


def rates_with_terms(function: Function) -> Function:
    """The right-hand side, followed by the size of the terms behind each of its entries."""
    tape = function.tape.copy()
    terms = sweeps.magnitudes(tape, function.outputs)
    return tape.extract(range(function.input_count), [*function.outputs, *terms])
