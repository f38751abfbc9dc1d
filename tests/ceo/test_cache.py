import ctypes
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from ceo.host import cache
from ceo.kernels.kernel import _callee_kernel
from ceo.llvm import ir, jit
from ceo.nodes.procedures import Callee
from ceo.recording.recorder import record

LONG = "; " + "padding " * 2000 + "\ndefine i64 @answer() { ret i64 42 }"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWTAPE_CACHE", str(tmp_path))
    return tmp_path / "machine-code-1"


def answer(text):
    module = ir.Module()
    module.definitions["answer"] = text
    cache._held.cache_clear()  # as in a new process
    code = jit.MachineCode(jit.compile_module(module, jit.PLAIN))
    return ctypes.CFUNCTYPE(ctypes.c_int64)(code.address("answer"))()


def test_code_is_reused_only_for_the_same_text_and_only_if_whole(folder):
    assert answer(LONG) == 42
    (entry,) = folder.iterdir()
    whole, inode = entry.read_bytes(), entry.stat().st_ino
    assert answer(LONG) == 42 and entry.stat().st_ino == inode
    entry.write_bytes(whole[:-100])
    assert answer(LONG) == 42 and entry.read_bytes() == whole
    assert answer(LONG.replace("42", "43")) == 43


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 300)
    for age, recipe in enumerate("ab", start=1):
        cache.store(recipe, bytes(100))
        os.utime(max(folder.iterdir(), key=os.path.getmtime), (age, age))
    assert cache.load("a")
    cache._make_room.cache_clear()  # as in a new process
    cache.store("c", bytes(100))
    assert [bool(cache.load(recipe)) for recipe in "abc"] == [True, False, True]


def test_a_function_of_an_algorithm_that_calls_python_stays_off_the_disk(folder):
    function = record(lambda x: special.lambertw(x).real, [(1,)])[0]  # SciPy has no real form to link to
    row = np.array([np.e, 0.0])
    _callee_kernel(Callee(function), compiled=True)(np.array([[0, 1]], np.int32), [row])
    assert row[1] == pytest.approx(1)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_folder_that_others_can_write_is_not_used(folder):
    cache.store("a", b"code")
    folder.chmod(0o777)
    assert cache.load("a") is None


def test_a_cache_that_cannot_be_written_does_no_harm(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FLOWTAPE_CACHE", str(tmp_path / "file"))
    assert answer(LONG) == 42


PLANT = """
import sys
import numpy as np
from adjoint import Model
from blocks import Flowsheet, Stream, block, units
from blocks.thermo import PengRobinson
from blocks.thermo.data import installed
k = float(sys.argv[1])
fs = Flowsheet()
thermo = PengRobinson(["propane", "pentane"], kij=k)
feed = Stream([1, 1], fs.decision("T", 330), 8e5)
drum = fs.add("drum", units.flash, feed=feed, T=330, P=8e5, thermo=thermo)
fs.minimize(fs.add("cost", block(lambda q: {"y": np.tanh(k * np.arange(99) * q / 1e6).sum()}), q=drum.duty).y)
print(Model(fs).value_and_gradient([320]), installed.contents.cache_info().currsize > 0)
"""


@pytest.mark.slow
def test_a_second_run_gives_the_same_numbers_and_an_edit_is_seen(folder):
    def run(k, **settings):
        command = [sys.executable, "-c", PLANT, k]
        return subprocess.check_output(command, env=os.environ | settings, text=True).rsplit(maxsplit=1)

    first, again, edited = run("0.01"), run("0.01"), run("0.02")
    assert first[0] == again[0] != edited[0] == run("0.02", FLOWTAPE_CACHE="off")[0]
    assert (first[1], again[1]) == ("True", "False")


@pytest.mark.parametrize("word", ["0", "OFF"])
def test_a_word_for_off_makes_no_folder(tmp_path, monkeypatch, word):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLOWTAPE_CACHE", word)
    assert answer(LONG) == 42 and not (tmp_path / word).exists()
