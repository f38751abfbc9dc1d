"""Arguments that several commands take."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import Any

from blocks.display.files import Output
from flowtape.cli.limits import MOST_COUNT


def count_up_to(most: int) -> Callable[[str], int]:
    """The type of an argument that is a whole number from 1 up to a limit."""

    def count(text: str) -> int:
        digits = text.strip().lstrip("0")
        if not digits.isdecimal():
            raise argparse.ArgumentTypeError(f"{text[:40]!r} is not a whole number from 1 up")
        if len(digits) > len(str(most)) or int(digits) > most:
            raise argparse.ArgumentTypeError(f"{text[:40]} is more than the limit of {most:,}")
        return int(digits)

    return count


count = count_up_to(MOST_COUNT)


class Once(argparse.Action):
    """Stores a flag's value, and refuses a second one that differs."""

    given = False

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        """Take the value."""
        if option_string and self.given and (earlier := getattr(namespace, self.dest)) != values:
            parser.error(f"{option_string} is given twice, as {earlier} and as {values}. Give it once")
        self.given = True
        setattr(namespace, self.dest, values)


def positive(text: str) -> float:
    """The type of an argument that is a number above zero."""
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")


def numbers(text: str) -> list[float]:
    """Finite numbers between commas, with or without brackets."""
    entries = text.replace("\u2212", "-").translate(dict.fromkeys(map(ord, "[]()"))).split(",")
    with contextlib.suppress(ValueError):
        values = [float(entry) for entry in entries]
        if all(map(math.isfinite, values)):
            return values
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a finite number, or several between commas. Write 1.5e5 or 0.2,0.8, with no unit"
    )


def split_assignment(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE. The name may itself hold an equals sign."""
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE, such as T=350")
    return name.strip(), value


class Assignments(argparse.Action):
    """Gathers NAME=VALUE arguments in a dict from names to a number, or to a list of them."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        """Add one argument."""
        try:
            name, text = split_assignment(values)
            found = numbers(text)
        except argparse.ArgumentTypeError as error:
            parser.error(f"{option_string} {values}: {error}")
        given, value = getattr(namespace, self.dest), found if found[1:] else found[0]
        if given.get(name, value) != value:
            parser.error(
                f"{option_string} gives {name!r} twice, as {given[name]} and as {value}. Give it once"
            )
        setattr(namespace, self.dest, given | {name: value})


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and `--start`."""
    parser.add_argument("model", metavar="MODEL", help="an example's name, FILE.py or FILE.py:NAME")
    parser.add_argument("--start", metavar="FILE.json", help="start from a result saved with --json")


def add_units(parser: argparse.ArgumentParser) -> None:
    """Add `--units`."""
    from blocks.graph.measures import SYSTEMS

    parser.add_argument(
        "--units",
        type=lambda text: next((name for name in SYSTEMS if name.lower() == text.lower()), text),
        choices=SYSTEMS,
        help="show every table in these units",
    )


def add_streams(parser: argparse.ArgumentParser) -> None:
    """Add `--streams` and `--units`."""
    add_units(parser)
    parser.add_argument("--streams", type=Output, metavar="FILE.csv", help="save the stream table")
