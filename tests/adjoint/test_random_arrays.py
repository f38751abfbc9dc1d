"""Random array programs against NumPy: its values, and its complex steps for the derivatives."""

import numpy as np
import pytest
import scipy.sparse

import ceo.recording.recorder
from adjoint import Model
from adjoint.session import Session
from blocks import Flowsheet, block, flowsheet

LENGTHS = [3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 41]  # around the ends of vectors of every width


def steps(rng, n):
    """Ways to make a vector of length n from two others."""
    k, j = rng.integers(1, n, 2)
    order, picks, weights = rng.permutation(n), rng.integers(-n, n, n), rng.normal(size=n)
    dense, tall = rng.normal(size=(n, n)) / n, rng.normal(size=(n, 3)) / n
    sparse = scipy.sparse.random_array((n, n), density=0.3, rng=rng).tocsr()

    def written(a, b):
        c = a.copy()
        view = c[k:]
        view *= b[: n - k]
        c[::2] += 0.5
        c[j] = a[0] * b[-1]
        return c

    def scattered(a, b):
        c = 0.5 * a
        np.add.at(c, picks, b)
        return c

    def solved(a, b, width):
        band = np.triu(np.tril(np.ones((n, n)), width), -1)
        return np.linalg.solve(band * np.sin(np.subtract.outer(a, b)) / n + np.diag(2 + a * a), b)

    return [
        lambda a, b: a * b + weights,
        lambda a, b: np.exp(-a * a) / (2 + np.sin(b)),
        lambda a, b: np.tanh(a) * np.log(2 + b * b) + (1.5 + np.cos(a)) ** (b / 4),
        lambda a, b: np.where(a.real > 0.1, a * a, np.sqrt(1 + b * b)),
        lambda a, b: np.concatenate([a[k:], b[:k]]) * a[j],
        lambda a, b: np.concatenate([[0.5], a[2:] - 2 * b[1:-1] * a[:-2], b[-1:]]),
        lambda a, b: a[::-1] * b[order] + a[picks],
        lambda a, b: np.roll(a, k) * np.pad(b[1:], (0, 1)),
        lambda a, b: a - b.mean() * np.sum(a[k:] * b[:-k]) / n,
        lambda a, b: np.sin(a[:, None] * b[None, :k]).sum(axis=1) / k,
        lambda a, b: (np.stack([a, b, a * b], axis=1) * [1.0, -0.5, 0.3]).T[::-1].mean(axis=0),
        lambda a, b: np.outer(a, b[:2]).reshape(2, n).prod(axis=0),
        lambda a, b: np.cumsum(a * b) / n + np.cumprod(np.cos(a)),
        lambda a, b: dense @ a + b @ dense,
        lambda a, b: sparse @ a * b,
        lambda a, b: (tall * a[:, None]) @ ((tall * b[:, None]).T @ np.stack([a, b], axis=1)) @ weights[:2],
        lambda a, b: np.sin(np.add.outer(a, b)).T @ a / n,
        lambda a, b: np.diff(a, prepend=b[0]) * np.gradient(b, 0.5),
        lambda a, b: solved(a, b, 1),
        lambda a, b: solved(a, b, n),
        written,
        scattered,
    ]


def program(rng, n):
    every = steps(rng, n)
    chosen = [(every[rng.integers(len(every))], *rng.integers(count, size=2)) for count in range(2, 7)]

    def function(x, p):
        vectors = [x, p * np.linspace(-1, 1, n) + 0.3 * x[::-1]]
        for step, a, b in chosen:
            vectors.append(step(vectors[a], vectors[b]))
        return vectors[-1] + 0.5 * vectors[-2] * vectors[-3]

    return function


def complex_steps(function, point):
    return np.column_stack([function(point + step).imag / 1e-30 for step in 1e-30j * np.eye(len(point))])


@pytest.mark.seeds(26)
def test_random_array_programs(seed, monkeypatch):
    rng, n = np.random.default_rng(seed), LENGTHS[seed % 13]
    monkeypatch.setenv("FLOWTAPE_LANES", str(2 ** (seed % 4)))
    monkeypatch.setattr(ceo.recording.recorder, "LONG", 3)
    monkeypatch.setattr(
        ceo.recording.recorder, "_MOST_UNROLLED", 0
    )  # so that no fault hides behind a second try
    monkeypatch.setattr(flowsheet, "_LONG", 3)
    function, point, weights = program(rng, n), rng.uniform(-1, 1, n + 1), rng.normal(size=n)
    fs = Flowsheet()
    x, p = fs.decision("x", point[:-1]), fs.decision("p", point[-1])
    y = fs.add("unit", block(lambda x, p: {"y": function(x, p)}), x=x, p=p).y if seed % 3 else function(x, p)
    fs.constrain("y", y, upper=0)
    model = Model(fs)
    assert any(kind.has_arrays for kind in model.compiled.layout.types)

    def flat(z):
        return function(z[:-1], z[-1])

    slopes, step = complex_steps(flat, point), 1e-5 * np.eye(n + 1)
    curvatures = [
        weights @ (complex_steps(flat, point + h) - complex_steps(flat, point - h)) / 2e-5 for h in step
    ]
    exact, rough = (
        {"rtol": 1e-10, "atol": 1e-11 * abs(slopes).max()},
        {"atol": 1e-6 * np.abs(curvatures).max() + 1e-8},
    )
    with Session(model, outputs=["y"]) as session:
        np.testing.assert_allclose(session.values(point), flat(point), **exact)
        np.testing.assert_allclose(session.gradient(weights), weights @ slopes, **exact)
        np.testing.assert_allclose(session.tangent(point), slopes @ point, **exact)
        np.testing.assert_allclose(session.sparse_jacobian().toarray(), slopes, **exact)
        np.testing.assert_allclose(session.hessian(weights), curvatures, **rough)
        np.testing.assert_allclose(session.sparse_hessian(weights).toarray(), curvatures, **rough)
