"""What the report says of an outcome, section by section."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from adjoint import Model, State
from adjoint.drawing import scene_of
from blocks.display.picture import Picture
from blocks.display.tables import Table
from blocks.process.diagram import can_draw
from blocks.process.piping import process_of
from blocks.process.plant_tables import open_balances, process_tables, profile_table
from ceo.errors import Error
from flowtape.output.outcome import Outcome
from flowtape.output.ranking import parameter_ranking
from flowtape.report import markup
from flowtape.report.computation import Computation
from flowtape.report.design import cost_bars
from flowtape.report.process import FlowDiagram
from flowtape.report.profiles import profile_plots


class _Flowsheet:
    """The plant's flow diagram, and its computation graph."""

    def __init__(self, subject: State | Model) -> None:
        self._prices = subject.prices if isinstance(subject, State) else None
        self._point, self._warning = subject.operating_point if isinstance(subject, State) else None, ""
        try:
            self.scene = scene_of(subject)
        except Error as error:  # a state may have values and yet no slopes
            if not isinstance(subject, State):
                raise
            self.scene = scene_of(subject.model)
            self._warning = markup.note(f"Drawn without shadow prices: {error}", "warning")
        if self._point:
            for text in open_balances(self._point):
                self._warning += markup.note(text, "warning")
        self.process = self._point.process if self._point else process_of(self.scene.graph)
        self.computation = Computation(self.scene)

    def html(self) -> str:
        if not can_draw(self.process):
            return self._warning
        diagram = FlowDiagram(self.process, self.scene, self._point, self._prices, self.computation.panel_of)
        switch = markup.switch("priced", "Colour by shadow price") if diagram.prices else ""
        process = f'<p>{switch}</p><div id="process">{diagram.html()}</div>'
        return self._warning + process + self.computation.panels()


def _of_state(state: State) -> dict[str, tuple[list[Table], str]]:
    """For each section its tables, and the HTML that goes before them."""
    point, streams = state.operating_point, state.prices.stream_table()
    curves = [state.pinch_curves(name) for name in state.graph.cascades]
    profiles = [profile_table(point, part, "x") for part in point.profiled.values()]
    return {
        "Costs": ([state.cost_table()], cost_bars(state)) if state.graph.costs else ([], ""),
        "Heat recovery": (
            [table for each in curves for table in each.tables()],
            markup.plots(plot for each in curves for plot in each.plots()),
        ),
        "Streams": (process_tables(point) + ([streams] if streams.rows else []), ""),
        "Profiles": (profiles, markup.plots(profile_plots(state))),
        "Ports": ([state.prices.port_table()], ""),
    }


def _result(outcome: Outcome, elsewhere: set[str]) -> str:
    """The command's own tables and plots, less those that have a section of their own."""
    if outcome.check is not None:
        return ""
    ranking = [parameter_ranking(outcome.state)] if isinstance(outcome.state, State) else []
    taken = elsewhere | {table.title for table in ranking}
    tables = [table for table in outcome.tables if table.title not in taken]
    return markup.tables(tables + ranking) + markup.plots(outcome.figures())


def _picture(picture: Picture | Callable[[str], Picture]) -> str:
    if isinstance(picture, Picture):
        return markup.framed(picture.svg())
    return markup.in_each_system(lambda system: markup.framed(picture(system).svg()))


def sections_of(outcome: Outcome, check: str) -> dict[str, str]:
    """The HTML of each section, by its title. A process flow diagram comes first, and the ports last."""
    with ThreadPoolExecutor(os.cpu_count()) as executor:  # each thread waits for one run of Graphviz
        pictures = {title: executor.submit(_picture, picture) for title, picture in outcome.pictures.items()}
        flowsheet = None if outcome.state is None else _Flowsheet(outcome.state)
        of_state = _of_state(outcome.state) if isinstance(outcome.state, State) else {}
        later = {title: before + markup.tables(tables) for title, (tables, before) in of_state.items()}
        sections = {"Flowsheet": ""} if flowsheet and can_draw(flowsheet.process) else {}
        if not sections and not outcome.criterion_name:  # its trajectories are then the picture of a plant
            sections["Profiles"] = ""
        sections["Result"] = _result(
            outcome, {table.title for tables, _ in of_state.values() for table in tables}
        )
        sections |= {title: html.result() for title, html in pictures.items()}
        sections["Flowsheet"] = flowsheet.html() if flowsheet else ""
    ports = later.pop("Ports", "")
    graph = flowsheet.computation.html() if flowsheet else ""
    sections |= later | {"Computation graph": graph, "Gradient check": check, "Ports": ports}
    return {title: content for title, content in sections.items() if content}
