import json

import pytest

from flowtape.__main__ import main
from flowtape.cli.models import examples

NETWORK = examples("toml")["network"].read_text(encoding="utf-8")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([*arguments, "--json"])
        return status, json.loads(capsys.readouterr().out)

    return run


def test_network_example(run):
    status, answer = run("network", "network")
    assert (status, answer["structure"], answer["criterion"]) == (0, "many", pytest.approx(75))
    assert {"from": "reactor.out", "to": "separator", "fraction": 0.7} in answer["pipes"]


def test_impossible_network(run):
    status, answer = run("network", "network", "--set", "reactor=90,10")
    assert (status, answer["unmet"], answer["criterion"]) == (1, ["reactor"], None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_network_as_windows_saves_it(run, tmp_path, encoding):
    text = "# Reaktorgröße\n" + NETWORK.partition("[[pipes]]")[0]
    (tmp_path / "n.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert run("network", "n.toml", "--minimize", "pipes")[1]["criterion"] == 4


def test_streams_from_a_subsystems_optimum(run, tmp_path):
    (tmp_path / "tank.py").write_text(
        "from blocks import Flowsheet\n"
        "fs = Flowsheet()\n"
        "feed = fs.decision('feed', [1, 1])\n"
        "fs.minimize((feed[0] - 30) ** 2 + (feed[1] - 20) ** 2)\n"
    )
    (tmp_path / "n.toml").write_text(
        '[feeds]\na = [100, 0]\nb = [0, 50]\n[inlets]\ntank = { model = "tank.py", port = "feed" }\n'
        '[[pipes]]\nfrom = "a"\nto = "tank"\ncost = 2\n'
    )
    _, answer = run("network", "n.toml")
    assert [pipe["fraction"] for pipe in answer["pipes"]] == pytest.approx([0.3, 0.4])
    assert answer["criterion"] == pytest.approx(60)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "reads version = 1"),
        ("[feeds]", "[feed]", "Did you mean 'feeds'"),
        ("fraction = 0.7", "fraction = 0,7", "line 22"),
        ("fraction = 0.7", "fraktion = 0.7", "Did you mean 'fraction'"),
        ("[40, 60]", '["40", 60]', "no quotes"),
        ('to = "separator"', 'to = "seperator"', "Did you mean 'separator'"),
        ("fresh =", '"größe" =', "not Unicode"),
    ],
)
def test_bad_network_file(run, tmp_path, old, new, words):
    (tmp_path / "n.toml").write_text(NETWORK.replace(old, new), encoding="cp1252")
    status, answer = run("network", "n.toml")
    assert status == 2
    assert words in answer["message"]


def test_sequence_from_a_table(run, tmp_path):
    (tmp_path / "c.toml").write_text('[costs]\n"A/BC" = 59\n"AB/C" = 197\n"A/B" = 15\n"B/C" = 190\n')
    _, answer = run("sequence", "c.toml")
    assert (answer["splits"], answer["criterion"]) == (["AB/C", "A/B"], 212)
    assert run("sequence", "c.toml", "--set", "B/C=100")[1]["criterion"] == 159


def test_sequence_takes_its_parameters(run):
    status, answer = run("sequence", "ngl", "--method", "shortcut", "--set", "feed=60,10,10,20")
    assert (status, answer["splits"][0]) == (0, "A/BCD")
    assert answer["products"]["A"][0] == pytest.approx(0.98 * 60)
    assert run("sequence", "ngl", "--set", "heating=3")[0] == 2
