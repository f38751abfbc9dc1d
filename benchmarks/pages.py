"""The rows of the benchmarks as tables and a plot, in the manual and in this folder's page."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
BEGIN, END = "<!-- make bench writes from here -->", "<!-- to here -->"
HEADINGS = [
    "| Work | flowtape | Peer | Its figure | Ratio | Target | Note |",
    "|---|--:|---|--:|--:|--:|---|",
]
# The rows that stand in the manual: their names in the benchmarks, and their titles there.
HEADLINES = {
    "Cavett's four drums, 16 components": "Gradient of four flash drums with recycles, 16 components",
    "`units.column`, 4 components on 100 trays": "Gradient of `units.column`, 100 trays on Peng–Robinson",
    "TP flash, 16 components": "A flash of 16 components; ours with its gradient",
    "Converged gradient of 200 hand-written stages": "Gradient of a column of 200 hand-written stages",
    "Gradient of 10,000 explicit blocks": "Gradient of a train of 10,000 blocks",
    "Pellet of 100,000 cells": "Gradient of a catalyst pellet of 100,000 cells",
    "Batch-still gradient": "Gradient of a batch still, an ODE with an algebraic state",
    "Williams–Otto search": "Optimum of the Williams–Otto plant",
    "Diabatic column, 200 decisions": "Optimum of a column with 200 decisions",
    "Williams–Otto, 1,000 scenarios": "Optimum over 1,000 scenarios, each with a recycle",
    "A step of predictive control": "A step of predictive control",
    "`optimize hda`: cold": "`flowtape optimize hda`, the first time",
    "`optimize hda`: again": "`flowtape optimize hda`, again",
}


def figure(value, unit):
    """A measurement to three digits, in a unit that suits it."""
    if value is None:
        return ""
    if unit == "s":
        scale, unit = next(((s, u) for s, u in ((1, "s"), (1e3, "ms")) if value * s >= 1), (1e6, "µs"))
        value *= scale
    return f"{float(f'{value:.3g}'):,.10g} {unit}".strip()


def missed(row):
    """Whether a row falls short of its target."""
    return (
        row.target is not None and row.ratio is not None and (row.against or row.peer) / row.ours < row.target
    )


def line(row):
    """A row of the full table."""
    target = figure(row.target, "")
    if row.target is not None and row.against not in (None, row.peer):
        target += " over CasADi"
    if missed(row):
        target += " **missed**"
    ratio = "" if row.unit == "problems" else figure(row.ratio, "")
    cells = row.work, figure(row.ours, row.unit), row.peer_name, figure(row.peer, row.unit), ratio
    return f"| {' | '.join((*cells, target, row.note))} |"


def lines(subject, rows):
    """A subject's part of the full table."""
    return [f"| **{subject.capitalize()}** | | | | | | |", *map(line, rows)]


def headline(row):
    """A row of the manual's table. A command has no peer, and its note is its time in seconds."""
    if row.unit != "s":
        return f"| {HEADLINES[row.work]} | {row.note} | | | |"
    cells = HEADLINES[row.work], figure(row.ours, "s"), row.peer_name, figure(row.peer, "s")
    return f"| {' | '.join(cells)} | {float(f'{row.ratio:.2g}'):g} |"


def machine():
    """What the figures were measured on."""
    from ceo.llvm.jit import processor, vector_lanes

    peers = ", ".join(f"{name} {version(name)}" for name in ("casadi", "jax", "scipy", "thermopack"))
    return (
        f"Measured on {os.cpu_count()} virtual cores ({processor()[0]}, {vector_lanes()} lanes), "
        f"{platform.system()}, Python {platform.python_version()}, with {peers}."
    )


def plot(rows, path):
    """The ratios of these rows, and the four methods against the number of decisions."""
    from matplotlib.figure import Figure

    from benchmarks import methods

    picture = Figure(figsize=(11.5, 4.2), layout="constrained")
    left, right = picture.subplots(1, 2, width_ratios=(1, 1))
    titles = [HEADLINES[row.work].replace("`", "") for row in rows]
    colors = ["#3d85b8" if row.ratio >= 1 else "#d9822b" for row in rows]
    left.barh(titles, [row.ratio - 1 for row in rows], left=1, color=colors)
    left.axvline(1, color="black", linewidth=1)
    left.set(xscale="log", xlabel="times as fast as the best peer")
    ticks = [0.5, 1, 2, 5, 10, 20]
    left.set_xticks(ticks, map(str, ticks))
    left.minorticks_off()
    left.invert_yaxis()
    counts = methods.evaluations()
    for name in counts[10]:
        right.loglog(list(counts), [each[name] for each in counts.values()], "o-", label=name)
    right.set(xlabel="decisions", ylabel="block evaluations for one gradient")
    right.legend()
    picture.savefig(path, dpi=100)


def rewrite(page, table):
    """Put a table between the marks of a page."""
    before, rest = page.read_text(encoding="utf-8").split(BEGIN)
    text = "\n".join([before + BEGIN, machine(), "", *table, END + rest.split(END)[1]])
    page.write_text(text, encoding="utf-8")


def publish(results):
    """Write each row of a whole run once: a headline in the manual, and any other in this folder."""
    others, by_work = list(HEADINGS), {}
    for subject, rows in results.items():
        others += lines(subject, [row for row in rows if row.work not in HEADLINES])
        by_work |= {row.work: row for row in rows}
    rewrite(HERE / "README.md", others)
    chosen = [by_work[work] for work in HEADLINES]
    headings = ["| Work | flowtape | Peer | Its time | Ratio |", "|---|--:|---|--:|--:|"]
    rewrite(DOCS / "performance.md", [*headings, *map(headline, chosen)])
    plot([row for row in chosen if row.unit == "s"], DOCS / "performance.png")
