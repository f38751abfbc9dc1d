"""Running a user's external code, and finding its derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adjoint.black_box.richardson import FAR_SMALLER, Sampled
from adjoint.black_box.runner import Runner
from blocks import FlowsheetError
from blocks.declare.black_box import ExternalCode
from blocks.declare.parts import with_settings
from blocks.graph.ports import flatten
from blocks.graph.recording import Recording
from ceo.aliases import Floats
from ceo.errors import suggestion

_KEPT_JACOBIANS = 64


def _by_pairs(jacobian: Mapping[Any, Any]) -> Iterator[tuple[Any, ArrayLike]]:
    """The items of a user's Jacobian, with {output: {input: slopes}} read as {(output, input): slopes}."""
    for key, entry in jacobian.items():
        if isinstance(entry, Mapping):
            yield from (((key, name), slopes) for name, slopes in entry.items())
        else:
            yield key, entry


class ExternalRunner(Runner):
    """A user's Python function, with their Jacobian or with differences."""

    def __init__(self, routine: ExternalCode, recording: Recording, active: Sequence[int]) -> None:
        self.routine, self.recording, self.active = routine, recording, active
        self.precision, self.exact = routine.precision, routine.jacobian is not None
        self._jacobians: dict[bytes, Floats] = {}
        self._last_start: tuple[bytes, Any] | None = None  # the fallbacks ask a starter again
        self._curvatures: tuple[bytes, dict[int, Floats]] = b"", {}  # columns of the last Hessian, by input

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
            if len(self._jacobians) >= _KEPT_JACOBIANS:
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
        for pair, slopes in _by_pairs(given):
            if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] in outputs and pair[1] in inputs):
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

    def _typical_sizes(self, x: Floats) -> Floats:
        """For each input, the size that it may well have: that of its array or its flows, and 1 at least."""
        sizes = np.maximum(abs(x), 1.0)
        for port in self.recording.inputs.values():
            sizes[port.span] = np.maximum(sizes[port.span], abs(x[port.span][port.form.alike]).max(initial=0))
        return sizes

    def _differences(self, x: Floats) -> Floats:
        y, typical = self.value(x), self._typical_sizes(x)
        outputs, matrix = Sampled(self.value, x, y, abs(y), self.precision), np.zeros((len(y), len(x)))
        for k in self.active:
            matrix[:, k] = outputs.slope(k, typical[k])
        return matrix

    @property
    def _slope_precision(self) -> float:
        return float(self.precision if self.exact else self.precision**0.8)

    def hessian_vector(self, x: Floats, y_bar: Floats, dx: Floats) -> Floats:
        """By one central difference. Inputs near zero go apart, since its step would drown in rounding."""
        small = FAR_SMALLER * abs(x) < self._typical_sizes(x)
        product = np.zeros(len(x))
        for k in np.flatnonzero(small & (dx != 0)).tolist():
            product += dx[k] * self._curvature(x, y_bar, k)
        others = np.where(small, 0.0, dx)
        if others.any():
            step = self._slope_precision ** (1 / 3) / np.max(abs(dx[~small] / x[~small]))
            ahead, behind = self.reverse(x + step * others, y_bar), self.reverse(x - step * others, y_bar)
            product += (ahead - behind) / (2 * step)
        return product

    def _curvature(self, x: Floats, y_bar: Floats, k: int) -> Floats:
        """How the adjoints of the inputs move with one input."""
        key = x.tobytes() + y_bar.tobytes()
        if self._curvatures[0] != key:
            self._curvatures = key, {}
        columns = self._curvatures[1]
        if k not in columns:
            adjoints, typical = self.reverse(x, y_bar), self._typical_sizes(x)
            terms = abs(adjoints)
            if not self.exact:  # differences carry the rounding of the outputs
                terms += abs(y_bar) @ abs(self.value(x)) / typical
            sampled = Sampled(partial(self.reverse, y_bar=y_bar), x, adjoints, terms, self._slope_precision)
            columns[k] = sampled.slope(k, typical[k], may_be_steep=True)  # as the slope of x log x is
        return columns[k]
