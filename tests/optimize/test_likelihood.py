"""Standard deviations, constraints, many starts and profiles of a fit, against closed forms and SciPy."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import ceo
from adjoint import Model
from blocks import Flowsheet
from optimize import Experiment, fit

T = np.array([0.5, 1.0, 2.0, 3.0, 4.5, 6.0])
Y = np.array([0.71, 1.12, 1.87, 2.21, 2.83, 2.86])
Z = stats.norm.ppf(0.975)


def curve(function, limit=None, **decisions):
    """Arithmetic between blocks, so that all the models share their machine code."""
    fs = Flowsheet()
    values = {name: fs.decision(name, **options) for name, options in decisions.items()}
    fs.expression("y", function(fs.parameter("t", T), **values))
    if limit:
        limit(fs, **values)
    return Model(fs)


def rise(t, a, k, **_):
    return a * (1 - np.exp(-k * t))


def straight(t, a, b, **_):
    return a + b * t


ONE, LOG = {"value": 1.0}, {"value": 1.0, "scale": "log"}


@pytest.fixture(scope="module")
def line():
    return curve(straight, a=ONE, b=ONE)


@pytest.fixture(scope="module")
def saturating():
    return curve(rise, a=ONE, k=LOG)


def test_known_deviations_give_absolute_errors(saturating):
    sigma = 0.05 + 0.02 * T
    result = fit(saturating, {"y": Y}, sigma={"y": sigma})
    values, covariance = optimize.curve_fit(
        rise, T, Y, sigma=sigma, absolute_sigma=True, xtol=1e-14, ftol=1e-14
    )
    np.testing.assert_allclose(result.x, values, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(result.intervals[:, 1], values + Z * np.sqrt(covariance.diagonal()), rtol=1e-5)
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(Y, rise(T, *values), sigma).sum())
    assert "times as large" not in str(result)
    assert "times as large" in str(fit(saturating, {"y": Y}, sigma=0.001))


def test_the_profile_of_a_linear_model_is_its_usual_interval(line):
    for sigma in (None, 0.1):
        result = fit(line, {"y": Y}, sigma=sigma, confidence=0.9)
        profile = pickle.loads(pickle.dumps(result)).profile("b")
        np.testing.assert_allclose(profile.interval, result.intervals[1], rtol=1e-6)
        assert profile.ends == ("data", "data")


def test_a_fitted_deviation_and_its_profile_have_closed_forms():
    result = fit(curve(straight, a=ONE, b=ONE, s=ONE), {"y": Y}, sigma={"y": "s"})
    (b, a), covariance = np.polyfit(T, Y, 1, cov="unscaled")
    s, n = np.sqrt(np.mean((a + b * T - Y) ** 2)), T.size
    np.testing.assert_allclose(result.x, [a, b, s])
    errors = [*(s * np.sqrt(covariance.diagonal()[::-1])), s / np.sqrt(2 * n)]
    np.testing.assert_allclose(result.stderr, errors)
    assert (
        result.fun == pytest.approx(-2 * stats.norm.logpdf(Y, a + b * T, s).sum()) == result.history[-1].fun
    )
    half = stats.t.ppf(0.975, n - 2) * stats.linregress(T, Y).stderr
    np.testing.assert_allclose(
        [result.profile("b").interval, result.intervals[1]], [[b - half, b + half]] * 2
    )
    ratios = (s / np.array(result.profile("s").interval)) ** 2
    assert np.ptp(ratios - np.log(ratios)) < 1e-5  # both ends are equally likely
    assert np.ptp(stats.chi2.cdf(n * ratios, n - 2)) == pytest.approx(0.95)


def test_a_deviation_on_its_bound_counts_as_known(line):
    held = fit(curve(straight, a=ONE, b=ONE, s={"value": 2.0, "lower": 1.0}), {"y": Y}, sigma="s")
    np.testing.assert_allclose(held.intervals[:2], fit(line, {"y": Y}, sigma=1).intervals)


@pytest.mark.parametrize(
    ("observed", "sigma"),
    [
        ({"y": Y}, 0.1 + T),
        ({"y": Y}, {"y[:]": 0.1 + T}),
        ({"y": Y}, {"y[:2]": 0.1 + T[:2], "y[2:]": 0.1 + T[2:]}),
        ({"y[::2]": Y[::2], "y[1::2]": Y[1::2]}, {"y": 0.1 + T}),
        ({"t": T[::-1], "y": Y[::-1]}, {"y": 0.1 + T[::-1]}),
    ],
    ids=["bare", "spelled otherwise", "in parts", "for the whole", "by times"],
)
def test_deviations_find_their_observations(line, observed, sigma):
    result = fit(line, iter([observed]), sigma=sigma)
    values, covariance = np.polyfit(T, Y, 1, w=1 / (0.1 + T), cov="unscaled")
    np.testing.assert_allclose(result.x, values[::-1])
    np.testing.assert_allclose(result.stderr**2, covariance.diagonal()[::-1])


def test_parts_may_have_their_own_fitted_deviations():
    model = curve(straight, a=ONE, b=ONE, s={"value": [1.0, 1.0], "scale": "log"})
    sigma = {"y[::2]": "s[0]", "y[1::2]": "s[1]"}
    result = fit(model, {"y": Y}, sigma=sigma)
    misses = (straight(T, *result.x[:2]) - Y).reshape(3, 2)
    np.testing.assert_allclose(result.x[2:], np.sqrt(np.mean(misses**2, axis=0)), rtol=1e-5)


def test_a_column_may_fill_an_array_parameter():
    fs = Flowsheet()
    fs.expression("y", fs.decision("b", 1.0) * fs.parameter("x", np.ones(T.size)))
    assert fit(Model(fs), {"x": T, "y": Y}).x == pytest.approx(T @ Y / (T @ T))


def test_data_that_are_met_exactly_have_a_profile(saturating):
    profile = fit(saturating, {"y": rise(T, 3, 0.5)}).profile("k")
    assert profile.ends == ("data", "data") and profile.interval == pytest.approx((0.5, 0.5), rel=1e-5)


@pytest.mark.parametrize("start", [[1e-3, 1e-4], [1e-3, 1.0], [1e-2, 1e-8]])
def test_a_logarithm_does_not_leap_onto_a_plateau(saturating, start):
    values, _ = optimize.curve_fit(rise, T, Y)
    np.testing.assert_allclose(fit(saturating, {"y": Y}, start=start).x, values, rtol=1e-4)


@pytest.mark.parametrize("share", [0.0, 0.5], ids=["apart", "also in the model"])
def test_two_fitted_deviations_agree_with_scipy(share):
    def predicted(t, a, k, s):
        return rise(t, a, k) + share * s[0] * t

    other = Y + np.array([0.3, -0.2, 0.4, -0.5, 0.1, 0.3])
    model = curve(predicted, a=ONE, k=LOG, s={"value": [1.0, 1.0], "scale": "log"})
    result = fit(model, [Experiment({"y": Y}, sigma="s[0]"), Experiment({"y": other}, sigma={"y": "s[1]"})])

    def criterion(x):
        return -2 * stats.norm.logpdf([Y, other], predicted(T, *x[:2], x[2:]), x[2:, None]).sum()

    best = optimize.minimize(lambda u: criterion(np.exp(u)), np.log([3, 0.4, 0.1, 0.3]), jac="3-point")
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(best.x), rtol=1e-4)
    assert result.fun == pytest.approx(best.fun) == result.history[-1].fun


def test_exact_data_leave_a_fitted_deviation_without_an_optimum():
    result = fit(curve(straight, a=ONE, b=ONE, s=LOG), {"y": 2 + T}, sigma="s")
    assert result.status == "unbounded"
    assert "positive lower bound" in result.message


def deviance(y, k, sigma):
    """The amplitude counts linearly, so its best value at each rate has a closed form."""
    shape = rise(T, 1.0, k)
    return (y @ y - (shape @ y) ** 2 / (shape @ shape)) / sigma**2


def test_a_lopsided_profile_agrees_with_scipy(saturating):
    result = fit(saturating, {"y": Y}, sigma=0.3)
    profile, k = result.profile("k"), result.x[1]
    ends = [optimize.brentq(lambda k: deviance(Y, k, 0.3) - result.fun - Z**2, k, far) for far in (1e-3, 9)]
    np.testing.assert_allclose(profile.interval, ends, rtol=1e-6)
    np.testing.assert_allclose(
        profile.deviance, [deviance(Y, k, 0.3) - result.fun for k in profile.values], atol=1e-6
    )
    assert "Profile of k" in profile.figures()[0].axes[0].get_title()


def test_ends_that_the_data_do_not_set_are_named(saturating):
    result = fit(saturating, {"y": Y}, sigma=0.7)
    amplitude, rate = result.profile("a"), result.profile("k")
    assert (amplitude.interval[1], amplitude.ends) == (np.inf, ("data", "open"))
    assert (rate.interval[0], rate.ends) == (0, ("bound", "data"))
    assert "do not limit 'a' from above" in str(amplitude)
    bounded = fit(curve(straight, a=ONE, b={"value": 0.1, "upper": 0.3}), {"y": Y}, sigma=0.3).profile("b")
    assert (bounded.interval[1], bounded.ends) == (0.3, ("data", "bound"))


def test_profile_intervals_cover_the_truth(saturating, request):
    """Ten trials for each of --trials. From 1,000 on, the share must be that of the interval's level."""
    random, count, covered = np.random.default_rng(0), 10 * request.config.getoption("trials"), 0
    for _ in range(count):
        y = rise(T, 3.0, 0.45) + 0.25 * random.standard_normal(T.size)
        result = fit(saturating, {"y": y}, sigma=0.25)
        low, high = result.profile("k").interval
        assert (low <= 0.45 <= high) == (deviance(y, 0.45, 0.25) - result.fun <= Z**2)
        covered += low <= 0.45 <= high
    print(covered, "of", count)
    least, most = (
        (0.93, 0.97) if count >= 1000 else stats.binom.interval(0.999, count, 0.95) / np.array(count)
    )
    assert least <= covered / count <= most


def test_an_equality_gives_the_errors_of_the_model_without_it():
    model = curve(straight, lambda fs, a, b: fs.constrain("sum", a + b, equals=1.2), a=ONE, b=ONE)
    result = fit(model, [{"y": Y}, Experiment({"y": Y}, at={"t": T + 0.1})])
    t, y = np.append(T, T + 0.1), np.tile(Y, 2)
    (b,), ((variance,),) = optimize.curve_fit(lambda t, b: 1.2 - b + b * t, t, y)
    np.testing.assert_allclose(result.x, [1.2 - b, b], rtol=1e-6)
    np.testing.assert_allclose(result.covariance, variance * np.array([[1, -1], [-1, 1]]), rtol=1e-5)
    assert result.dof == 11
    np.testing.assert_allclose(result.profile("b").interval, result.intervals[1], rtol=1e-5)


def test_an_inequality_holds_a_fit_and_cuts_its_profile():
    def limit(fs, a, k):
        fs.constrain("first slope", a * k, upper=1.3)
        fs.constrain("rate", k, lower=0.36)

    result = fit(curve(rise, limit, a=ONE, k=LOG), {"y": Y}, sigma=0.1)
    (k,), _ = optimize.curve_fit(lambda t, k: rise(t, 1.3 / k, k), T, Y, 0.4, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(result.x, [1.3 / k, k], rtol=1e-6)
    assert [each.active for each in result.constraint_limits] == ["upper", ""]
    assert not result.interval_valid.any()
    assert "first slope" in str(result)
    profile = result.profile("k")
    assert profile.ends == ("edge", "data")
    assert profile.interval[0] == pytest.approx(0.36, rel=1e-4)


def test_constraints_that_cannot_be_met_are_no_success():
    model = curve(straight, lambda fs, a, b: fs.constrain("square", a * a, upper=-1), a=ONE, b=ONE)
    result = fit(model, {"y": Y})
    assert (result.status, result.constraint_limits[0].active) == ("infeasible", "violated")


def test_many_starts_and_a_profile_both_find_a_better_minimum():
    model = curve(lambda t, a, w: a * np.sin(w * t), a=ONE, w={"value": 2.4, "lower": 0.1, "upper": 3})
    observed = {"y": 2 * np.sin(1.1 * T) + 0.01 * Y}
    local, best = fit(model, observed), fit(model, observed, starts=8)
    assert best.x == pytest.approx([2, 1.1], rel=0.02)
    assert local.fun in [pytest.approx(each.fun) for each in best.optima[1:]]
    assert "Minima from 8 starts" in str(best)
    profile = local.profile("w")
    assert "only a local minimum" in profile.note
    np.testing.assert_allclose(profile.interval, best.profile("w").interval, rtol=1e-5)


def test_a_profile_spans_mirrored_minima():
    model = curve(lambda t, a, b: a + b * b * t, a=ONE, b=ONE)
    profile = fit(model, {"y": Y}, starts=[[1, 1], [1, -1]]).profile("b")
    assert profile.interval[0] == pytest.approx(-profile.interval[1], rel=1e-5)
    assert "several minima" in profile.note


def test_a_profile_passes_zero_where_only_a_product_counts():
    result = fit(curve(lambda t, a, b: a * b * t, a=ONE, b=ONE), {"y": Y})
    assert result.profile("a").interval == (-np.inf, np.inf)


def test_a_log_scale_changes_the_way_and_not_the_result(saturating):
    seen = []
    logarithmic = fit(saturating, {"y": Y}, start={"k": 1e-6}, callback=seen.append)
    linear = fit(curve(rise, a=ONE, k=ONE), {"y": Y})
    np.testing.assert_allclose(logarithmic.intervals, linear.intervals, rtol=1e-6)
    assert seen[0].x == pytest.approx([1, 1e-6])
    assert [row.iteration for row in seen] == list(range(logarithmic.nit + 1))


@pytest.mark.parametrize(
    ("observed", "sigma", "cause"),
    [
        ({"y": Y}, 0, "positive"),
        ({"y": Y}, {"y": [1, 2]}, "broadcasts"),
        ({"y": Y}, {"z": 1}, "no observations"),
        ({"y": Y}, "noise", "no free decision"),
        ({"y": Y, "y[0]": 1}, [0.1] * 6, "by port"),
        ({"y": Y}, {"y[:2]": 1}, "Only a part"),
        ({"y": Y}, {"y[:4]": 1, "y[3:]": 2}, "overlap"),
        ([Experiment({"y": Y}, sigma=1), {"y": Y}], None, "have none"),
    ],
)
def test_bad_deviations(line, observed, sigma, cause):
    with pytest.raises(ceo.Error, match=cause):
        fit(line, observed, sigma=sigma)


def test_profiles_that_cannot_be_had(line):
    with pytest.raises(ceo.Error, match="one fitted number"):
        fit(line, {"y": Y}).profile("c")
    with pytest.raises(ceo.Error, match="converged"):
        fit(line, {"y": Y}, max_iterations=0).profile("a")
