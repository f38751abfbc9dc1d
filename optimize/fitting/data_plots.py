"""The plots of a fit: the data beside the model."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from blocks.display.plots import BLACK, BLUE, COLOURS, Line, Plot, PlotAxis
from blocks.process.glossary import Term
from ceo.aliases import Floats

MOST_PLOTS = 12
ByPort = Sequence[dict[str, Floats]]  # for each experiment


def _columns(terms: list[Term], count: int) -> list[Term]:
    """Those of so many columns, whose rows may be a port's own, other times, or replicates."""
    first = [terms[k % len(terms)] for k in range(count)]
    is_mixed = any(term.unit != first[k % count].unit for k, term in enumerate(terms))
    return [
        Term(
            term.name,
            term.title.rpartition(": ")[2] if term.title != term.name else f"column {k}",
            term.label,
            "" if is_mixed else term.unit,
        )
        for k, term in enumerate(first)
    ]


def _by_unit(terms: Sequence[Term]) -> dict[str, list[int]]:
    return {
        unit: [k for k, term in enumerate(terms) if term.unit == unit] for unit in (t.unit for t in terms)
    }


def _curves(
    title: str, data: Floats, model: Floats, times: Floats | None, terms: list[Term]
) -> Iterator[Plot]:
    """Against the time or the row. `terms` are those of the columns."""
    across = np.arange(len(data)) if times is None else times
    along, order = PlotAxis("row", whole=True) if times is None else PlotAxis("time"), np.argsort(across)
    data, model = data.reshape(len(data), -1), model.reshape(len(data), -1)
    for unit, columns in _by_unit(terms).items():
        lines, is_named = [], 1 < len(terms) <= len(COLOURS)
        for k in columns:
            colour, label = COLOURS[k % len(COLOURS)], terms[k].title if is_named else ""
            lines.append(Line(across, data[:, k], "", "points", colour))
            lines.append(
                Line(across[order], model[order, k], label, "line" if np.ptp(across) else "points", colour)
            )
        yield Plot(f"{title}: data (points) and fit", along, PlotAxis(terms[0].label or "value", unit), lines)


def _parity(port: str, unit: str, data: Floats, model: Floats) -> Plot:
    shown = model[np.isfinite(data + model)]
    ends = [shown.min(), shown.max()] if shown.size else []
    lines = [Line(ends, ends, "", "dotted", BLACK), Line(model, data, "", "points", BLUE)]
    return Plot(f"{port}: data against fit", PlotAxis("fitted", unit), PlotAxis("observed", unit), lines)


def data_plots(
    observed: ByPort,
    fitted: ByPort,
    times: Sequence[Floats | None],
    terms_of: Callable[[int, str], list[Term]],
) -> list[Plot]:
    """One for each series. Single values, replicates and too many series are set against their fit.

    `terms_of` gives those of a port's entries, in the experiment of that index.
    """
    crowded = sum(map(len, observed)) > MOST_PLOTS
    plots = list[Plot]()
    pairs: dict[tuple[str, str], list[Floats]] = {}
    for index, (own, model, own_times) in enumerate(zip(observed, fitted, times, strict=True)):
        for port, data in own.items():
            has_rows = own_times is not None or (data.ndim and (model[port] != model[port][0]).any())
            terms = _columns(terms_of(index, port), data[0].size if has_rows else data.size)
            if has_rows and not crowded:
                title = f"{port}, experiment {index + 1}" if len(observed) > 1 else port
                plots += _curves(title, data, model[port], own_times, terms)
            else:
                both = np.reshape([data, model[port]], (2, -1, len(terms)))
                for unit, columns in _by_unit(terms).items():
                    pairs.setdefault((port, unit), []).append(both[:, :, columns].reshape(2, -1))
    plots += [_parity(*key, *np.hstack(parts)) for key, parts in pairs.items()]
    return plots[:MOST_PLOTS]
