"""Reactors with a given conversion, or with given kinetics."""

from collections.abc import Callable
from typing import Any

import numpy as np

import ceo
from blocks.errors import FlowsheetError
from blocks.parts import block, equation, require, unknown
from blocks.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.component import MissingProperty, R
from blocks.thermo.model import Phase, is_liquid, vector
from blocks.units.checks import (
    ROUNDING,
    composition,
    operation,
    require_conditions,
    require_flows,
    require_fraction,
    specified,
)
from blocks.units.drums import inlet_enthalpy, picked, settle
from blocks.units.phases import has_enthalpy, phases
from blocks.units.reactions import Reactions, reacting_constants, read_reactions


def balances_heat(reactions: Reactions, thermo: PropertyModel, duty: Any) -> bool:
    """Whether a reactor's duty can be known. If it is specified and cannot, that is an error."""
    try:
        reacting_constants(reactions, thermo, "formation_enthalpy", "a heat of reaction")
    except MissingProperty:
        if duty is not None:
            raise
        return False
    return duty is not None or has_enthalpy(thermo)


@block
def _conversion(feed: Stream, conversion: Any, *, reactions: Reactions, names: list[str]) -> dict[str, Any]:
    require_flows(feed.flows)
    conversion = ceo.array(np.atleast_1d(conversion))
    require_fraction("conversion", conversion)
    flows, extents = feed.flows, []
    for row, key, share in zip(reactions.coefficients, reactions.keys, conversion, strict=True):
        extents.append(share * flows[key] / -row[key])
        flows = flows + extents[-1] * row
        for k in np.flatnonzero(row < 0):
            name = names[k].replace("{", "{{").replace("}", "}}")
            require(
                flows[k] >= -ROUNDING * abs(feed.total) - 1e-20,
                f"A conversion of {{share:.6g}} needs {{short:.6g}} mol/s more {name} than there is. "
                "Lower it, or list the limiting reactant first.",
                share=share,
                short=-flows[k],
            )
    return {"flows": flows, "extent": vector(extents)}


@operation
def conversion_reactor(
    fs: Any,
    feed: Stream,
    conversion: Any,
    T: Any = None,
    P: Any = None,
    duty: Any = None,
    *,
    reactions: Any,
    thermo: PropertyModel,
) -> dict[str, Any]:
    """Runs reactions one after another. Each converts a share of what is left of the first reactant it lists.

    Give T or duty (W; 0 is adiabatic). Outputs: `out`, `duty`, `vapor_fraction` and `extent` in mol/s.
    """
    specified(1, T=T, duty=duty)
    parsed = read_reactions(reactions, thermo)
    if np.ndim(conversion) > 1 or np.size(conversion) != len(parsed.keys):
        raise FlowsheetError(
            f"There are {len(parsed.keys)} reactions but {np.size(conversion)} conversions. Give one each."
        )
    ports = (
        ("out", "vapor_fraction", "duty")
        if balances_heat(parsed, thermo, duty)
        else ("out", "vapor_fraction")
    )
    made = fs.add(
        "reaction", _conversion, feed=feed, conversion=conversion, reactions=parsed, names=thermo.names
    )
    results = settle(fs, feed, made.flows, thermo, T=T, P=feed.P if P is None else P, duty=duty)
    return picked(results, *ports) | {"extent": made.extent}


@block
def _one_phase(vapor_fraction: Any, out: Stream, *, phase: Phase) -> dict[str, Any]:
    other = vapor_fraction if is_liquid(phase) else 1 - vapor_fraction
    require(
        (other < 1e-6) | (out.total <= 0),
        f"The reactor holds only {phase}, but at {{T:.6g}} K and {{P:.6g}} Pa its outlet has a vapour "
        "fraction of {share:.6g}. Change T or P, or the setting `phase`.",
        T=out.T,
        P=out.P,
        share=vapor_fraction,
    )
    return {"out": out}


def react_in_one_phase(
    fs: Any,
    contents: Any,
    feed: Stream,
    T: Any,
    P: Any,
    duty: Any,
    *,
    reactions: Any,
    phase: Phase,
    thermo: PropertyModel,
    **more: Any,
) -> dict[str, Any]:
    """Add the block `contents`, with the blocks that balance its heat and confirm its phase."""
    specified(1, T=T, duty=duty)
    is_liquid(phase)
    parsed = read_reactions(reactions, thermo)
    entering = inlet_enthalpy(fs, feed, thermo) if balances_heat(parsed, thermo, duty) else None
    made = fs.add(
        "reaction",
        contents,
        feed=feed,
        P=feed.P if P is None else P,
        T=T,
        enthalpy=None if duty is None else entering + duty,
        reactions=parsed,
        phase=phase,
        thermo=thermo,
        **more,
    )
    leaving = fs.add("outlet", phases, feed=made.out, thermo=thermo)
    out = fs.add("phase", _one_phase, vapor_fraction=leaving.vapor_fraction, out=made.out, phase=phase).out
    results = {"out": out, "extent": made.extent}
    if entering is not None:
        results["duty"] = leaving.enthalpy - entering if duty is None else duty
    return results


def require_heatable(flowing: Any, enthalpy: Any) -> None:
    """Refuse a duty with no flow to take it."""
    require(flowing | (abs(enthalpy) < 1e-9), "There is no flow to take a duty of {H:.6g} W.", H=enthalpy)


@block
def _tank(
    feed: Stream,
    volume: Any,
    P: Any,
    T: Any = None,
    enthalpy: Any = None,
    constants: Any = None,
    guess: Any = None,
    *,
    reactions: Reactions,
    rate: Callable[..., Any],
    phase: Phase,
    thermo: PropertyModel,
) -> dict[str, Any]:
    require_flows(feed.flows)
    require_conditions(T, P)
    require(volume >= 0, "volume = {volume:.6g} is negative. Give it in m3.", volume=volume)
    _, flowing = composition(feed.flows)
    flows = unknown("flows", feed.flows, lower=0)
    x, _ = composition(flows)
    if T is None:
        T = unknown("T", feed.T if guess is None else guess, lower=1.0)
        require_heatable(flowing, enthalpy)
        surplus = flows.sum() * thermo.enthalpy(T, P, x, phase) - enthalpy
        equation("heat", ceo.where(flowing, surplus / (R * ceo.where(flowing, feed.total, 1.0)), T - feed.T))
    concentrations = x / thermo.volume(T, P, x, phase)
    rates = ceo.array(np.atleast_1d(rate(T, concentrations, *(() if constants is None else (constants,)))))
    if rates.shape != (len(reactions.keys),):
        raise FlowsheetError(
            f"`rate` returned shape {rates.shape}, but there are {len(reactions.keys)} reactions."
        )
    extent = ceo.where(flowing, volume * rates, 0.0)
    equation("balance", feed.flows + extent @ reactions.coefficients - flows)
    return {"out": Stream(flows, T, P), "extent": extent}


@operation
def stirred_tank(
    fs: Any,
    feed: Stream,
    volume: Any,
    T: Any = None,
    P: Any = None,
    duty: Any = None,
    constants: Any = None,
    guess: Any = None,
    *,
    reactions: Any,
    rate: Callable[..., Any],
    phase: Phase = "liquid",
    thermo: PropertyModel,
) -> dict[str, Any]:
    """A well-mixed volume (m3) of one phase. Give T or duty (W; 0 is adiabatic).

    `rate(T, c)` gives each reaction's rate in mol/(m3 s) from the concentrations in mol/m3. With
    `constants`, which may be decisions, it is `rate(T, c, constants)`. With a duty there may be several
    steady states: `guess` is the T to start from. Outputs: `out`, `duty` and `extent` in mol/s.
    """
    if not callable(rate):
        raise FlowsheetError(f"rate is {rate!r}, but must be a function such as `lambda T, c: 0.1 * c[0]`.")
    own = {"volume": volume, "constants": constants, "guess": guess, "rate": rate}
    return react_in_one_phase(
        fs, _tank, feed, T, P, duty, reactions=reactions, phase=phase, thermo=thermo, **own
    )
