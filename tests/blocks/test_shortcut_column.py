import numpy as np
import pytest
from scipy.optimize import brentq

from adjoint import Model, RequirementError, check_gradient
from blocks import Flowsheet, Stream
from blocks.units import column, phases, shortcut_column
from blocks.units.distillation.correlations import fenske, gilliland, kirkbride, underwood
from flowtape.examples import depropanizer

NGL = depropanizer.properties()
FEED = np.array([20.0, 15, 25, 40])
KEYS = {"thermo": NGL, "light_key": "propane", "heavy_key": "isobutane"}


def test_a_binary_mixture_has_the_closed_forms():
    alpha, z = np.array([2.5, 1.0]), np.array([0.4, 0.6])
    stages, up, down = fenske(alpha, 2.5, 1.0, 0.95, 0.9)
    assert 2.5**stages == pytest.approx(19 * 9)
    assert [up[0], down[1]] == pytest.approx([0.95, 0.9])
    top = z * up / (z @ up)
    assert underwood(alpha, 2.5, 1.0, z, z * up) == pytest.approx((top[0] / 0.4 - 2.5 * top[1] / 0.6) / 1.5)
    assert kirkbride(0.5, 0.5, 0.98, 0.98, 0.5) == pytest.approx(0.5)
    assert gilliland(10, 2, 1e12) == pytest.approx(10)
    assert gilliland(10, 2, 2.75) == pytest.approx(11 / (1 - 0.46) - 1, rel=0.01)  # the chart at X = 0.2


def test_a_component_between_the_keys_distributes_as_underwood_says():
    alpha, z, q = np.array([6, 4, 2.2, 1.7, 1, 0.5]), np.array([0.1, 0.25, 0.2, 0, 0.3, 0.15]), 0.6
    known = z * [1, 0.98, 0, 0, 0.03, 0]
    gaps = [(1 + 1e-9, 2.2 - 1e-9), (2.2 + 1e-9, 4 - 1e-9)]
    roots = [brentq(lambda t: (alpha * z / (alpha - t)).sum() - (1 - q), *gap) for gap in gaps]
    vapor, between = np.linalg.solve(
        [[1, -2.2 / (2.2 - t)] for t in roots], [(alpha * known / (alpha - t)).sum() for t in roots]
    )
    top = known + between * np.eye(6)[2]
    assert underwood(alpha, 4.0, 1.0, z, top, q) == pytest.approx(vapor / top.sum() - 1, rel=1e-9)


@pytest.fixture(scope="module")
def model():
    fs = Flowsheet()
    given = {"P": 1.6e6, "light_recovery": 0.98, "heavy_recovery": 0.98, "reflux_factor": 1.3}
    inputs = {name: fs.decision(name, value) for name, value in given.items()}
    feed = Stream(fs.parameter("feed", FEED), T=fs.decision("T", 360), P=1.6e6)
    tower = fs.add("c", shortcut_column, feed=feed, **inputs, **KEYS)
    fs.minimize(tower.stages + tower.rectifying_stages + tower.reboiler_duty / 1e5)
    return Model(fs)


def test_the_balances_close_and_the_gradient_is_right(model):
    state = model.simulate()
    top, bottom = state["c.distillate"], state["c.bottoms"]
    assert top.flows + bottom.flows == pytest.approx(FEED, rel=1e-13)
    heats = [phases(stream, thermo=NGL)["enthalpy"] for stream in (top, bottom, Stream(FEED, 360, 1.6e6))]
    assert np.dot(heats, [1, 1, -1]) == pytest.approx(state["c.reboiler_duty"] - state["c.condenser_duty"])
    assert check_gradient(model).passed
    assert model.simulate({"feed": np.zeros(4)})["c.reboiler_duty"] == 0
    assert check_gradient(model, {"feed": np.zeros(4)}).passed


def test_a_rigorous_column_of_that_size_needs_about_that_reflux():
    split = {"feed": [0, 40, 60, 0], "P": 7e5, "light_recovery": 0.98, "heavy_recovery": 0.95, "thermo": NGL}
    split |= {"light_key": "isobutane", "heavy_key": "n-butane"}
    fs = Flowsheet()
    fs.add("c", shortcut_column, **split)
    short = Model(fs).simulate()
    fs = Flowsheet()
    fs.add(
        "c",
        column,
        trays=round(short["c.stages"]) - 1,
        feed_tray=round(short["c.rectifying_stages"]),
        **split,
    )
    rigorous = Model(fs).simulate()
    for name in ("c.reflux_ratio", "c.reboiler_duty", "c.boilup"):
        assert rigorous[name] == pytest.approx(short[name], rel=0.1)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"light_recovery": 98}, "light_recovery = 98"),
        ({"reflux_factor": 0.9}, "reflux_factor = 0.9"),
        ({"light_recovery": 0.4, "heavy_recovery": 0.4}, "separate nothing"),
        ({"feed": [0, 1, 1, 1]}, "none of the light key"),
    ],
)
def test_bad_values_are_named(model, at, message):
    with pytest.raises(RequirementError, match=f"'c.*{message}"):
        model.simulate(at)


def test_swapped_keys_are_named():
    fs = Flowsheet()
    swapped = KEYS | {"light_key": "isobutane", "heavy_key": "propane"}
    fs.add("c", shortcut_column, feed=FEED, P=1.6e6, light_recovery=0.9, heavy_recovery=0.9, **swapped)
    with pytest.raises(RequirementError, match="Swap the keys"):
        Model(fs).simulate()
