"""Following a derivative through a plant, against differences and closed forms."""

from collections import Counter

import numpy as np
import probed_plant
import pytest

import ceo
from adjoint import Model, draw
from blocks import Flowsheet, block, equation, external, ode, unknown
from blocks.display.boxes import BoxesAndLinks
from optimize import solve


def workings(state):
    return BoxesAndLinks(state.graph), draw(state).workings(everything=True)


def paths(state, name):
    return dict(draw(state, follow=name).paths().rows)


@pytest.mark.parametrize("specified", [False, True])
def test_all_that_enters_a_box_leaves_it_and_the_paths_add_up(specified):
    model = probed_plant.model(specified)
    network, found = workings(model.simulate())
    assert len(found.followed) == 7 and not found.refusals
    for followed in found.followed:
        exact, gains = probed_plant.slope(model, followed.name), Counter()
        for link, carried in zip(network.links, followed.carried, strict=True):
            gains[link.head.name] += carried
            gains[link.source.name] -= carried
        ends = {name: gain for name, gain in gains.items() if abs(gain) > 1e-10}
        assert ends == pytest.approx({"criterion": exact, followed.box.name: -exact}, rel=1e-6)
        assert sum(path.contribution for path in followed.paths) == pytest.approx(exact, rel=1e-6)


def test_a_path_through_a_recycle_is_its_port_s_whole_move_times_its_price():
    model = probed_plant.model()
    found = {text.split(" → ")[-2]: part for text, part in list(paths(model.simulate(), "T").items())[:-1]}
    heat = probed_plant.slope(model, "T", "section.heat")
    assert found["T"] == pytest.approx(-2 * 0.7) and len(found) == 3
    assert found["section ↻ section.heat"] == pytest.approx(-0.3 * heat, rel=1e-6)


@block
def scaled(x, k):
    return {"y": k * x}


def test_a_path_is_the_product_of_the_slopes_along_it():
    fs = Flowsheet()
    x = fs.decision("x", 1.0)
    first = fs.add("a", scaled, x=x, k=2).y + fs.add("b", scaled, x=x, k=3).y
    fs.minimize(fs.add("c", scaled, x=first, k=5).y + fs.add("d", scaled, x=first, k=-7).y)
    found = {
        "".join(step[0] for step in text.split(" → ") if step.endswith(".y")): part
        for text, part in paths(Model(fs).simulate(), "x").items()
    }
    assert list(found.items()) == [("bd", -21), ("bc", 15), ("ad", -14), ("ac", 10), ("", -10)]


def test_paths_beyond_counting_still_add_up():
    fs = Flowsheet()
    x = fs.decision("x", 1.0)
    for k in range(40):
        x = fs.add(f"a{k}", scaled, x=x, k=0.7).y + fs.add(f"b{k}", scaled, x=x, k=0.4).y
    fs.minimize(x)
    *parts, total = paths(Model(fs).simulate(), "x").values()
    assert 4 < len(parts) <= 13 and sum(parts) == pytest.approx(1.1**40) == total


def test_at_an_optimum_the_constraints_cancel_the_criterion():
    fs = Flowsheet()
    x, y = fs.decision("x", 3.0), fs.decision("y", 3.0)
    fs.constrain("least", x + y, lower=2)
    fs.minimize(x**2 + y**2)
    expected = {"x → criterion": 2, "x → least": -2, "sum": 0}
    assert paths(solve(Model(fs)), "x") == pytest.approx(expected, abs=1e-6)


def test_a_derivative_that_is_only_a_limit_is_not_followed():
    fs = Flowsheet()
    x = fs.decision("x", 0.0, lower=0)
    roots = fs.add("roots", block(lambda x: {"a": x**0.25, "b": x**0.75}), x=x)
    fs.minimize(fs.add("product", scaled, x=roots.a, k=roots.b).y)
    with pytest.raises(ceo.InputError, match="x cannot be followed"):
        draw(Model(fs).simulate(), follow="x")


def test_external_code_is_followed_through():
    fs = Flowsheet()
    fs.minimize(fs.add("old", external(lambda x: {"y": x**3}, {"y": ()}), x=fs.decision("x", 2.0)).y)
    assert paths(Model(fs).simulate(), "x")["x → old.y → criterion"] == pytest.approx(12)


def test_the_right_hand_side_has_the_costates_and_the_multipliers():
    def decay(t, y, k):
        rate = unknown("rate", 1.0)
        equation("law", k * y - 2 * rate)
        return -2 * rate

    fs = Flowsheet()
    fs.minimize(fs.add("run", ode(decay, [0, 1, 2]), y0=3.0, k=fs.decision("k", 0.5)).y[-1])
    instants = workings(Model(fs).simulate())[1].integrations["run"]
    t = np.array(instants.times)
    y, costate = 3 * np.exp(-0.5 * t), np.exp(-0.5 * (2 - t))
    assert instants.inputs == pytest.approx(np.column_stack([t, y, 0 * t + 0.5, y / 4]), rel=1e-6)
    assert instants.seeds[:, :2] == pytest.approx(np.column_stack([costate, -costate]), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("shar", "Did you mean 'share'"),
        ("fresh", r"such as 'fresh\[0\]'"),
        ("section.heat", "no decision"),
        ("T", "specification varies"),
    ],
)
def test_what_cannot_be_followed_is_named(name, words):
    with pytest.raises(ceo.InputError, match=words):
        draw(probed_plant.model(True).simulate(), follow=name)
    with pytest.raises(ceo.InputError, match="draw a state"):
        draw(probed_plant.model(True), follow=name)


def test_a_slope_that_cancels_inside_an_integration_is_still_followed():
    def batch(t, c, k):
        return [-k * c[0], k * c[0] - k * k * c[1]]

    fs = Flowsheet()
    run = ode(batch, times=np.linspace(0, 1, 5), controls=["k"])
    fs.maximize(fs.add("run", run, y0=[1, 0], k=fs.decision("k", np.ones(4), 0, 20)).y[-1, 1])
    _, found = workings(solve(Model(fs), tol=1e-10).state)
    assert len(found.followed) == 4 and not found.refusals
