"""Sweep 2, the backward recursion of Ω = (λ, P):

    [[Z, Xᵀ], [X, Y]] = Jᵀ P_{k+1} J + ∇²(l + λ_{k+1}ᵀ f)
    K = Y⁻¹ X      Φ_k = Xᵀ K      P_k = Z − Φ_k      λ_k = Aᵀ λ_{k+1} + ∇_x l

λ does not depend on P, so it goes first, and the Hessians of all stages are then taken at once.
Only the integrated states need a λ: the other rows of f are linear.
"""

from ..dynamics.integrator import controlled_jacobian, jacobian
from ..language import kernel, zeros
from ..matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    difference,
    factorise,
    fill,
    loaded,
    lower_sandwich,
    scaled,
    solved,
    symmetric,
)
from ..qp.stage import add_common_hessian
from ..workspace import Workspace


@kernel
def costate_sweep(ws: Workspace) -> None:
    """λ_k = Aᵀ λ_{k+1} + ∇_x l."""
    lam = loaded(ws.gradient[ws.T, ws.nv : ws.nv + ws.nx])
    copy(ws.lam[ws.T], lam)
    for k in reversed(range(1, ws.T)):
        earlier = loaded(ws.gradient[k, ws.nv : ws.nv + ws.nx])
        add_product(earlier, 1.0, jacobian(ws, k)[:, : ws.nx].T, lam)
        copy(lam, earlier)
        copy(ws.lam[k], lam)


@kernel
def omega_sweep(ws: Workspace) -> bool:
    """P, K and the seed ½ Φ_k. Whether every Y was definite. Inputs already sent keep K = 0 and Φ = 0."""
    P = loaded(ws.terminal_hessian)
    if ws.varying_cost:
        add(P[ws.nv :, ws.nv :], 1.0, symmetric(ws.H[ws.T, : ws.ne, : ws.ne]))
    fill(ws.seed[ws.T], 0.0)
    for sent in range(ws.delay):
        for field in (ws.K[sent], ws.seed[sent], ws.P[sent + 1]):
            fill(field, 0.0)
    definite = True
    for k in reversed(range(ws.delay, ws.T)):
        copy_lower(ws.P[k + 1], P)
        stage = lower_sandwich(controlled_jacobian(ws, k).T, P)
        add_common_hessian(ws, k, stage)
        add_lower(stage[ws.nv :, ws.nv :], ws.H[k])
        Z, X, Y = stage[: ws.nc, : ws.nc], stage[ws.nc :, : ws.nc], stage[ws.nc :, ws.nc :]
        if not factorise(Y):
            definite = False
        K = solved(Y, X)
        Phi = zeros(ws.nc, ws.nc)
        add_lower_product(Phi, 1.0, X.T, K)
        copy_symmetric(P, difference(Z, Phi))
        copy(ws.K[k], K)
        copy_lower(ws.seed[k], scaled(0.5, Phi[ws.nv :, ws.nv :]))
    return definite
