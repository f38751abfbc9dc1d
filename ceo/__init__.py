"""Level 1: operations, variables, tapes, their derivatives and their machine code."""

from ceo.errors import Error, InputError, RecordingError

__all__ = ["Error", "InputError", "RecordingError"]
