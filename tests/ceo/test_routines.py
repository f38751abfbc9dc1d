from __future__ import annotations

import inspect
import math

import numpy as np
import pytest

from ceo.aliases import Floats
from ceo.bytecode.virtual_machine import Caller
from ceo.kernels.algorithm import run_algorithm
from ceo.routines.block_tridiagonal import eliminate, substitute
from ceo.routines.index_checks import IndexOutOfRange
from ceo.routines.language import (
    Ints,
    Real,
    Reals,
    Record,
    call_python,
    clear,
    copy,
    largest,
    routine,
    sized,
    where,
)
from ceo.routines.loader import compiled
from ceo.routines.memory import Memory


class Series(Record):
    size: int
    total: float
    values: Floats
    order: Ints


class Shelf(Record):
    series: list[Series]


@routine
def clipped(x: float, limit: float) -> float:
    return min(max(x, -limit), limit)


@routine
def walk(shelf: Shelf, count: int) -> float:
    result = 0.0
    for k in range(count - 1, -1, -1):
        series = shelf.series[k]
        i = 0
        while True:
            i += 1
            if i >= series.size or not math.isfinite(series.values[i]):
                break
            if i % 3 == 0 and k > 0:
                continue
            tail = series.values[1:]
            series.total += clipped(tail[series.order[i]], 0.8) / 2 + i // 2
        result, i = result * 2 + math.sqrt(abs(series.total)), 0
    return result


@pytest.mark.parametrize("checked", "01")
def test_machine_code_does_what_python_does(checked, monkeypatch):
    monkeypatch.setenv("FLOWTAPE_CHECK_INDICES", checked)

    def shelf():
        rng = np.random.default_rng(0)
        order = rng.permutation(9).astype(np.int32)
        return Shelf(series=[Series(size=9, values=rng.normal(size=10), order=order) for _ in range(3)])

    in_python, in_machine = shelf(), shelf()
    assert compiled(walk)(in_machine, 3) == pytest.approx(walk(in_python, 3), rel=1e-14)
    assert in_machine.series[1].total == pytest.approx(in_python.series[1].total, rel=1e-14)


@routine
def positive_sum(x: Reals, count: int) -> float:
    total: Real = 0.0
    for k in range(count):
        total += where(x[k] > 0, x[k], 0.0)
    return largest(total)


@pytest.mark.parametrize("lanes", [1, 4])
def test_each_lane_holds_its_own_point(lanes):
    x = np.random.default_rng(1).normal(size=(7, lanes))
    assert compiled(positive_sum, lanes)(x, 7) == pytest.approx(np.maximum(x, 0).sum(axis=0).max())


@routine
def twice(handle: int, x: float) -> float:
    return call_python(handle, call_python(handle, x))


def test_an_exception_in_a_call_to_python_reaches_the_caller():
    assert compiled(twice)(id(math.sqrt), 16.0) == 2.0
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        compiled(twice)(id(math.sqrt), -1.0)


@routine
def truncates(x: float) -> int:
    count = 0
    count += x
    return count


@routine
def twice_counted(count: int) -> int:
    total = 0
    for _ in range(count):
        for _ in range(count):
            total += 1
    return total


def test_nested_loops_cannot_share_a_counter():
    with pytest.raises(SyntaxError, match="counts this loop"):
        compiled(twice_counted)


def test_a_change_of_type_is_refused_with_its_line():
    with pytest.raises(SyntaxError, match="truncates, line"):
        compiled(truncates)


@pytest.fixture
def checked(monkeypatch):
    monkeypatch.setenv("FLOWTAPE_CHECK_INDICES", "1")


@routine
def mark(values: Floats, index: int) -> None:
    values[index] = 1.0


@routine
def mark_in_slice(shelf: Shelf, number: int, start: int, stop: int, index: int) -> None:
    mark(shelf.series[number].values[start:stop], index)


@pytest.mark.parametrize(
    ("number", "start", "stop", "index", "complaint"),
    [
        (0, 0, 99, 5, "index 5 is outside an array of 5 entries"),
        (0, 0, 99, -1, "index -1 is outside an array of 5 entries"),
        (0, 2, 99, 3, "index 3 is outside an array of 3 entries"),
        (0, 1, 3, 2, "index 2 is outside an array of 2 entries"),
        (0, 6, 99, 0, "index 0 is outside an array of 0 entries"),
        (0, -1, 99, 0, "index 0 is outside an array of 0 entries"),
        (1, 0, 99, 0, "index 1 is outside an array of 1 entries"),
    ],
)
def test_an_index_out_of_range_fails_and_writes_nothing(checked, number, start, stop, index, complaint):
    memory = np.zeros(15)
    shelf = Shelf(series=[Series(values=memory[5:10])])
    culprit = mark_in_slice if number else mark
    line = inspect.getsourcelines(culprit)[1] + 2
    with pytest.raises(IndexOutOfRange, match=f"{culprit.__name__}, line {line}: {complaint}"):
        compiled(mark_in_slice)(shelf, number, start, stop, index)
    assert not memory.any()
    compiled(mark_in_slice)(shelf, 0, 2, 5, 2)
    assert np.flatnonzero(memory).tolist() == [9]


@routine
def move(target: Floats, source: Floats, copied: int, cleared: int) -> None:
    copy(target, source, copied)
    clear(source, cleared)


@pytest.mark.parametrize("sizes", [(2, 3, 3, 0), (3, 2, 3, 0), (3, 2, 0, 3), (3, 3, -1, 0)])
def test_a_copy_or_a_clearing_that_does_not_fit_fails(checked, sizes):
    with pytest.raises(IndexOutOfRange):
        compiled(move)(np.ones(sizes[0]), np.ones(sizes[1]), *sizes[2:])


def test_an_index_counts_whole_vectors(checked):
    with pytest.raises(IndexOutOfRange, match="index 7 is outside an array of 7 entries"):
        compiled(positive_sum, 4)(np.ones((7, 4)), 8)


def test_code_with_checks_and_code_without_are_kept_apart(monkeypatch):
    memory = np.zeros(3)
    monkeypatch.delenv("FLOWTAPE_CHECK_INDICES")
    compiled(mark)(memory[:2], 2)
    assert memory[2] == 1
    monkeypatch.setenv("FLOWTAPE_CHECK_INDICES", "1")
    with pytest.raises(IndexOutOfRange):
        compiled(mark)(memory[:2], 2)


class Scratch(Caller):
    count: int
    x: Floats = sized("count")
    matrix: Floats = sized(2, "count")
    both: Floats = sized(4, "count", over="x")
    last: Floats = sized(1)


@routine
def write_x(scratch: Scratch, given: Floats, results: Floats) -> int:
    clear(scratch.work, 4 * scratch.count + 1)
    scratch.x[int(given[0])], scratch.matrix[0], scratch.last[0] = 1.0, 2.0, 3.0
    copy(results, scratch.both, 4 * scratch.count)
    results[4 * scratch.count] = scratch.work[4 * scratch.count]
    return 0


def test_declared_arrays_follow_each_other_and_none_may_spill_into_the_next(checked):
    memory = Memory(Scratch, count=2)
    assert run_algorithm(write_x, [], memory, [1.0], memory.room).tolist() == [0, 1, 2, 0, 0, 0, 0, 0, 3]
    with pytest.raises(IndexOutOfRange, match="index 2 is outside an array of 2 entries"):
        run_algorithm(write_x, [], memory, [2.0], memory.room)


@routine
def solve_block_tridiagonal(blocks: int, width: int, stride: int, matrix: Floats, solution: Floats) -> int:
    eliminate(blocks, width, stride, matrix)
    substitute(blocks, width, stride, matrix, 1, solution)
    return 0


@pytest.mark.parametrize("lanes", [1, 8])
@pytest.mark.parametrize(("blocks", "width"), [(1, 3), (2, 1), (6, 7)])
def test_block_tridiagonal_equations_are_solved_with_pivots_from_other_blocks(checked, blocks, width, lanes):
    rng, stride, count = np.random.default_rng(width), 24, blocks * width
    rows = np.zeros((count, stride))
    rows[:, : 3 * width + 2] = rng.normal(size=(count, 3 * width + 2))
    if blocks > 1:
        rows[:width, width : 2 * width] = 0.0
    dense = np.zeros((count, count + 2 * width))
    for i, row in enumerate(rows):
        dense[i, i // width * width :][: 3 * width] = row[: 3 * width]
    expected = np.linalg.solve(dense[:, width:-width], rows[:, 3 * width + 1])
    solution = np.full(count + stride, np.nan)
    compiled(solve_block_tridiagonal, lanes)(blocks, width, stride, rows, solution)
    assert solution[:count] == pytest.approx(expected, rel=1e-9)
