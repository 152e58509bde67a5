"""Levels for the whole horizon, as `solve` needs them.

A search over all stages that does not end has only tried other last stages. So it takes turns with sequences
that are built as a controller would send them, and each turn gets more nodes.
"""

import math

from ..language import inline, lanes, rare, rolled
from ..levels import RELAXED
from ..linalg.matrix import copy, loaded
from ..sqp.nlp import Nlp
from .fields import Search
from .nodes import is_before, keep_start, solve_node
from .search import DEFAULT_NODES, ENDLESS, adopt_best, branch, deepen, keep_sequence, paid_with
from .sequence import choose, follow_best, is_admissible

MORE = 4.0  # times the nodes of the turn before
TURNS = 32
FEW_SEQUENCES = 5000


@rare
def build_sequence(nlp: Nlp, search: Search, ceiling: float, most: float) -> float:
    """Search as far ahead as the ceiling allows, keep the first half, and go on from there.

    Returns the nodes that it took. It stops short once those would be more than `most`.
    """
    first, nodes, search.decided = nlp.delay, 0.0, 0
    for _ in range(nlp.T):
        if nodes + ceiling > most:
            search.ranked = 0
            break
        deepen(nlp, search, first, ceiling)
        nodes += search.nodes
        if search.ranked == nlp.T:
            break
        first += max((search.decided - first) // 2, 1)
    return nodes


@inline
def try_another(nlp: Nlp, search: Search, ceiling: float, most: float) -> float:
    """The better of the two stands. Returns the nodes that it took."""
    rank = loaded(search.best_rank)
    for k in lanes(0, nlp.T + 1):
        copy(search.kept_level[k], search.best_level[k])
    nodes = build_sequence(nlp, search, ceiling, most)
    if search.ranked < nlp.T or not is_before(search, search.best_rank, 0.0, rank, 0.0):
        for k in lanes(0, nlp.T + 1):
            copy(search.best_level[k], search.kept_level[k])
        copy(search.best_rank, rank)
        search.decided, search.ranked = nlp.T, nlp.T
    return nodes


@rare
def enumerate_sequences(nlp: Nlp, search: Search, solves: bool) -> int:
    """Their number, as far as it is few. If it `solves` them, the best stands."""
    limits, count, found = nlp.limits, nlp.limits.levels.n_discrete, 0
    follow_best(limits, search, nlp.delay)
    decision, level = nlp.delay * count, RELAXED
    for _ in range(ENDLESS):
        k, n = decision // count, decision % count
        i = limits.levels.discrete_inputs[n]
        if level > limits.levels.n_levels:
            choose(limits, search, k, i, RELAXED)
            decision -= 1
            if decision < nlp.delay * count or found > FEW_SEQUENCES:
                break
            level = int(
                limits.levels.level[decision // count, limits.levels.discrete_inputs[decision % count]]
            )
        elif is_admissible(limits, search, k, i, level):
            choose(limits, search, k, i, level)
            paid = paid_with(limits, search, k, n, level)
            if decision + 1 < nlp.T * count:
                decision, level = decision + 1, RELAXED - 1
                search.switching[decision // count, decision % count] = paid
            else:
                found += 1
                if solves:
                    solve_node(nlp, search, False)
                    if is_before(search, search.rank, paid, search.best_rank, 0.0):
                        keep_sequence(nlp, search, nlp.T, paid)
        level += 1
    return found


@rare
def plan_levels(nlp: Nlp, search: Search) -> None:
    """The first sequence is built at any price. A local minimum bounds nothing, so few are all tried."""
    keep_start(nlp, search)
    search.last = nlp.T
    ceiling, nodes, ended = float(DEFAULT_NODES), 0.0, False
    build_sequence(nlp, search, ceiling, math.inf)
    for _ in rolled(TURNS):
        search.nodes, search.ceiling = 0, min(MORE * ceiling, search.max_nodes - nodes)
        ended = branch(nlp, search, nlp.delay, nlp.T)
        nodes, ceiling = nodes + search.nodes, MORE * ceiling
        if ended or nodes >= search.max_nodes:
            break
        nodes += try_another(nlp, search, ceiling, search.max_nodes - nodes)
    search.nodes = int(nodes)
    if not search.is_convex and enumerate_sequences(nlp, search, False) <= min(
        FEW_SEQUENCES, search.max_nodes - nodes
    ):
        enumerate_sequences(nlp, search, True)
    search.ended = 1 if ended else 0
    adopt_best(nlp, search)
