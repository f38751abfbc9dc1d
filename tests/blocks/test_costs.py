"""Whole plants, sized and priced. The models share one fluid, and so their kernels."""

import numpy as np
import pytest

from adjoint import Model, grad
from blocks import Equipment, Flowsheet, Stream, block, units
from blocks.design import (
    MODULES,
    UTILITIES,
    Utility,
    bare_module,
    capital_recovery_factor,
    costs,
    drum_diameter,
    flooding_diameter,
    manufacturing_cost,
    net_present_value,
    pinch,
)
from blocks.design.sizers import PIPEWORK, SIZERS
from blocks.graph.equipment import Kind
from blocks.thermo import Raoult
from ceo import Error, InputError
from optimize import solve

AROMATICS = Raoult(["benzene", "toluene"])
FLUID = {"thermo": AROMATICS}
MASSES = np.array([c.molar_mass for c in AROMATICS.components])
GJ_A_YEAR = 8000 * 3600 / 1e9  # in one watt


def rows_of(state):
    table = state.cost_table()
    return {row[0]: dict(zip(table.columns, row, strict=True)) for row in table.rows}


def heater(T_in=300.0, T=350.0, **options):
    fs = Flowsheet()
    feed = AROMATICS.stream([50, 50], fs.parameter("T in", T_in), 30e5)
    fs.add("heater", units.heater, feed=feed, T=fs.decision("T", T, 280, 600), **FLUID)
    fs.minimize(costs(fs, **options).annual)
    return Model(fs)


@pytest.fixture(scope="module")
def lone_heater():
    return heater()


@pytest.fixture(scope="module")
def plant():
    fs = Flowsheet()
    pump = fs.add("pump", units.pump, feed=AROMATICS.stream([50, 50], 300, 1e5), P=3e5, **FLUID)
    drum = fs.add("drum", units.flash, feed=pump.out, T=fs.decision("T", 368.0), P=1e5, **FLUID)
    fs.add("compressor", units.compressor, feed=drum.vapor, P=2e5, efficiency=0.8, **FLUID)
    shape = {"trays": 8, "feed_tray": 3, "existence": [1, 1, 1, 1, 1, 1, 0, 0]}
    operation = {"reflux_ratio": fs.decision("reflux", 2.0), "distillate_fraction": 0.4}
    fs.add("tower", units.column, feed=drum.liquid, P=1e5, **shape, **operation, **FLUID)
    fs.minimize(costs(fs, items={"tower.trays": {"material": "SS"}, "pump": {"count": 2}}).annual)
    return Model(fs)


def test_every_item_is_priced_by_its_size_and_the_totals_follow(plant):
    state = plant.simulate()
    rows = rows_of(state)
    parts = ["shell", "trays", "drum", "condenser", "reboiler"]
    machines = ["pump", "drum", "drum.duty", "compressor", "compressor.motor"]
    assert list(rows) == machines + [f"tower.{part}" for part in parts]
    for name, row in rows.items():
        size = row["size"] * (1e3 if row["unit"] == "kW" else 1)
        own = {"material": row["material"], "count": row["count"], "diameter": row["diameter, m"]}
        assert row["capital, $"] == pytest.approx(bare_module(row["type"], size, **own)), name
    assert (rows["pump"]["count"], rows["tower.trays"]["material"]) == (2, "SS")
    heat = state["drum.duty"] + state["tower.reboiler_duty"]
    power = state["pump.power"] + state["compressor.power"]
    bill = GJ_A_YEAR * (4.54 * heat + 0.378 * state["tower.condenser_duty"] + 18.72 * power)
    capital = 1.18 * sum(row["capital, $"] for row in rows.values())
    assert (state["costs.capital"], state["costs.utilities"]) == pytest.approx((capital, bill))
    assert state.criterion == pytest.approx(0.162745 * capital + bill, rel=1e-5)


def test_a_column_is_as_wide_as_the_widest_tray_that_exists(plant):
    state = plant.simulate()
    L, V, T, x, y = (state[f"tower.{name}"] for name in "LVTxy")
    widths = [
        flooding_diameter(
            L[k] * x[k] @ MASSES,
            V[k] * y[k] @ MASSES,
            AROMATICS.density(T[k], 1e5, x[k], "liquid"),
            1e5 * y[k] @ MASSES / (8.314462618 * T[k]),
            AROMATICS.surface_tension(T[k], x[k]),
        )
        for k in range(1, 7)
    ]
    rows = rows_of(state)
    assert rows["tower.trays"]["count"] == 6
    assert rows["tower.shell"]["diameter, m"] == pytest.approx(max(widths))
    assert rows["tower.shell"]["size"] == pytest.approx(np.pi / 4 * max(widths) ** 2 * (6 * 0.61 + 3))


def test_a_drum_is_as_wide_as_its_vapour_needs(plant):
    state = plant.simulate()
    vapor, liquid = state["drum.vapor"], state["drum.liquid"]
    densities = [
        AROMATICS.density(368, 1e5, each.flows / each.total, phase)
        for each, phase in ((liquid, "liquid"), (vapor, "vapor"))
    ]
    expected = drum_diameter(vapor.flows @ MASSES, *densities, 1e5)
    assert rows_of(state)["drum"]["diameter, m"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("T", [368.0, 340.0], ids=["boiling", "no vapour"])
def test_the_gradient_of_a_plants_cost(plant, T):
    x = np.array([T, 2.0])
    steps = [(plant.value(x + step) - plant.value(x - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert plant.value_and_gradient(x)[1] == pytest.approx(steps, rel=1e-5)


def test_an_item_with_nothing_to_do_costs_nothing(plant, lone_heater):
    assert rows_of(plant.simulate({"T": 340.0}))["compressor"]["capital, $"] == 0
    assert lone_heater.value([300.0]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("T_in", "T", "utility"),
    [
        (280, 290, "warming water"),
        (300, 420, "LP steam"),
        (300, 440, "MP steam"),
        (300, 500, "HP steam"),
        (300, 590, "fired heat"),
        (400, 315, "cooling water"),
        (400, 300, "chilled water"),
        (400, 280, "refrigerant at -20 C"),
    ],
)
def test_each_duty_gets_the_cheapest_utility_that_reaches(lone_heater, T_in, T, utility):
    state = lone_heater.simulate({"T in": T_in, "T": T})
    row, (price,) = rows_of(state)["heater"], [each.price for each in UTILITIES if each.name == utility]
    assert row["utility"] == utility and (row["type"] == "fired heater") == (T > 550)
    assert state["costs.utilities"] == pytest.approx(abs(state["heater.duty"]) * price * GJ_A_YEAR)


def test_prices_decide_the_choice(lone_heater):
    assert rows_of(lone_heater.simulate({"costs.price of HP steam": 1.0}))["heater"]["utility"] == "HP steam"


@pytest.mark.filterwarnings("ignore:.*heat capacity")
def test_the_cost_has_no_jump_where_steam_gives_way_to_a_furnace(lone_heater):
    values = np.array([lone_heater.value([T]) for T in np.linspace(521.5, 524, 126)])
    assert abs(np.diff(values)).max() < 0.05 * (values[-1] - values[0])


def test_a_parameter_that_is_set_later_is_checked(lone_heater):
    with pytest.raises(Error, match="gas_film = -1 must not be negative"):
        lone_heater.simulate({"costs.gas_film": -1})


def test_the_area_of_a_heater_follows_the_log_mean():
    state = heater(U=500).simulate()
    log_mean = 50 / np.log(133.15 / 83.15)
    assert rows_of(state)["heater"]["size"] == pytest.approx(state["heater.duty"] / (500 * log_mean))


def test_a_search_stops_where_its_only_utility_does():
    fs = Flowsheet()
    T = fs.decision("T", 330, 280, 350)
    fs.add("cooler", units.heater, feed=AROMATICS.stream([50, 50], 360, 30e5), T=T, **FLUID)
    water = Utility("river", heats=False, T=290, T_out=300, price=0.2)
    fs.minimize(costs(fs, utilities=[water]).annual + 1e6 * T)
    model = Model(fs)
    result = solve(model)
    assert result.success and result.state["T"] == pytest.approx(295)
    with pytest.raises(Error, match=r"cooler.*No utility is cold enough.* 294 K"):
        model.value([294.0])
    with pytest.raises(Error, match="No utility is hot enough"):
        model.simulate({"T": 370.0})


def test_recovered_heat_is_not_bought():
    fs = Flowsheet()
    fs.add("heater", units.heater, feed=AROMATICS.stream([50, 50], 320, 30e5), T=420, **FLUID)
    fs.add("cooler", units.heater, feed=AROMATICS.stream([50, 50], 420, 30e5), T=320, **FLUID)
    alone, pooled = costs(fs), costs(fs, recovery=pinch(fs, 10, zones=1))
    fs.minimize(alone.capital - pooled.capital)
    state = Model(fs).simulate()
    bill = GJ_A_YEAR * (4.54 * state["pinch.heating"] + 0.378 * state["pinch.cooling"])
    assert state["costs 2.utilities"] == pytest.approx(bill) and state.criterion == 0
    assert bill < 0.15 * state["costs.utilities"]
    assert sum(row["utility cost, $/y"] for row in rows_of(state).values()) == pytest.approx(bill)


def test_the_net_present_value_of_a_plant():
    fs = with_membrane(Equipment("other", cost="price", powers=["work"])(block(membrane)))
    fs.maximize(costs(fs, interest=0).npv(sales=1e6, raw_materials=1e5, tax=0))
    capital, power = (1.18 + 0.5) * 1e4, 2e5 * 18.72 * GJ_A_YEAR
    expected = 10 * (1e6 - 0.18 * capital - 1.23 * (1e5 + power)) - capital
    assert Model(fs).simulate().criterion == pytest.approx(expected)


def membrane(feed, area):
    return {"out": Stream(feed.flows, feed.T, feed.P), "price": 50 * area, "work": 1e3 * area}


def with_membrane(part):
    fs = Flowsheet()
    fs.add("membrane", part, feed=AROMATICS.stream([1, 1], 300, 1e5), area=fs.decision("area", 200.0))
    return fs


def test_a_users_block_declares_its_cost():
    fs = with_membrane(Equipment("other", cost="price", powers=["work"])(block(membrane)))
    fs.minimize(costs(fs, fees=0, interest=0, years=4, electricity=fs.parameter("tariff", 10.0)).annual)
    gradient = Model(fs).simulate().gradient()
    assert gradient["area"] == pytest.approx(50 / 4 + 1e3 * 10 * GJ_A_YEAR)
    assert gradient["tariff"] == pytest.approx(2e5 * GJ_A_YEAR)


def test_every_kind_of_real_equipment_has_a_rule():
    assert set(Kind) - {*SIZERS, *PIPEWORK} == {"separator", "analyzer", "other"}


def test_a_users_block_is_sized_as_its_kind():
    fs = Flowsheet()
    feed = fs.add("pump", units.pump, feed=AROMATICS.stream([100, 0], 298.15, 1e5), P=1e5, **FLUID).out
    fs.add("own", Equipment("extractor", details={"stages": "area"})(block(membrane)), feed=feed, area=5.0)
    costs(fs, tray_efficiency=0.25)
    trays = rows_of(Model(fs).simulate())["own.trays"]
    assert (trays["count"], trays["size"]) == pytest.approx((20, 7.811 / 873.6 / 0.01), rel=2e-3)


def test_nothing_is_left_out_silently():
    fs = with_membrane(block(membrane))
    with pytest.raises(Error, match="cost of 'membrane' is not known"):
        costs(fs)
    fs.add("still", units.separator, feed=AROMATICS.stream([1, 1], 300, 1e5), recovery=[1, 0])
    with pytest.raises(Error, match="cost of 'still' is not known"):
        costs(fs, items={"membrane": {"capital": 1e4}})
    costs(fs, items={"membrane": {"capital": 1e4}, "still": {"capital": 0}})
    fs.add("late", units.separator, feed=AROMATICS.stream([1, 1], 300, 1e5), recovery=[1, 0])
    state = Model(fs).simulate()
    assert state["costs.bare_modules"] == 1e4
    assert "'late'" in state.cost_table().note


@pytest.mark.parametrize("unit", ["heater", "mixer", "exchanger"])
def test_a_gas_is_not_compressed_for_nothing(unit):
    fs = Flowsheet()
    feed = AROMATICS.stream([fs.parameter("flow", 1.0), 0], fs.parameter("T in", 420.0), 1e5)
    other, P = AROMATICS.stream([1, 1], 300, 30e5), fs.parameter("P", 1.05e5)
    inputs = {
        "heater": {"feed": feed, "T": 400, "P": P},
        "mixer": {"feed": feed, "other": other, "P": P},
        "exchanger": {"hot": feed, "cold": other, "duty": 0, "hot_P": P},
    }
    fs.add("lift", getattr(units, unit), **inputs[unit], **FLUID)
    costs(fs)
    model = Model(fs)
    for allowed in (
        {},
        {"P": 2e5, "T in": 330.0},
        {"P": 2e5, "flow": 0.0},
    ):  # slight, liquid, empty
        model.simulate(allowed)
    with pytest.raises(Error, match=r"lift (feed|hot) pressure.*from 100000 Pa to 200000 Pa.*compressor"):
        model.simulate({"P": 2e5})


def test_a_gas_that_passes_beside_a_higher_pressure_is_not_compressed():
    @Equipment("reactor", cost="price")
    @block
    def jacketed(feed, gas):
        return {"out": feed, "gas_out": Stream(gas.flows, gas.T, 0.9 * gas.P), "price": 1e4}

    fs = Flowsheet()
    feed = fs.add("pump", units.pump, feed=AROMATICS.stream([1, 1], 300, 1e5), P=30e5, **FLUID).out
    gas = fs.add("heater", units.heater, feed=AROMATICS.stream([1, 0], 300, 1e5), T=420, **FLUID).out
    fs.add("own", jacketed, feed=feed, gas=gas)
    costs(fs)
    assert rows_of(Model(fs).simulate())["own"]["capital, $"] == 1e4


def test_a_constant_of_a_correlation_can_be_a_parameter():
    fs = Flowsheet()
    fs.add("pump", units.pump, feed=AROMATICS.stream([50, 50], 300, 1e5), P=3e5, **FLUID)
    pump = MODULES["pump"]._replace(K=(fs.parameter("K1", 3.5), 0.0536, 0.1538))
    fs.minimize(costs(fs, modules={"pump": pump}).capital)
    state = Model(fs).simulate()
    assert state.gradient()["K1"] == pytest.approx(np.log(10) * state.criterion)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"material": "steel"}, "'heater'.*material 'steel'"),
        ({"materal": "SS"}, "material"),
        ({"items": {"heatre": {"U": 500}}}, "no such item.*heater"),
        ({"items": {"heater": {"kind": "ketle"}}}, "kettle"),
        ({"items": {"heater": {"kind": "vertical vessel"}}}, "m3"),
        ({"utilities": []}, "No utility"),
        ({"utilities": [Utility("oil", True, 500, 6, T_out=550)]}, "Swap"),
        ({"cepci": 2019}, "like a year"),
        ({"tray_efficiency": 70}, "70 %"),
        ({"material": -1}, "factor"),
        ({"hours": -1}, "hours"),
        ({"interest": 10}, "0.1 for 10 %"),
        ({"recovery": 10}, "pinch"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(Error, match=words):
        heater(**options).simulate()


def test_a_table_needs_costs_and_costs_need_equipment():
    with pytest.raises(Error, match="no equipment"):
        costs(Flowsheet())
    with pytest.raises(Error, match="has no costs"):
        Model(with_membrane(block(membrane))).simulate().cost_table()


def test_the_economics_of_a_project():  # as numpy-financial has them
    capital, utilities = 13_448_143, 1_019_635
    yearly = manufacturing_cost(capital, utilities, raw_materials=15e6, labor=0.8e6)
    assert yearly == pytest.approx(24_308_817, abs=1)
    assert capital_recovery_factor(0.1, 10) * 9_606_487 + utilities == pytest.approx(2_583_047, abs=1)
    assert net_present_value(capital, 30e6 - yearly) == pytest.approx(10_577_430, rel=1e-6)
    assert net_present_value(capital, 30e6 - yearly, interest=0.236613) == pytest.approx(0, abs=30)
    assert grad(lambda sales: net_present_value(capital, sales - yearly))(30e6) == pytest.approx(3.808616)
    with pytest.raises(InputError, match="add up to 1"):
        net_present_value(capital, 1e6, construction=(60, 40))


def test_the_table_of_a_repeated_plant_has_every_scenario():
    def day(fs, T, price, warm):
        fs.add("heater", units.heater, feed=warm, T=T, **FLUID)
        costs(fs)  # the next call replaces it
        return {"annual": costs(fs, cepci=price).annual}

    def repeated(prices):
        fs = Flowsheet()
        feed = AROMATICS.stream([50, 50], fs.parameter("T in", 300), 30e5)
        warm = fs.add("shared", units.heater, feed=feed, T=320, **FLUID).out
        fs.repeat("day", day, {"T": [350, 370, 340], "price": prices}, warm=warm)
        return fs

    state = Model(repeated([800] * 3)).simulate()
    rows, annual, note = rows_of(state), state["day.annual"], state.cost_table().note
    own = [f"day {k}.heater" for k in range(3)]
    assert list(rows) == ["shared", *own] and "NOT PRICED" not in note
    assert [rows[name]["load, kW"] for name in own] == pytest.approx(
        [state[f"{name}.duty"] / 1e3 for name in own]
    )
    assert f"annual cost is {annual.mean():,.0f} $/y" in note and f"{annual[1]:,.0f} $/y in 'day 1'" in note

    fs = repeated([800, 900, 800])
    assert list(rows_of(Model(fs).simulate())) == [*(f"shared in day {k}" for k in range(3)), *own]
    fs.minimize(costs(fs).annual)  # of all the equipment together
    state = Model(fs).simulate()
    assert state.cost_table().note.endswith(f"annual cost is {state.criterion:,.0f} $/y.")
