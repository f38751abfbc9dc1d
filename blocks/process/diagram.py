"""The process flow diagram, as SVG."""

import html
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from blocks.display.amounts import Amount, Phrase, joined, marked_up, quantity
from blocks.display.dot import INK, RECYCLE
from blocks.display.flowsheet_diagram import FlowsheetDiagram, Scene
from blocks.display.picture import Picture, printable
from blocks.display.tables import MOST_ENTRIES
from blocks.process.equipment import ARITHMETIC, Pipe, PlantItem, Process
from blocks.process.operating_point import OperatingPoint
from blocks.process.piping import process_of
from blocks.process.placement import Footprint, Joint, PipeRoute, Point, place
from blocks.process.plant_tables import equipment_table, stream_sheet
from blocks.process.symbols import symbol_of
from ceo.errors import InputError

MOST_EQUIPMENT = 200  # more could not be read
FONT, LINE, GAP = 12, 14, 4  # pixels
WRAP, MOST_LINES = 12, 3  # characters in a line of a label, and its lines
_PIECE = re.compile(rf"[^ ._]{{1,{2 * WRAP}}}[ ._]?|.")  # after which a line may end
STYLE = f"""
.process {{ fill: none; stroke: {INK}; stroke-width: 1.3; stroke-linejoin: round; }}
.process text {{ font: {FONT}px Helvetica, Arial, "Liberation Sans", sans-serif; }}
.process text {{ fill: {INK}; stroke: none; text-anchor: middle; white-space: pre; }}
.process .body {{ fill: #eef4fb; }}
.process .pipe {{ color: {INK}; stroke: currentColor; stroke-width: 1.5; }}
.process .recycle {{ color: {RECYCLE}; }}
.process .recycle .run {{ stroke-dasharray: 7 3; }}
.process .reach {{ stroke: transparent; stroke-width: 14; stroke-linecap: round; }}
.process .head {{ fill: currentColor; stroke: none; }}
.process .tag {{ fill: white; stroke-width: 1.2; }}
.process .pipe text {{ font-size: 11px; }}
"""


def _figure(title: object, value: Any) -> str:
    """A line of a tooltip, from a heading and a cell."""
    return Phrase(
        title if isinstance(title, str) else "", ": ", value if isinstance(value, Amount) else Amount(value)
    )


def _tooltip(text: str) -> str:
    return f"<title>{printable(marked_up(text))}</title>"


def _width(text: str) -> float:
    """No less than that of the text in Helvetica, in pixels."""

    def ems(sign: str) -> float:
        if not sign.isascii():
            return 1.05 if unicodedata.east_asian_width(sign) in "WF" else 0.85
        if sign in "mwMW@%":
            return 1.02
        if sign.isupper() or sign == "&":
            return 0.8
        return 0.36 if sign in "fijlrt .-/" else 0.59

    return FONT * sum(map(ems, text))


def _wrapped(name: str) -> list[str]:
    width = WRAP if len(name) <= 2 * WRAP else 2 * WRAP
    lines = [""]
    for piece in _PIECE.findall(" ".join(printable(name).split())):
        if lines[-1].strip() and len((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    lines = [line.strip() for line in lines if line.strip()]
    return [*lines[: MOST_LINES - 1], lines[MOST_LINES - 1] + "…"] if len(lines) > MOST_LINES else lines


def _label(lines: Sequence[str], x: float, top: float) -> str:
    return "".join(
        f'<text x="{x:g}" y="{top + FONT - 1 + LINE * k:g}">{html.escape(line)}</text>'
        for k, line in enumerate(lines)
    )


class _Level(NamedTuple):
    """A level run of a pipe."""

    y: float
    left: float
    right: float


def _broken(points: Sequence[Point], levels: Sequence[_Level]) -> str:
    """A path whose upright runs break where they cross another pipe, as the convention is."""
    path = "M{:.1f} {:.1f}".format(*points[0])
    for (x, start), (next_x, end) in pairwise(points):
        way = math.copysign(GAP, end - start)
        crossed = (
            run.y
            for run in (levels if x == next_x else ())
            if run.left + 1 < x < run.right - 1 and min(start, end) + GAP < run.y < max(start, end) - GAP
        )
        path += "".join(f"V{y - way:.1f}m0 {2 * way:g}" for y in sorted(set(crossed), reverse=way < 0))
        path += f"L{next_x:.1f} {end:.1f}"
    return path


def can_draw(process: Process) -> bool:
    """Whether a plant has a flow diagram."""
    return 0 < len(process.equipment) <= MOST_EQUIPMENT


class ProcessDiagram:
    """Symbols and numbered pipes. With a `point`, each tells its figures when the mouse rests on it."""

    def __init__(self, process: Process, point: OperatingPoint | None = None) -> None:
        if not can_draw(process):
            raise InputError(
                f"A process flow diagram shows 1 to {MOST_EQUIPMENT} units that streams pass through, and "
                f"this plant has {len(process.equipment)}. Draw its computation graph instead."
            )
        self._point = point
        self._symbols = {part: symbol_of(part, self._heat(part)) for part in process.equipment}
        self._labels = {
            part: [] if part.type == ARITHMETIC else _wrapped(part.name) for part in process.equipment
        }
        self._nodes = {
            part: Footprint(
                max([symbol.width, *(_width(line) - 8 for line in self._labels[part])]),
                min(symbol.top, -8),
                max(symbol.bottom, 8) + 3 + LINE * len(self._labels[part]),
                symbol.loose,
            )
            for part, symbol in self._symbols.items()
        }
        self._ends: dict[Footprint, list[str]] = {}  # of feeds and products, with their labels
        self._routes = {
            pipe: list(self._routes_of(pipe)) for pipe in process.pipes if pipe.source or pipe.targets
        }
        routes = [route for its in self._routes.values() for route in its]
        feeds = [route.start.node for route in routes if route.start.node in self._ends]
        products = [route.finish.node for route in routes if route.finish.node in self._ends]
        self._parts = {node: part for part, node in self._nodes.items()}
        self.size = place([*feeds, *self._nodes.values(), *products], routes)

    def _heat(self, part: PlantItem) -> float:
        return sum(self._point.equipment(part).duties.values()) if self._point else 0.0

    def _terminal(self, port: str) -> Joint:
        lines = _wrapped(port)
        half = LINE * len(lines) / 2 - 3  # so that those of neighbouring ports leave their pipes level
        node = Footprint(max(map(_width, lines), default=0) + 8, -half, half)
        self._ends[node] = lines
        return Joint(node)

    def _routes_of(self, pipe: Pipe) -> Iterator[PipeRoute]:
        def end(part: PlantItem, port: str, leaving: bool) -> Joint:
            symbol = self._symbols[part]
            return Joint(self._nodes[part], (symbol.outlets if leaving else symbol.inlets)[port][-1][1], port)

        if pipe.source and not pipe.targets:
            yield PipeRoute(end(*pipe.source, True), self._terminal(pipe.source.port))
        for target in pipe.targets:
            yield PipeRoute(
                end(*pipe.source, True) if pipe.source else self._terminal(target.port), end(*target, False)
            )

    def _lead(self, end: Joint, leaving: bool) -> list[Point]:
        """From the outline of a symbol, or the edge of a label, to where the pipe runs level."""
        node = end.node
        if node in self._ends:
            return [(node.x + node.width / (2 if leaving else -2), node.y)]
        symbol = self._symbols[self._parts[node]]
        return [(node.x + x, node.y + y) for x, y in (symbol.outlets if leaving else symbol.inlets)[end.slot]]

    def _points(self, route: PipeRoute) -> list[Point]:
        return [*self._lead(route.start, True), *route.corners, *reversed(self._lead(route.finish, False))]

    def _run(self, pipe: Pipe, route: PipeRoute, levels: Sequence[_Level]) -> str:
        *points, (x, y) = self._points(route)
        node, half = route.start.node, max(8, 2 + 3.2 * len(str(pipe.number)))
        tag_x, tag_y = node.x + node.width / 2 + 16, route.start.y
        return (
            f'<path class="reach" d="{_broken([*points, (x - 3, y)], ())}"/>'
            f'<path class="run" d="{_broken([*points, (x - 3, y)], levels)}"/>'
            f'<path class="head" d="M{x:.1f} {y:.1f}l-8 -3.5v7Z"/>'
            f'<rect class="tag" x="{tag_x - half:.1f}" y="{tag_y - 8:.1f}" width="{2 * half:g}" height="16" '
            f'rx="8"/><text x="{tag_x:.1f}" y="{tag_y + 4:.1f}">{pipe.number}</text>'
        ) + "".join(
            _label(lines, end.node.x, end.node.y - LINE * len(lines) / 2)
            for end in (route.start, route.finish)
            if (lines := self._ends.get(end.node))
        )

    def _about_pipe(self, pipe: Pipe) -> str:
        lines = [
            f"Stream {pipe.number}: {pipe.name}" + (f" (recycle: {pipe.recycle})" if pipe.recycle else "")
        ]
        if self._point and pipe in self._point.streams:
            sheet = stream_sheet(self._point, [pipe])
            rows = [
                row for row in sheet.rows if isinstance(row[1], float) and not str(row[0]).startswith(" ")
            ]
            lines += [_figure(key, value) for key, value in rows]
        elif self._point:
            units = map(self._point.units.of_wire, pipe.value.wires)
            figures = [*map(quantity, self._point.values(pipe)[:MOST_ENTRIES], units)]
            more = ["…"] if len(pipe.value.wires) > MOST_ENTRIES else []
            lines.append(joined(", ", [*figures, *more]))
        return joined("\n", lines)

    def _about_part(self, part: PlantItem) -> str:
        lines = [f"{part.name} ({part.type.replace('_', ' ')})"]
        if self._point and self._point.streams:
            table = equipment_table(self._point, [part])
            for k, (_, kind, _, _, *figures, details) in enumerate(table.rows):
                prefix = f"{kind} " if k else ""
                given = zip(table.columns[4:], figures, strict=False)
                lines += [Phrase(prefix, _figure(key, value)) for key, value in given if value is not None]
                if details and isinstance(details, str):
                    lines.append(details)
        return joined("\n", lines)

    def svg(self, attributes: Callable[[PlantItem | Pipe], str] = lambda _: "") -> str:
        """The picture. A page can add `attributes` to the group of each symbol and each pipe."""
        parts = []
        levels = [
            _Level(a[1], *sorted((a[0], b[0])))
            for routes in self._routes.values()
            for route in routes
            for a, b in pairwise(self._points(route))
            if abs(a[1] - b[1]) < 1
        ]
        for pipe, routes in self._routes.items():
            runs = "".join(self._run(pipe, route, levels) for route in routes)
            title = _tooltip(self._about_pipe(pipe))
            parts.append(
                f'<g class="pipe{" recycle" if pipe.recycle else ""}"{attributes(pipe)}>{title}{runs}</g>'
            )
        for part, node in self._nodes.items():
            symbol, title = self._symbols[part], _tooltip(self._about_part(part))
            label = _label(self._labels[part], 0, max(symbol.bottom, 8) + 3)
            parts.append(
                f'<g class="unit" transform="translate({node.x:.1f} {node.y:.1f})"{attributes(part)}>'
                f"{title}{symbol.shapes}{label}</g>"
            )
        width, height = map(math.ceil, self.size)
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" class="process" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}"><title>flowsheet</title><style>{STYLE}</style>\n'
            f'<rect width="{width}" height="{height}" fill="white" stroke="none"/>'
            + "\n".join(parts)
            + "</svg>"
        )

    def picture(self) -> Picture:
        """The picture, to show or to save."""
        return Picture.of_svg(self.svg())


def first_picture(scene: Scene, point: OperatingPoint | None = None) -> Picture:
    """What a notebook shows of a plant: its flow diagram if it has one, and else its computation graph."""
    process = point.process if point else process_of(scene.graph)
    return (ProcessDiagram(process, point) if can_draw(process) else FlowsheetDiagram(scene)).picture()
