"""One step of Riccati's recursion, for the QP, the objectives' sweeps, the tail and "lqr":

[[Z, Xᵀ], [X, Y]] = Jᵀ P_{k+1} J + H_k        K = Y⁻¹ X        P_k = Z − Xᵀ K        Δu = −K Δξ
"""

from ..language import Array, inline
from ..tolerances import Tolerances
from .matrix import add_lower_product, copy, copy_symmetric, factorise, lower_sandwich, solved


@inline
def carried_back(J: Array, P: Array) -> Array:
    """The lower triangle of Jᵀ P J, to which the caller adds the stage's own Hessian."""
    return lower_sandwich(J.T, P)


@inline
def riccati_step(stage: Array, P: Array, K: Array) -> bool:
    """P and K, and the factors of Y in its place in `stage`. None means anything unless Y was definite."""
    n = len(P)
    Z, X, Y = stage[:n, :n], stage[n:, :n], stage[n:, n:]
    definite = factorise(Y)
    copy(K, solved(Y, X))
    add_lower_product(Z, -1.0, X.T, K)
    copy_symmetric(P, Z)
    return definite


@inline
def note_diagonal(Y: Array, largest: Array) -> None:
    for i in range(len(Y)):
        largest[i] = max(largest[i], Y[i, i])


@inline
def is_singular(tol: Tolerances, factors: Array, largest: Array, floor: Array) -> bool:
    """Whether a pivot of Y is only what rounding left of a larger one, or is nothing beside the floor."""
    singular = False
    for i in range(len(factors)):
        singular = singular or not factors[i, i] * max(tol.singular * largest[i], tol.floor * floor[i]) < 1.0
    return singular


@inline
def regularisation(tol: Tolerances, largest: float, floor: float) -> float:
    """The curvature that an input gets, at every stage, once one Y was singular."""
    return max(tol.regular * largest, floor)
