"""The scale on which a decision is searched."""

import numpy as np

from blocks.graph.errors import FlowsheetError
from blocks.graph.wiring import Bounded


def on_scale(name: str, entry: Bounded, scale: object) -> Bounded:
    """The declaration of a decision, checked for the scale that it asks for."""
    if not isinstance(scale, str) or scale not in ("linear", "log"):
        raise FlowsheetError(f"The decision {name!r} has scale = {scale!r}. Give 'linear' or 'log'.")
    if scale == "linear":
        return entry
    reaches_below = np.isfinite(entry.lower) & (entry.lower < 0)
    if (unfit := (entry.value <= 0) | (entry.upper <= 0) | reaches_below).any():
        k = int(unfit.argmax())
        raise FlowsheetError(
            f"The decision {entry.form.label(name, k)!r} is on a log scale, so it must be positive, but it "
            f"starts at {entry.value[k]:g} with lower = {entry.lower[k]:g}, upper = {entry.upper[k]:g}. "
            "Give a positive value and no negative bound, or leave out `scale`."
        )
    return entry._replace(lower=np.maximum(entry.lower, 0.0), log=True)
