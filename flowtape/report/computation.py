"""The report's computation graph, and the panels that show it opened at a block or a unit."""

from adjoint.drawing import ComputationGraph
from blocks.display.explorer import page
from blocks.display.flowsheet_diagram import Scene
from flowtape.report import markup


class Computation:
    """`panel_of` has the key of a panel for each outermost block and unit."""

    def __init__(self, scene: Scene) -> None:
        self._scene, graph = scene, scene.graph
        names = (name for name in (*graph.units, *graph.blocks) if not graph.enclosing(name))
        self.panel_of = {name: f"panel-{number}" for number, name in enumerate(names)}

    def html(self) -> str:
        """The graph, with the data that its panels read too."""
        return page.element() + ComputationGraph(self._scene).data()

    def panels(self) -> str:
        """The templates, for a flow diagram that leads to them."""
        return "".join(markup.panel(key, name, page.element(name)) for name, key in self.panel_of.items())
