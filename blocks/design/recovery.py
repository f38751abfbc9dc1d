"""The least heating and cooling of some streams, or of a plant, if they exchange all that they can."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import Builder, block
from blocks.design.duties import Duty, duties_of
from blocks.design.guards import one_number
from blocks.design.heat_cascade import TIE, Cascade, Segment
from blocks.design.pinch_curves import PinchCurves
from blocks.design.plant import PlantPiece, analysis, pieces_of
from blocks.design.utilities import HOURS, UTILITIES, Utility, checked_utilities
from blocks.design.utility_levels import UtilityUse, utility_use
from blocks.flowsheet import Flowsheet, flowsheet_of
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues, nodes_of
from blocks.graph.wiring import Wires
from blocks.units.common.checks import AtOnce
from blocks.units.heat_exchange.profile import check_zones
from ceo import where
from ceo.aliases import Matrix, Scalar, Vector
from ceo.arrays.long_array import holds_variables
from ceo.errors import InputError, suggestion

HeatStream: TypeAlias = tuple[Scalar, Scalar, Scalar]  # T in, T out, duty
MOST_ZONES = 100
_BOILING_RANGE = 1e-3  # K: more than a pure fluid's T moves, either way, while it boils or condenses


@dataclass(frozen=True, eq=False)
class HeatTargets:
    """The least `heating` and `cooling` in W. `duties` names those of a plant that it covers."""

    heating: Scalar
    cooling: Scalar
    duties: tuple[str, ...]
    _cascade: Cascade = field(repr=False)

    def cheapest(self, utilities: Sequence[Utility] = UTILITIES, hours: Scalar = HOURS) -> UtilityUse:
        """The `loads` of utilities that meet the targets, each as large as it can be from the cheapest on."""
        utilities, hours = checked_utilities(utilities), one_number("hours", hours, "h")
        numbers = [value for each in utilities for value in (each.T, each.T_out, each.price)]
        fs = flowsheet_of([self.heating, hours, *numbers])
        if fs is None:
            return utility_use(AtOnce(), self._cascade, utilities, hours)
        return analysis(
            fs, "utility_use", lambda: utility_use(fs, self._cascade, utilities, hours), lambda use: use.loads
        )

    def curves(self) -> PinchCurves:
        """The composite and grand composite curves, of targets on plain numbers."""
        if isinstance(self.heating, ceo.Var):
            raise InputError("These targets are variables. Ask a steady state: `state.pinch_curves()`.")
        return PinchCurves("streams", np.array(self._cascade.segments, float), self._cascade.dT_min)


def _checked(streams: Iterable[HeatStream]) -> list[HeatStream]:
    rows = []
    for k, row in enumerate(streams if np.iterable(streams) else [streams], start=1):
        if isinstance(row, str) or not np.iterable(row) or len(row) != 3:
            raise InputError(
                f"Stream {k} is {row!r}. Give a list of (T in, T out, duty), such as [(400, 320, -5e4)]."
            )
        what, (T_in, T_out, duty) = f"of stream {k}", row
        rows.append(
            (
                one_number(f"T in {what}", T_in, "K"),
                one_number(f"T out {what}", T_out, "K"),
                one_number(f"The duty {what}", duty, "W"),
            )
        )
    return rows


@block
def _straight(count: Scalar, T_in: Scalar, T_out: Scalar, duty: Scalar) -> PortValues:
    """The segment of a stream with a constant heat capacity. `count` is its place in the user's list."""
    rise = T_out - T_in
    require(
        (rise * duty >= 0) | (rise * rise < _BOILING_RANGE**2),
        "Stream {count:.0f} goes from {T_in:.6g} to {T_out:.6g} K with a duty of {duty:.6g} W. A duty is "
        "positive into the stream: give a hot stream a negative one, and a cold stream a positive one.",
        count=count,
        T_in=T_in,
        T_out=T_out,
        duty=duty,
    )
    return {"segment": list(Segment(where(rise > 0, T_in, T_out), where(rise > 0, T_out, T_in), duty))}


@block
def _parabola(shares: Vector, T: Vector, duty: Scalar) -> PortValues:
    """The segment through three points of a smooth curve."""
    width, share = T[2] - T[0], shares[2] - shares[0]
    place = (T[1] - T[0]) / where(width > TIE, width, 1.0)
    bends = (width > _BOILING_RANGE) & (share > 0) & (place > 0) & (place < 1)
    rise = (shares[1] - shares[0]) / where(bends, share, 1.0) - place
    bend = where(bends, rise / where(bends, place * (1 - place), 1.0), 0.0)
    rising = where(bend > 1, 1.0, where(bend < -1, -1.0, bend))  # beyond that the parabola would turn back
    return {"segment": list(Segment(T[0], where(width > 0, T[2], T[0]), duty * share, rising))}


def _parabolas(fs: Flowsheet, duty: Duty) -> list[Vector]:
    return [
        fs.add(
            f"{duty.name} zone {k // 2 + 1}",
            _parabola,
            shares=duty.shares[k : k + 3],
            T=duty.T[k : k + 3],
            duty=duty.heat,
        ).segment
        for k in range(0, len(duty.T) - 1, 2)
    ]


def _lines(duty: Duty) -> list[Vector]:
    return [
        Segment(duty.T[k], duty.T[k + 1], duty.heat * (duty.shares[k + 1] - duty.shares[k]))
        for k in range(len(duty.T) - 1)
    ]


def _stream_segments(fs: Builder, streams: Sequence[HeatStream]) -> list[Vector]:
    return [
        fs.add(f"stream {k}", _straight, count=k, T_in=T_in, T_out=T_out, duty=duty).segment
        for k, (T_in, T_out, duty) in enumerate(streams, start=1)
    ]


def _matrix(segments: Sequence[Vector]) -> Matrix:
    """With no segment at all, an empty one stands in."""
    rows = [list(each) for each in segments or [Segment(0.0, 0.0, 0.0)]]
    return ceo.array(rows) if holds_variables(rows) else np.array(rows, float)


def _targets(cascade: Cascade, duties: Iterable[str] = ()) -> HeatTargets:
    return HeatTargets(cascade.heating, cascade.cooling, tuple(duties), cascade)


def _added(fs: Flowsheet, name: str, add: Callable[[], HeatTargets]) -> HeatTargets:
    """Gather the blocks of some targets in a unit, and note where a state finds their curves."""
    targets = analysis(fs, name, add, lambda found: {"heating": found.heating, "cooling": found.cooling})
    graph, cascade = fs.declared, targets._cascade
    segments, dT_min = (
        Wires(*nodes_of(graph.tape, each, name)) for each in (cascade.segments, cascade.dT_min)
    )
    graph.cascades[next(reversed(graph.units))] = segments, dT_min
    return targets


def heat_targets(streams: Iterable[HeatStream], dT_min: Scalar) -> HeatTargets:
    """The least heating and cooling of some streams, if heat passes only down at least `dT_min`, in K.

    Each stream is (T in, T out, duty), with the duty in W and negative for a hot one. One that boils or
    condenses has T out equal to T in, and one whose heat capacity changes is given in several pieces.
    """
    rows, dT_min = _checked(streams), one_number("dT_min", dT_min, "delta_degC")

    def add(fs: Builder) -> HeatTargets:
        return _targets(Cascade(fs, _matrix(_stream_segments(fs, rows)), dT_min))

    fs = flowsheet_of([dT_min, *(value for row in rows for value in row)])
    return add(AtOnce()) if fs is None else _added(fs, "heat_targets", lambda: add(fs))


def _included(fs: Flowsheet, exclude: Collection[str]) -> list[PlantPiece]:
    """The equipment that is not left out as a whole."""
    pieces = pieces_of(fs)
    known = [piece.name for piece in pieces if piece.declared.duties]
    known += [f"{piece.name}.{title}" for piece in pieces for title in piece.declared.duties]
    for name in exclude:
        if name not in known:
            raise FlowsheetError(f"`exclude` names {name!r}, which has no duty. {suggestion(name, known)}")
    return [piece for piece in pieces if piece.name not in exclude]


def pinch(
    fs: Flowsheet,
    dT_min: Scalar,
    *,
    exclude: Collection[str] = (),
    streams: Iterable[HeatStream] = (),
    zones: int = 8,
) -> HeatTargets:
    """`heat_targets` for the duties of all the equipment added so far, on their real enthalpy curves.

    `exclude` names equipment, such as "R1", or single duties, such as "C1.condenser", that exchange nothing.
    `streams` are further ones, as in `heat_targets`. Between its ends and its bubble and dew points, each
    curve is followed by so many `zones`, each a parabola through three flashes.
    """
    rows, dT_min = _checked(streams), one_number("dT_min", dT_min, "delta_degC")
    exclude = [exclude] if isinstance(exclude, str) else list(exclude)
    check_zones(zones, MOST_ZONES)

    def add() -> HeatTargets:
        curved, straight, names = [], _stream_segments(fs, rows), []
        for piece in _included(fs, exclude):
            for duty in duties_of(fs, piece, 2 * zones):
                if f"{piece.name}.{duty.title}" in exclude:
                    continue
                names.append(duty.name)
                if len(duty.T) == 2 or duty.title in piece.declared.heat_curves:
                    straight += _lines(duty)
                else:
                    curved += _parabolas(fs, duty)
        if not names and not rows and not exclude:
            raise FlowsheetError(
                "No equipment has a duty yet. Call `pinch` after the heaters and the columns are added, and "
                "declare a block of your own with `@Equipment(kind, duties=[...])`."
            )
        return _targets(Cascade(fs, _matrix(curved + straight), dT_min, len(curved)), names)

    return _added(fs, "pinch", add)
