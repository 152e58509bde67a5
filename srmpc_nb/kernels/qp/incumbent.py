"""What a stopped solve returns: the best step known that follows the dynamics and the inputs' limits.

The iterate itself need not keep any limit. Shares of it are tried with the inputs clipped, where the gains
make up for what was clipped, and so is no change of the inputs at all.
"""

import math

from ..dynamics.jacobians import advance
from ..language import inline, lanes, rare, rolled, zeros
from ..linalg.matrix import add, add_product, clip, copy, difference, fill, loaded, scaled
from .data import QpWork, Solution, StageQP
from .hessian import common_curvature, curvature_along, slope_along
from .pieces import factor_of, move_iterate, project_direction
from .scaling import least_scale

LEAST_SHARE, TRIALS = 0.125, 6  # 1, ½, ¼ and ⅛ of the iterate, and none of it, with and without feedback


@rare
def follow_share(qp: StageQP, solution: Solution, work: QpWork, share: float, feeds_back: bool) -> None:
    """Of the iterate that `work.residual` keeps."""
    dw = zeros(qp.nw)
    copy(dw[: qp.nc], qp.initial)
    for k in range(qp.T + 1):
        aim, now = scaled(share, work.residual[k]), loaded(solution.dw[k])
        fill(dw[qp.nc :], 0.0)
        if k >= qp.delay and k < qp.T:
            if feeds_back:
                add_product(aim[qp.nc :], -1.0, work.gain[k], difference(dw[: qp.nc], aim[: qp.nc]))
            for i in rolled(qp.nu):
                du = aim[qp.nc + i]
                if qp.nv > 0:
                    level = dw[i] + now[qp.nc + i] - now[i]
                    du = clip(du, level + qp.under[k, qp.nu + i], level - qp.over[k, qp.nu + i])
                dw[qp.nc + i] = clip(du, now[qp.nc + i] + qp.under[k, i], now[qp.nc + i] - qp.over[k, i])
        copy(work.direction[k], difference(dw, now))
        if k < qp.T:
            copy(dw[: qp.nc], advance(qp, k, dw))
            add(dw[qp.nv : qp.nc], 1.0, qp.gap[k])
    project_direction(qp, solution, work)
    move_iterate(qp, solution, work, 1.0)


@inline
def relaxed_cost(qp: StageQP, solution: Solution, work: QpWork) -> float:
    """At the iterate, with the hard rows as `relax` prices them."""
    total = slope_along(qp, solution) + 0.5 * curvature_along(qp, solution, common_curvature(qp, solution))
    for j in range(qp.nu + qp.nv, qp.n_pieces):
        least = least_scale(qp, work, j)
        hard = qp.curvature[j] == 0.0 and qp.price[j] == 0.0 and least < math.inf
        curvature = qp.tol.stiff * least * least if hard else qp.curvature[j]
        for k in lanes(0, qp.T + 1):
            beyond = max(max(qp.over[k, j], qp.under[k, j]), 0.0)
            own = work.spring[j] if work.spring[j] < math.inf and not hard else curvature
            total += factor_of(qp, k, j) * beyond * (qp.price[j] + 0.5 * own * beyond)
    return total


@rare
def keep_best(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """The sides stay as they are, for the next solve to go on from."""
    for k in lanes(0, qp.T + 1):
        copy(work.residual[k], solution.dw[k])
    share, best, feeds_back, least = 1.0, 0.0, False, math.inf
    for trial in rolled(TRIALS):
        follow_share(qp, solution, work, share, trial < TRIALS - 1)
        cost = relaxed_cost(qp, solution, work)
        if cost < least:
            best, feeds_back, least = share, trial < TRIALS - 1, cost
        share = 0.5 * share if share > LEAST_SHARE else 0.0
    follow_share(qp, solution, work, best, feeds_back)
