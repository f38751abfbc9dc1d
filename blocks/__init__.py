"""Level 2, as description: blocks, flowsheets, streams, thermodynamics and unit operations."""

import importlib

from blocks.dynamics import ode
from blocks.errors import FlowsheetError
from blocks.flowsheet import Flowsheet
from blocks.opaque import external, starter
from blocks.parts import block, caution, equation, require, unit, unknown
from blocks.stream import Stream

__all__ = [
    "Flowsheet",
    "FlowsheetError",
    "Stream",
    "block",
    "caution",
    "equation",
    "external",
    "ode",
    "require",
    "starter",
    "unit",
    "unknown",
]


def __getattr__(name: str) -> object:
    """`blocks.units` and `blocks.thermo` load on first use."""
    if name in ("units", "thermo"):
        return importlib.import_module(f"blocks.{name}")
    raise AttributeError(f"module 'blocks' has no attribute {name!r}")
