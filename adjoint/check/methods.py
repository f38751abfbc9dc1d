"""The four ways to the gradient. Each starts at a converged state, and counts its block evaluations."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from adjoint.check.isolated_blocks import BlockSlopes, IsolatedBlocks, isolate
from adjoint.native.records import Query
from adjoint.runtime.errors import ConvergenceError
from adjoint.runtime.workspace import Workspace
from adjoint.steady import derivatives
from adjoint.steady.solve import converge
from adjoint.steady.zero_flow import inward_steps
from ceo.aliases import Floats
from ceo.errors import TooLarge

USUAL_STEP = 1e-7  # of the method "finite-difference", beside the size of the variable
_LONG_STEP = 3e-7  # beyond this there may well be no steady state, and looking for one takes seconds


class Methods:
    """The gradient of a query's output at its point. `lower` and `upper` bound the steps of differences."""

    def __init__(self, space: Workspace, query: Query, lower: Floats, upper: Floats) -> None:
        self.space, self.query, self.lower, self.upper = space, query, lower, upper
        self.x = query.x.copy()
        converge(space, query)
        self.value, self.solution = float(query.y[0]), space.values.copy()
        self.scale = np.where(self.x != 0, np.abs(self.x), np.clip(upper - lower, 1e-300, 1.0))
        steps = inward_steps(space, query)
        self.inward = np.zeros(len(self.x)) if steps is None else np.sign(steps)
        self.by_name: dict[str, Callable[[], tuple[Floats, int]]] = {
            "finite-difference": self.finite_difference,
            "block-difference": lambda: self._by_blocks(IsolatedBlocks.by_differences),
            "block-jacobian": lambda: self._by_blocks(IsolatedBlocks.by_sweeps),
            "adjoint": self.adjoint,
        }

    def _moved(self, k: int, step: float) -> float:
        """The value with one variable moved, or NaN. A long step gets Newton's method and no fallback."""
        self.query.x[k] = self.x[k] + step
        self.space.native.warm_only = abs(step) > _LONG_STEP * self.scale[k]
        try:
            converge(self.space, self.query)
            return float(self.query.y[0])
        except ConvergenceError:
            self.space.restore(self.solution)
            return np.nan
        finally:
            self.query.x[k], self.space.native.warm_only = self.x[k], 0

    def differences(self, k: int, share: float, central: bool = True) -> tuple[float, float]:
        """A one-sided and a central slope, by converging the plant again.

        With a steady state on one side only, both are one-sided. With none, they are NaN.
        """
        if self.inward[k]:  # where a flow opens, a temperature may jump, so both points lie inside
            near, far = (
                (self.x[k] + part * share * self.inward[k] * self.scale[k]) - self.x[k] for part in (0.5, 1)
            )
            slope = (self._moved(k, far) - self._moved(k, near)) / (far - near) if far != near else np.nan
            return slope, slope
        step = float((self.x[k] + share * self.scale[k]) - self.x[k])  # as it is after rounding
        step = -step if self.x[k] + step > self.upper[k] and self.x[k] - step >= self.lower[k] else step
        if step == 0:
            return np.nan, np.nan
        ahead = self._moved(k, step)
        behind = self._moved(k, -step) if central or np.isnan(ahead) else np.nan
        one_sided = (self.value - behind) / step if np.isnan(ahead) else (ahead - self.value) / step
        return one_sided, one_sided if np.isnan(ahead - behind) else (ahead - behind) / (2 * step)

    def finite_difference(self) -> tuple[Floats, int]:
        """Move each decision, and converge the plant again."""
        before = self.space.native.evaluations
        gradient = np.array([self.differences(k, USUAL_STEP, central=False)[0] for k in range(len(self.x))])
        return gradient, self.space.native.evaluations - before

    def adjoint(self) -> tuple[Floats, int]:
        """One reverse sweep over both levels."""
        before = self.space.native.evaluations
        return derivatives.gradient(self.space, self.query), self.space.native.evaluations - before

    def _by_blocks(self, jacobians: Callable[[IsolatedBlocks], BlockSlopes]) -> tuple[Floats, int]:
        self._evaluations = 0
        try:
            gradient = derivatives.one_sided(self.space, self.query, lambda: self._level_2(jacobians))
        except (ConvergenceError, TooLarge):  # differences drown in rounding as a flow closes
            gradient = np.full(len(self.x), np.nan)
        return gradient, self._evaluations

    def _level_2(self, jacobians: Callable[[IsolatedBlocks], BlockSlopes]) -> Floats:
        """The adjoint on level 2 alone, from a Jacobian of each node.

        Each slot has an equation: a result equals its node's linearisation, an unknown makes its residual
        zero, and anything else is given. The transposed system gives the adjoints.
        """
        layout = self.space.layout
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for isolated in isolate(self.space):
            recording, slopes = isolated.recording, jacobians(isolated)
            self._evaluations += isolated.evaluations * layout.is_block(isolated.nodes[0])
            kept = np.isfinite(slopes.values) & isolated.varying[slopes.nodes, slopes.arguments]
            node, result, argument, slope = (part[kept] for part in slopes)
            unknowns = isolated.slots[:, recording.unknown_columns].ravel()
            rows += [isolated.slots[:, recording.result_columns][node, result], unknowns, unknowns]
            columns += [isolated.slots[:, isolated.active][node, argument], unknowns]
            columns += [isolated.slots[:, recording.residual_columns].ravel()]
            values += [-slope, -np.ones(len(unknowns)), np.ones(len(unknowns))]
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        system = csc_array(entries, shape=(layout.size, layout.size)) + eye_array(layout.size, format="csc")
        seed = np.eye(1, layout.size, self.query.y_slots[0])[0]
        try:
            return np.asarray(splu(system).solve(seed, "T")[self.query.x_slots])
        except RuntimeError:  # differences have lost a slope that the system needs
            return np.full(len(self.x), np.nan)
