"""Find the decisions that make the criterion best. Ctrl-C prints the best point so far."""

import argparse
import warnings
from typing import Any

from adjoint import ConvergenceError, Model, State
from blocks.process.plant_tables import process_tables
from ceo.errors import Error, InputError
from flowtape.cli.arguments import add_model, add_streams, count_up_to
from flowtape.cli.failures import unsolved
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.cli.search_flags import add_search, search_data, search_options
from flowtape.cli.workers import add_workers, executor
from flowtape.output.design import design_data, leading_parameters
from flowtape.output.outcome import Outcome
from flowtape.output.states import process_data, save_streams, state_data
from flowtape.output.terminal import progress
from optimize import multistart, solve
from optimize.cases.starts import MOST_STARTS
from optimize.core.result import Interrupted


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add_model(parser)
    add_search(parser)
    parser.add_argument(
        "--starts",
        type=count_up_to(MOST_STARTS),
        metavar="N",
        help="search from N starts spread over the bounds",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="choose other starts; by default 0")
    add_workers(parser)
    parser.add_argument(
        "--sensitivities", action="store_true", help="show how the optimum changes with each parameter"
    )
    add_streams(parser)


def _search(model: Model, arguments: argparse.Namespace) -> Any:
    options: dict[str, Any] = search_options(arguments) | {"start": point(model.graph, arguments)}
    if arguments.starts is None:
        with progress("Optimising") as show:
            return solve(model, callback=show, **options)
    with executor(arguments) as pool, progress("Starts", arguments.starts) as show:
        seed = arguments.seed or 0
        return multistart(model, arguments.starts, seed=seed, executor=pool, callback=show, **options)


def run(arguments: argparse.Namespace) -> Outcome:
    """Search from one start or from many."""
    if arguments.starts is None and (arguments.workers or arguments.dask or arguments.seed is not None):
        raise InputError("--workers, --dask and --seed serve a search from many starts. Add --starts N.")
    model, interrupted = open_model(arguments.model).model(), False
    try:
        result = _search(model, arguments)
    except Interrupted as stop:
        result, interrupted = stop.result, True
    except ConvergenceError as error:
        return unsolved(model, error)
    tables, data = result.tables(), search_data(result)
    state = model if result.state is None else result.priced_state()
    if isinstance(state, State):
        if arguments.json:
            data = data | state_data(state, slopes=not interrupted) | process_data(state)
            data |= design_data(state, slopes=not interrupted)
        save_streams(state, arguments.streams, arguments.units)
        if arguments.units:
            tables += process_tables(state.operating_point)
        tables += state.design_tables()
        if result.success:
            tables += leading_parameters(state)
    if arguments.sensitivities and result.success:
        try:
            found = result.sensitivities()
            tables += found.tables()
            data["sensitivities"] = {"criterion": found.criterion, "decisions": found.decisions}
        except Error as error:
            warnings.warn(f"There are no sensitivities. {error}", stacklevel=1)
    return Outcome.of(model.graph.name, result, tables=tables, data=data, state=state)
