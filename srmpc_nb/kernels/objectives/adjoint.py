"""Sweeps 3 and 4, the adjoints. A bar marks ∂E/∂·.

Each sweep keeps in its recursion only what depends on the neighbouring stage; the rest runs in lanes.
"""

from ..dynamics.fields import Integrator, Passes
from ..dynamics.integrator import reached
from ..dynamics.jacobians import jacobian
from ..dynamics.parameters import Parameters, augmented_jacobian, stage_transition
from ..estimator.fields import Noise
from ..estimator.noise import copy_as_rows, factor_on_W, stage_cov, with_sensor_factors
from ..fields import Limits, Plan
from ..language import Array, empty, inline, kernel, unrolled, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    dot,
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
from ..stages import is_whole, stagewise, turn_start, turn_stop
from ..traced import add_jacobian_gradient
from .covariance import reading_point, sensor_slope
from .design import seeds
from .fields import Cost, Loss, Sweeps
from .nominal import barrier_cost


@kernel
def closed_loop_sweep(nlp: Nlp) -> float:
    """M_k = [[P̄_k, Φ̄ Kᵀ], [K Φ̄, −K Φ̄ Kᵀ]] with Φ̄ = ½ Σ_k − P̄_k, and P̄_{k+1} = J M_k Jᵀ.

    D takes Σ⁺_k, starts from ½ Σ⁺_0, and adds ½ W in each stage. Returns its Σ_k tr(Φ_k Σ⁺_k).
    """
    integrator, loss, sweeps, nv, na = nlp.integrator, nlp.loss, nlp.sweeps, nlp.nv, nlp.na
    M, regret = zeros(nlp.naw, nlp.naw), 0.0
    P_bar = M[:na, :na]
    if loss.dual:
        add(P_bar[nv:, nv:], 0.5, symmetric(sweeps.Sigma_plus[0]))
    for k in range(nlp.T):
        K = loaded(sweeps.K[k])
        K_Sigma = product(K[:, nv:], symmetric(sweeps.Sigma_plus[k] if loss.dual else sweeps.Sigma[k]))
        K_Phi = scaled(-1.0, product(K, P_bar))
        add(K_Phi[:, nv:], 0.5, K_Sigma)
        copy(M[na:, :na], K_Phi)
        copy(M[:na, na:], K_Phi.T)
        for i in unrolled(nlp.nu):
            for j in range(i + 1):
                M[na + i, na + j] = -dot(K_Phi[i], K[j])
                M[na + j, na + i] = M[na + i, na + j]
        copy_lower(nlp.passes.M[k], M)
        following = lower_sandwich(augmented_jacobian(integrator, nlp.parameters, k), M)
        if loss.dual:
            regret += dot(K_Sigma, sweeps.X[k])
            add(following[nv:, nv:], 0.5, stage_cov(integrator, nlp.noise, sweeps.W_rows[k], k))
        copy_symmetric(P_bar, following)
    fill(M[na:], 0.0)
    copy_lower(nlp.passes.M[nlp.T], M)
    return regret


@kernel
def start_jacobian_adjoint(
    parameters: Parameters, integrator: Integrator, passes: Passes, sweeps: Sweeps
) -> None:
    """The first term of J̄, 2 P_{k+1} J M_k."""
    nv, nx = integrator.nv, integrator.nx
    for k in stagewise(integrator, turn_start(integrator), turn_stop(integrator, integrator.T)):
        M = reached(integrator, symmetric(passes.M[k])[nv:]).T
        JM = product(augmented_jacobian(integrator, parameters, k), M)
        copy(passes.J_bar[k], scaled(2.0, product(symmetric(sweeps.P[k + 1])[nv : nv + nx], JM)))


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
    G, z, z_bar = loaded(sweeps.G_T[k]).T, reading_point(plan, k), zeros(plan.nz)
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
    for k in stagewise(plan, turn_start(plan), turn_stop(plan, plan.T)):
        g = zeros(plan.nz)
        if loss.has_gains and cost.barrier[0] > 0.0:
            derivatives = zeros(3, plan.nu)
            barrier_cost(plan, cost, limits, k, derivatives)
            for i in range(plan.nu):
                g[plan.ne + i] = passes.M[k, plan.na + i, plan.na + i] * derivatives[2, i]
        if passes.reflects:
            add_product(g[: plan.nx], 1.0, cost.Q, sweeps.lam_bar[k])
        copy(passes.g[k], g)


@inline
def complete_jacobian_adjoint(
    integrator: Integrator, passes: Passes, loss: Loss, sweeps: Sweeps, k: int, A_bar: Array
) -> None:
    """`A_bar` has a column of zeros for each input."""
    J_bar = loaded(reached(integrator, A_bar.T).T)
    if loss.has_gains:
        add(J_bar, 1.0, passes.J_bar[k])
    if passes.reflects:
        lam_bar = zeros(integrator.nz)
        copy(lam_bar[: integrator.nx], sweeps.lam_bar[k])
        for i in range(integrator.nx):
            add(J_bar[i], passes.lam[k + 1, i], reached(integrator, lam_bar))
    copy(passes.J_bar[k], J_bar)


@kernel
def covariance_adjoint_sweep(nlp: Nlp) -> None:
    """Σ̄_k = Fᵀ Σ̄_{k+1} F + seed_k, with F = A (I − GC). A turn goes on from where the last one ended."""
    loss, sweeps, stop = nlp.loss, nlp.sweeps, turn_stop(nlp, nlp.T)
    Sigma_bar = symmetric(seeds(loss, sweeps)[nlp.T])
    if nlp.in_turns and stop < nlp.T:
        copy_symmetric(Sigma_bar, loss.turn_adjoint)
    for k in reversed(range(turn_start(nlp), stop)):
        copy_lower(sweeps.Sigma_bar[k + 1], Sigma_bar)
        F = loaded(stage_transition(nlp.integrator, nlp.parameters, k))
        add_product(F, -1.0, product(F, sweeps.G_T[k].T), sensor_slope(nlp.noise, sweeps, k))
        earlier = lower_sandwich(F.T, Sigma_bar)
        add_lower(earlier, 1.0, seeds(loss, sweeps)[k])
        copy_symmetric(Sigma_bar, earlier)
    if nlp.in_turns and not is_whole(nlp):
        copy_lower(loss.turn_adjoint, Sigma_bar)


@kernel
def add_filter_adjoints(nlp: Nlp) -> None:
    """From Σ̄: the rest of J̄, W̄, and the sensor's terms of g."""
    passes, noise, loss, sweeps = nlp.passes, nlp.noise, nlp.loss, nlp.sweeps
    for stage in stagewise(nlp, turn_start(nlp), turn_stop(nlp, nlp.T)):
        later, wide = symmetric(sweeps.Sigma_bar[stage + 1]), zeros(nlp.ne, nlp.nz)
        A, A_bar = stage_transition(nlp.integrator, nlp.parameters, stage), wide[:, : nlp.ne]
        add_product(A_bar, 2.0, product(later, A), symmetric(sweeps.Sigma_plus[stage]))
        complete_jacobian_adjoint(nlp.integrator, passes, loss, sweeps, stage, wide[: nlp.nx])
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
