"""The flowsheet: how a user declares a plant."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from blocks.assembler import Assembler
from blocks.declare.parts import Block, Part, Unit
from blocks.declare.samples import side_by_side
from blocks.declare.scenarios import Scope, checked_request
from blocks.display.flowsheet_diagram import FlowsheetDiagram, Scene
from blocks.display.picture import Picture
from blocks.display.tables import Table, Tabular
from blocks.graph.descriptions import CRITERION, Words, described
from blocks.graph.equipment import Equipment
from blocks.graph.errors import FlowsheetError
from blocks.graph.integers import checked_integer
from blocks.graph.outputs import Outputs
from blocks.graph.ports import SCALAR, Form, form_of, limits, nodes_of, spread
from blocks.graph.scales import on_scale
from blocks.graph.stream import Fluid, Stream
from blocks.graph.wire_units import check_declared_units
from blocks.graph.wiring import Bounded, Graph, Recycle, Specification, Wires
from ceo import Var
from ceo.aliases import Floats, Scalar, Vector
from ceo.arrays.long_array import holds_variables
from ceo.errors import listing
from ceo.nodes.side_tape import SideTape
from ceo.recording import patches
from ceo.tape.foreign import is_labelled
from ceo.tape.tape import Tape
from ceo.tape.variable import node_on

MOST_BLOCKS = 1_000_000
MOST_WIRES = 20_000_000  # scalars: all ports, unknowns, constants and glue operations together
# Shorter arithmetic between blocks takes a node for each scalar. That needs no compiling, and a decomposition
# can share it out.
_LONG = 256
_OWNERS: "WeakValueDictionary[int, Flowsheet]" = WeakValueDictionary()  # by the id of the tape


def _numbers(flat: Vector, what: str) -> Floats:
    if holds_variables(flat):
        raise FlowsheetError(f"{what} must be plain numbers. To tie it to another value, use `constrain`.")
    return np.array(flat, dtype=float)


class Flowsheet(Tabular):
    """A plant: blocks, the connections between them, and what is to be optimised."""

    def __init__(self, name: str = "flowsheet") -> None:
        self.name = name
        self.declared = Graph(name, Tape(f"the flowsheet {name!r}"))
        tape = self.declared.tape
        tape.most, tape.long, tape.side = MOST_WIRES, _LONG, SideTape(tape)
        self._scope = Scope()
        self._parts = Assembler(self.declared, self._scope)
        self._recycle_at: dict[int, str] = {}
        _OWNERS[id(tape)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _OWNERS[id(self.declared.tape)] = self

    def _new_name(self, name: str, kind: str, *tables: dict[str, Any]) -> str:
        if not isinstance(name, str) or not name:
            raise FlowsheetError(f"The first argument must be the name of the {kind}, not {name!r}.")
        patches.hold(self)  # arithmetic between blocks is recorded until a model is made
        name = self._scope.prefix + name
        for table in tables or self.declared.values:
            if name in table:
                raise FlowsheetError(f"The name {name!r} is already in use. Give this {kind} another.")
        return name

    def _setting(
        self,
        kind: str,
        name: str,
        value: Vector,
        lower: Vector,
        upper: Vector,
        unit: Words,
        label: Words,
        whole: bool = False,
        scale: str = "linear",
    ) -> Vector:
        name, tape = self._new_name(name, kind), self.declared.tape
        if isinstance(value, np.ndarray):
            tape.check_room(value.size)
        self._note_labels(name, value=value, lower=lower, upper=upper)
        form = form_of(value, what := f"The value of {name!r}")
        start = _numbers(spread(value, form, what), what)
        if not np.isfinite(start).all():
            raise FlowsheetError(f"The {kind} {name!r} is {value}. Give finite numbers.")
        low, high = (_numbers(side, f"The bounds of {name!r}") for side in limits(form, lower, upper, name))
        wires = tape.inputs(form.size)
        self._parts.typical.note(wires.start, start)
        self._parts.inlets.note_setting(wires)
        entry = on_scale(name, Bounded(form, wires, low, high, start), scale)
        entry = checked_integer(name, entry) if whole else entry
        self._describe(name, form, unit, label)
        getattr(self.declared, kind + "s")[name] = entry
        if form.stream and value.components:
            self._parts.fluids.mark(wires, Fluid(value.components, value.maker))
        return form.variables(tape, wires)

    def _note_labels(self, owner: str, /, **values: object) -> None:
        for key, value in values.items():
            if type(value) is not Var and (isinstance(value, Stream) or is_labelled(value)):
                self.declared.labels.note(value, f"`{key}` of {owner!r}")

    def _describe(self, name: str, form: Form, unit: Words, label: Words, less_bound: bool = False) -> None:
        if unit is not None or label is not None or less_bound:
            description = described("the criterion" if name == CRITERION else repr(name), form, unit, label)
            self.declared.descriptions[name] = description._replace(less_bound=less_bound)

    def decision(
        self,
        name: str,
        value: Vector,
        lower: Vector = None,
        upper: Vector = None,
        *,
        scale: str = "linear",
        unit: Words = None,
        label: Words = None,
    ) -> Vector:
        """A scalar or an array that a search may change within its bounds, starting from `value`.

        With `scale="log"` a search moves its logarithm, and its lower bound is 0 unless one is given.
        For `unit` and `label`, see `describe`.
        """
        return self._setting("decision", name, value, lower, upper, unit, label, scale=scale)

    def integer(
        self,
        name: str,
        value: Vector,
        lower: Vector = None,
        upper: Vector = None,
        *,
        unit: Words = None,
        label: Words = None,
    ) -> Vector:
        """A decision that a search returns whole. It needs both bounds, and takes arithmetic like any other.

        On its way a search also tries values between the whole ones.
        """
        return self._setting("decision", name, value, lower, upper, unit, label, whole=True)

    def parameter(self, name: str, value: Vector, *, unit: Words = None, label: Words = None) -> Vector:
        """A scalar or an array that no search changes, but that can be set and has a gradient."""
        return self._setting("parameter", name, value, None, None, unit, label)

    def describe(self, name: str, *, unit: Words = None, label: Words = None) -> None:
        """Say what a port or another named value is in, and what to call it in tables and plots.

        This converts nothing. Each is one text, or for an array a list along its last axis.
        """
        name = self._scope.prefix + name if isinstance(name, str) else name
        form, earlier = self.declared.find(name).form, self.declared.descriptions.get(name)
        self._describe(name, form, unit, label, bool(earlier and earlier.less_bound))

    def add(self, name: str, block: Part, /, **inputs: object) -> Outputs:
        """Add a block or a unit with its inputs and settings. The result's attributes are its outputs."""
        graph = self.declared
        name = self._new_name(name, "block", graph.blocks, graph.units)
        if not isinstance(block, Block | Unit):
            raise FlowsheetError(
                f"{name!r} is given {block!r}, which is not a block type. Decorate it with @block."
            )
        if len(graph.blocks) >= MOST_BLOCKS:
            raise FlowsheetError(
                f"Block {name!r} passes the limit of {MOST_BLOCKS:,} blocks in a flowsheet. "
                "Let each block do more, with array ports."
            )
        ports, settings = block.bind(name, inputs)
        self._note_labels(name, **ports)
        if isinstance(block, Unit):
            self._parts.add_unit(self, name, block, ports, settings)
        else:
            self._parts.add_block(name, block, ports, settings)
        return Outputs(graph, name)

    def repeat(
        self,
        name: str,
        plant: Callable[..., Mapping[str, Any]],
        samples: Mapping[str, ArrayLike],
        /,
        **shared: object,
    ) -> Outputs:
        """Add a scenario for each row of the samples, by calling `plant(fs, **row, **shared)`.

        What scenario 3 declares is named "name 3.…", and the samples become the parameters "name.key".
        The result has the outputs that `plant` returns, with a row for each scenario.
        """
        whole_name = self._new_name(name, "set of scenarios", self.declared.blocks, self.declared.units)
        arrays = checked_request(whole_name, plant, samples, shared)
        parameters = {key: self.parameter(f"{name}.{key}", values) for key, values in arrays.items()}
        scenarios = self._scope.repeat(whole_name, lambda row: plant(self, **row, **shared), parameters)
        return self.add(name, side_by_side(whole_name, scenarios, arrays))

    @property
    def scenario(self) -> str:
        """The name of the scenario that is being declared; empty outside `repeat`."""
        return self._scope.scenario.removesuffix(".")

    def in_other_scenario(self, name: str) -> bool:
        """While a plant is being repeated: whether a name belongs to another scenario than the present."""
        return self._scope.in_other_scenario(name)

    def declare(self, equipment: Equipment[Vector]) -> None:
        """Inside a `@unit`: say what equipment it is. Variables may stand for ports."""
        if not self._scope.in_unit or not isinstance(equipment, Equipment):
            raise FlowsheetError(
                "`declare` takes an Equipment, inside the function of a @unit. To declare a block, put "
                "`@Equipment(...)` on the line above `@block`."
            )
        self._parts.equipment = equipment

    def equipment(self) -> dict[str, Equipment[Vector]]:
        """The declared equipment that has been added so far, by name, with variables for its values."""
        tape = self.declared.tape
        return {
            name: each.mapped(lambda value: value.form.variables(tape, value.wires))
            for name, each in self.declared.equipment.items()
            if not self.in_other_scenario(name)
        }

    def recycle(self, name: str, guess: Vector, lower: Vector = None, upper: Vector = None) -> Vector:
        """A value to use now and `connect` later. It has the form of its guess; zeros usually do."""
        name, tape = self._new_name(name, "recycle"), self.declared.tape
        self._note_labels(name, guess=guess, lower=lower, upper=upper)
        form, guesses = nodes_of(tape, guess, f"The guess of recycle {name!r}")
        low, high = (
            _numbers(side, f"The bounds of {name!r}").tolist() for side in limits(form, lower, upper, name)
        )
        wires = tape.inputs(form.size)
        self.declared.recycles[name] = Recycle(form, wires, guesses, low, high, inner=self._scope.in_unit)
        self._recycle_at[wires.start] = name
        if form.stream:
            self._parts.fluids.open_recycle(name)
        self._parts.typical.note(wires.start, np.array([tape.constants.get(guess, 1.0) for guess in guesses]))
        return form.variables(tape, wires)

    def connect(self, output: Vector, recycle: Vector) -> None:
        """Close a recycle: at the steady state it equals `output`."""
        graph = self.declared
        self._note_labels("connect", output=output)
        _, wires = nodes_of(graph.tape, recycle, "The second argument of `connect`")
        name = self._recycle_at.get(wires[0] if wires else -1)
        if name not in graph.recycles or list(graph.recycles[name].wires) != wires:
            waiting = [key for key, entry in graph.recycles.items() if entry.source is None]
            raise FlowsheetError(
                "The second argument of `connect(output, recycle)` must be a whole recycle, as `recycle` "
                f"returned it. Recycles not yet connected: {listing(waiting) or 'none'}."
            )
        entry = graph.recycles[name]
        form, source = nodes_of(graph.tape, output, f"The source of recycle {name!r}")
        if entry.source is not None:
            raise FlowsheetError(f"The recycle {name!r} is already connected. Join two streams with a mixer.")
        if form != entry.form:
            origin = next((f" ({key!r})" for key, port in graph.outputs() if list(port.wires) == source), "")
            raise FlowsheetError(
                f"The recycle {name!r} is {entry.form}, but is connected to {form}{origin}. "
                "Give the recycle a guess of the same form as its source."
            )
        if form.stream and (taker := graph.marks[wires[0]].fluid).components:
            output = self._parts.inlets.received(output, taker, name, f"The source of recycle {name!r}")
            source = nodes_of(graph.tape, output, name)[1]
        graph.recycles[name] = entry._replace(source=source)

    def constrain(
        self,
        name: str,
        value: Vector,
        lower: Vector = None,
        upper: Vector = None,
        equals: Vector = None,
        *,
        unit: Words = None,
        label: Words = None,
    ) -> None:
        """Have a search keep a scalar or an array within bounds, or equal to something.

        A bound may be a variable, such as a parameter. The constraint is then on `value` less that bound.
        """
        name = self._new_name(name, "constraint")
        if (equals is None) == (lower is None and upper is None):
            raise FlowsheetError(
                f"The constraint {name!r} needs either `equals`, or `lower`, `upper` or both."
            )
        self._note_labels(name, value=value, lower=lower, upper=upper, equals=equals)
        if equals is not None:
            lower = upper = equals
        form = form_of(value, what := f"The constraint {name!r}")
        flat, (low, high) = spread(value, form, what), limits(form, lower, upper, name)
        less_bound = holds_variables([low, high])
        self._describe(name, form, unit, label, less_bound)
        if less_bound:
            if equals is not None or upper is None:
                sides = [low]
            elif lower is None:
                sides = [high]
            else:
                sides = [low, high]
            flat = np.concatenate([flat - side for side in sides])
            zeros, free = np.zeros(form.size), np.full(form.size, np.inf)
            if len(sides) == 2:  # a row for each bound
                form, low, high = Form((2, *form.shape)), np.append(zeros, -free), np.append(free, zeros)
            else:
                low, high = -free if lower is None else zeros, free if upper is None else zeros
        self.declared.constraints[name] = Bounded(
            form, nodes_of(self.declared.tape, flat, what)[1], low, high
        )

    def expression(self, name: str, value: Vector) -> Vector:
        """Give a name to arithmetic between blocks, so that states, sweeps and fits can ask for it."""
        name = self._new_name(name, "expression")
        self._note_labels(name, value=value)
        self.declared.expressions[name] = Wires(
            *nodes_of(self.declared.tape, value, f"The expression {name!r}")
        )
        return value

    def specify(self, name: str, value: Vector, equals: Vector, vary: Vector) -> None:
        """Hold `value` at `equals` inside the steady-state solve, by freeing the decision `vary`."""
        name, graph = self._new_name(name, "specification"), self.declared
        self._note_labels(name, value=value, equals=equals)
        form, wires = nodes_of(graph.tape, value, f"The specification {name!r}")
        target = [node_on(graph.tape, scalar) for scalar in spread(equals, form, f"The target of {name!r}")]
        if isinstance(vary, str):
            varied = list(graph.find(vary).wires)
        else:
            varied = nodes_of(graph.tape, vary, f"`vary` of specification {name!r}")[1]
        if not all(any(wire in entry.wires for entry in graph.decisions.values()) for wire in varied):
            raise FlowsheetError(
                f"The specification {name!r} must vary a decision itself, not a parameter, a port or an "
                f"expression. Decisions: {listing(graph.decisions) or 'none'}."
            )
        for integer in graph.integers:
            if not set(varied).isdisjoint(graph.decisions[integer].wires):
                raise FlowsheetError(
                    f"The specification {name!r} varies the integer {integer!r}, which cannot meet an "
                    "equation exactly. Vary a continuous decision, or use `constrain`."
                )
        if len(set(varied)) != form.size or len(varied) != form.size:
            raise FlowsheetError(
                f"The specification {name!r} fixes {form.size} values but frees {len(set(varied))}. "
                "Free one entry of a decision for each."
            )
        for other, entry in graph.specifications.items():
            if not set(entry.varied).isdisjoint(varied):
                raise FlowsheetError(
                    f"The specifications {other!r} and {name!r} vary the same decision. Give each its own."
                )
        graph.specifications[name] = Specification(form, wires, target, varied)

    def allow_unstable(self) -> None:
        """Accept, with a warning, a steady state that the equations with `rate_of` show to be unstable."""
        self.declared.allows_unstable = True

    def minimize(self, criterion: Scalar, *, unit: str | None = None, label: str | None = None) -> None:
        """Set the scalar that a search makes as small as it can."""
        self._set_criterion(criterion, 1, unit, label)

    def maximize(self, criterion: Scalar, *, unit: str | None = None, label: str | None = None) -> None:
        """Set the scalar that a search makes as large as it can."""
        self._set_criterion(criterion, -1, unit, label)

    def _set_criterion(self, criterion: Scalar, sense: int, unit: Words, label: Words) -> None:
        form, wires = nodes_of(self.declared.tape, criterion, "The criterion")
        if form.size != 1:
            raise FlowsheetError(f"The criterion is {form}, but must be {SCALAR}. Sum it, or pick one entry.")
        if self.declared.criterion is not None:
            raise FlowsheetError(
                f"The flowsheet {self.name!r} already has a criterion. Add the terms up, and call `minimize` "
                "or `maximize` once."
            )
        self._describe(CRITERION, SCALAR, unit, label)
        self.declared.criterion, self.declared.sense = wires[0], sense

    def _picture(self) -> Picture:
        return FlowsheetDiagram(Scene(self.declared)).picture()

    def tables(self) -> list[Table]:
        """The blocks, and the values that have names."""
        graph = self.declared
        blocks = [
            (name, b.recording.name, ", ".join(b.recording.inputs), ", ".join(b.recording.outputs))
            for name, b in graph.blocks.items()
        ]
        integers = set(graph.integers)
        values = [
            (name, "integer" if name in integers else kind, str(entry.form))
            for name, kind, entry in graph.named_values()
        ]
        return [
            Table(f"Flowsheet {self.name!r}", ("block", "type", "inputs", "outputs"), blocks),
            Table("Named values", ("name", "kind", "form"), values),
        ]


def flowsheet_of(values: Iterable[Scalar]) -> Flowsheet | None:
    """The flowsheet between whose blocks these values are. Numbers, and variables in a block, have none."""
    owners = [_OWNERS.get(id(value.tape)) for value in values if isinstance(value, Var)]
    return owners[0] if owners and None not in owners else None


def graph_of(flowsheet: Flowsheet) -> Graph:
    """A snapshot of what has been declared."""
    if not isinstance(flowsheet, Flowsheet):
        raise FlowsheetError(f"A Flowsheet is needed, not {type(flowsheet).__name__}.")
    patches.release(flowsheet)
    graph = flowsheet.declared
    graph.tape.raise_if_caught()
    for labels in graph.tape.labels:
        graph.labels.compare(labels, "An array in the arithmetic between blocks")
    check_declared_units(graph)
    return graph.copy()
