"""The four ways to the gradient, from 10 to 10,000 decisions of the train."""

from adjoint import Model, check_gradient
from benchmarks import plants
from benchmarks.harness import Row


def run(quick=False):
    """A row for each method and size, with the adjoint as ours."""
    rows = []
    for decisions in (10, 100) if quick else (10, 100, 1000, 10_000):
        check = check_gradient(Model(plants.train(decisions // 2)))
        assert check.passed, check.verdict
        seconds = dict(check.seconds)
        adjoint = seconds.pop("adjoint")
        rows += [
            Row(f"Sweep for {decisions:,} decisions", adjoint, peer, name) for name, peer in seconds.items()
        ]
    return rows
