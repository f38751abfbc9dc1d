"""How an optimum moves with the parameters, from the derivative of its optimality conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from adjoint.runtime.compiled_plant import Entry, by_name
from adjoint.session import Session
from blocks.display.amounts import amount, titled
from blocks.display.tables import Table, Tabular
from blocks.graph.measures import difference, per
from blocks.process.glossary import Term, as_one
from ceo.aliases import Floats
from optimize.core.result import Result
from optimize.linear.kkt import ReducedHessian, move_across, tangent_space

FLAT = 1e-9  # of a direction's own curvature: a search's tolerance leaves this much where there is none
LEAST_CURVATURE = 1e-7  # of the criterion's size; times FLAT, that is rounding


@dataclass(frozen=True, repr=False)
class Sensitivities(Tabular):
    """Derivatives of an optimum for each parameter, while the same limits stay active.

    `criterion[parameter]` has the parameter's shape. `decisions[decision][parameter]` has the decision's
    shape and then the parameter's. Either is None where there is no derivative, and `note` says why.
    """

    criterion: dict[str, Floats | float] | None
    decisions: dict[str, dict[str, Floats | float]] | None
    note: str = ""
    terms: Mapping[str, list[Term]] = field(default_factory=dict)  # the names and units of their entries

    def tables(self) -> list[Table]:
        """A row for each entry of each parameter, and a column for the criterion and for each decision."""
        found = {"criterion": self.criterion, **(self.decisions or {})} if self.criterion else {}
        headings, columns = ["parameter"], list[list[object]]()
        parameters = [term for name in self.criterion or () for term in self.terms[name]]
        for name, by_parameter in found.items():
            terms = self.terms[name]
            slopes = np.hstack([np.reshape(each, (len(terms), -1)) for each in (by_parameter or {}).values()])
            whole = as_one(name, terms) if len(terms) > 1 else None
            for term, own in [(whole, slopes.T)] if whole else zip(terms, slopes, strict=True):
                headings.append(titled(term.title, difference(term.unit)))
                columns.append(
                    [
                        amount(slope, per(term.unit, by.unit))
                        for slope, by in zip(own, parameters, strict=True)
                    ]
                )
        names = [titled(term.title, per("", term.unit)) for term in parameters]
        title = "Change of the optimum per unit of each parameter"
        return [Table(title, headings, list(zip(names, *columns, strict=True)), self.note)]


def sensitivities(session: Session, result: Result) -> Sensitivities:
    """The sensitivities of a converged result, from a session at its point."""
    x, n, parameters, sense = result["x"], result["x"].size, session.plant.parameters, session.sense
    weights = sense * np.append(1.0, -result["dual"])
    jacobian, hessian = session.jacobian(parameters=True), session.hessian(weights, parameters=True)[:n]
    sizes = np.maximum(abs(x), 1.0)
    for name, entry in session.plant.decisions.items():
        if session.plant.graph.decisions[name].log:
            sizes[entry.span] = x[entry.span]
    sizes = np.minimum(sizes, np.diff([row[2:4] for row in result["decision_limits"]])[:, 0])
    sizes[sizes == 0] = 1.0
    limits = result["decision_limits"] + result["constraint_limits"]
    whole = np.zeros(len(limits), dtype=bool)
    whole[session.plant.integer_places] = True
    # Integers stay as they are, so a limit on nothing but those holds no decision back.
    jacobian[:, :n][:, whole[:n]] = 0.0
    limits = [
        limit._replace(active="equality", upper=limit.lower) if held else limit
        for limit, held in zip(limits, whole, strict=True)
    ]
    active = np.array([bool(limit.active) for limit in limits])
    if whole.any():
        active[n:] &= jacobian[1:].any(axis=1)
    normals = np.vstack((np.eye(n, jacobian.shape[1])[active[:n]], jacobian[1:][active[n:]]))
    normals[:, :n] *= sizes
    lengths = np.linalg.norm(normals[:, :n], axis=1)
    normals /= np.where(lengths > 0, lengths, 1.0)[:, None]
    curvature, cross = hessian[:, :n] * sizes * sizes[:, None], hessian[:, n:] * sizes[:, None]

    # The part of the move that keeps the active limits met; the rest lies along them.
    across = move_across(normals[:, :n], normals[:, n:])
    if across is None:
        note = "A parameter pulls apart active limits that coincide, so the optimum has a kink."
        return Sensitivities(None, None, note)
    criterion = by_name(parameters, sense * weights @ jacobian[:, n:])

    size = max(abs(jacobian[0, :n] * sizes).max(), abs(curvature).max())
    held = list(compress(limits, active))
    reach = lengths * abs(np.array([limit.multiplier or 0.0 for limit in held]))
    weak = [
        limit.name
        for limit, pull in zip(held, reach, strict=True)
        if limit.lower < limit.upper and pull <= 1e-10 * size
    ]
    if weak:
        note = f"{weak[0]!r} rests on its limit with no force, so the decisions' derivatives are one-sided."
        return Sensitivities(criterion, None, note)
    reduced = ReducedHessian(curvature, tangent_space(normals[:, :n]), LEAST_CURVATURE * size or 1.0, FLAT)
    if not reduced.positive_definite:
        note = "The criterion is flat in some direction, so the optimal decisions are not unique."
        return Sensitivities(criterion, None, note)
    moves = (across + reduced.move_along(cross + curvature @ across)) * sizes[:, None]
    moves[active[:n]] = 0.0
    return Sensitivities(
        criterion,
        {name: _blocks(parameters, entry, moves) for name, entry in session.plant.decisions.items()},
    )


def _blocks(parameters: dict[str, Entry], decision: Entry, moves: Floats) -> dict[str, Floats | float]:
    """One decision's rows of the matrix, cut up by parameter."""
    blocks: dict[str, Floats | float] = {}
    for name, entry in parameters.items():
        block = moves[decision.span, entry.span].reshape(decision.shape + entry.shape)
        blocks[name] = block if block.shape else float(block)
    return blocks
