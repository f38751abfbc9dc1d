"""Choosing among the roots of a loop, where `adjoint.native.roots` does not take the first that was found.

Roots are ranked by how many unknowns have left the sign of their guess, and then by whether they are stable.
An unknown that has dropped to zero whatever the inputs, as a culture does that washes out, has left it too.
Of two that rank alike, the one that start-up from the guesses reaches is taken. The search has a budget,
which counts work and not time, so that every machine ends it alike.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from adjoint.native.loop_solver import ACCEPT, EXAMINE, RESIDUALS
from adjoint.native.pseudo_transient import start_up, take_holdup
from adjoint.native.records import BRIEF, CAUTIOUS, CONVERGED, DOUBTFUL
from adjoint.native.roots import EITHER_SIGN, HAD_TO_CHANGE, VANISHED
from adjoint.runtime.workspace import Workspace
from adjoint.steady.modes import UNDECIDED
from adjoint.steady.stability import Linearised
from ceo.aliases import Floats
from ceo.routines.loader import compiled

_BUDGET = 3000  # factorisations, for the search for a root with better signs
_LEAST_BUDGET = 40  # enough for a few runs of Newton's method
_MOST_STRIDES, _FIRST_STRIDE, _LEAST_STRIDE = 40, 0.125, 1e-3  # of the way to a direct root
_SAME = 1e-6  # two roots are one if they differ by less than this, in the sizes of the unknowns
_RUN_UP = 1e-5  # of the way back to the start
_MOST_SINGLY = 6  # flipped unknowns that are each given a try at keeping their sign
_FURTHER = (10.0, 1000.0)  # multiples of the mirror image: a quadratic's other root may be far off
_GROWN = ((10.0, 1.0), (10.0, 0.01), (100.0, 1e-3))  # multiples of the guesses: of a culture, and of its food


class Root(NamedTuple):
    """A solution of a loop's equations."""

    z: Floats
    flipped: np.ndarray  # for each unknown
    unstable: bool
    reached_twice: bool = False  # by Newton's method, and by start-up too

    @property
    def rank(self) -> tuple[int, bool]:
        """Less is better."""
        return int(self.flipped.sum()), self.unstable


def nudged(x: Floats, share: float) -> Floats:
    """Zeros, at which fractions are NaN and derivatives vanish, replaced by a share of a typical value."""
    typical = np.abs(x[np.isfinite(x) & (x != 0)])
    size = share * (np.median(typical) if len(typical) else 1.0)
    spread = np.random.default_rng(0).uniform(0.9, 1.1, len(x))
    return np.where(np.isfinite(x) & (x != 0), x, size * spread)


class Branches:
    """The roots of one loop at its present inputs."""

    def __init__(self, space: Workspace, number: int) -> None:
        self.space, self.number, self.values = space, number, space.values
        self.loop, self.pattern = space.loops[number], space.program.loops[number]
        self.choice = self.loop.choice
        self.settled = False  # whether the root at hand is the best that a search has found
        self.by_start_up = False  # whether pseudo-transient continuation found the root that was taken

    @contextmanager
    def at_most(self, factorisations: int) -> Iterator[None]:
        """Let every solve fail once so many more are spent."""
        loop, before = self.loop, self.loop.last_factorisation
        loop.last_factorisation = loop.factorisations + max(factorisations, 0)
        try:
            yield
        finally:
            loop.last_factorisation = before

    def _budget(self) -> int:
        """The Jacobian of an integrator or of external code costs a run of it for each unknown."""
        if self.pattern.has_black_box:
            return max(_BUDGET // (10 * self.loop.count), _LEAST_BUDGET)
        return _BUDGET

    def newton(self, start: Floats, mode: int = CAUTIOUS) -> int:
        """Newton's method. The status is that of the native solver."""
        self.values[self.pattern.slot] = start
        return self.space.solve_loop(self.number, mode)

    def _accept(self, z: Floats) -> Root | None:
        self.values[self.pattern.slot] = z
        if any(self.space.solve_loop(self.number, request) != CONVERGED for request in (RESIDUALS, ACCEPT)):
            return None
        return Root(z, self.choice.left_side != 0, bool(self.choice.unstable))

    def _root_from(self, start: Floats) -> Root | None:
        found = self.newton(start) in (CONVERGED, DOUBTFUL)
        return self._accept(self.values[self.pattern.slot]) if found else None

    def start_up(self, start: Floats) -> Root | None:
        """The root that pseudo-transient continuation reaches.

        A guess at which a reaction already runs away gives a holdup of the wrong sign. Nearer to zero, where
        the rates are slow, only the flows are left, so the holdup is taken there next.
        """
        if self.pattern.specified:  # a freed decision follows no physical process
            return None
        slots, addresses = self.pattern.slot, (self.space.native.address, self.loop.address)
        low, high = self.values[self.pattern.lower], self.values[self.pattern.upper]
        colder = np.clip(np.where(start == 0, -5.0, start / 2), low, high)
        tried = 0.0
        for reference in (start, colder):
            self.values[slots] = reference
            if compiled(take_holdup).raw(*addresses) != CONVERGED or self.loop.orientation[0] == tried:
                continue
            self.values[slots], tried = start, self.loop.orientation[0]
            if compiled(start_up).raw(*addresses) != CONVERGED:
                continue
            # Newton's method needs a run-up to notice a multiple root, which has no derivative.
            if root := self._root_from(self.values[slots] + _RUN_UP * (start - self.values[slots])):
                return root
        return None

    def _direct_root(self, start: Floats) -> Root | None:
        """The direct root, which Newton's long steps may miss. The residuals are taken off in short ones."""
        loop, z = self.loop, start
        residuals = self._evaluated(start, self.pattern.residual)
        if not np.isfinite(residuals).all():
            return None
        left, stride = 1.0, _FIRST_STRIDE
        try:
            for _ in range(_MOST_STRIDES):
                stride = min(stride, left)
                loop.offset[:] = (left - stride) * residuals
                smooth = self.newton(z, BRIEF) in (CONVERGED, DOUBTFUL) and not (loop.rough or loop.folds)
                if smooth:
                    z, left, stride = self.values[self.pattern.slot], left - stride, 2 * stride
                else:
                    stride /= 4
                if left == 0 or stride < _LEAST_STRIDE:
                    break
        finally:
            loop.offset[:] = 0.0
        return self._taken_at_once(start, z) if left == 0 else None

    def _taken_at_once(self, start: Floats, z: Floats) -> Root | None:
        root = self._accept(z)
        if root is None or root.rank != (0, False) or self._vanished(start, root).any():
            return None
        return root if self._is_direct(start) else None

    def _keeping_signs(self, kept: np.ndarray, start: Floats, root: Root) -> Iterator[Root | None]:
        """Roots in which these unknowns have the signs of their guesses."""
        loop = self.loop
        self.choice.keep_signs, self.choice.keep[:] = 1, kept
        low, high = self.values[self.pattern.lower], self.values[self.pattern.upper]
        wrong = root.flipped & kept
        start = np.where(kept & (self.choice.side * start < 0), 0.0, start)
        with self.at_most((loop.last_factorisation - loop.factorisations) // 2):
            started = self.start_up(start)
        yield started
        yield self._root_from(start)
        for factor in (1.0, *_FURTHER):
            yield self._root_from(np.clip(np.where(wrong, -factor * root.z, root.z), low, high))
        yield self._root_from(np.clip(nudged(start, 1.0), low, high))

    def _evaluated(self, z: Floats, slots: np.ndarray) -> Floats:
        """Some residuals, or outputs of the loop's blocks, at these unknowns."""
        self.values[self.pattern.slot] = z
        self.space.solve_loop(self.number, RESIDUALS)
        return np.asarray(self.values[slots])

    def _backwards(self, start: Floats, root: Root, other: Root) -> bool:
        """Whether `root` only takes a guess of 0 below zero, where `other` would turn more outputs around.

        Such a guess is no flow, but something like the extent of a reaction that runs backwards.
        """
        changed = root.flipped & ~other.flipped
        if not changed.any() or (start[changed] != 0).any() or self.pattern.is_recycle[changed].any():
            return False
        first, own, others = (self._evaluated(z, self.pattern.output_slots) for z in (start, root.z, other.z))
        if np.count_nonzero(first * others < 0) <= np.count_nonzero(first * own < 0):
            return False
        self.choice.signed[changed], self.choice.side[changed] = EITHER_SIGN, 0.0
        return True

    def _vanished(self, start: Floats, root: Root) -> np.ndarray:
        return np.asarray(
            (abs(root.z) < VANISHED * abs(start * self.choice.side)) & (self.choice.is_rate == 0)
        )

    def _alive(self, start: Floats, root: Root) -> Root:
        """In place of a washout, a root at which the unknowns that vanished are there."""
        gone, inputs = self._vanished(start, root), self.pattern.inputs
        if not gone.any():
            return root
        given = self.values[inputs]
        self.values[inputs] = nudged(1.001 * given, 1e-3)
        residuals = self._evaluated(np.where(gone, 0.0, nudged(1.002 * root.z, 1e-3)), self.pattern.residual)
        self.values[inputs] = given
        if not (residuals == 0).any():  # it is zero at these inputs only
            return root
        self.choice.keep_signs = 1
        for more, less in _GROWN:
            further = start * np.where(gone, more, less)
            other = self._root_from(np.clip(further, *self.values[[self.pattern.lower, self.pattern.upper]]))
            if other and other.rank <= root.rank and self._vanished(start, other).sum() < gone.sum():
                return other
        return root

    def _better(self, start: Floats, root: Root) -> Root:
        if not root.flipped.any():
            other = self.start_up(start)
            if other is None:
                return root
            if np.allclose(other.z, root.z, rtol=_SAME, atol=0):
                return root._replace(reached_twice=True)
            if self._backwards(start, other, root):
                return other._replace(flipped=other.flipped & (self.choice.side != 0))
            if other.rank > root.rank:
                return root
            self.by_start_up = True
            return other
        with self.at_most(self._budget()):
            return self._with_better_signs(start, root)

    def _with_better_signs(self, start: Floats, root: Root) -> Root:
        # First every sign. If that fails some unknown is signed, which must not cost the others theirs.
        singly = np.flatnonzero(root.flipped & (self.choice.signed == 0))[:_MOST_SINGLY]
        entries = np.arange(len(root.z))
        for entry in (None, *singly):
            if entry is not None and root.rank[0] <= 1:
                break
            if entry is not None and not root.flipped[entry]:
                continue
            kept = np.ones(len(entries), bool) if entry is None else entries == entry
            for other in self._keeping_signs(kept, start, root):
                if other is None or other.rank >= root.rank:
                    continue
                if self._backwards(start, root, other):
                    return self._better(start, root._replace(flipped=root.flipped & other.flipped))
                root = other
                if not root.unstable:
                    break
        return root

    def settle(self, start: Floats) -> Root | None:
        """With a doubtful root in place, look for a better one from `start`, and take the best."""
        loop = self.loop
        root = self._accept(self.values[self.pattern.slot])
        if root is None:
            return None
        if not self.pattern.has_holdups and not self.pattern.specified:
            with self.at_most(self._budget()):
                direct = self._taken_at_once(start, root.z) or self._direct_root(start)
            if direct is not None:
                self.settled = True
                return self._accept(direct.z)
        try:
            root = self._alive(start, self._better(start, root))
        finally:
            self.choice.keep_signs, self.choice.keep[:] = 0, 1.0
        if not root.unstable:  # so these signs will not be doubted again, nor those of an array that has many
            signed = self.choice.signed
            signed[root.flipped] = HAD_TO_CHANGE
            for first, end in itertools.pairwise(self.pattern.group_start.tolist()):
                if np.count_nonzero(signed[first:end]) > _MOST_SINGLY:
                    signed[first:end] = np.maximum(signed[first:end], HAD_TO_CHANGE)
        taken = self._accept(root.z)
        self.choice.absent[self._vanished(start, root)] = loop.sign[0]
        if taken and not taken.unstable and loop.count > 1 and not self.pattern.has_holdups:
            self.choice.winds = root.reached_twice
        self.settled = True
        return taken

    def _is_direct(self, start: Floats) -> bool:
        self.choice.guess[:] = start
        return self.space.solve_loop(self.number, EXAMINE) == CONVERGED

    def growing_mode(self) -> complex | None:
        """That of the root at hand, or None if it is stable or has no holdups."""
        return Linearised(self.space, self.number).growing_mode() if self.pattern.has_holdups else None

    def _leave(self, start: Floats, mode: complex) -> complex | None:
        """Start up in steps too short to damp this mode, and take a stable state if they reach one."""
        unstable = self.values[self.pattern.slot]
        # Implicit Euler lets a mode grow in steps of up to twice this length, and fastest in this one.
        self.loop.longest_lag_step = mode.real / abs(mode) ** 2 / 2
        try:
            self.start_up(start)
        finally:
            self.loop.longest_lag_step = 0.0
        root = self.start_up(self.values[self.pattern.slot])
        if root is not None and root.rank == (0, False) and self.growing_mode() is None:
            self.by_start_up = True
            return None
        self._accept(unstable)
        return mode

    def conclude(self, start: Floats) -> complex | None:
        """Make the solution at hand the steady state, or replace it. Returns its mode that grows, if any."""
        pattern, choice = self.pattern, self.loop.choice
        if self.loop.multiple_root or pattern.has_starter or (pattern.linear and not pattern.has_holdups):
            return None
        if not self.settled and not pattern.has_holdups and (self._is_direct(start) or pattern.specified):
            return None
        if not self.settled and not pattern.linear:
            self.settle(start)
        mode = self.growing_mode()
        may_leave = not pattern.linear and not self.space.layout.graph.allows_unstable
        if may_leave and mode is not None and mode is not UNDECIDED:
            mode = self._leave(start, mode)
        if mode is not None:
            choice.unstable = 1
        elif not choice.unstable:
            self._is_direct(start)  # which sets the reach of the root
        return mode


def note_unstable_states(space: Workspace) -> None:
    """Judge the state that a search has reached. On its way it may pass through unstable ones."""
    for number, (loop, pattern) in enumerate(zip(space.loops, space.program.loops, strict=True)):
        if pattern.has_holdups and not loop.multiple_root:
            loop.choice.unstable |= Linearised(space, number).growing_mode() is not None
            space.native.cautioned |= loop.choice.unstable
