"""Ethylbenzene from benzene and ethylene: trays, reactors and operation for the least annual cost.

After Luyben, AIChE J. 57 (2011) 655, with the data from memory. Two liquid reactors feed two columns. The
first column returns benzene, and the second returns diethylbenzene, which reacts with benzene to extinction.
The declared values are near the paper's design. The cost is Turton's, with the heat recovery that pinch
analysis allows, and leaves out the raw materials, which no design changes.

`flowtape simulate ethylbenzene` prices the declared design. The command `optimize` chooses a far cheaper one,
which takes some ten seconds.
"""

from typing import Any

import numpy as np

from blocks import Flowsheet, units
from blocks.design import costs, pinch
from blocks.thermo import PengRobinson

ATM, KMOL_PER_HOUR = 101325.0, 1 / 3.6
ETHYLENE = 630.6 * KMOL_PER_HOUR
TRAY_DROP = 689.0  # Pa
E, B, EB, DEB = NAMES = "ethylene", "benzene", "ethylbenzene", "1,4-diethylbenzene"
REACTIONS = [{E: -1, B: -1, EB: 1}, {E: -1, EB: -1, DEB: 1}, {DEB: -1, B: -1, EB: 2}]


def rate(T: Any, c: Any) -> Any:
    """In mol/(m3 s), from mol/m3. The activation energies are in cal/mol."""
    k = np.array([1.528e3, 2.778e4, 1]) * np.exp(-np.array([17000, 20000, 15000]) / (1.987 * T))
    return [k[0] * c[0] * c[1], k[1] * c[0] * c[2], k[2] * c[1] * c[3]]


def flowsheet() -> Flowsheet:
    """The plant, with its annual cost in dollars."""
    thermo = PengRobinson(NAMES, kij=0)
    kinetics = {"reactions": REACTIONS, "rate": rate, "thermo": thermo}
    fs = Flowsheet("ethylbenzene")
    fresh = fs.decision("fresh benzene", ETHYLENE, lower=100, upper=250, unit="mol/s")  # it is specified
    total = fs.decision("total benzene", 1600 * KMOL_PER_HOUR, lower=250, upper=700, unit="mol/s")

    benzene = fs.recycle("benzene recycle", thermo.stream({}, 320, 20 * ATM))
    heavies = fs.recycle("DEB recycle", thermo.stream({}, 400, 20 * ATM))
    feeds = {
        "ethylene": thermo.stream({E: ETHYLENE}, 320, 20 * ATM),
        "benzene": thermo.stream({B: fresh}, 320, 20 * ATM),
    }
    m1 = fs.add("M1", units.mixer, **feeds, back=benzene, thermo=thermo)
    r1 = fs.add(
        "R1",
        units.stirred_tank,
        feed=m1.out,
        volume=fs.decision("R1 volume", 200, lower=20, upper=500),
        T=fs.decision("R1 temperature", 434, lower=410, upper=440),
        **kinetics,
    )
    m2 = fs.add("M2", units.mixer, feed=r1.out, back=heavies, thermo=thermo)
    r2 = fs.add(
        "R2",
        units.stirred_tank,
        feed=m2.out,
        volume=fs.decision("R2 volume", 200, lower=20, upper=500),
        duty=0,
        P=19 * ATM,
        **kinetics,
    )
    valve = fs.add("V1", units.valve, feed=r2.out, P=0.5 * ATM, thermo=thermo)
    c1 = fs.add(
        "C1",
        units.column,
        feed=valve.out,
        P=0.3 * ATM,
        pressure_drop=TRAY_DROP,
        trays=fs.integer("C1 trays", 19, lower=10, upper=32),
        feed_tray=fs.integer("C1 feed tray", 9, lower=2, upper=20),
        reflux_ratio=fs.decision("C1 reflux ratio", 0.774, lower=0.1, upper=3),
        bottoms_purity=1 - 1e-6 * fs.decision("C1 bottoms benzene, ppm", 700, lower=50, upper=1000),
        light_key=B,
        heavy_key=[EB, DEB],
        thermo=thermo,
    )
    c2 = fs.add(
        "C2",
        units.column,
        feed=c1.bottoms,
        P=0.1 * ATM,
        pressure_drop=TRAY_DROP,
        trays=fs.integer("C2 trays", 23, lower=10, upper=36),
        feed_tray=fs.integer("C2 feed tray", 14, lower=2, upper=24),
        reflux_ratio=fs.decision("C2 reflux ratio", 0.661, lower=0.1, upper=3),
        bottoms_purity=0.999,
        light_key=EB,
        heavy_key=DEB,
        thermo=thermo,
    )
    for name, stream, recycle in (("P1", c1.distillate, benzene), ("P2", c2.bottoms, heavies)):
        fs.connect(
            fs.add(name, units.pump, feed=stream, P=20 * ATM, efficiency=0.7, thermo=thermo).out, recycle
        )
    fs.specify("benzene to R1", fresh + benzene.total, equals=total, vary=fresh)
    fs.constrain("product impurity, ppm", 1e6 * (1 - c2.distillate_purity), upper=1000)
    fs.minimize(costs(fs, recovery=pinch(fs, 10)).annual, label="annual cost")
    return fs
