"""The coordinator as first published: prices -= step * inverse(dR/dprices) @ R, instant by instant.

There is no proximal term. Each instant has its own small matrix, from differences: one price is moved at all
instants together, and every subsystem is solved again.
"""

from collections.abc import Iterator

import numpy as np

from optimize.decomposition.market import Market, Refusal, Round
from optimize.decomposition.newton import Standing
from optimize.decomposition.streams import Layout
from optimize.problem import Stop
from optimize.result import Array, Status

PATIENCE = 5  # updates without a new least mismatch
REMEDY = 'Use the default method, "newton", whose proximal term and full matrix are made for this.'


def _ask(market: Market, prices: Array, near: Round | None) -> Round:
    try:
        return market.ask(prices, np.zeros(prices.size), np.zeros(prices.size), near)
    except Refusal as refusal:
        why = (
            "With prices alone a subsystem's problem is a saddle: it gains by buying ever more, or less."
            if refusal.saddle
            else "With prices alone a subsystem's problem may be a saddle or a plane, with no minimum."
        )
        raise Stop(Status.STALLED, f"The original method fails. {why} {REMEDY} {refusal}") from None


def original_rounds(
    market: Market, layout: Layout, prices: Array, sizes: Array, stakes: Array, step: float
) -> Iterator[Standing]:
    """The first round and each one after a price update, for as long as the caller asks."""
    here, least, idle = _ask(market, prices, None), np.inf, 0
    while True:
        mismatch = float(abs(here.mismatch / sizes).max())
        yield Standing(here, mismatch, 0.0)
        least, idle = (mismatch, 0) if mismatch < least else (least, idle + 1)
        if idle >= PATIENCE:
            raise Stop(
                Status.STALLED,
                f"The original method fails: the mismatch has not fallen in {PATIENCE} updates. Either a "
                "subsystem jumps between optima, as it does when the plant's optimum is a saddle of its "
                "problem, or a price acts on other instants too much for one matrix an instant. "
                f"Try a smaller step. {REMEDY}",
            )
        slopes = {}
        for channel in np.unique(layout.channel).tolist():
            moved = layout.channel == channel
            change = 1e-4 * max(abs(here.prices[moved]).max(), (stakes / sizes)[moved].max())
            shift = change * moved * layout.duration / layout.duration[moved].mean()
            slopes[channel] = _ask(market, here.prices + shift, here).mismatch - here.mismatch, shift
        update = np.zeros(prices.size)
        for instant in np.unique(layout.instant):
            (links,) = np.nonzero(layout.instant == instant)
            pairs = [(slopes[layout.channel[link]], link) for link in links]
            matrix = np.column_stack([response[links] / shift[link] for (response, shift), link in pairs])
            if np.linalg.cond(matrix * (stakes / sizes)[links] / sizes[links, None]) > 1e10:
                raise Stop(
                    Status.STALLED,
                    f"The original method fails: around {layout.labels[links[0]]!r} the mismatch does not "
                    "answer to the prices, so its matrix is singular. With prices alone a subsystem's "
                    f"problem is often a saddle or a plane, and its optimum rests on its bounds. {REMEDY}",
                )
            update[links] = np.linalg.solve(matrix, here.mismatch[links])
        here = _ask(market, here.prices - step * update, here)
