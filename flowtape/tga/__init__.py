"""Thermogravimetric curves, read from the files that instruments and spreadsheets save."""

from flowtape.tga.curve import Curve
from flowtape.tga.reader import read_tga

__all__ = ["Curve", "read_tga"]
