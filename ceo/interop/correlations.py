"""The correlations of `fluids`, `ht` and `chemicals` on variables.

They are plain Python that calls `math` and branches. In the proxy, a copy of each sees our functions in place
of those, and is run once for every way through its branches. `where` joins the results. A way that raises
gives NaN.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import Any

from ceo.arrays.long_array import holds_variables, tape_in
from ceo.errors import Error, RecordingError
from ceo.recording.custom import operation
from ceo.recording.numpy_proxy import LIBRARIES
from ceo.tape import operations as ops
from ceo.tape.source_lines import quote, users_line
from ceo.tape.tape import Tape
from ceo.tape.variable import LOGICAL, UFUNCS, Var

PACKAGES = ("fluids", "ht", "chemicals")
_MOST_WAYS, _MOST_CHOICES = 200, 40  # through a function, and on one way; an iteration has more
# What code returns for one exact value, as a mean does for equal arguments, need not have the slopes around
# it.
_special_case = operation(
    "special case", lambda result, gap: result, lambda result, gap, _: (math.nan, math.nan)
)


def _of_math(function: Any) -> Any:
    """One of `math`'s functions that takes variables too."""
    name = {"pow": "power", "lgamma": "gammaln"}.get(function.__name__, function.__name__)

    def either(*arguments: Any) -> Any:
        if name not in UFUNCS or not holds_variables(arguments):
            return function(*arguments)
        if name == "log" and len(arguments) == 2:
            return ops.LOG(arguments[0]) / ops.LOG(arguments[1])
        return UFUNCS[name](*arguments)

    return either


def _of_builtin(function: Callable[..., Any], form: Callable[..., Any]) -> Any:
    def either(*arguments: Any, **options: Any) -> Any:
        if options or not holds_variables(arguments):
            return function(*arguments, **options)
        return reduce(
            form, arguments[0] if len(arguments) == 1 and not isinstance(arguments[0], Var) else arguments
        )

    return either


_BUILTINS = {"max": _of_builtin(max, ops.MAXIMUM), "min": _of_builtin(min, ops.MINIMUM)}


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _copied(value: Any, done: dict[int, Any]) -> Any:
    """A function of the libraries as a copy that sees our forms; anything else as it is."""
    if isinstance(value, BuiltinFunctionType) and value.__module__ == "math":
        return _of_math(value)
    if not isinstance(value, FunctionType) or (value.__module__ or "").partition(".")[0] not in PACKAGES:
        return value
    if id(value) not in done:
        names = _BUILTINS | value.__globals__
        done[id(value)] = FunctionType(
            value.__code__, names, value.__name__, value.__defaults__, value.__closure__
        )
        done[id(value)].__kwdefaults__ = value.__kwdefaults__
        names.update({name: _copied(names[name], done) for name in _names(value.__code__) if name in names})
    return done[id(value)]


class _Ways:
    """All the ways through one call."""

    def __init__(self, tape: Tape, name: str, run: Callable[[], Any]) -> None:
        self.tape, self.name, self.run, self.count = tape, name, run, 0
        self.raised: Exception | None = None

    def joined(self, given: dict[int, bool]) -> Any:
        """The result of every way that begins with these choices. None if all of them raise."""
        choices, self.count = dict(given), self.count + 1

        def choose(node: int) -> bool:
            if len(choices) > _MOST_CHOICES or self.count > _MOST_WAYS:
                raise self.tape.refuse(
                    RecordingError(
                        f"`{self.name}` iterates, or has too many branches to record, at "
                        f"{quote(users_line())}. Declare its equation with `unknown` and `equation`, or wrap "
                        "it in `blocks.external`."
                    )
                )
            return choices.setdefault(node, True)

        self.tape.chooser = choose
        try:
            result = self.run()
        except Exception as error:
            if isinstance(error, Error) or self.tape.refusals:
                raise
            result, self.raised = None, error
        finally:
            self.tape.chooser = None
        made = list(choices)
        for place in reversed(range(len(given), len(made))):
            other = self.joined({node: choices[node] for node in made[:place]} | {made[place]: False})
            result = self._either(made[place], result, other)
        return result

    def _either(self, node: int, then: Any, otherwise: Any) -> Any:
        tape, sample = self.tape, otherwise if then is None else then
        if sample is None:
            return None
        if isinstance(sample, list | tuple):
            sides = ([None] * len(sample) if side is None else side for side in (then, otherwise))
            return type(sample)(self._either(node, *pair) for pair in zip(*sides, strict=True))
        then, otherwise = (math.nan if side is None else side for side in (then, otherwise))
        if tape.operations[node] is ops.NOT:
            return self._either(tape.arguments[node][0], otherwise, then)
        if tape.operations[node] is ops.EQUAL:
            then = _special_case(then, ops.SUBTRACT(*(Var(tape, k) for k in tape.arguments[node])))
        elif tape.operations[node] not in LOGICAL:
            otherwise = _special_case(otherwise, Var(tape, node))
        return ops.WHERE(Var(tape, node), then, otherwise)


def in_general(function: FunctionType, *arguments: Var) -> Any:
    """Record a library's function whose only branches are for exact values, and leave those out."""
    tape = arguments[0].tape
    tape.chooser = lambda node: {ops.EQUAL: False, ops.NOT: True}[tape.operations[node]]
    try:
        return _copied(function, {})(*arguments)
    finally:
        tape.chooser = None


def _call(function: FunctionType, *arguments: Any, **options: Any) -> Any:
    tape, copy = tape_in([arguments, list(options.values())]), _copied(function, {})
    assert tape is not None
    ways = _Ways(tape, function.__name__, lambda: copy(*arguments, **options))
    result = ways.joined({})
    if result is None and ways.raised is not None:
        raise ways.raised
    return result


LIBRARIES.update(dict.fromkeys(PACKAGES, _call))
