"""Plots of what happens inside a plant: columns' profiles, exchangers' curves, and trajectories."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint import State
from blocks.declare.dynamics import InitialValueProblem
from blocks.display.amounts import Phrase, quantity
from blocks.display.plots import BLACK, BLUE, COLOURS, RED, Line, Plot, PlotAxis
from blocks.graph.equipment import ColumnLayout, Kind
from blocks.graph.ports import Form
from blocks.process.plant_tables import component_names
from ceo.aliases import Floats

MOST_PLOTS = 72
MOST_LINES = len(COLOURS)  # in one plot
MOST_TRAJECTORIES = 9  # plots of one block
TRACE = 1e-4  # a mole fraction that never passes this would lie on the axis
SAME_GAP = 1e-4  # K
PINCHED = 0.15  # of the least approach: how close another minimum must come, at the points that are plotted
SIDE_COLOURS = {"hot": RED, "cold": BLUE}


class _Series(NamedTuple):
    """What one plot shows: a labelled column of values for each line."""

    axis: PlotAxis
    columns: list[tuple[str, Floats]]


def _series(title: str, values: Floats, labels: Sequence[str], units: Sequence[str]) -> Iterator[_Series]:
    """One for each unit among the entries of a row, and for each of a matrix's first rows."""
    columns = values.reshape(len(values), -1).T
    by_row = values.ndim > 2 and values.shape[1] <= MOST_TRAJECTORIES - 3
    groups: dict[tuple[str, str], list[int]] = {}
    for k in range(len(columns)):
        own = f"{title}[{k // (len(columns) // values.shape[1])}]" if by_row else title
        groups.setdefault((own, units[k]), []).append(k)
    for (own, unit), members in groups.items():
        if len(members) == 1:
            yield _Series(PlotAxis(labels[members[0]], unit), [("", columns[members[0]])])
        else:
            shown = np.unique(np.linspace(0, len(members) - 1, MOST_LINES).round().astype(int))
            yield _Series(PlotAxis(own, unit), [(labels[members[k]], columns[members[k]]) for k in shown])


def _port_series(state: State, block: str, port: str) -> Iterator[_Series]:
    name = f"{block}.{port}"
    values, declared = state[name], state.glossary.labels(name)
    labels = Form(values.shape[1:]).labels(port)
    if len(declared) > 1 and values.ndim == 2:
        labels = list(declared)
    title = declared[0] if len(declared) == 1 and declared[0] else port
    return _series(title, values, labels if values.ndim > 1 else [title], state.glossary.units.of_name(name))


def _trajectories(state: State) -> Iterator[Plot]:
    graph = state.graph
    profiled = {name for name, each in graph.equipment.items() if each.profiles}  # these are plotted already
    for name, block in graph.blocks.items():
        problem = block.recording.black_box
        if not isinstance(problem, InitialValueProblem) or profiled.intersection(graph.enclosing(name)):
            continue
        ports = [*sorted(problem.controls), *block.recording.outputs]
        every = ((port, series) for port in ports for series in _port_series(state, name, port))
        for port, (axis, columns) in islice(every, MOST_TRAJECTORIES):
            lines = [
                Line(problem.times, np.append(column, column[-1]), label, "steps")
                if port in problem.controls
                else Line(problem.times, column, label, "line and points")
                for label, column in columns
            ]
            yield Plot(
                f"{'Control of' if port in problem.controls else 'Trajectory in'} {name}",
                PlotAxis("t"),
                axis,
                lines,
            )


def _trays(layout: ColumnLayout) -> tuple[Floats, PlotAxis]:
    """The number of each stage, which for a tray is that of the tables, and an axis of them."""
    has_condenser, has_reboiler = layout.heated
    ends = []
    if has_condenser:
        ends.append("0: condenser")
    if has_reboiler:
        ends.append(f"{layout.trays + 1}: reboiler")
    title = f"tray ({', '.join(ends)})" if ends else "tray"
    numbers = np.arange(len(layout.titles), dtype=float) + (0 if has_condenser else 1)
    return numbers, PlotAxis(title, whole=True, downward=True)


def _columns(state: State) -> Iterator[Plot]:
    point = state.operating_point
    for name, column in point.columns.items():
        profiles, layout = point.profiles(column), point.equipment(column).layout
        assert layout is not None
        T, L, V, x = (profiles[title] for title in "TLVx")
        trays, down = _trays(layout)
        yield Plot(
            f"Temperatures in {name}", PlotAxis("T", "K"), down, [Line(T, trays, style="line and points")]
        )
        flows = [Line(L, trays, "liquid"), Line(V, trays, "vapour")]
        yield Plot(f"Flows in {name}", PlotAxis("flow", "mol/s"), down, flows)
        names, most = component_names(column.outlets["bottoms"]), x.max(axis=0)
        shown = sorted(np.argsort(-most)[: min(MOST_LINES, max((most > TRACE).sum(), 1))])
        fractions = [Line(x[:, k], trays, names[k]) for k in shown]
        yield Plot(f"Compositions in {name}", PlotAxis("liquid mole fraction"), down, fractions)


def _other_profiles(state: State) -> Iterator[Plot]:
    point = state.operating_point
    for name, part in point.profiled.items():
        if part.declared.layout:
            continue
        has_stages = part.declared.kind is Kind.EXTRACTOR and name in state.graph.built_in
        along, first = ("stage", 1) if has_stages else ("place", 0)
        every = (
            series
            for title, values in point.profiles(part).items()
            for series in _series(
                title,
                values,
                point.profile_labels(part, title),
                point.units.of_equipment(name, "profiles", title),
            )
        )
        for axis, columns in islice(every, MOST_TRAJECTORIES):
            lines = [Line(first + np.arange(len(column)), column, label) for label, column in columns]
            yield Plot(f"Profile in {name}", PlotAxis(along, whole=True), axis, lines)


def _pinches(gaps: Floats) -> NDArray[np.intp]:
    """The places of the least differences. Points repeat where no phase changes, and count only once."""
    places = np.flatnonzero(abs(np.diff(gaps, prepend=np.inf)) > SAME_GAP)
    gap = gaps[places]
    around = np.pad(gap, 1, constant_values=np.inf)
    is_minimum = (gap <= around[:-2]) & (gap <= around[2:])
    is_near = gap <= gap.min() + PINCHED * abs(gap.min())
    pinched: NDArray[np.intp] = places[is_minimum & is_near]
    return pinched


def _heat_curves(state: State) -> Iterator[Plot]:
    along = PlotAxis("heat from the cold end", "kW")
    for name, equipment in state.equipment().items():
        lines, curves = [], []
        for title, (duty, shares, T) in equipment.heat_curves.items():
            order = np.argsort(shares, kind="stable")
            curves.append((abs(duty) * shares[order] / 1e3, T[order]))
            lines.append(Line(*curves[-1], title, colour=SIDE_COLOURS.get(title, "")))
        if len(curves) == 2 and np.array_equal(curves[0][0], curves[1][0]):  # two sides that face each other
            (heat, colder), (_, warmer) = sorted(curves, key=lambda curve: curve[1].mean())
            gap = warmer - colder
            pinched = _pinches(gap)
            least = np.min(equipment.details.get("approach", gap))  # it may lie between the curves' points
            label = Phrase("pinch, ΔT ", quantity(least, "ΔK", 4))
            lines.append(Line(heat[pinched], (colder + gap / 2)[pinched], label, "points", BLACK))
            yield Plot(f"Temperatures in {name}", along, PlotAxis("T", "K"), lines)
            gaps = [Line(heat, gap), Line(heat[pinched], gap[pinched], label, "points", BLACK)]
            yield Plot(f"Approach in {name}", along, PlotAxis("difference", "ΔK", from_zero=True), gaps)
        elif lines:
            yield Plot(f"Temperatures in {name}", along, PlotAxis("T", "K"), lines)


def profile_plots(state: State) -> list[Plot]:
    """The first so many plots."""
    plots = chain(_columns(state), _heat_curves(state), _other_profiles(state), _trajectories(state))
    return list(islice(plots, MOST_PLOTS))
