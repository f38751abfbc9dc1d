"""The viscosity and the surface tension of mixtures.

The rules and the estimates are those of Poling, Prausnitz and O'Connell, The Properties of Gases and
Liquids, chapters 9 and 12, from memory.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import caution
from blocks.thermo.component import Component
from blocks.thermo.data.group_kij import WATER
from blocks.thermo.data.standard_state import ATMOSPHERE, T_STANDARD, R
from blocks.thermo.data.transport import (
    TransportCurve,
    TransportProperty,
    distance_from_critical,
    fitted_curve,
    tabulated_curve,
)
from blocks.thermo.flashable import vector
from blocks.thermo.limits import Limited, literal
from ceo.aliases import Scalar, Vector
from ceo.tape.products import dot

# ln(viscosity) of water with an alcohol, a glycol or a ketone lies above the mean by this times the two mass
# fractions at 25 °C, to about a fifth, and the excess fades with this power of T. From memory of such data.
_AQUEOUS_EXCESS, _AQUEOUS_FADING = 3.0, 3.5
_NOTICEABLE = 0.02  # a product of the two mass fractions that is worth a warning
_MINOR = 0.1  # a share of a liquid, or of its surface, whose error moves the tension by a few per cent
_LONG_CHAIN = 3  # carbon atoms, from which Tamura's method misses measured tensions by over a tenth
_TAMURA = 0.441e7 * math.log(10)  # K m / (N m2): their 0.441, which is for log10, mN/m and cm3/mol
_SURFACE_STEPS = 8  # of Newton's method; they settle the last digits
_USUAL_DENSITY = 1000.0  # kg/m3, for liquids whose volumes are not known


class _Pure(NamedTuple):
    log_value: Scalar
    limits: tuple[Scalar, Scalar] | None = None  # K


def _curve(component: Component, quantity: TransportProperty) -> TransportCurve | None:
    if (points := getattr(component, quantity)) is not None:
        T, values = zip(*points, strict=True)
        return fitted_curve(quantity, T, values, component.Tc if isinstance(component.Tc, float) else None)
    return tabulated_curve(cas, quantity) if (cas := component.listed_cas) else None


def _pure(component: Component, quantity: TransportProperty, T: Scalar) -> _Pure:
    given = getattr(component, quantity)
    if given is not None and not isinstance(given, tuple):
        return _Pure(ceo.log(given))
    if curve := _curve(component, quantity):
        return _Pure(curve.log_at(T), (curve.low, curve.high))
    if quantity == "liquid_viscosity" or not _has_critical_point(component):
        component.need(quantity, f"a {quantity.replace('_', ' ')}")
    estimate = _yoon_thodos if quantity == "gas_viscosity" else _pitzer
    return _Pure(ceo.log(estimate(component, T)))


def _has_critical_point(component: Component) -> bool:
    return all(each is not None for each in (component.Tc, component.Pc, component.omega))


def _viscosity_scale(Tc: Scalar, Pc: Scalar, molar_mass: Scalar) -> Scalar:
    """In Pa s: a micropoise over the usual group of critical constants."""
    return 1e-7 * ceo.sqrt(1000 * molar_mass) * (Pc / ATMOSPHERE) ** (2 / 3) / Tc ** (1 / 6)


def _yoon_thodos(component: Component, T: Scalar) -> Scalar:
    Tr = T / component.Tc
    reduced = 4.61 * Tr**0.618 - 2.04 * ceo.exp(-0.449 * Tr) + 1.94 * ceo.exp(-4.058 * Tr) + 0.1
    return reduced * _viscosity_scale(component.Tc, component.Pc, component.need("molar_mass", "a viscosity"))


def _pitzer(component: Component, T: Scalar) -> Scalar:
    Tc, omega = component.Tc, component.omega
    group = component.Pc / 1e5 * (3.75 + 0.91 * omega) / (0.291 - 0.08 * omega)
    scale = group ** (2 / 3) * Tc ** (1 / 3) * (1.86 + 1.18 * omega) / 19050
    return scale * distance_from_critical(T, Tc) ** (11 / 9)


def _mass_fractions(components: Sequence[Component], x: Vector) -> Vector:
    masses = vector(x) * vector(each.need("molar_mass", "a property of a mixture") for each in components)
    return masses / masses.sum()


def _mean_limits(limits: Sequence[Vector], weights: Vector, T: Scalar) -> tuple[Scalar, Scalar]:
    """A component with no limits counts as being well within them."""
    low, high = zip(*((T / 2, 2 * T) if each is None else each[:2] for each in limits), strict=True)
    return dot(weights, vector(low)), dot(weights, vector(high))


def check_liquid_curves(
    model: Limited, title: str, limits: Sequence[Vector], T: Scalar, x: Vector, *, any_heat: bool = False
) -> None:
    """Judge T by the means of the components' limits, so that a liquid may hold gases and solids.

    Means by mass come close to a mixture's true critical point. With `any_heat` there is no upper limit.
    """
    if all(each is None for each in limits):
        return
    weights = _mass_fractions(model.components, x)
    low, high = _mean_limits(limits, weights, T)
    model.check_mean_range(f"The {title} of the liquid", low, math.inf if any_heat else high, T)
    if not any_heat:
        critical = [None if each.Tc is None else (0.0, each.Tc) for each in model.components]
        Tc = _mean_limits(critical, weights, T)[1]
        model.limit(
            "extrapolation",
            Tc >= T,
            f"There is no {title} of a liquid at {{T:.6g}} K: its critical point is at about {{Tc:.4g}} K.",
            T=T,
            Tc=Tc,
        )


def _water_with_organics(components: Sequence[Component], x: Vector) -> Scalar:
    """The mass fraction of water, times that of the organic substances that form hydrogen bonds with it."""
    water = [float(each.cas == WATER) for each in components]
    atoms = [(each.atoms() or {}).keys() for each in components]
    organic = [float({"C", "H"} <= own and not own.isdisjoint("ON")) for own in atoms]
    if not any(water) or not any(organic):
        return 0.0
    weights = _mass_fractions(components, x)
    return dot(weights, np.array(water)) * dot(weights, np.array(organic))


def liquid_viscosity(model: Limited, T: Scalar, x: Vector) -> Scalar:
    """In Pa s: the logarithms mix by moles, with an excess for water with organic solvents."""
    pure = [_pure(each, "liquid_viscosity", T) for each in model.components]
    check_liquid_curves(model, "viscosity", [each.limits for each in pure], T, x)
    aqueous = _water_with_organics(model.components, x)
    caution(aqueous < _NOTICEABLE, "The viscosity of water with an organic solvent may be a third off.")
    excess = _AQUEOUS_EXCESS * aqueous * (T_STANDARD / T) ** _AQUEOUS_FADING
    return ceo.exp(dot(vector(x), vector(each.log_value for each in pure)) + excess)


def gas_viscosity(model: Limited, T: Scalar, x: Vector, volume: Scalar) -> Scalar:
    """In Pa s, at a volume in m3/mol: Wilke's rule, and Dean and Stiel's addition for a dense gas."""
    components, x = model.components, vector(x)
    pure = [_pure(each, "gas_viscosity", T) for each in components]
    if any(each.limits for each in pure):
        low, high = _mean_limits([each.limits for each in pure], x, T)
        model.check_mean_range("The viscosity of the gas", low, high, T)
    roots = [ceo.exp(each.log_value / 2) for each in pure]
    masses = vector(each.need("molar_mass", "a viscosity") for each in components)
    dilute = 0.0
    for share, root, mass in zip(x, roots, masses, strict=True):
        hindrance = (1 + root / vector(roots) * (masses / mass) ** 0.25) ** 2
        dilute = dilute + share * root**2 / dot(x, hindrance / ceo.sqrt(8 * (1 + mass / masses)))
    if not all(map(_has_critical_point, components)):
        return dilute
    Zc = vector(0.291 - 0.08 * each.omega for each in components)
    Tc, Pc = (vector(getattr(each, key) for each in components) for key in ("Tc", "Pc"))
    critical_volume, mean_Tc = dot(x, Zc * R * Tc / Pc), dot(x, Tc)
    scale = _viscosity_scale(mean_Tc, dot(x, Zc) * R * mean_Tc / critical_volume, dot(x, masses))
    density = critical_volume / volume
    return dilute + 1.08 * scale * (ceo.exp(1.439 * density) - ceo.exp(-1.111 * density**1.858))


def _carbon_atoms_at_surface(component: Component) -> float:
    """Tamura's q: the molecules of water that one of a polar organic displaces. It is 1 for all others."""
    atoms = component.atoms() or {}
    if "C" not in atoms or not _is_polar(component):
        return 1.0
    return atoms["C"]


def _surface_fractions(model: Limited, T: Scalar, bulk: Vector, volumes: Vector, tensions: Vector) -> Vector:
    """The volume fractions at the surface of water, where organics gather, by Tamura, Kurata and Odani."""
    components = model.components
    water = next(k for k, each in enumerate(components) if each.cas == WATER)
    q = np.array([_carbon_atoms_at_surface(each) for each in components])
    works = tensions * volumes ** (2 / 3)
    weights = bulk * ceo.exp(_TAMURA * (q * works[water] - works) / T)
    # The fractions are weights * t**q, and sum to 1. The logarithm of that sum is convex in ln t, so
    # Newton's method converges from any start.
    log_t = 0.0
    for _ in range(_SURFACE_STEPS):
        surface = weights * ceo.exp(q * log_t)
        log_t = log_t - ceo.log(surface.sum()) * surface.sum() / dot(surface, q)
    surface = weights * ceo.exp(q * log_t)
    model.limit(
        "surface tension",
        (dot(surface, 1.0 * (q >= _LONG_CHAIN)) < _MINOR) | (bulk[water] < _MINOR),
        f"An organic solvent of {_LONG_CHAIN} or more carbon atoms gathers at the surface of this watery "
        "liquid, whose tension is then estimated up to two thirds too high. Use a measured one.",
    )
    # Their method is for a pair. Among several organics, it yields to the bulk's ratios as the water goes.
    blended = bulk[water] * surface + (1 - surface[water]) * bulk
    return vector(surface[k] if k == water else blended[k] for k in range(len(components)))


def surface_tension(model: Limited, T: Scalar, x: Vector) -> Scalar:
    """In N/m, by Winterfeld, Scriven and Davis: the square roots mix by volume."""
    components, x = model.components, vector(x)
    pure = [_pure(each, "surface_tension", T) for each in components]
    check_liquid_curves(model, "surface tension", [each.limits for each in pure], T, x)
    _check_estimated_tensions(model, x)
    roots = vector(ceo.exp(each.log_value / 2) for each in pure)
    if all(each.liquid_volume is not None for each in components):
        volumes = vector(each.volume_of_liquid(T) for each in components)
    else:
        volumes = vector(each.need("molar_mass", "a surface tension") / _USUAL_DENSITY for each in components)
    fractions = x * volumes / dot(x, volumes)
    if len(components) > 1 and any(each.cas == WATER for each in components):
        fractions = _surface_fractions(model, T, fractions, volumes, roots**2)
    return dot(fractions, roots) ** 2


def _is_polar(component: Component) -> bool:
    return not (component.atoms() or {}).keys().isdisjoint("ON")


def _check_estimated_tensions(model: Limited, x: Vector) -> None:
    for component, share in zip(model.components, x, strict=True):
        is_estimated = component.surface_tension is None and not _curve(component, "surface_tension")
        if is_estimated and _is_polar(component):
            model.limit(
                "surface tension",
                share < _MINOR,
                f"The surface tension of {literal(component.name)} is estimated from its critical point, and "
                "may be a third off. Give the component a `surface_tension`.",
            )
