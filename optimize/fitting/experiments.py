"""Measurements as users give them, and as plain arrays with one set of conditions each."""

import math
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adjoint import Model
from blocks.graph.wiring import Graph, UnknownName
from ceo.aliases import Floats
from ceo.errors import InputError, suggestion
from ceo.tape.foreign import in_si

TIME_NAMES = ("t", "time", "times", "Time", "TIME")  # not T, which is a temperature
Sigma: TypeAlias = Mapping[str, ArrayLike] | ArrayLike | None


@dataclass(frozen=True)
class Experiment:
    """Measurements by port or as a table, and the model's parameters at which they were made.

    `times` has one for each row of the measurements, or is the name of the column that holds them. `weights`
    and `sigma` are as in `fit`.
    """

    observed: Mapping[str, ArrayLike] | Any
    at: Mapping[str, ArrayLike] = field(default_factory=dict)
    weights: Mapping[str, ArrayLike] | None = None
    sigma: Sigma = None
    times: ArrayLike | str | None = None


class ObservedColumn(NamedTuple):
    """What was measured of one value. `sigma` is a name, an array of names or numbers, or None."""

    data: Floats
    weights: Floats
    sigma: NDArray[Any] | str | None

    def at_rows(self, port: str, rows: Any) -> "ObservedColumn":
        """Some of its rows."""
        weights = broadcast("weights", port, self.weights, self.data.shape)[rows]
        if isinstance(self.sigma, np.ndarray):
            sigma = broadcast("standard deviations", port, self.sigma, self.data.shape)[rows]
            return ObservedColumn(self.data[rows], weights, sigma)
        return ObservedColumn(self.data[rows], weights, self.sigma)


class Measurements(NamedTuple):
    """Columns by port, all made at the same parameters."""

    columns: dict[str, ObservedColumn]
    at: dict[str, object]
    times: Floats | None


def numbers(what: str, given: Any) -> Floats:
    """An array in which NaN stands for None, for masked entries and for the missing values of pandas."""
    if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M"):
        raise InputError(f"{what} are dates or durations. Give numbers, in the model's unit of time.")
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.array(np.ma.filled(given.astype(float), np.nan))
        if hasattr(given, "isna") and np.any(given.isna()):
            given = np.where(given.isna(), np.nan, np.array(given, dtype=object))
        return np.array(in_si(given), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, with NaN or None for a gap ({error}).") from None


def broadcast(what: str, port: str, values: Any, shape: tuple[int, ...]) -> Any:
    """One of the values for each observation. Axes of length 1 need not match."""
    if values.size == math.prod(shape) and values.squeeze().shape == tuple(n for n in shape if n != 1):
        return values.reshape(shape)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"The {what} of {port!r} have shape {values.shape}. Give one number, or an array that "
            f"broadcasts to {shape}."
        ) from None


def _as_mapping(table: Any) -> Any:
    """The columns of a pandas table, with its index if that has a name. Anything else stays as it is."""
    if not hasattr(table, "reset_index") or not hasattr(table, "columns"):
        return table
    if named := [name for name in table.index.names if name is not None and name not in table.columns]:
        table = table.reset_index(named)
    elif table.index.name is None and table.index.dtype.kind in "fmM":
        raise InputError(
            "The table's index looks like times, but has no name. Call table.rename_axis('time') to use it, "
            "or table.reset_index(drop=True) to leave it out."
        )
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"The table has two columns named {name!r}. Give replicates as further rows.")
    return {name: table[name] for name in table.columns}


def _is_names(given: object) -> bool:
    return isinstance(given, list | tuple) and bool(given) and all(isinstance(each, str) for each in given)


def _by_wire(graph: Graph, what: str, name: str, given: Any) -> dict[int, Any]:
    """A number, or the name of one, for each entry of a value."""
    form, wires = graph.find(name)
    if isinstance(given, str) and (named := graph.lookup(given)):
        values = np.reshape(named.form.labels(given), named.form.shape)
    elif isinstance(given, str) or _is_names(given):
        values = np.array(given)
    else:
        values = numbers(f"The {what} of {name!r}", given)
    return dict(zip(wires, broadcast(what, name, values, form.shape).ravel().tolist(), strict=True))


def _of_port(graph: Graph, what: str, port: str, by_wire: Mapping[int, Any]) -> Any:
    """Those of a port's entries. If all its rows are alike, just one, which suits any times."""
    form, wires = graph.find(port)
    entries: list[Any] = [by_wire.get(wire) for wire in wires]
    if None in entries or len({isinstance(entry, str) for entry in entries}) > 1:
        raise InputError(
            f"Only a part of {port!r} has {what}, or some are names and others numbers. Observe each part "
            "under its own name."
        )
    values = np.reshape(entries, form.shape)
    while values.ndim and (values == values[0]).all():
        values = values[0]
    return values.tolist()


def _by_port(graph: Graph, what: str, given: object, ports: Sequence[str]) -> dict[str, Any]:
    """Sigmas or weights by observed name. They may be given for a larger whole, or in parts."""
    given, ports = _as_mapping(given), list(dict.fromkeys(ports))
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(ports) == 1 or (what == "sigma" and np.ndim(given) == 0):
            return dict.fromkeys(ports, given)
        raise InputError(f'Give the {what} by port, as {{"block.port": {what}}}.')
    found = {name: values for name, values in given.items() if name in ports}
    others = {port: graph.find(port).wires for port in ports if port not in found}
    by_wire: dict[int, Any] = {}
    for name in (name for name in given if name not in ports):
        named = graph.lookup(str(name))
        wires = list(named.wires) if named else []
        if same := [port for port in others if list(others[port]) == wires]:  # spelled another way
            found |= dict.fromkeys(same, given[name])
        elif all(set(wires).isdisjoint(each) for each in others.values()):
            raise InputError(f"{name!r} has {what} but no observations. {suggestion(name, ports)}")
        elif not by_wire.keys().isdisjoint(wires):
            raise InputError(f"The {what} of {name!r} and of another name overlap. Name each entry once.")
        else:
            by_wire |= _by_wire(graph, what, name, given[name])
    for port in others:
        if port not in found and not by_wire.keys().isdisjoint(others[port]):
            found[port] = _of_port(graph, what, port, by_wire)
    return found


def is_parameter(graph: Graph, name: str) -> bool:
    """Whether a name is that of a parameter, or of a part of one."""
    try:
        return graph.setting(name)[0] in graph.parameters
    except UnknownName:
        return False


def _time_column(graph: Graph, experiment: Experiment, table: Mapping[str, Any]) -> str | None:
    if isinstance(name := experiment.times, str):
        if name not in table:
            raise InputError(
                f"The times are to be the column {name!r}, but there is none. {suggestion(name, table)}"
            )
        return name
    if experiment.times is not None:
        return None
    for name in table:
        is_array_parameter = name in graph.parameters and graph.parameters[name].form.shape
        if name in TIME_NAMES and (is_array_parameter or graph.lookup(name) is None):
            return name
    return None


class _Table(NamedTuple):
    """An experiment's columns, sorted by what they hold."""

    observed: dict[str, Floats]
    conditions: dict[str, Floats]  # of each row
    arrays: dict[str, Floats]  # parameters with an entry for each row
    times: Floats | None


def _sorted_columns(graph: Graph, experiment: Experiment) -> _Table:
    given = _as_mapping(experiment.observed)
    if not isinstance(given, Mapping):
        raise InputError(
            'Give the observations as {"block.port": values}, as a table, or as a list of Experiment.'
        )
    time_column = _time_column(graph, experiment, given)
    times = experiment.times if time_column is None else given[time_column]
    table = _Table({}, {}, {}, None if times is None else np.atleast_1d(numbers("The times", times)))
    for name, values in given.items():
        if name == time_column:
            continue
        try:
            form = graph.find(name).form
        except UnknownName as error:
            advice = (
                "Each column must be the time, a parameter or a value of the model: rename it, or drop it."
            )
            raise UnknownName(f"{error} {advice}" if len(given) > 1 else str(error)) from None
        if form.stream:
            raise InputError(f"{name!r} is a stream. Observe '{name}.flows', '{name}.T' or '{name}.P'.")
        data = numbers(f"The observations of {name!r}", values)
        if np.isinf(data).any():
            raise InputError(f"An observation of {name!r} is infinite. Give NaN for a gap.")
        if not is_parameter(graph, name):
            table.observed[name] = data
        elif name in experiment.at:
            raise InputError(f"{name!r} is both a column and in `at`. Give it once.")
        elif times is None and data.size > 1 and data.shape == form.shape:
            table.arrays[name] = data
        else:
            table.conditions[name] = data
    if not table.observed:
        raise InputError('An experiment observes nothing. Give the observations as {"block.port": values}.')
    return table


def _by_conditions(
    table: _Table, columns: dict[str, ObservedColumn], at: Mapping[str, object]
) -> Iterator[Measurements]:
    """The rows that share their conditions. A row with no observation needs no time and no condition."""
    keys = table.conditions if table.times is None else {"time": table.times, **table.conditions}
    if not keys:
        yield Measurements(columns, dict(at), None)
        return
    first, count = next((name, values.size) for name, values in keys.items())
    for name, values in (keys | table.observed).items():
        if values.shape[:1] != (count,) or (name in keys and values.ndim > 1):
            raise InputError(
                f"{first!r} has {count} values, but {name!r} has shape {values.shape}. Give each column one "
                "row for each measurement, and fixed conditions as Experiment(..., at=)."
            )
    measured = np.any(
        [np.isfinite(data).any(axis=tuple(range(1, data.ndim))) for data in table.observed.values()], 0
    )
    complete = np.isfinite([*keys.values()]).all(axis=0)
    if (measured & ~complete).any():
        row = int(np.argmax(measured & ~complete))
        name = next(name for name, values in keys.items() if not np.isfinite(values[row]))
        raise InputError(
            f"Row {row}, counted from 0, has measurements but no {name!r}. Fill it in, or drop the row."
        )
    groups: dict[tuple[float, ...], list[int]] = {}
    for row in np.flatnonzero(complete).tolist():
        groups.setdefault(tuple(float(values[row]) for values in table.conditions.values()), []).append(row)
    for key, rows in groups.items():
        yield Measurements(
            {port: column.at_rows(port, rows) for port, column in columns.items()},
            {**at, **dict(zip(table.conditions, key, strict=True))},
            None if table.times is None else table.times[rows],
        )


def gathered(model: Model, observed: object, weights: object, sigma: Sigma) -> list[Measurements]:
    """What `fit` was given, checked. `weights` and `sigma` serve where an experiment has none of its own."""
    graph = model.graph
    given = observed if isinstance(observed, list | tuple | Iterator | ValuesView) else [observed]
    experiments = [one if isinstance(one, Experiment) else Experiment(one) for one in given]
    tables = [_sorted_columns(graph, one) for one in experiments]
    ports = [port for table in tables for port in table.observed]
    general_weights = _by_port(graph, "weights", weights, ports)
    general_sigma = _by_port(graph, "sigma", sigma, ports)
    found: list[Measurements] = []
    for experiment, table in zip(experiments, tables, strict=True):
        for name in experiment.at:
            if graph.setting(name)[0] in model.decisions:
                raise InputError(
                    f"An experiment sets {name!r}, which is a decision and so is fitted. Declare the "
                    "conditions of an experiment with Flowsheet.parameter, and give starts as start=."
                )
        own_weights = _by_port(graph, "weights", experiment.weights, list(table.observed)) or general_weights
        own_sigma = {**general_sigma, **_by_port(graph, "sigma", experiment.sigma, list(table.observed))}
        columns = {}
        for port, data in table.observed.items():
            spread = own_sigma.get(port)
            if _is_names(spread):
                spread = np.array(spread)
            elif not (spread is None or isinstance(spread, str)):
                spread = numbers(f"The standard deviations of {port!r}", spread)
            columns[port] = ObservedColumn(
                data, numbers(f"The weights of {port!r}", own_weights.get(port, 1.0)), spread
            )
        found += _by_conditions(table, columns, {**experiment.at, **table.arrays})
    lacking = [port for each in found for port, column in each.columns.items() if column.sigma is None]
    if 0 < len(lacking) < sum(len(each.columns) for each in found):
        raise InputError(
            f"Some observations have a sigma, but those of {lacking[0]!r} have none. Give numbers for them "
            "too, or the name of a decision to fit it."
        )
    return found
