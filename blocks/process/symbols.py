"""The symbol of each kind of equipment, as SVG about the origin. Lengths are in pixels, and y points down."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from blocks.graph.equipment import Kind
from blocks.process.equipment import ARITHMETIC, PlantItem

PITCH = 24  # between two pipes, which leaves room for their numbers
HOT, COLD = "#dc2626", "#2563eb"
Path = Sequence[tuple[float, float]]

# The words in an undeclared block's name that suggest a symbol. The first kind that fits counts.
_WORDS = {
    Kind.TANK_REACTOR: "stirred cstr",
    Kind.TUBE_REACTOR: "plug pfr tubular",
    Kind.REACTOR: "reactor converter reformer",
    Kind.COLUMN: "column tower stripper absorber scrubber",
    Kind.EXCHANGER: "exchanger recuperator economizer economiser",
    Kind.HEATER: "heater furnace boiler reboiler evaporator preheater",
    Kind.COOLER: "cooler condenser chiller intercooler",
    Kind.DECANTER: "decanter settler",
    Kind.DRUM: "flash drum",
    Kind.SEPARATOR: "separator membrane filter",
    Kind.MIXER: "mixer",
    Kind.SPLITTER: "splitter purge",
    Kind.PUMP: "pump",
    Kind.COMPRESSOR: "compressor blower",
    Kind.TURBINE: "turbine expander",
    Kind.VALVE: "valve throttle",
    Kind.CIRCULATION: "circulation",
}


def suggested_kind(type_name: str, name: str) -> Kind:
    """The symbol that a block's type suggests, or else its own name. It is for drawing only."""
    for text in (type_name, name.rpartition(".")[2]):
        words = set(re.findall("[a-z]+", text.lower()))
        for kind, its in _WORDS.items():
            if not words.isdisjoint(its.split()):
                return kind
    return Kind.OTHER


class Symbol(NamedTuple):
    """Its shapes, and for each port a lead: from where it touches the outline to where it runs level."""

    shapes: str
    width: float
    top: float
    bottom: float
    inlets: dict[str, Path]
    outlets: dict[str, Path]
    loose: tuple[bool, bool] = (True, True)  # whether its inlets, and its outlets, may swap places


def _body(path: str) -> str:
    return f'<path class="body" d="{path}"/>'


def _lines(path: str, colour: str = "") -> str:
    return f'<path d="{path}" stroke="{colour}"/>' if colour else f'<path d="{path}"/>'


def _circle(radius: float, x: float = 0, y: float = 0) -> str:
    return f'<circle class="body" cx="{x:g}" cy="{y:g}" r="{radius:g}"/>'


def _vessel(x: float, y: float) -> str:
    """With dished ends at the top and the bottom, or at the sides if it is wider than tall."""
    return (
        f'<rect class="body" x="{-x:g}" y="{-y:g}" width="{2 * x:g}" height="{2 * y:g}" rx="{min(x, y):g}"/>'
    )


def _box(x: float, y: float) -> str:
    return _body(f"M{-x:g} {-y:g}H{x:g}V{y:g}H{-x:g}Z")


def _coil(x: float, y: float, reach: float, colour: str) -> str:
    """The zigzag of heat exchange."""
    step = reach / 4
    return _lines(
        f"M{x - reach:g} {y:g}h{2 * step:g}l{step:g} {-1.6 * step:g}l{2 * step:g} {3.2 * step:g}l{step:g} "
        f"{-1.6 * step:g}h{2 * step:g}",
        colour,
    )


def _spread(ports: Sequence[str], x: float) -> dict[str, Path]:
    return {port: [(x, (k - (len(ports) - 1) / 2) * PITCH)] for k, port in enumerate(ports)}


def _half(part: PlantItem, least: float) -> float:
    """Half the height that its ports need."""
    return max(least, PITCH / 2 * max(len(part.inlets), len(part.outlets)))


def _in_line(part: PlantItem, shapes: str, x: float, y: float) -> Symbol:
    """A symbol whose pipes all run level. Where there are several on one side, they join at its middle."""

    def leads(ports: Sequence[str], side: float) -> dict[str, Path]:
        ends = _spread(ports, side * (x + 10))
        return {
            port: [(side * x, 0), *([(end[0][0], 0), *end] if end[0][1] else [])]
            for port, end in ends.items()
        }

    half, forks = _half(part, y), max(len(part.inlets), len(part.outlets)) > 1
    return Symbol(
        shapes, 2 * x + 20 * forks, -half, half, leads([*part.inlets], -1), leads([*part.outlets], 1)
    )


def _sided(part: PlantItem, shapes: str, x: float, y: float) -> Symbol:
    return Symbol(shapes, 2 * x, -y, y, _spread([*part.inlets], -x), _spread([*part.outlets], x))


def _mixer(part: PlantItem, _: float) -> Symbol:
    y = _half(part, 14)
    shape = _body(f"M-14 {-y:g}L14 0L-14 {y:g}Z")
    return _sided(part, shape if len(part.outlets) == 1 else _box(14, y), 14, y)


def _splitter(part: PlantItem, _: float) -> Symbol:
    y = _half(part, 14)
    shape = _body(f"M14 {-y:g}L-14 0L14 {y:g}Z")
    return _sided(part, shape if len(part.inlets) == 1 else _box(14, y), 14, y)


def _heater(part: PlantItem, heat: float) -> Symbol:
    colour = ""
    if heat > 0:
        colour = HOT
    elif heat < 0:
        colour = COLD
    return _in_line(part, _circle(17) + _coil(0, 0, 17, colour), 17, 17)


def _exchanger(part: PlantItem, heat: float) -> Symbol:
    """A shell with a coil for each stream, which leaves at the height at which it enters."""
    if len(part.inlets) != len(part.outlets) or len(part.inlets) < 2:
        return _heater(part, heat)
    y, inlets = _half(part, 0) + 4, [*part.inlets]
    paired = [f"{port}_out" for port in inlets]
    outlets = paired if set(paired) == part.outlets.keys() else [*part.outlets]
    entering = _spread(inlets, -24)
    colours = {"hot": HOT, "cold": COLD}
    coils = "".join(_coil(0, lead[0][1], 20, colours.get(port, "")) for port, lead in entering.items())
    heads = _lines(f"M-20 {-y:g}V{y:g}M20 {-y:g}V{y:g}")
    return Symbol(_box(24, y) + heads + coils, 48, -y, y, entering, _spread(outlets, 24), (False, False))


def _parting(part: PlantItem, shapes: str, x: float, y: float) -> Symbol:
    """A vessel whose lightest outlet leaves by the top and whose heaviest by the bottom."""
    outlets = sorted(part.outlets, key=lambda port: _HEIGHTS.get(port, 0))
    if not 2 <= len(outlets) <= 3:
        return _in_line(part, shapes, x, y)
    leads: dict[str, Path] = {outlets[0]: [(0, -y), (0, -y - 10)], **_spread(outlets[1:-1], x)}
    leads[outlets[-1]] = [(0, y), (0, y + 10)]
    level = _in_line(part, shapes, x, y)
    width = level.width if len(part.inlets) > 1 else 2 * x
    half = max(y + 18, level.bottom)
    return Symbol(shapes, width, -half, half, level.inlets, leads, (True, False))


_HEIGHTS = {"vapor": -2, "vapour": -2, "gas": -2, "distillate": -2, "top": -2, "overhead": -2, "light": -1}
_HEIGHTS |= {"vent": -1, "extract": -1, "raffinate": 1}
_HEIGHTS |= dict.fromkeys(("liquid", "heavy", "bottom", "bottoms", "waste"), 1)


def _column(part: PlantItem, _: float) -> Symbol:
    layout = part.declared.layout
    condenser, reboiler = layout.heated if layout else (True, True)
    inlets = sorted(part.inlets, key=layout.feeds.__getitem__) if layout else [*part.inlets]
    draws = sorted(layout.draws, key=layout.draws.__getitem__) if layout else []
    ends = sorted(
        (port for port in part.outlets if port not in draws), key=lambda port: _HEIGHTS.get(port, 0)
    )
    y = max(52.0, PITCH / 2 * (max(len(inlets), len(draws) + len(ends)) + 1))
    trays = "".join(f"M{-24 + 8 * (k % 2)} {20 - y + 8 * k:g}h20" for k in range(int(y - 20) // 4 + 1))
    shapes = f'<g transform="translate(-10)">{_vessel(14, y)}</g>{_lines(trays)}'
    outlets = _spread([*ends[1:-1], *draws] if len(ends) > 1 else draws, 4)
    for port, side, has, colour in zip(
        ends[:: max(len(ends) - 1, 1)], (-1, 1), (condenser, reboiler), (COLD, HOT), strict=False
    ):
        turn = side * (y + 11)
        outlets[port] = [(25, turn)] if has else [(-10, side * y), (-10, turn)]
        if has:  # the line to it, and the reflux or the boil-up
            shapes += _lines(f"M-10 {side * y:g}V{turn:g}H7M16 {turn - side * 9:g}V{side * (y - 15):g}H4")
            shapes += _circle(9, 16, turn) + _coil(16, turn, 9, colour)
    entering = _spread(inlets, -24)
    if layout and len(inlets) == 1:  # about the height of its tray
        place = layout.feeds[inlets[0]] / max(len(layout.titles) - 1, 1)
        entering[inlets[0]] = [(-24, round((2 * place - 1) * (y - 16)))]
    return Symbol(shapes, 50, -y - 20, y + 20, entering, outlets, (layout is None, False))


def _other(part: PlantItem, _: float) -> Symbol:
    y = _half(part, 16)
    return _sided(part, _box(22, y), 22, y)


def _fixed(shapes: str, x: float, y: float, ports: Callable[..., Symbol] = _in_line) -> Callable[..., Symbol]:
    return lambda part, _: ports(part, shapes, x, y)


_SYMBOLS: dict[str, Callable[[PlantItem, float], Symbol]] = {
    Kind.MIXER: _mixer,
    Kind.SPLITTER: _splitter,
    Kind.HEATER: _heater,
    Kind.COOLER: lambda part, heat: _heater(part, heat or -1.0),
    Kind.EXCHANGER: _exchanger,
    Kind.COLUMN: _column,
    Kind.EXTRACTOR: _fixed(
        _vessel(14, 40) + _lines("".join(f"M{-14 + 8 * (k % 2)} {8 * k - 24}h20" for k in range(7))),
        14,
        40,
        _parting,
    ),
    Kind.DRUM: _fixed(
        _vessel(15, 30) + _lines("M-15 -15h30m0 5h-30l5 -5l5 5l5 -5l5 5l5 -5l5 5M-15 12h30"), 15, 30, _parting
    ),
    Kind.DECANTER: _fixed(
        _vessel(28, 16) + _lines("M-27 -5h54M-27 6h5m4 0h5m4 0h5m4 0h5m4 0h5m4 0h5"), 28, 16, _parting
    ),
    Kind.SEPARATOR: _fixed(
        _box(17, 17) + _lines("M-17 17l5 -5m3 -3l5 -5m3 -3l5 -5m3 -3l5 -5"), 17, 17, _parting
    ),
    Kind.REACTOR: _fixed(_vessel(17, 32) + _lines("M-17 -15h34l-34 30h34l-34 -30"), 17, 32),
    Kind.TANK_REACTOR: _fixed(
        _vessel(20, 27) + _lines("M0 -33V12l-10 -4v8l20 -8v8l-10 -4") + _body("M-4 -33h8v4h-8Z"), 20, 33
    ),
    Kind.TUBE_REACTOR: _fixed(
        _vessel(30, 13) + _lines("M-18 -13v26M18 -13v26M-18 -6h36M-18 0h36M-18 6h36"), 30, 13
    ),
    Kind.PUMP: _fixed(_body("M-8 10L-14 19H14L8 10Z") + _circle(14) + _lines("M-7 -12L14 0L-7 12"), 14, 19),
    Kind.COMPRESSOR: _fixed(_body("M-17 -20L17 -9V9L-17 20Z"), 17, 20),
    Kind.TURBINE: _fixed(_body("M-17 -9L17 -20V20L-17 9Z"), 17, 20),
    Kind.VALVE: _fixed(
        _body("M-14 -9L14 9V-9L-14 9Z") + _lines("M0 0V-13") + _body("M-7 -13a7 6 0 0 1 14 0Z"), 14, 19
    ),
    Kind.PIPE: _fixed(_body("M-20 -4H20V4H-20Z") + _lines("M-20 -8V8M20 -8V8"), 20, 8),
    Kind.CIRCULATION: _fixed(_circle(11) + _lines("M-6 0H6M2 -4L6 0L2 4"), 11, 11),
    ARITHMETIC: _fixed(_body("M-9 0L0 -9L9 0L0 9Z"), 9, 9),
}


def symbol_of(part: PlantItem, heat: float = 0.0) -> Symbol:
    """The symbol, with a lead for each port. The sign of the `heat` that it adds colours a heater."""
    kind: str = part.declared.kind
    if kind == Kind.OTHER:
        kind = ARITHMETIC if part.type == ARITHMETIC else suggested_kind(part.type, part.name)
    return _SYMBOLS.get(kind, _other)(part, heat)
