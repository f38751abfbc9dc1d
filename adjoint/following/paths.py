"""The paths that carry a derivative, found backwards from the criterion.

A path's contribution is the product of the Jacobians along it. A loop has endless paths, so it counts as one
stage, with its recycles closed. Splitting a path at a stage takes one reverse sweep, for all the decisions at
once. A path that is not split stands for all that end like it, so the paths always add up to the derivative.
"""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from adjoint.following.uses import UseFinder
from blocks.display.boxes import GOALS, RESULT, SETTINGS, Box, BoxesAndLinks
from blocks.display.workings import DerivativePath, Followed
from ceo.aliases import Floats
from ceo.tape.operations import TIMES

MOST_LISTED = 12  # paths of one decision; the others make one more row
MOST_STEPS = 10  # that are named in the text of a path
NEGLIGIBLE = 1e-11  # beside the most that any link carries
WORTH_SPLITTING = 1e-4  # likewise

Item = Box | str  # an outermost box, or the name of an outermost unit or scenario


def _item(box: Box) -> Item:
    return box if not box.scopes or box.kind in (*SETTINGS, *GOALS) else box.scopes[0]


def _name(item: Item) -> str:
    return item if isinstance(item, str) else item.name


@dataclass(eq=False)
class _Bundle:
    """The links from one port into one item of another stage."""

    source: Box
    port: str
    head: Item
    places: np.ndarray

    @property
    def label(self) -> str:
        """A formula inside a unit or a scenario goes by that."""
        is_hidden = self.source.kind == "formula" and self.source.scopes
        return self.source.scopes[0] if is_hidden else self.source.label(self.port)


@dataclass(eq=False)
class _Ending:
    """All the paths that end with this bundle and then the `rest`. Each decision has a contribution."""

    bundle: _Bundle
    rest: "_Ending | None"
    contributions: Floats
    seed: tuple[np.ndarray, Floats]  # wires and weights, whose adjoints reach the bundle by this path alone


def _merged(paths: Iterable[DerivativePath]) -> list[DerivativePath]:
    """Those that differ only in what their texts leave out become one."""
    found: dict[str, DerivativePath] = {}
    for path in paths:
        if other := found.get(path.text):
            shared = set(other.through)
            through = [name for name in path.through if name in shared]
            path = DerivativePath(path.text, path.contribution + other.contribution, through)
        found[path.text] = path
    return sorted(found.values(), key=lambda path: -abs(path.contribution))


class PathFinder:
    """Finds the paths of all the derivatives that are followed."""

    def __init__(self, network: BoxesAndLinks, finder: UseFinder, followed: Sequence[Followed]) -> None:
        self._network, self._finder, self._followed = network, finder, followed
        self._tangents = np.column_stack([each.tangents for each in followed])
        self._scales = np.array([np.abs(each.carried).max(initial=0) or 1.0 for each in followed])
        numbers = {item: k for k, item in enumerate(dict.fromkeys(map(_item, network.boxes)))}
        ends = np.array([(numbers[_item(link.source)], numbers[_item(link.head)]) for link in network.links])
        matrix = coo_array((np.ones(len(ends)), tuple(ends.reshape(-1, 2).T)), (len(numbers),) * 2)
        stages = connected_components(matrix, connection="strong")[1]
        self._stage = dict(zip(numbers, stages.tolist(), strict=True))
        self._is_loop = np.bincount(stages) > 1
        moves = (self._tangents != 0).any(axis=1)
        places: dict[tuple[Box, str, Item], list[np.ndarray]] = defaultdict(list)
        for link in network.links:
            crosses = self._stage[_item(link.source)] != self._stage[_item(link.head)]
            if crosses and moves[network.reads[link.places]].any():
                places[link.source, link.port, _item(link.head)].append(link.places)
        self._entering: dict[int, list[_Bundle]] = defaultdict(list)
        for key, parts in places.items():
            self._entering[self._stage[key[2]]].append(_Bundle(*key, np.concatenate(parts)))
        self._starts = np.array([self._stage[each.box] for each in followed])

    def _ending(self, bundle: _Bundle, rest: _Ending | None, uses: Floats) -> _Ending:
        wires, weights = self._network.reads[bundle.places], uses[bundle.places]
        contributions = TIMES.value(weights[:, None], self._tangents[wires]).sum(axis=0)
        return _Ending(bundle, rest, contributions, (wires, weights))

    def _before(self, ending: _Ending) -> int:
        return int(self._stage[_item(ending.bundle.source)])

    def _extended(self, ending: _Ending) -> _Ending:
        """Taken back for as long as there is only one way."""
        while len(entering := self._entering[self._before(ending)]) == 1:
            if self._before(ending) in self._starts:
                break
            ending = _Ending(entering[0], ending, ending.contributions, ending.seed)
        return ending

    def _split(self, ending: _Ending) -> tuple[list[_Ending], _Ending]:
        """By the bundle that it comes in by; and what starts in the stage itself, at a decision in a loop."""
        entering = self._entering[self._before(ending)]
        kinds = set(self._finder.kind_of[np.concatenate([bundle.places for bundle in entering])].tolist())
        uses = self._finder.uses(*ending.seed, kinds)
        parts = [self._ending(bundle, ending, uses) for bundle in entering]
        own = np.where(self._starts == self._before(ending), ending.contributions, 0.0)
        return parts, _Ending(ending.bundle, ending.rest, own, ending.seed)

    def _endings(self, uses: Floats, sweeps: int) -> Iterator[_Ending]:
        """Some that share no path and leave out none. The heaviest are split first."""
        waiting: list[tuple[float, int, _Ending]] = []
        serial = itertools.count()

        def wait(ending: _Ending) -> None:
            weight = float(np.max(np.abs(ending.contributions) / self._scales))
            if not weight <= NEGLIGIBLE:
                heapq.heappush(waiting, (-weight, next(serial), self._extended(ending)))

        for box in self._network.boxes:
            if box.kind in ("criterion", "constraint"):
                for bundle in self._entering[self._stage[box]]:
                    wait(self._ending(bundle, None, uses))
        while waiting:
            weight, _, ending = heapq.heappop(waiting)
            if sweeps and -weight >= WORTH_SPLITTING and self._entering[self._before(ending)]:
                sweeps -= 1
                parts, ending = self._split(ending)
                for part in parts:
                    wait(part)
            yield ending

    def _path(self, followed: Followed, ending: _Ending, contribution: float) -> DerivativePath:
        first = ending.bundle
        steps, through = [followed.name], [followed.box.name, _name(_item(first.source))]
        if first.source is not followed.box:
            sign = "↻" if self._before(ending) == self._stage[followed.box] else "⋯"
            steps.append(f"{sign} {first.label}")
        while ending.rest is not None:
            head, ending = ending.bundle.head, ending.rest
            label = ending.bundle.label
            steps.append(f"→ {_name(head)} ↻ {label}" if self._is_loop[self._stage[head]] else f"→ {label}")
            through += [_name(head), _name(_item(ending.bundle.source))]
        if len(steps) > 1 and ending.bundle.port == RESULT and steps[-1] == f"→ {ending.bundle.source.name}":
            steps.pop()  # the goal's own formula
        repeats = itertools.groupby(steps, lambda step: step.lstrip("→⋯ "))  # as of a running total
        steps = [next(run) for _, run in repeats]
        steps.append(f"→ {_name(ending.bundle.head)}")
        through.append(_name(ending.bundle.head))
        if len(steps) > MOST_STEPS:
            steps[MOST_STEPS // 2 : -MOST_STEPS // 2] = ["⋯"]
        return DerivativePath(" ".join(steps), contribution, list(dict.fromkeys(through)))

    def paths(self, uses: Floats, sweeps: int) -> Iterator[list[DerivativePath]]:
        """Those of each derivative, from the adjoints of all the reads, in at most so many sweeps."""
        endings = list(self._endings(uses, sweeps))
        matrix = np.reshape([ending.contributions for ending in endings], (len(endings), len(self._followed)))
        for followed, column, scale in zip(self._followed, matrix.T, self._scales, strict=True):
            order = [
                k for k in np.argsort(-np.abs(column)).tolist() if not abs(column[k]) <= NEGLIGIBLE * scale
            ]
            listed = order if len(order) <= MOST_LISTED + 1 else order[:MOST_LISTED]
            paths = _merged(self._path(followed, endings[k], float(column[k])) for k in listed)
            if others := order[len(listed) :]:
                paths.append(
                    DerivativePath(f"{len(others):,} lighter paths", float(column[others].sum()), [])
                )
            yield paths
