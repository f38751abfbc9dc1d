"""Branch and bound over the superstructure: first on whole columns, then on tray counts.

A column that a node has not chosen is in none of its models. What is left to separate is bounded by dynamic
programming over the relaxed costs of all splits, each on its nominal feed.
"""

import heapq
import math

from ceo.aliases import Floats
from optimize.synthesis.sequences.column_subproblem import Relaxed
from optimize.synthesis.sequences.sequence_search import Node, SequenceSearch, trays_of
from optimize.synthesis.sequences.splits import Cheapest, Sequence, Split, open_groups, splits_of, upstream
from optimize.synthesis.sequences.worker import Failure, Job, SequenceDesign

BATCH = 4  # nodes taken from the queue at once. The same on every executor, so that the trees are alike.


class BranchAndBound:
    """A best-first search that ends when no node could beat the incumbent by more than the share `gap`."""

    def __init__(self, search: SequenceSearch, gap: float, margin: float) -> None:
        self._search, self._gap, self._margin = search, gap, margin
        self._nominal: dict[Split, Relaxed] = {}
        self._relaxed: dict[Sequence, Relaxed | Failure] = {}  # by the path from the fresh feed
        self._rest = Cheapest({})

    def _cutoff(self) -> float:
        costs = heapq.nsmallest(
            self._search.keep, (plant.cost for plant in self._search.sequence_designs.values())
        )
        return costs[-1] - self._gap * abs(costs[-1]) if len(costs) == self._search.keep else math.inf

    def run(self) -> None:
        """Search until the gap is closed."""
        search = self._search
        search.polish([trays_of(plant) for plant in search.sequence_designs.values()])
        self._relax_every_split()
        root = search.nodes[()] = Node((), self._bound(()), "relaxed")
        queue = [root]
        while queue and queue[0].bound < self._cutoff():
            batch = [heapq.heappop(queue) for _ in range(min(BATCH, len(queue)))]
            batch = [node for node in batch if node.bound < self._cutoff()]
            fresh = [node for node in batch if node.fate == "open"]
            complete = [
                node for node in batch if node.fate != "open" and len(node.chosen) == search.count - 1
            ]
            following = [child for node in batch if node.fate != "open" for child in self._children(node)]
            self._relax(fresh)
            self._design(complete)
            for node in following + [node for node in fresh if node.fate == "relaxed"]:
                heapq.heappush(queue, node)

    def _floor(self, relaxed: Relaxed | Failure, margin: float) -> float:
        if isinstance(relaxed, Failure):
            return math.inf if relaxed.infeasible else -math.inf
        return relaxed.cost - margin * abs(relaxed.cost)

    def _relax_every_split(self) -> None:
        search, problem = self._search, self._search.problem
        splits, floors = list(search.estimates), {}
        # A nominal feed leaves out strays other than the keys, which stray the most.
        doubt = (1 - min(map(min, problem.recoveries.values()))) / 2
        for index, relaxed in search.run(
            Job.relax, [(s, problem.nominal_feed(*s.group), None) for s in splits]
        ):
            split = splits[index]
            floors[split] = self._floor(relaxed, self._margin + doubt)
            if isinstance(relaxed, Relaxed):
                self._nominal[split] = relaxed
            if split.group == (0, search.count):
                self._relaxed[split,] = relaxed
        search.floors, self._rest = floors, Cheapest(floors)

    def _bound(self, chosen: Sequence) -> float:
        parts = [self._rest.cost(group) for group in open_groups(chosen, self._search.count)]
        for split in chosen:
            relaxed = self._relaxed.get(upstream(split, chosen))
            exact = isinstance(relaxed, Relaxed) or (relaxed is not None and relaxed.infeasible)
            parts.append(
                self._floor(relaxed, self._margin) if relaxed and exact else self._search.floors[split]
            )
        return math.inf if math.inf in parts else sum(parts)

    def _children(self, node: Node) -> list[Node]:
        """A node for each column that could take the lightest mixture left."""
        groups = open_groups(node.chosen, self._search.count)
        children = [(*node.chosen, split) for group in groups[:1] for split in splits_of(group)]
        nodes = {chosen: Node(chosen, self._bound(chosen)) for chosen in children}
        for child in nodes.values():
            if child.bound == math.inf:
                child.fate = "infeasible"
        self._search.nodes |= nodes
        if nodes:
            node.fate = "branched"
        return [child for child in nodes.values() if child.fate == "open"]

    def _products(self, path: Sequence) -> tuple[Floats, Floats]:
        return self._relaxation(path).products

    def _relaxation(self, path: Sequence) -> Relaxed:
        relaxed = self._relaxed[path]
        assert isinstance(relaxed, Relaxed)  # a node whose column failed has no children
        return relaxed

    def _relax(self, nodes: list[Node]) -> None:
        """Bound each node's last column on the feed that the columns before it really give."""
        search = self._search
        paths = [upstream(node.chosen[-1], node.chosen) for node in nodes]
        new = [path for path in dict.fromkeys(paths) if path not in self._relaxed]
        tasks = [
            (path[-1], search.feed_of(path, self._products), self._nominal.get(path[-1])) for path in new
        ]
        self._relaxed |= {new[index]: relaxed for index, relaxed in search.run(Job.relax, tasks)}
        for node, path in zip(nodes, paths, strict=True):
            relaxed, node.bound = self._relaxed[path], self._bound(node.chosen)
            if isinstance(relaxed, Relaxed):
                node.fate = "relaxed"
            else:
                node.fate = "infeasible" if relaxed.infeasible else "unsolved"

    def _roots(self, node: Node) -> list[Relaxed]:
        return [self._relaxation(upstream(split, node.chosen)) for split in node.chosen]

    def _design(self, nodes: list[Node]) -> None:
        """Round whole sequences to designs, and branch on the trays of those that might still be the best."""
        search = self._search
        starts = [
            trays_of(search.sequence_designs[node.chosen])
            if node.chosen in search.sequence_designs
            else {split: root.rounded() for split, root in zip(node.chosen, self._roots(node), strict=True)}
            for node in nodes
        ]
        for index in search.polish(starts):
            nodes[index].fate = "designed" if nodes[index].chosen in search.sequence_designs else "unsolved"
        for node in nodes:
            if node.fate == "designed":
                self._close(node, search.sequence_designs[node.chosen])

    def _close(self, node: Node, plant: SequenceDesign) -> None:
        search, roots = self._search, self._roots(node)
        node.bound = min(node.bound, plant.cost)
        if node.bound >= self._cutoff() or not plant.prices:
            return
        # Each column has to close the same share of its own gap.
        last = self._cutoff() if math.isfinite(self._cutoff()) else plant.cost - self._gap * abs(plant.cost)
        gaps = [
            max(d.cost - self._floor(root, self._margin), 0)
            for d, root in zip(plant.designs, roots, strict=True)
        ]
        share = (plant.cost - last) / (sum(gaps) or 1)
        columns = zip(plant.designs, plant.prices, gaps, strict=True)
        tasks = [(design, prices, share * gap) for design, prices, gap in columns]
        closed = dict(search.run(Job.close, tasks))
        node.bound = max(node.bound, sum(answer.bound for answer in closed.values()))
        node.tray_nodes = sum(answer.nodes for answer in closed.values())
        trays = {split: closed[index].trays for index, split in enumerate(node.chosen)}
        if trays != trays_of(plant):
            search.polish([trays])
