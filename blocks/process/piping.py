"""Finding the equipment and the pipes in the wires of a flowsheet."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blocks.graph.equipment import Equipment, Kind
from blocks.graph.substances import is_property_model
from blocks.graph.wiring import Graph, Instance, Wires
from blocks.process.equipment import ARITHMETIC, Pipe, PlantItem, Process, WiredModel, declaration_of
from blocks.process.plain_ports import plain_process
from ceo.tape.operations import COPY


def process_of(graph: Graph) -> Process:
    """The plant's equipment and streams. A plant with no `Stream` can at most be drawn."""
    process = _Piping(graph).process()
    return process if process.has_streams else plain_process(graph)


def _models(block: Instance) -> Iterator[WiredModel]:
    for key, setting in block.settings.items():
        if is_property_model(setting) and key != "maker":  # a handover's, which belongs to the part before
            port = block.recording.inputs.get(key)
            yield WiredModel(setting, block.port(port).wires if port else ())


class _Port(NamedTuple):
    name: str
    owner: str
    depth: int  # how many sections it lies in
    place: int  # of its owner, in the order declared
    leaving: bool


class _Piping:
    """Follows each `Stream` from the port that it leaves, through recycles and the ports of open units."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.recycled = {
            wire: (name, source)
            for name, entry in graph.recycles.items()
            for wire, source in zip(entry.wires, entry.source or (), strict=False)
        }
        # An undeclared unit that is made of equipment is a section of the plant, and is shown open.
        self.sections = {
            unit for name, each in graph.equipment.items() if each.outlets for unit in graph.enclosing(name)
        }
        self.members: dict[str, list[Instance]] = defaultdict(list)
        for name, block in graph.blocks.items():
            for owner in (*graph.enclosing(name), name):
                self.members[owner].append(block)
                if owner not in self.sections:
                    break
        self.members |= {
            unit: [] for unit in graph.units if unit not in self.members and self._is_shown(unit)
        }
        self.declared = {name: declaration_of(graph, name) for name in self.members}
        self.parts = {name: self._part(name) for name in self.members if name not in self.sections}
        self.made_by = {
            wire: part
            for name, part in self.parts.items()
            for value in graph.output_ports(name).values()
            for wire in value.wires
        }
        self.pipes: dict[tuple[int, ...], Pipe] = {}
        self.by_flows: dict[tuple[int, ...], list[Pipe]] = defaultdict(list)
        self.ends: dict[tuple[str, str, bool], Pipe] = {}

    def _is_shown(self, name: str) -> bool:
        return self.sections.issuperset(self.graph.enclosing(name))

    def _part(self, name: str) -> PlantItem:
        models = {id(model.thermo): model for block in self.members[name] for model in _models(block)}
        model = next(iter(models.values())) if len(models) == 1 else None
        return PlantItem(name, self.graph.type_name(name), self.declared[name], model)

    def _model_at(self, port: _Port) -> WiredModel | None:
        """That of the part, or of this one port if the part has several."""
        unit = self.graph.unit_types.get(port.owner)
        if unit is None or not unit.models:
            return self.parts[port.owner].model
        own = unit.models.get(port.name.removeprefix(f"{port.owner}."))
        models = (model for block in self.members[port.owner] for model in _models(block))
        return next((model for model in models if model.thermo is own), None)

    def _root(self, wire: int) -> tuple[int, str]:
        """The wire that this one merely repeats, and the recycle on the way there."""
        tape, recycle, passed = self.graph.tape, "", set()
        while wire not in self.made_by and wire not in passed:
            passed.add(wire)
            if wire in self.recycled:
                recycle, wire = recycle or self.recycled[wire][0], self.recycled[wire][1]
            elif tape.operations[wire] is COPY:
                wire = tape.arguments[wire][0]
        return wire, recycle

    def _pipe(self, name: str, value: Wires) -> Pipe:
        roots, recycles = zip(*map(self._root, value.wires), strict=True)
        if (pipe := self.pipes.get(roots)) is None:
            pipe = self.pipes[roots] = Pipe(name, Wires(value.form, roots))
            self.by_flows[tuple(pipe.flows)].append(pipe)
        pipe.recycle = pipe.recycle or recycles[0]
        return pipe

    def _end(self, owner: str, port: str, leaving: bool) -> Pipe:
        """The pipe at an inlet or an outlet. Plain flows belong to the Stream that has them, if any does."""
        declared = self.declared[owner]
        value = (declared.outlets if leaving else declared.inlets)[port]
        if (key := (owner, port, leaving)) not in self.ends:
            carrier = None if value.form.stream else self._carrier(value, leaving)
            self.ends[key] = carrier or self._pipe(f"{owner}.{port}", value)
        return self.ends[key]

    def _carrier(self, flows: Wires, leaving: bool) -> Pipe | None:
        """The Stream that is made of an outlet's plain flows, or whose flows an inlet takes."""
        roots = tuple(self._root(wire)[0] for wire in flows.wires)
        return next((pipe for pipe in self.by_flows[roots] if (pipe.source is None) == leaving), None)

    def process(self) -> Process:
        """Lay the pipes, name and number them, and give each its property model."""
        equipment = [part for part in self.parts.values() if part.declared.outlets]
        for streams in (True, False):  # plain flows come last, so that they find their Streams
            for part in equipment:
                for port, value in part.declared.outlets.items():
                    if value.form.stream == streams:
                        self._end(part.name, port, leaving=True).leave(part, port)
            for part in equipment:
                for port, value in part.declared.inlets.items():
                    if value.form.stream == streams:
                        self._end(part.name, port, leaving=False).enter(part, port)
        pipes = self._named()
        for pipe in [pipe for pipe in pipes if pipe.targets and not pipe.source]:
            if (maker := self._maker(pipe)) and maker not in equipment:
                equipment.insert(equipment.index(pipe.targets[0].equipment), maker)
        self._share_models(equipment, pipes)
        if any(pipe.source for pipe in pipes):  # a stream that is only measured is no part of the plant
            pipes = [pipe for pipe in pipes if pipe.source or pipe.targets]
        for number, pipe in enumerate(pipes, 1):
            pipe.number = number
        return Process(equipment, pipes)

    def _named(self) -> list[Pipe]:
        """The pipes in the order of the parts that they leave, each after its outermost port."""
        ports: dict[Pipe, list[_Port]] = defaultdict(list)
        for place, owner in enumerate(self.members):
            depth = len(self.graph.enclosing(owner))
            for leaving, side in ((False, self.declared[owner].inlets), (True, self.declared[owner].outlets)):
                for port in side:
                    ports[self._end(owner, port, leaving)].append(
                        _Port(f"{owner}.{port}", owner, depth, place, leaving)
                    )
        order = {}
        for pipe, its in ports.items():
            outer = [port for port in its if port.depth == min(other.depth for other in its)]
            first = next((port for port in outer if port.leaving), outer[0])
            pipe.name = first.name
            pipe.receivers = [port.name for port in outer if not port.leaving and port is not first]
            own = sorted(
                (port for port in its if port.owner in self.parts), key=lambda port: not port.leaving
            )
            models = (self._fitting(self._model_at(port), pipe) for port in own)
            pipe.model, start = next(filter(None, models), None), (own or its)[0]
            order[pipe] = start.place, start.leaving
        return sorted(self.pipes.values(), key=order.__getitem__)

    def _behind(self, wires: Sequence[int]) -> tuple[set[int], dict[PlantItem, None]]:
        """The scalars of outlets that these wires are computed from, and the other parts on the way."""
        found, between, pending = set[int](), dict[PlantItem, None](), [wires]
        while pending:
            for wire in sorted(self._read_by(pending.pop()) & self.made_by.keys()):
                part = self.made_by[wire]
                if part.outlets and not part.derived:
                    found.add(wire)
                elif part not in between:
                    between[part] = None
                    pending.append(
                        [w for value in self.graph.inputs(part.name).values() for w in value.wires]
                    )
        return found, between

    def _maker(self, pipe: Pipe) -> PlantItem | None:
        """What makes a stream of others' flows, if it is not a feed.

        A stream goes into it if nothing else takes that stream and most of its flows count. A feed that is
        only set in ratio to a stream, or that makes up for the loss of one component, does neither.
        """
        flows = pipe.flows
        found, between = self._behind(flows)
        loose = [
            other
            for other in self.pipes.values()
            if other.source
            and all(target.equipment.derived for target in other.targets)
            and 2 * len(found.intersection(other.flows)) > min(len(flows), len(other.flows))
        ]
        if not loose:
            return None
        # Streams that are made of the same one leave the same maker.
        maker = next((target.equipment for other in loose for target in other.targets), None)
        if maker is None:
            only = next(iter(between)) if len(between) == 1 else None
            maker = only or PlantItem(
                f"before {pipe.name}", ARITHMETIC, Equipment(Kind.OTHER, inlets=(), outlets=())
            )
            maker.derived = True
        for other in loose:
            if other.name not in maker.inlets:
                other.enter(maker, other.name)
        pipe.leave(maker, pipe.name)
        return maker

    def _read_by(self, wires: Sequence[int]) -> set[int]:
        """These wires, and all that the arithmetic between blocks computes them from."""
        seen, pending = set[int](), list(wires)
        while pending:
            if (wire := self._root(pending.pop())[0]) not in seen:
                seen.add(wire)
                if wire not in self.made_by:
                    pending += self.graph.tape.arguments[wire]
        return seen

    @staticmethod
    def _fitting(model: WiredModel | None, pipe: Pipe) -> WiredModel | None:
        return model if model and len(model.thermo.components) == len(pipe.flows) else None

    def _share_models(self, equipment: list[PlantItem], pipes: list[Pipe]) -> None:
        """A pipe whose own ends have no model takes that of the pipes beside it, or else the plant's."""
        plain = [part for part in equipment if part.model is None]
        for part in [*plain, *reversed(plain)]:
            beside = [*part.inlets.values(), *part.outlets.values()]
            for pipe in beside:
                if pipe.model is None:
                    offered = (self._fitting(other.model, pipe) for other in beside)
                    pipe.model = next(filter(None, offered), None)
        models = {id(part.model.thermo): part.model for part in self.parts.values() if part.model}
        for pipe in pipes:
            if pipe.model is None:
                fitting = [model for model in models.values() if self._fitting(model, pipe)]
                pipe.model = fitting[0] if len(fitting) == 1 else None
