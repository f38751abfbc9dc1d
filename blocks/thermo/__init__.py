"""Components and property models. Every property can be computed on numbers or recorded in a block."""

from blocks.thermo.activity import NRTL, Raoult
from blocks.thermo.component import Component
from blocks.thermo.cubic import PengRobinson, SoaveRedlichKwong
from blocks.thermo.model import PropertyModel

__all__ = ["NRTL", "Component", "PengRobinson", "PropertyModel", "Raoult", "SoaveRedlichKwong"]
