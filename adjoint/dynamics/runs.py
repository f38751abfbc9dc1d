"""Setting up the runs of the stepper, and saying why one failed."""

from collections.abc import Callable

import numpy as np

from adjoint.dynamics import radau, records
from adjoint.dynamics.equations import Equations
from adjoint.dynamics.march import march
from adjoint.dynamics.records import ADJOINT, DONE, FULL, STATES, Grid, Run, Schedule
from adjoint.dynamics.shifted import factors_for
from adjoint.errors import BlockError
from ceo import interpreter
from ceo.native.language import Floats
from ceo.native.routines import compiled

# The error estimate is that of the polynomial inside a step, of order 5. At the ends of steps the order is 9,
# so this multiple of the tolerances still leaves the results within it.
SLACK = 3.0
FLOOR_SHARE = 1e-2  # a derivative smaller than this share of the largest is held to an absolute tolerance
LONGEST_SHARE = 0.1  # of the whole run; quiet states would otherwise let a step pass over a pulse in t


class Integrator:
    """One kind of run, with its memory."""

    def __init__(self, equations: Equations, kind: int, lanes: int = 1) -> None:
        self.equations, self.kind, size = equations, kind, equations.size
        self.lane_shape = (lanes,) if kind == records.TANGENT else ()
        self._march = compiled(march, lanes).raw

        def reals(*shape: int) -> Floats:
            return np.zeros((*shape, *self.lane_shape))

        points, given, problem = radau.POINTS, len(equations.given_nodes), equations.problem
        schedule = Schedule(
            count=given,
            varying=equations.sources.shape[1],
            sources=equations.sources,
            current=equations.sources_in([0])[0],
            inputs=np.append(np.zeros(equations.input_count), equations.data),
            given=np.zeros(given),
            earliest=equations.earliest,
            latest=equations.latest,
        )
        self.run = run = Run(
            kind=kind,
            size=size,
            rtol=problem.rtol * SLACK,
            floors=np.ones(size),
            floor_share=FLOOR_SHARE,
            schedule=schedule,
            pieces=equations.segments,
            factors=factors_for(equations.transposed_pattern if kind == ADJOINT else equations.pattern),
            restarts=bool(problem.controls),
            longest=LONGEST_SHARE * (problem.times[-1] - problem.times[0]) if kind == STATES else np.inf,
            shares=np.append(radau.NODES, radau.PROBES),
            to_modes=radau.STAGES_TO_MODES.ravel(),
            to_stages=radau.MODES_TO_STAGES.ravel(),
            to_powers=radau.MODES_TO_POWERS.ravel(),
            quadrature=radau.QUADRATURE.ravel(),
            clock=np.zeros(points),
            along=np.zeros((points, size)),
            rows=reals(problem.times.size, size),
            forced=reals(points + 1, size),
            magnitude=reals(2),
            integrand=reals(points),
            gain=reals(given),
            **{name: reals(size) for name in ("w", "weights")},
            **{name: reals(points, size) for name in ("points", "rates")},
            **{name: reals(size, 5) for name in ("modes", "change", "powers", "trial")},
            **{name: reals(schedule.inputs.size) for name in ("by_input", "gathered")},
        )
        arrays = [run.clock, run.points if kind == STATES else run.along, schedule.given]
        run.jacobian = equations.slopes(arrays, by_states=True, transposed=kind == ADJOINT)
        if kind == STATES:
            places = np.arange(points * size).reshape(points, size)
            run.rates_call = equations.call(equations.rates, places, [*arrays, run.rates])
            run.forcing = records.Slopes()
        else:
            run.forcing = equations.slopes(arrays, by_states=False, transposed=kind == ADJOINT)
        self._make_room(equations.segments.count + 256)

    def _make_room(self, steps: int) -> None:
        self.run.kept = np.zeros((steps, self.equations.size, 6, *self.lane_shape))
        self.run.steps = Grid(
            start=np.zeros(steps),
            length=np.zeros(steps),
            segment=np.zeros(steps, np.int32),
            row=np.zeros(steps, np.int32),
        )

    def integrate(self, x: Floats, course: Callable[[Run], int], *, keep: bool) -> None:
        """Carry out `course`, which sets the start and calls `march`. It is repeated if its steps do not fit."""
        run, equations = self.run, self.equations
        run.schedule.inputs[: x.size] = x
        while True:
            run.capacity, run.steps.count = len(run.kept) if keep else 0, 0
            run.previous = run.after_stop = 0.0
            run.steps_left = equations.problem.max_steps + run.pieces.count
            run.h = 1e-2 * (equations.stops[-1] - equations.stops[0]) if self.kind == STATES else np.inf
            if self.kind != STATES:
                run.magnitude[...] = 0
                run.steps_left *= 4
            status = course(run)
            if status != FULL:
                break
            self._make_room(4 * len(run.kept))
        if status != DONE:
            raise BlockError(self._failure(status))

    def march(self, first: int, stop: int) -> int:
        """Integrate over these pieces."""
        return int(self._march(self.run.address, first, stop))

    def _failure(self, status: int) -> str:
        run, equations = self.run, self.equations
        length = run.pieces.length[run.piece]
        t = run.pieces.start[run.piece] + (length - run.position if self.kind == ADJOINT else run.position)
        y = run.w if self.kind == STATES else run.along[radau.STAGES]
        names = equations.form.labels("y")
        shown = sorted({*range(min(y.size, 6)), run.worst})
        values = ", ".join(f"{names[k]} = {y[k]:.6g}" for k in shown) + ", ..." * (len(shown) < y.size)
        subject = "the integration" if self.kind == STATES else "the integration of the derivatives"
        return f"{subject} cannot go on at t = {t:.10g}, where {values}: {self._reason(status, names[run.worst])}"

    def _reason(self, status: int, state: str) -> str:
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
            "there, or the rates may switch back and forth. Check the equations and their inputs, or end earlier."
        )

    def _not_finite(self) -> str | None:
        """The operation behind a rate that is not finite, at the start or at a point of the last attempt."""
        run, function = self.run, self.equations.function
        for t, y in zip([run.clock[radau.STAGES], *run.clock], [run.w, *run.points], strict=False):
            values = interpreter.trace(function, [t, *y, *run.schedule.given])
            for name, node in zip(self.equations.form.labels("y"), function.outputs, strict=True):
                if np.isfinite(y).all() and not np.isfinite(values[node]):
                    origin = interpreter.origin(function.tape, values, node)
                    return (
                        f"the rate of {name} is not finite, however short the step, because "
                        f"{interpreter.describe(function.tape, values, origin)}. Guard that operation, with "
                        "`ceo.maximum` for example, or end earlier."
                    )
        return None
