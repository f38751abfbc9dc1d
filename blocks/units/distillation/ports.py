"""The inputs that the rigorous and the shortcut column have in common: feeds and key components."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

import ceo
from blocks.declare.parts import block, stream_block
from blocks.flowsheet import Flowsheet
from blocks.graph.errors import FlowsheetError
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.graph.recording import StreamRole
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.quantities import need
from blocks.units.common.checks import component_of, composition
from blocks.units.common.phase_blocks import phases, phases_at_enthalpy, phases_at_fraction
from ceo.aliases import Matrix, Scalar, Vector

Key: TypeAlias = str | int | Sequence[str | int] | Vector  # a component, some components, or their weights

_THREE_PHASE_RANGE = 5e-8  # of T: more than the flash lets a pair of liquids take to boil


class ColumnFeed(NamedTuple):
    """A feed, with its phases found."""

    stream: Stream
    enthalpy: Scalar  # W
    vapor_fraction: Scalar


def add_feed(fs: Flowsheet, name: str, feed: Stream | Vector, P: Scalar, thermo: PropertyModel) -> ColumnFeed:
    """Add the block that finds a feed's phases. Plain flows are a liquid that boils at P."""
    flows = feed.flows if isinstance(feed, Stream) else feed
    if np.shape(flows) != (len(thermo.components),):
        raise FlowsheetError(
            f"{name!r} has flows of shape {np.shape(flows)}, but the property model has "
            f"{len(thermo.components)} components. Give a Stream, or one flow for each of {thermo.names}."
        )
    need(thermo, "enthalpy")
    if isinstance(feed, Stream):
        found = fs.add(f"{name} phases", phases, feed=feed, thermo=thermo)
    else:
        found = add_saturation(fs, f"{name} bubble point", flows, 0, P, thermo)
        feed = Stream(flows, found.T, found.P)
    return ColumnFeed(feed, found.enthalpy, found.vapor_fraction)


def add_saturation(
    fs: Flowsheet, name: str, flows: Vector, vapor_fraction: int, P: Scalar, thermo: PropertyModel
) -> Outputs:
    """The block that finds the bubble point (0) or the dew point (1) of some flows."""
    return fs.add(name, phases_at_fraction, flows=flows, vapor_fraction=vapor_fraction, P=P, thermo=thermo)


def liquid_product(flows: Vector, T: Scalar, P: Scalar) -> Stream:
    """A stream at its bubble point T, cooled by a few nanokelvin so that rounding cannot make it boil."""
    return Stream(flows, T * (1 - 1e-11), P)


@stream_block(StreamRole.LIQUID)
def _one_liquid(feed: Stream, *, thermo: PropertyModel) -> PortValues:
    return {"out": liquid_product(feed.flows, feed.T, feed.P)}


def add_liquid_product(
    fs: Flowsheet, name: str, liquid: Stream, minor_liquid: Scalar | None, thermo: PropertyModel
) -> Stream:
    """As `liquid_product`, for the liquid of a stage. If that cannot split in two, it needs no flash."""
    if minor_liquid is not None:
        T = liquid.T * ceo.where(minor_liquid > 0, 1 - _THREE_PHASE_RANGE, 1.0)
        return liquid_product(liquid.flows, T, liquid.P)
    out: Stream = fs.add(name, _one_liquid, feed=liquid, thermo=thermo).out
    return out


@block
def _vapor_enthalpy(vapor: Stream, molar: Scalar, running: Scalar, *, thermo: PropertyModel) -> PortValues:
    """In W. The stages of an idle column have none that fits what it passes on."""
    when_idle = thermo.enthalpy(vapor.T, vapor.P, composition(vapor.flows)[0], "vapor")
    return {"enthalpy": vapor.total * ceo.where(running, molar, when_idle)}


@stream_block(StreamRole.DIVIDES)
def _warmed(feed: Stream) -> PortValues:
    return {"out": Stream(feed.flows, feed.T * (1 + 1e-11), feed.P)}


def add_vapor_product(
    fs: Flowsheet, name: str, vapor: Stream, molar_enthalpy: Scalar, running: Scalar, thermo: PropertyModel
) -> Stream:
    """A vapour a hair above the T that gives it its enthalpy. That T tells a pure one from its liquid."""
    heat = fs.add(
        f"{name} heat", _vapor_enthalpy, vapor=vapor, molar=molar_enthalpy, running=running, thermo=thermo
    )
    T = fs.add(name, phases_at_enthalpy, feed=vapor, enthalpy=heat.enthalpy, thermo=thermo).T
    out: Stream = fs.add(f"{name} margin", _warmed, feed=Stream(vapor.flows, T, vapor.P)).out
    return out


def key_weights(thermo: PropertyModel, key: Key | None, name: str) -> Vector:
    """1 for each component of a key and 0 for the others.

    A key is a component, a list of components, or an array of such weights, which may be a parameter.
    """
    if not isinstance(thermo, PropertyModel):
        raise FlowsheetError(f"thermo is {thermo!r}. Give a property model, such as PengRobinson([...]).")
    size = len(thermo.components)
    if isinstance(key, np.ndarray) and key.dtype.kind in "fO":
        if key.shape != (size,):
            raise FlowsheetError(f"{name} has shape {key.shape}. Name a component, or give {size} weights.")
        return key
    weights = np.zeros(size)
    if key is not None:
        members = key if isinstance(key, list | tuple) else np.atleast_1d(key).tolist()
        weights[[component_of(thermo, member, name) for member in members]] = 1
    return weights


def key_pair(thermo: PropertyModel, light_key: Key | None, heavy_key: Key | None) -> Matrix:
    """The weights of the two keys, as rows."""
    light, heavy = key_weights(thermo, light_key, "light_key"), key_weights(thermo, heavy_key, "heavy_key")
    if light.dtype == heavy.dtype == float and light @ heavy > 0:
        shared = thermo.names[int(np.argmax(light * heavy))]
        raise FlowsheetError(
            f"{shared!r} is both the light and the heavy key. Name two different components."
        )
    return ceo.array([list(light), list(heavy)])
