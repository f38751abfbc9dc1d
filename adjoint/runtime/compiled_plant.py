"""A flowsheet made ready to run: its tables, its flat vectors, and a pool of workspaces."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjoint.plan.layout import Indices, Layout, indices
from adjoint.plan.linearity import linear_constraints
from adjoint.plan.program import Program
from adjoint.runtime.workspace import Workspace, new_query
from blocks.declare.dynamics import InitialValueProblem
from blocks.graph.fluids import Fluids
from blocks.graph.ports import SCALAR, Form, spread
from blocks.graph.recording import Recording
from blocks.graph.stream import Stream
from blocks.graph.substances import check_order
from blocks.graph.wiring import Bounded, Graph, UnknownName
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from ceo.garbage import collector_paused
from ceo.tape.foreign import in_si, labels_of
from ceo.tape.tape import Function

Point: TypeAlias = ArrayLike | Mapping[str, object]  # a flat vector of decisions, or settings by name

_SMOOTH = {
    *("input", "constant", "copy", "add", "subtract", "multiply", "divide", "negative", "dot", "power"),
    *("exp", "expm1", "log", "log10", "log1p", "sin", "cos", "tanh"),
}
_MANY_OPERATIONS = 1500  # a flash of a few components has more; a hand-written plant far fewer


class Entry(NamedTuple):
    """The shape of a named value, and where it lies in a flat vector."""

    shape: tuple[int, ...]
    span: slice


def _entries(sizes: Iterable[tuple[str, tuple[int, ...]]]) -> dict[str, Entry]:
    entries, start = {}, 0
    for name, shape in sizes:
        size = math.prod(shape)
        entries[name] = Entry(shape, slice(start, start + size))
        start += size
    return entries


def by_name(entries: Mapping[str, Entry], flat: Floats) -> dict[str, float | Floats]:
    """Cut a flat vector into the named scalars and arrays of a model's table."""
    return {
        name: flat[entry.span].reshape(entry.shape).copy() if entry.shape else float(flat[entry.span.start])
        for name, entry in entries.items()
    }


def _joined(table: dict[str, Bounded], field: str) -> np.ndarray:
    return np.concatenate([[], *(getattr(entry, field) for entry in table.values())])


def _smooth_part(recording: Recording) -> Function | None:
    """The tape on which a block's smoothness depends. None if no tape can tell."""
    problem = recording.black_box
    if isinstance(problem, InitialValueProblem) and not problem.events:
        return problem.rates.function
    return None if problem else recording.function


def _with_fewest_flashes(graph: Graph) -> Graph:
    if not any(block.recording.stream_role for block in graph.blocks.values()):
        return graph
    from blocks.units.common.carrying import carried  # a plant with no unit need not load the units

    return carried(graph)


class CompiledPlant:
    """What a model, its states and its sessions share."""

    @collector_paused()
    def __init__(self, graph: Graph, as_declared: bool = False) -> None:
        self.graph = graph
        self.layout = layout = Layout(graph if as_declared else _with_fewest_flashes(graph))
        self.program = Program(layout, seldom_run=as_declared)
        wires = indices(_joined(graph.decisions, "wires"))
        self.free = ~np.isin(wires, list(layout.seed_of))
        self.x_slots = indices(wires[self.free])
        self.parameter_slots = indices(_joined(graph.parameters, "wires"))
        self.y_slots = layout.slot_of[indices([layout.criterion, *_joined(graph.constraints, "wires")])]
        self.lower, self.upper = (_joined(graph.decisions, side)[self.free] for side in ("lower", "upper"))
        self.constraint_lower, self.constraint_upper = (
            _joined(graph.constraints, s) for s in ("lower", "upper")
        )
        self.parameters, self.constraints = (
            _entries((name, entry.form.array_shape) for name, entry in table.items())
            for table in (graph.parameters, graph.constraints)
        )
        self._settable: dict[str, tuple[Form, Indices]] = {}
        self.no_query = new_query(indices([]), indices([]))  # for a solve at the values that are in place
        self.derived: dict[object, Any] = {}  # models that a search has made from this one
        self.warned: set[object] = set()
        self.idle: list[Workspace] = []  # taking and returning are single list operations, so safe in threads
        self.idle_in_lanes: list[Workspace] = []

    @cached_property
    def as_declared(self) -> "CompiledPlant":
        """The plant in which every stream is its flows, T and P alone. Shadow prices are by those."""
        return self if self.layout.graph is self.graph else CompiledPlant(self.graph, as_declared=True)

    @cached_property
    def open_program(self) -> Program:
        """One that runs each block once, at given unknowns."""
        return Program(self.layout, closed=False, seldom_run=True)

    @property
    def x0(self) -> Floats:
        """The declared values of the free decisions."""
        return self.layout.initial[self.x_slots]

    @cached_property
    def has_integers(self) -> bool:
        """Whether any decision takes whole values."""
        return bool(self.graph.integers)

    @cached_property
    def constraint_wires(self) -> Indices:
        """Those of all the constraints' entries."""
        return indices([wire for each in self.graph.constraints.values() for wire in each.wires])

    @cached_property
    def _decision_wires(self) -> tuple[Indices, dict[str, tuple[Form, Indices]]]:
        """The first wire of each decision, and the form and all the wires of each that is an array."""
        entries = self.graph.decisions
        arrays = {name: (each.form, indices(each.wires)) for name, each in entries.items() if each.form.shape}
        return indices([next(iter(each.wires), 0) for each in entries.values()]), arrays

    def decisions_in(self, by_wire: Floats) -> dict[str, Any]:
        """Every decision by name. With thousands of scalars, a look-up of each would cost too much."""
        first, arrays = self._decision_wires
        found = dict(zip(self.graph.decisions, by_wire.take(first).tolist(), strict=True))
        found.update({name: form.numbers(by_wire.take(wires)) for name, (form, wires) in arrays.items()})
        return found

    @cached_property
    def loop_slots(self) -> tuple[Indices, ...]:
        """The slots of all the loops' unknowns, of their residuals, and of their lower and upper bounds."""
        return tuple(
            np.concatenate([indices([]), *(getattr(loop, part) for loop in self.program.loops)])
            for part in ("slot", "residual", "lower", "upper")
        )

    @cached_property
    def loop_labels(self) -> tuple[list[str], ...]:
        """The names of those unknowns, and those of their residuals."""
        return tuple([self.layout.label(slot) for slot in slots] for slots in self.loop_slots[:2])

    @cached_property
    def is_smooth(self) -> bool:
        """Whether every operation, in the blocks and between them, is one of those known to have no kink."""
        functions = [_smooth_part(each) for each in {block.recording for block in self.graph.blocks.values()}]
        if None in functions:
            return False
        tapes = [self.graph.tape, *(each.tape for each in functions if each)]
        return all(operation.name in _SMOOTH for tape in tapes for operation in set(tape.operations))

    @cached_property
    def linear_constraints(self) -> NDArray[np.intp]:
        """The numbers of the constraints that are linear in the free decisions."""
        return np.flatnonzero(linear_constraints(self.graph, self.x_slots.tolist()))

    @cached_property
    def slow_to_compile(self) -> bool:
        """Whether the blocks are so large that each further kind of derivative takes seconds to compile."""
        recordings = {block.recording for block in self.graph.blocks.values()}
        return sum(len(each.function.tape) for each in recordings if each.function) > _MANY_OPERATIONS

    @cached_property
    def has_columns_in_recycles(self) -> bool:
        """Whether a recycle of the user's passes through a unit with a starter."""
        layout, recycles = self.layout, self.graph.recycles.values()
        torn = self.program.slot_of[[wire for each in recycles if not each.inner for wire in each.wires]]
        return any(
            np.isin(torn, loop.slot).any() and any(layout.recording(node).starter for node in loop.nodes)
            for loop in self.program.loops
        )

    @cached_property
    def decisions(self) -> dict[str, Entry]:
        """The decisions in the flat vector. One that is partly freed keeps its other entries, flat."""
        shapes = []
        for name, entry in self.graph.decisions.items():
            kept = sum(wire not in self.layout.seed_of for wire in entry.wires)
            if kept:
                shapes.append((name, entry.form.array_shape if kept == entry.form.size else (kept,)))
        return _entries(shapes)

    @cached_property
    def integer_places(self) -> Indices:
        """Which entries of the flat vector are integers."""
        spans = [self.decisions[name].span for name in self.graph.integers if name in self.decisions]
        return indices([k for span in spans for k in range(span.start, span.stop)])

    @cached_property
    def names(self) -> list[str]:
        """The name of each entry of the flat vector."""
        labels = [label for name, entry in self.graph.decisions.items() for label in entry.form.labels(name)]
        return [label for label, free in zip(labels, self.free, strict=True) if free]

    @cached_property
    def output_names(self) -> list[str]:
        """The criterion, and each entry of the constraints."""
        return ["criterion", *(s for name, c in self.graph.constraints.items() for s in c.form.labels(name))]

    def borrow(self, holding: object = None, lanes: int = 1) -> Workspace:
        """A workspace for this thread alone, until the end of a `with` on it.

        It has the declared parameters, unless it still holds the state with the token `holding`.
        """
        pool = self.idle if lanes == 1 else self.idle_in_lanes
        try:
            space = pool.pop()
        except IndexError:
            space = Workspace(self.program, lanes)
            space.pool, space.criterion_query = pool, new_query(self.x_slots, self.y_slots[:1])
        if space.altered and (holding is None or space.holds is not holding):
            slots = self.layout.all_setting_slots
            space.values.T[..., slots], space.altered, space.holds = self.layout.initial[slots], False, None
        return space

    def slots(self, names: Iterable[str]) -> Indices:
        """The slots of named values, one after another. "criterion" is a name too."""
        return indices(self.layout.slot_of[[wire for name in names for wire in self.find(name)[1]]])

    def find(self, name: str | None) -> tuple[Form, list[int]]:
        """The form and the wires of a named value, or of the criterion."""
        try:
            form, wires = self.graph.find("criterion" if name is None else name)
        except UnknownName:
            if name not in (None, "criterion"):
                raise
        else:
            if name is not None:
                return form, list(wires)
        self.require_criterion()
        return SCALAR, [self.layout.criterion]

    def require_criterion(self) -> None:
        """Refuse a flowsheet that has no criterion."""
        if self.graph.criterion is None:
            raise InputError(
                f"The flowsheet {self.graph.name!r} has no criterion. Call `fs.minimize(...)` or "
                "`fs.maximize(...)`, or name the value to differentiate, as in `state.gradient(of=...)`."
            )

    def vector(self, x: Any, rows: bool = False) -> Floats:
        """Check a flat vector of decisions, or with `rows` also a matrix. It may be one of pandas or Pint."""
        if (axes := labels_of(x)) and all(isinstance(label, str) for label in x.axes[-1]):
            if set(axes[-1]) != set(self.names):
                raise InputError(
                    f"A point has the labels {listing(axes[-1])}, but the model has {listing(self.names)}."
                )
            x = x[self.names]
        try:
            point = np.asarray(in_si(x), dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"A point must be a vector of numbers, in the order {listing(self.names)}: {x!r}."
            ) from None
        point = point.reshape(1) if point.ndim == 0 else point
        if point.shape[-1] != len(self.x_slots) or point.ndim > 1 + rows:
            raise InputError(
                f"A point has shape {point.shape}, but the model has {len(self.x_slots)} free decisions: "
                f"{listing(self.names) or 'none'}. Give one value for each, as in `model.x0`."
            )
        return point

    def settings(self, at: Point | None) -> tuple[Indices, Floats]:
        """The slots to set, and their values, for a flat vector or a mapping from names."""
        if at is None:
            return indices([]), np.empty(0)
        if not isinstance(at, Mapping):
            return self.x_slots, self.vector(at)
        graph = self.graph
        slots, numbers = [indices([])], [np.empty(0)]
        for name, value in at.items():
            if name not in self._settable:
                graph.setting(name)
                form, wires = graph.find(name)
                self._settable[name] = form, self.layout.setting_slots(wires)
            form, found = self._settable[name]
            for labels in value.labels if isinstance(value, Stream) else labels_of(value):
                graph.labels.compare(labels, f"The value for {name!r}")
            if isinstance(value, Stream) and value.components and form == Form(value.flows.shape, True):
                known = Fluids(graph).on(graph.find(name).wires).components
                check_order(value.components, known, f"The value for {name!r}")
            if type(value) is list and all(isinstance(entry, float) for entry in value):
                value = np.array(value)
            ready = isinstance(value, np.ndarray) and value.dtype == float and Form(value.shape) == form
            entries = np.array(
                value if ready else spread(value, form, f"The value for {name!r}"), dtype=float
            )
            if np.count_nonzero(np.isfinite(entries)) < entries.size:
                raise InputError(f"{name!r} is given as {at[name]}. Give finite numbers.")
            slots.append(found)
            numbers.append(entries.ravel())
        return np.concatenate(slots), np.concatenate(numbers)


class Compiled(Protocol):
    """A model, as its states and its sessions know it."""

    compiled: CompiledPlant
