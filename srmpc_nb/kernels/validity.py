"""What makes a setting valid. Python's checks run these same functions, and then say what is wrong."""

import math

from .language import Array, empty, inline, rolled
from .linalg.matrix import factorise, is_finite
from .tolerances import Tolerances

# What a weight or a covariance can be, from the best to the worst.
DEFINITE, SINGULAR, INDEFINITE, ASYMMETRIC = range(4)

OVERLOAD = 1e35  # beyond it lie 9.9e37 and the largest floats, which instruments send in place of a number


@inline
def judge_matrix(A: Array, tol: Tolerances) -> int:
    """With a unit diagonal, so that units do not matter."""
    largest, scale = 0.0, empty(len(A))
    for i in rolled(len(A)):
        largest = max(largest, abs(A[i, i]))
    for i in rolled(len(A)):
        scale[i] = math.sqrt(abs(A[i, i]) if A[i, i] != 0.0 else 1e-6 * largest if largest > 0.0 else 1e-30)
    verdict = INDEFINITE
    for attempt in rolled(2):
        shifted = empty(len(A), len(A))
        for i in rolled(len(A)):
            for j in range(i + 1):
                shifted[i, j] = 0.5 * (A[i, j] / scale[i] + A[j, i] / scale[i]) / scale[j]
            shifted[i, i] += tol.rounded_eigenvalue if attempt == 0 else -tol.least_eigenvalue
        if factorise(shifted):
            verdict = SINGULAR if attempt == 0 else DEFINITE
    for i in rolled(len(A)):
        for j in range(i):
            if abs(A[i, j] - A[j, i]) > tol.asymmetry * scale[i] * scale[j]:
                verdict = ASYMMETRIC
    return verdict


@inline
def leaves_room(low: float, high: float) -> bool:
    return low <= high and low < math.inf and high > -math.inf


@inline
def is_overload(value: float) -> bool:
    return abs(value) > OVERLOAD


@inline
def is_rate_limit(value: float) -> bool:
    return value > 0.0


@inline
def is_weight(value: float) -> bool:
    return value >= 0.0 and value < math.inf


@inline
def is_risk(value: float) -> bool:
    return value > 0.0 and value <= 0.5


@inline
def softens(penalty: float, low: float, high: float) -> bool:
    """Whether a penalty will do for a state's soft bounds."""
    return is_weight(penalty) and (penalty > 0.0 or not (is_finite(low) or is_finite(high)))


@inline
def is_unit(squared_norm: float) -> bool:
    """Of a quaternion, as one is typed with a digit or two."""
    return squared_norm >= 0.8 and squared_norm <= 1.2
