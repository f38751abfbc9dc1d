"""The kernels of a block type: one for each role, each compiled from a tape derived from the recording."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple, TypeVar, cast

import numpy as np

from adjoint.native.records import (
    ADJOINTS,
    CURVATURE,
    JACOBIAN,
    NOTES,
    PACKED,
    REVERSE,
    ROUGH,
    SECOND_ADJOINTS,
    START,
    TANGENT,
    TANGENTS,
    VALUE,
    VALUES,
)
from adjoint.plan.layout import Indices, indices
from blocks.graph.recording import Recording
from ceo.bytecode.assembler import Bytecode, assemble
from ceo.bytecode.plan import Plan, Read, Write
from ceo.derivatives import sweeps
from ceo.derivatives.sparse_jacobian import SparseJacobian, dependence, elementwise_slopes, jacobian
from ceo.host.cache import Level, remembered
from ceo.kernels.kernel import Kernel, kernel_code
from ceo.kernels.promotion import Promotion
from ceo.kernels.specialization import Specialized, specialized
from ceo.llvm.jit import ObjectCode, target
from ceo.nodes.procedures import is_resumable, is_settled
from ceo.nodes.routing import is_zero
from ceo.tape.operations import ADD, INPUT, TIMES
from ceo.tape.tape import Function, Tape

CHAINED_REVERSE = -2  # REVERSE for small blocks that wait on each other
_SMALL_JACOBIAN = 64  # entries
HESSIAN = -1  # a role that only Python asks for
_Result = TypeVar("_Result")


class Variant(NamedTuple):
    """What, beside the recording, decides the machine code of a kernel."""

    role: int
    active: tuple[int, ...] = ()  # the columns to differentiate by, or those that a ROUGH kernel gives
    carried: tuple[int, ...] = ()  # the columns that an instance takes from an earlier one of its run
    lanes: int = 1
    batch: bool = False
    nan_safe: bool = True
    links: tuple[tuple[int, int], ...] = ()  # inputs that are always an output of the instance just before
    gaps: bytes | None = None  # as in a `Plan`
    bytecode: bool = False
    noted: bool = False  # whether it lends its algorithms their NOTES
    usual: bool = False  # whether it holds only where its algorithms have no rare case
    idle: tuple[int, ...] = ()  # the outputs whose rows of a JACOBIAN it fills with zeros


class Derived(NamedTuple):
    """The tape of a role, with the array and the first column of each input and output.

    Packed outputs are entries of a sparse matrix, and `pattern` has the two columns of each.
    """

    function: Function
    reads: list[tuple[int, int]]
    writes: list[Write]
    pattern: Indices = indices([]).reshape(0, 2)


class _Source(NamedTuple):
    """A copy of a recording's tape, with the inputs that a role reads."""

    function: Function
    tape: Tape
    inputs: list[int]
    reads: list[tuple[int, int]]
    computed: list[int]  # the places of the results among the function's ends
    results: list[int]
    active: list[int]


def _once(recording: Recording, key: object, make: Callable[[], _Result]) -> _Result:
    """Something that a recording keeps. Two threads that make it both get the first, which may be in use."""
    if key not in recording.kernels:
        recording.kernels.setdefault(key, make())
    return cast(_Result, recording.kernels[key])


def _form(recording: Recording, variant: Variant) -> Specialized:
    """A recording's function, or the shorter form of it that a variant has."""
    assert recording.function is not None
    if not variant.usual and variant.role != ROUGH:
        return Specialized(recording.function, [each.node for each in recording.resumed], {})
    make = partial(specialized, recording.function, usual=variant.usual)
    return _once(recording, ("form", variant.usual), make)


def _source(recording: Recording, variant: Variant) -> _Source:
    role, columns = variant.role, variant.active
    source, algorithms, _ = _form(recording, variant)
    if role == START:
        assert recording.start is not None
        source = recording.start
    tape, starts = source.tape.copy(), source.starts
    inputs = list(range(source.input_count))
    reads = [(VALUES, starts[node]) for node in inputs]
    computed = [] if role == START else source.places_at(recording.result_columns)

    def read(array: int, column: int | None) -> int:
        if column is None:
            return tape.constant(0.0)
        inputs.extend(tape.inputs(1))
        reads.append((array, column))
        return inputs[-1]

    if variant.noted:
        for node, each in zip(algorithms, recording.resumed, strict=True):
            last = [read(VALUES, each.columns.get(k)) for k in range(each.resumption.inverse.start)]
            given = tape.arguments[node][: -1 - len(last)]
            tape.arguments[node] = (*given, read(NOTES, each.column), *last)
    if role not in (VALUE, START):  # the value kernel has kept the outcomes of iterations
        for column, node in zip(starts[source.input_count :], source.outputs, strict=False):
            if is_resumable(tape, node) if role == ROUGH else is_settled(tape.operations[node]):
                tape.operations[node], tape.arguments[node] = INPUT, ()
                inputs.append(node)
                reads.append((VALUES, column))
    results = [source.ends[place] for place in computed]
    return _Source(source, tape, inputs, reads, computed, results, source.places_at(columns))


def _written(recording: Recording, usual: bool) -> set[int]:
    """The columns that a kernel of values writes.

    Where the flag of a rare case is zero, so are the results of that case. Only the whole kernel, which
    writes them all, may therefore clear a flag.
    """
    rare = (each.rare_columns for each in recording.resumed if usual and each.flag_column is not None)
    return set(range(recording.width)).difference(recording.aliases, *rare)


def _in_pattern(
    tape: Tape, found: SparseJacobian, pattern: Indices, rows: Sequence[int], columns: Sequence[int]
) -> list[int]:
    """The nodes of all the entries of a wider pattern. `rows` and `columns` name those that were found."""
    places = zip(found.rows.tolist(), found.columns.tolist(), found.nodes, strict=True)
    known = {(rows[row], columns[column]): node for row, column, node in places}
    nodes = [known.pop((row, column), tape.constant(0.0)) for row, column in pattern.tolist()]
    assert not known
    return nodes


def _derive(recording: Recording, variant: Variant) -> Derived:
    role, columns, usual = variant.role, variant.active, variant.usual
    source, tape, inputs, reads, computed, results, active = _source(recording, variant)
    starts = source.starts
    node_at = dict(zip(starts[source.input_count :], source.outputs, strict=False))

    def read(array: int, places: Sequence[int]) -> range:
        reads.extend((array, starts[place]) for place in places)
        inputs.extend(nodes := tape.inputs_like(tape, [source.ends[place] for place in places]))
        return nodes

    def finish(written: dict[Write, int]) -> Derived:
        return Derived(tape.extract(inputs, list(written.values())), reads, list(written))

    def added(array: int, nodes: Sequence[int]) -> dict[Write, int]:
        pairs = zip(active, nodes, strict=True)
        return {Write(array, starts[place], "add"): node for place, node in pairs if not is_zero(tape, node)}

    def packed(matrix: SparseJacobian, rows: Sequence[int], more: Sequence[int] = ()) -> Derived:
        nodes = [*matrix.nodes, *more]
        firsts = accumulate(map(tape.size, nodes), initial=0)
        sides = (
            indices(source.columns_of(rows))[matrix.rows],
            indices(source.columns_of(active))[matrix.columns],
        )
        written = {Write(PACKED, first, "pack"): node for first, node in zip(firsts, nodes, strict=False)}
        return finish(written)._replace(pattern=np.column_stack(sides))

    if role in (VALUE, START, ROUGH):
        checked = {starts[place] for place in computed if recording.checked}
        wanted = _written(recording, usual)
        if role == ROUGH:
            stepped = _form(recording, variant).stepped
            node_at |= stepped
            wanted &= {*columns, *recording.residual_columns, *stepped}
        return finish(
            {
                Write(VALUES, column, "check" if column in checked else "set"): node
                for column, node in node_at.items()
                if column in wanted
            }
        )
    if role == TANGENT:
        moves = sweeps.forward(tape, results, active, read(TANGENTS, active))
        return finish({Write(TANGENTS, starts[k]): node for k, node in zip(computed, moves, strict=True)})
    if role == JACOBIAN and recording.resumed:  # all its forms share one pattern
        rows = [place for place in computed if place not in variant.idle]
        kept, pattern = [source.ends[place] for place in rows], packing(recording, variant).pattern
        sizes = dict(zip(rows, sweeps.magnitudes(tape, kept), strict=True))
        nodes = _in_pattern(tape, jacobian(tape, kept, active), pattern, rows, active)
        nodes += [sizes.get(place, tape.constant(0.0)) for place in computed]
        written = {Write(PACKED, k, "pack"): node for k, node in enumerate(nodes)}
        return finish(written)._replace(pattern=pattern)
    if role == JACOBIAN:  # the entries, then the magnitude of each result
        return packed(jacobian(tape, results, active), computed, sweeps.magnitudes(tape, results))
    if role == CHAINED_REVERSE:
        # The partials wait for nothing, so they are multiplied out first, in vector lanes. That leaves
        # only a few products for each block to do in its turn.
        seeds, sums = read(ADJOINTS, computed), [tape.constant(0.0)] * len(active)
        for i, j, entry in reversed(elementwise_slopes(tape, results, active)):
            sums[j] = tape.apply(ADD, (sums[j], tape.apply(TIMES, (seeds[i], entry))))
        return finish(added(ADJOINTS, sums))
    slopes = sweeps.reverse(tape, results, read(ADJOINTS, computed), active)
    if role == REVERSE:
        return finish(added(ADJOINTS, slopes))
    if role == CURVATURE:
        return finish(added(SECOND_ADJOINTS, sweeps.forward(tape, slopes, active, read(TANGENTS, active))))
    return packed(jacobian(tape, slopes, active, lower_triangle=True), active)


def derived(recording: Recording, variant: Variant) -> Derived:
    """The tape of a role, made once."""
    key = Variant(variant.role, variant.active, noted=variant.noted, usual=variant.usual, idle=variant.idle)
    return _once(recording, key, lambda: _derive(recording, key))


class Packing(NamedTuple):
    """What a role packs for one instance: the two columns of each entry, and how many numbers in all.

    It is `constant` if the entries are the same whatever the values of the active columns.
    """

    pattern: Indices
    length: int
    constant: bool


def _recipe(recording: Recording, key: tuple[object, ...]) -> str | None:
    return recording.fingerprint and f"{recording.fingerprint} {key}"


def _kept(
    recording: Recording,
    key: tuple[object, ...],
    compute: Callable[[], _Result],
    keep: Callable[[_Result], bool] | None = None,
) -> _Result:
    """Something that follows from a recording and a key, from the disk if it was worked out before."""
    return remembered(_recipe(recording, key), compute, Level.DISK, keep)


def _packing(recording: Recording, role: int, active: tuple[int, ...]) -> Packing:
    if recording.function is None:
        results = recording.result_columns
        dense = np.column_stack([np.repeat(results, len(active)), np.tile(active, len(results))])
        return Packing(indices(dense), len(dense) + len(results), False)
    if role == JACOBIAN and recording.resumed:  # deriving its rare case would take long
        function = recording.function
        results = function.nodes_at(recording.result_columns)
        rows, columns = dependence(function.tape, results, function.nodes_at(active))
        pattern = np.column_stack([indices(recording.result_columns)[rows], indices(active)[columns]])
        return Packing(indices(pattern), len(pattern) + len(results), False)
    function, _, writes, pattern = derived(recording, Variant(role, active))
    entries = [
        node for node, write in zip(function.outputs, writes, strict=True) if write.column < len(pattern)
    ]
    settled = range(recording.function.input_count, function.input_count)  # the outcomes of iterations
    constant = {*recording.function.nodes_at(active), *settled}.isdisjoint(function.tape.needed(entries))
    return Packing(pattern, function.starts[-1] - function.input_size, constant)


def packing(recording: Recording, variant: Variant) -> Packing:
    """That of the JACOBIAN or the HESSIAN."""
    key = ("packing", variant.role, variant.active)
    compute = partial(_packing, recording, variant.role, variant.active)
    return _once(recording, key, lambda: _kept(recording, key, compute))


def _planned(recording: Recording, variant: Variant) -> tuple[Function, Plan]:
    role = variant.role
    small = len(variant.active) * len(recording.result_columns) <= _SMALL_JACOBIAN
    chained = role == REVERSE and variant.carried and small
    form = CHAINED_REVERSE if chained else role
    function, sources, writes, _ = derived(recording, variant._replace(role=form))
    # Only the array that this role writes can be carried from one instance to the next.
    written = {VALUE: VALUES, ROUGH: VALUES, TANGENT: TANGENTS, REVERSE: ADJOINTS}.get(role)
    follows = {output: taker for taker, output in variant.links} if role == REVERSE else dict(variant.links)
    reads = [
        Read(array, k, k in variant.carried, follows.get(k)) if array == written else Read(array, k)
        for array, k in sources
    ]
    plan = Plan(reads, writes, recording.width, variant.lanes, variant.batch, variant.nan_safe, variant.gaps)
    return function, plan


def _code(recording: Recording, variant: Variant) -> ObjectCode | Bytecode:
    return (assemble if variant.bytecode else kernel_code)(*_planned(recording, variant))


def _is_portable(code: ObjectCode | Bytecode) -> bool:
    return isinstance(code, Bytecode) or code.is_portable()


def _canonical(recording: Recording, variant: Variant) -> Variant:
    """The one of all variants with the same code."""
    if variant.role == START and not recording.unknowns:
        variant = variant._replace(role=VALUE)
    if variant.role == START:  # its tape is another, which keeps no results of algorithms
        variant = variant._replace(noted=False, usual=False)
    variant = variant._replace(
        nan_safe=variant.nan_safe or variant.role in (VALUE, START, ROUGH) or recording.needs_nan_safety
    )
    if recording.has_arrays:  # its lanes hold neighbouring entries, and its instances take turns
        variant = variant._replace(lanes=1, carried=())
    if not variant.carried:
        variant = variant._replace(links=())
    if variant.bytecode:
        lanes = variant.lanes if variant.batch else 1
        variant = variant._replace(carried=(), lanes=lanes, nan_safe=True, links=(), gaps=None)
    return variant


def promotion(recording: Recording, variant: Variant) -> Promotion:
    """The code of a role that starts as bytecode. All the plants that have the type share it."""
    compiled = _canonical(recording, variant._replace(bytecode=False))
    key = ("promotion", compiled, target())
    source = partial(_planned, recording, compiled)
    return _once(
        recording, key, lambda: kernel(recording, variant).promotion(_recipe(recording, key), source)
    )


def kernel(recording: Recording, variant: Variant) -> Kernel:
    """The code of a role, made on first use."""
    variant = _canonical(recording, variant)
    key = (variant, target())
    compute = partial(_code, recording, variant)
    return _once(recording, key, lambda: Kernel(_kept(recording, key, compute, keep=_is_portable)))
