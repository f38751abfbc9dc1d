"""The cost of a whole plant."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.design.basis import CostBasis, positive
from blocks.design.compression import add_compression_checks
from blocks.design.duties import Duty, duties_of
from blocks.design.economics import (
    FEES,
    SITE,
    capital_recovery_factor,
    manufacturing_cost,
    net_present_value,
)
from blocks.design.items import SizedItem, add_price
from blocks.design.modules import LATEST_CEPCI, checked_index, module_of
from blocks.design.plant import PlantPiece, analysis, pieces_of
from blocks.design.recovery import HeatTargets
from blocks.design.service import add_service
from blocks.design.sizers import EXCHANGER, PIPEWORK, SIZERS
from blocks.design.utilities import ELECTRICITY, HOURS, annual_cost
from blocks.flowsheet import Flowsheet
from blocks.graph.cost_sheet import CostLine, CostSheet
from blocks.graph.equipment import Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.thermo.component import MissingProperty
from blocks.thermo.limits import literal
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError, listing, suggestion
from ceo.tape.variable import node_on

_LEAP_YEAR = 8784  # h
_SMALL_EXCHANGER = "double pipe"
_FILMS = ("gas_film", "liquid_film", "boiling_film")
_TERM_UNITS = {"electricity": "$/GJ", "hours": "h/y", "years": "y"}


@dataclass(frozen=True)
class PlantCosts:
    """Variables of a flowsheet. The first three are in $, and the next two in $ a year."""

    bare_modules: Scalar
    capital: Scalar  # with contingency and fees: an addition to an existing site
    grass_roots: Scalar  # on a new site
    utilities: Scalar
    annual: Scalar  # the utilities, and the repayment of `capital`
    interest: Scalar
    years: Scalar

    def npv(self, sales: Scalar, raw_materials: Scalar = 0.0, labor: Scalar = 0.0, **terms: Any) -> Scalar:
        """The net present value in $ on a new site, from $ a year. `terms` go to `net_present_value`."""
        margin = sales - manufacturing_cost(self.grass_roots, self.utilities, raw_materials, labor)
        terms = {"interest": self.interest, "years": self.years} | terms
        return net_present_value(self.grass_roots, margin, **terms)

    def totals(self) -> PortValues:
        """The sums of money, by name."""
        names = ("bare_modules", "capital", "grass_roots", "utilities", "annual")
        return {name: getattr(self, name) for name in names}


@block
def _terms(interest: Scalar, years: Scalar, hours: Scalar) -> PortValues:
    require(hours <= _LEAP_YEAR, "hours = {hours:g} is more than a year has.", hours=hours)
    return {"repayment": capital_recovery_factor(interest, years)}


@block
def _not_negative(values: Vector, *, names: tuple[str, ...]) -> PortValues:
    for name, value in zip(names, values, strict=True):
        require(value >= 0, f"{literal(name)} = {{value:g}} must not be negative.", value=value)
    return {}


class _Estimate:
    """Goes through a plant, adds the blocks that size and price it, and keeps a line for each item."""

    def __init__(
        self,
        fs: Flowsheet,
        basis: CostBasis,
        items: Mapping[str, object],
        terms: dict[str, Scalar],
        recovery: HeatTargets | None,
    ) -> None:
        self.fs, self.items, self.recovery = fs, items, recovery
        self.terms = {
            name: self._adjustable(name, value, _TERM_UNITS.get(name)) for name, value in terms.items()
        }
        utilities = [
            each._replace(price=self._adjustable(f"price of {each.name}", each.price, "$/GJ"))
            for each in basis.utilities
        ]
        films = {name: self._adjustable(name, getattr(basis, name), "W/(m² K)") for name in _FILMS}
        self.basis = replace(basis, utilities=utilities, **films)
        self.lines: list[CostLine[Scalar]] = []
        self.factors: dict[str, Scalar] = {}
        self.pipework: list[str] = []
        self.unsized: list[str] = []
        self.known: dict[str, None] = {}  # the names that `items` may have
        self.unsigned = [*self.terms.items(), *self.basis.variables(besides=CostBasis()).items()]

    def _adjustable(self, name: str, value: Scalar, unit: str | None) -> Scalar:
        """A parameter, so that it can be set and the cost's dependence on it is known."""
        return value if isinstance(value, ceo.Var) else self.fs.parameter(name, value, unit=unit)

    def _factor(self, kind: str) -> Scalar:
        """A parameter of 1 on the correlation of one kind, whose slope tells how much its error matters."""
        if kind not in self.factors:
            name = f"factor on {kind}"
            self.factors[kind] = self.fs.parameter(name, 1.0)
            self.unsigned.append((name, self.factors[kind]))
        return self.factors[kind]

    def _basis(self, name: str, inherited: CostBasis) -> CostBasis:
        self.known[name] = None
        basis = inherited.changed(self.items.get(name, {}), f"`items[{name!r}]` of `costs`")
        self.unsigned += basis.variables(besides=inherited).items()
        return basis

    def _item_basis(self, name: str, piece: PlantPiece, basis: CostBasis) -> CostBasis:
        """A part has the options of its equipment, but for those that describe one item."""
        return basis if name == piece.name else self._basis(name, replace(basis, kind=None, capital=None))

    def add(self, piece: PlantPiece) -> None:
        """Price a piece of equipment, and what it uses."""
        add_compression_checks(self.fs, piece)
        basis = self._basis(piece.name, self.basis)
        given = piece.declared.details.get("cost") if basis.capital is None else basis.capital
        if given is not None:
            self._add_given(piece.name, given)
        elif piece.declared.kind in PIPEWORK:
            self.pipework.append(piece.name)
        else:
            self._add_sized(piece, basis)
        for duty in duties_of(self.fs, piece):
            self._add_duty(piece, duty, basis, has_exchanger=given is None)
        if piece.declared.powers and piece.declared.kind not in PIPEWORK:
            power = sum(piece.declared.powers.values())
            self._add_use(piece.name, "electricity", power, self.terms["electricity"])

    def _add_given(self, name: str, cost: Scalar) -> None:
        self.lines.append(CostLine(name, {"capital": cost, "base": cost}, note="cost as given"))

    def _add_sized(self, piece: PlantPiece, basis: CostBasis) -> None:
        sizer = SIZERS.get(piece.declared.kind)
        try:
            items = sizer(self.fs, piece, basis) if sizer else None
        except MissingProperty as error:
            raise MissingProperty(f"{piece.name!r} cannot be sized. {error}") from None
        if items is None:
            self.unsized.append(piece.name)
        for item in items or ():
            self._add_item([item], self._item_basis(item.name, piece, basis))

    def _add_item(self, forms: list[SizedItem], basis: CostBasis) -> None:
        """`forms` are the ways in which one item may be built, each with its weight."""
        if basis.capital is not None:
            self._add_given(forms[0].name, basis.capital)
            return
        unit = None if basis.kind is None else module_of(basis.kind, basis.modules).unit
        fitting = [item.kind for item in forms if basis.modules[item.kind].unit == unit]
        for item in forms:
            # A `kind` is for the exchanger or for the furnace, whichever is measured as it is.
            own = replace(basis, kind=None) if fitting and item.kind not in fitting else basis
            prices = [add_price(self.fs, item, own, self.terms["cepci"])]
            weights = [item.weight]
            if item.kind == EXCHANGER and own.kind is None:
                small = item._replace(kind=_SMALL_EXCHANGER)
                prices.append(add_price(self.fs, small, own, self.terms["cepci"], checks_pressure=False))
                is_small = ceo.where(prices[1].cost < prices[0].cost, 1.0, 0.0)
                weights = [item.weight * (1 - is_small), item.weight * is_small]
            for price, weight in zip(prices, weights, strict=True):
                values = {"size": item.size, "diameter": price.diameter, "count": item.count * basis.count}
                share = weight * self._factor(price.kind)
                values |= {"weight": weight, "capital": share * price.cost, "base": share * price.base}
                module = price.module
                self.lines.append(
                    CostLine(
                        item.name, values, price.kind, price.material, module.unit, module.sizes, item.note
                    )
                )

    def _add_duty(self, piece: PlantPiece, duty: Duty, basis: CostBasis, has_exchanger: bool) -> None:
        is_whole = piece.declared.kind in (Kind.HEATER, Kind.COOLER) and len(piece.declared.duties) <= 1
        name = piece.name if is_whole else f"{piece.name}.{duty.title}"
        basis = self._item_basis(name, piece, basis)
        if not basis.utilities:
            raise InputError(f"No utility can serve the duty of {name!r}: the list `utilities` is empty.")
        service = add_service(self.fs, name, duty, basis)
        if has_exchanger:
            forms = [SizedItem(name, EXCHANGER, service.area, duty.P, weight=1 - service.fired)]
            if any(each.fired for each in basis.utilities):
                heat = ceo.where(service.fired > 0, duty.heat, 0.0)
                forms.append(SizedItem(name, "fired heater", heat, duty.P, weight=service.fired))
            self._add_item(forms, basis)
        if self.recovery is not None and duty.name in self.recovery.duties:
            self._add_use(name, "pooled", service.loads.sum(), 0.0)
        else:
            for utility, load in zip(basis.utilities, service.loads, strict=True):
                self._add_use(name, utility.name, load, utility.price)

    def _add_recovery(self, recovery: HeatTargets) -> Scalar:
        """The cost of what the pooled duties still need, in the form whose kinks a search can lift."""
        use = recovery.cheapest(self.basis.utilities, self.terms["hours"])
        for each in self.basis.utilities:
            self._add_use(f"after recovery: {each.name}", each.name, use.loads[each.name], each.price)
        return use.cost

    def _add_use(self, name: str, utility: str, load: Scalar, price: Scalar) -> None:
        values = {"load": load, "bill": annual_cost(load, price, self.terms["hours"])}
        self.lines.append(CostLine(name, values, utility=utility))

    def _sum(self, key: str) -> Scalar:
        return sum(line.values.get(key, 0.0) for line in self.lines)

    def result(self) -> PlantCosts:
        """The totals."""
        fs, terms = self.fs, self.terms
        if strangers := [name for name in self.items if name not in self.known]:
            name = strangers[0]
            raise InputError(
                f"`items` names {name!r}, but there is no such item. {suggestion(name, self.known)}"
            )
        if self.unsized:
            example = {name: {"capital": 0} for name in self.unsized}
            raise FlowsheetError(
                f"The cost of {listing(self.unsized)} is not known: too little is declared to find a size. "
                f"Give the installed cost in $, if only 0, as in `costs(fs, items={example!r})`. "
                "A block of your own can declare it with `@Equipment(kind, cost='port')`."
            )
        names, values = zip(*self.unsigned, strict=True)
        fs.add("options", _not_negative, values=list(values), names=names)
        repayment = fs.add("terms", _terms, **{name: terms[name] for name in ("interest", "years", "hours")})
        bare, utilities = self._sum("capital"), self._sum("bill")
        if self.recovery is not None:
            utilities = utilities + self._add_recovery(self.recovery)
        capital = (1 + terms["fees"]) * bare
        grass_roots = capital + terms["site"] * self._sum("base")
        annual = repayment.repayment * capital + utilities
        return PlantCosts(bare, capital, grass_roots, utilities, annual, terms["interest"], terms["years"])


def costs(
    fs: Flowsheet,
    *,
    items: Mapping[str, Mapping[str, object]] | None = None,
    recovery: HeatTargets | None = None,
    cepci: Scalar = LATEST_CEPCI,
    hours: Scalar = HOURS,
    electricity: Scalar = ELECTRICITY,
    interest: Scalar = 0.1,
    years: Scalar = 10.0,
    fees: Scalar = FEES,
    site: Scalar = SITE,
    **options: object,
) -> PlantCosts:
    """Size and price all the equipment that has been added so far, and the utilities that it uses.

    `hours` are those of operation in a year, `electricity` is in $/GJ, and the capital is repaid with
    `interest` over `years`. `options`, such as `material` and `utilities`, are the fields of `CostBasis`.
    `items` holds options for single items, by their names in `state.cost_table()`.
    With `recovery=pinch(fs, dT_min)`, utilities are bought only for the heat that cannot be recovered.
    Any number may be a variable.
    """
    terms = {"cepci": positive("cepci", checked_index(cepci)), "hours": positive("hours", hours)}
    terms |= {"years": positive("years", years)}
    others = {"electricity": electricity, "interest": interest, "fees": fees, "site": site}
    terms |= {name: positive(name, value, may_be_zero=True) for name, value in others.items()}
    if of_one_item := options.keys() & {"kind", "capital"}:
        name = min(of_one_item)
        raise InputError(f"`{name}` describes one item. Give it as `items={{'name': {{{name!r}: ...}}}}`.")
    basis = CostBasis().changed(options, "`costs`")
    if items is not None and not isinstance(items, Mapping):
        raise InputError(f"items is {items!r}. Give options by names, as in {{'pump': {{'count': 2}}}}.")
    if recovery is not None and not (isinstance(recovery, HeatTargets) and recovery.duties):
        raise InputError(f"recovery is {recovery!r}. Give the plant's own targets: `pinch(fs, dT_min)`.")

    def estimate() -> PlantCosts:
        if not (pieces := pieces_of(fs)):
            raise FlowsheetError("There is no equipment to price. Call `costs` after the units are added.")
        found = _Estimate(fs, basis, items or {}, terms, recovery)
        for piece in pieces:
            found.add(piece)
        result = found.result()
        seen = tuple(piece.name for piece in pieces)
        sheet = CostSheet(found.lines, result.totals(), tuple(found.pipework), seen, fs.scenario)
        graph = fs.declared
        graph.costs[len(graph.costs)] = sheet.mapped(lambda value: node_on(graph.tape, value))
        return result

    return analysis(fs, "costs", estimate, PlantCosts.totals)
