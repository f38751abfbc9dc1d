"""Folding repeats, so that a picture of any plant is quick to lay out and can be read."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import groupby

from blocks.display.boxes import PARTS, SETTINGS, Box, Link

NEVER_FOLDED = 30  # blocks: a plant of this size is drawn as it is, if its arrows allow
LEAST_REPEATS = 4
MOST_BOXES, MOST_ARROWS = 80, 200  # a reader is lost beyond these
FEW_SETTINGS = 8  # of more, those that go to the same boxes share one
STRETCHES = 12  # the last resort cuts a plant with no repeats into this many


def _passages(boxes: Sequence[Box]) -> dict[Box, Hashable]:
    """If there are many formulas: for each, the lines of all those that stand with it between two blocks."""
    runs = [list(run) for kind, run in groupby(boxes, lambda box: box.kind) if kind == "formula"]
    if sum(map(len, runs)) <= NEVER_FOLDED:
        return {}
    lines = [frozenset(box.type for box in run) for run in runs]
    return {box: own for run, own in zip(runs, lines, strict=True) for box in run}


def _keys(boxes: Sequence[Box], links: Sequence[Link]) -> Iterator[Mapping[Box, Hashable]]:
    """Ever coarser meanings of "the same"."""
    passages = _passages(boxes)
    if sum(box.kind in PARTS for box in boxes) <= NEVER_FOLDED:
        yield {box: passages.get(box, box) for box in boxes}
    named = {box: passages.get(box, (box.kind, box.type, re.sub(r"\d+", "", box.name))) for box in boxes}
    typed = {box: passages.get(box, (box.kind, box.type)) for box in boxes}
    for alike in (named, typed):
        neighbours: dict[Box, set[Hashable]] = defaultdict(set)
        for link in links:
            neighbours[link.head].add(("from", alike[link.source], link.port))
            neighbours[link.source].add(("to", alike[link.head], link.port))
        yield {box: passages.get(box, (alike[box], frozenset(neighbours[box]))) for box in boxes}
        yield alike
    parts = [box for box in boxes if box.kind in PARTS]
    yield {box: box.kind for box in boxes} | {box: k * STRETCHES // len(parts) for k, box in enumerate(parts)}


def _shared_settings(
    links: Sequence[Link], first: Mapping[Box, Box], apart: Collection[Box]
) -> dict[Box, Box]:
    """If there are many decisions and parameters: for each, the first of those that go to the same boxes."""
    settings = [box for box in first if box.kind in SETTINGS and box not in apart]
    if len({first[box] for box in settings}) <= FEW_SETTINGS:
        return {}
    readers: dict[Box, set[Box]] = defaultdict(set)
    for link in links:
        readers[first[link.source]].add(first[link.head])
    leaders: dict[Hashable, Box] = {}
    return {box: leaders.setdefault((box.kind, frozenset(readers[first[box]])), box) for box in settings}


def fold(boxes: Sequence[Box], links: Sequence[Link], apart: Collection[Box] = ()) -> list[list[Box]]:
    """Group the boxes as finely as a picture can hold. Those `apart` stay on their own."""
    for keys in _keys(boxes, links):
        for least in (LEAST_REPEATS, 2):
            alike: dict[Hashable, list[Box]] = defaultdict(list)
            for box in boxes:
                alike[box if box in apart else keys[box]].append(box)
            first = {
                box: group[0] if len(group) >= least else box for group in alike.values() for box in group
            }
            first |= _shared_settings(links, first, apart)
            arrows = {(first[link.source], first[link.head]) for link in links}
            if len(set(first.values())) <= MOST_BOXES + len(apart) and len(arrows) <= MOST_ARROWS:
                return _groups(boxes, first)
    return _groups(boxes, first)


def _groups(boxes: Sequence[Box], first: Mapping[Box, Box]) -> list[list[Box]]:
    groups: dict[Box, list[Box]] = defaultdict(list)
    for box in boxes:
        groups[first[box]].append(box)
    return list(groups.values())
