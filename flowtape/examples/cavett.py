"""Cavett's problem: four flash drums, three recycles and sixteen components.

The data are those of problem 10.35 in Seader and Henley's Separation Process Principles, 2nd edition. Run it
with `flowtape simulate cavett`. All three recycles start empty.
"""

import numpy as np

from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

FRACTIONS = {
    "nitrogen": 0.0131, "carbon dioxide": 0.1816, "hydrogen sulfide": 0.0124, "methane": 0.1096,
    "ethane": 0.0876, "propane": 0.0838, "n-butane": 0.0221, "isobutane": 0.0563,
    "n-pentane": 0.0289, "isopentane": 0.0413, "n-hexane": 0.0645, "n-heptane": 0.0953,
    "n-octane": 0.0675, "n-nonane": 0.0610, "n-decane": 0.0304, "n-dodecane": 0.0444,
}  # fmt: skip
PSIA, LBMOL_AN_HOUR = 6894.757293, 453.59237 / 3600
DRUMS = [(100, 814.7), (120, 284.7), (96, 63.7), (85, 27.7)]  # degrees F and psia


def flowsheet(thermo: PengRobinson | None = None) -> Flowsheet:
    """The drums. The criterion is the gas that they give, in mol/s."""
    fs = Flowsheet("cavett")
    thermo = thermo or PengRobinson(list(FRACTIONS), kij=0)
    T = fs.decision("T", [(F + 459.67) / 1.8 for F, _ in DRUMS], lower=290, upper=340)
    P = [PSIA * psia for _, psia in DRUMS]
    z = np.array(list(FRACTIONS.values()))
    feed = Stream(27340.6 * LBMOL_AN_HOUR * z / z.sum(), (120 + 459.67) / 1.8, P[1])
    liquid_1, vapor_3, vapor_4 = (
        fs.recycle(name, Stream(0 * z, 310, P[1])) for name in ("liquid 1", "vapor 3", "vapor 4")
    )

    inlet_2 = fs.add("mixer 2", units.mixer, feed=feed, liquid=liquid_1, vapor=vapor_3, P=P[1], thermo=thermo)
    drum_2 = fs.add("drum 2", units.flash, feed=inlet_2.out, T=T[1], P=P[1], thermo=thermo)
    drum_1 = fs.add("drum 1", units.flash, feed=drum_2.vapor, T=T[0], P=P[0], thermo=thermo)
    inlet_3 = fs.add("mixer 3", units.mixer, liquid=drum_2.liquid, vapor=vapor_4, P=P[2], thermo=thermo)
    drum_3 = fs.add("drum 3", units.flash, feed=inlet_3.out, T=T[2], P=P[2], thermo=thermo)
    drum_4 = fs.add("drum 4", units.flash, feed=drum_3.liquid, T=T[3], P=P[3], thermo=thermo)
    fs.connect(drum_1.liquid, liquid_1)
    fs.connect(drum_3.vapor, vapor_3)
    fs.connect(drum_4.vapor, vapor_4)
    # With no limit there is no optimum: the gas keeps falling as this recycle grows without end.
    fs.constrain("first recycle", liquid_1.total, upper=1500)
    fs.minimize(drum_1.vapor.total, label="gas from the first drum")
    return fs
