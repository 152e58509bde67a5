"""Sweep 2, the backward recursion of Ω = (λ, P):

    [[Z, Xᵀ], [X, Y]] = Jᵀ P_{k+1} J + ∇²(l + λ_{k+1}ᵀ f)
    K = Y⁻¹ X      Φ_k = Xᵀ K      P_k = Z − Φ_k      λ_k = Aᵀ λ_{k+1} + ∇_x l

λ does not depend on P, so it goes first, and the Hessians of all stages are then taken at once.
Only the integrated states need a λ: the other rows of f are linear.
"""

from ..dynamics.fields import Integrator, Passes
from ..dynamics.jacobians import jacobian
from ..dynamics.parameters import Parameters
from ..language import empty, inline, kernel, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    fill,
    loaded,
    symmetric,
)
from ..linalg.riccati import riccati_step
from ..qp.data import StageQP
from ..sqp.fields import Scales
from .fields import Cost, Sweeps
from .nominal import augmented_stage, augmented_terminal_hessian

VAST = 10.0  # scales. λ̄ is the mean shift of a state by the noise
GROWN = 100.0  # over half the horizon, which no chain of integrators does


@kernel
def costate_sweep(integrator: Integrator, passes: Passes, qp: StageQP) -> None:
    """λ_k = Aᵀ λ_{k+1} + ∇_x l."""
    lam = loaded(qp.gradient[qp.T, qp.nv : qp.nv + qp.nx])
    copy(passes.lam[qp.T], lam)
    for k in reversed(range(1, qp.T)):
        earlier = loaded(qp.gradient[k, qp.nv : qp.nv + qp.nx])
        add_product(earlier, 1.0, jacobian(integrator, k)[:, : qp.nx].T, lam)
        copy(lam, earlier)
        copy(passes.lam[k], lam)


@inline
def is_credible(passes: Passes, sweeps: Sweeps, scales: Scales) -> bool:
    """Over a long horizon an unstable mode makes λ̄ vast, and so the terms of g, though Y may be definite."""
    credible = True
    for i in range(passes.nx):
        middle = GROWN * abs(sweeps.lam_bar[passes.T // 2, i])
        most = max(VAST * scales.variable_scale[i], middle)
        credible = credible and (abs(sweeps.lam_bar[passes.T, i]) <= most or scales.cost_scale == 0.0)
    return credible


@kernel
def omega_sweep(
    parameters: Parameters, integrator: Integrator, passes: Passes, cost: Cost, sweeps: Sweeps, qp: StageQP
) -> bool:
    """P, K and the seed ½ Φ_k. Whether every Y was definite. Inputs already sent keep K = 0 and Φ = 0."""
    P = augmented_terminal_hessian(cost, qp, qp.na)
    if cost.varying_cost:
        add(P[qp.nv :, qp.nv :], 1.0, symmetric(passes.H[qp.T, : qp.ne, : qp.ne]))
    fill(sweeps.Sigma_bar[qp.T], 0.0)
    for sent in range(qp.delay):
        for field in (sweeps.K[sent], sweeps.Sigma_bar[sent], sweeps.P[sent + 1]):
            fill(field, 0.0)
    definite = True
    for k in reversed(range(qp.delay, qp.T)):
        copy_lower(sweeps.P[k + 1], P)
        stage, K, Phi = (
            augmented_stage(parameters, integrator, qp, k, P),
            empty(qp.nu, qp.na),
            zeros(qp.ne, qp.ne),
        )
        add_lower(stage[qp.nv :, qp.nv :], 1.0, passes.H[k])
        definite = riccati_step(stage, P, K) and definite
        add_lower_product(Phi, 0.5, stage[qp.na :, qp.nv : qp.na].T, K[:, qp.nv :])
        copy(sweeps.K[k], K)
        copy_lower(sweeps.Sigma_bar[k], Phi)
    return definite
