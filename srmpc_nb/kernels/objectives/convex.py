"""A stage's Hessian, with as much added to its diagonal as makes it convex. That moves no optimum."""

from ..language import Array, empty, inline, zeros
from ..linalg.matrix import fill, loaded, symmetric
from ..sqp.fields import Scales
from .fields import Cost
from .nominal import add_gauss_newton

CANCELLED = 0.75  # the share of the weights' own curvature that negative curvature may take away


@inline
def convex_shift(scales: Scales, moves: Array, H: Array) -> Array:
    """What the diagonal lacks, which is nothing if H is convex: a modified LDLᵀ after Gill and Murray.

    A pivot is raised until it takes from no later diagonal entry more than the size of that entry's row.
    """
    rest, units, sizes, shift = symmetric(H), zeros(scales.nz), zeros(scales.nz), empty(scales.nz)
    for a in range(scales.nx + scales.nu):
        units[a if a < scales.nx else a + scales.nt] = moves[a]
    for a in range(scales.nx, scales.ne):  # θ is not the QP's to choose
        fill(rest[a], 0.0)
        fill(rest[:, a], 0.0)
    for a in range(scales.nz):
        for b in range(scales.nz):
            sizes[a] += abs(rest[a, b]) * units[b]
        sizes[a] = units[a] / (sizes[a] + scales.tol.tiny)
    for b in range(scales.nz):
        pivot = max(rest[b, b], 0.0)
        for a in range(b + 1, scales.nz):
            pivot = max(pivot, rest[a, b] * rest[a, b] * sizes[a])
        shift[b] = pivot - rest[b, b]
        inverse = 1.0 / (pivot + scales.tol.tiny)
        for a in range(b + 1, scales.nz):
            for m in range(b + 1, a + 1):
                rest[a, m] -= rest[a, b] * inverse * rest[m, b]
    return shift


@inline
def weight_of(cost: Cost, k: int, a: int, b: int) -> float:
    """An entry of the quadratic terms' Hessian in z. The rate terms are convex only as a whole."""
    weight = 0.0
    if a < cost.nx:
        weight = cost.Q[a, b] if k < cost.T else cost.P_N[a, b]
    elif b >= cost.ne:
        weight = cost.R[a - cost.ne, b - cost.ne] if k < cost.T else 0.0
    return weight


@inline
def convex_hessian(
    cost: Cost, scales: Scales, moves: Array, k: int, curved: Array, any_curved: bool
) -> Array:
    """`curved` and the outputs' Hessian, made convex together with the weights. It spoils `curved`."""
    total = loaded(curved)
    add_gauss_newton(cost, k, total)
    if any_curved:
        for a in range(cost.nz):
            for b in range(a + 1):
                curved[a, b] += CANCELLED * (total[a, b] - curved[a, b] + weight_of(cost, k, a, b))
        shift = convex_shift(scales, moves, curved)
        for a in range(cost.nz):
            total[a, a] += shift[a]
    return total
