"""A condenser whose temperature is set: it subcools, decants, or vents what does not condense."""

from typing import NamedTuple

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import T_STANDARD
from blocks.thermo.flash import flash_tp, flash_vf
from blocks.thermo.flash_equations import Phases
from blocks.units.common.checks import component_of, composition
from blocks.units.common.decanting import decanted
from blocks.units.common.phase_blocks import check_limits
from ceo.aliases import Scalar, Vector
from ceo.tape.products import total

_LEAST_SUBCOOLING = 1e-7  # of T; nearer to the bubble point, the flash might find a first bubble


class DrumState(NamedTuple):
    """What leaves the drum. Flat, it has the length of a `StageState`, with x, T, L and h in their places."""

    x: Vector  # of the reflux
    distillate: Vector  # component flows
    vent: Vector
    T: Scalar
    duty: Scalar  # heat removed
    L: Scalar
    V: Scalar  # the distillate's total
    h: Scalar
    vapor_fraction: Scalar


class Drum(NamedTuple):
    """Its `cooling` is its temperature, or if it is `subcooled`, how far that is below the bubble point."""

    subcooled: bool
    vents: bool
    reflux_key: int | None  # of a decanter

    def state(
        self, thermo: PropertyModel, vapor: Vector, P: Scalar, cooling: Scalar, reflux_share: Scalar
    ) -> tuple[DrumState, Phases]:
        """From the `StageState.vapor` of the top tray. A decanter has no use for `reflux_share`."""
        y, V, H = vapor[:-3], vapor[-3], vapor[-2]
        z, flowing = composition(V * y)
        T, boils = ceo.where(cooling > 0, cooling, T_STANDARD), True  # a T that is refused gets a stand-in
        if self.subcooled:
            bubble = flash_vf(thermo, z, 0.0, P=P)
            T, boils = bubble.T - ceo.maximum(cooling, _LEAST_SUBCOOLING * bubble.T), bubble.converged
        found = flash_tp(thermo, z, T, P)
        vent, *liquids = found.divide(V * y)
        if self.reflux_key is None:
            liquid = sum(liquids[1:], liquids[0])
            reflux, distillate = reflux_share * liquid, (1 - reflux_share) * liquid
            x, h = found.x, _liquid_enthalpy(thermo, found)
        else:
            parted = decanted(thermo, found, liquids, flowing, self.reflux_key)
            reflux, distillate = parted["heavy"], parted["light"]
            x = ceo.where(total(reflux) > 0, composition(reflux)[0], found.x)
            h = thermo.enthalpy(T, P, x, "liquid")
        duty = V * H - total(V * y) * found.molar(thermo.enthalpy)
        state = DrumState(
            x, distillate, vent, T, duty, total(reflux), total(distillate), h, found.vapor_fraction
        )
        return state, found._replace(converged=found.converged & boils)


def _liquid_enthalpy(thermo: PropertyModel, found: Phases) -> Scalar:
    """Per mole of both liquids together."""
    first, *second = (thermo.enthalpy(found.T, found.P, each.x, "liquid") for each in found.liquids)
    return first + found.second_share * (second[0] - first) if second else first


def drum_of(
    condenser: str | None,
    condenser_T: Scalar,
    subcooling: Scalar,
    vent: bool,
    reflux_key: str | int | None,
    thermo: PropertyModel,
) -> Drum | None:
    """Check a column's settings for its condenser. None if that is a plain stage, or if there is none."""
    given = [
        name for name, T in {"condenser_T": condenser_T, "subcooling": subcooling}.items() if T is not None
    ]
    decants = condenser == "decanter"
    if not isinstance(vent, bool):
        raise FlowsheetError(f"vent is {vent!r}. Give True or False; the gas leaves as the output `vent`.")
    if decants != (reflux_key is not None):
        raise FlowsheetError(
            'condenser="decanter" and `reflux_key` go together. That is the component in which the reflux is '
            "the richer liquid, such as the entrainer."
        )
    if not (given or vent or decants):
        return None
    if condenser not in ("total", "decanter"):
        raise FlowsheetError(
            f"{[*given, 'vent'][0]} is for a total condenser or a decanter, but condenser is {condenser!r}. "
            "For a gas beside a liquid distillate, give vent=True and condenser_T, and leave `condenser` out."
        )
    if len(given) != 1 or (vent and condenser_T is None):
        raise FlowsheetError(
            "Give the condenser's temperature: as `condenser_T` or, with no vent, as `subcooling` in K below "
            "the bubble point, but not as both."
        )
    if decants and not thermo.can_demix:
        raise FlowsheetError(
            f"{type(thermo).__name__} has one liquid only, so a decanter has nothing to part. Use an "
            "activity model, such as NRTL."
        )
    key = None if reflux_key is None else component_of(thermo, reflux_key, "reflux_key")
    return Drum(subcooling is not None, vent, key)


@block
def reflux_drum(
    vapor: Vector,
    P: Scalar,
    cooling: Scalar,
    reflux_share: Scalar,
    running: Scalar,
    *,
    thermo: PropertyModel,
    drum: Drum,
) -> PortValues:
    """Condenses the vapour of the top tray, and parts it into reflux, distillate and vent."""
    if drum.subcooled:
        require(cooling >= 0, "subcooling = {T:g} K cannot be negative.", T=cooling)
    else:
        require(cooling > 0, "condenser_T = {T:g} K. Give the absolute temperature.", T=cooling)
    state, found = drum.state(thermo, vapor, P, cooling, reflux_share)
    place = {"T": state.T, "P": P}
    require(
        ceo.where(running, found.converged, 1.0),
        "The phases in the condenser were not found at {T:.6g} K and {P:.6g} Pa. If the overhead holds a gas "
        "that does not condense, give condenser_T and vent=True.",
        **place,
    )
    check_limits(thermo, found, vapor[:-3], running)
    if not drum.vents:
        require(
            ceo.where(running, state.vapor_fraction == 0, 1.0),
            "At {T:.6g} K and {P:.6g} Pa a share of {share:.3g} of the overhead does not condense. Lower "
            "condenser_T, or let it out with vent=True.",
            share=state.vapor_fraction,
            **place,
        )
    share = found.second_share
    if drum.reflux_key is not None:
        require(
            ceo.where(running, share > 0, 1.0),
            "At {T:.6g} K and {P:.6g} Pa the overhead is one liquid, so the decanter has nothing to part. "
            "Feed more entrainer, take less overhead, or lower condenser_T.",
            **place,
        )
        share = 0.0  # in the reflux
    vent_T, liquid_T = found.parted_temperatures(thermo, composition(vapor[:-3])[0])
    return {
        "liquid": np.hstack([state.x, state.L, state.h]),
        # As with a total condenser, the distillate has the place of the vapour.
        "vapor": np.hstack([composition(state.distillate)[0], state.V, 0.0, state.T]),
        "distillate": state.distillate,
        "vent": state.vent,
        "duty": state.duty,
        "T": state.T,
        "vent_T": vent_T,
        "liquid_T": liquid_T,
        "minor_liquid": ceo.minimum(share, 1 - share),
    }
