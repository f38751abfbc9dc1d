"""Two liquids, reactions and cooled condensers on a column's stages, and the extractor."""

from functools import cache

import numpy as np
import pytest
from stage_cases import acetone_in_water, alcohols

from adjoint import ConvergenceError, Model, RequirementError
from blocks import Flowsheet, FlowsheetError, Stream, units
from blocks.thermo import PengRobinson, Raoult
from flowtape.examples import ethanol_drying, methyl_acetate

P = 101325.0
ALCOHOLS, ACETONE = cache(alcohols), cache(acetone_in_water)


def close(expected, rel=1e-5):
    return pytest.approx(expected, rel=rel, abs=1e-8)


def is_balanced(state):
    return all(row[-1] == "closed" for row in state.balance_table().rows)


def wet_column(flows=(11, 6.5, 32.5), decisions=(), **inputs):
    fs = Flowsheet()
    inputs |= {name: fs.decision(name, inputs[name]) for name in decisions}
    usual = {"feed": Stream(flows, 355, P), "P": P, "trays": 10, "feed_tray": 4, "thermo": ALCOHOLS()}
    fs.add("c", units.column, **usual | inputs)
    return Model(fs)


def slope(model, output, name, value, step):
    return (model.simulate({name: value + step})[output] - model.simulate({name: value - step})[output]) / (
        2 * step
    )


def test_trays_find_their_two_liquids():
    model = wet_column(reflux_ratio=3, distillate_rate=29, decisions=["reflux_ratio", "distillate_rate"])
    state = model.simulate()
    assert state["c.distillate"].flows == close([10.34922, 0.7935944, 17.85719])
    assert [state["c.condenser_duty"], state["c.reboiler_duty"]] == close([4889186, 4931271])
    assert state["c.T"][[0, 5, 11]] == pytest.approx([361.179, 362.973, 365.596], abs=0.002)
    aqueous = [0] * 5 + [0.04433, 0.11770, 0.19194, 0.25909, 0.31391, 0.35500, 0.25734]
    assert state["c.minor_liquid"] == pytest.approx(aqueous, abs=1e-5)
    assert state.gradient("c.distillate.flows[0]")["reflux_ratio"] == close(0.271926, 1e-4)
    assert state.gradient("c.reboiler_duty")["reflux_ratio"] == close(1221911, 1e-4)
    assert not state.warnings and is_balanced(state)
    assert "minor liquid" in state.profile_table("c").columns

    # From the last solution, the second liquid leaves some trays.
    state = model.simulate({"distillate_rate": 15})
    assert 0 < np.count_nonzero(state["c.minor_liquid"]) < 7
    boiling = [units.bubble_point(Stream(x, 300, P), thermo=ALCOHOLS())["T"] for x in state["c.x"]]
    assert state["c.T"] == pytest.approx(boiling, abs=1e-5)


def test_a_column_that_is_told_of_one_liquid_refuses_two():
    with pytest.raises(RequirementError, match=r"tray \d+ would split.*liquids=2"):
        wet_column(reflux_ratio=3, distillate_rate=29, liquids=1).simulate()


def test_two_liquids_on_a_cubic():
    fs, thermo = Flowsheet(), PengRobinson(["methanol", "cyclohexane"], kij=0.07)
    inputs = {"reflux_ratio": 2, "distillate_rate": 30, "trays": 4, "feed_tray": 2}
    fs.add("c", units.column, feed=[60, 40], P=P, thermo=thermo, **inputs)
    state = Model(fs).simulate()
    boiling = [units.bubble_point(Stream(x, 300, P), thermo=thermo)["T"] for x in state["c.x"]]
    assert state["c.T"] == pytest.approx(boiling, abs=1e-4)
    assert state["c.minor_liquid"][0] > 0.1 and is_balanced(state)


def test_pressures_by_stage_and_a_purity_by_mass():
    pressures = P + 400 * np.arange(12) ** 1.5
    state = wet_column(
        P=pressures, reflux_ratio=3, distillate_mass_purity=0.6, light_key="1-propanol"
    ).simulate()
    masses = state["c.distillate"].flows * [0.060095, 0.074122, 0.018015]
    assert masses[0] / masses.sum() == close(0.6, 1e-9)
    stages = zip(state["c.x"], pressures, strict=True)
    boiling = [units.bubble_point(Stream(x, 300, own), thermo=ALCOHOLS())["T"] for x, own in stages]
    assert state["c.T"] == pytest.approx(boiling, abs=1e-5)


def overhead(state, T):
    return Stream(state["c.V"][1] * state["c.y"][1], T, P)


def test_a_subcooled_condenser():
    model = wet_column(reflux_ratio=3, distillate_rate=29, subcooling=20, decisions=["subcooling"])
    state = model.simulate()
    top = state["c.distillate"]
    assert close(units.bubble_point(top, thermo=ALCOHOLS())["T"] - 20, 1e-8) == top.T
    assert state["c.L"][1] > 1.04 * state["c.L"][0]  # the cold reflux condenses some vapour
    assert is_balanced(state)
    by_differences = slope(model, "c.reboiler_duty", "subcooling", 20, 0.01)
    assert state.gradient("c.reboiler_duty")["subcooling"] == close(by_differences)


def test_a_condenser_vents_what_a_drum_would():
    inputs = {"reflux_ratio": 3, "distillate_rate": 20, "condenser_T": 361.4}
    state = wet_column(vent=True, **inputs).simulate()
    drum = units.flash(overhead(state, 361.4), T=361.4, P=P, thermo=ALCOHOLS())
    assert state["c.vent"].flows == close(drum["vapor"].flows) and state["c.vent"].total > 1
    assert state["c.distillate"].flows == close(drum["liquid"].flows / 4)
    assert is_balanced(state)


def test_a_decanter_returns_the_liquid_that_is_rich_in_its_key():
    drum = {"condenser": "decanter", "condenser_T": 320, "reflux_key": "1-butanol"}
    purity = {"bottoms_purity": 0.999, "heavy_key": "1-butanol"}
    model = wet_column((0.1, 30, 20), decisions=["condenser_T"], **drum, **purity)
    state = model.simulate()
    parted = units.decanter(overhead(state, 320), T=320, thermo=ALCOHOLS())
    assert state["c.distillate"].flows == close(parted["heavy"].flows)
    assert state["c.L"][0] * state["c.x"][0] == close(parted["light"].flows)
    assert is_balanced(state)
    by_differences = slope(model, "c.reboiler_duty", "condenser_T", 320, 0.01)
    assert state.gradient("c.reboiler_duty")["condenser_T"] == close(by_differences)
    with pytest.raises(ConvergenceError, match=r"entrainer"):
        wet_column((20, 0.1, 20), **drum, distillate_rate=10, trays=2, feed_tray=1).simulate()


def test_methyl_acetate():
    state = Model(methyl_acetate.flowsheet()).simulate()
    assert state["tower.distillate"].flows == close([0.0007654691, 0.6812156, 8.820822, 0.4971966])
    assert state["tower.bottoms"].flows == close([1.178411, 0.4979608, 1.320051e-06, 8.323627])
    assert [state["tower.condenser_duty"], state["tower.reboiler_duty"]] == close([937428, 897097])
    assert state["tower.T"][[0, 12, 21]] == pytest.approx([328.407, 347.431, 367.286], abs=0.002)
    extent = state["tower.extent"]
    assert extent.shape == (20, 1) and extent.sum() == close(8.820824)
    assert extent[[3, 4, 11, 15, 16], 0] == pytest.approx([0, 0.17540, 1.39020, 0.43223, 0], abs=1e-5)
    assert state.gradient("tower.distillate.flows[2]")["reflux_ratio"] == close(-0.614456, 1e-4)
    assert state.gradient("tower.reboiler_duty")["reflux_ratio"] == close(328001, 1e-4)
    assert is_balanced(state) and state.profile_table("tower").columns[-1] == "reaction 1, mol/s"


def test_trays_that_are_absent_make_nothing_and_moles_may_change():
    thermo = Raoult(["isobutene", "2,4,4-trimethyl-1-pentene", "n-butane"])
    fs = Flowsheet()
    kinetics = {"reactions": {0: -2, 1: 1}, "rate": lambda T, c, k: k * c[0] ** 2, "constants": 1e-6}
    trays = {"trays": fs.integer("trays", 5, 4, 7), "feed_tray": 3, "holdup": 0.5}
    flows = {"feed": [40, 0, 60], "reflux_ratio": 3, "bottoms_rate": 18}
    fs.add("c", units.column, P=8e5, thermo=thermo, **kinetics, **trays, **flows)
    state = Model(fs).simulate()
    stages = zip(state["c.T"][1:6], state["c.x"][1:6], strict=True)
    made = [0.5e-6 * (x[0] / thermo.volume(T, 8e5, x, "liquid")) ** 2 for T, x in stages]
    assert state["c.extent"][:, 0] == close([*made, 0, 0])
    assert [state["c.bottoms"].total, state["c.distillate"].total] == close([18, 82 - sum(made)])


def test_ethanol_is_dried_from_an_empty_recycle():
    state = Model(ethanol_drying.flowsheet()).simulate()  # the check of all examples tests its slopes
    ethanol, water, benzene = state["dryer.bottoms"].flows
    assert ethanol > 84.98 and water < 0.04 and benzene == close(0.05)  # the azeotrope has 10 % of water
    assert is_balanced(state)


def extraction(solvent=30.0, **inputs):
    fs = Flowsheet()
    feeds = {
        "feed": Stream([90, 10, 0], 298.15, 3e5),
        "solvent": Stream([0, 0, fs.decision("S", solvent)], 298.15, 3e5),
    }
    usual = {"P": 3e5, "T": 298.15, "stages": 5, "feed_stage": {"feed": 1, "solvent": 5}, "thermo": ACETONE()}
    fs.add("e", units.extractor, **feeds | usual | inputs)
    return Model(fs)


def test_toluene_takes_acetone_out_of_water():
    model = extraction()
    state = model.simulate()
    assert state["e.raffinate"].flows == close([89.4477, 0.4832033, 0.01250877])
    assert state["e.extract"].flows == close([0.5523025, 9.516797, 29.98749])
    assert state["e.L"] == close([94.9909, 92.7406, 91.4706, 90.6302, 89.9434])
    assert state["e.duty"] == close(-25566.7)
    assert state.gradient("e.raffinate.flows[1]")["S"] == close(-0.0418644)
    assert is_balanced(state) and "extract, mol/s" in state.profile_table("e").columns
    with pytest.raises(RequirementError, match="mix into one liquid"):
        model.simulate({"S": 1e-4})


def test_an_extractor_upside_down_and_adiabatic():
    state = extraction(T=None, feed_stage={"feed": 5, "solvent": 1}).simulate()
    assert state["e.raffinate"].flows[2] > 29 and state["e.extract"].flows[0] > 89
    assert state["e.T"].max() > 301 and state["e.duty"] == 0 and is_balanced(state)


def test_an_extractor_that_would_boil_is_refused():
    with pytest.raises(RequirementError, match="boil"):
        extraction(P=5e3).simulate()


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"condenser": "decanter", "condenser_T": 320}, "reflux_key"),
        ({"condenser": "decanter", "reflux_key": "water"}, "condenser's temperature"),
        ({"condenser": "decanter", "reflux_key": "water", "condenser_T": 320}, "a decanter takes one"),
        ({"condenser": "partial", "condenser_T": 320}, "vent=True"),
        ({"vent": True, "subcooling": 5}, "with no vent"),
        ({"holdup": 1.0}, "Give reactions and rate"),
        ({"P": [P] * 10}, "each of the 12 stages"),
        ({"P": [P] * 12, "pressure_drop": 100}, "no use"),
        ({"liquids": 3}, "Give 1 or 2"),
    ],
)
def test_settings_that_make_no_column(inputs, words):
    with pytest.raises(FlowsheetError, match=words):
        wet_column(reflux_ratio=3, distillate_rate=29, **inputs)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"feed_stage": {"feed": 1, "solvent": 4}}, "a feed at each end"),
        ({"feed_stage": {"feed": 1}}, "'solvent' has no stage"),
        ({"feed_stage": {"feed": 1, "solvent": 6}}, "from 1 to 5"),
        ({"stages": 2.5}, "whole number"),
    ],
)
def test_settings_that_make_no_extractor(inputs, words):
    with pytest.raises(FlowsheetError, match=words):
        extraction(**inputs)
