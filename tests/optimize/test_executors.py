"""Executors that lose their workers."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet, external
from flowtape.examples import ngl, williams_otto
from optimize import Status, coordinate, multistart, sweep, synthesize_sequence
from optimize.core import driver
from optimize.parallel.process_pool import ProcessPool
from optimize.synthesis.sequences import sequence_search as search

METHODS = [method for method in ("spawn", "fork") if method in multiprocessing.get_all_start_methods()]


class Deserted(Executor):
    """Its last worker leaves after so many tasks."""

    def __init__(self, tasks=0):
        self.tasks, self.unanswered = tasks, []

    def submit(self, function, /, *arguments):
        future, self.tasks = Future(), self.tasks - 1
        if self.tasks < 0:
            self.unanswered.append(future)
        else:
            future.set_result(function(*arguments))
        return future


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(driver, "GRACE_SECONDS", 0)
    monkeypatch.setattr(search, "FIRST_SECONDS", 0)


def fragile():
    """A bowl, whose code ends its process where x is over 8."""

    def bowl(x):
        if x > 8:
            os._exit(7)
        return {"y": (x - 1) ** 2}

    fs = Flowsheet()
    fs.minimize(fs.add("bowl", external(bowl, {"y": ()}), x=fs.decision("x", 2, lower=0, upper=10)).y)
    return Model(fs)


@pytest.mark.parametrize(
    "run",
    [
        lambda **given: multistart(Model(williams_otto.flowsheet()), 3, **given),
        lambda **given: multistart(fragile(), 3, **given),
        lambda **given: coordinate(Model(williams_otto.flowsheet()), **given),
        lambda **given: synthesize_sequence(ngl.separation(), **given),
    ],
    ids=["multistart", "multistart with external code", "coordinate", "sequence"],
)
def test_the_time_limit_ends_a_search_with_no_workers(impatient, run):
    result = run(executor=(pool := Deserted()), time_limit=0)
    assert result.status == Status.TIME_LIMIT and not result.success and "has workers" in repr(result)
    assert pool.unanswered and all(future.cancelled() for future in pool.unanswered)


@pytest.mark.parametrize("optimize", [False, True])
def test_the_time_limit_ends_a_sweep_with_no_workers(impatient, optimize):
    found = sweep(fragile(), {"x": [1, 2]}, optimize=optimize, executor=Deserted(), time_limit=0)
    assert not found.success.any() and "has workers" in found.errors[1]


def test_the_runs_that_ended_before_the_workers_left_are_kept(impatient):
    best = multistart(fragile(), [[2], [3], [4]], executor=Deserted(2), time_limit=0)
    assert len(best.runs) == 2 and best.status == Status.TIME_LIMIT and best.fun == 1


def test_the_time_limit_holds_on_a_dask_cluster_with_no_workers(impatient):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, **local) as cluster, distributed.Client(cluster) as client:
        best = multistart(fragile(), [[2], [3]], executor=client, time_limit=0)
    assert best.status == Status.TIME_LIMIT and best.runs == []


def test_a_start_that_ends_its_process_fails_no_other():
    before = set(multiprocessing.active_children())
    with ProcessPool(2) as pool:
        best = multistart(fragile(), [[2], [9], [3], [4], [5], [6], [7], [0]], executor=pool)
    assert [run.success for run in best.runs] == [True, False, *[True] * 6]
    assert "exit code 7" in best.runs[1].message and best.x == pytest.approx([1])
    assert set(multiprocessing.active_children()) <= before


def test_a_case_that_ends_its_process_fails_no_other():
    x = np.array([0, 1, 9, 3])
    with ProcessPool(1) as pool:
        found = sweep(fragile(), {"x": x}, executor=pool)
    assert list(found.errors) == [2] and "exit code 7" in found.errors[2]
    assert found["criterion"][x < 8].tolist() == [1, 0, 4]


@pytest.mark.parametrize("started", [False, True])
def test_closing_our_pool_ends_the_tasks_that_still_run(started):
    before = set(multiprocessing.active_children())
    with ProcessPool(1) as pool:
        if started:
            assert pool.submit(os.getpid).result() != os.getpid()
        futures = [pool.submit(time.sleep, 1000) for _ in range(3)]
        while not futures[0].running():
            time.sleep(0.01)
    assert all(future.done() for future in futures) and set(multiprocessing.active_children()) <= before


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("method", METHODS)
def test_on_a_users_pool_the_unfinished_tasks_fail_and_say_why(method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        best = multistart(fragile(), [[2], [9], [3]], executor=pool)
        assert [run.success for run in best.runs] == [True, False, False] and best.x == pytest.approx([1])
        assert all("make a new pool" in run.message for run in best.runs[1:])
        found = sweep(fragile(), {"x": [1, 2]}, executor=pool)
        assert not found.success.any() and "make a new pool" in found.errors[0]
        with pytest.raises(ceo.Error, match="lost a worker"):
            synthesize_sequence(ngl.separation(), executor=pool)


PLANT = """
import os
from blocks import Flowsheet, external

def bowl(x):
    if x > 7.5:
        os._exit(7)
    return {"y": (x - 1) ** 2}

fs = Flowsheet()
fs.minimize(fs.add("bowl", external(bowl, {"y": ()}), x=fs.decision("x", 2, lower=0, upper=10)).y)
"""


@pytest.mark.slow
def test_the_command_line_survives_starts_that_it_spreads_over_a_crash(tmp_path):
    (tmp_path / "plant.py").write_text(PLANT)
    words = ["optimize", "plant.py", "--starts", "5", "--workers", "2", "--json"]
    output = subprocess.check_output([sys.executable, "-m", "flowtape", *words], cwd=tmp_path)
    assert json.loads(output)["decisions"]["x"] == pytest.approx(1)
