"""Routines that are called on arrays: as Python at first, and then as machine code."""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from ceo.aliases import Floats
from ceo.llvm.jit import checks_indices
from ceo.routines import array_routines
from ceo.routines.array_routines import array_routine
from ceo.routines.index_checks import IndexOutOfRange
from ceo.routines.language import Ints


class Picks(NamedTuple):
    count: int
    places: Ints


class Terms(NamedTuple):
    picks: Picks
    values: Floats
    factor: float


def sum_of_products(terms: Terms, weights: Floats, partial_sums: Floats) -> float:
    total = 0.0
    for k in range(terms.picks.count):
        total += terms.factor * terms.values[terms.picks.places[k]] * weights[k]
        partial_sums[k] = total
    return total


ROOT = Path(__file__).parents[2]
RANDOM = np.random.default_rng(0)
VALUES, WEIGHTS = RANDOM.normal(size=(2, 50))
PLACES = RANDOM.permutation(50).astype(np.int32)
TERMS = Terms(Picks(50, PLACES), VALUES, 0.3)


@pytest.fixture(scope="module")
def in_machine_code():
    function, long = array_routine(sum_of_products), np.zeros(array_routines.MOST_IN_ONE_CALL)
    function(TERMS, WEIGHTS, long)
    return function


def test_python_and_machine_code_give_the_same_bits(in_machine_code, monkeypatch):
    monkeypatch.setattr(array_routines, "_interpreted", 0)
    monkeypatch.setattr(array_routines, "_built_in", None)  # a small job must not compile
    first, second = np.empty((2, 50))
    assert array_routine(sum_of_products)(TERMS, WEIGHTS, first) == in_machine_code(TERMS, WEIGHTS, second)
    assert first.tobytes() == second.tobytes()
    assert first == pytest.approx(np.cumsum(0.3 * VALUES[PLACES] * WEIGHTS))


def test_many_small_calls_lead_to_compiling(monkeypatch):
    monkeypatch.setattr(array_routines, "_interpreted", array_routines.MOST_BEFORE_COMPILING - 300)
    monkeypatch.setattr(array_routines, "_built_in", lambda *_: lambda *_: "compiled")
    function = array_routine(sum_of_products)
    assert [function(TERMS, WEIGHTS, np.empty(50)) == "compiled" for _ in range(3)] == [False, False, True]


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda a: np.repeat(a, 2)[::2],
        lambda a: pickle.loads(pickle.dumps(a)),
        lambda a: a.astype(">f8"),
    ],
    ids=["list", "gaps", "unpickled", "other byte order"],
)
def test_other_arrays_are_converted(in_machine_code, form):
    terms, sums = Terms(Picks(np.int64(50), PLACES.astype(np.int64)), form(VALUES), 2), np.zeros(50)
    assert in_machine_code(terms, form(WEIGHTS), sums) == sums[-1]
    assert math.isclose(sums[-1], 2 * VALUES[PLACES] @ WEIGHTS)


@pytest.mark.parametrize("arguments", [(TERMS,), (None, WEIGHTS, WEIGHTS), (TERMS._replace(factor="a"),) * 3])
def test_wrong_arguments_raise(in_machine_code, arguments):
    with pytest.raises((TypeError, IndexError, SystemError, ValueError)):
        in_machine_code(*arguments)


@pytest.mark.skipif(not checks_indices(), reason="indices are not checked")
def test_indices_are_checked(in_machine_code):
    with pytest.raises(IndexOutOfRange):
        in_machine_code(TERMS, WEIGHTS, np.empty(49))


def test_a_built_in_function_can_outlive_the_module_that_made_it():
    """That happens at exit. With these settings glibc spoils freed memory, so that reading it crashes."""
    program = """
import gc
from ceo.routines import array_routines
from tests.ceo.test_array_routines import sum_of_products
function = array_routines._built_in(sum_of_products, print)
vars(array_routines).clear()
gc.collect()
assert function.__name__ == "sum_of_products"
"""
    spoiling = {
        "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0",
        "MALLOC_PERTURB_": "255",
        "PYTHONMALLOC": "malloc",
    }
    subprocess.run([sys.executable, "-c", program], env=os.environ | spoiling, cwd=ROOT, check=True)
