"""NumPy's functions that its own code cannot run on variables, or would unroll. Here they are arithmetic."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ceo.arrays import linalg, matrix_functions
from ceo.arrays.arithmetic import array, matmul, operand, sparse_product, summed_into, zeros
from ceo.arrays.kinds import kind_of
from ceo.arrays.long_array import LongArray, holds_variables
from ceo.arrays.lookup import Interval, count_before, picked
from ceo.errors import RecordingError
from ceo.interop import numpy_ordering as ordering
from ceo.interop.numpy_dispatch import FUNCTIONS
from ceo.tape.functions import maximum, minimum, where
from ceo.tape.operations import LESS_EQUAL, MULTIPLY
from ceo.tape.source_lines import caller, quote
from ceo.tape.variable import as_ndarray, elementwise, no_number, wrapped


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise RecordingError(f"`np.where` on variables needs both branches, at {quote(caller())}.")
    return where(condition, *branches)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, keep in ((a_min, maximum), (min, maximum), (a_max, minimum), (max, minimum)):
        x = x if limit is None else keep(x, limit)
    return x


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    x, xp, fp = array(x), array(xp), array(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not len(xp):
        raise ValueError("fp and xp are not of the same length")
    if period is not None:
        knots = np.asarray(xp, float) % abs(period)
        order = np.argsort(knots)[np.arange(-1, len(knots) + 1) % len(knots)]
        x, xp, fp = x % abs(period), knots[order] + abs(period) * np.r_[-1, 0 * knots, 1], fp[order]
    if holds_variables(xp):
        count = count_before(xp, x, LESS_EQUAL)
        x = where(np.any(xp[1:] < xp[:-1]), np.nan, x)  # NumPy's answer would mean nothing
    else:
        xp = np.asarray(xp, float)
        if (np.diff(xp) < 0).any():
            raise RecordingError(
                f"The points `xp` of `np.interp` must rise, at {quote(caller())}. Sort them."
            )
        count = elementwise(
            Interval(xp, seamless=bool(np.diff(xp).all())), x if holds_variables(x) else np.asarray(x, float)
        )
    # The last point belongs to the last piece, so that it has that slope.
    last = max(len(xp) - 2, 0)
    piece = where(count > last, last, where(count > 0, count - 1, 0))
    start, end, base, top = (picked(table, k) for table in (xp, fp) for k in (piece, piece + (len(xp) > 1)))
    inside = where(end > start, base + (top - base) * ((x - start) / (end - start)), top)
    inside = where(x > xp[-1], fp[-1] if right is None else right, inside)
    return where(x < xp[0], fp[0] if left is None else left, where(x == x, inside, x))


def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    """Each function sees all of x, and not only its own part."""
    conditions = (
        list(condlist) if isinstance(condlist, list | tuple) or np.ndim(condlist) > np.ndim(x) else [condlist]
    )
    pieces = [piece(x, *arguments, **options) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[::-1], default + np.zeros(np.shape(x)))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, retstep: bool = False) -> Any:
    span = np.subtract(array(stop), array(start))
    points = start + np.multiply.outer(np.linspace(0, 1, num, endpoint=endpoint), span)
    return (points, span / (num - endpoint)) if retstep else points


def _logspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, base: Any = 10.0) -> Any:
    return base ** _linspace(array(start) + np.zeros(np.shape(base)), stop, num, endpoint)


def _geomspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start = array(start)
    ratio = array(stop) / start
    shares = np.linspace(0, 1, num, endpoint=endpoint).reshape(num, *[1] * np.ndim(ratio))
    return start * ratio**shares


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    a, weights = array(a), array(weights)
    if weights.shape != a.shape:
        weights = weights.reshape([-1 if k == axis % a.ndim else 1 for k in range(a.ndim)])
    return (a * weights).sum(axis) / weights.sum(axis)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = array(a) * 1.0, array(b) * 1.0
    return np.logical_or((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b), a == b)


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    found = where(np.equal(x, np.inf), largest if posinf is None else posinf, x)
    found = where(np.equal(x, -np.inf), -largest if neginf is None else neginf, found)
    found = where(np.isnan(x), nan, found)
    if copy or not isinstance(x, np.ndarray):
        return found
    x[...] = found
    return x


def _count(a: Any, axis: Any, keepdims: bool, chosen: Any) -> Any:
    """How many entries go into each result of a sum."""
    if chosen is True:
        return math.prod(np.take(np.shape(a), range(np.ndim(a)) if axis is None else np.ravel(axis)).tolist())
    return np.broadcast_to(chosen, np.shape(a)).sum(axis, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    options = {} if where is True else {"where": where}
    return array(a).sum(axis, keepdims=keepdims, **options) / _count(a, axis, keepdims, where)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False, where: Any = True) -> Any:
    squares = (a - _mean(a, axis, keepdims=True, where=where)) ** 2
    total = squares.sum(axis, keepdims=keepdims, **({} if where is True else {"where": where}))
    return total / maximum(_count(a, axis, keepdims, where) - ddof, 0.0)


def _along(axis: int, compute: Callable[[Any], Any], a: Any) -> Any:
    """Apply a function that works along the last axis."""
    return np.moveaxis(compute(np.moveaxis(array(a), axis, -1)), -1, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if n == 0:
        return a
    are_masks = all(kind_of(part) == "b" for part in (prepend, a, append) if part is not None)
    subtract = np.not_equal if are_masks else np.subtract
    shape = [1 if k == axis % np.ndim(a) else length for k, length in enumerate(np.shape(a))]
    parts = [operand(part) for part in (prepend, a, append) if part is not None]
    a = np.concatenate([array(part if part.ndim else np.broadcast_to(part, shape)) for part in parts], axis)
    return reduce(lambda a, _: _along(axis, lambda a: subtract(a[..., 1:], a[..., :-1]), a), range(n), a)


def trapezoid_areas(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """The area over each interval, along the last axis."""
    y = np.moveaxis(array(y), axis, -1)
    widths = dx if x is None else _diff(np.moveaxis(array(x), axis if np.ndim(x) > 1 else -1, -1))
    return widths * (y[..., 1:] + y[..., :-1]) / 2


def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    """The slopes of the parabolas through three neighbours, in Newton's form."""

    def along(f: Any, spacing: Any) -> Any:
        if f.shape[-1] <= edge_order:
            raise ValueError("Shape of array too small to calculate a numerical gradient")
        widths = _diff(spacing) if np.ndim(spacing) else spacing * np.ones(f.shape[-1] - 1)
        slopes = _diff(f) / widths
        bends = _diff(slopes) / (widths[1:] + widths[:-1])
        first, last = slopes[..., :1], slopes[..., -1:]
        if edge_order == 2:
            first, last = first - bends[..., :1] * widths[0], last + bends[..., -1:] * widths[-1]
        return np.concatenate([first, slopes[..., :-1] + bends * widths[:-1], last], axis=-1)

    axes = range(np.ndim(f)) if axis is None else np.atleast_1d(axis).tolist()
    if len(spacings) <= 1:
        spacings = (spacings or (1.0,)) * len(axes)
    pairs = zip(axes, spacings, strict=True)
    found = tuple(_along(k, partial(along, spacing=spacing), f) for k, spacing in pairs)
    return found[0] if len(found) == 1 else found


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = array(a), array(b)
    ours, theirs = (
        (range(-axes, 0), range(axes)) if isinstance(axes, int) else (np.atleast_1d(k).tolist() for k in axes)
    )
    a, b = np.moveaxis(a, ours, range(-len(ours), 0)), np.moveaxis(b, theirs, range(len(theirs)))
    shared, kept = b.shape[: len(theirs)], a.shape[: a.ndim - len(ours)]
    if a.shape[len(kept) :] != shared:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned")
    product = matmul(a.reshape(-1, math.prod(shared)), b.reshape(math.prod(shared), -1))
    return product.reshape(kept + b.shape[len(shared) :])[()]


def _dot(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if not (a.ndim and b.ndim):
        return elementwise(MULTIPLY, a, b)
    return np.matmul(wrapped(a), wrapped(b)) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """The operands are multiplied from the left, and each letter is summed as soon as it can be."""
    if not isinstance(subscripts, str) or "." in subscripts:
        return wrapped(np.einsum(subscripts, *map(as_ndarray, operands)))
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    terms = given.split(",")
    wanted = wanted if arrow else "".join(sorted(k for k in given.replace(",", "") if given.count(k) == 1))
    if len(operands) == 1 and set(wanted) == set(given):  # nothing is summed, so it is a view
        (entries,) = operands
        if type(entries) is LongArray:
            return LongArray(entries.tape, np.einsum(subscripts, entries.handles))
        return wrapped(np.einsum(subscripts, as_ndarray(entries)))
    letters, product = "", 1.0
    for place, (term, factor) in enumerate(zip(terms, map(array, operands), strict=True)):
        own = "".join(dict.fromkeys(term))
        if own != term:  # a diagonal
            grids = np.ix_(*(np.arange(factor.shape[term.index(k)]) for k in own))
            factor = factor[tuple(grids[own.index(k)] for k in term)]
        union = letters + "".join(k for k in own if k not in letters)
        factor = np.transpose(factor, [own.index(k) for k in union if k in own])
        factor = np.expand_dims(factor, [axis for axis, k in enumerate(union) if k not in own])
        product = np.reshape(product, np.shape(product) + (1,) * (len(union) - len(letters))) * factor
        letters = "".join(k for k in union if k in wanted + "".join(terms[place + 1 :]))
        if letters != union:
            product = np.sum(product, axis=tuple(axis for axis, k in enumerate(union) if k not in letters))
    return np.transpose(product, [letters.index(k) for k in wanted]) if wanted else product


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((array(a), array(v)), key=len, reverse=True)
    taps, entries = np.divmod(np.arange(len(v) * len(a)), len(a))
    full = sparse_product(taps + entries, entries, v[taps], len(a) + len(v) - 1, a)
    first, count = {"full": (0, len(full)), "same": ((len(v) - 1) // 2, len(a))}.get(
        mode, (len(v) - 1, len(a) - len(v) + 1)
    )
    return full[first : first + count]


def _polyfit(x: Any, y: Any, deg: int) -> Any:
    powers = np.stack([array(x) ** k for k in range(deg, -1, -1)], axis=1)
    scale = np.sqrt((powers**2).sum(axis=0))
    return (linalg.lstsq(powers / scale, y)[0].T / scale).T


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    return summed_into(weights, np.asarray(x), (len(np.bincount(x, minlength=minlength)),))


def _filled_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    keeps_layout = shape is None and np.ndim(a) and kind_of(a) == "f"
    filled = array(a) if keeps_layout else zeros(np.shape(a) if shape is None else shape)
    filled[...] = fill_value
    return filled[()]


def _round(a: Any, decimals: int = 0) -> Any:
    if decimals < 0:
        return np.rint(a / 10.0**-decimals) * 10.0**-decimals
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if axis is None:
        return np.ravel(a)[(indices,)]
    before = (slice(None),) * (axis % max(np.ndim(a), 1))
    return array(a)[(*before, indices)]


def _copyto(dst: Any, src: Any, casting: str = "same_kind", where: Any = True) -> None:
    if dst.dtype != object:
        raise no_number()
    dst[...] = src if where is True else np.where(where, src, dst)


FUNCTIONS.update(
    mean=_mean,
    var=_var,
    std=lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    diff=_diff,
    cumsum=lambda a, axis=None: np.add.accumulate(np.ravel(a) if axis is None else a, axis=axis or 0),
    cumprod=lambda a, axis=None: np.multiply.accumulate(np.ravel(a) if axis is None else a, axis=axis or 0),
    take=_take,
    trapezoid=lambda y, x=None, dx=1.0, axis=-1: trapezoid_areas(y, x, dx, axis).sum(axis=-1),
    gradient=_gradient,
    dot=_dot,
    vdot=lambda a, b: matmul(np.ravel(a), np.ravel(b)),
    inner=lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else np.multiply(a, b),
    outer=lambda a, b: np.multiply.outer(np.ravel(array(a)), np.ravel(array(b))),
    tensordot=_tensordot,
    einsum=_einsum,
    trace=lambda a, *where_to, **options: np.diagonal(a, *where_to, **options).sum(axis=-1),
    convolve=_convolve,
    polyval=lambda p, x: reduce(lambda total, term: total * x + term, p, np.zeros(np.shape(x))[()]),
    polyfit=_polyfit,
    bincount=_bincount,
    full_like=_filled_like,
    copyto=_copyto,
    count_nonzero=lambda a, axis=None, *, keepdims=False: np.sum(a != 0, axis, keepdims=keepdims),
    round=_round,
    around=_round,
    real=lambda val: val,
    piecewise=_piecewise,
    sort=ordering.sort,
    argsort=ordering.argsort,
    argmax=ordering.argmax,
    argmin=lambda a, *where_to, **options: ordering.argmax(-array(a), *where_to, **options),
    median=ordering.median,
    searchsorted=ordering.searchsorted,
    cholesky=linalg.cholesky,
    lstsq=linalg.lstsq,
    where=_where,
    clip=_clip,
    select=_select,
    interp=_interp,
    linspace=_linspace,
    logspace=_logspace,
    geomspace=_geomspace,
    average=_average,
    isclose=_isclose,
    allclose=lambda *both, **tolerances: np.all(_isclose(*both, **tolerances)),
    nansum=lambda a, *where_to, **options: np.sum(where(np.isnan(a), 0.0, a), *where_to, **options),
    nan_to_num=_nan_to_num,
    solve=linalg.solve,
    inv=linalg.inv,
    det=matrix_functions.det,
    slogdet=matrix_functions.slogdet,
    eigvalsh=matrix_functions.eigvalsh,
    norm=linalg.norm,
)
