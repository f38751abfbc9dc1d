"""Pictures by which to check a property model before trusting it. Each is a figure of matplotlib's."""

from collections.abc import Callable
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from blocks.graph.stream import Stream
from blocks.thermo.data.standard_state import ATMOSPHERE
from blocks.thermo.flash import flash_tp, flash_vf
from blocks.thermo.model import PropertyModel
from ceo import InputError, where
from ceo.aliases import Floats, Scalar, Vector
from ceo.kernels.evaluator import Evaluator
from ceo.recording.recorder import record
from ceo.tape.foreign import in_si

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BUBBLE, _DEW, _LIQUIDS = "#1f6fb2", "#c8502d", "#4a8a3c"
_P_RANGE = (1e4, 1e8)  # Pa, of an envelope
_COLD_STARTS = np.arange(100.0, 600.0, 10.0)  # K, of an envelope
_LOW_PRESSURE = 2e6  # Pa; an envelope ends here on a model with an ideal vapour, which has no critical point


def at_many_points(function: Callable[..., Vector], count: int) -> Callable[..., Floats]:
    """A function of `count` scalars, for arrays of them. The result has a row for each output."""
    evaluator = Evaluator(record(function, [()] * count, "a phase diagram")[0])
    return lambda *columns: evaluator(np.array(np.broadcast_arrays(*columns), float).reshape(count, -1))


def _axes(thermo: PropertyModel, title: str, **labels: object) -> tuple["Figure", "Axes"]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.0, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.set(title=f"{title} ({type(thermo).__name__})", **labels)
    axes.grid(alpha=0.25)
    return figure, axes


def _check(thermo: PropertyModel) -> None:
    given = type(thermo).__name__
    if isinstance(thermo, PropertyModel):
        if not thermo.variables_inside():
            return
        given += " with decisions"
    raise InputError(
        f"A diagram needs a property model whose constants are numbers, not {given}. Make one with the "
        "values to draw."
    )


class _Binary:
    """Two of a model's components at one pressure."""

    def __init__(self, thermo: PropertyModel, first: str, second: str, P: float) -> None:
        _check(thermo)
        self.thermo, self.P = thermo, float(in_si(P, "Pa"))
        places = [thermo.index(first), thermo.index(second)]
        if places[0] == places[1] or not 0 < self.P < np.inf:
            raise InputError(
                f"{first!r} and {second!r} at P = {P} have no diagram. Give two components, and P in Pa."
            )
        self.place, self._ends = places[0], np.eye(len(thermo.components))[places]
        self.name = thermo.names[self.place]
        self.title = f"{self.name} and {thermo.names[places[1]]} at {self.P / 1e5:.4g} bar"
        # The points lie closer at the ends, where the curves are steep.
        self.x = (1 - np.cos(np.linspace(0, np.pi, 161))) / 2
        self.saturated = at_many_points(self._saturated, 2)
        self.bubble, self.y, self.second_liquid = self.saturated(self.x, 0.0)
        if np.isnan(self.bubble).all():
            raise InputError(f"No mixture of {self.title} boils. Lower the pressure.")

    def mixture(self, share: Scalar) -> Vector:
        return share * self._ends[0] + (1 - share) * self._ends[1]

    def _saturated(self, share: Scalar, vapor: Scalar) -> Vector:
        found = flash_vf(self.thermo, self.mixture(share), vapor, P=self.P)
        second = found.liquids[1].fraction if len(found.liquids) > 1 else 0.0
        return where(found.converged, [found.T, found.y[self.place], second], np.nan)

    def liquids(self, share: Scalar, T: Scalar) -> Vector:
        found = flash_tp(self.thermo, self.mixture(share), T, self.P)
        both = found.converged & (found.liquids[-1].fraction > 0)
        return where(both, [liquid.x[self.place] for liquid in found.liquids], np.nan)


def plot_txy(thermo: PropertyModel, first: str, second: str, P: float = ATMOSPHERE) -> "Figure":
    """The bubble and dew temperatures of a pair at P, with the range in which its liquid splits."""
    pair = _Binary(thermo, first, second, P)
    figure, axes = _axes(
        thermo, pair.title, xlabel=f"mole fraction of {pair.name}", ylabel="T, K", xlim=(0, 1)
    )
    x = np.union1d(pair.x, pair.y[pair.second_liquid > 0][:1])  # with the corner at a heteroazeotrope
    axes.plot(pair.x, pair.bubble, color=_BUBBLE, label="bubble point")
    axes.plot(x, pair.saturated(x, 1.0)[0], color=_DEW, label="dew point")
    if (splits := pair.second_liquid > 0).any():
        T = pair.bubble[splits].min() - np.linspace(
            1e-3, 0.4 * np.ptp(pair.bubble[np.isfinite(pair.bubble)]), 20
        )
        sides = np.sort(at_many_points(pair.liquids, 2)(np.mean(pair.x[splits][[0, -1]]), T), axis=0)
        axes.fill_betweenx(T, *sides, color=_LIQUIDS, alpha=0.2, label="two liquids")
    axes.legend()
    return figure


def plot_xy(thermo: PropertyModel, first: str, second: str, P: float = ATMOSPHERE) -> "Figure":
    """The vapour over each boiling liquid of a pair at P. It is level where the liquid is two."""
    pair = _Binary(thermo, first, second, P)
    labels = {"xlabel": f"{pair.name} in the liquid", "ylabel": f"{pair.name} in the vapour"}
    figure, axes = _axes(thermo, pair.title, xlim=(0, 1), ylim=(0, 1), aspect="equal", **labels)
    axes.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    axes.plot(pair.x, pair.y, color=_BUBBLE)
    return figure


def _upper_boundary(thermo: PropertyModel, z: Floats, T: Floats, dew: Floats) -> tuple[Floats, Floats]:
    """The highest P with vapour and liquid, by bisection from the dew point; and its vapour fraction."""
    fraction = at_many_points(lambda T, P: [flash_tp(thermo, z, T, P).vapor_fraction], 2)
    low, high, last = dew, np.full(len(T), _P_RANGE[1]), np.zeros(len(T))
    for _ in range(22):
        middle = np.sqrt(low * high)
        (share,) = fraction(T, middle)
        both = (share > 0) & (share < 1)
        low, high = np.where(both, middle, low), np.where(both, high, middle)
        last = np.where(both, share, last)
    return np.where(high < _P_RANGE[1], low, np.nan), last


def plot_envelope(thermo: PropertyModel, flows: Vector) -> "Figure":
    """The bubble and dew lines of a mixture, in T and P. `flows` are as for `thermo.stream`, or a Stream."""
    _check(thermo)
    amounts = thermo.stream(flows.flows if isinstance(flows, Stream) else flows, 300.0, 1e5).flows
    if amounts.dtype == object or not (amounts.min() >= 0 and 0 < amounts.sum() < np.inf):
        raise InputError(f"The flows are {amounts}. Give numbers, none negative and not all zero.")
    z = amounts / amounts.sum()

    def dew_pressure(T: Scalar) -> Vector:
        found = flash_vf(thermo, z, 1.0, T=T)
        return [where(found.converged, found.P, np.nan)]

    dew_at = at_many_points(dew_pressure, 1)
    no_critical_point = type(thermo).log_density_ratio is PropertyModel.log_density_ratio
    highest = _LOW_PRESSURE if no_critical_point else _P_RANGE[1]
    with np.errstate(all="ignore"):
        boils = (z @ np.exp(thermo.estimate_log_k(T, _P_RANGE[0])) > 1 for T in _COLD_STARTS)
        coldest = next(compress(_COLD_STARTS, boils), _COLD_STARTS[-1])
    hottest, step = coldest, 64.0
    while step > 0.01 and hottest < 1500:  # up to the cricondentherm
        if dew_at(hottest + step)[0, 0] < highest:
            hottest += step
        else:
            step /= 2
    T = hottest - (hottest - coldest) * np.linspace(1, 0, 120) ** 1.5
    (dew,) = dew_at(T)
    if np.isnan(dew).all() or hottest == coldest:
        raise InputError(f"No dew point of {z} was found above {coldest:.4g} K. Check the property model.")
    upper, share = _upper_boundary(thermo, z, T, dew)
    retrograde = share > 0.5
    retrograde[:-1] |= retrograde[1:]  # so that the two lines meet
    closed = highest == _P_RANGE[1]
    figure, axes = _axes(thermo, "Phase envelope", xlabel="T, K", ylabel="P, bar")
    axes.plot(T, np.where(share > 0.5, np.nan, upper) / 1e5, color=_BUBBLE, label="bubble point")
    back = np.where(retrograde & closed, upper, np.nan)[::-1]
    axes.plot(np.append(T, T[::-1]), np.append(dew, back) / 1e5, color=_DEW, label="dew point")
    axes.set_ylim(0, None if closed else highest / 1e5)
    axes.legend()
    return figure
