"""What it costs to call a plant from JAX: `jit(value_and_grad(...))` beside `model.value_and_gradient`.

Both converge the same random points. The figure is the mean wall time of a call, in the best round.
"""

import jax
import numpy as np

from adjoint import Model
from benchmarks import plants
from benchmarks.harness import Row, race
from flowtape.examples import cavett, williams_otto

jax.config.update("jax_enable_x64", True)

ALLOWANCE = 1e-4  # s, beyond twice our own gradient
POINTS = 50  # in a round


def _row(name, flowsheet, repeats, batch=None):
    model, random = Model(flowsheet), np.random.default_rng(0)
    plant = model.function(list(model.decisions), ["criterion"]).jax()

    def criterion(x):
        return plant(*(x[entry.span].reshape(entry.shape) for entry in model.decisions.values()))[0]

    both = jax.value_and_grad(criterion)
    bridged = jax.jit(jax.vmap(both) if batch else both)
    shape = (2, batch) if batch else (POINTS,)
    points = model.x0 * random.uniform(0.998, 1.002, (*shape, len(model.x0)))
    for found, expected in zip(bridged(points[0]), model.value_and_gradient(points[0]), strict=True):
        assert np.abs(found - expected).max() <= 1e-7 * np.abs(expected).max(), name
    times = race(
        lambda: [bridged(x)[1].block_until_ready() for x in points],
        lambda: [model.value_and_gradient(x) for x in points],
        repeats=repeats,
    )
    through_jax, own = (each / len(points) for each in times)
    limit = "twice our own, plus 0.1 ms"
    note = f"our own: {1e3 * own:.2g} ms"
    return Row(f"Gradient through `jax()`, {name}", through_jax, 2 * own + ALLOWANCE, limit, 1, note=note)


def run(quick=False):
    """From a plant whose time is all in the call, to one whose time is all in its flashes; and a batch."""
    if quick:
        return [_row("Williams–Otto", williams_otto.flowsheet(), 1)]
    return [
        _row("Williams–Otto", williams_otto.flowsheet(), 40),
        _row("1,000 explicit blocks", plants.train(1000), 40),
        _row("200 hand-written stages", plants.column(200), 10),
        _row("Cavett's four drums", cavett.flowsheet(), 40),
        _row("Williams–Otto at 1,000 points by `vmap`", williams_otto.flowsheet(), 40, batch=1000),
    ]
