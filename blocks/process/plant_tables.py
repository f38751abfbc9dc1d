"""The stream table, the equipment table and the balances."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from blocks.display.amounts import Amount, Phrase, UnitName, amount, joined, quantity, titled
from blocks.display.tables import MOST_ROWS, Table
from blocks.graph.equipment import Kind
from blocks.graph.measures import DECLARED, SHAFT, measure
from blocks.process.equipment import ARITHMETIC, Pipe, PlantItem
from blocks.process.operating_point import CLOSED, Conditions, OperatingPoint

LINE = 110  # characters in a terminal
EXCHANGED = "exchanges"  # the detail that holds the heat which passes between a part's own streams


@dataclass(frozen=True, repr=False)
class StreamTable(Table):
    """Has a row for each stream, for programs. People are shown its `sheet`, with a column for each."""

    sheet: Table = Table("", (), ())  # noqa: RUF009 (it is frozen)
    flows: range = range(0)  # the columns of the components' flows, whose headings have no unit in SI

    def _converted(self, system: str) -> Self:
        table = replace(super()._converted(system), sheet=self.sheet.in_units(system))
        if system in ("SI", DECLARED):
            return table
        label = measure("mol/s", system).label
        columns = [f"{name}, {label}" if k in self.flows else name for k, name in enumerate(table.columns)]
        return replace(table, columns=columns, flows=range(0))

    def _first(self, most: int) -> Table:
        hidden = len(self.rows) - most
        note = f"... and {hidden} more streams, which the CSV has." if hidden > 0 else ""
        return replace(self.sheet.narrowed(range(1, min(most, len(self.rows)) + 1)), note=note)

    def text(self, most: int = MOST_ROWS) -> str:
        """The sheet, with at most so many streams, in parts that fit a terminal."""
        sheet = self._first(most)
        parts = [replace(sheet.narrowed(run), note="") for run in sheet.fitting(LINE)] or [sheet]
        return "\n\n".join(filter(None, [*(part.text(len(part.rows)) for part in parts), sheet.note]))

    def html(self, most: int = MOST_ROWS) -> str:
        """The sheet as HTML, with at most so many streams."""
        return self._first(most).html(len(self.sheet.rows))


def component_names(pipe: Pipe, with_cas: bool = False) -> list[str]:
    """Those of a stream. Names match loosely, so a file also says which substance each was taken for."""
    names = [f"{c.name} ({c.cas})" if c.cas and with_cas else c.name for c in pipe.components]
    return names or [f"flows[{k}]" for k in range(len(pipe.flows))]


def _by_component(pipe: Pipe, found: Conditions, with_cas: bool = False) -> dict[str, float]:
    return dict(zip(component_names(pipe, with_cas), found.flows.tolist(), strict=True))


def _kilo(value: float | None, unit: str) -> float | None:
    """A value in Pa or W as a cell in kPa or kW, as people read them."""
    return None if value is None else Amount(value / 1e3, "k" + unit)


def _properties(found: Conditions, for_people: bool) -> dict[str, float | None]:
    def entry(title: str, value: float | None, unit: str) -> tuple[str, float | None]:
        if for_people and unit in ("Pa", "J/mol", "W"):
            return titled(title, "k" + unit), _kilo(value, unit)
        return titled(title, unit), amount(value, unit)

    return dict(
        [
            entry("vapour fraction", found.vapor_fraction, ""),
            entry("T", found.T, "K"),
            entry("P", found.P, "Pa"),
            entry("molar flow" if for_people else "total", found.total, "mol/s"),
            entry("mass flow", found.mass_flow, "kg/s"),
            entry("enthalpy", found.per_mole(found.enthalpy), "J/mol"),
            entry("enthalpy flow", found.enthalpy, "W"),
        ]
    )


def _keys(rows: Sequence[Mapping[str, object]]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _origin(pipe: Pipe) -> str:
    if pipe.source:
        return pipe.source.equipment.name
    return "feed" if pipe.targets else ""


def _destination(pipe: Pipe) -> str:
    if pipe.targets:
        return ", ".join(end.equipment.name for end in pipe.targets)
    return "product" if pipe.source else ""


def stream_sheet(point: OperatingPoint, pipes: Sequence[Pipe]) -> Table:
    """Some streams as a simulator prints them."""
    streams = [point.streams[pipe] for pipe in pipes]
    properties = [_properties(found, for_people=True) for found in streams]
    flows = [*map(_by_component, pipes, streams)]
    rows: list[Sequence[object]] = [
        ("from", *map(_origin, pipes)),
        ("to", *map(_destination, pipes)),
        ("port", *(pipe.name.rpartition(".")[2] for pipe in pipes)),
    ]
    lines = ((key, *(each[key] for each in properties)) for key in _keys(properties))
    rows += [line for line in lines if any(cell is not None for cell in line[1:])]
    rows.append(("mole fractions", *[None] * len(pipes)))
    for name in _keys(flows):
        rows.append(
            (f"  {name}", *(found.per_mole(its.get(name)) for found, its in zip(streams, flows, strict=True)))
        )
    rows.append((titled("flows", "mol/s"), *[None] * len(pipes)))
    rows += [(f"  {name}", *(amount(its.get(name), "mol/s") for its in flows)) for name in _keys(flows)]
    return Table("Streams", ("stream", *(str(pipe.number) for pipe in pipes)), rows)


def stream_table(point: OperatingPoint) -> StreamTable:
    """A row for each `Stream`. A plant with none gives no rows."""
    properties = [_properties(found, for_people=False) for found in point.streams.values()]
    flows = [_by_component(pipe, found, with_cas=True) for pipe, found in point.streams.items()]
    vapor, *conditions, mass, molar, heat = _properties(Conditions(np.zeros(0), 0, 0), for_people=False)
    components, more = _keys(flows), (vapor, mass, molar, heat)
    rows = [
        (
            *(pipe.name, ", ".join(pipe.receivers), *map(own.get, conditions)),
            *(amount(its.get(name), "mol/s") for name in components),
            *(
                pipe.number,
                _origin(pipe),
                *map(own.get, more),
                *(found.per_mole(its.get(name)) for name in components),
            ),
        )
        for (pipe, found), own, its in zip(point.streams.items(), properties, flows, strict=True)
    ]
    first = 2 + len(conditions)
    fractions = (f"mole fraction of {name}" for name in components)
    return StreamTable(
        "Streams",
        ("stream", "to", *conditions, *components, "number", "from", *more, *fractions),
        rows,
        Phrase("Flows are in ", UnitName("mol/s"), "."),
        sheet=stream_sheet(point, list(point.streams)),
        flows=range(first, first + len(components)),
    )


def _numbers(pipes: dict[str, Pipe]) -> str:
    return ", ".join(str(pipe.number) for pipe in pipes.values())


def _details(point: OperatingPoint, part: PlantItem) -> str:
    declared = point.equipment(part)
    words = [f"{declared.layout.trays} trays"] if declared.layout else []
    for title, value in declared.details.items():
        if part.declared.details[title].form.size == 1 and title != EXCHANGED:
            figure, (unit,) = np.asarray(value).item(), point.units.of_equipment(part.name, "details", title)
            shown = quantity(figure / 1e3, "k" + unit) if unit in ("W", "W/K") else quantity(figure, unit)
            words.append(Phrase(title.replace("_", " "), " ", shown))
    return joined(", ", words)


def _exchanged(point: OperatingPoint, part: PlantItem) -> float | None:
    """The heat that passes between its own streams."""
    declared = point.equipment(part)
    if np.size(declared.details.get(EXCHANGED, ())) == 1:
        return float(np.asarray(declared.details[EXCHANGED]).item())
    curves = [abs(curve.duty) for curve in declared.heat_curves.values()]
    return max(curves) if curves and declared.kind is Kind.EXCHANGER else None


def _equipment_rows(point: OperatingPoint, part: PlantItem) -> Iterator[Sequence[object]]:
    """A column has a further row for each of its duties, and so has anything else with more than one."""
    heats, power, implied = point.energy(part)
    itemized = len(heats) > 1 or part.declared.kind == Kind.COLUMN
    duty = sum(heats.values()) if heats and not itemized else None
    details = "duty implied by its T and P" if implied else _details(point, part)
    if not heats and (duty := _exchanged(point, part)) is not None:
        details = joined(", ", [*filter(None, ["duty between its own streams", details])])
    ends = _numbers(part.inlets), _numbers(part.outlets)
    yield part.name, part.type.replace("_", " "), *ends, _kilo(duty, "W"), _kilo(power, "W" + SHAFT), details
    on_trays = part.declared.layout.heats if part.declared.layout else {}
    if itemized:
        for title, heat in heats.items():
            kind = "heat on a tray" if title in on_trays else title.replace("_", " ")
            yield f"{part.name}.{title}", kind, "", "", _kilo(heat, "W"), None, ""


def equipment_table(point: OperatingPoint, only: Sequence[PlantItem] = ()) -> Table:
    """A row for each piece of equipment, and for each condenser and reboiler."""
    parts = only or (point.process.equipment if point.streams else ())
    rows = [row for part in parts for row in _equipment_rows(point, part)]
    headings = ("unit", "type", "in", "out", titled("duty", "kW"), titled("power", "kW" + SHAFT), "details")
    return Table(
        "Equipment", headings, rows, "Duties and powers are positive into the streams." if rows else ""
    )


def _declared_profiles(point: OperatingPoint, part: PlantItem) -> Table:
    profiles = point.profiles(part)
    headings = [label for title, its in profiles.items() for label in point.profile_labels(part, title)]
    units = [
        unit
        for title, its in profiles.items()
        for unit in point.units.of_equipment(part.name, "profiles", title)[: its[0].size]
    ]
    numbers = np.hstack([its.reshape(len(its), -1) for its in profiles.values()]).tolist()
    rows = [(k, *map(amount, row, units)) for k, row in enumerate(numbers)]
    return Table(f"Profiles of {part.name}", ("place", *headings), rows, names_units=True)


def profile_table(point: OperatingPoint, part: PlantItem, phases: str = "xy") -> Table:
    """The profiles of a piece of equipment. A rigorous column has the mole fractions of those `phases`."""
    profiles, layout = point.profiles(part), point.equipment(part).layout
    extracts = part.declared.kind == Kind.EXTRACTOR and part.name in point.units.graph.built_in
    if layout is None and not extracts:
        return _declared_profiles(point, part)
    flows = ("raffinate", "extract") if extracts else ("liquid", "vapour")
    names = component_names(next(iter(part.outlets.values())))
    columns = {"T": ("K", profiles["T"]), "P": ("kPa", profiles["P"] / 1e3)}
    for title, port in zip(flows, "LV", strict=True):
        columns[title] = "mol/s", profiles[port]
    for phase in phases:
        columns |= {f"{phase} {name}": ("", its) for name, its in zip(names, profiles[phase].T, strict=True)}
    note = f"x is the mole fraction in the {flows[0]}" + (
        f", and y in the {flows[1]}." if "y" in phases else "."
    )
    if np.any(profiles.get("minor_liquid", 0.0)):
        columns["minor liquid"] = "", profiles["minor_liquid"]
        note += " Two liquids count together, and the minor one has that share of their moles."
    for number, extent in enumerate(np.transpose(profiles.get("extent", [])), 1):
        columns[f"reaction {number}"] = "mol/s", extent
    titles = layout.titles if layout else [f"stage {k + 1}" for k in range(len(profiles["T"]))]
    rows = [
        (
            title,
            *(None if np.isnan(its[k]) else amount(float(its[k]), unit) for unit, its in columns.values()),
        )
        for k, title in enumerate(titles)
    ]
    return Table(f"Profiles of {part.name}", ("stage", *columns), rows, note, names_units=True).named()


def process_tables(point: OperatingPoint) -> list[Table]:
    """The streams, the equipment and the balances, if the plant has them."""
    tables = stream_table(point), equipment_table(point), balance_table(point)
    return [table for table in tables if table.rows]


class _Balance(NamedTuple):
    """A conserved quantity: how much of it each pipe carries, and how much each piece of equipment adds."""

    name: str
    unit: str
    carried: dict[Pipe, float]  # lacks the pipes that have no data for it
    added: dict[PlantItem, float]


def _balances(point: OperatingPoint) -> Iterator[_Balance]:
    streams, equipment = point.streams.items(), point.process.equipment
    masses = {pipe: found.mass_flow for pipe, found in streams if found.mass_flow is not None}
    yield _Balance("mass", "kg/s", masses, dict.fromkeys(equipment, 0.0))
    enthalpies = {pipe: found.enthalpy / 1e3 for pipe, found in streams if found.enthalpy is not None}
    yield _Balance("heat", "kW", enthalpies, {part: point.energy(part).total / 1e3 for part in equipment})
    flows = {pipe: _by_component(pipe, found) for pipe, found in streams}
    for name in _keys(list(flows.values())):
        carried = {pipe: its.get(name, 0.0) for pipe, its in flows.items()}
        made = {part: _gain(part, carried) if part.declared.reacts else 0.0 for part in equipment}
        yield _Balance(name, "mol/s", carried, made)


def _gain(part: PlantItem, carried: dict[Pipe, float]) -> float:
    return math.fsum(
        [*(carried[p] for p in part.outlets.values()), *(-carried[p] for p in part.inlets.values())]
    )


def balance_table(point: OperatingPoint) -> Table:
    """Feeds, plus what equipment adds, less products. A balance that is open names where most of it goes."""
    equipment, rows = point.process.equipment, []
    pipes = [pipe for pipe in point.streams if pipe.source or pipe.targets]
    notes = ["Added are the duties and powers, and what reactors make."]
    unknown = {
        part.name for part in equipment if part.declared.kind == Kind.OTHER and part.type != ARITHMETIC
    }
    undeclared: dict[str, None] = {}  # where a balance is open
    balances = _balances(point) if pipes else ()
    for name, unit, carried, sources in balances:
        if any(pipe not in carried for pipe in pipes):
            notes.append(f"There is no {name} balance: some stream lacks the data for it.")
            continue
        fed = math.fsum(carried[pipe] * len(pipe.targets) for pipe in pipes if not pipe.source)
        left = math.fsum(carried[pipe] for pipe in pipes if not pipe.targets)
        added = math.fsum(sources.values())
        # A closed cycle has no feed, so the gap is measured by the most that passes anywhere.
        size = max([*(abs(carried[pipe]) for pipe in pipes), *map(abs, sources.values())])
        gaps = {part.name: abs(_gain(part, carried) - sources[part]) for part in equipment}
        gaps |= {
            f"stream {p.number}, taken twice": abs(carried[p]) for p in pipes if p.source and p.targets[1:]
        }
        gap, worst = fed + added - left, max(gaps, key=gaps.__getitem__)
        closure = "closed" if gaps[worst] <= CLOSED * size else f"open, most at {worst}"
        if closure != "closed" and worst in unknown:
            undeclared[worst] = None
        sums = (Amount(each, unit) for each in (fed, added, left))
        share = Amount(abs(gap) / (size or 1.0), digits=2)
        rows.append((titled(name, unit), *sums, Amount(gap, unit, digits=2), share, closure))
    for name in undeclared:
        notes.append(f"If {name} heats, does work or reacts, declare that with `@Equipment`.")
    headings = ("balance", "feeds", "added", "products", "gap", "relative", "closure")
    return Table("Balances", headings, rows, " ".join(notes) if pipes else "")


def open_balances(point: OperatingPoint) -> list[str]:
    """A sentence for the mass and for the heat balance, if it does not close."""
    found = {str(row[0]).partition(",")[0]: str(row[-1]) for row in balance_table(point).rows[:2]}
    return [
        f"The {name} balance is {found[name]}. The table of balances has the figures."
        for name in ("mass", "heat")
        if found.get(name, "closed") != "closed"
    ]
