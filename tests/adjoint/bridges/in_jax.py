"""Run by test_bridges.py, in a process of its own."""

import time
from concurrent.futures import ThreadPoolExecutor

import hybrid_plant as hybrid
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_plant import FEED, FEEDS, FLOOD, POINT, WEIGHTS
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from adjoint import ConvergenceError, Model
from blocks import Flowsheet, external
from ceo import InputError

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # each program here runs only briefly
plant = hybrid.function().jax()


def flat(point):
    return jnp.append(*plant(point[0], point[1:].reshape(3, 3)))


def made(feed):
    return plant(feed, WEIGHTS)[0][0]


def test_a_network_inside_a_recycle_is_trained():
    measured = hybrid.measured()

    def loss(weights):
        out, _ = jax.vmap(plant, (0, None))(FEEDS, weights.reshape(3, 3))
        return jnp.mean((out[:, 0] - measured) ** 2)

    trained = minimize(jax.jit(jax.value_and_grad(loss)), WEIGHTS.ravel(), jac=True, tol=1e-6).x
    unseen = hybrid.expected(hybrid.at_feed(1.7), conversion=hybrid.true_conversion)
    assert abs(hybrid.expected(hybrid.at_feed(1.7)) - unseen).max() > 0.05
    assert_allclose(hybrid.expected(np.append(1.7, trained)), unseen, atol=2e-3)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_jacobians_of_many_points(mode):
    points = np.array([hybrid.at_feed(feed) for feed in FEEDS[:2]])
    found = jax.jit(jax.vmap(mode(flat), in_axes=1))(points.T)
    assert_allclose(found, [hybrid.jacobian(point) for point in points], atol=1e-9)


@pytest.mark.parametrize("outer", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.jacrev, jax.jacfwd])
def test_second_derivatives_in_any_nesting(outer, inner):
    y, slopes, curvatures = hybrid.expected(POINT), hybrid.jacobian(POINT), hybrid.hessians()
    expected = 2 * slopes.T @ slopes + 2 * np.tensordot(y, curvatures, 1)
    assert_allclose(jax.jit(outer(inner(lambda x: jnp.sum(flat(x) ** 2))))(POINT), expected, atol=1e-7)


def test_a_third_derivative_is_refused():
    with pytest.raises(InputError, match="third derivative"):
        jax.jit(jax.grad(jax.grad(jax.grad(made))))(FEED)


def test_single_precision_and_whole_numbers():
    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(made))(FEED)
        assert value.dtype == slope.dtype == np.float32
        assert_allclose([value, slope], [hybrid.expected(POINT)[0], hybrid.jacobian(POINT)[0, 0]], rtol=1e-6)
    assert plant(2, WEIGHTS.astype(np.float32))[1].dtype == np.float32
    assert_allclose(made(jnp.array(2)), hybrid.expected(hybrid.at_feed(2))[0], rtol=1e-9)


def test_no_steady_state_raises_on_every_path():
    feeds = np.array([FEED, FLOOD])
    with pytest.raises(ConvergenceError, match="row 1"):
        jax.vmap(made)(feeds)
    only_backward = jax.jit(jax.vmap(jax.grad(lambda feed: 0.0 * made(feed))))
    for compiled, point in ((jax.jit(made), FLOOD), (only_backward, feeds)):
        with pytest.raises(Exception, match="No steady state was found"):
            compiled(point).block_until_ready()
    assert_allclose(made(FEED), hybrid.expected(POINT)[0], rtol=1e-9)


def test_wrong_inputs_are_named_while_tracing():
    with pytest.raises(InputError, match=r"'weights' has shape \(9,\)"):
        jax.jit(plant)(FEED, WEIGHTS.ravel())
    with pytest.raises(InputError, match=r"'feed' must hold real numbers"):
        jax.jit(plant)(1j, WEIGHTS)
    with pytest.raises(InputError, match=r"`jax\(\)`"):
        jax.jit(hybrid.function())(FEED, WEIGHTS)


def test_external_code_is_never_entered_twice_at_once():
    inside = []

    def slow_square(x):
        inside.append(x)
        time.sleep(0.002)
        return {"y": inside.pop(0) ** 2 + 1000 * len(inside)}

    fs = Flowsheet()
    fs.add("code", external(slow_square, {"y": ()}), x=fs.decision("x", 1.0))
    square = jax.jit(Model(fs).function(["x"], ["code.y"]).jax())
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: float(square(x)[0]), np.arange(12.0)))
    assert found == list(np.arange(12.0) ** 2)
