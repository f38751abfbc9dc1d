"""Working out the derivatives behind the picture of a state."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from adjoint.following.paths import PathFinder
from adjoint.following.uses import UseFinder
from adjoint.native.sweeps import BY_COLUMNS
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.zero_flow import empty_inlets
from blocks.declare.dynamics import InitialValueProblem
from blocks.display.boxes import SETTINGS, Box, BoxesAndLinks
from blocks.display.insides import Instants
from blocks.display.workings import DerivativePath, Followed, Workings
from blocks.graph.wiring import Graph, UnknownName
from ceo.aliases import Floats
from ceo.errors import Error, suggestion
from ceo.tape.operations import TIMES

MOST_FOLLOWED = 200  # scalars that nobody has named
MOST_TANGENTS = 1_000_000  # numbers for all of those together, which the page must hold
LEAST_SWEEPS, MOST_SWEEPS = 10, 300  # that may be spent on splitting paths
PATH_WORK = 10_000_000  # operations in all those sweeps
MOST_INSTANTS = 21  # of an `ode` block
MOST_INTEGRATIONS = 50  # `ode` blocks that nobody has named
AGREEMENT = 1e-6  # of the forward and the reverse sweep, beside the most that a link carries
ROUNDING = 1e-14  # of a slope's terms, which at an optimum cancel inside a block
NO_SUM = (
    "its forward and its reverse sweep do not agree here. That is so where it would open an empty stream, "
    "and at the zero of a root or of an `abs`. Its derivative is then a limit, which has no paths"
)


class _Scalar(NamedTuple):
    """One entry of a decision or a parameter."""

    box: Box
    entry: int
    wire: int

    @property
    def name(self) -> str:
        assert self.box.value is not None
        return self.box.value.form.label(self.box.name, self.entry)


def _freed(graph: Graph) -> set[int]:
    return {wire for each in graph.specifications.values() for wire in each.varied}


def wire_to_follow(graph: Graph, name: str) -> int:
    """The wire of one scalar of a decision or a parameter, or an error."""
    settings = graph.decisions | graph.parameters
    found = graph.lookup(name) if isinstance(name, str) else None
    if found is None or not any(wire in each.wires for wire in found.wires[:1] for each in settings.values()):
        raise UnknownName(
            f"There is no decision or parameter {name!r} to follow. {suggestion(name, settings)}"
        )
    if found.form.size != 1:
        raise UnknownName(
            f"{name!r} is {found.form}. Follow one entry, such as {found.form.label(name, 0)!r}."
        )
    if found.wires[0] in _freed(graph):
        raise UnknownName(
            f"A specification varies {name!r}, so there is no derivative by it. Follow another."
        )
    return found.wires[0]


def _scalars(
    network: BoxesAndLinks, steepness: Floats, named: Collection[int], most: int
) -> tuple[list[_Scalar], int]:
    """Those named, and the steepest others, decisions before parameters; and how many that leaves out."""
    freed = _freed(network.graph)
    scalars = [
        _Scalar(box, entry, wire)
        for box in network.boxes
        if box.kind in SETTINGS and box.value is not None
        for entry, wire in enumerate(box.value.wires)
        if wire not in freed
    ]
    ranked = sorted(scalars, key=lambda each: (each.box.kind != "decision", -steepness[each.wire]))
    kept = {*named, *(each.wire for each in ranked[:most])}
    return [each for each in scalars if each.wire in kept], len(scalars) - len(kept)


class _Follower:
    """Forward sweeps, each held against the reverse sweep whose `uses` are given."""

    def __init__(self, space: Workspace, network: BoxesAndLinks, uses: Floats, prices: Floats) -> None:
        self._space, self._network, self._prices = space, network, prices
        links = network.links
        places = np.concatenate([np.empty(0, np.intp), *(link.places for link in links)])
        self._wires, self._uses = network.reads[places], uses[places]
        self._link_of = np.repeat(np.arange(len(links)), [len(link.places) for link in links])
        self._ends = {
            kind: np.array([link.head.kind == kind for link in links], bool)
            for kind in ("criterion", "constraint")
        }
        runners = (
            space.callbacks.runner(k)
            for k, each in enumerate(space.layout.types)
            if each.black_box and not each.starter
        )
        precision = max([ROUNDING, *(runner.precision for runner in runners)])
        self._agreement = max(AGREEMENT, 1e4 * precision)
        assert network.graph.criterion is not None
        self._noise = 100 * precision * abs(space.values[network.graph.criterion])

    def adds_up(self, followed: Followed, total: float) -> bool:
        """Whether a sum of contributions is the derivative."""
        assert followed.box.value is not None
        size = abs(self._space.values[followed.box.value.wires[followed.entry]]) or 1.0
        allowed = self._agreement * np.abs(followed.carried).max(initial=0) + self._noise / size
        return bool(abs(total - followed.slope) <= allowed)

    def follow(self, scalar: _Scalar) -> Followed | None:
        """None if the sweeps do not agree."""
        space, layout = self._space, self._space.layout
        query = new_query(NO_SLOTS, NO_SLOTS, layout.setting_slots([scalar.wire]))
        try:
            if space.differentiate(query, BY_COLUMNS, np.ones((1, 1))) is None:
                return None
        except Error:
            return None
        tangents = space.tangents[layout.slot_of[: len(layout.graph.tape)]]
        terms = TIMES.value(self._uses, tangents[self._wires])
        carried = np.bincount(self._link_of, terms, len(self._network.links)).astype(float)
        to_criterion, to_constraints = (float(carried[ends].sum()) for ends in self._ends.values())
        followed = Followed(
            scalar.name,
            scalar.box,
            scalar.entry,
            float(self._prices[scalar.wire]),
            to_criterion,
            tangents,
            carried,
        )
        is_sound = np.isfinite(carried).all() and self.adds_up(followed, to_criterion + to_constraints)
        return followed if is_sound else None


def _integrations(
    space: Workspace, prices: Floats | None, named: Collection[str]
) -> Iterator[tuple[str, Instants]]:
    """The right-hand side of each `ode` block, in the middle of some of its intervals."""
    layout, count = space.layout, 0
    for kind, recording in enumerate(layout.types):
        if not isinstance(problem := recording.black_box, InitialValueProblem):
            continue
        from adjoint.dynamics.runner import OdeRunner

        runner, edges = space.callbacks.runner(kind), problem.times
        assert isinstance(runner, OdeRunner)
        if len(edges) <= MOST_INSTANTS // 2:  # long intervals are divided
            parts = MOST_INSTANTS // (len(edges) - 1)
            edges = np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, range(len(edges)), edges)
        chosen = np.unique(np.linspace(0, len(edges) - 2, MOST_INSTANTS).round().astype(int))
        times = (edges[chosen] + edges[chosen + 1]) / 2
        for node in layout.nodes_of[kind].tolist():
            name, row, count = layout.origins[node], layout.row(node), count + 1
            if count <= MOST_INTEGRATIONS or name in named:
                x = space.values[layout.slot_of[row[: recording.input_count]]]
                y_bar = None if prices is None else prices[row[recording.output_columns]]
                try:
                    yield name, Instants(*runner.along(x, y_bar, times), times.tolist())
                except Error:  # no adjoint run passes an infinite slope
                    yield name, Instants(*runner.along(x, None, times), times.tolist())


def _goal_uses(network: BoxesAndLinks, dual: Floats | None) -> tuple[np.ndarray, Floats]:
    """The reads of the criterion and of the constraints, each with its weight."""
    places = [network.first_read[box] for box in network.boxes if box.kind == "criterion"]
    for box in network.boxes:
        if box.kind == "constraint" and box.value is not None and dual is not None:
            places += range(network.first_read[box], network.first_read[box] + len(box.value.wires))
    return np.array(places), np.append(1.0, [] if dual is None else -dual)


def workings_of(
    space: Workspace,
    dual: Floats | None,
    prices: Floats | None,
    network: BoxesAndLinks,
    *,
    expand: Collection[str] = (),
    follow: Collection[int] = (),
    everything: bool = False,
) -> Workings:
    """At the state in a workspace, whose `prices` include the multipliers in `dual`.

    The wires in `follow` are followed. For `everything`, so are as many others as a page can hold.
    """
    workings = Workings(integrations=dict(_integrations(space, prices, expand)))
    if prices is None:
        return workings
    finder, (places, weights) = UseFinder(space, network), _goal_uses(network, dual)
    workings.uses = uses = finder.uses(network.reads[places], weights)
    uses[places], workings.constrained = weights, bool(weights[1:].any())
    if np.isnan(prices).all():  # as they are where a sweep would give wrong ones
        uses[:] = np.nan
    workings.undefined = {space.layout.origins[inlet.node] for inlet in empty_inlets(space)}

    graph, count = network.graph, len(network.graph.tape)
    most = min(MOST_FOLLOWED, MOST_TANGENTS // (count + len(network.reads)) + 1) if everything else 0
    values = space.values[:count]
    steepness = np.nan_to_num(np.abs(prices[:count] * np.where(values, values, 1)))
    scalars, workings.left_out = _scalars(network, steepness, follow, most)
    follower = _Follower(space, network, uses, prices)
    for scalar in scalars:
        if followed := follower.follow(scalar):
            workings.followed.append(followed)
        else:
            workings.refusals[scalar.name] = f"{scalar.name} cannot be followed: {NO_SUM}."
    if workings.followed:
        work = count + sum(block.recording.size for block in graph.blocks.values())
        sweeps = int(np.clip(PATH_WORK // work, LEAST_SWEEPS, MOST_SWEEPS))
        found = PathFinder(network, finder, workings.followed).paths(uses, sweeps)
        for followed, paths in zip(workings.followed, found, strict=True):
            if not follower.adds_up(followed, sum(path.contribution for path in paths)):
                paths = [DerivativePath(f"{followed.name} ⋯ all its paths", followed.slope, [])]
            followed.paths = paths
    return workings
