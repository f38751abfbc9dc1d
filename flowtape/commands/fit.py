"""Fit k, E, order and share of N decomposition channels to thermogravimetric curves.

Several files, such as runs at several heating rates, share one set of kinetics. No starting values are
needed. To refit from earlier values, give --start, or --set each of k, E, order and share.

With --model, fit the decisions of your own model to tables of measurements instead.
"""

import argparse
import contextlib
import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blocks import Flowsheet
from blocks.display.files import Output, write_whole
from blocks.flowsheet import graph_of
from ceo.errors import InputError, listing, plural
from flowtape.cli.arguments import count, positive
from flowtape.cli.limits import MOST_FILES
from flowtape.cli.model_fit import FILE_FLAGS, FLAGS, add_model_fit, run_model_fit
from flowtape.cli.point import point
from flowtape.output.outcome import Outcome
from flowtape.output.states import save_csv
from flowtape.output.terminal import progress
from flowtape.pyrolysis import Kinetics, PyrolysisFit, fit_pyrolysis
from flowtape.tga import Curve, read_tga
from flowtape.tga.curve import QUANTITIES
from flowtape.tga.headings import SPELLINGS, UNITS
from optimize.core.result import Interrupted, Status

FIELDS = ("k", "E", "order", "share")
PLOT_FORMATS = ("png", "svg", "pdf")
SKIP = "-"
KINETICS_FLAGS = ("channels", "total", "min_order", "plot", "csv")
_BELOW = 10.0  # K; a round number just under the first row is no sign of a wrong unit


class _Temperature(NamedTuple):
    kelvin: float
    has_unit: bool


def _temperature(text: str) -> _Temperature:
    if match := re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*°?([KCF]?)\s*", text, re.IGNORECASE):
        _, factor, offset, _ = UNITS[SPELLINGS[match[2].lower() or "k"]]
        with contextlib.suppress(ValueError):
            return _Temperature(float(match[1]) * factor + offset, bool(match[2]))
    raise argparse.ArgumentTypeError(f"{text!r} is not a temperature, such as 423, 423K or 150C")


def _decimal(text: str) -> str:
    if text not in ("point", "comma"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither point nor comma")
    return text


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="a text or Excel file, or birch for the synthetic example")
    add("--channels", metavar="N", type=count, help="the number of channels")
    add("--total", metavar="SHARE", type=positive, help="fix the sum of the shares, such as 0.822")
    add("--min-order", metavar="M", type=float, help="the least order of a channel; by default 1")
    add("--start", metavar="FILE.json", help="refit from a result saved with --json")
    add("--plot", metavar="FILE.png", type=Output, help="save the plot, as .png, .svg or .pdf")
    add("--csv", metavar="FILE.csv", type=Output, help="save the data, the fit and each channel")

    add_model_fit(parser)
    group = parser.add_argument_group(
        "flags of a file",
        f"Give each once for all files, or once for each in their order; {SKIP} skips a file.",
    )

    def each(flag: str, metavar: str, what: str, kind: Callable[[str], object] = str) -> None:
        group.add_argument(
            flag,
            metavar=metavar,
            help=what,
            action="append",
            type=lambda text: None if text == SKIP else kind(text),
        )

    each("--from", "T", "leave out the rows below this temperature: 423, 423K or 150C", _temperature)
    each("--to", "T", "leave out the rows above this temperature", _temperature)
    for quantity, units in zip(
        QUANTITIES, ("s, min or h", "K, C or F", "mg, g, %% or fraction"), strict=True
    ):
        each(f"--{quantity}-column", "COLUMN", "its heading, or its number from 1")
        each(f"--{quantity}-unit", "UNIT", units)
    each("--decimal", "MARK", "point or comma", _decimal)
    each("--encoding", "NAME", "such as cp1250")
    each("--sheet", "NAME", "the sheet of a workbook")
    each("--heating-rate", "K/MIN", "for a file with no time column", positive)
    each("--sample-mass", "MG", "for a file that gives the change of mass, or has an offset", positive)
    each("--rise", "MEANING", "loss or gain, for a column of mass that rises")


def _flags_by_file(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    size, columns = len(arguments.files), {}
    if size > MOST_FILES:
        raise InputError(f"{size} files are more than the limit of {MOST_FILES}. Fit fewer at a time.")
    for name in ("from", "to", *list(inspect.signature(read_tga).parameters)[1:]):
        given = getattr(arguments, name) or [None]
        if len(set(given)) > 1 and len(given) != size:
            raise InputError(
                f"--{name.replace('_', '-')} is given {len(given)} times for {size} {plural('file', size)}. "
                f"Give it once for all, or once for each in their order, with {SKIP} for one that needs none."
            )
        columns[name] = given if len(given) == size else given[:1] * size
    if len(arguments.heating_rate or ()) == 1 < size:
        warnings.warn("One --heating-rate serves every file. Repeat it to give each its own.", stacklevel=1)
    return [{name: values[k] for name, values in columns.items()} for k in range(size)]


def _read(file: str, flags: dict[str, Any]) -> tuple[Curve, Curve]:
    """The whole curve, and the stretch to fit."""
    low, high = flags.pop("from"), flags.pop("to")
    if file == "birch" and not Path(file).is_file():
        from flowtape.examples import birch

        whole = birch.curve()
    else:
        whole = read_tga(file, **flags)
    if low and not low.has_unit and low.kelvin < (coldest := whole.temperature.min()) - _BELOW:
        warnings.warn(
            f"--from {low.kelvin:g} is in kelvin, and lies below the run of {whole.name}, which starts at "
            f"{coldest:.1f} K. For degrees Celsius write {low.kelvin:g}C.",
            stacklevel=1,
        )
    return whole, whole.between(
        *(end.kelvin if end else None for end in (low, high))
    ) if low or high else whole


def _start(arguments: argparse.Namespace) -> Kinetics | None:
    if not (arguments.start or arguments.set):
        return None
    fs = Flowsheet("pyrolysis")
    for name in FIELDS:
        fs.decision(name, np.full(arguments.channels, -1.0))  # no field may be negative, so this marks a gap
    given = point(graph_of(fs), arguments)
    if missing := [name for name in FIELDS if np.any(given.get(name, -1) == -1)]:
        raise InputError(
            f"The start lacks values of {listing(missing)}. Give one a channel, as --set E=9e3,2e4."
        )
    return Kinetics(**given)


def _data(result: PyrolysisFit, whole: tuple[Curve, ...]) -> dict[str, Any]:
    kinetics, errors = result.kinetics, result.stderr.reshape(-1, 4).T
    keys = (
        "status",
        "determined",
        "undetermined",
        "active_bounds",
        "cautions",
        "names",
        "correlation",
        "dof",
    )
    return {
        "decisions": {name: getattr(kinetics, name) for name in FIELDS},
        "stderr": dict(zip(("ln_k", *FIELDS[1:]), errors, strict=True)) | {"k": kinetics.k * errors[0]},
        "total": kinetics.share.sum(),
        **{key: result[key] for key in keys},
        "model_free": None if (check := result.model_free()) is None else check._asdict(),
        "files": [
            {
                "name": curve.name,
                "rows_read": curve.time.size,
                "rows_fitted": residuals.size,
                "range": [part.temperature.min(), part.temperature.max()],
                "sum_of_squares": residuals @ residuals,
                "columns": {
                    key: {"heading": text, "unit": unit} for key, (text, unit) in curve.columns.items()
                },
                "left_out": curve.left_out,
                "unused_columns": curve.unused_columns,
                "notes": curve.notes,
            }
            for curve, part, residuals in zip(whole, result.curves, result.residuals, strict=True)
        ],
    }


def _refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def run(arguments: argparse.Namespace) -> Outcome:
    """Read the files and fit them."""
    if arguments.model is not None:
        by_file = _flags_by_file(arguments)
        of_curves = [name for name in by_file[0] if name not in FILE_FLAGS]
        _refuse(
            arguments, [*KINETICS_FLAGS, *of_curves], "is for pyrolysis, and not for --model. Leave it out."
        )
        return run_model_fit(arguments, by_file)
    _refuse(arguments, FLAGS, "is for a model of your own. Add --model MODEL.")
    if arguments.channels is None:
        raise InputError("Give --channels N to fit pyrolysis kinetics, or --model MODEL to fit your own.")
    plot_format = Path(arguments.plot or "a.png").suffix.lower().lstrip(".")
    if plot_format not in PLOT_FORMATS:
        raise InputError(f"--plot {arguments.plot}: end the name with one of {listing(PLOT_FORMATS)}.")
    whole, curves = zip(*map(_read, arguments.files, _flags_by_file(arguments)), strict=True)
    start = _start(arguments)
    try:
        with progress("Fitting") as show:
            result = fit_pyrolysis(
                curves,
                arguments.channels,
                total=arguments.total,
                min_order=1.0 if arguments.min_order is None else arguments.min_order,
                start=start,
                callback=show,
            )
    except Interrupted as stop:
        result = stop.result
    if not result.determined:
        warnings.warn(
            f"The data do not determine the kinetics with --channels {arguments.channels}.", stacklevel=1
        )
    if arguments.csv:
        save_csv(result.rows(), arguments.csv)
    if arguments.plot:
        picture = io.BytesIO()
        result.figures()[0].savefig(picture, format=plot_format, dpi=130)
        write_whole(arguments.plot, picture.getvalue())
    return Outcome(
        ", ".join(curve.name for curve in curves),
        success=result.success,
        criterion=result.fun,
        criterion_name="sum of squares",
        message=result.message,
        tables=[*(table for curve in whole for table in curve.tables()), *result.tables()],
        data=_data(result, whole),
        figures=result.figures,
        interrupted=result.status is Status.INTERRUPTED,
    )
