"""The stage costs' derivatives along the plan, as arrays that the sweeps and the QP read."""

from .language import Array, inline, kernel, lanes, zeros
from .matrix import add, add_lower, copy, difference, entry_sum, is_finite, product, scaled
from .workspace import Workspace


@inline
def add_barrier(ws: Workspace, i: int, distance: float, sign: float, derivatives: Array) -> None:
    """Add the first three derivatives in u_i of −τ log d, which is continued quadratically below δ."""
    inverse = 1.0 / max(distance, ws.delta[i])
    second = ws.barrier * inverse * inverse
    below = min(distance - ws.delta[i], 0.0)
    derivatives[0, i] += sign * (second * below - ws.barrier * inverse)
    derivatives[1, i] += second
    derivatives[2, i] += 0.0 if below < 0.0 else -2.0 * sign * second * inverse


@kernel
def evaluate_costs(ws: Workspace) -> bool:
    """The gradients of l, the barrier's curvature and the gaps in the plan. Whether the model was finite."""
    for k in lanes(0, ws.T):
        copy(ws.l_x[k], product(ws.Q, difference(ws.x[k], ws.x_ref[k])))
        l_u = product(ws.R, difference(ws.u[k], ws.u_ref[k]))
        if ws.nv > 0:
            rate = product(ws.R_du, difference(ws.u[k], ws.u_before[k]))
            add(l_u, 1.0, rate)
            copy(ws.l_v[k], scaled(-1.0, rate))
        if ws.barrier > 0.0:
            barrier = zeros(3, ws.nu)
            for i in range(ws.nu):
                add_barrier(ws, i, ws.u[k, i] - ws.u_min[i], 1.0, barrier)
                add_barrier(ws, i, ws.u_max[i] - ws.u[k, i], -1.0, barrier)
            add(l_u, 1.0, barrier[0])
            copy(ws.barrier_uu[k], barrier[1])
            copy(ws.barrier_uuu[k], barrier[2])
        copy(ws.l_u[k], l_u)
        defect = difference(ws.f[k], ws.x[k + 1])
        copy(ws.defect[k], defect)
        ws.checksum[k] = entry_sum(defect) + entry_sum(ws.J[k])
    copy(ws.l_x[ws.T], product(ws.P_N, difference(ws.x[ws.T], ws.x_ref[ws.T])))
    return is_finite(stage_sum(ws))


@inline
def stage_sum(ws: Workspace) -> float:
    total = 0.0
    for k in range(ws.T):
        total += ws.checksum[k]
    return total


@inline
def terminal_hessian(ws: Workspace) -> Array:
    """P_N for the controlled state."""
    P = zeros(ws.nc, ws.nc)
    copy(P[ws.nv : ws.nv + ws.nx, ws.nv : ws.nv + ws.nx], ws.P_N)
    return P


@inline
def add_cost_hessian(ws: Workspace, k: int, H: Array) -> None:
    """Add ∇²l to the lower triangle of H."""
    add_lower(H[ws.nv : ws.nv + ws.nx, ws.nv : ws.nv + ws.nx], ws.Q)
    add_lower(H[ws.nc :, ws.nc :], ws.R)
    for i in range(ws.nu):
        H[ws.nc + i, ws.nc + i] += ws.barrier_uu[k, i]
    if ws.nv > 0:
        add_lower(H[: ws.nv, : ws.nv], ws.R_du)
        add_lower(H[ws.nc :, ws.nc :], ws.R_du)
        add(H[ws.nc :, : ws.nv], -1.0, ws.R_du)
