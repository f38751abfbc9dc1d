"""Faults that users of other tools report. Each test is one small case of a kind."""

import gc
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ceo
from adjoint import ConvergenceError, Model, draw, grad, hessian
from blocks import Flowsheet, block, equation, external, unknown
from flowtape.examples import williams_otto


def of_one_block(function, x):
    fs = Flowsheet()
    fs.minimize(fs.add("f", block(lambda x: {"y": function(x)}), x=fs.decision("x", x)).y)
    return Model(fs)


def of_glue(function, x):
    fs = Flowsheet()
    fs.minimize(function(fs.decision("x", x)))
    return Model(fs)


def loop(function, p, guess=0.0):
    """x = function(p, x)"""
    fs = Flowsheet()
    x = fs.recycle("back", guess)
    out = fs.add("pass", block(lambda p, x: {"x": function(p, x)}), p=fs.decision("p", p), x=x).x
    fs.connect(out, x)
    fs.minimize(np.sum(out))
    return Model(fs)


def solved_for(residual, guess, **bounds):
    def equations(p):
        z = unknown("z", guess, **bounds)
        equation("rule", residual(p, z))
        return {"z": z}

    fs = Flowsheet()
    fs.minimize(np.sum(fs.add("solver", block(equations), p=fs.decision("p", 2.0)).z))
    return Model(fs)


@pytest.mark.parametrize("build", [of_one_block, of_glue])
@pytest.mark.parametrize(
    ("function", "x", "value", "slopes"),
    [
        (lambda x: ceo.where(x > 2, 3 * ceo.sqrt(x - 2), 5 * x), 1, 5, [5]),
        (lambda x: np.linalg.norm([x - 3, 2 * x - 6]) ** 2, 3, 0, [0]),
        (lambda v: v[0] ** v[1], [0, 1.5], 0, [0, 0]),
        (abs, 0, 0, [0]),
        (lambda x: ceo.maximum(x, -x), 0, 0, [0]),
        (lambda v: ceo.log_mean(*v), [20, 20], 20, [0.5, 0.5]),
        (lambda x: np.exp(np.array([x, 2 * x])).sum(), 0, 2, [3]),
    ],
    ids=["unused branch", "zero times infinity", "zero flow", "abs", "tie", "0/0", "numpy"],
)
def test_awkward_points(build, function, x, value, slopes):
    model = build(function, x)
    found, gradient = model.value_and_gradient(model.x0)
    assert (found, gradient.tolist()) == (value, slopes)


def test_unused_branch_leaves_second_derivatives_and_loops_alone():
    assert hessian(lambda x: ceo.where(x > 2, 3 * ceo.sqrt(x - 2), 5 * x))(1.0) == 0
    fs = Flowsheet()
    p, x = fs.decision("p", 0.5), fs.recycle("x", 0.0)
    fs.connect(p + ceo.where(x > 2, ceo.sqrt(x - 2), x / 2), x)
    fs.minimize(x)
    state = Model(fs).simulate()
    assert (state.criterion, state.gradient()["p"], state.model.hessian([0.5])[0, 0]) == pytest.approx(
        (1, 2, 0)
    )


def test_a_slope_that_does_not_exist_is_an_error_with_its_line():
    with pytest.raises(ceo.Error, match=r"block 'f': sqrt\(0\) .*test_faults.*no finite slope"):
        of_one_block(lambda x: ceo.sqrt(x), 0.0).value_and_gradient([0.0])
    model = loop(lambda p, x: p + 0.1 * ceo.sqrt(x), 0.0)
    assert model.value([0.0]) == 0
    with pytest.raises(ceo.Error, match="no finite slope"):
        model.value_and_gradient([0.0])


def test_python_branch():
    with pytest.raises(ceo.Error, match=r"(?s)x\*\*2 if x > 1 else 3 \* x.*ceo\.where"):
        of_one_block(lambda x: x**2 if x > 1 else 3 * x, 2.0)


def stored_in_zeros(x):
    values = np.zeros(2)
    values[0] = x
    return values.sum()


@pytest.mark.parametrize("function", [math.exp, float])
def test_dropped_term(function):
    with pytest.raises(ceo.Error, match=r"ceo\.exp.*ceo\.zeros"):
        of_one_block(function, 1.0)


def test_a_variable_stored_in_zeros_keeps_its_slope():
    assert grad(stored_in_zeros)(1.0) == 1


def test_a_root_with_a_singular_jacobian_or_a_residual_left_is_refused():
    for residual in (lambda p, z: z * z - p, lambda p, z: z * z - 2 * z + 1 - p):
        with pytest.raises(ConvergenceError, match="solver"):
            solved_for(residual, 3.0).value_and_gradient([0.0])
    empty_tank = solved_for(lambda p, z: p - z - (0.1 + z[0] / z.sum()) * np.array([1, -1]), [0, 0], lower=0)
    with pytest.raises(ConvergenceError, match="solver"):
        empty_tank.value([0.0])


def test_escaped_variable():
    kept = []
    grad(lambda x: kept.append(x) or x)(1.0)
    for function in (lambda x: x * kept[0], lambda x: kept[0], lambda x: kept[0] * 2):
        with pytest.raises(ceo.Error, match="escaped"):
            grad(function)(1.0)
    fs = Flowsheet()
    outside = fs.decision("outside", 1.0)
    with pytest.raises(ceo.Error, match=r"escaped.*input ports"):
        fs.add("f", block(lambda x: {"y": x * outside}), x=1.0)


def test_depth():
    fs, add_one = Flowsheet(), block(lambda x: {"y": x + 1})
    value = fs.decision("x", 0.0)
    for k in range(5000):
        value = fs.add(f"b{k}", add_one, x=value).y
    fs.minimize(value)
    state = pickle.loads(pickle.dumps(Model(fs))).simulate()
    assert (state.criterion, state.gradient()) == (5000, {"x": 1})
    assert "b0" in repr(fs) and "b0.y" in repr(state) and "b0" in draw(state).svg()


def test_no_steady_state():
    with pytest.raises(ConvergenceError, match=r"'back' \(residual 2\)") as caught:
        loop(lambda p, x: p + x, 2.0).value([2.0])
    assert "back" in pickle.loads(pickle.dumps(caught.value)).last
    with pytest.raises(ConvergenceError, match=r"'solver.rule' \(residual 2"):
        solved_for(lambda p, z: z**2 + p, 1.0).value_and_gradient([2.0])


@pytest.mark.parametrize(
    "function",
    [
        lambda p, x: p + 0.1 * x + 0.2 * x + 0.7 * x,
        lambda p, x: p + x / 3 + x * (2 / 3),
        lambda p, x: p + x - 0.5 * p * x / (p + x),
        lambda p, x: p + x * (1 - 0.5 * p / (p + x)),
        lambda p, x: (p + x) - 0.9 * p * ceo.tanh(x / p),
    ],
)
@pytest.mark.parametrize("feed", [1e-9, 1.0, 1e9])
def test_runaway_recycle(function, feed):
    with pytest.raises(ConvergenceError, match="'back'"):
        loop(function, feed).value([feed])
    with pytest.raises(ConvergenceError, match="solver"):
        solved_for(lambda p, z: function(p, z) - z, 0.0).value([feed])


def test_slow_loop():
    value, gradient = loop(lambda r, x: 1 + r * x, 0.99).value_and_gradient([0.99])
    assert (value, gradient[0]) == pytest.approx((100, 10_000), rel=1e-12)


def test_signed_and_absent_flows():
    model = loop(lambda p, x: p + 0.8 * x, -1.0)
    for p in (-1, 0):
        value, gradient = model.value_and_gradient([p])
        assert (value, gradient[0]) == pytest.approx((5 * p, 5), rel=1e-14, abs=0)


def test_history():
    model = loop(lambda p, x: p + x / 4 + ceo.where(p > 100, x * x, 0), 3.0)
    assert [model.value([3]), model.value([6])] == pytest.approx([4, 8], rel=1e-14)
    with pytest.raises(ConvergenceError):
        model.value([1000])
    assert model.value([3]) == pytest.approx(4, rel=1e-14)


def test_scale():
    model = loop(lambda p, x: p + x / 2, [4e9, 3e-12], guess=[0, 0])
    assert model.simulate()["back"] == pytest.approx([8e9, 6e-12], rel=1e-14, abs=0)
    model = loop(lambda p, x: p + x * x / (2 * (p + x)), [4e9, 3e-12], guess=[1, 1])
    assert model.simulate()["back"] == pytest.approx(np.sqrt(2) * np.array([4e9, 3e-12]), rel=1e-13, abs=0)


def test_a_solution_that_is_zero_by_cancellation():
    model = solved_for(lambda p, z: (1e6 * p / 3 + ceo.sinh(z)) - 1e6 / 3 * p, 1.0)
    assert model.value([0.7]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("factor", [1, 0.1, 1 / 3])
def test_dependent_equations(factor):
    @block
    def system():
        a, b, c, d = (unknown(name, 0.0) for name in "abcd")
        equation("first", factor * (a + b - 1))
        equation("second", 0.7 * (b + c - 2))
        equation("third", (a + 2 * b + c - 3) / factor)
        equation("fourth", d - 4)
        return {"total": a + d}

    fs = Flowsheet()
    fs.add("s", system)
    with pytest.raises(ConvergenceError) as caught:
        Model(fs).simulate()
    assert all(f"'s.{name}'" in str(caught.value) for name in ("first", "second", "third", "a", "b", "c"))
    assert "s.d" not in str(caught.value) and "fourth" not in str(caught.value)


def test_nan_has_an_address():
    @block
    def cooler(T):
        return {"duty": ceo.log(T - 400)}

    same = block(lambda x: {"y": x})
    fs = Flowsheet()
    first = fs.add("first", same, x=fs.decision("T", 350.0))
    fs.add("third", same, x=fs.add("second", cooler, T=first.y).duty)
    with pytest.raises(ceo.Error, match=r"block 'second': log\(-50\).*test_faults.py, line \d+: .*T - 400"):
        Model(fs).simulate()


def test_nan_in_glue_and_in_a_loop_has_an_address():
    with pytest.raises(ceo.Error, match=r"test_faults.py, line.*log\(-50\)"):
        of_glue(lambda T: 2 * ceo.log(T - 400), 350.0).value([350])
    with pytest.raises(ceo.Error, match=r"block 'pass': sqrt\(-1\)"):
        loop(lambda p, x: ceo.sqrt(p) + x / 2, -1.0).value([-1])


def test_unknown_stuck_on_a_bound():
    with pytest.raises(ConvergenceError, match=r"Stuck on a bound: 'solver.z'"):
        solved_for(lambda p, z: z + p, 1.0, lower=0).value([2.0])


SCRIPT = """
import math, multiprocessing
import ceo
from adjoint import Model
from blocks import Flowsheet, block, external

def evaluate(model):
    value, gradient = model.value_and_gradient(model.x0)
    return value, gradient.tolist()

if __name__ == "__main__":
    cube = ceo.operation("cube", lambda x: math.pow(x, 3), lambda x, y: (3 * x * x,))
    fs = Flowsheet()
    x = fs.recycle("x", 0.0)
    y = fs.add("f", block(lambda p, x: {"y": cube(p) + x / 2}), p=fs.decision("p", 2.0), x=x).y
    fs.connect(y, x)
    fs.minimize(fs.add("g", external(lambda y: {"z": -y}, {"z": ()}, lambda y: [[-1]]), y=y).z)
    model = Model(fs)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(evaluate(model), pool.apply(evaluate, [model]))
"""


def test_pickling_to_a_spawned_process(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == "(-16.0, [-24.0]) (-16.0, [-24.0])"


def test_threads():
    shared = loop(lambda p, x: p[0] * p[1] ** 2 / 2 + x / 2, [1.0, 3.0])

    def work(k):
        slopes = [grad(lambda x: k * x**2)(3.0)]
        slopes += [shared.value_and_gradient([k, 3])[1][1] for _ in range(200)]
        return slopes + [shared.simulate([k, 3]).gradient()["p"][1] for _ in range(20)]

    with ThreadPoolExecutor(8) as pool:
        for k, slopes in enumerate(pool.map(work, range(8))):
            assert slopes == pytest.approx([6 * k] * 221)


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_ctrl_c_stops_machine_code_and_leaves_the_model_working():
    fs = Flowsheet()
    x = fs.decision("x", np.ones(5000))
    value, step = 0.0, block(lambda total, x: {"total": ceo.sin(total + x) + ceo.exp(ceo.cos(x * total))})
    for k in range(30_000):
        value = fs.add(f"{k}", step, total=value, x=x[k % 5000]).total
    fs.minimize(value)
    model = Model(fs)
    before = model.hessian_vector(model.x0, model.x0)
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    start = time.thread_time()
    with pytest.raises(KeyboardInterrupt):
        model.hessian(model.x0)  # one call into machine code, of many seconds
    assert time.thread_time() - start < 1.2
    assert np.array_equal(model.hessian_vector(model.x0, model.x0), before)


def test_ctrl_c_inside_external_code_is_not_taken_for_a_failed_trial():
    def interrupted(x):
        raise KeyboardInterrupt

    fs = Flowsheet()
    x = fs.recycle("x", 0.0)
    fs.connect(fs.add("f", external(interrupted, {"y": ()}), x=x).y, x)
    with pytest.raises(KeyboardInterrupt):
        Model(fs).simulate()


def resident_megabytes():
    gc.collect()
    with open("/proc/self/statm", encoding="utf-8") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's account of memory")
@pytest.mark.slow
def test_leak():
    model = Model(williams_otto.flowsheet())
    points = [model.x0, 1.01 * model.x0]

    def work(gradients, models):
        for k in range(gradients):
            model.value_and_gradient(points[k % 2])
        for k in models:
            assert of_one_block(lambda x, k=k: k * x * x, 1.0).value_and_gradient([1.0])[1] == 2 * k

    work(100, range(2, 60))  # fills the cache of recent machine code
    before = resident_megabytes()
    work(100_000, [*range(60, 210), *[7] * 850])
    assert resident_megabytes() - before < 8


def test_machine_code_is_freed_with_its_model():
    cube = ceo.operation(
        "cube", lambda x: math.pow(x, 3), lambda x, y: (3 * x * x,)
    )  # keeps it out of any cache
    model = of_one_block(cube, 2.0)
    assert model.value([2.0]) == 8
    kernels = model.graph.blocks["f"].recording.kernels.values()
    codes = [weakref.ref(kernel._kept[0]) for kernel in kernels if hasattr(kernel, "address")]
    del model, kernels
    gc.collect()
    assert codes and not any(code() for code in codes)
