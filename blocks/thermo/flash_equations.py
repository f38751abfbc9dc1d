"""The equations of phase equilibrium, stated once, for a flash's Newton steps and for its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ceo
from blocks.thermo.flashable import Flashable, vector
from blocks.thermo.flashable import Phase as PhaseName
from blocks.thermo.phase_split.work import (
    BINARY_SMOOTHING,
    LEAST_SMOOTHING,
    NEAR_CRITICAL,
    NEARLY_BINARY,
    SMOOTHING,
)
from blocks.thermo.scalar_search import clipped
from ceo import where
from ceo.aliases import Scalar, Vector
from ceo.tape.functions import stop_gradient
from ceo.tape.products import dot, total

Property = Callable[[Scalar, Scalar, Vector, PhaseName], Scalar]  # such as a model's `enthalpy`
LARGEST_LOG_K = 250.0  # its exponential can still be squared


def log_k(thermo: Flashable, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
    """The model's ln K, within `LARGEST_LOG_K`. A K of exactly 0 is then harmless."""
    with np.errstate(divide="ignore"):
        return clipped(vector(thermo.log_k(T, P, x, y)), LARGEST_LOG_K)


def smoothing_width(z: Vector, log_k: Vector, log_ratio: Scalar) -> Scalar:
    """The range of ln K that is added to a fluid's own boiling range."""
    own = dot(z, log_k * log_k) / SMOOTHING
    near = ceo.minimum(ceo.maximum(log_ratio, 0.0) / NEAR_CRITICAL, 1.0)
    # Flat at both ends, so that it leaves the slopes of a pure fluid alone and fades with no kink.
    return where(own < 1, SMOOTHING * (1 - own * own) ** 2 * near**4, 0.0)


def three_phase_smoothing(z: Vector) -> Scalar:
    """The range of ln K over which three phases of a binary are made to exist."""
    own = ceo.minimum((1 / 6 + dot(z * z, z / 3 - 0.5)) / NEARLY_BINARY, 1.0)
    return LEAST_SMOOTHING + BINARY_SMOOTHING * (1 - own * own) ** 2


class Phase(NamedTuple):
    """One phase: its share of the moles, its mole fractions, and those over the first liquid's, unscaled."""

    fraction: Scalar
    x: Vector
    ratios: Vector


class Phases(NamedTuple):
    """A mixture at equilibrium. Nothing in it may be trusted unless `converged` holds.

    A phase that is absent has the first liquid's composition, except for the first bubble or drop of
    `flash_vf`. A model that cannot demix has one entry in `liquids`, and the others have two.
    """

    T: Scalar
    P: Scalar
    vapor: Phase
    liquids: tuple[Phase, ...]
    log_k: Vector  # of the vapour over the first liquid
    paired: Scalar  # whether those two are at equilibrium
    converged: Scalar = True
    demixes: Scalar = False  # a third liquid would form, which is not modelled

    @property
    def vapor_fraction(self) -> Scalar:
        """The vapour's share of the moles."""
        return self.vapor.fraction

    @property
    def liquid_fraction(self) -> Scalar:
        """The share of both liquids."""
        return sum(liquid.fraction for liquid in self.liquids)

    @property
    def second_share(self) -> Scalar:
        """The second liquid's share of both liquids."""
        if len(self.liquids) == 1:
            return 0.0
        second = self.liquids[1].fraction
        return second / where(second > 0, self.liquid_fraction, 1.0)

    @property
    def y(self) -> Vector:
        """The vapour's mole fractions."""
        return self.vapor.x

    @property
    def x(self) -> Vector:
        """The mole fractions of both liquids together."""
        first, second = self.liquids[0], self.liquids[-1]
        if len(self.liquids) == 1:
            return first.x
        share = self.second_share
        return (1 - share) * first.x + share * second.x

    def molar(self, quantity: Property) -> Scalar:
        """A property of the whole, such as `thermo.enthalpy`, per mole of all phases."""
        liquids = sum(each.fraction * quantity(self.T, self.P, each.x, "liquid") for each in self.liquids)
        return liquids + self.vapor.fraction * quantity(self.T, self.P, self.y, "vapor")

    def divide(self, flows: Vector) -> list[Vector]:
        """The component flows of the vapour and of each liquid."""
        parts = [phase.fraction * phase.ratios for phase in (self.vapor, *self.liquids)]
        scale = flows / sum(parts[2:], parts[1] + parts[0])
        return [scale * part for part in parts]

    def parted_temperatures(self, thermo: Flashable, z: Vector) -> tuple[Scalar, Scalar]:
        """T of the vapour and of the liquids once parted. Only smoothing makes them differ from T."""
        T, P, x, y, logs = self.T, self.P, self.liquids[0].x, self.y, self.log_k
        log_ratio = where(self.paired, thermo.log_density_ratio(T, P, x, y), 0.0)
        whole, own = smoothing_width(z, logs, log_ratio), smoothing_width(y, logs, log_ratio)
        slope = dot(y, log_k(thermo, T * (1 + 1e-7), P, x, y) - logs) / (1e-7 * T)
        slope = stop_gradient(where(slope > 0, slope, np.inf))
        margin = stop_gradient(smoothing_width(0 * z, logs, log_ratio)) * 1e-4
        bubble = T - whole * self.vapor_fraction / slope
        dew = bubble + where(own + whole > 0, own + margin, 0.0) / slope
        three = self.paired & (self.liquids[-1].fraction > 0) if len(self.liquids) > 1 else False
        apart = where(three, 3 * BINARY_SMOOTHING / slope, 0.0)
        return dew + apart, bubble - where(whole > 0, margin, 0.0) / slope - apart


class PhaseSet(NamedTuple):
    """The feed, and which equations hold: those of the vapour, and those of a second liquid."""

    z: Vector
    paired: Scalar
    two_liquids: Scalar

    def _amounts(self, u: Vector) -> tuple[list[Scalar], list[Vector], list[Vector]]:
        """For the vapour and each liquid: its fraction, its ratios, and its mole fractions unscaled."""
        size = len(self.z)
        fractions, ratios = [u[1], u[0]], [ceo.exp(u[2 : 2 + size]), np.ones(size)]
        if len(u) > 2 + size:
            fractions.append(u[2 + size])
            ratios.append(ceo.exp(u[3 + size :]))
        parts = [fraction * ratio for fraction, ratio in zip(fractions, ratios, strict=True)]
        x = self.z / sum(parts[2:], parts[1] + parts[0])
        return fractions, ratios, [ratio * x for ratio in ratios]

    def phases(self, T: Scalar, P: Scalar, u: Vector) -> Phases:
        """The phases at the unknowns u, which lie as in `phase_split.work`."""
        vapor, *liquids = (
            Phase(fraction, amounts * (1 / total(amounts)), ratios)
            for fraction, ratios, amounts in zip(*self._amounts(u), strict=True)
        )
        return Phases(T, P, vapor, tuple(liquids), u[2 : 2 + len(self.z)], self.paired)

    def residuals(self, thermo: Flashable, u: Vector, at: Phases) -> Vector:
        """Fractions that sum to 1, mole fractions with one sum in all phases, and equal fugacities."""
        size, (T, P), x, y = len(self.z), at[:2], at.liquids[0].x, at.y
        fractions, _, amounts = self._amounts(u)
        sums, model = [total(each) for each in amounts], log_k(thermo, T, P, x, y)
        smoothing = smoothing_width(self.z, at.log_k, thermo.log_density_ratio(T, P, x, y))
        boiling = ceo.log(sums[0] / sums[1]) - smoothing * fractions[0]
        second = np.zeros(0)
        if len(fractions) == 3:
            v, a, b = fractions
            three = self.paired & self.two_liquids
            pairs = where(three, v * a + b * (v + a), 1.0)
            width = where(three, three_phase_smoothing(self.z), 0.0) / (pairs * pairs)
            boiling += width * ((a * b) ** 2 - (v * b) ** 2)
            parting = ceo.log(sums[2] / sums[1]) + width * ((v * a) ** 2 - (v * b) ** 2)
            equal = u[3 + size :] - (model - log_k(thermo, T, P, at.liquids[1].x, y))
            second = where(self.two_liquids, np.hstack([parting, equal]), u[2 + size :])
        vapor = where(self.paired, np.hstack([boiling, at.log_k - model]), u[1 : 2 + size])
        return np.hstack([sum(fractions) - 1, vapor, second])
