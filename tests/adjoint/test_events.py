"""Events that reset the states of an ODE block, against closed forms and differences."""

import functools
import itertools
import re

import numpy as np
import pytest

import ceo
from adjoint import BlockError, Model
from blocks import Flowsheet, FlowsheetError, equation, ode, unknown


def plant(rhs, times, events, y0, parameters, output=lambda run: run.y[-1].sum(), **options):
    fs = Flowsheet()
    given = {name: fs.parameter(name, value) for name, value in parameters.items()}
    run = fs.add("run", ode(rhs, times, events=events, **options), y0=fs.parameter("y0", y0), **given)
    fs.minimize(output(run))
    return Model(fs)


def runner_of(model):
    from adjoint.dynamics.runner import OdeRunner

    recording = model.graph.blocks["run"].recording
    return OdeRunner(recording.black_box, recording, range(recording.input_count))


def assert_slopes_match_differences(model, x, step=1e-5, tolerance=2e-6):
    """Every output by every input, forward and in reverse."""
    runner, x = runner_of(model), np.array(x, float)
    moves = step * np.eye(x.size)
    differences = np.transpose([runner.value(x + d) - runner.value(x - d) for d in moves]) / (2 * step)
    weights = np.cos(np.arange(len(differences)))
    runner.value(x)
    assert runner.reverse(x, weights) == pytest.approx(weights @ differences, rel=tolerance, abs=tolerance)
    assert runner.jacobian(x) == pytest.approx(differences, rel=tolerance, abs=tolerance)


def body(t, y, lag):
    return [-1.8 * y[0], 1.8 * y[0] / 0.37 - 0.054 * y[1]]


def dose(t, y):
    y[0] += 4.02
    return y


def after_doses(t, lag):
    """The concentration just before t, and its slope by the lag."""
    ages = t - lag - 12 * np.arange(14)
    decays = np.exp(-np.outer([0.054, 1.8], ages[ages > 0])).sum(axis=1) * 4.02 * 1.8 / 0.37 / (1.8 - 0.054)
    return decays @ [1, -1], decays @ [0.054, -1.8]


SCHEDULES = {
    "times": lambda t, y, lag: t - lag - 12 * np.arange(14),
    "wave": lambda t, y, lag: np.sin(2 * np.pi * (t - lag) / 12),
    "sawtooth": lambda t, y, lag: (t - lag + 6) % 12 - 6,
    "jump": lambda t, y, lag: ceo.where((t - lag) % 12 < 1e-3, 1.0, -1.0),
}


def test_dosing_schedule():
    fs = Flowsheet()
    doses = (lambda t, y, lag: t - lag - 12 * np.arange(14), lambda t, y: y + np.array([4.02, 0]))
    run = fs.add("run", ode(body, [0, 168], events=[doses]), y0=[0, 0], lag=fs.parameter("lag", 0.3))
    fs.minimize(run.y[-1, 1])
    state = Model(fs).simulate()
    assert state.criterion == pytest.approx(12.4847504975, rel=1e-9)
    assert state.gradient()["lag"] == pytest.approx(0.6741765129, rel=1e-8)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_doses_between_and_on_the_output_times(schedule):
    times = np.arange(0, 169, 12.0)
    runner = runner_of(plant(body, times, [(SCHEDULES[schedule], dose)], [0, 0], {"lag": 0.3}))
    for lag in (0.3, 11.9) if schedule == "jump" else (0.3, 0.0, 11.9):
        x, (values, slopes) = np.array([0, 0, lag]), np.transpose([after_doses(t, lag) for t in times])
        rows = runner.value(x).reshape(-1, 2)
        assert rows[:, 1] == pytest.approx(values, rel=1e-8)
        assert lag > 0 or rows[:, 0].max() < 1e-6  # a row holds the states before its dose
        assert runner.reverse(x, np.tile([0.0, 1.0], 15))[2] == pytest.approx(slopes.sum(), rel=1e-7)
        assert runner.jacobian(x)[1::2, 2] == pytest.approx(slopes, rel=1e-7)


def ball(times, floor=0.0):
    bounce = (lambda t, y: floor - y[0], lambda t, y, e: [y[0], -e * y[1]])
    parameters = {"g": 9.81, "e": 0.8}
    return plant(lambda t, y, g, e: [y[1], -g], times, [bounce], [floor + 1, 0], parameters)


def height(t, h, g, e):
    landing, speed = np.sqrt(2 * h / g), e * np.sqrt(2 * h * g)
    while (landing + 2 * speed / g).real < t:
        landing, speed = landing + 2 * speed / g, e * speed
    return speed * (t - landing) - g * (t - landing) ** 2 / 2


def test_bouncing_ball_has_the_derivatives_of_its_closed_form():
    runner, x, own = runner_of(ball([0, 3.9])), np.array([1, 0, 9.81, 0.8]), [0, 2, 3]

    def slopes(x):
        return np.array([height(3.9, *(x[own] + 1e-30j * d)).imag / 1e-30 for d in np.eye(3)])

    last, direction = np.array([0.0, 0, 1, 0]), np.array([1.0, 0, 1, 0.1])
    assert runner.value(x)[2] == pytest.approx(height(3.9, *x[own]), rel=1e-8)
    assert runner.reverse(x, last)[own] == pytest.approx(slopes(x), rel=1e-8)
    assert runner.jacobian(x)[2, own] == pytest.approx(slopes(x), rel=1e-8)
    bend = (slopes(x + 1e-6 * direction) - slopes(x - 1e-6 * direction)) / 2e-6
    assert runner.hessian_vector(x, last, direction)[own] == pytest.approx(bend, rel=1e-4)


@pytest.mark.parametrize("floor", [0.0, 100.0])
def test_a_ball_that_comes_to_rest_does_not_fall_through_the_floor(floor):
    model = ball([0, 5], floor)
    for e, rest in ((0.8, "4.06"), (0.0, "0.451"), (1e-3, "0.452")):
        with pytest.raises(BlockError, match=rf"events\[0\] fires without end at t = {rest}"):
            model.simulate({"e": e})


def test_firings_that_come_ever_sooner_are_not_outrun():
    events = [(lambda t, y: y[0] - y[1], lambda t, y, low, share: [low, low + share * (y[1] - low)])]
    model = plant(lambda t, y, low, share: [1, 0], [0, 30], events, [0, 1], {"low": 0, "share": 0.5})
    for low, share in itertools.product((0, 100), (1e-5, 0.01, 0.5, 0.9)):
        with pytest.raises(BlockError, match="fires without end") as caught:
            model.simulate({"y0": [low, low + 1], "low": low, "share": share})
        assert float(re.search(r"t = ([\d.]+)", str(caught.value))[1]) == pytest.approx(
            1 / (1 - share), rel=1e-3
        )


def test_events_that_set_each_other_off_for_ever():
    events = [(lambda t, y: y - 1, lambda t, y: -2.0), (lambda t, y: -1 - y, lambda t, y: 2.0)]
    with pytest.raises(BlockError, match="fires without end at t = 1:"):
        plant(lambda t, y: 1.0, [0, 2], events, 0.0, {}, lambda run: run.y[-1]).simulate()


BRIEF = {
    "parabola": (lambda t, y: 1e-10 - (y[0] - 3.3) ** 2, [3.3 - 1e-5]),
    "bell": (lambda t, y: np.exp(-(((y[0] - 3.3) / 1e-4) ** 2)) - np.exp(-1), [3.3 - 1e-4]),
    "tent": (lambda t, y: ceo.maximum(1 - 1e4 * abs(y[0] - 3.3), -1), [3.3 - 1e-4]),
    "window": (lambda t, y: ceo.where(abs(y[0] - 3.3) < 1e-4, 1.0, 0.0), [3.3 - 1e-4]),
    "cubic": (lambda t, y: (t - 3.3) * (t - 3.301) * (t - 3.302), [3.3, 3.302]),
    "dip": (lambda t, y: (t - 3.3) ** 2 - 1e-10, [3.3 + 1e-5]),
    "miss": (lambda t, y: -1e-10 - (t - 3.3) ** 2, []),
    "above from the start": (lambda t, y: t + 1, []),
}


@pytest.mark.parametrize("name", BRIEF)
def test_no_event_is_stepped_over(name):
    condition, times = BRIEF[name]
    events = [(condition, lambda t, y: y + np.array([0, 1, t]))]
    model = plant(lambda t, y: [1, 0, 0], [0, 100], events, [0, 0, 0], {})
    assert model.simulate()["run.y"][-1] == pytest.approx([100, len(times), sum(times)], rel=1e-10)


def test_events_at_one_time_fire_in_their_order_and_may_set_off_others():
    events = [
        (lambda t, y, p: 3 * t - 3 * p, lambda t, y: y + np.array([1, 0])),
        (lambda t, y, p: t - p, lambda t, y: y * [2, 1]),
        (lambda t, y: y[0] - 0.5, lambda t, y: [y[0], y[1] + y[0] * t]),
    ]
    model = plant(lambda t, y, p: [0.1, -y[1]], [0, 1], events, [0, 0], {"p": 0.7})
    assert model.simulate()["run.y"][-1] == pytest.approx([2.17, 1.07 * 0.7 * np.exp(-0.3)])
    assert_slopes_match_differences(model, [0, 0, 0.7])


def test_a_thermostat_whose_reset_throws_a_switch():
    def room(t, y, power, high):
        return [ceo.where(y[1] > 0.5, power, 0) - y[0] + ceo.where(y[0] > high, -0.1, 0), 0]

    events = [
        (lambda t, y, high: y[0] - high, lambda t, y: [y[0], 0]),
        (lambda t, y: 0.5 - y[0], lambda t, y: [y[0], 1]),
    ]
    model = plant(room, [0, 2, 5], events, [0, 1], {"power": 2, "high": 1}, rtol=1e-10)
    phase = (5 - np.log(2)) % np.log(3)
    assert model.simulate()["run.y"][-1, 0] == pytest.approx(2 - 1.5 * np.exp(np.log(2) - phase))
    assert_slopes_match_differences(model, [0, 1, 2, 1])


def test_a_dose_just_as_an_infusion_ends():
    events = [(lambda t, y, p: t - p, lambda t, y: y + 1)]
    rhs = lambda t, y, p, q: ceo.where(t < q, 3.0, 0.0) - y  # noqa: E731
    slopes = plant(rhs, [0, 2], events, [0.0], {"p": 1.0, "q": 1.0}).simulate().gradient()
    assert [slopes["p"], slopes["q"]] == pytest.approx(np.array([1, 3]) / np.e)


def test_a_tank_that_is_refilled_just_as_it_runs_dry():
    def refilled(outflow, end):
        events = [(lambda t, y: -y, lambda t, y: 1.0)]
        return plant(
            lambda t, y, k: -k * outflow(y), [0, end], events, 1.0, {"k": 1.0}, lambda run: run.y[-1]
        )

    state = refilled(lambda y: ceo.where(y > 0, 1, 0), 2.5).simulate()
    assert state.criterion == pytest.approx(0.5)
    assert state.gradient() == pytest.approx({"k": -2.5, "y0": 1})
    with pytest.raises(BlockError, match="only touches zero"):
        refilled(np.sqrt, 5).simulate().gradient()


def test_conditions_that_jump_where_the_rates_do():
    def rhs(t, y, p):
        z = unknown("z", 0.0)
        equation("valve", z - ceo.where(y[0] > p, 2.0, 0.0) - 0.1 * y[1])
        return [1 + z, y[0] - y[1]]

    events = [
        (lambda t, y, z: z - 1, lambda t, y: [0.3 * y[0], y[1] + t]),
        (lambda t, y, p: y[0] > p, lambda t, y: [y[0], y[1] * y[0]]),
    ]
    assert_slopes_match_differences(plant(rhs, [0, 2], events, [0, 1], {"p": 0.8}, rtol=1e-10), [0, 1, 0.8])


def test_a_control_may_lift_a_condition():
    events = [(lambda t, y, u: u - y[0], lambda t, y, u: y + 2 * u)]
    model = plant(lambda t, y, u: -y, [0, 1, 2, 3], events, [1.0], {"u": [0.1, 0.8, 0.5]}, controls=["u"])
    assert model.simulate()["run.y"][1] == pytest.approx(np.exp(-1))
    assert_slopes_match_differences(model, [1, 0.1, 0.8, 0.5], 1e-4)


def test_a_condition_and_a_reset_of_an_algebraic_state():
    def tank(t, y, feed, most):
        flow = unknown("flow", 1.0)
        equation("valve", flow**3 + flow - y[0] - 0.1 * feed * t)
        return [feed - flow, 0]

    events = [
        (lambda t, y, flow, most: flow - most, lambda t, y, flow: [0.3 * flow, y[1]]),
        (lambda t, y, flow: flow - 0.8, lambda t, y: y + np.array([0, 1])),
    ]
    model = plant(tank, [0, 1.3, 2.6], events, [0.2, 0], {"feed": 3, "most": 1}, rtol=1e-10)
    state = model.simulate()
    flow, (level, count) = state["run.flow"], state["run.y"].T
    assert flow**3 + flow == pytest.approx(level + 0.3 * np.array([0, 1.3, 2.6]))
    assert flow.max() < 1 and count[-1] in (4, 5)
    assert_slopes_match_differences(model, [0.2, 0, 3, 1])


def hybrid_levels(t, y, A, B, c):
    """That of an event, and then those of two switches. The last state only rises, so neither chatters."""
    return c @ y[:3] + np.sin(4 * t), np.sin(5 * y[3] + A[0, 0]) - 0.3, np.sin(3 * t + B[0, 0])


def hybrid_rates(t, y, A, on):
    driven = A @ np.tanh(y[:3]) + np.sin(3 * t + np.arange(3)) + on[0] * A[1] + on[0] * on[1] * y[:3]
    return np.append(driven, 1 + 0.5 * np.tanh(y[0]) + on[0])


def hybrid_reset(t, y, A, B, c):
    moved = B @ np.sin(y[:3] + t)  # along the condition's zero, and then well below it
    return y + np.append(moved - c * (c @ moved + 0.5) / (c @ c), 0.3)  # which may throw a switch


@functools.cache
def hybrid():
    def rhs(t, y, A, B, c):
        return hybrid_rates(t, y, A, [ceo.where(g > 0, 1, 0) for g in hybrid_levels(t, y, A, B, c)[1:]])

    events = [(lambda t, y, A, B, c: hybrid_levels(t, y, A, B, c)[0], hybrid_reset)]
    first = {"A": np.eye(3), "B": np.eye(3), "c": np.ones(3)}
    return plant(rhs, [0, 2, 4], events, np.zeros(4), first, rtol=1e-11)


def hybrid_by_scipy(y, *given):
    from scipy.integrate import solve_ivp

    def crossing(k, direction):
        def level(t, y):
            return hybrid_levels(t, y, *given)[k]

        level.terminal, level.direction = True, direction
        return level

    t, on = 0, np.array(hybrid_levels(0, y, *given)[1:]) > 0
    while t < 4:
        events = [crossing(0, 1), *(crossing(k, -1 if on[k - 1] else 1) for k in (1, 2))]
        rates = functools.partial(hybrid_rates, A=given[0], on=1.0 * on)
        leg = solve_ivp(rates, (t, 4), y, "DOP853", events=events, max_step=0.03, rtol=1e-11, atol=1e-12)
        t, y = leg.t[-1], leg.y[:, -1]
        on ^= [times.size > 0 for times in leg.t_events[1:]]
        if leg.t_events[0].size:
            y = hybrid_reset(t, y, *given)
            on[0] = hybrid_levels(t, y, *given)[1] > 0
    return y


@pytest.mark.seeds(3)
def test_random_systems_with_resets_and_switches(seed):
    x, runner = 0.5 * np.random.default_rng(seed).standard_normal(25), runner_of(hybrid())
    expected = hybrid_by_scipy(x[:4], x[4:13].reshape(3, 3), x[13:22].reshape(3, 3), x[22:])
    assert runner.value(x)[-4:] == pytest.approx(expected, rel=1e-7, abs=1e-8)
    assert_slopes_match_differences(hybrid(), x, 1e-6, 1e-5)


def test_two_times_of_one_condition_that_coincide_have_no_derivative():
    events = [(lambda t, y, p: t - p, lambda t, y: y + 1)]
    state = plant(lambda t, y, p: -y, [0, 2], events, [0.0], {"p": [1.0, 1.0]}).simulate()
    with pytest.raises(BlockError, match="several reasons at once"):
        state.gradient()


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        ((abs, abs), FlowsheetError, "list of pairs"),
        ([(1.0, lambda t, y: y)], FlowsheetError, "list of pairs"),
        ([(lambda y: y, lambda t, y: y)], FlowsheetError, "the time and the states first"),
        ([(lambda t, y, kk: t, lambda t, y: y)], FlowsheetError, "takes 'kk'"),
        ([(lambda t, y: t - 1, lambda t, y: y[0])], FlowsheetError, "Return all the states"),
        ([(lambda t, y: t - 1, lambda t, y: None)], FlowsheetError, "returned None"),
        (
            [(lambda t, y: t - 1, lambda t, y: np.log(y - 0.5))],
            BlockError,
            r"t = 1, the reset of events\[0\]",
        ),
        ([(lambda t, y: np.log(1 - t) - 1, lambda t, y: y)], BlockError, r"t = 1, the condition of events"),
    ],
)
def test_bad_events_are_explained(events, error, message):
    with pytest.raises(error, match=message):
        plant(lambda t, y, k: -k * y, [0, 2], events, [1, 1], {"k": 1}).simulate()


def test_only_a_negligible_move_keeps_the_jacobian():
    runner = runner_of(
        plant(lambda t, y, k: [-k * y[0]], [0, 1], [], [1.0], {"k": 30.0}, rtol=1e-10, atol=1e-30)
    )
    for k in 30.1 * np.array([1, 1 + 1e-14, 1 + 1e-7]):
        runner.value(x := np.array([1, k]))
        assert runner.jacobian(x)[1] == pytest.approx(np.exp(-k) * np.array([1, -1]), rel=3e-7, abs=0)
