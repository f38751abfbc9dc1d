"""Any equation of state, from its Helmholtz energy. Every property is a derivative of that one function."""

from abc import ABCMeta
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import ceo
from blocks.thermo.component import Component
from blocks.thermo.data.standard_state import R
from blocks.thermo.density_root import density_root
from blocks.thermo.isotherms import Landmarks, energy_of, isotherm, survey, tabulated_landmarks
from blocks.thermo.model import Phase, PropertyModel, is_liquid, vector, wilson_log_k
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError
from ceo.host.cache import Level, remembered
from ceo.loops.implicit import implicit_root, linearize
from ceo.loops.iteration import lift_to_tape
from ceo.recording.interpreter import evaluate
from ceo.recording.recorder import once_on_a_tape, record
from ceo.tape.functions import stop_gradient
from ceo.tape.products import dot
from ceo.tape.tape import Function

# Shares of `max_density` at which the searches for a root start. The liquid's is past any spinodal with a
# positive pressure, and short of the false loops that SAFT has near close packing.
_LIQUID_START, _DENSEST_VAPOR_START = 2 / 3, 0.5
_LIKENESS_POWER = 1.6  # of Tc / T, which then goes as a cubic's a / (bRT), for which the flash is tuned


class _Fluid(NamedTuple):
    """One phase. Its enthalpy over RT and its entropy over R are less those of the ideal gas at T and P."""

    density: Scalar  # mol/m3
    packing: Scalar  # over `max_density`
    enthalpy: Scalar
    entropy: Scalar
    log_phi: Vector


class _Surveyed(ABCMeta):
    """Surveys a model's equation once the `__init__` of the user's subclass has set its constants."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        model = super().__call__(*arguments, **keywords)
        model._surveyed = survey(model)
        return model


class HelmholtzModel(PropertyModel, metaclass=_Surveyed):
    """An equation of state of your own: a subclass defines `residual` and `max_density`.

    The liquid and the vapour are the two stable branches of an isotherm, and are one fluid where it has only
    one root. Heat balances also need each component's `cp_gas`.
    """

    uses = ("cp_gas", "formation_enthalpy", "standard_entropy")
    _surveyed: Landmarks | None = None

    def __init__(self, components: Iterable[str | Component]) -> None:
        super().__init__(components)
        for name, arguments in (("residual", "T, density, x"), ("max_density", "x")):
            if getattr(type(self), name) is getattr(HelmholtzModel, name):
                raise InputError(f"{type(self).__name__} must define `{name}(self, {arguments})`.")

    def residual(self, T: Scalar, density: Scalar, x: Vector) -> Scalar:
        """The molar Helmholtz energy over RT, less the ideal gas's at the same T and density in mol/m3."""
        raise NotImplementedError

    def max_density(self, x: Vector) -> Scalar:
        """In mol/m3: above any liquid's, and no further than `residual` holds. For a cubic it is 1/b."""
        raise NotImplementedError

    @property
    def _landmarks(self) -> Landmarks:
        return self._surveyed or tabulated_landmarks(self)

    def _density(self, T: Scalar, wanted: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The density of a phase at which P / RT is `wanted`, or NaN."""
        top, ideal = stop_gradient(self.max_density(x)), stop_gradient(wanted)
        curve = partial(isotherm, self, T, x)
        start = _LIQUID_START * top if is_liquid(phase) else ceo.minimum(ideal, _DENSEST_VAPOR_START * top)
        start = lift_to_tape(start, T, wanted, x, self.variables_inside())
        rough, slope = density_root(curve, ideal, start, 0.0, top)
        return implicit_root(lambda density: curve(density)[0] - wanted, rough, 1 / slope)

    def _recorded_fluid(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> _Fluid:
        wanted = P / (R * T)
        density = self._density(T, wanted, x, phase)
        point = vector([lift_to_tape(T, density), *x])
        energy, slopes = linearize(lambda u: energy_of(self, u[0], density, u[1:]), point)
        Z, internal, by_x = wanted / density, -T * slopes[0], slopes[1:]
        log_Z = ceo.log(Z)
        log_phi = by_x + (energy + Z - 1 - log_Z - dot(x, by_x))
        packing = density / self.max_density(x)
        return _Fluid(density, packing, internal + Z - 1, internal - energy + log_Z, log_phi)

    @once_on_a_tape
    def _fluid(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> _Fluid:
        x = vector(x)
        if x.shape != (len(self.components),):
            raise InputError(f"There are {x.size} mole fractions for {len(self.components)} components.")
        if self.variables_inside() or any(isinstance(each, ceo.Var) for each in (T, P, *x)):
            return self._recorded_fluid(T, P, x, phase)

        # Derivatives need a tape, so numbers go through one. The equation's own tape tells which.
        def whole() -> Function:
            return record(lambda T, P, x: np.hstack(self._recorded_fluid(T, P, x, phase)), shapes, name)[0]

        shapes, name = [(), (), x.shape], f"the property model {type(self).__name__}"
        own = record(lambda T, density, x: [energy_of(self, T, density, x), self.max_density(x)], shapes)[0]
        recipe = own.fingerprint and f"a fluid {phase} {own.fingerprint}"
        with np.errstate(all="ignore"):
            values = evaluate(remembered(recipe, whole, Level.MEMORY), np.array([T, P, *x], dtype=float))
        return _Fluid(values[0], values[1], values[2], values[3], values[4:])

    def log_fugacity_coefficients(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
        """ln(fugacity / (x P)) of each component."""
        return self._fluid(T, P, x, phase).log_phi.copy()

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The difference between the logarithms of the two phases' fugacity coefficients."""
        return self._fluid(T, P, x, "liquid").log_phi - self._fluid(T, P, y, "vapor").log_phi

    def estimate_log_k(self, T: Scalar, P: Scalar) -> Vector:
        """Wilson's estimate, from the critical points of the equation itself."""
        own = self._landmarks
        return wilson_log_k(T, P, own.Tc, own.Pc, own.omega)

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The enthalpy in J/mol: the ideal gas's plus the departure."""
        return self.gas_enthalpy(T, vector(x)) + R * T * self._fluid(T, P, x, phase).enthalpy

    def entropy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The entropy in J/(mol K)."""
        return self.gas_entropy(T, P, vector(x)) + R * self._fluid(T, P, x, phase).entropy

    def volume(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The volume in m3/mol."""
        return 1 / self._fluid(T, P, x, phase).density

    def log_density_ratio(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Scalar:
        """ln of the liquid's packing over the vapour's. Molar densities can rank the phases wrongly."""
        return ceo.log(self._fluid(T, P, x, "liquid").packing / self._fluid(T, P, y, "vapor").packing)

    def liquid_likeness(self, T: Scalar, P: Scalar, x: Vector) -> Scalar:
        """A power of Tc / T above the mixture's pseudo-critical density, and 0 below it."""
        own, x = self._landmarks, vector(x)
        volume = dot(x, own.Vc)
        Tc = dot(x, ceo.sqrt(own.Vc * own.Tc)) ** 2 / volume  # by van der Waals' mixing rules
        dense = self._fluid(T, P, x, "vapor").density * volume > 1
        return ceo.where(dense, (Tc / T) ** _LIKENESS_POWER, 0.0)
