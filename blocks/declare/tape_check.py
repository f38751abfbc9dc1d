"""A block's new tape against its own function on numbers, at values like those that it will be given."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocks.declare.declarations import Trial, declaring
from blocks.graph.ports import Port, flat_numbers
from blocks.graph.recording import Recording
from ceo import Var
from ceo.aliases import Floats
from ceo.arrays.long_array import EntryVar
from ceo.errors import RecordingError, TapeDiffers
from ceo.nodes.procedures import Procedure
from ceo.nodes.side_tape import SubtapeCall
from ceo.recording import interpreter, verification
from ceo.tape import operations as ops
from ceo.tape.source_lines import quote
from ceo.tape.tape import Tape

_MOST_GLUE = 5000  # operations to work through for typical inputs; beyond, a block is checked at 1


class TypicalValues:
    """Rough values on the wires of a flowsheet: those declared, and those from the checks of blocks."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._firsts: list[int] = []
        self._sources: list[Floats | Recording] = []

    def note(self, first: int, source: Floats | Recording) -> None:
        """The wires from `first` on hold these numbers, or belong to a block of this type."""
        self._firsts.append(first)
        self._sources.append(source)

    def _of_leaves(self, wires: np.ndarray) -> Floats:
        """The values of the wires that are not computed between blocks, and 1 for the others."""
        found, places = np.ones(len(wires)), np.searchsorted(self._firsts, wires, side="right") - 1
        for place in np.unique(places[places >= 0]).tolist():
            source, (chosen,) = self._sources[place], np.nonzero(places == place)
            if isinstance(source, Recording):
                if source.typical is None:
                    ports = (*source.unknowns.values(), *source.outputs.values())
                    source.typical = np.array(
                        [value for port in ports for value in port.form.ordinary(port.name)]
                    )
                source = source.typical
            chosen = chosen[wires[chosen] - self._firsts[place] < len(source)]
            found[chosen] = source[wires[chosen] - self._firsts[place]]
        return np.array([*map(self._tape.constants.get, wires.tolist(), found.tolist())])

    def on(self, wires: Sequence[int]) -> Floats:
        """The values on some wires."""
        tape, own = self._tape, np.asarray(wires, int)
        computed = np.flatnonzero([*map(len, map(tape.arguments.__getitem__, wires))])
        found, glue = self._of_leaves(own), own[computed].tolist()
        needed = tape.needed(glue) if len(glue) <= _MOST_GLUE else []
        leaves = [node for node in needed if tape.operations[node] is ops.INPUT]
        if 0 < len(needed) <= _MOST_GLUE + len(leaves) and not any(
            isinstance(tape.operations[k], SubtapeCall) for k in needed
        ):
            found[computed] = interpreter.evaluate(
                tape.extract(leaves, glue), self._of_leaves(np.array(leaves, int))
            )
        return np.where(np.isfinite(found), found, 1.0)


class TapeCheck:
    """`compute` runs the function on its input ports, and `record` records it again."""

    def __init__(
        self,
        recording: Recording,
        label: str,
        code: Callable[..., Any],
        compute: Callable[[dict[str, Any]], Any],
        record: Callable[[], tuple[Recording, Tape]],
    ) -> None:
        assert recording.function is not None and recording.start is not None
        self.recording, self.function, self.start = recording, recording.function, recording.start
        self.label, self.code, self.compute, self.record = label, code, compute, record

    def _points(self, typical: Floats, hashed: bool) -> Floats:
        """Rows of inputs and unknowns. The unknowns are about their guesses."""
        inputs = verification.trial_points(typical, verification.likely_keys(self.code) if hashed else ())
        if any(isinstance(operation, Procedure) for operation in self.function.tape.operations):
            inputs = inputs[:2]  # far off, an iteration ends wherever rounding takes it
        if not self.recording.unknown_columns:
            return inputs
        guesses = interpreter.evaluate(self.start, inputs.T)[: len(self.recording.unknown_columns)]
        z = np.nan_to_num(
            np.broadcast_to(guesses.reshape(len(guesses), -1).T, (len(inputs), len(guesses))), nan=1.0
        )
        z[1:] = np.where(z == 0, 0.5, z)[1:] * np.random.default_rng(1).uniform(0.9, 1.1, z[1:].shape)
        return np.hstack([inputs, z])

    def _computed(self, point: Floats, scalar: type = np.float64) -> Floats | None:
        """The outputs and the residuals on numbers. None if the function cannot be run there."""

        def given(ports: dict[str, Port]) -> dict[str, Any]:
            values = {name: port.form.numbers(point[port.span]) for name, port in ports.items()}
            return {
                name: scalar(value) if isinstance(value, float) else value for name, value in values.items()
            }

        recording, trial = self.recording, Trial(given(self.recording.unknowns))
        try:
            with declaring(trial), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                returned = self.compute(given(recording.inputs))
                parts = [flat_numbers(returned[name], name) for name in recording.outputs]
                found = np.concatenate([[], *parts, *map(trial.residuals.__getitem__, recording.equations)])
                size = len(recording.output_columns) + len(recording.residual_columns)
                return found.astype(float) if found.size == size and not np.iscomplexobj(found) else None
        except TapeDiffers:  # of a function that it hands to `grad`
            raise
        except Exception:
            return None

    def run(self, typical: Floats | None, hashed: bool) -> None:
        """Refuse the tape if it differs from the function, unless that gives another result each time."""
        recording, first = self.recording, self.function.input_size
        if typical is None:
            typical = np.concatenate(
                [[], *(port.form.ordinary(port.name) for port in recording.inputs.values())]
            )
        points = self._points(typical, hashed)
        results = np.zeros((self.function.starts[-1] - first, len(points)))
        results.T[:] = interpreter.evaluate(self.function, points.T).T
        rows = np.hstack([points, results.T])
        recording.typical = rows[0, recording.input_count : recording.output_columns.stop].copy()
        for point, row in zip(points, rows, strict=True):
            taped = row[first : recording.residual_columns.stop]
            if any(row[check.auxiliary] == 0 for check in recording.checks if check.fatal):
                continue
            computed = self._computed(point)
            k = self._differing(point, taped, computed)
            if computed is None or k is None:
                continue
            # A scalar may be NumPy's or Python's, whose comparisons add up and invert in other ways.
            on_floats = self._computed(point, float)
            if on_floats is not None and self._differing(point, taped, on_floats) is None:
                continue
            again = self._computed(point)
            if again is None or again[k] != computed[k] or self.record()[0].structure != recording.structure:
                return
            raise self._error(point, first + k, taped[k], computed[k])

    def _differing(self, point: Floats, taped: Floats, computed: Floats | None) -> int | None:
        if computed is None:
            return None
        return verification.differing_output(self.function, point, taped, computed)

    def _error(self, point: Floats, column: int, taped: float, computed: float) -> RecordingError:
        recording, known = self.recording, {}

        def value_of(variable: Var) -> float:
            tape = variable.tape
            if tape not in known:  # each unknown is a copy of its guess, and they are the first copies made
                copies = [node for node, operation in enumerate(tape.operations) if operation is ops.COPY]
                leaves = [*range(self.start.input_count), *copies][: self.function.input_count]
                whole = tape.extract(leaves, range(len(tape)))
                starts = np.array(whole.starts[len(leaves) :]) - len(point)
                known[tape] = interpreter.evaluate(whole, point), starts
            values, starts = known[tape]
            if isinstance(variable, EntryVar):
                return float(values[starts[int(variable.handle.imag) - 1] + int(variable.handle.real)])
            return float(values[starts[variable.node]])

        line = verification.parting_line(self.record, lambda: self._computed(point), value_of)
        with np.printoptions(threshold=8, precision=6):
            ports = recording.inputs | recording.unknowns
            at = ", ".join(f"{name} = {port.form.numbers(point[port.span])}" for name, port in ports.items())
        error = TapeDiffers(
            f"In block {self.label!r}: the code does one thing with variables and another with numbers, at "
            f"{quote(line)}. With {at}, its tape gives {taped:.9g} for {recording.label(column)!r}, but on "
            f"numbers it gives {computed:.9g}. Do not test the type of a value, look it up, or write to a "
            "copy of it; or wrap the code in `blocks.external`."
        )
        error.located = True
        return error
