"""The TOML file that describes a network, as arguments of `synthesize_network`."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import ceo
from ceo.errors import InputError, suggestion
from flowtape.cli.models import examples, open_model
from flowtape.cli.toml_file import check_keys, read_toml

GROUPS = ("feeds", "inlets", "outlets")
CRITERIA = ("feed", "pipes", "cost")


def read_network(path: Path, minimize: str | None = None) -> dict[str, Any]:
    """Read the file, and optimise the subsystems that it refers to. `minimize` replaces its criterion."""
    content = read_toml(path, (*GROUPS, "pipes", "minimize", "tolerance"))

    @cache
    def optimum(model: str) -> Any:
        from optimize.strategy.solving import solve

        beside = path.parent / model
        bundled = model.partition(":")[0] in examples() and not beside.is_file()
        best = solve(open_model(model if bundled else str(beside)).model())
        if not best.success:
            raise ceo.Error(f"{path}: the subsystem {model!r} has no optimum. {best.message}")
        return best.state

    def vector(value: Any, place: str) -> Any:
        if isinstance(value, dict):
            check_keys(value, ("model", "port"), place)
            if not all(isinstance(value.get(key), str) for key in ("model", "port")):
                raise InputError(f'{place} must read like {{ model = "reactor.py", port = "tank.out" }}.')
            return optimum(value["model"])[value["port"]]
        if not all(type(entry) in (int, float) for entry in (value if isinstance(value, list) else [value])):
            raise InputError(f"{place} is {value!r}. Give numbers with no quotes or units, such as [40, 60].")
        return value

    problem: dict[str, Any] = {}
    for group in GROUPS:
        table, problem[group] = content.get(group, {}), {}
        if not isinstance(table, dict):
            raise InputError(f"{path}: write [{group}], and below it lines such as `reactor = [40, 60]`.")
        for name, value in _entries(table):
            if name in problem[group]:
                raise InputError(f"{path}: {name!r} is twice in [{group}]. Keep one.")
            if name in ("version", "minimize", "tolerance"):
                raise InputError(f"{path}: {name!r} is below [{group}]. Move it to the top of the file.")
            problem[group][name] = vector(value, f"{path}: {name!r} in [{group}]")
    problem["fixed"], problem["forbidden"], costs = _pipes(content.get("pipes", []), path)
    criterion = minimize or content.get("minimize", "cost" if costs else "feed")
    criterion = criterion.strip().lower() if isinstance(criterion, str) else criterion
    if criterion not in CRITERIA:
        raise InputError(f"{path}: minimize = {criterion!r} is unknown. {suggestion(criterion, CRITERIA)}")
    if criterion == "cost" and not costs:
        raise InputError(
            f"{path}: the cost is to be least, but no entry of [[pipes]] has a `cost`. Give some."
        )
    problem["minimize"] = costs if criterion == "cost" else criterion
    return problem | {key: content[key] for key in ("tolerance",) if key in content}


def _entries(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Names and values. TOML reads `reactor.out = ...` as a table in a table."""
    for key, value in table.items():
        if isinstance(value, dict) and not any(isinstance(value.get(k), str) for k in ("model", "port")):
            yield from _entries(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _pipes(entries: Any, path: Path) -> tuple[dict[Any, float], list[Any], dict[Any, float]]:
    """The fixed fractions, the forbidden pipes and the costs."""
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{path}: start each pipe with a line [[pipes]], in double brackets.")
    found: dict[str, dict[Any, Any]] = {"fraction": {}, "forbidden": {}, "cost": {}}
    for number, entry in enumerate(entries, 1):
        place = f"{path}: pipe {number}"
        check_keys(entry, ("from", "to", *found), place)
        pipe = entry.get("from"), entry.get("to")
        if not all(isinstance(name, str) for name in pipe):
            raise InputError(f'{place} needs both ends, as in from = "fresh" and to = "reactor".')
        if not entry.keys() & found.keys():
            raise InputError(f"{place} says nothing. Give it `fraction`, `cost` or `forbidden = true`.")
        for key in found:
            if key not in entry:
                continue
            kinds, what = ((bool,), "true or false") if key == "forbidden" else ((int, float), "a number")
            if type(entry[key]) not in kinds:
                raise InputError(f"{place} has {key} = {entry[key]!r}. Give {what}, with no quotes.")
            if found[key].setdefault(pipe, entry[key]) != entry[key]:
                raise InputError(f"{place} gives {pipe[0]!r} to {pipe[1]!r} a second `{key}`. Keep one.")
    return found["fraction"], [pipe for pipe, so in found["forbidden"].items() if so], found["cost"]
