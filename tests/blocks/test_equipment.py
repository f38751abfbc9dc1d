"""Declared equipment, and that no name stands in for a declaration."""

import numpy as np
import pytest

from adjoint import Model
from blocks import Equipment, Flowsheet, FlowsheetError, Stream, block, external, unit, units
from blocks.thermo import UNIFAC, Raoult
from flowtape.report.profiles import profile_plots

FEED = Stream([30.0, 30.0, 40.0], 300.0, 2e5)


@pytest.fixture(scope="module")
def alkanes():
    return Raoult(["n-pentane", "n-hexane", "n-heptane"])


def rows(table):
    return {row[0]: dict(zip(table.columns, row, strict=True)) for row in table.rows}


def open_balances(state):
    return [row[0].split(",")[0] for row in state.balance_table().rows if row[-1] != "closed"]


def enthalpy(stream, thermo):
    return units.phases(stream, thermo=thermo)["enthalpy"]


def converted(flows):
    """Two of hexane make one of pentane and one of heptane, which keeps the mass."""
    return flows + 0.1 * flows[1] * np.array([1, -2, 1])


def undeclared_plant(thermo, instance, function, ports):
    """A block of streams that heats and reacts, and then a block of plain flows with a further output."""
    inlet, outlet, scalar, spare = ports

    def of_streams(**given):
        out = Stream(converted(given[inlet].flows), 320, 2e5)
        return {outlet: out, scalar: enthalpy(out, thermo) - enthalpy(given[inlet], thermo)}

    def of_flows(**given):
        return {outlet: 0.7 * given[inlet], spare: 0.3 * given[inlet], scalar: 5e4}

    of_streams.__name__ = of_flows.__name__ = function
    fs = Flowsheet()
    first = fs.add("first", units.heater, feed=FEED, T=310, thermo=thermo)
    second = fs.add(instance, block(of_streams), **{inlet: first.out})
    third = fs.add(f"{instance} 2", block(of_flows), **{inlet: second[outlet].flows})
    fs.add("last", units.heater, feed=Stream(third[outlet], 320, 2e5), T=330, thermo=thermo)
    return Model(fs).simulate()


def figures(state):
    """All the numbers of all tables, with the verdicts of the balances and the details of the equipment."""
    numbers = [
        [np.asarray(cell).tolist() for cell in row if not isinstance(cell, str)]
        for table in state.tables()
        for row in table.rows
    ]
    return numbers, open_balances(state), [row[-1] for row in state.equipment_table().rows]


@pytest.mark.parametrize(
    "names",
    [
        ("pipe_to_reactor", "f", ("a", "b", "c", "d")),
        ("pipe", "reactor", ("a", "b", "c", "d")),
        ("pipe", "f", ("feed", "out", "duty", "purge")),
        ("turbine", "exchanger", ("hot", "hot_out", "power", "x")),
        ("pipe", "separator", ("feed", "top", "recovery", "mole_fraction")),
        ("tower", "column", ("feed", "bottoms", "condenser_duty", "extent")),
        ("pipe", "f", ("a", "b", "efficiency", "d")),
    ],
    ids=str,
)
def test_no_name_changes_a_number(alkanes, names):
    neutral = undeclared_plant(alkanes, "pipe", "f", ("a", "b", "c", "d"))
    assert figures(undeclared_plant(alkanes, *names)) == figures(neutral)
    assert "n-hexane" in open_balances(neutral) and "@Equipment" in neutral.balance_table().note


def test_every_built_in_unit_is_declared(alkanes):
    reaction = {"reactions": [{"n-hexane": -2, "n-pentane": 1, "n-heptane": 1}], "T": 300}
    kinetics = reaction | {"volume": 1, "rate": lambda T, c: 1e-3 * c[1]}
    keys = {"P": 1e5, "light_key": "n-pentane", "heavy_key": "n-hexane"}
    given = {
        "bubble_point": {},
        "dew_point": {},
        "phases": {},
        "circulation": {"flows": FEED.flows},
        "splitter": {"fraction": [0.2, 0.3]},
        "separator": {"recovery": [1, 0, 0]},
        "mixer": {"other": FEED},
        "flash": {"T": 365, "P": 2e5},
        "decanter": {"T": 300},
        "heater": {"T": 320},
        "valve": {"P": 1e5},
        "pipe": {"length": 10, "diameter": 0.1},
        "pump": {"P": 3e5},
        "compressor": {"P": 3e5},
        "turbine": {"P": 1e5},
        "exchanger": {"hot": FEED, "cold": FEED, "duty": 0, "zones": 1},
        "multistream_exchanger": {"a": FEED, "b": FEED, "a_T": 300, "hot": ["a"], "cold": ["b"], "zones": 1},
        "column": {"P": 1e5, "trays": 3, "feed_tray": 2, "reflux_ratio": 2, "boilup_ratio": 2},
        "extractor": {"solvent": FEED, "P": 1e5, "stages": 2, "feed_stage": {"feed": 1, "solvent": 2}}
        | {"T": 300, "thermo": UNIFAC(alkanes.names)},
        "shortcut_column": keys | {"light_recovery": 0.9, "heavy_recovery": 0.9},
        "conversion_reactor": reaction | {"conversion": 0.5},
        "equilibrium_reactor": reaction,
        "gibbs_reactor": {"T": 300},
        "stirred_tank": kinetics,
        "plug_flow_reactor": kinetics,
    }
    fs = Flowsheet()
    for name in units.__all__:
        part = getattr(units, name)
        common = {"feed": FEED, "thermo": alkanes}
        taken = {k: v for k, v in common.items() if k in part.inputs | part.settings or name == "extractor"}
        fs.add(name, part, **taken | given[name])
    found = fs.equipment()
    assert list(found) == units.__all__
    for name, equipment in found.items():
        ports = fs.declared.ports(name)
        assert equipment.kind != "other"
        assert {*equipment.inlets, *equipment.outlets} == {
            p for p, value in ports.items() if value.form.stream
        }
        assert bool(equipment.powers) == ("power" in ports)
        assert bool(equipment.duties or equipment.heat_curves) == any("duty" in port for port in ports)
        assert equipment.reacts == ("extent" in ports or name == "gibbs_reactor")


def test_a_declared_block_closes_the_balances_and_a_wrong_duty_opens_one(alkanes):
    @Equipment("other", duties={"jacket": "-removed", "coil": "coil"}, powers=["stirrer"], reacts=True)
    @block
    def vessel(feed, coil, stirrer, error, spare=None):
        out = Stream(converted(feed.flows), 290, feed.P)
        gain = enthalpy(out, alkanes) - enthalpy(feed, alkanes)
        return {"out": out, "removed": coil + stirrer - gain + error}

    fs = Flowsheet()
    feed = fs.add("first", units.heater, feed=FEED, T=310, thermo=alkanes).out
    fs.add("V-1", vessel, feed=feed, coil=2e3, stirrer=500, error=fs.parameter("error", 0))
    model = Model(fs)
    state = model.simulate()
    table = rows(state.equipment_table())
    assert table["V-1.jacket"]["duty, kW"] == -state["V-1.removed"] / 1e3
    assert (table["V-1.coil"]["duty, kW"], table["V-1"]["power, kW"]) == (2, 0.5)
    assert open_balances(state) == [] and open_balances(model.simulate({"error": 1e3})) == ["heat"]


def test_a_criterion_can_be_made_of_the_declared_duties(alkanes):
    fs = Flowsheet()
    warm = fs.add("heater", units.heater, feed=FEED, T=fs.decision("T", 330), thermo=alkanes)
    sizes = {"trays": 4, "feed_tray": 2, "reflux_ratio": 2, "distillate_rate": 30}
    fs.add("tower", units.column, feed=warm.out, P=2e5, thermo=alkanes, **sizes)
    fs.minimize(sum(duty for each in fs.equipment().values() for duty in each.duties.values()))
    state = Model(fs).simulate()
    leaving = sum(enthalpy(stream, alkanes) for stream in state.equipment()["tower"].outlets.values())
    assert state.criterion == pytest.approx(leaving - enthalpy(FEED, alkanes), rel=1e-7)


def test_a_declared_unit_is_one_piece_with_its_profiles_and_curves(alkanes):
    @unit
    def train(fs, feed, *, steps):
        heaters = []
        for k in range(steps):
            heaters.append(fs.add(f"step {k}", units.heater, feed=feed, T=305 + 5 * k, thermo=alkanes))
            feed = heaters[-1].out
        duty, T = sum(each.duty for each in heaters), [each.out.T for each in heaters]
        curve = (duty, np.cumsum([each.duty for each in heaters]) / duty, T)
        fs.declare(Equipment("heater", duties={"steam": duty}, profiles={"T": T}, heat_curves={"oil": curve}))
        return {"out": feed}

    fs = Flowsheet()
    fs.add("train", train, feed=FEED, steps=3)
    state = Model(fs).simulate()
    assert list(state.equipment()) == list(rows(state.equipment_table())) == ["train"]
    assert open_balances(state) == []
    assert state.profile_table("train").rows == [(0, 305), (1, 310), (2, 315)]
    curve, profile = (plot.lines[0] for plot in profile_plots(state))
    assert list(curve.y) == list(profile.y) == [305, 310, 315]
    assert curve.x[0] == pytest.approx(state["train.step 0.duty"] / 1e3)


def test_declared_blocks_of_plain_flows_in_a_row(alkanes):
    react = external(lambda flows: {"flows": converted(flows)}, outputs={"flows": 3})
    react = Equipment("reactor", inlets=["flows"], outlets=["flows"])(react)
    fs = Flowsheet()
    flows = fs.add("first", units.heater, feed=FEED, T=310, thermo=alkanes).out.flows
    for name in ("R-1", "R-2"):
        flows = fs.add(name, react, flows=flows).flows
    fs.add("last", units.heater, feed=Stream(flows, 310, 2e5), T=320, thermo=alkanes)
    state = Model(fs).simulate()
    piping = [(row[0], row[2], row[3]) for row in state.equipment_table().rows]
    assert piping == [("first", "1", "2"), ("R-1", "2", "3"), ("R-2", "3", "4"), ("last", "4", "5")]
    assert open_balances(state) == []


def test_declaring_a_type_anew_leaves_the_first_as_it_was():
    assert Equipment("cooler", duties=["duty"])(units.heater).equipment.kind == "cooler"
    assert units.heater.equipment.kind == "heater"


@pytest.mark.parametrize(
    ("kind", "roles", "message"),
    [
        ("reacter", {}, "no kind of equipment 'reacter'. Did you mean 'reactor'"),
        ("heater", {"duties": "heat"}, "must be a list of ports' names"),
        ("heater", {"duties": ["heat", "-heat"]}, "has a port twice"),
        (
            "heater",
            {"duties": ["haet"]},
            "`duties` of the equipment 'E-1' names 'haet'.* Did you mean 'heat'",
        ),
        ("heater", {"duties": ["heat"], "implied_duty": True}, "Give one"),
        ("heater", {"inlets": ["out"]}, "no such input"),
        ("heater", {"outlets": ["feed"]}, "no such output"),
        ("heater", {"outlets": ["table"]}, "must be a Stream, a list of flows or one flow"),
        ("pump", {"powers": ["out"]}, "is a Stream of 3 components, but .* one number"),
        ("pump", {"powers": ["-out"]}, "Only a scalar"),
        ("column", {"profiles": ["heat"]}, "must be an array"),
        ("column", {"profiles": ["table", "T"]}, "differ in length"),
        ("exchanger", {"heat_curves": {"hot": ["heat", "T"]}}, "three ports"),
        ("exchanger", {"heat_curves": {"hot": ["heat", "T", "table"]}}, "a temperature for each of its 3"),
    ],
)
def test_a_wrong_declaration_is_refused_and_leaves_nothing_behind(kind, roles, message):
    def outputs(feed):
        return {"out": feed, "heat": feed.T, "T": feed.flows, "table": np.eye(2)}

    fs = Flowsheet()
    for part in (block(outputs), unit(lambda fs, feed: outputs(feed))):
        with pytest.raises(FlowsheetError, match=message):
            fs.add("E-1", Equipment(kind, **roles)(part), feed=FEED)
    fs.add("E-1", block(outputs), feed=FEED)
    assert fs.equipment() == {}


def test_a_declaration_in_the_wrong_place_is_refused():
    with pytest.raises(FlowsheetError, match="on the line above `@block`"):
        Equipment("pump")(lambda feed: {"out": feed})
    with pytest.raises(FlowsheetError, match="inside the function of a @unit"):
        Flowsheet().declare(Equipment("pump"))
