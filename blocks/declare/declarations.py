"""What a block's function may declare while it runs: unknowns, equations, and checks on its solution."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import ceo
from blocks.graph.errors import FlowsheetError, RangeWarning
from blocks.graph.ports import Form, PortValues, flat_numbers, flatten, form_of, limits, nodes_of, numbers_in
from blocks.graph.stream import Stream
from ceo import Var
from ceo.aliases import Scalar, Vector
from ceo.arrays.long_array import LongArray, handles_of, is_long, nodes_for, of_nodes, places_for
from ceo.errors import plural
from ceo.nodes.routing import Places, places_of
from ceo.tape import operations as ops
from ceo.tape.tape import Tape
from ceo.tape.variable import node_on


@dataclass
class Declared:
    """What the block that is being recorded has declared so far."""

    tape: Tape
    unknowns: dict[str, tuple[Form, list[int]]] = field(default_factory=dict)
    equations: dict[str, tuple[Form, list[int]]] = field(default_factory=dict)
    rates: dict[str, Places] = field(default_factory=dict)  # the unknowns behind some equations
    bounds: list[tuple[Vector, Vector]] = field(default_factory=list)  # of each unknown, as flat arrays
    checks: list[tuple[str, bool, Scalar, PortValues, bool]] = field(default_factory=list)
    taken: list[tuple[Stream, Any]] = field(default_factory=list)  # each with the property model that took it


@dataclass
class Trial:
    """A run on numbers: the values to give the unknowns, and the residuals that follow."""

    unknowns: PortValues
    residuals: PortValues = field(default_factory=dict)


@dataclass
class Local:
    """One run of a function that solves for its own unknowns. They take these `values`, or their guesses."""

    values: Vector = None
    is_solution: bool = False
    guesses: list[Vector] = field(default_factory=list)
    lower: list[Vector] = field(default_factory=list)
    upper: list[Vector] = field(default_factory=list)
    residuals: list[Vector] = field(default_factory=list)

    @property
    def is_tentative(self) -> bool:
        """Whether the run has unknowns that are not yet solved, so that its checks mean nothing."""
        return not self.is_solution and (self.values is not None or bool(self.guesses))

    def unknown(self, guess: Vector, lower: Vector, upper: Vector) -> Vector:
        """The next unknown."""
        shape, first = np.shape(guess), sum(map(np.size, self.guesses))
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        guess = ceo.minimum(ceo.maximum(guess, lower), upper)
        for parts, part in ((self.guesses, guess), (self.lower, lower), (self.upper, upper)):
            parts.append(np.ravel(part * np.ones(shape)))
        if self.values is None:
            return guess
        if not shape:
            return self.values[first]
        return self.values[first : first + np.size(guess)].reshape(shape).copy()


_local: ContextVar[tuple[Local, ...]] = ContextVar("local", default=())  # the innermost run comes last
_declared: ContextVar[Declared | Trial | None] = ContextVar("declared", default=None)
_conditions: ContextVar[tuple[Scalar, ...]] = ContextVar("conditions", default=())


@contextmanager
def checking_only_if(condition: Scalar) -> Iterator[None]:
    """The checks in here count only where a condition holds, as for a phase that may be absent."""
    token = _conditions.set((*_conditions.get(), condition))
    try:
        yield
    finally:
        _conditions.reset(token)


@contextmanager
def declaring(into: Declared | Trial) -> Iterator[None]:
    """Send the declarations of a block's function here."""
    token, local = _declared.set(into), _local.set(())
    try:
        yield
    finally:
        _declared.reset(token)
        _local.reset(local)


@contextmanager
def declaring_locally(into: Local) -> Iterator[None]:
    """Send unknowns and equations here, and not to the block."""
    token = _local.set((*_local.get(), into))
    try:
        yield
    finally:
        _local.reset(token)


def _current(word: str, name: str) -> Declared:
    declared = _declared.get()
    if not isinstance(declared, Declared):
        raise FlowsheetError(
            f"`{word}({name!r}, ...)` works only inside a @block that is being added to a flowsheet. "
            "To solve the block alone, add it to a Flowsheet and simulate that."
        )
    if name in getattr(declared, word + "s"):
        raise FlowsheetError(f"There are two {word}s named {name!r}. Give each its own name.")
    return declared


def declared_unknowns() -> dict[str, Vector]:
    """Those that the running block has declared so far."""
    declared = _declared.get()
    if isinstance(declared, Declared):
        return {
            name: form.variables(declared.tape, nodes) for name, (form, nodes) in declared.unknowns.items()
        }
    return {} if declared is None else dict(declared.unknowns)


def unknown(name: str, guess: Vector, lower: Vector = None, upper: Vector = None) -> Vector:
    """Declare an unknown of the block, with the shape of its guess. The solver keeps it within its bounds.

    The guess and the bounds may depend on the block's inputs.
    """
    if runs := _local.get():
        return runs[-1].unknown(guess, lower, upper)
    if isinstance(trial := _declared.get(), Trial):
        return trial.unknowns[name]
    declared = _current("unknown", name)
    form, nodes = nodes_of(tape := declared.tape, guess, f"The guess of {name!r}")
    start = of_nodes(tape, nodes, (form.size,))
    bounds = limits(form, lower, upper, name)
    for side, keep, free in zip(bounds, (ceo.maximum, ceo.minimum), (-np.inf, np.inf), strict=True):
        if (bounded := numbers_in(side, 0.0) != free).any():
            start[bounded] = keep(start[bounded], side[bounded])
    # The node is the guess for the start, and an input for everything else.
    if form.is_long(tape):
        own = nodes_for(tape, handles_of(tape, start))
    else:
        own = [node_on(tape, scalar) for scalar in start]
    nodes = [tape.append(ops.COPY, (node,)) for node in own]
    declared.unknowns[name] = form, nodes
    declared.bounds.append(bounds)
    return form.variables(tape, nodes)


def equation(name: str, residual: Vector, *, rate_of: Vector = None) -> None:
    """Declare that `residual`, a scalar or an array, is zero at the solution.

    `rate_of` is an unknown that would rise while the residual is positive, as a tank's T does with the heat
    that it gains. The solver then starts up from the guesses, away from an unstable middle state.
    """
    if runs := _local.get():
        if rate_of is not None:
            raise FlowsheetError(
                f"The equation {name!r} takes no `rate_of` in a property model or under `grad`. Leave it out."
            )
        runs[-1].residuals.append(np.ravel(residual).copy())
        return
    if isinstance(trial := _declared.get(), Trial):
        trial.residuals[name] = flat_numbers(residual, name)  # as it is now: the code may write to it later
        return
    declared = _current("equation", name)
    declared.equations[name] = form, nodes = nodes_of(declared.tape, residual, f"The equation {name!r}")
    if form.size and all(declared.tape.operations[node] is ops.EQUAL for node in nodes):
        raise FlowsheetError(
            f"The equation {name!r} is a comparison. Give the residual: `a - b` for `a == b`."
        )
    if rate_of is not None:
        tape, what = declared.tape, f"`rate_of` of the equation {name!r}"
        own = places_for(tape, handles_of(tape, rate_of if is_long(rate_of) else flatten(rate_of, what)[1]))
        free = [places_of(tape, node) for _, nodes in declared.unknowns.values() for node in nodes]
        left = np.setdiff1d(
            np.concatenate([own[:0], *free]), np.concatenate([own[:0], *declared.rates.values()])
        )
        if len(np.intersect1d(left, own)) != form.size or len(own) != form.size:
            raise FlowsheetError(
                f"`rate_of` of the equation {name!r} must be {form} of unknowns, as `unknown` returned them, "
                "that no other equation is the rate of."
            )
        declared.rates[name] = own


def _check(condition: Vector, message: str, fatal: bool, values: PortValues, waivable: bool = False) -> None:
    declared = _declared.get()
    if isinstance(declared, Trial) or any(run.is_tentative for run in _local.get()):
        return
    holds: Scalar = 1.0
    for scalar in flatten(condition.all() if type(condition) is LongArray else condition, "A condition")[1]:
        holds = ops.AND(holds, scalar)
    for applies in _conditions.get():
        holds = ops.OR(holds, ops.NOT(applies))
    if declared is not None and (isinstance(holds, Var) or not holds):
        forms = {key: form_of(value, key) for key, value in values.items()}
        try:
            message.format(**{key: form.numbers(np.ones(form.size)) for key, form in forms.items()})
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise FlowsheetError(f"The message {message!r} does not fit its values: {error!r}.") from error
        declared.checks.append((message, fatal, holds, values, waivable))
    elif not isinstance(holds, Var) and not holds:  # the block is called as a plain function, on numbers
        if fatal:
            raise ceo.InputError(message.format(**values))
        warnings.warn(message.format(**values), RangeWarning, stacklevel=3)


def require(condition: Vector, message: str, /, **values: Vector) -> None:
    """Refuse a solution at which any entry of `condition` is false. `message` is formatted with `values`.

    require(fraction <= 1, "fraction = {f:g} is over 1. Give 0.35 for 35 %.", f=fraction)
    """
    _check(condition, message, True, values)


def require_unless_constrained(condition: Vector, message: str, /, **values: Vector) -> None:
    """As `require`, but waived on a search's way if its constraints read all of the block's first input."""
    _check(condition, message, True, values, waivable=True)


def caution(condition: Vector, message: str, /, **values: Vector) -> None:
    """As `require`, but a state that breaks the condition only gets the message among its `warnings`."""
    _check(condition, message, False, values)


def checks_reach_a_block() -> bool:
    """Whether a `require` on variables would be run. Between blocks, and under a bare `grad`, none is."""
    return _declared.get() is not None


def note_taken(stream: Stream, model: object) -> None:
    """Say that the block reads a stream by this property model."""
    if isinstance(declared := _declared.get(), Declared):
        declared.taken.append((stream, model))


def check_counts(declared: Declared) -> None:
    """Refuse a block that has not one equation for each unknown."""

    def counted(parts: dict[str, tuple[Form, list[int]]], word: str) -> tuple[int, str]:
        total = sum(form.size for form, _ in parts.values())
        names = ", ".join(f"{name!r}: {form.size}" for name, (form, _) in parts.items())
        return total, f"{total} {plural(word, total)}" + (f" ({names})" if names else "")

    unknowns, left = counted(declared.unknowns, "unknown")
    equations, right = counted(declared.equations, "equation")
    if unknowns != equations:
        verdict = "under" if unknowns > equations else "over"
        raise FlowsheetError(
            f"there are {left} but {right}, so the block is {verdict}-determined. "
            "It needs one equation for each unknown."
        )
