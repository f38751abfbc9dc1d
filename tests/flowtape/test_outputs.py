"""An output replaces no file of the user's."""

import os
import stat
import sys
from pathlib import Path

import pytest

from blocks.display.files import Output, write_whole
from ceo import InputError
from flowtape.__main__ import main

PLANT = """
from blocks import Flowsheet
fs = Flowsheet()
x = fs.decision("x", 1.0)
fs.minimize((x - 2) ** 2)
"""
COMMANDS = {
    "out.csv": "simulate plant.py --streams out.csv",
    "cases.csv": "sweep plant.py --over x=1,2 --csv cases.csv",
    "out.html": "simulate plant.py --report out.html",
    "out.dot": "graph plant.py --output out.dot",
    "plant.svg": "graph plant.py",
    "fit.csv": "fit birch --channels 1 --csv fit.csv",
    "tables.xlsx": "simulate plant.py --workbook tables.xlsx",
    "pinene.py": "examples pinene",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(PLANT)


@pytest.mark.parametrize("name", COMMANDS)
def test_only_our_own_unchanged_file_is_replaced(name, capsys):
    words, file = COMMANDS[name].split(), Path(name)
    file.write_text("measured")
    assert main(words) == 2 and file.read_text() == "measured"
    assert "--force" in capsys.readouterr().err
    assert main([*words, "--force"]) == 0 and file.read_bytes() != b"measured"
    assert main(words) == 0
    edited = file.read_bytes() + b"my remark"
    file.write_bytes(edited)
    assert main(words) == 2 and file.read_bytes() == edited


def test_force_does_not_replace_an_input():
    Path("run.csv").write_text("measured")
    assert main(["fit", "run.csv", "--csv", "run.csv", "--force"]) == 2
    assert Path("run.csv").read_text() == "measured"


def test_a_file_that_appears_during_the_run_is_kept():
    Path("plant.py").write_text(PLANT + "import pathlib; pathlib.Path('out.csv').write_text('measured')")
    assert main(COMMANDS["out.csv"].split()) == 2
    assert Path("out.csv").read_text() == "measured"


def test_a_link_to_the_users_file_does_not_replace_it():
    Path("run.csv").write_text("measured")
    Path("link.csv").symlink_to("run.csv")
    with pytest.raises(InputError, match="did not write"):
        write_whole(Output("link.csv"), "ours")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_the_draft_of_a_private_file_is_private(monkeypatch):
    Path("secret.csv").touch(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(stat.S_IMODE(os.fstat(file).st_mode)))
    write_whole("secret.csv", "prices")
    assert modes == [0o600] and stat.S_IMODE(os.stat("secret.csv").st_mode) == 0o600
