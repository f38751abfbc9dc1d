"""The steps that add a rigorous column's blocks to a flowsheet."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.black_box import starter
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import ColumnLayout
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.units.distillation.cascade import add_cascade
from blocks.units.distillation.cascade_equations import cascade_equations
from blocks.units.distillation.drum import Drum, reflux_drum
from blocks.units.distillation.initialization import compile_starter_ahead, start_column
from blocks.units.distillation.mesh import StageData
from blocks.units.distillation.phase_models import Contact
from blocks.units.distillation.ports import (
    ColumnFeed,
    add_liquid_product,
    add_vapor_product,
)
from blocks.units.distillation.properties import recorded
from blocks.units.distillation.relaxed_start import start_by_relaxation
from blocks.units.distillation.stage import specifications, stage
from blocks.units.distillation.whole_trays import TrayMasks
from blocks.units.reactors.kinetics import ReactionKinetics
from ceo.aliases import Matrix, Scalar, Vector


class Cooling(NamedTuple):
    """A condenser that is a drum, with its `condenser_T` or its `subcooling`."""

    drum: Drum
    amount: Scalar


class Reacting(NamedTuple):
    """The reactions of a column. The `holdups` are for one mole of feed, and 0 where a stage `holds` none."""

    kinetics: ReactionKinetics
    holdups: Vector
    constants: Vector
    holds: list[bool]

    def on_stage(self, k: int) -> PortValues:
        """What the block of a stage is told. The rate is not even evaluated where nothing reacts."""
        if not self.holds[k]:
            return {}
        return {"kinetics": self.kinetics, "holdup": self.holdups[k], "constants": self.constants}


class StageProfiles(NamedTuple):
    """A row for each stage from the top. The flows are for one mole of feed."""

    T: Vector
    L: Vector
    V: Vector
    x: Matrix
    y: Matrix
    vapor_enthalpy: Vector  # J/mol
    vapor_T: Vector
    minor_liquid: Vector  # the share of the lesser liquid, where there are two
    leaving: dict[str, Vector]  # the component flows of each product
    extent: Matrix | None
    drum: Outputs | None


@dataclass(frozen=True)
class ColumnBuilder:
    """The steps that add a column's blocks. `inputs` are those of the column, for one mole of feed."""

    fs: Flowsheet
    thermo: PropertyModel
    contact: Contact
    layout: ColumnLayout
    inputs: Outputs
    specified: tuple[str, ...]
    keys: Matrix
    masks: TrayMasks
    free: tuple[bool, bool]  # the ends that take a specification
    cooling: Cooling | None
    reacting: Reacting | None

    @property
    def _specifications(self) -> PortValues:
        """What both the starter and the block of specifications are told."""
        return {
            "keys": self.keys,
            "targets": self.inputs.unit_targets,
            "cut": self.inputs.cut,
            "running": self.inputs.running,
            "rate": self.inputs.rate,
            "names": self.specified,
        }

    def stage_data(
        self, P: list[Scalar], efficiency: list[Scalar], existence: list[Scalar]
    ) -> tuple[Matrix, list[StageData]]:
        """The feed of each stage, and all else that is given of it but the duties of the ends."""
        layout, inputs = self.layout, self.inputs
        fed = ceo.zeros((len(P), len(self.thermo.components)))
        heat, liquid, vapor = ceo.zeros((3, len(P)))
        for name, flows, enthalpy in zip(layout.feeds, inputs.feeds, inputs.feed_enthalpies, strict=True):
            for k, share in self.masks.feed_shares[name].items():
                fed[k] += share * flows
                heat[k] += share * enthalpy
        for k, duty in zip(layout.heats.values(), inputs.unit_heats, strict=True):
            heat[k] += duty
        for (k, phase), share in zip(layout.draws.values(), inputs.unit_draws, strict=True):
            (liquid if phase == "liquid" else vapor)[k] += share
        has_vapor = layout.condenser in (None, "partial") or (self.cooling and self.cooling.drum.vents)
        condenses = [float(k == 0 and not has_vapor) for k in range(len(P))]
        return fed, [*map(StageData, heat, P, efficiency, existence, condenses, liquid, vapor)]

    def add_starter(self, feeds: Sequence[ColumnFeed], stage_feeds: Matrix, data: list[StageData]) -> Outputs:
        """Add the block that guesses the `stages` and the `duties`."""
        compile_starter_ahead()
        shapes = {"stages": (len(data), 3 * len(self.thermo.components) + 6), "duties": (2,)}
        is_plain = self.reacting is None and self.cooling is None
        return self.fs.add(
            "start",
            starter(start_column if is_plain else start_by_relaxation, shapes),
            feeds=self.inputs.feeds,
            vapor_fractions=[feed.vapor_fraction for feed in feeds],
            feed_stages=[self.masks.at_feed(name, range(len(data))) for name in self.layout.feeds],
            heats=self.inputs.unit_heats,
            data=ceo.array([list(each) for each in data]),
            constants=np.array(self.thermo.variables_inside()),
            model=recorded(self.thermo, self.contact),
            layout=self.layout,
            **self._specifications,
            **({} if is_plain else self._for_relaxation(stage_feeds)),
        )

    def _for_relaxation(self, stage_feeds: Matrix) -> PortValues:
        drum, cooling = self.cooling or (None, None)
        kinetics, holdups, constants, _ = self.reacting or (None, None, None, None)
        shape = None if constants is None else np.shape(constants)
        given = {
            "stage_feeds": stage_feeds,
            "holdups": holdups,
            "rate_constants": constants,
            "cooling": cooling,
        }
        equations = cascade_equations(self.thermo, self.contact, kinetics, shape, drum)
        given = {name: value for name, value in given.items() if value is not None}
        return given | {"equations": equations, "drum": drum, "free": self.free}

    def add_stages(
        self, feeds: Matrix, data: list[StageData], duties: Vector, guesses: Matrix
    ) -> StageProfiles:
        """Add a block for each stage, and join each to its neighbours."""
        fs, titles, size = self.fs, self.layout.titles, len(self.thermo.components)
        data = list(data)
        for end, duty in compress(((0, -duties[0]), (-1, duties[1])), self.layout.heated):
            data[end] = data[end]._replace(heat=data[end].heat + duty)
        shares = [share for each in data for share in (each.efficiency, each.existence)]
        ideal = all(not isinstance(share, ceo.Var) and share == 1 for share in shares)
        first = 0 if self.cooling is None else 1  # a drum is no stage
        vapor_P = _vapor_pressures(data)

        def add_stage(place: int, above: Vector, below: Vector) -> Outputs:
            k = first + place
            return fs.add(
                titles[k],
                stage,
                above=above,
                below=below,
                feed=feeds[k],
                data=list(data[k]),
                running=self.inputs.running,
                start=guesses[k],
                vapor_P=vapor_P[k],
                thermo=self.thermo,
                ideal=ideal,
                contact=self.contact,
                **(self.reacting.on_stage(k) if self.reacting else {}),
            )

        if self.cooling is None:
            return self._profiles(add_cascade(fs, titles, size, add_stage), None)
        overhead = fs.recycle(f"vapor from {titles[1]}", np.zeros(size + 3))
        drum = fs.add(
            titles[0],
            reflux_drum,
            vapor=overhead,
            P=data[0].P,
            cooling=self.cooling.amount,
            reflux_share=duties[0],
            running=self.inputs.running,
            thermo=self.thermo,
            drum=self.cooling.drum,
        )
        stages = add_cascade(fs, titles[1:], size, add_stage, reflux=drum.liquid)
        fs.connect(stages[0].vapor, overhead)
        return self._profiles([drum, *stages], drum)

    def _profiles(self, stages: Sequence[Outputs], drum: Outputs | None) -> StageProfiles:
        size = len(self.thermo.components)
        down = ceo.array([list(each.liquid) for each in stages])
        up = ceo.array([list(each.vapor) for each in stages])
        x, L, y, V = down[:, :size], down[:, size], up[:, :size], up[:, size]
        if self.layout.condenser == "total" and drum is None:
            y = np.vstack([x[:1], y[1:]])
        leaving = {"distillate": V[0] * y[0] if drum is None else drum.distillate, "bottoms": L[-1] * x[-1]}
        for (name, (k, phase)), share in zip(self.layout.draws.items(), self.inputs.unit_draws, strict=True):
            leaving[name] = share * (x[k] if phase == "liquid" else y[k])
        if drum is not None:
            leaving["vent"] = drum.vent
        T = ceo.array([each.T for each in stages])
        minor_liquid = ceo.array([each.minor_liquid for each in stages])
        extent = None
        if self.reacting is not None:
            none = np.zeros(len(self.reacting.kinetics.reactions.keys))
            rows = [
                each.extent if holds else none
                for each, holds in zip(stages, self.reacting.holds, strict=True)
            ]
            extent = ceo.array([list(row) for row in rows])
        return StageProfiles(T, L, V, x, y, up[:, -2], up[:, -1], minor_liquid, leaving, extent, drum)

    def add_specifications(self, stages: StageProfiles, guess: Vector) -> Outputs:
        """Add the block that finds the `duties` at which the specifications hold."""
        sides = [flows for name, flows in stages.leaving.items() if name not in ("distillate", "bottoms")]
        return self.fs.add(
            "specifications",
            specifications,
            top=stages.leaving["distillate"],
            bottom=stages.leaving["bottoms"],
            sides=sum(sides, np.zeros(len(self.thermo.components))),
            reflux=stages.L[0],
            boilup=stages.V[-1],
            temperatures=[stages.T[0], stages.T[-1]],
            start=guess,
            drum_duty=None if stages.drum is None else stages.drum.duty,
            free=self.free,
            reacts=self.reacting is not None,
            **self._specifications,
        )

    def add_products(self, stages: StageProfiles, P: list[Scalar]) -> dict[str, Stream]:
        """The streams that leave, in mol/s. An idle column passes its feed to the two ends."""
        running, rate = self.inputs.running, self.inputs.rate
        top_phase = "vapor" if self.layout.condenser in (None, "partial") else "liquid"
        places = {"distillate": (0, top_phase), "bottoms": (-1, "liquid")} | self.layout.draws
        when_idle = dict(zip(("distillate", "bottoms"), self.inputs.idle_products, strict=True))
        products = {}
        for name, (k, phase) in places.items():
            flows = ceo.where(running, rate * stages.leaving[name], when_idle.get(name, 0.0))
            if k == 0 and stages.drum is not None:
                products[name] = Stream(flows, stages.drum.liquid_T, P[0])
            elif phase == "liquid":
                liquid = Stream(flows, stages.T[k], P[k])
                minor = stages.minor_liquid[k] if self.contact == "two liquids" else None
                products[name] = add_liquid_product(self.fs, f"{name} outlet", liquid, minor, self.thermo)
            else:
                vapor, enthalpy = Stream(flows, stages.vapor_T[k], P[k]), stages.vapor_enthalpy[k]
                products[name] = add_vapor_product(
                    self.fs, f"{name} outlet", vapor, enthalpy, running, self.thermo
                )
        if stages.drum is not None and self.cooling is not None and self.cooling.drum.vents:
            products["vent"] = Stream(
                ceo.where(running, rate * stages.leaving["vent"], 0.0), stages.drum.vent_T, P[0]
            )
        return products


def _vapor_pressures(data: Sequence[StageData]) -> list[Scalar]:
    """Vapour passes an absent tray at the pressure that it came with. All are None if every tray exists."""
    if all(not isinstance(each.existence, ceo.Var) and each.existence == 1 for each in data):
        return [None] * len(data)
    pressures = [data[-1].P]
    for each in reversed(data[:-1]):
        pressures.append(each.P + (1 - each.existence) * (pressures[-1] - each.P))
    return pressures[::-1]
