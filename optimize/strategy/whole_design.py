"""`solve` for a model with integer decisions: the best whole design, judged as any other optimum is."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from adjoint import Model
from adjoint.session import Session, Settings
from blocks.graph.integers import with_ints
from ceo.aliases import Floats
from optimize.core.driver import Driver, Stop, seconds_until
from optimize.core.result import Progress, Status
from optimize.integers.boxes import BoxMinimum, IntegerBox
from optimize.integers.tree import IntegerSearch
from optimize.strategy.box_search import BoxSearch
from optimize.strategy.catalogue import NEWTON
from optimize.strategy.continuous import solve_continuous
from optimize.strategy.record import SearchedPlant, WarmStart
from optimize.verdict.optimum import Optimum

CLOSED_GAP = 1e-8  # of the criterion: what the tolerance of the relaxations leaves open
# Spent on branching unless a `gap` is asked for: in a plant whose points are costly, and in any other.
FEW_EVALUATIONS, MANY_EVALUATIONS = 300, 20_000
MORE_WITHOUT_DESIGN = 10  # times as many, while no design is feasible
# Designs that are all tried if the model is plain arithmetic: with continuous decisions, and with none.
FEW_DESIGNS, FEW_POINTS = 64, 2000
SAME_DESIGN_COST = 1e-6  # a final search that differs by a larger share revises the ranking


def solve_whole(
    model: Model,
    method: str | None,
    at: Settings,
    held: Sequence[int],
    driver: Driver,
    path: str | None = None,
    gap: float | None = None,
    **options: Any,
) -> Optimum:
    """Run a checked request. An iteration of the `driver` is one continuous search."""
    with ExitStack() as sessions:
        plant = SearchedPlant(model, at, held, sessions)
        search = _WholeSearch(plant, method, path, options, driver)
        return driver.run(lambda: search.run(gap), search.so_far)


class _WholeSearch:
    """An integer search on a plant, and the results that are made of its designs."""

    def __init__(
        self,
        plant: SearchedPlant,
        method: str | None,
        path: str | None,
        options: Mapping[str, Any],
        driver: Driver,
    ) -> None:
        self._plant, self._method, self._path, self._options = plant, method, path, options
        self._model, self._driver, self._integers = plant.model, driver, plant.model.compiled.integer_places
        self._start = plant.start
        if method in NEWTON:
            self._lift_kinks()
        problem = plant.formulate(path or "feasible").problem
        session = problem.session
        assert isinstance(session, Session)
        self._session, self._sense = session, session.sense
        # An integer that a sweep holds has its value for both bounds.
        box = IntegerBox(session.lower[self._integers], session.upper[self._integers])
        self._boxes = BoxSearch(session, self._integers, method, options, driver.deadline, problem.lifted)
        self._tree = IntegerSearch(self._minimize, box)
        self._results: dict[tuple[float, ...], Optimum] = {}
        self._enumerated = False

    def _lift_kinks(self) -> None:
        """If the start has no steady state to lift them at, one with larger integers may."""
        plant, model = self._plant, self._model
        if plant.lift_kinks():
            return
        with Session(model, self._start) as session:
            x, free = session.x0, np.setdiff1d(self._integers, plant.held)
            x[free] = session.upper[free]
        plant.start = self._at(x)
        if not plant.lift_kinks():
            plant.start = self._start

    def _at(self, x: Floats) -> dict[str, object]:
        """The settings of the start, with these decisions."""
        chosen = dict(zip(self._model.names, x.tolist(), strict=False))
        given = self._start if isinstance(self._start, Mapping) else {}
        return {name: value for name, value in given.items() if name not in chosen} | chosen

    def _minimize(self, box: IntegerBox, near: BoxMinimum | None, best: float) -> BoxMinimum:
        if history := self._driver.history:
            self._driver.check_stop()  # only now has the tree taken in the last row
        found = self._boxes(box, near, best)
        fun = self._sense * found.f if math.isfinite(found.f) else math.nan
        note = "design" if box.designs == 1 else "relaxation"
        x, seconds = found.x[: self._model.x0.size], self._driver.seconds
        row = Progress(len(history), fun, found.violation, math.nan, self._boxes.nfev, seconds, x, note)
        self._driver.log(row, may_stop=False)
        return found

    def run(self, gap: float | None) -> Optimum:
        """Search to the end."""
        tree, compiled = self._tree, self._model.compiled
        costly = compiled.slow_to_compile or any(kind.black_box for kind in compiled.layout.types)
        few = FEW_POINTS if self._integers.size == self._model.x0.size else FEW_DESIGNS
        if tree.box.designs <= few and not (costly or compiled.program.loops):
            tree.enumerate()
            self._enumerated = True
        else:
            root = tree.relaxed()
            if root.violation == math.inf:
                root = self._root_by_every_means()
                tree = self._tree
            tree.design(root.counts, root)
            tree.descend()
            self._branch(gap, FEW_EVALUATIONS if costly else MANY_EVALUATIONS)
        while True:  # the final search of a design has the last word on its cost
            tree.descend()
            assert tree.best is not None
            if tuple(tree.best.counts.tolist()) in self._results:
                return self._final(self._results[tuple(tree.best.counts.tolist())])
            self._confirm(tree.best)

    def _root_by_every_means(self) -> BoxMinimum:
        """For a start with no steady state. Raises `ConvergenceError` if no other is found."""
        plant, left = self._plant, seconds_until(self._driver.deadline)
        relaxed = solve_continuous(
            self._model, self._method, self._start, plant.held, self._path, time_limit=left, **self._options
        )
        x = self._session.x0.copy()
        x[: relaxed.x.size] = relaxed.x
        if relaxed.state is not None and self._path != "infeasible":
            self._session.start_at(relaxed.state.wire_values())
        self._tree = IntegerSearch(self._minimize, self._tree.box)
        return self._tree.relaxed(BoxMinimum(x, x[self._integers]))

    def _branch(self, gap: float | None, evaluations: int) -> None:
        share, before = max(gap or 0.0, CLOSED_GAP), self._boxes.work

        def may_go_on() -> bool:
            allowed = evaluations if self._tree.cost < math.inf else MORE_WITHOUT_DESIGN * evaluations
            return gap is not None or self._boxes.work - before < allowed

        self._tree.branch(lambda cost: cost - share * abs(cost), may_go_on)

    def _solved(self, design: BoxMinimum, **limits: Any) -> Optimum:
        """The full search of one design's continuous decisions, from where its quick one ended."""
        model, at, warm = self._model, self._at(design.x), None
        if design.bookmark is not None and self._path != "infeasible":
            warm = WarmStart(self._session.wires_at(design.bookmark), design.curvature)
        held = [*self._plant.held, *self._integers]
        return solve_continuous(model, self._method, at, held, self._path, warm, **limits, **self._options)

    def _confirm(self, design: BoxMinimum) -> None:
        result = self._solved(design, time_limit=seconds_until(self._driver.deadline))
        self._boxes.nfev += result.nfev
        if result.status is Status.TIME_LIMIT:
            self._driver.check_time()
        self._results[tuple(design.counts.tolist())] = result
        f = self._sense * result.fun
        if result.status is Status.INFEASIBLE and not design.violation:
            self._tree.revise(design._replace(f=math.inf, violation=result.violation or math.inf))
        elif result.success and not math.isclose(f, design.f, rel_tol=SAME_DESIGN_COST):
            x = np.append(result.x, design.x[result.x.size :])
            self._tree.revise(design._replace(x=x, f=f, violation=0.0))

    def so_far(self, stop: Stop) -> Optimum | None:
        """The best whole design of a search that was stopped."""
        history, best = self._driver.history, self._tree.best
        if not history and stop.status is Status.INTERRUPTED:
            return None
        if best is None or best.violation == math.inf:
            x = self._session.x0.copy()
            if history and history[0].violation < math.inf:
                x[: history[0].x.size] = history[0].x
            x[self._integers] = self._tree.box.nearest(x[self._integers])
            best = BoxMinimum(x, x[self._integers])
        result = self._described(self._solved(best, max_iterations=0))
        message = f"{stop.message} This is the best whole design so far. {self._on_gap(result)}"
        result.update(status=stop.status, success=False, message=message.strip(), dual=None, multipliers={})
        return result

    def _final(self, result: Optimum) -> Optimum:
        tree, result = self._tree, self._described(result)
        failed = sum(each.violation == math.inf for each in tree.designs.values())
        sentences = [result.message]
        if result.success:
            sentences = [] if self._integers.size == result.x.size else sentences
            sentences += [self._on_neighbours(), "" if self._enumerated else self._on_gap(result)]
        elif tree.cost == math.inf and tree.bound == math.inf:
            result.status = Status.INFEASIBLE
            sentences.insert(0, "No whole design was found to meet the constraints. This one comes nearest.")
        elif tree.cost == math.inf:
            result.status = Status.STALLED
            sentences.insert(0, "No whole design was found, but one may exist: give `gap` to search on.")
        if failed:
            sentences.append(f"Of the {len(tree.designs)} designs tried, {failed} had no steady state.")
        result.message = " ".join(filter(None, sentences))
        return result

    def _on_neighbours(self) -> str:
        box = self._tree.box
        if self._enumerated:
            return f"This is the best of all {box.designs:,.0f} whole designs."
        if box.changed_at_once == np.count_nonzero(box.lower < box.upper):
            return "No neighbouring whole design is better."
        changes = "one or two integers" if box.changed_at_once == 2 else "one integer"
        return f"No whole design that differs by 1 in {changes} is better."

    def _on_gap(self, result: Optimum) -> str:
        if result.gap is None:
            return "No bound on the other designs is known."
        return f"The gap is {round(100 * result.gap, 4):.3g} %, to a bound that is local, not certified."

    def _described(self, result: Optimum) -> Optimum:
        """The result of one design, as that of the whole search."""
        tree, model, history = self._tree, self._model, self._driver.history
        result.update(history=history, nit=max(len(history) - 1, 0), nfev=self._boxes.nfev)
        result.update(bound=None, gap=None, nodes=tree.nodes, designs=len(tree.designs))
        if math.isfinite(tree.bound) and math.isfinite(tree.cost):
            shortfall = tree.cost - tree.bound
            result.bound = result.fun - self._sense * shortfall
            result.gap = shortfall / max(abs(tree.cost), abs(tree.bound)) if shortfall else 0.0
        for k, lower, upper in zip(self._integers, *tree.box, strict=True):
            limit = result.decision_limits[k]
            side = {upper: "upper", lower: "lower"}.get(limit.value, "")
            result.decision_limits[k] = limit._replace(
                lower=float(lower), upper=float(upper), active=side, multiplier=None
            )
        result.active_bounds = {limit.name: limit.active for limit in result.decision_limits if limit.active}
        result.decisions = with_ints(model.graph, result.decisions)
        return result
