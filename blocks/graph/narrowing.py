"""Following dependence port by port, so that a loop holds only what it needs.

A block in a loop draws in all that makes its inputs, even if the loop reads only outputs that need few of
them: a mixer's flows need no temperature. Such outputs are computed by an excerpt of the block. The whole
block, and what makes its other inputs, then run once, after the loop.
"""

import dataclasses
from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import or_
from typing import NamedTuple

from blocks.graph import rewiring
from blocks.graph.recording import Check, Recording
from blocks.graph.wiring import Graph, Instance
from ceo.nodes.procedures import Procedure


class _Excerpt(NamedTuple):
    """The output columns of a block that can do without the input columns `withheld`."""

    block: Instance
    withheld: frozenset[int]
    outputs: list[int]


def _is_arithmetic(recording: Recording) -> bool:
    """Whether it is plain arithmetic on scalars, which costs little to do again."""
    if recording.function is None or recording.unknowns or recording.has_arrays or recording.starter:
        return False
    return not any(isinstance(operation, Procedure) for operation in recording.function.tape.operations)


def _inputs_behind(recording: Recording) -> list[int]:
    """For each column, the inputs that it depends on, as bits."""
    function = recording.function
    assert function is not None
    behind = function.inputs_behind()
    return [behind[node] for node in function.ends]


def _quantities(recording: Recording) -> Iterator[range]:
    """The columns of each output. A stream's flows, T and P count apart."""
    for port in recording.outputs.values():
        columns = range(port.start, port.span.stop)
        yield from (columns[:-2], columns[-2:-1], columns[-1:]) if port.form.stream else (columns,)


def _without(recording: Recording, withheld: frozenset[int]) -> Recording:
    """The same row, with zero for all that depends on some inputs. It keeps the requirements that do not."""
    function, behind = recording.function, _inputs_behind(recording)
    assert function is not None
    bits, tape = sum(1 << column for column in withheld), function.tape.copy()

    def is_kept(check: Check) -> bool:
        quoted = (behind[port.span] for port in check.quoted.values())
        needs = reduce(or_, chain(*quoted), behind[check.auxiliary])
        return check.fatal and not check.waivable and not needs & bits

    outputs = [
        tape.constant(0.0) if behind[column] & bits else node
        for column, node in enumerate(function.outputs, start=function.input_count)
    ]
    kept = tape.extract(range(function.input_count), outputs)
    checks = tuple(filter(is_kept, recording.checks))
    return dataclasses.replace(
        recording, function=kept, start=kept, checks=checks, stream_role=None, kernels={}
    )


def _candidates(graph: Graph) -> Iterator[_Excerpt]:
    """The outputs that are read in a loop, and need only some of what their block takes from that loop."""
    loop_of = rewiring.loops(graph)
    behind: dict[Recording, list[int]] = {}
    for block in graph.blocks.values():
        recording, shift = block.recording, block.first - len(block.inputs)
        loop = loop_of[block.own_wires].max(initial=-1)
        if loop < 0 or block.first in graph.repeated or not _is_arithmetic(recording):
            continue
        if recording not in behind:
            behind[recording] = _inputs_behind(recording)
        from_loop = [column for column, wire in enumerate(block.inputs) if loop_of[wire] == loop]
        groups: dict[frozenset[int], list[int]] = {}
        for columns in _quantities(recording):
            needs = reduce(or_, (behind[recording][column] for column in columns), 0)
            withheld = frozenset(column for column in from_loop if not needs >> column & 1)
            if withheld and any(loop_of[column + shift] == loop for column in columns):
                groups.setdefault(withheld, []).extend(columns)
        yield from (_Excerpt(block, *group) for group in groups.items())


def _with_excerpts(whole: Graph, excerpts: list[_Excerpt]) -> tuple[Graph, list[Instance]]:
    graph, added, moved = whole.copy(), [], dict[int, int]()
    zero = graph.tape.constant(0.0)
    recordings: dict[tuple[Recording, frozenset[int]], Recording] = {}
    for number, (block, withheld, outputs) in enumerate(excerpts):
        if (key := (block.recording, withheld)) not in recordings:
            recordings[key] = _without(*key)
        inputs = [zero if column in withheld else wire for column, wire in enumerate(block.inputs)]
        own = graph.tape.inputs(len(block.own_wires))
        added.append(block._replace(recording=recordings[key], inputs=inputs, first=own.start))
        graph.blocks[f"{block.name}, excerpt {number}"] = added[-1]
        moved |= {block.own_wires[column - len(inputs)]: own[column - len(inputs)] for column in outputs}
    rewiring.redirect(graph, moved)
    return graph, added


def narrowed(graph: Graph) -> Graph:
    """The plant with an excerpt of each block that would draw more into a loop than the loop needs."""
    excerpts = list(_candidates(graph))
    if not excerpts:
        return graph
    trial, added = _with_excerpts(graph, excerpts)
    loop_of = rewiring.loops(trial)

    def spares_work(excerpt: _Excerpt, instance: Instance) -> bool:
        loop, inputs = loop_of[instance.own_wires].max(), trial.blocks[instance.name].inputs
        return bool(loop < 0 or any(loop_of[inputs[column]] != loop for column in excerpt.withheld))

    useful = [excerpt for excerpt, own in zip(excerpts, added, strict=True) if spares_work(excerpt, own)]
    return _with_excerpts(graph, useful)[0]
