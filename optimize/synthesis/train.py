"""Columns with their costs as flowsheets: one that serves every split, and a whole sequence."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from blocks import Flowsheet, block, units
from ceo.errors import InputError, listing
from optimize.result import Array
from optimize.synthesis.separation import Column
from optimize.synthesis.splits import Split, in_order
from optimize.synthesis.trays import Trays

if TYPE_CHECKING:
    from optimize.synthesis.separation import Separation

# What a session on one column reads: the cost, then a `Column`.
OUTPUTS = ["cost.annual", "cost.column"]


@block
def priced(column: Any, *, cost: Callable[..., Any], **parameters: Any) -> dict[str, Any]:
    """The user's cost of a column, which comes as one flat array."""
    annual = cost(unpacked(column), **{name.removeprefix("_"): value for name, value in parameters.items()})
    if annual is None or isinstance(annual, Mapping | tuple) or np.size(annual) != 1:
        raise InputError("The cost function must return one number: the annual cost of the column.")
    return {"annual": np.sum(annual), "column": column}


def unpacked(flat: Any) -> Column:
    """The record that a flat array holds."""
    scalars = len(Column._fields) - 2
    return Column._make([*flat[:scalars], *flat[scalars:].reshape(2, -1)])


def _add_cost(fs: Flowsheet, name: str, problem: Separation, parameters: Any, still: Any, trays: Any) -> Any:
    top, bottom = still.distillate, still.bottoms
    duties = still.condenser_duty, still.reboiler_duty
    flat = [
        trays,
        top.P,
        still.reflux_ratio,
        still.boilup,
        *duties,
        top.T,
        bottom.T,
        *top.flows,
        *bottom.flows,
    ]
    ports = {f"_{key}": value for key, value in parameters.items()}  # clear of the block's own names
    return fs.add(name, priced, column=flat, cost=problem.cost, **ports).annual


def task_of(problem: Separation, split: Split) -> dict[str, Any]:
    """The parameters that set a model of any column to this split."""
    keys = np.eye(problem.feed.size)[list(problem.keys(split))]
    return {
        "keys": keys,
        "recoveries": problem.recoveries[split],
        "efficiency": problem.efficiencies[split][0],
    }


def _any_split(fs: Flowsheet, problem: Separation) -> tuple[dict[str, Any], Any]:
    """The inputs of both kinds of column, and the efficiency. The decisions end with P and the feed."""
    first = Split(0, 1, len(problem.products))
    keys, recoveries, efficiency = (fs.parameter(*entry) for entry in task_of(problem, first).items())
    inputs = {
        "P": fs.decision("P", problem.first_pressure(first)),
        "feed": fs.decision("feed", problem.feed),
        "thermo": problem.thermo,
        **dict(zip(("light_key", "heavy_key"), keys, strict=True)),
        **dict(zip(("light_recovery", "heavy_recovery"), recoveries, strict=True)),
    }
    return inputs, efficiency


def any_column(problem: Separation, size: Trays) -> Flowsheet:
    """A rigorous column with `size` candidate trays. Its decisions are their existence, P and the feed."""
    fs = Flowsheet("column")
    existence = fs.decision("existence", np.ones(sum(size)))
    inputs, efficiency = _any_split(fs, problem)
    layout = {"trays": sum(size), "feed_tray": size[0] + 1}
    still = fs.add("column", units.column, existence=existence, efficiency=efficiency, **layout, **inputs)
    fs.minimize(_add_cost(fs, "cost", problem, problem.parameters, still, existence.sum()))
    return fs


def any_shortcut(problem: Separation) -> Flowsheet:
    """A shortcut column. Its decisions are the reflux ratio, P and the feed."""
    fs = Flowsheet("shortcut column")
    reflux_ratio = fs.decision("reflux_ratio", 1.0)
    inputs, efficiency = _any_split(fs, problem)
    still = fs.add("column", units.shortcut_column, reflux_ratio=reflux_ratio, **inputs)
    trays = np.maximum((still.stages - 1) / efficiency, 2)  # the reboiler is a stage
    fs.minimize(_add_cost(fs, "cost", problem, problem.parameters, still, trays))
    return fs


def train(problem: Separation, trays: Mapping[str, Trays], pressures: Mapping[str, float]) -> Flowsheet:
    """A sequence of plain columns. A pressure that may be chosen is a decision."""
    counts = {Split.parse(text): pair for text, pair in trays.items()}
    fs = Flowsheet(problem.name)
    feed, parameters = problem.declare(fs)
    streams: dict[tuple[int, int], Array] = {(0, len(problem.products)): feed}
    costs = []
    for split in in_order(counts, len(problem.products)):
        pair, (light, heavy), (low, high) = counts[split], problem.keys(split), problem.pressure_range(split)
        if np.shape(pair) != (2,) or min(pair) < 1:
            raise InputError(f"The trays of {split} are {pair!r}. Give two counts: (rectifying, stripping).")
        P = pressures.get(str(split), problem.first_pressure(split))
        still = fs.add(
            str(split),
            units.column,
            feed=streams[split.group],
            P=fs.decision(f"pressure of {split}", P, low, high) if low < high else P,
            efficiency=problem.efficiencies[split][0],
            trays=sum(pair),
            feed_tray=pair[0] + 1,
            thermo=problem.thermo,
            light_key=light,
            heavy_key=heavy,
            light_recovery=problem.recoveries[split][0],
            heavy_recovery=problem.recoveries[split][1],
        )
        streams |= zip(split.parts, (still.distillate.flows, still.bottoms.flows), strict=True)
        costs.append(_add_cost(fs, f"cost of {split}", problem, parameters, still, sum(pair)))
    if strangers := [text for text in pressures if text not in map(str, counts)]:
        raise InputError(f"There are pressures for {listing(strangers)}, which the sequence does not hold.")
    fs.minimize(sum(costs))
    return fs
