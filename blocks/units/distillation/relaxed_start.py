"""The starter block of a column with reactions or a drum: a plain column first, and then `relaxation`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from blocks.graph.equipment import ColumnLayout
from blocks.graph.ports import PortValues
from blocks.units.distillation.cascade_equations import CascadeEquations
from blocks.units.distillation.drum import Drum, DrumState
from blocks.units.distillation.initialization import start_column
from blocks.units.distillation.mesh import StageData, StageState
from blocks.units.distillation.properties import RecordedModel
from blocks.units.distillation.relaxation import Goal, Load, Profile, Relaxation, StagedUnit
from blocks.units.distillation.specifications import (
    PRODUCT_RATES,
    QUANTITIES,
    TEMPERATURE_WEIGHT,
    Cut,
    Ends,
    Keys,
    distillate_fraction,
    quoted,
)
from ceo.aliases import Floats

_MOST_STEPS, _ONE_TRY = 700, 200  # of Newton's method
_MOST_DEAD_ENDS = 2
_USUAL_REFLUX_RATIO = 3.0


class _Plain(NamedTuple):
    """A plain column to start from. A share of its feed may be a `seed` of a decanter's reflux key."""

    specified: dict[str, float]
    seed: float = 0.0


def _is_operable(name: str) -> bool:
    return QUANTITIES[name].key is None and QUANTITIES[name].kind != "temperature"


class _Start:
    """One search for a column. `plain` is what `start_column` takes."""

    def __init__(self, cascade: StagedUnit, drum: Drum | None, plain: dict[str, Any]) -> None:
        self.cascade, self.drum, self.plain = cascade, drum, plain
        self.layout: ColumnLayout = plain["layout"]
        self.wanted = dict(zip(plain["names"], plain["targets"], strict=True))
        self.keys, self.given = Keys(*plain["keys"]), StageData(*cascade.load.data.T)
        self.decants = drum is not None and drum.reflux_key is not None
        self.steps_left = _MOST_STEPS
        self.last: Profile | None = None  # the last profile that was tried
        self.nearest: Profile | None = None  # of those that solve the column, with other specifications

    def ends(self, profile: Profile) -> Ends:
        """Those of a profile, which may be complex."""
        states, size = profile.states, self.cascade.size
        top, bottom = StageState.unpacked(states[0]), StageState.unpacked(states[-1])
        distillate, duty, bottoms = top.V * top.y, profile.handles[0], bottom.L * bottom.x
        sides = self.given.liquid_draw @ states[:, :size] + self.given.vapor_draw @ states[:, size : 2 * size]
        if self.drum is not None:
            drum = DrumState(*top)
            distillate, duty, sides = drum.distillate, drum.duty, sides + drum.vent
        made = (distillate + bottoms + sides).sum() - 1
        return Ends(
            distillate, bottoms, top.L, bottom.V, duty, profile.handles[1], sides, top.T, bottom.T, made
        )

    def values(self, profile: Profile, names: list[str]) -> dict[str, float]:
        """What some quantities are."""
        return {name: float(QUANTITIES[name].value(self.ends(profile), self.keys)) for name in names}

    def goal(self, specified: dict[str, float]) -> Goal:
        """Purities and recoveries are followed by the logarithm of their odds, and the others as they are."""

        def level(ends: Ends, name: str, target: float) -> Any:
            quantity = QUANTITIES[name]
            a, b = quantity.terms(ends, self.keys)
            if quantity.key is not None:
                return np.log(a / b * (1 - target) / target)
            miss = a / (a + b if quantity.kind == "share" else b) / target - 1
            return miss * TEMPERATURE_WEIGHT if quantity.kind == "temperature" else miss

        def levels(profile: Profile) -> Any:
            ends = self.ends(profile)
            return np.array([level(ends, name, target) for name, target in specified.items()])

        return Goal(levels, all(map(_is_operable, specified)))

    def plain_columns(self) -> Iterator[_Plain]:
        """The likeliest first."""
        drawn = self.given.liquid_draw.sum() + self.given.vapor_draw.sum()
        top = distillate_fraction(self.plain["names"], self.plain["targets"], drawn)
        shares = (
            [0.5, 0.25, 0.75, 0.9] if top is None else [np.clip(top / (1 - drawn), 0.001, 0.95), 0.5, 0.2]
        )
        if self.decants:
            # A distillate of less than the key that is fed leaves some key to spare, and so two liquids.
            assert self.drum is not None
            usual = 0.1 if top is None else shares[0]
            small = np.clip(self.cascade.load.feeds[:, self.drum.reflux_key].sum(), 1e-5, usual)
            for share, seed in ((small, 0.0), (usual, 0.5 * usual), (0.1 * small, 0.0), (small, 0.3)):
                specified = {"distillate_fraction": share * (1 - drawn) * (1 - seed)}
                if self.layout.heated[1]:
                    specified = {"reflux_ratio": max(_USUAL_REFLUX_RATIO, 0.5 / share)} | specified
                yield _Plain(specified, seed)
            return
        needs_reaction = self.cascade.holdups is not None and not self.goal(self.wanted).operable
        if not needs_reaction and (top is None or 0 < top < 1 - drawn):
            yield _Plain(self.wanted)
        ratio = self.wanted.get("reflux_ratio", _USUAL_REFLUX_RATIO)
        if all(self.layout.heated):
            for share in shares:
                yield _Plain({"reflux_ratio": ratio, "distillate_fraction": share * (1 - drawn)})
            yield _Plain({"reflux_ratio": 3 * ratio, "distillate_fraction": shares[0] * (1 - drawn)})
        elif any(self.layout.heated):
            for ratio in (1.0, 0.3, 3.0):
                yield _Plain({"reflux_ratio" if self.layout.heated[0] else "boilup_ratio": ratio})

    def _seeded(self, seed: float) -> tuple[dict[str, Any], Load]:
        """The column with some of its feed replaced by the reflux key, which enters the top tray."""
        plain, size = dict(self.plain), self.cascade.size
        if not seed:
            return plain, self.cascade.load
        assert self.drum is not None
        key, (feeds, data) = np.eye(size)[self.drum.reflux_key], self.cascade.load
        condensed = DrumState(*StageState.unpacked(self.cascade.drum_row(np.hstack([key, 1, 0, 0]), 0.0)[0]))
        load = Load((1 - seed) * feeds, data.copy())
        given = StageData(*load.data.T)
        for amounts in (given.heat, given.liquid_draw, given.vapor_draw):
            amounts *= 1 - seed
        load.feeds[1] += seed * key
        given.heat[1] -= seed * condensed.duty  # the vapour had no enthalpy
        plain["feeds"] = np.vstack([(1 - seed) * plain["feeds"], seed * key])
        plain["vapor_fractions"] = np.append(plain["vapor_fractions"], condensed.vapor_fraction)
        plain["feed_stages"] = np.append(plain["feed_stages"], 1)
        return plain | {"heats": (1 - seed) * plain["heats"], "data": load.data}, load

    def solve_plain(self, column: _Plain) -> tuple[Profile, Load] | None:
        """A plain column, with its condenser in the form of the drum. None if it was not found."""
        plain, load = self._seeded(column.seed)
        names, targets = tuple(column.specified), np.array(list(column.specified.values()))
        given = StageData(*load.data.T)
        if any(name in PRODUCT_RATES for name in names):
            top = distillate_fraction(names, targets, given.liquid_draw.sum() + given.vapor_draw.sum())
            overhead = Cut.unpacked(plain["cut"]).overhead
            plain["cut"] = np.hstack(Cut.beside(load.feeds.sum(axis=0), overhead, top))
        plain |= {"names": names, "targets": targets}
        found = start_column(**plain)
        states, handles = np.array(found["stages"]), np.array(found["duties"])
        if self.drum is not None:
            x, y, _, T, _, L, V, h, _ = StageState.unpacked(states[0])
            states[0] = np.hstack(DrumState(x, V * y, 0 * y, T, handles[0], L, V, h, 0.0))
            handles[0] = 0.0 if self.decants else L / (L + V)
        self.last = self.last or Profile(states, handles)
        return None if "remark" in found else (Profile(states, handles), load)

    def relax(self, start: Profile, first_load: Load | None, specified: dict[str, float]) -> Profile | None:
        """The column with these specifications, if it can be reached from the start."""
        relaxation = Relaxation(self.cascade, start, first_load, self.goal(specified))
        reached = relaxation.run(min(_ONE_TRY, self.steps_left))
        self.steps_left -= relaxation.steps
        if reached or first_load is None:
            self._note(relaxation.profile)
        return relaxation.profile if reached else None

    def _note(self, profile: Profile) -> None:
        levels = self.goal(self.wanted).levels
        if self.nearest is None or np.abs(levels(profile)).sum() < np.abs(levels(self.nearest)).sum():
            self.nearest = profile

    def _held(self, start: Profile) -> list[dict[str, float]]:
        """Specifications that keep the flows of a plain column."""
        if self.decants:
            choices = [["distillate_fraction"], ["boilup"]] if self.layout.heated[1] else []
        elif all(self.layout.heated):
            choices = [["reflux_ratio", "distillate_fraction"], ["reflux_ratio", "boilup_ratio"]]
        elif any(self.layout.heated):
            choices = [["reflux_ratio" if self.layout.heated[0] else "boilup_ratio"]]
        else:
            choices = []
        return [self.values(start, names) for names in choices]

    def search(self) -> Profile | None:
        """The column that was asked for, or None."""
        dead_ends = 0  # columns that were found, but did not lead on to the specifications
        for column in self.plain_columns():
            if self.steps_left <= 0 or dead_ends == _MOST_DEAD_ENDS:
                break
            if (solved := self.solve_plain(column)) is None:
                continue
            (start, load), held = solved, self._held(solved[0])
            goes_straight = column.specified is self.wanted or not held
            if goes_straight and (found := self.relax(start, load, self.wanted)):
                return found
            on_the_way = next(filter(None, (self.relax(start, load, each) for each in held)), None)
            if on_the_way is not None:
                if found := self.relax(on_the_way, None, self.wanted):
                    return found
                dead_ends += 1
        return None

    def remark(self) -> str:
        """Why no column was found."""
        if self.decants:
            advice = "The overhead must split in two liquids: feed more entrainer, or take less distillate."
        elif self.cascade.holdups is not None:
            advice = "Check the rate, which must vanish with each reactant, and the holdup. Or ask for less."
        else:
            advice = "Enough of the overhead must condense: lower condenser_T, or take less distillate."
        names, rate = list(self.wanted), self.plain["rate"]
        remark = f"No column was found with {quoted(names, self.wanted.values(), rate)}."
        if self.nearest is not None:
            remark += f" The nearest has {quoted(names, self.values(self.nearest, names).values(), rate)}."
        return f"{remark} {advice}"


def start_by_relaxation(
    stage_feeds: Floats,
    holdups: Floats | None = None,
    rate_constants: Floats | None = None,
    cooling: float | None = None,
    *,
    equations: CascadeEquations,
    drum: Drum | None,
    free: tuple[bool, bool],
    model: RecordedModel,
    names: tuple[str, ...],
    layout: ColumnLayout,
    **inputs: Any,
) -> PortValues:
    """As `start_column`, whose `inputs` it takes. The `duties` are the handles of a `Profile`."""
    plain: dict[str, Any] = inputs | {"model": model, "names": names, "layout": layout}
    if not inputs["running"]:
        return start_column(**plain)
    load = Load(np.maximum(stage_feeds, 0), np.array(inputs["data"]))
    constants = None if rate_constants is None else np.asarray(rate_constants)
    start = _Start(
        StagedUnit(equations, inputs["constants"], load, free, holdups, constants, cooling), drum, plain
    )
    with np.errstate(all="ignore"):
        found = start.search()
        remark = {} if found else {"remark": start.remark()}
    profile = found or start.nearest or start.last
    assert profile is not None
    return {"stages": profile.states, "duties": profile.handles} | remark
