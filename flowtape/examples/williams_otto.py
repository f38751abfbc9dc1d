"""The Williams-Otto plant: a reactor, a decanter, a column and a purge, closed by one recycle.

Choose the feeds, the reactor's volume and temperature and the purge for the best return on investment, in
per cent, at a fixed product rate. Flows are in lb/h, in the order A, B, C, E, P, G; volumes in cubic feet;
temperatures in degrees Rankine. The constants are those of Ray and Szekely (1973).
"""

from typing import Any

import numpy as np

import ceo
from blocks import Equipment, Flowsheet, block, equation, unknown

A, B, C, E, P, G = range(6)
DENSITY = 50  # lb/ft3
PRODUCT_RATE = 4763  # lb/h
# Pounds made by each unit of A + B -> C, B + C -> P + E and C + P -> G.
YIELDS = np.array([[-1, -1, 2, 0, 0, 0], [0, -1, -2, 2, 1, 0], [0, 0, -1, 0, -0.5, 1.5]])


@Equipment("mixer", inlets=["feed_a", "feed_b", "back"], outlets=["out"])
@block
def mixer(feed_a: Any, feed_b: Any, back: Any) -> dict[str, Any]:
    """Join the two pure feeds and the recycle."""
    return {"out": back + np.array([feed_a, feed_b, 0, 0, 0, 0])}


@Equipment("reactor", inlets=["feed"], outlets=["out"])
@block
def reactor(feed: Any, V: Any, T: Any, factors: Any = None) -> dict[str, Any]:
    """A stirred tank. The rates depend on the outlet, so the block is implicit."""
    out = unknown("out", guess=feed, lower=0)
    w = out / out.sum()
    k = np.array([5.9755e9, 2.5962e12, 9.6283e15]) * ceo.exp(-np.array([12000, 15000, 20000]) / T)
    if factors is not None:  # by which the rate constants are off
        k = k * factors
    rates = k * w[[A, B, C]] * w[[B, C, P]] * DENSITY * V
    equation("balance", feed + rates @ YIELDS - out)
    return {"out": out}


@Equipment("decanter", inlets=["feed"], outlets=["waste", "out"])
@block
def decanter(feed: Any) -> dict[str, Any]:
    """Take out all the heavy waste G."""
    return {"waste": feed[G], "out": feed * np.array([1, 1, 1, 1, 1, 0])}


@Equipment("column", inlets=["feed"], outlets=["product", "bottoms"])
@block
def column(feed: Any) -> dict[str, Any]:
    """Distil off the product. An azeotrope keeps 0.1 lb of it in the bottoms for each pound of E."""
    bottoms = feed.copy()
    bottoms[P] = 0.1 * feed[E]
    return {"product": feed[P] - bottoms[P], "bottoms": bottoms}


@Equipment("splitter", inlets=["feed"], outlets=["purge", "back"])
@block
def splitter(feed: Any, fraction: Any) -> dict[str, Any]:
    """Purge a fraction and return the rest."""
    return {"purge": fraction * feed.sum(), "back": (1 - fraction) * feed}


def plant(
    fs: Flowsheet, F_A: Any, F_B: Any, V: Any, T: Any, eta: Any, factors: Any = None
) -> tuple[Any, Any]:
    """Add the blocks and their recycle. Returns the product rate and the return on investment."""
    back = fs.recycle("recycle", guess=np.zeros(6))
    mix = fs.add("mixer", mixer, feed_a=F_A, feed_b=F_B, back=back)
    tank = fs.add("reactor", reactor, feed=mix.out, V=V, T=T, factors=factors)
    settler = fs.add("decanter", decanter, feed=tank.out)
    still = fs.add("column", column, feed=settler.out)
    split = fs.add("splitter", splitter, feed=still.bottoms, fraction=eta)
    fs.connect(split.back, back)

    sales = 2207 * still.product + 50 * split.purge
    costs = 168 * F_A + 252 * F_B + 2.22 * tank.out.sum() + 84 * settler.waste + 60 * DENSITY * V
    return still.product, 100 * (sales - costs) / (600 * DENSITY * V)


def flowsheet(specified: bool = False) -> Flowsheet:
    """The plant. The search meets the product rate or, if `specified`, the solve meets it by moving F_A."""
    fs = Flowsheet("Williams-Otto")
    F_A = fs.decision("F_A", 12000, lower=1000, upper=100000, unit="lb/h", label="feed of A")
    F_B = fs.decision("F_B", 35000, lower=1000, upper=100000, unit="lb/h", label="feed of B")
    V = fs.decision("V", 60, lower=30, upper=100, unit="ft3", label="reactor volume")
    T = fs.decision("T", 640, lower=580, upper=680, unit="°R", label="reactor temperature")
    eta = fs.decision("eta", 0.15, lower=0.01, upper=0.99, label="share purged")

    product, roi = plant(fs, F_A, F_B, V, T, eta)
    for name in ("recycle", "mixer.out", "reactor.out", "decanter.out", "column.bottoms", "splitter.back"):
        fs.describe(name, unit="lb/h", label=list("ABCEPG"))
    for name in ("decanter.waste", "column.product", "splitter.purge"):
        fs.describe(name, unit="lb/h")
    if specified:
        fs.specify("product rate", product, equals=PRODUCT_RATE, vary=F_A)
    else:
        fs.constrain("product rate", product, equals=PRODUCT_RATE)
    fs.maximize(roi, unit="%", label="return on investment")
    return fs
