"""Mathematical functions that work on variables, numbers and arrays alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ceo import operations as ops
from ceo.operations import Operation
from ceo.variable import Array, elementwise, plain, wrapped


def lifted(operation: Operation, doc: str) -> Callable[..., Any]:
    """An operation as a function that also takes arrays and lists."""

    def function(*arguments: Any) -> Any:
        return elementwise(operation, *arguments)

    function.__name__ = function.__qualname__ = operation.name
    function.__doc__ = doc
    return function


exp = lifted(ops.EXP, "e to the power x.")
expm1 = lifted(ops.EXPM1, "exp(x) - 1, accurate for small x.")
log = lifted(ops.LOG, "The natural logarithm.")
log10 = lifted(ops.LOG10, "The logarithm to base 10.")
log1p = lifted(ops.LOG1P, "log(1 + x), accurate for small x.")
sqrt = lifted(ops.SQRT, "The square root.")
sin = lifted(ops.SIN, "The sine of an angle in radians.")
cos = lifted(ops.COS, "The cosine of an angle in radians.")
tan = lifted(ops.TAN, "The tangent of an angle in radians.")
asin = lifted(ops.ASIN, "The inverse sine.")
acos = lifted(ops.ACOS, "The inverse cosine.")
atan = lifted(ops.ATAN, "The inverse tangent.")
atan2 = lifted(ops.ATAN2, "atan2(y, x): the angle of the point (x, y).")
sinh = lifted(ops.SINH, "The hyperbolic sine.")
cosh = lifted(ops.COSH, "The hyperbolic cosine.")
tanh = lifted(ops.TANH, "The hyperbolic tangent.")
erf = lifted(ops.ERF, "The error function.")
abs = lifted(ops.ABS, "The absolute value. Its slope at 0 is 0.")
minimum = lifted(ops.MINIMUM, "The smaller of two values. A tie splits the slope evenly.")
maximum = lifted(ops.MAXIMUM, "The larger of two values. A tie splits the slope evenly.")
where = lifted(ops.WHERE, "where(condition, a, b). The branch not taken affects neither value nor slope.")
frozen = lifted(ops.FROZEN, "The same value with no derivative.")


def array(entries: Any) -> Any:
    """An array of variables and numbers that takes all of NumPy, comparisons and `linalg` included."""
    return wrapped(plain(entries).astype(object))


def zeros(shape: int | tuple[int, ...]) -> Any:
    """An array of zeros in which variables can be stored."""
    return np.full(shape, 0.0, dtype=object).view(Array)


def _log_mean(a: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        u = ops.WHERE(ops.AND(ops.EQUAL(a, 0.0), ops.EQUAL(b, 0.0)), 0.0, ops.DIVIDE(a - b, a + b))
        series: Any = 0.0  # atanh(u) / u; for |u| < 0.1 the first term left out is below 1e-21
        for power in range(19, 0, -2):
            series = series * (u * u) + 1 / power
        far = ops.DIVIDE(a - b, ops.LOG(ops.DIVIDE(a, b)))
        return ops.WHERE(ops.LESS(ops.ABS(u), 0.1), 0.5 * (a + b) / series, far)


def log_mean(a: Any, b: Any) -> Any:
    """The logarithmic mean (a - b) / log(a / b), with its limit and its slopes at and near a = b."""
    return elementwise(_log_mean, a, b)
