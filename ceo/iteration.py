"""Iteration inside a tape: a loop that runs until it is done, and a root differentiated at the root."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np

from ceo import derivatives, linalg
from ceo import operations as ops
from ceo.errors import RecordingError
from ceo.functions import array, frozen, where
from ceo.interpreter import evaluate
from ceo.operations import Operation
from ceo.recording import record
from ceo.tape import Function, Tape, caller, quote
from ceo.variable import Var, elementwise, innermost_tape, node_on, plain, variables


@dataclass(frozen=True, eq=False, repr=False)
class Loop(Operation):
    """Repeats `body` on its state. The arguments are the first state, then the values that the body reads.

    The body returns the next state, then whether that is the last. `Pick` takes one entry of the result.
    """

    body: Function | None = None
    most: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Pick(Operation):
    """One entry of a loop's final state."""

    index: int = 0


def is_settled(operation: Operation, order: int) -> bool:
    """Whether an operation hands on the outcome of work that adds nothing to derivatives of this order."""
    return (
        operation is ops.FROZEN or isinstance(operation, Pick) or (operation is ops.REFINEMENT and order == 1)
    )


@cache
def _pick(index: int) -> Pick:
    return Pick("result", itemgetter(index), index=index)


@dataclass(frozen=True)
class _Repeat:
    """The value of a loop, for the interpreter."""

    body: Function
    most: int

    def __call__(self, *arguments: Any) -> list[Any]:
        size = len(self.body.outputs) - 1
        state, fixed = list(arguments[:size]), arguments[size:]
        finished: Any = np.False_
        for _ in range(self.most):
            *following, done = evaluate(self.body, [*state, *fixed])
            state = [np.where(finished, old, new) for old, new in zip(state, following, strict=True)]
            finished = finished | (done != 0)
            if np.all(finished):
                break
        return state


def iterate(step: Callable[..., tuple[Sequence[Any], Any]], *start: Any, most: int = 100) -> list[Any]:
    """Repeat `state, done = step(*state)` in machine code, from `start`, until `done` or `most` times.

    The state is a sequence of scalars and arrays, of which one at least must hold a variable. `step` is
    recorded once, and may read outer variables. **The result has no derivative**, and does not tell whether
    `done` was reached: use it as a guess, a choice, or the solution handed to `at_root`.
    """
    parts = [plain(part) for part in start]
    scalars = [scalar for part in parts for scalar in part.flat]
    outer = innermost_tape(scalars)
    if outer is None:
        state: Sequence[Any] = start
        for _ in range(most):
            state, done = step(*state)
            if innermost_tape([done, *(scalar for part in state for scalar in plain(part).flat)]):
                raise RecordingError(f"The start of an iteration must hold a variable, at {quote(caller())}.")
            if done:
                break
        return list(state)
    while outer.child is not None:  # the step may read variables of any loop that is being recorded
        outer = outer.child
    tape = outer.child = Tape(outer.name, parent=outer)
    try:
        current = [variables(tape, tape.inputs(part.size), part.shape) for part in parts]
        following, done = step(*current)
        shapes = [np.shape(part) for part in following]
        if shapes != [part.shape for part in parts]:
            raise RecordingError(
                f"A step of an iteration changes its shapes to {shapes}, at {quote(caller())}."
            )
        outputs = [node_on(tape, scalar) for part in (*following, done) for scalar in plain(part).flat]
    finally:
        tape.open, outer.child = False, None
    body = tape.extract([*range(len(scalars)), *tape.captured.values()], outputs)
    arguments = (*(node_on(outer, scalar) for scalar in scalars), *tape.captured)
    loop = outer.append(Loop("iterate", _Repeat(body, most), None, body, most), arguments, caller())
    picks = iter([outer.append(_pick(k), (loop,), outer.sources[loop]) for k in range(len(scalars))])
    return [variables(outer, [next(picks) for _ in part.flat], part.shape) for part in parts]


def linearize(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """The value of a function at `x` and its Jacobian there, of shape value.shape + x.shape.

    Inside a recording both are variables, which can be differentiated again. `x` must then hold a variable.
    """
    point = plain(x)
    outer = innermost_tape(point.flat)
    if outer is None:
        flat, _ = record(lambda x: np.hstack([np.ravel(p) for p in linearize(function, x)]), [point.shape])
        value = np.asarray(function(x), dtype=float)
        slopes = np.array(evaluate(flat, point.ravel().astype(float))[value.size :])
        return value[()], slopes.reshape(value.shape + point.shape)[()]
    while outer.child is not None:
        outer = outer.child
    inputs = [outer.append(ops.COPY, (node_on(outer, scalar),)) for scalar in point.flat]
    value = plain(function(variables(outer, inputs, point.shape)))
    outputs = [node_on(outer, scalar) for scalar in value.flat]
    entries = np.full((len(outputs), len(inputs)), 0.0, dtype=object)
    for row, column, node in derivatives.jacobian(outer, outputs, inputs):
        entries[row, column] = Var(outer, node)
    return variables(outer, outputs, value.shape), array(entries.reshape(value.shape + point.shape))


def _newton_step(slopes: Any, residual: Any) -> Any:
    return linalg.solve(slopes, residual) if np.ndim(residual) else residual / slopes


def at_root(residual: Callable[[Any], Any], solution: Any) -> Any:
    """Give an accurate solution of `residual(x) = 0`, however it was found, its exact derivatives.

    Each Newton step from the frozen solution leaves the value where it is and makes one more order of
    derivatives exact. Two are taken, for gradients and Hessians.
    """
    x = frozen(solution)
    value, slopes = linearize(residual, x)
    slopes = frozen(slopes)
    x = x - _newton_step(slopes, value)
    return x - elementwise(ops.REFINEMENT, _newton_step(slopes, residual(x)))


def root(residual: Callable[[Any], Any], guess: Any, *, tolerance: float = 1e-10, most: int = 50) -> Any:
    """Solve `residual(x) = 0` by plain Newton steps inside the tape, and differentiate at the root.

    `guess` must hold a variable. The result is NaN unless a step falls below `tolerance` times x.
    """

    def step(x: Any, _: Any) -> tuple[list[Any], Any]:
        value, slopes = linearize(residual, x)
        change = _newton_step(slopes, value)
        done = np.sum(abs(change)) <= tolerance * np.sum(abs(x))
        return [x - change, done], done

    solution, converged = iterate(step, guess, 0.0, most=most)
    return at_root(residual, where(converged, solution, np.nan))
