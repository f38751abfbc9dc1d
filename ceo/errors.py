"""The root of the product's errors, and the wording that they share."""

import difflib
from collections.abc import Iterable


class Error(Exception):
    """Base of every error that flowtape raises on purpose."""

    located = False  # whether the message already names the block or the unit


class InputError(Error, ValueError):
    """An argument, a name or a file is not usable. The message says which, and what to give instead."""


class RecordingError(Error, TypeError):
    """Code did something with a variable that a tape cannot hold."""


class NumberWanted(RecordingError):
    """Python or NumPy asked a variable for a plain number, as an array of NumPy's own may do."""


class IndexWanted(NumberWanted):
    """An index was refused, as that of a plain array is if it is a variable."""


class TapeDiffers(RecordingError):
    """A tape does not give what its code gives on numbers."""


class Escaped(RecordingError):
    """A variable is used outside its recording."""

    variable: object = None


class TooLarge(RecordingError):
    """An array, or a matrix of derivatives, has more entries than the limit."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def plural(noun: str, count: int) -> str:
    """A regular noun, in the form for so many."""
    return noun if count == 1 else f"{noun}s"


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to a wrong one."""
    names = list(known)
    if not names:
        return "There are none."
    folded = {known_name.lower(): known_name for known_name in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    offer = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{offer}Valid names: {listing(names)}."
