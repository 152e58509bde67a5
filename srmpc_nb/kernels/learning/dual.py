"""The dual objective's own parts of the sweeps:

    D = ½ tr(P_0 Σ⁺_0) + Σ_k ½ tr(P_{k+1} W_k) + Σ_k ½ tr(Φ_k Σ⁺_k)

Sweep 2 has no λ, and takes H_k = ∇²l + Σ_j w_kj ∇c_j ∇c_jᵀ + r_k. 2 M_k is the closed loop's covariance.
"""

import math

from ..dynamics.integrator import controlled_jacobian, estimated_transition
from ..filter.noise import process_cov
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    dot,
    factorise,
    fill,
    loaded,
    lower_sandwich,
    product,
    scaled,
    solved,
    symmetric,
)
from ..qp.riccati import raise_to_floor
from ..qp.rows import add_row_curvature, row_variances
from ..qp.stage import add_common_hessian
from ..stages import first_total, stage_point
from ..traced import add_jacobian_gradient, dense_jacobian
from ..workspace import Workspace
from .adjoint import closed_loop_sweep, stage_adjoint
from .covariance import sensor_slope

LEAST_FEEDBACK = 1e-6, 1e-3  # the floor of p


@inline
def feedback_lost(ws: Workspace, k: int, j: int) -> float:
    """1/p − 1, for the row of an input's bounds or of its rate limit."""
    return ws.saturation[k, j] / max(1.0 - ws.saturation[k, j], LEAST_FEEDBACK[ws.single])


@inline
def add_limit_curvature(ws: Workspace, k: int, H: Array) -> None:
    """The traced cost's Hessian, and the weights w."""
    if ws.varying_cost:
        add_lower(H[ws.nv :, ws.nv :], ws.H[k])
    weights = zeros(ws.n_rows)
    copy(weights[ws.n_fed :], ws.row_weight[k, ws.n_fed :])
    add_row_curvature(ws, k, H, weights)


@inline
def add_saturation(ws: Workspace, k: int, H: Array) -> None:
    """r = Y_ii (1/p − 1), so that an input gives the share p of its feedback."""
    Y, weights = H[ws.nc :, ws.nc :], zeros(ws.n_rows)
    if ws.traced_costs:
        raise_to_floor(ws, Y, zeros(ws.nu))
    for i in range(ws.nu):
        ws.Y_diagonal[k, i] = Y[i, i]
    for j in range(ws.n_fed):
        weights[j] = Y[j % ws.nu, j % ws.nu] * feedback_lost(ws, k, j)
    copy(ws.row_weight[k, : ws.n_fed], weights[: ws.n_fed])
    add_row_curvature(ws, k, H, weights)


@kernel
def gain_sweep(ws: Workspace) -> None:
    """Sweep 2: P, K and X. Inputs already sent keep K = 0."""
    end = zeros(ws.nw, ws.nw)
    copy(end[: ws.nc, : ws.nc], ws.terminal_hessian)
    add_limit_curvature(ws, ws.T, end)
    P = symmetric(end[: ws.nc, : ws.nc])
    for k in reversed(range(ws.T)):
        copy_lower(ws.P[k + 1], P)
        stage = lower_sandwich(controlled_jacobian(ws, k).T, P)
        add_common_hessian(ws, k, stage)
        add_limit_curvature(ws, k, stage)
        add_saturation(ws, k, stage)
        Z, X, Y = stage[: ws.nc, : ws.nc], stage[ws.nc :, : ws.nc], stage[ws.nc :, ws.nc :]
        factorise(Y)
        K = solved(Y, X)
        if ws.delayed and k < ws.delay:
            fill(K, 0.0)
        add_lower_product(Z, -1.0, X.T, K)
        copy_symmetric(P, Z)
        copy(ws.K[k], K)
        copy(ws.X[k], X[:, ws.nv :])
    copy_lower(ws.P[0], P)


@inline
def trace_of_product(A: Array, B: Array) -> float:
    """tr(A Bᵀ)."""
    total = 0.0
    for i in range(len(A)):
        total += dot(A[i], B[i])
    return total


@kernel
def expected_cost(ws: Workspace) -> float:
    """D, and the seeds ∂/∂Σ_k of its terms in Φ_k = Xᵀ K: ½ (I − GC)ᵀ Φ_k (I − GC)."""
    for k in lanes(0, ws.T):
        K, X, seed = loaded(ws.K[k, :, ws.nv :]), loaded(ws.X[k]), zeros(ws.ne, ws.ne)
        regret = trace_of_product(product(K, symmetric(ws.Sigma_plus[k])), X)
        noise = trace_of_product(symmetric(ws.P[k + 1, ws.nv :, ws.nv :]), process_cov(ws, ws.W_rows[k]))
        ws.tally[k, 0] = regret + noise
        if ws.steers_filter:
            for factor in (K, X):
                add_product(factor, -1.0, product(factor, ws.G[k]), sensor_slope(ws, k))
            add_lower_product(seed, 0.5 * ws.curiosity, X.T, K)
            copy_lower(ws.seed[k], seed)
    fill(ws.seed[ws.T], 0.0)
    ws.tally[ws.T, 0] = trace_of_product(symmetric(ws.P[0, ws.nv :, ws.nv :]), symmetric(ws.Sigma_plus[0]))
    return 0.5 * first_total(ws)


@kernel
def add_constraint_adjoints(ws: Workspace) -> None:
    """g += ∇ Σ_j w_j ∇c_jᵀ M ∇c_j."""
    for k in lanes(0, ws.T + 1):
        second, g = empty(ws.limits.n_hessian), zeros(ws.nz)
        ws.limits.hessian(ws, stage_point(ws, k), second)
        C = dense_jacobian(ws.limits, ws.c_z[k], ws.nz)
        for j in range(ws.limits.n_rows):
            copy(C[j], scaled(2.0 * ws.row_weight[k, ws.n_simple + j], C[j]))
        add_jacobian_gradient(ws.limits, g, second, product(C, symmetric(ws.M[k])))
        add(ws.g[k], 1.0, g)


@kernel
def age_information(ws: Workspace) -> None:
    """An input is chosen some samples before it acts. Replace each Σ⁺ by the covariance known then."""
    for k in reversed(range(ws.delay, ws.T)):
        chosen = max(k - ws.longest_delay, 0)
        Sigma = symmetric(ws.Sigma_plus[chosen])
        for stage in range(chosen, k):
            following = lower_sandwich(estimated_transition(ws, stage), Sigma)
            add_lower(following, process_cov(ws, ws.W_rows[stage]))
            copy_symmetric(Sigma, following)
        copy_lower(ws.Sigma_plus[k], Sigma)


@kernel
def measure_spreads(ws: Workspace) -> None:
    """The closed loop's standard deviation of every row, once the gradient is done with Σ⁺ and P̄."""
    if ws.delayed:
        age_information(ws)
        for chosen in range(ws.longest_delay + 1):
            fill(ws.K[chosen], 0.0)  # these have no spread, and the root of its rounding would count as one
        closed_loop_sweep(ws)
    fill(ws.K[ws.T], 0.0)
    fill(ws.Sigma_plus[ws.T], 0.0)
    for k in lanes(0, ws.T + 1):
        M = stage_adjoint(ws, k, symmetric(ws.P_bar[k]))
        halves = row_variances(ws, k, M)
        for j in range(ws.n_rows):
            ws.row_spread[k, j] = math.sqrt(max(0.0, 2.0 * halves[j]))
        for i in range(ws.nx):
            ws.state_variance[k, i] = 2.0 * M[ws.nv + i, ws.nv + i]
