"""The assumptions by which equipment is sized and priced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import ceo
from blocks.design.guards import one_number
from blocks.design.modules import MODULES, CostModule
from blocks.design.utilities import UTILITIES, Utility, checked_utilities
from ceo.aliases import Scalar
from ceo.errors import InputError, suggestion

# The options that are numbers, with their units. Each must be above zero, unless it `_MAY_BE_ZERO`.
_UNITS = dict.fromkeys(("flooding", "drum_flooding", "tray_efficiency", "count", "capital"), "dimensionless")
_UNITS |= dict.fromkeys(("U", "gas_film", "liquid_film", "boiling_film"), "W/m**2/K")
_UNITS |= dict.fromkeys(("holdup", "settling_time", "liquid_residence", "gas_residence"), "s")
_UNITS |= {"approach": "K", "spacing": "m", "end_space": "m", "extractor_load": "m/s"}
_BEST_TRAY = 1.5  # a wide tray can do more than an ideal stage, but not much more
_MAY_BE_ZERO = ("count", "capital", "end_space")


@dataclass(frozen=True)
class CostBasis:
    """The options of `costs` that may differ from item to item. The figures are usual ones, from memory."""

    material: str | Scalar = "CS"
    modules: Mapping[str, CostModule] = field(default_factory=lambda: MODULES)
    kind: str | CostModule | None = None  # in place of the module that the equipment suggests
    count: Scalar = 1.0  # how many are installed, each of the full size
    capital: Scalar = None  # $: a bare-module cost that stands for the correlation's
    utilities: Sequence[Utility] = UTILITIES
    approach: Scalar = 5.0  # K, between a utility and the process
    U: Scalar = None  # W/(m2 K), overall. By default it follows from the films on both sides
    gas_film: Scalar = 200.0  # W/(m2 K), with fouling
    liquid_film: Scalar = 1000.0
    boiling_film: Scalar = 1500.0  # for condensing too
    spacing: Scalar = 0.61  # m, of trays
    end_space: Scalar = 3.0  # m, above and below a column's trays together
    flooding: Scalar = 0.8
    tray_efficiency: Scalar = 1.0  # a column's trays over those that are built
    extractor_load: Scalar = 0.01  # m/s, of both liquids together
    drum_flooding: Scalar = 0.75
    holdup: Scalar = 300.0  # s of liquid in a drum
    settling_time: Scalar = 1200.0  # s in a decanter
    liquid_residence: Scalar = 1800.0  # s in a reactor that states no volume
    gas_residence: Scalar = 10.0

    def changed(self, options: object, where: str) -> "CostBasis":
        """With a user's options, once they are checked. `where` says who gave them."""
        if not isinstance(options, Mapping):
            raise InputError(f"{where} is {options!r}. Give a dict of options, such as {{'material': 'SS'}}.")
        known, changes = [each.name for each in fields(self)], dict[str, Any](options)
        for name, value in options.items():
            if name not in known:
                raise InputError(f"{where} has no option {name!r}. {suggestion(name, known)}")
            if name in _UNITS:
                changes[name] = positive(name, value, _UNITS[name], may_be_zero=name in _MAY_BE_ZERO)
        if not isinstance(share := changes.get("tray_efficiency", 1.0), ceo.Var) and share > _BEST_TRAY:
            raise InputError(f"tray_efficiency = {share:g} is too high. Give a share, such as 0.7 for 70 %.")
        if "utilities" in options:
            changes["utilities"] = checked_utilities(options["utilities"])
        if "modules" in options:
            changes["modules"] = {**self.modules, **_checked_modules(options["modules"])}
        return replace(self, **changes)

    def _numbers(self) -> dict[str, Scalar]:
        options = {name: getattr(self, name) for name in _UNITS}
        return options | {f"U of {each.name}": each.U for each in self.utilities}

    def variables(self, besides: "CostBasis") -> dict[str, Scalar]:
        """The options whose sign can be checked only at a solution, but for those of another basis."""
        known = besides._numbers()
        return {
            name: value
            for name, value in self._numbers().items()
            if isinstance(value, ceo.Var) and value is not known.get(name)
        }


def positive(name: str, value: object, unit: str = "dimensionless", *, may_be_zero: bool = False) -> Scalar:
    """One variable, or one number in SI units that is above zero."""
    found = one_number(name, value, unit)
    if not isinstance(found, ceo.Var) and (found < 0 or (found == 0 and not may_be_zero)):
        raise InputError(f"{name} = {found:g} must be {'zero or more' if may_be_zero else 'above zero'}.")
    return found


def _checked_modules(modules: object) -> Mapping[str, CostModule]:
    if not isinstance(modules, Mapping) or not all(isinstance(each, CostModule) for each in modules.values()):
        raise InputError(
            f"modules is {modules!r}. Give correlations by their kinds, as in "
            "{'pump': MODULES['pump']._replace(K=(3.4, 0.05, 0.15))}."
        )
    return modules
