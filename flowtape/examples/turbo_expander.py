"""A turbo-expander plant with a demethaniser, which has a reboiler and no condenser.

The data are those of the simulator Sim42's test of this name. Run it with `flowtape simulate turbo-expander`.
The criterion is the share of the ethane that is recovered.
"""

import numpy as np

from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

FEED = {  # lbmol/h
    "nitrogen": 1.49, "carbon dioxide": 0.2, "methane": 91.22, "ethane": 4.96, "propane": 1.48,
    "isobutane": 0.26, "n-butane": 0.2, "isopentane": 0.1, "n-pentane": 0.06, "n-hexane": 0.03,
}  # fmt: skip
PSIA, LBMOL_AN_HOUR = 6894.757293, 453.59237 / 3600


def flowsheet() -> Flowsheet:
    """The plant."""
    fs = Flowsheet("turbo-expander")
    thermo = PengRobinson(list(FEED))
    T = fs.decision("separator_T", (459.67 - 105) / 1.8, lower=195, upper=230)
    P = fs.decision("expander_P", 330 * PSIA, lower=200 * PSIA, upper=400 * PSIA)
    gas = Stream(LBMOL_AN_HOUR * np.array(list(FEED.values())), (459.67 + 60) / 1.8, 600 * PSIA)

    separator = fs.add("separator", units.flash, feed=gas, T=T, P=585 * PSIA, thermo=thermo)
    expander = fs.add("expander", units.turbine, feed=separator.vapor, P=P, efficiency=0.75, thermo=thermo)
    drum = fs.add("drum", units.flash, feed=expander.out, duty=0, P=P, thermo=thermo)
    valve = fs.add("valve", units.valve, feed=separator.liquid, P=P + 5 * PSIA, thermo=thermo)
    tower = fs.add(
        "demethanizer",
        units.column,
        cold=drum.liquid,
        rich=valve.out,
        P=P,
        pressure_drop=PSIA,
        bottoms_purity=0.01,
        heavy_key="methane",
        trays=5,
        feed_tray={"cold": 1, "rich": 2},
        condenser=None,
        thermo=thermo,
    )
    ethane = thermo.index("ethane")
    fs.maximize(tower.bottoms.flows[ethane] / gas.flows[ethane], label="recovery of ethane")
    return fs
