"""The sparse system of one loop.

Its variables are the loop's unknowns and the outputs that are computed and read inside it. Each has a row: an
unknown takes a residual of its own block, and an output y takes f(x) - y. Newton's method moves only the
unknowns; the other rows keep the chain rule between blocks sparse.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from adjoint.plan.layout import RECYCLE, SPECIFICATION, Indices, Layout, indices
from blocks import FlowsheetError
from blocks.graph.ports import Port
from blocks.graph.recording import Recording
from ceo.errors import listing

MINUS_ONE = 0  # the place among the packed entries that always holds -1
_GOLDEN = 0.618033988749895  # the fractions of its multiples are spread evenly, with no period
_SMALL = 4  # variables; below this no ordering can save anything


class Piece(NamedTuple):
    """The nodes of one type in a loop: their slots, and where their Jacobians are packed."""

    kind: int
    recording: Recording
    nodes: Sequence[int]
    slots: Indices
    pattern: Indices
    places: np.ndarray  # for each node: of the entries of the pattern, then of the magnitudes
    linear: bool
    idle: Sequence[int]  # the columns of outputs that its LEAN kernel leaves out


class _Entries(NamedTuple):
    """Entries of a Jacobian, with their places among the packed ones, and those of the holdup matrix."""

    row: Indices
    column: Indices
    place: Indices
    holdup: np.ndarray

    def chosen(self, which: np.ndarray) -> "_Entries":
        return _Entries(*(part[which] for part in self))


def _joined(parts: Iterable[np.ndarray]) -> Indices:
    return indices(np.concatenate([indices([]), *(part.ravel() for part in parts)]))


def _places_among(slots: Indices, wanted: Indices, scratch: Indices) -> Indices:
    """Where each of some slots is among others, or -1. `scratch` has a -1 for each slot, and is left so."""
    scratch[slots] = np.arange(len(slots))
    places = scratch[wanted]
    scratch[slots] = -1
    return places


def _variable_columns(recording: Recording) -> list[int]:
    """The column of the variable that goes with each result: an output itself, or a residual's unknown."""
    results, unknowns = recording.result_columns, recording.unknown_columns
    return [*results[: len(results) - len(unknowns)], *unknowns]


def _bound_slots(piece: Piece, columns: np.ndarray, constants: Indices) -> np.ndarray:
    """Those of one bound of each unknown: a column of the node's row, or where that is -1 a constant."""
    return np.where(columns < 0, constants, piece.slots[:, columns])


def _leaders(port: Port) -> Indices:
    """For each scalar of a port, the column of the first that has its unit."""
    entries = np.arange(port.form.size)
    entries[port.form.alike] = 0
    return indices(port.start + entries)


class LoopPattern:
    """The structure of a loop's system, in the order of elimination."""

    def __init__(
        self, layout: Layout, pieces: Sequence[Piece], nodes: Sequence[int], scratch: Indices
    ) -> None:
        self.layout, self.nodes = layout, nodes
        self.specified = any(piece.recording is SPECIFICATION for piece in pieces)
        self.has_black_box = any(piece.recording.black_box is not None for piece in pieces)  # starters aside
        self.linear = all(piece.linear for piece in pieces)
        self._lay_out_system(pieces, scratch)
        self._describe_unknowns(pieces, scratch)
        self._pair_holdups(pieces, scratch)

        self.has_rates = bool(np.isfinite(self.lag_fixed).any()) and not self.specified
        self.has_starter = False
        if layout.forced_edges and not self.has_rates:
            self.has_starter = any(layout.recording(node).starter for node in nodes)
        read = _joined(piece.slots[:, piece.recording.read_columns] for piece in pieces)
        self.inputs = np.unique(read[~np.isin(read, self.own_slots) & ~layout.is_constant[read]])
        inner = [
            piece.slots[:, np.setdiff1d(indices(each.unknown_columns), indices(each.rare_columns))]
            for piece in pieces
            for each in piece.recording.resumed
        ]
        self.resumes, self.inner = bool(inner), _joined(inner)
        self.idle = _joined(piece.slots[:, indices(piece.idle)] for piece in pieces)
        # The rounding error of each row: between a half and a whole unit of the last place, of either sign.
        scrambled = np.arange(1, self.size + 1) ** 2 * _GOLDEN % 1
        self.rounding = np.finfo(float).eps * np.where(scrambled < 0.5, scrambled - 1, scrambled)

    def _lay_out_system(self, pieces: Sequence[Piece], scratch: Indices) -> None:
        """Find the variables, their order, and the matrix by columns."""
        variable = _joined(piece.slots[:, _variable_columns(piece.recording)] for piece in pieces)
        result = _joined(piece.slots[:, piece.recording.result_columns] for piece in pieces)
        magnitude = _joined(piece.places[:, len(piece.pattern) :] for piece in pieces)
        by_slots = _Entries(
            row=_joined(piece.slots[:, piece.pattern[:, 0]] for piece in pieces),
            column=_joined(piece.slots[:, piece.pattern[:, 1]] for piece in pieces),
            place=_joined(piece.places[:, : len(piece.pattern)] for piece in pieces),
            holdup=np.concatenate([self._holdups(piece).ravel() for piece in pieces]),
        )
        self.own_slots, self.output_slots = variable, variable[variable == result]

        # An output that nothing in the loop reads has no row in the system. Its slopes are the border.
        kept = (variable != result) | np.isin(variable, by_slots.column)
        self.variable, self.result, self.size = variable[kept], result[kept], int(kept.sum())
        rows = _places_among(self.result, by_slots.row, scratch)
        columns = _places_among(self.variable, by_slots.column, scratch)
        border = by_slots._replace(column=columns).chosen((rows < 0) & (columns >= 0))
        entries = by_slots._replace(row=rows, column=columns).chosen((rows >= 0) & (columns >= 0))
        is_output = self.variable == self.result
        lagged = entries.chosen(~is_output[entries.row])

        outputs = np.flatnonzero(is_output)  # the row of each has a -1 on the diagonal
        row, column = _joined([entries.row, outputs]), _joined([entries.column, outputs])
        source = np.append(entries.place, np.full(len(outputs), MINUS_ONE))
        order = self._order(row, column, self.size)
        position = indices(np.argsort(order))
        row, column = position[row], position[column]
        by_column = np.lexsort((row, column))

        self.variable, self.result = self.variable[order], self.result[order]
        self.magnitude = magnitude[kept][order]
        self.start = indices(np.searchsorted(column[by_column], np.arange(self.size + 1)))
        self.row, self.source = indices(row[by_column]), indices(source[by_column])
        self.border_slot, self.border_place = border.row, border.place
        self.border_column = position[border.column]
        self.lag_row, self.lag_column = position[lagged.row], position[lagged.column]
        self.lag_place, self.lag_fixed = lagged.place, lagged.holdup

    def _describe_unknowns(self, pieces: Sequence[Piece], scratch: Indices) -> None:
        """Fill the arrays that have an entry for each unknown."""
        self.slot = _joined(piece.slots[:, indices(piece.recording.unknown_columns)] for piece in pieces)
        self.unknown = _places_among(self.variable, self.slot, scratch)
        self.residual = self.result[self.unknown]
        self.is_rate = np.isin(self.unknown, self.lag_row[np.isfinite(self.lag_fixed)]).astype(float)

        started = [node for _, node in self.layout.forced_edges]
        lower, upper, preferring, of_recycles = [], [], [], []
        for piece in pieces:
            recording, count = piece.recording, len(piece.recording.unknown_columns)
            constant_lower, constant_upper = self.layout.limits[piece.kind]
            lower.append(_bound_slots(piece, recording.lower.columns, constant_lower))
            upper.append(_bound_slots(piece, recording.upper.columns, constant_upper))
            # The guesses of a starter are near the solution, and a freed decision has its own bounds.
            prefers = ~np.isin(piece.nodes, started) & (recording is not SPECIFICATION)
            preferring.append(np.repeat(prefers, count))
            of_recycles.append(np.full(len(piece.nodes) * count, recording is RECYCLE))
        self.lower, self.upper = _joined(lower), _joined(upper)
        self.may_prefer = np.concatenate(preferring).astype(float)
        self.is_recycle = np.concatenate(of_recycles)
        self.closes = self.is_recycle.astype(float)
        group = _joined(map(self._groups, pieces))
        self.group_start = indices(np.flatnonzero(np.diff(group, prepend=-1, append=-1)))

    def _pair_holdups(self, pieces: Sequence[Piece], scratch: Indices) -> None:
        """Find the row and the column of each `rate_of`. A specification holds a state, stable or not."""
        residuals, unknowns = [], []
        for piece in pieces:
            recording = piece.recording
            if recording is not RECYCLE and not self.specified:
                given = np.flatnonzero(recording.rates >= 0)
                residuals.append(piece.slots[:, recording.residual_columns.start + given])
                unknowns.append(piece.slots[:, recording.rates[given]])
        self.holdup_rows = _places_among(self.result, _joined(residuals), scratch)
        self.holdup_columns = _places_among(self.variable, _joined(unknowns), scratch)
        self.has_holdups = len(self.holdup_rows) > 0
        self.disc_row = indices(np.arange(self.size))
        if self.has_holdups:
            unpaired = np.setdiff1d(self.holdup_rows, self.holdup_columns)
            self.disc_row[unpaired] = np.setdiff1d(self.holdup_columns, self.holdup_rows)
            self.disc_row[self.holdup_columns] = self.holdup_rows

    def _groups(self, piece: Piece) -> np.ndarray:
        """A number for each unknown, shared by the entries of one array, which are taken to share a unit."""
        if piece.recording is not RECYCLE:
            return piece.slots[:, _joined(map(_leaders, piece.recording.unknowns.values()))]
        groups = []
        for node in piece.nodes:
            name, entry = self.layout.origins[node]
            recycle = self.layout.graph.recycles[name]
            groups.append(recycle.wires[0 if entry < recycle.form.alike.stop else entry])
        return np.array(groups)

    def _holdups(self, piece: Piece) -> np.ndarray:
        """For each node and entry of its Jacobian, that of the holdup matrix; NaN if its row is no rate."""
        layout, recording, (rows, columns) = self.layout, piece.recording, piece.pattern.T
        rates = np.append(np.full(recording.residual_columns.start, -1), recording.rates)[rows]
        entries = np.where(rates < 0, np.nan, -1.0 * (rates == columns))
        holdups = np.tile(entries, (len(piece.nodes), 1))
        if recording is RECYCLE:  # those inside a unit serve its equations, and are no real streams
            holdups[[layout.graph.recycles[layout.origins[node][0]].inner for node in piece.nodes]] = np.nan
        return holdups

    def _order(self, row: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
        """An order of elimination with little fill. A system that no values could make regular is refused."""
        if size == 1 and len(row):
            return np.zeros(1, int)
        entries = np.random.default_rng(0).uniform(1, 2, len(row))
        matrix = csc_array((entries, (row, column)), shape=(size, size))
        match = maximum_bipartite_matching(matrix.tocsr(), perm_type="column")
        if match.min() < 0:
            raise self._ill_posed(matrix, match)
        if size <= _SMALL:
            return np.arange(size)
        # Only the ordering is wanted. Pivots on the matching keep a dense row from filling the factors.
        matrix = csc_array(
            (np.where(match[row] == column, 4.0 * size, entries), (row, column)), shape=matrix.shape
        )
        return np.argsort(splu(matrix, permc_spec="COLAMD").perm_c)

    def _ill_posed(self, matrix: csc_array, column_of: np.ndarray) -> FlowsheetError:
        """Name the over- and under-determined parts (Dulmage and Mendelsohn)."""
        size, layout = len(column_of), self.layout
        row_of = np.full(size, -1)
        row_of[column_of[column_of >= 0]] = np.flatnonzero(column_of >= 0)
        rows, columns = matrix.nonzero()

        def reached(start: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
            """By alternating paths from the unmatched vertices, which hang on an extra root."""
            source = np.append(source[target >= 0], np.full(len(start), size))
            target = np.append(target[target >= 0], start)
            graph = csc_array((np.ones(len(source)), (source, target)), shape=(size + 1, size + 1))
            return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:])

        over = reached(np.flatnonzero(column_of < 0), rows, row_of[columns])
        under = reached(np.flatnonzero(row_of < 0), columns, column_of[rows])
        real = self.variable != self.result

        def named(slots: Indices, chosen: np.ndarray) -> str:
            chosen = chosen[chosen >= 0]
            return listing(layout.label(slot) for slot in slots[chosen[real[chosen]]]) or "none"

        return FlowsheetError(
            "The equations cannot determine the unknowns, whatever their values.\n"
            f"  Over-determined: the equations {named(self.result, over)} have too few unknowns between "
            f"them: {named(self.variable, column_of[over])}.\n"
            f"  Under-determined: the unknowns {named(self.variable, under)} have too few equations between "
            f"them: {named(self.result, row_of[under])}.\n"
            "Replace an equation of the first set by one that holds an unknown of the second. A "
            "specification must vary a decision that affects it, and a recycle must not be connected to "
            "itself."
        )
