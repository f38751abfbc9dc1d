"""Reactions in the liquid of a tray."""

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.thermo import PropertyModel
from blocks.units.distillation.phase_models import OneLiquid, TwoLiquids
from blocks.units.reactors.kinetics import Basis, RateLaw, ReactionKinetics, read_kinetics
from blocks.units.reactors.stoichiometry import ReactionList, Reactions, reacting_constants
from ceo.aliases import Scalar, Vector


def tray_rates(
    kinetics: ReactionKinetics,
    model: OneLiquid,
    T: Scalar,
    P: Scalar,
    x: Vector,
    y: Vector,
    constants: Vector,
) -> Vector:
    """For one unit of holdup, in the liquid x. The vapour y is at equilibrium with it."""
    thermo = model.thermo
    if kinetics.basis == "pressure":
        return kinetics.rates(thermo, T, P, y, "vapor", constants)
    liquids = model.liquids(T, P, x)
    first = kinetics.rates(thermo, T, P, liquids.first, "liquid", constants)
    if kinetics.basis == "activity" or not isinstance(model, TwoLiquids):  # two liquids have one activity
        return first
    # Each has its own concentrations, and its share of the volume.
    second = kinetics.rates(thermo, T, P, liquids.second, "liquid", constants)
    volumes = [thermo.volume(T, P, each, "liquid") for each in (liquids.first, liquids.second)]
    share = liquids.share * volumes[1] / (volumes[0] + liquids.share * (volumes[1] - volumes[0]))
    return first + share * (second - first)


def kinetics_of(
    reactions: ReactionList | None,
    rate: RateLaw | None,
    basis: Basis,
    holdup: Vector,
    constants: Vector,
    thermo: PropertyModel,
) -> ReactionKinetics | None:
    """Check a column's settings for reactions. None if it has no reaction."""
    given = {"reactions": reactions, "rate": rate, "holdup": holdup}
    missing = [name for name, value in given.items() if value is None]
    if len(missing) == len(given) and constants is None:
        return None
    if reactions is None or rate is None or missing:
        raise FlowsheetError(
            f"A column with reactions needs `reactions`, `rate` and `holdup`. "
            f"Give {' and '.join(missing)} too."
        )
    kinetics = read_kinetics(reactions, rate, basis, "liquid", thermo)
    reacting_constants(kinetics.reactions, thermo, "formation_enthalpy", "a heat of reaction")
    return kinetics


def reach_of(reactions: Reactions | None) -> tuple[float, Vector]:
    """The most that they can multiply the moles by, and 1 for each component that they change."""
    if reactions is None:
        return 1.0, 0.0
    rows = reactions.coefficients
    ratios = np.maximum(rows, 0).sum(axis=1) / np.maximum(-rows, 0).sum(axis=1)
    return float(np.maximum(ratios, 1 / ratios).prod()), 1.0 * rows.any(axis=0)


@block
def holdups(holdup: Vector, existence: Vector, rate: Scalar, running: Scalar) -> PortValues:
    """The holdup of each stage that exists, for a feed of 1 mol/s."""
    require(holdup >= 0, "holdup = {least:g} cannot be negative.", least=np.min(holdup))
    return {"shares": ceo.where(running, holdup * existence / ceo.where(running, rate, 1.0), 0.0)}
