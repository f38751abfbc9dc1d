"""A second opinion on whether a pair of liquids splits in two, and an error where the model's differs.

The tables' pairs were fitted to boiling mixtures, and many of them invent a split or miss one.
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

import ceo
from blocks.declare.recipes import recipe_for
from blocks.thermo.binary_parameters import GIVEN, Pair
from blocks.thermo.data.group_kij import WATER
from blocks.thermo.data.known_splits import MIXES_WITH_WATER, SPLITS_FROM_WATER
from blocks.thermo.data.ranking import ESTIMATED
from blocks.thermo.limits import literal
from blocks.thermo.vetting import PREDICTION, SHARES, STEP, TEMPERATURES, sampled
from ceo.aliases import Floats, Scalar, Vector
from ceo.host.cache import remembered
from ceo.tape.products import total

_BOILED_OFF = 340.0  # K, up to which the known splits count
# Two opinions differ if a liquid's mole fraction is this far apart, or a solubility by this factor.
_FAR_APART, _FACTOR = 0.2, 4.0
_MOSTLY = 0.7  # of a liquid; with more of other components in it, the pair alone says little


class Doubt(NamedTuple):
    """The temperatures, and the shares of a pair's first component, at which the opinions differ."""

    T: tuple[float, float]
    share: tuple[float, float]
    reason: str


def _splits(log_gammas: Floats) -> Floats:
    """The outermost liquids at each T, or NaN. Between them the Gibbs energy leaves its convex hull."""
    energies = SHARES * (log_gammas[0] + np.log(SHARES)) + (1 - SHARES) * (log_gammas[1] + np.log1p(-SHARES))
    ends = np.full((TEMPERATURES.size, 2), np.nan)
    below, apart = np.tri(SHARES.size, k=-1, dtype=bool), SHARES[:, None] - SHARES + np.eye(SHARES.size)
    for row, energy in zip(ends, energies, strict=True):
        chords = (energy[:, None] - energy) / apart
        steepest = np.where(below, chords, -np.inf).max(axis=1)
        flattest = np.where(below.T, chords, np.inf).min(axis=1)
        if (inside := np.flatnonzero(steepest > flattest)).size:  # a chord passes under these
            row[:] = SHARES[inside[0] - 1], SHARES[inside[-1] + 1]
    return ends


def _reason(own: Floats, other: Floats, witness: str) -> str:
    """How two opinions on a split differ, or nothing if they agree."""
    if np.isnan(own[0]):
        return "" if np.isnan(other[0]) else f"keeps them in one liquid, where {witness} has two"
    if np.isnan(other[0]):
        return f"splits them, and {witness} does not"
    odds = own / (1 - own) * (1 - other) / other
    differ = np.abs(own - other).max() > _FAR_APART or np.maximum(odds, 1 / odds).max() > _FACTOR
    return f"and {witness} are far apart on their solubilities" if differ else ""


def known_split(numbers: Sequence[str | None]) -> tuple[float, Floats]:
    """Up to what T experience tells of two CAS numbers, and the first one's share in each liquid, or NaN."""
    solvent = str(numbers[1] if numbers[0] == WATER else numbers[0])
    if WATER in numbers and solvent in SPLITS_FROM_WATER:
        shares = np.array(SPLITS_FROM_WATER[solvent])
        return _BOILED_OFF, 1 - shares[::-1] if numbers[0] == WATER else shares
    highest = MIXES_WITH_WATER.get(solvent, 0.0) if WATER in numbers else 0.0
    return highest, np.full(2, np.nan)


def doubts_about(numbers: Sequence[str | None], logs: Floats, predicted: Floats | None) -> list[Doubt]:
    """Where a pair's split differs from experience or, if that is silent, from the prediction."""
    own = _splits(logs)
    highest, shares = known_split(numbers)
    other = own.copy() if predicted is None or highest else _splits(predicted)
    other[highest >= TEMPERATURES] = shares
    witnesses = np.where(highest >= TEMPERATURES, "experience", PREDICTION)
    reasons, doubts = [*map(_reason, own, other, witnesses)], []
    for reason, group in groupby(range(TEMPERATURES.size), reasons.__getitem__):
        if reason:
            rows = list(group)
            low = TEMPERATURES[rows[0]] - STEP / 2 if rows[0] else 0.0
            high = TEMPERATURES[rows[-1]] + STEP / 2 if rows[-1] < TEMPERATURES.size - 1 else np.inf
            ends = np.append(own[rows], other[rows])
            doubts.append(Doubt((low, high), (np.nanmin(ends), np.nanmax(ends)), reason))
    return doubts


def _doubts_of(model: Any, pair: Pair) -> list[Doubt]:
    numbers = [model.components[k].cas for k in pair]
    from_unifac = model.pair_sources[pair].startswith(ESTIMATED)
    if from_unifac and not known_split(numbers)[0]:
        return []
    both = np.eye(len(model.components))[list(pair)]
    logs = sampled(lambda T, x: model.log_gamma(T, x[0] * both[0] + x[1] * both[1])[list(pair)])
    unifac = None if from_unifac else model.second_opinion(pair)
    return doubts_about(numbers, logs, unifac and sampled(unifac.log_gamma))


def _doubts(model: Any, pairs: list[Pair]) -> list[tuple[Pair, Doubt]]:
    numeric = model.with_variables(np.full(len(model.variables_inside()), 0.5))  # a tabulated pair has none
    return [(pair, doubt) for pair in pairs for doubt in _doubts_of(numeric, pair)]


def check(model: Any, T: Scalar, x: Vector) -> None:
    """Inside a block, refuse a liquid of an activity model that is mostly a pair whose split is in doubt."""
    pairs = [pair for pair in model.solvent_pairs(model.pair_sources) if model.pair_sources[pair] != GIVEN]
    if not pairs:
        return
    doubts = remembered(recipe_for("miscibility", model), partial(_doubts, model, pairs))
    for (i, j), ((cold, hot), (lean, rich), reason) in doubts:
        both = x[i] + x[j]
        inside = (cold <= T) & (hot > T) & (x[i] >= lean * both) & (x[i] <= rich * both)
        model.limit(
            "doubtful split",
            ceo.where(inside, both <= _MOSTLY * total(x), 1.0),
            f"At {{T:.6g}} K the liquid phases of {literal(model.pair_name((i, j)))} are in doubt: "
            f"{type(model).__name__} {reason}. Check the pair with `plot_txy`, and give NRTL or UNIQUAC a "
            "b that was fitted to measured solubilities.",
            T=T,
        )
