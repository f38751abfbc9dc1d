"""Which liquid leaves a decanter as `heavy`: the denser one, or the one that is richer in a key component.

A lone liquid is ranked against the liquid that is nearest to forming beside it, so that it keeps its outlet
when that one appears. Components with no flow have no say.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import checking_only_if, require
from blocks.graph.ports import PortValues
from blocks.thermo import PropertyModel
from blocks.thermo.data.group_kij import WATER
from blocks.thermo.flash_equations import Phases
from blocks.thermo.model import vector
from blocks.units.common.checks import component_of
from ceo import where
from ceo.aliases import Scalar, Vector
from ceo.tape.products import dot

# How far off a density may be. That of a mixture leaves out the volume of mixing, which for water with an
# alcohol reaches 3.5 %, and has the error of the liquid's composition.
_PURE_DOUBT, _MIXED_DOUBT = 0.01, 0.035
# A component could form a liquid of its own if its activity coefficient is very high, or if that is raised
# and the liquid is nearly saturated with it.
_INSOLUBLE, _UNWELCOME, _NEARLY_SATURATED = 20.0, 1.3, 0.7
_WATER_DENSITY = 1000.0  # kg/m3


class _Rival(NamedTuple):
    """A component of a lone liquid, as a liquid of its own."""

    place: int
    nearness: Scalar  # to forming; 0 if it never would
    log_ratios: Vector  # of each component's mole fraction there to that in the lone liquid


def _rivals(thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector) -> list[_Rival]:
    if not thermo.can_demix or len(x) == 1:
        return []
    own, rivals = thermo.log_fugacity_coefficients(T, P, x, "liquid"), []
    for k, pure in enumerate(np.eye(len(x))):
        if k in thermo.henry:
            continue
        log_ratios = own - thermo.log_fugacity_coefficients(T, P, pure, "liquid")
        condenses = (thermo.log_k(T, P, pure, pure)[k] < -1e-9) | (thermo.liquid_likeness(T, P, pure) > 1)
        log_gamma = log_ratios[k]
        activity = x[k] * ceo.exp(log_gamma)
        parts = (log_gamma > math.log(_INSOLUBLE)) | (
            (log_gamma > math.log(_UNWELCOME)) & (activity > _NEARLY_SATURATED)
        )
        rivals.append(_Rival(k, where(condenses & parts, activity * log_gamma, 0.0), log_ratios))
    return rivals


def _against_nearest(rivals: list[_Rival], verdicts: list[Scalar], with_none: Scalar) -> Scalar:
    nearest, verdict = 0.0, with_none
    for rival, own in zip(rivals, verdicts, strict=True):
        verdict = where(rival.nearness > nearest, own, verdict)
        nearest = ceo.maximum(nearest, rival.nearness)
    return verdict


def _by_key(
    thermo: PropertyModel, found: Phases, two: Scalar, flowing: Scalar, heavy_key: str | int
) -> Scalar:
    """Whether the first liquid is the heavy one."""
    key = component_of(thermo, heavy_key, "heavy_key")
    first, second = found.liquids[0].x, found.liquids[-1].x
    require(
        np.logical_not(two & flowing) | (first[key] + second[key] > 0),
        "Neither liquid holds any of the `heavy_key`. Name a component that the feed has.",
    )
    rivals = _rivals(thermo, found.T, found.P, first)
    verdicts = [(rival.log_ratios[key] < 0) & (first[key] > 0) for rival in rivals]
    lone = _against_nearest(rivals, verdicts, first[key] >= reduce(ceo.maximum, first))
    return where(two, first[key] > second[key], lone)


def _by_density(thermo: PropertyModel, found: Phases, two: Scalar, flowing: Scalar) -> Scalar:
    """Whether the first liquid is the heavy one."""
    masses = thermo.constants("molar_mass", "a decanter with no `heavy_key`")
    T, P, first, second = found.T, found.P, found.liquids[0].x, found.liquids[-1].x
    with checking_only_if(two & flowing):
        density, other = thermo.density(T, P, first, "liquid"), thermo.density(T, P, second, "liquid")
    mixedness = ceo.minimum(2 * (1 - ceo.minimum(dot(first, first), dot(second, second))), 1.0)
    require(
        np.logical_not(two & flowing)
        | (abs(density - other) > (_PURE_DOUBT + _MIXED_DOUBT * mixedness) * other),
        "At {T:.6g} K the two liquids have densities of {one:.4g} and {other:.4g} kg/m3, which is too close "
        "to tell which sinks. Give `heavy_key`: a component that the heavy liquid is the richer in.",
        T=T,
        one=density,
        other=other,
    )
    rivals, pure = _rivals(thermo, T, P, first), np.eye(len(masses))
    with checking_only_if(False):  # a rival is no phase of the solution
        verdicts = [density > thermo.density(T, P, pure[rival.place], "liquid") for rival in rivals]
    water = vector(float(component.cas == WATER) for component in thermo.components)
    is_aqueous = dot(first, water * masses) > 0.5 * dot(first, masses)
    return where(
        two, density > other, _against_nearest(rivals, verdicts, is_aqueous | (density > _WATER_DENSITY))
    )


def decanted(
    thermo: PropertyModel, found: Phases, liquids: list[Vector], flowing: Scalar, heavy_key: str | int | None
) -> PortValues:
    """The flows of the `light` and the `heavy` liquid, from those of the one or two `liquids`."""
    if len(liquids) == 1:
        first, second, two = liquids[0], 0 * liquids[0], False
    else:
        (first, second), two = liquids, found.liquids[1].fraction > 0
    if heavy_key is None:
        is_heavy = _by_density(thermo, found, two, flowing)
    else:
        is_heavy = _by_key(thermo, found, two, flowing, heavy_key)
    return {"light": where(is_heavy, second, first), "heavy": where(is_heavy, first, second)}
