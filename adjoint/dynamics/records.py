"""The data of an integration, as machine code sees it.

One stepper serves three kinds of run. The run of the states solves y' = f(t, y, p) from stop to stop and
keeps its polynomials. Along those, a tangent run solves w' = J w + P dp and an adjoint run, backward, w' =
J^T w while it gathers the integral of P^T w; J and P are the slopes of f by y and by p. Each run controls its
own error, so the derivatives are accurate even where the states stand still.

Algebraic states follow the differential ones, and their residuals follow the rates. In all three runs, their
rows have 0 in place of the derivative by time.
"""

from __future__ import annotations

from adjoint.dynamics.shifted import Factors
from ceo.aliases import Floats
from ceo.routines.language import Addresses, Ints, Reals, Record

STATES, TANGENT, ADJOINT = range(3)
# How a run ends.
DONE, FULL, NOT_FINITE, NO_CONVERGENCE, TOO_FAST, TOO_MANY_STEPS, INTERRUPTED = range(7)
UNSOLVED, OUT_OF_BOUNDS = 7, 8  # of the algebraic states
UNDER_WAY = 9  # the piece needs more steps
EVENT = 10  # one is due, and the run can be resumed once it has fired
# The duties of a call that covers a part of a run. It resumes within a piece, after the steps were FULL.
BEGIN, FINISH, RESUME = 1, 2, 4
SETTLE = 8  # alone: follow the algebraic states across a reset, from the `earlier` states
# What a run of the states may cross.
SWITCH = 0
RESET = 1  # the resets of events
HOP = 2  # an instant at which an algebraic state is infinitely steep
SUDDEN = 3  # a jump of the rates within a step, which error control has closed in on
CROWDED = 4  # a step with more changes of side than the stepper would examine, as noise makes them


class Call(Record):
    """A kernel with its index table, which has a row for each point of a step."""

    kernel: int
    width: int
    table: Ints
    arrays: Addresses


class Slopes(Record):
    """A sparse matrix by rows, at each point of a step, and the call that computes it."""

    call: Call
    rows: int
    entries: int
    starts: Ints
    columns: Ints
    values: Floats
    noise: Floats  # the rounding error of each entry


class Crossings(Record):
    """The places at which a run of the states was not smooth, in order. The derivatives jump only there."""

    count: int
    capacity: int
    kind: Ints
    step: Ints  # the one that begins there, or that holds it
    sides: Floats  # for each: the time and the states just before it, and then just after


class Grid(Record):
    """Pieces of time: the segments between stops, or the steps of a run."""

    count: int
    start: Floats
    length: Floats
    segment: Ints
    row: Ints  # of the output, if the piece ends at one of the block's times; else -1
    # The rest is for steps alone.
    capacity: int  # 0 keeps none
    powers: Reals  # for each step and state: the value at the start, then the five coefficients
    background: Floats  # the same memory, as a run of derivatives reads that of the states
    crossings: Crossings
    steep: Ints  # for a hop, which is a step of no length, the state that is steep in it; else -1
    hop_count: int
    atol: Floats  # that the states were held to


class Schedule(Record):
    """What the right-hand side is given besides t and y, in each segment."""

    input_count: int
    row_count: int  # the block's times
    count: int
    varying: int  # the first so many change from segment to segment
    sources: Ints  # of those that vary, by segment, as indices of `inputs`
    current: Ints  # the source of each in this segment
    inputs: Floats  # of the block, followed by the data of its tables
    given: Floats
    earliest: Floats  # times just inside each segment, so that a switch at a stop falls on the right side
    latest: Floats


class TrialStep(Record):
    """A step that has been tried, and is yet to be accepted or rejected."""

    h: float
    last: int  # whether it ends its piece
    aimed: int  # whether it was cut to end just short of a switch
    crowded: int  # whether it passes a switch that has not been examined
    solved: int  # whether its stages were found, with a finite error
    error: float  # in tolerances; it is good up to 1
    orientation: float  # at its end
    failure: int  # how the run ends if no shorter step will do


class Watch(Record):
    """The levels of the events, as `watch.py` follows them."""

    count: int  # 0 if there are no events, and in a run of derivatives
    level_call: Call
    values: Floats  # at the probe: the levels, their speeds, and the sizes of their terms
    signature_call: Call  # as those of the rates, and so are the paces
    signatures: Floats  # at the probe, and at the last one that was passed
    pace_call: Call
    paces: Floats
    armed: Ints
    due: Ints
    fired_at: Floats  # the last time at which each was due
    offsets: Floats  # what counts as zero, for a level that has just fired and is still about there
    kept: Floats  # `armed` and `offsets` at the start of the step
    clear: Floats  # the time and the states at the last probe that was passed
    passed: Floats  # the levels and their speeds there


class Integration(Record):
    """An integration over `pieces`. Arrays for the points of a step have one row of states for each point."""

    kind: int
    size: int
    differential: int  # the first so many states
    rtol: float
    floors: Floats  # the absolute tolerance of each state; for derivatives, per unit of their magnitude
    most_steps: int  # beyond one for each piece
    steps_left: int
    schedule: Schedule
    pieces: Grid
    rates_call: Call
    guess_call: Call  # writes the algebraic states of `w`
    bounds_call: Call  # its kernel is 0 if no bound moves
    bounds: Floats  # of each state: all the lower ones, then the upper ones
    jacobian: Slopes
    forcing: Slopes  # P in a tangent run, its transpose in an adjoint run
    factors: Factors

    # For probing one place of an attempt.
    moment: Floats
    probe: Reals  # the states there, and then their slopes by time
    probe_call: Call
    probed: Reals  # the rates there, and then two sets that were kept
    signature_call: Call  # its kernel is 0 if the rates have no switch
    signatures: Floats  # the four of `signatures.py` there, then those kept, then those of the side left
    pace_call: Call  # its kernel is 0 if the rates can hide no pulse and no pole
    paces: Floats  # the two of `pace.py` there
    terms_call: Call  # as `probe_call`, and then the sizes of the rates' terms
    before: float  # shares of the attempt, on either side of a switch
    after: float
    leaving: int  # whether the next crossing has its first side, and waits for the second
    watch: Watch
    widest: float  # of the steps so far

    w: Reals  # what is being integrated, at the start of the step
    rows: Reals  # results at the block's times; in an adjoint run, what is added to w at those times
    impulses: Reals  # in an adjoint run, the multipliers of the algebraic equations at the block's times
    by_input: Reals  # the direction of a tangent run, or the result of an adjoint run
    gathered: Reals  # the sum of the magnitudes of what went into that result
    steps: Grid

    piece: int
    position: float  # within the piece, in the direction of the run
    h: float  # the length that the next step would like
    aim: float  # if positive, the length that the next step must have to end just short of a switch
    attempt: TrialStep
    rejected: int  # whether the attempt before it was
    previous: float  # the length of the last step, or 0 if its polynomial is no guide to the next
    restarts: int  # whether the rates may jump at stops
    longest: float  # of any step
    after_stop: float  # the length that suited the start of the last segment
    work: int  # since Ctrl-C was last checked for
    iterations: int
    met_infinity: int  # in this run
    orientation: float  # of the root that the algebraic states are on; see `algebraic.orientation`
    # While the algebraic states follow their root across a jump, the equations are a blend of its two sides.
    blend: float  # the share of the later side; 1 at all other times
    earlier_segment: int
    earlier_time: float
    earlier: Reals  # the differential states before the jump, and the last root on the way

    shares: Floats  # of the step: the nodes, then the probes
    to_modes: Floats
    to_stages: Floats
    to_powers: Floats
    quadrature: Floats
    clock: Floats
    along: Floats  # the states at the points, in a run of derivatives
    points: Reals
    rates: Reals
    flat_rates: Floats  # the same memory, in a run of the states
    forced: Reals  # P dp at the points, and then its rounding error
    modes: Reals
    change: Reals  # after an attempt, it begins with the error of each state in tolerances
    spare: Reals  # room for one more solve
    shuffled: Reals
    powers: Reals  # of the last accepted step
    trial: Reals  # the powers of this attempt
    weights: Reals  # the reciprocal of the tolerance of each state
    magnitude: Reals  # of the derivatives: in this attempt, and the largest so far
    integrand: Reals
    gain: Reals  # of the adjoint's integrals in this attempt
