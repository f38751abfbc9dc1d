"""The cost of one piece of equipment, by the module method.

The constants are those of Turton and others, Analysis, Synthesis, and Design of Chemical Processes, 5th
edition, appendix A, as public transcriptions agree on them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import ceo
from blocks.design.guards import Guard, number, ramp
from blocks.thermo.data.standard_state import ATMOSPHERE
from ceo.aliases import Scalar, Vector
from ceo.errors import InputError, listing, suggestion

_BAR = 1e5  # Pa
NO_LIMIT = 1e30  # barg: a port cannot carry an infinity
_BASE_INDEX = 397.0  # of the constants: the middle of 2001
# The Chemical Engineering Plant Cost Index, as the mean of each year.
CEPCI = {
    2001: 394.3, 2002: 395.6, 2003: 402.0, 2004: 444.2, 2005: 468.2, 2006: 499.6, 2007: 525.4, 2008: 575.4,
    2009: 521.9, 2010: 550.8, 2011: 585.7, 2012: 584.6, 2013: 567.3, 2014: 576.1, 2015: 556.8, 2016: 541.7,
    2017: 567.5, 2018: 603.1, 2019: 607.5, 2020: 596.2, 2021: 708.0, 2022: 816.0, 2023: 797.9,
}  # fmt: skip
LATEST_CEPCI = CEPCI[max(CEPCI)]
_FEW_TRAYS = (0.4771, 0.08516, -0.3473)  # the factor on each of fewer than 20 trays
_VACUUM = -0.5  # barg: below it a vessel is stiffened
_VACUUM_ONSET = 0.05  # bar: the surcharge for that grows over this span, where the book has a jump
SLENDERNESS = 3.0  # length over diameter, of a vessel whose diameter is not known


class CostModule(NamedTuple):
    """The correlation for one kind of equipment. Any constant but the ranges may be a variable.

    The purchased cost is 10^(K1 + K2 log s + K3 log^2 s), with s in `unit`, and the bare module costs
    B1 + B2 F_M F_P times as much. `materials` holds F_M, the cheapest first. F_P has the same form in `C` and
    the pressure in barg, from the first of the `pressures` on; the second is the highest that is priced.
    """

    K: tuple[Scalar, Scalar, Scalar]
    sizes: tuple[float, float]
    unit: str  # "m2", "m3" or "kW"
    materials: Mapping[str, Scalar]
    B: tuple[Scalar, Scalar] = (0.0, 1.0)
    C: tuple[Scalar, Scalar, Scalar] | None = None
    pressures: tuple[float, float] = (0.0, np.inf)
    is_vessel: bool = False  # F_P follows from the thickness of its wall
    is_trays: bool = False  # a few cost more apiece

    @property
    def scale(self) -> float:
        """Its unit of size, in SI units."""
        return 1000.0 if self.unit == "kW" else 1.0


_SHELLS = {"CS": 1.0, "SS": 2.73, "Ni": 3.73, "Ti": 11.4}
_SHELLS |= {f"{metal}/{metal}": factor for metal, factor in _SHELLS.items()}
_SHELLS |= {"CS/SS": 1.8, "CS/Ni": 2.68, "CS/Ti": 4.63}  # shell/tubes
_VESSELS = {"CS": 1.0, "SS clad": 1.74, "SS": 3.11, "Ni": 7.1, "Ti": 9.4}
_TRAYS = {"CS": 1.0, "SS": 1.83, "Ni": 5.6}
_TURBINES = {"CS": 3.5, "SS": 6.1, "Ni": 11.7}
_FURNACES = {"CS": 2.13, "alloy": 2.5, "SS": 2.81}


def _shell_and_tube(K: tuple[float, float, float], largest: float) -> CostModule:
    return CostModule(K, (10, largest), "m2", _SHELLS, (1.63, 1.66), (0.03881, -0.11272, 0.08183), (5, 140))


def _vessel(K: tuple[float, float, float], sizes: tuple[float, float], B: tuple[float, float]) -> CostModule:
    return CostModule(K, sizes, "m3", _VESSELS, B, pressures=(0, 400), is_vessel=True)


MODULES: Mapping[str, CostModule] = {
    "floating head": _shell_and_tube((4.8306, -0.8509, 0.3187), 1000),
    "fixed tube sheet": _shell_and_tube((4.3247, -0.3030, 0.1634), 1000),
    "U-tube": _shell_and_tube((4.1884, -0.2503, 0.1974), 1000),
    "kettle": _shell_and_tube((4.4646, -0.5277, 0.3955), 100),
    "double pipe": CostModule(
        (3.3444, 0.2745, -0.0472), (1, 10), "m2", _SHELLS, (1.74, 1.55), (0.6072, -0.9120, 0.3327), (40, 100)
    ),
    "air cooler": CostModule(
        (4.0336, 0.2341, 0.0497), (10, 1e4), "m2", {"CS": 1.0, "Al": 1.42, "SS": 2.93},
        (0.96, 1.21), (-0.1250, 0.15361, -0.02861), (10, 100),
    ),
    "vertical vessel": _vessel((3.4974, 0.4485, 0.1074), (0.3, 520), (2.25, 1.82)),
    "horizontal vessel": _vessel((3.5565, 0.3776, 0.0905), (0.1, 628), (1.49, 1.52)),
    "pump": CostModule(
        (3.3892, 0.0536, 0.1538), (1, 300), "kW", {"cast iron": 1.0, "CS": 1.55, "SS": 2.3, "Ni": 4.36},
        (1.89, 1.35), (-0.3935, 0.3957, -0.00226), (10, 100),
    ),
    "sieve trays": CostModule((2.9949, 0.4465, 0.3961), (0.07, 12.3), "m2", _TRAYS, is_trays=True),
    "valve trays": CostModule((3.3322, 0.4838, 0.3434), (0.7, 10.5), "m2", _TRAYS, is_trays=True),
    "compressor": CostModule(
        (2.2897, 1.3604, -0.1027), (450, 3000), "kW", {"CS": 2.75, "SS": 5.75, "Ni": 11.45}
    ),
    "motor": CostModule((2.4604, 1.4191, -0.1798), (75, 2600), "kW", {"CS": 1.5}),
    "turbine": CostModule((2.7051, 1.4398, -0.1776), (100, 4000), "kW", _TURBINES),
    "expander": CostModule((2.2476, 1.4965, -0.1618), (100, 1500), "kW", _TURBINES),
    "fired heater": CostModule(
        (7.3488, -1.1666, 0.2028), (1e3, 1e5), "kW", _FURNACES,
        C=(0.1347, -0.2368, 0.1021), pressures=(10, 200),
    ),
    "reformer": CostModule(
        (3.0680, 0.6597, 0.0194), (3e3, 1e5), "kW", _FURNACES,
        C=(0.1405, -0.2698, 0.1293), pressures=(10, 200),
    ),
}  # fmt: skip


def module_of(kind: str | CostModule, modules: Mapping[str, CostModule] = MODULES) -> CostModule:
    """The correlation that a name stands for."""
    if isinstance(kind, CostModule):
        return kind
    if not isinstance(kind, str) or kind not in modules:
        raise InputError(f"There is no cost for a kind of equipment {kind!r}. {suggestion(kind, modules)}")
    return modules[kind]


def material_factor(module: CostModule, material: str | Scalar, what: str) -> Scalar:
    """F_M of a material that is given by its name, or as that factor itself."""
    if not isinstance(material, str):
        return number(f"The material of {what}", material)
    if material not in module.materials:
        raise InputError(
            f"There is no cost for {what} in the material {material!r}. Give one of "
            f"{listing(module.materials)}, or the material's factor as a number."
        )
    return module.materials[material]


def _parabola(K: Vector, log_size: Scalar) -> Scalar:
    return ceo.exp(np.log(10) * (K[0] + log_size * (K[1] + log_size * K[2])))


def purchased_cost(module: CostModule, size: Scalar) -> Scalar:
    """At the index of the constants. It is continuous, and never falls as the size grows.

    Below its range, or the parabola's minimum, the cost stays level. Above it, units of the largest size
    stand in parallel, and their number is not rounded.
    """
    _, slope, curvature = module.K
    low, high = (ceo.log10(each) for each in module.sizes)
    turn = ceo.minimum(ceo.maximum(-slope / ceo.where(curvature == 0, 1.0, 2 * curvature), low), high)
    low, high = ceo.where(curvature > 0, turn, low), ceo.where(curvature < 0, turn, high)
    size = size / module.scale
    log_size = ceo.log10(ceo.maximum(size, module.sizes[0]))
    each = _parabola(module.K, ceo.minimum(ceo.maximum(log_size, low), high))
    return each * ceo.maximum(size / module.sizes[1], 1.0)


def pressure_factor(module: CostModule, P: Scalar, diameter: Scalar) -> Scalar:
    """F_P. The diameter, in m, counts only for a vessel."""
    gauge = (P - ATMOSPHERE) / _BAR
    if module.is_vessel:
        design = ceo.minimum(gauge, module.pressures[1]) + 1
        wall = design * diameter / (2 * (850 - 0.6 * design)) + 0.00315  # m, with an allowance for corrosion
        return ceo.maximum(wall / 0.0063, 1 + 0.25 * ramp(1 + (_VACUUM - gauge) / _VACUUM_ONSET))
    if module.C is None:
        return 1.0
    return ceo.maximum(_parabola(module.C, ceo.log10(ceo.maximum(gauge, module.pressures[0]))), 1.0)


def module_cost(module: CostModule, size: Scalar, factor: Scalar, count: Scalar, cepci: Scalar) -> Scalar:
    """The bare-module cost in US$, where `factor` is F_M F_P. Nothing is checked."""
    if module.is_trays:
        count = count * ceo.maximum(_parabola(_FEW_TRAYS, ceo.log10(ceo.maximum(count, 1.0))), 1.0)
    B1, B2 = module.B
    return count * purchased_cost(module, size) * (B1 + B2 * factor) * cepci / _BASE_INDEX


def check_pressure(guard: Guard, module: CostModule, P: Scalar) -> None:
    """Refuse a pressure that the correlation does not reach."""
    guard.require(P > 0, "P = {P} is not above zero. Give the absolute pressure in Pa.", P=P)
    guard.require(
        module.pressures[1] >= (P - ATMOSPHERE) / _BAR,
        "The cost of this equipment is known up to {highest:g} barg, but P = {P} Pa. Lower it, or give a "
        "correlation that reaches further, such as `MODULES[kind]._replace(pressures=(low, high))`.",
        highest=ceo.minimum(module.pressures[1], NO_LIMIT),
        P=P,
    )


def checked_index(cepci: object) -> Scalar:
    """A cost index. A year is easily given in its place."""
    if isinstance(cepci, int) and min(CEPCI) <= cepci < max(CEPCI) + 20:
        raise InputError(f"cepci = {cepci} looks like a year. Give the index, such as CEPCI[{max(CEPCI)}].")
    return number("cepci", cepci)


def bare_module(
    kind: str | CostModule,
    size: Scalar,
    *,
    P: Scalar = ATMOSPHERE,
    material: str | Scalar = "CS",
    diameter: Scalar = None,
    count: Scalar = 1,
    cepci: Scalar = LATEST_CEPCI,
) -> Scalar:
    """The installed cost in US$ of `count` pieces of one of the `MODULES`. `size` is in m2, m3 or W.

    A size below the correlation's range costs as much as the smallest, and one above it is shared among
    parallel units. P is absolute, in Pa. A vessel with no `diameter` is three diameters long.
    """
    module = module_of(kind)
    factor = material_factor(module, material, f"a {kind}" if isinstance(kind, str) else "this equipment")
    size = number("size", size, {"m2": "m**2", "m3": "m**3", "kW": "W"}[module.unit])
    P, count, cepci = number("P", P, "Pa"), number("count", count), checked_index(cepci)
    guard = Guard()
    guard.require(size >= 0, "size = {size} is negative. Give it in m2, m3 or W, with no sign.", size=size)
    guard.require(count >= 0, "count = {count} is negative. Give the number of pieces.", count=count)
    guard.require(cepci > 0, "cepci = {cepci} is not above zero. Give an index, such as 800.", cepci=cepci)
    guard.require(factor > 0, "The material's factor, {factor}, must be above zero.", factor=factor)
    check_pressure(guard, module, P)
    if diameter is not None:
        diameter = number("diameter", diameter, "m")
        guard.require(diameter >= 0, "diameter = {D} is negative. Give it in m.", D=diameter)
    elif module.is_vessel:
        diameter = vessel_diameter(ceo.minimum(size, module.sizes[1]))
    factor = factor * pressure_factor(module, P, diameter)
    return guard.result(module_cost(module, size, factor, count, cepci))


def vessel_diameter(volume: Scalar) -> Scalar:
    """In m, of a vessel with the usual proportions."""
    return ceo.where(volume > 0, 4 * volume / (np.pi * SLENDERNESS), 0.0) ** (1 / 3)
