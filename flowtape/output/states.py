"""A state's streams and shadow prices, as tables, as a CSV file and as JSON."""

import math
import warnings
from typing import Any

from adjoint import ConvergenceError, State
from blocks.display.files import write_whole
from blocks.display.flowsheet_diagram import shadow_prices
from blocks.display.tables import Table
from blocks.graph.integers import with_ints
from blocks.graph.wiring import Graph, Wires
from ceo.aliases import Floats
from flowtape.output.outcome import Outcome
from flowtape.output.ranking import parameter_ranking


def _ports(graph: Graph) -> dict[str, Wires]:
    """The ports of units, then the outputs of blocks."""
    units = {f"{unit}.{port}": wires for unit, its in graph.units.items() for port, wires in its.items()}
    return units | dict(graph.outputs())


def _port_file(state: State) -> Table:
    """For programs: each entry of each port, with its shadow price where there is one."""
    graph = state.graph
    columns = {"value": state.wire_values().tolist()}
    try:
        if graph.criterion is not None:
            columns["shadow price"] = [p if math.isfinite(p) else None for p in shadow_prices(state).tolist()]
    except ConvergenceError as error:
        warnings.warn(f"There are no slopes at this state. {error}", stacklevel=1)
    rows = [
        (label, *(column[wire] for column in columns.values()))
        for name, value in _ports(graph).items()
        for label, wire in zip(value.form.labels(name), value.wires, strict=True)
    ]
    return Table("Ports", ("port", *columns), rows)


def save_csv(table: Table, path: str) -> None:
    """Write a table. Beyond ASCII it gets a byte-order mark, without which spreadsheets garble it."""
    text = table.csv()
    write_whole(path, text if text.isascii() else "\ufeff" + text)


def save_streams(state: State, path: str | None, units: str | None) -> None:
    """Write what `--streams` asks for, if anything."""
    if path:
        table = state.stream_table(units or "SI")
        save_csv(table if table.rows else _port_file(state), path)


def workbook_tables(outcome: Outcome) -> list[Table]:
    """A command's own tables, and then all those of its steady state."""
    state = outcome.state
    more = [*state.all_tables(), parameter_ranking(state)] if isinstance(state, State) else []
    titles = {table.title for table in more}
    return [table for table in outcome.tables if table.title not in titles] + more


def process_data(state: State) -> dict[str, Any]:
    """The keys of the JSON object for a plant of streams."""
    point = state.operating_point
    streams = {
        pipe.name: {"number": pipe.number, "components": [c.name for c in pipe.components]} | found._asdict()
        for pipe, found in point.streams.items()
    }
    equipment = {}
    if streams:
        for part in point.process.equipment:
            heats, power, _ = point.energy(part)
            equipment[part.name] = {
                "type": part.type,
                "duty": sum(heats.values()) if heats else None,
                "power": power,
            }
    return {"streams": streams, "equipment": equipment} if streams else {}


def state_data(state: State, slopes: bool = True) -> dict[str, Any]:
    """A state as keys of the JSON object."""
    graph = state.graph
    named = _ports(graph) | {name: Wires(*entry[:2]) for name, entry in graph.recycles.items()}
    goals = {name: state[name] for name in (*graph.constraints, *graph.specifications)}

    def by_name(array: Floats) -> dict[str, Any]:
        return {name: form.numbers(array[list(wires)]) for name, (form, wires) in named.items()}

    data = saved_point(state) | {"values": by_name(state.wire_values()) | goals}
    try:
        if slopes and graph.criterion is not None:
            targets = {name: state.adjoint(name) for name in graph.specifications}
            data |= {"gradient": state.gradient(), "shadow_prices": by_name(shadow_prices(state)) | targets}
    except ConvergenceError as error:
        warnings.warn(f"There are no slopes at this state. {error}", stacklevel=1)
    return data


def saved_point(state: State) -> dict[str, Any]:
    """The keys of the JSON object that `--start` reads."""
    groups = {"decisions": state.graph.decisions, "parameters": state.graph.parameters}
    return {
        group: with_ints(state.graph, {name: state[name] for name in names})
        for group, names in groups.items()
    }
