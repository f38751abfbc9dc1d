"""The blocks of a rigorous column. They work on one mole of feed, so the size of the column does not matter.

A column with no feed, or with inputs that are refused, is idle: its unknowns rest at fixed values.
"""

from itertools import compress
from typing import Any

import numpy as np

import ceo
from blocks.declare.declarations import caution, equation, require, unknown
from blocks.declare.parts import block
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import T_STANDARD
from blocks.thermo.flash import first_unstable_liquid
from blocks.thermo.model import Phase
from blocks.units.common.checks import NEGATIVE_FLOW_TOLERANCE
from blocks.units.distillation.mesh import StageData, StageState, mesh
from blocks.units.distillation.phase_models import Contact, phase_model
from blocks.units.distillation.reacting import reach_of, tray_rates
from blocks.units.distillation.specifications import (
    PRODUCT_RATES,
    QUANTITIES,
    SHARPEST,
    Cut,
    Ends,
    Keys,
    distillate_fraction,
)
from blocks.units.reactors.kinetics import ReactionKinetics
from blocks.units.reactors.stoichiometry import Reactions
from ceo.aliases import Floats, Matrix, Scalar, Vector

IDLE_T = T_STANDARD
MADE_UP = 1.03  # times the flows that are taken off: what a column runs on while it is short of feed
SHARE_TOLERANCE = 1e-9  # how far outside [0, 1] a search may leave an efficiency or an existence


def idle_stages(count: int, size: int) -> Floats:
    """The flat `StageState` at which each stage of an idle cascade rests."""
    even = np.full(size, 1 / size)
    return np.tile(np.hstack(StageState(even, even, even, IDLE_T, IDLE_T, 1, 1, 0, 0)), (count, 1))


@block
def stage(
    above: Vector,
    below: Vector,
    feed: Vector,
    data: Vector,
    running: Scalar,
    start: Vector,
    held_T: Scalar = None,
    holdup: Scalar = None,
    constants: Vector = None,
    vapor_P: Scalar = None,
    *,
    thermo: PropertyModel,
    ideal: bool,
    contact: Contact,
    kinetics: ReactionKinetics | None = None,
) -> PortValues:
    """A tray, a reboiler or a condenser: what tells them apart is `StageData`, so all share one kernel.

    An `ideal` stage is at equilibrium, so that two of its equations hold by themselves. One with a `held_T`
    gives the `duty` that holds it there, and one with `kinetics` the `extent` of each reaction. The
    vapour leaves at `vapor_P`, if that is not the stage's own pressure.
    """
    size, given, guess = len(feed), StageData(*data), StageState.unpacked(start)
    model = phase_model(thermo, contact)
    implied = {"y": "efficiency", "T_vapor": "vapour temperature"} if ideal else {}
    unknowns = {
        name: unknown(name, value, lower=None if name in ("h", "H") else 0)
        for name, value in guess._asdict().items()
        if name not in implied
    }
    own = guess._replace(**unknowns)
    if ideal:
        own = own._replace(y=ceo.where(given.condenses, own.x, own.y_equilibrium), T_vapor=own.T)

    def enthalpy(T: Scalar, P: Scalar, z: Vector, phase: Phase) -> Scalar:
        if phase == "vapor" and vapor_P is not None:
            P = vapor_P
        # Wherever it is used, an ideal stage's vapour is the one whose fugacities are known already.
        return model.enthalpy(T, P, own.y_equilibrium if ideal and phase == "vapor" else z, phase)

    outputs = {}
    if kinetics is not None:
        rates = tray_rates(kinetics, model, own.T, given.P, own.x, own.y_equilibrium, constants)
        outputs["extent"] = holdup * rates
        feed = feed + outputs["extent"] @ kinetics.reactions.coefficients
    equations = mesh(own, above, below, feed, given, model.k_values, enthalpy)
    if held_T is not None:
        entering, leaving = equations.pop("heat balance")
        outputs["duty"], equations["temperature"] = leaving - entering, (own.T, held_T)
    x, y, y_star, T, T_vapor, L, V, h, H = own
    even = 1 / size
    # In the order of the equations, each with an unknown that it reads.
    resting = x - even, y - even, y_star - even, T - IDLE_T, L - 1, T_vapor - IDLE_T, h, H, V - 1
    for (name, (left, right)), idle in zip(equations.items(), resting, strict=True):
        if name not in implied.values():
            equation(name, ceo.where(running, left - right, idle))

    model.check(T, given.P, x, y_star, running)
    share = model.liquids(T, given.P, x).share
    # Only plain unknowns go to the neighbours, so that the recycles between stages add no equations.
    rising = own._replace(y=y_star) if ideal else own
    return outputs | {
        "liquid": own.liquid,
        "vapor": rising.vapor,
        "T": T,
        "minor_liquid": ceo.minimum(share, 1 - share),
    }


def _rate_residual(name: str, cut: Cut, ends: Ends, running: Scalar) -> Any:
    found, wanted = cut.terms(ends)
    fixed = ceo.minimum(found, wanted) >= cut.least
    caution(
        ceo.where(running, fixed, 1.0),
        f"Both products are so pure that {name} does not fix the profile. The distillate is moved by up to "
        f"{SHARPEST:g} of itself, which then sets the impurity. Specify a purity or a recovery, or use "
        "fewer trays.",
    )
    return found - wanted - ceo.where(fixed, 0.0, ceo.where(found > wanted, cut.least, -cut.least))


@block
def specifications(
    top: Vector,
    bottom: Vector,
    sides: Vector,
    reflux: Scalar,
    boilup: Scalar,
    temperatures: Vector,
    keys: Matrix,
    targets: Vector,
    cut: Vector,
    running: Scalar,
    rate: Scalar,
    start: Vector,
    drum_duty: Scalar = None,
    *,
    names: tuple[str, ...],
    free: tuple[bool, bool],
    reacts: bool,
) -> PortValues:
    """Finds the duties at which the specifications hold, and reports all that could have been specified.

    The products are for one mole of feed, and `rate` is the feed in mol/s. `free` tells which ends have a
    duty to find. The duty of a drum follows from its temperature, so its share of reflux is found instead.
    """
    found = iter(unknown("duties", start[np.array(free)]) if names else ())
    handles = [next(found) if is_free else 0.0 for is_free in free]
    duties = handles if drum_duty is None else [running * drum_duty, handles[1]]
    ends, weights = Ends(top, bottom, reflux, boilup, duties[0], duties[1], sides, *temperatures), Keys(*keys)
    if reacts:
        ends = ends._replace(made=(top + bottom + sides).sum() - 1)
    if drum_duty is not None:
        message = "The reflux would be a share of {share:.6g} of the condensate. Check the specifications."
        require((handles[0] >= 0) & (handles[0] <= 1), message, share=handles[0])
    for name, target, duty in zip(names, targets, compress(handles, free), strict=True):
        if name in PRODUCT_RATES and not reacts:
            residual = _rate_residual(name, Cut.unpacked(cut), ends, running)
        else:
            residual = QUANTITIES[name].residual(ends, weights, target)
        equation(name, ceo.where(running, residual, duty))
    for name, duty, remedy in (
        ("condenser", duties[0], "Raise the reflux."),
        ("reboiler", duties[1], "Raise the reflux, or cool the feed."),
    ):
        require(duty >= 0, f"The {name} would have to run backwards, at {{Q:.6g}} W. {remedy}", Q=duty * rate)
    values = {
        name: quantity.value(ends, weights) * (rate if quantity.extensive else running)
        for name, quantity in QUANTITIES.items()
    }
    return {"duties": handles, **values, "top_T": ends.top_T, "bottom_T": ends.bottom_T}


@block
def intake(
    flows: Vector,
    enthalpies: Vector,
    P: Vector,
    pressure_drop: Scalar,
    efficiency: Scalar,
    existence: Vector,
    keys: Matrix,
    targets: Vector,
    draws: Vector,
    heats: Vector,
    *,
    thermo: PropertyModel,
    names: tuple[str, ...],
    draw_names: tuple[str, ...],
    reactions: Reactions | None,
) -> PortValues:
    """Checks a column's inputs, and brings them to one mole of feed.

    A column that is short of feed is refused, but runs on more of the same, so that its recycles can fill.
    """
    rate = flows.sum()
    running = rate > NO_FLOW
    scale = ceo.where(running, rate, 1.0)

    def check(condition: Scalar, message: str, **values: Scalar) -> None:
        nonlocal running
        require(condition, message, **values)
        running = running & condition

    fed = running
    least = flows.min()
    check(
        least >= -NEGATIVE_FLOW_TOLERANCE * abs(rate) - 1e-20,
        "A feed holds a flow of {least:g} mol/s. Flows cannot be negative.",
        least=least,
    )
    check(P[0] > 0, "P = {P:g} Pa. Give the absolute pressure of the condenser.", P=P[0])
    if len(P) > 1:
        rise = (P[1:] - P[:-1]).min()
        check(
            rise >= 0, "P falls by {fall:g} Pa from one stage to the next. List it from the top.", fall=-rise
        )
    check(pressure_drop >= 0, "pressure_drop = {drop:g} Pa cannot be negative.", drop=pressure_drop)
    for name, values in (("efficiency", efficiency), ("existence", existence)):
        low, high = values.min(), values.max()
        inside = (low >= -SHARE_TOLERANCE) & (high <= 1 + SHARE_TOLERANCE)
        check(
            inside,
            f"{name} = {{value:g}} is outside [0, 1]. Give 0.75 for 75 %.",
            value=ceo.where(low < 0, low, high),
        )
    left = rate  # for the two ends
    for name, draw in zip(draw_names, draws, strict=True):
        message = (
            f"{name} = {{draw:g}} mol/s must be from 0 to less than the {{left:g}} that the feeds leave."
        )
        require((draw >= 0) & ceo.where(fed, draw < left, draw == 0), message, draw=draw, left=left)
        running = running & (draw >= 0)
        left = left - draw
    drawn = taken = rate - left
    growth, formed = reach_of(reactions)
    if growth > 1:
        left = growth * rate - drawn
    for name, target in zip(names, targets, strict=True):
        quantity, given = QUANTITIES[name], f"{name} = {{target:g}}"
        if quantity.extensive:
            check(ceo.where(fed, target > 0, target >= 0), f"{given} must be positive.", target=target)
            possible = ceo.where(fed, target < left if quantity.kind == "share" else True, target == 0)
            source = "a feed of {rate:g} mol/s" + (", after the side draws" if draw_names else "")
            require(
                possible,
                f"{given} cannot be had from {source}. Lower it, or specify a ratio.",
                target=target,
                rate=left,
            )
            if quantity.kind == "share":
                taken = taken + target / growth
        elif quantity.kind == "share":
            message = f"{given} must lie strictly between 0 and 1. Give 0.98 for 98 %."
            check((target > 0) & (target < 1), message, target=target)
        else:
            check(target > 0, f"{given} must be positive.", target=target)
        if quantity.key is not None:
            amount = (flows.sum(axis=0) + formed) @ getattr(Keys(*keys), quantity.key)
            message = f"{given} cannot be met, since the feed holds none of the {quantity.key} key."
            check(ceo.where(fed, amount > 0, True), message, target=target)
    runs_on = ceo.where(taken < scale, scale, MADE_UP * taken)
    targets = [t / runs_on if QUANTITIES[n].extensive else t for n, t in zip(names, targets, strict=True)]
    top = distillate_fraction(names, targets, drawn / runs_on)
    cut = np.zeros(flows.shape[1] + 2)
    if top is not None:  # any order of volatility gives a true equation, so a rough one will do
        cut = np.hstack(Cut.nearest(flows.sum(axis=0) / scale, thermo.estimate_log_k(IDLE_T, 1e5), top))
    idle_top = flows.sum(axis=0) / 2  # an idle column loses nothing
    return {
        "idle_products": [idle_top, flows.sum(axis=0) - idle_top],
        "cut": cut,
        "rate": ceo.where(running, runs_on, rate),
        "running": running,
        "feeds": flows / scale,
        "feed_enthalpies": enthalpies / scale,
        "unit_targets": targets,
        "unit_draws": draws / runs_on,
        "unit_heats": heats / runs_on,
    }


@block
def miscibility(
    T: Vector, P: Vector, x: Matrix, running: Scalar, *, thermo: PropertyModel, first_tray: int, trays: int
) -> PortValues:
    """Refuses a liquid that would split in two, in a column whose stages hold one.

    Trays count from 1, so the first row is tray 0 if it is a condenser's.
    """
    first = first_unstable_liquid(thermo, T, P, x)
    tray, splits = first_tray + first, ceo.where(running, first >= 0, 0.0)
    places = {
        "in the condenser": tray < 1,
        "in the reboiler": tray > trays,
        "on tray {tray:.0f}": (tray >= 1) & (tray <= trays),
    }
    for place, is_there in places.items():
        require(
            ceo.where(is_there, splits == 0, 1.0),
            f"The liquid {place} would split in two. The column was built for one liquid. Give `liquids=2`.",
            tray=tray,
        )
    return {"first": first}
