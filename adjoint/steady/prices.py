"""Shadow prices: what one more unit on each wire would add to the criterion."""

import numpy as np

from adjoint.native.records import CONVERGED, Query
from adjoint.native.sweeps import SWEEP
from adjoint.plan.layout import Indices, Layout
from adjoint.plan.program import Program
from adjoint.runtime.errors import BlockError
from adjoint.runtime.partial_derivatives import read_adjoints
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.derivatives import swept
from adjoint.steady.singular_limits import confirmed, is_singular
from adjoint.steady.solve import converge
from adjoint.steady.zero_flow import empty_inlets, inward_steps, limits
from blocks.graph.ports import Form
from blocks.graph.rewiring import redirect
from blocks.graph.wiring import Bounded, Graph
from ceo.aliases import Floats
from ceo.tape.operations import ADD


def _lagrangian(layout: Layout, dual: Floats | None, by: Indices) -> tuple[Query, list[int]]:
    """The query of the criterion, less each constraint times its multiplier; and the wires of those."""
    constraints = () if dual is None else layout.graph.constraints.values()
    wires = [layout.criterion, *(wire for entry in constraints for wire in entry.wires)]
    query = new_query(NO_SLOTS, layout.slot_of[wires], by)
    query.weights[:] = np.append(1.0, [] if dual is None else -dual)
    return query, wires


def _sweep_misleads(space: Workspace, dual: Floats | None) -> bool:
    """Whether a sweep has lost a term at the zero of a root, as the slopes by the decisions show."""
    if not is_singular(space, 1):
        return False
    layout = space.layout
    decisions = layout.setting_slots(
        [wire for each in layout.graph.decisions.values() for wire in each.wires]
    )
    query = _lagrangian(layout, dual, decisions)[0]
    if space.evaluate(query, SWEEP) != CONVERGED:  # an infinite price shows by itself
        return False
    plain = query.gradient.copy()
    try:
        found = confirmed(space, query, 1, lambda: swept(space, query), inward_steps(space, query))
    except BlockError:
        return True
    return not np.allclose(found, plain, rtol=1e-9, atol=0)


def wire_prices(space: Workspace, dual: Floats | None = None) -> tuple[Floats, Floats]:
    """The criterion's adjoints by slot, and its shadow prices by wire.

    With the multipliers of an optimum in `dual`, they are those of the optimal criterion. All are NaN
    where a sweep would give a wrong one.
    """
    layout = space.layout
    if _sweep_misleads(space, dual):
        return np.full(layout.size, np.nan), np.full(layout.size, np.nan)
    closed = _prices_of_closed_wires(space, dual)
    query, ends = _lagrangian(layout, dual, NO_SLOTS)
    swept(space, query)
    if not np.isfinite(space.adjoints[~layout.is_constant]).all() and space.callbacks.switch_to_nan_safe():
        swept(space, query)
    adjoints, read = space.adjoints.copy(), read_adjoints(space)
    np.add.at(read, ends, query.weights)
    for recycle in layout.graph.recycles.values():
        for wire, source in zip(recycle.wires, recycle.source or (), strict=True):
            if wire in layout.guess_of:
                read[source] += read[wire]
    prices = np.where(layout.is_unknown[layout.slot_of], read, adjoints)
    prices[list(closed)] = list(closed.values())
    return adjoints, prices


def _with_injections(graph: Graph, wires: list[int]) -> tuple[Graph, list[int]]:
    """The plant with a new parameter added to each of these wires, on its way to whatever reads it."""
    graph = graph.copy()
    tape = graph.tape
    extra = tape.inputs(len(wires))
    sums = {wire: len(tape) + k for k, wire in enumerate(wires)}  # written last, since they read the wires
    redirect(graph, sums)
    for wire, more in zip(wires, extra, strict=True):
        tape.append(ADD, (wire, more))
    graph.constraints = {
        name: each._replace(wires=[sums.get(wire, wire) for wire in each.wires])
        for name, each in graph.constraints.items()
    }
    if graph.criterion is not None:
        graph.criterion = sums.get(graph.criterion, graph.criterion)
    zeros, free = np.zeros(len(wires)), np.full(len(wires), np.inf)
    graph.parameters["extra flow"] = Bounded(Form(zeros.shape), extra, -free, free, zeros)
    return graph, list(extra)


def _prices_of_closed_wires(space: Workspace, dual: Floats | None) -> dict[int, float]:
    """The prices of the wires that would open a flow, as limits from inside. NaN where there is none."""
    empty, layout = empty_inlets(space), space.layout
    if not empty:
        return {}
    graph, count = layout.graph, len(layout.graph.tape)
    by_wire = space.values[layout.slot_of[:count]]
    flows = new_query(NO_SLOTS, np.concatenate([inlet.flows for inlet in empty]), NO_SLOTS)
    flows.weights[:] = np.random.default_rng(0).uniform(1, 2, flows.y_count)
    swept(space, flows)
    # What passes inside a unit is not shown.
    shown = {wire for name, port in graph.outputs() if not graph.enclosing(name) for wire in port.wires}
    shown |= {wire for ports in graph.units.values() for port in ports.values() for wire in port.wires}
    named = (graph.decisions, graph.parameters, graph.recycles)
    shown |= {wire for table in named for entry in table.values() for wire in entry.wires}
    acting = (space.adjoints[:count] != 0) | (layout.is_unknown[layout.slot_of[:count]] & (by_wire == 0))
    candidates = np.flatnonzero(acting & ~layout.is_constant[:count]).tolist()
    wires = [wire for wire in candidates if wire in shown]
    injected, extra = _with_injections(graph, wires)
    other = Workspace(Program(Layout(injected)))
    other.native.follow = 1
    other.start_at(np.concatenate([by_wire, np.zeros(len(wires)), by_wire[wires]]))
    query = _lagrangian(other.layout, dual, other.layout.setting_slots(extra))[0]
    converge(other, query)
    steps = inward_steps(other, query)
    found = dict.fromkeys(set(candidates) - shown, np.nan)
    if steps is not None:
        prices = limits(other, query, steps, lambda: swept(other, query), strict=False)
        found |= {wire: price for wire, price, step in zip(wires, prices, steps, strict=True) if step}
    return found
