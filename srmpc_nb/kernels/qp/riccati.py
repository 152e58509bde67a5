"""The stage-wise QP that every back end starts from, solved for a fixed working set in O(N).

    minimise  L's Gauss-Newton model + ½ Σ_k ‖(Δξ_k, Δu_k)‖²_blocks + e + ½ ρ e²,      e = Σ_k g_kᵀ Δz_k

e is the change of E to first order. It equals σᵀΔu for a plan with no gaps that starts at the estimate, and
unlike σ it stays well scaled on an unstable plant. The rank-one term only rescales g, by γ = 1 + ρ e. So the
recursion carries g as a second right-hand side, and each affine function of the state is a row against
(Δξ, 1, γ).
"""

from ..cost import add_cost_hessian, terminal_hessian
from ..dynamics.integrator import controlled_jacobian
from ..language import Array, empty, inline, kernel, zeros
from ..matrix import (
    add,
    add_lower,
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
    solved,
    symmetric,
)
from ..workspace import Workspace

ROUNDING = 1e-12  # a value this near to a limit, relative to the numbers involved, is on it


@inline
def add_soft_bounds(ws: Workspace, k: int, H: Array, gradient: Array) -> None:
    """Add the penalty of the states that the working set takes to be outside their bounds."""
    if ws.soft:
        for j in range(ws.nx):
            if ws.outside[k, j] != 0:
                limit = ws.x_max[j] if ws.outside[k, j] > 0 else ws.x_min[j]
                H[ws.nv + j, ws.nv + j] += ws.x_penalty[j]
                gradient[ws.nv + j] += ws.x_penalty[j] * (ws.x[k, j] - limit)


@inline
def stage_gradients(ws: Workspace, k: int) -> Array:
    """Two columns: the gradient of l, and g."""
    q = zeros(ws.nw, 2)
    copy(q[: ws.nv, 0], ws.l_v[k])
    copy(q[ws.nv : ws.nv + ws.nx, 0], ws.l_x[k])
    copy(q[ws.nc :, 0], ws.l_u[k])
    if ws.hold_gradient:
        add(q[:, 0], 1.0, ws.drag[k])
    copy(q[ws.nv :, 1], ws.g[k])
    return q


@inline
def hold_inputs(ws: Workspace, k: int, held: Array, given: Array, anchor: Array, anchored: Array) -> None:
    """Set `held` to 1 for the inputs that the working set dictates, and `given` to their rows of the gain.

    An input on a rate limit follows the one before it. If such a ramp ends on a bound, that bound fixes all
    of it: `anchor` carries the value backwards from stage to stage.
    """
    for i in range(ws.nu):
        if ws.at_bound[k, i] != 0:
            anchor[i] = ws.upper[k, i] if ws.at_bound[k, i] > 0 else ws.lower[k, i]
            anchored[i] = 1.0
        held[i] = anchored[i]
        if anchored[i] > 0.0:
            given[i, ws.nc] = anchor[i] - ws.u[k, i]
        if ws.nv > 0 and ws.at_rate[k, i] != 0:
            change = ws.at_rate[k, i] * ws.du_max[i]
            anchor[i] -= change
            if anchored[i] == 0.0:
                held[i] = 1.0
                given[i, i] = 1.0
                given[i, ws.nc] = ws.u_before[k, i] + change - ws.u[k, i]
        else:
            anchored[i] = 0.0


@kernel
def factorise_qp(ws: Workspace) -> bool:
    """The backward recursion, which leaves the gains. Whether the QP was convex and finite."""
    P, p = terminal_hessian(ws), zeros(ws.nc, 2)
    copy(p[ws.nv : ws.nv + ws.nx, 0], ws.l_x[ws.T])
    copy(p[ws.nv : ws.nv + ws.nx, 1], ws.g[ws.T, : ws.nx])
    add_soft_bounds(ws, ws.T, P, p[:, 0])
    change_in_E = zeros(2)
    anchor, anchored = zeros(ws.nu), zeros(ws.nu)
    for k in reversed(range(ws.T)):
        J = controlled_jacobian(ws, k)
        H = lower_sandwich(J.T, P)
        add_cost_hessian(ws, k, H)
        if ws.learning:
            add_lower(H, ws.blocks[k])
        q = stage_gradients(ws, k)
        add_soft_bounds(ws, k, H, q[:, 0])
        add_product(p[:, 0], 1.0, P[:, ws.nv : ws.nv + ws.nx], ws.defect[k])
        add_product(q, 1.0, J.T, p)
        change_in_E[0] += dot(p[ws.nv : ws.nv + ws.nx, 1], ws.defect[k])

        # The cost's slope in Δu is slope · (Δξ, 1, γ) + Y Δu.
        X, Y = H[ws.nc :, : ws.nc], symmetric(H[ws.nc :, ws.nc :])
        slope = empty(ws.nu, ws.nc + 2)
        copy(slope[:, : ws.nc], X)
        copy(slope[:, ws.nc :], q[ws.nc :])
        target, factor = scaled(-1.0, slope), loaded(Y)
        held, given = zeros(ws.nu), zeros(ws.nu, ws.nc + 2)
        if ws.n_held > 0:
            hold_inputs(ws, k, held, given, anchor, anchored)
        holds = entry_sum(held) > 0.0
        if holds:
            add_product(target, -1.0, Y, given)
            for i in range(ws.nu):
                if held[i] > 0.0:
                    copy(target[i], given[i])
                    fill(factor[i], 0.0)
                    fill(factor[:, i], 0.0)
                    factor[i, i] = 1.0
        if not factorise(factor):
            return False
        gain = solved(factor, target)
        copy(ws.gain[k], gain)
        copy_lower(ws.Y_factor[k], factor)

        Z = H[: ws.nc, : ws.nc]
        add_lower_product(Z, 1.0, X.T, gain[:, : ws.nc])
        copy(p, q[: ws.nc])
        add_product(p, 1.0, X.T, gain[:, ws.nc :])
        add_product(change_in_E, 1.0, gain[:, ws.nc :].T, q[ws.nc :, 1])
        if holds:
            add_product(slope, 1.0, Y, gain)
            copy(ws.pull[k], slope)
            for i in range(ws.nv):
                # An input that follows the one before it hands its slope on.
                add(Z[i, : i + 1], given[i, i], slope[i, : i + 1])
                add(p[i], given[i, i], slope[i, ws.nc :])
        copy_symmetric(P, Z)
    copy(ws.change_in_E[: ws.nc], p[:, 1])
    copy(ws.change_in_E[ws.nc :], change_in_E)
    return is_finite(entry_sum(p))


@inline
def state_step(ws: Workspace, k: int, x: Array, u: Array) -> Array:
    """(Δξ_k, 1, γ) for the states `x` and inputs `u` of a candidate plan."""
    step = zeros(ws.nc + 2)
    for i in range(ws.nv):
        if k > 0:
            step[i] = u[k - 1, i] - ws.u[k - 1, i]
    for j in range(ws.nx):
        step[ws.nv + j] = x[k, j] - ws.x[k, j]
    for j in range(ws.nt):
        step[ws.nv + ws.nx + j] = ws.estimate[ws.nx + j] - ws.theta[j]
    step[ws.nc] = 1.0
    step[ws.nc + 1] = ws.gamma
    return step


@inline
def stage_step(ws: Workspace, k: int, x: Array, u: Array) -> Array:
    """(Δξ_k, Δu_k) likewise."""
    dw = empty(ws.nw)
    copy(dw[: ws.nc], state_step(ws, k, x, u)[: ws.nc])
    copy(dw[ws.nc :], difference(u[k], ws.u[k]))
    return dw


@inline
def advance(ws: Workspace, k: int, step: Array, du: Array) -> None:
    """Δξ ← A Δξ + B Δu, with no gap."""
    dw = empty(ws.nw)
    copy(dw[: ws.nc], step[: ws.nc])
    copy(dw[ws.nc :], du)
    copy(step[: ws.nc], product(controlled_jacobian(ws, k), dw))


@inline
def rounding(a: float, b: float) -> float:
    return ROUNDING * (abs(a) + abs(b))


@kernel
def follow_gains(ws: Workspace, limited: int) -> int:
    """The forward recursion from the estimate, into the trial plan. Counts the inputs beyond a limit.

    If `limited`, it clips them and the gains react, so that the trial plan is feasible.
    """
    copy(ws.trial_x[0], ws.estimate[: ws.nx])
    step = state_step(ws, 0, ws.trial_x, ws.trial_u)
    e = dot(ws.change_in_E[: ws.nc + 1], step[: ws.nc + 1])
    ws.gamma = (ws.gamma_start + ws.rho * e) / (1.0 - ws.rho * ws.change_in_E[ws.nc + 1])
    step[ws.nc + 1] = ws.gamma
    beyond = 0
    for k in range(ws.T):
        du = product(ws.gain[k], step)
        for i in range(ws.nu):
            value, low, high = ws.u[k, i] + du[i], ws.lower[k, i], ws.upper[k, i]
            slack = rounding(ws.u[k, i], value)
            if ws.nv > 0 and k > ws.delay:
                before = ws.trial_u[k - 1, i]
                low, high = max(low, before - ws.du_max[i]), min(high, before + ws.du_max[i])
                slack += rounding(before, 0.0)
            if limited and (value <= low + slack or value >= high - slack):
                limit = low if value <= low + slack else high
                beyond += 1 if abs(value - limit) > slack else 0
                value = limit
                du[i] = limit - ws.u[k, i]
            ws.trial_u[k, i] = value
        advance(ws, k, step, du)
        for j in range(ws.nx):
            step[ws.nv + j] += ws.defect[k, j]
            ws.trial_x[k + 1, j] = ws.x[k + 1, j] + step[ws.nv + j]
    return beyond
