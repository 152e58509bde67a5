"""A state, apart from its error. Steps, gaps, gradients and covariances are all errors.

Some states have several forms that mean the same: an angle a turn later, and a quaternion's negative. A plan
keeps to one form, so that a model need not know. Only the way to a reference, or from an outside estimate,
goes to the nearest. A quaternion also has a norm of 1, so its errors lie in the sphere's tangent.
"""

import math

from ..language import Array, inline, zeros
from ..linalg.matrix import add, difference
from ..stages import Stages


@inline
def move_state(x: Array, share: float, error: Array) -> None:
    """x ← x ⊕ share · error."""
    add(x, share, error)


@inline
def error_between(x: Array, origin: Array) -> Array:
    """x ⊖ origin."""
    return difference(x, origin)


@inline
def inner(entries: tuple[int, ...], a: Array, b: Array) -> float:
    total = 0.0
    for j in entries:
        total += a[j] * b[j]
    return total


@inline
def align(quaternions: tuple[tuple[int, ...], ...], x: Array, other: Array) -> None:
    """Give each of x's quaternions the sign that is nearer to the other's."""
    for q in quaternions:
        sign = -1.0 if inner(q, x, other) < 0.0 else 1.0
        for j in q:
            x[j] *= sign


@inline
def shortest_error(stages: Stages, x: Array, origin: Array) -> Array:
    """The same from the nearest of the states that mean the same as `origin`."""
    error = error_between(x, origin)
    for j in stages.angle_states:
        error[j] -= math.tau * math.floor(error[j] / math.tau + 0.5)
    for q in stages.quaternion_states:
        opposite = inner(q, x, origin) < 0.0
        for j in q:
            error[j] = x[j] + origin[j] if opposite else error[j]
    return error


@inline
def normalise(stages: Stages, x: Array) -> None:
    for q in stages.quaternion_states:
        scale = 1.0 / math.sqrt(inner(q, x, x) + stages.tol.tiny)
        for j in q:
            x[j] *= scale


@inline
def to_tangent(stages: Stages, x: Array, errors: Array) -> None:
    """Take from each column what would change the norm of x's quaternions."""
    for q in stages.quaternion_states:
        along, scale = zeros(errors.shape[1]), 1.0 / (inner(q, x, x) + stages.tol.tiny)
        for j in q:
            add(along, scale * x[j], errors[j])
        for j in q:
            add(errors[j], -x[j], along)


@inline
def cov_to_tangent(stages: Stages, x: Array, cov: Array) -> None:
    to_tangent(stages, x, cov)
    to_tangent(stages, x, cov.T)
