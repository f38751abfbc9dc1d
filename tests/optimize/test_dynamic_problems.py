"""Fitting and optimal control of ODE blocks, on problems of the COPS collection."""

import numpy as np
import pytest

from adjoint import Model
from blocks import Flowsheet, ode
from flowtape.examples import catalyst_mixing, pinene
from optimize import fit, solve

GAS_OIL = np.array(
    [
        [0, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.225, 0.25,
         0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.65, 0.75, 0.85, 0.95],
        [1, 0.8105, 0.6208, 0.5258, 0.4345, 0.3903, 0.3342, 0.3034, 0.2735, 0.2405, 0.2283,
         0.2071, 0.1669, 0.153, 0.1339, 0.1265, 0.12, 0.099, 0.087, 0.077, 0.069],
        [0, 0.2, 0.2886, 0.301, 0.3215, 0.3123, 0.2716, 0.2551, 0.2258, 0.1959, 0.1789,
         0.1457, 0.1198, 0.0909, 0.0719, 0.0561, 0.046, 0.028, 0.019, 0.014, 0.01],
    ]
)  # fmt: skip


@pytest.mark.parametrize("start", [1e-6, 0.0])
def test_pinene(start):
    result = fit(Model(pinene.flowsheet()), {"batch.y": pinene.MEASURED}, start=np.full(5, start))
    assert result.success
    assert result.fun == pytest.approx(19.87216693, rel=1e-8)
    assert result.x == pytest.approx(
        [5.925849e-5, 2.963402e-5, 2.047284e-5, 2.744679e-4, 3.997950e-5], rel=1e-6
    )


def test_the_pinene_example_gives_one_optimum_both_ways():
    assert solve(Model(pinene.flowsheet())).fun == pytest.approx(pinene.estimate().fun, rel=1e-8)


@pytest.mark.parametrize("start", [0.01, 0.0])
def test_gas_oil(start):
    def cracking(t, y, theta):
        return [-(theta[0] + theta[2]) * y[0] ** 2, theta[0] * y[0] ** 2 - theta[1] * y[1]]

    fs = Flowsheet()
    fs.add(
        "riser", ode(cracking, GAS_OIL[0]), y0=[1, 0], theta=fs.decision("theta", np.full(3, start), lower=0)
    )
    result = fit(Model(fs), {"riser.y": GAS_OIL[1:].T})
    assert result.success
    assert result.fun == pytest.approx(5.236595834e-3, rel=1e-8)
    assert result.x == pytest.approx([11.846738, 8.344520, 1.001440], rel=1e-6)


@pytest.mark.parametrize("hessian", ["auto", "exact"])
def test_catalyst_mixing(hessian):
    model = Model(catalyst_mixing.flowsheet())
    assert model.value(model.x0) == pytest.approx(-0.0343091960, abs=1e-10)
    result = solve(model, hessian=hessian)
    assert result.success
    assert result.fun == pytest.approx(-0.0480556251, rel=1e-8)
    assert result.x[:13] == pytest.approx(1) and result.x[73:] == pytest.approx(0)
    assert result.x[30:60] == pytest.approx(0.22714, abs=2e-3)


def test_the_search_on_pinene_does_not_hang_on_rounding():
    model = Model(pinene.flowsheet())
    for start in 1e-6 * (1 + 1e-9 * np.random.default_rng(0).normal(size=(10, 5))):
        result = solve(model, start=start)
        assert result.success and result.fun == pytest.approx(19.87216693, rel=1e-7)
