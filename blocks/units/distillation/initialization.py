"""The starter block of a rigorous column: from its ports to the routine `find_column`, and back."""

import math
from typing import NamedTuple

import numpy as np

from blocks.graph.equipment import ColumnLayout
from blocks.graph.ports import PortValues
from blocks.units.distillation import work
from blocks.units.distillation.continuation import OTHER, REACHED, find_column
from blocks.units.distillation.goal import specification, unpacked_ends
from blocks.units.distillation.mesh import StageData
from blocks.units.distillation.properties import RecordedModel, slope_places
from blocks.units.distillation.specifications import QUANTITIES, Cut, Keys, distillate_fraction, quoted
from blocks.units.distillation.stage import idle_stages
from blocks.units.distillation.stage_newton import find_moves
from blocks.units.distillation.work import ColumnWork, column_memory
from ceo.aliases import Floats
from ceo.kernels.algorithm import run_on_record
from ceo.llvm.jit import vector_lanes
from ceo.routines.language import aligned
from ceo.routines.loader import address_of_routine, compile_ahead

_DRY = 0.1  # of a draw: a flow that is this much smaller has been taken by it
_ALL_BUT_DRY = 1e-3  # of the feed; the specifications are loose then too, but for another reason
_LOOSE = 1e-4  # the slope of a specification's level by the logarithm of a ratio L / V
_TOO_LIGHT = (
    "A product may be too near its critical point or hold a gas that does not condense: lower the pressure, "
    'or use condenser="partial". With a hot feed, raise the reflux.'
)
_ONE_PHASE = "Each tray needs liquid and vapour: the gas may be all absorbed, or the liquid all boiled off."


class _Goal(NamedTuple):
    """The specifications, for one mole of feed."""

    names: tuple[str, ...]
    targets: Floats
    keys: Keys
    cut: Cut


def compile_starter_ahead() -> None:
    """Have the routines compiled while the rest of the plant is recorded."""
    for routine in (find_column, find_moves):
        compile_ahead(routine, vector_lanes())


def start_column(
    feeds: Floats,
    vapor_fractions: Floats,
    feed_stages: Floats,
    heats: Floats,
    data: Floats,
    constants: Floats,
    keys: Floats,
    targets: Floats,
    cut: Floats,
    running: float,
    rate: float,
    *,
    model: RecordedModel,
    names: tuple[str, ...],
    layout: ColumnLayout,
) -> PortValues:
    """Guesses for every stage and for the duties. It never raises, since a feed may still be rough."""
    count, size = len(data), feeds.shape[1]
    if not running:
        return {"stages": idle_stages(count, size), "duties": np.zeros(2)}
    memory = column_memory(count, size, len(constants))
    m, goal = memory.allocate(ColumnWork), _Goal(names, targets, Keys(*keys), Cut.unpacked(cut))
    m.constants[:], m.given_data[:] = constants, data.T.ravel()
    _give_feeds(m, layout, np.maximum(feeds, 0), vapor_fractions, feed_stages, heats)
    _give_goal(m, layout, goal, StageData(*data.T))
    _give_room(m)
    m.find_moves = address_of_routine(find_moves, vector_lanes())
    outcome = run_on_record(find_column, model.callees, memory, m)
    guesses = _guesses(m)
    if outcome == REACHED and not _is_loose(m):
        return guesses
    return guesses | {"remark": _remark(m, StageData(*data.T), goal, layout, outcome, rate)}


def _give_feeds(
    m: ColumnWork, layout: ColumnLayout, feeds: Floats, vapor: Floats, stages: Floats, heats: Floats
) -> None:
    by_stage = m.feed.reshape(m.count, m.size)
    for stage, flows, vapor_fraction in zip(stages, feeds, vapor, strict=True):
        shares = np.maximum(1 - abs(np.arange(m.count) - stage), 0)  # a search may put it between two
        by_stage += np.outer(shares, flows)
        m.boiled[:] += shares * vapor_fraction * flows.sum()
    for k, heat in zip(layout.heats.values(), heats, strict=True):
        m.added[k] += heat
    m.fed[:], m.z[:] = by_stage.sum(axis=1), by_stage.sum(axis=0)


def _give_goal(m: ColumnWork, layout: ColumnLayout, goal: _Goal, given: StageData) -> None:
    names, targets, keys, cut = goal
    m.has_condenser, m.has_reboiler = layout.heated
    m.heated = len(names)
    m.wanted = [specification(name, target, keys) for name, target in zip(names, targets, strict=True)]
    held = ("reflux_ratio", "distillate_fraction") if m.has_condenser else ("boilup_ratio",)
    m.held = [specification(name, math.nan, keys) for name in held[: m.heated]]
    top = distillate_fraction(names, targets, given.liquid_draw.sum() + given.vapor_draw.sum())
    m.specified_top = math.nan if top is None else top
    m.overhead[:], m.excess, m.least = cut
    used = [QUANTITIES[name].key for name in names]
    if "light" in used:
        m.light[:] = keys.light
    if "heavy" in used:
        m.heavy[:] = keys.heavy


def _give_room(m: ColumnWork) -> None:
    """The tables, and the large arrays. Most starts never touch those of the survey."""
    m.kinds, m.temperatures, m.vapor_fractions = work.KINDS, work.TEMPERATURES, work.VAPOR_FRACTIONS
    m.surveyed_shares, m.places = work.SURVEYED_SHARES, slope_places(m.size)
    m.matrix = aligned(m.count * m.width * m.stride, 1)
    m.first, m.trial, m.nearest = np.zeros((3, m.saved_length))
    m.long, m.short = np.empty((2, (2 * m.most_tops + 2) * m.saved_length))


def _guesses(m: ColumnWork) -> PortValues:
    """The profile with mole fractions that add up to 1, and with none of a component that is not there."""
    states = m.states.reshape(m.padded, m.width)[1:-1]
    phases = states[:, : 3 * m.size].reshape(m.count, 3, m.size)
    with np.errstate(all="ignore"):
        totals = phases.sum(axis=2, keepdims=True)
        fractions = np.where(phases[:, :1] > work.TRACE, phases / totals, 0).reshape(m.count, -1)
        enthalpies = states[:, -2:] / totals[:, :2, 0]
    stages = np.hstack([fractions, states[:, 3 * m.size : -2], enthalpies])
    duties = m.ends[[work.CONDENSER_DUTY, work.REBOILER_DUTY]]
    return {"stages": np.nan_to_num(stages), "duties": np.nan_to_num(duties)}


def _is_loose(m: ColumnWork) -> bool:
    """Whether some change of the reflux and the boil-up leaves the specifications all but as they are."""
    slopes = m.level_slopes[2:].reshape(2, 2)[: m.heated, : m.heated]
    return bool(m.heated and np.isfinite(slopes).all() and np.linalg.norm(slopes, -2) < _LOOSE)


def _remark(
    m: ColumnWork, given: StageData, goal: _Goal, layout: ColumnLayout, outcome: int, rate: float
) -> str:
    """Why the column could not be started, for the error that follows if Newton's method fails too."""
    names, targets, ends = goal.names, goal.targets, unpacked_ends(m.ends)
    wanted = quoted(names, targets, rate)
    if outcome == REACHED and min(m.L.min(), m.V.min()) > _ALL_BUT_DRY:
        return (
            f"Many columns have {wanted}: the trays pinch, so that more or less reflux or boil-up "
            "changes nothing that is specified. Specify a ratio or a duty instead, or use fewer trays."
        )
    for name, (k, phase) in layout.draws.items():
        if phase == "liquid":
            draw, onward = given.liquid_draw[k], m.L[k:]
        else:
            draw, onward = given.vapor_draw[k], m.V[: k + 1]
        if onward.min() < _DRY * draw:
            return (
                f"The draw {name!r} of {draw * rate:.6g} mol/s leaves no {phase} to go on from "
                f"{layout.titles[k]}, with {wanted}. Lower {name}_rate, or raise the "
                f"{'reflux' if phase == 'liquid' else 'boilup'} or the feed."
            )
    if outcome != OTHER:
        advice = _TOO_LIGHT if all(layout.heated) else _ONE_PHASE
        return f"No column was found with {wanted} at P = {given.P[0]:g} Pa. {advice}"
    nearest = [QUANTITIES[name].value(ends, goal.keys) for name in names]
    short = [
        found < target
        for name, found, target in zip(names, nearest, targets, strict=True)
        if QUANTITIES[name].key
    ]
    if any(QUANTITIES[name].kind == "temperature" for name in names):
        advice = "A product's temperature lies between the boiling points of what it holds. Check P."
    elif any(short):
        advice = "Add trays or reflux, move the feed or ask for less. Check the keys, and for an azeotrope."
    elif short:
        advice = "That is a sharper split than was asked for. Ask for more, or take trays or reflux away."
    else:
        advice = "Choose values that leave liquid and vapour on every tray."
    trays = given.existence.sum() - sum(layout.heated)
    return (
        f"No column of {trays:.4g} trays was found with {wanted}. The nearest has "
        f"{quoted(names, nearest, rate)}, with {ends.reflux * rate:.4g} mol/s of liquid from its top stage "
        f"and {ends.boilup * rate:.4g} mol/s of vapour from its last. {advice}"
    )
