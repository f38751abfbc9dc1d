import itertools

import numpy as np
import pytest

import ceo
from adjoint import Model
from blocks import Stream, block
from optimize import solve, synthesize_network

FEEDS = {"fresh": [500, 500]}
INLETS = {"reactor": [40, 60], "separator": [20, 80]}
OUTLETS = {"reactor.out": [10, 90], "separator.top": [8, 72], "separator.bottom": [12, 8]}
PIPES = list(itertools.product(FEEDS | OUTLETS, INLETS))
NO_RETURN = PIPES[4:]


def paper(*arguments, **options):
    return synthesize_network(FEEDS, INLETS, OUTLETS, *arguments, **options)


def assert_exact(result):
    sources = result.feeds | result.outlets
    for inlet, wanted in result.inlets.items():
        mixed = sum(result.fractions[source, inlet] * vector for source, vector in sources.items())
        np.testing.assert_allclose(mixed, wanted, rtol=1e-7)
    for source in sources:
        assert sum(result.fractions[source, inlet] for inlet in result.inlets) <= 1 + 1e-9
    assert min(result.fractions.values()) >= 0


def test_first_published_structure():
    result = paper(forbidden=NO_RETURN)
    assert (result.structure, result.fun) == ("unique", pytest.approx(100))
    assert [result.fractions[pipe] for pipe in PIPES] == pytest.approx(
        [3 / 40, 1 / 40, 0.25, 0.75, 0, 0, 0, 0]
    )


def test_second_published_structure():
    result = paper(fixed={PIPES[3]: 0.7, PIPES[4]: 0, PIPES[6]: 1, PIPES[7]: 0})
    assert (result.structure, result.fun) == ("unique", pytest.approx(75))
    assert list(result.x) == pytest.approx([1 / 20, 1 / 40, 0.3, 0.7, 0, 1 / 16, 1, 0])


@pytest.mark.parametrize(("criterion", "least"), [("feed", 75), ("pipes", 4)])
def test_second_criterion(criterion, least):
    result = paper(criterion)
    assert (result.success, result.structure, result.fun) == (True, "many", pytest.approx(least))
    assert_exact(result)


def test_pipe_costs_are_per_unit_flow():
    # The first structure buys 100 of feed; the second buys 75 and returns 20 from the separator's bottom.
    for price, least in ((0.5, 75 + 20 * 0.5), (2, 100)):
        costs = dict.fromkeys(PIPES[:2], 1) | dict.fromkeys(PIPES[6:], price)
        assert paper(costs).fun == pytest.approx(least)


def test_smooth_criterion_finds_the_structure_that_it_is_centred_on():
    wanted = (paper(forbidden=NO_RETURN).x + paper().x) / 2
    result = paper(
        lambda K: 3 + sum((K[pipe] - share) ** 2 for pipe, share in zip(PIPES, wanted, strict=True))
    )
    assert (result.success, result.fun) == (True, pytest.approx(3))
    np.testing.assert_allclose(result.x, wanted, atol=1e-6)
    assert_exact(result)
    assert paper(lambda K: K["reactor.out", "reactor"], forbidden=NO_RETURN).fun == pytest.approx(0.25)


def test_impossible_inlet_is_named_and_the_others_are_met():
    result = synthesize_network(FEEDS, INLETS | {"reactor": [90, 10]}, OUTLETS)
    assert (result.success, result.structure, result.unmet) == (False, "impossible", ["reactor"])
    assert "'reactor'" in result.message
    assert np.isnan(result.fun)
    np.testing.assert_allclose(result.received["separator"], [20, 80], rtol=1e-6)


def test_inlets_that_compete_are_named_together():
    result = synthesize_network({"a": [10, 0], "b": [0, 5]}, {"x": [6, 0], "y": [0, 1], "z": [6, 0]}, {})
    assert result.unmet == ["x", "z"]


def test_entries_of_very_different_sizes_are_all_met():
    rng = np.random.default_rng(3)
    sources = rng.uniform(0.1, 1, (5, 3)) * [1e-9, 1, 1e7] * np.array([1e9, 1, 1, 1, 1])[:, None]
    fractions = rng.uniform(0, 0.3, (5, 3)) * np.array([1e-9, 1, 1, 1, 1])[:, None]
    inlets = dict(zip("xyz", fractions.T @ sources, strict=True))
    for criterion in ("feed", "pipes"):
        outlets = dict(zip("abcd", sources[1:], strict=True))
        assert_exact(synthesize_network({"well": sources[0]}, inlets, outlets, criterion))


def test_rounded_data_need_a_tolerance():
    problem = {"f": Stream([1, 2], T=300, P=1e5)}, {"i": [0.3333, 0.6667]}, {}
    assert "tolerance" in synthesize_network(*problem).message
    assert synthesize_network(*problem, tolerance=1e-3).fun == pytest.approx(1, rel=1e-3)


def test_flowsheet_simulates_to_the_inlets_and_can_be_optimised():
    @block
    def reactor(feed):
        return {"out": feed + 0.75 * feed[0] * np.array([-1, 1])}

    @block
    def separator(feed):
        top = feed * np.array([0.4, 0.9])
        return {"top": top, "bottom": feed - top}

    result = paper(dict.fromkeys(NO_RETURN, 1))
    fs = result.flowsheet(modelled=OUTLETS)
    fs.connect(fs.add("reactor", reactor, feed=fs.inlets["reactor"]).out, fs.sources["reactor.out"])
    ends = fs.add("separator", separator, feed=fs.inlets["separator"])
    for end in ("top", "bottom"):
        fs.connect(ends[end], fs.sources[f"separator.{end}"])
    for name, wanted in INLETS.items():
        fs.constrain(f"inlet of {name}", fs.inlets[name], equals=wanted)
    fs.minimize((fs.sources["fresh"] - fs.purges["fresh"]).sum())
    model = Model(fs)
    for state in (model.simulate(), Model(result.flowsheet()).simulate()):
        for name, wanted in INLETS.items():
            np.testing.assert_allclose(state[f"into {name}.out"], wanted, rtol=1e-8)
    assert model.simulate().criterion == pytest.approx(100)
    assert solve(model).fun == pytest.approx(75)


def test_drawing_joins_the_ports_of_a_subsystem():
    source = paper(forbidden=NO_RETURN).draw().source
    assert "out: 0.75" in source
    assert "reactor.out" not in source


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inlets": {"reactor": [1, 2, 3]}}, "has 3 entries"),
        ({"feeds": {"fresh": [1, np.nan]}}, "finite"),
        ({"outlets": FEEDS}, "both a feed and an outlet"),
        ({"minimize": "pipe"}, "Did you mean 'pipes'"),
        ({"fixed": {("fresh", "reacter"): 0.1}}, "Did you mean 'reactor'"),
        ({"fixed": {PIPES[0]: 35}}, "0.35 for 35 %"),
        ({"fixed": {PIPES[0]: 0.6, PIPES[1]: 0.6}}, "add up to 1.2"),
        ({"fixed": {PIPES[0]: 0.6}, "forbidden": PIPES[:1]}, "also fixed"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ceo.InputError, match=words):
        synthesize_network(**{"feeds": FEEDS, "inlets": INLETS, "outlets": OUTLETS} | change)
