"""Routines (see `language`) in machine code: compiled on first use, or ahead on a second core."""

import ctypes
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

from ceo.authorship import OURS, author_of
from ceo.host.cache import Level, is_kept, remembered
from ceo.host.locks import PREPARING
from ceo.llvm import jit
from ceo.llvm.ir import FLOAT, INT, POINTER, VOID
from ceo.llvm.jit import LIGHT, TIDY, ObjectCode, compile_module, link, processor
from ceo.routines.compiler import has_length, machine_type, module_of, signature, symbol_of
from ceo.routines.index_checks import UNKNOWN_LENGTH
from ceo.routines.language import Routine, address_of

# Routines that every large plant will need, as the packages above this one have listed them.
EXPECTED: list[Routine] = []
_begun: dict[tuple[Routine, int, str], Future[ObjectCode]] = {}
_seen: set[tuple[Routine, int]] = set()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_begun.clear)  # the thread that was to finish them is not there


def recipe_of(function: Routine, lanes: int) -> str | None:
    """What its machine code is kept under. None for a user's routine, whose source may change."""
    ours = author_of(function) in OURS
    return f"routine {symbol_of(function)} {lanes} {jit.target()}" if ours else None


def _level(function: Routine) -> int:
    return LIGHT if getattr(function, "is_light", False) else TIDY


def compile_ahead(function: Routine, lanes: int) -> None:
    """Have LLVM work on a routine, and on those that are EXPECTED, while this thread goes on recording."""
    with PREPARING:
        wanted = [key for key in [(function, lanes), *((each, 1) for each in EXPECTED)] if key not in _seen]
        _seen.update(wanted)
        pool = ThreadPoolExecutor(1, "flowtape-compiler")
        for key in wanted:
            if not is_kept(str(recipe_of(*key))):
                _begun[*key, jit.target()] = pool.submit(compile_module, module_of(*key), _level(key[0]))
        pool.shutdown(wait=False)


class CompiledRoutine:
    """A routine in machine code. Calls from Python release the interpreter's lock while they run.

    `raw` takes arrays and records by their addresses, which saves time. `address` is for `language.call`.
    """

    def __init__(self, function: Routine, lanes: int) -> None:
        begun = _begun.pop((function, lanes, jit.target()), None)
        code = remembered(
            recipe_of(function, lanes),
            lambda: begun.result() if begun else compile_module(module_of(function, lanes), _level(function)),
            Level.DISK,
        )
        self._code = link(code)
        *kinds, result = signature(function, lanes)
        self._with_length = [k for k, kind in enumerate(kinds) if has_length(kind)]
        types = [machine_type(result), *[INT] * len(self._with_length), *map(machine_type, kinds)]
        self._kinds = list(function.__annotations__.values())[:-1]
        c_types = {INT: ctypes.c_int64, FLOAT: ctypes.c_double, POINTER: ctypes.c_void_p, VOID: None}
        prototype = ctypes.PYFUNCTYPE(*(c_types[type] for type in types))  # type: ignore[arg-type]
        self._entry = prototype(self._code.address("from_python"))
        unknown = [UNKNOWN_LENGTH] * len(self._with_length)
        self.raw: Callable[..., Any] = partial(self._entry, *unknown) if unknown else self._entry
        self.address = self._code.address("from_machine")

    def __call__(self, *arguments: Any) -> Any:
        """Run the routine."""
        pairs = zip(arguments, self._kinds, strict=True)
        words = [a if kind in ("int", "float") else address_of(a, kind) for a, kind in pairs]
        return self._entry(*[arguments[k].size for k in self._with_length], *words)


@cache
def _compiled(function: Routine, lanes: int, processor_name: str, checked: bool) -> CompiledRoutine:
    return CompiledRoutine(function, lanes)


def compiled(function: Routine, lanes: int = 1) -> CompiledRoutine:
    """The machine code of a routine that takes and returns `int`, `float`, arrays and records."""
    with PREPARING:  # each is compiled once, and Python 3.11 cannot parse in two threads at a time
        _seen.add((function, lanes))
        return _compiled(function, lanes, processor()[0], jit.checks_indices())


def address_of_routine(function: Routine, lanes: int) -> int:
    """Where machine code can call a routine."""
    return compiled(function, lanes).address
