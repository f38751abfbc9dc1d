"""The check of a recording, for NumPy's functions in the arithmetic between blocks.

That code is no function that could be run again on numbers, but each call of NumPy in it is. So the call is
recorded by itself and compared with NumPy's answer, once for each combination of shapes and options.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ceo.aliases import Floats, Vector
from ceo.arrays.arithmetic import operand
from ceo.arrays.kinds import as_numbers, kind_of
from ceo.arrays.long_array import handles_of, holds_variables, nodes_for, of_nodes
from ceo.errors import Error, TapeDiffers
from ceo.recording import interpreter, verification
from ceo.recording.recorder import Strategy, recording
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import Function, Tape
from ceo.tape.variable import Var

_Call = Callable[[Sequence[Vector]], list[Vector]]


def _form(value: object) -> Hashable:
    """What decides how a call treats an argument. Data count by their shape alone."""
    if isinstance(value, Var | np.ndarray | float):
        return np.shape(operand(value)), kind_of(value), holds_variables(value)
    if isinstance(value, list | tuple):
        return tuple(map(_form, value))
    return value if isinstance(value, Hashable) else repr(value)


def _replaced(value: Any, replace: Callable[[Vector], Vector]) -> Any:
    """Some arguments, with another value for each variable and each array of variables."""
    if type(value) in (list, tuple):
        return type(value)([_replaced(part, replace) for part in value])
    return replace(value) if holds_variables(value) else as_numbers(value)


def _recorded(call: _Call, shapes: list[tuple[int, ...]], long: int) -> Function:
    with recording("a call of NumPy", strategy=Strategy(call, long)) as tape:
        sizes = map(math.prod, shapes)
        inputs = [tape.sized_inputs([size]) if size >= long else tape.inputs(size) for size in sizes]
        leaves = range(len(tape))
        results = call([of_nodes(tape, nodes, shape) for nodes, shape in zip(inputs, shapes, strict=True)])
        parts = [handles_of(tape, result).ravel() for result in results]
        if any(part.size >= long for part in parts):
            outputs = nodes_for(tape, np.concatenate(parts))
        else:
            entries = (entry for part in parts for entry in part.reshape(-1, 1))
            outputs = [node for entry in entries for node in nodes_for(tape, entry)]
        return tape.extract(leaves, outputs)


def _computed(call: _Call, shapes: list[tuple[int, ...]], point: Floats) -> Floats | None:
    parts = np.split(point.copy(), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            results = call([part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=True)])
            return np.concatenate([np.ravel(result).astype(float) for result in results])
    except (TypeError, ValueError, IndexError, ArithmeticError):  # NumPy has no answer at this point
        return None


def _differs(function: Any, results: str) -> TapeDiffers:
    return TapeDiffers(
        f"`{function.__name__}` does one thing with variables and another with numbers, at "
        f"{quote(users_line())}. At a trial point its tape gives {results}. Write it out with arithmetic "
        "and `np.where`."
    )


def check_call(tape: Tape, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> None:
    """Refuse a call whose tape would not give what NumPy gives."""
    given = [*arguments, *options.values()]
    key = (function, *options, _form(given))
    if key in tape.shared:
        return
    shapes: list[tuple[int, ...]] = []
    _replaced(given, lambda value: shapes.append(operand(value).shape))

    def call(values: Sequence[Vector]) -> list[Vector]:
        supply = iter(values)

        def of_its_kind(original: Vector) -> Vector:
            value, kind = next(supply), kind_of(original)
            if kind == "f":
                return value
            return value > 1 if kind == "b" else (value > 1) * 1

        own = _replaced(given, of_its_kind)
        result = function(*own[: len(arguments)], **dict(zip(options, own[len(arguments) :], strict=True)))
        return list(result) if isinstance(result, list | tuple) else [result]

    try:
        recorded = _recorded(call, shapes, tape.long)
    except Error:  # it is not a function of its arguments alone: one of them is code that reads variables
        return
    points = verification.trial_points(np.random.default_rng(0).uniform(0.5, 1.5, recorded.input_size))
    for point, taped in zip(points, interpreter.evaluate(recorded, points.T).T, strict=False):
        computed = _computed(call, shapes, point)
        if computed is None:
            continue
        if computed.size != taped.size:
            raise tape.refuse(_differs(function, f"{taped.size} numbers, and NumPy {computed.size}"))
        if (k := verification.differing_output(recorded, point, taped, computed)) is not None:
            raise tape.refuse(_differs(function, f"{taped[k]:.9g}, and NumPy {computed[k]:.9g}"))
    tape.shared[key] = True
