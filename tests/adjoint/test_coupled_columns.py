"""Plants of columns start up from empty recycles, and say in a few lines why they cannot."""

import pickle

import coupled_columns
import numpy as np
import pytest
from published_columns import KMOL_AN_HOUR, air_separation, dividing_wall, ethylbenzene

from adjoint import ConvergenceError, Model
from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson
from optimize import solve

pytestmark = pytest.mark.usefixtures("as_bytecode")


def check_slope(model, state):
    direction = 1e-5 * model.x0 * np.linspace(1, -0.6, model.x0.size)
    ahead, behind = (model.simulate(model.x0 + sign * direction, start=state).criterion for sign in (1, -1))
    slope = np.array([state.gradient()[name] for name in model.names]) @ direction
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_a_make_up_that_is_a_specification():
    model = Model(ethylbenzene())
    state = model.simulate()
    # Luyben has 969.4 and 282.2 kmol/h, with other properties.
    recycles = [state[name].total / KMOL_AN_HOUR for name in ("benzene recycle", "DEB recycle")]
    assert recycles == pytest.approx([969.4, 282.2], rel=5e-3)
    assert state["fresh benzene"] + state["benzene recycle"].total == pytest.approx(state["total"], rel=1e-10)
    check_slope(model, state)


def test_a_prefractionator_that_has_neither_reflux_nor_vapour_yet():
    model = Model(dividing_wall())
    state, guessed = model.simulate(), Model(dividing_wall([120, 120, 0], [0, 420, 200])).simulate()
    assert (state.method, guessed.method) == ("start-up", "newton")
    assert state["main.side"].flows == pytest.approx(guessed["main.side"].flows, rel=1e-8)
    check_slope(model, state)
    longer = Model(dividing_wall(trays=26))  # whose last trays the earlier state does not have
    assert longer.simulate(start=state).criterion == pytest.approx(longer.simulate().criterion, rel=1e-9)


@pytest.mark.slow
def test_the_most_argon_from_air():
    model = Model(air_separation())
    check_slope(model, model.simulate())
    best = solve(model)
    assert best.success and best.fun > 0.568  # a recovery that was found by trial and error
    assert best.state["oxygen purity"] >= 0.996 - 1e-7 and best.state["argon purity"] >= 0.97 - 1e-7


@pytest.mark.slow  # it compiles second derivatives of the trays
def test_coupled_columns_on_the_infeasible_path():
    model = Model(dividing_wall())
    best, together = solve(model), solve(model, "interior-point", path="infeasible")
    assert together.success and together.method == "interior-point"
    rescued = solve(model, start={"reflux": 0.5})  # where the plant has no steady state
    assert rescued.success
    assert [together.fun, rescued.fun] == pytest.approx([best.fun] * 2, rel=1e-7)


def test_a_stripper_whose_cold_feed_condenses_most_of_its_vapour():
    oil = PengRobinson(["methane", "butane", "pentane", "hexane", "heptane", "octane"], kij=0)
    fs = Flowsheet()
    tower = fs.add(
        "tower", units.column, feed=Stream([0.03, 27, 23, 19, 17, 14], 300, 3.5e5), P=3.36e5, trays=20,
        feed_tray=1, condenser=None, pressure_drop=700, bottoms_rate=fs.decision("bottoms", 95), thermo=oil,
    )  # fmt: skip
    fs.minimize(tower.boilup_ratio)
    model = Model(fs)
    cold, walked = model.simulate(), model.simulate([70])
    for bottoms in np.linspace(72, 95, 10):
        walked = model.simulate([bottoms], start=walked)
    assert cold.criterion == pytest.approx(walked.criterion, rel=1e-8)
    check_slope(model, cold)


@pytest.mark.seeds(2)
def test_a_random_plant_that_has_a_steady_state(seed):
    design = coupled_columns.random_plant(3 + seed, 0 if seed < 2 else None)  # the first need no new kernels
    coupled_columns.check(design, coupled_columns.simulate(design))


def failure(fs, at=None):
    with pytest.raises(ConvergenceError) as caught:
        Model(fs).simulate(at)
    assert len(str(caught.value).splitlines()) <= 4
    return caught.value


def test_a_failure_names_the_column_and_the_recycles_to_guess():
    error = failure(dividing_wall(), {"reflux": 0.5})  # 150 mol/s, of which 240 are to be drawn
    _, cause, remedy, _ = str(error).splitlines()
    assert "unit 'main'" in cause and "'down'" in cause and "'liquid', 'vapour'" in remedy
    assert "tray 1" not in str(error) and "Tried: newton, start-up" in error.details
    assert pickle.loads(pickle.dumps(error)).details == error.details


def benzene_column(fs, feed, **inputs):
    thermo = coupled_columns.mixture(0)
    return fs.add("tower", units.column, feed=feed, P=1e5, light_key="benzene", thermo=thermo, **inputs)


def test_a_failure_names_the_component_that_has_no_way_out():
    fs, thermo = Flowsheet(), coupled_columns.mixture(0)
    back = fs.recycle("heavies", thermo.stream({}, 300, 1e5))
    mixed = fs.add(
        "mixer", units.mixer, fresh=thermo.stream([50, 10, 40], 360, 1e5), back=back, thermo=thermo
    )
    tower = benzene_column(fs, mixed.out, trays=12, feed_tray=6, reflux_ratio=3, distillate_rate=55)
    fs.connect(tower.bottoms, back)
    assert "(o-xylene) builds up" in str(failure(fs))


def test_specifications_that_a_pinch_meets_at_any_reflux_are_named():
    """With so many trays the distillate has all the benzene and no xylene, so its rate fixes its purity."""
    fs, feed = Flowsheet(), coupled_columns.mixture(0).stream([30, 30, 40], 370, 1e5)
    benzene_column(fs, feed, trays=90, feed_tray=45, distillate_rate=40, distillate_purity=0.75)
    assert "Many columns have" in str(failure(fs))
