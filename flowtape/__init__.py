"""The application: command line, instrument files, reports and bundled examples."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowtape.pyrolysis import Kinetics, fit_pyrolysis
    from flowtape.tga import Curve, read_tga

__all__ = ["Curve", "Kinetics", "fit_pyrolysis", "read_tga"]

# Loaded on first use, so that the command line starts without NumPy and the compiler.
_HOMES = {"Kinetics": "pyrolysis", "fit_pyrolysis": "pyrolysis", "Curve": "tga", "read_tga": "tga"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'flowtape' has no attribute {name!r}")
    return getattr(importlib.import_module(f"flowtape.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
