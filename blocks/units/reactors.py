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
from blocks.units.endless_tank import endless_tank
from blocks.units.phases import has_enthalpy, phases
from blocks.units.reactions import Reactions, reacting_constants, read_reactions
from blocks.units.trickles import each_trickle, no_slope, of_pure, relying_on, trickled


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
    results, flowing = {"flows": flows, "extent": vector(extents)}, composition(feed.flows)[1]
    for lone in _lone_reactants(reactions):
        made = np.eye(len(names))[lone]
        for row, key, share in zip(reactions.coefficients, reactions.keys, conversion, strict=True):
            made = made + share * made[key] / -row[key] * row
        results[f"trickle{lone}"] = ceo.where(flowing | (np.min(made) < -ROUNDING), 0.0, made)
    return results


def _lone_reactants(reactions: Reactions) -> list[int]:
    """The components that react with no other, so that a pure trickle of one leaves as a mixture."""
    rows = zip(reactions.coefficients, reactions.keys, strict=True)
    return sorted({key for row, key in rows if np.count_nonzero(row < 0) == 1})


@block
def _mixing_heat(flow: Any, mixture: Stream, enthalpy: Any, *, thermo: PropertyModel) -> dict[str, Any]:
    """What an empty outlet, which counts its components as pure, lacks for a trickle that leaves mixed."""
    z, wanted = composition(mixture.flows)

    def apart(pure: Any) -> list[Any]:
        return [of_pure(thermo, thermo.enthalpy, mixture.T, mixture.P, pure)]

    pure = each_trickle(z, np.logical_not(wanted), apart, 1, enthalpy)[0][:, 0]
    return {"duty": ceo.where(wanted, flow * (enthalpy - mixture.flows @ pure), 0.0)}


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
    P = feed.P if P is None else P
    results = settle(fs, feed, made.flows, thermo, T=T, P=P, duty=duty)
    for k in _lone_reactants(parsed) if duty is None and "duty" in ports else ():
        mixture = Stream(getattr(made, f"trickle{k}"), T, P)
        mixed = {"mixture": mixture, "enthalpy": inlet_enthalpy(fs, mixture, thermo, f"trickle{k}")}
        results["duty"] += fs.add(f"mixing{k}", _mixing_heat, flow=feed.flows[k], thermo=thermo, **mixed).duty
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
    trickles: bool = False,
    **more: Any,
) -> dict[str, Any]:
    """Add the block `contents`, with the blocks that balance its heat and confirm its phase.

    With `trickles`, the block knows its slopes at an empty feed: it takes the `duty`, and if `heated` it
    gives `empty_enthalpy`. Otherwise those slopes are refused.
    """
    specified(1, T=T, duty=duty)
    is_liquid(phase)
    parsed = read_reactions(reactions, thermo)
    entering = inlet_enthalpy(fs, feed, thermo) if balances_heat(parsed, thermo, duty) else None
    if trickles:
        more |= {"duty": duty, "heated": entering is not None and duty is None}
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
    if not trickles:
        made = fs.add("empty", _refuse_empty, feed=feed, out=made.out, extent=made.extent, finds_T=T is None)
    leaving = fs.add("outlet", phases, feed=made.out, thermo=thermo)
    out = fs.add("phase", _one_phase, vapor_fraction=leaving.vapor_fraction, out=made.out, phase=phase).out
    results = {"out": out, "extent": made.extent}
    if duty is not None:
        results["duty"] = duty
    elif entering is not None:
        empty = made.empty_enthalpy if trickles else leaving.enthalpy
        results["duty"] = ceo.where(composition(feed.flows)[1], leaving.enthalpy, empty) - entering
    return results


@block
def _refuse_empty(feed: Stream, out: Stream, extent: Any, *, finds_T: bool) -> dict[str, Any]:
    jump = no_slope(np.logical_not(composition(feed.flows)[1]), feed.total)
    return {
        "out": Stream(out.flows + jump, out.T + jump if finds_T else out.T, out.P),
        "extent": extent + jump,
    }


def trickle_slopes(feed: Stream, table: Any, T: Any, P: Any, duty: Any) -> tuple[Any, Any]:
    """An empty reactor's results by its trickles, which take no duty; and what to add to its T."""
    results = trickled(feed.flows, table)
    if duty is None:
        return vector([*results[:-1], results[-1] + relying_on(T, P)]), 0.0
    empty = np.logical_not(composition(feed.flows)[1])
    return results + relying_on(feed.T, feed.P + P) + no_slope(empty, duty), no_slope(
        empty, feed.total + duty / 1e4
    )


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
    duty: Any = None,
    *,
    heated: bool,
    reactions: Reactions,
    rate: Callable[..., Any],
    phase: Phase,
    thermo: PropertyModel,
) -> dict[str, Any]:
    require_flows(feed.flows)
    require_conditions(T, P)
    require(volume >= 0, "volume = {volume:.6g} is negative. Give it in m3.", volume=volume)
    z, flowing = composition(feed.flows)

    def rates(amounts: Any, T: Any) -> Any:
        x, _ = composition(amounts)
        own = () if constants is None else (constants,)
        found = ceo.array(np.atleast_1d(rate(T, x / thermo.volume(T, P, x, phase), *own)))
        if found.shape != (len(reactions.keys),):
            raise FlowsheetError(
                f"`rate` returned shape {found.shape}, but there are {len(reactions.keys)} reactions."
            )
        return found

    def held(amounts: Any, T: Any) -> Any:
        return amounts.sum() * thermo.enthalpy(T, P, composition(amounts)[0], phase)

    def trickle(pure: Any) -> list[Any]:
        def heat(amounts: Any, T: Any) -> Any:
            if duty is None:
                return T - start
            return (held(amounts, T) - of_pure(thermo, thermo.enthalpy, feed.T, feed.P, pure)) / R

        amounts, extents = endless_tank(rates, heat, reactions.coefficients, pure, start, flowing)
        leaving = held(ceo.where(volume > 0, amounts, pure), start) if heated else 0.0
        return [*ceo.where(volume > 0, extents, 0.0), leaving]

    flows, start = unknown("flows", feed.flows, lower=0), feed.T if T is None else T
    if T is None:
        T = unknown("T", feed.T if guess is None else guess, lower=1.0)
        require_heatable(flowing, enthalpy)
        surplus = (held(flows, T) - enthalpy) / (R * ceo.where(flowing, feed.total, 1.0))
        equation("heat", ceo.where(flowing, surplus, T - feed.T))
    reacted = volume * rates(flows, T)
    empty, jump = trickle_slopes(feed, each_trickle(z, flowing, trickle, len(reacted) + 1)[0], T, P, duty)
    extent = ceo.where(flowing, reacted, empty[:-1])
    equation("balance", feed.flows + extent @ reactions.coefficients - flows)
    results = {"out": Stream(flows, T + jump, P), "extent": extent}
    return results | {"empty_enthalpy": ceo.where(flowing, 0.0, empty[-1])} if heated else results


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
    own = {"volume": volume, "constants": constants, "guess": guess, "rate": rate, "trickles": True}
    return react_in_one_phase(
        fs, _tank, feed, T, P, duty, reactions=reactions, phase=phase, thermo=thermo, **own
    )
