"""Saying why a loop has no steady state, by the names of its equations and unknowns."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from adjoint.native.records import ITERATION_LIMIT, JACOBIAN, NOT_FINITE, SINGULAR, UNDETERMINED
from adjoint.plan.layout import Layout
from adjoint.plan.loop import LoopPattern
from adjoint.runtime import faults
from adjoint.runtime.errors import ConvergenceError, UnstableStateError
from adjoint.runtime.partial_derivatives import local_entries
from adjoint.runtime.workspace import Workspace
from adjoint.steady.modes import UNDECIDED
from adjoint.steady.passes import specifications_of
from adjoint.steady.start_up import StartUp
from blocks.graph.fluids import Fluids
from ceo.errors import listing, plural

_ENDINGS = {
    SINGULAR: "its Jacobian is singular",
    ITERATION_LIMIT: "the iterations did not settle",
    UNDETERMINED: "rounding error decides the unknowns",
    NOT_FINITE: "its equations gave no finite values",
}
_SHOWN = 3
_WHAT_TO_DO = "What to do: "
_MORE = "In Python, `error.details` tells more, and `error.last` has the last iterate."
_PURGE = "see that everything fed to a recycle has a way out, such as a purge"


class Cause(NamedTuple):
    """Why a loop may have failed, as sentences, and what to do about it."""

    text: str
    remedy: str


def _unit_of(layout: Layout, block: str) -> tuple[str, str]:
    """The kind and the name of what the user added: the innermost unit that holds a block, or the block."""
    name = block
    while name := name.rpartition(".")[0]:
        if name in layout.graph.units:
            return "unit", name
    return "block", block


def _recycles(space: Workspace, loop: LoopPattern) -> list[str]:
    """The names of a loop's recycles, less those that only join the blocks of a unit."""
    unknowns, slot_of = set(loop.slot.tolist()), space.program.slot_of
    recycles = space.layout.graph.recycles
    own = [name for name, each in recycles.items() if not unknowns.isdisjoint(slot_of[each.wires].tolist())]
    return [name for name in own if not recycles[name].inner]


def loop_title(space: Workspace, loop: LoopPattern) -> str:
    """What to call a loop."""
    layout = space.layout
    members = [("recycle", name) for name in _recycles(space, loop)]
    members += [("specification", layout.origins[node][0]) for node in specifications_of(layout, loop)]
    members += [_unit_of(layout, layout.origins[node]) for node in loop.nodes if layout.is_block(node)]
    kinds: dict[str, list[str]] = {}
    for kind, name in dict.fromkeys(members):
        kinds.setdefault(kind, []).append(name)
    parts = [f"{plural(kind, len(names))} {listing(names, 3)}" for kind, names in kinds.items()]
    alone = len(set(members)) == 1 and kinds.keys() <= {"unit", "block"}
    return parts[0] if alone else "the loop of " + " with ".join(parts)


def _matrix(space: Workspace, loop: LoopPattern) -> csc_array:
    rows, columns, values = local_entries(space, JACOBIAN)
    row_of, column_of = np.full((2, space.layout.size), -1)
    row_of[loop.result] = column_of[loop.variable] = np.arange(loop.size)
    rows, columns = row_of[rows], column_of[space.program.slot_of[columns]]
    inside = (rows >= 0) & (columns >= 0) & np.isfinite(values)
    matrix = csc_array((values[inside], (rows[inside], columns[inside])), shape=(loop.size, loop.size))
    return csc_array(matrix - diags_array(1.0 * (loop.result == loop.variable)))


def _dependent(matrix: csc_array) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows and the columns that take part in a singularity, by one step of inverse iteration."""
    for axis in (1, 0):
        largest = abs(matrix).max(axis=axis).toarray().ravel()
        scale = diags_array(1 / np.where(largest > 1e-290, largest, 1))
        matrix = scale @ matrix if axis else matrix @ scale
    shift, probe = np.random.default_rng(0).uniform(1, 2, (2, matrix.shape[0]))
    try:
        factors = splu(csc_array(matrix + diags_array(1e-13 * shift)))
    except RuntimeError:
        return None
    left, right = np.abs(factors.solve(probe, "T")), np.abs(factors.solve(probe))
    if not 1e10 < right.max() < np.inf:
        return None
    return left > 1e-6 * left.max(), right > 1e-6 * right.max()


def _named(layout: Layout, slot: int) -> str:
    """The quoted name of a scalar, with its component if it is a flow of a recycle."""
    label, graph = layout.label(slot), layout.graph
    recycle, _, place = label.removesuffix("]").rpartition(".flows[")
    components = (
        Fluids(graph).on(graph.recycles[recycle].wires).components if recycle in graph.recycles else ()
    )
    return f"{label!r} ({components[int(place)].name})" if components else repr(label)


def _first_few(chosen: np.ndarray, describe: Callable[[int], str]) -> str:
    shown = ", ".join(map(describe, chosen[:_SHOWN]))
    return f"{shown} and {len(chosen) - _SHOWN} more" if len(chosen) > _SHOWN else shown


def unstable_error(space: Workspace, loop: LoopPattern, mode: complex) -> ConvergenceError:
    """The error for a steady state that the plant would leave, by an eigenvalue that grows."""
    if mode is UNDECIDED:
        return UnstableStateError(
            f"The steady state of {loop_title(space, loop)} may be unstable: small upsets of it die away too "
            f"slowly to tell, and its {len(loop.holdup_rows):,} `rate_of` equations are too many to find "
            "every eigenvalue.\n  What to do: use fewer cells, or accept it with `fs.allow_unstable()`.",
            faults.last_iterate(space),
        )
    how = "runs away from it"
    if mode.imag:
        how = f"oscillates, with a period of about {2 * np.pi / abs(mode.imag):.3g}"
    return UnstableStateError(
        f"The steady state of {loop_title(space, loop)} is unstable: the plant {how}.\n"
        f"  An upset grows e-fold in {1 / mode.real:.3g}, in the time unit of the `rate_of` equations.\n"
        "  What to do: see that each such residual is the time derivative of its unknown. For the unstable "
        "state, as a controller would hold it, call `fs.allow_unstable()`. For the motion, use `ode`.",
        faults.last_iterate(space),
    )


class _LastIterate:
    """What the equations of a loop show where Newton's method ended."""

    def __init__(self, space: Workspace, loop: LoopPattern, status: int) -> None:
        self.space, self.loop, self.status, self.matrix = space, loop, status, _matrix(space, loop)
        self.z, self.residuals = space.values[loop.slot], space.values[loop.residual]

    def _equations(self, chosen: np.ndarray) -> str:
        layout, slots = self.space.layout, self.loop.residual
        return _first_few(chosen, lambda i: f"{_named(layout, slots[i])} (residual {self.residuals[i]:.6g})")

    def _unknowns(self, chosen: np.ndarray) -> str:
        return _first_few(
            chosen, lambda i: f"{_named(self.space.layout, self.loop.slot[i])} = {self.z[i]:.6g}"
        )

    def dependence(self) -> Iterator[Cause]:
        """Equations that repeat or contradict one another."""
        loop, dependent = self.loop, _dependent(self.matrix)
        if dependent is None or not dependent[0][loop.unknown].any():
            return
        rows, columns = (np.flatnonzero(mask[loop.unknown]) for mask in dependent)
        rows = rows[np.argsort(~loop.is_recycle[rows], kind="stable")]
        columns = columns[np.argsort(~loop.is_recycle[columns], kind="stable")]
        text = (
            f"Dependent equations: {self._equations(rows)}. They do not determine {self._unknowns(columns)}."
        )
        of_flows = any(".flows[" in self.space.layout.label(slot) for slot in loop.slot[columns])
        if loop.specified:
            yield Cause(text, "see that the freed decision has an effect on what is specified")
        elif not loop.is_recycle.any():
            yield Cause(text, "replace an equation that the others imply")
        elif of_flows and not abs(self.residuals[rows]).max() > 1e-9 * abs(self.z[columns]).max():
            yield Cause(text, "if it is a closed cycle, set its flows with `units.circulation`")
        else:
            yield Cause(text, _PURGE)

    def bounds(self) -> Iterator[Cause]:
        """Unknowns that a bound keeps from their solution."""
        space, loop, z = self.space, self.loop, self.z
        step = space.loops[space.program.loops.index(loop)].step[loop.unknown]
        low, high = space.values[loop.lower], space.values[loop.upper]
        # A bound that cuts a step off has drawn the unknown up to it, whatever the length of that step.
        near = 1e-3 * np.minimum(abs(step), np.maximum(abs(z), np.minimum(high - low, 1.0)))
        stuck = np.flatnonzero(np.where(step < 0, z - low, high - z) < near)
        if len(stuck) and self.status != SINGULAR:
            yield Cause(
                f"Stuck on a bound: {self._unknowns(stuck)}.", "widen a bound that cuts the solution off"
            )

    def worst_equations(self) -> Cause:
        """Those that are furthest from being met, beside their terms."""
        loop, residuals = self.loop, self.residuals
        terms = (abs(self.matrix) @ np.abs(np.nan_to_num(self.space.values[loop.variable])))[loop.unknown]
        worst = np.argsort(-np.abs(residuals) / (terms + np.abs(residuals) + 1e-300), kind="stable")
        unmet = worst[residuals[worst] != 0] if residuals.any() else worst
        text = f"Worst equations: {self._equations(unmet[:_SHOWN])}."
        if self.status in (UNDETERMINED, ITERATION_LIMIT):
            text += f" Largest unknowns: {self._unknowns(np.argsort(-np.abs(self.z))[:_SHOWN])}."
        if loop.specified:
            return Cause(text, "see that the specification can be met within the bounds of its decision")
        if loop.is_recycle.any():
            return Cause(text, f"{_PURGE}; or give the recycle a guess nearer to the steady state")
        return Cause(text, "check that a steady state exists here, and give guesses closer to it")


def _remarks(layout: Layout, remarks: Mapping[int, str | None], remedy: str) -> Iterator[Cause]:
    """What starters said of the units that they could not start. A remark has its own advice."""
    for node, remark in remarks.items():
        if remark:
            kind, name = _unit_of(layout, layout.origins[node])
            yield Cause(f"In {kind} {name!r}: {remark}", remedy)


def _to_guess(space: Workspace, loop: LoopPattern) -> str:
    """Advice on a unit that may only lack what its recycles would bring."""
    names, recycles = _recycles(space, loop), space.layout.graph.recycles
    if not names:
        return ""
    guesses = {name: space.values[space.program.slot_of[list(recycles[name].guess)]] for name in names}
    empty = [name for name in names if not guesses[name][recycles[name].form.alike].any()]
    which = f"the {plural('recycle', len(empty or names))} {listing(empty or names, 3)}"
    return f"change that unit. If it should work once the plant is running, give a better guess of {which}"


def _of_start_up(space: Workspace, loop: LoopPattern, start_up: StartUp) -> Iterator[Cause]:
    """What ended a start-up. It tells more than Newton's last iterate, since each unit was solved."""
    if not start_up.path:
        return
    layout, torn, last = space.layout, start_up.torn, start_up.path[-1]
    if (entry := start_up.building_up()) is not None:
        yield Cause(f"{_named(layout, torn.slots[entry])} builds up with every pass.", _PURGE)
    for k, node in enumerate(specifications_of(layout, loop)):
        value, name = last.x[torn.count + k], layout.label(torn.slots[torn.count + k])
        if value in (torn.lower[k], torn.upper[k]) and not last.remarks:
            yield Cause(
                f"Stuck on a bound: {name!r} = {value:.6g}, where {layout.title(node)} is off by "
                f"{last.misses[k]:.6g}.",
                f"widen the bounds of {name!r}, or specify a value that the plant can reach",
            )
    yield from _remarks(layout, start_up.remarks if torn.is_spent() else last.remarks, _to_guess(space, loop))


def loop_error(
    space: Workspace,
    loop: LoopPattern,
    status: int,
    tried: list[str],
    start_up: StartUp | None,
    inner: ConvergenceError | None,
) -> ConvergenceError:
    """The error for a loop whose last iterate is in the workspace. `inner` is that of a part of it.

    Its message has the likeliest cause, and its details have them all.
    """
    layout, iterate, raised = space.layout, _LastIterate(space, loop, status), faults.raised_error(space)
    if start_up is None:
        remarks = {node: space.callbacks.remarks.get(node) for node in loop.nodes}
        causes = [*_remarks(layout, remarks, _to_guess(space, loop))]
    else:
        causes = [*_of_start_up(space, loop, start_up)]
    by_units = bool(causes)  # and not by where Newton's method ended
    if inner is not None:  # the smaller problem tells more
        how = "With the freed decisions held" if loop.specified else "Unit by unit, from the guesses"
        lines = [line.strip() for line in str(inner).splitlines()]
        gist = " ".join(line for line in lines if not line.startswith((_WHAT_TO_DO, _MORE)))
        causes.append(Cause(f"{how}: {gist}", "make that part work first, or give it better guesses"))
    if raised is not None:
        causes.append(
            Cause(
                f"A trial point failed. {raised.headline}",
                "keep that block's inputs in its range, by bounds or guesses",
            )
        )
    causes += [*iterate.dependence(), *iterate.bounds(), iterate.worst_equations()]
    details = [cause.text for cause in causes]
    details += [
        f"At the last iterate: {text}" for _, _, text in faults.broken(space, loop.nodes, fatal=True)
    ][:2]
    details.append(f"Tried: {', '.join(tried)}.")

    if by_units:
        ending = ""
    elif loop.specified:
        ending = ": the specification was not met"
    else:
        ending = f": {_ENDINGS.get(status, 'no step reduces the error')}"
    text, remedy = causes[0]
    lines = [text]  # of a unit on its own, whose starter has said it all
    if remedy or loop.specified:
        lines = [f"No steady state was found for {loop_title(space, loop)}{ending}.", text]
    if remedy:
        lines.append(f"{_WHAT_TO_DO}{remedy}.")
    error = ConvergenceError("\n  ".join([*lines, _MORE]), faults.last_iterate(space), "\n".join(details))
    error.__cause__ = None if raised is None else raised.__cause__
    return error
