"""The blocks that bring a stream to equilibrium. All units are built from them, so each is compiled once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from blocks.parts import block, caution, require
from blocks.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.component import T_STANDARD, MissingProperty
from blocks.thermo.equilibrium import Phases, match, saturate, split
from blocks.thermo.model import vector
from blocks.thermo.scalar_search import tied
from blocks.units.checks import check_form, composition, require_conditions, require_flows, require_fraction
from ceo import where
from ceo.iteration import iterate


def _positive(value: Any, fallback: float) -> Any:
    """A T or P that can be computed with, so that a bad one is reported by its check and not as a NaN."""
    return where(value > 0, value, fallback)


def has_enthalpy(thermo: PropertyModel) -> bool:
    """Whether the model has the data for a heat balance."""
    with suppress(MissingProperty):
        need_enthalpy(thermo)
        return True
    return False


def need_enthalpy(thermo: PropertyModel) -> None:
    """Raise the error that names what the model lacks for a heat balance, if it lacks anything."""
    size = len(thermo.components)
    numeric = thermo.with_variables(np.full(len(thermo.variables_inside()), 0.5))
    with np.errstate(all="ignore"):
        for phase in ("liquid", "vapor"):
            numeric.enthalpy(np.float64(T_STANDARD), 1e5, np.full(size, 1 / size), phase)


def of_pure_components(
    thermo: PropertyModel, T: Any, P: Any, skip: Any, quantity: Callable[..., Any] | None
) -> Sequence[Any]:
    """Whether each component alone is a vapour at T and P, and its molar `quantity`.

    These are the slopes of an empty stream, which has no composition. Where `skip` holds they are not found.
    """
    size = len(thermo.components)

    def step(k: Any, vapors: Any, amounts: Any) -> tuple[list[Any], Any]:
        pure = vector(where(k == i, 1.0, 0.0) for i in range(size))
        one_form = abs(thermo.contrast(T, P, pure, pure)) < 1e-9
        boils = where(pure > 0, vector(thermo.log_k(T, P, pure, pure)), 0.0).sum() > 0
        vapor = where(one_form, thermo.liquidity(T, P, pure) <= 0.7, boils)
        amount = (
            where(vapor, quantity(T, P, pure, "vapor"), quantity(T, P, pure, "liquid")) if quantity else 0.0
        )
        return [k + 1, where(pure > 0, vapor, vapors), where(pure > 0, amount, amounts)], skip

    with np.errstate(all="ignore"):
        return iterate(step, tied(0.0, T, P, skip), np.zeros(size), np.zeros(size), most=size)[1:]


def warn_about(thermo: PropertyModel, found: Phases, flows: Any, flowing: Any) -> None:
    """Warn of a second liquid, and of correlations out of their range."""
    caution(
        np.logical_not(found.demixes & flowing),
        "At {T:.6g} K and {P:.6g} Pa the liquid would split in two. Only one liquid is modelled, so the "
        "phases and duties here are approximate.",
        T=found.T,
        P=found.P,
    )
    thermo.check_range(found.T, where(flowing, flows, 0.0), found.liquid_fraction > 0)


def _outputs(thermo: PropertyModel, found: Phases, flows: Any, flowing: Any, *, heat: bool) -> dict[str, Any]:
    warn_about(thermo, found, flows, flowing)
    vapors, enthalpies = of_pure_components(
        thermo, found.T, found.P, flowing, thermo.enthalpy if heat else None
    )
    vapor, liquid = found.divide(flows)
    outputs = {
        "vapor": where(flowing, vapor, flows * vapors),
        "liquid": where(flowing, liquid, flows * (1 - vapors)),
        "vapor_fraction": found.vapor_fraction,
        "T": found.T,
    }
    outputs["vapor_T"], outputs["liquid_T"] = found.parted_temperatures(thermo)
    if heat:
        outputs["enthalpy"] = where(flowing, flows.sum() * found.molar(thermo.enthalpy), flows @ enthalpies)
    return outputs


@block
def phases(feed: Stream, *, thermo: PropertyModel) -> dict[str, Any]:
    """A stream as it is: its `vapor` and `liquid` flows, its `vapor_fraction`, and its `enthalpy` in W."""
    check_form(feed, thermo)
    require_flows(feed.flows)
    require_conditions(feed.T, feed.P)
    z, flowing = composition(feed.flows)
    found = split(thermo, z, _positive(feed.T, T_STANDARD), _positive(feed.P, 1e5))
    require(
        where(flowing, found.converged, 1.0),
        "The phases at {T:.6g} K and {P:.6g} Pa were not found. Check the conditions and the property model.",
        T=feed.T,
        P=feed.P,
    )
    return _outputs(thermo, found, feed.flows, flowing, heat=has_enthalpy(thermo))


@block
def phases_at_enthalpy(feed: Stream, enthalpy: Any, *, thermo: PropertyModel) -> dict[str, Any]:
    """The phases and the `T` at which a stream has an enthalpy in W. Its own T starts the search."""
    require_flows(feed.flows)
    require_conditions(P=feed.P)
    z, flowing = composition(feed.flows)
    T, P = _positive(feed.T, T_STANDARD), _positive(feed.P, 1e5)
    molar = enthalpy / where(flowing, feed.total, 1.0)
    found = match(thermo, z, P, guess=T, enthalpy=molar, skip=np.logical_not(flowing))
    require(
        where(flowing, found.converged, abs(enthalpy) < 1e-9),
        "No temperature gives {total:.6g} mol/s an enthalpy of {H:.6g} W at {P:.6g} Pa. Check the duty, "
        "which is in W and positive for heating, against the flow.",
        total=feed.total,
        H=enthalpy,
        P=feed.P,
    )
    return _outputs(thermo, found, feed.flows, flowing, heat=False)


@block
def phases_at_fraction(
    flows: Any, vapor_fraction: Any, T: Any = None, P: Any = None, *, thermo: PropertyModel
) -> dict[str, Any]:
    """The phases with a vapour fraction, at T or at P, with both compositions `x` and `y` even at 0 and 1."""
    require_flows(flows)
    require_conditions(T, P)
    require_fraction("vapor_fraction", vapor_fraction)
    z, flowing = composition(flows)
    share = where(vapor_fraction < 0, 0.0, where(vapor_fraction > 1, 1.0, vapor_fraction))
    if T is None:
        found, place = saturate(thermo, z, share, P=_positive(P, 1e5)), "P = {given:.6g} Pa"
    else:
        found, place = saturate(thermo, z, share, T=_positive(T, T_STANDARD)), "T = {given:.6g} K"
    require(
        where(flowing, found.converged, 1.0),
        f"No state with vapour fraction {{share:.6g}} was found at {place}. The mixture may be above its "
        "critical region, or hold a gas that does not condense; give T and P instead.",
        share=vapor_fraction,
        given=P if T is None else T,
    )
    outputs = _outputs(thermo, found, flows, flowing, heat=has_enthalpy(thermo))
    return outputs | {"P": found.P, "x": found.x, "y": found.y}
