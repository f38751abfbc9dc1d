"""`flowtape fit --model`: a user's own model, fitted to tables of measurements."""

import argparse
import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

from adjoint import ConvergenceError
from ceo.errors import InputError, suggestion
from flowtape.cli.arguments import count_up_to, positive, split_assignment
from flowtape.cli.data_file import read_table
from flowtape.cli.failures import unsolved
from flowtape.cli.models import open_model
from flowtape.cli.point import point
from flowtape.output.outcome import Outcome
from flowtape.output.terminal import progress
from optimize import fit
from optimize.cases.starts import MOST_STARTS
from optimize.core.result import Interrupted
from optimize.fitting.experiments import TIME_NAMES
from optimize.fitting.profile import LikelihoodProfile, interval_table

FLAGS = ("column", "sigma", "profile", "confidence", "starts", "seed")
FILE_FLAGS = ("decimal", "encoding", "sheet")
_KEYS = (
    "status",
    "decisions",
    "names",
    "stderr",
    "correlation",
    "confidence",
    "intervals",
    "interval_valid",
    "undetermined",
    "active_bounds",
    "constraint_limits",
    "dof",
    "sigma",
    "sum_of_squares",
    "log_likelihood",
    "optima",
)


def add_model_fit(parser: argparse.ArgumentParser) -> None:
    """Add `--model` and the flags that go with it."""
    add = parser.add_argument_group(
        "a model of your own",
        "Each FILE is a table. Its headings are time, parameters of the model, and the values that were "
        "measured.",
    ).add_argument
    add("--model", metavar="MODEL", help="an example's name, FILE.py or FILE.py:NAME")
    add(
        "--column",
        metavar="HEADING=NAME",
        type=split_assignment,
        action="append",
        help="the model's name for a column; - leaves it out",
    )
    add(
        "--sigma",
        metavar="[NAME=]SIGMA",
        action="append",
        help="a known standard deviation, or the decision that is to be it",
    )
    add("--profile", metavar="NAME", action="append", help="the profile likelihood of a decision, or of all")
    add("--confidence", metavar="SHARE", type=positive, help="of the intervals; by default 0.95")
    add(
        "--starts",
        metavar="N",
        type=count_up_to(MOST_STARTS),
        help="fit from N starts spread over the bounds",
    )
    add("--seed", metavar="N", type=int, help="choose other starts; by default 0")


def _sigma(given: Sequence[str]) -> Any:
    by_port: dict[str, float | str] = {}
    for port, _, text in (each.rpartition("=") for each in given):
        if port.strip() in by_port or (len(given) > 1 and not port):
            raise InputError("Give --sigma once for all columns, or once for each, as --sigma NAME=0.1.")
        by_port[port.strip()] = text.strip()
        with contextlib.suppress(ValueError):
            by_port[port.strip()] = float(text)
    return by_port.get("", by_port)


def _profiled(names: list[str], asked: Sequence[str]) -> list[str]:
    """The entries that some names stand for."""
    found = []
    for name in asked:
        entries = [
            each for each in names if name in ("all", each) or each.startswith((f"{name}[", f"{name}."))
        ]
        if not entries:
            raise InputError(f"--profile: {name!r} is not a free decision. {suggestion(name, names)}")
        found += entries
    return list(dict.fromkeys(found))


def run_model_fit(arguments: argparse.Namespace, flags_by_file: Sequence[dict[str, Any]]) -> Outcome:
    """Read the tables, fit them, and find the profiles."""
    renamed = {heading: name.strip() for heading, name in arguments.column or ()}
    model, interrupted = open_model(arguments.model).model(), False

    def is_name(heading: str) -> bool:
        return heading in TIME_NAMES or model.graph.lookup(heading) is not None

    tables = [
        read_table(file, renamed, is_name, *(flags[name] for name in FILE_FLAGS))
        for file, flags in zip(arguments.files, flags_by_file, strict=True)
    ]
    names = _profiled(model.names, arguments.profile or ())
    start = point(model.graph, arguments)
    try:
        with progress("Fitting") as show:
            result = fit(
                model,
                tables,
                sigma=_sigma(arguments.sigma or ()),
                start=start,
                starts=arguments.starts or 1,
                seed=arguments.seed or 0,
                confidence=arguments.confidence or 0.95,
                callback=show,
            )
    except Interrupted as stop:
        result, interrupted = stop.result, True
    except ConvergenceError as error:
        return unsolved(model, error)
    if not result.success:
        names = []  # only an optimum has profiles
    profiles: list[LikelihoodProfile] = []
    try:
        with progress("Profiles") as show:
            for name in names:
                show(name)
                try:
                    profiles.append(result.profile(name))
                except InputError as error:
                    warnings.warn(str(error), stacklevel=1)
    except KeyboardInterrupt:
        interrupted = True
    shown = result.tables()
    if profiles:
        shown.insert(2, interval_table(profiles))  # under the linearised intervals
    data = {key: result[key] for key in _KEYS}
    data["profiles"] = {
        each.name: {key: getattr(each, key) for key in ("interval", "ends", "values", "deviance", "note")}
        for each in profiles
    }
    return Outcome.of(
        model.graph.name,
        result,
        tables=shown,
        data=data,
        figures=lambda: [plot for each in (result, *profiles) for plot in each.plots()],
        state=result.state,
        interrupted=interrupted,
    )
