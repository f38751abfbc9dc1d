"""The equipment and the pipes of a plant with no `Stream`. They are only drawn, so names may suggest them."""

from collections import deque
from collections.abc import Collection, Iterator

from blocks.graph.equipment import Kind
from blocks.graph.wiring import Graph, Wires
from blocks.process.equipment import Pipe, PlantItem, Process, declaration_of
from blocks.process.symbols import suggested_kind

# How the name of a port begins, if it is a feed; and if it is an outlet, though only one number.
FEEDS = ("feed", "inlet", "fresh")
OUTLETS = ("out", "product", "waste", "purge", "top", "bottom", "distillate", "vapo", "liquid", "gas", "flow")
MOST_SOURCES = 24  # an input that is computed from more ports, such as a running total, is no pipe


def _ends(graph: Graph, part: PlantItem) -> tuple[dict[str, Wires], dict[str, Wires]]:
    """The inlets that may be feeds, and the outlets. A temperature or a table of profiles is neither."""
    inlets = {port: value for port, value in graph.inputs(part.name).items() if port.startswith(FEEDS)}
    outlets = {
        port: value
        for port, value in graph.output_ports(part.name).items()
        if len(value.form.shape) == 1 or (not value.form.shape and port.startswith(OUTLETS))
    }
    return part.declared.inlets or inlets, part.declared.outlets or outlets


def _links(graph: Graph, names: Collection[str]) -> Iterator[tuple[str, str, str, str, str]]:
    """Each part and output, with a part and an input that it feeds, and any recycle on the way."""
    made = {
        wire: (name, port)
        for name in names
        for port, value in graph.output_ports(name).items()
        for wire in value.wires
    }
    recycled = {
        wire: (source, name)
        for name, entry in graph.recycles.items()
        for wire, source in zip(entry.wires, entry.source or (), strict=False)
    }
    for head in names:
        for port, value in graph.inputs(head).items():
            pending, seen = deque((wire, "") for wire in value.wires), set[int]()
            sources: dict[tuple[str, str], str] = {}
            while pending and len(sources) <= MOST_SOURCES:
                wire, recycle = pending.popleft()
                if wire in seen:
                    continue
                seen.add(wire)
                if wire in made:
                    sources[made[wire]] = sources.get(made[wire]) or recycle
                elif wire in recycled:
                    pending.append((recycled[wire][0], recycle or recycled[wire][1]))
                else:
                    pending += [(argument, recycle) for argument in graph.tape.arguments[wire]]
            if len(sources) <= MOST_SOURCES:
                yield from ((*source, head, port, recycle) for source, recycle in sources.items())


def plain_process(graph: Graph) -> Process:
    """It is empty unless most blocks, and at least two, are declared or are named like units."""
    names = [name for name in (*graph.units, *graph.blocks) if not graph.enclosing(name)]
    known = sum(
        name in graph.equipment or suggested_kind(graph.type_name(name), name) != Kind.OTHER for name in names
    )
    if known < max(2, len(names) - known):
        return Process([], [])
    blocks = (name for name, block in graph.blocks.items() if not block.recording.starter)
    parts = {
        name: PlantItem(name, graph.type_name(name), declaration_of(graph, name))
        for name in dict.fromkeys([*graph.enclosing(block), block][0] for block in blocks)
    }
    links = list(_links(graph, parts))
    piped = {(parts[head], port) for _, _, head, port, _ in links}
    pipes: list[Pipe] = []
    for part in parts.values():
        inlets, outlets = _ends(graph, part)
        for port, value in inlets.items():
            if (part, port) not in piped:
                pipes.append(Pipe(f"{part.name}.{port}", value, len(pipes) + 1))
                pipes[-1].enter(part, port)
        for port, value in outlets.items():
            pipes.append(Pipe(f"{part.name}.{port}", value, len(pipes) + 1))
            pipes[-1].leave(part, port)
    for source, output, head, port, recycle in links:
        part, taken = parts[head], parts[source].outlets.get(output)
        is_inlet = port in part.declared.inlets or not part.declared.inlets
        if taken and is_inlet and part.outlets:  # a block with no outlet, such as a cost, only reads it
            taken.enter(part, port if port not in part.inlets else f"{port}, from {taken.name}")
            taken.recycle = taken.recycle or recycle
            taken.receivers.append(f"{part.name}.{port}")
    if not any(pipe.source and pipe.targets for pipe in pipes):
        return Process([], [])
    return Process([part for part in parts.values() if part.inlets or part.outlets], pipes)
