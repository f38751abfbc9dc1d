"""A recycle plant whose conversion is a small network, and the same plant by plain substitution."""

from functools import cache

import numpy as np

from adjoint import Model
from blocks import Flowsheet, block

WEIGHTS = np.array([[0.5, -0.4, 0.3], [0.1, 0.6, -0.7], [0.4, 0.2, -0.3]])  # slopes, biases, output layer
SHARE, FEED, FLOOD = 0.5, 1.5, 500.0  # at the last feed the recycle grows without end
POINT = np.append(FEED, WEIGHTS)
FEEDS = np.linspace(0.5, 3.0, 12)


def network(flow, weights):
    return 1 / (1 + np.exp(-np.sum(weights[2] * np.tanh(weights[0] * flow + weights[1]))))


def true_conversion(flow, _weights):
    return 1 / (1 + 0.4 * flow)


def streams(flow, weights, share, conversion=network):
    made = conversion(flow, weights) * flow
    return made, share * (flow - made) + 0.005 * flow**2


@block
def reactor(flow, weights, share):
    made, back = streams(flow, weights, share)
    return {"out": np.array([made, flow - made]), "back": back}


@cache
def model():
    fs = Flowsheet("hybrid")
    feed, share = fs.decision("feed", FEED, 0.1, 5), fs.decision("share", SHARE, 0, 0.9)
    back = fs.recycle("back", guess=0.0)
    tank = fs.add("reactor", reactor, flow=feed + back, weights=fs.parameter("weights", WEIGHTS), share=share)
    fs.expression("yields", tank.out / feed)
    fs.connect(tank.back, back)
    fs.maximize(3 * tank.out[0] - feed - 0.2 * (feed + back) ** 2)
    return Model(fs)


def function():
    return model().function(["feed", "weights"], ["reactor.out", "back"])


def expected(point, share=SHARE, conversion=network):
    """The three outputs of `function` at a flat point, which may be complex."""
    feed, weights, back = point[0], np.reshape(point[1:], (3, 3)), 0.0
    for _ in range(50):
        made, back = streams(feed + back, weights, share, conversion)
    return np.array([made, feed + back - made, back])


def jacobian(point):
    """By the complex step."""
    return np.transpose([expected(point + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(point))])


@cache
def hessians():
    """Of each output at `POINT`, by differences of the complex step."""
    changes = [jacobian(POINT + step) - jacobian(POINT - step) for step in 1e-5 * np.eye(len(POINT))]
    return np.stack(changes, axis=-1) / 2e-5


def at_feed(feed):
    return np.append(feed, WEIGHTS)


def measured():
    """The product at `FEEDS` of a plant with the true conversion."""
    return np.array([expected(at_feed(feed), conversion=true_conversion)[0] for feed in FEEDS])
