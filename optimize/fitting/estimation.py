"""`fit`: a model's decisions from one or several experiments."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from adjoint import ConvergenceError, Model
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from optimize.cases.starts import check_count, latin_hypercubes
from optimize.core.driver import Callback, Driver, check_tolerance
from optimize.core.logarithms import positive_start
from optimize.core.result import Interrupted, Limit, Result, Status
from optimize.fitting import experiments
from optimize.fitting.experiments import Experiment, Sigma
from optimize.fitting.levenberg_marquardt import NOISE
from optimize.fitting.likelihood import standardised
from optimize.fitting.report import FitResult, LocalMinimum
from optimize.fitting.stages import CUT_SHORT, FitEnd, LocalFit
from optimize.fitting.study import Misses, Study
from optimize.fitting.uncertainty import Mask, Uncertainty, check_confidence, uncertainty
from optimize.strategy.solving import check_continuous, check_model

FitStart = ArrayLike | Mapping[str, ArrayLike] | Result | None
ON_LIMIT = 1e-9  # of a constraint's value
PINNED = 1e-9  # of a unit step along the constraints: an entry that moves less is fixed by them


def fit(
    model: Model,
    observed: Mapping[str, ArrayLike] | Experiment | Sequence[Experiment | Mapping[str, ArrayLike]] | Any,
    *,
    weights: Mapping[str, ArrayLike] | None = None,
    sigma: Sigma = None,
    start: FitStart = None,
    starts: int | Iterable[FitStart] = 1,
    seed: int = 0,
    confidence: float = 0.95,
    tol: float = 1e-8,
    max_iterations: int = 2000,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> FitResult:
    """Move the model's decisions, within their bounds and constraints, to where they explain the data best.

    `observed` maps names such as "block.port" to measurements of the same shape, with NaN for gaps, or is a
    pandas table. Give a list of `Experiment` to fit several runs with one set of decisions.

    The fit minimises the sum of weight * ((port - observed) / sigma)². `sigma` maps each port to known
    standard deviations, or to the name of a decision, which is then fitted by maximum likelihood. Without
    it the scatter is estimated from the residuals. `weights` and `sigma` serve experiments that have none.

    `start` is a vector, a mapping of decisions and parameters, or an earlier result. `starts` is a list of
    those, or a count of starts that `seed` spreads over the bounds; the best fit is returned.
    """
    check_model(model)
    check_continuous(model, "fit")
    if not model.x0.size:
        raise InputError("The model has no decisions. Declare what is to be fitted with Flowsheet.decision.")
    check_confidence(confidence)
    check_tolerance(tol)
    limits = Driver(max_iterations, time_limit, callback)
    study = Study(model, experiments.gathered(model, observed, weights, sigma), _settings(start))
    points = _points(model, _start_vector(model, start, model.x0), starts, seed)

    best: tuple[FitEnd, FitResult] | None = None
    ends: list[FitEnd] = []
    failures: list[ConvergenceError] = []
    nfev, stop = 0, None
    for x0 in points:
        with study.opened() as misses:
            local = LocalFit(misses, study.lower, study.upper, limits, callback, tol)
            try:
                ends.append(end := local.minimum(x0))
                if best is None or end.rank < best[0].rank:
                    best = end, _result(misses, local, end, points[0], confidence)
            except ConvergenceError as error:
                failures.append(error)
                continue
            except KeyboardInterrupt:
                if best is None:
                    raise
                end = best[0]._replace(status=Status.INTERRUPTED, message="Interrupted.")
        nfev += local.nfev
        if end.status in CUT_SHORT:
            stop = end
            break
    if best is None:
        raise failures[0]
    result = best[1]
    result.update(nfev=nfev, starts=len(ends) + len(failures), optima=_distinct(study, ends, result.stderr))
    if stop is not None and stop is not best[0]:
        result.message = (
            f"{stop.status.capitalize()} after {result.starts} of {len(points)} starts. {result.message}"
        )
    if stop is not None and stop.status is Status.INTERRUPTED:
        result.update(status=stop.status, success=False)
        raise Interrupted(result)
    return result


def _settings(start: FitStart) -> Mapping[str, ArrayLike]:
    """What a start sets by name."""
    return start if isinstance(start, Mapping) and not isinstance(start, Result) else {}


def _start_vector(model: Model, start: FitStart, otherwise: Floats) -> Floats:
    plant, x0 = model.compiled, otherwise
    if isinstance(start, Mapping) and not isinstance(start, Result):
        values = plant.layout.initial.copy()
        values[plant.x_slots] = otherwise
        slots, given = plant.settings(start)
        values[slots] = given
        x0 = values[plant.x_slots]
    elif start is not None:
        x0 = experiments.numbers("start", start.x if isinstance(start, Result) else start).ravel()
        if x0.size != otherwise.size or not np.isfinite(x0).all():
            raise InputError(f"start is {x0}. Give one finite number for each of {listing(model.names)}.")
    return positive_start(model, x0)


def _points(model: Model, first: Floats, starts: object, seed: int) -> list[Floats]:
    if isinstance(starts, numbers.Integral) and int(starts) >= 1:
        check_count(int(starts))
        if starts == 1:
            return [first]
        return [first, *next(latin_hypercubes(model, first, int(starts) - 1, seed))]
    if isinstance(starts, Iterable) and not isinstance(starts, str | Mapping) and (given := list(starts)):
        for name in (name for each in given for name in _settings(each)):
            if experiments.is_parameter(model.graph, name):
                raise InputError(f"One of `starts` sets the parameter {name!r}. Set it for all, in `start`.")
        return [_start_vector(model, each, first) for each in given]
    raise InputError(f"starts = {starts!r} gives no start. Give a count, such as 20, or a list of starts.")


def _distinct(study: Study, ends: list[FitEnd], stderr: Floats) -> list[LocalMinimum]:
    """The minima that the starts have led to, best first. Mirror images count apart."""
    floor = 1e-6 if study.is_absolute else NOISE**2 * float(study.data @ study.data)
    found: list[LocalMinimum] = []
    for end in sorted((end for end in ends if end.status is Status.CONVERGED), key=lambda end: end.fun):
        near = np.fmax(stderr, 1e-4 * abs(end.x))
        for k, known in enumerate(found):
            if (
                math.isclose(end.fun, known.fun, rel_tol=1e-6, abs_tol=floor)
                and (abs(end.x - known.x) <= near).all()
            ):
                found[k] = known._replace(runs=known.runs + 1)
                break
        else:
            found.append(LocalMinimum(end.fun, 1, end.x))
    return found


def _constraint_limits(misses: Misses, end: FitEnd) -> list[Limit]:
    study, limits = misses.study, []
    prices = np.zeros(misses.constraints.size) if end.dual is None else end.dual
    columns = (misses.constraints, study.constraint_lower, study.constraint_upper, prices)
    for name, value, lower, upper, price in zip(
        study.constraint_names, *(each.tolist() for each in columns), strict=True
    ):
        room, side = min((value - lower, "lower"), (upper - value, "upper"))
        if end.status is not Status.CONVERGED and room < -ON_LIMIT * abs(value):
            side = "violated"
        elif lower == upper:
            side = "equality"
        elif not price and room > ON_LIMIT * abs(value):
            side = ""
        limits.append(Limit(name, value, lower, upper, side, price))
    return limits


def _errors(misses: Misses, x: Floats, total: float, free: Mask, active: Mask) -> Uncertainty:
    """From Fisher's information, along the active constraints. `total` is the weighted sum of squares."""
    study = misses.study
    _, slopes, of_log_sigma = standardised(misses, x)
    # Each observation tells of its standard deviation with the information 2 / σ².
    slopes = np.vstack(
        [slopes, np.diag(np.sqrt(2) * np.linalg.norm(of_log_sigma, axis=0))[study.is_deviation]]
    )
    along = None
    if active.any() and free.any():
        lengths = np.linalg.norm(slopes[:, free], axis=0)
        lengths[lengths == 0] = 1.0
        normals = misses.slopes()[1][active][:, free] / lengths
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        basis = null_space(normals, rcond=PINNED)
        basis[np.linalg.norm(basis, axis=1) < PINNED] = 0.0
        along = np.zeros((x.size, basis.shape[1]))
        along[free] = basis / lengths[:, None]
        slopes, free = slopes @ along, np.ones(basis.shape[1], bool)
    errors = uncertainty(slopes, None if study.is_absolute else total, free, along)
    return errors._replace(dof=errors.dof - int(study.is_deviation.sum()))


def _result(misses: Misses, local: LocalFit, end: FitEnd, x0: Floats, confidence: float) -> FitResult:
    study, x = misses.study, end.x
    lower, upper, names = study.lower, study.upper, np.array(study.names)
    residuals = misses.at(x) / study.deviations(x)
    total, count = float(residuals @ residuals), residuals.size
    limits, free = _constraint_limits(misses, end), (lower < x) & (x < upper)
    if end.status is Status.CONVERGED:
        errors = _errors(misses, x, total, free, np.array([bool(limit.active) for limit in limits], bool))
    else:  # errors hold only at an optimum
        errors = uncertainty(np.zeros((count, x.size)), total, np.zeros_like(free))
    # A finite error says nothing if it is wider than the bounds, or far beyond the value and its start.
    reach = np.minimum(upper - lower, np.where(x0 != 0, 100 * np.maximum(abs(x), abs(x0)), math.inf))
    loose = np.isinf(errors.stderr) | (errors.stderr > reach)
    intervals = errors.intervals(x, study.reach(x, errors.dof, confidence))
    valid = ~loose & (lower <= intervals[:, 0]) & (intervals[:, 1] <= upper)
    if limits and valid.any():
        valid &= _keeps_inequalities(misses.slopes()[1], limits, errors, intervals[:, 1] - x)
    message = end.message
    if loose.any():
        message += (
            f" The data do not determine {listing(names[loose])}: fix one by its bounds, or add measurements."
        )
    elif errors.dof <= 0 and not study.is_absolute:
        message += " No observation is left over to estimate the errors from."
    if study.is_absolute:
        misfit, sigma = total, "fitted" if study.fits_deviations else "known"
    else:  # the likelihood is that of the best common factor of the variances
        misfit = count * (1 + math.log(total / count)) if total else -math.inf
        sigma = None
    states, fitted = misses.outcome(x)
    result = FitResult(
        x=x,
        fun=total + study.offset(x),
        status=end.status,
        message=message,
        method=local.method,
        nit=max(len(local.history) - 1, 0),
        history=local.history,
        names=names.tolist(),
        decisions={name: states[0][name] for name in study.model.decisions},
        state=states[0],
        states=states,
        warnings=list(dict.fromkeys(text for state in states for text in state.warnings)),
        observed=[run.observed for run in study.runs],
        times=[run.times for run in study.runs],
        fitted=fitted,
        sum_of_squares=total,
        log_likelihood=-(misfit + study.normalisation(x)) / 2,
        sigma=sigma,
        violation=end.violation,
        constraint_limits=limits,
        confidence=confidence,
        intervals=intervals,
        interval_valid=valid,
        undetermined=names[loose].tolist(),
        active_bounds={
            str(names[i]): "lower" if x[i] <= lower[i] else "upper" for i in np.flatnonzero(~free)
        },
        **errors._asdict(),
    )
    result.provenance.study = study
    return result


def _keeps_inequalities(slopes: Floats, limits: list[Limit], errors: Uncertainty, reach: Floats) -> Mask:
    """For each decision, whether no inequality holds it, or is crossed on the way to its interval's ends."""
    with np.errstate(invalid="ignore", divide="ignore"):
        moves = np.nan_to_num(errors.covariance * reach / errors.stderr**2)
    keeps = np.ones(reach.size, bool)
    for limit, row in zip(limits, slopes, strict=True):
        if limit.active in ("lower", "upper"):
            keeps &= row == 0
        elif not limit.active:
            keeps &= abs(row @ moves) <= min(limit.value - limit.lower, limit.upper - limit.value)
    return keeps
