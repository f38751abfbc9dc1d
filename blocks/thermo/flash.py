"""Flashes on numbers or variables. A routine finds the phases, and their equations give the derivatives."""

from functools import partial
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

import ceo
from blocks.declare.recipes import recipe_for
from blocks.thermo.data.standard_state import R
from blocks.thermo.flash_equations import LARGEST_LOG_K, Phases, PhaseSet, log_k
from blocks.thermo.flashable import Flashable, vector
from blocks.thermo.phase_split.search import first_to_demix
from blocks.thermo.phase_split.warm import flash, notes_length
from blocks.thermo.phase_split.work import (
    AT_T,
    CONVERGED,
    DEMIXES,
    FOR_FRACTION,
    FOR_PROPERTY,
    LIQUID,
    LOG_K,
    PAIRED,
    SOUGHT,
    FlashWork,
    flash_memory,
    split_length,
)
from blocks.thermo.scalar_search import clipped
from ceo import where
from ceo.aliases import Matrix, Scalar, Vector
from ceo.host.cache import Level, remembered
from ceo.kernels.algorithm import leading, recorded, run_algorithm
from ceo.loops.implicit import implicit_root
from ceo.nodes.procedures import Callee, Resumption
from ceo.routines.memory import Memory
from ceo.tape.functions import stop_gradient
from ceo.tape.tape import Function


class _Aim(NamedTuple):
    """What a flash is to find, in the order of `work.AIM`. A miss is measured by the `scale`."""

    task: Scalar = AT_T
    target: Scalar = 0.0
    scale: Scalar = 1.0
    guess: Scalar = 0.0  # of the T or P that is sought


class _Flash(NamedTuple):
    """One kind of flash. T (0) or P (1) is `sought`, to give the `quantity` its target; or neither (-1)."""

    thermo: Flashable
    sought: int = -1
    quantity: str = ""

    @property
    def can_demix(self) -> bool:
        return self.thermo.can_demix and len(self.thermo.components) > 1

    @property
    def first_fraction(self) -> int:
        """Its place among the unknowns. A T or P that is sought comes before it."""
        return 1 if self.sought >= 0 else 0

    def memory(self, constant_count: int) -> Memory:
        return flash_memory(len(self.thermo.components), constant_count, self.can_demix, self.sought)

    def unknowns(self) -> range:
        """Their places in a split."""
        size = len(self.thermo.components)
        return range(
            SOUGHT if self.sought >= 0 else LIQUID, split_length(size) if self.can_demix else LOG_K + size
        )

    def phases(self, split: PhaseSet, T: Scalar, P: Scalar, u: Vector) -> Phases:
        return split.phases(
            u[0] if self.sought == 0 else T, u[0] if self.sought == 1 else P, u[self.first_fraction :]
        )

    def residuals(self, split: PhaseSet, T: Scalar, P: Scalar, aim: _Aim, u: Vector) -> Vector:
        """The specification, if there is one, and then the equations of equilibrium."""
        at = self.phases(split, T, P, u)
        equilibrium = split.residuals(self.thermo, u[self.first_fraction :], at)
        if self.sought < 0:
            return equilibrium
        value = at.molar(getattr(self.thermo, self.quantity)) if self.quantity else at.vapor_fraction
        miss = where(aim.task == AT_T, u[0] / aim.guess - 1, (value - aim.target) / aim.scale)
        return np.hstack([miss, equilibrium])

    def callees(self, with_equations: bool = True) -> list[Callee | None]:
        """The functions that the routine calls, in the order of `phase_split.work`."""
        recipe = recipe_for(*self, with_equations)
        recording = partial(self._record_callees, with_equations)
        # A flash on numbers would otherwise spend nearly all its time on recording.
        return remembered(recipe, recording, Level.MEMORY)

    def _record_callees(self, with_equations: bool) -> list[Callee | None]:
        thermo, size, unknowns = self.thermo, len(self.thermo.components), self.unknowns()
        places = self.memory(len(thermo.variables_inside())).places
        point = places["point"]

        def ports(flat: Vector) -> tuple[Flashable, Scalar, Scalar, Vector, Vector]:
            constants, (T, P) = flat[places["constants"]], flat[places["conditions"]]
            model = thermo.with_variables(constants) if len(constants) else thermo
            return model, T, P, flat[places["x"]], flat[places["y"]]

        def k_values(flat: Vector) -> Vector:
            model, T, P, x, y = ports(flat)
            phi = model.log_fugacity_coefficients(T, P, y, "vapor")
            logs = log_k(model, T, P, x, y)
            indicators = model.log_density_ratio(T, P, x, y), model.liquid_likeness(T, P, y)
            return [*logs, *phi, *indicators]

        def estimate(flat: Vector) -> Vector:
            model, T, P, _, _ = ports(flat)
            return clipped(vector(model.estimate_log_k(T, P)), LARGEST_LOG_K)

        def equations(stop: int, flat: Vector) -> Vector:
            (model, T, P, _, _), row = ports(flat), flat[point]
            split, aim = _split_of(flat[places["z"]], row), _Aim(*flat[places["aim"]])
            return self._replace(thermo=model).residuals(split, T, P, aim, row[unknowns.start : stop])

        def for_phases(whole: Function, stop: int, use: Literal["usual", "rare"]) -> Callee | None:
            by = range(point.start + unknowns.start, point.start + stop)
            return Callee(leading(whole, len(by)), by, use) if by and stop <= unknowns.stop else None

        record = partial(recorded, width=point.stop, name=f"the property model {type(thermo).__name__}")
        hot = Callee(record(k_values), use="hot")
        in_lanes = hot._replace(lanes_at=FlashWork.fields["lanes"].index)
        properties: list[Callee | None] = [hot, Callee(record(estimate)), in_lanes]
        if not with_equations:
            return properties
        pair = record(partial(equations, LOG_K + size))
        whole = record(partial(equations, unknowns.stop)) if self.can_demix else pair
        systems = (
            for_phases(whole, LIQUID, "usual"),
            for_phases(pair, LOG_K + size, "usual"),
            for_phases(whole, split_length(size), "rare"),
        )
        return [*properties, *systems, Callee(pair)]

    def resumption(self, memory: Memory) -> Resumption:
        """How the routine goes on from its last result. Its rare case is a second liquid."""
        length, second, unknowns = memory.numbers["length"], memory.numbers["second"], self.unknowns()
        inverse = range(length, length + len(unknowns) ** 2)
        entries = zip(inverse, product(unknowns, repeat=2), strict=True)
        rare = [*range(second + 1, length), *(index for index, pair in entries if max(pair) >= second)]
        return Resumption(
            notes_length(memory), unknowns, inverse, second if self.can_demix else -1, frozenset(rare)
        )

    def solve(self, z: Vector, T: Scalar, P: Scalar, aim: _Aim) -> Phases:
        """Run the routine, and give its result exact derivatives from the equations."""
        z, size, constants = vector(z), len(self.thermo.components), self.thermo.variables_inside()
        if z.shape != (size,):
            raise ceo.InputError(f"There are {z.size} mole fractions for {size} components.")
        length, unknowns = split_length(size), self.unknowns()
        given, count = _given(T, P, constants, z, aim), length + len(unknowns) ** 2
        with np.errstate(all="ignore"):
            memory = self.memory(len(constants))
            found = run_algorithm(flash, self.callees(), memory, given, count, self.resumption(memory))
            split, converged = _split_of(z, found), found[CONVERGED] > 0
            residuals, u = partial(self.residuals, split, T, P, aim), found[unknowns.start : unknowns.stop]
            u = implicit_root(residuals, u, found[length:].reshape(len(unknowns), -1), converged)
            return self.phases(split, T, P, self._tidied(split, u, found, aim))._replace(
                converged=converged, demixes=found[DEMIXES] > 0
            )

    def _tidied(self, split: PhaseSet, u: Vector, found: Vector, aim: _Aim) -> Vector:
        """The unknowns, with those of absent phases exact, and no fraction rounded below zero."""
        first, size = self.first_fraction, len(split.z)
        u[first + 1 : first + 2 + size] = where(
            split.paired, u[first + 1 : first + 2 + size], found[LIQUID + 1 : LOG_K + size]
        )
        if self.sought >= 0 and not self.quantity:
            met = aim.task == FOR_FRACTION
            u[first + 1] = where(met, aim.target, u[first + 1])
            u[first] = where(met & np.logical_not(split.two_liquids), 1 - aim.target, u[first])
        fractions = [first, first + 1]
        if self.can_demix:
            fractions.append(first + 2 + size)
        for place in fractions:
            u[place] -= stop_gradient(ceo.minimum(u[place], 0.0))  # its slope is kept
        return u


def _given(T: Scalar, P: Scalar, constants: Vector, z: Vector, aim: _Aim) -> list[Scalar]:
    """The first arrays of a `FlashWork`."""
    return [T, P, *constants, *z, *aim]


def _split_of(z: Vector, row: Vector) -> PhaseSet:
    return PhaseSet(z, row[PAIRED] > 0, row[LOG_K + len(z)] > 0)


def flash_tp(thermo: Flashable, z: Vector, T: Scalar, P: Scalar) -> Phases:
    """The stable phases of the mole fractions z at T and P."""
    return _Flash(thermo).solve(z, T, P, _Aim())


def flash_ph(
    thermo: Flashable, z: Vector, P: Scalar, enthalpy: Scalar, guess: Scalar = 300.0, skip: Scalar = False
) -> Phases:
    """The stable phases at P with a molar enthalpy. The search starts from T = `guess`.

    Where `skip` holds, T stays at the guess. That serves an empty stream, which has no molar properties.
    """
    aim = _Aim(where(skip, AT_T, FOR_PROPERTY), enthalpy, R * stop_gradient(guess), guess)
    return _Flash(thermo, 0, "enthalpy").solve(z, guess, P, aim)


def flash_ps(
    thermo: Flashable, z: Vector, P: Scalar, entropy: Scalar, guess: Scalar = 300.0, skip: Scalar = False
) -> Phases:
    """As `flash_ph`, with a molar entropy."""
    return _Flash(thermo, 0, "entropy").solve(
        z, guess, P, _Aim(where(skip, AT_T, FOR_PROPERTY), entropy, R, guess)
    )


def flash_vf(
    thermo: Flashable,
    z: Vector,
    vapor_fraction: Scalar,
    *,
    T: Scalar = None,
    P: Scalar = None,
    skip: Scalar = False,
) -> Phases:
    """The phases with a given vapour fraction, at T or at P. 0 is the bubble point, 1 the dew point."""
    if (T is None) == (P is None):
        raise ceo.InputError("`flash_vf` needs either `T` or `P`.")
    if T is None:
        return _Flash(thermo, 0).solve(
            z, 350.0, P, _Aim(where(skip, AT_T, FOR_FRACTION), vapor_fraction, guess=350.0)
        )
    return _Flash(thermo, 1).solve(
        z, T, 1e5, _Aim(where(skip, AT_T, FOR_FRACTION), vapor_fraction, guess=1e5)
    )


def first_unstable_liquid(thermo: Flashable, T: Vector, P: Vector, x: Matrix) -> Scalar:
    """The number of the first row of x that would split in two liquids at its T and P, or -1."""
    size, constants = len(thermo.components), thermo.variables_inside()
    head = _given(0.0, 0.0, constants, np.zeros(size), _Aim(target=len(T)))
    given = [*head, *np.column_stack([T, P, x]).ravel()]
    memory = flash_memory(size, len(constants), can_demix=True, sought=-1)
    return run_algorithm(first_to_demix, _Flash(thermo).callees(False), memory, given, 1)[0]
