"""A depropaniser of 20 real trays, solved tray by tray.

Find the reflux ratio and the distillate rate that earn most from propane of 96 % purity, after heating and
cooling are paid for. The property model is ideal, with constants from Poling's and the CRC's tables.
"""

from blocks import Flowsheet
from blocks.thermo import Component, Raoult
from blocks.units import column

SECONDS_A_YEAR = 8000 * 3600
# Antoine's constants for Pa and K, heat capacities of liquid and gas, latent heat at 298.15 K, and g/mol.
CONSTANTS = {
    "propane": ((8.92828, 803.997, -26.11), 120.0, 73.6, 14790, 44.096),
    "isobutane": ((9.00272, 947.54, -24.28), 142.5, 96.65, 19230, 58.122),
    "n-butane": ((8.93266, 935.773, -34.361), 142.89, 98.49, 21020, 58.122),
    "n-pentane": ((8.97786, 1064.84, -41.136), 167.19, 120.04, 26430, 72.149),
}


def properties() -> Raoult:
    """The four components as an ideal mixture."""
    return Raoult(
        Component(
            name, antoine=antoine, cp_liquid=liquid, cp_gas=gas, latent_heat=latent, molar_mass=mass / 1e3
        )
        for name, (antoine, liquid, gas, latent, mass) in CONSTANTS.items()
    )


def flowsheet() -> Flowsheet:
    """The column, with its profit in dollars a year."""
    fs = Flowsheet("depropanizer")
    reflux_ratio = fs.decision("reflux_ratio", 3.5, lower=1, upper=15)
    distillate_rate = fs.decision("distillate_rate", 20, lower=5, upper=40)  # mol/s
    feed = fs.parameter("feed", [20, 15, 25, 40])  # mol/s, as a liquid at its bubble point
    premium = fs.parameter("premium", 0.002, unit="$/mol")  # of the distillate over the bottoms
    heating_price = fs.parameter("heating_price", 5.0, unit="$/GJ")
    cooling_price = fs.parameter("cooling_price", 0.4, unit="$/GJ")

    tower = fs.add(
        "column",
        column,
        feed=feed,
        P=1.6e6,
        efficiency=0.75,
        reflux_ratio=reflux_ratio,
        distillate_rate=distillate_rate,
        thermo=properties(),
        trays=20,
        feed_tray=10,
        light_key="propane",
        heavy_key="isobutane",
    )
    fs.constrain("purity", tower.distillate_purity, lower=0.96)
    utilities = (heating_price * tower.reboiler_duty + cooling_price * tower.condenser_duty) / 1e9
    fs.maximize(SECONDS_A_YEAR * (premium * tower.distillate_rate - utilities), unit="$/y", label="profit")
    return fs
