import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet, Stream, block, ode
from flowtape.examples import williams_otto
from optimize import Status, coordinate, solve
from optimize.decomposition import subsystem

HALVES = {"front": ["mixer", "reactor"], "back": ["decanter", "column", "splitter"]}


@pytest.mark.parametrize(("specified", "parts"), [(False, None), (False, HALVES), (True, None)])
def test_a_steady_plant_with_a_recycle_agrees_with_its_whole_optimum(specified, parts):
    model = Model(williams_otto.flowsheet(specified))
    whole, result = solve(model), coordinate(model, parts)
    assert result.success and result.nit <= 50
    assert result.fun == pytest.approx(121.1087666, rel=1e-8)
    # The optimum is flat: the default tol of 1e-7 on the slopes leaves about 1e-5 in the decisions.
    assert result.x == pytest.approx(whole.x, rel=1e-4)
    assert sum(result.parts.values()) == pytest.approx(result.fun, rel=1e-5)
    assert result.streams["recycle"] == pytest.approx(whole.state["recycle"], rel=1e-4, abs=1e-4)


def tank(t, y, inflow, u, k):
    rate = k * u * y[0] ** 2
    return [inflow - y[0] - rate, (y[0] - 0.5) ** 2 + 0.1 * u**2, y[0]]


def chain(count, times):
    fs, kind, inflow = Flowsheet(), ode(tank, times, ["inflow", "u"]), 1 + 0.5 * np.sin(times[1:])
    costs = []
    for k in range(count):
        u = fs.decision(f"u{k}", np.full(len(times) - 1, 0.2), lower=0, upper=0.6)
        y = fs.add(f"tank{k}", kind, y0=[0.8, 0, 0], inflow=inflow, u=u, k=1 + 0.1 * k).y
        inflow = np.diff(y[:, 2]) / np.diff(times)
        costs.append(y[-1, 1])
    fs.minimize(sum(costs) / count)
    return Model(fs)


def test_a_chain_of_ten_dynamic_subsystems_agrees_with_its_whole_optimum():
    times = np.array([0, 0.5, 1, 2, 3, 5])
    model = chain(10, times)
    whole, result = solve(model), coordinate(model)
    assert result.success and len(result.parts) == 10
    assert result.fun == pytest.approx(whole.fun, rel=1e-8)
    assert result.x == pytest.approx(whole.x, abs=1e-4)
    assert result.routes["tank4.inflow"] == ("tank3", "tank4")
    assert result.times["tank4.inflow"] == pytest.approx(times)
    # More of the last stream changes the last tank's cost alone, and a price is a gain per unit of time.
    fs = Flowsheet()
    inflow = fs.decision("inflow", result.streams["tank9.inflow"])
    last = fs.add(
        "last",
        ode(tank, times, ["inflow", "u"]),
        y0=[0.8, 0, 0],
        inflow=inflow,
        u=result.decisions["u9"],
        k=1.9,
    )
    fs.minimize(last.y[-1, 1] / 10)
    slopes = Model(fs).simulate().gradient()["inflow"]
    assert result.prices["tank9.inflow"] == pytest.approx(-slopes / np.diff(times), abs=1e-6)
    (figure,) = result.figures()
    assert [panel.get_title() for panel in figure.axes][:3] == ["Controls", "Streams", "Prices"]
    assert "Prices over time" in repr(result)


@pytest.mark.parametrize("seed", range(4))
def test_a_subsystem_with_no_cost_of_its_own_may_start_at_its_optimum(seed):
    model = Model(williams_otto.flowsheet())
    result = coordinate(model, start=model.x0 * np.random.default_rng(seed).normal(1, 1e-10, 5))
    assert result.success and result.fun == pytest.approx(121.1087666)


@block
def maker(u):
    return {"out": u, "cost": ((u - 3) ** 2).sum()}


@block
def user(feed, bend=1.0):
    return {"cost": bend * ((feed - 1) ** 2).sum()}


def pair(bend=1.0, sense=1, scale=1.0, shape=(), **limits):
    """With a bend of 1 the stream is 2 and its price -2. With -0.5 the user's problem is concave."""
    fs = Flowsheet()
    made = fs.add("maker", maker, u=fs.decision("u", np.full(shape, 0.5), **limits))
    used = fs.add("user", user, feed=made.out, bend=fs.parameter("bend", bend))
    (fs.minimize if sense > 0 else fs.maximize)(sense * scale * (made.cost + used.cost))
    return fs, made


@pytest.mark.parametrize("method", ["newton", "original"])
@pytest.mark.parametrize(("sense", "scale"), [(1, 1.0), (-1, 1e9), (1, 1e-6)])
def test_both_methods_find_the_closed_form_of_a_convex_pair(method, sense, scale):
    result = coordinate(Model(pair(sense=sense, scale=scale)[0]), method=method)
    assert result.success
    assert [result.x[0], result.prices["maker.out"] / scale, result.fun / scale] == pytest.approx(
        [2, -2, 2 * sense]
    )


def test_the_original_method_goes_instant_by_instant_and_can_be_damped():
    model = Model(pair(shape=(4,))[0])
    result = coordinate(model, method="original", times=[0, 1, 3, 4, 8])
    assert result.prices["maker.out"] == pytest.approx(-2 / np.array([1, 2, 1, 4]))
    assert (result.nit, result.nfev) == (1, 3)
    history = coordinate(model, method="original", step=0.5, max_iterations=2).history
    assert history[2].violation == pytest.approx(history[0].violation / 4)


def test_a_saddle_defeats_the_original_method_only_and_it_says_so():
    model = Model(pair(bend=-0.5)[0])
    result = coordinate(model)
    assert result.success and [result.x[0], result.prices["maker.out"]] == pytest.approx([5, 4])
    failed = coordinate(model, method="original", prices=result.prices)
    assert not failed.success
    assert "saddle" in failed.message and "'user'" in failed.message


def test_a_result_restarts_a_coordination_with_its_parameters():
    model = Model(pair()[0])
    first = coordinate(model, start={"bend": 3.0})
    again = coordinate(model, start=first, prices=first.prices)
    assert first.x == pytest.approx([1.5]) and again.success and again.nit == 0


def test_shared_decisions_a_shared_limit_and_a_criterion_that_is_no_sum():
    fs = Flowsheet()
    a, b, common = fs.decision("a", 1.0), fs.decision("b", 1.0), fs.decision("common", 1.0, 0.5, 4)
    first, second = fs.add("first", maker, u=a * common), fs.add("second", maker, u=b + common)
    third = fs.add("third", user, feed=first.out - second.out)
    fs.constrain("budget", a + b + common, upper=2)
    fs.decision("idle", 7.0)
    fs.minimize((1 + first.cost) * (1 + second.cost) + third.cost)
    whole, result = solve(Model(fs)), coordinate(Model(fs))
    assert result.success
    assert result.x == pytest.approx(whole.x, abs=1e-5)
    assert result.multipliers["budget"] == pytest.approx(whole.multipliers["budget"], rel=1e-5)


def test_streams_with_an_absent_component_keep_their_form():
    @block
    def warm(T):
        return {"out": Stream([1e-3 * T, 0.0], T, 1e5), "cost": (T - 300) ** 2}

    @block
    def use(feed):
        return {"cost": (feed.T - 400) ** 2 + 1e4 * feed.total + 1e-5 * feed.P}

    fs = Flowsheet()
    first = fs.add("warm", warm, T=fs.decision("T", 320, 280, 500))
    fs.minimize(first.cost + fs.add("use", use, feed=first.out).cost)
    result = coordinate(Model(fs))
    assert result.success and pytest.approx(347.5) == result.streams["warm.out"].T
    assert [result.prices["warm.out"].flows[0], result.prices["warm.out"].T] == pytest.approx([-1e4, 105])


def test_subsystems_with_nothing_between_them():
    fs = Flowsheet()
    fs.minimize(fs.add("one", maker, u=fs.decision("u", 0.0)).cost + fs.add("two", user, feed=5.0).cost)
    result = coordinate(Model(fs))
    assert result.success and [*result.x, result.fun] == pytest.approx([3, 16])


def test_streams_that_cannot_agree_are_never_a_success():
    fs, made = pair(upper=1)
    fs.constrain("enough", fs.add("needy", maker, u=made.out).out, lower=2)
    result = coordinate(Model(fs))
    assert not result.success and result.violation > 0.1
    assert "disagree" in result.message and "maker.out" in result.message


def test_limits_callbacks_and_ctrl_c():
    model = Model(williams_otto.flowsheet())
    assert coordinate(model, max_iterations=1).status == Status.ITERATION_LIMIT
    assert coordinate(model, time_limit=0).status == Status.TIME_LIMIT
    assert coordinate(model, callback=lambda row: row.iteration == 1).nit == 1

    def interrupt(row):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        coordinate(model, callback=interrupt)
    assert stop.value.result.status == Status.INTERRUPTED and not stop.value.result.success


def test_each_subsystem_is_built_once_on_threads(monkeypatch):
    built = []
    monkeypatch.setattr(subsystem, "Model", lambda fs: built.append(fs.name) or Model(fs))
    model = Model(williams_otto.flowsheet())
    with ThreadPoolExecutor(2) as first, ThreadPoolExecutor(1) as second:
        result = coordinate(model, executor=[first, second])
    assert sorted(built) == sorted(result.parts) and result.nfev > 5
    assert result.x == pytest.approx(solve(model).x, rel=1e-5)
    assert pickle.loads(pickle.dumps(result)).fun == result.fun


def test_on_processes():
    model = chain(3, np.arange(4.0))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert coordinate(model, executor=pool).x == pytest.approx(coordinate(model).x, abs=1e-12)


def test_on_dask():
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(processes=True, **local) as cluster, distributed.Client(cluster) as client:
        assert coordinate(Model(pair()[0]), executor=client).x == pytest.approx([2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": {"a": ["maker"], "b": ["usr"]}}, "Did you mean 'user'"),
        ({"parts": {"a": ["maker"]}}, "No part holds 'user'"),
        ({"parts": {"a": ["maker", "user"]}}, "at least two"),
        ({"parts": {"a": ["maker", "user"], "b": "user"}}, "both 'a' and 'b'"),
        ({"parts": ["maker", "user"]}, "must map"),
        ({"method": "orignal"}, "Did you mean 'original'"),
        ({"step": 0.5}, "damps"),
        ({"prices": {"maker.ot": 1}}, "Did you mean 'maker.out'"),
        ({"prices": {"maker.out": np.inf}}, "finite"),
        ({"times": [1, 0]}, "rising"),
        ({"tol": 0}, "tol = 0"),
        ({"executor": 2}, "cannot run"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ceo.InputError, match=message):
        coordinate(Model(pair()[0]), **options)
