"""Pictures of the two-level graph."""

from adjoint.drawing.picture import Picture, quoted

__all__ = ["Picture", "quoted"]
