"""Level 2, as description: blocks, flowsheets, streams, thermodynamics and unit operations."""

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
