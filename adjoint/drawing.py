"""`draw`: the picture of a flowsheet, a model or a state."""

import warnings
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from adjoint.following.workings import wire_to_follow, workings_of
from adjoint.model import Model
from adjoint.state import State
from blocks import Flowsheet, process
from blocks.declare.dynamics import InitialValueProblem
from blocks.display.boxes import GOALS, SETTINGS, Box, BoxesAndLinks
from blocks.display.flowsheet_diagram import FlowsheetDiagram, Scene
from blocks.display.insides import inside
from blocks.display.picture import Picture
from blocks.display.tables import Table
from blocks.display.tape_diagram import TapeDiagram
from blocks.display.workings import Followed, Workings
from blocks.graph.wiring import UnknownName
from ceo.errors import InputError, suggestion

VIEWS = ("computation", "process")
MOST_IN_A_LINE = 300  # operations, of a line that is expanded


@runtime_checkable
class SearchResult(Protocol):
    """The result of a search, which a higher package defines."""

    def priced_state(self) -> State:
        """Its state, with the shadow prices of the optimum."""


def scene_of(subject: object) -> Scene:
    """What there is to draw of a Flowsheet, a Model, a State or a search's result."""
    if isinstance(subject, SearchResult):
        subject = subject.priced_state()
    if isinstance(subject, State):
        return Scene(subject.graph, subject)
    if isinstance(subject, Model | Flowsheet):
        return Scene(subject.graph if isinstance(subject, Model) else subject.declared)
    raise InputError(
        f"`draw` takes a Flowsheet, a Model, a State or the result of `solve`, not "
        f"{type(subject).__name__}. For another result, give its `.state`."
    )


def _feeding_formulas(network: BoxesAndLinks, goal: Box) -> list[str]:
    """The arithmetic between a goal and the blocks."""
    found = {goal}
    for link in reversed(network.links):
        if link.head in found and link.source.kind == "formula":
            found.add(link.source)
    return [box.name for box in network.boxes if box in found and box is not goal]


class ComputationGraph(Picture):
    """What flowtape computes, with the numbers of a state. It is worked out when it is shown or saved."""

    def __init__(self, scene: Scene, expand: Iterable[str] = (), follow: str | None = None) -> None:
        self._overview = scene
        # Where a search has lifted kinks, the optimum's prices do not follow from the operations as written.
        if isinstance(scene.state, State) and (own := scene.state.unlifted) is not scene.state:
            scene = Scene(scene.graph, own)
        self._scene, self._network, self._svg = scene, BoxesAndLinks(scene.graph), None
        self._expand: dict[str, set[int]] = {}  # with the lines that are open
        for name in expand:
            self._open(name)
        self._follow = None if follow is None else self._followed(follow)

    def _open(self, name: object) -> None:
        graph, boxes = self._scene.graph, {box.name: box for box in self._network.boxes}
        boxes |= {box.name: box for box in self._network.boxes if box.kind in ("block", "formula")}
        known = [
            *graph.units,
            *(key for key, box in boxes.items() if box.kind in ("block", "formula", *GOALS)),
        ]
        if not isinstance(name, str):
            raise UnknownName(f"There is no block {name!r} to expand. {suggestion(name, known)}")
        owner, _, line = name.rpartition(":")
        box = boxes.get(name)
        if name in graph.units or (box and box.kind in ("block", "formula")):
            self._expand.setdefault(name, set())
        elif name in graph.blocks:
            warnings.warn(f"{name!r} only provides guesses, so it is not drawn.", stacklevel=4)
        elif box and box.kind in GOALS:
            formulas = _feeding_formulas(self._network, box)
            self._expand |= {formula: self._expand.get(formula, set()) for formula in formulas}
            if not formulas:
                warnings.warn(f"{name!r} has no arithmetic of its own. Expand what it reads.", stacklevel=4)
        elif box and box.kind in SETTINGS:
            raise UnknownName(
                f"{name!r} is a {box.kind}, so there is nothing in it to expand. Follow it instead."
            )
        elif owner in known and owner in boxes and boxes[owner].value is None and line.isdecimal():
            self._open_line(boxes[owner], int(line))
        else:
            raise UnknownName(f"There is no block {name!r} to expand. {suggestion(name, known)}")

    def _open_line(self, box: Box, line: int) -> None:
        within = inside(self._network, box)
        if within.drawn is None:
            raise InputError(f"Block {box.name!r} is external code, so it has no lines to expand.")
        counts = TapeDiagram("", within, None).line_counts()
        if line not in counts:
            raise UnknownName(
                f"{box.name!r} has no operations on a line {line}. "
                f"It has some on {', '.join(map(str, sorted(counts)[:40]))}."
            )
        if counts[line] > MOST_IN_A_LINE:
            raise InputError(
                f"Line {line} of {box.name!r} has {counts[line]:,} operations, and a picture can hold "
                f"{MOST_IN_A_LINE}. Save it as .html, with only the block expanded, and open the line there."
            )
        self._expand.setdefault(box.name, set()).add(line)

    def workings(self, follow: Collection[int] = (), everything: bool = False) -> Workings:
        """The derivatives behind it, with those by some wires followed, or by `everything` that fits."""
        state, prices = self._scene.state, self._scene.prices
        if not isinstance(state, State):
            return Workings()
        blocks = state.graph.blocks.values()
        if prices is None and not any(
            isinstance(each.recording.black_box, InitialValueProblem) for each in blocks
        ):
            return Workings()
        with state.linearised() as (space, dual), np.errstate(all="ignore"):
            return workings_of(
                space, dual, prices, self._network, expand=self._expand, follow=follow, everything=everything
            )

    def _followed(self, name: str) -> tuple[Followed, Workings]:
        if self._scene.prices is None:
            raise InputError("To follow a derivative, draw a state of a flowsheet that has a criterion.")
        workings = self.workings([wire_to_follow(self._scene.graph, name)])
        if workings.refusals:
            raise InputError(*workings.refusals.values())
        return workings.followed[0], workings

    def paths(self, name: str | None = None) -> Table:
        """The paths that carry the derivative by a decision or a parameter; by default, the one followed."""
        found = self._follow if name is None else self._followed(name)
        if found is None:
            raise InputError("No derivative is followed. Name a decision, as in `paths('T')`.")
        followed, glossary = found[0], self._glossary()
        return followed.table(glossary.price_unit(glossary.term(followed.name).unit))

    def _glossary(self) -> "process.glossary.Glossary":
        state = self._scene.state
        return state.glossary if isinstance(state, State) else process.glossary.Glossary(self._scene.graph)

    @cached_property
    def source(self) -> str:  # type: ignore[override]
        """Its text in the DOT language."""
        followed, workings = self._follow or (None, self.workings() if self._expand else None)
        scene = self._overview if workings is None else self._scene
        return FlowsheetDiagram(scene, self._network, self._expand, workings, followed).source()

    def data(self) -> str:
        """The element from which all the views of it on a web page are drawn."""
        from blocks.display.explorer.contents import Contents

        wires = [wire_to_follow(self._scene.graph, self._follow[0].name)] if self._follow else []
        workings = self.workings(wires, everything=True)
        return Contents(self._scene, self._network, workings, self._glossary(), self._expand).html()

    def html(self) -> str:
        """A web page of its own, on which every level can be opened and every derivative followed."""
        from blocks.display.explorer import page

        at = next(iter(self._expand)) if len(self._expand) == 1 else ""
        view = page.element(at, self._follow[0].name if self._follow else "")
        return page.whole_page(self._scene.graph.name, view + self.data())

    def _repr_html_(self) -> str:
        from blocks.display.explorer import page

        return page.framed(self.html())

    def __repr__(self) -> str:
        return "<Picture: write it with .save('name.svg'), or as .html, .png or .dot>"


def draw(
    model_or_state: Flowsheet | Model | State | SearchResult,
    expand: str | Iterable[str] = (),
    *,
    view: str = "computation",
    follow: str | None = None,
) -> Picture:
    """A picture of a Flowsheet, a Model or a State. Save it with `.save("plant.svg")`, or as .png or .dot.

    Saved as .html, and in a notebook, every box opens with a click. For the other formats, `expand` names
    what is open: a unit, a block, a line of a long block as "reactor:36", a formula as "plant.py:80", a
    constraint, or "criterion". In a large plant, repeated blocks share one box. Drawn from a state, streams
    and operations carry their values and adjoints. From the result of `solve`, those include the constraints.

    `follow` names a decision or a parameter. Each arrow then shows what it carries of the derivative by that,
    and the picture's `paths()` is a table of the paths whose contributions add up to it.

    `view="process"` gives the process flow diagram instead, whose streams have the stream table's numbers.
    """
    scene = scene_of(model_or_state)
    names = list(expand) if isinstance(expand, Iterable) and not isinstance(expand, str) else [expand]
    if view not in VIEWS:
        raise InputError(f"There is no view {view!r}. {suggestion(view, VIEWS)}")
    if view == "process":
        if names or follow is not None:
            wish = f"open {names[0]!r}" if names else f"follow {follow!r}"
            raise InputError(f"A process flow diagram cannot {wish}. Use the view 'computation'.")
        point = scene.state.operating_point if isinstance(scene.state, State) else None
        plant = point.process if point else process.piping.process_of(scene.graph)
        return process.diagram.ProcessDiagram(plant, point).picture()
    return ComputationGraph(scene, names, follow)
