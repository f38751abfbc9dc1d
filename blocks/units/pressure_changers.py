"""Units that change the pressure with work: pump, compressor and turbine."""

import numpy as np

from blocks.declare.declarations import caution, require
from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Stream
from blocks.thermo import PropertyModel
from blocks.thermo.flash import flash_ps
from blocks.thermo.quantities import need
from blocks.units.common.checks import composition, require_no_rise, unit_operation
from blocks.units.common.outlet import picked
from blocks.units.common.phase_blocks import phases, phases_at_enthalpy
from ceo import where
from ceo.aliases import Scalar

_TRACE = 1e-6  # of the other phase, which a saturated feed may show by rounding


def _machine(kind: Kind) -> Equipment[str]:
    return Equipment(kind, inlets=["feed"], outlets=["out"], powers=["power"], details=["efficiency"])


def _require_efficiency(efficiency: Scalar) -> None:
    require(
        (efficiency > 0) & (efficiency <= 1),
        "efficiency = {value:.6g} is outside (0, 1]. Give a share, such as 0.75 for 75 %.",
        value=efficiency,
    )


def _require_rise(feed: Stream, P: Scalar, efficiency: Scalar) -> None:
    _require_efficiency(efficiency)
    require(
        (P >= feed.P * (1 - 1e-9)) | (feed.total <= 0),
        "P = {P:.6g} Pa is below the feed's {before:.6g} Pa. To lower it, use a valve or a turbine.",
        P=P,
        before=feed.P,
    )


@block
def _pumping(
    feed: Stream, vapor_fraction: Scalar, volume: Scalar, P: Scalar, efficiency: Scalar
) -> PortValues:
    _require_rise(feed, P, efficiency)
    require(
        (vapor_fraction < _TRACE) | (feed.total <= NO_FLOW),
        "The feed has a vapour fraction of {share:.6g}, but a pump takes liquid. Cool it first.",
        share=vapor_fraction,
    )
    return {"power": volume * (P - feed.P) / where(efficiency > 0, efficiency, 1.0)}


@block
def _isentropic(feed: Stream, entropy: Scalar, P: Scalar, *, thermo: PropertyModel) -> PortValues:
    """The `enthalpy` and the `T` that a stream has at P with an entropy."""
    z, flowing = composition(feed.flows)
    molar = entropy / where(flowing, feed.total, 1.0)
    ideal = flash_ps(thermo, z, where(P > 0, P, feed.P), molar, feed.T, skip=np.logical_not(flowing))
    require(where(flowing, ideal.converged, 1.0), "No state at P = {P:.6g} Pa has the feed's entropy.", P=P)
    return {"enthalpy": feed.total * ideal.molar(thermo.enthalpy), "T": ideal.T}


@block
def _compression(
    feed: Stream, vapor_fraction: Scalar, work: Scalar, P: Scalar, efficiency: Scalar
) -> PortValues:
    _require_rise(feed, P, efficiency)
    caution(
        (vapor_fraction > 1 - _TRACE) | (feed.total <= NO_FLOW),
        "The feed has a liquid fraction of {share:.6g}; a compressor takes gas.",
        share=1 - vapor_fraction,
    )
    return {"power": work / where(efficiency > 0, efficiency, 1.0)}


@block
def _expansion(feed: Stream, work: Scalar, P: Scalar, efficiency: Scalar) -> PortValues:
    _require_efficiency(efficiency)
    require_no_rise("turbine", feed, P)
    return {"power": work * efficiency}


def _ideal_change(
    fs: Builder, feed: Stream, P: Scalar, thermo: PropertyModel
) -> tuple[Outputs, Scalar, Stream]:
    """The feed's phases, and the work and the outlet of a change to P at constant entropy."""
    need(thermo, "enthalpy")
    need(thermo, "entropy")
    inlet = fs.add("inlet", phases, feed=feed, thermo=thermo)
    ideal = fs.add("ideal", _isentropic, feed=feed, entropy=inlet.entropy, P=P, thermo=thermo)
    return inlet, ideal.enthalpy - inlet.enthalpy, Stream(feed.flows, ideal.T, P)


def _discharge(
    fs: Builder, start: Stream, entering: Scalar, power: Scalar, thermo: PropertyModel
) -> PortValues:
    found = fs.add("outlet", phases_at_enthalpy, feed=start, enthalpy=entering + power, thermo=thermo)
    return {
        "out": Stream(start.flows, found.T, start.P),
        "power": power,
        "vapor_fraction": found.vapor_fraction,
    }


@unit_operation(_machine(Kind.PUMP))
def pump(
    fs: Builder, feed: Stream, P: Scalar, efficiency: Scalar = 1.0, *, thermo: PropertyModel
) -> PortValues:
    """Raises a liquid to P. Outputs: `out`, and `power` in W: volume flow times rise over efficiency."""
    need(thermo, "volume")
    need(thermo, "enthalpy")
    inlet = fs.add("inlet", phases, feed=feed, thermo=thermo)
    shaft = fs.add(
        "shaft",
        _pumping,
        feed=feed,
        vapor_fraction=inlet.vapor_fraction,
        volume=inlet.liquid_volume,
        P=P,
        efficiency=efficiency,
    )
    return picked(
        _discharge(fs, Stream(feed.flows, feed.T, P), inlet.enthalpy, shaft.power, thermo), "out", "power"
    )


@unit_operation(_machine(Kind.COMPRESSOR))
def compressor(
    fs: Builder, feed: Stream, P: Scalar, efficiency: Scalar = 1.0, *, thermo: PropertyModel
) -> PortValues:
    """Raises a gas to P with an isentropic efficiency. Outputs: `out`, and `power` in W."""
    inlet, work, start = _ideal_change(fs, feed, P, thermo)
    shaft = fs.add(
        "shaft",
        _compression,
        feed=feed,
        vapor_fraction=inlet.vapor_fraction,
        work=work,
        P=P,
        efficiency=efficiency,
    )
    return picked(_discharge(fs, start, inlet.enthalpy, shaft.power, thermo), "out", "power")


@unit_operation(_machine(Kind.TURBINE))
def turbine(
    fs: Builder, feed: Stream, P: Scalar, efficiency: Scalar = 1.0, *, thermo: PropertyModel
) -> PortValues:
    """Expands a stream to P with an isentropic efficiency.

    Outputs: `out`, `vapor_fraction`, and `power` in W, which is negative.
    """
    inlet, work, start = _ideal_change(fs, feed, P, thermo)
    shaft = fs.add("shaft", _expansion, feed=feed, work=work, P=P, efficiency=efficiency)
    return _discharge(fs, start, inlet.enthalpy, shaft.power, thermo)
