"""Distillation columns: the rigorous one, and the shortcut of Fenske, Underwood and Gilliland."""

from blocks.units.distillation.rigorous import column
from blocks.units.distillation.shortcut import shortcut_column

__all__ = ["column", "shortcut_column"]
