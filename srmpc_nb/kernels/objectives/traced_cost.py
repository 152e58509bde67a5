"""The share of a traced cost and of outputs in the sweeps. E takes the exact ∇²l, and D a convex one."""

from ..dynamics.fields import Passes
from ..fields import Plan
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..linalg.matrix import add, add_product, copy, copy_lower, fill, loaded, product, scaled, symmetric
from ..plan import stage_point
from ..sqp.fields import Scales
from ..stages import stagewise, turn_start, turn_stop
from ..traced import add_hessians, add_jacobian_gradient, at_pairs
from .convex import convex_hessian
from .fields import Cost, Loss, Sweeps
from .nominal import OUTPUTS, add_gauss_newton, output_jacobian, row_counts


@inline
def second_derivatives(plan: Plan, cost: Cost, k: int) -> Array:
    second = empty(cost.costs.n_hessian)
    if cost.costs.n_hessian > 0:
        cost.costs.hessian(stage_point(plan, k), second)
    for e in range(cost.costs.n_hessian):
        second[e] = second[e] if row_counts(cost, k, cost.costs.hessian_at[e, 0]) else 0.0
    return second


@inline
def row_slopes(cost: Cost, loss: Loss, k: int) -> Array:
    """D takes the outputs as it takes the dynamics, by Gauss and Newton."""
    mu = loaded(cost.cost_mu[k])
    if loss.dual:
        fill(mu[OUTPUTS:], 0.0)
    return mu


@inline
def later_hessian(cost: Cost, k: int) -> Array:
    """That of a long stage's later samples, to which the caller adds."""
    H = zeros(cost.nz, cost.nz)
    if cost.long_stages:
        copy_lower(H, cost.later_hessian[k])
    return H


@inline
def traced_hessian(cost: Cost, k: int, second: Array) -> Array:
    H = later_hessian(cost, k)
    add_gauss_newton(cost, k, H)
    add_hessians(cost.costs, H, second, cost.cost_mu[k])
    return H


@kernel
def add_cost_hessians(plan: Plan, passes: Passes, cost: Cost, loss: Loss, scales: Scales) -> None:
    """To ∇²(λᵀf), which stage T and D do not have."""
    for k in lanes(0, plan.T + 1):
        if loss.dual:
            curved = later_hessian(cost, k)
            add_hessians(cost.costs, curved, second_derivatives(plan, cost, k), row_slopes(cost, loss, k))
            H = convex_hessian(cost, scales, scales.variable_scale, k, curved, cost.costs.n_hessian > 0)
        else:
            H = traced_hessian(cost, k, second_derivatives(plan, cost, k))
            for i in range(plan.nz):
                for j in range(i + 1):
                    H[i, j] += passes.H[k, i, j] if k < plan.T else 0.0
        copy_lower(passes.H[k], H)


@inline
def add_output_adjoints(passes: Passes, cost: Cost, k: int, g: Array, second: Array, M: Array) -> None:
    """g += ∇⟨M, ∇²l⟩ through the outputs' Jacobian and errors: 2 ⟨W C M, ∇C⟩ + Cᵀ W [tr(M ∇²y_i)]_i."""
    f = cost.costs
    WC = product(cost.output_weight, output_jacobian(cost, k))
    C_bar, traces, packed = zeros(f.n_rows, cost.nz), zeros(f.n_rows), at_pairs(f, M)
    copy(C_bar[OUTPUTS:], product(scaled(2.0, WC), M))
    add_jacobian_gradient(f, g, second, C_bar)
    if passes.reflects:
        for e in range(f.n_hessian):
            traces[f.hessian_at[e, 0]] += second[e] * packed[f.hessian_at[e, 1]]
        add_product(g, 1.0, WC.T, traces[OUTPUTS:])


@kernel
def add_cost_adjoints(plan: Plan, passes: Passes, cost: Cost, loss: Loss, sweeps: Sweeps) -> None:
    """g += ∇²l (λ̄, 0) + ∇⟨M, ∇²l⟩."""
    for k in stagewise(plan, turn_start(plan), turn_stop(plan, plan.T + 1)):
        second, M, g = (
            second_derivatives(plan, cost, k),
            symmetric(passes.M[k, plan.nv :, plan.nv :]),
            zeros(plan.nz),
        )
        if passes.reflects:
            add_product(g, 1.0, symmetric(traced_hessian(cost, k, second))[:, : plan.nx], sweeps.lam_bar[k])
        if cost.costs.n_hessian > 0:
            cost.costs.third(stage_point(plan, k), row_slopes(cost, loss, k), at_pairs(cost.costs, M), g)
            if cost.n_outputs > 0:
                add_output_adjoints(passes, cost, k, g, second, M)
        add(passes.g[k], 1.0, g)
