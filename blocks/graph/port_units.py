"""The units of the ports of built-in parts, other than their streams. A user's names are never read so."""

BUILT_IN_TYPES = frozenset(
    {
        *("bubble_point", "dew_point", "phases", "flash", "decanter", "mixer", "circulation"),
        *("heater", "exchanger", "multistream_exchanger", "valve", "pipe", "pump", "compressor", "turbine"),
        *("conversion_reactor", "equilibrium_reactor", "gibbs_reactor", "stirred_tank", "plug_flow_reactor"),
        *("column", "shortcut_column", "extractor", "costs", "pinch", "heat_targets"),
    }
)
_PORTS_BY_UNIT = {
    "K": ("T",),
    "ΔK": ("approach", "subcooling"),
    "Pa": ("P",),
    "ΔPa": ("pressure_drop",),
    "mol/s": ("feed", "flows", "vapor", "liquid", "light", "heavy", "L", "V", "reflux", "boilup", "extent"),
    "W": ("duty", "duties", "enthalpy", "heating", "cooling", "recovered"),
    "W (shaft)": ("power",),
    "W/K": ("UA", "entropy"),
    "m": ("length", "diameter", "roughness", "rise"),
    "m³": ("volume",),
    "m³/s": ("liquid_volume",),
    "m/s": ("velocity",),
    "$": ("bare_modules", "capital", "grass_roots"),
    "$/y": ("utilities", "annual"),
}
_UNITS = {port: unit for unit, ports in _PORTS_BY_UNIT.items() for port in ports}
_ENDINGS = {"T": "K", "P": "Pa", "rate": "mol/s", "duty": "W"}  # as in `hot_T` and `side_rate`


def built_in_unit(port: str) -> str:
    """That of a port of one of the BUILT_IN_TYPES; the empty text for a pure number."""
    return _UNITS.get(port) or _ENDINGS.get(port.rpartition("_")[2], "")
