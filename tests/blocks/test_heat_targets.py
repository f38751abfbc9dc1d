"""Heat targets, against textbook problems, a transshipment programme, and fine grids of flashes."""

import numpy as np
import pytest
from scipy.optimize import linprog

import ceo
from adjoint import Model, RequirementError
from blocks import Equipment, Flowsheet, FlowsheetError, Stream, block, units
from blocks.design import Utility, heat_targets, pinch
from blocks.thermo import PengRobinson
from optimize import solve

pytestmark = pytest.mark.usefixtures("as_bytecode")


def in_si(rows):
    """From Celsius and kW."""
    return [(a + 273.15, b + 273.15, 1e3 * duty) for a, b, duty in rows]


def shown(curve):
    return np.column_stack([curve[:, 0] - 273.15, curve[:, 1] / 1e3])


# Linnhoff's four streams, and Smith's. Both are from memory, and the answers from an independent program.
LINNHOFF = in_si([(170, 60, -330), (150, 30, -180), (20, 135, 230), (80, 140, 240)])
SMITH = in_si([(250, 40, -31500), (200, 80, -30000), (20, 180, 32000), (140, 230, 27000)])
HOT = [(160, 110, -1000), (110, 110, -4000), (110, 50, -1800), (200, 60, -2800)]
BOILING = in_si([*HOT, (30, 95, 2600), (95, 95, 3000), (95, 150, 1100), (130, 130, 2500)])


def test_four_streams_and_their_curves():
    targets = heat_targets(LINNHOFF, 10)
    assert (targets.heating, targets.cooling) == pytest.approx((20e3, 60e3), rel=1e-12)
    curves = targets.curves()
    assert curves.pinches == pytest.approx([85 + 273.15]) and curves.recovered == pytest.approx(450e3)
    assert np.allclose(shown(curves.hot), [(30, 0), (60, 45), (150, 450), (170, 510)])
    assert np.allclose(shown(curves.cold), [(20, 60), (80, 180), (135, 510), (140, 530)])
    assert np.allclose(shown(curves.grand), [(165, 20), (145, 80), (140, 82.5), (85, 0), (55, 75), (25, 60)])
    assert np.allclose(curves.tables("metric")[2].rows, shown(curves.grand))


def test_a_pocket_limits_the_middle_steam():
    steam = [Utility(f"{T}", True, T + 273.15, price) for T, price in ((254, 5.66), (184, 4.77), (160, 4.54))]
    use = heat_targets(SMITH, 10).cheapest([*steam, Utility("water", False, 293.15, 0.378, T_out=303.15)])
    assert use.loads == pytest.approx({"254": 4.5e6, "184": 2e6, "160": 1e6, "water": 1e7}, rel=1e-12)
    assert use.cost == pytest.approx(1_247_904, rel=1e-12)


def test_phase_changes_are_steps():
    curves = heat_targets(BOILING, 10).curves()
    above = [(195, 1300), (155, 2100), (135, 2500), (135, 0), (105, 600), (105, 4600), (100, 4750)]
    assert np.allclose(shown(curves.grand), [*above, (100, 1750), (55, 2200), (45, 2100), (35, 1700)])
    wider = heat_targets(BOILING, 20)
    assert (wider.heating, wider.cooling) == pytest.approx((4e6, 4.4e6), rel=1e-12)
    assert np.subtract(wider.curves().pinches, 273.15) == pytest.approx([105, 100])


def test_a_condenser_drives_a_boiler_at_exactly_the_least_approach():
    for T in np.linspace(300.1, 500.7, 23):
        streams = [(T + 15.3, T + 15.3, -1e6), (T, T, 1e6)]
        assert [heat_targets(streams, dT).heating for dT in (15.3, 15.300001)] == [0, 1e6]


def test_no_streams_need_nothing():
    targets = heat_targets([], 10)
    assert (targets.heating, targets.cooling, targets.curves().pinches) == (0, 0, [])
    assert len(targets.curves().tables()) == 3


def transshipment(streams, dT_min, utilities):
    """Papoulias and Grossmann's programme: the loads of least cost, with heat passing down the intervals."""
    rows = [(T_in, T_out, duty) for T_in, T_out, duty in streams]
    rows += [(u.T, u.T if u.T_out is None else u.T_out, -1.0 if u.heats else 1.0) for u in utilities]
    ranges = [np.sort([a, b]) + np.sign(duty) * dT_min / 2 for a, b, duty in rows]
    levels = np.unique(ranges)[::-1]
    intervals = [(T, T) for T in levels] + list(zip(levels[1:], levels[:-1], strict=True))
    intervals.sort(key=lambda pair: -sum(pair))
    taken = np.zeros((len(intervals), len(rows)))
    for k, (bottom, top) in enumerate(intervals):
        for j, ((low, high), (_, _, duty)) in enumerate(zip(ranges, rows, strict=True)):
            if low <= bottom and top <= high:
                taken[k, j] = duty * (1 if low == high else (top - bottom) / (high - low))
    passed = np.eye(len(intervals), len(intervals) - 1) - np.eye(len(intervals), len(intervals) - 1, -1)
    found = linprog(
        [u.price for u in utilities] + [0] * passed.shape[1],
        A_eq=np.hstack([taken[:, len(streams) :], passed]),
        b_eq=-taken[:, : len(streams)].sum(axis=1),
    )
    assert found.success
    return found.x[: len(utilities)], found.fun * 8000 * 3600e-9


def random_streams(random, count, step):
    """A third are isothermal. With a coarse `step` many temperatures coincide."""
    T = np.round(random.uniform(290, 520, (count, 2)) / step) * step
    T[:, 1] = np.where(random.random(count) < 1 / 3, T[:, 0], T[:, 1])
    signs = np.where(T[:, 0] == T[:, 1], random.choice([-1, 1], count), np.sign(T[:, 1] - T[:, 0]))
    return np.column_stack([T, signs * random.uniform(1e5, 5e6, count)])


def levels(prices):
    places = [(True, 380), (True, 440), (True, 480), (True, 600), (False, 340), (False, 300), (False, 240)]
    return [Utility(f"at {T}", heats, T, price) for (heats, T), price in zip(places, prices, strict=True)]


@pytest.mark.seeds(30)
def test_random_streams_against_the_transshipment_programme(seed):
    random = np.random.default_rng(seed)
    streams, dT_min = random_streams(random, random.integers(1, 12), 10), random.choice([0, 10, 20])
    targets, utilities = heat_targets(streams, dT_min), levels(random.uniform(1, 10, 7))
    ends = [Utility("hot", True, 900, 1), Utility("cold", False, 100, 1)]
    least, _ = transshipment(streams, dT_min, ends)
    assert (targets.heating, targets.cooling) == pytest.approx(least, abs=1e-3)
    assert targets.curves().heating == pytest.approx(least[0], abs=1e-3)
    use, (loads, cost) = targets.cheapest(utilities), transshipment(streams, dT_min, utilities)
    assert list(use.loads.values()) == pytest.approx(loads, abs=1e-3)
    assert use.cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.seeds(15)
def test_random_streams_with_utilities_that_change_their_temperature(seed):
    """Any more heating than the least is made too dear for the programme to consider."""
    random = np.random.default_rng(seed)
    streams = random_streams(random, random.integers(2, 9), 1e-3)
    utilities = [
        Utility("oil", True, 500, 1e4, T_out=400),
        Utility("fire", True, 900, 1e4 + 1),
        Utility("water", False, 300, 1e4, T_out=370),
        Utility("brine", False, 250, 1e4 + 1),
    ]
    loads, _ = transshipment(streams, 10, utilities)
    assert list(heat_targets(streams, 10).cheapest(utilities).loads.values()) == pytest.approx(
        loads, abs=1e-2
    )


@pytest.mark.seeds(2)
def test_slopes_against_differences_of_the_programme(seed):
    random = np.random.default_rng(seed)
    streams, prices = random_streams(random, 7, 1e-6), random.uniform(1, 10, 7)
    is_flat = streams[:, 0] == streams[:, 1]
    start = np.hstack([streams.ravel(), prices, 12.0])

    def problem(x):
        rows = [
            (a, a if flat else b, q) for (a, b, q), flat in zip(x[:21].reshape(7, 3), is_flat, strict=True)
        ]
        return rows, x[-1], levels(x[21:28])

    fs = Flowsheet()
    rows, dT_min, utilities = problem(fs.decision("x", start))
    fs.minimize(heat_targets(rows, dT_min).cheapest(utilities).cost)
    cost, slopes = Model(fs).value_and_gradient(start)
    assert cost == pytest.approx(transshipment(*problem(start))[1], rel=1e-9)
    for move in 1e-6 * start * random.normal(size=(4, len(start))):
        up, down = (transshipment(*problem(start + each))[1] for each in (move, -move))
        assert slopes @ move == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.fixture(scope="module")
def reactor_and_column():
    """After Duran and Grossmann. Its optimum, found by differential evolution, has two pinches."""
    fs = Flowsheet()
    X, TR = fs.decision("X", 0.5, 0.1, 0.95), fs.decision("TR", 450, 400, 520)
    Tb, dT_min = fs.decision("Tb", 380, 355, 430), fs.parameter("dT_min", 10)
    k, ratio = 0.01 * ceo.exp(-7000 * (1 / TR - 1 / 450)), 0.04 * ceo.exp(-3000 * (1 / TR - 1 / 450))
    S = 1 / (1 + ratio * X / (1 - X))
    F, hot = 100 / (X * S), TR + 40 * X
    V, Q = F * X / (8000 * k * (1 - X)), 30e3 * (F * (1 - X) + 100) * (0.6 + 0.004 * (Tb - 350))
    streams = [(300, TR, 200 * F * (TR - 300)), (hot, 320, 200 * F * (320 - hot))]
    targets = heat_targets([*streams, (Tb, Tb + 2, Q), (Tb - 30, Tb - 32, -Q)], dT_min)
    fs.minimize(144e3 * (100 / S - 100) + 60e3 * V**0.6 + 0.288 * targets.heating + 0.0144 * targets.cooling)
    return Model(fs)


@pytest.mark.parametrize("start", [(0.5, 450, 380), (0.2, 410, 420), (0.9, 510, 360)])
def test_a_process_and_its_recovery_are_optimised_together(reactor_and_column, start):
    result = solve(reactor_and_column, start=dict(zip(("X", "TR", "Tb"), start, strict=True)))
    assert result.success and result.fun == pytest.approx(1_545_926.1, rel=1e-7)
    assert result.x == pytest.approx([0.561947, 409.985, 355], rel=2e-6)
    assert result.state["heat_targets.heating"] == pytest.approx(2892.75e3, rel=1e-5)
    assert result.state.pinch_curves().pinches[0] == pytest.approx(360)
    assert result.sensitivities().criterion["dT_min"] == pytest.approx(11_051, rel=1e-3)


@pytest.fixture(scope="module")
def hydrocarbons():
    return PengRobinson(["propane", "n-butane", "n-hexane"], kij=0)


def on_a_fine_grid(thermo, flows, P, T_in, T_out):
    """A stream as many short straight ones."""
    feed = Stream(flows, T_in, P)
    corners = [point(feed, thermo=thermo)["T"] for point in (units.bubble_point, units.dew_point)]
    T = np.sort([*np.linspace(T_in, T_out, 101), *corners])[:: 1 if T_out > T_in else -1]
    H = [units.phases(Stream(flows, each, P), thermo=thermo)["enthalpy"] for each in T]
    return list(zip(T[:-1], T[1:], np.diff(H), strict=True))


@pytest.mark.slow
def test_a_plant_is_followed_along_its_real_curves(hydrocarbons):
    """A vapour that condenses over a wide range heats a liquid that starts to boil."""
    hot, cold = ([10, 10, 20], 12e5, 470, 320), ([0, 15, 25], 6e5, 310, 440)
    fs = Flowsheet()
    for name, (flows, P, T_in, T_out) in {"cooler": hot, "heater": cold}.items():
        feed = Stream(flows, T_in, fs.decision(f"P of {name}", P, 0.99 * P, 1.01 * P))
        fs.add(name, units.heater, feed=feed, T=T_out, thermo=hydrocarbons)
    fs.minimize(pinch(fs, 10).heating)
    alone = pinch(fs, 10, exclude=["cooler"])
    model = Model(fs)
    state = model.simulate()
    fine = heat_targets(on_a_fine_grid(hydrocarbons, *hot) + on_a_fine_grid(hydrocarbons, *cold), 10)
    duties = [state[f"{name}.duty"] for name in ("cooler", "heater")]
    straight = heat_targets([(*hot[2:], duties[0]), (*cold[2:], duties[1])], 10)
    assert state.criterion == pytest.approx(fine.heating, rel=5e-4)
    assert abs(straight.heating / fine.heating - 1) > 0.05
    assert state["pinch.heating"] - state["pinch.cooling"] == pytest.approx(sum(duties))
    assert alone.duties == ("heater",) and state["pinch 2.heating"] == pytest.approx(duties[1])
    for move, slope in zip(np.eye(2), model.value_and_gradient(model.x0)[1], strict=True):
        difference = (model.value(model.x0 + 10 * move) - model.value(model.x0 - 10 * move)) / 20
        assert slope == pytest.approx(difference, rel=1e-5)
    # The search's own form has other constants, which must not reach the model.
    assert solve(model).success and model.value(model.x0) == pytest.approx(state.criterion, rel=1e-10)


def test_a_block_of_the_users_declares_its_curve():
    @Equipment("cooler", duties=["duty"], heat_curves={"duty": ("duty", "shares", "T")})
    @block
    def quench(duty):
        return {"shares": [1.0, 0.0, 0.2], "T": [500.0, 300.0, 400.0]}

    fs = Flowsheet()
    fs.add("quench", quench, duty=fs.parameter("duty", -1e6))
    pinch(fs, 10, streams=[(440, 440, 1e6)])
    assert Model(fs).simulate()["pinch.heating"] == pytest.approx(0.6e6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: heat_targets([(400, 300, 5e4)], 10), "Stream 1 goes from 400 to 300 K.*negative"),
        (lambda: heat_targets(LINNHOFF, -1), "dT_min = -1 is negative"),
        (lambda: heat_targets([(400, 300)], 10), r"Stream 1 is \(400, 300\)"),
        (lambda: heat_targets([(400, np.nan, -1)], 10), "T out of stream 1 is nan"),
        (lambda: heat_targets([(1500, 1500, 7)], 10).cheapest(), "hot enough for 7 W.*1510 K or above"),
        (lambda: heat_targets([(200, 200, -7)], 10).cheapest(), "cold enough for 7 W.*190 K or below"),
        (lambda: heat_targets([(300, 320, 7)], 10).cheapest([]), "no utility is hot enough"),
        (
            lambda: heat_targets([], 10).cheapest([Utility("oil", True, 600, 5, 450), *levels([1] * 7)]),
            "'oil' reaches 600 K, and 'at 480'",
        ),
    ],
)
def test_bad_numbers_are_refused(call, words):
    with pytest.raises(ceo.InputError, match=words):
        call()


def test_variables_are_checked_as_numbers_are():
    fs = Flowsheet()
    heat_targets([(400, fs.parameter("T", 300), -5e4)], 10).cheapest()
    model = Model(fs)
    with pytest.raises(RequirementError, match="Stream 1 goes from 400 to 450 K"):
        model.simulate({"T": 450})
    with pytest.raises(RequirementError, match="no utility is cold enough"):
        model.simulate({"T": 200})


def test_a_plant_with_no_duty_and_an_unknown_name_are_refused():
    with pytest.raises(FlowsheetError, match="No equipment has a duty yet"):
        pinch(Flowsheet(), 10)
    with pytest.raises(FlowsheetError, match="`exclude` names 'R1'"):
        pinch(Flowsheet(), 10, exclude="R1")
    with pytest.raises(ceo.InputError, match="no heat targets"):
        fs = Flowsheet()
        fs.parameter("x", 1)
        Model(fs).simulate().pinch_curves()


TWO_STEAMS = [Utility("low", True, 400, 1), Utility("high", True, 600, 9)]


@pytest.mark.parametrize(
    ("bill", "last_T", "price"),
    [
        (lambda T, Q: 0.13 * heat_targets([(400, 400, -3e6), (T, T, Q)], 10).heating, 390, 0),
        (lambda T, Q: heat_targets([(T, T, Q)], 10).cheapest(TWO_STEAMS).cost, 390, 0.0288),
        (lambda T, Q: heat_targets([(710 - T, 710 - T, -Q)], 10).cheapest().cost, 386.85, 0.378 * 0.0288),
    ],
    ids=["condenser", "steam", "cooling water"],
)
def test_a_search_stops_at_the_edge_of_a_jump(bill, last_T, price):
    """A higher T saves capital, until what serves the duty no longer can."""
    fs = Flowsheet()
    x, y = fs.decision("x", 340, 300, 500), fs.decision("y", 1, 0.2, 3)
    fs.minimize(bill(x + 5 * y * y, 1e6 * (1 + 1 / y)) + 2e7 / (x - 250) + 1e4 * y)
    result, y = solve(Model(fs)), np.linspace(0.5, 3, 10_001)
    on_the_edge = price * 1e6 * (1 + 1 / y) + 2e7 / (last_T - 5 * y * y - 250) + 1e4 * y
    assert result.success and result.fun == pytest.approx(on_the_edge.min(), rel=1e-5)
    assert 0 < last_T - result.x[0] - 5 * result.x[1] ** 2 < 1.1e-3


def test_targets_work_inside_a_block():
    @block
    def network(dT_min):
        return {"heating": heat_targets(LINNHOFF, dT_min).heating}

    fs = Flowsheet()
    fs.minimize(fs.add("network", network, dT_min=fs.decision("dT_min", 11)).heating)
    assert Model(fs).value_and_gradient([11])[1] == pytest.approx([4500])  # W/K of hot streams at the pinch
