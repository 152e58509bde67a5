"""Sweep 1, the forward Riccati recursion of the covariance Σ_k before measurement k:

G = Σ_k Cᵀ (C Σ_k Cᵀ + V)⁻¹      Σ⁺ = Σ_k − G C Σ_k      Σ_{k+1} = A Σ⁺ Aᵀ + W
"""

from ..dynamics.integrator import estimated_transition
from ..filter.noise import noise_rows, process_cov, sensor_cov
from ..filter.sensor import drop_reading, kalman_gain, linearise_sensor, rounding_of
from ..language import Array, empty, inline, kernel, lanes
from ..matrix import (
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    fill,
    loaded,
    product,
    symmetric,
)
from ..stages import point, stage_point
from ..workspace import Workspace


@inline
def reading_point(ws: Workspace, k: int) -> Array:
    """A sensor sees the input of the stage before."""
    return point(ws, stage_point(ws, k)[: ws.ne], ws.u_before[k], ws.forecast[k])


@inline
def sensor_slope(ws: Workspace, k: int) -> Array:
    return ws.C[k] if ws.nonlinear_sensor else ws.sensor_matrix


@kernel
def covariance_sweep(ws: Workspace) -> None:
    """From the filter's prior. Keeps G, A Σ⁺ and A (I − GC) for sweep 4. D takes the filter's Σ⁺_0."""
    for stage in lanes(0, ws.T):
        if ws.nonlinear_sensor:
            copy(ws.C[stage], linearise_sensor(ws, reading_point(ws, stage), empty(ws.ny)))
        copy(ws.W_rows[stage], noise_rows(ws, ws.process_noise, ws.z[stage]))
        copy(ws.V_rows[stage], noise_rows(ws, ws.sensor_noise, reading_point(ws, stage)))
    Sigma, floor = symmetric(ws.prior_cov), empty(ws.ny)
    fill(floor, ws.tiny)
    copy_lower(ws.Sigma[0], Sigma)
    for k in range(ws.T):
        A, C, S = estimated_transition(ws, k), loaded(sensor_slope(ws, k)), sensor_cov(ws, ws.V_rows[k])
        if ws.scheduled:
            for i in range(ws.ny):
                if k % ws.measure_every[i] != ws.wait[i]:
                    drop_reading(i, C, S)
        for i in range(ws.ny):
            # What an exact sensor or a wide prior leaves of a variance is rounding, which may be negative.
            floor[i] = max(floor[i], rounding_of(ws, C[i], Sigma))
            S[i, i] += floor[i]
        C_Sigma = product(C, Sigma)
        G = kalman_gain(C_Sigma, C, S)
        add_lower_product(Sigma, -1.0, G, C_Sigma)
        if ws.dual:
            if k == 0:
                copy(Sigma, ws.cov_corrected)
            copy_lower(ws.Sigma_plus[k], Sigma)
        A_Sigma = product(A, symmetric(Sigma))
        following = process_cov(ws, ws.W_rows[k])
        add_lower_product(following, 1.0, A_Sigma, A.T)
        copy_symmetric(Sigma, following)
        copy_lower(ws.Sigma[k + 1], following)
        if ws.steers_filter:
            copy(ws.A_filter[k], A)
            add_product(ws.A_filter[k], -1.0, product(A, G), C)
            copy(ws.A_Sigma[k], A_Sigma)
            if ws.dual or ws.sensor_varies:
                copy(ws.G[k], G)
