"""A plant's costs and heat targets, as tables and as JSON."""

import dataclasses
from typing import Any

from adjoint import State
from blocks.display.tables import Table
from blocks.process.cost_table import cost_sheets, mean_totals
from flowtape.output.ranking import parameter_ranking

MOST_RANKED = 12  # parameters, on a terminal
# The keys for the columns of the cost table, and the attributes of the curves.
ITEM = (
    "item",
    "type",
    "size",
    "unit",
    "count",
    "diameter",
    "material",
    "capital",
    "utility",
    "load",
    "utility_cost",
    "note",
)
TARGETS = ("dT_min", "heating", "cooling", "recovered", "pinches", "hot", "cold", "grand")


def is_designed(state: State) -> bool:
    """Whether the plant has costs or heat targets."""
    return bool(state.graph.costs or state.graph.cascades)


def _ranking(state: State) -> Table | None:
    return parameter_ranking(state) if is_designed(state) else None


def leading_parameters(state: State) -> list[Table]:
    """The head of the ranking, for a plant that has costs or heat targets."""
    ranking = _ranking(state)
    rows = [row[:-1] for row in ranking.rows if row[3]] if ranking else []
    if ranking is None or not rows:
        return []
    return [
        dataclasses.replace(
            ranking,
            columns=ranking.columns[:-1],
            rows=rows[:MOST_RANKED],
            note=ranking.note.partition("\n")[0],
        )
    ]


def cost_items(state: State) -> list[dict[str, Any]]:
    """The rows of the cost table, in SI units."""
    items: list[dict[str, Any]] = [dict(zip(ITEM, row, strict=True)) for row in state.cost_table().rows]
    for item in items:
        if item["unit"] == "kW":
            item |= {"size": 1e3 * item["size"], "unit": "W"}
        elif item["unit"]:
            item["unit"] = item["unit"].replace("²", "2").replace("³", "3")
        if item["load"]:
            item["load"] *= 1e3
    return items


def design_data(state: State, slopes: bool = True) -> dict[str, Any]:
    """The keys of the JSON object for a plant that has costs or heat targets."""
    graph, data = state.graph, dict[str, Any]()
    if graph.costs:
        sheets = cost_sheets(graph, state.wire_values())
        data["costs"] = mean_totals(sheets) | {"items": cost_items(state)}
        if len(sheets) > 1:
            data["costs"]["scenarios"] = {sheet.scenario: sheet.totals for sheet in sheets}
    if graph.cascades:
        curves = map(state.pinch_curves, graph.cascades)
        data["heat_targets"] = {each.name: {key: getattr(each, key) for key in TARGETS} for each in curves}
    if ranking := _ranking(state) if slopes else None:
        keys = ("parameter", "value", "slope", "effect")
        data["parameter_ranking"] = [dict(zip(keys, row, strict=False)) for row in ranking.rows]
    return data
