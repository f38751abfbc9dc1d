"""Derivatives through the switches of a right-hand side, against closed forms and differences."""

import numpy as np
import pytest
from numpy import where

import ceo
from adjoint import Model
from blocks import Flowsheet, equation, ode, unknown
from optimize import solve


def model_of(rhs, times, y0, p, criterion=lambda last: last, **options):
    fs = Flowsheet()
    run = fs.add("run", ode(rhs, times, **options), y0=y0, p=fs.decision("p", p))
    fs.minimize(criterion(run.y[-1, -1] if np.ndim(y0) else run.y[-1]))
    return Model(fs)


def both_ways(model):
    """The value, with the gradient by the adjoint and by forward sensitivities."""
    value, gradient = model.value_and_gradient(model.x0)
    return value, gradient, np.asarray(model.simulate().jacobian(["run.y"], ["p"]))[-1]


def pump(t, y, p):
    return where((t - 6) % 24 < p, 1, 0)


PULSE = 1000 * (np.exp(-0.999) - np.exp(-1))
WINDOW = 2 * np.arccos(0.9999)
# The rates, the end, y0 and p; then the result and its slope.
CASES = {
    "pump": (pump, 240, 0, 4, 40, 10),
    "set point": (lambda t, y, p: [p, where(y[0] < where(t < 1, 10, 0.5), 1, 0)], 2, [0, 0], 1, 1, 0),
    "step over a threshold": (lambda t, y, p: where(where(t < 1, 0, 5) > p, 1, 0), 2, 0, 2, 1, 0),
    "ratio": (lambda t, y, p: (p - t) / abs(p - t), 2, 0, 0.63, -0.74, 2),
    "ratio on the grid": (lambda t, y, p: abs(p - t) / (p - t), 2, 0, 1, 0, 2),
    "ratio with a root": (lambda t, y, p: (p - t) / np.sqrt((p - t) ** 2), 2, 0, 0.63, -0.74, 2),
    "ratio of a state": (lambda t, y, p: 2 + (p - y) / (abs(p - y) + 1e-30), 2, 0, 0.6, 2.4, 2 / 3),
    "two at once": (lambda t, y, p: where(t < p, 1, 0) + where(t - p >= 0, 3, 0), 2, 0, 0.7, 4.6, -2),
    "two that part": (lambda t, y, p: where(t < p, 1, 0) + where(t < 2 * p - 0.7, 3, 0), 2, 0, 0.7, 2.8, 7),
    "narrow pulse": (
        lambda t, y, p: -y + where((t - 1.0005) ** 2 < 0.0005**2, 1000 * p, 0),
        2,
        1,
        1,
        PULSE + np.exp(-2),
        PULSE,
    ),
    "narrow pulses": (
        lambda t, y, p: where(np.sin(t) > p, 1, 0),
        100,
        0,
        0.9999,
        16 * WINDOW,
        -32 / np.sin(WINDOW / 2),
    ),
    "pulse in a state": (lambda t, y, p: [1, where(abs(y[0] - 0.77) < p, 1, 0)], 2, [0, 0], 1e-4, 2e-4, 2),
    "pulse at a turn": (
        lambda t, y, p: [1, where((y[0] - 0.77) ** 2 < p**2, 1, 0)],
        2,
        [0, 0],
        1e-4,
        2e-4,
        2,
    ),
    "staircase": (lambda t, y, p: np.floor(t / p), 2, 0, 0.45, 8 - 4.5, -10),
    "empties": (lambda t, y, p: [where(y[0] > 0, -p, 0), np.sign(y[0]) + 1], 2, [1, 0], 2, 1, -0.5),
    "steep, but fixed": (lambda t, y, p: p * np.tanh(1e14 * (t - 0.63)), 2, 0, 1, 0.74, 0.74),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    rhs, end, y0, p, value, slope = CASES[name]
    found = both_ways(model_of(rhs, [0, end], y0, p))
    assert np.hstack(found) == pytest.approx([value, slope, slope], rel=1e-6, abs=1e-8)


def test_a_table_that_jumps_over_a_threshold_does_not_move():
    table = {"u": ([0, 1, 1, 2], [0, 1, 5, 6])}
    model = model_of(lambda t, y, p, u: where(u > p, 1, 0), [0, 2], 0, 2, tables=table)
    assert np.hstack(both_ways(model)) == pytest.approx([1, 0, 0], abs=1e-8)
    assert np.hstack(model.value_and_gradient([5.5])) == pytest.approx([0.5, -1])


def test_switches_at_the_output_times():
    assert np.hstack(both_ways(model_of(pump, np.arange(241.0), 0, 4))) == pytest.approx([40, 10, 10])


def test_a_search_finds_the_hours_of_a_pump():
    result = solve(model_of(pump, [0, 240], 0, 4, lambda y: (y - 100) ** 2))
    assert result.success and result.x == pytest.approx([10])


@pytest.mark.parametrize(
    ("rhs", "message"),
    [
        (lambda t, y, p: np.tanh(1e14 * (t - p)), "no comparison tells"),
        (lambda t, y, p: where(t < p, 1, 0) * where(t < 2 * p - 0.63, 1, 0), "order matters"),
    ],
)
def test_a_slope_that_cannot_be_vouched_for_is_refused(rhs, message):
    with pytest.raises(ceo.Error, match=f"t = 0.6.*{message}"):
        model_of(rhs, [0, 2], 0, 0.63).value_and_gradient([0.63])


def random_system(rng):
    """Two states, driven by three switches. The first only rises, so that no switch on it chatters."""
    levels = [
        lambda t, y, p, c: t - c * p[0],
        lambda t, y, p, c: y[0] - c * p[1],
        lambda t, y, p, c: (t + p[2]) % (0.3 + 0.3 * c) - 0.2 * p[0],
        lambda t, y, p, c: np.sin(5 * c * t + y[0]) - 0.6 * p[1],
        lambda t, y, p, c: np.floor(c * y[0] * p[2]) - 1.5,
        lambda t, y, p, c: where(t < c, 0.2, 1.7) * p[0] - 0.5 * t,
        lambda t, y, p, c: np.interp(y[0], [0, c, 9], [-1, 0.5, 2]) - 0.1 * p[2],
    ]
    spellings = [
        lambda d: where(d > 0, 1, 0),
        np.sign,
        lambda d: d / abs(d),
        lambda d: d <= 0,
        lambda d: abs(d),
    ]
    chosen = [(rng.choice(levels), rng.choice(spellings), rng.uniform(0.4, 1.6)) for _ in range(3)]
    stiffness, algebraic = 10 ** rng.uniform(-1, 3), rng.random() < 0.4

    def rhs(t, y, p):
        a, b, c = (1.0 * spell(level(t, y, p, number)) for level, spell, number in chosen)
        push = a + b * y[0] + a * c
        if algebraic:
            push, wanted = unknown("push", 0), push
            equation("lag", push + 0.1 * push**3 - wanted)
        return [1 + 0.1 * np.tanh(c + y[1]), stiffness * (push - y[1]) + p[2] * b, y[1] + y[0] * c]

    return rhs


@pytest.mark.seeds(10)
def test_random_switched_systems_agree_with_differences(seed):
    rng = np.random.default_rng(seed)
    rhs, times, p = random_system(rng), np.linspace(0, 2, rng.integers(2, 6)), rng.uniform(0.7, 1.3, 3)
    model = model_of(rhs, times, [0, 0, 0], p, rtol=1e-10)
    _, adjoint, forward = both_ways(model)
    steps = 1e-5 * np.eye(3)
    differences = [(model.value(p + step) - model.value(p - step)) / 2e-5 for step in steps]
    assert adjoint == pytest.approx(differences, rel=1e-4, abs=2e-4)
    assert forward == pytest.approx(adjoint, rel=1e-5, abs=1e-6)


def test_a_jump_that_the_states_hardly_feel_still_has_its_slope():
    model = model_of(lambda t, y, p: [1, where(y[0] < p, 1e-6, 0)], [0, 2], [0, 1e6], 0.7)
    assert np.hstack(both_ways(model)[1:]) == pytest.approx([1e-6, 1e-6], rel=1e-6)


@pytest.mark.parametrize("jump", [1e-6, 1.0])
def test_a_switch_among_a_crowd_of_harmless_ones(jump):
    def rhs(t, y, p):
        beyond = y[0] - np.linspace(0.6, 0.8, 200)
        return [1, where(beyond > 0, beyond**8, 0).sum() + where(y[0] < p[0], p[1], 0)]

    model = model_of(rhs, [0, 1], [0, 1e3], [0.7503, jump])
    assert np.hstack(both_ways(model)[1:]) == pytest.approx([jump, 0.7503] * 2, rel=1e-6)


def test_thousands_of_switches():
    found = both_ways(model_of(pump, [0, 24 * 1500], 0, 4))
    assert np.hstack(found) == pytest.approx([6000, 1500, 1500])


def test_second_derivatives_beside_a_switch_that_leaves_the_run():
    model = model_of(lambda t, y, p: where(t < p, np.sin(20 * t), 0), [0, 20], 0, 1.0, rtol=1e-9)
    for p in (1.0, 19.0, 19.999):  # the quick wave, and then the end, lie within the usual difference
        assert model.hessian([p]).item() == pytest.approx(20 * np.cos(20 * p), rel=1e-4)
    assert model.hessian([20.001]).item() == pytest.approx(0, abs=1e-6)
    with pytest.raises(ceo.Error, match="no second derivative"):
        model.hessian([20.0])


def test_a_search_ends_where_there_is_no_second_derivative():
    fs = Flowsheet()
    p = fs.decision("p", 1.0, lower=0, upper=5)
    fs.minimize(0.1 * p**2 - fs.add("run", ode(lambda t, y, p: where(t < p, 1, 0), [0, 2]), y0=0, p=p).y[-1])
    assert solve(Model(fs), method="interior-point").x == pytest.approx([2], rel=1e-4)


def test_second_derivatives_across_a_kink_by_an_input_near_zero():
    fs = Flowsheet()
    growth = ode(lambda t, y, k: np.exp(k) + np.maximum(y - 50, 0), [0, 1])
    fs.minimize(fs.add("growth", growth, y0=0.0, k=fs.decision("k", 1.0)).y[-1])
    model = Model(fs)
    assert [model.hessian([k]).item() for k in (0, 1e-17, -1e-12, 1e-7)] == pytest.approx([1] * 4, rel=1e-4)
