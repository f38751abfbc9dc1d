"""The structure of a plant from the best inlets and outlets of its subsystems."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from blocks import Flowsheet, Stream
from ceo.aliases import Floats, Scalar
from ceo.errors import InputError, listing, suggestion
from optimize.core.result import Status
from optimize.synthesis.networks.found_network import NetworkResult, Pipe
from optimize.synthesis.networks.superstructure import Superstructure

Criterion = str | Mapping[Pipe, float] | Callable[[Mapping[Pipe, Scalar]], Scalar]
CRITERIA = ("feed", "pipes")
_ROUNDED = 0.01  # of an inlet's entry: a smaller miss may come of rounded data
_VARYING = 1e-8  # a scaled fraction that differs by more between structures is no constant


def synthesize_network(
    feeds: Mapping[str, ArrayLike | Stream],
    inlets: Mapping[str, ArrayLike | Stream],
    outlets: Mapping[str, ArrayLike | Stream],
    minimize: Criterion = "feed",
    *,
    fixed: Mapping[Pipe, float] | None = None,
    forbidden: Iterable[Pipe] = (),
    tolerance: float = 1e-7,
    time_limit: float | None = None,
) -> NetworkResult:
    """Find the fractions of the feeds and outlets that give every inlet exactly what it wants.

    The first three arguments map names to vectors whose entries mix linearly; of a `Stream` the flows are
    taken. A pipe is a pair (source, inlet). `minimize` picks among many structures. It is "feed", "pipes", a
    mapping from pipes to their cost per unit flow, or a smooth function of the mapping from pipes to
    fractions. `fixed` holds the fractions of some pipes and `forbidden` leaves pipes out. Each entry of an
    inlet is met to the relative `tolerance`. `time_limit`, in seconds, bounds the search for the fewest
    pipes.
    """
    given = _streams(feeds=feeds, inlets=inlets, outlets=outlets)
    sources, wanted = given["feeds"] | given["outlets"], given["inlets"]
    if not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < 1):
        raise InputError(f"tolerance = {tolerance!r} must be a relative error from 0 to 1, such as 1e-4.")
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise InputError(f"time_limit = {time_limit!r} must be a positive number of seconds.")
    names = _Names(list(sources), list(wanted))
    vectors = np.array(list(sources.values()))
    lower, upper = _bounds(names, vectors, fixed or {}, forbidden)
    structure = Superstructure(vectors, np.array(list(wanted.values())), lower, upper)
    flows = np.broadcast_to(vectors.sum(axis=1, keepdims=True), structure.shape)
    feed = flows * (np.arange(len(sources)) < len(feeds))[:, None]
    prices = _prices(minimize, names, flows, feed)

    fractions = structure.nearest(np.full(len(wanted), tolerance))
    if fractions is None:
        fractions, outcome = _impossible(structure, names.inlets, tolerance)
    else:
        structure.settle(fractions)
        unique = structure.is_single(fractions)
        fractions, outcome = _choose(structure, names, fractions, minimize, prices, time_limit)
        if structure.misses(fractions).max() > tolerance + 1e-7:
            outcome = {
                "status": Status.STALLED,
                "fun": math.nan,
                "message": "But the search lost it in rounding.",
            }
        opening = "The structure is unique." if unique else "Many structures feed every inlet exactly."
        keep = outcome["status"] != Status.CONVERGED or not unique
        message = f"{opening} {outcome['message']}" if keep else opening
        outcome |= {"structure": "unique" if unique else "many", "unmet": [], "message": message}
    return NetworkResult(
        outcome,
        x=fractions.ravel(),
        fractions=dict(zip(names.pipes(), fractions.ravel().tolist(), strict=True)),
        received=dict(zip(wanted, fractions.T @ vectors, strict=True)),
        feed_used=float((feed * fractions).sum()),
        fixed=[pipe for pipe, held in zip(names.pipes(), (lower == upper).flat, strict=True) if held],
        **given,
    )


def _streams(**groups: Mapping[str, ArrayLike | Stream]) -> dict[str, dict[str, Floats]]:
    """The named vectors of each group, checked."""
    checked: dict[str, dict[str, Floats]] = {}
    first: tuple[str, int] | None = None
    for group, streams in groups.items():
        if not isinstance(streams, Mapping) or not all(isinstance(name, str) and name for name in streams):
            raise InputError(f'The {group} must map names to vectors, as in {{"reactor": [40, 60]}}.')
        checked[group] = {}
        for name, value in streams.items():
            place = f"{group[:-1]} {name!r}"
            try:
                vector = np.atleast_1d(
                    np.array(value.flows if isinstance(value, Stream) else value, dtype=float)
                )
            except (TypeError, ValueError, OverflowError):
                vector = np.empty(0)
            if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
                raise InputError(
                    f"The {place} is {value!r}. Give a list of finite numbers, such as [40, 60]."
                )
            first = first or (place, vector.size)
            if vector.size != first[1]:
                raise InputError(
                    f"The {place} has {vector.size} entries, but the {first[0]} has {first[1]}. "
                    "Give every stream the same entries in the same order, with 0 for what it lacks."
                )
            checked[group][name] = vector
    if not checked["inlets"] or not (checked["feeds"] or checked["outlets"]):
        raise InputError("A network needs one inlet at least, and a feed or an outlet to supply it.")
    if twice := [name for name in checked["feeds"] if name in checked["outlets"]]:
        raise InputError(f"{listing(twice)} is both a feed and an outlet. Give each source its own name.")
    return checked


class _Names:
    """The names of the rows and columns of the table of fractions."""

    def __init__(self, sources: list[str], inlets: list[str]) -> None:
        self.sources, self.inlets = sources, inlets

    def pipes(self) -> list[Pipe]:
        return [(source, inlet) for source in self.sources for inlet in self.inlets]

    def place(self, pipe: Pipe, role: str) -> tuple[int, int]:
        if not isinstance(pipe, tuple | list) or len(pipe) != 2:
            raise InputError(f"The {role} pipe {pipe!r} must be a pair of names: (source, inlet).")
        for name, known, kind in zip(
            pipe, (self.sources, self.inlets), ("feed or outlet", "inlet"), strict=True
        ):
            if name not in known:
                raise InputError(
                    f"The {role} pipe {pipe!r} names no {kind} {name!r}. {suggestion(name, known)}"
                )
        return self.sources.index(pipe[0]), self.inlets.index(pipe[1])


def _bounds(
    names: _Names, sources: Floats, fixed: Mapping[Pipe, float], forbidden: Iterable[Pipe]
) -> tuple[Floats, Floats]:
    lower = np.zeros((len(names.sources), len(names.inlets)))
    upper = lower + np.any(sources, axis=1, keepdims=True)  # any fraction of nothing is the same structure
    if not isinstance(fixed, Mapping):
        raise InputError('`fixed` must map pipes to fractions, as in {("fresh", "reactor"): 0.1}.')
    for pipe, fraction in fixed.items():
        if not (isinstance(fraction, numbers.Real) and 0 <= fraction <= 1):
            raise InputError(
                f"The pipe {pipe!r} is fixed at {fraction!r}, which is not from 0 to 1. Give 0.35 for 35 %."
            )
        place = names.place(pipe, "fixed")
        lower[place] = upper[place] = fraction
    for pipe in forbidden:
        place = names.place(pipe, "forbidden")
        if lower[place]:
            raise InputError(f"The pipe {pipe!r} is forbidden, and also fixed at {lower[place]:g}. Drop one.")
        upper[place] = 0
    for name, total in zip(names.sources, lower.sum(axis=1), strict=True):
        if total > 1 + 1e-12:
            raise InputError(
                f"The fixed fractions of {name!r} add up to {total:.12g}. Lower them to 1 at most."
            )
    return lower, upper


def _prices(minimize: Criterion, names: _Names, flows: Floats, feed: Floats) -> Floats:
    """The price of each whole source in each pipe. Where the criterion is not linear, that of least feed."""
    if isinstance(minimize, Mapping):
        costs = np.zeros(flows.shape)
        for pipe, cost in minimize.items():
            if not (isinstance(cost, numbers.Real) and math.isfinite(cost)):
                raise InputError(f"The cost of the pipe {pipe!r} is {cost!r}. Give a finite number.")
            costs[names.place(pipe, "priced")] = cost
        return costs * flows
    if not callable(minimize) and not (isinstance(minimize, str) and minimize in CRITERIA):
        raise InputError(
            f"minimize = {minimize!r} is not a criterion. {suggestion(minimize, CRITERIA)} "
            "Or give the costs of the pipes."
        )
    return feed


def _choose(
    structure: Superstructure,
    names: _Names,
    start: Floats,
    minimize: Criterion,
    prices: Floats,
    time_limit: float | None,
) -> tuple[Floats, dict[str, object]]:
    """The best of the structures by the second criterion."""
    if callable(minimize):
        return _smoothest(structure, names, start, minimize)
    status = Status.CONVERGED
    if minimize == "pipes":
        found, proved = structure.fewest_pipes(prices, time_limit)
        fractions = start if found is None else found
        fun, message = float(np.count_nonzero(fractions)), "This one has the fewest pipes."
        if not proved:
            status = Status.STALLED if time_limit is None else Status.TIME_LIMIT
            message = "This one has the fewest pipes found before the search ended; there may be fewer."
    else:
        found = structure.cheapest(prices)
        if found is None:
            return start, {"status": Status.STALLED, "fun": math.nan, "message": "They could not be ranked."}
        fractions, fun = found, float((prices * found).sum())
        which = "the only one" if structure.is_single(fractions, (prices, fun)) else "one of several"
        message = f"This is {which} with the least {'feed' if minimize == 'feed' else 'cost'}."
    return fractions, {"status": status, "fun": fun, "message": message}


def _smoothest(
    structure: Superstructure,
    names: _Names,
    start: Floats,
    criterion: Callable[[Mapping[Pipe, Scalar]], Scalar],
) -> tuple[Floats, dict[str, object]]:
    """The least of a user's function, by SQP from the middle of the structures and near their corners."""
    from scipy.linalg import qr

    from adjoint import ConvergenceError, Model
    from optimize.strategy.solving import solve

    corners = np.array([start, *structure.corners(4)]).reshape(-1, start.size) / structure.scale
    middle = corners.mean(axis=0)
    # A pipe that is alike in all structures is a constant: a square root of its zero flow then does no harm.
    free = np.array([_varies(structure, corners[:, k], k) for k in range(start.size)])
    if not free.any():
        value = float(criterion(dict(zip(names.pipes(), start.ravel().tolist(), strict=True))))
        status = Status.CONVERGED if math.isfinite(value) else Status.FAILED
        return start, {"status": status, "fun": value, "message": f"The criterion is {value:g}."}
    fs = Flowsheet("network")
    scaled = middle.astype(object)
    moving = fs.decision("fractions", middle[free], *structure.bounds[free].T)
    scaled[free] = list(moving)
    mixing = structure.mixing.toarray()[:, free]
    triangle, order = qr(mixing.T, mode="r", pivoting=True)
    rows = mixing[order[: np.count_nonzero(abs(triangle.diagonal()) > 1e-9)]]
    if rows.size:
        fs.constrain("inlets", rows @ moving, equals=rows @ middle[free])
    sharing = structure.sharing.toarray()
    fs.constrain("sources", sharing[:, free] @ moving, upper=1 - sharing[:, ~free] @ middle[~free])
    fs.minimize(criterion(dict(zip(names.pipes(), scaled * structure.scale, strict=True))))
    model, runs, failure = Model(fs), [], None
    for corner in (middle, *corners):
        try:
            runs.append(solve(model, start=(0.9 * corner + 0.1 * middle)[free]))
        except ConvergenceError as error:
            failure = error
    if not runs:
        raise InputError(f"The criterion of the network has no value at any structure tried. {failure}")
    best = min(runs, key=lambda run: (not run.success, run.fun))
    middle[free] = best.x
    message = "This is the least of the local minima of the criterion." if best.success else best.message
    return structure.fractions(middle), {"status": best.status, "fun": best.fun, "message": message}


def _varies(structure: Superstructure, seen: Floats, pipe: int) -> bool:
    """Whether a pipe's scaled fraction differs between structures, given its values in some."""
    if np.ptp(seen) > _VARYING:
        return True
    if np.ptp(structure.bounds[pipe]) == 0:
        return False
    ends = (structure.cheapest(sign * (np.arange(structure.scale.size) == pipe)) for sign in (1.0, -1.0))
    return any(
        end is not None and abs(end.flat[pipe] / structure.scale[pipe] - seen[0]) > _VARYING for end in ends
    )


def _impossible(
    structure: Superstructure, inlets: list[str], tolerance: float
) -> tuple[Floats, dict[str, object]]:
    """The nearest structure, and the inlets to blame."""
    everyone = range(len(inlets))

    def meeting(chosen: Iterable[int]) -> Floats | None:
        return structure.nearest(np.where(np.isin(everyone, list(chosen)), tolerance, np.inf))

    unmet = [k for k in everyone if meeting([k]) is None]
    if unmet:
        has_held = (structure.lower == structure.upper)[:, unmet].any()
        held = " within the fixed and forbidden fractions" if has_held else ""
        reason = f"no mix of the sources{held} gives the inlet {listing(inlets[k] for k in unmet)}"
    else:
        unmet = list(everyone)
        for k in everyone:  # drop each inlet without which the others still conflict
            if meeting(other for other in unmet if other != k) is None:
                unmet.remove(k)
        reason = (
            f"the inlets {listing(inlets[k] for k in unmet)} can each be met alone, "
            "but the sources do not suffice for them together"
        )
    fractions = meeting(k for k in everyone if k not in unmet)
    fractions = meeting([]) if fractions is None else fractions
    assert fractions is not None  # with every miss allowed, the fixed fractions alone are a structure
    miss = structure.misses(fractions).max()
    remedy = "Add a source, or change that inlet."
    if miss < _ROUNDED:
        remedy = "If the data are rounded, raise `tolerance`."
    message = (
        f"No structure exists: {reason}. The nearest one is given; it misses by {100 * miss:.3g} %. {remedy}"
    )
    outcome = {"status": Status.INFEASIBLE, "fun": math.nan, "structure": "impossible", "message": message}
    return fractions, outcome | {"unmet": [inlets[k] for k in unmet]}
