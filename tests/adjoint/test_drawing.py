import os
import re
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest

import ceo
from adjoint import Model, draw
from blocks import Flowsheet, Stream, block, external, ode, unit
from blocks.display import files
from blocks.display.boxes import BoxesAndLinks
from blocks.display.picture import DrawingError, Picture, quoted
from blocks.flowsheet import graph_of
from flowtape.examples import column_a, williams_otto

NAMES = [
    'a "quoted" name',
    "back\\slash\\N\\",
    "<b>&amp;</b>",
    "{x|y} -> z; // w",
    "Δp 反应器",
    "node",
    "a:b",
]


@block
def step(x):
    return {"y": x + 1}


@block
def scaled(x, k):
    return {"y": k * x}


@unit
def train(fs, x, *, length):
    for k in range(length):
        x = fs.add(f"tray {k}", step, x=x).y
    return {"y": 2 * x}


def texts(picture):
    root = ElementTree.fromstring(picture.svg())
    return [node.text.strip() for node in root.iter("{http://www.w3.org/2000/svg}text")]


def arrows(fs):
    """Between the outermost boxes. A formula goes by its result."""

    def name(box):
        return box.scopes[0] if box.scopes else next(iter(box.outputs)) if box.kind == "formula" else box.name

    links = {(name(each.source), name(each.head), each.recycle) for each in BoxesAndLinks(graph_of(fs)).links}
    return {link for link in links if link[0] != link[1]}


def size(picture):
    return [float(text) for text in ElementTree.fromstring(picture.svg()).get("viewBox").split()[2:]]


def chain(count, part=lambda k: step, name="block {}".format, **settings):
    fs = Flowsheet("chain")
    x = fs.decision("x", 0.0)
    for k in range(count):
        x = fs.add(name(k), part(k), x=x, **settings).y
    fs.minimize(x)
    return fs


def test_the_arrows_of_a_recycle_plant():
    assert {arrow for arrow in arrows(williams_otto.flowsheet()) if arrow[1] not in ("costs", "result")} == {
        ("column", "sales", ""),
        ("splitter", "sales", ""),
        ("result", "criterion", ""),
        ("F_A", "mixer", ""),
        ("F_B", "mixer", ""),
        ("splitter", "mixer", "recycle"),
        ("mixer", "reactor", ""),
        ("V", "reactor", ""),
        ("T", "reactor", ""),
        ("reactor", "decanter", ""),
        ("decanter", "column", ""),
        ("column", "splitter", ""),
        ("eta", "splitter", ""),
        ("column", "product rate", ""),
    }


def test_each_line_of_arithmetic_is_a_box():
    fs = Flowsheet()
    back = fs.recycle("back", 0.0)
    mixed = fs.decision("p", 1.0) + back / 2
    first = fs.add("first", step, x=mixed)
    returned = 0.5 * first.y
    fs.connect(returned, back)
    assert arrows(fs) == {
        ("p", "mixed", ""),
        ("mixed", "first", ""),
        ("first", "returned", ""),
        ("returned", "mixed", "back"),
    }


def test_a_stream_that_leaves_a_unit_comes_from_that_unit_alone():
    @unit
    def doubler(fs, feed):
        return {"out": Stream(fs.add("flows", scaled, x=feed.flows, k=2).y, feed.T, feed.P)}

    fs = Flowsheet()
    first = fs.add("first", doubler, feed=Stream([1, 2], fs.decision("T", 300), 1e5))
    fs.add("second", doubler, feed=first.out)
    assert arrows(fs) == {("T", "first", ""), ("first", "second", "")}


def test_a_unit_that_hands_on_its_flows_stays_in_the_line():
    @unit
    def warmer(fs, feed, T):
        return {"out": Stream(feed.flows, T, feed.P), "duty": fs.add("duty", scaled, x=feed.total, k=T).y}

    fs = Flowsheet()
    first = fs.add("first", warmer, feed=Stream([1, 2], 300, 1e5), T=350)
    fs.add("second", warmer, feed=first.out, T=400)
    assert arrows(fs) == {("first", "second", "")}


def test_a_state_gives_values_and_adjoints_on_both_levels():
    fs = Flowsheet()
    tripled = fs.add("tripler", scaled, x=fs.decision("x", 2.0), k=3)
    fs.minimize(fs.add("square", block(lambda u: {"v": ceo.exp(u / 6) * 12}), u=tripled.y).v)
    shown = texts(draw(Model(fs).simulate(), expand=["square"]))
    assert shown[shown.index("y") :][:3] == ["y", "= 6", f"∂ {2 * np.e:.4g}"]
    assert shown[shown.index("exp") :][:3] == ["exp", f"= {np.e:.4g}", "∂ 12"]


def test_a_state_without_a_criterion_has_values_only():
    fs = Flowsheet()
    fs.add("one", step, x=4)
    shown = texts(draw(Model(fs).simulate(), expand="one"))
    assert "= 5" in shown and not any("∂" in text for text in shown)


def test_every_name_stays_text():
    fs = Flowsheet(NAMES[2])
    x = fs.decision(NAMES[0], 1.0)
    for name in NAMES:
        x = fs.add(name, step, x=x).y
    assert set(NAMES) <= set(texts(draw(fs)))
    assert (
        texts(Picture(f"digraph {{ a [label={quoted('bell' + chr(7), 'x' * 50_000)}] }}"))[0] == "bell\\x07"
    )


def test_five_thousand_chained_blocks_fold_into_a_few_boxes():
    picture = draw(Model(chain(5000)).simulate(), expand=["block 2500"])
    shown = texts(picture)
    assert len(shown) < 80 and "= 5000" in shown and "block 2500" in " ".join(shown)
    folded = [int(text.split()[0].replace(",", "")) for text in shown if text.endswith("× step")]
    single = [text for text in shown if re.fullmatch(r"block \d+", text)]
    assert sum(folded) + len(single) + 1 == 5000


def test_a_large_plant_with_no_repeats_is_cut_into_stretches():
    def part(k):
        made = block(lambda x: {"y": x + 1})
        made.name = f"type{k}"
        return made

    assert len(texts(draw(chain(400, part)))) < 100


def test_running_sums_do_not_make_an_arrow_for_each_pair():
    fs, total = Flowsheet(), 0.0
    for k in range(600):
        total = total + fs.add(f"b{k}", step, x=total).y
    assert len(BoxesAndLinks(graph_of(fs)).links) < 4 * 600


def test_a_column_folds_by_section():
    assert {"stage 1", "stage 2 … stage 20", "stage 21", "stage 22 … stage 40", "stage 41"} <= set(
        texts(draw(column_a.flowsheet()))
    )


def test_units_are_closed_until_they_are_named():
    fs = chain(50, lambda k: train, "tower {}".format, length=40)
    assert not any("tray" in text for text in texts(draw(fs)))
    assert "tower 7.tray 1 … tower 7.tray 38" in texts(draw(fs, expand=["tower 7"]))
    assert "+ 1" in texts(draw(fs, expand=["tower 7.tray 3"]))


def test_a_long_tape_folds_by_line_of_source():
    @block
    def long(x):
        squares = [entry * entry for entry in x]
        return {"y": sum(map(ceo.exp, squares))}

    fs = Flowsheet()
    fs.add("long", long, x=fs.decision("x", np.ones(500)))
    assert "squares = [entry * entry for entry in x]" in texts(draw(fs, expand=["long"]))
    with pytest.raises(ceo.InputError, match=r"has 1,000 operations.*\.html"):
        draw(fs, expand=f"long:{long.function.__code__.co_firstlineno + 2}")


def test_a_line_of_a_long_tape_opens():
    @block
    def long(x):
        total = sum(ceo.sin(k * x) for k in range(1, 100))
        return {"y": 3 * ceo.exp(total)}

    fs, first = Flowsheet(), long.function.__code__.co_firstlineno
    fs.minimize(fs.add("long", long, x=fs.decision("x", 0.0)).y)
    state = Model(fs).simulate()
    assert "exp" not in texts(draw(state, expand="long"))
    shown = texts(draw(state, expand=f"long:{first + 3}"))
    assert shown[shown.index("exp") :][:3] == ["exp", "= 1", "∂ 3"]
    with pytest.raises(ceo.InputError, match=f"some on {first + 2}, {first + 3}"):
        draw(state, expand="long:1")


def test_an_array_operation_is_one_node():
    fs = Flowsheet()
    fs.minimize(
        fs.add(
            "long", block(lambda x: {"y": np.exp(x[1:]).sum() + x.max()}), x=fs.decision("x", np.ones(500))
        ).y
    )
    shown = texts(draw(fs, expand=["long"]))
    assert [shown.count(text) for text in ("pick", "exp", "sum", "maximum", "499 entries")] == [1, 1, 1, 1, 2]


def test_an_external_block_stays_a_box():
    fs = Flowsheet()
    fs.add("legacy", external(lambda x: {"y": x}, {"y": ()}), x=1.0)
    assert {"legacy", "(external code: it has no operations to show)"} <= set(
        texts(draw(fs, expand="legacy"))
    )


def test_the_criterion_opens_into_its_operations():
    fs = Flowsheet()
    cost = ceo.log(fs.add("tripler", scaled, x=fs.decision("x", 2.0), k=3).y)
    fs.minimize(7 * cost)
    state = Model(fs).simulate()
    assert "fs.minimize(7 * cost)" in texts(draw(state))
    shown = texts(draw(state, expand="criterion"))
    assert shown[shown.index("log") :][:3] == ["log", f"= {np.log(6):.4g}", "∂ 7"]


def test_an_ode_block_opens_into_its_right_hand_side():
    fs = Flowsheet()
    fs.add("run", ode(lambda t, y, k: -k * ceo.sin(y), [0, 1]), y0=fs.decision("y0", 1.0), k=2)
    assert {"the right-hand side", "sin", "dy/dt"} <= set(texts(draw(fs, expand="run")))


def test_a_followed_derivative_is_written_on_the_arrows():
    fs = Flowsheet()
    x = fs.decision("x", 2.0)
    fs.minimize(fs.add("up", scaled, x=x, k=3).y - fs.add("down", scaled, x=x, k=5).y)
    shown = texts(draw(Model(fs).simulate(), follow="x"))
    assert [shown.count(text) for text in ("+3", "-5", "-2")] == [2, 2, 1]


@pytest.mark.parametrize("count", [22, 100])
def test_many_decisions_make_no_strip(count):
    fs = Flowsheet()
    x = [fs.decision(f"a decision with a long name, {chr(0x100 + k)}", 1.0) for k in range(count)]
    parts = [fs.add(f"part {k}", scaled, x=sum(x[k::9]), k=x[k - 1]).y for k in range(9)]
    fs.minimize(sum(parts))
    width, height = size(draw(Model(fs).simulate()))
    assert width < 2500 and width < 2 * height < 8000


def test_wrong_arguments_are_named():
    with pytest.raises(ceo.InputError, match="Did you mean 'reactor'"):
        draw(williams_otto.flowsheet(), expand=["reacter"])
    with pytest.raises(ceo.InputError, match=r"\.state"):
        draw({"fun": 1})
    with pytest.raises(ceo.InputError, match=r"\.svg, \.png, \.dot or \.html"):
        draw(chain(1)).save("plant.pdf")
    with pytest.raises(ceo.InputError, match="'x' is a decision"):
        draw(chain(1), expand="x")


@pytest.mark.parametrize(("name", "head"), [("p.svg", b"<svg"), ("p.PNG", b"\x89PNG"), ("p.dot", b"digraph")])
def test_pictures_are_saved_with_no_graphviz_on_the_path(name, head, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    draw(chain(2)).save(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(head)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    target = tmp_path / "old.svg"
    target.write_text("old")
    with pytest.raises(DrawingError):
        Picture("digraph {").save(target)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ceo.InputError, match="No space left"):
        files.write_whole(target, "new")
    assert list(tmp_path.iterdir()) == [target] and target.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_a_saved_file_keeps_its_link_and_its_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    files.write_whole(link, "new")
    assert link.is_symlink() and target.read_text() == "new" and target.stat().st_mode & 0o777 == 0o600


def test_a_scenario_keeps_its_own_arithmetic():
    def plant(fs, k, x):
        return {"cost": 2 * fs.add("second", step, x=fs.add("first", scaled, x=x, k=k).y).y + x * x}

    fs = Flowsheet()
    fs.minimize(fs.repeat("case", plant, {"k": [1.0, 2.0]}, x=fs.decision("x", 1.0)).cost.sum())
    formulas = [box for box in BoxesAndLinks(graph_of(fs)).boxes if box.kind == "formula"]
    assert [box.scopes for box in formulas] == [(), ("case 0",), ("case 1",), ()]
