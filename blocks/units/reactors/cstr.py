"""The continuous stirred tank reactor (CSTR)."""

import ceo
from blocks.declare.declarations import equation, unknown
from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.model import Phase, vector
from blocks.units.common.checks import (
    composition,
    require_conditions,
    require_flows,
    require_heatable,
    require_volume,
    unit_operation,
)
from blocks.units.reactors.kinetics import Basis, RateLaw, ReactionKinetics, read_kinetics
from blocks.units.reactors.single_phase import react_in_one_phase
from blocks.units.reactors.stoichiometry import ReactionList
from ceo.aliases import Scalar, Vector
from ceo.tape.functions import stop_gradient


@block
def _tank(
    feed: Stream,
    volume: Scalar,
    P: Scalar,
    T: Scalar = None,
    enthalpy: Scalar = None,
    constants: Vector = None,
    guess: Scalar = None,
    *,
    kinetics: ReactionKinetics,
    phase: Phase,
    thermo: PropertyModel,
) -> PortValues:
    require_flows(feed.flows)
    require_conditions(T, P)
    require_volume(volume)
    flowing = composition(feed.flows)[1]

    def held(amounts: Vector, T: Scalar) -> Scalar:
        return amounts.sum() * thermo.enthalpy(T, P, composition(amounts)[0], phase)

    flows = unknown("flows", feed.flows, lower=0)
    heated = T is None
    if heated:
        T = unknown("T", feed.T if guess is None else guess, lower=1.0)
    rates = kinetics.rates(thermo, T, P, composition(flows)[0], phase, constants)
    extent = ceo.where(flowing, volume * rates, 0.0)
    gained = feed.flows + extent @ kinetics.reactions.coefficients - flows
    equation("balance", gained, rate_of=flows)
    if heated:
        require_heatable(flowing, enthalpy)
        # For start-up to be the tank's, T must change at its true pace: the enthalpy gained, less that which
        # the change of composition takes up, over the heat capacity. Neither alters a steady state.
        heats = (component.formation_enthalpy for component in thermo.components)
        taken_up = gained @ vector(0.0 if heat is None else heat for heat in heats)
        capacity = stop_gradient(held(feed.flows, feed.T + 1) - held(feed.flows, feed.T))
        warming = (enthalpy - held(flows, T) - taken_up) / ceo.where(flowing, abs(capacity), 1.0)
        equation("heat", ceo.where(flowing, warming, feed.T - T), rate_of=T)
    return {"out": Stream(flows, T, P), "extent": extent}


@unit_operation(
    Equipment(Kind.TANK_REACTOR, inlets=["feed"], outlets=["out"], duties=["duty"], details=["volume"]),
    arrays=["constants"],
)
def stirred_tank(
    fs: Builder,
    feed: Stream,
    volume: Scalar,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    constants: Vector = None,
    guess: Scalar = None,
    *,
    reactions: ReactionList,
    rate: RateLaw,
    basis: Basis = "concentration",
    phase: Phase = "liquid",
    thermo: PropertyModel,
) -> PortValues:
    """A well-mixed volume (m3) of one phase. Give T or duty (W; 0 is adiabatic).

    `rate(T, c)` gives each reaction's rate in mol/(m3 s) from the concentrations in mol/m3, or with
    another `basis`, from the "activity" or the partial "pressure" in Pa. With `constants`, which may be
    decisions, it is `rate(T, c, constants)`. With a duty there may be several steady states: `guess` is the
    T to start from. Outputs: `out`, `duty` and `extent` in mol/s.
    """
    kinetics = read_kinetics(reactions, rate, basis, phase, thermo)
    own = {"volume": volume, "constants": constants, "guess": guess, "kinetics": kinetics}
    return react_in_one_phase(
        fs, _tank, kinetics.reactions, feed, T, P, duty, phase=phase, thermo=thermo, **own
    )
