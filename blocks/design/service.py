"""Which utility serves a duty, and the area that passes its heat."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import require_unless_constrained
from blocks.declare.parts import block
from blocks.design.basis import CostBasis
from blocks.design.duties import Duty
from blocks.design.guards import ramp
from blocks.flowsheet import Flowsheet
from blocks.graph.ports import PortValues
from ceo.aliases import Matrix, Scalar, Vector

# A utility gives way to the next over this share of `approach`, just below it. A search cannot follow a jump.
_HANDOVER = 0.2
_IDLE = 1.0  # W: a smaller duty may be only the rounding of one that is zero, and its sign means nothing
_ROUNDING = 1e-6  # K: by how much a search may miss its constraint
_UNFIT = -1e4  # K: the approach of a utility that heats where cooling is needed, or the reverse
_LATENT = 200.0  # K: a typical heat of vaporisation over a heat capacity


class Service(NamedTuple):
    """The `loads` in W that a duty puts on each utility, and what passes them: an `area`, or a furnace."""

    loads: Vector
    area: Scalar  # m2, if none of it were fired
    fired: Scalar  # the share of the duty


class _Supply(NamedTuple):
    """A utility, as a row of numbers."""

    heats: Scalar
    cold_end: Scalar
    warm_end: Scalar
    price: Scalar
    U: Scalar
    fired: Scalar


@block
def film_resistance(vapor_fractions: Vector, T: Vector, films: Vector) -> PortValues:
    """In m2 K/W, of a stream between two ends: its films' resistances, by their shares of the heat."""
    gas, liquid, boiling = films
    latent, sensible = _LATENT * abs(vapor_fractions[1] - vapor_fractions[0]), abs(T[1] - T[0])
    share = latent / ceo.where(latent > 0, latent + sensible, 1.0)
    vapor = vapor_fractions.mean()
    return {"resistance": share / boiling + (1 - share) * (vapor / gas + (1 - vapor) / liquid)}


def add_film(fs: Flowsheet, name: str, vapor_fractions: Vector, T: Vector, basis: CostBasis) -> Scalar:
    """Add the block that gives a stream's resistance to heat."""
    films = [basis.gas_film, basis.liquid_film, basis.boiling_film]
    found = fs.add(f"{name} film", film_resistance, vapor_fractions=vapor_fractions, T=T, films=films)
    return found.resistance


def _cheapest_first(supplies: Sequence[_Supply], fitness: Sequence[Scalar]) -> list[Scalar]:
    """Each utility takes the share `fitness` of what the cheaper ones have left."""
    shares = []
    for k, own in enumerate(supplies):
        share = fitness[k]
        for j, other in enumerate(supplies):
            if j != k:
                is_before = other.price <= own.price if j < k else other.price < own.price
                share = share * ceo.where(is_before, 1 - fitness[j], 1.0)
        shares.append(share)
    return shares


def _area_per_watt(shares: Vector, differences: Vector) -> Scalar:
    """For a coefficient of 1."""
    steps = zip(pairwise(shares), pairwise(differences), strict=True)
    return sum((end - start) / ceo.log_mean(*gaps) for (start, end), gaps in steps)


@block
def _serving(
    heat: Scalar,
    shares: Vector,
    T: Vector,
    utilities: Matrix,
    approach: Scalar,
    resistance: Scalar = None,
    U: Scalar = None,
) -> PortValues:
    supplies, is_heating = [_Supply(*row) for row in utilities], heat > 0
    sign = ceo.where(is_heating, 1.0, -1.0)
    differences = [sign * (each.cold_end + shares * (each.warm_end - each.cold_end) - T) for each in supplies]
    least = [
        ceo.where((each.heats > 0) == is_heating, np.min(gaps), _UNFIT - k)
        for k, (each, gaps) in enumerate(zip(supplies, differences, strict=True))
    ]
    taken = _cheapest_first(supplies, [ramp(1 + (gap / approach - 1) / _HANDOVER) for gap in least])
    # On a search's way no utility may fit. The one that comes nearest then takes the rest.
    best, rest = reduce(ceo.maximum, least), 1 - sum(taken)
    nearest = ceo.array([ceo.where(gap >= best, 1.0, 0.0) for gap in least])
    parts = ceo.array(taken) + rest * nearest / nearest.sum()
    area, unfired = 0.0, 0.0
    for part, each, gaps in zip(parts, supplies, differences, strict=True):
        overall = 1 / U if resistance is None else resistance + 1 / each.U
        part = part * (1 - each.fired)
        area = area + part * overall * _area_per_watt(shares, ceo.maximum(gaps, approach / 2))
        unfired = unfired + part
    has_area = unfired > 1e-12
    return {
        "loads": sign * heat * parts,
        "area": ceo.where(has_area, sign * heat * area / ceo.where(has_area, unfired, 1.0), 0.0),
        "fired": ceo.where(has_area, 1 - unfired, 1.0),
        "margin": ceo.where(abs(heat) > _IDLE, best - approach, approach),
    }


@block
def _served(margin: Scalar, heat: Scalar, T: Vector, approach: Scalar) -> PortValues:
    for is_other_way, word, verb, end in ((heat < 0, "hot", "heat", T[1]), (heat > 0, "cold", "cool", T[0])):
        require_unless_constrained(
            is_other_way | (margin >= -_ROUNDING),
            f"No utility is {word} enough to {verb} this stream by {{duty:.6g}} W to {{T:.6g}} K, with an "
            "approach of {approach:g} K. Change that temperature, or add a `Utility` to the `utilities` of "
            "`costs`.",
            duty=abs(heat),
            T=end,
            approach=approach,
        )
    return {"margin": margin}


def add_service(fs: Flowsheet, name: str, duty: Duty, basis: CostBasis) -> Service:
    """Add the blocks that choose a duty's utility, and the constraint that keeps a search within reach."""
    ends = [duty.T[0], duty.T[-1]]
    rows = [
        _Supply(float(each.heats), each.cold_end, each.warm_end, each.price, each.U, float(each.fired))
        for each in basis.utilities
    ]
    found = fs.add(
        f"{name} utility",
        _serving,
        heat=duty.heat,
        shares=duty.shares,
        T=duty.T,
        utilities=ceo.array([list(row) for row in rows]),
        approach=basis.approach,
        resistance=add_film(fs, name, list(duty.vapor_fractions), ends, basis) if basis.U is None else None,
        U=basis.U,
    )
    fs.add(f"{name} service", _served, margin=found.margin, heat=duty.heat, T=ends, approach=basis.approach)
    fs.constrain(f"{name} margin", found.margin, lower=0, unit="ΔK")
    return Service(found.loads, found.area, found.fired)
