"""Both sides of an exchanger at the same places: the least difference between them, and the UA."""

from functools import reduce
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import equation, require, require_unless_constrained, unknown
from blocks.declare.parts import Builder, block
from blocks.graph.errors import FlowsheetError
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.thermo.model import vector
from blocks.thermo.scalar_search import find_zero
from blocks.units.heat_exchange.curves import CompositeCurve, StreamCurve
from ceo import where
from ceo.aliases import Scalar, Vector
from ceo.loops.implicit import implicit_root
from ceo.loops.iteration import lift_to_tape

MOST_ZONES = 1000
_TOUCH = 1e-6  # K: a cross smaller than this is the rounding of a pinch
_CLOSEST = -60.0  # ln of the smallest approach, in K, that rating resolves
_REACH = 0.7  # of a zone: how far from a point its own dip is looked for

Side = StreamCurve | CompositeCurve


class Temperatures(NamedTuple):
    """Places, in no order, with the temperature of each side."""

    places: list[Scalar]
    hot: list[Scalar]
    cold: list[Scalar]

    @property
    def differences(self) -> list[Scalar]:
        """Of the hot side over the cold one."""
        return [hot - cold for hot, cold in zip(self.hot, self.cold, strict=True)]


def check_zones(zones: int, most: int = MOST_ZONES) -> None:
    """Refuse a number of zones that makes no sense."""
    if not isinstance(zones, int | np.integer) or not 1 <= zones <= most:
        raise FlowsheetError(f"zones = {zones!r}, but must be a whole number from 1 to {most}.")


def add_profile(hot: Side, cold: Side, zones: int) -> Temperatures:
    """The ends of the zones of equal duty, in order, and then the corners of both curves."""
    first, last = ((a.place, a.T, b.T) for a, b in zip(hot.ends(), cold.ends(), strict=True))
    rows = [
        first,
        *((k / zones, hot.at(str(k), k / zones), cold.at(str(k), k / zones)) for k in range(1, zones)),
        last,
    ]
    rows += [
        (place, T, cold.at(f"at_corner_{k}", place)) for k, (place, T) in enumerate(hot.corners(), start=1)
    ]
    rows += [
        (place, hot.at(f"at_corner_{k}", place), T) for k, (place, T) in enumerate(cold.corners(), start=1)
    ]
    return Temperatures(*map(list, zip(*rows, strict=True)))


@block
def _dips(differences: Vector) -> PortValues:
    """For each inner point of an even grid, where the parabola through it and its neighbours is lowest."""
    left, middle, right = differences[:-2], differences[1:-1], differences[2:]
    rise, bend = (right - left) / 2, ceo.maximum(left - 2 * middle + right, 0.0)
    # Where the curve is straight, or bends down, the place stays within reach and moves without a jump.
    shift = -rise / ((bend**8 + (rise / _REACH) ** 8 + 1e-40) ** 0.125)
    return {"places": (np.arange(1, len(differences) - 1) + shift) / (len(differences) - 1)}


def _resistance(places: Vector, differences: Vector) -> Scalar:
    """UA over the duty. The places are in order, and the difference is taken as linear between them."""
    return (np.diff(places) / ceo.log_mean(differences[:-1], differences[1:])).sum()


@block
def in_order(places: Vector, differences: Vector) -> PortValues:
    """Both, sorted by place. Places that coincide keep their order, so that each has a slope of its own."""
    order = np.argsort(places + 1e-7 * np.linspace(0, 1, len(places)))
    return {"places": places[order], "differences": differences[order]}


@block
def _sizing(
    gaps: Vector, hot_T: Vector, places: Vector, differences: Vector, duty: Scalar, flowing: Scalar
) -> PortValues:
    """The UA that a duty needs. The `gaps` are all the differences that are known, at `hot_T`."""
    approach = np.min(gaps)
    pinch = np.max(where(gaps == approach, hot_T, 0.0))
    require_unless_constrained(
        (approach > -_TOUCH) | (flowing <= 0),
        "The temperatures cross: with a duty of {duty:.6g} W the hot stream is at {hot:.6g} K where the cold "
        "one is at {cold:.6g} K. Ask for less heat, or check which stream is the hot one.",
        duty=duty,
        hot=pinch,
        cold=pinch - approach,
    )
    require(
        duty > -1e-6, "The duty is {duty:.6g} W: heat would flow from the cold stream to the hot.", duty=duty
    )
    # Past a cross there is no UA. A search that is on its way out gets one of a modest size.
    return {"UA": duty * _resistance(places, ceo.maximum(differences, where(approach > -_TOUCH, 1e-12, 0.1)))}


def add_order(fs: Builder, profile: Temperatures) -> Outputs:
    """Add the block that sorts the `places` of a profile, with their `differences`."""
    places, differences = vector(profile.places), vector(profile.differences)
    ordered: Outputs = fs.add("order", in_order, places=places, differences=differences)
    return ordered


def add_dips(fs: Builder, hot: Side, cold: Side, profile: Temperatures, zones: int) -> Temperatures:
    """The profile, and the places between its points where the sides come closest."""
    if zones == 1:
        return profile
    dips = fs.add("dips", _dips, differences=vector(profile.differences[: zones + 1])).places
    hot_T, cold_T = (
        [side.at(f"dip_{k}", place) for k, place in enumerate(dips, start=1)] for side in (hot, cold)
    )
    return Temperatures([*profile.places, *dips], profile.hot + hot_T, profile.cold + cold_T)


def add_size(fs: Builder, known: Temperatures, ordered: Outputs, **given: Scalar) -> PortValues:
    """The `approach` and the `UA`. The approach is a minimum between blocks, which a search makes smooth."""
    gaps = known.differences
    sorted_ports = {"places": ordered.places, "differences": ordered.differences}
    size = fs.add("sizing", _sizing, gaps=vector(gaps), hot_T=vector(known.hot), **sorted_ports, **given)
    return {"approach": reduce(ceo.minimum, gaps), "UA": size.UA}


def _works(UA: Scalar, span: Scalar, max_duty: Scalar) -> Scalar:
    return (max_duty > 0) & (span > 0) & (UA >= 0)


@block
def rating(UA: Scalar, span: Scalar, max_duty: Scalar, balance: Scalar) -> PortValues:
    """The duty at which the `balance` of `transfer` is 1. The inlets are `span` apart."""
    require(UA >= 0, "UA = {UA:.6g} is negative. Give it in W/K.", UA=UA)
    require(
        (span >= 0) | (max_duty == 0),
        "The temperatures cross: the hot stream comes in {gap:.6g} K colder than the cold one. Swap them.",
        gap=-span,
    )
    working = _works(UA, span, max_duty)
    guess = where(working, UA * span / (max_duty + UA * span), 1.0)
    effectiveness = unknown("effectiveness", guess, lower=0, upper=1.001)
    # The first drop in an empty side would leave at the other's inlet temperature.
    equation("transfer", where(working, balance - 1, effectiveness - where(UA > 0, 1.0, 0.0)))
    return {"duty": effectiveness * max_duty}


@block
def transfer(
    UA: Scalar, span: Scalar, max_duty: Scalar, duty: Scalar, places: Vector, differences: Vector
) -> PortValues:
    """A `balance` that is 1 if UA carries the duty across these differences.

    The log-mean has no value at a cross and no slope at a pinch. So this asks instead which closest approach
    would make UA right for the duty, and compares that with the actual one: it is almost linear.
    """
    approach = np.min(differences)
    active = (duty > 0) & (UA > 0)
    log_mean_difference = ceo.log(where(active, duty / UA, 1.0))

    def excess(log_approach: Scalar) -> Scalar:
        return (
            -ceo.log(_resistance(places, differences - approach + ceo.exp(log_approach)))
            - log_mean_difference
        )

    def bounded(u: Scalar) -> tuple[Scalar, tuple[()]]:
        return where(u < _CLOSEST, 0.0, excess(u)), ()

    rough = find_zero(
        bounded, lift_to_tape(log_mean_difference, duty), slope=1.0, reach=8.0, tolerance=1e-12
    )[0]
    needed = where(rough < _CLOSEST, 0.0, ceo.exp(implicit_root(excess, ceo.maximum(rough, _CLOSEST))))
    gap = (where(active, UA * needed, duty) - UA * approach) / (max_duty + UA * span)
    return {"balance": where(_works(UA, span, max_duty), 1 + gap / 2, 1.0)}
