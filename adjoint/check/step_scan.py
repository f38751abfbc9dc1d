"""Differences of the whole plant at every size of step, each taken once and only when it is asked for."""

import numpy as np

from adjoint.check.methods import Methods
from ceo.aliases import Floats

STEPS = np.logspace(-1, -14, 14, dtype=np.float64)
KINDS = ("forward", "central")
_LIKELIEST_FIRST = np.argsort(abs(np.log10(STEPS) + 5), kind="stable").tolist()


class StepScan:
    """How far differences lie from the `exact` gradient. Each slope is scaled by the size of its variable."""

    def __init__(self, methods: Methods, exact: Floats) -> None:
        self.methods, self.exact = methods, exact
        self._slopes: dict[tuple[int, int], Floats] = {}

    def _miss(self, k: int, step: int) -> Floats:
        if (k, step) not in self._slopes:
            self._slopes[k, step] = np.array(self.methods.differences(k, STEPS[step]))
        return np.asarray(np.abs(self._slopes[k, step] - self.exact[k]) * self.methods.scale[k])

    def misses(self, k: int) -> Floats:
        """Those of one variable, with a row for each step and a column for each kind of difference."""
        return np.array([self._miss(k, step) for step in range(len(STEPS))])

    def confirms(self, k: int, tolerance: float) -> bool:
        """Whether any step comes as close as this."""
        return any((self._miss(k, step) <= tolerance).any() for step in _LIKELIEST_FIRST)

    def closest(self, k: int) -> tuple[str, float, float]:
        """The kind, the relative step and the slope of the difference that comes closest."""
        misses = np.nan_to_num(self.misses(k), nan=np.inf)
        step, kind = map(int, np.unravel_index(misses.argmin(), misses.shape))
        return KINDS[kind], float(STEPS[step]), float(self._slopes[k, step][kind])
