"""Rows for the nodes of a graph, so that none is wider than a page. Left alone, Graphviz makes a strip."""

from collections import defaultdict
from collections.abc import Collection, Mapping


def ranks_within(
    room: float, widths: Mapping[str, float], edges: Collection[tuple[str, str]]
) -> dict[str, int]:
    """A row for each node, below those of all that lead to it. Edges follow the order of `widths`."""
    before, after = defaultdict(list), defaultdict(list)
    for tail, head in edges:
        before[head].append(tail)
        after[tail].append(head)
    ranks, used = dict[str, int](), defaultdict[int, float](float)

    def fits(node: str, rank: int) -> bool:
        return used[rank] < 1 or used[rank] + widths[node] <= room

    def place(node: str, rank: int) -> None:
        while not fits(node, rank):
            rank += 1
        ranks[node] = rank
        used[rank] += widths[node]

    for node in widths:
        if before[node] or not after[node]:  # any other waits for the first node that it leads to
            last = max((ranks[tail] for tail in before[node] if tail in ranks), default=0)
            for tail in before[node]:
                if tail not in ranks:
                    place(tail, last)
            place(node, max((ranks[tail] + 1 for tail in before[node]), default=0))
    for node in reversed(list(widths)):  # shorten the edges
        if after[node] and len(after[node]) >= len(before[node]):
            lower = range(min(ranks[head] for head in after[node]) - 1, ranks[node], -1)
            if (rank := next((rank for rank in lower if fits(node, rank)), None)) is not None:
                used[ranks[node]] -= widths[node]
                place(node, rank)
    return ranks
