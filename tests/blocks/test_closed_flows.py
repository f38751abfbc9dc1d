"""Where a flow closes, the derivative is the limit from inside."""

import numpy as np
import pytest

from adjoint import Model, check_gradient
from blocks import Flowsheet, Stream, block, units
from blocks.thermo import Component, PengRobinson, Raoult
from optimize import solve


def bypass(feed, rest):
    fs = Flowsheet()
    fraction = fs.decision("fraction", 0, 0, 1)
    fs.maximize(rest(fs, fs.add("splitter", units.splitter, feed=feed, fraction=fraction).first))
    return Model(fs)


def test_a_closed_bypass_before_a_flash():
    def vapour(fs, feed):
        drum = fs.add("drum", units.flash, feed=feed, T=360, P=1e5, thermo=Raoult(["pentane", "octane"]))
        return drum.vapor.flows.sum()

    model = bypass(Stream([50, 50], 300, 1e5), vapour)
    assert model.value([1]) == pytest.approx(56.399325, rel=1e-7)
    assert model.value_and_gradient([0])[1] == pytest.approx([56.399325], rel=1e-7)
    assert model.simulate().gradient()["fraction"] == pytest.approx(56.399325, rel=1e-7)
    assert model.batch([[0], [0.5]], gradient=True).gradients.ravel() == pytest.approx(
        [56.399325] * 2, rel=1e-7
    )
    assert check_gradient(model).passed
    for method in ("sqp", "bfgs"):
        assert solve(model, method).x == pytest.approx([1])
    assert solve(model, path="infeasible").x == pytest.approx([1])


def test_the_price_of_a_closed_fraction_that_is_also_the_target_of_a_specification():
    fs = Flowsheet()
    fraction, dose = fs.decision("fraction", 0, 0, 1), fs.decision("dose", 1.0)
    side = fs.add("splitter", units.splitter, feed=Stream([1, 2], 300, 1e5), fraction=fraction).first
    worth = block(lambda feed: {"y": feed.flows[0] ** 2 / np.maximum(feed.total, 1e-300)})
    fs.specify("dosing", dose - 1, equals=fraction, vary=dose)
    fs.minimize(fs.add("worth", worth, feed=side).y + 5 * dose)
    (wire,) = fs.declared.decisions["fraction"].wires
    assert Model(fs).simulate().wire_prices()[wire] == pytest.approx(1 / 3 + 5)


def test_a_closed_bypass_before_a_valve_and_a_heater():
    thermo = PengRobinson(["methane", "pentane"])

    def duty(fs, feed):
        cold = fs.add("valve", units.valve, feed=feed, P=10e5, thermo=thermo).out
        return fs.add("heater", units.heater, feed=cold, T=350, thermo=thermo).duty

    model = bypass(Stream([50, 50], 300, 60e5), duty)
    assert model.value_and_gradient([0])[1] == pytest.approx([model.value([1])], rel=1e-9)


def test_no_false_alarm_on_an_adiabatic_ammonia_converter():
    thermo, fs = Raoult(["hydrogen", "nitrogen", "ammonia", "argon", "methane"]), Flowsheet()
    feed = Stream([3770, 1250, 160, 60, 170], fs.decision("T", 650), fs.decision("P", 200e5))
    reaction = {"hydrogen": -3, "nitrogen": -1, "ammonia": 2}
    out = fs.add("bed", units.equilibrium_reactor, feed=feed, duty=0, reactions=reaction, thermo=thermo).out
    fs.maximize(out.flows[2])
    fs.constrain("flows", out.flows, lower=0)
    model = Model(fs)
    for T in np.linspace(640, 700, 13):
        check = check_gradient(model, {"T": T})
        assert check.passed, check


@pytest.mark.parametrize("fraction", [1e-300, 1e-100, 1e-35, 1e-31, 1e-20])
def test_an_almost_closed_bypass(fraction):
    def vapour(fs, feed):
        drum = fs.add("drum", units.flash, feed=feed, T=360, P=1e5, thermo=Raoult(["pentane", "octane"]))
        return drum.vapor.flows.sum()

    model = bypass(Stream([50, 50], 300, 1e5), vapour)
    assert model.value_and_gradient([fraction])[1] == pytest.approx([56.399325], rel=1e-7)


@pytest.mark.parametrize(
    ("share", "curvature"), [(lambda a, b: a * a, [[2, 0], [0, 0]]), (lambda a, b: a * b, [[0, 1], [1, 0]])]
)
def test_the_hessian_where_only_curvature_opens_a_flow(share, curvature):
    fs = Flowsheet()
    fraction = share(*fs.decision("x", [0, 0], 0, 1))
    feed = fs.add("splitter", units.splitter, feed=Stream([50, 50], 300, 1e5), fraction=fraction).first
    drum = fs.add("drum", units.flash, feed=feed, T=360, P=1e5, thermo=Raoult(["pentane", "octane"]))
    fs.maximize(drum.vapor.total)
    model, right = Model(fs), 56.399325 * np.array(curvature)
    assert model.hessian([0, 0]) == pytest.approx(right, abs=1e-5)
    assert model.hessian_vector([0, 0], [1, 2]) == pytest.approx(right @ [1, 2], abs=1e-5)


def test_two_closed_feeds_that_pay_only_together():
    data = {"antoine": (4.0, 3000.0, 0.0), "cp_liquid": 100.0, "cp_gas": 50.0, "latent_heat": 4e4}
    thermo = Raoult([Component(n, formation_enthalpy=0, liquid_volume=1e-4, **data) for n in "ABC"])
    fs = Flowsheet()
    F = fs.decision("F", [0, 0], 0, 5)
    kinetics = {"reactions": {"A": -1, "B": -1, "C": 1}, "rate": lambda T, c: 1e-4 * c[0] * c[1]}
    feed = Stream([F[0], F[1], 0], 300, 1e6)
    out = fs.add("tank", units.stirred_tank, feed=feed, volume=1e-3, T=300, thermo=thermo, **kinetics).out
    fs.maximize(10 * out.flows[2] - F.sum())
    model = Model(fs)
    assert model.value_and_gradient([0, 0])[1] == pytest.approx([-1, -1])
    assert solve(model).fun == pytest.approx(solve(model, start=[3, 3]).fun) and solve(model).fun > 7
