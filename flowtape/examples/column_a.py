"""Skogestad's Column A: a binary column of 41 stages, each a block.

Find the least boilup that makes two 99 % products. Flows are in kmol/min, molar overflow is constant, and
stages are numbered from the reboiler (1) to the total condenser (41).
"""

from typing import Any

from blocks import Flowsheet, block, equation, unknown

STAGES, FEED_STAGE = 41, 21
VOLATILITY = 1.5


def vapour(x: Any) -> Any:
    """The light fraction of the vapour over a liquid."""
    return VOLATILITY * x / (1 + (VOLATILITY - 1) * x)


@block
def stage(above: Any, below: Any, L_in: Any, L_out: Any, V_in: Any, V_out: Any, feed: Any) -> dict[str, Any]:
    """An equilibrium stage between liquids of light fractions `above` and `below`."""
    x = unknown("x", guess=0.5, lower=0, upper=1)
    equation("balance", L_in * above + V_in * vapour(below) + feed - L_out * x - V_out * vapour(x))
    return {"x": x}


def flowsheet(specified: bool = False) -> Flowsheet:
    """The column. The purities are constraints or, if `specified`, are met by freeing L and V."""
    fs = Flowsheet("Column A")
    L = fs.decision("L", 2.70629, lower=0.1, upper=10, unit="kmol/min")
    V = fs.decision("V", 3.20629, lower=0.1, upper=10, unit="kmol/min")
    F = fs.parameter("F", 1.0, unit="kmol/min")
    z_F = fs.parameter("z_F", 0.5)

    x = 0.0
    above = None
    for n in range(1, STAGES + 1):
        following = fs.recycle(f"liquid to {n}", guess=0.5) if n < STAGES else 0.0
        x = fs.add(
            f"stage {n}",
            stage,
            above=following,
            below=x,
            L_in=0 if n == STAGES else L + F if n < FEED_STAGE else L,
            L_out=F + L - V if n == 1 else V if n == STAGES else L + F if n <= FEED_STAGE else L,
            V_in=0 if n == 1 else V,
            V_out=0 if n == STAGES else V,
            feed=F * z_F if n == FEED_STAGE else 0,
        ).x
        if above is None:
            x_B = x
        else:
            fs.connect(x, above)
        above = following

    if specified:
        fs.specify("y_D", x, equals=0.99, vary=L)
        fs.specify("x_B", x_B, equals=0.01, vary=V)
    else:
        fs.constrain("y_D", x, lower=0.99)
        fs.constrain("x_B", x_B, upper=0.01)
    fs.constrain("distillate", V - L, lower=0.01, upper=0.99)
    fs.minimize(V, label="boilup")
    return fs
