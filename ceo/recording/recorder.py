"""Running a user's function on variables, and explaining what NumPy says when that goes wrong."""

import dis
import functools
import math
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from ceo.authorship import is_plumbing
from ceo.errors import Error, IndexWanted, NumberWanted, RecordingError, TooLarge
from ceo.recording import patches
from ceo.recording.numpy_proxy import rebound
from ceo.tape.source_lines import caller, quote
from ceo.tape.tape import RECORDING, Function, Tape
from ceo.tape.variable import Array, Var, as_ndarray, innermost_tape, node_on, variables

LONG = 64  # entries; a shorter array is unrolled, since its scalars then stay in registers
_MOST_UNROLLED = 10_000  # entries of the longest array, with which a function is still tried unrolled
_RAISE = dis.opmap["RAISE_VARARGS"]
_Result = TypeVar("_Result")
_Method = TypeVar("_Method", bound=Callable[..., Any])


@dataclass
class Strategy:
    """One way to record a function: its code, and the settings of the tape, which is kept here."""

    code: Callable[..., Any]
    long: int
    stays_long: bool = False
    tape: Tape | None = None


def _explained(
    error: Exception, name: str, shapes: str, refusals: list[RecordingError]
) -> RecordingError | None:
    """Our error for one that Python or NumPy raised over a variable. None if it is the user's own."""
    cause = error.__cause__
    if isinstance(error, ValueError) and not isinstance(cause, RecordingError):
        cause = refusals[-1] if refusals else None
    if isinstance(cause, RecordingError):  # NumPy wraps or replaces the errors of its item assignment
        return type(cause)(f"In {name}: {cause}")
    frames = list(traceback.walk_tb(error.__traceback__))
    last = frames[-1][0]
    if not is_plumbing(last.f_code.co_filename) and last.f_code.co_code[last.f_lasti] == _RAISE:
        return None
    if isinstance(error, AttributeError) and not isinstance(error.obj, Var | float):
        return None
    lines = [(frame.f_code.co_filename, line) for frame, line in frames]
    source = next((line for line in reversed(lines) if not is_plumbing(line[0])), caller())
    what = f"In {name}, at {quote(source)}: {str(error).strip().rstrip('.')}."
    if os.sep + "scipy" + os.sep in lines[-1][0]:
        return NumberWanted(f"{what} SciPy's code cannot take variables: wrap it in `blocks.external`.")
    what += " Check the shapes of the values that it is given" + (f": {shapes}." if shapes else ".")
    if isinstance(error, MemoryError):
        return TooLarge(
            f"In {name}, at {quote(source)}: an array is too large. Use slices, or `scipy.sparse`."
        )
    if isinstance(error, ValueError):
        return RecordingError(what)
    if isinstance(error, IndexError):
        return IndexWanted(
            f"{what} A variable cannot pick entries: use `np.where`, or a keyword-only parameter."
        )
    return NumberWanted(
        f"{what} Make an array that holds variables with `ceo.array([...])`, not `np.array([...])`."
    )


@contextmanager
def recording(name: str, shapes: str = "", strategy: Strategy | None = None) -> Iterator[Tape]:
    """A fresh tape, closed on leaving, so that a variable kept beyond that is noticed.

    `shapes` describes the inputs, for errors that may come from them.
    """
    tape = Tape(name)
    token = RECORDING.set(tape)
    if strategy is not None:
        tape.long, tape.stays_long, strategy.tape = strategy.long, strategy.stays_long, tape
    patches.hold(tape)
    try:
        with np.errstate(all="ignore"):  # a NaN is reported later, with its address, if it is used
            yield tape
        tape.raise_if_caught()
    except Error as error:
        error.args, error.located = (f"In {name}: {error}",), True
        raise
    except (TypeError, ValueError, IndexError, AttributeError, MemoryError) as error:
        if (ours := _explained(error, name, shapes, tape.refusals)) is not None:
            raise ours from error
        error.add_note(f"This happened while {name} was being recorded.")
        raise
    finally:
        tape.open = False
        RECORDING.reset(token)
        patches.release(tape)


def first_that_records(
    attempt: Callable[[Strategy], _Result], function: Callable[..., Any], arrays: bool
) -> _Result:
    """`attempt`, with the first strategy that works.

    Where NumPy's own arrays may have been in the way, the code gets the proxy for NumPy, and then one for the
    tables that it sees too. Code that long `arrays` do not suit is tried again with all of them unrolled.
    """
    refusals: list[RecordingError] = []
    for long in (LONG, sys.maxsize) if arrays else (sys.maxsize,):
        can_proxy, longest = isinstance(function, FunctionType), 0
        for proxy in (None, "numpy", "tables"):
            if proxy is None:
                strategy = Strategy(function, long, stays_long=can_proxy)
            else:
                strategy = Strategy(rebound(function, tables=proxy == "tables"), long)
            try:
                with warnings.catch_warnings():
                    # SciPy 1.18 warns of an array of variables before it fails and the proxy takes over.
                    warnings.filterwarnings("ignore", r"Calling \w+ with arguments of dtype=object")
                    return attempt(strategy)
            except RecordingError as error:
                refusal, longest = error, max(longest, strategy.tape.longest if strategy.tape else 0)
            if not (can_proxy and isinstance(refusal, IndexWanted if proxy else NumberWanted)):
                break
        refusals.append(refusal)
        if not 0 < longest <= _MOST_UNROLLED or isinstance(refusal, TooLarge):
            break
    if not isinstance(refusal := refusals[0], NumberWanted):
        raise refusal
    raise RecordingError(*refusal.args).with_traceback(refusal.__traceback__) from refusal.__cause__


def record(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], name: str = ""
) -> tuple[Function, tuple[int, ...]]:
    """Record a function of arrays with these shapes. Returns its flat form and the shape of its result."""

    def attempt(strategy: Strategy) -> tuple[Function, tuple[int, ...]]:
        with recording(name or f"the function {getattr(function, '__name__', '')!r}") as tape:
            arguments = [variables(tape, tape.inputs(math.prod(shape)), shape) for shape in shapes]
            inputs = range(len(tape))
            result = as_ndarray(strategy.code(*arguments))
            return tape.extract(inputs, [node_on(tape, scalar) for scalar in result.flat]), result.shape

    return first_that_records(attempt, function, arrays=False)


def once_on_a_tape(method: _Method) -> _Method:
    """Have a method return its earlier result when it is given the same variables again.

    The tape would share the nodes anyway, but only after the Python had run. No caller may change the result.
    """

    @functools.wraps(method)
    def shared(self: object, *arguments: Any) -> Any:
        scalars = [
            s
            for each in arguments
            for s in (each.tolist() if type(each) in (Array, np.ndarray) and each.ndim == 1 else [each])
        ]
        tape = innermost_tape(scalars)
        if tape is None or tape.side or not all(isinstance(s, Var | float | str) for s in scalars):
            return method(self, *arguments)
        key = (method, id(self), *[(s.tape.serial, s.node) if isinstance(s, Var) else s for s in scalars])
        if key not in tape.shared:
            result = method(self, *arguments)
            if tape.child is not None:  # the result may belong to the body of an iteration
                return result
            tape.shared[key] = result, self
        return tape.shared[key][0]

    return cast(_Method, shared)


def _copied(function: Function, inputs: Sequence[Var]) -> list[Var]:
    """`replay` on variables of one tape, node by node: with no variable made for each, it is quicker."""
    tape = inputs[0].tape
    return [Var(tape, node) for node in tape.replay(function, [node_on(tape, each) for each in inputs])]


def replay(function: Function, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of a function of scalars, on numbers or variables."""
    tape, values = function.tape, [*inputs]
    if values and all(type(value) is Var and value.tape is values[0].tape for value in values):
        return _copied(function, values)
    with np.errstate(all="ignore"):
        for node in range(function.input_count, len(tape)):
            arguments = map(values.__getitem__, tape.arguments[node])
            values.append(
                tape.constants[node] if node in tape.constants else tape.operations[node](*arguments)
            )
    return [values[node] for node in function.outputs]
