"""Reading or finding a set of reactions, and checking that they conserve matter."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from blocks.declare.parts import Builder, block
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.thermo import PropertyModel
from blocks.thermo.component import Component, MissingProperty
from blocks.thermo.limits import literal
from blocks.thermo.quantities import has
from blocks.units.common.checks import component_of
from ceo.aliases import Floats, Scalar
from ceo.errors import listing

Reaction: TypeAlias = Mapping[str, float]  # the coefficient of each component
ReactionList: TypeAlias = Reaction | Sequence[Reaction]

# The elements that are listed as atoms, though they boil off as molecules, such as S8 and P4. From memory.
_CLUSTERING = ("S", "Se", "Te", "P", "As", "Sb", "Bi", "C")
_ROUNDING = 1e-7  # in a count of atoms; a reaction that is typed in need balance only to 1e-9
_FORM = 'Write a reaction as {"nitrogen": -1, "hydrogen": -3, "ammonia": 2}, and several in a list.'


class Reactions(NamedTuple):
    """The coefficients, a row for each reaction, and the first reactant that each one lists."""

    coefficients: Floats
    keys: tuple[int, ...]


def read_reactions(reactions: ReactionList, thermo: PropertyModel) -> Reactions:
    """One reaction or a list of them, each a mapping from components to coefficients."""
    listed = [reactions] if isinstance(reactions, Mapping) else reactions
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(r, Mapping) for r in listed):
        raise FlowsheetError(f"reactions is {reactions!r}. {_FORM}")
    coefficients, keys = np.zeros((len(listed), len(thermo.components))), []
    for row, reaction in zip(coefficients, listed, strict=True):
        for name, coefficient in reaction.items():
            if not isinstance(coefficient, int | float | np.number) or not np.isfinite(coefficient):
                raise FlowsheetError(f"The coefficient of {name!r} is {coefficient!r}. {_FORM}")
            row[component_of(thermo, name, f"In the reaction {reaction}")] += coefficient
        if not row.min() < 0 < row.max():
            raise FlowsheetError(f"The reaction {reaction} needs a reactant, below 0, and a product. {_FORM}")
        _check_atoms(reaction, row, thermo)
        keys.append(next(k for k in map(thermo.index, reaction) if row[k] < 0))
    return Reactions(coefficients, tuple(keys))


def _check_atoms(reaction: Reaction, row: Floats, thermo: PropertyModel) -> None:
    """Components given by hand with no formula cannot be checked."""
    terms = [
        (coefficient, c.atoms()) for coefficient, c in zip(row, thermo.components, strict=True) if coefficient
    ]
    formulas = [(coefficient, atoms) for coefficient, atoms in terms if atoms is not None]
    if len(formulas) < len(terms):
        return
    for element in sorted({element for _, atoms in formulas for element in atoms}):
        counts = np.array([coefficient * atoms.get(element, 0.0) for coefficient, atoms in formulas])
        used, made = abs(counts[counts < 0].sum()), counts[counts > 0].sum()
        if abs(made - used) > 1e-9 * used:
            raise FlowsheetError(
                f"The reaction {reaction} does not balance: it uses {used:.10g} {element} and makes "
                f"{made:.10g}. Correct its coefficients."
            )


def atom_counts(components: Sequence[Component]) -> Floats:
    """A row for each element and a column for each component. It has no rows if a formula is missing."""
    formulas = [component.atoms() or {} for component in components]
    elements = sorted({element for atoms in formulas for element in atoms}) if all(formulas) else []
    counts = [[atoms.get(element, 0.0) for atoms in formulas] for element in elements]
    return np.array(counts, float).reshape(len(elements), len(components))


def independent_rows(matrix: Floats) -> list[int]:
    """The places of the rows that are not combinations of earlier ones."""
    chosen: list[int] = []
    for k in range(len(matrix)):
        if np.linalg.matrix_rank(matrix[[*chosen, k]], tol=_ROUNDING) > len(chosen):
            chosen.append(k)
    return chosen


def possible_reactions(thermo: PropertyModel, inerts: Sequence[str]) -> list[Reaction]:
    """Independent reactions, of which every change that keeps the elements is a combination.

    Each makes one component from the first few that span the elements.
    """
    if not isinstance(inerts, list | tuple | set):
        raise FlowsheetError(f"inerts is {inerts!r}, but must be a list of names, such as ['nitrogen'].")
    idle = {component_of(thermo, name, "In `inerts`") for name in inerts}
    components = [component for k, component in enumerate(thermo.components) if k not in idle]
    for component in components:
        if component.atoms() is None:
            raise FlowsheetError(
                f"The component {component.name!r} has formula = {component.formula!r}, so its elements are "
                "unknown. Give it a `formula` such as 'C2H6O', or list it in `inerts`."
            )
    atoms, names = atom_counts(components), [component.name for component in components]
    sources = independent_rows(atoms.T)
    reactions: list[Reaction] = []
    for k, name in enumerate(names):
        if k not in sources:
            used = np.linalg.lstsq(atoms[:, sources], atoms[:, k], rcond=None)[0]
            reactants = {names[j]: -n for j, n in zip(sources, used, strict=True) if abs(n) > _ROUNDING}
            reactions.append(reactants | {name: 1.0})
    if not reactions:
        raise FlowsheetError(
            f"No reaction is possible among {listing(names) or 'inerts alone'}. List the products too among "
            "the model's components."
        )
    return reactions


def reacting_constants(reactions: Reactions, thermo: PropertyModel, key: str, purpose: str) -> None:
    """Refuse reactions in which a component lacks a constant, or has one that does not describe it."""
    for k in np.flatnonzero(reactions.coefficients.any(axis=0)):
        component = thermo.components[k]
        component.need(key, purpose)
        if component.formula in _CLUSTERING and key in component.sources:
            raise FlowsheetError(
                f"The tables' {key} of {component.name!r} is that of a gas of single atoms, but its vapour "
                f"and its liquid consist of molecules, so {purpose} would be far off. Give the value for a "
                f"mole of atoms in the real vapour, as `Component.lookup({component.name!r}, {key}=...)`."
            )


def balances_heat(reactions: Reactions, thermo: PropertyModel, duty: Scalar) -> bool:
    """Whether a reactor's duty can be known. If it is specified and cannot, that is an error."""
    try:
        reacting_constants(reactions, thermo, "formation_enthalpy", "a heat of reaction")
    except MissingProperty:
        if duty is not None:
            raise
        return False
    return duty is not None or has(thermo, "enthalpy")


@block
def _association(vapor_fraction: Scalar, *, name: str, thermo: PropertyModel) -> PortValues:
    thermo.limit(
        "dimers",
        vapor_fraction >= 1,
        f"The heat of reaction may be off by 10 to 20 kJ for each mole of liquid {literal(repr(name))}: its "
        "vapour forms dimers, and this model has none. Use an activity model, which has those of the light "
        "acids. For another substance, give it a `latent_heat` that is the heat of formation of the gas less "
        "that of the liquid.",
    )
    return {"vapor_fraction": vapor_fraction}


def add_association_check(
    fs: Builder, reactions: Reactions, thermo: PropertyModel, vapor_fraction: Scalar
) -> None:
    """Refuse a heat of reaction that rests on a liquid whose vapour has dimers that the model lacks."""
    for k in np.flatnonzero(reactions.coefficients.any(axis=0)):
        if k not in thermo.acids and thermo.components[k].associates:
            fs.add(
                f"dimers_{k + 1}",
                _association,
                vapor_fraction=vapor_fraction,
                name=thermo.names[k],
                thermo=thermo,
            )
