"""A round of coordination: every subsystem answers the same prices, wherever it runs."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from adjoint import ConvergenceError
from ceo.errors import InputError
from optimize.decomposition.subsystem import Answer, Subsystem, Terms
from optimize.executors import Shared, as_executor, run_tasks
from optimize.result import Array, Status


class _Parcel:
    """A subsystem that is pickled once, and unpacked only by a worker that has not built it yet."""

    def __init__(self, content: Subsystem | bytes) -> None:
        self.content, self._payload = content, b""

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        if not self._payload:
            self._payload = (
                self.content if isinstance(self.content, bytes) else cloudpickle.dumps(self.content)
            )
        return _Parcel, (self._payload,)


def _respond(built: dict[int, Subsystem], task: tuple[int, _Parcel, Terms]) -> Answer:
    number, parcel, terms = task
    if number not in built:
        built[number] = pickle.loads(parcel.content) if isinstance(parcel.content, bytes) else parcel.content
    return built[number].respond(terms)


class _InTurn(Executor):
    """Deals tasks out to several executors, so that each subsystem always meets the same one."""

    def __init__(self, executors: Sequence[Executor]) -> None:
        self._turns = itertools.cycle(executors)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return next(self._turns).submit(fn, *args, **kwargs)


class Round(NamedTuple):
    """Prices, proximal centres and weights for each link, and what the subsystems made of them."""

    prices: Array
    centres: Array
    weights: Array
    answers: list[Answer]
    bought: Array
    sold: Array

    @property
    def mismatch(self) -> Array:
        """R: what the consumers take less what the producers give."""
        return self.bought - self.sold

    @property
    def criterion(self) -> float:
        """The sum of the subsystems' parts, as a cost."""
        return sum(answer.criterion for answer in self.answers)

    @property
    def dual(self) -> float:
        """The sum of the subsystems' priced criteria."""
        away = (self.bought - self.centres) ** 2 + (self.sold - self.centres) ** 2
        return float(self.criterion + self.prices @ self.mismatch + self.weights @ away / 2)


class Refusal(Exception):
    """A subsystem found no optimum at the terms offered."""

    def __init__(self, name: str, status: Status, reason: str, saddle: bool = False) -> None:
        super().__init__(f"Subsystem {name!r} found no optimum. {reason}")
        self.status, self.saddle = status, saddle


class Market:
    """Puts terms to the subsystems and gathers their answers."""

    def __init__(self, subsystems: list[Subsystem], executor: Any, tol: float) -> None:
        self.subsystems, self.tol, self.rounds = subsystems, tol, 0
        self.links = [np.array(part.inputs + part.outputs, int) for part in subsystems]
        self.signs = [np.repeat([1.0, -1.0], [len(part.inputs), len(part.outputs)]) for part in subsystems]
        self._built, self._parcels = Shared({}), [_Parcel(part) for part in subsystems]
        if isinstance(executor, list | tuple):
            if not executor:
                raise InputError("The list of executors is empty. Give at least one, or None.")
            executor = [as_executor(each) for each in executor]
        self._executor = executor if executor is None or isinstance(executor, list) else as_executor(executor)

    def ask(self, prices: Array, centres: Array, weights: Array, near: Round | None) -> Round:
        """One round, in which each subsystem starts from its answer in the round `near`. Raises `Refusal`."""
        self.rounds += 1
        starts = [part.x0 for part in self.subsystems] if near is None else [a.x for a in near.answers]
        tasks = [
            (
                k,
                self._parcels[k],
                Terms(signs * prices[links], weights[links], centres[links], starts[k], self.tol),
            )
            for k, (links, signs) in enumerate(zip(self.links, self.signs, strict=True))
        ]
        executor = _InTurn(self._executor) if isinstance(self._executor, list) else self._executor
        # Every task is waited for, so that none is still using its subsystem when the next round begins.
        replies = dict(run_tasks(_respond, self._built, tasks, executor))
        bought, sold = np.zeros((2, prices.size))
        for k, part in enumerate(self.subsystems):
            reply, name = replies[k], part.flowsheet.name
            if isinstance(reply, ConvergenceError):
                raise Refusal(name, Status.FAILED, str(reply))
            if isinstance(reply, BaseException):
                reply.add_note(f"This happened in the subsystem {name!r}.")
                raise reply
            if reply.status != Status.CONVERGED:
                raise Refusal(name, reply.status, reply.message, reply.saddle)
            bought[part.inputs], sold[part.outputs] = np.split(reply.shares, [len(part.inputs)])
        return Round(prices, centres, weights, [replies[k] for k in range(len(tasks))], bought, sold)
