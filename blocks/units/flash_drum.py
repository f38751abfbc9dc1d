"""Units that bring a stream to a new state: flash drum, decanter, heater, valve, bubble and dew points."""

from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.quantities import need
from blocks.units.common.checks import require_no_rise, specified, unit_operation
from blocks.units.common.outlet import add_outlet, picked
from blocks.units.common.phase_blocks import phases_at_fraction
from ceo.aliases import Scalar


@unit_operation(Equipment(Kind.DRUM, inlets=["feed"], outlets=["vapor", "liquid"], duties=["duty"]))
def flash(
    fs: Builder,
    feed: Stream,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    vapor_fraction: Scalar = None,
    *,
    thermo: PropertyModel,
) -> PortValues:
    """An equilibrium drum. Give T and P, duty (W) and P, or vapor_fraction and either T or P.

    Outputs: the streams `vapor` and `liquid`, `vapor_fraction`, `T`, `P` and `duty`.
    """
    results = add_outlet(fs, feed, feed.flows, thermo, T=T, P=P, duty=duty, vapor_fraction=vapor_fraction)
    return picked(results, "vapor", "liquid", "vapor_fraction", "T", "P", "duty")


@unit_operation(
    Equipment(Kind.DECANTER, inlets=["feed"], outlets=["light", "heavy", "vapor"], duties=["duty"])
)
def decanter(
    fs: Builder,
    feed: Stream,
    P: Scalar = None,
    T: Scalar = None,
    duty: Scalar = None,
    *,
    thermo: PropertyModel,
    heavy_key: str | int | None = None,
) -> PortValues:
    """A drum that parts two liquids. Give T or duty (W). P is the feed's unless given.

    The `heavy` liquid is the denser one, or the one with the higher mole fraction of `heavy_key`.
    Outputs: the streams `light`, `heavy` and `vapor`, `T` and `duty`.
    """
    specified(1, T=T, duty=duty)
    P = feed.P if P is None else P
    results = add_outlet(fs, feed, feed.flows, thermo, T=T, P=P, duty=duty, decants=True, heavy_key=heavy_key)
    return picked(results, "light", "heavy", "vapor", "T", "duty")


@unit_operation(Equipment(Kind.HEATER, inlets=["feed"], outlets=["out"], duties=["duty"]))
def heater(
    fs: Builder,
    feed: Stream,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    vapor_fraction: Scalar = None,
    *,
    thermo: PropertyModel,
) -> PortValues:
    """A heater or a cooler. Give one of T, duty (W, positive for heating) and vapor_fraction.

    P is the feed's unless given. Outputs: `out`, `duty` and `vapor_fraction`.
    """
    specified(1, T=T, duty=duty, vapor_fraction=vapor_fraction)
    need(thermo, "enthalpy")
    P = feed.P if P is None else P
    results = add_outlet(fs, feed, feed.flows, thermo, T=T, P=P, duty=duty, vapor_fraction=vapor_fraction)
    return picked(results, "out", "duty", "vapor_fraction")


@block
def _letdown(feed: Stream, P: Scalar) -> PortValues:
    require_no_rise("valve", feed, P)
    return {"P": P}


@unit_operation(Equipment(Kind.VALVE, inlets=["feed"], outlets=["out"]))
def valve(fs: Builder, feed: Stream, P: Scalar, *, thermo: PropertyModel) -> PortValues:
    """A fall in pressure to P at constant enthalpy. Outputs: `out` and `vapor_fraction`."""
    P = fs.add("letdown", _letdown, feed=feed, P=P).P
    return picked(add_outlet(fs, feed, feed.flows, thermo, P=P, duty=0.0), "out", "vapor_fraction")


def _boundary(
    fs: Builder, feed: Stream, share: float, T: Scalar, P: Scalar, thermo: PropertyModel
) -> PortValues:
    P = feed.P if T is None and P is None else P
    specified(1, T=T, P=P)
    found = fs.add(
        "boundary", phases_at_fraction, flows=feed.flows, vapor_fraction=share, T=T, P=P, thermo=thermo
    )
    return {"T": found.T, "P": found.P, "x": found.x, "y": found.y}


@unit_operation(Equipment(Kind.ANALYZER, inlets=["feed"]))
def bubble_point(
    fs: Builder, feed: Stream, T: Scalar = None, P: Scalar = None, *, thermo: PropertyModel
) -> PortValues:
    """Where the feed starts to boil: at its own pressure, or at T or P. Outputs: `T`, `P`, `x` and `y`."""
    return _boundary(fs, feed, 0.0, T, P, thermo)


@unit_operation(Equipment(Kind.ANALYZER, inlets=["feed"]))
def dew_point(
    fs: Builder, feed: Stream, T: Scalar = None, P: Scalar = None, *, thermo: PropertyModel
) -> PortValues:
    """Where the feed starts to condense: at its own pressure, or at T or P. Outputs: `T`, `P`, `x`, `y`."""
    return _boundary(fs, feed, 1.0, T, P, thermo)
