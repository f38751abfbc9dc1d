"""The unit of each wire, as far as it is certain: from ports and declarations, through sums and copies.

A product has none, since `power / 1e6` is in MW and `0.5 * flow` is still in mol/s.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from blocks.graph.descriptions import CRITERION, Description
from blocks.graph.errors import FlowsheetError
from blocks.graph.measures import (
    DECLARED,
    DIFFERENCE,
    KELVIN_OF_EITHER,
    SHAFT,
    difference,
    measure,
    needs_converting,
)
from blocks.graph.port_units import built_in_unit
from blocks.graph.ports import Form
from blocks.graph.rewiring import handed_on
from blocks.graph.wiring import Graph, Wires
from ceo.tape import operations as ops

# The details of any equipment that have a meaning of their own, to its table or to its costs.
_DETAILS = {"volume": "m³", "UA": "W/K", "approach": "ΔK", "exchanges": "W", "cost": "$"}
# Engineers write an approach or a superheat in "K" too. Below this, that is as likely as a temperature.
_SURELY_A_TEMPERATURE = 200.0  # K


def stream_units(form: Form) -> list[str]:
    """Those of the entries of a Stream."""
    return ["mol/s"] * form.shape[0] + ["K", "Pa"]


def _has_zero(unit: str) -> bool:
    """Whether it is a level, such as a temperature, and not an amount."""
    return difference(unit) != unit


class _Sum(NamedTuple):
    """`total` is `first` plus `second`. A difference is the same, with its terms in other places."""

    total: int
    first: int
    second: int


def described_wires(graph: Graph, name: str) -> Wires:
    """The value that a description belongs to."""
    if name == CRITERION:
        return Wires(Form(), [] if graph.criterion is None else [graph.criterion])
    return graph.find(name)


class WireUnits:
    """The units of a flowsheet's values. One that is not known is the empty text.

    With `ports_only`, what the user has declared is not passed on to other wires.
    """

    def __init__(self, graph: Graph, ports_only: bool = False) -> None:
        self.graph = graph
        self._found: dict[int, str] = {}
        self._by_port: dict[str, dict[str, list[str]]] = {}
        self._alike: dict[int, list[int]] = defaultdict(list)
        self._sums: dict[int, list[_Sum]] = defaultdict(list)
        self._negated: dict[int, list[int]] = defaultdict(list)
        of_ports = [pair for owner in (*graph.units, *graph.blocks) for pair in self._of_ports(owner)]
        of_ports += self._of_others()
        described = set() if ports_only else set(graph.descriptions)
        if of_ports or described:
            self._link()
        self._spread(of_ports)
        self._certain = dict(self._found)
        # A goal that is declared in K may turn out to be a difference of two declared temperatures.
        goals = {CRITERION, *graph.constraints, *graph.specifications}
        of_values = [pair for name in sorted(described - goals) for pair in self._declared(name)]
        of_goals = [pair for name in sorted(described & goals) for pair in self._declared(name)]
        self._spread(pair for pair in of_values if pair[1] != KELVIN_OF_EITHER)
        doubtful = [wire for wire, unit in of_values if unit == KELVIN_OF_EITHER]
        while rises := [wire for wire in doubtful if wire not in self._found and self._is_a_rise(wire)]:
            self._spread((wire, "ΔK") for wire in rises)
        self._sums.clear()  # a goal's terms may hide a weight of 1, as in `volume + 0.1 * duty` for dollars
        self._spread([*of_goals, *((wire, KELVIN_OF_EITHER) for wire in doubtful)])

    def _fixed(self, owner: str, ports: Mapping[str, Wires]) -> dict[str, list[str]]:
        """The units of the ports whose kind or role leaves no choice."""
        equipment = self.graph.equipment.get(owner)
        found = {port: stream_units(value.form) for port, value in ports.items() if value.form.stream}
        if owner in self.graph.built_in:
            layout = equipment.layout if equipment else None
            named = dict.fromkeys(layout.heats, "W") | dict.fromkeys(layout.feeds, "mol/s") if layout else {}
            for port, value in ports.items():
                if port not in found and (unit := named.get(port) or built_in_unit(port)):
                    found[port] = [unit] * value.form.size
        return found

    def _of_ports(self, owner: str) -> Iterator[tuple[int, str]]:
        graph = self.graph
        if owner in graph.units or owner in graph.built_in or graph.blocks[owner].recording.has_streams:
            for ports in (graph.built_in.get(owner, {}), graph.ports(owner)):
                for port, units in self._fixed(owner, ports).items():
                    yield from zip(ports[port].wires, units, strict=True)

    def _of_others(self) -> Iterator[tuple[int, str]]:
        """What equipment declares, the named streams, and the least approach of heat targets."""
        graph, values = self.graph, list[tuple[Wires, str]]()
        for name, each in graph.equipment.items():
            values += [(value, "W") for value in each.duties.values()]
            values += [(value, "W" + SHAFT) for value in each.powers.values()]
            for curve in each.heat_curves.values():
                values += [(curve.duty, "W"), (curve.T, "K")]
            if "cost" in each.details:
                values.append((each.details["cost"], "$"))
            if name in graph.built_in:
                values += [(value, built_in_unit(title)) for title, value in each.profiles.items()]
        values += [(dT_min, "ΔK") for _, dT_min in graph.cascades.values()]
        yield from ((wire, unit) for value, unit in values if unit for wire in value.wires)
        for table in (graph.decisions, graph.parameters, graph.recycles):
            for entry in table.values():
                if entry.form.stream:
                    yield from zip(entry.wires, stream_units(entry.form), strict=True)

    def _declared(self, name: str) -> Iterator[tuple[int, str]]:
        description = self.graph.descriptions[name]
        if any(description.units) and not description.less_bound:
            for entry, wire in enumerate(described_wires(self.graph, name).wires):
                if unit := self._declared_unit(name, entry):
                    yield wire, unit

    def _declared_unit(self, name: str, entry: int) -> str:
        """The user's own, but for a number in K that is small enough to be a difference."""
        graph = self.graph
        unit = graph.descriptions.get(name, Description()).unit(entry)
        if unit != "K":
            return unit
        if setting := graph.decisions.get(name) or graph.parameters.get(name):
            figures = [setting.value[entry]]
        elif limit := graph.constraints.get(name):
            figures = [limit.lower[entry], limit.upper[entry]]
        else:
            return unit
        return unit if any(_SURELY_A_TEMPERATURE <= each < math.inf for each in figures) else KELVIN_OF_EITHER

    def _is_a_rise(self, wire: int) -> bool:
        """Whether it is added to a temperature. What is subtracted from one may well be another."""
        additions = [terms for terms in self._sums.get(wire, ()) if terms.total == max(terms) != wire]
        added = {self.of_wire(term) for terms in additions for term in (terms.first, terms.second)}
        return not added.isdisjoint({"K", "°C"})

    def _link(self) -> None:
        graph, tape = self.graph, self.graph.tape
        pairs = list(handed_on(graph).items())
        for recycle in graph.recycles.values():
            pairs += zip(recycle.wires, recycle.source or (), strict=False)
        for specification in graph.specifications.values():
            pairs += zip(specification.wires, specification.target, strict=True)
        for name, description in graph.descriptions.items():
            if not description.less_bound:
                continue
            for wire in graph.constraints[name].wires:
                if tape.operations[wire] is ops.SUBTRACT:
                    value, bound = tape.arguments[wire]
                    pairs.append((value, bound))
        for wire, (operation, arguments) in enumerate(zip(tape.operations, tape.arguments, strict=True)):
            if operation in (ops.COPY, ops.MINIMUM, ops.MAXIMUM):
                pairs += [(wire, argument) for argument in arguments]
            elif operation is ops.WHERE:
                pairs += [(wire, argument) for argument in arguments[1:]]
            elif operation in (ops.NEGATIVE, ops.ABS):
                self._negated[wire].append(arguments[0])
                self._negated[arguments[0]].append(wire)
            elif operation in (ops.ADD, ops.SUBTRACT):
                first, second = arguments
                terms = _Sum(wire, first, second) if operation is ops.ADD else _Sum(first, wire, second)
                for term in terms:
                    self._sums[term].append(terms)
        for one, other in pairs:
            self._alike[one].append(other)
            self._alike[other].append(one)

    def _follows(self, wire: int, unit: str) -> Iterator[tuple[int, str]]:
        """The units that other wires have, if this one has that."""
        yield from ((other, unit) for other in self._alike.get(wire, ()))
        if not _has_zero(unit):
            yield from ((other, unit) for other in self._negated.get(wire, ()))
        for terms in self._sums.get(wire, ()):
            yield from self._of_sum(terms)

    def _of_sum(self, terms: _Sum) -> Iterable[tuple[int, str]]:
        units = [self.of_wire(term) for term in terms]
        if level := next(filter(_has_zero, units), ""):  # a level is another level plus a difference
            roles = (level, level, difference(level)), (level, difference(level), level)
            fitting = [
                each
                for each in roles
                if all(unit in ("", own) for unit, own in zip(units, each, strict=True))
            ]
            return zip(terms, fitting[0], strict=True) if len(fitting) == units.count("") == 1 else ()
        *given, result = sorted(terms)
        if unit := self.of_wire(result):
            # A difference may be that of two levels, or of two other differences.
            return () if unit.startswith(DIFFERENCE) else [(term, unit) for term in given]
        # With a term of unknown unit, a criterion such as `flow - 0.02 * duty` would pass for a flow.
        first, *others = [self.of_wire(term) for term in given if term not in self.graph.tape.constants]
        if others == [first] or not (others or first.startswith(DIFFERENCE)):  # 300 + dT is a level
            return [(result, first)]
        return ()

    def _spread(self, pairs: Iterable[tuple[int, str]]) -> None:
        """Give wires their units, and then their neighbours. A wire keeps the first that it gets."""
        constants = self.graph.tape.constants  # one constant serves every value that equals it
        while pairs:
            new = {}
            for wire, unit in pairs:
                if wire not in self._found and wire not in constants:
                    self._found[wire] = new[wire] = unit
            pairs = [pair for wire, unit in new.items() for pair in self._follows(wire, unit)]

    def of_wire(self, wire: int) -> str:
        """The unit of one wire. A fixed number has none."""
        return self._found.get(wire, "")

    def of_ports(self, owner: str) -> dict[str, list[str]]:
        """For each port of a block or a unit, the unit of each entry, also if that is a fixed number."""
        if owner not in self._by_port:
            ports = self.graph.ports(owner)
            fixed = self._fixed(owner, ports)
            self._by_port[owner] = {
                port: fixed.get(port) or self._of(f"{owner}.{port}", value) for port, value in ports.items()
            }
        return self._by_port[owner]

    def of_equipment(self, owner: str, role: str, title: str) -> list[str]:
        """For each entry of one of the "details" or the "profiles" that a piece of equipment declares."""
        value: Wires = getattr(self.graph.equipment[owner], role)[title]
        fixed = _DETAILS.get(title) if role == "details" else None
        if owner in self.graph.built_in:
            return [fixed or built_in_unit(title)] * value.form.size
        for port, units in self.of_ports(owner).items():
            if any(units) and list(self.graph.ports(owner)[port].wires) == list(value.wires):
                return units
        return [self.of_wire(wire) or fixed or "" for wire in value.wires]

    def of_name(self, name: str) -> list[str]:
        """For each entry of what `graph.find` knows, or of the CRITERION."""
        owner, _, port = name.rpartition(".")
        is_part = owner in self.graph.units or owner in self.graph.blocks
        if is_part and port in self.of_ports(owner) and not any(name in each for each in self.graph.values):
            return self.of_ports(owner)[port]
        return self._of(name, described_wires(self.graph, name))

    def _of(self, name: str, value: Wires) -> list[str]:
        description = self.graph.descriptions.get(name, Description())
        if value.form.stream and not description.less_bound:
            return stream_units(value.form)
        units = [self._chosen(wire, self._declared_unit(name, k)) for k, wire in enumerate(value.wires)]
        return [*map(difference, units)] if description.less_bound else units

    def _chosen(self, wire: int, declared: str) -> str:
        found = self.of_wire(wire)
        if declared in ("", KELVIN_OF_EITHER):
            return found or declared
        # What was found may be more exact: a difference, or work and not heat.
        if wire in self._certain or found in (difference(declared), declared + SHAFT):
            return found
        return declared

    @property
    def criterion(self) -> str:
        """The criterion's unit."""
        return next(iter(self.of_name(CRITERION)), "")

    def check(self, name: str) -> None:
        """Refuse a value that is declared in one unit, and that a port gives or takes in another."""
        description, (form, wires) = self.graph.descriptions[name], described_wires(self.graph, name)
        for entry, wire in enumerate(wires):
            declared, certain = description.unit(entry), self._certain.get(wire, "")
            if certain and needs_converting(declared) and (declared, certain) != ("°C", "ΔK"):
                what = "The criterion" if name == CRITERION else repr(form.label(name, entry))
                declared, certain = (measure(unit, DECLARED).label for unit in (declared, certain))
                raise FlowsheetError(
                    f"{what} is declared in {declared}, but is joined to a port that is in {certain}. "
                    f"`unit=` converts nothing. Give the number and its bounds in {certain}, or write the "
                    "conversion as arithmetic."
                )


def check_declared_units(graph: Graph) -> None:
    """Built-in ports are in plain SI units, so only a value in another unit can be mistaken for one."""
    names = [name for name, each in graph.descriptions.items() if any(map(needs_converting, each.units))]
    if names:
        units = WireUnits(graph, ports_only=True)
        for name in names:
            units.check(name)
