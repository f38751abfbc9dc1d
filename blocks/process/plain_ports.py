"""The equipment and the pipes of a plant with no `Stream`, as far as its names tell them."""

from blocks.display.boxes import PARTS, BoxesAndArrows
from blocks.graph.wiring import Graph, Wires
from blocks.process.equipment import OTHER, Equipment, Pipe, Process, kind_of

# How the name of a port begins, if it is a feed; and if it is an outlet, though only one number.
FEEDS = ("feed", "inlet", "fresh")
OUTLETS = ("out", "product", "waste", "purge", "top", "bottom", "distillate", "vapo", "liquid", "gas", "flow")


def _flows(port: str, value: Wires) -> bool:
    """Other outputs, such as a temperature, a cost or a table of profiles, are no streams."""
    return len(value.form.shape) == 1 or (not value.form.shape and port.startswith(OUTLETS))


def plain_process(graph: Graph) -> Process:
    """It is empty unless most blocks, and at least two, are named like units."""
    types = {name: kind.name for name, kind in graph.unit_types.items()}
    types |= {name: block.recording.name for name, block in graph.blocks.items()}
    kinds = {name: kind_of(type_name, name) for name, type_name in types.items() if not graph.enclosing(name)}
    unknown = [*kinds.values()].count(OTHER)
    if len(kinds) - unknown < max(2, unknown):
        return Process([], [])
    network = BoxesAndArrows(graph)
    parts = {
        box: Equipment(box.name, types[box.name], kinds[box.name], graph.ports(box.name))
        for box in network.boxes
        if box.kind in PARTS
    }
    links = [link for link in network.links if link.head in parts and link.source.box in parts]
    piped = {(parts[link.head], link.port) for link in links}
    pipes: list[Pipe] = []
    for part in parts.values():
        for port, value in part.ports.items():
            leaves = port in graph.output_names(part.name)
            if _flows(port, value) if leaves else port.startswith(FEEDS) and (part, port) not in piped:
                pipes.append(pipe := Pipe(f"{part.name}.{port}", value, len(pipes) + 1))
                (pipe.leave if leaves else pipe.enter)(part, port)
    for source, head, port, recycle in links:
        part, taken = parts[head], parts[source.box].outlets.get(source.port)
        if taken and part.outlets:  # a block with no outlet, such as a cost, only looks at it
            taken.enter(part, port if port not in part.inlets else f"{port}, from {taken.name}")
            taken.recycle = taken.recycle or recycle
            taken.receivers.append(f"{part.name}.{port}")
    if not any(pipe.source and pipe.targets for pipe in pipes):
        return Process([], [])
    return Process([part for part in parts.values() if part.inlets or part.outlets], pipes)
