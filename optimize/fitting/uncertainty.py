"""How well a least-squares optimum determines its parameters, from the Jacobian there."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.optimize import brentq
from scipy.special import chdtr, lambertw, ndtri, stdtrit

from ceo.aliases import Floats
from ceo.errors import InputError

Mask = NDArray[np.bool_]
FLAT = 1e-9  # a singular value below this share of the largest is taken as zero


def check_confidence(confidence: object) -> None:
    """Refuse what is not the level of an interval."""
    if not (isinstance(confidence, numbers.Real) and 0 < float(confidence) < 1):
        raise InputError(f"confidence = {confidence} is outside (0, 1). Give a share, such as 0.95 for 95 %.")


def quantile(confidence: float, dof: int | None) -> float:
    """Half an interval, in standard errors: Student's, or with no `dof` the normal distribution's."""
    return float(ndtri((1 + confidence) / 2) if dof is None else stdtrit(dof, (1 + confidence) / 2))


@dataclass(frozen=True)
class CommonSigma:
    """One fitted standard deviation for `count` observations, of which the constants leave `dof` over.

    Its limits are exact for a linear model (Seber and Wild, Nonlinear Regression, 5.3). Those of χ² hold only
    for many observations: at 95 %, with 12 of them and two constants, they cover 92 % and less.
    """

    count: int
    dof: int

    def reach(self, confidence: float) -> float:
        """Half an interval, in the standard errors of the most likely σ, which is too small."""
        return quantile(confidence, self.dof) * math.sqrt(self.count / self.dof)

    def limit_of_constant(self, confidence: float) -> float:
        """The deviance at the ends of a constant's interval."""
        return self.count * math.log1p(quantile(confidence, self.dof) ** 2 / self.dof)

    def limit_of_sigma(self, confidence: float) -> float:
        """The same for σ. Its deviance is n (r - 1 - ln r), where n r = n (fitted σ / σ)² follows χ²."""

        def covered(deviance: float) -> float:
            ratios = -lambertw(-math.exp(-1 - deviance / self.count), [0, -1]).real
            low, high = chdtr(self.dof, self.count * ratios)
            return float(high - low)

        return float(brentq(lambda limit: covered(limit) - confidence, 1e-14 * self.count, 700 * self.count))


class Uncertainty(NamedTuple):
    """Linearised errors. A parameter held on a bound has NaN; one that can move for nothing has infinity."""

    stderr: Floats
    covariance: Floats
    correlation: Floats
    dof: int

    def intervals(self, values: Floats, reach: float) -> Floats:
        """Each parameter's, as a row of its two ends, `reach` standard errors away."""
        return np.asarray(values[:, None] + reach * self.stderr[:, None] * np.array([-1.0, 1.0]))


def uncertainty(
    J: Floats, sum_of_squares: float | None, free: Mask, transform: Floats | None = None
) -> Uncertainty:
    """The errors of the variables, or of quantities whose Jacobian with respect to them is `transform`.

    Variables that are not `free` count as known. The scatter of the data is estimated from the sum of
    squares. With none, it is 1.
    """
    rows, n = J.shape
    norms = np.linalg.norm(J[:, free], axis=0)
    norms[norms < 1e-150] = 1.0
    # Columns of one length make the rank independent of the units; the padding keeps the factor square.
    scaled = np.vstack([J[:, free] / norms, np.zeros((max(0, norms.size - rows), norms.size))])
    _, s, Vt = np.linalg.svd(
        np.triu(lapack.dgeqrf(scaled)[0][: norms.size]) if norms.size else np.empty((0, 0))
    )
    rank = int(np.count_nonzero(s > FLAT * max(s.max(initial=0), 1.0)))
    dof = rows - rank
    moves = ((np.eye(n) if transform is None else transform)[:, free] / norms) @ Vt.T
    held = ~moves.any(axis=1)
    loose = np.linalg.norm(moves[:, rank:], axis=1) > 1e-5 * np.linalg.norm(moves, axis=1)
    root = moves[:, :rank] / s[:rank]
    root[held | loose] = np.nan
    spread = np.where(held | loose, np.nan, np.linalg.norm(root, axis=1))
    correlation = np.clip(root @ root.T / np.outer(spread, spread), -1, 1)
    stderr = spread
    if sum_of_squares is not None:
        stderr = spread * (math.sqrt(sum_of_squares / dof) if dof > 0 else math.nan)
    covariance = correlation * np.outer(stderr, stderr)
    stderr[loose] = np.inf
    return Uncertainty(stderr, covariance, correlation, dof)
