"""A pure component: its constants, and the correlations that use them."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

import ceo
from blocks.thermo.data.curves import below_critical, polynomial
from blocks.thermo.data.formulas import atoms_of
from blocks.thermo.data.heat_capacity import HeatCapacity, clipped
from blocks.thermo.data.ranking import ESTIMATED
from blocks.thermo.data.standard_state import T_STANDARD, R
from blocks.thermo.data.substance import constants_of, is_melt
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError, suggestion

_POSITIVE = ("molar_mass", "Tc", "Pc", "liquid_volume", "triple_point", "fusion_enthalpy")
_SIGNED = ("omega", "latent_heat", "formation_enthalpy", "standard_entropy")
_LENGTHS = {"antoine": 3, "dippr101": 5, "vapor_pressure_range": 2, "cp_range": 2, "cp_liquid_range": 2}
_LENGTHS |= {"dimerization": 2, "cp_cold": 2, "cp_hot": 5}
# What came with a correlation from the tables does not apply to the one that replaces it.
_GOES_WITH = {
    "cp_gas": ("cp_range", "cp_cold", "cp_hot"),
    "cp_liquid": ("cp_liquid_range",),
    "antoine": ("dippr101", "vapor_pressure_range"),
    "dippr101": ("antoine", "vapor_pressure_range"),
}
# K. Ethane and hydrogen sulfide are light gases, and propane is not.
_LIGHT_HYDROCARBON_TC, _LIGHT_GAS_TC = 310.0, 380.0
_DIMERS_LATENT_HEAT = 0.87  # of Clapeyron's: a tabulated one that is lower leads to a vapour of dimers


class MissingProperty(InputError):
    """A calculation needs a property that a component or a model does not have."""


@dataclass(frozen=True)
class Component:
    """The constants of one substance, in SI units. Only those that a calculation uses need be given.

    `antoine` is (A, B, C) of log10(P/Pa) = A - B/(T + C), and takes precedence over `dippr101`, which is (A,
    B, C, D, E) of ln(P/Pa) = A + B/T + C ln T + D T^E. `cp_gas` (ideal gas) and `cp_liquid` are a number or
    the coefficients of 1, T, T^2, ... in J/(mol K). `cp_cold` and `cp_hot` carry `cp_gas` on to low and high
    temperatures, as `HeatCapacity` describes. `latent_heat`, `formation_enthalpy` (ideal gas),
    `standard_entropy` (ideal gas, 1 bar) and `liquid_volume` are at 298.15 K. Ranges are (low, high) in K.
    `expansion` is (low, high, c0, c1, ...): between those temperatures the liquid's density over that at
    298.15 K is a polynomial in the cube root of 1 - T / high. `triple_point` and `fusion_enthalpy` serve only
    to refuse a liquid that would freeze. `groups` counts the subgroups of modified UNIFAC, by their numbers.
    `sources` tells where each constant that was looked up came from. The viscosities and `surface_tension`
    are a number or {T: value}; left out, they come from the tables when they are first needed.
    """

    name: str
    cas: str | None = None
    formula: str | None = None
    molar_mass: Scalar = None  # kg/mol
    Tc: Scalar = None
    Pc: Scalar = None
    omega: Scalar = None
    antoine: Vector = None
    dippr101: Vector = None
    vapor_pressure_range: Vector = None
    cp_gas: Vector = None
    cp_range: Vector = None
    cp_liquid: Vector = None
    latent_heat: Scalar = None
    formation_enthalpy: Scalar = None
    standard_entropy: Scalar = None
    liquid_volume: Scalar = None  # m3/mol
    triple_point: Scalar = None  # K
    fusion_enthalpy: Scalar = None  # J/mol
    cp_liquid_range: Vector = None
    groups: Mapping[int, int] | None = field(default=None, hash=False)
    sources: Mapping[str, str] = field(default_factory=dict, compare=False)
    expansion: Vector = None
    dimerization: Vector = None  # (A, B) of log10(K Pa) = A + B/T, where the dimers have the pressure K p^2
    cp_cold: Vector = None
    cp_hot: Vector = None
    liquid_viscosity: Vector = None  # Pa s
    gas_viscosity: Vector = None  # Pa s, at a low pressure
    surface_tension: Vector = None  # N/m

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A component's name must be a text, not {self.name!r}.")
        if self.groups is not None and not _are_counts(self.groups):
            raise InputError(
                f"Component {self.name!r} has groups = {self.groups!r}. Give the count of each subgroup "
                "by its number, as in {1: 1, 2: 1, 14: 1} for ethanol."
            )
        for key in (*_POSITIVE, *_SIGNED, *_LENGTHS, "cp_gas", "cp_liquid", "expansion"):
            given = getattr(self, key)
            if given is None:
                continue
            entries = tuple(given) if isinstance(given, list | tuple | np.ndarray) else (given,)
            scalar = key in _POSITIVE or key in _SIGNED
            count = 1 if scalar else _LENGTHS.get(key, max(len(entries), 1))
            least = 0.0 if key in _POSITIVE else -math.inf
            if len(entries) != count or not all(is_constant(entry, least) for entry in entries):
                wanted = "positive" if key in _POSITIVE else "finite"
                numbers = "numbers" if count > 1 else "number"
                raise InputError(
                    f"Component {self.name!r} has {key} = {given!r}. Give {count} {wanted} "
                    f"{numbers}, in SI units."
                )
            entries = tuple(entry if isinstance(entry, ceo.Var) else float(entry) for entry in entries)
            object.__setattr__(self, key, entries[0] if scalar else entries)
        for key in ("liquid_viscosity", "gas_viscosity", "surface_tension"):
            if getattr(self, key) is not None and not is_constant(getattr(self, key), above=0.0):
                object.__setattr__(self, key, self._points(key))

    def _points(self, key: str) -> tuple[tuple[float, float], ...]:
        given = getattr(self, key)
        with suppress(TypeError, ValueError, ceo.Error):
            points = tuple(sorted((float(T), float(value)) for T, value in dict(given).items()))
            if len(points) > 1 and all(is_constant(each, above=0.0) for point in points for each in point):
                return points
        raise InputError(
            f"Component {self.name!r} has {key} = {given!r}. Give a positive number in SI units, or two or "
            "more by their temperatures, as in {300: 1e-3, 350: 4e-4}."
        )

    @classmethod
    def lookup(cls, name: str, *, estimate: bool = False, **changes: Any) -> "Component":
        """The component with this name, formula or CAS number in the tables, with any constants changed.

        Estimates that can be far off, such as a heat of formation from groups, need `estimate=True`.
        """
        if unknown := changes.keys() - cls.__dataclass_fields__.keys():
            key = min(unknown)
            raise InputError(f"A component has no {key!r}. {suggestion(key, cls.__dataclass_fields__)}")
        if not isinstance(name, str):
            raise InputError(f"A component is a name, a CAS number or a Component, not {name!r}.")
        found = dict(constants_of(name))
        rough = found.pop("rough")
        withheld = {} if estimate else dict.fromkeys(rough)
        changed = {other: None for key in changes for other in _GOES_WITH.get(key, ())} | changes
        sources = {key: source for key, source in found["sources"].items() if key not in changed}
        fields: dict[str, Any] = {"name": name, **found, **withheld, "sources": sources, **changed}
        return cls(**fields)

    def __repr__(self) -> str:
        return f"<Component {self.name!r}" + (f", CAS {self.cas}>" if self.cas else ">")

    def need(self, key: str, purpose: str) -> Any:
        """A constant, or an error that says how to supply it."""
        value = getattr(self, key)
        if value is None:
            maker = "Component.lookup" if self.cas else "Component"
            remedy = f"Give it as `{maker}({self.name!r}, {key}=...)`"
            if source := self.sources.get("dippr101" if key == "antoine" else key):
                remedy += f", or accept a figure that may be far off ({source}) with `estimate=True` there"
            raise MissingProperty(
                f"The component {self.name!r} has no {key}, which {purpose} needs. {remedy}."
            )
        return value

    def atoms(self) -> dict[str, float] | None:
        """How many atoms of each element a molecule has, if it has a formula that can be read."""
        return atoms_of(self.formula) if self.formula else None

    def saturation(self, T: Scalar) -> tuple[Scalar, Scalar]:
        """ln(vapour pressure / Pa), and the heat of vaporisation that its slope implies, in J/mol."""
        if self.antoine is not None or self.dippr101 is None:
            A, B, C = self.need("antoine", "its vapour pressure")
            inverse = 1 / ceo.maximum(T + C, 1.0)  # the formula has a pole at T = -C
            return math.log(10) * (A - B * inverse), math.log(10) * R * B * (T * inverse) ** 2
        A, B, C, D, E = self.dippr101
        inside = clipped(T, self.vapor_pressure_range)
        power = D * inside**E
        heat = (C + E * power) * inside - B  # over R
        # Beyond its range the last term explodes, so the curve goes on as a straight line in 1/T.
        return A + B / inside + C * ceo.log(inside) + power + heat * (1 / inside - 1 / T), R * heat

    def gas_enthalpy(self, T: Scalar) -> Scalar:
        """The enthalpy of the ideal gas in J/mol. Beyond its range the heat capacity stays constant."""
        return _or_zero(self.formation_enthalpy) + self._gas_heat_capacity("an enthalpy").enthalpy(T)

    def gas_entropy(self, T: Scalar) -> Scalar:
        """The entropy of the ideal gas at 1 bar, in J/(mol K)."""
        return _or_zero(self.standard_entropy) + self._gas_heat_capacity("an entropy").entropy(T)

    def _gas_heat_capacity(self, purpose: str) -> HeatCapacity:
        return HeatCapacity(self.need("cp_gas", purpose), self.cp_range, self.cp_cold, self.cp_hot)

    def liquid_enthalpy(self, T: Scalar) -> Scalar:
        """The liquid's enthalpy in J/mol: by `cp_liquid` and `latent_heat`, or by Clapeyron's equation."""
        if self.cp_liquid is None and self.latent_heat is None:
            return self.gas_enthalpy(T) - self.saturation(T)[1]
        latent = self.need("latent_heat", "a liquid enthalpy from cp_liquid")
        cp = self.need("cp_liquid", "a liquid enthalpy from latent_heat")
        return _or_zero(self.formation_enthalpy) - latent + HeatCapacity(cp, self.cp_liquid_range).enthalpy(T)

    @property
    def associates(self) -> bool:
        """Whether the tables' latent heat leads to a vapour of dimers: it is far below Clapeyron's."""
        if "latent_heat" not in self.sources or self.cas is None:
            return False
        own = Component.lookup(self.cas)  # some constants of this one may be decisions
        T = 0.65 * own.Tc  # near the boiling point
        return bool(own.gas_enthalpy(T) - own.liquid_enthalpy(T) < _DIMERS_LATENT_HEAT * own.saturation(T)[1])

    @property
    def listed_cas(self) -> str | None:
        """Its CAS number, if the tables know that. One that is made by hand may have any, or none."""
        if self.sources:
            return self.cas
        if self.cas is not None:
            with suppress(InputError):
                return str(constants_of(self.cas)["cas"])
        return None

    @property
    def is_light_gas(self) -> bool:
        """Whether it is a substance of the tables that is above, or not far below, its Tc at 25 °C."""
        if self.listed_cas is None:
            return False
        own = constants_of(self.listed_cas)  # the Tc of this one may be a decision
        is_hydrocarbon = (self.atoms() or {}).keys() == {"C", "H"}
        return bool(own.get("Tc", math.inf) < (_LIGHT_HYDROCARBON_TC if is_hydrocarbon else _LIGHT_GAS_TC))

    def unsound_estimates(self, keys: Iterable[str]) -> list[str]:
        """If it is a metal, a salt or the like, those of these constants that only suit molecular liquids."""
        Tt, Tc = (each if isinstance(each, float) else math.nan for each in (self.triple_point, self.Tc))
        if not (self.sources and is_melt(self.atoms() or {}, Tt, Tc)):
            return []
        # A cubic rests on the critical point. With no latent heat, the vapour pressure's slope stands in.
        return [
            key
            for key in keys
            if (key in ("Tc", "Pc", "omega") and key in self.sources)
            or (key in ("cp_liquid", "latent_heat") and getattr(self, key) is None)
            or (key != "cp_gas" and self.sources.get(key, "").startswith(ESTIMATED))
        ]

    def volume_of_liquid(self, T: Scalar) -> Scalar:
        """In m3/mol. With no `expansion`, it follows Yamada and Gunn's form of the Rackett equation."""
        volume = self.need("liquid_volume", "the volume of a liquid")
        if self.expansion is not None:
            low, high, *curve = self.expansion
            return volume / polynomial(curve, below_critical(ceo.maximum(T, low), high))
        if self.Tc is None or self.omega is None:
            return volume
        hot, standard = (ceo.maximum(1 - each / self.Tc, 1e-6) ** (2 / 7) for each in (T, T_STANDARD))
        return volume * (0.29056 - 0.08775 * self.omega) ** (hot - standard)

    def log_vapor_pressure(self, T: Scalar) -> Scalar:
        """ln(vapour pressure / Pa)."""
        return self.saturation(T)[0]


def is_constant(entry: object, above: float = -math.inf) -> bool:
    """Whether a model can take it as one of its constants: a variable, or a finite number `above` a limit."""
    if isinstance(entry, int | float | np.number):
        return above < float(entry) < math.inf
    return isinstance(entry, ceo.Var)


def _are_counts(groups: object) -> bool:
    if not isinstance(groups, Mapping) or not groups:
        return False
    return all(isinstance(k, Integral) and is_constant(n, above=0.0) for k, n in groups.items())


def _or_zero(reference: Scalar | None) -> Scalar:
    """A reference value cancels from every balance without a reaction, and reactors insist on having it."""
    return 0.0 if reference is None else reference
