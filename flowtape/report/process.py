"""The report's process flow diagram, its colours by shadow price, and the panels of its pipes and units."""

from collections.abc import Mapping, Sequence

import numpy as np

from blocks.display.amounts import Amount, Phrase, UnitName, joined, marked_up, quantity
from blocks.display.flowsheet_diagram import Scene
from blocks.process.diagram import ProcessDiagram
from blocks.process.equipment import Pipe, PlantItem, Process
from blocks.process.operating_point import OperatingPoint
from blocks.process.plant_tables import equipment_table, profile_table, stream_sheet
from blocks.process.price_tables import Prices
from flowtape.report import markup

# From the least to the greatest, of streams that help and of those that harm. Each scale darkens as it goes,
# so it also serves those who cannot tell red from green.
GAINS = [(150, 205, 90), (34, 168, 132), (42, 120, 190), (40, 50, 160), (68, 1, 84)]
LOSSES = [(250, 175, 90), (225, 85, 30), (150, 10, 25)]
NO_PRICE, WORTHLESS = "#cbd2d9", "#78716c"
SAME_PRICE = 1e-6  # of the largest: prices that differ by less get one colour


def _colour(scale: Sequence[tuple[int, int, int]], share: float) -> str:
    channels = (np.interp(share, np.linspace(0, 1, len(scale)), column) for column in np.transpose(scale))
    return "#" + "".join(f"{round(value):02x}" for value in channels)


def _styles(gains: Mapping[Pipe, float]) -> dict[Pipe, str]:
    """A colour and a width for each stream. They go by rank, since most prices of a plant lie close."""
    step = SAME_PRICE * max(map(abs, gains.values()), default=0.0) or 1.0
    levels = {pipe: round(gain / step) for pipe, gain in gains.items()}
    looks = {0: (WORTHLESS, 0.0)}
    for sign, scale in ((1, GAINS), (-1, LOSSES)):
        ranked = sorted({level for level in levels.values() if sign * level > 0}, key=abs, reverse=True)
        for level, share in zip(ranked, np.linspace(1, 0, len(ranked)), strict=True):
            looks[level] = _colour(scale, share), share
    return {
        pipe: f"--price:{looks[level][0]};--weight:{2 + 2.5 * looks[level][1]:.1f}"
        for pipe, level in levels.items()
    }


class FlowDiagram:
    """The diagram of a process. `inside` has the panel of the computation graph for each unit."""

    def __init__(
        self,
        process: Process,
        scene: Scene,
        point: OperatingPoint | None,
        prices: Prices | None,
        inside: Mapping[str, str],
    ) -> None:
        self._process, self._scene, self._point, self._inside = process, scene, point, inside
        self._priced, self.prices = prices, prices.of_streams if prices else {}
        self._styles = _styles({pipe: -scene.graph.sense * price for pipe, price in self.prices.items()})
        self._keys: dict[PlantItem | Pipe, str] = {pipe: f"stream-{pipe.number}" for pipe in process.pipes}
        self._keys |= {part: f"unit-{k}" for k, part in enumerate(process.equipment)}

    def html(self) -> str:
        """The picture, its legends, and its panels."""
        svg = ProcessDiagram(self._process, self._point).svg(self._attributes)
        svg = svg.replace("<title>flowsheet</title>", "", 1)
        hint = "Rest the mouse on a stream or a unit for its figures, or click it for more."
        recycles = "Dashed pipes are recycles." if any(pipe.recycle for pipe in self._process.pipes) else ""
        panels = [*map(self._of_pipe, self._process.pipes), *map(self._of_unit, self._process.equipment)]
        notes = f'<p class="note">{recycles} <span class="hint">{hint}</span></p>'
        return f'<div class="picture">{svg}</div>{self._legend()}{notes}{"".join(panels)}'

    def _attributes(self, thing: PlantItem | Pipe) -> str:
        if isinstance(thing, PlantItem):
            return markup.opens(self._keys[thing])
        style = self._styles.get(thing, f"--price:{NO_PRICE};--weight:1.5")
        return f'{markup.opens(self._keys[thing])} style="{style}"'

    def _legend(self) -> str:
        """Every stream that has a price, from the best, in its colour."""
        if not self.prices:
            return ""
        units = {price.unit for price in self.prices.values()}
        shared = units.pop() if len(units) == 1 else ""
        chips = ""
        for pipe, price in self.prices.items():
            figure = Phrase(Amount(price, shared, 4)) if shared else quantity(price, price.unit, 4)
            chips += f"<button{self._attributes(pipe)}><b>{pipe.number}</b> {marked_up(figure)}</button>"
        lowers = "lowers" if self._scene.graph.sense > 0 else "raises"
        title = Phrase(
            "What one more unit of each stream adds to the criterion",
            Phrase(", in ", UnitName(shared)) if shared else "",
            f". The most valuable, which {lowers} it most, is first:",
        )
        words = [
            "Streams that help run from green to violet, and those that harm from orange to red.",
            "A feed is priced as it enters, without its purchase.",
        ]
        if len(self.prices) < len(self._process.pipes):
            words.append(
                "A pale stream is empty, or a fixed feed: make its flows a parameter to see their price."
            )
        note = markup.note(" ".join([*words, *self._scene.legend[1:]]))
        return f'<div class="legend">{markup.note(title, "title")}<p>{chips}</p>{note}</div>'

    def _of_pipe(self, pipe: Pipe) -> str:
        point, tables = self._point, []
        words = [f"It closes the recycle {pipe.recycle!r}."] if pipe.recycle else []
        if pipe.receivers:
            words.append(f"It goes to {', '.join(pipe.receivers)}.")
        if pipe in self.prices:
            price = quantity(self.prices[pipe], self.prices[pipe].unit)
            words.append(Phrase("The shadow price of the whole stream is ", price, "."))
        if point and pipe in point.streams:
            tables.append(stream_sheet(point, [pipe]))
        if self._priced and (self._scene.prices is not None or not tables):
            tables.append(self._priced.pipe_table(pipe))
        body = markup.note(joined(" ", words)) + markup.tables(tables)
        return markup.panel(self._keys[pipe], f"Stream {pipe.number}: {pipe.name}", body)

    def _of_unit(self, part: PlantItem) -> str:
        point, body = self._point, ""
        if part.name in self._inside:
            body = f"<p><button{markup.opens(self._inside[part.name])}>Computation graph</button></p>"
        if point and point.streams:
            pipes = list(dict.fromkeys([*part.inlets.values(), *part.outlets.values()]))
            tables = [equipment_table(point, [part]), stream_sheet(point, pipes)]
            body += markup.tables(
                tables + ([profile_table(point, part, "x")] if part.declared.profiles else [])
            )
        elif part.name in self._inside:
            body = f'<div data-shows="{self._inside[part.name]}"></div>'
        return markup.panel(self._keys[part], part.name, body)
