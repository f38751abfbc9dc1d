"""Running a user's external code, and finding its derivatives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adjoint.black_box.runner import Runner
from blocks import FlowsheetError
from blocks.declare.black_box import ExternalCode
from blocks.declare.parts import with_settings
from blocks.graph.ports import flatten
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.errors import suggestion


class ExternalRunner(Runner):
    """A user's Python function, with their Jacobian or with differences."""

    def __init__(self, routine: ExternalCode, recording: Recording, active: Sequence[int]) -> None:
        self.routine, self.recording, self.active = routine, recording, active
        self.precision, self.exact = routine.precision, routine.jacobian is not None
        self._jacobians: dict[bytes, Floats] = {}
        self._last_start: tuple[bytes, Any] | None = None  # the fallbacks ask a starter again

    def _call(self, function: Callable[..., object], x: Floats) -> Any:
        ports = {name: port.form.numbers(x[port.span]) for name, port in self.recording.inputs.items()}
        return function(**with_settings(ports, self.routine.settings))

    def value(self, x: Floats) -> Floats:
        """The outputs, checked against the declared shapes."""
        outputs = self.recording.outputs
        if self._last_start is not None and self._last_start[0] == x.tobytes():
            returned = self._last_start[1]
        else:
            returned = self._call(self.routine.function, x)
            self._last_start = (x.tobytes(), returned) if self.recording.starter else None
        if not isinstance(returned, Mapping):
            if len(outputs) == 1:
                returned = dict.fromkeys(outputs, returned)
            elif isinstance(returned, tuple) and len(returned) == len(outputs):
                returned = dict(zip(outputs, returned, strict=True))
            else:
                raise FlowsheetError(f"its function must return a dict with the keys {list(outputs)}.")
        self.remark = returned.get("remark") if self.recording.starter else None
        scalars = []
        for name, port in outputs.items():
            if name not in returned:
                raise FlowsheetError(f"its function returned no {name!r}. {suggestion(name, returned)}")
            form, entries = flatten(returned[name], f"its output {name!r}")
            if form != port.form:
                raise FlowsheetError(f"its output {name!r} is {form}, but was declared as {port.form}.")
            scalars += entries
        return np.array(scalars, dtype=float)

    def jacobian(self, x: Floats) -> Floats:
        """Outputs by inputs. The last few are kept, since every sweep at a point needs the same."""
        key, given = x.tobytes(), self.routine.jacobian
        if key not in self._jacobians:
            if len(self._jacobians) >= 64:
                del self._jacobians[next(iter(self._jacobians))]
            self._jacobians[key] = self._differences(x) if given is None else self._given(given, x)
        return self._jacobians[key]

    def reverse(self, x: Floats, y_bar: Floats) -> Floats:
        """The adjoints of the inputs, by the code's own reverse sweep if it has one."""
        return (self.routine.reverse or super().reverse)(x, y_bar)

    def _given(self, jacobian: Callable[..., object], x: Floats) -> Floats:
        inputs, outputs = self.recording.inputs, self.recording.outputs
        matrix = np.zeros((len(self.recording.output_columns), len(x)))
        given = self._call(jacobian, x)
        pieces: list[tuple[Floats, ArrayLike, str]] = []
        if not isinstance(given, Mapping):
            pieces.append((matrix, np.asarray(given), "all outputs by all inputs"))
            given = {}
        for key, entry in given.items():
            nested = isinstance(entry, Mapping)
            for pair, slopes in [((key, name), s) for name, s in entry.items()] if nested else [(key, entry)]:
                if not (
                    isinstance(pair, tuple) and len(pair) == 2 and pair[0] in outputs and pair[1] in inputs
                ):
                    raise FlowsheetError(
                        f"its Jacobian has the key {pair!r}. Keys are (output, input), with an output among "
                        f"{list(outputs)} and an input among {list(inputs)}."
                    )
                rows = matrix[outputs[pair[0]].start - len(x) :][: outputs[pair[0]].form.size]
                pieces.append((rows[:, inputs[pair[1]].span], slopes, f"{pair[0]!r} by {pair[1]!r}"))
        for place, slopes, what in pieces:
            transposed = np.ndim(slopes) == 2 and min(place.shape) > 1 and np.shape(slopes) != place.shape
            if np.size(slopes) != place.size or transposed:
                raise FlowsheetError(
                    f"its Jacobian of {what} has shape {np.shape(slopes)}, not {place.shape}."
                )
            place[...] = np.reshape(slopes, place.shape)
        return matrix

    def _differences(self, x: Floats) -> Floats:
        y = self.value(x)
        matrix = np.zeros((len(y), len(x)))
        for port in self.recording.inputs.values():
            typical = np.abs(x[port.span][: -2 if port.form.stream else None]).max(initial=0) or 1.0
            for k in range(port.start, port.span.stop):
                if k in self.active:
                    matrix[:, k] = self._slope(x, y, k, max(typical, abs(x[k]), 1.0))
        return matrix

    def _slope(self, x: Floats, y: Floats, k: int, typical: float) -> Floats:
        """Try steps from the input's own size up to a typical one, and keep the slopes that err least.

        A small input needs a small step if the function is as fine, or a large one if it is just near zero.
        """
        best, least = np.full(len(y), np.nan), np.full(len(y), np.inf)
        size = abs(x[k]) or typical
        sizes = [size, *(s for s in (np.sqrt(size * typical), typical) if s > 30 * size)]
        failure = None
        for scale in [*sizes, size / 30, size / 1e3, size / 1e5]:
            try:
                slope, error = self._extrapolated(x, y, k, 0.3 * self.precision**0.2 * scale)
            except FlowsheetError:
                raise
            except Exception as raised:  # the step has left the function's domain
                failure = raised
                continue
            best, least = np.where(error < least, slope, best), np.fmin(error, least)
            if np.all(least <= 100 * self.precision**0.7 * np.abs(best)):
                break
        if failure is not None and np.isnan(best).any():
            raise failure
        return best

    def _extrapolated(self, x: Floats, y: Floats, k: int, step: float) -> tuple[Floats, Floats]:
        """Richardson's extrapolation of three differences, and its error. One-sided at a domain's edge."""

        def moved(by: float) -> Floats:
            point = x.copy()
            point[k] += by
            with np.errstate(all="ignore"):
                result = self.value(point)
            if not np.isfinite(result).all():
                raise FloatingPointError(f"The result is not finite when input {k} is {point[k]}.")
            return result

        def one_sided(h: float) -> Floats:
            return (4 * moved(h) - moved(2 * h) - 3 * y) / (2 * h)

        steps = (step, step / 2, step / 4)
        try:
            a, b, c = ((moved(h) - moved(-h)) / (2 * h) for h in steps)
        except Exception:
            try:
                a, b, c = (one_sided(h) for h in steps)
            except Exception:
                a, b, c = (one_sided(-h) for h in steps)
        coarse, fine = (4 * b - a) / 3, (4 * c - b) / 3
        rounding = np.where((a == 0) & (c == 0) & (step >= 1e-6), 0, 4 * self.precision * np.abs(y) / step)
        return fine, np.abs(fine - coarse) + rounding
