"""A batch of a plant built from units runs in lanes, and each row is what a new model gives there."""

import signal
import threading

import numpy as np
import pytest

from adjoint import ConvergenceError, Model
from adjoint.steady import batch
from blocks import Flowsheet, Stream, block, caution, require, units
from blocks.thermo import PengRobinson
from ceo.llvm.jit import vector_lanes
from flowtape.examples import depropanizer
from optimize import sweep

pytestmark = pytest.mark.filterwarnings("ignore::adjoint.RangeWarning")


@block
def limits(T):
    caution(T < 330, "The seals age at {T:.2f} K.", T=T)
    require(T < 395, "The seals fail at {T:.2f} K.", T=T)
    return {"cost": T / 1000}


def recycled_drum():
    """It is all liquid at 200 K, and all vapour at 390 K."""
    fs, thermo = Flowsheet(), PengRobinson(["ethane", "propane", "n-pentane"], kij=0)
    T, share = fs.decision("T", 300.0), fs.parameter("share", 0.4)
    back = fs.recycle("back", Stream(np.zeros(3), 300, 8e5))
    mixed = fs.add("mixer", units.mixer, feed=Stream([1.0, 2.0, 1.5], 300, 8e5), back=back, thermo=thermo).out
    drum = fs.add("drum", units.flash, feed=mixed, T=T, P=8e5, thermo=thermo)
    fs.connect(fs.add("parts", units.splitter, feed=drum.liquid, fraction=share).first, back)
    fs.minimize(drum.duty / 1e4 + drum.vapor.total + fs.add("limits", limits, T=T).cost)
    return fs


@pytest.fixture
def solved_alone(monkeypatch):
    """The rows that did not run in lanes."""
    rows, alone = [], batch._Rows.alone
    monkeypatch.setattr(
        batch._Rows, "alone", lambda self, row, *rest: rows.append(row) or alone(self, row, *rest)
    )
    return rows


@pytest.mark.parametrize("in_lanes", [True, False], ids=["in lanes", "one by one"])
def test_rows_keep_their_values_errors_and_warnings(in_lanes, solved_alone, monkeypatch):
    if not in_lanes:
        monkeypatch.setattr(batch, "_lanes", lambda plant: 1)
    model, other = Model(recycled_drum()), Model(recycled_drum())
    points = np.random.default_rng(0).uniform(230, 405, (150, 1))
    found = model.batch(points, gradient=True)
    assert len(solved_alone) < 75 or not in_lanes or vector_lanes() == 1
    assert list(found.errors) == np.flatnonzero(points >= 395).tolist() != []
    for row, point in enumerate(points):
        if row in found.errors:
            with pytest.raises(ConvergenceError) as error:
                other.simulate(point)
            assert str(found.errors[row]) == str(error.value) and np.isnan(found.values[row]).all()
            continue
        state = other.simulate(point)  # which starts from the guesses
        value, gradient = other.value_and_gradient(point)
        assert found.values[row, 0] == pytest.approx(value, rel=1e-9)
        assert found.gradients[row] == pytest.approx(gradient, rel=1e-7)
        assert found.warnings[row] == state.warnings
    assert len(found.warnings) > 40


def test_a_sweep_of_parameters_runs_in_lanes(solved_alone):
    values = {"T": np.linspace(295, 315, 10), "share": np.linspace(0.2, 0.6, 10)}
    found = sweep(Model(recycled_drum()), values, outputs=["drum.duty"])
    assert len(solved_alone) < 25 or vector_lanes() == 1
    for place in [(0, 9), (4, 5), (9, 0)]:
        at = {name: found[name][place] for name in values}
        assert found["drum.duty"][place] == pytest.approx(Model(recycled_drum()).simulate(at)["drum.duty"])


def test_a_column_runs_in_lanes_and_starts_cold_alone(solved_alone):
    model = Model(depropanizer.flowsheet())
    points = model.x0 * np.random.default_rng(0).uniform(0.99, 1.01, (70, len(model.x0)))
    points[35] = 0.9 * model.bounds.lb + 0.1 * model.bounds.ub
    found = model.batch(points, gradient=True).complete()
    assert len(solved_alone) < 35 or vector_lanes() == 1
    for row in (1, 34, 35, 69):
        value, gradient = Model(depropanizer.flowsheet()).value_and_gradient(points[row])
        assert found.values[row, 0] == pytest.approx(value, rel=1e-9)
        assert found.gradients[row] == pytest.approx(gradient, rel=1e-6)


@pytest.mark.skipif(vector_lanes() == 1, reason="it interrupts the lanes")
def test_ctrl_c_stops_every_thread_and_leaves_the_model_usable(monkeypatch):
    model, points = Model(recycled_drum()), np.linspace(295, 315, 5000)[:, None]
    expected, chunks, side_by_side = model.batch(points[::50]).values, [], batch._Rows._side_by_side

    def interrupted(self, rows, solved, lanes):
        chunks.append(rows)
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        return side_by_side(self, rows, solved, lanes)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(batch._Rows, "_side_by_side", interrupted)
        patch.setattr(batch, "_cores", lambda: 2)
        model.batch(points)
    assert sum(map(len, chunks)) < len(points) - 1
    assert model.batch(points[::50]).values == pytest.approx(expected, rel=1e-9)
