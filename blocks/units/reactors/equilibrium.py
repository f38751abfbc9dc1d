"""Reactors whose outlet is at chemical equilibrium: of given reactions, or of all that are possible."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import ceo
from blocks.declare.declarations import require
from blocks.declare.parts import Builder, block
from blocks.graph.equipment import Equipment, Kind
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import PortValues
from blocks.graph.stream import Stream
from blocks.thermo import PropertyModel
from blocks.thermo.data.standard_state import P_STANDARD, R
from blocks.thermo.model import Phase, is_liquid, vector
from blocks.thermo.scalar_search import find_zero
from blocks.units.common.checks import (
    composition,
    require_conditions,
    require_flows,
    require_heatable,
    unit_operation,
)
from blocks.units.common.outlet import picked
from blocks.units.reactors.single_phase import react_in_one_phase
from blocks.units.reactors.stoichiometry import (
    ReactionList,
    Reactions,
    atom_counts,
    independent_rows,
    possible_reactions,
    reacting_constants,
    read_reactions,
)
from ceo import where
from ceo.aliases import Floats, Scalar, Vector
from ceo.loops.implicit import implicit_root, linearize, newton_step
from ceo.loops.iteration import iterate, lift_to_tape
from ceo.tape.functions import stop_gradient

# About this mole fraction of every reacting species is added to the feed. It keeps the logarithms finite and
# the equations regular when an element is absent, or when the feed is exactly stoichiometric.
_SEED = 1e-13
_TOLERANCE = 1e-9  # of a step in the logarithm of an amount
_SETTLED_STEPS = 3  # Newton's method takes an error of 0.3 to rounding in so many, and the root's own step


def _seeds(count: int) -> Floats:
    """Their ratios are irrational, so that they are not stoichiometric themselves."""
    return np.asarray(_SEED / (1 + np.sqrt(2) * np.arange(count) % 1))


def _invariants(coefficients: Floats, atoms: Floats) -> Floats:
    """Rows that span the combinations of flows which no reaction changes.

    The elements come first: the balance of a scarce one is then clear of the rounding in the others.
    """
    if np.linalg.matrix_rank(coefficients) < len(coefficients):
        raise FlowsheetError("One of the reactions is a combination of the others. Leave it out.")
    rows = np.vstack([atoms, np.linalg.svd(coefficients)[2][len(coefficients) :]])
    return np.asarray(rows[independent_rows(rows)])


class _Mixture:
    """The equations of equilibrium for one mole of feed, in the logarithms of the reacting amounts."""

    def __init__(
        self,
        z: Vector,
        P: Scalar,
        reactions: Reactions,
        phase: Phase,
        thermo: PropertyModel,
        log_constant: Callable[[Scalar], Vector] | None,
    ) -> None:
        self.z, self.P, self.phase, self.thermo, self.log_constant = z, P, phase, thermo, log_constant
        self.reacting = np.flatnonzero(reactions.coefficients.any(axis=0))
        self.coefficients = reactions.coefficients[:, self.reacting]
        self.atoms = atom_counts([thermo.components[k] for k in self.reacting])
        self.invariants, self.seeds = _invariants(self.coefficients, self.atoms), _seeds(len(self.reacting))
        if log_constant is None:
            for key in ("formation_enthalpy", "standard_entropy"):
                reacting_constants(reactions, thermo, key, "an equilibrium constant")

    def amounts(self, logs: Vector) -> Vector:
        """The moles of all components."""
        amounts = ceo.array(self.z)
        amounts[self.reacting] = ceo.exp(logs)
        return vector(amounts)

    def products(self, logs: Vector) -> Vector:
        """As `amounts`, less the atoms of the seeds. So nothing is made of an element that is not fed."""
        kept, lacking = np.ones(len(self.z)), np.zeros(len(self.z))
        for counts in self.atoms:
            fed = counts @ self.z[self.reacting]
            holds = np.isin(range(len(self.z)), self.reacting[counts > 0])
            kept = kept * where(holds, fed / (fed + counts @ self.seeds), 1.0)
            lacking = lacking + where(holds, where(fed > 0, 0.0, 1.0), 0.0)
        amounts = self.amounts(logs)
        # A species that lacks two elements would lose its slope by its own feed. It has that at the seed.
        at_seed = amounts - stop_gradient(amounts * (1 - kept))
        return where(np.max(lacking) > 1, at_seed, amounts * kept)

    def _standard(self, T: Scalar) -> Vector:
        """ln K of each reaction, on fugacities in bar."""
        if self.log_constant is None:
            components = [self.thermo.components[k] for k in self.reacting]
            return self.coefficients @ vector(
                (c.gas_entropy(T) - c.gas_enthalpy(T) / T) / R for c in components
            )
        given = vector(np.atleast_1d(ceo.array(self.log_constant(T))))
        if given.shape != (len(self.coefficients),):
            raise FlowsheetError(
                f"`log_constant` returned shape {given.shape} for {len(self.coefficients)} reactions."
            )
        if not is_liquid(self.phase):
            return given
        # A liquid's constant is on activities, which are relative to the pure liquids.
        pure = np.eye(len(self.z))
        own = vector(
            self.thermo.log_fugacity_coefficients(T, self.P, pure[k], "liquid")[k] for k in self.reacting
        )
        return given + self.coefficients @ (own + ceo.log(self.P / P_STANDARD))

    def equations(self, logs: Vector, T: Scalar) -> Vector:
        """No reaction has a driving force, and what reactions conserve is as in the feed."""
        amounts = self.amounts(logs)
        total = amounts.sum()
        coefficients = self.thermo.log_fugacity_coefficients(T, self.P, amounts / total, self.phase)
        fugacities = logs + coefficients[self.reacting] + ceo.log(self.P / (P_STANDARD * total))
        gained = (amounts - self.z)[self.reacting] - self.seeds
        return np.hstack([self.coefficients @ fugacities - self._standard(T), self.invariants @ gained])

    def enthalpy(self, logs: Vector, T: Scalar) -> Scalar:
        """The enthalpy in J per mole of feed."""
        amounts = self.amounts(logs)
        return amounts.sum() * self.thermo.enthalpy(T, self.P, amounts / amounts.sum(), self.phase)

    def solve(self, T: Scalar) -> list[Vector]:
        """Newton's method, with the step limits of Gordon and McBride's CEA. Returns the logs and a flag."""

        def step(logs: Vector, settled: Scalar) -> tuple[list[Vector], Scalar]:
            residuals, slopes = linearize(lambda logs: self.equations(logs, T), logs)
            change = -newton_step(slopes, residuals)
            # A major species may grow by e^2 in a step, and a trace as far as 1e-4.
            room = ceo.maximum(2.0, -9.2 - logs)
            following = logs + change / ceo.maximum(np.max(change / room), 1.0)
            floor = ceo.minimum(logs, -40.0) - 1000.0
            following = ceo.maximum(following, where(logs > -40, logs - 4, floor))
            # Near the seed, rounding in the balances may be felt in the logarithms. Steps that it could
            # explain are counted, since they may still be gaining digits.
            noise = 3e-14 * ceo.exp(-ceo.maximum(logs, np.log(_SEED)))
            settled = where(np.max(abs(change) - noise) < _TOLERANCE, settled + 1, 0.0)
            done = (np.max(abs(change)) < _TOLERANCE) | (settled >= _SETTLED_STEPS)
            return [following, settled], done | np.isnan(change.sum())

        size = len(self.reacting)
        start = ceo.log((self.z[self.reacting].sum() + _SEED) / size + np.zeros(size))
        logs, settled = iterate(step, lift_to_tape(start, T), 0.0, max_iterations=400)
        return [logs, where(settled > 0, 1.0, 0.0)]

    def solve_at_enthalpy(self, enthalpy: Scalar, guess: Scalar) -> list[Vector]:
        """As `solve`, for the T that gives an enthalpy per mole of feed. Returns T, the logs and a flag."""

        def trial(log_T: Scalar) -> tuple[Scalar, list[Vector]]:
            found = self.solve(ceo.exp(log_T))
            return (self.enthalpy(found[0], ceo.exp(log_T)) - enthalpy) / (R * guess), found

        blank = [np.zeros(len(self.reacting)), 0.0]
        log_T, miss, (logs, converged) = find_zero(
            trial, ceo.log(guess), slope=10.0, reach=0.3, tolerance=1e-9, blank=blank
        )
        return [ceo.exp(log_T), logs, where(abs(miss) < 1e-6, converged, 0.0)]


@block
def _equilibrium(
    feed: Stream,
    P: Scalar,
    T: Scalar = None,
    enthalpy: Scalar = None,
    *,
    reactions: Reactions,
    phase: Phase,
    thermo: PropertyModel,
    log_constant: Callable[[Scalar], Vector] | None,
) -> PortValues:
    require_flows(feed.flows)
    require_conditions(T, P)
    z, flowing = composition(feed.flows)
    mixture = _Mixture(z, P, reactions, phase, thermo, log_constant)
    if enthalpy is None:
        rough, converged = mixture.solve(lift_to_tape(T, z, P, thermo.variables_inside()))
        logs = implicit_root(lambda logs: mixture.equations(logs, T), rough)
    else:
        require_heatable(flowing, enthalpy)
        # An empty feed is given a mole of its stand-in, so that the search has something to find.
        molar = where(
            flowing, enthalpy / where(flowing, feed.total, 1.0), thermo.enthalpy(feed.T, P, z, phase)
        )
        hot, rough, converged = mixture.solve_at_enthalpy(molar, lift_to_tape(feed.T, z, P, molar))
        found = vector([*rough, hot])

        def residual(u: Vector) -> Vector:
            surplus = (mixture.enthalpy(u[:-1], u[-1]) - molar) / (R * feed.T)
            return where(flowing, np.hstack([mixture.equations(u[:-1], u[-1]), surplus]), u - found)

        u = implicit_root(residual, found)
        logs, T = u[:-1], where(flowing, u[-1], feed.T)
    require(
        where(flowing, converged, 1.0),
        "No chemical equilibrium was found near {T:.6g} K at {P:.6g} Pa. Check the duty and the data.",
        T=T,
        P=P,
    )
    flows = where(flowing, feed.total * mixture.products(logs), feed.flows)
    return {
        "out": Stream(flows, T, P),
        "extent": (flows - feed.flows) @ np.linalg.pinv(reactions.coefficients),
    }


@unit_operation(Equipment(Kind.REACTOR, inlets=["feed"], outlets=["out"], duties=["duty"]))
def equilibrium_reactor(
    fs: Builder,
    feed: Stream,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    *,
    reactions: ReactionList,
    phase: Phase = "vapor",
    log_constant: Callable[[Scalar], Vector] | None = None,
    thermo: PropertyModel,
) -> PortValues:
    """Brings reactions to equilibrium in one phase. Give T or duty (W; 0 is adiabatic).

    The constants come from the components' heats of formation and entropies, unless `log_constant(T)` gives
    each ln K: on fugacities in bar for a vapour, on activities for a liquid. A mole fraction under 1e-13 is
    not resolved, so a slope by a feed of exactly zero is the one at that trace.
    Outputs: `out`, `duty` and `extent` in mol/s.
    """
    read = read_reactions(reactions, thermo)
    own: dict[str, Any] = {"reactions": read, "log_constant": log_constant}
    return react_in_one_phase(fs, _equilibrium, read, feed, T, P, duty, phase=phase, thermo=thermo, **own)


@unit_operation(Equipment(Kind.REACTOR, inlets=["feed"], outlets=["out"], duties=["duty"]))
def gibbs_reactor(
    fs: Builder,
    feed: Stream,
    T: Scalar = None,
    P: Scalar = None,
    duty: Scalar = None,
    *,
    inerts: Sequence[str] = (),
    phase: Phase = "vapor",
    thermo: PropertyModel,
) -> PortValues:
    """Finds the least Gibbs energy in one phase. Give T or duty (W; 0 is adiabatic).

    Any component may form that the feed has the elements for. The `inerts` pass through unchanged. Traces
    are as in `equilibrium_reactor`. Outputs: `out` and `duty`.
    """
    read = read_reactions(possible_reactions(thermo, inerts), thermo)
    own: dict[str, Any] = {"reactions": read, "log_constant": None}
    results = react_in_one_phase(fs, _equilibrium, read, feed, T, P, duty, phase=phase, thermo=thermo, **own)
    return picked(results, "out", "duty")
