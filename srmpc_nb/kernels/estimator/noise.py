"""W and V at a point. As a traced function, each has the variances as its rows, or the whole matrix."""

import math

from ..dynamics.fields import Integrator
from ..dynamics.integrator import forget_slopes
from ..dynamics.states import cov_to_tangent
from ..language import Array, empty, inline, rare, zeros
from ..linalg.matrix import add, copy, fill, loaded, scaled, symmetric
from ..plan import point
from ..stages import Stages
from ..traced import Function
from .fields import Adaptation, Filter, Noise


@inline
def at_drift(stages: Stages) -> int:
    """Where q stands among the factors, after an a for each state."""
    return stages.nx


@inline
def at_sensor(stages: Stages, i: int) -> int:
    return stages.nx + 1 + i


@inline
def at_errors(stages: Stages) -> int:
    return stages.nx + 1 + stages.ny


@inline
def as_matrix(rows: Array, size: int) -> Array:
    matrix = zeros(size, size)
    for row in range(len(rows)):
        if len(rows) == size:
            matrix[row, row] = rows[row]
        else:
            matrix[row // size, row % size] = rows[row]
    return matrix


@inline
def noise_rows(f: Function, z: Array) -> Array:
    rows = empty(f.n_rows)
    if f.n_rows > 0:
        f.value(z, rows)
    return rows


@inline
def is_awake(adaptation: Adaptation) -> bool:
    return adaptation.adapts and adaptation.evidence[0] > 0.0


@inline
def least_W_factor(adaptation: Adaptation) -> float:
    least = math.inf
    for j in range(adaptation.nx):
        least = min(least, adaptation.log_factors[j])
    return math.exp(least)


@inline
def factor_on_W(noise: Noise) -> float:
    return noise.W_factor if noise.adapts else 1.0


@inline
def with_sensor_factors(noise: Noise, V: Array) -> Array:
    """It changes V, and returns it."""
    for i in range(noise.ny if noise.adapts else 0):
        for j in range(noise.ny):
            V[i, j] *= noise.V_root[i] * noise.V_root[j]
    return V


@inline
def stated_process_cov(f: Filter, rows: Array) -> Array:
    """For the estimated state, in a whole sample."""
    W = zeros(f.ne, f.ne)
    copy(W[: f.nx, : f.nx], as_matrix(rows, f.nx) if len(rows) > 0 else f.noise.W)
    for j in range(f.nt):
        W[f.nx + j, f.nx + j] = f.parameters.drift[j]
    return W


@inline
def process_cov(integrator: Integrator, noise: Noise, rows: Array, k: int) -> Array:
    """For the estimated state, on its way from stage k."""
    W = loaded(noise.W_estimated)
    if len(rows) > 0:
        add(W[: integrator.nx, : integrator.nx], factor_on_W(noise), as_matrix(rows, integrator.nx))
    cov_to_tangent(integrator, integrator.f[k], W)
    return scaled(integrator.stretch, W) if integrator.logged else W


@inline
def stage_cov(integrator: Integrator, noise: Noise, rows: Array, k: int) -> Array:
    """The same for a stage of the plan, with what all of its samples leave at its end."""
    W = process_cov(integrator, noise, rows, k)
    if integrator.long_stages:
        summed, long = symmetric(noise.stage_W[k]), integrator.stage_samples[k] > 1.0
        for a in range(integrator.ne):
            for b in range(integrator.ne):
                W[a, b] = summed[a, b] if long else W[a, b]
    return W


@inline
def sensor_cov(noise: Noise, rows: Array) -> Array:
    return (
        with_sensor_factors(noise, as_matrix(rows, noise.ny))
        if len(rows) > 0
        else loaded(noise.V_adapted if noise.adapts else noise.V)
    )


@rare
def derive_noise(f: Filter) -> None:
    """From the settings, and from what adaptation has found."""
    noise, adaptation = f.noise, f.adaptation
    copy(noise.W_estimated, stated_process_cov(f, empty(0)))
    if f.long_stages:  # whose noise is summed with them
        forget_slopes(f.integrator)
    if adaptation.adapts:
        noise.W_factor = 1.0
        fill(noise.V_root, 1.0)
        if is_awake(adaptation):
            copy(noise.W_estimated, adaptation.W_planned)
            noise.W_factor = least_W_factor(adaptation)
            for i in range(f.ny):
                noise.V_root[i] = math.exp(0.5 * adaptation.log_factors[at_sensor(f, i)])
        copy(noise.V_adapted, with_sensor_factors(noise, loaded(noise.V)))


@inline
def adapted_values(f: Filter) -> Array:
    """The variances of W and of V that are in force at the estimate, and then d."""
    noise, values = f.noise, zeros(2 * f.nx + f.ny)
    z = point(f, f.estimator.estimate, f.plan.u_held, f.plan.forecast[0])
    W = stated_process_cov(f, noise_rows(noise.process_noise, z))
    V = sensor_cov(noise, noise_rows(noise.sensor_noise, z))
    for j in range(f.nx):
        values[j] = W[j, j]
        if noise.adapts:
            values[j] = math.exp(f.adaptation.log_factors[j]) * (W[j, j] + f.adaptation.W_floor[j])
    for i in range(f.ny):
        values[f.nx + i] = V[i, i]
    if noise.adapts:
        copy(values[f.nx + f.ny :], f.adaptation.disturbance)
    return values


@inline
def copy_as_rows(rows: Array, matrix: Array) -> None:
    """The inverse of `as_matrix`."""
    size = len(matrix)
    for row in range(len(rows)):
        rows[row] = matrix[row, row] if len(rows) == size else matrix[row // size, row % size]
