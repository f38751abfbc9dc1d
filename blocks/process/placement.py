"""Placing a flow diagram from left to right, with pipes that run only level and upright.

This is Sugiyama's method: columns, an order in each that has few crossings, and then heights that keep most
pipes straight. Graphviz does the same, but cannot bring right-angled pipes to given nozzles.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import numpy as np

SPACING = 16  # pixels between two things in one column
TRACK = 10  # between two upright pipes
LEAVING, ARRIVING = 38, 16  # the level run of a pipe at its start, which holds its number, and at its end
SWEEPS, MOST_NUDGES = 8, 8
Point = tuple[float, float]


@dataclass(eq=False)
class Footprint:
    """A symbol with its label, the end of a pipe, or a place where a pipe passes a column."""

    width: float = 0
    top: float = 0
    bottom: float = 0
    loose: tuple[bool, bool] = (False, False)  # whether its inlets, and its outlets, may swap places
    column: int = 0
    x: float = 0
    y: float = 0


@dataclass(eq=False)
class Joint:
    """Where a pipe meets the edge of a node: `offset` below its middle. `slot` names that place."""

    node: Footprint
    offset: float = 0
    slot: str = ""

    @property
    def y(self) -> float:
        """Its height."""
        return self.node.y + self.offset


@dataclass(eq=False)
class PipeRoute:
    """A pipe from the right edge of one node to the left edge of another. `place` finds its `corners`."""

    start: Joint
    finish: Joint
    corners: list[Point] = field(default_factory=list)


class _Hop(NamedTuple):
    """A route's part in the channel right of a column. Where it `turns` back, both ends are on one side."""

    a: Joint
    b: Joint
    channel: int

    @property
    def turns(self) -> bool:
        return self.a.node.column == self.b.node.column

    def ends(self, left: bool) -> list[float]:
        """The heights at which it meets one side of its channel."""
        return [end.y for end in (self.a, self.b) if (end.node.column == self.channel) == left]

    @property
    def span(self) -> tuple[float, float]:
        return min(self.a.y, self.b.y), max(self.a.y, self.b.y)


def _assign_columns(nodes: Sequence[Footprint], routes: Sequence[PipeRoute]) -> None:
    """Each node right of all that feed it, but for recycles; then nearer its readers, if that saves pipe."""
    order = {node: k for k, node in enumerate(nodes)}
    before, after = defaultdict(list), defaultdict(list)
    for tail, head in ((route.start.node, route.finish.node) for route in routes):
        if order[tail] < order[head]:
            before[head].append(tail)
            after[tail].append(head)
    for node in nodes:
        node.column = max((tail.column + 1 for tail in before[node]), default=0)
    for node in reversed(nodes):
        if len(after[node]) >= len(before[node]) and after[node]:
            node.column = min(head.column for head in after[node]) - 1


def _hops(route: PipeRoute, columns: list[list[Footprint]]) -> Iterator[_Hop]:
    first, last = route.start.node.column, route.finish.node.column
    passed = [
        Footprint(column=k) for k in (range(first + 1, last) if first < last else range(first, last - 1, -1))
    ]
    for node in passed:
        columns[node.column].append(node)
    for a, b in pairwise([route.start, *map(Joint, passed), route.finish]):
        entering = b is route.finish and first >= last
        yield _Hop(a, b, min(a.node.column, b.node.column) - entering)


def _stack(column: Sequence[Footprint]) -> None:
    y = 0.0
    for node in column:
        node.y = y - node.top
        y = node.y + node.bottom + SPACING
    for node in column:
        node.y -= y / 2


def _crossings(hops: Sequence[_Hop]) -> int:
    """Two pipes cross if their ends alternate round the rim of their channel."""

    def rim(hop: _Hop) -> list[tuple[bool, float]]:
        return sorted([*((False, y) for y in hop.ends(True)), *((True, -y) for y in hop.ends(False))])

    return sum(a < c < b < d or c < a < d < b for (a, b), (c, d) in combinations(map(rim, hops), 2))


class _Ordering:
    """The order within each column, and of the ports that may swap places."""

    def __init__(self, columns: list[list[Footprint]], hops: Sequence[_Hop]) -> None:
        self.columns, self.channels = columns, defaultdict[int, list[_Hop]](list)
        self.links: dict[Footprint, list[tuple[Joint, Joint, int]]] = defaultdict(list)
        for hop in hops:
            self.channels[hop.channel].append(hop)
            self.links[hop.a.node].append((hop.a, hop.b, hop.channel))
            self.links[hop.b.node].append((hop.b, hop.a, hop.channel))

    def _settle(self, k: int) -> int:
        """Stack a column, sort its loose ports, and count the crossings on both its sides."""
        _stack(self.columns[k])
        for node in self.columns[k]:
            for channel in (k - 1 + side for side in (0, 1) if node.loose[side]):
                links = [(own, other) for own, other, at in self.links[node] if at == channel]
                slots = sorted((own.offset, own.slot) for own, _ in links)
                if len(set(slots)) == len(slots):
                    for (own, _), slot in zip(sorted(links, key=self._height), slots, strict=True):
                        own.offset, own.slot = slot
        return _crossings(self.channels[k - 1]) + _crossings(self.channels[k])

    @staticmethod
    def _height(link: tuple[Joint, Joint]) -> tuple[int, float]:
        """A pipe that turns back lies outside the others, and the nearer its lane, the further out."""
        own, other = link
        if own.node.column != other.node.column:
            return 0, other.y
        return (1 if other.y > own.node.y else -1), -other.y

    def _sweep(self, rightward: bool, recycles_above: bool, swaps: bool) -> None:
        """Sort each column by the mean height of its neighbours in the one before, then try swaps."""
        for k in range(len(self.columns))[:: 1 if rightward else -1]:
            column = self.columns[k]

            def wanted(node: Footprint, k: int = k) -> float:
                pulls = [
                    other.y - own.offset
                    for own, other, _ in self.links[node]
                    if other.node.column == k + (-1 if rightward else 1)
                ]
                turning = any(other.node.column == k for _, other, _ in self.links[node]) and not node.width
                return (
                    float(np.mean(pulls)) if pulls else node.y + turning * (-1e3 if recycles_above else 1e3)
                )

            column.sort(key=wanted)
            least = self._settle(k)
            for i in [*range(len(column) - 1), *reversed(range(len(column) - 2))]:
                if least and swaps:
                    column[i], column[i + 1] = column[i + 1], column[i]
                    if (count := self._settle(k)) >= least:
                        column[i], column[i + 1] = column[i + 1], column[i]
                        count = self._settle(k)
                    least = count

    def improve(self) -> None:
        """Keep the best order that sweeps to and fro reach."""
        ends = [own for links in self.links.values() for own, _, _ in links]
        tried = []
        # A swap is judged against the next column before that is sorted, so the first two sweeps make none.
        plain = [(True, above, False) for above in (True, False)]
        for manner in [*plain, *((k % 2 == 0, k % 4 < 2, True) for k in range(SWEEPS))]:
            self._sweep(*manner)
            count = sum(map(_crossings, self.channels.values()))
            tried.append(
                (count, [list(column) for column in self.columns], [(e.offset, e.slot) for e in ends])
            )
            if not count:
                break
        _, self.columns[:], slots = min(tried, key=lambda each: each[0])
        for end, slot in zip(ends, slots, strict=True):
            end.offset, end.slot = slot


def _stiffness(hop: _Hop) -> float:
    """What a jog in it costs. A long pipe should above all stay straight."""
    if hop.turns:
        return 0.3
    return 2 if hop.a.node.width and hop.b.node.width else 8


def _set_heights(columns: Sequence[Sequence[Footprint]], hops: Sequence[_Hop]) -> None:
    """The least weighted sum of all rises and falls, which is a linear program."""
    from scipy.optimize import linprog
    from scipy.sparse import lil_array

    nodes = {node: k for k, node in enumerate(node for column in columns for node in column)}
    pairs = [pair for column in columns for pair in pairwise(column)]
    matrix, limits = lil_array((len(pairs) + 2 * len(hops), len(nodes) + len(hops))), list[float]()
    for upper, lower in pairs:
        matrix[len(limits), [nodes[upper], nodes[lower]]] = 1, -1
        limits.append(lower.top - upper.bottom - SPACING)
    for k, (a, b, _) in enumerate(hops):
        for sign in (1, -1):
            matrix[len(limits), [nodes[a.node], nodes[b.node], len(nodes) + k]] = sign, -sign, -1
            limits.append(sign * (b.offset - a.offset))
    # Small differences keep ties from being split into two jogs.
    weights = [_stiffness(hop) - k / len(hops) / 10 for k, hop in enumerate(hops)]
    heights = linprog([0] * len(nodes) + weights, A_ub=matrix, b_ub=limits).x
    for node, k in nodes.items():
        node.y = round(heights[k], 1)


def _tracks(hops: Sequence[_Hop]) -> dict[_Hop, int]:
    """A track in one channel for each hop that is not level, counted from the left."""

    def cost(left: _Hop, right: _Hop) -> int:
        """Their crossings in this order. Two level runs that would lie on each other count as many."""
        reach = [(y, right) for y in left.ends(False)] + [(y, left) for y in right.ends(True)]
        on_top = sum(abs(a - b) < TRACK / 2 for a in left.ends(False) for b in right.ends(True))
        return 100 * on_top + sum(other.span[0] < y < other.span[1] for y, other in reach)

    order: list[_Hop] = []
    jogging = [hop for hop in hops if hop.span[1] - hop.span[0] > 0.5]
    for hop in jogging:
        costs = [
            sum(cost(other, hop) for other in order[:k]) + sum(cost(hop, other) for other in order[k:])
            for k in range(len(order) + 1)
        ]
        order.insert(costs.index(min(costs)), hop)
    tracks: dict[_Hop, int] = {}
    for hop in order:
        met = (
            at
            for other, at in tracks.items()
            if hop.span[0] - TRACK < other.span[1] and other.span[0] < hop.span[1] + TRACK
        )
        tracks[hop] = max(met, default=-1) + 1
    return tracks


def _lie_on_each_other(tracks: dict[_Hop, int]) -> bool:
    """Whether two level runs would merge, as those of pipes that exactly swap heights must."""
    return any(
        tracks[left] <= tracks[right] and abs(a - b) < TRACK / 2
        for left, right in permutations(tracks, 2)
        for a in left.ends(False)
        for b in right.ends(True)
    )


def place(nodes: Sequence[Footprint], routes: Sequence[PipeRoute]) -> tuple[float, float]:
    """Set where each node is and how each route runs, and return the width and the height of it all.

    A route to a node that is listed no later than its start leads back.
    """
    _assign_columns(nodes, routes)
    columns: list[list[Footprint]] = [[] for _ in range(max(node.column for node in nodes) + 1)]
    for node in nodes:
        columns[node.column].append(node)
    hops = {route: list(_hops(route, columns)) for route in routes}
    every = [hop for its in hops.values() for hop in its]
    ordering = _Ordering(columns, every)
    ordering.improve()
    _set_heights(columns, every)
    top = min(node.y + node.top for column in columns for node in column) - SPACING
    for node in (node for column in columns for node in column):
        node.y -= top
    x, upright = 0.0, dict[_Hop, float]()
    for k, column in enumerate([[], *columns], -1):  # a recycle may turn to the left of the first column
        width = max((node.width for node in column), default=0)
        for node in column:
            node.x = x + width / 2
        tracks, leaves = _tracks(ordering.channels[k]), k >= 0 and bool(ordering.channels[k])
        for _ in range(MOST_NUDGES):
            if _lie_on_each_other(tracks):  # then all that is further right moves down a little
                for node in (node for later in columns[k + 1 :] for node in later):
                    node.y += TRACK / 2 + 1
                tracks = _tracks(ordering.channels[k])
        x += width + (LEAVING if leaves else TRACK)
        upright |= {hop: x + TRACK * track for hop, track in tracks.items()}
        x += TRACK * max(tracks.values(), default=0) + (ARRIVING if tracks else 0)
    for route, its in hops.items():
        route.corners = [(upright[hop], end.y) for hop in its if hop in upright for end in (hop.a, hop.b)]
    return x, max(node.y + node.bottom for column in columns for node in column) + SPACING
