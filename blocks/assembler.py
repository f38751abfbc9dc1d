"""Adding blocks and units to the graph of a flowsheet."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from blocks.declare.black_box import External
from blocks.declare.parts import REQUIRED, Block, Part, Unit, named_outputs
from blocks.declare.scenarios import Scope
from blocks.declare.settings import ReadSettings
from blocks.declare.tape_check import TypicalValues
from blocks.graph.equipment import Equipment
from blocks.graph.equipment_wires import wired
from blocks.graph.errors import FlowsheetError
from blocks.graph.fluids import Fluids, tells_of_fluids
from blocks.graph.port_units import BUILT_IN_TYPES
from blocks.graph.ports import nodes_of
from blocks.graph.recording import Recording
from blocks.graph.stream import Fluid, Stream
from blocks.graph.substances import is_property_model, model_among, model_of_port
from blocks.graph.wiring import Graph, Instance, UnitType, Wires
from blocks.inlets import Inlets
from ceo import Var
from ceo.aliases import Vector
from ceo.tape import operations as ops
from ceo.tape.variable import as_ndarray, wrapped

_PLAIN = Var | Stream | int | float | np.ndarray  # what a unit takes as it is, unlike a list or a Series


class Assembler:
    """Takes whole names, and inputs that are already bound to their ports."""

    def __init__(self, graph: Graph, scope: Scope) -> None:
        self._graph, self._scope = graph, scope
        self.equipment: Equipment[Vector] | None = None  # what the innermost unit being added says it is
        self.typical, self.fluids = TypicalValues(graph.tape), Fluids(graph)
        self.inlets = Inlets(graph, self.fluids, self.add_block)
        self._recordings: dict[Hashable, Recording] = {}
        self._shared: dict[object, Recording] = {}
        self._settings = ReadSettings()
        self._inside: dict[Hashable, list[Var]] = {}
        self._in_built_in = False  # whether a built-in unit is adding its own blocks

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recordings": {}, "_shared": {}, "_inside": {}, "_settings": ReadSettings()}

    def add_block(self, name: str, block: Block, ports: dict[str, Any], settings: dict[str, Any]) -> None:
        """Record a block, unless its kind has been, and give it its wires."""
        graph = self._graph
        contents, kept = [], {}
        for key, setting in settings.items():
            contents.append(now := self._settings.contents_of(setting))
            if inside := self._variables_inside(setting, now):
                ports[key] = inside
            # External code and reports read a setting later, and must not see a later edit.
            is_read_later = isinstance(block, External) or hasattr(type(setting), "variables_inside")
            kept[key] = self._settings.frozen(setting, now) if is_read_later else setting
        forms, wires = {}, []
        for port, value in ports.items():
            if value is None and block.inputs.get(port, REQUIRED) is None:
                continue  # an optional port that is left open
            forms[port], nodes = nodes_of(graph.tape, value, f"The input {port!r} of block {name!r}")
            wires += nodes
        kind = (block, *forms.items(), *contents)
        if kind not in self._recordings:
            recording = block.record(name, forms, kept, lambda: self.typical.on(wires))
            for labels in recording.labels:
                graph.labels.compare(labels, f"An array inside block {name!r}")
            fluids = (*recording.takes.values(), *recording.gives.values())
            self._recordings[kind] = self._shared.setdefault((recording.structure, *fluids), recording)
        recording = self._recordings[kind]
        # Most blocks of a large plant only hand streams on, and those are traced when they are asked for.
        is_marked = (
            recording.has_streams and not self._in_built_in and tells_of_fluids(recording, ports, settings)
        )
        if is_marked:
            model = model_among(settings.values())
            takers = self.fluids.takers(recording, model, block.built_in)
            for port, feed in self.inlets.handed_over(name, ports, takers).items():
                wires[recording.inputs[port].span] = nodes_of(graph.tape, feed, port)[1]
        own = graph.tape.inputs(recording.width - len(wires))
        self.typical.note(own.start, recording)
        graph.blocks[name] = Instance(name, recording, wires, own.start, kept)
        if is_marked:
            self.fluids.note_block(graph.blocks[name], ports, model, block.built_in)
        if self._has_known_ports(block):
            graph.built_in[name] = graph.inputs(name)
        if block.equipment:
            try:
                graph.equipment[name] = wired(graph, name, block.equipment, block.inputs)
            except FlowsheetError:
                del graph.blocks[name]
                raise

    def _has_known_ports(self, part: Part) -> bool:
        return part.built_in and part.name in BUILT_IN_TYPES and not self._in_built_in

    def _variables_inside(self, setting: Any, contents: Hashable) -> list[Var]:
        """The variables in a setting such as a property model. They make one more input."""
        if not hasattr(type(setting), "variables_inside"):
            return []
        if contents not in self._inside:
            self._graph.labels.note_model(setting)
            self._inside[contents] = setting.variables_inside()
        return self._inside[contents]

    def add_unit(
        self, fs: object, name: str, unit: Unit, ports: dict[str, Any], settings: dict[str, Any]
    ) -> None:
        """Run a unit's function on the flowsheet `fs`. If that fails, nothing of it stays."""
        graph, outer = self._graph, (self._scope.prefix, self.equipment, self._in_built_in)
        wires = {}
        for port, value in ports.items():
            if value is not None:
                wires[port] = Wires(*nodes_of(graph.tape, value, f"The input {port!r} of unit {name!r}"))
                if not isinstance(value, _PLAIN):
                    ports[port] = wrapped(as_ndarray(value)[()])
        if not self._in_built_in:
            self.inlets.separate_feeds(unit, ports, wires, settings)
        tables = [table for table in vars(graph).values() if isinstance(table, dict)]
        sizes = [len(table) for table in tables]
        earlier_equipment = len(graph.equipment)
        self._scope.prefix, self.equipment = name + ".", unit.equipment
        is_marked = unit.built_in and not self._in_built_in
        models = {
            key: setting for key, setting in settings.items() if is_marked and is_property_model(setting)
        }
        try:
            takers: dict[str, Fluid] = {}
            for port, value in ports.items():
                if isinstance(value, Stream):
                    takers |= self.fluids.fitting({port: value.flows.size}, model_of_port(models, port))
            if self._has_known_ports(unit):
                graph.built_in[name] = dict(wires)
            feeds = self.inlets.handed_over(name, ports, takers)
            self.fluids.hold_plain_flows(name, ports, model_of_port(models))
            self._in_built_in |= bool(models)
            returned = named_outputs(unit.function(fs, **ports | feeds, **settings), unit.name)
            for port, value in returned.items():
                # An outlet has wires of its own even if it hands on an inlet, since its price differs.
                form, nodes = nodes_of(graph.tape, value, f"The output {port!r} of unit {name!r}")
                wires[port] = Wires(form, [graph.tape.append(ops.COPY, (node,)) for node in nodes])
            graph.units[name] = wires
            graph.unit_types[name] = UnitType(
                unit.name, tuple(returned), unit.built_in, self._stream_models(wires, models)
            )
            self.fluids.note_unit(name, returned, models)
            if self.equipment:
                while len(graph.equipment) > earlier_equipment:  # it stands for all that is inside it
                    graph.equipment.popitem()
                graph.equipment[name] = wired(graph, name, self.equipment, unit.inputs)
                inlets = graph.equipment[name].inlets
                inlets |= {port: wires[port] for port in feeds if port in inlets}  # as they arrive
        except BaseException as error:
            for table, size in zip(tables, sizes, strict=True):  # leave no half of a unit behind
                while len(table) > size:
                    table.popitem()
            if isinstance(error, FlowsheetError) and not error.located:
                error.args, error.located = (f"In unit {name!r}: {error}",), True
            raise
        finally:
            self._scope.prefix, self.equipment, self._in_built_in = outer

    def _stream_models(self, ports: dict[str, Wires], models: dict[str, Any]) -> dict[str, object]:
        """For a unit with several property models, that of each stream, as its blocks have kept it."""
        if len(models) < 2:
            return {}
        kept = {
            key: self._settings.frozen(each, self._settings.contents_of(each)) for key, each in models.items()
        }
        return {port: model_of_port(kept, port) for port, value in ports.items() if value.form.stream}
