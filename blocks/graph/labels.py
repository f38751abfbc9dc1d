"""Labels of the arrays that a flowsheet is given.

Wires go by position, so a label is lost at a port. That is harmless only while every array with the same
labels has them in the same order, and a property model has its components in that order too.
"""

from typing import Any

from blocks.graph.errors import FlowsheetError
from blocks.graph.stream import Stream
from ceo.errors import listing
from ceo.tape.foreign import labels_of


class LabelOrders:
    """The orders of labels that have been seen, each with the first value that had it."""

    def __init__(self) -> None:
        self._orders: dict[frozenset[object], tuple[tuple[object, ...], str]] = {}
        self._flows: set[tuple[object, ...]] = set()  # those that must name components
        self._models: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_models": {}}

    def compare(self, labels: tuple[object, ...], what: str) -> None:
        """Refuse labels in an order that goes against those seen."""
        first, other = self._orders.get(frozenset(labels), (labels, what))
        if first != labels:
            raise FlowsheetError(
                f"{what} has the labels {listing(labels)}, but {other} has them as "
                f"{listing(first)}. Entries are matched by position: put both in one order, with `reindex`."
            )
        for model in self._models.values():
            model.check_labels(labels, what, labels in self._flows)

    def note(self, value: object, what: str) -> None:
        """Take in the labels of a value, if it has any."""
        for labels in value.labels if isinstance(value, Stream) else labels_of(value):
            if isinstance(value, Stream):
                self._flows.add(labels)
            self.compare(labels, what)
            self._orders.setdefault(frozenset(labels), (labels, what))

    def note_model(self, model: Any) -> None:
        """Take in the order of a property model's components."""
        if id(model) not in self._models:
            for labels, what in self._orders.values():
                model.check_labels(labels, what, labels in self._flows)
            self._models[id(model)] = model
