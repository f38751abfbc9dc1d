"""Benzene from toluene by hydrodealkylation, with a gas recycle, a purge, a liquid recycle and a column.

    toluene + H2 -> benzene + CH4        2 benzene -> biphenyl + H2

Choose the hydrogen feed, the purge, the conversion, the drum temperature and the column's operation for the
best profit, in millions of dollars a year. The layout and the selectivity follow Douglas's design of the
process; the prices are illustrative. Flows are in mol/s.
"""

import numpy as np

import ceo
from blocks import Flowsheet, Stream, units
from blocks.thermo import PengRobinson

NAMES = ["hydrogen", "methane", "benzene", "toluene", "biphenyl"]
HYDROGEN, METHANE, BENZENE, TOLUENE, BIPHENYL = range(5)
REACTIONS = [
    {"toluene": -1, "hydrogen": -1, "benzene": 1, "methane": 1},
    {"benzene": -2, "biphenyl": 1, "hydrogen": 1},
]
HEATS_OF_COMBUSTION = np.array([0.286, 0.891, 3.27, 3.91, 6.25]) * 1e6  # J/mol
REACTOR_P, DRUM_P, COLUMN_P = 3.5e6, 3.2e6, 1.5e5  # Pa
HEAT_RECOVERED = 0.8  # the share of the furnace's duty that the reactor's effluent supplies
SECONDS_A_YEAR = 8000 * 3600


def flowsheet() -> Flowsheet:
    """The plant. Both recycles start empty."""
    fs = Flowsheet("hda")
    thermo = PengRobinson(NAMES, kij=0)
    makeup = fs.decision("hydrogen_feed", 65, lower=38, upper=120, unit="mol/s")
    purged = fs.decision("purge_fraction", 0.12, lower=0.02, upper=0.5)
    conversion = fs.decision("conversion", 0.75, lower=0.4, upper=0.92)
    drum_T = fs.decision("drum_T", 315, lower=305, upper=350)
    reflux_ratio = fs.decision("reflux_ratio", 2.0, lower=0.8, upper=6)
    recovery = fs.decision("benzene_recovery", 0.99, lower=0.9, upper=0.9995)
    toluene_feed = fs.parameter("toluene_feed", 35)
    benzene_price = fs.parameter("benzene_price", 0.080, unit="$/mol")
    toluene_price = fs.parameter("toluene_price", 0.062, unit="$/mol")
    hydrogen_price = fs.parameter("hydrogen_price", 0.0055, unit="$/mol")
    fuel_price = fs.parameter("fuel_price", 4.0, unit="$/GJ")
    power_price = fs.parameter("power_price", 20.0, unit="$/GJ")

    gas_back = fs.recycle("gas recycle", Stream(np.zeros(5), T=320, P=REACTOR_P))
    liquid_back = fs.recycle("liquid recycle", Stream(np.zeros(5), T=400, P=REACTOR_P))
    mixed = fs.add(
        "mixer",
        units.mixer,
        hydrogen=Stream(makeup * np.array([0.95, 0.05, 0, 0, 0]), T=311, P=REACTOR_P),
        toluene=Stream(toluene_feed * np.array([0, 0, 0, 1, 0]), T=311, P=REACTOR_P),
        gas=gas_back,
        liquid=liquid_back,
        P=REACTOR_P,
        thermo=thermo,
    ).out
    furnace = fs.add("furnace", units.heater, feed=mixed, T=895, thermo=thermo)
    coupled = 0.0036 / (1 - conversion) ** 1.544  # the share of the benzene that goes on to biphenyl
    reactor = fs.add(
        "reactor",
        units.conversion_reactor,
        feed=furnace.out,
        conversion=[conversion, coupled],
        duty=0,
        reactions=REACTIONS,
        thermo=thermo,
    )
    drum = fs.add("drum", units.flash, feed=reactor.out, T=drum_T, P=DRUM_P, thermo=thermo)
    purge = fs.add("purge", units.splitter, feed=drum.vapor, fraction=purged)
    compressor = fs.add(
        "compressor", units.compressor, feed=purge.second, P=REACTOR_P, efficiency=0.75, thermo=thermo
    )
    fs.connect(compressor.out, gas_back)

    stabilizer = fs.add("stabilizer", units.separator, feed=drum.liquid, recovery=[1, 1, 0, 0, 0])
    tower = fs.add(
        "column",
        units.column,
        feed=stabilizer.bottom,
        P=COLUMN_P,
        efficiency=0.7,
        reflux_ratio=reflux_ratio,
        light_recovery=recovery,
        thermo=thermo,
        trays=32,
        feed_tray=18,
        light_key="benzene",
    )
    still = fs.add("still", units.separator, feed=tower.bottoms, recovery=[1, 1, 1, 0.995, 0.005])
    cooler = fs.add("cooler", units.heater, feed=still.top, T=360, thermo=thermo)
    pump = fs.add("pump", units.pump, feed=cooler.out, P=REACTOR_P, efficiency=0.7, thermo=thermo)
    fs.connect(pump.out, liquid_back)

    # Less hydrogen than this lets the reactor coke, and more heat lets it crack.
    fs.constrain("hydrogen_ratio", mixed.flows[HYDROGEN] / mixed.flows[BENZENE:].sum(), lower=5)
    fs.constrain("reactor_outlet_T", reactor.out.T, upper=978)
    fs.constrain("impurity_ppm", 1e6 * (1 - tower.distillate_purity), upper=300, unit="ppm")

    burnt = (purge.first.flows + stabilizer.top.flows + still.bottom.flows) @ HEATS_OF_COMBUSTION
    heat = (1 - HEAT_RECOVERED) * furnace.duty + tower.reboiler_duty
    energy = (fuel_price * (burnt - heat) - power_price * (compressor.power + pump.power)) / 1e9
    sales = benzene_price * tower.distillate.flows[BENZENE]
    purchases = toluene_price * toluene_feed + hydrogen_price * makeup
    # Yearly charges in M$. The reactor's volume is that of a first-order reaction in plug flow.
    volume = -ceo.log(1 - conversion) * mixed.total
    capital = 0.008 * volume**0.63 + 0.05 * (compressor.power / 1e5) ** 0.8 + 0.015 * tower.boilup**0.55
    fs.maximize(SECONDS_A_YEAR * (sales - purchases + energy) / 1e6 - capital, unit="M$/y", label="profit")
    return fs
