"""The blocks that bring a stream to equilibrium. All units are built from them, so each is compiled once."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from blocks.declare.declarations import require
from blocks.declare.parts import block, stream_block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.ports import PortValues
from blocks.graph.recording import StreamRole
from blocks.graph.stream import NO_FLOW, Stream
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import P_STANDARD, T_STANDARD
from blocks.thermo.flash import flash_ph, flash_tp, flash_vf
from blocks.thermo.flash_equations import Phase, Phases
from blocks.thermo.handover import received
from blocks.thermo.model import Phase as PhaseName
from blocks.thermo.model import is_liquid
from blocks.thermo.quantities import has
from blocks.thermo.solids import check_solids
from blocks.units.common.checks import (
    NO_HEAT,
    check_form,
    composition,
    require_conditions,
    require_flows,
    require_fraction,
)
from blocks.units.common.decanting import decanted
from ceo import maximum, where
from ceo.aliases import Scalar, Vector
from ceo.tape.products import total

_INTENSIVE = ("vapor_fraction", "T", "vapor_T", "liquid_T")


def _positive(value: Scalar, fallback: float) -> Scalar:
    """A T or P that can be computed with, so that a bad one is reported by its check and not as a NaN."""
    return where(value > 0, value, fallback)


def flashed(thermo: PropertyModel, flows: Vector, T: Scalar, P: Scalar) -> tuple[Phases, Scalar]:
    """Inside a block, the phases of some flows, and whether there is any flow. No limit is checked."""
    z, flowing = composition(flows)
    found = flash_tp(thermo, z, _positive(T, T_STANDARD), _positive(P, P_STANDARD))
    require(
        where(flowing, found.converged, 1.0),
        "The phases at {T:.6g} K and {P:.6g} Pa were not found. Check the conditions and the property model.",
        T=T,
        P=P,
    )
    return found, flowing


def _any_phase(thermo: PropertyModel, found: Phases) -> tuple[Vector, Vector]:
    """The mole fractions and ln(fugacity coefficient) of a phase that is present: all have one fugacity."""
    (share, x, _), log_phi = found.liquids[0], partial(thermo.log_fugacity_coefficients, found.T, found.P)
    return where(share > 0, x, found.y), where(share > 0, log_phi(x, "liquid"), log_phi(found.y, "vapor"))


def check_limits(thermo: PropertyModel, found: Phases, flows: Vector, flowing: Scalar) -> None:
    """Refuse a third liquid, a solid, and correlations far out of their range."""
    z = where(flowing, composition(flows)[0], 0.0)
    thermo.check_third_liquid(found.T, found.P, found.demixes & flowing)
    check_solids(thermo, found.T, found.P, z, *_any_phase(thermo, found))
    first, *others = found.liquids
    present = [where(flowing & ((first.fraction > 0) | found.paired), first.x, 0.0)]  # if only a first drop
    present += [where(flowing & (liquid.fraction > 0), liquid.x, 0.0) for liquid in others]
    thermo.check_fluids(found.T, found.P, z, reduce(maximum, present))


def _outputs(
    thermo: PropertyModel,
    found: Phases,
    flows: Vector,
    flowing: Scalar,
    decants: bool = False,
    heavy_key: str | int | None = None,
) -> PortValues:
    """What the three blocks have in common."""
    check_limits(thermo, found, flows, flowing)
    vapor, *liquids = found.divide(flows)
    vapor_T, liquid_T = found.parted_temperatures(thermo, composition(flows)[0])
    outputs = {"vapor": vapor, "liquid": sum(liquids[1:], liquids[0]), "vapor_fraction": found.vapor_fraction}
    outputs |= {"T": found.T, "vapor_T": vapor_T, "liquid_T": liquid_T}
    outputs |= _totals(thermo, found, flows)
    if decants or heavy_key is not None:
        outputs |= decanted(thermo, found, liquids, flowing, heavy_key)
    return outputs


def _totals(
    thermo: PropertyModel, found: Phases, flows: Vector, present: Sequence[PhaseName] = ("vapor", "liquid")
) -> PortValues:
    """The liquid's volume, and the enthalpy and the entropy of each phase and of both, if they are known."""

    def amount(quantity: str, name: PhaseName) -> Scalar:
        if name not in present:
            return 0.0
        molar, parts = getattr(thermo, quantity), found.liquids if is_liquid(name) else (found.vapor,)
        return total(flows) * sum(each.fraction * molar(found.T, found.P, each.x, name) for each in parts)

    totals = {"liquid_volume": amount("volume", "liquid")} if has(thermo, "volume") else {}
    for quantity in ("enthalpy", "entropy"):
        if has(thermo, quantity):
            vapor, liquid = amount(quantity, "vapor"), amount(quantity, "liquid")
            totals |= {quantity: vapor + liquid, f"vapor_{quantity}": vapor, f"liquid_{quantity}": liquid}
    return totals


@Equipment(Kind.ANALYZER, inlets=["feed"])
@stream_block(StreamRole.FLASHES)
def phases(
    feed: Stream, *, thermo: PropertyModel, decants: bool = False, heavy_key: str | int | None = None
) -> PortValues:
    """A stream as it is: `vapor` and `liquid` flows, `vapor_fraction`, `enthalpy` in W and `entropy` in W/K.

    `liquid` is both liquids together, and `liquid_volume` their flow in m3/s. If it `decants`, they are also
    given apart, as `light` and `heavy`: by their densities, or by `heavy_key`, as a decanter's are.
    `vapor_enthalpy`, `liquid_entropy` and so on are those of one phase.
    """
    check_form(feed, thermo)
    feed = received(feed, thermo)
    require_flows(feed.flows)
    require_conditions(feed.T, feed.P)
    found, flowing = flashed(thermo, feed.flows, feed.T, feed.P)
    return _outputs(thermo, found, feed.flows, flowing, decants, heavy_key)


@block
def one_phase(feed: Stream, *, thermo: PropertyModel, phase: PhaseName) -> PortValues:
    """The outputs of `phases`, for a stream that is known to be all vapour, or all one liquid."""
    z, flowing = composition(feed.flows)
    T, P = _positive(feed.T, T_STANDARD), _positive(feed.P, P_STANDARD)
    share, ones = float(not is_liquid(phase)), np.ones(len(z))
    found = Phases(T, P, Phase(share, z, ones), (Phase(1 - share, z, ones),), 0 * ones, paired=False)
    check_limits(thermo, found, feed.flows, flowing)
    outputs = {"vapor": 0 * ones, "liquid": 0 * ones, "vapor_fraction": share} | {phase: feed.flows}
    return outputs | {"T": T, "vapor_T": T, "liquid_T": T} | _totals(thermo, found, feed.flows, [phase])


@block
def portion(flows: Vector, whole: Vector, **found: Vector) -> PortValues:
    """The outputs of `phases` for some `flows`, from those `found` for the `whole` that they are part of."""
    flowing = total(whole) > NO_FLOW
    share = where(flowing, total(flows) / where(flowing, total(whole), 1.0), 0.0)
    return {port: value if port in _INTENSIVE else share * value for port, value in found.items()}


@stream_block(StreamRole.FLASHES_AT_ENTHALPY)
def phases_at_enthalpy(
    feed: Stream,
    enthalpy: Scalar,
    *,
    thermo: PropertyModel,
    decants: bool = False,
    heavy_key: str | int | None = None,
) -> PortValues:
    """The phases and the `T` at which a stream has an enthalpy in W. Its own T starts the search."""
    require_flows(feed.flows)
    require_conditions(P=feed.P)
    z, flowing = composition(feed.flows)
    T, P = _positive(feed.T, T_STANDARD), _positive(feed.P, P_STANDARD)
    molar = enthalpy / where(flowing, feed.total, 1.0)
    found = flash_ph(thermo, z, P, guess=T, enthalpy=molar, skip=np.logical_not(flowing))
    require(
        where(flowing, found.converged, abs(enthalpy) < NO_HEAT),
        "No temperature gives {total:.6g} mol/s an enthalpy of {H:.6g} W at {P:.6g} Pa. Check the duty, "
        "which is in W and positive for heating, against the flow.",
        total=feed.total,
        H=enthalpy,
        P=feed.P,
    )
    return _outputs(thermo, found, feed.flows, flowing, decants, heavy_key)


@stream_block(StreamRole.FLASHES_AT_FRACTION)
def phases_at_fraction(
    flows: Vector, vapor_fraction: Scalar, T: Scalar = None, P: Scalar = None, *, thermo: PropertyModel
) -> PortValues:
    """The phases with a vapour fraction, at T or at P, with both compositions `x` and `y` even at 0 and 1."""
    require_flows(flows)
    require_conditions(T, P)
    require_fraction("vapor_fraction", vapor_fraction)
    z, flowing = composition(flows)
    share = where(vapor_fraction < 0, 0.0, where(vapor_fraction > 1, 1.0, vapor_fraction))
    if T is None:
        found, place = flash_vf(thermo, z, share, P=_positive(P, P_STANDARD)), "P = {given:.6g} Pa"
    else:
        found, place = flash_vf(thermo, z, share, T=_positive(T, T_STANDARD)), "T = {given:.6g} K"
    require(
        where(flowing, found.converged, 1.0),
        f"No state with vapour fraction {{share:.6g}} was found at {place}. The mixture may be above its "
        "critical region, or hold a gas that does not condense; give T and P instead.",
        share=vapor_fraction,
        given=P if T is None else T,
    )
    return _outputs(thermo, found, flows, flowing) | {"P": found.P, "x": found.x, "y": found.y}
