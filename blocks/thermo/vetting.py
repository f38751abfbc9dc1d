"""Whether one description of how a pair of liquids boils stands up to the others.

The tables' rows were fitted to single sets of measurements at 1 atm, and about one in five is far off.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import ceo
from blocks.thermo.component import Component
from blocks.thermo.data.pairs import binary_parameter
from blocks.thermo.data.standard_state import ATMOSPHERE
from blocks.thermo.model import vector
from ceo.aliases import Floats, Scalar, Vector
from ceo.recording.interpreter import evaluate
from ceo.recording.recorder import record

LogGamma = Callable[[Scalar, Vector], Vector]  # of a pair, by T and its two mole fractions
STEP = 5.0  # K
TEMPERATURES = np.arange(255.0, 426.0, STEP)
SHARES = 1 / (1 + np.exp(-np.linspace(-10, 10, 201)))  # of the first component, closer at the ends
PREDICTION = "UNIFAC"
# How far apart two sound descriptions may be, in logarithms: in the bubble pressure, and in a dilute gamma,
# or as a share of a large one.
_PRESSURES, _GAMMAS, _SHARE_OF_GAMMA = np.log(1.25), np.log(3.0), 0.25
# Likewise in a relative volatility that one puts above 1 and the other below: for UNIFAC's word alone, and
# for that of most of the others.
_VOLATILITIES, _VOLATILITIES_OF_MOST = 0.5, 0.05


def sampled(log_gamma: LogGamma) -> Floats:
    """ln gamma by component, by `TEMPERATURES` and by `SHARES`."""
    both, _ = record(lambda T, x: log_gamma(T, ceo.array([x, 1 - x])), [(), ()])
    points = [np.repeat(TEMPERATURES, SHARES.size), np.tile(SHARES, TEMPERATURES.size)]
    with np.errstate(all="ignore"):
        return evaluate(both, points).reshape(2, TEMPERATURES.size, -1)


def wilson(first: str, second: str) -> LogGamma | None:
    """Wilson's equation with ChemSep's row for two CAS numbers, if there is one."""
    orders = (first, second), (second, first)
    found = [binary_parameter("wilson", key, *order) for order in orders for key in ("aij", "bij")]
    if None in found:
        return None
    a12, b12, a21, b21 = (each.value for each in found if each)

    def log_gamma(T: Scalar, x: Vector) -> Vector:
        forth, back = ceo.exp(a12 + b12 / T), ceo.exp(a21 + b21 / T)
        one, other = x[0] + forth * x[1], x[1] + back * x[0]
        gap = forth / one - back / other
        return vector([x[1] * gap - ceo.log(one), -x[0] * gap - ceo.log(other)])

    return log_gamma


class _Boiling(NamedTuple):
    """Logarithms along a pair's boiling curve: of the pressure, and at the two ends, of the rest."""

    pressures: Floats
    gammas: Floats
    volatilities: Floats


class Panel:
    """The descriptions of one pair, as `sampled`, by their names."""

    def __init__(self, components: Sequence[Component], opinions: Mapping[str, Floats]) -> None:
        self.opinions = opinions
        self.pure = np.array([component.log_vapor_pressure(TEMPERATURES) for component in components])
        guide = opinions.get(PREDICTION, next(iter(opinions.values())))
        self.path = np.abs(self._pressures(guide) - np.log(ATMOSPHERE)).argmin(axis=0)  # places of T

    def _pressures(self, logs: Floats) -> Floats:
        """No activity is above 1, so that a pair which splits has about the pressure of its two liquids."""
        activities = np.minimum(logs + np.log([SHARES, 1 - SHARES])[:, None], 0.0)
        return np.asarray(np.logaddexp(*(activities + self.pure[:, :, None])))

    def _boiling(self, logs: Floats) -> _Boiling:
        along, ends = (self.path, np.arange(SHARES.size)), [0, -1]
        gammas, pure = logs[:, *along][:, ends], self.pure[:, self.path[ends]]
        return _Boiling(self._pressures(logs)[along], gammas.diagonal(), -np.diff(gammas + pure, axis=0)[0])

    def objection(self, logs: Floats, source: str) -> str:
        """What speaks against a description that comes from one of the opinions, or nothing."""
        own = self._boiling(logs)
        others = {name: self._boiling(each) for name, each in self.opinions.items() if name != source}
        if not others:
            return ""
        # The tables mostly share their measurements, so they count only where there is no prediction.
        name = PREDICTION if PREDICTION in others else next(iter(others))
        other = others[name]
        if not (gap := np.abs(own.pressures - other.pressures).max()) < _PRESSURES:
            return f"its bubble pressure differs from {name}'s by up to a factor of {np.exp(gap):.3g}"
        gaps = np.abs(own.gammas - other.gammas)
        if (gaps > np.maximum(_GAMMAS, _SHARE_OF_GAMMA * np.abs(other.gammas))).any():
            return (
                f"a dilute activity coefficient differs from {name}'s by a factor of {np.exp(gaps.max()):.3g}"
            )
        against = [_reversed(own, each, _VOLATILITIES_OF_MOST) for each in others.values()]
        outvoted = np.sum(against, axis=0) > max(len(others) / 2, 1)
        if (_reversed(own, other, _VOLATILITIES) | outvoted).any():
            return "it has an azeotrope that the other sources lack, or lacks one that they have"
        return ""


def _reversed(one: _Boiling, other: _Boiling, margin: float) -> Floats:
    """At each end, whether the two clearly disagree on which component is the more volatile."""
    mine, theirs = one.volatilities, other.volatilities
    return np.asarray((mine * theirs < 0) & (np.abs(mine - theirs) > margin))
