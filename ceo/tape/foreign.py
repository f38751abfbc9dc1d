"""Values that carry more than numbers: pint's quantities, pandas' labelled arrays, and masked arrays.

Neither library is imported here. A value can be one of theirs only if the user has done that.
"""

import sys
from typing import Any

import numpy as np

from ceo.errors import InputError
from ceo.tape.source_lines import quote, users_line

_SI = {"length": "m", "mass": "kg", "time": "s", "temperature": "K", "substance": "mol", "current": "A"}


def is_quantity(value: object) -> bool:
    """Whether a value is a quantity of pint's."""
    return sys.modules.get("pint") is not None and isinstance(value, sys.modules["pint"].Quantity)


def in_si(value: Any, unit: str = "") -> Any:
    """A value with every quantity in it as its magnitude in SI units.

    With a `unit`, they must convert to it.
    """
    if sys.modules.get("pint") is None:
        return value
    if isinstance(value, list | tuple):
        return [in_si(entry, unit) for entry in value]
    if is_labelled(value):
        value = value.to_numpy()
    if type(value) is np.ndarray and value.dtype == object and any(map(is_quantity, value.flat)):
        return in_si(value.tolist(), unit)
    if not is_quantity(value):
        return value
    powers = {name.strip("[]"): power for name, power in value.dimensionality.items()}
    wanted = unit or "*".join(f"{_SI.get(name)}**({power})" for name, power in powers.items())
    if not powers.keys() <= _SI.keys() or not value.is_compatible_with(wanted):
        remedy = (
            f"Give it in units like {unit}." if unit else "Give its magnitude, in the unit that you work in."
        )
        raise InputError(f"A quantity in {value.units} does not fit at {quote(users_line())}. {remedy}")
    return value.to(wanted).magnitude


def is_labelled(value: object) -> bool:
    """Whether a value is a Series or a DataFrame."""
    return sys.modules.get("pandas") is not None and isinstance(
        value, sys.modules["pandas"].Series | sys.modules["pandas"].DataFrame
    )


def labels_of(value: Any) -> list[tuple[Any, ...]]:
    """The labels along each axis that has any but its positions."""
    axes = [tuple(axis) for axis in value.axes] if is_labelled(value) else []
    return [axis for axis in axes if axis != tuple(range(len(axis)))]


def has_own_arithmetic(value: object) -> bool:
    """Whether NumPy's operations must be left to the value, which has labels or units to look after."""
    is_unit = sys.modules.get("pint") is not None and isinstance(value, sys.modules["pint"].Unit)
    return is_unit or is_quantity(value) or is_labelled(value)


def refuse_masked(value: object) -> None:
    """Refuse an array with masked entries, whose hidden numbers would be used."""
    if "numpy.ma" in sys.modules and np.ma.is_masked(value):
        raise InputError(
            f"An array has masked entries, at {quote(users_line())}. Fill them in, or leave them out."
        )
