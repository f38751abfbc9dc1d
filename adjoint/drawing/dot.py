"""The look that the pictures of both levels share, as pieces of DOT."""

from collections.abc import Iterable, Sequence

from adjoint.drawing.picture import Picture, quoted

MOST_ENTRIES = 6  # of an array, on one line
INK, FAINT, RECYCLE = "#1f2933", "#9aa5b1", "#c2410c"
BLUE, YELLOW, GREEN, GREY, VIOLET = "#dbeafe", "#fef3c7", "#dcfce7", "#f1f5f9", "#ede9fe"


def attributes(label: Sequence[object] = (), **more: object) -> str:
    """A list of attributes. The label's lines may hold any text; the other values are our own."""
    pairs = [f"label={quoted(*label)}", *(f'{key.rstrip("_")}="{value}"' for key, value in more.items())]
    return f"[{', '.join(pairs)}]"


def cluster(key: str, title: Sequence[str], body: Iterable[str], fill: str) -> list[str]:
    """A titled frame around some statements."""
    frame = attributes(
        title, style="rounded,filled", fillcolor=fill, color=FAINT, labeljust="l", labelloc="t"
    )
    return [f"subgraph cluster_{key} {{", f"graph {frame}", *body, "}"]


def picture(caption: Sequence[str], body: Iterable[str]) -> Picture:
    """A whole graph."""
    font = f'fontname="Helvetica", fontcolor="{INK}"'
    head = [
        "digraph flowsheet {",
        f"graph [{font}, fontsize=11, nodesep=0.3, ranksep=0.3, pad=0.15, label={quoted(*caption)}]",
        f'node [{font}, fontsize=11, shape=box, style="rounded,filled", height=0.3, width=0.3]',
        f'edge [{font}, fontsize=9, color="{INK}", arrowsize=0.7]',
    ]
    return Picture("\n".join([*head, *body, "}\n"]))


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
