"""The shadow prices of a plant's streams and ports."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from blocks.display.amounts import Amount, amount
from blocks.display.tables import Table
from blocks.graph.ports import Form
from blocks.graph.wiring import Wires
from blocks.process.equipment import Nozzle, Pipe
from blocks.process.glossary import Glossary, Term, term_table
from blocks.process.operating_point import OperatingPoint
from ceo.aliases import Floats

_ROUNDED_FLOW = 1e-9  # of a stream: how far below zero a solver may leave one of its flows


class Prices:
    """`by_wire` has NaN for a fixed number, and is None if there are no prices.

    `of_inputs` gives what each input of a block is worth to that block alone.
    """

    def __init__(
        self,
        glossary: Glossary,
        point: OperatingPoint,
        values: Floats,
        by_wire: Floats | None,
        of_inputs: Callable[[str], Floats],
    ) -> None:
        self._glossary, self._point, self._values = glossary, point, values
        self.by_wire, self._of_inputs = by_wire, of_inputs

    def _at_inlet(self, pipe: Pipe, end: Nozzle, by_wire: Floats) -> Floats:
        part, port = end
        block = self._glossary.graph.blocks.get(part.name)
        if block and port in block.recording.inputs and block.recording.inputs[port].form == pipe.value.form:
            return self._of_inputs(part.name)[block.recording.inputs[port].span]
        own = part.declared.inlets.get(port, pipe.value)
        return by_wire[list((own if own.form == pipe.value.form else pipe.value).wires)]

    def of_pipe(self, pipe: Pipe) -> Floats:
        """For each of its scalars. A feed is priced where it enters, and so not net of its purchase."""
        if self.by_wire is None:
            return np.full(pipe.value.form.size, np.nan)
        if pipe.source or not pipe.targets:
            return self.by_wire[list(pipe.value.wires)]
        mean: Floats = np.mean([self._at_inlet(pipe, end, self.by_wire) for end in pipe.targets], axis=0)
        return mean

    def _whole(self, pipe: Pipe) -> Amount:
        flows = self._values[list(pipe.flows)]
        units = {term.unit for term in self._terms(pipe.name, pipe.value.form)[: flows.size]}
        if len(units) > 1 or not flows.sum() > 0 or (flows < -_ROUNDED_FLOW * flows.sum()).any():
            return Amount(math.nan)
        prices = self.of_pipe(pipe)[: flows.size]
        return Amount(
            flows[flows > 0] @ prices[flows > 0] / flows.sum(), self._glossary.price_unit(units.pop())
        )

    @cached_property
    def of_streams(self) -> dict[Pipe, Amount]:
        """The price of one more unit of each stream as it is, from the best. An empty one has none."""
        found = {pipe: self._whole(pipe) for pipe in self._point.process.pipes if self.by_wire is not None}
        known = [pipe for pipe, price in found.items() if math.isfinite(price)]
        return {
            pipe: found[pipe] for pipe in sorted(known, key=lambda p: self._glossary.graph.sense * found[p])
        }

    def _terms(self, name: str, form: Form) -> list[Term]:
        terms = self._glossary.terms_or_plain(name, form)
        if not form.stream:
            return terms
        return [
            term._replace(title=title)
            for term, title in zip(terms, self._point.labels(name, form), strict=True)
        ]

    def _table(self, title: str, heading: str, rows: list[tuple[Term, float, float]], note: str) -> Table:
        if self.by_wire is None:
            return term_table(
                title, (heading, "value"), [(term, amount(value, term.unit)) for term, value, _ in rows]
            )
        cells = [
            (
                term,
                amount(value, term.unit),
                amount(price, self._glossary.price_unit(term.unit)) if math.isfinite(price) else None,
            )
            for term, value, price in rows
        ]
        return term_table(title, (heading, "value", "shadow price"), cells, note)

    def pipe_table(self, pipe: Pipe) -> Table:
        """Each scalar of one stream."""
        rows = zip(
            self._terms(pipe.name, pipe.value.form),
            self._point.values(pipe).tolist(),
            self.of_pipe(pipe).tolist(),
            strict=True,
        )
        return self._table("Values" if self.by_wire is None else "Shadow prices", "of", list(rows), "")

    def stream_table(self) -> Table:
        """The streams, from the most valuable."""
        rows = [(pipe.number, pipe.name, price) for pipe, price in self.of_streams.items()]
        note = "What one more unit of each, free of charge, adds to the criterion. The best is first."
        return Table(
            "Shadow prices of streams", ("stream", "port", "shadow price"), rows, note, names_units=True
        )

    def _ports(self) -> Iterator[tuple[str, Wires]]:
        graph, columns = self._glossary.graph, self._point.columns
        ports = [
            (f"{unit}.{port}", value) for unit, its in graph.units.items() for port, value in its.items()
        ]
        for name, value in (*ports, *graph.outputs()):
            owner, _, port = name.rpartition(".")
            inside = any(graph.unit_types[unit].built_in for unit in graph.enclosing(owner))
            is_profile = owner in columns and port in columns[owner].declared.profiles.keys() | {
                "minor_liquid"
            }
            if not inside and not (is_profile and port in graph.output_names(owner)):
                yield name, value

    def port_table(self) -> Table:
        """Each entry of each port, but for the inner workings of built-in units, and columns' profiles."""
        rows: list[tuple[Term, float, float]] = []
        prices = np.full(self._values.size, np.nan) if self.by_wire is None else self.by_wire
        for name, (form, wires) in self._ports():
            terms = self._terms(name, form)
            rows += zip(terms, self._values[list(wires)].tolist(), prices[list(wires)].tolist(), strict=True)
        note = "A fixed number has no price: make it a parameter to see one."
        return self._table("Ports", "port", rows, note if rows else "")
