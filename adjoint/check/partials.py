"""Finding the block, and the operation in it, whose derivative disagrees with its own values."""

from typing import NamedTuple

import numpy as np

from adjoint.check.isolated_blocks import IsolatedBlocks
from adjoint.plan.layout import Layout
from ceo.aliases import Floats
from ceo.recording import interpreter
from ceo.recording.custom import UserOperation
from ceo.tape.source_lines import quote

_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9, 1e-11)  # beside the argument
_LIKELIEST_STEP = 1e-6
# What an iteration inside a block may leave in a derivative that is zero, beside result/argument.
_NOISE = 1e-7
# Relative. The slopes of a flash leave out how its smoothed boiling range widens, which is less than this.
_AGREEMENT = 1e-5


class Suspect(NamedTuple):
    """A node with a wrong slope: the block's name, or a description of glue, and the evidence."""

    block: str
    evidence: str


def _is_plainly_right(isolated: IsolatedBlocks, k: int, claimed: Floats, terms: Floats) -> bool:
    """Whether one central difference by an argument confirms all the slopes by it, as it mostly does."""
    column = isolated.active[k]
    steps = _LIKELIEST_STEP * isolated.scale(column)
    central = (isolated.moved(column, steps) - isolated.moved(column, -steps)) / (2 * steps[:, None])
    allowed = _AGREEMENT * np.abs(claimed) + _NOISE * terms / isolated.scale(column)[:, None]
    return bool((np.abs(central - claimed) <= allowed)[isolated.varying[:, k]].all())


def _contradicted(
    isolated: IsolatedBlocks, k: int, claimed: Floats, terms: Floats
) -> tuple[np.ndarray, Floats]:
    """Where differences by one argument agree with each other but not with the slope; and their value.

    At a kink the two sides differ, so any slope between them passes. Where a side does not settle as the
    step shrinks, there is no slope to compare: so it is with the entropy of a component that is absent.
    """
    column = isolated.active[k]
    measured, spread = np.full_like(claimed, np.nan), np.full_like(claimed, np.inf)
    last, vouched = measured, spread.copy()  # the noise of the best finer step that agrees with the slope
    last_sides = last_change = np.full((2, *claimed.shape), np.nan)
    for share in _STEPS:
        steps = share * isolated.scale(column)
        ahead = (isolated.moved(column, steps) - isolated.results) / steps[:, None]
        behind = (isolated.results - isolated.moved(column, -steps)) / steps[:, None]
        central = (ahead + behind) / 2
        noise = 10 * isolated.precision * terms / steps[:, None]
        doubt = np.abs(central - last) + np.abs(ahead - behind) / 4 + noise
        sides = np.array([ahead, behind])
        change = np.abs(sides - last_sides)
        settles = (change <= np.fmax(last_change / 2, 2 * noise)).all(axis=0)
        doubt[~settles] = np.inf
        last_sides, last_change = sides, change
        # What a finer step plainly contradicts has stepped over a narrow feature, such as a boiling range.
        spread[np.abs(central - measured) > 100 * (noise + spread) + 1e-3 * np.abs(measured)] = np.inf
        # So has one whose finer steps hold the slope between their two sides, at the edge of such a feature.
        between = np.abs(claimed - central) <= np.abs(ahead - behind) / 2 + noise + 1e-6 * np.abs(claimed)
        vouched = np.where(doubt < spread, np.inf, np.fmin(vouched, np.where(between, noise, np.inf)))
        measured, spread, last = np.where(doubt < spread, central, measured), np.fmin(doubt, spread), central
    allowed = 10 * spread + (_AGREEMENT + 10 * np.sqrt(isolated.precision)) * np.abs(claimed)
    allowed += _NOISE * terms / isolated.scale(column)[:, None]
    gap = np.abs(measured - claimed)
    wrong = (gap > allowed) & (gap < 3 * vouched)
    return (isolated.varying[:, k] & ~isolated.empty)[:, None] & wrong, measured


def _bad_rule(isolated: IsolatedBlocks, instance: int) -> str:
    """The user's operation in a block whose partials do not match its value."""
    function = isolated.recording.function
    if function is None:
        return " Check the Jacobian that it was given."
    tape, values = function.tape, interpreter.trace(function, isolated.rows[instance, : function.input_size])
    for node, operation in enumerate(tape.operations):
        if isinstance(operation, UserOperation) and operation.partials is not None:
            middle = tape.size(node) // 2  # of an array, one entry stands for all
            *given, result = (
                np.ravel(values[k])[middle * (k in tape.sizes)] for k in (*tape.arguments[node], node)
            )
            for k, claimed in enumerate(operation.partials(*(at := np.array(given)), result)):
                step = 1e-6 * (abs(at[k]) or 1.0) * np.eye(len(at))[k]
                measured = (operation.value(*(at + step)) - operation.value(*(at - step))) / (2 * step[k])
                if abs(measured - claimed) > 1e-6 * abs(measured) + 1e-14 * abs(result) / step[k]:
                    place = f" at {quote(tape.sources[node])}" if tape.sources[node] else ""
                    return (
                        f" The rule of the operation {operation.name!r}{place} gives {claimed:.8g} for "
                        f"argument {k + 1} = {at[k]:.8g}, where its value has the slope {measured:.8g}. "
                        "Mend its partials."
                    )
    return ""


def check_partials(layout: Layout, isolated: IsolatedBlocks) -> list[Suspect]:
    """The isolated nodes whose Jacobians are wrong."""
    recording, found = isolated.recording, {}
    chosen, slopes = isolated.sample()
    arguments = np.abs(isolated.rows[:, isolated.active][:, chosen])
    terms = np.abs(isolated.results) + np.nansum(np.abs(slopes) * arguments[:, None, :], axis=2)
    for k, place in enumerate(chosen):
        column = isolated.active[place]
        if _is_plainly_right(isolated, place, slopes[:, :, k], terms):
            continue
        wrong, measured = _contradicted(isolated, place, slopes[:, :, k], terms)
        for instance, result in np.argwhere(wrong).tolist():
            if instance not in found:
                node = isolated.nodes[instance]
                of, by = recording.label(recording.result_columns[result]), recording.label(column)
                evidence = (
                    f"In {layout.title(node)} the slope of {of!r} by {by!r} is given as "
                    f"{slopes[instance, result, k]:.8g}, but its values "
                    f"show {measured[instance, result]:.8g}.{_bad_rule(isolated, instance)}"
                )
                found[instance] = Suspect(
                    layout.origins[node] if layout.is_block(node) else layout.title(node), evidence
                )
    return list(found.values())
