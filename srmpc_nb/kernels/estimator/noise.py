"""W and V at a point. As a traced function, each has the variances as its rows, or the whole matrix."""

from ..dynamics.fields import Integrator
from ..language import Array, empty, inline, zeros
from ..linalg.matrix import add, loaded, scaled
from ..traced import Function
from .fields import Noise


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
def process_cov(integrator: Integrator, noise: Noise, rows: Array) -> Array:
    """For the estimated state."""
    W = loaded(noise.W_estimated)
    if len(rows) > 0:
        add(W[: integrator.nx, : integrator.nx], 1.0, as_matrix(rows, integrator.nx))
    return scaled(integrator.stretch, W) if integrator.logged else W


@inline
def sensor_cov(noise: Noise, rows: Array) -> Array:
    return as_matrix(rows, noise.ny) if len(rows) > 0 else loaded(noise.V)


@inline
def copy_as_rows(rows: Array, matrix: Array) -> None:
    """The inverse of `as_matrix`."""
    size = len(matrix)
    for row in range(len(rows)):
        rows[row] = matrix[row, row] if len(rows) == size else matrix[row // size, row % size]
