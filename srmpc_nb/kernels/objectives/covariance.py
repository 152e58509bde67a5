"""Sweep 1, the forward Riccati recursion of the covariance Σ_k before measurement k:

G = Σ_k Cᵀ (C Σ_k Cᵀ + V)⁻¹      Σ⁺ = Σ_k − G C Σ_k      Σ_{k+1} = A Σ⁺ Aᵀ + W
"""

import math

from ..dynamics.parameters import stage_transition
from ..estimator.fields import Noise
from ..estimator.noise import noise_rows, sensor_cov, stage_cov
from ..estimator.presence import chance_of_reading, misses_readings
from ..estimator.sensor import drop_reading, kalman_gain, linearise_sensor, rounding_of
from ..fields import Plan
from ..language import Array, discard, empty, inline, kernel, lanes
from ..linalg.matrix import (
    add_lower_product,
    add_product,
    copy,
    copy_lower,
    copy_symmetric,
    dot,
    fill,
    loaded,
    product,
    scaled,
    symmetric,
)
from ..plan import point, stage_point
from ..sqp.nlp import Nlp
from ..stages import has_turn, is_whole, turn_start
from .fields import Sweeps


@inline
def reading_point(plan: Plan, k: int) -> Array:
    """A sensor sees the input of the stage before."""
    return point(plan, stage_point(plan, k)[: plan.ne], plan.u_before[k], plan.forecast[k])


@inline
def sensor_slope(noise: Noise, sweeps: Sweeps, k: int) -> Array:
    return sweeps.C[k] if noise.nonlinear_sensor else noise.sensor_matrix


@inline
def merge_readings(noise: Noise, k: int, C: Array, V: Array) -> None:
    """All that were due since the stage before began count as one, with their joint weight."""
    for i in range(noise.ny):
        every, last = max(noise.measure_every[i], 1), noise.stage_start[k] - noise.wait[i]
        count = (last + every) // every - (last + every - int(noise.samples_before[k])) // every
        if noise.measure_every[i] == 0 or count == 0:
            drop_reading(i, C, V)
        else:
            for line in (V[i], V[:, i]):
                copy(line, scaled(1.0 / math.sqrt(count), line))


@kernel
def covariance_sweep(nlp: Nlp) -> None:
    """From the filter's prior. Keeps G, A Σ⁺ and A (I − GC) for sweep 4. D takes the filter's Σ⁺_0."""
    integrator, noise, loss, sweeps = nlp.integrator, nlp.noise, nlp.loss, nlp.sweeps
    for stage in lanes(0, nlp.T):
        if noise.nonlinear_sensor:
            copy(sweeps.C[stage], linearise_sensor(noise, reading_point(nlp.plan, stage), empty(nlp.ny)))
        copy(sweeps.W_rows[stage], noise_rows(noise.process_noise, integrator.z[stage]))
        copy(sweeps.V_rows[stage], noise_rows(noise.sensor_noise, reading_point(nlp.plan, stage)))
    Sigma, floor, unsure = symmetric(nlp.estimator.prior_cov), empty(nlp.ny), misses_readings(noise)
    fill(floor, nlp.tol.tiny)
    copy_lower(sweeps.Sigma[0], Sigma)
    for k in range(nlp.T):
        A, C, S = (
            stage_transition(integrator, nlp.parameters, k),
            loaded(sensor_slope(noise, sweeps, k)),
            sensor_cov(noise, sweeps.V_rows[k]),
        )
        if nlp.long_stages:
            merge_readings(noise, k, C, S)
        elif noise.scheduled:
            for i in range(nlp.ny):
                if noise.measure_every[i] == 0 or k % max(noise.measure_every[i], 1) != noise.wait[i]:
                    drop_reading(i, C, S)
        for i in range(nlp.ny):
            # What an exact sensor or a wide prior leaves of a variance is rounding, which may be negative.
            floor[i] = max(floor[i], rounding_of(nlp, C[i], Sigma))
            S[i, i] += floor[i]
        C_Sigma = product(C, Sigma)
        if unsure:  # the mean of Σ⁺ over whether the reading comes
            for i in range(nlp.ny):
                S[i, i] += (1.0 / chance_of_reading(noise, i) - 1.0) * (S[i, i] + dot(C_Sigma[i], C[i]))
        G = kalman_gain(C_Sigma, C, S)
        add_lower_product(Sigma, -1.0, G, C_Sigma)
        if loss.dual:
            if k == 0 and not (unsure and nlp.estimator.awaiting):
                copy(Sigma, nlp.estimator.cov_corrected)
            copy_lower(sweeps.Sigma_plus[k], Sigma)
        A_Sigma = product(A, symmetric(Sigma))
        following = stage_cov(integrator, noise, sweeps.W_rows[k], k)
        add_lower_product(following, 1.0, A_Sigma, A.T)
        copy_symmetric(Sigma, following)
        if is_whole(nlp):
            copy_lower(sweeps.Sigma[k + 1], following)
        if loss.steers_filter and (not nlp.in_turns or k >= turn_start(nlp)):
            copy(sweeps.A_filter[k], A)
            add_product(sweeps.A_filter[k], -1.0, product(A, G), C)
            if has_turn(nlp, k):
                copy(sweeps.A_Sigma[k], A_Sigma)
            if loss.dual or sweeps.sensor_varies:
                copy(sweeps.G[k], G)


@kernel
def plan_covariances(nlp: Nlp) -> None:
    """Sweep 1 alone."""
    discard(nlp.sweeps)
    covariance_sweep(nlp)
