"""Finding a column's profile with no guesses, by continuation.

A short column is solved first: the given one, with trays that exist only in part. Newton's method then takes
the trays and the specifications to their own values, in one step if that works, else in smaller ones. A
specification may rise and fall along the way, so if that ends short of the goal, it is tried from the
nearest of a survey of other columns.
"""

from __future__ import annotations

import math

from blocks.units.distillation.goal import aim_at_cut, ease, measure_afresh
from blocks.units.distillation.profile import evaluate, restore, save, set_stages
from blocks.units.distillation.rough import (
    choose_kind,
    first_distillate,
    first_flows,
    rough_profile,
    tabulate_estimates,
)
from blocks.units.distillation.stage_newton import converge
from blocks.units.distillation.work import (
    CUT,
    GIVEN,
    KIND,
    KIND_COUNT,
    PRODUCTS,
    RANK,
    SURVEYED_COUNT,
    ColumnWork,
    LinearSpecification,
)
from ceo.aliases import Floats
from ceo.routines.language import copy, light_routine, routine
from ceo.routines.short_arrays import sum_of

# How a start ends: with no column at all; with one on the way from a short one; with the given trays, but
# other specifications; or at the goal.
NOTHING, SHORT, OTHER, REACHED = range(4)

_MOST_STEPS = 520  # of Newton's method, in all
_KEPT_STEPS = 260  # that a survey leaves for going on from its best columns
_ONE_TRY = 70  # for going on from one of them
_ON_THE_WAY, _AT_THE_END = 1e-4, 1e-11  # the tolerances
_LEAST_WAY = 0.004  # the shortest step of a continuation, as a share of the whole
_WORST_RANK = 1e300  # of a column that has not been tried; one that has is ranked infinite


@routine
def _short_column(m: ColumnWork, top: float, more: float, kind_count: int) -> bool:
    """Find the first short column that converges, with this distillate and `more` times the reflux."""
    for kind in range(GIVEN + 1, kind_count):
        choose_kind(m, kind)
        first_flows(m, top)
        for attempt in range(2):  # an absorber tries the sum of rates first, and other columns try it second
            rough_profile(m, more, (attempt == 0) == (m.heated > 0))
            if converge(m, m.held, _ON_THE_WAY, 25):
                return True
    return False


@routine
def _follow(
    m: ColumnWork, column: Floats, goal: list[LinearSpecification], least_way: float, steps: int
) -> bool:
    """Take a saved column to the given stages and the goal, or as far as about so many steps get it."""
    origin, done, way_ahead, end = int(column[KIND]), 0.0, 1.0, max(m.steps_left - steps, 0)
    restore(m, column)
    measure_afresh(m, goal)
    while True:
        way = min(done + way_ahead, 1.0)
        set_stages(m, origin, way)
        for j in range(m.heated):
            goal[j].aim = (1 - way) * goal[j].first_level
        if converge(m, goal, _ON_THE_WAY, 15):
            save(m, column)
            done, way_ahead = way, 2 * way_ahead
        else:
            restore(m, column)
            ease(m, goal, False)
            way_ahead = (way - done) / 3
        if done == 1:
            column[KIND] = GIVEN
            return True
        if way_ahead < least_way or m.steps_left <= end:
            return False


@routine
def _rank(miss: float) -> float:
    return miss if miss < _WORST_RANK else _WORST_RANK


@routine
def _reach_goal(m: ColumnWork, column: Floats, least_way: float, steps: int) -> bool:
    """Follow a saved column to the specifications. Where it ends becomes the `nearest`, if none is nearer."""
    reached = _follow(m, column, m.wanted, least_way, steps)
    outcome = SHORT
    if reached:
        outcome = REACHED
    elif column[KIND] == GIVEN:
        outcome = OTHER
    column[RANK] = _rank(measure_afresh(m, m.wanted)) if outcome == OTHER else 0.0
    if outcome > m.outcome or (outcome == m.outcome and column[RANK] <= m.nearest[RANK]):
        m.outcome = outcome
        copy(m.nearest, column, m.saved_length)
    return reached


@routine
def _list_distillates(m: ColumnWork) -> None:
    """The distillate fractions for a survey."""
    most, tops, count = 1 - m.drawn, m.tops, 0
    if m.heated == 2 and not math.isfinite(m.specified_top):
        for i in range(m.size):  # one within the share of each component, in rising order
            if m.z[i] > 0.02:
                place, top = count, (m.lighter[i] + m.z[i] / 2) * most
                while place > 0 and tops[place - 1] > top:
                    tops[place], place = tops[place - 1], place - 1
                tops[place], count = top, count + 1
        tops[count], tops[count + 1], count = 0.03 * most, 0.97 * most, count + 2
    elif m.heated == 1:  # the distillate is at most the vapour that is fed, or at least that
        vapor, count = min(sum_of(m.boiled, m.count), most), SURVEYED_COUNT
        for j in range(count):
            share = m.surveyed_shares[j]
            tops[j] = vapor * share if m.has_condenser else vapor + (most - vapor) * share
    m.top_count = count


@routine
def _survey_one(m: ColumnWork, top: float, more: float, kind_count: int, is_new: bool) -> None:
    """Add a short column to the survey, if its distillate `is_new`; and the same with all its trays."""
    kept = _KEPT_STEPS if m.long_count > 0 else 0
    if m.steps_left <= kept or not _short_column(m, top, more, kind_count):
        return
    short, long = m.short[m.short_count * m.saved_length :], m.long[m.long_count * m.saved_length :]
    if is_new:
        save(m, short)
        usual = m.first_top if math.isfinite(m.first_top) else 0.4
        short[RANK] = _rank(abs(sum_of(m.ends[PRODUCTS:], m.size) - usual))
        m.short_count += 1
    save(m, long)
    if _follow(m, long, m.held, _LEAST_WAY, 40):
        long[RANK] = _rank(measure_afresh(m, m.wanted))
        m.long_count += 1


@routine
def _survey(m: ColumnWork, kind_count: int) -> None:
    """Solve columns with other distillates, and with more or less reflux."""
    for j in range(m.top_count):
        _survey_one(m, m.tops[j], 2.5 if m.heated == 2 else 1.0, kind_count, True)
    if m.heated == 2:
        _survey_one(m, m.first_top, 4.0, kind_count, False)
        _survey_one(m, m.first_top, 0.25, kind_count, False)
        for j in range(m.top_count):
            _survey_one(m, m.tops[j], 0.7, kind_count, True)


@routine
def _reach_from_best(m: ColumnWork, columns: Floats, count: int) -> bool:
    """Go on from the most promising column of a survey that has not been tried."""
    best, rank = 0, math.inf
    for at in range(0, count * m.saved_length, m.saved_length):
        if columns[at + RANK] < rank:
            best, rank = at, columns[at + RANK]
    if rank == math.inf or m.steps_left <= 0:
        return False
    reached = _reach_goal(m, columns[best:], _LEAST_WAY, _ONE_TRY)
    columns[best + RANK] = math.inf
    return reached


@routine
def _search(m: ColumnWork) -> None:
    """Set the `nearest` column, and the `outcome`."""
    kind_count = KIND_COUNT
    if _short_column(m, m.first_top, 1.0, kind_count):
        save(m, m.first)
        save(m, m.trial)
        if _reach_goal(m, m.trial, 0.1, 45):  # the trays and the specifications together
            return
        if _follow(m, m.first, m.held, _LEAST_WAY, m.steps_left // 2):  # or the trays first
            if _reach_goal(m, m.first, _LEAST_WAY, _ONE_TRY):
                return
            kind_count = GIVEN + 3  # the column is no hard one, so the two longest kinds will do
    _survey(m, kind_count)
    # Long and short ones take turns: a long one may be near the goal, but no pinch holds a short one.
    for _ in range(max(m.long_count, m.short_count)):
        if _reach_from_best(m, m.long, m.long_count) or _reach_from_best(m, m.short, m.short_count):
            return


@routine
def _polish(m: ColumnWork) -> None:
    """Converge the column that has reached the goal to the last digits, if that can be done."""
    m.steps_left = 30
    measure_afresh(m, m.wanted)
    ease(m, m.wanted, True)
    if not converge(m, m.wanted, _AT_THE_END, m.steps_left):
        restore(m, m.nearest)


@light_routine
def find_column(m: ColumnWork) -> int:
    """Leave the profile at the specifications, or as near to them as the column can get. Returns how near."""
    m.steps_left = _MOST_STEPS
    for j in range(m.heated):
        if m.wanted[j].kind == CUT:
            aim_at_cut(m, m.wanted[j])
    set_stages(m, GIVEN, 1.0)
    tabulate_estimates(m)
    choose_kind(m, GIVEN)
    m.first_top = first_distillate(m)
    _list_distillates(m)
    _search(m)
    if m.outcome == NOTHING:
        choose_kind(m, GIVEN)
        first_flows(m, math.nan)
        rough_profile(m, 1.0, True)
        evaluate(m)
    else:
        restore(m, m.nearest)
    if m.outcome == REACHED:
        _polish(m)
    return m.outcome
