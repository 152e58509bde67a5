"""The sensor's slope and the Kalman gain, which the filter shares with sweep 1."""

from ..language import Array, empty, inline, zeros
from ..linalg.matrix import (
    add,
    add_lower,
    add_lower_product,
    add_product,
    copy_symmetric,
    factorise,
    fill,
    loaded,
    lower_sandwich,
    product,
    solved,
)
from ..stages import Stages
from ..traced import dense_jacobian
from .fields import Noise

FEW_STATES = 8  # up to so many, a product with all of C is quicker than a loop over its non-zeros


@inline
def linearise_sensor(noise: Noise, z: Array, readings: Array) -> Array:
    """C, in the estimated state."""
    slopes = empty(noise.sensor.n_jacobian)
    noise.sensor.slope(z, readings, slopes)
    return dense_jacobian(noise.sensor, slopes, noise.ne)


@inline
def drop_reading(i: int, C: Array, V: Array) -> None:
    """Take reading i out of an update without changing its size."""
    fill(C[i], 0.0)
    for j in range(len(V)):
        if j != i:
            V[i, j] = 0.0
            V[j, i] = 0.0


@inline
def skips_zeros(noise: Noise) -> bool:
    return noise.ne > FEW_STATES and not noise.nonlinear_sensor


@inline
def sensed_states(noise: Noise, i: int) -> tuple[int, int]:
    """Outside this range, row i of C is 0. Most sensors read one state."""
    return (noise.sensed[i, 0], noise.sensed[i, 1]) if skips_zeros(noise) else (0, noise.ne)


@inline
def sensor_times(noise: Noise, C: Array, A: Array) -> Array:
    """C A."""
    if not skips_zeros(noise):
        return product(C, A)
    out = zeros(noise.ny, A.shape[1])
    for i in range(noise.ny):
        first, stop = sensed_states(noise, i)
        add_product(out[i], 1.0, A[first:stop].T, C[i, first:stop])
    return out


@inline
def kalman_gain(noise: Noise, C_Sigma: Array, C: Array, S: Array) -> Array:
    """G. `S` arrives as V, and leaves as the factors of C Σ Cᵀ + V."""
    if not skips_zeros(noise):
        add_lower_product(S, 1.0, C_Sigma, C.T)
    else:
        add(S, 1.0, sensor_times(noise, C, loaded(C_Sigma.T)))
    factorise(S)
    return solved(S, C_Sigma).T


@inline
def next_cov(Sigma: Array, F: Array, K: Array, C: Array, V: Array, W: Array) -> None:
    """From one prior to the next, in Joseph's form, with K = A G. `F` arrives as A, and leaves as A − K C."""
    add_product(F, -1.0, K, C)
    following = lower_sandwich(F, Sigma)
    add_lower(following, 1.0, lower_sandwich(K, V))
    add_lower(following, 1.0, W)
    copy_symmetric(Sigma, following)


@inline
def rounding_of(stages: Stages, row: Array, Sigma: Array) -> float:
    """A bound on that of rowᵀ Σ row."""
    total = 0.0
    for j in range(len(row)):
        total += row[j] * row[j] * Sigma[j, j]
    return stages.tol.rounding * stages.ne * total
