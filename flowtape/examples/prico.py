"""PRICO: natural gas liquefied by one mixed refrigerant, in a closed cycle.

Choose the refrigerant's five flows, in mol/s, and its two pressures for the least power, in MW. The composite
curves must stay 1.2 K apart, and at the optimum they come that close in five places.
"""

from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

NAMES = ["nitrogen", "methane", "ethane", "propane", "n-butane"]
WARM, COLD = 298.15, 118.15  # K


def flowsheet(thermo: PengRobinson | None = None) -> Flowsheet:
    """The cycle."""
    fs = Flowsheet("prico")
    thermo = thermo or PengRobinson(NAMES, kij=0)
    flows = fs.decision("flows", [400, 800, 1300, 100, 950], lower=1, upper=5000)
    high_P = fs.decision("high_P", 2.5e6, lower=1e6, upper=6e6)
    low_P = fs.decision("low_P", 3e5, lower=1.1e5, upper=8e5)

    expanded = fs.recycle("expanded", Stream([400, 800, 1300, 100, 950], T=115, P=3e5))
    returned = fs.recycle("returned", Stream([400, 800, 1300, 100, 950], T=WARM, P=2.5e6))
    box = fs.add(
        "cold box",
        units.multistream_exchanger,
        gas=Stream([28, 897, 55, 18, 2], WARM, 5.5e6),
        high=fs.add("charge", units.circulation, feed=returned, flows=flows).out,
        low=expanded,
        gas_T=COLD,
        high_T=COLD,
        hot=["gas", "high"],
        cold=["low"],
        thermo=thermo,
    )
    fs.connect(fs.add("valve", units.valve, feed=box.high_out, P=low_P, thermo=thermo).out, expanded)
    compressor = fs.add(
        "compressor", units.compressor, feed=box.low_out, P=high_P, efficiency=0.8, thermo=thermo
    )
    fs.connect(fs.add("cooler", units.heater, feed=compressor.out, T=WARM, thermo=thermo).out, returned)
    fs.constrain("approach", box.approach, lower=1.2)
    fs.minimize(compressor.power / 1e6, unit="MW (shaft)", label="power")
    return fs
