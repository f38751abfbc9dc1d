"""The numbers of a plant's streams and equipment at one steady state."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blocks.graph.ports import Form
from blocks.graph.stream import NO_FLOW
from blocks.graph.wiring import Graph
from blocks.process.equipment import Equipment, Pipe
from blocks.process.piping import process_of
from ceo.aliases import Floats
from ceo.errors import Error

CLOSED = 1e-6  # a balance's gap, over all that passes, that the solver's tolerance explains


class Conditions(NamedTuple):
    """A stream in SI units. What its property model cannot give is None."""

    flows: Floats
    T: float | None = None
    P: float | None = None
    vapor_fraction: float | None = None
    mass_flow: float | None = None
    enthalpy: float | None = None  # W

    @property
    def total(self) -> float:
        """Its molar flow."""
        return float(sum(self.flows.tolist()))

    def per_mole(self, amount: float | None) -> float | None:
        """An empty stream has nothing per mole."""
        return amount / self.total if amount is not None and self.total > NO_FLOW else None


class Energy(NamedTuple):
    """What a piece of equipment exchanges, in W. `heats` and `power` are positive into the streams."""

    heats: dict[str, float]  # by the part that has it, which is "" for the whole
    power: float | None = None
    implied: bool = False  # no port gives its heat: that is what its outlets' T and P call for


class OperatingPoint:
    """A `Process` with the value on every wire."""

    def __init__(self, graph: Graph, by_wire: Floats) -> None:
        self.process, self._by_wire = process_of(graph), by_wire
        self._models: dict[int, Any] = {}

    def values(self, pipe: Pipe) -> Floats:
        """The scalars of a pipe."""
        return self._by_wire[list(pipe.value.wires)]

    def profiles(self, column: Equipment) -> dict[str, Floats]:
        """The ports `T`, `L`, `V`, `x` and `y` of a rigorous column; NaN where it has no vapour."""
        ports = {port: column.ports[port] for port in "TLVxy"}
        found = {
            port: self._by_wire[list(wires)].reshape(form.shape) for port, (form, wires) in ports.items()
        }
        if column.column.condenser == "total":  # those two then hold the liquid distillate
            found["V"][0] = found["y"][0] = np.nan
        return found

    @cached_property
    def _equipment(self) -> dict[str, Equipment]:
        return {part.name: part for part in self.process.equipment}

    def labels(self, port: str, form: Form) -> list[str]:
        """A name for each scalar of a port. The flows of a `Stream` go by their components."""
        owners = (
            self._equipment.get(port[:cut]) for cut, sign in enumerate(port) if sign == "." and form.stream
        )
        for part in filter(None, owners):
            sides = (*part.inlets.values(), *part.outlets.values())
            known = {tuple(c.name for c in pipe.components) for pipe in sides if pipe.value.form == form}
            if len(known) == 1 and (names := known.pop()):
                return [*(f"{port}: {name}" for name in names), f"{port}.T", f"{port}.P"]
        return form.labels(port)

    @property
    def columns(self) -> dict[str, Equipment]:
        """The rigorous columns, by name."""
        return {part.name: part for part in self.process.equipment if part.column}

    def scalar(self, part: Equipment, port: str) -> float | None:
        """The value of a port, if there is one and it is one number."""
        value = part.ports.get(port)
        return float(self._by_wire[value.wires[0]]) if value and value.form.size == 1 else None

    @cached_property
    def streams(self) -> dict[Pipe, Conditions]:
        """Each `Stream`, flashed at its T and P as a unit that took it would flash it."""
        pipes = self.process.pipes
        return (
            {pipe: self._conditions(pipe) for pipe in pipes} if pipes and pipes[0].value.form.stream else {}
        )

    def _conditions(self, pipe: Pipe) -> Conditions:
        size, values = len(pipe.flows), self.values(pipe)
        found = Conditions(values[:size], *values[size:].tolist())
        if pipe.model is None:
            return found
        from blocks.thermo.flash import flash_tp

        thermo, wires = pipe.model
        if id(thermo) not in self._models:
            numbers = self._by_wire[list(wires)].tolist()
            self._models[id(thermo)] = thermo.with_variables(numbers) if numbers else thermo
        thermo, present = self._models[id(thermo)], np.maximum(found.flows, 0)
        with suppress(Error):
            found = found._replace(
                mass_flow=float(found.flows @ thermo.constants("molar_mass", "a mass flow"))
            )
        if present.sum() <= NO_FLOW:
            return found._replace(enthalpy=0.0)
        with suppress(Error), np.errstate(all="ignore"):
            T, P = found.T or 0.0, found.P or 0.0
            phases = flash_tp(thermo, present / present.sum(), T, P) if T > 0 and P > 0 else None
            if phases is not None and phases.converged:
                # A saturated stream shows a trace of the other phase by rounding.
                found = found._replace(vapor_fraction=round(float(phases.vapor_fraction), 9))
                enthalpy = found.total * float(phases.molar(thermo.enthalpy))
                found = found._replace(enthalpy=enthalpy if math.isfinite(enthalpy) else None)
        return found

    def gained(self, part: Equipment, quantity: str) -> float | None:
        """How much more "enthalpy" or "mass_flow" leaves a piece of equipment than enters it."""
        sides = [
            [getattr(self.streams[p], quantity) for p in side.values()]
            for side in (part.outlets, part.inlets)
        ]
        return None if None in sides[0] + sides[1] else math.fsum(sides[0]) - math.fsum(sides[1])

    def _conserves(self, part: Equipment) -> bool:
        """Whether as much leaves as enters. If not, the difference in enthalpy is no heat."""
        quantity = "total" if self.gained(part, "mass_flow") is None else "mass_flow"
        entering = sum(getattr(self.streams[pipe], quantity) for pipe in part.inlets.values())
        return bool(abs(self.gained(part, quantity) or 0.0) <= CLOSED * entering)

    def energy(self, part: Equipment) -> Energy:
        """From the ports `duty`, `power` and a column's duties, which a user's own block may have too."""
        signs = {"": ("duty", 1), "condenser": ("condenser_duty", -1), "reboiler": ("reboiler_duty", 1)}
        signs |= {name: (name, 1) for name in (part.column.heats if part.column else ())}
        if part.kind == "exchanger" and len(part.inlets) > 1:  # its duty stays among its own streams
            del signs[""]
        values = {key: (self.scalar(part, port), sign) for key, (port, sign) in signs.items()}
        heats = {key: sign * value for key, (value, sign) in values.items() if value is not None}
        holds_conditions = part.derived or (part.type == "separator" and "recovery" in part.ports)
        if holds_conditions and not heats and self.streams and self._conserves(part):
            heat = self.gained(part, "enthalpy")
            return Energy({}) if heat is None else Energy({"": heat}, implied=True)
        return Energy(heats, self.scalar(part, "power"))
