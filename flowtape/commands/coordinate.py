"""Optimise a plant by parts, with prices on the streams between its subsystems.

Each block or unit is a subsystem, unless the model's file defines `parts`, a dict from names to lists of
blocks.
"""

import argparse

from adjoint import ConvergenceError
from flowtape.cli.arguments import add_model, add_units, count, positive
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.cli.search_flags import search_data
from flowtape.cli.workers import add_workers, executor
from flowtape.output.outcome import Outcome
from flowtape.output.states import saved_point
from flowtape.output.terminal import progress
from optimize.core.result import Interrupted
from optimize.decomposition.coordinate import METHODS, coordinate

OPTIONS = ("method", "step", "tol", "max_iterations", "time_limit")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    add_units(parser)
    parser.add_argument("--method", choices=METHODS, help="the price update; by default newton")
    parser.add_argument(
        "--step", type=positive, metavar="SHARE", help="damp the original update; by default 1"
    )
    parser.add_argument(
        "--tol", type=positive, metavar="NUMBER", help="the relative mismatch that is allowed"
    )
    parser.add_argument("--max-iterations", type=count, metavar="N", help="stop after N price updates")
    parser.add_argument(
        "--time-limit", type=positive, metavar="SECONDS", help="start no price update after that"
    )
    add_workers(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    """Coordinate the model's subsystems."""
    file = open_model(arguments.model)
    model = file.model()
    options = {name: value for name in OPTIONS if (value := getattr(arguments, name)) is not None}
    options |= {"parts": file.fetch("parts"), "start": point(model.graph, arguments)}
    try:
        with executor(arguments) as pool, progress("Coordinating") as show:
            result = coordinate(model, executor=pool, callback=show, **options)
    except Interrupted as stop:
        result = stop.result
    except ConvergenceError as error:
        return Outcome(model.graph.name, success=False, message=str(error), state=model)
    keys = ("times", "streams", "prices", "mismatch", "routes", "parts")
    data = search_data(result) | {key: result[key] for key in keys}
    if result.state is None:
        return Outcome.of(model.graph.name, result, data=data, state=model)
    return Outcome.of(model.graph.name, result, data=data | saved_point(result.state), state=result.state)
