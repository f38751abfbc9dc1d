"""Gases that dissolve by Henry's law: y P = x H(T).

In a mixed solvent the solubilities, 1 / H, add up by the solvents' mole fractions.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

import ceo
from blocks.thermo.binary_parameters import GIVEN, SOLVENT, TRACE_OF_GAS, Pair, check_unknown_pair
from blocks.thermo.component import Component, MissingProperty, is_constant
from blocks.thermo.data.curves import differentiated, polynomial
from blocks.thermo.data.dilute import critical_constants
from blocks.thermo.data.group_kij import WATER
from blocks.thermo.data.heat_capacity import clipped
from blocks.thermo.data.solubilities import Solubility, solubility
from blocks.thermo.data.standard_state import T_STANDARD, R
from blocks.thermo.model import PropertyModel, vector
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError

Gases: TypeAlias = Iterable[str] | Mapping[tuple[str, str], Vector] | Literal[False]
Constants = Mapping[int, Solubility]  # by solvent
_STRONG_ACIDS = {"7647-01-0", "10035-10-6", "10034-85-2", "7697-37-2", "7446-11-9"}  # HCl, HBr, HI, HNO3, SO3
_INSOLUBLE = 1e-30  # 1/Pa
# A gas's Tc over the highest in its model. Nearer than this, the two may well boil together.
_MUCH_LIGHTER = 0.62
_MOST_DISSOLVED = 0.3  # the mole fraction of gases up to which a liquid is dilute enough for the law
_TOLUENE, _UNKNOWN = "108-88-3", "unknown, so guessed as in toluene"


def _is_dissolved(gas: Component, others: Sequence[Component]) -> bool:
    """Whether the tables' vapour pressure of a component would have to be stretched past its Tc."""
    if (
        not gas.is_light_gas
        or gas.cas in _STRONG_ACIDS
        or gas.sources.keys().isdisjoint({"antoine", "dippr101"})
    ):
        return False
    Tc = critical_constants(str(gas.cas))[0]
    return any(
        Tc < _MUCH_LIGHTER * critical_constants(each.listed_cas)[0] if each.listed_cas else _is_heavy(each)
        for each in others
    )


def _is_heavy(component: Component) -> bool:
    """Whether a component of the user's own is a liquid at 25 °C and 1 bar, if that can be told."""
    curve = component.antoine or component.dippr101
    if curve is None or any(isinstance(each, ceo.Var) for each in curve):
        return curve is not None
    return bool(component.log_vapor_pressure(T_STANDARD) < math.log(1e5))


def _given(model: PropertyModel, henry: Gases) -> tuple[set[int], dict[Pair, Solubility]]:
    """The gases that the user names, and any constants that come with them."""
    if isinstance(henry, str) or not isinstance(henry, Iterable):
        raise InputError(f"henry is {henry!r}, but must be a list of components, such as ['nitrogen'].")
    if not isinstance(henry, Mapping):
        return {*map(model.index, henry)}, {}
    constants = {}
    for key, value in henry.items():
        if isinstance(key, str) or not isinstance(key, Sequence) or len(set(key)) != 2:
            raise InputError(f"A key of henry is {key!r}, but must be a pair such as ('CO2', 'methanol').")
        constants[model.index(key[0]), model.index(key[1])] = _from_user(key, value)
    return {gas for gas, _ in constants}, constants


def _from_user(key: Any, value: Any) -> Solubility:
    H, slope = value if isinstance(value, tuple | list) and len(value) == 2 else (value, 0.0)
    if not (is_constant(H, above=0.0) and is_constant(slope)):
        raise InputError(
            f"henry of {key!r} is {value!r}. Give the positive constant p / x in Pa at 298.15 K, or that "
            "and d ln H / d(1/T) in K, as in (1.6e8, -2400)."
        )
    return Solubility(GIVEN, (ceo.log(H) - slope / T_STANDARD, slope / T_STANDARD), None)


def constants_for(model: PropertyModel, henry: Gases, described: set[int]) -> dict[int, Constants]:
    """The constants of each gas: those that are named, and the light ones but for those `described`."""
    if henry is False:
        return {}
    components, (gases, given) = model.components, _given(model, henry)
    kept = described | {solvent for _, solvent in given}
    gases |= {k for k, each in enumerate(components) if k not in kept and _is_dissolved(each, components)}
    solvents = [k for k in range(len(components)) if k not in gases]
    if not solvents or any(solvent in gases for _, solvent in given):
        raise InputError("Every solvent is named as a gas in `henry`. Add the solvent that they dissolve in.")
    return {
        gas: {solvent: given.get((gas, solvent)) or _looked_up(model, (gas, solvent)) for solvent in solvents}
        for gas in sorted(gases)
    }


def _remedy(model: PropertyModel, pair: Pair) -> str:
    names = tuple(model.names[k] for k in pair)
    return f"Give henry={{{names!r}: ...}}, which is p / x in Pa; 1e30 keeps the gas out of that liquid."


def _looked_up(model: PropertyModel, pair: Pair) -> Solubility:
    gas, solvent = (model.components[k] for k in pair)
    if gas.cas in _STRONG_ACIDS and solvent.cas == WATER:
        raise InputError(
            f"{gas.name!r} splits into ions in water, so Henry's law does not describe it. Take it out of "
            "`henry`, and model its absorption with a block of your own."
        )
    if gas.listed_cas and solvent.listed_cas and (found := solubility(gas.listed_cas, solvent.listed_cas)):
        return found
    if gas.listed_cas and (guess := solubility(gas.listed_cas, _TOLUENE)):
        return guess._replace(source=_UNKNOWN)
    raise MissingProperty(
        f"{type(model).__name__} has no Henry constant for {model.pair_name(pair)}. {_remedy(model, pair)}"
    )


def sources(gases: Mapping[int, Constants]) -> dict[Pair, str]:
    """Of each gas with each solvent."""
    return {(gas, k): f"Henry's law: {each.source}" for gas in gases for k, each in gases[gas].items()}


def _solubilities(constants: Constants, T: Scalar) -> dict[int, Scalar]:
    """1 / H in each solvent. Beyond its range it is held at its end."""
    return {
        k: ceo.exp(-polynomial(each.coefficients, T_STANDARD / clipped(T, each.limits)))
        for k, each in constants.items()
    }


def _mixed(solubilities: Mapping[int, Scalar], solvent: Vector) -> Scalar:
    return sum(solvent[k] * each for k, each in solubilities.items()) + _INSOLUBLE


def log_constants(gases: Mapping[int, Constants], T: Scalar, solvent: Vector) -> Vector:
    """ln H of each gas in a solvent of these mole fractions, and 0 for the other components."""
    return vector(
        -ceo.log(_mixed(_solubilities(gases[k], T), solvent)) if k in gases else 0.0
        for k in range(len(solvent))
    )


def with_gases(
    gases: Mapping[int, Constants], logs: Vector, T: Scalar, ratios: Vector, solvent: Vector
) -> Vector:
    """ln(K P) of all components, from that of the solvents alone. `ratios` are per mole of solvent.

    A gas draws the solvents that it likes into the liquid, as the Gibbs–Duhem equation demands.
    """
    for gas, constants in gases.items():
        own = _solubilities(constants, T)
        in_each = vector(own.get(k, 0.0) + _INSOLUBLE for k in range(len(solvent)))
        logs = logs + ratios[gas] * (1 - in_each / _mixed(own, solvent))
    return ceo.where(np.isin(range(len(solvent)), list(gases)), log_constants(gases, T, solvent), logs)


def heat_of_solution(constants: Constants, T: Scalar, solvent: Vector) -> Scalar:
    """The enthalpy of the dissolved gas less that of the ideal gas, in J/mol, by van 't Hoff's equation."""
    own, heat = _solubilities(constants, T), 0.0
    for k, each in constants.items():
        slope = differentiated(each.coefficients)
        heat += solvent[k] * own[k] * polynomial(slope, T_STANDARD / clipped(T, each.limits))
    return R * T_STANDARD * heat / _mixed(own, solvent)


def dissolved_volume(gas: Component) -> Scalar:
    """In m3/mol: that of its own liquid near the boiling point, or 0 if that is not known."""
    return 0.0 if gas.liquid_volume is None or gas.Tc is None else gas.volume_of_liquid(0.65 * gas.Tc)


def check(model: PropertyModel, T: Scalar, x: Vector) -> None:
    """Inside a block, refuse a liquid with too much gas, or with one whose constant is not known there."""
    for gas, constants in model.henry.items():
        for k, each in constants.items():
            if each.source == _UNKNOWN:
                check_unknown_pair(
                    model, (gas, k), x, TRACE_OF_GAS, "Henry constant", _remedy(model, (gas, k))
                )
            elif each.limits is not None:
                title = f"Henry's constant of {model.names[gas]} in {model.names[k]}"
                model.check_correlation(title, each.limits, T, ceo.where(x[k] > SOLVENT, x[gas], 0.0))
    if model.henry:
        dissolved = sum(x[gas] for gas in model.henry)
        model.limit(
            "extrapolation",
            dissolved <= _MOST_DISSOLVED,
            "At {T:.6g} K dissolved gases make up {share:.3g} of a liquid, too much for Henry's law. "
            "Use a cubic equation of state, or henry=False if the gases are below their critical points.",
            T=T,
            share=dissolved,
        )
