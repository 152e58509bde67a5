"""The sensor's slope and the Kalman gain, which the filter shares with sweep 1."""

from ..language import Array, empty, inline
from ..linalg.matrix import (
    add_lower,
    add_lower_product,
    add_product,
    copy_symmetric,
    factorise,
    fill,
    lower_sandwich,
    solved,
)
from ..stages import Stages
from ..traced import dense_jacobian
from .fields import Noise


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
def kalman_gain(C_Sigma: Array, C: Array, S: Array) -> Array:
    """G. `S` arrives as V, and leaves as the factors of C Σ Cᵀ + V."""
    add_lower_product(S, 1.0, C_Sigma, C.T)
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
    for j in range(stages.ne):
        total += row[j] * row[j] * Sigma[j, j]
    return stages.tol.rounding * stages.ne * total
