"""A plant solved whole and by parts: time and peak memory against the number of subsystems."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import numpy as np

from adjoint import Model
from benchmarks.harness import Row, peak_megabytes, race
from blocks import Flowsheet, ode
from flowtape.examples import absorber_desorber as loop
from optimize import coordinate, solve

WORKERS = 2
TIMES = np.linspace(0, 5, 11)
OPTIMUM = 2.5828676813


def tank(t, y, inflow, u):
    """A concentration, the integral of the cost, and that of the outflow."""
    return [inflow - y[0] - u * y[0] ** 2, (y[0] - 0.5) ** 2 + 0.1 * u**2, y[0]]


def chain(count):
    """Tanks in series, each with a control on ten intervals and a side feed."""
    fs, kind, outflow, costs = Flowsheet("chain"), ode(tank, TIMES, ["inflow", "u"]), 1.0, []
    for k in range(count):
        u = fs.decision(f"u{k}", np.full(len(TIMES) - 1, 0.2), lower=0, upper=2)
        inflow = 0.7 * outflow + 0.3 * (1 + 0.5 * np.sin(TIMES[1:] + k))
        y = fs.add(f"tank{k}", kind, y0=[0.8, 0, 0], inflow=inflow, u=u).y
        outflow = np.diff(y[:, 2]) / np.diff(TIMES)
        costs.append(y[-1, 1])
    fs.minimize(sum(costs))
    return Model(fs)


def fresh_process():
    """An executor of one new process."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def measure(counts, workers):
    """For each count, rising: the optimum, the seconds, and the peak memory here and in any worker."""
    with ExitStack() as stack:
        pools = [stack.enter_context(fresh_process()) for _ in range(workers)]
        figures = []
        for count in (2, *counts):  # the first run only compiles
            model, start = chain(count), time.perf_counter()
            result = coordinate(model, executor=pools) if pools else solve(model)
            seconds = time.perf_counter() - start
            assert result.success, result.message
            largest = max((pool.submit(peak_megabytes).result() for pool in pools), default=0.0)
            figures.append((result.fun, seconds, peak_megabytes(), largest))
    return figures[1:]


def scaling(counts):
    """The chain, whole in one process and by parts on two workers."""
    runs = []
    for workers in (0, WORKERS):
        with fresh_process() as process:
            runs.append(process.submit(measure, counts, workers).result())
    rows = []
    for count, whole, parts in zip(counts, *runs, strict=True):
        assert abs(parts[0] / whole[0] - 1) < 1e-6
        work = f"Chain of {count} subsystems by parts, {WORKERS} workers"
        note = f"the coordinator holds {parts[2]:.0f} MB"
        rows.append(Row(work, parts[1], whole[1], "solved whole"))
        rows.append(Row(f"{work}: peak per worker", parts[3], whole[2], "solved whole", unit="MB", note=note))
    return rows


def casadi_loop():
    """The absorber and the desorber by multiple shooting with 20 Runge-Kutta steps an interval, for IPOPT."""
    import casadi as ca

    cells, count, width = loop.CELLS, len(loop.TIMES) - 1, loop.TIMES[1]

    def absorber(y, x, u, lean):
        absorbed = 0.5 * (y - 0.6 * x - 0.3 * x**2)
        gas, liquid = ca.vertcat(1.3, y[:-1]) - y - absorbed, u * (ca.vertcat(x[1:], lean) - x) + absorbed
        return gas, liquid, 1000 * (y[-1] - 0.065) ** 2 + 0.05 * u**2, (u * x[0] + (2 - u) * lean) / 2

    def desorber(w, v, G, rich):
        stripped = 0.5 * (3 * v + 1.5 * v**2 - w)
        gas, liquid = G * (ca.vertcat(0, w[:-1]) - w) + stripped, 2 * (ca.vertcat(v[1:], rich) - v) - stripped
        return gas, liquid, 0.1 * G**2, v[0]

    def interval(column):
        start, given, h = ca.SX.sym("start", 2 * cells), ca.SX.sym("given", 2), width / 20

        def f(y):
            gas, liquid, *integrands = column(y[:cells], y[cells : 2 * cells], given[0], given[1])
            return ca.vertcat(gas / loop.GAS, liquid / loop.LIQUID, *integrands)

        y = ca.vertcat(start, 0, 0)
        for _ in range(20):
            a = f(y)
            b = f(y + h / 2 * a)
            c = f(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + f(y + h * c))
        return ca.Function("interval", [start, given], [y[:-2], y[-2], y[-1] / width], {"cse": True}).map(
            count
        )

    steady, x = loop.STEADY.T.reshape(2, -1), ca.MX.sym("x", 4 + 4 * cells, count)
    cost, equations = 0, []
    for k, (column, ends) in enumerate(
        zip((absorber, desorber), ca.vertsplit(x[4:, :], 2 * cells), strict=True)
    ):
        reached, costs, outflow = interval(column)(
            ca.horzcat(steady[k], ends[:, :-1]), x[2 * k : 2 * k + 2, :]
        )
        cost, equations = cost + ca.sum2(costs), [*equations, reached - ends, outflow - x[3 - 2 * k, :]]
    problem = {"x": ca.vec(x), "f": cost, "g": ca.vec(ca.vertcat(*equations))}
    solver = ca.nlpsol(
        "loop", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    free = np.full(steady.size, np.inf)
    limits = {
        "x0": [1.4, 0.0133, 1.2, 0.48, *steady.flat],
        "lbx": [0.5, -np.inf, 0.3, -np.inf, *-free],
        "ubx": [2, np.inf, 2, np.inf, *free],
    }
    return lambda: float(
        solver(lbg=0, ubg=0, **{name: np.tile(row, count) for name, row in limits.items()})["f"]
    )


def absorber_desorber(quick):
    """The whole problem against IPOPT, and by parts against that. Building the models is not timed."""
    model = Model(loop.flowsheet())

    def checked(runner):
        def run():
            assert abs(runner() - OPTIMUM) < 1e-6

        return run

    whole, parts = checked(lambda: solve(model).fun), checked(lambda: coordinate(model).fun)
    solve(model, max_iterations=1)
    if quick:
        return [Row("Absorber-desorber, whole", *race(whole, repeats=1))]
    ours, by_parts, peer = race(whole, parts, checked(casadi_loop()), repeats=2)
    return [
        Row("Absorber-desorber, whole", ours, peer, "CasADi, IPOPT", 5),
        Row("Absorber-desorber by parts, one process", by_parts, ours, "solved whole"),
    ]


def run(quick: bool = False) -> list[Row]:
    """The example, and the chain at rising sizes."""
    return absorber_desorber(quick) + scaling((4,) if quick else (4, 16, 64))
