"""A plant outside flowtape: as a function of arrays, in SciPy, in JAX and in PyTorch."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import hybrid_plant as hybrid
import numpy as np
import pytest
from hybrid_plant import FEED, FEEDS, FLOOD, POINT, WEIGHTS
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from adjoint import BlockError, ConvergenceError, Model, RangeWarning
from adjoint.bridges.flat_function import FlatFunction
from blocks import Flowsheet, FlowsheetError, Stream, block, caution, external, starter
from ceo import InputError

COTANGENTS = np.array([2.0, -1.0]), 0.5


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_in_another_library(library):
    """In a process of its own, since a library's threads would upset the tests that fork."""
    if find_spec(library) is None:
        pytest.skip(f"{library} is not installed")
    cases = Path(__file__).parent / "bridges" / f"in_{library}.py"
    command = [sys.executable, "-m", "pytest", "--tb=short", "--noconftest", "-p", "no:cacheprovider", cases]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModuleNotFoundError, match="pip install torch"):
        hybrid.function().torch()


def test_values_and_the_pullback_match_the_complex_step():
    (out, back), pullback = hybrid.function().vjp(FEED, WEIGHTS)
    assert_allclose([*out, back], hybrid.expected(POINT), rtol=1e-9)
    by_feed, by_weights = pullback(COTANGENTS)
    assert np.shape(by_feed) == np.shape(back) == () and by_weights.shape == (3, 3)
    assert_allclose(
        np.append(by_feed, by_weights), np.append(*COTANGENTS) @ hybrid.jacobian(POINT), atol=1e-9
    )


def test_nothing_leaks_between_the_users_of_a_model():
    model, function = hybrid.model(), hybrid.function()
    declared = model.value(model.x0)
    _, pullback = function.vjp(FEED, 2 * WEIGHTS)
    assert model.value(model.x0) == pytest.approx(declared, rel=1e-9)
    model.value([3.0, 0.1])
    slopes = np.append(*COTANGENTS) @ hybrid.jacobian(np.append(FEED, 2 * WEIGHTS))
    assert_allclose(np.append(*pullback(COTANGENTS)), slopes, atol=1e-9)
    function(FEEDS, 3 * WEIGHTS)
    (back,) = model.function(["share"], ["back"])(0.2)
    assert back == pytest.approx(hybrid.expected(POINT, share=0.2)[2], rel=1e-9)


def test_parts_of_arrays_and_the_criterion():
    function = hybrid.model().function(["weights[2]", "weights[0, 1]"], ["reactor.out[1]", "criterion"])
    weights = WEIGHTS.copy()
    weights[2], weights[0, 1] = [1, 2, 3], 0.9
    made, left, back = hybrid.expected(np.append(FEED, weights))
    assert_allclose(function([1, 2, 3], 0.9), [left, 3 * made - FEED - 0.2 * (FEED + back) ** 2], rtol=1e-9)


def test_slices_and_named_expressions():
    function = hybrid.model().function(["weights[::-1, 1]"], ["yields[:1]"])
    (found,), pullback = function.vjp(WEIGHTS[::-1, 1])
    assert_allclose(found, hybrid.expected(POINT)[:1] / FEED, rtol=1e-9)
    slopes = hybrid.jacobian(POINT)[0, 1:].reshape(3, 3) / FEED
    assert_allclose(pullback(([1.0],))[0], slopes[::-1, 1], atol=1e-9)


@pytest.mark.parametrize("count", [0, 1, 5, 70])  # the last runs in vector lanes
def test_each_point_of_a_batch_has_its_own_cotangents(count):
    random, function = np.random.default_rng(0), hybrid.function()
    feeds, weights = random.uniform(0.5, 3, count), random.normal(size=(count, 3))
    (out, back), pullback = function.vjp(feeds, WEIGHTS)
    by_feed, by_weights = pullback((weights[:, :2], weights[:, 2]))
    assert out.shape == (count, 2) and by_feed.shape == (count,)
    total = np.zeros((3, 3))
    for row, feed in enumerate(feeds):
        alone, pull = function.vjp(feed, WEIGHTS)
        slopes = pull((weights[row, :2], weights[row, 2]))
        assert_allclose([*out[row], back[row], by_feed[row]], [*alone[0], alone[1], slopes[0]], atol=1e-8)
        total += slopes[1]
    assert_allclose(by_weights, total, atol=1e-7)


def test_threads_share_a_function_and_it_pickles():
    function = pickle.loads(pickle.dumps(hybrid.function()))
    with ThreadPoolExecutor(4) as pool:
        found = list(
            pool.map(lambda feed: function.vjp(feed, WEIGHTS)[1](((1, 0), 0))[0], np.tile(FEEDS, 20))
        )
    expected = [hybrid.expected(hybrid.at_feed(feed + 1e-30j))[0].imag * 1e30 for feed in FEEDS]
    assert_allclose(found, np.tile(expected, 20), atol=1e-9)


def test_no_steady_state_raises():
    with pytest.raises(ConvergenceError, match="recycle 'back'"):
        hybrid.function()(FLOOD, WEIGHTS)
    with pytest.raises(ConvergenceError, match="row 1"):
        hybrid.function()([FEED, FLOOD], WEIGHTS)
    with pytest.raises(ConvergenceError, match="recycle 'back'"):
        hybrid.model().nlp()["fun"]([FLOOD, 0.5])


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (["fed"], ["back"], "'feed'"),
        (["back"], ["back"], "not a decision or a parameter"),
        (["feed"], ["reactor.outt"], "reactor.out"),
        (["weights", "weights[0]"], ["back"], "overlap"),
        ([], ["back"], "one or more names"),
        ({"feed", "share"}, ["back"], "a list"),
        (["feed"], [3], "names"),
    ],
)
def test_wrong_names_are_refused(inputs, outputs, message):
    with pytest.raises((InputError, FlowsheetError), match=message):
        hybrid.model().function(inputs, outputs)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((FEED,), "one array for each input"),
        ((FEED, 1.0), r"'weights' has shape \(\). Give shape \(3, 3\)"),
        ((np.ones((2, 1)), np.ones((2, 3, 3))), "the same leading axes"),
        ((1j, WEIGHTS), "real numbers"),
        (("1.5", WEIGHTS), "real numbers"),
        ((None, WEIGHTS), "not None"),
        ((FEED, [[1, 2, 3], [4]]), "no array of numbers"),
        ((np.nan, WEIGHTS), "'feed' is given as nan"),
        (([1, np.inf], WEIGHTS), "In row 1, 'feed' is inf"),
    ],
)
def test_wrong_arrays_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        hybrid.function()(*values)


@pytest.mark.parametrize(
    ("cotangents", "message"),
    [
        (np.ones(2), "a tuple"),
        ((np.ones(3), 1.0), "'reactor.out' has shape"),
        ((np.ones(2), np.ones(4)), "leading axes"),
        ((np.ones(2), np.nan), "holds nan"),
    ],
)
def test_wrong_cotangents_are_refused(cotangents, message):
    with pytest.raises(InputError, match=message):
        hybrid.function().vjp(FEED, WEIGHTS)[1](cotangents)


@block
def meter(feed, gain):
    caution(gain < 10, "The gain is high.")
    return {"reading": np.sqrt(gain) * feed.flows[0] * feed.T**20}


def metered():
    fs = Flowsheet()
    fs.add("meter", meter, feed=fs.parameter("feed", Stream([1, 2], 300, 1e5)), gain=fs.decision("gain", 1))
    return Model(fs)


def test_a_stream_is_its_flows_then_its_temperature_and_pressure():
    function = metered().function(["feed"], ["meter.reading"])
    assert function(Stream([3, 4], 2, 1e5)) == function([3, 4, 2, 1e5]) == (3 * 2**20,)
    with pytest.raises(InputError, match="its flows, T and P"):
        function([3, 4])


@pytest.mark.parametrize("gain", [20, [1, 20]])
def test_warnings_are_given(gain):
    with pytest.warns(RangeWarning, match="gain is high"):
        metered().function(["gain"], ["meter.reading"])(gain)


def test_an_infinite_slope_and_an_overflow_raise():
    model = metered()
    with pytest.raises(BlockError, match="'meter'"):
        model.function(["gain"], ["meter.reading"]).vjp(0.0)[1]((1.0,))
    flat = FlatFunction(model.compiled, model.compiled.x_slots, model.compiled.slots(["meter.reading"]))
    with pytest.raises(BlockError, match="inf as float32"):
        flat.product(False, np.ones(1, np.float32))


def test_a_freed_decision_is_an_output():
    fs = Flowsheet()
    x, target = fs.decision("x", 1.0), fs.parameter("target", 4.0)
    fs.specify("square", x * x, equals=target, vary=x)
    (root,), pullback = Model(fs).function(["target"], ["x"]).vjp(9.0)
    assert_allclose([root, *pullback([1.0])], [3, 1 / 6])
    with pytest.raises(InputError, match="a specification varies it"):
        Model(fs).function(["x"], ["square"])


def test_a_guess_is_no_output():
    fs = Flowsheet()
    fs.add("start", starter(lambda x: {"y": x * x}, {"y": ()}), x=fs.decision("x", 2.0))
    with pytest.raises(InputError, match="a starter's guess"):
        Model(fs).function(["x"], ["start.y"])


def hock_schittkowski_71():
    fs = Flowsheet()
    x = fs.decision("x", [1, 5, 5, 1], lower=1, upper=5)
    fs.constrain("both", [x.prod(), x @ x], lower=[25, 40], upper=[np.inf, 40])
    fs.maximize(-x[0] * x[3] * x[:3].sum() - x[2])
    return Model(fs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("method", "hessian"), [(None, False), ("trust-constr", False), ("trust-constr", True)]
)
def test_scipy_finds_a_published_optimum_from_a_start_on_the_bounds(method, hessian):
    found = minimize(**hock_schittkowski_71().nlp(hessian=hessian), method=method)
    assert found.success and found.fun == pytest.approx(17.0140173, rel=1e-5)
    assert_allclose(found.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-3)


def test_second_derivatives_for_scipy_match_differences():
    keywords, x = hock_schittkowski_71().nlp(hessian=True), np.array([1.5, 2, 3, 4])

    def differences(gradient):
        return [np.ravel(gradient(x + step) - gradient(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)]

    assert_allclose(keywords["hess"](x), differences(keywords["jac"]), atol=1e-7)
    for constraint in keywords["constraints"]:
        assert_allclose(constraint.hess(x, [3.0]) / 3, differences(constraint.jac), atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [None, "L-BFGS-B", "SLSQP"])
def test_scipy_maximises_a_recycle_plant_within_bounds(method):
    def loss(x):
        made, _, back = hybrid.expected(hybrid.at_feed(x[0]), share=x[1])
        return x[0] + 0.2 * (x[0] + back) ** 2 - 3 * made

    expected = minimize(loss, [1, 0.5], bounds=[(0.1, 5), (0, 0.9)], tol=1e-12)
    found = minimize(**hybrid.model().nlp(), method=method, tol=1e-12)
    assert_allclose([found.fun, *found.x], [expected.fun, *expected.x], atol=1e-5)


def test_costly_code_runs_once_for_each_point_of_scipy():
    seen = []

    def parabola(x):
        seen.append(float(x))
        return {"y": (x - 2) ** 2}

    fs = Flowsheet()
    y = fs.add(
        "code", external(parabola, {"y": ()}, lambda x: {"y": {"x": 2 * (x - 2)}}), x=fs.decision("x", 0)
    ).y
    fs.constrain("far", y, lower=1)
    fs.minimize(y)
    keywords = Model(fs).nlp()
    seen.clear()
    assert minimize(**keywords).fun == pytest.approx(1) and len(seen) == len(set(seen))


def test_scipy_is_not_given_what_it_cannot_solve():
    fs = Flowsheet()
    trays = fs.integer("trays", 3, 1, 9)
    with pytest.raises(InputError, match="no criterion"):
        Model(fs).nlp()
    fs.minimize(trays)
    with pytest.raises(InputError, match="fractions for the integers 'trays'"):
        Model(fs).nlp()
