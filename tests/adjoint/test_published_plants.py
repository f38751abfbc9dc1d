"""Williams-Otto and Column A, against figures from 60-digit arithmetic."""

import numpy as np
import pytest

from adjoint import ConvergenceError, Model
from flowtape.examples import column_a, williams_otto


def close(expected):
    return pytest.approx(expected, rel=1e-9)


@pytest.fixture(params=["8", "4", "1", "generic"])
def any_processor(request, monkeypatch):
    monkeypatch.setenv("FLOWTAPE_CPU" if request.param == "generic" else "FLOWTAPE_LANES", request.param)


def test_williams_otto_with_the_product_rate_as_a_constraint():
    state = Model(williams_otto.flowsheet()).simulate()
    effluent = [31199.0874844, 142071.463346, 6784.14655426, 84921.9149443, 13145.3241261, 1326.54679485]
    assert state["reactor.out"] == close(effluent)
    assert state["recycle"] == close(
        [26519.2243617, 120760.743844, 5766.52457112, 72183.6277026, 7218.36277026, 0]
    )
    assert (state.criterion, state["product rate"], state["splitter.purge"]) == close(
        (31.8152324036, 4653.13263171, 41020.3205734)
    )
    assert state.gradient() == close(
        {
            "F_A": 0.0140311253357,
            "F_B": -0.00842268620251,
            "V": 2.10700855099,
            "T": 4.1753549213,
            "eta": -11.9542791821,
        }
    )
    assert state.gradient("column.product") == close(
        {
            "F_A": 0.18701885218,
            "F_B": 0.0269323444583,
            "V": 24.4379058252,
            "T": 37.5813833417,
            "eta": -1830.89362053,
        }
    )


def test_williams_otto_with_the_product_rate_as_a_specification():
    model = Model(williams_otto.flowsheet(specified=True))
    state = model.simulate()
    assert model.names == ["F_B", "V", "T", "eta"]
    effluent = [33616.2256699, 139199.533472, 7267.63945896, 87323.7953325, 13495.3795333, 1429.28315985]
    assert state["reactor.out"] == close(effluent)
    assert (state["F_A"], state.criterion) == close((12613.2191798, 39.8405817586))
    assert state.gradient() == close(
        {"F_B": -0.0100827088928, "V": 0.250505936451, "T": 1.50104533956, "eta": 113.826633515}
    )
    assert state.gradient("F_A") == close(
        {"F_B": -0.183906718589, "V": -145.471341167, "T": -222.093631386, "eta": 11301.4416848}
    )


def test_hessian_through_the_loop_and_the_specification():
    optimum = np.array([30770.9437404, 30.8233993621, 674.352502297, 0.100173120248])
    curvature = Model(williams_otto.flowsheet(specified=True)).hessian(optimum) * np.outer(optimum, optimum)
    assert np.linalg.eigvalsh(curvature) == pytest.approx([-1.255e5, -1.235e4, -165.8, -146], rel=1e-3)


def test_a_specification_out_of_reach_is_named():
    model = Model(williams_otto.flowsheet(specified=True))
    with pytest.raises(ConvergenceError, match="specification 'product rate'"):
        model.simulate({"F_B": 5000})
    assert model.simulate()["F_A"] == close(12613.2191798)


def test_williams_otto_converges_from_an_empty_recycle_all_over_its_bounds():
    model = Model(williams_otto.flowsheet())
    for x in np.random.default_rng(0).uniform(model.bounds.lb, model.bounds.ub, (1000, 5)):
        out = model.batch([x], outputs=["reactor.out", "column.product", "decanter.waste", "splitter.purge"])
        flows = out.complete().values[0]  # a batch starts cold
        assert flows[:6].min() >= 0
        assert flows[6:].sum() == pytest.approx(x[0] + x[1], rel=1e-10)


def test_a_batch_equals_its_points_one_by_one(any_processor):
    model = Model(williams_otto.flowsheet())
    points = model.x0 * np.random.default_rng(1).uniform(0.9, 1.05, (1203, 5))
    values, gradients = model.value_and_gradient(points)
    for row in (0, 1, 7, 8, 600, 1202):
        value, gradient = model.value_and_gradient(points[row])
        assert values[row] == close(value)
        assert gradients[row] == pytest.approx(gradient, rel=1e-8)


def test_a_batch_reports_the_row_that_fails_and_keeps_the_rest():
    model = Model(williams_otto.flowsheet())
    points = np.tile(model.x0, (100, 1))
    points[37, 4] = 0  # with no purge, E has no way out
    with pytest.raises(ConvergenceError, match="row 37"):
        model.value(points)
    batch = model.batch(points)
    assert list(batch.errors) == [37]
    assert np.delete(batch.values[:, 0], 37) == close([31.8152324036] * 99)


STAGES = [1, 2, 10, 20, 21, 22, 30, 40, 41]
POINTS = {
    False: (
        (2.70629, 3.20629),
        [0.0100000403924, 0.0142609690983, 0.122854178614, 0.474163952648, 0.498724939098, 0.526494696086,
         0.815826380756, 0.985074566878, 0.989999959608],
        [[0.87540346292, -0.861756050774, 0.39394417037, 0.881248763129],
         [1.08459637551, -1.09824378766, 0.586055748845, 1.11875123687]],
    ),
    True: (
        (2.70629295971904, 3.20629295971904),
        [0.01, 0.0142609122852, 0.122853847139, 0.474163878979, 0.498724932045, 0.526494759642,
         0.815826770996, 0.985074626866, 0.99],
        [[0.875403654408, -0.861756331648, 0.393944512319, 0.881248964991],
         [1.08459634559, -1.09824366835, 0.586055487681, 1.11875103501]],
    ),
}  # fmt: skip


@pytest.mark.parametrize("specified", POINTS)
def test_column_a(specified, any_processor):
    flows, profile, gains = POINTS[specified]
    state = Model(column_a.flowsheet(specified)).simulate()
    assert (state["L"], state["V"]) == close(flows)
    assert [state[f"stage {n}.x"] for n in STAGES] == close(profile)
    held = Model(column_a.flowsheet()).simulate({"L": state["L"], "V": state["V"]})
    assert held.jacobian(["y_D", "x_B"], ["L", "V", "F", "z_F"]) == close(np.array(gains))
    if specified:  # the flows make up for a change of feed
        gains = np.array(gains)
        assert state.jacobian(["L", "V"], ["F", "z_F"]) == pytest.approx(
            -np.linalg.solve(gains[:, :2], gains[:, 2:]), rel=1e-7
        )


def test_column_a_meets_its_specifications_from_a_distant_guess():
    state = Model(column_a.flowsheet(specified=True)).simulate({"L": 4, "V": 4.4})
    assert (state["L"], state["V"]) == close(POINTS[True][0])
