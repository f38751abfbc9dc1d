"""What the reactors with one phase share: the heat balance, and the check of that phase."""

from collections.abc import Sequence

import ceo
from blocks.declare.parts import Builder, Part, block
from blocks.graph.ports import PortValues
from blocks.graph.stream import NO_FLOW, Stream
from blocks.thermo import PropertyModel
from blocks.thermo.flash import flash_tp
from blocks.thermo.flash_equations import Phases
from blocks.thermo.model import Phase, is_liquid
from blocks.units.common.checks import composition, specified
from blocks.units.common.outlet import inlet_enthalpy
from blocks.units.common.phase_blocks import phases
from blocks.units.reactors.stoichiometry import Reactions, add_association_check, balances_heat
from ceo.aliases import Scalar

OTHER_PHASE = 1e-6  # the share of another phase that a saturated fluid may show by rounding


def check_one_phase(
    thermo: PropertyModel, phase: Phase, stream: Stream, vapor_fraction: Scalar, second: Scalar
) -> None:
    """Inside a block, refuse a reactor's contents with these shares of vapour and of a second liquid."""
    empty, state = stream.total <= NO_FLOW, {"T": stream.T, "P": stream.P}
    other = vapor_fraction if is_liquid(phase) else 1 - vapor_fraction
    thermo.limit(
        "second phase",
        (other < OTHER_PHASE) | empty,
        f"The reactor holds only {phase}, but at {{T:.6g}} K and {{P:.6g}} Pa its contents have a vapour "
        "fraction of {share:.6g}. Change T or P, or the setting `phase`.",
        share=vapor_fraction,
        **state,
    )
    thermo.limit(
        "second phase",
        (second < OTHER_PHASE) | empty,
        "The reactor holds one liquid, but at {T:.6g} K and {P:.6g} Pa its contents split in two liquids. "
        "Add a solvent, or use `conversion_reactor`, which takes any phases.",
        **state,
    )


def second_liquid(found: Phases) -> Scalar:
    """The share of the lesser of two liquids, or 0."""
    return ceo.minimum(*(each.fraction for each in found.liquids)) if len(found.liquids) > 1 else 0.0


@block
def _one_phase(vapor_fraction: Scalar, out: Stream, *, phase: Phase, thermo: PropertyModel) -> PortValues:
    second = 0.0
    if is_liquid(phase) and thermo.can_demix:
        second = second_liquid(flash_tp(thermo, composition(out.flows)[0], out.T, out.P))
    check_one_phase(thermo, phase, out, vapor_fraction, second)
    return {"vapor_fraction": vapor_fraction}


def react_in_one_phase(
    fs: Builder,
    contents: Part,
    reactions: Reactions,
    /,
    feed: Stream,
    T: Scalar,
    P: Scalar,
    duty: Scalar,
    *,
    phase: Phase,
    thermo: PropertyModel,
    ports: Sequence[str] = (),
    **more: object,
) -> PortValues:
    """Add the block `contents`, with the blocks that balance its heat and confirm its phase.

    It is given `more` too, and its further `ports` are handed on.
    """
    specified(1, T=T, duty=duty)
    is_liquid(phase)  # refuses any other name
    entering = inlet_enthalpy(fs, feed, thermo) if balances_heat(reactions, thermo, duty) else None
    made = fs.add(
        "reaction",
        contents,
        feed=feed,
        P=feed.P if P is None else P,
        T=T,
        enthalpy=None if duty is None else entering + duty,
        phase=phase,
        thermo=thermo,
        **more,
    )
    leaving = fs.add("outlet", phases, feed=made.out, thermo=thermo)
    if entering is not None:
        add_association_check(fs, reactions, thermo, leaving.vapor_fraction)
    fs.add(
        "phase", _one_phase, vapor_fraction=leaving.vapor_fraction, out=made.out, phase=phase, thermo=thermo
    )
    results = {"out": made.out, "extent": made.extent}
    if duty is not None:
        results["duty"] = duty
    elif entering is not None:
        results["duty"] = leaving.enthalpy - entering
    return results | {port: made[port] for port in ports}
