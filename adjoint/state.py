"""A converged steady state, with its values, its gradients and its shadow prices."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from adjoint.plan.layout import indices
from adjoint.runtime import faults
from adjoint.runtime.callbacks import runner_for
from adjoint.runtime.compiled_plant import Compiled
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.named_values import NamedValues
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady import derivatives
from adjoint.steady.cautions import announce, cautions
from adjoint.steady.fallbacks import METHODS
from adjoint.steady.prices import wire_prices
from adjoint.steady.solve import converge
from adjoint.steady.zero_flow import empty_inlets
from adjoint.value_tables import freed_decisions, named_values, output_ports, spread
from blocks import process
from blocks.display.flowsheet_diagram import Scene, shadow_prices
from blocks.display.picture import Picture
from blocks.display.tables import Table, Tabular
from blocks.graph.built_column import as_built
from blocks.graph.equipment import Equipment
from blocks.graph.measures import DECLARED
from blocks.graph.ports import Form
from blocks.graph.wiring import UnknownName
from ceo.aliases import Floats, Matrix, Vector
from ceo.errors import InputError, suggestion
from ceo.recording import interpreter
from ceo.tape.tape import Function

if TYPE_CHECKING:
    from blocks.design.pinch_curves import PinchCurves


class BlockTrace(NamedTuple):
    """A block's tape, with the values and the adjoints of its nodes, each from its place in `offsets` on."""

    function: Function
    values: Floats
    adjoints: Floats


def _restore(space: Workspace, slots: Floats, multiple_roots: Sequence[int]) -> None:
    if not space.restore(slots):
        raise faults.raised_error(space) or ConvergenceError("The Jacobian at this state is singular.")
    for loop, multiple in zip(space.loops, multiple_roots, strict=True):
        loop.multiple_root = multiple


class State(Tabular, NamedValues):
    """A steady state: a mapping from names, such as "reactor.out", to values. It never changes.

    `method` is the most elaborate method that any loop needed, and `iterations` counts those of all loops.
    `warnings` lists those that hold at this point.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__
    _dual: Floats | None = None  # the multipliers of the constraints that its prices include
    _smooth: "State | None" = None  # the same point of a form with no kinks, which has the prices
    refusal = ""  # if it has no derivatives, the message of the error that asking for one raises

    def __init__(self, model: Compiled, space: Workspace, quiet: bool = False) -> None:
        self.model = model
        self._slots = space.values.copy()
        super().__init__(model.compiled.graph, self._slots[space.layout.slot_of])
        self.method = METHODS[max(loop.method for loop in space.loops)] if space.loops else "explicit"
        self.iterations = sum(loop.iterations for loop in space.loops)
        self._multiple_roots = [loop.multiple_root for loop in space.loops]
        self._swept: tuple[Floats, Floats] | None = None
        self._empty: set[str] = set()  # the blocks with an empty inlet, once prices are known
        space.holds = self._token = object()
        self._cautions = cautions(space) if space.native.cautioned else {}
        self.warnings = list(self._cautions.values())
        if not quiet:
            self.announce(stacklevel=4)

    def add_warning(self, subject: str, text: str) -> None:
        """Add one that the state cannot know of by itself."""
        self._cautions[subject] = text
        self.warnings = list(self._cautions.values())

    def announce(self, stacklevel: int) -> None:
        """Give Python's warning for each of `warnings` that the model has not given before."""
        announce(self.model.compiled, self._cautions, stacklevel + 1)

    def __getstate__(self) -> dict[str, Any]:
        kept = {
            key: value
            for key, value in vars(self).items()
            if key not in ("operating_point", "glossary", "prices")
        }
        return kept | {"graph": None, "_token": "from another process"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, graph=state["model"].compiled.graph, _token=object())

    @contextmanager
    def _workspace(self) -> Iterator[Workspace]:
        """A workspace that holds this state and its factors."""
        if self.refusal:
            raise ConvergenceError(self.refusal)
        with self.model.compiled.borrow(self._token) as space:
            if space.holds is not self._token:
                _restore(space, self._slots, self._multiple_roots)
                space.holds = self._token
            yield space

    @contextmanager
    def _declared_workspace(self) -> Iterator[Workspace]:
        """As `_workspace`, for the plant as it was declared."""
        plant = self.model.compiled
        if self.refusal or plant.as_declared is plant:
            with self._workspace() as space:
                yield space
            return
        # Its blocks run once at this state's unknowns. A solve might leave for another steady state.
        opened, count = Workspace(plant.as_declared.open_program), len(self.graph.tape)
        opened.values[opened.layout.slot_of[:count]] = self._by_wire[:count]
        converge(opened, plant.no_query)
        with plant.as_declared.borrow() as space:
            _restore(space, opened.values, [max(self._multiple_roots, default=0)] * len(space.loops))
            yield space

    @property
    def criterion(self) -> float | None:
        """The criterion with the sign that the user wrote, or None if the flowsheet has none."""
        wire = self.graph.criterion
        return None if wire is None else float(self._by_wire[wire])

    @property
    def x(self) -> Floats:
        """The free decisions as a flat vector."""
        return self._slots[self.model.compiled.x_slots]

    def _settings(self) -> dict[str, tuple[Form, Sequence[int]]]:
        """The decisions that are not wholly freed, and the parameters."""
        graph, free = self.graph, self.model.compiled.decisions
        entries = {name: entry for name, entry in graph.decisions.items() if name in free} | graph.parameters
        return {name: (entry.form, entry.wires) for name, entry in entries.items()}

    def _sweep(self, space: Workspace, of: str | None, by: Sequence[int]) -> Floats:
        form, wires = self.model.compiled.find(of)
        if form.size != 1:
            raise InputError(
                f"{of!r} is {form}, and a gradient is that of a scalar. "
                f"Name one entry, such as {form.label(str(of), 0)!r}, or use `state.jacobian`."
            )
        query = new_query(NO_SLOTS, space.layout.slot_of[wires], space.layout.setting_slots(by))
        return derivatives.gradient(space, query)

    def gradient(self, of: str | None = None) -> dict[str, Vector]:
        """The derivative of the criterion, or of the scalar named, by each decision and parameter."""
        settings = self._settings()
        with self._workspace() as space:
            flat = self._sweep(space, of, [wire for _, wires in settings.values() for wire in wires])
        ends = np.cumsum([form.size for form, _ in settings.values()]).tolist()
        pairs = zip(settings.items(), ends, strict=True)
        return {name: form.numbers(flat[end - form.size : end]) for (name, (form, _)), end in pairs}

    def jacobian(self, of: str | Sequence[str], wrt: str | Sequence[str], *, sparse: bool = False) -> Matrix:
        """The derivatives of named values by decisions or parameters, in the cheaper direction.

        For one name on each side the shape is that of `of` followed by that of `wrt`. For lists of names it
        is a matrix over their flattened entries, and so it is, as a SciPy array, if `sparse`.
        """
        plant = self.model.compiled
        sides = [[names] if isinstance(names, str) else list(names) for names in (of, wrt)]
        by = [wire for name in sides[1] for wire in self._variables(name)]
        query = new_query(NO_SLOTS, plant.slots(sides[0]), indices(by))
        with self._workspace() as space:
            if sparse:
                return derivatives.sparse_jacobian(space, query)
            matrix = derivatives.jacobian(space, query)
        if not (isinstance(of, str) and isinstance(wrt, str)):
            return matrix
        forms = [plant.find(name)[0] for name in (of, wrt)]
        return matrix.reshape(forms[0].array_shape + forms[1].array_shape)[()]

    def _variables(self, name: str) -> list[int]:
        plant = self.model.compiled
        wires = plant.find(name)[1]
        if not np.isin(wires, np.append(plant.x_slots, plant.parameter_slots)).all():
            raise UnknownName(
                f"Derivatives are taken by free decisions and parameters, and {name!r} is not one. "
                f"{suggestion(name, self._settings())}"
            )
        return wires

    def _adjoints(self) -> tuple[Floats, Floats]:
        """The criterion's adjoints by slot, and its shadow prices by wire."""
        if self._swept is None:
            self.model.compiled.require_criterion()
            with self._declared_workspace() as space:
                self._swept = wire_prices(space, self._dual)
                self._empty = {space.layout.origins[inlet.node] for inlet in empty_inlets(space)}
        return self._swept

    def with_constraints(self, dual: Floats, smooth: "State | None" = None) -> "State":
        """The same state, whose shadow prices are those of an optimum with these multipliers.

        If the search lifted kinks, `smooth` is its own state, and the multipliers are that one's.
        """
        twin = copy.copy(self)
        vars(twin).pop("prices", None)
        twin._swept, twin._dual = None, None if smooth else dual
        twin._smooth = smooth.with_constraints(dual) if smooth else None
        return twin

    @property
    def prices_include_constraints(self) -> bool:
        """Whether its shadow prices are those of an optimum."""
        return self._dual is not None or self._smooth is not None

    @property
    def unlifted(self) -> "State":
        """Itself; but if its prices are those of a form with no kinks, with the criterion's own."""
        if self._smooth is None:
            return self
        twin = copy.copy(self)
        twin._smooth = None
        return twin

    @contextmanager
    def linearised(self) -> Iterator[tuple[Workspace, Floats | None]]:
        """A workspace of the plant as declared, ready for sweeps; and the multipliers in its own prices."""
        with self._declared_workspace() as space:
            yield space, self._dual

    def adjoint(self, name: str) -> Vector:
        """The shadow price of a stream or another named value: what one more unit would add to the criterion.

        For a specification it is what one more unit of its target would add.
        """
        form, wires = self.graph.find(name)
        if self._smooth is not None:
            return self._smooth.adjoint(name)
        adjoints, by_wire = self._adjoints()
        owner, _, port = name.rpartition(".")
        block = self.graph.blocks.get(owner)
        if name in self.graph.specifications:
            prices = -adjoints[self.model.compiled.as_declared.layout.specified[name]]
        elif block and port in block.recording.inputs.keys() - {
            *block.recording.outputs,
            *block.recording.unknowns,
        }:
            if owner in self._empty:
                raise InputError(
                    f"Block {owner!r} has an empty inlet. Ask for the price of what feeds {name!r}."
                )
            prices = self._input_prices(owner)[block.recording.inputs[port].span]
        elif self.model.compiled.layout.is_constant[list(wires)].any():
            raise InputError(f"{name!r} is a fixed number. Declare it as a parameter to see its price.")
        else:
            prices = by_wire[list(wires)]
        if not np.isfinite(prices).all():
            with self._declared_workspace() as space:
                raise faults.slope_error(space)
        return form.numbers(prices)

    def _block_row(self, name: str) -> tuple[Floats, Floats]:
        """The values and the adjoints of a block's scalars."""
        if name not in self.graph.blocks:
            raise UnknownName(f"There is no block {name!r}. {suggestion(name, self.graph.blocks)}")
        _, recording, inputs, first, _ = self.graph.blocks[name]
        wires = [*inputs, *range(first, first + recording.width - len(inputs))]
        seeds = np.zeros(len(wires))
        if self.graph.criterion is not None:
            seeds[recording.result_columns] = self._adjoints()[0][wires][recording.result_columns]
        return self._by_wire[wires], seeds

    def _input_prices(self, name: str) -> Floats:
        recording = self.graph.blocks[name].recording
        if recording.function is not None:
            return self.block_trace(name).adjoints
        (values, seeds), count = self._block_row(name), recording.input_count
        return runner_for(recording.black_box, recording, range(count)).reverse(
            values[:count], seeds[recording.output_columns]
        )

    def block_trace(self, name: str) -> BlockTrace:
        """The value and the adjoint of every operation of a block, from the interpreter."""
        values, seeds = self._block_row(name)
        function = self.graph.blocks[name].recording.function
        if function is None:
            raise InputError(f"Block {name!r} has no tape of operations to show.")
        nodes = interpreter.trace(function, values[: function.input_size])
        adjoints = interpreter.sweep(function, nodes, seeds[function.input_size :])
        adjoints[:] = np.nan if name in self._empty else adjoints  # they depend on what would flow in
        return BlockTrace(function, interpreter.flattened(function, nodes, range(len(nodes))), adjoints)

    def wire_prices(self) -> Floats:
        """The shadow price of every wire of `model.graph` that is not a fixed number."""
        if self._smooth is None:
            return self._adjoints()[1].copy()
        prices, count = np.full(self._by_wire.size, np.nan), len(self.graph.tape)
        prices[:count] = self._smooth.wire_prices()[:count]
        return prices

    @cached_property
    def glossary(self) -> "process.glossary.Glossary":
        """The units and the labels of its values."""
        return process.glossary.Glossary(self.graph)

    @cached_property
    def operating_point(self) -> "process.operating_point.OperatingPoint":
        """Its equipment and streams."""
        return process.operating_point.OperatingPoint(self.glossary.units, self._by_wire)

    @cached_property
    def prices(self) -> "process.price_tables.Prices":
        """The shadow prices of its streams and ports, as far as it has any."""
        by_wire = None
        if self.criterion is not None:
            with suppress(ConvergenceError):  # a state may have values and yet no slopes
                by_wire = shadow_prices(self)
        of_inputs = (self if self._smooth is None else self._smooth)._input_prices
        return process.price_tables.Prices(
            self.glossary, self.operating_point, self._by_wire, by_wire, of_inputs
        )

    def equipment(self) -> dict[str, Equipment[Vector]]:
        """The declared equipment, by name, with numbers for its values."""
        return {
            name: as_built(each.mapped(lambda value: value.form.numbers(self._by_wire[list(value.wires)])))
            for name, each in self.graph.equipment.items()
        }

    def stream_table(self, units: str = DECLARED) -> Table:
        """Every `Stream`: its conditions, flows, composition and enthalpy, in "SI", "metric" or "US" units.

        Like every table it has `csv()` and `to_pandas()`, where each stream is a row.
        """
        return process.plant_tables.stream_table(self.operating_point).in_units(units)

    def equipment_table(self, units: str = DECLARED) -> Table:
        """Every unit that streams pass through, with its duty and its power."""
        return process.plant_tables.equipment_table(self.operating_point).in_units(units)

    def balance_table(self, units: str = DECLARED) -> Table:
        """How well the plant's balances of mass, heat and each component close, and where they do not."""
        return process.plant_tables.balance_table(self.operating_point).in_units(units)

    def pinch_curves(self, name: str | None = None) -> "PinchCurves":
        """The targets and the composite curves of a call of `pinch` or `heat_targets`, or of the last."""
        from blocks.design.pinch_curves import PinchCurves

        cascades = self.graph.cascades
        if not cascades:
            raise InputError(
                "This plant has no heat targets. Call `pinch(fs, dT_min)` before making the Model."
            )
        name = next(reversed(cascades)) if name is None else name
        if name not in cascades:
            raise UnknownName(f"There are no heat targets named {name!r}. {suggestion(name, cascades)}")
        segments, dT_min = (form.numbers(self._by_wire[list(wires)]) for form, wires in cascades[name])
        return PinchCurves(name, segments, dT_min)

    def spread(self, name: str) -> Table:
        """The mean, the standard deviation and some percentiles of each output of a repeated plant."""
        return spread(self.graph, self._by_wire, name)

    def cost_table(self, units: str = DECLARED) -> Table:
        """Each item's size, material, capital and utility cost, as `blocks.design.costs` has found them."""
        return process.cost_table.cost_table(self.graph, self._by_wire).in_units(units)

    def design_tables(self, units: str = DECLARED) -> list[Table]:
        """The cost table and those of the heat targets, as far as the plant has any."""
        tables = [self.cost_table(units)] if self.graph.costs else []
        return tables + [
            table for name in self.graph.cascades for table in self.pinch_curves(name).tables(units)
        ]

    def profile_table(self, column: str, units: str = DECLARED) -> Table:
        """A rigorous column stage by stage, or the profiles that another piece of equipment declares."""
        point = self.operating_point
        if column not in point.profiled:
            raise UnknownName(
                f"There is no equipment {column!r} with profiles. {suggestion(column, point.profiled)}"
            )
        return process.plant_tables.profile_table(point, point.profiled[column]).in_units(units)

    def _picture(self) -> Picture:
        return process.diagram.first_picture(Scene(self.graph, self), self.operating_point)

    def tables(self, units: str = DECLARED) -> list[Table]:
        """The criterion and the named values; the streams, equipment and balances; and the other outputs."""
        graph, values, point, glossary = self.graph, self._by_wire, self.operating_point, self.glossary
        summary: list[tuple[str, object]] = [("method", self.method), ("iterations", self.iterations)]
        if self.criterion is not None:
            summary.insert(0, glossary.criterion.row(self.criterion))
        warned = "\n".join(f"Warning: {text}" for text in self.warnings)
        tables = [
            Table(f"Steady state of {graph.name!r}", ("", "value"), summary, warned),
            named_values(glossary, values),
            *freed_decisions(glossary, self.model.compiled.layout, values),
            *process.plant_tables.process_tables(point),
            *(process.plant_tables.profile_table(point, column, "x") for column in point.columns.values()),
            *self.design_tables(),
            output_ports(glossary, values, point.columns),
        ]
        return [table.in_units(units) for table in tables if table.rows]

    def all_tables(self) -> list[Table]:
        """Also every profile, and the streams and the ports with their shadow prices."""
        more = [
            *map(self.profile_table, self.operating_point.profiled),
            self.prices.stream_table(),
            self.prices.port_table(),
        ]
        titles = {table.title for table in more}
        return [table for table in self.tables() if table.title not in titles] + more
