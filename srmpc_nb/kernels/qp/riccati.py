"""Newton's direction for the QP with its rows' weights held, in O(N):

factorise_qp    Riccati's recursion, on H_k and the weights
sweep_back      q = residual_k + Jᵀ (p_{k+1} + P_{k+1} gap)    feedforward = −Y⁻¹ q_u    p_k = q_ξ − Kᵀ q_u
sweep_forward   Δu = feedforward − K Δξ      Δξ_{k+1} = J Δw + gap
"""

from ..dynamics.jacobians import advance, controlled_jacobian, pull_back
from ..language import Array, empty, inline, kernel, lanes, unrolled, zeros
from ..linalg.matrix import (
    add,
    add_product,
    copy,
    copy_lower,
    dot,
    fill,
    is_finite,
    loaded,
    scaled,
    solve_lower,
    solve_upper,
    symmetric,
)
from ..linalg.riccati import carried_back, is_singular, note_diagonal, regularisation, riccati_step
from .data import QpWork, Solution, StageQP
from .hessian import add_stage_hessian
from .rows import add_curvature_of_others, add_row_curvature
from .updates import update_factors


@inline
def last_outdated(qp: StageQP, work: QpWork) -> int:
    """The last stage whose factors are for other weights."""
    last = -1.0 if work.factorised else float(qp.T)
    for k in lanes(0, qp.T + 1):
        changes = 0.0
        for j in range(qp.n_rows):
            changes += abs(work.weight[k, j] - work.factorised_weight[k, j])
        last = max(last, -1.0 if changes == 0.0 else float(k))
    return int(last)


@inline
def keep_unbounded(work: QpWork, k: int, Y: Array) -> None:
    """Before the weights of the inputs' bounds are in it."""
    if work.updates_factors:
        copy_lower(work.unbounded_Y[k], Y)


@inline
def add_cost_slope(qp: StageQP, work: QpWork, k: int, out: Array, move: Array) -> None:
    """out += P_k move, where each has the last entries of ξ."""
    P, first_row, first_column = work.cost_to_go[k], qp.nc - len(out), qp.nc - len(move)
    if work.packs_symmetric:
        for i in unrolled(len(out)):
            for j in range(len(move)):
                out[i] += (
                    P[max(first_row + i, first_column + j), min(first_row + i, first_column + j)] * move[j]
                )
    else:
        add_product(out, 1.0, P[first_row:, first_column:], move)


@inline
def keep_cost_to_go(work: QpWork, k: int, P: Array) -> None:
    if work.packs_symmetric:
        copy_lower(work.cost_to_go[k], P)
    else:
        copy(work.cost_to_go[k], P)


@inline
def keep_factors(work: QpWork, k: int, P: Array, K: Array, Y: Array) -> None:
    copy(work.gain[k], K)
    copy_lower(work.Y_factor[k], Y)
    keep_cost_to_go(work, k, P)


@inline
def forget_factors(work: QpWork) -> None:
    """Once the QP's matrices have changed."""
    if work.reuses_factors:
        work.factorised = 0
    if work.updates_factors:
        work.last_updated = -1


@kernel
def factorise_qp(qp: StageQP, work: QpWork, last: int, regularises: bool) -> bool:
    """From the last stage whose weights have changed. Whether every Y was definite.

    If it `regularises`, a singular Y counts as indefinite, and every stage's inputs then get more curvature.
    """
    top, whole = last, False
    if work.reuses_factors:
        top = min(last, last_outdated(qp, work))
        if work.updates_factors and work.closing:  # no solve starts with the rounding of another's updates
            top, work.last_updated = max(top, work.last_updated), -1
        elif work.updates_factors and work.factorised and not regularises and update_factors(qp, work, top):
            return True
        whole, work.factorised = top == qp.T or work.factorised != 0, 0
    if top == qp.T:
        end = zeros(qp.nw, qp.nw)
        add_stage_hessian(qp, qp.T, end, False)
        add_row_curvature(qp.pattern, qp.c_z[qp.T], end, work.weight[qp.T])
        keep_cost_to_go(work, qp.T, symmetric(end[: qp.nc, : qp.nc]))
    kept, largest, definite = work.cost_to_go[min(top + 1, qp.T)], zeros(qp.nu), True
    P = symmetric(kept) if work.packs_symmetric else loaded(kept)
    for k in reversed(range(qp.delay, min(top + 1, qp.T))):
        stage, K = carried_back(controlled_jacobian(qp, k), P), empty(qp.nu, qp.nc)
        add_stage_hessian(qp, k, stage, True)
        add_curvature_of_others(qp.pattern, qp.c_z[k], stage, work.weight[k])
        Y = stage[qp.nc :, qp.nc :]
        keep_unbounded(work, k, Y)
        for i in range(qp.nu):
            Y[i, i] += work.weight[k, i]
        if qp.may_be_singular and k >= qp.longest_delay:
            note_diagonal(Y, largest)
        definite = riccati_step(stage, P, K)
        if qp.may_be_singular and regularises:
            definite = definite and not is_singular(qp.tol, Y, largest, qp.floor)
        if not definite:
            break
        keep_factors(work, k, P, K, Y)
    if qp.may_be_singular and regularises and not definite:
        for k in lanes(0, qp.T):
            for i in range(qp.nu):
                qp.input_curvature[k, i] += regularisation(qp.tol, largest[i], qp.floor[i])
    if work.reuses_factors and whole and definite:
        work.factorised = 1
        for k in lanes(0, qp.T + 1):
            copy(work.factorised_weight[k], work.weight[k])
    return definite


@kernel
def sweep_back(qp: StageQP, solution: Solution, work: QpWork) -> bool:
    """The feedforward terms. Whether they are finite."""
    p, decrement = loaded(work.residual[qp.T, : qp.nc]), 0.0
    for k in reversed(range(qp.delay, qp.T)):
        if solution.has_costates:
            copy(work.slope_to_go[k + 1], p[qp.nv :])
        if work.closing:
            add_cost_slope(qp, work, k + 1, p, loaded(qp.gap[k]))
        q = loaded(work.residual[k])
        pull_back(qp, k, q, p)
        copy(p, q[: qp.nc])
        add_product(p, -1.0, work.gain[k].T, q[qp.nc :])
        step = scaled(-1.0, q[qp.nc :])
        solve_lower(work.Y_factor[k], step)
        for i in range(qp.nu):
            step[i] *= work.Y_factor[k, i, i]
        solve_upper(work.Y_factor[k], step)
        decrement -= dot(step, q[qp.nc :])
        copy(work.feedforward[k], step)
    work.decrement = decrement
    return is_finite(decrement)


@kernel
def sweep_forward(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """The direction, and the slopes to go at its end. The first starts at `initial`, and closes the gaps."""
    dw = zeros(qp.nw)
    if work.closing:
        copy(dw[: qp.nc], qp.initial)
    for k in range(qp.T):
        if k >= qp.delay:
            du = loaded(work.feedforward[k])
            add_product(du, -1.0, work.gain[k], dw[: qp.nc])
            copy(dw[qp.nc :], du)
        copy(work.direction[k], dw)
        copy(dw[: qp.nc], advance(qp, k, dw))
        if work.closing:
            add(dw[qp.nv : qp.nc], 1.0, qp.gap[k])
        if solution.has_costates and k >= qp.delay:
            slope = loaded(work.slope_to_go[k + 1])
            add_cost_slope(qp, work, k + 1, slope, dw[: qp.nc])
            copy(work.slope_to_go[k + 1], slope)
    fill(dw[qp.nc :], 0.0)
    copy(work.direction[qp.T], dw)


@kernel
def find_costates(qp: StageQP, solution: Solution, work: QpWork) -> None:
    """Once it is solved: the slope of the cost to go. Unlike λ = Aᵀλ + ∇l, no unstable mode magnifies it."""
    for k in range(qp.delay + 1, qp.T + 1):
        copy(solution.costate[k], work.slope_to_go[k])
    for k in range(qp.delay + 1):
        fill(solution.costate[k], 0.0)
