"""A column whose number of trays and feed trays are integer decisions.

It has blocks for the most trays that it can have, and those below its last tray do not exist. Between whole
numbers, which only a search visits, the last tray exists in part and a feed is shared by two trays.
"""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import require, require_unless_constrained
from blocks.declare.parts import block
from blocks.flowsheet import Flowsheet
from blocks.graph.built_column import TRAYS, tray_detail
from blocks.graph.equipment import ColumnLayout, Equipment
from blocks.graph.errors import FlowsheetError
from blocks.graph.integers import at_every_design
from blocks.graph.ports import PortValues
from ceo import Var
from ceo.aliases import Floats, Scalar, Vector

_ROUNDING = 1e-9  # trays


@block
def _reached(count: Scalar, *, least: int, most: int, what: str) -> PortValues:
    """For each tray after `least` and up to `most`: 1 if the count reaches it, and 0 if not."""
    require(
        (count >= least - _ROUNDING) & (count <= most + _ROUNDING),
        f"{what} = {{count:g}}, but the column was made for {least} to {most}. Widen the integer's bounds.",
        count=count,
    )
    shares = [count - before for before in range(least, most)]
    # The ends of the range are not clipped, which would halve the slope on a bound.
    shares[1:] = [ceo.maximum(share, 0.0) for share in shares[1:]]
    shares[:-1] = [ceo.minimum(share, 1.0) for share in shares[:-1]]
    return {"shares": shares}


@block
def _on_a_tray(room: Scalar, tray: Scalar, trays: Scalar, *, what: str) -> PortValues:
    require_unless_constrained(
        room >= -_ROUNDING,
        f"{what} is on tray {{tray:g}}, but the column has {{trays:g}} trays. Move it, or add trays.",
        tray=tray,
        trays=trays,
    )
    return {"room": room}


class TrayMasks(NamedTuple):
    """By stage: the `existence` of each that may be absent, and each feed's shares."""

    existence: dict[int, Scalar]
    feed_shares: dict[str, dict[int, Scalar]]

    def applied(self, existence: list[Scalar]) -> list[Scalar]:
        """The existence of each stage, from that which the user gave."""
        return [each * self.existence[k] if k in self.existence else each for k, each in enumerate(existence)]

    def at_feed(self, name: str, by_stage: Sequence[Scalar]) -> Scalar:
        """The value on the stage that a feed enters."""
        first, *others = (share * by_stage[k] for k, share in self.feed_shares[name].items())
        return sum(others, first)


class TrayChoice:
    """A column's `trays` and `feed_tray`, of which any may be arithmetic on integer decisions.

    `most` and `first_feed_tray` are plain numbers to lay the column out by.
    """

    def __init__(self, fs: Flowsheet, trays: Any, feed_tray: Any, reboiler: str | None) -> None:
        self._fs, self._trays, self._has_reboiler = fs, trays, reboiler is not None
        self._feed_trays = list(feed_tray.values()) if isinstance(feed_tray, Mapping) else [feed_tray]
        self.most: Any = trays
        if isinstance(trays, Var):
            counts = self._whole(trays, "trays")
            self.most, fewest = int(counts.max()), 1 if self._has_reboiler else 2
            if counts.min() < fewest:
                raise FlowsheetError(
                    f"trays can be {counts.min():g}, but this column needs at least {fewest}. Raise the "
                    "integer's lower bound."
                )
        self.first_feed_tray: Any
        if isinstance(feed_tray, Mapping):
            self.first_feed_tray = {name: self._first(name, tray) for name, tray in feed_tray.items()}
        else:
            self.first_feed_tray = self._first("feed", feed_tray)

    def _whole(self, value: Scalar, what: str) -> Floats:
        """The values that a count can take."""
        (found,) = at_every_design(self._fs.declared, [value], what)
        if (broken := found[found % 1 != 0]).size:
            raise FlowsheetError(
                f"{what} can be {broken[0]:g}, but must be whole. To halve a count, use `// 2`."
            )
        return found

    def _first(self, name: str, tray: Any) -> Any:
        if not isinstance(tray, Var) or not isinstance(self.most, Integral):
            return tray
        places = self._whole(tray, f"The tray of {name!r}")
        if not self._has_reboiler and not self._range(self._trays - tray).any():
            return self.most
        return int(np.clip(places[0], 1, int(self.most)))

    def _range(self, value: Scalar) -> Floats:
        (found,) = at_every_design(self._fs.declared, [value], "A tray")
        return np.array([found.min(), found.max()])

    def masks(self, layout: ColumnLayout) -> TrayMasks:
        """Add the blocks and the constraints that the decisions call for."""
        offset = -1 if layout.condenser is None else 0  # from a tray's number to its stage's
        absent: dict[int, Scalar] = {}
        if isinstance(self._trays, Var):
            # With no reboiler the last stage is the last tray, and the absent ones lie above it.
            shift = offset if self._has_reboiler else offset - 1
            absent = {tray + shift: share for tray, share in self._reached("trays", self._trays)[1].items()}
            others = layout.heats | {name: stage for name, (stage, _) in layout.draws.items()}
            for name, stage in others.items():
                self._keep_on_a_tray(name, stage - offset, spare=0 if self._has_reboiler else 1)
        feed_shares = {}
        for name, tray in zip(layout.feeds, self._feed_trays, strict=True):
            self._keep_on_a_tray(name, tray)
            feed_shares[name] = {k + offset: share for k, share in self._feed_shares(name, tray).items()}
        return TrayMasks(absent, feed_shares)

    def _reached(self, name: str, count: Scalar) -> tuple[int, dict[int, Scalar]]:
        """The least that a count can be, and for each tray beyond that, whether it is reached."""
        least, most = map(int, self._range(count))
        if least == most and not isinstance(count, Var):
            return least, {}
        found = self._fs.add(f"{name} mask", _reached, count=count, least=least, most=most, what=name)
        return least, dict(zip(range(least + 1, most + 1), found.shares, strict=True))

    def _keep_on_a_tray(self, name: str, tray: Scalar, spare: int = 0) -> None:
        """Constrain a feed, a draw or a duty to the trays that exist, with `spare` ones below it."""
        sides = {"above the first": tray - 1, "below the last": self._trays - spare - tray}
        for side, room in sides.items():
            least, most = self._range(room)
            if most < 0:
                places, counts = self._range(tray), self._range(self._trays)
                raise FlowsheetError(
                    f"The tray of {name!r} lies {side} tray at every design: it is {_span(places)}, and "
                    f"trays is {_span(counts)}. Change the bounds, so that it can lie on a tray."
                )
            if least < 0:
                title = f"{name} not {side} tray"
                self._fs.add(title, _on_a_tray, room=room, tray=tray, trays=self._trays, what=repr(name))
                self._fs.constrain(title, room, lower=0)

    def _feed_shares(self, name: str, tray: Scalar) -> dict[int, Scalar]:
        """By the number of a tray in the layout."""
        ends_on_last = False
        if not self._has_reboiler and isinstance(self._trays, Var):
            rooms = self._range(self._trays - tray)
            if not rooms.any():
                return {self.most: 1.0}
            ends_on_last = rooms[0] < 1
        least, reached = self._reached(tray_detail(name), tray)
        first, last = max(least, 1), min(least + len(reached), self.most)
        at_or_below = [1.0, *(reached[k] for k in range(first + 1, last + 1)), 0.0]
        shares = {k: at_or_below[k - first] - at_or_below[k - first + 1] for k in range(first, last + 1)}
        if ends_on_last:
            on_last = np.clip(tray - self._trays + 1, 0.0, 1.0)
            shares = {k: share * (1 - on_last) for k, share in shares.items()}
            shares[self.most] = shares.get(self.most, 0.0) + on_last
        return shares

    def declared(self, equipment: Equipment[Vector], existence: list[Scalar]) -> Equipment[Vector]:
        """A column's equipment, with the decisions among its details and the stages' existence."""
        assert equipment.layout is not None
        titles = [TRAYS, *map(tray_detail, equipment.layout.feeds)]
        values = dict(zip(titles, [self._trays, *self._feed_trays], strict=True))
        chosen = {title: value for title, value in values.items() if isinstance(value, Var)}
        equipment.details = chosen | equipment.details
        if any(isinstance(share, Var) or share != 1 for share in existence):
            equipment.profiles["existence"] = existence
        return equipment


def _span(ends: Floats) -> str:
    return f"{ends[0]:g}" if ends[0] == ends[1] else f"from {ends[0]:g} to {ends[1]:g}"
