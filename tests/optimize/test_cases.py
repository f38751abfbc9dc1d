import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet
from optimize import Status, multistart, solve, sweep
from optimize.parallel.executors import run_tasks


@pytest.fixture(scope="module")
def wells():
    """Two wells in x, the left one deeper for a positive tilt. There is no value for y <= 0."""
    fs = Flowsheet("wells")
    x, y = fs.decision("x", 1.5, lower=-2, upper=2), fs.decision("y", 2.0, lower=-1, upper=3)
    tilt, weights = fs.parameter("tilt", 0.5), fs.parameter("weights", np.ones(2))
    fs.constrain("room", ceo.array([x, y]), upper=10)
    fs.minimize(weights[0] * (x**2 - 1) ** 2 + tilt * x + weights[1] * (y - ceo.log(y)))
    return Model(fs)


def depth(x, y, tilt=0.5):
    return (x**2 - 1) ** 2 + tilt * x + y - np.log(y)


def bottoms(tilt):
    """The left and the right minimum in x."""
    return np.sort(np.roots([4, 0, -4, tilt]))[[0, 2]]


def same_runs(first, second):
    return [(run.fun, run.nit, *run.x) for run in first.runs] == [
        (run.fun, run.nit, *run.x) for run in second.runs
    ]


def test_multistart_finds_the_deeper_well(wells):
    left, right = bottoms(0.3)
    assert solve(wells, start={"tilt": 0.3}).x[0] == pytest.approx(right)
    best = multistart(wells, 10, start={"tilt": 0.3})
    assert best.success and best.x == pytest.approx([left, 1]) and best.state["tilt"] == 0.3
    assert [each.fun for each in best.optima] == pytest.approx([depth(left, 1, 0.3), depth(right, 1, 0.3)])
    assert sum(each.count for each in best.optima) == 10 and "Optima from 10 starts" in repr(best)
    assert best.sensitivities().criterion["tilt"] == pytest.approx(left)
    assert not same_runs(best, multistart(wells, 10, start={"tilt": 0.3}, seed=1))


def test_a_failed_start_loses_no_other(wells):
    best = multistart(wells, [[1, -0.5], {"x": -1.5}])
    assert [run.status for run in best.runs] == [Status.FAILED, Status.CONVERGED]
    assert "log" in best.runs[0].message and best.x[0] == pytest.approx(bottoms(0.5)[0])
    nothing = multistart(wells, [[1, -0.5]])
    assert not nothing.success and "log" in repr(nothing)


def test_multistart_stops_and_keeps_its_best(wells):
    assert len(multistart(wells, 9, callback=lambda progress: progress.iteration == 3).runs) == 3
    assert multistart(wells, 3, time_limit=0).status == Status.TIME_LIMIT

    def press(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(wells, 9, callback=press)
    assert caught.value.result.x[0] == pytest.approx(bottoms(0.5)[1])


def test_sweep_over_a_grid_with_failures(wells):
    y, tilt = np.linspace(-0.45, 2.55, 31), np.linspace(0, 1, 40)
    found = sweep(wells, {"y": y, "tilt": tilt}, start={"x": 0.5})
    assert found.shape == (31, 40) and (found.success == (y > 0)[:, None]).all()
    assert found["criterion"][5:] == pytest.approx(depth(0.5, y[5:, None], tilt))
    assert np.isnan(found["criterion"][:5]).all() and "log" in found.errors[0]
    assert found["room"].shape == (31, 40, 2) and "200 of 1240" in repr(found) and len(found.figures()) == 1
    with ThreadPoolExecutor(3) as pool:
        threaded = sweep(wells, {"y": y, "tilt": tilt}, start={"x": 0.5}, executor=pool)
    assert np.array_equal(threaded["criterion"], found["criterion"], equal_nan=True)


def test_sweep_side_by_side_over_arrays_and_entries(wells):
    found = sweep(wells, {"x": [0, 2], "weights": [[1, 0], [2, 0]]}, grid=False)
    assert found["criterion"] == pytest.approx([1, 19])
    assert sweep(wells, {"weights[1]": [0, 1]})["criterion"] == pytest.approx([2.3125, depth(1.5, 2)])


def test_sweep_optimises_each_case_and_holds_swept_decisions(wells):
    found = sweep(wells, {"tilt": [0.1, 0.4], "y": [-1, 2]}, optimize=True, hessian="bfgs")
    x = np.array([bottoms(0.1)[1], bottoms(0.4)[1]])
    assert found.success.tolist() == [[False, True]] * 2 and found["x"][:, 1] == pytest.approx(x)
    assert found["criterion"][:, 1] == pytest.approx(depth(x, 2, np.array([0.1, 0.4])))
    assert found.results[1].decisions["y"] == 2


def test_a_stopped_sweep_marks_the_cases_left(wells):
    found = sweep(wells, {"tilt": [0.1, 0.2, 0.3]}, optimize=True, callback=lambda progress: True)
    assert found.success.tolist() == [True, False, False] and "stopped" in found.errors[2]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: multistart(model, 0), "no start"),
        (lambda model: multistart(model, 3, method="newton"), "no method"),
        (lambda model: multistart(model, 3, executor=4), "Executor"),
        (lambda model: multistart(model, [[1, 2, 3]]), "2 free decisions"),
        (lambda model: sweep(model, {}), "nothing to sweep"),
        (lambda model: sweep(model, {"tlit": [1]}), "'tilt'"),
        (lambda model: sweep(model, {"room": [1]}), "cannot be set"),
        (lambda model: sweep(model, {"x": 1}), "list of finite values"),
        (lambda model: sweep(model, {"x": [1, np.nan]}), "list of finite values"),
        (lambda model: sweep(model, {"x": [1], "y": [1, 2]}, grid=False), "equally long"),
        (lambda model: sweep(model, {"x": [1]}, tol=1e-3), "optimize=True"),
        (lambda model: sweep(model, dict.fromkeys(["x", "y", "tilt"], range(1000))), "the limit is"),
    ],
)
def test_bad_requests_are_refused(wells, call, words):
    with pytest.raises(ceo.InputError, match=words):
        call(wells)


def test_tasks_not_begun_are_cancelled_when_the_caller_stops():
    begun = []
    with ThreadPoolExecutor(1) as pool:
        for _ in run_tasks(lambda seen, task: seen.append(task) or time.sleep(0.02), begun, range(200), pool):
            break
    assert len(begun) < 200


def test_a_process_pool_gives_the_serial_result(wells):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert same_runs(multistart(wells, 6, executor=pool), multistart(wells, 6))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(wells):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "processes": True, "threads_per_worker": 1}
    local |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, distributed.Client(cluster) as client:
        best = multistart(wells, 8, executor=client)
        found = sweep(wells, {"y": [-1, 1, 2]}, executor=client.get_executor())
    assert same_runs(best, multistart(wells, 8)) and best.state.criterion == pytest.approx(best.fun)
    assert found["criterion"][1:] == pytest.approx(depth(1.5, np.array([1, 2]))) and list(found.errors) == [0]
