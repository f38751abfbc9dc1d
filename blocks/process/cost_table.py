"""The table of a plant's costs."""

import math
from statistics import fmean

from blocks.display.amounts import Phrase, UnitName, amount, joined, quantity, titled
from blocks.display.tables import Table
from blocks.graph.cost_sheet import CostLine, CostSheet
from blocks.graph.equipment import Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.measures import SHAFT, spelt
from blocks.graph.wiring import Graph
from ceo.aliases import Floats
from ceo.errors import listing

_NO_LOAD = 1e-9  # of an item's loads together: the rounding of shares that add up to 1
_FURNACES = ("fired heater", "reformer")  # which are sized by their heat, and machines by their work


def _built(line: CostLine[float]) -> tuple[list[object], list[str]]:
    """The cells that describe an item, and the remarks on it."""
    values, notes = line.values, [line.note] if line.note else []
    if "size" not in values:
        return [None] * 6, notes
    size = values["size"] / (1000 if line.unit == "kW" else 1)
    low, high = line.sizes
    unit = "kW" + SHAFT if line.unit == "kW" and line.kind not in _FURNACES else spelt(line.unit)
    if size > high:
        notes.append(Phrase(f"priced as {size / high:.3g} x ", quantity(high, unit)))
    elif 0 < size < low:
        notes.append(Phrase("priced as ", quantity(low, unit)))
    diameter = amount(values["diameter"] or None, "m")
    return [
        line.kind,
        amount(size, unit),
        Phrase(UnitName(unit)),
        values["count"],
        diameter,
        line.material,
    ], notes


def _row(item: str, lines: list[CostLine[float]]) -> list[object]:
    forms = [line for line in lines if not line.utility]
    uses = [line for line in lines if line.utility]
    main = max(forms, key=lambda line: line.values.get("weight", 1.0), default=CostLine(item, {}))
    cells, notes = _built(main)
    capital = math.fsum(line.values.get("capital", 0.0) for line in forms) if main.values else None
    load, bill = (math.fsum(line.values[key] for line in uses) if uses else None for key in ("load", "bill"))
    used = [line.utility for line in uses if abs(line.values["load"]) > _NO_LOAD * abs(load or 0.0)]
    return [
        item,
        *cells,
        capital,
        " + ".join(used) or None,
        None if load is None else amount(load / 1e3, "kW"),
        bill,
        joined("; ", notes) or None,
    ]


def _is_unused(lines: list[CostLine[float]]) -> bool:
    return all(line.utility and line.values["load"] == 0 for line in lines)


def cost_sheets(graph: Graph, by_wire: Floats) -> list[CostSheet[float]]:
    """Those of the last calls of `costs`: one for the plant, or one for each of its scenarios.

    A call replaces the earlier ones in its own scenario, and in those within it or around it.
    """
    if not graph.costs:
        raise FlowsheetError(
            f"The flowsheet {graph.name!r} has no costs. Call `costs(fs)` before making the Model."
        )
    kept, holding = dict[str, CostSheet[int]](), set[str]()
    for sheet in reversed(graph.costs.values()):
        parts = sheet.scenario.split(".")
        around = {".".join(parts[:k]) for k in range(len(parts) + 1)}  # itself too
        if sheet.scenario not in holding and not any(name in kept for name in around):
            kept[sheet.scenario] = sheet
            holding |= around
    return [sheet.mapped(lambda wire: float(by_wire[wire])) for sheet in reversed(kept.values())]


def mean_totals(sheets: list[CostSheet[float]]) -> dict[str, float]:
    """Scenarios are alternatives, so their costs are averaged and never added."""
    return {name: fmean(sheet.totals[name] for sheet in sheets) for name in sheets[0].totals}


def _rows(sheets: list[CostSheet[float]]) -> list[list[object]]:
    """An item that scenarios share has one row, unless it differs between them."""
    by_item: dict[str, dict[str, list[CostLine[float]]]] = {}
    for sheet in sheets:
        for line in sheet.lines:
            by_item.setdefault(line.item, {}).setdefault(sheet.scenario, []).append(line)
    rows = []
    for item, by_scenario in by_item.items():
        first, *others = by_scenario.values()
        named = {item: first}
        if any(lines != first for lines in others):
            named = {f"{item} in {scenario}": lines for scenario, lines in by_scenario.items()}
        rows += [_row(name, lines) for name, lines in named.items() if not _is_unused(lines)]
    return rows


def _sums(sheets: list[CostSheet[float]]) -> str:
    totals = mean_totals(sheets)
    sums = (
        f"items add up to {totals['bare_modules']:,.0f} $, and with fees the capital is "
        f"{totals['capital']:,.0f} $. Utilities cost {totals['utilities']:,.0f} $/y, and the annual cost is "
        f"{totals['annual']:,.0f} $/y."
    )
    if len(sheets) == 1:
        return f"The {sums}"
    least, *_, most = sorted(sheets, key=lambda sheet: sheet.totals["annual"])
    return (
        f"On average over the {len(sheets):,} scenarios, the {sums} It ranges from "
        f"{least.totals['annual']:,.0f} $/y in {least.scenario!r} to {most.totals['annual']:,.0f} $/y in "
        f"{most.scenario!r}."
    )


def cost_table(graph: Graph, by_wire: Floats) -> Table:
    """The items of the `cost_sheets`."""
    sheets = cost_sheets(graph, by_wire)
    rows, notes = _rows(sheets), [_sums(sheets)]
    if pipework := dict.fromkeys(name for sheet in sheets for name in sheet.pipework):
        names = ", ".join(pipework) if len(sheets) == 1 else listing(pipework)
        notes.append(f"Paid for as the other items' piping: {names}.")
    seen = {name for sheet in sheets for name in sheet.seen}
    equipment = (name for name, each in graph.equipment.items() if each.kind is not Kind.ANALYZER)
    if later := [name for name in equipment if name not in seen]:
        notes.append(f"NOT PRICED, since added after `costs`: {listing(later)}.")
    built = ("item", "type", "size", "unit", "count", titled("diameter", "m"), "material", "capital, $")
    used = ("utility", titled("load", "kW"), "utility cost, $/y")
    return Table("Costs", (*built, *used, "note"), rows, "\n".join(notes))
