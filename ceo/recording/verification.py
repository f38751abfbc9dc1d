"""Comparing a new tape with its own function, run on numbers.

Code can treat a variable otherwise than a number in ways that no hook of ours sees: it may test a type, look
a value up, or write to a copy. So both are run at a few points. Where they differ, both are run once more
line by line, to find the line at which they part.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from types import CodeType, FrameType, FunctionType
from typing import Any

import numpy as np

from ceo.aliases import Floats
from ceo.authorship import Author, author_of, is_plumbing
from ceo.recording import interpreter
from ceo.tape.source_lines import Source
from ceo.tape.tape import Function
from ceo.tape.variable import Var

_AGREEMENT = 1e-9  # beside a value; code that differs by less changes no result
_ERROR_PER_OPERATION = 1e-13  # generous: NumPy adds up in another order than a tape
_MOST_KEYS, _MOST_LINES = 40, 50_000


def trial_points(typical: Floats, keys: Sequence[float] = ()) -> Floats:
    """Rows of inputs: the typical ones, others nearby, and some far enough off to take other branches."""
    spread = np.random.default_rng(0).uniform(0.7, 1.3, (4, typical.size))
    sizes = np.where(typical == 0, 1.0, typical) * spread * [[1], [0.05], [20], [-1]]
    return np.vstack([typical, sizes, *(np.full(typical.size, key) for key in keys)])


def likely_keys(function: Callable[..., Any]) -> list[float]:
    """The numbers that a function may look a variable up among: small ones, and those that it can see."""

    def numbers(value: Any, depth: int = 0) -> Iterator[float]:
        if isinstance(value, int | float):
            yield float(value)
        elif isinstance(value, CodeType):
            yield from numbers(value.co_consts, depth)
        elif isinstance(value, FunctionType) and depth < 3 and not is_plumbing(value.__code__.co_filename):
            with suppress(ValueError):  # a cell with no value yet
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                for seen in (value.__code__, *map(value.__globals__.get, value.__code__.co_names), *cells):
                    yield from numbers(seen, depth + isinstance(seen, FunctionType))
        elif isinstance(value, dict | set | frozenset | tuple | list) and depth < 4:
            yield from (number for entry in value for number in numbers(entry, depth + 1))

    return list(dict.fromkeys([0.0, 1.0, 2.0, *numbers(function)]))[:_MOST_KEYS]


def differing_output(function: Function, point: Floats, taped: Floats, computed: Floats) -> int | None:
    """The first output at which the tape's value is not the computed one, beyond rounding.

    A value that is not finite proves nothing: on a tape it becomes an error of its own if it is used.
    """
    with np.errstate(all="ignore"):
        apart = abs(taped - computed) > _AGREEMENT * np.maximum(abs(taped), abs(computed))
        doubted = np.flatnonzero(apart & np.isfinite(taped) & np.isfinite(computed))
        if not doubted.size:
            return None
        values = interpreter.trace(function, point)
        sizes = abs(interpreter.flattened(function, values, range(len(values))))
        # At a tie between two computed values, the last bit chooses the branch.
        nudges = 1 + 1e-12 * np.random.default_rng(0).uniform(-1, 1, (point.size, 16))
        nearby = interpreter.evaluate(function, point[:, None] * nudges)
        for k in doubted[:20].tolist():
            adjoints = interpreter.sweep(function, values, np.arange(len(nearby)) == k)
            allowed = _ERROR_PER_OPERATION * np.nansum(abs(adjoints) * sizes) + _AGREEMENT * abs(computed[k])
            if (abs(np.append(nearby[k], taped[k]) - computed[k]) > allowed).all():
                return int(k)
    return None


def _lines(run: Callable[[], object]) -> list[tuple[Source, dict[str, Any]]]:
    """Each line of the user's that a run passes, with copies of the numeric locals just after it."""
    passed: list[tuple[Source, dict[str, Any]]] = []
    current: dict[FrameType, int] = {}

    def watch(frame: FrameType, event: str, argument: Any) -> Any:
        if author_of(frame) is not Author.USER:
            return None
        if frame in current and event in ("line", "return") and len(passed) < _MOST_LINES:
            names = dict(frame.f_locals)
            if event == "return":
                names |= argument if isinstance(argument, dict) else {"return": argument}
            kept = {
                k: np.array(v)
                for k, v in names.items()
                if isinstance(v, Var | float | np.ndarray | np.number)
            }
            passed.append(((frame.f_code.co_filename, current[frame]), kept))
        if event == "line":
            current[frame] = frame.f_lineno
        return watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        with suppress(Exception):
            run()
    finally:
        sys.settrace(before)
    return passed


def parting_line(
    record: Callable[[], object], compute: Callable[[], object], value_of: Callable[[Var], float]
) -> Source | None:
    """The first line after which runs on variables and on numbers hold other values, or go other ways."""
    last = None
    for (source, traced), (other, plain) in zip(_lines(record), _lines(compute), strict=False):
        if source != other:
            break
        last = source
        for name in traced.keys() & plain.keys():
            with suppress(TypeError, ValueError):
                numbers = [value_of(x) if isinstance(x, Var) else x for x in traced[name].flat]
                if not np.allclose(numbers, plain[name].ravel(), rtol=1e-7, atol=1e-12, equal_nan=True):
                    return source
    return last
