"""The slope of a function of numbers by one input, by extrapolated differences at several steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks import FlowsheetError
from ceo.aliases import Floats

FAR_SMALLER = 30.0  # a size that is so many times below another needs a step of its own
_FINER = (FAR_SMALLER, 1e3, 1e5)  # the steps that are tried last, for a function with fine features
_SOUND = 0.2  # of a slope: with a smaller error, it is more than noise
_TELLING_STEP = 1e-6  # a result that does not move at all over so long a step does not depend on the input


class Sampled(NamedTuple):
    """A function, and its results `y` at `x`. Their noise is `precision` times their `terms`."""

    function: Callable[[Floats], Floats]
    x: Floats
    y: Floats
    terms: Floats
    precision: float

    def slope(self, k: int, typical: float, may_be_steep: bool = False) -> Floats:
        """Try steps from the input's own size up to a typical one, and keep the slopes that err least.

        A small input needs a small step if the function is as fine, or a large one if it is just near zero.
        Beside a steep edge, a long step gives a slope that is far too small, and so is its error. If the
        function `may_be_steep`, a vague slope therefore never replaces a sound one.
        """
        best, least = np.full(len(self.y), np.nan), np.full(len(self.y), np.inf)
        size = abs(self.x[k]) or typical
        larger = [scale for scale in (np.sqrt(size * typical), typical) if scale > FAR_SMALLER * size]
        good_enough = 100 * self.precision**0.7  # the best step leaves an error of precision ** 0.8
        failure = None
        for scale in [size, *larger, *(size / divisor for divisor in _FINER)]:
            try:
                slope, error = self._extrapolated(k, 0.3 * self.precision**0.2 * scale)
            except FlowsheetError:
                raise
            except Exception as raised:  # the step has left the function's domain
                failure = raised
                continue
            better = error < least
            if may_be_steep:
                better &= ~((least < _SOUND * abs(best)) & (error > _SOUND * abs(slope)))
            best, least = np.where(better, slope, best), np.where(better, error, least)
            if np.all(least <= good_enough * np.abs(best)):
                break
        if failure is not None and np.isnan(best).any():
            raise failure
        return best

    def _extrapolated(self, k: int, step: float) -> tuple[Floats, Floats]:
        """Richardson's extrapolation of three differences, and its error. One-sided at a domain's edge."""

        def moved(by: float) -> Floats:
            point = self.x.copy()
            point[k] += by
            with np.errstate(all="ignore"):
                result = self.function(point)
            if not np.isfinite(result).all():
                raise FloatingPointError(f"The result is not finite when input {k} is {point[k]}.")
            return result

        def one_sided(h: float) -> Floats:
            return (4 * moved(h) - moved(2 * h) - 3 * self.y) / (2 * h)

        steps, missed = (step, step / 2, step / 4), np.zeros(len(self.y))
        try:
            sides = [(moved(h), moved(-h)) for h in steps]
            a, b, c = ((ahead - behind) / (2 * h) for (ahead, behind), h in zip(sides, steps, strict=True))
            # A bend falls to a sixteenth over these steps, unless they all straddle a narrow feature.
            widest, _, narrowest = (abs(ahead + behind - 2 * self.y) for ahead, behind in sides)
            missed = np.where(narrowest > widest / 2, narrowest / steps[-1], 0.0)
        except Exception:
            try:
                a, b, c = (one_sided(h) for h in steps)
            except Exception:
                a, b, c = (one_sided(-h) for h in steps)
        coarse, fine = (4 * b - a) / 3, (4 * c - b) / 3
        independent = (a == 0) & (c == 0) & (step >= _TELLING_STEP)
        rounding = np.where(independent, 0, 4 * self.precision * self.terms / step)
        return fine, np.abs(fine - coarse) + rounding + missed
