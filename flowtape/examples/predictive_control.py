"""Model-predictive control of a van de Vusse reactor, where A -> B -> C and 2 A -> D.

The feed F and the cooling Q are to hold the concentration of B at 0.6 mol/l. One search plans 20 moves ahead.
`closed_loop` applies the first move of each plan and plans again, and `plot` draws what the plant then does:
run this file to save that as a picture. The reactor is that of Klatt and Engell (1998); times are in hours.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

import ceo
from adjoint import Model
from blocks import Flowsheet, ode
from optimize import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEP, HORIZON, SET_POINT, HOTTEST = 0.005, 20, 0.6, 140.0
STATES, UNITS = ["A", "B", "reactor", "jacket"], ["mol/L", "mol/L", "°C", "°C"]


def rates(t: Any, y: Any, F: Any, Q: Any) -> list[Any]:
    """A and B in mol/l, and the temperatures of the reactor and its jacket in °C."""
    A, B, reactor, jacket = y
    k1 = 1.287e12 * ceo.exp(-9758.3 / (reactor + 273.15))  # of the second reaction too
    k3 = 9.043e9 * ceo.exp(-8560 / (reactor + 273.15))
    capacity, exchange = 0.9342 * 3.01, 4032 * 0.215 * (jacket - reactor)
    heat = -(4.2 * k1 * A - 11 * k1 * B - 41.85 * k3 * A**2)
    return [
        F * (5.1 - A) - k1 * A - k3 * A**2,
        -F * B + k1 * (A - B),
        F * (130 - reactor) + (heat + exchange / 10.01) / capacity,
        (Q - exchange) / 10,
    ]


def flowsheet() -> Flowsheet:
    """One plan, from the present state and the last move."""
    fs = Flowsheet("predictive control")
    F = fs.decision("F", np.full(HORIZON, 20.0), lower=5, upper=100, unit="1/h", label="feed")
    Q = fs.decision("Q", np.full(HORIZON, -1000.0), lower=-8500, upper=0, unit="kJ/h", label="cooling")
    now = fs.parameter("now", [0.8, 0.5, 134.14, 130], unit=UNITS, label=STATES)
    last = fs.parameter("last", [5.0, 0.0], unit=["1/h", "kJ/h"], label=["feed", "cooling"])
    run = fs.add("run", ode(rates, STEP * np.arange(HORIZON + 1), controls=["F", "Q"]), y0=now, F=F, Q=Q)
    fs.describe("run.y", unit=UNITS, label=STATES)
    fs.constrain("states", run.y[1:], lower=[0.1, 0.1, 50, 50], upper=[2, 2, HOTTEST, HOTTEST], label=STATES)
    dF, dQ = np.diff(np.append(last[0], F)) / 100, np.diff(np.append(last[1], Q)) / 2000
    fs.minimize(
        ((run.y[:, 1] - SET_POINT) ** 2).sum() + 0.1 * dF @ dF + 0.001 * dQ @ dQ,
        label="squared errors and moves",
    )
    return fs


def closed_loop(model: Model, steps: int = 50) -> list[Any]:
    """The plan of each step. The plant does just what the model predicts; a real one would be measured."""
    plans: list[Any] = [solve(model)]
    while len(plans) < steps and (plan := plans[-1]).success:
        F, Q = plan.decisions["F"], plan.decisions["Q"]
        shifted = {"F": np.append(F[1:], F[-1]), "Q": np.append(Q[1:], Q[-1])}
        present = {"now": plan.state["run.y"][1], "last": [F[0], Q[0]]}
        plans.append(solve(model, start=plan.start_with(shifted | present)))
    return plans


def plot(plans: list[Any]) -> "Figure":
    """The states and the moves of the closed loop."""
    from matplotlib.figure import Figure

    minutes = 60 * STEP * np.arange(len(plans) + 1)
    y = np.array([plans[0].state["run.y"][0], *(plan.state["run.y"][1] for plan in plans)])
    figure = Figure(figsize=(6, 7), layout="constrained")
    concentrations, temperatures, feed, cooling = figure.subplots(4, sharex=True)
    concentrations.plot(minutes, y[:, :2], label=["A", "B"])
    concentrations.axhline(SET_POINT, color="gray", linestyle=":", label="set point of B")
    temperatures.plot(minutes, y[:, 2:], label=["reactor", "jacket"])
    temperatures.axhline(HOTTEST, color="gray", linestyle="--", label="limit")
    for panel, name in ((feed, "F"), (cooling, "Q")):
        panel.stairs([plan.decisions[name][0] for plan in plans], minutes, baseline=None, linewidth=1.5)
    for panel, label in zip(figure.axes, ("mol/l", "°C", "feed F, 1/h", "heat Q, kJ/h"), strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    concentrations.legend(ncols=3, frameon=False)
    temperatures.legend(ncols=3, frameon=False)
    cooling.set_xlabel("time, min")
    figure.suptitle("The reactor under predictive control")
    return figure


if __name__ == "__main__":
    plot(closed_loop(Model(flowsheet()))).savefig("predictive_control.png")
