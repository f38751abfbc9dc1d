"""The limits of a property model: the states that it refuses, and how a user accepts one."""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np

import ceo
from blocks.declare.declarations import caution, require
from blocks.thermo.component import Component
from blocks.thermo.data.group_kij import WATER
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError, listing, suggestion

_GAS_TC = 310.0  # K: carbon dioxide and ethane count as permanent gases
# What a model cannot describe, by the name under which a user may accept it, and what the result then is.
LIMITS = {
    "solid": "a fluid that stays supercooled",
    "dimers": "a vapour of single molecules",
    "third liquid": "two liquids only",
    "doubtful split": "the model's own word on it",
    "second phase": "the one phase only",
    "extrapolation": "the extrapolated value",
    "melt": "such estimates",
    "surface tension": "that estimate",
    "azeotrope": "constant volatilities",
}
_FAR = 1.2  # the factor on T by which a correlation may be used beyond its range
# Below and above the range. A heat capacity is held constant there, which errs little over such a span.
_FAR_FOR_CP = (3.0, 1.5)
_TOO_FAR = "That is too far. Keep T nearer, or give constants of your own."
_INVOLATILE = 0.01  # a vapour pressure over P, below which its error hardly moves a flash
_TRACE = 1e-3  # a mole fraction that has little effect on a liquid's heats


class Limited:
    """The part of a `PropertyModel` that judges a solution. Every flash and every stage calls its checks."""

    components: tuple[Component, ...]
    uses: tuple[str, ...] = ()  # the constants of its components whose sources are worth showing
    henry: Mapping[int, Vector] = {}  # the components that dissolve by Henry's law, by their places
    in_water: Mapping[int, Vector] = {}  # those that an equation of state dissolves in water as measured
    accepted: tuple[str, ...] = ()  # the `LIMITS` that give a warning, and not an error

    def accepting(self, *limits: str) -> Self:
        """The same model, except that a state beyond these limits, such as "solid", only gets a warning."""
        for name in limits:
            if not isinstance(name, str) or name not in LIMITS:
                raise InputError(f"A model has no limit {name!r}. {suggestion(name, LIMITS)}")
        twin = copy.copy(self)
        twin.accepted = tuple(sorted({*self.accepted, *limits}))
        return twin

    def limit(self, name: str, within: Vector, message: str, /, **values: Vector) -> None:
        """As `require`, for one of the `LIMITS`. If the user accepts that one, it is a `caution`."""
        result = LIMITS[name]
        if name in self.accepted:
            caution(within, message, **values)
        else:
            remedy = f"To accept a result with {result}, use `thermo.accepting({name!r})` as the model."
            require(within, f"{message} {remedy}", **values)

    def check_correlation(
        self, title: str, limits: Vector, T: Scalar, share: Scalar, far: tuple[Scalar, Scalar] = (_FAR, _FAR)
    ) -> None:
        """Warn of a correlation beyond its `limits` in K, and refuse it far beyond them.

        `share` is the mole fraction of what it is used for, and 0 where it is not used. `far` holds the
        factors by which T may lie below and above the limits.
        """
        low, high = limits
        span = f"it holds from {low:g} to {high:g} K" if low < high else f"it is known only at {low:g} K"
        message = f"{literal(title)} is extrapolated to {{T:.6g}} K: {span}."
        caution(ceo.where(share > 0, (low <= T) & (high >= T), 1.0), message, T=T)
        if "extrapolation" not in self.accepted:
            near = (low / far[0] <= T) & (high * far[1] >= T)
            self.limit("extrapolation", ceo.where(share > _TRACE, near, 1.0), f"{message} {_TOO_FAR}", T=T)

    def check_mean_range(self, title: str, low: Scalar, high: Scalar, T: Scalar) -> None:
        """As `check_correlation`, for a mixture, whose limits depend on its composition."""
        message = (
            f"{title} is extrapolated to {{T:.6g}} K: the data reach from {{low:.4g}} to {{high:.4g}} K."
        )
        values = {"T": T, "low": low, "high": high}
        caution((low <= T) & (high >= T), message, **values)
        if "extrapolation" not in self.accepted:
            self.limit(
                "extrapolation", (low / _FAR <= T) & (high * _FAR >= T), f"{message} {_TOO_FAR}", **values
            )

    def check_third_liquid(self, T: Scalar, P: Scalar, forms: Scalar) -> None:
        """Inside a block, refuse a state in which one `forms`."""
        message = "At {T:.6g} K and {P:.6g} Pa a third liquid would form, and only two are modelled."
        self.limit("third liquid", np.logical_not(forms), message, T=T, P=P)

    def check_fluids(self, T: Scalar, P: Scalar, x: Vector, liquid: Vector) -> None:
        """Inside a block, run `check_range`, whose arguments these are, and the checks on the liquid."""
        self.check_range(T, P, x, liquid)
        self.check_liquid(T, liquid)
        self.check_dissolved_gases(liquid)

    def check_range(self, T: Scalar, P: Scalar, x: Vector, liquid: Vector) -> None:
        """Inside a block, check the ranges of the correlations.

        x holds the mole fractions of the whole, and `liquid` those of the liquid. Zeros stand for none.
        """
        self._check_heat_capacities("cp_range", "heat capacity", T, x)

    def _check_heat_capacities(self, key: str, title: str, T: Scalar, x: Vector) -> None:
        for component, share in zip(self.components, x, strict=True):
            if (limits := getattr(component, key)) is not None:
                counted = ceo.where(share > _TRACE, share, 0.0)
                self.check_correlation(f"The {title} of {component.name}", limits, T, counted, _FAR_FOR_CP)

    def _check_vapor_pressures(self, T: Scalar, x: Vector, volatilities: Vector) -> None:
        """`volatilities` are ln(Psat / P). One that is negligible may lie any way below its range."""
        for component, share, log_k in zip(self.components, x, volatilities, strict=True):
            if (limits := component.vapor_pressure_range) is not None:
                far = ceo.where(log_k > np.log(_INVOLATILE), _FAR, np.inf), _FAR
                self.check_correlation(f"The vapour pressure of {component.name}", limits, T, share, far)

    def check_dissolved_gases(self, x: Vector) -> None:
        """Inside a block, warn if a watery liquid holds a gas whose solubility the model cannot give."""
        if all(component.cas != WATER for component in self.components):
            return
        water = sum(share for c, share in zip(self.components, x, strict=True) if c.cas == WATER)
        for k, component in enumerate(self.components):
            if (
                component.cas
                and isinstance(component.Tc, float)
                and component.Tc < _GAS_TC
                and k not in self.henry
                and k not in self.in_water
            ):
                caution(
                    (water < 0.5) | (x[k] <= 0),
                    f"{type(self).__name__} cannot describe {literal(component.name)} dissolved in water: "
                    "its solubility may be many times off. If that matters, use a cubic or an activity "
                    "model, and give nothing for this pair: they then take the measured solubility.",
                )

    def check_liquid(self, T: Scalar, x: Vector) -> None:
        """Inside a block, refuse a liquid that is not what the model describes."""
        self._check_melts(x)
        self._check_miscibility(T, x)

    def _check_melts(self, x: Vector) -> None:
        for component, share in zip(self.components, x, strict=True):
            if keys := component.unsound_estimates(self.uses):
                name = literal(repr(component.name))
                self.limit(
                    "melt",
                    share < _TRACE,
                    f"The liquid {name} is like a metal or a salt, and {type(self).__name__} estimates it "
                    f"from {listing(keys)} as if it were made of molecules: its heats, volume or boiling "
                    "point may be off by half or more. On an activity model or Raoult, give what you know as "
                    f"Component.lookup({name}, cp_liquid=..., latent_heat=..., antoine=..., "
                    "liquid_volume=...).",
                )

    def _check_miscibility(self, T: Scalar, x: Vector) -> None:
        """Warn where the model's word on a second liquid is in doubt. Only activity models can tell."""


def literal(text: str) -> str:
    """A text that stays as it is in a message with fields."""
    return text.replace("{", "{{").replace("}", "}}")
