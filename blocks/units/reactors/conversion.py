"""A reactor with given conversions."""

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.limits import literal
from blocks.thermo.model import vector
from blocks.units.common.checks import (
    NEGATIVE_FLOW_TOLERANCE,
    require_flows,
    require_fraction,
    specified,
    unit_operation,
)
from blocks.units.common.outlet import add_outlet, picked
from blocks.units.reactors.stoichiometry import (
    ReactionList,
    Reactions,
    add_association_check,
    balances_heat,
    read_reactions,
)
from ceo.aliases import Scalar, Vector


@block
def _conversion(feed: Stream, conversion: Vector, *, reactions: Reactions, names: list[str]) -> PortValues:
    require_flows(feed.flows)
    conversion = ceo.array(np.atleast_1d(conversion))
    require_fraction("conversion", conversion)
    flows, extents = feed.flows, []
    for row, key, share in zip(reactions.coefficients, reactions.keys, conversion, strict=True):
        extents.append(share * flows[key] / -row[key])
        flows = flows + extents[-1] * row
        for k in np.flatnonzero(row < 0):
            name = literal(names[k])
            require(
                flows[k] >= -NEGATIVE_FLOW_TOLERANCE * abs(feed.total) - 1e-20,
                f"A conversion of {{share:.6g}} needs {{short:.6g}} mol/s more {name} than there is. "
                "Lower it, or list the limiting reactant first.",
                share=share,
                short=-flows[k],
            )
    return {"flows": flows, "extent": vector(extents)}


@unit_operation(
    Equipment(Kind.REACTOR, inlets=["feed"], outlets=["out"], duties=["duty"]), arrays=["conversion"]
)
def conversion_reactor(
    fs: Builder,
    feed: Stream,
    conversion: Vector,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    *,
    reactions: ReactionList,
    thermo: PropertyModel,
) -> PortValues:
    """Runs reactions one after another. Each converts a share of what is left of the first reactant it lists.

    Give T or duty (W; 0 is adiabatic). Outputs: `out`, `duty`, `vapor_fraction` and `extent` in mol/s.
    """
    specified(1, T=T, duty=duty)
    parsed = read_reactions(reactions, thermo)
    if np.ndim(conversion) > 1 or np.size(conversion) != len(parsed.keys):
        raise FlowsheetError(
            f"There are {len(parsed.keys)} reactions but {np.size(conversion)} conversions. Give one each."
        )
    has_duty = balances_heat(parsed, thermo, duty)
    made = fs.add(
        "reaction", _conversion, feed=feed, conversion=conversion, reactions=parsed, names=thermo.names
    )
    P = feed.P if P is None else P
    results = add_outlet(fs, feed, made.flows, thermo, T=T, P=P, duty=duty)
    ports = ["out", "vapor_fraction"]
    if has_duty:
        add_association_check(fs, parsed, thermo, results["vapor_fraction"])
        ports.append("duty")
    return picked(results, *ports) | {"extent": made.extent}
