"""An item that has a size, and the blocks that price it."""

from typing import NamedTuple

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import block
from blocks.design.basis import CostBasis
from blocks.design.guards import Guard, ramp
from blocks.design.modules import (
    NO_LIMIT,
    CostModule,
    check_pressure,
    material_factor,
    module_cost,
    module_of,
    pressure_factor,
    vessel_diameter,
)
from blocks.flowsheet import Flowsheet
from blocks.graph.ports import PortValues
from blocks.thermo.data.standard_state import ATMOSPHERE
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError

# Below these sizes, in SI units, an item fades away. One with nothing to do must cost nothing.
_VANISHING = {"m2": 1e-3, "m3": 1e-6, "kW": 10.0}


class SizedItem(NamedTuple):
    """Something to be priced as a `kind` of module. Only the share `weight` of it is built."""

    name: str
    kind: str
    size: Scalar  # m2, m3 or W
    P: Scalar = ATMOSPHERE
    diameter: Scalar = None
    count: Scalar = 1.0
    weight: Scalar = 1.0
    note: str = ""


class ItemPrice(NamedTuple):
    """Bare-module costs in $: as built, and in the cheapest material at no pressure."""

    kind: str
    material: str
    module: CostModule
    cost: Scalar
    base: Scalar
    diameter: Scalar


@block
def _module_price(
    size: Scalar,
    P: Scalar,
    count: Scalar,
    factors: Vector,
    cepci: Scalar,
    K: Vector,
    B: Vector,
    sizes: Vector,
    pressures: Vector,
    C: Vector = None,
    diameter: Scalar = None,
    *,
    unit: str,
    is_vessel: bool,
    is_trays: bool,
) -> PortValues:
    """The constants are inputs, so that they may be variables and few types of block serve all modules."""
    module = CostModule(K, sizes, unit, {}, B, C, pressures, is_vessel, is_trays)
    size = ceo.where(size > 0, size, 0.0)
    check_pressure(Guard(), module, ceo.where(size * count > 0, P, ATMOSPHERE))
    if diameter is None:
        diameter = vessel_diameter(ceo.minimum(size, sizes[1])) if is_vessel else 0.0
    count = count * ramp(size / _VANISHING[unit])
    material, cheapest = factors
    require(material > 0, "The material's factor, {factor:g}, must be above zero.", factor=material)
    return {
        "cost": module_cost(module, size, material * pressure_factor(module, P, diameter), count, cepci),
        "base": module_cost(module, size, cheapest, count, cepci),
        "diameter": diameter,
    }


def add_price(
    fs: Flowsheet, item: SizedItem, basis: CostBasis, cepci: Scalar, *, checks_pressure: bool = True
) -> ItemPrice:
    """Add the block that prices the whole of an item."""
    kind = item.kind if basis.kind is None else basis.kind
    module, title = module_of(kind, basis.modules), kind if isinstance(kind, str) else item.kind
    if module.unit != (unit := basis.modules[item.kind].unit):
        raise InputError(
            f"{item.name!r} is sized in {unit}, as a {item.kind!r}, but its `kind` goes by {module.unit}."
        )
    material = basis.material
    if isinstance(material, str) and len(module.materials) == 1:
        (material,) = module.materials  # a motor never meets the process
    factor = material_factor(module, material, f"{item.name!r}, a {title},")
    lowest, highest = module.pressures
    found = fs.add(
        f"{item.name} as {item.kind}",
        _module_price,
        size=item.size,
        P=item.P,
        count=item.count * basis.count,
        factors=[factor, next(iter(module.materials.values()), factor)],
        cepci=cepci,
        K=list(module.K),
        B=list(module.B),
        sizes=list(module.sizes),
        pressures=[lowest, min(highest, NO_LIMIT) if checks_pressure else NO_LIMIT],
        C=None if module.C is None else list(module.C),
        diameter=item.diameter,
        unit=module.unit,
        is_vessel=module.is_vessel,
        is_trays=module.is_trays,
    )
    shown = material if isinstance(material, str) else "own factor"
    return ItemPrice(title, shown, module, found.cost, found.base, found.diameter)
