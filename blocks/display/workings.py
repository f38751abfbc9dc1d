"""The derivatives behind a picture, as plain data. The package `adjoint` works them out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blocks.display.amounts import Phrase, amount, joined, quantity
from blocks.display.boxes import Box, BoxesAndLinks
from blocks.display.insides import Inside, Instants, row_adjoints
from blocks.display.tables import Table
from ceo.aliases import Floats

LOOP_NOTE = "↻ stands for all the ways through a loop, however many times round. ⋯ stands for any boxes."


class DerivativePath(NamedTuple):
    """A way from a decision to the criterion or a constraint, with its share of the derivative."""

    text: str
    contribution: float
    through: list[str]  # the names of the outermost boxes on it


@dataclass(eq=False)
class Followed:
    """The derivative by one scalar of a decision or a parameter, spread over the plant.

    What a link carries is the tangent of its wires, times the adjoint that their reader hands back. So all
    that enters a box leaves it again, and what leaves the decision is the derivative.
    """

    name: str
    box: Box
    entry: int
    slope: float
    of_criterion: float  # the part of the slope that does not end in a constraint
    tangents: Floats  # by wire
    carried: Floats  # by link
    paths: list[DerivativePath] = field(default_factory=list)  # the heaviest first; they add up to the slope

    def table(self, unit: str) -> Table:
        """Its paths, with their contributions in a unit."""
        parts = [*((path.text, path.contribution) for path in self.paths), ("sum", self.slope)]
        notes = [LOOP_NOTE] if any({"↻", "⋯"} & set(path.text) for path in self.paths) else []
        if abs(self.slope - self.of_criterion) > 1e-6 * np.abs(self.carried).max(initial=0):
            rest = ". The rest ends in constraints, each weighted by its multiplier."
            notes.append(
                Phrase("The criterion's own derivative is ", quantity(self.of_criterion, unit), rest)
            )
        title = f"Paths of the derivative by {self.name}"
        rows = [(text, amount(part, unit)) for text, part in parts]
        return Table(title, ("path", "contribution"), rows, joined("\n", notes), names_units=True)


@dataclass(eq=False)
class Workings:
    """What a reverse sweep leaves at each reader, and the derivatives that have been followed."""

    uses: Floats | None = None  # for each read of a wire, the adjoint that this reader hands back
    undefined: set[str] = field(default_factory=set)  # blocks with an empty inlet have no adjoints
    integrations: dict[str, Instants] = field(default_factory=dict)  # by the name of the `ode` block
    followed: list[Followed] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # why a scalar cannot be followed, by its name
    constrained: bool = False  # whether the adjoints include constraints, weighted by their multipliers
    left_out: int = 0  # scalars that were not tried, to keep the page small

    def adjoints(
        self, prices: Floats | None, network: BoxesAndLinks, box: Box, within: Inside
    ) -> Floats | None:
        """Those of the row of a block or a formula, if there is a criterion."""
        if prices is None or self.uses is None:
            return None
        if box.name in self.undefined:
            return np.full(len(within.row), np.nan)
        return row_adjoints(network, box, within, prices, self.uses)

    def instants(
        self, values: Floats | None, adjoints: Floats | None, box: Box, within: Inside
    ) -> Instants | None:
        """Where the tape of a block or a formula is evaluated, if there is a state."""
        if values is None or within.recording.function is None:
            return self.integrations.get(box.name)
        count = within.recording.function.input_size
        return Instants(
            values[None, within.row[:count]], None if adjoints is None else adjoints[None, count:]
        )
