"""Level 2 as a picture: blocks, streams and formulas, with their values and shadow prices."""

import textwrap
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from blocks.display import dot
from blocks.display.boxes import GOALS, PARTS, SETTINGS, Box, BoxesAndLinks, Link
from blocks.display.folding import fold
from blocks.display.insides import inside
from blocks.display.picture import Picture
from blocks.display.tape_diagram import TapeDiagram
from blocks.display.workings import Followed, Workings
from blocks.graph.wiring import Graph, Wires
from ceo.aliases import Floats

MOST_PORTS = 3  # named on one arrow; fewer have their figures too
MOST_LISTED = 12  # decisions or parameters in one box
LINE_LENGTH = 36  # characters of source in a box
SMALL = {"color": dot.FAINT, "fontsize": 10}
STYLES: dict[str, dict[str, object]] = {
    "block": {"fillcolor": dot.BLUE, "penwidth": 1.3, "fontsize": 12},
    "unit": {"fillcolor": dot.BLUE, "penwidth": 1.3, "fontsize": 12, "peripheries": 2},
    "decision": {"fillcolor": dot.YELLOW, **SMALL},
    "parameter": {"fillcolor": dot.GREY, **SMALL},
    "recycle": {"fillcolor": dot.RED, **SMALL},
    "constraint": {"fillcolor": dot.VIOLET, **SMALL},
    "specification": {"fillcolor": dot.VIOLET, **SMALL},
    "criterion": {"fillcolor": dot.GREEN, "penwidth": 1.3},
    "formula": {"fillcolor": "white", **SMALL},
    "outlet": {"fillcolor": dot.GREEN, **SMALL},
    "exit": {"shape": "point", "width": 0.06, "height": 0.06},
}


class Solution(Protocol):
    """The numbers that a picture can show. A steady state has them."""

    graph: Graph

    def wire_values(self) -> Floats:
        """The value on every wire."""

    @property
    def prices_include_constraints(self) -> bool:
        """Whether the shadow prices are those of an optimum."""

    def wire_prices(self) -> Floats:
        """The shadow price of every wire."""


def shadow_prices(state: Solution) -> Floats:
    """The shadow price of every wire; NaN for a fixed number, which has none."""
    prices = state.wire_prices()
    prices[list(state.graph.tape.constants)] = np.nan
    return prices


class Scene:
    """A flowsheet with the numbers of a state, if there is one, from which pictures are made."""

    def __init__(self, graph: Graph, state: Solution | None = None) -> None:
        self.graph, self.state = graph, state
        self.values: Any = None
        self.prices: Any = None
        self.legend: list[str] = []
        if self.state is not None:
            self.values, self.legend = self.state.wire_values(), ["= value"]
            if graph.criterion is not None:
                self.prices = shadow_prices(self.state)
                self.legend = ["= value     ∂ shadow price: what one more unit adds to the criterion"]
                if graph.constraints and self.state.prices_include_constraints:
                    self.legend.append("Prices are those of the optimum, with its constraints.")
                elif graph.constraints:
                    self.legend.append("Prices hold the decisions, and ignore the constraints.")

    def figures(self, value: Wires | None, priced: bool = True) -> list[str]:
        """Lines that give a value and its shadow price."""
        if value is None or self.values is None or not value.wires:
            return []
        wires, lines = list(value.wires), []
        if value.form.stream:
            *wires, T, P = wires
            lines.append(f"{dot.numbers([self.values[T]])} K, {dot.numbers([self.values[P] / 1e3])} kPa")
        lines.append(f"= {dot.numbers(self.values[wires].tolist(), 4 if len(wires) > 1 else 6)}")
        if priced and self.prices is not None:
            lines.append(f"∂ {dot.numbers(self.prices[wires].tolist(), 3 if len(wires) > 1 else 4)}")
        return lines


def _source_lines(formula: Box) -> list[str]:
    return textwrap.wrap(formula.type, LINE_LENGTH, max_lines=3, placeholder=" …")


class _Arrow(NamedTuple):
    """A link between the boxes that are shown, with the port that it really leaves, and what it carries."""

    link: Link
    value: Wires | None
    carried: float = 0.0


class FlowsheetDiagram:
    """One picture of a flowsheet. The units, blocks and formulas in `expand` are open, with the lines given.

    With a derivative that is `followed`, the arrows show what they carry of it.
    """

    def __init__(
        self,
        scene: Scene,
        network: BoxesAndLinks | None = None,
        expand: Mapping[str, Collection[int]] = {},
        workings: Workings | None = None,
        followed: Followed | None = None,
    ) -> None:
        self.scene, graph = scene, scene.graph
        self._network = network = network or BoxesAndLinks(graph)
        self._workings, self._followed = workings or Workings(), followed
        expanded = [box for box in network.boxes if box.kind in ("block", "formula") and box.name in expand]
        around = {unit for name in expand for unit in (*graph.enclosing(name), name)}
        self._opened = around.union(*(box.scopes for box in expanded)) & graph.units.keys()
        shown = self._closed_units()
        carried = np.zeros(len(network.links)) if followed is None else followed.carried
        self._arrows = [
            _Arrow(
                link._replace(source=shown[link.source], head=shown[link.head]),
                link.source.outputs.get(link.port),
                part,
            )
            for link, part in zip(network.links, carried.tolist(), strict=True)
            if shown[link.source] is not shown[link.head] or (link.recycle and shown[link.head] is link.head)
        ]
        boxes = list(dict.fromkeys(shown.values()))
        exits = list(self._exits(boxes))
        self._arrows += exits
        ends = defaultdict(list)
        for arrow in exits:
            ends[arrow.link.source].append(arrow.link.head)
        boxes = list(dict.fromkeys(each for box in boxes for each in (box, *ends[box])))
        apart = {*expanded, *([followed.box] if followed else [])}
        groups = fold(boxes, [arrow.link for arrow in self._arrows], apart)
        self._groups = {f"n{k}": group for k, group in enumerate(groups)}
        self._node = {box: key for key, group in self._groups.items() for box in group}
        self._insides = {box: inside(network, box) for box in expanded}
        self.tapes: dict[Box, TapeDiagram] = {}
        for box, within in self._insides.items():
            if within.drawn is not None:
                adjoints = self._workings.adjoints(scene.prices, network, box, within)
                instants = self._workings.instants(scene.values, adjoints, box, within)
                self.tapes[box] = TapeDiagram(self._node[box], within, instants, expand[box.name])

    def _closed_units(self) -> dict[Box, Box]:
        """For each box, the one that stands for it: itself, or the closed unit that it lies in."""
        graph, shown, units = self.scene.graph, dict[Box, Box](), dict[str, Box]()
        for box in self._network.boxes:
            closed = [name for name in box.scopes if name in graph.units and name not in self._opened]
            if closed and box.kind not in (*SETTINGS, *GOALS):
                if (name := closed[0]) not in units:
                    scopes = self._network.scopes_of(name)
                    units[name] = Box("unit", name, graph.type_name(name), scopes, graph.output_ports(name))
                shown[box] = units[name]
            else:
                shown[box] = box
        return shown

    def _exits(self, boxes: list[Box]) -> Iterator[_Arrow]:
        """An arrow for each `Stream` that leaves the plant; without streams, one for all unread outputs."""
        links = [arrow.link for arrow in self._arrows]
        read = {(link.source, link.port) for link in links}
        taken = {(link.source, link.port) for link in links if link.head.kind in (*PARTS, "outlet")}
        for box in boxes:
            if box.kind == "outlet" or (box.kind in PARTS and not self.scene.graph.enclosing(box.name)):
                ports = box.outputs if box.kind == "outlet" else self.scene.graph.output_ports(box.name)
                streams = [port for port, value in ports.items() if value.form.stream]
                shared = Box("exit", box.name, box.type)
                for port in streams or (ports if box.kind in PARTS else ()):
                    if (box, port) not in (taken if streams else read):
                        end = Box("exit", box.name, f"{box.type}.{port}") if streams else shared
                        yield _Arrow(Link(box, port, end, "", np.empty(0, np.intp)), ports[port])

    def source(self) -> str:
        """The boxes, inside the frames of their open units, and the arrows; in the DOT language."""
        graph, legend = self.scene.graph, list(self.scene.legend)
        if self._followed:
            legend.append(
                f"The derivative by {self._followed.name} is {self._followed.slope:.6g}. "
                "Each arrow shows what it carries of that: blue adds, and red takes away."
            )
        whole, frames = dot.Diagram(graph.name, *legend, newrank="true"), dict[str, dot.Diagram]()
        for key, group in self._groups.items():
            places = {tuple(name for name in box.scopes if name in self._opened) for box in group}
            diagram = whole
            if len(places) == 1:
                for unit in places.pop():
                    if unit not in frames:
                        frames[unit] = whole.frame(("title", unit), "#f8fafc", unit)
                        whole.edge(("title", unit), key, style="invis")
                    diagram = frames[unit]
            self._box(diagram, key, group)
        for unit in sorted(frames, key=len, reverse=True):  # the innermost first
            frames.get("".join(graph.enclosing(unit)[-1:]), whole).nest(frames[unit])
        self._add_arrows(whole)
        return whole.source(wrap=True)

    def picture(self) -> Picture:
        """The same, ready to be laid out."""
        return Picture(self.source())

    def _box(self, diagram: dot.Diagram, key: str, group: list[Box]) -> None:
        box, style = group[0], STYLES[group[0].kind]
        if tape := self.tapes.get(box):
            title = tape.title(box.name)
            if self._insides[box].recording.black_box is not None:
                title[1:1] = self._instant(box)
            elif box.kind == "formula":
                title[1:1] = _source_lines(box)
            diagram.nest(tape.draw(diagram.frame(key, "#eff6ff", *title)))
        elif box.kind == "exit":
            diagram.node(key, **style)
        elif len(group) == 1:
            diagram.node(key, *self._label(box), **style)
        elif box.kind in SETTINGS and len(group) <= MOST_LISTED:
            diagram.node(key, *("   ".join(self._label(each)) for each in group), **style)
        else:
            types = {other.type for other in group}
            if len(types) == 1 or box.kind == "formula":
                what = f"× {box.type if box.kind == 'block' else box.kind}"
            else:
                what = f"blocks of {len(types):,} types"
            style = style | {"shape": "box3d", "style": "filled", "peripheries": 1, "margin": "0.25,0.1"}
            lines = _source_lines(box) if box.kind == "formula" and len(types) == 1 else []
            diagram.node(
                key, *lines, dot.span([other.name for other in group]), f"{len(group):,} {what}", **style
            )

    def _instant(self, box: Box) -> list[str]:
        instants = self._workings.integrations.get(box.name)
        if instants is None:
            return ["the right-hand side"]
        lines = [f"the right-hand side at t = {instants.times[len(instants.times) // 2]:.6g}"]
        return lines if instants.seeds is None else [*lines, "∂ is for each unit of time"]

    def _label(self, box: Box) -> list[str]:
        if box in self._insides:
            return [box.name, "(external code: it has no operations to show)"]
        if box.kind in PARTS:
            return [box.name, *([] if box.kind == "unit" or box.type in box.name else [f"({box.type})"])]
        if box.kind == "formula":
            return [
                *_source_lines(box),
                f"({box.name})",
                *self.scene.figures(next(iter(box.outputs.values()))),
            ]
        titles = {"criterion": box.type, "outlet": box.type, "recycle": f"{box.name} (not connected)"}
        title = titles.get(box.kind, f"{box.kind} {box.name}" if box.kind in GOALS else box.name)
        return [
            title,
            *([] if box.kind == "outlet" else self.scene.figures(box.value, priced=box.kind not in GOALS)),
        ]

    def _ends(self, link: Link) -> Iterator[tuple[str, str]]:
        """The nodes that a link joins. In an open box they are those of its ports."""
        tail = self._node[link.source]
        if tape := self.tapes.get(link.source):
            tail = tape.outputs.get(link.port) or next(iter(tape.outputs.values()))
        if link.head not in self.tapes:
            yield tail, self._node[link.head]
            return
        inputs, within = self.tapes[link.head].inputs, self._insides[link.head]
        wires = set(self._network.reads[link.places].tolist())
        for name, port in within.recording.inputs.items():
            if not wires.isdisjoint(within.row[port.span]):
                yield (
                    tail,
                    inputs.get(name) or list(inputs.values())[1],
                )  # y0 starts the states, which follow t

    def _add_arrows(self, diagram: dot.Diagram) -> None:
        bundles: dict[tuple[str, str, bool], list[_Arrow]] = defaultdict(list)
        for arrow in self._arrows:
            for k, (tail, head) in enumerate(self._ends(arrow.link)):
                own = arrow._replace(carried=0.0) if k else arrow  # it is counted once
                bundles[tail, head, bool(arrow.link.recycle) and tail != head].append(own)
        readers, shown = (*GOALS, "formula"), set[tuple[Box, str]]()
        piped = {arrow.link[:2] for arrow in self._arrows if arrow.link.head.kind not in readers}
        totals = {ends: sum(arrow.carried for arrow in arrows) for ends, arrows in bundles.items()}
        most = max((abs(total) for ends, total in totals.items() if ends[0] != ends[1]), default=0.0)
        for ends, arrows in bundles.items():
            links = [arrow.link for arrow in arrows]
            recycled = any(link.recycle for link in links)
            is_port = links[0].source.kind in (*PARTS, "outlet")
            style: dict[str, object] = {"penwidth": 1.4, "weight": 8}
            if links[0].head.kind in readers or not is_port:
                style = {"color": dot.FAINT}
            if recycled:
                style = {"color": dot.RECYCLE, "fontcolor": dot.RECYCLE, "style": "dashed", "penwidth": 1.4}
            # The figures of a stream are given once, on its way to a block if it has one.
            ports = {link[:2] for link in links}
            is_reader = links[0].head.kind in readers
            repeated = all(port in shown or (is_reader and port in piped) for port in ports)
            if not repeated:
                shown |= ports
            label = []
            if is_port or recycled or links[0].source.kind == "specification":
                label = self._ports(arrows, figures=is_port and not repeated and not self._followed)
            if self._followed and ends[0] != ends[1] and abs(totals[ends]) > 1e-9 * most:
                colour = dot.RAISES if totals[ends] > 0 else dot.LOWERS
                style |= {
                    "color": colour,
                    "fontcolor": colour,
                    "penwidth": 1 + 2.5 * abs(totals[ends]) / most,
                }
                label.append(f"  {totals[ends]:+.4g}")
            elif self._followed:
                style |= {"color": "#d9e0e7", "fontcolor": dot.FAINT}
            diagram.edge(*ends[:2], *label, **style)

    def _ports(self, arrows: list[_Arrow], figures: bool) -> list[str]:
        by_port: dict[tuple[str, bool], dict[Box, _Arrow]] = defaultdict(dict)
        for arrow in arrows:
            by_port[arrow.link.port, bool(arrow.link.recycle)][arrow.link.source] = arrow
        lines = []
        for (port, _), sources in list(by_port.items())[:MOST_PORTS]:
            source, arrow = next(iter(sources.items()))
            recycle = arrow.link.recycle
            if len(sources) > 1:
                lines.append(f"{len(sources):,} × {port}{' (recycles)' if recycle else ''}")
                continue
            name = source.label(port) if len(self._groups[self._node[source]]) > 1 else port
            marked = recycle if "recycle" in recycle.lower() else f"recycle {recycle}"
            lines.append(
                f"{name} ({marked})" if recycle and not self.scene.graph.recycles[recycle].inner else name
            )
            if figures and len(by_port) < MOST_PORTS:
                lines += self.scene.figures(arrow.value)
        if len(by_port) > MOST_PORTS:
            lines.append(f"and {len(by_port) - MOST_PORTS} more")
        return lines
