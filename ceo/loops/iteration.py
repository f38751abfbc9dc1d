"""Iteration inside a tape: a step that is repeated until it is done, and Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ceo.errors import RecordingError
from ceo.loops.implicit import implicit_root, linearize, newton_step
from ceo.nodes.procedures import Procedure, append_procedure
from ceo.recording.interpreter import evaluate
from ceo.tape.functions import where
from ceo.tape.source_lines import caller, quote
from ceo.tape.tape import Function, Tape
from ceo.tape.variable import Var, as_ndarray, innermost_tape, node_on, variables


@dataclass(frozen=True, eq=False, repr=False)
class Iteration(Procedure):
    """Repeats `body` on its state. The arguments are the first state, then the values that the body reads.

    The body returns the next state, then whether that is the last.
    """

    body: Function | None = None
    max_iterations: int = 0

    @property
    def fingerprint(self) -> str | None:
        """That of its body, if there is one."""
        body = self.body and self.body.fingerprint
        return f"iterate {self.max_iterations} {body}" if body else None


@dataclass(frozen=True)
class _Repeat:
    """The value of a loop, for the interpreter."""

    body: Function
    max_iterations: int

    def __call__(self, *arguments: Any) -> list[Any]:
        size = len(self.body.outputs) - 1
        state, fixed = list(arguments[:size]), arguments[size:]
        finished: Any = np.False_
        for _ in range(self.max_iterations):
            *following, done = evaluate(self.body, [*state, *fixed])
            state = [np.where(finished, old, new) for old, new in zip(state, following, strict=True)]
            finished = finished | (done != 0)
            if np.all(finished):
                break
        return state


def iterate(
    step: Callable[..., tuple[Sequence[Any], Any]], *start: Any, max_iterations: int = 100
) -> list[Any]:
    """Repeat `state, done = step(*state)` in machine code, from `start`, until `done` or the limit.

    The state is a sequence of scalars and arrays, of which one at least must hold a variable. `step` is
    recorded once, and may read outer variables. **The result has no derivative**, and does not tell whether
    `done` was reached: use it as a guess, a choice, or the solution handed to `implicit_root`.
    """
    parts = [as_ndarray(part) for part in start]
    scalars = [scalar for part in parts for scalar in part.flat]
    outer = innermost_tape(scalars)
    if outer is None:
        state: Sequence[Any] = start
        for _ in range(max_iterations):
            state, done = step(*state)
            if innermost_tape([done, *(scalar for part in state for scalar in as_ndarray(part).flat)]):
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
        outputs = [node_on(tape, scalar) for part in (*following, done) for scalar in as_ndarray(part).flat]
    finally:
        tape.open, outer.child = False, None
    body = tape.extract([*range(len(scalars)), *tape.captured.values()], outputs)
    arguments = (*(node_on(outer, scalar) for scalar in scalars), *tape.captured)
    loop = Iteration("iterate", _Repeat(body, max_iterations), None, len(scalars), body, max_iterations)
    picks = iter(append_procedure(outer, loop, arguments))
    return [variables(outer, [next(picks) for _ in part.flat], part.shape) for part in parts]


def newton(
    residual: Callable[[Any], Any],
    guess: Any,
    limiter: Callable[[Any, Any], tuple[Any, Any, Any]],
    max_iterations: int,
) -> list[Any]:
    """Newton's method inside a tape. Returns the last x, which has no derivative, and whether it converged.

    `limiter(x, step)` gives the next x, whether that is a solution, and whether to give up.
    """

    def step(x: Any, _: Any) -> tuple[list[Any], Any]:
        value, jacobian = linearize(residual, x)
        following, converged, lost = limiter(x, -newton_step(jacobian, value))
        return [following, converged], converged | lost

    return iterate(step, guess, 0.0, max_iterations=max_iterations)


def root(residual: Callable[[Any], Any], guess: Any, *, tolerance: float = 1e-10, most: int = 50) -> Any:
    """Solve `residual(x) = 0` by at most `most` full Newton steps, and differentiate at the root.

    `guess` must hold a variable. The result is NaN unless a step falls below `tolerance` times x.
    """

    def unlimited(x: Any, step: Any) -> tuple[Any, Any, Any]:
        return x + step, np.sum(abs(step)) <= tolerance * np.sum(abs(x)), False

    solution, converged = newton(residual, guess, unlimited, most)
    return implicit_root(residual, where(converged, solution, np.nan))


def lift_to_tape(value: Any, *others: Any) -> Any:
    """`value`, as variables if any of the others holds one. An iteration's start must hold a variable."""
    if innermost_tape(as_ndarray(value).flat):
        return value
    anchor = next(
        (entry for other in others for entry in as_ndarray(other).flat if isinstance(entry, Var)), None
    )
    return np.float64(value) if anchor is None else where(anchor < 0, value, value)
