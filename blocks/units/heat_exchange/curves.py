"""The temperature of one side of an exchanger along its length.

A place is the share of the duty that lies between it and the cold end.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.parts import Builder, block
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.flash import flash_vf
from blocks.thermo.quantities import need
from blocks.units.common.checks import composition
from blocks.units.common.outlet import inlet_enthalpy
from blocks.units.common.phase_blocks import flashed, phases, phases_at_enthalpy
from ceo import where
from ceo.aliases import Scalar, Vector

_PRESSURE_ATTEMPTS = 4  # for a corner's place, where its pressure depends on that place


class CurvePoint(NamedTuple):
    """A place, and a side's temperature there."""

    place: Scalar
    T: Scalar


class End(NamedTuple):
    """A stream where it enters or leaves."""

    T: Scalar
    P: Scalar
    enthalpy: Scalar  # W
    vapor_fraction: Scalar


def add_end(fs: Builder, name: str, stream: Stream, thermo: PropertyModel) -> End:
    """Add the block that finds the phases of a stream."""
    need(thermo, "enthalpy")
    found = fs.add(name, phases, feed=stream, thermo=thermo)
    return End(stream.T, stream.P, found.enthalpy, found.vapor_fraction)


@block
def _supposed(flows: Vector, T: Scalar, P: Scalar, *, thermo: PropertyModel) -> PortValues:
    found, _ = flashed(thermo, flows, T, P)
    return {"enthalpy": flows.sum() * found.molar(thermo.enthalpy), "vapor_fraction": found.vapor_fraction}


def add_supposed_end(fs: Builder, name: str, stream: Stream, thermo: PropertyModel) -> End:
    """As `add_end`, for a state that only bounds the duty. It may lie beyond the model's limits.

    Steam may well heat a stream that is cold enough to freeze it, if it never gets that cold itself.
    """
    found = fs.add(name, _supposed, flows=stream.flows, T=stream.T, P=stream.P, thermo=thermo)
    return End(stream.T, stream.P, found.enthalpy, found.vapor_fraction)


def add_outlet_end(fs: Builder, name: str, start: Stream, enthalpy: Scalar, thermo: PropertyModel) -> End:
    """Add the block that brings a stream to an enthalpy."""
    found = fs.add(name, phases_at_enthalpy, feed=start, enthalpy=enthalpy, thermo=thermo)
    return End(found.T, start.P, enthalpy, found.vapor_fraction)


@block
def _boundary(
    flows: Vector, P: Scalar, share: Scalar, cold: Vector, warm: Vector, *, thermo: PropertyModel
) -> PortValues:
    """Where between two ends a stream starts to boil (`share` 0) or condense (1); else the nearer end."""
    (z, flowing), colder, warmer = composition(flows), End(*cold), End(*warm)
    below, above = (
        where(share > 0, end.vapor_fraction < 1, end.vapor_fraction <= 0) for end in (colder, warmer)
    )
    passes = flowing & (below > 0) & (above == 0) & (warmer.enthalpy > colder.enthalpy)
    found = flash_vf(thermo, z, share, P=P, skip=np.logical_not(passes))
    heat = where(passes, warmer.enthalpy - colder.enthalpy, 1.0)
    part = (flows.sum() * found.molar(thermo.enthalpy) - colder.enthalpy) / heat
    inside = passes & found.converged & (part > 0) & (part < 1)  # a supercritical fluid has no boundary
    at_warm_end = where(passes & found.converged, part >= 1, above)
    return {
        "part": where(inside, part, at_warm_end),
        "T": where(inside, found.T, where(at_warm_end, warmer.T, colder.T)),
    }


def _between(cold: Scalar, warm: Scalar, part: Scalar) -> Scalar:
    return cold if cold is warm else cold + part * (warm - cold)


class StreamCurve(NamedTuple):
    """One stream, from its colder end to its warmer one. Its pressure changes evenly with its enthalpy."""

    fs: Builder
    name: str
    flows: Vector
    cold: End
    warm: End
    thermo: PropertyModel

    def ends(self) -> list[CurvePoint]:
        """The points at both ends."""
        return [CurvePoint(0.0, self.cold.T), CurvePoint(1.0, self.warm.T)]

    def corners(self) -> list[CurvePoint]:
        """The bubble point and the dew point."""
        points, ends = [], {"cold": list(self.cold), "warm": list(self.warm)}
        attempts = 1 if self.cold.P is self.warm.P else _PRESSURE_ATTEMPTS
        for share, title in enumerate(("bubble", "dew")):
            part: Scalar = 0.5
            for attempt in range(attempts):
                P = _between(self.cold.P, self.warm.P, part)
                name = f"{self.name}_{title}_{attempt + 1}"
                found = self.fs.add(
                    name, _boundary, flows=self.flows, P=P, share=share, thermo=self.thermo, **ends
                )
                part = found.part
            points.append(CurvePoint(part, found.T))
        return points

    def at(self, label: str, place: Scalar) -> Scalar:
        """The temperature at a place."""
        T, P, enthalpy, _ = (_between(*pair, place) for pair in zip(self.cold, self.warm, strict=True))
        return add_outlet_end(
            self.fs, f"{self.name}_{label}", Stream(self.flows, T, P), enthalpy, self.thermo
        ).T


@block
def _bracket(place: Scalar, places: Vector, T: Vector) -> PortValues:
    """The known points on either side of a place, and the slope of T between them."""
    before = places <= ceo.minimum(place, np.max(places) * (1 - 1e-12))
    low, high = np.max(where(before, T, np.min(T))), np.min(where(before, np.max(T), T))
    start, end = np.max(where(before, places, 0.0)), np.min(where(before, 1.0, places))
    slope = (high - low) / where(end > start, end - start, 1.0)
    return {"low": low, "high": high, "slope": slope, "T": low + slope * (place - start)}


@block
def _within(T: Scalar, low: Scalar, high: Scalar) -> PortValues:
    """A safeguard. Between blocks a search would take its limits for constraints, and stop at them."""
    return {"T": np.clip(T, low, high)}


class CompositeCurve:
    """Several streams as one. At a temperature its place is exact; the inverse takes two corrections."""

    def __init__(self, name: str, streams: Sequence[StreamCurve], zones: int) -> None:
        self.fs, self.name, self.streams = streams[0].fs, name, streams
        heat = sum(each.warm.enthalpy - each.cold.enthalpy for each in streams)
        self._heat = where(heat > 0, heat, 1.0)
        # A stream that exchanges nothing, such as an empty one, has no say in the range.
        idle = [where(heat > 0, each.warm.enthalpy <= each.cold.enthalpy, 0.0) for each in streams]
        low = reduce(
            ceo.minimum, (where(no, np.inf, each.cold.T) for no, each in zip(idle, streams, strict=True))
        )
        high = reduce(
            ceo.maximum, (where(no, 0.0, each.warm.T) for no, each in zip(idle, streams, strict=True))
        )
        self._ends = [CurvePoint(0.0, low), CurvePoint(1.0, high)]
        special = [
            self.fs.add(f"{name}_range_{k}", _within, T=point.T, low=low, high=high).T
            for k, point in enumerate(point for each in streams for point in (*each.ends(), *each.corners()))
        ]
        self._corners = [CurvePoint(self._place(f"corner_{k}", T), T) for k, T in enumerate(special, start=1)]
        even = [low + k / zones * (high - low) for k in range(1, zones)]
        known = [
            *self._ends,
            *self._corners,
            *(CurvePoint(self._place(f"T_{k}", T), T) for k, T in enumerate(even, start=1)),
        ]
        self._known = {"places": [point.place for point in known], "T": [point.T for point in known]}

    def _place(self, label: str, T: Scalar) -> Scalar:
        def gained(each: StreamCurve) -> Scalar:
            stream = Stream(each.flows, ceo.minimum(ceo.maximum(T, each.cold.T), each.warm.T), each.cold.P)
            return inlet_enthalpy(self.fs, stream, each.thermo, f"{each.name}_{label}") - each.cold.enthalpy

        return sum(map(gained, self.streams)) / self._heat

    def ends(self) -> list[CurvePoint]:
        """The points at both ends."""
        return self._ends

    def corners(self) -> list[CurvePoint]:
        """Where a stream enters, leaves, or meets a phase boundary."""
        return self._corners

    def at(self, label: str, place: Scalar) -> Scalar:
        """The temperature at a place."""
        found = self.fs.add(f"{self.name}_{label}", _bracket, place=place, **self._known)
        T = found.T
        for attempt in "ab":
            moved = T + found.slope * (place - self._place(label + attempt, T))
            T = self.fs.add(
                f"{self.name}_{label}{attempt}", _within, T=moved, low=found.low, high=found.high
            ).T
        return T
