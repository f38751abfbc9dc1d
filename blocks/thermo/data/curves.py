"""A substance's properties as functions of T, from every table that has them, best first."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

import ceo
from blocks.thermo.data.constants import JOBACK, figures
from blocks.thermo.data.installed import chemsep, entry, numbers, rows
from blocks.thermo.data.ranking import REFERENCE, Correlation, Figure
from blocks.thermo.data.standard_state import T_STANDARD, R
from ceo.aliases import Scalar


def polynomial(coefficients: Sequence[Scalar], T: Scalar) -> Scalar:
    """The coefficients are those of 1, T, T^2, ..."""
    total: Scalar = 0.0
    for coefficient in reversed(coefficients):
        total = total * T + coefficient
    return total


def differentiated(coefficients: Sequence[Scalar]) -> list[Scalar]:
    """The coefficients of a polynomial's slope."""
    return [power * each for power, each in enumerate(coefficients)][1:]


def below_critical(T: Scalar, Tc: float) -> Scalar:
    """The cube root of 1 - T / Tc, in which a liquid's density is nearly straight.

    It stops just short of the critical point, where the sources part and the slope is infinite.
    """
    return ceo.maximum(1 - T / Tc, 0.003) ** (1 / 3)


def dippr101(c: Sequence[float], T: float) -> float:
    """ln(P / Pa) by DIPPR's equation 101."""
    return c[0] + c[1] / T + c[2] * math.log(T) + c[3] * math.pow(T, c[4])


def _dippr102(c: Sequence[float], T: float) -> float:
    return c[0] * math.pow(T, c[1]) / (1 + c[2] / T + c[3] / T**2)


def _dippr106(Tc: float, c: Sequence[float], T: float) -> float:
    return c[0] * math.pow(1 - T / Tc, polynomial(c[1:], T / Tc))


def _wagner(Tc: float, Pc: float, c: Sequence[float], powers: Sequence[float], T: float) -> float:
    return math.log(Pc) + sum(a * math.pow(1 - T / Tc, n) for a, n in zip(c, powers, strict=True)) * Tc / T


@cache
def _reference_fits(cas: str) -> dict[str, Any]:
    return entry("thermo/Misc/refprop_correlations.json", cas) or {}


def _reference(cas: str, quantity: str) -> Iterator[Correlation]:
    """`thermo`'s fit to a reference equation: a polynomial in T or ln(1 - T / Tc), mapped to [-1, 1]."""
    for form, fits in _reference_fits(cas).get(quantity, {}).items():
        fit = fits.get("HEOS_FIT") or fits["REFPROP_FIT"]

        def value(T: float, form: str = form, fit: Any = fit) -> float:
            ends = (fit["Tmin"], fit["Tmax"], T)
            low, high, x = (math.log(1 - each / fit["Tc"]) for each in ends) if "ln_tau" in form else ends
            low, high = min(low, high), max(low, high)
            found = polynomial(fit["coeffs"][::-1], (2 * x - low - high) / (high - low))
            return math.exp(found) if "ln_tau" in form else float(found)

        # Some of the fits of transport properties are far off, so those have only one vote.
        yield Correlation(REFERENCE if "HEOS_FIT" in fits else "REFPROP", value, fit["Tmin"], fit["Tmax"])


def _chemsep(cas: str, tag: str) -> Iterator[Correlation]:
    if not (row := chemsep(cas).get(tag)) or "Tmax" not in row:
        return
    c = [row.get(letter, 0.0) for letter in "ABCDE"]
    forms: dict[float, Callable[[float], float]] = dict.fromkeys(
        (1, 3, 4, 100), lambda T: polynomial(c, T) / 1000
    )
    forms |= {
        10: lambda T: c[0] - c[1] / (T + c[2]),
        16: lambda T: (c[0] + math.exp(c[1] / T + polynomial(c[2:], T))) / 1000,
        101: partial(dippr101, c),
        102: partial(_dippr102, c),
        105: lambda T: 1000 * c[0] / math.pow(c[1], 1 + math.pow(1 - T / c[2], c[3])),
        106: lambda T: _dippr106(chemsep(cas)["CriticalTemperature"], c, T) / 1000,
    }
    if row["eqno"] in forms and (tag, row["eqno"]) != ("LiquidDensity", 106):
        yield Correlation(
            "ChemSep", forms[row["eqno"]], row["Tmin"], row["Tmax"], tuple(c) if row["eqno"] == 101 else ()
        )


def _vdi_table(cas: str, quantity: str) -> Iterator[Correlation]:
    table = entry("chemicals/Misc/VDI Saturation Compounds Data.json", cas) or {"T": [], quantity: []}
    if points := [pair for pair in zip(table["T"], table[quantity], strict=False) if None not in pair]:
        T, values = np.array(points).T
        yield Correlation("VDI table", partial(np.interp, xp=T, fp=values), T[0], T[-1])


def _at_25_celsius(cas: str, column: str) -> Iterator[Correlation]:
    for source, value in figures(cas, column):
        yield Correlation(source, partial(polynomial, [value]), T_STANDARD - 0.1, T_STANDARD + 0.1)


def log_vapor_pressures(cas: str) -> Iterator[Correlation]:
    """ln(P / Pa). The `constants` are those of DIPPR 101, or of Antoine's equation in base 10."""
    folder = "Vapor Pressure/"
    table = folder + "Table 2-8 Vapor Pressure of Inorganic and Organic Liquids.tsv"
    if c := numbers(table, cas, "C1 C2 C3 C4 C5 Tmin Tmax"):
        yield Correlation("Perry", partial(dippr101, c), c[5], c[6], tuple(c[:5]))
    yield from _reference(cas, "VaporPressure")
    yield from _chemsep(cas, "VaporPressure")
    for source, table, low, powers in (
        ("VDI", "VDI PPDS Boiling temperatures at different pressures.tsv", "Tm", (1, 1.5, 2.5, 5)),
        ("Poling's Wagner", "Wagner Collection Poling.tsv", "Tmin", (1, 1.5, 2.5, 5)),
        ("McGarry", "Wagner Original McGarry.tsv", "Tmin", (1, 1.5, 3, 6)),
    ):
        if c := numbers(folder + table, cas, f"Tc Pc A B C D {low}"):
            yield Correlation(source, partial(_wagner, c[0], c[1], c[2:6], powers), c[6], c[0])
    for source, table, columns, base in (
        ("Poling", folder + "Antoine Collection Poling.tsv", "A B C Tmin Tmax", 1.0),
        (
            "NIST WebBook",
            "Misc/webbook_constants.tsv",
            "AntoineA AntoineB AntoineC AntoineTmin AntoineTmax",
            math.log(10),
        ),
        ("Landolt", folder + "Landolt_antoine_V20.tsv", "A B C Tmin Tmax", math.log(10)),
    ):
        if c := numbers(table, cas, columns):
            antoine = (c[0] / base, c[1] / base, c[2])
            yield Correlation(source, partial(_antoine, *antoine), c[3], c[4], antoine)


def _antoine(A: float, B: float, C: float, T: float) -> float:
    return math.log(10) * (A - B / (T + C))


def latent_heats(cas: str) -> Iterator[Correlation]:
    """In J/mol."""
    yield from _reference(cas, "EnthalpyVaporization")
    table = "Phase Change/Table 2-150 Heats of Vaporization of Inorganic and Organic Liquids.tsv"
    if c := numbers(table, cas, "Tc C1 C2 C3 C4 Tmin Tmax"):
        yield Correlation("Perry", partial(_dippr106, c[0], c[1:5]), c[5], c[6])
    if v := numbers("Phase Change/VDI PPDS Enthalpies of vaporization.tsv", cas, "Tc A B C D E"):
        terms = list(zip(v[1:], (1 / 3, 2 / 3, 1, 2, 6), strict=True))
        yield Correlation(
            "VDI", lambda T: R * v[0] * sum(a * math.pow(1 - T / v[0], n) for a, n in terms), 0.3 * v[0], v[0]
        )
    yield from _chemsep(cas, "HeatOfVaporization")
    yield from _vdi_table(cas, "Hvap")


def _trc(a: Sequence[float], T: float) -> float:
    y = max(T - a[7], 0.0) / (T + a[6])
    high = (a[4] - a[5] / (T - a[7]) ** 2) * y**8 if y else 0.0
    return R * (a[0] + a[1] / T**2 * math.exp(-a[2] / T) + a[3] * y * y + high)


def _shomate(c: Sequence[float], T: float) -> float:
    return float(polynomial(c[:4], T) + c[4] / T**2)


def gas_heat_capacities(cas: str) -> Iterator[Correlation]:
    """Of the ideal gas, in J/(mol K). The `constants` are those of a polynomial."""
    if c := numbers("Heat Capacity/PolingDatabank.tsv", cas, "a0 a1 a2 a3 a4"):
        limits = numbers("Heat Capacity/PolingDatabank.tsv", cas, "Tmin Tmax") or (0.0, math.inf)
        own = tuple(R * each for each in c)
        yield Correlation("Poling", partial(polynomial, own), limits[0], limits[1], own)
    table = "Heat Capacity/TRC Thermodynamics of Organic Compounds in the Gas State.tsv"
    if c := numbers(table, cas, "a0 a1 a2 a3 a4 a5 a6 a7 Tmin Tmax"):
        yield Correlation("TRC", partial(_trc, c), c[8], c[9])
    yield from _reference(cas, "HeatCapacityGas")
    yield from _chemsep(cas, "IdealGasHeatCapacityCp")
    if by_phase := entry("chemicals/Heat Capacity/webbook_shomate_coefficients.json", cas):
        for low, high, *c in by_phase[-1] or ():  # the gas comes last
            yield Correlation("NIST WebBook", partial(_shomate, c), low, high)
    if janaf := entry("chemicals/Heat Capacity/JANAF_1998_gas_Cp.json", cas):
        T, values = janaf[0][1:], janaf[1][1:]  # its first row is at 0 K
        yield Correlation("JANAF", partial(np.interp, xp=T, fp=values), T[0], T[-1])
    yield from _at_25_celsius(cas, "Cpg")


def estimated_gas_heat_capacities(cas: str) -> Iterator[Correlation]:
    """By Joback's groups."""
    if c := numbers("Misc/joback_predictions.tsv", cas, "Cpg0 Cpg1 Cpg2 Cpg3"):
        yield Correlation(JOBACK, partial(polynomial, c), 200.0, 1000.0)


def _dippr114(c: Sequence[float], Tc: float, T: float) -> float:
    (A, B, C, D), t = c, 1 - T / Tc
    return (
        float(A * A / t + polynomial([B, -2 * A * C, -A * D, -C * C / 3, -C * D / 2, -D * D / 5], t)) / 1000
    )


def _zabransky(row: dict[str, float], T: float) -> float:
    if not row["Tc"] > 0:
        return R * float(polynomial([row[f"A{k}-spline"] for k in range(1, 5)], T / 100))
    (a, b, *c), rest = (row[f"A{k}-quasi"] for k in range(1, 7)), 1 - T / row["Tc"]
    return R * float(a * math.log(rest) + b / rest + polynomial(c, 1 - rest))


def liquid_heat_capacities(cas: str, Tc: float) -> Iterator[Correlation]:
    """In J/(mol K)."""
    yield from _reference(cas, "HeatCapacityLiquid")
    if c := numbers("Heat Capacity/Perry_Table_2-153_DIPPR_100.tsv", cas, "A B C D E Tmin Tmax"):
        yield Correlation("Perry", partial(polynomial, [each / 1000 for each in c[:5]]), c[5], c[6])
    elif c := numbers("Heat Capacity/Perry_Table_2-153_DIPPR_114.tsv", cas, "A B C D Tmin Tmax"):
        yield Correlation("Perry", partial(_dippr114, c[:4], Tc), c[4], c[5])
    pieces = [
        Correlation("", partial(_zabransky, row), row["Tmin"], row["Tmax"])
        for row in rows("Heat Capacity/Zabransky.tsv", cas)
    ]
    # Its rows overlap, and have one vote between them.
    yield Correlation("Zabransky", lambda T: _middle([piece.at(T).value for piece in pieces]), 0.0, math.inf)
    yield from _chemsep(cas, "LiquidHeatCapacityCp")
    yield from _vdi_table(cas, "Cp (l)")
    yield from _at_25_celsius(cas, "Cpl")


def melt_heat_capacities(cas: str, melts: float) -> Iterator[Correlation]:
    """In J/(mol K). Below the melting point JANAF's liquid turns to a glass, so that part is left out."""
    if table := entry("chemicals/Heat Capacity/JANAF_1998_liq_Cp.json", cas):
        T, values = table
        yield Correlation("JANAF", partial(np.interp, xp=T, fp=values), max(T[0], melts), T[-1])


def _middle(values: list[float]) -> float:
    known = sorted(filter(math.isfinite, values))
    return known[len(known) // 2] if known else math.nan


def liquid_densities(cas: str, molar_mass: float) -> Iterator[Correlation]:
    """Of the saturated liquid, in mol/m3."""
    for volume in _reference(cas, "VolumeLiquid"):
        yield _mapped(volume, lambda value: 1 / value)
    if c := numbers("Density/Perry Parameters 105.tsv", cas, "C1 C2 C3 C4"):
        yield Correlation(
            "Perry", lambda T: c[0] / math.pow(c[1], 1 + math.pow(1 - T / c[2], c[3])), 0.0, c[2]
        )
    if v := numbers("Density/VDI PPDS Density of Saturated Liquids.tsv", cas, "Tc rhoc A B C D"):
        terms = list(zip(v[1:], (0, 0.35, 2 / 3, 1, 4 / 3), strict=True))
        yield Correlation(
            "VDI", lambda T: sum(a * math.pow(1 - T / v[0], n) for a, n in terms) / molar_mass, 0.0, v[0]
        )
    yield from _chemsep(cas, "LiquidDensity")
    table = "Density/CRC Inorganics densties of molten compounds and salts.tsv"
    if m := numbers(table, cas, "rho k Tm Tmax"):
        # A melt expands evenly, so its line serves well beyond the measurements.
        yield Correlation("CRC melts", lambda T: (m[0] - m[1] * (T - m[2])) / molar_mass, 0.0, 1.5 * m[3])


def room_densities(cas: str, molar_mass: float) -> list[Figure]:
    """In mol/m3, near 25 °C. The handbooks give that of the solid or the gas, if the substance is one."""
    by_mass = [Figure(source, value / molar_mass) for source, value in figures(cas, "rho")]
    return by_mass + [Figure(source, 1 / value) for source, value in figures(cas, "Vml") if value > 0]


def _mapped(curve: Correlation, change: Callable[[float], float]) -> Correlation:
    return curve._replace(function=lambda T: change(curve.function(T)))


def _ppds9(c: Sequence[float], T: float) -> float:
    ratio = (c[2] - T) / (T - c[3])
    return c[4] * math.exp(math.cbrt(ratio) * (c[0] + c[1] * ratio))


def liquid_viscosities(cas: str) -> Iterator[Correlation]:
    """Of the saturated liquid, in Pa s."""
    logarithms = list(_reference(cas, "ViscosityLiquid"))
    table = "Viscosity/Table 2-313 Viscosity of Inorganic and Organic Liquids.tsv"
    if c := numbers(table, cas, "C1 C2 C3 C4 C5 Tmin Tmax"):
        logarithms.append(Correlation("Perry", partial(dippr101, c), c[5], c[6]))
    logarithms += [curve for curve in _chemsep(cas, "LiquidViscosity") if curve.constants]
    yield from (_mapped(curve, math.exp) for curve in logarithms)
    table = "Viscosity/VDI PPDS Dynamic viscosity of saturated liquids polynomials.tsv"
    if (v := numbers(table, cas, "A B C D E")) and (ends := _vdi_range(cas)):
        yield Correlation("VDI", partial(_ppds9, v), ends[0], 0.9 * ends[1])
    if n := numbers("Viscosity/Viswanath Natarajan Dynamic 3 term.tsv", cas, "A B C Tmin Tmax"):
        yield Correlation("Viswanath", lambda T: math.pow(10, n[0] + n[1] / (n[2] - T)) / 1000, n[3], n[4])


def _vdi_range(cas: str) -> list[float] | None:
    return numbers("Interface/VDI PPDS surface tensions.tsv", cas, "Tm Tc")


def gas_viscosities(cas: str) -> Iterator[Correlation]:
    """At a low pressure, in Pa s."""
    yield from _reference(cas, "ViscosityGas")
    table = "Viscosity/Table 2-312 Vapor Viscosity of Inorganic and Organic Substances.tsv"
    if c := numbers(table, cas, "C1 C2 C3 C4 Tmin Tmax"):
        yield Correlation("Perry", partial(_dippr102, c), c[4], c[5])
    if chemsep(cas).get("VaporViscosity", {}).get("eqno") == 102:
        yield from _chemsep(cas, "VaporViscosity")


def surface_tensions(cas: str) -> Iterator[Correlation]:
    """In N/m."""
    table = "Interface/MuleroCachadinaParameters.tsv"
    if m := numbers(table, cas, "sigma0 n0 sigma1 n1 sigma2 n2 Tc Tmin"):
        terms = list(zip(m[0:6:2], m[1:6:2], strict=True))
        yield Correlation(
            "Mulero", lambda T: sum(a * math.pow(1 - T / m[6], n) for a, n in terms), m[7], m[6]
        )
    if v := numbers("Interface/VDI PPDS surface tensions.tsv", cas, "Tm Tc A B C D E"):
        yield Correlation("VDI", partial(_dippr106, v[1], v[2:]), v[0], v[1])
    for curve in _chemsep(cas, "SurfaceTension"):
        if not curve.constants:
            yield _mapped(curve, lambda value: 1000 * value)  # those forms are read as if per kmol
    if j := numbers("Interface/Jasper-Lange.tsv", cas, "a b Tmin Tmax"):
        yield Correlation("Jasper", lambda T: (j[0] - j[1] * (T - 273.15)) / 1000, j[2], j[3])
