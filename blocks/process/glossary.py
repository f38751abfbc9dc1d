"""What a flowsheet's values are called in tables and plots, and the units that they are in."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from blocks.display.amounts import amount, titled
from blocks.display.tables import Precise, Table
from blocks.graph.descriptions import CRITERION, Description
from blocks.graph.measures import per
from blocks.graph.ports import Form
from blocks.graph.rewiring import copies, handed_on, origins
from blocks.graph.wire_units import WireUnits, stream_units
from blocks.graph.wiring import Graph
from ceo.aliases import Floats


class Term(NamedTuple):
    """One scalar. Its `name` is as `--set` takes it, and its `title` has any name of its own entry."""

    name: str
    title: str
    label: str = ""
    unit: str = ""

    def row(self, value: float, title: str = "criterion") -> tuple[str, float]:
        """A criterion's, in a table of quantities and values."""
        return titled(f"{title} ({self.label})" if self.label else title, self.unit), Precise(
            value, self.unit
        )


def as_one(name: str, terms: Sequence[Term]) -> Term | None:
    """The term for a whole value, unless its entries have names or units of their own."""
    if any(term.title != term.name or term.unit != terms[0].unit for term in terms):
        return None
    return Term(name, name, *terms[0][2:]) if terms else Term(name, name)


class Glossary:
    """Declared units and labels, and those that ports give."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.units = graph, WireUnits(graph)
        self.criterion = Term(
            "criterion", "criterion", self._description(CRITERION).labels[0], self.units.criterion
        )

    def _description(self, name: str) -> Description:
        return self.graph.descriptions.get(name, Description())

    @cached_property
    def _first_of_chain(self) -> dict[int, int]:
        return origins(copies(self.graph) | handed_on(self.graph))

    def _roots(self, wires: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._first_of_chain.get(wire, wire) for wire in wires)

    @cached_property
    def _components(self) -> dict[tuple[int, ...], list[str]]:
        """The names of the components of each stream, by the wires that its flows come from."""
        if not any(block.recording.has_streams for block in self.graph.blocks.values()):
            return {}
        from blocks.process.piping import process_of  # it loads the property models

        pipes = [pipe for pipe in process_of(self.graph).pipes if pipe.components]
        found: dict[tuple[int, ...], list[str]] = {}
        for pipe in pipes:
            names, roots = [each.name for each in pipe.components], self._roots(pipe.flows)
            found[roots] = names if found.get(roots, names) == names else []  # two fluids may share flows
        return found

    def labels(self, name: str) -> tuple[str, ...]:
        """A value's one label, or those along its last axis. An input has those of its decision."""
        if name in self.graph.descriptions:
            return self.graph.descriptions[name].labels
        wires = self.graph.find(name).wires
        owner = self._described.get(wires[0]) if wires else None
        is_same = owner and list(self.graph.find(owner).wires) == list(wires)
        return self._description(owner).labels if owner and is_same else ("",)

    @cached_property
    def _described(self) -> dict[int, str]:
        """The decisions and the parameters that have descriptions, by their first wires."""
        settings = self.graph.decisions | self.graph.parameters
        return {
            entry.wires[0]: name
            for name, entry in settings.items()
            if entry.wires and name in self.graph.descriptions
        }

    def terms(self, name: str) -> list[Term]:
        """One for each entry of a named value or a port. Flows go by their components."""
        (form, wires), labels = self.graph.find(name), self._description(name).labels
        names = titles = form.labels(name)
        units = self.units.of_name(name)
        label = labels[0] if len(labels) == 1 else ""
        if self._description(name).less_bound:
            label = f"{label or 'value'} less its bound"
        if len(labels) > 1:
            rows = [name]
            if len(form.shape) > 1:
                rows = [f"{own.rpartition(',')[0]}]" for own in names[:: len(labels)]]
            titles = [f"{row}: {own}" for row in rows for own in labels]
        elif len(form.shape) == 1 and (own := self._components.get(self._roots(wires[: form.shape[0]]))):
            titles = [*(f"{name}: {component}" for component in own), *names[len(own) :]]
        return [Term(own, title, label, unit) for own, title, unit in zip(names, titles, units, strict=True)]

    def terms_or_plain(self, name: str, form: Form) -> list[Term]:
        """The same for a value of this form, which the flowsheet may not know by that name."""
        known = self.graph.lookup(name)
        if known and known.form == form:
            return self.terms(name)
        units = stream_units(form) if form.stream else [""] * form.size
        return [Term(label, label, "", unit) for label, unit in zip(form.labels(name), units, strict=True)]

    def cells(self, name: str, values: Floats, unit: Callable[[str], str] = str) -> list[tuple[Term, object]]:
        """Flat values, one for each entry, as cells: one for all, unless their names or units differ.

        `unit` makes their unit of the entry's own, as for a derivative.
        """
        terms, form = self.terms(name), self.graph.find(name).form
        if form.shape and (whole := as_one(name, terms)):
            return [(whole, amount(values.reshape(form.array_shape), unit(whole.unit)))]
        return [
            (term, amount(value, unit(term.unit))) for term, value in zip(terms, values.tolist(), strict=True)
        ]

    @cached_property
    def by_entry(self) -> dict[str, Term]:
        """The scalars of the decisions, the parameters and the constraints, by names such as "flows[0]"."""
        names = (*self.graph.decisions, *self.graph.parameters, *self.graph.constraints)
        return {term.name: term for name in names for term in self.terms(name)}

    def term(self, name: str) -> Term:
        """One of `by_entry`. Of any other name nothing is known."""
        return self.by_entry.get(name, Term(name, name))

    def price_unit(self, unit: str) -> str:
        """That of the criterion's derivative by a value in this unit."""
        return per(self.criterion.unit, unit)


def term_table(
    title: str, columns: Sequence[str], rows: Sequence[tuple[Term, *tuple[object, ...]]], note: str = ""
) -> Table:
    """A table whose rows begin with a term. It has columns for labels and for units, if any are known."""
    if any(row[0].label for row in rows):
        columns = (columns[0], "label", *columns[1:])
        lines = [(term.title, term.label, *cells) for term, *cells in rows]
    else:
        lines = [(term.title, *cells) for term, *cells in rows]
    return Table(title, columns, lines, note, names_units=True)
