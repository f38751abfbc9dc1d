import math

import numpy as np
import pytest

import ceo
from adjoint import BlockError, Model, check_gradient
from blocks import Flowsheet, FlowsheetError, block, external
from flowtape.examples import williams_otto


def legacy(feed, T, m=math):
    kept = 1 / (1 + m.exp(T / 100 - 3.5) * m.sqrt(feed[0]))
    return {"back": [kept * feed[0] / 2, feed[1] / 4], "made": (1 - kept) * feed[0] + 1e9 * feed[1]}


def in_a_recycle(part):
    fs = Flowsheet()
    back = fs.recycle("back", np.zeros(2))
    out = fs.add("legacy", part, feed=fs.decision("fresh", [3, 2e-9]) + back, T=fs.decision("T", 350.0))
    fs.connect(out.back, back)
    fs.maximize(out.made)
    return Model(fs)


SHAPES = {"back": 2, "made": ()}


def test_external_code_in_a_recycle_matches_the_same_code_recorded():
    model = in_a_recycle(external(lambda feed, T: legacy(feed, T), SHAPES))
    exact = in_a_recycle(block(lambda feed, T: legacy(feed, T, ceo)))
    value, gradient = model.value_and_gradient(model.x0)
    assert value == pytest.approx(exact.value(model.x0), rel=1e-12)
    assert gradient == pytest.approx(exact.value_and_gradient(model.x0)[1], rel=1e-9)
    assert model.hessian(model.x0)[::2, ::2] == pytest.approx(exact.hessian(model.x0)[::2, ::2], rel=1e-4)
    check = check_gradient(model)
    assert check.passed and check.inexact == ["legacy"] and "inexact" in str(check)


def of_external(function, start, jacobian=None):
    fs = Flowsheet()
    fs.minimize(fs.add("code", external(function, {"y": ()}, jacobian), x=fs.decision("x", start)).y)
    return Model(fs)


@pytest.mark.parametrize("trace", [0.0, 1e-17, 1e-9, 1e-3])
@pytest.mark.parametrize("jacobian", [None, lambda x: np.exp(x[0]) * np.array([x[1] ** 2, 2 * x[1]])])
def test_second_derivatives_of_external_code_beside_an_input_near_zero(trace, jacobian):
    def function(x):
        return math.exp(math.sqrt(x[0]) ** 2) * x[1] ** 2  # which takes no negative flow

    model, right = of_external(function, [1.0, 1.0], jacobian), math.exp(trace) * np.array([[9, 6], [6, 2]])
    assert model.hessian([trace, 3]) == pytest.approx(right, rel=1e-5)
    assert model.hessian_vector([trace, 3], [1, -1]) == pytest.approx(right @ [1, -1], rel=1e-5)


@pytest.mark.parametrize("x", [0.0, 1e-9, 1e-6])
def test_second_derivatives_of_external_code_that_saturates_at_a_trace(x):
    model = of_external(lambda x: x / (1e-6 + x), 1.0)
    assert model.hessian([x]).item() == pytest.approx(-2e-6 / (1e-6 + x) ** 3, rel=1e-4)


def test_differences_do_not_step_over_a_narrow_peak():
    model = of_external(lambda x: math.exp(-(((x - 1000) / 0.002) ** 2)), 1000.001)
    assert model.value_and_gradient([1000.001])[1] == pytest.approx(-500 * math.exp(-0.25), rel=1e-5)


def product_model(jacobian):
    fs = Flowsheet()
    part = external(lambda a, b: {"y": a * b}, {"y": (2,)}, jacobian)
    fs.minimize(fs.add("product", part, a=fs.decision("a", [1, 2]), b=fs.decision("b", 5)).y.sum())
    return Model(fs)


@pytest.mark.parametrize(
    "jacobian",
    [
        lambda a, b: {("y", "a"): b * np.eye(2), ("y", "b"): a},
        lambda a, b: {"y": {"a": b * np.eye(2), "b": a}},
        lambda a, b: np.column_stack([b * np.eye(2), a]),
    ],
)
def test_the_users_jacobian_is_used(jacobian):
    assert product_model(jacobian).value_and_gradient([1, 2, 5])[1].tolist() == [5, 5, 3]


def test_a_wrong_jacobian_is_caught():
    check = check_gradient(product_model(lambda a, b: {("y", "a"): b * np.eye(2)}))
    assert not check.passed and "block 'product' the slope of 'y[0]' by 'b'" in check.verdict
    with pytest.raises(FlowsheetError, match=r"block 'product'.*'y' by 'a' has shape \(2,\)"):
        product_model(lambda a, b: {("y", "a"): a}).value_and_gradient([1, 2, 5])


def test_exceptions_and_wrong_shapes_carry_the_blocks_name():
    def failing(feed, T):
        raise RuntimeError("no licence")

    with pytest.raises(BlockError, match="block 'legacy': RuntimeError: no licence") as caught:
        in_a_recycle(external(failing, SHAPES)).simulate()
    assert isinstance(caught.value.__cause__, RuntimeError)
    with pytest.raises(FlowsheetError, match=r"block 'legacy'.*'back' is a scalar"):
        in_a_recycle(external(lambda feed, T: {"back": 0, "made": 0}, SHAPES)).simulate()


def test_the_four_methods_side_by_side():
    check = check_gradient(Model(williams_otto.flowsheet()))
    assert check.passed
    assert list(check.gradients) == ["finite-difference", "block-difference", "block-jacobian", "adjoint"]
    for method, tolerance in zip(check.gradients, (1e-4, 1e-4, 1e-10, 1e-10), strict=True):
        assert check.gradients[method]["T"] == pytest.approx(4.1753549213, rel=tolerance)
    assert check.evaluations["adjoint"] == 5 < check.evaluations["block-jacobian"]
    assert check.evaluations["block-difference"] < check.evaluations["finite-difference"]
    forward = check.step_errors["forward"]
    assert 1e-10 < forward.min() < 1e-4 < min(forward[0], forward[-1])


@pytest.mark.parametrize("error", [0, 1e-4, 1])
def test_a_bad_rule_is_traced_to_its_block_and_operation(error):
    cube = ceo.operation("cube", lambda x: x**3, lambda x, y: (3 * (1 + error) * x * x,))
    good, bad = block(lambda x: {"y": np.sin(x)}), block(lambda x: {"y": cube(x) + x})
    fs = Flowsheet()
    middle = fs.add("middle", bad, x=fs.add("first", good, x=fs.decision("x", 1.0)).y)
    fs.minimize(fs.add("last", good, x=middle.y).y)
    check = check_gradient(Model(fs))
    assert [suspect.block for suspect in check.suspects] == ["middle"] * (error > 0)
    assert ("operation 'cube' at" in check.verdict) == (not check.passed) == (error > 0)


def with_absent_component(flow, error):
    heat = ceo.operation("heat", lambda x: x + x**2, lambda x, y: ((1 + error) * (1 + 2 * x),))

    @block
    def mixture(n):
        x = n / n.sum()
        return {"S": 100 * n.sum() - 8.3 * n @ np.log(np.where(x > 0, x, 1.0)), "H": heat(n[0]) + n[1]}

    fs = Flowsheet()
    fs.minimize(fs.add("mixture", mixture, n=fs.decision("n", [0.0, flow], lower=0)).H)
    return Model(fs)


@pytest.mark.parametrize("flow", [1e-6, 1e-2, 1, 11, 1e3])
def test_an_absent_component_is_no_alarm_and_hides_no_wrong_rule(flow):
    assert check_gradient(with_absent_component(flow, 0)).passed
    assert "slope of 'H' by 'n[0]'" in check_gradient(with_absent_component(flow, 1e-3)).verdict


def test_every_decision_must_be_confirmed():
    fs = Flowsheet()
    x = fs.decision("x", np.ones(10))
    fs.minimize((x + np.where(x > 1, 1, 0) - np.where(x < 1, 1, 0)).sum())
    assert check_gradient(Model(fs)).disagreeing == [f"x[{k}]" for k in range(10)]


@pytest.mark.parametrize(
    "function",
    [lambda x: (x - 1) ** 2, lambda x: np.clip((x - 1) * 1e8, -1, 1) * 1e-9 + x, lambda x: abs(x - 1) + x],
    ids=["a minimum of zero", "a narrow feature", "a kink"],
)
def test_no_block_is_blamed_for_an_awkward_point(function):
    fs = Flowsheet()
    fs.minimize(fs.add("f", block(lambda x: {"y": function(x)}), x=fs.decision("x", 1.0)).y)
    assert check_gradient(Model(fs)).passed


def check_of(function, x):
    fs = Flowsheet()
    fs.minimize(fs.add("f", block(lambda x: {"y": function(x)}), x=fs.decision("x", x)).y)
    return check_gradient(Model(fs))


def test_the_verdict_comes_first():
    passed, failed = check_of(np.sin, 1.0), check_gradient(product_model(lambda a, b: {("y", "b"): a}))
    assert str(passed).startswith("Passed") and str(failed).startswith("FAILED") and not passed.remarks
    assert failed._repr_html_().index("FAILED") < failed._repr_html_().index("<table")
    assert "adjoint that is in doubt" in failed.remarks["finite-difference"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (
            lambda x: x + 1e-3 * np.maximum(x - 1 - 1e-9, 0) * 1e6,
            ("too long", "block 'f' spans a sharp bend"),
        ),
        (lambda x: x + 1e7, ("rounding swamps", "'x' of block 'f' is so short")),
        (lambda x: (x - 1) ** 2 + 1e3, ()),
        (lambda x: (x - 1) ** 2, ("", "")),
    ],
    ids=["a bend close by", "a large constant", "equal zeros", "a minimum"],
)
def test_a_column_that_disagrees_is_explained(function, words):
    check = check_of(function, 1.0)
    exact = check.gradients["adjoint"]["x"]
    differing = [name for name, each in check.gradients.items() if each["x"] != pytest.approx(exact, 1e-3, 0)]
    assert check.passed and list(check.remarks) == differing and len(differing) == len(words)
    for remark, word in zip(check.remarks.values(), words, strict=True):
        assert word in remark and remark in str(check)
