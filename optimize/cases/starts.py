"""Starts that are spread over a model's bounds."""

import numbers
from collections.abc import Iterator

import numpy as np

from adjoint import Model
from ceo.aliases import Floats
from ceo.errors import InputError
from optimize.core.logarithms import on_log_scale, positive_start

MOST_STARTS = 100_000
LOG_REACH = 1e3  # the factor to each side of a start on a log scale, where no bound says otherwise


def check_count(starts: int) -> None:
    """Refuse more starts than can be run."""
    if starts > MOST_STARTS:
        raise InputError(
            f"starts = {starts:,} is more than the limit of {MOST_STARTS:,}. Run fewer at a time."
        )


def latin_hypercubes(model: Model, x0: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Samples of so many rows each. Where a bound is missing they stay near `x0`."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed = {seed!r} is not usable. Give a whole number, 0 or more.")
    plant, is_log, x0 = model.compiled, on_log_scale(model), positive_start(model, x0)
    reach = 2 * np.maximum(abs(x0), 1.0)
    low = np.where(np.isfinite(plant.lower), plant.lower, x0 - reach)
    low = np.where(is_log & (low <= 0), x0 / LOG_REACH, low)
    high = np.where(np.isfinite(plant.upper), plant.upper, np.where(is_log, x0 * LOG_REACH, x0 + reach))
    wide = is_log | ((low > 0) & (high >= 1e3 * low))  # over several decades, each should get its share
    low[wide], high[wide] = np.log(low[wide]), np.log(high[wide])
    random = np.random.default_rng(seed)
    while True:
        strata = random.permuted(np.tile(np.arange(count), (x0.size, 1)), axis=1).T
        rows = low + (high - low) * (strata + random.random(strata.shape)) / count
        rows[:, wide] = np.exp(rows[:, wide])
        rows[:, plant.integer_places] = np.round(rows[:, plant.integer_places])
        yield rows
