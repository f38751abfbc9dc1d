import json
from pathlib import Path

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Flowsheet, ode
from flowtape import Curve, Kinetics, fit_pyrolysis, read_tga
from flowtape.__main__ import main
from flowtape.examples import birch
from flowtape.pyrolysis.channel import Programme, open_channel
from flowtape.pyrolysis.mixture import Mixture, Runs
from optimize import solve

SHARED = Path(__file__).parents[3] / "shared" / "data" / "tga"
needs_files = pytest.mark.skipif(not SHARED.exists(), reason="the measured files are not part of the project")
TABLE, CURVE = birch.TABLE, birch.curve()
# The sum of share * z by temperature, from 30-digit quadrature.
Y = {400: 0.8197146818, 500: 0.8085671883, 540: 0.7727307809, 560: 0.6999411460, 580: 0.6041823202}
Y |= {600: 0.5175088468, 620: 0.4104888756, 640: 0.1925602684, 700: 0.0642378809, 1000: 0.0014288040}
ROWS = [(T - 300) // 4 for T in Y]
# Its slopes at 600 K with ln k, E, order and share, from 50-digit arithmetic.
SLOPES = [
    [-6.249177011e-02, 1.073770723e-04, 2.247157661e-02, 5.374751241e-01],
    [-4.674021608e-03, 7.899476558e-06, 4.007277444e-05, 9.829991617e-01],
    [-2.428271761e-03, 4.144339148e-06, 7.501810432e-03, 1.080742592e-02],
    [-2.987571530e-02, 5.822501005e-05, 5.152159046e-03, 7.082896280e-01],
]


def assert_is_the_table(kinetics):
    order = np.argsort(TABLE.E)
    for name in ("k", "E", "order", "share"):
        np.testing.assert_allclose(
            getattr(kinetics, name), getattr(TABLE, name)[order], rtol=1e-4 if name == "k" else 1e-6
        )


def test_the_curve_by_the_closed_form():
    np.testing.assert_allclose(CURVE.mass[ROWS] - 0.178, list(Y.values()), atol=1e-10, rtol=0)
    np.testing.assert_allclose(TABLE.mass(CURVE.time, CURVE.temperature), CURVE.mass, atol=1e-10, rtol=0)


def test_the_slopes_by_the_closed_form():
    with open_channel(Programme.of([(CURVE.time, CURVE.temperature)]), 600.0) as session:
        for (*variables, share), expected in zip(TABLE.variables(600.0), SLOPES, strict=True):
            z = session.values(np.array(variables))[75]
            rate, energy, order = share * session.jacobian()[75]
            np.testing.assert_allclose([rate, energy - rate / 600, order, z], expected, rtol=1e-8)


def test_the_curve_and_its_slopes_through_an_ode_block():
    def decay(t, z, ln_k, E, order):
        return -ceo.exp(ln_k - E / (300 + t / 6)) * ceo.maximum(z, 1e-30) ** (order - 1) * z

    fs = Flowsheet()
    values = {"ln_k": np.log(TABLE.k), "E": TABLE.E, "order": TABLE.order}
    inputs = {name: fs.decision(name, value) for name, value in values.items()}
    z = fs.add("z", ode(decay, CURVE.time[[0, *ROWS]], rtol=1e-11, atol=1e-14), y0=np.ones(4), **inputs).y
    fs.minimize(z[6] @ fs.decision("share", TABLE.share))
    state = Model(fs).simulate()
    np.testing.assert_allclose(state["z.y"][1:] @ TABLE.share, list(Y.values()), atol=1e-9, rtol=0)
    np.testing.assert_allclose(
        np.transpose([state.gradient()[name] for name in (*values, "share")]), SLOPES, rtol=1e-8
    )


@pytest.mark.parametrize("order", [1.0, 1 + 1e-12, 1.0004, 1.0006, 3.0])
def test_the_slope_with_the_order_near_first_order(order):
    import mpmath

    def z(m):
        return (1 + (m - 1) * 2) ** (-1 / (m - 1))

    with (
        mpmath.workdps(80),
        open_channel(Programme.of([(np.array([0, 2.0]), np.full(2, 600.0))]), 600.0) as session,
    ):
        m = mpmath.mpf(order) + mpmath.mpf("1e-25")
        assert session.values(np.array([0, 1e4, order]))[1] == pytest.approx(float(z(m)), rel=1e-14)
        assert session.jacobian()[1, 2] == pytest.approx(float(mpmath.diff(z, m, h=1e-28)), rel=1e-11)


def test_the_jacobian_with_a_fixed_total_matches_differences():
    mixture = Mixture(Runs([CURVE], 0.8, 600.0), TABLE.variables(600.0))
    steps = np.diag(1e-6 * abs(mixture.x0))
    differences = [(mixture.residuals(mixture.x0 + h) - mixture.residuals(mixture.x0 - h)) / 2 for h in steps]
    mixture.residuals(mixture.x0)
    np.testing.assert_allclose(mixture.slopes() @ steps, np.transpose(differences), atol=1e-13)


@pytest.mark.parametrize("total", [0.822, None])
@pytest.mark.parametrize("start", [birch.PAPER_START, None])
def test_the_table_is_recovered(start, total):
    result = fit_pyrolysis(CURVE, 4, total=total, start=start)
    assert result.success
    assert result.determined
    assert_is_the_table(result.kinetics)


@pytest.mark.parametrize(("channels", "least"), [(1, 6.054773e-2), (2, 2.453088e-3), (3, 4.870219e-5)])
def test_the_best_fits_with_fewer_channels(channels, least):
    result = fit_pyrolysis(CURVE, channels, total=0.822)
    assert result.fun <= least * (1 + 1e-6)
    assert result.kinetics.share.sum() == pytest.approx(0.822)


def heated(kinetics, rate, noise=0.0, seed=0):
    T = np.arange(400.0, 800, 2)
    time = (T - 400) * 60 / rate
    return Curve(time, T, kinetics.mass(time, T) + noise * np.random.default_rng(seed).normal(size=T.size))


TWO = Kinetics(k=[1e6, 1e15], E=[10000, 26000], order=[1.5, 1.3], share=[0.3, 0.5])


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_channel_too_many_is_reported(noise):
    curve = heated(TWO, 10, noise)
    assert fit_pyrolysis(curve, 2).determined
    result = fit_pyrolysis(curve, 3)
    assert not result.determined
    assert "do not determine 3 channels" in result.message


@pytest.mark.parametrize("total", [None, 0.8])
def test_standard_errors_match_the_scatter_of_warm_refits(total):
    fits = [
        fit_pyrolysis([heated(TWO, 5, 1e-3, seed), heated(TWO, 20, 1e-3, 999 - seed)], start=TWO, total=total)
        for seed in range(80)
    ]
    np.testing.assert_allclose(np.std([fit.x for fit in fits], axis=0), fits[0].stderr, rtol=0.3)
    assert max(fit.nit for fit in fits) < 10


def test_one_temperature_cannot_give_an_energy():
    time = np.linspace(0, 600, 60)
    result = fit_pyrolysis(Curve(time, np.full(60, 600.0), 0.2 + 0.8 * np.exp(-time / 100)), 1)
    assert result.fun < 1e-16
    assert "E[0]" in result.undetermined


@pytest.mark.parametrize(
    ("curve", "options", "cause"),
    [
        (
            Curve(CURVE.time, CURVE.temperature, 1 + 1e-3 * np.sin(CURVE.time)),
            {"channels": 1},
            "no mass loss",
        ),
        (Curve(CURVE.time[::-1], CURVE.temperature, CURVE.mass), {"channels": 1}, "time goes back"),
        (Curve(CURVE.time, CURVE.temperature - 273.15, CURVE.mass), {"channels": 1}, "kelvin"),
        (CURVE.between(560, 600), {"channels": 4}, "fewer channels"),
        (CURVE, {}, "whole number"),
        (CURVE, {"channels": 2, "total": 82.2}, "total"),
        (CURVE, {"channels": 2, "start": TABLE}, "has 4 channels"),
    ],
)
def test_bad_input(curve, options, cause):
    with pytest.raises(ceo.InputError, match=cause):
        fit_pyrolysis(curve, **options)


def test_a_direct_search_meets_the_papers_stop_rule():
    result = solve(Model(birch.flowsheet()), "rosenbrock", callback=lambda progress: progress.fun < 1e-3)
    assert result.fun < 1e-3


def test_the_command_fits_saves_and_refits(tmp_path, capsys):
    data, saved, plot = tmp_path / "run.csv", tmp_path / "fit.json", tmp_path / "fit.png"
    np.savetxt(data, np.transpose(list(CURVE)), delimiter=",", header="Time (s),Temperature (K),Mass")
    assert main(["fit", str(data), "--channels", "4", "--json", "--plot", str(plot)]) == 0
    saved.write_text(capsys.readouterr().out)
    answer = json.loads(saved.read_text())
    assert_is_the_table(Kinetics(**answer["decisions"]))
    assert answer["files"][0]["columns"]["time"] == {"heading": "Time (s)", "unit": "s"}
    assert plot.read_bytes().startswith(b"\x89PNG")

    assert main(["fit", "birch", "--channels", "4", "--start", str(saved), "--total", "0.822"]) == 0
    assert "synthetic" in capsys.readouterr().out
    assert main(["fit", "birch", "--channels", "2", "--set", "E=1e4,2e4"]) == 2
    assert "'k', 'order', 'share'" in capsys.readouterr().err


def pine(rate):
    return read_tga(SHARED / f"Aalto_Wood_TGA_N2_{rate}K_R1.csv").between(400, 900)


@needs_files
@pytest.mark.parametrize(("channels", "least"), [(3, 3.876e-4), (4, 2.26e-4)])
def test_pine(channels, least):
    result = fit_pyrolysis(pine(10), channels)
    assert result.success
    assert result.fun <= least


@needs_files
def test_three_heating_rates_of_pine_fit_together():
    result = fit_pyrolysis([pine(5), pine(10), pine(20)], 3)
    assert result.success
    assert max(abs(residuals).max() for residuals in result.residuals) < 0.03


@needs_files
def test_aluminium_loses_nothing():
    with pytest.raises(ceo.InputError, match="no mass loss"):
        fit_pyrolysis(SHARED / "Al 0.833 K per min.txt", 1)


def test_the_table_gives_the_error_of_k():
    data = birch.curve()
    noise = np.random.default_rng(0).normal(0, 1e-4, data.time.size)
    result = fit_pyrolysis(Curve(data.time, data.temperature, data.mass + noise), start=birch.TABLE)
    table = result.tables()[1]
    assert table.columns[1:3] == ("k, 1/s", "±")
    errors = [row[2] for row in table.rows]
    assert errors == pytest.approx(result.kinetics.k * result.stderr[::4], rel=0.05)
