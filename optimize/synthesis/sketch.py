"""The small labelled graphs that synthesis draws."""

from collections.abc import Hashable

from adjoint.drawing import Picture, quoted

PLAIN, GOOD, BAD, FADED, QUIET = "#e8eef7", "#d5edd5", "#f8d7d4", "#f2f2f2", "#666666"


class Sketch:
    """A directed graph whose nodes are known by any hashable key, and whose labels are plain text."""

    def __init__(self, direction: str) -> None:
        self._lines = [
            f"graph [rankdir={direction} nodesep=0.3 pad=0.15]",
            f'node [fontname=Helvetica fontsize=11 shape=box style="filled,rounded" fillcolor="{PLAIN}"]',
            "edge [fontname=Helvetica fontsize=10]",
        ]
        self._ids: dict[Hashable, str] = {}

    def _id(self, key: Hashable) -> str:
        return self._ids.setdefault(key, f"n{len(self._ids)}")

    def _add(self, what: str, label: str, look: dict[str, str]) -> None:
        attributes = "".join(f' {name}="{value}"' for name, value in look.items())
        self._lines.append(f"{what} [label={quoted(*label.splitlines())}{attributes}]")

    def node(self, key: Hashable, label: str, **look: str) -> None:
        """Add a node, or change one."""
        self._add(self._id(key), label, look)

    def edge(self, start: Hashable, end: Hashable, label: str = "", **look: str) -> None:
        """Add an arrow."""
        self._add(f"{self._id(start)} -> {self._id(end)}", f" {label} ", look)

    def picture(self) -> Picture:
        """The finished drawing."""
        return Picture("digraph {\n" + "\n".join(self._lines) + "\n}\n")
