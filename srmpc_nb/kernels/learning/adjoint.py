"""Sweeps 3 and 4, the adjoints. A bar marks ∂E/∂·.

Each sweep keeps in its recursion only what depends on the neighbouring stage; the rest runs in lanes.
"""

from ..dynamics.integrator import controlled_jacobian, estimated_transition, jacobian
from ..filter.noise import copy_as_rows, process_cov
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    entry_sum,
    fill,
    loaded,
    lower_sandwich,
    product,
    scaled,
    symmetric,
)
from ..stages import number_of
from ..traced import add_jacobian_gradient
from ..workspace import Workspace
from .covariance import reading_point
from .design import seeds


@inline
def loss_adjoint(ws: Workspace, k: int, P_bar: Array) -> Array:
    """Φ̄ = ½ Σ_k − P̄_k, with Σ⁺_k for D."""
    Phi_bar = scaled(-1.0, P_bar)
    add(Phi_bar[ws.nv :, ws.nv :], 0.5, symmetric(ws.Sigma_plus[k] if ws.dual else ws.Sigma[k]))
    return Phi_bar


@inline
def stage_adjoint(ws: Workspace, k: int, P_bar: Array) -> Array:
    """M_k = [[P̄_k, Φ̄ Kᵀ], [K Φ̄, −K Φ̄ Kᵀ]]."""
    K = loaded(ws.K[k])
    K_Phi = product(K, loss_adjoint(ws, k, P_bar))
    M = zeros(ws.nw, ws.nw)
    copy(M[: ws.nc, : ws.nc], P_bar)
    copy(M[ws.nc :, : ws.nc], K_Phi)
    add_lower_product(M[ws.nc :, ws.nc :], -1.0, K_Phi, K.T)
    return symmetric(M)


@kernel
def closed_loop_sweep(ws: Workspace) -> None:
    """P̄_{k+1} = J M_k Jᵀ. For D it starts from ½ Σ⁺_0, and each stage adds ½ W."""
    P_bar = zeros(ws.nc, ws.nc)
    if ws.dual:
        add(P_bar[ws.nv :, ws.nv :], 0.5, symmetric(ws.Sigma_plus[0]))
    for k in range(ws.T):
        copy_lower(ws.P_bar[k], P_bar)
        J = controlled_jacobian(ws, k)
        A, B = J[:, : ws.nc], J[:, ws.nc :]
        # J M Jᵀ = A P̄ Aᵀ + B Uᵀ + U Bᵀ with U = (A − ½ B K) Φ̄ Kᵀ, which takes fewer products.
        half_closed = loaded(A)
        add_product(half_closed, -0.5, B, ws.K[k])
        U = product(half_closed, product(ws.K[k], loss_adjoint(ws, k, P_bar)).T)
        following = lower_sandwich(A, P_bar)
        add_lower_product(following, 1.0, B, U.T)
        add_lower_product(following, 1.0, U, B.T)
        if ws.dual:
            add(following[ws.nv :, ws.nv :], 0.5, process_cov(ws, ws.W_rows[k]))
        copy_symmetric(P_bar, following)
    copy_lower(ws.P_bar[ws.T], P_bar)


@kernel
def adjoint_forward_sweep(ws: Workspace) -> None:
    """P̄, then every M_k and the first term of J̄, 2 P_{k+1} J M_k."""
    closed_loop_sweep(ws)
    for stage in lanes(0, ws.T):
        M = stage_adjoint(ws, stage, symmetric(ws.P_bar[stage]))
        copy_lower(ws.M[stage], M[ws.nv :, ws.nv :])
        reached = empty(ws.nw, ws.n_reach)
        for a in range(ws.n_reach):
            copy(reached[:, a], M[:, ws.nv + ws.reach[a]])
        JM = product(controlled_jacobian(ws, stage), reached)
        J_bar = zeros(ws.nx, ws.n_reach)
        add_product(J_bar, 2.0, symmetric(ws.P[stage + 1])[ws.nv : ws.nv + ws.nx], JM)
        copy(ws.J_bar[stage], J_bar)
    if ws.general:
        fill(ws.M[ws.T], 0.0)
        copy_lower(ws.M[ws.T, : ws.ne, : ws.ne], ws.P_bar[ws.T, ws.nv :, ws.nv :])


@kernel
def costate_adjoint_sweep(ws: Workspace) -> None:
    """λ̄_{k+1} = A λ̄_k + [tr(M_k ∇²f_i)]_i."""
    lam_bar = zeros(ws.nx)
    copy(ws.lam_bar[0], lam_bar)
    for k in range(ws.T):
        following = loaded(ws.trace[k])
        add_product(following, 1.0, jacobian(ws, k)[:, : ws.nx], lam_bar)
        copy(lam_bar, following)
        copy(ws.lam_bar[k + 1], lam_bar)


@inline
def add_sensor_adjoints(ws: Workspace, k: int, g: Array, A_bar: Array, Sigma_bar: Array) -> None:
    """∇⟨C̄, C⟩ and V̄, from Σ̄_{k+1} and 2 Σ̄_{k+1} A Σ⁺. The part in u belongs to the stage before."""
    G, z, z_bar = loaded(ws.G[k]), reading_point(ws, k), zeros(ws.nz)
    AG = product(estimated_transition(ws, k), G)
    C_bar, V_bar = product(scaled(-1.0, AG.T), A_bar), product(AG.T, product(Sigma_bar, AG))
    if ws.dual:
        K, XG = loaded(ws.K[k, :, ws.nv :]), product(scaled(ws.curiosity, ws.X[k]), G)
        add_product(C_bar, -1.0, XG.T, product(K, symmetric(ws.Sigma_plus[k])))
        add_product(V_bar, 0.5, XG.T, product(K, G))
    if ws.sensor.n_hessian > 0:
        second = empty(ws.sensor.n_hessian)
        ws.sensor.hessian(ws, z, second)
        add_jacobian_gradient(ws.sensor, z_bar, second, C_bar)
    counts = 0.0 if ws.dual and number_of(ws, k) == 0.0 else 1.0  # D starts after the first measurement
    copy_as_rows(ws.V_bar[k], scaled(counts, V_bar))
    add(g[: ws.ne], counts, z_bar[: ws.ne])
    copy(ws.sensor_bar[k], z_bar[ws.ne :])


@kernel
def start_gradient(ws: Workspace) -> None:
    """The terms of g in the quadratic weights and the barrier."""
    for k in lanes(0, ws.T):
        g = zeros(ws.nz)
        if ws.has_gains:
            for i in range(ws.nu):
                g[ws.ne + i] = ws.M[k, ws.ne + i, ws.ne + i] * ws.barrier_uuu[k, i]
        if ws.reflects:
            add_product(g[: ws.nx], 1.0, ws.Q, ws.lam_bar[k])
        copy(ws.g[k], g)


@inline
def complete_jacobian_adjoint(ws: Workspace, k: int, A_bar: Array) -> None:
    for a in range(ws.n_reach):
        variable = ws.reach[a]
        for i in range(ws.nx):
            entry = ws.J_bar[k, i, a] if ws.has_gains else 0.0
            if variable < ws.ne:
                entry += A_bar[i, variable]
            if ws.reflects and variable < ws.nx:
                entry += ws.lam[k + 1, i] * ws.lam_bar[k, variable]
            ws.J_bar[k, i, a] = entry


@kernel
def adjoint_backward_sweep(ws: Workspace) -> None:
    """Σ̄_k = (I − GC)ᵀ Aᵀ Σ̄_{k+1} A (I − GC) + seed_k, the rest of J̄, and the sensor's terms of g."""
    Sigma_bar = symmetric(seeds(ws)[ws.T])
    for k in reversed(range(ws.T)):
        copy_lower(ws.Sigma_bar[k + 1], Sigma_bar)
        earlier = lower_sandwich(loaded(ws.A_filter[k]).T, Sigma_bar)
        add_lower(earlier, seeds(ws)[k])
        copy_symmetric(Sigma_bar, earlier)
    for stage in lanes(0, ws.T):
        later, A_bar = symmetric(ws.Sigma_bar[stage + 1]), zeros(ws.ne, ws.ne)
        add_product(A_bar, 2.0, later, ws.A_Sigma[stage])
        complete_jacobian_adjoint(ws, stage, A_bar)
        if ws.sensor_varies:
            add_sensor_adjoints(ws, stage, ws.g[stage], A_bar, later)
        if ws.process_noise.n_rows > 0:
            W_bar = loaded(later[: ws.nx, : ws.nx])
            if ws.dual:
                add(W_bar, 0.5, symmetric(ws.P[stage + 1, ws.nv : ws.nv + ws.nx, ws.nv : ws.nv + ws.nx]))
            copy_as_rows(ws.W_bar[stage], W_bar)
    if ws.sensor.n_hessian > 0:
        for k in range(1, ws.T):
            add(ws.g[k - 1, ws.ne :], 1.0, ws.sensor_bar[k])


@kernel
def end_gradient(ws: Workspace) -> None:
    """g_N = P_N λ̄_N. A tail also ties λ_N to the last input."""
    fill(ws.g[ws.T], 0.0)
    if ws.reflects:
        pull = product(ws.terminal_hessian[: ws.nv + ws.nx, ws.nv : ws.nv + ws.nx], ws.lam_bar[ws.T])
        copy(ws.g[ws.T, : ws.nx], pull[ws.nv :])
        if ws.has_tail:
            add(ws.g[ws.T - 1, ws.ne : ws.ne + ws.nv], 1.0, pull[: ws.nv])


@kernel
def gradient_sweep(ws: Workspace) -> float:
    """(x̄_k, σ_k) = Jᵀ x̄_{k+1} + g_k from x̄_N = g_N. Returns a sum that is finite if they all are."""
    x_bar = loaded(ws.g[ws.T, : ws.nx])
    total = 0.0
    for k in reversed(range(ws.T)):
        z_bar = loaded(ws.g[k])
        add_product(z_bar, 1.0, jacobian(ws, k).T, x_bar)
        copy(x_bar, z_bar[: ws.nx])
        copy(ws.sigma[k], z_bar[ws.ne :])
        total += entry_sum(z_bar)
    return total
