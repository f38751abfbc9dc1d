"""A parameter for every pair of components: as it is given, or from a table."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np

import ceo
from blocks.declare.declarations import caution, require
from blocks.thermo.component import is_constant
from blocks.thermo.data.pairs import binary_parameter
from blocks.thermo.limits import literal
from blocks.thermo.model import PropertyModel, vector
from ceo import Var
from ceo.aliases import Matrix, Scalar, Vector
from ceo.errors import InputError
from ceo.tape.variable import as_ndarray

Pair = tuple[int, int]
PairValues: TypeAlias = Scalar | Matrix | Mapping[tuple[str, str], Scalar] | None
GIVEN = "given"
SOLVENT = 0.1  # a mole fraction from which a component decides how well others dissolve in a liquid
TRACE_OF_GAS = 2e-3  # a mole fraction: about what an organic solvent takes up from the air


class PairMatrix(NamedTuple):
    """The values, and the source of each pair, or None. A pair has its lower place first."""

    values: Matrix
    sources: dict[Pair, str | None]

    @property
    def missing(self) -> list[Pair]:
        """The pairs that were neither given nor in the table. They are 0."""
        return [pair for pair, source in self.sources.items() if source is None]


def given_entries(model: PropertyModel, name: str, given: PairValues, symmetric: bool) -> dict[Pair, Scalar]:
    """What the user gives, by places."""
    size, entries = len(model.components), {}
    if isinstance(given, Mapping):
        for key, value in given.items():
            if isinstance(key, str) or not isinstance(key, Sequence) or len(set(key)) != 2:
                raise InputError(f"A key of {name} is {key!r}, but must be a pair of different components.")
            entries[model.index(key[0]), model.index(key[1])] = value
        return {(j, i): value for (i, j), value in entries.items()} | entries if symmetric else entries
    if given is None:
        return {}
    array = as_ndarray(given)
    if array.shape not in ((), (size, size)):
        raise InputError(
            f"{name} has shape {array.shape}, but there are {size} components. Give one number, a "
            f"{size} by {size} matrix, or a dict such as {{('a', 'b'): 0.1}}."
        )
    array = np.broadcast_to(array, (size, size))
    return {(i, j): array[i, j] for i in range(size) for j in range(size)}


def pair_matrix(
    model: PropertyModel, name: str, given: PairValues, table: tuple[str, str] | None, *, symmetric: bool
) -> PairMatrix:
    """`given` is None, one value for all pairs, a matrix, or a dict by pairs that overrides the table."""
    size, components = len(model.components), model.components
    entries = given_entries(model, name, given, symmetric)
    matrix, sources = as_ndarray(ceo.zeros((size, size))), dict[Pair, str | None]()
    for i, j in permutations(range(size), 2):
        listed = None
        if table is not None and (i, j) not in entries:
            listed = binary_parameter(*table, components[i].cas, components[j].cas)
        source, value = listed or (GIVEN, entries.get((i, j)))
        pair = min(i, j), max(i, j)
        sources[pair] = None if value is None else sources.get(pair, source)
        if value is None:
            continue
        if not is_constant(value):
            raise InputError(f"{name} of {model.pair_name(pair)} is {value!r}. Give a finite number.")
        matrix[i, j], mirror = value, matrix[j, i]
        are_numbers = not isinstance(value, Var) and not isinstance(mirror, Var)
        if symmetric and i > j and are_numbers and mirror != value:
            raise InputError(
                f"{name} of {model.pair_name(pair)} is both {mirror} and {value}. It must be symmetric."
            )
    return PairMatrix(vector(matrix), sources)


def check_unknown_pair(
    model: PropertyModel, pair: Pair, x: Vector, least: float, what: str, remedy: str
) -> None:
    """Inside a block, refuse a liquid in which a pair that has no parameter counts.

    It counts if the liquid has over `least` of one of the two, dissolved in a good part of the other.
    """
    minor, major = ceo.minimum(x[pair[0]], x[pair[1]]), ceo.maximum(x[pair[0]], x[pair[1]])
    lacks = literal(f"{type(model).__name__} has no {what} for {model.pair_name(pair)}")
    require(
        (minor <= least) | (major <= SOLVENT),
        f"{lacks}, and a liquid holds both, with mole fractions of {{first:.3g}} and {{second:.3g}}. "
        + literal(remedy),
        first=x[pair[0]],
        second=x[pair[1]],
    )
    caution(
        (minor <= 0) | (minor > least) | (major <= SOLVENT),
        f"{lacks}, so the trace of one that dissolves in the other is only a guess. {literal(remedy)}",
    )
