"""Draw the flowsheet with its values and shadow prices. Any block can be opened into its operations."""

import argparse
from typing import Any

from adjoint import ConvergenceError
from adjoint.drawing import VIEWS, ComputationGraph, draw
from blocks import Flowsheet
from blocks.display.files import Output, check_writable
from blocks.display.picture import format_of
from ceo.errors import InputError
from flowtape.cli.arguments import add_model
from flowtape.cli.failures import unsolved
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.output.outcome import Outcome
from flowtape.output.terminal import progress


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Output,
        metavar="FILE",
        help="a .svg, .png or .dot file, or a .html page that opens with clicks; by default MODEL.svg",
    )
    parser.add_argument(
        "--expand",
        action="append",
        default=[],
        metavar="NAME",
        help="open this unit, block, BLOCK:LINE, formula or constraint, or 'criterion'; may be repeated",
    )
    parser.add_argument(
        "--follow", metavar="NAME", help="show the paths of the derivative by this decision or parameter"
    )
    parser.add_argument(
        "--view",
        choices=VIEWS,
        default=VIEWS[0],
        help="the computation graph, or a process flow diagram as SVG",
    )
    parser.add_argument("--no-values", action="store_true", help="draw the wiring alone, and solve nothing")


def run(arguments: argparse.Namespace) -> Outcome:
    """Draw the steady state or, if there is none, the wiring."""
    if arguments.no_values and (arguments.set or arguments.start or arguments.follow):
        raise InputError(
            "--no-values solves nothing, so --set, --start and --follow would have no effect. Leave one out."
        )
    file = open_model(arguments.model)
    output = arguments.output or Output(file.path.stem + ".svg")
    output.force = arguments.force
    format_of(output)
    check_writable(output)
    subject: Any = file.plant() if arguments.no_values else file.model()
    graph = subject.declared if isinstance(subject, Flowsheet) else subject.graph
    outcome = Outcome(graph.name, message=f"Wrote {output}", data={"file": output}, state=subject)
    picture = draw(subject, arguments.expand, view=arguments.view)
    with progress("Drawing"):
        if not arguments.no_values:
            try:
                state = subject.simulate(point(graph, arguments))
                picture = draw(state, arguments.expand, view=arguments.view, follow=arguments.follow)
                if arguments.follow and isinstance(picture, ComputationGraph):
                    paths = picture.paths()
                    outcome.tables, outcome.data = [paths], {"file": output, "paths": paths.rows[:-1]}
                outcome.state, outcome.criterion = state, state.criterion
            except ConvergenceError as error:
                outcome = unsolved(subject, error)
                outcome.message += f"\nWrote {output}, without values."
                outcome.data = {"file": output}
        picture.save(output)
    return outcome
