"""Modified UNIFAC (Dortmund): Weidlich and Gmehling, Ind. Eng. Chem. Res. 26, 1987, the table of 2016."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import ceo
from blocks.thermo.activity import Raoult
from blocks.thermo.component import Component, MissingProperty
from blocks.thermo.data.pairs import group_interaction, groups_of, subgroups
from blocks.thermo.data.ranking import ESTIMATED
from blocks.thermo.data.standard_state import R
from blocks.thermo.henry import Gases
from blocks.thermo.model import vector
from ceo.aliases import Matrix, Scalar, Vector
from ceo.errors import InputError
from ceo.recording.recorder import once_on_a_tape
from ceo.tape.products import dot


def _groups(component: Component) -> dict[int, Any]:
    groups = component.groups or (component.cas and groups_of(component.cas))
    if not groups:
        raise MissingProperty(
            f"UNIFAC has no groups for {component.name!r}. Give them as `groups={{subgroup: count}}` of its "
            "Component, or name it in `henry` if it is a gas."
        )
    if unknown := groups.keys() - subgroups().keys():
        number = min(unknown)
        raise InputError(
            f"{component.name!r} has the subgroup {number}, which modified UNIFAC lacks. Use DDBST's numbers."
        )
    return dict(groups)


class UNIFAC(Raoult):
    """A liquid whose activity coefficients are predicted from the groups in its molecules."""

    def __init__(self, components: Iterable[str | Component], henry: Gases = ()) -> None:
        super().__init__(components, henry)
        own = {k: _groups(self.components[k]) for k in self.solvents}
        numbers = sorted({number for groups in own.values() for number in groups})
        _, mains, volumes, areas = map(
            np.array, zip(*(subgroups()[number] for number in numbers), strict=True)
        )
        # A gas has no share of the liquid here, so any groups will do for it.
        counts = vector(
            [
                [own.get(k, own[self.solvents[0]]).get(number, 0) for number in numbers]
                for k in range(len(self.components))
            ]
        )
        kinds = sorted(set(mains.tolist()))
        self.r, self.q = counts @ volumes, counts @ areas
        # Of each main group in each molecule.
        self.areas = counts @ (areas[:, None] * (mains[:, None] == kinds))
        self.interactions = np.array(
            [[self._interaction(m, n, own) for n in kinds] for m in kinds]
        ).transpose(2, 0, 1)
        pairs = [(i, j) for i in own for j in own if i < j]
        self.pair_sources = {
            **self.pair_sources,
            **dict.fromkeys(pairs, f"{ESTIMATED} by UNIFAC (Dortmund, 2016)"),
        }

    def _interaction(self, first: int, second: int, own: dict[int, dict[int, Any]]) -> tuple[float, ...]:
        if (found := group_interaction(first, second)) is None:
            holders = (
                next(
                    f"{subgroups()[n][0]} of {self.names[k]!r}"
                    for k in own
                    for n in own[k]
                    if subgroups()[n][1] == main
                )
                for main in (first, second)
            )
            raise MissingProperty(
                f"UNIFAC has no parameters between {' and '.join(holders)}. Use NRTL, and give the pair."
            )
        return found

    @once_on_a_tape
    def _psi(self, T: Scalar) -> tuple[Matrix, Matrix, Vector]:
        """Psi between the main groups, the slope of ln Psi, and each pure liquid's residual term."""
        a, b, c = self.interactions
        psi = ceo.exp(-(a / T + b + c * T))
        pure = vector(dot(own, _log_group_gamma(psi, own / own.sum())) for own in self.areas)
        return psi, a / (T * T) - c, pure

    def log_gamma(self, T: Scalar, x: Vector) -> Vector:
        """The logarithms of the activity coefficients."""
        x, (psi, _, pure) = vector(x), self._psi(T)
        area, modified = dot(x, self.q), self.r**0.75 / dot(x, self.r**0.75)
        ratio = self.r / self.q * (area / dot(x, self.r))
        combinatorial = 1 - modified + ceo.log(modified) - 5 * self.q * (1 - ratio + ceo.log(ratio))
        return combinatorial + dot(self.areas, _log_group_gamma(psi, dot(self.areas.T, x) / area)) - pure

    def excess_enthalpy(self, T: Scalar, x: Vector) -> Scalar:
        """The heat of mixing in J/mol."""
        x, (psi, slope, _) = vector(x), self._psi(T)

        def heat(areas: Vector) -> Scalar:
            present = [k for k, area in enumerate(areas) if isinstance(area, ceo.Var) or area]
            columns = psi.T[present]
            return dot(areas[present], dot(columns * slope.T[present], areas) / dot(columns, areas))

        return R * T * T * (heat(dot(self.areas.T, x)) - dot(x, vector(map(heat, self.areas))))


def _log_group_gamma(psi: Matrix, theta: Vector) -> Vector:
    """ln Gamma of each main group for a unit of its area, among groups with the area fractions theta."""
    sums = dot(psi.T, theta)
    return 1 - ceo.log(sums) - dot(psi, theta / sums)
