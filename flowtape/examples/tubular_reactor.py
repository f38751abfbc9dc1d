"""A cooled tubular reactor with axial dispersion, in 1,000 cells, inside a recycle.

A turns into the product B, and B into waste, both with heat given off. What is left of A goes round again. A
hotter wall makes more of B at first, and then more waste, and the tube has a hot spot that must stay below a
limit.
"""

from typing import Any

import numpy as np

from blocks import Flowsheet, block, equation, unknown

CELLS = 1000
PECLET = 50.0  # convection over dispersion, for matter and heat alike
FEED = 10.0  # mol/s of A, at 1,000 mol/m3
FEED_T = 330.0  # K


def transport(values: Any, inlet: Any) -> Any:
    """Convection and dispersion along each row, by central differences, with Danckwerts' conditions."""
    between = (values[:, 1:] + values[:, :-1]) / 2 - np.diff(values) * CELLS / PECLET
    fluxes = np.column_stack([inlet, between, values[:, -1]])
    return -np.diff(fluxes) * CELLS


@block
def tube(feed: Any, volume: Any, wall_T: Any) -> dict[str, Any]:
    """`feed` and `out` are the flows of A and B, in mol/s."""
    x = unknown("x", np.outer([0.7, 0.3], np.ones(CELLS)), lower=0)  # the fractions of A and B
    T = unknown("T", np.full(CELLS, FEED_T), lower=200)
    time = 1000 * volume / feed.sum()  # s
    first = time * 0.02 * np.exp(6000 * (1 / 350 - 1 / T)) * x[0]
    second = time * 0.002 * np.exp(9000 * (1 / 350 - 1 / T)) * x[1]
    moved = transport(np.vstack([x, T]), np.append(feed / feed.sum(), FEED_T))
    equation("matter", moved[:2] + np.stack([-first, first - second]), rate_of=x)
    equation("heat", moved[2] + 60 * first + 80 * second + 0.1 * time * (wall_T - T), rate_of=T)
    return {"out": feed.sum() * x[:, -1], "hottest": T.max()}


def flowsheet() -> Flowsheet:
    """The plant, with its profit in $/s to be made as large as it can be."""
    fs = Flowsheet("tubular reactor")
    volume = fs.decision("volume", 0.5, 0.1, 5.0, unit="m3")
    wall_T = fs.decision("wall_T", 335.0, 300.0, 400.0, unit="K")
    share = fs.decision("recycled", 0.8, 0.0, 0.98)  # of the A that leaves the tube
    back = fs.recycle("back", 2 * FEED)
    reactor = fs.add("tube", tube, feed=[FEED + back, 0.0], volume=volume, wall_T=wall_T)
    fs.connect(share * reactor.out[0], back)
    fs.constrain("hot spot", reactor.hottest, upper=355.0, unit="K")
    fs.maximize(reactor.out[1] - 0.5 * FEED - 0.08 * back - 0.6 * volume, unit="$/s", label="profit")
    return fs
