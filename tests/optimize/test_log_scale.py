"""Decisions on a log scale, and sweeps that start from their neighbours."""

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet
from optimize import multistart, solve, sweep


def plant(scale):
    fs = Flowsheet()
    k = fs.decision("k", [1.0, 2.0], lower=1e-3, upper=[50, 3], scale=scale)
    x, p, c = fs.decision("x", 0.0), fs.parameter("p", 4.0), fs.recycle("c", 1.0)
    fs.connect(k[0] + c / 2, c)
    fs.constrain("sum", k[0] + x, upper=2)
    fs.minimize((c - 2 * p) ** 2 + (x - 1) ** 2 - k[1] + abs(x + 0.5))
    return Model(fs)


@pytest.mark.parametrize("path", ["feasible", "infeasible"])
def test_results_stay_as_declared(path):
    model, seen = plant("log"), []
    linear = solve(plant("linear"), start={"p": 5})
    result = solve(model, path=path, start={"p": 5, "k[0]": 7}, callback=seen.append)
    assert result.success
    assert result.x == pytest.approx(linear.x)
    assert (result.x[1], result.active_bounds) == (3, {"k[1]": "upper"})
    assert result.decision_limits == [pytest.approx(limit) for limit in linear.decision_limits]
    assert result.state.model is model
    assert result.decisions["k"] == pytest.approx(linear.decisions["k"])
    assert result.state.gradient()["k"] == pytest.approx(linear.state.gradient()["k"])
    assert result.sensitivities().decisions["k"]["p"] == pytest.approx(
        linear.sensitivities().decisions["k"]["p"]
    )
    assert seen[0].x == pytest.approx([7, 2, 0]) == result.history[0].x
    assert solve(model, start=result).nit <= 1


def test_a_sweep_holds_a_decision_as_declared():
    found = sweep(plant("log"), {"k[0]": [0.5, 1.0]}, optimize=True)
    np.testing.assert_allclose(found["k"], [[0.5, 3], [1, 3]])


def test_thirty_decades_and_the_plateau_near_zero():
    fs = Flowsheet()
    a, b = fs.decision("a", 1.0, scale="log"), fs.decision("b", 1e-30, scale="log")
    fs.minimize(np.log(a / 1e-25) ** 2 + (b - 2) ** 2)
    result = solve(Model(fs))
    assert result.success
    np.testing.assert_allclose(result.x, [1e-25, 2], rtol=1e-5)
    assert [row.iteration for row in result.history] == list(range(result.nit + 1))


def test_starts_are_spread_over_the_decades():
    fs = Flowsheet()
    fs.minimize(np.log(fs.decision("k", 1.0, upper=1e3, scale="log")) ** 2)
    starts = [run.history[0].x[0] for run in multistart(Model(fs), 7).runs[1:]]
    assert sorted(np.floor(np.log10(starts))) == [-3, -2, -1, 0, 1, 2]


@pytest.mark.parametrize("options", [{"value": 0}, {"value": 1, "lower": -1}, {"value": 1, "scale": "ln"}])
def test_what_has_no_logarithm_is_refused(options):
    with pytest.raises(ceo.Error, match="log"):
        Flowsheet().decision("k", **{"scale": "log"} | options)


def test_a_sweep_has_no_spike_from_a_worse_optimum():
    """The better well is always the left one, but the start lies in the other once p is below 0."""
    fs = Flowsheet()
    u = fs.decision("x", 0.0) - fs.parameter("p", 0.0)
    fs.minimize((u * u - 1) ** 2 + 0.3 * u)
    model, values = Model(fs), [-1.2, -1.0, -0.8, -0.6, -0.3, 0.1, 0.5]
    alone = sweep(model, {"p": values}, optimize=True, neighbours=False)["criterion"]
    assert np.ptp(alone) > 0.5
    np.testing.assert_allclose(sweep(model, {"p": values}, optimize=True)["criterion"], min(alone))


def test_sensitivities_hold_for_decisions_many_decades_apart():
    fs = Flowsheet()
    k, p = fs.decision("k", [1.0, 1.0, 1.0], scale="log"), fs.parameter("p", [1e-9, 20.0, 1e5])
    fs.constrain("most", k[2], upper=1e4)
    fs.minimize((np.log(k / p) ** 2).sum())
    moves = solve(Model(fs)).sensitivities().decisions["k"]["p"]
    np.testing.assert_allclose(moves, np.diag([1.0, 1.0, 0.0]), atol=1e-6)
