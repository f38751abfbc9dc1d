"""From each kind of declared equipment to the items that are bought for it."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

import ceo
from blocks.declare.parts import block
from blocks.design.basis import CostBasis
from blocks.design.columns import rigorous_column, shortcut_column, tower
from blocks.design.contents import add_bulk
from blocks.design.items import SizedItem
from blocks.design.plant import PlantPiece, vapor_fraction_of
from blocks.design.service import add_film
from blocks.design.sizing import drum_diameter
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import REACTORS, Kind
from blocks.graph.ports import PortValues
from ceo.aliases import Scalar, Vector

# None says that the declaration tells too little.
Sizer: TypeAlias = Callable[[Flowsheet, PlantPiece, CostBasis], list[SizedItem] | None]
EXCHANGER = "floating head"
_DEEPEST = 4.0  # diameters of liquid in a drum
_FIRST_DROP = (1e-6, 800.0)  # a drum with no liquid is sized as if this share of its vapour had this density


def _flows_out(fs: Flowsheet, piece: PlantPiece) -> dict[str, Scalar] | None:
    """The mass and the volume of each phase that leaves, in kg/s and m3/s."""
    if piece.thermo is None or not piece.outlets:
        return None
    found = [
        add_bulk(fs, f"{piece.name} product {k}", each, piece.thermo) for k, each in enumerate(piece.outlets)
    ]
    names = ("vapor_mass", "vapor_volume", "liquid_mass", "liquid_volume")
    return {name: sum(each[name] for each in found) for name in names}


@block
def _vertical_drum(vapor: Vector, liquid: Vector, P: Scalar, flooding: Scalar, holdup: Scalar) -> PortValues:
    """Each phase is its mass and its volume. A space of one diameter lies above the liquid."""
    has_vapor, (share, density) = vapor[1] > 0, _FIRST_DROP
    drop = ceo.where(has_vapor | (liquid[1] > 0), share * vapor[0], 1.0)
    liquid_density = (liquid[0] + drop) / (liquid[1] + drop / density)
    vapor_density = ceo.where(has_vapor, vapor[0] / ceo.where(has_vapor, vapor[1], 1.0), 1e-3)
    wide_enough = drum_diameter(vapor[0], liquid_density, vapor_density, P, flooding=flooding)
    held = holdup * liquid[1]
    diameter = ceo.maximum(wide_enough, ceo.where(held > 0, 4 * held / (np.pi * _DEEPEST), 0.0) ** (1 / 3))
    return {"diameter": diameter, "volume": held + np.pi / 4 * diameter**3}


def _drum(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    if (flows := _flows_out(fs, piece)) is None:
        return None
    phases = {phase: [flows[f"{phase}_mass"], flows[f"{phase}_volume"]] for phase in ("vapor", "liquid")}
    P, options = piece.outlets[0].P, {"flooding": basis.drum_flooding, "holdup": basis.holdup}
    found = fs.add(f"{piece.name} size", _vertical_drum, **phases, P=P, **options)
    return [SizedItem(piece.name, "vertical vessel", found.volume, P, found.diameter)]


def _decanter(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    if (flows := _flows_out(fs, piece)) is None:
        return None
    volume = basis.settling_time * flows["liquid_volume"]
    return [SizedItem(piece.name, "horizontal vessel", volume, piece.outlets[0].P)]


def _column(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    if piece.thermo is None:
        return None
    if piece.declared.layout is not None:
        return rigorous_column(fs, piece, basis)
    if {"stages", "reflux_ratio"} <= piece.declared.details.keys() and "boilup" in piece.ports:
        return shortcut_column(fs, piece, basis)
    return None


def _extractor(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    if "stages" not in piece.declared.details or (flows := _flows_out(fs, piece)) is None:
        return None
    area = flows["liquid_volume"] / basis.extractor_load
    diameter = ceo.sqrt(ceo.where(area > 0, 4 * area / np.pi, 0.0))
    return tower(piece.name, diameter, piece.declared.details["stages"], piece.outlet_pressure, basis)


def _overall_resistance(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> Scalar:
    """1 / U in m2 K/W: twice the mean of its streams' films."""
    resistances = []
    sides = zip(piece.streams_in.items(), piece.streams_out.items(), strict=False)
    for (inlet, feed), (outlet, out) in sides:
        thermo, ends = out.maker or piece.models.get(outlet), {inlet: feed, outlet: out}
        shares = [vapor_fraction_of(fs, f"{piece.name} {port}", each, thermo) for port, each in ends.items()]
        resistances.append(add_film(fs, f"{piece.name} {inlet}", shares, [feed.T, out.T], basis))
    return 2 * sum(resistances) / len(resistances) if resistances else 2 / basis.liquid_film


def _exchanger(
    fs: Flowsheet, piece: PlantPiece, basis: CostBasis, suffix: str = ""
) -> list[SizedItem] | None:
    if "UA" not in piece.declared.details:
        return None
    resistance = _overall_resistance(fs, piece, basis) if basis.U is None else 1 / basis.U
    area = piece.declared.details["UA"] * resistance
    return [SizedItem(piece.name + suffix, EXCHANGER, area, piece.highest_pressure)]


def _reactor(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    volume, note = piece.declared.details.get("volume"), ""
    if volume is None:
        if (flows := _flows_out(fs, piece)) is None:
            return None
        volume = basis.liquid_residence * flows["liquid_volume"] + basis.gas_residence * flows["vapor_volume"]
        note = "assumed residence time"
    wall = _exchanger(fs, piece, basis, ".wall")
    return [SizedItem(piece.name, "vertical vessel", volume, piece.outlet_pressure, note=note), *(wall or ())]


def _machine(kind: str, fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    if not piece.declared.powers:
        return None
    power = sum(piece.declared.powers.values())
    items = [SizedItem(piece.name, kind, -power if kind == "turbine" else power, piece.outlet_pressure)]
    if kind == "compressor":  # a pump's price includes its drive
        items.append(SizedItem(f"{piece.name}.motor", "motor", power))
    return items


def _heater(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem] | None:
    """It is no more than the exchanger or the furnace of its duty."""
    return [] if piece.declared.duties or piece.declared.implied_duty else None


# The installation factors of the other modules pay for these.
PIPEWORK = (Kind.MIXER, Kind.SPLITTER, Kind.VALVE, Kind.PIPE, Kind.CIRCULATION)
SIZERS: dict[Kind, Sizer] = {
    Kind.DRUM: _drum,
    Kind.DECANTER: _decanter,
    Kind.COLUMN: _column,
    Kind.EXTRACTOR: _extractor,
    Kind.HEATER: _heater,
    Kind.COOLER: _heater,
    Kind.EXCHANGER: _exchanger,
    Kind.PUMP: partial(_machine, "pump"),
    Kind.COMPRESSOR: partial(_machine, "compressor"),
    Kind.TURBINE: partial(_machine, "turbine"),
    **dict.fromkeys(REACTORS, _reactor),
}
