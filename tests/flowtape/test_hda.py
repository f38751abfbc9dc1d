import numpy as np
import pytest

from adjoint import Model
from flowtape.examples import hda
from optimize import solve

ATOMS = np.array([[0, 1, 6, 7, 12], [2, 4, 6, 8, 10]])  # carbon and hydrogen


@pytest.mark.filterwarnings("ignore::adjoint.RangeWarning")
def test_the_plant_is_optimised_from_empty_recycles_and_keeps_its_atoms():
    model = Model(hda.flowsheet())
    best = solve(model)
    state = best.state
    assert best.success
    assert best.violation < 1e-6

    # The gradient is a combination of the active constraints' gradients, in the decisions that are free.
    free = [name for name in model.decisions if name not in best.active_bounds]
    slopes = [
        [state.gradient(of)[name] * state[name] for name in free]
        for of in (None, "hydrogen_ratio", "impurity_ppm")
    ]
    gradient, normals = np.array(slopes[0]), np.transpose(slopes[1:])
    multipliers = np.linalg.lstsq(normals, gradient)[0]
    assert normals @ multipliers == pytest.approx(gradient, abs=1e-4)
    assert multipliers[0] < 0 < multipliers[1]

    fed = state["mixer.hydrogen"].flows + state["mixer.toluene"].flows
    left = sum(
        state[name].flows for name in ("purge.first", "stabilizer.top", "column.distillate", "still.bottom")
    )
    assert ATOMS @ left == pytest.approx(ATOMS @ fed, rel=1e-9)
