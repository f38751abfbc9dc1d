"""From what an engineer types to one substance. A refusal is always better than another substance."""

import difflib
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

from blocks.thermo.data.aliases import ALIASES, ALKANES, AMBIGUOUS, MIXTURE, REFRIGERANTS
from blocks.thermo.data.formulas import atoms_of, condensed_key, hill_order, smiles_key
from blocks.thermo.data.installed import contents, lines_with
from ceo.errors import InputError, listing

_FOLDER = "chemicals/Identifiers/"
_COMMON = (
    "Inorganic db.tsv",
    "chemical identifiers example user db.tsv",
    "chemical identifiers pubchem small.tsv",
)
_RARE = ("chemical identifiers pubchem large.tsv",)  # 40 MB, read only when the others fail
_LONGEST = 300  # characters
_SHORTEST_SYNONYM = 5  # shorter ones are abbreviations, which the tables give to all sorts of substances
_POSITION = r"(\d+(,\d+)*|[omp]|cis|trans)"
# Several groups and no positions. Three or four on an ethene have no choice.
_UNPLACED = r"(?!t\w+oeth(yl)?ene)(di|tri|tetra)(chloro|bromo|fluoro|iodo|methyl|ethyl|nitro|amino)[a-z]+ne"
_STRAIGHT = "(prop|but|pent|hex|hept|oct|non|dec|undec|dodec)"  # with no prefix, these name the 1-isomer


class Identity(NamedTuple):
    """A row of the tables of identifiers. The first two `names` are the systematic and the common one."""

    cas: str
    formula: str
    molar_mass: float  # kg/mol
    smiles: str
    inchi: str
    inchi_key: str
    names: tuple[str, ...]

    @property
    def name(self) -> str:
        """The common name."""
        return self.names[1] or self.names[0]

    @property
    def atoms(self) -> dict[str, float]:
        """How many there are of each element."""
        return atoms_of(self.formula) or {}


@cache
def _table(name: str) -> tuple[bytes, bytes]:
    """In lower case and as it is, with a tab after every field."""
    text = contents(_FOLDER + name).replace(b"\n", b"\t\n")
    return text.lower(), text


def _rows(tables: Iterable[str], needle: str) -> list[Identity]:
    """The substances whose rows hold the needle, each once."""
    found: dict[str, Identity] = {}
    for lowered, text in map(_table, tables):
        for row in lines_with(lowered, needle.lower().encode(), text):
            if len(row) > 8:
                names = tuple(name.lower() for name in row[7:])
                found.setdefault(
                    row[1], Identity(row[1], row[2], float(row[3]) / 1000, row[4], row[5], row[6], names)
                )
    return list(found.values())


def _industrial(rows: list[Identity]) -> list[Identity]:
    """Those in DIPPR's list of compounds, if any is."""
    listed = set(contents(_FOLDER + "dippr_2014.csv").decode().split())
    return [row for row in rows if row.cas in listed] or rows


def _ambiguous(typed: str, candidates: Iterable[str]) -> InputError:
    return InputError(
        f"{typed!r} may mean {listing(list(candidates))}. Give the full name or the CAS number of one."
    )


def _only(typed: str, rows: list[Identity]) -> Identity:
    if len(rows := _industrial(rows)) > 1:
        raise _ambiguous(typed, (f"{row.name} ({row.cas})" for row in rows))
    return rows[0]


def _element(column: int, text: str) -> Identity | None:
    """The element with this name, CAS number or symbol. The other tables may take it for its hydride."""
    for row in lines_with(contents("chemicals/Misc/Element data.csv"), b"\t"):
        if row[column].lower() == text.lower() and row[2].isdigit():
            own = [each for each in _rows(_COMMON, f"\t{row[1]}\t") if each.cas == row[1]]
            return (
                own[0]
                if own
                else Identity(row[1], row[3], float(row[7]) / 1000, "", "", "", (row[0].lower(),) * 2)
            )
    return None


def _by_number(cas: str) -> Identity | None:
    if element := _element(1, cas):
        return element
    for tables in (_COMMON, _RARE):
        if own := [row for row in _rows(tables, f"\t{cas}\t") if row.cas == cas]:
            return own[0]
    return None


def _by_formula(typed: str, formula: str) -> Identity | None:
    """A molecular formula must have just one isomer that is made in bulk. A condensed one picks its own."""
    if (atoms := atoms_of(formula)) is None:
        return None
    molecular = hill_order(atoms)
    rows = [row for row in _rows(_COMMON, f"\t{molecular}\t") if row.atoms == atoms and "/i" not in row.inchi]
    elements = re.findall("[A-Z][a-z]?", formula)
    # With one carbon, only nitrogen leaves a choice: HNCO or HOCN, CH3NO2 or CH3ONO.
    open_to_isomers = atoms.get("C", 0) > 1 or atoms.keys() >= {"C", "N", "O"}
    shows_structure = (
        len(elements) > len(atoms) or "(" in formula or (atoms.get("C") == 1 and formula != molecular)
    )
    if open_to_isomers and shows_structure:
        key = condensed_key(formula)
        if not (matching := [row for row in rows if smiles_key(row.smiles) == key]) and rows:
            raise InputError(
                f"{typed!r} could not be matched to one of the isomers of {molecular}, such as "
                f"{listing([row.name for row in _industrial(rows)])}. Give the full name or the CAS number."
            )
        rows = matching
    return _only(typed, rows) if rows else None


def _spellings(name: str) -> Iterator[str]:
    # The tables list methylacetate as a name of propionic acid.
    yield re.sub(r"^([a-z]+?yl)(?=[a-z]+ate$)", r"\1 ", name)
    yield name
    plain = re.sub(r"\bi(so)?[- ]", "iso", name.replace("sulph", "sulf").replace("_", " "))
    for long, short in (("ortho", "o"), ("meta", "m"), ("para", "p"), ("tertiary", "tert"), ("t", "tert")):
        plain = re.sub(rf"^{long}[- ]", f"{short}-", plain)
    plain = re.sub(r"^(ortho|meta|para)(?=xylene|cresol)", lambda match: match[0][0] + "-", plain)
    yield plain
    yield re.sub(r"^normal[- ]", "n-", plain)
    yield re.sub(r"^(n-|normal[- ]|mono)", "", plain)
    yield re.sub(r"^(\w+?)-(\d(,\d)*)$", r"\2-\1", plain)  # butene-1
    yield re.sub(r"(?<=[a-z])-(?=[a-z]{4})", " ", plain)
    yield re.sub(r"yl (?=amine|benzene|aniline|cyclo|naphthalene)", "yl", plain)


def _by_name(typed: str, name: str, tables: tuple[str, ...]) -> Identity | None:
    rows = [row for row in _rows(tables, f"\t{name}\t") if name in row.names]
    systematic = [row for row in rows if name == row.names[0]]
    pattern = re.compile(("(cis|trans)" if systematic else _POSITION) + "-" + re.escape(name))
    isomers = [row for row in _rows(_COMMON, f"-{name}\t") if any(map(pattern.fullmatch, row.names))]
    # A loose synonym may be listed for quite another substance, as dichloroethylene is for the ethane.
    named = systematic or [row for row in rows if name == row.names[1]]
    isomers = [row for row in isomers if not named or row.formula == named[0].formula]
    if len({row.inchi for row in isomers}) > 1 and not re.match(_STRAIGHT + "yl", name):
        raise _ambiguous(typed, (f"{row.name} ({row.cas})" for row in isomers))
    if rows and not named and re.fullmatch(_UNPLACED, name) and re.search(r"\d,\d", rows[0].names[0]):
        raise InputError(
            f"{typed!r} does not say where its groups are. Give their positions, or a CAS number."
        )
    rows = named or (rows if len(name) >= _SHORTEST_SYNONYM else [])
    return _only(typed, rows) if rows else None


def _shorthand(typed: str, name: str) -> str | None:
    """The name or the number that an abbreviation stands for."""
    if name in AMBIGUOUS:
        raise _ambiguous(typed, AMBIGUOUS[name])
    if match := re.fullmatch(r"(?:r|freon|hfc|hcfc|cfc|hfo)[- ]?([ce]?\d+.*)", name):
        if match[1] not in REFRIGERANTS:
            raise InputError(
                f"{typed!r} is a blend, or a refrigerant that is not known by its number. List the "
                "components of a blend, and give others by name or CAS number."
            )
        return REFRIGERANTS[match[1]]
    if (match := re.fullmatch(r"(n-?)?c(\d+)", name)) and 0 < int(match[2]) <= len(ALKANES):
        if not match[1] and int(match[2]) > 3:
            raise _ambiguous(typed, [f"nC{match[2]}", "its isomers", "a cut"])
        return ALKANES[int(match[2]) - 1]
    if re.fullmatch(f"(n-)?{_STRAIGHT}anol|(?!prop|but|pent){_STRAIGHT}ene", name):
        return "1-" + name.removeprefix("n-")
    return ALIASES.get(name) or ALIASES.get(re.sub(r"^(i|neo)-(?=c\d)", r"\1", name))


def _with_capitals(text: str) -> str | None:
    """The formula that a text in the wrong case stands for, if its elements leave no doubt."""
    if text.lower() in ("ar", "ne", "kr", "xe"):
        return text.title()
    if re.fullmatch(r"(cl|[chonsf])(cl|[chonsf\d()])*", text):
        return text.upper().replace("CL", "Cl")
    return None


def _find(typed: str) -> Identity | None:
    text = " ".join(typed.translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉–‐", "0123456789--")).split())
    name = text.lower()
    if re.fullmatch(r"\d{2,10}-\d\d-\d", name):
        return _by_number(name)
    if re.fullmatch(r"[a-z]\w*", name) and re.search(r"[a-z]0", name):
        raise InputError(
            f"{typed!r} has a zero where no count can begin. Did you mean "
            f"{re.sub(r'(?<=[A-Za-z])0', 'O', text)!r}?"
        )
    if re.match(r"(smiles|inchi|inchikey|pubchem)=", name):
        from chemicals.identifiers import search_chemical

        try:
            return _by_number(search_chemical(text).CASs)
        except ValueError:
            return None
    spellings = list(dict.fromkeys(_spellings(name)))
    symbol = text != text.upper() and text != name and atoms_of(text) and len(text) == 2  # Po is not PO
    if not symbol:
        for spelling in spellings[:2]:
            if meant := _shorthand(typed, spelling):
                return _by_number(meant) if meant[-1].isdigit() else _by_name(typed, meant, _COMMON)
    if element := _element(0, name) or (_element(3, text) if symbol else None):
        return element
    if MIXTURE.search(name):
        raise InputError(
            f"{typed!r} is a mixture, not one substance. List its components, or give it constants of "
            f"its own as `Component({typed!r}, Tc=..., ...)`."
        )
    if match := re.fullmatch(r"(n|i|iso|neo)-?c(\d+)h(\d+)", name):
        alkane = int(match[3]) == 2 * int(match[2]) + 2
        return _find(f"{match[1].replace('iso', 'i')}C{match[2]}") if alkane else None
    formula = re.sub(r"(?<=[A-Za-z\d)])[-=≡](?=[A-Z(])", "", text)
    if found := _by_formula(typed, _with_capitals(text) or formula):
        return found
    if atoms_of(formula) is not None and not text.isalpha():
        return None
    for tables in (_COMMON, _RARE):
        for spelling in spellings:
            if found := _by_name(typed, spelling, tables):
                return found
    return None


@cache
def identify(typed: str) -> Identity:
    """The substance with this name, abbreviation, formula or CAS number."""
    if not typed.strip():
        raise InputError(f"A component is a name, a CAS number or a Component, not {typed!r}.")
    if len(typed) <= _LONGEST and (found := _find(typed)):
        return found
    known = {row.name for row in _industrial(_rows(_COMMON, "-n\t"))} - {typed.lower()}
    close = difflib.get_close_matches(typed[:_LONGEST].lower(), sorted(known), n=3, cutoff=0.6)
    raise InputError(
        f"There is no component named {typed[:_LONGEST]!r}. "
        + (f"Did you mean {listing(close)}? " if close else "")
        + "Give its CAS number, or its constants as `Component(name, Tc=..., ...)`."
    )
