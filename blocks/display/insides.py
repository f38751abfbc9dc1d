"""What there is inside a box: its tape, with the numbers that enter it forwards and backwards."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from blocks.display.boxes import Box, BoxesAndLinks, in_a_row
from blocks.display.dot import span
from blocks.graph.ports import SCALAR, lay_out
from blocks.graph.recording import Recording
from blocks.graph.wiring import Wires
from ceo.aliases import Floats
from ceo.nodes.side_tape import SubtapeCall

SHORT_PORT = 12  # entries; a formula that reads a part of such a port shows all of it


class Inside(NamedTuple):
    """A block or a formula as a recording and the wires of its row, up to its residuals.

    `labels` names the entries of each input that is only a part of a port.
    """

    recording: Recording
    row: list[int]
    labels: dict[str, list[str]]

    @property
    def drawn(self) -> Recording | None:
        """Whose tape is shown: of an `ode` block, its right-hand side. External code has none."""
        if self.recording.function is not None:
            return self.recording
        return getattr(self.recording.black_box, "rates", None)


class Instants(NamedTuple):
    """Where a tape is evaluated: a row of `inputs` and of `seeds`, the adjoints of its results, for each."""

    inputs: Floats
    seeds: Floats | None
    times: Sequence[float] = ()  # of an `ode` block. Its seeds are for one unit of time


def _whole(network: BoxesAndLinks, wire: int) -> tuple[str, Wires]:
    """The name and the wires of the port or the recycle that a wire belongs to."""
    if network.behind[wire] != wire:
        name, recycle = next(
            (name, each) for name, each in network.graph.recycles.items() if wire in each.wires
        )
        return name, Wires(recycle.form, recycle.wires)
    if network.port_of[wire] < 0:
        return "numbers", Wires(SCALAR, ())
    box, port = network.ports[network.port_of[wire]]
    return box.label(port), box.outputs[port]


def _inputs(
    network: BoxesAndLinks, nodes: list[list[int]], fill: bool
) -> tuple[dict[str, Wires], dict[str, list[str]]]:
    """Ports for the wires of some input nodes, and their labels. With `fill`, short ports come whole."""
    ports, labels = dict[str, Wires](), dict[str, list[str]]()
    for (name, whole), run in groupby(nodes, lambda wires: _whole(network, int(network.copied[wires[0]]))):
        wires = [wire for node in run for wire in node]
        value, entries, originals = in_a_row(wires), [], network.copied[wires].tolist()
        if originals == list(whole.wires):
            value = Wires(whole.form, wires)
        elif fill and originals == wires and 1 < len(wires) <= len(whole.wires) <= SHORT_PORT:
            value = whole
        else:
            entry_of = {wire: entry for entry, wire in enumerate(whole.wires)}
            if entry_of.keys() >= set(originals):
                entries = [whole.form.label(name, entry_of[wire]) for wire in originals]
            name = span(entries) or (f"{name} and more" if whole.wires else name)
        while name in ports:
            name += "′"
        ports[name] = value
        if len(entries) > 1:
            labels[name] = entries
    return ports, labels


def inside(network: BoxesAndLinks, box: Box) -> Inside:
    """That of a block or a formula."""
    if box.kind == "block":
        instance = network.graph.blocks[box.name]
        row = [*instance.inputs, *instance.own_wires][: instance.recording.residual_columns.stop]
        return Inside(instance.recording, row, {})
    tape, first, outputs = network.graph.tape, box.steps[0], box.outputs
    call = tape.operations[first]
    if isinstance(call, SubtapeCall) and call.body is not None:
        function, read = call.body, list(tape.arguments[first])
        nodes = [read[function.starts[k] : function.starts[k + 1]] for k in range(function.input_count)]
        inputs, labels = _inputs(network, nodes, fill=False)
        results = list(range(first + 1, first + 1 + call.count))
        outputs = dict.fromkeys(outputs, in_a_row(results))
    else:
        outer = {wire for step in box.steps for wire in tape.arguments[step]}.difference(box.steps)
        nodes = [[wire] for wire in sorted(outer) if wire not in tape.constants]
        inputs, labels = _inputs(network, nodes, fill=True)
        read = [wire for value in inputs.values() for wire in value.wires]
        results = [wire for value in outputs.values() for wire in value.wires]
        function = tape.extract(read, results)
    recording = Recording(
        box.name,
        lay_out((name, value.form) for name, value in inputs.items()),
        lay_out(((name, value.form) for name, value in outputs.items()), len(read)),
        function=function,
    )
    return Inside(recording, read + results, labels)


def row_adjoints(network: BoxesAndLinks, box: Box, within: Inside, prices: Floats, uses: Floats) -> Floats:
    """By column of a row: what this box hands back to an input, and what a result is handed."""
    count, adjoints = within.recording.input_count, prices[within.row]
    if box.kind == "block":
        first = network.first_read[box.name]
        adjoints[:count] = uses[first : first + count]
        return adjoints
    handed_back = dict.fromkeys(within.row, 0.0)
    for step in box.steps:
        for place, wire in enumerate(network.graph.tape.arguments[step], network.first_read[step]):
            if wire in handed_back:
                handed_back[wire] += uses[place]
    inner = np.array([handed_back[wire] for wire in within.row])
    return np.append(inner[:count], (adjoints - inner)[count:])
