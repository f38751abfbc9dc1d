"""Passing a stream from one property model to another, with its latent heat.

A stream is its flows, T and P. Two models never quite agree on a boiling point, so a saturated vapour of one
may be a liquid to the other. The stream therefore enters the new model as the phases that the old one gave
it, and comes to equilibrium there with no heat added. Where it is one and the same phase to both, T stays.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.declare.recipes import recipe_for
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Fluid, Stream, Substance
from blocks.graph.substances import are_same, is_same
from blocks.thermo.data.standard_state import P_STANDARD, T_STANDARD, R
from blocks.thermo.flash import flash_ph, flash_tp
from blocks.thermo.model import Phase, PropertyModel, is_gas_only, vector
from blocks.thermo.quantities import has
from ceo import Var, where
from ceo.aliases import Scalar, Vector
from ceo.tape.products import total

_MOST_SHIFT = 0.04  # of T. Sound models agree on a boiling point to a few kelvin
_LEAST_LATENT_HEAT = 0.3  # of the old model's. A model with less for a liquid takes it for a gas


def _are_twins(one: PropertyModel, other: PropertyModel) -> bool:
    """Whether two objects are the same model, as `Steam()` and `Steam()` are."""
    variables = [[variable.node for variable in each.variables_inside()] for each in (one, other)]
    recipes = [recipe_for(type(each), vars(each) | {"accepted": ()}) for each in (one, other)]
    return recipes[0] is not None and recipes[0] == recipes[1] and variables[0] == variables[1]


def _place(substance: Substance, components: Sequence[Substance]) -> int | None:
    return next((k for k, component in enumerate(components) if is_same(substance, component)), None)


def _moved(amounts: Vector, places: Sequence[int | None]) -> Vector:
    return vector(0.0 if place is None else amounts[place] for place in places)


def _condensation(thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector) -> Scalar:
    """The heat that takes a liquid to a thin gas, in J/mol."""
    return thermo.enthalpy(T, 1.0, x, "vapor") - thermo.enthalpy(T, P, x, "liquid")


@block
def handover(
    flows: Vector,
    T: Scalar,
    P: Scalar,
    *,
    maker: PropertyModel,
    thermo: PropertyModel,
    places: tuple[int | None, ...],
) -> PortValues:
    """The `T` for `thermo` of flows that `maker` made. Each component of `thermo` has its place in those."""
    present = where(flows < 0, 0.0, flows)
    flowing = (total(present) > NO_FLOW) & (T > 0) & (P > 0)
    even = np.array([float(k in places) for k in range(len(flows))])
    z = where(flowing, present / where(flowing, total(present), 1.0), even / even.sum())
    given, T, P = T, where(T > 0, T, T_STANDARD), where(P > 0, P, P_STANDARD)
    made = flash_tp(maker, z, T, P)
    # Above its critical point, a dense gas is a liquid only by name.
    is_dense_gas = is_gas_only(maker, T, P, z)
    is_gas = (made.liquid_fraction == 0) | (is_dense_gas & (made.vapor_fraction == 0))

    def enthalpy(T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        return thermo.enthalpy(T, P, _moved(x, places), phase)

    heat = where(is_gas, enthalpy(T, P, z, "vapor"), made.molar(enthalpy))
    found = flash_ph(thermo, _moved(z, places), P, heat, guess=T, skip=np.logical_not(flowing))
    stays = where(
        is_gas, found.liquid_fraction == 0, (made.vapor_fraction == 0) & (found.vapor_fraction == 0)
    )
    shifted = where(stays | np.logical_not(flowing), given, found.T)

    agree = made.converged & found.converged & (abs(shifted - given) <= _MOST_SHIFT * T)
    if has(maker, "enthalpy"):
        old, new = _condensation(maker, T, P, made.x), _condensation(thermo, T, P, _moved(made.x, places))
        is_lost = (new < _LEAST_LATENT_HEAT * old) & (made.liquid_fraction * (old - new) > 0.1 * R * T)
        agree = agree & (is_gas | np.logical_not(is_lost))
    require(
        where(flowing, agree, 1.0),
        f"The stream comes from {type(maker).__name__}, where it has a vapour fraction of {{share:.6g}} at "
        f"{{T:.6g}} K and {{P:.6g}} Pa. {type(thermo).__name__} cannot hold it in such a state, and its "
        "latent heat would be lost. Use one model on both sides, or change models where the two agree on the "
        "phase.",
        share=made.vapor_fraction,
        T=T,
        P=P,
    )
    return {"T": shifted}


def _is_zero(flow: Scalar) -> bool:
    return bool((flow.tape.constants.get(flow.node) if isinstance(flow, Var) else flow) == 0)


def handover_inputs(
    stream: Stream, components: Sequence[Substance], maker: PropertyModel, thermo: PropertyModel
) -> dict[str, Any] | None:
    """What `handover` needs for a stream of these components. None if it has nothing to hand over."""
    if maker is thermo or not has(thermo, "enthalpy") or _are_twins(maker, thermo):
        return None
    own = [_place(component, components) for component in maker.components]
    if any(k not in own and not _is_zero(flow) for k, flow in enumerate(stream.flows.tolist())):
        return None  # it has been given a substance that the maker knows nothing of
    places = tuple(
        None if _place(component, components) is None else _place(component, maker.components)
        for component in thermo.components
    )
    if all(place is None for place in places):
        return None
    conditions = {"flows": _moved(stream.flows, own), "T": stream.T, "P": stream.P}
    return conditions | {"maker": maker, "thermo": thermo, "places": places}


def received(value: Any, thermo: object) -> Any:
    """An argument of a direct call. A stream that another model made is handed over to `thermo`."""
    if not isinstance(value, Stream) or value.maker is None or not isinstance(thermo, PropertyModel):
        return value
    if not are_same(value.components, thermo.components):
        return value  # the unit refuses it
    inputs = handover_inputs(value, thermo.components, value.maker, thermo)
    if inputs is None:
        return value
    return Stream(value.flows, handover(**inputs)["T"], value.P).of(Fluid(thermo.components, thermo))
