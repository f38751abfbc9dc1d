"""`flowtape fit --model`."""

import json

import numpy as np
import pytest

from flowtape.__main__ import main

MODEL = """
from blocks import Flowsheet

fs = Flowsheet("line")
b = fs.decision("b", [1.0, 1.0])
fs.expression("y", [[b[0] + b[1] * fs.parameter("T", 0.0)]])
"""
FILES = {
    "plain": "T,y[0, 0]\n1,1.1\n2,\n2,2.3\n3,2.9\n",
    "quoted": '\ufeff# a remark\r\nT,"y[0, 0]",\r\n1,1.1,\r\n2,NA,\r\n2,2.3,\r\n3,2.9,\r\n,,\r\n',
    "titled": "Run 3, March\n\nsep=,\nT,y[0, 0]\n1,1.1\n#N/A,\n2,2.3\n3,2.9\n",
    "numpy": "# made by me\n# T y[0, 0]\n1.0e+00 1.1e+00\n2.0e+00 2.3e+00\n3.0e+00 2.9e+00\n",
    "per cent": "T\ty[0, 0]\n1\t110%\n2\t230 %\n3\t2.9\n",
    "renamed": "T;who;B, mol/L\n1;A;1,1\n2;A;2,3\n3;B;2,9\n",
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.py").write_text(MODEL, "utf-8")

    def run(text, *flags):
        (tmp_path / "data.csv").write_bytes(text.encode())
        status = main(["fit", "data.csv", "--model", "line.py", "--json", *flags])
        return status, json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("name", FILES)
def test_a_table_gives_the_regression_line_and_its_profile(command, name):
    columns = ["--column", "who=-", "--column", "B, mol/L=y[0, 0]"]
    status, found = command(FILES[name], "--sigma", "0.1", "--profile", "b[1]", "--starts", "2", *columns)
    (slope, intercept), covariance = np.polyfit([1, 2, 3], [1.1, 2.3, 2.9], 1, cov="unscaled")
    assert status == 0
    assert found["decisions"]["b"] == pytest.approx([intercept, slope])
    half = 1.959964 * 0.1 * np.sqrt(covariance[0, 0])
    assert found["profiles"]["b[1]"]["interval"] == pytest.approx([slope - half, slope + half])


def test_what_is_left_out_is_named(command):
    status, found = command("Run 3\nT,y,y[0]\n1,1.1,\n2,2.3,\n3,2.9,\n")
    assert status == 0
    assert "line 1, 'Run 3'" in found["warnings"][0] and "'y[0]' has no values" in found["warnings"][1]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("T,y\n1,1.1\n2,<0.1\n", [], "line 3: '<0.1'"),
        ("T,y\n1,1,1\n", [], "line 2 has 3 cells"),
        ("y,T\n1,1\n#DIV/0!,2\n", [], "line 3: '#DIV/0!'"),
        ("T,y\nK,mol\n1,1\n", [], "line of units"),
        (",T,y\n0,1,1\n", [], "column 1 has no heading"),
        ("T = 300\ntime,y\n1,1\n", [], "Give conditions as columns"),
        ("T,z\n1,1\n", [], "rename it"),
        ("", [], "empty"),
        (FILES["plain"], ["--profile", "c"], "not a free decision"),
        (FILES["plain"], ["--channels", "2"], "is for pyrolysis"),
    ],
)
def test_bad_input(command, text, flags, cause):
    status, found = command(text, *flags)
    assert status == 2
    assert cause in found["message"]
