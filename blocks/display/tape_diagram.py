"""Level 1 as a picture: the operations of one block."""

from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import product
from typing import Any

import numpy as np

from blocks.display import dot
from blocks.display.boxes import line_name, line_text
from blocks.display.insides import Inside, Instants
from blocks.graph.ports import Port
from ceo.nodes.procedures import Pick
from ceo.nodes.routing import Numbers, Route
from ceo.recording import interpreter
from ceo.tape.tape import Function, Tape

MOST_OPERATIONS = 120  # a longer tape is shown line by line of its source
MOST_LINES = 40  # and then in this many stretches
MOST_ARROWS = 150
MOST_PORTS = 24  # of more inputs than this, the rest share a box
SIGNS = {"add": "+", "subtract": "−", "multiply": "×", "times": "×", "divide": "÷", "power": "^"}
SIGNS |= {"less": "<", "less_equal": "≤", "equal": "="}
ORDERED = ("subtract", "divide", "power", "less", "less_equal", "atan2")  # their second arrow is hollow


def operation_name(tape: Tape, node: int) -> str:
    """What to call a node. A route is named for what it does, and a result for its procedure."""
    operation, arguments = tape.operations[node], tape.arguments[node]
    if isinstance(operation, Route):
        if operation.adds:
            return "sum"
        return "pick" if len(arguments) == 1 else "join"
    if isinstance(operation, Pick):
        return f"result {operation.index + 1} of {tape.operations[arguments[0]].name}"
    return operation.name


def _fixed_operand(tape: Tape, node: int) -> str:
    """How a constant is written in the box that reads it. Any other operand comes by an arrow."""
    if node in tape.constants:
        return dot.numbers([tape.constants[node]])
    return "numbers" if isinstance(tape.operations[node], Numbers) else ""


def _operations(count: int) -> str:
    return "1 operation" if count == 1 else f"{count:,} operations"


class TapeDiagram:
    """A block's tape as a picture. Once it is drawn, `inputs` and `outputs` give the nodes of its ports.

    The figures are those of the middle one of the `instants`. A long tape is folded, but for the `lines`.
    """

    def __init__(
        self, key: str, within: Inside, instants: Instants | None, lines: Collection[int] = ()
    ) -> None:
        recording, self._labels = within.drawn, within.labels
        assert recording is not None and recording.function is not None
        self.key, self.recording, self._lines = key, recording, lines
        self.function: Function = recording.function
        self.tape = self.function.tape
        self.inputs: dict[str, str] = {}
        self.outputs: dict[str, str] = {}
        self._place: dict[int, str] = {}  # where each node of the tape is drawn
        self._ports: dict[tuple[int, ...], str] = {}
        self._arrows: dict[tuple[str, str], None] = {}

        ends = self.function.nodes_at([*recording.output_columns, *recording.residual_columns])
        needed = self.tape.needed(ends)
        self.steps = [node for node in needed if self.tape.arguments[node]]
        shown = {self.tape.composites.get(node, node) for node in needed}
        self.folded = len(shown) + len(ends) > MOST_OPERATIONS + len(self.tape.constants)
        self._used = set(needed)

        self.values: Any = None
        self.adjoints: Any = None
        if instants is not None:
            middle = len(instants.inputs) // 2
            nodes = interpreter.trace(self.function, instants.inputs[middle])
            self.values = interpreter.flattened(self.function, nodes, range(len(nodes)))
            if instants.seeds is not None:
                self._seeds = np.append(np.zeros(self.function.input_size), instants.seeds[middle])
                self.adjoints = interpreter.sweep(self.function, nodes, instants.seeds[middle])

    def line_counts(self) -> Counter[int]:
        """How many operations each line of source has."""
        return Counter(map(self._line_of, self.steps))

    def _line_of(self, node: int) -> int:
        return (self.tape.sources[node] or ("", 0))[1]

    def _is_open(self, node: int) -> bool:
        return not self.folded or self._line_of(node) in self._lines

    def draw(self, diagram: dot.Diagram) -> dot.Diagram:
        """Add the operations to a frame, whose title is the node `key`, and return it."""
        self._diagram, key, recording, steps = diagram, self.key, self.recording, self.steps
        self._add_ports("in", recording.inputs, dot.YELLOW, self.inputs)
        self._add_ports("unknown", recording.unknowns, dot.VIOLET, {})
        self._add_steps(steps)
        self._add_ports("out", recording.outputs, dot.GREEN, self.outputs)
        self._add_ports("equation", recording.equations, dot.VIOLET, {})
        seconds = {
            (self._place.get(self.tape.arguments[node][1]), self._place[node])
            for node in steps
            if self.tape.operations[node].name in ORDERED and self._is_open(node)
        }
        for tail, head in self._arrows:
            diagram.edge(
                tail, head, color=dot.FAINT, arrowhead="empty" if (tail, head) in seconds else "normal"
            )
        # Unseen arrows keep the title at the top, and the inputs above the unknowns.
        heads = {head for _, head in self._arrows}
        tops = [place for place in dict.fromkeys(self.inputs.values()) if place not in heads]
        guessed = [f"{key}_unknown0"] if recording.unknowns else []
        for ends in (*product([key], tops), *product(tops[:1], guessed)):
            diagram.edge(*ends, style="invis")
        return diagram

    def _figures(self, nodes: list[int], role: str = "", port: Port | None = None) -> list[str]:
        if self.values is None or not nodes:
            return []
        offsets = self.function.offsets
        scalars = np.concatenate([np.arange(offsets[node], offsets[node + 1]) for node in nodes])
        lines = [] if role == "equation" else [f"= {dot.numbers(self.values[scalars].tolist(), 4)}"]
        # An unknown cannot be moved against its equations, so it has no price of its own.
        if self.adjoints is not None and role != "unknown":
            adjoints = self._seeds[port.span] if port and role != "in" else self.adjoints[scalars]
            lines.append(f"∂ {dot.numbers(adjoints.tolist(), 4)}")
        return lines

    def _add_ports(self, role: str, ports: dict[str, Port], colour: str, drawn: dict[str, str]) -> None:
        """One box for each port; in a short tape, one more for each entry of an input or an unknown."""
        leading = role in ("in", "unknown")
        for index, (name, port) in enumerate(ports.items()):
            whole = drawn[name] = f"{self.key}_{role}{index}"
            nodes = self.function.nodes_at(range(port.start, port.span.stop))
            if role == "in" and len(ports) > MOST_PORTS and index >= MOST_PORTS // 2:
                drawn[name] = f"{self.key}_more"
                self._place |= dict.fromkeys(nodes, drawn[name])
                if index == MOST_PORTS // 2:
                    self._diagram.node(drawn[name], f"{len(ports) - index:,} more inputs", fillcolor=colour)
                continue
            title = {"unknown": f"unknown {name}", "equation": f"{name} = 0"}.get(role, name)
            single = self.folded or len(nodes) == 1 or not leading
            figures = self._figures(nodes, role, port) if single else []
            self._diagram.node(whole, title, *figures, fillcolor=colour, penwidth=1.5)
            if tuple(nodes) in self._ports:  # it merely repeats an unknown or an input
                self._arrows[self._ports[tuple(nodes)], whole] = None
                continue
            if leading:
                self._ports[tuple(nodes)] = whole
            for entry, node in enumerate(nodes):
                place = whole
                if not single and node in self._used:
                    place = f"{whole}_{entry}"
                    own = self._labels[name][entry] if name in self._labels else port.form.label(name, entry)
                    label = [own, *self._figures([node], role)]
                    self._diagram.node(place, *label, fillcolor=colour, fontsize=10)
                    self._arrows[whole, place] = None
                if leading:
                    self._place[node] = place
                elif node in self._place:
                    self._arrows[self._place[node], place] = None

    def _formula(self, node: int) -> str:
        """The operation, with its constant arguments written in."""
        tape = self.tape
        name = operation_name(tape, node)
        terms = [_fixed_operand(tape, argument) for argument in tape.arguments[node]]
        if isinstance(tape.operations[node], Route):
            return name
        if name in SIGNS and len(terms) == 2:
            return f"{terms[0]} {SIGNS[name]} {terms[1]}".strip()
        return (
            f"{name}({', '.join(term or '·' for term in terms)})" if any(terms) and len(terms) < 4 else name
        )

    def _line(self, nodes: list[int]) -> list[str]:
        sources = list(dict.fromkeys(filter(None, (self.tape.sources[node] for node in nodes))))
        count = _operations(len(nodes))
        if not sources:
            return [count]
        text = line_text(sources[0])
        place = f"{line_name(sources[0])}{' and on' if len(sources) > 1 else ''}, {count}"
        return [text if len(text) <= 50 else text[:49] + "…", place] if text else [place]

    def _add_steps(self, steps: list[int]) -> None:
        tape = self.tape
        closed = [node for node in steps if not self._is_open(node)]
        order = {source: index for index, source in enumerate(dict.fromkeys(tape.sources[n] for n in closed))}
        most = min(MOST_LINES, len(order))
        while True:
            groups: dict[str, list[int]] = defaultdict(list)
            for node in steps:
                if self._is_open(node):
                    self._place[node] = f"{self.key}_op{tape.composites.get(node, node)}"
                else:
                    self._place[node] = f"{self.key}_line{order[tape.sources[node]] * most // len(order)}"
                groups[self._place[node]].append(node)
            arrows = {
                (self._place[argument], self._place[node]): None
                for node in steps
                for argument in tape.arguments[node]
                if self._place.get(argument, self._place[node]) != self._place[node]
            }
            if len(arrows) <= MOST_ARROWS + 2 * (len(steps) - len(closed)) or most <= 1:
                break
            most //= 2
        self._arrows |= arrows
        read_elsewhere = {
            argument
            for node in steps
            for argument in tape.arguments[node]
            if self._place.get(argument) != self._place[node]
        }.union(self.function.outputs)
        for place, nodes in groups.items():
            last = nodes[-1]
            figures = self._figures([node for node in nodes if node in read_elsewhere])
            if not figures and last in tape.sizes:
                figures = [f"{tape.size(last):,} entries"]
            if len(nodes) == 1:
                label = [self._formula(last)]
            else:
                label = [tape.composites[last][0]] if self._is_open(last) else self._line(nodes)
            self._diagram.node(
                place, *label, *figures, fillcolor="white", color=dot.FAINT, fontsize=10, margin="0.1,0.04"
            )

    def title(self, name: str) -> list[str]:
        """The block's name and the size of its tape."""
        manner = "folded by line of source" if self.folded else "a hollow arrow is a second operand"
        return [f"{name}: {_operations(len(self.steps))}", f"({manner})"]
