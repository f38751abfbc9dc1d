"""From bytecode to machine code, by the time that the bytecode has taken.

Machine code counts a kernel's runs down from its *credit*, and then asks for a review. Writing the IR is the
caller's work, and is held to a share of the time spent in all bytecode. LLVM works in the background.
Times are estimated from the length of the bytecode, since a clock would cost more than many a run.
"""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from ceo.bytecode.virtual_machine import NO_REVIEW
from ceo.host.cache import Level, from_disk, remembered
from ceo.llvm.ir import Module
from ceo.llvm.jit import MachineCode, ObjectCode, link

if TYPE_CHECKING:
    from ceo.llvm.background import Order

# Seconds. The length of bytecode counts the entries of its tables.
_RUN, _RUN_FOR_LENGTH, _WRITING_FOR_LENGTH = 5e-8, 6e-10, 3e-6
_BETWEEN_REVIEWS = 0.01  # a few times what it takes to link code from the cache
_SHORT_COMMAND = 0.5  # in all bytecode; a program that spends less compiles nothing
_WRITING_SHARE = 0.25  # of the time spent in all bytecode
_HOT = 0.1  # of the time to write a kernel, that it must have run for
_LONGEST = 100_000  # machine code for more would outgrow the processor's caches, and be no faster


class KernelEntry(NamedTuple):
    """How machine code calls a kernel, and how many instances it may run before the next review."""

    address: int
    listing: int
    credit: int = NO_REVIEW


class Promotion:
    """A kernel that is called by its `entry`: as bytecode, until reviews have found it hot and compiled it.

    `write` gives its IR, and how hard LLVM should try.

    Threads share it with no lock. At worst two of them do the same work, and all code that was ever in the
    entry stays alive. Its listing never changes, so a caller may read the two addresses at different times.
    """

    allowance: ClassVar[float] = -_WRITING_SHARE * _SHORT_COMMAND  # seconds that are left for writing

    def __init__(
        self, bytecode: KernelEntry, length: int, recipe: str | None, write: Callable[[], tuple[Module, int]]
    ) -> None:
        self._recipe, self._write = recipe and f"promoted {recipe}", write
        self._writing, self._spent = _WRITING_FOR_LENGTH * length, 0.0
        self._order: Order | None = None
        self._linked: list[MachineCode] = []
        credit = int(_BETWEEN_REVIEWS / (_RUN + _RUN_FOR_LENGTH * length))
        self.entry = bytecode._replace(credit=credit) if length <= _LONGEST else bytecode

    def review(self) -> None:
        """Count the time that the bytecode has run since the last review, and take the next step if due."""
        if self._linked:
            return
        self._spent += _BETWEEN_REVIEWS
        Promotion.allowance += _WRITING_SHARE * _BETWEEN_REVIEWS
        if self._order and (code := self._order.code):
            self._take(remembered(self._recipe, lambda: code, Level.DISK, ObjectCode.is_portable))
        elif self._order and self._order.process == os.getpid():
            return
        elif self._recipe and isinstance(kept := from_disk(self._recipe), ObjectCode):
            self._take(kept)
        elif Promotion.allowance > 0 and self._spent >= _HOT * self._writing:
            from ceo.llvm.background import Order  # a short command need not load `subprocess`

            Promotion.allowance -= self._writing
            self._spent = 0.0  # so that no other thread writes it meanwhile
            self._order = Order(*self._write())

    def _take(self, code: ObjectCode) -> None:
        self._linked.append(linked := link(code))
        self.entry, self._order = KernelEntry(linked.address("kernel"), self.entry.listing), None
