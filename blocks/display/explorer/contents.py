"""All that the explorer shows of one plant: an outline as JSON, which points into one array of numbers."""

import base64
import gzip
import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.display.boxes import GOALS, SETTINGS, Box, BoxesAndLinks
from blocks.display.explorer.tapes import PackedTape, TapeLibrary
from blocks.display.explorer.units import Naming, UnitTable
from blocks.display.flowsheet_diagram import Scene
from blocks.display.insides import Inside, Instants, inside
from blocks.display.workings import LOOP_NOTE, Followed, Workings
from blocks.graph.ports import Port
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.garbage import collector_paused

MOST_LISTED = 60  # entries of a long array
# What is worked out for boxes that nobody has named: operations on arrays, and runs of tapes that iterate.
MOST_ARRAY_OPERATIONS, MOST_ITERATING = 2000, 300
ENTRIES_PER_OPERATION = 5000  # of arrays, that take as long as the Python around one operation
MOST_ARRAY_INSTANTS = 3

Outline = dict[str, Any]


def _roles(recording: Recording) -> list[tuple[str, Port]]:
    tables = {"input": recording.inputs, "unknown": recording.unknowns, "output": recording.outputs}
    return [
        (role, port)
        for role, ports in (tables | {"equation": recording.equations}).items()
        for port in ports.values()
    ]


def _shortened(numbers: Floats) -> Floats:
    """Rounded to eight digits, which leaves three bytes of each for the compression to drop."""
    mantissas, exponents = np.frexp(numbers)
    return np.asarray(np.ldexp(np.round(mantissas * 2**29), exponents - 29))


def _packed_text(data: bytes) -> str:
    return base64.b64encode(gzip.compress(data, 3, mtime=0)).decode()


class Contents:
    """The boxes that are `named` get the numbers of their operations, however large the plant."""

    def __init__(
        self, scene: Scene, network: BoxesAndLinks, workings: Workings, naming: Naming, named: Collection[str]
    ) -> None:
        self._naming, self._units = naming, UnitTable(naming.units.criterion)
        self._scene, self._network, self._workings, self._named = scene, network, workings, named
        self._numbers: list[Floats] = []
        self._count = 0
        self._library = TapeLibrary()
        self._shapes: list[Outline] = []
        self._known: dict[Recording, tuple[int, list[int], PackedTape | None]] = {}
        self._waiting: dict[PackedTape, list[tuple[Outline, Floats]]] = defaultdict(list)
        self._unit_of: dict[Box, list[int]] = {}  # for each entry of a named value
        self._moving: dict[int, int] = {}  # the place of a wire among the tangents
        self._array_operations, self._iterating = 0.0, 0

    def _put(self, numbers: ArrayLike | None) -> int | None:
        """Where these numbers will begin."""
        if numbers is None:
            return None
        self._numbers.append(flat := np.ravel(numbers))
        self._count += flat.size
        return self._count - flat.size

    def _shape(
        self, recording: Recording, labels: dict[str, list[str]]
    ) -> tuple[int, list[int], PackedTape | None]:
        """Its number, the columns that are listed, and its tape."""
        if recording in self._known:
            return self._known[recording]
        function, tape = recording.function, None
        if function is not None:
            results = function.places_at(range(function.input_size, recording.residual_columns.stop))
            tape = self._library.packed(function, len(results))
        ports, columns = [], list[int]()
        for role, port in _roles(recording):
            listed = port.form.size if tape and tape.is_scalar else min(port.form.size, MOST_LISTED)
            names = labels.get(port.name) or [port.form.label(port.name, entry) for entry in range(listed)]
            outline = {"role": role, "name": port.name, "size": port.form.size, "entries": names[:listed]}
            outline |= {"listedAt": len(columns), "column": port.start}
            if tape and function:
                nodes = function.nodes_at(range(port.start, port.span.stop))
                outline["nodes"] = [tape.number[node] for node in nodes]
            ports.append(outline)
            columns += range(port.start, port.start + listed)
        self._shapes.append(
            {"ports": ports, "tape": tape and tape.index, "arguments": function and function.input_size}
        )
        self._known[recording] = len(self._shapes) - 1, columns, tape
        return self._known[recording]

    def _row(self, wires: Sequence[int], adjoints: Floats | None) -> Outline:
        values = self._scene.values
        return {
            "values": self._put(None if values is None else values[wires]),
            "adjoints": self._put(adjoints),
        }

    def _points(self, box: Box, tape: PackedTape, instants: Instants) -> list[Outline]:
        """The numbers from which a tape is run, or those of its nodes. None beyond what a page may cost."""
        rows = list(range(len(instants.inputs)))
        if tape.is_scalar:
            self._iterating += len(rows) * tape.has_procedures
            is_affordable = not tape.has_procedures or self._iterating <= MOST_ITERATING
        else:
            rows = rows[len(rows) // (2 * MOST_ARRAY_INSTANTS) :: -(-len(rows) // MOST_ARRAY_INSTANTS)]
            work = len(rows) * (len(tape.function.tape) + tape.function.offsets[-1] / ENTRIES_PER_OPERATION)
            is_affordable = self._array_operations + work <= MOST_ARRAY_OPERATIONS
            if is_affordable:
                self._array_operations += work
        if not is_affordable and box.name not in self._named:
            return []
        points = []
        for row in rows:
            seeds = None if instants.seeds is None else instants.seeds[row]
            point: Outline = {"time": instants.times[row]} if instants.times else {}
            if tape.is_scalar:
                point |= {"inputs": self._put(instants.inputs[row]), "seeds": self._put(seeds)}
                self._waiting[tape].append((point, instants.inputs[row]))
            else:
                values, adjoints = tape.figures(instants.inputs[row], seeds)
                point |= {"values": self._put(values), "adjoints": self._put(adjoints)}
                point["seeds"] = self._put(seeds if instants.times else None)
            points.append(point)
        return points

    def _described(self, box: Box, within: Inside, columns: list[int]) -> Outline:
        """The units of the listed columns, and any titles of their own that the entries of ports have."""
        units, titles = [self._naming.units.of_wire(wire) for wire in within.row], dict[int, list[str]]()
        if box.kind == "block":
            by_port, ports = self._naming.units.of_ports(box.name), self._scene.graph.ports(box.name)
            for number, (role, port) in enumerate(_roles(within.recording)):
                if role != "equation" and list(ports[port.name].wires) == within.row[port.span]:
                    units[port.span] = by_port[port.name]
                    if 1 < port.form.size <= MOST_LISTED and (port.form.stream or not box.scopes):
                        own = self._titles(f"{box.name}.{port.name}", port.name)
                        if own != port.form.labels(port.name):
                            titles[number] = own
        numbers = self._units.numbers(units[column] for column in columns)
        return {"units": self._put(numbers if any(numbers) else None), "titles": titles}

    def _titles(self, name: str, short: str) -> list[str]:
        return [short + term.title.removeprefix(name) for term in self._naming.terms(name)]

    def _computing(self, box: Box, within: Inside) -> Outline:
        """A block or a formula."""
        scene, recording = self._scene, within.recording
        shape, columns, tape = self._shape(recording, within.labels)
        adjoints = self._workings.adjoints(scene.prices, self._network, box, within)
        outline = self._row([within.row[k] for k in columns], None if adjoints is None else adjoints[columns])
        outline |= {"shape": shape} | self._described(box, within, columns)
        if tape and tape.is_scalar and self._workings.followed:
            wires = within.row[: tape.function.input_size]
            outline["tangents"] = self._put(
                [self._moving.setdefault(wire, len(self._moving)) for wire in wires]
            )
        if within.drawn is not None:
            outline["inside"], _, tape = self._shape(within.drawn, within.labels)
            instants = self._workings.instants(scene.values, adjoints, box, within)
            outline["points"] = self._points(box, tape, instants) if tape and instants else []
        return outline

    def _named_value(self, box: Box) -> Outline:
        """A setting, a goal or an outlet."""
        assert box.value is not None
        form, wires, prices = box.value.form, list(box.value.wires[:MOST_LISTED]), self._scene.prices
        adjoints = None if prices is None else prices[wires]
        if box.kind in GOALS:  # what the reverse sweep starts from here
            uses = self._workings.uses
            adjoints = None if uses is None else uses[self._network.first_read[box] :][: len(wires)]
        name = box.type if box.kind == "outlet" else box.name
        entries, units = [name], [self._naming.units.criterion]
        if box.kind != "criterion":
            terms = self._naming.terms(box.name)
            entries = [name + term.title.removeprefix(box.name) for term in terms[:MOST_LISTED]]
            units = [term.unit for term in terms]
        numbers = self._units.numbers(units, dimensionless=box.kind in SETTINGS)
        self._unit_of[box] = numbers
        port = {"role": "output", "name": name, "size": form.size, "entries": entries, "listedAt": 0}
        self._shapes.append({"ports": [port]})
        return self._row(wires, adjoints) | {
            "shape": len(self._shapes) - 1,
            "units": self._put(numbers[:MOST_LISTED]),
        }

    def _followed(self, followed: Followed, numbers: dict[Box, int]) -> Outline:
        return {
            "name": followed.name,
            "title": self._naming.terms(followed.box.name)[followed.entry].title,
            "box": numbers[followed.box],
            "unit": self._unit_of[followed.box][followed.entry],
            "slope": followed.slope,
            "ofCriterion": followed.of_criterion,
            "tangents": self._put(_shortened(followed.tangents[list(self._moving)])),
            "carried": self._put(_shortened(followed.carried)),
            "paths": [path._asdict() for path in followed.paths],
        }

    @collector_paused()
    def html(self) -> str:
        """The element that holds it all. A page has one, for all its views."""
        network, graph, workings = self._network, self._scene.graph, self._workings
        numbers = {box: number for number, box in enumerate(network.boxes)}
        boxes = [
            {"kind": box.kind, "name": box.name, "type": box.type, "scopes": box.scopes}
            | (self._computing(box, inside(network, box)) if box.value is None else self._named_value(box))
            for box in network.boxes
        ]
        for tape, points in self._waiting.items():
            given = tape.given(np.array([inputs for _, inputs in points]))
            for (point, _), row in zip(points, given, strict=True):
                point["given"] = self._put(row)
        outline = {
            "name": graph.name,
            "boxes": boxes,
            "links": [
                (numbers[link.source], numbers[link.head], link.port, link.recycle) for link in network.links
            ],
            "unitTypes": [(name, graph.type_name(name)) for name in graph.units],
            "shapes": self._shapes,
            "tapes": self._library.outlines,
            "lines": self._library.lines,
            "units": self._units.outline(),
            "solved": self._scene.values is not None,
            "priced": self._scene.prices is not None,
            "constrained": workings.constrained,
            "notes": self._scene.legend[1:],
            "followed": [self._followed(each, numbers) for each in workings.followed],
            "refusals": list(workings.refusals.items()),
            "leftOut": workings.left_out,
            "loopNote": LOOP_NOTE,
        }
        parts = (
            json.dumps(outline, allow_nan=False).encode(),
            np.concatenate([[], *self._numbers]).astype("<f8").tobytes(),
        )
        texts = json.dumps([*map(_packed_text, parts)])
        return f'<script type="application/json" id="computation-data">{texts}</script>'
