"""SciPy on variables: its interpolants, its sparse matrices, and some of its functions.

SciPy has no hooks like NumPy's. The functions are replaced in the proxy alone. A spline or a matrix may be
held anywhere, so the few methods that take variables are wrapped in their classes while something is
recorded. On numbers they act as before.
"""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from ceo.arrays import linalg, matrix_functions
from ceo.arrays.arithmetic import array, operand, sparse_product
from ceo.arrays.long_array import holds_variables
from ceo.errors import RecordingError
from ceo.host.private_names import spline_inside
from ceo.interop.numpy_functions import trapezoid_areas
from ceo.interop.splines import Axis, Piecewise
from ceo.recording.numpy_proxy import STAND_INS
from ceo.recording.patches import PATCHES, Patch
from ceo.tape.functions import stop_gradient
from ceo.tape.source_lines import quote, users_line
from ceo.tape.variable import Array

_Method = Callable[..., Any]
_DEGREES = {
    "nearest": 0,
    "nearest-up": 0,
    "previous": 0,
    "next": 0,
    "linear": 1,
    "slinear": 1,
    "cubic": 3,
    "quintic": 5,
}


_OF_SPEED_ONLY = {"overwrite_a", "overwrite_b", "check_finite"}  # options that change no result


def _with_middles(knots: Any) -> Any:
    """A spline through points may have its knots between them, and the nearest point changes there."""
    return np.append(knots, knots[1:] / 2 + knots[:-1] / 2)


def _curve(method: _Method, curve: Any, x: Any, *arguments: Any, **options: Any) -> Any:
    """An interpolant of one argument."""
    if hasattr(curve, "get_knots"):
        knots = curve.get_knots()
        axis = Axis(knots, len(curve.get_coeffs()) - len(knots) + 1)
    elif hasattr(curve, "basis_element"):
        axis = Axis(curve.t[curve.k : len(curve.t) - curve.k], curve.k)
    elif hasattr(curve, "c"):
        axis = Axis(curve.x, len(curve.c) - 1)
    elif (spline := spline_inside(curve)) is not None:
        axis = Axis(np.append(spline.t, curve.x), spline.k)
    else:
        axis = Axis(_with_middles(curve.x), 1)
    by_position = arguments[1] if len(arguments) > 1 else None
    extrapolate = options.get("extrapolate") or by_position or getattr(curve, "extrapolate", None)
    place = getattr(curve, "axis", 0)  # of the points among the results

    def sample(points: Any) -> Any:
        return np.moveaxis(method(curve, points, *arguments, **options), place, 0)

    found, count = Piecewise([axis._replace(periodic=extrapolate == "periodic")], sample)(x), np.ndim(x)
    return np.moveaxis(found, range(count), range(place, place + count)) if count and place else found


def _surface(
    method: _Method, spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True
) -> Any:
    """A bivariate spline."""
    axes = [Axis(knots, degree) for knots, degree in zip(spline.get_knots(), spline.degrees, strict=True)]
    x, y = (np.reshape(array(x), (-1, 1)), np.reshape(array(y), -1)) if grid else (x, y)
    return Piecewise(axes, lambda x, y: method(spline, x, y, dx, dy, grid=False))(x, y)


def _grid(call: _Method, table: Any, xi: Any, method: str | None = None, **options: Any) -> Any:
    """A `RegularGridInterpolator`."""
    degree = _DEGREES.get((method or table.method).removesuffix("_legacy"), 3)
    axes = [Axis(knots if degree else _with_middles(knots), degree) for knots in table.grid]
    if isinstance(xi, tuple):
        point = list(xi)
    else:
        points = operand(xi)
        point = list(np.moveaxis(array(points.reshape(-1, len(axes)) if points.ndim < 2 else points), -1, 0))
    if len(point) != len(axes):
        raise ValueError(f"The points have dimension {len(point)}, but the grid has {len(axes)}")
    return Piecewise(axes, lambda *xs: call(table, np.column_stack(xs), method, **options))(*point)


def _sparse_times(_: _Method, matrix: Any, other: Any) -> Any:
    entries, other = matrix.tocoo(), array(other)
    if np.ndim(other) not in (1, 2) or matrix.shape[1:] != other.shape[:1]:
        raise ValueError(f"matmul: the shapes {matrix.shape} and {np.shape(other)} do not fit")
    return sparse_product(entries.row, entries.col, entries.data, matrix.shape[0], other)


def _times_sparse(method: _Method, matrix: Any, other: Any) -> Any:
    return _sparse_times(method, matrix.T, array(other).T).T


_CURVES = ("PPoly", "BPoly", "BSpline", "UnivariateSpline", "interp1d")


def _patch(owner: type, name: str, form: _Method) -> Patch:
    """A method that takes variables by a form of ours, and numbers as before."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapper(self: Any, *arguments: Any, **options: Any) -> Any:
        if holds_variables([*arguments, *options.values()]):
            return form(original, self, *arguments, **options)
        numbers = (np.asarray(each, float) if isinstance(each, Array) else each for each in arguments)
        return original(self, *numbers, **options)

    return Patch(owner, name, wrapper)


def _interpolants(module: ModuleType) -> Iterator[Patch]:
    for kind in _CURVES:
        yield _patch(getattr(module, kind), "__call__", _curve)
    yield _patch(module.BivariateSpline, "__call__", _surface)
    yield _patch(module.RegularGridInterpolator, "__call__", _grid)


def _sparse_formats(module: ModuleType) -> Iterator[Patch]:
    """Each format is patched, since it finds its products before it reaches `sparray` or `spmatrix`."""
    for kind in vars(module).values():
        bases = kind.__bases__ if isinstance(kind, type) else ()
        if module.sparray in bases or module.spmatrix in bases:
            yield _patch(kind, "__matmul__", _sparse_times)
            yield _patch(kind, "__rmatmul__", _times_sparse)
        if module.spmatrix in bases:
            yield _patch(kind, "__mul__", _sparse_times)


PATCHES.update({"scipy.interpolate": _interpolants, "scipy.sparse": _sparse_formats})


def _solve(
    a: Any,
    b: Any,
    lower: bool = False,
    *,
    assume_a: str | None = None,
    transposed: bool = False,
    **speed: bool,
) -> Any:
    """SciPy reads only the part of the matrix that `assume_a` leaves."""
    if assume_a in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        half = np.tril(array(a)) if lower else np.triu(array(a)).T
        a = half + np.tril(half, -1).T
    elif assume_a not in (None, "gen", "general") or speed.keys() - _OF_SPEED_ONLY:
        raise RecordingError(
            f"These options of `solve` cannot be recorded, at {quote(users_line())}. Leave them out."
        )
    return linalg.solve(np.transpose(a) if transposed else a, b)


def _solve_banded(l_and_u: tuple[int, int], ab: Any, b: Any, **_: Any) -> Any:
    ab = array(ab)
    if np.ndim(ab) != 2 or len(ab) != sum(l_and_u) + 1:
        raise RecordingError(
            f"The bands {l_and_u} do not fit the shape {np.shape(ab)}, at {quote(users_line())}."
        )
    bands, columns = np.indices(ab.shape).reshape(2, -1)
    rows = columns + bands - l_and_u[1]
    inside = (rows >= 0) & (rows < ab.shape[1])
    return linalg.solve_sparse(rows[inside], columns[inside], ab.ravel()[inside], ab.shape[1], b)


def _spsolve(A: Any, b: Any, **_: Any) -> Any:
    entries = A.tocsr().tocoo()  # which adds up entries in one position
    return linalg.solve_sparse(entries.row, entries.col, entries.data, A.shape[0], b)


def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Any:
    return linalg.solve((np.tril if lower else np.triu)(array(a)), b)


def _logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    shift = stop_gradient(np.max(a := array(a), axis, keepdims=True))  # any shift gives the same function
    found = shift + np.log((b * np.exp(a - shift)).sum(axis, keepdims=True))
    return found if keepdims else array(found).squeeze(axis)[()]


def _cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    areas = np.cumsum(trapezoid_areas(y, x, dx, axis), axis=-1)
    return np.moveaxis(areas if initial is None else np.insert(areas, 0, 0.0, axis=-1), -1, axis)


STAND_INS.update(
    {
        "scipy.linalg.solve": _solve,
        "scipy.linalg.solve_banded": _solve_banded,
        "scipy.linalg.solve_triangular": _solve_triangular,
        "scipy.linalg.inv": linalg.inv,
        "scipy.linalg.det": matrix_functions.det,
        "scipy.linalg.expm": matrix_functions.expm,
        "scipy.linalg.eigvalsh": lambda a, *, lower=True: matrix_functions.eigvalsh(a, "L" if lower else "U"),
        "scipy.linalg.norm": linalg.norm,
        "scipy.linalg.lstsq": linalg.lstsq,
        "scipy.linalg.cholesky": lambda a, lower=False: linalg.cholesky(a, upper=not lower),
        "scipy.sparse.linalg.spsolve": _spsolve,
        "scipy.special.logsumexp": _logsumexp,
        "scipy.special.softmax": lambda x, axis=None: np.exp(x - _logsumexp(x, axis, keepdims=True)),
        "scipy.integrate.trapezoid": np.trapezoid,
        "scipy.integrate.cumulative_trapezoid": _cumulative_trapezoid,
    }
)
