"""The dual function: every subsystem is optimised at the same prices, wherever it runs."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np

from adjoint import ConvergenceError
from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core.driver import Driver
from optimize.core.result import Status
from optimize.decomposition.subsystem import SubproblemInput, SubproblemSolution, Subsystem
from optimize.parallel.executors import Shared, Workers, as_executor, run_tasks

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


def _solve(built: dict[str, object], task: tuple[Shared[Subsystem], SubproblemInput]) -> SubproblemSolution:
    subsystem = task[0].value(built)  # however many there are, they last as long as the run
    return subsystem.solve(task[1])


class _InTurn(Executor):
    """Deals tasks out to several executors, so that each subsystem always meets the same one."""

    def __init__(self, executors: Sequence[Executor]) -> None:
        self._turns = itertools.cycle(executors)

    def submit(
        self, fn: Callable[_Arguments, _Answer], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Future[_Answer]:
        return next(self._turns).submit(fn, *args, **kwargs)


class Round(NamedTuple):
    """Prices, proximal centres and weights for each link, and what the subsystems made of them."""

    prices: Floats
    centres: Floats
    weights: Floats
    solutions: list[SubproblemSolution]
    consumed: Floats
    produced: Floats

    @property
    def mismatch(self) -> Floats:
        """R: what the consumers take less what the producers give."""
        return self.consumed - self.produced

    @property
    def criterion(self) -> float:
        """The sum of the subsystems' parts, as a cost."""
        return sum(solution.criterion for solution in self.solutions)

    @property
    def dual(self) -> float:
        """The sum of the subsystems' priced criteria."""
        away = (self.consumed - self.centres) ** 2 + (self.produced - self.centres) ** 2
        return float(self.criterion + self.prices @ self.mismatch + self.weights @ away / 2)


class SubproblemFailure(Exception):
    """A subsystem found no optimum at these prices."""

    def __init__(self, name: str, status: Status, reason: str, saddle: bool = False) -> None:
        super().__init__(f"Subsystem {name!r} found no optimum. {reason}")
        self.status, self.saddle = status, saddle


class DualFunction:
    """Sends prices to the subsystems and gathers their solutions."""

    def __init__(
        self,
        subsystems: list[Subsystem],
        executor: Workers | Sequence[Workers] | None,
        tol: float,
        driver: Driver,
    ) -> None:
        self._timeout = driver.answer_timeout
        self.subsystems, self.tol, self.rounds = subsystems, tol, 0
        self.links = [np.array(part.inputs + part.outputs, int) for part in subsystems]
        self.signs = [np.repeat([1.0, -1.0], [len(part.inputs), len(part.outputs)]) for part in subsystems]
        self._built, self._shared = Shared[dict[str, object]]({}), [Shared(part) for part in subsystems]
        if executor is None:
            self._executors = []
        elif not isinstance(executor, Sequence) or isinstance(executor, str):
            self._executors = [as_executor(executor)]
        else:
            if not executor:
                raise InputError("The list of executors is empty. Give at least one, or None.")
            self._executors = [as_executor(each) for each in executor]

    def evaluate(self, prices: Floats, centres: Floats, weights: Floats, near: Round | None) -> Round:
        """One round, with each subsystem starting from the round `near`. Raises `SubproblemFailure`."""
        self.rounds += 1
        starts = [None] * len(self.subsystems) if near is None else near.solutions
        tasks = [
            (
                self._shared[k],
                SubproblemInput(signs * prices[links], weights[links], centres[links], starts[k], self.tol),
            )
            for k, (links, signs) in enumerate(zip(self.links, self.signs, strict=True))
        ]
        executor = _InTurn(self._executors) if len(self._executors) > 1 else next(iter(self._executors), None)
        # Every task is waited for, so that none is still using its subsystem when the next round begins.
        replies = dict(run_tasks(_solve, self._built, tasks, executor, self._timeout))
        consumed, produced = np.zeros((2, prices.size))
        solutions = []
        for k, part in enumerate(self.subsystems):
            reply, name = replies[k], part.flowsheet.name
            if isinstance(reply, ConvergenceError):
                raise SubproblemFailure(name, Status.FAILED, str(reply))
            if isinstance(reply, BaseException):
                reply.add_note(f"This happened in the subsystem {name!r}.")
                raise reply
            if reply.status != Status.CONVERGED:
                raise SubproblemFailure(name, reply.status, reply.message, reply.saddle)
            consumed[part.inputs], produced[part.outputs] = np.split(reply.shares, [len(part.inputs)])
            solutions.append(reply)
        return Round(prices, centres, weights, solutions, consumed, produced)
