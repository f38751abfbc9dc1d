"""Instructions for a tape with arrays: fused loops in vector lanes, and calls for what is not elementwise.

The code is as long at any length of the arrays. Those that outlive their loop lie in one block of scratch
memory.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ceo.host.scipy_calls import integer_of, linear_algebra
from ceo.kernels.array_schedule import Stage, schedule, window_start
from ceo.kernels.emitter import Emitter
from ceo.llvm.ir import CACHE_LINE, FLOAT, INDEX, INT, VOID, Code, Type, Value
from ceo.llvm.jit import vector_lanes
from ceo.nodes.array_operations import Product, Solve
from ceo.nodes.decompositions import ArrayDecomposition
from ceo.nodes.gathering import Gather, Scatter
from ceo.nodes.routing import Numbering, Numbers, Route
from ceo.routines import moves
from ceo.routines.compiler import sum_of_lanes
from ceo.routines.language import Routine
from ceo.routines.loader import address_of_routine
from ceo.tape.tape import Tape

_SHORT_RUN = 8  # entries; if the runs of a route are shorter, it moves its entries one by one
# A load that overlaps a recent store in part must wait for it. So where a stencil adds shifted arrays to one,
# each is held back in registers for some more passes of the loop.
_MOST_ADDED, _DELAY = 3, 4
_Part = tuple[int, Numbering, Numbering]  # an argument of a route, with its entries and their targets


def _form(transposed: bool) -> str:
    """How BLAS is told to read a matrix."""
    return "T" if transposed else "N"


class ArrayEmitter:
    """Writes one tape. In `values` a scalar node has its number, and an array node its address."""

    def __init__(self, code: Code, tape: Tape, nan_safe: bool, scratch: Value) -> None:
        self.code, self.tape, self.nan_safe, self.lanes = code, tape, nan_safe, vector_lanes()
        self.scalars = Emitter(code, 1, nan_safe)
        self.values: dict[int, Value] = {}
        self.scratch, self.scratch_size = scratch, 0  # in numbers
        self._free: dict[int, list[int]] = defaultdict(list)  # offsets, by the room that each has
        self._held: dict[int, tuple[int, int]] = {}  # the room and the offset of each node that has any
        # For the nodes that their loops add to memory: where to, and how many passes late.
        self._adds: dict[int, list[tuple[Value, int]]] = defaultdict(list)
        self._temporary: list[tuple[int, int]] = []

    def room(self, size: int, node: int | None = None) -> Value:
        """Scratch memory for a node, until its last use; or else until the end of the stage."""
        size += -size % (CACHE_LINE // 8)
        if not self._free[size]:
            self._free[size].append(self.scratch_size)
            self.scratch_size += size
        place = size, self._free[size].pop()
        if node is None:
            self._temporary.append(place)
        else:
            self._held[node] = place
        return self.code.address(FLOAT, self.scratch, place[1])

    def call(self, routine: Routine, *arguments: Value | int) -> Value:
        """Call a routine."""
        values = [each if isinstance(each, Value) else self.code.constant(each, INT) for each in arguments]
        name = f"routine.{routine.__name__}.{self.lanes}"
        return self.code.call_external(INT, name, partial(address_of_routine, routine, self.lanes), *values)

    def indices(self, numbers: ArrayLike) -> Value:
        """The address of some constant indices."""
        return self.code.data(np.asarray(numbers, np.int32))

    def address(self, node: int) -> Value:
        """Where a node's scalars lie. A scalar is put in memory for this stage."""
        if node in self.tape.sizes:
            return self.values[node]
        self.code.store(self.scalars.number(self.tape, self.values, node), place := self.room(1))
        return place

    def run(self, nodes: Sequence[int], kept: Collection[int], added: Mapping[int, Value]) -> None:
        """Compute the nodes. Those to be `kept` stay in `values`. Those `added` go onto arrays in memory.

        An added route takes no room of its own: each of its arguments goes straight to its destination.
        """
        tape = self.tape
        shared = {*kept, *(k for node in nodes for k in tape.arguments[node])}
        routes = [node for node in added if isinstance(tape.operations[node], Route) and node not in shared]
        rest = {node: self._add_in_loops(node, added[node]) for node in routes}
        kept = [*kept, *(added.keys() - rest.keys()), *(k for parts in rest.values() for k, _, _ in parts)]
        self._compute([node for node in nodes if node not in rest], kept)
        for node, place in added.items():
            if node in rest:
                self._route(rest[node], place, add=True)
            else:
                self.call(moves.move_run, place, 1, self.values[node], 1, tape.size(node), True)

    def _parts(self, node: int) -> list[_Part]:
        route = self.tape.operations[node]
        assert isinstance(route, Route)
        return [(k, *pair) for k, pair in zip(self.tape.arguments[node], route.pairs(), strict=True)]

    def _add_in_loops(self, node: int, destination: Value) -> list[_Part]:
        """Have loops add what a route moves as one stretch. Returns its other parts."""
        tape, others, count = self.tape, [], 0
        for argument, entries, targets in self._parts(node):
            looped = (
                argument in tape.sizes and tape.arguments[argument] and not tape.operations[argument].size
            )
            whole = (
                looped
                and np.array_equal(entries, np.arange(tape.size(argument)))
                and (np.diff(targets) == 1).all()
            )
            if whole and count < _MOST_ADDED:
                self._adds[argument].append(
                    (self.code.address(FLOAT, destination, int(targets[0])), count * _DELAY)
                )
                count += 1
            else:
                others.append((argument, entries, targets))
        return others

    def _compute(self, nodes: Sequence[int], kept: Collection[int]) -> None:
        tape = self.tape
        for node in nodes:
            if isinstance(constants := tape.operations[node], Numbers):
                self.values[node] = self.code.data(constants.values)
        stages = schedule(tape, nodes)
        windows = {node: start for node in nodes if (start := window_start(tape, node)) is not None}
        owner = {node: node for node in nodes}  # of the memory that a node is read from
        for node in windows.keys() & tape.sizes.keys():
            owner[node] = tape.arguments[node][0]
        for node in nodes:
            owner[node] = owner[owner[node]]
        reads = [{owner[k] for node in stage.nodes for k in tape.arguments[node]} for stage in stages]
        readers = Counter([*(k for each in reads for k in each), *map(owner.__getitem__, kept)])
        for stage, read in zip(stages, reads, strict=True):
            readers.subtract(read)
            node = stage.nodes[0]
            if stage.length:
                self._loop(stage, [k for k in stage.nodes if k in tape.sizes and readers[k]])
            elif node in windows:
                place = self.code.address(FLOAT, self.values[tape.arguments[node][0]], windows[node])
                self.values[node] = place if node in tape.sizes else self.code.load(FLOAT, place)
            elif tape.operations[node].size:
                self._array_operation(node)
            else:
                self.scalars.run(tape, self.values, [node])
            for size, offset in [
                *self._temporary,
                *(self._held.pop(k) for k in sorted(read) if not readers[k] and k in self._held),
            ]:
                self._free[size].append(offset)
            self._temporary.clear()

    def _loop(self, stage: Stage, stored: list[int]) -> None:
        """The last pass overlaps the one before, so that no lane reads beyond the end."""
        code, tape, length = self.code, self.tape, stage.length
        lanes = min(self.lanes, 1 << length.bit_length() - 1)
        emitter, vector = Emitter(code, lanes, self.nan_safe), Type("double", lanes)
        totals = [node for node in stage.nodes if node not in tape.sizes]
        given = sorted(
            {k for node in stage.nodes for k in tape.arguments[node]} - {*stage.nodes, *tape.constants}
        )
        values = {
            k: code.to(self.scalars.number(tape, self.values, k), vector)
            for k in given
            if k not in tape.sizes
        }
        places = {node: self.room(length, node) for node in stored}
        ramp = code.load(vector, code.data(np.arange(lanes, dtype=float)))
        adds = [(node, *add) for node in stage.nodes for add in self._adds.get(node, ())]
        zero, start = code.constant(0.0, vector), code.constant(0, INT)
        # The additions that are held back: a place and a term for each pass of delay.
        waiting = [each for _, _, delay in adds for each in (start, zero) * delay]
        with code.repeat(start, *[zero] * len(totals), *waiting) as loop:
            counter, *carried = loop.values
            first = code.intrinsic("smin", counter, length - lanes) if length % lanes else counter
            values |= {
                k: code.load(vector, code.address(FLOAT, self.values[k], first))
                for k in given
                if k in tape.sizes
            }
            emitter.run(tape, values, [node for node in stage.nodes if node in tape.sizes])
            for node, place in places.items():
                code.store(emitter.number(tape, values, node), code.address(FLOAT, place, first))
            summed = [*(tape.arguments[node][0] for node in totals), *(node for node, _, _ in adds)]
            terms = [emitter.number(tape, values, node) for node in summed]
            if length % lanes:
                terms = [code.select(ramp >= code.to(counter - first, FLOAT), term, 0.0) for term in terms]
            sums = [carried.pop(0) + terms.pop(0) for _ in totals]
            queues = [
                [*(carried.pop(0) for _ in range(2 * delay)), first, terms.pop(0)] for _, _, delay in adds
            ]
            for (_, place, _), queue in zip(adds, queues, strict=True):
                self._add(place, queue.pop(0), queue.pop(0))
            loop.following = (counter + lanes, *sums, *(each for queue in queues for each in queue))
            loop.again = loop.following[0] < length
        for (_, place, _), queue in zip(adds, queues, strict=True):
            while queue:
                self._add(place, queue.pop(0), queue.pop(0))
        self.values |= places | {
            node: sum_of_lanes(code, each) for node, each in zip(totals, sums, strict=True)
        }

    def _add(self, array: Value, first: Value, terms: Value) -> None:
        place = self.code.address(FLOAT, array, first)
        self.code.store(self.code.load(terms.type, place) + terms, place)

    def _array_operation(self, node: int) -> None:
        operation, size = self.tape.operations[node], self.tape.size(node)
        result = self.room(size, node if size > 1 else None)
        if isinstance(operation, Route):
            if operation.adds or len(operation.targets) < size:
                self._clear(result, size)
            self._route(self._parts(node), result, operation.adds)
        elif isinstance(operation, Gather | Scatter):
            values, indices = map(self.address, self.tape.arguments[node])
            move = moves.gather if isinstance(operation, Gather) else moves.scatter
            self.call(move, result, values, indices, operation.count, operation.length)
        elif operation.hands_on:
            self.call(moves.move_run, result, 1, self.address(self.tape.arguments[node][0]), 1, size, False)
        elif isinstance(operation, ArrayDecomposition):
            (matrix,) = self.tape.arguments[node]
            area = self.tape.size(matrix)
            self.call(operation.routine, math.isqrt(area), self.address(matrix), result, self.room(2 * area))
        else:
            assert isinstance(operation, Product | Solve)
            a, b = map(self.address, self.tape.arguments[node])
            if isinstance(operation, Product):
                self._multiply(operation, a, b, result)
            else:
                self._solve(operation, a, b, result)
        self.values[node] = result if size > 1 else self.code.load(FLOAT, result)

    def _clear(self, place: Value, size: int) -> None:
        constants = (
            self.code.constant(*each) for each in ((0, Type("i8")), (8 * size, INT), (0, Type("i1")))
        )
        self.code.call(VOID, "llvm.memset.p0.i64", place, *constants)

    def _route(self, parts: Sequence[_Part], target: Value, add: bool) -> None:
        """Copy, or add, what a route moves."""
        scalars = []
        for argument, entries, targets in parts:
            if argument in self.tape.sizes:
                self._move(target, targets, self.values[argument], entries, add)
            else:
                scalars.append((argument, targets))
        if scalars:
            source = self.room(len(scalars))
            for k, (argument, _) in enumerate(scalars):
                self.code.split_basic_block()
                self.code.store(self.scalars.number(self.tape, self.values, argument), source, k)
            entries = np.repeat(np.arange(len(scalars)), [len(targets) for _, targets in scalars])
            self._move(target, np.concatenate([targets for _, targets in scalars]), source, entries, add)

    def _move(self, target: Value, targets: Numbering, source: Value, entries: Numbering, add: bool) -> None:
        both = np.array([targets, entries])
        steps = np.diff(both, append=both[:, -1:] + 1)
        sample = steps[:, :: 1 + len(targets) // 500 * 2]  # at an odd stride, and of a few hundred steps
        usual = np.median(sample, axis=1).astype(int)
        starts = np.append(0, 1 + np.flatnonzero((steps[:, :-1] != usual[:, None]).any(axis=0)))
        if len(starts) * _SHORT_RUN > len(targets):
            self.call(
                moves.move_entries,
                target,
                self.indices(targets),
                source,
                self.indices(entries),
                len(targets),
                add,
            )
        else:
            runs = np.column_stack([both[:, starts].T, np.diff(starts, append=len(targets))])
            self.call(moves.move_runs, target, source, self.indices(np.append(usual, runs)), len(starts), add)

    def _fortran(self, name: str, *arguments: Value | str | float) -> None:
        """Call BLAS or LAPACK. Letters, counts and factors are passed by address too."""
        kinds: dict[type, str | type] = {str: "S1", int: integer_of(name), float: float}
        values = [
            a if isinstance(a, Value) else self.code.data(np.array([a], kinds[type(a)])) for a in arguments
        ]
        self.code.call_external(VOID, f"scipy.{name}", partial(linear_algebra, name), *values)

    def _multiply(self, product: Product, a: Value, b: Value, result: Value) -> None:
        """BLAS reads matrices by columns, so it sees each transposed, and is asked for b.T @ a.T."""
        m, k, n, (flip_a, flip_b) = product.m, product.k, product.n, product.flipped
        if n == 1 or m == 1:
            matrix, vector, length, along = (a, b, m, not flip_a) if n == 1 else (b, a, n, flip_b)
            shape = (k, length) if along else (length, k)
            self._fortran("dgemv", _form(along), *shape, 1.0, matrix, shape[0], vector, 1, 0.0, result, 1)
        else:
            sides = (b, k if flip_b else n, a, m if flip_a else k)
            self._fortran("dgemm", _form(flip_b), _form(flip_a), n, m, k, 1.0, *sides, 0.0, result, n)

    def _solve(self, solve: Solve, entries: Value, b: Value, result: Value) -> None:
        code, n, count = self.code, solve.n, solve.count
        height = 2 * solve.below + solve.above + 1 if solve.banded else n
        rows = solve.below + solve.above + solve.rows - solve.columns if solve.banded else solve.rows
        matrix, pivots, status = self.room(height * n), self.room(n), self.room(1)
        self._clear(matrix, height * n)
        self._move(matrix, rows + height * solve.columns, entries, np.arange(len(rows)), False)
        self.call(moves.move_run, result, 1, b, 1, solve.size, False)
        name, bands = ("dgbsv", (solve.below, solve.above)) if solve.banded else ("dgesv", ())
        self._fortran(name, n, *bands, count, matrix, height, pivots, result, n, status)
        spoilt = code.select(code.load(INDEX, status).differs(0), solve.size, 0)
        self.call(moves.move_run, result, 1, code.data(np.array([np.nan])), 0, spoilt, False)
