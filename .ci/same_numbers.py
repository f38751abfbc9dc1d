"""Whether two platforms give the same numbers: run with `write FILE` on one, `compare FILE` on the other."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from adjoint import Model
from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson
from flowtape.examples import williams_otto

TOLERANCE = 1e-8  # relative: loops converge to a tolerance, and C libraries differ in the last bit
GASES = ["propane", "butane", "pentane"]


def drum() -> Model:
    """The duty of a flash drum on Peng-Robinson."""
    fs = Flowsheet()
    feed, T = Stream([1, 1, 1], 300, 8e5), fs.decision("T", 340)
    fs.minimize(fs.add("drum", units.flash, feed=feed, T=T, P=8e5, thermo=PengRobinson(GASES)).duty)
    return Model(fs)


def tower() -> Model:
    """The reboiler's duty of a rigorous column on Peng-Robinson."""
    fs = Flowsheet()
    sizes = {"trays": 12, "feed_tray": 6, "reflux_ratio": fs.decision("R", 3), "distillate_rate": 10}
    column = fs.add("column", units.column, feed=[10, 10, 10], P=1.2e6, thermo=PengRobinson(GASES), **sizes)
    fs.minimize(column.reboiler_duty)
    return Model(fs)


def column_a() -> list[float]:
    """Every value that `flowtape simulate column-a` prints."""
    output = subprocess.check_output(
        [sys.executable, "-P", "-m", "flowtape", "simulate", "column-a", "--json"]
    )
    return np.hstack(list(json.loads(output)["values"].values())).tolist()


def at_start(model: Model) -> list[float]:
    """The criterion and its gradient."""
    return np.hstack(model.value_and_gradient(model.x0)).tolist()


def in_batch(model: Model) -> list[float]:
    """The outputs and the gradients of 100 rows."""
    batch = model.batch(np.outer(np.linspace(0.99, 1.01, 100), model.x0), gradient=True)
    assert not batch.errors, batch.errors
    return np.append(batch.values, batch.gradients).tolist()


CASES = {
    "a Peng-Robinson flash": lambda: at_start(drum()),
    "100 rows of that flash": lambda: in_batch(drum()),
    "100 rows of Williams-Otto": lambda: in_batch(Model(williams_otto.flowsheet())),
    "simulate column-a": column_a,
    "a rigorous column": lambda: at_start(tower()),
}

action, file = sys.argv[1], Path(sys.argv[2])
if action == "write":
    file.write_text(json.dumps({name: case() for name, case in CASES.items()}), "utf-8")
else:
    for name, expected in json.loads(file.read_bytes()).items():
        found = np.array(CASES[name]())
        np.testing.assert_allclose(found, expected, TOLERANCE, equal_nan=False, err_msg=name)
        error = np.max(abs(found - expected) / np.maximum(np.abs(expected), 1e-300))
        print(f"{name}: {found.size} numbers agree to {error:.0e}", flush=True)
