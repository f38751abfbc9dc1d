"""Methyl acetate from acetic acid and methanol, in a column with catalyst on its middle trays.

The acid comes down and washes the water out of the rising ester. Choose the reflux ratio for the most ester:
more reflux parts the products better, but keeps the reactants apart.
"""

from typing import Any

import numpy as np

import ceo
from blocks import Flowsheet, Stream, units
from blocks.thermo import NRTL, Component, PropertyModel

P = 101325.0  # Pa
R = 8.314462618  # J/(mol K)
ESTERIFICATION = {"acetic acid": -1, "methanol": -1, "methyl acetate": 1, "water": 1}

# Antoine's constants, and then the other `FIELDS`. They are rounded from the tables of `chemicals`, but the
# acid's heat of formation is set so that its liquid's is right without dimers.
FIELDS = "antoine", "cp_gas", "cp_liquid", "latent_heat", "formation_enthalpy", "molar_mass", "liquid_volume"
CONSTANTS: dict[str, tuple[Any, ...]] = {
    "acetic acid": ((9.54456, 1555.12, -48.5), 63.4, 123.1, 23360, -461000, 0.060052, 5.75e-05),
    "methanol": ((10.20277, 1580.08, -33.65), 44.1, 81.1, 37430, -200700, 0.032042, 4.07e-05),
    "methyl acetate": ((9.18621, 1156.43, -53.46), 85.3, 143.9, 32290, -413300, 0.074079, 7.98e-05),
    "water": ((10.11564, 1687.537, -42.98), 33.6, 75.3, 43980, -241820, 0.018015, 1.807e-05),
}


def properties() -> PropertyModel:
    """NRTL, with plausible parameters that were not fitted to data."""
    components = [Component(name, **dict(zip(FIELDS, own, strict=True))) for name, own in CONSTANTS.items()]
    b = [[0, -109, -112, -3], [8, 0, 174, -95], [264, 192, 0, 442], [297, 399, 860, 0]]  # K
    alpha = np.full((4, 4), 0.3)
    alpha[2, 3] = alpha[3, 2] = 0.383
    return NRTL(components, b=b, alpha=alpha)


def rate(T: Any, a: Any) -> Any:
    """In mol/s for a gram of catalyst, on activities. Pöpken, Götze and Gmehling (2000), from memory."""
    forward = 2.961e4 * ceo.exp(-49190 / (R * T)) * a[0] * a[1]
    return forward - 1.348e6 * ceo.exp(-69230 / (R * T)) * a[2] * a[3]


def flowsheet() -> Flowsheet:
    """The plant."""
    fs = Flowsheet("methyl acetate")
    catalyst = fs.parameter("catalyst", 20000.0, unit="g")  # on each of trays 5 to 16
    tower = fs.add(
        "tower",
        units.column,
        acid=Stream([10, 0, 0, 0], T=330, P=P),  # mol/s
        methanol=Stream([0, 10, 0, 0], T=330, P=P),
        P=P,
        reflux_ratio=fs.decision("reflux_ratio", 2.0, lower=0.5, upper=5),
        distillate_rate=10,
        trays=20,
        feed_tray={"acid": 5, "methanol": 16},
        reactions=ESTERIFICATION,
        rate=rate,
        basis="activity",
        holdup=[catalyst if 5 <= tray <= 16 else 0 for tray in range(1, 21)],
        light_key="methyl acetate",
        thermo=properties(),
    )
    fs.maximize(tower.distillate.flows[2], label="methyl acetate in the distillate")
    return fs
