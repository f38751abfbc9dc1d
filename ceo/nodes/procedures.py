"""Operations with several results, which a tape computes but never differentiates."""

from dataclasses import dataclass
from functools import cache, cached_property
from operator import itemgetter
from typing import Any, Literal, NamedTuple, SupportsIndex

from ceo.routines.language import Routine
from ceo.routines.memory import Memory
from ceo.tape import operations as ops
from ceo.tape.operations import Operation
from ceo.tape.source_lines import caller
from ceo.tape.tape import Function, Tape


@dataclass(frozen=True, eq=False, repr=False)
class Procedure(Operation):
    """An operation with `count` results, each a `Pick` that follows it. On a tape they have no derivative."""

    count: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Pick(Operation):
    """One result of a procedure."""

    index: int = 0

    @property
    def fingerprint(self) -> str:
        """Which entry it is."""
        return f"pick {self.index}"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        return _pick, (self.index,)


def result_count(operation: Operation) -> int:
    """How many of the nodes that follow an operation are its results."""
    return operation.count if isinstance(operation, Procedure) else 0


def is_settled(operation: Operation) -> bool:
    """Whether an operation hands on the outcome of work that adds nothing to any derivative."""
    return operation is ops.STOP_GRADIENT or isinstance(operation, Pick)


@cache
def _pick(index: int) -> Pick:
    return Pick("result", itemgetter(index), index=index)


def append_procedure(tape: Tape, procedure: Procedure, arguments: tuple[int, ...]) -> list[int]:
    """Record a procedure. Returns the nodes of its results."""
    node = tape.append(procedure, arguments, caller())
    return [tape.append(_pick(k), (node,), tape.sources[node]) for k in range(procedure.count)]


class Callee(NamedTuple):
    """A function that an algorithm calls. Its Jacobian `by` some inputs, row by row, follows its outputs.

    How often it is called, its `use`, decides whether it is worth compiling. With `lanes_at` it runs on
    vectors, in the array that the algorithm's record has at that word.
    """

    function: Function
    by: range = range(0)
    use: Literal["hot", "usual", "rare"] = "usual"
    lanes_at: int = 0


class Resumption(NamedTuple):
    """What an algorithm declares if it can go on from its last results. See `ceo.kernels.specialization`.

    It finds a root. Its results end with the root's `unknowns` and then the `inverse` of their Jacobian.
    It has more arguments, which are zero as recorded. The first is the address of so many `notes`, which are
    its own from call to call, and empty while the first of them is zero. The others are its results before
    the inverse, as the caller has them: that may have moved the unknowns on, by steps on that inverse.
    """

    notes: int
    unknowns: range
    inverse: range
    flag: int  # the result that is zero but in a rare case, or -1
    rare: frozenset[int]  # other results that are zero whenever that is


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Algorithm(Procedure):
    """A routine with the functions that it calls, and its memory. See `ceo.kernels.algorithm`."""

    routine: Routine
    callees: tuple[Callee | None, ...]
    memory: Memory
    resumption: Resumption | None = None

    @cached_property
    def fingerprint(self) -> str | None:
        """The routine's name, and those of its functions."""
        if any(each and each.function.fingerprint is None for each in self.callees):
            return None
        callees = [each and (each.function.fingerprint, *each[1:]) for each in self.callees]
        return f"{self.name} {self.count} {self.memory} {callees}"


def is_resumable(tape: Tape, node: int) -> bool:
    """Whether a node is a result of an algorithm that resumes."""
    if not isinstance(tape.operations[node], Pick):
        return False
    procedure = tape.operations[tape.arguments[node][0]]
    return isinstance(procedure, Algorithm) and procedure.resumption is not None
