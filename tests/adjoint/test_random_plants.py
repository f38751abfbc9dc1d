"""Random flowsheets against dense derivatives that know nothing of tapes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from adjoint import ConvergenceError, Model
from blocks import Flowsheet, block, equation, unknown


@block
def blend(a, b, u):
    return {"out": 0.3 * np.tanh(a) * np.sin(u) + 0.35 * b[::-1] + u}


@block
def pinch(a, b, u):
    return {"out": np.array([0.4 * np.sin(a[0] + u), 0.2 * np.cos(b[1]) + 0.3 * np.tanh(a[1]) + u * u])}


def cubic(z, a, b, u):
    return z + z**3 - (0.4 * a + 0.3 * np.sin(b) + u)


@block
def implicit(a, b, u):
    z = unknown("z", guess=a)
    equation("cubic", cubic(z, a, b, u))
    return {"out": z}


def substituted(wiring, u):
    """Every block contracts, so plain substitution converges, on complex numbers too."""
    streams = np.zeros((len(wiring), 2), complex)
    for _ in range(130):
        for k, (kind, i, j, scaled) in enumerate(wiring):
            a, b = streams[i % len(wiring)], streams[j % len(wiring)] * (0.9 if scaled else 1)
            if kind is implicit:
                for _ in range(2):
                    streams[k] -= cubic(streams[k], a, b, u[k]) / (1 + 3 * streams[k] ** 2)
            else:
                streams[k] = kind(a, b, u[k])["out"]
    return (streams**2).sum()


wirings = st.lists(
    st.tuples(
        st.sampled_from([blend, pinch, implicit]), st.integers(0, 20), st.integers(0, 20), st.booleans()
    ),
    min_size=1,
    max_size=9,
)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(wirings)
def test_adjoint_matches_the_complex_step_through_any_recycles(wiring):
    count = len(wiring)
    x = np.random.default_rng(count).uniform(-1, 1, count)
    fs = Flowsheet()
    u, streams, recycles = fs.decision("u", x), [], {}

    def stream(k):
        if k >= len(streams) and k not in recycles:
            recycles[k] = fs.recycle(f"back {k}", np.zeros(2))
        return streams[k] if k < len(streams) else recycles[k]

    for k, (kind, i, j, scaled) in enumerate(wiring):
        b = stream(j % count) * (0.9 if scaled else 1)
        streams.append(fs.add(f"block {k}", kind, a=stream(i % count), b=b, u=u[k]).out)
    for k, recycle in recycles.items():
        fs.connect(streams[k], recycle)
    fs.minimize(sum(s @ s for s in streams))
    model = Model(fs)
    value, gradient = model.value_and_gradient(x)
    direction = np.cos(np.arange(count))
    expected = substituted(wiring, x + 1e-30j * direction)
    assert value == pytest.approx(expected.real, rel=1e-11)
    assert gradient @ direction == pytest.approx(expected.imag * 1e30, rel=1e-9, abs=1e-12)
    ahead, behind = (model.value_and_gradient(x + step * direction)[1] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(
        model.hessian_vector(x, direction), (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-7
    )


def converted(flow, k, size, order):
    """How much of the first component reacts. It grows with the flow, but never takes all of it."""
    ratio = flow[0] / size
    return k * flow[0] * np.where(order > 0, ratio / (1 + ratio), 1 / (1 + ratio))


@block
def junction(fresh, first, second):
    return {"out": fresh + first + second}


@block
def converter(feed, k, size, order):
    return {"out": feed + converted(feed, k, size, order) * np.array([-1, 1])}


@block
def tank(feed, k, size, order):
    out = unknown("out", guess=feed, lower=0)
    equation("balance", feed + converted(out, k, size, order) * np.array([-1, 1]) - out)
    return {"out": out}


def plant_around_a_solution(rng):
    """Stages in series, each with a recycle to itself and one to the stage before.

    The flows are chosen first, and the fresh feeds are whatever makes them the solution.
    """
    count, size = rng.integers(1, 5), 10.0 ** rng.uniform(-9, 9)
    loss = 10.0 ** rng.uniform(-4, -0.1, (count, 2))  # loop gains from 0.2 to 0.9999
    outlets = size * 10.0 ** rng.uniform(-1, 1, (count, 2))
    kinds = rng.choice([converter, tank], count)
    rates, orders = loss.min(axis=1) * rng.uniform(0, 0.8, count), rng.integers(0, 2, count)
    back = rng.uniform(0, 0.3, count)

    def mismatch(inlets, fresh):
        """The residuals of the mixers, with tanks parametrised by their outlets, and the outlets."""
        change = [
            converted(z, k, size, o) * np.array([-1, 1])
            for z, k, o in zip(inlets, rates, orders, strict=True)
        ]
        is_tank = (kinds == tank)[:, None]
        ins, outs = inlets - change * is_tank, inlets + change * ~is_tank
        leaving = outs * loss
        zero = np.zeros((1, 2))
        others = np.vstack([zero, (leaving * (1 - back[:, None]))[:-1]]) + np.vstack(
            [(leaving * back[:, None])[1:], zero]
        )
        return fresh + outs * (1 - loss) + others - ins, outs

    for _ in range(200):  # raise flows until every feed is positive
        fresh = -mismatch(outlets, 0)[0]
        if (fresh > 0).all():
            break
        outlets = np.where(fresh > 0, outlets, 1.5 * outlets)
    else:
        return plant_around_a_solution(rng)

    fs = Flowsheet()
    feeds = fs.decision("fresh", fresh)
    own = [fs.recycle(f"own {k}", np.zeros(2)) for k in range(count)]
    later = [fs.recycle(f"later {k}", np.zeros(2)) for k in range(count - 1)] + [np.zeros(2)]
    passed = np.zeros(2)
    for k in range(count):
        inlet = fs.add(f"mixer {k}", junction, fresh=feeds[k] + passed, first=own[k], second=later[k]).out
        out = fs.add(f"reactor {k}", kinds[k], feed=inlet, k=rates[k], size=size, order=orders[k]).out
        fs.connect(out * (1 - loss[k]), own[k])
        if k:
            fs.connect(out * loss[k] * back[k], later[k - 1])
        passed = out * loss[k] * (1 - back[k])
    fs.maximize(out[1])

    steps = 1e-30j * size * np.eye(2 * count).reshape(-1, count, 2)
    moved = [mismatch(outlets + step, fresh) for step in steps]
    slopes = np.array([residuals.imag.ravel() for residuals, _ in moved])
    gradient = -np.linalg.solve(slopes, [outs[-1, 1].imag for _, outs in moved])
    return fs, mismatch(outlets, fresh)[1], gradient


def test_hard_recycles_are_right_or_raise_and_nearly_all_converge():
    rng, failed, trials = np.random.default_rng(2024), 0, 200
    for _ in range(trials):
        fs, outlets, gradient = plant_around_a_solution(rng)
        try:
            state = Model(fs).simulate()
        except ConvergenceError:
            failed += 1
            continue
        found = [state[f"reactor {k}.out"] for k in range(len(outlets))]
        np.testing.assert_allclose(found, outlets, rtol=1e-9)
        np.testing.assert_allclose(
            state.gradient()["fresh"].ravel(), gradient, rtol=1e-7, atol=1e-12 * gradient.max()
        )
    assert failed <= trials // 100


@pytest.mark.parametrize("count", [5, 64, 150])
@pytest.mark.parametrize(
    "second", [lambda k: k, lambda k: max(k - 1, 0), lambda k: k // 2], ids=["same", "older", "far"]
)
def test_long_chains_that_hand_values_on_in_registers(count, second):
    def chain(step, u):
        streams = [np.array([0.1, 0.2])]
        for k in range(count):
            streams.append(step(k, a=streams[k], b=streams[second(k)], u=u[k]))
        return sum(stream[0] * stream[1] for stream in streams[::3]) + streams[-1].sum()

    x, direction = np.sin(np.arange(count)), np.cos(np.arange(count))
    fs = Flowsheet()
    fs.minimize(chain(lambda k, **ports: fs.add(f"b{k}", blend, **ports).out, fs.decision("u", x)))
    expected = chain(lambda k, **ports: blend(**ports)["out"], x + 1e-30j * direction)
    model = Model(fs)
    value, gradient = model.value_and_gradient(x)
    assert (value, gradient @ direction) == pytest.approx((expected.real, 1e30 * expected.imag), rel=1e-11)
    ahead, behind = (model.value_and_gradient(x + step * direction)[1] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(model.hessian_vector(x, direction), (ahead - behind) / 2e-5, atol=1e-7)
