"""Time as a clock shows it: 1:05:30, 65:30, or a time of day with its date."""

import re
from collections.abc import Sequence

import numpy as np

from ceo.aliases import Floats
from ceo.errors import InputError

CLOCK = re.compile(
    r"(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4}[ T]+)?"
    r"(?:(?P<first>\d{1,9}):)?(?P<middle>\d{1,9}):(?P<last>\d{2,9}(?:[.,]\d+)?)"
    r"(?: ?[ap]m|Z|[-+]\d\d:\d\d)?",
    re.I,
)


def _count(clock: re.Match[str]) -> float:
    sixties = 60 * int(clock["first"] or 0) + int(clock["middle"])
    return 60 * sixties + float(clock["last"].replace(",", "."))


def clock_values(cells: Sequence[str]) -> Floats:
    """Each time in the unit of its last part, or NaN. Times with a date count from the first."""
    clocks = [CLOCK.fullmatch(cell) for cell in cells]
    found = [clock for clock in clocks if clock]
    times = np.array([*map(_count, found)])
    # A clock that has come round is back by one turn of its dial, less an ordinary step. So the date, whose
    # order differs between countries, is not needed.
    steps = np.diff(times)
    longest = 2 * steps.max(initial=0)
    for turn in (12 * 3600, 24 * 3600) if found[0]["first"] else (12 * 60, 24 * 60, 3600):
        came_round = (steps < 0) & (steps + turn > 0) & (steps + turn <= longest)
        steps[came_round] += turn
        times[1:] += turn * np.cumsum(came_round)
    values = np.full(len(cells), np.nan)
    values[[clock is not None for clock in clocks]] = times - times[0] if found[0]["date"] else times
    return values


def clock_unit(cells: Sequence[str], title: str, given: str | None) -> str:
    """The unit of `clock_values`. Two parts may be hours and minutes, or minutes and seconds."""
    found = [clock for clock in map(CLOCK.fullmatch, cells) if clock]
    if any(clock["first"] or not clock["last"].isdecimal() for clock in found):
        return "s"
    if given in ("s", "min"):
        return given
    if found[0]["date"] or re.search(r"h\w*:m", title, re.I):
        return "min"
    if re.search(r"m\w*:s", title, re.I):
        return "s"
    raise InputError(
        f"the time {found[-1][0]!r} may be minutes and seconds, or hours and minutes. "
        "Give the unit of its last part: --time-unit s or --time-unit min."
    )
