"""What the report says of an outcome, section by section."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING

from adjoint import Model, State
from adjoint.drawing import scene_of
from blocks.display.tables import Table, figure_html
from blocks.process.diagram import can_draw
from blocks.process.measures import system
from blocks.process.piping import process_of
from blocks.process.plant_tables import open_balances, process_tables
from ceo.errors import Error
from flowtape.output.outcome import Outcome
from flowtape.output.ranking import parameter_ranking
from flowtape.output.states import port_table
from flowtape.report import markup
from flowtape.report.computation import Computation
from flowtape.report.design import cost_section, recovery_section
from flowtape.report.process import FlowDiagram
from flowtape.report.profiles import profile_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _figures(figures: Iterable[Figure]) -> str:
    return "".join(map(figure_html, figures))


class _Flowsheet:
    """The section with the plant's pictures, which are laid out from the moment that this is made."""

    def __init__(self, subject: State | Model, executor: Executor) -> None:
        self._point, self._warning = subject.operating_point if isinstance(subject, State) else None, ""
        try:
            self.scene = scene_of(subject)
        except Error as error:  # a state may have values and yet no slopes
            if not isinstance(subject, State):
                raise
            self.scene = scene_of(subject.model)
            self._warning = markup.note(f"Drawn without shadow prices: {error}", "warning")
        for text in open_balances(self._point) if self._point else ():
            self._warning += markup.note(text, "warning")
        self.process = self._point.process if self._point else process_of(self.scene.graph)
        self._computation = Computation(self.scene, executor, self._point)

    def html(self, units: str) -> str:
        graph, templates = self._computation.html()
        graph += markup.note("Click a block to open its operations, or a unit to open its blocks.")
        if can_draw(self.process):
            diagram = FlowDiagram(self.process, self.scene, self._point, self._computation.panel_of)
            switches = markup.switch("priced", "Colour by shadow price") * bool(diagram.prices)
            switches += markup.switch("computing", "Computation graph")
            process = diagram.html(system(units))
            graph = f'<p>{switches}</p><div id="process">{process}</div><div id="graph">{graph}</div>'
        return self._warning + graph + templates


def _of_state(outcome: Outcome, state: State) -> dict[str, str]:
    point = state.operating_point
    return {
        "Costs": cost_section(state),
        "Heat recovery": recovery_section(state, outcome.units),
        "Streams": markup.in_each_system(lambda units: process_tables(point, units)) * bool(point.streams),
        "Profiles": _figures(profile_figures(state, system(outcome.units))),
        "Ports": markup.tables([port_table(state)]),
    }


def _result(outcome: Outcome, flowsheet: _Flowsheet | None) -> str:
    """The command's own tables and plots, less those that have a section of their own."""
    if outcome.check is not None:
        return ""
    tables: list[Table] = list(outcome.tables)
    if flowsheet and isinstance(state := outcome.state, State):
        profiles = (f"Profiles of {name}" for name in state.operating_point.columns)
        ranking = [] if flowsheet.scene.prices is None else [parameter_ranking(state)]
        elsewhere = {"Streams", "Equipment", "Balances", "Ports", *profiles}
        elsewhere |= {table.title for table in (*state.design_tables(), *ranking)}
        tables = [table for table in tables if table.title not in elsewhere] + ranking
    return markup.tables(tables) * any(table.rows or table.note for table in tables) + _figures(
        outcome.figures()
    )


def sections_of(outcome: Outcome) -> dict[str, str]:
    """The HTML of each section, by its title. A process flow diagram comes first."""
    with ThreadPoolExecutor(os.cpu_count()) as executor:  # each thread waits for one run of Graphviz
        pictures = {title: executor.submit(picture.svg) for title, picture in outcome.pictures.items()}
        flowsheet = None if outcome.state is None else _Flowsheet(outcome.state, executor)
        sections = {"Flowsheet": ""} if flowsheet and can_draw(flowsheet.process) else {}
        sections["Result"] = _result(outcome, flowsheet)
        later = _of_state(outcome, outcome.state) if isinstance(outcome.state, State) else {}
        sections |= {title: markup.framed(svg.result()) for title, svg in pictures.items()}
        sections["Flowsheet"] = flowsheet.html(outcome.units) if flowsheet else ""
    return {title: content for title, content in (sections | later).items() if content}
