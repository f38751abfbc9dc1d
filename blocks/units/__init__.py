"""Unit operations. Each is made of ordinary blocks, as a user's own would be."""

from blocks.units.chemical_equilibrium import equilibrium_reactor
from blocks.units.distillation import column, shortcut_column
from blocks.units.drums import bubble_point, dew_point, flash, heater, valve
from blocks.units.heat_exchange import exchanger
from blocks.units.junctions import mixer, separator, splitter
from blocks.units.machines import compressor, pump
from blocks.units.phases import phases
from blocks.units.plug_flow import plug_flow_reactor
from blocks.units.reactors import conversion_reactor, stirred_tank

__all__ = [
    "bubble_point",
    "column",
    "compressor",
    "conversion_reactor",
    "dew_point",
    "equilibrium_reactor",
    "exchanger",
    "flash",
    "heater",
    "mixer",
    "phases",
    "plug_flow_reactor",
    "pump",
    "separator",
    "shortcut_column",
    "splitter",
    "stirred_tank",
    "valve",
]
