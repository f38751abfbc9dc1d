"""A Peng–Robinson flash with its derivatives, against the `thermo` library's flash for the value alone."""

import numpy as np

from adjoint import Model
from benchmarks.harness import Row, race
from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

CALLS = 20  # in one timing, each at another temperature

MIXTURES = {
    "4 components, NGL": (
        ["propane", "isobutane", "n-butane", "n-pentane"],
        [0.3, 0.15, 0.35, 0.2],
        344.0,
        1e6,
    ),
    "7 components, natural gas": (
        ["nitrogen", "methane", "ethane", "propane", "n-butane", "n-pentane", "n-hexane"],
        [0.014, 0.8, 0.09, 0.05, 0.025, 0.013, 0.008],
        240.0,
        6e6,
    ),
}


def _ours(thermo, z, T, P):
    """The vapour fraction and its slopes by every flow, T and P. The drum also flashes its feed."""
    fs = Flowsheet("flash")
    feed = Stream(fs.decision("flows", z), 300.0, P)
    drum = fs.add(
        "flash", units.flash, feed=feed, T=fs.decision("T", T), P=fs.decision("P", P), thermo=thermo
    )
    fs.maximize(drum.vapor_fraction)
    return Model(fs)


def _peer(thermo):
    from thermo import (
        PRMIX,
        CEOSGas,
        CEOSLiquid,
        ChemicalConstantsPackage,
        FlashVL,
        PropertyCorrelationsPackage,
    )

    constants = {"Tcs": thermo.Tc.tolist(), "Pcs": thermo.Pc.tolist(), "omegas": thermo.omega.tolist()}
    masses, numbers = [1e3 * c.molar_mass for c in thermo.components], [c.cas for c in thermo.components]
    package = ChemicalConstantsPackage(MWs=masses, CASs=numbers, **constants)
    correlations = PropertyCorrelationsPackage(package, skip_missing=True)
    return FlashVL(package, correlations, gas=CEOSGas(PRMIX, constants), liquid=CEOSLiquid(PRMIX, constants))


def _row(title, names, z, T, P, repeats):
    thermo = PengRobinson(names, kij=0)
    model, peer = _ours(thermo, z, T, P), _peer(thermo)
    temperatures = (T + np.linspace(-1, 1, CALLS)).tolist()
    points = [np.array([*z, warm, P]) for warm in temperatures]

    def ours():
        return [model.value_and_gradient(point)[0] for point in points]

    def theirs():
        return [peer.flash(zs=z, T=warm, P=P).VF for warm in temperatures]

    np.testing.assert_allclose(ours(), theirs(), atol=1e-5)
    mine, other = race(ours, theirs, repeats=repeats)
    note = "ours with the gradient, the peer's value alone"
    return Row(f"Peng–Robinson flash, {title}", mine / CALLS, other / CALLS, "thermo", target=20, note=note)


def run(quick: bool = False) -> list[Row]:
    """A row for each mixture."""
    chosen = list(MIXTURES.items())[: 1 if quick else None]
    return [_row(title, *mixture, repeats=3 if quick else 30) for title, mixture in chosen]
