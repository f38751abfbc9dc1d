"""The report in a real browser."""

import base64
import csv
import io
import json
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest

from adjoint import Model
from blocks import Flowsheet, Stream, block, unit, units
from blocks.design import costs
from blocks.display.boxes import BoxesAndLinks
from blocks.display.tables import cell_text
from blocks.thermo import Component, Raoult
from blocks.units.distillation.arrangement import layout_of
from flowtape.__main__ import main
from flowtape.output.outcome import Outcome
from flowtape.output.ranking import parameter_ranking
from flowtape.report.page import write_report
from flowtape.report.profiles import _pinches, _trays
from optimize import solve

ODD = '</script></template><img src=x onerror="window.ran=1"> & \\N "Δ" <g id="n0"'


@block
def step(x):
    return {"y": x + 1}


@unit
def train(fs, x):
    for k in range(40):
        x = fs.add(f"tray {k}", step, x=x).y
    return {"out": x}


def report(fs, path):
    state = Model(fs).simulate()
    write_report(
        str(path), ["simulate", ODD], Outcome(fs.name, message=ODD, tables=state.tables(), state=state)
    )
    return path


# Texts in a picture that lie on each other or outside it, and all but a flow diagram that scrolls sideways.
FAULTS = """{
    const faults = [], root = document.querySelector("dialog[open]") ?? document.querySelector("main");
    for (const svg of root.querySelectorAll("svg")) {
        if (!svg.checkVisibility()) continue;
        const frame = svg.getBoundingClientRect();
        const boxes = [...svg.querySelectorAll("text")].map((text) => [text, text.getBoundingClientRect()]);
        boxes.forEach(([text, a], k) => {
            if (a.left < frame.left || a.right > frame.right || a.top < frame.top || a.bottom > frame.bottom)
                faults.push(`${text.textContent} is cut off`);
            for (const [other, b] of boxes.slice(k + 1))
                if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > a.height / 4
                    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > a.height / 2)
                    faults.push(`${text.textContent} lies on ${other.textContent}`);
        });
    }
    for (const box of [document.documentElement, root, ...root.querySelectorAll(".table, .graphviz")])
        if (box.scrollWidth > box.clientWidth + 1) faults.push(`${box.textContent.slice(0, 40)} scrolls`);
    faults;
}"""


def faults(browser):
    """At the width of a laptop and of a phone."""
    found = []
    for width in (375, 1280):
        browser.resize(width)
        found += browser.value(FAULTS)
    return found


def test_the_report_of_a_search(browser, tmp_path):
    assert main(["optimize", "williams-otto", "--report", str(tmp_path / "r.html")]) == 0
    browser.open(tmp_path / "r.html")
    assert browser.text("nav").startswith(
        "FlowsheetResultStreamsComputation graphGradient checkPortsUnits as declared"
    )
    assert "121.10876" in browser.text(".verdict") and "equality" in browser.text("#s1")
    assert "return on investment, to be maximised" in browser.text(".verdict")
    assert "finite-difference" in browser.text("#s4") and "History of the search" in browser.text("#s1 svg")
    assert browser.text("dialog[open]") is None and faults(browser) == []
    browser.click("#process .unit", "reactor")
    assert "exp" in browser.text("dialog[open] svg") and "∂" in browser.text("dialog[open] svg")
    browser.click("dialog button", "Close")
    assert browser.text("dialog[open]") is None and browser.troubles() == []


@pytest.fixture(scope="module")
def hda(tmp_path_factory):
    """The report of its optimum. The workbook lies beside it."""
    path = tmp_path_factory.mktemp("hda") / "r.html"
    files = ["--report", str(path), "--workbook", str(path.with_suffix(".xlsx"))]
    assert main(["optimize", "hda", "--units", "metric", *files]) == 0
    return path


def test_the_report_of_a_plant_of_streams(browser, hda):
    browser.open(hda)
    assert faults(browser) == []

    def seen(selector):
        return browser.value(f"document.querySelector({json.dumps(selector)}).innerText")

    assert "621.85" in seen("#s2") and "1151.33" not in seen("#s2")  # the furnace's 895 K, in °C and °F
    browser.choose("US")
    assert "1151.33" in seen("#s2") and "621.85" not in seen("#s2")
    assert seen("#s1").index("benzene_price") < seen("#s1").index("power_price")

    colours = (
        "new Set([...document.querySelectorAll('.pipe')].map((pipe) => getComputedStyle(pipe).color)).size"
    )
    assert browser.value(colours) == 2
    browser.click(".switch", "shadow price")
    assert browser.value(colours) > 10 and "M$/y per lbmol/h" in seen(".legend")
    assert seen(".legend button").split()[0] == "13"  # the benzene
    browser.click(".pipe > text", "13")
    assert browser.text("dialog h3") == "Stream 13: column.distillate" and "0.9997" in seen("dialog")
    assert faults(browser) == []
    browser.click("dialog button", "Close")

    browser.click(".unit", "compressor")
    assert "power, hp" in seen("dialog")
    browser.click("dialog button", "Computation graph")
    browser.click("dialog .cg-box", "shaft")
    assert "operations" in browser.text("dialog svg") and faults(browser) == []
    browser.click("dialog button", "Close")
    browser.click(".cg-summary button", "drum_T")
    assert (
        "-0.0157492 M$/y per °F" in seen(".cg-summary") and faults(browser) == [] and browser.troubles() == []
    )


# Everything that can be read: in the page, in its tooltips, and in the panel of each stream and unit.
ALL_TEXT = """{
    layOut(true);
    const texts = [document.body.innerText];
    for (const each of document.querySelectorAll("#process title")) texts.push(each.textContent);
    layOut(false);
    for (const each of document.querySelectorAll("#process svg [data-opens]")) {
        each.dispatchEvent(new MouseEvent("click", {bubbles: true}));
        texts.push(document.querySelector("dialog").innerText);
        document.querySelector("dialog").close();
    }
    texts.join("\\n");
}"""
SI_UNIT = re.compile(r"(?<![\w.])(K|k?Pa|k?mol(/s)?|kg/s|k?W|[kG]?J)(?!\w)")


def test_no_number_is_left_in_si_under_us_units(browser, hda):
    browser.open(hda)
    found = {}
    for system in ("SI", "US"):
        browser.choose(system)
        browser.value("document.querySelector('[name=priced]').checked = true; applyChoices()")
        text = browser.value(ALL_TEXT)
        found[system] = set(re.findall(r"-?[\d.]+(?:e[-+]\d+)?", text)), {*SI_UNIT.findall(text)}
    # The drum's T and its bounds, the limit on T, the furnace's T and duty, a P, a feed, and a price.
    in_si = {"305", "350", "978", "895", "45679.4", "3200", "3200000", "47.6411", "-0.0356606"}
    assert in_si <= found["SI"][0] and len(found["SI"][1]) >= 8
    assert not in_si - {"350"} & found["US"][0] and not found["US"][1]
    assert {"89.33", "170.33", "1300.73", "464.121", "378.11", "-0.0198114"} <= found["US"][0]


def test_back_shows_the_same_view(browser, hda):
    browser.open(hda)
    browser.choose("US")
    browser.click(".switch", "shadow price")
    before = browser.value("document.querySelector('main').innerText")
    browser.value("window.addEventListener('unload', () => {})")  # so that the page is not kept alive
    browser.open(hda.parent)
    browser.events.clear()
    browser.value("setTimeout(() => history.back(), 50)")  # or it may leave before it has answered
    while not browser.seen("Page.loadEventFired"):
        browser.receive()
    browser.settle()
    assert browser.value("units.value") == "US"
    assert browser.value("document.querySelector('main').innerText") == before


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="no pdftotext")
@pytest.mark.parametrize("paper", [(8.27, 11.69), (8.5, 11)], ids=["A4", "Letter"])
def test_the_page_prints_whole_with_a_panel_open(browser, hda, paper):
    browser.open(hda)
    browser.click(".unit", "compressor")
    pdf = browser.call("Page.printToPDF", paperWidth=paper[0], paperHeight=paper[1])["data"]
    command = ["pdftotext", "-layout", "-", "-"]
    text = subprocess.run(
        command, input=base64.b64decode(pdf), capture_output=True, check=True
    ).stdout.decode()
    book = openpyxl.load_workbook(hda.with_suffix(".xlsx"))
    headings, *streams = book["Streams"].values
    printed = [word for line in text.splitlines() if "mass flow, kg/h" in line for word in line.split()[3:]]
    assert len(streams) == 18 and printed == [
        cell_text(row[headings.index("mass flow, kg/h")]) for row in streams
    ]
    lines = {" ".join(line.split()) for line in text.splitlines()}
    for name, value, *_ in [*book["Ports"].values][1:]:
        assert any(line.startswith(f"{name} {cell_text(float(value))}") for line in lines), name
    assert "Close" not in text and "block evaluations" in text and browser.text("dialog[open]")


def test_a_table_is_copied_whole_with_all_its_digits(browser, hda):
    browser.open(hda)
    browser.value(
        "window.addEventListener('copy', (event) => copied = event.clipboardData.getData('text/plain'))"
    )
    book = openpyxl.load_workbook(hda.with_suffix(".xlsx"))

    def copied(section):
        browser.click(f"{section} button", "Copy")
        return [*csv.reader(io.StringIO(browser.value("copied")), delimiter="\t")]

    headings, *streams = book["Streams"].values
    (flows,) = (row[1:] for row in copied("#s2") if row[0] == "mass flow, kg/h")
    assert [*map(float, flows)] == [row[headings.index("mass flow, kg/h")] for row in streams]
    ports = [(name, float(value)) for name, value, *_ in copied("section:last-child")[1:]]
    assert ports == [row[:2] for row in book["Ports"].values][1:] and len(ports) > 200


def test_pipes_are_easy_to_hit_and_panels_to_close(browser, hda):
    browser.open(hda)
    browser.resize(390)
    assert browser.value("document.querySelector('.tag').getBoundingClientRect().width") > 12
    browser.resize(1280)
    missed = browser.value("""[...document.querySelectorAll(".recycle .run")].flatMap((run) =>
        Array.from({length: 40}, (_, k) => run.getPointAtLength(run.getTotalLength() * (k + 5) / 50))
            .map((point) => point.matrixTransform(run.getScreenCTM()))
            .filter(({x, y}) => !document.elementFromPoint(x + 3, y + 3).closest("[data-opens]"))
    ).length""")
    assert missed == 0
    browser.click(".unit", "column")
    browser.value("document.querySelector('dialog').scrollTop = 1e4")
    assert browser.value("document.querySelector('dialog form').getBoundingClientRect().top") > 0
    browser.press(5, 5)
    assert browser.text("dialog[open]") is None


def test_names_stay_text_in_a_plant_of_streams(browser, tmp_path):
    fs, thermo = (
        Flowsheet(ODD),
        Raoult([Component(ODD, antoine=(9, 1000, -40), cp_gas=70, cp_liquid=120, latent_heat=2e4)]),
    )
    back = fs.recycle(ODD, Stream([0], 300, 1e6))
    fresh = Stream([fs.parameter(ODD + "?", 2.0)], 300, 1e6)
    mixed = fs.add(ODD, units.mixer, **{ODD: fresh}, back=back, P=1e6, thermo=thermo).out
    split = fs.add("$a^$ " * 20, units.splitter, feed=mixed, fraction=0.5)
    fs.connect(split.first, back)
    fs.minimize(split.second.total)
    browser.open(report(fs, tmp_path / "r.html"))
    assert faults(browser) == []
    for selector, text in ((".unit", ODD), (".pipe > text", "1"), (".pipe > text", "3")):
        browser.click(selector, text)
        assert ODD in browser.text("#panel") and faults(browser) == []
        browser.click("dialog button", "Close")
    assert browser.value("window.ran") is None and browser.troubles() == []


def test_names_stay_text(browser, tmp_path):
    fs = Flowsheet(ODD)
    fs.minimize(
        fs.add(ODD, block(lambda x: {ODD: x * x}), x=fs.decision(ODD, 1.0, unit=ODD, label="=" + ODD))[ODD],
        unit="K",
        label=ODD,
    )
    browser.open(report(fs, tmp_path / "r.html"))
    browser.click(".cg-kind-block", "")
    assert browser.text("h1") == browser.text(".cg-trail b") == ODD
    browser.choose("US")
    browser.value(
        "window.addEventListener('copy', (event) => copied = event.clipboardData.getData('text/plain'))"
    )
    browser.click("#s0 .table + .table button", "Copy")
    _, row = csv.reader(io.StringIO(browser.value("copied")), delimiter="\t")
    assert row == [ODD, "'=" + ODD, "decision", "1"] and ODD in browser.text("#s0 .table + .table thead")
    assert browser.value("window.ran") is None and browser.troubles() == []


def test_two_thousand_blocks_fold_and_can_be_searched(browser, tmp_path):
    fs = Flowsheet("trains")
    x = fs.decision("x", 0.0)
    for k in range(50):
        x = fs.add(f"train {k}", train, x=x).out
    fs.minimize(x)
    browser.open(report(fs, tmp_path / "r.html"))
    assert browser.value("document.querySelectorAll('.cg-box').length") == 7
    for name in ("train 0 … train 9", "train 1", "train 1.tray 0 …", "tray 1"):
        browser.click(".cg-box:not(.cg-outside)", name)
    assert browser.text(".cg-trail b") == "train 1.tray 1" and "= 42" in browser.text(".cg-frame")
    browser.click("#s3 input", "")
    browser.call("Input.insertText", text="train 49.tray 39")
    assert browser.text("#s3 tbody") == "train 49.tray 39.y20001" and browser.troubles() == []


def test_parameters_are_ranked_by_their_effect_on_the_optimum():
    fs = Flowsheet()
    x, a, b = fs.decision("x", 5.0), fs.parameter("a", 3.0), fs.parameter("b", 2.0)
    fs.constrain("least", x - b, lower=0)
    fs.minimize(a * x**2)  # a b^2 at the optimum, where b acts through the constraint alone
    state = solve(Model(fs)).priced_state()
    first, second = parameter_ranking(state).rows
    assert (first[0], second[0]) == ("b", "a")
    assert (*first[2:4], *second[2:4]) == pytest.approx((12, 0.24, 4, 0.12))


@pytest.mark.parametrize("has_condenser", [False, True])
def test_a_plot_numbers_trays_as_the_table_does(has_condenser):
    layout = layout_of(5, "total" if has_condenser else None, "partial", 1, None, None, {"feed": [1, 1]})
    numbers, axis = _trays(layout)
    assert numbers[layout.titles.index("tray 4")] == 4 and "6: reboiler" in axis.title


def test_the_widest_gap_is_no_pinch_though_its_point_is_repeated():
    assert _pinches(np.array([60.0, 60, 62, 64, 64, 64])).tolist() == [0]
    assert _pinches(np.array([9.0, 3, 3, 8, 3.01, 7])).tolist() == [1, 4]


def test_a_long_name_wraps_and_leaves_its_table_in_one_piece(browser, tmp_path):
    fs = Flowsheet()
    fs.minimize(fs.decision("a name that goes on and on " * 6 + "and ends", 300.0, unit="K") ** 2)
    browser.open(report(fs, tmp_path / "long.html"))
    assert "continued" not in browser.value("document.body.innerText")


def test_the_top_of_the_graph_has_none_of_our_own_lines():
    thermo = Raoult(["benzene", "toluene"])
    fs = Flowsheet()
    T = fs.decision("T", 330)
    warm = fs.add("warm", units.heater, feed=thermo.stream([4, 6], 300, 2e5), T=T, thermo=thermo)
    fs.constrain("flow", warm.out.total, upper=fs.parameter("most", 20))
    fs.minimize(2 * costs(fs).annual)
    top = [box for box in BoxesAndLinks(fs.declared).boxes if box.kind == "formula" and not box.scopes]
    assert [box.type.partition("(")[0] for box in top] == ["fs.constrain", "fs.minimize"]
    assert Model(fs).simulate().adjoint("costs.annual") == 2
