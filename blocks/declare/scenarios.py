"""Where names are being declared: in which units, and in which scenario of a repeated plant."""

from collections.abc import Callable, Mapping
from typing import Any

from blocks.declare.parts import Part, named_outputs
from blocks.declare.samples import checked_samples
from blocks.graph.errors import FlowsheetError
from ceo.aliases import Floats, Vector
from ceo.errors import listing


def checked_request(
    name: str, plant: object, samples: object, shared: Mapping[str, object]
) -> dict[str, Floats]:
    """Check the arguments of `Flowsheet.repeat`, and return its samples as arrays."""
    if isinstance(plant, Part) or not callable(plant):
        raise FlowsheetError(
            f"{name!r} is given {plant!r} to repeat. Give a plain function, which takes the "
            "flowsheet, one row of the samples and the shared values, and returns a dict of outputs."
        )
    arrays = checked_samples(name, samples)
    if both := arrays.keys() & shared.keys():
        raise FlowsheetError(f"{name!r} has {listing(both)} both sampled and shared. Drop one.")
    return arrays


class Scope:
    """`prefix` has the names of the scenarios and the units that are being added."""

    def __init__(self) -> None:
        self.prefix = ""
        self.scenario = ""  # the prefix up to the innermost scenario
        self._others: set[str] = set()  # the names of the scenarios that are complete beside it

    @property
    def in_unit(self) -> bool:
        """Whether the function of a unit is running, and not that of a scenario inside it."""
        return self.prefix != self.scenario

    def in_other_scenario(self, name: str) -> bool:
        """Whether a name belongs to another scenario than the present."""
        return any(name[:cut] in self._others for cut, sign in enumerate(name) if sign == ".")

    def repeat(
        self, name: str, add: Callable[[dict[str, Vector]], object], samples: Mapping[str, Vector]
    ) -> list[Mapping[str, Any]]:
        """Call `add` with each row of the samples, in a scenario of its own, and return their outputs."""
        outer, scenarios = (self.prefix, self.scenario, self._others), []
        self._others = set(self._others)
        try:
            for number, row in enumerate(zip(*samples.values(), strict=True)):
                scenario = f"{name} {number}"
                self.prefix = self.scenario = scenario + "."
                scenarios.append(named_outputs(add(dict(zip(samples, row, strict=True))), scenario))
                self._others.add(scenario)
        finally:
            self.prefix, self.scenario, self._others = outer
        return scenarios
