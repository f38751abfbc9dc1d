"""One subsystem's own problem at given prices, and how its optimum answers to those prices.

Its shares are the links that it touches: first what it buys, then what it sells. It minimises

    its part of the criterion + price @ shares + sum(weight * (shares - centre)^2) / 2

where the price of what it sells has a minus sign. The last term is the proximal one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint import ConvergenceError, Model
from adjoint.nonlinear_program import NonlinearProgram
from adjoint.session import Session
from blocks import Flowsheet
from ceo.aliases import Floats
from ceo.errors import listing
from optimize.core.result import Limit, Result, Status
from optimize.linear.kkt import ReducedHessian, tangent_space
from optimize.strategy.solving import search

MOST_ITERATIONS = 100
RUNAWAY = 1e3  # times the largest variable at the start
FLAT = 1e-11  # of the largest curvature


class SubproblemInput(NamedTuple):
    """What the coordinator offers a subsystem, and its optimum at the last offer."""

    price: Floats
    weight: Floats
    centre: Floats
    near: SubproblemSolution | None
    tol: float

    def cost(self, shares: Floats) -> float:
        """What these shares add to the criterion."""
        return float(self.price @ shares + self.weight @ (shares - self.centre) ** 2 / 2)

    def pull(self, shares: Floats) -> Floats:
        """The slopes of `cost`."""
        return self.price + self.weight * (shares - self.centre)


class SubproblemSolution(NamedTuple):
    """A subsystem's optimum. `response` is minus the derivative of its shares by their prices."""

    status: Status
    message: str
    x: Floats
    criterion: float  # its part of the plant's, as a cost
    shares: Floats
    pull: Floats  # of the offer, at those shares
    response: Floats
    moves: Floats  # the derivative of x by the prices
    dual: Floats  # of its own constraints
    saddle: bool  # whether its priced criterion curves down, where it has no proximal term


@dataclass
class Subsystem:
    """A subsystem as it travels to a worker. The lists place its pieces among those of the whole plant."""

    flowsheet: Flowsheet
    labels: list[str]
    x0: Floats
    decisions: list[int]
    inputs: list[int]
    outputs: list[int]
    constraints: list[int]

    @cached_property
    def session(self) -> Session:
        """Built once, where it is first used. It stays warm from one set of prices to the next."""
        return Session(Model(self.flowsheet))

    def solve(self, given: SubproblemInput) -> SubproblemSolution:
        """Optimise at these prices."""
        problem = PricedProblem(self, given)
        plain = given.weight.size > 0 and not given.weight.any()  # then nothing holds its inputs
        saddle = plain and problem.curves_down(problem.x0)
        result = self._search(problem, plain) if self.x0.size else problem.as_it_is()
        status, x, response = result["status"], result["x"], np.zeros((given.price.size, given.price.size))
        moves = np.zeros((x.size, given.price.size))
        active = np.array([bool(limit.active) for limit in result["constraint_limits"]], bool)
        dual = np.zeros(active.size) if result["dual"] is None else result["dual"]
        problem.values(x)
        # A search judges by the subsystem's own slopes, which may all be rounding errors or an integrator's
        # noise. What counts here is whether a Newton step would gain anything beside what is at stake.
        near = status == Status.STALLED and result["violation"] <= given.tol and not plain
        near = near and (result["dual"] is not None or not active.any())
        if x.size and (status == Status.CONVERGED or near):
            x, response, moves, gain = problem.sensitivity(x, dual, active)
            if gain <= (100 * given.tol) ** 2 * (given.weight @ given.centre**2 + abs(problem.criterion)):
                status = Status.CONVERGED
        saddle = saddle or (plain and status != Status.CONVERGED and problem.curves_down(x))
        shares = problem.shares
        return SubproblemSolution(
            status,
            result["message"],
            x,
            problem.criterion,
            shares,
            given.pull(shares),
            response,
            moves,
            dual,
            saddle,
        )

    def _search(self, problem: PricedProblem, may_run_away: bool) -> Result:
        far = RUNAWAY * max(abs(self.x0).max(), 1) if may_run_away else np.inf
        near = problem.given.near
        result = search(
            problem,
            "sqp",
            problem.x0 if near is None or may_run_away else problem.predicted(near),
            None if near is None else -near.dual,
            hessian="exact",
            tol=problem.given.tol,
            max_iterations=MOST_ITERATIONS,
            callback=lambda row: abs(np.asarray(row.x)).max() > far,
        )
        if result["status"] == Status.STOPPED:
            k = abs(result["x"]).argmax()
            result.update(
                status=Status.UNBOUNDED, message=f"{self.labels[k]!r} runs away, to {result['x'][k]:.3g}."
            )
        elif result["status"] == Status.ITERATION_LIMIT:
            result.update(
                status=Status.STALLED, message=f"Its search did not end in {MOST_ITERATIONS} iterations."
            )
        return result


class PricedProblem(NonlinearProgram):
    """A subsystem with its prices, in the form that searches take."""

    exact_hessian = True

    def __init__(self, subsystem: Subsystem, given: SubproblemInput) -> None:
        self.session = session = subsystem.session
        self.given, self.names = given, subsystem.labels
        self.x0 = subsystem.x0 if given.near is None else given.near.x
        self.consumed, self.kept = len(subsystem.inputs), 1 + len(subsystem.constraints)
        self.lower = session.lower
        self.upper = session.upper
        self.output_names = session.output_names[: self.kept]
        self.constraint_lower = session.constraint_lower[: self.kept - 1]
        self.constraint_upper = session.constraint_upper[: self.kept - 1]
        self._x: Floats | None = None
        self._slopes: Floats | None = None

    def values(self, x: Floats, /) -> Floats:
        """The priced criterion, then the subsystem's constraints."""
        if self._x is None or not np.array_equal(x, self._x):
            self._x = self._slopes = None
            self._outputs, self._x = np.array(self.session.values(x)), x.copy()
        given, outputs = self.given, self._outputs
        self.criterion = float(outputs[0])
        self.shares = np.append(x[x.size - self.consumed :], outputs[self.kept :])
        self._pull = given.pull(self.shares)
        return np.append(outputs[0] + given.cost(self.shares), outputs[1 : self.kept])

    def predicted(self, near: SubproblemSolution) -> Floats:
        """Where the optimum at the last offer should have moved to; or that optimum, if it is better.

        This is the first step of a search from there, but takes no new derivatives.
        """
        x = np.clip(near.x + near.moves @ (self.given.pull(near.shares) - near.pull), self.lower, self.upper)
        try:
            cost = self.values(x)[0]
        except ConvergenceError:
            return near.x
        return x if cost <= near.criterion + self.given.cost(near.shares) else near.x

    def _derivatives(self) -> tuple[Floats, Floats]:
        """The slopes of the criterion and the constraints, and those of the shares."""
        if self._slopes is None:
            self._slopes = np.array(self.session.jacobian())
        count = self.x0.size
        consumed = np.eye(self.consumed, count, count - self.consumed)
        return self._slopes[: self.kept].copy(), np.vstack([consumed, self._slopes[self.kept :]])

    def jacobian(self) -> Floats:
        """The gradient of each output."""
        rows, shares = self._derivatives()
        rows[0] += self._pull @ shares
        return rows

    def hessian(self, weights: Floats, /) -> Floats:
        """The Hessian of `weights @ outputs`."""
        shares = self._derivatives()[1]
        own = np.array(self.session.hessian(np.append(weights, weights[0] * self._pull[self.consumed :])))
        return np.asarray(own + weights[0] * (shares.T * self.given.weight) @ shares)

    def as_it_is(self) -> Result:
        """The outcome for a subsystem with nothing to vary."""
        rows = zip(
            self.output_names[1:],
            self.values(self.x0)[1:],
            self.constraint_lower,
            self.constraint_upper,
            strict=True,
        )
        limits = [Limit(*row, "", None) for row in rows]
        broken = [limit.name for limit in limits if not limit.lower <= limit.value <= limit.upper]
        status = Status.INFEASIBLE if broken else Status.CONVERGED
        message = f"It breaks {listing(broken)} and has nothing to vary." if broken else ""
        return Result(x=self.x0, status=status, message=message, dual=None, constraint_limits=limits)

    def curves_down(self, x: Floats) -> bool:
        """Whether the priced criterion has a direction of negative curvature at x."""
        self.values(x)
        curvatures = np.linalg.eigvalsh(self.hessian(np.eye(self.kept)[0])) if x.size else np.zeros(1)
        return bool(curvatures[0] < -1e-9 * abs(curvatures).max())

    def sensitivity(
        self, x: Floats, dual: Floats, active: NDArray[np.bool_]
    ) -> tuple[Floats, Floats, Floats, float]:
        """The optimum after one more Newton step, its response and its moves, and the step's gain."""
        weights = np.append(1.0, -dual)
        hessian, rows, shares = self.hessian(weights), self.jacobian(), self._derivatives()[1]
        slope = weights @ rows
        diagonal = abs(hessian.diagonal())
        sizes = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        held = (
            ((x <= self.lower) & (slope > 0)) | ((x >= self.upper) & (slope < 0)) | (self.lower == self.upper)
        )
        along = np.diag(sizes)[:, ~held]
        along = along @ tangent_space(rows[1:][active] @ along)
        largest = abs(along.T @ hessian @ along).max(initial=0) or 1.0
        reduced = ReducedHessian(hessian, along, largest, FLAT)
        step = reduced.move_along(slope)
        unopposed = slope @ reduced.flat_directions * largest**0.5
        gain = float(unopposed @ unopposed / FLAT - slope @ step)
        polished = np.clip(x + step, self.lower, self.upper)
        if np.all(abs(step) <= 1e-5 * np.maximum(abs(x), abs(x).mean())):
            try:
                self.values(polished)
                x = polished
            except ConvergenceError:
                self.values(x)
        moves = reduced.move_along(shares.T)
        return x, -shares @ moves, moves, gain
