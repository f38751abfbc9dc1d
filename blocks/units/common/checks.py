"""What the units share: how one is declared, and the checks on what it is given."""

import functools
import itertools
from collections.abc import Callable, Collection
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

import ceo
from blocks.declare.declarations import checking_only_if, note_taken, require
from blocks.declare.parts import REQUIRED, Builder, Part, Unit
from blocks.graph.equipment import Equipment
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Stream
from blocks.graph.substances import check_order, model_of_port
from blocks.thermo import PropertyModel
from blocks.thermo.component import MissingProperty
from blocks.thermo.handover import received
from blocks.thermo.limits import literal
from ceo.aliases import Scalar, Vector
from ceo.errors import listing
from ceo.tape.products import total

NO_HEAT = 1e8 * NO_FLOW  # W: more than a stream that counts as empty can carry
NEGATIVE_FLOW_TOLERANCE = 1e-9  # of the total flow: how far below zero a converged recycle may leave a flow


class AtOnce:
    """Stands in for a flowsheet, and runs each block as it is added."""

    def add(self, name: str, block: Part, /, **inputs: object) -> SimpleNamespace:
        """The block's outputs, as attributes."""
        return SimpleNamespace(**block(**inputs))

    def declare(self, equipment: Equipment[Vector]) -> None:
        """Outside a flowsheet there is nothing to read a declaration."""

    def recycle(self, name: str, guess: Vector) -> NoReturn:
        """Refuse a unit that needs the steady-state solver."""
        raise FlowsheetError(
            "With this specification the unit is implicit. Add it to a Flowsheet and simulate that."
        )


class _UnitOperation(Unit):
    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the unit as a function: on numbers, or as a piece of a block."""
        ports = itertools.chain(self.inputs, itertools.repeat(""))
        arguments = tuple(received(value, model_of_port(keywords, next(ports))) for value in arguments)
        keywords = {port: received(value, model_of_port(keywords, port)) for port, value in keywords.items()}
        return super().__call__(AtOnce(), *arguments, **keywords)


def unit_operation(
    equipment: Equipment[Vector], arrays: Collection[str] = ()
) -> Callable[[Callable[..., PortValues]], Unit]:
    """As `blocks.unit`, for equipment that checks its inputs and its model, and can be called as a function.

    Each of its parameters before the `*` is an inlet, one of the `arrays`, or else a scalar.
    """

    def decorate(function: Callable[..., PortValues]) -> Unit:
        @functools.wraps(function)
        def checked(fs: Builder, *arguments: Vector, **keywords: Any) -> PortValues:
            models = {key: keywords.get(key) for key in unit.settings if key.endswith("thermo")}
            for key, model in models.items():
                if model is not None or unit.settings[key] is REQUIRED:
                    check_model(model, key)
            for port, value in (dict(zip(unit.inputs, arguments, strict=False)) | keywords).items():
                if port in equipment.inlets:
                    if value is not None or unit.inputs.get(port, REQUIRED) is REQUIRED:
                        check_form(value, model_of_port(models, port), port)
                elif port in unit.inputs and port not in arrays:
                    check_scalar(value, port)
            return function(fs, *arguments, **keywords)

        unit = equipment(_UnitOperation(checked, skip=1))
        return unit

    return decorate


def check_model(model: object, setting: str) -> PropertyModel:
    """Refuse what is not a property model."""
    if not isinstance(model, PropertyModel):
        raise FlowsheetError(
            f"{setting} is {model!r}, but must be a property model such as PengRobinson(['propane'])."
        )
    return model


def component_of(thermo: PropertyModel, component: str | int, where: str) -> int:
    """The place of a component that a setting names. `where` leads the error if there is none."""
    try:
        return thermo.index(component)
    except ceo.InputError as error:
        raise FlowsheetError(f"{where}: {error}") from None


def check_scalar(value: Vector, port: str) -> None:
    """Refuse a stream or an array. None leaves the port open."""
    if isinstance(value, Stream | str) or np.ndim(value):
        raise FlowsheetError(f"{port} is {value!r}, but must be one number or variable.")


def check_form(stream: object, thermo: PropertyModel | None, port: str = "feed") -> None:
    """Refuse, while recording, what is not a stream of the model's components."""
    if not isinstance(stream, Stream):
        raise FlowsheetError(f"The input {port!r} must be a Stream, such as Stream([20, 80], T=300, P=1e5).")
    if thermo is not None and len(stream.flows) != len(thermo.components):
        raise FlowsheetError(
            f"The input {port!r} has {len(stream.flows)} flows, but the property model has "
            f"{len(thermo.components)} components: {listing(thermo.names)}. Give a flow for each, if only 0."
        )
    if thermo is not None:
        check_order(stream.components, thermo.components, f"The input {port!r}")
        note_taken(stream, thermo)
    if thermo is not None and stream.labels:
        thermo.check_labels(stream.labels[0], f"The input {port!r}", are_flows=True)


def specified(count: int, **choices: Scalar) -> None:
    """Refuse anything but `count` of these inputs."""
    given = [name for name, value in choices.items() if value is not None]
    if len(given) != count:
        word = "one" if count == 1 else "two"
        raise FlowsheetError(f"Give exactly {word} of {listing(choices)}; it has {listing(given) or 'none'}.")


def require_flows(flows: Vector) -> None:
    """Refuse a solution with a negative flow."""
    require(
        flows >= -NEGATIVE_FLOW_TOLERANCE * total(abs(flows)) - 1e-20,
        "A flow is negative, {least:.6g} mol/s, in {flows}. Check the feeds and the units upstream.",
        least=np.min(flows),
        flows=flows,
    )


def require_conditions(T: Scalar = None, P: Scalar = None) -> None:
    """Refuse a solution whose temperature or pressure is not above zero."""
    if T is not None:
        require(T > 0, "T = {T:.6g} is not above zero. Give temperatures in K.", T=T)
    if P is not None:
        require(P > 0, "P = {P:.6g} is not above zero. Give absolute pressures in Pa.", P=P)


def require_volume(volume: Scalar) -> None:
    """Refuse a solution at which a vessel's volume is negative."""
    require(volume >= 0, "volume = {volume:.6g} is negative. Give it in m3.", volume=volume)


def require_no_rise(machine: str, feed: Stream, P: Scalar) -> None:
    """Refuse a valve or a turbine that raises the pressure."""
    require(
        (P <= feed.P * (1 + 1e-9)) | (feed.total <= 0),
        f"A {machine} cannot raise the pressure from {{before:.6g}} Pa to {{P:.6g}} Pa. Use a pump or a "
        "compressor.",
        before=feed.P,
        P=P,
    )


def require_heatable(flowing: Scalar, enthalpy: Scalar) -> None:
    """Refuse a duty with no flow to take it."""
    require(flowing | (abs(enthalpy) < NO_HEAT), "There is no flow to take a duty of {H:.6g} W.", H=enthalpy)


def require_fraction(name: str, value: Vector) -> None:
    """Refuse a solution at which a fraction is outside [0, 1]."""
    require(
        (value >= -1e-12) & (value <= 1 + 1e-12),
        f"{name} = {{value}} is outside [0, 1]. Give a share, such as 0.35 for 35 %.",
        value=value,
    )


def if_present(present: Scalar, compute: Callable[[], Scalar]) -> Scalar:
    """A property of a phase that may be absent. Its data and their ranges are needed only if it is there."""
    with checking_only_if(present):
        try:
            return compute()
        except MissingProperty as error:
            require(False, literal(str(error)))
            return 1.0


def composition(flows: Vector) -> tuple[Vector, Scalar]:
    """The mole fractions, and whether there is any flow. An empty stream counts as equimolar.

    That stands in for its values only: the engine takes its derivatives from a little further inside.
    A negative flow counts as zero, because a solver may pass through one on its way.
    """
    present = ceo.where(flows < 0, 0.0, flows)
    flowing = total(present) > NO_FLOW
    return ceo.where(flowing, present / ceo.where(flowing, total(present), 1.0), 1 / len(flows)), flowing
