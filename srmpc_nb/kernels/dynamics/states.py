"""A state, apart from its error. Steps, gaps, gradients and covariances are all errors.

Whatever adds to a state or compares two goes through here. A plan's angles count their turns, so that a model
need not be periodic in them. Only the way to a reference, or from an outside estimate, is the shortest.
"""

import math

from ..language import Array, inline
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
def shortest_error(stages: Stages, x: Array, origin: Array) -> Array:
    """The same from the nearest of the states that mean the same as `origin`."""
    error = error_between(x, origin)
    for j in stages.angle_states:
        error[j] -= math.tau * math.floor(error[j] / math.tau + 0.5)
    return error
