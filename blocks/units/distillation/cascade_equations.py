"""A stage's equations with their slopes, as functions that `relaxation` evaluates for all stages at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

import ceo
from blocks.declare.recipes import recipe_for
from blocks.thermo import PropertyModel
from blocks.units.distillation.drum import Drum
from blocks.units.distillation.mesh import StageData, StageState, mesh
from blocks.units.distillation.phase_models import Contact, phase_model
from blocks.units.distillation.reacting import tray_rates
from blocks.units.reactors.kinetics import ReactionKinetics
from ceo.aliases import Floats, Vector
from ceo.bytecode.virtual_machine import Caller, run
from ceo.host.cache import Level, remembered
from ceo.kernels.algorithm import recorded, run_on_record
from ceo.nodes.procedures import Callee
from ceo.routines.language import copy, light_routine, sized
from ceo.routines.memory import Memory

STAGE, DRUM = range(2)


class _Rows(Caller):
    """One function, and a table of its arguments."""

    function: int
    count: int
    given_count: int
    result_count: int
    length: int
    row: Floats = sized("length")
    given: Floats = sized("count", "given_count")
    results: Floats = sized("count", "result_count")


@light_routine
def _run_rows(m: _Rows) -> int:
    for k in range(m.count):
        copy(m.row, m.given[k * m.given_count :], m.given_count)
        run(m, m.function)
        copy(m.results[k * m.result_count :], m.row[m.given_count :], m.result_count)
    return 0


@lru_cache(64)
def _memory(function: int, count: int, given_count: int, result_count: int) -> Memory:
    counts = {"count": count, "given_count": given_count, "result_count": result_count}
    return Memory(_Rows, function=function, length=given_count + result_count, **counts)


class CascadeEquations:
    """The recorded functions. Each takes what it has slopes by, then what is given, and then the constants.

    STAGE takes a state, the liquid from above and the vapour from below; then its feed, `StageData`, holdup
    and the rate's constants. It gives the residuals of `mesh`.
    DRUM takes a vapour and the share of reflux; then P and the cooling. It gives a `DrumState`.
    """

    def __init__(
        self,
        thermo: PropertyModel,
        contact: Contact,
        kinetics: ReactionKinetics | None,
        constant_shape: tuple[int, ...] | None,
        drum: Drum | None,
    ) -> None:
        size, own_count = len(thermo.components), len(thermo.variables_inside())
        self.width = width = 3 * size + 6
        rate_count = 0 if constant_shape is None else int(np.prod(constant_shape))

        def stage(model: PropertyModel, row: Vector) -> Vector:
            lengths = [width, size + 2, size + 3, size, len(StageData._fields), 1]
            flat, above, below, feed, data, (holdup,), rest = np.split(row, np.cumsum(lengths))
            own, given, phases = StageState.unpacked(flat), StageData(*data), phase_model(model, contact)
            if kinetics is not None:
                constants = None if constant_shape is None else rest.reshape(constant_shape)[()]
                rates = tray_rates(kinetics, phases, own.T, given.P, own.x, own.y_equilibrium, constants)
                feed = feed + ceo.where(holdup > 0, holdup * rates, 0.0) @ kinetics.reactions.coefficients
            sides = mesh(own, above, below, feed, given, phases.k_values, phases.enthalpy)
            return np.hstack([left - right for left, right in sides.values()])

        def condenser(model: PropertyModel, row: Vector) -> Vector:
            assert drum is not None
            return np.hstack(drum.state(model, row[:-3], row[-2], row[-1], row[-3])[0])

        def callee(function: Callable[[PropertyModel, Vector], Vector], moving: int, given: int) -> Callee:
            def flat(row: Vector) -> Vector:
                model = thermo.with_variables(row[moving + given :]) if own_count else thermo
                return function(model, row[: moving + given])

            name = f"the property model {type(thermo).__name__}"
            return Callee(recorded(flat, moving + given + own_count, name), range(moving))

        self.callees = [callee(stage, width + 2 * size + 5, size + len(StageData._fields) + 1 + rate_count)]
        if drum is not None:
            self.callees.append(callee(condenser, size + 4, 2))

    def evaluate(self, function: int, rows: Floats, constants: Floats) -> tuple[Floats, Floats]:
        """The values and the slopes of a function at each row. `constants` are the property model's."""
        count, moving, width = len(rows), len(self.callees[function].by), self.width
        memory = _memory(function, count, rows.shape[1] + len(constants), width * (1 + moving))
        m = memory.allocate(_Rows)
        given = m.given.reshape(count, -1)
        given[:, : rows.shape[1]], given[:, rows.shape[1] :] = rows, constants
        run_on_record(_run_rows, self.callees, memory, m)
        results = m.results.reshape(count, -1)
        slopes = results[:, width:].reshape(count, width, moving)
        return results[:, :width], np.where(np.isfinite(slopes), slopes, 0.0)


def cascade_equations(
    thermo: PropertyModel,
    contact: Contact,
    kinetics: ReactionKinetics | None = None,
    constant_shape: tuple[int, ...] | None = None,
    drum: Drum | None = None,
) -> CascadeEquations:
    """The functions for a kind of cascade, from the disk if they hold no code of the user's."""
    settings = thermo, contact, kinetics, constant_shape, drum
    return remembered(recipe_for("cascade", *settings), lambda: CascadeEquations(*settings), Level.DISK)
