"""Sweeps 3 and 4, the adjoints. A bar marks ∂E/∂·.

Each sweep keeps in its recursion only what depends on the neighbouring stage; the rest runs in lanes.
"""

from ..dynamics.fields import Integrator, Passes
from ..dynamics.jacobians import jacobian
from ..dynamics.parameters import Parameters, augmented_jacobian, stage_transition
from ..estimator.fields import Noise
from ..estimator.noise import copy_as_rows, factor_on_W, stage_cov, with_sensor_factors
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, lanes, zeros
from ..linalg.matrix import (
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
from ..qp.data import StageQP
from ..sqp.nlp import Nlp
from ..stages import has_turn, turn_start, turn_stop
from ..traced import add_jacobian_gradient
from .covariance import reading_point
from .design import seeds
from .fields import Cost, Loss, Sweeps
from .nominal import barrier_cost


@inline
def loss_adjoint(loss: Loss, sweeps: Sweeps, k: int, P_bar: Array) -> Array:
    """Φ̄ = ½ Σ_k − P̄_k, with Σ⁺_k for D."""
    Phi_bar = scaled(-1.0, P_bar)
    add(
        Phi_bar[sweeps.nv :, sweeps.nv :],
        0.5,
        symmetric(sweeps.Sigma_plus[k] if loss.dual else sweeps.Sigma[k]),
    )
    return Phi_bar


@inline
def stage_adjoint(loss: Loss, sweeps: Sweeps, k: int, P_bar: Array) -> Array:
    """M_k = [[P̄_k, Φ̄ Kᵀ], [K Φ̄, −K Φ̄ Kᵀ]]."""
    K = loaded(sweeps.K[k])
    K_Phi = product(K, loss_adjoint(loss, sweeps, k, P_bar))
    M = zeros(sweeps.naw, sweeps.naw)
    copy(M[: sweeps.na, : sweeps.na], P_bar)
    copy(M[sweeps.na :, : sweeps.na], K_Phi)
    add_lower_product(M[sweeps.na :, sweeps.na :], -1.0, K_Phi, K.T)
    return symmetric(M)


@kernel
def closed_loop_sweep(
    parameters: Parameters, integrator: Integrator, noise: Noise, loss: Loss, sweeps: Sweeps
) -> None:
    """P̄_{k+1} = J M_k Jᵀ. For D it starts from ½ Σ⁺_0, and each stage adds ½ W."""
    P_bar = zeros(integrator.na, integrator.na)
    if loss.dual:
        add(P_bar[integrator.nv :, integrator.nv :], 0.5, symmetric(sweeps.Sigma_plus[0]))
    for k in range(integrator.T):
        copy_lower(sweeps.P_bar[k], P_bar)
        J = augmented_jacobian(integrator, parameters, k)
        A, B = J[:, : integrator.na], J[:, integrator.na :]
        # J M Jᵀ = A P̄ Aᵀ + B Uᵀ + U Bᵀ with U = (A − ½ B K) Φ̄ Kᵀ, which takes fewer products.
        half_closed = loaded(A)
        add_product(half_closed, -0.5, B, sweeps.K[k])
        U = product(half_closed, product(sweeps.K[k], loss_adjoint(loss, sweeps, k, P_bar)).T)
        following = lower_sandwich(A, P_bar)
        add_lower_product(following, 1.0, B, U.T)
        add_lower_product(following, 1.0, U, B.T)
        if loss.dual:
            add(
                following[integrator.nv :, integrator.nv :],
                0.5,
                stage_cov(integrator, noise, sweeps.W_rows[k], k),
            )
        copy_symmetric(P_bar, following)
    copy_lower(sweeps.P_bar[integrator.T], P_bar)


@kernel
def adjoint_forward_sweep(nlp: Nlp) -> None:
    """P̄, then every M_k and the first term of J̄, 2 P_{k+1} J M_k."""
    integrator, passes, sweeps = nlp.integrator, nlp.passes, nlp.sweeps
    closed_loop_sweep(nlp.parameters, integrator, nlp.noise, nlp.loss, sweeps)
    for stage in lanes(turn_start(nlp), turn_stop(nlp, nlp.T)):
        M = stage_adjoint(nlp.loss, sweeps, stage, symmetric(sweeps.P_bar[stage]))
        copy_lower(passes.M[stage], M[nlp.nv :, nlp.nv :])
        reached = empty(nlp.naw, integrator.n_reach)
        for a in range(integrator.n_reach):
            copy(reached[:, a], M[:, nlp.nv + integrator.reach[a]])
        JM = product(augmented_jacobian(integrator, nlp.parameters, stage), reached)
        J_bar = zeros(nlp.nx, integrator.n_reach)
        add_product(J_bar, 2.0, symmetric(sweeps.P[stage + 1])[nlp.nv : nlp.nv + nlp.nx], JM)
        copy(passes.J_bar[stage], J_bar)
    if nlp.cost.traced_costs or nlp.limits.constraints.n_rows > 0:
        fill(passes.M[nlp.T], 0.0)
        copy_lower(passes.M[nlp.T, : nlp.ne, : nlp.ne], sweeps.P_bar[nlp.T, nlp.nv :, nlp.nv :])


@kernel
def costate_adjoint_sweep(integrator: Integrator, passes: Passes, sweeps: Sweeps) -> None:
    """λ̄_{k+1} = A λ̄_k + [tr(M_k ∇²f_i)]_i."""
    lam_bar = zeros(integrator.nx)
    copy(sweeps.lam_bar[0], lam_bar)
    for k in range(integrator.T):
        following = loaded(passes.trace[k])
        add_product(following, 1.0, jacobian(integrator, k)[:, : integrator.nx], lam_bar)
        copy(lam_bar, following)
        copy(sweeps.lam_bar[k + 1], lam_bar)


@inline
def add_sensor_adjoints(
    plan: Plan,
    parameters: Parameters,
    integrator: Integrator,
    noise: Noise,
    loss: Loss,
    sweeps: Sweeps,
    k: int,
    g: Array,
    A_bar: Array,
    Sigma_bar: Array,
) -> None:
    """∇⟨C̄, C⟩ and V̄, from Σ̄_{k+1} and 2 Σ̄_{k+1} A Σ⁺. The part in u belongs to the stage before."""
    G, z, z_bar = loaded(sweeps.G[k]), reading_point(plan, k), zeros(plan.nz)
    AG = product(stage_transition(integrator, parameters, k), G)
    C_bar, V_bar = product(scaled(-1.0, AG.T), A_bar), product(AG.T, product(Sigma_bar, AG))
    if loss.dual:
        K, XG = loaded(sweeps.K[k, :, plan.nv :]), product(scaled(loss.curiosity, sweeps.X[k]), G)
        add_product(C_bar, -1.0, XG.T, product(K, symmetric(sweeps.Sigma_plus[k])))
        add_product(V_bar, 0.5, XG.T, product(K, G))
    if noise.sensor.n_hessian > 0:
        second = empty(noise.sensor.n_hessian)
        noise.sensor.hessian(z, second)
        add_jacobian_gradient(noise.sensor, z_bar, second, C_bar)
    counts = 0.0 if loss.dual and k == 0.0 else 1.0  # D starts after the first measurement
    share = counts / plan.samples_before[k] if plan.long_stages else counts
    copy_as_rows(sweeps.V_bar[k], with_sensor_factors(noise, scaled(share, V_bar)))
    add(g[: plan.ne], counts, z_bar[: plan.ne])
    copy(sweeps.sensor_bar[k], z_bar[plan.ne :])


@kernel
def start_gradient(
    plan: Plan, passes: Passes, cost: Cost, limits: Limits, loss: Loss, sweeps: Sweeps
) -> None:
    """The terms of g in the quadratic weights and the barrier."""
    for k in lanes(turn_start(plan), turn_stop(plan, plan.T)):
        g = zeros(plan.nz)
        if loss.has_gains and cost.barrier[0] > 0.0:
            derivatives = zeros(3, plan.nu)
            barrier_cost(plan, cost, limits, k, derivatives)
            for i in range(plan.nu):
                g[plan.ne + i] = passes.M[k, plan.ne + i, plan.ne + i] * derivatives[2, i]
        if passes.reflects:
            add_product(g[: plan.nx], 1.0, cost.Q, sweeps.lam_bar[k])
        copy(passes.g[k], g)


@inline
def complete_jacobian_adjoint(
    integrator: Integrator, passes: Passes, loss: Loss, sweeps: Sweeps, k: int, A_bar: Array
) -> None:
    for a in range(integrator.n_reach):
        variable = integrator.reach[a]
        for i in range(integrator.nx):
            entry = passes.J_bar[k, i, a] if loss.has_gains else 0.0
            if variable < integrator.ne:
                entry += A_bar[i, variable]
            if passes.reflects and variable < integrator.nx:
                entry += passes.lam[k + 1, i] * sweeps.lam_bar[k, variable]
            passes.J_bar[k, i, a] = entry


@kernel
def adjoint_backward_sweep(nlp: Nlp) -> None:
    """Σ̄_k = (I − GC)ᵀ Aᵀ Σ̄_{k+1} A (I − GC) + seed_k, the rest of J̄, and the sensor's terms of g."""
    passes, noise, loss, sweeps = nlp.passes, nlp.noise, nlp.loss, nlp.sweeps
    Sigma_bar = symmetric(seeds(loss, sweeps)[nlp.T])
    for k in reversed(range(turn_start(nlp), nlp.T)):
        if has_turn(nlp, k):
            copy_lower(sweeps.Sigma_bar[k + 1], Sigma_bar)
        earlier = lower_sandwich(loaded(sweeps.A_filter[k]).T, Sigma_bar)
        add_lower(earlier, 1.0, seeds(loss, sweeps)[k])
        copy_symmetric(Sigma_bar, earlier)
    for stage in lanes(turn_start(nlp), turn_stop(nlp, nlp.T)):
        later, A_bar = symmetric(sweeps.Sigma_bar[stage + 1]), zeros(nlp.ne, nlp.ne)
        add_product(A_bar, 2.0, later, sweeps.A_Sigma[stage])
        complete_jacobian_adjoint(nlp.integrator, passes, loss, sweeps, stage, A_bar)
        if sweeps.sensor_varies:
            add_sensor_adjoints(
                nlp.plan,
                nlp.parameters,
                nlp.integrator,
                noise,
                loss,
                sweeps,
                stage,
                passes.g[stage],
                A_bar,
                later,
            )
        if noise.process_noise.n_rows > 0:
            W_bar = loaded(later[: nlp.nx, : nlp.nx])
            if loss.dual:
                add(
                    W_bar,
                    0.5,
                    symmetric(sweeps.P[stage + 1, nlp.nv : nlp.nv + nlp.nx, nlp.nv : nlp.nv + nlp.nx]),
                )
            if nlp.long_stages:
                effect = nlp.integrator.summed_effect[stage]
                copy(W_bar, scaled(1.0 / nlp.stage_samples[stage], product(effect.T, product(W_bar, effect))))
            copy_as_rows(sweeps.W_bar[stage], scaled(factor_on_W(noise), W_bar))
    if noise.sensor.n_hessian > 0:
        for k in range(turn_start(nlp) + 1, turn_stop(nlp, nlp.T)):
            add(passes.g[k - 1, nlp.ne :], 1.0, sweeps.sensor_bar[k])


@kernel
def end_gradient(passes: Passes, cost: Cost, sweeps: Sweeps, qp: StageQP) -> None:
    """g_N = P_N λ̄_N. A tail also ties λ_N to the last input."""
    fill(passes.g[qp.T], 0.0)
    if passes.reflects:
        pull = product(qp.terminal_hessian[: qp.nv + qp.nx, qp.nv : qp.nv + qp.nx], sweeps.lam_bar[qp.T])
        copy(passes.g[qp.T, : qp.nx], pull[qp.nv :])
        if cost.has_tail:
            add(passes.g[qp.T - 1, qp.ne : qp.ne + qp.nv], 1.0, pull[: qp.nv])


@kernel
def gradient_sweep(integrator: Integrator, passes: Passes, loss: Loss) -> float:
    """(x̄_k, σ_k) = Jᵀ x̄_{k+1} + g_k from x̄_N = g_N. Returns a sum that is finite if they all are."""
    x_bar = loaded(passes.g[integrator.T, : integrator.nx])
    total = 0.0
    for k in reversed(range(integrator.T)):
        z_bar = loaded(passes.g[k])
        add_product(z_bar, 1.0, jacobian(integrator, k).T, x_bar)
        copy(x_bar, z_bar[: integrator.nx])
        copy(loss.sigma[k], z_bar[integrator.ne :])
        total += entry_sum(z_bar)
    return total
