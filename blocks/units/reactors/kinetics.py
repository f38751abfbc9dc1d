"""Calling a user's rate law, on the basis that it is written for."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

import ceo
from blocks.graph.errors import FlowsheetError
from blocks.thermo import PropertyModel
from blocks.thermo.model import Phase, is_liquid
from blocks.units.reactors.stoichiometry import ReactionList, Reactions, read_reactions
from ceo.aliases import Scalar, Vector
from ceo.errors import suggestion

RateLaw: TypeAlias = Callable[..., Vector]  # of T, the amounts on its basis, and any constants
Basis: TypeAlias = Literal["concentration", "activity", "pressure"]


class ReactionKinetics(NamedTuple):
    """Some reactions, and their rate law."""

    reactions: Reactions
    rate: RateLaw
    basis: Basis

    def rates(
        self, thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector, phase: Phase, constants: Vector
    ) -> Vector:
        """That of each reaction, in a phase with the mole fractions x."""
        amounts, count = on_basis(self.basis, thermo, T, P, x, phase), len(self.reactions.keys)
        found = self.rate(T, amounts) if constants is None else self.rate(T, amounts, constants)
        rates = ceo.array(np.atleast_1d(found))
        if rates.shape != (count,):
            raise FlowsheetError(f"`rate` returned shape {rates.shape}, but there are {count} reactions.")
        return rates


def read_kinetics(
    reactions: ReactionList, rate: RateLaw, basis: Basis, phase: Phase, thermo: PropertyModel
) -> ReactionKinetics:
    """A user's settings, if they make a rate law in this phase."""
    if not callable(rate):
        raise FlowsheetError(f"rate is {rate!r}, but must be a function such as `lambda T, c: 0.1 * c[0]`.")
    if not isinstance(basis, str) or basis not in get_args(Basis):
        raise FlowsheetError(f"There is no basis {basis!r}. {suggestion(basis, get_args(Basis))}")
    if basis == "activity" and not is_liquid(phase):
        raise FlowsheetError(
            "basis='activity' is for a liquid, but the phase is 'vapor'. Write the rate on partial pressures "
            "in Pa, with basis='pressure'."
        )
    return ReactionKinetics(read_reactions(reactions, thermo), rate, basis)


def on_basis(basis: Basis, thermo: PropertyModel, T: Scalar, P: Scalar, x: Vector, phase: Phase) -> Vector:
    """A rate's second argument: concentrations in mol/m3, activities, or partial pressures in Pa.

    The partial pressures of a liquid are those that it would give an ideal vapour: its fugacities.
    """
    if basis == "concentration":
        return x / thermo.volume(T, P, x, phase)
    if basis == "activity":
        return x * ceo.exp(thermo.log_activity_coefficients(T, P, x))
    if is_liquid(phase):
        return x * P * ceo.exp(thermo.log_fugacity_coefficients(T, P, x, phase))
    return x * P
