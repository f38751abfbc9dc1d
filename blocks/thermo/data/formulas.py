"""Chemical formulas: molecular ones, and condensed ones such as CH3COOC2H5, which also tell the isomer."""

import re
from collections import Counter
from typing import Any

_TOKEN = re.compile(r"([A-Z][a-z]?|\))(\d*\.?\d*)|\(")
_VALENCES = {"C": 4, "Si": 4, "N": 3, "P": 3, "O": 2, "S": 2, "F": 1, "Cl": 1, "Br": 1, "I": 1}
_ELEMENTS = re.compile(
    "A[cglmrstu]|B[aeikr]?|C[adeflmorsu]?|Dy|E[rsu]|F[emr]?|G[ade]|H[efgo]?|I[nr]?|Kr?|L[airu]|M[dgno]|"
    "N[abdeiop]?|Os?|P[abdmortu]?|R[abehnu]|S[bceimnr]?|T[abcehilm]|U|V|W|Xe|Yb?|Z[nr]"
)


def atoms_of(formula: str) -> dict[str, float] | None:
    """The atoms in a formula such as "Ca(OH)2". None for a mere label, such as "heavy ends"."""
    tokens, stack = list(_TOKEN.finditer(formula)), [Counter[str]()]
    if "".join(token[0] for token in tokens) != formula or any(token[2] == "." for token in tokens):
        return None
    for token in tokens:
        if token[0] == "(":
            stack.append(Counter())
            continue
        if not (len(stack) > 1 if token[1] == ")" else _ELEMENTS.fullmatch(token[1])):
            return None
        count: Any = float(token[2]) if "." in token[2] else int(token[2] or 1)
        for element, number in (stack.pop() if token[1] == ")" else {token[1]: 1}).items():
            stack[-1][element] += number * count
    return dict(stack[0]) if len(stack) == 1 and stack[0] else None


def hill_order(atoms: dict[str, float]) -> str:
    """The molecular formula as the tables write it."""
    order = sorted(atoms, key=lambda element: (element not in ("C", "H") or "C" not in atoms, element))
    return "".join(element + (f"{atoms[element]:g}" if atoms[element] != 1 else "") for element in order)


class _Skeleton:
    """The atoms other than hydrogen, each with its hydrogens, and which are bonded."""

    def __init__(self) -> None:
        self.elements: list[str] = []
        self.hydrogens: list[int] = []
        self.neighbors: list[list[int]] = []

    def add(self, element: str, hydrogens: int, to: int | None) -> int:
        self.elements.append(element)
        self.hydrogens.append(hydrogens)
        self.neighbors.append([])
        if to is not None:
            self.bond(to, len(self.elements) - 1)
        return len(self.elements) - 1

    def bond(self, a: int, b: int) -> None:
        self.neighbors[a].append(b)
        self.neighbors[b].append(a)

    def free(self, atom: int) -> int:
        return _VALENCES.get(self.elements[atom], 0) - self.hydrogens[atom] - len(self.neighbors[atom])

    def takes_double_oxygen(self, atom: int, goes_on: bool) -> bool:
        """The first O on an atom that has room for a double bond has one, unless a chain has just begun."""
        has_room = self.free(atom) >= (3 if goes_on else 2)
        has_begun = not self.neighbors[atom] and self.free(atom) != 3
        has_one = any(
            self.elements[k] == "O" and len(self.neighbors[k]) == 1 and not self.hydrogens[k]
            for k in self.neighbors[atom]
        )
        return has_room and not has_begun and not has_one

    def key(self) -> list[int]:
        """Equal for equal molecules: each atom's label takes in its neighbours', again and again."""
        labels = [*map(hash, zip(self.elements, self.hydrogens, strict=True))]
        for _ in labels:
            labels = [
                hash((own, *sorted(labels[k] for k in near)))
                for own, near in zip(labels, self.neighbors, strict=True)
            ]
        return sorted(labels)


def smiles_key(smiles: str) -> list[int]:
    """The key of a molecule that is written in SMILES, with its double bonds shown."""
    molecule, branches, rings = _Skeleton(), list[int | None](), dict[str, tuple[int, int]]()
    last, extra, bracketed, multiple = None, 0, set(), Counter[int]()
    for token in re.findall(r"\[[^]]*]|Cl|Br|%\d\d|.", smiles):
        if token in "=#":
            extra = 2 if token == "#" else 1
        elif token == "(":
            branches.append(last)
        elif token in ").":
            last = branches.pop() if token == ")" else None
        elif token[-1].isdigit() and last is not None:
            other, before = rings.pop(token) if token in rings else rings.setdefault(token, (last, extra))
            if other != last:
                molecule.bond(other, last)
                multiple.update(dict.fromkeys((other, last), max(extra, before)))
            extra = 0
        elif parts := re.match(r"\[?\d*([A-Za-z][a-z]?)@*(H?)(\d?)", token):
            atom = molecule.add(parts[1], int(parts[3] or 1) if parts[2] else 0, last)
            if last is not None:
                multiple.update(dict.fromkeys((atom, last), extra))
            if token[0] == "[":
                bracketed.add(atom)
            last, extra = atom, 0
    for atom in set(range(len(molecule.elements))) - bracketed:
        molecule.hydrogens[atom] = max(molecule.free(atom) - multiple[atom], 0)
    return molecule.key()


def _chain(molecule: _Skeleton, tokens: list[tuple[str, ...]], last: int | None) -> int | None:
    """Add atoms from left to right, up to a closing bracket. Returns the atom that the next would bond to."""
    waiting: list[list[tuple[str, ...]]] = []  # branches that were written before their atom
    while tokens and tokens[0][0] != ")":
        element, number, hydrogens = tokens.pop(0)
        if element == "(":
            inner = tokens.copy()
            _chain(_Skeleton(), tokens, None)
            count = int(tokens.pop(0)[1] or 1)
            inner = inner[: len(inner) - len(tokens) - 1]
            for _ in range(min(count, 60)):
                if last is None:
                    waiting.append(inner)
                elif (
                    all(token == ("C", "", "H2") or token == ("O", "", "") for token in inner)
                    and inner[0][0] == "C"
                ):
                    last = _chain(molecule, inner.copy(), last)
                else:
                    _chain(molecule, inner.copy(), last)
            continue
        own = int(hydrogens[1:] or 1) if hydrogens else 0
        for _ in range(min(int(number or 1), 60)):
            if element == "Ph":
                ring = [molecule.add("C", 0, last)]
                ring += [molecule.add("C", 1, ring[0] + k) for k in range(5)]
                molecule.bond(ring[0], ring[-1])
                last = ring[0] if last is None else last
                continue
            bare = element == "O" and not own and last is not None
            double = bare and last is not None and molecule.takes_double_oxygen(last, goes_on=bool(tokens))
            atom = molecule.add(element, own, last)
            ends = double or (bare and not tokens) or molecule.free(atom) <= 0
            last = last if ends and last is not None else atom
        for branch in waiting:
            _chain(molecule, branch[::-1] if branch[0] == ("C", "", "H3") else branch.copy(), last)
        waiting = []
    return last


def condensed_key(formula: str) -> list[int] | None:
    """The key of the molecule that a condensed formula shows. None if it leaves the isomer open."""
    text = formula.replace("C6H5", "Ph").replace("CO2", "COO").replace("SO", "S(O)")
    text = re.sub(r"^C2H5|(?<=^\()C2H5", "CH3CH2", text).replace("C2H5", "CH2CH3")
    text = re.sub(r"^HOOC", "HOCO", re.sub(r"NO2", "N(O)2", text))
    text = re.sub(r"^(H\d?)([CNOS])(?!l)", r"\2\1", text)
    text = re.sub(r"(Cl\d?|F\d?|Br\d?)(H\d?)", r"\2\1", text)
    tokens = re.findall(r"(Ph|Cl|Br|Si|[CNOSPFI()])(\d*)(H\d*)?", text)
    if "".join(map("".join, tokens)) != text or any(t[0] == "C" and t[1] for t in tokens):
        return None
    _chain(molecule := _Skeleton(), tokens, None)
    return molecule.key()
