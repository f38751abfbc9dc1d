"""Where the pairs of NRTL and UNIQUAC come from: a sound row of a table, or a fit to another source."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

import ceo
from blocks.thermo.activity import Raoult
from blocks.thermo.binary_parameters import Pair, PairMatrix, PairValues, given_entries
from blocks.thermo.component import Component, MissingProperty
from blocks.thermo.data.installed import looked_up
from blocks.thermo.data.pairs import TABLE, binary_parameter
from blocks.thermo.data.ranking import ESTIMATED
from blocks.thermo.data.standard_state import ATMOSPHERE
from blocks.thermo.henry import Gases
from blocks.thermo.miscibility import doubts_about, known_split
from blocks.thermo.unifac import UNIFAC
from blocks.thermo.vetting import PREDICTION, LogGamma, Panel, sampled, wilson
from ceo.aliases import Floats, Matrix, Scalar, Vector
from ceo.errors import listing

_FITTED_SHARES = (0.005, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995)  # of the first component
_FITTED_AT = [np.array([x, 1 - x]) for x in _FITTED_SHARES]
_STABLE_AT = np.linspace(0.04, 0.96, 24)
_LEAST_RISE, _STIFF = 0.015, 100.0  # a margin against a split between the probes, and the weight of a breach
_NEAR_A_SPLIT = 0.5  # with larger rises a fit needs no guard
_COOL = 298.0  # K
_KINDS: dict[str, Callable[..., "FittedLiquid"]] = {}  # the models that have a table, by its name
_BOTH = (0, 1)  # the pair of a model that has no other


def _rises(binary: Raoult, T: float) -> Floats:
    """d ln(activity) / d ln x of a pair's first component. Where it is negative, the liquid splits."""
    logs = [binary.log_gamma(T, np.array([x, 1 - x]))[0] for x in _STABLE_AT]
    return np.asarray(1 + np.diff(logs) / np.diff(np.log(_STABLE_AT)))


class FittedLiquid(Raoult):
    """A model with the matrices `a` and `b`, whose pairs are given, tabulated or fitted."""

    a: Matrix
    b: Matrix
    _table: ClassVar[str]  # the name of its table of b
    _unsettled: Collection[Pair] = ()  # the pairs for which `_prepare_fit` has something to settle

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_table" in vars(cls):
            _KINDS.setdefault(cls._table, cls)

    def __init__(self, components: Iterable[str | Component], henry: Gases, b: PairValues) -> None:
        self._given_b = b
        super().__init__(components, henry)
        del self._given_b  # its variables would count twice among the model's

    def _described_as_liquids(self) -> set[int]:
        return {k for pair in self._tuned(b=self._given_b) for k in pair}

    def _binary(self, pair: Pair, b: Floats) -> Raoult:
        """This model for one pair alone, with these two entries of b."""
        raise NotImplementedError

    def second_opinion(self, pair: Pair) -> UNIFAC | None:
        """UNIFAC for one pair alone, if it has the groups."""
        with suppress(MissingProperty):
            return UNIFAC([self.components[k] for k in pair], henry=False)
        return None

    def _complete(self, b: PairMatrix, estimate: bool, tuned: Collection[Pair], remedy: str) -> None:
        """Vet the tabulated pairs, and fit the others. The user gives some parameter of those `tuned`."""
        sources = {pair: b.sources[pair] for pair in self.solvent_pairs(b.sources)}
        for pair in [pair for pair, source in sources.items() if source == TABLE]:
            sources[pair] = self._vet(pair, estimate, may_change=pair not in tuned)
        if not estimate and (missing := [self.pair_name(pair) for pair in sources if sources[pair] is None]):
            raise MissingProperty(
                f"{type(self).__name__} has no b for {listing(missing)}. Give "
                f"b={{('one', 'other'): ..., ('other', 'one'): ...}}{remedy}, or estimate=True to fit it to "
                "UNIFAC."
            )
        completed = {pair: source or self._fit_to_unifac(pair) for pair, source in sources.items()}
        self.pair_sources = {**self.pair_sources, **completed}

    def _vet(self, pair: Pair, estimate: bool, may_change: bool) -> str | None:
        """Replace a row by the best that the tables have. Returns its source, or None if it is not used."""
        first, second = (str(self.components[k].cas) for k in pair)
        verdict = _verdict(self._table, first, second)
        if verdict.source is not None and may_change:
            for name, values in verdict.parameters.items():
                getattr(self, name)[pair], getattr(self, name)[pair[::-1]] = values
            return verdict.source
        if not verdict.objection:
            return TABLE
        if estimate:
            return None
        names = tuple(self.names[k] for k in pair)
        raise MissingProperty(
            f"The table's {type(self).__name__} row for {self.pair_name(pair)} is not used: "
            f"{verdict.objection}. Give estimate=True to fit the pair to UNIFAC, or a b that you trust. "
            f"The row has b={{{names!r}: {self.b[pair]:.6g}, {names[::-1]!r}: {self.b[pair[::-1]]:.6g}}}."
        )

    def _prepare_fit(self, pair: Pair, wanted: Floats) -> None:
        """Settle any further parameter of a pair, from the ln gamma that it is to have."""

    def _fit_to_unifac(self, pair: Pair) -> str:
        """Returns the source."""
        unifac = UNIFAC([self.components[k] for k in pair], henry=False).log_gamma
        return f"{ESTIMATED}: fitted to UNIFAC at {self._fit(pair, unifac, unifac)}"

    def _first_boiling_point(self, pair: Pair) -> float:
        """In K, within the range of most measurements."""
        T = np.arange(280.0, 421.0)
        boils = np.max([self.components[k].log_vapor_pressure(T) for k in pair], axis=0) > np.log(ATMOSPHERE)
        return float(T[boils.argmax()] if boils.any() else T[-1])

    def _fit(self, pair: Pair, when_boiling: LogGamma, when_cool: LogGamma) -> str:
        """Fit gammas at the lower of the two boiling points, and at 25 °C. Returns those temperatures."""
        T = self._first_boiling_point(pair)
        wanted = np.array([when_boiling(T, x) for x in _FITTED_AT])
        self._prepare_fit(pair, wanted)
        warm = self._b_over_T(pair, T, wanted, [[0.0, 0.0], [1.0, -1.0], [-1.0, 1.0]])
        both_ways = pair, pair[::-1]
        if T < _COOL + 20 or any(isinstance(self.a[each], ceo.Var) or self.a[each] for each in both_ways):
            self.b[pair], self.b[pair[::-1]] = T * warm
            return f"{T:g} K"
        # With b alone, gammas must grow on cooling, and a miscible pair such as water and isopropanol splits.
        cool = self._b_over_T(pair, _COOL, np.array([when_cool(_COOL, x) for x in _FITTED_AT]), [warm])
        b = (cool - warm) / (1 / _COOL - 1 / T)
        self.b[pair], self.b[pair[::-1]] = b
        self.a[pair], self.a[pair[::-1]] = warm - b / T
        return f"{_COOL:g} and {T:g} K"

    def _tuned(self, **given: PairValues) -> set[Pair]:
        """The pairs for which the user gives any of these parameters as other than 0."""
        entries = (each for name in given for each in given_entries(self, name, given[name], False).items())
        return {(min(pair), max(pair)) for pair, value in entries if isinstance(value, ceo.Var) or value}

    def _least_rises(self, pair: Pair, T: float) -> Floats | None:
        """If the pair mixes at T, by experience or else by UNIFAC, the `_rises` that keep it so."""
        highest, shares = known_split([self.components[k].cas for k in pair])
        if highest:
            return np.array(_LEAST_RISE) if highest >= T and np.isnan(shares[0]) else None
        if (unifac := self.second_opinion(pair)) is None or (rises := _rises(unifac, T)).min() <= 0:
            return None
        return np.minimum(rises, _LEAST_RISE) if rises.min() < _NEAR_A_SPLIT else None

    def _b_over_T(self, pair: Pair, T: float, wanted: Floats, starts: list[Vector]) -> Floats:
        """The two entries that give the pair these ln gamma, but no split where it should mix."""
        from scipy.optimize import least_squares

        least = self._least_rises(pair, T)

        def errors(b: Floats) -> Floats:
            model = self._binary(pair, T * b)
            misses = np.ravel([model.log_gamma(T, x) for x in _FITTED_AT] - wanted)
            if least is None:
                return misses
            return np.append(misses, _STIFF * np.minimum(_rises(model, T) - least, 0.0))

        with np.errstate(all="ignore"):
            fits = [least_squares(errors, start, bounds=(-15, 15)) for start in starts]
        # Of fits that are about as good, the one with the smaller parameters extrapolates better.
        return np.asarray(min(fits, key=lambda fit: fit.cost + 1e-4 * fit.x @ fit.x).x)


class _Verdict(NamedTuple):
    """What speaks against a row, and the best parameters for its pair, both ways, if any are sound."""

    objection: str
    source: str | None
    parameters: dict[str, tuple[float, float]]


def _as_tabulated(kind: str, components: list[Component]) -> FittedLiquid | None:
    """A pair's model, with its row taken on trust."""
    numbers = [component.cas for component in components]
    forth, back = (binary_parameter(kind.lower(), "bij", *order) for order in (numbers, numbers[::-1]))
    if forth and back:
        with suppress(MissingProperty):
            b = [[0.0, forth.value], [back.value, 0.0]]
            return _KINDS[kind](components, b, henry=False)
    return None


def _candidates(
    own: FittedLiquid, kind: str, panel: Panel, opinions: dict[str, LogGamma]
) -> Iterator[tuple[str, str, FittedLiquid]]:
    """The row itself, and then fits to each sound row: its table, the source, and the model."""
    yield kind, TABLE, own
    # A row says little of the cold liquid. Where experience contradicts UNIFAC there, the gammas stay put.
    is_predicted = PREDICTION in opinions and not known_split([c.cas for c in own.components])[0]
    boiling = own._first_boiling_point(_BOTH)
    for table, row in opinions.items():
        if table != PREDICTION and not panel.objection(panel.opinions[table], table):
            model = copy.deepcopy(own)
            if table != kind:
                model._unsettled = [_BOTH]
            cool = opinions[PREDICTION] if is_predicted else partial(_held_at, row, boiling)
            model._fit(_BOTH, row, cool)
            source = f"fitted to {TABLE}'s {table} row"
            if is_predicted:
                source += ", and to UNIFAC when cold"
            yield table, source, model


def _held_at(log_gamma: LogGamma, held: float, T: Scalar, x: Vector) -> Vector:
    return log_gamma(held, x)


@looked_up
def _verdict(kind: str, first: str, second: str) -> _Verdict:
    """On the row for two CAS numbers in the table of "NRTL" or "UNIQUAC"."""
    components = [Component.lookup(cas, estimate=True) for cas in (first, second)]
    models = {name: _as_tabulated(name, components) for name in dict.fromkeys((kind, *_KINDS))}
    if (own := models[kind]) is None:  # it needs sizes that only the user has
        return _Verdict("", None, {})
    unifac = own.second_opinion(_BOTH)
    found: dict[str, LogGamma | None] = {name: model.log_gamma for name, model in models.items() if model}
    found |= {"Wilson": wilson(first, second), PREDICTION: unifac.log_gamma if unifac else None}
    opinions = {name: each for name, each in found.items() if each}
    panel = Panel(components, {name: sampled(each) for name, each in opinions.items()})
    objection, boiling = panel.objection(panel.opinions[kind], kind), own._first_boiling_point(_BOTH)
    best = _Verdict(objection, None, {})
    for table, source, model in _candidates(own, kind, panel, opinions):
        logs = panel.opinions[kind] if model is own else sampled(model.log_gamma)
        if panel.objection(logs, table):
            continue
        matrices = {name: vars(model)[name] for name in ("a", "b", "alpha") if name in vars(model)}
        verdict = _Verdict(objection, source, {name: (m[0, 1], m[1, 0]) for name, m in matrices.items()})
        doubts = doubts_about((first, second), logs, panel.opinions.get(PREDICTION))
        if not any(doubt.T[0] < max(boiling, _COOL) and doubt.T[1] > _COOL - 10 for doubt in doubts):
            return verdict
        if best.source is None:  # it boils as it should, and is refused only where its split is in doubt
            best = verdict
    return best
