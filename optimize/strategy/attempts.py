"""The attempts of a search. After each run, the first row of `ATTEMPTS` that has a run to offer is next."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from adjoint import BlockError, ConvergenceError, RequirementError
from adjoint.session import Session, Settings
from blocks.declare.dynamics import InitialValueProblem
from optimize.core.problem import Problem
from optimize.core.result import Status
from optimize.core.scaling import LOOSE, Scaling
from optimize.methods.descent.linear_limits import within_linear_limits
from optimize.strategy.catalogue import NEWTON, method_named
from optimize.strategy.choice import LARGE, allows_interior_point, suits_interior_point
from optimize.strategy.record import (
    MethodRun,
    SearchedPlant,
    SearchRecord,
    SearchRoute,
    Tried,
    best_of,
    inputs_of,
)

if TYPE_CHECKING:
    from optimize.strategy.collocation import Collocated

# Iterations in which each method has all but always finished, if it is going to.
TURNS = {"sqp": 200, "interior-point": 1000}
BRIEF = 150  # iterations for the infeasible path when it was not asked for: a hopeless plant must fail soon
ON_A_MESH = 500  # iterations for collocation, before shooting takes over
NEAR_TURN = 8  # iterations in which SQP finishes from a start that is truly near
MOST_MESHES = 8  # refinements
PERTURBATIONS = (1e-2, 0.5)  # of the variables' sizes: jumps from a point where the violation will not fall
RETREATS = (0.5, 0.75, 0.9, 1.0)  # shares of the way from a start with no steady state to the declared one
NEARLY_FEASIBLE = 1e-4  # a violation; SQP goes on from such a point, and does not start again


def first_run(search: SearchRecord) -> MethodRun:
    """The method and the path that were asked for, or else those that suit the plant."""
    plant = search.plant
    assert plant is not None
    if run := _first_mesh(search, plant):
        return run
    # On the feasible path, a Hessian costs a sweep for each decision.
    large = search.method is None and _may_change_path(search) and plant.searched.x0.size > LARGE
    if large and (run := _briefly_infeasible(search, plant, "interior-point", "")):
        return run
    formulation = plant.formulate(search.path or "feasible")
    formulation.problem.leaves_folds = _may_change_path(search)
    return opening(search, SearchRoute(formulation, search.method))


def _first_mesh(search: SearchRecord, plant: SearchedPlant) -> MethodRun | None:
    """ODE blocks are collocated if that was asked for, if their states have a guess, or if it pays."""
    kinds = plant.searched.compiled.layout.types
    if not any(isinstance(kind.black_box, InitialValueProblem) for kind in kinds):
        return None
    if search.path == "feasible" or search.method not in NEWTON:
        return None
    from optimize.strategy import collocation  # it loads the integrator

    asked = search.path or plant.guesses or plant.throughout or (plant.learnt and plant.learnt.collocation)
    is_open = search.method is None and "hessian" not in search.options
    if not (asked or (is_open and collocation.pays(plant.searched))):
        return None
    formulation = collocation.first_mesh(plant)
    return None if formulation is None else _on_mesh(search, plant, formulation)


def _on_mesh(search: SearchRecord, plant: SearchedPlant, formulation: "Collocated") -> MethodRun:
    """Shooting can take over from collocation, unless limits must hold between the times."""
    ends = math.inf if plant.throughout else len(search.monitor.history) + ON_A_MESH
    return opening(search, SearchRoute(formulation, search.method, ends=ends, confirm=formulation.confirmed))


def _may_change_path(search: SearchRecord) -> bool:
    """Whether the user left the path open, and the plant has loops whose equations are cheap."""
    if search.plant is None or search.path or "hessian" in search.options:
        return False
    compiled = search.plant.searched.compiled
    explicit = all(kind.black_box is None for kind in compiled.layout.types)
    return bool(compiled.program.loops) and explicit and not compiled.slow_to_compile


def _has_two_methods(search: SearchRecord, route: SearchRoute) -> bool:
    hessian = search.options.get("hessian", "auto")
    return route.method is None and allows_interior_point(route.formulation.problem, hessian)


def opening(search: SearchRecord, route: SearchRoute) -> MethodRun:
    """The first run on a route, which becomes the present one."""
    search.routes.append(route)
    search.monitor.watch(route.formulation.problem, route.formulation.n)
    if not _has_two_methods(search, route):
        return MethodRun(route, route.method or "sqp", route.ends)
    if route.formulation.is_near and route.formulation.problem.n > LARGE:  # a barrier would first move away
        return MethodRun(route, "sqp", min(route.ends, len(search.monitor.history) + NEAR_TURN))
    return _turn(
        search, route, "interior-point" if suits_interior_point(route.formulation.problem) else "sqp"
    )


def _turn(search: SearchRecord, route: SearchRoute, method: str) -> MethodRun:
    return MethodRun(route, method, min(route.ends, len(search.monitor.history) + TURNS[method]))


def _briefly_infeasible(
    search: SearchRecord, plant: SearchedPlant, method: str | None, note: str, start: Settings = None
) -> MethodRun | None:
    try:
        formulation = plant.formulate("infeasible", start)
    except ConvergenceError:
        return None
    return opening(search, SearchRoute(formulation, method, note, len(search.monitor.history) + BRIEF))


def _better_point(search: SearchRecord) -> MethodRun | None:
    """The judge has found a better point than the method's last, so the method goes on from there."""
    if not search.on_route or not (last := search.tried[-1]).verdict.improvable:
        return None
    problem = last.verdict.formulation.problem
    problem.restart_at(last.verdict.end.point)
    # A barrier or a penalty first moves away from its start, and may end where it did before. SQP does not.
    given = [each.verdict.end.point.f for each in search.on_route[:-1] if each.verdict.improvable]
    if given and last.claim.point.f >= given[-1] and method_named(last.run.method).constraints:
        return last.run._replace(method="sqp")
    return last.run


def _finer_mesh(search: SearchRecord) -> MethodRun | None:
    """The integrator does not confirm the states that collocation has found."""
    plant, coarse = search.plant, search.routes[-1].formulation
    if plant is None or not coarse.doubted:
        return None
    from optimize.strategy import collocation

    formulation = collocation.finer_mesh(plant, coarse, search.tried[-1].claim)
    return None if formulation is None else _on_mesh(search, plant, formulation)


def _round_the_fold(search: SearchRecord) -> MethodRun | None:
    """Where a branch of steady states ends, the plant's equations go on smoothly."""
    plant, formulation = search.plant, search.routes[-1].formulation
    if plant is None or not formulation.problem.met_fold:
        return None
    state = search.tried[-1].verdict.state
    start = None if state is None or formulation.unlifted else inputs_of(plant.model, state)
    note = "The feasible path came near a fold of the steady states, so the search took the infeasible one."
    return _briefly_infeasible(search, plant, search.method or "interior-point", note, start)


def _back_from_the_fold(search: SearchRecord) -> MethodRun | None:
    """The infeasible path has found no optimum, so the feasible one gets its whole turn."""
    if search.plant is None or len(search.routes) != 2 or not search.routes[0].formulation.problem.met_fold:
        return None
    if search.best is not None and search.best.is_final:
        return None
    return opening(search, SearchRoute(search.plant.formulate("feasible"), search.method))


def _perturbed_start(search: SearchRecord) -> MethodRun | None:
    """A symmetric start, or a gradient that vanishes, can hold SQP on a ridge of the violation."""
    best = best_of(each for each in search.on_route if each.run.method == "sqp")
    if best is None or best.is_final or search.tried[-1].run.method != "sqp" or search.tried[-1].unfinished:
        return None
    if best.verdict.end.point.violation <= LOOSE * search.tol:
        return None
    problem, count = best.verdict.formulation.problem, best.run.route.attempts["perturbed start"]
    problem.x0 = problem.nudged(best.verdict.end.point.x, PERTURBATIONS[count])
    if problem.session.linear_constraints().size and (
        here := problem.differentiate(best.verdict.end.point, problem.n > LARGE)
    ):
        problem.x0 = within_linear_limits(problem, Scaling(problem, *here), here, problem.x0)
    return search.tried[-1].run


def _relaxed_equalities(search: SearchRecord) -> MethodRun | None:
    """Equalities may hold a variable on its bound, which leaves no interior. A narrow band makes one."""
    if not search.on_route:
        return None
    last = search.tried[-1]
    problem = last.verdict.formulation.problem
    stalled = last.claim.status is Status.STALLED and not last.is_final
    if last.run.method != "interior-point" or not stalled:
        return None
    if not (problem.constraint_lower == problem.constraint_upper).any():
        return None
    if last.run.relaxed:  # the first time it starts afresh
        problem.x0 = last.claim.point.x
    return last.run._replace(relaxed=True)


def _other_method(search: SearchRecord) -> MethodRun | None:
    """SQP and the interior-point method fail on different problems."""
    route, best = search.routes[-1], best_of(search.on_route)
    if best is None or len(search.monitor.history) > route.ends or not _has_two_methods(search, route):
        return None
    if route.formulation.doubted:  # the mesh is at fault, and not the method
        return None
    problem, point = route.formulation.problem, best.verdict.end.point
    if best.run.method == "sqp":
        if best.is_final and not _never_left(search, best):
            return None
        problem.x0 = route.formulation.start.copy()
        return _turn(search, route, "interior-point")
    if best.is_final:
        return None
    problem.x0 = point.x if point.violation < NEARLY_FEASIBLE else route.formulation.start.copy()
    return _turn(search, route, "sqp")


def _never_left(search: SearchRecord, tried: Tried) -> bool:
    """Whether it ended no better than it began, on a bound that exerts no force: a start of zeros, say."""
    problem, point, slope = tried.verdict.formulation.problem, tried.verdict.end.point, tried.verdict.slope
    if slope is None or point.f < search.monitor.first_f:
        return False
    on_bound = (point.x == problem.lower) != (point.x == problem.upper)
    return bool((on_bound & (slope == 0)).any())


def _unlimited_sqp(search: SearchRecord) -> MethodRun | None:
    """A method's turn ran out while it was still at work, so SQP takes all the iterations that are left."""
    route, best = search.routes[-1], best_of(search.on_route)
    if best is None or best.is_final or len(search.monitor.history) > route.ends:
        return None
    own = best_of(each for each in search.on_route if each.run.method == "sqp") or best
    if not (best.unfinished or own.unfinished):
        return None
    route.formulation.problem.restart_at(own.verdict.end.point)
    return MethodRun(route, "sqp", route.ends)


def _feasible_path(search: SearchRecord) -> MethodRun | None:
    """The infeasible path came first, and it failed where it was not asked for, or it strayed."""
    route, best = search.routes[-1], search.best
    if search.plant is None or search.plant.throughout:
        return None
    if not all(each.formulation.is_full_space for each in search.routes):
        return None
    start = None
    if route.formulation.doubted:  # the optimum on the last mesh is still a good start
        note = "The integrator did not confirm the collocation, so the search took the feasible path."
        if (state := search.tried[-1].verdict.state) is not None and not route.formulation.unlifted:
            start = inputs_of(search.plant.model, state)
    elif best is None and route.optional:
        note = ""
    elif best is not None and best.verdict.strayed:
        note = "The infeasible path left the plant's own steady state, so the search took the feasible one."
    else:
        return None
    return opening(search, SearchRoute(search.plant.formulate("feasible", start), search.method, note))


def _infeasible_path(search: SearchRecord) -> MethodRun | None:
    """The infeasible path needs no steady state on its way, and may reach decisions that have one."""
    plant, route, best = search.plant, search.routes[-1], search.best
    if plant is None or route.formulation.is_full_space:
        return None
    compiled = plant.searched.compiled
    coupled = compiled.has_columns_in_recycles  # their optimum often lies where some column all but fails
    if best is None:
        hopeless = isinstance(route.failure, BlockError | RequirementError)
        if search.method not in NEWTON or hopeless or (compiled.slow_to_compile and not coupled):
            return None
        note = "The start had no steady state, so the search took the infeasible path."
        return _briefly_infeasible(search, plant, search.method, note)
    stalled = best.verdict.status is Status.STALLED or best.unfinished
    able = method_named(search.method).constraints  # the plant's equations become constraints
    may_change = _may_change_path(search) or (coupled and not search.path and "hessian" not in search.options)
    if stalled and able and len(search.routes) == 1 and may_change:
        note = "The feasible path stalled, so the search took the infeasible one."
        return _briefly_infeasible(search, plant, search.method or "interior-point", note)
    return None


def _nearer_start(search: SearchRecord) -> MethodRun | None:
    """Specifications and coupled columns put much of a box out of reach, but seldom the declared values."""
    plant = search.plant
    if plant is None or search.best is not None or search.method or search.path == "infeasible":
        return None
    if plant.throughout:
        return None
    if not (plant.model.graph.specifications or plant.searched.compiled.has_columns_in_recycles):
        return None
    with Session(plant.searched, plant.start) as session:
        way = session.x0 - plant.searched.x0
        way[list(plant.held)] = 0.0
        if not way.any():
            return None
        for share in RETREATS:
            problem = Problem(session, session.x0 - share * way)
            if problem.differentiate(problem.evaluate(problem.x0)):
                start = inputs_of(plant.searched, session.state(quiet=True))
                break
        else:
            return None
    note = "The start had no steady state, so the search began nearer to the declared values."
    return opening(search, SearchRoute(plant.formulate("feasible", start), None, note))


class SearchAttempt(NamedTuple):
    """A way to go on. `prepare` sets the start and returns the run, or returns None if it does not apply."""

    name: str  # in the log
    prepare: Callable[[SearchRecord], MethodRun | None]
    most: int = 1  # times on one route; or in all, if it opens a route


FIRST = "first"  # the name of `first_run` in the log
ATTEMPTS = (
    SearchAttempt("better point", _better_point, most=100),
    SearchAttempt("finer mesh", _finer_mesh, most=MOST_MESHES),
    SearchAttempt("round the fold", _round_the_fold),
    SearchAttempt("perturbed start", _perturbed_start, most=len(PERTURBATIONS)),
    SearchAttempt("relaxed equalities", _relaxed_equalities, most=3),
    SearchAttempt("other method", _other_method),
    SearchAttempt("unlimited SQP", _unlimited_sqp),
    SearchAttempt("back from the fold", _back_from_the_fold),
    SearchAttempt("feasible path", _feasible_path),
    SearchAttempt("infeasible path", _infeasible_path),
    SearchAttempt("nearer start", _nearer_start),
)


def next_run(search: SearchRecord) -> tuple[str, MethodRun] | None:
    """The name and the run of the first attempt that applies, or None if the search is over."""
    route = search.routes[-1]
    for name, prepare, most in ATTEMPTS:
        if route.attempts.get(name, 0) + search.attempts.get(name, 0) < most and (run := prepare(search)):
            counts = route.attempts if run.route is route else search.attempts
            counts[name] += 1
            return name, run
    return None
