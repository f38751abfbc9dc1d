"""Fitting five rate constants to measurements of the thermal isomerisation of alpha-pinene.

The criterion is the sum of squares, so `flowtape optimize pinene` finds the constants. `estimate()` does it
by least squares, which also gives their standard errors: copy this file and run it with Python to see them.
The model and the data are those of the COPS collection (Dolan and Moré). Amounts are in per cent.
"""

from typing import Any

import numpy as np

from adjoint import Model
from blocks import Flowsheet, ode
from optimize import Result, fit

START = [100, 0, 0, 0, 0]
TIMES = [0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
MEASURED = np.array(
    [
        [np.nan] * 5,  # the start is given, not measured
        [88.35, 7.3, 2.3, 0.4, 1.75],
        [76.4, 15.6, 4.5, 0.7, 2.8],
        [65.1, 23.1, 5.3, 1.1, 5.8],
        [50.4, 32.9, 6.0, 1.5, 9.3],
        [37.5, 42.7, 6.0, 1.9, 12.0],
        [25.9, 49.1, 5.9, 2.2, 17.0],
        [14.0, 57.4, 5.1, 2.6, 21.0],
        [4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)


def rates(t: Any, y: Any, theta: Any) -> list[Any]:
    """Five reactions of first order: 1 -> 2, 1 -> 3, 3 -> 4, 3 -> 5 and 5 -> 3."""
    r = theta * y[[0, 0, 2, 2, 4]]
    return [-r[0] - r[1], r[0], r[1] - r[2] - r[3] + r[4], r[2], r[3] - r[4]]


def flowsheet() -> Flowsheet:
    """The batch, with the rate constants as decisions."""
    fs = Flowsheet("alpha-pinene")
    theta = fs.decision("theta", np.full(5, 1e-6), lower=0)
    batch = fs.add("batch", ode(rates, TIMES), y0=START, theta=theta)
    fs.minimize(((batch.y[1:] - MEASURED[1:]) ** 2).sum(), label="sum of squares")
    return fs


def estimate() -> Result:
    """The constants with their standard errors, confidence intervals and correlations."""
    return fit(Model(flowsheet()), {"batch.y": MEASURED})


if __name__ == "__main__":
    print(estimate())
