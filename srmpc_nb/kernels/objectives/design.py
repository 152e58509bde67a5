"""The experiment design criteria Ψ(Σ_k). Each gives its value, and ∂Ψ/∂Σ as the seed of sweep 4."""

import math

from ..codes import A_CRITERION, D_CRITERION
from ..language import Array, inline, kernel, rolled, zeros
from ..linalg.matrix import add, copy_lower, dot, factorise, fill, identity, loaded, scaled, solved, symmetric
from ..stages import Stages
from .fields import Loss, Sweeps

JACOBI_SWEEPS = 12


@inline
def rotate(a: Array, b: Array, cosine: float, sine: float) -> None:
    for m in rolled(len(a)):
        first, second = a[m], b[m]
        a[m] = cosine * first - sine * second
        b[m] = sine * first + cosine * second


@inline
def diagonalise(stages: Stages, A: Array) -> Array:
    """Jacobi's method: leaves the eigenvalues on the diagonal of A, and returns the eigenvectors as rows."""
    vectors = identity(len(A), len(A))
    for _ in rolled(JACOBI_SWEEPS):
        rotations = 0
        for i in rolled(len(A)):
            for j in range(i):
                if abs(A[i, j]) > 0.01 * stages.tol.rounding * (abs(A[i, i]) + abs(A[j, j])):
                    rotations += 1
                    cotangent = (A[i, i] - A[j, j]) / (2.0 * A[i, j])
                    size = 1.0 / (abs(cotangent) + math.sqrt(1.0 + cotangent * cotangent))
                    tangent = -size if cotangent < 0.0 else size
                    cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                    rotate(A[j], A[i], cosine, cosine * tangent)
                    rotate(A[:, j], A[:, i], cosine, cosine * tangent)
                    rotate(vectors[j], vectors[i], cosine, cosine * tangent)
                    A[i, j] = 0.0
                    A[j, i] = 0.0
        if rotations == 0:
            break
    return vectors


@inline
def largest_eigenvalue(stages: Stages, Sigma: Array, gradient: Array) -> float:
    """Where several are largest, the gradient is the mean of theirs."""
    A = loaded(Sigma)
    vectors = diagonalise(stages, A)
    largest, tied = A[0, 0], 0.0
    for i in rolled(len(A)):
        largest = max(largest, A[i, i])
    for i in rolled(len(A)):
        tied += 1.0 if A[i, i] >= largest - stages.tol.tied_eigenvalues * abs(largest) else 0.0
    for i in rolled(len(A)):
        if A[i, i] >= largest - stages.tol.tied_eigenvalues * abs(largest):
            for j in rolled(len(A)):
                add(gradient[j], vectors[i, j] / tied, vectors[i])
    return largest


@inline
def log_determinant(Sigma: Array, gradient: Array) -> float:
    """log det(I + Σ)."""
    factor = identity(len(Sigma), len(Sigma))
    add(factor, 1.0, Sigma)
    factorise(factor)
    add(gradient, 1.0, solved(factor, identity(len(Sigma), len(Sigma))))
    total = 0.0
    for i in range(len(Sigma)):
        total -= math.log(factor[i, i])
    return total


@kernel
def nonlinear_criterion(loss: Loss, sweeps: Sweeps) -> float:
    """Σ_k Ψ(Σ_k) for the criteria D and E."""
    for sent in range(loss.delay):
        fill(sweeps.Sigma_bar[sent], 0.0)
    total = 0.0
    for k in range(loss.delay, loss.T + 1):
        Sigma, gradient = symmetric(sweeps.Sigma[k]), zeros(loss.ne, loss.ne)
        if loss.objective == D_CRITERION:
            total += log_determinant(Sigma, gradient)
        else:
            total += largest_eigenvalue(loss, Sigma, gradient)
        copy_lower(sweeps.Sigma_bar[k], scaled(loss.design_weight, gradient))
    return loss.design_weight * total


@inline
def seeds(loss: Loss, sweeps: Sweeps) -> Array:
    return loss.stage_weights if loss.objective == A_CRITERION else sweeps.Sigma_bar


@kernel
def linear_criterion(loss: Loss, sweeps: Sweeps) -> float:
    """Σ_k tr(seed_k Σ_k): the criterion A, and the expected loss with its seed ½ Φ_k."""
    total = 0.0
    for k in range(sweeps.delay, sweeps.T + 1):
        seed, Sigma = symmetric(seeds(loss, sweeps)[k]), symmetric(sweeps.Sigma[k])
        for i in range(sweeps.ne):
            total += dot(seed[i], Sigma[i])
    return total
