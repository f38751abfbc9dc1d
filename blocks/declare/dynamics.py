"""Blocks that are differential equations: their description. The package `adjoint` integrates them."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from blocks.declare.declarations import declared_unknowns
from blocks.declare.events import Event, checked_events, event_outputs
from blocks.declare.parts import REQUIRED, Block, Part
from blocks.declare.recipes import is_built_in
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import SCALAR, Form, form_of, lay_out
from blocks.graph.recording import ALONG_A_RUN, Check, Recording
from ceo.aliases import Floats, Scalar, Vector
from ceo.errors import suggestion

TIGHTEST, LOOSEST = 1e-13, 1e-2  # relative tolerances; rounding errors leave no room below


class Measured(NamedTuple):
    """An input that is linear between its times. A time that appears twice is a jump."""

    times: Floats
    values: Floats  # a row for each time


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """What an ODE block integrates. `rates` has the ports t, y, and one for each further parameter.

    The port of a table takes its current straight piece: a time, the value then, and the slope. The unknowns
    of `rates` are the algebraic states. Its outputs are dy/dt, and then each event's condition and reset.
    """

    rates: Recording
    times: Floats
    controls: frozenset[str]
    tables: dict[str, Measured]
    rtol: float
    atol: Floats | None
    max_steps: int
    events: int = 0  # how many


def _finite(values: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise FlowsheetError(
            f"{what} must be plain numbers. To vary the length of a run, integrate from 0 to 1 and multiply "
            "the rates by an input that is its duration."
        ) from None
    if not np.isfinite(numbers).all():
        raise FlowsheetError(f"{what} hold {numbers[~np.isfinite(numbers)].flat[0]}. Give finite numbers.")
    return numbers


def _times(values: ArrayLike, what: str, *, repeats: bool = False) -> Floats:
    times = _finite(values, what)
    if times.ndim != 1 or times.size < 2:
        raise FlowsheetError(f"{what} must be a list of at least two, such as [0, 10], not {values!r}.")
    backward = np.flatnonzero(np.diff(times) < 0 if repeats else np.diff(times) <= 0)
    if backward.size:
        k = backward[0]
        raise FlowsheetError(
            f"{what} must increase, but entry {k + 1} is {times[k + 1]:g}, after {times[k]:g}. "
            + ("Sort them." if repeats else "Sort them and drop repeats, as `np.unique` does.")
        )
    return times


def _measured(name: str, table: tuple[ArrayLike, ArrayLike], span: Floats) -> Measured:
    if not isinstance(table, tuple | list) or len(table) != 2:
        raise FlowsheetError(f"The table {name!r} must be a pair (times, values).")
    times = _times(table[0], f"The times of the table {name!r}", repeats=True)
    values = _finite(table[1], f"The values of the table {name!r}")
    if values.shape[:1] != times.shape:
        raise FlowsheetError(
            f"The table {name!r} has {times.size} times but values of shape {values.shape}. "
            "Give one value, or one row, for each time."
        )
    rounding = 1e-12 * (span[-1] - span[0])
    if times[0] > span[0] + rounding or times[-1] < span[-1] - rounding:
        raise FlowsheetError(
            f"The table {name!r} covers t = {times[0]:g} to {times[-1]:g}, but the integration runs from "
            f"{span[0]:g} to {span[-1]:g}. Add a row at the end that is missing, or shorten `times`."
        )
    times[0], times[-1] = min(times[0], span[0]), max(times[-1], span[-1])
    return Measured(times, values)


def _rates(rhs: Callable[..., Vector], t: Scalar, y: Vector, /, **others: Vector) -> dict[str, Any]:
    rates = rhs(t, y, **others)
    if rates is None or isinstance(rates, Mapping):
        raise FlowsheetError(f"the right-hand side returned {rates!r}, but must return dy/dt, shaped like y.")
    form, wanted = form_of(rates, "dy/dt"), form_of(y, "y")
    if form != wanted and not form.size == wanted.size == 1:
        raise FlowsheetError(f"dy/dt is {form}, but y0 is {wanted}. Return one rate for each state.")
    return {"dy/dt": rates}


def _checks(rates: Recording, column: int) -> tuple[Check, ...]:
    """Those of a right-hand side, as auxiliary outputs of its block from `column` on.

    Each has whether it held throughout, and then the time and the quoted values at which it first did not.
    """
    checks = []
    for check in rates.checks:
        forms = [("(t)", SCALAR), *((name, port.form) for name, port in check.quoted.items())]
        checks.append(Check(ALONG_A_RUN + check.message, check.fatal, column, lay_out(forms, column + 1)))
        column += 1 + sum(form.size for _, form in forms)
    return tuple(checks)


class Ode(Block):
    """A block type that integrates a right-hand side over fixed times."""

    def __init__(
        self,
        rhs: Callable[..., Vector],
        times: ArrayLike,
        controls: Iterable[str],
        tables: Mapping[str, tuple[ArrayLike, ArrayLike]],
        rtol: float,
        atol: ArrayLike | None,
        max_steps: int,
        events: Iterable[Event] = (),
    ) -> None:
        if not callable(rhs):
            raise FlowsheetError(f"`ode` needs the function rhs(t, y, ...) first, not {rhs!r}.")
        Part.__init__(self, rhs, skip=2)
        try:
            inspect.signature(rhs).bind_partial("t", "y")
        except TypeError:
            raise FlowsheetError(
                f"{self.name!r} must take the time and the states first, as in rhs(t, y, k)."
            ) from None
        first, second = [*inspect.signature(rhs).parameters, "", ""][:2]
        if second in ("t", "time") and first not in ("t", "time", "z", "tau"):  # the order of SciPy's odeint
            raise FlowsheetError(
                f"{self.name!r} starts with ({first}, {second}), but the time comes first and the states "
                "second. Write rhs(t, y, ...)."
            )
        if "y0" in self.inputs | self.settings:
            raise FlowsheetError(
                f"{self.name!r} has a parameter named 'y0', which is the block's port for the initial "
                "values. Give the parameter another name."
            )
        self.times = _times(times, f"The times of {self.name!r}")
        self.controls = frozenset([controls] if isinstance(controls, str) else controls)
        if not isinstance(tables, Mapping):
            raise FlowsheetError('`tables` must map names to pairs, as in {"T": (times, temperatures)}.')
        for name in (*self.controls, *tables):
            if name not in self.inputs and not self.any_inputs:
                raise FlowsheetError(
                    f"{name!r} is not a parameter of {self.name!r} after t and y. "
                    f"{suggestion(name, self.inputs)}"
                )
            if name in self.controls and name in tables:
                raise FlowsheetError(f"{name!r} is both a control and a table. Make it one of the two.")
        self.tables = {name: _measured(name, table, self.times) for name, table in tables.items()}
        self.inputs = {"y0": REQUIRED} | {k: v for k, v in self.inputs.items() if k not in self.tables}
        if not isinstance(rtol, Real) or not TIGHTEST <= float(rtol) <= LOOSEST:
            raise FlowsheetError(f"rtol is {rtol!r}. Give one between {TIGHTEST:g} and {LOOSEST:g}.")
        self.atol: Floats | None = None if atol is None else _finite(atol, "The values of atol")
        if self.atol is not None and not (self.atol > 0).all():
            raise FlowsheetError(f"atol is {atol!r}. Give a positive number, or one for each state.")
        if not isinstance(max_steps, Integral) or max_steps < 1:
            raise FlowsheetError(f"max_steps is {max_steps!r}. Give a positive whole number.")
        self.rtol: float = float(rtol)
        self.max_steps: int = int(max_steps)
        self.events: list[Event] = checked_events(events)

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refuse: unlike other blocks, this one is not a function that can be run or recorded."""
        raise FlowsheetError(
            f"The ODE block {self.name!r} cannot be called. Add it to a Flowsheet and simulate that."
        )

    def _per_interval(self, label: str, name: str, form: Form) -> Form:
        """The form of one value of a control. A scalar is held over all intervals."""
        intervals = self.times.size - 1
        if form != SCALAR and (form.stream or form.shape[0] != intervals):
            raise FlowsheetError(
                f"The control {name!r} of block {label!r} is {form}, but the {self.times.size} times make "
                f"{intervals} intervals. Give one value, or one row, for each interval."
            )
        return Form(form.shape[1:])

    def record(
        self,
        label: str,
        forms: dict[str, Form],
        settings: dict[str, Any],
        typical: Callable[[], Floats] | None = None,
    ) -> Recording:
        """Record the right-hand side for these shapes."""
        state = forms["y0"]
        if state.stream or not state.size:
            raise FlowsheetError(f"y0 of block {label!r} is {state}. Give a scalar or an array of states.")
        ports = {name: form for name, form in forms.items() if name != "y0"}
        controls = frozenset(name for name in self.controls if ports.get(name, SCALAR) != SCALAR)
        ports |= {name: self._per_interval(label, name, ports[name]) for name in ports if name in controls}
        ports |= {name: Form((3, *table.values.shape[1:])) for name, table in self.tables.items()}
        names = ("t", "y") if ports.keys().isdisjoint("ty") else ("(t)", "(y)")

        rhs = self.function  # in the closure, where the proxy for NumPy finds it
        of_events = event_outputs(self.events) if self.events else None

        def body(**given: Vector) -> dict[str, Any]:
            t, y = map(given.pop, names)
            for name in self.tables:
                start, value, slope = given[name]
                given[name] = value + slope * (t - start)
            outputs = _rates(rhs, t, y, **given)
            if of_events is not None:
                outputs |= of_events(t, y, given | declared_unknowns())
            return outputs

        def typical_ports() -> Floats:
            assert typical is not None
            flat = typical()
            given = {name: flat[port.span] for name, port in lay_out(forms.items()).items()}
            given |= {
                name: np.append([0 * table.values[0], table.values[0]], 0 * table.values[0])
                for name, table in self.tables.items()
            }
            return np.concatenate(
                [self.times[:1], given["y0"], *(given[name][: form.size] for name, form in ports.items())]
            )

        body.__name__ = self.name
        rates = Block(body, wraps_user=bool(self.events) or not is_built_in(rhs)).record(
            label, dict(zip(names, (SCALAR, state), strict=True)) | ports, settings, typical and typical_ports
        )
        if taken := rates.unknowns.keys() & {"y", *forms}:
            raise FlowsheetError(
                f"The unknown {min(taken)!r} of block {label!r} would be an output, but the block has a port "
                "of that name already. Give the unknown another name."
            )
        atol = self.atol
        if atol is not None:
            if atol.size != 1 and atol.shape != state.shape:
                raise FlowsheetError(
                    f"atol of block {label!r} has shape {atol.shape}, but y0 is {state}. "
                    "Give one number, or one for each state."
                )
            atol = np.resize(atol, math.prod(state.shape))
        problem = InitialValueProblem(
            rates, self.times, controls, self.tables, self.rtol, atol, self.max_steps, len(self.events)
        )
        shapes = {"y": state.shape} | {
            name: (port.form.size,) if port.form.stream else port.form.shape
            for name, port in rates.unknowns.items()
        }
        outputs = [(name, Form((self.times.size, *shape))) for name, shape in shapes.items()]
        size = sum(form.size for form in forms.values())
        checks = _checks(rates, size + sum(form.size for _, form in outputs))
        return Recording(
            self.name, lay_out(forms.items()), lay_out(outputs, size), checks=checks, black_box=problem
        )


def ode(
    rhs: Callable[..., Vector],
    times: ArrayLike,
    controls: Iterable[str] = (),
    rtol: float = 1e-8,
    atol: ArrayLike | None = None,
    *,
    tables: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    events: Iterable[Event] = (),
    max_steps: int = 100_000,
) -> Block:
    """A block type for dy/dt = rhs(t, y, ...), from `times[0]`. Its output `y` has a row for each time.

    Its inputs are `y0` and the further parameters of `rhs`. Those named in `controls` take one value for each
    interval between two times. `tables` maps others to measured (times, values), linear in between; they are
    not ports. `atol` is one number or one for each state. By default it is rtol / 1000, and smaller in
    proportion if every state is smaller than 1. `max_steps` limits the steps beyond one for each interval.

    `unknown` and `equation` in `rhs` declare algebraic states of index 1. Each is an output under its own
    name.

    `events` are pairs (condition, reset). Where a condition rises through 0, y becomes what its reset
    returns. Both take t, y and, by name, any of the further parameters and the algebraic states of `rhs`.
    """
    return Ode(rhs, times, controls, {} if tables is None else tables, rtol, atol, max_steps, events)
