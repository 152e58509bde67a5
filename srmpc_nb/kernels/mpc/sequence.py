"""Sequences of levels that keep the dwell times and the rate limits, built one decision after the other."""

from ..fields import Limits
from ..language import inline, lanes, rare, rolled
from ..levels import RELAXED, admitted, is_available, level_of, rate_origin, samples_owed
from ..linalg.matrix import clip, fill
from ..stages import delay_of, samples_in
from .fields import Search


@inline
def level_before(limits: Limits, k: int, i: int) -> int:
    levels = limits.levels
    return (
        int(levels.level[k - 1, i]) if k > delay_of(limits, i) else level_of(levels, i, levels.last_input[i])
    )


@rare
def is_admissible(limits: Limits, search: Search, k: int, i: int, level: int) -> bool:
    """After the levels before it. The nearest is within reach even where the rate limit says otherwise."""
    levels = limits.levels
    if k < delay_of(limits, i) or level == RELAXED:
        return k < delay_of(limits, i) and level == RELAXED
    admissible = is_available(levels, i, level, limits.u_min[i], limits.u_max[i])
    if search.owed[k, i] > 0.0:
        return level == level_before(limits, k, i)
    if limits.nv > 0:
        low, high = search.within_reach[k, i, 0], search.within_reach[k, i, 1]
        slack = limits.tol.rounding * (abs(low) + abs(high))
        admissible = admissible and is_available(levels, i, level, low - slack, high + slack)
    return admissible


@rare
def price_switch(limits: Limits, k: int, i: int, level: int) -> float:
    return limits.levels.switch_cost[i] if level != RELAXED and level != level_before(limits, k, i) else 0.0


@rare
def choose(limits: Limits, search: Search, k: int, i: int, level: int) -> None:
    """This input's later stages are then relaxed, but for those that a dwell time fixes."""
    levels = limits.levels
    if k < delay_of(limits, i):
        return
    held, owed = level_before(limits, k, i), search.owed[k, i]
    if level != RELAXED and level != held:
        held, owed = level, levels.dwell[i, level - 1]
    search.owed[k + 1, i] = owed - samples_in(limits, k)
    if limits.nv > 0:
        for end in (0, 1):
            bounds = levels.level_bounds[i, level]
            reached = clip(search.within_reach[k, i, end], bounds[0], bounds[1])
            search.within_reach[k + 1, i, end] = reached + (2 * end - 1) * limits.du_max[i]
    for stage in range(k, limits.T):
        # The loop will not hold the input through a stage that the dwell time hardly reaches into.
        least = 0.0 if stage < search.last else 0.5 * samples_in(limits, stage)
        fixed = owed > least or (stage == k and level != RELAXED)
        if not fixed and levels.level[stage, i] == RELAXED:
            break
        levels.level[stage, i], owed = held if fixed else RELAXED, owed - samples_in(limits, stage)


@rare
def follow_best(limits: Limits, search: Search, stop: int) -> int:
    """Choose the best sequence's levels up to this stage, or to the first that is no longer admissible.

    Returns where that was.
    """
    levels = limits.levels
    for k in lanes(0, limits.T + 1):
        fill(levels.level[k], RELAXED)
    for n in rolled(levels.n_discrete):
        i = levels.discrete_inputs[n]
        first, low, high = delay_of(limits, i), limits.u_min[i], limits.u_max[i]
        search.owed[first, i] = samples_owed(levels, i, low, high)
        if limits.nv > 0:
            before = levels.last_input[i]
            nearest = admitted(levels, i, before, low, high)
            search.within_reach[first, i, 0] = min(
                rate_origin(levels, i, before, -1.0) - limits.du_max[i], nearest
            )
            search.within_reach[first, i, 1] = max(
                rate_origin(levels, i, before, 1.0) + limits.du_max[i], nearest
            )
        choose(limits, search, first, i, RELAXED)
    search.switching[limits.delay, 0] = 0.0
    for stage in range(limits.delay, stop):
        paid = search.switching[stage, 0]
        for n in rolled(levels.n_discrete):
            i = levels.discrete_inputs[n]
            if not is_admissible(limits, search, stage, i, int(search.best_level[stage, i])):
                return stage
        for n in rolled(levels.n_discrete):
            i = levels.discrete_inputs[n]
            paid += price_switch(limits, stage, i, int(search.best_level[stage, i]))
            choose(limits, search, stage, i, int(search.best_level[stage, i]))
        search.switching[stage + 1, 0] = paid
    return stop
