"""Branch and bound over the levels, in time order. docs/method.md explains it.

Only the next input is sent, so a step decides as many stages as its work allows, and leaves the rest relaxed.
A decision is one input's level at one stage. The search goes depth first, to the child with the best rank.
"""

import math

from ..codes import FAULT
from ..fields import Limits, Plan
from ..language import Array, clock_us, inline, kernel, lanes, rare, rolled
from ..levels import RELAXED, level_of, short_stages
from ..linalg.matrix import copy, fill
from ..qp.data import RICCATI
from ..sqp.linearise import take_in_theta
from ..sqp.nlp import Nlp
from ..stages import delay_of
from .fields import Search
from .nodes import COST, SHORTFALL, VIOLATION, fits_solution, is_before, keep_start, load_node, solve_node
from .sequence import choose, follow_best, is_admissible, price_switch

SOLVED_ALREADY, CLOSED = -1.0, math.inf  # as a child's distance from its parent's solution
NO_CHILD, ENDLESS = -1, 2**31 - 1

DEFAULT_NODES = 200
GROWTH = 3.0  # a deeper round is expected to take the nodes so far to this many times as many
SLOWER = 3.0  # than the mean that the next node and the last QP may turn out together


@inline
def bound_child(nlp: Nlp, search: Search, k: int, n: int, level: int) -> None:
    """By the last node that was solved, whichever that was."""
    choose(nlp.limits, search, k, nlp.limits.levels.discrete_inputs[n], level)
    rank, last = search.child_rank[k, n, level], search.rank
    if fits_solution(nlp, search):
        copy(rank, last)
        search.child_distance[k, n, level] = SOLVED_ALREADY
    elif search.is_convex and search.is_optimal:
        if last[VIOLATION] + last[SHORTFALL] == 0.0:
            rank[COST] = max(rank[COST], last[COST] + search.rise)
        elif search.rise >= 0.0 and is_before(search, rank, 0.0, last, 0.0):
            copy(rank, last)


@rare
def bound_children(nlp: Nlp, search: Search, k: int, n: int) -> None:
    for level in range(nlp.limits.levels.n_levels + 1):
        if (
            search.child_distance[k, n, level] > SOLVED_ALREADY
            and search.child_distance[k, n, level] < CLOSED
        ):
            bound_child(nlp, search, k, n, level)


@rare
def open_children(nlp: Nlp, search: Search, k: int, n: int) -> None:
    """Their parent is the last node that was solved. Only in a convex problem does it bound them."""
    levels = nlp.limits.levels
    i = levels.discrete_inputs[n]
    u = search.solved_u[k, i] if search.rank[COST] < math.inf else levels.last_input[i]
    for level in range(levels.n_levels + 1):
        bounds, rank = levels.level_bounds[i, level], search.child_rank[k, n, level]
        distance = max(max(bounds[0] - u, u - bounds[1]), 0.0)
        search.child_distance[k, n, level] = (
            distance if is_admissible(nlp.limits, search, k, i, level) else CLOSED
        )
        rank[VIOLATION], rank[SHORTFALL], rank[COST] = 0.0, 0.0, -math.inf
        if search.is_convex and search.is_optimal:
            copy(rank, search.rank)
    bound_children(nlp, search, k, n)


@inline
def paid_with(limits: Limits, search: Search, k: int, n: int, level: int) -> float:
    """For all switches up to this one."""
    return search.switching[k, n] + price_switch(limits, k, limits.levels.discrete_inputs[n], level)


@rare
def next_child(limits: Limits, search: Search, k: int, n: int, prunes: bool) -> int:
    """The open one with the best rank. Among equals it is one that is solved, or else the nearest."""
    best, best_paid, ranks, distances = NO_CHILD, 0.0, search.child_rank[k, n], search.child_distance[k, n]
    for level in range(limits.levels.n_levels + 1):
        paid, other = paid_with(limits, search, k, n, level), ranks[max(best, 0)]
        if distances[level] < CLOSED and (
            not prunes or is_before(search, ranks[level], paid, search.best_rank, 0.0)
        ):
            nearer = distances[level] < distances[max(best, 0)]
            if (
                best == NO_CHILD
                or is_before(search, ranks[level], paid, other, best_paid)
                or (nearer and not is_before(search, other, best_paid, ranks[level], paid))
            ):
                best, best_paid = level, paid
    return best


@inline
def copy_sides(
    nlp: Nlp, sides: Array, multipliers: Array, from_sides: Array, from_multipliers: Array
) -> None:
    for k in lanes(0, nlp.T + 1):
        copy(sides[k], from_sides[k])
        copy(multipliers[k], from_multipliers[k])


@rare
def keep_sequence(nlp: Nlp, search: Search, stop: int, paid: float) -> None:
    for k in lanes(0, nlp.T + 1):
        copy(search.best_level[k], nlp.limits.levels.level[k])
    copy_sides(nlp, search.best_side, search.best_multiplier, nlp.solution.side, nlp.solution.multiplier)
    copy(search.best_rank, search.rank)
    search.best_rank[COST] += paid
    search.decided, search.ranked = stop, stop


@rare
def has_room(nlp: Nlp, search: Search, factor: float, more: float) -> bool:
    """For `factor` times the nodes so far, and so many more."""
    nodes = factor * search.nodes + more
    if nlp.settings.deadline_us < math.inf and search.nodes > 0:
        each = (clock_us() - search.began_us) / search.nodes
        if search.began_us + each * (nodes + SLOWER) > nlp.settings.deadline_us:
            return False
    return nodes <= search.ceiling


@inline
def may_go_on(nlp: Nlp, search: Search) -> bool:
    """There must be an answer."""
    return search.decided < search.needed or has_room(nlp, search, 1.0, 1.0)


@kernel
def branch(nlp: Nlp, search: Search, first: int, stop: int) -> bool:
    """Over the stages from `first` up to `stop`, after the best sequence's earlier ones. Whether it ended."""
    limits, count = nlp.limits, nlp.limits.levels.n_discrete
    if not may_go_on(nlp, search):
        return False
    follow_best(limits, search, first)
    if search.nodes == 0 or not fits_solution(nlp, search):
        solve_node(nlp, search, False)
    decision = first * count
    open_children(nlp, search, first, 0)
    for _ in range(ENDLESS):
        k, n = decision // count, decision % count
        i, level = limits.levels.discrete_inputs[n], next_child(limits, search, k, n, search.ranked == stop)
        choose(limits, search, k, i, max(level, RELAXED))
        if level == NO_CHILD:
            if decision == first * count:
                return True
            decision -= 1
            continue
        if not fits_solution(nlp, search):
            if not may_go_on(nlp, search):
                break
            solve_node(nlp, search, search.ranked == stop and search.best_rank[VIOLATION] == 0.0)
            if search.child_distance[k, n, level] > SOLVED_ALREADY:
                copy(search.child_rank[k, n, level], search.rank)
                search.child_distance[k, n, level] = SOLVED_ALREADY
                bound_children(nlp, search, k, n)
                if next_child(limits, search, k, n, search.ranked == stop) != level:
                    continue
                choose(limits, search, k, i, level)
        search.child_distance[k, n, level], paid = CLOSED, paid_with(limits, search, k, n, level)
        if decision + 1 == stop * count:
            keep_sequence(nlp, search, stop, paid)
        else:
            decision += 1
            search.switching[decision // count, decision % count] = paid
            open_children(nlp, search, decision // count, decision % count)
    return False


@kernel
def deepen(nlp: Nlp, search: Search, first: int, ceiling: float) -> bool:
    """Rounds that each decide more stages from `first` on. Whether the last ended, with all stages decided.

    A round lengthens the best sequence, and then looks for a better one of that length.
    """
    search.nodes, search.ceiling, search.needed = 0, ceiling, max(first, nlp.longest_delay) + 1
    stop = min(max(first + search.depth, search.needed), search.last)
    if ceiling == math.inf and nlp.settings.deadline_us == math.inf:
        stop = search.last
    search.decided, search.ranked = (
        follow_best(nlp.limits, search, max(min(search.decided, stop - 1), first)),
        0,
    )
    for _ in range(nlp.T):
        known = search.decided
        if not (branch(nlp, search, known, stop) and (known == first or branch(nlp, search, first, stop))):
            search.depth -= (search.depth + 3) // 4 if known < stop and stop <= first + search.depth else 0
            break
        search.depth = stop - first
        if stop == search.last:
            return True
        if not has_room(nlp, search, GROWTH, 0.0):
            break
        stop = min(stop + 1 + search.depth // 4, search.last)
    return False


@inline
def adopt_best(nlp: Nlp, search: Search) -> None:
    """With its QP built."""
    follow_best(nlp.limits, search, search.decided)
    if search.ranked > 0:
        copy_sides(nlp, nlp.solution.side, nlp.solution.multiplier, search.best_side, search.best_multiplier)
    nlp.solution.stopped_at = 0.0
    load_node(nlp, search)


@kernel
def search_levels(nlp: Nlp, search: Search) -> None:
    """In `feedback`, on a QP that is built. The step then goes on at the levels that this leaves."""
    settings, sqp = nlp.settings, nlp.sqp
    search.nodes, search.ended = 0, 0
    if sqp.status & FAULT:
        return
    if nlp.nt > 0 and not search.relinearises:
        take_in_theta(nlp)
    back_end, settings.back_end, linearisations = settings.back_end, RICCATI, sqp.linearisations
    search.began_us = clock_us()
    keep_start(nlp, search)
    search.last = short_stages(nlp.limits.levels)
    search.ended = 1 if deepen(nlp, search, nlp.delay, search.max_nodes) else 0
    settings.back_end = back_end
    adopt_best(nlp, search)
    sqp.linearisations = linearisations


@rare
def adopt_levels(plan: Plan, limits: Limits, search: Search) -> None:
    """Those nearest to the plan's inputs are the sequence that the next search starts from."""
    for k in range(plan.T):
        fill(limits.levels.level[k], RELAXED)
        for n in rolled(limits.levels.n_discrete):
            i = limits.levels.discrete_inputs[n]
            search.best_level[k, i] = (
                level_of(limits.levels, i, plan.u[k, i]) if k >= delay_of(plan, i) else 0
            )
    search.decided = plan.T
