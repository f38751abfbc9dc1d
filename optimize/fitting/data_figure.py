"""The picture of a fit: the data beside the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ceo.aliases import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 12
ByPort = Sequence[dict[str, Floats]]  # for each experiment
_CIRCLES: dict[str, Any] = {"marker": "o", "linestyle": "", "markersize": 4, "fillstyle": "none"}


def _curves(panel: Axes, data: Floats, model: Floats, times: Floats | None) -> None:
    """Against the time or the row."""
    across = np.arange(len(data)) if times is None else times
    order = np.argsort(across)
    panel.plot(across, data.reshape(len(data), -1), **_CIRCLES)
    panel.set_prop_cycle(None)
    panel.plot(across[order], model.reshape(len(data), -1)[order], "-" if np.ptp(across) else "x")
    panel.set_xlabel("row" if times is None else "time")


def _parity(panel: Axes, data: Floats, model: Floats) -> None:
    panel.plot(model, data, **_CIRCLES)
    if (shown := model[np.isfinite(data + model)]).size:
        panel.axline((shown[0], shown[0]), slope=1, color="0.5", linewidth=1)
    panel.set(xlabel="fitted", ylabel="observed")


def data_figure(observed: ByPort, fitted: ByPort, times: Sequence[Floats | None]) -> Figure:
    """A panel for each series. Single values, replicates and too many series are set against their fit."""
    from matplotlib.figure import Figure

    crowded = sum(map(len, observed)) > MOST_PANELS
    curves = []
    pairs: dict[str, list[Floats]] = {}
    for number, (own, model, own_times) in enumerate(zip(observed, fitted, times, strict=True), 1):
        for port, data in own.items():
            has_rows = own_times is not None or (data.ndim and (model[port] != model[port][0]).any())
            if crowded or not has_rows:
                pairs.setdefault(port, []).append(np.array([data.ravel(), model[port].ravel()]))
            else:
                title = f"{port}, experiment {number}" if len(observed) > 1 else port
                curves.append((title, data, model[port], own_times))
    titles = [*(title for title, *_ in curves), *pairs][:MOST_PANELS]
    across = min(len(titles), 3)
    down = math.ceil(len(titles) / across)
    figure = Figure(figsize=(1 + 4 * across, 0.4 + 3 * down), layout="constrained")
    for place, title in enumerate(titles):
        panel = figure.add_subplot(down, across, place + 1)
        if place < len(curves):
            _curves(panel, *curves[place][1:])
        else:
            _parity(panel, *np.hstack(pairs[title]))
        panel.set_title(title.replace("$", r"\$"))
        panel.grid(alpha=0.3)
    figure.suptitle("Data (circles) and fit")
    return figure
