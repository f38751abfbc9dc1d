"""Searches that find states and controls together: when they pay, how they start, and what confirms them."""

from collections.abc import Mapping, Sequence

import numpy as np

from adjoint import ConvergenceError, Model
from adjoint.collocation.confirmation import is_affordable
from adjoint.collocation.guesses import first_counts, first_states, integrated_states
from adjoint.collocation.integrated import IntegratedPlant
from adjoint.collocation.problem import CollocatedProblem
from adjoint.collocation.transcription import Mesh, runs_of
from adjoint.runtime.compiled_plant import by_name
from ceo.aliases import Floats
from optimize.core.formulation import Formulation
from optimize.core.problem import Termination, top
from optimize.core.restart import Collocation, Learnt
from optimize.core.result import Status
from optimize.core.rows import peak
from optimize.methods.descent.hessians import MOST_FOR_DENSE, exact_hessian
from optimize.strategy.record import SearchedPlant
from optimize.verdict.examination import STATIONARY
from optimize.verdict.judge import Verdict

# Shooting costs a run for every few decisions, and collocation the cube of the states at each point.
FEWEST_CONTROLS, MOST_STATES = 16, 12
MOST_ARGUMENTS = 1500  # in a right-hand side whose second derivatives are soon compiled
TIGHTEST_RTOL = 1e-11  # below this, rounding keeps the integrator from confirming a mesh
A_LITTLE_WAY = 1e-3  # of a variable's value
LEAST_UNIT = 1e-2  # of the criterion, for its slopes: near a perfect fit they are all integration error
UNCONFIRMED = "The integrator does not confirm the collocated states. Give more `times`, or a looser rtol."
OTHER_SLOPES = "The integrator's derivatives do not confirm the collocated optimum."
IN_PIECES = "The plant amplifies errors, so each interval of its state is integrated from its own start."
NO_DERIVATIVES = (
    "This state has no derivatives or shadow prices, since those of one run from y0 would not be the "
    "optimum's: {}. Use the result's `multipliers`, or solve again with a changed parameter."
)


def pays(model: Model) -> bool:
    """Whether collocation is likely to be quicker than shooting."""
    runs, plant = runs_of(model), model.compiled
    if model.x0.size < FEWEST_CONTROLS or plant.slow_to_compile or runs.obstacle:
        return False
    return all(
        run.problem.controls
        and not run.has_kinks
        and run.problem.rtol >= TIGHTEST_RTOL
        and run.equations.size <= MOST_STATES
        and run.problem.rates.size <= MOST_ARGUMENTS
        for run in runs.each
    )


class Collocated(Formulation):
    """The plant on one mesh. `is_near` says whether its start is likely to be close to the optimum."""

    loosest_tol = 1e-8  # the equations must hold closely, for the integrator to tell a mesh's error

    def __init__(self, plant: SearchedPlant, program: CollocatedProblem, is_near: bool) -> None:
        for index in plant.held:
            program.lower[index] = program.upper[index] = program.x0[index]
        super().__init__(program, plant.model, plant.unlifted)
        self.program, self.is_near = program, is_near
        self.is_full_space, self.problem.lifted = True, None
        self.problem.orders = program.transcription.model.compiled.derived.setdefault("orders", {})
        self.problem.is_sparse = self.problem.n + self.problem.m > MOST_FOR_DENSE
        if is_near:  # the limits that the start has reached are then likely to stay active
            self.problem.first_multipliers = np.zeros(self.problem.m)
        self.problem.least_slope = self._least_slope()

    def _least_slope(self) -> float:
        """That which the criterion's curvature gives a little way off.

        A guess is often the set point, where there is no slope to scale the criterion by.
        """
        problem = self.problem
        if (start := problem.evaluate(problem.x0)) is None:
            return 0.0
        hessian = exact_hessian(problem, start, np.zeros(problem.m), dense=False)
        return 0.0 if hessian is None else A_LITTLE_WAY * peak(hessian.diagonal() * start.x**2)

    def confirmed(self, verdict: Verdict, claim: Termination, first: float) -> Verdict:
        """An optimum stands only if the integrator agrees. `first` is the criterion at the start."""
        end, found, limits = verdict.end, self.program.confirmation, self.program.transcription.limits
        if verdict.state is not None and found.in_pieces and not self._can_be_shot(end, first):
            verdict.state.refusal = NO_DERIVATIVES.format("the plant amplifies errors")
        self.doubted = Status.CONVERGED in (claim.status, end.status) and not verdict.improvable
        if not self.doubted:
            return verdict
        if not found.holds:
            message = UNCONFIRMED if verdict.state is not None else end.message
            return verdict._replace(end=Termination(end.point, Status.STALLED, message))
        if end.status is not Status.CONVERGED:
            return verdict
        if not (found.in_pieces or limits or self._has_same_slopes(end, first)):
            return verdict._replace(end=Termination(end.point, Status.STALLED, OTHER_SLOPES))
        self.doubted = False
        if found.in_pieces:
            end = end._replace(message=f"{end.message} {IN_PIECES}")
        if limits and verdict.state is not None:
            verdict.state.refusal = NO_DERIVATIVES.format("limits hold between the times")
        if limits and end.multipliers is not None:
            end = end._replace(multipliers=self._with_inner_forces(end.multipliers))
        return verdict._replace(end=end)

    def _can_be_shot(self, end: Termination, first: float) -> bool:
        """Whether one run from y0 still has the derivatives of a state that was integrated in pieces."""
        plant = self.program.integrated
        if self.program.confirmation.is_lost or not plant.succeeds(end.point.x[: plant.x0.size]):
            return False
        return self._has_same_slopes(end, first)

    def _has_same_slopes(self, end: Termination, first: float) -> bool:
        """A mesh may follow the states and miss their derivatives, as where nothing stirs a fast mode."""
        problem, plant = self.problem, self.program.integrated
        if end.multipliers is None:
            return False
        n, m = plant.x0.size, plant.constraint_lower.size
        collocated = problem.gradient(end.point, end.multipliers)
        try:
            integrated = plant.gradient(problem.weights(end.multipliers)[: 1 + m])
        except ConvergenceError:
            return False
        x, f = end.point.x[:n], end.point.f
        sizes = np.minimum(np.maximum(abs(x), 1.0), problem.upper[:n] - problem.lower[:n])
        unit = max(abs(f), min(abs(first - f), 1.0), LEAST_UNIT)
        return collocated is not None and top(abs(integrated - collocated[:n]) * sizes) <= STATIONARY * unit

    def _with_inner_forces(self, multipliers: Floats) -> Floats:
        """The multiplier of a limit at a time gains those of the points in the interval before it."""
        transcription, multipliers = self.program.transcription, multipliers.copy()
        spans = transcription.model.constraints
        for limit in transcription.limits:
            own = multipliers[spans[limit.name].span]
            np.add.at(own, limit.entries, multipliers[spans[limit.inner_name].span])
        return multipliers

    def learnt(self, end: Termination) -> Learnt | None:
        """With the mesh and the states on it."""
        if end.multipliers is None:
            return None
        self.problem.visit(end.point)
        mesh, in_pieces = self.program.transcription.mesh, self.program.confirmation.in_pieces
        return Learnt(end.multipliers, Collocation(mesh, self.program.states(), in_pieces))


def _formulation(
    plant: SearchedPlant,
    integrated: IntegratedPlant,
    mesh: Mesh,
    states: Sequence[Floats],
    is_near: bool,
) -> Collocated:
    transcription = runs_of(plant.searched).on(mesh, plant.throughout)
    at = plant.start if isinstance(plant.start, Mapping) else {}
    if integrated.has_loops:
        at = {**at, **by_name(plant.searched.decisions, integrated.x0)}
    return Collocated(
        plant, CollocatedProblem(integrated, transcription, at, states, plant.sessions), is_near
    )


def first_mesh(plant: SearchedPlant) -> Collocated | None:
    """It starts from guesses, an earlier search's states, or a run. None if the plant must be shot."""
    runs, guesses = runs_of(plant.searched), plant.guesses
    if runs.obstacle:
        return None
    integrated = plant.sessions.enter_context(IntegratedPlant(plant.searched, plant.start))
    # Decisions that were given are often near the optimum, as the shifted moves of a last plan are.
    is_given = not np.array_equal(integrated.x0[: plant.model.x0.size], plant.model.x0)
    integrated.x0 = np.clip(integrated.x0, integrated.lower, integrated.upper)
    earlier = plant.learnt and plant.learnt.collocation
    shapes = [(run.equations.interval.size, run.equations.size) for run in runs.each]
    if earlier and shapes != [
        (len(a), b.shape[1]) for a, b in zip(earlier.mesh, earlier.states, strict=True)
    ]:
        earlier = None  # it is of another model
    is_guessed = all(name in guesses for run in runs.each for name in run.ports)
    is_known = is_guessed or bool(earlier and earlier.in_pieces)
    is_integrated = not is_known and integrated.succeeds(integrated.x0)
    mesh = (
        earlier.mesh if earlier else tuple(first_counts(integrated, run, is_integrated) for run in runs.each)
    )
    if not (plant.throughout or is_affordable(mesh, runs.each)):
        return None
    states = []
    for number, elements in enumerate(runs.on(mesh, plant.throughout).elements):
        known = earlier.states[number] if earlier else None
        if is_integrated:
            known = integrated_states(integrated, elements)
        states.append(first_states(integrated, elements, guesses, known))
    formulation = _formulation(plant, integrated, mesh, states, bool(earlier) or is_given)
    if plant.learnt:
        formulation.resume(plant.learnt.multipliers, whole=bool(earlier))
    return formulation


def finer_mesh(plant: SearchedPlant, coarse: Formulation, claim: Termination) -> Collocated | None:
    """It starts from the optimum on the coarse one. None if no finer one would help."""
    assert isinstance(coarse, Collocated)
    if (mesh := coarse.program.confirmation.finer) is None:
        return None
    coarse.problem.visit(claim.point)
    program, fine = coarse.program, runs_of(plant.searched).on(mesh, plant.throughout).elements
    pairs = zip(program.transcription.elements, program.states(), fine, strict=True)
    states = [old.at(values, new.times) for old, values, new in pairs]
    program.integrated.x0 = claim.point.x[: program.integrated.x0.size]
    formulation = _formulation(plant, program.integrated, mesh, states, True)
    if claim.multipliers is not None:
        formulation.resume(claim.multipliers, whole=False)
    return formulation
