"""The point at which a model is run: `--start` and `--set`, and how a result is saved for a later start."""

import argparse
import json
import warnings
from typing import Any

import numpy as np

from blocks.display.files import read_at_most
from blocks.display.tables import cell_text
from blocks.graph.integers import fraction_among
from blocks.graph.wiring import Graph
from ceo.aliases import Floats
from ceo.errors import InputError, listing, plural
from flowtape.cli.limits import RESULT_MB, check_nesting, parser_limits
from flowtape.output.outcome import FORMAT

GROUPS = ("decisions", "parameters")


def _read(path: str) -> dict[str, Any]:
    remedy = "Give a file that was saved with `flowtape optimize MODEL --json > FILE.json`."
    with parser_limits(path, remedy):
        try:
            data = read_at_most(path, RESULT_MB, remedy)
            saved = json.loads(data.rstrip(b"\x1a"))  # Ctrl-Z ends DOS files
        except OSError as error:
            raise InputError(f"Cannot read {path!r}: {error.strerror}. {remedy}") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}: the text is not Unicode. Save the file as UTF-8."
            ) from None
        except json.JSONDecodeError as error:
            if not error.doc.strip():
                raise InputError(
                    f"{path} is empty; `> {path}` empties it before a run starts. {remedy}"
                ) from None
            raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg}). {remedy}") from None
    if not isinstance(saved, dict) or "format" not in saved:
        raise InputError(f'{path} has no "format", so it is not a result of flowtape. {remedy}')
    if saved["format"] != FORMAT:
        raise InputError(f"{path} has format {saved['format']!r}, but this flowtape reads format {FORMAT}.")
    groups = [saved.get(group, {}) for group in GROUPS]
    if not all(isinstance(group, dict) for group in groups) or not any(group in saved for group in GROUPS):
        raise InputError(f'{path} holds no "decisions" by name to start from. {remedy}')
    check_nesting(groups, path)
    return {**groups[0], **groups[1]}


def _flat(value: object, where: str) -> Floats:
    if isinstance(value, dict) and set(value) == {"flows", "T", "P"}:
        return np.concatenate([_flat(value[key], where) for key in ("flows", "T", "P")])
    entries = np.array(value, dtype=object).ravel().tolist()
    if not all(type(entry) in (int, float) and abs(entry) <= np.finfo(float).max.item() for entry in entries):
        raise InputError(f"{where} is {json.dumps(value)[:60]}, but must be finite numbers, with no quotes.")
    return np.array(entries, dtype=float)


def entries_of(graph: Graph, name: str, flag: str) -> tuple[str, list[int]]:
    """`graph.setting`, for the value of a flag."""
    try:
        return graph.setting(name)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def point(graph: Graph, arguments: argparse.Namespace) -> dict[str, Any]:
    """The decisions and parameters that `--start` and then `--set` give, by name and in their own shapes."""
    settable = graph.decisions | graph.parameters
    flat: dict[str, Floats] = {}
    if start := getattr(arguments, "start", None):
        saved = _read(start)
        strangers = [name for name in saved if name not in settable]
        if strangers:
            missing = f"{start} has values for {listing(strangers)}, which {graph.name!r} does not have."
            if len(strangers) == len(saved):
                raise InputError(f"{missing} Give a result of this model.")
            warnings.warn(f"{missing} They are left out.", stacklevel=1)
        for name in saved:
            if name not in settable:
                continue
            flat[name] = _flat(saved[name], f"{start}: {name!r}")
            if flat[name].size != settable[name].form.size:
                raise InputError(
                    f"{start}: {name!r} has {flat[name].size} values, but is {settable[name].form} in this "
                    "model. Mend that entry, or take it out."
                )
        edited = [n for n in flat if n in graph.parameters and (flat[n] != settable[n].value).any()]
        if edited := [name for name in edited if name not in arguments.set]:
            warnings.warn(f"{start} overrides the model's own value of {listing(edited)}.", stacklevel=1)
    for name, given in arguments.set.items():
        owner, entries = entries_of(graph, name, "--set")
        mixed = settable[owner].form.stream and name == owner  # one number cannot be flows, T and P at once
        if np.size(given) != len(entries) and (mixed or np.size(given) != 1):
            hint = "Commas separate entries; write decimals with a point."
            raise InputError(
                f"--set: {name!r} takes {len(entries)} {plural('value', len(entries))}, "
                f"not {np.size(given)}. {'Give the flows, then T and P.' if mixed else hint}"
            )
        flat.setdefault(owner, settable[owner].value.copy())[entries] = given
        lower, upper = settable[owner].lower[entries], settable[owner].upper[entries]
        if np.any((given < lower) | (given > upper)):
            bounds = f"{cell_text(lower)} to {cell_text(upper)}"
            warnings.warn(f"--set: {name!r} lies outside its bounds, {bounds}.", stacklevel=1)
    found = {name: settable[name].form.numbers(values) for name, values in flat.items()}
    if fraction := fraction_among(graph, found):
        raise InputError(f"{fraction} Give a whole number.")
    return found
