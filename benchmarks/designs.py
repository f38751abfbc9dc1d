"""The search for whole designs, against enumeration. All times are CPU time, with the kernels compiled."""

import itertools
import math
import time

import numpy as np

from adjoint import Model
from benchmarks.harness import Row
from blocks import Flowsheet, block, units
from blocks.thermo import Component, PengRobinson
from flowtape.examples import ethylbenzene
from optimize import solve, sweep

MASSES = np.array([0.044096, 0.058122])
THERMO = PengRobinson(
    [
        Component("propane", Tc=369.83, Pc=4.248e6, omega=0.152, cp_gas=[13.9, 0.2003], molar_mass=MASSES[0]),
        Component("isobutane", Tc=407.8, Pc=3.64e6, omega=0.184, cp_gas=[15.4, 0.2725], molar_mass=MASSES[1]),
    ],
    kij=0,
)
P = 1.7e6


@block
def diameter(T, V, y):
    """At an F-factor of 1 Pa^0.5."""
    volume = THERMO.volume(T, P, y, "vapor")
    return {"D": np.sqrt(4 * V * volume * np.sqrt(y @ MASSES / volume) / np.pi)}


def splitter():
    """Propane from isobutane, for the least annual cost.

    After Luyben, Distillation Design and Control Using Aspen Simulation, ch. 4; constants from memory.
    """
    fs = Flowsheet("splitter")
    trays, feed_tray = fs.integer("trays", 30, 22, 70), fs.integer("feed tray", 15, 8, 35)
    purities = {"light_key": 0, "heavy_key": 1, "distillate_purity": 0.98, "bottoms_purity": 0.99}
    feed = THERMO.stream([400, 600], 322, 2e6)
    c = fs.add("C", units.column, feed=feed, P=P, trays=trays, feed_tray=feed_tray, thermo=THERMO, **purities)
    D = np.maximum(*(fs.add(f"D{k}", diameter, T=c.T[k], V=c.V[k], y=c.y[k]).D for k in (1, -1)))
    areas = np.array([c.condenser_duty / (852 * 13.9), c.reboiler_duty / (568 * 34.8)])
    capital = 17640 * D**1.066 * (1.2 * 0.61 * trays) ** 0.802 + 7296 * (areas**0.65).sum()
    fs.minimize(capital / 3 + 4.7e-9 * c.reboiler_duty * 8760 * 3600)
    return fs


def timed(work):
    """What a call returns, and its CPU time."""
    start = time.process_time()
    return work(), time.process_time() - start


def rows(work, ours, allowed, enumeration, note):
    """One search against its limit, and against enumeration."""
    return [
        Row(work, ours, allowed, "time allowed", target=1.0),
        Row(work, ours, enumeration, "enumeration", note=note),
    ]


def one_column() -> list[Row]:
    """Enumeration is spared the designs with under 8 trays below the feed, which often fail slowly."""
    model = Model(splitter())
    solve(model)
    best, ours = timed(lambda: solve(model))
    designs = np.array([(n, f) for n in range(22, 71) for f in range(8, min(n - 7, 36))], dtype=float)
    every, peer = timed(lambda: model.batch(designs, outputs=["criterion"]).values[:, 0])
    assert best.success and best.x.tolist() == designs[np.nanargmin(every)].tolist() == [48, 20]
    note = f"{best.designs} designs against {len(designs):,}"
    return rows("trays and feed tray of a column", ours, 3.0, peer, note)


def whole_plant(quick: bool) -> list[Row]:
    """Enumeration would take days, so its time is scaled up from that of the optimum's neighbours."""
    model = Model(ethylbenzene.flowsheet())
    model.simulate().gradient()
    best, ours = timed(lambda: solve(model))
    names = model.graph.integers
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=len(names)) if any(move)])
    moves = moves[abs(moves).sum(axis=1) == 1] if quick else moves
    cases = {name: best.decisions[name] + moves[:, k] for k, name in enumerate(names)}
    near, peer = timed(lambda: sweep(model, cases, grid=False, optimize=True, neighbours=False, start=best))
    assert best.success and near.success.all() and near["criterion"].min() > best.fun
    count = math.prod(limit.upper - limit.lower + 1 for limit in best.decision_limits if limit.name in names)
    note = f"{best.designs} designs; the time for all {count:,.0f} is scaled up from {len(moves)}"
    return rows("`ethylbenzene`: trays, reactors and operation", ours, 20.0, peer / len(moves) * count, note)


def run(quick: bool = False) -> list[Row]:
    """Both searches."""
    return [*one_column(), *whole_plant(quick)]
