"""Why a method's gradient differs from the adjoint's."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse import coo_array

from adjoint.check.isolated_blocks import IsolatedBlocks, isolate
from adjoint.check.methods import USUAL_STEP
from adjoint.check.step_scan import StepScan
from adjoint.native.sweeps import BY_COLUMNS
from adjoint.steady.derivatives import swept
from blocks.display.amounts import Phrase, quantity
from ceo.aliases import Floats
from ceo.errors import Error, listing

_VISIBLE = 1e-3  # a relative difference that a reader sees in the table
_NEGLIGIBLE = 1e-5  # a slope beside the scale of the errors
_ROUNDINGS = 100  # units in the last place that a block's result may be off by


class Explainer:
    """Words for a check's columns. `terms` has each slope's title and unit, and `size` scales the errors."""

    def __init__(
        self,
        scan: StepScan,
        terms: Sequence[tuple[str, str]],
        size: float,
        unconfirmed: Collection[int],
        blames_a_block: bool,
    ) -> None:
        self._scan, self._methods, self._exact = scan, scan.methods, scan.exact
        self._names, self._units = zip(*terms, strict=True)
        self._is_flat = np.abs(scan.exact) * scan.methods.scale <= _NEGLIGIBLE * size
        self._unconfirmed, self._blames_a_block = unconfirmed, blames_a_block

    def remark(self, method: str, gradient: Floats) -> str:
        """Nothing if the method agrees with the adjoint. Otherwise its worst slope, and the cause."""
        exact = self._exact
        if np.isnan(gradient).any():
            missing = listing(self._names[k] for k in np.flatnonzero(np.isnan(gradient)))
            if method == "finite-difference":
                return f"{method} has no slope by {missing}: no steady state was found a step away."
            return (
                f"{method} has no slope by {missing}: the blocks' Jacobians are too large to form, or make a "
                "singular system here. The verdict does not rest on this column."
            )
        gaps = np.abs(gradient - exact)
        differing = np.flatnonzero(gaps > _VISIBLE * np.abs(exact))
        if not len(differing):
            return ""
        telling = differing[~self._is_flat[differing]]
        shown = telling if len(telling) else differing
        k = int(shown[np.argmax((gaps * self._methods.scale)[shown])])
        others = f" ({len(differing)} of its slopes differ)" if len(differing) > 1 else ""
        return Phrase(
            f"{method} gives ",
            quantity(gradient[k], self._units[k]),
            f" by {self._names[k]!r}, where the adjoint gives ",
            quantity(exact[k], self._units[k]),
            f"{others}. ",
            self._cause(method, k),
        )

    def _cause(self, method: str, k: int) -> str:
        if k in self._unconfirmed:
            if self._blames_a_block:
                return "It is the adjoint that is in doubt, since it uses the wrong slope named above."
            return "No step confirms the adjoint here."
        if self._is_flat[k]:
            return "That slope is next to zero, as at an optimum, so the column shows only its own error."
        kind, step, closest = self._scan.closest(k)
        confirmation = Phrase(
            f" A {kind} difference of the whole plant, with a step of {step:.0e}, gives ",
            quantity(closest, self._units[k]),
            ".",
        )
        if method == "finite-difference":
            fault = (
                "is so short that rounding swamps it" if step > USUAL_STEP else "is too long for this point"
            )
            if step == USUAL_STEP:
                fault = "goes to one side only"
            return Phrase(f"Its relative step of {USUAL_STEP:.0e} {fault}.", confirmation)
        if method == "block-difference":
            return Phrase(self._worst_block(k), confirmation)
        return Phrase("Its system of all the blocks' Jacobians loses digits here.", confirmation)

    def _worst_block(self, k: int) -> str:
        """The differenced slope whose error adds most to that of the gradient."""
        space, query = self._methods.space, self._methods.query
        worst, words = 0.0, "The errors of its blocks' differences add up."
        try:
            space.restore(self._methods.solution)
            swept(space, query)
            space.differentiate(query, BY_COLUMNS, np.eye(1, len(self._exact), k))
            for isolated in isolate(space):
                effect, text = self._worst_slope(isolated)
                if effect > worst:
                    worst, words = effect, text
        except Error:  # at an empty inlet a sweep has no answer
            pass
        return words

    def _worst_slope(self, isolated: IsolatedBlocks) -> tuple[float, str]:
        space, recording = self._methods.space, isolated.recording
        count, width = isolated.results.shape
        shape = (count * width, len(isolated.active))
        differenced, exact = (
            coo_array((each.values, (each.nodes * width + each.results, each.arguments)), shape).tocsr()
            for each in (isolated.by_differences(), isolated.by_sweeps())
        )
        errors = (differenced - exact).tocoo()
        nodes, results = np.divmod(errors.row, width)
        result_columns = np.array(recording.result_columns, int)[results]
        columns = np.array(isolated.active, int)[errors.col]
        adjoints = space.adjoints[isolated.slots[nodes, result_columns]]
        effects = np.abs(adjoints * errors.data * space.tangents[isolated.slots[nodes, columns]])
        effects[~np.isfinite(effects)] = 0.0
        if not effects.any():
            return 0.0, ""
        worst = int(effects.argmax())
        node, column, place = nodes[worst], int(columns[worst]), (errors.row[worst], errors.col[worst])
        step = isolated.usual_steps(column)[node]
        terms = abs(isolated.results[node, results[worst]]) + abs(exact[[place[0]]]) @ np.abs(
            isolated.rows[node, isolated.active]
        )
        if abs(errors.data[worst]) * step <= _ROUNDINGS * isolated.precision * terms[0]:
            cause = "is so short that rounding swamps it"
        else:
            cause = "spans a sharp bend or a jump"
        return float(effects[worst]), (
            f"Its step of {step:.2g} in {recording.label(column)!r} of "
            f"{space.layout.title(isolated.nodes[node])} {cause}: the slope of "
            f"{recording.label(int(result_columns[worst]))!r} is {exact[place]:.6g}, and comes out "
            f"{errors.data[worst]:+.3g} off."
        )
