"""Building a picture with the `graphviz` package, in the style that all our pictures share."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from blocks.display.picture import Picture, label_text
from blocks.display.ranks import ranks_within

MOST_ENTRIES = 6  # of an array, on one line
INK, FAINT, RECYCLE = "#1f2933", "#9aa5b1", "#c2410c"
BLUE, YELLOW, GREEN, GREY, VIOLET, RED = "#dbeafe", "#fef3c7", "#dcfce7", "#f1f5f9", "#ede9fe", "#f8d7d4"
RAISES, LOWERS = "#1d4ed8", "#be123c"  # what a link carries of a derivative
PAGE_WIDTH, _LETTER, _BESIDE_A_NODE = 620, 5.4, 32  # points


class _Edge(NamedTuple):
    tail: str
    head: str
    width: float  # of its label
    attributes: dict[str, str]


class Diagram:
    """A directed graph, or a frame inside one. Nodes have any hashable key; labels are any text."""

    def __init__(self, *caption: object, outer: "Diagram | None" = None, **style: object) -> None:
        import graphviz

        self._ids: dict[Hashable, str] = {} if outer is None else outer._ids
        self._widths: dict[str, float] = {} if outer is None else outer._widths  # of the nodes, in order
        self._edges: list[_Edge] = [] if outer is None else outer._edges
        self._graph = graphviz.Digraph("flowsheet" if outer is None else f"cluster_{self._id(object())}")
        if outer is None:
            font = {"fontname": "Helvetica", "fontcolor": INK, "fontsize": "11"}
            self._graph.graph_attr.update(font, nodesep="0.2", ranksep="0.3", pad="0.15")
            self._graph.node_attr.update(
                font, shape="box", style="rounded,filled", fillcolor=BLUE, height="0.3", width="0.3"
            )
            self._graph.edge_attr.update(font | {"fontsize": "10"}, color=INK, arrowsize="0.7")
        self._graph.graph_attr.update(_attributes(caption, style))

    def _id(self, key: Hashable) -> str:
        return self._ids.setdefault(key, f"n{len(self._ids)}")

    def node(self, key: Hashable, *lines: object, **style: object) -> None:
        """Add a node, or change one."""
        self._widths[self._id(key)] = _width(lines) + _BESIDE_A_NODE
        self._graph.node(self._id(key), **_attributes(lines, style))

    def edge(self, tail: Hashable, head: Hashable, *lines: object, **style: object) -> None:
        """Add an arrow."""
        attributes = _attributes([f" {line} " for line in lines], style)
        self._edges.append(_Edge(self._id(tail), self._id(head), _width(lines), attributes))

    def frame(self, key: Hashable, fill: str, *title: str) -> "Diagram":
        """A frame, which `nest` puts into a diagram once it is filled.

        Its title is the node `key`, since arrows go round a node but through the label of a frame.
        """
        frame = Diagram(outer=self, style="rounded,filled", fillcolor=fill, color=FAINT)
        frame.node(key, *title, shape="plaintext", style="", fontname="Helvetica-Bold", margin="0.3,0.05")
        return frame

    def nest(self, frame: "Diagram") -> None:
        """Take in a frame."""
        self._graph.subgraph(frame._graph)

    def _wrapped(self) -> list[_Edge]:
        """The edges, all downwards, and of such lengths that no row is wider than a page."""
        from scipy.cluster.hierarchy import DisjointSet

        order, edges = {node: k for k, node in enumerate(self._widths)}, []
        for tail, head, width, attributes in self._edges:
            if order[tail] > order[head]:
                edges.append(_Edge(head, tail, width, attributes | {"dir": "back"}))
            else:
                edges.append(_Edge(tail, head, width, attributes))
        labels = dict.fromkeys(self._widths, 0.0)
        for edge in edges:
            labels[edge.head] += edge.width
        widths = {node: max(width, labels[node]) for node, width in self._widths.items()}
        pairs = list(dict.fromkeys(edge[:2] for edge in edges if edge.tail != edge.head))
        ranks = ranks_within(PAGE_WIDTH, widths, pairs)
        edges = [
            edge._replace(attributes=edge.attributes | {"minlen": str(ranks[edge.head] - ranks[edge.tail])})
            for edge in edges
        ]
        # Graphviz would put the top of each unconnected part into the first row.
        top = min(ranks, key=ranks.__getitem__, default="")
        parts = DisjointSet(ranks)
        for pair in pairs:
            parts.merge(*pair)
        for node in sorted(ranks, key=ranks.__getitem__):
            if ranks[node] > ranks[top] and parts.merge(top, node):
                length = str(ranks[node] - ranks[top])
                edges.append(_Edge(top, node, 0, {"style": "invis", "minlen": length, "weight": "0"}))
        return edges

    def source(self, wrap: bool = False) -> str:
        """The drawing in the DOT language. With `wrap`, nodes go downwards in the order added."""
        graph = self._graph.copy()
        for tail, head, _, attributes in self._wrapped() if wrap else self._edges:
            graph.edge(tail, head, **attributes)
        return str(graph.source)

    def picture(self) -> Picture:
        """The finished drawing."""
        return Picture(self.source())


def _width(lines: Sequence[object]) -> float:
    return _LETTER * max((len(str(line)) for line in lines), default=0)


def _attributes(lines: Sequence[object], style: dict[str, object]) -> dict[str, str]:
    import graphviz

    return {"label": graphviz.nohtml(label_text(*lines))} | {key: str(value) for key, value in style.items()}


def numbers(values: Sequence[float], digits: int = 5) -> str:
    """The first few entries of a value."""
    texts = [
        f"{value + 0.0:.{digits}g}".replace("e+0", "e").replace("e-0", "e-")
        for value in values[:MOST_ENTRIES]
    ]
    return ", ".join(texts).replace("nan", "–") + (
        f", … ({len(values)})" if len(values) > MOST_ENTRIES else ""
    )


def span(names: Sequence[str]) -> str:
    """The first and the last of some names."""
    return f"{names[0]} … {names[-1]}" if len(names) > 2 else ", ".join(names)
