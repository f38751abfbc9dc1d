"""The tables of a steady state's values other than its streams."""

from collections.abc import Collection

import numpy as np

from adjoint.plan.layout import Layout
from blocks import process
from blocks.declare.samples import REPEAT
from blocks.display.amounts import amount
from blocks.display.tables import Table
from blocks.graph.ports import Form
from blocks.graph.wiring import Graph
from ceo.aliases import Floats
from ceo.errors import InputError, listing


def named_values(glossary: "process.glossary.Glossary", values: Floats) -> Table:
    """Decisions, parameters, constraints, specifications, and the user's recycles that are no streams."""
    rows = [
        (term, kind, cell)
        for name, kind, entry in glossary.graph.named_values()
        if kind != "recycle" or not (entry.inner or entry.form.stream)
        for term, cell in glossary.cells(name, values[list(entry.wires)])
    ]
    return process.glossary.term_table("Named values", ("name", "kind", "value"), rows)


def output_ports(glossary: "process.glossary.Glossary", values: Floats, columns: Collection[str]) -> Table:
    """The outputs of blocks and units, but for streams and the profiles of `columns`, which have tables."""
    graph = glossary.graph
    outputs = [(name, value) for name, value in graph.outputs() if not graph.enclosing(name)]
    outputs += [
        (f"{unit}.{port}", ports[port])
        for unit, ports in graph.units.items()
        for port in graph.output_names(unit)
        if unit not in columns or not ports[port].form.shape
    ]
    rows = [
        row
        for name, (form, wires) in outputs
        if not form.stream
        for row in glossary.cells(name, values[list(wires)])
    ]
    return process.glossary.term_table("Ports", ("port", "value"), rows)


def freed_decisions(glossary: "process.glossary.Glossary", layout: Layout, values: Floats) -> list[Table]:
    """A table of the decisions that specifications have moved, if there are any."""
    rows = []
    for name, entry in layout.graph.specifications.items():
        for wire, held, target in zip(entry.varied, entry.wires, glossary.terms(name), strict=True):
            term = glossary.term(layout.label(wire))
            value, reached = amount(float(values[wire]), term.unit), amount(float(values[held]), target.unit)
            rows.append((term, value, target.title, reached))
    note = "A value that you set for one of these is only the first guess."
    columns = ("name", "value", "specification", "target")
    return [process.glossary.term_table("Freed decisions", columns, rows, note)] if rows else []


def spread(graph: Graph, values: Floats, name: str) -> Table:
    """The statistics of each output of a repeated plant, over its scenarios."""
    repeated = [unit for unit, kind in graph.unit_types.items() if kind.name == REPEAT]
    if name not in repeated:
        raise InputError(
            f"{name!r} is not a plant that `Flowsheet.repeat` has repeated. "
            f"Those are: {listing(repeated) or 'none'}."
        )
    rows = []
    for port, (form, wires) in graph.output_ports(name).items():
        by_scenario = values[list(wires)].reshape(form.shape[0], -1)
        for label, column in zip(Form(form.shape[1:]).labels(port), by_scenario.T, strict=True):
            deviation = float(column.std(ddof=1)) if column.size > 1 else None
            rows.append(
                (label, float(column.mean()), deviation, *np.percentile(column, [0, 5, 50, 95, 100]).tolist())
            )
    columns = ("output", "mean", "standard deviation", "least", "5 %", "median", "95 %", "most")
    return Table(f"Spread of {name!r}", columns, rows)
