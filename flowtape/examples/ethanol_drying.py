"""Ethanol dried past its azeotrope with benzene, in two columns.

Benzene carries the water overhead in the first column, whose condenser is a decanter. The organic liquid is
the reflux. The second column takes the water out of the other liquid, and returns the rest. Choose the
boil-up, the make-up of benzene and the second reflux ratio for the least heat, in MW. The recycle starts
empty.
"""

from blocks import Flowsheet, units
from blocks.thermo import UNIFAC

P = 101325.0  # Pa


def flowsheet() -> Flowsheet:
    """The plant."""
    fs = Flowsheet("ethanol drying")
    thermo = UNIFAC(["ethanol", "water", "benzene"])
    make_up = fs.decision("make_up", 0.05, lower=0.01, upper=0.5, unit="mol/s")
    recovered = fs.recycle("recovered", thermo.stream({}, 340, P))
    dryer = fs.add(
        "dryer",
        units.column,
        feed=thermo.stream({"ethanol": 85, "water": 15}, 350, P),
        recovered=recovered,
        entrainer=thermo.stream({"benzene": make_up}, 313, P),
        P=P,
        boilup=fs.decision("boilup", 450, lower=250, upper=700),
        trays=24,
        feed_tray={"entrainer": 1, "recovered": 5, "feed": 8},
        condenser="decanter",
        condenser_T=313,
        reflux_key="benzene",
        heavy_key="ethanol",
        thermo=thermo,
    )
    recovery = fs.add(
        "recovery",
        units.column,
        feed=dryer.distillate,
        P=P,
        reflux_ratio=fs.decision("reflux_ratio", 1.0, lower=0.3, upper=3),
        bottoms_purity=0.999,
        trays=14,
        feed_tray=8,
        heavy_key="water",
        thermo=thermo,
    )
    fs.connect(recovery.distillate, recovered)
    fs.constrain("ethanol purity", dryer.bottoms_purity, lower=0.999)
    fs.minimize((dryer.reboiler_duty + recovery.reboiler_duty) / 1e6, unit="MW", label="heat")
    return fs
