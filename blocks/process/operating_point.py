"""The numbers of a plant's streams and equipment at one steady state."""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocks.graph.built_column import as_built
from blocks.graph.equipment import Equipment
from blocks.graph.ports import Form
from blocks.graph.stream import NO_FLOW
from blocks.graph.wire_units import WireUnits
from blocks.graph.wiring import Wires
from blocks.process.equipment import Pipe, PlantItem
from blocks.process.piping import process_of
from blocks.thermo.flash import flash_tp
from blocks.thermo.model import PropertyModel
from ceo.aliases import Floats, Vector
from ceo.errors import Error

CLOSED = 1e-6  # a balance's gap, over all that passes, that the solver's tolerance explains
_ROUNDED_PHASE = 1e-7  # of the moles: what the last digits of T make of the other phase in a saturated fluid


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

    heats: dict[str, float]  # by their titles
    power: float | None = None
    implied: bool = False  # no port gives its heat: that is what its outlets' T and P call for

    @property
    def total(self) -> float:
        """All that it adds to its streams."""
        return math.fsum([*self.heats.values(), self.power or 0.0])


class OperatingPoint:
    """A `Process` with the value on every wire."""

    def __init__(self, units: WireUnits, by_wire: Floats) -> None:
        self.process, self.units, self._by_wire = process_of(units.graph), units, by_wire
        self._models: dict[int, PropertyModel] = {}

    def values(self, pipe: Pipe) -> Floats:
        """The scalars of a pipe."""
        return self._by_wire[list(pipe.value.wires)]

    def _numbers(self, value: Wires) -> Vector:
        return value.form.numbers(self._by_wire[list(value.wires)])

    def equipment(self, part: PlantItem) -> Equipment[Vector]:
        """The declaration of a piece of equipment, with numbers for its values."""
        return as_built(part.declared.mapped(self._numbers))

    def profiles(self, part: PlantItem) -> dict[str, Floats]:
        """Those that it declares. A column's `V` and `y` are NaN where it has no vapour."""
        found, layout = self.equipment(part).profiles, part.declared.layout
        if layout and layout.condenser in ("total", "decanter"):  # those two then hold the liquid distillate
            found["V"][0] = found["y"][0] = np.nan
        return found

    def profile_labels(self, part: PlantItem, title: str) -> list[str]:
        """A name for each column of a declared profile. A built-in reactor's flows go by their components."""
        form = Form(part.declared.profiles[title].form.shape[1:])
        if title == "flows" and part.name in self.units.graph.built_in and part.model:
            return [f"{title}: {component.name}" for component in part.model.thermo.components]
        return form.labels(title)

    @cached_property
    def _equipment(self) -> dict[str, PlantItem]:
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
    def columns(self) -> dict[str, PlantItem]:
        """The rigorous columns, by name."""
        return {part.name: part for part in self.process.equipment if part.declared.layout}

    @property
    def profiled(self) -> dict[str, PlantItem]:
        """All the equipment that declares profiles, by name."""
        return {part.name: part for part in self.process.equipment if part.declared.profiles}

    @cached_property
    def streams(self) -> dict[Pipe, Conditions]:
        """Each `Stream`, flashed at its T and P as a unit that took it would flash it."""
        return (
            {pipe: self._conditions(pipe) for pipe in self.process.pipes} if self.process.has_streams else {}
        )

    def _conditions(self, pipe: Pipe) -> Conditions:
        size, values = len(pipe.flows), self.values(pipe)
        found = Conditions(values[:size], *values[size:].tolist())
        if pipe.model is None:
            return found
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
                share = float(phases.vapor_fraction)
                saturated = min(share, 1 - share) < _ROUNDED_PHASE
                found = found._replace(vapor_fraction=round(share, 0 if saturated else 9))
                enthalpy = found.total * float(phases.molar(thermo.enthalpy))
                found = found._replace(enthalpy=enthalpy if math.isfinite(enthalpy) else None)
        return found

    def gained(self, part: PlantItem, quantity: str) -> float | None:
        """How much more "enthalpy" or "mass_flow" leaves a piece of equipment than enters it."""
        sides = [
            [getattr(self.streams[p], quantity) for p in side.values()]
            for side in (part.outlets, part.inlets)
        ]
        return None if None in sides[0] + sides[1] else math.fsum(sides[0]) - math.fsum(sides[1])

    def _conserves(self, part: PlantItem) -> bool:
        """Whether as much leaves as enters. If not, the difference in enthalpy is no heat."""
        quantity = "total" if self.gained(part, "mass_flow") is None else "mass_flow"
        entering = sum(getattr(self.streams[pipe], quantity) for pipe in part.inlets.values())
        return bool(abs(self.gained(part, quantity) or 0.0) <= CLOSED * entering)

    def energy(self, part: PlantItem) -> Energy:
        """The duties and the power that it declares, or else the duty that its outlets imply."""
        declared = self.equipment(part)
        power = math.fsum(declared.powers.values()) if declared.powers else None
        # Plain flows get their T and P from outside the block, with no heat balance.
        plain = part.derived or not all(value.form.stream for value in part.declared.outlets.values())
        if (
            (plain or declared.implied_duty)
            and not declared.duties
            and self.streams
            and self._conserves(part)
        ):
            heat = self.gained(part, "enthalpy")
            if heat is not None:
                return Energy({"duty": heat - (power or 0.0)}, power, implied=True)
        return Energy(declared.duties, power)
