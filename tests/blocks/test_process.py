"""Equipment, streams, their tables and their diagram."""

import csv
import io
import itertools
import pickle
import random
import sys
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest

import ceo
from adjoint import Model, draw
from blocks import Equipment, Flowsheet, Stream, block, unit, units
from blocks.display.tables import cell_text
from blocks.flowsheet import graph_of
from blocks.process.diagram import ProcessDiagram
from blocks.process.piping import process_of
from blocks.process.plant_tables import open_balances
from blocks.thermo import PengRobinson, Raoult, Steam
from flowtape.examples import column_a, depropanizer, ngl, rankine, williams_otto


@pytest.fixture(scope="module")
def alkanes():
    return Raoult(["n-pentane", "n-hexane", "n-heptane"])


def rows(table):
    return {row[0]: dict(zip(table.columns, row, strict=True)) for row in table.rows}


def closures(state):
    return {name.split(",")[0]: row["closure"] for name, row in rows(state.balance_table()).items()}


def ends(fs):
    return [
        (pipe.source and pipe.source.equipment.name, *(end.equipment.name for end in pipe.targets))
        for pipe in process_of(graph_of(fs)).pipes
    ]


def drum(fs, thermo, feed=None, name="drum"):
    feed = feed or Stream([30, 30, 40], 300, 2e5)
    return fs.add(name, units.flash, feed=feed, T=365, P=2e5, thermo=thermo)


def test_a_steam_cycle_against_the_steam_tables():
    state = Model(rankine.flowsheet()).simulate()
    streams, equipment = rows(state.stream_table("metric")), rows(state.equipment_table("metric"))
    live, condensate = streams["boiler.out"], streams["condenser.out"]
    assert (live["T, °C"], live["P, bar"], live["mass flow, kg/h"]) == pytest.approx((600, 150, 36000))
    assert (live["vapour fraction"], condensate["vapour fraction"]) == (1, 0)
    rise = (live["enthalpy, kJ/kmol"] - condensate["enthalpy, kJ/kmol"]) / 18.015268
    assert rise == pytest.approx(
        3583.1 - 191.81, abs=0.3
    )  # kJ/kg, at 150 bar and 600 °C and boiling at 0.1 bar
    assert streams["turbine.out"]["vapour fraction"] == pytest.approx(
        state["turbine.vapor_fraction"], abs=1e-6
    )
    assert equipment["turbine"]["power, kW"] == state["turbine.power"] / 1e3
    assert set(closures(state).values()) == {"closed"}


def test_a_file_keeps_its_keys_and_its_digits(alkanes):
    fs = Flowsheet()
    drum(fs, alkanes)
    state = Model(fs).simulate()
    headings, _, vapor, _ = csv.reader(io.StringIO(state.stream_table().csv()))
    assert headings[:6] == ["stream", "to", "T, K", "P, Pa", "total, mol/s", "n-pentane (109-66-0)"]
    assert float(vapor[5]) == state["drum.vapor"].flows[0]
    frame = state.stream_table().to_pandas().set_index("stream")
    assert frame.loc["drum.vapor", "n-pentane (109-66-0)"] == state["drum.vapor"].flows[0]
    assert frame.loc["drum.feed", "mole fraction of n-heptane (142-82-5)"] == 0.4
    shown = repr(state)
    assert "P, kPa" in shown and "flows[" not in shown and max(map(len, shown.splitlines())) <= 110
    assert pickle.loads(pickle.dumps(state)).stream_table().rows == state.stream_table().rows


def test_without_pandas_the_error_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    table = williams_otto.flowsheet().tables()[0]
    with pytest.raises(ceo.Error, match="pip install pandas"):
        table.to_pandas()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (121.10876664, "121.109"),
        (1768430.246, "1768430"),
        (0.99999973, "0.99999973"),
        (1 - 1e-14, "1"),
        (-0.0, "0"),
    ],
)
def test_people_get_six_digits(value, text):
    assert cell_text(value) == text


def test_bad_names_get_a_remedy():
    state = Model(depropanizer.flowsheet()).simulate()
    with pytest.raises(ceo.InputError, match="Did you mean 'metric'"):
        state.stream_table("metrik")
    with pytest.raises(ceo.Error, match="Did you mean 'column'"):
        state.profile_table("colunm")
    with pytest.raises(ceo.InputError, match="Did you mean 'process'"):
        draw(state, view="proces")
    with pytest.raises(ceo.InputError, match=r"End the name in \.svg"):
        draw(state, view="process").save("plant.png")
    with pytest.raises(ceo.InputError, match="computation graph"):
        draw(column_a.flowsheet(), view="process")


def test_a_column_with_a_draw_and_a_cooler(alkanes):
    fs = Flowsheet()
    settings = {"trays": 10, "feed_tray": 6, "draws": {"side": (3, "liquid")}, "heat": {"cooler": 2}}
    given = {
        "P": 1e5,
        "pressure_drop": 500,
        "reflux_ratio": 3,
        "distillate_rate": 25,
        "side_rate": 10,
        "cooler": -2e5,
    }
    fs.add("tower", units.column, feed=[30, 30, 40], thermo=alkanes, **given, **settings)
    state = Model(fs).simulate()
    equipment, stages = rows(state.equipment_table()), rows(state.profile_table("tower"))
    assert equipment["tower.cooler"]["duty, kW"] == -200
    assert equipment["tower.condenser"]["duty, kW"] == -state["tower.condenser_duty"] / 1e3
    assert stages["tray 3"]["P, kPa"] == 101.5 and stages["tray 3"]["T, K"] == pytest.approx(
        state["tower.side"].T
    )
    assert stages["tray 3"]["x n-hexane"] == pytest.approx(state["tower.side"].flows[1] / 10)
    assert stages["condenser"]["vapour, mol/s"] is None
    assert rows(state.stream_table())["tower.feed"]["vapour fraction"] == 0
    assert set(closures(state).values()) == {"closed"}


def test_a_balance_that_is_open_says_where(alkanes):
    @block
    def leaky(feed):
        return {"out": Stream(feed.flows * np.array([0.9, 1, 1]), feed.T, feed.P)}

    fs = Flowsheet()
    fs.add("gasket", leaky, feed=drum(fs, alkanes).liquid)
    state = Model(fs).simulate()
    found = closures(state)
    assert found["mass"] == found["heat"] == found["n-pentane"] == "open, most at gasket"
    assert found["n-hexane"] == "closed"
    lost = rows(state.balance_table())["n-pentane, mol/s"]["gap"]
    assert lost == pytest.approx(0.1 * state["drum.liquid"].flows[0], rel=0.05)


def test_a_stream_that_is_taken_twice_opens_the_balance(alkanes):
    fs = Flowsheet()
    liquid = drum(fs, alkanes).liquid
    drum(fs, alkanes, liquid, "second"), drum(fs, alkanes, liquid, "third")
    assert closures(Model(fs).simulate())["mass"] == "open, most at stream 3, taken twice"


def test_arithmetic_carries_a_stream_on_but_a_ratio_makes_a_feed(alkanes):
    fs = Flowsheet()
    first = drum(fs, alkanes)
    cooled = Stream(first.liquid.flows, 320, 2e5)
    makeup = Stream([first.vapor.flows[0], 0, 0], 300, 2e5)
    fs.add("mixer", units.mixer, cooled=cooled, makeup=makeup, thermo=alkanes)
    between = "before mixer.cooled"
    assert ends(fs) == [
        (None, "drum"),
        ("drum",),
        ("drum", between),
        (between, "mixer"),
        (None, "mixer"),
        ("mixer",),
    ]
    state = Model(fs).simulate()
    duty = units.heater(state["drum.liquid"], T=320, thermo=alkanes)["duty"]
    assert rows(state.equipment_table())[between]["duty, kW"] == pytest.approx(duty / 1e3)
    assert set(closures(state).values()) == {"closed"}


def test_a_block_of_plain_flows_stays_in_the_line(alkanes):
    @Equipment("reactor")
    @block
    def reactor(flows):
        return {"flows": flows + 0.1 * flows[1] * np.array([1, -2, 1])}

    fs = Flowsheet()
    made = fs.add("R-1", reactor, flows=drum(fs, alkanes).liquid.flows)
    drum(fs, alkanes, Stream(made.flows, 350, 2e5), "second")
    assert ends(fs)[2:4] == [("drum", "R-1"), ("R-1", "second")]
    assert set(closures(Model(fs).simulate()).values()) == {"closed"}


def test_a_unit_that_is_made_of_units_is_shown_open():
    gas = PengRobinson(["methane", "ethane"], kij=0)

    @unit
    def stage(fs, feed, P):
        hot = fs.add("compressor", units.compressor, feed=feed, P=P, thermo=gas).out
        return {"out": fs.add("cooler", units.heater, feed=hot, T=310, thermo=gas).out}

    fs = Flowsheet()
    fs.add("high", stage, feed=fs.add("low", stage, feed=Stream([9, 1], 300, 1e5), P=3e5).out, P=9e5)
    state = Model(fs).simulate()
    assert [row[:2] for row in state.stream_table().rows] == [
        ("low.feed", ""),
        ("low.compressor.out", "low.cooler.feed"),
        ("low.out", "high.feed"),
        ("high.compressor.out", "high.cooler.feed"),
        ("high.out", ""),
    ]
    assert len(state.equipment_table().rows) == 4 and set(closures(state).values()) == {"closed"}


def test_a_model_with_a_parameter_inside_and_an_empty_stream():
    fs = Flowsheet()
    thermo = PengRobinson(["methane", "n-butane"], kij={("methane", "n-butane"): fs.parameter("k", 0.0)})
    cooler = fs.add("cooler", units.heater, feed=Stream([5, 5], 400, 4e6), T=280, thermo=thermo)
    fs.add("split", units.splitter, feed=cooler.out, fraction=0)
    state = Model(fs).simulate({"k": 0.1})
    streams = rows(state.stream_table())
    assert streams["split.second"]["vapour fraction"] == pytest.approx(
        state["cooler.vapor_fraction"], abs=1e-8
    )
    assert streams["split.first"]["vapour fraction"] is streams["split.first"]["enthalpy, J/mol"] is None
    assert set(closures(state).values()) == {"closed"}


def test_two_property_models_keep_their_own_components(alkanes):
    fs = Flowsheet()
    drum(fs, alkanes)
    fs.add("boiler", units.heater, feed=Stream([1], 300, 1e5), T=400, thermo=Steam())
    streams = rows(Model(fs).simulate().stream_table())
    assert (
        streams["boiler.out"]["water (7732-18-5)"] == 1 and streams["drum.feed"]["water (7732-18-5)"] is None
    )


def test_streams_with_no_property_model():
    fs = Flowsheet()
    fs.add("split", units.splitter, feed=Stream([1, 3], 300, 1e5), fraction=0.25)
    state = Model(fs).simulate()
    assert rows(state.stream_table())["split.first"]["flows[1]"] == 0.75
    assert closures(state) == {"flows[0]": "closed", "flows[1]": "closed"}
    assert "no mass balance" in state.balance_table().note


def test_plain_ports_make_a_diagram_if_the_blocks_are_named_like_units():
    assert ends(williams_otto.flowsheet())[:3] == [(None, "mixer"), (None, "mixer"), ("mixer", "reactor")]
    assert ends(column_a.flowsheet()) == []
    texts = ElementTree.fromstring(draw(ngl.flowsheet(), view="process").svg()).itertext()
    assert {"A/BCD", "B/CD", "C/D", "9"} <= set(texts)


def random_plant(seed):
    """Blocks of every kind of symbol, piped at random, some backwards."""
    chance, fs, empty = random.Random(seed), Flowsheet(), Stream([1], 300, 1e5)
    kinds = [
        "mixer",
        "splitter",
        "column",
        "flash",
        "pump",
        "exchanger",
        "heater",
        "decanter",
        "cstr",
        "thing",
    ]
    loose = [fs.recycle(f"back {k}", empty) for k in range(chance.randint(0, 4))]
    backs = list(loose)
    for k in range(chance.randint(1, 14)):
        outlets = [f"out{i}" for i in range(chance.randint(1, 3))]
        part = block(lambda *, outlets, **inlets: dict.fromkeys(outlets, next(iter(inlets.values()))))
        part.name = chance.choice(kinds)
        chance.shuffle(loose)
        inlets = {
            f"in{i}": loose.pop() if loose and chance.random() < 0.85 else Stream([2 + k + i / 9], 300, 1e5)
            for i in range(chance.randint(1, 3))
        }
        added = fs.add(f"{'W' * chance.randint(0, 15)} {k}", part, outlets=tuple(outlets), **inlets)
        loose += [added[port] for port in outlets]
    for back, source in zip(backs, [s for s in loose if not any(s is back for back in backs)], strict=False):
        fs.connect(source, back)
    return fs


@pytest.mark.parametrize("seed", range(40))
def test_no_pipe_runs_through_a_symbol_or_along_another(seed):
    diagram = ProcessDiagram(process_of(graph_of(random_plant(seed))))
    nodes, runs = [*diagram._nodes.values(), *diagram._ends], []
    boxes = [(n.x - n.width / 2, n.x + n.width / 2, n.y + n.top, n.y + n.bottom) for n in nodes]

    def overlap(a, b, margin):
        return all(min(a[k + 1], b[k + 1]) - max(a[k], b[k]) > margin for k in (0, 2))

    for pipe, routes in diagram._routes.items():
        for start, finish, corners in ((r.start, r.finish, r.corners) for r in routes):
            first, last = (
                (start.node.x + start.node.width / 2, start.y),
                (finish.node.x - finish.node.width / 2, finish.y),
            )
            for (x, y), (next_x, next_y) in itertools.pairwise([first, *corners, last]):
                assert x == next_x or abs(y - next_y) < 1
                runs.append(
                    (
                        pipe,
                        x == next_x,
                        (
                            min(x, next_x) - 0.4,
                            max(x, next_x) + 0.4,
                            min(y, next_y) - 0.4,
                            max(y, next_y) + 0.4,
                        ),
                    )
                )
    assert not any(overlap(a, b, 0) for a, b in itertools.combinations(boxes, 2))
    assert not any(overlap(run, box, 0.5) for _, _, run in runs for box in boxes)
    for (pipe, upright, run), (other, also, beside) in itertools.combinations(runs, 2):
        assert pipe is other or upright != also or not overlap(run, beside, 0)
    assert all(
        box[0] >= 0 and box[1] <= diagram.size[0] and 0 <= box[2] <= box[3] <= diagram.size[1]
        for box in boxes
    )


def test_the_outlets_of_a_block_of_plain_flows(alkanes):
    def plant(both):
        fs = Flowsheet()
        screen = block(lambda feed: {"fine": 0.3 * feed, "coarse": 0.7 * feed, "x": feed / feed.sum()})
        screen = Equipment("separator", inlets=["feed"], outlets=["fine", "coarse"])(screen)
        parted = fs.add("screen", screen, feed=drum(fs, alkanes).liquid.flows)
        for port in ("fine", "coarse")[: 1 + both]:
            drum(fs, alkanes, Stream(parted[port], 365, 2e5), port)
        return Model(fs).simulate()

    both, one = plant(True), plant(False)
    assert rows(both.equipment_table())["screen"]["duty, kW"] == pytest.approx(0, abs=1e-4)
    assert set(closures(both).values()) == set(closures(one).values()) == {"closed"}
    # An array has no temperature, so nothing can be said of the heat.
    assert rows(one.equipment_table())["screen"]["duty, kW"] is None and "heat" not in closures(one)
    assert rows(one.stream_table())["screen.coarse"]["total, mol/s"] == pytest.approx(
        one["screen.coarse"].sum()
    )


def test_arithmetic_that_loses_material_gets_no_duty(alkanes):
    fs = Flowsheet()
    drum(fs, alkanes, Stream(drum(fs, alkanes).liquid.flows / 2, 365, 2e5), "second")
    state = Model(fs).simulate()
    assert rows(state.equipment_table())["before second.feed"]["duty, kW"] is None
    assert open_balances(state.operating_point)[0].startswith(
        "The mass balance is open, most at before second"
    )


def test_a_stream_does_not_change_its_substances_between_two_models(alkanes):
    turned, fs = Raoult(alkanes.names[::-1]), Flowsheet()
    liquid = drum(fs, alkanes).liquid
    half = fs.add("split", units.splitter, feed=liquid, fraction=0.5).first
    for feed in (liquid, half, Stream(liquid.flows, 300, 2e5), alkanes.stream({"n-pentane": 1}, 300, 2e5)):
        with pytest.raises(ceo.InputError, match=r"has 'n-pentane' in `flows\[0\]`, but .* has 'n-heptane'"):
            drum(fs, turned, feed, "wrong")
    with pytest.raises(ceo.InputError, match="has 'water'"):
        drum(fs, Raoult(["n-pentane", "n-hexane", "water"]), liquid, "wrong")

    back = fs.recycle("back", Stream([1, 1, 1], 300, 2e5))
    drum(fs, turned, back, "second")
    with pytest.raises(ceo.InputError, match="The source of recycle 'back' has 'n-pentane'"):
        fs.connect(liquid, back)
    fs.connect(turned.stream(dict(zip(alkanes.names, liquid.flows, strict=True)), liquid.T, liquid.P), back)
    drum(fs, PengRobinson(["nC5", "nC6", "nC7"], kij=0), half, "other names")
    state = Model(fs).simulate()
    assert state["second.feed"].flows == pytest.approx(state["drum.liquid"].flows[::-1])


def test_an_error_names_the_component_that_builds_up(alkanes):
    fs = Flowsheet()
    back = fs.recycle("back", Stream([0, 0, 0], 300, 2e5))
    mixed = fs.add("mixer", units.mixer, fresh=Stream([1, 1, 1], 300, 2e5), back=back, P=2e5, thermo=alkanes)
    fs.connect(fs.add("sieve", units.separator, feed=mixed.out, recovery=[0.5, 0.5, 1]).top, back)
    with pytest.raises(ceo.Error, match=r"'back.flows\[2\]' \(n-heptane\)"):
        Model(fs).simulate()
