"""Kinetics of pyrolysis along independent channels, fitted to thermogravimetric curves."""

from flowtape.pyrolysis.kinetics import Kinetics
from flowtape.pyrolysis.report import PyrolysisFit
from flowtape.pyrolysis.search import fit_pyrolysis

__all__ = ["Kinetics", "PyrolysisFit", "fit_pyrolysis"]
