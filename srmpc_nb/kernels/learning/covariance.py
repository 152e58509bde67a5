"""Sweep 1, the forward Riccati recursion of the covariance Σ_k before measurement k:

G = Σ_k Cᵀ (C Σ_k Cᵀ + V)⁻¹      Σ⁺ = Σ_k − G C Σ_k      Σ_{k+1} = A Σ⁺ Aᵀ + W
"""

from ..dynamics.integrator import estimated_transition
from ..language import Array, empty, inline, kernel, lanes
from ..matrix import (
    add,
    add_lower_product,
    copy,
    copy_lower,
    copy_symmetric,
    factorise,
    fill,
    loaded,
    product,
    solved,
    symmetric,
)
from ..workspace import Workspace


@inline
def sensor_point(ws: Workspace, state: Array, u_before: Array) -> Array:
    z = empty(ws.nz)
    copy(z[: ws.ne], state)
    copy(z[ws.ne :], u_before)
    return z


@inline
def drop_reading(i: int, C: Array, V: Array) -> None:
    """Take reading i out of an update without changing its size."""
    fill(C[i], 0.0)
    for j in range(len(V)):
        if j != i:
            V[i, j] = 0.0
            V[j, i] = 0.0


@inline
def kalman_gain(C_Sigma: Array, C: Array, S: Array) -> Array:
    """G. `S` arrives as V, and leaves as the factors of C Σ Cᵀ + V."""
    add_lower_product(S, 1.0, C_Sigma, C.T)
    factorise(S)
    return solved(S, C_Sigma).T


@kernel
def covariance_sweep(ws: Workspace) -> None:
    """From `ws.Sigma[0]`. Keeps A G, A Σ⁺ and A (I − GC) for sweep 4."""
    if ws.nonlinear_sensor:
        for stage in lanes(0, ws.T):
            z = sensor_point(ws, ws.z[stage, : ws.ne], ws.u_before[stage])
            ws.model_sensor(ws, z, empty(ws.ny), ws.C[stage])
    Sigma = symmetric(ws.Sigma[0])
    for k in range(ws.T):
        A = estimated_transition(ws, k)
        C = loaded(ws.C[k] if ws.nonlinear_sensor else ws.sensor_matrix)
        S = loaded(ws.V)
        if ws.scheduled:
            for i in range(ws.ny):
                if k % ws.measure_every[i] != ws.wait[i]:
                    drop_reading(i, C, S)
        C_Sigma = product(C, Sigma)
        G = kalman_gain(C_Sigma, C, S)
        add_lower_product(Sigma, -1.0, G, C_Sigma)
        A_Sigma = product(A, symmetric(Sigma))
        following = loaded(ws.W)
        add_lower_product(following, 1.0, A_Sigma, A.T)
        copy_symmetric(Sigma, following)
        copy_lower(ws.Sigma[k + 1], following)

        AG = product(A, G)
        add(A, -1.0, product(AG, C))
        copy(ws.A_filter[k], A)
        copy(ws.A_Sigma[k], A_Sigma)
        if ws.nonlinear_sensor:
            copy(ws.AG[k], AG)
