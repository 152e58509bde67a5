"""Sweep 1, the forward Riccati recursion of the covariance Σ_k before measurement k:

G = Σ_k Cᵀ (C Σ_k Cᵀ + V)⁻¹      Σ⁺ = Σ_k − G C Σ_k      Σ_{k+1} = A Σ⁺ Aᵀ + W
"""

from ..dynamics.integrator import estimated_transition
from ..filter.sensor import drop_reading, kalman_gain, linearise_sensor
from ..language import Array, empty, inline, kernel, lanes
from ..matrix import (
    add,
    add_lower_product,
    copy,
    copy_lower,
    copy_symmetric,
    loaded,
    product,
    symmetric,
)
from ..stages import point
from ..workspace import Workspace


@inline
def reading_point(ws: Workspace, k: int) -> Array:
    """A sensor sees the input of the stage before."""
    return point(ws, ws.z[k, : ws.ne], ws.u_before[k], ws.forecast[k])


@kernel
def covariance_sweep(ws: Workspace) -> None:
    """From the filter's prior. Keeps A G, A Σ⁺ and A (I − GC) for sweep 4."""
    if ws.nonlinear_sensor:
        for stage in lanes(0, ws.T):
            copy(ws.C[stage], linearise_sensor(ws, reading_point(ws, stage), empty(ws.ny)))
    Sigma = symmetric(ws.prior_cov)
    copy_lower(ws.Sigma[0], Sigma)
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
        following = loaded(ws.W_estimated)
        add_lower_product(following, 1.0, A_Sigma, A.T)
        copy_symmetric(Sigma, following)
        copy_lower(ws.Sigma[k + 1], following)
        if ws.learns:
            AG = product(A, G)
            add(A, -1.0, product(AG, C))
            copy(ws.A_filter[k], A)
            copy(ws.A_Sigma[k], A_Sigma)
            if ws.nonlinear_sensor:
                copy(ws.AG[k], AG)
