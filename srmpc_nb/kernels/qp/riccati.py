"""Newton's direction for the stage QP with its rows' weights held, in O(N):

    factorise_qp    [[Z, Xᵀ], [X, Y]] = Jᵀ P_{k+1} J + H_k      gain = −Y⁻¹ X      P_k = Z + Xᵀ gain
    sweep_back      q = residual_k + Jᵀ (p_{k+1} + P_{k+1} gap)
                    feedforward = −Y⁻¹ q_u      p_k = q_ξ + gainᵀ q_u
    sweep_forward   Δu = gain Δξ + feedforward      Δξ_{k+1} = J Δw + gap

The rank-one term only changes the weight γ of g. So g goes back as a second right-hand side, and the sweep
forward starts by solving for the change in γ. Inputs that are already sent do not move.
"""

from ..dynamics.integrator import advance, controlled_jacobian, pull_back
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import (
    add,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    difference,
    dot,
    entry_sum,
    factorise,
    fill,
    is_finite,
    loaded,
    lower_sandwich,
    product,
    scaled,
    solve_lower,
    solve_upper,
    solved,
)
from ..workspace import Workspace
from .rows import add_row_curvature
from .stage import add_running_hessian, add_varying_hessian

CANCELLATION = 1e-10, 1e-5  # what it may leave of a diagonal entry, which is no curvature either
MEASURING = -1  # for `factorise_qp`: all stages, and raise each input's curvature to its floor


@inline
def raise_to_floor(ws: Workspace, Y: Array, added: Array) -> None:
    """Add to the diagonal, and to `added`, as much as brings each pivot of Y up to its floor."""
    rest = loaded(Y)
    for j in range(ws.nu):
        missing = max(max(ws.floor[j], CANCELLATION[ws.single] * Y[j, j]) - rest[j, j], 0.0)
        Y[j, j] += missing
        added[j] += missing
        inverse = 1.0 / (rest[j, j] + missing)
        for i in range(j + 1, ws.nu):
            for m in range(j + 1, i + 1):
                rest[i, m] -= rest[i, j] * inverse * rest[m, j]


@inline
def last_outdated(ws: Workspace) -> int:
    """The last stage whose factors are for other weights."""
    last = -1 if ws.factorised else ws.T
    for k in range(ws.delay, ws.T + 1):
        changes = 0.0
        for j in range(ws.n_rows):
            changes += abs(ws.weight[k, j] - ws.factorised_weight[k, j])
        last = last if changes == 0.0 else max(last, k)
    return last


@kernel
def factorise_qp(ws: Workspace, last: int) -> bool:
    """From the last stage whose weights have changed. Whether the QP was convex."""
    top, lasts = ws.T if last == MEASURING else last, ws.barrier[0] == 0.0
    if ws.steady:
        top = min(top, last_outdated(ws))
        lasts = lasts and (top == ws.T or ws.factorised != 0) and not (ws.traced_costs and ws.floored)
        ws.factorised = 0
    if top == ws.T:
        end = zeros(ws.nw, ws.nw)
        copy(end[: ws.nc, : ws.nc], ws.terminal_hessian)
        add_varying_hessian(ws, ws.T, end)
        add_row_curvature(ws, ws.T, end, ws.weight[ws.T])
        copy_symmetric(ws.cost_to_go[ws.T], end[: ws.nc, : ws.nc])
    P = loaded(ws.cost_to_go[min(top + 1, ws.T)])
    for k in reversed(range(ws.delay, min(top + 1, ws.T))):
        H = lower_sandwich(controlled_jacobian(ws, k).T, P)
        add_running_hessian(ws, k, H)
        add_varying_hessian(ws, k, H)
        add_row_curvature(ws, k, H, ws.weight[k])
        Z, X, Y = H[: ws.nc, : ws.nc], H[ws.nc :, : ws.nc], H[ws.nc :, ws.nc :]
        if ws.traced_costs and last == MEASURING:
            before = entry_sum(ws.input_curvature[k])
            raise_to_floor(ws, Y, ws.input_curvature[k])
            if ws.steady and entry_sum(ws.input_curvature[k]) != before:
                lasts, ws.floored = False, 1
        if not factorise(Y):
            return False
        gain = solved(Y, scaled(-1.0, X))
        add_lower_product(Z, 1.0, X.T, gain)
        copy_symmetric(P, Z)
        copy(ws.gain[k], gain)
        copy_lower(ws.Y_factor[k], Y)
        copy(ws.cost_to_go[k], P)
    if ws.steady and lasts:
        ws.factorised = 1
        for stage in lanes(0, ws.T + 1):
            copy(ws.factorised_weight[stage], ws.weight[stage])
    return True


@inline
def eliminate(ws: Workspace, k: int, q: Array, p: Array, feedforward: Array) -> None:
    """One stage back. `q` arrives as its gradient, and `p` as that of the cost to go after it."""
    pull_back(ws, k, q, p)
    copy(p, q[: ws.nc])
    add_product(p, 1.0, ws.gain[k].T, q[ws.nc :])
    step = scaled(-1.0, q[ws.nc :])
    solve_lower(ws.Y_factor[k], step)
    for i in range(ws.nu):
        step[i] *= ws.Y_factor[k, i, i]
    solve_upper(ws.Y_factor[k], step)
    copy(feedforward, step)


@kernel
def sweep_back(ws: Workspace) -> bool:
    """The feedforward terms. Whether they are finite."""
    p, p_g, fed = loaded(ws.residual[ws.T, : ws.nc]), zeros(ws.nc), zeros(2)
    if ws.learns:
        copy(p_g[ws.nv :], ws.g[ws.T, : ws.ne])
    decrement = 0.0
    for k in reversed(range(ws.delay, ws.T)):
        if ws.closing:
            gap = loaded(ws.defect[k])
            add_product(p, 1.0, ws.cost_to_go[k + 1, :, ws.nv : ws.nv + ws.nx], gap)
            if ws.learns:
                fed[0] += dot(p_g[ws.nv : ws.nv + ws.nx], gap)
        q, steps = loaded(ws.residual[k]), empty(ws.nu, ws.feedforward.shape[2])
        eliminate(ws, k, q, p, steps[:, 0])
        decrement -= dot(steps[:, 0], q[ws.nc :])
        if ws.learns:
            q_g = zeros(ws.nw)
            copy(q_g[ws.nv :], ws.g[k])
            eliminate(ws, k, q_g, p_g, steps[:, 1])
            add_product(fed, 1.0, steps.T, q_g[ws.nc :])
        copy(ws.feedforward[k], steps)
    ws.decrement = decrement
    if ws.learns:
        copy(ws.change_in_E, p_g)
        copy(ws.change_in_E_fed, fed)
    return is_finite(dot(ws.feedforward[ws.delay, :, 0], ws.Y_factor[ws.delay, :, 0]))


@inline
def first_step(ws: Workspace) -> Array:
    """Δξ_0, from the plan to the estimate."""
    step = zeros(ws.nc)
    copy(step[ws.nv : ws.nv + ws.nx], difference(ws.estimate[: ws.nx], ws.x[0]))
    copy(step[ws.nv + ws.nx :], difference(ws.estimate[ws.nx :], ws.theta))
    return step


@kernel
def sweep_forward(ws: Workspace) -> None:
    """The direction. The first of a solve starts at the estimate, and closes the gaps."""
    dw = zeros(ws.nw)
    if ws.closing:
        copy(dw[: ws.nc], first_step(ws))
    e, change = 0.0, 0.0
    for k in range(ws.T):
        if ws.learns and k <= ws.delay:
            if k < ws.delay:
                e += dot(ws.g[k], dw[ws.nv :])
            else:
                e += dot(ws.change_in_E, dw[: ws.nc]) + ws.change_in_E_fed[0]
                change = ws.rho * e / (1.0 - ws.rho * ws.change_in_E_fed[1])
        if k >= ws.delay:
            du = product(ws.gain[k], dw[: ws.nc])
            add(du, 1.0, ws.feedforward[k, :, 0])
            if ws.learns:
                add(du, change, ws.feedforward[k, :, 1])
            copy(dw[ws.nc :], du)
        copy(ws.direction[k], dw)
        copy(dw[: ws.nc], advance(ws, k, dw))
        if ws.closing:
            add(dw[ws.nv : ws.nv + ws.nx], 1.0, ws.defect[k])
    fill(dw[ws.nc :], 0.0)
    copy(ws.direction[ws.T], dw)
    if ws.learns:
        ws.gamma_change = change
        ws.decrement -= change * e
