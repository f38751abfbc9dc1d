"""Where things enter and leave a column, as its settings say."""

from collections.abc import Mapping
from numbers import Integral
from typing import TypeVar

import numpy as np

from blocks.graph.equipment import ColumnLayout
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.units.distillation.specifications import QUANTITIES
from ceo.errors import suggestion

Place = TypeVar("Place")

MOST_TRAYS = 5000
_INPUTS = (
    "P", "efficiency", "existence", "pressure_drop", "holdup", "constants", "condenser_T", "subcooling",
)  # fmt: skip
_SETTINGS = (
    "feed_tray", "condenser", "reboiler", "draws", "heat", "light_key", "heavy_key", "reflux_key", "vent",
    "liquids", "reactions", "rate", "basis",
)  # fmt: skip
_TAKEN = ("distillate", "bottoms", "T", "L", "V", "x", "y", "minor_liquid", "extent", *_INPUTS, *QUANTITIES)


def _mapping(value: Mapping[str, Place] | None, name: str, example: str) -> Mapping[str, Place]:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise FlowsheetError(f"{name} is {value!r}, but must be a dict by names, such as {example}.")
    return value or {}


def layout_of(
    trays: int,
    condenser: str | None,
    reboiler: str | None,
    feed_tray: int | Mapping[str, int],
    draws: Mapping[str, tuple[int, str]] | None,
    heat: Mapping[str, int] | None,
    given: PortValues,
) -> ColumnLayout:
    """Check the settings. `given` has the inputs that have names of the user's choice."""
    if not isinstance(trays, Integral) or not 1 <= int(trays) <= MOST_TRAYS:
        raise FlowsheetError(
            f"trays = {trays!r} must be a whole number from 1 to {MOST_TRAYS}. To let a search choose it, "
            "give an `fs.integer`."
        )
    for name, value, kinds in (
        ("condenser", condenser, ("total", "partial", "decanter")),
        ("reboiler", reboiler, ("partial",)),
    ):
        if value is not None and value not in kinds:
            raise FlowsheetError(f"{name} is {value!r}. {suggestion(value, kinds)} For none, give None.")
    heated = condenser is not None, reboiler is not None

    def stage(name: str, tray: object) -> int:
        if not isinstance(tray, Integral) or not 1 <= int(tray) <= int(trays):
            raise FlowsheetError(
                f"The tray of {name!r} is {tray!r}. Give a whole number from 1, the top tray, to {trays}."
            )
        return int(tray) - 1 if condenser is None else int(tray)

    streams = [name for name, value in given.items() if isinstance(value, Stream) or np.ndim(value)]
    is_renamed = len(streams) == 1 and streams[0] not in QUANTITIES and "feed" not in given
    lone_feed = streams[0] if is_renamed else "feed"
    places = feed_tray if isinstance(feed_tray, Mapping) else {lone_feed: feed_tray}
    sides = _mapping(draws, "draws", "{'side': (12, 'liquid')}")
    for name, place in sides.items():
        if not isinstance(place, list | tuple) or len(place) != 2 or place[1] not in ("liquid", "vapor"):
            raise FlowsheetError(f"The draw {name!r} is {place!r}. Give its tray, and 'liquid' or 'vapor'.")
    titles = [f"tray {k}" for k in range(1, int(trays) + 1)]
    if condenser is not None:
        titles.insert(0, "condenser")
    if reboiler is not None:
        titles.append("reboiler")
    layout = ColumnLayout(
        tuple(titles),
        condenser,
        heated,
        {name: stage(name, tray) for name, tray in places.items()},
        {name: (stage(name, tray), phase) for name, (tray, phase) in sides.items()},
        {name: stage(name, tray) for name, tray in _mapping(heat, "heat", "{'cooler': 3}").items()},
    )
    _check_inputs(layout, given, {name: int(tray) for name, tray in places.items()})
    supplied = {*layout.feeds.values(), *layout.heats.values()}
    for has, place, end, phase in zip(
        heated, (0, len(layout.titles) - 1), ("condenser", "reboiler"), ("liquid", "vapour"), strict=True
    ):
        if not has and place not in supplied:
            raise FlowsheetError(
                f"With no {end}, {layout.titles[place]} gets no {phase}. Put a feed on it, or use fewer "
                "trays."
            )
    return layout


def _check_inputs(layout: ColumnLayout, given: PortValues, feed_trays: dict[str, int]) -> None:
    rates = [f"{name}_rate" for name in layout.draws]
    names = [*layout.feeds, *layout.draws, *rates, *layout.heats]
    for name in names:
        if name in _TAKEN or names.count(name) > 1:
            raise FlowsheetError(
                f"The name {name!r} is in use for something else in the column. Choose another."
            )
    for name in layout.feeds:
        if name not in given:
            raise FlowsheetError(f"feed_tray names {name!r}, but no such feed is given. Add `{name}=stream`.")
    for name, unit in (*((rate, "mol/s") for rate in rates), *((heat, "W") for heat in layout.heats)):
        if name not in given:
            raise FlowsheetError(f"The column is not given {name!r}. Add `{name}=...`, in {unit}.")
    for name, value in given.items():
        is_stream, known = isinstance(value, Stream) or np.ndim(value), [*rates, *layout.heats, *QUANTITIES]
        if name in known and is_stream:
            raise FlowsheetError(f"{name} must be one number, not a stream or an array.")
        if name not in known and name not in layout.feeds:
            if is_stream:
                raise FlowsheetError(
                    f"The feed {name!r} has no tray. Give feed_tray={feed_trays | {name: 1}}."
                )
            raise FlowsheetError(
                f"A column has no input {name!r}. {suggestion(name, [*known, *_INPUTS, *_SETTINGS])}"
            )
