"""Timing by turns, and the row that every benchmark reports."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One measurement. `target` is the least wanted ratio of the peer's figure to ours."""

    work: str
    ours: float
    peer: float | None = None
    peer_name: str = ""
    target: float | None = None
    unit: str = "s"
    note: str = ""
    against: float | None = None  # the figure that the target is set against, if not the peer's

    @property
    def ratio(self) -> float | None:
        """The peer's figure over ours."""
        return None if self.peer is None else self.peer / self.ours


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*runners: Callable[[], object], repeats: int = 20) -> tuple[float, ...]:
    """The least time of each runner. They take turns, so that a noisy machine slows all alike."""
    least = [math.inf] * len(runners)
    for _ in range(repeats):
        least = [min(best, seconds(runner)) for best, runner in zip(least, runners, strict=True)]
    return tuple(least)


def peak_megabytes() -> float:
    """The most memory that this process has held. On Linux `ru_maxrss` would count the parent's too."""
    if sys.platform != "linux":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status", encoding="utf-8") as file:
        return next(int(line.split()[1]) for line in file if line.startswith("VmHWM")) * 1024 / 1e6
