"""The bundled plants that others have published: their figures, balances and gradients."""

import numpy as np
import pytest
from reference_constants import LBMOL_AN_HOUR, kelvin, peng_robinson

from adjoint import Model, check_gradient
from blocks import Stream, units
from blocks.thermo import UNIQUAC, PengRobinson
from flowtape.examples import butanol, cavett, ethylbenzene, heat_pump, prico, rankine, turbo_expander
from flowtape.report.profiles import profile_plots
from optimize import solve, sweep

REFRIGERANT = peng_robinson(*prico.NAMES)


def close(expected, rel=1e-6):
    return pytest.approx(expected, rel=rel)


def enthalpy(thermo, *streams):
    return sum(units.phases(each, thermo=thermo)["enthalpy"] for each in streams)


def test_cavett():
    model = Model(cavett.flowsheet(peng_robinson(*cavett.FRACTIONS)))
    state = model.simulate()
    shares = [state[f"drum {k}.vapor_fraction"] for k in range(1, 5)]
    assert shares == close([0.74720511, 0.41194137, 0.35154621, 0.11448089])
    flows = [
        state[name].total for name in ("liquid 1", "vapor 3", "vapor 4", "drum 1.vapor", "drum 4.liquid")
    ]
    assert np.array(flows) / LBMOL_AN_HOUR == close([4233.3401, 9077.8293, 1916.9537, 12512.8056, 14827.7944])
    assert state["drum 1.vapor"].flows[[1, 5, 15]] / LBMOL_AN_HOUR == close(
        [4854.9589, 1255.1751, 0.0016823589]
    )
    assert check_gradient(model).passed


def test_rankine_matches_tespy():
    model = Model(rankine.flowsheet())
    state = model.simulate()
    found = state["turbine.power"], state["turbine.vapor_fraction"], state["condenser.out"].T
    assert found == close((-13211041, 0.86546, 318.956), 1e-5)
    assert state["pump.power"] == close(223585, 5e-3)  # TESPy's pump is isentropic, and ours incompressible
    assert (state["boiler.duty"], state.criterion) == close((33689673, 0.385503), 1e-4)
    assert state["turbine.power"] + state["pump.power"] == close(
        -state["boiler.duty"] - state["condenser.duty"]
    )
    assert check_gradient(model).passed


def test_heat_pump():
    model = Model(heat_pump.flowsheet())
    state = model.simulate()
    assert 3.22 < state.criterion < 3.24  # TESPy has 3.378, on a reference equation of state
    assert close((571707, 2633203), 1e-2) == (state["suction"].P, state["condenser.out"].P)
    assert state["compressor.power"] + state["evaporator.duty"] == close(1e6)
    assert check_gradient(model).passed


def test_turbo_expander_matches_sim42():
    model, thermo = Model(turbo_expander.flowsheet()), PengRobinson(list(turbo_expander.FEED))
    state = model.simulate()
    feed, gas, top, bottom = (
        state[name]
        for name in ("separator.feed", "drum.vapor", "demethanizer.distillate", "demethanizer.bottoms")
    )
    found = top.total / LBMOL_AN_HOUR, bottom.total / LBMOL_AN_HOUR, bottom.flows[3] / bottom.total
    assert found == close((22.296, 5.7534, 0.61954), 0.02)
    assert close((kelvin(-135.41), kelvin(59.43)), 1e-3) == (top.T, bottom.T)
    assert gas.flows + top.flows + bottom.flows == close(feed.flows, 1e-9)
    heat = state["separator.duty"] + state["expander.power"] + state["demethanizer.reboiler_duty"]
    assert enthalpy(thermo, gas, top, bottom) - enthalpy(thermo, feed) == close(heat)
    assert check_gradient(model).passed


@pytest.mark.slow
def test_butanol():
    model, thermo = Model(butanol.flowsheet()), UNIQUAC(["water", "1-butanol"])
    state, names = model.simulate(), ("water stripper", "1-butanol stripper")
    products = [state[f"{name}.bottoms"] for name in names]
    by_balance = np.linalg.solve([[0.9995, 0.0005], [0.0005, 0.9995]], [60, 40])
    assert [each.total for each in products] == close(by_balance)
    heat = state["decanter.duty"] + sum(state[f"{name}.reboiler_duty"] for name in names)
    assert enthalpy(thermo, *products) - enthalpy(thermo, state["mixer.feed"]) == close(heat, 1e-5)
    assert check_gradient(model).passed
    assert solve(model).success


@pytest.fixture(scope="module")
def liquefier():
    return Model(prico.flowsheet(REFRIGERANT))


def least_gap(state):
    """Between the composite curves, from plain flashes on a grid of half a kelvin."""

    def gained(name, low, high):
        stream, T = state[f"cold box.{name}"], np.linspace(low, high, 361)
        heat = np.array([enthalpy(REFRIGERANT, Stream(stream.flows, each, stream.P)) for each in T])
        return heat - heat[0], T

    (gas, hot_T), (high, _) = (gained(name, prico.COLD, prico.WARM) for name in ("gas", "high"))
    return (
        hot_T - np.interp(gas + high, *gained("low", state["expanded"].T, state["cold box.low_out"].T))
    ).min()


@pytest.mark.parametrize(
    ("point", "expected", "approach", "UA"),
    [
        (([280, 600, 1200, 10, 980], 1.4e6, 2.7e5), (16261907.3, 80160638.41, 291.6523702), 2.1591, 1.7e7),
        (
            ([194.8, 584.2, 1120.4, 1, 951.9], 1293600, 272840),
            (14436305.31, 76763317.18, 296.9320686),
            1.2111,
            2.9e7,
        ),
    ],
)
def test_prico_at_a_point(liquefier, point, expected, approach, UA):
    state = liquefier.simulate(dict(zip(("flows", "high_P", "low_P"), point, strict=True)))
    assert (state["compressor.power"], state["cold box.duty"], state["cold box.low_out"].T) == close(expected)
    assert state["approach"] == pytest.approx(approach, abs=0.01)
    assert state["cold box.UA"] == close(UA, 0.03)


@pytest.mark.slow
def test_prico_optimum(liquefier):
    result = solve(liquefier)
    assert result.success
    assert result.fun <= 14.44
    assert least_gap(result.state) >= 1.15


def test_the_report_plots_the_composite_curves(liquefier):
    state = liquefier.simulate({"flows": [280, 600, 1200, 10, 980], "high_P": 1.4e6, "low_P": 2.7e5})
    curves, gaps = profile_plots(state)
    hot, cold, _ = (line.y for line in curves.lines)
    (box,) = (row for row in state.equipment_table().rows if row[0] == "cold box")
    assert box[4] == pytest.approx(state["cold box.duty"] / 1e3)
    pinch = gaps.lines[1]
    assert pinch.label == f"pinch, ΔT {state['cold box.approach']:.4g} K" and min(pinch.y) == min(
        gaps.lines[0].y
    )
    assert [hot[0], hot[-1], cold[-1]] == close([prico.COLD, prico.WARM, 291.6523702])


@pytest.mark.slow
def test_ethylbenzene():
    model = Model(ethylbenzene.flowsheet())
    declared = model.simulate()
    assert declared["benzene recycle"].total * 3.6 == close(969.4, rel=2e-3)  # the paper's, in kmol/h
    best = solve(model)
    assert best.success and best.fun < 0.7 * declared.criterion
    names = model.graph.integers
    steps = np.vstack([np.eye(len(names)), -np.eye(len(names))])
    cases = {name: best.decisions[name] + steps[:, k] for k, name in enumerate(names)}
    neighbours = sweep(model, cases, grid=False, optimize=True, neighbours=False, start=best)
    assert neighbours.success.all() and neighbours["criterion"].min() > best.fun
