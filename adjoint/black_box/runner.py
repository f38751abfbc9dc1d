"""What a plant asks of a block that is not a tape, on flat arrays of numbers."""

import numpy as np

from ceo.aliases import Floats
from ceo.errors import Error


class RunnerError(Error):
    """A runner has no result for these inputs. The plant adds the name of the block."""


class Runner:
    """The value and the derivatives of one block type. A subclass need not give `reverse` or `tangent`."""

    precision = 1e-15  # the relative noise in its values
    exact_hessian = False  # whether its second derivatives are, too
    remark: str | None = None  # what a starter said of its last guesses
    exact = True  # whether its first derivatives are as good as its values

    def value(self, x: Floats) -> Floats:
        """The outputs."""
        raise NotImplementedError

    def auxiliary(self, x: Floats) -> Floats:
        """The auxiliary outputs, if its recording has any. It is asked just after `value`."""
        raise NotImplementedError

    def jacobian(self, x: Floats) -> Floats:
        """Outputs by inputs."""
        raise NotImplementedError

    def reverse(self, x: Floats, y_bar: Floats) -> Floats:
        """The adjoints of the inputs, from those of the outputs."""
        used = y_bar != 0
        return np.asarray(y_bar[used] @ self.jacobian(x)[used])

    def tangent(self, x: Floats, dx: Floats) -> Floats:
        """How the outputs move when the inputs move along dx."""
        used = dx != 0
        return np.asarray(self.jacobian(x)[:, used] @ dx[used])

    def hessian_vector(self, x: Floats, y_bar: Floats, dx: Floats) -> Floats:
        """How the adjoints of the inputs move along dx."""
        raise NotImplementedError
