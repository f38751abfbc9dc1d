"""What a fit minimises, in the two forms that its methods take."""

import numpy as np

from adjoint.nonlinear_program import NonlinearProgram
from ceo.aliases import Floats
from optimize.core.logarithms import Logarithms
from optimize.fitting.levenberg_marquardt import Squares
from optimize.fitting.study import Misses

# A logarithm starts at this value. The method's first step is about as long as its variables, so a decade.
FIRST_LOGARITHM = float(np.log(10))
# Far from the data, a longer step may gain, yet leap over the minimum onto a plateau with no way back.
LONGEST_LOGARITHMIC_STEP = float(np.log(10))


class WeightedSquares(Squares):
    """The sum of squares, with the fitted standard deviations held at their values in `x`."""

    def __init__(self, misses: Misses, x: Floats, lower: Floats, upper: Floats) -> None:
        study = misses.study
        self.misses, self.has_loops, self.is_smooth = misses, misses.has_loops, misses.is_smooth
        self._deviations = study.deviations(x)
        lower, upper = (np.where(study.is_deviation, x, side) for side in (lower, upper))
        super().__init__(x, lower, upper, study.names, study.data / self._deviations)

    def declared(self, x: Floats) -> Floats:
        """The decisions for some variables."""
        return x

    def set_warm_only(self, on: bool) -> None:
        """For every experiment."""
        self.misses.set_warm_only(on)

    def residuals(self, x: Floats) -> Floats:
        """Those of every experiment, end to end."""
        return self.misses.at(x) / self._deviations

    def slopes(self) -> Floats:
        """Their Jacobian."""
        return self.misses.slopes()[0] / self._deviations[:, None]


class LogarithmicSquares(WeightedSquares):
    """The same, as a function of the logarithms of the decisions that ask for it."""

    def __init__(self, misses: Misses, x: Floats, lower: Floats, upper: Floats) -> None:
        super().__init__(misses, x, lower, upper)
        marked = misses.study.is_log & (self.lower < self.upper) & (x > 0)
        self._scale = scale = Logarithms(marked, self.lower, self.upper)
        self.alike, self.longest_step = marked, np.where(marked, LONGEST_LOGARITHMIC_STEP, np.inf)
        self._shift = np.where(marked, FIRST_LOGARITHM - scale.searched(x), 0.0)
        self.x0, self.lower, self.upper = (
            each + self._shift for each in (scale.searched(x), scale.lower, scale.upper)
        )

    def declared(self, x: Floats) -> Floats:
        """The decisions for some variables."""
        return self._scale.declared(x - self._shift)

    def residuals(self, x: Floats) -> Floats:
        """Those of every experiment, end to end."""
        self._declared = self.declared(x)
        return super().residuals(self._declared)

    def slopes(self) -> Floats:
        """Their Jacobian."""
        return super().slopes() * self._scale.slopes(self._declared)


def standardised(misses: Misses, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The residuals over their standard deviations; and the Jacobians of the model's part, and of ln σ."""
    study = misses.study
    deviations = study.deviations(x)[:, None]
    residuals = misses.at(x) / deviations[:, 0]
    return (
        residuals,
        misses.slopes()[0] / deviations,
        (study.deviation[:, None] == np.arange(x.size)) / deviations,
    )


class Likelihood(NonlinearProgram):
    """The whole criterion with the constraints. Standard deviations are searched by their logarithms too."""

    def __init__(self, misses: Misses, x: Floats, lower: Floats, upper: Floats) -> None:
        self.misses, self.study = misses, misses.study
        study = self.study
        self._scale = Logarithms(
            (study.is_log | study.is_deviation) & (lower < upper) & (x > 0), lower, upper
        )
        self.x0, self.lower, self.upper = self._scale.searched(x), self._scale.lower, self._scale.upper
        self.names, self.output_names = study.names, ["criterion", *study.constraint_names]
        self.constraint_lower, self.constraint_upper = study.constraint_lower, study.constraint_upper
        self.has_loops, self.is_smooth = misses.has_loops, misses.is_smooth
        self.exact_hessian = all(session.exact_hessian for session in misses.sessions)
        self.slow_to_compile = misses.sessions[0].slow_to_compile

    def declared(self, x: Floats) -> Floats:
        """The decisions for some variables."""
        return self._scale.declared(x)

    def set_warm_only(self, on: bool) -> None:
        """For every experiment."""
        self.misses.set_warm_only(on)

    def values(self, x: Floats, /) -> Floats:
        """The criterion, and then the constraints."""
        x = self.declared(x)
        residuals = self.misses.at(x) / self.study.deviations(x)
        self._x = x
        return np.append(residuals @ residuals + self.study.offset(x), self.misses.constraints)

    def jacobian(self) -> Floats:
        """By the variables of the search."""
        r, of_model, of_log_sigma = standardised(self.misses, self._x)
        gradient = 2 * (r @ of_model + (1 - r * r) @ of_log_sigma)
        return np.asarray(np.vstack([gradient, self.misses.slopes()[1]]) * self._scale.slopes(self._x))

    def hessian(self, weights: Floats, /) -> Floats:
        """By the variables of the search."""
        r, of_model, of_log_sigma = standardised(self.misses, self._x)
        cross = -4 * (of_model.T * r) @ of_log_sigma
        own = 2 * of_model.T @ of_model + cross + cross.T + (of_log_sigma.T * (6 * r * r - 2)) @ of_log_sigma
        of_misses = 2 * weights[0] * r / self.study.deviations(self._x)
        declared = weights[0] * own + self.misses.hessian(of_misses, weights[1:])
        slopes = self._scale.slopes(self._x)
        return np.asarray(
            declared * np.outer(slopes, slopes) + np.diag(self._scale.marked * self.gradient(weights))
        )
