"""A synthesised sequence as tables and pictures."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from blocks import Flowsheet
from blocks.display.amounts import Amount, amount, converted, quantity, titled
from blocks.display.dot import BLUE, GREEN, GREY, RED, Diagram
from blocks.display.picture import Picture
from blocks.display.plots import Line, Plot, PlotAxis
from blocks.display.tables import Precise, Table
from blocks.graph.measures import DECLARED, system_name
from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core.result import Result, Status
from optimize.synthesis.sequences.costing import Design
from optimize.synthesis.sequences.separation import Separation
from optimize.synthesis.sequences.sequence_search import Node
from optimize.synthesis.sequences.splits import LETTERS, Split, count_sequences

MOST_DRAWN = 70  # nodes of the search tree


class Ranked(NamedTuple):
    """One sequence. It has no cost if it was pruned, and no bound if none was worked out."""

    splits: tuple[str, ...]
    cost: float | None
    bound: float | None


class SequenceResult(Result):
    """The best sequence: its `splits`, such as "A/BCD", its `columns`, and `fun`, its annual cost.

    `ranking` lists the best sequences. No design was found to be possible below `bound`, which lies the share
    `gap` below `fun`. `nit` counts the nodes of the tree and `nfev` the solves of one rigorous column.
    `left_out` says why a split has no column. `state` is the winner as a simulated flowsheet.
    """

    problem: Separation | None
    splits: list[str]
    columns: list[Design]
    ranking: list[Ranked]
    sequences: int  # that there are
    split_costs: dict[str, float]
    left_out: dict[str, str]
    bound: float | None
    gap: float | None
    tree: list[Node]

    @classmethod
    def of(
        cls, ranking: list[Ranked], products: int, method: str, status: Status, message: str, **more: Any
    ) -> SequenceResult:
        """The result whose winner heads this ranking."""
        splits, cost, _ = ranking[0] if ranking else ((), None, None)
        empty: dict[str, Any] = {"columns": [], "tree": [], "left_out": {}, "split_costs": {}}
        return cls(
            empty | dict.fromkeys(("problem", "bound", "gap")) | more,
            x=np.array([design.trays for design in more.get("columns", ())], dtype=float).ravel(),
            fun=math.nan if cost is None else cost,
            splits=[] if cost is None else list(splits),
            sequences=count_sequences(products),
            ranking=ranking,
            method=method,
            status=status,
            message=message,
        )

    @property
    def products(self) -> dict[str, Floats]:
        """The component flows of each product, by its letter."""
        ends = (zip(d.split.parts, d.column[-2:], strict=True) for d in self["columns"])
        found = {LETTERS[first]: flows for pair in ends for (first, end), flows in pair if end - first == 1}
        return dict(sorted(found.items()))

    def flowsheet(self) -> Flowsheet:
        """The winner, made of rigorous columns, with the feed and the cost's parameters as parameters."""
        if not self["columns"]:
            raise InputError("This result has no designed columns to make a flowsheet of.")
        trays = {str(design.split): design.trays for design in self["columns"]}
        pressures = {str(design.split): design.column.P for design in self["columns"]}
        sheet: Flowsheet = self["problem"].flowsheet(trays, pressures)
        return sheet

    @property
    def _cost_unit(self) -> str:
        """A user's own costs are in a unit that we do not know."""
        return "$/y" if self["problem"] and self["problem"].cost is None else ""

    def criterion_name(self) -> str:
        """What `fun` is, if the winner is no flowsheet."""
        return "annual cost" if self.state is None else ""

    def summary(self) -> Table:
        """The winner, the bound and the work done."""
        rows = {
            "method": self["method"],
            "status": self["status"],
            "sequence": ", ".join(self["splits"]) or None,
            titled("annual cost", self._cost_unit): Precise(self["fun"]) if self["splits"] else None,
            titled("local bound", self._cost_unit): self["bound"],
            "nodes": self["nit"] or None,
            "column solves": self["nfev"] or None,
        }
        shown = [row for row in rows.items() if row[1] is not None]
        return Table("Column sequence", ("quantity", "value"), shown, note=self.remarks())

    def tables(self) -> list[Table]:
        """The summary, the winner's columns and products, and the ranking."""
        tables, problem = [self.summary()], self["problem"]
        if self["columns"]:
            headings = (
                "split",
                "rectifying",
                "stripping",
                "P",
                "reflux ratio",
                "reboiler",
                "condenser",
                "cost",
            )
            rows = [
                (
                    str(split),
                    *trays,
                    *(Amount(c.P / 1e3, "kPa"), c.reflux_ratio),
                    *(Amount(duty / 1e3, "kW") for duty in (c.reboiler_duty, c.condenser_duty)),
                    amount(cost, self._cost_unit),
                )
                for split, trays, cost, c in self["columns"]
            ]
            products = [
                (letter, self._content(letter), Amount(flows.sum(), "mol/s"), flows[own].sum() / flows.sum())
                for (letter, flows), own in zip(self.products.items(), problem.products, strict=True)
            ]
            tables.append(Table("Columns", headings, rows, names_units=True).named())
            tables.append(
                Table(
                    "Products", ("product", "components", "flow", "purity"), products, names_units=True
                ).named()
            )
        if self["ranking"]:
            tables.append(self._ranking())
        if self["left_out"]:
            tables.append(Table("Splits with no column", ("split", "why"), list(self["left_out"].items())))
        return tables

    def _ranking(self) -> Table:
        def above(cost: float | None) -> float | None:
            return (
                Amount(100 * (cost - self["fun"]) / abs(self["fun"]), digits=4)
                if cost and self["fun"]
                else None
            )

        ranking = self["ranking"]
        width = 4 if any(entry.bound is not None for entry in ranking) else 3
        rows = [(", ".join(splits), cost, above(cost), bound)[:width] for splits, cost, bound in ranking]
        note = f"{len(rows)} of {self['sequences']:,} sequences."
        if any(entry.cost is None for entry in ranking):
            note += " Those with no cost were not designed; raise `keep` to have more."
        headings = (
            "sequence",
            titled("cost", self._cost_unit),
            "% above the best",
            titled("local bound", self._cost_unit),
        )
        return Table("Ranking", headings[:width], rows, note)

    def _content(self, letter: str) -> str:
        problem = self["problem"]
        own = problem.products[LETTERS.index(letter)] if problem else ()
        return ", ".join(problem.thermo.names[k] for k in own)

    def draw(self, units: str = DECLARED) -> Picture:
        """The winner: its columns and the streams between them."""
        units = system_name(units)
        diagram = Diagram(rankdir="LR", ranksep=0.5)
        designs = {design.split: design for design in self["columns"]}
        diagram.node("feed", "feed" if self["splits"] else "no sequence", shape="ellipse", fillcolor=GREEN)
        for place, split in enumerate(map(Split.parse, self["splits"])):
            if design := designs.get(split):
                column = design.column
                lines = [
                    "{} + {} trays".format(*design.trays),
                    f"R = {column.reflux_ratio:.3g}, {converted(quantity(column.P / 1e3, 'kPa', 4), units)}",
                    f"cost {_money(design.cost)} {self._cost_unit}".rstrip(),
                ]
            else:
                lines = [f"cost {_money(self['split_costs'][str(split)])}"]
            diagram.node(split.group, split, *lines)
            if place == 0:
                diagram.edge("feed", split.group)
            products = (design.column.distillate, design.column.bottoms) if design else (None, None)
            for side, (first, end), flows in zip(("top", "bottom"), split.parts, products, strict=True):
                if end - first == 1:
                    label = f"{LETTERS[first]}\n{self._content(LETTERS[first])}"
                    diagram.node((first, end), label, shape="ellipse", fillcolor=GREEN)
                total = "" if flows is None else f"\n{converted(quantity(flows.sum(), 'mol/s', 4), units)}"
                diagram.edge(split.group, (first, end), side + total)
        return diagram.picture()

    def draw_tree(self) -> Picture:
        """The search tree: each node's last column, its bound and its fate. The winner's branch is green."""
        diagram, winner = Diagram(rankdir="LR", ranksep=0.5), tuple(map(Split.parse, self["splits"]))
        costs = {entry.splits: entry.cost for entry in self["ranking"]}
        nodes = {node.chosen: node for node in self["tree"]}
        drawn: set[tuple[Split, ...]] = set()
        for chosen in sorted(
            nodes, key=lambda chosen: (chosen != winner[: len(chosen)], nodes[chosen].bound)
        ):
            if len(drawn) < MOST_DRAWN:
                drawn.update(chosen[:size] for size in range(len(chosen) + 1))
        for chosen in sorted(drawn):
            node = nodes[chosen]
            lines = [str(chosen[-1]) if chosen else "all sequences"]
            if math.isfinite(node.bound):
                lines.append(f"bound {_money(node.bound)}")
            color = {"infeasible": RED, "unsolved": RED, "open": GREY, "relaxed": GREY}.get(node.fate, BLUE)
            if node.fate == "designed":
                lines.append(f"design {_money(costs[tuple(map(str, chosen))])}")
                if node.tray_nodes:
                    lines.append(f"{node.tray_nodes} nodes on tray counts")
            elif node.fate in ("infeasible", "unsolved"):
                lines.append(node.fate)
            elif node.fate != "branched":
                lines.append("pruned" if self["success"] else "not searched")
            diagram.node(chosen, *lines, fillcolor=GREEN if chosen == winner[: len(chosen)] else color)
            if chosen:
                diagram.edge(chosen[:-1], chosen)
        if len(drawn) < len(nodes) or not nodes:
            label = (
                f"and {len(nodes) - len(drawn)} nodes with higher bounds" if nodes else "no tree was grown"
            )
            diagram.node("rest", label, shape="plaintext", style="")
        return diagram.picture()

    def plots(self) -> list[Plot]:
        """The best design and the bound against the work done."""
        if not self["history"] or not self["splits"]:
            return []
        solves = [row.column_solves for row in self["history"]]
        lines = [
            Line(solves, values, label, "steps")
            for field, label in (("fun", "best design"), ("bound", "local bound"))
            if np.isfinite(values := [getattr(row, field) for row in self["history"]]).any()
        ]
        along = PlotAxis("column solves", whole=True)
        return [Plot("History of the search", along, PlotAxis("annual cost", self._cost_unit), lines)]


def _money(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
