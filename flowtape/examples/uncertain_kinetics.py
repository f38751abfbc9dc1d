"""The Williams-Otto plant in scenarios, since its rate constants are known only to about 10 %.

One reactor volume must serve them all. The feeds, the temperature and the purge are chosen in each.
"""

from typing import Any

import numpy as np

from blocks import Flowsheet
from flowtape.examples.williams_otto import PRODUCT_RATE, plant


def scenario(fs: Flowsheet, factors: Any, V: Any) -> dict[str, Any]:
    """The plant, with its three rate constants multiplied by some factors."""
    F_A = fs.decision("F_A", 12000, lower=1000, upper=100000, unit="lb/h")
    F_B = fs.decision("F_B", 35000, lower=1000, upper=100000, unit="lb/h")
    T = fs.decision("T", 640, lower=580, upper=680, unit="°R")
    eta = fs.decision("eta", 0.15, lower=0.01, upper=0.99)
    product, roi = plant(fs, F_A, F_B, V, T, eta, factors)
    fs.constrain("product rate", product, equals=PRODUCT_RATE, unit="lb/h")
    return {"roi": roi, "T": T}


def flowsheet(count: int = 20) -> Flowsheet:
    """So many scenarios. The criterion is their mean return."""
    fs = Flowsheet("uncertain kinetics")
    V = fs.decision("V", 60, lower=30, upper=100, unit="ft3")
    factors = np.exp(0.1 * np.random.default_rng(0).standard_normal((count, 3)))
    plants = fs.repeat("plant", scenario, {"factors": factors}, V=V)
    fs.maximize(plants.roi.mean(), unit="%", label="mean return on investment")
    return fs
