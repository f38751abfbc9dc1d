"""The data and the codes that Python and the native routines share."""

from __future__ import annotations

from ceo.aliases import Floats
from ceo.routines.language import Addresses, Ints, Reals, Record

# The arrays that kernels read and write. NOTES has the addresses of the notes of algorithms that resume.
VALUES, ADJOINTS, TANGENTS, SECOND_ADJOINTS, PACKED, NOTES = range(6)

# The roles of a block type's kernels. ROUGH gives just the values that a loop reads: each flash holds the
# phases that it had, and takes one step on its last inverse Jacobian. LEAN is the JACOBIAN with zeros
# in the rows of idle outputs, on which neither the loop, the criterion nor a constraint depends. Only types
# with a flash have these two. A role plus USUAL is its shorter kernel, for runs with no second liquid.
VALUE, START, REVERSE, JACOBIAN, TANGENT, CURVATURE, ROUGH, LEAN = range(8)
USUAL = 8
ROLES = 2 * USUAL

# The columns of a kernel. Its credit is how many more instances may run as bytecode.
ADDRESS, LISTING, CREDIT = range(3)
KERNEL = 3

# The columns of a run: nodes of one type that one call of a kernel computes. If their algorithms RESUME,
# the slots that tell of rare cases lie at FLAGS in the table. A row has WIDTH slots. If a sweep is
# dear, those from FIRST_SEED to LAST_SEED are first looked at for an adjoint.
KIND, COUNT, TABLE, BACKWARD_TABLE, OFFSET, STRIDE, BLOCKS, RESUME, FLAGS, FLAG_COUNT = range(10)
WIDTH, FIRST_SEED, LAST_SEED = range(10, 13)
RUN = 13

# The columns of a part: its runs, and its loop or -1.
FIRST_RUN, LAST_RUN, LOOP = range(3)
PART = 3

# How a solve ended.
CONVERGED, NOT_FINITE, SINGULAR, STALLED, ITERATION_LIMIT, UNDETERMINED = range(6)
OTHER_BRANCH, HELD_FIRST, REQUIREMENT, BAD_POINT, BAD_SLOPE, INTERRUPTED = range(6, 12)
DOUBTFUL = 12  # a root, but perhaps not the one that the plant would reach
OPENS_FLOW = 13  # a variable of the query would let flow into an empty stream
UNPROVEN = 14  # the root that was examined nearby, if its eigenvalues show that it is still stable

# How Newton's method starts and steps. A WARM start gives up where it may have left its branch; one that is
# to FOLLOW goes on, and a BRIEF one gives up wherever progress is slow.
# A PATIENT one goes on to a multiple root.
WARM, FOLLOW, BRIEF, CAUTIOUS, BOLD, PATIENT = range(6)


TILE = 4
FACTOR_TILES, SOLVE_TILES, SOLVE_TILES_TRANSPOSED = range(3)


class Tiles(Record):
    """LU factors as dense tiles, by columns of tiles. Rows are numbered by pivot.

    Some arrays come twice, as vectors of TILE lanes and as the single numbers in them.
    """

    run: int  # the address of `tiles.on_tiles`
    count: int
    upper: Ints  # where each column's tiles of U start; its diagonal tile is the last of them
    lower: Ints  # likewise for L, which lies apart so that each pass of a solve reads memory in order
    row: Ints
    target: Ints  # where each entry of the matrix goes among the numbers
    vectors: Reals
    numbers: Floats
    weight_vectors: Reals
    weight: Floats
    work_vectors: Reals
    work: Floats
    row_weight: Floats  # the matrix's own weights and inverted pivots
    inverse: Floats
    tile_at: Ints
    limit: Floats
    ramp: Reals  # the number of each lane


class SparseLU(Record):
    """A sparse matrix by columns, whose entries lie scattered in another array, with its LU factors.

    Rows keep their numbers: L has a column for each pivot, with the rows that were not yet pivots then.
    The rows of U are numbered by pivot, and its diagonal is kept inverted.
    """

    size: int
    start: Ints
    row: Ints
    source: Ints
    weight: Reals  # scales the rows when entries are compared
    pivot_row: Ints
    pivot_of: Ints
    l_start: Ints
    l_row: Ints
    l_value: Reals
    u_start: Ints
    u_row: Ints
    u_value: Reals
    inverse: Reals
    work: Reals
    bulk: Floats
    stack: Ints
    room: int  # entries that L, and U, can hold
    grow: int  # Python's function that makes more room
    lay_tiles: int  # Python's function that sets `tiles`, and returns 1 if it did
    number: int  # their argument
    tiles: Tiles
    tiled: int  # whether the factors are in the tiles
    reuses: int  # of the present pivots
    pivoted: int
    parity: float  # of the row exchanges
    patched: int  # whether entries that were not finite were taken as zero


class Choice(Record):
    """What decides among the roots of a loop. See `roots`."""

    # For each unknown.
    may_prefer: Floats  # 1 if its sign means something
    is_rate: Floats  # 1 if its row is a rate, so that the determinant tells its stability
    guess: Reals
    side: Reals  # the sign of its guess, or 0
    left_side: Reals  # 1 if it has the other sign at the last root
    signed: Floats  # whether it has had to change that sign
    absent: Floats  # the determinant's sign when it had to be zero
    keep: Floats  # 1 if `keep_signs` applies to it
    keep_signs: int
    has_sides: int

    examined_inputs: Reals  # where other roots were last looked for
    examined_root: Reals
    examined_height: Reals  # one entry: ln|determinant| there
    reach: float  # the share of each of them within which that search serves
    earlier: Reals  # rows of inputs and a root, which were examined before on the same smooth branch
    earlier_count: int  # ever; a new row replaces the oldest
    earlier_room: int
    few: int  # whether the way from the guesses is so cheap that it is taken and examined every time
    winds: int  # whether start-up has reached the examined root, though Newton's steps do not all point to it
    flipped: int  # whether the solution changes a sign
    unstable: int  # whether start-up leads away from it

    # For each variable of a loop with holdups: the row in which it is the centre of a disc, and its weight.
    disc_row: Ints
    disc_weight: Floats


class Mixing(Record):
    """The memory of `anderson`. A target has the loop's unknowns, and then the inner ones."""

    accelerate: int  # the address of the routine, which is compiled only for loops with flashes
    inner_count: int
    inner: Ints  # the slots of the unknowns that ROUGH kernels step
    step: Reals  # the last one, scaled
    target: Reals
    mixed: Reals
    moves: Reals  # a row for each change of the target
    q: Reals  # the changes of the step are r' q. The diagonal of r is kept inverted
    r: Reals
    along: Reals  # q times the step
    weights: Reals  # of the moves


class Loop(Record):
    """A strongly connected part with unknowns. See `adjoint.plan.loop`."""

    matrix: SparseLU
    first_run: int
    last_run: int
    last_jacobian_run: int  # the Jacobian's runs follow the others, and the start's runs follow those
    last_start_run: int
    specified: int

    # For each variable and its row.
    variable: Ints
    result: Ints
    magnitude: Ints
    rounding: Floats  # a likely relative error; signs and sizes differ, as those of real ones do
    terms: Reals  # the size of those in the row
    right_side: Reals
    step: Reals
    next_step: Reals
    noise: Reals

    # For each unknown.
    count: int
    unknown: Ints
    slot: Ints
    residual: Ints
    lower: Ints
    upper: Ints
    groups: int
    group_start: Ints
    base: Reals
    scale: Reals
    solution: Reals  # the last one that was reached
    offset: Reals  # taken off the residuals, for continuation

    # The slopes of the outputs that nothing in the loop reads. They are no part of its system.
    border_count: int
    border_slot: Ints
    border_column: Ints
    border_place: Ints  # among the packed entries
    idle_count: int
    idle: Ints  # the slots of those whose slopes LEAN kernels leave out
    lean: int  # whether they are left out at present

    input_count: int
    inputs: Ints  # the slots that it reads from outside, less the constants
    solved_inputs: Reals  # their values at `solution`

    # The entries of the unknowns' rows, as in `holdup @ dz/dt = -residuals`. See `pseudo_transient`.
    lag_count: int
    lag_row: Ints
    lag_column: Ints
    lag_place: Ints  # among the packed entries
    lag_fixed: Floats  # NaN unless the row is declared as a rate
    holdup: Reals
    has_rates: int
    has_holdups: int  # whether some of those rows are a block's equations, and not only recycles

    longest_lag_step: float  # a limit on the steps of a start-up, or 0

    choice: Choice
    linear: int
    has_starter: int
    resumes: int  # whether some of its blocks have a ROUGH kernel
    holding: int  # whether Newton's method is using those
    untested: int  # whether they gave the present values
    mixing: Mixing
    closes: Floats  # 1 for each unknown that is a recycle, whose residual is then in its own units
    orientation: Reals  # one entry: the sign that the determinant is expected to have
    folds: int  # factorisations of the last solve that had the other sign
    rough: int  # whether that solve needed damping
    multiple_root: int  # whether the Jacobian vanishes at its solution, which then has no derivatives
    factorisations: int  # ever
    last_factorisation: int  # the count at which a budget for them runs out, or 0

    solved_in: int  # the plant's epoch when `solution` was reached
    factored: int
    sign: Reals  # one entry: of the determinant there
    next_length: float
    iterations: int
    method: int


class Plant(Record):
    """A plant's tables, and the arrays of one evaluation."""

    size: int
    values: Reals
    adjoints: Reals
    tangents: Reals
    second_adjoints: Reals
    packed: Reals
    arrays: Addresses
    arrays_for_second_sweep: Addresses

    kernels: Addresses  # by type and role; 0 until made, and for blocks that are not tapes
    table: Ints
    runs: Ints
    parts: Ints
    part_count: int
    loops: list[Loop]
    loop_count: int
    watched: Ints  # slots that must be finite
    watched_count: int
    required: Ints  # slots that must not be zero
    required_count: int
    cautions: Ints  # slots that should not be zero
    caution_count: int
    inlet_start: Ints  # where the flows of each inlet begin in `inlets`, and then its block's other inputs
    inlets: Ints
    inlet_count: int
    singular: Ints  # slots that a sweep cannot be trusted with while they hold their `singular_values`
    singular_values: Floats
    singular_count: int

    newton: int  # the address of the routine, compiled only for plants with loops
    compile_or_run: int  # Python's function that compiles a missing kernel, or runs a block that has none
    switch_to_nan_safe: int  # Python's function that switches to the NaN-safe kernels; 1 if they are new
    epoch: int  # solutions from other epochs are not used as starts
    work: int  # since Ctrl-C was last checked for
    evaluations: int  # of a user's block, in any role
    failed_part: int
    follow: int  # whether warm starts keep to their branch even where the guesses lead to another
    continuing: int  # 0; or 1 + the number of a loop that has failed, and is to go on from the declared point
    warm_only: int  # whether a loop that cannot follow its last solution gives up, and does not start cold
    restarts: int  # solves that may have left their branch
    cautioned: int  # whether the last solution has a warning


class Query(Record):
    """Which slots a caller sets and reads, with room for their values and derivatives."""

    x_count: int
    x_slots: Ints
    x_copier: int  # the address of `copy_checked` if those slots are many and lie together, else 0
    x: Reals
    y_count: int
    y_slots: Ints
    y: Reals
    weights: Reals  # of the outputs, in a gradient
    by_count: int
    by_slots: Ints  # what derivatives are taken by
    by_copier: int
    gradient: Reals
