"""The units and labels of values: where they come from, and how tables, plots and workbooks show them."""

import csv
import io
import pickle
import xml.etree.ElementTree as ElementTree

import numpy as np
import openpyxl
import pint
import pytest

import ceo
from adjoint import Model
from blocks import Equipment, Flowsheet, Stream, block, units
from blocks.display.amounts import Amount, amount
from blocks.display.plots import Line, Plot, PlotAxis
from blocks.display.tables import Table, save_workbook
from blocks.flowsheet import graph_of
from blocks.graph import measures
from blocks.graph.measures import SYSTEMS, measure, per, spelt
from blocks.graph.port_units import BUILT_IN_TYPES
from blocks.process.glossary import Glossary
from blocks.process.piping import process_of
from blocks.thermo import Raoult
from flowtape.examples import heat_pump, prico
from optimize import solve, sweep

pytestmark = pytest.mark.usefixtures("as_bytecode")


def rows(table):
    table = table.named()
    return {row[0]: dict(zip(table.columns, row, strict=True)) for row in table.rows}


@pytest.fixture(scope="module")
def alkanes():
    return Raoult(["n-pentane", "n-hexane", "n-heptane"])


def test_each_unit_is_the_one_that_its_label_names():
    registry = pint.UnitRegistry()
    for line in ("lbmol = 453.59237 mol", "MMBtu = 1e6 Btu_it", "psia = psi", "gpm = gallon / minute"):
        registry.define(line)
    for line in ("barg = bar; offset: 1.01325", "psig = psi; offset: 14.69594877551345"):
        registry.define(line)

    def parsed(label, quantity):
        degrees = "deg" if quantity == "temperature" else "delta_deg"
        label = (
            label.replace("°R", "degR").replace("°", degrees).replace("/h", "/hour").replace("(h ", "(hour ")
        )
        return label if "MM" in label else label.replace("Btu", "Btu_it")

    for unit, (quantity, _) in measures._KNOWN.items():
        given = registry.Quantity(321.0, parsed(measure(unit, "declared").label, quantity))
        for shown in (measure(unit, system) for system in SYSTEMS):
            assert shown.of(321.0) == pytest.approx(given.to(parsed(shown.label, quantity)).m, rel=1e-12), (
                unit
            )


@pytest.mark.parametrize(
    ("unit", "label", "value"),
    [
        (per("M$/y", "K"), "M$/y per °F", 1 / 1.8),
        (per("K", "Pa"), "°F per psi", 1.8 * 6894.757293168),
        (per("", "mol/s"), "per lbmol/h", 453.59237 / 3600),
        (per("$/y", "$/GJ"), "$/y per $/MMBtu", 1 / 1.05505585262),
        (spelt("delta K"), "°F", 1.8),
        (spelt("m^3"), "ft³", 0.3048**-3),
        ("widgets/shift", "widgets/shift", 1),
    ],
)
def test_prices_slopes_and_differences_in_us_units(unit, label, value):
    assert (measure(unit, "US").label, measure(unit, "US").of(1.0)) == (label, pytest.approx(value))


def test_units_come_from_ports_and_never_from_names(alkanes):
    fs = Flowsheet()
    a, b, c, d = (fs.decision(name, 340.0) for name in "abcd")
    feed = Stream([30, 30, 40], a, 2e5)
    warm = fs.add("warm", units.heater, feed=feed, T=feed.T + b, P=1e3 * c, thermo=alkanes)
    fs.add("boils", units.bubble_point, feed=feed, T=d, thermo=alkanes)  # its output T hides this input
    own = fs.add("own", block(lambda T: {"P": T, "duty": T * T}), T=fs.decision("T", 1.0))
    fs.constrain("rise", warm.out.T - feed.T, upper=50, unit="K")
    fs.constrain("celsius", warm.out.T - 273.15, upper=90)
    fs.constrain("moving", warm.out.T, upper=fs.parameter("limit", 400))
    fs.constrain("cost", fs.decision("size", 1.0) + c * c, upper=200, unit="$")
    fs.constrain("total", warm.out.total, upper=200)
    fs.minimize(warm.out.flows[0] - 0.02 * warm.duty + own.duty)
    glossary = Glossary(graph_of(fs))
    found = {name: term.unit for name, term in glossary.by_entry.items() if term.unit}
    levels, differences = (
        dict.fromkeys(("a", "d", "limit"), "K"),
        dict.fromkeys(("b", "rise", "moving"), "ΔK"),
    )
    assert found == levels | differences | {"total": "mol/s", "cost": "$"}
    assert glossary.criterion.unit == glossary.terms("own.duty")[0].unit == ""


def test_a_small_number_in_kelvin_is_a_temperature_only_if_a_port_says_so(alkanes):
    fs = Flowsheet()
    given = {"superheat": 5, "margin": 3, "approach": 10, "bath": 77, "ambient": 298, "cold": 190}
    superheat, margin, approach, bath, ambient, cold = (
        fs.parameter(*pair, unit="K") for pair in given.items()
    )
    warm = fs.add("warm", units.heater, feed=Stream([1, 1, 1], cold, 2e5), T=320, thermo=alkanes)
    T = warm.out.T
    own = fs.add("own", block(lambda x: {"gap": x.sum()}), x=[T + superheat + margin, T - approach, T - bath])
    fs.constrain("gap", own.gap, lower=20, unit="K")
    fs.constrain("moving", T, lower=ambient)
    glossary = Glossary(graph_of(fs))
    shown = {name: measure(glossary.term(name).unit, "US") for name in [*given, "gap"]}
    assert {name: (round(shown[name].of(value), 2), shown[name].label) for name, value in given.items()} == {
        "superheat": (9, "°F"),
        "margin": (5.4, "°F"),
        "approach": (10, "K"),
        "bath": (77, "K"),
        "ambient": (76.73, "°F"),
        "cold": (-117.67, "°F"),
    }
    assert (shown["gap"].of(20), shown["gap"].label) == (20, "K")
    assert glossary.term("moving")[2:] == ("value less its bound", "ΔK")


def test_the_ports_of_every_built_in_unit_are_known():
    any_flows = {"splitter", "separator"}  # these divide plain arrays too, in whatever unit they have
    assert {getattr(units, name).name for name in units.__all__} - BUILT_IN_TYPES == any_flows


def test_a_unit_that_contradicts_its_port_is_refused(alkanes):
    fs = Flowsheet()
    T = fs.decision("T", 80, unit="degC")
    warm = fs.add("right", units.heater, feed=Stream([1, 1, 1], 300, 2e5), T=T + 273.15, thermo=alkanes)
    graph_of(fs)
    fs.constrain("hottest", warm.out.T, upper=90, unit="°C")
    with pytest.raises(ceo.InputError, match=r"'hottest' is declared in °C, .* port that is in K"):
        graph_of(fs)
    with pytest.raises(ceo.InputError, match="a list of 2 texts"):
        fs.parameter("pair", [1, 2], label=["only one"])
    assert "pair" not in fs.declared.parameters


def test_flows_go_by_their_components_and_a_measured_stream_is_none_of_the_plants():
    term = Glossary(graph_of(prico.flowsheet())).term("flows[0]")
    assert (term.title, term.unit) == ("flows: nitrogen", "mol/s")
    pipes = process_of(graph_of(heat_pump.flowsheet())).pipes
    assert (
        [pipe.number for pipe in pipes if pipe.source and pipe.targets]
        == [1, 2, 3, 4, 5]
        == [p.number for p in pipes]
    )


@pytest.mark.parametrize("first", ["unit", "block"])
def test_a_feed_is_priced_as_every_other_stream_is(alkanes, first):
    fs = Flowsheet()
    bought = fs.parameter("bought", 30)
    feed = Stream([bought, 0, 0], 300, 2e5)
    if first == "unit":
        passed = fs.add("first", units.heater, feed=feed, T=300, thermo=alkanes).out
    else:
        passed = fs.add("first", Equipment("pipe")(block(lambda feed: {"out": feed})), feed=feed).out
    sold = fs.add("split", units.splitter, feed=passed, fraction=0.75).first
    fs.minimize(2 * bought - 8 * sold.total, unit="$/s")
    state = Model(fs).simulate()
    assert state.gradient()["bought"] == pytest.approx(2 - 6)
    table = state.prices.stream_table()
    assert [row[::2] for row in table.rows] == [(3, -8), (1, -6), (2, -6), (4, 0)]
    assert table.in_units("metric").columns[2] == "shadow price, $/s per kmol/h"


@pytest.fixture(scope="module")
def model():
    fs = Flowsheet("=1+1")
    T = fs.decision("T", 300, lower=280, upper=320, unit="K", label="=jacket")
    q = fs.decision("q", [1.0, 2.0], unit="kg/s")
    goal = fs.parameter("@goal", 1 / 3, unit="ΔK")
    fs.minimize(((q - [goal, 0.1 + 0.2]) ** 2).sum() - 2 * T, unit="$/h", label="cost")
    return Model(fs)


def test_an_optimum_in_us_units_and_as_a_workbook(model, tmp_path):
    result = solve(model)
    T = rows(result.tables()[1].in_units("US"))["T"]
    assert (T["label"], T["value"], T["unit"]) == ("=jacket", pytest.approx(116.33), "°F")
    assert T["multiplier, $/h per °F"] == pytest.approx(-2 / 1.8)
    moved = rows(result.sensitivities().tables()[0].in_units("US"))["@goal, per °F"]
    assert moved["q, lb/h"] == pytest.approx([3600 / 0.45359237 / 1.8, 0], abs=1e-6)
    pickle.loads(pickle.dumps(result)).save_workbook(tmp_path / "best.xlsx")
    book = openpyxl.load_workbook(tmp_path / "best.xlsx")
    assert book.sheetnames[:2] == ["Search", "Decisions"] and "Named values" in book.sheetnames
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"n", "s"}
    assert [row[2] for row in book["Decisions"].values][1:] == result.x.tolist()
    assert book["Decisions"]["B2"].value == "=jacket"


def test_a_sweep_saves_an_array_as_columns(model):
    table = sweep(model, {"@goal": [1, 2]}, optimize=True).tables()[0]
    headings, _, second = csv.reader(io.StringIO(table.csv()))
    assert headings == ["'@goal", "criterion", "T", "q[0]", "q[1]"]
    assert [*map(float, second)] == pytest.approx([2, -640, 320, 2, 0.3])
    assert '"q[1], lb/h"' in table.in_units("US").csv()
    assert table.in_units("US").rows[1][0] == pytest.approx(3.6) and "T, K" in repr(table)


def test_a_workbook_takes_any_title_and_any_cell(tmp_path):
    cells = [
        ("#N/A\x07", 0.1 + 0.2),
        ("a", amount(np.array([1.0, np.inf]), "K")),
        ("b", None),
        ("c", Amount(0, "K")),
    ]
    titles = ["History", "a/b: [c]?" * 9, "a/b: [c]?" * 9, "Notes", "'"]
    save_workbook(tmp_path / "t.xlsx", [Table(title, ("name", "x"), cells) for title in titles], "metric")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert len({name.lower() for name in book.sheetnames} - {"history"}) == 6
    assert (
        max(map(len, book.sheetnames)) <= 31 and [row[1] for row in book.worksheets[-1].values][1:] == titles
    )
    first, *others = [*book.worksheets[0].values][1:]
    assert first == ("#N/A\ufffd", 0.30000000000000004)
    assert others == [("a[0]", -272.15), ("a[1]", "inf"), ("b", None), ("c", -273.15)]
    with pytest.raises(ceo.InputError, match=r"End the name in \.xlsx"):
        save_workbook(tmp_path / "t.csv", [])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "values",
    [[], [0.0], [5.0, 5.0], [np.nan, np.inf], [1e-300, 1e300], [1 - 1e-7, 1.0], [-3e9, 2e9], [1e-9, 3e-9]],
)
def test_a_plot_of_any_numbers_has_distinct_ticks_and_stays_in_its_frame(values, log):
    axis = PlotAxis("<x>", "K", log=log)
    picture = ElementTree.fromstring(Plot("&", axis, axis, [Line(values, values, "<b>", "steps")]).svg("SI"))
    ticks = [text.text for text in picture.iterfind("{*}text") if text.get("text-anchor") == "end"]
    assert 2 <= len(set(ticks)) == len(ticks) <= 8
    for path in [*picture.iterfind("{*}path")][2:]:
        numbers = path.get("d").translate(str.maketrans("MLh", "   ")).split()
        assert all(0 <= float(number) <= 372 for number in numbers)
