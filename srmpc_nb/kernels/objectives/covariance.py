"""Sweep 1, the forward Riccati recursion of the covariance Σ_k before measurement k:

G = Σ_k Cᵀ (C Σ_k Cᵀ + V)⁻¹      Σ⁺ = Σ_k − G C Σ_k      Σ_{k+1} = A Σ⁺ Aᵀ + W
"""

import math

from ..dynamics.parameters import stage_transition
from ..estimator.fields import Noise
from ..estimator.noise import noise_rows, sensor_cov, stage_cov
from ..estimator.presence import chance_of_reading, misses_readings
from ..estimator.sensor import (
    drop_reading,
    kalman_gain,
    linearise_sensor,
    rounding_of,
    sensed_states,
    sensor_times,
)
from ..fields import Plan
from ..language import Array, discard, empty, inline, kernel, lanes
from ..linalg.matrix import (
    add_lower_product,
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
from ..stages import Stages, has_turn, is_whole
from .fields import Loss, Sweeps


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


@inline
def planned_sensor(noise: Noise, sweeps: Sweeps, k: int) -> tuple[Array, Array]:
    """C and V, for the readings that are due at this stage."""
    C, V = loaded(sensor_slope(noise, sweeps, k)), sensor_cov(noise, sweeps.V_rows[k])
    if noise.long_stages:
        merge_readings(noise, k, C, V)
    elif noise.scheduled:
        for i in range(noise.ny):
            if noise.measure_every[i] == 0 or k % max(noise.measure_every[i], 1) != noise.wait[i]:
                drop_reading(i, C, V)
    return C, V


@inline
def has_settled(stages: Stages, Sigma: Array, before: Array) -> bool:
    """Whether their lower triangles differ by no more than rounding."""
    beyond, share = 0.0, stages.tol.accumulated * stages.tol.accumulated
    for i in range(len(Sigma)):
        for j in range(i + 1):
            change = Sigma[i, j] - before[i, j]
            beyond += 0.0 if change * change <= share * Sigma[i, i] * Sigma[j, j] else 1.0
    return beyond == 0.0


@inline
def repeat_stage(loss: Loss, sweeps: Sweeps, k: int, Sigma: Array) -> None:
    """To the end of the plan."""
    corrected = symmetric(sweeps.Sigma_plus[k]) if loss.learns else Sigma
    for later in range(k + 1, sweeps.T):
        copy_lower(sweeps.Sigma[later + 1], Sigma)
        if loss.learns:
            copy_lower(sweeps.Sigma_plus[later], corrected)


@kernel
def covariance_sweep(nlp: Nlp) -> None:
    """From the filter's prior. Keeps Σ⁺ and G for the other sweeps. D takes the filter's Σ⁺_0."""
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
        C, S = planned_sensor(noise, sweeps, k)
        for i in range(nlp.ny):
            # What an exact sensor or a wide prior leaves of a variance is rounding, which may be negative.
            first, stop = sensed_states(noise, i)
            floor[i] = max(floor[i], rounding_of(nlp, C[i, first:stop], Sigma[first:stop, first:stop]))
            S[i, i] += floor[i]
        C_Sigma = sensor_times(noise, C, Sigma)
        if unsure:  # the mean of Σ⁺ over whether the reading comes
            for i in range(nlp.ny):
                S[i, i] += (1.0 / chance_of_reading(noise, i) - 1.0) * (S[i, i] + dot(C_Sigma[i], C[i]))
        G = kalman_gain(noise, C_Sigma, C, S)
        if loss.steers_filter and has_turn(nlp, k):
            copy(sweeps.G_T[k], G.T)
        add_lower_product(Sigma, -1.0, G, C_Sigma)
        if loss.dual and k == 0 and not (unsure and nlp.estimator.awaiting):
            copy(Sigma, nlp.estimator.cov_corrected)
        if loss.learns:
            copy_lower(sweeps.Sigma_plus[k], Sigma)
        A = stage_transition(integrator, nlp.parameters, k)
        following = stage_cov(integrator, noise, sweeps.W_rows[k], k)
        add_lower_product(following, 1.0, product(A, symmetric(Sigma)), A.T)
        copy_symmetric(Sigma, following)
        if is_whole(nlp):
            copy_lower(sweeps.Sigma[k + 1], following)
        if (
            sweeps.steady_filter
            and not noise.scheduled
            and k > 0
            and has_settled(nlp, Sigma, sweeps.Sigma[k])
        ):
            repeat_stage(loss, sweeps, k, Sigma)
            break


@kernel
def plan_covariances(nlp: Nlp) -> None:
    """Sweep 1 alone."""
    discard(nlp.sweeps)
    covariance_sweep(nlp)
