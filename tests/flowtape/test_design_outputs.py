"""Costs, heat targets and the ranking of parameters, in the terminal, the JSON and the report."""

import json

import pytest

from flowtape.__main__ import main

pytestmark = pytest.mark.usefixtures("as_bytecode")

# A vessel gets cheaper with T, and its heat dearer: steam must supply what the hot stream cannot.
PLANT = """
from blocks import Equipment, Flowsheet, block
from blocks.design import costs, pinch

@Equipment("heater", duties=["duty"], heat_curves={"duty": ("duty", "shares", "T")})
@block
def coil(low, high, capacity):
    return {"duty": capacity * (high - low), "shares": [0.0, 1.0], "T": [low, high]}

fs = Flowsheet("small")
T = fs.decision("T", 395, 392, 420)
fs.add("<b>$hot$", coil, low=330, high=400, capacity=-2e4)
fs.add("cold", coil, low=340, high=T, capacity=1e4)
plant = costs(fs, recovery=pinch(fs, fs.parameter("dT_min", 10)))
fs.minimize(plant.annual + 2e7 / (T - 300))
"""


@pytest.fixture
def run(tmp_path, capsys):
    (tmp_path / "plant.py").write_text(PLANT)

    def run(command, *flags):
        assert main([command, str(tmp_path / "plant.py"), *flags]) == 0
        return capsys.readouterr().out

    return run


def test_the_json_adds_up_and_ranks_the_prices(run):
    data = json.loads(run("optimize", "--json"))
    costs, targets, T = data["costs"], data["heat_targets"]["pinch"], data["decisions"]["T"]
    items = {item["item"]: item for item in costs["items"]}
    assert data["format"] == 1 and data["criterion"] == pytest.approx(costs["annual"] + 2e7 / (T - 300))
    assert sum(item["capital"] or 0 for item in items.values()) == pytest.approx(costs["bare_modules"])
    assert sum(item["utility_cost"] for item in items.values()) == pytest.approx(costs["utilities"])
    assert targets["heating"] == pytest.approx(1e4 * (T - 390)) and targets["pinches"] == [395]
    assert targets["hot"] == [[330, 0], [400, 1.4e6]]
    steam = items["after recovery: LP steam"]
    assert steam["load"] == pytest.approx(targets["heating"])
    ranked = {row["parameter"]: row for row in data["parameter_ranking"]}
    effects = [abs(row["effect"]) for row in ranked.values()]
    assert effects == sorted(effects, reverse=True)
    assert ranked["costs.price of LP steam"]["effect"] == pytest.approx(steam["utility_cost"] / 100)
    assert ranked["costs.price of HP steam"]["effect"] == 0
    factors = [row["slope"] for name, row in ranked.items() if name.startswith("costs.factor on")]
    assert sum(factors) == pytest.approx(costs["annual"] - costs["utilities"])
    wider = json.loads(run("optimize", "--json", "--set", "dT_min=10.01"))
    assert ranked["dT_min"]["slope"] == pytest.approx(
        (wider["criterion"] - data["criterion"]) / 0.01, rel=1e-4
    )


@pytest.mark.parametrize(("command", "ranked"), [("simulate", "criterion"), ("optimize", "optimum")])
def test_the_terminal_has_the_tables(run, command, ranked):
    text = run(command, "--units", "metric")
    titles = [
        "Costs",
        "Heat targets of 'pinch'",
        "Composite curves of 'pinch'",
        "Grand composite curve of 'pinch'",
    ]
    assert [text.count(f"\n{title}\n") for title in titles] == [1] * 4
    assert f"Parameters by their effect on the {ranked}" in text
    assert ["pinch,", "hot", "side", "126.85", "°C"] in [line.split() for line in text.splitlines()]


def test_the_report_has_a_section_for_each(run, tmp_path):
    run("optimize", "--report", str(tmp_path / "report.html"))
    page = (tmp_path / "report.html").read_text("utf-8")
    before, costs, recovery = page.replace("<h2>Heat recovery", "<h2>Costs").split("<h2>Costs</h2>")
    assert before.count("<caption>Parameters by their effect") == 1 and "<caption>Costs" not in before
    assert "<caption>Costs" in costs and "<b>Capital" in costs and "<b>$hot" not in page
    assert 'aria-label="Composite curves' in recovery and 'aria-label="Grand composite curve' in recovery
