"""The liquid-liquid extractor: a column's cascade, with a second liquid in the place of the vapour."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

import ceo
from blocks.declare.black_box import starter
from blocks.declare.declarations import require
from blocks.declare.parts import REQUIRED, block, unit
from blocks.flowsheet import Flowsheet
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.outputs import Outputs
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Stream
from blocks.thermo import PropertyModel
from blocks.thermo.flash import flash_tp
from blocks.thermo.liquids import liquids_of
from blocks.units.common.checks import check_form, check_scalar, composition, require_conditions
from blocks.units.common.phase_blocks import check_limits
from blocks.units.distillation.arrangement import MOST_TRAYS
from blocks.units.distillation.cascade import add_cascade
from blocks.units.distillation.cascade_equations import CascadeEquations, cascade_equations
from blocks.units.distillation.mesh import StageData, StageState
from blocks.units.distillation.ports import add_feed
from blocks.units.distillation.relaxation import NO_GOAL, Load, Profile, Relaxation, StagedUnit
from blocks.units.distillation.stage import IDLE_T, idle_stages, stage
from ceo.aliases import Floats, Matrix, Scalar, Vector

_MOST_STEPS = 600  # of Newton's method, in a start
_SAME_LIQUID = 1e-5  # in each mole fraction
_TAKEN = ("raffinate", "extract", "duty", "duties", "L", "V", "x", "y")


@unit
def extractor(
    fs: Flowsheet,
    P: Scalar = REQUIRED,
    T: Scalar = None,
    *,
    thermo: PropertyModel,
    stages: int,
    feed_stage: Mapping[str, int],
    **given: Stream,
) -> PortValues:
    """Two liquids in counter-current, on equilibrium stages. It needs no guesses.

    Feeds are Streams of any names: `feed_stage={"feed": 1, "solvent": 5}`. The `raffinate` is the liquid that
    travels from stage 1 to the last, and the `extract` the one that leaves stage 1. All stages are held at
    `T`, or are adiabatic if it is left out. The other outputs are `duty`, and the profiles `T`, `duties`,
    `L` and `x` of the raffinate, and `V` and `y` of the extract, with a row for each stage.
    """
    places = _places(thermo, stages, feed_stage, given)
    check_scalar(P, "P")
    check_scalar(T, "T")
    size, titles = len(thermo.components), [f"stage {k}" for k in range(1, stages + 1)]
    feeds = [add_feed(fs, name, given[name], P, thermo) for name in places]
    inputs = fs.add(
        "intake",
        _intake,
        flows=[list(feed.stream.flows) for feed in feeds],
        temperatures=[feed.stream.T for feed in feeds],
        enthalpies=[feed.enthalpy for feed in feeds],
        P=P,
        T=T,
        thermo=thermo,
        places=tuple(places.values()),
    )
    fed, heat = ceo.zeros((stages, size)), ceo.zeros(stages)
    for k, flows, enthalpy in zip(places.values(), inputs.feeds, inputs.feed_enthalpies, strict=True):
        fed[k] += flows
        heat[k] += enthalpy
    data = ceo.array([list(StageData(each, P, 1.0, 1.0, 0.0, 0.0, 0.0)) for each in heat])
    start = fs.add(
        "start",
        starter(_start, {"stages": (stages, 3 * size + 6)}),
        feeds=fed,
        data=data,
        mixed=inputs.mixed,
        running=inputs.running,
        constants=np.array(thermo.variables_inside()),
        equations=cascade_equations(thermo, "extraction"),
        isothermal=T is not None,
    )

    def add_stage(k: int, above: Vector, below: Vector) -> Outputs:
        own = {"feed": fed[k], "data": data[k], "running": inputs.running, "start": start.stages[k]}
        settings = {"thermo": thermo, "ideal": True, "contact": "extraction"}
        return fs.add(titles[k], stage, above=above, below=below, held_T=T, **own, **settings)

    cascade = add_cascade(fs, titles, size, add_stage)
    for title, each in zip(titles, cascade, strict=True):
        flows = {"falling": each.liquid, "rising": each.vapor}
        fs.add(f"{title} liquids", _settled, **flows, P=P, running=inputs.running, thermo=thermo)
    down, up = (ceo.array([list(each[port]) for each in cascade]) for port in ("liquid", "vapor"))
    rate, running = inputs.rate, inputs.running
    profiles = {
        "T": ceo.array([each.T for each in cascade]),
        "L": rate * down[:, size],
        "V": rate * up[:, size],
        "x": down[:, :size],
        "y": up[:, :size],
    }
    duties = ceo.zeros(stages) if T is None else rate * ceo.array([each.duty for each in cascade])
    ends = {"raffinate": (-1, "L", "x"), "extract": (0, "V", "y")}
    products = {}
    for (name, (k, flow, shares)), flows, idle_T in zip(
        ends.items(), inputs.idle_flows, inputs.idle_T, strict=True
    ):
        leaving = ceo.where(running, profiles[flow][k] * profiles[shares][k], flows)
        products[name] = Stream(leaving, ceo.where(running, profiles["T"][k], idle_T), P)
    fs.declare(
        Equipment(
            Kind.EXTRACTOR,
            inlets={name: feed.stream for name, feed in zip(places, feeds, strict=True)},
            outlets=["extract", "raffinate"],
            duties=[] if T is None else ["duty"],
            profiles={name: name for name in profiles} | {"P": [P] * stages},
            details={"stages": float(stages)},
        )
    )
    return products | profiles | {"duty": duties.sum(), "duties": duties}


def _places(
    thermo: PropertyModel, stages: int, feed_stage: Mapping[str, int], given: PortValues
) -> dict[str, int]:
    """Check the settings. Returns the stage of each feed, from 0."""
    if not isinstance(thermo, PropertyModel) or not thermo.can_demix or len(thermo.components) < 2:
        raise FlowsheetError(
            f"thermo is {type(thermo).__name__}, which gives no second liquid. An extractor needs a "
            "model that does, such as NRTL([...])."
        )
    if not isinstance(stages, Integral) or not 1 <= stages <= MOST_TRAYS:
        raise FlowsheetError(f"stages = {stages!r} must be a whole number from 1 to {MOST_TRAYS}.")
    example = f"feed_stage={{'feed': 1, 'solvent': {stages}}}"
    if not isinstance(feed_stage, Mapping):
        raise FlowsheetError(f"feed_stage is {feed_stage!r}, but must be a dict by names: {example}.")
    if unplaced := given.keys() - feed_stage.keys():
        raise FlowsheetError(f"The input {min(unplaced)!r} has no stage. Name each feed, as in {example}.")
    for name, place in feed_stage.items():
        if name in _TAKEN:
            raise FlowsheetError(
                f"The name {name!r} is in use for an output of the extractor. Choose another."
            )
        if name not in given:
            raise FlowsheetError(
                f"feed_stage names {name!r}, but no such feed is given. Add `{name}=stream`."
            )
        check_form(given[name], thermo, name)
        if not isinstance(place, Integral) or not 1 <= place <= stages:
            raise FlowsheetError(
                f"The stage of {name!r} is {place!r}. Give a whole number from 1 to {stages}."
            )
    if len(feed_stage) < 2 or not {1, stages} <= set(feed_stage.values()):
        raise FlowsheetError(f"An extractor needs a feed at each end, as in {example}.")
    return {name: int(place) - 1 for name, place in feed_stage.items()}


@block
def _intake(
    flows: Matrix,
    temperatures: Vector,
    enthalpies: Vector,
    P: Scalar,
    T: Scalar = None,
    *,
    thermo: PropertyModel,
    places: tuple[int, ...],
) -> PortValues:
    """Brings the feeds to one mole, and finds the two liquids that they form when they are all `mixed`.

    If there are no two, the extractor is idle, and each feed passes through. A recycle can then fill.
    """
    require_conditions(T, P)
    totals, (z, fed) = flows.sum(axis=1), composition(flows.sum(axis=0))
    scale = ceo.where(fed, totals.sum(), 1.0)
    mean_T = ceo.where(fed, totals @ temperatures / scale, IDLE_T) if T is None else T
    liquids = liquids_of(thermo, mean_T, P, z)
    running = fed & (liquids.share > 0)
    require(
        running | np.logical_not(fed),
        "At {T:.6g} K the feeds mix into one liquid, so there is nothing to part. Change the flow of "
        "solvent, or take one that dissolves less.",
        T=mean_T,
    )
    # With one stage, the feed that is named first is the one to be extracted.
    order = np.array(places) if max(places) else np.arange(len(places))
    rises = order == order.max()
    falls = ~rises
    # The raffinate is the liquid that is more like the feed of stage 1 than like that of the last.
    top, bottom = (composition(flows[side].sum(axis=0))[0] for side in (order == 0, rises))
    swapped = (liquids.second - liquids.first) @ (top - bottom) > 0
    x = ceo.where(swapped, liquids.second, liquids.first)
    y = ceo.where(swapped, liquids.first, liquids.second)
    V = ceo.where(swapped, 1 - liquids.share, liquids.share)
    h, H = (thermo.enthalpy(mean_T, P, each, "liquid") for each in (x, y))
    amounts = [totals[side].sum() for side in (falls, rises)]
    return {
        "mixed": np.hstack(StageState(x, y, y, mean_T, mean_T, 1 - V, V, h, H)),
        "idle_flows": [flows[side].sum(axis=0) for side in (falls, rises)],
        "idle_T": [
            ceo.where(
                amount > NO_FLOW, totals[side] @ temperatures[side] / ceo.maximum(amount, NO_FLOW), mean_T
            )
            for side, amount in zip((falls, rises), amounts, strict=True)
        ],
        "rate": ceo.where(running, scale, 0.0),
        "running": running,
        "feeds": flows / scale,
        "feed_enthalpies": enthalpies / scale,
    }


def _start(
    feeds: Floats,
    data: Floats,
    mixed: Floats,
    running: float,
    constants: Floats,
    *,
    equations: CascadeEquations,
    isothermal: bool,
) -> PortValues:
    """At first the two liquids of all the feeds are fed at the ends, and pass each other unchanged."""
    count, size = feeds.shape
    if not running:
        return {"stages": idle_stages(count, size)}
    both, first = StageState.unpacked(mixed), Load(np.zeros_like(feeds), np.array(data))
    heat = StageData(*first.data.T).heat
    heat[:] = 0.0
    for k, flow, shares, enthalpy in ((0, both.L, both.x, both.h), (-1, both.V, both.y, both.H)):
        first.feeds[k] += flow * shares
        heat[k] += flow * enthalpy
    load = Load(np.maximum(feeds, 0), np.array(data))
    cascade = StagedUnit(equations, constants, load, extracts=True, held_T=both.T if isothermal else None)
    relaxation = Relaxation(cascade, Profile(np.tile(mixed, (count, 1)), np.zeros(2)), first, NO_GOAL)
    with np.errstate(all="ignore"):
        if relaxation.run(_MOST_STEPS):
            return {"stages": relaxation.profile.states}
    remark = (
        "No extractor was found with two liquids on every stage. One may dissolve the other on the way: "
        "change the flow of solvent, or use fewer stages."
    )
    return {"stages": relaxation.profile.states, "remark": remark}


@block
def _settled(
    falling: Vector, rising: Vector, P: Scalar, running: Scalar, *, thermo: PropertyModel
) -> PortValues:
    """Refuses a stage whose two flows are not the stable phases of their mixture."""
    x, y, T = falling[:-2], rising[:-3], rising[-1]
    z = composition(x + y)[0]
    found = flash_tp(thermo, z, T, P)
    require(
        ceo.where(running, found.vapor_fraction == 0, 1.0),
        "The liquids boil at {T:.6g} K and {P:.6g} Pa. Raise the pressure.",
        T=T,
        P=P,
    )
    first, second = (liquid.x for liquid in found.liquids)
    apart = ceo.minimum(abs(first - x).max(), abs(second - x).max())
    require(
        ceo.where(running, found.converged & (found.liquids[1].fraction > 0) & (apart < _SAME_LIQUID), 1.0),
        "At {T:.6g} K the two flows of this stage are not two stable liquids. Change the flow of solvent, or "
        "use fewer stages.",
        T=T,
    )
    check_limits(thermo, found, z, running)
    return {"apart": apart}
