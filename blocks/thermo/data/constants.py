"""A substance's single numbers, such as its critical point. Sources are listed best first."""

import math

from blocks.thermo.data.installed import chemsep, rows
from blocks.thermo.data.ranking import ESTIMATED, REFERENCE, Figure

WILSON, JOBACK = f"{ESTIMATED} by Wilson-Jasperson", f"{ESTIMATED} by Joback"
_TABLES = {
    REFERENCE: "Misc/heos_constants.tsv",
    "IUPAC": "Critical Properties/IUPACOrganicCriticalProps.tsv",
    "Mathews": "Critical Properties/Mathews1972InorganicCriticalProps.tsv",
    "CRC critical": "Critical Properties/CRCCriticalOrganics.tsv",
    "Passut-Danner": "Critical Properties/PassutDanner1973.tsv",
    "NIST WebBook": "Misc/webbook_constants.tsv",
    "PSRK": "Critical Properties/Appendix to PSRK Revision 4.tsv",
    "Pina-Martinez": "Critical Properties/DIPPRPinaMartines.tsv",
    "Yaws critical": "Critical Properties/Yaws Collection.tsv",
    "CRC organic": "Misc/Physical Constants of Organic Compounds.csv",
    "CRC inorganic": "Misc/Physical Constants of Inorganic Compounds.csv",
    "Common Chemistry": "Misc/common_chemistry_data.tsv",
    "Yaws boiling": "Phase Change/Yaws Boiling Points.tsv",
    "Staveley": "Triple Properties/Staveley 1981.tsv",
    "Open Notebook": "Phase Change/OpenNotebook Melting Points.tsv",
    "CRC fusion": "Phase Change/CRC Handbook Heat of Fusion.tsv",
    "CRC vaporization": "Phase Change/CRC Handbook Heat of Vaporization.tsv",
    "ATcT": "Reactions/ATcT 1.112 (g).tsv",
    "CRC": "Heat Capacity/CRC Standard Thermodynamic Properties of Chemical Substances.tsv",
    "API": "Reactions/API TDB Albahri Hf (g).tsv",
    "JANAF": "Reactions/JANAF_1998.tsv",
    "Yaws": "Reactions/Yaws Hf S0 (g).tsv",
    "Poling": "Heat Capacity/PolingDatabank.tsv",
    WILSON: "Critical Properties/wilson_jasperson_Tc_Pc_predictions.tsv",
    JOBACK: "Misc/joback_predictions.tsv",
}
_CRITICAL = [
    REFERENCE, "IUPAC", "Mathews", "CRC critical", "Passut-Danner", "NIST WebBook", "PSRK", "Pina-Martinez",
    "Yaws critical", "ChemSep", WILSON, JOBACK,
]  # fmt: skip

# For each column: its sources, and ChemSep's tag with the factor to moles.
_COLUMNS: dict[str, tuple[list[str], str, float]] = {
    "Tc": (_CRITICAL, "CriticalTemperature", 1),
    "Pc": (_CRITICAL, "CriticalPressure", 1),
    "omega": (
        [REFERENCE, "PSRK", "Passut-Danner", "Yaws critical", "ChemSep"],
        "AcentricityFactor",
        1,
    ),
    "Tb": (
        [
            REFERENCE,
            "ChemSep",
            "CRC inorganic",
            "CRC organic",
            "NIST WebBook",
            "Yaws boiling",
            JOBACK,
        ],
        "NormalBoilingPointTemperature",
        1,
    ),
    "Tt": ([REFERENCE, "Staveley", "NIST WebBook", "ChemSep"], "TriplePointTemperature", 1),
    "Tm": (["Open Notebook", "CRC inorganic", "CRC organic", "NIST WebBook"], "", 1),
    "Hfus": (["CRC fusion", "NIST WebBook", "ChemSep"], "HeatOfFusionAtMeltingPoint", 1e-3),
    "Hfg": (
        ["ATcT", "CRC", "API", "NIST WebBook", "JANAF", "Yaws", "ChemSep", JOBACK],
        "HeatOfFormation",
        1e-3,
    ),
    "Hfl": (["CRC", "NIST WebBook"], "", 1),
    "S0g": (["CRC", "NIST WebBook", "JANAF", "Yaws", "ChemSep"], "AbsEntropy", 1e-3),
    "HvapTb": (["CRC vaporization"], "", 1),
    "Cpl": (["Poling", "CRC"], "", 1),
    "Cpg": (["Poling", "CRC", "JANAF"], "", 1),
    "rho": (["CRC organic", "CRC inorganic"], "", 1),
    "Vml": (["Common Chemistry"], "", 1),
}


def figures(cas: str, column: str) -> list[Figure]:
    """What the sources say of one quantity. The large tables of estimates are read only where they matter."""
    (sources, tag, factor), found = _COLUMNS[column], list[Figure]()
    for source in sources:
        if source == "ChemSep":
            values = [factor * chemsep(cas).get(tag, math.nan)]
        elif source.startswith(ESTIMATED) and len(found) > 2:
            break
        else:
            values = [row[column] for row in rows(_TABLES[source], cas)[:1]]
        found += [Figure(source, value) for value in values if math.isfinite(value)]
    return found
