"""A tubular reactor with no mixing along it: an ODE block between two small blocks."""

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import Builder, block, unit
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import T_STANDARD, R
from blocks.thermo.model import Phase
from blocks.units.common.checks import (
    composition,
    require_conditions,
    require_flows,
    require_heatable,
    require_volume,
    specified,
    unit_operation,
)
from blocks.units.reactors.coolant import counter_flow, wall
from blocks.units.reactors.kinetics import Basis, RateLaw, ReactionKinetics, read_kinetics
from blocks.units.reactors.single_phase import react_in_one_phase
from blocks.units.reactors.stoichiometry import ReactionList
from blocks.units.reactors.tube import HOT, RTOL, inspection, tube
from ceo.aliases import Scalar, Vector


@block
def _inlet(
    feed: Stream,
    volume: Scalar,
    P: Scalar,
    T: Scalar = None,
    enthalpy: Scalar = None,
    added: Scalar = None,
    pressure_drop: Scalar = None,
    *,
    count: int,
    phase: Phase,
    thermo: PropertyModel,
) -> PortValues:
    require_flows(feed.flows)
    require_conditions(T, P)
    require_volume(volume)
    if pressure_drop is not None:
        require(
            (pressure_drop >= 0) & (pressure_drop < P),
            "pressure_drop = {drop:.6g} must be at least 0, and below the inlet's {P:.6g} Pa.",
            drop=pressure_drop,
            P=P,
        )
    x, flowing = composition(feed.flows)
    per_mole = ceo.where(flowing, 1 / ceo.where(flowing, feed.total, 1.0), 0.0)
    results = {
        "start": np.hstack([x, np.zeros(count), (feed.T if T is None else T) / HOT]),
        "space": volume * per_mole,
    }
    if T is None:
        require_heatable(flowing, enthalpy)
        latent = (enthalpy - added) * per_mole - thermo.enthalpy(feed.T, feed.P, x, phase)
        thermo.limit(
            "second phase",
            ~flowing | (abs(latent) < 1e-3 * R * feed.T),
            f"The reactor holds only {phase}, but its feed at {{T:.6g}} K and {{P:.6g}} Pa is not all "
            f"{phase}. Put a heater before it, or change the setting `phase`.",
            T=feed.T,
            P=feed.P,
        )
        results["heat"] = ceo.where(flowing, enthalpy * per_mole - thermo.enthalpy(feed.T, P, x, phase), 0.0)
    return results


@block
def _outlet(feed: Stream, states: Vector, P: Scalar, *, count: int) -> PortValues:
    size = len(feed.flows)
    require(
        states[:, :size] > -1e3 * RTOL,
        "A flow falls to {least:.6g} mol/s along the tube. Make each rate vanish when its reactant runs out.",
        least=feed.total * np.min(states[:, :size]),
    )
    flows = feed.total * ceo.where(states[:, :size] < 0, 0.0, states[:, :size])
    extents, (T, *cooling) = states[-1, size : size + count], HOT * states[:, size + count :].T
    results = {"out": Stream(flows[-1], T[-1], P), "extent": feed.total * extents, "flows": flows, "T": T}
    if cooling:
        results["duty"] = feed.total * R * cooling[0][-1]
    if len(cooling) > 1:
        results["coolant_T"] = cooling[1]
    return results


@unit
def _contents(
    fs: Builder,
    feed: Stream,
    volume: Scalar,
    P: Scalar,
    T: Scalar = None,
    enthalpy: Scalar = None,
    added: Scalar = None,
    constants: Vector = None,
    pressure_drop: Scalar = None,
    UA: Scalar = None,
    cooled_at: Scalar = None,
    coolant: Stream | None = None,
    *,
    kinetics: ReactionKinetics,
    phase: Phase,
    thermo: PropertyModel,
    coolant_phase: Phase,
    coolant_thermo: PropertyModel | None,
    counter_current: bool,
) -> PortValues:
    fluid, count = {"P": P, "phase": phase, "thermo": thermo}, len(kinetics.reactions.keys)
    given = {"T": T, "enthalpy": enthalpy, "added": added, "pressure_drop": pressure_drop}
    inlet = fs.add("inlet", _inlet, feed=feed, volume=volume, count=count, **given, **fluid)
    start = [inlet.start]
    ports = {"space": inlet.space, "constants": constants, "pressure_drop": pressure_drop}
    if T is None:
        ports["heat"] = inlet.heat
    if UA is not None:
        cooling = fs.add("wall", wall, feed=feed, UA=UA, coolant_T=cooled_at, coolant=coolant)
        ports |= {"UA": cooling.UA, "coolant_T": cooled_at}
        start.append(0.0)
    if coolant is not None:
        first_T, ratio = coolant.T, cooling.feed_per_coolant
        if counter_current:
            arrives = fs.recycle("arrives", T_STANDARD)
            sides = {"coolant": coolant, "feed_T": feed.T, "phase": coolant_phase, "thermo": coolant_thermo}
            first_T, ratio = fs.add("coolant", counter_flow, UA=UA, arrives=arrives, **sides).leaves, -ratio
        ports |= {"coolant_x": cooling.x, "coolant_P": coolant.P, "feed_per_coolant": ratio}
        start.append(first_T / HOT)

    run = {port: value for port, value in ports.items() if value is not None} | fluid
    run |= {"y0": np.hstack(start), "kinetics": kinetics}
    run |= {"coolant_phase": coolant_phase, "coolant_thermo": coolant_thermo}
    states = fs.add("tube", tube, **run).y
    last_P = P if pressure_drop is None else P - pressure_drop
    outlet = fs.add("outlet", _outlet, feed=feed, states=states, P=last_P, count=count)
    fs.add("inside", inspection, total=feed.total, **run)

    results = {port: outlet[port] for port in ("out", "extent", "flows", "T")}
    if UA is not None:
        results["duty"] = outlet.duty
    if coolant is not None:
        if counter_current:
            fs.connect(HOT * states[-1, -1], arrives)
        leaving = Stream(coolant.flows, outlet.coolant_T[0 if counter_current else -1], coolant.P)
        results |= {"coolant_T": outlet.coolant_T, "coolant_out": leaving}
    return results


_PROFILES = {"T": "reaction.T", "flows": "reaction.flows"}
_PLAIN = Equipment(
    Kind.TUBE_REACTOR,
    inlets=["feed", "coolant"],
    outlets=["out"],
    duties=["duty"],
    profiles=_PROFILES,
    details=["volume", "UA", "coolant_T"],
)
# Its heat stays among its own streams, as an exchanger's does.
_WITH_STREAM = Equipment(
    Kind.TUBE_REACTOR,
    profiles=_PROFILES | {"coolant_T": "reaction.coolant_T"},
    details={"volume": "volume", "UA": "UA", "exchanges": "duty"},
)


@unit_operation(_PLAIN, arrays=["constants"])
def plug_flow_reactor(
    fs: Builder,
    feed: Stream,
    volume: Scalar,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    constants: Vector = None,
    pressure_drop: Scalar = None,
    UA: Scalar = None,
    coolant_T: Scalar = None,
    coolant: Stream | None = None,
    *,
    reactions: ReactionList,
    rate: RateLaw,
    basis: Basis = "concentration",
    phase: Phase = "liquid",
    thermo: PropertyModel,
    coolant_phase: Phase = "liquid",
    coolant_thermo: PropertyModel | None = None,
    counter_current: bool = False,
) -> PortValues:
    """A tube (m3) of one phase. Give T, or a duty (W; 0 is adiabatic), or the UA (W/K) of its wall.

    Behind the wall is a fixed `coolant_T`, or a `coolant` stream of one phase. The duty, the UA and any
    `pressure_drop` (Pa, from `P`) are spread evenly. `rate`, `basis` and `constants` are as in
    `stirred_tank`. Outputs: `out`, `duty`, `extent` in mol/s, and `coolant_out` for a stream. The values
    "NAME.reaction.flows" and "NAME.reaction.T" are the profile, at each tenth of the volume.
    """
    if not isinstance(fs, Flowsheet):
        raise FlowsheetError(
            "A plug-flow reactor must be integrated. Add it to a Flowsheet and simulate that."
        )
    kinetics = read_kinetics(reactions, rate, basis, phase, thermo)
    specified(1, T=T, duty=duty, UA=UA)
    ports = []
    if UA is not None:
        specified(1, coolant_T=coolant_T, coolant=coolant)
        duty, ports = 0.0, ["duty"]  # no heat is added but that through the wall
    elif coolant_T is not None or coolant is not None:
        raise FlowsheetError("A coolant needs the `UA` of the wall, in W/K. Give that in place of T or duty.")
    if coolant is not None:
        fs.declare(_WITH_STREAM)
        ports.append("coolant_out")
    own = {"volume": volume, "constants": constants, "added": duty, "kinetics": kinetics}
    own |= {"pressure_drop": pressure_drop, "UA": UA, "cooled_at": coolant_T, "coolant": coolant}
    own |= {"coolant_phase": coolant_phase, "counter_current": counter_current}
    own["coolant_thermo"] = None if coolant is None else coolant_thermo or thermo
    return react_in_one_phase(
        fs, _contents, kinetics.reactions, feed, T, P, duty, phase=phase, thermo=thermo, ports=ports, **own
    )
