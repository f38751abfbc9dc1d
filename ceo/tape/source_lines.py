"""The line of source behind an operation or an error."""

import inspect
import traceback
from bisect import bisect_right
from types import CodeType, FrameType
from typing import NamedTuple

from ceo.authorship import OURS, Author, author_of, works_for_its_caller

Source = tuple[str, int]  # file and line

_LONG_CODE = 4000  # bytes of a line table. Python searches it from its start for each `f_lineno`
_KEPT_TABLES = 4


class _LineTable(NamedTuple):
    """The line that begins at each of some offsets into long code."""

    code: CodeType
    offsets: list[int]
    lines: list[int]


_tables: list[_LineTable] = []  # the latest comes first


def _line_of(frame: FrameType) -> int:
    code = frame.f_code
    if len(code.co_linetable) < _LONG_CODE:
        return frame.f_lineno
    table = next((each for each in _tables if each.code is code), None)
    if table is None:
        spans = list(code.co_lines())
        table = _LineTable(code, [start for start, _, _ in spans], [line or 0 for _, _, line in spans])
        _tables[:] = [table, *_tables][:_KEPT_TABLES]
    return table.lines[bisect_right(table.offsets, frame.f_lasti) - 1]


def caller() -> Source:
    """The user's nearest line on the call stack."""
    frame = inspect.currentframe()
    while frame is not None:
        if not works_for_its_caller(frame.f_code.co_filename):
            return frame.f_code.co_filename, _line_of(frame)
        frame = frame.f_back
    return "", 0


def called_by_user() -> bool:
    """Whether the line that `caller` gives is not one of a built-in unit or property model."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    nearest = next((frame for frame in frames if not works_for_its_caller(frame.f_code.co_filename)), None)
    return nearest is None or author_of(nearest) not in OURS


def users_line() -> Source:
    """As `caller`, but past libraries and units too: the line that the user can change."""
    frames = (
        frame for frame, _ in traceback.walk_stack(inspect.currentframe()) if author_of(frame) is Author.USER
    )
    return next(((frame.f_code.co_filename, frame.f_lineno) for frame in frames), None) or caller()


def quote(source: Source | None) -> str:
    """A place in the user's code with its text, for an error message."""
    import linecache

    if source is None or not source[0]:
        return "an unknown line"
    text = linecache.getline(*source).strip()
    return f"{source[0]}, line {source[1]}" + (f": `{text}`" if text else "")
