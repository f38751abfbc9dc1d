"""`sensitivity`: derivatives of a plant's values, as variables that a criterion can be made of."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import numpy as np

from adjoint.model import Model
from adjoint.session import Session
from blocks import Flowsheet, FlowsheetError, block, require
from blocks.declare.black_box import External
from blocks.flowsheet import graph_of
from blocks.graph.ports import Form, nodes_of
from blocks.graph.wiring import Graph, Wires
from ceo.aliases import Floats, Vector
from ceo.errors import listing

_OF = "(differentiated)"
_SAME_STATE = 1e-4  # of the largest value: one state, solved for twice, agrees far better than this


class _Slopes:
    """A model's outputs with their Jacobian by the decisions at `columns`, and the derivatives of both."""

    def __init__(self, model: Model, columns: Sequence[int]) -> None:
        self.model, self.columns = model, list(columns)
        self.size = model.graph.find(_OF).form.size

    @contextmanager
    def _converged(self, x: Floats) -> Iterator[tuple[Session, Floats]]:
        with Session(self.model, outputs=[_OF], cold=False) as session:
            yield session, session.values(x)

    def _directions(self, x: Floats) -> list[Floats]:
        return [np.eye(1, x.size, column)[0] for column in self.columns]

    def outputs(self, settings: Floats) -> dict[str, Floats]:
        """By a forward sweep for each column."""
        with self._converged(settings) as (session, values):
            return {
                "slopes": np.transpose([*map(session.tangent, self._directions(settings))]),
                "values": values,
            }

    def _pulled_back(self, session: Session, x: Floats, adjoints: Floats) -> Floats:
        of_slopes, of_values = adjoints[: -self.size].reshape(self.size, -1), adjoints[-self.size :]
        total = session.gradient(of_values) if of_values.any() else np.zeros(x.size)
        for weights, direction in zip(of_slopes.T, self._directions(x), strict=True):
            if weights.any():
                total += session.hessian_vector(weights, direction)
        return total

    def reverse(self, x: Floats, adjoints: Floats) -> Floats:
        """The adjoints of the settings, by a product with a Hessian for each column."""
        with self._converged(x) as (session, _):
            return self._pulled_back(session, x, adjoints)

    def jacobian(self, settings: Floats) -> Floats:
        """All the outputs by all the settings."""
        with self._converged(settings) as (session, _):
            rows = np.eye(self.size * (len(self.columns) + 1))
            return np.array([self._pulled_back(session, settings, row) for row in rows])


@block
def _same_state(plant: Vector, alone: Vector, slopes: Vector) -> dict[str, Vector]:
    require(
        abs(plant - alone) <= _SAME_STATE * np.max(abs(alone)) + 1e-12,
        "the plant is at another steady state than the one that its guesses lead to, whose sensitivities "
        "these are. Give guesses nearer to the state that is meant.",
    )
    return {"slopes": slopes}


def _wires(fs: Flowsheet, value: Vector, what: str) -> Wires:
    if isinstance(value, str):
        return fs.declared.find(value)
    if isinstance(value, list | tuple) and what == "by":
        wires = [wire for each in value for wire in _wires(fs, each, what).wires]
        return Wires(Form((len(wires),)), wires)
    return Wires(*nodes_of(fs.declared.tape, value, f"`{what}` of `sensitivity`"))


def _alone(graph: Graph, outputs: Wires) -> Model:
    """The plant as a function of its decisions and its parameters alike."""
    if loose := [name for name, recycle in graph.recycles.items() if recycle.source is None]:
        raise FlowsheetError(
            f"The recycle {listing(loose)} is still open. Call `sensitivity` after `connect`."
        )
    graph.decisions, graph.parameters = graph.decisions | graph.parameters, {}
    graph.constraints, graph.criterion = {}, None
    graph.expressions = {_OF: outputs}
    return Model.of_graph(graph)


def sensitivity(fs: Flowsheet, of: Vector, by: Vector) -> Vector:
    """The derivatives of some values of a flowsheet by some of its parameters or decisions, as variables.

    Each is given as a variable or by name, and `by` may be a list. The shape is that of `of` followed by that
    of `by`. They are the derivatives of the plant as declared so far, through its recycles, specifications
    and `ode` blocks, and have exact derivatives themselves.
    """
    if not isinstance(fs, Flowsheet):
        raise FlowsheetError(f"`sensitivity` takes the Flowsheet first, not a {type(fs).__name__}.")
    outputs, inputs = _wires(fs, of, "of"), _wires(fs, by, "by")
    model = _alone(graph_of(fs), outputs)
    settings = model.compiled.x_slots.tolist()
    if not (outputs.wires and inputs.wires and set(inputs.wires) <= set(settings)):
        raise FlowsheetError(
            "`sensitivity` needs some values `of`, and takes them `by` parameters or free decisions, "
            f"not by ports or expressions. There are: {listing(model.decisions) or 'none'}."
        )
    slopes = _Slopes(model, [settings.index(wire) for wire in inputs.wires])
    shapes = {"slopes": (slopes.size, len(inputs.wires)), "values": (slopes.size,)}
    part = External(slopes.outputs, shapes, slopes.jacobian, precision=1e-10, reverse=slopes.reverse)
    part.name = "sensitivity"
    tape, taken = fs.declared.tape, {name.rpartition(".")[2] for name in fs.declared.blocks}
    name = next(name for number in count(1) if (name := f"sensitivity {number}") not in taken)
    found = fs.add(name, part, settings=Form((len(settings),)).variables(tape, settings))
    if (
        model.compiled.program.loops
    ):  # the block solves the plant for itself, and a search may be on another branch
        plant = Form((slopes.size,)).variables(tape, outputs.wires)
        found = fs.add(f"{name} check", _same_state, plant=plant, alone=found.values, slopes=found.slopes)
    return found.slopes.reshape(outputs.form.array_shape + inputs.form.array_shape)[()]
