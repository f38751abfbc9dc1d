"""Cubic equations of state: P = RT / (v - b) - a / ((v + d1 b) (v + d2 b))."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfit

import ceo
from blocks.thermo.binary_parameters import (
    SOLVENT,
    TRACE_OF_GAS,
    Pair,
    PairValues,
    check_unknown_pair,
    pair_matrix,
)
from blocks.thermo.component import Component
from blocks.thermo.cubic_root import cubic_root
from blocks.thermo.data.curves import differentiated, polynomial
from blocks.thermo.data.dilute import PENG_ROBINSON, SOAVE, Equation
from blocks.thermo.data.group_kij import WATER, is_hydrocarbon
from blocks.thermo.data.kij import Kij, attraction_in_water, best_kij, warmth
from blocks.thermo.data.standard_state import R
from blocks.thermo.model import Phase, PropertyModel, is_liquid, vector, wilson_log_k
from blocks.thermo.transport import check_liquid_curves
from ceo.aliases import Scalar, Vector
from ceo.recording.recorder import once_on_a_tape
from ceo.tape.products import dot, total

_TRACE_OF_LIQUID = 1e-6  # a mole fraction
_LARGE_KIJ, _UNLIKE_PC = 0.08, 2.6  # a kij, and a ratio of two Pc, beyond which a boiling liquid may split


class _Fluid(NamedTuple):
    """One phase, in the reduced terms A = a P / (RT)^2, B = b P / RT and Z = P v / RT."""

    Z: Scalar
    A: Scalar
    B: Scalar
    own_B: Vector  # of each component
    root_A: Vector  # the square root of each component's A
    pull: Vector  # sum over j of x_j (1 - k_ij) root_A_j
    added: Vector  # to the slope of n^2 A / n by each amount, in water
    log_ratio: Scalar  # ln((Z + d1 B) / (Z + d2 B)) / ((d1 - d2) B)


class Cubic(PropertyModel):
    """A cubic with Soave's temperature function and van der Waals' mixing rules.

    `kij` is one number, a matrix, or a dict by pairs such as {("methane", "ethane"): 0.01}. What is not given
    comes from the ChemSep table, or else from the groups in the molecules. A pair that neither can supply is
    an error where a liquid holds both. Gases and oils dissolve in water as measured, unless their kij with
    water is given.
    """

    uses = ("Tc", "Pc", "omega", "cp_gas", "formation_enthalpy", "standard_entropy")
    omega_a: float
    omega_b: float
    deltas: tuple[float, float]
    slope: tuple[float, float, float]  # m as a polynomial in the acentric factor

    def __init__(self, components: Iterable[str | Component], kij: PairValues = None) -> None:
        super().__init__(components)
        self.Tc, self.Pc, self.omega = (self.constants(k, type(self).__name__) for k in ("Tc", "Pc", "omega"))
        pairs = pair_matrix(self, "kij", kij, None, symmetric=True)
        self.kij = pairs.values
        self.unknown_pairs = [pair for pair in pairs.missing if not self._supply_kij(pair)]
        self.in_water = self._attractions_in_water(pairs.missing)

    @property
    def _equation(self) -> Equation:
        return Equation(self.omega_a, self.omega_b, self.deltas, self.slope)

    def _supply_kij(self, pair: Pair) -> bool:
        """Fill in a pair that is not given. Returns whether it is now described."""
        numbers = [cas for k in pair if (cas := self.components[k].listed_cas)]
        if len(numbers) == 2:
            found = best_kij(self._equation, *numbers)
        elif all(map(is_hydrocarbon, numbers)):
            found = Kij("taken as 0, as between cuts of an oil", 0.0)
        else:
            found = None
        if found is None:
            return False
        self.kij[pair] = self.kij[pair[::-1]] = found.value
        self.pair_sources = {**self.pair_sources, pair: found.source}
        return found.is_sound

    def _attractions_in_water(self, pairs: list[Pair]) -> dict[int, Vector]:
        """Of each component whose solubility in water is measured, if its kij with water was not given."""
        attractions = {}
        for pair in pairs:
            for k, water in (pair, pair[::-1]):
                solute = self.components[k]
                if not (self.components[water].cas == WATER and solute.listed_cas):
                    continue
                if found := attraction_in_water(self._equation, solute.listed_cas, float(self.kij[pair])):
                    source = f"{self.pair_sources.get(pair, 'no kij')}; solubility in water: {found[0]}"
                    attractions[k], self.pair_sources = found[1], {**self.pair_sources, pair: source}
        return attractions

    def check_liquid(self, T: Scalar, x: Vector) -> None:
        """Also refuse a liquid in which a missing kij matters."""
        super().check_liquid(T, x)
        for pair in self.unknown_pairs:
            has_gas = any(self.components[k].is_light_gas for k in pair)
            names = tuple(self.names[k] for k in pair)
            remedy = f"Give kij={{{names!r}: ...}}, or use an activity model such as NRTL for polar liquids."
            liquid = x
            for k, other in (pair, pair[::-1]):
                if k in self.in_water and self._is_water[other]:  # only the water in it is unknown
                    liquid = ceo.where(x[k] > SOLVENT, x, 0.0)
            check_unknown_pair(
                self, pair, liquid, TRACE_OF_GAS if has_gas else _TRACE_OF_LIQUID, "kij", remedy
            )

    @property
    def _m(self) -> Vector:
        return self.slope[0] + (self.slope[1] + self.slope[2] * self.omega) * self.omega

    @property
    def _critical_Z(self) -> float:
        return (1 - (sum(self.deltas) - 1) * self.omega_b) / 3

    @once_on_a_tape
    def _soave(self, T: Scalar) -> tuple[Vector, Vector]:
        """The square root of each alpha(T), and T times its slope."""
        m = self._m
        fall = m / ceo.sqrt(self.Tc) * ceo.sqrt(T)
        signed = 1 + m - fall
        return abs(signed), ceo.where(signed < 0, 0.5, -0.5) * fall

    @once_on_a_tape
    def _scale(self, T: Scalar, P: Scalar) -> Scalar:
        """root_A over the square root of alpha."""
        return ceo.sqrt(self.omega_a / self.Pc) * self.Tc * (ceo.sqrt(P) / T)

    @once_on_a_tape
    def _pure(self, T: Scalar, P: Scalar) -> tuple[Vector, Vector]:
        """The square root of each component's A, and its B."""
        return self._soave(T)[0] * self._scale(T, P), self.omega_b * self.Tc / self.Pc * (P / T)

    @once_on_a_tape
    def _fluid(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> _Fluid:
        x, (d1, d2) = vector(x), self.deltas
        root_A, own_B = self._pure(T, P)
        weighted = x * root_A
        whole, loss = total(weighted), dot(self.kij, weighted)  # pairs with kij = 0 cost nothing on a tape
        pull, A, B = whole - loss, whole**2 - dot(weighted, loss), dot(x, own_B)
        extra, added = self._water_terms(T, P, x)
        A = A + extra
        u, w = d1 + d2, d1 * d2
        coefficients = (u - 1) * B - 1, A + ((w - u) * B - u) * B, -(A + w * B * (1 + B)) * B
        Z = cubic_root(*coefficients, least=B, smallest=is_liquid(phase))
        log_ratio = ceo.log((Z + d1 * B) / (Z + d2 * B)) / ((d1 - d2) * B)
        return _Fluid(Z, A, B, own_B, root_A, pull, added, log_ratio)

    @once_on_a_tape
    def _water_attractions(self, T: Scalar, P: Scalar) -> tuple[Vector, Vector]:
        """Each solute's further attraction in water, reduced as A, and T times its slope before reducing."""
        s, scale = warmth(T), P / (T * T)
        curves = [self.in_water.get(k, ()) for k in range(len(self.components))]
        slopes = vector(polynomial(differentiated(curve), s) for curve in curves)
        return vector(polynomial(curve, s) for curve in curves) * scale, slopes * (4 * s * (1 - s) * scale)

    @property
    def _is_water(self) -> Vector:
        return np.array([float(component.cas == WATER) for component in self.components])

    def _water_terms(self, T: Scalar, P: Scalar, x: Vector) -> tuple[Scalar, Vector]:
        """What water's hold on its solutes adds to A, and to the slope of n^2 A / n by each amount."""
        if not self.in_water:
            return 0.0, 0.0
        own, water = self._water_attractions(T, P)[0], dot(x, self._is_water)
        held = water * dot(x, own)
        return water * held, 2 * held * self._is_water + water * water * own - water * held

    def log_fugacity_coefficients(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
        """ln(fugacity / (x P)). The liquid is the smallest root and the vapour the largest."""
        return self._log_phi(T, P, x, phase).copy()

    @once_on_a_tape
    def _log_phi(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
        f = self._fluid(T, P, x, phase)
        size = (f.Z - 1 + f.A * f.log_ratio) / f.B
        attraction = f.root_A * (f.pull * (2 * f.log_ratio)) + f.added * f.log_ratio
        return f.own_B * size - attraction - ceo.log(f.Z - f.B)

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The difference between the logarithms of the two phases' fugacity coefficients."""
        liquid = self.log_fugacity_coefficients(T, P, x, "liquid")
        return liquid - self.log_fugacity_coefficients(T, P, y, "vapor")

    def estimate_log_k(self, T: Scalar, P: Scalar) -> Vector:
        """Wilson's estimate."""
        return wilson_log_k(T, P, self.Tc, self.Pc, self.omega)

    @once_on_a_tape
    def _departures(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> tuple[Scalar, Scalar]:
        """H / RT and S / R, less those of the ideal gas at the same T and P."""
        f = self._fluid(T, P, x, phase)
        # T da/dT, reduced as A.
        warming = 2 * dot(vector(x) * (self._soave(T)[1] * self._scale(T, P)), f.pull)
        if self.in_water:
            warming += dot(vector(x), self._is_water) ** 2 * dot(vector(x), self._water_attractions(T, P)[1])
        return f.Z - 1 + (warming - f.A) * f.log_ratio, ceo.log(f.Z - f.B) + warming * f.log_ratio

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The enthalpy in J/mol: the ideal gas's plus the departure."""
        return self.gas_enthalpy(T, vector(x)) + R * T * self._departures(T, P, x, phase)[0]

    def entropy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The entropy in J/(mol K)."""
        return self.gas_entropy(T, P, vector(x)) + R * self._departures(T, P, x, phase)[1]

    def volume(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The volume in m3/mol, with no volume shift."""
        return self._fluid(T, P, x, phase).Z * R * T / P

    def _check_liquid_density(self, T: Scalar, x: Vector) -> None:
        check_liquid_curves(self, "density", [c.expansion for c in self.components], T, x, any_heat=True)

    def _real_volume(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """A liquid's comes from the measured volumes of its components.

        Each counts at the temperature at which the equation packs it, as a saturated liquid, as tightly as it
        packs the mixture. So pressure, and gases that are dissolved above their critical points, count too.
        """
        if not is_liquid(phase):
            return self.volume(T, P, x, phase)
        f = self._fluid(T, P, x, phase)
        packing = ceo.maximum(f.B / f.Z, self.omega_b / self._critical_Z)
        weakness = polynomial(_saturation_curve(*self.deltas, self.omega_a / self.omega_b), packing)
        alike = self.Tc * ((1 + self._m) / (self._m + ceo.maximum(weakness, 1e-3) ** -0.5)) ** 2
        own = self.omega_b * R * self.Tc / self.Pc / packing  # all that is known of a user's pseudo-component
        volumes = vector(
            own[k] if c.liquid_volume is None and not c.sources else c.volume_of_liquid(alike[k])
            for k, c in enumerate(self.components)
        )
        return dot(vector(x), volumes) * packing * f.Z / f.B

    def log_density_ratio(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Scalar:
        """ln of the vapour's v / b over the liquid's. Molar volumes alone can rank the phases wrongly."""
        liquid, vapor = self._fluid(T, P, x, "liquid"), self._fluid(T, P, y, "vapor")
        return ceo.log(vapor.Z * liquid.B / (vapor.B * liquid.Z))

    def may_demix_when_boiling(self) -> bool:
        """Only if a kij is large, or two components differ widely in cohesive energy, which goes with Pc.

        A pair that attracts strongly mixes well, but may expel a third component.
        """
        if self.variables_inside():
            return True
        return bool(np.abs(self.kij).max() > _LARGE_KIJ or self.Pc.max() > _UNLIKE_PC * self.Pc.min())

    def liquid_likeness(self, T: Scalar, P: Scalar, x: Vector) -> Scalar:
        """a / (bRT) over its critical value above the pseudo-critical density, and 0 below it."""
        f = self._fluid(T, P, x, "vapor")
        return ceo.where(
            f.Z * self.omega_b < self._critical_Z * f.B, f.A / f.B * (self.omega_b / self.omega_a), 0.0
        )


@cache
def _saturation_curve(d1: float, d2: float, critical: float) -> list[float]:
    """The critical a / (bRT) over that of a saturated pure liquid, as a polynomial in the liquid's b / v."""
    weakness, packings = 1 - np.linspace(0.05, 0.93, 16) ** 2, []
    for attraction in critical / weakness:
        # The isotherm is B(b / v). Its turning points bound the two phases, and Maxwell's rule gives B.
        packing = 1 / (1 + np.exp(-np.linspace(-12, 6, 3000)))
        first, second = 1 + d1 * packing, 1 + d2 * packing
        isotherm = packing / (1 - packing) - attraction * packing**2 / (first * second)
        energy = np.log(packing / (1 - packing)) - attraction / (d1 - d2) * np.log(first / second)
        falling = np.flatnonzero(np.diff(isotherm) < 0)
        gas, liquid = slice(falling[0]), slice(falling[-1] + 1, None)
        B = np.linspace(max(isotherm[liquid][0], 0.0), isotherm[gas][-1], 300)
        gibbs = energy + isotherm / packing
        gap = np.interp(B, isotherm[gas], gibbs[gas]) - np.interp(B, isotherm[liquid], gibbs[liquid])
        packings.append(np.interp(np.interp(0.0, gap, B), isotherm[liquid], packing[liquid]))
    return [*map(float, polyfit(packings, weakness, 6))]


class PengRobinson(Cubic):
    """Peng and Robinson's equation of 1976. `kij=0` switches the table of binary parameters off."""

    omega_a, omega_b, deltas, slope = PENG_ROBINSON


class SoaveRedlichKwong(Cubic):
    """Soave's equation of 1972. It shares the table of kij with `PengRobinson`; `kij=0` switches that off."""

    omega_a, omega_b, deltas, slope = SOAVE
