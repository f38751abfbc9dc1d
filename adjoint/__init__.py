"""Running the two-level graph: steady state, time integration, reverse sweep, gradient check, drawing."""

from typing import TYPE_CHECKING

from adjoint import notebook  # noqa: F401  (importing it adds the pictures)
from adjoint.errors import BlockError, ConvergenceError, RequirementError
from adjoint.model import Model
from adjoint.plain import grad, hessian, jacobian
from adjoint.state import State
from blocks.errors import RangeWarning
from ceo.lazy import on_first_use

if TYPE_CHECKING:
    from adjoint.check.comparison import check_gradient
    from adjoint.drawing import draw

__all__ = [
    "BlockError",
    "ConvergenceError",
    "Model",
    "RangeWarning",
    "RequirementError",
    "State",
    "check_gradient",
    "draw",
    "grad",
    "hessian",
    "jacobian",
]

__getattr__ = on_first_use(globals(), {"check_gradient": "check.comparison", "draw": "drawing"})
