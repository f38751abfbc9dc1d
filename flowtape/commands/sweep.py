"""Simulate the plant, or optimise it, at every combination of some values. A failed case loses no other."""

import argparse
import math
from typing import Any

import numpy as np

from blocks.display.files import Output
from blocks.graph.measures import DECLARED
from ceo.errors import InputError, listing
from flowtape.cli.arguments import add_model, add_units, numbers, split_assignment
from flowtape.cli.models import open_model
from flowtape.cli.point import entries_of, point
from flowtape.cli.search_flags import add_search, search_options
from flowtape.cli.workers import add_workers, executor
from flowtape.output.outcome import Outcome
from flowtape.output.states import save_csv
from flowtape.output.terminal import progress
from optimize.cases.sweep import MOST_CASES, Sweep, sweep
from optimize.core.result import Interrupted


def _axis(text: str) -> tuple[str, list[float]]:
    name, values = split_assignment(text)
    parts = [numbers(part) for part in values.split(":")]
    if len(parts) == 1:
        return name, parts[0]
    if list(map(len, parts)) != [1, 1, 1] or parts[2][0] % 1 or not 2 <= parts[2][0] <= MOST_CASES:
        raise argparse.ArgumentTypeError(
            f"{values!r} is not a range FIRST:LAST:COUNT, such as 300:400:11, "
            f"with a count from 2 to {MOST_CASES:,}"
        )
    return name, np.linspace(parts[0][0], parts[1][0], int(parts[2][0])).tolist()


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    parser.add_argument(
        "--over",
        type=_axis,
        action="append",
        required=True,
        metavar="NAME=VALUES",
        help="a decision or a parameter, with a list 1,2,5 or a range FIRST:LAST:COUNT; may be repeated",
    )
    parser.add_argument(
        "--show", action="append", default=[], metavar="NAME", help="keep this port's value too"
    )
    parser.add_argument("--optimize", action="store_true", help="optimise the other decisions in each case")
    add_search(parser)
    add_workers(parser)
    add_units(parser)
    parser.add_argument("--csv", type=Output, metavar="FILE.csv", help="save every case")


def _cases(found: Sweep, decisions: list[str]) -> list[dict[str, Any]]:
    cases = []
    for case, index in enumerate(np.ndindex(found.shape)):
        values = {name: array[index] for name, array in (found.inputs | found.outputs).items()}
        cases.append(
            {
                "at": {name: values[name] for name in found.inputs},
                "success": case not in found.errors,
                "criterion": values.get("criterion"),
                "message": found.errors.get(case, ""),
                "warnings": found.warnings[case],
                "outputs": {n: values[n] for n in found.outputs if n != "criterion" and n not in decisions},
                **({"decisions": {name: values[name] for name in decisions}} if decisions else {}),
            }
        )
    return cases


def run(arguments: argparse.Namespace) -> Outcome:
    """Run every case."""
    options, axes = search_options(arguments), dict(arguments.over)
    flags = [f"--{name.replace('_', '-')}" for name in options if name != "time_limit"]
    if flags and not arguments.optimize:
        raise InputError(f"{listing(flags)} is for a search. Add --optimize, or leave it out.")
    if len(axes) < len(arguments.over):
        raise InputError("--over names one value twice. Give all its values in one list.")
    model = open_model(arguments.model).model()
    graph, interrupted = model.graph, False
    for name in axes:
        entries_of(graph, name, "--over")
    options |= {"start": point(graph, arguments), "optimize": arguments.optimize, "outputs": arguments.show}
    total = math.prod(map(len, axes.values()))
    try:
        with executor(arguments) as pool, progress("Sweeping") as show:
            found = sweep(
                model,
                axes,
                executor=pool,
                callback=lambda done: show(f"{done.iteration} of {total} cases"),
                **options,
            )
    except Interrupted as stop:
        found, interrupted = stop.result, True
    tables, cases = found.tables(), _cases(found, list(graph.decisions) if arguments.optimize else [])
    if arguments.csv:
        save_csv(tables[0].in_units(arguments.units or DECLARED), arguments.csv)
    criteria = [case["criterion"] for case in cases if case["success"] and case["criterion"] is not None]
    first = next(iter(found.errors.values()), "")
    warned = [
        f"{len(found.warnings)} of {total} cases have warnings. The first: {texts[0]}"
        for texts in found.warnings.values()
    ]
    return Outcome(
        graph.name,
        success=not found.errors and not interrupted,
        criterion=min(criteria, key=lambda value: graph.sense * value, default=None),
        message=f"{len(found.errors)} of {total} cases have no result. The first: {first}" if first else "",
        tables=tables,
        data={"cases": cases},
        figures=found.plots,
        state=model,
        interrupted=interrupted,
        warnings=warned[:1],
    )
