"""Experiments with their own times, replicates and tables, and the design of experiments."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import ceo
from adjoint import Model, sensitivity
from blocks import Flowsheet, ode, require
from optimize import Experiment, fit, solve

GRID = np.array([0.0, 1.0, 2.0, 4.0])


def rates(t, y, k, heat):
    require(y[0] < 50, "there is too much: {y}.", y=y[0])
    return [-k * heat * y[0], k * heat * y[0]]


def made(t, k, first=1.0):
    """The heat is 1 until t = 2, and 2 afterwards."""
    return first * (1 - np.exp(-k * (t + np.maximum(t - 2, 0))))


def batch():
    fs = Flowsheet()
    k, first = fs.decision("k", 0.2, scale="log"), fs.parameter("first", 1.0)
    run = fs.add("run", ode(rates, GRID, controls="heat", rtol=1e-10), y0=[first, 0], k=k, heat=[1, 1, 2])
    fs.expression("conversion", run.y[:, 1] / first)
    fs.expression("per reacted", k * run.y[:, 1] / (first - run.y[:, 0]))  # 0 / 0 at the start
    return fs, run, k


@pytest.fixture(scope="module")
def model():
    return Model(batch()[0])


def noisy(values):
    return values + 0.01 * np.cos(7 * np.arange(len(values)))


def test_each_experiment_has_its_own_times_and_replicates(model):
    early, late = np.array([0.7, 0.1 + 0.2, 0.7, 1.0]), np.array([3.3, 2.5, 4.0])
    first, second = noisy(made(early, 0.5)), noisy(made(late, 0.5, 2.0))
    result = fit(
        model,
        [
            Experiment({"run.y[:, 1]": first}, times=early),
            Experiment({"run.y[:, 1]": second, "t": late}, at={"first": 2.0}),
        ],
    )
    t, scale = np.append(early, late), np.repeat([1.0, 2.0], [4, 3])
    k, covariance = curve_fit(lambda t, k: made(t, k, scale), t, np.append(first, second))
    np.testing.assert_allclose([result.x, result.covariance[0]], [k, covariance[0]], rtol=1e-5)
    np.testing.assert_allclose(result.fitted[1]["run.y[:, 1]"], made(late, *k, 2.0), rtol=1e-6)
    np.testing.assert_allclose(result.states[1]["conversion"], made(GRID, *k), rtol=1e-6)
    assert result.figures()[0].axes[0].get_xlabel() == "time"


def test_slices_expressions_and_stacked_replicates(model):
    exact = made(GRID, 0.5)
    for observed in (
        {"run.y[1:, [1, 0]]": np.transpose([exact, 1 - exact])[1:]},
        {"run.y[-1, ::-1]": [exact[-1], 1 - exact[-1]]},
        {"conversion": [exact + 0.01, exact - 0.01]},
        {"conversion[2]": exact[2] + np.array([0.1, -0.1, np.nan])},
        Experiment({"conversion": exact[[3, 1, 1]]}, times=[4, 1, 1]),
    ):
        assert fit(model, observed).x == pytest.approx([0.5], rel=1e-6)


def test_an_expression_needs_no_value_where_nothing_was_measured(model):
    assert fit(model, {"per reacted": [np.nan, 0.4, 0.5, 0.6]}).x == pytest.approx([0.5], rel=1e-6)


def test_a_table_with_conditions_and_missing_values(model):
    pd = pytest.importorskip("pandas")
    t, first = np.array([1, 2, 2, 4, 1, 4.0]), np.array([1, 1, 1, 3, 3, 3.0])
    y, sigma = noisy(made(t, 0.5, first)), 0.01 * np.arange(1, 7)
    table = pd.DataFrame({"time": t, "first": first, "run.y[:, 1]": y}).convert_dtypes()
    table.loc[2, "run.y[:, 1]"] = pd.NA
    kept = np.arange(6) != 2
    k, covariance = curve_fit(lambda t, k: made(t, k, first[kept]), t[kept], y[kept], 1, sigma[kept], True)
    for given in (
        table,
        table.set_index("time"),
        Experiment(table.rename(columns={"time": "min"}), times="min"),
    ):
        result = fit(model, given, sigma={"run.y[:, 1]": sigma})
        np.testing.assert_allclose([result.x, result.covariance[0]], [k, covariance[0]], rtol=1e-5)
    with pytest.raises(ceo.Error, match="durations"):
        fit(model, table.assign(time=pd.to_timedelta(t, "s")))
    with pytest.raises(ceo.Error, match="no name"):
        fit(model, table.drop(columns="time").set_index(t))


def test_a_closed_form_takes_its_times_as_a_parameter():
    fs = Flowsheet()
    fs.expression("y", np.exp(-fs.decision("k", 1.0) * fs.parameter("times", GRID)))
    t = np.array([3.0, 0.5, 3.0])
    assert fit(Model(fs), {"times": t, "y": np.exp(-0.3 * t)}).x == pytest.approx([0.3])
    with pytest.raises(ceo.Error, match="room for 4"):
        fit(Model(fs), Experiment({"y": np.ones(5)}, times=range(5)))


@pytest.mark.parametrize(
    ("observed", "cause"),
    [
        ({"t": [5], "run.y[:, 1]": [1]}, "only up to 4"),
        ({"t": [-1], "run.y[:, 1]": [1]}, "starts at 0"),
        ({"t": [1], "run.y[1:, 1]": [1]}, "every row"),
        ({"t": [1.5], "conversion": [1]}, "t = 1.5 is not one of them"),
        ({"t": [1, 2], "conversion": [1]}, "one row for each"),
        ({"t": [1, None], "conversion": [1, 1]}, "Row 1"),
        ({"t": [1], "conversion": [1], "operator": ["A"]}, "rename it, or drop it"),
        ({"t": [0.5], "first": [60], "run.y[:, 1]": [1]}, "too much: 60"),
        ({"run.y[:, 2]": GRID}, "no value named"),
        ({"run.y[:, k]": GRID}, "no value named"),
    ],
)
def test_bad_experiments(model, observed, cause):
    with pytest.raises(ceo.Error, match=cause):
        fit(model, observed)


def test_sensitivities_pass_through_an_ode_block_with_their_own_gradient():
    fs, run, k = batch()
    slopes = sensitivity(fs, run.y[1:, 1], [k, "first"])
    fs.expression("slopes", slopes)
    fs.maximize(np.log(np.linalg.det(slopes.T @ slopes)))
    model, t = Model(fs), np.array([1.0, 2.0, 6.0])

    def exact(k):
        return np.transpose([t * np.exp(-k * t), 1 - np.exp(-k * t)])

    def criterion(k):
        return np.log(np.linalg.det(exact(k).T @ exact(k)))

    np.testing.assert_allclose(model.simulate()["slopes"], exact(0.2), rtol=1e-7)
    assert model.value_and_gradient([0.2])[1] == pytest.approx(
        [criterion(0.2 + 1e-20j).imag / 1e-20], rel=1e-6
    )


def test_the_best_experiment_on_a_plant_with_a_recycle():
    """The loop gives c = 1 / (1 + k tau), whose slope with k is steepest at tau = 1 / k."""
    fs = Flowsheet()
    k, tau, c = fs.parameter("k", 0.25), fs.decision("tau", 1.0, lower=0.1, upper=20), fs.recycle("c", 0.5)
    with pytest.raises(ceo.Error, match="still open"):
        sensitivity(fs, c, k)
    fs.connect((c + 1 - k * tau * c) / 2, c)
    with pytest.raises(ceo.Error, match="not by ports or expressions"):
        sensitivity(fs, c, 2 * k)
    slope = sensitivity(fs, c, k)
    fs.constrain("slope", slope, lower=-5)
    fs.maximize(slope**2)
    result = solve(Model(fs))
    assert result.success
    assert (result.x[0], result.fun) == pytest.approx((4, 1), rel=1e-6)


def test_sensitivities_are_not_those_of_another_steady_state():
    def plant(guess):
        fs = Flowsheet()
        k, c = fs.parameter("k", 0.1), fs.recycle("c", guess)
        fs.connect(c - k * c * (c - 1) * (c - 2), c)
        return fs, c, k

    fs, c, k = plant(0.1)
    fs.expression("slope", sensitivity(fs, c * k, k))
    other = Model(plant(2.1)[0]).simulate()
    assert Model(plant(0.1)[0]).simulate(start=other)["c"] == pytest.approx(2)
    state = Model(fs).simulate(start=other)
    assert state["slope"] == pytest.approx(state["c"])
