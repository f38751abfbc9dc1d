"""The heat that a plant takes from outside or gives to it, with the temperatures at which it does so."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.parts import block
from blocks.design.plant import PlantPiece, fixed_value, origin, vapor_fraction_of
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import HeatCurve, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.quantities import has
from blocks.units.common.phase_blocks import phases, phases_at_fraction
from blocks.units.heat_exchange.curves import CurvePoint, End, StreamCurve, add_end, add_outlet_end
from ceo.aliases import Scalar, Vector

_BOILING = (0.0, 1.0)


class _Curve(NamedTuple):
    points: list[CurvePoint]
    vapor_fractions: tuple[Scalar, Scalar]


class Duty(NamedTuple):
    """`heat` is in W, positive into the process. T is in K at some `shares` of it, from 0 at the cold end."""

    equipment: str
    title: str
    heat: Scalar
    shares: list[Scalar]
    T: list[Scalar]
    P: Scalar
    vapor_fractions: tuple[Scalar, Scalar]  # at the cold end and the warm one

    @property
    def name(self) -> str:
        """That of its equipment, and its own if that may have several."""
        return self.equipment if self.title == "duty" else f"{self.equipment}.{self.title}"


def duties_of(fs: Flowsheet, piece: PlantPiece, zones: int = 1) -> list[Duty]:
    """Those of one piece of equipment, but for any that is always zero."""
    found = []
    for title, heat in (piece.declared.duties or _implied_duty(fs, piece)).items():
        if fixed_value(fs.declared, heat) != 0:
            points, vapor_fractions = _curve(fs, piece, title, heat, zones)
            shares, T = [point.place for point in points], [point.T for point in points]
            found.append(Duty(piece.name, title, heat, shares, T, _pressure(piece, title), vapor_fractions))
    return found


def _implied_duty(fs: Flowsheet, piece: PlantPiece) -> dict[str, Scalar]:
    """The heat that its outlets call for. An ideal separator's is no real one."""
    if not piece.declared.implied_duty or piece.declared.kind is Kind.SEPARATOR:
        return {}
    heat = -sum(piece.declared.powers.values())
    for sign, side in ((1, piece.declared.outlets), (-1, piece.declared.inlets)):
        for port, stream in side.items():
            if port not in piece.models or not isinstance(stream, Stream):
                raise FlowsheetError(
                    f"The implied duty of {piece.name!r} cannot be found, since {port!r} is no Stream with a "
                    "property model. Compute the duty in the block, and declare it with `duties`."
                )
            heat += sign * add_end(fs, f"{piece.name} {port} heat", stream, piece.models[port]).enthalpy
    return {"duty": heat}


def _pressure(piece: PlantPiece, title: str) -> Scalar:
    if piece.declared.layout is not None:
        return piece.declared.profiles["P"][_stage(piece, title)]
    return (
        piece.highest_pressure if piece.declared.kind in (Kind.HEATER, Kind.COOLER) else piece.outlet_pressure
    )


def _stage(piece: PlantPiece, title: str) -> int:
    assert piece.declared.layout is not None
    return ({"condenser": 0, "reboiler": -1} | piece.declared.layout.heats)[title]


def _level(T: Scalar) -> list[CurvePoint]:
    return [CurvePoint(0.0, T), CurvePoint(1.0, T)]


def _curve(fs: Flowsheet, piece: PlantPiece, title: str, heat: Scalar, zones: int) -> _Curve:
    declared, name = piece.declared, f"{piece.name} {title}"

    def like_the_outlet(points: list[CurvePoint]) -> _Curve:
        share = vapor_fraction_of(fs, name, piece.outlets[0], piece.thermo) if piece.outlets else 0.0
        return _Curve(points, (share, share))

    if title in declared.heat_curves:
        return like_the_outlet(_in_order(fs, name, declared.heat_curves[title]))
    if "coolant_T" in declared.details:  # the heat passes to a coolant, and from that to a utility
        return _Curve(_level(declared.details["coolant_T"]), _BOILING)
    if declared.layout is not None and title != "condenser":
        return _Curve(_level(declared.profiles["T"][_stage(piece, title)]), _BOILING)
    if not piece.outlets:
        raise FlowsheetError(
            f"The temperature of the duty {title!r} of {piece.name!r} is not known. Give it an outlet that "
            f"is a Stream, or declare `heat_curves={{{title!r}: (duty, shares, T)}}`."
        )
    thermo = piece.thermo if piece.thermo and has(piece.thermo, "enthalpy") else None
    if declared.kind is Kind.COLUMN:
        if title == "condenser" and thermo:
            return _condensing(fs, piece, name, heat, thermo, zones)
        return _Curve(_level(piece.outlets[0 if title == "condenser" else -1].T), _BOILING)
    if declared.reacts or len(piece.inlets) != 1 or len(declared.duties) > 1 or declared.powers:
        return like_the_outlet(_level(piece.outlets[0].T))  # its contents are taken to be mixed
    if thermo is None:
        ends = piece.inlets[0].T, piece.outlets[0].T
        return like_the_outlet([CurvePoint(0.0, ceo.minimum(*ends)), CurvePoint(1.0, ceo.maximum(*ends))])
    return _through(fs, piece, name, thermo, zones)


@block
def _sorted_curve(shares: Vector, T: Vector) -> PortValues:
    """The temperatures are ranked by themselves, so that a curve with a hump rises all the same."""
    return {"shares": np.sort(shares), "T": np.sort(T)}


def _in_order(fs: Flowsheet, name: str, curve: HeatCurve[Vector]) -> list[CurvePoint]:
    found = fs.add(f"{name} curve", _sorted_curve, shares=curve.shares, T=curve.T)
    return [*map(CurvePoint, found.shares, found.T)]


@block
def _colder_first(start: Vector, end: Vector) -> PortValues:
    rises = End(*end).enthalpy >= End(*start).enthalpy
    return {"cold": ceo.where(rises, start, end), "warm": ceo.where(rises, end, start)}


def _through(fs: Flowsheet, piece: PlantPiece, name: str, thermo: PropertyModel, zones: int) -> _Curve:
    """The curve of one stream. Any change of its pressure comes first, so that T rises with the enthalpy."""
    (feed,), out = piece.inlets, piece.outlets[0]
    start = add_end(fs, f"{name} inlet", feed, thermo)
    if origin(fs.declared, feed.P) != origin(fs.declared, out.P):
        start = add_outlet_end(fs, f"{name} start", Stream(feed.flows, feed.T, out.P), start.enthalpy, thermo)
    leaving = [
        fs.add(f"{name} outlet {k}", phases, feed=each, thermo=thermo) for k, each in enumerate(piece.outlets)
    ]
    vapor, liquid = (sum(each[phase].sum() for each in leaving) for phase in ("vapor", "liquid"))
    share = vapor / ceo.where(vapor + liquid > 0, vapor + liquid, 1.0)
    end = End(out.T, out.P, sum(each.enthalpy for each in leaving), share)
    ends = fs.add(f"{name} ends", _colder_first, start=list(start), end=list(end))
    cold, warm = (End(*each)._replace(P=out.P) for each in (ends.cold, ends.warm))
    curve = StreamCurve(fs, name, feed.flows, cold, warm, thermo)
    (first, last), points = curve.ends(), list[CurvePoint]()
    for low, high in pairwise([first, *curve.corners(), last]):
        points.append(low)
        for step in range(1, zones):
            place = low.place + step / zones * (high.place - low.place)
            points.append(CurvePoint(place, curve.at(f"point {len(points)}", place)))
    return _Curve([*points, last], (cold.vapor_fraction, warm.vapor_fraction))


@block
def _condensed_shares(enthalpies: Vector, heat: Scalar) -> PortValues:
    """The share of a condenser's duty that is left at each enthalpy. The first is that of the dew point."""
    given = (enthalpies[0] - enthalpies[1:]) / ceo.where(heat < 0, -heat, 1.0)
    return {"shares": ceo.maximum(1 - given, 0.0)}


def _condensing(
    fs: Flowsheet, piece: PlantPiece, name: str, heat: Scalar, thermo: PropertyModel, zones: int
) -> _Curve:
    """The overhead vapour of a column, from the condenser's outlet to its dew point."""
    distillate, profiles, layout = piece.outlets[0], piece.declared.profiles, piece.declared.layout
    if layout is None:
        reflux = piece.declared.details.get("reflux_ratio", 0.0) * distillate.flows
        T, P = distillate.T, distillate.P
    else:
        reflux, T, P = profiles["L"][0] * profiles["x"][0], profiles["T"][0], profiles["P"][0]
    gases = []
    if layout is not None and "vent" in piece.streams_out.keys() - layout.draws.keys():
        gases.append(piece.streams_out["vent"])
    overhead = distillate.flows + reflux + sum(each.flows for each in gases)
    if layout is not None and layout.condenser == "partial":
        gases.append(distillate)
    condensed = 1.0
    if gases:
        condensed -= sum(each.total for each in gases) / ceo.where(overhead.sum() > 0, overhead.sum(), 1.0)
    found = [
        fs.add(
            f"{name} point {step}",
            phases_at_fraction,
            flows=overhead,
            vapor_fraction=1 - step / zones * condensed if step else 1.0,
            P=P,
            thermo=thermo,
        )
        for step in range(zones)
    ]
    shares: list[Scalar] = [1.0]
    if zones > 1:
        enthalpies = [each.enthalpy for each in found]
        shares += list(fs.add(f"{name} shares", _condensed_shares, enthalpies=enthalpies, heat=heat).shares)
    points = [CurvePoint(0.0, T), *map(CurvePoint, shares[::-1], [each.T for each in found[::-1]])]
    return _Curve(points, (1 - condensed, 1.0))
