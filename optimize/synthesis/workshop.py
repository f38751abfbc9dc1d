"""The tasks of the sequence search. Each runs whole on one worker, which compiles its own models once."""

import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from adjoint import ConvergenceError, Model
from adjoint.session import Session
from optimize.result import Array
from optimize.synthesis.separation import Design, Separation
from optimize.synthesis.shortcut import Estimate, too_few_trays
from optimize.synthesis.splits import Group, Sequence, Split
from optimize.synthesis.still import Still
from optimize.synthesis.train import OUTPUTS, any_column, task_of
from optimize.synthesis.trays import Box, Closed, Relaxed, Trays, branch_on_counts, descend, switched_on

SHORTCUT_STRIDE = 4  # the first step of an integer search that starts from a shortcut design
MOST_PASSES = 10  # over a sequence; the columns interact so weakly that two are usual


class OutOfTime(Exception):
    """The time limit passed during a task."""


class Failure(NamedTuple):
    """Why a column was not found."""

    split: Split
    reason: str
    infeasible: bool  # it has too few trays; otherwise nothing is known


class Plant(NamedTuple):
    """A sequence with whole trays, each column on the true product of the one before."""

    designs: tuple[Design, ...]
    prices: tuple[Array, ...] = ()  # of each column's products, once the trays are polished

    @property
    def cost(self) -> float:
        """The total."""
        return math.fsum(design.cost for design in self.designs)

    @property
    def sequence(self) -> Sequence:
        """Its splits."""
        return tuple(design.split for design in self.designs)


class Workshop:
    """A separation, with one compiled column for each size and one warm session for each split and thread."""

    def __init__(self, problem: Separation, estimates: Mapping[Split, Estimate]) -> None:
        self.problem, self.estimates = problem, estimates
        self._models: dict[Trays, Model] = {}
        self._sessions: dict[tuple[int, Split], Session] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workshop, (self.problem, self.estimates)

    def session(self, split: Split) -> Session:
        """This thread's session for a split."""
        key, size = (threading.get_ident(), split), self.estimates[split].most
        with self._lock:
            if size not in self._models:
                self._models[size] = Model(any_column(self.problem, size))
            if key not in self._sessions:
                self._sessions[key] = Session(self._models[size], task_of(self.problem, split), OUTPUTS)
        return self._sessions[key]


class Job:
    """One task's use of the workshop: it counts the column solves and watches the clock."""

    def __init__(self, shop: Workshop, deadline: float) -> None:
        self._shop, self._deadline, self.solves = shop, deadline, 0

    def _count(self) -> None:
        if time.time() > self._deadline:
            raise OutOfTime
        self.solves += 1

    def _still(self, split: Split, feed: Array) -> Still:
        shop = self._shop
        pressures = shop.problem.pressure_range(split)
        return Still(shop.session(split), split, shop.estimates[split], pressures, feed, self._count)

    def _failure(self, still: Still) -> Failure:
        most, fewest = still.estimate.most, still.estimate.fewest
        if still.too_few(most):
            return Failure(still.split, too_few_trays(most, fewest), True)
        return Failure(still.split, still.failure, False)

    def relax(self, split: Split, feed: Array, near: Relaxed | None) -> Relaxed | Failure:
        """The relaxation of a column with all its trays free."""
        still = self._still(split, feed)
        relaxed = still.relax(Box((1, 1), still.estimate.most), near)
        if relaxed is not None:
            return relaxed if math.isfinite(relaxed.cost) else self._failure(still)
        # SQP can stall at a kink or at zero reflux. A minimum over whole trays is a local bound too.
        design = self._descended(still, still.estimate.start, SHORTCUT_STRIDE)
        if isinstance(design, Failure):
            return design
        existence, column = switched_on(design.trays, still.estimate.most), design.column
        return Relaxed(design.cost, existence, np.array(design.trays, float), column.P, column[-2:])

    def best_column(self, split: Split, feed: Array, start: Trays, stride: int) -> Design | Failure:
        """The best trays of a column alone, by integer search."""
        return self._descended(self._still(split, feed), start, stride)

    def _descended(self, still: Still, start: Trays, stride: int) -> Design | Failure:
        most = still.estimate.most
        lacking = still.too_few(most) and still.design(most) is None
        trays = None if lacking else descend(still.cost, start, most, stride)
        return (trays and still.design(trays)) or self._failure(still)

    def _balance(self, trays: Mapping[Split, Trays]) -> tuple[Plant, list[Still]] | Failure:
        """Solve the columns in turn. One that has too few trays for its feed is given more."""
        problem = self._shop.problem
        feeds, designs, stills = {(0, len(problem.products)): problem.feed}, [], []
        for split, start in trays.items():
            still = self._still(split, feeds[split.group])
            design = self._descended(still, start, 0)
            if isinstance(design, Failure):
                return design
            feeds |= zip(split.parts, design.column[-2:], strict=True)
            designs.append(design)
            stills.append(still)
        return Plant(tuple(designs)), stills

    def simulate(self, trays: Mapping[Split, Trays]) -> Plant | Failure:
        """The sequence with these trays."""
        balanced = self._balance(trays)
        return balanced if isinstance(balanced, Failure) else balanced[0]

    def polish(self, trays: Mapping[Split, Trays], stride: int) -> Plant | Failure:
        """The integer search around a design, for the least cost of the whole sequence.

        A sweep from the last column to the first gives the prices of the streams between them. With these
        each column sees what its trays do to the others, and so is searched alone.
        """
        best: Plant | None = None
        try:
            for _ in range(MOST_PASSES):
                balanced = self._balance(trays)
                if isinstance(balanced, Failure):
                    return best or balanced
                if best and balanced[0].cost >= best.cost:
                    break
                best, stills = balanced
                designs, prices = self._sweep_back(best, stills, stride)
                best, stride = best._replace(prices=prices), 1
                if [design.trays for design in designs] == [design.trays for design in best.designs]:
                    break
                trays = {design.split: design.trays for design in designs}
        except OutOfTime:
            if best is None:
                raise
        assert best is not None
        return best

    def _sweep_back(
        self, plant: Plant, stills: list[Still], stride: int
    ) -> tuple[list[Design], tuple[Array, ...]]:
        free = np.zeros(self._shop.problem.feed.size)
        slopes: dict[Group, Array] = {}
        designs, prices = [], []
        for design, still in zip(plant.designs[::-1], stills[::-1], strict=True):
            prices.append(np.array([slopes.get(part, free) for part in design.split.parts]))
            still.set_prices(prices[-1])
            better = self._descended(still, design.trays, stride)
            designs.append(design if isinstance(better, Failure) else better)
            try:
                slopes[design.split.group] = still.feed_prices(designs[-1])
            except ConvergenceError:  # the columns before it are then searched for their own cost
                slopes[design.split.group] = free
        return designs[::-1], tuple(prices[::-1])

    def close(self, design: Design, prices: Array, root: Relaxed, margin: float, slack: float) -> Closed:
        """Branch on the tray counts of one column of a polished sequence. The bound is on its own cost."""
        still = self._still(design.split, design.column.distillate + design.column.bottoms)
        still.set_prices(prices)
        still.P = design.column.P
        paid = still.downstream(design.column[-2:])

        def relax(box: Box, near: Relaxed) -> Relaxed | None:
            relaxed = still.relax(box, near)
            return relaxed and relaxed._replace(cost=relaxed.cost - paid)

        def cost(trays: Trays) -> float:
            return still.cost(trays) - paid

        return branch_on_counts(relax, cost, root, design.trays, still.estimate.most, margin, slack)


Task = tuple[Callable[..., Any], tuple[Any, ...], float]  # a method of Job, its arguments, and the deadline


def perform(shop: Workshop, task: Task) -> tuple[Any, int]:
    """A task's answer, or None if the time ran out, and the column solves that it took."""
    method, arguments, deadline = task
    job = Job(shop, deadline)
    try:
        return method(job, *arguments), job.solves
    except OutOfTime:
        return None, job.solves
