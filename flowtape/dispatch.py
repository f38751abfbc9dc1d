"""One run of the command line: parse, run the command, write its report, and print its outcome."""

import argparse
import contextlib
import importlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import NoReturn

from blocks.display.files import Output, check_writable
from ceo.errors import InputError, suggestion
from flowtape.cli.arguments import Assignments, Once
from flowtape.cli.failures import BAD_INPUT, DONE, INTERRUPTED, NO_SOLUTION, explain
from flowtape.commands import COMMANDS
from flowtape.output.outcome import Outcome, as_json
from flowtape.output.terminal import output_diverted, show


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:].rstrip('.')}. See `{self.prog} --help`.")


def _overview() -> str:
    lines = [f"  {name:<12}{text}" for name, text in COMMANDS.items()]
    return "\n".join(
        [
            "usage: flowtape COMMAND [ARGUMENTS]\n",
            "Exact gradients and optimisation for process flowsheets.\n",
            *lines,
            "\nTry `flowtape optimize williams-otto`. For a command's options: `flowtape COMMAND --help`.",
        ]
    )


def _parsed(words: list[str]) -> argparse.Namespace:
    name = words[0]
    if name not in COMMANDS:
        raise InputError(f"There is no command {name!r}. {suggestion(name, COMMANDS)}")
    module = importlib.import_module(f"flowtape.commands.{name}")
    parser = _Parser(f"flowtape {name}", description=module.__doc__, allow_abbrev=False)
    parser.register("action", None, Once)
    module.configure(parser)
    common = parser.add_argument_group("options of every command")
    common.add_argument(
        "--set", action=Assignments, default={}, metavar="NAME=VALUE", help="set a value; arrays with commas"
    )
    common.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    common.add_argument("--report", type=Output, metavar="FILE.html", help="write a self-contained web page")
    common.add_argument("--workbook", type=Output, metavar="FILE.xlsx", help="save every table, a sheet each")
    common.add_argument("--force", action="store_true", help="replace files that flowtape did not write")
    parser.set_defaults(run=module.run)
    arguments, strays = parser.parse_known_intermixed_args(words[1:])
    if strays and strays[0].startswith("--"):
        flags = re.findall(r"--[\w-]+", parser.format_usage())
        raise InputError(
            f"There is no option {strays[0]!r}. {suggestion(strays[0].partition('=')[0], flags)}"
        )
    if strays:
        parser.error(f"{strays[0]!r} is one argument too many; each NAME=VALUE needs a flag of its own")
    return arguments


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace one of the user's."""
    values = [
        v for value in vars(arguments).values() for v in (value if isinstance(value, list) else [value])
    ]
    paths = [value for value in values if isinstance(value, str | os.PathLike)]
    outputs = [path for path in paths if isinstance(path, Output)]
    if arguments.report and not arguments.report.lower().endswith((".html", ".htm")):
        raise InputError(
            f"--report writes a web page, but is given {arguments.report!r}. End the name in .html."
        )
    if arguments.workbook and not arguments.workbook.lower().endswith(".xlsx"):
        raise InputError(f"--workbook is given {arguments.workbook!r}. End the name in .xlsx.")
    for output in outputs:
        same = [path for path in paths if os.path.realpath(path) == os.path.realpath(output)]
        if len(same) > 1 or output.lower().endswith(".py"):
            raise InputError(
                f"Writing {output!r} would replace another file of this run. Choose another name."
            )
        output.force = arguments.force
        check_writable(output)


@contextlib.contextmanager
def _warnings_gathered(gathered: list[str]) -> Iterator[None]:
    def note(message: object, *details: object, **more: object) -> None:
        if str(message) not in gathered:
            gathered.append(str(message))
            show(f"warning: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield


def _failure(error: Exception) -> tuple[Outcome, int]:
    message, status = explain(error)
    return Outcome("No solution", False, message=message), status


def _write(arguments: argparse.Namespace, words: list[str], outcome: Outcome, cautions: list[str]) -> None:
    """The report and the workbook. With no tables, an earlier workbook is left as it is."""
    if arguments.report:
        from flowtape.report.page import write_report

        write_report(arguments.report, words, outcome, cautions)
        show(f"Wrote {arguments.report}", sys.stderr)
    if arguments.workbook:
        from blocks.display.tables import save_workbook
        from flowtape.output.states import workbook_tables

        if tables := workbook_tables(outcome):
            save_workbook(arguments.workbook, tables, outcome.units)
            show(f"Wrote {arguments.workbook}", sys.stderr)
        else:
            show(f"There are no tables, so {arguments.workbook} was not written.", sys.stderr)


def _run(words: list[str], cautions: list[str]) -> tuple[Outcome, int]:
    """The outcome and the exit status. A run that finds no solution still writes its report."""
    arguments = _parsed(words)
    _check_outputs(arguments)
    try:
        outcome = arguments.run(arguments)
        status = DONE if outcome.success else NO_SOLUTION
        if outcome.interrupted:
            status = INTERRUPTED
    except Exception as error:
        outcome, status = _failure(error)
    outcome.units = getattr(arguments, "units", None) or outcome.units
    cautions[:] = dict.fromkeys([*outcome.warnings, *cautions])
    if status != BAD_INPUT:
        try:
            _write(arguments, words, outcome, cautions)
        except KeyboardInterrupt:  # in either case the result is still worth printing
            outcome.success = False
            outcome.message = "Interrupted; not every file was written."
            status = INTERRUPTED
        except Exception as error:
            outcome.success = False
            outcome.message, status = explain(error)
    return outcome, status


def dispatch(words: list[str]) -> int:
    """Run the command that these words give, and return its exit status."""
    if not words or words[0] in ("-h", "--help", "help"):
        show(_overview(), sys.stdout if words else sys.stderr)
        return DONE if words else BAD_INPUT
    if words[0] == "--version":
        from importlib.metadata import version

        show(f"flowtape {version('flowtape')}", sys.stdout)
        return DONE
    if words[0] == "--json" and words[1:]:
        words = [words[1], "--json", *words[2:]]
    json = "--json" in words and not {"-h", "--help"} & set(words)
    cautions: list[str] = []
    with output_diverted() if json else contextlib.nullcontext(), _warnings_gathered(cautions):
        try:
            outcome, status = _run(words, cautions)
        except KeyboardInterrupt:
            outcome = Outcome("", False, message="Interrupted before there was a result.")
            status = INTERRUPTED
        except Exception as error:
            outcome, status = _failure(error)
    text = "" if json else "\n\n".join(repr(table.in_units(outcome.units)) for table in outcome.tables)
    if text and outcome.check is not None:  # a check leads with its verdict
        text = f"{outcome.check.verdict}\n\n{text}"
    if json:
        show(as_json(words[0] if words[0] in COMMANDS else None, outcome, cautions), sys.stdout)
    elif text:
        show(text, sys.stdout)
    seen = outcome.message in text
    if not outcome.success and not (text and seen and sys.stdout.isatty()):
        show(f"{'' if status == INTERRUPTED else 'error: '}{outcome.message}", sys.stderr)
    elif not json and not seen:
        show(f"\n{outcome.message}" if text else outcome.message, sys.stdout)
    return status
