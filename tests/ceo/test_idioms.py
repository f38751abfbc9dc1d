"""The NumPy and SciPy that engineers write, on short arrays and on long ones, against the same on numbers."""

from math import log

import chemicals
import fluids
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from chemicals import Antoine
from scipy import integrate, interpolate, special
from scipy.linalg import solve_banded
from scipy.special import logsumexp

import ceo
import ceo.recording.recorder
from adjoint import Model, grad
from blocks import Flowsheet, block
from ceo.interop.numpy_dispatch import FUNCTIONS

KNOTS = np.array([0.0, 0.2, 0.45, 0.6, 0.8, 1.1])
HEAD = 60 - 25 * KNOTS**2 + np.sin(9 * KNOTS)
OTHERS = np.linspace(-0.1, 1.2, 7)
TABLE = np.exp(KNOTS)[:, None] * np.cos(3 * OTHERS)
BOILING = np.linspace(300, 400, 200)
CUBIC, SURFACE = interpolate.CubicSpline(KNOTS, HEAD), interpolate.RectBivariateSpline(KNOTS, OTHERS, TABLE)


def grid(x):
    return np.linspace(0, 1, len(x)) ** 1.5


def second_differences(x, kind=scipy.sparse.csr_array):
    return kind(scipy.sparse.diags([1.0, -3.0, 1.2], [-1, 0, 1], shape=(len(x), len(x))))


def matrix(x):
    return np.outer(x, x) + np.diag(1 + x)


def assigned(x):
    y = np.array([0.0, 0.0])
    y[0], y[1] = x[0], x.sum()
    return y


def stencil(x):
    y = np.zeros(len(x))
    y[1:-1] = x[2:] - x[:-2] * x[1:-1]
    y[0] += x[1]
    y[y < 0] = 0
    return y


def converted(x):
    x = np.asarray(x, dtype=float)
    return np.array([x**2, np.exp(x)]).sum(axis=0)


def sorted_in_place(x):
    y = x.copy()
    y.sort()
    return y


def as_table(method, **options):
    table = interpolate.RegularGridInterpolator((KNOTS, OTHERS), TABLE, method, **options)
    return lambda x: table(np.column_stack([x, x[::-1]])) + table((x[0], x[1])) + table([x[1], 0.5])


def by_interp1d(kind, **options):
    curve = interpolate.interp1d(KNOTS, HEAD, kind, **options)
    return lambda x: curve(x * (3 if options else 1) - (1 if options else 0))


IDIOMS = {
    "average": lambda x: np.average(x, weights=x**2) + np.average(x),
    "gradient": lambda x: np.gradient(x) + np.gradient(x**2, grid(x), edge_order=2) + np.gradient(x, x[0]),
    "gradient of a field": lambda x: np.stack(np.gradient(np.outer(x, x[:4]), 0.5, 2.0)),
    "astype": lambda x: x.astype(float) + (x > 0.5).astype(float) + (x > 0.3).astype(int),
    "assigned": assigned,
    "stencil": stencil,
    "converted": converted,
    "sort": lambda x: np.sort(x) * sorted_in_place(x)[::-1] + np.median(x) + x[np.argsort(-x)],
    "argmax": lambda x: x[np.argmax(x) - 1] * (x**2)[x.argmin()] + np.argmax(x),
    "argmax into a table": lambda x: BOILING[np.argmax(x)] * x[0],
    "argmax of rows": lambda x: np.outer(x, x[:3])[np.argmax(x)] + np.outer(x[:3], x)[:, np.argmin(x)],
    "whole numbers": lambda x: HEAD[(5 * x).astype(int)] * x,
    "searchsorted": lambda x: HEAD[np.searchsorted(KNOTS, x)] * x,
    "piecewise": lambda x: np.piecewise(x, [x < 0.3, x > 0.7], [np.exp, 2.0, lambda x: x**2]),
    "like": lambda x: (
        np.full_like(x, x[0]) + np.full_like(grid(x), x[1]) + np.ones_like(x) + np.full(len(x), x[2])
    ),
    "spaces": lambda x: (
        np.logspace(x[0], x[1], len(x)) + np.geomspace(x[0], 5, len(x)) + np.linspace(0, x[2], len(x))
    ),
    "spaces between arrays": lambda x: np.geomspace(x[:3], 2 * x[1:4], 3) + np.logspace(0, 1, 3, base=x[:3]),
    "lstsq": lambda x: np.linalg.lstsq(np.column_stack([x, x**2, np.ones(len(x))]), np.exp(x), rcond=None)[0],
    "lstsq of data": lambda x: np.hstack(np.linalg.lstsq(np.vander(grid(x), 3), x, rcond=None)[:2]),
    "polyfit": lambda x: np.polyval(np.polyfit(grid(x), x, 2), x) + np.polyfit(x, grid(x), 1)[0],
    "cholesky": lambda x: np.linalg.cholesky(matrix(x[:9])) + scipy.linalg.cholesky(matrix(x[:9])),
    "solve": lambda x: scipy.linalg.solve(matrix(x), x) + np.linalg.solve(matrix(grid(x)), x),
    "inverse": lambda x: np.linalg.inv(matrix(x[:12])),
    "solve_banded": lambda x: solve_banded(
        (1, 2), np.stack([x, -x, 4 + x, x * x]), np.stack([x, x**2], axis=1)
    ),
    "spsolve": lambda x: scipy.sparse.linalg.spsolve(second_differences(x), x),
    "sparse": lambda x: (
        second_differences(x) @ x + x**2 @ second_differences(x) + second_differences(x).dot(x)
    ),
    "sparse matrix": lambda x: second_differences(x, scipy.sparse.csc_matrix) * x,
    "banded by hand": lambda x: (np.diag(x) + np.diag(x[1:], 1) - np.eye(len(x), k=-1)) @ x,
    "products": lambda x: np.dot(x, x) + np.inner(x, grid(x)) + x.dot(matrix(x)) + np.trace(matrix(x)),
    "einsum": lambda x: np.einsum("ij,j,i->i", matrix(x), x, grid(x)) + np.einsum("ii", matrix(x)),
    "stacks": lambda x: (matrix(x[:3]) * x[:, None, None]) @ x[:3],
    "convolve": lambda x: np.convolve(x, [1, -2, 1.5], "same") + np.convolve(x, x[:3], "valid").sum(),
    "statistics": lambda x: (
        x.std() + np.var(x, ddof=1) + np.ptp(x) + x.max() * np.prod(x + 0.5) + np.linalg.norm(x)
    ),
    "running": lambda x: np.maximum.accumulate(x) + np.cumsum(x[::-1])[::-1] + x.cumprod(),
    "integrals": lambda x: integrate.cumulative_trapezoid(x, grid(x), initial=0) + np.trapezoid(x, dx=x[0]),
    "counting": lambda x: (
        (x > 0.5).sum() + np.any(x > 0.6) * x + np.all(x > 0.5) + ((x > 0.2) + (x > 0.5)) * x
    ),
    "moves": lambda x: (
        np.insert(np.delete(x, 1), 2, x[0]) + np.tile(x[:1], len(x)) + np.pad(x[1:], (1, 0), "edge")
    ),
    "fields": lambda x: np.meshgrid(x, x[:3])[0] * np.kron(x[:3, None], x) + np.repeat(x[None], 3, axis=0),
    "bincount": lambda x: np.bincount(np.arange(len(x)) % 3, weights=x**2),
    "interp": lambda x: np.interp(1.5 * x - 0.2, KNOTS, HEAD) + np.interp(0.37, grid(x), x, left=1.0),
    "interp on a moving grid": lambda x: np.interp([0.4, 1.0, 900.0], np.cumsum(x), grid(x)),
    "periodic interp": lambda x: np.interp(5 * x, KNOTS, HEAD, period=1.3),
    "gamma": lambda x: special.gamma(x) + special.gammaln(x) + special.digamma(x) + special.beta(x, 2),
    "integral functions": lambda x: special.expi(x) + special.exp1(x) + special.erfinv(x) + special.erfcx(x),
    "bessel": lambda x: (
        special.i0(x) / special.i1(x) + special.j0(x) * special.j1(x) + special.k0(x) + special.i1e(x)
    ),
    "lambertw": lambda x: special.lambertw(x).real + np.real(special.lambertw(-x / 3, -1)),
    "logsumexp": lambda x: logsumexp(900 * x) + special.softmax(x) + special.logsumexp(x, b=grid(x)),
    "normal": lambda x: special.ndtr(x) + special.ndtri(x) + special.logit(x) + special.exprel(x - 0.5),
    "CubicSpline": lambda x: CUBIC(2 * x - 0.4) + CUBIC(x[0], 1) + CUBIC.derivative()(x),
    "made inside": lambda x: interpolate.CubicSpline(np.linspace(0, 1, 80), np.linspace(0, 1, 80) ** 4)(x),
    "periodic spline": lambda x: interpolate.CubicSpline(KNOTS, [1, 2, 0, 3, 4, 1], bc_type="periodic")(
        4 * x - 2
    ),
    "two columns": lambda x: interpolate.PchipInterpolator(KNOTS, TABLE[:, :2])(x),
    "two rows": lambda x: interpolate.CubicSpline(KNOTS, TABLE.T[:2], axis=1)(x),
    "Akima": lambda x: interpolate.Akima1DInterpolator(KNOTS, HEAD)(x),
    "BSpline": lambda x: interpolate.make_interp_spline(KNOTS, HEAD, k=2)(1.4 * x),
    "UnivariateSpline": lambda x: interpolate.UnivariateSpline(KNOTS, HEAD, s=0.1, ext="const")(2 * x - 0.4),
    **{
        f"interp1d {kind}": by_interp1d(kind)
        for kind in ("linear", "nearest", "previous", "quadratic", "cubic")
    },
    "interp1d beyond": by_interp1d("linear", fill_value="extrapolate"),
    "interp1d filled": by_interp1d("cubic", bounds_error=False, fill_value=(1.0, 2.0)),
    "surface": lambda x: (
        SURFACE.ev(x, 1.5 * x[::-1]) + SURFACE(x[0], x[1])[0, 0] + SURFACE(x, 0.3, dx=1, grid=False)
    ),
    **{f"{method} table": as_table(method) for method in ("linear", "nearest", "cubic")},
    "table beyond": lambda x: as_table("linear", bounds_error=False, fill_value=None)(3 * x - 1),
}


@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize("code", IDIOMS.values(), ids=IDIOMS)
def test_value_and_slopes_are_those_on_numbers(code, n, monkeypatch):
    monkeypatch.setattr(ceo.recording.recorder, "_MOST_UNROLLED", 0)
    rng = np.random.default_rng(n)
    x, direction = rng.uniform(0.1, 0.9, n), rng.normal(size=n)
    fs = Flowsheet()
    y = fs.add("unit", block(lambda x: {"y": code(x)}), x=fs.decision("x", x)).y
    weights = rng.normal(size=np.shape(y))
    fs.minimize(np.sum(y * weights))
    model = Model(fs)
    np.testing.assert_allclose(model.simulate()["unit.y"], code(x), rtol=1e-10, atol=1e-12)
    difference = np.sum(weights * (code(x + 1e-7 * direction) - code(x - 1e-7 * direction))) / 2e-7
    assert model.value_and_gradient(x)[1] @ direction == pytest.approx(difference, rel=2e-6, abs=1e-6)
    assert n < 64 or len(fs.declared.blocks["unit"].recording.function.tape) < 1000, "it was unrolled"


def test_a_call_between_blocks_that_gives_too_few_numbers_is_refused(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "geomspace", lambda start, stop, num: start * stop)
    x = Flowsheet().decision("x", [1.0, 2.0])
    with pytest.raises(ceo.Error, match="2 numbers, and NumPy 4"):
        np.geomspace(x, 2 * x, 2)


def test_least_squares_between_blocks():
    fs = Flowsheet()
    x = fs.decision("x", [1.0, 2.0, 4.0])
    fs.minimize(np.linalg.lstsq(np.column_stack([x, np.ones(3)]), 3 * x + 1)[0][0])
    assert Model(fs).value([1, 2, 5]) == pytest.approx(3)


def test_a_pump_curve_between_blocks():
    fs = Flowsheet()
    fs.maximize(CUBIC(fs.decision("flow", 0.5)))
    assert np.hstack(Model(fs).value_and_gradient([0.3])) == pytest.approx(
        np.hstack([CUBIC(0.3), CUBIC(0.3, 1)])
    )


def test_a_table_holds_at_its_ends_and_refuses_beyond():
    curve = interpolate.interp1d(KNOTS, HEAD)
    assert grad(curve)(1.1) == pytest.approx((HEAD[-1] - HEAD[-2]) / 0.3)
    assert grad(curve)(0.0) == pytest.approx((HEAD[1] - HEAD[0]) / 0.2)
    with pytest.raises(ceo.Error, match="outside its range"):
        grad(curve)(1.11)


@pytest.mark.parametrize("kind", ["previous", "next", "nearest", "nearest-up"])
def test_a_step_table_takes_the_right_side_on_a_knot(kind):
    curve = interpolate.interp1d([0, 1, 2, 4], [5, 6, 8, 9], kind)
    fs = Flowsheet()
    fs.minimize(curve(fs.decision("x", 0.0)))
    points = np.arange(9) / 2
    assert Model(fs).value(points[:, None]) == pytest.approx(curve(points))


def test_dependent_columns_in_least_squares_are_an_error():
    with pytest.raises(ceo.Error):
        grad(lambda x: np.linalg.lstsq(np.column_stack([x, 2 * x]), x**2)[0].sum())(np.arange(1.0, 5))


@pytest.mark.parametrize(
    ("code", "points"),
    [
        (lambda x: fluids.friction_factor(Re=x, eD=1e-4), [500.0, 3e3, 1e6]),
        (lambda x: fluids.Haaland(x, 1e-4) + fluids.Churchill_1977(x, 1e-4), [1e5]),
        (lambda x: Antoine(x, 8.7687, 395.744, -6.469), [100.0, 150.0]),
        (lambda x: chemicals.dippr.EQ101(x, 73.649, -7258.2, -7.3037, 4.1653e-6, 2), [300.0]),
        (lambda x: chemicals.EQ105(x, 0.70824, 0.26411, 507.6, 0.27537), [300.0, 600.0]),
        (lambda x: chemicals.EQ106(x, 647.096, 0.17766, 2.567, -3.3377, 1.9699), [300.0, 700.0]),
        (lambda x: chemicals.mixing_logarithmic([0.4, 0.6], [x, 3.0]), [2.0]),
    ],
)
def test_a_correlation_of_the_libraries_on_each_of_its_branches(code, points):
    for x in points:
        assert grad(code)(x) == pytest.approx(
            (code(x * (1 + 1e-6)) - code(x * (1 - 1e-6))) / (2e-6 * x), rel=1e-6
        )


def test_a_special_case_of_a_correlation_has_a_value_and_no_slope():
    def log_mean(a, b):
        return a if a == b else (a - b) / log(a / b)

    log_mean.__module__ = "ht.core"  # as `ht.LMTD` is written
    fs = Flowsheet()
    fs.minimize(fs.add("unit", block(lambda x: {"y": log_mean(x, 20.0)}), x=fs.decision("x", 10.0)).y)
    model = Model(fs)
    assert [model.value([10]), model.value([20])] == pytest.approx([10 / np.log(2), 20])
    with pytest.raises(ceo.Error, match="special case"):
        model.value_and_gradient([20])
