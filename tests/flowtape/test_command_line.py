import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from flowtape.__main__ import main
from flowtape.cli.models import commands_for, examples

# A loop y = (a + q0 + q1) + y / 2, and a criterion whose least value, 0, lies at y = 2 * goal, q = (1, 2).
PLANT = """
from blocks import Flowsheet, block

@block
def tank(feed, back):
    return {"y": feed + back / 2}

plant = Flowsheet("loop")
a = plant.decision("a", 1.0, lower=-10, upper=10)
q = plant.decision("q", [0.0, 0.0], lower=-5, upper=5)
goal = plant.parameter("goal", 4.0)
back = plant.recycle("back", 0.0)
y = plant.add("tank", tank, feed=a + q.sum(), back=back).y
plant.connect(y, back)
plant.minimize((y - 2 * goal) ** 2 + (q[0] - 1) ** 2 + (q[1] - 2) ** 2)
"""
TWO_VALLEYS = """
from blocks import Flowsheet, external
from valleys import height

fs = Flowsheet()
fs.minimize(fs.add("land", external(height, {"h": ()}), x=fs.decision("x", 1.0, lower=-2, upper=2)).h)
"""
ENDLESS = """
import sys, time
from blocks import Flowsheet, external

calls = 0

def slow(x):
    global calls
    calls += 1
    if calls == 40:
        print("under way", flush=True)
        time.sleep(60)
    return {"f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2}

fs = Flowsheet()
fs.minimize(fs.add("slow", external(slow, {"f": ()}), x=fs.decision("x", [-1.2, 1.0])).f)
"""
COMMAND = [sys.executable, "-m", "flowtape"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("plant.py").write_text(PLANT, encoding="utf-8")


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        found = main([*words, "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert (found, answer["format"], answer["success"]) == (status, 1, status == 0), answer["message"]
        return answer

    return run


def test_simulate_gives_values_gradient_and_prices(run):
    answer = run("simulate", "plant.py", "--set", "a=2", "--set", "q=1,0", "--set", "q[1]=2")
    assert answer["criterion"] == pytest.approx(4)
    assert answer["values"]["tank.y"] == pytest.approx(10)
    assert answer["gradient"] == {
        "a": pytest.approx(8),
        "q": pytest.approx([8, 8]),
        "goal": pytest.approx(-8),
    }
    assert answer["shadow_prices"]["tank.y"] == pytest.approx(8)


def test_a_value_outside_its_bounds_is_used_with_a_warning(run):
    answer = run("simulate", "plant.py", "--set", "a=11")
    assert answer["decisions"]["a"] == 11 and "-10 to 10" in answer["warnings"][0]


def test_williams_otto_is_optimised_and_printed(capsys):
    assert main(["optimize", "williams-otto"]) == 0
    printed = capsys.readouterr()
    assert "121.10876" in printed.out and "product rate" in printed.out and printed.err == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_result_starts_a_later_run(run, encoding):
    best = run("optimize", "plant.py", "--set", "goal=5", "--sensitivities")
    assert best["decisions"] == {"a": pytest.approx(2), "q": pytest.approx([1, 2])}
    assert best["sensitivities"]["decisions"]["a"]["goal"] == pytest.approx(1)
    Path("best.json").write_text(json.dumps(best), encoding)
    again = run("simulate", "plant.py", "--start", "best.json", "--set", "a=3")
    assert again["criterion"] == pytest.approx(4, abs=1e-5)
    assert "'goal'" in again["warnings"][0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("{", "not JSON"),
        ("[1]", "not a result"),
        ('{"format": 2, "decisions": {}}', "format 2"),
        ('{"format": 1}', 'no "decisions"'),
        ('{"format": 1, "decisions": {"T": 1}}', "'T'"),
        ('{"format": 1, "decisions": {"a": null}}', "finite"),
        ('{"format": 1, "decisions": {"a": NaN}}', "finite"),
        ('{"format": 1, "decisions": {"q": [1, [2]]}}', "finite"),
        ('{"format": 1, "decisions": {"q": [1, 2, 3]}}', "3 values"),
    ],
)
def test_a_bad_start_is_refused(run, text, words):
    Path("start.json").write_text(text, encoding="utf-8")
    assert words in run("simulate", "plant.py", "--start", "start.json", status=2)["message"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("optimise plant.py", "Did you mean 'optimize'"),
        ("simulate", "MODEL"),
        ("simulate wiliams-otto", "Did you mean 'williams-otto'"),
        ("simulate plant.py:plan", "Did you mean 'plant'"),
        ("simulate plant.py --set gaol=1", "Did you mean 'goal'"),
        ("simulate plant.py --set a", "NAME=VALUE"),
        ("simulate plant.py --set a=nan", "finite"),
        ("simulate plant.py --set a=1,5", "decimals with a point"),
        ("simulate plant.py --set q[2]=1", "shape (2,)"),
        ("simulate plant.py --report nowhere/r.html", "no folder"),
        ("simulate plant.py --report plant.py", ".html"),
        ("simulate plant.py --streams plant.py", "would replace"),
        ("optimize plant.py --method bgfs", "Did you mean 'bfgs'"),
        ("optimize plant.py --time-limt 3", "Did you mean '--time-limit'"),
        ("optimize plant.py --workers 2", "--starts"),
        ("graph plant.py --expand tnk", "Did you mean 'tank'"),
        ("graph plant.py -o plant.pdf", ".svg"),
        ("sweep plant.py --over a=1:2", "FIRST:LAST:COUNT"),
        ("sweep plant.py --over a=1,2 --method bfgs", "--optimize"),
    ],
)
def test_bad_arguments_give_status_two_and_a_remedy(run, words, expected):
    answer = run(*words.split(), status=2)
    assert expected in answer["message"] and answer["criterion"] is None
    assert os.listdir() == ["plant.py"] and Path("plant.py").read_text(encoding="utf-8") == PLANT


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("feed + back / 2", "feed + bak / 2", 6, "NameError"),
        ("feed + back / 2", "feed if back > 0 else 0", 6, "where"),
        ("def tank(feed, back):", "def tank(feed, back)", 5, "SyntaxError"),
        ("back=back).y", "back=back).z", 13, "no output port 'z'"),
    ],
)
def test_a_mistake_shows_the_users_line(run, old, new, line, words):
    Path("plant.py").write_text(PLANT.replace(old, new), encoding="utf-8")
    message = run("simulate", "plant.py", status=2)["message"]
    assert f"plant.py, line {line}" in message and words in message
    assert "Traceback" not in message and "flowsheet.py" not in message


def test_no_steady_state_gives_status_one_a_report_and_a_picture(run):
    Path("plant.py").write_text(PLANT.replace("back / 2", "back"), encoding="utf-8")
    assert run("simulate", "plant.py", "--report", "r.html", status=1)["criterion"] is None
    assert "Failed" in Path("r.html").read_text(encoding="utf-8")
    assert "without values" in run("graph", "plant.py", status=1)["message"]
    assert "tank" in Path("plant.svg").read_text(encoding="utf-8")


def test_the_model_is_found_under_any_name(run):
    Path("both.py").write_text(
        PLANT + "from adjoint import Model\nmodel = Model(plant)\nalias = plant\n", encoding="utf-8"
    )
    Path("two.py").write_text(PLANT + "other = Flowsheet()\n", encoding="utf-8")
    Path("made.py").write_text(
        PLANT + "other = Flowsheet()\ndef flowsheet():\n    return plant\n", encoding="utf-8"
    )
    Path("none.py").write_text("if __name__ == '__main__':\n    raise SystemExit\n", encoding="utf-8")
    for model in ("both.py", "two.py:plant", "made.py"):
        assert run("simulate", model)["criterion"] == pytest.approx(41)
    assert "two.py:other" in run("simulate", "two.py", status=2)["message"]
    assert "flowsheet()" in run("simulate", "none.py", status=2)["message"]


def test_json_stays_alone_and_users_files_hide_nothing(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.getcwd(), prepend=os.pathsep)
    noise = "import os\nprint('hello')\nos.write(1, b'raw')\nos.system('echo child')\n"
    Path("blocks.py").write_text(noise + PLANT, encoding="utf-8")
    for name in ("optimize", "adjoint", "ceo"):
        Path(f"{name}.py").write_text("raise RuntimeError('the wrong one')", encoding="utf-8")
    done = subprocess.run([*COMMAND, "optimize", "blocks.py", "--json"], capture_output=True, check=True)
    assert json.loads(done.stdout)["criterion"] == pytest.approx(0, abs=1e-10)
    assert done.stderr.split() == [b"hello", b"rawchild"]


def test_a_hidden_neighbour_is_pointed_out(run):
    Path("blocks.py").write_text("mine = 1", encoding="utf-8")
    Path("plant.py").write_text("from blocks import mine", encoding="utf-8")
    assert "your own blocks.py, rename it" in run("simulate", "plant.py", status=2)["message"]


# These are optimised in other files, and `.ci/installs` writes their reports, with the gradient check.
LARGE = {"absorber-desorber", "butanol", "ethylbenzene", "prico", "uncertain-kinetics"}
SLOW = {"batch-still", "ethanol-drying", "methyl-acetate", "ngl"}


def case_of(example, value):
    return pytest.param(value, marks=[pytest.mark.slow] if example in SLOW else [])


@pytest.mark.parametrize("example", [case_of(name, name) for name in examples() if name not in LARGE])
def test_every_example_passes_the_check(run, example):
    assert run("check", example)["success"]


def test_files_have_default_names(run):
    assert "williams-otto" in run("examples")["examples"]
    assert run("examples", "williams-otto")["file"] == "williams_otto.py"
    assert run("graph", "plant.py")["file"] == run("graph", "plant.py", "--no-values")["file"] == "plant.svg"


def test_graph_follows_a_decision(run):
    paths = run("graph", "plant.py", "--follow", "a", "-o", "graph.html")["paths"]
    assert sum(contribution for _, contribution in paths) == pytest.approx(-24)
    assert 'follow="a"' in Path("graph.html").read_text(encoding="utf-8")


def test_check_fails_on_a_wrong_rule(run):
    assert run("check", "plant.py")["gradient"]["a"] == pytest.approx(-24)
    rule = "import ceo\nhalf = ceo.operation('half', lambda x: x / 2, lambda x, y: (0.4,))\n"
    Path("plant.py").write_text(rule + PLANT.replace("back / 2", "half(back)"), encoding="utf-8")
    assert "tank" in run("check", "plant.py", status=1)["message"]


def test_streams_are_saved_as_csv_and_names_stay_text(run):
    Path("plant.py").write_text(PLANT.replace('add("tank"', 'add("=1+1, \\"Δ\\""'), "utf-8")
    run("simulate", "plant.py", "--streams", "s.csv")
    with open("s.csv", encoding="utf-8-sig", newline="") as file:
        name, value, price = list(csv.reader(file))[1]
    assert (name, float(value), float(price)) == ('\'=1+1, "Δ".y', pytest.approx(2), pytest.approx(-24))


def test_a_sweep_simulates_or_optimises(run):
    cases = run("sweep", "plant.py", "--over", "a=0:2:3", "--set", "q=1,2", "--show", "tank.y")["cases"]
    assert [case["outputs"]["tank.y"] for case in cases] == pytest.approx([6, 8, 10])
    assert [case["criterion"] for case in cases] == pytest.approx([4, 0, 4])
    cases = run("sweep", "plant.py", "--over", "goal=3,5", "--optimize", "--csv", "s.csv")["cases"]
    assert [case["decisions"]["a"] for case in cases] == pytest.approx([0, 2], abs=1e-6)
    assert len(Path("s.csv").read_text(encoding="utf-8").splitlines()) == 3


def test_a_name_in_a_plot_is_not_a_formula(run):
    Path("plant.py").write_text(PLANT.replace('"goal"', '"$_{ or $"'), encoding="utf-8")
    run("sweep", "plant.py", "--over", "$_{ or $=1,2", "--report", "r.html")
    assert ">$_{ or $</text>" in Path("r.html").read_text("utf-8")


@pytest.mark.slow
def test_a_running_dask_scheduler_is_used(run):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        words = ["--set", "q=1,2", "--over", "a=0,1", "--dask", cluster.scheduler_address]
        assert [case["criterion"] for case in run("sweep", "plant.py", *words)["cases"]] == pytest.approx(
            [4, 0]
        )
        assert cluster.scheduler.n_tasks > 0


def test_limits_end_a_search_with_status_one(run):
    assert run("optimize", "williams-otto", "--time-limit", "1e-9", status=1)["status"] == "time-limit"
    assert run("optimize", "williams-otto", "--max-iterations", "2", status=1)["iterations"] == 2


@pytest.mark.parametrize(
    "flags", [["--workers", "2"], ["--dask", "--workers", "2"]], ids=["processes", "dask"]
)
@pytest.mark.slow
def test_many_starts_on_workers_give_the_serial_result(run, flags, monkeypatch):
    if "--dask" in flags:
        pytest.importorskip("distributed")
    monkeypatch.delitem(sys.modules, "valleys", raising=False)
    Path("land").mkdir()
    Path("land/valleys.py").write_text(
        "def height(x):\n    return {'h': (x * x - 1) ** 2 + x / 4}\n", encoding="utf-8"
    )
    Path("land/two.py").write_text(TWO_VALLEYS, encoding="utf-8")
    words = ["optimize", "land/two.py", "--starts", "6"]
    serial = run(*words)
    assert serial["decisions"]["x"] < 0 and len(serial["optima"]) == 2
    done = subprocess.run([*COMMAND, *words, *flags, "--json"], capture_output=True, check=True)
    assert json.loads(done.stdout)["runs"] == serial["runs"] and done.stderr == b""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_prints_the_best_point():
    Path("plant.py").write_text(ENDLESS, encoding="utf-8")
    with subprocess.Popen(
        [*COMMAND, "optimize", "plant.py", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        assert process.stderr.readline() == b"under way\n"
        process.send_signal(signal.SIGINT)
        answer = json.loads(process.communicate()[0])
    assert (process.returncode, answer["status"], answer["success"]) == (130, "interrupted", False)
    assert answer["criterion"] < 24.2 and len(answer["decisions"]["x"]) == 2


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert main(["optimize", "plant.py"]) == 0
    printed = capsys.readouterr()
    assert "iteration" in printed.err and "\x1b" not in printed.out


@pytest.mark.parametrize(
    "words",
    [
        case_of(name, words)
        for name, path in (examples() | examples("toml")).items()
        if name not in LARGE
        for words in commands_for(name, path)
    ],
    ids=" ".join,
)
def test_every_example_runs_and_writes_its_report(run, words):
    run(*words, "--report", "report.html")
    page = Path("report.html").read_text("utf-8")
    assert "<table>" in page and "Gradient check FAILED" not in page
