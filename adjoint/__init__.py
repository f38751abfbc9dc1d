"""Running the two-level graph: steady state, time integration, reverse sweep, gradient check, drawing."""

from typing import TYPE_CHECKING

import lazy_loader

from adjoint.drawing import draw
from adjoint.functional import grad, hessian, jacobian
from adjoint.model import Model
from adjoint.runtime.errors import BlockError, ConvergenceError, RequirementError
from adjoint.state import State
from blocks.graph.errors import RangeWarning

if TYPE_CHECKING:
    from adjoint.check.comparison import check_gradient
    from adjoint.sensitivities import sensitivity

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
    "sensitivity",
]

__getattr__, _, _ = lazy_loader.attach(
    __name__, submod_attrs={"check.comparison": ["check_gradient"], "sensitivities": ["sensitivity"]}
)
