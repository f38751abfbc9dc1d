"""Units of measure, and how a number in one of them is shown in each system. They change no computation."""

from functools import cache
from typing import NamedTuple

from ceo.aliases import Vector
from ceo.errors import InputError, suggestion

DECLARED = "declared"  # in place of a system: every number keeps the unit that it has
SYSTEMS = ("SI", "metric", "US")
DIFFERENCE = "Δ"  # before a temperature or a pressure that is not measured from zero
SHAFT = " (shaft)"  # after a power that is work and not heat, which US practice gives in hp
KELVIN_OF_EITHER = "K (or ΔK)"  # a temperature or a difference: only in K are they the same number

# By definition, in kg, J, m, Pa and s. The Btu is that of the International Table.
POUND, BTU, FOOT, ATMOSPHERE, HOUR = 0.45359237, 1055.05585262, 0.3048, 101325.0, 3600
PSI, HORSEPOWER = POUND * 9.80665 / 0.0254**2, 550 * FOOT * POUND * 9.80665
POUND_MOLE, RANKINE = 1000 * POUND, 1 / 1.8

_WATTS = {"kW": 1e3, "W": 1.0, "MW": 1e6}
# For each quantity, the units of SI, metric and US practice, with their sizes in SI. A system keeps any of
# its own units, and turns the others into its first. With two entries, metric practice is that of SI.
_QUANTITIES: dict[str, tuple[dict[str, float], ...]] = {
    "temperature": ({"K": 1.0}, {"°C": 1.0}, {"°F": RANKINE, "°R": RANKINE}),
    "temperature difference": ({"ΔK": 1.0}, {"ΔK": 1.0, "Δ°C": 1.0}, {"Δ°F": RANKINE, "Δ°R": RANKINE}),
    "temperature or difference": ({KELVIN_OF_EITHER: 1.0}, {KELVIN_OF_EITHER: 1.0}),
    "pressure": (
        {"kPa": 1e3, "Pa": 1.0, "MPa": 1e6},
        {"bar": 1e5, "mbar": 1e2, "barg": 1e5, "atm": ATMOSPHERE},
        {"psia": PSI, "psig": PSI, "psi": PSI},
    ),
    "pressure difference": (
        {"ΔkPa": 1e3, "ΔPa": 1.0, "ΔMPa": 1e6},
        {"Δbar": 1e5, "Δmbar": 1e2, "Δatm": ATMOSPHERE},
        {"Δpsi": PSI},
    ),
    "molar flow": (
        {"mol/s": 1.0, "kmol/s": 1e3},
        {"kmol/h": 1e3 / HOUR, "mol/h": 1 / HOUR, "kmol/min": 1e3 / 60, "mol/min": 1 / 60},
        {"lbmol/h": POUND_MOLE / HOUR},
    ),
    "mass flow": ({"kg/s": 1.0}, {"kg/h": 1 / HOUR, "t/h": 1e3 / HOUR}, {"lb/h": POUND / HOUR}),
    "volume flow": (
        {"m³/s": 1.0},
        {"m³/h": 1 / HOUR, "L/s": 1e-3, "L/min": 1e-3 / 60, "L/h": 1e-3 / HOUR},
        {"ft³/h": FOOT**3 / HOUR, "ft³/min": FOOT**3 / 60, "ft³/s": FOOT**3, "gpm": 231 * 0.0254**3 / 60},
    ),
    "heat flow": (
        _WATTS,
        _WATTS | {"kJ/h": 1e3 / HOUR, "GJ/h": 1e9 / HOUR},
        {"MMBtu/h": 1e6 * BTU / HOUR, "Btu/h": BTU / HOUR},
    ),
    "power": ({label + SHAFT: size for label, size in _WATTS.items()}, {"hp": HORSEPOWER}),
    "energy": ({"GJ": 1e9, "MJ": 1e6, "kJ": 1e3, "J": 1.0}, {"MMBtu": 1e6 * BTU, "Btu": BTU}),
    "molar enthalpy": ({"kJ/mol": 1e3, "J/mol": 1.0}, {"kJ/kmol": 1.0}, {"Btu/lbmol": BTU / POUND_MOLE}),
    "specific enthalpy": ({"kJ/kg": 1e3, "J/kg": 1.0}, {"Btu/lb": BTU / POUND}),
    "specific heat": ({"kJ/(kg K)": 1e3, "J/(kg K)": 1.0}, {"Btu/(lb °F)": BTU / POUND / RANKINE}),
    "molar heat": ({"J/(mol K)": 1.0, "kJ/(kmol K)": 1.0}, {"Btu/(lbmol °F)": BTU / POUND_MOLE / RANKINE}),
    "conductance": ({"kW/K": 1e3, "W/K": 1.0}, {"Btu/(h °F)": BTU / HOUR / RANKINE}),
    "heat transfer": ({"W/(m² K)": 1.0}, {"Btu/(h ft² °F)": BTU / HOUR / FOOT**2 / RANKINE}),
    "amount": ({"mol": 1.0, "kmol": 1e3}, {"kmol": 1e3}, {"lbmol": POUND_MOLE}),
    "mass": ({"kg": 1.0, "g": 1e-3, "t": 1e3}, {"lb": POUND}),
    "length": ({"m": 1.0, "cm": 1e-2, "mm": 1e-3}, {"ft": FOOT, "in": 0.0254}),
    "area": ({"m²": 1.0}, {"ft²": FOOT**2}),
    "volume": ({"m³": 1.0, "L": 1e-3}, {"ft³": FOOT**3, "gal": 231 * 0.0254**3}),
    "velocity": ({"m/s": 1.0}, {"ft/s": FOOT}),
    "density": ({"kg/m³": 1.0}, {"lb/ft³": POUND / FOOT**3}),
    "concentration": ({"mol/m³": 1.0, "kmol/m³": 1e3, "mol/L": 1e3}, {"lbmol/ft³": POUND_MOLE / FOOT**3}),
}
# What a scale reads at absolute zero, or in a vacuum.
_AT_ZERO = {"°C": -273.15, "°F": -459.67, "barg": -ATMOSPHERE / 1e5, "psig": -ATMOSPHERE / PSI}
# Those that take more than the sign.
_DIFFERENCES = {"barg": "Δbar", "psia": "Δpsi", "psig": "Δpsi", KELVIN_OF_EITHER: "ΔK"}
_SPELLINGS = {"kelvin": "K", "C": "°C", "F": "°F", "degC": "°C", "degF": "°F", "degR": "°R", "bara": "bar"}
_SPELLINGS |= {"W/m²/K": "W/(m² K)", "W/m²K": "W/(m² K)"}
_SIGNS = {"**": "", "^": "", "m2": "m²", "m3": "m³", "ft2": "ft²", "ft3": "ft³", "/hr": "/h", "º": "°"}


class Measure(NamedTuple):
    """A unit that numbers are shown in: its size in the unit that they have, and its reading at their 0."""

    label: str
    size: float = 1.0
    at_zero: float = 0.0

    def of(self, value: Vector) -> Vector:
        """A number or an array in this unit."""
        return value / self.size + self.at_zero


class _Known(NamedTuple):
    quantity: str
    size: float


_KNOWN = {
    unit: _Known(quantity, size)
    for quantity, practices in _QUANTITIES.items()
    for units in practices
    for unit, size in units.items()
}


def spelt(unit: str) -> str:
    """A user's unit as the table has it, such as "m³" for "m^3". An unknown one stays as it is."""
    text = unit.strip()
    for prefix in (DIFFERENCE, "∆", "delta ", "delta_"):
        if text.startswith(prefix) and (rest := spelt(text.removeprefix(prefix))) in _KNOWN:
            return difference(rest)
    for typed, sign in _SIGNS.items():
        text = text.replace(typed, sign)
    text = _SPELLINGS.get(text, text)
    return text if text in _KNOWN else unit.strip()


def difference(unit: str) -> str:
    """The unit of a difference between two values. Only for temperatures and pressures is it another."""
    if unit in _DIFFERENCES:
        return _DIFFERENCES[unit]
    return DIFFERENCE + unit if DIFFERENCE + unit in _KNOWN else unit


def per(unit: str, other: str) -> str:
    """The unit of a derivative. Either may be unknown, which is the empty text."""
    if not unit and not other:
        return ""
    return f"{difference(unit)} per {difference(other) or 'unit'}".lstrip()


def _label(unit: str) -> str:
    if unit == KELVIN_OF_EITHER:
        return "K"
    return unit.removeprefix(DIFFERENCE).removesuffix(SHAFT) if unit in _KNOWN else unit


def needs_converting(unit: str) -> bool:
    """Whether a number in this unit is known not to be in the plain SI unit that built-in ports take."""
    return unit in _KNOWN and (_KNOWN[unit].size != 1 or unit in _AT_ZERO)


@cache
def measure(unit: str, system: str) -> Measure:
    """How a number in `unit` is shown in a system. In a price or a derivative, each known part follows."""
    if unit in _KNOWN:
        return _converted(unit, system)
    above, sign, below = f" {unit}".rpartition(" per ")
    if not sign:
        above, sign, below = unit.rpartition("/")
        if spelt(above) in _KNOWN or spelt(below) not in _KNOWN:
            return Measure(unit)
    top, bottom = (measure(difference(spelt(part)), system) for part in (above, below))
    return Measure(f"{top.label}{sign}{bottom.label}".lstrip(), top.size / bottom.size)


def _converted(unit: str, system: str) -> Measure:
    quantity, size = _KNOWN[unit]
    practices = _QUANTITIES[quantity]
    own = {"SI": practices[0], "metric": practices[-2], "US": practices[-1], DECLARED: {unit: size}}[system]
    if unit in own:
        return Measure(_label(unit))
    shown = next(iter(own))
    ratio = own[shown] / size
    return Measure(_label(shown), ratio, _AT_ZERO.get(shown, 0.0) - _AT_ZERO.get(unit, 0.0) / ratio)


def system_name(given: object) -> str:
    """The system that a user names, in either case."""
    for name in (*SYSTEMS, DECLARED):
        if isinstance(given, str) and given.lower() == name.lower():
            return name
    raise InputError(f"There are no units {given!r}. {suggestion(given, SYSTEMS)}")
