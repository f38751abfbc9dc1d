"""What the two flows of a stage consist of. Each kind is a property model, so the equations stay the same."""

from collections.abc import Iterable
from functools import reduce
from typing import Literal, Self, TypeAlias

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.thermo import PropertyModel
from blocks.thermo.liquids import Liquids, liquids_of
from blocks.thermo.model import Phase, is_liquid, vector
from blocks.thermo.solids import check_solids
from ceo import Var
from ceo.aliases import Scalar, Vector
from ceo.recording.recorder import once_on_a_tape

LEAST_LOG_DENSITY_RATIO = 1e-3  # of liquid to vapour; below it they are one fluid

Contact: TypeAlias = Literal["one liquid", "two liquids", "extraction"]


class OneLiquid(PropertyModel):
    """A vapour that rises against one liquid: the model as it is."""

    def __init__(self, thermo: PropertyModel) -> None:
        self.thermo, self.components = thermo, thermo.components

    def variables_inside(self) -> list[Var]:
        """Those of the model."""
        return self.thermo.variables_inside()

    def with_variables(self, values: Iterable[Scalar]) -> Self:
        """The same, on a copy of the model."""
        return type(self)(self.thermo.with_variables(values))

    def liquids(self, T: Scalar, P: Scalar, x: Vector) -> Liquids:
        """What the flow that goes down consists of."""
        return Liquids(0.0, x, x, np.ones(len(x)))

    def k_values(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The mole fractions of the rising flow over those of the falling one, at equilibrium."""
        return self.thermo.k_values(T, P, x, y)

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """Their logarithms."""
        return self.thermo.log_k(T, P, x, y)

    def estimate_log_k(self, T: Scalar, P: Scalar) -> Vector:
        """Those of the model."""
        return self.thermo.estimate_log_k(T, P)

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """That of the falling "liquid" or of the rising "vapor"."""
        return self.thermo.enthalpy(T, P, x, phase)

    def log_density_ratio(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Scalar:
        """That of the model, for the first liquid."""
        return self.thermo.log_density_ratio(T, P, self.liquids(T, P, x).first, y)

    def check(self, T: Scalar, P: Scalar, x: Vector, y: Vector, running: Scalar) -> None:
        """Refuse a stage that the model does not describe."""
        require(
            ceo.where(running, self.log_density_ratio(T, P, x, y) > LEAST_LOG_DENSITY_RATIO, 1.0),
            "Liquid and vapour are one fluid at T = {T:.6g} K and P = {P:.6g} Pa. Lower the pressure.",
            T=T,
            P=P,
        )
        self._check_liquids(T, P, x, running)

    def _check_liquids(self, T: Scalar, P: Scalar, x: Vector, running: Scalar) -> None:
        self._check_limits(T, P, running * x, [x], running)

    def _check_limits(self, T: Scalar, P: Scalar, z: Vector, liquids: list[Vector], running: Scalar) -> None:
        thermo, richest = self.thermo, running * reduce(ceo.maximum, liquids)
        log_phi = thermo.log_fugacity_coefficients(T, P, liquids[0], "liquid")
        check_solids(thermo, T, P, z, liquids[0], log_phi)
        thermo.check_fluids(T, P, z, richest)


class TwoLiquids(OneLiquid):
    """A vapour that rises against a liquid that may split. Both parts flow together, and count as one."""

    @once_on_a_tape
    def liquids(self, T: Scalar, P: Scalar, x: Vector) -> Liquids:
        """What the flow that goes down consists of."""
        return liquids_of(self.thermo, T, P, x)

    def k_values(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The vapour's mole fractions over those of both liquids together."""
        found = self.liquids(T, P, x)
        return self.thermo.k_values(T, P, found.first, y) * found.enrichment

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """Their logarithms."""
        found = self.liquids(T, P, x)
        return self.thermo.log_k(T, P, found.first, y) + ceo.log(found.enrichment)

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """That of both liquids together, or of the vapour."""
        if not is_liquid(phase):
            return self.thermo.enthalpy(T, P, x, phase)
        found = self.liquids(T, P, x)
        first, second = (self.thermo.enthalpy(T, P, each, phase) for each in (found.first, found.second))
        return first + ceo.where(found.share > 0, found.share * (second - first), 0.0)

    def _check_liquids(self, T: Scalar, P: Scalar, x: Vector, running: Scalar) -> None:
        found = self.liquids(T, P, x)
        require(
            ceo.where(running, found.converged, 1.0),
            "The liquids at {T:.6g} K and {P:.6g} Pa were not found. Check the property model.",
            T=T,
            P=P,
        )
        self.thermo.check_third_liquid(T, P, ceo.where(running, found.demixes, 0.0))
        self._check_limits(T, P, running * x, [found.first, found.second], running)


class Extraction(OneLiquid):
    """One liquid that rises against another. The rising one has the place of the vapour."""

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """ln of the distribution ratios."""
        falling, rising = (self.thermo.log_fugacity_coefficients(T, P, each, "liquid") for each in (x, y))
        return vector(falling) - vector(rising)

    def k_values(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The distribution ratios."""
        return ceo.exp(self.log_k(T, P, x, y))

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """That of a liquid, whichever way it goes."""
        return self.thermo.enthalpy(T, P, x, "liquid")

    def check(self, T: Scalar, P: Scalar, x: Vector, y: Vector, running: Scalar) -> None:
        """Nothing: an extractor flashes each stage once it has converged."""


def phase_model(thermo: PropertyModel, contact: Contact) -> OneLiquid:
    """The properties of a stage's two flows."""
    return {"one liquid": OneLiquid, "two liquids": TwoLiquids, "extraction": Extraction}[contact](thermo)
