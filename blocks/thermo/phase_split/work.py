"""What the routines of a flash share: its memory, its constants, and the material balance."""

from __future__ import annotations

import math
from functools import cache

from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import Caller
from ceo.routines.language import routine, sized
from ceo.routines.memory import Memory

# A stream is only flows, T and P, so T must tell how far a pure fluid or an azeotrope has boiled. Such a
# transition is smoothed: the fluid boils while ln K goes from 0 to SMOOTHING, in some 30 microkelvin.
# Mixtures whose mean square of ln K is larger than this are not affected at all.
SMOOTHING = 1e-6
NEAR_CRITICAL = 0.3  # a `log_density_ratio` below which it shrinks, with the range where both phases exist
# Likewise a binary has three phases at one T only. That is smoothed too, less so as a third component comes.
BINARY_SMOOTHING, LEAST_SMOOTHING = 1e-7, 1e-11
NEARLY_BINARY = 1e-5  # the sum of all products of three different mole fractions

LEAST_LOG_DENSITY_RATIO = 2e-3  # between a vapour and a liquid that are not one fluid
ONE_ROOT = 1e-9  # a fluid with a smaller `log_density_ratio` to itself has one form only
SURE_LIQUID = 1.3  # the `liquid_likeness` from which a phase cannot pass for the vapour

# The model's functions. SINGLE, PAIR and THREE are the equations for so many phases, each with its Jacobian.
# RESIDUALS are those of a PAIR alone.
K_VALUES, ESTIMATE, K_VALUES_IN_LANES, SINGLE, PAIR, THREE, RESIDUALS = range(7)
BUBBLE, DROP, FREE = 0.0, 1.0, -1.0  # the vapour fraction that a trial holds, if any

# A split is a row of numbers: three flags, and then the unknowns of the equations. Those are the T or P that
# is sought; the fractions of the first liquid and of the vapour, and ln(y / x); the fraction of the second
# liquid, and its ln(x2 / x). PAIRED is whether the vapour is at equilibrium with a liquid, if only as a first
# bubble. DEMIXES is whether one more liquid would form than can be held.
CONVERGED, DEMIXES, PAIRED, SOUGHT, LIQUID, VAPOR, LOG_K = range(7)

AT_T, FOR_PROPERTY, FOR_FRACTION = range(3)  # the tasks; a property is an enthalpy or an entropy
TASK, TARGET, SCALE, GUESS, AIM = range(5)  # the parts of the aim, and their number
_MOST_LANES = 8


class FlashWork(Caller):
    """One flash: the inputs and outputs of the model's functions, and room to work."""

    size: int  # the number of components
    constant_count: int
    can_demix: int
    sought: int  # 0 for T, 1 for P, or -1
    second: int  # where the second liquid begins in a split
    length: int  # of a split
    longest_row: int  # of a matrix, filled up to whole vectors
    given_count: int
    x_place: int  # in `work`
    log_k_place: int
    lanes_length: int
    most_trials: int

    # What the model's functions read. A task is given these as far as the aim.
    conditions: Floats = sized(2)  # T and P
    constants: Floats = sized("constant_count")  # those of the model that are variables
    z: Floats = sized("size")
    aim: Floats = sized(AIM)
    x: Floats = sized("size")
    y: Floats = sized("size")
    point: Floats = sized("length")  # a split

    # What they write: either properties, or the residuals at `point` and then their Jacobian.
    log_k: Floats = sized("size")
    log_phi: Floats = sized("size")  # of the vapour
    indicators: Floats = sized(2)  # see `log_density_ratio` and `liquid_likeness`
    residuals: Floats = sized("length", "longest_row", over="log_k")

    sum_x: float  # by which `compositions` has normalised x and y
    sum_y: float
    distance: float  # of the last trial, from the tangent plane
    trial_ratio: float  # its `log_density_ratio`; 0 at the trivial solution
    was_unstable: int  # whether it has been below the plane
    substitutions: int  # so far; one of three phases counts as ten
    damping: float  # the share of each change that is held back
    last_ratio: float  # of two successive changes in a substitution
    K: Floats = sized("size")
    change: Floats = sized(3, "size")
    last_change: Floats = sized(3, "size")
    start: Floats = sized("size")  # ln K
    fugacities: Floats = sized("size")  # as the mole fractions that the vapour y would need to have them
    volatility: Floats = sized("size")  # the estimated K
    activity: Floats = sized("size")
    suspect: Floats = sized("size")  # a trial liquid that is nearly on the tangent plane

    # Trial liquids. They run side by side in `lanes`: the start of `work`, with a vector for each number.
    trial_count: int
    starts: Floats = sized("most_trials", "size")
    near_boiling: Floats = sized("most_trials")
    lanes: Floats = sized("lanes_length", _MOST_LANES)
    trial_logs: Floats = sized("size", _MOST_LANES)
    trial_amounts: Floats = sized("size", _MOST_LANES)
    outcomes: Floats = sized(3, _MOST_LANES)  # how each stands, its distance, and its `log_density_ratio`

    # Up to three phases, in the order: liquid, vapour, second liquid.
    amount: Floats = sized(3)
    alive: Floats = sized(3)  # 0 for one that is not looked for
    fractions: Floats = sized(3, "size")
    logs: Floats = sized(3, "size")  # ln of the fugacity coefficients
    weights: Floats = sized(3, "size")  # their reciprocals
    sums: Floats = sized(3)  # of each one's mole fractions, before they are normalised

    # Newton's method for their amounts.
    gradient: Floats = sized(3)
    hessian: Floats = sized(3, 3)
    free: Floats = sized(3)  # 0 for an amount that is held at zero
    reduced_hessian: Floats = sized(3, 3)
    amount_step: Floats = sized(3)
    next_amount: Floats = sized(3)

    # A search along one variable.
    low: float
    high: float
    before: float
    value_before: float

    # Splits.
    trial: Floats = sized("length")
    found: Floats = sized("length")
    candidate: Floats = sized("length")
    curve: Floats = sized("length")
    rival: Floats = sized("length")

    # Newton's method for a split.
    step: Floats = sized("length")
    inverse: Floats = sized("length", "longest_row")  # of the last Jacobian
    at_root: int  # whether that belongs to the result
    order: int  # its size
    stride: int


def split_length(size: int) -> int:
    """The numbers in a split of so many components."""
    return LOG_K + 2 * size + 1


@cache
def flash_memory(size: int, constant_count: int, can_demix: bool, sought: int) -> Memory:
    """Where the arrays of a `FlashWork` lie."""
    length = split_length(size)
    numbers = {
        "size": size, "constant_count": constant_count, "can_demix": can_demix, "sought": sought,
        "second": LOG_K + size, "length": length, "longest_row": length + _MOST_LANES,
        "most_trials": 2 * size + 3,
    }  # fmt: skip
    head = Memory(FlashWork, lanes_length=0, **numbers).places
    return Memory(
        FlashWork, given_count=head["aim"].stop, x_place=head["x"].start, log_k_place=head["log_k"].start,
        lanes_length=head["indicators"].stop, **numbers,
    )  # fmt: skip


@routine
def log_density_ratio(m: FlashWork) -> float:
    """The model's, of x as a liquid to y as a vapour, from its last K-values."""
    return float(m.indicators[0])


@routine
def liquid_likeness(m: FlashWork) -> float:
    """The model's, of y, from its last K-values."""
    return float(m.indicators[1])


@routine
def normalize(amounts: Floats, size: int) -> float:
    """Turn amounts into mole fractions. Returns their sum."""
    total = 0.0
    for i in range(size):
        total += amounts[i]
    for i in range(size):
        amounts[i] *= 1 / total
    return total


@routine
def exponentiate(m: FlashWork, logs: Floats) -> None:
    """Set the K-values."""
    for i in range(m.size):
        m.K[i] = math.exp(logs[i])


@routine
def compositions(m: FlashWork, split: Floats) -> None:
    """Set x, of the first liquid, and y by the material balance."""
    x, y, z, K, second = m.x, m.y, m.z, m.K, split[m.second :]
    for i in range(m.size):
        share = split[LIQUID] + split[VAPOR] * K[i]
        if second[0] > 0:
            share += second[0] * math.exp(second[1 + i])
        x[i] = z[i] / share
        y[i] = K[i] * x[i]
    m.sum_x, m.sum_y = normalize(x, m.size), normalize(y, m.size)


@routine
def smoothing_width(m: FlashWork) -> float:
    """As `flash_equations.smoothing_width`, for the K-values that the model has just given."""
    own, near = 0.0, min(max(log_density_ratio(m), 0.0) / NEAR_CRITICAL, 1.0)
    for i in range(m.size):
        own += m.z[i] * m.log_k[i] * m.log_k[i] / SMOOTHING
    return SMOOTHING * (1 - own * own) * (1 - own * own) * near * near * near * near if own < 1 else 0.0


@routine
def three_phase_smoothing(m: FlashWork) -> float:
    """As `flash_equations.three_phase_smoothing`."""
    triples = 1 / 6
    for i in range(m.size):
        triples += m.z[i] * m.z[i] * (m.z[i] / 3 - 0.5)
    own = min(triples / NEARLY_BINARY, 1.0)
    return LEAST_SMOOTHING + BINARY_SMOOTHING * (1 - own * own) * (1 - own * own)


@routine
def is_liquid_like(m: FlashWork) -> bool:
    """Whether the "vapour" y, for which the model has just been run, is better called a second liquid.

    Near a critical point a true vapour may be dense too, but then it is much like its liquid.
    """
    unlike = 0.0
    for i in range(m.size):
        unlike += abs(m.x[i] - m.y[i]) / 2
    return liquid_likeness(m) > (1.0 if unlike > 0.7 else SURE_LIQUID)


@routine
def start_secant(m: FlashWork, u: float) -> None:
    """Begin a search for the zero of a rising function."""
    m.before, m.value_before, m.low, m.high = u, math.nan, -math.inf, math.inf


@routine
def secant_step(m: FlashWork, u: float, value: float, first_slope: float, reach: float) -> float:
    """The next point to try: a secant step, or bisection once the zero is bracketed and they stop paying."""
    if value < 0:
        m.low = u
    elif value > 0:
        m.high = u
    slope = (value - m.value_before) / (u - m.before)
    if not slope > 0:
        slope = first_slope if u == m.before else abs(value) / reach
    following = u - max(min(value / slope, reach), -reach)
    paying = m.low < following and following < m.high and abs(value) < 0.5 * abs(m.value_before)
    m.before, m.value_before = u, value
    return following if paying or m.high - m.low == math.inf else (m.low + m.high) / 2
