"""What can be specified of a column. The blocks, the starter and the outputs all read this one table."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import ceo
from blocks.graph.errors import FlowsheetError
from ceo.aliases import Scalar, Vector

SHARPEST = 1e-10  # the least impurity that a product rate can fix, as a share of the smaller product
TEMPERATURE_WEIGHT = 100.0  # to a starter, one per cent of a temperature is like a factor of e in a ratio


class Ends(NamedTuple):
    """What happens at the two ends of a column, for one mole of feed."""

    distillate: Vector  # component flows
    bottoms: Vector
    reflux: Scalar
    boilup: Scalar
    condenser_duty: Scalar  # heat removed
    reboiler_duty: Scalar  # heat added
    sides: Vector  # the component flows of all side draws, and of a vent
    top_T: Scalar
    bottom_T: Scalar
    made: Scalar = 0.0  # the moles that reactions add


class Keys(NamedTuple):
    """For each component, 1 if it counts as the light or the heavy key, else 0."""

    light: Vector
    heavy: Vector
    masses: Vector = 1.0  # molar


class Cut(NamedTuple):
    """A distillate rate, as the components that go `overhead` in a perfect split, and the `excess` over them.

    If both products are very pure, the rate itself no longer tells where in the column the components part:
    the impurities that do are lost in its rounding. This form of the same equation keeps their digits. Below
    the `least` impurity the slopes are lost too, so the distillate is then moved by that much, either way.
    """

    overhead: Vector
    excess: Scalar
    least: Scalar

    @classmethod
    def unpacked(cls, flat: Vector) -> "Cut":
        """The cut that `np.hstack` has made one array of."""
        return cls(flat[:-2], flat[-2], flat[-1])

    @classmethod
    def nearest(cls, z: Vector, volatility: Vector, top: Scalar) -> "Cut":
        """The perfect split of the feed z that comes nearest to the distillate fraction `top`."""
        lighter = ceo.where(volatility[None, :] > volatility[:, None], z[None, :], 0.0).sum(axis=1)
        return cls.beside(z, ceo.where(lighter + z / 2 < top, 1.0, 0.0), top)

    @classmethod
    def beside(cls, z: Vector, overhead: Vector, top: Scalar) -> "Cut":
        """The distillate fraction `top`, measured from a given perfect split."""
        return cls(overhead, top - overhead @ z, SHARPEST * ceo.minimum(top, 1 - top))

    def terms(self, ends: Ends) -> tuple[Scalar, Scalar]:
        """Two positive amounts that are equal at the wanted rate."""
        gained, lost = ends.distillate @ (self.overhead == 0), (ends.bottoms + ends.sides) @ self.overhead
        wanted = ceo.where(self.excess > 0, self.excess, 0.0)
        return gained + (wanted - self.excess), lost + wanted


class Quantity(NamedTuple):
    """A quantity made of two `terms` (a, b): a / (a + b) if it is a share, else a / b.

    An `extensive` one is that times the feed rate. The starter needs terms that are linear in the ends.
    """

    kind: Literal["share", "ratio", "duty", "temperature"]
    terms: Callable[[Ends, Keys], tuple[Scalar, Scalar]]
    extensive: bool = False
    key: str | None = None
    needs: Literal["condenser", "reboiler", None] = None
    by_mass: bool = False

    def value(self, ends: Ends, keys: Keys) -> Scalar:
        """The quantity for one mole of feed."""
        a, b = self.terms(ends, keys)
        whole = a + b if self.kind == "share" else b
        return a / ceo.where(whole > 0, whole, 1.0)

    def residual(self, ends: Ends, keys: Keys, target: Scalar) -> Scalar:
        """The quantity less its target. It is a quotient, or a column with no flows would make it zero."""
        a, b = self.terms(ends, keys)
        return (a * (1 - target) - b * target) / (a + b) if self.kind == "share" else a / b - target


def _top(ends: Ends) -> Scalar:
    return ends.distillate.sum()


def _bottom(ends: Ends) -> Scalar:
    return ends.bottoms.sum()


def _feed(ends: Ends) -> Scalar:
    return _top(ends) + _bottom(ends) + ends.sides.sum() - ends.made


def _purity(flows: Vector, key: Vector) -> tuple[Scalar, Scalar]:
    return flows @ key, flows @ (1 - key)


def _recovery(flows: Vector, lost: Vector, key: Vector) -> tuple[Scalar, Scalar]:
    return flows @ key, lost @ key


def _not_top(ends: Ends) -> Vector:
    return ends.bottoms + ends.sides


def _not_bottom(ends: Ends) -> Vector:
    return ends.distillate + ends.sides


QUANTITIES = {
    "reflux_ratio": Quantity("ratio", lambda e, _: (e.reflux, _top(e)), needs="condenser"),
    "boilup_ratio": Quantity("ratio", lambda e, _: (e.boilup, _bottom(e)), needs="reboiler"),
    "reflux": Quantity("ratio", lambda e, _: (e.reflux, _feed(e)), True, needs="condenser"),
    "boilup": Quantity("ratio", lambda e, _: (e.boilup, _feed(e)), True, needs="reboiler"),
    "distillate_rate": Quantity("share", lambda e, _: (_top(e), _not_top(e).sum() - e.made), True),
    "bottoms_rate": Quantity("share", lambda e, _: (_bottom(e), _not_bottom(e).sum() - e.made), True),
    "distillate_fraction": Quantity("share", lambda e, _: (_top(e), _not_top(e).sum() - e.made)),
    "condenser_duty": Quantity("duty", lambda e, _: (e.condenser_duty, _feed(e)), True, needs="condenser"),
    "reboiler_duty": Quantity("duty", lambda e, _: (e.reboiler_duty, _feed(e)), True, needs="reboiler"),
    "distillate_purity": Quantity("share", lambda e, k: _purity(e.distillate, k.light), key="light"),
    "bottoms_purity": Quantity("share", lambda e, k: _purity(e.bottoms, k.heavy), key="heavy"),
    "distillate_mass_purity": Quantity(
        "share", lambda e, k: _purity(e.distillate * k.masses, k.light), key="light", by_mass=True
    ),
    "bottoms_mass_purity": Quantity(
        "share", lambda e, k: _purity(e.bottoms * k.masses, k.heavy), key="heavy", by_mass=True
    ),
    "light_recovery": Quantity(
        "share", lambda e, k: _recovery(e.distillate, _not_top(e), k.light), key="light"
    ),
    "heavy_recovery": Quantity(
        "share", lambda e, k: _recovery(e.bottoms, _not_bottom(e), k.heavy), key="heavy"
    ),
    "top_T": Quantity("temperature", lambda e, _: (e.top_T, 1.0)),
    "bottom_T": Quantity("temperature", lambda e, _: (e.bottom_T, 1.0)),
}
PRODUCT_RATES = ("distillate_rate", "bottoms_rate", "distillate_fraction")


def distillate_fraction(names: tuple[str, ...], targets: Vector, drawn: Scalar) -> Scalar:
    """The share of the feed that the specifications send to the distillate, or None if they do not say."""
    for name, target in zip(names, targets, strict=True):
        if name in PRODUCT_RATES:
            return 1 - drawn - target if name == "bottoms_rate" else target
    return None


def quoted(names: Iterable[str], values: Iterable[float], rate: float) -> str:
    """Specifications as the user would give them, from their values for one mole of a feed of this `rate`."""
    terms = [
        f"{name} = {value * rate if QUANTITIES[name].extensive else value:.8g}"
        for name, value in zip(names, values, strict=True)
    ]
    return " and ".join(terms) or "these feeds"


def available(heated: tuple[bool, bool]) -> list[str]:
    """The quantities of a column that has, or has not, a condenser and a reboiler."""
    has = {None: True, "condenser": heated[0], "reboiler": heated[1]}
    return [name for name, quantity in QUANTITIES.items() if has[quantity.needs]]


def check_specifications(
    names: tuple[str, ...], keys: Keys, heated: tuple[bool, bool], free: tuple[bool, bool]
) -> None:
    """Refuse specifications that cannot fix a column, whatever their values. Each `free` end takes one."""
    for name in names:
        if name not in available(heated):
            raise FlowsheetError(
                f"{name} is given, but the column has no {QUANTITIES[name].needs}. Leave it out."
            )
    if len(names) != sum(free):
        ends = "a decanter" if heated[0] else "no condenser", "no reboiler"
        lacks = " and ".join(end for end, is_free in zip(ends, free, strict=True) if not is_free)
        count = ("no specification", "one specification", "two specifications")[sum(free)]
        remedy = (
            f"Choose {count.split()[0]} of: {', '.join(available(heated))}"
            if any(free)
            else "Vary a feed instead"
        )
        column = f"A column with {lacks}" if lacks else "A column"
        given = f"{len(names)} ({', '.join(names)})" if names else "0"
        raise FlowsheetError(f"{column} takes {count}, but is given {given}. {remedy}.")
    if len(names) == 2 and all(name in PRODUCT_RATES for name in names):
        raise FlowsheetError(
            f"{names[0]} and {names[1]} say the same thing, since the products add up to the feed. "
            "Replace one, with reflux_ratio for instance."
        )
    for name in names:
        key = QUANTITIES[name].key
        if key is not None and getattr(keys, key) is None:
            raise FlowsheetError(f"{name} refers to the {key} key. Name that component with `{key}_key=`.")
