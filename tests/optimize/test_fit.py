import pickle

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet, block, equation, unknown
from optimize import Experiment, fit

# NIST Statistical Reference Datasets, nonlinear regression.
NIST = {
    "Misra1a": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        "77.6 114.9 141.1 190.8 239.9 289 332.8 378.4 434.8 477.3 536.8 593.1 689.1 760",
        "10.07 14.73 17.94 23.93 29.61 35.18 40.02 44.82 50.76 55.05 61.01 66.4 75.47 81.78",
        ([500, 1e-4], [250, 5e-4]),
        ([238.94212918, 5.5015643181e-4], [2.7070075241, 7.2668688436e-6], 0.12455138894),
    ),
    "MGH10": (
        lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
        "50 55 60 65 70 75 80 85 90 95 100 105 110 115 120 125",
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872",
        ([2, 4e5, 25000], [0.02, 4000, 250]),
        (
            [5.609636471e-3, 6181.3463463, 345.22363462],
            [1.5687892471e-4, 23.309021107, 0.78486103508],
            87.945855171,
        ),
    ),
}
T = np.array([1.0, 2.0, 3.0])


def model_of(function, x, start, **bounds):
    fs = Flowsheet()
    curve = block(lambda b, x: {"y": function(b, x)})
    fs.add("curve", curve, b=fs.decision("b", start, **bounds), x=fs.parameter("x", x))
    return Model(fs)


@pytest.fixture(scope="module")
def line():
    return model_of(lambda b, t: b * t, T, 0.5)


@pytest.mark.parametrize("name", NIST)
def test_certified_values_from_both_starts(name):
    function, x, y, starts, (values, deviations, least) = NIST[name]
    model = model_of(function, np.array(x.split(), float), starts[0])
    for start in starts:
        result = fit(model, {"curve.y": np.array(y.split(), float)}, start=start)
        assert result.success
        assert not result.undetermined
        np.testing.assert_allclose(result.x, values, rtol=1e-7)
        np.testing.assert_allclose(result.stderr, deviations, rtol=1e-6)
        assert result.fun == pytest.approx(least, rel=1e-9)


def test_errors_of_a_line_and_of_a_parameter_on_its_bound(line):
    result = fit(line, {"curve.y": [1, 2, 4]})
    assert result.x == pytest.approx([17 / 14])
    assert result.stderr == pytest.approx([0.1129], abs=5e-5)
    assert result.intervals[0] == pytest.approx(17 / 14 + 4.302653 * result.stderr[0] * np.array([-1, 1]))
    assert result.interval_valid.all()
    assert result.state["curve.y"] == pytest.approx(17 / 14 * T)

    held = fit(model_of(lambda b, t: b * t, T, 0.5, upper=1), {"curve.y": [1, 2, 4]})
    assert held.success
    assert held.x[0] == 1
    assert held.active_bounds == {"b": "upper"}
    assert not held.interval_valid[0]
    assert np.isnan(held.intervals).all()
    assert "interval invalid" in str(held)


def test_experiments_weights_and_gaps_match_linear_regression():
    model = model_of(lambda b, t: b[0] + b[1] * t, T, [0, 0])
    experiments = [
        Experiment({"curve.y": [1.1, None, 3.2]}),
        Experiment({"curve.y": [3.9, 5.3, 5.8]}, at={"x": T + 3}, weights={"curve.y": [4, 1, 0.25]}),
    ]
    result = fit(model, experiments)
    roots = np.sqrt([1, 1, 4, 1, 0.25])
    values, covariance = np.polyfit([1, 3, 4, 5, 6], [1.1, 3.2, 3.9, 5.3, 5.8], 1, w=roots, cov=True)
    np.testing.assert_allclose(result.x, values[::-1])
    np.testing.assert_allclose(result.covariance, covariance[::-1, ::-1])
    assert result.correlation[0, 1] == pytest.approx(covariance[0, 1] / np.sqrt(covariance.diagonal().prod()))
    assert result.dof == 3
    assert len(result.figures()[0].axes) == 2


def test_a_product_is_undetermined_but_its_neighbour_is_not():
    t = np.arange(1.0, 7)
    y = 2 * t + 1 + 0.01 * (-1) ** t
    result = fit(model_of(lambda b, t: b[0] * b[1] * t + b[2], t, [1, 3, 0, 5]), {"curve.y": y})
    assert result.success
    assert result.undetermined == ["b[0]", "b[1]", "b[3]"]
    assert result.stderr[2] == pytest.approx(np.sqrt(np.polyfit(t, y, 1, cov=True)[1][1, 1]))
    assert "do not determine" in result.message


@pytest.mark.parametrize("start", [[1e20, 35000, 1e-9], [1e30, 40000, 0], [1e10, 20000, 1e-3]])
def test_parameters_thirty_orders_apart(start):
    def rate(b, T):
        return b[0] * np.exp(-b[1] / T) + b[2] * T

    temperatures, truth = np.linspace(560, 660, 12), [4e26, 41540, 3e-6]
    result = fit(model_of(rate, temperatures, start, lower=0), {"curve.y": rate(truth, temperatures)})
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-7)


def test_an_implicit_model_with_trial_points_that_fail():
    @block
    def tank(k, feed):
        c = unknown("c", guess=feed, lower=0)
        equation("balance", feed - c - ceo.sqrt(k) * c**2)
        return {"c": c}

    fs = Flowsheet()
    fs.add("tank", tank, k=fs.decision("k", 100.0), feed=T)
    result = fit(Model(fs), {"tank.c": (np.sqrt(1 + 0.4 * T) - 1) / 0.2})
    assert result.x == pytest.approx([0.01])


def test_a_fit_that_is_cut_short_gives_no_errors():
    model = model_of(lambda b, t: np.exp(b * t), T, 3.0)
    result = fit(model, {"curve.y": [1, 2, 4]}, max_iterations=1)
    assert (result.success, result.status) == (False, "iteration-limit")
    assert np.isnan(result.stderr).all()
    assert fit(model, {"curve.y": [1, 2, 4]}, start=pickle.loads(pickle.dumps(result))).success


def test_a_start_where_nothing_matters_is_no_success():
    result = fit(model_of(lambda b, t: b[0] * b[1] * t, T, [0, 0]), {"curve.y": T})
    assert not result.success


@pytest.mark.parametrize(
    ("observed", "options", "cause"),
    [
        ({"curve.z": T}, {}, "curve.y"),
        ({"curve.y": [1, 2]}, {}, r"shape \(3,\)"),
        ({"curve.y": [np.nan] * 3}, {}, "missing"),
        ({"curve.y": [1, 2, np.inf]}, {}, "infinite"),
        ({"curve.y": T}, {"weights": {"curve.y": -1}}, "weight"),
        ({"curve.y": T}, {"weights": {"y": 1}}, "no observations"),
        (Experiment({"curve.y": T}, at={"b": 1}), {}, "is a decision"),
        (T, {}, "block.port"),
    ],
)
def test_bad_input(line, observed, options, cause):
    with pytest.raises(ceo.Error, match=cause):
        fit(line, observed, **options)
