"""Models from a Helmholtz energy, the ideal gas, and streams at a vapour fraction."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

import ceo
from adjoint import Model, check_gradient
from blocks import Flowsheet, Stream, equation, units, unknown
from blocks.thermo import Component, HelmholtzModel, IdealGas, PengRobinson, Steam
from blocks.thermo.diagrams import at_many_points
from blocks.thermo.flash import flash_ph, flash_tp

R, ONE = 8.31446261815324, np.ones(1)


@pytest.fixture(scope="module")
def manual():
    """The names that the manual's sample of PC-SAFT defines."""
    return runpy.run_path(str(Path(__file__).parents[2] / "docs" / "pcsaft.py"))


class OwnPengRobinson(HelmholtzModel):
    def __init__(self, components, kij):
        super().__init__(components)
        self.Tc, Pc, omega = (self.constants(key, "the test") for key in ("Tc", "Pc", "omega"))
        self.root_a = np.sqrt(0.4572355289213822 / Pc) * R * self.Tc
        self.b = 0.07779607390388846 * R * self.Tc / Pc
        self.m, self.kij = 0.37464 + 1.54226 * omega - 0.26992 * omega**2, kij

    def max_density(self, x):
        return 1 / (x @ self.b)

    def residual(self, T, density, x):
        roots = x * self.root_a * abs(1 + self.m * (1 - np.sqrt(T / self.Tc)))
        a, b = (1 - self.kij) * roots.sum() ** 2 + self.kij * (roots @ roots), x @ self.b
        spread = np.log((1 + (1 + 2**0.5) * b * density) / (1 + (1 - 2**0.5) * b * density))
        return -np.log(1 - b * density) - a / (8**0.5 * b * R * T) * spread


class VanDerWaals(HelmholtzModel):
    a, b = 0.5, 5e-5

    def max_density(self, x):
        return 1 / self.b

    def residual(self, T, density, x):
        return -np.log(1 - self.b * density) - self.a * density / (R * T)


def test_pc_saft_propane_boils_as_published(manual):
    propane = manual["PCSAFT"](["propane"], m=[2.0020], sigma=[3.6184e-10], epsilon=[208.11])
    assert pytest.approx(998660.9, abs=0.05) == propane.stream([1], T=300, vapor_fraction=0).P


def test_a_pc_saft_mixture_agrees_with_thermopack(manual):
    constants = [1.0, 2.002, 4.6627], [3.7039e-10, 3.6184e-10, 3.8384e-10], [150.03, 208.11, 243.87]
    thermo, x = manual["PCSAFT"](["methane", "propane", "decane"], *constants), np.array([0.2, 0.3, 0.5])
    theirs = {  # version 2.2.3: ln phi, the departures of H and S, and the volume
        (300.0, 8e6, "liquid"): [0.90434846, -2.0135512, -9.9328942, -30618.255, -57.248866, 1.3380002e-4],
        (550.0, 1e6, "vapor"): [0.082406979, 0.0061001327, -0.22663107, -1440.9811, -1.8300576, 4.1312283e-3],
    }
    for (T, P, phase), expected in theirs.items():
        ours = [
            *thermo.log_fugacity_coefficients(T, P, x, phase),
            thermo.enthalpy(T, P, x, phase) - thermo.gas_enthalpy(T, x),
            thermo.entropy(T, P, x, phase) - thermo.gas_entropy(T, P, x),
            thermo.volume(T, P, x, phase),
        ]
        assert ours == pytest.approx(expected, rel=1e-7)


def test_peng_robinson_from_its_energy_flashes_as_the_cubic_with_up_to_three_phases():
    names, rng = ["water", "hexane", "methane"], np.random.default_rng(0)
    T, P, z = rng.uniform(280, 600, 80), 10 ** rng.uniform(3, 7.5, 80), rng.dirichlet(np.ones(3), 80).T

    def results(thermo):
        def at(T, P, *z):
            found = flash_tp(thermo, np.array(z), T, P)
            H, S = found.molar(thermo.enthalpy), found.molar(thermo.entropy)
            three = found.vapor_fraction * found.liquids[1].fraction > 0
            return [flash_ph(thermo, np.array(z), P, H).T, three, H, S, found.molar(thermo.volume)]

        return at_many_points(at, 5)(T, P, *z)

    ours = results(OwnPengRobinson(names, 0.45))
    assert ours == pytest.approx(results(PengRobinson(names, kij=0.45)), rel=1e-8)
    assert ours[0] == pytest.approx(T) and ours[1].any()


@pytest.mark.slow
def test_a_column_has_an_exact_gradient_by_a_constant_of_the_equation():
    fs = Flowsheet()
    thermo = OwnPengRobinson(["propane", "butane"], kij=fs.decision("kij", 0.01))
    settings = {"trays": 8, "feed_tray": 4, "reflux_ratio": 2, "distillate_fraction": 0.5, "thermo": thermo}
    column = fs.add("column", units.column, feed=Stream([1, 1], 300, 1e6), P=1e6, **settings)
    fs.minimize(column.reboiler_duty * column.distillate.flows[1])
    model = Model(fs)
    difference = (model.value([0.01001]) - model.value([0.00999])) / 2e-5
    assert model.value_and_gradient([0.01])[1] == pytest.approx(difference, rel=1e-6)


def test_a_component_needs_no_constants_and_boils_close_to_its_critical_point():
    thermo = pickle.loads(pickle.dumps(VanDerWaals([Component("fluid")])))
    Tc, Pc = 8 * thermo.a / (27 * R * thermo.b), thermo.a / (27 * thermo.b**2)
    for cooler, reduced in [(0.1, 0.646998), (1e-3, 1 - 4e-3 + 4.8e-6)]:  # Maxwell's rule, and its series
        found = thermo.stream([1], T=(1 - cooler) * Tc, vapor_fraction=0)
        assert pytest.approx(reduced * Pc, rel=1e-6) == found.P


def test_a_virial_equation_has_only_its_gas():
    class Virial(VanDerWaals):
        def residual(self, T, density, x):
            return -0.06 / T * density

    thermo, ideal = Virial(["nitrogen"]), R * 300 / 1e6
    volume = ideal / 2 * (1 + np.sqrt(1 - 4 * 2e-4 / ideal))
    for phase in ("vapor", "liquid"):
        assert thermo.volume(300, 1e6, ONE, phase) == pytest.approx(volume)
    assert units.phases(Stream([1], 300, 1e6), thermo=thermo)["vapor_fraction"] == 1
    with pytest.raises(ceo.InputError, match="were not found"):  # past the highest pressure that it has
        units.phases(Stream([1], 300, 1e7), thermo=thermo)


def test_hard_spheres_are_a_sound_model_with_no_liquid():
    class Spheres(VanDerWaals):
        def residual(self, T, density, x):
            packing = self.b * density
            return (4 * packing - 3 * packing**2) / (1 - packing) ** 2

    Z = (1 + 0.3 + 0.3**2 - 0.3**3) / 0.7**3  # Carnahan and Starling
    volume = Spheres.b / 0.3
    assert Spheres(["argon"]).volume(300, Z * R * 300 / volume, ONE, "vapor") == pytest.approx(volume)


def test_the_energy_may_have_unknowns_and_sees_a_changed_constant():
    class Associating(VanDerWaals):
        def sites(self, strength):
            free = unknown("free", 0.5, lower=0)
            equation("bonds", free * (1 + strength * free) - 1)
            return free

        def residual(self, T, density, x):
            free = self.sites(1e-6 * density * np.exp(1500 / T))
            return super().residual(T, density, x) + 2 * np.log(free) - free + 1

    class Explicit(Associating):
        def sites(self, strength):
            return 2 / (1 + np.sqrt(1 + 4 * strength))

    solved, explicit = Associating(["methanol"]), Explicit(["methanol"])
    state = 300.0, 1e6, ONE, "liquid"
    assert solved.enthalpy(*state) == pytest.approx(before := explicit.enthalpy(*state), rel=1e-12)
    explicit.a = 0.6
    assert explicit.enthalpy(*state) < before - 1000


SOUND = {"residual": VanDerWaals.residual, "max_density": VanDerWaals.max_density, "a": 0.5, "b": 5e-5}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"residual": HelmholtzModel.residual}, r"must define `residual\(self, T, density, x\)`"),
        ({"max_density": HelmholtzModel.max_density}, "must define `max_density"),
        ({"__init__": lambda self, components: None}, r"super\(\).__init__"),
        ({"residual": lambda self, T, density: 0.0}, "must be a method"),
        ({"max_density": 2e4}, "must be a method"),
        ({"residual": lambda self, T, density, x: None}, "returned None"),
        ({"residual": lambda self, T, density, x: x * density}, r"array of shape \(1,\)"),
        ({"residual": lambda self, T, density, x: np.log(density) - 1}, "ideal gas's part"),
        ({"residual": lambda self, T, density, x: -1e-3 * density}, "falls with its density"),
        (
            {"residual": lambda self, T, *rest: R * T * VanDerWaals.residual(self, T, *rest)},
            "Divide it by RT",
        ),
        ({"max_density": lambda self, x: -1.0}, "Give it in mol/m3"),
        ({"max_density": lambda self, x: 1e28}, "Give it in mol/m3"),
        ({"max_density": lambda self, x: 4e4}, "not finite at 2"),
        ({"max_density": lambda self, x: 1e4}, "Raise that"),
        ({"max_density": lambda self, x: 20.0}, "Raise that"),
    ],
)
def test_an_unsound_subclass_is_refused_when_it_is_made(change, message):
    with pytest.raises(ceo.InputError, match=message):
        type("Mine", (HelmholtzModel,), SOUND | change)(["propane"])


def test_an_ideal_gas_needs_only_heat_capacities_and_never_condenses():
    gas = IdealGas([Component("one", cp_gas=3.5 * R), Component("other", cp_gas=2.5 * R)])
    feed = gas.stream([1, 1], 300, 1e5)
    assert pytest.approx(600) == units.compressor(feed, P=8e5, efficiency=1, thermo=gas)["out"].T
    cooled = units.heater(feed, duty=-6 * R * 280, thermo=gas)
    assert (cooled["out"].T, cooled["vapor_fraction"]) == pytest.approx((20, 1))
    assert gas.volume(300, 1e5, [0.5, 0.5], "vapor") == pytest.approx(R * 300 / 1e5)
    with pytest.raises(ceo.InputError, match="does not condense"):
        gas.stream([1, 1], P=1e5, vapor_fraction=0.5)


@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_a_stream_of_wet_steam_keeps_its_vapour_fraction(share):
    steam = Steam()
    stream = steam.stream([2.0], P=1e6, vapor_fraction=share)
    assert pytest.approx(453.028, abs=1e-3) == stream.T  # IAPWS-95
    assert units.phases(stream, thermo=steam)["vapor_fraction"] == pytest.approx(share, abs=1e-6)


def test_a_saturated_stream_between_blocks_has_exact_slopes():
    fs, thermo = Flowsheet(), PengRobinson(["propane", "butane"], kij=0)
    flows, P, share = [1, fs.decision("butane", 1.0)], fs.decision("P", 1e6), fs.decision("share", 0.3)
    feed = thermo.stream(flows, P=P, vapor_fraction=share)
    found = fs.add("phases", units.phases, feed=feed, thermo=thermo)
    fs.minimize(found.vapor_enthalpy)
    model = Model(fs)
    assert model.simulate()["phases.vapor_fraction"] == pytest.approx(0.3)
    assert check_gradient(model).passed
    with pytest.raises(ceo.Error, match="nan"):  # above the critical pressure
        model.value([1, 1e7, 0.3])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"T": 300}, "exactly two"),
        ({"T": 300, "P": 1e5, "vapor_fraction": 0}, "exactly two"),
        ({"P": 1e5, "vapor_fraction": 35}, r"outside \[0, 1\]"),
        ({"P": 1e5, "vapor_fraction": "dry"}, "one number"),
        ({"P": -1, "vapor_fraction": 0}, "not above zero"),
        ({"P": 3e7, "vapor_fraction": 0}, "critical region"),
    ],
)
def test_a_stream_that_cannot_be_is_refused(given, message):
    with pytest.raises(ceo.InputError, match=message):
        Steam().stream([1.0], **given)
