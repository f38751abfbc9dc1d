"""Vapour–liquid equilibrium on numbers or variables. Iterations find it; it is differentiated at the root."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ceo
from blocks.thermo.component import R
from blocks.thermo.model import PropertyModel, vector
from blocks.thermo.scalar_search import clipped, find_zero, tied
from blocks.thermo.stability import GLIDE, Found, compositions, find_phases, glide, log_k, other_liquid
from ceo import where
from ceo.functions import frozen
from ceo.iteration import at_root, iterate, linearize
from ceo.linalg import solve

Property = Callable[..., Any]  # a model's `enthalpy`, `entropy` or `volume`


class Phases(NamedTuple):
    """A mixture at equilibrium. Nothing in it may be trusted unless `converged` holds.

    A phase that is absent has the composition of the feed, except for the first bubble or drop of `saturate`.
    """

    T: Any
    P: Any
    vapor_fraction: Any
    liquid_fraction: Any
    x: Any
    y: Any
    log_k: Any
    converged: Any
    demixes: Any  # a second liquid would form, which is not modelled

    def molar(self, quantity: Property) -> Any:
        """A property of the whole, such as `thermo.enthalpy`, per mole of both phases."""
        liquid, vapor = quantity(self.T, self.P, self.x, "liquid"), quantity(self.T, self.P, self.y, "vapor")
        return self.liquid_fraction * liquid + self.vapor_fraction * vapor

    def divide(self, flows: Any) -> tuple[Any, Any]:
        """The component flows of the vapour and of the liquid."""
        rising = self.vapor_fraction * ceo.exp(self.log_k)
        scale = flows / (self.liquid_fraction + rising)
        return scale * rising, scale * self.liquid_fraction

    def parted_temperatures(self, thermo: PropertyModel) -> tuple[Any, Any]:
        """T of the vapour and of the liquid once parted. They differ from T only within the boiling glide."""
        T, P, x, y, logs = self.T, self.P, self.x, self.y, self.log_k
        z = self.liquid_fraction * x + self.vapor_fraction * y
        saturated = ((self.vapor_fraction > 0) & (self.liquid_fraction > 0)) | (logs @ logs > 0)
        contrast = where(saturated, thermo.contrast(T, P, x, y), 0.0)
        whole, own = glide(z, logs, contrast), glide(y, logs, contrast)
        slope = y @ (log_k(thermo, T * (1 + 1e-7), P, x, y) - logs) / (1e-7 * T)
        slope, margin = frozen(where(slope > 0, slope, np.inf)), 1e-4 * GLIDE
        bubble = self.T - whole * self.vapor_fraction / slope
        dew = bubble + where(own + whole > 0, own + margin, 0.0) / slope
        return dew, bubble - where(whole > 0, margin, 0.0) / slope


def _equations(thermo: PropertyModel, z: Any, T: Any, P: Any, logs: Any, vapor: Any, liquid: Any) -> Any:
    """Equal fugacities, and mole fractions that sum to the same in both phases."""
    x, y, sum_x, sum_y = compositions(z, logs, vapor, liquid)
    width = glide(z, logs, thermo.contrast(T, P, x, y))
    return np.hstack([logs - log_k(thermo, T, P, x, y), ceo.log(sum_y / sum_x) - width * vapor])


def _phases(z: Any, T: Any, P: Any, found: Found) -> Phases:
    x, y, _, _ = compositions(z, found.log_k, found.vapor, found.liquid)
    return Phases(T, P, found.vapor, found.liquid, x, y, found.log_k, found.converged > 0, found.demixes > 0)


def _refined(
    thermo: PropertyModel, z: Any, T: Any, P: Any, found: Found, excess: Callable[[Phases], Any] | None = None
) -> Phases:
    """The exact root next to `found`, with its derivatives. With `excess`, T moves to make that zero."""
    size = len(z)
    both, mostly_vapor = (found.vapor > 0) & (found.liquid > 0), found.vapor > 0.5

    def at(u: Any) -> Phases:
        minor = u[size]
        vapor, liquid = where(mostly_vapor, 1 - minor, minor), where(mostly_vapor, minor, 1 - minor)
        return _phases(
            z, u[-1] if excess else T, P, found._replace(log_k=u[:size], vapor=vapor, liquid=liquid)
        )

    def residual(u: Any) -> Any:
        p = at(u)
        equations = _equations(thermo, z, p.T, P, p.log_k, p.vapor_fraction, p.liquid_fraction)
        equations = where(both, equations, u[: size + 1])  # one phase: ln K and the other's fraction are 0
        return np.hstack([equations, excess(p)]) if excess else equations

    rough = [*found.log_k, ceo.minimum(found.vapor, found.liquid)]
    u = at_root(residual, vector([*rough, T] if excess else rough))
    # At the very boundary, rounding may leave a fraction just below zero. Its slope is kept.
    u[size] -= frozen(ceo.minimum(u[size], 0.0))
    u[: size + 1] = where(both, u[: size + 1], 0.0)  # exactly, not to the rounding of the linear solve
    return at(u)


def _fractions(thermo: PropertyModel, z: Any) -> Any:
    z = vector(z)
    if z.shape != (len(thermo.components),):
        raise ceo.InputError(f"There are {z.size} mole fractions for {len(thermo.components)} components.")
    return z


def split(thermo: PropertyModel, z: Any, T: Any, P: Any) -> Phases:
    """The stable phases of the mole fractions z at T and P."""
    z = _fractions(thermo, z)
    T = tied(T, z, P, thermo.variables_inside())
    with np.errstate(all="ignore"):
        return _refined(thermo, z, T, P, find_phases(thermo, z, T, P))


def match(
    thermo: PropertyModel,
    z: Any,
    P: Any,
    *,
    guess: Any = 300.0,
    enthalpy: Any = None,
    entropy: Any = None,
    skip: Any = False,
) -> Phases:
    """The stable phases at P with a given molar enthalpy or entropy. The search starts from T = `guess`.

    Where `skip` holds, T stays at the guess. That serves an empty stream, which has no molar properties.
    """
    if (enthalpy is None) == (entropy is None):
        raise ceo.InputError("`match` needs either `enthalpy` or `entropy`.")
    z, size = _fractions(thermo, z), len(thermo.components)
    given = tied(guess, z, P, entropy if enthalpy is None else enthalpy, thermo.variables_inside())
    guess = frozen(given)

    def excess(phases: Phases) -> Any:
        if enthalpy is None:
            miss = (phases.molar(thermo.entropy) - entropy) / R
        else:
            miss = (phases.molar(thermo.enthalpy) - enthalpy) / (R * guess)
        return where(skip, (phases.T - given) / guess, miss)

    def trial(warming: Any) -> tuple[Any, Found]:
        T = temperature(warming)
        found = find_phases(thermo, z, T, P)
        return excess(_phases(z, T, P, found)), found

    def temperature(warming: Any) -> Any:
        return guess * ceo.exp(clipped(warming - 1, 4.0))  # the offset makes the search's precision relative

    blank = Found(np.zeros(size), 0.0, 0.0, 0.0, 0.0)
    with np.errstate(all="ignore"):
        warming, miss, last = find_zero(
            trial, tied(1.0, guess), slope=15.0, reach=0.25, tolerance=1e-9, blank=blank
        )
        found, T = Found(*last), temperature(warming)
        converged = (found.converged > 0) & (abs(miss) < 1e-5)
        # Where there is no solution, a Newton step towards one would only make the numbers wilder.
        aim = where(converged, 0.0, miss)
        return _refined(thermo, z, T, P, found._replace(converged=converged), lambda p: excess(p) - aim)


def saturate(thermo: PropertyModel, z: Any, vapor_fraction: Any, *, T: Any = None, P: Any = None) -> Phases:
    """The two phases with a given vapour fraction, at T or at P. 0 is the bubble point, 1 the dew point."""
    if (T is None) == (P is None):
        raise ceo.InputError("`saturate` needs either `T` or `P`.")
    z = _fractions(thermo, z)
    given = tied(T if P is None else P, z, vapor_fraction, thermo.variables_inside())
    curve = _SaturationCurve(thermo, z, vapor_fraction, finds_T=T is None)
    with np.errstate(all="ignore"):
        rough, converged, demixes = curve.follow(given)
        u = at_root(lambda u: where(converged > 0, curve.equations(u, given), u - rough), rough)
        found = Found(u[:-1], vapor_fraction, 1 - vapor_fraction, converged, demixes)
        return _phases(z, *curve.conditions(u[-1], given), found)


class _SaturationCurve:
    """A line of constant vapour fraction. Its unknowns are ln K, then ln T or -ln P: K rises with either."""

    def __init__(self, thermo: PropertyModel, z: Any, vapor: Any, finds_T: bool) -> None:
        self.thermo, self.z, self.vapor, self.finds_T = thermo, z, vapor, finds_T
        self.start = np.log(350.0) if finds_T else -np.log(1e5)
        self.slope = 12.0 if finds_T else 1.0  # of a typical ln K
        self.retreat = 0.5 if finds_T else 0.92  # of the given P or T, away from the critical point

    def conditions(self, v: Any, given: Any) -> tuple[Any, Any]:
        """T and P."""
        return (ceo.exp(v), given) if self.finds_T else (given, ceo.exp(-v))

    def equations(self, u: Any, given: Any) -> Any:
        """Zero on the curve."""
        return _equations(
            self.thermo, self.z, *self.conditions(u[-1], given), u[:-1], self.vapor, 1 - self.vapor
        )

    def _mixture(self, u: Any, given: Any) -> tuple[Any, Any, Any, Any]:
        return *self.conditions(u[-1], given), *compositions(self.z, u[:-1], self.vapor, 1 - self.vapor)[:2]

    def _estimate(self, v: Any, given: Any) -> Any:
        return clipped(vector(self.thermo.estimate_log_k(*self.conditions(v, given))), 250.0)

    def _approach(self, correction: Any, v: Any, given: Any, skip: Any) -> Any:
        """A few substitutions, each of which solves the balance on the estimated K times a correction."""

        def step(correction: Any, u: Any) -> tuple[list[Any], Any]:
            def imbalance(v: Any) -> tuple[Any, tuple[()]]:
                logs = self._estimate(v, given) + correction
                _, _, sum_x, sum_y = compositions(self.z, logs, self.vapor, 1 - self.vapor)
                return ceo.log(sum_y / sum_x), ()

            v = find_zero(imbalance, u[-1], slope=self.slope, reach=3 / self.slope, tolerance=1e-8, most=40)[
                0
            ]
            u = vector([*(self._estimate(v, given) + correction), v])
            change = log_k(self.thermo, *self._mixture(u, given)) - u[:-1]
            return [correction + change, u], skip | np.logical_not(change @ change > 1e-5)

        return iterate(step, correction, vector([*correction, v]), most=25)[1]

    def _newton(self, u: Any, given: Any) -> list[Any]:
        def step(u: Any, _: Any) -> tuple[list[Any], Any]:
            value, slopes = linearize(lambda u: self.equations(u, given), u)
            change = solve(slopes, value)
            length = ceo.maximum(np.max(abs(change[:-1])) / 2, abs(change[-1]) * self.slope * 2)
            converged = length < 1e-9
            lost = np.isnan(length) | (abs(self.thermo.contrast(*self._mixture(u, given))) < 1e-3)
            return [u - change / ceo.maximum(length, 1.0), converged], converged | lost

        return iterate(step, u, 0.0, most=30)

    def follow(self, target: Any) -> list[Any]:
        """The unknowns at `target`, whether they were found, and whether the liquid demixes.

        If the direct attempt fails, as it may near a critical point, the curve is climbed from lower down.
        """
        size = len(self.z)

        def step(best: Any, _found: Any, _demixes: Any, *state: Any) -> tuple[list[Any], Any]:
            given, reached, correction, retried = state
            climbing = (reached > 0) & (retried == 0)
            approach = self._approach(correction, where(reached > 0, best[-1], self.start), given, climbing)
            u, converged = self._newton(where(climbing, best, approach), given)
            T, P, x, y = self._mixture(u, given)
            good = (converged > 0) & (self.thermo.contrast(T, P, x, y) > 5e-3)
            arrived = good & (given == target)
            demixes, logs = other_liquid(self.thermo, T, P, y, y)
            retry = (
                arrived & (demixes > 0) & (self.vapor == 1) & (retried == 0)
            )  # another liquid drops out first
            onward = where(reached > 0, given * (given / reached) ** 1.5, given / self.retreat**0.5)
            back = where(reached > 0, ceo.sqrt(given * reached), given * self.retreat)
            following = where(good, ceo.minimum(onward, target), back)
            stuck = np.logical_not(good) & (given < reached * (1 + 1e-4))
            correction = where(retry, logs - self._estimate(u[-1], given), 0.0)
            result = [where(good, u, best), arrived | (retried > 0), where(good, demixes, 1.0)]
            state = (following, where(good, given, reached), correction, retry)
            return [*result, *state], (arrived & np.logical_not(retry)) | stuck

        start = vector([*np.zeros(size), self.start])
        return iterate(step, start, 0.0, 0.0, target, 0.0, np.zeros(size), 0.0, most=60)[:3]
