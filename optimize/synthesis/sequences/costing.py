"""What is known of one column, and the blocks that price it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from blocks import Flowsheet, block
from blocks.design import costs
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError
from optimize.synthesis.sequences.splits import Split

Trays = tuple[int, int]  # rectifying and stripping


class Column(NamedTuple):
    """What a cost function is told about a column. Flows are in mol/s, duties in W and both positive."""

    trays: Scalar  # without the condenser and the reboiler; not a whole number in a relaxation
    P: Scalar
    reflux_ratio: Scalar
    boilup: Scalar
    condenser_duty: Scalar
    reboiler_duty: Scalar
    condenser_T: Scalar
    reboiler_T: Scalar
    distillate: Vector  # component flows
    bottoms: Vector


SCALARS = len(Column._fields) - 2  # all but the products


class Design(NamedTuple):
    """One column of a sequence. The feed tray counts as the first of the stripping section."""

    split: Split
    trays: Trays
    cost: float
    column: Column


@block
def priced(column: Vector, *, cost: Callable[..., Scalar], **parameters: Vector) -> dict[str, Vector]:
    """The user's cost of a column, which comes as one flat array."""
    annual = cost(unpacked(column), **{name.removeprefix("_"): value for name, value in parameters.items()})
    if annual is None or isinstance(annual, Mapping | tuple) or np.size(annual) != 1:
        raise InputError("The cost function must return one number: the annual cost of the column.")
    return {"annual": np.sum(annual), "column": column}


def unpacked(flat: Vector) -> Column:
    """The record that a flat array holds."""
    return Column._make([*flat[:SCALARS], *flat[SCALARS:].reshape(2, -1)])


def _flat(unit: Any, trays: Scalar) -> Vector:
    top, bottom = unit.distillate, unit.bottoms
    duties = unit.condenser_duty, unit.reboiler_duty
    return [trays, top.P, unit.reflux_ratio, unit.boilup, *duties, top.T, bottom.T, *top.flows, *bottom.flows]


@block
def _described(column: Vector, annual: Scalar) -> dict[str, Vector]:
    return {"annual": annual, "column": column}


def add_cost(
    fs: Flowsheet,
    name: str,
    cost: Callable[..., Scalar] | None,
    parameters: Mapping[str, Any],
    unit: Any,
    trays: Scalar,
) -> Scalar:
    """Add the block that prices the column `unit`, and return the annual cost.

    With no `cost` of the user's it is that of `blocks.design.costs`, for all that `fs` holds.
    """
    if cost is None:
        return fs.add(
            name, _described, column=_flat(unit, trays), annual=costs(fs, **parameters).annual
        ).annual
    ports = {f"_{key}": value for key, value in parameters.items()}  # clear of the block's own names
    return fs.add(name, priced, column=_flat(unit, trays), cost=cost, **ports).annual
