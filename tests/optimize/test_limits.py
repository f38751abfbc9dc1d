"""The rows of a result's limits, which are made only when they are read."""

import copy
import math
import pickle

import pytest

from adjoint import Model
from blocks import Flowsheet
from optimize import solve


@pytest.mark.parametrize(
    "passed", [lambda rows: rows, copy.copy, lambda rows: pickle.loads(pickle.dumps(rows))]
)
def test_the_rows_are_those_of_their_own_search(passed):
    fs = Flowsheet()
    x, most = fs.decision("x", [1.0, 1.0], lower=0, upper=[2, 9]), fs.parameter("most", 5.0)
    fs.constrain("total", x.sum() - most, upper=0)
    fs.maximize(3 * x[0] + x[1])
    result = solve(model := Model(fs))
    solve(model, start={"most": 1.0})
    result.x[:], result.dual[:] = math.nan, math.nan
    rows = passed(result.decision_limits) + passed(result.constraint_limits)
    assert [row.active for row in rows] == ["upper", "", "upper"] and result.active_bounds == {
        "x[0]": "upper"
    }
    assert [row.value for row in rows] == pytest.approx([2, 3, 0], abs=1e-9)
    assert [row.multiplier for row in rows] == pytest.approx([2, 0, 1])
