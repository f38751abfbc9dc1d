"""Find the sequence of distillation columns, and their trays, with the least annual cost.

MODEL is an example such as `ngl`, or a Python file with a function `separation()` that returns an
`optimize.Separation`. --set changes its `feed` and its parameters. A TOML file with a table [costs], such as
"A/BC" = 59, is ranked by dynamic programming. Ctrl-C gives the best design so far.
"""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from ceo.errors import InputError, suggestion
from flowtape.cli.arguments import add_units, count_up_to, positive
from flowtape.cli.limits import MOST_KEPT
from flowtape.cli.models import open_model
from flowtape.cli.toml_file import locate_toml, read_toml
from flowtape.cli.workers import add_workers, executor
from flowtape.output.outcome import Outcome
from flowtape.output.terminal import progress

if TYPE_CHECKING:
    from optimize.synthesis.sequences.separation import Separation
    from optimize.synthesis.sequences.sequence_search import SearchProgress


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument(
        "model", metavar="MODEL", help="an example's name, FILE.py, FILE.py:NAME or COSTS.toml"
    )
    parser.add_argument(
        "--method", default="branch-and-bound", help="branch-and-bound, enumeration or shortcut"
    )
    parser.add_argument(
        "--keep",
        type=count_up_to(MOST_KEPT),
        default=1,
        metavar="N",
        help="design the N best sequences in full",
    )
    parser.add_argument(
        "--gap", type=positive, metavar="SHARE", help="end at this gap, such as 0.01 for 1 %%"
    )
    parser.add_argument("--time-limit", type=positive, metavar="SECONDS", help="give the best design by then")
    add_workers(parser)
    add_units(parser)


def _table(arguments: argparse.Namespace) -> dict[str, float]:
    costs = read_toml(locate_toml(arguments.model), ("costs",)).get("costs")
    if not isinstance(costs, dict):
        raise InputError(
            f'{arguments.model} has no costs. Write [costs], and below it lines such as "A/B" = 15.'
        )
    for name in arguments.set:
        if name not in costs:
            raise InputError(f"--set: the table has no split {name!r}. {suggestion(name, costs)}")
    return {**costs, **arguments.set}


def _separation(arguments: argparse.Namespace) -> Separation:
    from blocks import Flowsheet
    from blocks.flowsheet import graph_of
    from flowtape.cli.point import point
    from optimize.synthesis.sequences.separation import Separation

    problem: Separation = open_model(arguments.model).find(Separation, "separation", "Separation")
    settable = Flowsheet(problem.name)
    problem.declare(settable)
    return problem.at(point(graph_of(settable), arguments))


def _described(record: SearchProgress) -> str:
    words = [f"best {record.fun:,.8g}"] if math.isfinite(record.fun) else []
    words.append(f"gap {100 * record.gap:.2f} %" if math.isfinite(record.gap) else "no bound yet")
    return ", ".join([*words, f"{record.nodes} nodes", f"{record.column_solves} column solves"])


def run(arguments: argparse.Namespace) -> Outcome:
    """Search, and describe the winner."""
    from optimize.core.result import Interrupted, Status
    from optimize.synthesis.sequences.sequence import synthesize_sequence

    problem = _table(arguments) if arguments.model.lower().endswith(".toml") else _separation(arguments)
    options = {key: vars(arguments)[key] for key in ("keep", "gap", "time_limit") if vars(arguments)[key]}
    try:
        with executor(arguments) as pool, progress("Searching") as show:
            result = synthesize_sequence(
                problem,
                arguments.method,
                executor=pool,
                callback=lambda record: show(_described(record)),
                **options,
            )
    except Interrupted as stop:
        result = stop.result
    columns = [
        {"split": str(split), "rectifying": trays[0], "stripping": trays[1], "cost": cost} | column._asdict()
        for split, trays, cost, column in result.columns
    ]
    data = {
        key: result[key] for key in ("status", "method", "splits", "bound", "gap", "sequences", "ranking")
    }
    data |= {"columns": columns, "products": result.products, "left_out": result.left_out}
    pictures: dict[str, Any] = {"Best sequence": result.draw} if result.splits else {}
    return Outcome.of(
        arguments.model if isinstance(problem, dict) else problem.name,
        result,
        # The best design by a time limit is what was asked for; `status` and `gap` say how good it is.
        success=result.success or (result.status == Status.TIME_LIMIT and bool(result.splits)),
        data=data | {"nodes": result.nit, "column_solves": result.nfev},
        state=result.state,
        pictures=pictures | ({"Search tree": result.draw_tree()} if result.tree else {}),
    )
