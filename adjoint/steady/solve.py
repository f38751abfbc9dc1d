"""Reaching the steady state: machine code first, and from where that stops, a fallback or the error."""

import numpy as np

from adjoint.native.records import BAD_POINT, BAD_SLOPE, CONVERGED, HELD_FIRST, OPENS_FLOW, REQUIREMENT, Query
from adjoint.native.sweeps import SOLVE
from adjoint.runtime import faults
from adjoint.runtime.errors import ConvergenceError, OutOfReach
from adjoint.runtime.time_limit import interruptible
from adjoint.runtime.workspace import NO_SLOTS, Workspace, new_query
from adjoint.steady.fallbacks import FallbackSolver
from ceo import InputError


def converge(space: Workspace, query: Query, flags: int = SOLVE) -> bool:
    """Converge the plant at the query's point, and sweep if the flags say so; or raise.

    False means that an empty inlet has left the gradient to `derivatives.gradient`.
    """
    space.holds = space.callbacks.raised = None
    status = space.evaluate(query, flags)
    return status == CONVERGED or _recover(space, query, flags, status)


def _failed_loop(space: Workspace) -> int:
    """The number of the loop in which the last evaluation ended, or -1."""
    parts, part = space.program.parts, space.native.failed_part
    return parts[part].loop if part < len(parts) else -1


def _recover(space: Workspace, query: Query, flags: int, status: int) -> bool:
    """Go on from an evaluation that ended with this status."""
    warm = any(loop.solved_in == space.native.epoch for loop in space.loops)
    if space.native.warm_only and warm and (_failed_loop(space) >= 0 or status == REQUIREMENT):
        raise OutOfReach("The plant could not follow so long a step from its last solution.")
    if status == REQUIREMENT and warm:  # the last solution may have led to a root that the guesses avoid
        space.forget()
        status = space.evaluate(query, flags)
    try:
        return _finish(space, query, flags, status)
    except ConvergenceError as error:
        part, number = space.native.failed_part, _failed_loop(space)
        cold = number >= 0 and space.loops[number].solved_in != space.native.epoch
        if type(error) is not ConvergenceError or not cold or not _solve_as_declared(space, query):
            raise
        space.native.continuing = number + 1
        try:
            return _finish(space, query, flags, space.evaluate(query, flags))
        except ConvergenceError:
            if space.native.failed_part == part:
                raise error from error.__cause__  # which tells of every method
            raise
        finally:
            space.native.continuing = 0


def _solve_as_declared(space: Workspace, query: Query) -> bool:
    """Solve at the declared decisions and parameters, so that a continuation has a point to start from."""
    layout, slots = space.layout, space.layout.all_setting_slots
    wanted = space.values[slots]
    if not space.program.included.all() or np.array_equal(wanted, layout.initial[slots]):
        return False
    space.values[slots] = layout.initial[slots]
    nothing = new_query(NO_SLOTS, NO_SLOTS)
    try:
        _finish(space, nothing, SOLVE, space.evaluate(nothing, SOLVE))
    except ConvergenceError:
        return False
    finally:
        space.values[slots] = wanted
    return True


def _finish(space: Workspace, query: Query, flags: int, status: int) -> bool:
    layout, parts = space.layout, space.program.parts
    while status not in (CONVERGED, OPENS_FLOW):
        if status == BAD_POINT:
            k = np.flatnonzero(~np.isfinite(query.x))[0]
            raise InputError(
                f"{layout.label(query.x_slots[k])!r} is given as {query.x[k]}. Give a finite number."
            )
        if status == BAD_SLOPE:
            raise faults.slope_error(space)
        part = space.native.failed_part
        if status != HELD_FIRST and space.program.checks_requirements:
            error = faults.requirement_error(space, space.nodes(range(part)))
            if error is not None:
                raise error
        if part == len(parts):
            slot = next(slot for slot in space.program.watched if not np.isfinite(space.values[slot]))
            raise faults.domain_error(space, faults.explain_slot(space, slot, "a result of the plant is"))
        if parts[part].loop < 0:
            fault = faults.value_error(space, space.nodes([part]))
            assert fault is not None
            raise fault
        with np.errstate(all="ignore"), interruptible():
            FallbackSolver(space, part, status, converge).run()
        status = space.evaluate(query, flags, part + 1)
    return status == CONVERGED
