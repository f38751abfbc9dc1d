"""Natural-gas liquids: the cheapest sequence of columns for four products, by `flowtape sequence ngl`.

A is propane, B isobutane, C n-butane and D n-pentane. Flows are in mol/s, prices in $/GJ and costs in $/yr.
The thermodynamics is ideal and the cost coefficients are made up: this is a test problem, not design data.
"""

from typing import Any

from blocks import Flowsheet
from blocks.thermo import Component, Raoult
from optimize import Separation

HOURS = 8000  # a year
# Antoine's constants for log10(Pa) and K; heat capacities of liquid and gas; latent heat at 298.15 K; g/mol.
PROPERTIES = {
    "propane": ((8.92828, 803.997, -26.11), 120.0, 73.6, 14790, 44.096),
    "isobutane": ((9.00272, 947.54, -24.28), 142.5, 96.65, 19230, 58.122),
    "n-butane": ((8.93266, 935.773, -34.361), 142.89, 98.49, 21020, 58.122),
    "n-pentane": ((8.97786, 1064.84, -41.136), 167.19, 120.04, 26430, 72.149),
}
# The pressure of each split in Pa, and the most trays in each of its sections.
COLUMNS = {
    "A/BCD": (1.6e6, 25),
    "A/BC": (1.6e6, 25),
    "A/B": (1.6e6, 25),
    "AB/CD": (1.2e6, 50),
    "AB/C": (1.2e6, 50),
    "ABC/D": (1.0e6, 25),
    "B/CD": (0.7e6, 50),
    "B/C": (0.7e6, 50),
    "BC/D": (0.6e6, 25),
    "C/D": (0.5e6, 25),
}


def annual_cost(column: Any, heating_price: Any, cooling_price: Any) -> Any:
    """The capital charge and the utilities of one column."""
    v, N = column.boilup / 100, column.trays
    heating, cooling = column.reboiler_duty, column.condenser_duty
    tower = (1 + column.P / 4e6) * (7000 * v**0.55 * (N + 5) ** 0.8 + 700 * v**0.8 * N)
    exchangers = 25000 * ((heating / 1e6) ** 0.65 + (cooling / 1e6) ** 0.65)
    return tower + exchangers + HOURS * 3600 * (heating_price * heating + cooling_price * cooling) / 1e9


def separation() -> Separation:
    """The problem. Each column recovers 98 % of both its keys."""
    components = [
        Component(
            name, antoine=antoine, cp_liquid=liquid, cp_gas=gas, latent_heat=latent, molar_mass=mass / 1e3
        )
        for name, (antoine, liquid, gas, latent, mass) in PROPERTIES.items()
    ]
    return Separation(
        Raoult(components),
        feed=[20, 15, 25, 40],
        cost=annual_cost,
        parameters={"heating_price": 5.0, "cooling_price": 0.4},
        pressure={split: P for split, (P, _) in COLUMNS.items()},
        max_trays={split: trays for split, (_, trays) in COLUMNS.items()},
        recovery=0.98,
        efficiency=0.75,
        name="Natural-gas liquids",
    )


def flowsheet() -> Flowsheet:
    """One design, to simulate: the direct sequence, with each column's rectifying and stripping trays."""
    return separation().flowsheet({"A/BCD": (12, 17), "B/CD": (31, 45), "C/D": (10, 16)})
