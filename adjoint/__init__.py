"""Running the two-level graph: steady state, time integration, reverse sweep, gradient check, drawing."""

from adjoint.check.comparison import check_gradient
from adjoint.drawing import draw
from adjoint.dynamics import runner as _ode_runner  # noqa: F401  (importing it registers it)
from adjoint.errors import BlockError, ConvergenceError, RequirementError
from adjoint.model import Model
from adjoint.plain import grad, hessian, jacobian
from adjoint.state import State
from blocks.errors import RangeWarning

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
