"""The differential equations of a plug-flow reactor, by the share of its volume that has been passed.

The states are the flows, the extents and T. A tube with a coolant also has the heat that it has taken, and
then the T of a coolant that is a stream. Amounts, the volume and UA are per mole of feed.
"""

from typing import Any

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.dynamics import ode
from blocks.graph.stream import NO_FLOW, Stream
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import R
from blocks.thermo.flash import flash_tp
from blocks.thermo.model import Phase, is_liquid
from blocks.units.common.checks import composition
from blocks.units.common.phase_blocks import check_limits
from blocks.units.reactors.kinetics import ReactionKinetics
from blocks.units.reactors.single_phase import OTHER_PHASE, check_one_phase, second_liquid
from ceo.aliases import Scalar, Vector
from ceo.loops.implicit import linearize

SHARES = np.linspace(0, 1, 11)  # of the volume, at which the profile is given
RTOL = 1e-10  # a recycle converges no further than the integration inside it
INSPECTION_RTOL = 1e-6  # its steps still follow a hot spot to a small fraction of a kelvin
ONE_FLUID = 1e-6  # ln of the ratio of two densities that are one root of an equation of state
HOT = 1000.0  # K; the states are T / HOT and heat / (R HOT), so that all are of one size


def _along(
    share: Scalar,
    states: Vector,
    *,
    kinetics: ReactionKinetics,
    phase: Phase,
    thermo: PropertyModel,
    coolant_phase: Phase,
    coolant_thermo: PropertyModel | None,
    **ports: Any,
) -> Vector:
    """The slopes of the states. Of the `ports`, only `space` and `P` are always there."""
    size = len(thermo.components)
    flows, T = states[:size], HOT * states[size + len(kinetics.reactions.keys)]
    P, x = _pressure(share, ports), composition(flows)[0]
    rates = ports["space"] * kinetics.rates(thermo, T, P, x, phase, ports.get("constants"))
    made = rates @ kinetics.reactions.coefficients
    if "heat" not in ports:
        return np.hstack([made, rates, 0.0])

    heat, cooling = ports["heat"], []
    if "UA" in ports:
        coolant_T = ports["coolant_T"] if coolant_thermo is None else HOT * states[-1]
        taken = ports["UA"] * (coolant_T - T)
        heat, cooling = heat + taken, [taken / (R * HOT)]
        if coolant_thermo is not None:
            fluid = ports["coolant_P"], ports["coolant_x"], coolant_phase
            capacity = linearize(lambda T: coolant_thermo.enthalpy(T, *fluid), coolant_T)[1]
            cooling.append(-taken * ports["feed_per_coolant"] / (capacity * HOT))

    def enthalpy(point: Vector) -> Scalar:
        total = point[:size].sum()
        return total * thermo.enthalpy(point[size], _pressure(point[-1], ports), point[:size] / total, phase)

    # By the flows, by T, and by the place, which moves the pressure.
    _, slopes = linearize(enthalpy, np.hstack([flows, T, share]))
    warming = (heat - slopes[:size] @ made - slopes[-1]) / slopes[size]
    return np.hstack([made, rates, warming / HOT, *cooling])


def _pressure(share: Scalar, ports: dict[str, Any]) -> Scalar:
    return ports["P"] - share * ports["pressure_drop"] if "pressure_drop" in ports else ports["P"]


def _found_shares(
    thermo: PropertyModel, phase: Phase, x: Vector, T: Scalar, P: Scalar, flowing: Scalar
) -> tuple[Scalar, Scalar]:
    """The shares of vapour and of a second liquid in a fluid that is meant to be of one phase."""
    found = flash_tp(thermo, x, T, P)
    require(found.converged | ~flowing, "The phases at {T:.6g} K and {P:.6g} Pa were not found.", T=T, P=P)
    check_limits(thermo, found, x, flowing)
    # A dense gas may pass for a liquid. If the model has only one fluid there, its name changes nothing.
    lone = found.vapor_fraction * found.liquid_fraction == 0
    nameless = lone & (thermo.log_density_ratio(T, P, x, x) < ONE_FLUID)
    return ceo.where(nameless, float(not is_liquid(phase)), found.vapor_fraction), second_liquid(found)


def _inspected(
    share: Scalar,
    states: Vector,
    total: Scalar,
    *,
    kinetics: ReactionKinetics,
    phase: Phase,
    thermo: PropertyModel,
    coolant_phase: Phase,
    coolant_thermo: PropertyModel | None,
    **ports: Any,
) -> Vector:
    """The same slopes, with the checks on the phases. `total` is the feed in mol/s."""
    size, P = len(thermo.components), _pressure(share, ports)
    x, T = composition(states[:size])[0], HOT * states[size + len(kinetics.reactions.keys)]
    check_one_phase(
        thermo, phase, Stream(total * x, T, P), *_found_shares(thermo, phase, x, T, P, total > NO_FLOW)
    )
    if coolant_thermo is not None:
        T, P, used = HOT * states[-1], ports["coolant_P"], ports["UA"] > 0
        vapor, second = _found_shares(coolant_thermo, coolant_phase, ports["coolant_x"], T, P, used)
        other = vapor if is_liquid(coolant_phase) else 1 - vapor
        require(
            (other + second < OTHER_PHASE) | ~used,
            f"The coolant must stay one {coolant_phase}, but at {{T:.6g}} K and {{P:.6g}} Pa it is not: its "
            "vapour fraction is {vapor:.6g}. Change its flow, its pressure or `coolant_phase`. For one that "
            "boils or condenses, give `coolant_T` instead.",
            T=T,
            P=P,
            vapor=vapor,
        )
    coolant: dict[str, Any] = {"coolant_phase": coolant_phase, "coolant_thermo": coolant_thermo}
    return _along(share, states, kinetics=kinetics, phase=phase, thermo=thermo, **coolant, **ports)


tube = ode(_along, SHARES, rtol=RTOL)
# Nothing reads this one, so it runs once, after any recycle has converged, and has no derivatives.
inspection = ode(_inspected, SHARES, rtol=INSPECTION_RTOL)
