"""A Rankine cycle on IAPWS-95 steam: turbine, condenser, pump and boiler in a closed loop.

It starts from the figures of TESPy's tutorial. Choose the steam's pressure and temperature for the best
efficiency, with an exhaust that is dry enough for the blades.
"""

from blocks import Flowsheet, Stream, units
from blocks.thermo import Steam

FLOW = 10 / 0.018015268  # mol/s in 10 kg/s


def flowsheet() -> Flowsheet:
    """The cycle. The criterion is the net power over the boiler's heat."""
    fs = Flowsheet("rankine")
    steam = Steam()
    P = fs.decision("steam_P", 150e5, lower=40e5, upper=190e5)
    T = fs.decision("steam_T", 873.15, lower=700, upper=873.15)
    exhaust_P = fs.parameter("exhaust_P", 1e4)

    back = fs.recycle("steam", Stream([FLOW], 873.15, 150e5))
    live = fs.add("circulation", units.circulation, feed=back, flows=[FLOW]).out
    turbine = fs.add("turbine", units.turbine, feed=live, P=exhaust_P, efficiency=0.9, thermo=steam)
    condenser = fs.add("condenser", units.heater, feed=turbine.out, vapor_fraction=0, thermo=steam)
    pump = fs.add("pump", units.pump, feed=condenser.out, P=P / 0.9, efficiency=0.75, thermo=steam)
    boiler = fs.add("boiler", units.heater, feed=pump.out, T=T, P=P, thermo=steam)
    fs.connect(boiler.out, back)
    fs.constrain("exhaust_quality", turbine.vapor_fraction, lower=0.86)
    fs.maximize(-(turbine.power + pump.power) / boiler.duty, label="efficiency")
    return fs
