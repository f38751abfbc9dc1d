"""Find the steady state, the gradient of the criterion and the shadow price of every stream."""

import argparse

from adjoint import ConvergenceError
from blocks.graph.ports import flat_numbers
from blocks.process.glossary import term_table
from flowtape.cli.arguments import add_model, add_streams
from flowtape.cli.failures import unsolved
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.output.design import design_data, leading_parameters
from flowtape.output.outcome import Outcome
from flowtape.output.states import process_data, save_streams, state_data
from flowtape.output.terminal import progress


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    add_streams(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    """Converge the plant once."""
    model = open_model(arguments.model).model()
    at = point(model.graph, arguments)
    try:
        with progress("Converging"):
            state = model.simulate(at)
    except ConvergenceError as error:
        return unsolved(model, error)
    save_streams(state, arguments.streams, arguments.units)
    tables, data = state.tables(), state_data(state) | process_data(state) | design_data(state)
    if data.get("gradient"):
        glossary = state.glossary
        slopes = [
            row
            for name, slope in data["gradient"].items()
            for row in glossary.cells(name, flat_numbers(slope, name), glossary.price_unit)
        ]
        tables.append(term_table("Gradient of the criterion", ("by", "slope"), slopes))
    tables += leading_parameters(state)
    return Outcome(model.graph.name, criterion=state.criterion, tables=tables, data=data, state=state)
