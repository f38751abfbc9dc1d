"""The steady state as a function from some slots to others, with its derivatives applied to vectors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjoint.bridges.products import check_order
from adjoint.native.records import Query
from adjoint.plan.layout import Indices, indices
from adjoint.runtime.compiled_plant import CompiledPlant
from adjoint.runtime.errors import BlockError
from adjoint.runtime.workspace import Workspace, new_query
from adjoint.steady import derivatives
from adjoint.steady.batch import is_safe_in_threads, run_batch
from adjoint.steady.cautions import announce, announce_for_value
from adjoint.steady.solve import converge
from ceo import InputError
from ceo.aliases import Floats


def _is_finite(numbers: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(np.isfinite(numbers)) == numbers.size)  # quicker than `.all()`


class FlatFunction:
    """From free decisions and parameters to any values. Other settings stay as declared.

    Threads can share it: each call borrows a workspace, and each workspace has a query of its own.
    """

    def __init__(self, plant: CompiledPlant, inputs: Indices, outputs: Indices) -> None:
        self.plant, self._inputs, self._outputs = plant, inputs, outputs
        self.input_size, self.output_size = len(inputs), len(outputs)
        self.safe_in_threads = is_safe_in_threads(plant)
        # A workspace comes with the decisions of its last user, so all of them are set.
        self._set = indices(np.append(inputs, np.setdiff1d(plant.x_slots, inputs)))
        self._declared = plant.layout.initial[self._set]
        self._sets_parameters = len(self._set) > len(plant.x_slots)
        self._queries: dict[Workspace, Query] = {}

    def _new_query(self) -> Query:
        query = new_query(self._set, self._outputs, self._inputs)
        query.x[:] = self._declared
        return query

    def _solve(self, space: Workspace, x: Floats, again: bool = False) -> Query:
        """Converge at x. Unless asked to do so `again`, keep a solution that the workspace still holds."""
        query = self._queries.get(space)
        if query is None:
            query = self._queries[space] = self._new_query()
        point = query.x[: self.input_size]
        if again or space.holds is not self or point.tobytes() != x.tobytes():
            point[:] = x
            space.altered |= self._sets_parameters
            converge(space, query)
            space.holds = self
            if space.native.cautioned:
                announce_for_value(self.plant, space)
        return query

    def jacobian(self, x: Floats) -> Floats:
        """Outputs by inputs."""
        with self.plant.borrow(self) as space:
            return derivatives.jacobian(space, self._solve(space, x))

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """That of the weighted outputs."""
        with self.plant.borrow(self) as space:
            query = self._solve(space, x)
            query.weights[:] = weights
            return derivatives.hessian(space, query)

    def product(self, weighted: bool, x: NDArray[Any], *vectors: NDArray[Any]) -> NDArray[Any]:
        """See `adjoint.bridges.products`. The work is done in double precision, whatever the type of x."""
        check_order(vectors)
        for vector in vectors:
            if not _is_finite(vector):
                entry = vector[~np.isfinite(vector)][0]
                raise InputError(
                    f"A cotangent or a tangent that reached the plant holds {entry}. "
                    "Look for its cause in the computation around the plant."
                )
        arrays = [each.astype(float, copy=False) for each in (x, *vectors)]
        if x.ndim == 1:
            with self.plant.borrow(self) as space:
                result = self._at_point(space, weighted, *arrays)
        else:
            result = self._at_points(weighted, arrays)
        if x.dtype != result.dtype:
            with np.errstate(over="ignore"):
                result = result.astype(x.dtype)
        if not _is_finite(result):
            raise self._not_finite(weighted, result, len(vectors))
        return result

    def _not_finite(self, weighted: bool, result: NDArray[Any], order: int) -> BlockError:
        place = tuple(np.argwhere(~np.isfinite(result))[0])
        label = self.plant.layout.label((self._inputs if weighted else self._outputs)[place[-1]])
        derivative = "A derivative by" if weighted else "A derivative of"
        subject = derivative if order else "The value of"
        remedy = "Check its equations." if result.dtype == float else "Work in 64 bits, or scale it."
        return BlockError(f"{subject} {label!r} is {result[place]} as {result.dtype}. {remedy}")

    def _at_point(self, space: Workspace, weighted: bool, x: Floats, *vectors: Floats) -> Floats:
        query = self._solve(space, x, again=not vectors)
        if not vectors:
            return query.y.copy()
        if weighted:
            query.weights[:] = vectors[0]
            if len(vectors) == 1:
                return derivatives.gradient(space, query)
            return derivatives.hessian_vector(space, query, vectors[1])
        if len(vectors) == 1:
            return derivatives.tangent(space, query, vectors[0])
        result = np.empty(self.output_size)
        for output in range(self.output_size):  # second derivatives come from a reverse sweep
            query.weights[:] = np.arange(self.output_size) == output
            result[output] = vectors[0] @ derivatives.hessian_vector(space, query, vectors[1])
        return result

    def _at_points(self, weighted: bool, arrays: Sequence[Floats]) -> Floats:
        batch = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        count, width = math.prod(batch), self.input_size if weighted else self.output_size
        points, *vectors = (
            np.broadcast_to(each, batch + each.shape[-1:]).reshape(count, each.shape[-1]) for each in arrays
        )
        one_point = math.prod(arrays[0].shape[:-1]) == 1
        if not one_point and not vectors:
            result = self._batch(points, None)
        elif not one_point and weighted and len(vectors) == 1:
            result = self._batch(points, vectors[0])
        else:
            result = np.empty((count, width))
            with self.plant.borrow(self) as space:
                for row, each in enumerate(zip(points, *vectors, strict=True)):
                    result[row] = self._at_point(space, weighted, *each)
        return result.reshape(*batch, width)

    def _batch(self, points: Floats, weights: Floats | None) -> Floats:
        """The values at many points or, with weights, the gradients."""
        settings = np.tile(self._declared, (len(points), 1))
        settings[:, : self.input_size] = points
        rows = run_batch(self.plant, self._new_query(), settings, weights).complete()
        announce(self.plant, rows.warnings.subjects, 5)
        return rows.values if weights is None else rows.gradients
