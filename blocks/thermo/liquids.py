"""A liquid on its own, with no vapour beside it: its split in two, and whether a model can have one."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import ceo
from blocks.declare.recipes import recipe_for
from blocks.thermo.component import Component
from blocks.thermo.flash import flash_tp
from blocks.thermo.model import Phase, PropertyModel, is_gas_only, vector
from ceo import Var, where
from ceo.aliases import Floats, Scalar, Vector
from ceo.host.cache import remembered
from ceo.recording.interpreter import evaluate
from ceo.recording.recorder import record
from ceo.tape.products import total

_UNBOILING = 25.0  # off every ln K, so that no vapour forms
_GAS_PENALTY = 5.0  # on every ln K of a gas in the place of a liquid, so that it is never the more stable one

# Where a model's pairs are looked at. The shares reach far into the dilute ends, where most splits begin.
_TEMPERATURES = np.geomspace(60, 750, 120)  # K
_LOG_ODDS = np.linspace(-5, 5, 26)
_USUAL_PRESSURES = 1e3, 1e7  # Pa, for a column whose pressure may change
_PRESSURE_FACTOR = 3.0  # three phases boil within this of the lighter one's vapour pressure
_NEARLY_SPLIT = 0.02  # a slope of ln(activity ratio) by ln(mole ratio): 1 if ideal, 0 where a split begins
# A split counts as unlikely if it is this cold, in K, and either one of the pair would freeze or the
# heavier is below this share of its Tc. Such a pair seldom meets on a tray.
_COLD, _COLD_SHARE = 260.0, 0.55


class Splitting(IntEnum):
    """How near a model's boiling liquids come to splitting in two."""

    NEVER, POSSIBLY, LIKELY = range(3)


class Liquids(NamedTuple):
    """The liquids that one of some overall mole fractions forms. If it stays whole, both are that one."""

    share: Scalar  # of the second, in moles
    first: Vector
    second: Vector
    enrichment: Vector  # the first's mole fractions over the overall ones, also of an absent component
    converged: Scalar = True
    demixes: Scalar = False  # a third would form


@dataclass
class _Unboiling:
    """A model's liquids, as a `Flashable` whose vapour never forms."""

    thermo: PropertyModel
    can_demix: bool = True

    @property
    def components(self) -> tuple[Component, ...]:
        return self.thermo.components

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        shift = where(is_gas_only(self.thermo, T, P, x), _GAS_PENALTY, 0.0) - _UNBOILING
        return vector(self.thermo.log_fugacity_coefficients(T, P, x, "liquid")) + shift

    def estimate_log_k(self, T: Scalar, P: Scalar) -> Vector:
        return vector(self.thermo.estimate_log_k(T, P)) - _UNBOILING

    def log_fugacity_coefficients(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
        return self.log_k(T, P, x, x) if phase == "liquid" else np.zeros(len(x))

    def log_density_ratio(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Scalar:
        return 1.0

    def liquid_likeness(self, T: Scalar, P: Scalar, x: Vector) -> Scalar:
        return 0.0

    def variables_inside(self) -> list[Var]:
        return self.thermo.variables_inside()

    def with_variables(self, values: Iterable[Scalar]) -> "_Unboiling":
        return _Unboiling(self.thermo.with_variables(values))


def liquids_of(thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector) -> Liquids:
    """The stable liquids of the mole fractions x, even above their bubble point."""
    found = flash_tp(_Unboiling(thermo), x / total(x), T, P)
    first, second = found.liquids
    is_gas = is_gas_only(thermo, T, P, x)
    two = found.converged & (second.fraction > 0) & np.logical_not(is_gas)
    share = where(two, second.fraction, 0.0)
    ratios = where(two, second.ratios, 1.0)
    enrichment = 1 / (1 + share * (ratios - 1))
    return Liquids(
        share,
        where(two, first.x, x),
        where(two, second.x, x),
        where(two, enrichment, 1.0),
        found.converged | is_gas,
        found.demixes & two,
    )


def _least_slopes(thermo: PropertyModel, pairs: NDArray[np.int_], T: Floats, P: Floats) -> Floats:
    """For each pair at its T and P, the least slope of ln(activity ratio) by ln(mole ratio) in a liquid."""
    size = len(thermo.components)

    def properties(T: Scalar, P: Scalar, x: Vector) -> Vector:
        logs = thermo.log_fugacity_coefficients(T, P, x, "liquid")
        return ceo.array([*logs, where(is_gas_only(thermo, T, P, x), 1.0, 0.0)])

    shares, pure = 1 / (1 + np.exp(-_LOG_ODDS)), np.eye(size)
    x = pure[:, pairs[:, 0], None] * shares + pure[:, pairs[:, 1], None] * (1 - shares)
    points = [np.repeat(T, len(shares)), np.repeat(P, len(shares)), *x.reshape(size, -1)]
    found = evaluate(record(properties, [(), (), (size,)])[0], points).reshape(size + 1, len(pairs), -1)
    rows = np.arange(len(pairs))
    slopes = 1 + np.diff(found[pairs[:, 0], rows] - found[pairs[:, 1], rows]) / np.diff(_LOG_ODDS)
    is_liquid = (found[-1, :, 1:] + found[-1, :, :-1] == 0) & np.isfinite(slopes)
    return np.asarray(np.where(is_liquid, slopes, 1.0).min(axis=1))


def _splitting(thermo: PropertyModel, lowest_P: float, highest_P: float) -> Splitting:
    estimate = record(lambda T: vector(thermo.estimate_log_k(T, 1.0)), [()])[0]
    boiling_P = np.exp(evaluate(estimate, [_TEMPERATURES]))
    places = []
    for i, j in combinations((k for k in range(len(thermo.components)) if k not in thermo.henry), 2):
        P = np.fmax(boiling_P[i], boiling_P[j])
        inside = np.flatnonzero((lowest_P / _PRESSURE_FACTOR < P) & (highest_P * _PRESSURE_FACTOR > P))
        chosen = inside[:: max(len(inside) // 8, 1)]
        Tc = max(thermo.components[k].Tc or 0.0 for k in (i, j))
        frozen = max(thermo.components[k].triple_point or 0.0 for k in (i, j))
        cold = min(_COLD, max(_COLD_SHARE * Tc, frozen))
        places += [(i, j, _TEMPERATURES[k], 1.5 * P[k], cold) for k in chosen]
    if not places:
        return Splitting.NEVER
    table = np.array(places)
    T, P, cold = table[:, 2:].T
    splits = _least_slopes(thermo, table[:, :2].astype(int), T, P) < _NEARLY_SPLIT
    if (splits & (cold <= T)).any():
        return Splitting.LIKELY
    return Splitting.POSSIBLY if splits.any() else Splitting.NEVER


def splitting(thermo: PropertyModel, pressures: Iterable[Scalar]) -> Splitting:
    """Whether the liquids of a model split where they boil at these pressures, judged by its pairs.

    If all the pressures are variables, the usual ones stand in for them.
    """
    if not thermo.can_demix or len(thermo.components) == 1:
        return Splitting.NEVER
    if thermo.variables_inside():
        return Splitting.LIKELY
    given = [P for P in pressures if not isinstance(P, Var)] or _USUAL_PRESSURES
    span = float(min(given)), float(max(given))
    with np.errstate(all="ignore"):
        found = remembered(recipe_for("splitting", thermo, span), partial(_splitting, thermo, *span))
    return max(found, Splitting.POSSIBLY) if thermo.may_demix_when_boiling() else found
