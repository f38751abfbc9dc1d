"""Calling the kernels of a stretch of runs."""

from __future__ import annotations

from adjoint.native.records import (
    ADDRESS,
    ADJOINTS,
    BACKWARD_TABLE,
    BLOCKS,
    COUNT,
    CREDIT,
    FIRST_SEED,
    FLAG_COUNT,
    FLAGS,
    JACOBIAN,
    KERNEL,
    KIND,
    LAST_SEED,
    LEAN,
    LISTING,
    OFFSET,
    RESUME,
    REVERSE,
    ROLES,
    ROUGH,
    RUN,
    START,
    STRIDE,
    TABLE,
    USUAL,
    VALUE,
    WIDTH,
    Plant,
)
from ceo.routines.language import Addresses, Ints, Mask, Reals, at, call, call_python, everywhere, routine


@routine
def _call(plant: Plant, number: int, role: int, arrays: Addresses) -> bool:
    run = plant.runs[number * RUN :]
    plant.evaluations += run[BLOCKS]
    kernel = plant.kernels[(run[KIND] * ROLES + role) * KERNEL :]
    kernel[CREDIT] -= run[COUNT]
    if kernel[ADDRESS] == 0 or kernel[CREDIT] < 0:
        # Python either makes the kernel and answers -1, or runs the blocks itself.
        answer = call_python(plant.compile_or_run, number, role, arrays[1] != plant.arrays[1])
        if not answer < 0:
            return answer == 0
    table = plant.table[run[BACKWARD_TABLE if role % USUAL == REVERSE else TABLE] :]
    return call(kernel[ADDRESS], run[COUNT], table, arrays, run[OFFSET], run[STRIDE], kernel[LISTING]) == 0


@routine
def _is_usual(plant: Plant, run: Ints) -> bool:
    flags = plant.table[run[FLAGS] :]
    usual: Mask = True
    for k in range(run[FLAG_COUNT]):
        usual &= plant.values[flags[k]] == 0.0
    return everywhere(usual)


@routine
def _run(plant: Plant, number: int, role: int, arrays: Addresses) -> bool:
    """Run the shorter kernel if it holds. One that computes values may find out that it does not."""
    run = plant.runs[number * RUN :]
    if role == ROUGH and not run[RESUME]:
        role = VALUE
    if role == LEAN and not run[RESUME]:
        role = JACOBIAN
    usual = run[FLAG_COUNT] > 0 and _is_usual(plant, run)
    while True:
        finite = _call(plant, number, role + USUAL if usual else role, arrays)
        if not usual or (role != VALUE and role != START) or _is_usual(plant, run):
            return finite
        usual = False


@routine
def run_forward(plant: Plant, first: int, last: int, role: int) -> bool:
    """Run a role's kernels in order. False as soon as a block's value is not finite."""
    for number in range(first, last):  # noqa: SIM110  (a routine has no `all`)
        if not _run(plant, number, role, plant.arrays):
            return False
    return True


@routine
def _has_adjoint(plant: Plant, run: Ints, adjoints: Reals) -> bool:
    for instance in range(run[COUNT]):
        row = plant.table[run[TABLE] + instance * run[WIDTH] :]
        for column in range(run[FIRST_SEED], run[LAST_SEED]):
            if not everywhere(adjoints[row[column]] == 0.0):
                return True
    return False


@routine
def run_backward(plant: Plant, first: int, last: int, arrays: Addresses) -> None:
    """Sweep each block's tape once in reverse, from the last to the first, unless it has nothing to add."""
    adjoints: Reals = at(arrays[ADJOINTS])
    for number in range(last - 1, first - 1, -1):
        run = plant.runs[number * RUN :]
        if run[LAST_SEED] == 0 or _has_adjoint(plant, run, adjoints):
            _run(plant, number, REVERSE, arrays)
