"""Units that bring one stream to a new state: flash drum, heater, valve, and bubble and dew points."""

from typing import Any

import numpy as np

from blocks.errors import FlowsheetError
from blocks.parts import block, require
from blocks.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.component import R
from blocks.units.checks import composition, operation, specified
from blocks.units.phases import has_enthalpy, need_enthalpy, phases, phases_at_enthalpy, phases_at_fraction
from blocks.units.trickles import each_trickle, match_pure, no_slope, no_slope_by_some, of_pure, relying_on
from ceo import Var, where


def inlet_enthalpy(fs: Any, feed: Stream, thermo: PropertyModel, name: str = "inlet") -> Any:
    """Add the block that finds a feed's phases, and return the feed's enthalpy in W."""
    need_enthalpy(thermo)
    return fs.add(name, phases, feed=feed, thermo=thermo).enthalpy


@block
def _heated(T: Any, flows: Any, duty: Any) -> dict[str, Any]:
    """T, with no slope by the duty of an empty stream, which has no steady state at any other duty."""
    return {"T": T + no_slope(np.logical_not(composition(flows)[1]), duty)}


def settle(
    fs: Any,
    feed: Stream,
    flows: Any,
    thermo: PropertyModel,
    *,
    T: Any = None,
    P: Any = None,
    duty: Any = None,
    vapor_fraction: Any = None,
) -> dict[str, Any]:
    """Add the blocks that take `feed` to `flows` under two specifications, and return all that they find.

    The duty is left out if it is not given and the model has no enthalpy.
    """
    specified(2, T=T, P=P, duty=duty, vapor_fraction=vapor_fraction)
    if duty is not None and P is None:
        raise FlowsheetError(
            "A duty goes with P. To find the pressure, make P a decision and `specify` the duty."
        )
    entering = inlet_enthalpy(fs, feed, thermo) if duty is not None or has_enthalpy(thermo) else None
    if duty is not None:
        start = Stream(flows, feed.T, P)
        found = fs.add("outlet", phases_at_enthalpy, feed=start, enthalpy=entering + duty, thermo=thermo)
    elif vapor_fraction is None:
        found = fs.add("outlet", phases, feed=Stream(flows, T, P), thermo=thermo)
    else:
        found = fs.add(
            "outlet", phases_at_fraction, flows=flows, vapor_fraction=vapor_fraction, T=T, P=P, thermo=thermo
        )
    T, P = found.T if T is None else T, found.P if P is None else P
    if isinstance(duty, Var):
        T = fs.add("heated", _heated, T=T, flows=flows, duty=duty).T
    results = {
        "out": Stream(flows, T, P),
        "vapor": Stream(found.vapor, found.vapor_T, P),
        "liquid": Stream(found.liquid, found.liquid_T, P),
        "vapor_fraction": found.vapor_fraction,
        "T": T,
        "P": P,
    }
    if entering is not None:
        results["duty"] = found.enthalpy - entering if duty is None else duty
    return results


def picked(results: dict[str, Any], *ports: str) -> dict[str, Any]:
    """Those of the ports that are among the results."""
    return {port: results[port] for port in ports if port in results}


@block
def _trickles(
    feed: Stream, P: Any, duty: Any, vapor: Any, liquid: Any, *, thermo: PropertyModel
) -> dict[str, Any]:
    """The flows out of a drum with a duty. If it is empty, they get the slopes of adiabatic trickles."""
    z, flowing = composition(feed.flows)

    def trickle(pure: Any) -> list[Any]:
        entering = of_pure(thermo, thermo.enthalpy, feed.T, feed.P, pure)

        def miss(T: Any, phase: Any) -> Any:
            return (thermo.enthalpy(T, P, pure, phase) - entering) / (R * feed.T)

        return [match_pure(thermo, miss, feed.T, P, pure, flowing)[1]]

    shares = each_trickle(z, flowing, trickle, 1, vapor)[0][:, 0]
    missing, empty = np.isnan(shares), np.logical_not(flowing)
    doubt = no_slope_by_some(feed.flows, missing & empty) + no_slope(empty, duty)
    rising = feed.flows * where(missing, 0.0, shares) + doubt + relying_on(feed.T, feed.P + P)
    return {"vapor": where(flowing, vapor, rising), "liquid": where(flowing, liquid, feed.flows - rising)}


@operation
def flash(
    fs: Any,
    feed: Stream,
    T: Any = None,
    P: Any = None,
    duty: Any = None,
    vapor_fraction: Any = None,
    *,
    thermo: PropertyModel,
) -> dict[str, Any]:
    """An equilibrium drum. Give T and P, duty (W) and P, or vapor_fraction and either T or P.

    Outputs: the streams `vapor` and `liquid`, `vapor_fraction`, `T`, `P` and `duty`.
    """
    results = settle(fs, feed, feed.flows, thermo, T=T, P=P, duty=duty, vapor_fraction=vapor_fraction)
    if duty is not None:
        flows = {port: results[port].flows for port in ("vapor", "liquid")}
        parted = fs.add("trickles", _trickles, feed=feed, P=P, duty=duty, thermo=thermo, **flows)
        results |= {port: Stream(getattr(parted, port), results[port].T, P) for port in flows}
    return picked(results, "vapor", "liquid", "vapor_fraction", "T", "P", "duty")


@operation
def heater(
    fs: Any,
    feed: Stream,
    T: Any = None,
    P: Any = None,
    duty: Any = None,
    vapor_fraction: Any = None,
    *,
    thermo: PropertyModel,
) -> dict[str, Any]:
    """A heater or a cooler. Give one of T, duty (W, positive for heating) and vapor_fraction.

    P is the feed's unless given. Outputs: `out`, `duty` and `vapor_fraction`.
    """
    specified(1, T=T, duty=duty, vapor_fraction=vapor_fraction)
    need_enthalpy(thermo)
    P = feed.P if P is None else P
    results = settle(fs, feed, feed.flows, thermo, T=T, P=P, duty=duty, vapor_fraction=vapor_fraction)
    return picked(results, "out", "duty", "vapor_fraction")


@block
def _letdown(feed: Stream, P: Any) -> dict[str, Any]:
    require(
        (P <= feed.P * (1 + 1e-9)) | (feed.total <= 0),
        "A valve cannot raise the pressure from {before:.6g} Pa to {P:.6g} Pa. Use a pump or a compressor.",
        before=feed.P,
        P=P,
    )
    return {"P": P}


@operation
def valve(fs: Any, feed: Stream, P: Any, *, thermo: PropertyModel) -> dict[str, Any]:
    """A fall in pressure to P at constant enthalpy. Outputs: `out` and `vapor_fraction`."""
    P = fs.add("letdown", _letdown, feed=feed, P=P).P
    return picked(settle(fs, feed, feed.flows, thermo, P=P, duty=0.0), "out", "vapor_fraction")


def _boundary(fs: Any, feed: Stream, share: float, T: Any, P: Any, thermo: PropertyModel) -> dict[str, Any]:
    P = feed.P if T is None and P is None else P
    specified(1, T=T, P=P)
    found = fs.add(
        "boundary", phases_at_fraction, flows=feed.flows, vapor_fraction=share, T=T, P=P, thermo=thermo
    )
    return {"T": found.T, "P": found.P, "x": found.x, "y": found.y}


@operation
def bubble_point(
    fs: Any, feed: Stream, T: Any = None, P: Any = None, *, thermo: PropertyModel
) -> dict[str, Any]:
    """Where the feed starts to boil: at its own pressure, or at T or P. Outputs: `T`, `P`, `x` and `y`."""
    return _boundary(fs, feed, 0.0, T, P, thermo)


@operation
def dew_point(
    fs: Any, feed: Stream, T: Any = None, P: Any = None, *, thermo: PropertyModel
) -> dict[str, Any]:
    """Where the feed starts to condense: at its own pressure, or at T or P. Outputs: `T`, `P`, `x`, `y`."""
    return _boundary(fs, feed, 1.0, T, P, thermo)
