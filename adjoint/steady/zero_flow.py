"""Derivatives where a flow is closed, as limits from inside.

An empty stream has no composition, so a sweep cannot tell what a unit would do with a little of it. That
depends on what lets the flow in: a splitter's fraction sends the mixture, and one flow of a feed sends a pure
component. So each variable that opens a flow is moved in by tiny steps, and the exact derivatives there
are extrapolated to a step of zero. No unit needs to know of this.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from adjoint.native.records import OPENS_FLOW, Query
from adjoint.native.sweeps import CURVATURES, SWEEP, WATCH_INLETS
from adjoint.plan.layout import Indices
from adjoint.plan.program import Inlet
from adjoint.runtime import faults
from adjoint.runtime.errors import BlockError, ConvergenceError
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.solve import converge
from blocks.graph.stream import NO_FLOW
from ceo.aliases import Floats

# Of each variable's size. The smallest is closest to the limit, but may lose digits in a temperature.
_STEPS = np.logspace(-12, -4, 9).tolist()
_ARRIVED, _SETTLED = 1e-11, 1e-3  # the change over a step, beside the derivative: to stop at, and to accept
_MANY = 50  # variables; before so many are moved one by one, see whether the plant is smooth after all


def empty_inlets(space: Workspace) -> list[Inlet]:
    """The inlets that have no flow at the present values."""
    inlets, values = space.program.inlets, space.values
    if not inlets:
        return []
    candidates = (inlets[k] for k in (abs(values[space.program.first_flows]) <= NO_FLOW).nonzero()[0])
    return [inlet for inlet in candidates if (abs(values[inlet.flows]) <= NO_FLOW).all()]


def _flows_query(space: Workspace, query: Query) -> Query:
    slots = np.concatenate([inlet.flows for inlet in empty_inlets(space)])
    flows = new_query(NO_SLOTS, slots, query.by_slots)
    flows.weights[:] = 1.0
    space.evaluate(flows, SWEEP)
    return flows


def inward(space: Workspace, query: Query, slopes: Floats) -> Floats:
    """The size of each variable, with the sign that leads off its bound and raises the empty flows."""
    x, (lower, upper) = space.values[query.by_slots], space.layout.setting_bounds(query.by_slots)
    size = np.where(abs(x) < _STEPS[0], 1.0, abs(x))
    size = np.minimum(size, np.where(upper > lower, upper - lower, np.inf))
    return np.asarray(np.where((x >= upper) | ((slopes < 0) & (x > lower)), -size, size))


def inward_steps(space: Workspace, query: Query) -> Floats | None:
    """For each variable of the query, its size with the sign that opens a flow, or 0. None if all are 0."""
    if not space.program.inlets or space.evaluate(query, WATCH_INLETS) != OPENS_FLOW:
        return None
    if not np.isfinite(query.gradient).all():
        space.callbacks.switch_to_nan_safe()
        if space.evaluate(query, WATCH_INLETS) != OPENS_FLOW:
            return None
    return np.asarray((query.gradient != 0) * inward(space, query, _flows_query(space, query).gradient))


def curved_steps(space: Workspace, query: Query) -> tuple[Floats | None, Floats | None]:
    """As `inward_steps`, for second derivatives; and the steps of those that open a flow only together.

    A fraction a * b at a = b = 0 has no slope, but its curvature lets flow in.
    """
    steps = inward_steps(space, query)
    if not empty_inlets(space):
        return steps, None
    others = np.ones(query.by_count) if steps is None else steps == 0
    direction = others * np.random.default_rng(0).uniform(1, 2, (1, query.by_count))
    bend = space.differentiate(_flows_query(space, query), CURVATURES, direction)
    if bend is None or not (bend[0] * others).any():
        return steps, None
    together = (bend[0] * others != 0) * inward(space, query, np.zeros(query.by_count))
    return together + (0 if steps is None else steps), together


@contextmanager
def put_back(space: Workspace) -> Iterator[Callable[[Indices, Floats], None]]:
    """Yields a function that converges with some slots moved. The solution is restored afterwards."""
    solution, follow, holds = space.values.copy(), space.native.follow, space.holds
    cautioned, restarts = space.native.cautioned, space.native.restarts
    nothing = new_query(NO_SLOTS, NO_SLOTS)

    def move(slots: Indices, steps: Floats) -> None:
        space.values[slots] = solution[slots] + steps
        converge(space, nothing)

    space.native.follow = 1
    try:
        yield move
    finally:
        space.restore(solution)
        space.native.follow, space.native.cautioned, space.native.restarts = follow, cautioned, restarts
        space.holds = holds


def _limit(column: Callable[[float], Floats], scale: Floats) -> Floats:
    """The limit of some derivatives as the step vanishes. It is NaN for those that do not settle."""
    found: list[Floats] = []
    estimates: list[Floats] = []
    for step in _STEPS:
        try:
            found.append(column(step))
        except ConvergenceError:
            if len(estimates) > 1:
                break
            if step >= _STEPS[-2]:
                raise
            found, estimates = [], []  # such as a tank whose rates drown so little flow in their rounding
        if len(found) > 1:
            if np.allclose(found[-2], found[-1], rtol=_ARRIVED, atol=0):
                return found[-2]
            estimates.append(found[-2] + (found[-2] - found[-1]) / 9)  # Richardson's, for a tenfold step
    changes = abs(np.diff(estimates, axis=0))
    if not len(changes):
        return np.full(found[0].shape, np.nan)
    best = np.take_along_axis(np.array(estimates), changes.argmin(axis=0)[None] + 1, 0)[0]
    return np.where(changes.min(axis=0) <= _SETTLED * (abs(best) + _SETTLED * scale), best, np.nan)


def limits(
    space: Workspace,
    query: Query,
    steps: Floats,
    derive: Callable[[], Floats],
    strict: bool = True,
    together: Floats | None = None,
) -> Floats:
    """What `derive` gives by the query's variables, on its last axis; from inside for those with `steps`.

    The steps `together` go with each. A limit that does not exist is an error, or NaN if not `strict`.
    """
    slots, openers = query.by_slots, np.flatnonzero(steps).tolist()
    size = float(abs(space.values[query.y_slots]).max(initial=0.0))
    plain = inside = None
    with suppress(ConvergenceError):  # it may fail by those variables alone
        plain = derive()
    columns: dict[int, Floats] = {}
    failures: dict[int, ConvergenceError] = {}
    with put_back(space) as move:
        if len(openers) > _MANY and plain is not None:
            with suppress(ConvergenceError):
                move(slots, _STEPS[0] * steps * np.random.default_rng(0).uniform(1, 2, len(steps)))
                if np.allclose(derive(), plain, rtol=0, atol=1e-9 * abs(plain).max()):
                    return plain
        # In a corner, such as fractions that sum to 1, one variable may move only once others have.
        room = np.zeros(len(slots)) if together is None else together
        for _ in range(2):
            for k in openers:
                if k in columns:
                    continue

                def column(step: float, k: int = k, room: Floats = room) -> Floats:
                    nonlocal inside
                    move(slots, step * (room + steps * (np.arange(len(slots)) == k)))
                    inside = derive()
                    return np.asarray(inside[..., k])

                try:
                    columns[k] = _limit(column, np.asarray(size / abs(steps[k])))
                except ConvergenceError as error:
                    failures[k] = error
            if not columns:
                break
            room = 4 * len(openers) * steps * np.isin(np.arange(len(slots)), list(columns))
    missing = [k for k in openers if k not in columns or np.isnan(columns[k]).any()]
    result = plain if plain is not None else inside
    if result is None or (missing and strict):
        raise _no_limit(space, slots[missing[0]], failures.get(missing[0]))
    for k in openers:
        result[..., k] = columns.get(k, np.nan)
    return result


def _no_limit(space: Workspace, slot: int, failure: ConvergenceError | None) -> BlockError:
    layout = space.layout
    why = f"The plant fails just inside. {failure}" if failure else "From inside it has no finite limit."
    return BlockError(
        f"The derivative does not exist at this point: {layout.label(slot)!r} acts on an empty stream, at "
        f"{layout.title(empty_inlets(space)[0].node)}. Keep a little flow there with a bound. {why}",
        faults.last_iterate(space),
    )
