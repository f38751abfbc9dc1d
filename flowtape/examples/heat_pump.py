"""A heat pump on R134a that gives 1 MW at 80 degrees C: a closed cycle whose flow is specified.

The figures are those of TESPy's tutorial, here on Peng-Robinson. Run it with `flowtape simulate heat-pump`.
The criterion is the coefficient of performance.
"""

from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

KEPT = 0.98  # the share of its inlet pressure that each exchanger keeps


def flowsheet() -> Flowsheet:
    """The cycle."""
    fs = Flowsheet("heat pump")
    thermo = PengRobinson(["R134a"])
    source_T = fs.decision("evaporator_T", 293.15, lower=270, upper=300)
    sink_T = fs.decision("condenser_T", 353.15, lower=330, upper=360)
    flow = fs.decision("flow", 50, lower=0)  # mol/s
    low, high = (
        fs.add(name, units.bubble_point, feed=Stream([1], 300, 1e6), T=T, thermo=thermo).P
        for name, T in (("boiling", source_T), ("condensing", sink_T))
    )

    back = fs.recycle("suction", Stream([50], T=300, P=5e5))
    suction = fs.add("circulation", units.circulation, feed=back, flows=[flow]).out
    compressor = fs.add(
        "compressor", units.compressor, feed=suction, P=high / KEPT, efficiency=0.85, thermo=thermo
    )
    condenser = fs.add(
        "condenser", units.heater, feed=compressor.out, P=high, vapor_fraction=0, thermo=thermo
    )
    valve = fs.add("valve", units.valve, feed=condenser.out, P=low / KEPT, thermo=thermo)
    evaporator = fs.add("evaporator", units.heater, feed=valve.out, P=low, vapor_fraction=1, thermo=thermo)
    fs.connect(evaporator.out, back)
    fs.specify("heat", -condenser.duty, equals=fs.parameter("heat_wanted", 1e6), vary=flow)
    fs.maximize(-condenser.duty / compressor.power, label="coefficient of performance")
    return fs
