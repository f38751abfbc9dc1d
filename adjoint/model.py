"""The model: a compiled flowsheet that gives values, gradients and states."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from adjoint.bridges.plant_function import PlantFunction
from adjoint.bridges.scipy_problem import minimize_keywords
from adjoint.native.sweeps import SOLVE, SWEEP, WATCH_INLETS
from adjoint.runtime.compiled_plant import CompiledPlant, Entry, Point
from adjoint.session import Session
from adjoint.state import State
from adjoint.steady import derivatives
from adjoint.steady.batch import Batch, evaluate
from adjoint.steady.cautions import announce, announce_for_value
from adjoint.steady.solve import converge
from blocks import Flowsheet, process
from blocks.display.flowsheet_diagram import Scene
from blocks.display.picture import Picture
from blocks.display.tables import Table, Tabular
from blocks.flowsheet import graph_of
from blocks.graph.forks import check_forks
from blocks.graph.integers import fraction_among
from blocks.graph.wiring import Graph
from ceo.aliases import Floats
from ceo.authorship import Author, author_of

_COSTLY_TO_COPY = 8000  # decisions; the machine code reads so many from the caller's own array


class Bounds(list[tuple[float, float]]):
    """A (lower, upper) pair for each decision, as `scipy.optimize` takes them."""

    @property
    def lb(self) -> Floats:
        """The lower bounds."""
        return np.array([low for low, _ in self])

    @property
    def ub(self) -> Floats:
        """The upper bounds."""
        return np.array([high for _, high in self])


class Model(Tabular):
    """A compiled flowsheet. It can be pickled, and shared between threads.

    Of several steady states it gives the one that start-up from the guesses reaches, whatever was solved
    before. One that was not reached raises `ConvergenceError`.
    """

    def __init__(self, flowsheet: Flowsheet) -> None:
        graph = graph_of(flowsheet)
        check_forks(graph)
        self.compiled = CompiledPlant(graph)

    @classmethod
    def of_graph(cls, graph: Graph) -> Self:
        """The model of a graph that was derived from another's."""
        model = cls.__new__(cls)
        model.compiled = CompiledPlant(graph)
        return model

    def __getstate__(self) -> bytes:
        import cloudpickle  # external code and a user's operations may be lambdas, or live in a script

        graph = self.graph.copy()
        graph.blocks = {
            name: block._replace(settings=_kept(block.settings)) for name, block in graph.blocks.items()
        }
        return bytes(cloudpickle.dumps(graph))

    def __setstate__(self, state: bytes) -> None:
        import pickle

        self.compiled = CompiledPlant(pickle.loads(state))

    @property
    def graph(self) -> Graph:
        """The blocks and wires of the flowsheet."""
        return self.compiled.graph

    @property
    def x0(self) -> Floats:
        """The declared decisions as one flat vector, less those that a specification freed."""
        return self.compiled.x0

    @property
    def bounds(self) -> Bounds:
        """The bounds of the entries of `x0`."""
        return Bounds(zip(self.compiled.lower.tolist(), self.compiled.upper.tolist(), strict=True))

    @property
    def names(self) -> list[str]:
        """The names of the entries of `x0`."""
        return list(self.compiled.names)

    @property
    def decisions(self) -> dict[str, Entry]:
        """The shape of each free decision, and its place in `x0`."""
        return self.compiled.decisions

    @property
    def parameters(self) -> dict[str, Entry]:
        """The shape of each parameter, and its place among all their entries."""
        return self.compiled.parameters

    @property
    def constraints(self) -> dict[str, Entry]:
        """The shape of each constraint, and its place among all their entries."""
        return self.compiled.constraints

    def _evaluate(self, x: ArrayLike, flags: int) -> tuple[Any, Any]:
        plant = self.compiled
        if plant.graph.criterion is None:
            plant.require_criterion()
        if type(x) is np.ndarray and x.shape == plant.x_slots.shape and x.dtype == float:
            point = x
        else:
            point = plant.vector(x, rows=True)
        if point.ndim == 2:
            rows = self.batch(point, gradient=bool(flags & SWEEP), outputs=["criterion"]).complete()
            announce(plant, rows.warnings.subjects, 3)
            return rows.values[:, 0], rows.gradients
        with plant.borrow() as space:
            query = space.criterion_query
            if len(point) < _COSTLY_TO_COPY:
                query.x[:] = point
            else:
                query.x, query.gradient = np.ascontiguousarray(point), np.empty(len(point))
            swept = converge(space, query, flags)
            if space.native.cautioned:
                announce_for_value(plant, space)
            if not flags & SWEEP:
                return query.y.item(), None
            if not swept:
                return query.y.item(), derivatives.gradient(space, query)
            return query.y.item(), query.gradient.copy() if len(point) < _COSTLY_TO_COPY else query.gradient

    def value(self, x: ArrayLike) -> Any:
        """The converged criterion for a flat vector of decisions, or one for each row of a matrix."""
        return self._evaluate(x, SOLVE)[0]

    def value_and_gradient(self, x: ArrayLike) -> tuple[Any, Floats]:
        """The criterion and its exact gradient, from one reverse sweep; or one of each for each row."""
        return self._evaluate(x, SOLVE | SWEEP | WATCH_INLETS)

    def hessian(self, x: ArrayLike) -> Floats:
        """The second derivatives of the criterion."""
        with self._converged(x) as session:
            return session.hessian(np.ones(1))

    def hessian_vector(self, x: ArrayLike, direction: ArrayLike) -> Floats:
        """The Hessian times a vector, for the cost of a few gradients."""
        with self._converged(x) as session:
            return session.hessian_vector(np.ones(1), self.compiled.vector(direction))

    def _converged(self, x: ArrayLike) -> Session:
        session = Session(self, outputs=["criterion"], cold=False)
        session.values(self.compiled.vector(x))
        return session

    def simulate(self, at: Point | None = None, *, start: State | None = None) -> State:
        """The steady state at a flat vector of decisions, or at a mapping from names to values.

        The mapping may set decisions and parameters; the others keep their declared values. The solve
        begins at `start`, if given: an earlier state of this model, or of one with like names.
        """
        with Session(self, at, outputs=[], cold=start is not None) as session:
            if start is not None:
                return session.state_from(start)
            session.values(session.x0)
            state = session.state(quiet=True)
        if fraction := fraction_among(self.graph, {name: state[name] for name in self.graph.integers}):
            state.add_warning("fractional", f"{fraction} This is a relaxation, and no design.")
        state.announce(stacklevel=2)
        return state

    def batch(
        self,
        x: ArrayLike,
        gradient: bool = False,
        parameters: ArrayLike | None = None,
        outputs: Sequence[str] | None = None,
    ) -> Batch:
        """Converge many points, one for each row of x, in vector lanes and on every core.

        A row that fails loses no other: see `errors` of the result. `parameters` has a row of all their
        entries for each point. The outputs are the criterion and the constraints unless others are named;
        the gradient is that of the first.
        """
        return evaluate(self.compiled, x, gradient, parameters, outputs)

    def nlp(self, *, hessian: bool = False) -> dict[str, Any]:
        """Keywords for `scipy.optimize.minimize`: the criterion, start, bounds, constraints and derivatives.

        A criterion that is maximised is negated. `hessian` adds second derivatives, for the methods that use
        them, such as "trust-constr".
        """
        return minimize_keywords(self.compiled, hessian)

    def function(self, inputs: Sequence[str], outputs: Sequence[str]) -> PlantFunction:
        """The steady state as a function from some decisions and parameters to any named values.

        It takes an array for each input, and returns a tuple. See its `vjp`, `jax` and `torch`.
        """
        return PlantFunction(self, inputs, outputs)

    def _picture(self) -> Picture:
        return process.diagram.first_picture(Scene(self.graph))

    def tables(self) -> list[Table]:
        """The size of the plant, and its free decisions."""
        plant = self.compiled
        sizes = [
            ("blocks", len(plant.graph.blocks)),
            ("block types", len({block.recording for block in plant.graph.blocks.values()})),
            ("loops", len(plant.program.loops)),
            ("unknowns", int(plant.layout.is_unknown.sum())),
            ("constraints", len(plant.y_slots) - 1),
        ]
        decisions = list(zip(plant.names, self.x0, plant.lower, plant.upper, strict=True))
        return [
            Table(f"Model of {plant.graph.name!r}", ("", "count"), sizes),
            Table("Decisions", ("name", "start", "lower", "upper"), decisions),
        ]


def _kept(settings: dict[str, object]) -> dict[str, object]:
    """Settings are spent once a block is recorded. Only our own are still read, to name components."""
    return {name: value for name, value in settings.items() if _is_ours(value)}


def _is_ours(value: object) -> bool:
    return any(author_of(kind) is Author.BUILT_IN for kind in type(value).__mro__)
