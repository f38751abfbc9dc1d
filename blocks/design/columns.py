"""The shell, the trays and the reflux drum of a column."""

from functools import reduce

import numpy as np

import ceo
from blocks.declare.declarations import checking_only_if
from blocks.declare.parts import block
from blocks.design.basis import CostBasis
from blocks.design.contents import mass_and_volume
from blocks.design.guards import ramp
from blocks.design.items import SizedItem
from blocks.design.plant import PlantPiece
from blocks.design.sizing import flooding_diameter
from blocks.flowsheet import Flowsheet
from blocks.graph.ports import PortValues
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import ATMOSPHERE
from blocks.units.common.phase_blocks import phases_at_fraction
from ceo.aliases import Scalar, Vector

_NO_VACUUM = 0.6e5  # Pa: below it the pressure at the top decides a shell, and above 1 atm that at the bottom


@block
def _tray(
    L: Scalar,
    V: Scalar,
    T: Scalar,
    P: Scalar,
    x: Vector,
    y: Vector,
    spacing: Scalar,
    flooding: Scalar,
    *,
    thermo: PropertyModel,
) -> PortValues:
    masses = thermo.constants("molar_mass", "the diameter of a column")
    with checking_only_if(False):  # the density's range stands for its own, and its doubts hardly matter here
        tension = thermo.surface_tension(T, x)
    with checking_only_if(L + V > 0):
        diameter = flooding_diameter(
            ceo.where(L > 0, L, 0.0) * (x @ masses),
            ceo.where(V > 0, V, 0.0) * (y @ masses),
            thermo.density(T, P, x, "liquid"),
            thermo.density(T, P, y, "vapor"),
            tension,
            spacing=spacing,
            flooding=flooding,
        )
    return {"diameter": diameter}


@block
def _widest(diameters: Vector, existence: Vector) -> PortValues:
    """A tray that is absent does not count, and one that is half there counts almost in full."""
    return {"diameter": reduce(ceo.maximum, diameters * (1 - (1 - existence) ** 4))}


@block
def _liquid_flow(flows: Vector, T: Scalar, P: Scalar, *, thermo: PropertyModel) -> PortValues:
    return {"volume": mass_and_volume(thermo, flows, T, P, "liquid")[1]}


def tower(name: str, diameter: Scalar, trays: Scalar, P: Scalar, basis: CostBasis) -> list[SizedItem]:
    """A shell, and its trays."""
    built = trays / basis.tray_efficiency
    area = np.pi / 4 * diameter**2
    volume = area * (built * basis.spacing + basis.end_space)
    return [
        SizedItem(f"{name}.shell", "vertical vessel", volume, P, diameter),
        SizedItem(f"{name}.trays", "sieve trays", area, diameter=diameter, count=built),
    ]


def _reflux_drum(
    fs: Flowsheet, piece: PlantPiece, flows: Vector, T: Scalar, P: Scalar, basis: CostBasis
) -> SizedItem:
    """It is half full, unless it is a decanter."""
    layout = piece.declared.layout
    time = basis.settling_time if layout and layout.condenser == "decanter" else 2 * basis.holdup
    found = fs.add(f"{piece.name} condensate", _liquid_flow, flows=flows, T=T, P=P, thermo=piece.thermo)
    return SizedItem(f"{piece.name}.drum", "horizontal vessel", time * found.volume, P)


def rigorous_column(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem]:
    """It is as wide as its widest tray."""
    layout, profiles, name = piece.declared.layout, piece.declared.profiles, piece.name
    assert layout is not None
    count = len(layout.titles)
    trays = layout.tray_stages
    sized = trays or [count - 1]  # with no tray, the reboiler's vapour sets the diameter
    existence = profiles.get("existence", np.ones(count))
    options = {"spacing": basis.spacing, "flooding": basis.flooding, "thermo": piece.thermo}
    diameters = [
        fs.add(f"{name} {layout.titles[k]}", _tray, **{key: profiles[key][k] for key in "LVTPxy"}, **options)
        for k in sized
    ]
    widest = fs.add(
        f"{name} width",
        _widest,
        diameters=[each.diameter for each in diameters],
        existence=[existence[k] for k in sized],
    )
    top, bottom = profiles["P"][0], profiles["P"][-1]
    P = top + (bottom - top) * ramp((top - _NO_VACUUM) / (ATMOSPHERE - _NO_VACUUM))
    items = tower(name, widest.diameter, sum(existence[k] for k in trays), P, basis)
    if layout.condenser is None:
        return items
    condensate = profiles["L"][0] * profiles["x"][0]
    if layout.condenser != "partial":
        condensate = condensate + piece.outlets[0].flows
    return [*items, _reflux_drum(fs, piece, condensate, profiles["T"][0], profiles["P"][0], basis)]


def shortcut_column(fs: Flowsheet, piece: PlantPiece, basis: CostBasis) -> list[SizedItem]:
    """It is as wide as the wider of its two ends."""
    (top, bottom), details, name = piece.outlets, piece.declared.details, piece.name
    reflux, boilup = details["reflux_ratio"] * top.total, piece.ports["boilup"]
    ends = {"top": (top, reflux, reflux + top.total), "bottom": (bottom, boilup + bottom.total, boilup)}
    options = {"spacing": basis.spacing, "flooding": basis.flooding, "thermo": piece.thermo}
    diameters = []
    for title, (product, L, V) in ends.items():
        at = {"flows": product.flows, "vapor_fraction": 0, "P": product.P}
        point = fs.add(f"{name} {title} bubble point", phases_at_fraction, **at, thermo=piece.thermo)
        state = {"T": point.T, "P": product.P, "x": point.x, "y": point.y}
        diameters.append(fs.add(f"{name} {title}", _tray, L=L, V=V, **state, **options).diameter)
    widest = fs.add(f"{name} width", _widest, diameters=diameters, existence=[1.0, 1.0])
    trays = ceo.where(details["stages"] > 1, details["stages"] - 1, 0.0)  # the reboiler is one of the stages
    condensate = (1 + details["reflux_ratio"]) * top.flows
    drum = _reflux_drum(fs, piece, condensate, top.T, top.P, basis)
    return [*tower(name, widest.diameter, trays, top.P, basis), drum]
