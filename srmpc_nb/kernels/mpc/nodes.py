"""A node of the search is the problem with some levels chosen and the others relaxed.

Its rank has three entries, each of which counts only where those before it tie: how far it breaks the hard
limits, how far their margins yield, and its cost without the switches.
"""

import math

from ..codes import FAULT
from ..fields import Limits, Plan
from ..language import Array, inline, kernel, lanes, rolled
from ..levels import committed_stages
from ..limits import input_limits, is_hard, load_rows
from ..linalg.matrix import clip, copy, difference, dot, fill
from ..objectives.loss import HELD
from ..objectives.margins import spread_of
from ..objectives.nominal import price_stages
from ..qp.data import INACCURATE, NO_FEASIBLE_POINT, SOLVED
from ..qp.hessian import common_curvature, curvature_along, slope_along
from ..qp.pieces import factor_of
from ..qp.scaling import row_of
from ..qp.solve import prepare_qp
from ..sqp.driver import find_step, load_initial, solve_from_estimate
from ..sqp.linearise import build_qp, linearise
from ..sqp.merit import predict_merit, search_line, take_step
from ..sqp.nlp import Nlp
from ..sqp.scales import scaled_step
from ..sqp.start import roll_out
from ..stages import delay_of
from .fields import Search

VIOLATION, SHORTFALL, COST = range(3)

SLIGHT = 0.01  # of a spread: margins that yield by no more than this do not rank a node
MOST_STEPS = 100  # for a node of `solve`


@inline
def is_before(search: Search, a: Array, a_more: float, b: Array, b_more: float) -> bool:
    """Whether rank a is clearly better than b, each with so much more cost."""
    tied = search.tol.converged * min(a[VIOLATION], b[VIOLATION]) + search.tol.tangent
    by_violation, by_shortfall = b[VIOLATION] - a[VIOLATION], b[SHORTFALL] - a[SHORTFALL]
    cheaper = a[COST] + a_more < b[COST] + b_more - search.least_gain
    return by_violation > tied or (
        by_violation >= -tied and (by_shortfall > SLIGHT or (by_shortfall >= -SLIGHT and cheaper))
    )


@kernel
def keep_start(nlp: Nlp, search: Search) -> None:
    """What every node starts from, once the QP is built."""
    for k in lanes(0, nlp.T + 1):
        if search.relinearises:
            copy(search.start_x[k], nlp.plan.x[k])
            copy(search.start_u[k], nlp.plan.u[k])
        else:
            copy(search.start_beyond[k, 0], nlp.qp.over[k, nlp.qp.n_rows :])
            copy(search.start_beyond[k, 1], nlp.qp.under[k, nlp.qp.n_rows :])
    search.warm = 0
    copy(search.row_unit, nlp.scales.limit_scale)
    # The floors leave about so much open in each QP.
    search.least_gain = (nlp.tol.tangent if nlp.sqp.offline else nlp.tol.floor) * nlp.scales.cost_scale


@inline
def start_input(plan: Plan, limits: Limits, search: Search, k: int, i: int) -> float:
    """Inside its level, so that the functions are evaluated there and not on a tangent from another."""
    low, high = input_limits(plan, limits, k, i)
    return clip(search.start_u[k, i], low, high) if k >= delay_of(plan, i) else search.start_u[k, i]


@kernel
def load_node(nlp: Nlp, search: Search) -> bool:
    """Build the QP for the levels that are chosen. Whether that worked.

    The states that the next input decides are the model's own, since no later sample could mend a tangent.
    """
    plan, qp = nlp.plan, nlp.qp
    nlp.sqp.status &= ~FAULT
    if search.relinearises:
        for k in lanes(0, nlp.T + 1):
            copy(plan.x[k], search.start_x[k])
            for i in range(nlp.nu):
                plan.u[k, i] = start_input(plan, nlp.limits, search, k, i)
        copy(plan.x[0], nlp.estimator.estimate[: nlp.nx])
        roll_out(plan, nlp.parameters, nlp.integrator, nlp.estimator, committed_stages(nlp.limits.levels))
        build_qp(nlp, linearise(nlp), HELD)
        return not nlp.sqp.status & FAULT
    for k in lanes(0, nlp.T + 1):
        copy(qp.over[k, qp.n_rows :], search.start_beyond[k, 0])
        copy(qp.under[k, qp.n_rows :], search.start_beyond[k, 1])
    load_rows(plan, nlp.integrator, nlp.limits, qp)
    return prepare_qp(qp, nlp.solution, nlp.settings, nlp.work)


@inline
def converge_node(nlp: Nlp) -> None:
    """With the objective's own term held. The last QP is left solved, and its step not taken."""
    for steps in rolled(MOST_STEPS):
        nlp.sqp.linearisations = 0
        find_step(nlp)
        settled = scaled_step(nlp.qp, nlp.solution, nlp.scales) <= nlp.tol.converged
        if nlp.sqp.status & FAULT or settled or steps + 1 == MOST_STEPS:
            break
        if nlp.step.nonlinear:
            predict_merit(nlp, 0)
        take_step(nlp.plan, nlp.estimator, nlp.limits, nlp.solution, nlp.step, nlp.sqp)
        finite = linearise(nlp)
        if nlp.step.nonlinear:
            finite = search_line(nlp, finite, 0, True)
        build_qp(nlp, finite, HELD)
        if nlp.sqp.status & FAULT:
            break


@kernel
def rank_solution(nlp: Nlp, search: Search) -> None:
    limits, qp, solution = nlp.limits, nlp.qp, nlp.solution
    violation, shortfall = 0.0, 0.0
    cost = slope_along(qp, solution) + 0.5 * curvature_along(qp, solution, common_curvature(qp, solution))
    for j in range(limits.n_fed, qp.n_pieces):
        row = row_of(qp, j)
        hard, squares, total = is_hard(limits, row), 0.0, 0.0
        for k in lanes(0, nlp.T + 1):
            beyond, factor = max(max(qp.over[k, j], qp.under[k, j]), 0.0), factor_of(qp, k, j)
            squares += factor * beyond * beyond
            if nlp.backoffs.guards and hard:
                beyond = beyond / spread_of(nlp.backoffs, k, row) if solution.side[k, j] != 0.0 else 0.0
            total += factor * beyond
        if not hard:
            cost += qp.price[j] * total + 0.5 * qp.curvature[j] * squares
        elif j >= qp.n_rows:
            shortfall += total
        elif nlp.sqp.qp_outcome != SOLVED:
            violation += squares / search.row_unit[row] / search.row_unit[row]
    if search.relinearises:
        cost += price_stages(nlp.plan, nlp.cost, limits)
        if nlp.loss.learns and nlp.loss.learning:
            for k in lanes(0, nlp.T + 1):
                slope = nlp.loss.relaxed_gradient[k]
                cost += dot(slope[: nlp.nx], difference(nlp.plan.x[k], search.start_x[k]))
                cost += (
                    dot(slope[nlp.nx :], difference(nlp.plan.u[k], search.start_u[k])) if k < nlp.T else 0.0
                )
    search.rank[VIOLATION], search.rank[SHORTFALL], search.rank[COST] = math.sqrt(violation), shortfall, cost


@kernel
def solve_node(nlp: Nlp, search: Search, gives_up: bool) -> None:
    """And rank it. One that fails ranks last."""
    sqp, solution = nlp.sqp, nlp.solution
    search.nodes += 1
    for k in lanes(0, nlp.T + 1 if search.warm else 0):
        copy(solution.side[k], search.warm_side[k])
        copy(solution.multiplier[k], search.warm_multiplier[k])
        if nlp.qp.may_pivot:
            copy(nlp.work.homotopy[k], search.warm_homotopy[k])
    solution.stopped_at = 0.0
    nlp.settings.continues, nlp.settings.gives_up = search.warm, 1 if gives_up else 0
    loaded = load_node(nlp, search)
    if loaded and sqp.offline:
        converge_node(nlp)
    elif loaded:
        load_initial(nlp)
        solve_from_estimate(nlp)
        sqp.factorised_qps += solution.factorisations
    fill(search.rank, math.inf)
    nlp.settings.continues, nlp.settings.gives_up = 0, 0
    if loaded and not sqp.status & FAULT and sqp.qp_outcome == SOLVED:
        search.warm = 1
        for k in lanes(0, nlp.T + 1):
            copy(search.warm_side[k], solution.side[k])
            copy(search.warm_multiplier[k], solution.multiplier[k])
            if nlp.qp.may_pivot:
                copy(search.warm_homotopy[k], nlp.work.homotopy[k])
    if (
        loaded
        and not sqp.status & FAULT
        and sqp.qp_outcome <= INACCURATE
        and not (gives_up and sqp.qp_outcome == NO_FEASIBLE_POINT)
    ):
        rank_solution(nlp, search)
    if not search.rank[COST] < math.inf:
        fill(search.rank, math.inf)
    # `find_step` keeps no multipliers of a QP whose rows gave way.
    priced = sqp.qp_outcome == SOLVED or (sqp.qp_outcome == NO_FEASIBLE_POINT and not sqp.offline)
    search.is_optimal = 1 if search.rank[COST] < math.inf and priced else 0
    for k in lanes(0, nlp.T):
        for i in range(nlp.nu):
            search.solved_u[k, i] = nlp.plan.u[k, i] + solution.dw[k, nlp.nc + i]


@kernel
def fits_solution(nlp: Nlp, search: Search) -> bool:
    """Whether the last node's solution is that of the levels now chosen, too.

    Leaves in `rise` the least that they add to its cost, by its multipliers, if the problem is convex.
    """
    plan, limits, rise, misfits = nlp.plan, nlp.limits, 0.0, 0.0
    for n in rolled(limits.levels.n_discrete):
        i = limits.levels.discrete_inputs[n]
        slack = max(nlp.tol.tangent, nlp.tol.bound) * nlp.scales.variable_scale[nlp.nx + i]
        for k in lanes(delay_of(nlp, i), nlp.T):
            low, high = input_limits(plan, limits, k, i)
            u, multiplier = search.solved_u[k, i], nlp.solution.multiplier[k, i]
            moved = u - (high if multiplier > 0.0 else low if multiplier < 0.0 else clip(u, low, high))
            rise += multiplier * moved
            misfits += 1.0 if abs(moved) > slack or u < low - slack or u > high + slack else 0.0
            if search.relinearises and not nlp.sqp.offline:
                misfits += 1.0 if plan.u[k, i] != start_input(plan, limits, search, k, i) else 0.0
    search.rise = rise
    return misfits == 0.0 and search.is_optimal != 0
