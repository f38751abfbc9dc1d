"""The rigorous distillation column: one unit, made of a block for each stage."""

from collections.abc import Mapping
from itertools import accumulate, compress
from typing import Literal

import numpy as np

import ceo
from blocks.declare.parts import REQUIRED, takes_integers, unit
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import ColumnLayout, Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.liquids import Splitting, splitting
from blocks.units.distillation.arrangement import layout_of
from blocks.units.distillation.assembly import ColumnBuilder, Cooling, Reacting
from blocks.units.distillation.drum import drum_of
from blocks.units.distillation.phase_models import Contact
from blocks.units.distillation.ports import (
    ColumnFeed,
    Key,
    add_feed,
    key_pair,
)
from blocks.units.distillation.reacting import holdups, kinetics_of
from blocks.units.distillation.specifications import QUANTITIES, Keys, available, check_specifications
from blocks.units.distillation.stage import intake, miscibility
from blocks.units.distillation.whole_trays import TrayChoice
from blocks.units.reactors.kinetics import Basis, RateLaw, ReactionKinetics
from blocks.units.reactors.stoichiometry import ReactionList, add_association_check
from ceo.aliases import Scalar, Vector


@takes_integers("trays", "feed_tray")
@unit
def column(
    fs: Flowsheet,
    feed: Stream | Vector = None,
    P: Vector = REQUIRED,
    efficiency: Vector = 1.0,
    existence: Vector = 1.0,
    pressure_drop: Scalar = 0.0,
    condenser_T: Scalar = None,
    subcooling: Scalar = None,
    holdup: Vector = None,
    constants: Vector = None,
    *,
    thermo: PropertyModel,
    trays: Scalar,
    feed_tray: Scalar | Mapping[str, Scalar],
    condenser: Literal["total", "partial", "decanter"] | None = "total",
    reboiler: Literal["partial"] | None = "partial",
    draws: Mapping[str, tuple[int, str]] | None = None,
    heat: Mapping[str, int] | None = None,
    light_key: Key | None = None,
    heavy_key: Key | None = None,
    reflux_key: str | int | None = None,
    vent: bool = False,
    liquids: Literal[1, 2] | None = None,
    reactions: ReactionList | None = None,
    rate: RateLaw | None = None,
    basis: Basis = "concentration",
    **given: Stream | Vector,
) -> PortValues:
    """A column with material, equilibrium, summation and heat equations on every tray. It needs no guesses.

    Trays are numbered from 1 at the top; the condenser and the reboiler are not counted, and either may be
    None. A feed is a Stream, or plain flows for a liquid at its bubble point. Feeds have any names:
    `feed_tray={"gas": 12, "solvent": 1}`. `P` is that of the top stage, and each stage adds `pressure_drop`,
    times its `existence`. That and Murphree's vapour `efficiency` are one value or one for each tray.
    `draws={"side": (7, "liquid")}` takes the input `side_rate` and gives the stream `side`. `heat={"cooler":
    3}` takes the input `cooler`, in W. `trays` and the feed trays may be integer decisions.

    `P` may also list the pressure of every stage. Stages find two liquids where they form, and `liquids=1` or
    `2` says beforehand how many to allow for. `condenser_T` or `subcooling` cools the condensate, and with
    `vent=True` what does not condense leaves as `vent`. `condenser="decanter"` returns the liquid that is
    richer in `reflux_key`, and takes no specification. With `reactions`, each tray makes its `holdup` times
    `rate(T, amounts)`, on that `basis` and with any `constants`; the output `extent` has a row for each tray.

    For a condenser and for a reboiler give one each of: reflux_ratio, boilup_ratio, reflux, boilup,
    distillate_rate, bottoms_rate, condenser_duty, reboiler_duty, distillate_fraction, top_T, bottom_T;
    distillate_purity, distillate_mass_purity and light_recovery (of `light_key`); bottoms_purity,
    bottoms_mass_purity and heavy_recovery (of `heavy_key`). They are all outputs too, beside the streams
    `distillate` and `bottoms` and the profiles `T`, `L`, `V`, `x`, `y` and `minor_liquid`, with a row for
    each stage from the top.
    """
    given = {name: value for name, value in ({"feed": feed} | given).items() if value is not None}
    choice = TrayChoice(fs, trays, feed_tray, reboiler)
    layout = layout_of(choice.most, condenser, reboiler, choice.first_feed_tray, draws, heat, given)
    names, keys = tuple(name for name in QUANTITIES if name in given), key_pair(thermo, light_key, heavy_key)
    drum = drum_of(condenser, condenser_T, subcooling, vent, reflux_key, thermo)
    kinetics = kinetics_of(reactions, rate, basis, holdup, constants, thermo)
    free = layout.heated[0] and condenser != "decanter", layout.heated[1]
    check_specifications(names, Keys(light_key, heavy_key), layout.heated, free)
    has_masses = any(QUANTITIES[name].by_mass for name in names) or all(
        component.molar_mass is not None for component in thermo.components
    )
    masses = thermo.constants("molar_mass", "a purity by mass") if has_masses else np.ones(keys.shape[1])
    keys = np.vstack([keys, masses])
    for name, value in {
        "pressure_drop": pressure_drop,
        "condenser_T": condenser_T,
        "subcooling": subcooling,
    }.items():
        if isinstance(value, Stream) or np.ndim(value):
            raise FlowsheetError(f"{name} must be one number, not a stream or an array.")
    if condenser_T is not None and "top_T" in names:
        raise FlowsheetError("top_T and condenser_T are the same temperature. Replace top_T.")
    if vent and "vent" in (*layout.feeds, *layout.draws, *layout.heats):
        raise FlowsheetError("The name 'vent' is in use for the condenser's gas. Choose another.")
    masks = choice.masks(layout)
    existences = masks.applied(_each_stage(layout, existence, "existence"))
    if masks.existence and np.ndim(P):
        raise FlowsheetError("The number of trays is a decision, so give one P and a `pressure_drop`.")
    pressures = _pressures(P, pressure_drop, existences)
    feeds = {
        name: add_feed(fs, name, given[name], masks.at_feed(name, pressures), thermo) for name in layout.feeds
    }
    draw_names = tuple(f"{name}_rate" for name in layout.draws)
    inputs = fs.add(
        "intake",
        intake,
        flows=[list(feed.stream.flows) for feed in feeds.values()],
        enthalpies=[feed.enthalpy for feed in feeds.values()],
        P=np.ravel(P),
        pressure_drop=pressure_drop,
        efficiency=np.ravel(efficiency),
        existence=np.ravel(existence),
        keys=keys,
        targets=[given[name] for name in names],
        draws=[given[name] for name in draw_names],
        heats=[given[name] for name in layout.heats],
        thermo=thermo,
        names=names,
        draw_names=draw_names,
        reactions=None if kinetics is None else kinetics.reactions,
    )
    splits = _splitting(thermo, pressures, liquids)
    contact: Contact = "two liquids" if splits == Splitting.LIKELY else "one liquid"
    cooling = None if drum is None else Cooling(drum, subcooling if drum.subcooled else condenser_T)
    reacting = None
    if kinetics is not None:
        add_association_check(fs, kinetics.reactions, thermo, 0.0)
        reacting = _add_holdups(fs, layout, inputs, kinetics, holdup, existences, constants)
    builder = ColumnBuilder(fs, thermo, contact, layout, inputs, names, keys, masks, free, cooling, reacting)
    stage_feeds, data = builder.stage_data(
        pressures, _each_stage(layout, efficiency, "efficiency"), existences
    )
    start = builder.add_starter(list(feeds.values()), stage_feeds, data)
    duties = fs.recycle("duties", np.zeros(2))  # connected to unknowns of a block, so it adds no equation
    stages = builder.add_stages(stage_feeds, data, duties, start.stages)
    ends = builder.add_specifications(stages, start.duties)
    fs.connect(ends.duties, duties)
    if splits == Splitting.POSSIBLY:
        first = 0 if drum is None else 1  # a drum finds its own liquids
        rows = {"T": stages.T[first:], "P": pressures[first:], "x": stages.x[first:]}
        numbers = {"first_tray": first + 1 - layout.heated[0], "trays": layout.trays}
        fs.add("miscibility", miscibility, **rows, running=inputs.running, thermo=thermo, **numbers)
    products = builder.add_products(stages, pressures)

    has_key = {None: True, "light": light_key is not None, "heavy": heavy_key is not None}
    quantities = {
        name: ends[name]
        for name in available(layout.heated)
        if has_key[QUANTITIES[name].key] and (has_masses or not QUANTITIES[name].by_mass)
    }
    profiles = {
        "T": stages.T,
        "L": inputs.rate * stages.L,
        "V": inputs.rate * stages.V,
        "x": stages.x,
        "y": stages.y,
        "minor_liquid": inputs.running * stages.minor_liquid,
    }
    equipment = _equipment(layout, feeds, pressures, list(products))
    if contact == "two liquids":
        equipment.profiles["minor_liquid"] = "minor_liquid"
    if stages.extent is not None:
        equipment.reacts, equipment.profiles["extent"] = True, inputs.rate * inputs.running * stages.extent
        profiles["extent"] = equipment.profiles["extent"][list(layout.tray_stages)]
    fs.declare(choice.declared(equipment, existences))
    return products | quantities | profiles


def _pressures(P: Vector, pressure_drop: Scalar, existences: list[Scalar]) -> list[Scalar]:
    """That of each stage."""
    if isinstance(P, Stream) or np.shape(P) not in ((), (len(existences),)):
        raise FlowsheetError(
            f"P must be one number, or one for each of the {len(existences)} stages, which include any "
            "condenser and reboiler."
        )
    if not np.ndim(P):
        return [
            P + rise for rise in accumulate((share * pressure_drop for share in existences[1:]), initial=0.0)
        ]
    if isinstance(pressure_drop, ceo.Var) or pressure_drop != 0:
        raise FlowsheetError("P is given for each stage, so pressure_drop has no use. Leave it out.")
    return list(P)


def _add_holdups(
    fs: Flowsheet,
    layout: ColumnLayout,
    inputs: Outputs,
    kinetics: ReactionKinetics,
    holdup: Vector,
    existences: list[Scalar],
    constants: Vector,
) -> Reacting:
    """A condenser and a reboiler hold nothing."""
    on_trays = dict(zip(layout.tray_stages, _each_tray(layout, holdup, "holdup"), strict=True))
    each = [on_trays.get(k, 0.0) for k in range(len(layout.titles))]
    feed = {"rate": inputs.rate, "running": inputs.running}
    shares = fs.add("holdups", holdups, holdup=each, existence=existences, **feed).shares
    return Reacting(kinetics, shares, constants, [isinstance(own, ceo.Var) or own != 0 for own in each])


def _splitting(thermo: PropertyModel, pressures: list[Scalar], liquids: int | None) -> Splitting:
    """Stages look for a second liquid if that is `LIKELY`. If it is only possible, the result is checked."""
    if liquids is None:
        return splitting(thermo, pressures)
    if isinstance(liquids, bool) or liquids not in (1, 2):
        raise FlowsheetError(f"liquids is {liquids!r}. Give 1 or 2, or leave it out.")
    if not thermo.can_demix or len(thermo.components) == 1:
        return Splitting.NEVER
    return Splitting.LIKELY if liquids == 2 else Splitting.POSSIBLY


def _each_tray(layout: ColumnLayout, value: Vector, name: str) -> list[Scalar]:
    trays = layout.trays
    if isinstance(value, Stream) or np.shape(value) not in ((), (trays,)):
        raise FlowsheetError(
            f"{name} has shape {np.shape(value)}. Give one number, or one for each of {trays} trays."
        )
    return list(value) if np.ndim(value) else [value] * trays


def _each_stage(layout: ColumnLayout, value: Vector, name: str) -> list[Scalar]:
    """A value for each tray, with 1 for a condenser and for the last stage, to which no vapour rises."""
    each = _each_tray(layout, value, name)
    if layout.condenser:
        each.insert(0, 1.0)
    return [*each[: len(layout.titles) - 1], 1.0]


def _equipment(
    layout: ColumnLayout, feeds: dict[str, ColumnFeed], pressures: Vector, products: list[str]
) -> Equipment[Vector]:
    end_duties = [("condenser", "-condenser_duty"), ("reboiler", "reboiler_duty")]
    return Equipment(
        Kind.COLUMN,
        inlets={name: feed.stream for name, feed in feeds.items()},
        outlets=products,
        duties=dict(compress(end_duties, layout.heated)) | {name: name for name in layout.heats},
        profiles={"T": "T", "P": pressures, "L": "L", "V": "V", "x": "x", "y": "y"},
        details=["efficiency"] if layout.condenser is None else ["reflux_ratio", "efficiency"],
        layout=layout,
    )
