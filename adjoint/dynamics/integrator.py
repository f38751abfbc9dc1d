"""Setting up the runs of the stepper, and saying why one failed."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from adjoint.black_box.runner import RunnerError
from adjoint.dynamics import radau, records
from adjoint.dynamics.conditions import Events
from adjoint.dynamics.consistency import equation_names, pairing, state_names, why_unsolved
from adjoint.dynamics.equations import Equations
from adjoint.dynamics.firing import Instant
from adjoint.dynamics.march import march
from adjoint.dynamics.records import ADJOINT, BEGIN, DONE, FINISH, FULL, STATES, Grid, Integration, Schedule
from adjoint.dynamics.shifted import factors_for
from adjoint.dynamics.stepping import SLACK
from adjoint.dynamics.trajectory import Trajectory
from ceo.aliases import Floats
from ceo.recording import interpreter
from ceo.routines.language import Ints, aligned
from ceo.routines.loader import compiled

LONGEST_SHARE = 0.1  # of the whole run, for any one step


class Integrator:
    """One kind of run, with its memory."""

    def __init__(self, equations: Equations, kind: int, lanes: int = 1, events: Events | None = None) -> None:
        self._events = events  # for a run of the states
        self.equations, self.kind, size = equations, kind, equations.size
        self.lane_shape = (lanes,) if kind == records.TANGENT else ()
        self._march = compiled(march, lanes).raw

        def reals(*shape: int) -> Floats:
            return aligned(math.prod(shape), lanes).reshape((*shape, *self.lane_shape))

        points, given, problem = radau.POINTS, equations.given_count, equations.problem
        schedule = Schedule(
            input_count=equations.input_count,
            row_count=problem.times.size,
            count=given,
            varying=equations.sources.shape[1],
            sources=equations.sources,
            current=equations.sources_in([0])[0],
            inputs=np.append(np.zeros(equations.input_count), equations.data),
            given=np.zeros(given),
            earliest=equations.earliest,
            latest=equations.latest,
        )
        self.run = run = Integration(
            kind=kind,
            size=size,
            differential=equations.differential,
            rtol=problem.rtol * SLACK,
            floors=np.ones(size),
            most_steps=problem.max_steps,
            schedule=schedule,
            pieces=equations.segments,
            bounds=equations.bounds[0].copy() if kind == STATES else np.repeat([-np.inf, np.inf], size),
            restarts=bool(problem.controls),
            longest=LONGEST_SHARE * (problem.times[-1] - problem.times[0]) if kind == STATES else np.inf,
            shares=np.append(radau.NODES, radau.PROBES),
            to_modes=radau.STAGES_TO_MODES.ravel(),
            to_stages=radau.MODES_TO_STAGES.ravel(),
            to_powers=radau.MODES_TO_POWERS.ravel(),
            quadrature=radau.QUADRATURE.ravel(),
            clock=np.zeros(points),
            along=np.zeros((points, size)),
            **{name: reals(problem.times.size, size) for name in ("rows", "impulses")},
            moment=np.zeros(1),
            probe=reals(2, size),
            probed=reals(3, size),
            signatures=np.zeros(12),
            attempt=records.TrialStep(),
            probe_call=records.Call(),
            signature_call=records.Call(),
            pace_call=records.Call(),
            paces=np.zeros(2),
            terms_call=records.Call(),
            watch=records.Watch(),
            blend=1.0,
            guess_call=records.Call(),
            bounds_call=records.Call(),
            forced=reals(points + 1, size),
            magnitude=reals(2),
            integrand=reals(points),
            gain=reals(given),
            **{name: reals(size) for name in ("w", "weights", "earlier")},
            **{name: reals(points, size) for name in ("points", "rates")},
            **{name: reals(size, 5) for name in ("modes", "change", "spare", "shuffled", "powers", "trial")},
            **{name: reals(schedule.inputs.size) for name in ("by_input", "gathered")},
        )
        arrays = [run.clock, run.points if kind == STATES else run.along, schedule.given]
        run.jacobian = equations.slopes(arrays, by_states=True, transposed=kind == ADJOINT)
        if kind == STATES:
            self._bind_states(arrays)
            run.forcing = records.Slopes()
        else:
            run.forcing = equations.slopes(arrays, by_states=False, transposed=kind == ADJOINT)
        self._inputs, self._nowhere = schedule.inputs[: equations.input_count], Grid()
        self.paired: Ints | None = None  # each row's pivot

    def _bind_states(self, arrays: list[Floats]) -> None:
        """The calls that only a run of the states makes."""
        run, equations, size, points = self.run, self.equations, self.equations.size, radau.POINTS
        run.rates_call = equations.call(
            equations.rates, np.arange(points * size).reshape(points, size), [*arrays, run.rates]
        )
        run.flat_rates = run.rates
        probed = [run.moment, run.probe, run.schedule.given]
        run.probe_call = equations.call(equations.rates, [np.arange(size)], [*probed, run.probed])
        if self._events is not None:
            run.watch = self._events.watch(probed)
        if equations.signatures is not None:
            places = [[*range(size, 2 * size), 0, 1, 2, 3]]
            run.signature_call = equations.call(equations.signatures, places, [*probed, run.signatures])
        if equations.paces is not None:
            run.pace_call = equations.call(
                equations.paces, [[*range(size, 2 * size), 0, 1]], [*probed, run.paces]
            )
            run.terms_call = equations.call(
                equations.rates_with_terms, [np.arange(2 * size)], [*probed, run.probed]
            )
        if equations.differential < size:
            own = [np.arange(equations.differential, size)] * points
            run.guess_call = equations.call(equations.guesses, own, [*arrays, run.w])
        _, kernel, moving = equations.bounds
        if kernel is not None:
            run.bounds_call = equations.call(kernel, [moving] * points, [*arrays, run.bounds])

    def pair(self, paired: Ints) -> None:
        """Choose the pivots of the algebraic rows."""
        entries, count, self.paired = self.equations.by_states.entries, self.equations.differential, paired
        if self.kind == ADJOINT:
            entries, paired = entries[:, ::-1], np.argsort(paired).astype(np.int32)
        self.run.factors = factors_for(entries, count, paired)

    def _first_guesses(self, x: Floats) -> Floats:
        """The point at which a run begins."""
        equations, rates = self.equations, self.equations.problem.rates
        given = np.append(x, equations.data)[equations.sources_in([0])[0]]
        guesses = np.zeros(equations.size - equations.differential)
        point = np.concatenate([equations.stops[:1], x[: equations.differential], guesses, given])
        if guesses.size and rates.start is not None:
            inputs = point[np.argsort(equations.columns)][: rates.input_count]
            guesses = interpreter.evaluate(rates.start, inputs)[: guesses.size]
            point[1 + equations.differential : 1 + equations.size] = guesses
        return point

    def trajectory(self, capacity: int) -> Trajectory:
        """Room for the steps of one run. It grows when it must."""
        return Trajectory(self.equations.size, self.lane_shape, capacity)

    def integrate(
        self,
        x: Floats,
        into: Trajectory | None,
        first: int = 0,
        breaks: Sequence[tuple[int, Callable[[Integration], None]]] = (),
    ) -> None:
        """Run over the pieces from `first` on, or down to it, and keep the steps in `into`.

        Each break is the start of a piece, in rising order, with what is to be done to the run there.
        """
        run = self.run
        if self.paired is None:
            self.pair(pairing(self.equations, self._first_guesses(x)))
        self._inputs[:], run.steps = x, self._nowhere if into is None else into.grid
        if self._events is not None and into is not None:
            into.firings, into.event_times = {}, {}
        status = self._through(first, breaks)
        while status in (FULL, records.EVENT) and into is not None:
            if status == records.EVENT:
                assert self._events is not None
                with np.errstate(all="ignore"):
                    Instant(self._events, run, into, self._settle).fire()
                status = self._march(run.address, 0, run.pieces.count, records.RESUME)
            elif self.kind == STATES and not breaks:
                into.grow(1.2)
                status = self._march(run.address, 0, run.pieces.count, records.RESUME)
            else:  # any other run starts again, so it must not do so often
                into.grow(4)
                status = self._through(first, breaks)
        if status == records.TOO_MANY_STEPS and into is not None and into.event_times:
            event, times = max(into.event_times.items(), key=lambda item: len(item[1]))
            raise RunnerError(
                f"{self._failure(status)} By then events[{event}] has fired {len(times):,} times."
            )
        if status != DONE:
            raise RunnerError(self._failure(status))

    def _settle(self, states: Floats) -> None:
        """Put new differential states in place, and let the algebraic ones follow."""
        run = self.run
        run.earlier[:], run.earlier_time = run.w, run.moment[0]
        run.earlier_segment = int(run.pieces.segment[run.piece])
        run.w[: run.differential], run.previous = states, 0.0
        if (status := self._march(run.address, 0, 0, records.SETTLE)) != DONE:
            raise RunnerError(self._failure(status))

    def _through(self, first: int, breaks: Sequence[tuple[int, Callable[[Integration], None]]]) -> int:
        run, fresh, stop = self.run, BEGIN, self.run.pieces.count
        for piece, change in reversed(breaks) if self.kind == ADJOINT else breaks:
            span = (piece, stop) if self.kind == ADJOINT else (first, piece)
            if (status := self._march(run.address, *span, fresh)) != DONE:
                return int(status)
            change(run)
            first, stop = (first, piece) if self.kind == ADJOINT else (piece, stop)
            fresh = 0
        return int(self._march(run.address, first, stop, fresh | FINISH))

    def _failure(self, status: int) -> str:
        run, equations = self.run, self.equations
        length = run.pieces.length[run.piece]
        t = run.pieces.start[run.piece] + (length - run.position if self.kind == ADJOINT else run.position)
        y = run.w if self.kind == STATES else run.along[radau.STAGES]
        names = state_names(equations)
        bad = ~np.isfinite(run.rates).reshape(radau.POINTS, y.size, -1).all(axis=(0, 2))
        errors = run.change.reshape(5 * y.size, -1)[: y.size].max(axis=1)
        worst = int(np.argmax(bad if status == records.NOT_FINITE and bad.any() else errors))
        if status == records.OUT_OF_BOUNDS:
            excess = np.maximum(run.bounds[: y.size] - y, y - run.bounds[y.size :])
            worst = int(np.argmax(excess * run.weights))
        shown = sorted({*range(min(y.size, 6)), worst})
        values = ", ".join(f"{names[k]} = {y[k]:.6g}" for k in shown)
        if len(shown) < y.size:
            values += ", ..."
        subject = "the integration" if self.kind == STATES else "the integration of the derivatives"
        if status == records.UNSOLVED:
            reason = why_unsolved(equations, np.concatenate([run.clock[:1], y, run.schedule.given]))
        else:
            reason = self._reason(status, names[worst])
        if status in (records.TOO_FAST, records.NO_CONVERGENCE) and equations.differential < y.size:
            rows = equation_names(equations, range(y.size - equations.differential))
            reason += f" Or the algebraic equations ({rows}) lose their solution there, or cease to fix it."
        return f"{subject} cannot go on at t = {t:.10g}, where {values}: {reason}"

    def _reason(self, status: int, state: str) -> str:
        if status == records.OUT_OF_BOUNDS:
            return f"{state} has left its bounds. Widen them, or end earlier."
        if status == records.TOO_MANY_STEPS:
            return (
                f"it has used up its steps (max_steps = {self.equations.problem.max_steps:,}), whose length "
                f"{state} holds to {self.run.h:.3g}. If the rates switch back and forth there, smooth the "
                "switch, with tanh for example. Otherwise loosen rtol and atol, or raise max_steps."
            )
        if status == records.NOT_FINITE and self.kind != STATES:
            return (
                f"a slope of the rate of {state} is not finite, or the derivatives overflow. "
                "Keep the states away from points such as the zero of a root."
            )
        cause = self._not_finite() if status == records.NOT_FINITE else None
        return cause or (
            f"{state} changes too fast for the shortest possible step. The solution may grow without limit "
            "there, or the rates may switch back and forth. Check the equations and inputs, or end earlier."
        )

    def _not_finite(self) -> str | None:
        """The operation behind a rate that is not finite, at the start or at a point of the last attempt."""
        run, function = self.run, self.equations.function
        for t, y in zip([run.clock[radau.STAGES], *run.clock], [run.w, *run.points], strict=False):
            values = interpreter.trace(function, [t, *y, *run.schedule.given])
            spoilt = ~np.isfinite(interpreter.flattened(function, values, function.outputs))
            if np.isfinite(y).all() and spoilt.any():
                k = int(spoilt.argmax())
                origin = interpreter.origin(function.tape, values, *function.locate(function.input_size + k))
                count = self.equations.differential
                what = (
                    f"the rate of {self.equations.form.label('y', k)}"
                    if k < count
                    else f"the equation {equation_names(self.equations, [k - count])}"
                )
                return (
                    f"{what} is not finite, however short the step, "
                    f"because {interpreter.describe(function.tape, values, *origin)}. Guard that operation, "
                    "with `ceo.maximum` for example, or end earlier."
                )
        return None
