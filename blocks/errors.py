"""Errors in the description of a plant."""

from ceo import InputError


class FlowsheetError(InputError):
    """Blocks are declared or wired in a way that cannot be solved."""
