"""Compare the exact gradient with three other methods, and name any block whose derivative is wrong."""

import argparse

from adjoint import ConvergenceError, check_gradient
from ceo.errors import InputError
from flowtape.cli.arguments import add_model, add_units
from flowtape.cli.failures import unsolved
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.output.outcome import Outcome
from flowtape.output.states import saved_point
from flowtape.output.terminal import progress


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    add_units(parser)
    parser.add_argument(
        "--of", metavar="NAME", help="check the gradient of this scalar, not of the criterion"
    )


def run(arguments: argparse.Namespace) -> Outcome:
    """Check the gradient at one point."""
    model = open_model(arguments.model).model()
    if model.graph.criterion is None and arguments.of is None:
        raise InputError(
            f"{model.graph.name!r} has no criterion. Name a scalar to check, as --of BLOCK.PORT."
        )
    at = point(model.graph, arguments)
    try:
        with progress("Checking the gradient"):
            state = model.simulate(at)
            check = check_gradient(model, at, of=arguments.of)
    except ConvergenceError as error:
        return unsolved(model, error)
    methods = {
        name: {
            "gradient": gradient,
            "error": check.errors[name],
            "seconds": check.seconds[name],
            "block_evaluations": check.evaluations[name],
            "remark": check.remarks.get(name, ""),
        }
        for name, gradient in check.gradients.items()
    }
    return Outcome(
        model.graph.name,
        success=check.passed,
        criterion=state.criterion,
        message=check.verdict,
        tables=check.tables(),
        data=saved_point(state) | {"gradient": state.gradient(arguments.of), "methods": methods},
        state=state,
        check=check,
    )
