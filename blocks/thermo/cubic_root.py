"""A root of a cubic polynomial in closed form, with operations that run in vector lanes."""

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebfit, chebpts1

import ceo
from ceo.aliases import Scalar
from ceo.loops.implicit import implicit_root
from ceo.tape.functions import stop_gradient

# cos(t / 3) as a polynomial in 2 cos(t / 2) - 1, in which it is smooth for t from 0 to pi. Good to 1e-13.
_NODES = chebpts1(16)
_TRISECTION = cheb2poly(chebfit(_NODES, np.cos(2 / 3 * np.arccos((_NODES + 1) / 2)), 15)).tolist()


def _trisected(cosine: Scalar) -> Scalar:
    """cos(acos(cosine) / 3), by Estrin's scheme."""
    w, terms = ceo.sqrt(2 + 2 * cosine) - 1, _TRISECTION
    while len(terms) > 1:
        w, terms = w * w, [low + high * w for low, high in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def cubic_root(c2: Scalar, c1: Scalar, c0: Scalar, least: Scalar, smallest: bool) -> Scalar:
    """The largest root of Z^3 + c2 Z^2 + c1 Z + c0, or the smallest above `least`, with exact slopes."""
    a, b, c = stop_gradient(c2), stop_gradient(c1), stop_gradient(c0)
    p, q = b / 3 - a * a / 9, (a * b / 3 - c) / 2 - a * a * a / 27
    gap = q * q + p * p * p
    with np.errstate(all="ignore"):  # the branch that is not taken may have no value
        # Unlike cbrt, acos and cos, these run in vector lanes.
        cube = ceo.where(q < 0, -1.0, 1.0) * ceo.exp(ceo.log(abs(q) + ceo.sqrt(abs(gap))) * (1 / 3))
        radius = ceo.sqrt(abs(p))
        cosine = ceo.maximum(ceo.minimum(q / (radius * radius * radius), 1.0), -1.0)
        Z = ceo.where(gap > 0, cube - p / cube, 2 * radius * _trisected(cosine)) - a / 3
        if smallest:
            # The closed form loses small roots at low pressure; their product and sum do not.
            product = -c / Z
            half_sum = (b - product) / (2 * Z)
            spread = half_sum * half_sum - product
            lowest = product / (half_sum + ceo.sqrt(abs(spread)))
            Z = ceo.where((spread >= 0) & (lowest > stop_gradient(least)) & (lowest < Z), lowest, Z)
    inverse_slope = stop_gradient(1 / ((3 * Z + 2 * a) * Z + b))
    return implicit_root(lambda Z: ((Z + c2) * Z + c1) * Z + c0, Z, inverse_slope)
