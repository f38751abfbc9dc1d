"""The search for a better point where the slope shows none. The plant's own values decide."""

from collections.abc import Iterator

import numpy as np

from ceo.aliases import Floats
from optimize.core.problem import Point, top
from optimize.verdict.curvature import LEVEL, Curvature, Face, Shape
from optimize.verdict.examination import DISTANCES, JUMP, NEAR, Examination, irregular
from optimize.verdict.nonsmooth import better_along_kinks

NO_FORCE = 1e-6  # of the criterion's unit: a limit with a smaller multiplier may be left
OFF_TIE = 1e-11  # of the variables' sizes: past rounding, and too short for curvature to show
BLOCKING = 0.1  # of a direction's largest entry: a limit that it passes by this much is held from then on
MIXTURES = 8  # of the flows that are closed
NEWTON_SHARES = (1.0, 0.25, 0.05, 5e-3)


def better_point(around: Examination) -> Point | None:
    """A better point near a stationary one: along a downward curve, a flat direction or a side of a tie."""
    return next(filter(None, _trials(around)), None)


def _trials(around: Examination) -> Iterator[Point | None]:
    yield around.better_towards_bounds()
    yield from _on_faces(around)
    if not around.problem.session.is_smooth:
        yield from _beside_ties(around)
    yield from map(around.better_along, _mixed_openings(around))


def _widest_face(around: Examination) -> Face:
    """Only the limits that bear a force are kept: one without can hide a way down."""
    problem, n = around.problem, around.problem.n
    if around.kinked:
        free = around.free
    else:
        pressed = (around.gaps[:n] < NEAR) & (
            around.slope * around.inward > np.maximum(NO_FORCE, around.gaps[:n])
        )
        free = (problem.lower < problem.upper) & ~pressed
    forces = abs(around.multipliers) * around.rows / around.unit
    equal = problem.constraint_lower == problem.constraint_upper
    return Face(free, equal | (forces > np.maximum(NO_FORCE, around.gaps[n:])))


def _on_faces(around: Examination) -> Iterator[Point | None]:
    """Try each soft direction. Where a limit blocks a downward curve, hold that limit and look again."""
    if around.kinked:
        around.find_other_kinks()
    curvature, widest = Curvature(around), _widest_face(around)
    first = curvature.on(widest)
    if -curvature.slope.dot(first.newton) > around.least_gain / around.unit:
        length = min(top(abs(first.newton)), DISTANCES[0])
        yield _along(around, first.newton, tuple(length * share for share in NEWTON_SHARES))
    yield from _along_soft(around, first)
    for sign in (1, -1):
        face, shape = widest, first
        while shape.lowest < -LEVEL and (narrower := _narrowed(around, face, shape.soft[-1], sign)):
            face, shape = narrower, curvature.on(narrower)
            yield from _along_soft(around, shape)


def _narrowed(around: Examination, face: Face, d: Floats, sign: int) -> Face | None:
    """The face without the idle limits that block a direction: taken the less blocked way, if `sign` is 1."""
    n = around.problem.n
    idle = np.append(face.free, ~face.held) & (around.gaps < NEAR)
    outward = -np.append(d, around.normals @ d) * around.away * idle
    outward *= sign if outward.sum() < 0 else -sign
    if not top(outward) > LEVEL * top(abs(d)):
        return None
    blocking = outward >= BLOCKING * top(outward)
    return Face(face.free & ~blocking[:n], face.held | blocking[n:])


def _along(around: Examination, d: Floats, distances: tuple[float, ...] = DISTANCES) -> Point | None:
    found = around.better_along(d, distances)
    if found is None and around.kinks.size and d.any():
        return better_along_kinks(around, d * distances[0] / top(abs(d)))
    return found


def _along_soft(around: Examination, shape: Shape) -> Iterator[Point | None]:
    """Each direction both ways; then only the variables in it that lead down, which others may drown."""
    directions = [sign * d for d in shape.soft if d.any() for sign in (1, -1)]
    for d in directions:
        yield _along(around, d)
    for d in directions:
        x = around.problem.clip(around.point.x + DISTANCES[1] * around.sizes * d / top(abs(d)))
        gradient = around.gradient_at(x)
        if gradient is None:
            continue
        falling = around.scaled(gradient) * (x - around.point.x) / around.sizes < -LEVEL * DISTANCES[1] ** 3
        if 0 < np.count_nonzero(falling) < np.count_nonzero(d):
            yield around.better_along(d * falling)


def _beside_ties(around: Examination) -> Iterator[Point | None]:
    """The rule for a tie in `abs` or `maximum` gives one gradient for both sides, and either may fall."""
    problem, x = around.problem, around.point.x
    tied = None
    for d in (irregular(problem.n), -irregular(problem.n)):
        aside = problem.clip(x + OFF_TIE * around.sizes * d)
        gradient = around.gradient_at(aside)
        if gradient is None:
            continue
        slope = around.scaled(gradient)
        jumped = abs(slope - around.slope) > JUMP
        if not np.count_nonzero(jumped):
            continue
        falling = jumped & (slope * (aside - x) < 0)
        yield around.better_along(d * falling) or around.better_along(-slope * falling)
        if (jumped & _widest_face(around).free).any():
            tied = aside
    # From one side the kinks can be found, and with them the directions along them.
    if tied is not None and around.dense and not around.kinked:
        point = problem.evaluate(tied)
        side = None if point is None else around.moved_to(point)
        if side is not None:
            side.stationary()
            yield from (found for found in _on_faces(side) if found and around.is_better(found))


def _mixed_openings(around: Examination) -> Iterator[Floats]:
    """Scaled directions that open several closed flows at once. Two reactants do more than each alone."""
    around.problem.visit(around.point)
    steps = around.problem.session.openings()
    if steps is not None and np.count_nonzero(steps) > 1:
        yield np.sign(steps)
        yield from np.sign(steps) * np.random.default_rng(0).dirichlet(np.full(len(steps), 0.5), MIXTURES)
