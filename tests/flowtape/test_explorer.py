"""The computation graph in a real browser: its numbers, its controls and its layout."""

import base64
import json
import shutil
import subprocess

import numpy as np
import probed_plant
import pytest

import ceo
from adjoint import Model, draw
from blocks import Flowsheet, block, ode
from blocks.display.explorer.tapes import IN_THE_SCRIPT
from ceo.tape.operations import OPERATIONS
from flowtape.__main__ import main

GRAPH = "document.querySelector('computation-graph')"


def show(browser, picture, tmp_path, width=1366):
    picture.save(tmp_path / "graph.html")
    browser.resize(width)
    browser.open(tmp_path / "graph.html")


def opened(browser, *names):
    """Each box by its name, or else by some of its text."""
    for name in names:
        named = f".cg-frame [data-name={json.dumps(name)}]"
        if browser.text(named):
            browser.click(named, "")
        else:
            browser.click(".cg-frame .cg-box:not(.cg-outside)", name)


def table(browser, selector):
    """Its rows, with all the digits of each number."""
    rows = browser.value(f"""[...document.querySelectorAll({json.dumps(selector + " tbody tr")})].map((row) =>
        [...row.cells].map((cell) => cell.querySelector("[title]")?.title ?? cell.textContent))""")
    return {name: [float(cell) for cell in cells if cell] for name, *cells in rows}


@pytest.mark.parametrize("specified", [False, True])
def test_an_operation_s_adjoint_is_what_a_probe_there_does(browser, tmp_path, specified):
    model = probed_plant.model(specified)
    show(browser, draw(model.simulate()), tmp_path)
    ways = [("section", "tank", "k = ceo.exp", "probe +"), ("section", "section.cut", "level = ", "probe +")]
    for k, way in enumerate([*ways, ("sales = ", "probes[2] +")]):
        opened(browser, *way)
        ((_, adjoint),) = table(browser, ".cg-figures").values()
        assert adjoint == pytest.approx(probed_plant.slope(model, f"probes[{k}]"), rel=1e-6, abs=1e-8)
        browser.click(".cg-trail button", "probed")
    assert browser.troubles() == []


# Opens everything. Gives the boxes that do not pass on all that they receive, and how many there are.
LEAKS = f"""{{
    const graph = {GRAPH}, leaks = [];
    let count = 0;
    const walk = (item) => {{
        graph.visit(item, null, null);
        const {{ nodes, arrows }} = graph.picture;
        for (const node of nodes.filter((each) => !each.isOutside)) {{
            const sign = (arrow) => (arrow.to === node) - (arrow.from === node);
            const gain = arrows.reduce((sum, arrow) => sum + arrow.carried * sign(arrow), 0);
            const isEnd = ["decision", "criterion", "input", "output"].includes(node.item.kind);
            count++;
            if (!isEnd && !(Math.abs(gain) < 1e-6)) leaks.push(node.item.name);
        }}
        for (const node of nodes) if (!node.isOutside && node.item.opens) walk(node.item);
    }};
    walk(graph.data.plant);
    [leaks, count];
}}"""


def test_a_derivative_is_followed_at_every_level(browser, tmp_path):
    model = probed_plant.model()
    show(browser, draw(model.simulate()), tmp_path)
    assert browser.text(".cg-origin") is None
    browser.click(".cg-summary button", "share")
    assert browser.text(".cg-origin").startswith("share")
    *paths, total = (part for (part,) in table(browser, ".cg-paths").values())
    assert len(paths) == 3 and sum(paths) == pytest.approx(total)
    assert total == pytest.approx(probed_plant.slope(model, "share"), rel=1e-6)

    opened(browser, "criterion")
    for _ in range(10):  # back along the heaviest arrows
        assert table(browser, ".cg-from")["sum"] != [0]
        browser.click(".cg-from button", "")
        if browser.text(".cg-details h4") == "share":
            break
    assert table(browser, ".cg-to")["sum"] == pytest.approx([total])
    leaks, count = browser.value(LEAKS)
    assert leaks == [] and count > 60 and browser.troubles() == []


def test_every_operation_is_swept_as_python_sweeps_it(browser, tmp_path, as_bytecode):
    counts = {"where": 3, "dot": 4, "chain": 4}
    counts |= dict.fromkeys(["add", "subtract", "multiply", "divide", "times", "minimum", "maximum"], 2)
    counts |= dict.fromkeys(["power", "atan2", "less", "less_equal", "equal", "and", "or"], 2)
    names = sorted({operation.name for operation in IN_THE_SCRIPT} | {"tanh", "erf", "floor", *counts})
    cube = ceo.operation("cube", lambda x: x**3, lambda x, y: (3 * x * x,))

    @block
    def everything(x):
        total = cube(x[0])
        for name in names:
            total = 0.99 * total + OPERATIONS[name](*x[: counts.get(name, 1)])
        return {"y": total}

    fs = Flowsheet()
    fs.minimize(fs.add("everything", everything, x=fs.decision("x", [0.3, 0.7, 0.2, 0.9])).y)
    state = Model(fs).simulate()
    show(browser, draw(state, "everything"), tmp_path)
    values, adjoints = browser.value(f"[{GRAPH}.level.trace.values, {GRAPH}.level.trace.adjoints]")
    expected = state.block_trace("everything")
    assert np.ravel(values) == pytest.approx(expected.values, rel=1e-13)
    assert np.ravel(adjoints) == pytest.approx(expected.adjoints, rel=1e-13)


def test_long_arrays_and_an_integration_show_their_numbers(browser, tmp_path):
    fs = Flowsheet("decay")
    k = fs.add("mean", block(lambda x: {"k": np.exp(x).mean()}), x=fs.decision("x", np.zeros(500))).k
    fs.minimize(fs.add("run", ode(lambda t, y, k: -k * y, [0, 2]), y0=3.0, k=k).y[-1])
    show(browser, draw(Model(fs).simulate()), tmp_path)
    opened(browser, "mean", "exp(x)")
    assert next(iter(table(browser, ".cg-figures").values())) == pytest.approx([1, -6 * np.exp(-2) / 500])
    browser.click(".cg-trail button", "decay")
    opened(browser, "run", "dy/dt")
    browser.value("document.querySelector('.cg-time input').focus()")
    browser.key("End")
    t = float(browser.text(".cg-time").removeprefix("t = "))
    assert t > 1.9 and table(browser, ".cg-figures")["dy/dt"] == pytest.approx(
        [-3 * np.exp(-t), np.exp(t - 2)], 1e-5
    )


def test_the_keyboard_opens_and_leaves_and_zoom_keeps_its_point(browser, tmp_path):
    show(browser, draw(probed_plant.model().simulate()), tmp_path)
    browser.value("document.querySelector('[data-name=T]').focus()")
    for key in ("ArrowDown", "Enter"):
        browser.key(key)
    assert browser.text(".cg-trail") == "probed › section"
    browser.key("Escape")
    assert browser.value("document.activeElement.dataset.name") == "section"
    place = """{
        const { x, y, width, height } = document.activeElement.firstChild.getBoundingClientRect();
        [x + width / 2, y + height / 2, width];
    }"""
    x, y, width = browser.value(place)
    wheel = f"{{ctrlKey: true, deltaY: -100, clientX: {x}, clientY: {y}, bubbles: true, cancelable: true}}"
    browser.value(f"document.activeElement.dispatchEvent(new WheelEvent('wheel', {wheel}))")
    assert browser.value(place) == pytest.approx([x, y, 1.4 * width], abs=1)


@block
def stage(x, gain):
    return {"y": x + gain}


# The size of the smallest text; boxes that lie on each other; and arrows that pass through a box.
LAYOUT = f"""{{
    const {{ nodes, arrows, scale }} = {GRAPH}.picture, faults = [];
    const within = (node, x, y) =>
        x > node.x + 1 && x < node.x + node.width - 1 && y > node.y + 1 && y < node.y + node.height - 1;
    for (const a of nodes) for (const b of nodes)
        if (a !== b && within(a, b.x + 2, b.y + 2)) faults.push(a.item.name);
    for (const shaft of arrows.map((arrow) => arrow.element.firstChild))
        for (let length = 0; length < shaft.getTotalLength(); length += 25) {{
            const {{ x, y }} = shaft.getPointAtLength(length);
            faults.push(...nodes.filter((node) => within(node, x, y)).map((node) => node.item.name));
        }}
    if (document.documentElement.scrollWidth > innerWidth) faults.push("the page scrolls");
    [12 * scale, nodes.length, faults];
}}"""


def test_a_thousand_blocks_and_a_hundred_decisions_can_be_read(browser, tmp_path):
    fs, x = Flowsheet("chain"), 0.0
    gains = [fs.decision(f"gain {k}", 1.0) for k in range(100)]
    for k in range(1000):
        x = fs.add(f"stage {k}", stage, x=x, gain=gains[k % 100]).y
    fs.minimize(x)
    show(browser, draw(Model(fs).simulate(), follow="gain 7"), tmp_path)
    assert table(browser, ".cg-paths")["sum"] == [10]
    for width, name in ((1366, "stage 700"), (390, "gain 0"), (390, "criterion"), (390, "stage 5")):
        browser.resize(width)
        smallest, count, faults = browser.value(LAYOUT)
        assert smallest > 10 and count <= 40 and faults == []
        browser.click(".cg-tools input", "")
        browser.value("document.activeElement.select()")
        browser.call("Input.insertText", text=name)
        browser.key("Enter")
        assert browser.value("document.activeElement.dataset.name") == name


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="no pdftotext")
def test_each_box_is_printed_once(browser, tmp_path):
    show(browser, draw(probed_plant.model().simulate(), follow="T"), tmp_path)
    pdf = base64.b64decode(browser.call("Page.printToPDF", paperHeight=4)["data"])
    text = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True).stdout.decode()
    assert [text.count(words) for words in ("sales = ceo.log", "maximise", "derivative by T")] == [1, 1, 1]


def test_a_notebook_gets_a_frame_of_its_own_height(browser, tmp_path):
    name = '</script>"<img src=x onerror="top.ran=1">'
    fs = Flowsheet(name)
    fs.minimize(fs.add(name, stage, x=fs.decision(name, 1.0), gain=2).y)
    (tmp_path / "notebook.html").write_text(2 * draw(Model(fs).simulate())._repr_html_(), "utf-8")
    browser.open(tmp_path / "notebook.html")
    shown = browser.value(f"""Promise.all([0, 1].map(async (k) => {{
        await frames[k].{GRAPH}.ready;
        frames[k].{GRAPH}.resized();
        const {{ document, innerHeight }} = frames[k];
        return [document.querySelector(".cg-trail").textContent, innerHeight - document.body.offsetHeight];
    }}))""")
    assert shown == [[name, 4]] * 2 and browser.value("window.ran") is None


def test_a_failed_check_leaves_no_green_in_the_header(browser, tmp_path, capsys):
    (model := tmp_path / "wrong.py").write_text(
        "import ceo\nfrom blocks import Flowsheet, block\n"
        "cube = ceo.operation('cube', lambda x: x**3, lambda x, y: (2 * x,))\nfs = Flowsheet()\n"
        "fs.minimize(fs.add('b', block(lambda x: {'y': cube(x)}), x=fs.decision('x', 1.0)).y)\n"
    )
    assert main(["check", str(model)]) == 1 and capsys.readouterr().out.startswith("FAILED")
    assert main(["simulate", str(model), "--report", str(tmp_path / "r.html")]) == 0
    browser.open(tmp_path / "r.html")
    assert "Gradient check FAILED" in browser.text("header") and browser.text("header .done") is None
    assert browser.text("section:has(#gradient-check) p").startswith("FAILED")
    assert "operation 'cube'" in browser.text("#gradient-check")
