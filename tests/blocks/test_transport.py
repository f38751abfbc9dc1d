"""Viscosity and surface tension, and the ranges of those and of a liquid's density."""

import numpy as np
import pytest

from adjoint import grad
from blocks.graph.errors import RangeWarning
from blocks.thermo import Component, IdealGas, PengRobinson, Raoult, Steam
from ceo import InputError

ONE = np.ones(1)
COOLPROP = [  # T in K; the liquid's kg/m3 and mPa s; the gas's uPa s at 1 kPa; mN/m
    ("water", 298.15, 997.0, 0.890, 9.706, 72.06),
    ("water", 373.15, 958.3, 0.2816, 12.34, 58.92),
    ("methanol", 298.15, 786.2, 0.5434, 9.654, 22.15),
    ("ethanol", 298.15, 785.0, 1.082, 8.777, 21.88),
    ("benzene", 353.15, 813.5, 0.3198, 8.944, 21.10),
    ("toluene", 383.15, 779.8, 0.2498, 8.865, 17.95),
    ("propane", 320.0, 454.9, 0.07678, 8.732, 4.490),
    ("hexane", 298.15, 654.8, 0.2977, 6.284, 17.88),
]


@pytest.mark.parametrize(("name", "T", "density", "liquid", "gas", "tension"), COOLPROP)
def test_pure_fluids_match_reference_equations(name, T, density, liquid, gas, tension):
    thermo = Raoult([name])
    assert thermo.density(T, 1e5, ONE, "liquid") == pytest.approx(density, rel=0.01)
    assert thermo.viscosity(T, 1e5, ONE, "liquid") == pytest.approx(liquid * 1e-3, rel=0.02)
    assert thermo.viscosity(T, 1e3, ONE, "vapor") == pytest.approx(gas * 1e-6, rel=0.02)
    assert thermo.surface_tension(T, ONE) == pytest.approx(tension * 1e-3, rel=0.02)


def test_other_models_and_a_dense_gas():  # NIST's figures, from memory
    assert Steam().viscosity(298.15, 1e5, ONE, "liquid") == pytest.approx(0.890e-3, rel=0.02)
    assert IdealGas(["nitrogen"]).viscosity(300, 1e5, ONE, "vapor") == pytest.approx(17.9e-6, rel=0.02)
    assert PengRobinson(["methane"]).viscosity(300, 1e7, ONE, "vapor") == pytest.approx(13.9e-6, rel=0.05)


def test_mixing_rules():
    own = {"antoine": (9, 1500, -50)}
    light = Component("a", molar_mass=2.016e-3, gas_viscosity=8.9e-6, liquid_viscosity=1e-3, **own)
    heavy = Component("b", molar_mass=16.043e-3, gas_viscosity=11.2e-6, liquid_viscosity=4e-3, **own)
    thermo = Raoult([light, heavy])
    assert thermo.viscosity(300, 1e5, [0.7, 0.3], "vapor") == pytest.approx(11.04668e-6, rel=1e-6)
    assert thermo.viscosity(300, 1e5, [0.5, 0.5], "liquid") == pytest.approx(2e-3)
    first = Component("a", liquid_volume=1 / 10400, surface_tension=0.0211, **own)
    second = Component("b", liquid_volume=1 / 6200, surface_tension=0.015, **own)
    assert Raoult([first, second]).surface_tension(300, [0.4, 0.6]) == pytest.approx(16.62921e-3, rel=1e-6)


def test_water_with_an_alcohol_is_thicker_than_either_and_warns():
    thermo, x = Raoult(["ethanol", "water"]), [0.2811, 0.7189]
    with pytest.warns(RangeWarning, match="a third off"):
        assert thermo.viscosity(298.15, 1e5, x, "liquid") == pytest.approx(2.39e-3, rel=0.2)


# Mass fraction, and the measured tension in mN/m at 25 °C, from memory of Vázquez, Alvarez and Navaza (1995).
@pytest.mark.parametrize(
    ("solvent", "points"),
    [
        ("methanol", {0.1: 56.2, 0.2: 47.2, 0.5: 32.9}),
        ("ethanol", {0.05: 55.7, 0.2: 38.0, 0.5: 28.0, 0.8: 23.8}),
    ],
)
def test_an_organic_solvent_gathers_at_the_surface_of_water(solvent, points):
    thermo = Raoult([solvent, "water"])
    for share, measured in points.items():
        moles = np.array([share, 1 - share]) / thermo.constants("molar_mass", "")
        assert thermo.surface_tension(298.15, moles / moles.sum()) == pytest.approx(measured / 1000, rel=0.06)


def test_absent_water_leaves_the_surface_tension_as_it_is():
    dry, wet = Raoult(["ethanol", "toluene"]), Raoult(["ethanol", "water", "toluene"])
    assert wet.surface_tension(300, [0.4, 0, 0.6]) == pytest.approx(dry.surface_tension(300, [0.4, 0.6]))


def test_rough_estimates_of_a_surface_tension_are_refused():
    with pytest.raises(InputError, match="gathers at the surface"):
        Raoult(["1-butanol", "water"]).surface_tension(298.15, [0.018, 0.982])
    glycol = Component("a", formula="C2H6O2", Tc=720.0, Pc=8.2e6, omega=0.51, molar_mass=0.06207)
    with pytest.raises(InputError, match="Give the component a `surface_tension`"):
        PengRobinson([glycol]).surface_tension(300, ONE)


def test_a_component_by_hand_is_estimated_or_takes_points():
    own = {"Tc": 562.0, "Pc": 4.9e6, "omega": 0.21, "molar_mass": 0.07811}  # those of benzene
    thermo = PengRobinson([Component("a", **own)])
    assert thermo.surface_tension(353.15, ONE) == pytest.approx(0.0211, rel=0.04)
    assert thermo.viscosity(353.15, 1e3, ONE, "vapor") == pytest.approx(8.944e-6, rel=0.04)
    with pytest.raises(InputError, match="liquid_viscosity="):
        thermo.viscosity(353.15, 1e5, ONE, "liquid")
    thermo = PengRobinson([Component("a", liquid_viscosity={300: 4e-3, 400: 1e-3}, **own)])
    assert thermo.viscosity(2 / (1 / 300 + 1 / 400), 1e5, ONE, "liquid") == pytest.approx(2e-3, rel=0.05)
    with pytest.raises(InputError, match="two or more"):
        Component("a", surface_tension={300: 0.02})


@pytest.mark.parametrize("method", ["density", "viscosity", "surface_tension"])
def test_ranges_and_slopes(method):
    def value(thermo, T, x):
        arguments = (T, x) if method == "surface_tension" else (T, 2e6, x, "liquid")
        return getattr(thermo, method)(*arguments)

    pure = Raoult(["propane"])
    with pytest.raises(InputError, match="critical point"), pytest.warns(RangeWarning):
        value(pure, 380.0, ONE)
    with pytest.raises(InputError, match="too far"), pytest.warns(RangeWarning):
        value(Raoult(["benzene"]), 150.0, ONE)
    with pytest.warns(RangeWarning):
        assert value(pure.accepting("extrapolation"), 380.0, ONE) > 0
    oil, x = PengRobinson(["propane", "n-decane"]), np.array([0.2, 0.8])  # above the Tc of its propane
    step = (value(oil, 380.001, x) - value(oil, 379.999, x)) / 0.002
    assert grad(lambda T: value(oil, T, x))(380.0) == pytest.approx(step, rel=1e-6)
