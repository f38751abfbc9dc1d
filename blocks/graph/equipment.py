"""What a block or a unit says of itself as a piece of equipment."""

import copy
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

from blocks.graph.errors import FlowsheetError
from ceo.aliases import Vector
from ceo.errors import suggestion

Value = TypeVar("Value")
Other = TypeVar("Other")
Ports: TypeAlias = Sequence[str] | Mapping[str, Value]  # names of ports, or values under titles
EVERY_STREAM = "*"  # stands for all the ports on one side that carry a Stream


class Kind(StrEnum):
    """What a piece of equipment is."""

    MIXER = "mixer"
    SPLITTER = "splitter"
    SEPARATOR = "separator"
    DRUM = "drum"
    DECANTER = "decanter"
    COLUMN = "column"
    EXTRACTOR = "extractor"
    HEATER = "heater"
    COOLER = "cooler"
    EXCHANGER = "exchanger"
    PUMP = "pump"
    COMPRESSOR = "compressor"
    TURBINE = "turbine"
    VALVE = "valve"
    PIPE = "pipe"
    REACTOR = "reactor"
    TANK_REACTOR = "tank reactor"
    TUBE_REACTOR = "tube reactor"
    CIRCULATION = "circulation"
    ANALYZER = "analyzer"  # it measures a stream, which does not pass through it
    OTHER = "other"


REACTORS = (Kind.REACTOR, Kind.TANK_REACTOR, Kind.TUBE_REACTOR)


class HeatCurve(NamedTuple, Generic[Value]):
    """The temperatures `T` of one side at some `shares` of its `duty`, from the cold end and in any order."""

    duty: Value
    shares: Value
    T: Value


class ColumnLayout(NamedTuple):
    """Stages count from 0 at the top. Each mapping is by the name of an input or a product."""

    titles: tuple[str, ...]
    condenser: str | None
    heated: tuple[bool, bool]  # whether it has a condenser, and a reboiler
    feeds: dict[str, int]
    draws: dict[str, tuple[int, str]]
    heats: dict[str, int]

    @property
    def trays(self) -> int:
        """The stages but for the condenser and the reboiler."""
        return len(self.titles) - sum(self.heated)

    @property
    def tray_stages(self) -> range:
        """Their places among the stages."""
        first = 0 if self.condenser is None else 1
        return range(first, first + self.trays)


@runtime_checkable
class Declarable(Protocol):
    """A type of block or unit."""

    equipment: "Equipment[Vector] | None"


PartType = TypeVar("PartType", bound=Declarable)


def _by_title(role: str, ports: Ports[Vector]) -> dict[str, Vector]:
    if isinstance(ports, Mapping) and all(isinstance(title, str) for title in ports):
        return dict(ports)
    if not isinstance(ports, list | tuple) or not all(isinstance(port, str) for port in ports):
        raise FlowsheetError(f"{role} is {ports!r}, but must be a list of ports' names, or a dict by titles.")
    titled = {port.removeprefix("-"): port for port in ports}
    if len(titled) < len(ports):
        raise FlowsheetError(f"{role} is {ports!r}, which has a port twice. List each once.")
    return titled


class Equipment(Generic[Value]):
    """Says what a block or a unit is, for the tables, the balances and the diagram. Put it above `@block`.

    `inlets` and `outlets` are by default all its ports that carry a Stream. `duties` and `powers` are in W,
    positive into the streams: write "-port" for one that counts the other way. `heat_curves` maps a title to
    (duty, shares of it, temperatures). `profiles` have a row for each stage or place. `details` are shown in
    the equipment table. It `reacts` if it makes components, as every reactor does. With an `implied_duty`, it
    takes whatever heat its outlets call for. `layout` holds the stages of a rigorous column. `cost` is
    its installed cost in $, which `costs` then takes as it is.
    """

    def __init__(
        self,
        kind: str,
        *,
        inlets: Ports[Value] = (EVERY_STREAM,),
        outlets: Ports[Value] = (EVERY_STREAM,),
        duties: Ports[Value] = (),
        powers: Ports[Value] = (),
        heat_curves: Mapping[str, tuple[Value, Value, Value]] | None = None,
        profiles: Ports[Value] = (),
        details: Ports[Value] = (),
        cost: str | Value | None = None,
        reacts: bool = False,
        implied_duty: bool = False,
        layout: ColumnLayout | None = None,
    ) -> None:
        kinds = [each.value for each in Kind]
        if not isinstance(kind, str) or kind not in kinds:
            raise FlowsheetError(f"There is no kind of equipment {kind!r}. {suggestion(kind, kinds)}")
        curves = {} if heat_curves is None else heat_curves
        if not isinstance(curves, Mapping) or not all(
            isinstance(curve, tuple | list) and len(curve) == 3 for curve in curves.values()
        ):
            raise FlowsheetError(
                f"heat_curves is {curves!r}, but must map titles to three ports, as in "
                "{'hot': ('duty', 'shares', 'hot_T')}."
            )
        self.kind = Kind(kind)
        self.inlets: dict[str, Value] = _by_title("inlets", inlets)
        self.outlets: dict[str, Value] = _by_title("outlets", outlets)
        self.duties: dict[str, Value] = _by_title("duties", duties)
        self.powers: dict[str, Value] = _by_title("powers", powers)
        self.heat_curves = {title: HeatCurve(*curve) for title, curve in curves.items()}
        self.profiles: dict[str, Value] = _by_title("profiles", profiles)
        self.details: dict[str, Value] = _by_title("details", details)
        if cost is not None:
            self.details |= _by_title("cost", {"cost": cost})
        self.reacts = reacts or self.kind in REACTORS
        self.implied_duty = implied_duty
        self.layout = layout
        if implied_duty and self.duties:
            raise FlowsheetError("Both `duties` and `implied_duty` are given. Give one.")

    def __call__(self, part: PartType) -> PartType:
        """A type like `part` that is declared as this equipment."""
        if not isinstance(part, Declarable):
            raise FlowsheetError(
                f"Equipment is given {part!r}, which is not a block type. Put `@Equipment(...)` on the line "
                "above `@block` or `@unit`."
            )
        declared = copy.copy(part)
        declared.equipment = self
        return declared

    def converted(
        self, convert: Callable[[str, Mapping[str, Value]], Mapping[str, Other]]
    ) -> "Equipment[Other]":
        """The same equipment, with `convert(role, values by title)` in place of each role's values."""
        curves = {title: convert("heat_curves", curve._asdict()) for title, curve in self.heat_curves.items()}
        return Equipment(
            self.kind,
            inlets=convert("inlets", self.inlets),
            outlets=convert("outlets", self.outlets),
            duties=convert("duties", self.duties),
            powers=convert("powers", self.powers),
            heat_curves={title: HeatCurve(**curve) for title, curve in curves.items() if len(curve) == 3},
            profiles=convert("profiles", self.profiles),
            details=convert("details", self.details),
            reacts=self.reacts,
            implied_duty=self.implied_duty,
            layout=self.layout,
        )

    def mapped(self, read: Callable[[Value], Other]) -> "Equipment[Other]":
        """The same equipment, with `read` applied to every value."""
        return self.converted(lambda _, values: {title: read(value) for title, value in values.items()})

    def values(self) -> list[Value]:
        """All that it names, in every role."""
        roles = (self.inlets, self.outlets, self.duties, self.powers, self.profiles, self.details)
        of_curves = [value for curve in self.heat_curves.values() for value in curve]
        return [value for role in roles for value in role.values()] + of_curves

    def __repr__(self) -> str:
        roles = (f"{role}={list(its)}" for role, its in vars(self).items() if isinstance(its, dict) and its)
        return f"Equipment({', '.join([repr(self.kind.value), *roles])})"
