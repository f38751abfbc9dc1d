"""The reflux policy of a batch column that takes benzene from toluene and o-xylene.

A pot and four trays, each at its bubble point, under a total condenser. Choose the share of the vapour that
is sent back in each of 12 intervals, for the most distillate, in mol, with 98 % of benzene. The best share
rises as the pot runs out of benzene. The molar overflow is constant.
"""

from typing import Any

import numpy as np

from blocks import Flowsheet, equation, ode, unknown
from blocks.thermo import Raoult

TRAYS, INTERVALS, HOURS = 4, 12, 2.0
P, HOLDUP = 101325.0, 0.5  # Pa; mol on a tray
CHARGE = np.array([40.0, 35.0, 25.0])  # mol


def rates(t: Any, n: Any, reflux: Any, boilup: Any, *, thermo: Raoult) -> Any:
    """The rows of n are the amounts in the receiver, on each tray from the top, and in the pot."""
    x = n[1:] / n[1:].sum(axis=1, keepdims=True)
    T = unknown("T", np.full(TRAYS + 1, 370.0))
    y = np.array([thermo.k_values(T[k], P, x[k], x[k]) * x[k] for k in range(TRAYS + 1)])
    equation("bubble point", y.sum(axis=1) - 1)
    # What rises past each stage, less what falls back to it: all that the stages above it gain.
    net = boilup * (y - reflux * np.vstack([y[:1], x[:-1]]))
    return np.vstack([net[:1], net[1:] - net[:-1], -net[-1:]])


def flowsheet() -> Flowsheet:
    """The batch, which starts with the charge's liquid on every tray."""
    fs = Flowsheet("batch still")
    reflux = fs.decision("reflux", np.full(INTERVALS, 0.8), lower=0.3, upper=1)
    still = fs.add(
        "still",
        ode(rates, np.linspace(0, HOURS, INTERVALS + 1), controls=["reflux"]),
        y0=np.vstack([0 * CHARGE, *[HOLDUP * CHARGE / CHARGE.sum()] * TRAYS, CHARGE]),
        reflux=reflux,
        boilup=fs.parameter("boilup", 70, unit="mol/h"),
        thermo=Raoult(["benzene", "toluene", "o-xylene"]),
    )
    fs.describe("still.y", unit="mol", label=["benzene", "toluene", "o-xylene"])
    distillate = still.y[-1, 0]
    fs.constrain("purity", distillate[0] / distillate.sum(), lower=0.98)
    fs.maximize(distillate.sum(), unit="mol", label="distillate")
    return fs
