"""Measurements matched to a model's entries, and the model's misses with their derivatives."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjoint import ConvergenceError, Model, State
from adjoint.session import Session
from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core.logarithms import on_log_scale
from optimize.fitting.experiments import Measurements, ObservedColumn, broadcast, is_parameter
from optimize.fitting.sampling import sampling
from optimize.fitting.uncertainty import CommonSigma, quantile

Places = NDArray[np.intp]
KNOWN = -1  # in place of the number of the decision that is a standard deviation


def _matched(port: str, places: Places, data: Floats) -> Places:
    """The model's entry for each observation. A further first axis of those holds replicates."""
    shape = places.squeeze().shape
    if data.squeeze().shape == shape:
        return places
    if data.ndim and data.size and data[0].squeeze().shape == shape:
        return np.broadcast_to(places, (len(data), *places.shape))
    is_transposed = places.shape in (data.T.shape, data.T.shape[1:])
    advice = (
        "Transpose them." if is_transposed else "Give NaN for what was not measured, or give their times."
    )
    raise InputError(f"{port!r} has shape {places.shape}, but its observations have {data.shape}. {advice}")


class MatchedRun:
    """One experiment. For each observation that counts it has the output, the value and the weight.

    `root` is the square root of the weight, over the standard deviation if that is known. If that is fitted,
    `deviation` has its place among the decisions.
    """

    def __init__(
        self, model: Model, given: Measurements, base: Mapping[str, object], made: dict[object, Model]
    ) -> None:
        self.model, at, rows = sampling(model, given, made)
        self.at, self.times = {**{name: base[name] for name in base if name not in at}, **at}, given.times
        self.observed: dict[str, Floats] = {}
        self.places: dict[str, Places] = {}  # of each observation, among the entries of its port
        self.outputs: list[str] = []
        parts, first = [], 0
        for port, column in given.columns.items():
            form, wires = self.model.graph.find(port)
            places = np.arange(form.size).reshape(form.shape)
            self.places[port] = places = _matched(port, places[rows[port]] if rows else places, column.data)
            self.observed[port] = data = column.data.reshape(places.shape)
            root, deviation = self._weighed(port, column, data)
            counts, size = root > 0, form.size
            used = places[counts]
            if not used.size:
                continue
            if form.shape and self.model.graph.tape.arguments[wires[0]]:
                # Arithmetic may have no value where nothing was measured, as a selectivity at the start.
                needed, used = np.unique(used, return_inverse=True)
                port += str([axis.tolist() for axis in np.unravel_index(needed, form.shape)])
                size = needed.size
            parts.append((first + used, data[counts], root[counts], deviation[counts]))
            self.outputs.append(port)
            first += size
        empty = (np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0, np.intp))
        self.used, self.data, self.root, self.deviation = map(np.concatenate, zip(empty, *parts, strict=True))
        self.size = first  # the constraints follow

    def _weighed(self, port: str, column: ObservedColumn, data: Floats) -> tuple[Floats, Places]:
        weights = np.where(np.isnan(data), 0.0, broadcast("weights", port, column.weights, data.shape))
        if (wrong := weights[~(np.isfinite(weights) & (weights >= 0))]).size:
            raise InputError(
                f"A weight of {port!r} is {wrong[0]}. Give 1/variance, or 0 to leave a value out."
            )
        root, known, sigma = np.sqrt(weights), np.full(data.shape, KNOWN), column.sigma
        if sigma is None:
            return root, known
        if isinstance(sigma, np.ndarray) and sigma.dtype.kind == "U":
            return root, broadcast("standard deviations", port, self._each_named(port, sigma), data.shape)
        if isinstance(sigma, str):
            if not is_parameter(self.model.graph, sigma):
                return root, broadcast(
                    "standard deviations", port, self._decisions_named(port, sigma), data.shape
                )
            with Session(self.model, self.at, outputs=[]) as session:
                form, wires = self.model.graph.find(sigma)
                sigma = session.on_wires(list(wires)).reshape(form.shape)
        sigma = np.where(root > 0, broadcast("standard deviations", port, sigma, data.shape), 1.0)
        if (wrong := sigma[~(np.isfinite(sigma) & (sigma > 0))]).size:
            raise InputError(
                f"A standard deviation of {port!r} is {wrong[0]}. Give positive numbers; to leave a value "
                "out, give NaN as its observation."
            )
        return root / sigma, known

    def _decisions_named(self, port: str, name: str) -> Places:
        free = self.model.compiled.x_slots.tolist()
        found = self.model.graph.lookup(name)
        if found is None or not set(found.wires) <= set(free):
            raise InputError(
                f"The sigma of {port!r} is {name!r}, which is no free decision. To fit it, declare it as "
                f"fs.decision({name!r}, 1.0, scale='log')."
            )
        places = np.reshape([free.index(wire) for wire in found.wires], found.form.shape)
        if (self.model.compiled.upper[places] <= 0).any():
            raise InputError(f"{name!r} is a standard deviation, so it needs a positive upper bound.")
        return places

    def _each_named(self, port: str, names: NDArray[np.str_]) -> Places:
        places = {name: self._decisions_named(port, name) for name in np.unique(names).tolist()}
        for name, entries in places.items():
            if entries.size != 1:
                raise InputError(f"In a list of sigmas each name is one number, but {name!r} is an array.")
        return np.reshape([places[name].item() for name in names.flat], names.shape)

    def fitted(self, state: State) -> dict[str, Floats]:
        """The model's value for each observation."""
        return {port: np.asarray(np.ravel(state[port])[places]) for port, places in self.places.items()}


class Study:
    """All that a fit was given. It holds no workspace, so a result can keep it."""

    def __init__(self, model: Model, given: Sequence[Measurements], base: Mapping[str, object]) -> None:
        self.model, made = model, dict[object, Model]()
        self.runs = runs = [MatchedRun(model, each, base, made) for each in given]
        if not any(run.used.size for run in runs):
            raise InputError("Every observation is missing or has weight 0, so there is nothing to fit.")
        self.is_absolute = any(column.sigma is not None for each in given for column in each.columns.values())
        self.root = np.concatenate([run.root for run in runs])
        self.data = self.root * np.concatenate([run.data for run in runs])
        self.deviation = np.concatenate([run.deviation for run in runs])
        self.counts = np.bincount(self.deviation[self.deviation != KNOWN], minlength=model.x0.size)
        self.is_deviation, self.is_log = self.counts > 0, on_log_scale(model)
        self.fits_deviations = bool(self.is_deviation.any())
        plant = model.compiled
        self.lower = np.where(self.is_deviation, np.maximum(plant.lower, 0.0), plant.lower)
        self.upper, self.names = plant.upper, plant.names
        # The constraints hold under each set of conditions, but need to be stated only once for each.
        by_conditions: dict[bytes, int] = {}
        if plant.constraints:
            for k, run in enumerate(runs):
                by_conditions.setdefault(b"".join(part.tobytes() for part in plant.settings(run.at)), k)
        self.constrained = list(by_conditions.values())
        self.constraint_lower = np.tile(plant.constraint_lower, len(self.constrained))
        self.constraint_upper = np.tile(plant.constraint_upper, len(self.constrained))
        self.constraint_names = [
            f"{name}, experiment {k + 1}" if len(self.constrained) > 1 else name
            for k in self.constrained
            for name in plant.output_names[1:]
        ]

    def deviations(self, x: Floats) -> Floats:
        """For each observation its fitted standard deviation, or else 1."""
        return np.where(self.deviation == KNOWN, 1.0, x[self.deviation])

    def normalisation(self, x: Floats) -> float:
        """-2 ln(likelihood), less the weighted sum of squares."""
        return float(np.log(2 * math.pi) * self.root.size + 2 * np.log(self.deviations(x) / self.root).sum())

    def offset(self, x: Floats) -> float:
        """What a fit minimises, less the weighted sum of squares."""
        return self.normalisation(x) if self.fits_deviations else 0.0

    def _common_sigma(self, x: Floats, dof: int) -> CommonSigma | None:
        """None, unless all observations share one fitted standard deviation, and no bound holds it."""
        k = self.deviation[0]
        if k == KNOWN or (self.deviation != k).any() or not self.lower[k] < x[k] < self.upper[k]:
            return None
        return CommonSigma(self.deviation.size, max(dof + 1, 1))  # a result's `dof` counts σ as a constant

    def reach(self, x: Floats, dof: int, confidence: float) -> float:
        """Half a linearised interval about the optimum `x`, in standard errors."""
        if common := self._common_sigma(x, dof):
            return common.reach(confidence)
        return quantile(confidence, None if self.is_absolute else max(dof, 1))

    def threshold(self, k: int, x: Floats, dof: int, confidence: float) -> float:
        """The deviance at the ends of the profile interval of the decision `k`."""
        common = self._common_sigma(x, dof)
        if common is None:
            return self.reach(x, dof, confidence) ** 2
        if self.is_deviation[k]:
            return common.limit_of_sigma(confidence)
        return common.limit_of_constant(confidence)

    @contextmanager
    def opened(self) -> Iterator["Misses"]:
        """Each experiment gets a session of its own, so that each keeps its warm start."""
        with ExitStack() as stack:
            sessions = []
            for k, run in enumerate(self.runs):
                constraints = self.model.constraints if k in self.constrained else ()
                sessions.append(stack.enter_context(Session(run.model, run.at, [*run.outputs, *constraints])))
            yield Misses(self, sessions)


class Misses:
    """The weighted differences, model less data, and the constraints, at the last point given to `at`."""

    def __init__(self, study: Study, sessions: list[Session]) -> None:
        self.study, self.sessions = study, sessions
        self._pairs = list(zip(study.runs, sessions, strict=True))
        self.has_loops = any(session.has_loops for session in sessions)
        self.is_smooth = all(session.is_smooth for session in sessions)
        self.values: Floats = np.empty(0)
        self.constraints: Floats = np.empty(0)
        self._x: Floats | None = None
        self._slopes: tuple[Floats, Floats] | None = None

    def _split(self, parts: list[Floats]) -> tuple[Floats, Floats]:
        pairs = list(zip(self.study.runs, parts, strict=True))
        observed = np.concatenate([part[run.used] for run, part in pairs])
        return observed, np.concatenate([part[run.size :] for run, part in pairs])

    def at(self, x: Floats) -> Floats:
        """Go to a point, and return the differences there."""
        if self._x is None or not np.array_equal(x, self._x):
            self._x = self._slopes = None
            if not np.isfinite(x).all():  # a step in a logarithm can lead there
                raise ConvergenceError("A decision has grown beyond the range of numbers.")
            values, self.constraints = self._split([session.values(x) for session in self.sessions])
            self._x, self.values = x.copy(), self.study.root * values - self.study.data
        return self.values

    def slopes(self) -> tuple[Floats, Floats]:
        """The Jacobians of the differences and of the constraints."""
        if self._slopes is None:
            observed, constraints = self._split([session.jacobian() for session in self.sessions])
            self._slopes = self.study.root[:, None] * observed, constraints
        return self._slopes

    def hessian(self, of_misses: Floats, of_constraints: Floats) -> Floats:
        """That of a weighted sum of both."""
        by_run = np.split(of_misses * self.study.root, np.cumsum([run.used.size for run in self.study.runs]))
        multipliers: dict[int, Any] = dict(
            zip(
                self.study.constrained,
                of_constraints.reshape(len(self.study.constrained) or 1, -1),
                strict=False,
            )
        )
        total = np.zeros((len(self.study.names),) * 2)
        for k, (run, session) in enumerate(self._pairs):
            weights = np.bincount(run.used, by_run[k], run.size)
            total += session.hessian(np.append(weights, multipliers.get(k, [])))
        return total

    def set_warm_only(self, on: bool) -> None:
        """As for a session."""
        for session in self.sessions:
            session.set_warm_only(on)

    def start_at(self, states: Sequence[State]) -> None:
        """Go on from the steady states of an earlier fit."""
        for session, state in zip(self.sessions, states, strict=True):
            if session.has_loops:
                session.start_at(state.wire_values())

    def outcome(self, x: Floats) -> tuple[list[State], list[dict[str, Floats]]]:
        """For each experiment, the state of the user's own model and the fitted values."""
        self.at(x)
        states, fitted = [], []
        for run, session in self._pairs:
            state = session.state()
            fitted.append(run.fitted(state))
            if run.model is not self.study.model:
                with Session(self.study.model, outputs=[]) as own:
                    own.start_at(state.wire_values())
                    own.values(x)
                    state = own.state(quiet=True)
            states.append(state)
        return states, fitted
