"""What every property model offers, and what a user's own must define."""

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

import blocks.thermo.transport as transport
import ceo
from blocks.declare.local_unknowns import solving_its_unknowns
from blocks.display.tables import Table, Tabular
from blocks.graph.errors import FlowsheetError
from blocks.graph.stream import Stream
from blocks.thermo.component import Component, MissingProperty
from blocks.thermo.data.standard_state import P_STANDARD, R
from blocks.thermo.data.substance import constants_of
from blocks.thermo.flashable import Phase as Phase
from blocks.thermo.flashable import vector as vector
from blocks.thermo.limits import Limited
from blocks.thermo.phase_split.work import ONE_ROOT
from blocks.thermo.saturated import saturated
from ceo import Var
from ceo.aliases import Scalar, Vector
from ceo.authorship import OURS, author_of
from ceo.errors import InputError, listing, suggestion
from ceo.recording.recorder import once_on_a_tape
from ceo.tape.foreign import in_si, is_labelled, is_quantity, labels_of
from ceo.tape.products import dot
from ceo.tape.variable import as_ndarray


class PropertyModel(Limited, Tabular):
    """The properties of mixtures of some components. Every method takes numbers or variables.

    T is in K and P in Pa; x and y are arrays of mole fractions that sum to 1. A model of your own defines
    `k_values` or `log_k`; `enthalpy` for heat balances; `entropy` for compressors; `volume` for pumps.
    Its attributes may hold decisions and parameters of a flowsheet.
    """

    can_demix = True  # whether a liquid might split in two, so that a flash has to look
    acids: tuple[int, ...] = ()  # the places of those that it lets pair up in the vapour
    pair_sources: Mapping[tuple[int, int], str] = {}

    def __init_subclass__(cls) -> None:
        """A user's form of one of our methods may declare unknowns, which it solves at each call."""
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            is_users = inspect.isfunction(member) and author_of(member) not in OURS
            if (
                is_users
                and not name.startswith("_")
                and any(hasattr(base, name) for base in cls.__mro__[1:] if author_of(base) in OURS)
            ):
                setattr(cls, name, solving_its_unknowns(member))

    def __init__(self, components: Iterable[str | Component]) -> None:
        if isinstance(components, str | Component) or not isinstance(components, Iterable):
            raise InputError(f"{type(self).__name__} takes a list of components: write [{components!r}].")
        self.components = tuple(c if isinstance(c, Component) else Component.lookup(c) for c in components)
        if not self.components:
            raise InputError(f"{type(self).__name__} is given no component. List at least one.")
        for k, component in enumerate(self.components):
            if component.name in self.names[:k]:
                raise InputError(f"The component {component.name!r} is listed twice. List each once.")
        if type(self).log_k is PropertyModel.log_k and type(self).k_values is PropertyModel.k_values:
            raise InputError(f"{type(self).__name__} must define `k_values(T, P, x, y)` or `log_k`.")

    @property
    def names(self) -> list[str]:
        """The names of the components, in the order of a stream's flows."""
        return [component.name for component in self.components]

    def index(self, component: str | int) -> int:
        """The place of a component that is given by name, CAS number or place."""
        for k, candidate in enumerate(self.components):
            if component is not None and component in (k, candidate.name, candidate.cas):
                return k
        numbers = [candidate.cas for candidate in self.components]
        if isinstance(component, str) and any(numbers):
            for key in _keys_for(component):
                if key in numbers:
                    return numbers.index(key)
        raise InputError(f"The model has no component {component!r}. {suggestion(component, self.names)}")

    def pair_name(self, pair: tuple[int, int]) -> str:
        """Two components, for a message."""
        return " with ".join(self.components[k].name for k in pair)

    def stream(
        self, flows: Any, T: Scalar = None, P: Scalar = None, *, vapor_fraction: Scalar = None
    ) -> Stream:
        """A stream of these components, at two of T, P and `vapor_fraction`.

        `flows` is a list in their order, or a dict or a pandas Series by name, where one that is left out has
        no flow. Each is in mol/s, or is a pint quantity of a molar or a mass flow.
        """
        size = len(self.components)
        if isinstance(flows, Mapping) or (is_labelled(flows) and flows.ndim == 1 and labels_of(flows)):
            given = [(self.index(name), flow) for name, flow in flows.items()]
        elif np.iterable(flows) and not isinstance(flows, str) and len(flows := list(flows)) == size:
            given = list(enumerate(flows))
        else:
            raise InputError(
                f"The flows are {flows!r}, but the model has {listing(self.names)}. Give one flow for each, "
                "or a dict by their names."
            )
        entries: dict[int, Scalar] = {}
        for k, flow in given:
            if k in entries:
                raise InputError(f"The flow of {self.names[k]!r} is given twice. Give it once.")
            if is_quantity(flow) and flow.is_compatible_with("kg/s"):
                entries[k] = in_si(flow, "kg/s") / self.components[k].need("molar_mass", "a mass flow")
            else:
                entries[k] = flow
        amounts = [entries.get(k, 0.0) for k in range(size)]
        if sum(each is None for each in (T, P, vapor_fraction)) != 1:
            raise InputError(
                f"A stream has T = {T}, P = {P} and vapor_fraction = {vapor_fraction}. Give exactly two."
            )
        if vapor_fraction is None:
            return Stream(amounts, T, P, components=self.components)
        T, P = saturated(self, amounts, vapor_fraction, T, P)
        return Stream(amounts, T, P, components=self.components, maker=self)

    def check_labels(self, labels: Sequence[object], what: str, are_flows: bool) -> None:
        """Refuse labels that name the components in another order, or flows whose labels do not name them."""
        if len(labels) != len(self.components) or not all(isinstance(label, str) for label in labels):
            return
        known = [{c.name.lower(), c.cas} - {None} for c in self.components]

        def place(label: str) -> int | None:
            found = (k for key in _keys_for(label) for k, keys in enumerate(known) if key in keys)
            return next(found, None)

        places = [place(str(label)) for label in labels]
        if places != list(range(len(known))) and (are_flows or None not in places):
            raise FlowsheetError(
                f"{what} has the labels {listing(labels)}, but the property model has {listing(self.names)}. "
                "Entries are matched by position: put them in the model's order, or give a plain list."
            )

    def constants(self, key: str, purpose: str) -> Vector:
        """One constant of every component, as an array. A missing one is an error that names `purpose`."""
        return vector(component.need(key, purpose) for component in self.components)

    def k_values(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The ratios y/x that a liquid x and a vapour y would have at equilibrium."""
        return ceo.exp(self.log_k(T, P, x, y))

    def log_k(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Vector:
        """The logarithms of the K-values."""
        return ceo.log(self.k_values(T, P, x, y))

    def estimate_log_k(self, T: Scalar, P: Scalar) -> Vector:
        """Rough logarithms of the K-values that need no composition. Iterations start from them."""
        even = np.full(len(self.components), 1 / len(self.components))
        return self.log_k(T, P, even, even)

    def enthalpy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The enthalpy of the "liquid" or the "vapor" in J/mol, heats of formation included."""
        raise self._undefined("enthalpy")

    def entropy(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The entropy of a phase in J/(mol K)."""
        raise self._undefined("entropy")

    def volume(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The volume of a phase in m3/mol."""
        raise self._undefined("volume")

    def density(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The density of a phase in kg/m3. A liquid's is the real one, also on a cubic equation of state."""
        molar_mass = dot(vector(x), self.constants("molar_mass", "a density"))
        if is_liquid(phase):
            self._check_liquid_density(T, x)
        return molar_mass / self._real_volume(T, P, x, phase)

    def viscosity(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The viscosity of a phase in Pa s. A liquid's is that at its bubble point, whatever P."""
        if is_liquid(phase):
            return transport.liquid_viscosity(self, T, x)
        return transport.gas_viscosity(self, T, x, self.volume(T, P, x, phase))

    def surface_tension(self, T: Scalar, x: Vector) -> Scalar:
        """That of a liquid against its vapour, in N/m."""
        return transport.surface_tension(self, T, x)

    def _check_liquid_density(self, T: Scalar, x: Vector) -> None:
        """A model that takes it from the components' measured curves checks their ranges."""

    def _real_volume(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Scalar:
        """The best figure for the volume, in m3/mol. It need not be the one in the model's own equations."""
        return self.volume(T, P, x, phase)

    def log_fugacity_coefficients(self, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
        """ln(fugacity / (x P)) of each component. Unless a model says otherwise, its vapour is ideal."""
        return self.log_k(T, P, x, x) if is_liquid(phase) else np.zeros(len(self.components))

    def log_activity_coefficients(self, T: Scalar, P: Scalar, x: Vector) -> Vector:
        """ln gamma of each component of a liquid, against that component alone at the same T and P."""
        pure = np.eye(len(self.components))
        alone = vector(self.log_fugacity_coefficients(T, P, z, "liquid")[k] for k, z in enumerate(pure))
        return self.log_fugacity_coefficients(T, P, x, "liquid") - alone

    def log_pure_liquid(self, k: int, T: Scalar) -> Scalar | None:
        """ln(fugacity / Pa) of component k as a pure liquid, if the model has that at hand."""
        return None

    def log_density_ratio(self, T: Scalar, P: Scalar, x: Vector, y: Vector) -> Scalar:
        """ln of how much more loosely the vapour is packed than the liquid: 0 if they are one fluid."""
        return 1.0

    def liquid_likeness(self, T: Scalar, P: Scalar, x: Vector) -> Scalar:
        """How much the fluid's lightest form is like a liquid: 0 for a gas, over 1 for a true liquid."""
        return 0.0

    def may_demix_when_boiling(self) -> bool:
        """Whether a column has to look for a second liquid on its trays."""
        return self.can_demix and len(self.components) > 1

    @once_on_a_tape
    def _of_each(self, correlation: str, T: Scalar) -> Vector:
        return vector(getattr(component, correlation)(T) for component in self.components)

    def gas_enthalpy(self, T: Scalar, x: Vector) -> Scalar:
        """The enthalpy of the mixture as an ideal gas, in J/mol."""
        return dot(x, self._of_each("gas_enthalpy", T))

    def gas_entropy(self, T: Scalar, P: Scalar, x: Vector) -> Scalar:
        """The entropy of the mixture as an ideal gas, in J/(mol K)."""
        return dot(x, self._of_each("gas_entropy", T)) - R * ceo.log(P / P_STANDARD) + mixing_entropy(x)

    def variables_inside(self) -> list[Var]:
        """The flowsheet's variables among the model's constants. They enter a block as one more input."""
        found: list[Var] = []

        def note(variable: Var) -> Var:
            found.append(variable)
            return variable

        _substituted(self, note)
        return found

    def with_variables(self, values: Iterable[Scalar]) -> Self:
        """A copy with these numbers or variables in the places of `variables_inside()`."""
        supply = iter(values)
        changed: Self = _substituted(self, lambda _: next(supply))
        return changed

    def tables(self) -> list[Table]:
        """The substances that the names were taken to mean, and where their constants came from."""
        rows = [
            (c.name, c.sources.get("name"), c.cas, c.formula, c.Tc, c.Pc, c.omega) for c in self.components
        ]
        headings = ("component", "taken as", "CAS", "formula", "Tc, K", "Pc, Pa", "omega")
        sources = [
            (c.name, key, c.sources.get(key, "given"))
            for c in self.components
            for key in self.uses
            if c.cas and getattr(c, key) is not None
        ]
        sources += [(self.pair_name(pair), "pair", source) for pair, source in self.pair_sources.items()]
        grouped: dict[tuple[str, str], list[str]] = {}
        for name, key, source in sources:
            grouped.setdefault((name, source), []).append(key)
        lines = [(name, ", ".join(keys), source) for (name, source), keys in grouped.items()]
        tables = [Table(type(self).__name__, headings, rows)]
        if lines:
            tables.append(Table("Sources", ("of", "constants", "source"), lines))
        return tables

    def _undefined(self, method: str) -> MissingProperty:
        return MissingProperty(
            f"The model {type(self).__name__} has no {method}. Define `{method}(T, P, x, phase)` in it."
        )


def is_liquid(phase: str) -> bool:
    """Whether a phase's name is "liquid" and not "vapor"."""
    if phase not in ("liquid", "vapor"):
        raise InputError(f"There is no phase {phase!r}. {suggestion(phase, ('liquid', 'vapor'))}")
    return phase == "liquid"


def is_gas_only(thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector) -> Scalar:
    """Whether an equation of state has no liquid of this composition, and gives a gas in its place."""
    return (abs(thermo.log_density_ratio(T, P, x, x)) < ONE_ROOT) & (thermo.liquid_likeness(T, P, x) < 1)


def wilson_log_k(T: Scalar, P: Scalar, Tc: Vector, Pc: Vector, omega: Vector) -> Vector:
    """Wilson's estimate of ln K, from the critical points."""
    return ceo.log(Pc) - ceo.log(P) + 5.373 * (1 + omega) * (1 - Tc / T)


def mixing_entropy(x: Vector) -> Scalar:
    """-R sum(x ln x). Its infinite slope at x = 0 is taken as 0; at fixed composition it cancels."""
    return -R * dot(x, ceo.log(ceo.where(x > 0, x, 1.0)))


def _substituted(value: Any, change: Callable[[Var], Scalar]) -> Any:
    """A copy of a model, or of anything in it, with `change` applied to each variable."""
    if isinstance(value, Var):
        return change(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        entries = [_substituted(entry, change) for entry in as_ndarray(value).flat]
        return vector(entries).reshape(value.shape)
    if type(value) in (list, tuple):
        return type(value)([_substituted(entry, change) for entry in value])
    if isinstance(value, tuple) and hasattr(value, "_make"):  # a named tuple
        return value._make(_substituted(list(value), change))
    if type(value) is dict:
        return {key: _substituted(entry, change) for key, entry in value.items()}
    if isinstance(value, PropertyModel | Component):
        twin = copy.copy(value)
        vars(twin).update(_substituted(vars(value), change))
        return twin
    return value


def _keys_for(name: str) -> Iterator[str]:
    """What a name may be known by: itself, and then its CAS number if the tables have it."""
    yield name.lower()
    with suppress(InputError):
        yield constants_of(name)["cas"]
