"""The share of a traced cost and of outputs in the sweeps. E takes the exact ∇²l, and D a convex one."""

from ..cost import OUTPUTS, add_gauss_newton, output_jacobian, row_counts
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..matrix import add, add_product, copy, copy_lower, fill, loaded, product, scaled, symmetric
from ..qp.convex import convex_hessian
from ..stages import is_running, stage_point
from ..traced import add_hessians, add_jacobian_gradient, at_pairs
from ..workspace import Workspace


@inline
def second_derivatives(ws: Workspace, k: int) -> Array:
    second = empty(ws.costs.n_hessian)
    if ws.costs.n_hessian > 0:
        ws.costs.hessian(ws, stage_point(ws, k), second)
    for e in range(ws.costs.n_hessian):
        second[e] = second[e] if row_counts(ws, k, ws.costs.hessian_at[e, 0]) else 0.0
    return second


@inline
def row_slopes(ws: Workspace, k: int) -> Array:
    """D takes the outputs as it takes the dynamics, by Gauss and Newton."""
    mu = loaded(ws.cost_mu[k])
    if ws.dual:
        fill(mu[OUTPUTS:], 0.0)
    return mu


@inline
def traced_hessian(ws: Workspace, k: int, second: Array) -> Array:
    H = zeros(ws.nz, ws.nz)
    add_gauss_newton(ws, k, H)
    add_hessians(ws.costs, H, second, ws.cost_mu[k])
    return H


@kernel
def add_cost_hessians(ws: Workspace) -> None:
    """To ∇²(λᵀf), which stage T and D do not have."""
    for k in lanes(0, ws.T + 1):
        if ws.dual:
            curved = zeros(ws.nz, ws.nz)
            add_hessians(ws.costs, curved, second_derivatives(ws, k), row_slopes(ws, k))
            H = convex_hessian(ws, k, curved, ws.costs.n_hessian > 0)
        else:
            H = traced_hessian(ws, k, second_derivatives(ws, k))
            for i in range(ws.nz):
                for j in range(i + 1):
                    H[i, j] += ws.H[k, i, j] if is_running(ws, k) else 0.0
        copy_lower(ws.H[k], H)


@inline
def add_output_adjoints(ws: Workspace, k: int, g: Array, second: Array, M: Array) -> None:
    """g += ∇⟨M, ∇²l⟩ through the outputs' Jacobian and errors: 2 ⟨W C M, ∇C⟩ + Cᵀ W [tr(M ∇²y_i)]_i."""
    f = ws.costs
    WC = product(ws.output_weight, output_jacobian(ws, k))
    C_bar, traces, packed = zeros(f.n_rows, ws.nz), zeros(f.n_rows), at_pairs(f, M)
    copy(C_bar[OUTPUTS:], product(scaled(2.0, WC), M))
    add_jacobian_gradient(f, g, second, C_bar)
    if ws.reflects:
        for e in range(f.n_hessian):
            traces[f.hessian_at[e, 0]] += second[e] * packed[f.hessian_at[e, 1]]
        add_product(g, 1.0, WC.T, traces[OUTPUTS:])


@kernel
def add_cost_adjoints(ws: Workspace) -> None:
    """g += ∇²l (λ̄, 0) + ∇⟨M, ∇²l⟩."""
    for k in lanes(0, ws.T + 1):
        second, M, g = second_derivatives(ws, k), symmetric(ws.M[k]), zeros(ws.nz)
        if ws.reflects:
            add_product(g, 1.0, symmetric(traced_hessian(ws, k, second))[:, : ws.nx], ws.lam_bar[k])
        if ws.costs.n_hessian > 0:
            ws.costs.third(ws, stage_point(ws, k), row_slopes(ws, k), at_pairs(ws.costs, M), g)
            if ws.n_outputs > 0:
                add_output_adjoints(ws, k, g, second, M)
        add(ws.g[k], 1.0, g)
