"""Pictures of the two-level graph."""

from adjoint.drawing.picture import Picture, quoted
from adjoint.drawing.plant import draw

__all__ = ["Picture", "draw", "quoted"]
