"""The two exchangers."""

from collections.abc import Sequence

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.model import vector
from blocks.units.common.checks import check_form, check_model, check_scalar, specified, unit_operation
from blocks.units.heat_exchange.approach import add_pinched_duty, least
from blocks.units.heat_exchange.curves import (
    CompositeCurve,
    End,
    StreamCurve,
    add_end,
    add_outlet_end,
    add_supposed_end,
)
from blocks.units.heat_exchange.profile import (
    Side,
    Temperatures,
    add_dips,
    add_order,
    add_profile,
    add_size,
    check_zones,
    rating,
    transfer,
)
from ceo import where
from ceo.aliases import Scalar, Vector
from ceo.errors import listing

_CORNERS = 4  # the bubble and dew points of two streams


def _declare(fs: Builder, profile: Temperatures) -> None:
    """Add the heat curves to what an exchanger says of itself. Its heat stays among its own streams."""
    curves = {"hot": ("duty", profile.places, profile.hot), "cold": ("duty", profile.places, profile.cold)}
    details = {"UA": "UA", "approach": "approach", "exchanges": "duty"}
    fs.declare(Equipment(Kind.EXCHANGER, heat_curves=curves, details=details))


@unit_operation(Equipment(Kind.EXCHANGER, inlets=["hot", "cold"]))
def exchanger(
    fs: Builder,
    hot: Stream,
    cold: Stream,
    duty: Scalar = None,
    UA: Scalar = None,
    hot_T: Scalar = None,
    cold_T: Scalar = None,
    hot_P: Scalar = None,
    cold_P: Scalar = None,
    approach: Scalar = None,
    *,
    thermo: PropertyModel | None = None,
    hot_thermo: PropertyModel | None = None,
    cold_thermo: PropertyModel | None = None,
    zones: int = 12,
) -> PortValues:
    """Passes heat from `hot` to `cold`, counter-current.

    Give one of duty (W), UA (W/K), the outlet T's and `approach`, the least difference anywhere, in K.
    `hot_thermo` or `cold_thermo` takes the place of `thermo` on its side. The streams are followed through
    `zones` of equal duty, and to their bubble and dew points. Outputs: `hot_out`, `cold_out`, `duty`, `UA`
    and `approach`.
    """
    specified(1, duty=duty, UA=UA, hot_T=hot_T, cold_T=cold_T, approach=approach)
    check_zones(zones)
    hot_thermo = check_model(hot_thermo or thermo, "hot_thermo" if cold_thermo else "thermo")
    cold_thermo = check_model(cold_thermo or thermo, "cold_thermo")
    hot_P, cold_P = hot.P if hot_P is None else hot_P, cold.P if cold_P is None else cold_P

    def limits(gap: Scalar) -> tuple[End, End]:
        """Each side as it would leave this near to the other's inlet temperature."""
        return (
            add_supposed_end(fs, "hot_limit", Stream(hot.flows, cold.T + gap, hot_P), hot_thermo),
            add_supposed_end(fs, "cold_limit", Stream(cold.flows, hot.T - gap, cold_P), cold_thermo),
        )

    hot_in = add_end(fs, "hot_inlet", Stream(hot.flows, hot.T, hot.P), hot_thermo)
    cold_in = add_end(fs, "cold_inlet", Stream(cold.flows, cold.T, cold.P), cold_thermo)
    hot_out = cold_out = None
    both_flow = ceo.minimum(hot.total, cold.total)
    if hot_T is not None:
        hot_out = add_end(fs, "hot_outlet", Stream(hot.flows, hot_T, hot_P), hot_thermo)
        duty = hot_in.enthalpy - hot_out.enthalpy
    elif cold_T is not None:
        cold_out = add_end(fs, "cold_outlet", Stream(cold.flows, cold_T, cold_P), cold_thermo)
        duty = cold_out.enthalpy - cold_in.enthalpy
    elif UA is not None:
        hot_limit, cold_limit = limits(0.0)
        max_duty = ceo.minimum(hot_in.enthalpy - hot_limit.enthalpy, cold_limit.enthalpy - cold_in.enthalpy)
        rated = {"UA": UA, "span": hot.T - cold.T, "max_duty": max_duty}
        balance = fs.recycle("balance", 1.0)
        duty = fs.add("rating", rating, balance=balance, **rated).duty
    elif approach is not None:
        hot_limit, cold_limit = limits(approach)
        furthest = (
            StreamCurve(fs, "hot_limit", hot.flows, hot_limit, hot_in, hot_thermo),
            StreamCurve(fs, "cold_limit", cold.flows, cold_in, cold_limit, cold_thermo),
        )
        closest = fs.recycle("closest", 1.0)
        duty = add_pinched_duty(fs, *furthest, approach, closest)
    hot_out = hot_out or add_outlet_end(
        fs, "hot_outlet", Stream(hot.flows, hot.T, hot_P), hot_in.enthalpy - duty, hot_thermo
    )
    cold_out = cold_out or add_outlet_end(
        fs, "cold_outlet", Stream(cold.flows, cold.T, cold_P), cold_in.enthalpy + duty, cold_thermo
    )
    sides = (
        StreamCurve(fs, "hot", hot.flows, hot_out, hot_in, hot_thermo),
        StreamCurve(fs, "cold", cold.flows, cold_in, cold_out, cold_thermo),
    )
    profile = add_profile(*sides, zones)
    _declare(fs, profile)
    ordered = add_order(fs, profile)
    hot_T, cold_T = hot_out.T, cold_out.T
    if UA is not None:
        # Rating needs no profile while a side is empty, and that side leaves as its first drop would.
        places = where(both_flow > 0, ordered.places, np.linspace(0, 1, zones + 1 + _CORNERS))
        gaps = where(both_flow > 0, ordered.differences, 1.0)
        carried = fs.add("transfer", transfer, duty=duty, places=places, differences=gaps, **rated)
        fs.connect(carried.balance, balance)
        hot_T = where((UA > 0) & (hot.total <= 0) & (cold.total > 0), cold.T, hot_T)
        cold_T = where((UA > 0) & (cold.total <= 0) & (hot.total > 0), hot.T, cold_T)
    known = add_dips(fs, *sides, profile, zones)
    if approach is not None:
        fs.connect(fs.add("least", least, values=vector(known.differences)).value, closest)
    size = add_size(fs, known, ordered, duty=duty, flowing=both_flow)
    return {
        "hot_out": Stream(hot.flows, hot_T, hot_P),
        "cold_out": Stream(cold.flows, cold_T, cold_P),
        "duty": duty,
        "UA": size["UA"] if UA is None else UA,
        "approach": size["approach"] if approach is None else approach,
    }


def _check_names(hot: Sequence[str], cold: Sequence[str], given: dict[str, Vector]) -> str:
    """Returns the stream whose outlet follows from the heat balance."""
    for side, names in (("hot", hot), ("cold", cold)):
        if (
            not isinstance(names, list | tuple)
            or not names
            or not all(isinstance(name, str) for name in names)
        ):
            raise FlowsheetError(
                f"{side} is {names!r}, but must list the names of its streams, such as ['gas']."
            )
    names = [*hot, *cold]
    for name in names:
        if not isinstance(given.get(name), Stream) or names.count(name) > 1:
            raise FlowsheetError(
                f"List {name!r} once, as hot or as cold, and give its stream as `{name}=...`."
            )
    if strays := given.keys() - {*names, *(f"{name}_T" for name in names)}:
        raise FlowsheetError(
            f"{min(strays)!r} is neither one of the streams {listing(names)} nor the `_T` of one."
        )
    free = [name for name in names if given.get(f"{name}_T") is None]
    if len(free) != 1:
        raise FlowsheetError(
            f"The outlet temperatures of {listing(free) or 'none'} are left open. Give `NAME_T` for every "
            "stream but one, which the heat balance settles."
        )
    return str(free[0])


@block
def _direction(heat: Scalar, T_in: Scalar, T_out: Scalar) -> PortValues:
    require(
        heat > -1e-6,
        "It goes the wrong way, from {T_in:.6g} K to {T_out:.6g} K. A hot stream must give heat and a cold "
        "one take it: check the outlet temperatures, and which side each stream is on.",
        T_in=T_in,
        T_out=T_out,
    )
    return {"heat": heat}


@unit_operation(Equipment(Kind.EXCHANGER))
def multistream_exchanger(
    fs: Builder,
    *,
    thermo: PropertyModel,
    hot: Sequence[str],
    cold: Sequence[str],
    zones: int = 32,
    **given: Stream | Scalar,
) -> PortValues:
    """Passes heat from the streams named in `hot` to those in `cold`, along their composite curves.

    Give each stream under its name, and `NAME_T` for each outlet but one. No pressure is lost. Outputs:
    `NAME_out` for each stream, `duty`, `UA` and `approach`.
    """
    free = _check_names(hot, cold, given)
    for name in (*hot, *cold):
        check_form(given[name], thermo, name)
        check_scalar(given.get(f"{name}_T"), f"{name}_T")
    check_zones(zones)
    signs = dict.fromkeys(hot, -1) | dict.fromkeys(cold, 1)
    inlets = {name: add_end(fs, f"{name}_inlet", given[name], thermo) for name in signs}
    outlets = {
        name: add_end(
            fs, f"{name}_outlet", Stream(given[name].flows, given[f"{name}_T"], inlets[name].P), thermo
        )
        for name in signs
        if name != free
    }
    left = inlets[free].enthalpy + sum(inlets[name].enthalpy - outlets[name].enthalpy for name in outlets)
    outlets[free] = add_outlet_end(fs, f"{free}_outlet", given[free], left, thermo)
    heats = {
        name: fs.add(
            name,
            _direction,
            heat=sign * (outlets[name].enthalpy - inlets[name].enthalpy),
            T_in=inlets[name].T,
            T_out=outlets[name].T,
        ).heat
        for name, sign in signs.items()
    }

    def ends(name: str) -> tuple[End, End]:
        return (inlets[name], outlets[name]) if name in cold else (outlets[name], inlets[name])

    def side(title: str, names: Sequence[str]) -> Side:
        curves = [StreamCurve(fs, name, given[name].flows, *ends(name), thermo) for name in names]
        return curves[0] if len(curves) == 1 else CompositeCurve(f"{title}_composite", curves, zones)

    sides, duty = (side("hot", hot), side("cold", cold)), sum(heats[name] for name in hot)
    profile = add_profile(*sides, zones)
    _declare(fs, profile)
    ordered = add_order(fs, profile)
    streams = {f"{name}_out": Stream(given[name].flows, outlets[name].T, inlets[name].P) for name in signs}
    known = add_dips(fs, *sides, profile, zones)
    return streams | {"duty": duty} | add_size(fs, known, ordered, duty=duty, flowing=duty)
