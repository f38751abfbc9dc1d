"""The statement of a separation: the feed, its products, and what a column costs."""

import copy
import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from blocks import Flowsheet, Stream, units
from blocks.design import costs
from blocks.display.tables import Table, Tabular
from blocks.thermo.model import PropertyModel
from ceo.aliases import Floats, Scalar, Vector
from ceo.errors import InputError, listing, suggestion
from optimize.synthesis.sequences.costing import add_cost
from optimize.synthesis.sequences.splits import LETTERS, Split, all_splits, in_order

CONDENSER_T = 320.0  # K: what cooling water can reach
USUAL_PRESSURES = 101325.0, 2e6  # Pa: no vacuum, and clear of most critical points
MOST_TRAYS = 500  # in a section

Product = str | int | Iterable[str | int]  # a component, or several
BySplit = ArrayLike | Mapping[str, ArrayLike]  # a number or a pair: for all splits, or for each


class Separation(Tabular):
    """A feed that is to be taken apart by simple columns, each with one feed and two products.

    `feed` has a flow in mol/s for each component of `thermo`. `cost(column, **parameters)` gives the annual
    cost of one `Column`, in operations that can be recorded. By default it is `blocks.design.costs`, and
    `parameters` are numbers for its options. `products` lists the components of each product, from the
    lightest; by default each component is one. The products are lettered A, B, C, ...

    Each of the rest is one value, or a mapping from splits such as "A/BC" to values. `pressure` is in Pa, or
    a range (low, high) to choose from; by default the distillate condenses at 320 K. `recovery` is the share
    of each key that leaves at its own end, or a pair (light, heavy). `efficiency` is Murphree's. `max_trays`
    is the most in each section, or a pair (rectifying, stripping); by default it follows from the minimum
    number.
    """

    def __init__(
        self,
        thermo: PropertyModel,
        feed: ArrayLike | Stream,
        cost: Callable[..., Scalar] | None = None,
        *,
        products: Iterable[Product] | None = None,
        pressure: BySplit | None = None,
        recovery: BySplit = 0.98,
        efficiency: BySplit = 1.0,
        max_trays: BySplit | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        name: str = "separation",
    ) -> None:
        if not isinstance(thermo, PropertyModel):
            raise InputError(
                f'thermo = {thermo!r} is not a property model, such as PengRobinson(["propane", ...]).'
            )
        self.thermo, self.cost, self.name = thermo, cost, name
        self.parameters = {key: _numbers(key, value) for key, value in (parameters or {}).items()}
        _check_cost(cost, self.parameters)
        self.feed = self._checked_feed(feed)
        self.products = self._ordered(products)
        self._check_products()
        count = len(self.products)
        self.pressures = _by_split("pressure", pressure, count, None, lambda v: 0 < v[0] <= v[1] < math.inf)
        self.recoveries = _by_split("recovery", recovery, count, 0.98, lambda v: max(v) < 1 < sum(v))
        self.efficiencies = _by_split("efficiency", efficiency, count, 1.0, lambda v: 0 < v[0] == v[1] <= 1)
        self.max_trays = _by_split(
            "max_trays", max_trays, count, None, lambda v: all(1 <= n <= MOST_TRAYS and n % 1 == 0 for n in v)
        )

    def _checked_feed(self, feed: ArrayLike | Stream) -> Floats:
        names = self.thermo.names
        flows = _numbers("feed", feed.flows if isinstance(feed, Stream) else feed)
        if flows.shape != (len(names),) or (flows < 0).any() or not flows.any():
            raise InputError(
                f"feed = {flows.tolist()} must be a flow, not negative, for each of {listing(names)}."
            )
        return flows

    def _ordered(self, products: Iterable[Product] | None) -> list[list[int]]:
        """The components of each product, all from the most volatile."""
        log_k = self._log_k_at_boiling()
        if products is None:
            return [[int(k)] for k in np.argsort(-log_k, kind="stable") if self.feed[k] > 0]
        named = [[product] if isinstance(product, str | int) else product for product in products]
        groups = [sorted(map(self.thermo.index, product), key=lambda k: -log_k[k]) for product in named]
        listed, names = [k for group in groups for k in group], self.thermo.names
        for k, name in enumerate(names):
            if listed.count(k) > 1 or (k not in listed and self.feed[k] > 0):
                raise InputError(f"The component {name!r} is in {listed.count(k)} products. Put it in one.")
        for light, heavy in itertools.pairwise(listed):
            if log_k[light] < log_k[heavy]:
                raise InputError(
                    f"{names[heavy]!r} is more volatile than {names[light]!r}, but comes later. List "
                    f"the products from the lightest: {listing((names[k] for k in np.argsort(-log_k)), 30)}."
                )
        return groups

    def _log_k_at_boiling(self) -> Floats:
        """Rough volatilities where the feed boils at one atmosphere, or at the condenser if warmer."""
        T = CONDENSER_T
        while T < 1000 and self._boiling_pressure(self.feed, T) < USUAL_PRESSURES[0]:
            T += 10
        return np.asarray(self.thermo.estimate_log_k(T, USUAL_PRESSURES[0]), dtype=float)

    def _boiling_pressure(self, flows: Floats, T: float) -> float:
        P = USUAL_PRESSURES[0]
        return float(P * flows @ np.exp(self.thermo.estimate_log_k(T, P)) / flows.sum())

    def _check_products(self) -> None:
        if not 2 <= len(self.products) <= len(LETTERS):
            raise InputError(f"A separation takes 2 to {len(LETTERS)} products, not {len(self.products)}.")
        for letter, product in zip(LETTERS, self.products, strict=False):
            if not self.feed[product].any():
                members = listing(self.thermo.names[k] for k in product)
                raise InputError(
                    f"The feed has none of the product {letter} ({members}), "
                    "so no column can recover it. Give it a flow, or take it out of the products."
                )

    def at(self, values: Mapping[str, ArrayLike]) -> Self:
        """The same separation with another `feed` or other parameters."""
        changed = copy.copy(self)
        changed.parameters = dict(self.parameters)
        for name, value in values.items():
            if name == "feed":
                changed.feed = self._checked_feed(value)
            elif name in self.parameters:
                changed.parameters[name] = _numbers(name, value)
            else:
                raise InputError(
                    f"There is no parameter {name!r}. {suggestion(name, ['feed', *self.parameters])}"
                )
        changed._check_products()
        placed = [k for product in self.products for k in product]
        if strays := [
            name for k, name in enumerate(self.thermo.names) if changed.feed[k] and k not in placed
        ]:
            raise InputError(
                f"The feed now holds {listing(strays)}, which is in no product. Give `products`."
            )
        return changed

    def declare(self, fs: Flowsheet) -> tuple[Vector, dict[str, Vector]]:
        """Make the feed and the cost's parameters into parameters of a flowsheet."""
        feed = fs.parameter("feed", self.feed)
        return feed, {name: fs.parameter(name, value) for name, value in self.parameters.items()}

    def flowsheet(
        self, trays: Mapping[str, tuple[int, int]], pressures: Mapping[str, float] | None = None
    ) -> Flowsheet:
        """One sequence as a flowsheet, from its splits and their rectifying and stripping trays.

        A pressure that may be chosen is a decision.
        """
        pressures = pressures or {}
        counts = {Split.parse(text): pair for text, pair in trays.items()}
        fs = Flowsheet(self.name)
        feed, parameters = self.declare(fs)
        streams: dict[tuple[int, int], Floats] = {(0, len(self.products)): feed}
        annual = []
        for split in in_order(counts, len(self.products)):
            pair, (light, heavy), (low, high) = counts[split], self.keys(split), self.pressure_range(split)
            if np.shape(pair) != (2,) or min(pair) < 1:
                raise InputError(
                    f"The trays of {split} are {pair!r}. Give two counts: (rectifying, stripping)."
                )
            P = pressures.get(str(split), self.first_pressure(split))
            unit = fs.add(
                str(split),
                units.column,
                feed=streams[split.group],
                P=fs.decision(f"pressure of {split}", P, low, high) if low < high else P,
                efficiency=self.efficiencies[split][0],
                trays=sum(pair),
                feed_tray=pair[0] + 1,
                thermo=self.thermo,
                light_key=light,
                heavy_key=heavy,
                light_recovery=self.recoveries[split][0],
                heavy_recovery=self.recoveries[split][1],
            )
            streams |= zip(split.parts, (unit.distillate.flows, unit.bottoms.flows), strict=True)
            if self.cost is not None:
                annual.append(add_cost(fs, f"cost of {split}", self.cost, parameters, unit, sum(pair)))
        if strangers := [text for text in pressures if text not in map(str, counts)]:
            raise InputError(
                f"There are pressures for {listing(strangers)}, which the sequence does not hold."
            )
        fs.minimize(costs(fs, **parameters).annual if self.cost is None else sum(annual), label="annual cost")
        return fs

    def keys(self, split: Split) -> tuple[int, int]:
        """The components on either side of a split."""
        top, bottom = ([k for k in self.products[p] if self.feed[k] > 0] for p in (split.cut - 1, split.cut))
        return top[-1], bottom[0]

    def nominal_feed(self, first: int, end: int) -> Floats:
        """What a group of products holds if nothing but the keys goes astray in the columns before it."""
        inside = [k for product in self.products[first:end] for k in product]
        flows = np.where(np.isin(np.arange(self.feed.size), inside), self.feed, 0.0)
        if end < len(self.products):
            maker = Split(first, end, len(self.products))
            (light, heavy), (top, bottom) = self.keys(maker), self.recoveries[maker]
            flows[light], flows[heavy] = top * flows[light], (1 - bottom) * self.feed[heavy]
        if first > 0:
            maker = Split(0, first, end)
            (light, heavy), (top, bottom) = self.keys(maker), self.recoveries[maker]
            flows[light], flows[heavy] = (1 - top) * self.feed[light], bottom * flows[heavy]
        return flows

    def pressure_range(self, split: Split) -> tuple[float, float]:
        """The least and the most pressure of a column; equal unless the search is to choose."""
        if (given := self.pressures[split]) is not None:
            return float(given[0]), float(given[1])
        P = self._boiling_pressure(self.nominal_feed(*split.parts[0]), CONDENSER_T)
        P = float(np.clip(float(f"{P:.2g}"), *USUAL_PRESSURES))
        return P, P

    def first_pressure(self, split: Split) -> float:
        """Where the search for a column's pressure starts."""
        return math.sqrt(math.prod(self.pressure_range(split)))

    def tables(self) -> list[Table]:
        """The products and their letters."""
        rows = [
            (letter, ", ".join(self.thermo.names[k] for k in product), self.feed[product].sum())
            for letter, product in zip(LETTERS, self.products, strict=False)
        ]
        return [Table(f"Separation {self.name!r}", ("product", "components", "in the feed, mol/s"), rows)]


def _numbers(name: str, value: object) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} = {value!r} must be finite numbers.")
    return array


def _check_cost(cost: Callable[..., Scalar] | None, parameters: Mapping[str, ArrayLike]) -> None:
    if "feed" in parameters:
        raise InputError("The name 'feed' is taken by the feed itself. Give that parameter another.")
    if cost is None:
        return
    try:
        inspect.signature(cost).bind(None, **parameters)
    except TypeError as error:
        raise InputError(
            f"The cost cannot be called as cost({', '.join(['column', *parameters])}): {error}."
        ) from None


_WANTED = {
    "pressure": "a pressure in Pa, or a range (low, high)",
    "recovery": "a share between 0.5 and 1, such as 0.98, or a pair (light, heavy) with a sum over 1",
    "efficiency": "one number above 0 and up to 1",
    "max_trays": f"a whole number from 1 to {MOST_TRAYS}, or a pair (rectifying, stripping)",
}


def _by_split(
    name: str,
    given: BySplit | None,
    products: int,
    default: float | None,
    valid: Callable[[tuple[float, ...]], bool],
) -> dict[Split, Any]:
    """A setting as a pair of numbers, or None, for every split."""

    def pair(value: object, place: str) -> tuple[float, ...] | None:
        if value is None and default is None:
            return None
        both = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, value)
        if len(both) != 2 or not all(isinstance(v, numbers.Real) for v in both) or not valid(both):
            raise InputError(f"{place} = {value!r} is not usable. Give {_WANTED[name]}.")
        return both

    if not isinstance(given, Mapping):
        return dict.fromkeys(all_splits(products), pair(given, name))
    settings: dict[Split, tuple[float, ...] | None] = dict.fromkeys(all_splits(products), pair(default, name))
    for text, value in given.items():
        if (split := Split.parse(text)) not in settings:
            raise InputError(
                f"{name} is given for {text!r}, but the products end at {LETTERS[products - 1]}."
            )
        settings[split] = pair(value, f"{name} of {text}")
    return settings
