"""Which entries of a model an experiment has measured, when it has times of its own."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adjoint import Model
from blocks.declare.dynamics import InitialValueProblem
from blocks.graph.ports import Form, lay_out
from blocks.graph.wiring import Graph, Instance
from ceo.aliases import Floats
from ceo.errors import InputError, listing
from optimize.fitting.experiments import TIME_NAMES, Measurements

Rows = NDArray[np.intp]
SAME_TIME = 1e-10  # of a run's length: 0.1 + 0.2 is 0.3


class Sampling(NamedTuple):
    """The model to run, with its parameters, and for each port the row of each measurement."""

    model: Model
    at: dict[str, object]
    rows: dict[str, Rows]


def _nearest(grid: Floats, times: Floats) -> tuple[Rows, NDArray[np.bool_]]:
    """The row of a grid for each time, and whether it is the same time."""
    rows = np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
    return rows, abs(grid[rows] - times) <= SAME_TIME * (grid[-1] - grid[0])


def _finer_grid(block: Instance, times: Floats) -> Floats:
    """The times of an ODE block with some more."""
    problem = block.recording.black_box
    grid = problem.times
    new = np.unique(times[~_nearest(grid, times)[1]])
    new = new[np.diff(new, prepend=-np.inf) > SAME_TIME * (grid[-1] - grid[0]) / 2]
    last = min((table.times[-1] for table in problem.tables.values()), default=math.inf)
    if problem.controls:
        last = grid[-1]
    if (outside := new[(new < grid[0]) | (new > last)]).size:
        time = outside[0]
        reason = f"starts at {grid[0]:g}" if time < grid[0] else f"has controls or tables only up to {last:g}"
        raise InputError(
            f"A measurement is at t = {time:g}, but block {block.name!r} {reason}. Check the unit of time, "
            "or widen the block's times."
        )
    return np.union1d(grid, new)


def _retime(graph: Graph, block: Instance, grid: Floats) -> None:
    """Give a block more times. Whatever read its outputs reads the same rows as before."""
    old = block.recording
    problem = old.black_box
    intervals = np.searchsorted(problem.times, grid[:-1], side="right") - 1
    forms, inputs = [], list[int]()
    for name, port in old.inputs.items():
        wires = np.array(block.port(port).wires)
        if name in problem.controls:
            wires = wires.reshape(port.form.shape)[intervals]
        forms.append((name, Form(wires.shape) if name in problem.controls else port.form))
        inputs += wires.ravel().tolist()
    shapes = [(name, Form((grid.size, *port.form.shape[1:]))) for name, port in old.outputs.items()]
    shift = len(inputs) + sum(form.size for _, form in shapes) - old.output_columns.stop
    checks = tuple(
        check._replace(
            auxiliary=check.auxiliary + shift,
            quoted={name: port._replace(start=port.start + shift) for name, port in check.quoted.items()},
        )
        for check in old.checks
    )
    recording = dataclasses.replace(
        old,
        inputs=lay_out(forms),
        outputs=lay_out(shapes, len(inputs)),
        checks=checks,
        black_box=dataclasses.replace(problem, times=grid),
        kernels={},
    )
    first = graph.tape.inputs(recording.width - len(inputs)).start
    graph.blocks[block.name] = new = block._replace(recording=recording, inputs=inputs, first=first)
    rows = np.searchsorted(grid, problem.times)
    for name, port in old.outputs.items():
        kept = np.reshape(new.port(recording.outputs[name]).wires, (grid.size, -1))[rows]
        graph.repeated.update(zip(block.port(port).wires, kept.ravel().tolist(), strict=True))


def _owner(graph: Graph, port: str, runs: list[Instance]) -> Instance | None:
    """The ODE block of which a name is an output, or some columns of one."""
    form, wires = graph.find(port)
    for block in runs:
        count = block.recording.black_box.times.size
        for output in block.recording.outputs.values():
            own = block.port(output).wires
            if wires[0] not in own or graph.lookup(port.partition("[")[0]) != block.port(output):
                continue
            rows = (np.array(wires) - own[0]) // (len(own) // count)
            if form.shape[:1] != (count,) or (np.arange(count) != rows.reshape(count, -1).T).any():
                raise InputError(
                    f"{port!r} does not have every row of block {block.name!r}, and the experiment's times "
                    f"are to choose the rows. Name whole columns, as in '{block.name}.{output.name}[:, 0]'."
                )
            return block
    return None


def _rows_of_derived(graph: Graph, port: str, runs: list[Instance], times: Floats) -> Rows:
    """Arithmetic on the states has values only at the times that their block was declared with."""
    shape = graph.find(port).form.shape
    grids = {tuple(block.recording.black_box.times): block.name for block in runs}
    grids = {grid: name for grid, name in grids.items() if shape[:1] == (len(grid),)}
    if len(grids) != 1:
        raise InputError(
            f"The experiment has times, but {port!r}, of shape {shape}, does not have a row for each time of "
            "just one `ode` block. Observe it in an Experiment without times."
        )
    ((grid, name),) = grids.items()
    rows, found = _nearest(np.array(grid), times)
    if not found.all():
        time = times[~found][0]
        raise InputError(
            f"{port!r} is computed at the times of block {name!r}, and t = {time:g} is not one of them. "
            "Declare the block with the times of all experiments, as np.unique gives them, or observe its "
            "own outputs."
        )
    return rows


def _by_parameter(model: Model, given: Measurements, name: str, times: Floats) -> Sampling:
    """A closed form takes its times as a parameter. The entries that are not needed repeat the last."""
    distinct, rows = np.unique(times, return_inverse=True)
    size = model.graph.parameters[name].form.size
    if name in given.at:
        raise InputError(f"An experiment has times, and also sets {name!r} in `at`. Give them once.")
    if distinct.size > size:
        raise InputError(
            f"An experiment has {distinct.size} different times, but the parameter {name!r} has room for "
            f"{size}. Declare it with at least as many."
        )
    for port in given.columns:
        if (shape := model.graph.find(port).form.shape)[:1] != (size,):
            raise InputError(
                f"The experiment has times, but {port!r}, of shape {shape}, does not have a row for each "
                f"entry of {name!r}. Observe it in an Experiment without times."
            )
    padded = np.pad(distinct, (0, size - distinct.size), mode="edge")
    return Sampling(model, {**given.at, name: padded}, dict.fromkeys(given.columns, rows))


def sampling(model: Model, given: Measurements, made: dict[object, Model]) -> Sampling:
    """How to get a model's values at an experiment's times. `made` keeps the models that were derived."""
    graph, times = model.graph, given.times
    if times is None:
        return Sampling(model, given.at, {})
    runs = [
        each for each in graph.blocks.values() if isinstance(each.recording.black_box, InitialValueProblem)
    ]
    if not runs:
        for name, entry in graph.parameters.items():
            if name in TIME_NAMES and len(entry.form.shape) == 1:
                return _by_parameter(model, given, name, times)
        raise InputError(
            "An experiment has times, but the model has no `ode` block, and no array parameter with one of "
            f"the names {listing(TIME_NAMES)}. Declare one, or leave the times out."
        )
    rows, finer = {}, {}
    for port in given.columns:
        if (block := _owner(graph, port, runs)) is None:
            rows[port] = _rows_of_derived(graph, port, runs, times)
            continue
        grid = _finer_grid(block, times)
        rows[port] = _nearest(grid, times)[0]
        if grid.size > block.recording.black_box.times.size:
            finer[block.name] = tuple(grid)
    key = frozenset(finer.items())
    if finer and key not in made:
        derived = graph.copy()
        for name, each in finer.items():
            _retime(derived, graph.blocks[name], np.array(each))
        made[key] = Model.of_graph(derived)
    return Sampling(made[key] if finer else model, given.at, rows)
