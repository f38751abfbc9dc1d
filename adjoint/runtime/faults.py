"""Finding the block, the line and the operation behind a value or a slope that is not finite, and the
requirements that a state breaks."""

from collections.abc import Iterable, Iterator

import numpy as np

from adjoint.black_box.runner import RunnerError
from adjoint.native.records import JACOBIAN
from adjoint.plan.kernels import HESSIAN
from adjoint.runtime.errors import BlockError, ConvergenceError, RequirementError
from adjoint.runtime.named_values import NamedValues
from adjoint.runtime.partial_derivatives import local_entries
from adjoint.runtime.workspace import Workspace
from blocks.graph.recording import Check
from ceo.errors import listing
from ceo.recording import interpreter
from ceo.tape.source_lines import quote

_DOMAIN_REMEDY = (
    "Keep the argument in the operation's domain with bounds on the decisions or unknowns, "
    "or guard it with `ceo.where` or `ceo.maximum`."
)


def last_iterate(space: Workspace) -> NamedValues:
    """The present values, by name."""
    return NamedValues(space.layout.graph, space.values[space.program.slot_of])


def _row(space: Workspace, node: int) -> np.ndarray:
    return np.asarray(space.values[space.program.slot_of[space.layout.row(node)]])


def broken(space: Workspace, nodes: Iterable[int], fatal: bool) -> Iterator[tuple[int, Check, str]]:
    """The checks of these nodes that fail, each with its message."""
    layout = space.layout
    for node in nodes:
        waived = space.program.required[space.native.required_count :]
        checks = [
            check
            for check in layout.recording(node).checks
            if check.fatal == fatal and not (check.waivable and layout.row(node)[check.auxiliary] in waived)
        ]
        row = _row(space, node) if checks else np.empty(0)
        for check in checks:
            if row[check.auxiliary] == 0:
                yield node, check, f"In {layout.title(node)}: {check.worded(row)}"


def requirement_error(space: Workspace, nodes: Iterable[int]) -> RequirementError | None:
    """The error for the first of these nodes that was given what it cannot take."""
    message = next((message for _, _, message in broken(space, nodes, fatal=True)), None)
    return None if message is None else RequirementError(message, last_iterate(space))


def raised_error(space: Workspace) -> BlockError | None:
    """The exception of a block that is not a tape, if one was raised since this was last asked."""
    if space.callbacks.raised is None:
        return None
    (node, cause), space.callbacks.raised = space.callbacks.raised, None
    recording, row = space.layout.recording(node), _row(space, node)
    with np.printoptions(threshold=12):
        given = ", ".join(
            f"{name} = {port.form.numbers(row[port.span])}" for name, port in recording.inputs.items()
        )
    kind = "" if isinstance(cause, ConvergenceError | RunnerError) else f"{type(cause).__name__}: "
    error = BlockError(
        f"In {space.layout.title(node)}: {kind}{cause}\n  Its inputs were {given}.", last_iterate(space)
    )
    error.__cause__ = cause
    return error


def _explain(space: Workspace, node: int, column: int) -> str:
    """Why a scalar of a node is not finite. The cause may lie in the glue before it."""
    layout = space.layout
    recording, row = layout.recording(node), _row(space, node)
    function = recording.start if column in recording.unknown_columns else recording.function
    if function is None:
        spoilt = np.flatnonzero(~np.isfinite(row[: recording.input_count]))
        if not len(spoilt):
            return (
                f"In {layout.title(node)}: its code returned {row[column]} for {recording.label(column)!r}."
            )
        origin = int(spoilt[0])
    else:
        values = interpreter.trace(function, row[: function.input_size])
        culprit, entry = interpreter.origin(function.tape, values, *function.locate(column))
        if culprit >= function.input_count:
            what = interpreter.describe(function.tape, values, culprit, entry)
            if not recording.checked:
                return f"In {layout.title(node)}: {what}."
            return f"In {layout.title(node)}: {what}, so {recording.label(column)!r} is {row[column]}."
        origin = function.starts[culprit] + entry
        if origin >= recording.input_count:
            return _explain(space, node, origin)
    return explain_slot(
        space, space.program.slot_of[layout.row(node)[origin]], f"{layout.title(node)} is given"
    )


def explain_slot(space: Workspace, slot: int, subject: str) -> str:
    """Why the value in a slot is not finite."""
    layout = space.layout
    node = int(layout.producer[slot])
    if node < 0:
        return f"{subject.capitalize()} {space.values[slot]}."
    count = layout.recording(node).input_count
    return _explain(space, node, count + slot - layout.row(node)[count])


def value_error(space: Workspace, nodes: list[int]) -> ConvergenceError | None:
    """The error for the first of these nodes whose results are not finite, or who broke a requirement."""
    for place, node in enumerate(nodes):
        recording, row = space.layout.recording(node), _row(space, node)
        if space.callbacks.raised is not None and space.callbacks.raised[0] == node:
            return requirement_error(space, nodes[:place]) or raised_error(space)
        spoilt = np.compress(~np.isfinite(row[recording.result_columns]), recording.result_columns).tolist()
        if spoilt and recording.checked:
            # Its own requirements mean something only if what it was given is finite.
            is_given_finite = np.isfinite(row[: recording.unknown_columns.stop]).all()
            unmet = requirement_error(space, nodes[: place + 1] if is_given_finite else nodes[:place])
            return unmet or domain_error(space, _explain(space, node, spoilt[0]))
    return None


def domain_error(space: Workspace, explanation: str) -> BlockError:
    """An explanation of a NaN, with the remedy."""
    return BlockError(f"{explanation} {_DOMAIN_REMEDY}", last_iterate(space))


def _steep_operation(space: Workspace, node: int) -> str:
    """An operation that a node's results depend on, whose value is finite and whose slope is not."""
    function = space.layout.recording(node).function
    if function is None:
        return "its Jacobian is not finite"
    tape, values = function.tape, interpreter.trace(function, _row(space, node)[: function.input_size])
    recording = space.layout.recording(node)
    seeds = np.zeros(recording.width)
    seeds[recording.result_columns] = np.random.default_rng(0).uniform(1, 2, len(recording.result_columns))
    adjoints = interpreter.sweep(function, values, seeds[function.input_size :])
    used = np.isfinite(adjoints) & (adjoints != 0)
    for index in reversed(range(len(tape))):
        rule, arguments = tape.operations[index].partials, tape.arguments[index]
        if rule is not None and (own := used[slice(*function.offsets[index : index + 2])]).any():
            with np.errstate(all="ignore"):
                slopes = rule(*(values[k] for k in (*arguments, index)))
            for argument, slope in zip(arguments, slopes, strict=True):
                steep = own & np.isfinite(values[index]) & ~np.isfinite(slope)
                if steep.any() and (tape.arguments[argument] or argument < function.input_count):
                    what = interpreter.describe(tape, values, index, steep.argmax())
                    return f"{what}, where it has no finite slope"
    lines = [source for source in tape.sources if source]
    return "a derivative overflows or does not exist" + (f", at or after {quote(lines[0])}" if lines else "")


def slope_error(space: Workspace) -> BlockError:
    """The error for a derivative that is not finite."""
    raised = raised_error(space)
    if raised is not None:
        return raised
    layout = space.layout
    for loop, pattern in zip(space.loops, space.program.loops, strict=True):
        if loop.multiple_root:
            return BlockError(
                "The derivative does not exist at this point. The equations for "
                f"{listing(map(layout.label, pattern.slot))} have a multiple root, at which their Jacobian "
                "is singular. Move off the point: in a network of pipes, keep a little flow.",
                last_iterate(space),
            )
    rows, _, values = local_entries(space, JACOBIAN)
    steep = rows[~np.isfinite(values)]
    used = steep[np.isfinite(space.adjoints[steep]) & (space.adjoints[steep] != 0)]
    if len(steep):
        node = int(layout.producer[used[0] if len(used) else steep[0]])
        what = f"In {layout.title(node)}: {_steep_operation(space, node)}."
    else:
        rows, _, values = local_entries(space, HESSIAN)
        wires = rows[~np.isfinite(values)][:1].tolist()
        what = (
            f"A second derivative by {layout.label(wires[0])!r} is not finite." if wires else "It overflows."
        )
    return BlockError(
        f"The derivative does not exist at this point. {what} "
        "Move off the point with a small positive bound, or smooth the function there.",
        last_iterate(space),
    )
