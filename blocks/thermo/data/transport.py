"""Viscosities and surface tensions of pure substances, each brought to one form of curve."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

import ceo
from blocks.thermo.data import curves
from blocks.thermo.data.curves import differentiated, polynomial
from blocks.thermo.data.installed import looked_up
from blocks.thermo.data.ranking import stitched
from blocks.thermo.data.substance import constants_of
from ceo.aliases import Scalar

TransportProperty: TypeAlias = Literal["liquid_viscosity", "gas_viscosity", "surface_tension"]
_DEGREES = {"liquid_viscosity": 6, "gas_viscosity": 4, "surface_tension": 4}
_AGREEMENT = 0.05  # within which two sources count as one
_WORST_FIT = 0.08  # in the logarithm
_WARMEST_LIQUID = 0.98  # of Tc: beyond it the sources part
_COLDEST_LIQUID = 0.25  # of Tc, for a source that states no range
_HOTTEST_GAS = 2000.0  # K
_ROUNDED = 0.002  # of Tc: the span over which the surface tension's cusp at the critical point is rounded


def distance_from_critical(T: Scalar, Tc: Scalar) -> Scalar:
    """1 - T / Tc, which goes smoothly towards 0 above Tc. A liquid may hold a gas beyond that point."""
    rest = 1 - T / Tc
    return (rest + ceo.sqrt(rest * rest + 4 * _ROUNDED**2)) / 2


def _abscissa(quantity: TransportProperty, T: Scalar, Tc: float) -> Scalar:
    """That in which the logarithm of the quantity is nearly straight."""
    if quantity == "gas_viscosity":
        return ceo.log(T)
    rest = distance_from_critical(T, Tc)
    if quantity == "liquid_viscosity":
        return 1 / (1 - rest) + rest ** (1 / 3)  # Tc / T, and the steep fall near the critical point
    return ceo.log(rest)


class TransportCurve(NamedTuple):
    """A polynomial for the logarithm of a quantity from `low` to `high` in K, and its tangents beyond."""

    quantity: TransportProperty
    low: float
    high: float
    Tc: float
    coefficients: tuple[float, ...] = ()

    def scaled(self, T: Scalar) -> Scalar:
        """From -1 to 1 over the range."""
        first, last, here = (_abscissa(self.quantity, each, self.Tc) for each in (self.low, self.high, T))
        return (2 * here - first - last) / (last - first)

    def log_at(self, T: Scalar) -> Scalar:
        """The logarithm of the value in SI units."""
        scaled = self.scaled(T)
        inside = ceo.where(scaled < -1, -1.0, ceo.where(scaled > 1, 1.0, scaled))
        slopes = differentiated(self.coefficients)
        tangent = ceo.where(scaled < 0, polynomial(slopes, -1.0), polynomial(slopes, 1.0))
        return polynomial(self.coefficients, inside) + tangent * (scaled - inside)


def fitted_curve(
    quantity: TransportProperty, T: Sequence[float], values: Sequence[float], Tc: float | None
) -> TransportCurve:
    """The curve through two or more points. With few of them it is of a lower degree."""
    curve = TransportCurve(quantity, min(T), max(T), Tc if Tc and Tc > max(T) else 2 * max(T))
    degree = min(_DEGREES[quantity], (len(T) + 1) // 2)
    found = np.polynomial.polynomial.polyfit([curve.scaled(each) for each in T], np.log(values), degree)
    return curve._replace(coefficients=tuple(found.tolist()))


@looked_up
def tabulated_curve(cas: str, quantity: TransportProperty) -> TransportCurve | None:
    """The best of the tables, point by point, over all the range that they cover."""
    own = constants_of(cas)
    Tc, melts = own.get("Tc", math.inf), own.get("triple_point", 0.0)
    if quantity == "gas_viscosity":
        known, least, most = list(curves.gas_viscosities(cas)), 0.0, _HOTTEST_GAS
    else:
        sources = curves.liquid_viscosities if quantity == "liquid_viscosity" else curves.surface_tensions
        known, most = list(sources(cas)), _WARMEST_LIQUID * Tc
        least = max(melts if melts < most else 0.0, _COLDEST_LIQUID * Tc if Tc < math.inf else 0.0)
    if not known:
        return None
    low, high = max(min(each.low for each in known), least), min(max(each.high for each in known), most)
    if not 0 < low < high < math.inf:
        return None
    T, values, _ = stitched(known, np.geomspace(low, high, 60).tolist(), _AGREEMENT)
    while len(T) > 1:
        curve = fitted_curve(quantity, T, values, own.get("Tc"))
        errors = abs(curve.log_at(np.array(T)) - np.log(values))
        if errors.max() < _WORST_FIT:
            return curve
        # Where one source ends and another that disagrees goes on, the range stops.
        end = 0 if 2 * errors.argmax() < len(T) else -1
        del T[end], values[end]
    return None
