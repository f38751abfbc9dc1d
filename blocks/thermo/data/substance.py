"""From the sources of a substance to the fields of a `Component`, each with where it came from.

The estimates are from Poling, Prausnitz and O'Connell, The Properties of Gases and Liquids, 5th edition.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np

from blocks.thermo.data import curves
from blocks.thermo.data.acids import dimerization
from blocks.thermo.data.constants import figures
from blocks.thermo.data.curves import below_critical, polynomial
from blocks.thermo.data.formation import formation_data
from blocks.thermo.data.heat_capacity import HOT_POWERS, HeatCapacity
from blocks.thermo.data.installed import looked_up
from blocks.thermo.data.names import Identity, identify
from blocks.thermo.data.ranking import ESTIMATED, REFERENCE, Correlation, Figure, choose, stitched
from blocks.thermo.data.standard_state import ATMOSPHERE, T_STANDARD, R

_MOLTEN = 30.0  # J/K for a mole of atoms: a rough figure for molten metals and salts
# K. An inorganic substance whose melting or critical point is higher is held together by ions or as a metal.
_REFRACTORY_TT, _REFRACTORY_TC = 600.0, 1100.0
_TROUTON = 11.0  # d ln P / d ln T at a boiling point, roughly
# Of Tc. Nearer to it the heat capacity soars, and a model with an ideal vapour is wrong.
_WARMEST_LIQUID = 0.9
# Of the boiling point. An ideal vapour has about 1 % of the latent heat too much enthalpy at 1 atm. Matching
# the data a little below it shares that error between the latent heat and the liquid's heat of formation.
_MATCHED_AT = 0.9
_COLD_GAS = (50.0, 75.0, 100.0, 125.0, 150.0, 175.0, 200.0, 250.0)  # K
_HOT_GAS = tuple(map(float, (*range(600, 1600, 100), *range(1750, 3000, 250), 3000, 3500, 4000, 4500, 5000)))
_RACKETT = f"{ESTIMATED} by Rackett"
_EXPANSION_DEGREE = 6
_COLD_SOLUTION = 270.0  # K: a liquid may hold a substance that alone would freeze
# K. A handbook's density is the liquid's if the substance melts below the first and boils above the second.
_SOLID_ABOVE, _GAS_BELOW = 320.0, 270.0
_MELTED = 0.92  # a liquid's density over its solid's at the same temperature, to about a tenth


def is_melt(atoms: Mapping[str, float], Tt: float, Tc: float) -> bool:
    """Whether a liquid is a metal, a salt or the like. Estimates from the critical point fail for those."""
    condensed_element = sum(atoms.values()) == 1 and Tc > T_STANDARD  # the noble gases have a lower Tc
    refractory = Tt > _REFRACTORY_TT or Tc > _REFRACTORY_TC
    return condensed_element or (refractory and not {"C", "H"} <= atoms.keys())


def _melting_point(known: Sequence[Figure]) -> Figure | None:
    """Where no two sources come within 10 %, the highest: the warning of a solid must not come late."""
    best = choose(known, 0.01)
    if best is None or sum(abs(other.value - best.value) < 0.1 * best.value for other in known) > 1:
        return best
    return max(known, key=lambda figure: figure.value)


def _fitted(T: list[float], values: list[float], degree: int) -> tuple[float, ...]:
    """The coefficients of the polynomial with the least relative errors."""
    scale, degree = max(T), min(degree, len(T) - 1)
    powers = np.vander(np.array(T) / scale, degree + 1, increasing=True)
    found = np.linalg.lstsq(powers / np.array(values)[:, None], np.ones(len(T)))[0]
    return tuple((found / scale ** np.arange(degree + 1)).tolist())


def _ambrose_walton(Tc: float, Pc: float, omega: float, T: float) -> float:
    terms = [math.pow(1 - T / Tc, n) for n in (1, 1.5, 2.5, 5)]
    simple, first, second = np.array([
        [-5.97616, 1.29874, -0.60394, -1.06841],
        [-5.03365, 1.11505, -5.41217, -7.46628],
        [-0.64771, 2.41539, -4.26979, 3.25259],
    ]) @ terms  # fmt: skip
    return math.log(Pc) + float(simple + omega * (first + omega * second)) * Tc / T


def _acentric_factor(Tc: float, Pc: float, T: float, log_P: float) -> float:
    """That with which Ambrose and Walton's equation passes through a point."""
    omega = 0.3
    for _ in range(8):
        here, further = (_ambrose_walton(Tc, Pc, omega + step, T) for step in (0.0, 1e-4))
        omega -= 1e-4 * (here - log_P) / (further - here)
    return omega


class _Substance:
    """The fields that have been settled so far. A missing number is NaN."""

    def __init__(self, identity: Identity) -> None:
        self.identity, self.cas = identity, identity.cas
        self.fields: dict[str, Any] = {}
        self.sources: dict[str, str] = {}
        self.Tc = self._take("Tc", choose(figures(self.cas, "Tc"), 0.007))
        self.Pc = self._take("Pc", choose(figures(self.cas, "Pc"), 0.04))
        boiling = choose(figures(self.cas, "Tb"), 0.003) or Figure(ESTIMATED, math.nan)
        self.Tb = boiling.value
        self.Tt = self._take(
            "triple_point", _melting_point(figures(self.cas, "Tt") + figures(self.cas, "Tm"))
        )
        self._take("fusion_enthalpy", choose([f for f in figures(self.cas, "Hfus") if f.value > 0], 0.1))
        self.pressure = self._vapor_pressure()
        self.knows_volatility = self.pressure is not None or not boiling.is_estimate
        self.omega = self._omega()
        self._vapor_pressure_fields()
        self._gas_heat_capacity()
        self._liquid_enthalpy()
        self._liquid_volume()
        if pairing := dimerization(self.cas):
            self.sources["dimerization"], self.fields["dimerization"] = pairing
        latent = self.fields.get("latent_heat", math.nan) if self.knows_volatility else math.nan
        heat, entropy = formation_data(self.cas, latent)
        self._take("formation_enthalpy", heat)
        self._take("standard_entropy", entropy)

    def rough_estimates(self) -> list[str]:
        """The fields that are estimated by a method which can be far off."""
        rough = ["formation_enthalpy", "standard_entropy"]  # a third of Joback's heats are 20 kJ/mol off
        if self.sources.get("liquid_volume") == _RACKETT and self.identity.atoms.keys() != {"C", "H"}:
            rough.append("liquid_volume")  # 37 % low for sulfuric acid
        if not self.knows_volatility:  # a boiling point from groups may be 50 K off
            rough += ["dippr101", "omega"]
        return [key for key in rough if self.sources.get(key, "").startswith(ESTIMATED)]

    def _take(self, field: str, figure: Figure | None) -> float:
        if figure is None:
            return math.nan
        self.sources[field], self.fields[field] = figure
        return figure.value

    def _vapor_pressure(self) -> Correlation | None:
        """The best curve that agrees with the others, and with the tabulated boiling points."""
        known = list(curves.log_vapor_pressures(self.cas))
        T = (self.Tt + self.Tc) / 2 if self.Tb < self.Tt else self.Tb  # it may sublime at 1 atm
        votes = [curve.at(T) for curve in known]
        if self.Tb == T:
            for Tb in figures(self.cas, "Tb"):
                source = ESTIMATED if Tb.is_estimate else "a boiling point"  # it must be no curve's name
                votes.append(Figure(source, math.log(ATMOSPHERE) + _TROUTON * (1 - Tb.value / T)))
        if (best := choose(votes, absolute=0.02)) is None:
            return next(iter(known), None)
        near = [c for c in known if c.source == best.source or abs(c.at(T).value - best.value) < 0.03]
        # A curve that ends below the boiling point is still better than an estimate, if it points that way.
        stretched = (
            c for c in known if abs(c._replace(low=0.0, high=math.inf).at(T).value - best.value) < 0.15
        )
        chosen = [c for c in near if c.source == best.source]
        return next(chain(chosen, near, stretched), None)

    def _omega(self) -> float:
        """A tabulated value must fit the vapour pressure, with the critical point that was chosen."""
        sublimes = self.Tb < self.Tt
        points = [] if sublimes else [(self.Tb, math.log(ATMOSPHERE))]
        if self.pressure is not None:
            T = min(max(0.7 * self.Tc, self.pressure.low), self.pressure.high)
            points.append((T, self.pressure.at(T).value))
        own = [
            _acentric_factor(self.Tc, self.Pc, T, log_P)
            for T, log_P in points
            if 0.95 * self.Tc > T and self.Pc > 0
        ]
        own, tabulated = [*filter(math.isfinite, own)], figures(self.cas, "omega")
        if not own:
            return self._take("omega", choose(tabulated, absolute=0.02))
        fitting = (
            f for f in tabulated if f.source == REFERENCE or min(abs(f.value - each) for each in own) < 0.015
        )
        source = "the vapour pressure" if self.pressure else f"{ESTIMATED} from the boiling point"
        return self._take("omega", next(fitting, Figure(source, own[0])))

    def _vapor_pressure_fields(self) -> None:
        if self.pressure is None and math.isfinite(self.Tc + self.Pc + self.omega):
            estimate = partial(_ambrose_walton, self.Tc, self.Pc, self.omega)
            self.pressure = Correlation(f"{ESTIMATED} by Ambrose-Walton", estimate, 0.4 * self.Tc, self.Tc)
        if (curve := self.pressure) is None:
            return
        constants = curve.constants
        if not constants:  # it is brought to DIPPR's form, so that there is one correlation to record
            T = np.linspace(max(curve.low, 0.3 * curve.high), curve.high * (1 - 1e-9), 40)
            values, t = [curve.at(point).value for point in T], T / T[-1]
            fits = [
                (np.linalg.lstsq(np.column_stack([t**0, 1 / t, np.log(t), t**E]), values), E)
                for E in (1, 2, 4, 6)
            ]
            ((A, B, C, D), *_), E = min(fits, key=lambda fit: fit[0][1].sum())
            constants = A - C * math.log(T[-1]), B * T[-1], C, D / T[-1] ** E, E
            curve = curve._replace(low=T[0])
        field = "antoine" if len(constants) == 3 else "dippr101"
        self.fields |= {field: constants, "vapor_pressure_range": (curve.low, curve.high)}
        self.sources[field] = curve.source

    def _gas_heat_capacity(self) -> None:
        known = list(curves.gas_heat_capacities(self.cas))
        if sum(math.isfinite(curve.at(500.0).value) for curve in known) < 3:
            known += curves.estimated_gas_heat_capacities(self.cas)
        if not any(math.isfinite(curve.at(500.0).value) for curve in known) and "C" in self.identity.atoms:
            from chemicals.heat_capacity import Lastovka_Shaw

            grams = 1000 * self.identity.molar_mass
            estimate = partial(
                Lastovka_Shaw, similarity_variable=sum(self.identity.atoms.values()) / grams, MW=grams
            )
            known.append(Correlation(f"{ESTIMATED} by Lastovka-Shaw", estimate, 200.0, 1000.0))
        own = [curve for curve in known if curve.constants]
        if own and stitched(known, [T_STANDARD, 400.0, 500.0, 700.0], 0.02)[2] == own[0].source:
            limits = (own[0].low, own[0].high) if own[0].high < math.inf else None
            self.fields |= {"cp_gas": own[0].constants, "cp_range": limits}
            self.sources["cp_gas"] = own[0].source
            self._widen_heat_capacity(known)
            return
        low = min(200.0, max(0.5 * self.Tb, 50.0)) if self.Tb > 0 else 200.0
        T, values, source = stitched(
            known, sorted([T_STANDARD, *np.linspace(low, 1000.0, 33).tolist()]), 0.02
        )
        if T:
            self.fields |= {"cp_gas": _fitted(T, values, 5), "cp_range": (T[0], T[-1])}
            self.sources["cp_gas"] = source
            self._widen_heat_capacity(known)

    def _widen_heat_capacity(self, known: list[Correlation]) -> None:
        """Add the pieces below and above the polynomial's range, as far as there are measurements."""
        if self.fields["cp_range"] is None:
            return
        low, high = self.fields["cp_range"]
        measured = [curve for curve in known if not curve.source.startswith(ESTIMATED)]
        at_low = polynomial(self.fields["cp_gas"], low)
        cold = {*_COLD_GAS, *(curve.low for curve in measured)}
        T, values, _ = stitched(measured, sorted(each for each in cold if _COLD_GAS[0] <= each < low), 0.03)
        if T:
            steps, shares = np.array(T) - low, np.array(values)
            slope = np.sum(steps * (shares - at_low) / shares**2) / np.sum((steps / shares) ** 2)
            self.fields["cp_cold"], low = (low, float(slope)), T[0]
        T, values, _ = stitched(measured, [high, *(each for each in _HOT_GAS if each > high)], 0.02)
        if len(T) > 1:
            powers = np.array(HOT_POWERS[: len(T) - 1 if len(T) < 6 else None])
            terms = (np.array(T)[:, None] / high) ** powers / np.array(values)[:, None]
            found = np.linalg.lstsq(terms, np.ones(len(T)))[0] / high**powers
            self.fields["cp_hot"], high = (high, *np.pad(found, (0, 4 - found.size)).tolist()), T[-1]
        self.fields["cp_range"] = (low, high)

    @property
    def _gas(self) -> HeatCapacity:
        return HeatCapacity(*map(self.fields.get, ("cp_gas", "cp_range", "cp_cold", "cp_hot")))

    def _rowlinson(self, T: float) -> float:
        rest = 1 - T / self.Tc
        excess = (
            1.586 + 0.49 / rest + self.omega * (4.2775 + 6.3 * math.cbrt(rest) * self.Tc / T + 0.4355 / rest)
        )
        return float(self._gas.at(T)) + R * excess

    def _liquid_heat_capacities(self, high: float) -> list[Correlation]:
        if is_melt(atoms := self.identity.atoms, self.Tt, self.Tc):
            # The other tables count a molten element by atoms or by molecules, as they please.
            by_atoms = partial(polynomial, [_MOLTEN * sum(atoms.values())])
            measured = curves.melt_heat_capacities(self.cas, self.Tt)
            return [*measured, Correlation(f"{ESTIMATED} from its atoms", by_atoms, 0.0, high)]
        known = [
            *curves.liquid_heat_capacities(self.cas, self.Tc),
            *curves.melt_heat_capacities(self.cas, self.Tt),
            Correlation(f"{ESTIMATED} by Rowlinson", self._rowlinson, 0.0, high),
        ]
        if "C" in atoms and atoms.keys().isdisjoint("ON"):  # with no hydrogen bonds Rowlinson is a fair judge
            usual = known[-1].at(0.7 * self.Tc).value
            known = [c for c in known if not abs(c.at(0.7 * self.Tc).value / usual - 1) > 0.3]
        # A lone figure at 25 °C may have no other to be held against.
        rough = known[-1].at(T_STANDARD).value
        return [c for c in known if c.high - c.low > 1 or not abs(c.at(T_STANDARD).value / rough - 1) > 0.4]

    def _liquid_enthalpy(self) -> None:
        """The liquid's heat capacity, and the latent heat at 298.15 K that is the true one near boiling."""
        if "cp_gas" not in self.fields or self.pressure is None or not math.isfinite(self.Tc + self.omega):
            return
        low, high = self.Tt if self.Tt < 0.8 * self.Tc else 0.4 * self.Tc, _WARMEST_LIQUID * self.Tc
        low = min(max(low, 0.25 * self.Tc), T_STANDARD)
        grid = np.linspace(low, high, 30).tolist()
        if low <= T_STANDARD < high:
            grid = sorted(grid + [T_STANDARD] * 3)  # it is known best there, and counts three times
        T, values, source = stitched(self._liquid_heat_capacities(high), grid, 0.025)
        boiling = min(
            max(self.Tb if self.Tb > 0 else 0.7 * self.Tc, self.Tt if self.Tt < high else low), high
        )
        slope = self.pressure._replace(low=0.0, high=math.inf)
        clapeyron = 0.95 * R * boiling**2 * (slope.at(boiling + 0.5).value - slope.at(boiling - 0.5).value)
        heats = list(curves.latent_heats(self.cas))
        votes = [curve.at(boiling) for curve in heats]
        if boiling == self.Tb:
            votes += figures(self.cas, "HvapTb")
        latent = choose([*votes, Figure(f"{ESTIMATED} by Clapeyron", clapeyron)], 0.015)
        if latent is not None and T:
            cp, limits = _fitted(T, values, 4), (T[0], T[-1])
            cooler = min(boiling, max(_MATCHED_AT * boiling, T_STANDARD, low))
            for figure in (curve.at(cooler) for curve in heats if curve.source == latent.source):
                if figure.value > latent.value:
                    latent, boiling = figure, cooler
            self.fields |= {"cp_liquid": cp, "cp_liquid_range": limits}
            self.sources["cp_liquid"] = source
            warming = float(HeatCapacity(cp, limits).enthalpy(boiling))
            standard = latent.value + warming - float(self._gas.enthalpy(boiling))
            self._take("latent_heat", latent._replace(value=standard))

    def _rackett(self, T: float) -> float:
        """In mol/m3, by Yamada and Gunn's form of the equation."""
        Z = 0.29056 - 0.08775 * self.omega
        return self.Pc / (R * self.Tc * math.pow(Z, 1 + math.pow(1 - T / self.Tc, 2 / 7)))

    def _liquid_volume(self) -> None:
        """The volume at 298.15 K, or at the critical point if that is lower, and how it changes with T."""
        measured = list(curves.liquid_densities(self.cas, self.identity.molar_mass))
        rackett = Correlation(_RACKETT, self._rackett, 0.0, self.Tc)
        if measured:
            top = self.Tc if self.Tc > 0 else measured[0].high
            low = min(_COLD_SOLUTION, 0.42 * top, self.Tt)
            roots = np.linspace(below_critical(low, top), below_critical(top, top), 40)
            grid = (top * (1 - roots**3)).tolist()
            if top > T_STANDARD:
                grid += [T_STANDARD] * 10  # it is known best there, and counts ten times
            T, values, source = stitched([*measured, rackett], sorted(grid), 0.01)
            if len(set(T)) > 2 * _EXPANSION_DEGREE:
                curve = _fitted([below_critical(each, top) for each in T], values, _EXPANSION_DEGREE)
                standard = polynomial(curve, below_critical(T_STANDARD, top))
                self.fields["expansion"] = (T[0], top, *(each / standard for each in curve))
                self._take("liquid_volume", Figure(source, 1 / standard))
                return
        points = curves.room_densities(self.cas, self.identity.molar_mass)
        if self.Tt > _SOLID_ABOVE:
            points = [Figure(f"{ESTIMATED} from the solid", _MELTED * each.value) for each in points]
        elif self.Tb < _GAS_BELOW or self.Tc < T_STANDARD:
            points = []
        if density := choose([*points, rackett.at(min(T_STANDARD, self.Tc))], 0.02):
            self._take("liquid_volume", density._replace(value=1 / density.value))


@looked_up
def constants_of(name: str) -> dict[str, Any]:
    """The fields of a `Component`, by name or CAS number. What no source has is left out.

    "rough" lists those that serve only if the user asks for estimates.
    """
    return _constants(identify(name))


@cache  # pairs ask again, by the CAS number
def _constants(identity: Identity) -> dict[str, Any]:
    substance = _Substance(identity)
    known = {"cas": identity.cas, "formula": identity.formula, "molar_mass": identity.molar_mass}
    notes = {"sources": {"name": identity.name} | substance.sources, "rough": substance.rough_estimates()}
    return known | substance.fields | notes
