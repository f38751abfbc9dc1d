"""The sweeps over level 2: forward for values, in reverse for adjoints, forward again for tangents.

Inside a loop the adjoints and the tangents are coupled, and one solve with the factors at the solution
settles them. No iteration is ever differentiated.
"""

from __future__ import annotations

import math

from adjoint.native.kernel_calls import run_backward, run_forward
from adjoint.native.loop_solver import CONVERGE
from adjoint.native.lu import solve, solve_transposed
from adjoint.native.records import (
    BAD_POINT,
    BAD_SLOPE,
    CONVERGED,
    CURVATURE,
    DOUBTFUL,
    FIRST_RUN,
    JACOBIAN,
    LAST_RUN,
    LOOP,
    NOT_FINITE,
    OPENS_FLOW,
    PART,
    REQUIREMENT,
    TANGENT,
    VALUE,
    Loop,
    Plant,
    Query,
)
from adjoint.native.steps import has_finite_border
from blocks.graph.stream import NO_FLOW
from ceo.aliases import Floats
from ceo.routines.language import (
    LANES,
    Addresses,
    Ints,
    Mask,
    Real,
    Reals,
    call,
    call_python,
    clear,
    everywhere,
    interrupted,
    lane,
    largest,
    routine,
    where,
    with_lane,
)

# The flags of `evaluate`.
SOLVE, SWEEP, WATCH_INLETS = 1, 2, 4
# What `differentiate` computes.
BY_ROWS, BY_COLUMNS, CURVATURES = range(3)
SLOTS_BETWEEN_SIGNALS, ROWS_BETWEEN_SIGNALS = 1_000_000, 64  # the work between checks for Ctrl-C


@routine
def _finite(array: Reals, slots: Ints, count: int) -> bool:
    finite: Mask = True
    for i in range(count):
        finite &= math.isfinite(array[slots[i]])
    return everywhere(finite)


@routine
def _forward(plant: Plant, first_part: int) -> int:
    for number in range(first_part, plant.part_count):
        part = plant.parts[number * PART :]
        plant.failed_part = number
        if part[LOOP] >= 0:
            status = call(plant.newton, plant, plant.loops[part[LOOP]], CONVERGE)
            if status != CONVERGED:
                return status
        elif not run_forward(plant, part[FIRST_RUN], part[LAST_RUN], VALUE):
            return NOT_FINITE
    plant.failed_part, plant.cautioned = plant.part_count, 0
    for number in range(plant.loop_count):
        plant.cautioned += plant.loops[number].choice.unstable
    for i in range(plant.caution_count):
        plant.cautioned += largest(1.0 - plant.values[plant.cautions[i]]) != 0.0
    for i in range(plant.required_count):
        if largest(1.0 - plant.values[plant.required[i]]) != 0.0:
            return REQUIREMENT
    return CONVERGED if _finite(plant.values, plant.watched, plant.watched_count) else NOT_FINITE


@routine
def _complete_border(plant: Plant, loop: Loop, adjoints: Reals) -> None:
    """Compute the slopes of the idle outputs, if a query has given one of those an adjoint after all."""
    idle: Mask = True
    for k in range(loop.idle_count):
        idle &= adjoints[loop.idle[k]] == 0.0
    if loop.lean and not everywhere(idle):
        run_forward(plant, loop.last_run, loop.last_jacobian_run, JACOBIAN)
        loop.lean = 0
        if not has_finite_border(plant, loop):
            loop.matrix.patched = 1
            call_python(plant.switch_to_nan_safe)


@routine
def _solve_adjoints(plant: Plant, loop: Loop, adjoints: Reals) -> None:
    """The adjoints of a loop's residuals, from those of its unknowns and outputs."""
    side, found, variable, packed = loop.step, loop.next_step, loop.variable, plant.packed
    for k in range(loop.matrix.size):
        side[k] = adjoints[variable[k]]
    slot, column, place = loop.border_slot, loop.border_column, loop.border_place
    for k in range(loop.border_count):
        slope = packed[place[k]]
        side[column[k]] += where(math.isfinite(slope), slope, 0.0) * adjoints[slot[k]]
    solve_transposed(loop.matrix, side, found)
    residual, unknown = loop.residual, loop.unknown
    for i in range(loop.count):
        adjoints[residual[i]] = -found[unknown[i]]


@routine
def _backward(plant: Plant, adjoints: Reals, arrays: Addresses) -> bool:
    """The reverse sweep, from the seeds that are in `adjoints`."""
    for number in range(plant.part_count - 1, -1, -1):
        part = plant.parts[number * PART :]
        if part[LOOP] >= 0:
            loop = plant.loops[part[LOOP]]
            if loop.multiple_root:
                return False
            _complete_border(plant, loop, adjoints)
            _solve_adjoints(plant, loop, adjoints)
        run_backward(plant, part[FIRST_RUN], part[LAST_RUN], arrays)
        # A slope that the factors left out matters if the NaN-safe kernels carry it to an unknown.
        if part[LOOP] >= 0 and loop.matrix.patched and not _finite(adjoints, loop.slot, loop.count):
            return False
    return True


@routine
def _tangents(plant: Plant) -> bool:
    """The forward sweep, from the directions that are in the tangents."""
    tangents = plant.tangents
    for number in range(plant.part_count):
        part = plant.parts[number * PART :]
        run_forward(plant, part[FIRST_RUN], part[LAST_RUN], TANGENT)
        if part[LOOP] >= 0:
            loop = plant.loops[part[LOOP]]
            if loop.multiple_root:
                return False
            for i in range(loop.count):
                loop.right_side[loop.unknown[i]] = -tangents[loop.residual[i]]
            solve(loop.matrix, loop.right_side, loop.step)
            for i in range(loop.count):
                tangents[loop.slot[i]] = loop.step[loop.unknown[i]]
            run_forward(plant, part[FIRST_RUN], part[LAST_RUN], TANGENT)
            if not _finite(tangents, loop.residual, loop.count):  # a slope that the factors left out was used
                return False
    return True


@routine
def _gather(array: Reals, slots: Ints, count: int, result: Reals) -> int:
    finite: Mask = True
    for i in range(count):
        result[i] = array[slots[i]]
        finite &= math.isfinite(result[i])
    return CONVERGED if everywhere(finite) else BAD_SLOPE


@routine
def _opens_flow(plant: Plant, query: Query) -> bool:
    """Whether a variable of the query moves an empty inlet, or something else that is zero beside one."""
    seeded = False
    for number in range(plant.inlet_count):
        start = plant.inlet_start[2 * number :]
        flow: Real = 0.0
        for i in range(start[0], start[1]):
            flow = max(flow, abs(plant.values[plant.inlets[i]]))
            if everywhere(flow > NO_FLOW):
                break
        if not everywhere(flow > NO_FLOW):
            if not seeded:
                clear(plant.adjoints, plant.size)
            seeded = True
            for i in range(start[0], start[2]):
                size = max(flow, abs(plant.values[plant.inlets[i]]))
                weight = 1.0 / math.sqrt(i + 1.5)  # irregular, so that no two moves cancel
                plant.adjoints[plant.inlets[i]] += where(size <= NO_FLOW, weight, 0.0)
    if not seeded:
        return False
    _backward(plant, plant.adjoints, plant.arrays)
    _gather(plant.adjoints, query.by_slots, query.by_count, query.gradient)
    still: Mask = True
    for i in range(query.by_count):
        still &= query.gradient[i] == 0.0
    return not everywhere(still)


@routine
def _is_regular(plant: Plant) -> bool:
    """Whether no root of a user's is at its zero."""
    regular: Mask = True
    for i in range(plant.singular_count):
        regular &= plant.values[plant.singular[i]] != plant.singular_values[i]
    return everywhere(regular)


@routine
def evaluate(plant: Plant, query: Query, flags: int, first_part: int) -> int:
    """SOLVE converges the plant at the query's point. SWEEP finds the gradient of its weighted outputs.

    WATCH_INLETS answers OPENS_FLOW where a sweep would not give the derivative by some variables. The query's
    gradient is then zero for all but those. With SWEEP, it answers the same at the zero of a root.
    """
    if flags & SOLVE:
        values, x, slots = plant.values, query.x, query.x_slots
        finite: Mask = True
        if query.x_copier:
            finite = call(query.x_copier, values[slots[0] :], x, query.x_count) == 0
        else:
            for i in range(query.x_count):
                value = x[i]
                values[slots[i]] = value
                finite &= math.isfinite(value)
        if not everywhere(finite):
            return BAD_POINT
        status = _forward(plant, first_part)
        if status != CONVERGED:
            return status
        _gather(values, query.y_slots, query.y_count, query.y)
    if flags & WATCH_INLETS and _opens_flow(plant, query):
        return OPENS_FLOW
    if flags & SWEEP:
        if flags & WATCH_INLETS and not _is_regular(plant):
            return OPENS_FLOW
        clear(plant.adjoints, plant.size)
        for i in range(query.y_count):
            plant.adjoints[query.y_slots[i]] += query.weights[i]
        if not _backward(plant, plant.adjoints, plant.arrays):
            return BAD_SLOPE
        if query.by_copier:
            spoilt = call(
                query.by_copier, query.gradient, plant.adjoints[query.by_slots[0] :], query.by_count
            )
            return BAD_SLOPE if spoilt else CONVERGED
        return _gather(plant.adjoints, query.by_slots, query.by_count, query.gradient)
    return CONVERGED


@routine
def differentiate(
    plant: Plant, query: Query, task: int, count: int, directions: Floats, result: Reals
) -> int:
    """One sweep for each of `count` rows of the result, at a solution.

    BY_ROWS gives the Jacobian. BY_COLUMNS gives the outputs' derivative along each direction. CURVATURES
    gives that of the gradient whose adjoints are in place.
    """
    width = query.y_count if task == BY_COLUMNS else query.by_count
    for row in range(count):
        plant.work += plant.size
        if plant.work > SLOTS_BETWEEN_SIGNALS:
            plant.work = 0
            if interrupted():
                return BAD_SLOPE
        if task != BY_ROWS:
            clear(plant.tangents, plant.size)
            for i in range(query.by_count):
                plant.tangents[query.by_slots[i]] += directions[row * query.by_count + i]
            if not _tangents(plant):
                return BAD_SLOPE
        if task == BY_COLUMNS:
            status = _gather(plant.tangents, query.y_slots, width, result[row * width :])
        else:
            clear(plant.second_adjoints, plant.size)
            if task == BY_ROWS:
                plant.second_adjoints[query.y_slots[row]] = 1.0
            else:
                for number in range(plant.part_count):
                    part = plant.parts[number * PART :]
                    run_forward(plant, part[FIRST_RUN], part[LAST_RUN], CURVATURE)
            if not _backward(plant, plant.second_adjoints, plant.arrays_for_second_sweep):
                return BAD_SLOPE
            status = _gather(plant.second_adjoints, query.by_slots, width, result[row * width :])
        if status != CONVERGED:
            return status
    return CONVERGED


@routine
def evaluate_rows(
    plant: Plant,
    query: Query,
    flags: int,
    count: int,
    x: Floats,
    weights: Floats,
    y: Floats,
    gradients: Floats,
    statuses: Ints,
) -> int:
    """`evaluate` for each row of x and of the weights, one in each lane. The rows of a group fail together.

    Returns how many rows it has done. It stops after a group that has converged with a warning, which can
    then be worded from the values.
    """
    for first in range(0, count, LANES):
        if first % ROWS_BETWEEN_SIGNALS == 0 and interrupted():
            return first
        for k in range(LANES):
            source = min(first + k, count - 1)
            point = x[source * query.x_count :]
            for i in range(query.x_count):
                query.x[i] = with_lane(query.x[i], k, point[i])
            if flags & SWEEP:
                for i in range(query.y_count):
                    query.weights[i] = with_lane(query.weights[i], k, weights[source * query.y_count + i])
        status = evaluate(plant, query, flags, 0)
        for number in range(plant.loop_count):
            if plant.loops[number].choice.unstable:  # in some lane, and it is not known in which
                status = DOUBTFUL
        for row in range(first, min(first + LANES, count)):
            statuses[row] = status
            for i in range(query.y_count):
                y[row * query.y_count + i] = lane(query.y[i], row - first)
            if flags & SWEEP:
                for i in range(query.by_count):
                    gradients[row * query.by_count + i] = lane(query.gradient[i], row - first)
        if status == CONVERGED and plant.cautioned:
            return min(first + LANES, count)
    return count
