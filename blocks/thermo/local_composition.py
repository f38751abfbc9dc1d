"""NRTL and UNIQUAC: liquids with two parameters for each pair, from a table or fitted to UNIFAC."""

from collections.abc import Iterable

import numpy as np

import ceo
from blocks.thermo.activity import Raoult
from blocks.thermo.binary_parameters import Pair, PairValues, pair_matrix
from blocks.thermo.component import Component, MissingProperty, is_constant
from blocks.thermo.data.pairs import size_and_area
from blocks.thermo.data.standard_state import R
from blocks.thermo.fitted_pairs import FittedLiquid
from blocks.thermo.henry import Gases
from blocks.thermo.model import vector
from ceo.aliases import Floats, Matrix, Scalar, Vector
from ceo.errors import InputError, listing
from ceo.recording.recorder import once_on_a_tape
from ceo.tape.products import dot

# A pair whose ln gamma at infinite dilution is above this, on both sides, gets NRTL's alpha for two liquids.
_IMMISCIBLE = 2.5


class NRTL(FittedLiquid):
    """Renon and Prausnitz's liquid: tau = a + b / T and G = exp(-alpha tau), with b in K.

    Each parameter is one number, a matrix, or a dict by pairs such as {("ethanol", "water"): -29.2}. What is
    not given of `b` and `alpha` comes from the ChemSep tables. A pair that has no sound row there is an
    error, unless it is to be fitted to UNIFAC by `estimate=True`.
    """

    _table = "NRTL"

    def __init__(
        self,
        components: Iterable[str | Component],
        b: PairValues = None,
        alpha: PairValues = None,
        a: PairValues = 0.0,
        *,
        estimate: bool = False,
        henry: Gases = (),
    ) -> None:
        super().__init__(components, henry, b)
        pairs = pair_matrix(self, "b", b, ("nrtl", "bij"), symmetric=False)
        alphas = pair_matrix(self, "alpha", alpha, ("nrtl", "alphaij"), symmetric=True)
        self.a = pair_matrix(self, "a", a, ("nrtl", "aij"), symmetric=False).values
        self.b, self.alpha, self._unsettled = pairs.values, alphas.values, alphas.missing
        self._complete(
            pairs,
            estimate,
            self._tuned(a=a, b=b, alpha=alpha),
            " and alpha={('one', 'other'): 0.3}; b = 0 both ways makes a pair ideal",
        )
        if missing := [
            self.pair_name(pair) for pair in self.solvent_pairs(alphas.missing) if pair not in pairs.missing
        ]:
            raise MissingProperty(
                f"NRTL has no alpha for {listing(missing)}. Give alpha={{('one', 'other'): 0.3}}."
            )

    def _prepare_fit(self, pair: Pair, wanted: Floats) -> None:
        if pair in self._unsettled:
            self.alpha[pair] = self.alpha[pair[::-1]] = (
                0.2 if min(wanted[0, 0], wanted[-1, 1]) > _IMMISCIBLE else 0.3
            )

    def _binary(self, pair: Pair, b: Floats) -> Raoult:
        own = np.ix_(pair, pair)
        components = [self.components[k] for k in pair]
        return NRTL(components, [[0, b[0]], [b[1], 0]], self.alpha[own], self.a[own], henry=False)

    @once_on_a_tape
    def _matrices(self, T: Scalar) -> tuple[Matrix, Matrix, Matrix]:
        tau = self.a + self.b / T
        G = ceo.exp(-self.alpha * tau)
        return G, G * tau, G * self.b

    def log_gamma(self, T: Scalar, x: Vector) -> Vector:
        """The logarithms of the activity coefficients."""
        x, (G, weighted, _) = vector(x), self._matrices(T)
        S = dot(G.T, x)
        C = dot(weighted.T, x) / S
        return C + dot(weighted, x / S) - dot(G, C * (x / S))

    def excess_enthalpy(self, T: Scalar, x: Vector) -> Scalar:
        """The heat of mixing in J/mol: R times the slope of G_excess / RT by 1/T."""
        x, (G, weighted, heats) = vector(x), self._matrices(T)
        S = dot(G.T, x)
        C = dot(weighted.T, x) / S
        slopes = dot((heats - self.alpha * self.b * weighted).T, x) + C * dot((self.alpha * heats).T, x)
        return R * dot(slopes, x / S)


def _tabulated_size(component: Component, name: str) -> float:
    """UNIQUAC's "r" or "q"."""
    if component.cas and (found := size_and_area(component.cas)):
        return found[0] if name == "r" else found[1]
    raise MissingProperty(
        f"UNIQUAC has no {name} for {component.name!r}. Give {name}={{{component.name!r}: ...}}."
    )


class UNIQUAC(FittedLiquid):
    """Abrams and Prausnitz's liquid: tau = exp(a + b / T), with b in K, and a coordination number of 10.

    `a`, `b` and `estimate` are as for `NRTL`. The volumes `r` and the areas `q` are lists, or dicts by
    component. What is left out comes from the tables.
    """

    _table = "UNIQUAC"

    def __init__(
        self,
        components: Iterable[str | Component],
        b: PairValues = None,
        a: PairValues = 0.0,
        r: Vector = None,
        q: Vector = None,
        *,
        estimate: bool = False,
        henry: Gases = (),
    ) -> None:
        super().__init__(components, henry, b)
        self.r, self.q = self._sizes("r", r), self._sizes("q", q)
        pairs = pair_matrix(self, "b", b, ("uniquac", "bij"), symmetric=False)
        self.a, self.b = pair_matrix(self, "a", a, ("uniquac", "aij"), symmetric=False).values, pairs.values
        tuned = self._tuned(a=a, b=b) if r is None and q is None else pairs.sources
        self._complete(pairs, estimate, tuned, "")

    def _sizes(self, name: str, given: Vector) -> Vector:
        size = len(self.components)
        if given is not None and not hasattr(given, "items") and np.shape(given) != (size,):
            raise InputError(
                f"{name} is {given!r}, but there are {size} components. Give one for each, or a dict."
            )
        given = {} if given is None else given
        listed = given if hasattr(given, "items") else dict(enumerate(given))
        values = dict.fromkeys(self.henry, 1.0) | {self.index(key): value for key, value in listed.items()}
        for k, component in enumerate(self.components):
            if k not in values:
                values[k] = _tabulated_size(component, name)
            if not is_constant(values[k], above=0.0):
                raise InputError(f"{name} of {component.name!r} is {values[k]!r}. Give a positive number.")
        return vector(values[k] for k in range(size))

    def _binary(self, pair: Pair, b: Floats) -> Raoult:
        own = list(pair)
        components = [self.components[k] for k in own]
        return UNIQUAC(
            components,
            [[0, b[0]], [b[1], 0]],
            self.a[np.ix_(own, own)],
            self.r[own],
            self.q[own],
            henry=False,
        )

    @once_on_a_tape
    def _tau(self, T: Scalar) -> Matrix:
        return ceo.exp(self.a + self.b / T)

    def log_gamma(self, T: Scalar, x: Vector) -> Vector:
        """The logarithms of the activity coefficients."""
        x, tau = vector(x), self._tau(T)
        volume, area = self.r / dot(x, self.r), self.q / dot(x, self.q)
        S = dot(tau.T, x * area)
        combinatorial = (
            1 - volume + ceo.log(volume) - 5 * self.q * (1 - volume / area + ceo.log(volume / area))
        )
        return combinatorial + self.q * (1 - ceo.log(S) - dot(tau, x * area / S))

    def excess_enthalpy(self, T: Scalar, x: Vector) -> Scalar:
        """The heat of mixing in J/mol."""
        areas, tau = vector(x) * self.q, self._tau(T)
        return -R * dot(areas, dot((tau * self.b).T, areas) / dot(tau.T, areas))
