"""Checks on the arguments of a formula that may be called on numbers, inside a block or between blocks."""

import math
from numbers import Real

import numpy as np

import ceo
from blocks.declare.declarations import checks_reach_a_block, require
from blocks.declare.parts import block
from blocks.flowsheet import flowsheet_of
from blocks.graph.ports import PortValues, flatten
from ceo.aliases import Scalar, Vector
from ceo.arrays.long_array import holds_variables
from ceo.errors import InputError
from ceo.tape.foreign import in_si


def number(name: str, value: object, unit: str = "dimensionless") -> Vector:
    """A number, a variable or an array of them, in SI units. Anything else is refused."""
    value = in_si(value, unit)
    if isinstance(value, ceo.Var) or (isinstance(value, Real) and math.isfinite(value)):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        if holds_variables(value):
            return ceo.array(value)
        if np.asarray(value).dtype.kind in "fiu":
            return np.asarray(value, float)
    raise InputError(f"{name} is {value!r}. Give a finite number or a variable.")


def one_number(name: str, value: object, unit: str = "dimensionless") -> Scalar:
    """As `number`, but an array is refused too."""
    found = number(name, value, unit)
    if np.ndim(found):
        raise InputError(f"{name} is {value!r}. Give one number or variable.")
    return found if isinstance(found, ceo.Var) else float(found)


@block
def _argument_check(holds: Vector, *, message: str, **values: Vector) -> PortValues:
    require(holds, message, **values)
    return {}


class Guard:
    """Collects the conditions of one formula.

    Between blocks each gets a block of its own. Under a bare `grad` nothing can raise an error, so there a
    broken condition makes the result NaN.
    """

    def __init__(self) -> None:
        self._holds: Vector = True

    def require(self, condition: Vector, message: str, /, **values: Vector) -> None:
        """As `blocks.require`."""
        if not holds_variables(condition):
            if not np.all(condition):
                raise InputError(message.format(**values))
        elif checks_reach_a_block():
            require(condition, message, **values)
        elif (fs := flowsheet_of(flatten(condition, "A condition")[1])) is not None:
            name = f"argument check {len(fs.declared.blocks)}"
            fs.add(name, _argument_check, holds=condition, message=message, **values)
        else:
            self._holds = self._holds & condition

    def result(self, value: Scalar) -> Scalar:
        """The formula's value, if its conditions hold."""
        if self._holds is True:
            return float(value) if isinstance(value, Real) else value
        return ceo.where(self._holds, value, math.nan)


def ramp(x: Scalar) -> Scalar:
    """0 up to x = 0 and 1 from x = 1 on, with two continuous derivatives. A search cannot follow a jump."""
    x = ceo.where(x < 0, 0.0, ceo.where(x > 1, 1.0, x))
    return x**3 * (10 + x * (6 * x - 15))
