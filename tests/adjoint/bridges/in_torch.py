"""Run by test_bridges.py, in a process of its own."""

import hybrid_plant as hybrid
import numpy as np
import pytest
import torch
from hybrid_plant import FEED, FEEDS, FLOOD, POINT, WEIGHTS
from numpy.testing import assert_allclose
from torch.func import grad, jacfwd, jacrev, jvp, vmap

from adjoint import ConvergenceError
from ceo import InputError

plant = hybrid.function().torch()


def flat(point):
    out, back = plant(point[0], point[1:].reshape(3, 3))
    return torch.cat([out, back[None]])


def made(feed):
    return plant(feed, WEIGHTS)[0][0]


def test_a_network_inside_a_recycle_is_trained():
    weights, measured = torch.tensor(WEIGHTS, requires_grad=True), torch.tensor(hybrid.measured())
    search = torch.optim.LBFGS([weights], max_iter=150, tolerance_change=0, line_search_fn="strong_wolfe")

    def loss():
        search.zero_grad()
        value = torch.mean((plant(FEEDS, weights)[0][:, 0] - measured) ** 2)
        value.backward()
        return value

    search.step(loss)
    unseen = hybrid.expected(hybrid.at_feed(1.7), conversion=hybrid.true_conversion)
    assert_allclose(hybrid.expected(np.append(1.7, weights.detach().numpy())), unseen, atol=2e-3)


def test_its_own_checks_of_first_and_second_derivatives():
    inputs = torch.tensor(FEEDS[:2], requires_grad=True), torch.tensor(WEIGHTS, requires_grad=True)
    assert torch.autograd.gradcheck(plant, inputs, eps=1e-4, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(plant, inputs, eps=1e-4, check_fwd_over_rev=True)


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_jacobians_of_many_points(mode):
    points = np.array([hybrid.at_feed(feed) for feed in FEEDS[:2]])
    found = vmap(mode(flat), in_dims=1)(torch.tensor(points.T))
    assert_allclose(found, [hybrid.jacobian(point) for point in points], atol=1e-9)


@pytest.mark.parametrize("outer", [jacrev, jacfwd])
@pytest.mark.parametrize("inner", [jacrev, jacfwd])
def test_second_derivatives_in_any_nesting(outer, inner):
    y, slopes, curvatures = hybrid.expected(POINT), hybrid.jacobian(POINT), hybrid.hessians()
    expected = 2 * slopes.T @ slopes + 2 * np.tensordot(y, curvatures, 1)
    found = outer(inner(lambda x: torch.sum(flat(x) ** 2)))(torch.tensor(POINT))
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_a_product_with_the_hessian_is_linear_in_its_vector(mode):
    x, slopes = torch.tensor(POINT), hybrid.jacobian(POINT)[0]
    expected = 2 * np.outer(slopes, slopes) + 2 * hybrid.expected(POINT)[0] * hybrid.hessians()[0]
    found = mode(lambda vector: jvp(grad(lambda x: flat(x)[0] ** 2), (x,), (vector,))[1])(x)
    assert_allclose(found, expected, atol=1e-7)


def test_a_third_derivative_is_refused():
    with pytest.raises(InputError, match="third derivative"):
        grad(grad(grad(made)))(torch.tensor(FEED))


def test_single_precision_and_whole_numbers():
    feed = torch.tensor(FEED, requires_grad=True)
    value = made(feed)
    value.backward()
    assert value.dtype == torch.float32
    assert_allclose(feed.grad, hybrid.jacobian(POINT)[0, 0], rtol=1e-6)
    assert_allclose(made(torch.tensor(2)), hybrid.expected(hybrid.at_feed(2))[0], rtol=1e-9)


def test_no_steady_state_raises():
    with pytest.raises(ConvergenceError, match="row 1"):
        vmap(grad(made))(torch.tensor([FEED, FLOOD]))


def test_wrong_inputs_are_named():
    with pytest.raises(InputError, match=r"'weights' has shape \(9,\)"):
        plant(FEED, torch.zeros(9))
    with pytest.raises(InputError, match=r"'feed' must hold real numbers"):
        plant(torch.tensor(1j), WEIGHTS)
    with pytest.raises(InputError, match=r"`torch\(\)`"):
        hybrid.function()(torch.tensor(FEED, requires_grad=True), WEIGHTS)
