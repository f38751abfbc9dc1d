"""Which subsystem each block, wire, term of the criterion and constraint belongs to."""

from collections import Counter
from collections.abc import Iterable, Mapping

from blocks.graph.wiring import Graph
from ceo.aliases import Floats
from ceo.errors import InputError, listing, suggestion
from ceo.tape import operations as ops

NOBODY, SEVERAL, UNDECIDED = -1, -2, -3  # numbers and parameters; arithmetic across parts; not yet claimed


def group_blocks(graph: Graph, parts: Mapping[str, Iterable[str]] | None) -> dict[str, list[str]]:
    """The blocks of each subsystem. By default every block or unit added to the flowsheet is one."""

    def outermost(block: str) -> str:
        return [*graph.enclosing(block), block][0]

    groups: dict[str, list[str]] = {}
    if parts is None:
        for block in graph.blocks:
            groups.setdefault(outermost(block), []).append(block)
    elif not isinstance(parts, Mapping):
        raise InputError('`parts` must map names to lists of blocks, as in {"front": ["mixer", "reactor"]}.')
    else:
        part_of: dict[str, str] = {}
        for part, members in parts.items():
            groups[part] = []
            for member in [members] if isinstance(members, str) else members:
                inside = [b for b in graph.blocks if b == member or b.startswith(f"{member}.")]
                if not inside:
                    known = dict.fromkeys([*graph.units, *graph.blocks])
                    raise InputError(
                        f"Part {part!r} lists {member!r}, which is no block. {suggestion(member, known)}"
                    )
                for block in inside:
                    if part_of.setdefault(block, part) != part:
                        raise InputError(
                            f"Block {block!r} is in both {part_of[block]!r} and {part!r}. Choose one."
                        )
        if left := [block for block in graph.blocks if block not in part_of]:
            raise InputError(
                f"No part holds {listing(dict.fromkeys(map(outermost, left)))}. List every block."
            )
        for block in graph.blocks:
            groups[part_of[block]].append(block)
        if empty := [part for part, blocks in groups.items() if not blocks]:
            raise InputError(f"The part {listing(empty)} has no block. Leave it out.")
    if len(groups) < 2:
        raise InputError(
            f"Coordination needs at least two subsystems, but {graph.name!r} has {len(groups)}. "
            "Name them in `parts`, or optimise the plant whole."
        )
    return groups


class Ownership:
    """Hands out a plant among its subsystems.

    A decision goes to the first subsystem that uses it, and a recycle to the one that computes it. Arithmetic
    on one subsystem's values is that subsystem's; arithmetic across several is done by whoever needs it.
    """

    def __init__(self, graph: Graph, groups: list[list[str]], values: Floats) -> None:
        self.graph, self.tape = graph, graph.tape
        self.owner = owner = [NOBODY] * len(graph.tape)
        for table in (graph.decisions, graph.recycles):
            for entry in table.values():
                for wire in entry.wires:
                    owner[wire] = UNDECIDED
        self._decisions = {wire for entry in graph.decisions.values() for wire in entry.wires}
        for part, blocks in enumerate(groups):
            for block in blocks:
                for wire in graph.blocks[block].own_wires:
                    owner[wire] = part
        for part, blocks in enumerate(groups):
            self._claim(self._leaves(w for block in blocks for w in graph.blocks[block].inputs), part)
        for recycle in graph.recycles.values():
            fallback = self._host(recycle.source or ())
            for wire, source in zip(recycle.wires, recycle.source or (), strict=True):
                owner[wire] = self._host([source], fallback)
        self._spread()
        self.given: list[list[tuple[int, float]]] = [[] for _ in groups]
        for wire, factor in self._split(graph.criterion, values):
            self.given[self._host([wire])].append((wire, factor))
        self.constraints = {name: [self._host([w]) for w in c.wires] for name, c in graph.constraints.items()}
        self._spread()

    def _leaves(self, wires: Iterable[int]) -> list[int]:
        return [wire for wire in self.tape.needed(wires) if not self.tape.arguments[wire]]

    def _claim(self, leaves: Iterable[int], part: int) -> None:
        for wire in leaves:
            if self.owner[wire] == UNDECIDED and wire in self._decisions:
                self.owner[wire] = part

    def _host(self, wires: Iterable[int], fallback: int = 0) -> int:
        """The subsystem that has most of what these wires are computed from. It gets their free decisions."""
        leaves = self._leaves(wires)
        votes = Counter(self.owner[wire] for wire in leaves if self.owner[wire] >= 0)
        part = votes.most_common(1)[0][0] if votes else fallback
        self._claim(leaves, part)
        return part

    def _spread(self) -> None:
        owner = self.owner
        for wire, arguments in enumerate(self.tape.arguments):
            if arguments:
                owners = {owner[argument] for argument in arguments} - {NOBODY}
                owner[wire] = (
                    SEVERAL if len(owners) > 1 or UNDECIDED in owners else min(owners, default=NOBODY)
                )

    def _split(self, criterion: int | None, values: Floats) -> list[tuple[int, float]]:
        """The criterion as a weighted sum of terms, opened until each is one subsystem's or is not a sum."""
        assert criterion is not None
        factors, given = {criterion: 1.0}, []
        for wire in reversed(self.tape.needed([criterion])):
            if wire not in factors:
                continue
            operation = self.tape.operations[wire]
            arguments = self.tape.arguments[wire]
            factor = factors[wire]
            fixed = [self.owner[argument] == NOBODY for argument in arguments]
            shares: Iterable[tuple[int, float]]
            if self.owner[wire] != SEVERAL:
                shares = []
            elif operation in _SIGNS:
                shares = list(zip(arguments, _SIGNS[operation], strict=True))
            elif operation is ops.MULTIPLY and fixed[0]:
                shares = [(arguments[1], values[arguments[0]])]
            elif operation is ops.MULTIPLY and fixed[1]:
                shares = [(arguments[0], values[arguments[1]])]
            elif operation is ops.DIVIDE and fixed[1]:
                shares = [(arguments[0], 1 / values[arguments[1]])]
            else:
                shares = []
            if not shares:
                given.append((wire, factor))
            for argument, share in shares:
                factors[argument] = factors.get(argument, 0.0) + factor * float(share)
        return given


_SIGNS = {ops.ADD: (1.0, 1.0), ops.SUBTRACT: (1.0, -1.0), ops.NEGATIVE: (-1.0,)}
