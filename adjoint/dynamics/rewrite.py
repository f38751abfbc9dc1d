"""Copies of a right-hand side in which some operations are replaced."""

from collections.abc import Callable, Sequence

from ceo import Var
from ceo.derivatives import sweeps
from ceo.recording.custom import UserOperation
from ceo.tape import operations as ops
from ceo.tape.source_lines import Source
from ceo.tape.tape import Function, Tape

RUN_OUT = 30.0  # tolerances: how far below zero the errors of the steps may leave what is used up

# Writes one operation on to a tape, or what stands for it, and returns the node of the result.
_Writer = Callable[[Tape, ops.Operation, tuple[int, ...], Source | None], int]


def downstream(tape: Tape, sources: Sequence[int]) -> set[int]:
    """These nodes, and all that are computed from them."""
    found = set(sources)
    for node, arguments in enumerate(tape.arguments):
        if not found.isdisjoint(arguments):
            found.add(node)
    return found


def _replay(function: Function, tape: Tape, inputs: Sequence[int], write: _Writer) -> list[int]:
    source, nodes = function.tape, list(inputs)
    for node in range(function.input_count, len(source)):
        if node in source.constants:
            nodes.append(tape.constant(source.constants[node]))
        else:
            arguments = tuple(nodes[k] for k in source.arguments[node])
            nodes.append(write(tape, source.operations[node], arguments, source.sources[node]))
    return [nodes[k] for k in function.outputs]


def _rewritten(function: Function, write: _Writer) -> Function:
    tape = Tape(function.tape.name, traced=False)
    inputs = tape.inputs_like(function.tape, range(function.input_count))
    return tape.extract(inputs, _replay(function, tape, inputs, write))


def _write_body(tape: Tape, operation: ops.Operation, arguments: tuple[int, ...], line: Source | None) -> int:
    if isinstance(operation, UserOperation) and operation.body is not None:
        return _replay(operation.body, tape, arguments, _write_body)[0]
    return tape.append(operation, arguments, line)


def with_bodies(function: Function) -> Function:
    """A user's operations give way to the operations that they are made of."""
    return _rewritten(function, _write_body)


def with_run_outs(function: Function, states: Sequence[int], rtol: float, atol: float) -> Function:
    """A root or a power of what is below zero by the integration's error alone is that of 0, and not NaN."""
    if {ops.SQRT, ops.POWER}.isdisjoint(function.tape.operations):
        return function

    def write(tape: Tape, operation: ops.Operation, arguments: tuple[int, ...], line: Source | None) -> int:
        if operation is not ops.SQRT and operation is not ops.POWER:
            return tape.append(operation, arguments, line)
        order = arguments[1] if operation is ops.POWER else tape.constant(0.5)
        is_whole = tape.constants.get(order, 0.5) % 1 == 0
        if is_whole or set(states).isdisjoint(tape.needed(arguments[:1])):
            return tape.append(operation, arguments, line)
        base = Var(tape, arguments[0])
        (terms,) = sweeps.magnitudes(tape, [base.node])
        (moved,) = sweeps.forward(tape, [base.node], states, [tape.constant(atol)] * len(states))
        error = RUN_OUT * (rtol * Var(tape, terms) + abs(Var(tape, moved)))
        # Below the first order the slope at 0 is infinite, and that of a rate which has stopped is 0.
        zero = ops.WHERE(ops.LESS(Var(tape, order), 1.0), 0.0, base - ops.STOP_GRADIENT(base))
        kept = ops.WHERE(ops.AND(ops.LESS(base, 0.0), ops.LESS(-error, base)), zero, base)
        return tape.append(operation, (kept.node, *arguments[1:]), line)

    return _rewritten(function, write)
