"""A small plant with a recycle, an implicit block, a root, a unit and a specification.

Each `probe` is a parameter of 0 that is added to one value. A difference by it is that value's adjoint.
"""

from functools import cache

import numpy as np

import ceo
from adjoint import Model
from blocks import Flowsheet, block, equation, unit, unknown
from ceo.loops.implicit import implicit_root


@block
def tank(feed, T, probe):
    out = unknown("out", guess=feed, lower=0)
    k = ceo.exp(2 - 1 / T) + probe
    rate = k * out[0] ** 1.5
    equation("balance", feed + rate * np.array([-1, 1]) - out)
    return {"out": out, "heat": rate * T}


@block
def cut(feed, share, probe):
    level = ceo.tanh(feed[1]) + probe
    known = np.array([np.sqrt(level), level**1.5])
    head = implicit_root(lambda u: np.array([u[0] ** 2 - level, u[0] * u[1] - level**2]), known)[1]
    top = feed * share * np.array([1, head])
    return {"top": top, "bottom": feed - top}


@unit
def section(fs, feed, T, share, probes):
    reactor = fs.add("tank", tank, feed=feed, T=T, probe=probes[0])
    parts = fs.add("cut", cut, feed=0.9 * reactor.out, share=share, probe=probes[1])
    return {"back": parts.top, "product": parts.bottom[1], "heat": reactor.heat}


@cache
def model(specified=False):
    fs = Flowsheet("probed")
    fresh, T, share = (
        fs.decision("fresh", [2.0, 0.1]),
        fs.decision("T", 0.7),
        fs.decision("share", 0.6, 0, 0.9),
    )
    probes = fs.parameter("probes", np.zeros(3))
    back = fs.recycle("back", np.zeros(2))
    plant = fs.add("section", section, feed=fresh + back, T=T, share=share, probes=probes)
    fs.connect(plant.back, back)
    sales = ceo.log(1 + plant.product) + probes[2]
    if specified:
        fs.specify("heat", plant.heat, equals=fs.parameter("duty", 1.0), vary=T)
    else:
        fs.constrain("heat", plant.heat, upper=1.0)
    fs.maximize(5 * sales**2 - 0.3 * plant.heat - T**2 - fresh @ fresh - 4 * share**2)
    return Model(fs)


def slope(model, name, of="criterion", step=1e-6):
    """By a central difference."""
    middle = model.simulate()[name]
    ahead, behind = (model.simulate({name: middle + move}) for move in (step, -step))
    return (ahead.criterion - behind.criterion if of == "criterion" else ahead[of] - behind[of]) / (2 * step)
